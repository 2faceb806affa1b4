//! `sigrelay numbers`: the table of ported numbers (MNP), with no gateway needed.

use std::fmt::Write as _;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use sigrelay_config::{Config, NumberStore};
use sigrelay_portability::{Compiler, Status};
use sigrelay_tables::portability::Change;
use sigrelay_tables::portability::buckets::SHARDS;

use crate::status::counted;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the table from CSV files. A running gateway loads it within a second
    Compile {
        /// The configuration, whose [portability] names the table
        file: PathBuf,
        /// Files with the columns number and routing_number, and perhaps range_end
        #[arg(required = true)]
        csv: Vec<PathBuf>,
        /// Write the table here instead
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Make a table even if the files have no rows
        #[arg(long)]
        allow_empty: bool,
    },
    /// Print the table, with its changes, as CSV in no particular order
    Export {
        /// The configuration
        file: PathBuf,
    },
}

pub(crate) fn describe(Status { numbers, ranges, octets, changes }: &Status) -> String {
    let (numbers, ranges, octets) =
        (counted(*numbers, "number"), counted(*ranges, "range"), counted(*octets, "octet"));
    let changes = if *changes == 0 {
        String::new()
    } else {
        format!("; {} not yet compacted into it", counted(*changes, "change"))
    };
    format!("{numbers} and {ranges}, in a file of {octets}{changes}\n")
}

fn store(file: &Path) -> anyhow::Result<NumberStore> {
    Config::load(file)?.numbers.with_context(|| format!("{} has no [portability]", file.display()))
}

/// A progress bar, which is shown only on a terminal.
fn bar(length: u64, doing: String) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta:>4}")?;
    Ok(ProgressBar::new(length)
        .with_style(style)
        .with_message(doing)
        .with_finish(indicatif::ProgressFinish::AndClear))
}

fn compile(
    NumberStore { file, reader, .. }: &NumberStore,
    csv: &[PathBuf],
    allow_empty: bool,
) -> anyhow::Result<Status> {
    // A mistyped path must not overwrite a file that is not a table.
    sigrelay_portability::check_replaceable(file)?;
    let mut compiler = Compiler::new(file)?;
    for path in csv {
        let bar = bar(
            path.metadata().map_or(0, |about| about.len()),
            format!("reading {}", path.display()),
        )?;
        for doubt in compiler.read(reader, path, |file| bar.wrap_read(file))? {
            bar.suspend(|| writeln!(std::io::stderr(), "warning: {}: {doubt}", path.display()))?;
        }
    }
    ensure!(
        allow_empty || !compiler.is_empty(),
        "there are no rows\n  help: check the export, or give --allow-empty"
    );
    let bar = bar(Compiler::STEPS, format!("writing {}", file.display()))?;
    Ok(compiler.finish(reader, || bar.inc(1))?)
}

fn export(table: &Path) -> anyhow::Result<()> {
    let numbers = sigrelay_portability::read(table)?;
    let mut out = csv::Writer::from_writer(std::io::stdout().lock());
    // `main` needs the I/O error itself, to tell a closed pipe from a failure.
    let mut write = |row: &[String; 3]| {
        out.write_record(row).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => std::io::Error::other(format!("{other:?}")),
        })
    };
    let mut row = ["number", "routing_number", "range_end"].map(String::from);
    write(&row)?;
    for Change { numbers: [first, last], to } in
        numbers.ranges().chain((0..SHARDS).flat_map(|at| numbers.entries(at)))
    {
        row.iter_mut().for_each(String::clear);
        let [number, routing_number, range_end] = &mut row;
        write!(number, "+{first}")?;
        match to.filter(|digits| !digits.is_empty()) {
            Some(digits) => write!(routing_number, "{digits}")?,
            None => routing_number.push_str("none"),
        }
        if first != last {
            write!(range_end, "+{last}")?;
        }
        write(&row)?;
    }
    Ok(out.flush()?)
}

pub(crate) fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Compile { file, csv, output, allow_empty } => {
            let store = store(&file)?;
            let store = NumberStore { file: output.unwrap_or(store.file), ..store };
            let replaced = sigrelay_portability::uncompacted(&store.file);
            let status = compile(&store, &csv, allow_empty)?;
            if replaced > 0 {
                writeln!(
                    std::io::stderr(),
                    "note: this replaces the old table, with the {} since its last compaction",
                    counted(replaced, "change")
                )?;
            }
            write!(std::io::stdout(), "{}: {}", store.file.display(), describe(&status))?;
        }
        Command::Export { file } => export(&store(&file)?.file)?,
    }
    Ok(ExitCode::SUCCESS)
}
