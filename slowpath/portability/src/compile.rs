//! From CSV files to a table, in time that is linear in their rows.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use sigrelay_config::{Mistake, Mistakes, NumberReader};
use sigrelay_tables::portability::buckets::{self, BUCKET, Key, SHARDS, Word};
use sigrelay_tables::portability::{Change, Numbers, Overlap, Refusal, RoutingNumbers};
use sigrelay_wire::Digits;

use crate::table::{Contents, Draft};
use crate::{Error, Status, describe};

pub(crate) const COMPILING: &str = "compiling";
/// No more conflicts than this are looked for.
const MOST_CONFLICTS: usize = 100;

/// Rows that are kept with their file and line, so that a conflict between two can be shown.
#[derive(Default)]
pub(crate) struct Rows(HashMap<[u64; 2], (Option<Digits>, usize, usize)>);

impl Rows {
    /// The row is in one of `files`. The error is a problem and its fix.
    pub(crate) fn add(
        &mut self,
        change: Change,
        files: &[PathBuf],
        file: usize,
        line: usize,
    ) -> Result<(), (String, String)> {
        let (to, its_file, its_line) = match self.0.entry(change.numbers) {
            Entry::Vacant(place) => *place.insert((change.to, file, line)),
            Entry::Occupied(known) => *known.get(),
        };
        if to == change.to {
            return Ok(());
        }
        let what = match change.numbers {
            [first, last] if first == last => first.to_string(),
            [first, last] => format!("{first} to {last}"),
        };
        let was = match to {
            None => "is removed".into(),
            Some(digits) if digits.is_empty() => "is not ported".into(),
            Some(digits) => format!("has routing number {digits}"),
        };
        let place = if its_file == file {
            String::new()
        } else {
            format!(" of {}", files[its_file].display())
        };
        Err((
            format!("{what} {was} on line {its_line}{place}"),
            "keep the row that is right".into(),
        ))
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = Change> {
        self.0.iter().map(|(&numbers, &(to, ..))| Change { numbers, to })
    }

    /// Attributes a refusal to the row that caused it, if that is one of these rows.
    pub(crate) fn blame(&self, refusal: Refusal, files: &[PathBuf]) -> Error {
        let Refusal::Overlap(Overlap(ranges)) = refusal else { return refusal.into() };
        let places = ranges
            .iter()
            .filter_map(|range| self.0.get(range))
            .map(|&(_, file, line)| (file, line));
        let (problem, fix) = describe(refusal);
        places.max().map_or(refusal.into(), |(file, line)| {
            Mistakes::from(Mistake::on_line(&files[file], line, problem, fix)).into()
        })
    }
}

pub struct Compiler {
    draft: Draft,
    table: PathBuf,
    shards: Vec<Vec<Word>>,
    routing: RoutingNumbers,
    ranges: Rows,
    /// Those that have been read.
    files: Vec<PathBuf>,
}

impl Compiler {
    pub fn new(table: &Path) -> Result<Self, Error> {
        Ok(Self {
            draft: Draft::begin(table, COMPILING)?,
            table: table.into(),
            shards: vec![Vec::new(); SHARDS],
            routing: RoutingNumbers::default(),
            ranges: Rows::default(),
            files: Vec::new(),
        })
    }

    fn add(&mut self, change: Change, line: usize) -> Result<(), (String, String)> {
        let removes = || {
            (
                "a whole table has nothing to remove".into(),
                "give a file of differences to `sigrelay ctl numbers apply`".into(),
            )
        };
        let value = self.routing.value_of(change.to.ok_or_else(removes)?).map_err(describe)?;
        match change.numbers {
            [first, last] if first == last => {
                self.shards[Key::of(first).shard()].push(Key::of(first).word(value))
            }
            _ => self.ranges.add(change, &self.files, self.files.len() - 1, line)?,
        }
        Ok(())
    }

    /// The file is read through `wrap`.
    pub fn read<R: Read>(
        &mut self,
        reader: &NumberReader,
        path: &Path,
        wrap: impl FnOnce(File) -> R,
    ) -> Result<sigrelay_config::Doubts, Error> {
        self.files.push(path.into());
        Ok(reader.read(path, wrap, |change, line| self.add(change, line))?)
    }

    pub fn is_empty(&self) -> bool {
        self.routing.all().is_empty()
    }

    /// Removes duplicate numbers. Returns some of those that have two different routing numbers.
    fn remove_repeats(&mut self) -> Vec<u64> {
        let (mut conflicts, mut scratch) = (Vec::new(), Vec::new());
        for (at, words) in self.shards.iter_mut().enumerate() {
            scratch.clear();
            scratch.resize(buckets::width_for(words.len()) * BUCKET, 0);
            words.retain(|&word| {
                let old = buckets::insert(&mut scratch, word);
                if old.is_some_and(|old| old != word) && conflicts.len() < MOST_CONFLICTS {
                    conflicts.push(word.key(at).number());
                }
                old.is_none()
            });
        }
        conflicts
    }

    /// Reads the files again to find the lines of these conflicts, since lines are not kept.
    fn locate(&self, reader: &NumberReader, mut conflicts: Vec<u64>) -> Error {
        let mut rows = Rows::default();
        conflicts.sort_unstable();
        let mut files = self.files.iter().enumerate().filter(|(_, path)| path.is_file());
        let found = files.try_for_each(|(file, path)| {
            reader
                .read(
                    path,
                    |file| file,
                    |change, line| match conflicts.binary_search(&change.numbers[0]) {
                        Ok(_) => rows.add(change, &self.files, file, line),
                        Err(_) => Ok(()),
                    },
                )
                .map(drop)
        });
        let unplaced = || {
            Error::Change(
                format!("{} has two routing numbers", conflicts[0]),
                "keep the row that is right".into(),
            )
        };
        found.err().map_or_else(unplaced, Error::from)
    }

    /// Puts the table in the place of the old one. `written` is told of each of [`Compiler::STEPS`].
    pub fn finish(
        mut self,
        reader: &NumberReader,
        mut written: impl FnMut(),
    ) -> Result<Status, Error> {
        let conflicts = self.remove_repeats();
        if !conflicts.is_empty() {
            return Err(self.locate(reader, conflicts));
        }
        let (rest, _) = Numbers::from(self.routing)
            .with(self.ranges.changes())
            .map_err(|refusal| self.ranges.blame(refusal, &self.files))?;
        let lengths = self.shards.iter().map(Vec::len);
        let (fullest, singles) =
            (lengths.clone().max().unwrap_or(0), lengths.sum::<usize>() as u64);
        let words = |at: usize| {
            written();
            std::mem::take(&mut self.shards[at]).into_iter()
        };
        let table = self.draft.write(Contents { fullest, words, rest: &rest }, singles)?;
        self.draft.install(&self.table, None)?;
        Ok(Status::of(&table, 0))
    }

    pub const STEPS: u64 = SHARDS as u64;
}
