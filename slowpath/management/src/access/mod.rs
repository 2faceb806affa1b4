//! Logins, sessions, tokens and lockouts.

mod lockout;
pub(crate) mod log;
pub(crate) mod roster;

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use sigrelay_config::Guard;

use crate::commands::{self, Command, class};
pub(crate) use crate::files::digest_text as digest;
use crate::files::{hex, today};
use crate::{Failure, Site, lock};
use lockout::{Lockouts, Offence};
use roster::{Roster, random};

/// The most sessions of one user. A further login ends the oldest.
const MOST_SESSIONS: usize = 32;
const INVITATION: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Credential {
    None,
    /// The gateway's own user on the host, or the holder of a one-time link. Has every right.
    Host,
    Session,
    Token,
}

#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub(crate) user: String,
    pub(crate) credential: Credential,
    /// Names the session or the token in the log, and is no secret.
    pub(crate) session: String,
    /// `None` on the host itself.
    pub(crate) address: Option<IpAddr>,
}

impl Caller {
    pub(crate) fn host(what: &str) -> Self {
        Self {
            user: format!("({what})"),
            credential: Credential::Host,
            session: String::new(),
            address: None,
        }
    }

    pub(crate) fn stranger(address: Option<IpAddr>) -> Self {
        Self { user: String::new(), credential: Credential::None, session: String::new(), address }
    }

    /// The name that this caller's forbidden commands are counted under. Those given with a token
    /// lock out only that token.
    fn culprit(&self) -> String {
        if self.credential == Credential::Token {
            format!("{}/{}", self.user, self.session)
        } else {
            self.user.clone()
        }
    }
}

struct Session {
    caller: Caller,
    used: Instant,
}

#[derive(Default)]
pub(crate) struct Access {
    /// `None` until the roster has been read.
    roster: Mutex<Option<Arc<Roster>>>,
    /// Serializes changes to the roster.
    changing: Mutex<()>,
    /// Serializes password checks, since each takes much memory, and a failure must be counted
    /// before the next attempt.
    hashing: Mutex<()>,
    /// By the digest of their secret.
    sessions: Mutex<HashMap<String, Session>>,
    invitation: Mutex<Option<(String, Instant)>>,
    pub(crate) lockouts: Lockouts,
    pub(crate) log: log::Log,
}

pub(crate) fn secret() -> Result<String, Failure> {
    Ok(hex(&random::<32>()?))
}

impl Access {
    pub(crate) fn invite(&self) -> Result<String, Failure> {
        secret().inspect(|code| *lock(&self.invitation) = Some((digest(code), Instant::now())))
    }

    /// Ends all of a user's sessions except `but`.
    pub(crate) fn log_out(&self, user: &str, but: &str) {
        lock(&self.sessions).retain(|_, own| own.caller.user != user || own.caller.session == but);
    }

    pub(crate) fn end(&self, session: &str) {
        lock(&self.sessions).retain(|_, own| own.caller.session != session);
    }

    /// Every session, with how long it has been idle.
    pub(crate) fn sessions(&self, guard: &Guard) -> Vec<(Caller, Duration)> {
        let sessions = lock(&self.sessions);
        let all = sessions.values().map(|own| (own.caller.clone(), own.used.elapsed()));
        all.filter(|(_, idle)| *idle < guard.idle_logout).collect()
    }

    /// Returns the new session's secret, and its caller.
    fn open_session(&self, caller: Caller) -> Result<(String, Caller), Failure> {
        let (secret, caller) = (secret()?, Caller { session: hex(&random::<6>()?), ..caller });
        let mut sessions = lock(&self.sessions);
        let own = Vec::from_iter(
            sessions
                .iter()
                .filter(|(_, own)| own.caller.user == caller.user)
                .map(|(key, own)| (own.used, key.clone())),
        );
        own.iter()
            .min()
            .filter(|_| own.len() >= MOST_SESSIONS)
            .map(|(_, oldest)| sessions.remove(oldest));
        sessions.insert(digest(&secret), Session { caller: caller.clone(), used: Instant::now() });
        Ok((secret, caller))
    }
}

fn locked() -> Failure {
    Failure::forbidden(
        "this user is locked out, after too many wrong passwords or forbidden commands",
    )
}

impl Site {
    pub(crate) fn guard(&self) -> Guard {
        self.editor.management().guard
    }

    pub(crate) fn roster(&self) -> Result<Arc<Roster>, Failure> {
        let mut known = lock(&self.access.roster);
        if let Some(roster) = &*known {
            return Ok(roster.clone());
        }
        // A write creates the file, if a full disk has prevented that so far.
        self.state.write(|_| Ok(()))?;
        let stored =
            self.state.rows("SELECT document FROM roster", [], |row| row.get::<_, String>(0))?;
        let roster = stored.first().map(|text| serde_json::from_str::<Roster>(text)).transpose();
        let roster = roster.map_err(|_| {
            Failure::unavailable(format!("the users in {} are damaged", self.state.name()))
        })?;
        Ok(known.insert(roster.unwrap_or_default().into()).clone())
    }

    /// The change is on disk when this returns, or has not been made.
    pub(crate) fn change_roster<R>(
        &self,
        change: impl FnOnce(&mut Roster) -> Result<R, Failure>,
    ) -> Result<R, Failure> {
        self.collector()?;
        let (_turn, mut roster) = (lock(&self.access.changing), Roster::clone(&*self.roster()?));
        let result = change(&mut roster)?;
        roster.check()?;
        let document = serde_json::to_string(&roster).map_err(Failure::unavailable)?;
        self.state.write(|state| state.execute("REPLACE INTO roster VALUES (1, ?)", [document]))?;
        *lock(&self.access.roster) = Some(roster.into());
        Ok(result)
    }

