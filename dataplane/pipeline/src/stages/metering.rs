//! Holds a linkset to its `max_rate`. What is over it is congestion to its sender, and no violation.

use sigrelay_tables::{Meters, Topology};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::Si;

use super::prelude::*;
use crate::{Event, Verdict, reply};

pub(crate) struct Metering<'t> {
    topology: &'t Topology,
    meters: &'t Meters,
    now: Time,
}

impl<'t> Metering<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self { topology: tables.topology, meters: &tables.memory.meters, now: tables.now }
    }
}

impl Stage<'_> for Metering<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        let is_metered = self.topology[class.from?].max_rate.is_some() && !class.si.is_mtp();
        is_metered.then_some(if class.si == Si::SCCP { Depth::UserPart } else { Depth::Label })
    }

    #[inline(never)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let Some((from, rate)) =
            message.from.and_then(|from| Some((from, self.topology[from].max_rate?)))
        else {
            return Step::Next;
        };
        if self.meters.allows(from, rate, self.now) {
            cx.note(Event::WithinRate);
            return Step::Next;
        }
        cx.over_rate();
        // For the segments of a message that has been joined.
        edit.decision_mut().verdict = Verdict::Drop(Reason::OverRate);
        let causes = (Reason::OverRate.return_cause(), Reason::OverRate.refusal_cause());
        match message
            .sccp
            .message()
            .and_then(|sccp| reply::turn_back(self.topology, &message.origin(), sccp, causes, cx))
        {
            Some(()) => Step::Done(Outcome::Returned(Reason::OverRate)),
            None => Step::Drop(Reason::OverRate),
        }
    }
}
