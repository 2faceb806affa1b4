//! The gateway as a system's service: its package, and what its supervisor sees.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use serde_json::json;

use crate::managed::*;
use crate::support::*;
use crate::{json, sigrelay};

#[test]
fn a_supervisor_hears_of_the_start_each_sign_of_life_and_the_stop() {
    let managed = Managed::new("");
    let supervisor = UnixDatagram::bind(managed.path("notify")).unwrap();
    supervisor.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut command = sigrelay("");
    command.env("NOTIFY_SOCKET", managed.path("notify"));
    let gateway = Process::gateway(&mut command, &managed.path("relay.toml"));
    let mut heard = std::iter::repeat_with(|| {
        let mut line = [0; 64];
        let length = supervisor.recv(&mut line).unwrap();
        text(&line[..length])
    });
    assert_eq!(
        Vec::from_iter(heard.by_ref().take(3)),
        ["READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"]
    );
    gateway.signal("TERM");
    assert_eq!(heard.find(|line| line != "WATCHDOG=1\n").unwrap(), "STOPPING=1\n");
}

#[test]
fn a_hung_worker_ends_the_process_and_a_pause_of_the_whole_does_not() {
    if !is_root() || !has_program("python3") {
        return;
    }
    let [(_one, mut hung), (_other, mut paused)] = [(); 2].map(|()| {
        let managed = Managed::new("");
        let gateway = managed.example.start();
        (managed, gateway)
    });
    paused.signal("STOP");
    let threads = fs::read_dir(format!("/proc/{}/task", hung.id())).unwrap().map(Result::unwrap);
    let worker = threads
        .filter(|thread| fs::read(thread.path().join("comm")).unwrap() == b"worker-0\n")
        .map(|thread| thread.file_name());
    // PTRACE_SEIZE and PTRACE_INTERRUPT stop one thread. It stays so until its process ends.
    let hold = "import ctypes, os, sys\n\
        thread = int(sys.argv[1])\n\
        for request in 0x4206, 0x4207: assert ctypes.CDLL(None).ptrace(request, thread, 0, 0) == 0\n\
        while os.WIFSTOPPED(os.waitpid(thread, 0x40000000)[1]): pass";
    let _holder = Process::start(Command::new("python3").args(["-c", hold]).args(worker));
    eventually("the process ends", || hung.has_ended());
    assert!(hung.log().contains("worker 0 has hung for 10 s"), "{}", hung.log());
    paused.signal("CONT");
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(paused.stop()["queued"], 0);
}

#[test]
fn steps_of_the_wall_clock_disturb_neither_traffic_nor_accounts() {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    if !provided(fs::exists(&library).unwrap(), "libfaketime") {
        return;
    }
    let managed = Managed::new(&format!("[accounting]\ninterval = '1s'\n{ACCOUNTS}"));
    let step = |offset: &str| {
        fs::write(managed.path("next"), offset).unwrap();
        fs::rename(managed.path("next"), managed.path("offset")).unwrap();
    };
    step("+0d");
    let mut command = sigrelay("");
    command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", managed.path("offset"));
    command.envs([("FAKETIME_CACHE_DURATION", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    let mut gateway = Process::gateway(&mut command, &managed.path("relay.toml"));
    let mut load = Process::start(&mut managed.example.load("--rate 2000 --seconds 300"));
    for offset in ["+2d", "-2d", "+0d"] {
        step(offset);
        let before = gateway.report()["forwarded"].as_u64().unwrap();
        eventually("traffic flows", || {
            gateway.report()["forwarded"].as_u64() > Some(before + 5000)
        });
        managed.ask("backup make", json!({}));
    }
    load.signal("INT");
    let summary = json(&load.finish());
    let counted =
        managed.rows("accounting", json!({ "from": "10d", "to": "2999-01-01T00:00:00Z" }));
    let received =
        counted.iter().filter(|row| row["layer"] == "mtp" && row["direction"] == "received");
    assert_eq!(
        json!(received.map(|row| row["msus"].as_u64().unwrap()).sum::<u64>()),
        summary["sent"]
    );
    let log = gateway.log();
    let dates = BTreeSet::from_iter(log.lines().filter_map(|line| line.get(..10)));
    assert!(dates.len() >= 3 && log.matches("association up").count() == 3, "{log}");
}

#[test]
fn the_package_has_a_sound_unit_configuration_manual_and_completions() {
    if !has_program("dpkg-deb") || !has_program("systemd-analyze") {
        return;
    }
    let root = tempfile::tempdir().unwrap();
    let path = |name: &str| root.path().join(name);
    let package = output(
        Command::new(project("scripts/package"))
            .args(["--binary", SIGRELAY])
            .env("CARGO_TARGET_DIR", root.path()),
    );
    output(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(root.path()));
    let (program, settings) = (path("usr/bin/sigrelay"), path("usr/share/sigrelay/sigrelay.toml"));
    assert!(output(Command::new(&program).arg("check").arg(&settings)).starts_with("ok: 2 links"));
    assert!(fs::read_to_string(settings).unwrap().contains("data = \"/var/lib/sigrelay\""));

    let unit = fs::read_to_string(path("lib/systemd/system/sigrelay.service")).unwrap();
    let unit = unit.replace("/usr/bin/sigrelay", &program.to_string_lossy());
    fs::write(path("sigrelay.service"), unit).unwrap();
    let analyse = |arguments: &[&str]| {
        output(Command::new("systemd-analyze").args(arguments).arg(path("sigrelay.service")))
    };
    analyse(&["verify", "--man=no", "--recursive-errors=no"]);
    analyse(&["security", "--offline=yes", "--threshold=25"]);

    let page = output(Command::new("zcat").arg(path("usr/share/man/man1/sigrelay-load.1.gz")));
    assert!(page.contains(r"\-\-receiver"), "{page}");
    let complete = "source \"$0\"; COMP_WORDS=(sigrelay re); COMP_CWORD=1; _sigrelay sigrelay re sigrelay; echo ${COMPREPLY[*]}";
    let script = path("usr/share/bash-completion/completions/sigrelay");
    assert_eq!(output(Command::new("bash").args(["-c", complete]).arg(script)), "replay restore\n");
}
