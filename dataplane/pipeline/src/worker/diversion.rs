//! Time-controlled diversion (Q.704 6.4 and 8.2): traffic that changes linkset waits at the new
//! one, so that what took the old route arrives first.
//!
//! An MSU keeps the time that its route had when it came. Each later change sets a later time, so
//! MSUs leave in the order of their times, whichever linksets they wait at.

use std::time::Duration;

use sigrelay_counters::{Counter, Reason};
use sigrelay_tables::{Basis, Hop, LinksetId, MAX_MEMBERS, Service};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{self, Msu, Reach};

use super::linkset::Linkset;
use super::queue::{Queue, Record, footprint};
use super::{Core, Routed};
use crate::{Payload, Tables};

/// Longer than any of the timers that set a wait.
pub const LONGEST_WAIT: Duration = Duration::from_millis(1300);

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

/// The MSUs that wait out a diversion to one linkset.
pub(super) struct Diverted {
    queue: Queue,
    /// How much of each member's send buffer they will take.
    loads: [usize; MAX_MEMBERS],
    waived_until: Time,
}

impl Diverted {
    pub(super) fn new(queue: Queue) -> Self {
        Self { queue, loads: [0; _], waived_until: Time::ZERO }
    }
}

impl Core {
    /// Returns whether the MSU now waits.
    #[cold]
    pub(super) fn divert(
        &mut self,
        tables: &Tables<'_>,
        header: Routed,
        payload: impl Payload,
    ) -> bool {
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return false };
        let hops = tables.routes.hops(tables.topology[header.linkset].network, header.label.dpc);
        let until = hops.filter(|hop| hop.linkset == header.linkset).map(Hop::held_until).max();
        let lead = if header.wait == Wait::AsOld { CROSSING.as_nanos() as u64 } else { 0 };
        let due = Time(until.map_or(0, |until| until.0.saturating_sub(lead)));
        if due <= self.now.max(own.diverted.waived_until) {
            return false;
        }
        let (member, size) = (own.lanes.member(header.share), footprint(payload.length()));
        let burst = |at: usize| self.links[usize::from(own.members[at].slot)].congestion.burst();
        let has_room = if own.serving.broadcast {
            own.carrying.iter().all(|at| own.diverted.queue.filled() + size <= burst(at))
        } else if member < own.members.len() {
            own.diverted.loads[member] += size;
            own.diverted.loads[member] <= burst(member)
        } else {
            true
        };
        if has_room && own.diverted.queue.push(tables.topology, header, due, payload) {
            self.diverted_due = self.diverted_due.min(due);
            self.count(Counter::Enqueued);
            return true;
        }
        // To wait any longer would lose MSUs, which is worse than the risk to their order.
        own.diverted.waived_until = self.now + LONGEST_WAIT;
        self.release_diverted(tables, header.linkset, Time::NEVER);
        false
    }

    /// Sends on those that are due by `end`.
    fn release_diverted(&mut self, tables: &Tables<'_>, id: LinksetId, end: Time) {
        let Some(own) = &mut self.linksets[id.index()] else { return };
        let (mut queue, mut done) = (std::mem::take(&mut own.diverted.queue), Time::ZERO);
        while let Some(due) = queue.next_due(done).filter(|&due| due <= end) {
            for (record, data) in queue.iter().filter(|(record, _)| record.due == due) {
                self.count(Counter::Dequeued);
                let msu = &Msu { label: record.header.label, data };
                self.minding_gaps(tables, id, msu, |core| core.resume(tables, record, msu));
            }
            done = due;
        }
        queue.remove_due(end);
        self.diverted_due = self.diverted_due.min(queue.next_due(end).unwrap_or(Time::NEVER));
        let Some(own) = &mut self.linksets[id.index()] else { return };
        own.diverted.loads = [0; _];
        for (record, data) in queue.iter() {
            if let Some(load) = own.diverted.loads.get_mut(own.lanes.member(record.header.share)) {
                *load += footprint(data.len());
            }
        }
        own.diverted.queue = queue;
    }

    /// What went before it has had its time, and all that follows it is still held. So it waits no more.
    fn resume(&mut self, tables: &Tables<'_>, &Record { header, due, .. }: &Record, msu: &Msu<'_>) {
        let is_up = |own: &Linkset| own.service == Service::Up;
        if self.linksets[header.linkset.index()].as_deref().is_some_and(is_up)
            && is_still_routed(tables, &header, due + CROSSING)
        {
            self.deliver(tables, Routed { wait: Wait::Not, ..header }, msu.data);
        } else {
            self.route_anew(tables, header.linkset, msu, Wait::Not);
        }
    }

    /// Routes anew an MSU that was meant for `linkset`.
    #[cold]
    pub(super) fn reroute(&mut self, tables: &Tables<'_>, linkset: LinksetId, msu: &Msu<'_>) {
        self.minding_gaps(tables, linkset, msu, |core| {
            core.route_anew(tables, linkset, msu, Wait::AsOld)
        });
    }

    /// It waits only if it goes to another linkset, since later MSUs that its own has are not held either.
    fn route_anew(&mut self, tables: &Tables<'_>, old: LinksetId, msu: &Msu<'_>, wait: Wait) {
        let (topology, label) = (tables.topology, &msu.label);
        let network = topology[old].network;
        let changes_protocol =
            |to: LinksetId| topology[to].protocol.is_m2pa() != topology[old].protocol.is_m2pa();
        let reason = match tables.router().route_again(old, msu) {
            Ok(choice) if label.si.is_mtp() && changes_protocol(choice.linkset) => {
                Reason::Unavailable
            }
            Ok(choice) => {
                let waits =
                    choice.linkset != old && !mtp3::changes_over(topology[network].variant, msu);
                let header = Routed::new(choice, if waits { wait } else { Wait::Not }, label);
                return self.deliver(tables, header, msu.data);
            }
            Err(reason) => reason,
        };
        let own = label.si.is_mtp() && label.opc == topology[old].local;
        self.count(Counter::Dropped(if own { Reason::Obsolete } else { reason }));
    }

    /// Must come before anything that could send newer traffic.
    #[cold]
    pub(super) fn end_diversions(&mut self, tables: &Tables<'_>) {
        while self.diverted_due <= self.now {
            let end = std::mem::replace(&mut self.diverted_due, Time::NEVER);
            for id in 0..tables.topology.linksets.len() {
                if self.linksets[id].as_ref().is_some_and(|own| own.diverted.queue.filled() > 0) {
                    self.release_diverted(tables, LinksetId(id as u16), end);
                }
            }
        }
    }
}

/// Whether an MSU's linkset still leads to its destination, and no other has been given that
/// traffic to hold beyond this time.
pub(super) fn is_still_routed(tables: &Tables<'_>, header: &Routed, time: Time) -> bool {
    let hops = || tables.routes.hops(tables.topology[header.linkset].network, header.label.dpc);
    let leads_there =
        hops().any(|hop| hop.linkset == header.linkset && hop.reach() != Reach::Prohibited);
    match header.basis {
        Basis::Answer => true,
        Basis::Detour => leads_there,
        Basis::Best => {
            leads_there
                && hops().all(|hop| hop.linkset == header.linkset || hop.held_until() <= time)
        }
    }
}
