//! Congestion of the node itself (Q.704 11.2.6): packets come faster than a worker can read them.
//!
//! SCTP holds the senders back, so nothing is discarded. They are told, so that their users send less.

use std::time::Duration;

use sigrelay_sctp::Time;

use super::Core;
use super::ingress::Arrival;
use super::link::Urgency;
use crate::Notice;

/// How long a worker must have been behind before it says so, and again each time.
const PERIOD: Duration = Duration::from_millis(100);

pub(super) struct Saturation {
    /// When to tell the senders, unless it has caught up by then.
    due: Time,
    /// Whether this turn's senders are told.
    pub(super) tells: bool,
}

impl Saturation {
    pub(super) const NONE: Self = Self { due: Time::NEVER, tells: false };

    /// Takes whether this turn has left packets unread.
    #[inline(always)]
    pub(super) fn review(&mut self, now: Time, is_behind: bool) {
        self.tells = is_behind && now >= self.due;
        if !is_behind {
            self.due = Time::NEVER;
        } else if self.tells || self.due == Time::NEVER {
            self.due = now + PERIOD;
        }
    }
}

impl Core {
    /// Answers one user's MSU of each run that came on one link.
    #[cold]
    pub(super) fn tell_of_saturation(&mut self, batch: &[Arrival<'_>]) {
        for run in batch.chunk_by(|one, next| one.slot == next.slot) {
            if let Some(&Arrival { slot, from, msu }) =
                run.iter().find(|arrival| !arrival.msu.label.si.is_mtp())
            {
                self.punt(slot, Urgency::Advice, Notice::Saturated { from, label: msu.label });
            }
        }
    }
}
