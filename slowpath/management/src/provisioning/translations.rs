//! Global title translations, by their prefixes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_config::{Cells, RowChanges, Sheet, parse_prefix};
use toml_edit::{InlineTable, Table, Value};

use super::{Search, Written, cell, list_of, shown, values};
use crate::Failure;
use crate::commands::class::CONFIGURATION;
use crate::commands::configuration::Based;
use crate::commands::{Call, Command, command};
use crate::editor::{Edit, Outcome, Source};

/// The columns that describe one destination, beside its point code.
const OF_TARGET: [&str; 4] = ["ssn", "route_on", "priority", "load_weight"];

#[derive(Serialize, JsonSchema)]
struct TranslationRow {
    prefix: String,
    range_end: Option<String>,
    /// Its destinations, each a point code with its settings.
    to: Vec<String>,
    /// Its other settings, and those of its entry.
    settings: String,
    /// `FILE:LINE`, or the entry's key, such as `translation.3`.
    at: String,
    #[serde(skip)]
    entry: usize,
    #[serde(skip)]
    row: Option<(String, usize)>,
}

#[derive(Deserialize, JsonSchema)]
struct Chosen {
    /// A prefix, or the start of a range
    prefix: String,
    /// Where it is, if it is in several places: a file, FILE:LINE or translation.N. A new one goes into this file
    at: Option<String>,
    /// Its network, if there are several
    network: Option<String>,
    #[serde(flatten)]
    based: Based,
}

#[derive(Deserialize, JsonSchema)]
struct NewTranslation {
    #[serde(flatten)]
    chosen: Chosen,
    point_code: String,
    /// A number, or a name such as hlr
    ssn: Option<String>,
    /// gt or ssn
    route_on: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Removal {
    #[serde(flatten)]
    chosen: Chosen,
    /// Remove every row that it has in one file
    #[serde(default)]
    all: bool,
}

/// An entry's prefixes and ranges. A prefix has an empty end.
fn members(entry: &Table) -> Vec<(String, String)> {
    let mut ranges = values(entry, "range");
    if ranges.first().is_some_and(Value::is_str) {
        ranges = vec![list_of(ranges)];
    }
    let ends =
        |range: &Value| Some((shown(range.as_array()?.get(0)?), shown(range.as_array()?.get(1)?)));
    values(entry, "prefix")
        .iter()
        .map(|prefix| (shown(prefix), String::new()))
        .chain(ranges.iter().filter_map(ends))
        .collect()
}

/// The entry with only these prefixes and ranges.
fn with_members(entry: &Table, members: &[(String, String)]) -> Table {
    let (prefixes, ranges): (Vec<_>, Vec<_>) =
        members.iter().partition(|(_, last)| last.is_empty());
    let mut entry = entry.clone();
    let lists = [
        ("prefix", Vec::from_iter(prefixes.into_iter().map(|(first, _)| Value::from(first)))),
        (
            "range",
            ranges.into_iter().map(|(first, last)| list_of([first.into(), last.into()])).collect(),
        ),
    ];
    for (key, items) in lists {
        match items.is_empty() {
            true => _ = entry.remove(key),
            false => entry[key] = list_of(items).into(),
        }
    }
    entry
}

fn target(to: &Value) -> String {
    let settings = to.as_inline_table().into_iter().flatten();
    let (code, others): (Vec<_>, Vec<_>) = settings.partition(|&(key, _)| key == "point_code");
    let others = others.into_iter().map(|(key, value)| format!("{key}={}", shown(value)));
    Vec::from_iter(code.into_iter().map(|(_, code)| shown(code)).chain(others)).join(" ")
}

/// The first `limit` that pass a test of their prefix, the end of their range, and their cells.
fn find(
    written: &Written<'_>,
    limit: usize,
    test: impl Fn((&str, &str), &mut dyn Iterator<Item = &str>) -> bool,
) -> Result<Vec<TranslationRow>, Failure> {
    let mut found = Vec::new();
    for (place, entry) in written.entries("translation") {
        let general =
            entry.iter().filter(|(key, _)| !["prefix", "range", "to", "file"].contains(key));
        let general = Vec::from_iter(general.filter_map(|(key, item)| {
            Some(format!("{key}={}", shown(&item.clone().into_value().ok()?)))
        }));
        let new = |(first, last): (&str, &str),
                   to,
                   settings: Vec<String>,
                   row: Option<(String, usize)>| TranslationRow {
            prefix: first.into(),
            range_end: (!last.is_empty()).then(|| last.into()),
            to,
            settings: settings.join(" "),
            at: row
                .as_ref()
                .map_or(format!("translation.{place}"), |(file, line)| format!("{file}:{line}")),
            entry: place,
            row,
        };
        let to = Vec::from_iter(values(&entry, "to").iter().map(target));
        for (first, last) in members(&entry) {
            if found.len() < limit
                && test(
                    (&first, &last),
                    &mut [&first].into_iter().chain(&to).chain(&general).map(String::as_str),
                )
            {
                found.push(new((&first, &last), to.clone(), general.clone(), None));
            }
        }
        let Some(file) =
            entry.get("file").and_then(|file| file.as_str()).filter(|_| found.len() < limit)
        else {
            continue;
        };
        written.read(Sheet::Translations, file, |line, row| {
            let ends = (row[0].1, cell(row, "range_end"));
            if found.len() < limit
                && test(
                    ends,
                    &mut row.iter().map(|one| one.1).chain(general.iter().map(String::as_str)),
                )
            {
                let given = row[2..]
                    .iter()
                    .filter(|&&(name, text)| !text.is_empty() && name != "range_end");
                let (of_target, others): (Vec<_>, Vec<_>) =
                    given.partition(|(name, _)| OF_TARGET.contains(name));
                let [of_target, others] = [of_target, others].map(|cells| {
                    Vec::from_iter(cells.into_iter().map(|(name, text)| format!("{name}={text}")))
                });
                let to = [vec![row[1].1.into()], of_target].concat().join(" ");
                found.push(new(
                    ends,
                    vec![to],
                    [general.clone(), others].concat(),
                    Some((file.into(), line)),
                ));
            }
        })?;
    }
    Ok(found)
}

fn list(call: &Call<'_>, search: Search) -> Result<Vec<TranslationRow>, Failure> {
    let test = search.test();
    find(&Written::of(call.site)?, search.limit(), |ends, cells| test(&[ends], cells))
}

impl Chosen {
    fn rows(&self, written: &Written<'_>) -> Result<Vec<TranslationRow>, Failure> {
        let prefix = parse_prefix(&self.prefix)
            .ok_or_else(|| Failure::invalid(format!("{:?} is not a prefix", self.prefix)))?;
        let mut rows =
            find(written, usize::MAX, |(first, _), _| parse_prefix(first) == Some(prefix))?;
        rows.retain(|one| {
            self.at
                .as_ref()
                .is_none_or(|at| *at == one.at || one.row.as_ref().is_some_and(|row| row.0 == *at))
        });
        let networks = &written.site.operator.shared.latest().topology.networks;
        if let Some(name) =
            self.network.as_ref().filter(|&name| networks.iter().all(|one| one.name != *name))
        {
            return Err(Failure::unknown(format!("no network is called {name:?}")));
        }
        let entries = written.entries("translation");
        rows.retain(|one| self.is_its_network(&entries[one.entry - 1].1));
        Ok(rows)
    }

