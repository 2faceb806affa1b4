//! Counters that only rise. Each thread has its own, so counting is a plain addition.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::{Fault, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    Received,
    /// Management messages, service messages and broadcast copies, which this node made.
    Originated,
    /// Acknowledged by the next node.
    Forwarded,
    /// Given to the slow path, or answered.
    Consumed,
    /// Put in a send buffer, a linkset's queue or a ring.
    Enqueued,
    /// Taken out of one.
    Dequeued,
    PacketsIn,
    PacketsOut,
    Retransmissions,
    /// Time spent in turns of the loop that found work.
    BusyNanoseconds,
    /// Numbers that the table of ported ones lacks, and has.
    NotPorted,
    Ported,
    EarlyAcms,
    Returned(Reason),
    Dropped(Reason),
    Fault(Fault),
}

const PLAIN: usize = 13;
const REASONS: usize = Reason::ALL.len();
const COUNT: usize = PLAIN + 2 * REASONS + Fault::ALL.len();

impl Counter {
    #[inline(always)]
    fn index(self) -> usize {
        match self {
            Self::Received => 0,
            Self::Originated => 1,
            Self::Forwarded => 2,
            Self::Enqueued => 3,
            Self::Dequeued => 4,
            Self::PacketsIn => 5,
            Self::PacketsOut => 6,
            Self::Retransmissions => 7,
            Self::BusyNanoseconds => 8,
            Self::Consumed => 9,
            Self::NotPorted => 10,
            Self::Ported => 11,
            Self::EarlyAcms => 12,
            Self::Returned(reason) => PLAIN + reason as usize,
            Self::Dropped(reason) => PLAIN + REASONS + reason as usize,
            Self::Fault(fault) => PLAIN + 2 * REASONS + fault as usize,
        }
    }
}

/// One thread writes these, and any reads them.
pub struct Counters([AtomicU64; COUNT]);

impl Counters {
    pub(crate) fn new() -> Self {
        Self([const { AtomicU64::new(0) }; COUNT])
    }

    pub(crate) fn dropped(&self) -> u64 {
        Reason::ALL
            .iter()
            .map(|&reason| self.0[Counter::Dropped(reason).index()].load(Relaxed))
            .sum()
    }

    #[inline(always)]
    pub fn add(&self, counter: Counter, amount: u64) {
        let cell = &self.0[counter.index()];
        cell.store(cell.load(Relaxed) + amount, Relaxed);
    }
}

/// The sum over a node's threads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Totals([u64; COUNT]);

impl Totals {
    pub(crate) fn of<'a>(threads: impl Iterator<Item = &'a Counters> + Clone) -> Self {
        Self(std::array::from_fn(|at| threads.clone().map(|each| each.0[at].load(Relaxed)).sum()))
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter.index()]
    }

    pub fn returned(&self) -> u64 {
        Reason::ALL.iter().map(|&reason| self.get(Counter::Returned(reason))).sum()
    }

    pub fn dropped(&self) -> u64 {
        Reason::ALL.iter().map(|&reason| self.get(Counter::Dropped(reason))).sum()
    }

    pub fn queued(&self) -> u64 {
        self.get(Counter::Enqueued).saturating_sub(self.get(Counter::Dequeued))
    }

    /// Whether every MSU has an outcome or is queued. This is exact between turns of the workers.
    pub fn balance(&self) -> bool {
        self.get(Counter::Received) + self.get(Counter::Originated)
            == self.get(Counter::Forwarded)
                + self.get(Counter::Consumed)
                + self.returned()
                + self.dropped()
                + self.queued()
    }
}
