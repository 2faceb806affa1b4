//! Which destinations can be reached, and by which routes. M3UA and MTP both feed this state, and
//! both pass its changes on.

mod congestion;
mod diversion;
mod exceptions;
mod news;
mod view;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use sigrelay_counters::{Counter, Fault};
use sigrelay_pipeline::{CROSSING, Shared};
use sigrelay_tables::{
    Availability, Choice, Destination, Hop, LinksetId, MOST_IDENTIFIERS, Routes, Service, Standing,
};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, PointCode, Reach};

use congestion::Congestion;
use diversion::{Diversions, Shift};
use exceptions::{Batch, Exceptions, around};
pub(crate) use news::Audience;
use news::News;
pub(crate) use view::{Place, View, in_use};

pub(crate) struct Destinations {
    shared: Arc<Shared>,
    view: View,
    /// What the workers will have, once they have carried out the commands so far.
    availability: Availability,
    pub(crate) news: News,
    exceptions: Exceptions,
    diversions: Diversions,
    congestion: Congestion,
}

impl Deref for Destinations {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}

impl Destinations {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self {
            view: View::new(shared.topology.clone(), shared.routes.get()),
            availability: Availability::new(MOST_IDENTIFIERS),
            news: News::default(),
            exceptions: Exceptions::default(),
            diversions: Diversions::default(),
            congestion: Congestion::default(),
            shared,
        }
    }

    pub(crate) fn adopt(&mut self, shared: Arc<Shared>) {
        self.view.adopt(shared.topology.clone());
        self.shared = shared;
    }

    pub(crate) fn availability(&self) -> &Availability {
        &self.availability
    }

    pub(crate) fn deadline(&self) -> Time {
        self.exceptions.deadline().min(self.diversions.deadline()).min(self.congestion.deadline())
    }

    pub(crate) fn expire(&mut self, now: Time) {
        self.diversions.expire(&self.view, now);
        self.make_exceptions(now);
        self.congestion.expire(&self.view, now);
    }

    /// Publishes new routes, keeping the route states that neighbours had reported for the old ones.
    pub(crate) fn replace_routes(&mut self, routes: &Routes) {
        let old = self.routes().clone();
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
        self.exceptions.follow(&routes);
        self.publish(routes);
        let new = self.routes().clone();
        old.destinations()
            .iter()
            .chain(new.destinations())
            .for_each(|to| self.note_change((to.network, to.codes)));
    }

    fn publish(&mut self, routes: Routes) {
        self.shared.routes.publish(routes);
        self.view.set_routes(self.shared.routes.get());
    }

    /// Whether a destination is an exception that is not announced.
    pub(crate) fn is_quiet(&self, place: Place) -> bool {
        self.exceptions.is_quiet(place)
    }

    /// These point codes have had traffic or an audit, so their state is announced from now on.
    pub(crate) fn note_interest(&mut self, place: Place) {
        let (network, codes) = self.real(place);
        let destination = self.routes().covering(network, codes).map(|to| (network, to.codes));
        if let Some(place) = destination.filter(|&place| self.exceptions.end_quiet(place)) {
            self.introduce(place);
        }
    }

    /// What the ASPs take an exception's state to be, while they know it only as a part of its route.
    fn announced_around(&self, place: Place) -> Reach {
        let route = self.routes().covering(place.0, around(place).1);
        route.map_or(Reach::Prohibited, |to| self.news.last_announced((place.0, to.codes)))
    }

    fn introduce(&mut self, exception: Place) {
        let around = self.announced_around(exception);
        for place in self
            .view
            .routes()
            .aliases(exception.0, exception.1)
            .filter(|alias| alias.1.mask == exception.1.mask)
            .chain([exception])
        {
            self.news.announce(place, around);
        }
        self.note_change(exception);
    }

    pub(crate) fn note_change(&mut self, place: Place) {
        if self.is_quiet(place) {
            // No traffic would come for one that is better off than the route that was announced.
            if self.reach(place) < self.reach(around(place))
                && self.exceptions.may_announce_better()
            {
                self.note_interest(place);
            }
            return;
        }
        self.view
            .routes()
            .aliases(place.0, place.1)
            .chain([place])
            .for_each(|place| self.news.note(place));
    }

    fn divert(&mut self, now: Time, mut shift: Shift) {
        // No traffic has been sent to a destination that has not been announced yet.
        let announced = if self.is_quiet(shift.place) {
            self.announced_around(shift.place)
        } else {
            self.news.last_announced(shift.place)
        };
        if announced == Reach::Prohibited {
            shift.wait = Duration::ZERO;
        }
        self.diversions.begin((&self.view, &self.shared.topology), now, &shift);
    }

    /// Sets the service that a linkset is about to have. [`Destinations::commit_service`] must follow.
    pub(crate) fn set_service(&mut self, linkset: LinksetId, service: Service) {
        self.view.set_service(linkset, service);
    }

    /// Moves traffic to or from a linkset whose service has changed. Call this before its worker is
    /// told. `carried` is when the linkset last carried traffic. That traffic may still be in flight
    /// beyond the far end, where a shorter route would overtake it.
    pub(crate) fn commit_service(&mut self, now: Time, linkset: LinksetId, carried: Option<Time>) {
        let (before, after) = (self.availability.get(linkset).service, self.service(linkset));
        if before == after {
            return;
        }
        let topology = self.shared.topology.clone();
        let (network, timers) =
            (topology[linkset].network, &topology[topology[linkset].network].timers);
        self.availability.set(linkset, Standing { service: after, congestion: 0 });
        let wait = match (after, topology.workers) {
            (Service::Up, _) => timers.t3,
            (_, 1) => Duration::ZERO,
            // Retrieved MSUs have further to go than the ones that follow them.
            _ => CROSSING,
        };
        for codes in self.via(linkset).to_vec() {
            let reach = self.hop((network, codes), linkset).map(Hop::reach);
            let handicaps = [before, after].map(|service| Choice::handicap(service, reach?));
            let goes_further = codes != topology[linkset].adjacent.into();
            let drained = carried.filter(|_| goes_further && !timers.drain.is_zero());
            let wait = wait.max(drained.map_or(wait, |last| last + timers.drain + CROSSING - now));
            self.divert(now, Shift { place: (network, codes), linkset, handicaps, wait });
            self.note_change((network, codes));
        }
    }

    /// Forgets the route states that a neighbour reported, since they may have changed by the time
    /// that it returns (Q.704 9.6.2).
    pub(crate) fn forget_route_states(&mut self, linkset: LinksetId) {
        let network = self.shared.topology[linkset].network;
        self.exceptions.forget(linkset);
        let hops = self.via(linkset).iter().flat_map(|&codes| self.hops((network, codes), linkset));
        hops.for_each(|hop| hop.set_reach(Reach::Allowed));
    }

    /// Applies a route state that a neighbour reports for some point codes. Returns the
    /// destinations that it affects.
    pub(crate) fn on_route_state(
        &mut self,
        now: Time,
        linkset: LinksetId,
        codes: Affected,
        reach: Reach,
    ) -> Vec<Affected> {
        let (from, mut meant) = (&self.shared.topology[linkset], self.behind(linkset, codes));
        let (place @ (network, _), is_part) = ((from.network, codes), !meant.contains(&codes));
        // A neighbour that can send a cluster message is itself accessible.
        meant.retain(|&one| !from.protocol.is_m2pa() || one != from.adjacent.into());
        meant.iter().for_each(|&one| self.set_reach(now, (network, one), linkset, reach));
        self.exceptions.amend(place, linkset, reach);
        let is_news = self.hop(place, linkset).is_some_and(|wider| wider.reach() != reach);
        if is_part
            && (self.exceptions.is_waiting(place, linkset)
                || is_news && self.ask_for_exception(now, place, linkset, reach))
        {
            meant.push(codes);
        }
        meant
    }

    /// Forced rerouting (Q.704 7) does not wait, and controlled rerouting (8) does.
    fn set_reach(&mut self, now: Time, place: Place, linkset: LinksetId, reach: Reach) {
        let Some(hop) = self.hop(place, linkset).filter(|hop| hop.reach() != reach) else { return };
        let handicaps = [self.handicap(hop), Choice::handicap(self.service(linkset), reach)];
        let wait = match reach {
            Reach::Prohibited => Duration::ZERO,
            _ => self.shared.topology[place.0].timers.t6,
        };
        self.divert(now, Shift { place, linkset, handicaps, wait });
        self.hops(place, linkset).for_each(|hop| hop.set_reach(reach));
        self.note_change(place);
    }

    /// Makes a part of a masked route a destination, so that it can be congested by itself.
    pub(crate) fn single_out(&mut self, now: Time, place: Place, linkset: LinksetId) {
        if let Some(reach) = self.hop(place, linkset).map(Hop::reach)
            && !self.is_destination(place)
            && !self.exceptions.is_waiting(place, linkset)
        {
            self.ask_for_exception(now, place, linkset, reach);
        }
    }

    fn ask_for_exception(
        &mut self,
        now: Time,
        place: Place,
        linkset: LinksetId,
        reach: Reach,
    ) -> bool {
        let has_room = self.exceptions.ask(place, linkset, reach);
        let counters = self.shared.counters(self.shared.topology.workers);
        counters.add(Counter::Fault(Fault::PuntLimited), (!has_room).into());
        self.make_exceptions(now);
        has_room
    }

    fn make_exceptions(&mut self, now: Time) {
        let Some(Batch { routes, reports, gone }) = self.exceptions.batch(now, self.view.routes())
        else {
            return;
        };
        self.publish(routes);
        let routes = self.view.routes();
        let aliases = gone.iter().flat_map(|&(network, codes)| routes.aliases(network, codes));
        self.news.note_merged(aliases.filter(|&alias| !self.view.is_destination(alias)).collect());
        self.news.note_merged(gone);
        let translations = self.shared.translations.get();
        for ((place, linkset), reach) in reports {
            // The senders of translated traffic do not address it, so it would stay quiet.
            if place.1.mask == 0 && translations.leads_to(place.0, place.1.point_code) {
                self.exceptions.end_quiet(place);
            }
            if !self.is_quiet(place) && !self.news.announced().contains_key(&place) {
                self.introduce(place);
            }
            self.set_reach(now, place, linkset, reach);
        }
    }

    pub(crate) fn on_remote_congestion(
        &mut self,
        now: Time,
        linkset: LinksetId,
        place: Place,
        level: u8,
    ) {
        self.congestion.on_report(&self.view, now, (linkset, place), level);
    }

    pub(crate) fn on_saturated(&mut self, now: Time, worker: usize) {
        self.congestion.on_saturated(now, worker);
    }

    pub(crate) fn on_over_rate(&mut self, now: Time, from: LinksetId) {
        self.congestion.on_over_rate(now, from);
    }

    /// The level that a linkset's traffic meets, in this node or beyond.
    pub(crate) fn congestion_from(&self, now: Time, from: LinksetId, dpc: PointCode) -> u8 {
        self.congestion.level((&self.view, &self.shared), now, from, dpc)
    }

    /// The destinations inside some point codes that are not quiet, and this node's own codes among them.
    pub(crate) fn inside(&self, (network, codes): Place) -> impl Iterator<Item = Affected> {
        let own = self.shared.topology[network].own_codes().map(Affected::from);
        let (routes, is_loud) =
            (self.routes(), |to: &&Destination| !self.is_quiet((to.network, to.codes)));
        // An exception's alias is no destination.
        let real = routes
            .real_range(network, codes)
            .into_iter()
            .flat_map(|(its, codes)| routes.within(its, codes));
        let aliases = real
            .filter(|to| to.is_exception)
            .filter(is_loud)
            .flat_map(|to| routes.aliases(to.network, to.codes));
        routes
            .within(network, codes)
            .filter(is_loud)
            .map(|to| to.codes)
            .chain(aliases.filter(move |alias| alias.0 == network).map(|alias| alias.1))
            .chain(own.filter(move |&own| codes.covers(own)))
    }

    /// The messages that announce `reach` for a range, and then the states of the destinations
    /// inside it that differ. There are none if that would briefly prohibit a reachable destination.
    pub(crate) fn statements(
        &self,
        place @ (network, codes): Place,
        reach_of: impl Fn(Place) -> Reach,
    ) -> Vec<(Reach, Affected)> {
        let (reach, parts) =
            (reach_of(place), self.inside(place).map(|part| (reach_of((network, part)), part)));
        let mut all = Vec::from_iter(parts.filter(|said| said.0 != reach));
        if reach == Reach::Prohibited && !all.is_empty() {
            return Vec::new();
        }
        all.insert(0, (reach, codes));
        all
    }
}
