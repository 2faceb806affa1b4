//! `sigrelay ctl` with scripts, and on a terminal.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::managed::*;
use crate::support::*;
use crate::{complaint, json, sigrelay};

#[test]
fn a_script_is_checked_whole_and_ends_at_its_first_failure() {
    let managed = Managed::new("");
    let (_gateway, script) = (managed.example.start(), managed.path("script"));
    let (add, version) =
        ("config add route '{ destination = 9, via = \"hlr\" }' --comment 'a route'", || {
            managed.ask("config show", json!({}))["version"].clone()
        });
    fs::write(&script, format!("{add}\nlnks\n")).unwrap();
    let said = complaint(&mut managed.ctl("-f script"));
    assert!(said.contains("line 2:") && said.contains("'links'") && version() == 1, "{said}");
    fs::write(
        &script,
        format!("\u{feff}# A comment.\r\n\r\n{add}\r\ninhibit nowhere\r\nconfig rollback 1\r\n"),
    )
    .unwrap();
    assert!(
        complaint(&mut managed.ctl("-f script")).contains("line 4: no link is called")
            && version() == 2
    );
    fs::write(&script, "links\nroutes --csv\n").unwrap();
    let answers = output(managed.ctl("--json").stdin(fs::File::open(&script).unwrap()));
    let (links, routes) = answers.split_once('\n').unwrap();
    assert_eq!(
        json(links)[0],
        json!({
            "name": "partner", "protocol": "m3ua", "linksets": ["partner"], "state": "down",
            "last_error": null, "last_error_age": null,
        })
    );
    assert!(routes.ends_with("\r\nintl,0-1-1,hlr,1,down,\r\n"), "{routes}");
}

#[test]
fn a_wrong_command_line_exits_with_2() {
    for line in [
        "-s none mrvt 4 --threshold 300",
        "-s none mrvt 4 --threshold 0",
        "-s none config rollback 4294967296",
        "-s none token add a --days 65536",
        "-s none -f script links",
        "-s none config confirm --csv",
        "--url nonsense links",
    ] {
        let result = sigrelay(&format!("ctl {line}")).output().unwrap();
        assert_eq!(result.status.code(), Some(2), "{line}: {}", text(&result.stderr));
    }
}

#[test]
fn the_shell_has_history_completion_and_ctrl_c_and_shows_no_password() {
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    managed.user("operator");
    let mut python = Command::new("python3");
    output(
        python
            .arg(project("tests/commands/shell.py"))
            .args([SIGRELAY, &managed.url(), PASSWORD])
            .env("HOME", managed.path(""))
            .current_dir(managed.path("")),
    );
    assert!(
        fs::read_to_string(managed.path(".sigrelay_history")).unwrap().contains("inhibit standby")
    );
    assert_eq!(managed.rows("sessions", json!({})).len(), 0);
}
