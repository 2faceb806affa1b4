//! An operator's queries about the firewall. They are answered without the slow path.

use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_alarms::timestamp;
use sigrelay_pipeline::Shared;
use sigrelay_tables::screen::Mode;
use sigrelay_wire::Digits;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RuleRow {
    pub name: String,
    pub mode: String,
    pub action: String,
    pub hits: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SubscriberRow {
    pub imsi: String,
    /// The number of the VLR or the SGSN.
    pub node: String,
    pub partner: Option<String>,
    pub since: String,
    pub state: String,
}

pub fn rules(shared: &Shared) -> Vec<RuleRow> {
    let (screen, hits) = (&shared.policies.get().screen, shared.hits());
    let rows = screen.effects().map(|(rule, effect)| RuleRow {
        name: screen.name(rule).into(),
        mode: match effect.mode {
            Mode::On => "on",
            Mode::Off => "off",
            Mode::Test => "test",
        }
        .into(),
        action: effect.action.name().into(),
        hits: hits.get(screen.name(rule)).copied().unwrap_or(0),
    });
    rows.collect()
}

/// The error is a sentence for the operator.
pub fn subscriber(shared: &Shared, text: &str) -> Result<SubscriberRow, String> {
    let screen = &shared.policies.get().screen;
    let (roaming, operators) = shared
        .memory
        .roaming
        .as_ref()
        .zip(screen.settings.operators.as_deref())
        .ok_or("the gateway has no [interconnect]")?;
    let imsi = text
        .parse()
        .ok()
        .filter(|imsi: &Digits| imsi.is_decimal() && (5..=15).contains(&imsi.len()));
    let last = roaming
        .subscribers
        .get(imsi.ok_or(format!("{text:?} is not an IMSI"))?)
        .ok_or(format!("no location is known for {text}"))?;
    Ok(SubscriberRow {
        imsi: text.into(),
        node: last.node.to_string(),
        partner: operators.name(&operators.of_number(last.node)).map(str::to_owned),
        since: timestamp(SystemTime::UNIX_EPOCH + Duration::from_secs(last.seconds.into())),
        state: if last.has_left { "cancelled" } else { "registered" }.into(),
    })
}
