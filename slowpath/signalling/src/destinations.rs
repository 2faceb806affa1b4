//! Which destinations can be reached, and by which routes. M3UA and MTP both feed this state, and
//! both pass its changes on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use sigrelay_pipeline::{CROSSING, LONGEST_WAIT};
use sigrelay_tables::{
    Availability, Choice, Destination, Hop, LinksetId, NetworkId, Routes, Service, Standing,
};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, PointCode, Reach};

use crate::Signalling;
use crate::exceptions::Exceptions;
use crate::timers::Timer;

/// Changes are batched for this long times the number of links, since every link is told of them.
const GATHER_PER_LINK: Duration = Duration::from_micros(250);

pub(crate) type Place = (NetworkId, Affected);

pub(crate) struct Destinations {
    pub(crate) routes: Arc<Routes>,
    /// What the workers will have, once they have carried out the commands so far.
    pub(crate) availability: Availability,
    /// For each linkset, the destinations that it leads to, in order.
    pub(crate) via: Vec<Vec<Affected>>,
    /// What the ASPs were last told; prohibited if absent.
    pub(crate) announced: BTreeMap<Place, Reach>,
    changed: BTreeSet<Place>,
    next_announcement: Time,
    pub(crate) exceptions: Exceptions,
}

fn index(routes: &Routes, linksets: usize) -> Vec<Vec<Affected>> {
    let mut via = vec![Vec::new(); linksets];
    for destination in routes.destinations() {
        destination.hops().for_each(|hop| via[hop.linkset.index()].push(destination.codes));
    }
    via.iter_mut().for_each(Vec::dedup);
    via
}

/// The routes of one routing key that share its traffic, given each route's handicap.
pub(crate) fn in_use(hops: &[Hop], handicap: impl Fn(&Hop) -> Option<u8>) -> Vec<&Hop> {
    let rank = |hop: &Hop| Some((handicap(hop)?, hop.priority));
    let best = hops.iter().filter_map(rank).min();
    hops.iter().filter(|hop| best.is_some() && rank(hop) == best).collect()
}

impl Destinations {
    pub(crate) fn new(routes: Arc<Routes>, linksets: usize) -> Self {
        Self {
            via: index(&routes, linksets),
            routes,
            availability: Availability::new(sigrelay_tables::MOST_IDENTIFIERS),
            announced: BTreeMap::new(),
            changed: BTreeSet::new(),
            next_announcement: Time::ZERO,
            exceptions: Exceptions::default(),
        }
    }

    /// The destinations behind a linkset that lie inside some point codes.
    pub(crate) fn behind(&self, linkset: LinksetId, codes: Affected) -> Vec<Affected> {
        let via = &self.via[linkset.index()];
        let first = via.partition_point(|one| one.point_code < codes.point_code);
        let near = via[first..].iter().take_while(|one| codes.range().contains(&one.point_code));
        near.copied().filter(|&one| codes.covers(one)).collect()
    }

    /// A route, once for each routing key that it serves. They are all in one state.
    pub(crate) fn hops(
        &self,
        (network, codes): Place,
        linkset: LinksetId,
    ) -> impl Iterator<Item = &Hop> {
        self.routes.hops(network, codes).filter(move |hop| hop.linkset == linkset)
    }

    pub(crate) fn hop(&self, place: Place, linkset: LinksetId) -> Option<&Hop> {
        self.hops(place, linkset).next()
    }
}

impl Signalling {
    /// Publishes new routes, keeping the route states that neighbours had reported for the old
    /// ones.
    pub fn replace_routes(&mut self, now: Time, routes: Routes) {
        self.now = now;
        let old = self.destinations.routes.clone();
        let exceptions = old.destinations().iter().filter(|to| to.is_exception);
        let routes = routes.with_exceptions(exceptions.map(|to| (to.network, to.codes)), |_| true);
        for to in routes.destinations() {
            let before = old.covering(to.network, to.codes).filter(|was| was.codes == to.codes);
            for hop in to.hops() {
                let was = before
                    .into_iter()
                    .flat_map(Destination::hops)
                    .find(|was| was.linkset == hop.linkset);
                was.into_iter().for_each(|was| hop.take_state_of(was));
            }
        }
        let both = old.destinations().iter().chain(routes.destinations());
        both.for_each(|to| self.note_change((to.network, to.codes)));
        self.publish(routes);
    }

    pub(crate) fn publish(&mut self, routes: Routes) {
        self.destinations.via = index(&routes, self.servers.len());
        self.shared.routes.publish(routes);
        self.destinations.routes = self.shared.routes.get();
    }

    /// What the workers have been told of a linkset, or are about to be.
    pub(crate) fn service(&self, linkset: LinksetId) -> Service {
        match self.mtp.neighbours.get(&linkset) {
            Some(neighbour) if neighbour.is_open() => Service::Up,
            Some(_) => Service::Down,
            None => self.servers[linkset.index()].service(),
        }
    }

