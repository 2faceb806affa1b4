//! MSUs in and out, their acknowledgement, and flow control (RFC 4165 4.1.5 and 4.2).

use sigrelay_time::Time;
use sigrelay_wire::m2pa::{self, Body, Fsn, Message, Status};
use sigrelay_wire::mtp3::Accepted;

use crate::alignment::Alignment;
use crate::timer::Timer;
use crate::{Discard, Failure, Link, Progress, State};

/// Well within half of the sequence numbers.
const MOST_OUTSTANDING: u32 = 1 << 22;

impl Link {
    /// Takes a message from the peer, and returns its data if it has an MSU to deliver.
    #[inline]
    pub fn receive<'m>(&mut self, now: Time, bytes: &'m [u8]) -> Result<Option<&'m [u8]>, Discard> {
        let Ok(Message { bsn, fsn, body }) = Message::parse(bytes) else {
            return Err(self.refuse(bytes));
        };
        let data = match body {
            Body::Data(data) => data,
            Body::Status(status) => {
                self.take_status(now, status, Some(bsn));
                return Ok(None);
            }
        };
        if self.state != State::InService && !self.ends_alignment(now) {
            return if data.is_empty() { Ok(None) } else { Err(Discard::NotInService) };
        }
        if self.sequence.acknowledge(bsn) {
            self.review_acknowledgement();
        }
        if data.is_empty() {
            Ok(None)
        } else if self.outage.local | self.outage.recovering {
            Err(Discard::NotInService)
        } else if self.sequence.accept(fsn) {
            Ok(Some(data))
        } else {
            Err(Discard::OutOfSequence)
        }
    }

    #[cold]
    fn refuse(&mut self, bytes: &[u8]) -> Discard {
        if m2pa::is_foreign_alignment(bytes) && matches!(self.state, State::Aligning(_)) {
            self.fail(Failure::Version);
        }
        Discard::Malformed
    }

    /// RFC 4165 4.1.3: User Data from the peer counts as its Ready.
    #[cold]
    fn ends_alignment(&mut self, now: Time) -> bool {
        let ends = self.state == State::Aligning(Alignment::Ready);
        if ends {
            self.enter_service(now);
            self.on_ready(None);
        }
        ends
    }

    #[cold]
    pub(crate) fn take_status(&mut self, now: Time, status: Status, bsn: Option<Fsn>) {
        use Status::{OutOfService, ProvingEmergency, ProvingNormal};
        let renumbers =
            matches!(status, Status::Alignment | ProvingNormal | ProvingEmergency | OutOfService);
        match (self.state, bsn) {
            (State::Aligning(_), Some(bsn)) => self.note_expectation(bsn),
            (State::InService, Some(bsn)) if !renumbers => {
                self.sequence.acknowledge(bsn);
                self.review_acknowledgement();
            }
            _ => {}
        }
        self.peer_ready |= status == Status::Ready;
        match (self.state, status) {
            (State::OutOfService(_), _) => {}
            (State::Aligning(alignment), _) => self.align(now, alignment, status),
            (_, OutOfService) => self.fail(Failure::PeerStopped),
            (_, ProvingNormal | ProvingEmergency) if !self.peer_ready => {}
            (_, Status::Alignment | ProvingNormal | ProvingEmergency) => {
                self.fail(Failure::PeerRealigns);
            }
            (_, Status::Ready) => self.on_ready(bsn),
            (_, Status::ProcessorOutage) => self.on_outage(),
            (_, Status::ProcessorRecovered) => self.on_recovered(bsn),
            (_, Status::Busy | Status::BusyEnded) => {
                self.peer_busy = status == Status::Busy;
                self.review_acknowledgement();
            }
        }
        self.peer_aligning =
            status == Status::Alignment && matches!(self.state, State::OutOfService(_));
    }

    /// Sets T7 from the oldest outstanding MSU. T7 is stopped while the peer is busy and during an
    /// outage at either end, and then restarts.
    #[inline]
    pub(crate) fn review_acknowledgement(&mut self) {
        if self.peer_busy | self.outage.blocks() {
            self.sequence.forget_times();
        }
        if !self.peer_busy | self.outage.remote {
            self.running.stop(Timer::T6);
        }
        let due = self.sequence.oldest().map_or(Time::NEVER, |since| since + self.timers.t7);
        self.running.set(Timer::T7, due);
    }

    /// While it is busy, MSUs are still delivered, but not acknowledged.
    pub fn set_busy(&mut self, now: Time, busy: bool) {
        if std::mem::replace(&mut self.busy, busy) == busy || self.state != State::InService {
            return;
        }
        if busy {
            self.send_busy(now);
        } else {
            self.running.stop(Timer::T5);
            self.signal(Status::BusyEnded);
        }
    }

    pub(crate) fn send_busy(&mut self, now: Time) {
        self.signal(Status::Busy);
        self.running.set(Timer::T5, now + self.timers.t5);
    }

    #[inline]
    pub fn may_send(&self) -> bool {
        self.state == State::InService
            && !(self.peer_busy | self.outage.remote | self.outage.recovering)
            && self.sequence.outstanding() < MOST_OUTSTANDING
    }

    /// Numbers a User Data message that fills `message`, and returns the place of its data.
    #[inline]
    pub fn number<'m>(&mut self, message: &'m mut [u8]) -> &'m mut [u8] {
        let sequence = &mut self.sequence;
        sequence.sent = sequence.sent + 1;
        if !self.busy {
            sequence.told = sequence.accepted;
        }
        m2pa::data_header(sequence.told, sequence.sent, message)
    }

    /// Ends a turn of sending. `waiting` is whether the user has MSUs that it has not sent.
    #[inline]
    pub fn end_turn(&mut self, now: Time, waiting: bool) {
        if self.state != State::InService {
            return;
        }
        self.sequence.mark(now);
        self.review_acknowledgement();
        // The RFC starts T6 only for MSUs that were sent. We also start it for those that are held
        // back.
        let held_up = self.peer_busy && (waiting || self.sequence.outstanding() > 0);
        if held_up && !self.outage.remote && !self.running.has(Timer::T6) {
            self.running.set(Timer::T6, now + self.timers.t6);
        }
    }

    /// The user has not been reading, so T7 starts afresh at the end of this turn.
    pub fn excuse_peer(&mut self) {
        self.sequence.forget_times();
        self.running.stop(Timer::T7);
    }

    #[inline]
    pub fn owes_acknowledgement(&self) -> bool {
        (self.sequence.told != self.sequence.accepted || self.sequence.repeated)
            && self.state == State::InService
            && !(self.busy | self.outage.recovering)
    }

    /// A bare acknowledgement, if one is owed.
    #[inline]
    pub fn acknowledgement(&mut self) -> Option<Message<'static>> {
        self.owes_acknowledgement().then(|| {
            (self.sequence.told, self.sequence.repeated) = (self.sequence.accepted, false);
            Message { bsn: self.sequence.told, fsn: self.sequence.sent, body: Body::Data(&[]) }
        })
    }

    #[inline]
    pub fn take_progress(&mut self) -> Progress {
        std::mem::take(&mut self.sequence.progress)
    }

    /// Buffer updating for changeover (RFC 4165 4.2.3). If `last` is a number that can be believed,
    /// the [progress](Link::take_progress) says that the MSUs after it count as unsent.
    pub fn update(&mut self, last: Accepted) {
        self.sequence.progress.rewound |= self.sequence.update(last);
    }

    /// The user has given up the MSUs that are outstanding.
    pub fn flush(&mut self) {
        self.sequence.flush();
        self.excuse_peer();
    }
}
