//! Backups, and the versions of what is stored.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::process::Command;

use serde_json::json;

use crate::managed::*;
use crate::support::*;
use crate::{complaint, sigrelay};

const TABLES: &str = "[[translation]]\nfile = 'titles.csv'\n[portability]\nfile = 'numbers'\ncountry_code = '999'\n\
                      [firewall]\ncountry_code = '999'\nsubscribers.capacity = 1000\n\
                      [interconnect]\nlinksets = 'standby'\npartners = 'partners.csv'\nown_numbers = '9993'\nown_imsis = '00101'\n";

#[test]
fn a_backup_brings_all_back_and_a_damaged_or_later_one_changes_nothing() {
    let managed = Managed::new(&format!("{ACCOUNTS}{TABLES}"));
    let (file, elsewhere) = (managed.example.file(), tempfile::tempdir().unwrap());
    fs::write(managed.path("titles.csv"), "prefix,point_code\n9997,3\n").unwrap();
    fs::write(managed.path("rows.csv"), "number,routing_number\n99935550001,d001\n").unwrap();
    fs::copy(project("examples/partners.csv"), managed.path("partners.csv")).unwrap();
    output(sigrelay("numbers compile").args([&file, &managed.path("rows.csv")]));
    let mut gateway = managed.example.start();
    let mut engineer = managed.user("engineer");
    engineer
        .call("numbers apply", &json!({ "text": "number,routing_number\n99935550002,d002\n" }))
        .unwrap();
    output(&mut managed.example.load("--count 1000"));
    let admin = managed.user("administrator");
    admin
        .call(
            "config set",
            &json!({ "key": "management.backup", "value": "{ every = '1s', files = 2 }" }),
        )
        .unwrap();
    eventually("three backups", || gateway.log().matches("made the backup").count() >= 3);
    admin.call("config remove", &json!({ "key": "management.backup.every" })).unwrap();
    let (name, backup) = (
        managed.ask("backup make", json!({}))["name"].as_str().unwrap().to_owned(),
        elsewhere.path().join("backup.tar"),
    );
    assert_eq!(managed.rows("backups", json!({})).len(), 2);
    output(managed.ctl(&format!("backup fetch {name} -w")).arg(&backup));
    let restore = |backup: &std::path::Path| {
        let mut command = sigrelay("restore");
        command.arg(backup).arg(&file);
        command
    };
    assert!(complaint(&mut restore(&backup)).contains("a running gateway has"));
    gateway.stop();
    fs::remove_dir_all(managed.path("")).unwrap();

    let (whole, spoiled) = (fs::read(&backup).unwrap(), elsewhere.path().join("spoiled.tar"));
    let changed = |at: usize, octet: u8| [&whole[..at], &[octet], &whole[at + 1..]].concat();
    let cases = [
        (changed(512, b'2'), "it is of version 2"),
        (changed(1600, 0), "damaged"),
        (whole[..whole.len() / 2].into(), ""),
        (b"text".repeat(200), "not a backup"),
    ];
    for (octets, words) in cases {
        fs::write(&spoiled, octets).unwrap();
        let said = complaint(&mut restore(&spoiled));
        assert!(
            said.contains(words)
                && said.contains("spoiled.tar")
                && fs::read_dir(managed.path("")).unwrap().count() == 0,
            "{said}"
        );
    }
    for _ in 0..2 {
        assert!(output(&mut restore(&backup)).contains("relay.subscribers"));
        let mut gateway = managed.example.start();
        engineer.log_in("engineer", PASSWORD).unwrap();
        assert_eq!(managed.accounted("received")[0], 1000);
        assert_eq!(managed.ask("config show", json!({}))["version"], 3);
        assert_eq!(
            output(&mut managed.ctl("numbers show 99935550002")),
            "99935550002 has routing number d002\n"
        );
        output(&mut managed.example.load("--count 10"));
        gateway.stop();
    }

    if has_program("sqlite3") {
        for name in ["history.db", "state.db"] {
            output(
                Command::new("sqlite3")
                    .arg(managed.path("relay.data").join(name))
                    .arg("PRAGMA user_version = 2"),
            );
            assert!(
                complaint(sigrelay("run").arg(&file)).contains(&format!("{name} is of version 2"))
            );
        }
    }
}

#[test]
fn a_restore_keeps_to_its_directory_and_to_its_owner() {
    let outside = tempfile::tempdir().unwrap();
    let table = outside.path().join("titles.csv");
    fs::write(&table, "prefix,point_code\n9997,3\n").unwrap();
    let managed = Managed::new(&format!("[[translation]]\nfile = {table:?}\n"));
    let mut gateway = managed.example.start();
    let name = managed.ask("backup make", json!({}))["name"].as_str().unwrap().to_owned();
    managed.ask("group set", json!({ "name": "keeper", "classes": ["backup"] }));
    assert_refused(
        &managed.user("keeper"),
        "backup fetch",
        json!({ "name": name }),
        (403, "may change users"),
    );
    gateway.stop();

    let home = managed.path("home");
    fs::create_dir(&home).unwrap();
    fs::write(&table, "another's").unwrap();
    let restore = |flags: &str| {
        let mut command =
            sigrelay(&format!("restore {flags} relay.data/backups/{name} home/new/relay.toml"));
        command.current_dir(managed.path(""));
        command
    };
    let is_root = is_root();
    if is_root {
        chown(&home, Some(4001), Some(4001)).unwrap();
        chown(&table, Some(4002), Some(4002)).unwrap();
    }
    let said = complaint(&mut restore(""));
    assert!(said.contains("titles.csv") && said.contains("--anywhere"), "{said}");
    assert_eq!(fs::read_dir(home.join("new")).unwrap().count(), 0);
    assert_eq!(fs::read_to_string(&table).unwrap(), "another's");
    output(&mut restore("--anywhere"));
    assert!(fs::read_to_string(&table).unwrap().contains("9997"));
    if is_root {
        let owner = |path: std::path::PathBuf| {
            path.metadata().map(|about| [about.uid(), about.gid()]).unwrap()
        };
        for name in ["", "relay.toml", "relay.data", "relay.data/state.db"] {
            assert_eq!(owner(home.join("new").join(name)), [4001; 2], "{name}");
        }
        assert_eq!(owner(table), [4002; 2]);
    }
}
