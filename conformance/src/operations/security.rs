//! Test 10: passwords, command classes, the end of a session, and the command log.

use std::time::Duration;

use serde_json::json;
use sigrelay_management::Client;

use super::Centre;
use super::centre::{PASSWORD, Terminal, equal};
use crate::step::{Step, require};

const PASSWORDS: [&str; 3] = ["the first password", "the second password", "a wrong password"];

pub(super) fn test(centre: &Centre) -> Step {
    let ([first, second, wrong], admin, none) = (PASSWORDS, &centre.terminal, || json!({}));
    let anyone = Terminal(Client { token: None, ..admin.0.clone() });
    // Steps i and xi.
    admin.ask("config set", json!({ "key": "management.socket_login", "value": "true" }))?;
    for terminal in [&anyone, &centre.socket("stp")] {
        terminal.refused(401, "links", none())?;
        terminal.refused(401, "config apply", json!({ "text": "", "base": 2 }))?;
        terminal.refused(401, "login", json!({ "user": "tester", "password": "" }))?;
        terminal.logged_in("tester", PASSWORD)?.ask("links", none())?;
    }
    // ii and iv.
    for (class, command) in [("first", "links"), ("second", "routes")] {
        admin.ask("class set", json!({ "command": command, "class": class }))?;
        admin.ask("group set", json!({ "name": class, "classes": [class] }))?;
        admin
            .ask("user add", json!({ "name": class, "new_password": first, "groups": [class] }))?;
        admin.until("classes", json!({ "command": command, "class": class }), true)?;
        admin.until("users", json!({ "name": class, "classes": [class] }), true)?;
    }
    let user = anyone.logged_in("first", first)?;
    let may_give = |expected: [bool; 3]| {
        let check = |(name, may)| {
            if may { user.ask(name, none()).map(drop) } else { user.refused(403, name, none()) }
        };
        ["links", "routes", "subsystems"].into_iter().zip(expected).try_for_each(check)
    };
    may_give([true, false, false])?;
    // iii, v and vi.
    admin.ask("class set", json!({ "command": "subsystems", "class": "first" }))?;
    may_give([true, false, true])?;
    admin.ask("user set", json!({ "name": "first", "groups": ["second"] }))?;
    may_give([false, true, false])?;
    admin.ask("user set", json!({ "name": "first", "groups": ["first", "second"] }))?;
    may_give([true; 3])?;
    // vii and viii.
    user.refused(403, "password", json!({ "current_password": wrong, "new_password": second }))?;
    user.ask("password", json!({ "current_password": first, "new_password": second }))?;
    anyone.refused(401, "login", json!({ "user": "first", "password": first }))?;
    anyone.logged_in("first", second)?;
    for terminal in [&user, admin] {
        terminal.refused(403, "user reset", json!({ "name": "second", "new_password": second }))?;
    }
    // Clause 8.1.2: a user is held to its terminals. Clause 8.1.8: five failures in a row lock it out.
    admin.ask("user set", json!({ "name": "second", "from": ["192.0.2.0/24"] }))?;
    anyone.refused(401, "login", json!({ "user": "second", "password": first }))?;
    admin.ask("user set", json!({ "name": "second", "from": ["127.0.0.1"] }))?;
    anyone.logged_in("second", first)?;
    (0..5).try_for_each(|_| {
        anyone.refused(401, "login", json!({ "user": "second", "password": wrong }))
    })?;
    centre.socket("stp").refused(403, "login", json!({ "user": "second", "password": first }))?;
    admin.ask("user unlock", json!({ "name": "second" }))?;
    let other = anyone.logged_in("second", first)?;
    (0..5).try_for_each(|_| other.refused(403, "users", none()))?;
    other.refused(401, "routes", none())?;
    anyone.refused(403, "login", json!({ "user": "second", "password": first }))?;

    // ix, xii and xiii.
    let log = admin.rows("log", json!({ "limit": 1000 }))?;
    let changed = admin.until(
        "log",
        json!({ "user": "first", "command": "password", "result": "ok", "terminal": "127.0.0.1" }),
        true,
    )?;
    admin.until(
        "log",
        json!({ "user": "first", "command": "login", "session": changed["session"] }),
        true,
    )?;
    admin.until("log", json!({ "user": "tester", "command": "class set", "arguments": "class=\"first\" command=\"subsystems\"" }), true)?;
    let refused = log.iter().filter(|entry| {
        entry["user"] == "second" && entry["result"] != "ok" && entry["command"] == "login"
    });
    equal("the count of refused logins in the log", refused.count(), 8)?;
    let shown = [json!(log), admin.ask("users", none())?].map(|answer| answer.to_string()).concat();
    require(
        !shown.contains("argon2") && user.0.token.iter().all(|token| !shown.contains(token)),
        "a hash or a token is shown",
    )?;
    let stored = ["state.db", "state.db-wal"]
        .map(|name| std::fs::read(centre.data("stp").join(name)).unwrap_or_default())
        .concat();
    let all = shown + &String::from_utf8_lossy(&stored);
    require(
        all.contains("$argon2id$")
            && PASSWORDS.iter().chain([&PASSWORD]).all(|password| !all.contains(password)),
        "a password is not kept as a hash",
    )?;
    // x.
    user.ask("links", none())?;
    admin.ask("config set", json!({ "key": "management.idle_logout", "value": "2s" }))?;
    std::thread::sleep(Duration::from_millis(2100));
    user.refused(401, "links", none())?;
    anyone.logged_in("first", second)?.ask("links", none()).map(drop)
}
