//! One thread's account of what the rules do: hits, violations, and messages for the recorder.

use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sigrelay_ring as ring;
use sigrelay_tables::screen::{Suppression, Uncounted};
use sigrelay_tables::{LinkId, LinksetId, mix};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu};

use crate::preview::Previewer;
use crate::{Match, Tables};

/// With the MSU's data; for a violation, after the rule's name.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub at: Time,
    pub from: LinksetId,
    pub label: Label,
    /// `None` for an MSU that is only to be captured.
    pub violation: Option<Violation>,
}

#[derive(Clone, Copy, Debug)]
pub struct Violation {
    pub link: Option<LinkId>,
    pub matched: Match,
    pub name_length: usize,
}

/// For each linkset, its violations, and those of them that were not reported.
pub(crate) type Violations = Arc<[[AtomicU64; 2]]>;

pub struct ViolationReporter {
    pub(crate) thread: usize,
    pub(crate) records: ring::Sender<Record>,
    pub(crate) violations: Violations,
    pub(crate) hits: Uncounted,
}

/// Whether a violation is within every limit on reports. Only the first suppression that fits counts.
fn may_report(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>, rule: u32) -> bool {
    fn takes<T: Ord>(list: &[T], value: T) -> bool {
        list.is_empty() || list.binary_search(&value).is_ok()
    }
    let (settings, linkset) = (&tables.policies.screen.settings, u64::from(from.0));
    let allows = |key, rate: Option<_>| {
        rate.is_some_and(|rate| tables.memory.limits.allows(key, rate, tables.now))
    };
    let onward = LazyCell::new(|| Previewer(tables).linkset(from, msu));
    let fits = |(_, one): &(u64, &Suppression)| {
        takes(&one.from, from)
            && takes(&one.opc, msu.label.opc)
            && takes(&one.dpc, msu.label.dpc)
            && (one.to.is_empty() || onward.is_some_and(|to| takes(&one.to, to)))
    };
    let keys =
        [mix(!tables.policies.screen.identity(rule), linkset), mix(1, linkset << 32), mix(2, 0)];
    (0..)
        .zip(&settings.suppressions)
        .find(fits)
        .is_none_or(|(at, one)| allows(mix(3, at << 32), one.rate))
        && keys.into_iter().zip(settings.report_rates).all(|(key, rate)| allows(key, rate))
}

impl ViolationReporter {
    pub fn matched(
        &mut self,
        tables: &Tables<'_>,
        link: impl FnOnce() -> Option<LinkId>,
        from: LinksetId,
        msu: &Msu<'_>,
        found: &Match,
    ) {
        self.hits.add(tables.policies.screen.hits(), self.thread, found.rule);
        if found.reports.is_some() {
            self.report(tables, link(), from, msu, found);
        }
    }

    #[inline(never)]
    fn report(
        &mut self,
        tables: &Tables<'_>,
        link: Option<LinkId>,
        from: LinksetId,
        msu: &Msu<'_>,
        found: &Match,
    ) {
        let is_reported =
            found.reports == Some(true) && may_report(tables, from, msu, found.rule) && {
                let name = tables.policies.screen.name(found.rule).as_bytes();
                let violation = Some(Violation { link, matched: *found, name_length: name.len() });
                self.records.push_with(
                    Record { at: tables.now, from, label: msu.label, violation },
                    name.len() + msu.data.len(),
                    |out| {
                        out[..name.len()].copy_from_slice(name);
                        out[name.len()..].copy_from_slice(msu.data);
                    },
                )
            };
        for (cell, amount) in self.violations[from.index()].iter().zip([true, !is_reported]) {
            cell.store(cell.load(Relaxed) + u64::from(amount), Relaxed);
        }
    }

    /// Returns whether there was room. Half of the ring is kept for violations.
    pub fn capture(&mut self, at: Time, from: LinksetId, msu: &Msu<'_>) -> bool {
        self.records.is_half_empty()
            && self.records.push(Record { at, from, label: msu.label, violation: None }, msu.data)
    }

    /// Counts the hits, and hands the records over.
    pub fn flush(&mut self) {
        self.hits.settle(self.thread);
        self.records.flush();
    }
}
