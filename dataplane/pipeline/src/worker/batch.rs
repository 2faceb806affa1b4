//! Gives a batch of MSUs to the chain, and counts their outcomes.

use sigrelay_counters::{Counter, Outcome, Reason};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::Si;

use super::Core;
use super::link::Urgency;
use super::onward::Onward;
use crate::{Arrival, Notice, Segments, Tables, run_batch};

impl Core {
    pub(super) fn run(&mut self, tables: &Tables<'_>, batch: &[Arrival<'_>]) {
        if self.saturation.tells {
            self.run_saturated(tables, batch)
        } else {
            self.run_stages(tables, batch)
        }
    }

    pub(super) fn run_stages(&mut self, tables: &Tables<'_>, batch: &[Arrival<'_>]) {
        self.counters.add(Counter::Received, batch.len() as u64);
        self.with_segments(tables, |segments, run| segments.join(tables, batch, run));
    }

    #[cold]
    pub(super) fn expire_segments(&mut self, tables: &Tables<'_>, then: Time) {
        self.with_segments(tables, |segments, run| segments.expire(tables, then, run));
    }

    pub(super) fn segments_due(&self) -> Time {
        self.segments.as_ref().map_or(Time::NEVER, |segments| segments.due())
    }

    /// Segments that wait count as queued.
    fn with_segments(
        &mut self,
        tables: &Tables<'_>,
        work: impl FnOnce(&mut Segments, &mut dyn FnMut(&[Arrival<'_>])),
    ) {
        let Some(mut segments) = self.segments.take() else { return };
        let before = segments.held();
        work(&mut segments, &mut |batch| self.run_chain(tables, batch));
        let counter = if segments.held() > before { Counter::Enqueued } else { Counter::Dequeued };
        self.counters.add(counter, segments.held().abs_diff(before) as u64);
        self.segments = Some(segments);
    }

    fn run_chain(&mut self, tables: &Tables<'_>, batch: &[Arrival<'_>]) {
        let mut run = |tables: &Tables<'_>, batch: &[Arrival<'_>]| {
            if let [first, ..] = batch {
                run_batch(tables, batch, &mut Onward::new(self, tables, first));
            }
        };
        if !tables.policies.has_leavers() {
            return run(tables, batch);
        }
        for arrivals in batch.chunk_by(|one, next| one.from == next.from) {
            tables.as_for(arrivals[0].from, |tables| run(tables, arrivals));
        }
    }

    /// A forwarded MSU is counted when it is acknowledged.
    pub(super) fn count_outcome(
        &mut self,
        tables: &Tables<'_>,
        arrival: &Arrival<'_>,
        outcome: Outcome,
    ) {
        match outcome {
            Outcome::Forwarded => {}
            Outcome::Consumed => self.count(Counter::Consumed),
            Outcome::Returned(reason) => self.count(Counter::Returned(reason)),
            Outcome::Dropped(reason) => self.drop_arrival(tables, arrival, reason),
        }
    }

    #[cold]
    fn drop_arrival(&mut self, tables: &Tables<'_>, arrival: &Arrival<'_>, reason: Reason) {
        self.count(Counter::Dropped(reason));
        let (from, label) = (arrival.from, arrival.msu.label);
        let for_us = tables.topology[tables.topology[from].network].is_own(label.dpc);
        let notice = match reason {
            Reason::NoRoute | Reason::Unavailable | Reason::Circular if !for_us => {
                Notice::Unreachable { from, label, reason }
            }
            // Q.704 11.2.7 is for user parts, and this node has an SCCP.
            Reason::NoLocalUser if label.si > Si::SCCP => Notice::NoUser { from, label },
            Reason::WrongNetwork => Notice::WrongNetwork { from, label },
            _ => return,
        };
        self.punt(arrival.slot, Urgency::Advice, notice);
    }
}
