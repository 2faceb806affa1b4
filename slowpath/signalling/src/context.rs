//! What every part is given: the time, the topology and the state of destinations, and the places
//! where its commands, events, timers and answers go.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use sigrelay_counters::{Counter, Fault};
use sigrelay_pipeline::{Command, Shared};
use sigrelay_tables::{LinkId, LinksetId, Network, Subsystem, Topology};
use sigrelay_time::{RateLimit, Time};

use crate::changes::{Changes, Subject};
use crate::destinations::Destinations;
use crate::event::{Event, Timer};
use crate::journal::Journal;
use crate::timers::Timers;
use crate::{Answer, SubsystemId};

/// A fault that lasts shows itself again within this time.
const REPEATED: Duration = Duration::from_secs(30);

pub(crate) struct Context {
    pub(crate) now: Time,
    /// Whether the node is shutting down.
    pub(crate) is_stopping: bool,
    pub(crate) shared: Arc<Shared>,
    pub(crate) topology: Arc<Topology>,
    pub(crate) destinations: Destinations,
    pub(crate) timers: Timers<Timer>,
    pub(crate) changes: Changes,
    pub(crate) journal: Journal,
    pub(crate) commands: VecDeque<(Command, Vec<u8>)>,
    pub(crate) events: VecDeque<Event>,
    pub(crate) answers: Vec<(u64, Answer)>,
    /// The work that each link may ask for.
    budgets: Vec<RateLimit>,
    /// Limits the log lines that a peer can cause at will.
    complaints: RateLimit,
}

impl Context {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        let mut new = Self {
            now: Time::ZERO,
            is_stopping: false,
            topology: shared.topology.clone(),
            destinations: Destinations::new(shared.clone()),
            timers: Timers::default(),
            changes: Changes::default(),
            journal: Journal::default(),
            commands: VecDeque::new(),
            events: VecDeque::new(),
            answers: Vec::new(),
            budgets: Vec::new(),
            complaints: RateLimit::new(2, 30),
            shared: shared.clone(),
        };
        new.adopt(shared);
        new
    }

    pub(crate) fn adopt(&mut self, shared: Arc<Shared>) {
        self.budgets.resize_with(shared.topology.links.len(), || RateLimit::new(20_000, 60_000));
        self.journal.adopt(&shared.topology);
        self.destinations.adopt(shared.clone());
        (self.topology, self.shared) = (shared.topology.clone(), shared);
    }

    pub(crate) fn network_of(&self, linkset: LinksetId) -> &Network {
        &self.topology[self.topology[linkset].network]
    }

    pub(crate) fn subsystem(&self, id: SubsystemId) -> &Subsystem {
        &self.topology.sccp.subsystems[id.0]
    }

    pub(crate) fn start(&mut self, timer: impl Into<Timer>, span: Duration) {
        self.timers.set(timer, self.now + span);
    }

    pub(crate) fn command(&mut self, command: Command) {
        self.commands.push_back((command, Vec::new()));
    }

    pub(crate) fn raise(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub(crate) fn answer(&mut self, ticket: u64, answer: Answer) {
        self.answers.push((ticket, answer));
    }

    /// Whether a link may have the slow path do this much work, counted in point codes. A short
    /// message can name thousands, so the limit on messages is not enough.
    pub(crate) fn affords(&mut self, link: LinkId, work: usize) -> bool {
        let affords = self.budgets[link.index()].allows_many(self.now, work);
        if !affords {
            self.count(Fault::PuntLimited);
        }
        affords
    }

    pub(crate) fn count(&self, fault: Fault) {
        self.shared.counters(self.topology.workers).add(Counter::Fault(fault), 1);
    }

    /// Accounts for a message of this node's own that never reached a worker.
    pub(crate) fn count_unsent(&self, outcome: Counter) {
        let counters = self.shared.counters(self.topology.workers);
        [Counter::Originated, outcome].into_iter().for_each(|counter| counters.add(counter, 1));
    }

    pub(crate) fn may_complain(&mut self) -> bool {
        self.complaints.allows(self.now)
    }

    /// Adds to a link's events.
    pub(crate) fn note(&mut self, link: LinkId, what: impl ToString) {
        self.journal.note(self.now, link, what.to_string());
    }

    /// Logs it too.
    pub(crate) fn complain(&mut self, link: LinkId, what: std::fmt::Arguments<'_>) {
        self.note(link, what);
        if self.may_complain() {
            tracing::warn!("link {}: {what}", self.topology[link].name);
        }
    }

    /// Makes it the link's last error too, and the cause while the link stays out of service.
    pub(crate) fn blame(&mut self, link: LinkId, what: std::fmt::Arguments<'_>) {
        match self.journal.last_fault(link) {
            Some((at, last)) if self.now - *at < REPEATED && *last == what.to_string() => {
                self.note(link, what)
            }
            _ => self.complain(link, what),
        }
        self.journal.blame(self.now, link, what.to_string());
        self.changes.mark(Subject::Link(link));
    }

    /// The same for a symptom, which must not hide a cause that is known. It is not logged.
    pub(crate) fn suspect(&mut self, link: LinkId, what: String) {
        self.note(link, &what);
        if self.journal.standing_fault(link).is_none_or(|(at, _)| self.now - *at >= REPEATED) {
            self.journal.blame(self.now, link, what);
            self.changes.mark(Subject::Link(link));
        }
    }
}
