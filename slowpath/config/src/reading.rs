//! The circumstances in which a configuration is read, and the other files that it leads to.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use sigrelay_tables::Topology;

#[derive(Default)]
pub struct Reading<'a> {
    /// That of the node which is to take it on, and whose numbering it keeps.
    pub running: Option<&'a Topology>,
    /// Files to be read in the place of others.
    pub stand_ins: BTreeMap<PathBuf, PathBuf>,
    /// If it comes from a user who may not read the host's files: those that it may name besides the
    /// tables beside it.
    pub confined_to: Option<&'a BTreeSet<PathBuf>>,
    /// The tables that it has named so far.
    pub inputs: RefCell<BTreeSet<PathBuf>>,
}

impl Reading<'_> {
    /// The file to read for one that is `written` so, unless it may not be read.
    pub(crate) fn open(&self, written: &Path, path: PathBuf) -> Option<PathBuf> {
        let is_beside = written
            .components()
            .all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
            && written.extension().is_some_and(|end| {
                ["csv", "tsv", "txt", "toml"].iter().any(|known| end.eq_ignore_ascii_case(known))
            });
        self.confined_to.is_none_or(|known| is_beside || known.contains(&path)).then(|| {
            self.inputs.borrow_mut().insert(path.clone());
            self.stand_ins.get(&path).cloned().unwrap_or(path)
        })
    }
}
