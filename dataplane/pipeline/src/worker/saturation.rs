//! Congestion of the node itself (Q.704 11.2.6): packets come faster than a worker can read them.
//!
//! SCTP holds the senders back. They are told, so that their users send less.

use std::time::Duration;

use sigrelay_counters::Counter;
use sigrelay_time::Time;
use sigrelay_wire::mtp3::Msu;

use super::Core;
use super::link::Urgency;
use crate::{Arrival, Notice, Tables};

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
    /// Puts a batch through, and answers the least important MSU of each link's run. One that is not
    /// forwarded gets no answer, since its label may be forged.
    #[cold]
    pub(super) fn run_saturated(&mut self, tables: &Tables<'_>, batch: &[Arrival<'_>]) {
        let ended = |core: &Self| core.counters.dropped() + core.counters.get(Counter::Consumed);
        for run in batch.chunk_by(|one, next| one.slot == next.slot) {
            let at = (0..run.len()).min_by_key(|&at| run[at].msu.label.priority).unwrap_or(0);
            self.run_stages(tables, &run[..at]);
            let (Arrival { slot, from, msu: Msu { label, .. }, .. }, before) =
                (run[at], ended(self));
            self.run_stages(tables, &run[at..=at]);
            if ended(self) == before && !label.si.is_mtp() {
                self.punt(slot, Urgency::Advice, Notice::Saturated { from, label });
            }
            self.run_stages(tables, &run[at + 1..]);
        }
    }
}
