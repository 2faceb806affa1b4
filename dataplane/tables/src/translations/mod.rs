//! Global title translation tables (Q.714 2.4.5, steps 1 and 2).

mod conversion;
mod dialogues;
mod result;
mod rewrite;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;
use sigrelay_cpu::Fetches;
use sigrelay_wire::Digits;
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Nature;

pub use conversion::Conversion;
pub use dialogues::Dialogues;
pub use result::{Target, Translation, covering};
pub use rewrite::{OddLengths, Rewrite, TitleChanges};

use crate::bits::Bits;
use crate::portability::Portability;
use crate::prefix::{Prefetched, PrefixMap};
use crate::{LinksetId, NetworkId};

/// Which messages a table is for. An empty list takes any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selection {
    pub from: Vec<LinksetId>,
    pub opc: Vec<PointCode>,
    pub calling: Vec<Digits>,
    pub operation: Vec<Operation>,
}

/// What is known of a message, to choose a table by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sender {
    pub from: Option<LinksetId>,
    pub opc: PointCode,
    pub calling: Option<Digits>,
    pub operation: Option<Operation>,
}

impl Selection {
    fn takes(&self, sender: &Sender) -> bool {
        fn has<T: Ord>(list: &[T], value: Option<T>) -> bool {
            list.is_empty() || value.is_some_and(|value| list.binary_search(&value).is_ok())
        }
        let starts = |digits: Digits| {
            (0..=digits.len()).any(|length| has(&self.calling, Some(digits.prefix(length))))
        };
        has(&self.from, sender.from)
            && has(&self.opc, Some(sender.opc))
            && has(&self.operation, sender.operation)
            && (self.calling.is_empty() || sender.calling.is_some_and(starts))
    }
}

/// The tables of one nature of title.
struct Translator {
    nature: Nature,
    general: PrefixMap,
    /// Tried first, in this order.
    selected: Vec<(Selection, PrefixMap)>,
}

#[derive(Clone, Copy)]
pub struct Found<'t> {
    pub result: &'t Translation,
    /// That of the prefix.
    pub length: usize,
    pub selection: Option<&'t Selection>,
}

/// A look-up under way.
#[derive(Clone, Copy)]
pub struct Lookup<'t> {
    translator: &'t Translator,
    results: &'t [Translation],
    digits: Digits,
    line: Option<Prefetched<'t>>,
    /// What the general table has, once that is known to be something.
    found: Option<(&'t Translation, usize)>,
}

impl<'t> Lookup<'t> {
    #[inline]
    pub fn nature(&self) -> Nature {
        self.translator.nature
    }

    #[inline]
    pub fn digits(&self) -> Digits {
        self.digits
    }

    /// Asks for what [`Lookup::narrow`] needs.
    #[inline]
    pub fn prefetch(&mut self, fetches: &mut Fetches) {
        self.line = self.translator.general.prefetch(self.digits, fetches);
    }

    /// Finds the longest prefix, or else asks for what more that will need.
    #[inline(always)]
    pub fn narrow(&mut self, fetches: &mut Fetches) -> Option<&'t Translation> {
        let table = &self.translator.general;
        let longest = match self.line {
            Some(line) if let found @ Some(_) = table.longest_in(line) => found,
            _ => table.skim(self.digits, fetches),
        };
        let found = longest.and_then(|(length, value)| self.take(length.into(), value, None));
        self.found = found.map(|found| (found.result, found.length));
        Some(found?.result)
    }

    /// The result, if there is one and it does not depend on the sender.
    #[inline]
    pub fn for_any_sender(&self) -> Option<&'t Translation> {
        self.translator.selected.is_empty().then_some(())?;
        Some(self.finish(Sender::default)?.result)
    }

    /// The longest prefix of the first table that is for this sender, and has one.
    #[inline(always)]
    pub fn finish(&self, sender: impl FnOnce() -> Sender) -> Option<Found<'t>> {
        if !self.translator.selected.is_empty()
            && let found @ Some(_) = self.search_selected(&sender())
        {
            return found;
        }
        match self.found {
            Some((result, length)) => Some(Found { result, length, selection: None }),
            _ => self.search(&self.translator.general, None),
        }
    }

    #[inline]
    fn take(
        &self,
        length: usize,
        value: u32,
        selection: Option<&'t Selection>,
    ) -> Option<Found<'t>> {
        let result = self.results.get(value as usize)?;
        (self.digits.len() >= result.least_digits.into()).then_some(Found {
            result,
            length,
            selection,
        })
    }

    #[inline(never)]
    fn search(&self, table: &PrefixMap, selection: Option<&'t Selection>) -> Option<Found<'t>> {
        table.find(self.digits, |length, value| self.take(length, value, selection))
    }

    #[inline(never)]
    fn search_selected(&self, sender: &Sender) -> Option<Found<'t>> {
        let mut taking =
            self.translator.selected.iter().filter(|(selection, _)| selection.takes(sender));
        taking.find_map(|(selection, table)| self.search(table, Some(selection)))
    }
}

/// The point codes of each network.
type Nodes = Vec<Bits>;

#[derive(Default)]
pub struct Translations {
    /// In order, each at the place of its translator.
    selectors: Vec<u64>,
    translators: Vec<Translator>,
    results: Vec<Translation>,
    count: usize,
    selects_by_operation: bool,
    rewrites_calling: bool,
    targets: BTreeSet<(NetworkId, PointCode)>,
    /// The targets among which dialogues are kept, and the dialogues.
    dialogues: Option<(Nodes, Arc<Dialogues>)>,
    pub portability: Option<Portability>,
    pub conversions: Vec<Conversion>,
}

