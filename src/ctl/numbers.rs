//! `sigrelay ctl numbers`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use sigrelay_portability::{Entry, Order, Reply};

use crate::status::counted;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show its size
    Status,
    /// Look a number up
    Show { number: String },
    /// Give a number a routing number, or `none`
    Set {
        number: String,
        routing_number: String,
        /// Make it a range, up to this number
        #[arg(long, value_name = "NUMBER")]
        range_end: Option<String>,
    },
    /// Remove a number's entry
    Remove {
        number: String,
        /// That of the range up to this number
        #[arg(long, value_name = "NUMBER")]
        range_end: Option<String>,
    },
    /// Make all of the changes in a CSV file, or none
    Apply { file: PathBuf },
    /// Write the changes into the table's file now
    Fold,
}

pub(super) fn run(socket: &Path, command: Command, json: bool) -> anyhow::Result<ExitCode> {
    let order = match command {
        Command::Status => Order::Status,
        Command::Show { number } => Order::Show { number },
        Command::Set { number, routing_number, range_end } => {
            Order::Change { number, range_end, routing_number: Some(routing_number) }
        }
        Command::Remove { number, range_end } => {
            Order::Change { number, range_end, routing_number: None }
        }
        Command::Apply { file } => Order::Apply { file: std::path::absolute(file)? },
        Command::Fold => Order::Fold,
    };
    let text = match sigrelay_management::ask(socket, &order)?.map_err(anyhow::Error::msg)? {
        reply if json => serde_json::to_string::<Reply>(&reply)? + "\n",
        Reply::Status(status) => crate::numbers::describe(&status),
        Reply::Entry(Entry { number, routing_number: None }) => format!("{number} is not ported\n"),
        Reply::Entry(Entry { number, routing_number: Some(to) }) => {
            format!("{number} has routing number {to}\n")
        }
        Reply::Applied { applied, absent: 0 } => {
            format!("{} applied\n", counted(applied, "change"))
        }
        Reply::Applied { applied, absent } => format!(
            "{} applied; {} found nothing to remove\n",
            counted(applied, "change"),
            counted(absent, "removal")
        ),
    };
    std::io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}
