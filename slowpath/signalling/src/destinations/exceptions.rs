//! Exceptions: parts of a masked route for which a neighbour has reported a separate state.
//!
//! A neighbour may report thousands at once. All but the first few are then quiet: they take part in
//! routing, but are not announced until a peer sends to them or audits them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use sigrelay_tables::{LinksetId, Routes};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, Reach};

use super::Place;

/// Each batch costs a new table.
const BETWEEN_BATCHES: Duration = Duration::from_millis(50);
/// The most exceptions. Beyond this the oldest are dropped, and a neighbour that is then sent their
/// traffic reports them again.
const MOST: usize = 4096;

/// While this many are announced, a new one is quiet.
const MOST_ANNOUNCED: usize = 64;

/// The same, for one that is better off than its route.
const MOST_ANNOUNCED_BETTER: usize = 256;

type Reports = BTreeMap<(Place, LinksetId), Reach>;

#[derive(Default)]
pub(super) struct Exceptions {
    /// Reported states that are not yet in the routing table.
    waiting: Reports,
    /// Those in the table, the oldest first.
    made: VecDeque<Place>,
    quiet: BTreeSet<Place>,
    next_batch: Time,
}

pub(super) struct Batch {
    /// Each new exception is still in the state of the route around it.
    pub(super) routes: Routes,
    pub(super) reports: Reports,
    pub(super) gone: BTreeSet<Place>,
}

/// The point codes around an exception, which have the state of its masked route.
pub(super) fn around((network, codes): Place) -> Place {
    (network, Affected::new(codes.point_code, codes.mask + 1))
}

/// Whether an exception's state differs from that of the masked route around it.
fn differs(routes: &Routes, place @ (network, codes): Place) -> bool {
    routes.hops(network, codes).zip(routes.hops(network, around(place).1)).any(|(own, its)| {
        own.reach() != its.reach() || own.held_until() != Time::ZERO || own.congestion() > 0
    })
}

impl Exceptions {
    pub(super) fn forget(&mut self, linkset: LinksetId) {
        self.waiting.retain(|&(_, via), _| via != linkset);
    }

    pub(super) fn is_quiet(&self, place: Place) -> bool {
        self.quiet.contains(&place)
    }

    pub(super) fn may_announce_better(&self) -> bool {
        self.made.len() < self.quiet.len() + MOST_ANNOUNCED_BETTER
    }

    /// Returns whether it was quiet.
    pub(super) fn end_quiet(&mut self, place: Place) -> bool {
        self.quiet.remove(&place)
    }

    /// New routes may have removed an exception, or made it an ordinary destination.
    pub(super) fn follow(&mut self, routes: &Routes) {
        let is_exception = |&(network, codes): &Place| {
            routes.covering(network, codes).is_some_and(|to| to.is_exception && to.codes == codes)
        };
        self.made.retain(is_exception);
        self.quiet.retain(is_exception);
    }

    pub(super) fn is_waiting(&self, place: Place, linkset: LinksetId) -> bool {
        self.waiting.contains_key(&(place, linkset))
    }

    /// Applies a neighbour's report to the waiting exceptions inside it.
    pub(super) fn amend(&mut self, (network, codes): Place, linkset: LinksetId, reach: Reach) {
        let corner = |code, via| ((network, Affected::from(code)), LinksetId(via));
        let near = corner(codes.point_code, 0)..=corner(*codes.range().end(), u16::MAX);
        for (&((_, part), via), said) in self.waiting.range_mut(near) {
            if via == linkset && codes.covers(part) {
                *said = reach;
            }
        }
    }

    /// Returns whether there was room.
    pub(super) fn ask(&mut self, place: Place, linkset: LinksetId, reach: Reach) -> bool {
        let has_room = self.waiting.len() < MOST;
        self.waiting.extend(has_room.then_some(((place, linkset), reach)));
        has_room
    }

    pub(super) fn deadline(&self) -> Time {
        if self.waiting.is_empty() { Time::NEVER } else { self.next_batch }
    }

    /// If it is time: gives each waiting exception a destination of its own, and removes those that
    /// are no longer needed.
    pub(super) fn batch(&mut self, now: Time, old: &Routes) -> Option<Batch> {
        (self.deadline() <= now).then_some(())?;
        self.next_batch = now + BETWEEN_BATCHES;
        let reports = std::mem::take(&mut self.waiting);
        let new: BTreeSet<Place> = reports.keys().map(|&(place, _)| place).collect();
        let known = BTreeSet::from_iter(self.made.iter().copied());
        let others = self.made.drain(..).filter(|place| !new.contains(place));
        let (mut kept, spent): (VecDeque<_>, VecDeque<_>) =
            others.partition(|&place| differs(old, place));
        let evicted = kept.drain(..(kept.len() + new.len()).saturating_sub(MOST));
        let gone: BTreeSet<Place> = evicted.chain(spent).collect();
        let routes =
            old.with_exceptions(new.iter().copied(), |to| !gone.contains(&(to.network, to.codes)));
        self.quiet.retain(|place| !gone.contains(place));
        let room = MOST_ANNOUNCED
            .saturating_sub(kept.iter().filter(|place| !self.quiet.contains(place)).count());
        self.quiet.extend(new.difference(&known).skip(room));
        kept.extend(new);
        self.made = kept;
        Some(Batch { routes, reports, gone })
    }
}
