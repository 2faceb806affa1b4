//! Exceptions: parts of a masked route for which a neighbour has reported a separate state.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use sigrelay_counters::Fault;
use sigrelay_tables::{Hop, LinksetId, Routes};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, Reach};

use crate::Signalling;
use crate::destinations::Place;
use crate::timers::Timer;

/// Each batch costs a new table.
const BETWEEN_BATCHES: Duration = Duration::from_millis(50);
/// The most exceptions. Beyond this the oldest are dropped, and a neighbour that is then sent their
/// traffic reports them again.
const MOST: usize = 4096;

#[derive(Default)]
pub(crate) struct Exceptions {
    /// Reported states that are not yet in the routing table.
    waiting: BTreeMap<(Place, LinksetId), Reach>,
    /// Those in the table, the oldest first.
    made: VecDeque<Place>,
}

impl Exceptions {
    pub(crate) fn forget(&mut self, linkset: LinksetId) {
        self.waiting.retain(|&(_, via), _| via != linkset);
    }
}

/// Whether an exception's state differs from that of the masked route around it.
fn differs(routes: &Routes, (network, codes): Place) -> bool {
    let wider = routes.hops(network, Affected::new(codes.point_code, codes.mask + 1));
    routes.hops(network, codes).zip(wider).any(|(own, its)| {
        own.reach() != its.reach() || own.held_until() != Time::ZERO || own.congestion() > 0
    })
}

impl Signalling {
    /// Applies a neighbour's report to the waiting exceptions. If it is about a part of a masked
    /// route, returns whether that part is to become an exception.
    pub(crate) fn amend_exceptions(
        &mut self,
        place @ (network, codes): Place,
        linkset: LinksetId,
        reach: Reach,
        is_part: bool,
    ) -> bool {
        let corner = |code, via| ((network, Affected::from(code)), LinksetId(via));
        let near = corner(codes.point_code, 0)..=corner(*codes.range().end(), u16::MAX);
        let waiting = &mut self.destinations.exceptions.waiting;
        for (&((_, part), via), said) in waiting.range_mut(near) {
            if via == linkset && codes.covers(part) {
                *said = reach;
            }
        }
        let is_waiting = waiting.contains_key(&(place, linkset));
        let is_news =
            self.destinations.hop(place, linkset).is_some_and(|wider| wider.reach() != reach);
        is_part && (is_waiting || is_news && self.ask_for_exception(place, linkset, reach))
    }

    /// Makes a part of a masked route a destination, so that it can be congested by itself.
    pub(crate) fn single_out(&mut self, place @ (network, codes): Place, linkset: LinksetId) {
        let destinations = &self.destinations;
        let is_part =
            destinations.routes.covering(network, codes).is_some_and(|to| to.codes != codes);
        if let Some(reach) = destinations.hop(place, linkset).map(Hop::reach)
            && is_part
            && !destinations.exceptions.waiting.contains_key(&(place, linkset))
        {
            self.ask_for_exception(place, linkset, reach);
        }
    }

    fn ask_for_exception(&mut self, place: Place, linkset: LinksetId, reach: Reach) -> bool {
        let waiting = &mut self.destinations.exceptions.waiting;
        if waiting.len() >= MOST {
            self.count(Fault::PuntLimited);
            return false;
        }
        waiting.insert((place, linkset), reach);
        if !self.timers.has(Timer::Exceptions) {
            self.make_exceptions();
        }
        true
    }

    /// Gives each waiting exception a destination of its own, and removes those that are no longer
    /// needed.
    pub(crate) fn make_exceptions(&mut self) {
        if self.destinations.exceptions.waiting.is_empty() {
            return;
        }
        self.start(Timer::Exceptions, BETWEEN_BATCHES);
        self.announce_now();
        let (old, Exceptions { waiting, made }) =
            (self.destinations.routes.clone(), std::mem::take(&mut self.destinations.exceptions));
        let new: BTreeSet<Place> = waiting.keys().map(|&(place, _)| place).collect();
        // New routes may have turned an exception into an ordinary destination.
        let is_exception = |&(network, codes): &Place| {
            old.covering(network, codes).is_some_and(|to| to.is_exception && to.codes == codes)
        };
        let others = made.into_iter().filter(|place| is_exception(place) && !new.contains(place));
        let (mut kept, spent): (VecDeque<_>, VecDeque<_>) =
            others.partition(|&place| differs(&old, place));
        let evicted = kept.drain(..(kept.len() + new.len()).saturating_sub(MOST));
        let gone: BTreeSet<Place> = evicted.chain(spent).collect();
        self.publish(
            old.with_exceptions(new.iter().copied(), |to| !gone.contains(&(to.network, to.codes))),
        );
        self.tell_asps(&gone);
        for place in gone {
            self.destinations.announced.remove(&place);
            self.forget_destination(place);
        }
        for ((place, linkset), reach) in waiting {
            let known = self.reach(place);
            self.destinations.announced.entry(place).or_insert(known);
            self.set_reach(place, linkset, reach);
        }
        kept.extend(new);
        self.destinations.exceptions.made = kept;
    }
}
