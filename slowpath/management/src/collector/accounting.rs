//! Accounts on disk, and their files.
//!
//! A period's files are written under temporary names, then marked in the database, and then
//! renamed. Each file therefore appears exactly once, whenever the node stops.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use rusqlite::Transaction;
use rusqlite::types::ValueRef;
use serde_json::Value;
use sigrelay_alarms::Severity;

use super::{Pending, start_of};
use crate::commands::table::csv_line;
use crate::database::Database;
use crate::files::{cannot_write, listed, name_time, show_time};
use crate::{Failure, Site};

pub(crate) const FILES: (&str, &[&str]) = ("accounting-", &[".csv", ".sdr"]);
const COLUMNS: &str =
    "account, layer, direction, link, opc, dpc, si, class, rule, msus, octets, operations";
/// The format version of the CSV files.
const VERSION: u8 = 1;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub(super) account: String,
    pub(super) layer: &'static str,
    pub(super) direction: &'static str,
    pub(super) link: String,
    pub(super) codes: [String; 2],
    pub(super) si: u8,
    pub(super) class: &'static str,
    pub(super) rule: String,
}

/// The number of the period that is open, and its start. With none, one opens at `since`.
fn open_period(history: &Transaction<'_>, since: i64) -> rusqlite::Result<(i64, i64)> {
    history.execute("INSERT INTO periods (start) SELECT ? WHERE NOT EXISTS (SELECT 1 FROM periods WHERE end IS NULL)", [since])?;
    history
        .query_row("SELECT period, start FROM periods WHERE end IS NULL", [], |row| row.try_into())
}

pub(super) fn write(
    history: &Transaction<'_>,
    since: i64,
    pending: &Pending,
) -> rusqlite::Result<()> {
    if pending.accounts.is_empty() && pending.records.is_empty() {
        return Ok(());
    }
    let (period, _) = open_period(history, since)?;
    let mut add = history.prepare_cached(
        "INSERT INTO accounts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
        SET msus = msus + excluded.msus, octets = octets + excluded.octets, operations = operations + excluded.operations",
    )?;
    for (span, start) in [("period", period), ("day", start_of("day", since))] {
        for (
            Entry { account, layer, direction, link, codes: [opc, dpc], si, class, rule },
            [msus, octets, operations],
        ) in &pending.accounts
        {
            add.execute((
                span, start, account, layer, direction, link, opc, dpc, si, class, rule, msus,
                octets, operations,
            ))?;
        }
    }
    if !pending.records.is_empty() {
        let last: i64 = history.query_row(
            "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'records'",
            [],
            |row| row.get(0),
        )?;
        let octets = Vec::from_iter(
            (last + 1..).zip(&pending.records).flat_map(|(number, record)| record.encode(number)),
        );
        history.execute(
            "INSERT INTO records VALUES (?, ?, ?)",
            (last + pending.records.len() as i64, period, octets),
        )?;
    }
    Ok(())
}

type Period = (i64, i64, i64, bool);

fn write_drafts(
    history: &Database,
    (period, start, end, _): Period,
    [csv, sdr]: &[std::path::PathBuf; 2],
) -> Result<(), Failure> {
    let value = |value: ValueRef<'_>| {
        value.as_i64().map_or_else(|_| value.as_str().unwrap_or_default().into(), Value::from)
    };
    let head = [VERSION.into(), period.into(), show_time(start).into(), show_time(end).into()];
    let query = format!(
        "SELECT {COLUMNS} FROM accounts WHERE span = 'period' AND start = ? AND (msus != 0 OR octets != 0)"
    );
    let lines = history.rows(&query, [period], |row| {
        Ok(csv_line(
            head.clone()
                .into_iter()
                .chain((0..12).filter_map(|at| row.get_ref(at).ok().map(value))),
        ))
    })?;
    let create = |path: &Path| File::create(path).map(BufWriter::new).map_err(cannot_write(path));
    let finish = |path: &Path, mut file: BufWriter<File>| {
        file.flush().and_then(|()| file.get_ref().sync_all()).map_err(cannot_write(path))
    };
    let (mut file, header) =
        (create(csv)?, format!("version,period,start,end,{}\r\n", COLUMNS.replace(' ', "")));
    [&header]
        .into_iter()
        .chain(&lines)
        .try_for_each(|line| file.write_all(line.as_bytes()))
        .map_err(cannot_write(csv))?;
    finish(csv, file)?;
    let batches =
        history.rows("SELECT last FROM records WHERE period = ? ORDER BY 1", [period], |row| {
            row.get::<_, i64>(0)
        })?;
    if !batches.is_empty() {
        let mut file = create(sdr)?;
        for last in batches {
            let octets =
                history.rows("SELECT octets FROM records WHERE last = ?", [last], |row| {
                    row.get::<_, Vec<u8>>(0)
                })?;
            file.write_all(&octets.concat()).map_err(cannot_write(sdr))?;
        }
        finish(sdr, file)?;
    }
    Ok(())
}

