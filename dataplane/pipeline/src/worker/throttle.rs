//! Narrows the receive windows of a worker that is overloaded.
//!
//! Acknowledgements wait in the same queue as the senders' packets. While that is long, a link can
//! send only its peer's window in each pass through it, so one that several senders feed would fill
//! and discard. Narrower windows keep the queue short, and the worker as busy.

use std::time::Duration;

use sigrelay_time::{TICK, Time};

/// In octets for each millisecond: the first limit; the usual one while no link is full; the lowest;
/// and one that no window reaches.
const FIRST: usize = 256 << 10;
const USUAL: usize = 64 << 10;
const LEAST: usize = 1 << 10;
const OPEN: usize = 2 << 20;

/// A worker that has slept this long has nothing left of its overload.
const RESTED: Duration = Duration::from_millis(50);

pub(super) struct Throttle {
    allowance: usize,
    due: Time,
    /// What has been seen since the allowance last changed.
    has_caught_up: bool,
    pub(super) has_full_link: bool,
}

impl Throttle {
    pub(super) const OPEN: Self =
        Self { allowance: OPEN, due: Time::ZERO, has_caught_up: false, has_full_link: false };

    /// What each link may send in a millisecond, if that is limited.
    pub(super) fn allowance(&self) -> Option<usize> {
        (self.allowance < OPEN).then_some(self.allowance)
    }

    /// Takes whether this turn has left packets unread. If none are, a full link is its peer's doing.
    pub(super) fn review(&mut self, now: Time, is_behind: bool) {
        self.has_caught_up |= !is_behind;
        if now >= self.due {
            let allowance = match (self.has_caught_up, self.has_full_link) {
                (false, true) => self.allowance.min(FIRST) * 3 / 4,
                (false, false) if self.allowance > USUAL => self.allowance.min(FIRST) * 15 / 16,
                (false, false) => self.allowance + self.allowance / 128,
                (true, _) if now - self.due > RESTED => OPEN,
                (true, _) => self.allowance + self.allowance / 8,
            };
            *self = Self { allowance: allowance.clamp(LEAST, OPEN), due: now + TICK, ..Self::OPEN };
        }
    }
}