    fn is_its_network(&self, entry: &Table) -> bool {
        self.network
            .as_ref()
            .is_none_or(|name| values(entry, "network").iter().all(|own| shown(own) == *name))
    }

    fn ambiguous(&self, rows: &[TranslationRow]) -> Failure {
        let places = Vec::from_iter(rows.iter().take(10).map(|row| &*row.at)).join(", ");
        Failure::conflict(format!(
            "{} is in several places: {places}\n  help: choose one with `at`",
            self.prefix
        ))
    }
}

/// Takes a prefix out of its entry, or removes the entry with its last. Returns the edits, and an entry for the prefix alone.
fn take_out(written: &Written<'_>, row: &TranslationRow) -> (Vec<(String, Edit)>, Table) {
    let entry = written.entries("translation").swap_remove(row.entry - 1).1;
    let is_it = |(first, last): &(String, String)| {
        *first == row.prefix && last == row.range_end.as_deref().unwrap_or_default()
    };
    let (own, others): (Vec<_>, Vec<_>) = members(&entry).into_iter().partition(is_it);
    let rest = with_members(&entry, &others);
    let edit = |key: &str| {
        (
            format!("{}.{key}", row.at),
            rest.get(key).map_or(Edit::Remove, |items| Edit::Set(items.to_string())),
        )
    };
    match others.is_empty() {
        true => (vec![(row.at.clone(), Edit::Remove)], entry),
        false => (
            vec![edit(if row.range_end.is_some() { "range" } else { "prefix" })],
            with_members(&entry, &own),
        ),
    }
}

fn set(
    call: &Call<'_>,
    NewTranslation { chosen, point_code, ssn, route_on }: NewTranslation,
) -> Result<Outcome, Failure> {
    let (written, summary) =
        (Written::of(call.site)?, format!("translation {} to {point_code}", chosen.prefix));
    let given = [("point_code", Some(point_code)), ("ssn", ssn), ("route_on", route_on)];
    let cells: Cells = given.into_iter().filter_map(|(name, text)| Some((name, text?))).collect();
    let destination = |mut to: InlineTable| {
        for (key, text) in &cells {
            to.insert(
                *key,
                text.parse::<u8>().map_or_else(|_| text.into(), |number| i64::from(number).into()),
            );
        }
        to.fmt();
        list_of([to.into()])
    };
    let add = |key: &str, entry: Table| {
        (key.to_owned(), Edit::Add(entry.into_inline_table().to_string()))
    };
    let source = match (&chosen.rows(&written)?[..], &chosen.at) {
        ([TranslationRow { row: Some((file, line)), .. }], _) => written.with_rows(
            Sheet::Translations,
            file,
            &RowChanges { changed: [(*line, Some(cells))].into(), added: Vec::new() },
        )?,
        ([row], _) if row.to.len() > 1 => {
            return Err(Failure::conflict(format!(
                "{} has several destinations\n  help: give them all to `config set {}.to`",
                row.prefix, row.at
            )));
        }
        ([row], _) => {
            let (mut edits, mut own) = take_out(&written, row);
            let to = destination(
                values(&own, "to")
                    .pop()
                    .and_then(|to| to.as_inline_table().cloned())
                    .unwrap_or_default(),
            );
            match edits[0].0 == row.at {
                true => edits = vec![(format!("{}.to", row.at), Edit::Set(to.to_string()))],
                false => {
                    own["to"] = to.into();
                    // Beside its origin, since entries with conditions rank by their order.
                    edits.push(add(&row.at, own));
                }
            }
            Source::Edits(edits)
        }
        ([], None) => {
            let settings =
                chosen.network.as_ref().map(|name| ("network", Value::from(name))).into_iter();
            let settings = settings.chain([
                ("prefix", (&chosen.prefix).into()),
                ("to", destination(InlineTable::new())),
            ]);
            Source::Edits(vec![add("translation", settings.collect())])
        }
        ([], Some(file))
            if written.entries("translation").iter().any(|(_, entry)| {
                chosen.is_its_network(entry)
                    && values(entry, "file").iter().any(|own| shown(own) == *file)
            }) =>
        {
            let added = vec![[vec![("prefix", chosen.prefix.clone())], cells].concat()];
            written.with_rows(
                Sheet::Translations,
                file,
                &RowChanges { added, ..RowChanges::default() },
            )?
        }
        ([], Some(at)) => {
            return Err(Failure::unknown(format!(
                "{} is not at {at:?}, and that is no file of its network's translations",
                chosen.prefix
            )));
        }
        (several, _) => return Err(chosen.ambiguous(several)),
    };
    written.submit(call, source, chosen.based, summary)
}

fn remove(call: &Call<'_>, Removal { chosen, all }: Removal) -> Result<Outcome, Failure> {
    let written = Written::of(call.site)?;
    let source = match &chosen.rows(&written)?[..] {
        [] => {
            return Err(Failure::unknown(format!(
                "no translation has the prefix {}\n  help: `translations {0}` lists those near it",
                chosen.prefix
            )));
        }
        [row @ TranslationRow { row: None, .. }] => Source::Edits(take_out(&written, row).0),
        rows @ [TranslationRow { row: Some((file, _)), entry, .. }, others @ ..]
            if others.iter().all(|one| all && one.entry == *entry) =>
        {
            let changed = rows.iter().filter_map(|one| Some((one.row.as_ref()?.1, None))).collect();
            written.with_rows(
                Sheet::Translations,
                file,
                &RowChanges { changed, added: Vec::new() },
            )?
        }
        several => return Err(chosen.ambiguous(several)),
    };
    written.submit(call, source, chosen.based, format!("removed translation {}", chosen.prefix))
}

pub(super) fn commands() -> Vec<Command> {
    vec![
        command(
            "translations <search>",
            "GET translations",
            CONFIGURATION,
            "List or search the global title translations",
            list,
        )
        .shown_as("prefix range_end to settings at"),
        command(
            "translation set <prefix> <point_code>",
            "POST translations/set",
            CONFIGURATION,
            "Add a translation, or change its destination",
            set,
        ),
        command(
            "translation remove <prefix>",
            "POST translations/remove",
            CONFIGURATION,
            "Remove a translation",
            remove,
        ),
    ]
}
