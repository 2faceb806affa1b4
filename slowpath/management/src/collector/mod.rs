//! Turns the workers' flow counters and the slow path's state changes into rates, alarms, history
//! and accounts.
//!
//! One thread measures each second, and adds to what is [pending](Pending). Another stores that, so
//! that a slow or full disk delays no alarm. A third writes the accounts' files and prunes old
//! data.

pub(crate) mod accounting;
pub(crate) mod drops;
mod flows;
mod history;
pub(crate) mod live;
mod pending;
pub(crate) mod records;
mod states;
mod thresholds;

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use sigrelay_alarms::{Severity, Turn};
use sigrelay_counters::{Counter, Fault, FlowCounters};
use sigrelay_node::Operator;
use sigrelay_signalling::Change;

use crate::database::Database;
use crate::files::today;
use crate::{Site, lock};
pub(crate) use history::{SPANS, start_of};
use pending::{MOST_TURNS, Pending};

/// What a crash can lose of accounting, if the disk takes under a second to commit.
const ACCOUNTS_STORED: Duration = Duration::from_secs(5);
/// How long a worker has to hand over its flow counters.
const HANDOVER: Duration = Duration::from_millis(200);
/// Below this many free octets, the disk is about to be full.
const RESERVE: u64 = 64 << 20;

/// The state of the measuring thread. Other threads may lock it to measure too.
struct Meter {
    /// An empty set of flow counters for each worker, unless the worker holds both of its sets.
    spare: Vec<Option<Box<FlowCounters>>>,
    changes: crossbeam_channel::Receiver<Change>,
    states: states::States,
    flows: flows::Flows,
    live: live::Live,
    thresholds: thresholds::Watch,
    next_second: Instant,
}

/// When the storing thread last wrote each thing.
struct Storing {
    /// The times of day at which what is pending began.
    figures_since: i64,
    accounts_since: i64,
    accounts_at: Instant,
    figures_at: Instant,
    /// Whether the alarms of the last run have been closed.
    has_begun: bool,
    exports: accounting::Exports,
}

pub(crate) struct Collector {
    pub(crate) history: Database,
    meter: Mutex<Meter>,
    pending: Mutex<Pending>,
    storing: Mutex<Storing>,
    /// Whether a period has been closed since the files were last written.
    has_closed: AtomicBool,
    pruned_at: Mutex<Option<Instant>>,
    /// Changes to alarms that wait to be sent as SNMP traps.
    pub(crate) traps: Mutex<VecDeque<Turn>>,
}

impl Collector {
    pub(crate) fn new(operator: &Operator, history: Database) -> Self {
        let (now, time) = (Instant::now(), today());
        let meter = Meter {
            spare: operator.shared.flow_queues.iter().map(|_| Some(FlowCounters::new())).collect(),
            changes: operator.watch(),
            states: states::States::default(),
            flows: flows::Flows::default(),
            live: live::Live::new(operator),
            thresholds: thresholds::Watch::default(),
            next_second: now,
        };
        let exports = accounting::Exports::default();
        let storing = Storing {
            figures_since: time,
            accounts_since: time,
            accounts_at: now,
            figures_at: now,
            has_begun: false,
            exports,
        };
        Self {
            history,
            meter: meter.into(),
            pending: Mutex::default(),
            storing: storing.into(),
            has_closed: false.into(),
            pruned_at: Mutex::default(),
            traps: Mutex::default(),
        }
    }

    /// Takes all that the workers have counted so far.
    pub(crate) fn collect(&self, site: &Site) {
        self.take_counters(site, &mut lock(&self.meter), HANDOVER);
    }

