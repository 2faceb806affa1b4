//! MTP3 routes: from a destination point code to a linkset (Q.704 2.3).

mod hop;
mod key;

use std::collections::BTreeMap;

use sigrelay_wire::mtp3::{Affected, Label, PointCode, Sls};
use smallvec::SmallVec;

pub use hop::{Basis, Choice, Hop};
pub use key::{Key, Particular};

use crate::{Availability, LinksetId, NetworkId};

/// The point codes in a page differ in this many bits.
const PAGE: u8 = 8;
const NOWHERE: u32 = u32::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: NetworkId,
    pub destination: Affected,
    pub key: Key,
    pub via: LinksetId,
    /// Whether the destination is the linkset's adjacent point.
    pub direct: bool,
    /// The lowest that is available wins.
    pub priority: u8,
}

/// A signalling point, and the point code by which another network knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alias {
    pub real: (NetworkId, PointCode),
    pub known_as: (NetworkId, PointCode),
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
    pub codes: Affected,
    /// Whether it was cut out of a masked route, because a neighbour spoke of this part alone.
    pub is_exception: bool,
    /// The point that it is an alias of. It then has no routes of its own.
    pub real: Option<(NetworkId, PointCode)>,
    /// The finest key first.
    sets: SmallVec<[RouteSet; 1]>,
}

impl Destination {
    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.sets().flatten()
    }

    /// The routes of each key, by priority.
    pub fn sets(&self) -> impl Iterator<Item = &[Hop]> {
        self.sets.iter().map(|set| &set.hops[..])
    }

    /// The worst congestion of the routes in use.
    pub fn congestion(&self, availability: &Availability) -> u8 {
        let in_use = self.sets().flat_map(|hops| {
            (0..16).filter_map(move |sls| Choice::among(hops, Sls(sls), availability))
        });
        in_use.map(|choice| choice.congestion).max().unwrap_or(0)
    }

    /// The routes of the first key that takes the message.
    #[inline(always)]
    pub fn hops_for(&self, message: impl FnOnce() -> (Label, Particular)) -> Option<&[Hop]> {
        if let [RouteSet { key: None, hops }] = &self.sets[..] {
            return Some(hops);
        }
        std::hint::cold_path();
        self.hops_by_key(message())
    }

    #[inline(never)]
    fn hops_by_key(&self, (label, particular): (Label, Particular)) -> Option<&[Hop]> {
        let takes =
            |set: &&RouteSet| set.key.as_ref().is_none_or(|key| key.takes(&label, particular));
        self.sets.iter().find(takes).map(|set| &set.hops[..])
    }

    /// A destination with the same routes, in the same state.
    fn copy_as(&self, codes: Affected) -> Self {
        let copy = |set: &RouteSet| RouteSet {
            key: set.key.clone(),
            hops: set.hops.iter().map(Hop::copy).collect(),
        };
        let is_exception = self.is_exception || codes != self.codes;
        Self { codes, is_exception, sets: self.sets.iter().map(copy).collect(), ..*self }
    }
}

