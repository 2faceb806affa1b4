//! The versions of the configuration, each with its tables.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
use serde::Serialize;
use sigrelay_alarms::timestamp;

use super::Terms;
use crate::Failure;
use crate::database::Database;
use crate::files;

/// Longer files are only said to differ.
const LONGEST_COMPARED: usize = 16 << 20;
const LONGEST_DIFFERENCE: usize = 1 << 20;

/// The digest of each file, by its name. The configuration's own name is empty.
pub(crate) type Files = BTreeMap<String, String>;

/// Where to find the contents with a given digest, before they are in the archive.
pub(crate) enum Origin {
    Text(String),
    File(PathBuf),
}

impl Origin {
    fn read(&self, longest: u64) -> Option<Vec<u8>> {
        match self {
            Self::Text(text) => Some(text.clone().into()),
            Self::File(path) => path
                .metadata()
                .ok()
                .filter(|about| about.len() <= longest)
                .and_then(|_| std::fs::read(path).ok()),
        }
    }
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Version {
    version: u32,
    time: String,
    author: String,
    comment: String,
}

pub(crate) fn versions(state: &Database) -> Result<Vec<Version>, Failure> {
    state.rows(
        "SELECT version, time, author, comment FROM versions ORDER BY 1 DESC LIMIT 1000",
        [],
        |row| {
            let (version, time, author, comment) = row.try_into()?;
            Ok(Version { version, time, author, comment })
        },
    )
}

/// The newest version, and the time allowed for confirming it.
pub(crate) fn last(state: &Database) -> Result<Option<(u32, Option<Duration>)>, Failure> {
    state.write(|_| Ok(()))?;
    let query = "SELECT version, undo_after FROM versions ORDER BY 1 DESC LIMIT 1";
    Ok(state
        .rows(query, [], |row| {
            Ok((
                row.get(0)?,
                row.get::<_, Option<u32>>(1)?.map(|span| Duration::from_secs(span.into())),
            ))
        })?
        .pop())
}

pub(crate) fn files(state: &Database, version: u32) -> Result<Files, Failure> {
    let rows =
        state.rows("SELECT name, digest FROM files WHERE version = ?", [version], |row| {
            row.try_into()
        })?;
    if rows.is_empty() {
        Err(Failure::unknown(format!("the archive has no version {version}")))
    } else {
        Ok(rows.into_iter().collect())
    }
}

pub(crate) fn contents(state: &Database, name: &str, digest: &str) -> Result<Vec<u8>, Failure> {
    let found = state
        .rows("SELECT octets FROM contents WHERE digest = ?", [digest], |row| row.get(0))?
        .pop();
    found.ok_or_else(|| Failure::conflict(format!("{name:?} as it was then is too large or too old for the archive\n  help: put that file back first")))
}

/// Whether it has the contents with this digest.
pub(crate) fn has(state: &Database, digest: &str) -> Result<bool, Failure> {
    state.read(|state| state.prepare("SELECT 1 FROM contents WHERE digest = ?")?.exists([digest]))
}

/// Returns the new version's number.
pub(crate) fn add(
    state: &Database,
    author: &str,
    terms: &Terms,
    files: &Files,
    origins: &BTreeMap<String, Origin>,
) -> Result<u32, Failure> {
    // The longest table, and how many versions keep their tables and their text.
    let (longest, with_tables, with_text) =
        if state.is_on_disk() { (64 << 20, 50, 10_000) } else { (1 << 20, 5, 5) };
    state.write(|state| {
        let row = (timestamp(SystemTime::now()), author, &terms.comment, terms.undo_after.map(|span| span.as_secs() as u32));
        let version: u32 = state.query_row("INSERT INTO versions VALUES (NULL, ?, ?, ?, ?) RETURNING version", row, |row| row.get(0))?;
        for (name, digest) in files {
            state.execute("INSERT INTO files VALUES (?, ?, ?)", (version, name, digest))?;
            let is_kept = state.prepare_cached("SELECT 1 FROM contents WHERE digest = ?")?.exists([digest])?;
            let octets = origins.get(digest).filter(|_| !is_kept).and_then(|origin| origin.read(longest));
            // The file may have been replaced since it was compiled.
            if let Some(octets) = octets.filter(|octets| files::digest(&octets[..]).is_ok_and(|own| own == *digest)) {
                state.execute("INSERT INTO contents VALUES (?, ?)", (digest, octets))?;
            }
        }
        for table in ["versions", "files"] {
            state.execute(&format!("DELETE FROM {table} WHERE version <= ?1 - ?2"), [version, with_text])?;
        }
        state.execute("DELETE FROM contents WHERE digest NOT IN (SELECT digest FROM files WHERE name = '' OR version > ?1 - ?2)", [version, with_tables])?;
        Ok(version)
    })
}

/// Removes a version that was archived but could not be applied.
pub(crate) fn withdraw(state: &Database, version: u32) {
    // If this fails too, an alarm is raised.
    let _ = state.write(|state| {
        ["versions", "files"].iter().try_for_each(|table| {
            state.execute(&format!("DELETE FROM {table} WHERE version = ?"), [version]).map(drop)
        })
    });
}

pub(crate) fn confirm(state: &Database, version: u32) -> Result<(), Failure> {
    state.write(|state| {
        state
            .execute("UPDATE versions SET undo_after = NULL WHERE version = ?", [version])
            .map(drop)
    })
}

/// The difference between two versions, as a unified diff.
pub(crate) fn difference(
    state: &Database,
    old: &Files,
    new: &Files,
    origins: &BTreeMap<String, Origin>,
) -> String {
    let text = |digest: Option<&String>| {
        let Some(digest) = digest else { return Some(String::new()) };
        let octets = origins.get(digest).map_or_else(
            || contents(state, "", digest).ok(),
            |origin| origin.read(LONGEST_COMPARED as u64),
        );
        String::from_utf8(octets.filter(|octets| octets.len() <= LONGEST_COMPARED)?).ok()
    };
    let changed = BTreeSet::from_iter(old.keys().chain(new.keys()))
        .into_iter()
        .filter(|&name| old.get(name) != new.get(name));
    let describe = |name: &String| {
        let shown = if name.is_empty() { "configuration" } else { name };
        match text(old.get(name)).zip(text(new.get(name))) {
            Some((old, new)) => similar::TextDiff::configure()
                .timeout(Duration::from_secs(1))
                .diff_lines(&old, &new)
                .unified_diff()
                .header(shown, shown)
                .to_string(),
            None => format!("{shown} differs\n"),
        }
    };
    let mut all = String::from_iter(changed.map(describe));
    if all.len() > LONGEST_DIFFERENCE {
        all.truncate(all.floor_char_boundary(LONGEST_DIFFERENCE));
        all += "\nand more\n";
    }
    all
}