#[inline]
fn selector(network: NetworkId, Nature { gti, tt, np, nai }: Nature) -> u64 {
    u64::from(network.0) << 32 | u64::from(u32::from_be_bytes([gti, tt, np, nai]))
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
        let translator =
            &self.translators[self.selectors.binary_search(&selector(network, nature)).ok()?];
        Some(Lookup { translator, results: &self.results, digits, line: None, found: None })
    }

    #[inline]
    pub fn has_table(&self, network: NetworkId, nature: Nature) -> bool {
        self.look_up(network, nature, Digits::default()).is_some()
    }

    /// Whether some table is for only some operations.
    #[inline]
    pub fn selects_by_operation(&self) -> bool {
        self.selects_by_operation
    }

    /// Whether some translation changes the calling party address.
    #[inline]
    pub fn rewrites_calling(&self) -> bool {
        self.rewrites_calling
    }

    /// How many prefixes there are.
    pub fn leads_to(&self, network: NetworkId, point: PointCode) -> bool {
        self.targets.contains(&(network, point))
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The dialogues, if any that this node answers are kept.
    #[inline]
    pub fn dialogues_of(&self, network: NetworkId, node: PointCode) -> Option<&Dialogues> {
        let (nodes, dialogues) = self.dialogues.as_ref()?;
        nodes.get(network.index())?.contains(node.0).then_some(dialogues)
    }

    pub fn dialogues(&self) -> Option<&Dialogues> {
        self.dialogues.as_ref().map(|(_, dialogues)| &**dialogues)
    }

    /// Takes over the dialogues of the tables that these replace.
    pub fn succeed(&mut self, old: &Self) {
        if let (Some((_, own)), Some((_, known))) = (&mut self.dialogues, &old.dialogues) {
            *own = known.clone();
        }
    }
}

/// One table, as the builder knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableId {
    pub network: NetworkId,
    pub nature: Nature,
    pub selection: SelectionId,
}

/// The default stands for every message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SelectionId(Option<usize>);

/// A prefix in 12 octets, which halves a large table while it is built.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C, packed(4))]
struct Packed(u64, u32);

impl Packed {
    fn new(prefix: Digits) -> Self {
        Self(prefix.bits() as u64, (prefix.bits() >> 64) as u32)
    }

    fn prefix(self) -> Digits {
        Digits::from_bits(u128::from(self.1) << 64 | u128::from(self.0)).unwrap_or_default()
    }
}

/// Many prefixes share few results, so each result is kept once.
#[derive(Default)]
pub struct TranslationsBuilder {
    tables: BTreeMap<(NetworkId, Nature), BTreeMap<SelectionId, HashMap<Packed, u32>>>,
    selections: Vec<Selection>,
    results: Vec<Translation>,
    places: HashMap<Translation, u32>,
}

impl TranslationsBuilder {
    /// Selections are tried in the order in which they are first named.
    pub fn select(&mut self, mut selection: Selection) -> SelectionId {
        selection.from.sort_unstable();
        selection.opc.sort_unstable();
        selection.calling.sort_unstable();
        selection.operation.sort_unstable();
        SelectionId((selection != Selection::default()).then(|| {
            self.selections.iter().position(|known| *known == selection).unwrap_or_else(|| {
                self.selections.push(selection);
                self.selections.len() - 1
            })
        }))
    }

    pub fn get(&self, table: TableId, prefix: Digits) -> Option<&Translation> {
        let prefixes = self.tables.get(&(table.network, table.nature))?.get(&table.selection)?;
        Some(&self.results[*prefixes.get(&Packed::new(prefix))? as usize])
    }

    /// Adds a prefix, or replaces its result.
    pub fn set(&mut self, table: TableId, prefix: Digits, mut to: Translation) {
        to.targets.sort_by_key(|target| target.priority);
        let place = *self.places.entry(to).or_insert_with_key(|to| {
            self.results.push(to.clone());
            self.results.len() as u32 - 1
        });
        let tables = self.tables.entry((table.network, table.nature)).or_default();
        tables.entry(table.selection).or_default().insert(Packed::new(prefix), place);
    }

    pub fn build(self) -> Translations {
        let count = self.tables.values().flat_map(BTreeMap::values).map(HashMap::len).sum();
        let compile = |table: &HashMap<Packed, _>| {
            PrefixMap::new(table.iter().map(|(packed, &result)| (packed.prefix(), result)))
        };
        let translator = |nature, tables: &BTreeMap<SelectionId, _>| Translator {
            nature,
            general: compile(tables.get(&SelectionId(None)).unwrap_or(&HashMap::new())),
            selected: tables
                .iter()
                .filter_map(|(id, table)| Some((self.selections[id.0?].clone(), compile(table))))
                .collect(),
        };
        let keeping = self
            .results
            .iter()
            .filter(|result| result.keeps_dialogues)
            .flat_map(|result| &result.targets);
        let mut nodes = Nodes::new();
        for Target { network, point_code, .. } in keeping {
            nodes.resize_with(nodes.len().max(network.index() + 1), Bits::default);
            nodes[network.index()].insert(point_code.0);
        }
        Translations {
            selectors: self
                .tables
                .keys()
                .map(|&(network, nature)| selector(network, nature))
                .collect(),
            translators: self
                .tables
                .iter()
                .map(|(&(_, nature), tables)| translator(nature, tables))
                .collect(),
            dialogues: (!nodes.is_empty()).then(|| (nodes, Arc::new(Dialogues::new()))),
            rewrites_calling: self.results.iter().any(|result| result.calling.is_some()),
            targets: self
                .results
                .iter()
                .flat_map(|result| &result.targets)
                .map(|to| (to.network, to.point_code))
                .collect(),
            results: self.results,
            count,
            selects_by_operation: self.selections.iter().any(|one| !one.operation.is_empty()),
            ..Translations::default()
        }
    }
}
