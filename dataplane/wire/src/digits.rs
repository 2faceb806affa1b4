//! Address digits, packed as they are on the wire so that a prefix is a mask.

use std::fmt;
use std::str::FromStr;

/// Up to 21 hexadecimal digits. The first is in the lowest four bits; the count is above the last.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digits(u128);

const COUNT_SHIFT: usize = 4 * Digits::MAX;

/// For each count, the mask of that many digits. A load is cheaper than a 128-bit shift.
const MASKS: [u128; Digits::MAX + 1] = {
    let mut masks = [0; Digits::MAX + 1];
    let mut count = 0;
    while count <= Digits::MAX {
        masks[count] = (1 << (4 * count)) - 1;
        count += 1;
    }
    masks
};

/// The lowest bit of each digit.
const ONES: u128 = MASKS[Digits::MAX] / 15;

/// Four to eight octets, by two overlapping loads.
#[inline(always)]
fn word(octets: &[u8]) -> Option<u64> {
    let (first, last) =
        octets.first_chunk().zip(octets.last_chunk()).filter(|_| octets.len() <= 8)?;
    Some(
        u64::from(u32::from_le_bytes(*first))
            | u64::from(u32::from_le_bytes(*last)) << (8 * (octets.len() - 4)),
    )
}

impl Digits {
    pub const MAX: usize = 21;

    #[inline]
    fn new(nibbles: u128, count: usize) -> Self {
        Self::counted(nibbles & MASKS[count], count)
    }

    /// The same, where only zeros follow the digits.
    #[inline]
    fn counted(nibbles: u128, count: usize) -> Self {
        Self(nibbles | (count as u128) << COUNT_SHIFT)
    }

    /// Reads BCD octets. Digits past the 21st are left out: no prefix is long enough to see them.
    #[inline]
    pub fn from_bcd(octets: &[u8], odd: bool) -> Self {
        Self::from_short_bcd(octets, odd).unwrap_or_else(|| Self::from_any_bcd(octets, odd))
    }

    /// For four to eight octets.
    #[inline]
    pub(crate) fn from_short_bcd(octets: &[u8], odd: bool) -> Option<Self> {
        Some(Self::from_word(word(octets)?, 2 * octets.len() - usize::from(odd)))
    }

    /// For 1 to 16 digits.
    #[inline]
    pub(crate) fn from_word(word: u64, count: usize) -> Self {
        Self::counted((word & MASKS[count] as u64).into(), count)
    }

    #[inline(never)]
    fn from_any_bcd(octets: &[u8], odd: bool) -> Self {
        let octets_used = &octets[..octets.len().min(16)];
        let n = octets_used.len();
        // Two overlapping loads, where a copy of variable length would call memcpy.
        let nibbles = if let Some((a, z)) = octets_used.first_chunk().zip(octets_used.last_chunk())
        {
            u128::from(u64::from_le_bytes(*a)) | u128::from(u64::from_le_bytes(*z)) << (8 * (n - 8))
        } else {
            octets_used.iter().rev().fold(0, |all, &octet| all << 8 | u128::from(octet))
        };
        let count = (2 * octets.len()).saturating_sub(usize::from(odd));
        Self::new(nibbles, count.min(Self::MAX))
    }

    /// Reads telephony BCD (TS 29.002 17.7.8), whose filler is all ones. `None` if a digit follows
    /// a filler, where one reader would stop and another go on.
    pub fn from_tbcd(octets: &[u8]) -> Option<Self> {
        Self::from_bcd(octets, false).without_filler()
    }

    /// The usual case of that: decimal digits, in the last `used` octets of at least four. `used` is 1 to 8.
    #[inline(always)]
    pub(crate) fn from_decimal_end(octets: &[u8], used: usize) -> Option<Self> {
        let word = match octets.last_chunk() {
            Some(&last) => u64::from_le_bytes(last),
            None => word(octets)? << (64 - 8 * octets.len()),
        };
        let is_odd = word >= 0xf << 60;
        let low = if is_odd { word << 4 >> 4 } else { word } >> (64 - 8 * used);
        let count = 2 * used - usize::from(is_odd);
        (low >> 3 & (low >> 2 | low >> 1) & ONES as u64 == 0)
            .then_some(Self::counted(low.into(), count))
    }

    #[inline(never)]
    pub(crate) fn without_filler(self) -> Option<Self> {
        let all = MASKS[self.len()];
        let pairs = self.0 & self.0 >> 1;
        let count =
            ((pairs & pairs >> 2 & ONES | !all).trailing_zeros() as usize / 4).min(Self::MAX);
        ((self.0 | MASKS[count]) & all == all).then(|| Self::new(self.0, count))
    }

    #[inline]
    pub fn is_decimal(self) -> bool {
        self.0 >> 3 & (self.0 >> 2 | self.0 >> 1) & ONES == 0
    }

    /// The first 15 digits, which hold any IMSI or E.164 number, in one word. No digits give zero.
    #[inline]
    pub fn compact(self) -> u64 {
        self.0 as u64 & MASKS[15] as u64 | (self.len().min(15) as u64) << 60
    }

