//! The sending half: queueing chunks, and knowing which are in flight (RFC 9260 6.1, 6.9).
//!
//! Chunks that left in one packet arrive or are lost together, so state is kept for each packet.

mod acknowledge;
mod numbering;

use std::collections::VecDeque;

use sigrelay_wire::sctp::{Data, Tsn};
use sigrelay_wire::tlv::{Writer, padded};

use numbering::Numbering;

use crate::path::{Path, Paths};
use crate::send_buffer::{SendBuffer, lay_out};
use crate::{SendError, Tuning};

const MOST_FLIGHTS: usize = 4096;
/// Well within the 65,535 messages that a stream may have outstanding (RFC 9260 6.1).
const MOST_CHUNKS_OUTSTANDING: i32 = 32_768;

/// Running totals, kept from one association to the next. Messages on stream 0, where SIGTRAN
/// keeps its management, are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub queued: u64,
    pub acknowledged: u64,
    /// Messages taken back as leftovers.
    pub taken_back: u64,
    /// Packets of new data.
    pub packets: u64,
    /// Packets of data sent before.
    pub retransmissions: u64,
}

impl Progress {
    /// Messages that have left the send buffer, whether acknowledged or taken back.
    #[inline]
    pub fn settled(&self) -> u64 {
        self.acknowledged + self.taken_back
    }
}

/// A message that was still in the send buffer when its association ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leftover<'a> {
    pub stream: u16,
    /// `None` if it was sent, so that the peer may or may not have it.
    pub unsent: Option<&'a [u8]>,
}

/// Consecutive chunks in the send buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) start: u32,
    pub(crate) size: u32,
    /// The offset of the last chunk in the run.
    pub(crate) last: u16,
    chunks: u16,
    messages: u16,
}

impl Run {
    /// `next` gives the size of the chunk that follows a run, and whether it counts as a message.
    #[inline(always)]
    fn gather(start: u32, end: u32, room: u32, next: impl Fn(&Self) -> (u32, bool)) -> Self {
        let mut run = Self { start, size: 0, last: 0, chunks: 0, messages: 0 };
        while start.wrapping_add(run.size) != end {
            let (size, counts) = next(&run);
            if run.chunks > 0 && run.size + size > room {
                break;
            }
            run.last = run.size as u16;
            run.size += size;
            run.chunks += 1;
            run.messages += u16::from(counts);
        }
        run
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FlightState {
    InFlight,
    /// In a gap block: the peer has it, but may yet drop it.
    Received,
    /// Marked for retransmission.
    Lost,
}

#[derive(Clone, Copy, Debug)]
struct Flight {
    first: Tsn,
    run: Run,
    state: FlightState,
    path: u8,
    misses: u8,
    fast_retransmitted: bool,
    /// Whether it has been sent on two paths, so that its acknowledgement does not show which one
    /// works.
    moved: bool,
    /// Whether it was last sent into a closed window.
    is_probe: bool,
}

impl Flight {
    #[inline]
    fn last(&self) -> Tsn {
        self.first + u32::from(self.run.chunks) - 1
    }
}

pub(crate) struct Sender {
    buffer: SendBuffer,
    numbering: Numbering,
    pub(crate) progress: Progress,
    /// The first chunk that has never been sent, and its position.
    unsent: (Tsn, u32),
    /// The Cumulative TSN Ack Point.
    acknowledged: Tsn,
    flights: VecDeque<Flight>,
    /// How many flights are lost, and how many received.
    lost: usize,
    received: usize,
    /// The a_rwnd of the last SACK.
    peer_window: u32,
    /// In fast recovery, the TSN that ends it.
    recovery: Option<Tsn>,
    /// Whether one packet may be retransmitted whatever the congestion window.
    fast_retransmit: bool,
    probe: Probe,
}

/// Zero window probing (RFC 9260 6.1 A).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Probe {
    None,
    Allowed,
    Sent { answered: bool },
}

impl Sender {
    pub(crate) fn new(tuning: &Tuning, packet_limit: usize) -> Self {
        let buffer = SendBuffer::new(tuning.send_buffer, packet_limit);
        Self {
            unsent: (Tsn(0), buffer.tail()),
            buffer,
            numbering: Numbering::new(tuning.streams),
            progress: Progress::default(),
            acknowledged: Tsn(0),
            flights: VecDeque::with_capacity(MOST_FLIGHTS),
            lost: 0,
            received: 0,
            peer_window: 0,
            recovery: None,
            fast_retransmit: false,
            probe: Probe::None,
        }
    }

    pub(crate) fn reset(&mut self, first: Tsn, peer_window: u32, streams: u16) {
        self.buffer.release(self.buffer.tail());
        self.progress.taken_back = self.progress.queued - self.progress.acknowledged;
        self.numbering.reset(first, streams);
        self.flights.clear();
        self.acknowledged = first - 1;
        self.unsent = (first, self.buffer.tail());
        (self.lost, self.received, self.peer_window) = (0, 0, peer_window);
        (self.recovery, self.fast_retransmit, self.probe) = (None, false, Probe::None);
    }

