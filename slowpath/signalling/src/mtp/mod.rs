//! MTP level 3 towards M2PA neighbours: signalling network management (Q.704) and the link test
//! (Q.707).

mod changeback;
mod changeover;
mod flow;
mod inhibit;
mod link;
mod restart;
mod transfer;

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_counters::Fault;
use sigrelay_pipeline::Command;
use sigrelay_tables::{
    Choice, FlowControl, Level3Timers, LinkId, LinksetId, Members, NetworkId, Particular, Topology,
};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, Label, LinkSignal, Msu, PointCode, Reach, Signal};

use changeback::Lanes;
pub(crate) use flow::UNEQUIPPED;
use link::Level3;
use restart::Phase;

use crate::Signalling;
use crate::destinations::Place;

/// The far end of an M2PA linkset.
#[derive(Default)]
pub(crate) struct Neighbour {
    phase: Phase,
    /// Whether its worker has been told that it is up.
    steered: bool,
    greeted: Time,
    /// When a link last changed over by sequence number. Any other changeover waits for T1 or T2.
    changed_over: Option<Time>,
    lanes: Lanes,
    /// What it has been told of each destination; allowed if absent.
    told: BTreeMap<Affected, Reach>,
}

impl Neighbour {
    pub(crate) fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open { .. })
    }
}

pub(crate) struct Mtp {
    /// One for every link. Only M2PA's are used.
    pub(crate) links: Vec<Level3>,
    pub(crate) neighbours: BTreeMap<LinksetId, Neighbour>,
    /// By network, adjacent point code and local one.
    by_ends: BTreeMap<(NetworkId, PointCode, PointCode), LinksetId>,
    /// The networks in which this node's MTP is restarting.
    restarting: BTreeSet<NetworkId>,
    /// The destinations whose normal routes have been lost for T11.
    degraded: BTreeSet<Place>,
    /// How many MSUs from each origin have met congestion towards each destination.
    pub(crate) controlled: BTreeMap<(NetworkId, PointCode, PointCode), u8>,
    /// The destinations for which a congestion test awaits its answer.
    probing: BTreeSet<Place>,
    /// While the node stops, the best state that is announced for any destination.
    withdrawn: Reach,
}

impl Mtp {
    pub(crate) fn new(topology: &Topology) -> Self {
        let mut new = Self {
            links: Vec::new(),
            neighbours: BTreeMap::new(),
            by_ends: BTreeMap::new(),
            restarting: BTreeSet::new(),
            degraded: BTreeSet::new(),
            controlled: BTreeMap::new(),
            probing: BTreeSet::new(),
            withdrawn: Reach::Allowed,
        };
        new.adopt(topology);
        new
    }

    pub(crate) fn adopt(&mut self, topology: &Topology) {
        self.links.resize_with(topology.links.len(), Level3::default);
        self.by_ends.clear();
        for (id, one) in topology.each_linkset().filter(|(_, linkset)| linkset.mtp.is_some()) {
            self.neighbour(id);
            self.by_ends.insert((one.network, one.adjacent, one.local), id);
        }
    }

    fn neighbour(&mut self, linkset: LinksetId) -> &mut Neighbour {
        self.neighbours.entry(linkset).or_default()
    }
}

/// Why a message is discarded.
type Invalid = &'static str;

impl Signalling {
    /// An M2PA link's linkset, and its place there.
    fn place_of(&self, link: LinkId) -> (LinksetId, usize) {
        self.shared.topology[link].linksets[0]
    }

    fn slc(&self, link: LinkId) -> u8 {
        self.shared.topology[link].m2pa.map_or(0, |level2| level2.slc)
    }

    fn timers_of(&self, link: LinkId) -> Level3Timers {
        let topology = &self.shared.topology;
        topology[topology[self.place_of(link).0].network].timers
    }

    fn members(&self, linkset: LinksetId, holds: impl Fn(&Level3) -> bool) -> Members {
        let links = self.shared.topology[linkset].links.iter().enumerate();
        Members(links.map(|(at, link)| u16::from(holds(&self.mtp.links[link.index()])) << at).sum())
    }

