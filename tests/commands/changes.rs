//! Changes to a running gateway's configuration.

use std::fs;
use std::io::Write;
use std::process::Command;

use serde_json::json;
use sigrelay_management::{Client, Place};

use crate::managed::*;
use crate::support::*;
use crate::{Example, json};

/// A link that no one uses, a route, a translation and a rule, which all differ from one round to the next.
fn extras(round: u32) -> String {
    let (code, port) = (100 + round % 7, 4000 + round % 3);
    let link = format!(
        "[[link]]\nname = 'spare'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.2:{port}'\n[[linkset]]\nname = 'spare'\nadjacent = {code}\nlinks = 'spare'\n"
    );
    format!(
        "{}[[route]]\ndestination = {}\nvia = 'hlr'\n[[translation]]\nprefix = '9995{round}'\nto.point_code = 3\n\
         [[screen]]\nname = 'round {round}'\nmatch.calling_prefix = '9996{round}'\naction = 'discard'\n",
        if round.is_multiple_of(4) { "" } else { &link },
        200 + round
    )
}

#[test]
fn a_hundred_changes_under_load_lose_nothing_and_drop_no_other_link() {
    let managed = Managed::new(&format!("[node]\nworkers = 2\n{ACCOUNTS}"));
    let (mut gateway, start) =
        (managed.example.start(), fs::read_to_string(managed.example.file()).unwrap());
    let engineer = managed.user("engineer");
    let mut load = Process::start(
        &mut managed.example.load(&format!("--seconds 300 --rate 20000 --blocked 5 {TITLES}")),
    );
    eventually("traffic flows", || gateway.report()["forwarded"].as_u64() > Some(1000));
    for round in 1..=100 {
        let text = start.clone() + &extras(round);
        if round % 2 == 0 {
            fs::write(managed.example.file(), &text).unwrap();
            gateway.signal("HUP");
            eventually("the reload", || {
                gateway.log().matches("reloaded /").count() == round as usize / 2
            });
        } else {
            let outcome =
                engineer.call("config apply", &json!({ "text": text, "base": round })).unwrap();
            assert_eq!(
                outcome[if round % 4 == 1 { "links_added" } else { "links_restarted" }],
                json!(["spare"])
            );
        }
        assert_eq!(managed.rows("links", json!({})).len(), if round % 4 == 0 { 4 } else { 5 });
    }
    assert_eq!(gateway.log().matches("association down").count(), 0);
    load.signal("INT");
    let summary = json(&load.finish());
    assert_eq!(
        json!([managed.accounted("received")[1], managed.accounted("sent")]),
        json!([summary["sent_octets"], [summary["received"], summary["received_octets"]]])
    );
    assert_eq!(managed.rows("config versions", json!({}))[0]["version"], 101);
    assert_eq!(gateway.stop()["dropped"], json!({ "screened": summary["blocked"] }));
}

#[test]
fn two_editors_cannot_overwrite_each_other_and_a_change_can_undo_itself() {
    let managed = Managed::new("");
    let mut gateway = managed.example.start();
    let (engineer, file) = (managed.user("engineer"), managed.example.file());
    let start = fs::read_to_string(&file).unwrap();
    let route = |to: u32| format!("{start}[[route]]\ndestination = {to}\nvia = 'hlr'\n");
    let has_route =
        |to: &str| managed.rows("routes", json!({})).iter().any(|row| row["destination"] == to);
    let trial = engineer
        .call("config apply", &json!({ "text": route(9), "base": 1, "dry_run": true }))
        .unwrap();
    assert!(
        trial["difference"].as_str().unwrap().ends_with("+destination = 9\n+via = 'hlr'\n")
            && !has_route("0-1-1")
    );
    let winners = std::thread::scope(|scope| {
        let (engineer, route) = (&engineer, &route);
        let racers = Vec::from_iter((8..16).map(|to| {
            scope.spawn(move || {
                engineer.call("config apply", &json!({ "text": route(to), "base": 1 })).map(|_| to)
            })
        }));
        Vec::from_iter(racers.into_iter().filter_map(|racer| racer.join().unwrap().ok()))
    });
    let ([winner], before) = (&winners[..], fs::read_to_string(&file).unwrap()) else {
        panic!("{winners:?}")
    };
    assert_eq!(before, route(*winner));
    assert_refused(
        &engineer,
        "config apply",
        json!({ "text": start, "base": 1 }),
        (409, "version 2 runs now"),
    );
    fs::write(&file, &start).unwrap();
    assert_refused(
        &engineer,
        "config remove",
        json!({ "key": "route.1" }),
        (409, "edited on the host"),
    );
    fs::write(&file, &before).unwrap();
    for (key, value, words) in [
        ("management.lockout_after", "99", "may change users"),
        ("accounting.keep", "1m", "accounting's files"),
        ("management.keep.days", "1h", "may read the accounts"),
        ("management.backup.files", "1", "may make backups"),
        ("management.backup.every", "1s", "may make backups"),
    ] {
        assert_refused(
            &engineer,
            "config set",
            json!({ "key": key, "value": value }),
            (403, words),
        );
    }

    // Its time runs again after a crash.
    engineer
        .call("config apply", &json!({ "text": route(20), "base": 2, "confirm_within": "3s" }))
        .unwrap();
    assert_refused(
        &engineer,
        "config remove",
        json!({ "key": "route.1" }),
        (409, "waits to be confirmed"),
    );
    assert_refused(
        &engineer,
        "config rollback",
        json!({ "version": 1, "confirm_within": "1s" }),
        (409, "waits to be confirmed"),
    );
    gateway.signal("KILL");
    eventually("the end", || gateway.has_ended());
    let _gateway = managed.example.start();
    eventually("the undoing", || managed.ask("config show", json!({}))["version"] == 4);
    assert!(!has_route("0-2-4") && fs::read_to_string(&file).unwrap() == before);
    managed.ask("config apply", json!({ "text": route(20), "base": 4, "confirm_within": "1h" }));
    eventually("the alarm", || managed.has_alarm("unconfirmed"));
    managed.ask("config confirm", json!({}));
    eventually("its end", || !managed.has_alarm("unconfirmed"));
    let authors = Vec::from_iter(
        managed.rows("config versions", json!({})).into_iter().map(|row| row["author"].clone()),
    );
    assert_eq!(authors, ["(host)", "(timer)", "engineer", "engineer", "(start)"]);
}

