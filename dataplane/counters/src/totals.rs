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
    /// The time at which the thread last began a turn.
    LastTurn,
    Returned(Reason),
    Dropped(Reason),
    Fault(Fault),
}

const PLAIN: usize = 14;
const REASONS: usize = Reason::ALL.len();
const COUNT: usize = PLAIN + 2 * REASONS + Fault::ALL.len();

/// Four for each doubling, from 256 ns to 16 s.
const STEPS: usize = 104;

/// How many MSUs have been received in turns of each length. A turn ends with its transmission.
#[derive(Clone, Copy, Debug)]
pub struct Transits([u64; STEPS]);

impl Default for Transits {
    fn default() -> Self {
        Self([0; STEPS])
    }
}

impl Transits {
    #[inline]
    fn step(nanoseconds: u64) -> usize {
        let (length, power) = (nanoseconds.max(256), nanoseconds.max(256).ilog2() as usize);
        (4 * (power - 8) + (length >> (power - 2)) as usize % 4).min(STEPS - 1)
    }

    pub fn of<'a>(threads: impl Iterator<Item = &'a Counters> + Clone) -> Self {
        Self(std::array::from_fn(|at| threads.clone().map(|each| each.1[at].load(Relaxed)).sum()))
    }

    /// The time within which this share of the MSUs since `earlier` have passed, at most a quarter too long.
    pub fn quantile(&self, earlier: &Self, share: f64) -> Option<std::time::Duration> {
        let mut counts = self.0.iter().zip(earlier.0).map(|(now, then)| now - then);
        let (all, mut so_far) = (counts.clone().sum::<u64>(), 0);
        let step = counts.position(|count| {
            so_far += count;
            count > 0 && so_far as f64 >= share * all as f64
        })?;
        Some(std::time::Duration::from_nanos((5 + step as u64 % 4) << (step / 4 + 6)))
    }
}

impl Counter {
    #[inline]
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
            Self::LastTurn => 13,
            Self::Returned(reason) => PLAIN + reason as usize,
            Self::Dropped(reason) => PLAIN + REASONS + reason as usize,
            Self::Fault(fault) => PLAIN + 2 * REASONS + fault as usize,
        }
    }
}

/// One thread writes these, and any reads them.
pub struct Counters([AtomicU64; COUNT], [AtomicU64; STEPS]);

impl Default for Counters {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; COUNT], [const { AtomicU64::new(0) }; STEPS])
    }
}

impl Counters {
    #[inline]
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter.index()].load(Relaxed)
    }

    /// This many MSUs have been received in a turn that took this long.
    #[inline]
    pub fn add_transits(&self, msus: u64, nanoseconds: u64) {
        let cell = &self.1[Transits::step(nanoseconds)];
        cell.store(cell.load(Relaxed) + msus, Relaxed);
    }

    pub fn dropped(&self) -> u64 {
        Reason::ALL
            .iter()
            .map(|&reason| self.0[Counter::Dropped(reason).index()].load(Relaxed))
            .sum()
    }

    #[inline]
    pub fn set(&self, counter: Counter, value: u64) {
        self.0[counter.index()].store(value, Relaxed);
    }

    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        let cell = &self.0[counter.index()];
        cell.store(cell.load(Relaxed) + amount, Relaxed);
    }
}

/// The sum over a node's threads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Totals([u64; COUNT]);

impl Default for Totals {
    fn default() -> Self {
        Self([0; COUNT])
    }
}

impl Totals {
    pub fn of<'a>(threads: impl Iterator<Item = &'a Counters> + Clone) -> Self {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_the_end_of_the_step_that_holds_it() {
        let (counters, none) = (Counters::default(), Transits::default());
        assert_eq!(none.quantile(&none, 0.5), None);
        [(90, 1000), (9, 70_000), (1, u64::MAX)]
            .iter()
            .for_each(|&(msus, time)| counters.add_transits(msus, time));
        let quantile = |share| {
            Transits::of([&counters].into_iter()).quantile(&none, share).unwrap().as_nanos()
        };
        assert_eq!([0.5, 0.99, 1.0].map(quantile), [1024, 81_920, 1 << 34]);
    }
}
