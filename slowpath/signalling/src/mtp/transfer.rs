//! Transfer prohibited, allowed and restricted, and the route set test (Q.704 13.2 to 13.5).

use std::collections::BTreeSet;
use std::time::Duration;

use sigrelay_tables::{Choice, Hop, LinkId, LinksetId, NetworkId, Service};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, CLUSTER, Reach, Signal, Variant};

use super::Invalid;
use super::restart::Phase;
use crate::Signalling;
use crate::destinations::{Place, in_use};
use crate::timers::Timer;

/// How long a node that is stopping is restricted, before it is prohibited.
const WITHDRAWAL: Duration = Duration::from_millis(200);

impl Signalling {
    /// Whether a message can name these point codes.
    fn can_name(&self, (network, codes): Place) -> bool {
        codes.mask == 0
            || (codes.mask, self.shared.topology[network].variant) == (CLUSTER, Variant::Ansi)
    }

    fn cost_of(&self, (network, codes): Place) -> usize {
        1 + self.destinations.routes.within(network, codes).count()
    }

    fn is_degraded(&self, place: Place) -> bool {
        let (network, codes) = self.real(place);
        let route =
            self.destinations.routes.covering(network, codes).filter(|_| network != place.0);
        self.mtp.degraded.contains(&route.map_or(place, |to| (network, to.codes)))
    }

    /// The state of a destination that should be announced to a neighbour.
    pub(super) fn offered(&self, to: LinksetId, place @ (network, codes): Place) -> Reach {
        let topology = &self.shared.topology;
        let (linkset, settings) = (&topology[to], &topology[network]);
        if codes == linkset.local.into() || codes == linkset.adjacent.into() {
            return Reach::Allowed;
        }
        let is_own = codes.mask == 0 && settings.is_own(codes.point_code);
        // A linkset that is about to open counts as open. It also counts as a better route than a
        // pending server, or else two mates whose servers are pending would keep exchanging TFP and
        // TFA.
        let handicap = |hop: &Hop| match self.service(hop.linkset) {
            _ if hop.linkset == to => Choice::handicap(Service::Up, hop.reach()).or(Some(2)),
            Service::Pending => self.handicap(hop).map(|_| 3),
            _ => self.handicap(hop),
        };
        // Q.704 13.2.2 i.
        let comes_back = |hops: &[Hop]| {
            let used = in_use(hops, handicap);
            used.is_empty()
                || used.iter().any(|hop| topology[hop.linkset].adjacent == linkset.adjacent)
        };
        let destination = self.destinations.routes.covering(network, codes);
        let turns_back =
            !is_own && destination.is_some_and(|to| to.real.is_none() && to.sets().all(comes_back));
        match self.reach(place).max(self.mtp.withdrawn) {
            _ if turns_back => Reach::Prohibited,
            Reach::Prohibited => Reach::Prohibited,
            _ if !settings.transfer_restricted => Reach::Allowed,
            _ if self.is_degraded(place) => Reach::Restricted,
            reach => reach,
        }
    }

    /// Tells a neighbour of a destination, and of what differs inside it.
    fn state(&mut self, to: LinksetId, place @ (network, codes): Place) {
        let statements = match codes.mask {
            0 => vec![(self.offered(to, place), codes)],
            _ => self.statements(place, |part| self.offered(to, part)),
        };
        for (reach, about) in statements {
            if self.can_name((network, about)) {
                self.send_to_neighbour(to, &Signal::Transfer(reach, about));
                self.note_told(to, about, reach);
            }
        }
    }

    fn note_told(&mut self, to: LinksetId, about: Affected, reach: Reach) {
        let told = &mut self.mtp.neighbour(to).told;
        if about.mask > 0 {
            let inside = Affected::from(about.point_code)..=Affected::from(*about.range().end());
            told.extract_if(inside, |&part, _| about.covers(part)).for_each(drop);
        }
        // What is allowed inside a cluster that is not has to be remembered too.
        let cluster = Affected::new(about.point_code, CLUSTER);
        if reach == Reach::Allowed && (about == cluster || !told.contains_key(&cluster)) {
            told.remove(&about);
        } else {
            told.insert(about, reach);
        }
    }

