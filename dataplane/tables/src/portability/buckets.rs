//! Single numbers, in a hash table that is the same in memory and in its file.
//!
//! A number is scrambled, in a way that can be undone, into 10 bits that name its shard and 40 that
//! its word keeps, above a value of 24 bits. A bucket is eight words, low octet first. A word is in
//! its home bucket, or in the first after that in its shard which had room.

use sigrelay_cpu::Fetches;

pub const SHARDS: usize = 1024;
pub const BUCKET: usize = 64;
pub(super) const VALUES: u32 = 1 << 24;
const KEPT: u32 = 40;
const ALL: u64 = (1 << 50) - 1;
const FACTORS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9];

/// A number's place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    /// For a number below 10^15.
    #[inline]
    pub fn of(number: u64) -> Self {
        Self(FACTORS.iter().fold(number, |x, &factor| {
            let product = x.wrapping_mul(factor) & ALL;
            product ^ product >> 25
        }))
    }

    pub fn number(self) -> u64 {
        // Newton's method doubles the good bits at each step.
        let inverse = |odd: u64| {
            (0..5).fold(odd, |x, _| x.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(x))))
        };
        FACTORS.iter().rfold(self.0, |x, &factor| (x ^ x >> 25).wrapping_mul(inverse(factor)) & ALL)
    }

    #[inline]
    pub fn shard(self) -> usize {
        (self.0 >> KEPT) as usize
    }

    #[inline]
    pub fn word(self, value: u32) -> Word {
        Word(self.0 << (64 - KEPT) | u64::from(value))
    }
}

/// Its value is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word(u64);

impl Word {
    pub fn key(self, shard: usize) -> Key {
        Key((shard as u64) << KEPT | self.kept())
    }

    #[inline]
    pub fn value(self) -> u32 {
        self.0 as u32 % VALUES
    }

    #[inline]
    fn kept(self) -> u64 {
        self.0 >> (64 - KEPT)
    }

    #[inline]
    fn home(self, width: usize) -> usize {
        ((u128::from(self.kept()) * width as u128) >> KEPT) as usize
    }
}

/// How many buckets each shard needs, if the fullest has this many words. They are then 72% full.
pub fn width_for(words: usize) -> usize {
    words * 100 / (72 * 8) + 1
}

/// Puts a word in a shard that has room. Returns the one that it replaces.
pub fn insert(shard: &mut [u8], word: Word) -> Option<Word> {
    let home = 8 * word.home(shard.len() / BUCKET);
    let (before, after) = shard.as_chunks_mut().0.split_at_mut(home);
    let slot = after.iter_mut().chain(before).find(|slot| {
        let held = Word(u64::from_le_bytes(**slot));
        held.0 == 0 || held.kept() == word.kept()
    })?;
    let old = u64::from_le_bytes(std::mem::replace(slot, word.0.to_le_bytes()));
    (old != 0).then_some(Word(old))
}

/// Every shard, in order. All have one length.
#[derive(Clone, Copy, Default)]
pub struct Buckets<'b>(pub &'b [[u8; BUCKET]]);

impl<'b> Buckets<'b> {
    #[inline]
    fn shard(self, at: usize) -> &'b [[u8; BUCKET]] {
        let width = self.0.len() / SHARDS;
        &self.0[at * width..][..width]
    }

    pub fn words(self, shard: usize) -> impl Iterator<Item = Word> + use<'b> {
        let slots = self.shard(shard).as_flattened().as_chunks().0.iter();
        slots.map(|&slot| Word(u64::from_le_bytes(slot))).filter(|word| word.0 != 0)
    }

    /// A quarter of the buckets are full, so the next is asked for too.
    #[inline]
    pub(super) fn prefetch(self, key: Key, fetches: &mut Fetches) {
        let width = self.0.len() / SHARDS;
        if let Some([home, next, ..]) = self.0.get(key.shard() * width + key.word(0).home(width)..)
        {
            fetches.push(home);
            fetches.push(next);
        }
    }

    #[inline]
    pub(super) fn get(self, key: Key) -> Option<u32> {
        let (shard, wanted) = (self.shard(key.shard()), key.word(0));
        let mut at = wanted.home(shard.len());
        for _ in 0..shard.len() {
            let words = shard[at].as_chunks().0.iter().map(|&slot| u64::from_le_bytes(slot));
            // No branch: the slot is too random to predict.
            let found = words
                .map(|word| word ^ wanted.0)
                .fold(0, |all, rest| all | if rest < VALUES.into() { rest } else { 0 });
            if found != 0 || shard[at][BUCKET - 8..] == [0; 8] {
                return (found != 0).then_some(found as u32);
            }
            at = if at + 1 == shard.len() { 0 } else { at + 1 };
        }
        None
    }
}

/// Buckets in memory, which grow.
#[derive(Clone, Default)]
pub(super) struct Growing {
    buckets: Vec<[u8; BUCKET]>,
    /// The words in each shard.
    counts: Vec<usize>,
}

impl Growing {
    #[inline]
    pub(super) fn buckets(&self) -> Buckets<'_> {
        Buckets(&self.buckets)
    }

    fn shard(&mut self, at: usize) -> &mut [u8] {
        let width = self.buckets.len() / SHARDS;
        self.buckets[at * width..][..width].as_flattened_mut()
    }

    pub(super) fn set(&mut self, key: Key, value: u32) {
        self.counts.resize(SHARDS, 0);
        let needed = width_for(self.counts[key.shard()] + 1);
        if needed * SHARDS > self.buckets.len() {
            let wider = vec![[0; BUCKET]; (needed + needed / 2) * SHARDS];
            let old = std::mem::replace(&mut self.buckets, wider);
            for at in 0..SHARDS {
                Buckets(&old).words(at).for_each(|word| _ = insert(self.shard(at), word));
            }
        }
        let is_new = insert(self.shard(key.shard()), key.word(value)).is_none();
        self.counts[key.shard()] += usize::from(is_new);
    }
}
