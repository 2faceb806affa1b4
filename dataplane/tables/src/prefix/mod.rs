//! A map from digit prefixes to numbers.
//!
//! Up to four lengths in a row make a band, and the prefixes of a band that begin alike share a cache
//! [line](Line). So a look-up nearly always reads one line, which is known early enough to be fetched
//! ahead. A small index on the first digits says which bands are worth trying.
//!
//! What is too long for a line, or crowded out of it as in a dense block of numbers, is in the
//! [overflow](Overflow). The line has a Bloom filter of those.

mod band;
mod length;
mod line;
mod overflow;

use sigrelay_cpu::Fetches;
use sigrelay_wire::Digits;

use band::{BAND, Band};
use length::{Key, Length, Lengths};
use line::{ENTRIES, Line, Probe};
use overflow::Overflow;

/// Leaves room for the index's digits in 64 bits.
const MOST_SHARED: usize = 12;

pub(crate) struct PrefixMap {
    lines: Box<[Line]>,
    /// The digits that every prefix starts with, such as a country code, and their mask.
    shared: (u64, u64),
    /// How many those are.
    skipped: usize,
    /// For each value of the next few digits, the lengths of the prefixes under it.
    lengths: Box<[Lengths]>,
    bands: Box<[Band]>,
    overflow: Overflow,
}

/// A prefix and its value, behind the hash of its band's digits.
type Filed = (u64, Digits, u32);

impl PrefixMap {
    /// The prefixes must differ from each other.
    pub(crate) fn new(entries: impl ExactSizeIterator<Item = (Digits, u32)> + Clone) -> Self {
        let first = entries.clone().next().map_or(0, |(prefix, _)| prefix.bits() as u64);
        let alike = |(prefix, _): (Digits, _)| {
            prefix.len().min((prefix.bits() as u64 ^ first).trailing_zeros() as usize / 4)
        };
        let skipped = entries.clone().map(alike).fold(MOST_SHARED, usize::min);
        let mask = (1 << (4 * skipped)) - 1;
        let bands = Band::covering(entries.clone().map(|(prefix, _)| prefix));
        let stem = match entries.len() {
            // An index would cost as much as the one line that it could save.
            _ if bands.len() == 1 => 0,
            0..16 => 1,
            16..256 => 2,
            // Any more, and the index itself would miss the cache.
            _ => 3,
        };
        let mut lengths = vec![Lengths::default(); 1 << (4 * stem)];
        for (prefix, _) in entries.clone() {
            let step = 1 << (4 * (prefix.len() - skipped).min(stem));
            let under = lengths.iter_mut().skip((prefix.bits() >> (4 * skipped)) as usize % step);
            under.step_by(step).for_each(|lengths| lengths.0 |= Length::of(prefix).bit);
        }
        let mut map = Self {
            lines: Box::default(),
            shared: (first & mask, mask),
            skipped,
            bands,
            lengths: lengths.into(),
            overflow: Overflow::new([].into_iter()),
        };
        let file = |(prefix, value)| (map.stem(prefix).1.hash, prefix, value);
        let filed = entries.map(file).collect();
        map.fill(filed);
        map
    }

    /// The band of one of its prefixes, and the key of that band's digits.
    fn stem(&self, prefix: Digits) -> (Band, Key) {
        let at = self.bands.iter().position(|band| band.digits <= prefix.len());
        let band = self.bands[at.unwrap_or(0)];
        (band, Key::new(prefix, &band.shortest))
    }

