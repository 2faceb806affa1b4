//! The slow path's loop: punts in, signalling, commands out, and the steps of stopping.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use sigrelay_counters::Counter;
use sigrelay_pipeline::{Channels, Command, Shared};
use sigrelay_signalling::{Answer, Change, Order, Signalling};
use sigrelay_tables::{Policies, Routes, Translations};
use sigrelay_time::Time;
use sigrelay_wire::sccp::Ssn;

use crate::Reshaping;
use crate::bridge::Trouble;
use crate::users::{BATCH, MOST_REQUESTS, Subsystem, Users};

/// Traffic has stopped when nothing has come for this long, and nothing is queued.
const QUIET: Duration = Duration::from_millis(100);
/// How long peers have to stop sending, and then to finish the shutdown.
const DRAIN: Duration = Duration::from_secs(2);
const SHUTDOWN: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
enum Phase {
    Running,
    Draining { next_look: Time, until: Time, received: u64 },
    ShuttingDown { until: Time },
    Aborted,
}

pub struct SlowPath {
    shared: Arc<Shared>,
    signalling: Signalling,
    channels: Vec<Channels>,
    users: Users,
    phase: Phase,
    reshaping: Option<Reshaping>,
    watcher: Option<Sender<Change>>,
    now: Time,
    /// A bit for each worker that has been given a command.
    wake: u64,
}

impl SlowPath {
    pub(crate) fn new(shared: Arc<Shared>, channels: Vec<Channels>, random: u32) -> Self {
        let signalling = Signalling::new(shared.clone(), random);
        Self {
            shared,
            signalling,
            channels,
            users: Users::default(),
            phase: Phase::Running,
            reshaping: None,
            watcher: None,
            now: Time::ZERO,
            wake: 0,
        }
    }

    /// One turn of the loop. Returns whether there was anything to do.
    pub fn poll(&mut self, now: Time) -> bool {
        self.now = now;
        self.reshaping.take_if(|steps| {
            steps.advance(now, &mut self.signalling, &mut self.channels, &mut self.wake)
        });
        if self.is_held() {
            return false;
        }
        let mut worked = self
            .watcher
            .as_ref()
            .is_some_and(|to| self.signalling.offer_changes(|change| to.try_send(change).is_ok()));
        // While commands back up, punts wait, and the workers' own limits bound the rest.
        if self.signalling.commands().is_empty() {
            for channels in &mut self.channels {
                for (punt, bytes) in channels.punts.batch() {
                    self.signalling.take(now, punt, bytes);
                    worked = true;
                }
            }
            worked |= self.users.take_requests(now, &mut self.signalling, BATCH);
            self.signalling.expire(now);
            self.continue_stopping(now);
        }
        self.users.hand_over(&mut self.signalling);
        let shared = self.signalling.shared().clone();
        while let Some((command, bytes)) = self.signalling.commands().front() {
            let worker = command.worker(&shared.topology);
            if !self.channels[worker].commands.push(*command, bytes) {
                break;
            }
            self.signalling.commands().pop_front();
        }
        for (worker, channels) in self.channels.iter_mut().enumerate() {
            let commanded = channels.commands.flush();
            self.wake |= u64::from(commanded) << worker;
            worked |= commanded;
        }
        worked
    }

    pub fn deadline(&mut self) -> Time {
        if !self.signalling.commands().is_empty() || self.is_reshaping() {
            return self.now + Duration::from_millis(1);
        }
        self.signalling.deadline().min(match self.phase {
            Phase::Draining { next_look: time, .. } | Phase::ShuttingDown { until: time } => time,
            Phase::Running | Phase::Aborted => Time::NEVER,
        })
    }

    pub(crate) fn has_mail(&self) -> bool {
        !self.is_held()
            && (self.users.have_mail()
                || self.channels.iter().any(|channels| !channels.punts.is_empty()))
    }

    pub(crate) fn take_wake(&mut self) -> u64 {
        std::mem::take(&mut self.wake)
    }

