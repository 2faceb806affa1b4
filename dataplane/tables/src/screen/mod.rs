//! Screening: rules in order, of which the first that matches and decides has the last word.

mod build;
mod facts;
mod field;
mod hits;
mod operators;
mod rule;
mod sieve;
mod tree;
mod trie;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Ssn;

pub use facts::Facts;
pub use field::{Application, Field, Fields, Kind, Location, Owner, Side, Travel};
pub use hits::{Hits, Tally, Uncounted};
pub use operators::{Area, Holder, Numbering, Operator, Operators};
pub use rule::{Action, Condition, Extras, Mode, Per, Rule, Values};
use tree::Tree;

use crate::bits::Bits;
use crate::{LinksetId, Rate, Ssns};

/// How one linkset is screened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    pub mode: Mode,
    pub side: Side,
    /// Whether a field that cannot be read counts as absent.
    pub passes_unreadable: bool,
    /// Whether what no rule decides is discarded.
    pub discards: bool,
    /// What its rules ask about. [`Screen::new`] fills this in.
    pub wants: Fields,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            mode: Mode::On,
            side: Side::Inside,
            passes_unreadable: false,
            discards: false,
            wants: Fields::NONE,
        }
    }
}

/// Violations that are reported at a lower rate, or not at all. The lists are sorted, and an empty
/// one takes any.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Suppression {
    pub from: Vec<LinksetId>,
    pub to: Vec<LinksetId>,
    pub opc: Vec<PointCode>,
    pub dpc: Vec<PointCode>,
    pub rate: Option<Rate>,
}

/// All but the rules and the gates.
pub struct Settings {
    pub numbering: Numbering,
    /// `None` unless the node is at an interconnect.
    pub operators: Option<Box<Operators>>,
    pub cap_subsystems: Ssns,
    /// How long the segments of a message have to come.
    pub segment_timeout: Duration,
    /// For the default action.
    pub extras: Extras,
    /// The most reports for one rule on one linkset, for one linkset, and for the node. `None` is none.
    pub report_rates: [Option<Rate>; 3],
    pub suppressions: Vec<Suppression>,
}

impl Default for Settings {
    fn default() -> Self {
        let mut cap_subsystems = Ssns::default();
        cap_subsystems.set(Ssn(sigrelay_wire::cap::SSN), true);
        Self {
            numbering: Numbering::default(),
            operators: None,
            cap_subsystems,
            segment_timeout: Duration::from_secs(5),
            extras: Extras::default(),
            report_rates: [10, 50, 200].map(Rate::per_second),
            suppressions: Vec::new(),
        }
    }
}

/// A rule, without its name and its conditions' values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Effect {
    pub fields: Fields,
    pub mode: Mode,
    pub action: Action,
    pub extras: Extras,
}

pub struct Screen {
    live: Tree,
    tests: Tree,
    /// Many rules share few effects, which so stay in the cache. Each rule has the place of its own.
    effects: Vec<Effect>,
    places: Vec<u32>,
    identities: Vec<u64>,
    /// How many rules were given. The default action follows them.
    given: u32,
    gates: Vec<Gate>,
    /// The keys of the DPCs that some rule lists; `None` if any DPC may matter.
    named_dpcs: Option<Bits>,
    /// For each key of an operation, what the rules that can match it ask about.
    by_operation: Vec<Fields>,
    /// For each SSN, whether it is CAP's or INAP's.
    intelligent: [bool; 256],
    /// For each SSN, whether the rules read its data as SCMG or as CAP.
    not_map: [bool; 256],
    hits: Arc<Hits>,
    pub settings: Settings,
}

/// For each key below `count`, the fields of the rules that can match a message which has it.
fn wanted_by<'r>(rules: impl Iterator<Item = &'r Rule>, field: Field, count: usize) -> Vec<Fields> {
    let (mut each, mut general) = (vec![Fields::NONE; count], Fields::NONE);
    for rule in rules {
        let fields = rule.fields() | Field::From;
        match rule.required(field) {
            Some(keys) => keys.iter().for_each(|&key| each[key as usize] |= fields),
            None => general |= fields,
        }
    }
    each.into_iter().map(|own| own | general).collect()
}

fn named_dpcs<'r>(rules: impl Iterator<Item = &'r Rule>) -> Option<Bits> {
    let mut named = Bits::default();
    for condition in
        rules.flat_map(|rule| &rule.conditions).filter(|one| one.fields().has(Field::Dpc))
    {
        condition.required()?.iter().for_each(|&key| named.insert(key));
    }
    Some(named)
}

impl Screen {
    /// The name under which the linksets' default action is counted.
    pub const DEFAULT: &str = "(default)";

