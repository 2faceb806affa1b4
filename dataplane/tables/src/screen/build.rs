//! Compiles rules into a [`Tree`].

use std::collections::BTreeMap;

use hashbrown::HashMap;
use sigrelay_wire::Digits;

use super::rule::Set;
use super::sieve::{Demands, Sieve};
use super::tree::{MATCHED, NOTHING, Part, Step, Tree};
use super::{Condition, Field, Fields, Kind, Mode, Rule};
use crate::prefix::PrefixMap;

/// This many rules are quicker to try than to index.
const FEW: usize = 1;
/// Rules with several long lists can multiply as they are filed. Past this many times their size
/// and a margin, the remaining ones are tried one by one.
const GROWTH: usize = 32;
const MARGIN: usize = 4_000_000;

/// A rule whose numbers combine in no more ways than this is filed under them before its prefixes.
const NARROW: usize = 16;

/// How many rules that a sieve can all but settle are left at the root, and not filed.
const SIFTED: usize = 52;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Value {
    Number(u32),
    Prefix(Digits),
}

/// The rules that list each value.
type Buckets = BTreeMap<Value, Vec<u32>>;

/// The values under which a condition can be filed.
fn values(condition: &Condition) -> impl ExactSizeIterator<Item = Value> {
    let (numbers, prefixes): (&[u32], &[Digits]) = match &condition.values.0 {
        _ if condition.negated => (&[], &[]),
        Set::Numbers(keys) => (keys, &[]),
        Set::Prefixes(prefixes, _) => (&[], prefixes),
        Set::Pairs(..) => (&[], &[]),
    };
    (0..numbers.len() + prefixes.len()).map(|at| {
        numbers.get(at).map_or_else(|| Value::Prefix(prefixes[at]), |&key| Value::Number(key))
    })
}

/// Whether a field has so few values that it is the last to file a rule under.
fn says_little(field: Field) -> bool {
    matches!(field.kind(), Kind::Choice(_) | Kind::Code(..16, _))
}

struct Clause<'r> {
    condition: &'r Condition,
    /// Whether it is the one by which the rule is filed under its field.
    is_key: bool,
}

fn clauses<'r>(rule: &'r Rule) -> Vec<Clause<'r>> {
    let mut keyed = Fields::NONE;
    let clause = |condition: &'r Condition| {
        let is_key = values(condition).len() > 0 && !keyed.has(condition.field);
        if is_key {
            keyed |= condition.field;
        }
        Clause { condition, is_key }
    };
    rule.conditions.iter().map(clause).collect()
}

struct Builder<'r> {
    rules: &'r [Rule],
    clauses: &'r [Vec<Clause<'r>>],
    parts: Vec<Part>,
    /// A long list leads many values to the same rules, and so to the same node.
    built: HashMap<(Vec<u32>, Fields, bool), u32>,
    budget: usize,
}

