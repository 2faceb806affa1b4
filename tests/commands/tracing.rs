//! Following a drop, a subscriber and a link that never comes up.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::json;

use crate::managed::*;
use crate::support::*;

/// The different lines that tshark prints of a trace.
fn traced(managed: &Managed, filter: &str, fields: &str) -> BTreeSet<String> {
    let line = format!(
        r#""$0" ctl -s relay.data/ctl trace {filter} | tshark -o ip.check_checksum:TRUE -o sctp.checksum:CRC-32C -r - -T fields -E separator=' ' -e {fields}"#
    );
    let lines =
        output(Command::new("sh").args(["-c", &line, SIGRELAY]).current_dir(managed.path("")));
    lines.lines().map(|line| line.trim().to_owned()).collect()
}

#[test]
fn a_drop_leads_to_its_linkset_and_to_an_example() {
    if !has_program("tshark") {
        return;
    }
    let managed = Managed::new("");
    let mut gateway = managed.example.start();
    let mut load = Process::start(
        &mut managed.example.load(&format!("--seconds 120 --rate 5000 --blocked 10 {TITLES}")),
    );
    let comments = traced(&managed, "--count 20 --reason screened", "frame.comment");
    assert_eq!(Vec::from_iter(comments), ["dropped: screened (rule no-location-queries)"]);

    for (option, field) in [("--msisdn", "e164.msisdn"), ("--isup-number", "isup.called")] {
        let all = traced(&managed, &format!("--count 50 {option} 9"), field);
        let number = all.first().unwrap().split(',').next_back().unwrap().trim_end_matches('F');
        let prefix = &number[..number.len().min(8)];
        let chosen = traced(&managed, &format!("--count 4 {option} {prefix}"), field);
        assert!(
            prefix.len() == 8
                && !chosen.is_empty()
                && chosen.iter().all(|line| line.contains(prefix)),
            "{prefix} {chosen:?}"
        );
        assert_eq!(traced(&managed, &format!("--seconds 1 {option} 7"), field).len(), 0);
    }
    // Traffic alone is no management.
    let kinds = traced(&managed, "--seconds 1 --management --imsi 7", "sctp.chunk_type");
    assert!(kinds.iter().all(|kinds| kinds.contains(['4', '5'])), "{kinds:?}");

    load.signal("INT");
    load.finish();
    let screened = gateway.report()["dropped"]["screened"].clone();
    eventually("the drops are counted", || {
        managed
            .rows("drops", json!({ "reason": "screened" }))
            .first()
            .is_some_and(|row| row["count"] == screened)
    });
    let shown = output(&mut managed.ctl("drops --linkset partner --reason screened"));
    let row = Vec::from_iter(shown.lines().nth(1).unwrap().split_whitespace());
    assert_eq!(
        [&row[..3], &row[5..]].concat(),
        ["screened", "dropped", "partner", "partner", "0-0-1", "0-0-2", "sccp"]
    );
    assert_eq!(managed.rows("drops", json!({ "linkset": "standby" })).len(), 0);
    assert_refused(
        &managed.host,
        "drops",
        json!({ "reason": "lost" }),
        (400, "no reason is called"),
    );
}

#[test]
fn a_link_that_never_comes_up_can_be_traced() {
    if !has_program("tshark") {
        return;
    }
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    let fields = "frame.interface_name -e ip.src -e ip.checksum.status -e sctp.checksum.status -e sctp.chunk_type -e m3ua.error_code";
    let peer = managed.wrong_peer("127.0.0.2:3001");
    let lines = traced(&managed, "--seconds 5 --link partner --management", fields);
    assert!(
        lines
            .iter()
            .any(|line| line.starts_with("partner 127.0.0.1 1 1 ") && line.ends_with(" 25")),
        "{lines:?}"
    );
    let decoded =
        output(&mut managed.ctl("trace --seconds 3 --link partner --management --decoded"));
    let has = |direction: &str, name: &str| {
        decoded.lines().map(crate::json).any(|line| {
            line["direction"] == direction
                && line["chunks"].as_array().unwrap().contains(&name.into())
        })
    };
    assert!(has("received", "AspActive") && has("sent", "Error 0x19"), "{decoded}");
    assert_eq!(traced(&managed, "--seconds 1 --link hlr --management", fields).len(), 0);
    drop(peer);

    let _peer = managed.wrong_peer("127.0.0.2:4999");
    let lines = traced(&managed, "--seconds 4 --link partner --management", fields);
    assert!(lines.contains("(no link) 127.0.0.2 1 1 1"), "{lines:?}");
}
