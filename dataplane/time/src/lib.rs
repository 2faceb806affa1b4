//! The time that protocol code is given, and the limits and pauses that run on it.
//!
//! Nothing here reads a clock: the caller passes the time in, from a real clock or a simulated one.

mod backoff;
mod deadlines;

use std::ops::{Add, Sub};
use std::time::Duration;

pub use backoff::Backoff;
pub use deadlines::{Deadlines, TICK};

/// Nanoseconds since a real or simulated clock started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos() as u64))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is not earlier.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A token bucket.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    cost: u64,
    credit: u64,
    /// When the bucket will be full again.
    full: Time,
}

impl RateLimit {
    pub const fn new(per_second: u64, burst: u64) -> Self {
        let cost = 1_000_000_000 / per_second;
        Self { cost, credit: cost * burst, full: Time::ZERO }
    }

    #[inline]
    pub fn allows(&mut self, now: Time) -> bool {
        self.allows_many(now, 1)
    }

    #[inline]
    pub fn allows_many(&mut self, now: Time, count: usize) -> bool {
        let full = self.full.max(now).0 + self.cost * count as u64;
        let allowed = full - now.0 <= self.credit;
        if allowed {
            self.full = Time(full);
        }
        allowed
    }
}
