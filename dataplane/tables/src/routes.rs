//! MTP3 routes: from a destination point code to a linkset (Q.704 2.3).

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use sigrelay_wire::mtp3::{Label, PointCode, Si, Sls};
use sigrelay_wire::sccp::Ssn;
use smallvec::SmallVec;

use crate::{Availability, LinksetId, NetworkId, Service};

/// A routing key (RFC 4666 1.4.2) without its destination. Lists are sorted; an empty one takes
/// any value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key {
    pub opc: Vec<PointCode>,
    pub si: Vec<Si>,
    pub ssn: Vec<Ssn>,
    pub cic: Option<RangeInclusive<u16>>,
}

/// What a key may ask of a message beyond its label.
#[derive(Clone, Copy, Debug, Default)]
pub struct Particular {
    pub ssn: Option<Ssn>,
    pub cic: Option<u16>,
}

impl Key {
    #[must_use]
    pub fn sorted(mut self) -> Self {
        fn sort<T: Ord>(list: &mut Vec<T>) {
            list.sort_unstable();
            list.dedup();
        }
        sort(&mut self.opc);
        sort(&mut self.si);
        sort(&mut self.ssn);
        self
    }

    /// Which fields it tests. The key that tests the finer one is tried first.
    fn fields(&self) -> [bool; 4] {
        [self.cic.is_some(), !self.ssn.is_empty(), !self.opc.is_empty(), !self.si.is_empty()]
    }

    /// Whether some message fits both keys, and nothing says which has it.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        fn meet<T: Ord>(one: &[T], other: &[T]) -> bool {
            one.is_empty() || one.iter().any(|value| other.binary_search(value).is_ok())
        }
        let circuits = self.cic.as_ref().zip(other.cic.as_ref());
        self != other
            && self.fields() == other.fields()
            && meet(&self.opc, &other.opc)
            && meet(&self.si, &other.si)
            && meet(&self.ssn, &other.ssn)
            && circuits.is_none_or(|(a, b)| a.start() <= b.end() && b.start() <= a.end())
    }

    fn takes(&self, label: &Label, particular: Particular) -> bool {
        fn has<T: Ord>(list: &[T], value: Option<T>) -> bool {
            list.is_empty() || value.is_some_and(|value| list.binary_search(&value).is_ok())
        }
        self.cic.as_ref().is_none_or(|range| particular.cic.is_some_and(|cic| range.contains(&cic)))
            && has(&self.ssn, particular.ssn)
            && has(&self.opc, Some(label.opc))
            && has(&self.si, Some(label.si))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: NetworkId,
    pub destination: PointCode,
    pub key: Key,
    pub via: LinksetId,
    /// The lowest that is available wins.
    pub priority: u8,
}

/// What a neighbour has said of its way to a destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    #[default]
    Allowed,
    Restricted,
    Prohibited,
}

#[derive(Debug)]
pub struct Hop {
    pub linkset: LinksetId,
    priority: u8,
    reach: AtomicU8,
    /// The level that the neighbour has reported.
    congestion: AtomicU8,
}

impl Hop {
    #[inline]
    pub fn reach(&self) -> Reach {
        match self.reach.load(Relaxed) {
            0 => Reach::Allowed,
            1 => Reach::Restricted,
            _ => Reach::Prohibited,
        }
    }

    pub fn set_reach(&self, reach: Reach) {
        self.reach.store(reach as u8, Relaxed);
    }

    pub fn set_congestion(&self, level: u8) {
        self.congestion.store(level, Relaxed);
    }

    #[inline(always)]
    fn offer(&self, share: u8, availability: &Availability) -> Option<Choice> {
        let standing = availability.get(self.linkset);
        let handicap = match (standing.service, self.reach()) {
            (Service::Down, _) | (_, Reach::Prohibited) => return None,
            (Service::Up, Reach::Allowed) => 0,
            (Service::Up, Reach::Restricted) => 1,
            (Service::Pending, _) => 2,
        };
        let congestion = standing.congestion.max(self.congestion.load(Relaxed));
        Some(Choice { linkset: self.linkset, share, congestion, handicap })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub linkset: LinksetId,
    /// What is left of the SLS to choose a link with.
    pub share: u8,
    pub congestion: u8,
    /// Zero for a route with nothing against it; more for a restricted one, then a pending one.
    pub handicap: u8,
}

#[derive(Debug)]
struct RouteSet {
    key: Option<Box<Key>>,
    /// By priority.
    hops: SmallVec<[Hop; 2]>,
}

#[derive(Debug)]
pub struct Destination {
    pub network: NetworkId,
    pub point_code: PointCode,
    /// The finest key first.
    sets: SmallVec<[RouteSet; 1]>,
}

impl Destination {
    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.sets.iter().flat_map(|set| &set.hops)
    }

