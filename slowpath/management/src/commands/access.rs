//! The commands for logins, users, groups, command classes, tokens and the command log.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::class::*;
use super::{ALL, Call, Command, Nothing, command, named};
use crate::Failure;
use crate::access::roster::{self, Token, User};
use crate::access::{Caller, Credential, digest, secret};
use crate::files::{show_time, today};

#[derive(Deserialize, JsonSchema)]
struct Login {
    user: Option<String>,
    password: Option<String>,
    /// The code of a one-time link, instead of a user and a password
    code: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Secret {
    /// For the header `Authorization: Bearer`. It is shown this once.
    token: String,
}

#[derive(Serialize, JsonSchema)]
struct Identity {
    user: String,
    session: String,
    /// The commands that the caller may give.
    commands: Vec<&'static str>,
}

#[derive(Deserialize, JsonSchema)]
struct Name {
    name: String,
}

#[derive(Deserialize, JsonSchema)]
struct Membership {
    name: String,
    /// Its groups
    groups: Option<Vec<String>>,
    /// The addresses or networks that it may come from; any, if the list is empty
    from: Option<Vec<String>>,
}

#[derive(Deserialize, JsonSchema)]
struct NewUser {
    #[serde(flatten)]
    membership: Membership,
    new_password: String,
}

#[derive(Deserialize, JsonSchema)]
struct Reset {
    name: String,
    new_password: String,
}

#[derive(Deserialize, JsonSchema)]
struct Passwords {
    current_password: String,
    new_password: String,
}

#[derive(Serialize, JsonSchema)]
struct UserRow {
    name: String,
    groups: BTreeSet<String>,
    classes: Vec<String>,
    from: Vec<String>,
    locked: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Group {
    name: String,
    /// Its command classes
    classes: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Placement {
    /// The command, such as "config apply"
    command: String,
    /// A class, which may be a new one
    class: String,
}

#[derive(Deserialize, JsonSchema)]
struct TokenName {
    name: String,
    /// Whose it is [default: your own]
    owner: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct NewToken {
    #[serde(flatten)]
    token: TokenName,
    /// How long it is valid [default: until it is removed]
    days: Option<u16>,
}

#[derive(Serialize, JsonSchema)]
struct TokenRow {
    name: String,
    owner: String,
    created: String,
    expires: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct SessionRow {
    session: String,
    user: String,
    terminal: Option<IpAddr>,
    idle_seconds: u64,
}

#[derive(Deserialize, JsonSchema)]
struct Page {
    /// Only this user's
    of: Option<String>,
    /// Only those before the entry with this number
    before: Option<u32>,
    /// The most entries, up to 10000 [default: 100]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Entry {
    id: i64,
    time: String,
    user: String,
    terminal: String,
    session: String,
    command: String,
    arguments: String,
    result: String,
}

fn login(call: &Call<'_>, login: Login) -> Result<Secret, Failure> {
    let (site, address) = (call.site, call.caller.address);
    let (token, caller) = match login {
        Login { user: Some(user), password: Some(password), code: None } => {
            let known = site
                .roster()?
                .users
                .contains_key(&user)
                .then(|| Caller { user: user.clone(), ..Caller::stranger(address) });
            call.known_as.replace(known);
            site.log_in(&user, &password, address)?
        }
        Login { user: None, password: None, code: Some(code) } => {
            site.accept_invitation(&code, address)?
        }
        _ => return Err(Failure::invalid("give `user` and `password`")),
    };
    call.known_as.replace(Some(caller));
    Ok(Secret { token })
}

fn whoami(Call { site, caller, .. }: &Call<'_>, _: Nothing) -> Result<Identity, Failure> {
    let permitted = ALL.iter().filter(|command| site.permits(caller, command).unwrap_or(false));
    Ok(Identity {
        user: caller.user.clone(),
        session: caller.session.clone(),
        commands: permitted.map(|command| command.name).collect(),
    })
}

fn change_password(
    Call { site, caller, .. }: &Call<'_>,
    given: Passwords,
) -> Result<Nothing, Failure> {
    if caller.credential != Credential::Session {
        return Err(Failure::invalid(
            "a password is changed after a login with it\n  help: give --user",
        ));
    }
    // The session itself is still good.
    site.check_password(&caller.user, &given.current_password, caller.address)
        .map_err(|failure| Failure::forbidden(failure.text))?;
    set_password(site, &caller.user, &given.new_password, &caller.session)
}

fn set_password(
    site: &crate::Site,
    name: &str,
    password: &str,
    session: &str,
) -> Result<Nothing, Failure> {
    let hash = roster::hash(password)?;
    site.change_roster(|roster| roster.user(name).map(|user| user.hash = hash))?;
    site.access.log_out(name, session);
    Ok(Nothing {})
}

impl Membership {
    fn apply(self, user: &mut User) -> Result<Nothing, Failure> {
        let network = |text: &String| {
            let network =
                text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            network
                .map(|network| network.to_string())
                .map_err(|_| Failure::invalid(format!("{text:?} is not an address or a network")))
        };
        if let Some(from) = self.from {
            user.from = from.iter().map(network).collect::<Result<_, _>>()?;
        }
        self.groups.into_iter().for_each(|groups| user.groups = groups.into_iter().collect());
        Ok(Nothing {})
    }
}

fn add_user(
    call: &Call<'_>,
    NewUser { membership, new_password }: NewUser,
) -> Result<Nothing, Failure> {
    let (name, hash) = (roster::name(&membership.name)?, roster::hash(&new_password)?);
    let mut user = User { hash, groups: ["viewer".into()].into(), from: Vec::new() };
    membership.apply(&mut user)?;
    call.site.change_roster(|roster| match roster.users.insert(name.clone(), user) {
        Some(_) => Err(Failure::conflict(format!("there is a user {name} already"))),
        None => Ok(()),
    })?;
    call.site.access.lockouts.unlock(&name);
    Ok(Nothing {})
}

fn remove_user(call: &Call<'_>, Name { name }: Name) -> Result<Nothing, Failure> {
    call.site.change_roster(|roster| {
        roster.user(&name)?;
        roster.users.remove(&name);
        roster.tokens.retain(|_, token| token.user != name);
        Ok(())
    })?;
    call.site.access.log_out(&name, "");
    Ok(Nothing {})
}

fn unlock(call: &Call<'_>, Name { name }: Name) -> Result<Nothing, Failure> {
    roster::Roster::clone(&*call.site.roster()?).user(&name)?;
    call.site.access.lockouts.unlock(&name);
    Ok(Nothing {})
}

fn users(Call { site, .. }: &Call<'_>, _: Nothing) -> Result<Vec<UserRow>, Failure> {
    let roster = site.roster()?;
    let row = |(name, user): (&String, &User)| UserRow {
        name: name.clone(),
        groups: user.groups.clone(),
        classes: roster.classes(name).into_iter().map(Into::into).collect(),
        from: user.from.clone(),
        locked: site.access.lockouts.is_locked(&site.guard(), name),
    };
    Ok(roster.users.iter().map(row).collect())
}

fn set_group(call: &Call<'_>, Group { name, classes }: Group) -> Result<Nothing, Failure> {
    call.site.change_roster(|roster| {
        if let Some(class) = classes.iter().find(|&class| roster::name(class).is_err() || ALL.iter().all(|command| roster.class_of(command) != class)) {
            return Err(Failure::invalid(format!("no command is in a class {class:?}\n  help: `classes` lists them, and `class set` makes one")));
        }
        roster.groups.insert(roster::name(&name)?, classes.into_iter().collect());
        Ok(Nothing {})
    })
}

fn set_class(call: &Call<'_>, Placement { command, class }: Placement) -> Result<Nothing, Failure> {
    let (command, class) = (named(&command)?, roster::name(&class)?);
    if roster::name(command.class).is_err() {
        return Err(Failure::invalid(format!(
            "`{}` cannot leave its class {}",
            command.name, command.class
        )));
    }
    call.site.change_roster(|roster| {
        roster.moved.insert(command.name.into(), class);
        Ok(Nothing {})
    })
}

/// Only a caller who may change users can manage another user's tokens.
fn owner(Call { site, caller, .. }: &Call<'_>, given: Option<String>) -> Result<String, Failure> {
    match given.filter(|owner| *owner != caller.user) {
        Some(other) => site.authorize(caller, named("user set")?).map(|()| other),
        None if caller.credential == Credential::Host => {
            Err(Failure::invalid("a token is some user's\n  help: give --owner"))
        }
        None => Ok(caller.user.clone()),
    }
}

fn add_token(
    call: &Call<'_>,
    NewToken { token: TokenName { name, owner: given }, days }: NewToken,
) -> Result<Secret, Failure> {
    if call.caller.credential == Credential::Token {
        return Err(Failure::invalid(
            "a token cannot make another\n  help: log in with a password",
        ));
    }
    let (user, name, token) = (owner(call, given)?, roster::name(&name)?, secret()?);
    call.site.change_roster(|roster| {
        roster.user(&user)?;
        let own = Vec::from_iter(roster.tokens.values().filter(|token| token.user == user));
        if own.len() >= 32 || own.iter().any(|token| token.name == name) {
            return Err(Failure::conflict(format!(
                "{user} has a token of this name already, or has 32"
            )));
        }
        let expires = days.map(|days| today() + 86_400 * i64::from(days));
        roster.tokens.insert(digest(&token), Token { user, name, created: today(), expires });
        Ok(Secret { token })
    })
}

fn remove_token(
    call: &Call<'_>,
    TokenName { name, owner: given }: TokenName,
) -> Result<Nothing, Failure> {
    let user = owner(call, given)?;
    call.site.change_roster(|roster| {
        let removed = roster
            .tokens
            .extract_if(.., |_, token| token.user == user && token.name == name)
            .next();
        removed
            .map(|_| Nothing {})
            .ok_or_else(|| Failure::unknown(format!("{user} has no token {name:?}")))
    })
}

fn tokens(Call { site, caller, .. }: &Call<'_>, _: Nothing) -> Result<Vec<TokenRow>, Failure> {
    let (roster, sees_all) = (site.roster()?, site.permits(caller, named("users")?)?);
    let row = |token: &Token| TokenRow {
        name: token.name.clone(),
        owner: token.user.clone(),
        created: show_time(token.created),
        expires: token.expires.map(show_time),
    };
    Ok(roster
        .tokens
        .values()
        .filter(|token| sees_all || token.user == caller.user)
        .map(row)
        .collect())
}

fn sessions(Call { site, .. }: &Call<'_>, _: Nothing) -> Result<Vec<SessionRow>, Failure> {
    let row = |(Caller { session, user, address, .. }, idle): (Caller, std::time::Duration)| {
        SessionRow { session, user, terminal: address, idle_seconds: idle.as_secs() }
    };
    Ok(site.access.sessions(&site.guard()).into_iter().map(row).collect())
}

fn log(call: &Call<'_>, Page { of, before, limit }: Page) -> Result<Vec<Entry>, Failure> {
    call.site.collector()?;
    let query =
        "SELECT * FROM log WHERE (?1 IS NULL OR user = ?1) AND id < ?2 ORDER BY id DESC LIMIT ?3";
    call.site.state.rows(
        query,
        (of, before.map_or(i64::MAX, i64::from), limit.unwrap_or(100).min(10_000)),
        |row| {
            let (id, time, user, terminal, session, command, arguments, result) = row.try_into()?;
            Ok(Entry { id, time, user, terminal, session, command, arguments, result })
        },
    )
}

pub(super) fn commands() -> Vec<Command> {
    vec![
        command("login", "POST login", OPEN, "Log in, and get a session's token", login),
        command("logout", "POST logout", OWN, "End this session", |call, _: Nothing| {
            call.site.access.end(&call.caller.session);
            Ok(Nothing {})
        }),
        command(
            "whoami",
            "GET whoami",
            OWN,
            "Show who you are, and the commands that you may give",
            whoami,
        )
        .shown_as("user session commands"),
        command("password", "PUT password", OWN, "Change your own password", change_password),
        command("tokens", "GET tokens", OWN, "List the API tokens", tokens)
            .shown_as("name owner created expires"),
        command(
            "token add <name>",
            "POST tokens",
            OWN,
            "Make an API token, which has its owner's rights",
            add_token,
        ),
        command("token remove <name>", "DELETE tokens/{name}", OWN, "Revoke a token", remove_token),
        command("users", "GET users", SECURITY, "List the users", users)
            .shown_as("name groups classes from locked"),
        command(
            "user add <name>",
            "POST users",
            SECURITY,
            "Add a user, who is a viewer unless it is given groups",
            add_user,
        ),
        command(
            "user set <name>",
            "PATCH users/{name}",
            SECURITY,
            "Change a user's groups, or where it may come from",
            |call, given: Membership| {
                call.site.change_roster(|roster| {
                    let user = roster.user(&given.name)?;
                    given.apply(user)
                })
            },
        ),
        command(
            "user remove <name>",
            "DELETE users/{name}",
            SECURITY,
            "Remove a user, with its sessions and tokens",
            remove_user,
        ),
        command(
            "user unlock <name>",
            "POST users/{name}/unlock",
            SECURITY,
            "End a user's lockout",
            unlock,
        ),
        command(
            "user reset <name>",
            "PUT users/{name}/password",
            HOST,
            "Replace a forgotten password",
            |call, Reset { name, new_password }| set_password(call.site, &name, &new_password, ""),
        ),
        command(
            "groups",
            "GET groups",
            SECURITY,
            "List the groups, and their command classes",
            |call, _: Nothing| {
                Ok(Vec::from_iter(
                    call.site.roster()?.groups.clone().into_iter().map(|(name, classes)| Group {
                        name,
                        classes: classes.into_iter().collect(),
                    }),
                ))
            },
        )
        .shown_as("name classes"),
        command(
            "group set <name> <classes>",
            "PUT groups/{name}",
            SECURITY,
            "Make a group, or give it other command classes",
            set_group,
        ),
        command(
            "group remove <name>",
            "DELETE groups/{name}",
            SECURITY,
            "Remove a group that has no user",
            |call, Name { name }| {
                call.site.change_roster(|roster| {
                    roster
                        .groups
                        .remove(&name)
                        .map(|_| Nothing {})
                        .ok_or_else(|| Failure::unknown(format!("no group is called {name:?}")))
                })
            },
        ),
        command(
            "classes",
            "GET classes",
            SECURITY,
            "List the commands, and the class of each",
            |call, _: Nothing| {
                let roster = call.site.roster()?;
                Ok(Vec::from_iter(ALL.iter().map(|command| Placement {
                    command: command.name.into(),
                    class: roster.class_of(command).into(),
                })))
            },
        )
        .shown_as("command class"),
        command(
            "class set <command> <class>",
            "PUT classes/{command}",
            SECURITY,
            "Move a command into another class",
            set_class,
        ),
        command("sessions", "GET sessions", SECURITY, "List who is logged in", sessions)
            .shown_as("session user terminal idle_seconds"),
        command("log", "GET log", SECURITY, "List the command log, the newest first", log)
            .shown_as("id time user terminal session command arguments result"),
    ]
}
