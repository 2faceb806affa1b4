//! The management of links, routes and application servers; SCCP's management, connections and
//! users; and OMAP.
//!
//! Punts, orders and the time come in; commands, answers and the next deadline go out. It does no
//! I/O but its log, and reads no clock.

mod calls;
mod changes;
mod destinations;
mod exceptions;
mod m3ua;
mod mtp;
mod omap;
mod operator;
mod reshape;
mod sccp;
mod sua;
mod timers;
mod transport;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use sigrelay_counters::{Counter, Fault};
use sigrelay_pipeline::{Command, Notice, Punt, Shared, ViolationReporter};
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::{RateLimit, Time};
use sigrelay_wire::m3ua::Builder;
use sigrelay_wire::mtp3::Msu;

pub use changes::Change;
use destinations::Destinations;
use m3ua::announcements::Announcements;
pub use m3ua::asp::{Asp, Membership, Standing};
use m3ua::congestion::Congestion;
use m3ua::peer::Peer;
use m3ua::server::Server;
use m3ua::ssnm::Answered;
use mtp::Mtp;
use omap::Omap;
pub use omap::{Trace, Verification};
pub use operator::{Action, Answer, LinkRow, Order, Reply, RouteRow, SubsystemRow};
pub use sccp::{ConnectionId, Datagram, Ending, Indication, PointStatus, Request, SubsystemId};
use timers::Timers;
use transport::Transports;
pub use transport::{PathRow, Stranger};

pub struct Signalling {
    shared: Arc<Shared>,
    now: Time,
    /// No timer is due before this, but for the named ones.
    due: Time,
    timers: Timers,
    peers: Vec<Peer>,
    transports: Transports,
    servers: Vec<Server>,
    destinations: Destinations,
    congestion: Congestion,
    answered: Answered,
    announcements: Announcements,
    mtp: Mtp,
    sccp: sccp::Sccp,
    applications: BTreeMap<LinksetId, sua::Application>,
    omap: Omap,
    reporter: ViolationReporter,
    changes: changes::Changes,
    answers: Vec<(u64, Answer)>,
    commands: VecDeque<(Command, Vec<u8>)>,
    /// Whether the node is shutting down.
    draining: bool,
    /// Limits the log lines that a peer can cause at will.
    complaints: RateLimit,
}

impl Signalling {
    /// `random` keeps a node's SCCP references different from those of its last run.
    pub fn new(shared: Arc<Shared>, random: u32) -> Self {
        let topology = &shared.topology;
        let mut new = Self {
            now: Time::ZERO,
            due: Time::NEVER,
            peers: topology.links.iter().map(|link| Peer::new(topology, link)).collect(),
            transports: Transports::new(topology),
            servers: topology.linksets.iter().map(|_| Server::default()).collect(),
            destinations: Destinations::new(shared.routes.get(), topology.linksets.len()),
            congestion: Congestion::default(),
            timers: Timers::default(),
            answered: Answered::default(),
            announcements: Announcements::new(),
            mtp: Mtp::new(topology),
            sccp: sccp::Sccp::new(topology, random),
            applications: sua::applications(topology, random),
            omap: Omap::default(),
            reporter: shared.reporter(topology.workers),
            changes: changes::Changes::default(),
            answers: Vec::new(),
            commands: VecDeque::new(),
            draining: false,
            complaints: RateLimit::new(2, 30),
            shared,
        };
        new.settle_sccp();
        new.search_calls();
        new
    }