    /// A wrong password counts towards a lockout, unless it comes from an address that the user may
    /// not log in from.
    pub(crate) fn check_password(
        &self,
        name: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<(), Failure> {
        let (_turn, roster) = (lock(&self.access.hashing), self.roster()?);
        let (user, lockouts) = (roster.users.get(name), &self.access.lockouts);
        let is_counted = user.is_none_or(|user| user.may_come_from(address));
        if is_counted && lockouts.is_locked(&self.guard(), name) {
            return Err(locked());
        }
        if !roster::verify(user.filter(|_| is_counted), password) {
            if is_counted && roster::name(name).is_ok() {
                self.count_failure(&roster, Offence::Password, name);
            }
            return Err(Failure::anonymous("the user or the password is wrong"));
        }
        lockouts.forgive(Offence::Password, name);
        Ok(())
    }

    pub(crate) fn log_in(
        &self,
        user: &str,
        password: &str,
        address: Option<IpAddr>,
    ) -> Result<(String, Caller), Failure> {
        self.check_password(user, password, address)?;
        self.access.open_session(Caller {
            user: user.into(),
            credential: Credential::Session,
            ..Caller::stranger(address)
        })
    }

    pub(crate) fn accept_invitation(
        &self,
        code: &str,
        address: Option<IpAddr>,
    ) -> Result<(String, Caller), Failure> {
        let invitation = lock(&self.access.invitation)
            .take_if(|(own, since)| *own == digest(code) && since.elapsed() < INVITATION);
        invitation.ok_or_else(|| Failure::anonymous("this link has been used, or is too old"))?;
        self.access.open_session(Caller { address, ..Caller::host("guest") })
    }

    /// Identifies the caller by this secret, or by the lack of one. An automatic request, such as
    /// the console's polling, does not keep a session alive.
    pub(crate) fn identify(
        &self,
        secret: Option<&str>,
        address: Option<IpAddr>,
        is_by_hand: bool,
    ) -> Result<Caller, Failure> {
        let (guard, Some(key)) = (self.guard(), secret.map(digest)) else {
            let is_trusted = address.is_none()
                && (!self.guard().socket_login || self.roster()?.users.is_empty());
            return Ok(if is_trusted { Caller::host("host") } else { Caller::stranger(address) });
        };
        let mut sessions = lock(&self.access.sessions);
        sessions.retain(|_, own| own.used.elapsed() < guard.idle_logout);
        let session = sessions.get_mut(&key).map(|own| {
            own.used = if is_by_hand { Instant::now() } else { own.used };
            Caller { address, ..own.caller.clone() }
        });
        drop(sessions);
        let roster = self.roster()?;
        let token =
            roster.tokens.get(&key).filter(|token| token.expires.is_none_or(|end| today() < end));
        let token = token.map(|token| Caller {
            user: token.user.clone(),
            credential: Credential::Token,
            session: token.name.clone(),
            address,
        });
        let caller = session.or(token).filter(|caller| {
            caller.credential == Credential::Host
                || roster.users.get(&caller.user).is_some_and(|user| user.may_come_from(address))
        });
        let caller = caller.ok_or_else(|| {
            Failure::anonymous(
                "the session has ended, or the token is not valid\n  help: log in again",
            )
        })?;
        if self.access.lockouts.is_locked_for(Offence::Command, &guard, &caller.culprit()) {
            Err(locked())
        } else {
            Ok(caller)
        }
    }

    pub(crate) fn permits(&self, caller: &Caller, command: &Command) -> Result<bool, Failure> {
        Ok(match (caller.credential, command.class) {
            (_, class::OPEN) => true,
            (Credential::Host, own) => own != class::HOST || caller.address.is_none(),
            _ if command.name == "metrics" && self.guard().open_metrics => true,
            (Credential::None, _) => false,
            (_, class::OWN) => true,
            (_, own) => {
                let roster = self.roster()?;
                let needed =
                    if own == class::HOST { class::SECURITY } else { roster.class_of(command) };
                roster.classes(&caller.user).contains(needed)
                    && (own != class::HOST || caller.address.is_none())
            }
        })
    }

    /// Checks the right to a second command, which some commands need for certain arguments.
    pub(crate) fn require(
        &self,
        caller: &Caller,
        other: &str,
        refusal: &str,
    ) -> Result<(), Failure> {
        let is_permitted = self.permits(caller, commands::named(other)?)?;
        is_permitted.then_some(()).ok_or_else(|| Failure::forbidden(refusal))
    }

    /// A forbidden command counts towards a lockout, and a permitted one resets that count.
    pub(crate) fn authorize(&self, caller: &Caller, command: &Command) -> Result<(), Failure> {
        match (self.permits(caller, command)?, caller.credential) {
            (false, Credential::None) => {
                Err(Failure::anonymous("this needs a login\n  help: give --user, or a token"))
            }
            (false, _) => {
                let roster = self.roster()?;
                self.count_failure(&roster, Offence::Command, &caller.culprit());
                Err(Failure::forbidden(match roster.class_of(command) {
                    class::HOST => {
                        format!("`{}` is given only on the gateway's own socket", command.name)
                    }
                    class => format!(
                        "`{}` is in the command class {class}, which {} does not have",
                        command.name, caller.user
                    ),
                }))
            }
            (true, _) => {
                self.access.lockouts.forgive(Offence::Command, &caller.culprit());
                Ok(())
            }
        }
    }
}
