//! The receiving half: which TSNs have come, and when to say so (RFC 9260 6.2, 6.5 to 6.7).

use arrayvec::ArrayVec;
use sigrelay_wire::sctp::{Data, Sack, Tsn, chunk_tag, kind};
use sigrelay_wire::tlv::Writer;

use crate::held::{Held, Stream};
use crate::{Message, Tuning};

/// The most gaps that one SACK can report in the smallest packet.
const MOST_GAPS: usize = 120;
const LEAST_STREAMS: u16 = 256;
/// The lowest limit that can be put on the advertised window. It fits the chunk of a jumbo frame,
/// which could otherwise be sent only as a probe.
const LEAST_LIMIT: usize = 10 << 10;

pub(crate) enum Arrival {
    Deliver,
    /// Held, a duplicate, or dropped for the peer to send again.
    Nothing,
    InvalidStream,
    /// The buffer is full of chunks that nothing will ever release.
    Deadlock,
}

/// How soon a SACK is owed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Owed {
    Nothing,
    /// When the SACK timer expires, or with any DATA that leaves first.
    Later,
    /// At the end of this burst.
    Soon,
    /// Before the next packet is read.
    Now,
}

pub(crate) struct Receiver {
    cumulative: Tsn,
    streams: Vec<Stream>,
    /// Whether a gap, a held chunk or a pause rules out the shortcut in `take_if_next`.
    disturbed: bool,
    paused: bool,
    owed: Owed,
    /// Whether the packet being read asked for a SACK at once, or is the association's first.
    hurried: bool,
    /// The first and last TSN of each run received past a gap, in order.
    gaps: Vec<(Tsn, Tsn)>,
    duplicates: ArrayVec<Tsn, 8>,
    held: Held,
    window: usize,
    /// What was free at the last SACK.
    advertised: usize,
    /// The most that a SACK offers.
    limit: usize,
    most_streams: u16,
}

impl Receiver {
    pub(crate) fn new(tuning: &Tuning) -> Self {
        let most_streams = tuning.streams.max(LEAST_STREAMS);
        Self {
            cumulative: Tsn(0),
            streams: Vec::with_capacity(usize::from(most_streams)),
            disturbed: false,
            paused: false,
            owed: Owed::Nothing,
            hurried: false,
            gaps: Vec::with_capacity(MOST_GAPS),
            duplicates: ArrayVec::new(),
            held: Held::new(2 * tuning.receive_window),
            window: tuning.receive_window,
            advertised: tuning.receive_window,
            limit: usize::MAX,
            most_streams,
        }
    }

    pub(crate) fn reset(&mut self, first: Tsn, streams: u16) {
        self.cumulative = first - 1;
        self.streams.clear();
        self.streams.resize(usize::from(streams), Stream::default());
        self.gaps.clear();
        self.duplicates.clear();
        self.held.clear();
        // RFC 9260 5.1: the first DATA is acknowledged at once.
        (self.owed, self.hurried, self.advertised) = (Owed::Nothing, true, self.window);
        self.review();
    }

    pub(crate) fn most_streams(&self) -> u16 {
        self.most_streams
    }

    pub(crate) fn cumulative(&self) -> Tsn {
        self.cumulative
    }

    pub(crate) fn pause(&mut self, paused: bool) {
        if std::mem::replace(&mut self.paused, paused) && !paused {
            self.held.look_again();
        }
        self.review();
    }

    #[inline]
    pub(crate) fn limit(&mut self, octets: usize) {
        self.limit = octets.max(LEAST_LIMIT);
    }

    fn review(&mut self) {
        self.disturbed = self.paused || !self.gaps.is_empty() || self.held.charge() > 0;
    }

    /// Takes a chunk that is a whole message and the next in every order; most are.
    #[inline(always)]
    pub(crate) fn take_if_next(&mut self, data: &Data<'_>) -> bool {
        let Some(stream) = self.streams.get_mut(usize::from(data.stream)) else { return false };
        let next = !self.disturbed
            && data.tsn == self.cumulative + 1
            && data.flags & !Data::SACK_AT_ONCE == Data::WHOLE
            && data.sequence == stream.next
            && !data.payload.is_empty();
        if next {
            self.cumulative = data.tsn;
            stream.next = stream.next.wrapping_add(1);
            self.hurried |= data.flags & Data::SACK_AT_ONCE != 0;
        }
        next
    }

    pub(crate) fn take(&mut self, data: &Data<'_>) -> Arrival {
        self.hurried |= data.flags & Data::SACK_AT_ONCE != 0;
        let had_gaps = !self.gaps.is_empty();
        let (arrival, accepted) = self.place(data);
        if had_gaps || !self.gaps.is_empty() || !accepted {
            self.owed = Owed::Now;
        }
        self.review();
        arrival
    }

