//! The subscribers' locations on disk.
//!
//! The file is [`MAGIC`], a version of four octets, and then sightings, each followed by its
//! CRC32C. Numbers have their low octet first. The order does not matter, since the later of two
//! sightings wins. The file is written anew when half of it is out of date.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sigrelay_alarms::{Alarms, Severity};
use sigrelay_pipeline::Shared;
use sigrelay_tables::{Sighting, Subscribers};
use sigrelay_time::Time;

use crate::Error;
use crate::rotating::PRIVATE;

const MAGIC: &[u8; 20] = b"sigrelay subscribers";
const VERSION: u32 = 1;
const HEADER: usize = MAGIC.len() + 4;
const RECORD: usize = Sighting::LENGTH + 4;
/// A small file is not worth compacting.
const SLACK: u64 = 1 << 16;
const RETRY: Duration = Duration::from_secs(10);
/// How long the alarm stays active after a subscriber was evicted from a full table.
const CROWDED: Duration = Duration::from_secs(600);

pub struct Journal {
    path: PathBuf,
    /// The file is locked, so that two gateways cannot use it.
    file: File,
    records: u64,
    /// Set once a write has failed: when next to try rewriting the whole file.
    repair: Option<Time>,
    /// How many subscribers have been evicted, and when the last one was.
    evicted: (u64, Time),
    shared: Arc<Shared>,
    alarms: Arc<Alarms>,
}

fn checksum(sighting: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(sighting).to_le_bytes()
}

/// Returns how many it has written.
fn write(
    file: &File,
    header: bool,
    mut sightings: impl Iterator<Item = Sighting>,
) -> io::Result<u64> {
    let mut out = BufWriter::with_capacity(1 << 20, file);
    if header {
        out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
    }
    let count = sightings.try_fold(0, |count, sighting| {
        let bytes = sighting.to_bytes();
        out.write_all(&bytes).and_then(|()| out.write_all(&checksum(&bytes))).map(|()| count + 1)
    })?;
    out.flush()?;
    file.sync_data().map(|()| count)
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).create(true).mode(PRIVATE).open(path)
}

/// Returns how many records there are, and how many of them are damaged.
fn read(mut file: &File, table: &Subscribers) -> io::Result<Result<[u64; 2], String>> {
    let length = file.metadata()?.len();
    if length == 0 {
        return write(file, true, std::iter::empty()).map(|_| Ok([0; 2]));
    }
    file.rewind()?;
    let (mut from, mut header, mut record) =
        (BufReader::with_capacity(1 << 20, file), Vec::new(), [0; RECORD]);
    from.by_ref().take(HEADER as u64).read_to_end(&mut header)?;
    match header.strip_prefix(MAGIC).and_then(|rest| rest.try_into().ok()).map(u32::from_le_bytes) {
        Some(VERSION) => {}
        Some(other) => {
            return Ok(Err(format!(
                "is of version {other}, and this gateway reads version {VERSION}"
            )));
        }
        None => return Ok(Err("is not a file of subscribers".into())),
    }
    let (records, mut damaged) = ((length - HEADER as u64) / RECORD as u64, 0);
    for _ in 0..records {
        from.read_exact(&mut record)?;
        let (bytes, check) = record.split_at(Sighting::LENGTH);
        match Sighting::from_bytes(bytes).filter(|_| check == checksum(bytes)) {
            Some(sighting) => _ = table.merge(&sighting),
            None => damaged += 1,
        }
    }
    // A crash may have left half a record.
    file.set_len(HEADER as u64 + records * RECORD as u64).map(|()| Ok([records, damaged]))
}

impl Journal {
    /// Creates a file that holds these sightings.
    pub fn create(path: &Path, sightings: impl Iterator<Item = Sighting>) -> io::Result<()> {
        write(&File::create(path)?, true, sightings).map(drop)
    }

    /// Reads the file into the node's table.
    pub fn open(path: &Path, shared: Arc<Shared>, alarms: Arc<Alarms>) -> Result<Self, Error> {
        let (failed, refused) = (
            |cause| Error::File(path.into(), cause, "subscribers"),
            |why| Error::Store(path.into(), why),
        );
        let file = open(path).map_err(failed)?;
        match file.try_lock() {
            Err(fs::TryLockError::WouldBlock) => {
                return Err(refused("is in use by another gateway".into()));
            }
            other => other.map_err(|cause| failed(cause.into()))?,
        }
        let table = shared.memory.roaming.as_ref().map(|roaming| &roaming.subscribers);
        let [records, damaged] = table
            .map_or(Ok(Ok([0; 2])), |table| read(&file, table))
            .map_err(failed)?
            .map_err(refused)?;
        if damaged > 0 {
            tracing::warn!(
                "{}: {damaged} of {records} records are damaged, and are left out",
                path.display()
            );
        }
        let repair = (damaged > 0).then_some(Time::ZERO);
        Ok(Self {
            path: path.into(),
            file,
            records,
            repair,
            evicted: (0, Time::ZERO),
            shared,
            alarms,
        })
    }

    fn rewrite(&mut self, table: &Subscribers) -> io::Result<()> {
        let new = self.path.with_added_extension("new");
        let mut write_new = || {
            let file = open(&new)?;
            file.try_lock()?;
            file.set_len(0)?;
            let records =
                write(&file, true, (0..table.places()).filter_map(|place| table.at(place)))?;
            fs::rename(&new, &self.path)?;
            (self.file, self.records) = (file, records);
            File::open(std::path::absolute(&self.path)?.parent().unwrap_or(Path::new("/")))?
                .sync_all()
        };
        // The new file may never have been created, so its removal may fail.
        write_new().inspect_err(|_| _ = fs::remove_file(&new))
    }

    /// Writes what has changed. Always returns false, since no work is left over.
    pub fn poll(&mut self, now: Time, is_last: bool) -> bool {
        let shared = self.shared.clone();
        let Some(table) = shared.memory.roaming.as_ref().map(|roaming| &roaming.subscribers) else {
            return false;
        };
        let (changed, [count, evicted], subject) = (
            table.unsaved.take(&mut 0, usize::MAX),
            table.counts(),
            &self.path.display().to_string(),
        );
        let result = match self.repair {
            Some(due) if now < due && !is_last => None,
            None if changed.is_empty() => None,
            None if self.records < 2 * count + SLACK => Some(
                write(&self.file, false, changed.into_iter().filter_map(|place| table.at(place)))
                    .map(|more| self.records += more),
            ),
            _ => Some(self.rewrite(table)),
        };
        match result {
            Some(Ok(())) => {
                self.repair = None;
                self.alarms.clear("file", subject);
            }
            Some(Err(error)) => {
                self.repair = Some(now + RETRY);
                self.alarms.raise(
                    "file",
                    subject,
                    Severity::Major,
                    format!("a restart would lose locations: {error}"),
                );
            }
            None => {}
        }
        if evicted > self.evicted.0 {
            self.evicted = (evicted, now);
            self.alarms.raise(
                "subscribers_full",
                subject,
                Severity::Minor,
                format!("{evicted} subscribers have been forgotten; raise `capacity`"),
            );
        } else if now - self.evicted.1 >= CROWDED {
            self.alarms.clear("subscribers_full", subject);
        }
        false
    }
}