    fn neighbours_in(&self, network: NetworkId) -> Vec<LinksetId> {
        let all = self.mtp.neighbours.keys().copied();
        all.filter(|&linkset| self.shared.topology[linkset].network == network).collect()
    }

    /// A link that leads to a neighbour: one of its own linkset, or else the first of another route.
    fn carrier(&self, linkset: LinksetId) -> Option<LinkId> {
        let topology = &self.shared.topology;
        let first = |linkset: LinksetId, holds: fn(&Level3) -> bool| {
            Some(topology[linkset].links[self.members(linkset, holds).iter().next()?])
        };
        let hops =
            self.destinations.routes.hops(topology[linkset].network, topology[linkset].adjacent);
        let mut others =
            hops.filter(|hop| topology[hop.linkset].mtp.is_some() && self.handicap(hop).is_some());
        first(linkset, Level3::is_available)
            .or_else(|| first(linkset, Level3::is_in_service))
            .or_else(|| others.find_map(|hop| first(hop.linkset, Level3::is_available)))
    }

    fn message(&self, to: LinksetId, signal: &Signal) -> (Label, Vec<u8>) {
        let linkset = &self.shared.topology[to];
        self.message_between(linkset.network, [linkset.local, linkset.adjacent], signal)
    }

    fn message_between(
        &self,
        network: NetworkId,
        [opc, dpc]: [PointCode; 2],
        signal: &Signal,
    ) -> (Label, Vec<u8>) {
        let network = &self.shared.topology[network];
        let (mut label, data) = signal.emit(network.variant, network.indicator, opc, dpc);
        // Q.704 2.3.5.
        if network.flow_control == FlowControl::Priorities {
            label.priority = 3;
        }
        (label, data)
    }

    /// Whether a linkset is up, and not merely waiting for the end of its last changeover.
    pub(crate) fn is_sound(&self, linkset: LinksetId) -> bool {
        !self.mtp.neighbours.contains_key(&linkset)
            || !self.members(linkset, Level3::is_available).is_empty()
    }

    /// Sends the far end of `link` a message about it, over `carrier`.
    fn send_about(&mut self, link: LinkId, carrier: LinkId, signal: LinkSignal) {
        let (label, data) =
            self.message(self.place_of(link).0, &Signal::Link(self.slc(link), signal));
        self.commands.push_back((Command::Transmit { link: carrier, label }, data));
    }

    /// Like `send_about`, over any link that leads to that neighbour. Returns which link.
    fn send_about_somehow(&mut self, link: LinkId, signal: LinkSignal) -> Option<LinkId> {
        let carrier = self.carrier(self.place_of(link).0)?;
        self.send_about(link, carrier, signal);
        Some(carrier)
    }

    /// These messages all use one lane, so that they keep their order through a changeover.
    fn send_to_neighbour(&mut self, linkset: LinksetId, signal: &Signal) {
        let (label, data) = self.message(linkset, signal);
        let command = match (self.mtp.neighbour(linkset).steered, self.carrier(linkset)) {
            (true, _) => Command::Originate { linkset, share: 0, label },
            (false, Some(link)) => Command::Transmit { link, label },
            (false, None) => return self.count(Fault::ManagementUnsent),
        };
        self.commands.push_back((command, data));
    }

    /// Sends an MSU as any other is routed, from the point code that its linkset knows us by.
    /// Returns whether there was a route.
    pub(crate) fn originate(
        &mut self,
        network: NetworkId,
        label: Label,
        particular: Particular,
        data: Vec<u8>,
    ) -> bool {
        let (topology, routes) = (&self.shared.topology, &self.destinations.routes);
        let hops = routes
            .destination(network, label.dpc)
            .and_then(|to| to.hops_for(|| (label, particular)));
        let may_use = |linkset: LinksetId| !label.si.is_mtp() || topology[linkset].mtp.is_some();
        let choice = Choice::among_those(
            hops.unwrap_or_default(),
            label.sls,
            &self.destinations.availability,
            may_use,
        );
        let Some(Choice { linkset, share, .. }) = choice else {
            self.count(Fault::ManagementUnsent);
            return false;
        };
        let label = Label { opc: topology[linkset].local, ..label };
        self.commands.push_back((Command::Originate { linkset, share, label }, data));
        true
    }

