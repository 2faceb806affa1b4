//! What the threads of a node have in common.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::{ArcSwap, Cache};
use crossbeam_utils::CachePadded;
use sigrelay_counters::{Counters, FlowQueue, Totals, Transits};
use sigrelay_ring as ring;
use sigrelay_tables::portability::Numbers;
use sigrelay_tables::screen::Tally;
use sigrelay_tables::{
    Availability, Gaps, LinksetId, MOST_IDENTIFIERS, Memory, Policies, Routes, Subsystems,
    Topology, Translations,
};
use sigrelay_time::Time;

use crate::reporter::Violations;
use crate::worker::Tags;
use crate::{Record, Tables, Tapped, Trace, ViolationReporter};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A table that is replaced whole. Its publisher frees the old one, so that no worker has to.
pub struct Snapshot<T> {
    current: Arc<ArcSwap<T>>,
    /// Only publishers take this lock.
    retired: Mutex<Vec<Arc<T>>>,
}

pub(crate) type Reader<T> = Cache<Arc<ArcSwap<T>>, Arc<T>>;

impl<T> Snapshot<T> {
    fn new(table: impl Into<Arc<T>>) -> Self {
        Self { current: Arc::new(ArcSwap::new(table.into())), retired: Mutex::default() }
    }

    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    pub fn publish(&self, table: impl Into<Arc<T>>) {
        let old = self.current.swap(table.into());
        lock(&self.retired).push(old);
        self.collect();
    }

    /// Frees the replaced tables that every worker has let go of.
    pub fn collect(&self) {
        lock(&self.retired).retain(|table| Arc::strong_count(table) > 1);
    }

    pub(crate) fn reader(&self) -> Reader<T> {
        Cache::new(self.current.clone())
    }
}

/// A node, seen with one of the topologies that it has had.
pub struct Shared {
    pub topology: Arc<Topology>,
    lasting: Arc<Lasting>,
}

impl Deref for Shared {
    type Target = Lasting;

    #[inline]
    fn deref(&self) -> &Lasting {
        &self.lasting
    }
}

/// What stays when links come and go.
pub struct Lasting {
    /// It is published before the tables that name its linksets, and so must be read after them.
    pub(crate) topologies: Snapshot<Topology>,
    /// In octets, for each linkset's queues.
    pub(crate) queue_size: usize,
    pub traces: Snapshot<Vec<Trace>>,
    /// For each worker.
    pub flow_queues: Vec<Arc<FlowQueue>>,
    pub availability: Availability,
    pub routes: Snapshot<Routes>,
    pub translations: Snapshot<Translations>,
    pub policies: Snapshot<Policies>,
    pub subsystems: Snapshot<Subsystems>,
    /// The slow path does not free these, since that can wait for the disk.
    pub numbers: Snapshot<Numbers>,
    pub memory: Memory,
    pub gaps: Arc<Gaps>,
    pub(crate) tags: Arc<Tags>,
    /// No worker takes these locks.
    taps: Mutex<Vec<ring::Receiver<Tapped>>>,
    tally: Mutex<Tally>,
    records: Mutex<Vec<ring::Receiver<Record>>>,
    /// For each worker, and the slow path.
    violations: Vec<Violations>,
    /// One for each worker, then the slow path's, the TCP bridge's, the recorder's, accounting's and
    /// the interface monitor's.
    counters: Vec<Arc<CachePadded<Counters>>>,
}