    fn fill(&mut self, mut filed: Vec<Filed>) {
        filed.sort_unstable_by_key(|&(hash, ..)| hash);
        let stems = filed.chunk_by(|one, other| one.0 == other.0);
        // What cannot be in a line needs only its bits of a filter, which holds about eight.
        let room = |alike: &[Filed]| match alike.iter().all(|filed| self.entry(filed).is_some()) {
            true => (3 * alike.len()).min(2 * ENTRIES),
            false => alike.len().min(ENTRIES),
        };
        let count = stems.map(room).sum::<usize>() / ENTRIES + 1;
        let mut lines = sigrelay_cpu::large_table(Line::default(), count);
        let home = |&(_, prefix, _): &Filed| self.stem(prefix).1.home(count);
        for fellows in filed.chunk_by_mut(|one, other| home(one) == home(other)) {
            let line = &mut lines[home(&fellows[0])];
            // Nothing in the overflow is longer than an entry of its line, so a hit there ends a search.
            fellows.sort_unstable_by_key(|&(_, prefix, _)| std::cmp::Reverse(prefix.len()));
            let entries = fellows.iter().take(ENTRIES).map_while(|filed| self.entry(filed));
            let held = entries.enumerate().map(|(place, entry)| line.set(place, entry)).count();
            for &(_, prefix, _) in &fellows[held..] {
                let (band, stem) = self.stem(prefix);
                let [one, other] = band.marks(prefix, stem, prefix.len() - band.digits);
                line.mark(1 << one | 1 << other);
            }
            // The hash has served, and now says which are left over.
            fellows.iter_mut().zip(0..).for_each(|(filed, place)| filed.0 = (place >= held).into());
        }
        filed.retain(|&(is_left, ..)| is_left != 0);
        filed.shrink_to_fit();
        let key = |(_, prefix, value): Filed| (Key::new(prefix, Length::of(prefix)), value);
        (self.lines, self.overflow) = (lines, Overflow::new(filed.into_iter().map(key)));
    }

    fn entry(&self, &(_, prefix, value): &Filed) -> Option<u64> {
        Line::entry(self.probe(prefix), prefix.len() - self.skipped, value)
    }

    #[inline]
    fn probe(&self, digits: Digits) -> Probe {
        Probe::new((digits.bits() >> (4 * self.skipped % 64)) as u64)
    }

    /// The lengths of the prefixes that start as `digits` does.
    #[inline(always)]
    fn lengths(&self, digits: Digits) -> u32 {
        let low = digits.bits() as u64;
        if low & self.shared.1 != self.shared.0 {
            return 0;
        }
        let all = match &self.lengths[..] {
            [_, _, ..] => {
                self.lengths[(low >> (4 * self.skipped % 64)) as usize & (self.lengths.len() - 1)].0
            }
            _ => u32::MAX,
        };
        all & Lengths::within(digits).0
    }

