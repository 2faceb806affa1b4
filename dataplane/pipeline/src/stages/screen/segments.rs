//! Holds the segments of a message until it can be judged whole. They then go on as they came.
//!
//! A set that is broken, late or crowded out is judged segment by segment, as messages whose data
//! cannot be read.

use arrayvec::ArrayVec;
use sigrelay_sctp::Time;
use sigrelay_tables::screen::{Fields, Owner, Side};
use sigrelay_tables::{LinksetId, mix};
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sccp::{Address, Form, Message, Segment, Service, Unitdata};

use super::{Case, Fate, Ruling, Stages};
use crate::stages::check_label;
use crate::{Outcome, Reason, Sink};

const SETS: usize = 512;
/// For the segments of one message, with their addresses.
const ROOM: usize = 8192;

#[derive(Clone, Default)]
struct Set {
    from: LinksetId,
    label: Label,
    due: Time,
    /// Where each segment ends, and its caller's tag.
    segments: ArrayVec<(usize, u64), { Segment::MOST }>,
    remaining: u8,
}

impl Set {
    fn length(&self) -> usize {
        self.segments.last().map_or(0, |&(end, _)| end)
    }

    fn each<'b>(&self, room: &'b [u8]) -> impl Iterator<Item = (Msu<'b>, u64)> {
        self.segments.iter().scan(0, move |start, &(end, tag)| {
            Some((Msu { label: self.label, data: &room[std::mem::replace(start, end)..end] }, tag))
        })
    }
}

/// How far the segments of one message have come.
#[derive(Default)]
struct Progress {
    ruling: Option<Ruling>,
    failure: Option<Reason>,
}

/// A segment whose wait is over. [`Released::process`] gives it its outcome.
pub struct Released<'r> {
    pub tag: u64,
    pub from: LinksetId,
    pub msu: Msu<'r>,
    /// The whole message, and the same written as one LUDT.
    whole: Option<(Unitdata<'r>, &'r [u8])>,
    progress: &'r mut Progress,
}

type Carry<'c> = &'c mut dyn FnMut(Released<'_>);

pub struct Segments {
    /// For each set; zero if it is free.
    keys: Box<[u64]>,
    sets: Box<[Set]>,
    rooms: Box<[u8]>,
    /// How many sets each linkset has.
    counts: Box<[u16]>,
    /// For a message's data, and for its LUDT.
    scratch: Box<[u8]>,
    /// No set is due before this.
    due: Time,
}

fn unitdata<'m>(stages: &Stages<'_>, from: LinksetId, data: &'m [u8]) -> Option<Unitdata<'m>> {
    match Message::parse(stages.topology[stages.topology[from].network].variant, data) {
        Ok(Message::Unitdata(unitdata)) => Some(unitdata),
        _ => None,
    }
}

impl Stages<'_> {
    /// Whether an MSU is a segment that [`Segments`] must take.
    #[inline(always)]
    pub fn must_join(&self, from: LinksetId, msu: &Msu<'_>) -> bool {
        matches!(msu.data, [0x11 | 0x13, ..])
            && msu.label.si == Si::SCCP
            && self.is_watched_segment(from, msu)
    }

    #[inline(never)]
    fn is_watched_segment(&self, from: LinksetId, msu: &Msu<'_>) -> bool {
        let gate = self.screen.gate(from);
        if gate.wants.is_empty() && !self.learns() {
            return false;
        }
        let owner = |address: &Address<'_>| {
            let (operators, digits) =
                (self.screen.settings.operators.as_deref()?, self.title(address).digits()?);
            Some(operators.of_number(digits).owner())
        };
        let Some(message) = unitdata(self, from, msu.data).filter(Unitdata::is_segment) else {
            return false;
        };
        // What our HLR tells a network abroad may be a lesson.
        let may_teach = || {
            owner(&message.calling) == Some(Owner::Own)
                && owner(&message.called) != Some(Owner::Own)
        };
        check_label(&self.topology[self.topology[from].network], &msu.label).is_ok()
            && (gate.wants.meets(Fields::TCAP | Fields::SCMG)
                || gate.side == Side::Outside
                || may_teach())
    }
}

