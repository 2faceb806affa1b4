//! A node's active alarms. Each is logged when it is raised and when it is cleared.
//!
//! Any thread but a worker may raise one. Nothing here decides when to, or stores the history.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most alarms that can be active, with as many again for critical ones. It also limits the
/// changes that wait for [`Alarms::take_turns`].
const MOST: usize = 65_536;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Warning,
    Minor,
    Major,
    Critical,
}

impl Severity {
    pub const ALL: [Self; 4] = [Self::Warning, Self::Minor, Self::Major, Self::Critical];

    pub fn name(self) -> &'static str {
        ["warning", "minor", "major", "critical"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Alarm {
    pub name: String,
    /// The link, the linkset, the file or the server that it is about.
    pub subject: String,
    pub severity: Severity,
    pub since: String,
    /// Its latest cause.
    pub text: String,
    /// Who has acknowledged it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acknowledged: Option<String>,
}

/// An alarm that has been raised, has changed its severity, or has been cleared.
#[derive(Clone, Debug)]
pub struct Turn {
    pub at: SystemTime,
    pub alarm: Alarm,
    pub is_cleared: bool,
}

#[derive(Default)]
struct Board {
    active: BTreeMap<(String, String), Alarm>,
    turns: VecDeque<Turn>,
    /// Whether an alarm that found no room has been logged.
    has_overflowed: bool,
}

impl Board {
    fn note(&mut self, alarm: Alarm, is_cleared: bool) {
        if self.turns.len() == MOST {
            self.turns.pop_front();
        }
        self.turns.push_back(Turn { at: SystemTime::now(), alarm, is_cleared });
    }
}

#[derive(Default)]
pub struct Alarms(Mutex<Board>);

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

impl Alarms {
    fn lock(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn raise(&self, name: &str, subject: &str, severity: Severity, text: String) {
        self.raise_since(SystemTime::now(), name, subject, severity, text);
    }

    pub fn raise_since(
        &self,
        since: SystemTime,
        name: &str,
        subject: &str,
        severity: Severity,
        text: String,
    ) {
        let (mut board, key) = (self.lock(), (name.to_owned(), subject.to_owned()));
        let is_full =
            board.active.len() >= if severity == Severity::Critical { 2 * MOST } else { MOST };
        let since = match board.active.get_mut(&key) {
            Some(old) if old.severity == severity => return old.text = text,
            Some(old) => old.since.clone(),
            None if is_full => {
                if !std::mem::replace(&mut board.has_overflowed, true) {
                    tracing::error!(
                        "{MOST} alarms are active, so {name} for {subject} is not raised, and others may not be"
                    );
                }
                return;
            }
            None => timestamp(since),
        };
        tracing::warn!("alarm {name} for {subject}: {text}");
        let alarm = Alarm {
            name: name.into(),
            subject: subject.into(),
            severity,
            since,
            text,
            acknowledged: None,
        };
        board.note(alarm.clone(), false);
        board.has_overflowed &= board.active.len() >= MOST / 2;
        board.active.insert(key, alarm);
    }

    pub fn clear(&self, name: &str, subject: &str) {
        let mut board = self.lock();
        if let Some(alarm) = board.active.remove(&(name.into(), subject.into())) {
            tracing::info!("alarm {name} for {subject} is cleared");
            board.note(alarm, true);
        }
    }

    /// Marks the alarms that `which` selects as acknowledged by `user`, and returns their count.
    pub fn acknowledge(&self, user: &str, which: impl Fn(&Alarm) -> bool) -> usize {
        let mut board = self.lock();
        board
            .active
            .values_mut()
            .filter(|alarm| which(alarm))
            .map(|alarm| _ = alarm.acknowledged.get_or_insert_with(|| user.into()))
            .count()
    }

    /// The subjects of the active alarms that have this name.
    pub fn subjects(&self, name: &str) -> Vec<String> {
        let board = self.lock();
        let own = board
            .active
            .range((name.to_owned(), String::new())..)
            .take_while(|((own, _), _)| own == name);
        own.map(|((_, subject), _)| subject.clone()).collect()
    }

    pub fn active(&self) -> Vec<Alarm> {
        self.lock().active.values().cloned().collect()
    }

    /// Takes the changes to alarms since the last call.
    pub fn take_turns(&self) -> VecDeque<Turn> {
        std::mem::take(&mut self.lock().turns)
    }
}
