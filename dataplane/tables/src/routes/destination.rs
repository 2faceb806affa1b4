//! A destination, with a set of routes for each part of its traffic.

use std::cmp::Reverse;

use sigrelay_wire::mtp3::{Affected, Label, PointCode, Sls};
use smallvec::SmallVec;

use super::{Choice, Hop, Key, Particular, Route, Source};
use crate::{Availability, LinksetId, NetworkId};

/// Which messages a set of routes is for.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Source(Source),
    Key(Key),
}

#[derive(Debug)]
struct RouteSet {
    /// `None` for the rest of the traffic.
    part: Option<Box<Part>>,
    /// By rank.
    hops: SmallVec<[Hop; 2]>,
}

impl RouteSet {
    fn source(&self) -> Option<&Source> {
        if let Some(Part::Source(source)) = self.part.as_deref() { Some(source) } else { None }
    }

    fn key(&self) -> Option<&Key> {
        if let Some(Part::Key(key)) = self.part.as_deref() { Some(key) } else { None }
    }

    fn takes(&self, label: &Label, particular: Particular) -> bool {
        match self.part.as_deref() {
            Some(Part::Source(source)) => source.takes(label.opc, particular.from),
            Some(Part::Key(key)) => key.takes(label, particular),
            None => true,
        }
    }

    /// Adds the routes that also serve its traffic, from a set that is tried later.
    fn inherit(&mut self, later: &Self) {
        match (self.part.as_deref(), later.part.as_deref()) {
            // A route through another point takes the traffic of any routing key.
            (Some(Part::Key(_)), None) => {
                self.hops.extend(later.hops.iter().filter(|hop| !hop.direct).map(Hop::copy))
            }
            (Some(Part::Source(own)), None | Some(Part::Source(_)))
                if later.source().is_none_or(|wider| wider.covers(own)) =>
            {
                let tier =
                    self.hops.iter().map(|hop| hop.tier).max().unwrap_or(0).saturating_add(1);
                for hop in &later.hops {
                    if self.hops.iter().all(|own| own.linkset != hop.linkset) {
                        self.hops.push(hop.copy().in_tier(tier));
                    }
                }
            }
            _ => {}
        }
    }
}

#[derive(Debug)]
pub struct Destination {
    pub network: NetworkId,
    pub codes: Affected,
    /// Whether it was cut out of a masked route, because a neighbour spoke of this part alone.
    pub is_exception: bool,
    /// The point that its first code is an alias of. It then has no routes of its own.
    pub(super) real: Option<(NetworkId, PointCode)>,
    /// Whether some routing key asks for an SSN or a circuit.
    reads_user_part: bool,
    /// The narrowest source first, and then the finest routing key.
    sets: SmallVec<[RouteSet; 1]>,
}