    /// Takes a management or test message that came on an M2PA link.
    pub(crate) fn on_management(&mut self, link: LinkId, from: LinksetId, msu: &Msu<'_>) {
        let variant = self.shared.topology[self.shared.topology[from].network].variant;
        let signals = Signal::parse(variant, msu).map_err(|malformed| malformed.0);
        let act = |signal| self.act_on_signal(link, from, &msu.label, signal);
        if let Err(why) = signals.and_then(|signals| signals.into_iter().try_for_each(act)) {
            self.count(Fault::BadManagement);
            let origin = variant.show(msu.label.opc);
            self.complain(
                link,
                format_args!("discarded a management message from {origin}: {why}"),
            );
        }
    }

    fn act_on_signal(
        &mut self,
        link: LinkId,
        from: LinksetId,
        label: &Label,
        signal: Signal,
    ) -> Result<(), Invalid> {
        let shared = self.shared.clone();
        let (topology, network) = (&shared.topology, shared.topology[from].network);
        // A neighbour's message may arrive by any route to it, but not on a linkset that has none.
        let sender = self.mtp.by_ends.get(&(network, label.opc, label.dpc)).copied();
        let sender =
            sender.filter(|_| self.destinations.hop((network, label.opc.into()), from).is_some());
        let restarting = self.mtp.restarting.contains(&network);
        match (signal, sender) {
            (Signal::CongestionTest, _) => Ok(()),
            (Signal::Controlled(about, status), _) => {
                self.on_transfer_controlled(link, from, label, about, status)
            }
            (Signal::UserUnavailable(about, user, cause), _) => {
                self.on_user_unavailable(link, from, label, about, (user, cause))
            }
            (_, None) => Err("it is not between the ends of a linkset"),
            (Signal::Link(slc, signal), Some(sender)) => {
                let mut links = topology[sender].links.iter().copied();
                let about =
                    links.find(|&one| self.slc(one) == slc).ok_or("no link has its code")?;
                self.on_link_signal(about, link, signal)
            }
            (Signal::Transfer(reach, about), Some(sender)) => {
                self.on_transfer(link, sender, reach, about)
            }
            // Q.704 9.6.3.
            (Signal::RouteSetTest(..), _) if restarting => Ok(()),
            (Signal::RouteSetTest(believed, about), Some(sender)) => {
                self.on_route_set_test(link, sender, believed, about);
                Ok(())
            }
            (Signal::RestartAllowed, Some(sender)) => {
                self.on_restart_allowed(sender);
                Ok(())
            }
            (Signal::RestartWaiting, _) => Ok(()),
        }
    }

    fn on_link_signal(
        &mut self,
        about: LinkId,
        came_on: LinkId,
        signal: LinkSignal,
    ) -> Result<(), Invalid> {
        match signal {
            LinkSignal::Test(_) | LinkSignal::TestAck(_) if about != came_on => {
                return Err("the link test has another link's code");
            }
            LinkSignal::Test(pattern) => {
                self.send_about(about, about, LinkSignal::TestAck(pattern))
            }
            LinkSignal::TestAck(pattern) => return self.on_test_answer(about, &pattern),
            LinkSignal::ChangeoverOrder(last) => self.on_changeover_order(about, came_on, last),
            LinkSignal::ChangeoverAck(last) => self.on_changeover_answer(about, last),
            // Q.704 6.3.2. The answer goes on the link that brought the declaration, which is known
            // to work.
            LinkSignal::ChangebackDeclaration(code) => {
                self.send_about(about, came_on, LinkSignal::ChangebackAck(code))
            }
            LinkSignal::ChangebackAck(code) => self.on_changeback_answer(about, code),
            LinkSignal::Inhibit(kind) => return self.on_inhibit(about, kind),
        }
        Ok(())
    }
}
