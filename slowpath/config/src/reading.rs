//! The context in which a configuration is read, and which other files it may name.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use sigrelay_tables::Topology;

use crate::Descriptions;
use crate::csv_reader::{Doubts, Flaw};

/// The longest TOML accepted from a confined user. Once parsed, it takes many times its length.
const LONGEST: usize = 8 << 20;

#[derive(Default)]
pub struct Reading<'a> {
    /// The topology of the running node that will apply this configuration. Its identifiers are
    /// kept.
    pub running: Option<&'a Topology>,
    /// Substitutes: each key is a file that the configuration names, and its value is read instead.
    pub stand_ins: BTreeMap<PathBuf, PathBuf>,
    /// Set for a user who may not read the host's files. The configuration may then name only these
    /// files, and those in `stand_ins`.
    pub confined_to: Option<&'a BTreeSet<PathBuf>>,
    /// Computes a table's digest. It is called before the table is read, so that a file replaced in
    /// between is later seen to differ.
    pub digest: Option<fn(&Path) -> Option<String>>,
    /// The tables that the configuration has named so far, each with its digest.
    pub inputs: RefCell<BTreeMap<PathBuf, Option<String>>>,
    /// What is doubtful in the tables so far.
    pub warnings: RefCell<Vec<String>>,
    pub descriptions: RefCell<Descriptions>,
    /// The configuration's canonical path, once it is being read.
    pub own: OnceCell<PathBuf>,
}

/// Where a path leads, with no symbolic link and no `..`, whether or not there is a file.
pub fn canonical(path: &Path) -> PathBuf {
    let step = |mut so_far: PathBuf, part: Component<'_>| {
        match part {
            Component::ParentDir => _ = so_far.pop(),
            part => so_far.push(part),
        }
        so_far.canonicalize().unwrap_or(so_far)
    };
    path.components().fold(std::env::current_dir().unwrap_or_default(), step)
}

impl Reading<'_> {
    pub(crate) fn check_length(&self, text: &str) -> Result<(), Flaw> {
        if self.confined_to.is_some() && text.len() > LONGEST {
            return Err((
                format!("a change from outside may have {} MiB of TOML in a file", LONGEST >> 20),
                "move long lists into CSV tables, or edit the file on the host".into(),
            ));
        }
        Ok(())
    }

    pub(crate) fn warn(&self, read: &Path, doubts: Doubts) {
        let named = self
            .stand_ins
            .iter()
            .find(|(_, actual)| *actual == read)
            .map_or(read, |(named, _)| named);
        let mut warnings = self.warnings.borrow_mut();
        for warning in doubts.iter().map(|doubt| format!("{}: {doubt}", named.display())) {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
    }

    /// The file to read for a table, unless it may not be read.
    pub(crate) fn open(&self, path: PathBuf) -> Result<PathBuf, Flaw> {
        let stand_in = self.stand_ins.get(&path);
        if stand_in.is_none() && self.confined_to.is_some_and(|known| !known.contains(&path)) {
            return Err((
                "a change from outside may not have this file read".into(),
                "send the table with the change, or edit the configuration on the host".into(),
            ));
        } else if self.own.get() == Some(&canonical(&path)) {
            return Err((
                "the configuration cannot be one of its own tables".into(),
                "name another file".into(),
            ));
        }
        let actual = stand_in.unwrap_or(&path).clone();
        self.inputs.borrow_mut().entry(path).or_insert_with(|| self.digest?(&actual));
        Ok(actual)
    }
}
