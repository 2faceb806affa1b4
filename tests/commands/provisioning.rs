//! Daily work through `ctl` and the API: tables, links that come and go, and links that stay down.

use std::fs;

use serde_json::json;

use crate::managed::*;
use crate::support::*;
use crate::{Example, complaint, sigrelay};

#[test]
fn an_ignored_column_is_named_by_check_a_change_and_the_log() {
    let managed = Managed::new("[[translation]]\nfile = 'titles.csv'\n");
    let warning = |name: &str| format!("titles.csv: column \"{name}\" is ignored");
    fs::write(managed.path("titles.csv"), "prefix,point_code,owner\n9997,3,x\n").unwrap();
    let checked = sigrelay("check").arg(managed.example.file()).output().unwrap();
    assert!(checked.status.success() && text(&checked.stderr).contains(&warning("owner")));

    let gateway = managed.example.start();
    let change = json!({
        "text": managed.ask("config show", json!({}))["text"], "base": 1,
        "files": { "titles.csv": "prefix,point_code,note\n9997,3,x\n" },
    });
    let outcome = managed.user("engineer").call("config apply", &change).unwrap();
    assert!(outcome["warnings"][0].as_str().unwrap().ends_with(&format!("/{}", warning("note"))));
    assert!(output(&mut managed.ctl("config reload")).contains(&warning("note")));
    eventually("the log has both", || {
        ["owner", "note"].iter().all(|name| gateway.log().contains(&warning(name)))
    });
    assert_eq!(managed.rows("config versions", json!({}))[0]["comment"], "changed titles.csv");
}

#[test]
fn a_block_of_ported_numbers_stays_whole() {
    let example = Example::new("[portability]\nfile = 'numbers'\ncountry_code = '999'\n");
    let (rows, row) =
        (example.directory.path().join("rows.csv"), "99935550000,99935559999,d001,x\n");
    let compile = |table: String| {
        fs::write(&rows, table).unwrap();
        let mut command = sigrelay("numbers compile");
        command.args([&example.file(), &rows]);
        command
    };
    let header = "number,end,routing_number,donor\n";
    let compiled = compile(format!("{header}{row}")).output().unwrap();
    assert!(text(&compiled.stdout).contains("0 numbers and 1 range"));
    assert!(text(&compiled.stderr).contains("rows.csv: column \"donor\" is ignored"));
    assert!(
        complaint(&mut compile(format!("{row}{header}{row}")))
            .contains("rows.csv:1: this row reads as data")
    );
}

#[test]
fn links_and_linksets_are_added_and_removed() {
    let managed = Managed::new("[node]\nname = 'stp-east'\n");
    let _gateway = managed.example.start();
    let link = |name: &str, port, linkset: &str| {
        format!(
            "{{ name = '{name}', description = 'Rack 4', local = '127.0.0.1:2905', remote = '127.0.0.2:{port}', linkset = '{linkset}' }}"
        )
    };
    assert!(
        output(managed.ctl("config add link").arg(link("more", 4001, "hlr")))
            .contains("links added: more")
    );
    let both = [
        format!("add link {}", link("new 1", 4002, "new")),
        "add linkset { name = 'new', adjacent = 77 }".into(),
    ];
    assert!(output(managed.ctl("config edit").args(&both)).contains("links added: new 1"));
    let shown = output(&mut managed.ctl("link more"));
    for expected in [
        "description  Rack 4",
        "we listen on 127.0.0.1:2905 for 127.0.0.2:4001, and nothing has come",
        "\nhlr ",
    ] {
        assert!(shown.contains(expected), "{shown}");
    }

    let engineer = managed.user("engineer");
    for (edits, refusal) in [
        (json!(["remove link.'new 1'"]), (400, "this linkset has no `links`")),
        (json!(["remove link.more", "remove link.absent"]), (404, "absent")),
        (json!(["remove link.more", "drop link.more"]), (400, "is not an edit")),
        (json!(["set linkset.hlr.screening"]), (400, "is not an edit")),
    ] {
        assert_refused(&engineer, "config edit", json!({ "edits": edits }), refusal);
    }
    let edits = json!(["remove link.'new 1'", "remove linkset.new", "remove link.hlr-1"]);
    let outcome = engineer.call("config edit", &json!({ "edits": edits })).unwrap();
    assert_eq!(outcome["links_removed"], json!(["hlr-1", "new 1"]));
    assert_refused(&engineer, "link", json!({ "link": "new 1" }), (404, "no link is called"));

    let comments = Vec::from_iter(
        managed.rows("config versions", json!({})).into_iter().map(|row| row["comment"].clone()),
    );
    let last = "changed linkset hlr; removed link hlr-1, link new 1, linkset new";
    assert_eq!(comments[..3], [last, "added link new 1, linkset new", "added link more"]);
    assert_eq!(managed.ask("overview", json!({}))["name"], "stp-east");
}

#[test]
fn the_alarm_names_a_wrong_routing_context_port_or_address() {
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    let cases = [
        (
            "127.0.0.2:4999",
            "the port is not the one in `remote` (configured: local 127.0.0.1:2905, remote 127.0.0.2:3001)",
        ),
        ("127.0.0.9:3001", "refused a connection from 127.0.0.9:3001"),
        ("127.0.0.2:3001", "its routing context is 99, and we have 1"),
    ];
    for (local, cause) in cases {
        let _peer = managed.wrong_peer(local);
        eventually(cause, || {
            let alarms = managed.rows("alarms", json!({}));
            alarms.iter().any(|alarm| {
                alarm["subject"] == "partner" && alarm["text"].as_str().unwrap().contains(cause)
            })
        });
        assert!(output(&mut managed.ctl("link partner")).contains(cause));
    }
}

#[test]
fn an_edit_keeps_a_password_out_of_the_command_log() {
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    refusal(
        &managed.host,
        "config edit",
        json!({ "edits": ["set firewall.subscribers.redis hunter2"] }),
    );
    let log = managed.ask("log", json!({})).to_string();
    assert!(log.contains("edits=(hidden)") && !log.contains("hunter2"), "{log}");
}
