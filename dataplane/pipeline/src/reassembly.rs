//! Holds the segments of a message until it can be screened whole. They then go on as they came.
//!
//! This comes before the chain, and changes the batch: a complete set takes the place of its last
//! segment. A set that is broken, late or crowded out is screened segment by segment, as messages
//! whose data cannot be read.

use std::ops::Range;

use arrayvec::ArrayVec;
use sigrelay_tables::screen::{Fields, Owner, Side};
use sigrelay_tables::{LinksetId, mix, mix_octets};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sccp::{self, Form, Opened, Segment, Service, Unitdata};

use crate::message::Classifier;
use crate::{Arrival, Part, Tables};

const SETS: usize = 512;
/// For the segments of one message, with their addresses.
const ROOM: usize = 8192;
/// The most sets that one arrival releases: a broken one, one that makes room, and its own.
const RELEASES: usize = 3;

#[derive(Clone, Default)]
struct Set {
    from: LinksetId,
    label: Label,
    due: Time,
    /// Each one's slot, its place in the set's room, and the place of its data in it.
    segments: ArrayVec<(u16, [Range<u16>; 2]), { Segment::MOST }>,
    remaining: u8,
}

impl Set {
    fn length(&self) -> usize {
        self.segments.last().map_or(0, |(_, [place, _])| place.end.into())
    }

    /// Puts the whole message into the batch, written as one LUDT.
    fn join(
        &self,
        tables: &Tables<'_>,
        room: &[u8],
        scratch: &mut [u8],
        out: &mut Output<'_>,
    ) -> Option<()> {
        let (mut length, opened) = (0, &mut Opened::default());
        for (_, [place, data]) in &self.segments {
            scratch[length..][..data.len()].copy_from_slice(cut(cut(room, place), data));
            length += data.len();
        }
        let (slot, [place, _]) =
            self.segments.first().filter(|_| length <= Unitdata::LONGEST_DATA)?;
        opened.read(tables.topology[tables.topology[self.from].network].variant, cut(room, place));
        let first = opened.unitdata()?;
        let long = Unitdata { form: Form::Long, data: &scratch[..length], options: &[], ..*first };
        let data = out.take(long.length()?);
        long.emit(data);
        let msu = Msu { label: self.label, data };
        out.batch.push(Arrival {
            slot: *slot,
            from: self.from,
            part: Part::Joined(first.form),
            msu,
        });
        Some(())
    }
}

fn cut<'b>(octets: &'b [u8], place: &Range<u16>) -> &'b [u8] {
    &octets[place.start.into()..place.end.into()]
}

/// A batch for the chain, and room for the octets of the segments in it.
struct Output<'a> {
    batch: ArrayVec<Arrival<'a>, 640>,
    room: &'a mut [u8],
}

impl<'a> Output<'a> {
    fn has_room(&self) -> bool {
        self.batch.remaining_capacity() > RELEASES * (Segment::MOST + 1)
            && self.room.len() >= RELEASES * 2 * ROOM
    }

    fn take(&mut self, length: usize) -> &'a mut [u8] {
        self.room.split_off_mut(..length).unwrap_or_default()
    }
}

struct Sets {
    /// For each set up to the last in use; zero if it is free.
    keys: ArrayVec<u64, SETS>,
    sets: Box<[Set]>,
    rooms: Box<[u8]>,
    /// How many sets each linkset has.
    counts: Box<[u16]>,
    /// For a message's data.
    scratch: Box<[u8]>,
    /// No set is due before this.
    due: Time,
    held: usize,
}

pub struct Segments {
    sets: Sets,
    room: Box<[u8]>,
}

impl Segments {
    pub fn new(linksets: usize) -> Self {
        let sets = Sets {
            keys: ArrayVec::new(),
            sets: vec![Set::default(); SETS].into(),
            rooms: vec![0; SETS * ROOM].into(),
            counts: vec![0; linksets].into(),
            scratch: vec![0; ROOM].into(),
            due: Time::NEVER,
            held: 0,
        };
        Self { sets, room: vec![0; 16 * ROOM].into() }
    }

