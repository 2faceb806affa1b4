//! What the `scale` workload adds to the firewall's: many more links, all of them up, and routes.

use std::path::Path;
use std::process::Command;

use crate::process::Process;
use crate::workloads::PAIRS;

pub(crate) const PREFIXES: (&str, usize) = ("scale-prefixes.csv", 10_000_000);
pub(crate) const RULES: usize = 100_000;
const ROUTES: u32 = 16_000;
/// With the busy ones they are 4,096. Each one's number is its point code, its port and its routing context.
const QUIET: std::ops::Range<u32> = 5000..5000 + 4096 - 2 * PAIRS;

pub(crate) fn settings() -> String {
    let link = |peer| {
        format!(
            "[[link]]\nname = \"{peer}\"\nlocal = \"127.0.0.1:2905\"\nremote = \"127.0.0.2:{peer}\"\n\
             [[linkset]]\nname = \"{peer}\"\nadjacent = {peer}\nlinks = \"{peer}\"\nrouting_context = {peer}\n"
        )
    };
    let route = |at: u32| {
        let via = QUIET.start + at % QUIET.len() as u32;
        format!("[[route]]\ndestination = {}\nvia = \"{via}\"\n", 100 + at)
    };
    "[[interface]]\nname = \"quiet\"\nkind = \"udp\"\naddresses = [\"127.0.0.1/8\"]\n".to_owned()
        + &String::from_iter(QUIET.map(link).chain((0..ROUTES).map(route)))
}

/// The quiet links' peers, which hold their associations and send next to nothing.
pub(crate) fn start_peers(sigrelay: &Path, core: usize) -> anyhow::Result<Process> {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string()]).arg(sigrelay);
    command.args("load --json --node 127.0.0.1:2905 --local 127.0.0.2 --mix isup".split(' '));
    command.args("--rate 1 --window 64 --seconds 600 --timeout 300".split(' '));
    for peer in QUIET {
        let side = if peer == QUIET.start { "--sender" } else { "--receiver" };
        command.arg(side).arg(format!("pc={peer},port={peer},rc={peer}"));
    }
    Process::start(&mut command)
}
