//! The workers' own SCCP routing, run on the slow path.

use std::collections::VecDeque;

use sigrelay_counters::{Counter, Fault, Outcome, Reason};
use sigrelay_pipeline::{
    self as pipeline, Command, Context as _, Match, Origin, Payload, Shared, Tables,
    ViolationReporter,
};
use sigrelay_tables::{Choice, LinkId, LinksetId, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls};
use sigrelay_wire::sccp::{Form, Unitdata};

use super::SubsystemId;
use super::subsystems::Subsystems;
use crate::context::Context;
use crate::event::Event;

/// The workers count in the other half of the segmentation references.
const OWN_HALF: u32 = 1 << 23;

struct Segmentations {
    last: u32,
    /// When each segmentation reference in use becomes free again.
    frozen: VecDeque<Time>,
}

pub(super) struct Outbox<'a> {
    tables: &'a Tables<'a>,
    shared: &'a Shared,
    reporter: &'a mut ViolationReporter,
    /// The link that the message came on, if that is known.
    pub(super) link: Option<LinkId>,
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

impl pipeline::Context for Outbox<'_> {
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

    fn note(&mut self, event: pipeline::Event) {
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

/// SCCP's routing control, for the messages that the slow path sends.
pub(super) struct Routing {
    pub(super) subsystems: Subsystems,
    reporter: ViolationReporter,
    segmentations: Segmentations,
    /// The last SLS given to a message that needs no sequence. They are used in rotation.
    sls: u8,
    /// Messages from this node to itself, which wait so that no procedure is entered twice.
    looped: VecDeque<(NetworkId, Label, Vec<u8>)>,
}

impl Routing {
    /// `random` is where the segmentation references start.
    pub(super) fn new(shared: &Shared, random: u32) -> Self {
        Self {
            subsystems: Subsystems::new(&shared.topology),
            reporter: shared.reporter(shared.topology.workers),
            segmentations: Segmentations { last: random, frozen: VecDeque::new() },
            sls: 0,
            looped: VecDeque::new(),
        }
    }

    pub(super) fn next_looped(&mut self) -> Option<(NetworkId, Label, Vec<u8>)> {
        self.looped.pop_front()
    }

    pub(super) fn route_sccp<R>(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        act: impl FnOnce(&Tables<'_>, &mut Outbox<'_>) -> R,
    ) -> R {
        let tables = &Tables {
            topology: &cx.topology,
            availability: cx.destinations.availability(),
            routes: cx.destinations.routes(),
            translations: &cx.shared.translations.get(),
            policies: &cx.shared.policies.get(),
            subsystems: self.subsystems.troubles(),
            numbers: &cx.shared.numbers.get(),
            memory: &cx.shared.memory,
            now: cx.now,
        };
        let (looped, segmentations) = (&mut self.looped, &mut self.segmentations);
        let mut outbox = Outbox {
            tables,
            shared: &cx.shared,
            reporter: &mut self.reporter,
            link: None,
            network,
            commands: &mut cx.commands,
            looped,
            segmentations,
            used: None,
        };
        let result = act(tables, &mut outbox);
        outbox.reporter.flush();
        if let Some((dpc, choice)) = outbox.used {
            let level =
                choice.congestion.max(cx.shared.availability.get(choice.linkset).congestion);
            cx.raise(Event::PointCongested(cx.topology[choice.linkset].network, dpc, level));
        }
        result
    }

    /// For a message that begins at this node. With no `sequence`, the SLS values take turns.
    pub(super) fn own_origin(
        &mut self,
        cx: &mut Context,
        id: NetworkId,
        sequence: Option<u32>,
    ) -> Origin<'static> {
        let network = &cx.topology[id];
        let sls = sequence.map(|sequence| sequence as u8).unwrap_or_else(|| {
            self.sls = self.sls.wrapping_add(1);
            self.sls
        });
        let (own, sls) = (network.point_code, network.variant.selecting(Sls(sls)));
        let label =
            Label { opc: own, dpc: own, si: Si::SCCP, ni: network.indicator, priority: 0, sls };
        Origin::own(id, label)
    }

    /// The same for a user's message. An SUA server's is translated and screened as its linkset's.
    pub(super) fn user_origin(
        &mut self,
        cx: &mut Context,
        user: SubsystemId,
        sequence: Option<u32>,
    ) -> Origin<'static> {
        let from = cx.subsystem(user).host.server();
        Origin { from, ..self.own_origin(cx, cx.subsystem(user).network, sequence) }
    }
}
