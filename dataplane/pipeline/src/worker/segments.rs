//! The segments that wait to be screened with the rest of their message. They count as queued.

use sigrelay_counters::{Counter, Outcome, Reason};
use sigrelay_time::Time;

use super::Core;
use super::observe::Notes;
use super::onward::Onward;
use crate::{Arrival, BatchContext, Released, Segments, Tables};

impl Core {
    #[inline(never)]
    pub(super) fn take_segment(&mut self, tables: &Tables<'_>, arrival: &Arrival<'_>) {
        self.count(Counter::Enqueued);
        self.observer.notes = Notes::default();
        self.with_segments(tables, |segments, carry| segments.take(tables, arrival, carry));
    }

    #[cold]
    pub(super) fn expire_segments(&mut self, tables: &Tables<'_>, then: Time) {
        self.with_segments(tables, |segments, carry| segments.expire(tables, then, carry));
    }

    pub(super) fn segments_due(&self) -> Time {
        self.segments.as_ref().map_or(Time::NEVER, |segments| segments.due())
    }

    fn with_segments(
        &mut self,
        tables: &Tables<'_>,
        work: impl FnOnce(&mut Segments, &mut dyn FnMut(Released<'_>)),
    ) {
        let Some(mut segments) = self.segments.take() else { return };
        let mut last = Notes::default();
        work(&mut segments, &mut |released| {
            tables.as_for(released.arrival.from, |tables| self.carry(tables, released, &mut last));
        });
        self.segments = Some(segments);
    }

    /// `last` is what was noted of the segment before.
    fn carry(&mut self, tables: &Tables<'_>, released: Released<'_>, last: &mut Notes) {
        self.count(Counter::Dequeued);
        if released.follows() {
            self.observer.notes = last.for_next_segment();
        }
        let arrival = &{ released.arrival };
        // The rules of a linkset that has gone have gone with it.
        let outcome = if tables.topology[arrival.from].retired {
            Outcome::Dropped(Reason::Unavailable)
        } else {
            released.process(tables, &mut Onward::new(self, tables, arrival))
        };
        *last = self.observer.notes;
        Onward::new(self, tables, arrival).finish(arrival, outcome);
    }
}
