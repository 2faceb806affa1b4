//! The settings of links, linksets and routes as they are written, for a form to show.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_tables::{Network, Topology};
use sigrelay_wire::mtp3::Affected;

use super::{Written, shown};
use crate::Failure;
use crate::commands::class::CONFIGURATION;
use crate::commands::{Call, Command, command};

#[derive(Deserialize, JsonSchema)]
struct EntryKind {
    /// link, linkset or route
    kind: String,
}

#[derive(Serialize, JsonSchema)]
struct EntryRow {
    /// For `config set` and `config remove`.
    key: String,
    /// A list has commas between its items. A route also has `shown`: its destination as `routes` shows it.
    settings: BTreeMap<String, String>,
    /// The version that it is from.
    version: u32,
}

fn destination(topology: &Topology, settings: &BTreeMap<String, String>) -> Option<String> {
    let is_its =
        |network: &&Network| settings.get("network").is_none_or(|name| *name == network.name);
    let variant = topology.networks.iter().find(is_its)?.variant;
    let codes = variant.range(settings.get("destination")?).ok()?;
    let mask = settings.get("mask").and_then(|mask| mask.parse().ok()).unwrap_or(codes.mask);
    Some(variant.show(Affected::new(codes.point_code, mask)).to_string())
}

fn list(call: &Call<'_>, EntryKind { kind }: EntryKind) -> Result<Vec<EntryRow>, Failure> {
    if !["link", "linkset", "route"].contains(&&*kind) {
        return Err(Failure::invalid("the kind is link, linkset or route"));
    }
    let written = Written::of(call.site)?;
    let topology = &*call.site.operator.shared.latest().topology;
    let row = |(place, entry): (usize, toml_edit::Table)| {
        let mut settings = BTreeMap::from_iter(
            entry.into_inline_table().iter().map(|(key, value)| (key.to_owned(), shown(value))),
        );
        settings.extend(destination(topology, &settings).map(|codes| ("shown".into(), codes)));
        let own = settings
            .get("name")
            .map_or(place.to_string(), |name| toml_edit::Key::new(name).to_string());
        EntryRow { key: format!("{kind}.{own}"), settings, version: written.running.version }
    };
    Ok(written.entries(&kind).into_iter().map(row).collect())
}

pub(super) fn commands() -> Vec<Command> {
    vec![
        command(
            "config entries <kind>",
            "GET config/entries",
            CONFIGURATION,
            "List the links, linksets or routes as they are written, with their keys",
            list,
        )
        .shown_as("key settings"),
    ]
}
