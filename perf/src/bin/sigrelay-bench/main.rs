//! Runs the benchmark's workloads side by side. `scripts/bench` builds and starts it.

mod bench;
mod console;
mod entrant;
mod files;
mod floor;
mod frames;
mod latency;
mod links;
mod memif;
mod nodes;
mod ported;
mod process;
mod results;
mod roaming;
mod scale;
mod selection;
mod setup;
mod table;
mod trials;
mod workers;
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use bench::Bench;
use results::Results;
use selection::Selection;
use trials::{Build, Trial};

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    selection: Selection,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Run each workload with this build of sigrelay as the gateway too, turn about
    #[arg(long, value_name = "BINARY")]
    against: Option<PathBuf>,
    /// How many runs of each workload [default: 5, or 1 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// Measure transit time against load instead, and draw it in this SVG file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["only", "json", "shapes", "against", "rounds"])]
    latency: Option<PathBuf>,
    /// The length of each run
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: Option<u32>,
    /// A root file system with OsmoSTP 2.1 or later
    #[arg(long, required_unless_present_any = ["frames", "forward", "feed"])]
    osmo_root: Option<PathBuf>,
    /// Be the far end of testpmd: a device, a frame length and a core
    #[arg(long, hide = true, num_args = 3)]
    frames: Vec<String>,
    /// Be the floor's loop: a device and a core
    #[arg(long, hide = true, num_args = 2)]
    forward: Vec<String>,
    /// Be its far end: a device and a core
    #[arg(long, hide = true, num_args = 2)]
    feed: Vec<String>,
}

fn main() -> ExitCode {
    run(Options::parse()).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(options: Options) -> anyhow::Result<()> {
    let (seconds, rounds) = if options.selection.quick { (2, 1) } else { (5, 5) };
    let (seconds, rounds) = (options.seconds.unwrap_or(seconds), options.rounds.unwrap_or(rounds));
    match (&options.frames[..], &options.forward[..], &options.feed[..]) {
        ([device, length, core], ..) => {
            return frames::run(device, length.parse()?, core.parse()?, seconds);
        }
        (_, [device, core], _) => return floor::forward(device, core.parse()?),
        (.., [device, core]) => return floor::feed(device, core.parse()?, seconds),
        _ => {}
    }
    let mut bench =
        Bench::new(options.osmo_root.unwrap_or_default(), options.against.as_deref(), seconds)?;
    if let Some(file) = &options.latency {
        return latency::run(&mut bench, file);
    }
    let builds: &[Build] =
        if options.against.is_some() { &[Build::Ours, Build::Theirs] } else { &[Build::Ours] };
    let (groups, mut results) = (options.selection.groups(builds), Results::new(options.against));
    for round in 1..=rounds {
        let mut has_firewall = false;
        for entries in &groups {
            let runs = bench.round(entries)?;
            for (entry, run) in entries.iter().zip(&runs) {
                let loss = if run.clean { "" } else { ", with loss: not counted" };
                eprintln!("run {round} of {}: {:.0} a second{loss}", entry.name(), run.rate);
            }
            results.add(entries, &runs, has_firewall);
            has_firewall |= entries.iter().any(|entry| entry.trial == Trial::Firewall);
        }
    }
    results.ours.compilation = bench.files.compilation;
    println!("{}", if options.json { results.json().to_string() } else { results.to_string() });
    anyhow::ensure!(results.is_complete(), "a workload had no run without loss");
    Ok(())
}
