//! The segments that wait to be judged with their fellows. They count as queued.

use sigrelay_sctp::Time;

use super::Core;
use super::ingress::Arrival;
use super::onward::Onward;
use crate::{Counter, Released, Segments, Stages};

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
        work(&mut segments, &mut |released| {
            self.count(Counter::Dequeued);
            let arrival =
                &Arrival { slot: released.tag as u16, from: released.from, msu: released.msu };
            let whole = released.whole().filter(|_| self.observer.is_on());
            let (class, invokes) =
                whole.map(|whole| stages.purpose(released.from, &whole)).unwrap_or_default();
            let purpose = (class, invokes && !released.follows());
            let outcome = released.process(stages, &mut Onward { core: self, stages, arrival });
            self.settle(stages, arrival, outcome);
            self.observe_arrival(stages, arrival, outcome, || purpose);
        });
        self.segments = Some(segments);
    }
}
