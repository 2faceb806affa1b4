//! `sigrelay explain`: one message through a configuration's stages, with every linkset up.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use sigrelay_explain::{Offline, Question};
use sigrelay_time::Time;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The configuration
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    question: Question,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let explanation = options.question.answer(&Offline::load(&options.file)?.tables(Time::ZERO))?;
    let text =
        if options.json { serde_json::to_string(&explanation)? } else { explanation.to_string() };
    writeln!(std::io::stdout(), "{text}")?;
    Ok(ExitCode::SUCCESS)
}
