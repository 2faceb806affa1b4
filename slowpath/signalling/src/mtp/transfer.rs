//! Transfer prohibited, allowed and restricted, and the route set test (Q.704 13.2 to 13.5).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{Choice, Hop, LinkId, LinksetId, NetworkId, Service};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, CLUSTER, Reach, Signal, Variant};

use super::links::{Links, Phase};
use super::{Invalid, Timer};
use crate::context::Context;
use crate::destinations::{Place, in_use};

/// How long a node that is stopping is restricted, before it is prohibited.
const WITHDRAWAL: Duration = Duration::from_millis(200);

/// Whether a message can name these point codes.
fn can_name(cx: &Context, (network, codes): Place) -> bool {
    codes.mask == 0 || (codes.mask, cx.topology[network].variant) == (CLUSTER, Variant::Ansi)
}

fn cost_of(cx: &Context, (network, codes): Place) -> usize {
    1 + cx.destinations.routes().within(network, codes).count()
}

fn all_places(cx: &Context, network: NetworkId) -> Vec<Place> {
    cx.destinations
        .inside((network, Affected { mask: 24, ..Affected::default() }))
        .map(|codes| (network, codes))
        .collect()
}

/// TFP, TFR or TFA has come.
pub(super) fn on_transfer(
    cx: &mut Context,
    link: LinkId,
    from: LinksetId,
    reach: Reach,
    about: Affected,
) -> Result<(), Invalid> {
    let (topology, network) = (cx.topology.clone(), cx.topology[from].network);
    if about == topology[from].adjacent.into() {
        return Err("it is about its own sender");
    }
    if about.mask > 0 && !cx.affords(link, cost_of(cx, (network, about))) {
        return Ok(());
    }
    let reach = if reach == Reach::Restricted && !topology[network].transfer_restricted {
        Reach::Allowed
    } else {
        reach
    };
    for codes in cx.destinations.on_route_state(cx.now, from, about, reach) {
        let timer = Timer::RouteSetTest(from, (network, codes));
        if reach == Reach::Allowed {
            cx.timers.stop(timer);
        } else if !cx.timers.has(timer) {
            cx.start(timer, topology[network].timers.t10);
        }
    }
    Ok(())
}

pub(super) fn test_route_sets(cx: &mut Context, links: &Links, linkset: LinksetId) {
    let (network, behind) = (cx.topology[linkset].network, cx.destinations.via(linkset).to_vec());
    behind.into_iter().for_each(|codes| test_route_set(cx, links, linkset, (network, codes)));
}

/// Q.704 13.5.2.
pub(super) fn test_route_set(cx: &mut Context, links: &Links, linkset: LinksetId, place: Place) {
    let reach = cx.destinations.hop(place, linkset).map_or(Reach::Allowed, Hop::reach);
    if reach != Reach::Allowed && can_name(cx, place) && links.phase(linkset) != Phase::Closed {
        links.send_to_neighbour(cx, linkset, &Signal::RouteSetTest(reach, place.1));
        cx.start(Timer::RouteSetTest(linkset, place), cx.topology[place.0].timers.t10);
    }
}

/// What the neighbours are told of destinations.
#[derive(Default)]
pub(super) struct Transfer {
    /// What each has been told of each destination; allowed if absent.
    told: BTreeMap<LinksetId, BTreeMap<Affected, Reach>>,
    /// The destinations whose normal routes have been lost for T11.
    degraded: BTreeSet<Place>,
    /// While the node stops, the best state that is announced for any destination.
    withdrawn: Reach,
}

impl Transfer {
    fn is_degraded(&self, cx: &Context, place: Place) -> bool {
        let (network, codes) = cx.destinations.real(place);
        let route =
            cx.destinations.routes().covering(network, codes).filter(|_| network != place.0);
        self.degraded.contains(&route.map_or(place, |to| (network, to.codes)))
    }