    /// There is a gate for each linkset, and hits are counted by as many `threads`.
    pub fn new(
        mut rules: Vec<Rule>,
        mut gates: Vec<Gate>,
        settings: Settings,
        threads: usize,
    ) -> Self {
        let given = rules.len() as u32;
        let closed = Vec::from_iter(
            (0..).zip(&gates).filter(|(_, gate)| gate.discards).map(|(id, _)| Some(id)),
        );
        if !closed.is_empty() {
            let conditions = vec![Condition {
                field: Field::From,
                negated: false,
                values: Values::numbers(closed),
            }];
            rules.push(Rule {
                name: Self::DEFAULT.into(),
                mode: Mode::On,
                conditions,
                action: Action::Discard,
                extras: settings.extras,
            });
        }
        let in_use = rules.iter().filter(|rule| rule.mode != Mode::Off);
        let by_side = [Side::Inside, Side::Outside].map(|side| {
            let fits = |rule: &&Rule| {
                rule.required(Field::Side)
                    .is_none_or(|keys| keys.contains(&facts::key(Some(side.into()))))
            };
            wanted_by(in_use.clone().filter(fits), Field::From, gates.len() + 1)
        });
        for (at, gate) in gates.iter_mut().enumerate().filter(|(_, gate)| gate.mode != Mode::Off) {
            gate.wants = by_side[gate.side as usize][at + 1];
        }
        let (mut effects, mut known) = (Vec::new(), HashMap::new());
        let place = |rule @ &Rule { mode, action, extras, .. }: &Rule| {
            *known.entry(Effect { fields: rule.fields(), mode, action, extras }).or_insert_with_key(
                |&effect| {
                    effects.push(effect);
                    effects.len() as u32 - 1
                },
            )
        };
        let identity =
            |rule: &Rule| rule.name.bytes().fold(0, |all, octet| crate::mix(all, octet.into()));
        Self {
            live: Tree::new(&rules, Mode::On),
            tests: Tree::new(&rules, Mode::Test),
            places: rules.iter().map(place).collect(),
            effects,
            identities: rules.iter().map(identity).collect(),
            given,
            gates,
            named_dpcs: named_dpcs(in_use.clone()),
            by_operation: wanted_by(in_use, Field::MapOperation, 257),
            // INAP has 12, and often 241.
            intelligent: std::array::from_fn(|ssn| {
                matches!(ssn, 12 | 241) || settings.cap_subsystems.contains(Ssn(ssn as u8))
            }),
            not_map: std::array::from_fn(|ssn| Ssn(ssn as u8))
                .map(|ssn| ssn == Ssn::MANAGEMENT || settings.cap_subsystems.contains(ssn)),
            hits: Hits::new(rules.into_iter().map(|rule| rule.name).collect(), threads).into(),
            settings,
        }
    }

    #[inline]
    pub fn gate(&self, from: LinksetId) -> &Gate {
        &self.gates[from.index()]
    }

    /// Whether a message's verdict might differ if it had this DPC.
    #[inline]
    pub fn names_dpc(&self, code: PointCode) -> bool {
        self.named_dpcs.as_ref().is_none_or(|named| named.contains(code.0 + 1))
    }

    #[inline]
    pub fn names_any_dpc(&self) -> bool {
        self.named_dpcs.as_ref().is_none_or(|named| !named.is_empty())
    }

    /// What is worth finding out about a component, whose operation is in the facts.
    #[inline]
    pub fn wants_of(&self, facts: &Facts) -> Fields {
        self.by_operation[facts.key(Field::MapOperation) as usize]
    }

    #[inline]
    pub fn asks_location(&self, Operation(code): Operation) -> bool {
        self.by_operation[usize::from(code) + 1].meets(Fields::LOCATION)
    }

    #[inline]
    pub fn is_intelligent(&self, Ssn(ssn): Ssn) -> bool {
        self.intelligent[usize::from(ssn)]
    }

    #[inline]
    pub fn is_not_map(&self, Ssn(ssn): Ssn) -> bool {
        self.not_map[usize::from(ssn)]
    }

    /// How many rules there are, without the default action.
    #[inline]
    pub fn count(&self) -> u32 {
        self.given
    }

    pub fn name(&self, rule: u32) -> &str {
        self.hits.name(rule)
    }

    #[inline]
    pub fn effect(&self, rule: u32) -> &Effect {
        &self.effects[self.places[rule as usize] as usize]
    }

    /// Each rule's, with that of the default action last if some linkset has one.
    pub fn effects(&self) -> impl Iterator<Item = (u32, &Effect)> {
        (0..self.places.len() as u32).map(|rule| (rule, self.effect(rule)))
    }

    /// Stands for a rule's name, in any screen.
    #[inline]
    pub fn identity(&self, rule: u32) -> u64 {
        self.identities[rule as usize]
    }

    /// Stands for a rule's name in a worker's counts. It has 24 bits, and is never zero.
    #[inline]
    pub fn tag(&self, rule: u32) -> u32 {
        (self.identity(rule) >> 40).max(1) as u32
    }

    #[inline]
    pub fn hits(&self) -> &Arc<Hits> {
        &self.hits
    }

    #[inline]
    pub fn has_tests(&self) -> bool {
        !self.tests.is_empty()
    }

    /// The first of these rules that is in this mode and matches, as far as the message can be read.
    /// One that only watches may be passed over if it needs what cannot be read.
    #[inline(always)]
    pub fn first(&self, mode: Mode, facts: &Facts, among: Range<u32>) -> Option<u32> {
        if mode == Mode::Test { &self.tests } else { &self.live }.first(facts, among)
    }

    /// The same, out of line, for the searches after a message's first.
    #[inline(never)]
    pub fn next(&self, mode: Mode, facts: &Facts, among: Range<u32>) -> Option<u32> {
        sigrelay_cpu::accelerated(
            #[inline(always)]
            || self.first(mode, facts, among),
        )
    }
}
