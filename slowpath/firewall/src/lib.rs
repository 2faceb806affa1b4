//! The firewall's work outside the workers: reports of violations, captures, and the subscribers'
//! locations on disk and in Redis.
//!
//! Each is a background task on its own thread, which the workers never wait for and never have to
//! wake.

mod decoded;
mod journal;
mod mirror;
mod questions;
mod recorder;
mod rotating;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use sigrelay_alarms::Alarms;
use sigrelay_config::Keeping;
use sigrelay_pipeline::Shared;
use sigrelay_time::Time;

pub use decoded::{Decoded, verdict};
pub use journal::Journal;
use mirror::Mirror;
pub use questions::{RuleRow, SubscriberRow, rules, subscriber};
pub use recorder::{Recorder, Violations, octets};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot write {0}: {1}\n  help: check `file` in [firewall.{2}], and that its directory can be written"
    )]
    File(PathBuf, io::Error, &'static str),
    #[error("{0} {1}\n  help: name another `file` in [firewall.subscribers]")]
    Store(PathBuf, String),
    #[error("`redis` in [firewall.subscribers] is not the address of a server: {0}")]
    Redis(redis::RedisError),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

/// Tasks that each run on a thread of their own, until they are stopped together.
#[derive(Default)]
pub struct BackgroundTasks {
    pub violations: Violations,
    stopping: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl BackgroundTasks {
    /// Opens the files and reads the subscribers, before any worker starts. `now` is the node's clock.
    pub fn start(
        shared: &Arc<Shared>,
        keeping: &Keeping,
        alarms: &Arc<Alarms>,
        now: impl Fn() -> Time + Copy + Send + 'static,
    ) -> Result<Self, Error> {
        let store = keeping.subscribers.as_ref();
        let redis = store.and_then(|store| store.redis.as_ref());
        let mirror = redis
            .map(|(url, keys)| Mirror::new(url, keys, shared.clone(), alarms.clone()))
            .transpose()?;
        let journal = store
            .map(|store| Journal::open(&store.file, shared.clone(), alarms.clone()))
            .transpose()?;
        let mut recorder = Recorder::open(shared.clone(), keeping, alarms.clone())?;
        let mut tasks = Self { violations: recorder.violations(), ..Self::default() };
        tasks.repeat("recorder", 20, move |_| recorder.poll(now(), SystemTime::now()))?;
        if let Some(mut journal) = journal {
            tasks.repeat("journal", 200, move |is_last| journal.poll(now(), is_last))?;
        }
        if let Some(mut mirror) = mirror {
            tasks.repeat("redis", 10, move |_| mirror.poll(now()))?;
        }
        Ok(tasks)
    }

    /// Starts a thread that calls `turn` at this interval, or again at once if it returns true. Its
    /// argument is true for one last call when the tasks stop.
    pub fn repeat(
        &mut self,
        name: &str,
        milliseconds: u64,
        mut turn: impl FnMut(bool) -> bool + Send + 'static,
    ) -> Result<(), Error> {
        let stopping = self.stopping.clone();
        let run = move || {
            while !stopping.load(SeqCst) {
                if !turn(false) {
                    thread::park_timeout(Duration::from_millis(milliseconds));
                }
            }
            turn(true);
        };
        self.threads
            .push(thread::Builder::new().name(name.into()).spawn(run).map_err(Error::Thread)?);
        Ok(())
    }

    /// Writes out what is left, once the workers have ended.
    pub fn stop(&mut self) {
        self.stopping.store(true, SeqCst);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
    }
}
