//! The two SQLite files. One connection writes to each, and readers have their own.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::bail;
use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction};

use crate::{Failure, lock};

/// The format version, kept in SQLite's `user_version`.
const VERSION: i64 = 1;
/// Marks a file as ours, in SQLite's `application_id`.
const OURS: i64 = 0x5347_524c;
const LONGEST_QUERY: Duration = Duration::from_secs(10);

pub(crate) struct Schema {
    pub(crate) file: &'static str,
    tables: &'static str,
}

pub(crate) const STATE: Schema = Schema { file: "state.db", tables: include_str!("state.sql") };
pub(crate) const HISTORY: Schema =
    Schema { file: "history.db", tables: include_str!("history.sql") };

pub(crate) struct Database {
    /// `None` for one in memory.
    path: Option<PathBuf>,
    schema: &'static Schema,
    /// `None` until the disk has room for it.
    writer: Mutex<Option<Connection>>,
    /// Why the last write failed, if it did.
    trouble: Mutex<Option<String>>,
}

fn marks(connection: &Connection) -> rusqlite::Result<[i64; 3]> {
    let query = "SELECT (SELECT count(*) FROM sqlite_schema), * FROM pragma_application_id, pragma_user_version";
    connection.query_row(query, [], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]))
}

fn is_for_lack_of_room(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure))
}

/// Refuses a file that is not ours, or is of a later version.
pub(crate) fn check(path: &Path, name: &Path) -> anyhow::Result<()> {
    let name = name.display();
    match Connection::open(path).and_then(|connection| marks(&connection)) {
        Ok([0, ..] | [_, OURS, VERSION]) => Ok(()),
        Ok([_, OURS, other]) => bail!(
            "{name} is of version {other}, and this gateway reads version {VERSION}\n  help: use a later gateway"
        ),
        Ok(_) => bail!(
            "{name} is another program's database\n  help: name another `data` in [management]"
        ),
        Err(error) if is_for_lack_of_room(&error) => Ok(()),
        Err(error) => {
            bail!("cannot read {name}: {error}\n  help: restore a backup, or remove the file")
        }
    }
}

impl Database {
    /// A full disk does not keep the node from starting.
    pub(crate) fn open(directory: Option<&Path>, schema: &'static Schema) -> anyhow::Result<Self> {
        let path = directory.map(|directory| directory.join(schema.file));
        path.iter().try_for_each(|path| check(path, path))?;
        let new = Self { path, schema, writer: Mutex::default(), trouble: Mutex::default() };
        // A failure is recorded in `trouble`.
        let _ = new.write(|_| Ok(()));
        Ok(new)
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        self.path.is_some()
    }

    pub(crate) fn name(&self) -> String {
        self.path.as_ref().map_or(self.schema.file.into(), |path| path.display().to_string())
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        let connection =
            self.path.as_ref().map_or_else(Connection::open_in_memory, Connection::open)?;
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16000000")?;
        if marks(&connection)?[0] == 0 {
            let tables = self.schema.tables;
            connection.execute_batch(&format!("BEGIN; {tables} PRAGMA application_id = {OURS}; PRAGMA user_version = {VERSION}; COMMIT"))?;
        }
        Ok(connection)
    }

    fn with_writer<R>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<R>,
    ) -> rusqlite::Result<R> {
        let mut writer = lock(&self.writer);
        let connection = writer.take().map_or_else(|| self.connect(), Ok)?;
        work(writer.insert(connection))
    }

    /// Runs a transaction. When this returns, all of it is on disk, or none.
    pub(crate) fn write<R>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> rusqlite::Result<R>,
    ) -> Result<R, Failure> {
        let result = self.with_writer(|connection| {
            let (before, transaction) = (connection.total_changes(), connection.transaction()?);
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok((result, connection.total_changes() > before))
        });
        if !matches!(result, Ok((_, false))) {
            *lock(&self.trouble) = result.as_ref().err().map(ToString::to_string);
        }
        result
            .map(|(result, _)| result)
            .map_err(|error| Failure::unavailable(format!("cannot write {}: {error}", self.name())))
    }

    fn reader(path: &Path) -> rusqlite::Result<Connection> {
        Connection::open_with_flags(
            path,
            OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )
    }

    pub(crate) fn read<R>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<R>,
    ) -> Result<R, Failure> {
        let result = match &self.path {
            None => self.with_writer(|connection| work(connection)),
            Some(path) => Self::reader(path).and_then(|connection| {
                let began = Instant::now();
                connection.progress_handler(100_000, Some(move || began.elapsed() > LONGEST_QUERY));
                work(&connection)
            }),
        };
        result.map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::OperationInterrupted) => {
                Failure::too_large("this takes more than 10 s\n  help: ask for less")
            }
            _ => Failure::unavailable(format!("cannot read {}: {error}", self.name())),
        })
    }

    /// The rows of a query.
    pub(crate) fn rows<T>(
        &self,
        query: &str,
        parameters: impl rusqlite::Params,
        row: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Failure> {
        self.read(|connection| connection.prepare(query)?.query_map(parameters, row)?.collect())
    }

    /// Copies a consistent snapshot of the database into a new file.
    pub(crate) fn copy_to(&self, target: &Path) -> rusqlite::Result<()> {
        self.path.iter().try_for_each(|path| {
            Self::reader(path)?.execute("VACUUM INTO ?", [target.to_string_lossy()]).map(drop)
        })
    }
}