#[derive(Debug, Default)]
pub struct Routes {
    /// For each network and page of point codes, where its part of `places` starts.
    pages: Vec<Vec<u32>>,
    /// For each point code, the place in `destinations` of the narrowest that has it.
    places: Vec<u32>,
    /// By network, point code and mask.
    destinations: Vec<Destination>,
    /// In order.
    aliases: Vec<Alias>,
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
            sets[at].hops.push(Hop::new(route));
        }
        let destinations = grouped.into_iter().map(|((network, codes), mut sets)| {
            sets.sort_by_key(|set| std::cmp::Reverse(set.key.as_ref().map(|key| key.fields())));
            // A route through another point takes the traffic of any key.
            if let [keyed @ .., RouteSet { key: None, hops }] = &mut sets[..] {
                for set in keyed {
                    set.hops.extend(hops.iter().filter(|hop| !hop.direct).map(Hop::copy));
                }
            }
            sets.iter_mut().for_each(|set| set.hops.sort_by_key(|hop| hop.priority));
            Destination { network, codes, is_exception: false, real: None, sets }
        });
        Self::index(destinations.collect(), Vec::new())
    }

    /// No route may lead to an alias itself, and none may be given twice.
    #[must_use]
    pub fn with_aliases(mut self, mut aliases: Vec<Alias>) -> Self {
        self.destinations.extend(aliases.iter().map(
            |&Alias { real, known_as: (network, code) }| Destination {
                network,
                codes: code.into(),
                is_exception: false,
                real: Some(real),
                sets: SmallVec::new(),
            },
        ));
        self.destinations.sort_by_key(|one| (one.network, one.codes));
        aliases.sort_unstable();
        Self::index(self.destinations, aliases)
    }

    #[inline]
    pub fn has_aliases(&self) -> bool {
        !self.aliases.is_empty()
    }

    /// The point that a point code stands for, if it is an alias.
    #[inline]
    pub fn real(&self, network: NetworkId, code: PointCode) -> Option<(NetworkId, PointCode)> {
        self.destination(network, code)?.real
    }

    /// The aliases of some points.
    pub fn aliases(&self, network: NetworkId, codes: Affected) -> &[Alias] {
        let start =
            self.aliases.partition_point(|alias| alias.real < (network, *codes.range().start()));
        let end =
            self.aliases.partition_point(|alias| alias.real <= (network, *codes.range().end()));
        &self.aliases[start..end]
    }

    /// The point code that another network has for a point, or for what an alias stands for.
    pub fn known_in(
        &self,
        other: NetworkId,
        network: NetworkId,
        code: PointCode,
    ) -> Option<PointCode> {
        let (network, code) = self.real(network, code).unwrap_or((network, code));
        let mut known = self
            .aliases(network, code.into())
            .iter()
            .map(|alias| alias.known_as)
            .chain([(network, code)]);
        known.find(|&(its, _)| its == other).map(|(_, code)| code)
    }

    /// A copy in which each of `parts` is a destination of its own, without the earlier exceptions
    /// that `keep` turns down.
    #[must_use]
    pub fn with_exceptions(
        &self,
        parts: impl Iterator<Item = (NetworkId, Affected)>,
        keep: impl Fn(&Destination) -> bool,
    ) -> Self {
        let kept = self.destinations.iter().filter(|old| !old.is_exception || keep(old));
        let mut all: Vec<_> = kept.map(|old| old.copy_as(old.codes)).collect();
        all.extend(
            parts.filter_map(|(network, part)| Some(self.covering(network, part)?.copy_as(part))),
        );
        all.sort_by_key(|one| (one.network, one.codes));
        all.dedup_by_key(|one| (one.network, one.codes));
        Self::index(all, self.aliases.clone())
    }

    fn index(destinations: Vec<Destination>, aliases: Vec<Alias>) -> Self {
        let mut widest_first: Vec<_> = destinations.iter().zip(0..).collect();
        widest_first.sort_by_key(|(to, _)| std::cmp::Reverse(to.codes.mask));
        let (mut all_pages, mut places) = (Vec::<Vec<u32>>::new(), vec![NOWHERE; 1 << PAGE]);
        // The pages of `places` before this one stand for several pages of point codes.
        let mut first_private = places.len() as u32;
        for (to, place) in widest_first {
            let [first, last] =
                [to.codes.range().start(), to.codes.range().end()].map(|code| code.0 as usize);
            all_pages.resize(all_pages.len().max(to.network.index() + 1), Vec::new());
            let pages = &mut all_pages[to.network.index()];
            pages.resize(pages.len().max((last >> PAGE) + 1), 0);
            let (old, new) = (pages[first >> PAGE], places.len() as u32);
            if to.codes.mask >= PAGE {
                places.extend([place; 1 << PAGE]);
                pages[first >> PAGE..=last >> PAGE].fill(new);
                first_private = places.len() as u32;
                continue;
            }
            if old < first_private {
                places.extend_from_within(old as usize..old as usize + (1 << PAGE));
                pages[first >> PAGE] = new;
            }
            let start = pages[first >> PAGE] as usize + first % (1 << PAGE);
            places[start..=start + last - first].fill(place);
        }
        Self { pages: all_pages, places, destinations, aliases }
    }

    /// The narrowest destination that has this point code.
    #[inline(always)]
    pub fn destination(&self, network: NetworkId, code: PointCode) -> Option<&Destination> {
        let page = *self.pages.get(network.index())?.get(code.0 as usize >> PAGE)?;
        self.destinations
            .get(*self.places.get(page as usize + code.0 as usize % (1 << PAGE))? as usize)
    }

    /// The narrowest destination that has all of these point codes.
    pub fn covering(&self, network: NetworkId, codes: Affected) -> Option<&Destination> {
        if codes.mask == 0 {
            return self.destination(network, codes.point_code);
        }
        (codes.mask..=24).find_map(|mask| {
            let wanted = (network, Affected::new(codes.point_code, mask));
            let at = self.destinations.binary_search_by_key(&wanted, |to| (to.network, to.codes));
            Some(&self.destinations[at.ok()?])
        })
    }

    /// Every route to some point codes, whatever its key.
    pub fn hops(
        &self,
        network: NetworkId,
        codes: impl Into<Affected>,
    ) -> impl Iterator<Item = &Hop> {
        self.covering(network, codes.into()).into_iter().flat_map(Destination::hops)
    }

    pub fn destinations(&self) -> &[Destination] {
        &self.destinations
    }

    /// The destinations that lie wholly inside some point codes.
    pub fn within(
        &self,
        network: NetworkId,
        codes: Affected,
    ) -> impl Iterator<Item = &Destination> + Clone {
        let key = |to: &Destination| (to.network, to.codes.point_code);
        let start =
            self.destinations.partition_point(|to| key(to) < (network, *codes.range().start()));
        let end =
            self.destinations.partition_point(|to| key(to) <= (network, *codes.range().end()));
        self.destinations[start..end].iter().filter(move |to| to.codes.mask <= codes.mask)
    }
}