fn export(
    history: &Database,
    directory: &Path,
    whole @ (period, start, _, is_written): Period,
) -> Result<(), Failure> {
    let names =
        FILES.1.iter().map(|end| format!("{}{}-{period:08}{end}", FILES.0, name_time(start)));
    let names = Vec::from_iter(
        names.map(|name| [directory.join(format!(".{name}.part")), directory.join(name)]),
    );
    let sync = || {
        File::open(directory)
            .and_then(|directory| directory.sync_all())
            .map_err(cannot_write(directory))
    };
    if !is_written {
        fs::create_dir_all(directory).map_err(cannot_write(directory))?;
        write_drafts(history, whole, &[names[0][0].clone(), names[1][0].clone()])?;
        sync()?;
        history.write(|history| {
            history
                .execute("DELETE FROM accounts WHERE span = 'period' AND start = ?", [period])?;
            history.execute("DELETE FROM records WHERE period = ?", [period])?;
            history.execute("UPDATE periods SET is_written = 1 WHERE period = ?", [period])
        })?;
    }
    // The CSV file is renamed last, so that a program that waits for it finds both files.
    for [draft, file] in names.iter().rev().filter(|[draft, _]| draft.exists()) {
        fs::rename(draft, file).map_err(cannot_write(file))?;
    }
    sync()?;
    history.write(|history| {
        history.execute("DELETE FROM periods WHERE period = ?", [period]).map(drop)
    })
}

/// The multiple of the interval that was last dealt with.
#[derive(Default)]
pub(super) struct Exports(Option<i64>);

impl Exports {
    pub(super) fn is_due(&self, time: i64, interval: Duration) -> bool {
        self.0 != Some(time / interval.as_secs() as i64)
    }

    /// Closes the open period if its time is over. Returns whether that was stored.
    pub(super) fn close_period(
        &mut self,
        site: &Site,
        history: &Database,
        time: i64,
        interval: Duration,
    ) -> bool {
        let length = interval.as_secs() as i64;
        let has_accounts = !site.operator.shared.policies.get().accounts.all.is_empty();
        let closed = history.write(|history| {
            history.execute(
                "UPDATE periods SET end = ?1 WHERE end IS NULL AND start / ?2 != ?1 / ?2",
                [time, length],
            )?;
            has_accounts.then(|| open_period(history, time)).transpose()
        });
        closed.inspect(|_| self.0 = Some(time / length)).is_ok()
    }
}

/// Writes the files of each period that is closed.
pub(super) fn export_closed(site: &Site, history: &Database) {
    let (directory, alarms) = (&site.premises.exports, &site.operator.alarms);
    let subject = &directory.display().to_string();
    let closed =
        history.rows("SELECT * FROM periods WHERE end IS NOT NULL ORDER BY 1", [], |row| {
            row.try_into()
        });
    match closed.and_then(|all| all.into_iter().try_for_each(|one| export(history, directory, one)))
    {
        Ok(()) => alarms.clear("accounting", subject),
        Err(failure) => {
            let cause = format!("files wait for the next period: {failure}");
            alarms.raise("accounting", subject, Severity::Major, cause);
        }
    }
}

pub(super) fn prune(directory: &Path, kept: Duration) {
    for (name, about) in listed(directory, FILES.0, FILES.1) {
        if about.modified().ok().and_then(|time| time.elapsed().ok()).is_some_and(|age| age > kept)
            && let Err(error) = fs::remove_file(directory.join(&name))
        {
            tracing::warn!("cannot remove {name}: {error}");
        }
    }
}
