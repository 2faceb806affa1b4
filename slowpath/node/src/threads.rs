//! A node on real threads: one for each worker, and one for the slow path.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::UNIX_EPOCH;

use sigrelay_config::Config;
use sigrelay_counters::Counter;
use sigrelay_firewall::BackgroundTasks;
use sigrelay_io::Opened;
use sigrelay_pipeline::{Shared, Worker};
use sigrelay_tables::Memory;
use sigrelay_wire::sccp::Ssn;

use crate::background::{Ported, watch_calls};
use crate::bridge::Bridge;
use crate::idle::Doorbell;
use crate::operator::{Request, Setup};
use crate::{
    Clock, Idler, Interfaces, Node, Operator, Report, Seeds, SlowPath, Stopped, Subsystem,
    Successor, cores,
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Interface(#[from] sigrelay_io::Error),
    #[error("core {core} is not one that this process may use\n  help: choose among {allowed:?}")]
    Core { core: usize, allowed: Vec<usize> },
    #[error(
        "this changes {0}, which is set up at start\n  help: edit the file on the host, and restart"
    )]
    NeedsRestart(&'static str),
    #[error(transparent)]
    Stopped(#[from] Stopped),
    #[error(
        "cannot listen on TCP {address}: {cause}\n  help: the port must be free, and the limit on open files high enough"
    )]
    Listen { address: std::net::SocketAddr, cause: std::io::Error },
    #[error(
        "the tables of fixed size need {needed} MB, and this host has {present} MB\n  help: lower `limit_keys` or the subscribers' `capacity` in [firewall], or `calls` in [isup]"
    )]
    Memory { needed: usize, present: usize },
    #[error(transparent)]
    Numbers(#[from] sigrelay_portability::Error),
    #[error(transparent)]
    Firewall(#[from] sigrelay_firewall::Error),
    #[error("the system refuses: {0}")]
    System(#[from] std::io::Error),
}

/// What the threads use to wake each other, and to end together.
pub(crate) struct Bells {
    workers: Vec<Arc<Doorbell>>,
    pub(crate) slow_path: Arc<Doorbell>,
    /// Whether each worker has closed its associations for good.
    finished: Vec<AtomicBool>,
    pub(crate) exit: AtomicBool,
}

impl Bells {
    #[inline]
    pub(crate) fn ring_workers(&self, which: u64) {
        let chosen = self.workers.iter().enumerate().filter(|(worker, _)| which >> worker & 1 != 0);
        chosen.for_each(|(_, doorbell)| doorbell.ring());
    }
}

/// Checks that the host has the memory for the fixed tables. They are written whole at the start,
/// and a failed allocation would end the process.
fn check_memory(Config { keeping, calls, .. }: &Config, octets: usize) -> Result<(), Error> {
    let subscribers = keeping.subscribers.as_ref().map(|store| store.capacity);
    let [needed, present] = [Memory::octets(keeping.limit_keys, subscribers, *calls), octets]
        .map(|all| all / 1_000_000);
    if needed > present { Err(Error::Memory { needed, present }) } else { Ok(()) }
}

/// A running node.
pub struct Gateway {
    tasks: BackgroundTasks,
    operator: Operator,
    threads: Vec<JoinHandle<()>>,
}

impl Gateway {
    /// Opens the interfaces and starts the threads. It listens when this returns.
    pub fn start(config: Config) -> Result<Self, Error> {
        let (cores, busy_poll) = (
            cores::for_workers(&config.scheduling, config.topology.workers)?,
            config.scheduling.busy_poll,
        );
        let host = rustix::system::sysinfo();
        check_memory(&config, host.totalram as usize * host.mem_unit as usize)?;
        let (fixed, flows) = (config.fixed(), config.flows());
        let Opened { mut ports, monitor } =
            sigrelay_io::open_monitored(&config.interfaces, &flows, config.topology.workers)?;
        let steerings = ports.iter().flatten().filter_map(|port| port.steering()).collect();
        let bridge = Bridge::open(&config.topology, &mut ports)?;
        let (keeping, numbers, alarms) =
            (config.keeping.clone(), config.numbers.clone(), Arc::default());
        let (clock, epoch) =
            (Clock::start(), UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32);
        let Node { shared, workers, slow_path } =
            Node::new(config, ports, Seeds::from_system()?.fresh(), epoch);
        let _restore = cores::Restore::new()?;
        cores::avoid(&cores);
        let ported = numbers.map(|settings| Ported::open(settings, &shared)).transpose()?;
        let mut tasks = BackgroundTasks::start(&shared, &keeping, &alarms, move || clock.now())?;
        ported
            .iter()
            .try_for_each(|ported| ported.start_tasks(&mut tasks, &shared, &alarms, clock))?;
        if shared.memory.calls.capacity() > 0 {
            watch_calls(&mut tasks, &shared, &alarms, clock)?;
        }
        let interfaces = Interfaces::watch(monitor, &mut tasks, &shared, &alarms)?;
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
                if let Some(Err(error)) = core.map(cores::move_to) {
                    tracing::warn!("worker {id} is not pinned: {error}");
                }
                run_worker(id, worker, (!busy_poll).then_some(idler), clock, &shared, &bells);
            })?);
        }
        if let Some(bridge) = bridge {
            let (shared, bells, requests) = (shared.clone(), bells.clone(), requests.clone());
            let run = move || {
                bridge.run(clock, &shared, &bells.exit, |trouble| {
                    // Sending fails only after the slow path has stopped.
                    let _ = requests.send(Request::Tcp(trouble));
                    bells.slow_path.ring();
                })
            };
            threads.push(thread::Builder::new().name("tcp".into()).spawn(run)?);
        }
        let (own_shared, own_bells) = (shared.clone(), bells.clone());
        let run =
            move || run_slow_path(slow_path, &slow_idler, clock, &inbox, &own_shared, &own_bells);
        threads.push(thread::Builder::new().name("slow-path".into()).spawn(run)?);
        let setup = Arc::new(Setup {
            fixed,
            steerings,
            flows: flows.into(),
            cores,
            subscribers: keeping.subscribers.map(|store| store.file),
        });
        let violations = tasks.violations.clone();
        Ok(Self {
            operator: Operator {
                requests,
                bells,
                shared,
                alarms,
                violations,
                interfaces,
                ported,
                setup,
                clock,
            },
            tasks,
            threads,
        })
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

    /// Drains, shuts the associations down, and returns the final figures.
    pub fn stop(mut self) -> Report {
        self.operator.request(Request::Stop);
        for thread in self.threads.drain(..) {
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
        self.tasks.stop();
        self.operator.report()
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
        counters.set(Counter::LastTurn, now.0);
        let received = counters.get(Counter::Received);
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
            counters.add_transits(counters.get(Counter::Received) - received, now.0 - began.0);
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
    let (mut request, mut waiting, mut tickets, mut changer) = (None, HashMap::new(), 0.., None);
    loop {
        let (now, last_turn) = (clock.now(), finished());
        shared.counters(shared.topology.workers).set(Counter::LastTurn, now.0);
        let next = (!slow_path.is_held())
            .then(|| request.take().or_else(|| requests.try_recv().ok()))
            .flatten();
        match next {
            Some(Request::Change(successor, asker)) => {
                let Successor { reshaping, routes, translations, policies, .. } = *successor;
                reshaping.into_iter().for_each(|steps| slow_path.reshape(now, steps));
                slow_path.replace_tables(now, routes, translations, policies);
                changer = Some(asker);
            }
            Some(Request::Watch(watcher)) => slow_path.watch(watcher),
            Some(Request::Operate(order, asker)) => {
                let ticket = tickets.next().unwrap_or_default();
                waiting.insert(ticket, asker);
                slow_path.operate(now, ticket, &order);
            }
            Some(Request::Attach(network, ssn, asker)) => {
                _ = asker.send(slow_path.attach(now, &network, ssn))
            }
            Some(Request::Tcp(trouble)) => slow_path.take_tcp_trouble(now, &trouble),
            Some(Request::Stop) => slow_path.stop(now),
            None => {}
        }
        let worked = slow_path.poll(now);
        bells.ring_workers(slow_path.take_wake());
        for (ticket, answer) in slow_path.answers() {
            // A caller that has stopped waiting needs no answer.
            waiting.remove(&ticket).map(|asker| asker.send(answer));
        }
        changer.take_if(|_| !slow_path.is_reshaping()).map(|asker| asker.send(()));
        if last_turn {
            bells.exit.store(true, SeqCst);
            return bells.ring_workers(u64::MAX);
        }
        if !worked {
            shared.collect();
            idler.rest(now, slow_path.deadline(), &[], || {
                request = request.take().or_else(|| requests.try_recv().ok());
                request.is_some() && !slow_path.is_held() || slow_path.has_mail() || finished()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_larger_than_the_memory_are_refused() {
        let check = |more: &str| {
            let text = include_str!("../../../examples/relay.toml").to_owned() + more;
            check_memory(&Config::parse(&text, "relay.toml".as_ref()).ok().unwrap(), 1_000_000_000)
        };
        assert!(check("").is_ok());
        let refusal = check("[firewall]\nlimit_keys = 1000000000").unwrap_err().to_string();
        assert!(refusal.contains("MB, and this host has 1000 MB"), "{refusal}");
    }
}
