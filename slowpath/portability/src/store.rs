//! The table as a running gateway has it: its file, and the changes since.

use std::fs::{self, File};
use std::path::Path;

use sigrelay_config::NumberStore;
use sigrelay_tables::portability::buckets::SHARDS;
use sigrelay_tables::portability::{Change, Numbers, Refusal};

use crate::journal::{Journal, Kept};
use crate::table::{Contents, Draft, Stamp, Table, directory_of, stamp};
use crate::{Error, Status};

/// The table with the journal's changes applied. They are ignored if the journal belongs to another
/// file.
fn joined(path: &Path, kept: Kept) -> Result<Table, Error> {
    let mut table = Table::open(path)?;
    if kept.identity == Some(table.identity) {
        table.numbers = table.numbers.with(kept.changes)?.0;
    }
    Ok(table)
}

/// How many changes to a table are not yet in its file.
pub fn uncompacted(path: &Path) -> u64 {
    Kept::read(path).map_or(0, |kept| kept.changes.len() as u64)
}

/// The table as it is now, whether or not a gateway has it.
pub fn read(path: &Path) -> Result<Numbers, Error> {
    // The journal is read before the table, so that a compaction in between loses nothing.
    Ok(joined(path, Kept::read(path)?)?.numbers)
}

pub struct Store {
    pub(crate) settings: NumberStore,
    /// The table, with every change applied.
    table: Table,
    journal: Journal,
    /// The last file that was refused as a replacement for the table, and why.
    refused: Option<(Stamp, String)>,
    /// Is given each new state of the table.
    publish: Box<dyn Fn(Numbers) + Send>,
}

impl Store {
    pub fn open(
        settings: NumberStore,
        publish: impl Fn(Numbers) + Send + 'static,
    ) -> Result<Self, Error> {
        // No journal is made for a table that is not there.
        fs::metadata(&settings.file).map_err(|cause| Error::Read(settings.file.clone(), cause))?;
        let (journal, kept) = Journal::open(&settings.file)?;
        let follows = kept.identity;
        let table = joined(&settings.file, kept)?;
        if table.octets > 16 << 20 && !table.is_held {
            tracing::warn!(
                "{} cannot be locked in memory, so a look-up may wait for the disk; raise the limit of locked memory",
                settings.file.display()
            );
        }
        publish(table.numbers.clone());
        let mut store =
            Self { settings, table, journal, refused: None, publish: Box::new(publish) };
        if follows != Some(store.table.identity) {
            store.supersede()?;
        }
        Ok(store)
    }

    /// Discards the journal of the table that this one has replaced.
    fn supersede(&mut self) -> Result<(), Error> {
        let path = &self.settings.file;
        if self.journal.changes > 0 {
            // The program that put the new file there may not have synced it.
            let sync =
                || File::open(path)?.sync_all().and_then(|()| directory_of(path)?.sync_all());
            sync().map_err(|cause| Error::Write(path.clone(), cause))?;
            let (count, old) = (self.journal.changes, self.journal.set_aside()?);
            tracing::warn!(
                "{} is newer than the {count} changes beside it, which are set aside in {}",
                path.display(),
                old.display()
            );
        }
        self.journal.follow(self.table.identity)
    }

    pub fn path(&self) -> &Path {
        &self.settings.file
    }

    pub fn numbers(&self) -> &Numbers {
        &self.table.numbers
    }

    pub fn status(&self) -> Status {
        Status::of(&self.table, self.journal.changes)
    }

    /// Loads a file that has replaced the table's. If it is invalid or missing, the table stays as
    /// it is.
    pub fn refresh(&mut self) -> Result<(), String> {
        let path = &self.settings.file;
        let file =
            fs::metadata(path).map_err(|cause| Error::Read(path.clone(), cause).to_string())?;
        let seen = stamp(&file);
        match &self.refused {
            _ if seen == self.table.stamp => return Ok(()),
            Some((known, why)) if *known == seen => return Err(why.clone()),
            _ => {}
        }
        let table = Table::open(path)
            .map_err(|error| self.refused.insert((seen, error.to_string())).1.clone())?;
        // A copy of the same file still needs the journal's changes.
        if table.identity == self.table.identity {
            self.table.stamp = table.stamp;
            return Ok(());
        }
        tracing::info!(
            "{} is a new table, of {} numbers and {} ranges",
            path.display(),
            table.numbers.singles(),
            table.numbers.ranges().len()
        );
        self.table = table;
        (self.publish)(self.table.numbers.clone());
        self.supersede().map_err(|error| error.to_string())
    }

    /// Makes all of the changes or none. Returns how many remove what is not there.
    pub(crate) fn apply(
        &mut self,
        changes: &[Change],
        blame: impl FnOnce(Refusal) -> Error,
    ) -> Result<u64, Error> {
        let (numbers, absent) = self.table.numbers.with(changes.iter().copied()).map_err(blame)?;
        self.journal.add(self.table.identity, changes)?;
        self.table.numbers = numbers.clone();
        (self.publish)(numbers);
        Ok(absent)
    }

    pub fn needs_compacting(&self) -> bool {
        self.journal.changes >= self.settings.fold_after
    }

    /// Compacts the table: writes it with its changes into a new file, which replaces the old one.
    pub fn compact(&mut self) -> Result<(), Error> {
        let (path, rest) = (&self.settings.file, &self.table.numbers);
        let mut draft = Draft::begin(path, "folding")?;
        let lengths = Vec::from_iter((0..SHARDS).map(|at| rest.words(at).count()));
        let (fullest, singles) =
            (lengths.iter().copied().max().unwrap_or(0), lengths.iter().sum::<usize>() as u64);
        let table = draft.write(Contents { fullest, words: |at| rest.words(at), rest }, singles)?;
        draft.install(path, Some(self.table.stamp))?;
        tracing::info!("{} changes are compacted into {}", self.journal.changes, path.display());
        self.table = table;
        (self.publish)(self.table.numbers.clone());
        self.journal.follow(self.table.identity)
    }
}
