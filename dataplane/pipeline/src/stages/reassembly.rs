//! Holds the segments of a message until it can be screened whole. They then go on as they came.
//!
//! A set that is broken, late or crowded out is screened segment by segment, as messages whose data
//! cannot be read.

use arrayvec::ArrayVec;
use sigrelay_tables::screen::{Fields, Owner, Side};
use sigrelay_tables::{LinksetId, Screen, mix};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sccp::{self, Form, Segment, Service, Unitdata};

use super::prelude::*;
use super::{Decision, Verdict};
use crate::message::Direction;
use crate::stage::Section;
use crate::window::Single;
use crate::{Arrival, process};

const SETS: usize = 512;
/// For the segments of one message, with their addresses.
const ROOM: usize = 8192;

#[derive(Clone, Default)]
struct Set {
    from: LinksetId,
    label: Label,
    due: Time,
    /// Where each segment ends, and its slot.
    segments: ArrayVec<(usize, u16), { Segment::MOST }>,
    remaining: u8,
}

impl Set {
    fn length(&self) -> usize {
        self.segments.last().map_or(0, |&(end, _)| end)
    }

    fn each<'b>(&self, room: &'b [u8]) -> impl Iterator<Item = Arrival<'b>> {
        self.segments.iter().scan(0, move |start, &(end, slot)| {
            let msu = Msu { label: self.label, data: &room[std::mem::replace(start, end)..end] };
            Some(Arrival { slot, from: self.from, msu })
        })
    }
}

/// How far the segments of one message have come.
#[derive(Default)]
struct Progress {
    decision: Option<Decision>,
    failure: Option<Reason>,
}

/// A segment whose wait is over. [`Released::process`] gives it its outcome.
pub struct Released<'r> {
    pub arrival: Arrival<'r>,
    /// The whole message, and the same written as one LUDT.
    whole: Option<(Unitdata<'r>, &'r [u8])>,
    progress: &'r mut Progress,
}

type Carry<'c> = &'c mut dyn FnMut(Released<'_>);

pub struct Segments {
    /// For each set up to the last in use; zero if it is free.
    keys: Box<ArrayVec<u64, SETS>>,
    sets: Box<[Set]>,
    rooms: Box<[u8]>,
    /// How many sets each linkset has.
    counts: Box<[u16]>,
    /// For a message's data, and for its LUDT.
    scratch: Box<[u8]>,
    /// No set is due before this.
    due: Time,
}

fn unitdata<'m>(tables: &Tables<'_>, from: LinksetId, data: &'m [u8]) -> Option<Unitdata<'m>> {
    match sccp::Message::parse(tables.topology[tables.topology[from].network].variant, data) {
        Ok(sccp::Message::Unitdata(unitdata)) => Some(unitdata),
        _ => None,
    }
}

/// Finds the segments that [`Segments`] must take.
pub(crate) struct Reassembly<'t>(&'t Screen);

impl<'t> Reassembly<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(&tables.policies.screen)
    }

    #[inline(never)]
    fn is_read_whole(&self, from: LinksetId, message: &Message) -> bool {
        let (gate, settings) = (self.0.gate(from), &self.0.settings);
        let is_own = |title| {
            let number = settings.operators.as_ref().zip(settings.numbering.of_title(title));
            number.is_some_and(|(all, digits)| all.of_number(digits).owner() == Owner::Own)
        };
        // Locations are learned from what our HLR tells a network abroad.
        gate.wants.meets(Fields::TCAP | Fields::SCMG)
            || gate.side == Side::Outside
            || is_own(message.sccp.calling_title()) && !is_own(message.sccp.called_title())
    }
}

impl Stage<'_> for Reassembly<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        let is_watched =
            !self.0.gate(class.from?).wants.is_empty() || self.0.settings.operators.is_some();
        (class.si == Si::SCCP && class.fault.is_none() && is_watched).then_some(Depth::UserPart)
    }

    fn run(&self, message: &Message, _: &(), _: &mut Edit, _: &mut impl Context) -> Step {
        let waits =
            message.is_segmented && !message.is_released && message.direction == Direction::Onward;
        match message.from {
            Some(from) if waits && self.is_read_whole(from, message) => Step::Hold,
            _ => Step::Next,
        }
    }
}

impl Released<'_> {
    /// The whole message as one LUDT, if all its segments have come.
    pub fn whole(&self) -> Option<Msu<'_>> {
        let (_, data) = self.whole?;
        Some(Msu { data, ..self.arrival.msu })
    }

    /// Whether it shares the verdict on the segment before it.
    pub fn follows(&self) -> bool {
        self.progress.decision.is_some()
    }

    pub fn process(self, tables: &Tables<'_>, cx: &mut impl Context) -> Outcome {
        let Self { arrival: Arrival { from, ref msu, .. }, whole, progress } = self;
        let Some((whole, data)) = whole else { return process(tables, from, msu, cx) };
        let edit = &mut Edit::default();
        match &progress.decision {
            Some(decision) => edit.decision_mut().clone_from(decision),
            None => {
                let whole = Some(sccp::Message::Unitdata(whole));
                let long = &Msu { data, ..*msu };
                let mut joined = Single::arrived(tables, from, long, whole);
                joined.message.is_segmented = true;
                joined.run(Section::Inspection..=Section::Inspection, edit, cx);
                progress.decision = Some(edit.decision().clone());
            }
        }
        // The far end could join what follows a gap to another message's start.
        if let Some(reason) = progress.failure {
            edit.decision_mut().verdict = Verdict::Drop(reason);
        }
        let outcome =
            Single::arrived(tables, from, msu, None).finish(Section::Enforcement, edit, cx);
        progress.failure = outcome.reason();
        outcome
    }
}