    /// The worst congestion of the routes in use.
    pub fn congestion(&self, availability: &Availability) -> u8 {
        let in_use = self.sets.iter().flat_map(|set| {
            (0..set.hops.len() as u8)
                .filter_map(|sls| Choice::among(&set.hops, Sls(sls), availability))
        });
        in_use.map(|choice| choice.congestion).max().unwrap_or(0)
    }

    /// The routes of the first key that takes the message.
    #[inline(always)]
    pub fn hops_for(
        &self,
        label: &Label,
        particular: impl FnOnce() -> Particular,
    ) -> Option<&[Hop]> {
        if let [RouteSet { key: None, hops }] = &self.sets[..] {
            return Some(hops);
        }
        let particular = particular();
        let takes =
            |set: &&RouteSet| set.key.as_ref().is_none_or(|key| key.takes(label, particular));
        self.sets.iter().find(takes).map(|set| &set.hops[..])
    }
}

impl Choice {
    /// Picks a route. An SLS keeps to its route for as long as that one is available.
    #[inline(always)]
    pub fn among(hops: &[Hop], sls: Sls, availability: &Availability) -> Option<Self> {
        if let [only] = hops {
            return only.offer(sls.0, availability);
        }
        let mut best: Option<Self> = None;
        for equals in hops.chunk_by(|a, b| a.priority == b.priority) {
            let (sls, count) = (usize::from(sls.0), equals.len());
            let (before, from) = equals.split_at(sls % count);
            let offers = from.iter().chain(before);
            for offer in offers.filter_map(|hop| hop.offer((sls / count) as u8, availability)) {
                if offer.handicap == 0 {
                    return Some(offer);
                }
                best = best.filter(|best| best.handicap <= offer.handicap).or(Some(offer));
            }
        }
        best
    }
}

#[derive(Debug, Default)]
pub struct Routes {
    /// For each network and point code, a place in `destinations`, or one beyond them.
    places: Vec<Vec<u32>>,
    /// By network and point code.
    destinations: Vec<Destination>,
}

impl Routes {
    pub fn new<'a>(routes: impl IntoIterator<Item = &'a Route>) -> Self {
        let mut grouped = BTreeMap::<_, SmallVec<[RouteSet; 1]>>::new();
        for route in routes {
            let sets = grouped.entry((route.network, route.destination)).or_default();
            let key = (route.key != Key::default()).then(|| Box::new(route.key.clone()));
            let at = sets.iter().position(|set| set.key == key).unwrap_or_else(|| {
                sets.push(RouteSet { key, hops: SmallVec::new() });
                sets.len() - 1
            });
            sets[at].hops.push(Hop {
                linkset: route.via,
                priority: route.priority,
                reach: 0.into(),
                congestion: 0.into(),
            });
        }
        let mut table = Self::default();
        for ((network, point_code), mut sets) in grouped {
            sets.sort_by_key(|set| std::cmp::Reverse(set.key.as_ref().map(|key| key.fields())));
            sets.iter_mut().for_each(|set| set.hops.sort_by_key(|hop| hop.priority));
            table.places.resize(network.index() + 1, Vec::new());
            let places = &mut table.places[network.index()];
            places.resize(point_code.0 as usize, u32::MAX);
            places.push(table.destinations.len() as u32);
            table.destinations.push(Destination { network, point_code, sets });
        }
        table
    }

    #[inline(always)]
    pub fn destination(&self, network: NetworkId, code: PointCode) -> Option<&Destination> {
        self.destinations.get(*self.places.get(network.index())?.get(code.0 as usize)? as usize)
    }

    /// Every route to a destination, whatever its key.
    pub fn hops(&self, network: NetworkId, code: PointCode) -> impl Iterator<Item = &Hop> {
        self.destination(network, code).into_iter().flat_map(Destination::hops)
    }

    pub fn destinations(&self) -> &[Destination] {
        &self.destinations
    }

    pub fn within(&self, network: NetworkId, codes: RangeInclusive<PointCode>) -> &[Destination] {
        let key = |destination: &Destination| (destination.network, destination.point_code);
        let start = self.destinations.partition_point(|d| key(d) < (network, *codes.start()));
        let end = self.destinations.partition_point(|d| key(d) <= (network, *codes.end()));
        &self.destinations[start..end]
    }
}
