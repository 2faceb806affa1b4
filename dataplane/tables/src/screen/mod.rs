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
use std::sync::{Arc, Weak};
use std::time::Duration;

use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Ssn;

pub use facts::Facts;
pub use field::{Application, Field, Fields, Kind, Location, Owner, Side, Travel};
pub use hits::{Hits, Tally, Uncounted};
pub use operators::{Area, Holder, Numbering, Operator, Operators};
pub use rule::{Action, Condition, Extras, Mode, Per, Rule, Values};
use tree::Tree;

use crate::isup::Profiles;
use crate::{Accounts, LinksetId, Rate, Ssns};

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
    pub isup: Profiles,
    pub accounts: Accounts,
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
            isup: Profiles::default(),
            accounts: Accounts::default(),
        }
    }
}

/// A rule, without its conditions.
#[derive(Clone, Copy, Debug)]
pub struct Deed {
    pub fields: Fields,
    pub mode: Mode,
    pub action: Action,
    pub extras: Extras,
    /// Stands for its name, in any screen.
    pub identity: u64,
}

impl Deed {
    /// Stands for its name in a worker's counts. It has 24 bits, and is never zero.
    pub fn tag(&self) -> u32 {
        (self.identity >> 40).max(1) as u32
    }
}

/// A set of small numbers.
#[derive(Default)]
struct Bits(Vec<u64>);

impl Bits {
    fn insert(&mut self, number: u32) {
        self.0.resize(self.0.len().max(number as usize / 64 + 1), 0);
        self.0[number as usize / 64] |= 1 << (number % 64);
    }

    #[inline(always)]
    fn contains(&self, number: u32) -> bool {
        self.0.get(number as usize / 64).is_some_and(|word| word >> (number % 64) & 1 != 0)
    }
}

pub struct Screen {
    live: Tree,
    trial: Tree,
    deeds: Vec<Deed>,
    /// The rules that allow and do no more, and those that discard and report.
    plain: [Bits; 2],
    /// How many rules were given. The default action follows them.
    given: u32,
    gates: Vec<Gate>,
    /// The keys of the DPCs that some rule lists; `None` if any DPC may matter.
    named_dpcs: Option<Bits>,
    /// For each key of an operation, what the rules that can match it ask about.
    by_operation: Vec<Fields>,
    /// For each SSN, whether it is CAP's or INAP's.
    intelligent: [bool; 256],
    hits: Arc<Hits>,
    /// The linksets that this screen no longer knows, in order, and the one that does, while they leave.
    former: (Vec<LinksetId>, Weak<Self>),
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

    /// Leaves the messages of these linksets to `former`, for as long as the caller keeps that.
    pub fn succeed(&mut self, former: &Arc<Self>, leaving: Vec<LinksetId>) {
        if !leaving.is_empty() {
            self.former = (leaving, Arc::downgrade(former));
        }
    }

    #[inline(always)]
    pub fn has_leavers(&self) -> bool {
        self.former.1.strong_count() > 0
    }

    pub fn former_for(&self, from: LinksetId) -> Option<Arc<Self>> {
        self.former.0.binary_search(&from).ok().and_then(|_| self.former.1.upgrade())
    }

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
        let mut plain: [Bits; 2] = Default::default();
        let deed = |(rule, at): (&Rule, u32)| {
            if matches!(rule.action, Action::Allow | Action::Discard)
                && rule.extras == Extras::default()
            {
                plain[usize::from(rule.action == Action::Discard)].insert(at);
            }
            let identity = rule.name.bytes().fold(0, |all, octet| crate::mix(all, octet.into()));
            Deed {
                fields: rule.fields(),
                mode: rule.mode,
                action: rule.action,
                extras: rule.extras,
                identity,
            }
        };
        Self {
            live: Tree::new(&rules, Mode::On),
            trial: Tree::new(&rules, Mode::Test),
            deeds: rules.iter().zip(0..).map(deed).collect(),
            plain,
            given,
            gates,
            named_dpcs: named_dpcs(in_use.clone()),
            by_operation: wanted_by(in_use, Field::MapOperation, 257),
            // INAP has 12, and often 241.
            intelligent: std::array::from_fn(|ssn| {
                matches!(ssn, 12 | 241) || settings.cap_subsystems.contains(Ssn(ssn as u8))
            }),
            hits: Hits::new(rules.into_iter().map(|rule| rule.name).collect(), threads).into(),
            former: Default::default(),
            settings,
        }
    }

    #[inline(always)]
    pub fn gate(&self, from: LinksetId) -> &Gate {
        &self.gates[from.index()]
    }

    /// Whether a message might be judged otherwise if it had this DPC.
    #[inline(always)]
    pub fn names_dpc(&self, code: PointCode) -> bool {
        self.named_dpcs.as_ref().is_none_or(|named| named.contains(code.0 + 1))
    }

    #[inline(always)]
    pub fn names_any_dpc(&self) -> bool {
        self.named_dpcs.as_ref().is_none_or(|named| !named.0.is_empty())
    }

    /// What is worth finding out about a component, whose operation is in the facts.
    #[inline(always)]
    pub fn wants_of(&self, facts: &Facts) -> Fields {
        self.by_operation[facts.key(Field::MapOperation) as usize]
    }

    #[inline(always)]
    pub fn asks_whereabouts(&self, Operation(code): Operation) -> bool {
        self.by_operation[usize::from(code) + 1].meets(Fields::WHEREABOUTS)
    }

    #[inline(always)]
    pub fn is_intelligent(&self, Ssn(ssn): Ssn) -> bool {
        self.intelligent[usize::from(ssn)]
    }

    /// How many rules there are, without the default action.
    #[inline(always)]
    pub fn count(&self) -> u32 {
        self.given
    }

    pub fn name(&self, rule: u32) -> &str {
        self.hits.name(rule)
    }

    #[inline(always)]
    pub fn deed(&self, rule: u32) -> &Deed {
        &self.deeds[rule as usize]
    }

    pub fn deeds(&self) -> &[Deed] {
        &self.deeds
    }

    /// A rule's action, if that is to allow or to discard and nothing goes with it.
    #[inline(always)]
    pub fn plain_action(&self, rule: u32) -> Option<Action> {
        if self.plain[0].contains(rule) {
            Some(Action::Allow)
        } else {
            self.plain[1].contains(rule).then_some(Action::Discard)
        }
    }

    #[inline(always)]
    pub fn hits(&self) -> &Arc<Hits> {
        &self.hits
    }

    #[inline(always)]
    pub fn has_trials(&self) -> bool {
        !self.trial.is_empty()
    }

    /// The first of these rules that is in this mode and matches, as far as the message can be read.
    /// One that only watches may be passed over if it needs what cannot be read.
    #[inline(always)]
    pub fn first(&self, mode: Mode, facts: &Facts, among: Range<u32>) -> Option<u32> {
        if mode == Mode::Test { &self.trial } else { &self.live }.first(facts, among)
    }
}
