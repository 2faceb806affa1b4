//! How often each rule has matched. Each thread counts by itself, and a name keeps its count
//! through a reload.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

pub struct Hits {
    names: Vec<String>,
    /// For each thread, a count for each rule.
    counts: Vec<Box<[AtomicU64]>>,
}

impl Hits {
    pub(super) fn new(names: Vec<String>, threads: usize) -> Self {
        let counts = (0..threads).map(|_| names.iter().map(|_| 0.into()).collect()).collect();
        Self { names, counts }
    }

    pub(super) fn name(&self, rule: u32) -> &str {
        &self.names[rule as usize]
    }

    #[inline]
    fn count(&self, thread: usize, rule: u32) {
        let cell = &self.counts[thread][rule as usize];
        cell.store(cell.load(Relaxed) + 1, Relaxed);
    }

    fn add_to(&self, sums: &mut BTreeMap<String, u64>) {
        for (rule, name) in self.names.iter().enumerate() {
            let count: u64 = self.counts.iter().map(|counts| counts[rule].load(Relaxed)).sum();
            if count > 0 {
                *sums.entry(name.clone()).or_default() += count;
            }
        }
    }
}

/// One thread's latest hits. They wait while their counts are fetched, which among many rules are
/// seldom in the cache.
#[derive(Default)]
pub struct Uncounted {
    /// A [`Tally`] holds it too, so it is never freed here.
    hits: Option<Arc<Hits>>,
    rules: SmallVec<[u32; 32]>,
}

impl Uncounted {
    #[inline]
    pub fn add(&mut self, hits: &Arc<Hits>, thread: usize, rule: u32) {
        let is_same = self.hits.as_ref().is_some_and(|own| Arc::ptr_eq(own, hits));
        if !is_same || self.rules.len() == self.rules.inline_size() {
            self.start_anew(hits, thread);
        }
        sigrelay_cpu::prefetch(&hits.counts[thread][rule as usize]);
        self.rules.push(rule);
    }

    #[inline(never)]
    fn start_anew(&mut self, hits: &Arc<Hits>, thread: usize) {
        self.settle(thread);
        self.hits.take_if(|own| !Arc::ptr_eq(own, hits));
        self.hits.get_or_insert_with(|| hits.clone());
    }

    #[inline]
    pub fn settle(&mut self, thread: usize) {
        if let Some(hits) = &self.hits {
            self.rules.drain(..).for_each(|rule| hits.count(thread, rule));
        }
    }
}

/// The hits of every screen that a node has had.
#[derive(Default)]
pub struct Tally {
    settled: BTreeMap<String, u64>,
    /// Those that a thread may still count in.
    open: Vec<Arc<Hits>>,
}

impl Tally {
    pub fn follow(&mut self, hits: &Arc<Hits>) {
        let finished = self.open.extract_if(.., |hits| Arc::get_mut(hits).is_some());
        finished.for_each(|hits| hits.add_to(&mut self.settled));
        self.open.push(hits.clone());
    }

    /// By name, without the rules that have never matched.
    pub fn sums(&self) -> BTreeMap<String, u64> {
        let mut sums = self.settled.clone();
        self.open.iter().for_each(|hits| hits.add_to(&mut sums));
        sums
    }
}
