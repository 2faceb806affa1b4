//! Background tasks: the upkeep of the table of ported numbers (MNP), and the call table's alarm.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use sigrelay_alarms::{Alarms, Severity};
use sigrelay_config::NumberStore;
use sigrelay_counters::{Counter, Fault};
use sigrelay_firewall::BackgroundTasks;
use sigrelay_pipeline::Shared;
use sigrelay_portability::{Order, Reply, Store};
use sigrelay_time::Time;

use crate::{Clock, Error};

/// How long to wait before retrying a compaction that failed.
const RETRY: Duration = Duration::from_secs(60);
/// How long the alarm stays active after a call found the table full.
const CROWDED: Duration = Duration::from_secs(10);

/// The table, for any thread but the workers and the slow path. Orders run one at a time.
#[derive(Clone)]
pub(crate) struct Ported(Arc<Mutex<Store>>);

impl Ported {
    pub(crate) fn open(settings: NumberStore, shared: &Arc<Shared>) -> Result<Self, Error> {
        let shared = shared.clone();
        Ok(Self(Arc::new(
            Store::open(settings, move |numbers| shared.numbers.publish(numbers))?.into(),
        )))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Store> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn obey(&self, order: &Order) -> Result<Reply, String> {
        self.lock().obey(order)
    }

    pub(crate) fn start_tasks(
        &self,
        tasks: &mut BackgroundTasks,
        shared: &Arc<Shared>,
        alarms: &Arc<Alarms>,
        clock: Clock,
    ) -> Result<(), Error> {
        let (own, alarms, mut failure) = (self.clone(), alarms.clone(), None::<(Time, String)>);
        let subject = self.lock().path().display().to_string();
        tasks.repeat("numbers", 500, move |is_last| {
            let mut store = own.lock();
            let found = store.refresh();
            failure.take_if(|(retry, _)| clock.now() >= *retry || !store.needs_compacting());
            if found.is_ok() && store.needs_compacting() && failure.is_none() && !is_last {
                failure =
                    store.compact().err().map(|error| (clock.now() + RETRY, error.to_string()));
            }
            match found.err().or(failure.clone().map(|(_, why)| why)) {
                Some(why) => alarms.raise(
                    "numbers",
                    &subject,
                    Severity::Major,
                    why.lines().next().unwrap_or_default().into(),
                ),
                None => alarms.clear("numbers", &subject),
            }
            false
        })?;
        // This task has its own thread, since it must not wait for a compaction.
        let shared = shared.clone();
        Ok(tasks.repeat("old-numbers", 200, move |_| {
            shared.numbers.collect();
            false
        })?)
    }
}

pub(crate) fn watch_calls(
    tasks: &mut BackgroundTasks,
    shared: &Arc<Shared>,
    alarms: &Arc<Alarms>,
    clock: Clock,
) -> Result<(), Error> {
    let (shared, alarms, mut untimed, mut until) = (shared.clone(), alarms.clone(), 0, Time::ZERO);
    Ok(tasks.repeat("calls", 200, move |_| {
        let (calls, latest) =
            (&shared.memory.calls, shared.totals().get(Counter::Fault(Fault::Untimed)));
        if std::mem::replace(&mut untimed, latest) != latest {
            until = clock.now() + CROWDED;
        }
        if clock.now() < until || calls.count() >= calls.capacity() {
            let text = format!(
                "{} calls wait for their ACM, and others go on without the timer",
                calls.capacity()
            );
            alarms.raise("calls", "early ACM", Severity::Minor, text);
        } else {
            alarms.clear("calls", "early ACM");
        }
        false
    })?)
}