    fn take_counters(&self, site: &Site, meter: &mut Meter, patience: Duration) {
        let (flow_queues, began) = (&site.operator.shared.flow_queues, Instant::now());
        for (queue, spare) in flow_queues.iter().zip(&mut meter.spare) {
            *spare = spare.take().and_then(|counters| queue.empty.push(counters).err());
        }
        site.operator.wake_workers();
        while flow_queues.iter().any(|queue| queue.full.is_empty()) && began.elapsed() < patience {
            std::thread::sleep(Duration::from_millis(1));
        }
        for (worker, queue) in flow_queues.iter().enumerate() {
            while let Some(mut counters) = queue.full.pop() {
                let mut pending = lock(&self.pending);
                site.operator.shared.with_tables(site.operator.clock.now(), |tables| {
                    meter.flows.take(tables, worker, &mut counters, &mut pending)
                });
                meter.spare[worker] = Some(counters);
            }
        }
    }

    fn take_turns(&self, site: &Site) {
        let (turns, mut pending, mut traps) =
            (site.operator.alarms.take_turns(), lock(&self.pending), lock(&self.traps));
        let room = [
            MOST_TURNS - pending.turns.len().min(MOST_TURNS),
            if site.premises.agentx.is_some() { MOST_TURNS - traps.len() } else { 0 },
        ];
        traps.extend(turns.iter().take(room[1]).cloned());
        pending.turns.extend(turns.into_iter().take(room[0]));
    }

    /// Brings the times and the node's own counters into what is pending.
    fn settle(&self, site: &Site, patience: Duration) {
        let meter = &mut *lock(&self.meter);
        self.take_counters(site, meter, patience);
        let pending = &mut *lock(&self.pending);
        meter.changes.try_iter().for_each(|change| meter.states.take(site, change, pending));
        meter.states.settle(site.operator.clock.now(), pending);
        meter.live.settle(site, pending);
    }

    /// Stores all that has been counted so far, for a report.
    pub(crate) fn bring_up_to_date(&self, site: &Site) {
        let mut storing = lock(&self.storing);
        // Reports must not keep the disk busy.
        std::thread::sleep(Duration::from_millis(100).saturating_sub(storing.figures_at.elapsed()));
        self.settle(site, HANDOVER);
        self.take_turns(site);
        self.write(site, &mut storing, true);
    }

    /// What cannot be written stays pending.
    fn write_part(
        &self,
        site: &Site,
        take: fn(&mut Pending) -> Pending,
        write: impl FnOnce(&rusqlite::Transaction<'_>, &Pending) -> rusqlite::Result<()>,
    ) -> bool {
        let taken = take(&mut lock(&self.pending));
        let is_written = self.history.write(|history| write(history, &taken)).is_ok();
        if !is_written {
            let lost = lock(&self.pending).put_back(taken);
            site.count_unrecorded(lost);
        }
        is_written
    }

    /// The accounts go first and by themselves, so that they never wait for the figures.
    fn write(&self, site: &Site, storing: &mut Storing, with_figures: bool) -> bool {
        let time = today();
        storing.accounts_at = Instant::now();
        let mut is_written = self.write_part(site, Pending::take_urgent, |history, taken| {
            history::write_alarms(history, &taken.turns, !storing.has_begun)?;
            accounting::write(history, storing.accounts_since, taken)
        });
        if is_written {
            (storing.accounts_since, storing.has_begun) = (time, true);
        }
        if with_figures {
            is_written = is_written
                && self.write_part(site, Pending::take_figures, |history, taken| {
                    history::write_figures(history, storing.figures_since, taken)
                });
            storing.figures_at = Instant::now();
            storing.figures_since = if is_written { time } else { storing.figures_since };
        }
        site.watch_storage(self);
        is_written
    }
}

impl Site {
    fn count_unrecorded(&self, messages: usize) {
        let shared = &self.operator.shared;
        // Two threads run this, and a counter may have only one writer at a time.
        let _turn = self.collector.as_ref().map(|collector| lock(&collector.pending));
        let counters = shared.counters(shared.topology.workers + 3);
        counters.add(Counter::Fault(Fault::UnrecordedMessage), messages as u64);
    }

