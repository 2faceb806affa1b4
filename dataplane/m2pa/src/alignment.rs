//! Initial alignment and proving (RFC 4165 4.1.3, Q.703 7).

use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::m2pa::{Fsn, Status};

use crate::outage::Outage;
use crate::timer::Timer;
use crate::{Failure, Link, State};

/// RFC 4165 4.1.3 lets Alignment be repeated, for a peer that is not yet listening.
const ALIGNMENT_INTERVAL: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alignment {
    NotAligned,
    /// `short` is whether either end has asked for the emergency period.
    Aligned {
        short: bool,
    },
    /// The peer says only once that it has finished, so that is remembered.
    Proving {
        short: bool,
        peer_done: bool,
    },
    /// Aligned ready, or with a local processor outage, aligned not ready.
    Ready,
}

/// The number of our first MSU. RFC 4165 names none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FirstNumber {
    Zero,
    /// The peer aligns with a BSN of zero.
    One,
    /// It does so, and yet did not acknowledge number one.
    ZeroAfterAll,
}

impl Link {
    /// Begins alignment, if the link is out of service. Unacknowledged MSUs are forgotten.
    pub fn start(&mut self, now: Time) {
        if !self.connected {
            self.state = State::OutOfService(Failure::Association);
        } else if matches!(self.state, State::OutOfService(_)) {
            self.sequence.reset();
            (self.outage, self.peer_busy) = (Outage::starting(self.outage.local), false);
            (self.state, self.peer_ready) = (State::Aligning(Alignment::NotAligned), false);
            self.running.set(Timer::T2, now + self.timers.t2);
            self.proves_in_emergency = false;
            self.send_alignment(now);
            if std::mem::take(&mut self.peer_aligning) {
                self.await_proving(now, false);
            }
        }
    }

    pub(crate) fn send_alignment(&mut self, now: Time) {
        self.signal(Status::Alignment);
        self.running.set(Timer::Alignment, now + ALIGNMENT_INTERVAL);
    }

    pub fn set_emergency(&mut self, now: Time, emergency: bool) {
        let begins = !std::mem::replace(&mut self.emergency, emergency) && emergency;
        match self.state {
            State::Aligning(Alignment::Aligned { .. }) if begins => {
                self.state = State::Aligning(Alignment::Aligned { short: true });
                self.send_proving(now);
            }
            State::Aligning(Alignment::Proving { short, peer_done }) if begins => {
                if !short {
                    self.prove(now, true, peer_done);
                }
                self.send_proving(now);
            }
            _ => {}
        }
    }

    /// Q.703 7.2: what is sent shows this end's own state, whichever period is in use. An
    /// emergency that ends lasts until the end of the alignment, since some peers abort otherwise.
    pub(crate) fn send_proving(&mut self, now: Time) {
        self.proves_in_emergency |= self.emergency;
        self.signal(if self.proves_in_emergency {
            Status::ProvingEmergency
        } else {
            Status::ProvingNormal
        });
        self.running.set(Timer::Proving, now + self.timers.proving_interval);
    }

    fn await_proving(&mut self, now: Time, short: bool) {
        self.state = State::Aligning(Alignment::Aligned { short: short || self.emergency });
        self.outage = Outage::starting(self.outage.local);
        self.running.stop(Timer::T2);
        self.running.stop(Timer::Alignment);
        self.running.stop(Timer::T4);
        self.running.set(Timer::T3, now + self.timers.t3);
        self.send_proving(now);
    }

    fn prove(&mut self, now: Time, short: bool, peer_done: bool) {
        self.state = State::Aligning(Alignment::Proving { short, peer_done });
        self.running.stop(Timer::T3);
        self.running.set(Timer::T4, now + if short { self.timers.t4e } else { self.timers.t4n });
    }

    pub(crate) fn end_proving(&mut self, now: Time) {
        self.running.stop(Timer::Proving);
        self.signal(if self.outage.local { Status::ProcessorOutage } else { Status::Ready });
        if matches!(self.state, State::Aligning(Alignment::Proving { peer_done: true, .. })) {
            self.enter_service(now);
        } else {
            self.state = State::Aligning(Alignment::Ready);
            self.running.set(Timer::T1, now + self.timers.t1);
        }
    }

    pub(crate) fn note_expectation(&mut self, bsn: Fsn) {
        if self.first != FirstNumber::ZeroAfterAll {
            self.first = if bsn.get() == 0 { FirstNumber::One } else { FirstNumber::Zero };
        }
    }

    pub(crate) fn enter_service(&mut self, now: Time) {
        self.state = State::InService;
        if self.first == FirstNumber::One {
            (self.sequence.sent, self.sequence.acknowledged) = (Fsn::new(0), Fsn::new(0));
        }
        if !self.outage.recovering {
            self.running.stop(Timer::T1);
        }
        if self.busy {
            self.send_busy(now);
        }
    }

    /// Q.703 figures 8 and 9. What they do not show for a state is ignored.
    pub(crate) fn align(&mut self, now: Time, alignment: Alignment, status: Status) {
        use Status::{ProcessorOutage, ProcessorRecovered, ProvingEmergency, ProvingNormal};
        let urgent = status == ProvingEmergency;
        match (alignment, status) {
            (Alignment::NotAligned, Status::Alignment | ProvingNormal | ProvingEmergency) => {
                self.await_proving(now, urgent);
            }
            (Alignment::NotAligned, _) => {}
            (_, Status::OutOfService) => self.fail(Failure::PeerStopped),
            (Alignment::Aligned { short }, ProvingNormal | ProvingEmergency) => {
                self.prove(now, short || urgent, false);
            }
            // RFC 4165 4.1.3 lets a peer leave its proving out.
            (Alignment::Aligned { short }, Status::Ready | ProcessorOutage) => {
                self.outage.remote = status == ProcessorOutage;
                self.prove(now, short, true);
            }
            (Alignment::Proving { short, .. }, Status::Alignment) => self.await_proving(now, short),
            (Alignment::Proving { short: false, .. }, ProvingEmergency) => {
                self.prove(now, true, false)
            }
            (Alignment::Proving { short, .. }, Status::Ready | ProcessorOutage) => {
                self.outage.remote |= status == ProcessorOutage;
                self.state = State::Aligning(Alignment::Proving { short, peer_done: true });
            }
            (Alignment::Proving { .. }, ProcessorRecovered) => self.outage.remote = false,
            (Alignment::Ready, Status::Alignment) => self.fail(Failure::PeerRealigns),
            (Alignment::Ready, Status::Ready | ProcessorOutage) => {
                self.enter_service(now);
                self.take_status(now, status, None);
            }
            _ => {}
        }
    }
}
