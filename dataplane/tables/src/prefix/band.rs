//! Which lengths of prefix share their lines.

use sigrelay_wire::Digits;

use super::length::{Key, LENGTHS, Length};
use super::line::ENTRIES;

/// How many lengths may share a line. A dense block of numbers fills its filter, which costs at most
/// this many visits to the overflow.
pub(super) const BAND: usize = 4;
/// A table with fewer prefixes stays in the cache, where the overflow costs less than another band.
const LARGE: usize = 1 << 17;
/// One line in this many is looked at, to tell how full they would be.
const SAMPLED: u64 = 16;

/// Some lengths in a row. The digits of the shortest choose their line.
#[derive(Clone, Copy)]
pub(super) struct Band {
    pub(super) shortest: Length,
    pub(super) digits: usize,
    pub(super) lengths: u32,
}

impl Band {
    /// The bands for these prefixes, the longest first. They are as few as can be, except that the
    /// shortest length of a crowded one is set apart, which spreads the rest ten times as thinly.
    pub(super) fn covering(prefixes: impl ExactSizeIterator<Item = Digits> + Clone) -> Box<[Self]> {
        let mut lengths = prefixes.clone().fold(0u32, |all, prefix| all | Length::of(prefix).bit);
        let mut bands = Vec::new();
        while let Some(top) = lengths.checked_ilog2() {
            let longer = lengths & ((1 << top) - 1) >> (BAND - 1);
            let (shortest, digits) = (LENGTHS[top as usize], Digits::MAX - top as usize);
            let mut band = Self { shortest, digits, lengths: lengths ^ longer };
            if prefixes.len() >= LARGE && 4 * band.crowded(prefixes.clone()) > prefixes.len() {
                band.lengths = shortest.bit;
            }
            bands.push(band);
            lengths ^= band.lengths;
        }
        bands.reverse();
        bands.into()
    }

    /// About how many of the prefixes would share a line with too many others.
    fn crowded(&self, prefixes: impl Iterator<Item = Digits>) -> usize {
        let own = prefixes.filter(|&prefix| self.lengths & Length::of(prefix).bit != 0);
        let hashes = own.map(|prefix| Key::new(prefix, &self.shortest).hash);
        let mut sample = Vec::from_iter(hashes.filter(|&hash| hash < u64::MAX / SAMPLED));
        sample.sort_unstable();
        let counts = sample.chunk_by(u64::eq).map(<[_]>::len);
        counts.filter(|&count| count > ENTRIES).sum::<usize>() * SAMPLED as usize
    }

    /// The two bits of the filter that stand for the prefix with `more` digits than the shortest.
    #[inline]
    pub(super) fn marks(&self, digits: Digits, shortest: Key, more: usize) -> [u64; 2] {
        let end = 1 << (4 * more);
        let tail = (digits.bits() >> (4 * self.digits % 128)) as u64 & (end - 1) | end;
        let mixed = shortest.hash.wrapping_add(tail).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        [mixed >> 58, mixed >> 46 & 63]
    }
}

#[cfg(test)]
mod tests {
    use super::super::PrefixMap;
    use super::*;

    /// Every number below `count` with six digits, and one in `step` of those with eight.
    fn table(count: u32, step: usize) -> Vec<(Digits, u32)> {
        let short = (0..count).map(|number| format!("{number:06}"));
        let long = (0..100 * count).step_by(step).map(|number| format!("{number:08}"));
        short.chain(long).map(|text| text.parse().unwrap()).zip(0..).collect()
    }

    #[test]
    fn only_a_large_and_crowded_band_is_split_and_its_prefixes_are_still_found() {
        for (count, step, expected) in [(15_000, 10, 2), (50_000, 50, 1), (1000, 10, 1)] {
            let entries = table(count, step);
            let map = PrefixMap::new(entries.iter().copied());
            assert_eq!(map.bands.len(), expected);
            for (prefix, value) in entries {
                let number = prefix.then("01".parse().unwrap());
                assert_eq!(map.longest(number), Some(value), "{prefix}");
            }
        }
    }
}
