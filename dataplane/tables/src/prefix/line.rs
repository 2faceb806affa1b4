//! One cache line of short prefixes with small values.
//!
//! An entry has its digits from the highest bits down, then a single one, and its value in the lowest
//! bits. So the lowest one above the value says how many digits must agree.

const VALUE_BITS: u32 = 19;
const VALUE: u64 = (1 << VALUE_BITS) - 1;
const MOST_DIGITS: usize = 11;
pub(super) const ENTRIES: usize = 7;

/// Digits in the order of an entry's.
#[derive(Clone, Copy)]
pub(super) struct Probe(u64);

impl Probe {
    /// The first digit is in the lowest four bits.
    #[inline]
    pub(super) fn new(digits: u64) -> Self {
        const LOW: u64 = 0x0f0f_0f0f_0f0f_0f0f;
        Self((digits >> 4 & LOW | (digits & LOW) << 4).swap_bytes())
    }
}

/// Its entries, the longest first, and then the filter of the prefixes that found no room.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Line([u64; ENTRIES + 1]);

impl Line {
    /// `None` if it does not fit. A value's highest bit is often a flag, and does not count against it.
    pub(super) fn entry(Probe(digits): Probe, count: usize, value: u32) -> Option<u64> {
        let value = u64::from(value.rotate_left(1));
        (count <= MOST_DIGITS && value <= VALUE).then(|| {
            let end = 1u64 << (63 - 4 * count);
            digits & end.wrapping_neg() | end | value
        })
    }

    pub(super) fn set(&mut self, place: usize, entry: u64) {
        self.0[place] = entry;
    }

    pub(super) fn mark(&mut self, bits: u64) {
        self.0[ENTRIES] |= bits;
    }

    #[inline]
    pub(super) fn filter(&self) -> u64 {
        self.0[ENTRIES]
    }

    /// The count of digits and the value of each entry that agrees with the probe, the longest first.
    #[inline(always)]
    pub(super) fn matches(&self, Probe(digits): Probe) -> impl Iterator<Item = (usize, u32)> {
        let agreeing = sigrelay_cpu::agreeing_above_lowest_one(&self.0, !VALUE, digits);
        let mut hits = u32::from(agreeing) & ((1 << ENTRIES) - 1);
        std::iter::from_fn(
            #[inline(always)]
            move || {
                let entry = self.0.get(hits.trailing_zeros() as usize)?;
                hits &= hits - 1;
                let count = (63 - (entry & !VALUE).trailing_zeros() as usize) / 4;
                Some((count, ((entry & VALUE) as u32).rotate_right(1)))
            },
        )
    }
}
