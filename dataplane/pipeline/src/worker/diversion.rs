//! Time-controlled diversion (Q.704 6.4 and 8.2): traffic that changes linkset waits at the new
//! one, so that what went the old way arrives first.

use std::time::Duration;

use sigrelay_sctp::Time;
use sigrelay_tables::{Hop, LinksetId};
use sigrelay_wire::mtp3::Msu;

use super::{Core, Routed};
use crate::{Counter, Payload, Stages};

/// Longer than any of the timers that set a wait.
const LONGEST_WAIT: Duration = Duration::from_millis(1300);

/// Enough for an MSU to cross the rings between workers.
pub const CROSSING: Duration = Duration::from_millis(20);

/// How an MSU waits, if its route is one to which traffic is being diverted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    Not,
    /// It was meant for the old route. It leaves [`CROSSING`] before the rest, wherever it is in the queue.
    AsOld,
    AsNew,
}

impl Core {
    /// When an MSU may go on, if that is not yet.
    fn held_until(&self, stages: &Stages<'_>, header: &Routed) -> Option<Time> {
        let own = self.linksets[header.linkset.index()].as_ref()?;
        let hops = stages.routes.hops(stages.topology[header.linkset].network, header.label.dpc);
        let until = hops.filter(|hop| hop.linkset == header.linkset).map(Hop::held_until).max();
        let lead = if header.wait == Wait::AsOld { CROSSING.as_nanos() as u64 } else { 0 };
        Some(Time(until?.0.saturating_sub(lead)))
            .filter(|&until| until > self.now.max(own.waits_waived_until))
    }

    /// Returns whether the MSU now waits.
    #[cold]
    pub(super) fn divert(
        &mut self,
        stages: &Stages<'_>,
        header: Routed,
        payload: impl Payload,
    ) -> bool {
        let Some(until) = self.held_until(stages, &header) else { return false };
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return false };
        own.diverted_since = own.diverted_since.min(self.now);
        let carriers = own.members.iter().enumerate().filter(|&(at, _)| own.carrying.contains(at));
        let room =
            carriers.map(|(_, member)| self.links[usize::from(member.slot)].congestion.burst());
        let is_too_much =
            room.reduce(|all, one| all + one).is_some_and(|room| own.diverted.filled() > room);
        // A route that keeps changing must not hold its traffic for ever.
        if self.now - own.diverted_since > 2 * LONGEST_WAIT
            || is_too_much
            || !own.diverted.push(header, payload)
        {
            // To wait any longer would lose MSUs, for the sake of a small risk to their order.
            own.diverted_since = Time::NEVER;
            own.waits_waived_until = self.now + LONGEST_WAIT;
            self.release_diverted(stages, header.linkset);
            return false;
        }
        self.diverted_due = self.diverted_due.min(until);
        self.count(Counter::Enqueued);
        true
    }

    fn release_diverted(&mut self, stages: &Stages<'_>, id: LinksetId) {
        let own = self.linksets[id.index()].as_mut();
        let Some(own) = own.filter(|own| !own.diverted.records.is_empty()) else { return };
        let mut queue = std::mem::replace(&mut own.diverted, std::mem::take(&mut self.spare_queue));
        let of_kind = |wait| queue.iter().filter(move |(header, _)| header.wait == wait);
        for (header, data) in [Wait::AsOld, Wait::AsNew].into_iter().flat_map(of_kind) {
            self.count(Counter::Dequeued);
            if !self.divert(stages, header, data) {
                self.reroute(stages, id, &Msu { label: header.label, data });
            }
        }
        if let Some(own) =
            self.linksets[id.index()].as_mut().filter(|own| own.diverted.records.is_empty())
        {
            own.diverted_since = Time::NEVER;
        }
        queue.clear();
        match &mut self.linksets[id.index()] {
            // The spare was in use: another queue is being emptied, and has made this one overflow.
            Some(own) if own.diverted.has_no_room() => own.diverted = queue,
            _ => self.spare_queue = queue,
        }
    }

    /// Must come before anything that could send newer traffic.
    #[cold]
    pub(super) fn end_diversions(&mut self, stages: &Stages<'_>) {
        self.diverted_due = Time::NEVER;
        (0..stages.topology.linksets.len() as u16)
            .for_each(|id| self.release_diverted(stages, LinksetId(id)));
    }
}
