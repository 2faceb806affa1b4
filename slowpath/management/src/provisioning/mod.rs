//! Lists, searches and changes the rows of the configuration's tables, whether they are written in
//! the configuration or in its CSV files. Each change goes through the editor, as any other does.

mod entries;
mod lists;
mod partners;
mod translations;

use schemars::JsonSchema;
use serde::Deserialize;
use sigrelay_config::{RowChanges, Sheet, SheetRow, parse_prefix};
use toml_edit::{DocumentMut, Item, Table, Value};

use crate::commands::configuration::{Based, submit};
use crate::commands::{Call, Command};
use crate::editor::{Outcome, Running, Source};
use crate::files::digest_of;
use crate::{Failure, Site};

pub(crate) fn commands() -> Vec<Command> {
    [entries::commands(), translations::commands(), lists::commands(), partners::commands()]
        .into_iter()
        .flatten()
        .collect()
}

/// The running configuration, as it is written.
struct Written<'s> {
    site: &'s Site,
    running: std::sync::Arc<Running>,
    document: DocumentMut,
}

impl<'s> Written<'s> {
    fn of(site: &'s Site) -> Result<Self, Failure> {
        let running = site.editor.running();
        Ok(Self { site, document: running.text.parse().map_err(Failure::unavailable)?, running })
    }

    /// Each `[[key]]`, with its place from 1.
    fn entries(&self, key: &str) -> Vec<(usize, Table)> {
        let all = self.document.get(key).cloned().unwrap_or_default();
        match all.into_array_of_tables().map_err(Item::into_table) {
            Ok(entries) => (1..).zip(entries).collect(),
            Err(only) => Vec::from_iter(only.map(|entry| (1, entry))),
        }
    }

    /// Gives `take` each row of a table, with its line.
    fn read(
        &self,
        sheet: Sheet,
        file: &str,
        take: impl FnMut(usize, &SheetRow<'_>),
    ) -> Result<(), Failure> {
        let path = self.site.editor.path_of(file);
        let own =
            self.running.files.iter().find(|(name, _)| self.site.editor.path_of(name) == path);
        if own.map(|own| own.1) != digest_of(&path).as_ref() {
            return Err(Failure::conflict(format!(
                "{file} has been edited on the host, and not reloaded\n  help: reload it first, or put it back"
            )));
        }
        sheet.read(&path, take).map_err(Failure::conflict)
    }

    /// The change that rewrites a table.
    fn with_rows(&self, sheet: Sheet, file: &str, changes: &RowChanges) -> Result<Source, Failure> {
        let text =
            sheet.rewrite(&self.site.editor.path_of(file), changes).map_err(Failure::conflict)?;
        Ok(Source::Text(self.running.text.clone(), [(file.into(), text.into_bytes())].into()))
    }

    /// `summary` is the version's comment, unless the user has given one.
    fn submit(
        &self,
        call: &Call<'_>,
        source: Source,
        based: Based,
        summary: String,
    ) -> Result<Outcome, Failure> {
        submit(call, source, based.or(self.running.version, summary))
    }
}

#[derive(Deserialize, JsonSchema)]
struct Search {
    /// Digits, for the prefixes that begin with them or that they begin with; or any other text of a row
    search: Option<String>,
    /// The most rows, up to 1000000 [default: 1000]
    #[schemars(range(min = 1, max = 1_000_000))]
    limit: Option<u32>,
}

impl Search {
    fn limit(&self) -> usize {
        self.limit.unwrap_or(1000).min(1_000_000) as usize
    }

    /// Returns a test of a row: of its prefixes, each with the end of its range, and of its cells.
    fn test(&self) -> impl Fn(&[(&str, &str)], &mut dyn Iterator<Item = &str>) -> bool {
        let text = self.search.as_deref().unwrap_or_default().trim().to_lowercase();
        let digits = parse_prefix(&text).filter(|digits| digits.is_decimal() && !digits.is_empty());
        move |prefixes, cells| match digits {
            _ if text.is_empty() => true,
            Some(digits) => prefixes.iter().any(|&(first, last)| {
                let Some(first) = parse_prefix(first) else { return false };
                let (last, length) =
                    (parse_prefix(last).unwrap_or(first), first.len().min(digits.len()));
                let start = || digits.iter().take(length);
                first.iter().take(length).le(start()) && last.iter().take(length).ge(start())
            }),
            None => cells
                .filter(|cell| cell.len() >= text.len())
                .any(|cell| cell.to_lowercase().contains(&text)),
        }
    }
}

fn cell<'r>(row: &SheetRow<'r>, column: &str) -> &'r str {
    row.iter().find(|(name, _)| *name == column).map_or("", |&(_, text)| text)
}

/// Whether two values are one, though they may be written differently.
fn is_same(one: &str, other: &str) -> bool {
    match (parse_prefix(one), parse_prefix(other)) {
        (Some(one), Some(other)) => one == other,
        _ => one.trim().eq_ignore_ascii_case(other.trim()),
    }
}

/// Text without its quotes, and any other value on one line.
fn shown(value: &Value) -> String {
    match value {
        Value::String(text) => text.value().clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(shown)).join(","),
        Value::InlineTable(table) => {
            format!(
                "({})",
                Vec::from_iter(table.iter().map(|(key, value)| format!("{key}={}", shown(value))))
                    .join(" ")
            )
        }
        other => other.clone().decorated("", "").to_string(),
    }
}

/// A key's values. A single one is a list of one.
fn values(entry: &Table, key: &str) -> Vec<Value> {
    match entry.get(key).cloned().map(Item::into_value) {
        Some(Ok(Value::Array(items))) => items.into_iter().collect(),
        Some(Ok(only)) => vec![only],
        _ => Vec::new(),
    }
}

/// A list as TOML, without the comments of its items.
fn list_of(items: impl IntoIterator<Item = Value>) -> Value {
    let mut list = toml_edit::Array::from_iter(items);
    list.fmt();
    list.into()
}
