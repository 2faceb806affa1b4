//! The lengths of prefixes, and the hash of a number's first digits.

use sigrelay_wire::Digits;

const OCCUPIED: u32 = 1 << 30;

/// One length of prefix: which digits it takes, and what sets its hash apart from other lengths'.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Length {
    low: u64,
    salt: u64,
    high: u32,
    /// Joins the high digits in a key.
    mark: u32,
    pub(super) bit: u32,
}

/// By their bit in [`Lengths`].
pub(super) static LENGTHS: [Length; 32] = {
    let mut all = [Length { low: 0, salt: 0, high: 0, mark: 0, bit: 0 }; 32];
    let mut digits = 0;
    while digits <= Digits::MAX {
        let mask = (1u128 << (4 * digits)) - 1;
        all[Digits::MAX - digits] = Length {
            low: mask as u64,
            salt: 0x243f_6a88_85a3_08d3_u64.wrapping_mul(2 * digits as u64 + 1),
            high: (mask >> 64) as u32,
            mark: (digits as u32) << 24 | OCCUPIED,
            bit: 1 << (Digits::MAX - digits),
        };
        digits += 1;
    }
    all
};

impl Length {
    pub(super) fn digits(&self) -> usize {
        (self.mark >> 24 & 31) as usize
    }

    #[inline]
    pub(super) fn of(digits: Digits) -> &'static Self {
        &LENGTHS[Digits::MAX.wrapping_sub(digits.len()) % 32]
    }
}

/// A set of prefix lengths, with the longest in the lowest bit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lengths(pub(super) u32);

impl Lengths {
    /// All that a prefix of `digits` can have.
    #[inline]
    pub(super) fn within(digits: Digits) -> Self {
        Self(u32::MAX << (Digits::MAX.wrapping_sub(digits.len()) % 32))
    }
}

impl Iterator for Lengths {
    type Item = &'static Length;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let lowest = std::num::NonZero::new(self.0)?.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(&LENGTHS[lowest])
    }
}

#[derive(Clone, Copy)]
pub(super) struct Key {
    pub(super) low: u64,
    pub(super) high: u32,
    pub(super) hash: u64,
}

impl Key {
    #[inline(always)]
    pub(super) fn new(digits: Digits, length: &Length) -> Self {
        let (low, high) =
            (digits.bits() as u64 & length.low, (digits.bits() >> 64) as u32 & length.high);
        let product =
            u128::from(low ^ length.salt) * u128::from(u64::from(high) ^ 0x9e37_79b9_7f4a_7c15);
        Self { low, high: high | length.mark, hash: product as u64 ^ (product >> 64) as u64 }
    }

    /// Its place in a table of this length. A greater hash never has an earlier one.
    #[inline]
    pub(super) fn home(self, length: usize) -> usize {
        ((u128::from(self.hash) * length as u128) >> 64) as usize
    }
}
