//! A worker's count of MSUs and octets by flow, from which measurements and accounting both derive.
//!
//! A worker has one set of [`FlowCounters`], and hands it over when it is given an empty one. Nothing
//! is shared while it counts, and each MSU is in exactly one set.

use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{Label, PointCode, Si};

use crate::{Outcome, Reason};

/// Most flows find their place among these few cells, which lie on few pages.
const NEAR: usize = 1 << 12;
const FAR: usize = 1 << 16;
/// Beyond this many flows, new ones lose their point codes. The rest of the cells are for those.
const DETAILED: usize = 40_000;
const MOST: usize = 60_000;
/// Beyond this many, an MSU that passes is counted as two flows, which others are likelier to share.
const PASSAGES: usize = 8000;
/// In the place of a [`FlowDirection`]'s code.
const PASSAGE: u8 = u8::MAX;
const CODE: u64 = (1 << 24) - 1;

/// What an SCCP message serves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Usage {
    #[default]
    Other,
    Map,
    Roaming,
    Sms,
    /// INAP and CAP.
    Intelligent,
}

/// A usage, and whether the message invokes an operation.
pub type Purpose = (Usage, bool);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowDirection {
    Received(Outcome),
    Sent,
    /// It found the outgoing link too full.
    Discarded,
    /// It had no link yet, and found its linkset's queue full.
    Overflowed,
}

impl FlowDirection {
    /// Why the MSU was dropped or returned, if it was.
    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Received(outcome) => outcome.reason(),
            Self::Sent => None,
            Self::Discarded | Self::Overflowed => Some(Reason::Congestion),
        }
    }

    /// Never zero.
    #[inline]
    fn code(self) -> u8 {
        match self {
            Self::Sent => 1,
            Self::Discarded => 2,
            Self::Received(Outcome::Forwarded) => 3,
            Self::Received(Outcome::Consumed) => 4,
            Self::Overflowed => 5,
            Self::Received(Outcome::Returned(reason)) => 6 + 2 * reason as u8,
            Self::Received(Outcome::Dropped(reason)) => 7 + 2 * reason as u8,
        }
    }

    fn of(code: u8) -> Self {
        let reason = || Reason::ALL[usize::from(code / 2 - 3)];
        match code {
            ..=1 => Self::Sent,
            2 => Self::Discarded,
            3 => Self::Received(Outcome::Forwarded),
            4 => Self::Received(Outcome::Consumed),
            5 => Self::Overflowed,
            _ if code.is_multiple_of(2) => Self::Received(Outcome::Returned(reason())),
            _ => Self::Received(Outcome::Dropped(reason())),
        }
    }
}

/// MSUs that are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stream {
    /// The link's place among those of its worker.
    pub slot: u16,
    pub linkset: LinksetId,
    pub direction: FlowDirection,
    pub opc: PointCode,
    pub dpc: PointCode,
    pub si: Si,
    /// SCCP's message type, or the heading of one of MTP's own.
    pub kind: u8,
    pub purpose: Purpose,
    /// The [tag](sigrelay_tables::Screen::tag) of the rule that counted it, or zero.
    pub rule: u32,
}

impl Stream {
    /// Stands for the point codes that found no room.
    pub const OTHER: PointCode = PointCode(CODE as u32);

    #[inline]
    pub fn new(
        slot: u16,
        linkset: LinksetId,
        direction: FlowDirection,
        label: &Label,
        kind: u8,
    ) -> Self {
        let Label { opc, dpc, si, .. } = *label;
        Self { slot, linkset, direction, opc, dpc, si, kind, purpose: Purpose::default(), rule: 0 }
    }

    #[inline]
    fn key(&self) -> [u64; 2] {
        let purpose = self.purpose.0 as u8 | u8::from(self.purpose.1) << 3;
        let codes = u64::from(self.opc.0) & CODE | (u64::from(self.dpc.0) & CODE) << 24;
        let place = u64::from(self.slot) | u64::from(self.linkset.0) << 16;
        [
            codes | u64::from(self.si.0 & 15 | purpose << 4) << 48 | u64::from(self.kind) << 56,
            place | u64::from(self.direction.code()) << 32 | u64::from(self.rule) << 40,
        ]
    }

