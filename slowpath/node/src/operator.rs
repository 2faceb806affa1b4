//! A handle to a running node, which any thread may use.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use sigrelay_alarms::Alarms;
use sigrelay_config::Config;
use sigrelay_counters::Counter;
use sigrelay_firewall::Violations;
use sigrelay_io::{Flow, Steering};
use sigrelay_pipeline::Shared;
use sigrelay_signalling::{Answer, Change, Order};
use sigrelay_tables::{Policies, Routes, Translations};
use sigrelay_time::Time;
use sigrelay_wire::sccp::Ssn;

use crate::background::Ported;
use crate::bridge::Trouble;
use crate::threads::Bells;
use crate::{Clock, Error, Interfaces, Report, Reshaping, Seeds, Stopped, Subsystem};

pub(crate) enum Request {
    Change(Box<Successor>, mpsc::Sender<()>),
    Operate(Order, mpsc::Sender<Answer>),
    Attach(String, Ssn, mpsc::Sender<Result<Subsystem, String>>),
    Watch(crossbeam_channel::Sender<Change>),
    Tcp(Trouble),
    Stop,
}

/// How the node was set up.
pub(crate) struct Setup {
    pub(crate) fixed: [(&'static str, String); 8],
    pub(crate) steerings: Vec<Steering>,
    /// The flows of the node's present links.
    pub(crate) flows: Mutex<Vec<Flow>>,
    /// The cores that workers may be pinned to, in the order of the workers.
    pub(crate) cores: Vec<usize>,
    pub(crate) subscribers: Option<PathBuf>,
}

/// A configuration that has been prepared, and that the node can now apply.
pub struct Successor {
    pub(crate) reshaping: Option<Reshaping>,
    pub(crate) routes: Routes,
    pub(crate) translations: Translations,
    pub(crate) policies: Policies,
    flows: Vec<Flow>,
}

#[derive(Clone)]
pub struct Operator {
    pub shared: Arc<Shared>,
    pub alarms: Arc<Alarms>,
    pub violations: Violations,
    pub interfaces: Interfaces,
    pub clock: Clock,
    pub(crate) requests: mpsc::Sender<Request>,
    pub(crate) bells: Arc<Bells>,
    pub(crate) ported: Option<Ported>,
    pub(crate) setup: Arc<Setup>,
}

impl Operator {
    pub fn report(&self) -> Report {
        Report { alarms: self.alarms.active(), ..Report::new(&self.shared, self.clock.now()) }
    }

    /// Gives the table of ported numbers an order, and waits for it. Orders run one at a time.
    pub fn port(
        &self,
        order: &sigrelay_portability::Order,
    ) -> Result<sigrelay_portability::Reply, String> {
        self.ported.as_ref().ok_or("the gateway has no [portability]")?.obey(order)
    }

    /// Gives `look` the table of ported numbers, if there is one, while nothing changes its files.
    pub fn with_numbers<R>(&self, look: impl FnOnce(&Path) -> R) -> Option<R> {
        self.ported.as_ref().map(|ported| look(ported.lock().path()))
    }

    pub(crate) fn request(&self, request: Request) {
        // Sending fails only after the node has stopped.
        let _ = self.requests.send(request);
        self.bells.slow_path.ring();
    }

    /// Waits until the order is settled.
    pub fn operate(&self, order: Order) -> Answer {
        let (sender, answer) = mpsc::channel();
        self.request(Request::Operate(order, sender));
        answer.recv().unwrap_or_else(|_| Err(Stopped.to_string()))
    }

    /// Returns a channel that gets every present state, and then each change. There can be one
    /// watcher.
    pub fn watch(&self) -> crossbeam_channel::Receiver<Change> {
        let (sender, changes) = crossbeam_channel::bounded(16_384);
        self.request(Request::Watch(sender));
        changes
    }

    /// When each worker, and then the slow path, last began a turn.
    pub fn last_turns(&self) -> impl Iterator<Item = Time> {
        let threads = 0..=self.shared.topology.workers;
        threads.map(|thread| Time(self.shared.counters(thread).get(Counter::LastTurn)))
    }

    /// Whether each worker and the slow path has begun a turn within the last three seconds.
    pub fn is_alive(&self) -> bool {
        self.last_turns().all(|turn| self.clock.now() - turn < Duration::from_secs(3))
    }

    /// Whether the workers and the slow path have finished their work, and may end.
    pub fn has_stopped(&self) -> bool {
        self.bells.exit.load(SeqCst)
    }

    /// The file of the subscribers' locations.
    pub fn subscribers(&self) -> Option<&Path> {
        self.setup.subscribers.as_deref()
    }

    pub fn wake_workers(&self) {
        self.bells.ring_workers(u64::MAX);
    }

    /// Keeps the calling thread, and any that it starts, off the cores that workers are pinned to.
    pub fn avoid_workers(&self) {
        crate::cores::avoid(&self.setup.cores);
    }

    /// `config` has been read with the node's present topology as the running one.
    pub fn check(&self, config: &Config) -> Result<(), Error> {
        let changed =
            config.fixed().into_iter().zip(&self.setup.fixed).find(|(new, old)| new != *old);
        let has_room = [0, self.shared.memory.calls.capacity()].contains(&config.calls);
        match changed
            .map(|((name, _), _)| name)
            .or((!has_room).then_some("the room for the early ACM's calls"))
        {
            Some(name) => Err(Error::NeedsRestart(name)),
            None => Ok(()),
        }
    }

    /// Does all that can fail, and changes nothing that traffic would notice.
    pub fn prepare(&self, config: Config) -> Result<Successor, Error> {
        self.check(&config)?;
        let (flows, old) =
            (config.flows(), self.setup.flows.lock().unwrap_or_else(PoisonError::into_inner));
        if flows != *old {
            // Links that are being removed need their flows until they have gone.
            let both = [&old[..], &flows].concat();
            self.setup.steerings.iter().try_for_each(|steer| steer(&both))?;
        }
        let Config { topology, routes, translations, policies, .. } = config;
        let reshaping = Reshaping::plan(&self.shared, topology, &mut Seeds::from_system()?);
        Ok(Successor { reshaping, routes, translations, policies, flows })
    }

    /// Applies the change, and waits until it is complete. Only one may be prepared and applied at
    /// a time.
    pub fn change(&self, mut successor: Successor) -> Result<(), Stopped> {
        let ((sender, done), flows) = (mpsc::channel(), std::mem::take(&mut successor.flows));
        self.request(Request::Change(successor.into(), sender));
        done.recv().map_err(|_| Stopped)?;
        let mut old = self.setup.flows.lock().unwrap_or_else(PoisonError::into_inner);
        if flows != *old
            && let Err(error) = self.setup.steerings.iter().try_for_each(|steer| steer(&flows))
        {
            tracing::warn!("packets for links that have gone are still received: {error}");
        }
        *old = flows;
        sigrelay_cpu::trim_heap();
        Ok(())
    }
}
