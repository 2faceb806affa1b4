//! When each of many associations next has a timer, kept together so that a search touches little memory.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::Time;

/// Timers are looked at no more often than this.
pub const TICK: Duration = Duration::from_millis(1);
/// After a pause, the heartbeats of thousands of links are all due. Sent at once, they would hold up
/// the traffic and overrun a device's ring.
const EACH_TICK: usize = 256;

pub struct Deadlines {
    each: Vec<Time>,
    /// When to search again.
    earliest: Time,
    /// Where that search begins.
    first: usize,
}

impl Deadlines {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { each: Vec::with_capacity(capacity), earliest: Time::NEVER, first: 0 }
    }

    pub fn push(&mut self, deadline: Time) {
        self.each.push(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    #[inline]
    pub fn set(&mut self, at: usize, deadline: Time) {
        self.each[at] = deadline;
        self.earliest = self.earliest.min(deadline);
    }

    #[inline]
    pub fn earliest(&self) -> Time {
        self.earliest
    }

    /// The places of some that are due, in turn. The caller must set each of those anew.
    pub fn due(&mut self, now: Time) -> ArrayVec<usize, EACH_TICK> {
        let (mut due, mut earliest) = (ArrayVec::new(), Time::NEVER);
        let first = std::mem::take(&mut self.first);
        for at in (first..self.each.len()).chain(0..first) {
            if self.each[at] > now {
                earliest = earliest.min(self.each[at]);
            } else if due.try_push(at).is_err() {
                (self.first, earliest) = (at, now);
                break;
            }
        }
        self.earliest = earliest.max(now + TICK);
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_than_a_tick_takes_are_served_in_turn_even_if_they_fall_due_again() {
        let mut deadlines = Deadlines::with_capacity(0);
        (0..600).for_each(|at| deadlines.push(if at == 5 { Time::NEVER } else { Time::ZERO }));
        let (mut now, mut served) = (Time::ZERO, Vec::new());
        for _ in 0..3 {
            served.extend(deadlines.due(now));
            now = now + TICK;
            assert_eq!(deadlines.earliest(), now);
        }
        let in_turn = (0..600).filter(|&at| at != 5).cycle();
        assert!(served.into_iter().eq(in_turn.take(3 * EACH_TICK)));
    }
}