    /// Returns what to do with the chunk, and whether it is new and will be acknowledged.
    fn place(&mut self, data: &Data<'_>) -> (Arrival, bool) {
        let tsn = data.tsn;
        let ahead = tsn.past(self.cumulative);
        // A gap block cannot name a TSN further ahead than this.
        if ahead > i32::from(u16::MAX) {
            return (Arrival::Nothing, false);
        }
        let after = self.gaps.partition_point(|&(first, _)| tsn.past(first) >= 0);
        let before = after.checked_sub(1).map_or(self.cumulative, |at| self.gaps[at].1);
        if ahead <= 0 || tsn.past(before) <= 0 {
            // When the list is full, the rest go unreported.
            let _ = self.duplicates.try_push(tsn);
            return (Arrival::Nothing, false);
        }
        let joins_before = tsn == before + 1;
        let joins_after = self.gaps.get(after).is_some_and(|&(first, _)| first == tsn + 1);
        if !joins_before && !joins_after && self.gaps.len() == MOST_GAPS {
            return (Arrival::Nothing, false);
        }
        let arrival = match self.streams.get_mut(usize::from(data.stream)) {
            None => Arrival::InvalidStream,
            Some(stream)
                if !self.paused
                    && data.flags & Data::WHOLE == Data::WHOLE
                    && stream.admits(data.flags, data.sequence) =>
            {
                stream.advance(data.flags);
                if stream.held > 0 {
                    self.held.look_again();
                }
                Arrival::Deliver
            }
            Some(stream) => {
                // A chunk that fills a gap may exceed the window, so that we never have to renege.
                let unblocks = ahead == 1 && !self.paused;
                let limit = match (unblocks, after < self.gaps.len()) {
                    (true, _) => 2 * self.window,
                    (false, true) => self.window + self.window / 2,
                    (false, false) => self.window,
                };
                if !self.held.hold(data, stream, limit) {
                    return (if unblocks { Arrival::Deadlock } else { Arrival::Nothing }, false);
                }
                Arrival::Nothing
            }
        };
        let last = if joins_after { self.gaps.remove(after).1 } else { tsn };
        match (joins_before, after) {
            (true, 0) => self.cumulative = last,
            (true, _) => self.gaps[after - 1].1 = last,
            (false, _) => self.gaps.insert(after, (tsn, last)),
        }
        (arrival, true)
    }

    #[inline]
    pub(crate) fn may_release(&self) -> bool {
        self.held.may_release() && !self.paused
    }

    pub(crate) fn next_released<'s>(&mut self, scratch: &'s mut [u8]) -> Option<Message<'s>> {
        if !self.may_release() {
            return None;
        }
        let message = self.held.release(&mut self.streams, scratch);
        self.review();
        // RFC 9260 6.2: a window update is worth a packet once it has opened by a quarter.
        if self.free() >= self.advertised + self.window / 4 {
            self.acknowledge_now();
        }
        message
    }

    fn free(&self) -> usize {
        self.window.saturating_sub(self.held.charge())
    }

    /// Notes the end of a packet that had DATA, and returns whether its SACK cannot wait.
    #[inline]
    pub(crate) fn count_packet(&mut self) -> bool {
        // One packet may have filled the narrowest window.
        let hurried = std::mem::take(&mut self.hurried) || self.limit < 2 * LEAST_LIMIT;
        self.owed = match self.owed {
            Owed::Nothing if !hurried => Owed::Later,
            owed => owed.max(Owed::Soon),
        };
        self.owed == Owed::Now
    }

    pub(crate) fn has_duplicates(&self) -> bool {
        !self.duplicates.is_empty()
    }

    pub(crate) fn acknowledge_now(&mut self) {
        self.owed = self.owed.max(Owed::Soon);
    }

    #[inline]
    pub(crate) fn sack_is_due(&self) -> bool {
        self.owed >= Owed::Soon
    }

    /// Whether a SACK is owed that takes only [`Sack::SMALLEST`] octets.
    #[inline]
    pub(crate) fn owes_plain_sack(&self) -> bool {
        self.owed != Owed::Nothing && self.gaps.is_empty() && self.duplicates.is_empty()
    }

    #[inline]
    pub(crate) fn write_sack(&mut self, out: &mut Writer<'_>) {
        let words = (out.room() - Sack::SMALLEST) / 4;
        let gaps = &self.gaps[..self.gaps.len().min(words)];
        let duplicates = &self.duplicates[..self.duplicates.len().min(words - gaps.len())];
        self.advertised = self.free();
        out.item(chunk_tag(kind::SACK, 0), |out| {
            out.u32(self.cumulative.0).u32(self.advertised.min(self.limit) as u32);
            out.u16(gaps.len() as u16).u16(duplicates.len() as u16);
            for &(first, last) in gaps {
                out.u16(first.past(self.cumulative) as u16).u16(last.past(self.cumulative) as u16);
            }
            for duplicate in duplicates {
                out.u32(duplicate.0);
            }
        });
        self.duplicates.clear();
        self.owed = Owed::Nothing;
    }
}
