//! The binary as a user meets it, on loopback.

mod accounting;
mod api;
mod backup;
mod changes;
mod console;
mod firewall;
mod gateway;
mod isup;
mod load;
mod managed;
mod manual;
mod monitoring;
mod numbers;
mod pair;
mod provisioning;
mod replay;
mod sccp;
mod service;
mod shell;
#[path = "../support/mod.rs"]
mod support;
mod tables;
mod tcp;
mod tracing;

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use support::*;

fn sigrelay(line: &str) -> Command {
    let mut command = Command::new(SIGRELAY);
    command.args(line.split_whitespace());
    command
}

/// The standard error of a command that must fail.
fn complaint(command: &mut Command) -> String {
    let result = command.output().unwrap();
    assert_eq!(result.status.code(), Some(1), "{command:?}");
    text(&result.stderr)
}

/// A port that is free for TCP and for UDP.
fn free_port() -> u16 {
    static TAKEN: std::sync::Mutex<Vec<u16>> = std::sync::Mutex::new(Vec::new());
    let mut taken = TAKEN.lock().unwrap();
    // Below the range from which the system hands ports out.
    let is_free = |&port: &u16| {
        UdpSocket::bind(("127.0.0.1", port)).is_ok()
            && TcpListener::bind(("127.0.0.1", port)).is_ok()
    };
    let port = std::iter::repeat_with(|| fastrand::u16(10_000..30_000))
        .filter(|port| !taken.contains(port))
        .find(is_free)
        .unwrap();
    taken.push(port);
    port
}

/// The example gateway, on a UDP port of its own.
struct Example {
    directory: tempfile::TempDir,
    port: u16,
}

impl Example {
    fn new(more: &str) -> Self {
        let example = Self { directory: tempfile::tempdir().unwrap(), port: free_port() };
        example.write(more);
        example
    }

    fn file(&self) -> PathBuf {
        self.directory.path().join("relay.toml")
    }

    fn write(&self, more: &str) {
        let text = fs::read_to_string(project("examples/relay.toml")).unwrap();
        fs::write(
            self.file(),
            text.replace("kind = \"udp\"", &format!("kind = \"udp\"\nudp_port = {}", self.port))
                + more,
        )
        .unwrap();
    }

    fn start(&self) -> Process {
        Process::gateway(&mut sigrelay(""), &self.file())
    }

    fn load(&self, more: &str) -> Command {
        sigrelay(&format!(
            "load --json --node 127.0.0.1:2905 --local 127.0.0.2 --node-udp-port {} --udp-port {} \
             --sender pc=1,port=3001,rc=1 --receiver pc=3,port=3031,rc=3 --receiver pc=3,port=3032,rc=3 {more}",
            self.port,
            free_port()
        ))
    }
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}