    /// The bands that `digits` may have a prefix in, the longest first.
    #[inline(always)]
    fn visits(&self, digits: Digits) -> impl Iterator<Item = Visit<'_>> {
        let possible = self.lengths(digits);
        self.bands.iter().filter_map(
            #[inline(always)]
            move |band| {
                Some(self.visit(
                    band,
                    digits,
                    std::num::NonZero::new(band.lengths & possible)?.get(),
                ))
            },
        )
    }

    /// The visit, if the map has one band and `digits` begins as its prefixes do.
    #[inline]
    fn sole_visit(&self, digits: Digits) -> Option<Visit<'_>> {
        let [band] = &self.bands[..] else { return None };
        let lengths = band.lengths & Lengths::within(digits).0;
        (digits.bits() as u64 & self.shared.1 == self.shared.0).then_some(())?;
        Some(self.visit(band, digits, lengths))
    }

    #[inline(always)]
    fn visit<'m>(&'m self, band: &'m Band, digits: Digits, lengths: u32) -> Visit<'m> {
        let stem = Key::new(digits, &band.shortest);
        Visit {
            map: self,
            band,
            line: &self.lines[stem.home(self.lines.len())],
            stem,
            digits,
            lengths,
        }
    }

    /// It begins the visit again, so that the usual search need not keep that in memory.
    #[cold]
    #[inline(never)]
    fn find_in_overflow<R>(
        &self,
        band: &Band,
        digits: Digits,
        take: &mut impl FnMut(usize, u32) -> Option<R>,
    ) -> Option<R> {
        let mut candidates =
            self.visit(band, digits, band.lengths & self.lengths(digits)).candidates();
        candidates
            .find_map(|length| take(length.digits(), self.overflow.get(Key::new(digits, length))?))
    }

    /// Asks for the lines that a search will read, and returns the first.
    #[inline(always)]
    pub(crate) fn prefetch(&self, digits: Digits, fetches: &mut Fetches) -> Option<Prefetched<'_>> {
        if let Some(visit) = self.sole_visit(digits) {
            fetches.push(visit.line);
            return Some(visit.prefetched());
        }
        let mut visits = self.visits(digits);
        let first = visits.next()?;
        fetches.push(first.line);
        for visit in visits {
            fetches.push(visit.line);
        }
        Some(first.prefetched())
    }

    /// The length and the value of the longest prefix, if the lines alone give it. Otherwise it asks for what else
    /// a search will read.
    #[cold]
    #[inline(never)]
    pub(crate) fn skim(&self, digits: Digits, fetches: &mut Fetches) -> Option<(u8, u32)> {
        for visit in self.visits(digits) {
            if let found @ Some(_) = self.longest_in(visit.prefetched()) {
                return found;
            }
            if visit.line.filter() != 0 && visit.prefetch(fetches) {
                break;
            }
        }
        None
    }

    /// The length and the value of a band's longest prefix, if that is in the line.
    #[inline(always)]
    pub(crate) fn longest_in(&self, line: Prefetched<'_>) -> Option<(u8, u32)> {
        line.matches().next().map(|(count, value)| ((self.skipped + count) as u8, value))
    }

    /// Gives `take` the length and the value of each prefix of `digits`, the longest first, until it
    /// returns something.
    #[inline(always)]
    pub(crate) fn find<R>(
        &self,
        digits: Digits,
        mut take: impl FnMut(usize, u32) -> Option<R>,
    ) -> Option<R> {
        for visit in self.visits(digits) {
            for (count, value) in visit.prefetched().matches() {
                if let found @ Some(_) = take(self.skipped + count, value) {
                    return found;
                }
            }
            if visit.line.filter() != 0
                && let found @ Some(_) = self.find_in_overflow(visit.band, digits, &mut take)
            {
                return found;
            }
        }
        None
    }

    /// Gives `take` the value of each prefix of `digits`, with what it has returned so far.
    #[inline(always)]
    pub(crate) fn fold<A: Copy>(
        &self,
        digits: Digits,
        mut all: A,
        take: impl Fn(A, u32) -> A + Copy,
    ) -> A {
        if let Some(visit) = self.sole_visit(digits).filter(|visit| visit.line.filter() == 0) {
            for (_, value) in visit.prefetched().matches() {
                all = take(all, value);
            }
            return all;
        }
        sigrelay_cpu::accelerated(
            #[inline(always)]
            move || {
                self.find(digits, |_, value| {
                    all = take(all, value);
                    None::<()>
                });
                all
            },
        )
    }

    /// The value of the longest prefix of `digits`.
    #[inline(never)]
    pub(crate) fn longest(&self, digits: Digits) -> Option<u32> {
        self.find(digits, |_, value| Some(value))
    }
}

/// A search in one band.
#[derive(Clone, Copy)]
struct Visit<'m> {
    map: &'m PrefixMap,
    band: &'m Band,
    line: &'m Line,
    stem: Key,
    digits: Digits,
    /// Those that the digits may have a prefix of.
    lengths: u32,
}

/// The part of that which reads the line.
#[derive(Clone, Copy)]
pub(crate) struct Prefetched<'m> {
    line: &'m Line,
    probe: Probe,
    /// As if no digits were shared.
    lengths: u32,
}

impl Prefetched<'_> {
    #[inline(always)]
    fn matches(self) -> impl Iterator<Item = (usize, u32)> {
        self.line.matches(self.probe).filter(
            #[inline(always)]
            move |&(count, _)| self.lengths >> (Digits::MAX - count) & 1 != 0,
        )
    }
}

impl<'m> Visit<'m> {
    #[inline]
    fn prefetched(&self) -> Prefetched<'m> {
        let Self { map, line, digits, lengths, .. } = *self;
        Prefetched { line, probe: map.probe(digits), lengths: lengths << map.skipped }
    }

    /// The lengths at which the overflow may have a prefix.
    #[inline]
    fn candidates(&self) -> Lengths {
        let (filter, mut found) = (self.line.filter(), 0);
        for more in 0..BAND {
            let [one, other] = self.band.marks(self.digits, self.stem, more);
            found |=
                (self.band.shortest.bit >> more) * (filter >> one & filter >> other & 1) as u32;
        }
        Lengths(found & self.lengths)
    }

    /// Returns whether there is anything to fetch.
    #[inline(never)]
    fn prefetch(self, fetches: &mut Fetches) -> bool {
        let keys = self.candidates().map(|length| Key::new(self.digits, length));
        keys.map(|key| self.map.overflow.prefetch(key, fetches)).count() > 0
    }
}
