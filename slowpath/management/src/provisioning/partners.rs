//! The roaming partners of an interconnect, and their ranges.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_config::{Cells, RowChanges, Sheet};

use super::{Search, Written, is_same};
use crate::Failure;
use crate::commands::class::CONFIGURATION;
use crate::commands::configuration::Based;
use crate::commands::{Call, Command, command};
use crate::editor::Outcome;

#[derive(Serialize, JsonSchema)]
struct PartnerRow {
    partner: String,
    number_prefix: String,
    imsi_prefix: String,
    /// `FILE:LINE`.
    at: String,
}

#[derive(Deserialize, JsonSchema)]
struct PartnerRanges {
    /// Its name
    partner: String,
    /// The start of its international numbers
    number_prefix: Option<String>,
    /// Its MCC and MNC
    imsi_prefix: Option<String>,
    #[serde(flatten)]
    based: Based,
}

impl PartnerRanges {
    fn prefixes(&self) -> Cells {
        let given = [("number_prefix", &self.number_prefix), ("imsi_prefix", &self.imsi_prefix)];
        given.into_iter().filter_map(|(column, text)| Some((column, text.clone()?))).collect()
    }

    fn summary(&self, verb: &str) -> String {
        let prefixes =
            self.prefixes().into_iter().map(|(column, text)| format!(", {column} {text}"));
        format!("{verb} partner {}{}", self.partner, String::from_iter(prefixes))
    }
}

fn file(written: &Written<'_>) -> Result<String, Failure> {
    let name =
        written.document.get("interconnect").and_then(|table| table.get("partners")?.as_str());
    name.map(String::from)
        .ok_or_else(|| Failure::unknown("the configuration has no [interconnect]"))
}

fn list(call: &Call<'_>, search: Search) -> Result<Vec<PartnerRow>, Failure> {
    let (written, test, mut rows) = (Written::of(call.site)?, search.test(), Vec::new());
    let file = file(&written)?;
    written.read(Sheet::Partners, &file, |line, row| {
        let [partner, number, imsi] = [0, 1, 2].map(|at| row[at].1);
        if rows.len() < search.limit()
            && test(&[(number, ""), (imsi, "")], &mut [partner].into_iter())
        {
            rows.push(PartnerRow {
                partner: partner.into(),
                number_prefix: number.into(),
                imsi_prefix: imsi.into(),
                at: format!("{file}:{line}"),
            });
        }
    })?;
    Ok(rows)
}

fn add(call: &Call<'_>, ranges: PartnerRanges) -> Result<Outcome, Failure> {
    let (written, summary) = (Written::of(call.site)?, ranges.summary("added"));
    if ranges.prefixes().is_empty() || ranges.partner.trim_start().starts_with('#') {
        return Err(Failure::invalid(
            "give a name that does not begin with #, and `number_prefix` or `imsi_prefix`",
        ));
    }
    let added = vec![[vec![("partner", ranges.partner.clone())], ranges.prefixes()].concat()];
    let source = written.with_rows(
        Sheet::Partners,
        &file(&written)?,
        &RowChanges { added, ..RowChanges::default() },
    )?;
    written.submit(call, source, ranges.based, summary)
}

/// A row that loses a prefix stays, since it may hold the other or the partner's area.
fn remove(call: &Call<'_>, ranges: PartnerRanges) -> Result<Outcome, Failure> {
    let (written, summary, mut changes) =
        (Written::of(call.site)?, ranges.summary("removed"), RowChanges::default());
    let (file, prefixes) = (file(&written)?, ranges.prefixes());
    written.read(Sheet::Partners, &file, |line, row| {
        let has_it = |(column, text): &&(&str, String)| is_same(super::cell(row, column), text);
        let cleared = Cells::from_iter(
            prefixes.iter().filter(has_it).map(|(column, _)| (*column, String::new())),
        );
        if row[0].1.to_lowercase() == ranges.partner.to_lowercase()
            && (prefixes.is_empty() || !cleared.is_empty())
        {
            changes.changed.insert(line, (!prefixes.is_empty()).then_some(cleared));
        }
    })?;
    if changes.changed.is_empty() {
        return Err(Failure::unknown("there is no such partner, or it has no such prefix"));
    }
    written.submit(
        call,
        written.with_rows(Sheet::Partners, &file, &changes)?,
        ranges.based,
        summary,
    )
}

pub(super) fn commands() -> Vec<Command> {
    vec![
        command(
            "partners <search>",
            "GET partners",
            CONFIGURATION,
            "List or search the roaming partners",
            list,
        )
        .shown_as("partner number_prefix imsi_prefix at"),
        command(
            "partner add <partner>",
            "POST partners/add",
            CONFIGURATION,
            "Add a partner, or give one a further range",
            add,
        ),
        command(
            "partner remove <partner>",
            "POST partners/remove",
            CONFIGURATION,
            "Remove a partner, or only the ranges that are given",
            remove,
        ),
    ]
}