    /// The state of a destination that should be announced to a neighbour.
    pub(super) fn offered(
        &self,
        cx: &Context,
        to: LinksetId,
        place @ (network, codes): Place,
    ) -> Reach {
        let (topology, destinations) = (&cx.topology, &cx.destinations);
        let (linkset, settings) = (&topology[to], &topology[network]);
        if codes == linkset.local.into() || codes == linkset.adjacent.into() {
            return Reach::Allowed;
        }
        let is_own = codes.mask == 0 && settings.is_own(codes.point_code);
        // A linkset that is about to open counts as open. It also counts as a better route than a
        // pending server, or else two mates whose servers are pending would keep exchanging TFP and
        // TFA.
        let handicap = |hop: &Hop| match destinations.service(hop.linkset) {
            _ if hop.linkset == to => Choice::handicap(Service::Up, hop.reach()).or(Some(2)),
            Service::Pending => destinations.handicap(hop).map(|_| 3),
            _ => destinations.handicap(hop),
        };
        // Q.704 13.2.2 i.
        let comes_back = |hops: &[Hop]| {
            let used = in_use(hops, handicap);
            used.is_empty()
                || used.iter().any(|hop| topology[hop.linkset].adjacent == linkset.adjacent)
        };
        let destination = destinations.routes().covering(network, codes);
        let turns_back = !is_own
            && destination.is_some_and(|its| !its.is_alias() && its.sets_for(to).all(comes_back));
        match destinations.reach(place).max(self.withdrawn) {
            _ if turns_back => Reach::Prohibited,
            Reach::Prohibited => Reach::Prohibited,
            _ if !settings.transfer_restricted => Reach::Allowed,
            _ if self.is_degraded(cx, place) => Reach::Restricted,
            reach => reach,
        }
    }

    /// Tells a neighbour of a destination, and of what differs inside it.
    fn state(
        &mut self,
        cx: &mut Context,
        links: &Links,
        to: LinksetId,
        place @ (network, codes): Place,
    ) {
        let statements = match codes.mask {
            0 => vec![(self.offered(cx, to, place), codes)],
            _ => cx.destinations.statements(place, |part| self.offered(cx, to, part)),
        };
        for (reach, about) in statements {
            if can_name(cx, (network, about)) {
                links.send_to_neighbour(cx, to, &Signal::Transfer(reach, about));
                self.note_told(to, about, reach);
            }
        }
    }

