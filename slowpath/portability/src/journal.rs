//! The journal: changes that are not yet in the table's file. `docs/portability.md` gives the
//! format.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use sigrelay_tables::portability::Change;

use crate::table::directory_of;
use crate::{Error, beside, record};

const MAGIC: &[u8; 16] = b"sigrelay changes";
const VERSION: u64 = 1;
const HEADER: usize = 32;
const EXTENSION: &str = "changes";
const SET_ASIDE: &str = "restore it; or remove it, and make its changes again";

fn sealed(octets: &[u8]) -> Vec<u8> {
    [octets, &crc_fast::crc32_iscsi(octets).to_le_bytes()].concat()
}

enum Flaw {
    /// It was being written when the gateway or its machine stopped, and so was not acknowledged.
    Torn,
    Damaged,
}

/// Takes this many octets, and their checksum.
fn unseal<'b>(rest: &mut &'b [u8], length: usize) -> Result<&'b [u8], Flaw> {
    let (octets, after) = rest.split_at_checked(length).ok_or(Flaw::Torn)?;
    let (&checksum, after) = after.split_first_chunk().ok_or(Flaw::Torn)?;
    if u32::from_le_bytes(checksum) != crc_fast::crc32_iscsi(octets) {
        return Err(Flaw::Damaged);
    }
    *rest = after;
    Ok(octets)
}

fn word(octets: &[u8]) -> u64 {
    octets.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

fn batch<'b>(rest: &mut &'b [u8]) -> Result<Vec<Change>, Flaw> {
    // Some file systems give a file its length before its contents.
    let is_unwritten = |part: &[u8], length: usize| {
        part.get(length..).is_some_and(|end| end.iter().all(|&octet| octet == 0))
    };
    let take = |rest: &mut &'b [u8], length: usize| {
        unseal(rest, length)
            .map_err(|flaw| if is_unwritten(rest, length) { Flaw::Torn } else { flaw })
    };
    let count = usize::try_from(word(take(rest, 8)?)).map_err(|_| Flaw::Damaged)?;
    record::read_all(take(rest, count.saturating_mul(record::LENGTH))?).ok_or(Flaw::Damaged)
}

/// What a journal holds.
#[derive(Default)]
pub(crate) struct Kept {
    /// The identity of the table that the journal belongs to.
    pub(crate) identity: Option<u64>,
    pub(crate) changes: Vec<Change>,
    /// Up to the end of the last whole batch.
    length: u64,
}

impl Kept {
    fn parse(path: &Path, whole: &[u8]) -> Result<Self, Error> {
        let refuse = |why: String, fix| Err(Error::Refused(path.into(), why, fix));
        let (mut rest, mut kept) = (whole, Self::default());
        match whole.strip_prefix(MAGIC).map(word) {
            _ if whole.len() <= HEADER + 4 && whole.iter().all(|&octet| octet == 0) => {
                return Ok(kept);
            }
            Some(VERSION) => {}
            Some(other) if whole.len() >= 24 => {
                return refuse(
                    format!("is of version {other}, and this gateway reads version {VERSION}"),
                    "use a later gateway",
                );
            }
            _ => return refuse("is not a journal of ported numbers".into(), SET_ASIDE),
        }
        let Ok(header) = unseal(&mut rest, HEADER) else {
            return refuse("is damaged in its header".into(), SET_ASIDE);
        };
        kept.identity = Some(word(&header[24..]));
        loop {
            kept.length = (whole.len() - rest.len()) as u64;
            match batch(&mut rest) {
                Ok(changes) => kept.changes.extend(changes),
                Err(Flaw::Torn) => return Ok(kept),
                Err(Flaw::Damaged) => {
                    return refuse(
                        format!("is damaged after its first {} changes", kept.changes.len()),
                        SET_ASIDE,
                    );
                }
            }
        }
    }

    /// Reads the journal without locking or changing it, since a gateway may be using it.
    pub(crate) fn read(table: &Path) -> Result<Self, Error> {
        let path = beside(table, EXTENSION);
        match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(cause) => Err(Error::Read(path, cause)),
            Ok(whole) => Self::parse(&path, &whole),
        }
    }
}

pub(crate) struct Journal {
    path: PathBuf,
    /// The file is locked, so that two gateways cannot use it.
    file: File,
    /// The identity of the table that the journal belongs to. `None` while nothing may be appended.
    identity: Option<u64>,
    length: u64,
    pub(crate) changes: u64,
}

impl Journal {
    pub(crate) fn open(table: &Path) -> Result<(Self, Kept), Error> {
        let (path, mut whole) = (beside(table, EXTENSION), Vec::new());
        let failed = |cause| Error::Write(path.clone(), cause);
        let mut file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
            .map_err(failed)?;
        if file.try_lock().is_err() {
            return Err(Error::Refused(
                table.into(),
                "is in use by another gateway".into(),
                "give each gateway its own copy",
            ));
        }
        file.read_to_end(&mut whole)
            .and_then(|_| directory_of(&path)?.sync_all())
            .map_err(failed)?;
        let kept = Kept::parse(&path, &whole)?;
        if kept.length < whole.len() as u64 {
            tracing::warn!(
                "{} ends in changes that were never acknowledged; they are left out",
                path.display()
            );
        }
        let Kept { identity, length, .. } = kept;
        Ok((Self { path, file, identity, length, changes: kept.changes.len() as u64 }, kept))
    }

    /// Anything after `length`, such as the remains of a failed write, is cut off first.
    fn write_at(&mut self, length: u64, octets: &[u8]) -> Result<(), Error> {
        let write = || {
            if self.file.metadata()?.len() != length {
                self.file.set_len(length)?;
                self.file.sync_data()?;
            }
            self.file.write_all_at(octets, length)?;
            self.file.sync_data()
        };
        write().map_err(|cause| {
            // The next write tries this again.
            let _ = self.file.set_len(length);
            Error::Write(self.path.clone(), cause)
        })?;
        self.length = length + octets.len() as u64;
        Ok(())
    }

    /// Copies the journal to a backup file, replacing any earlier one, and returns its path.
    pub(crate) fn set_aside(&self) -> Result<PathBuf, Error> {
        let old = beside(&self.path, "old");
        fs::copy(&self.path, &old).map_err(|cause| Error::Write(old.clone(), cause)).map(|_| old)
    }

    /// Starts an empty journal, unless it already belongs to this table.
    pub(crate) fn follow(&mut self, identity: u64) -> Result<(), Error> {
        if self.identity != Some(identity) {
            (self.identity, self.changes) = (None, 0);
            self.write_at(
                0,
                &sealed(&[&MAGIC[..], &VERSION.to_le_bytes(), &identity.to_le_bytes()].concat()),
            )?;
            self.identity = Some(identity);
        }
        Ok(())
    }

    /// Appends changes. When this returns, all of them are on disk, or none.
    pub(crate) fn add(&mut self, identity: u64, changes: &[Change]) -> Result<(), Error> {
        self.follow(identity)?;
        let records = Vec::from_iter(changes.iter().copied().flat_map(record::write));
        self.write_at(
            self.length,
            &[sealed(&(changes.len() as u64).to_le_bytes()), sealed(&records)].concat(),
        )?;
        self.changes += changes.len() as u64;
        Ok(())
    }
}