    pub(crate) fn streams(&self) -> u16 {
        self.numbering.streams()
    }

    #[inline]
    pub(crate) fn queued(&self) -> usize {
        self.buffer.used()
    }

    /// Whether a message whose chunks take `size` octets can be queued.
    fn admits(&self, stream: u16, size: usize) -> Result<(), SendError> {
        match self.numbering.has_stream(stream) {
            true if size <= self.buffer.room() => Ok(()),
            true => Err(SendError::Full),
            false => Err(SendError::Invalid),
        }
    }

    /// Queues a message for the caller to fill in, if the ring has contiguous room for it.
    #[inline(always)]
    pub(crate) fn queue_in_place(
        &mut self,
        stream: u16,
        ppid: u32,
        length: u16,
    ) -> Option<&mut [u8]> {
        let (numbering, size) = (&mut self.numbering, Data::HEADER + padded(length.into()));
        numbering.has_stream(stream).then_some(())?;
        let chunk = self.buffer.claim(size)?;
        let data = numbering.next((stream, ppid), Data::WHOLE, size, &mut self.progress);
        Some(lay_out(chunk, &data, length.into()))
    }

    pub(crate) fn queue_whole(
        &mut self,
        stream: u16,
        ppid: u32,
        length: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        self.admits(stream, Data::HEADER + padded(length))?;
        self.push((stream, ppid), Data::WHOLE, length, write);
        Ok(())
    }

    fn push(&mut self, to: (u16, u32), flags: u8, length: usize, write: impl FnOnce(&mut [u8])) {
        let data =
            self.numbering.next(to, flags, Data::HEADER + padded(length), &mut self.progress);
        self.buffer.push(&data, length, write);
    }

    /// `largest` is a multiple of four, so only the last fragment has padding.
    pub(crate) fn queue_fragments(
        &mut self,
        stream: u16,
        ppid: u32,
        message: &[u8],
        largest: usize,
    ) -> Result<(), SendError> {
        let count = message.len().div_ceil(largest);
        self.admits(stream, count * Data::HEADER + padded(message.len()))?;
        for (at, fragment) in message.chunks(largest).enumerate() {
            let first = if at == 0 { Data::FIRST } else { 0 };
            let last = if at == count - 1 { Data::LAST } else { 0 };
            let write = |out: &mut [u8]| out.copy_from_slice(fragment);
            self.push((stream, ppid), first | last, fragment.len(), write);
        }
        Ok(())
    }

    /// The chunks from `start`, up to `end`, that fit `room`; one at least.
    pub(crate) fn run(&self, start: u32, end: u32, room: u32) -> Run {
        Run::gather(start, end, room, |run| {
            let stored = self.buffer.stored(start.wrapping_add(run.size));
            (stored.size, stored.counts())
        })
    }

    /// Like `run`, for the chunks that have never been sent.
    #[inline]
    fn unsent_run(&self, room: u32) -> Run {
        let ((first, start), end) = (self.unsent, self.buffer.tail());
        if !self.numbering.remembers(first) {
            let run = self.run(start, end, room);
            self.buffer.prefetch_beyond(start, run.size);
            return run;
        }
        Run::gather(start, end, room, |run| self.numbering.recall(first + run.chunks.into()))
    }

    #[inline]
    pub(crate) fn copy(&self, run: &Run, out: &mut Writer<'_>) {
        self.buffer.copy(run.start, run.size, out);
    }

    #[inline]
    pub(crate) fn has_unsent(&self) -> bool {
        self.unsent.1 != self.buffer.tail()
    }

    #[inline]
    pub(crate) fn unsent(&self) -> usize {
        self.buffer.tail().wrapping_sub(self.unsent.1) as usize
    }

    #[inline]
    pub(crate) fn has_lost(&self) -> bool {
        self.lost > 0
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.flights.is_empty()
    }

    /// What is left of the peer's receive window.
    #[inline]
    pub(crate) fn window(&self, paths: &Paths) -> u32 {
        self.peer_window.saturating_sub(paths.iter().map(|path| path.flight).sum())
    }