impl Segments {
    pub fn new(linksets: usize) -> Self {
        Self {
            keys: Box::default(),
            sets: vec![Set::default(); SETS].into(),
            rooms: vec![0; SETS * ROOM].into(),
            counts: vec![0; linksets].into(),
            scratch: vec![0; 2 * ROOM].into(),
            due: Time::NEVER,
        }
    }

    pub fn due(&self) -> Time {
        self.due
    }

    /// Takes a segment. `carry` is given each one, sooner or later.
    pub fn take(&mut self, tables: &Tables<'_>, &arrival: &Arrival<'_>, carry: Carry<'_>) {
        if self.hold(tables, arrival, carry).is_none() {
            carry(Released { arrival, whole: None, progress: &mut Progress::default() });
        }
    }

    fn hold(
        &mut self,
        tables: &Tables<'_>,
        Arrival { slot, from, ref msu }: Arrival<'_>,
        carry: Carry<'_>,
    ) -> Option<()> {
        let message = unitdata(tables, from, msu.data)?;
        let (segment, calling) = (message.segment()?, &message.calling);
        // Q.714 4.1.1.2.1: the calling address, the MTP label and the reference name the message.
        let named = [
            from.0.into(),
            msu.label.opc.0,
            segment.reference,
            calling.point_code.unwrap_or_default().0,
            calling.ssn.map_or(0, |ssn| ssn.0.into()),
        ];
        let key = named
            .into_iter()
            .chain(calling.title.iter().copied().map(u32::from))
            .fold(0, |all, word| mix(all, word.into()))
            | 1;
        let mut found = self.keys.iter().position(|&known| known == key);
        if let Some(at) =
            found.take_if(|&mut at| !self.continues(tables, at, msu, &message, segment))
        {
            self.release(tables, at, false, carry);
        }
        let at = match found {
            Some(at) => at,
            None if segment.first && msu.data.len() <= ROOM => {
                let (at, due) = (
                    self.free_set(tables, carry),
                    tables.now + tables.policies.screen.settings.segment_timeout,
                );
                (self.keys[at], self.due) = (key, self.due.min(due));
                self.sets[at] = Set { from, label: msu.label, due, ..Set::default() };
                self.counts[from.index()] += 1;
                at
            }
            None => return None,
        };
        let set = &mut self.sets[at];
        self.rooms[at * ROOM + set.length()..][..msu.data.len()].copy_from_slice(msu.data);
        set.segments.push((set.length() + msu.data.len(), slot));
        set.remaining = segment.remaining;
        if segment.remaining == 0 {
            self.release(tables, at, true, carry);
        }
        Some(())
    }

    /// Whether a segment is the next of a set, and would be routed as the first is.
    fn continues(
        &self,
        tables: &Tables<'_>,
        at: usize,
        msu: &Msu<'_>,
        next: &Unitdata<'_>,
        segment: Segment,
    ) -> bool {
        let set = &self.sets[at];
        let first = set
            .each(&self.rooms[at * ROOM..])
            .next()
            .and_then(|first| unitdata(tables, set.from, first.msu.data));
        let is_alike = |first: Unitdata<'_>| {
            (first.called, first.calling, first.hops, first.importance())
                == (next.called, next.calling, next.hops, next.importance())
                && matches!(next.service, Service::Class(_))
        };
        !segment.first
            && segment.remaining + 1 == set.remaining
            && set.label == msu.label
            && set.length() + msu.data.len() <= ROOM
            && first.is_some_and(is_alike)
    }

    /// When all are taken, the linkset that has most gives up its oldest.
    fn free_set(&mut self, tables: &Tables<'_>, carry: Carry<'_>) -> usize {
        while self.keys.last() == Some(&0) {
            self.keys.pop();
        }
        _ = self.keys.try_push(0);
        self.keys.iter().position(|&key| key == 0).unwrap_or_else(|| {
            let standing = |&at: &usize| {
                (std::cmp::Reverse(self.counts[self.sets[at].from.index()]), self.sets[at].due)
            };
            let at = (0..SETS).min_by_key(standing).unwrap_or(0);
            self.release(tables, at, false, carry);
            at
        })
    }

    fn release(&mut self, tables: &Tables<'_>, at: usize, is_complete: bool, carry: Carry<'_>) {
        let (set, room, (data, encoded)) =
            (&self.sets[at], &self.rooms[at * ROOM..], self.scratch.split_at_mut(ROOM));
        self.keys[at] = 0;
        self.counts[set.from.index()] -= 1;
        let (mut length, mut first) = (0, None);
        for part in set
            .each(room)
            .filter(|_| is_complete)
            .filter_map(|part| unitdata(tables, set.from, part.msu.data))
        {
            data[length..][..part.data.len()].copy_from_slice(part.data);
            length += part.data.len();
            first.get_or_insert(part);
        }
        let whole = first.filter(|_| length <= Unitdata::LONGEST_DATA).and_then(|first| {
            let whole = Unitdata { data: &data[..length], options: &[], ..first };
            let long = Unitdata { form: Form::Long, ..whole };
            let encoded = encoded.get_mut(..long.length()?)?;
            long.emit(encoded);
            Some((whole, &*encoded))
        });
        let mut progress = Progress::default();
        for arrival in set.each(room) {
            carry(Released { arrival, whole, progress: &mut progress });
        }
    }

    /// Gives up the sets that are due by then.
    pub fn expire(&mut self, tables: &Tables<'_>, then: Time, carry: Carry<'_>) {
        self.due = Time::NEVER;
        for at in 0..self.keys.len() {
            match self.sets[at].due {
                _ if self.keys[at] == 0 => {}
                due if due <= then => self.release(tables, at, false, carry),
                due => self.due = self.due.min(due),
            }
        }
    }
}