impl Destination {
    pub(super) fn new<'a>(
        (network, codes): (NetworkId, Affected),
        routes: impl IntoIterator<Item = &'a Route>,
    ) -> Self {
        let mut sets = SmallVec::<[RouteSet; 1]>::new();
        for route in routes {
            let part = match route {
                Route { source, .. } if !source.is_any() => {
                    Some(Box::new(Part::Source(source.clone())))
                }
                Route { key, .. } => {
                    (*key != Key::default()).then(|| Box::new(Part::Key(key.clone())))
                }
            };
            let at = sets.iter().position(|set| set.part == part).unwrap_or_else(|| {
                sets.push(RouteSet { part, hops: SmallVec::new() });
                sets.len() - 1
            });
            sets[at].hops.push(Hop::new(route));
        }
        sets.sort_by_key(|set| {
            (
                set.source().map_or([usize::MAX; 2], Source::width),
                Reverse(set.key().map(Key::fields)),
            )
        });
        let mut rest = &mut sets[..];
        while let Some(set) = rest.split_off_first_mut() {
            rest.iter().for_each(|later| set.inherit(later));
            set.hops.sort_by_key(Hop::rank);
        }
        let reads_user_part = sets
            .iter()
            .filter_map(RouteSet::key)
            .any(|key| key.cic.is_some() || !key.ssn.is_empty());
        Self { network, codes, is_exception: false, real: None, reads_user_part, sets }
    }

    /// One with no routes.
    pub(super) fn bare(place: (NetworkId, Affected), real: Option<(NetworkId, PointCode)>) -> Self {
        Self { real, ..Self::new(place, []) }
    }

    pub fn is_alias(&self) -> bool {
        self.real.is_some()
    }

    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.sets().flatten()
    }

    /// The routes for each part of its traffic, by rank.
    pub fn sets(&self) -> impl Iterator<Item = &[Hop]> {
        self.sets.iter().map(|set| &set.hops[..])
    }

    /// Those that a linkset's traffic may take.
    pub fn sets_for(&self, from: LinksetId) -> impl Iterator<Item = &[Hop]> {
        let is_open = move |source: &Source| {
            source.linksets().is_empty() || source.linksets().contains(&from)
        };
        self.sets_by_source().filter(move |set| set.0.is_none_or(is_open)).map(|set| set.1)
    }

    /// Those for traffic of any origin, or all if there are none such.
    pub fn general_sets(&self) -> impl Iterator<Item = &[Hop]> {
        let has_none = self.sets.iter().all(|set| set.source().is_some());
        self.sets_by_source().filter(move |set| has_none || set.0.is_none()).map(|set| set.1)
    }

    /// All of them, each with its source if it has one.
    pub fn sets_by_source(&self) -> impl Iterator<Item = (Option<&Source>, &[Hop])> {
        self.sets.iter().map(|set| (set.source(), &set.hops[..]))
    }

    /// The source whose routes a message takes.
    pub fn source_for(&self, opc: PointCode, from: Option<LinksetId>) -> Option<&Source> {
        self.sets.iter().filter_map(RouteSet::source).find(|source| source.takes(opc, from))
    }

    /// The worst congestion of the routes in use.
    pub fn congestion(&self, availability: &Availability) -> u8 {
        let in_use = self.sets().flat_map(|hops| {
            (0..16).filter_map(move |sls| Choice::among(hops, Sls(sls), availability))
        });
        in_use.map(|choice| choice.congestion).max().unwrap_or(0)
    }

    /// The routes of the first set that takes the message. `message` is told whether its SSN and its
    /// circuit are needed.
    #[inline(always)]
    pub fn hops_for(&self, message: impl FnOnce(bool) -> (Label, Particular)) -> Option<&[Hop]> {
        if let [RouteSet { part: None, hops }] = &self.sets[..] {
            return Some(hops);
        }
        std::hint::cold_path();
        self.hops_by_part(message(self.reads_user_part))
    }

    #[inline(never)]
    fn hops_by_part(&self, (label, particular): (Label, Particular)) -> Option<&[Hop]> {
        self.sets.iter().find(|set| set.takes(&label, particular)).map(|set| &set.hops[..])
    }

    /// A linkset that an MSU may have come on, for one that was routed to `old` and is routed again.
    /// Where it really came from is no longer known. `choose` picks among some routes.
    pub fn likely_sender(
        &self,
        opc: PointCode,
        old: LinksetId,
        choose: impl Fn(&[Hop]) -> Option<LinksetId>,
    ) -> Option<LinksetId> {
        let senders = self
            .sets
            .iter()
            .filter_map(RouteSet::source)
            .filter_map(|source| source.linksets().first());
        let fit = |from: Option<LinksetId>| {
            let takes = |set: &&RouteSet| set.source().is_none_or(|source| source.takes(opc, from));
            let hops = &self.sets.iter().find(takes)?.hops;
            let rank = hops.iter().find(|hop| hop.linkset == old)?.rank();
            Some(((choose(hops) != Some(old), rank), from))
        };
        senders.copied().map(Some).chain([None]).filter_map(fit).min()?.1
    }

    /// A destination with the same routes, in the same state.
    pub(super) fn copy_as(&self, codes: Affected) -> Self {
        let copy = |set: &RouteSet| RouteSet {
            part: set.part.clone(),
            hops: set.hops.iter().map(Hop::copy).collect(),
        };
        let is_exception = self.is_exception || codes != self.codes;
        Self { codes, is_exception, sets: self.sets.iter().map(copy).collect(), ..*self }
    }
}
