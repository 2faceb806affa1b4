//! One thread's account of what the rules do: hits, violations, and messages for the recorder.

use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sigrelay_tables::screen::{Suppression, Uncounted};
use sigrelay_tables::{LinkId, LinksetId, mix};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu};

use crate::{Finding, Stages, ring};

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
    pub finding: Finding,
    pub name_length: usize,
}

/// For each linkset, its violations, and those of them that were not reported.
pub(crate) type Violations = Arc<[[AtomicU64; 2]]>;

pub struct Witness {
    pub(crate) thread: usize,
    pub(crate) records: ring::Sender<Record>,
    pub(crate) violations: Violations,
    pub(crate) hits: Uncounted,
}

/// Whether a violation is within every limit on reports. Only the first suppression that fits counts.
fn may_report(stages: &Stages<'_>, from: LinksetId, msu: &Msu<'_>, rule: u32) -> bool {
    fn takes<T: Ord>(list: &[T], value: T) -> bool {
        list.is_empty() || list.binary_search(&value).is_ok()
    }
    let (settings, linkset) = (&stages.screen.settings, u64::from(from.0));
    let allows = |key, rate: Option<_>| {
        rate.is_some_and(|rate| stages.memory.limits.allows(key, rate, stages.now))
    };
    let way_out = LazyCell::new(|| stages.way_out(from, msu));
    let fits = |(_, one): &(u64, &Suppression)| {
        takes(&one.from, from)
            && takes(&one.opc, msu.label.opc)
            && takes(&one.dpc, msu.label.dpc)
            && (one.to.is_empty() || way_out.is_some_and(|to| takes(&one.to, to)))
    };
    let keys = [mix(!stages.screen.deed(rule).identity, linkset), mix(1, linkset << 32), mix(2, 0)];
    (0..)
        .zip(&settings.suppressions)
        .find(fits)
        .is_none_or(|(at, one)| allows(mix(3, at << 32), one.rate))
        && keys.into_iter().zip(settings.report_rates).all(|(key, rate)| allows(key, rate))
}

impl Witness {
    #[inline(always)]
    pub fn screened(
        &mut self,
        stages: &Stages<'_>,
        link: impl FnOnce() -> Option<LinkId>,
        from: LinksetId,
        msu: &Msu<'_>,
        finding: &Finding,
    ) {
        self.hits.add(stages.screen.hits(), self.thread, finding.rule);
        if finding.reports.is_some() {
            self.report(stages, link(), from, msu, finding);
        }
    }

    #[inline(never)]
    fn report(
        &mut self,
        stages: &Stages<'_>,
        link: Option<LinkId>,
        from: LinksetId,
        msu: &Msu<'_>,
        finding: &Finding,
    ) {
        let is_reported =
            finding.reports == Some(true) && may_report(stages, from, msu, finding.rule) && {
                let name = stages.screen.name(finding.rule).as_bytes();
                let violation =
                    Some(Violation { link, finding: *finding, name_length: name.len() });
                self.records.push_with(
                    Record { at: stages.now, from, label: msu.label, violation },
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
    #[inline]
    pub fn flush(&mut self) {
        self.hits.settle(self.thread);
        self.records.flush();
    }
}
