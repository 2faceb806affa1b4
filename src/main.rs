//! The `sigrelay` command.

mod conform;
mod ctl;
mod demo;
mod explain;
mod logging;
mod numbers;
mod replay;
mod run;
mod status;
mod watchdog;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser};
use sigrelay_config::Config;

use status::{Status, counted};

#[global_allocator]
static ALLOCATOR: sigrelay_allocator::Allocator = sigrelay_allocator::Allocator;

/// A SIGTRAN gateway: signalling transfer point, SCCP relay and signalling firewall
#[derive(Parser)]
#[command(name = "sigrelay", version)]
enum Command {
    /// Run a gateway and its peers in one process, and show rate, latency and verdicts
    Demo(demo::Options),
    /// Run the gateway
    Run(run::Options),
    /// Report every mistake in a configuration
    Check {
        /// The configuration
        file: PathBuf,
    },
    /// Show how one message would be handled, step by step
    Explain(Box<explain::Options>),
    /// Put a capture through the gateway's stages, offline
    Replay(replay::Options),
    /// Print the ready interconnect policy, to read or to edit
    Policy,
    /// Compile or export the table of ported numbers (MNP)
    #[command(subcommand)]
    Numbers(numbers::Command),
    /// Send traffic through any M3UA or M2PA node, and check what comes out
    Load {
        #[command(flatten)]
        options: Box<sigrelay_perf::Options>,
        /// Print the result as one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Run conformance tests against our own node, or any other
    Conform(conform::Options),
    /// Operate a running gateway
    Ctl(ctl::Options),
    /// Print a script with which a shell completes these commands
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages
    Manual {
        /// Where they are to be
        directory: PathBuf,
    },
    /// Put back all that a backup holds, while its gateway is stopped
    Restore {
        /// The backup
        backup: PathBuf,
        /// Where its configuration is to be. Its other files go where that names them
        file: PathBuf,
        /// Also write the files that it names outside FILE's directory
        #[arg(long)]
        anywhere: bool,
    },
}

fn check(file: &std::path::Path) -> anyhow::Result<ExitCode> {
    let Config { topology, routes, translations, policies, numbers, warnings, .. } =
        Config::load(file)?;
    for warning in warnings {
        writeln!(std::io::stderr(), "warning: {warning}")?;
    }
    let counts = [
        (topology.links.iter().filter(|link| link.ordinal == 0).count(), "link"),
        (topology.linksets.len(), "linkset"),
        (routes.destinations().len(), "destination"),
        (translations.count(), "translation"),
        (policies.screen.count() as usize, "screening rule"),
    ];
    let mut counts = Vec::from(counts.map(|(count, noun)| counted(count as u64, noun)));
    if let Some(store) = numbers {
        let numbers = sigrelay_portability::read(&store.file)?;
        counts.extend([
            counted(numbers.singles(), "ported number"),
            counted(numbers.ranges().len() as u64, "range"),
        ]);
    }
    writeln!(std::io::stdout(), "ok: {}", counts.join(", "))?;
    Ok(ExitCode::SUCCESS)
}

fn restore(
    backup: &std::path::Path,
    file: &std::path::Path,
    anywhere: bool,
) -> anyhow::Result<ExitCode> {
    for path in sigrelay_management::restore(backup, file, anywhere)? {
        writeln!(std::io::stdout(), "restored {}", path.display())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "sigrelay", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn manual(directory: &std::path::Path) -> anyhow::Result<ExitCode> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Command::command(), directory))
        .with_context(|| format!("cannot write to {}", directory.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn load(options: &sigrelay_perf::Options, json: bool) -> anyhow::Result<ExitCode> {
    let mut status = Status::new(false)?;
    let summary = options.run(|summary| status.show(summary, ""))?;
    drop(status);
    writeln!(
        std::io::stdout(),
        "{}",
        if json { serde_json::to_string(&summary)? } else { summary.to_string() }
    )?;
    Ok(if summary.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn main() -> ExitCode {
    sigrelay_allocator::return_freed_memory();
    let result = match Command::parse() {
        Command::Demo(options) => demo::run(&options),
        Command::Run(options) => run::run(&options),
        Command::Conform(options) => conform::run(&options),
        Command::Ctl(options) => ctl::run(&options),
        Command::Restore { backup, file, anywhere } => restore(&backup, &file, anywhere),
        Command::Completions { shell } => completions(shell),
        Command::Manual { directory } => manual(&directory),
        Command::Numbers(command) => numbers::run(command),
        Command::Check { file } => check(&file),
        Command::Explain(options) => explain::run(&options),
        Command::Replay(options) => replay::run(&options),
        Command::Policy => std::io::stdout()
            .write_all(sigrelay_config::POLICY.as_bytes())
            .map(|()| ExitCode::SUCCESS)
            .map_err(Into::into),
        Command::Load { options, json } => load(&options, json),
    };
    result.unwrap_or_else(|error| {
        // A reader that has gone away, such as `head`, has had all that it wants.
        if error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|io| io.kind() == std::io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        // There is nowhere to report a failure to report.
        let _ = writeln!(std::io::stderr(), "error: {error:#}");
        ExitCode::FAILURE
    })
}
