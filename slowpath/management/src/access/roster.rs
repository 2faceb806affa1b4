//! Who may give which commands.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Failure;
use crate::commands::{Command, class};

/// The most users, the most groups, and the most tokens.
const MOST: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct User {
    /// The password's Argon2id hash, in the PHC string format.
    pub(crate) hash: String,
    pub(crate) groups: BTreeSet<String>,
    /// The networks that the user may connect from. An empty list allows any.
    pub(crate) from: Vec<String>,
}

impl User {
    pub(crate) fn may_come_from(&self, address: Option<IpAddr>) -> bool {
        let mut networks = self.from.iter().filter_map(|text| text.parse::<IpNet>().ok());
        self.from.is_empty()
            || address.is_none_or(|address| networks.any(|network| network.contains(&address)))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Token {
    pub(crate) user: String,
    pub(crate) name: String,
    pub(crate) created: i64,
    pub(crate) expires: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Roster {
    pub(crate) users: BTreeMap<String, User>,
    /// The command classes of each group.
    pub(crate) groups: BTreeMap<String, BTreeSet<String>>,
    /// The commands that are in another class than their usual one.
    pub(crate) moved: BTreeMap<String, String>,
    /// The tokens, by their SHA-256.
    pub(crate) tokens: BTreeMap<String, Token>,
}

impl Default for Roster {
    fn default() -> Self {
        use class::*;
        let groups: [(&str, &[&str]); _] = [
            ("viewer", &[STATE]),
            ("operator", &[STATE, CONTROL, SUBSCRIBERS]),
            ("engineer", &[STATE, CONTROL, SUBSCRIBERS, CONFIGURATION]),
            ("accountant", &[ACCOUNTING]),
            (
                "administrator",
                &[STATE, CONTROL, SUBSCRIBERS, CONFIGURATION, ACCOUNTING, BACKUP, SECURITY],
            ),
        ];
        let groups = groups.map(|(name, classes)| {
            (name.into(), classes.iter().map(|&class| class.into()).collect())
        });
        Self {
            users: BTreeMap::new(),
            groups: groups.into(),
            moved: BTreeMap::new(),
            tokens: BTreeMap::new(),
        }
    }
}

impl Roster {
    pub(crate) fn class_of<'r>(&'r self, command: &'r Command) -> &'r str {
        self.moved.get(command.name).map_or(command.class, String::as_str)
    }

    pub(crate) fn classes(&self, user: &str) -> BTreeSet<&str> {
        let groups = self.users.get(user).into_iter().flat_map(|user| &user.groups);
        groups.filter_map(|group| self.groups.get(group)).flatten().map(String::as_str).collect()
    }

    pub(crate) fn user(&mut self, name: &str) -> Result<&mut User, Failure> {
        self.users
            .get_mut(name)
            .ok_or_else(|| Failure::unknown(format!("no user is called {name:?}")))
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        if self.users.len().max(self.groups.len()).max(self.tokens.len()) > MOST {
            return Err(Failure::conflict(format!(
                "there can be {MOST} users, and as many groups and tokens"
            )));
        }
        let mut memberships = self
            .users
            .iter()
            .flat_map(|(name, user)| user.groups.iter().map(move |group| (name, group)));
        match memberships.find(|(_, group)| !self.groups.contains_key(*group)) {
            Some((user, group)) => Err(Failure::invalid(format!(
                "user {user} would be in the group {group:?}, and there would be none of that name"
            ))),
            None => Ok(()),
        }
    }
}

/// Checks the name of a user, a group, a class or a token.
pub(crate) fn name(text: &str) -> Result<String, Failure> {
    let is_plain = |symbol: char| symbol.is_ascii_alphanumeric() || "._@-".contains(symbol);
    (text.len() <= 64
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(is_plain))
    .then(|| text.into())
    .ok_or_else(|| {
        Failure::invalid(
            "a name starts with a letter or a digit, and has up to 64 of those and of . _ @ -",
        )
    })
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], Failure> {
    let mut octets = [0; N];
    getrandom::fill(&mut octets).map_err(Failure::unavailable)?;
    Ok(octets)
}

pub(crate) fn hash(password: &str) -> Result<String, Failure> {
    if !(10..=256).contains(&password.chars().count()) {
        return Err(Failure::invalid("a password has 10 to 256 characters"));
    }
    let salt = SaltString::encode_b64(&random::<16>()?).map_err(Failure::unavailable)?;
    Ok(Argon2::default()
        .hash_password(password.as_bytes(), &salt)
        .map_err(Failure::unavailable)?
        .to_string())
}

/// Checks a password. It takes just as long if the user does not exist.
pub(crate) fn verify(user: Option<&User>, password: &str) -> bool {
    match user.and_then(|user| PasswordHash::new(&user.hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        None => {
            let _ = std::hint::black_box(hash("that of no user"));
            false
        }
    }
}