    pub fn due(&self) -> Time {
        self.sets.due
    }

    /// How many segments are waiting.
    pub fn held(&self) -> usize {
        self.sets.held
    }

    /// Gives `run` the batch, less the segments that must wait and with those whose wait is over.
    pub fn join(
        &mut self,
        tables: &Tables<'_>,
        batch: &[Arrival<'_>],
        run: &mut dyn FnMut(&[Arrival<'_>]),
    ) {
        let may_wait = |Arrival { msu, .. }: &Arrival<'_>| {
            msu.label.si == Si::SCCP && sccp::may_be_segment(msu.data)
        };
        if !batch.iter().any(may_wait) {
            return run(batch);
        }
        let (mut rest, opened) = (batch, &mut Opened::default());
        while !rest.is_empty() {
            let out = &mut Output { batch: ArrayVec::new(), room: &mut self.room };
            while out.has_room()
                && let Some(arrival) = rest.split_off_first()
            {
                if !may_wait(arrival) || !must_wait(tables, arrival, opened) {
                    out.batch.push(*arrival);
                } else if self.sets.hold(tables, arrival, opened, out).is_none() {
                    out.batch.push(Arrival { part: unjoined(tables, arrival.from), ..*arrival });
                }
            }
            run(&out.batch);
        }
    }

    /// Gives `run` the sets that are due by then.
    pub fn expire(&mut self, tables: &Tables<'_>, then: Time, run: &mut dyn FnMut(&[Arrival<'_>])) {
        let sets = &mut self.sets;
        sets.due = Time::NEVER;
        for at in 0..sets.keys.len() {
            match sets.sets[at].due {
                _ if sets.keys[at] == 0 => {}
                due if due <= then => {
                    let out = &mut Output { batch: ArrayVec::new(), room: &mut self.room };
                    sets.release(tables, at, false, out);
                    run(&out.batch);
                }
                due => sets.due = sets.due.min(due),
            }
        }
    }
}

fn unjoined(tables: &Tables<'_>, from: LinksetId) -> Part {
    if tables.topology[from].retired { Part::Orphan } else { Part::Alone }
}

/// Opens an MSU, and says whether it is a segment of a message that must be read whole.
fn must_wait<'m>(tables: &Tables<'_>, arrival: &Arrival<'m>, opened: &mut Opened<'m>) -> bool {
    let classifier = Classifier::new(tables, arrival.from);
    opened.read(classifier.network.variant, arrival.msu.data);
    let is_segment =
        |one: &Unitdata<'_>| one.is_segment() && matches!(one.service, Service::Class(_));
    if !opened.unitdata().is_some_and(is_segment)
        || classifier.class(&arrival.msu.label).fault.is_some()
    {
        return false;
    }
    tables.as_for(arrival.from, |tables| {
        let (gate, settings) =
            (tables.policies.screen.gate(arrival.from), &tables.policies.screen.settings);
        let is_own = |title| {
            let number = settings.operators.as_ref().zip(settings.numbering.of_title(title));
            number.is_some_and(|(all, digits)| all.of_number(digits).owner() == Owner::Own)
        };
        // Locations are learned from what our HLR tells a network abroad.
        gate.wants.meets(Fields::TCAP | Fields::SCMG)
            || gate.side == Side::Outside
                && (settings.operators.is_some() || !gate.wants.is_empty())
            || is_own(opened.calling_title()) && !is_own(opened.called_title())
    })
}

