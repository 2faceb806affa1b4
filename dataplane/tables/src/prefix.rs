//! A map from digit prefixes to numbers.
//!
//! Each prefix is hashed whole. A small index on the first digits says which lengths are worth
//! trying, and a Bloom filter of about one octet for each prefix rules out most of those. Four
//! lengths in a row share a word of the filter. What is left is nearly always one cache line of the
//! table, known early enough to be fetched ahead.

use sigrelay_wire::Digits;
use smallvec::SmallVec;

const SLOTS: usize = 4;
/// How many lengths share a word of the filter. A dense block of numbers fills its word, which
/// costs at most this many visits to the table.
const BAND: usize = 4;
/// Leaves room for the index's digits in 64 bits.
const MOST_SHARED: usize = 12;
const OCCUPIED: u32 = 1 << 30;
/// Set in a bucket's last `high` when some key that belongs here went on to the next bucket.
const SPILLED: u32 = 1 << 31;

/// One cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    low: [u64; SLOTS],
    high: [u32; SLOTS],
    values: [u32; SLOTS],
}

/// One length of prefix: which digits it takes, and what sets its hash apart from other lengths'.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(crate) struct Length {
    low: u64,
    salt: u64,
    high: u32,
    /// Joins the high digits in a key.
    mark: u32,
    bit: u32,
}

/// By their bit in [`Lengths`].
static LENGTHS: [Length; 32] = {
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
    pub(crate) fn digits(&self) -> usize {
        (self.mark >> 24 & 31) as usize
    }

    #[inline(always)]
    fn of(digits: Digits) -> &'static Self {
        &LENGTHS[Digits::MAX.wrapping_sub(digits.len()) % 32]
    }
}

/// A set of prefix lengths, with the longest in the lowest bit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lengths(u32);

impl Iterator for Lengths {
    type Item = &'static Length;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let lowest = std::num::NonZero::new(self.0)?.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(&LENGTHS[lowest])
    }
}

/// Some lengths in a row. The digits of the shortest choose their word of the filter.
#[derive(Clone, Copy)]
struct Band {
    shortest: &'static Length,
    digits: usize,
    lengths: u32,
}

impl Band {
    /// The fewest bands that hold all these lengths.
    fn covering(mut lengths: u32) -> SmallVec<[Self; 2]> {
        let mut bands = SmallVec::new();
        while let Some(top) = lengths.checked_ilog2() {
            let longer = lengths & ((1 << top) - 1) >> (BAND - 1);
            let (shortest, digits) = (&LENGTHS[top as usize], Digits::MAX - top as usize);
            bands.push(Self { shortest, digits, lengths: lengths ^ longer });
            lengths = longer;
        }
        bands
    }

    /// The two bits of the word that stand for the prefix with `more` digits than the shortest.
    #[inline(always)]
    fn marks(&self, digits: Digits, shortest: Key, more: usize) -> [u64; 2] {
        let end = 1 << (4 * more);
        let tail = (digits.bits() >> (4 * self.digits % 128)) as u64 & (end - 1) | end;
        let mixed = shortest.hash.wrapping_add(tail).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        [mixed >> 58, mixed >> 46 & 63]
    }
}

pub(crate) struct PrefixMap {
    buckets: Box<[Bucket]>,
    /// The digits that every prefix starts with, such as a country code, and their mask.
    shared: (u64, u64),
    /// For each value of the next few digits, the lengths of the prefixes under it.
    lengths: Box<[Lengths]>,
    bands: SmallVec<[Band; 2]>,
    filter: Box<[u64]>,
    /// How many bits the shared digits take.
    skip: u32,
}

#[derive(Clone, Copy)]
struct Key {
    low: u64,
    high: u32,
    hash: u64,
}

impl Key {
    #[inline(always)]
    fn new(digits: Digits, length: &Length) -> Self {
        let (low, high) =
            (digits.bits() as u64 & length.low, (digits.bits() >> 64) as u32 & length.high);
        let product =
            u128::from(low ^ length.salt) * u128::from(u64::from(high) ^ 0x9e37_79b9_7f4a_7c15);
        Self { low, high: high | length.mark, hash: product as u64 ^ (product >> 64) as u64 }
    }
}

