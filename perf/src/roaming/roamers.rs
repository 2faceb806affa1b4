//! Which subscriber each dialogue is about, so that a firewall which learns locations has no reason
//! to stop it.
//!
//! A roamer keeps to one VLR, in this run and the next, so no journey is impossible. It calls and
//! sends only once two of its updates have been answered: a firewall's table of pending updates is
//! bounded, and may lose one.

use super::numbering::ROAMERS;

/// How many other roamers register between the two updates of one, once the run is under way. By
/// then the first has left the node's cache.
const SPACING: u64 = 16_384;

/// Roamers are taken in turn, since the node's hash scatters them anyway.
pub(super) struct Roamers {
    updates: u64,
    /// For each roamer, how many of its updates have been answered.
    answered: Vec<u8>,
    /// Each roamer before this one has had two.
    registered: u32,
    last_registered: u32,
    last_of_all: u32,
}

impl Roamers {
    pub(super) fn new() -> Self {
        let answered = vec![0; ROAMERS as usize];
        Self { updates: 0, answered, registered: 0, last_registered: 0, last_of_all: ROAMERS / 2 }
    }

    pub(super) fn next_to_update(&mut self) -> u32 {
        let (newest, is_repeat) = (self.updates / 2, self.updates % 2 == 1);
        self.updates += 1;
        let back = if is_repeat { SPACING.min(newest / 2) } else { 0 };
        ((newest - back) % u64::from(ROAMERS)) as u32
    }

    pub(super) fn note_answer(&mut self, roamer: u32) {
        let count = &mut self.answered[roamer as usize];
        *count = count.saturating_add(1);
        while self.answered.get(self.registered as usize).is_some_and(|&count| count >= 2) {
            self.registered += 1;
        }
    }

    /// One whose location the node knows, if there is any yet.
    pub(super) fn next_registered(&mut self) -> Option<u32> {
        self.last_registered =
            self.last_registered.checked_sub(1).or(self.registered.checked_sub(1))?;
        Some(self.last_registered)
    }

    pub(super) fn next_of_all(&mut self) -> u32 {
        self.last_of_all = (self.last_of_all + 1) % ROAMERS;
        self.last_of_all
    }
}
