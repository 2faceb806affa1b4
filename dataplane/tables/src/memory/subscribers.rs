//! Where each subscriber was last registered, in a table of fixed size.
//!
//! A subscriber takes the first free place in a sequence of cache lines, and is never removed. Only
//! when the whole sequence is taken does its oldest make room.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use sigrelay_cpu::Fetches;
use sigrelay_wire::Digits;

use super::{Changes, mix, place};

const WAYS: usize = 3;
/// With five eighths of the places taken, this many full lines in a row have a chance below 1 in 10^10.
const PROBES: usize = 32;

/// Of two sightings of one subscriber, the greater is the later. Every gateway orders them alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sighting {
    pub imsi: Digits,
    /// Since 1970.
    pub seconds: u32,
    /// The number of the VLR or the SGSN.
    pub node: Digits,
    /// Whether the HLR has since cancelled it.
    pub has_left: bool,
    /// Whether the node is an SGSN.
    pub is_packet: bool,
}

impl Sighting {
    pub const LENGTH: usize = 21;

    /// In seconds. One from well in the future was made by a wrong clock, and counts as old.
    #[inline(always)]
    pub fn age(&self, now: u32) -> u32 {
        const SKEW: u32 = 300;
        if self.seconds > now.saturating_add(SKEW) {
            u32::MAX
        } else {
            now.saturating_sub(self.seconds)
        }
    }

    fn flags(&self) -> u8 {
        u8::from(self.has_left) | u8::from(self.is_packet) << 1
    }

    #[inline]
    fn of(imsi: u64, node: u64, seconds: u32, flags: u8) -> Self {
        let (imsi, node) = (Digits::from_compact(imsi), Digits::from_compact(node));
        Self { imsi, seconds, node, has_left: flags & 1 != 0, is_packet: flags & 2 != 0 }
    }

    /// As it is stored and shared: the IMSI, the node, the time and the flags, low octet first.
    pub fn to_bytes(&self) -> [u8; Self::LENGTH] {
        let mut bytes = [self.flags(); Self::LENGTH];
        bytes[..16].copy_from_slice(
            [self.imsi, self.node].map(|digits| digits.compact().to_le_bytes()).as_flattened(),
        );
        bytes[16..20].copy_from_slice(&self.seconds.to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (imsi, rest) = bytes.split_first_chunk()?;
        let (node, rest) = rest.split_first_chunk()?;
        let (seconds, &[flags @ 0..4]) = rest.split_first_chunk()? else { return None };
        let sighting = Self::of(
            u64::from_le_bytes(*imsi),
            u64::from_le_bytes(*node),
            u32::from_le_bytes(*seconds),
            flags,
        );
        (!sighting.imsi.is_empty() && !sighting.node.is_empty()).then_some(sighting)
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Line {
    imsis: [AtomicU64; WAYS],
    /// Zero until the place has been filled in.
    nodes: [AtomicU64; WAYS],
    seconds: [AtomicU32; WAYS],
    flags: [AtomicU8; WAYS],
    /// The [marks](mark) of the subscribers whose sequence starts here, and who are in another line.
    displaced: AtomicU8,
}

impl Line {
    /// A bit for the way that has this IMSI. It takes no branch, since the way is too random to predict.
    #[inline]
    fn hits(&self, imsi: u64) -> u32 {
        let [a, b, c] = &self.imsis;
        u32::from(a.load(Acquire) == imsi)
            | u32::from(b.load(Acquire) == imsi) << 1
            | u32::from(c.load(Acquire) == imsi) << 2
    }

    #[inline]
    fn has_displaced(&self, hash: u64) -> bool {
        self.displaced.load(Acquire) & mark(hash) != 0
    }

    #[inline(always)]
    fn at(&self, way: usize) -> Option<Sighting> {
        let (imsi, node) = (self.imsis.get(way)?.load(Acquire), self.nodes[way].load(Acquire));
        (imsi != 0 && node != 0).then_some(())?;
        Some(Sighting::of(
            imsi,
            node,
            self.seconds[way].load(Relaxed),
            self.flags[way].load(Relaxed),
        ))
    }
}

/// A subscriber whose first line has been asked for.
#[derive(Clone, Copy)]
pub struct Sought<'s> {
    line: &'s Line,
    imsi: u64,
    hash: u64,
}

pub struct Subscribers {
    lines: Box<[Line]>,
    secret: u64,
    count: AtomicU64,
    evicted: AtomicU64,
    /// The places that the disk, and the other gateways, have yet to hear of.
    pub unsaved: Changes,
    pub unshared: Changes,
}

#[inline]
fn mark(hash: u64) -> u8 {
    1 << (hash >> 29 & 7)
}

impl Subscribers {
    pub(super) fn new(capacity: usize, secret: u64) -> Self {
        let lines = (capacity * 8).div_ceil(5 * WAYS).next_multiple_of(2);
        let [unsaved, unshared] = [(); 2].map(|()| Changes::new(lines * WAYS));
        let lines = sigrelay_cpu::large_table_with(lines, Line::default);
        Self { lines, secret, count: 0.into(), evicted: 0.into(), unsaved, unshared }
    }

    #[inline]
    fn probes(&self, imsi: u64) -> impl Iterator<Item = usize> + use<> {
        let (first, length) = (mix(self.secret, imsi), self.lines.len());
        let step = first.rotate_left(32) | 1 << 58;
        // Lines are taken in pairs, since the second is on the same page and is often fetched too.
        (0..PROBES).map(move |probe| {
            place(first.wrapping_add(step.wrapping_mul(probe as u64 / 2)), length) ^ (probe % 2)
        })
    }

    #[inline(always)]
    fn seek(&self, imsi: Digits) -> Sought<'_> {
        let (imsi, hash) = (imsi.compact(), mix(self.secret, imsi.compact()));
        Sought { line: &self.lines[place(hash, self.lines.len())], imsi, hash }
    }

    #[inline]
    pub fn prefetch(&self, imsi: Digits, fetches: &mut Fetches) -> Sought<'_> {
        let sought = self.seek(imsi);
        fetches.push(sought.line);
        sought
    }

