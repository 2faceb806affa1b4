//! M3UA management (RFC 4666 4): ASP and AS state, registration, and the state of destinations.
//!
//! Punts and the time come in; commands and the next deadline go out. It does no I/O but its log,
//! and reads no clock.

mod asp;
mod congestion;
mod destinations;
mod errors;
mod gateway;
mod peer;
mod registration;
mod server;

use std::collections::VecDeque;
use std::sync::Arc;

use sigrelay_pipeline::{Command, Counter, Fault, Notice, Punt, Shared};
use sigrelay_sctp::{RateLimit, Time};
use sigrelay_tables::LinkId;
use sigrelay_wire::m3ua::Builder;

pub use asp::{Asp, Membership, Standing};
use congestion::Congestion;
use destinations::Destinations;
use peer::Peer;
use server::Server;

pub struct Signalling {
    shared: Arc<Shared>,
    now: Time,
    /// No timer is due before this.
    due: Time,
    peers: Vec<Peer>,
    servers: Vec<Server>,
    destinations: Destinations,
    congestion: Congestion,
    commands: VecDeque<(Command, Vec<u8>)>,
    /// Whether the node is on its way out.
    draining: bool,
    /// For log lines that a peer can cause at will.
    complaints: RateLimit,
}

impl Signalling {
    pub fn new(shared: Arc<Shared>) -> Self {
        let topology = &shared.topology;
        Self {
            now: Time::ZERO,
            due: Time::NEVER,
            peers: topology.links.iter().map(|link| Peer::new(topology, link)).collect(),
            servers: topology.linksets.iter().map(|_| Server::default()).collect(),
            destinations: Destinations::new(shared.routes.get(), topology.linksets.len()),
            congestion: Congestion::default(),
            commands: VecDeque::new(),
            draining: false,
            complaints: RateLimit::new(2, 30),
            shared,
        }
    }

    pub fn take(&mut self, now: Time, Punt { link, notice }: Punt, bytes: &[u8]) {
        self.now = now;
        let shared = self.shared.clone();
        let name = &shared.topology[link].name;
        match notice {
            Notice::Up { incarnation } => self.on_association_up(link, incarnation),
            Notice::Down(ending) => self.on_association_down(link, ending),
            Notice::NotEstablished(ending) => {
                if self.peers[link.index()].last_failure.replace(ending) != Some(ending) {
                    tracing::warn!("link {name}: cannot connect: {ending}; still trying");
                }
            }
            Notice::Path { remote, reachable: true } => {
                tracing::info!("link {name}: the path to {remote} is back");
            }
            Notice::Path { remote, reachable: false } => {
                tracing::warn!("link {name}: the path to {remote} has failed");
            }
            Notice::NoDataStream => {
                self.peers[link.index()].has_data_stream = false;
                tracing::warn!("link {name}: the peer takes one SCTP stream, and M3UA needs two");
            }
            Notice::Message { stream } => self.on_message(link, stream, bytes),
            Notice::Refused { code, context } => self.refuse_data(link, code, context, bytes),
            Notice::Silent => tracing::warn!("link {name}: BEAT is not answered"),
            Notice::Unreachable { from, destination } => {
                self.on_unreachable(link, from, destination)
            }
            Notice::Congested { from, destination, level } => {
                self.on_congested(link, from, destination, level);
            }
            Notice::NoUser { from, si } => self.on_no_user(link, from, si),
        }
    }

    /// When [`Signalling::expire`] is next due.
    pub fn deadline(&self) -> Time {
        self.due
    }

    pub fn expire(&mut self, now: Time) {
        self.now = now;
        if now < self.due {
            return;
        }
        self.due = Time::NEVER;
        let shared = self.shared.clone();
        shared.topology.each_link().for_each(|(link, _)| self.run_peer_timers(link));
        shared.topology.each_linkset().for_each(|(linkset, _)| self.run_recovery_timer(linkset));
        self.run_congestion_timers();
        self.announce_changes();
    }

    /// Tells the peers to stop sending, before the associations are shut down.
    pub fn drain(&mut self, now: Time) {
        (self.now, self.draining) = (now, true);
        self.withdraw_destinations();
        let shared = self.shared.clone();
        shared.topology.each_link().for_each(|(link, _)| self.drive_asp(link, Asp::withdraw));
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
        self.commands.push_back((Command::Send { link }, message.finish()));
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
