//! A node on real threads: one for each worker, and one for the slow path.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::UNIX_EPOCH;

use sigrelay_config::{Config, Keeping, NumberStore, Scheduling};
use sigrelay_firewall::{Alarms, Keepers, Question};
use sigrelay_io::Interface;
use sigrelay_pipeline::{Counter, Shared, Worker};
use sigrelay_signalling::{Answer, Order};
use sigrelay_tables::{Routes, Screen, Translations};
use sigrelay_wire::sccp::Ssn;

use crate::bridge::Bridge;
use crate::idle::Doorbell;
use crate::keepers::{Ported, watch_calls};
use crate::{Clock, Idler, Node, Report, Seeds, SlowPath, Stopped, Subsystem};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Interface(#[from] sigrelay_io::Error),
    #[error("core {core} is not one that this process may use\n  help: choose among {allowed:?}")]
    Core { core: usize, allowed: Vec<usize> },
    #[error(
        "only routes, translations and screening can change while running; restart for the rest"
    )]
    NeedsRestart,
    #[error(
        "cannot listen on TCP {address}: {cause}\n  help: the address must be this host's, and the port free"
    )]
    Listen { address: std::net::SocketAddr, cause: std::io::Error },
    #[error(
        "the firewall's files, its Redis server and the sizes of its tables are set up at start; \
         restart to change them, or to add or remove [interconnect]"
    )]
    KeepingChanged,
    #[error(
        "the table of ported numbers, the way that its numbers are written and the room for calls are set up at start; \
         restart to change them, to add or remove [portability], or to add the first early ACM timer"
    )]
    TablesChanged,
    #[error(transparent)]
    Numbers(#[from] sigrelay_portability::Error),
    #[error(transparent)]
    Firewall(#[from] sigrelay_firewall::Error),
    #[error("the system refuses: {0}")]
    System(#[from] std::io::Error),
}

enum Request {
    Tables(Box<(Routes, Translations, Screen)>),
    Operate(Order, mpsc::Sender<Answer>),
    Attach(String, Ssn, mpsc::Sender<Result<Subsystem, String>>),
    Stop,
}

/// What the threads use to wake each other, and to end together.
struct Bells {
    workers: Vec<Arc<Doorbell>>,
    slow_path: Arc<Doorbell>,
    /// Whether each worker has closed its associations for good.
    finished: Vec<AtomicBool>,
    exit: AtomicBool,
}

impl Bells {
    #[inline]
    fn ring_workers(&self, which: u64) {
        let chosen = self.workers.iter().enumerate().filter(|(worker, _)| which >> worker & 1 != 0);
        chosen.for_each(|(_, doorbell)| doorbell.ring());
    }
}

fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
}

/// Keeps the calling thread on one core.
pub fn pin(core: usize) -> Result<(), Error> {
    let allowed = allowed_cores();
    if allowed.contains(&core) && core_affinity::set_for_current(core_affinity::CoreId { id: core })
    {
        Ok(())
    } else {
        Err(Error::Core { core, allowed })
    }
}

/// Workers that sleep are left to the scheduler unless cores are named. Those that never sleep
/// take the last cores, since the system favours the first.
fn cores(scheduling: &Scheduling) -> Result<Vec<usize>, Error> {
    let allowed = allowed_cores();
    match scheduling.cores.iter().find(|core| !allowed.contains(core)) {
        Some(&core) => Err(Error::Core { core, allowed }),
        None if scheduling.cores.is_empty() && scheduling.busy_poll => {
            Ok(allowed.into_iter().rev().collect())
        }
        None => Ok(scheduling.cores.clone()),
    }
}

/// A way to a running node's slow path, for any thread.
#[derive(Clone)]
pub struct Operator {
    requests: mpsc::Sender<Request>,
    bells: Arc<Bells>,
    shared: Arc<Shared>,
    alarms: Arc<Alarms>,
    ported: Option<Ported>,
}

impl Operator {
    pub fn ask(&self, question: &Question) -> Result<sigrelay_firewall::Reply, String> {
        question.answer(&self.shared, &self.alarms)
    }

    /// Waits until the order is carried out, after any other.
    pub fn port(
        &self,
        order: &sigrelay_portability::Order,
    ) -> Result<sigrelay_portability::Reply, String> {
        self.ported.as_ref().ok_or("the gateway has no [portability]")?.obey(order)
    }

    fn request(&self, request: Request) {
        // The slow path outlives every request but those that follow a stop.
        let _ = self.requests.send(request);
        self.bells.slow_path.ring();
    }

    /// Waits until the order is settled.
    pub fn operate(&self, order: Order) -> Answer {
        let (sender, answer) = mpsc::channel();
        self.request(Request::Operate(order, sender));
        answer.recv().unwrap_or_else(|_| Err(Stopped.to_string()))
    }
}

/// A running node.
pub struct Gateway {
    shared: Arc<Shared>,
    fixed: (Scheduling, Vec<Interface>, Option<PathBuf>),
    keeping: Keeping,
    numbers: Option<NumberStore>,
    keepers: Keepers,
    clock: Clock,
    operator: Operator,
    threads: Vec<JoinHandle<()>>,
}

impl Gateway {
    /// Opens the interfaces and starts the threads. It listens when this returns.
    pub fn start(config: Config) -> Result<Self, Error> {
        let (cores, busy_poll) = (cores(&config.scheduling)?, config.scheduling.busy_poll);
        let fixed = (config.scheduling.clone(), config.interfaces.clone(), config.socket.clone());
        let mut ports =
            sigrelay_io::open(&config.interfaces, &config.flows(), config.topology.workers)?;
        let bridge = Bridge::open(&config.topology, &mut ports)?;
        let (keeping, numbers, alarms) =
            (config.keeping.clone(), config.numbers.clone(), Arc::default());
        let (clock, epoch) =
            (Clock::start(), UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32);
        let Node { shared, workers, slow_path } =
            Node::new(config, ports, Seeds::from_system()?.fresh(), epoch);
        let ported = numbers.clone().map(|settings| Ported::open(settings, &shared)).transpose()?;
        let mut keepers = Keepers::start(&shared, &keeping, &alarms, move || clock.now())?;
        ported.iter().try_for_each(|ported| ported.keep(&mut keepers, &shared, &alarms, clock))?;
        if shared.memory.calls.capacity() > 0 {
            watch_calls(&mut keepers, &shared, &alarms, clock)?;
        }
        let idlers = workers.iter().map(|_| Idler::new()).collect::<Result<Vec<_>, _>>()?;
        let (slow_idler, (requests, inbox)) = (Idler::new()?, mpsc::channel());
        let bells = Arc::new(Bells {
            workers: idlers.iter().map(|idler| idler.doorbell.clone()).collect(),
            slow_path: slow_idler.doorbell.clone(),
            finished: workers.iter().map(|_| false.into()).collect(),
            exit: false.into(),
        });
        let mut threads = Vec::new();
        for (id, (worker, idler)) in workers.into_iter().zip(idlers).enumerate() {
            let (core, shared, bells) = (cores.get(id).copied(), shared.clone(), bells.clone());
            threads.push(thread::Builder::new().name(format!("worker-{id}")).spawn(move || {
                if let Some(Err(error)) = core.map(pin) {
                    tracing::warn!("worker {id} is not pinned: {error}");
                }
                run_worker(id, worker, (!busy_poll).then_some(idler), clock, &shared, &bells);
            })?);
        }
        if let Some(bridge) = bridge {
            let (shared, bells) = (shared.clone(), bells.clone());
            let run = move || bridge.run(clock, &shared, &bells.exit);
            threads.push(thread::Builder::new().name("tcp".into()).spawn(run)?);
        }
        let (own_shared, own_bells) = (shared.clone(), bells.clone());
        let run =
            move || run_slow_path(slow_path, &slow_idler, clock, &inbox, &own_shared, &own_bells);
        threads.push(thread::Builder::new().name("slow-path".into()).spawn(run)?);
        let operator = Operator { requests, bells, shared: shared.clone(), alarms, ported };
        Ok(Self { shared, fixed, keeping, numbers, keepers, clock, operator, threads })
    }

    pub fn report(&self) -> Report {
        Report {
            alarms: self.operator.alarms.standing(),
            ..Report::new(&self.shared, self.clock.now())
        }
    }

    pub fn operator(&self) -> Operator {
        self.operator.clone()
    }

    /// See [`SlowPath::attach`].
    pub fn attach(&self, network: &str, ssn: Ssn) -> Result<Subsystem, String> {
        let (sender, answer) = mpsc::channel();
        self.operator.request(Request::Attach(network.into(), ssn, sender));
        let subsystem = answer.recv().unwrap_or_else(|_| Err(Stopped.to_string()))?;
        Ok(subsystem.ringing(self.operator.bells.slow_path.clone()))
    }

    /// Takes on another configuration's tables, with no link disturbed.
    pub fn reload(&self, config: Config) -> Result<(), Error> {
        if config.topology != self.shared.topology
            || (config.scheduling, config.interfaces, config.socket) != self.fixed
        {
            return Err(Error::NeedsRestart);
        }
        if config.keeping != self.keeping {
            return Err(Error::KeepingChanged);
        }
        if config.numbers != self.numbers
            || ![0, self.shared.memory.calls.capacity()].contains(&config.calls)
        {
            return Err(Error::TablesChanged);
        }
        self.operator.request(Request::Tables(Box::new((
            config.routes,
            config.translations,
            config.screen,
        ))));
        Ok(())
    }

    /// Drains, shuts the associations down, and returns the final figures.
    pub fn stop(mut self) -> Report {
        self.operator.request(Request::Stop);
        for thread in self.threads.drain(..) {
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
        self.keepers.stop();
        self.report()
    }
}

fn run_worker(
    id: usize,
    mut worker: Worker,
    mut idler: Option<Idler>,
    clock: Clock,
    shared: &Shared,
    bells: &Bells,
) {
    let (counters, mut now) = (shared.counters(id), clock.now());
    loop {
        let worked = worker.poll(now);
        let wake = worker.take_wake();
        if wake.workers != 0 {
            bells.ring_workers(wake.workers);
        }
        if wake.slow_path {
            bells.slow_path.ring();
        }
        let began = std::mem::replace(&mut now, clock.now());
        if worked {
            counters.add(Counter::BusyNanoseconds, now.0 - began.0);
            idler.iter_mut().for_each(|idler| idler.worked(now));
        }
        if worker.has_finished() {
            if !bells.finished[id].swap(true, SeqCst) {
                bells.slow_path.ring();
            }
            if bells.exit.load(SeqCst) && !worker.has_mail() {
                return;
            }
        }
        if !worked {
            let has_mail = || worker.has_mail() || bells.exit.load(SeqCst);
            match &idler {
                Some(idler) => idler.rest(now, worker.deadline(), worker.ports().all(), has_mail),
                None => Idler::pause(),
            }
            now = clock.now();
        }
    }
}

fn run_slow_path(
    mut slow_path: SlowPath,
    idler: &Idler,
    clock: Clock,
    requests: &mpsc::Receiver<Request>,
    shared: &Shared,
    bells: &Bells,
) {
    let finished = || bells.finished.iter().all(|finished| finished.load(SeqCst));
    let (mut request, mut waiting, mut tickets) = (None, HashMap::new(), 0..);
    loop {
        let (now, last_turn) = (clock.now(), finished());
        match request.take().or_else(|| requests.try_recv().ok()) {
            Some(Request::Tables(tables)) => {
                slow_path.replace_tables(now, tables.0, tables.1, tables.2)
            }
            Some(Request::Operate(order, asker)) => {
                let ticket = tickets.next().unwrap_or_default();
                waiting.insert(ticket, asker);
                slow_path.operate(now, ticket, &order);
            }
            Some(Request::Attach(network, ssn, asker)) => {
                _ = asker.send(slow_path.attach(now, &network, ssn))
            }
            Some(Request::Stop) => slow_path.stop(now),
            None => {}
        }
        let worked = slow_path.poll(now);
        bells.ring_workers(slow_path.take_wake());
        for (ticket, answer) in slow_path.answers() {
            // One who has stopped waiting needs no answer.
            waiting.remove(&ticket).map(|asker| asker.send(answer));
        }
        if last_turn {
            bells.exit.store(true, SeqCst);
            return bells.ring_workers(u64::MAX);
        }
        if !worked {
            shared.collect();
            idler.rest(now, slow_path.deadline(), &[], || {
                request = requests.try_recv().ok();
                request.is_some() || slow_path.has_mail() || finished()
            });
        }
    }
}
