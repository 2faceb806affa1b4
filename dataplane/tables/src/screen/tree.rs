//! Finds the first rule that matches.
//!
//! Each rule is filed under the values of its most telling field, and where many rules share a
//! value, under a further field. A message visits only the branches that its own values name, so
//! the cost follows the number of fields and not the number of rules.

use std::ops::Range;

use hashbrown::HashMap;

use super::sieve::Sieve;
use super::{Condition, Facts, Field};
use crate::prefix::PrefixMap;

/// A branch is a node's place; or with this bit, a rule that has matched. No rule has the last.
pub(super) const MATCHED: u32 = 1 << 31;
pub(super) const NOTHING: u32 = u32::MAX;

/// One way in which a node finds rules.
#[repr(u8)]
pub(super) enum Step {
    /// Tries one rule on the conditions that are still to be tested.
    Try(Box<[Condition]>),
    /// From a field's value to the branch of the rules that list it.
    Dense(Field, Box<[u32]>),
    Sparse(Field, Box<HashMap<u32, u32>>),
    Prefixes(Field, Box<PrefixMap>),
}

pub(super) struct Part {
    /// The earliest rule here or below.
    pub(super) first: u32,
    /// The branch for a message in which the step's field cannot be read.
    pub(super) blind: u32,
    pub(super) step: Step,
}

pub(super) struct Tree {
    /// The parts of the root, as many at a time as a sieve takes.
    pub(super) root: Vec<(Sieve, Vec<Part>)>,
    /// Any other node is a run of these, by their first rule. One whose first is [`NOTHING`] ends it.
    pub(super) parts: Vec<Part>,
}

impl Tree {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.root.is_empty()
    }

    /// No rule before the range may both match and decide.
    #[inline(always)]
    pub(super) fn first(&self, facts: &Facts, among: Range<u32>) -> Option<u32> {
        if facts.unreadable.is_empty() {
            self.search(
                Search::<false> { parts: &self.parts, facts, floor: among.start },
                among.end,
            )
        } else {
            self.first_blindly(facts, among)
        }
    }

    #[cold]
    fn first_blindly(&self, facts: &Facts, among: Range<u32>) -> Option<u32> {
        self.search(Search::<true> { parts: &self.parts, facts, floor: among.start }, among.end)
    }

    #[inline(always)]
    fn search<const BLIND: bool>(&self, search: Search<'_, BLIND>, end: u32) -> Option<u32> {
        let limit = end.min(!MATCHED);
        let mut best = limit;
        for (sieve, parts) in &self.root {
            let mut left =
                if BLIND { sieve.sift_blindly(search.facts) } else { sieve.sift(search.facts) };
            while let Some(part) =
                parts.get(left.trailing_zeros() as usize).filter(|part| part.first < best)
            {
                best = search.take(
                    part,
                    best,
                    #[inline(always)]
                    |node, best| search.visit(node, best),
                );
                left &= left - 1;
            }
        }
        (best < limit).then_some(best)
    }
}

/// Its methods take the earliest rule found so far to match, and return the same. It is `BLIND` if
/// some field cannot be read.
#[derive(Clone, Copy)]
struct Search<'a, const BLIND: bool> {
    parts: &'a [Part],
    facts: &'a Facts,
    floor: u32,
}

impl<const BLIND: bool> Search<'_, BLIND> {
    /// `visit` searches a node.
    #[inline(always)]
    fn enter(self, branch: u32, best: u32, visit: impl FnOnce(u32, u32) -> u32) -> u32 {
        match branch ^ MATCHED {
            MATCHED.. => visit(branch, best),
            rule if rule >= self.floor => best.min(rule),
            _ => best,
        }
    }

    #[inline(never)]
    fn visit_deeper(self, node: u32, best: u32) -> u32 {
        sigrelay_cpu::accelerated(
            #[inline(always)]
            || self.visit(node, best),
        )
    }

    #[inline(always)]
    fn visit(self, node: u32, mut best: u32) -> u32 {
        let mut at = node as usize;
        while let Some(part) = self.parts.get(at).filter(|part| part.first < best) {
            best = self.take(part, best, move |node, best| self.visit_deeper(node, best));
            at += 1;
        }
        best
    }

    #[inline(always)]
    fn take(self, part: &Part, best: u32, visit: impl FnOnce(u32, u32) -> u32) -> u32 {
        let facts = self.facts;
        let branch = match part.step {
            Step::Try(ref conditions) => {
                let holds =
                    part.first >= self.floor && conditions.iter().all(|one| one.holds(facts));
                return if holds { part.first } else { best };
            }
            Step::Dense(field, _) | Step::Sparse(field, _) | Step::Prefixes(field, _)
                if BLIND && facts.unreadable.has(field) =>
            {
                part.blind
            }
            Step::Dense(field, ref branches) => {
                branches.get(facts.key(field) as usize).copied().unwrap_or(NOTHING)
            }
            Step::Sparse(field, ref branches) => {
                branches.get(&facts.key(field)).copied().unwrap_or(NOTHING)
            }
            Step::Prefixes(field, ref branches) => {
                let Some(digits) = facts.digits(field) else { return best };
                return branches.fold(
                    digits,
                    best,
                    #[inline(always)]
                    move |best, branch| {
                        self.enter(branch, best, move |node, best| self.visit_deeper(node, best))
                    },
                );
            }
        };
        self.enter(branch, best, visit)
    }
}