    pub fn take(&mut self, now: Time, Punt { link, notice }: Punt, bytes: &[u8]) {
        self.now = now;
        let shared = self.shared.clone();
        let (name, is_m2pa) = (&shared.topology[link].name, shared.topology[link].m2pa.is_some());
        if matches!(
            notice,
            Notice::Up { .. } | Notice::Down(_) | Notice::Message { .. } | Notice::Level2 { .. }
        ) {
            self.changes.mark(changes::Subject::Link(link));
        }
        match notice {
            Notice::Up { incarnation } => self.on_association_up(link, incarnation),
            Notice::Down(ending) => self.on_association_down(link, ending),
            Notice::NotEstablished(ending) => {
                self.transports.on_failed_attempt(now, link, &shared.topology[link], ending)
            }
            Notice::Paths(paths) => {
                self.transports.on_paths(link, &shared.topology[link], paths);
                self.mark_paths(link);
            }
            Notice::SamePeer { holder, spare } => {
                self.transports.on_same_peer(now, &shared.topology, holder, spare)
            }
            Notice::Stranger { local, remote, port, listed } => {
                let local = (local, shared.topology[link].sctp.local_port).into();
                self.on_stranger(
                    now,
                    &Stranger { local, remote: (remote, port).into(), over_tcp: false, listed },
                )
            }
            Notice::NoDataStream => {
                self.peers[link.index()].has_data_stream = false;
                let why = "the peer takes one SCTP stream, and the link needs two";
                self.transports.note_error(now, link, why);
                tracing::warn!("link {name}: {why}");
            }
            Notice::Message { stream } => self.on_message(link, stream, bytes),
            Notice::Refused { code, context } => self.refuse_data(link, code, context, bytes),
            Notice::Silent => {
                self.transports.note_cause(now, link, "we aborted, since BEAT is not answered")
            }
            Notice::Level2 { attempt, condition, accepted } => {
                self.on_level2(link, attempt, condition, accepted)
            }
            Notice::Consumed { from, label } if label.si.is_mtp() => {
                self.on_management(link, from, &Msu { label, data: bytes })
            }
            Notice::Consumed { from, label } => {
                self.on_sccp(shared.topology[from].network, Some(from), &Msu { label, data: bytes })
            }
            Notice::Application { from } => self.on_application(link, from, bytes),
            Notice::Prohibited { from, label, ssn } => {
                self.answer_for_prohibited(shared.topology[from].network, &label, ssn)
            }
            Notice::Overloaded { from, label } => {
                self.on_overload(shared.topology[from].network, &label)
            }
            Notice::Discarded { network, label } => self.on_discarded(network, label, bytes),
            Notice::Unreachable { from, label, reason } if is_m2pa => {
                self.on_untransferable(from, &label, reason)
            }
            Notice::Unreachable { from, label, .. } => self.on_unreachable(link, from, label.dpc),
            Notice::Congested { from, label, level } if is_m2pa => {
                self.control_transfer(from, &label, level)
            }
            Notice::Congested { from, label, level } => {
                self.on_congested(link, from, label.dpc, level)
            }
            Notice::Saturated { from, label } if is_m2pa => {
                self.control_for_saturation(from, &label)
            }
            Notice::Saturated { from, label } => self.on_saturated(link, from, label.dpc),
            Notice::NoUser { from, label } if is_m2pa => {
                self.send_user_unavailable(from, &label, mtp::UNEQUIPPED)
            }
            Notice::NoUser { from, label } => self.on_no_user(link, from, &label),
        }
        self.settle_sccp();
    }

    pub fn on_stranger(&mut self, now: Time, stranger: &Stranger) {
        self.transports.on_stranger(now, &self.shared.topology, stranger);
    }

    /// A TCP link could not connect, or has lost its connection.
    pub fn on_tcp_error(&mut self, now: Time, link: LinkId, error: &str) {
        self.transports.note_error(now, link, error);
    }

    /// When [`Signalling::expire`] is next due.
    pub fn deadline(&self) -> Time {
        self.due.min(self.timers.earliest())
    }

    pub fn expire(&mut self, now: Time) {
        self.now = now;
        self.watch_gaps();
        self.run_named_timers();
        if now >= self.due {
            self.due = Time::NEVER;
            let shared = self.shared.clone();
            shared.topology.each_link().for_each(|(link, _)| self.run_peer_timers(link));
            shared
                .topology
                .each_linkset()
                .for_each(|(linkset, _)| self.run_recovery_timer(linkset));
            self.run_congestion_timers();
            self.announce_changes();
        }
        self.settle_sccp();
    }

    /// Tells the peers to stop sending, before the associations are shut down. Returns when they
    /// will all have been told.
    pub fn drain(&mut self, now: Time) -> Time {
        (self.now, self.draining) = (now, true);
        self.withdraw_destinations();
        let shared = self.shared.clone();
        shared.topology.each_link().for_each(|(link, _)| self.drive_asp(link, Asp::withdraw));
        self.withdraw_from_neighbours()
    }

    /// What the workers are to do, in order.
    pub fn commands(&mut self) -> &mut VecDeque<(Command, Vec<u8>)> {
        &mut self.commands
    }

    fn wake_at(&mut self, time: Time) {
        self.due = self.due.min(time);
    }

    fn command(&mut self, command: Command) {
        self.commands.push_back((command, Vec::new()));
    }

    fn send(&mut self, link: LinkId, message: Builder) {
        self.catch_up(link);
        let message = message.finish();
        // RFC 3868 4.5.1 keeps SUA's network management in order, and off stream 0.
        let is_ordered = self.shared.topology[link].is_sua && message.get(2) == Some(&2);
        self.commands.push_back((
            if is_ordered { Command::Deliver { link, flow: 0 } } else { Command::Send { link } },
            message,
        ));
    }

    /// Whether a link may have the slow path do this much work, counted in point codes. A short
    /// message can name thousands, so the limit on messages is not enough.
    fn affords(&mut self, link: LinkId, work: usize) -> bool {
        let affords = self.peers[link.index()].budget.allows_many(self.now, work);
        if !affords {
            self.count(Fault::PuntLimited);
        }
        affords
    }

    fn count(&self, fault: Fault) {
        self.shared.counters(self.shared.topology.workers).add(Counter::Fault(fault), 1);
    }

    fn complain(&mut self, link: LinkId, what: std::fmt::Arguments<'_>) {
        if self.complaints.allows(self.now) {
            tracing::warn!("link {}: {what}", self.shared.topology[link].name);
        }
    }
}