impl Released<'_> {
    /// The whole message as one LUDT, if all its segments have come.
    pub fn whole(&self) -> Option<Msu<'_>> {
        let (_, data) = self.whole?;
        Some(Msu { data, ..self.msu })
    }

    /// Whether it shares the verdict on the segment before it.
    pub fn follows(&self) -> bool {
        self.progress.ruling.is_some()
    }

    pub fn process(self, stages: &Stages<'_>, sink: &mut impl Sink) -> Outcome {
        let Self { from, ref msu, whole, progress, .. } = self;
        let Some((whole, data)) = whole else { return stages.process(from, msu, sink) };
        let is_first = progress.ruling.is_none();
        let ruling = progress.ruling.get_or_insert_with(|| {
            let (opened, msu) = (
                stages.opened(stages.screen.gate(from).wants, Some(Message::Unitdata(whole))),
                Msu { data, ..*msu },
            );
            stages.judge_rarely(&Case { is_joined: true, ..stages.case(from, &msu, &opened) }, sink)
        });
        // The far end could join what follows a gap to another message's start.
        if let Some(reason) = progress.failure.filter(|_| !is_first) {
            ruling.fate = Fate::Drop(reason);
        }
        let mut message = unitdata(stages, from, msu.data).map(Message::Unitdata);
        let outcome = stages
            .enforce(ruling, from, msu, sink)
            .unwrap_or_else(|| stages.pass_on(from, msu, &mut message, None, ruling.judged, sink));
        let outcome = outcome.unwrap_or_else(Outcome::Dropped);
        progress.failure = outcome.reason();
        outcome
    }
}

impl Segments {
    pub fn new(linksets: usize) -> Self {
        Self {
            keys: vec![0; SETS].into(),
            sets: vec![Set::default(); SETS].into(),
            rooms: vec![0; SETS * ROOM].into(),
            counts: vec![0; linksets].into(),
            scratch: vec![0; 2 * ROOM].into(),
            due: Time::NEVER,
        }
    }

    #[inline(always)]
    pub fn due(&self) -> Time {
        self.due
    }

    /// Takes a segment. `carry` is given each one, sooner or later, with its `tag`.
    pub fn take(
        &mut self,
        stages: &Stages<'_>,
        tag: u64,
        from: LinksetId,
        msu: &Msu<'_>,
        carry: Carry<'_>,
    ) {
        if self.hold(stages, tag, from, msu, carry).is_none() {
            carry(Released {
                tag,
                from,
                msu: *msu,
                whole: None,
                progress: &mut Progress::default(),
            });
        }
    }

    fn hold(
        &mut self,
        stages: &Stages<'_>,
        tag: u64,
        from: LinksetId,
        msu: &Msu<'_>,
        carry: Carry<'_>,
    ) -> Option<()> {
        let message = unitdata(stages, from, msu.data)?;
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
            found.take_if(|&mut at| !self.continues(stages, at, msu, &message, segment))
        {
            self.release(stages, at, false, carry);
        }
        let at = match found {
            Some(at) => at,
            None if segment.first && msu.data.len() <= ROOM => {
                let (at, due) = (
                    self.free_set(stages, carry),
                    stages.now + stages.screen.settings.segment_timeout,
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
        set.segments.push((set.length() + msu.data.len(), tag));
        set.remaining = segment.remaining;
        if segment.remaining == 0 {
            self.release(stages, at, true, carry);
        }
        Some(())
    }

    /// Whether a segment is the next of a set, and is bound to fare as the first does.
    fn continues(
        &self,
        stages: &Stages<'_>,
        at: usize,
        msu: &Msu<'_>,
        next: &Unitdata<'_>,
        segment: Segment,
    ) -> bool {
        let set = &self.sets[at];
        let first = set
            .each(&self.rooms[at * ROOM..])
            .next()
            .and_then(|(first, _)| unitdata(stages, set.from, first.data));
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
    fn free_set(&mut self, stages: &Stages<'_>, carry: Carry<'_>) -> usize {
        self.keys.iter().position(|&key| key == 0).unwrap_or_else(|| {
            let standing = |&at: &usize| {
                (std::cmp::Reverse(self.counts[self.sets[at].from.index()]), self.sets[at].due)
            };
            let at = (0..SETS).min_by_key(standing).unwrap_or(0);
            self.release(stages, at, false, carry);
            at
        })
    }

    fn release(&mut self, stages: &Stages<'_>, at: usize, is_complete: bool, carry: Carry<'_>) {
        let (set, room, (data, encoded)) =
            (&self.sets[at], &self.rooms[at * ROOM..], self.scratch.split_at_mut(ROOM));
        self.keys[at] = 0;
        self.counts[set.from.index()] -= 1;
        let (mut length, mut first) = (0, None);
        for part in set
            .each(room)
            .filter(|_| is_complete)
            .filter_map(|(msu, _)| unitdata(stages, set.from, msu.data))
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
        for (msu, tag) in set.each(room) {
            carry(Released { tag, from: set.from, msu, whole, progress: &mut progress });
        }
    }

    /// Gives up the sets that are due by then.
    pub fn expire(&mut self, stages: &Stages<'_>, then: Time, carry: Carry<'_>) {
        self.due = Time::NEVER;
        for at in 0..SETS {
            match self.sets[at].due {
                _ if self.keys[at] == 0 => {}
                due if due <= then => self.release(stages, at, false, carry),
                due => self.due = self.due.min(due),
            }
        }
    }
}