    /// Asks for what [`Subscribers::learn`] will most likely read and write.
    pub fn prefetch_to_learn(&self, imsi: Digits, fetches: &mut Fetches) {
        let line = place(self.prefetch(imsi, fetches).hash, self.lines.len());
        fetches.push(&self.lines[line ^ 1]);
        self.unsaved.prefetch(line * WAYS, fetches);
        self.unshared.prefetch(line * WAYS, fetches);
    }

    /// Once the first line has come, asks for the next few, if a search will go on to them.
    #[inline]
    pub fn prefetch_further(&self, Sought { line, imsi, hash }: Sought<'_>, fetches: &mut Fetches) {
        if (line.hits(imsi) == 0) & line.has_displaced(hash) {
            cold_path();
            self.probes(imsi).skip(1).take(3).for_each(|line| fetches.push(&self.lines[line]));
        }
    }

    /// The subscriber's place, or else the free one where the search ends.
    #[inline(never)]
    fn find(&self, imsi: u64) -> Option<(usize, bool)> {
        self.probes(imsi).find_map(|line| {
            let known = self.lines[line].imsis.iter().map(|known| known.load(Acquire));
            known
                .zip(line * WAYS..)
                .find(|&(known, _)| known == imsi || known == 0)
                .map(|(known, place)| (place, known != 0))
        })
    }

    /// How many places there are.
    pub fn places(&self) -> usize {
        self.lines.len() * WAYS
    }

    #[inline(always)]
    pub fn at(&self, place: usize) -> Option<Sighting> {
        self.lines[place / WAYS].at(place % WAYS)
    }

    #[inline(always)]
    pub fn get(&self, imsi: Digits) -> Option<Sighting> {
        let Sought { mut line, imsi, hash } = self.seek(imsi);
        let mut way = line.hits(imsi).trailing_zeros() as usize;
        if (way >= WAYS) & line.has_displaced(hash) {
            cold_path();
            let (place, _) = self.find(imsi).filter(|&(_, is_known)| is_known)?;
            (line, way) = (&self.lines[place / WAYS], place % WAYS);
        }
        line.at(way)
    }

    /// How many subscribers are known, and how many have had to make room.
    pub fn counts(&self) -> [u64; 2] {
        [&self.count, &self.evicted].map(|count| count.load(Relaxed))
    }

    fn claim(&self, imsi: u64) -> usize {
        loop {
            let (place, old) = match self.find(imsi) {
                Some((place, true)) => return place,
                Some((place, false)) => (place, 0),
                None => {
                    let all = self.probes(imsi).flat_map(|line| line * WAYS..(line + 1) * WAYS);
                    let oldest = all
                        .min_by_key(|place| {
                            self.lines[place / WAYS].seconds[place % WAYS].load(Relaxed)
                        })
                        .unwrap_or(0);
                    let (line, way) = (&self.lines[oldest / WAYS], oldest % WAYS);
                    line.nodes[way].store(0, Release);
                    (oldest, line.imsis[way].load(Acquire))
                }
            };
            let hash = mix(self.secret, imsi);
            let first = super::place(hash, self.lines.len());
            if place / WAYS != first {
                self.lines[first].displaced.fetch_or(mark(hash), AcqRel);
            }
            if self.lines[place / WAYS].imsis[place % WAYS]
                .compare_exchange(old, imsi, AcqRel, Acquire)
                .is_ok()
            {
                if old == 0 { &self.count } else { &self.evicted }.fetch_add(1, Relaxed);
                return place;
            }
        }
    }

    /// Takes a sighting unless a later one is known. Returns its place, and how it compares with
    /// what was there. Of two threads that write one subscriber at once, either may win.
    pub fn merge(&self, new: &Sighting) -> (usize, std::cmp::Ordering) {
        let place = self.claim(new.imsi.compact());
        let order = Some(*new).cmp(&self.at(place));
        if order.is_gt() {
            let (line, way) = (&self.lines[place / WAYS], place % WAYS);
            line.seconds[way].store(new.seconds, Relaxed);
            line.flags[way].store(new.flags(), Relaxed);
            line.nodes[way].store(new.node.compact(), Release);
        }
        (place, order)
    }

    /// Takes what this gateway has seen itself, which is later than all that it knew.
    pub fn learn(&self, new: Sighting) {
        let after = self.get(new.imsi).map_or(0, |old| old.seconds.saturating_add(1));
        let node = Digits::from_compact(new.node.compact());
        let (place, _) = self.merge(&Sighting { seconds: new.seconds.max(after), node, ..new });
        self.unsaved.mark(place);
        self.unshared.mark(place);
    }
}