    /// New chunks for a packet with `room` octets, if the peer's window has room for any. The
    /// congestion window is the caller's to check.
    #[inline]
    pub(crate) fn next_new(
        &mut self,
        room: u32,
        paths: &mut Paths,
        at: usize,
    ) -> Option<(Tsn, Run)> {
        let (first, start) = self.unsent;
        if self.flights.len() == MOST_FLIGHTS
            || first.past(self.acknowledged) > MOST_CHUNKS_OUTSTANDING
        {
            return None;
        }
        let window = self.window(paths);
        let run = self.unsent_run(room.min(window));
        if run.size > window {
            if self.probe != Probe::Allowed || !self.is_idle() {
                return None;
            }
            self.probe = Probe::Sent { answered: false };
        } else if self.probe == Probe::Allowed {
            self.probe = Probe::None;
        }
        let flight = Flight {
            first,
            run,
            state: FlightState::InFlight,
            path: at as u8,
            misses: 0,
            fast_retransmitted: false,
            moved: false,
            is_probe: run.size > window,
        };
        self.flights.push_back(flight);
        self.unsent = (flight.last() + 1, start.wrapping_add(run.size));
        self.progress.packets += 1;
        paths[at].flight += run.size;
        Some((flight.last(), run))
    }

    pub(crate) fn allow_probe(&mut self) {
        if self.is_idle() {
            self.probe = Probe::Allowed;
        }
    }

    /// Puts the earliest lost chunks, about `room` octets of them, in flight on path `at`. Returns
    /// where they start and end, and whether they are the earliest in flight there.
    pub(crate) fn next_lost(
        &mut self,
        room: u32,
        paths: &mut Paths,
        at: usize,
    ) -> Option<(u32, u32, bool)> {
        // A closed window is probed with one packet at a time.
        let is_probe = matches!(self.probe, Probe::Sent { .. });
        let has_room = if is_probe { paths[at].flight == 0 } else { paths[at].has_room() };
        if !std::mem::take(&mut self.fast_retransmit) && !has_room {
            return None;
        }
        let first = self.flights.iter().position(|flight| flight.state == FlightState::Lost)?;
        let on_path = |f: &Flight| f.state == FlightState::InFlight && usize::from(f.path) == at;
        let earliest = !self.flights.range(..first).any(on_path);
        let (start, tsn, mut size) = (self.flights[first].run.start, self.flights[first].first, 0);
        for flight in self.flights.range_mut(first..) {
            if flight.state != FlightState::Lost || size > 0 && size + flight.run.size > room {
                break;
            }
            flight.moved |= usize::from(flight.path) != at;
            (flight.state, flight.path, flight.misses) = (FlightState::InFlight, at as u8, 0);
            flight.is_probe = is_probe;
            size += flight.run.size;
            self.lost -= 1;
        }
        paths[at].flight += size;
        // RFC 9260 6.3.1 C5: Karn's algorithm.
        for path in paths.iter_mut() {
            path.timed.take_if(|(timed, _)| timed.past(tsn) >= 0);
        }
        Some((start, start.wrapping_add(size), earliest))
    }

    /// Marks for retransmission each flight that `chosen` picks.
    fn lose(&mut self, paths: &mut [Path], chosen: impl Fn(&Flight) -> bool) {
        for flight in
            self.flights.iter_mut().filter(|f| f.state == FlightState::InFlight && chosen(f))
        {
            flight.state = FlightState::Lost;
            paths[usize::from(flight.path)].flight -= flight.run.size;
            self.lost += 1;
        }
    }

    pub(crate) fn lose_larger_than(&mut self, size: usize, at: usize, paths: &mut Paths) {
        self.lose(paths, |flight| {
            usize::from(flight.path) == at && flight.run.size as usize > size
        });
    }

    /// RFC 9260 6.3.3. Returns whether it was only a window probe that the peer has answered.
    pub(crate) fn timed_out(&mut self, at: usize, paths: &mut Paths) -> bool {
        self.lose(paths, |flight| usize::from(flight.path) == at);
        (self.recovery, self.fast_retransmit) = (None, false);
        match &mut self.probe {
            Probe::Sent { answered } => std::mem::take(answered),
            _ => false,
        }
    }

    pub(crate) fn next_leftover<'s>(&mut self, scratch: &'s mut [u8]) -> Option<Leftover<'s>> {
        let (mut position, mut length) = (self.buffer.head(), 0);
        let unsent = self.buffer.tail().wrapping_sub(self.unsent.1);
        let first = (self.buffer.used() > 0).then(|| self.buffer.stored(position))?;
        loop {
            let (stored, payload) = (self.buffer.stored(position), self.buffer.payload(position));
            scratch[length..length + payload.len()].copy_from_slice(payload);
            length += payload.len();
            position = position.wrapping_add(stored.size);
            if stored.flags & Data::LAST != 0 {
                break;
            }
        }
        self.buffer.release(position);
        self.progress.taken_back += u64::from(first.stream != 0);
        // If its last fragment was never sent, the peer cannot have the message. If its first has
        // been freed, we cannot recover it.
        let whole = first.flags & Data::FIRST != 0 && (self.buffer.used() as u32) < unsent;
        Some(Leftover { stream: first.stream, unsent: whole.then(|| &scratch[..length]) })
    }
}
