//! SCCP beyond the workers' relay: local subsystems, connections and management (Q.714 3 to 5).

mod connection;
mod connectionless;
mod local;
mod outbox;
mod primitives;
mod reassembly;
mod remote;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use sigrelay_counters::Fault;
use sigrelay_pipeline::Origin;
use sigrelay_tables::{Host, LinksetId, NetworkId, Subsystem, Topology};
use sigrelay_wire::mtp3::{Label, Msu, Variant};
use sigrelay_wire::sccp::{self, Connection, ReleaseCause, ReturnCause, Ssn};

pub(crate) use connection::LONGEST_NSDU;
pub use primitives::{ConnectionId, Datagram, Ending, Indication, PointStatus, Request};

use crate::Signalling;

/// An index into [`sigrelay_tables::Sccp::subsystems`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SubsystemId(pub(crate) usize);

pub(crate) struct Sccp {
    /// By network and number; a remote one has its point code too.
    directory: BTreeMap<(NetworkId, Option<sigrelay_wire::mtp3::PointCode>, Ssn), SubsystemId>,
    pub(crate) states: remote::States,
    connections: connection::Connections,
    reassemblies: reassembly::Reassemblies,
    segmentations: outbox::Segmentations,
    /// The last SLS given to a message that needs no sequence. They are used in rotation.
    sls: u8,
    /// Messages from this node to itself, and indications, which wait so that no procedure is
    /// entered twice.
    looped: VecDeque<(NetworkId, Label, Vec<u8>)>,
    indications: VecDeque<(SubsystemId, Indication)>,
    for_programs: Vec<(SubsystemId, Indication)>,
}

impl Sccp {
    /// `random` is where the references start.
    pub(crate) fn new(topology: &Topology, random: u32) -> Self {
        let entry = |(at, one): (usize, &Subsystem)| {
            let node = if let Host::Remote(code) = one.host { Some(code) } else { None };
            ((one.network, node, one.ssn), SubsystemId(at))
        };
        Self {
            directory: topology.sccp.subsystems.iter().enumerate().map(entry).collect(),
            states: remote::States::new(topology),
            connections: connection::Connections::new(random),
            reassemblies: Default::default(),
            segmentations: outbox::Segmentations::new(random),
            sls: 0,
            looped: VecDeque::new(),
            indications: VecDeque::new(),
            for_programs: Vec::new(),
        }
    }
}

impl Signalling {
    pub(crate) fn subsystem(&self, id: SubsystemId) -> &Subsystem {
        &self.shared.topology.sccp.subsystems[id.0]
    }

    /// This node's subsystem with this number.
    pub(crate) fn own_subsystem(&self, network: NetworkId, ssn: Ssn) -> Option<SubsystemId> {
        self.sccp.directory.get(&(network, None, ssn)).copied()
    }

    fn variant(&self, network: NetworkId) -> Variant {
        self.shared.topology[network].variant
    }

    /// Takes a message for this node's SCCP, whose syntax a worker has checked.
    pub(crate) fn on_sccp(&mut self, network: NetworkId, from: Option<LinksetId>, msu: &Msu<'_>) {
        let origin =
            from.map_or(Origin::own(network, msu.label), |from| Origin::of(network, from, msu));
        let variant = self.variant(network);
        match (sccp::Message::parse(variant, msu.data), Connection::parse(variant, msu.data)) {
            (Ok(sccp::Message::Unitdata(message)), _) => self.on_unitdata(&origin, &message),
            (_, Ok(message)) => self.on_connection_message(&origin, &message),
            _ => self.count(Fault::UnexpectedSccp),
        }
    }

    fn indicate(&mut self, to: SubsystemId, indication: Indication) {
        self.sccp.indications.push_back((to, indication));
    }

    pub(crate) fn on_request(&mut self, from: SubsystemId, request: Request) {
        match request {
            Request::Unitdata(datagram) => _ = self.send_datagram(from, datagram),
            Request::Return(datagram, cause) => self.return_datagram(from, datagram, cause),
            Request::State { in_service } => self.set_own_state(from, in_service),
            Request::Coord => self.ask_backup(from),
            Request::CoordResponse { point_code, ssn } => self.grant(from, point_code, ssn),
            Request::Connect { connection, called, calling, data } => {
                self.connect(from, connection, called, calling, &data)
            }
            Request::ConnectResponse { connection, responding, data } => {
                self.accept(from, connection, responding, &data)
            }
            Request::Data { connection, data } => self.send_data(from, connection, &data),
            Request::Disconnect { connection, cause, data } => {
                self.disconnect(from, connection, cause, &data)
            }
        }
    }