impl<'r> Builder<'r> {
    /// What is still to be tested of a rule that has been filed under the `matched` fields.
    fn open(
        &self,
        rule: u32,
        matched: Fields,
    ) -> impl Iterator<Item = &'r Clause<'r>> + Clone + use<'r> {
        self.clauses[rule as usize]
            .iter()
            .filter(move |clause| !(clause.is_key && matched.has(clause.condition.field)))
    }

    fn keys(
        &self,
        rule: u32,
        matched: Fields,
    ) -> impl Iterator<Item = &'r Condition> + Clone + use<'r> {
        self.open(rule, matched).filter(|clause| clause.is_key).map(|clause| clause.condition)
    }

    /// The branch for these rules, which are in order. If it is `blind`, it is reached by way of a
    /// field that cannot be read, and so each rule that matches decides.
    fn branch(&mut self, mut rules: Vec<u32>, matched: Fields, blind: bool) -> u32 {
        let is_met = |&rule: &u32| self.open(rule, matched).next().is_none();
        // A rule that has matched in full hides all that follow it.
        let hides =
            |rule: &u32| is_met(rule) && (blind || self.rules[*rule as usize].action.decides());
        rules.truncate(rules.iter().position(hides).map_or(usize::MAX, |last| last + 1));
        match rules[..] {
            [] => return NOTHING,
            [only] if is_met(&only) => return MATCHED | only,
            _ => {}
        }
        let relevant = rules
            .iter()
            .flat_map(|&rule| self.keys(rule, Fields::NONE))
            .fold(Fields::NONE, |all, key| all | key.field);
        let key = (rules, matched & relevant, blind);
        if let Some(&node) = self.built.get(&key) {
            return node;
        }
        let parts = self.parts_of(&key.0, matched, blind);
        let node = self.parts.len() as u32;
        self.parts.extend(parts.into_iter().map(|(part, _)| part));
        self.parts.push(Part { first: NOTHING, blind: NOTHING, step: Step::Try(Box::default()) });
        self.built.insert(key, node);
        node
    }

    fn tests(&self, rule: u32, matched: Fields) -> (Part, Vec<u32>) {
        let step =
            Step::Try(self.open(rule, matched).map(|clause| clause.condition.clone()).collect());
        (Part { first: rule, blind: NOTHING, step }, vec![rule])
    }

    /// The parts of a node, in order, each with its rules.
    fn parts_of(&mut self, rules: &[u32], matched: Fields, blind: bool) -> Vec<(Part, Vec<u32>)> {
        let splits = rules.len() > FEW && self.budget > 0;
        let (filed, tried): (Vec<u32>, Vec<u32>) =
            rules.iter().partition(|&&rule| splits && self.keys(rule, matched).next().is_some());
        let mut parts = Vec::from_iter(tried.into_iter().map(|rule| self.tests(rule, matched)));
        for ((field, _), (members, buckets)) in self.file(&filed, matched) {
            parts.push(match members[..] {
                [only] => self.tests(only, matched),
                _ => (self.index(field, members.clone(), buckets, matched, blind), members),
            });
        }
        parts.sort_by_key(|(part, _)| part.first);
        parts
    }

    fn index(
        &mut self,
        field: Field,
        mut members: Vec<u32>,
        buckets: Buckets,
        matched: Fields,
        blind: bool,
    ) -> Part {
        let (first, matched) = (members[0], matched | field);
        let (mut numbers, mut prefixes) = (Vec::new(), Vec::new());
        for (value, rules) in buckets {
            let branch = self.branch(rules, matched, blind);
            match value {
                Value::Number(key) => numbers.push((key, branch)),
                Value::Prefix(prefix) => prefixes.push((prefix, branch)),
            }
        }
        let step = match numbers.last() {
            None => Step::Prefixes(field, PrefixMap::new(prefixes.into_iter()).into()),
            Some(&(highest, _)) if highest as usize > 256 + 32 * numbers.len() => {
                Step::Sparse(field, Box::new(numbers.into_iter().collect()))
            }
            Some(&(highest, _)) => {
                let mut dense = vec![NOTHING; highest as usize + 1];
                numbers.into_iter().for_each(|(key, branch)| dense[key as usize] = branch);
                Step::Dense(field, dense.into())
            }
        };
        members.retain(|&rule| {
            !Fields::LABEL.has(field) && !self.rules[rule as usize].action.only_watches()
        });
        Part { first, blind: self.branch(members, matched, true), step }
    }

    /// Files each rule under the field whose values it shares with the fewest others. Numbers go
    /// first where they can: they are cheaper to look up, and leave small maps of prefixes. Rules
    /// that name operations are kept apart, so that a sieve can turn other operations away.
    fn file(
        &mut self,
        rules: &[u32],
        matched: Fields,
    ) -> BTreeMap<(Field, bool), (Vec<u32>, Buckets)> {
        let mut sharing = HashMap::<(Field, Value), usize>::new();
        for key in rules.iter().flat_map(|&rule| self.keys(rule, matched)) {
            values(key).for_each(|value| *sharing.entry((key.field, value)).or_default() += 1);
        }
        self.budget = self.budget.saturating_sub(sharing.values().sum());
        let mut filed = BTreeMap::<_, (Vec<u32>, Buckets)>::new();
        for &rule in rules {
            let keys = self.keys(rule, matched);
            let numbers = keys.clone().filter(|key| key.field.is_number());
            let is_narrow =
                numbers.fold(1usize, |ways, key| ways.saturating_mul(values(key).len())) <= NARROW;
            let crowd =
                |key: &Condition| values(key).map(|value| sharing[&(key.field, value)]).max();
            let Some(best) = keys.clone().min_by_key(|key| {
                (says_little(key.field), is_narrow && !key.field.is_number(), crowd(key))
            }) else {
                continue;
            };
            let names_operation = keys.clone().any(|key| key.field == Field::MapOperation);
            let (members, buckets) = filed.entry((best.field, names_operation)).or_default();
            members.push(rule);
            values(best).for_each(|value| buckets.entry(value).or_default().push(rule));
        }
        filed
    }
}

impl Tree {
    /// Of the rules that are in this mode.
    pub(super) fn new(rules: &[Rule], mode: Mode) -> Self {
        let clauses = Vec::from_iter(
            rules.iter().map(|rule| if rule.mode == mode { clauses(rule) } else { Vec::new() }),
        );
        let size: usize =
            clauses.iter().flatten().map(|clause| values(clause.condition).len()).sum();
        let mut builder = Builder {
            rules,
            clauses: &clauses,
            parts: Vec::new(),
            built: HashMap::new(),
            budget: GROWTH * size + MARGIN,
        };
        let mut chosen = Vec::from_iter(
            (0..).zip(rules).filter(|(_, rule)| rule.mode == mode).map(|(at, _)| at),
        );
        // An index does least for rules that ask for negations and for fields of few values.
        let worth = |rule: u32| {
            let conditions = &rules[rule as usize].conditions;
            let weak =
                conditions.iter().filter(|one| one.negated || says_little(one.field)).count();
            (weak > 2 || conditions.iter().all(Sieve::suits)).then_some(weak)
        };
        chosen.sort_by_cached_key(|&rule| std::cmp::Reverse(worth(rule)));
        let mut filed = chosen.split_off(
            chosen.iter().take(SIFTED).take_while(|&&rule| worth(rule).is_some()).count(),
        );
        filed.sort_unstable();
        let mut parts = builder.parts_of(&filed, Fields::NONE, false);
        parts.extend(chosen.into_iter().map(|rule| builder.tests(rule, Fields::NONE)));
        parts.sort_by_key(|(part, _)| part.first);
        let (mut rest, mut root) = (parts.into_iter(), Vec::new());
        while rest.len() > 0 {
            let demands = |members: Vec<u32>| {
                members
                    .into_iter()
                    .map(|rule| Demands::of(&rules[rule as usize].conditions))
                    .fold(Demands::NEVER, Demands::or)
            };
            let (parts, demands): (Vec<Part>, Vec<Demands>) = rest
                .by_ref()
                .take(Sieve::WIDTH)
                .map(|(part, members)| (part, demands(members)))
                .unzip();
            root.push((Sieve::new(demands.iter()), parts));
        }
        Self { root, parts: builder.parts }
    }
}
