//! A network namespace of the test's own, with no route out, and a Linux guest on it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard};

use serde_json::Value;

use crate::support::*;

/// The guest is slow and some tests measure pauses, so they take turns.
static TURN: Mutex<()> = Mutex::new(());
static COUNT: AtomicU32 = AtomicU32::new(0);

pub struct Laboratory {
    namespace: String,
    directory: tempfile::TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Laboratory {
    pub fn new() -> Option<Self> {
        let root = output(Command::new("id").arg("-u")) == "0\n";
        let programs = ["ip", "linux.uml", "tcpdump", "tshark", "nft", "osmo-stp", "python3"];
        if !(provided(root, "root") && programs.into_iter().all(has_program)) {
            return None;
        }
        let _turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let namespace =
            format!("sigrelay-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        output(Command::new("ip").args(["netns", "add", &namespace]));
        let lab = Self { namespace, directory: tempfile::tempdir().unwrap(), _turn };
        lab.shell("ip link set lo up; sysctl -qw net.ipv6.conf.default.accept_dad=0");
        Some(lab)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new("ip");
        command
            .args(["netns", "exec", &self.namespace])
            .arg(program)
            .current_dir(self.directory.path());
        command
    }

    pub fn shell(&self, script: &str) -> String {
        output(self.command("sh").args(["-ec", script]))
    }

    /// A tap device for the guest, with the host at these addresses.
    pub fn tap(&self, number: u8, addresses: &[&str]) {
        self.shell(&format!("ip tuntap add tap{number} mode tap; ip link set tap{number} up"));
        addresses.iter().for_each(|address| {
            _ = self.shell(&format!("ip address add {address} dev tap{number}"))
        });
    }

    /// A veth pair: `dpdkN` for the gateway, and `wireN` for the host.
    pub fn veth(&self, number: u8) {
        self.shell(&format!(
            "ip link add dpdk{number} type veth peer name wire{number}
             sysctl -qw net.ipv6.conf.dpdk{number}.disable_ipv6=1
             ip link set dpdk{number} arp off up; ip link set wire{number} up"
        ));
    }

    /// A tap device for the guest, bridged to `dpdkN`.
    pub fn bridged_tap(&self, number: u8) {
        self.tap(number, &[]);
        self.veth(number);
        self.shell(&format!(
            "ip link add bridge{number} up type bridge
             ip link set tap{number} master bridge{number}; ip link set wire{number} master bridge{number}"
        ));
    }

    pub fn gateway(&self, config: &str) -> Process {
        fs::write(self.path("gateway.toml"), config).unwrap();
        Process::gateway(&mut self.command(SIGRELAY), &self.path("gateway.toml"))
    }

    pub fn capture(&self, device: &str) -> Capture {
        let file = self.path(&format!("{device}.pcap"));
        let options = [
            "-Z",
            "root",
            "-B",
            "32768",
            "-U",
            "--immediate-mode",
            "-s",
            "2000",
            "-i",
            device,
            "-w",
        ];
        let process = Process::start(self.command("tcpdump").args(options).arg(&file));
        eventually("tcpdump starts", || process.log().contains("listening"));
        Capture { process, file }
    }

    /// Runs a scenario on the host.
    pub fn scenario(&self, line: &str) -> Process {
        Process::start(
            self.command("python3")
                .arg("-B")
                .arg(project("tests/lab/scenarios.py"))
                .args(line.split(' ')),
        )
    }

    /// Runs a scenario in the guest, which has this address on each tap device in turn.
    pub fn guest(&self, addresses: &[&str], line: &str) -> Process {
        self.boot(addresses, "tests/lab/scenarios.py", line)
    }

    /// The same, with a scenario of `faults.py`.
    pub fn faults(&self, addresses: &[&str], line: &str) -> Process {
        self.boot(addresses, "tests/lab/faults.py", line)
    }

    /// The same, with a scenario of `carriers.py`.
    pub fn carriers(&self, addresses: &[&str], line: &str) -> Process {
        self.boot(addresses, "tests/lab/carriers.py", line)
    }

    /// The answer of a gateway that has [`crate::MANAGED`].
    pub fn ask(&self, command: &str) -> Value {
        serde_json::from_str(
            &self.shell(&format!("{SIGRELAY} ctl -s gateway.ctl --json {command}")),
        )
        .unwrap()
    }

    /// One field of each row in the answer.
    pub fn column(&self, command: &str, field: &str) -> Value {
        self.ask(command).as_array().unwrap().iter().map(|row| row[field].clone()).collect()
    }

    fn boot(&self, addresses: &[&str], program: &str, line: &str) -> Process {
        let mut command = self.command(project("scripts/sctp-guest"));
        for (number, address) in addresses.iter().enumerate() {
            command.args(["--nic", &format!("tap{number}={address}")]);
        }
        Process::start(
            command
                .args(["--", "/usr/bin/python3", "-B"])
                .arg(project(program))
                .args(line.split(' ')),
        )
    }

    /// Does something when the scenario asks for it.
    pub fn when_asked(&self, scenario: &mut Process, what: &str, act: impl FnOnce()) {
        eventually(what, || self.path(what).exists() || scenario.has_ended());
        assert!(self.path(what).exists(), "{}", scenario.finish());
        act();
        fs::write(self.path(&format!("done-{what}")), "").unwrap();
    }
}

impl Drop for Laboratory {
    fn drop(&mut self) {
        output(Command::new("ip").args(["netns", "delete", &self.namespace]));
    }
}

pub struct Capture {
    process: Process,
    file: PathBuf,
}

impl Capture {
    /// Ends the capture, has tshark judge the packets that `ours` selects, and returns the file.
    pub fn judge(mut self, ours: &str, protocols: &[&str]) -> PathBuf {
        self.process.signal("INT");
        self.process.finish();
        let found = judged_by_tshark(&self.file, ours);
        assert!(protocols.iter().all(|name| found.split(' ').any(|seen| seen == *name)), "{found}");
        self.file
    }
}

/// How many packets of a capture the filter selects.
pub fn count(capture: &std::path::Path, filter: &str) -> usize {
    output(Command::new("tshark").arg("-r").arg(capture).args(["-Y", filter])).lines().count()
}