    fn watch_storage(&self, collector: &Collector) {
        let alarms = &self.operator.alarms;
        for database in [&self.state, &collector.history] {
            match database.trouble() {
                Some(why) => alarms.raise("storage", &database.name(), Severity::Critical, why),
                None => alarms.clear("storage", &database.name()),
            }
        }
        for (data, disk) in
            self.premises.data.iter().filter_map(|data| {
                Some((data.display().to_string(), rustix::fs::statvfs(data).ok()?))
            })
        {
            match disk.f_bavail.saturating_mul(disk.f_frsize) {
                free @ ..RESERVE => alarms.raise(
                    "disk",
                    &data,
                    Severity::Major,
                    format!("{} MB are free", free >> 20),
                ),
                _ => alarms.clear("disk", &data),
            }
        }
    }
}

/// A turn of the measuring thread.
pub(crate) fn measure(site: &Site) -> bool {
    let Some(collector) = &site.collector else { return false };
    let meter = &mut *lock(&collector.meter);
    let is_due = Instant::now() >= meter.next_second;
    if is_due {
        meter.next_second = Instant::now() + Duration::from_millis(950);
        collector.take_counters(site, meter, HANDOVER);
    }
    let mut pending = lock(&collector.pending);
    meter.changes.try_iter().for_each(|change| meter.states.take(site, change, &mut pending));
    meter.states.sample_congestion(site, &mut pending);
    drop(pending);
    meter.states.raise_alarms(site);
    if is_due {
        meter.live.add_second(site, &mut meter.flows);
        meter.thresholds.review(site, &meter.live, &meter.flows);
        site.review_lockouts();
    }
    collector.take_turns(site);
    false
}

/// A turn of the storing thread.
pub(crate) fn store(site: &Site) -> bool {
    let Some(collector) = &site.collector else { return false };
    let (storing, time, management) =
        (&mut *lock(&collector.storing), today(), site.editor.management());
    // After a failure, the next attempt waits.
    let may_hurry = collector.history.trouble().is_none();
    let ends_period = storing.exports.is_due(time, management.accounting[0]);
    let ends_minute = time / 60 != storing.figures_since / 60;
    let has_many_records = lock(&collector.pending).records.len() > records::MOST / 4;
    // Allow for up to a second of flow counters not yet collected, and for one turn of this thread.
    if storing.accounts_at.elapsed() < ACCOUNTS_STORED - Duration::from_secs(1)
        && !(may_hurry && (ends_period || ends_minute || has_many_records))
    {
        return false;
    }
    if ends_minute {
        collector.settle(site, HANDOVER)
    } else {
        collector.collect(site)
    }
    site.store_log();
    if collector.write(site, storing, ends_minute) && ends_period {
        let has_closed =
            storing.exports.close_period(site, &collector.history, time, management.accounting[0]);
        collector.has_closed.fetch_or(has_closed, SeqCst);
    }
    false
}

/// A turn of the thread that writes the accounts' files, and prunes.
pub(crate) fn export(site: &Site) -> bool {
    let Some(collector) = &site.collector else { return false };
    if collector.has_closed.swap(false, SeqCst) {
        accounting::export_closed(site, &collector.history);
    }
    let mut pruned_at = lock(&collector.pruned_at);
    if pruned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(600)) {
        *pruned_at = Some(Instant::now());
        let management = site.editor.management();
        // A failure raises an alarm, so the result is not needed.
        let _ = collector
            .history
            .write(|history| history::prune(history, today(), management.retention));
        accounting::prune(&site.premises.exports, management.accounting[1]);
    }
    false
}

/// Stores what is left, once the workers have ended.
pub(crate) fn finish(site: &Site) {
    if let Some(collector) = &site.collector {
        collector.settle(site, Duration::ZERO);
        collector.take_turns(site);
        site.store_log();
        if !collector.write(site, &mut lock(&collector.storing), true) {
            tracing::error!(
                "the last measurements and accounts are lost, since {} cannot be written",
                collector.history.name()
            );
        }
    }
}
