//! Limits how many commands run at once, so that no caller can keep the others waiting.

use std::sync::{Arc, Mutex};

use hashbrown::HashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::access::{Caller, Credential};
use crate::{Failure, lock};

const MOST_COMMANDS: usize = 32;
const COMMANDS_EACH: usize = 12;
const MOST_LOGINS: usize = 8;

/// A permit, which is released when it is dropped.
pub(super) type Turn = Option<OwnedSemaphorePermit>;

pub(super) struct Turns {
    commands: Arc<Semaphore>,
    logins: Arc<Semaphore>,
    large_bodies: Arc<Semaphore>,
    /// Permits by user name. Callers who have not logged in share the empty name.
    users: Mutex<HashMap<String, Arc<Semaphore>>>,
}

fn take(turns: &Arc<Semaphore>, refusal: &str) -> Result<Turn, Failure> {
    turns.clone().try_acquire_owned().map(Some).map_err(|_| Failure::busy(refusal))
}

impl Turns {
    pub(super) fn new() -> Self {
        let [commands, logins, large_bodies] =
            [MOST_COMMANDS, MOST_LOGINS, 1].map(|turns| Arc::new(Semaphore::new(turns)));
        Self { commands, logins, large_bodies, users: Mutex::default() }
    }

    /// One of this user's permits. The host is not limited here.
    pub(super) fn of_user(&self, caller: &Caller) -> Result<Turn, Failure> {
        if (caller.credential, caller.address) == (Credential::Host, None) {
            return Ok(None);
        }
        let mut users = lock(&self.users);
        users.retain(|_, own| own.available_permits() < COMMANDS_EACH);
        let own = users
            .entry(caller.user.clone())
            .or_insert_with(|| Semaphore::new(COMMANDS_EACH).into());
        take(own, "too many of this user's commands are under way")
    }

    pub(super) fn of_command(&self) -> Result<Turn, Failure> {
        take(&self.commands, "too many commands are under way")
    }

    pub(super) fn of_login(&self) -> Result<Turn, Failure> {
        take(&self.logins, "too many logins are under way")
    }

    pub(super) fn of_large_body(&self) -> Result<Turn, Failure> {
        take(&self.large_bodies, "another large request is under way")
    }
}
