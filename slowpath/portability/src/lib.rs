//! The table for mobile number portability (MNP) on disk: its compilation from CSV, and the changes
//! to it.
//!
//! The table's file is never modified once it has its name. Changes go to a journal beside it.
//! Compaction writes the table and the changes into a new file, which replaces the old one.

mod compile;
mod journal;
mod orders;
mod record;
mod store;
mod table;

use std::io;
use std::path::{Path, PathBuf};

use sigrelay_config::Mistakes;
use sigrelay_tables::portability::{Overlap, Refusal, RoutingNumbers};

pub use compile::Compiler;
pub use orders::{Entry, Order, Reply, Status};
pub use store::{Store, read, uncompacted};
pub use table::check_replaceable;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Mistakes(#[from] Mistakes),
    #[error(
        "cannot read {0}: {1}\n  help: check `file` in [portability]; `sigrelay numbers compile` makes a table"
    )]
    Read(PathBuf, io::Error),
    #[error("cannot write {0}: {1}\n  help: check that its directory can be written, and has room")]
    Write(PathBuf, io::Error),
    /// The file, what is wrong with it, and the fix.
    #[error("{0} {1}\n  help: {2}")]
    Refused(PathBuf, String, &'static str),
    /// A problem and its fix.
    #[error("{0}\n  help: {1}")]
    Change(String, String),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let (problem, fix) = describe(refusal);
        Self::Change(problem, fix)
    }
}

impl From<(String, String)> for Error {
    fn from((problem, fix): (String, String)) -> Self {
        Self::Change(problem, fix)
    }
}

/// A problem and its fix.
fn describe(refusal: Refusal) -> (String, String) {
    match refusal {
        Refusal::Overlap(Overlap([[a, b], [c, d]])) => (
            format!("the ranges {a} to {b} and {c} to {d} overlap"),
            "keep ranges apart, or one wholly inside the other".into(),
        ),
        Refusal::RoutingNumbers => (
            format!("a table has at most {} routing numbers", RoutingNumbers::MOST),
            "check that the columns are not swapped".into(),
        ),
    }
}

/// The file with this further extension.
fn beside(path: &Path, extension: &str) -> PathBuf {
    path.with_added_extension(extension)
}
