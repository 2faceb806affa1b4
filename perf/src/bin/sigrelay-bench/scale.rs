//! What the `scale` workload adds to the firewall's: many more links, all of them up, and routes.

use std::path::Path;
use std::process::Command;

use crate::process::Process;
use crate::workloads::{PAIRS, receiver, sender};

pub(crate) const PREFIXES: usize = 10_000_000;
pub(crate) const RULES: usize = 100_000;
const FIRST_PORT: u32 = 10_000;
const ROUTES: u32 = 16_000;

/// The point codes of the links that make 4,096 with the busy ones. No rule names them.
fn quiet() -> Vec<u32> {
    let is_busy = |code| (0..PAIRS).any(|pair| [sender(pair), receiver(pair)].contains(&code));
    (100..).filter(|&code| !is_busy(code)).take(4096 - 2 * PAIRS as usize).collect()
}

pub(crate) fn settings() -> String {
    let quiet = quiet();
    let link = |peer| {
        let port = FIRST_PORT + peer;
        format!(
            "[[link]]\nname = \"{peer}\"\nlocal = \"127.0.0.1:2905\"\nremote = \"127.0.0.2:{port}\"\n\
             [[linkset]]\nname = \"{peer}\"\nadjacent = {peer}\nlinks = \"{peer}\"\nrouting_context = {peer}\n"
        )
    };
    let route = |at: u32| {
        let via = quiet[at as usize % quiet.len()];
        format!("[[route]]\ndestination = {}\nvia = \"{via}\"\n", 100 + at)
    };
    "[[interface]]\nname = \"quiet\"\nkind = \"udp\"\naddresses = [\"127.0.0.1/8\"]\n".to_owned()
        + &String::from_iter(quiet.iter().map(link).chain((0..ROUTES).map(route)))
}

/// The quiet links' peers, which hold their associations and send next to nothing.
pub(crate) fn start_peers(sigrelay: &Path, core: usize) -> anyhow::Result<Process> {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string()]).arg(sigrelay);
    command.args("load --json --node 127.0.0.1:2905 --local 127.0.0.2 --mix isup".split(' '));
    command.args("--rate 1 --window 64 --seconds 3600 --timeout 60".split(' '));
    for (at, peer) in quiet().into_iter().enumerate() {
        let side = if at == 0 { "--sender" } else { "--receiver" };
        command.arg(side).arg(format!("pc={peer},port={},rc={peer}", FIRST_PORT + peer));
    }
    Process::start(&mut command)
}