    fn tell(&mut self, to: LinksetId, place @ (_, codes): Place) {
        let told = &self.mtp.neighbour(to).told;
        let told =
            told.get(&codes).or(told.get(&Affected::new(codes.point_code, CLUSTER))).copied();
        let linkset = &self.shared.topology[to];
        let is_end = codes == linkset.adjacent.into() || codes == linkset.local.into();
        if !is_end && self.can_name(place) && self.offered(to, place) != told.unwrap_or_default() {
            self.state(to, place);
        }
    }

    fn all_places(&self, network: NetworkId) -> Vec<Place> {
        let own = self.shared.topology[network].own_codes().map(Affected::from);
        let routed =
            self.destinations.routes.within(network, Affected { mask: 24, ..Affected::default() });
        routed.map(|to| to.codes).chain(own).map(|codes| (network, codes)).collect()
    }

    /// Q.704 13.2.2 iv and v.
    pub(super) fn tell_everything(&mut self, to: LinksetId) {
        self.mtp.neighbour(to).told.clear();
        self.all_places(self.shared.topology[to].network)
            .into_iter()
            .for_each(|place| self.tell(to, place));
    }

    /// The broadcast method (Q.704 13.2.2 ii, 13.3.2 and 13.4.2).
    pub(crate) fn tell_neighbours(&mut self, changed: &BTreeSet<Place>) {
        let changed = Vec::from_iter(changed.iter().copied());
        for places in changed.chunk_by(|a, b| a.0 == b.0) {
            let mut neighbours = self.neighbours_in(places[0].0);
            let has_alias = |&(network, codes): &Place| {
                !self.destinations.routes.aliases(network, codes).is_empty()
            };
            if neighbours.is_empty() && !places.iter().any(has_alias) {
                continue;
            }
            neighbours.retain(|&id| {
                matches!(self.mtp.neighbour(id).phase, Phase::Greeted { .. } | Phase::Open { .. })
            });
            for &place in places {
                self.review_degradation(place);
                neighbours.iter().for_each(|&to| self.tell(to, place));
                if self.reach(place) == Reach::Prohibited {
                    self.start(Timer::Prohibited(place), self.shared.topology[place.0].timers.t8);
                    self.rescue_destination(place);
                }
            }
        }
    }

    /// Q.704 13.4.2: T11 runs while the traffic is off its normal routes.
    fn review_degradation(&mut self, place: Place) {
        let is_detour = |hops: &[Hop]| {
            in_use(hops, |hop| self.handicap(hop)).iter().any(|hop| hop.priority > hops[0].priority)
        };
        let detoured = self
            .destinations
            .routes
            .covering(place.0, place.1)
            .is_some_and(|to| to.sets().any(is_detour));
        if !detoured {
            self.timers.stop(Timer::Degraded(place));
            self.mtp.degraded.remove(&place);
        } else if !self.mtp.degraded.contains(&place) && !self.timers.has(Timer::Degraded(place)) {
            self.start(Timer::Degraded(place), self.shared.topology[place.0].timers.t11);
        }
    }

    /// Forgets a destination that is no longer separate. A neighbour's route set test keeps track
    /// of it.
    pub(crate) fn forget_destination(&mut self, place @ (network, codes): Place) {
        self.timers.stop(Timer::Degraded(place));
        self.mtp.degraded.remove(&place);
        for id in self.neighbours_in(network) {
            if self.mtp.neighbour(id).told.contains_key(&codes) {
                self.tell(id, place);
                self.mtp.neighbour(id).told.remove(&codes);
            }
        }
    }

    pub(crate) fn declare_degraded(&mut self, place: Place) {
        self.timers.stop(Timer::Degraded(place));
        self.mtp.degraded.insert(place);
        self.note_change(place);
    }

