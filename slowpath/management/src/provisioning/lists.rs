//! The values of the lists that screening rules name.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_config::{RowChanges, Sheet};
use toml_edit::Table;

use super::{Search, Written, is_same, list_of, shown, values};
use crate::Failure;
use crate::commands::class::CONFIGURATION;
use crate::commands::configuration::Based;
use crate::commands::{Call, Command, command};
use crate::editor::{Edit, Outcome, Source};

#[derive(Serialize, JsonSchema)]
struct ListRow {
    list: String,
    value: String,
    range_end: Option<String>,
    /// `FILE:LINE`, or the list's key.
    at: String,
    #[serde(skip)]
    line: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
struct ListSearch {
    /// Only this list
    list: Option<String>,
    #[serde(flatten)]
    search: Search,
}

#[derive(Deserialize, JsonSchema)]
struct ListValue {
    list: String,
    /// A value, or the start of a range
    value: String,
    #[serde(flatten)]
    based: Based,
}

fn text(entry: &Table, key: &str) -> Option<String> {
    values(entry, key).first().map(shown)
}

fn called(written: &Written<'_>, name: &str) -> Result<(usize, Table), Failure> {
    let found = written
        .entries("list")
        .into_iter()
        .find(|(_, entry)| text(entry, "name").as_deref() == Some(name));
    found.ok_or_else(|| Failure::unknown(format!("no list is called {name:?}")))
}

/// The key of a list's own values.
fn key(entry: &Table) -> String {
    format!("list.{}.values", toml_edit::Key::new(text(entry, "name").unwrap_or_default()))
}

fn find(
    written: &Written<'_>,
    entry: &Table,
    limit: usize,
    test: impl Fn(&str, &str) -> bool,
) -> Result<Vec<ListRow>, Failure> {
    let (mut found, list) = (Vec::new(), text(entry, "name").unwrap_or_default());
    let mut offer = |value: &str, last: &str, row: Option<(&str, usize)>| {
        if found.len() < limit && test(value, last) {
            found.push(ListRow {
                list: list.clone(),
                value: value.into(),
                range_end: (!last.is_empty()).then(|| last.into()),
                at: row.map_or_else(|| key(entry), |(file, line)| format!("{file}:{line}")),
                line: row.map(|row| row.1),
            });
        }
    };
    values(entry, "values").iter().for_each(|value| offer(&shown(value), "", None));
    if let Some(file) = text(entry, "file") {
        written
            .read(Sheet::List, &file, |line, row| offer(row[0].1, row[1].1, Some((&file, line))))?;
    }
    Ok(found)
}

fn list(call: &Call<'_>, ListSearch { list, search }: ListSearch) -> Result<Vec<ListRow>, Failure> {
    let (written, test, mut rows) = (Written::of(call.site)?, search.test(), Vec::new());
    let chosen = list.map(|name| called(&written, &name)).transpose()?;
    for (_, entry) in chosen.map_or_else(|| written.entries("list"), |one| vec![one]) {
        rows.extend(find(&written, &entry, search.limit() - rows.len(), |value, last| {
            test(&[(value, last)], &mut [value].into_iter())
        })?);
    }
    Ok(rows)
}

fn add(call: &Call<'_>, ListValue { list, value, based }: ListValue) -> Result<Outcome, Failure> {
    let written = Written::of(call.site)?;
    let (entry, summary) = (called(&written, &list)?.1, format!("added {value} to list {list}"));
    if let [known] =
        &find(&written, &entry, 1, |own, last| last.is_empty() && is_same(own, &value))?[..]
    {
        return Err(Failure::conflict(format!("the list has {value} already, at {}", known.at)));
    }
    if !value.trim_start().starts_with(|c: char| c.is_alphanumeric() || "+*".contains(c))
        || is_same(&value, "value")
    {
        return Err(Failure::invalid(format!("{value:?} is not a value")));
    }
    let source = match text(&entry, "file") {
        Some(file) => written.with_rows(
            Sheet::List,
            &file,
            &RowChanges { added: vec![vec![("value", value)]], ..RowChanges::default() },
        )?,
        None => {
            let all = list_of(values(&entry, "values").into_iter().chain([value.into()]));
            Source::Edits(vec![(key(&entry), Edit::Set(all.to_string()))])
        }
    };
    written.submit(call, source, based, summary)
}

/// It goes from the list's own values and from its file, if both have it.
fn remove(
    call: &Call<'_>,
    ListValue { list, value, based }: ListValue,
) -> Result<Outcome, Failure> {
    let written = Written::of(call.site)?;
    let entry = called(&written, &list)?.1;
    let mut found = find(&written, &entry, usize::MAX, |own, _| is_same(own, &value))?;
    if found.is_empty() {
        return Err(Failure::unknown(format!("list {list:?} does not have {value:?}")));
    }
    // A range is meant only if the value is not there by itself.
    if found.iter().any(|row| row.range_end.is_none()) {
        found.retain(|row| row.range_end.is_none());
    } else if found.iter().any(|row| row.range_end != found[0].range_end) {
        return Err(Failure::conflict(format!(
            "several ranges begin with {value}\n  help: edit the list's file"
        )));
    }
    let mut kept = values(&entry, "values");
    kept.retain(|own| !is_same(&shown(own), &value));
    let edit = (
        key(&entry),
        if kept.is_empty() { Edit::Remove } else { Edit::Set(list_of(kept).to_string()) },
    );
    let edits = Vec::from_iter(found[0].line.is_none().then_some(edit));
    let changes = RowChanges {
        changed: found.iter().filter_map(|row| Some((row.line?, None))).collect(),
        added: Vec::new(),
    };
    let source = match text(&entry, "file").filter(|_| !changes.changed.is_empty()) {
        Some(file) => written.with_rows(Sheet::List, &file, &changes)?.edited(&edits)?,
        None => Source::Edits(edits),
    };
    written.submit(call, source, based, format!("removed {value} from list {list}"))
}

pub(super) fn commands() -> Vec<Command> {
    vec![
        command(
            "lists <search>",
            "GET lists",
            CONFIGURATION,
            "List or search the values of the screening lists",
            list,
        )
        .shown_as("list value range_end at"),
        command(
            "list add <list> <value>",
            "POST lists/add",
            CONFIGURATION,
            "Add a value to a list",
            add,
        ),
        command(
            "list remove <list> <value>",
            "POST lists/remove",
            CONFIGURATION,
            "Remove a value from a list",
            remove,
        ),
    ]
}