    pub(crate) fn handicap(&self, hop: &Hop) -> Option<u8> {
        Choice::handicap(self.service(hop.linkset), hop.reach())
    }

    /// Resolves an alias to its real destination. Any other destination is returned unchanged.
    pub(crate) fn real(&self, place @ (network, codes): Place) -> Place {
        let real = self.destinations.routes.covering(network, codes).and_then(|to| to.real);
        real.map_or(place, |(network, code)| (network, code.into()))
    }

    /// A point's code in its own network, and then its alias in each other network.
    pub(crate) fn names(&self, network: NetworkId, code: PointCode) -> Vec<(NetworkId, PointCode)> {
        let aliases = self.destinations.routes.aliases(network, code.into());
        [(network, code)].into_iter().chain(aliases.iter().map(|alias| alias.known_as)).collect()
    }

    pub(crate) fn reach(&self, place: Place) -> Reach {
        let (network, codes) = self.real(place);
        if codes.mask == 0 && self.shared.topology[network].is_own(codes.point_code) {
            return Reach::Allowed;
        }
        let hops = self.destinations.routes.hops(network, codes);
        let open = hops.filter(|hop| self.service(hop.linkset) != Service::Down);
        open.map(Hop::reach).min().unwrap_or(Reach::Prohibited)
    }

    /// Whether each destination that a linkset serves could be reached without it, and whether
    /// any could.
    pub(crate) fn alternatives(&self, linkset: LinksetId) -> (bool, bool) {
        let network = self.shared.topology[linkset].network;
        let (mut all, mut any) = (true, false);
        for &codes in &self.destinations.via[linkset.index()] {
            let hops = || self.destinations.routes.hops(network, codes);
            if hops().any(|hop| hop.linkset == linkset && hop.reach() != Reach::Prohibited) {
                let mut others = hops().filter(|hop| hop.linkset != linkset);
                let other =
                    others.any(|hop| self.handicap(hop).is_some() && self.is_sound(hop.linkset));
                (all, any) = (all && other, any || other);
            }
        }
        (all, any)
    }

    pub(crate) fn note_change(&mut self, place: Place) {
        let Destinations { routes, changed, .. } = &mut self.destinations;
        let aliases = routes.aliases(place.0, place.1).iter().map(|alias| alias.known_as);
        for place in aliases.map(|(network, code)| (network, code.into())).chain([place]) {
            changed.insert(place);
            self.changes.mark(crate::changes::Subject::Destination(place));
        }
        self.wake_at(self.destinations.next_announcement);
    }

    /// Makes traffic that moves to another linkset wait there (Q.704 6.4 and 8.2), when the
    /// handicap of the route through `linkset` changes. Between M3UA linksets, traffic moves at
    /// once.
    fn divert(
        &mut self,
        place: Place,
        linkset: LinksetId,
        handicaps: [Option<u8>; 2],
        wait: Duration,
    ) {
        // No traffic has been sent to a destination that has not been announced yet.
        let is_in_use = self
            .destinations
            .announced
            .get(&place)
            .is_some_and(|&reach| reach != Reach::Prohibited);
        let (routes, mut latest) = (self.destinations.routes.clone(), None);
        // MSUs that an earlier diversion still holds must arrive here before this diversion
        // releases any.
        let earlier = routes.hops(place.0, place.1).map(Hop::held_until).max();
        let earlier = earlier.filter(|&until| until > self.now);
        for hops in routes.covering(place.0, place.1).into_iter().flat_map(Destination::sets) {
            let [before, after] = handicaps.map(|own| {
                in_use(hops, |hop| if hop.linkset == linkset { own } else { self.handicap(hop) })
            });
            let is_new = |hop: &Hop| before.iter().all(|old| old.linkset != hop.linkset);
            let gains = after.iter().any(|hop| is_new(hop));
            let of_mtp = before
                .iter()
                .chain(&after)
                .any(|hop| self.shared.topology[hop.linkset].mtp.is_some());
            let wait =
                if is_in_use && of_mtp && !before.is_empty() { wait } else { Duration::ZERO };
            let until = earlier.map_or(Time::ZERO, |until| until + 2 * CROSSING);
            let until = until.min(self.now + LONGEST_WAIT).max(self.now + wait);
            if until > self.now && (gains || after.len() < before.len()) {
                after
                    .iter()
                    .filter(|hop| !gains || is_new(hop))
                    .for_each(|hop| hop.hold_until(until));
                latest = latest.max(Some(until));
            }
        }
        latest
            .into_iter()
            .for_each(|until| self.timers.set(Timer::Diverted(place), until + CROSSING));
    }

    pub(crate) fn end_diversion(&mut self, (network, codes): Place) {
        for to in self.destinations.routes.within(network, codes) {
            to.hops()
                .filter(|hop| hop.held_until() <= self.now)
                .for_each(|hop| hop.hold_until(Time::ZERO));
        }
    }

