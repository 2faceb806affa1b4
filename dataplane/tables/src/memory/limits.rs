//! Token buckets for any number of keys, in a table of fixed size.
//!
//! A key that owes nothing needs no place. When a line is full, the one that owes least makes room,
//! so a flood of new keys does not free the heavy senders.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sigrelay_time::Time;

use super::{mix, place};
use crate::{LinksetId, MOST_IDENTIFIERS};

const WAYS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rate {
    /// In nanoseconds.
    cost: u64,
    credit: u64,
}

impl Rate {
    /// `None` for a count of zero.
    pub fn new(count: u32, period: Duration, burst: u32) -> Option<Self> {
        let cost = (period.as_nanos() as u64).checked_div(count.into())?.max(1);
        Some(Self { cost, credit: cost.saturating_mul(burst.into()) })
    }

    /// Takes a token from the bucket that will be full at the time in `full`, if it has one.
    fn take(self, full: &AtomicU64, Time(now): Time) -> bool {
        let charge = |full: u64| {
            Some(full.max(now).saturating_add(self.cost)).filter(|full| full - now <= self.credit)
        };
        full.fetch_update(Relaxed, Relaxed, charge).is_ok()
    }

    pub fn per_second(count: u32) -> Option<Self> {
        Self::new(count, Duration::from_secs(1), count)
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Line {
    keys: [AtomicU64; WAYS],
    /// When each bucket will be full again.
    full: [AtomicU64; WAYS],
}

pub struct Limits {
    lines: Box<[Line]>,
    secret: u64,
}

impl Limits {
    pub(super) fn new(keys: usize, secret: u64) -> Self {
        Self {
            lines: sigrelay_cpu::large_table_with(keys.div_ceil(WAYS).max(1), Line::default),
            secret,
        }
    }

    /// Takes a token. Nothing is written when there is none.
    pub fn allows(&self, key: u64, rate: Rate, now: Time) -> bool {
        let line = &self.lines[place(mix(self.secret, key), self.lines.len())];
        let Some(way) = line.keys.iter().position(|known| known.load(Relaxed) == key) else {
            let way = (0..WAYS).min_by_key(|&way| line.full[way].load(Relaxed)).unwrap_or(0);
            line.full[way].store(now.0 + rate.cost, Relaxed);
            line.keys[way].store(key, Relaxed);
            return true;
        };
        rate.take(&line.full[way], now)
    }
}

/// A bucket for each linkset, which no other key can displace.
pub struct Meters(Box<[AtomicU64]>);

impl Meters {
    pub(super) fn new() -> Self {
        Self((0..MOST_IDENTIFIERS).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn allows(&self, linkset: LinksetId, rate: Rate, now: Time) -> bool {
        rate.take(&self.0[linkset.index()], now)
    }
}
