//! A node's counters, under the names that users see.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_alarms::Alarm;
use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_pipeline::Shared;
use sigrelay_tables::Service;
use sigrelay_time::Time;

/// MSUs balance: received + originated = forwarded + consumed + returned + dropped + queued. The
/// maps leave out what is zero.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    pub seconds: f64,
    /// Summed over the workers.
    pub busy_seconds: f64,
    pub received: u64,
    pub originated: u64,
    pub forwarded: u64,
    pub consumed: u64,
    pub queued: u64,
    pub returned: BTreeMap<String, u64>,
    pub dropped: BTreeMap<String, u64>,
    pub packets_in: u64,
    pub packets_out: u64,
    pub retransmissions: u64,
    pub faults: BTreeMap<String, u64>,
    /// `up`, `congested`, `pending` or `down`.
    pub linksets: BTreeMap<String, String>,
    /// By screening rule.
    pub hits: BTreeMap<String, u64>,
    /// By linkset: all of them, and those that were not reported.
    pub violations: BTreeMap<String, u64>,
    pub suppressed: BTreeMap<String, u64>,
    /// How many have a known location.
    pub subscribers: u64,
    /// Numbers that were looked up, and those of them that are ported.
    pub looked_up: u64,
    pub ported: u64,
    /// Calls that have the early ACM timer now, and the early ACMs so far.
    pub calls: u64,
    pub early_acms: u64,
    pub alarms: Vec<Alarm>,
}

impl Report {
    pub fn new(shared: &Shared, now: Time) -> Self {
        let (totals, shared) = (shared.totals(), shared.latest());
        let entry = |name: &str, counter| {
            Some((name.to_owned(), totals.get(counter))).filter(|(_, count)| *count > 0)
        };
        let by_reason = |counter: fn(Reason) -> Counter| {
            Reason::ALL.iter().filter_map(|&reason| entry(reason.name(), counter(reason))).collect()
        };
        let linksets = shared.topology.each_linkset().map(|(id, linkset)| {
            let standing = shared.availability.get(id);
            let state = match standing.service {
                Service::Up if standing.congestion > 0 => "congested",
                Service::Up => "up",
                Service::Pending => "pending",
                Service::Down => "down",
            };
            (linkset.name.clone(), state.to_owned())
        });
        let [violations, suppressed] = [0, 1].map(|kind| {
            let counts = shared
                .topology
                .each_linkset()
                .map(|(id, linkset)| (linkset, shared.violations(id)[kind]));
            counts
                .filter(|(_, count)| *count > 0)
                .map(|(linkset, count)| (linkset.name.clone(), count))
                .collect()
        });
        Self {
            seconds: (now - Time::ZERO).as_secs_f64(),
            busy_seconds: totals.get(Counter::BusyNanoseconds) as f64 / 1e9,
            received: totals.get(Counter::Received),
            originated: totals.get(Counter::Originated),
            forwarded: totals.get(Counter::Forwarded),
            consumed: totals.get(Counter::Consumed),
            queued: totals.queued(),
            returned: by_reason(Counter::Returned),
            dropped: by_reason(Counter::Dropped),
            packets_in: totals.get(Counter::PacketsIn),
            packets_out: totals.get(Counter::PacketsOut),
            retransmissions: totals.get(Counter::Retransmissions),
            faults: Fault::ALL
                .iter()
                .filter_map(|&fault| entry(fault.name(), Counter::Fault(fault)))
                .collect(),
            linksets: linksets.collect(),
            hits: shared.hits(),
            violations,
            suppressed,
            subscribers: shared
                .memory
                .roaming
                .as_ref()
                .map_or(0, |roaming| roaming.subscribers.counts()[0]),
            looked_up: totals.get(Counter::NotPorted) + totals.get(Counter::Ported),
            ported: totals.get(Counter::Ported),
            calls: shared.memory.calls.count() as u64,
            early_acms: totals.get(Counter::EarlyAcms),
            alarms: Vec::new(),
        }
    }
}
