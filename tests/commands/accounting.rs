//! Accounts against the generator's own count, through crashes and a full disk.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::json;

use crate::json;
use crate::managed::*;
use crate::support::*;

/// The contents of the files with this ending, in their order.
fn exported(managed: &Managed, end: &str) -> Vec<Vec<u8>> {
    let names = fs::read_dir(managed.path("relay.data/accounting"))
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    BTreeSet::from_iter(names.filter(|path| path.extension().is_some_and(|own| own == end)))
        .iter()
        .map(|path| fs::read(path).unwrap())
        .collect()
}

/// What the partner has sent, by the files.
fn billed(managed: &Managed) -> [u64; 2] {
    let all = text(&exported(managed, "csv").concat());
    let rows = Vec::from_iter(all.lines().filter(|line| line.contains(",partner,mtp,received,")));
    [2, 1].map(|place| {
        rows.iter().map(|row| row.rsplit(',').nth(place).unwrap().parse::<u64>().unwrap()).sum()
    })
}

#[test]
fn accounts_equal_the_generators_count_and_a_rule_makes_a_class() {
    let rule = "[[screen]]\nname = '=sum(1,2)'\nmatch.map_operation = 'updateLocation'\naction = 'count'\n";
    let managed = Managed::new(&format!(
        "[accounting]\ninterval = '1s'\n{rule}{}",
        ACCOUNTS.replace("codes = 1", "codes = 1\nrecords = true")
    ));
    let mut gateway = managed.example.start();
    let summary = json(&output(
        &mut managed.example.load(&format!("--count 20000 --rate 20000 --blocked 10 {TITLES}")),
    ));
    assert_eq!(
        json!(managed.accounted("received")),
        json!([summary["received"], summary["sent_octets"]])
    );
    assert_eq!(
        json!(managed.accounted("sent")),
        json!([summary["received"], summary["received_octets"]])
    );
    let counted = managed.rows("accounting", json!({ "by": ["rule", "class"], "span": "month" }));
    let counted = Vec::from_iter(
        counted
            .iter()
            .filter(|row| row["rule"] != "" && row["layer"] == "sccp")
            .map(|row| json!([row["class"], row["msus"]])),
    );
    assert_eq!(counted, [json!(["roaming", gateway.report()["hits"]["=sum(1,2)"]])]);
    eventually("the files", || billed(&managed) == managed.accounted("received"));
    assert!(text(&exported(&managed, "csv").concat()).contains(",roaming,\"'=sum(1,2)\","));

    if has_program("asn1Decoding") {
        let (all, mut decoded) = (exported(&managed, "sdr").concat(), String::new());
        let mut rest = &all[..];
        let records =
            Vec::from_iter(std::iter::from_fn(|| rest.split_off(..2 + usize::from(*rest.get(1)?))));
        assert_eq!(json!(records.len()), summary["received"]);
        for record in &records[..20] {
            fs::write(managed.path("record"), record).unwrap();
            let result = Command::new("asn1Decoding")
                .arg("--strict")
                .args([project("docs/sdr.asn"), managed.path("record")])
                .arg("SigrelaySDR.Record")
                .output()
                .unwrap();
            assert!(result.status.success(), "{}", text(&result.stderr));
            decoded += &text(&result.stdout);
        }
        for words in [
            "name:number  type:INTEGER  value:0x14",
            "name:headerCode  type:INTEGER  value:0x09",
            "name:calledTitle  type:UTF8_STR  value:9993",
            "name:time",
        ] {
            assert!(decoded.contains(words), "{words}: {decoded}");
        }
    }
}

#[test]
fn a_crash_loses_only_the_last_moments_and_counts_nothing_twice() {
    let managed = Managed::new(&format!("[accounting]\ninterval = '1s'\n{ACCOUNTS}"));
    let (mut random, mut stored, mut sent) = (fastrand::Rng::with_seed(8), 0, 0);
    for _ in 0..8 {
        let mut gateway = managed.example.start();
        let [found, _] = managed.accounted("received");
        assert!((stored..=sent).contains(&found), "{stored} {found} {sent}");
        // The first lot is waited for with no report, which would store it.
        output(&mut managed.example.load("--count 500"));
        eventually("the storing", || billed(&managed)[0] == found + 500);
        output(&mut managed.example.load("--count 300"));
        (stored, sent) = (found + 500, found + 800);
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..1100)));
        gateway.signal("KILL");
        eventually("the end", || gateway.has_ended());
    }
    let mut gateway = managed.example.start();
    let [before, _] = managed.accounted("received");
    output(&mut managed.example.load("--count 700"));
    gateway.stop();
    let _gateway = managed.example.start();
    assert_eq!(managed.accounted("received")[0], before + 700);
    eventually("the files", || billed(&managed) == managed.accounted("received"));
}

#[test]
fn a_full_disk_raises_an_alarm_and_loses_neither_traffic_nor_its_count() {
    if !is_root() {
        return;
    }
    let mut managed = Managed::new(&format!("socket = 'ctl'\n{ACCOUNTS}"));
    managed.host.place = sigrelay_management::Place::Socket(managed.path("ctl"));
    let data = managed.path("relay.data");
    fs::create_dir(&data).unwrap();
    // It is full from the start.
    let script = r#"mount -t tmpfs -o size=4m none "$0"; head -c 5000000 /dev/zero >"$0/ballast" || true; exec "$@""#;
    let mut gateway = Process::gateway(
        Command::new("unshare").args(["--mount", "sh", "-ec", script]).arg(&data).arg(SIGRELAY),
        &managed.example.file(),
    );
    let ballast = format!("/proc/{}/root{}/ballast", gateway.id(), data.display());
    for round in 1..=2 {
        output(&mut managed.example.load("--count 5000"));
        eventually("the alarms", || managed.has_alarm("storage") && managed.has_alarm("disk"));
        assert_refused(
            &managed.host,
            "config set",
            json!({ "key": "linkset.hlr.narrowband", "value": "true" }),
            (503, "cannot write"),
        );
        assert_refused(&managed.host, "backup make", json!({}), (503, "no backup"));
        fs::remove_file(&ballast).unwrap();
        eventually("their end", || {
            !managed.has_alarm("storage") && managed.ask("config show", json!({}))["version"] == 1
        });
        assert_eq!(managed.accounted("received")[0], 5000 * round);
        assert_eq!(
            managed.ask("log", json!({})).to_string().matches("no backup").count() as u64,
            round
        );
        fs::write(&ballast, vec![0; 5_000_000]).unwrap_err();
    }
    assert_eq!(gateway.stop()["forwarded"], 10_000);
}
