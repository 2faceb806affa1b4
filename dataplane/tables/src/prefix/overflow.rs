//! The prefixes that have no room in their line, each hashed whole.

use super::length::Key;

const SLOTS: usize = 4;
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

pub(super) struct Overflow(Box<[Bucket]>);

impl Overflow {
    pub(super) fn new(entries: impl ExactSizeIterator<Item = (Key, u32)>) -> Self {
        let mut buckets = sigrelay_cpu::large_table(Bucket::default(), entries.len() / 2 + 1);
        for (key, value) in entries {
            let mut at = key.home(buckets.len());
            loop {
                let bucket = &mut buckets[at];
                if let Some(slot) = bucket.high.iter().position(|&high| high == 0) {
                    (bucket.low[slot], bucket.high[slot], bucket.values[slot]) =
                        (key.low, key.high, value);
                    break;
                }
                bucket.high[SLOTS - 1] |= SPILLED;
                at = (at + 1) % buckets.len();
            }
        }
        Self(buckets)
    }

    #[inline]
    pub(super) fn prefetch(&self, key: Key, fetches: &mut sigrelay_cpu::Fetches) {
        fetches.push(&self.0[key.home(self.0.len())]);
    }

    pub(super) fn get(&self, key: Key) -> Option<u32> {
        let mut at = key.home(self.0.len());
        loop {
            let bucket = &self.0[at];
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
            at = if at + 1 == self.0.len() { 0 } else { at + 1 };
        }
    }
}
