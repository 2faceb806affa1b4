//! Edits to the configuration's text, which keep its comments and its layout.

use std::collections::{BTreeMap, BTreeSet};

use toml_edit::{ArrayOfTables, DocumentMut, Item, Key, Table, TableLike, Value};

use crate::Failure;

pub(crate) enum Edit {
    Set(String),
    /// An entry, as an inline table.
    Add(String),
    Remove,
}

fn named(entries: &ArrayOfTables, key: &str) -> Option<usize> {
    entries.iter().position(|entry| entry.get("name").and_then(Item::as_str) == Some(key))
}

fn no_entry(key: &str) -> Failure {
    Failure::unknown(format!("no entry is called {key:?}, or has that place"))
}

/// The index of the entry that has this name, or this number counted from 1.
fn find(entries: &ArrayOfTables, key: &str) -> Result<usize, Failure> {
    let numbered = || key.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < entries.len());
    named(entries, key).or_else(numbered).ok_or_else(|| no_entry(key))
}

fn entry(text: &str) -> Result<Table, Failure> {
    let Ok(Value::InlineTable(inline)) = text.trim().parse() else {
        return Err(Failure::invalid(
            "this is not an entry\n  help: write one as in TOML: '{ destination = \"1-2-3\", via = \"a\" }'",
        ));
    };
    Ok(inline.into_table())
}

/// What is not a TOML value is text.
fn value(text: &str) -> Item {
    toml_edit::value(text.trim().parse().unwrap_or_else(|_| Value::from(text)))
}

impl Edit {
    fn on_entry(&self, entries: &mut ArrayOfTables, at: usize) -> Result<(), Failure> {
        let mut all = Vec::from_iter(entries.iter().cloned());
        // The new entry is placed beside its neighbour in the file.
        let placed = |text: &str, other: &Table| {
            entry(text).map(|mut new| {
                new.set_position(other.position());
                new
            })
        };
        match self {
            Self::Remove => _ = all.remove(at),
            Self::Set(text) => all[at] = placed(text, &all[at])?,
            Self::Add(text) => all.insert(at, placed(text, &all[at])?),
        }
        *entries = all.into_iter().collect();
        Ok(())
    }

    fn within(&self, table: &mut dyn TableLike, keys: &[Key]) -> Result<(), Failure> {
        let [key, rest @ ..] = keys else { return Ok(()) };
        let missing = || Failure::unknown(format!("there is no {:?}", key.get()));
        match (table.get_mut(key), rest, self) {
            (Some(Item::ArrayOfTables(entries)), [one, rest @ ..], _) => {
                let at = find(entries, one)?;
                match entries.get_mut(at).filter(|_| !rest.is_empty()) {
                    Some(entry) => return self.within(entry, rest),
                    None => return self.on_entry(entries, at),
                }
            }
            (Some(Item::ArrayOfTables(entries)), [], Self::Add(text)) => entries.push(entry(text)?),
            (Some(Item::Value(Value::Array(items))), [], Self::Add(text)) => {
                value(text).into_value().into_iter().for_each(|item| items.push(item))
            }
            (None, [], Self::Add(text)) => {
                _ = table.insert(key, Item::ArrayOfTables([entry(text)?].into_iter().collect()))
            }
            (Some(_), [], Self::Add(_)) => {
                return Err(Failure::invalid(format!("{:?} is not a list", key.get())));
            }
            (_, [], Self::Set(text)) => _ = table.insert(key, value(text)),
            (Some(_), [], Self::Remove) => _ = table.remove(key),
            (None, _, Self::Remove) => return Err(missing()),
            (_, [_, ..], _) => {
                let mut new = Table::new();
                new.set_implicit(true);
                return self.within(
                    table
                        .entry(key)
                        .or_insert(Item::Table(new))
                        .as_table_like_mut()
                        .ok_or_else(missing)?,
                    rest,
                );
            }
        }
        Ok(())
    }

    /// Reads `set KEY VALUE`, `add KEY VALUE` or `remove KEY`.
    pub(crate) fn parse(line: &str) -> Result<(String, Self), Failure> {
        let (verb, rest) = line.trim().split_once(char::is_whitespace).unwrap_or((line, ""));
        let rest = rest.trim_start();
        // A key may have spaces, within quotes.
        let mut ends = rest.match_indices(char::is_whitespace).map(|(at, _)| at);
        let end = ends.find(|&at| rest[..at].matches(['"', '\'']).count().is_multiple_of(2));
        let (key, value) = rest.split_at(end.unwrap_or(rest.len()));
        let edit = match (verb, value.trim()) {
            ("remove", "") => Self::Remove,
            ("set", value) if !value.is_empty() => Self::Set(value.into()),
            ("add", value) if !value.is_empty() => Self::Add(value.into()),
            _ => {
                return Err(Failure::invalid(format!(
                    "{line:?} is not an edit\n  help: write 'set KEY VALUE', 'add KEY VALUE' or 'remove KEY', each as one argument"
                )));
            }
        };
        Ok((key.into(), edit))
    }
}

fn link_names(document: &DocumentMut) -> BTreeSet<String> {
    let links = document.get("link").and_then(Item::as_array_of_tables).into_iter().flatten();
    links.filter_map(|link| Some(link.get("name")?.as_str()?.into())).collect()
}

