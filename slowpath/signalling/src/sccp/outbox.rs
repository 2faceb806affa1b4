//! The workers' own SCCP routing, run on the slow path.

use std::collections::VecDeque;

use sigrelay_counters::{Counter, Fault, Outcome, Reason};
use sigrelay_pipeline::{
    Command, Context, Event, Match, Origin, Payload, Shared, Tables, ViolationReporter,
};
use sigrelay_tables::{Choice, Host, LinkId, LinksetId, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls};
use sigrelay_wire::sccp::{Form, Unitdata};

use crate::{Signalling, SubsystemId};

/// The workers count in the other half of the segmentation references.
const OWN_HALF: u32 = 1 << 23;

pub(super) struct Segmentations {
    last: u32,
    /// When each segmentation reference in use becomes free again.
    frozen: VecDeque<Time>,
}

impl Segmentations {
    pub(super) fn new(last: u32) -> Self {
        Self { last, frozen: VecDeque::new() }
    }
}

pub(crate) struct Outbox<'a> {
    tables: &'a Tables<'a>,
    shared: &'a Shared,
    reporter: &'a mut ViolationReporter,
    /// The link that the message came on, if that is known.
    pub(crate) link: Option<LinkId>,
    network: NetworkId,
    commands: &'a mut VecDeque<(Command, Vec<u8>)>,
    looped: &'a mut VecDeque<(NetworkId, Label, Vec<u8>)>,
    segmentations: &'a mut Segmentations,
    /// The last destination that was sent to, and its route.
    used: Option<(PointCode, Choice)>,
}

impl Outbox<'_> {
    /// Sends a message to another node by this route or, with no route, to this node.
    pub(super) fn pass(
        &mut self,
        origin: &Origin<'_>,
        dpc: PointCode,
        choice: Option<Choice>,
        message: Vec<u8>,
    ) {
        match choice {
            Some(choice) => self.send(
                choice,
                &self.tables.router().onward_label(origin, dpc, choice),
                &message[..],
            ),
            None => self.looped.push_back((self.network, Label { dpc, ..origin.label }, message)),
        }
    }
}

impl Context for Outbox<'_> {
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        let mut data = vec![0; payload.length()];
        payload.write(&mut data);
        self.used = Some((label.dpc, choice));
        self.commands.push_back((
            Command::Originate { linkset: choice.linkset, share: choice.share, label: *label },
            data,
        ));
    }

    fn deliver(
        &mut self,
        label: &Label,
        message: &Unitdata<'_>,
        _manages: bool,
    ) -> Result<Outcome, Reason> {
        let data = message.to_vec().or_else(|| Unitdata { form: Form::Long, ..*message }.to_vec());
        self.looped.push_back((self.network, *label, data.ok_or(Reason::TooLong)?));
        Ok(Outcome::Consumed)
    }

    fn matched(&mut self, from: LinksetId, msu: &Msu<'_>, found: &Match) {
        self.reporter.matched(self.tables, || self.link, from, msu, found);
    }

    fn capture(&mut self, from: LinksetId, msu: &Msu<'_>) {
        if !self.reporter.capture(self.tables.now, from, msu) {
            self.uncopied();
        }
    }

    fn note(&mut self, event: Event) {
        let counters = self.shared.counters(self.shared.topology.workers);
        event.counter().into_iter().for_each(|counter| counters.add(counter, 1));
    }

    fn uncopied(&mut self) {
        self.shared.counters(self.shared.topology.workers).add(Counter::Fault(Fault::Uncopied), 1);
    }

    fn segmentation_reference(&mut self) -> Option<u32> {
        let (Segmentations { last, frozen }, sccp) =
            (&mut *self.segmentations, &self.tables.topology.sccp);
        while frozen.pop_front_if(|&mut thaws| thaws <= self.tables.now).is_some() {}
        (frozen.len() < sccp.segmentations).then(|| {
            frozen.push_back(self.tables.now + sccp.timers.reassembly);
            *last = last.wrapping_add(1);
            OWN_HALF | (*last % OWN_HALF)
        })
    }
}

impl Signalling {
    pub(crate) fn route_sccp<R>(
        &mut self,
        network: NetworkId,
        act: impl FnOnce(&Tables<'_>, &mut Outbox<'_>) -> R,
    ) -> R {
        let tables = &Tables {
            topology: &self.shared.topology,
            availability: &self.destinations.availability,
            routes: &self.destinations.routes,
            translations: &self.shared.translations.get(),
            policies: &self.shared.policies.get(),
            subsystems: &self.sccp.states.troubles,
            numbers: &self.shared.numbers.get(),
            memory: &self.shared.memory,
            now: self.now,
        };
        let (looped, segmentations) = (&mut self.sccp.looped, &mut self.sccp.segmentations);
        let mut outbox = Outbox {
            tables,
            shared: &self.shared,
            reporter: &mut self.reporter,
            link: None,
            network,
            commands: &mut self.commands,
            looped,
            segmentations,
            used: None,
        };
        let result = act(tables, &mut outbox);
        outbox.reporter.flush();
        if let Some((dpc, choice)) = outbox.used {
            let level =
                choice.congestion.max(self.shared.availability.get(choice.linkset).congestion);
            self.on_point_congested(self.shared.topology[choice.linkset].network, dpc, level);
        }
        result
    }

    /// For a message that begins at this node. With no `sequence`, the SLS values take turns.
    pub(crate) fn own_origin(&mut self, id: NetworkId, sequence: Option<u32>) -> Origin<'static> {
        let network = &self.shared.topology[id];
        let sls = sequence.map(|sequence| sequence as u8).unwrap_or_else(|| {
            self.sccp.sls = self.sccp.sls.wrapping_add(1);
            self.sccp.sls
        });
        let (own, sls) = (network.point_code, network.variant.selecting(Sls(sls)));
        let label =
            Label { opc: own, dpc: own, si: Si::SCCP, ni: network.indicator, priority: 0, sls };
        Origin::own(id, label)
    }

    /// The same for a user's message. An SUA server's is translated and screened as its linkset's.
    pub(super) fn user_origin(
        &mut self,
        user: SubsystemId,
        sequence: Option<u32>,
    ) -> Origin<'static> {
        let from = if let Host::Server(linkset) = self.subsystem(user).host {
            Some(linkset)
        } else {
            None
        };
        Origin { from, ..self.own_origin(self.subsystem(user).network, sequence) }
    }

    /// The point code by which another node knows this one.
    pub(super) fn known_as(&self, network: NetworkId, to: PointCode) -> PointCode {
        let way = self.destinations.routes.hops(network, to).next();
        way.map_or(self.shared.topology[network].point_code, |hop| {
            self.shared.topology[hop.linkset].local
        })
    }

    /// Accounts for a message of this node's own that never reached a worker.
    pub(crate) fn count_unsent(&self, outcome: Counter) {
        let counters = self.shared.counters(self.shared.topology.workers);
        [Counter::Originated, outcome].into_iter().for_each(|counter| counters.add(counter, 1));
    }
}
