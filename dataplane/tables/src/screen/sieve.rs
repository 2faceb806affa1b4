//! A summary of the numbers that some rules ask for. A message that does not pass it matches none
//! of them, which spares the look-ups of their prefixes.

use super::{NUMBERS, OPERATION, SI};

/// 32 bits for each field of the label, by the value's low bits, and 128 for the operation.
#[derive(Clone, Copy, Default)]
pub(super) struct Sieve([u64; 4]);

impl Sieve {
    /// One message's values.
    #[inline(always)]
    pub(super) fn of(numbers: &[u32; NUMBERS]) -> Self {
        let pair = |at: usize| 1 << (numbers[at] % 32) | 1 << (32 + numbers[at + 1] % 32);
        let operation = 1u128 << numbers[OPERATION].min(127);
        Self([pair(0), pair(2), operation as u64, (operation >> 64) as u64])
    }

    /// One rule's lists. An empty list, or a field in `matched`, lets every value through.
    pub(super) fn of_rule(lists: &[Box<[u32]>; NUMBERS], matched: u8) -> Self {
        let bits = |field: usize, place: fn(u32) -> u32| match &*lists[field] {
            list if list.is_empty() || matched >> field & 1 != 0 => u128::MAX,
            list => list.iter().fold(0, |all, &value| all | 1 << place(value)),
        };
        let low = |field| u64::from(bits(field, |value| value % 32) as u32);
        let operation = bits(OPERATION, |value| value.min(127));
        Self([
            low(0) | low(1) << 32,
            low(2) | low(3) << 32,
            operation as u64,
            (operation >> 64) as u64,
        ])
    }

    /// The fields of a rule for which passing its own sieve is proof enough.
    pub(super) fn proves(lists: &[Box<[u32]>; NUMBERS]) -> u8 {
        // Service indicators have four bits, and so a bit each.
        1 << SI | u8::from(lists[OPERATION].iter().all(|&code| code < 127)) << OPERATION
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }

    #[inline(always)]
    pub(super) fn passes(&self, message: &Self) -> bool {
        (0..4).fold(0, |missing, at| missing | message.0[at] & !self.0[at]) == 0
    }
}
