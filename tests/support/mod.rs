//! What the tests of the binary share.
#![allow(dead_code, reason = "each test program uses a part of this")]

pub mod flows;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const SIGRELAY: &str = env!("CARGO_BIN_EXE_sigrelay");

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Whether a test has what it needs. In CI, lacking it is a failure.
pub fn provided(have: bool, what: &str) -> bool {
    assert!(have || std::env::var_os("CI").is_none(), "this test needs {what}");
    if !have {
        // Written past the test harness, which would hide it.
        let line = format!(
            "SKIPPED {}: it needs {what}\n",
            std::thread::current().name().unwrap_or_default()
        );
        std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
    }
    have
}

pub fn has_program(name: &str) -> bool {
    provided(
        Command::new("sh")
            .args(["-c", &format!("command -v {name}")])
            .output()
            .unwrap()
            .status
            .success(),
        name,
    )
}

/// A run of one test program alone does not build the examples.
pub fn example(name: &str) -> Option<PathBuf> {
    let path = Path::new(SIGRELAY).with_file_name("examples").join(name);
    provided(path.exists(), "the examples, from `cargo build --examples`").then_some(path)
}

/// A file of the reference material that is kept beside the checkout.
pub fn reference(path: &str) -> Option<PathBuf> {
    let full = project("../shared").join(path);
    provided(full.exists(), &format!("../shared/{path}")).then_some(full)
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {status}\n{}{}", text(&stdout), text(&stderr));
    text(&stdout)
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// A child that ends with its test, and shows its log if that fails.
pub struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { output: BufReader::new(child.stdout.take().unwrap()), child, log }
    }

    /// Runs `sigrelay run FILE`, and waits until it listens.
    pub fn gateway(sigrelay: &mut Command, file: &Path) -> Self {
        let mut gateway = Self::start(sigrelay.arg("run").arg(file));
        assert_eq!(gateway.line(), "ready");
        gateway
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn json(&mut self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    pub fn log(&self) -> String {
        text(&fs::read(self.log.path()).unwrap())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        output(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]));
    }

    pub fn report(&mut self) -> Value {
        self.signal("USR1");
        self.json()
    }

    pub fn resident_kilobytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmRSS:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for it to succeed, and returns the rest of its output.
    pub fn finish(&mut self) -> String {
        let rest = std::io::read_to_string(&mut self.output).unwrap();
        assert!(self.child.wait().unwrap().success(), "{rest}");
        rest
    }

    /// Stops a gateway in order, and returns its last report.
    pub fn stop(&mut self) -> Value {
        self.signal("TERM");
        serde_json::from_str(&self.finish()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !self.has_ended() {
            // A script has children of its own to end first.
            self.signal("TERM");
            let start = Instant::now();
            while !self.has_ended() && start.elapsed() < Duration::from_secs(3) {
                std::thread::sleep(Duration::from_millis(20));
            }
            let _ = self.child.kill();
            self.child.wait().unwrap();
        }
        if std::thread::panicking() {
            eprintln!("--- log\n{}", self.log());
        }
    }
}

/// Asserts that tshark finds no fault in the packets that `ours` selects, and returns the
/// protocols in them.
pub fn judged_by_tshark(capture: &Path, ours: &str) -> String {
    let tshark = |filter: &str, more: &[&str]| {
        let options = ["-o", "sctp.checksum:CRC-32C", "-o", "ip.check_checksum:TRUE", "-Y", filter];
        output(Command::new("tshark").arg("-r").arg(capture).args(options).args(more))
    };
    let faults = "_ws.malformed || sctp.checksum.status == 0 || ip.checksum.status == 0 \
                  || icmp.checksum.status == 0 || icmpv6.checksum.status == 0";
    assert_eq!(tshark(&format!("({ours}) && ({faults})"), &[]), "");
    let protocols = tshark(ours, &["-T", "fields", "-e", "frame.protocols"]);
    let distinct: std::collections::BTreeSet<&str> = protocols.split([':', '\n']).collect();
    Vec::from_iter(distinct).join(" ")
}

/// An M3UA message from a peer that means no good: lawful, nearly lawful, or noise.
pub fn nuisance(random: &mut fastrand::Rng, routing_context: u32) -> Vec<u8> {
    use sigrelay_wire::m3ua::{Builder, Context, Kind::*, tag};
    use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
    let code = random.u32(100..16_384);
    let mut message =
        match [AspUp, AspActive, AspActive, AspInactive, Beat, Daud, Scon, Dupu, Data, Data]
            [random.usize(..10)]
        {
            Data => {
                let label = Label { dpc: PointCode(code), si: Si::ISUP, ..Label::default() };
                sigrelay_wire::m3ua::Data {
                    context: Context::default(),
                    msu: Msu { label, data: &[0; 8] },
                }
                .to_vec()
            }
            kind @ (Daud | Scon | Dupu) => {
                Builder::new(kind).number(tag::AFFECTED, random.u32(..15) << 24 | code).finish()
            }
            kind @ AspActive => {
                Builder::new(kind).number(tag::ROUTING_CONTEXT, routing_context).finish()
            }
            kind => Builder::new(kind).finish(),
        };
    if random.u8(..4) == 0 {
        let at = random.usize(..message.len().min(12));
        message[at] = random.u8(..);
    }
    message
}