#[test]
fn tables_change_and_roll_back_with_the_configuration_and_no_other_file_is_reached() {
    let managed = Managed::new("");
    let (_gateway, engineer) = (managed.example.start(), managed.user("engineer"));
    let with = |name: &str| {
        fs::read_to_string(managed.example.file()).unwrap()
            + &format!("[[translation]]\nfile = {name:?}\n")
    };
    let way = || engineer.call("explain", &json!({ "called": "99971" })).unwrap()["to_dpc"].clone();
    let target = || {
        let steps =
            engineer.call("explain", &json!({ "called": "99971" })).unwrap()["steps"].to_string();
        ["0-0-3 in", "0-0-4 in"].map(|words| steps.contains(words))
    };
    fs::write(managed.path("other.toml"), "").unwrap();
    std::os::unix::fs::symlink("relay.data", managed.path("inside")).unwrap();
    std::os::unix::fs::symlink("..", managed.path("outside")).unwrap();
    for name in ["relay.data/forged.csv", "inside/forged.csv"] {
        let change = json!({ "text": with(name), "base": 1, "files": { name: "" } });
        assert_refused(&engineer, "config apply", change, (400, "the gateway's data"));
    }
    let own = json!({ "key": "list", "value": "{ name = 'x', file = 'inside/../relay.toml' }" });
    assert_refused(&managed.host, "config add", own, (400, "one of its own tables"));
    for name in [
        "relay.data/state.db",
        "../titles.csv",
        "other.toml",
        "relay.toml",
        managed.path("other.toml").to_str().unwrap(),
    ] {
        assert_refused(
            &engineer,
            "config apply",
            json!({ "text": with(name), "base": 1 }),
            (400, "may not have this file read"),
        );
    }
    for name in ["../titles.csv", "other.toml", "relay.toml", "outside/titles.csv", "profile"] {
        assert_refused(
            &engineer,
            "config apply",
            json!({ "text": with(name), "base": 1, "files": { name: "" } }),
            (400, "neither"),
        );
    }
    let (text, table) = (
        with("titles.csv"),
        |code: &str| json!({ "titles.csv": format!("prefix,point_code\n9997,{code}\n") }),
    );
    assert_refused(
        &engineer,
        "config apply",
        json!({ "text": text, "base": 1, "files": table("x") }),
        (400, "titles.csv:2"),
    );
    assert!(!managed.path("titles.csv").exists() && way().is_null());
    engineer
        .call("config apply", &json!({ "text": text, "base": 1, "files": table("3") }))
        .unwrap();
    assert_eq!(target(), [true, false]);
    fs::write(managed.path("titles.csv"), "prefix,point_code\n9997,4\n").unwrap();
    assert!(
        output(&mut managed.ctl("config reload"))
            .ends_with("-9997,3\n+9997,4\nversion 3 runs now\n")
    );
    assert_eq!(target(), [false, true]);
    output(&mut managed.ctl("config rollback 2"));
    assert_eq!(target(), [true, false]);
    assert_eq!(
        output(&mut managed.ctl("config export 2 --name titles.csv")),
        fs::read_to_string(managed.path("titles.csv")).unwrap()
    );
    assert!(
        fs::read_dir(managed.path("")).unwrap().all(|entry| !entry
            .unwrap()
            .file_name()
            .to_string_lossy()
            .starts_with('.'))
    );
}

