//! Says what a change has done, for a version that was given no comment.

use std::collections::{BTreeMap, BTreeSet};

use toml_edit::{DocumentMut, Item, TableLike, Value};

use super::Running;

/// How many parts of each kind are named.
const MOST_NAMED: usize = 5;

/// A value without its layout and comments.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => format!("{:?}", text.value()),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(plain)).join(", ")),
        Value::InlineTable(table) => contents(table),
        other => other.clone().decorated("", "").to_string(),
    }
}

fn contents(table: &dyn TableLike) -> String {
    let shown = |item: &Item| item.clone().into_value().as_ref().map(plain).unwrap_or_default();
    format!("{:?}", BTreeMap::from_iter(table.iter().map(|(key, item)| (key, shown(item)))))
}

/// What an entry is known by.
fn title(kind: &str, entry: &dyn TableLike) -> String {
    let word = |key| Some(plain(entry.get(key)?.as_value()?).replace(['"', '[', ']'], ""));
    let own = ["name", "destination", "prefix", "range", "file", "ssn", "point_code"]
        .into_iter()
        .find_map(word);
    let title = [Some(kind.into()), own, word("via").map(|via| format!("via {via}"))];
    Vec::from_iter(title.into_iter().flatten()).join(" ").chars().take(60).collect()
}

/// The contents of each part of a configuration, by its title.
fn parts(text: &str) -> BTreeMap<String, String> {
    let mut parts = BTreeMap::<String, String>::new();
    for (key, item) in text.parse::<DocumentMut>().unwrap_or_default().iter() {
        match (item.as_array_of_tables(), item.as_table_like()) {
            (Some(entries), _) => entries
                .iter()
                .for_each(|entry| *parts.entry(title(key, entry)).or_default() += &contents(entry)),
            (_, Some(table)) => _ = parts.insert(format!("[{key}]"), contents(table)),
            _ => parts.extend(item.as_value().map(|value| (key.into(), plain(value)))),
        }
    }
    parts
}

fn between(old: &BTreeMap<String, String>, new: &BTreeMap<String, String>) -> String {
    let mut done = BTreeMap::<_, Vec<&str>>::new();
    for title in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        let verb = match (old.get(title), new.get(title)) {
            (None, _) => "added",
            (_, None) => "removed",
            (was, is) if was != is => "changed",
            _ => continue,
        };
        done.entry(verb).or_default().push(title);
    }
    let clause = |(verb, titles): (&str, Vec<&str>)| match titles.split_at_checked(MOST_NAMED) {
        Some((named, rest @ [_, ..])) => {
            format!("{verb} {} and {} more", named.join(", "), rest.len())
        }
        _ => format!("{verb} {}", titles.join(", ")),
    };
    match Vec::from_iter(done.into_iter().map(clause)).join("; ") {
        nothing if nothing.is_empty() => "changed only order, layout or comments".into(),
        summary => summary,
    }
}

pub(super) fn of(old: &Running, new: &Running) -> String {
    let [old, new] = [old, new].map(|one| {
        let mut all = parts(&one.text);
        all.extend(one.files.clone().into_iter().filter(|(name, _)| !name.is_empty()));
        all
    });
    between(&old, &new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_names_what_differs_in_meaning() {
        let old = "[sctp]\nstreams = 3\n[[link]]\nname = 'a'\nsctp = { streams = 2 }\n[[route]]\ndestination = 9\nvia = 'x'\n";
        let links = String::from_iter((1..8).map(|at| format!("[[link]]\nname = 'n{at}'\n")));
        let cases = [
            (
                old.replace("'a'", "\"a\" # Ours.")
                    .replace("sctp = { streams = 2 }", "sctp.streams = 2"),
                "changed only order, layout or comments",
            ),
            (old.replace('3', "4").replace('2', "5"), "changed [sctp], link a"),
            (old.replace("'x'", "'y'"), "added route 9 via y; removed route 9 via x"),
            (
                old.to_owned() + &links,
                "added link n1, link n2, link n3, link n4, link n5 and 2 more",
            ),
        ];
        for (new, expected) in cases {
            assert_eq!(between(&parts(old), &parts(&new)), expected);
        }
    }
}