    fn note_told(&mut self, to: LinksetId, about: Affected, reach: Reach) {
        let told = self.told.entry(to).or_default();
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

    pub(super) fn forget_told(&mut self, to: LinksetId) {
        self.told.remove(&to);
    }

    fn tell(&mut self, cx: &mut Context, links: &Links, to: LinksetId, place @ (_, codes): Place) {
        let (told, linkset) = (self.told.entry(to).or_default(), &cx.topology[to]);
        let told =
            told.get(&codes).or(told.get(&Affected::new(codes.point_code, CLUSTER))).copied();
        let is_end = codes == linkset.adjacent.into() || codes == linkset.local.into();
        if !is_end && can_name(cx, place) && self.offered(cx, to, place) != told.unwrap_or_default()
        {
            self.state(cx, links, to, place);
        }
    }

    /// Q.704 13.2.2 iv and v.
    pub(super) fn tell_everything(&mut self, cx: &mut Context, links: &Links, to: LinksetId) {
        self.forget_told(to);
        all_places(cx, cx.topology[to].network)
            .into_iter()
            .for_each(|place| self.tell(cx, links, to, place));
    }

    /// The broadcast method (Q.704 13.2.2 ii, 13.3.2 and 13.4.2). Returns the destinations that
    /// neighbours have lost.
    pub(super) fn broadcast(
        &mut self,
        cx: &mut Context,
        links: &Links,
        changed: &BTreeSet<Place>,
    ) -> Vec<Place> {
        let mut lost = Vec::new();
        for places in Vec::from_iter(changed.iter().copied()).chunk_by(|a, b| a.0 == b.0) {
            let mut neighbours = links.neighbours_in(cx, places[0].0);
            let has_alias = |&(network, codes): &Place| {
                cx.destinations.routes().aliases(network, codes).next().is_some()
            };
            if neighbours.is_empty() && !places.iter().any(has_alias) {
                continue;
            }
            neighbours.retain(|&id| {
                matches!(links.phase(id), Phase::Greeted { .. } | Phase::Open { .. })
            });
            for &place in places {
                self.review_degradation(cx, place);
                neighbours.iter().for_each(|&to| self.tell(cx, links, to, place));
                if cx.destinations.reach(place) == Reach::Prohibited {
                    cx.start(Timer::Prohibited(place), cx.topology[place.0].timers.t8);
                    lost.push(place);
                }
            }
        }
        lost
    }

    /// Q.704 13.4.2: T11 runs while the traffic is off its normal routes.
    fn review_degradation(&mut self, cx: &mut Context, place: Place) {
        let is_detour = |hops: &[Hop]| {
            in_use(hops, |hop| cx.destinations.handicap(hop))
                .iter()
                .any(|hop| hop.rank() > hops[0].rank())
        };
        if !cx
            .destinations
            .routes()
            .covering(place.0, place.1)
            .is_some_and(|to| to.general_sets().any(is_detour))
        {
            cx.timers.stop(Timer::Degraded(place));
            self.degraded.remove(&place);
        } else if !self.degraded.contains(&place) && !cx.timers.has(Timer::Degraded(place)) {
            cx.start(Timer::Degraded(place), cx.topology[place.0].timers.t11);
        }
    }

    pub(super) fn declare_degraded(&mut self, cx: &mut Context, place: Place) {
        cx.timers.stop(Timer::Degraded(place));
        self.degraded.insert(place);
        cx.destinations.note_change(place);
    }

    /// Forgets a destination that is no longer separate. A neighbour's route set test keeps track of it.
    pub(super) fn forget_destination(
        &mut self,
        cx: &mut Context,
        links: &Links,
        place @ (network, codes): Place,
    ) {
        cx.timers.stop(Timer::Degraded(place));
        self.degraded.remove(&place);
        for id in links.neighbours_in(cx, network) {
            if self.told.get(&id).is_some_and(|told| told.contains_key(&codes)) {
                self.tell(cx, links, id, place);
                self.told.entry(id).or_default().remove(&codes);
            }
        }
    }

    /// The response method (Q.704 13.2.2 iii).
    pub(super) fn answer_prohibited(
        &mut self,
        cx: &mut Context,
        links: &Links,
        to: LinksetId,
        place @ (network, codes): Place,
    ) {
        if cx.timers.has(Timer::Prohibited(place)) || !links.is_open(to) {
            return;
        }
        cx.start(Timer::Prohibited(place), cx.topology[network].timers.t8);
        links.send_to_neighbour(cx, to, &Signal::Transfer(Reach::Prohibited, codes));
        // Of any other point code, the neighbour learns the rest by its route set test.
        if cx.destinations.is_destination(place) {
            self.note_told(to, codes, Reach::Prohibited);
            cx.destinations.note_change(place);
        }
    }

    /// Q.704 13.5.4.
    pub(super) fn on_route_set_test(
        &mut self,
        cx: &mut Context,
        links: &Links,
        (link, from): (LinkId, LinksetId),
        believed: Reach,
        about: Affected,
    ) {
        let place = (cx.topology[from].network, about);
        let offered = self.offered(cx, from, place);
        if offered == believed || !cx.affords(link, cost_of(cx, place)) {
            return;
        }
        if cx.destinations.is_destination(place) {
            self.state(cx, links, from, place);
        } else {
            links.send_to_neighbour(cx, from, &Signal::Transfer(offered, about));
        }
    }

    /// Makes the neighbours reroute their traffic. TFR goes first, so that they keep its order
    /// (Q.704 8.2). Returns when they will have been told everything.
    pub(super) fn withdraw(&mut self, cx: &mut Context, links: &Links) -> Time {
        let neighbours = cx.topology.linksets.iter().filter(|linkset| linkset.protocol.is_m2pa());
        let networks = BTreeSet::from_iter(neighbours.map(|linkset| linkset.network));
        let gently = self.withdrawn == Reach::Allowed
            && networks.iter().any(|&id| cx.topology[id].transfer_restricted);
        self.withdrawn = if gently { Reach::Restricted } else { Reach::Prohibited };
        let places = networks.into_iter().flat_map(|network| all_places(cx, network)).collect();
        self.broadcast(cx, links, &places);
        if !gently {
            return cx.now;
        }
        cx.start(Timer::Withdrawal, WITHDRAWAL);
        cx.now + WITHDRAWAL
    }
}
