//! Global title translation tables (Q.714 2.4.5, steps 1 and 2).

use std::collections::BTreeMap;

use hashbrown::HashMap;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{Nature, RouteOn, Ssn};

use smallvec::SmallVec;

use crate::NetworkId;
use crate::prefix::{Lengths, PrefixMap};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub point_code: PointCode,
    /// Replaces the called subsystem number.
    pub ssn: Option<Ssn>,
    /// The lowest that is available wins.
    pub priority: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Translation {
    pub route_on: RouteOn,
    /// By priority.
    pub targets: SmallVec<[Target; 2]>,
}

/// A look-up under way.
#[derive(Clone, Copy)]
pub struct Lookup<'t> {
    prefixes: &'t PrefixMap,
    results: &'t [Translation],
    digits: Digits,
    candidates: Option<Lengths>,
}

impl<'t> Lookup<'t> {
    #[inline(always)]
    pub fn digits(&self) -> Digits {
        self.digits
    }

    /// Narrows down where each result can be. Each step is taken for all the look-ups in a row, so
    /// that their cache misses overlap.
    #[inline(always)]
    pub fn prepare(lookups: &mut [Option<Self>]) {
        for lookup in lookups.iter().flatten() {
            lookup.prefixes.prefetch_filter(lookup.digits);
        }
        for lookup in lookups.iter_mut().flatten() {
            lookup.candidates = Some(lookup.prefixes.candidates(lookup.digits));
        }
    }

    /// Starts to fetch what [`Lookup::finish`] will read, once prepared.
    #[inline(always)]
    pub fn prefetch(&self) {
        for length in self.candidates.unwrap_or_default().take(2) {
            self.prefixes.prefetch(self.digits, length);
        }
    }

    /// The result of the longest prefix.
    #[inline(always)]
    pub fn finish(&self) -> Option<&'t Translation> {
        for length in self.candidates.unwrap_or_else(|| self.prefixes.candidates(self.digits)) {
            if let Some(result) = self.prefixes.get(self.digits, length) {
                return Some(&self.results[result as usize]);
            }
        }
        None
    }
}

#[derive(Default)]
pub struct Translations {
    /// Sorted by selector.
    tables: Vec<(u64, PrefixMap)>,
    results: Vec<Translation>,
    count: usize,
}

#[inline(always)]
fn selector(network: NetworkId, Nature { gti, tt, np, nai }: Nature) -> u64 {
    u64::from(network.0) << 32 | u64::from(u32::from_le_bytes([gti, tt, np, nai]))
}

impl Translations {
    /// Begins a look-up; `None` if no table is for this nature of title.
    #[inline(always)]
    pub fn look_up(
        &self,
        network: NetworkId,
        nature: Nature,
        digits: Digits,
    ) -> Option<Lookup<'_>> {
        let at = self.tables.binary_search_by_key(&selector(network, nature), |table| table.0);
        let prefixes = &self.tables[at.ok()?].1;
        Some(Lookup { prefixes, results: &self.results, digits, candidates: None })
    }

    /// How many prefixes there are.
    pub fn count(&self) -> usize {
        self.count
    }
}

/// Many prefixes share few results, so each result is kept once.
#[derive(Default)]
pub struct TranslationsBuilder {
    tables: BTreeMap<u64, HashMap<Digits, u32>>,
    results: Vec<Translation>,
    places: HashMap<Translation, u32>,
}

impl TranslationsBuilder {
    pub fn get(&self, network: NetworkId, nature: Nature, prefix: Digits) -> Option<&Translation> {
        Some(&self.results[*self.tables.get(&selector(network, nature))?.get(&prefix)? as usize])
    }

    /// Adds a prefix, or replaces its result.
    pub fn set(&mut self, network: NetworkId, nature: Nature, prefix: Digits, mut to: Translation) {
        to.targets.sort_by_key(|target| target.priority);
        let place = *self.places.entry(to).or_insert_with_key(|to| {
            self.results.push(to.clone());
            self.results.len() as u32 - 1
        });
        self.tables.entry(selector(network, nature)).or_default().insert(prefix, place);
    }

    pub fn build(self) -> Translations {
        let count = self.tables.values().map(HashMap::len).sum();
        let compile = |(selector, table): (_, HashMap<_, _>)| {
            (selector, PrefixMap::new(table.iter().map(|(&prefix, &result)| (prefix, result))))
        };
        Translations {
            tables: self.tables.into_iter().map(compile).collect(),
            results: self.results,
            count,
        }
    }
}