    /// One flow, or the two of a passage.
    fn all_of(key @ [what, place]: [u64; 2]) -> impl Iterator<Item = Self> {
        if (place >> 32) as u8 != PASSAGE {
            return [Self::of(key)].into_iter().chain(None);
        }
        let direction = u64::from(FlowDirection::Received(Outcome::Forwarded).code());
        let received = Self::of([what << 8 >> 8, place << 32 >> 32 | direction << 32]);
        let onward = what >> 56 << 24 | place >> 40;
        let (slot, linkset) = (onward as u16, LinksetId((onward >> 16) as u16));
        [received].into_iter().chain(Some(Self {
            slot,
            linkset,
            direction: FlowDirection::Sent,
            ..received
        }))
    }

    fn of([what, place]: [u64; 2]) -> Self {
        let usages = [Usage::Other, Usage::Map, Usage::Roaming, Usage::Sms, Usage::Intelligent];
        Self {
            slot: place as u16,
            linkset: LinksetId((place >> 16) as u16),
            direction: FlowDirection::of((place >> 32) as u8),
            opc: PointCode((what & CODE) as u32),
            dpc: PointCode((what >> 24 & CODE) as u32),
            si: Si((what >> 48) as u8 & 15),
            kind: (what >> 56) as u8,
            purpose: (usages[(what >> 52) as usize & 7], what >> 55 & 1 != 0),
            rule: (place >> 40) as u32,
        }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Cell {
    key: [u64; 2],
    counts: [i64; 2],
}

/// A link's transport, as it is when the counters are handed over.
#[derive(Clone, Copy, Debug)]
pub struct Gauge {
    pub link: LinkId,
    pub round_trip: Option<Duration>,
    /// Since the link was made.
    pub retransmissions: u64,
    /// Messages that are in no flow, with their octets, received and sent since the last handover: SUA's, and DATA that was refused.
    pub unlabelled: [[i64; 2]; 2],
}

pub struct FlowCounters {
    cells: Box<[Cell; NEAR + FAR]>,
    used: Vec<u32>,
    /// By slot, as far as its capacity goes.
    pub gauges: Vec<Gauge>,
}

#[inline]
fn hash([what, place]: [u64; 2]) -> usize {
    let product =
        u128::from(what ^ 0x9e37_79b9_7f4a_7c15) * u128::from(place ^ 0xbf58_476d_1ce4_e5b9);
    ((product as u64 ^ (product >> 64) as u64) >> 32) as usize
}

impl FlowCounters {
    pub fn new() -> Box<Self> {
        let cells = vec![Cell::default(); NEAR + FAR].into_boxed_slice().try_into();
        let cells = cells.unwrap_or_else(|_| unreachable!("it has this length"));
        let gauges = Vec::with_capacity(sigrelay_tables::MOST_IDENTIFIERS);
        Box::new(Self { cells, used: Vec::with_capacity(MOST), gauges })
    }

    /// Adds MSUs and their octets after the label; or takes them back, if they are negative. `coarse`
    /// gives the flow to count them in where there is no room for theirs. Returns whether they were counted.
    #[inline]
    pub fn add(
        &mut self,
        stream: Stream,
        counts: [i64; 2],
        coarse: impl FnOnce(Stream) -> Stream,
    ) -> bool {
        let key = stream.key();
        self.add_near(key, counts) || self.add_elsewhere(key, counts, coarse)
    }

    /// Counts, in one step, an MSU that has come on one link and left on another with its label as it
    /// was. It must have no kind, purpose or rule. Returns whether there was room.
    #[inline]
    pub fn add_passage(
        &mut self,
        places: [(u16, LinksetId); 2],
        label: &Label,
        octets: usize,
    ) -> bool {
        let [from, to] = places.map(|(slot, linkset)| u64::from(slot) | u64::from(linkset.0) << 16);
        let codes = u64::from(label.opc.0) | u64::from(label.dpc.0) << 24;
        let key = [
            codes | u64::from(label.si.0) << 48 | to >> 24 << 56,
            from | u64::from(PASSAGE) << 32 | to << 40,
        ];
        let counts = [1, octets as i64];
        self.add_near(key, counts) || self.add_within(PASSAGES, key, counts)
    }

    #[inline]
    fn add_near(&mut self, key: [u64; 2], counts: [i64; 2]) -> bool {
        let cell = &mut self.cells[hash(key) % NEAR];
        let is_there = cell.key[0] == key[0] && cell.key[1] == key[1];
        if is_there {
            cell.counts = [cell.counts[0] + counts[0], cell.counts[1] + counts[1]];
        }
        is_there
    }

    #[cold]
    #[inline(never)]
    fn add_elsewhere(
        &mut self,
        key: [u64; 2],
        counts: [i64; 2],
        coarse: impl FnOnce(Stream) -> Stream,
    ) -> bool {
        self.add_within(DETAILED, key, counts)
            || self.add_within(MOST, coarse(Stream::of(key)).key(), counts)
    }

    #[inline(never)]
    fn add_within(&mut self, most: usize, key: [u64; 2], counts: [i64; 2]) -> bool {
        let (hash, is_full) = (hash(key), self.used.len() >= most);
        let mut places = [hash % NEAR].into_iter().chain((hash / NEAR..).map(|at| NEAR + at % FAR));
        let fits = |&at: &usize| self.cells[at].key == key || self.cells[at].key == [0; 2];
        let Some(at) = places.find(fits).filter(|&at| !is_full || self.cells[at].key == key) else {
            return false;
        };
        let cell = &mut self.cells[at];
        if std::mem::replace(&mut cell.key, key) != key {
            self.used.push(at as u32);
        }
        cell.counts = [cell.counts[0] + counts[0], cell.counts[1] + counts[1]];
        true
    }

    /// Empties it, and gives each flow with its MSUs and their octets after the label.
    pub fn drain(&mut self) -> impl Iterator<Item = (Stream, [i64; 2])> {
        let cells = self.used.drain(..).map(|at| std::mem::take(&mut self.cells[at as usize]));
        cells.flat_map(|cell| Stream::all_of(cell.key).map(move |stream| (stream, cell.counts)))
    }
}

/// Where a worker and its reader trade counters.
pub struct FlowQueue {
    pub empty: ArrayQueue<Box<FlowCounters>>,
    pub full: ArrayQueue<Box<FlowCounters>>,
}

impl Default for FlowQueue {
    fn default() -> Self {
        // The worker's last set may follow one that has not been read.
        Self { empty: ArrayQueue::new(1), full: ArrayQueue::new(2) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream(number: u32) -> Stream {
        let reason = Reason::ALL[number as usize % Reason::ALL.len()];
        let outcomes = [
            Outcome::Forwarded,
            Outcome::Consumed,
            Outcome::Returned(reason),
            Outcome::Dropped(reason),
        ];
        let directions = [
            outcomes.map(FlowDirection::Received).as_slice(),
            &[FlowDirection::Sent, FlowDirection::Discarded, FlowDirection::Overflowed],
        ]
        .concat();
        let label = Label {
            opc: PointCode(number),
            dpc: PointCode(!number >> 8),
            si: Si(number as u8 % 16),
            ..Label::default()
        };
        Stream {
            purpose: (
                [Usage::Other, Usage::Sms, Usage::Intelligent][number as usize % 3],
                number.is_multiple_of(2),
            ),
            rule: number * 97,
            ..Stream::new(
                !number as u16,
                LinksetId(number as u16),
                directions[number as usize % 7],
                &label,
                number as u8,
            )
        }
    }

    #[test]
    fn a_passage_is_read_as_its_two_flows() {
        let (opc, dpc) = (PointCode(0xfedcba), PointCode(0xabcdef));
        let (label, mut counters) =
            (Label { opc, dpc, si: Si(15), ..Label::default() }, FlowCounters::new());
        let places = [(0x8123, LinksetId(0x7456)), (0x9789, LinksetId(0x7abc))];
        assert!(counters.add_passage(places, &label, 7) && counters.add_passage(places, &label, 9));
        let directions = [FlowDirection::Received(Outcome::Forwarded), FlowDirection::Sent];
        let flow = |((slot, linkset), direction)| {
            (Stream::new(slot, linkset, direction, &label, 0), [2, 16])
        };
        assert_eq!(
            Vec::from_iter(counters.drain()),
            Vec::from_iter(places.into_iter().zip(directions).map(flow))
        );
    }

    #[test]
    fn every_msu_is_counted_once_and_in_its_own_flow_while_there_is_room() {
        let (mut counters, rest) =
            (FlowCounters::new(), Stream { opc: Stream::OTHER, ..stream(0) });
        for _ in 0..2 {
            for number in (0..50_000).chain(0..50_000) {
                assert!(counters.add(stream(number), [1, number.into()], |_| rest));
            }
            let mut expected = Vec::from_iter(
                (0..DETAILED as u32).map(|number| (stream(number), [2, 2 * i64::from(number)])),
            );
            expected.push((rest, [20_000, 2 * (40_000..50_000).sum::<i64>()]));
            assert!(Vec::from_iter(counters.drain()) == expected);
        }
        let counted =
            (0..70_000).filter(|&number| counters.add(stream(number), [1, 1], |same| same));
        assert_eq!(counted.count(), MOST);
    }
}
