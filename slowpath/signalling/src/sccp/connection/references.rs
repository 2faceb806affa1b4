//! Local references, which are frozen after their use (Q.714 3.3.2).
//!
//! They are allocated in order and frozen in blocks, so that freezing needs no memory for each
//! reference.

use sigrelay_time::Time;
use sigrelay_wire::sccp::Reference;

const BLOCK: u32 = 1 << 12;
/// The last block holds the reference that is reserved, and is left out.
const BLOCKS: u32 = (1 << 12) - 1;

pub(super) struct References {
    last: u32,
    thaws: Vec<Time>,
}

impl References {
    pub(super) fn new(random: u32) -> Self {
        Self { last: random % (BLOCK * BLOCKS), thaws: vec![Time::ZERO; BLOCKS as usize] }
    }

    /// Allocates the next reference that is neither frozen nor in use.
    pub(super) fn take(
        &mut self,
        now: Time,
        is_used: impl Fn(Reference) -> bool,
    ) -> Option<Reference> {
        for _ in 0..BLOCKS + BLOCK {
            self.last = (self.last + 1) % (BLOCK * BLOCKS);
            if self.last.is_multiple_of(BLOCK) && self.thaws[(self.last / BLOCK) as usize] > now {
                self.last += BLOCK - 1;
            } else if !is_used(Reference(self.last)) {
                return Some(Reference(self.last));
            }
        }
        None
    }

    pub(super) fn freeze(&mut self, Reference(reference): Reference, until: Time) {
        let thaws = &mut self.thaws[(reference / BLOCK) as usize];
        *thaws = until.max(*thaws);
        // A reference from before the last wrap may lie ahead in the block that is being allocated.
        if reference / BLOCK == self.last / BLOCK {
            self.last = self.last.max(reference);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_is_not_used_again_until_it_thaws() {
        let (mut references, thaw) = (References::new(BLOCK * BLOCKS - 1), Time(10));
        let mut count = 0;
        while let Some(reference) = references.take(Time(1), |reference| reference.0 == 7) {
            assert_eq!(reference.0, count + u32::from(count >= 7));
            references.freeze(reference, thaw);
            count += 1;
        }
        assert_eq!(count, BLOCK * BLOCKS - 1);
        assert!(references.take(thaw, |_| false).is_some());
    }
}
