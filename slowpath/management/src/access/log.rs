//! The command log, which only grows and holds no secret.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashMap;
use serde_json::Value;
use sigrelay_alarms::timestamp;

use super::Caller;
use crate::commands::Command;
use crate::{Failure, Site, lock};

/// Within this time, each read-only command of a session is logged once, whatever its arguments,
/// and only the first few refusals of each command are logged. One more entry then counts the other
/// refusals.
const REPEAT: Duration = Duration::from_secs(600);
const MOST_REFUSALS: u64 = 10;
/// The most repeats that are remembered, and the most entries that wait for a full disk.
const MOST: usize = 10_000;
const LONGEST: usize = 1000;
/// How many entries the log keeps.
const KEPT: i64 = 1_000_000;

/// The user, the terminal, the session, the command, its arguments and its result.
type Entry = [String; 6];

/// The user, the session, the command, and whether it was refused.
type Kind = (String, String, &'static str, bool);

struct Repeats {
    since: Instant,
    count: u64,
    /// The last refusal that was not logged.
    refusal: Option<Entry>,
}

#[derive(Default)]
pub(crate) struct Log {
    repeats: Mutex<HashMap<Kind, Repeats>>,
    waiting: Mutex<VecDeque<(String, Entry)>>,
}

pub(crate) fn is_secret(key: &str) -> bool {
    key.contains("password") || key == "code"
}

/// Hides the user information in a URL, or everything after the scheme if it has a query.
fn without_credentials(text: &str) -> String {
    let text = text.split_once("://").map_or(text.into(), |(scheme, rest)| {
        let rest = rest.rfind('@').map_or(rest.into(), |host| format!("...{}", &rest[host..]));
        // A password in the query may have an @ of its own.
        match text[scheme.len()..].contains('?') {
            true => format!("{scheme}://..."),
            false => format!("{scheme}://{rest}"),
        }
    });
    text.chars().take(LONGEST).collect()
}

/// Whether a setting may be a server's address, which can hold a password however it is misspelt.
fn may_hold_secret(arguments: &Value) -> bool {
    let setting = format!("{} {} {}", arguments["key"], arguments["value"], arguments["edits"])
        .to_lowercase();
    ["redis", "://", "pass="].iter().any(|sign| setting.contains(sign))
}

/// The arguments as they may be logged, with no secrets.
pub(crate) fn shown(command: &Command, arguments: &Value) -> String {
    let known = arguments
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, _)| command.has_argument(key) && !is_secret(key));
    let show = |(key, value): (&String, &Value)| match value {
        Value::String(text) if key == "text" => format!("text=({} octets)", text.len()),
        _ if (key == "value" || key == "edits") && may_hold_secret(arguments) => {
            format!("{key}=(hidden)")
        }
        _ if key == "files" || key == "text" => {
            format!("{key}=({} files)", value.as_object().map_or(0, |all| all.len()))
        }
        _ => format!("{key}={}", without_credentials(&value.to_string())),
    };
    Vec::from_iter(known.map(show)).join(" ")
}

/// Adds entries, and deletes the oldest beyond [`KEPT`].
fn store(
    state: &rusqlite::Transaction<'_>,
    entries: &VecDeque<(String, Entry)>,
) -> rusqlite::Result<()> {
    let mut insert = state.prepare_cached("INSERT INTO log VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)")?;
    for (time, rest) in entries {
        insert.execute(rusqlite::params_from_iter([time].into_iter().chain(rest)))?;
    }
    let last_to_go = state.last_insert_rowid() - KEPT;
    if !state.prepare_cached("SELECT 1 FROM log WHERE id <= ?")?.exists([last_to_go])? {
        return Ok(());
    }
    // The trigger that refuses deletions is back before the transaction ends.
    let guard: String = state.query_row(
        "SELECT sql FROM sqlite_schema WHERE name = 'log_is_not_cut'",
        [],
        |row| row.get(0),
    )?;
    state.execute_batch(&format!(
        "DROP TRIGGER log_is_not_cut; DELETE FROM log WHERE id <= {last_to_go}; {guard}"
    ))
}

