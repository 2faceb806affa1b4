//! Processor outage (RFC 4165 4.1.4).
//!
//! MSUs that come during a local outage are discarded at once and never acknowledged, which to the
//! peer is the same as buffering them and then flushing.

use sigrelay_time::Time;
use sigrelay_wire::m2pa::{DATA_STREAM, Fsn, Status};

use crate::alignment::Alignment;
use crate::timer::Timer;
use crate::{Link, State};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outage {
    pub(crate) local: bool,
    pub(crate) remote: bool,
    /// Processor Recovered has been sent, and Ready has not yet come.
    pub(crate) recovering: bool,
}

impl Outage {
    pub(crate) fn starting(local: bool) -> Self {
        Self { local, ..Self::default() }
    }

    #[inline]
    pub(crate) fn blocks(self) -> bool {
        self.local | self.remote | self.recovering
    }
}

impl Link {
    pub fn set_outage(&mut self, now: Time, outage: bool) {
        let changes = std::mem::replace(&mut self.outage.local, outage) != outage;
        if !changes || !matches!(self.state, State::InService | State::Aligning(Alignment::Ready)) {
            return;
        }
        self.signal(if outage { Status::ProcessorOutage } else { Status::ProcessorRecovered });
        self.outage.recovering |= !outage;
        self.review_acknowledgement();
        if !outage && self.state == State::InService {
            // The RFC has no timer for this wait for Ready, so T1 is used, as at the end of
            // alignment.
            self.running.set(Timer::T1, now + self.timers.t1);
        }
    }

    pub(crate) fn on_outage(&mut self) {
        self.outage.remote = true;
        self.review_acknowledgement();
    }

    pub(crate) fn on_recovered(&mut self, bsn: Option<Fsn>) {
        if std::mem::take(&mut self.outage.remote) {
            self.resynchronize(bsn);
        }
    }

    pub(crate) fn on_ready(&mut self, bsn: Option<Fsn>) {
        if std::mem::take(&mut self.outage.recovering) {
            self.running.stop(Timer::T1);
            self.resynchronize(bsn);
        }
    }

    /// What the peer has discarded is sent again, unless level 3 has flushed it.
    fn resynchronize(&mut self, bsn: Option<Fsn>) {
        self.sequence.resume_after(bsn);
        self.review_acknowledgement();
        self.signal_on(DATA_STREAM, Status::Ready);
    }
}
