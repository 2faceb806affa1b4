//! A linkset on its worker: which of its links carry traffic, as they come and go.

use arrayvec::ArrayVec;
use sigrelay_counters::{Counter, Reason};
use sigrelay_tables::{self as tables, LinksetId, MAX_MEMBERS, Members, Service, Standing};
use sigrelay_wire::m3ua::{Context, Preamble};
use sigrelay_wire::mtp3::Msu;

use super::Core;
use super::directory::Directory;
use super::diversion::{Diverted, is_still_routed};
use super::lanes::{Backlog, Lanes};
use super::queue::{Queue, Record};
use crate::{Serving, Tables};

#[derive(Clone, Copy, Default)]
pub(super) struct Member {
    pub(super) slot: u16,
    pub(super) context: Context,
    /// The context, encoded.
    pub(super) preamble: Preamble,
}

pub(super) struct Linkset {
    /// All closed for a broadcast linkset.
    pub(super) lanes: Lanes,
    pub(super) members: ArrayVec<Member, MAX_MEMBERS>,
    /// What the slow path last asked for, less the links that have gone down since.
    pub(super) serving: Serving,
    pub(super) carrying: Members,
    pub(super) service: Service,
    pub(super) queue: Queue,
    pub(super) diverted: Diverted,
    /// The last correlation identifier, and the streams whose next broadcast needs one.
    pub(super) correlation: (u32, u16),
}

impl Linkset {
    pub(super) fn new(
        linkset: &tables::Linkset,
        directory: &Directory,
        queue: impl Fn() -> Queue,
    ) -> Self {
        let slots = linkset.links.iter().map(|link| directory.by_link[link.index()].slot);
        Self {
            lanes: Lanes::new(),
            members: slots.map(|slot| Member { slot, ..Member::default() }).collect(),
            serving: Serving::default(),
            carrying: Members::default(),
            service: Service::Down,
            queue: queue(),
            diverted: Diverted::new(queue()),
            correlation: (0, 0),
        }
    }
}

impl Core {
    /// Applies the slow path's word to the links whose association it knows of.
    pub(super) fn serve(&mut self, tables: &Tables<'_>, id: LinksetId, mut serving: Serving) {
        let (Some(own), linkset) = (&mut self.linksets[id.index()], &tables.topology[id]) else {
            return;
        };
        for (at, member) in own.members.iter_mut().enumerate() {
            let adaptation = &mut self.links[usize::from(member.slot)].adaptation;
            serving.carrying.set(at, adaptation.confirmed && serving.carrying.contains(at));
            for membership in adaptation.memberships.iter_mut().filter(|m| m.linkset == id) {
                membership.accepts = adaptation.confirmed && serving.accepting.contains(at);
                membership.routing_context = serving.contexts[at].or(linkset.routing_context);
            }
            member.context = Context {
                appearance: linkset.appearance,
                routing_context: serving.contexts[at],
                correlation: None,
            };
            member.preamble = member.context.preamble();
        }
        own.serving = serving;
        self.replan(tables, id);
        self.release(tables, id);
    }

    /// Takes a link that is closing or closed out of its linksets. What `first` sends goes ahead
    /// of what they have queued.
    pub(super) fn replan_all(
        &mut self,
        tables: &Tables<'_>,
        slot: u16,
        first: impl FnOnce(&mut Self),
    ) {
        let count = self.links[usize::from(slot)].adaptation.memberships.len();
        for at in 0..count {
            let link = &mut self.links[usize::from(slot)];
            let membership = &mut link.adaptation.memberships[at];
            membership.accepts &= !link.association.is_closed();
            let id = membership.linkset;
            if let Some(own) = &mut self.linksets[id.index()] {
                membership.was_carrying = own.carrying.contains(membership.member);
                own.serving.carrying.set(membership.member, false);
                own.queue.newer = own.queue.records.len();
            }
            self.replan(tables, id);
        }
        first(self);
        for at in 0..count {
            let id = self.links[usize::from(slot)].adaptation.memberships[at].linkset;
            self.release(tables, id);
        }
    }

    fn backlogs(&self, own: &Linkset) -> [Backlog; MAX_MEMBERS] {
        std::array::from_fn(|at| {
            let Some(member) = own.members.get(at) else { return Backlog::default() };
            let association = &self.links[usize::from(member.slot)].association;
            let (queued, settled) =
                (association.progress().queued, association.progress().settled());
            // What a dead association holds is about to be taken back.
            Backlog { queued, settled: if association.is_closed() { queued } else { settled } }
        })
    }

