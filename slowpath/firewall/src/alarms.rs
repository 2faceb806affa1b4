//! The alarms that stand. Each is logged as it is raised and as it is cleared.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Minor,
    Major,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alarm {
    pub name: String,
    /// The linkset, the file or the server that it is about.
    pub subject: String,
    pub severity: Severity,
    pub since: String,
    /// Its latest cause.
    pub text: String,
}

#[derive(Default)]
pub struct Alarms(Mutex<BTreeMap<(&'static str, String), Alarm>>);

pub(crate) fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

impl Alarms {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<(&'static str, String), Alarm>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn raise(&self, name: &'static str, subject: &str, severity: Severity, text: String) {
        let mut all = self.lock();
        let old = all.get(&(name, subject.into()));
        if old.is_none_or(|old| old.severity != severity) {
            tracing::warn!("alarm {name} for {subject}: {text}");
        }
        let since = old.map_or_else(|| timestamp(SystemTime::now()), |old| old.since.clone());
        all.insert(
            (name, subject.into()),
            Alarm { name: name.into(), subject: subject.into(), severity, since, text },
        );
    }

    pub fn clear(&self, name: &'static str, subject: &str) {
        if self.lock().remove(&(name, subject.into())).is_some() {
            tracing::info!("alarm {name} for {subject} is cleared");
        }
    }

    pub fn standing(&self) -> Vec<Alarm> {
        self.lock().values().cloned().collect()
    }
}
