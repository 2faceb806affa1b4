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

/// From a field's value to the branch of the rules that list it.
pub(super) enum Index {
    Dense(Box<[u32]>),
    Sparse(HashMap<u32, u32>),
    Prefixes(PrefixMap),
}

/// One way in which a node finds rules.
pub(super) enum Step {
    /// Tries one rule on the conditions that are still to be tested.
    Try(Box<[Condition]>),
    /// With the branch for a message in which the field cannot be read.
    Look(Field, Box<Index>, u32),
}

#[repr(C, align(64))]
pub(super) struct Part {
    pub(super) sieve: Sieve,
    /// The earliest rule here or below.
    pub(super) first: u32,
    pub(super) step: Step,
}

/// A node is a run of parts, by their first rule. One whose first is [`NOTHING`] ends it.
pub(super) struct Tree {
    pub(super) parts: Vec<Part>,
    pub(super) root: u32,
}

impl Tree {
    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.root == NOTHING
    }

    /// No rule before the range may both match and decide.
    #[inline(always)]
    pub(super) fn first(&self, facts: &Facts, among: Range<u32>) -> Option<u32> {
        let (floor, best) = (among.start, among.end.min(!MATCHED));
        let mut search = Search { parts: &self.parts, facts, sieve: Sieve::of(facts), floor, best };
        search.enter(self.root);
        (search.best < best).then_some(search.best)
    }
}

struct Search<'a> {
    parts: &'a [Part],
    facts: &'a Facts,
    sieve: Sieve,
    floor: u32,
    /// The earliest rule found so far to match.
    best: u32,
}

impl Search<'_> {
    #[inline(always)]
    fn enter(&mut self, branch: u32) {
        if branch & MATCHED == 0 {
            sigrelay_cpu::accelerated(
                #[inline(always)]
                || self.visit(branch),
            );
        } else if branch ^ MATCHED >= self.floor {
            self.best = self.best.min(branch ^ MATCHED);
        }
    }

    #[inline(always)]
    fn visit(&mut self, node: u32) {
        let (facts, sieve) = (self.facts, self.sieve);
        for part in &self.parts[node as usize..] {
            if part.first >= self.best {
                return;
            }
            if !part.sieve.passes(&sieve) {
                continue;
            }
            match &part.step {
                Step::Try(conditions) => {
                    if part.first >= self.floor && conditions.iter().all(|one| one.holds(facts)) {
                        self.best = part.first;
                    }
                }
                &Step::Look(field, _, blind) if facts.unreadable.has(field) => self.enter(blind),
                Step::Look(field, index, _) => match &**index {
                    Index::Dense(branches) => self.enter(
                        branches.get(facts.key(*field) as usize).copied().unwrap_or(NOTHING),
                    ),
                    Index::Sparse(branches) => {
                        self.enter(branches.get(&facts.key(*field)).copied().unwrap_or(NOTHING))
                    }
                    Index::Prefixes(branches) => {
                        let Some(digits) = facts.digits(*field) else { continue };
                        for length in branches.candidates(digits) {
                            self.enter(branches.get(digits, length).unwrap_or(NOTHING));
                        }
                    }
                },
            }
        }
    }
}