    /// The order is [answered](SlowPath::answers) under `ticket`.
    pub fn operate(&mut self, now: Time, ticket: u64, order: &Order) {
        self.signalling.operate(now, ticket, order);
    }

    /// Makes the caller the user of a subsystem. The error is a sentence for its operator.
    pub fn attach(&mut self, now: Time, network: &str, ssn: Ssn) -> Result<Subsystem, String> {
        let id = self.signalling.program_subsystem(network, ssn)?;
        // The last user may just have gone.
        self.users.take_requests(now, &mut self.signalling, MOST_REQUESTS + 1);
        self.users.hand_over(&mut self.signalling);
        self.users.attach(id).ok_or_else(|| format!("subsystem {} has a user already", ssn.0))
    }

    pub(crate) fn take_tcp_trouble(&mut self, now: Time, trouble: &Trouble) {
        match trouble {
            Trouble::Link(link, error) => self.signalling.on_tcp_error(now, *link, error),
            Trouble::Stranger(stranger) => self.signalling.on_stranger(now, stranger),
        }
    }

    pub fn answers(&mut self) -> impl Iterator<Item = (u64, Answer)> {
        self.signalling.answers()
    }

    /// Has each state sent, and then each change to it.
    pub fn watch(&mut self, watcher: Sender<Change>) {
        self.signalling.watch();
        self.watcher = Some(watcher);
    }

    /// Whether the slow path is paused, and so must be given no work for now.
    pub fn is_held(&self) -> bool {
        self.reshaping.as_ref().is_some_and(Reshaping::holds_slow_path)
    }

    pub fn is_reshaping(&self) -> bool {
        self.reshaping.is_some()
    }

    /// Begins to change the set of links. The tables that go with them must be given before the
    /// next turn.
    pub fn reshape(&mut self, now: Time, steps: Reshaping) {
        steps.wider.publish_topology();
        self.signalling.adopt(now, steps.wider.clone());
        self.reshaping = Some(steps);
    }

    pub fn replace_tables(
        &mut self,
        now: Time,
        routes: Routes,
        mut translations: Translations,
        mut policies: Policies,
    ) {
        self.reshaping.iter_mut().for_each(|steps| steps.hand_down(&mut policies));
        // The policies goes first, so that no message takes a new route under the old rules.
        self.shared.replace_policies(policies);
        self.signalling.replace_routes(now, routes);
        translations.succeed(&self.shared.translations.get());
        self.shared.translations.publish(translations);
        self.wake = u64::MAX;
    }

    /// Asks the peers to stop sending, relays what they still send, and shuts the associations
    /// down. Those that do not finish in time are aborted.
    pub fn stop(&mut self, now: Time) {
        if matches!(self.phase, Phase::Running) {
            let told = self.signalling.drain(now);
            let received = self.shared.totals().get(Counter::Received);
            self.phase = Phase::Draining { next_look: told + QUIET, until: told + DRAIN, received };
        }
    }

    fn continue_stopping(&mut self, now: Time) {
        let workers = 0..self.channels.len();
        match self.phase {
            Phase::Draining { next_look, until, received }
                if now >= next_look && !self.is_reshaping() =>
            {
                let totals = self.shared.totals();
                let latest = totals.get(Counter::Received);
                if now < until
                    && (latest != received || totals.queued() > 0 || !self.signalling.has_left())
                {
                    self.phase =
                        Phase::Draining { next_look: now + QUIET, until, received: latest };
                } else {
                    self.signalling
                        .commands()
                        .extend(workers.map(|worker| (Command::ShutDown { worker }, Vec::new())));
                    self.phase = Phase::ShuttingDown { until: now + SHUTDOWN };
                }
            }
            Phase::ShuttingDown { until } if now >= until => {
                self.signalling
                    .commands()
                    .extend(workers.map(|worker| (Command::Abort { worker }, Vec::new())));
                self.phase = Phase::Aborted;
            }
            _ => {}
        }
    }
}