impl PrefixMap {
    /// The prefixes must differ from each other.
    pub(crate) fn new(entries: impl ExactSizeIterator<Item = (Digits, u32)> + Clone) -> Self {
        let first = entries.clone().next().map_or(0, |(prefix, _)| prefix.bits() as u64);
        let alike = |(prefix, _): (Digits, _)| {
            prefix.len().min((prefix.bits() as u64 ^ first).trailing_zeros() as usize / 4)
        };
        let shared = entries.clone().map(alike).fold(MOST_SHARED, usize::min);
        let mask = (1 << (4 * shared)) - 1;
        let stem = match entries.len() {
            0..16 => 1,
            16..256 => 2,
            // Any more, and the index itself would miss the cache.
            _ => 3,
        };
        let mut map = Self {
            shared: (first & mask, mask),
            skip: 4 * shared as u32,
            buckets: sigrelay_cpu::large_table(Bucket::default(), entries.len() / 2 + 1),
            lengths: vec![Lengths::default(); 1 << (4 * stem)].into(),
            bands: Band::covering(
                entries.clone().fold(0, |all, (prefix, _)| all | Length::of(prefix).bit),
            ),
            filter: sigrelay_cpu::large_table(
                0,
                (entries.len() / 8).max(entries.len().min(2048) / 2).next_power_of_two(),
            ),
        };
        for (prefix, value) in entries {
            let (key, step) = (
                Key::new(prefix, Length::of(prefix)),
                1 << (4 * (prefix.len() - shared).min(stem)),
            );
            for lengths in
                map.lengths.iter_mut().skip((key.low >> map.skip) as usize % step).step_by(step)
            {
                lengths.0 |= Length::of(prefix).bit;
            }
            for band in map.bands.iter().filter(|band| band.lengths & Length::of(prefix).bit != 0) {
                let shortest = Key::new(prefix, band.shortest);
                let [one, other] = band.marks(prefix, shortest, prefix.len() - band.digits);
                map.filter[map.word(shortest)] |= 1 << one | 1 << other;
            }
            let mut at = map.home(key);
            loop {
                let bucket = &mut map.buckets[at];
                if let Some(slot) = bucket.high.iter().position(|&high| high == 0) {
                    (bucket.low[slot], bucket.high[slot], bucket.values[slot]) =
                        (key.low, key.high, value);
                    break;
                }
                bucket.high[SLOTS - 1] |= SPILLED;
                at = (at + 1) % map.buckets.len();
            }
        }
        map
    }

    #[inline(always)]
    fn home(&self, key: Key) -> usize {
        ((u128::from(key.hash) * self.buckets.len() as u128) >> 64) as usize
    }

    #[inline(always)]
    fn word(&self, shortest: Key) -> usize {
        (shortest.hash >> 12) as usize & (self.filter.len() - 1)
    }

    /// The lengths of the prefixes that start as `digits` does.
    #[inline(always)]
    fn lengths(&self, digits: Digits) -> Lengths {
        let low = digits.bits() as u64;
        if low & self.shared.1 != self.shared.0 {
            return Lengths(0);
        }
        let all = self.lengths[(low >> self.skip) as usize & (self.lengths.len() - 1)];
        Lengths(all.0 & Length::of(digits).bit.wrapping_neg())
    }

    #[inline(always)]
    pub(crate) fn filter_words(&self, digits: Digits) -> impl Iterator<Item = &u64> {
        self.bands.iter().map(
            #[inline(always)]
            move |band| &self.filter[self.word(Key::new(digits, band.shortest))],
        )
    }

    /// The lengths at which `digits` may have a prefix in the map.
    #[inline(always)]
    pub(crate) fn candidates(&self, digits: Digits) -> Lengths {
        let (Lengths(possible), mut found) = (self.lengths(digits), 0);
        if possible == 0 {
            return Lengths(0);
        }
        for band in &self.bands {
            if band.lengths & possible == 0 {
                continue;
            }
            let shortest = Key::new(digits, band.shortest);
            let word = self.filter[self.word(shortest)];
            for more in 0..BAND {
                let [one, other] = band.marks(digits, shortest, more);
                // No branch: the outcome is too random to predict.
                found |= (band.shortest.bit >> more) * (word >> one & word >> other & 1) as u32;
            }
        }
        Lengths(found & possible)
    }

    #[inline(always)]
    pub(crate) fn prefetch(
        &self,
        digits: Digits,
        length: &Length,
        fetches: &mut sigrelay_cpu::Fetches,
    ) {
        fetches.push(&self.buckets[self.home(Key::new(digits, length))]);
    }

    /// The value of the longest prefix of `digits`.
    #[inline(always)]
    pub(crate) fn longest(&self, digits: Digits) -> Option<u32> {
        self.longest_among(digits, self.candidates(digits))
    }

    #[inline(always)]
    pub(crate) fn longest_among(&self, digits: Digits, mut candidates: Lengths) -> Option<u32> {
        loop {
            if let found @ Some(_) = self.get(digits, candidates.next()?) {
                return found;
            }
        }
    }

    /// The value of the prefix of `digits` that has this length.
    #[inline(always)]
    pub(crate) fn get(&self, digits: Digits, length: &Length) -> Option<u32> {
        let key = Key::new(digits, length);
        let mut at = self.home(key);
        loop {
            let bucket = &self.buckets[at];
            let hits = (0..SLOTS).fold(0u32, |hits, slot| {
                let same =
                    (bucket.low[slot] == key.low) & (bucket.high[slot] & !SPILLED == key.high);
                hits | u32::from(same) << slot
            });
            if hits != 0 {
                return Some(bucket.values[hits.trailing_zeros() as usize % SLOTS]);
            }
            if bucket.high[SLOTS - 1] & SPILLED == 0 {
                return None;
            }
            at = if at + 1 == self.buckets.len() { 0 } else { at + 1 };
        }
    }
}