    /// Takes back an indication that its user has no room for, or is no longer there for.
    pub(crate) fn take_back(&mut self, from: SubsystemId, indication: Indication, congested: bool) {
        self.count(Fault::Undelivered);
        let (returned, released) = match congested {
            true => (ReturnCause::SUBSYSTEM_CONGESTION, ReleaseCause::SUBSYSTEM_CONGESTION),
            false => (ReturnCause::SUBSYSTEM_FAILURE, ReleaseCause::SUBSYSTEM_FAILURE),
        };
        match indication {
            Indication::Unitdata(datagram) if datagram.return_on_error => {
                self.return_datagram(from, datagram, returned)
            }
            Indication::Connect { connection, .. } => {
                self.disconnect(from, connection, Ending::Released(released), &[])
            }
            Indication::ConnectConfirm { connection, .. } | Indication::Data { connection, .. } => {
                self.abort_for(from, connection, released)
            }
            _ => {}
        }
    }

    /// Does what the last events have left waiting.
    pub(crate) fn settle_sccp(&mut self) {
        loop {
            if let Some((to, indication)) = self.sccp.indications.pop_front() {
                match self.subsystem(to).host {
                    Host::Omap => self.on_omap(self.subsystem(to).network, indication),
                    Host::Server(linkset) => self.tell_application(to, linkset, indication),
                    _ => self.sccp.for_programs.push((to, indication)),
                }
            } else if let Some((network, label, data)) = self.sccp.looped.pop_front() {
                self.on_sccp(network, None, &Msu { label, data: &data });
            } else {
                return self.publish_states();
            }
        }
    }

    /// A program's request for its subsystem.
    pub fn request_for(
        &mut self,
        now: sigrelay_time::Time,
        subsystem: SubsystemId,
        request: Request,
    ) {
        self.now = now;
        self.on_request(subsystem, request);
        self.settle_sccp();
    }

    /// The program has gone, and has not read these.
    pub fn lose_user(
        &mut self,
        now: sigrelay_time::Time,
        subsystem: SubsystemId,
        unread: impl Iterator<Item = Indication>,
    ) {
        self.now = now;
        let (its, others) = std::mem::take(&mut self.sccp.for_programs)
            .into_iter()
            .partition(|(to, _)| *to == subsystem);
        self.sccp.for_programs = others;
        for indication in unread.chain(Vec::into_iter(its).map(|(_, indication)| indication)) {
            self.take_back(subsystem, indication, false);
        }
        self.release_all_of(subsystem, ReleaseCause::SUBSYSTEM_FAILURE);
        self.request_for(now, subsystem, Request::State { in_service: false });
    }

    /// Offers `take` each indication for a program. `take` returns those that it has no room for.
    pub fn offer_indications(
        &mut self,
        mut take: impl FnMut(SubsystemId, Indication) -> Option<Indication>,
    ) {
        let mut broken = BTreeSet::new();
        while !self.sccp.for_programs.is_empty() {
            for (to, mut indication) in std::mem::take(&mut self.sccp.for_programs) {
                let refused = match &mut indication {
                    Indication::Data { connection, .. } if broken.contains(&(to, *connection)) => {
                        Some(indication)
                    }
                    Indication::Disconnect { connection, cause, .. }
                        if broken.contains(&(to, *connection)) =>
                    {
                        *cause = Ending::Released(ReleaseCause::SUBSYSTEM_CONGESTION);
                        take(to, indication)
                    }
                    _ => take(to, indication),
                };
                if let Some(Indication::Data { connection, .. }) = refused {
                    broken.insert((to, connection));
                }
                refused.into_iter().for_each(|refused| self.take_back(to, refused, true));
            }
            self.settle_sccp();
        }
    }

    /// The subsystem that a program asks for. The error is a sentence for its operator.
    pub fn program_subsystem(&self, network: &str, ssn: Ssn) -> Result<SubsystemId, String> {
        let id = self.shared.topology.each_network().find(|(_, one)| one.name == network);
        let id = id.ok_or_else(|| format!("no network is called {network:?}"))?.0;
        self.own_subsystem(id, ssn).filter(|&id| self.subsystem(id).host == Host::Program).ok_or_else(|| {
            format!("network {network} has no subsystem {} for a program\n  help: add a [[subsystem]] with only its network and ssn", ssn.0)
        })
    }
}