/// Takes links that have been removed out of the linksets that list them.
fn unlist(document: &mut DocumentMut, gone: &BTreeSet<String>) {
    let is_gone = |name: &Value| name.as_str().is_some_and(|name| gone.contains(name));
    for linkset in document
        .get_mut("linkset")
        .and_then(Item::as_array_of_tables_mut)
        .into_iter()
        .flat_map(ArrayOfTables::iter_mut)
    {
        match linkset.get_mut("links").and_then(Item::as_value_mut) {
            Some(Value::Array(names)) if !names.iter().any(is_gone) => {}
            Some(Value::Array(names)) if !names.iter().all(is_gone) => {
                names.retain(|name| !is_gone(name));
                names.fmt();
            }
            Some(only) if only.is_array() || is_gone(only) => _ = linkset.remove("links"),
            _ => {}
        }
    }
}

/// For each list, the place that each entry had before the first edit. A new entry has 0.
#[derive(Default)]
struct Places(BTreeMap<String, Vec<usize>>);

impl Places {
    /// Turns a place in a key into the one that its entry has now, and notes what the edit will move.
    fn follow(
        &mut self,
        document: &DocumentMut,
        keys: &mut [Key],
        edit: &Edit,
    ) -> Result<(), Failure> {
        let [list, one, rest @ ..] = keys else { return Ok(()) };
        let Some(entries) = document.get(list).and_then(Item::as_array_of_tables) else {
            return Ok(());
        };
        let order =
            self.0.entry(list.get().into()).or_insert_with(|| (1..=entries.len()).collect());
        order.resize(entries.len(), 0);
        let at = match (named(entries, one), one.parse::<usize>()) {
            (None, Ok(place @ 1..)) => {
                let at = order.iter().position(|&was| was == place).ok_or_else(|| no_entry(one))?;
                *one = Key::new((at + 1).to_string());
                at
            }
            (at, _) => at.ok_or_else(|| no_entry(one))?,
        };
        match (rest, edit) {
            ([], Edit::Remove) => _ = order.remove(at),
            ([], Edit::Add(_)) => order.insert(at, 0),
            _ => {}
        }
        Ok(())
    }
}

pub(super) fn apply(text: &str, edits: &[(String, Edit)]) -> Result<String, Failure> {
    let mut document: DocumentMut = text.parse().map_err(Failure::invalid)?;
    let (mut gone, mut places) = (BTreeSet::new(), Places::default());
    for (key, edit) in edits {
        let mut keys = Key::parse(key).map_err(|_| {
            Failure::invalid(
                "this is not a key\n  help: write one as in TOML, such as linkset.hlr.screening",
            )
        })?;
        places.follow(&document, &mut keys, edit)?;
        let before = matches!(edit, Edit::Remove).then(|| link_names(&document));
        edit.within(document.as_table_mut(), &keys)?;
        gone.extend(before.into_iter().flat_map(|before| &before - &link_names(&document)));
    }
    let gone = &gone - &link_names(&document);
    unlist(&mut document, &gone);
    Ok(document.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_are_those_from_before_the_first_edit() {
        let routes = String::from_iter([1, 2, 3].map(|to| format!("[[route]]\nto = {to}\n")));
        let edited = |lines: &[&str]| {
            let edits = Vec::from_iter(lines.iter().map(|line| Edit::parse(line).unwrap()));
            Some(String::from_iter(apply(&routes, &edits).ok()?.matches(char::is_numeric)))
        };
        assert_eq!(edited(&["remove route.1", "remove route.2"]).unwrap(), "3");
        assert_eq!(
            edited(&["add route.1 { to = 9 }", "remove route.2", "set route.3.to 7"]).unwrap(),
            "917"
        );
        assert_eq!(edited(&["remove route.1", "remove route.1"]), None);
    }

    #[test]
    fn an_edit_changes_only_what_it_names() {
        let (first, second) = (
            "# Rules.\n[[screen]]\nname = 'a'\n",
            "\n[[screen]]\nname = 'b' # Last.\nfrom = ['x']\n",
        );
        let new = "\n[[screen]]\nname = 'c'\n";
        let cases = [
            (
                "screen.a.mode",
                Edit::Set("test".into()),
                [first, "mode = \"test\"\n", second].concat(),
            ),
            ("screen.2", Edit::Add("{ name = 'c' }".into()), [first, new, second].concat()),
            ("screen", Edit::Add("{ name = 'c' }".into()), [first, second, new].concat()),
            ("screen.b", Edit::Set("{ name = 'c' }".into()), [first, new].concat()),
            (
                "screen.b.from",
                Edit::Add("y".into()),
                [first, &second.replace("'x'", "'x', \"y\"")].concat(),
            ),
            ("screen.b", Edit::Remove, first.into()),
            (
                "management.backup.files",
                Edit::Set("3".into()),
                [first, second, "\n[management.backup]\nfiles = 3\n"].concat(),
            ),
        ];
        for (key, edit, expected) in cases {
            assert_eq!(
                apply(&[first, second].concat(), &[(key.into(), edit)]).unwrap(),
                expected,
                "{key}"
            );
        }
        for key in ["screen.c", "screen.0", "route", "screen.a.name.x", "", "a b"] {
            assert!(apply(first, &[(key.into(), Edit::Remove)]).is_err(), "{key}");
        }
    }
}