impl Sets {
    fn hold(
        &mut self,
        tables: &Tables<'_>,
        &Arrival { slot, from, ref msu, .. }: &Arrival<'_>,
        opened: &Opened<'_>,
        out: &mut Output<'_>,
    ) -> Option<()> {
        let message = opened.unitdata()?;
        let (segment, calling) = (message.segment()?, &message.calling);
        // Q.714 4.1.1.2.1: the calling address, the MTP label and the reference name the message.
        let [code, ssn] =
            [calling.point_code.unwrap_or_default().0, calling.ssn.map_or(0, |ssn| ssn.0.into())];
        let named = [[from.0.into(), msu.label.opc.0], [segment.reference, code << 8 | ssn]];
        let named = named.map(|[high, low]| u64::from(high) << 32 | u64::from(low));
        let key = mix_octets(named.into_iter().fold(0, mix), calling.title) | 1;
        let mut found = self.keys.iter().position(|&known| known == key);
        if let Some(at) = found.take_if(|&mut at| !self.continues(at, msu, message, segment)) {
            self.release(tables, at, false, out);
        }
        let at = match found {
            Some(at) => at,
            None if segment.first && msu.data.len() <= ROOM => {
                let at = self.free_set(tables, out);
                let timeout =
                    tables.as_for(from, |own| own.policies.screen.settings.segment_timeout);
                let set = &mut self.sets[at];
                (set.from, set.label, set.due) = (from, msu.label, tables.now + timeout);
                set.segments.clear();
                (self.keys[at], self.due) = (key, self.due.min(set.due));
                self.counts[from.index()] += 1;
                at
            }
            None => return None,
        };
        let (set, offset) =
            (&mut self.sets[at], message.data.as_ptr().addr() - msu.data.as_ptr().addr());
        self.rooms[at * ROOM + set.length()..][..msu.data.len()].copy_from_slice(msu.data);
        let places = [(set.length(), msu.data), (offset, message.data)];
        set.segments.push((
            slot,
            places.map(|(start, octets)| start as u16..(start + octets.len()) as u16),
        ));
        (set.remaining, self.held) = (segment.remaining, self.held + 1);
        if segment.remaining == 0 {
            self.release(tables, at, true, out);
        }
        Some(())
    }

    /// Whether a segment is the next of a set, and would be routed as the first is.
    fn continues(&self, at: usize, msu: &Msu<'_>, next: &Unitdata<'_>, segment: Segment) -> bool {
        let (set, first) = (&self.sets[at], &mut Opened::default());
        first.read(next.called.variant, cut(&self.rooms[at * ROOM..], &set.segments[0].1[0]));
        let is_alike = |first: &Unitdata<'_>| {
            (first.called, first.calling, first.hops, first.importance())
                == (next.called, next.calling, next.hops, next.importance())
        };
        !segment.first
            && segment.remaining + 1 == set.remaining
            && set.label == msu.label
            && set.length() + msu.data.len() <= ROOM
            && first.unitdata().is_some_and(is_alike)
    }

    /// When all are taken, the linkset that has most gives up its oldest.
    fn free_set(&mut self, tables: &Tables<'_>, out: &mut Output<'_>) -> usize {
        while self.keys.last() == Some(&0) {
            self.keys.pop();
        }
        _ = self.keys.try_push(0);
        self.keys.iter().position(|&key| key == 0).unwrap_or_else(|| {
            let standing = |&at: &usize| {
                (std::cmp::Reverse(self.counts[self.sets[at].from.index()]), self.sets[at].due)
            };
            let at = (0..SETS).min_by_key(standing).unwrap_or(0);
            self.release(tables, at, false, out);
            at
        })
    }

    fn release(&mut self, tables: &Tables<'_>, at: usize, is_complete: bool, out: &mut Output<'_>) {
        let set @ &Set { from, label, ref segments, .. } = &self.sets[at];
        let (room, alone) = (out.take(set.length()), unjoined(tables, from));
        room.copy_from_slice(&self.rooms[at * ROOM..][..set.length()]);
        (self.keys[at], self.held) = (0, self.held - segments.len());
        self.counts[from.index()] -= 1;
        let is_joined = is_complete
            && alone == Part::Alone
            && set.join(tables, room, &mut self.scratch, out).is_some();
        for ((slot, [place, _]), left) in segments.iter().zip((0..segments.len()).rev()) {
            let part = if is_joined { Part::Segment { is_last: left == 0 } } else { alone };
            out.batch.push(Arrival {
                slot: *slot,
                from,
                part,
                msu: Msu { label, data: cut(room, place) },
            });
        }
    }
}
