//! What has been dropped or returned, by reason and linkset, each with its latest example.

use std::collections::BTreeMap;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_alarms::timestamp;
use sigrelay_counters::{FlowDirection, Outcome, Reason, Stream};
use sigrelay_tables::{LinkId, LinksetId, Topology};
use sigrelay_wire::mtp3::Si;

use crate::commands::Call;
use crate::{Failure, lock};

struct Seen {
    count: i64,
    at: SystemTime,
    link: LinkId,
    example: Stream,
}

/// By the name of the reason and of the outcome, and the linkset.
#[derive(Default)]
pub(super) struct Drops(BTreeMap<(&'static str, &'static str, LinksetId), Seen>);

impl Drops {
    pub(super) fn add(&mut self, link: LinkId, example: Stream, msus: i64) {
        let Some(reason) = example.direction.reason() else { return };
        let outcome = match example.direction {
            FlowDirection::Received(outcome) => outcome,
            _ => Outcome::Dropped(reason),
        };
        let key = (reason.name(), outcome.name(), example.linkset);
        let count = msus + self.0.get(&key).map_or(0, |seen| seen.count);
        self.0.insert(key, Seen { count, at: SystemTime::now(), link, example });
    }
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct DropChoice {
    /// Only this reason
    reason: Option<String>,
    /// Only on this linkset
    linkset: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct DropRow {
    reason: &'static str,
    /// Whether the firewall has decided it.
    firewall: bool,
    /// `dropped` or `returned`.
    outcome: &'static str,
    /// The one that the MSUs came on; for `congestion`, the one that was full.
    linkset: String,
    /// Since the start.
    count: i64,
    /// The rest are of an example from the last second that had any.
    last: String,
    link: String,
    opc: Option<String>,
    dpc: Option<String>,
    si: String,
}

fn row(
    topology: &Topology,
    (&(reason, outcome, linkset), seen): (&(&'static str, &'static str, LinksetId), &Seen),
) -> DropRow {
    let (variant, Stream { opc, dpc, si, .. }) =
        (topology[topology[linkset].network].variant, seen.example);
    let [opc, dpc] = [opc, dpc].map(|code| {
        (code != Stream::OTHER && variant.holds(code)).then(|| variant.show(code).to_string())
    });
    DropRow {
        reason,
        firewall: seen.example.direction.reason().is_some_and(Reason::is_firewalls),
        outcome,
        linkset: topology[linkset].name.clone(),
        count: seen.count,
        last: timestamp(seen.at),
        link: topology[seen.link].name.clone(),
        opc,
        dpc,
        si: Si::NAMES
            .iter()
            .find(|named| named.1 == si)
            .map_or(si.0.to_string(), |named| named.0.into()),
    }
}

/// The latest first.
pub(crate) fn list(
    Call { site, .. }: &Call<'_>,
    DropChoice { reason, linkset }: DropChoice,
) -> Result<Vec<DropRow>, Failure> {
    let meter = lock(&site.collector()?.meter);
    let topology = &*site.operator.shared.latest().topology;
    if let Some(name) =
        reason.as_ref().filter(|name| Reason::ALL.iter().all(|one| one.name() != *name))
    {
        return Err(Failure::invalid(format!("no reason is called {name:?}")));
    }
    if let Some(name) =
        linkset.as_ref().filter(|name| topology.linksets.iter().all(|one| one.name != **name))
    {
        return Err(Failure::unknown(format!("no linkset is called {name:?}")));
    }
    let mut rows = Vec::from_iter(meter.flows.drops.0.iter().map(|one| row(topology, one)));
    rows.retain(|row| {
        reason.as_ref().is_none_or(|own| own == row.reason)
            && linkset.as_ref().is_none_or(|own| *own == row.linkset)
    });
    rows.sort_by(|one, other| (&other.last, other.count).cmp(&(&one.last, one.count)));
    Ok(rows)
}
