//! Seeded random choices.

use std::cell::Cell;
use std::ops::RangeInclusive;

/// SplitMix64. It is shared by reference, so that one expression can make several choices.
pub(crate) struct Dice {
    state: Cell<u64>,
    /// How often [`Dice::unusual`] holds, in thousandths.
    unusual: u32,
}

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        let dice = Self { state: seed.into(), unusual: 0 };
        Self { unusual: dice.pick(&[5, 15, 30, 60, 120]), ..dice }
    }

    fn next(&self) -> u64 {
        self.state.set(self.state.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        let word = self.state.get();
        let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        word ^ word >> 31
    }

    pub(crate) fn below(&self, end: usize) -> usize {
        (((self.next() >> 32) * end as u64) >> 32) as usize
    }

    pub(crate) fn within(&self, range: RangeInclusive<usize>) -> usize {
        range.start() + self.below(range.end() - range.start() + 1)
    }

    pub(crate) fn percent(&self, share: usize) -> bool {
        self.below(100) < share
    }

    /// Whether one detail of a message departs from the usual. Each seed has its own rate, so that
    /// some cases have long runs of ordinary traffic and others combine several oddities.
    pub(crate) fn unusual(&self) -> bool {
        self.below(1000) < self.unusual as usize
    }

    /// The first value, or one of the others if this detail is unusual.
    pub(crate) fn usually<T: Copy>(&self, usual: T, others: &[T]) -> T {
        if self.unusual() { self.pick(others) } else { usual }
    }

    pub(crate) fn pick<T: Copy>(&self, values: &[T]) -> T {
        *self.one_of(values)
    }

    pub(crate) fn one_of<'v, T>(&self, values: &'v [T]) -> &'v T {
        &values[self.below(values.len())]
    }

    /// From one to `most` of the values, each once.
    pub(crate) fn some<T: Clone>(&self, values: &[T], most: usize) -> Vec<T> {
        let mut all = values.to_vec();
        self.shuffle(&mut all);
        all.truncate(self.within(1..=most));
        all
    }

    pub(crate) fn shuffle<T>(&self, values: &mut [T]) {
        (1..values.len()).for_each(|at| values.swap(at, self.below(at + 1)));
    }

    pub(crate) fn octet(&self) -> u8 {
        self.next() as u8
    }

    pub(crate) fn octets(&self, length: RangeInclusive<usize>) -> Vec<u8> {
        (0..self.within(length)).map(|_| self.octet()).collect()
    }
}
