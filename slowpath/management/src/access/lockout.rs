//! The counts of wrong passwords and of forbidden commands.
//!
//! The two are counted separately. Anyone can send wrong passwords for a user, so those block only
//! the user's logins. Activity in the user's sessions says nothing about who is guessing, so only
//! the right password resets that count.

use std::sync::Mutex;
use std::time::Instant;

use hashbrown::HashMap;
use sigrelay_alarms::Severity;
use sigrelay_config::Guard;

use super::roster::Roster;
use crate::{Site, lock};

/// The most unknown user names whose failures are counted.
const MOST_STRANGERS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Offence {
    Password,
    Command,
}

struct Failures {
    count: u32,
    last: Instant,
}

/// The counts, by a user's name or by `user/token`.
#[derive(Default)]
pub(crate) struct Lockouts(Mutex<HashMap<(Offence, String), Failures>>);

impl Lockouts {
    pub(super) fn is_locked_for(&self, offence: Offence, guard: &Guard, culprit: &str) -> bool {
        lock(&self.0).get(&(offence, culprit.to_owned())).is_some_and(|own| {
            own.count >= guard.lockout_after && own.last.elapsed() < guard.lockout_for
        })
    }

    pub(crate) fn is_locked(&self, guard: &Guard, culprit: &str) -> bool {
        [Offence::Password, Offence::Command]
            .into_iter()
            .any(|offence| self.is_locked_for(offence, guard, culprit))
    }

    pub(super) fn forgive(&self, offence: Offence, culprit: &str) {
        lock(&self.0).remove(&(offence, culprit.to_owned()));
    }

    /// Forgets the failures of a user and of its tokens.
    pub(crate) fn unlock(&self, user: &str) {
        lock(&self.0).retain(|(_, culprit), _| culprit.split('/').next() != Some(user));
    }
}

impl Site {
    pub(super) fn count_failure(&self, roster: &Roster, offence: Offence, culprit: &str) {
        let (guard, mut failures) = (self.guard(), lock(&self.access.lockouts.0));
        failures.retain(|_, own| own.last.elapsed() < guard.lockout_for);
        let is_known =
            culprit.split('/').next().is_some_and(|user| roster.users.contains_key(user));
        if !is_known && failures.len() >= MOST_STRANGERS {
            return;
        }
        let own = failures
            .entry((offence, culprit.into()))
            .or_insert(Failures { count: 0, last: Instant::now() });
        (own.count, own.last) = (own.count + 1, Instant::now());
        if own.count >= guard.lockout_after && is_known {
            let what = match offence {
                Offence::Password => "wrong passwords",
                Offence::Command => {
                    self.access.log_out(culprit, "");
                    "forbidden commands"
                }
            };
            let text = format!("{} {what} in a row", own.count);
            self.operator.alarms.raise("lockout", culprit, Severity::Warning, text);
        }
    }

    /// Clears the alarms of lockouts that have ended.
    pub(crate) fn review_lockouts(&self) {
        let (alarms, guard) = (&self.operator.alarms, self.guard());
        alarms
            .subjects("lockout")
            .iter()
            .filter(|user| !self.access.lockouts.is_locked(&guard, user))
            .for_each(|user| alarms.clear("lockout", user));
    }
}