impl Site {
    pub(crate) fn note(
        &self,
        caller: &Caller,
        command: &Command,
        arguments: String,
        failure: Option<&Failure>,
    ) {
        let result = failure.map_or("ok".into(), |failure| {
            format!("refused: {}", without_credentials(failure.headline()))
        });
        let terminal = caller.address.map_or("local".into(), |address| address.to_string());
        let entry = [
            caller.user.clone(),
            terminal,
            caller.session.clone(),
            command.name.into(),
            arguments,
            result,
        ];
        // Commands that show a subscriber or download a file are logged every time.
        let discloses =
            ["subscriber", "numbers show", "trace", "export", "backup fetch", "config export"];
        if failure.is_some() || command.only_asks() && !discloses.contains(&command.name) {
            let key =
                (caller.user.clone(), caller.session.clone(), command.name, failure.is_some());
            let repeats = lock(&self.access.log.repeats);
            let is_full = repeats.len() >= MOST;
            let is_stale = repeats.get(&key).is_some_and(|own| own.since.elapsed() >= REPEAT);
            drop(repeats);
            if is_full || is_stale {
                self.sum_up_refusals(|age| is_full || age >= REPEAT);
            }
            let mut repeats = lock(&self.access.log.repeats);
            let own = repeats.entry(key).or_insert(Repeats {
                since: Instant::now(),
                count: 0,
                refusal: None,
            });
            own.count += 1;
            if own.count > failure.map_or(1, |_| MOST_REFUSALS) {
                own.refusal = failure.map(|_| entry);
                return;
            }
        }
        self.enter(entry, !command.only_asks());
        self.store_log();
    }

    fn enter(&self, entry: Entry, is_for_journal: bool) {
        if is_for_journal {
            let [user, terminal, _, name, arguments, result] = &entry;
            tracing::info!(
                "command of {user} at {terminal}: {}: {result}",
                format!("{name} {arguments}").trim_end()
            );
        }
        let mut waiting = lock(&self.access.log.waiting);
        if self.state.is_on_disk() && waiting.len() < MOST {
            waiting.push_back((timestamp(SystemTime::now()), entry));
        }
    }

    /// Forgets the repeats whose age is due, and logs how many refusals of each were left out.
    pub(crate) fn sum_up_refusals(&self, is_due: impl Fn(Duration) -> bool) {
        let mut repeats = lock(&self.access.log.repeats);
        for (_, own) in repeats.extract_if(|_, own| is_due(own.since.elapsed())) {
            if let Some(mut entry) = own.refusal {
                let more = own.count - MOST_REFUSALS;
                entry[5] += &format!(" (the last of {more} more refusals)");
                self.enter(entry, true);
            }
        }
    }

    /// Entries that cannot be written wait in memory, and an alarm is raised.
    pub(crate) fn store_log(&self) {
        self.sum_up_refusals(|age| age >= REPEAT);
        let mut waiting = lock(&self.access.log.waiting);
        if !waiting.is_empty() && self.state.write(|state| store(state, &waiting)).is_ok() {
            waiting.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::database::{Database, STATE};

    #[test]
    fn the_oldest_entries_make_room() {
        let state = Database::open(None, &STATE).unwrap();
        let add = |count| {
            state.write(|state| store(state, &vec![Default::default(); count].into())).unwrap()
        };
        add(3);
        state
            .write(|state| {
                state.execute("INSERT INTO log VALUES (?, '', '', '', '', '', '', '')", [KEPT])
            })
            .unwrap();
        add(2);
        let ids: Vec<i64> = state.rows("SELECT id FROM log", [], |row| row.get(0)).unwrap();
        assert_eq!(ids, [3, KEPT, KEPT + 1, KEPT + 2]);
        assert!(state.write(|state| state.execute("DELETE FROM log", [])).is_err());
    }
}
