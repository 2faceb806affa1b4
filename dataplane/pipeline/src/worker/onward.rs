//! The worker as the stages' context: it carries out what they decide.

use sigrelay_counters::{Counter, Fault, Outcome, Purpose, Reason};
use sigrelay_tables::{Choice, Flow, LinksetId};
use sigrelay_wire::mtp3::{self, Label, Msu};
use sigrelay_wire::sccp::{Connection, Ssn, Unitdata};

use super::Core;
use super::link::Urgency;
use crate::{Arrival, BatchContext, Context, Event, Match, Notice, Payload, Tables};

/// The bits of a segmentation reference that a worker counts in.
const COUNTED: u32 = (1 << 17) - 1;

pub(super) struct Onward<'a, 't> {
    core: &'a mut Core,
    tables: &'a Tables<'t>,
    arrival: &'a Arrival<'a>,
}

impl<'a> BatchContext<'a> for Onward<'a, '_> {
    fn begin(&mut self, arrival: &'a Arrival<'a>) {
        self.arrival = arrival;
    }

    #[inline(always)]
    fn finish(&mut self, arrival: &Arrival<'_>, outcome: Outcome) {
        self.core.count_outcome(self.tables, arrival, outcome);
        self.core.observe_arrival(self.tables, arrival, outcome);
    }
}

impl Context for Onward<'_, '_> {
    #[inline(always)]
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        self.addressed(choice, label);
        self.core.dispatch(self.tables, choice, label, payload);
    }

    fn addressed(&mut self, choice: Choice, label: &Label) {
        if choice.congestion > 0 {
            self.tell_of_congestion(choice, *label);
        }
    }

    fn note(&mut self, event: Event) {
        event.counter().into_iter().for_each(|counter| self.core.count(counter));
    }

    fn classified(&mut self, purpose: Purpose) {
        self.core.observer.notes.purpose = purpose;
    }

    fn originated(&mut self, count: usize) {
        self.core.counters.add(Counter::Originated, count as u64);
    }

    #[cold]
    fn consume(&mut self, msu: &Msu<'_>) -> Result<Outcome, Reason> {
        let topology = self.tables.topology;
        let urgency = match topology[topology[self.arrival.from].network].variant {
            _ if !msu.label.si.is_mtp() => Urgency::Traffic,
            variant if mtp3::concerns_link(variant, msu) => Urgency::Maintenance,
            _ => Urgency::Management,
        };
        self.punt(urgency, &msu.label, msu.data).inspect_err(|_| self.mark_gap(msu))
    }

    fn deliver(
        &mut self,
        label: &Label,
        message: &Unitdata<'_>,
        manages: bool,
    ) -> Result<Outcome, Reason> {
        let urgency = if manages { Urgency::Subsystems } else { Urgency::Traffic };
        self.punt(urgency, label, (message, message.length().ok_or(Reason::TooLong)?))
    }

    fn prohibited(&mut self, ssn: Ssn) {
        let Arrival { slot, from, msu: Msu { label, .. }, .. } = *self.arrival;
        self.core.punt(slot, Urgency::Advice, Notice::Prohibited { from, label, ssn });
    }

    fn over_rate(&mut self) {
        let Arrival { slot, from, msu: Msu { label, .. }, .. } = *self.arrival;
        self.core.punt(slot, Urgency::Advice, Notice::OverRate { from, label });
        if self.tables.topology[self.tables.topology[from].network].is_own(label.dpc) {
            self.mark_gap(&self.arrival.msu);
        }
    }

    fn next_lane(&mut self, to: LinksetId) -> Option<u8> {
        let lane = self.core.last_lanes.get_mut(to.index())?;
        *lane = lane.wrapping_add(1);
        Some(*lane)
    }

    fn matched(&mut self, from: LinksetId, msu: &Msu<'_>, found: &Match) {
        let Core { reporter, links, observer, .. } = self.core;
        observer.note(self.tables, found);
        let link = || Some(links[usize::from(self.arrival.slot)].adaptation.link);
        reporter.matched(self.tables, link, from, msu, found);
    }

    fn capture(&mut self, from: LinksetId, msu: &Msu<'_>) {
        if !self.core.reporter.capture(self.core.now, from, msu) {
            self.uncopied();
        }
    }

    fn uncopied(&mut self) {
        self.core.count(Counter::Fault(Fault::Uncopied));
    }

    fn segmentation_reference(&mut self) -> Option<u32> {
        let reference = &mut self.core.reference;
        *reference = *reference & !COUNTED | (*reference + 1) & COUNTED;
        Some(*reference)
    }
}

impl<'a, 't> Onward<'a, 't> {
    pub(super) fn new(
        core: &'a mut Core,
        tables: &'a Tables<'t>,
        arrival: &'a Arrival<'a>,
    ) -> Self {
        Self { core, tables, arrival }
    }

    /// An MSU for this node is lost. If it is a connection's data, that connection must not go on.
    fn mark_gap(&self, msu: &Msu<'_>) {
        if let Some(reference) =
            Connection::data_reference(msu.data).filter(|_| !msu.label.si.is_mtp())
        {
            let gaps = &self.core.links[usize::from(self.arrival.slot)].adaptation.gaps;
            gaps.mark(Flow::FromNode(msu.label.opc, reference.0));
        }
    }

    #[cold]
    fn tell_of_congestion(&mut self, choice: Choice, label: Label) {
        let (Arrival { slot, from, msu, .. }, topology) = (self.arrival, self.tables.topology);
        let [own, other] = [*from, choice.linkset].map(|linkset| topology[linkset].network);
        // A sender cannot be told of a point that it has no name for.
        let dpc = if own == other {
            Some(label.dpc)
        } else {
            self.tables.routes.known_in(own, other, label.dpc)
        };
        if let Some(dpc) = dpc {
            // A relayed message has our own OPC by now.
            let label = Label { opc: msu.label.opc, dpc, ..label };
            self.core.punt(
                *slot,
                Urgency::Advice,
                Notice::Congested { from: *from, label, level: choice.congestion },
            );
        }
    }

    fn punt(
        &mut self,
        urgency: Urgency,
        label: &Label,
        payload: impl Payload,
    ) -> Result<Outcome, Reason> {
        let (core, slot, from, label) =
            (&mut *self.core, self.arrival.slot, self.arrival.from, *label);
        // The link may have come into service in this very burst.
        core.report_condition(slot);
        let adaptation = &mut core.links[usize::from(slot)].adaptation;
        if adaptation.punt(
            &mut core.punts,
            core.now,
            urgency,
            Notice::Consumed { from, label },
            payload,
        ) {
            return Ok(Outcome::Consumed);
        }
        if urgency == Urgency::Traffic {
            core.punt(slot, Urgency::Advice, Notice::Overloaded { from, label });
        }
        Err(Reason::SlowPathBusy)
    }
}
