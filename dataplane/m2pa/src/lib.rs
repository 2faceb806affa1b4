//! One end of an M2PA link (RFC 4165, with the link states of Q.703), as a state machine.
//!
//! It numbers MSUs and says which are acknowledged; its user keeps them. Nothing here does I/O or
//! reads a clock, and nothing allocates after [`Link::new`].
//!
//! After giving a link messages or the time, take its [progress](Link::take_progress), send its
//! [status messages](Link::next_status), then data while it [may](Link::may_send), [end the
//! turn](Link::end_turn), and last send its [acknowledgement](Link::acknowledgement).

mod alignment;
mod outage;
mod sequence;
mod timer;
mod transfer;

use std::fmt;

use arrayvec::ArrayVec;
use sigrelay_time::Time;
use sigrelay_wire::m2pa::{Body, DATA_STREAM, Fsn, Message, STATUS_STREAM, Status};

use alignment::{Alignment, FirstNumber};
use outage::Outage;
pub use sequence::Progress;
use sequence::Sequence;
pub use timer::Timers;
use timer::{Running, Timer};

/// What level 3 knows of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    OutOfService(Failure),
    Aligning,
    InService,
    /// Aligned, with a processor outage at either end.
    Blocked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Stopped,
    Association,
    PeerStopped,
    PeerRealigns,
    NotReady,
    NotAligned,
    NotProving,
    BusyTooLong,
    NotAcknowledged,
    Version,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stopped => "stopped at this end",
            Self::Association => "it has no association",
            Self::PeerStopped => "the peer has taken it out of service",
            Self::PeerRealigns => "the peer is aligning again",
            Self::NotReady => "the peer did not become ready (T1)",
            Self::NotAligned => "the peer does not align (T2)",
            Self::NotProving => "the peer does not prove (T3)",
            Self::BusyTooLong => "the peer is busy for too long (T6)",
            Self::NotAcknowledged => "an MSU is not acknowledged (T7)",
            Self::Version => "the peer has another version of M2PA",
        })
    }
}

/// Why a message was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    Malformed,
    /// An MSU on a link that is out of service, or has a local processor outage.
    NotInService,
    OutOfSequence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    OutOfService(Failure),
    Aligning(Alignment),
    InService,
}

pub struct Link {
    state: State,
    sequence: Sequence,
    outage: Outage,
    /// Whether level 3 asks for the short proving period.
    emergency: bool,
    /// Whether it has asked for that at any time in this alignment.
    proves_in_emergency: bool,
    busy: bool,
    peer_busy: bool,
    connected: bool,
    /// The peer says only once that it is aligning, perhaps before this end is started.
    peer_aligning: bool,
    /// Whether its Ready has come. Until then its Proving may be overtaken on the other stream.
    peer_ready: bool,
    first: FirstNumber,
    running: Running,
    timers: Timers,
    /// Status messages to send, each with its stream.
    outbox: ArrayVec<(u16, Status), 8>,
}

impl Link {
    pub fn new(timers: Timers) -> Self {
        Self {
            state: State::OutOfService(Failure::Association),
            sequence: Sequence::new(),
            outage: Outage::default(),
            emergency: false,
            proves_in_emergency: false,
            busy: false,
            peer_busy: false,
            connected: false,
            peer_aligning: false,
            peer_ready: false,
            first: FirstNumber::Zero,
            running: Running::new(),
            timers,
            outbox: ArrayVec::new(),
        }
    }

    #[inline]
    pub fn condition(&self) -> Condition {
        match self.state {
            State::OutOfService(failure) => Condition::OutOfService(failure),
            State::Aligning(_) => Condition::Aligning,
            State::InService if self.outage.blocks() => Condition::Blocked,
            State::InService => Condition::InService,
        }
    }

    /// The last MSU that was accepted, for changeover.
    #[inline]
    pub fn last_accepted(&self) -> Fsn {
        self.sequence.accepted
    }

    /// The association has come up or gone down (RFC 4165 4.1.3 and 4.1.7).
    pub fn set_connected(&mut self, connected: bool) {
        self.fail(Failure::Association);
        self.outbox.clear();
        (self.connected, self.peer_aligning) = (connected, self.peer_aligning && connected);
        if connected {
            self.first = FirstNumber::Zero;
            self.signal(Status::OutOfService);
        }
    }

    /// Takes the link out of service. Its sequence numbers stay until it is started again.
    pub fn stop(&mut self) {
        self.fail(Failure::Stopped);
    }

    fn fail(&mut self, failure: Failure) {
        if !matches!(self.state, State::OutOfService(_)) {
            (self.state, self.running) = (State::OutOfService(failure), Running::new());
            self.outbox.clear();
            self.signal(Status::OutOfService);
        }
    }

    /// RFC 4165 4.1.2.
    fn signal(&mut self, status: Status) {
        let in_sequence = matches!(status, Status::ProcessorOutage | Status::ProcessorRecovered);
        self.signal_on(if in_sequence { DATA_STREAM } else { STATUS_STREAM }, status);
    }

    /// Repeated requests for the same answer within one burst get only one answer.
    fn signal_on(&mut self, stream: u16, status: Status) {
        if self.outbox.last() != Some(&(stream, status)) {
            if self.outbox.is_full() {
                self.outbox.remove(0);
            }
            self.outbox.push((stream, status));
        }
    }

    /// The next status message to send, and its stream.
    #[inline]
    pub fn next_status(&mut self) -> Option<(u16, Message<'static>)> {
        let (stream, status) = self.outbox.pop_at(0)?;
        let Sequence { told, accepted, sent, .. } = self.sequence;
        // RFC 4165 4.1.4: the end of an outage says what was not discarded.
        let ends_outage = stream == DATA_STREAM && status != Status::ProcessorOutage;
        let bsn = if self.busy && !ends_outage { told } else { accepted };
        Some((stream, Message { bsn, fsn: sent, body: Body::Status(status) }))
    }

    /// When [`Link::expire`] is next due.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.running.earliest()
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(timer) = self.running.take_due(now) {
            match timer {
                Timer::T1 => self.fail(Failure::NotReady),
                Timer::T2 => self.fail(Failure::NotAligned),
                Timer::T3 => self.fail(Failure::NotProving),
                Timer::T4 => self.end_proving(now),
                Timer::T5 => self.send_busy(now),
                Timer::T6 => self.fail(Failure::BusyTooLong),
                Timer::T7 => {
                    if self.first == FirstNumber::One && self.sequence.acknowledged.get() == 0 {
                        self.first = FirstNumber::ZeroAfterAll;
                    }
                    self.fail(Failure::NotAcknowledged);
                }
                Timer::Proving => self.send_proving(now),
                Timer::Alignment => self.send_alignment(now),
            }
        }
    }
}