    /// The response method (Q.704 13.2.2 iii).
    pub(super) fn answer_prohibited(&mut self, to: LinksetId, place @ (network, codes): Place) {
        self.announce_now();
        if self.timers.has(Timer::Prohibited(place)) || !self.mtp.neighbour(to).is_open() {
            return;
        }
        self.start(Timer::Prohibited(place), self.shared.topology[network].timers.t8);
        self.send_to_neighbour(to, &Signal::Transfer(Reach::Prohibited, codes));
        // Of any other point code, the neighbour learns the rest by its route set test.
        if self
            .destinations
            .routes
            .covering(network, codes)
            .is_some_and(|known| known.codes == codes)
        {
            self.note_told(to, codes, Reach::Prohibited);
            self.note_change(place);
        }
    }

    pub(super) fn on_transfer(
        &mut self,
        link: LinkId,
        from: LinksetId,
        reach: Reach,
        about: Affected,
    ) -> Result<(), Invalid> {
        let shared = self.shared.clone();
        let linkset = &shared.topology[from];
        let network = &shared.topology[linkset.network];
        if about == linkset.adjacent.into() {
            return Err("it is about its own sender");
        }
        if about.mask > 0 && !self.affords(link, self.cost_of((linkset.network, about))) {
            return Ok(());
        }
        let reach = if reach == Reach::Restricted && !network.transfer_restricted {
            Reach::Allowed
        } else {
            reach
        };
        let meant = self.on_route_state(from, about, reach);
        for codes in meant {
            let timer = Timer::RouteSetTest(from, (linkset.network, codes));
            if reach == Reach::Allowed {
                self.timers.stop(timer);
            } else if !self.timers.has(timer) {
                self.start(timer, network.timers.t10);
            }
        }
        Ok(())
    }

    pub(super) fn test_route_sets(&mut self, linkset: LinksetId) {
        let network = self.shared.topology[linkset].network;
        for codes in self.destinations.via[linkset.index()].clone() {
            self.test_route_set(linkset, (network, codes));
        }
    }

    /// Q.704 13.5.2.
    pub(crate) fn test_route_set(&mut self, linkset: LinksetId, place: Place) {
        let hop = self.destinations.hop(place, linkset).map(|hop| hop.reach());
        let Some(reach) = hop.filter(|&reach| reach != Reach::Allowed && self.can_name(place))
        else {
            return;
        };
        if self.mtp.neighbour(linkset).phase != Phase::Closed {
            self.send_to_neighbour(linkset, &Signal::RouteSetTest(reach, place.1));
            self.start(
                Timer::RouteSetTest(linkset, place),
                self.shared.topology[place.0].timers.t10,
            );
        }
    }

    /// Q.704 13.5.4.
    pub(super) fn on_route_set_test(
        &mut self,
        link: LinkId,
        from: LinksetId,
        believed: Reach,
        about: Affected,
    ) {
        let place = (self.shared.topology[from].network, about);
        self.announce_now();
        if self.offered(from, place) != believed && self.affords(link, self.cost_of(place)) {
            let known = self
                .destinations
                .routes
                .covering(place.0, about)
                .is_some_and(|to| to.codes == about);
            if known {
                self.state(from, place);
            } else {
                self.send_to_neighbour(from, &Signal::Transfer(self.offered(from, place), about));
            }
        }
    }

    /// Makes the neighbours reroute their traffic. TFR goes first, so that they keep its order
    /// (Q.704 8.2). Returns when they will have been told everything.
    pub(crate) fn withdraw_from_neighbours(&mut self) -> Time {
        let topology = &self.shared.topology;
        let networks: BTreeSet<_> =
            self.mtp.neighbours.keys().map(|&id| topology[id].network).collect();
        let gently = self.mtp.withdrawn == Reach::Allowed
            && networks.iter().any(|&id| topology[id].transfer_restricted);
        self.mtp.withdrawn = if gently { Reach::Restricted } else { Reach::Prohibited };
        let places: Vec<Place> =
            networks.into_iter().flat_map(|network| self.all_places(network)).collect();
        self.tell_neighbours(&places.into_iter().collect());
        if !gently {
            return self.now;
        }
        self.start(Timer::Withdrawal, WITHDRAWAL);
        self.now + WITHDRAWAL
    }
}
