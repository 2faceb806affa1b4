//! The operation of a running node: its commands and their API, the console, live changes, alarms,
//! history, accounting, access and backups.
//!
//! All of it runs on threads of its own, at a low priority. No worker waits for it, and the slow path
//! only answers its orders.

mod access;
mod backup;
mod client;
mod collector;
pub mod commands;
mod database;
mod editor;
mod failure;
mod files;
mod http;
mod provisioning;
mod restore;
mod snmp;
mod trace;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Context;
use sigrelay_config::Premises;
use sigrelay_firewall::BackgroundTasks;
use sigrelay_node::{Gateway, Operator, Report, Subsystem};
use sigrelay_wire::sccp::Ssn;

use access::Access;
pub use client::{Client, Place};
use collector::Collector;
use database::Database;
use editor::Editor;
pub use failure::Failure;
use http::Server;
pub use restore::restore;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the commands work on.
struct Site {
    operator: Operator,
    premises: Premises,
    /// Users, the command log, and the versions of the configuration.
    state: Database,
    access: Access,
    editor: Editor,
    /// `None` for a node with no directory for its data.
    collector: Option<Collector>,
    tracer: trace::Tracer,
    backups: backup::Schedule,
    /// When the slow path may next be asked for a long list.
    next_listing: Mutex<Instant>,
}

impl Site {
    fn collector(&self) -> Result<&Collector, Failure> {
        self.collector.as_ref().ok_or_else(|| Failure::conflict("the gateway measures and keeps nothing\n  help: add `data` or `listen` to [management]"))
    }

    /// Lowers the calling thread's priority, and keeps it off the workers' cores.
    fn step_aside(&self) {
        // A failure is harmless: the thread keeps its normal priority.
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
        self.operator.avoid_workers();
    }
}

/// Creates the data directory, and locks it against any other gateway.
fn claim(data: &Path) -> anyhow::Result<File> {
    let open = || {
        DirBuilder::new().recursive(true).mode(0o700).create(data).and_then(|()| File::open(data))
    };
    let directory = open()
        .with_context(|| format!("cannot use {} for `data` in [management]", data.display()))?;
    directory
        .try_lock()
        .ok()
        .with_context(|| format!("a running gateway has {}", data.display()))?;
    Ok(directory)
}

/// One turn of a background task. It is told whether this is the last, and returns whether there is
/// more to do.
type Task = dyn FnMut(&Site, bool) -> bool + Send;

/// A gateway, with all that operates it.
pub struct Service {
    site: Arc<Site>,
    gateway: Gateway,
    tasks: BackgroundTasks,
    server: Server,
    _claim: Option<File>,
}

impl Service {
    /// It listens when this returns.
    pub fn start(file: &Path) -> anyhow::Result<Self> {
        let (editor, config) = Editor::open(file)?;
        let premises = config.management.premises.clone();
        let data = premises.data.as_deref();
        let _claim = data.map(claim).transpose()?;
        let (state, history) = (
            Database::open(data, &database::STATE)?,
            data.map(|data| Database::open(Some(data), &database::HISTORY)).transpose()?,
        );
        let listeners = http::Listeners::bind(&premises)?;
        let gateway = Gateway::start(config)?;
        let operator = gateway.operator();
        let site = Arc::new(Site {
            access: Access::default(),
            editor,
            collector: history.map(|history| Collector::new(&operator, history)),
            tracer: trace::Tracer::default(),
            backups: backup::Schedule::default(),
            next_listing: Instant::now().into(),
            operator,
            premises,
            state,
        });
        site.editor.archive_running(&site);
        let mut tasks = BackgroundTasks::default();
        let mut spawn = |name, milliseconds, mut turn: Box<Task>| {
            let (site, once) = (site.clone(), std::sync::Once::new());
            tasks.repeat(name, milliseconds, move |is_last| {
                once.call_once(|| site.step_aside());
                turn(&site, is_last)
            })
        };
        if site.collector.is_some() {
            let mut taps = site.operator.shared.take_taps();
            spawn("taps", 20, Box::new(move |site, _| trace::pump(site, &mut taps)))?;
            spawn("measure", 100, Box::new(|site, _| collector::measure(site)))?;
            spawn(
                "backup",
                500,
                Box::new(|site, is_last| !is_last && backup::keep_schedule(site)),
            )?;
            spawn("store", 100, Box::new(|site, _| collector::store(site)))?;
            spawn("export", 100, Box::new(|site, _| collector::export(site)))?;
        }
        if let Some(mut agent) = snmp::Agent::new(&site.premises) {
            spawn("snmp", 1000, Box::new(move |site, is_last| agent.turn(site, is_last)))?;
        }
        spawn("editor", 200, Box::new(|site, is_last| !is_last && editor::keep_watch(site)))?;
        Ok(Self { server: listeners.serve(site.clone())?, site, gateway, tasks, _claim })
    }

    pub fn operator(&self) -> &Operator {
        &self.site.operator
    }

    pub fn report(&self) -> Report {
        self.site.operator.report()
    }

    /// See [`Gateway::attach`].
    pub fn attach(&self, network: &str, ssn: Ssn) -> Result<Subsystem, String> {
        self.gateway.attach(network, ssn)
    }

    /// Where the API listens.
    pub fn address(&self) -> Option<std::net::SocketAddr> {
        self.server.address
    }

    /// Applies the file as it is now, as the command `config reload` does.
    pub fn reload(&self) -> Result<(), Failure> {
        commands::run_as_host(&self.site, "SIGHUP", "config reload").map(drop)
    }

    /// A code with which the console can log in once, within ten minutes, with every right.
    pub fn invite(&self) -> Result<String, Failure> {
        self.site.access.invite()
    }

    /// Drains, shuts the associations down, stores what is left, and returns the final figures.
    pub fn stop(mut self) -> Report {
        self.site.editor.close();
        let report = self.gateway.stop();
        self.tasks.stop();
        self.site.sum_up_refusals(|_| true);
        collector::finish(&self.site);
        self.server.stop();
        report
    }
}