impl Shared {
    pub fn new(
        topology: Topology,
        routes: Routes,
        translations: Translations,
        policies: Policies,
        memory: Memory,
    ) -> Self {
        let mut tally = Tally::default();
        tally.follow(policies.screen.hits());
        let topology = Arc::new(topology);
        let lasting = Lasting {
            topologies: Snapshot::new(topology.clone()),
            queue_size: topology
                .links
                .iter()
                .map(|link| link.sctp.tuning.send_buffer)
                .max()
                .unwrap_or(0),
            traces: Snapshot::new(Vec::new()),
            flow_queues: (0..topology.workers).map(|_| Arc::default()).collect(),
            taps: Mutex::default(),
            memory,
            tally: tally.into(),
            records: Mutex::default(),
            violations: (0..=topology.workers)
                .map(|_| (0..MOST_IDENTIFIERS).map(|_| Default::default()).collect())
                .collect(),
            availability: Availability::new(MOST_IDENTIFIERS),
            routes: Snapshot::new(routes),
            translations: Snapshot::new(translations),
            policies: Snapshot::new(policies),
            subsystems: Snapshot::new(Subsystems::default()),
            numbers: Snapshot::new(Numbers::default()),
            gaps: Arc::default(),
            tags: Tags::new().into(),
            counters: (0..topology.workers + 5)
                .map(|_| Arc::new(Counters::default().into()))
                .collect(),
        };
        Self { topology, lasting: lasting.into() }
    }

    #[must_use]
    pub fn seeing(&self, topology: Arc<Topology>) -> Self {
        Self { topology, lasting: self.lasting.clone() }
    }

    /// With the topology that the workers have now.
    #[must_use]
    pub fn latest(&self) -> Self {
        self.seeing(self.topologies.get())
    }

    /// Gives the workers this one's topology.
    pub fn publish_topology(&self) {
        self.topologies.publish(self.topology.clone());
    }
}

impl Lasting {
    pub(crate) fn tap(&self) -> ring::Sender<Tapped> {
        let (sender, receiver) = ring::ring(65_536, 8 << 20);
        lock(&self.taps).push(receiver);
        sender
    }

    /// The far ends of the workers' rings of single messages.
    pub fn take_taps(&self) -> Vec<ring::Receiver<Tapped>> {
        std::mem::take(&mut lock(&self.taps))
    }

    pub fn transits(&self) -> Transits {
        Transits::of(self.counters.iter().map(|counters| &***counters))
    }

    /// A worker's counters; after the last worker's come the slow path's, the bridge's, the
    /// recorder's, accounting's and the interface monitor's.
    pub fn counters(&self, thread: usize) -> &Arc<CachePadded<Counters>> {
        &self.counters[thread]
    }

    /// The stages as a worker has them now.
    pub fn with_tables<R>(&self, now: Time, work: impl FnOnce(&Tables<'_>) -> R) -> R {
        work(&Tables {
            availability: &self.availability,
            routes: &self.routes.get(),
            translations: &self.translations.get(),
            policies: &self.policies.get(),
            subsystems: &self.subsystems.get(),
            numbers: &self.numbers.get(),
            topology: &self.topologies.get(),
            memory: &self.memory,
            now,
        })
    }

    pub fn replace_policies(&self, policies: Policies) {
        lock(&self.tally).follow(policies.screen.hits());
        self.policies.publish(policies);
    }

    /// For a worker or the slow path, once.
    pub fn reporter(&self, thread: usize) -> ViolationReporter {
        let (records, receiver) = ring::ring(32_768, 4 << 20);
        lock(&self.records).push(receiver);
        ViolationReporter {
            thread,
            records,
            violations: self.violations[thread].clone(),
            hits: Default::default(),
        }
    }

    /// The far ends of the reporters' rings.
    pub fn take_records(&self) -> Vec<ring::Receiver<Record>> {
        std::mem::take(&mut lock(&self.records))
    }

    /// How often each screening rule has matched, by name.
    pub fn hits(&self) -> BTreeMap<String, u64> {
        lock(&self.tally).sums()
    }

    /// A linkset's violations, and those of them that were not reported.
    pub fn violations(&self, linkset: LinksetId) -> [u64; 2] {
        [0, 1].map(|kind| {
            self.violations.iter().map(|own| own[linkset.index()][kind].load(Relaxed)).sum()
        })
    }

    /// Frees the replaced tables that every worker has let go of.
    pub fn collect(&self) {
        self.topologies.collect();
        self.traces.collect();
        self.routes.collect();
        self.translations.collect();
        self.policies.collect();
        self.subsystems.collect();
    }

    pub fn totals(&self) -> Totals {
        Totals::of(self.counters.iter().map(|counters| &***counters))
    }
}