    /// Call this before the linkset's worker is told. `carried` is when the linkset last carried
    /// traffic. That traffic may still be in flight beyond the far end, where a shorter route would
    /// overtake it.
    pub(crate) fn on_service_change(
        &mut self,
        linkset: LinksetId,
        before: Service,
        carried: Option<Time>,
    ) {
        let (network, after) = (self.shared.topology[linkset].network, self.service(linkset));
        self.destinations.availability.set(linkset, Standing { service: after, congestion: 0 });
        let wait = match (after, self.shared.topology.workers) {
            (Service::Up, _) => self.shared.topology[network].timers.t3,
            (_, 1) => Duration::ZERO,
            // Retrieved MSUs have further to go than the ones that follow them.
            _ => CROSSING,
        };
        for codes in self.destinations.via[linkset.index()].clone() {
            let reach = self.destinations.hop((network, codes), linkset).map(Hop::reach);
            let handicaps = [before, after].map(|service| Choice::handicap(service, reach?));
            let goes_further = codes != self.shared.topology[linkset].adjacent.into();
            let drain = self.shared.topology[network].timers.drain;
            let drained = carried.filter(|_| goes_further && !drain.is_zero());
            let wait = wait.max(drained.map_or(wait, |last| last + drain + CROSSING - self.now));
            self.divert((network, codes), linkset, handicaps, wait);
            self.note_change((network, codes));
        }
    }

    /// Forgets the route states that a neighbour reported, since they may have changed by the time
    /// that it returns (Q.704 9.6.2).
    pub(crate) fn forget_route_states(&mut self, linkset: LinksetId) {
        let (network, destinations) =
            (self.shared.topology[linkset].network, &mut self.destinations);
        destinations.exceptions.forget(linkset);
        for &codes in &destinations.via[linkset.index()] {
            destinations
                .hops((network, codes), linkset)
                .for_each(|hop| hop.set_reach(Reach::Allowed));
        }
    }

    /// Applies a route state that a neighbour reports for some point codes. Returns the
    /// destinations that it affects.
    pub(crate) fn on_route_state(
        &mut self,
        linkset: LinksetId,
        codes: Affected,
        reach: Reach,
    ) -> Vec<Affected> {
        let shared = self.shared.clone();
        let (from, mut meant) =
            (&shared.topology[linkset], self.destinations.behind(linkset, codes));
        let is_part = !meant.contains(&codes);
        // A neighbour that can send a cluster message is itself accessible.
        meant.retain(|&one| from.mtp.is_none() || one != from.adjacent.into());
        for &one in &meant {
            self.set_reach((from.network, one), linkset, reach);
        }
        if self.amend_exceptions((from.network, codes), linkset, reach, is_part) {
            meant.push(codes);
        }
        meant
    }

    /// Forced rerouting (Q.704 7) does not wait, and controlled rerouting (8) does.
    pub(crate) fn set_reach(&mut self, place: Place, linkset: LinksetId, reach: Reach) {
        let Some(hop) = self.destinations.hop(place, linkset).filter(|hop| hop.reach() != reach)
        else {
            return;
        };
        let handicaps = [self.handicap(hop), Choice::handicap(self.service(linkset), reach)];
        let wait = match reach {
            Reach::Prohibited => Duration::ZERO,
            _ => self.shared.topology[place.0].timers.t6,
        };
        self.divert(place, linkset, handicaps, wait);
        self.destinations.hops(place, linkset).for_each(|hop| hop.set_reach(reach));
        self.note_change(place);
    }

    /// Announces pending changes before a query is answered. Otherwise a change could appear in the
    /// answer, be undone before it is announced, and never be corrected.
    pub(crate) fn announce_now(&mut self) {
        if !self.destinations.changed.is_empty() {
            self.destinations.next_announcement = self.now;
            self.announce_changes();
        }
    }

    pub(crate) fn announce_changes(&mut self) {
        if self.destinations.changed.is_empty() {
            return;
        }
        if self.now < self.destinations.next_announcement {
            return self.wake_at(self.destinations.next_announcement);
        }
        self.destinations.next_announcement = self.now + GATHER_PER_LINK * self.peers.len() as u32;
        let changed = std::mem::take(&mut self.destinations.changed);
        self.tell_asps(&changed);
        self.tell_neighbours(&changed);
    }

    /// The messages that announce `reach` for a range, and then the states of the destinations
    /// inside it that differ. There are none if that would briefly prohibit a reachable
    /// destination.
    pub(crate) fn statements(
        &self,
        (network, codes): Place,
        reach_of: impl Fn(Place) -> Reach,
    ) -> Vec<(Reach, Affected)> {
        let own = self.shared.topology[network]
            .own_codes()
            .map(Affected::from)
            .filter(|&own| codes.covers(own));
        let inside = self.destinations.routes.within(network, codes).map(|to| to.codes).chain(own);
        let reach = reach_of((network, codes));
        let mut all: Vec<_> = inside
            .map(|part| (reach_of((network, part)), part))
            .filter(|said| said.0 != reach)
            .collect();
        if reach == Reach::Prohibited && !all.is_empty() {
            return Vec::new();
        }
        all.insert(0, (reach, codes));
        all
    }
}