    /// Works out which links carry which lanes, and tells the other workers.
    fn replan(&mut self, tables: &Tables<'_>, id: LinksetId) {
        let Some(mut own) = self.linksets[id.index()].take() else { return };
        let mut carrying = own.serving.carrying;
        for (at, member) in own.members.iter().enumerate() {
            let association = &self.links[usize::from(member.slot)].association;
            let usable = association.is_established() && association.outbound_streams() > 1;
            carrying.set(at, usable && carrying.contains(at));
        }
        let shared = if own.serving.broadcast { Members::default() } else { carrying };
        let backlogs = self.backlogs(&own);
        for at in own.lanes.plan(shared, &backlogs[..own.members.len()], self.now).iter() {
            self.links[usize::from(own.members[at].slot)].overtaken = backlogs[at].queued;
        }
        if carrying.0 & !own.carrying.0 != 0 {
            own.correlation.1 = u16::MAX;
        }
        let service = match (carrying.is_empty(), own.serving.queueing && !self.stopping) {
            (false, _) => Service::Up,
            (true, true) => Service::Pending,
            (true, false) => Service::Down,
        };
        if (own.service, service) == (Service::Pending, Service::Down) {
            let expired = own.queue.records.len() as u64;
            self.counters.add(Counter::Dequeued, expired);
            self.counters.add(Counter::Dropped(Reason::RecoveryExpired), expired);
            own.queue.clear();
        }
        (own.carrying, own.service) = (carrying, service);
        if own.lanes.is_switching() && !self.switching.contains(&id) {
            self.switching.push(id);
        }
        self.linksets[id.index()] = Some(own);
        self.publish(tables, id);
    }

    pub(super) fn publish(&self, tables: &Tables<'_>, id: LinksetId) {
        let Some(own) = &self.linksets[id.index()] else { return };
        let levels = own
            .carrying
            .iter()
            .map(|at| self.links[usize::from(own.members[at].slot)].congestion.level);
        let congestion = levels.fold(own.queue.congestion.level, u8::max);
        tables.availability.set(id, Standing { service: own.service, congestion });
    }

    #[cold]
    pub(super) fn publish_all(&self, tables: &Tables<'_>, slot: u16) {
        for &(linkset, _) in
            &tables.topology[self.links[usize::from(slot)].adaptation.link].linksets
        {
            self.publish(tables, linkset);
        }
    }

    /// Offers the queued MSUs again. Those whose lane is still closed go back in the queue.
    pub(super) fn release(&mut self, tables: &Tables<'_>, id: LinksetId) {
        let Some(own) = &mut self.linksets[id.index()] else { return };
        let mut queue = std::mem::replace(&mut own.queue, std::mem::take(&mut self.spare_queue));
        let in_order = queue.iter().skip(queue.newer).chain(queue.iter().take(queue.newer));
        for (&Record { header, .. }, data) in in_order {
            self.count(Counter::Dequeued);
            // If its route has moved, it follows what has been retrieved (Q.704 7.2.1, 8.2.1). While its
            // lane is closed, that has yet to be.
            let is_closed = self.linksets[id.index()].as_ref().is_some_and(|own| {
                !own.serving.broadcast && own.lanes.member(header.share) >= own.members.len()
            });
            let stays =
                is_closed || header.label.si.is_mtp() || is_still_routed(tables, &header, self.now);
            let msu = &Msu { label: header.label, data };
            if stays {
                self.minding_gaps(tables, id, msu, |core| core.take_one(tables, header, data));
            } else {
                self.reroute(tables, id, msu);
            }
        }
        queue.clear();
        self.spare_queue = queue;
        self.publish(tables, id);
    }

    /// Opens the lanes whose old link has drained. Returns whether there were any.
    pub(super) fn continue_switching(&mut self, tables: &Tables<'_>) -> bool {
        let mut moved = false;
        for at in (0..self.switching.len()).rev() {
            let id = self.switching[at];
            let Some(own) = &self.linksets[id.index()] else { continue };
            if !own.lanes.is_switching() {
                self.switching.swap_remove(at);
            } else if own.lanes.can_move(own.carrying, &self.backlogs(own), self.now) {
                self.replan(tables, id);
                self.release(tables, id);
                moved = true;
            }
        }
        moved
    }
}