const TITLE_TABLE: &str = "[[translation]]\nfile = 'titles.csv'\n";

fn titles(code: u32) -> String {
    format!("prefix,point_code\n9997,{code}\n")
}

/// A change to the configuration's text, and to its table.
fn with_titles(managed: &Managed, code: u32) -> serde_json::Value {
    let running = managed.ask("config show", json!({}));
    let text = format!("{}# {code}\n", running["text"].as_str().unwrap());
    json!({ "text": text, "base": running["version"], "files": { "titles.csv": titles(code) } })
}

#[test]
fn a_table_edited_on_the_host_is_neither_lost_nor_taken_on_by_another() {
    let managed = Managed::new(TITLE_TABLE);
    let (table, read) =
        (managed.path("titles.csv"), |name| fs::read_to_string(managed.path(name)).unwrap());
    fs::write(&table, titles(3)).unwrap();
    let (mut gateway, start) = (managed.example.start(), read("relay.toml"));
    fs::write(&table, titles(4)).unwrap();
    for (command, arguments) in [
        ("config set", json!({ "key": "linkset.hlr.narrowband", "value": "true" })),
        ("config rollback", json!({ "version": 1 })),
        ("config apply", with_titles(&managed, 1)),
    ] {
        assert_refused(&managed.host, command, arguments, (409, "titles.csv has been edited"));
    }
    // One who sends that very table has seen the edit.
    let mut change = with_titles(&managed, 4);
    change["confirm_within"] = "2s".into();
    managed.ask("config apply", change);
    fs::write(&table, titles(1)).unwrap();
    fs::write(managed.example.file(), "edited").unwrap();
    eventually("the undoing", || managed.ask("config show", json!({}))["version"] == 3);
    assert_eq!(
        ["titles.csv", "titles.csv.edited", "relay.toml", "relay.toml.edited"].map(read),
        [titles(3), titles(1), start, "edited".into()]
    );

    let mut change = with_titles(&managed, 4);
    change["confirm_within"] = "1h".into();
    managed.ask("config apply", change);
    gateway.stop();
    fs::write(&table, titles(1)).unwrap();
    let gateway = managed.example.start();
    eventually("the warning", || gateway.log().contains("version 4 was never confirmed"));
}

#[test]
fn a_table_that_is_replaced_while_the_configuration_is_read_is_taken_on_by_a_reload() {
    // The pipe holds the reading up after the first table.
    let managed = Managed::new(&format!("{TITLE_TABLE}[[translation]]\nfile = 'pipe'\n"));
    fs::write(managed.path("titles.csv"), titles(3)).unwrap();
    output(Command::new("mkfifo").arg(managed.path("pipe")));
    let replace = |code| {
        let mut pipe = fs::File::options().write(true).open(managed.path("pipe")).unwrap();
        fs::write(managed.path("titles.csv"), titles(code)).unwrap();
        pipe.write_all(b"prefix,point_code\n9998,3\n").unwrap();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| replace(4));
        let _gateway = managed.example.start();
        for code in [3, 4] {
            scope.spawn(move || replace(code));
            assert_eq!(managed.ask("config reload", json!({}))["applied"], true);
        }
    });
}

#[test]
fn a_change_waits_to_be_confirmed_only_if_it_can_be_undone() {
    // With no directory for data, the archive takes tables of up to 1 MiB.
    let example = Example::new(&format!("{TITLE_TABLE}[management]\nsocket = 'ctl'\n"));
    let path = |name| example.directory.path().join(name);
    fs::write(path("titles.csv"), titles(3) + &"\n".repeat(1 << 20)).unwrap();
    let (_gateway, host) = (example.start(), Client::new(Place::Socket(path("ctl"))));
    fs::write(path("titles.csv"), titles(4)).unwrap();
    let terms = json!({ "confirm_within": "1m" });
    assert_refused(&host, "config reload", terms, (409, "could not be undone"));
    assert_eq!(host.call("config reload", &json!({})).unwrap()["version"], 2);
}