    /// The first 16 digits, with all ones in the place of those that it lacks.
    #[inline]
    pub fn filled(self) -> u64 {
        self.0 as u64 | !(MASKS[self.len()] as u64)
    }

    #[inline]
    pub fn from_compact(word: u64) -> Self {
        Self::new(word.into(), (word >> 60) as usize)
    }

    /// The BCD octets, with a zero filler after an odd count.
    pub fn bcd(self) -> impl Iterator<Item = u8> {
        self.padded().to_le_bytes().into_iter().take(self.len().div_ceil(2))
    }

    /// The digits, with zeros after them.
    #[inline]
    pub(crate) fn padded(self) -> u128 {
        self.0 & MASKS[Self::MAX]
    }

    /// The number that 1 to 15 decimal digits stand for.
    #[inline]
    pub fn value(self) -> Option<u64> {
        let word = ((1..=15).contains(&self.len()) && self.is_decimal())
            .then(|| (self.0 as u64) << (64 - 4 * self.len()))?;
        let steps: [(u64, u64, u32); 4] = [
            (0x0f0f_0f0f_0f0f_0f0f, 10, 4),
            (0x00ff_00ff_00ff_00ff, 100, 8),
            (0x0000_ffff_0000_ffff, 10_000, 16),
            (0xffff_ffff, 100_000_000, 32),
        ];
        Some(
            steps
                .iter()
                .fold(word, |x, &(mask, base, width)| (x & mask) * base + (x >> width & mask)),
        )
    }

    /// Reads hexadecimal digits.
    pub fn from_chars(symbols: impl Iterator<Item = char>) -> Result<Self, BadDigits> {
        let (mut nibbles, mut count) = (0, 0);
        for symbol in symbols {
            let digit = symbol.to_digit(16).ok_or(BadDigits::NotADigit(symbol))?;
            if count == Self::MAX {
                return Err(BadDigits::TooLong);
            }
            (nibbles, count) = (nibbles | u128::from(digit) << (4 * count), count + 1);
        }
        Ok(Self::new(nibbles, count))
    }

    /// Reads what [`Digits::bits`] gives.
    pub fn from_bits(bits: u128) -> Option<Self> {
        let count =
            usize::try_from(bits >> COUNT_SHIFT).ok().filter(|&count| count <= Self::MAX)?;
        Some(Self::new(bits, count)).filter(|digits| digits.0 == bits)
    }

    #[inline]
    pub fn len(self) -> usize {
        (self.0 >> COUNT_SHIFT) as usize
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The first `count` digits, or all of them if there are fewer.
    #[inline]
    pub fn prefix(self, count: usize) -> Self {
        Self::new(self.0, count.min(self.len()))
    }

    #[inline]
    pub fn starts_with(self, prefix: Self) -> bool {
        (self.0 ^ prefix.0) & MASKS[prefix.len()] == 0 && prefix.len() <= self.len()
    }

    /// These digits and one more, if there is room.
    pub fn with(self, digit: u8) -> Option<Self> {
        let count = self.len();
        (count < Self::MAX)
            .then(|| Self::new(self.0 | u128::from(digit & 15) << (4 * count), count + 1))
    }

    /// Without the first `count`.
    #[must_use]
    #[inline]
    pub fn after(self, count: usize) -> Self {
        let count = count.min(self.len());
        Self::counted(self.padded() >> (4 * count), self.len() - count)
    }

    /// These digits and then those, as far as there is room.
    #[must_use]
    #[inline]
    pub fn then(self, more: Self) -> Self {
        let nibbles = self.padded() | more.padded() << (4 * self.len());
        Self::counted(nibbles & MASKS[Self::MAX], (self.len() + more.len()).min(Self::MAX))
    }

    pub fn iter(self) -> impl Iterator<Item = u8> + Clone {
        (0..self.len()).map(move |place| (self.0 >> (4 * place)) as u8 & 15)
    }

    /// The digits from the lowest four bits up, and above the 21st, their count.
    #[inline]
    pub fn bits(self) -> u128 {
        self.0
    }
}

/// Digits, and how their sender says that they begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Number {
    International(Digits),
    National(Digits),
    /// As it might be dialled, with or without a prefix.
    Unknown(Digits),
    /// Not an E.164 number, or only the end of one.
    Other(Digits),
}

impl Number {
    #[inline]
    pub fn digits(self) -> Digits {
        let (Self::International(digits)
        | Self::National(digits)
        | Self::Unknown(digits)
        | Self::Other(digits)) = self;
        digits
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadDigits {
    TooLong,
    NotADigit(char),
}

impl fmt::Display for BadDigits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLong => write!(f, "it has more than {} digits", Digits::MAX),
            Self::NotADigit(found) => write!(f, "{found:?} is not a digit"),
        }
    }
}

impl std::error::Error for BadDigits {}

impl FromStr for Digits {
    type Err = BadDigits;

    fn from_str(text: &str) -> Result<Self, BadDigits> {
        Self::from_chars(text.chars())
    }
}

impl fmt::Display for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|digit| write!(f, "{digit:x}"))
    }
}

impl fmt::Debug for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}
