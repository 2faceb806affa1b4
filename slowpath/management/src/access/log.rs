//! The command log, which only grows and holds no secret.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashMap;
use serde_json::Value;
use sigrelay_firewall::timestamp;

use super::Caller;
use crate::commands::Command;
use crate::{Failure, Site, lock};

/// A session's question is logged again after this long.
const REPEAT: Duration = Duration::from_secs(600);
/// Of questions remembered, and of entries that wait for a full disk.
const MOST: usize = 10_000;
const LONGEST: usize = 1000;

#[derive(Default)]
pub(crate) struct Log {
    asked: Mutex<HashMap<[String; 6], Instant>>,
    waiting: Mutex<VecDeque<(String, [String; 6])>>,
}

pub(crate) fn is_secret(key: &str) -> bool {
    key.contains("password") || key == "code"
}

/// Without what stands before the host of a URL.
fn without_credentials(text: &str) -> String {
    let text = match (text.find("://"), text.rfind('@')) {
        (Some(scheme), Some(host)) if scheme < host => {
            format!("{}://...{}", &text[..scheme], &text[host..])
        }
        _ => text.into(),
    };
    text.chars().take(LONGEST).collect()
}

/// The arguments as the log may have them.
pub(crate) fn shown(command: &Command, arguments: &Value) -> String {
    let known = arguments
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, _)| command.has_argument(key) && !is_secret(key));
    let show = |(key, value): (&String, &Value)| match value {
        Value::String(text) if key == "text" => format!("text=({} octets)", text.len()),
        _ if key == "files" || key == "text" => {
            format!("{key}=({} files)", value.as_object().map_or(0, |all| all.len()))
        }
        _ => format!("{key}={}", without_credentials(&value.to_string())),
    };
    Vec::from_iter(known.map(show)).join(" ")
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
            format!(
                "refused: {}",
                without_credentials(failure.text.lines().next().unwrap_or_default())
            )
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
        if command.only_asks() {
            let mut asked = lock(&self.access.log.asked);
            if asked.get(&entry).is_some_and(|since| since.elapsed() < REPEAT) {
                return;
            } else if asked.len() >= MOST {
                asked.clear();
            }
            asked.insert(entry.clone(), Instant::now());
        } else {
            let [user, terminal, _, name, arguments, result] = &entry;
            tracing::info!("command of {user} at {terminal}: {name} {arguments}: {result}");
        }
        if self.state.is_on_disk() {
            let mut waiting = lock(&self.access.log.waiting);
            if waiting.len() < MOST {
                waiting.push_back((timestamp(SystemTime::now()), entry));
            }
            drop(waiting);
            self.store_log();
        }
    }

    /// What cannot be written waits, and an alarm stands.
    pub(crate) fn store_log(&self) {
        let mut waiting = lock(&self.access.log.waiting);
        let insert = |state: &rusqlite::Transaction<'_>| {
            let mut insert =
                state.prepare_cached("INSERT INTO log VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)")?;
            waiting.iter().try_for_each(|(time, rest)| {
                insert.execute(rusqlite::params_from_iter([time].into_iter().chain(rest))).map(drop)
            })
        };
        if !waiting.is_empty() && self.state.write(insert).is_ok() {
            waiting.clear();
        }
    }
}
