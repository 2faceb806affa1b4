//! Changes to a running gateway's configuration.

use std::fs;
use std::process::Command;

use serde_json::json;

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
    assert_refused(
        &engineer,
        "config set",
        json!({ "key": "management.lockout_after", "value": "99" }),
        (403, "may change users"),
    );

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
    for name in
        ["relay.data/state.db", "../titles.csv", managed.path("other.toml").to_str().unwrap()]
    {
        assert_refused(
            &engineer,
            "config apply",
            json!({ "text": with(name), "base": 1 }),
            (400, "may not have this file read"),
        );
    }
    for name in ["../titles.csv", "other.toml", "relay.toml"] {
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
