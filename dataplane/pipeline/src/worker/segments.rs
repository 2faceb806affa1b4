//! The segments that wait to be judged with their fellows. They count as queued.

use sigrelay_time::Time;

use super::Core;
use super::ingress::Arrival;
use super::onward::Onward;
use crate::{Counter, Outcome, Reason, Released, Segments, Stages};

impl Core {
    #[cold]
    pub(super) fn take_segment(
        &mut self,
        stages: &Stages<'_>,
        Arrival { slot, from, msu }: &Arrival<'_>,
    ) {
        self.count(Counter::Enqueued);
        self.with_segments(stages, |segments, carry| {
            segments.take(stages, (*slot).into(), *from, msu, carry)
        });
    }

    #[cold]
    pub(super) fn expire_segments(&mut self, stages: &Stages<'_>, then: Time) {
        self.with_segments(stages, |segments, carry| segments.expire(stages, then, carry));
    }

    #[inline(always)]
    pub(super) fn segments_due(&self) -> Time {
        self.segments.as_ref().map_or(Time::NEVER, |segments| segments.due())
    }

    fn with_segments(
        &mut self,
        stages: &Stages<'_>,
        work: impl FnOnce(&mut Segments, &mut dyn FnMut(Released<'_>)),
    ) {
        let Some(mut segments) = self.segments.take() else { return };
        let mut counted_by = 0;
        work(&mut segments, &mut |released| {
            stages.as_for(released.from, |stages| self.carry(stages, released, &mut counted_by));
        });
        self.segments = Some(segments);
    }

    /// `counted_by` is the tag of the rule that counted the segment before.
    fn carry(&mut self, stages: &Stages<'_>, released: Released<'_>, counted_by: &mut u32) {
        self.count(Counter::Dequeued);
        let (from, follows) = (released.from, released.follows());
        let arrival = &Arrival { slot: released.tag as u16, from, msu: released.msu };
        let whole = released.whole().filter(|_| self.observer.is_on());
        let (class, invokes) = whole.map(|whole| stages.purpose(from, &whole)).unwrap_or_default();
        // The rules of a linkset that has gone have gone with it.
        let outcome = if stages.topology[from].retired {
            Outcome::Dropped(Reason::Unavailable)
        } else {
            released.process(stages, &mut Onward { core: self, stages, arrival })
        };
        if follows {
            self.observer.counted_by = *counted_by;
        }
        *counted_by = self.observer.counted_by;
        self.settle(stages, arrival, outcome);
        self.observe_arrival(stages, arrival, outcome, || (class, invokes && !follows));
    }
}