#[test]
fn an_undoing_that_fails_quotes_no_file_in_its_alarm() {
    let managed = Managed::new(TITLE_TABLE);
    fs::write(managed.path("titles.csv"), titles(3)).unwrap();
    let gateway = managed.example.start();
    managed.ask("config remove", json!({ "key": "translation.4", "confirm_within": "1s" }));
    // The table that would come back is now the configuration itself.
    fs::remove_file(managed.path("titles.csv")).unwrap();
    std::os::unix::fs::symlink("relay.toml", managed.path("titles.csv")).unwrap();
    let alarms = || managed.ask("alarms", json!({})).to_string();
    eventually("the alarm", || alarms().contains("version 2 cannot be undone: 1 mistake\""));
    eventually("the whole reason", || gateway.log().contains("one of its own tables"));
}

/// The gateway, after a script that has mounts of its own and runs in its directory.
fn start_after(managed: &Managed, script: &str) -> Process {
    let script = format!("{script}; exec \"$@\"");
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", &script, "-", SIGRELAY]).current_dir(managed.path(""));
    Process::gateway(&mut command, &managed.example.file())
}

#[test]
fn tables_go_back_if_the_configuration_cannot_be_replaced() {
    if !is_root() {
        return;
    }
    let managed = Managed::new(TITLE_TABLE);
    fs::write(managed.path("titles.csv"), titles(3)).unwrap();
    // As in a container that is given this one file.
    let _gateway = start_after(&managed, "mount --bind relay.toml relay.toml");
    assert_refused(&managed.host, "config apply", with_titles(&managed, 4), (503, "relay.toml"));
    assert_eq!(fs::read_to_string(managed.path("titles.csv")).unwrap(), titles(3));
    assert_eq!(managed.rows("config versions", json!({})).len(), 1);
    assert_eq!(fs::read_dir(managed.path("")).unwrap().count(), 3);
}

#[test]
fn a_full_disk_stops_neither_an_undoing_nor_a_reload() {
    if !is_root() {
        return;
    }
    let mut managed = Managed::new("");
    // The configuration is on the same disk as the data.
    let script = r#"mount -t tmpfs -o size=4m none "$PWD"; cp relay.toml "$PWD""#;
    let gateway = start_after(&managed, script);
    let inside = |name| format!("/proc/{}/root{}", gateway.id(), managed.path(name).display());
    let [ballast, room, file, socket] =
        ["ballast", "room", "relay.toml", "relay.data/ctl"].map(inside);
    managed.host.place = Place::Socket(socket.into());
    let route = "{ destination = 9, via = 'hlr' }";
    let has_route = || managed.ask("routes", json!({})).to_string().contains("0-1-1");
    let start = fs::read_to_string(managed.example.file()).unwrap();
    managed.ask("config add", json!({ "key": "route", "value": route, "confirm_within": "2s" }));
    fs::write(&room, format!("{start}[[route]]\ndestination = 9\nvia = 'hlr'\n")).unwrap();
    fs::write(&ballast, vec![0; 5_000_000]).unwrap_err();
    eventually("the undoing", || managed.ask("config show", json!({}))["version"] == 0);
    assert!(!has_route() && fs::read_to_string(&file).unwrap() == start);
    fs::rename(&room, &file).unwrap();
    fs::File::options().append(true).open(&ballast).unwrap().write_all(&[0; 100_000]).unwrap_err();
    assert_refused(
        &managed.host,
        "config reload",
        json!({ "confirm_within": "1m" }),
        (503, "cannot write"),
    );
    gateway.signal("HUP");
    eventually("the reload", has_route);
    fs::remove_file(&ballast).unwrap();
    assert_eq!(managed.ask("config reload", json!({}))["version"], 3);
    assert_eq!(managed.rows("config versions", json!({}))[0]["author"], "(SIGHUP)");
}

/// The kernel's filter on a raw socket has to learn of the new port.
#[test]
fn a_link_on_a_new_port_joins_a_raw_interface() {
    if !is_root() {
        return;
    }
    let example = Example::new("[management]\nsocket = 'ctl'\n");
    let text = fs::read_to_string(example.file())
        .unwrap()
        .replace(&format!("\"udp\"\nudp_port = {}", example.port), "'raw'");
    fs::write(example.file(), &text).unwrap();
    fs::write(example.directory.path().join("next.toml"), text.replace(":2905", ":2906")).unwrap();
    let script = r#"ip link set lo up; "$0" run relay.toml >out & trap "kill $!" EXIT
        until grep -q ready out; do sleep 0.05; done
        "$0" ctl -s ctl config apply next.toml --base 1 >&2
        "$0" load --json --transport raw --node 127.0.0.1:2906 --local 127.0.0.2 --count 1000 --sender pc=1,port=3001,rc=1 --receiver pc=4,port=3004,rc=4"#;
    let summary = output(
        Command::new("unshare")
            .args(["--net", "timeout", "60", "sh", "-ec", script, SIGRELAY])
            .current_dir(example.directory.path()),
    );
    assert_eq!(json(&summary)["received"], 1000);
}
