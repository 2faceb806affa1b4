//! Screening: the first rule that matches decides.
//!
//! Each rule is filed under the values of its most telling field, and where many rules share a
//! value, under a further field. A message visits only the branches that its own values name, so
//! the cost follows the number of fields and not the number of rules.

mod build;

use hashbrown::HashMap;
use sigrelay_wire::Digits;
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::{Label, PointCode, Si};

use crate::LinksetId;
use crate::prefix::PrefixMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allow,
    Discard,
}

/// A message matches if it has one of the values in every list that is not empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    pub from: Vec<LinksetId>,
    pub opc: Vec<PointCode>,
    pub dpc: Vec<PointCode>,
    pub si: Vec<Si>,
    pub operation: Vec<Operation>,
    pub calling: Vec<Digits>,
    pub called: Vec<Digits>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub conditions: Conditions,
    pub action: Action,
}

/// The fields that are numbers come first, in the order of [`Facts::numbers`]; then the calling
/// and the called digits. A set of fields has a bit for each.
const NUMBERS: usize = 5;
const FIELDS: usize = NUMBERS + 2;
const OPERATION: usize = 4;
const ABSENT: u32 = u32::MAX;

/// The fields that a message ought to have, and that could not be decoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unreadable {
    pub operation: bool,
    pub calling: bool,
    pub called: bool,
}

/// What rules can ask of a message.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    numbers: [u32; NUMBERS],
    digits: [Option<Digits>; 2],
}

impl Facts {
    #[inline]
    pub fn new(from: LinksetId, label: &Label) -> Self {
        let numbers = [from.0.into(), label.opc.0, label.dpc.0, label.si.0.into(), ABSENT];
        Self { numbers, digits: [None; 2] }
    }

    #[inline]
    pub fn set_addresses(&mut self, calling: Option<Digits>, called: Option<Digits>) {
        self.digits = [calling, called];
    }

    #[inline]
    pub fn set_operation(&mut self, operation: Option<Operation>) {
        self.numbers[OPERATION] = operation.map_or(ABSENT, |operation| operation.0.into());
    }
}

/// How far into a linkset's messages its rules look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    #[default]
    Nothing,
    Label,
    Addresses,
    Operation,
}

/// Each names its rule, by its place in the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Allow(u32),
    Discard(u32),
    /// The rule matches as far as the message can be read.
    Unreadable(u32),
}

/// A rule's lists, sorted.
struct Compiled {
    fields: u8,
    action: Action,
    numbers: [Box<[u32]>; NUMBERS],
    /// With a bit for each length in the list.
    prefixes: [(Box<[Digits]>, u32); 2],
}

impl Compiled {
    #[inline]
    fn holds(&self, field: usize, facts: &Facts) -> bool {
        let Some(at) = field.checked_sub(NUMBERS) else {
            return self.numbers[field].binary_search(&facts.numbers[field]).is_ok();
        };
        let (list, lengths) = &self.prefixes[at];
        facts.digits[at].is_some_and(|digits| {
            bits(*lengths).any(|length| list.binary_search(&digits.prefix(length)).is_ok())
        })
    }
}

#[inline(always)]
fn bits(mut set: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(bit)
    })
}

/// From a field's value to the nodes of the rules that list it.
enum Index {
    Dense(Box<[u32]>),
    Sparse(HashMap<u32, u32>),
    Prefixes(PrefixMap),
}

struct Node {
    /// The earliest rule here or below.
    first: u32,
    /// Rules to try one by one, each with the fields that are still to be tested.
    rules: Box<[(u32, u8)]>,
    branches: Box<[(usize, Index)]>,
}

#[derive(Default)]
pub struct Screen {
    rules: Vec<Compiled>,
    names: Vec<String>,
    nodes: Vec<Node>,
    /// For each combination of unreadable fields, a tree that takes those fields as matched.
    roots: [u32; 8],
    depths: Vec<Depth>,
}

impl Screen {
    #[inline]
    pub fn depth(&self, from: LinksetId) -> Depth {
        self.depths.get(from.index()).copied().unwrap_or_default()
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    #[inline]
    pub fn judge(&self, facts: &Facts, unreadable: Unreadable) -> Verdict {
        let Unreadable { operation, calling, called } = unreadable;
        let unreadable = u8::from(operation) | u8::from(calling) << 1 | u8::from(called) << 2;
        let mut best = ABSENT;
        self.search(self.roots[usize::from(unreadable)], facts, &mut best);
        match self.rules.get(best as usize) {
            None => Verdict::Pass,
            Some(rule) if rule.fields >> OPERATION & unreadable != 0 => Verdict::Unreadable(best),
            Some(Compiled { action: Action::Allow, .. }) => Verdict::Allow(best),
            Some(_) => Verdict::Discard(best),
        }
    }

    #[inline(always)]
    fn search(&self, node: u32, facts: &Facts, best: &mut u32) {
        if let Some(node) = self.nodes.get(node as usize).filter(|node| node.first < *best) {
            self.visit(node, facts, best);
        }
    }

    fn visit(&self, node: &Node, facts: &Facts, best: &mut u32) {
        for &(rule, untested) in &node.rules {
            let holds = |field| self.rules[rule as usize].holds(field, facts);
            if rule < *best && bits(untested.into()).all(holds) {
                *best = rule;
            }
        }
        for (field, index) in &node.branches {
            let child = match index {
                Index::Dense(children) => children.get(facts.numbers[*field] as usize),
                Index::Sparse(children) => children.get(&facts.numbers[*field]),
                Index::Prefixes(children) => {
                    if let Some(digits) = facts.digits[field - NUMBERS] {
                        children.matches(digits).for_each(|child| self.search(child, facts, best));
                    }
                    None
                }
            };
            if let Some(&child) = child {
                self.search(child, facts, best);
            }
        }
    }
}
