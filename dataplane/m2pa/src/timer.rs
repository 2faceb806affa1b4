//! The timers of Q.703 12.3, in one fixed table.

use std::time::Duration;

use sigrelay_time::Time;

/// The ranges are those of Q.703 12.3, widened by its annex A.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Alignment ready: 25 to 350 s.
    pub t1: Duration,
    /// Not aligned: 5 to 150 s.
    pub t2: Duration,
    /// Aligned: 1 to 2 s.
    pub t3: Duration,
    /// The normal proving period: 3 to 70 s.
    pub t4n: Duration,
    /// The emergency proving period: 400 to 600 ms.
    pub t4e: Duration,
    /// Sending Busy: 80 to 120 ms.
    pub t5: Duration,
    /// Remote congestion: 3 to 6 s.
    pub t6: Duration,
    /// Excessive delay of acknowledgement: 0.5 to 2 s.
    pub t7: Duration,
    /// RFC 4165 4.1.3.
    pub proving_interval: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            t1: ms(45_000),
            t2: ms(20_000),
            t3: ms(1400),
            t4n: ms(8200),
            t4e: ms(500),
            t5: ms(100),
            t6: ms(4500),
            t7: ms(1000),
            proving_interval: ms(100),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer {
    T1,
    T2,
    T3,
    T4,
    T5,
    T6,
    T7,
    Proving,
    Alignment,
}

pub(crate) struct Running([Time; 9]);

impl Running {
    pub(crate) fn new() -> Self {
        Self([Time::NEVER; _])
    }

    #[inline]
    pub(crate) fn set(&mut self, timer: Timer, at: Time) {
        self.0[timer as usize] = at;
    }

    #[inline]
    pub(crate) fn stop(&mut self, timer: Timer) {
        self.set(timer, Time::NEVER);
    }

    #[inline]
    pub(crate) fn has(&self, timer: Timer) -> bool {
        self.0[timer as usize] != Time::NEVER
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Time {
        self.0.iter().copied().fold(Time::NEVER, Time::min)
    }

    pub(crate) fn take_due(&mut self, now: Time) -> Option<Timer> {
        use Timer::*;
        let all = [T1, T2, T3, T4, T5, T6, T7, Proving, Alignment];
        all.into_iter().find(|&timer| self.0[timer as usize] <= now).inspect(|&due| self.stop(due))
    }
}
