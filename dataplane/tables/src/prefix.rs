//! A map from digit prefixes to numbers.
//!
//! Each prefix is hashed whole, and a small index on the first digits says which lengths are worth
//! trying. Unlike the levels of a trie, those probes do not depend on each other, so they can all
//! be prefetched at once. A look-up costs at most one probe for each length, whatever the size.

use sigrelay_wire::Digits;

const SLOTS: usize = 4;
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

pub(crate) struct PrefixMap {
    buckets: Box<[Bucket]>,
    /// For each value of the first few digits, a bit for each length of prefix under it.
    lengths: Box<[u32]>,
}

#[inline(always)]
fn halves(prefix: Digits) -> (u64, u32) {
    const { assert!(Digits::BITS <= 64 + 30) };
    (prefix.bits() as u64, (prefix.bits() >> 64) as u32 | OCCUPIED)
}

impl PrefixMap {
    /// The prefixes must differ from each other.
    pub(crate) fn new(entries: impl ExactSizeIterator<Item = (Digits, u32)>) -> Self {
        let stem = match entries.len() {
            0..16 => 1,
            16..256 => 2,
            256..2048 => 3,
            _ => 4,
        };
        let mut map = Self {
            buckets: sigrelay_cpu::large_table(Bucket::default(), entries.len() / 2 + 1),
            lengths: vec![0; 1 << (4 * stem)].into(),
        };
        for (prefix, value) in entries {
            let (low, high) = halves(prefix);
            let step = 1 << (4 * prefix.len().min(stem));
            for lengths in map.lengths.iter_mut().skip(low as usize % step).step_by(step) {
                *lengths |= 1 << prefix.len();
            }
            let mut at = map.home(low, high);
            loop {
                let bucket = &mut map.buckets[at];
                if let Some(slot) = bucket.high.iter().position(|&high| high == 0) {
                    (bucket.low[slot], bucket.high[slot], bucket.values[slot]) = (low, high, value);
                    break;
                }
                bucket.high[SLOTS - 1] |= SPILLED;
                at = (at + 1) % map.buckets.len();
            }
        }
        map
    }

    #[inline(always)]
    fn home(&self, low: u64, high: u32) -> usize {
        let product = u128::from(low ^ 0x243f_6a88_85a3_08d3)
            * u128::from(u64::from(high) ^ 0x9e37_79b9_7f4a_7c15);
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
        ((u128::from(hash) * self.buckets.len() as u128) >> 64) as usize
    }

    /// The prefixes of `digits` that could be in the map, the longest first.
    #[inline(always)]
    fn candidates(&self, digits: Digits) -> impl Iterator<Item = (u64, u32)> + use<> {
        let stem = digits.bits() as usize & (self.lengths.len() - 1);
        let mut lengths = self.lengths[stem] & ((2 << digits.len()) - 1);
        std::iter::from_fn(move || {
            let length = lengths.checked_ilog2()?;
            lengths ^= 1 << length;
            Some(halves(digits.prefix(length as usize)))
        })
    }

    #[inline(always)]
    fn get(&self, low: u64, high: u32) -> Option<u32> {
        let mut at = self.home(low, high);
        loop {
            let bucket = &self.buckets[at];
            let hits = (0..SLOTS).fold(0u32, |hits, slot| {
                let same = (bucket.low[slot] == low) & (bucket.high[slot] & !SPILLED == high);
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

    #[inline(always)]
    pub(crate) fn prefetch(&self, digits: Digits) {
        for (low, high) in self.candidates(digits) {
            sigrelay_cpu::prefetch(&self.buckets[self.home(low, high)]);
        }
    }

    /// The value of each prefix of `digits`, the longest first.
    #[inline(always)]
    pub(crate) fn matches(&self, digits: Digits) -> impl Iterator<Item = u32> {
        self.candidates(digits).filter_map(|(low, high)| self.get(low, high))
    }
}
