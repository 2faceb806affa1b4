//! The circumstances in which a configuration is read, and the other files that it leads to.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use sigrelay_tables::Topology;

use crate::sheet::Flaw;

/// Of TOML from a user who is confined. Parsed, it takes many times its length.
const LONGEST: usize = 8 << 20;

#[derive(Default)]
pub struct Reading<'a> {
    /// That of the node which is to take it on, and whose numbering it keeps.
    pub running: Option<&'a Topology>,
    /// Files to be read in the place of others.
    pub stand_ins: BTreeMap<PathBuf, PathBuf>,
    /// If it comes from a user who may not read the host's files: those that it may name besides the
    /// ones that have stand-ins.
    pub confined_to: Option<&'a BTreeSet<PathBuf>>,
    /// It is given each table before that is read, so that one replaced meanwhile is seen to differ.
    pub digest: Option<fn(&Path) -> Option<String>>,
    /// The tables that it has named so far, each with its digest.
    pub inputs: RefCell<BTreeMap<PathBuf, Option<String>>>,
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
