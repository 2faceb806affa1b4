//! Starts each kind of node with its generator.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use crate::bench::Bench;
use crate::console;
use crate::entrant::TURN;
use crate::links::Links;
use crate::memif::{EAL, Memif};
use crate::process::Process;
use crate::setup::Setup;
use crate::trials::{Build, Entry, Trial};
use crate::workloads::{self, NODE, PAIRS, PEERS};

pub(crate) const CONFIG: &str = "gateway.toml";

pub(crate) struct Started {
    pub(crate) node: Process,
    pub(crate) generator: Process,
    /// Until a gateway was ready.
    pub(crate) seconds: f64,
}

pub(crate) fn start(bench: &Bench, entry: Entry) -> anyhow::Result<Started> {
    match entry.trial {
        Trial::Osmo => osmo(bench, entry, PAIRS),
        Trial::OsmoPair => osmo(bench, entry, 1),
        Trial::Floor => floor(bench, entry),
        _ => gateway(bench, entry),
    }
}

/// The node's address and the peers'. Nodes that use the kernel's sockets each need their own.
fn ends(entry: Entry) -> [&'static str; 2] {
    match (entry.trial, entry.build) {
        (Trial::OsmoPair, _) => [PEERS, NODE],
        (Trial::Tcp, Build::Ours) => ["127.0.1.1", "127.0.1.2"],
        (Trial::Tcp, Build::Theirs) => ["127.0.2.1", "127.0.2.2"],
        (Trial::Raw, Build::Theirs) => ["127.0.3.1", "127.0.3.2"],
        _ => [NODE, PEERS],
    }
}

fn on_core(core: usize) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string()]);
    command
}

fn generator(bench: &Bench, entry: Entry, arguments: &str) -> anyhow::Result<Process> {
    let (seconds, core, turn) = (bench.seconds, bench.generator_core, TURN.as_secs_f64());
    let (pace, [node, far]) =
        (entry.pace.map(|rate| format!("--rate {rate:.0}")).unwrap_or_default(), ends(entry));
    let line = format!(
        "load --json --node {node}:2905 --local {far} --seconds {seconds} --turn {turn} --timeout 60 --core {core} {pace} {arguments}"
    );
    Process::start(
        Command::new(bench.binary(Build::Ours))
            .current_dir(bench.files.directory(entry))
            .args(line.split_whitespace()),
    )
}

fn gateway(bench: &Bench, entry @ Entry { trial, .. }: Entry) -> anyhow::Result<Started> {
    let (directory, Setup { settings, traffic, contexts, .. }) =
        (bench.files.directory(entry), Setup::of(trial));
    let (Memif { near, far, awaited }, eal) = (Memif::new(trial, &directory), EAL.join(" --eal "));
    let (interface, transport) = match trial {
        Trial::Tcp => (None, "tcp".to_owned()),
        Trial::Raw => (Some("kind = \"raw\"".to_owned()), "raw".to_owned()),
        _ => (
            Some(format!("kind = \"dpdk\"\ndevice = {near:?}\neal = {EAL:?}")),
            format!("dpdk --device {far} --eal {eal}"),
        ),
    };
    let links = Links {
        interface: interface.as_deref(),
        ends: ends(entry),
        bundling: trial != Trial::Unbundled,
        m2pa: trial == Trial::M2pa,
        contexts,
    };
    let mut config = links.relay(bench.node_core) + &settings;
    if trial.is_managed() {
        let _ = fs::remove_dir_all(directory.join(console::DATA));
        config += &console::settings(entry);
    }
    let path = directory.join(CONFIG);
    fs::write(&path, config)?;
    let arguments = format!("--transport {transport} {traffic} {}", contexts.peers(PAIRS));
    let start = || generator(bench, entry, &arguments);
    let serve = |socket: PathBuf| {
        start().and_then(|mut own| own.wait_until(|| socket.exists()).map(|()| own))
    };
    let (server, began) = (awaited.map(serve).transpose()?, Instant::now());
    let mut command = Command::new(bench.binary(entry.build));
    if trial == Trial::Tcp {
        command = on_core(bench.node_core);
        command.arg(bench.binary(entry.build));
    }
    let mut node = Process::start(command.arg("run").arg(path))?;
    node.line("ready")?;
    let seconds = began.elapsed().as_secs_f64();
    Ok(Started { node, generator: server.map_or_else(start, Ok)?, seconds })
}

fn osmo(bench: &Bench, entry: Entry, pairs: u32) -> anyhow::Result<Started> {
    let (config, ends) =
        (tempfile::NamedTempFile::new_in(bench.osmo_root.join("tmp"))?, ends(entry));
    fs::write(&config, workloads::osmo(pairs, ends))?;
    let mut command = on_core(bench.node_core);
    command.arg("chroot").arg(&bench.osmo_root);
    command.args(["osmo-stp", "-c"]).arg(config.path().strip_prefix(&bench.osmo_root)?);
    let mut node = Process::start(&mut command)?;
    // Port 2905, listening.
    let listening = format!(
        "{:08X}:0B59 00000000:0000 0A",
        u32::from_ne_bytes(ends[0].parse::<Ipv4Addr>()?.octets())
    );
    node.wait_until(|| {
        fs::read_to_string("/proc/net/tcp").is_ok_and(|table| table.contains(&listening))
    })?;
    let Setup { traffic, contexts, .. } = Setup::of(entry.trial);
    let arguments = format!("--transport tcp {traffic} {}", contexts.peers(pairs));
    Ok(Started { node, generator: generator(bench, entry, &arguments)?, seconds: 0.0 })
}

fn floor(bench: &Bench, entry: Entry) -> anyhow::Result<Started> {
    let Memif { near, far, .. } = Memif::new(entry.trial, &bench.files.directory(entry));
    let part = |flag: &str, device: &str, core: usize| {
        let line = format!("--seconds {} {flag} {device} {core}", bench.seconds);
        Process::start(Command::new(std::env::current_exe()?).args(line.split_whitespace()))
    };
    let mut node = part("--forward", &near, bench.node_core)?;
    node.line("ready")?;
    Ok(Started { node, generator: part("--feed", &far, bench.generator_core)?, seconds: 0.0 })
}
