//! MTP3 routes: from a destination point code to a linkset (Q.704 2.3).

mod aliases;
mod destination;
mod hop;
mod key;
mod source;

use std::collections::BTreeMap;

use sigrelay_wire::mtp3::{Affected, PointCode};

pub use aliases::Alias;
use aliases::{Aliases, shifted};
pub use destination::Destination;
pub use hop::{Basis, Choice, Hop};
pub use key::{Key, Particular};
pub use source::Source;

use crate::{LinksetId, NetworkId};

/// The point codes in a page differ in this many bits.
const PAGE: u8 = 8;
const NOWHERE: u32 = u32::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: NetworkId,
    pub destination: Affected,
    /// The routing key of its linkset, or else the origins that it is for.
    pub key: Key,
    pub source: Source,
    pub via: LinksetId,
    /// Whether the destination is the linkset's adjacent point.
    pub direct: bool,
    /// The lowest that is available wins.
    pub priority: u8,
}

#[derive(Debug, Default)]
pub struct Routes {
    /// For each network and page of point codes, where its part of `places` starts.
    pages: Vec<Vec<u32>>,
    /// For each point code, the place in `destinations` of the narrowest that has it.
    places: Vec<u32>,
    /// By network, point code and mask.
    destinations: Vec<Destination>,
    aliases: Aliases,
}

impl Routes {
    pub fn new<'a>(routes: impl IntoIterator<Item = &'a Route>) -> Self {
        let mut grouped = BTreeMap::<_, Vec<&Route>>::new();
        routes.into_iter().for_each(|route| {
            grouped.entry((route.network, route.destination)).or_default().push(route)
        });
        let destination = |(&(network, codes), own): (&(NetworkId, Affected), &Vec<&'a Route>)| {
            // Routes by origin take only their own traffic from the wider routes around them.
            let mut all = own.clone();
            for mask in codes.mask + 1..=24 {
                if all.iter().any(|route| route.source.is_any()) {
                    break;
                }
                let wider = grouped
                    .get(&(network, Affected::new(codes.point_code, mask)))
                    .into_iter()
                    .flatten();
                all.extend(Vec::from_iter(
                    wider.filter(|wider| all.iter().all(|route| route.source != wider.source)),
                ));
            }
            Destination::new((network, codes), all)
        };
        Self::index(grouped.iter().map(destination).collect(), Aliases::default())
    }

    /// No route may have exactly the codes of an alias, and no two aliases may overlap. A narrower
    /// route, or one of this node's `own` codes, is left out of an alias's range.
    #[must_use]
    pub fn with_aliases(
        mut self,
        aliases: Vec<Alias>,
        own: impl Iterator<Item = (NetworkId, PointCode)>,
    ) -> Self {
        let mut new = Vec::new();
        for own @ (network, code) in own.map(|(network, code)| (network, Affected::from(code))) {
            let has_it = |(its, codes): (NetworkId, Affected)| its == network && codes.covers(code);
            let holes = aliases.iter().filter_map(|alias| match () {
                () if has_it(alias.known_as) => Some(own),
                () => has_it(alias.real).then(|| alias.of(code)),
            });
            new.extend(holes.map(|place| Destination::bare(place, None)));
        }
        for alias @ &Alias { real: (network, range), known_as } in &aliases {
            // Each destination inside the range has a state of its own, so its alias needs one too.
            for part in self.within(network, range).map(|to| to.codes).chain([range]) {
                let place = alias.of(part);
                if self.covering(place.0, place.1).is_none_or(|to| to.codes.mask > known_as.1.mask)
                {
                    new.push(Destination::bare(place, Some((network, part.point_code))));
                }
            }
        }
        self.destinations.extend(new);
        self.destinations.sort_by_key(|one| (one.network, one.codes));
        self.destinations.dedup_by_key(|one| (one.network, one.codes));
        Self::index(self.destinations, Aliases::new(aliases))
    }

    #[inline]
    pub fn has_aliases(&self) -> bool {
        !self.aliases.is_empty()
    }

    /// The point that a point code stands for, if it is an alias.
    #[inline]
    pub fn real(&self, network: NetworkId, code: PointCode) -> Option<(NetworkId, PointCode)> {
        let alias = self.destination(network, code)?;
        alias
            .real
            .map(|(network, start)| (network, shifted(code.into(), alias.codes, start).point_code))
    }

    /// The same for a range.
    pub fn real_range(&self, network: NetworkId, codes: Affected) -> Option<(NetworkId, Affected)> {
        let alias = self.covering(network, codes)?;
        alias.real.map(|(network, start)| (network, shifted(codes, alias.codes, start)))
    }

    /// The aliases of some points, or of those among them that have one.
    pub fn aliases(
        &self,
        network: NetworkId,
        codes: Affected,
    ) -> impl Iterator<Item = (NetworkId, Affected)> {
        let all = self.aliases.meeting((network, codes)).map(move |alias| alias.of(codes));
        all.filter(|&(other, known)| self.covering(other, known).is_some_and(Destination::is_alias))
    }

    /// The point code that another network has for a point, or for what an alias stands for.
    pub fn known_in(
        &self,
        other: NetworkId,
        network: NetworkId,
        code: PointCode,
    ) -> Option<PointCode> {
        let (network, code) = self.real(network, code).unwrap_or((network, code));
        let mut known = self.aliases(network, code.into()).chain([(network, code.into())]);
        known.find(|&(its, _)| its == other).map(|(_, codes)| codes.point_code)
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
        all.extend(parts.filter_map(|(network, part)| {
            Some(
                self.covering(network, part).filter(|to| to.hops().next().is_some())?.copy_as(part),
            )
        }));
        all.sort_by_key(|one| (one.network, one.codes));
        all.dedup_by_key(|one| (one.network, one.codes));
        Self::index(all, self.aliases.clone())
    }

    fn index(destinations: Vec<Destination>, aliases: Aliases) -> Self {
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
