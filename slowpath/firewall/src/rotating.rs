//! A file of records that never takes more than its share of the disk.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use sigrelay_config::Rotation;

/// The file's mode. It is not world-readable, since its records name subscribers.
pub(crate) const PRIVATE: u32 = 0o640;

pub(crate) struct Rotating {
    pub(crate) rotation: Rotation,
    /// What each file starts with.
    header: Vec<u8>,
    /// The open file, and the length of the complete records in it.
    file: Option<(File, u64)>,
    pending: Vec<u8>,
    /// How many records are waiting to be written.
    count: u64,
    /// How many records could not be written, and why the last could not.
    lost: (u64, Option<io::Error>),
}

impl Rotating {
    /// An existing file may end in half a record, so it is rotated away unless it ends in a whole
    /// line.
    pub(crate) fn open(rotation: &Rotation, header: Vec<u8>) -> io::Result<Self> {
        let mut new = Self {
            rotation: rotation.clone(),
            header,
            file: None,
            pending: Vec::new(),
            count: 0,
            lost: (0, None),
        };
        let (file, length) = new.reopen()?;
        let mut last = [b'\n'];
        if length > new.header.len() as u64 {
            std::os::unix::fs::FileExt::read_exact_at(&file, &mut last, length - 1)?;
            if !new.header.is_empty() || last != [b'\n'] {
                new.rotate()?;
            }
        }
        new.file = Some(new.reopen()?);
        Ok(new)
    }

    fn reopen(&self) -> io::Result<(File, u64)> {
        let mut file = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .mode(PRIVATE)
            .open(&self.rotation.path)?;
        let length = file.metadata()?.len();
        if length < self.header.len() as u64 {
            file.set_len(0)?;
            file.write_all(&self.header)?;
        }
        Ok((file, length.max(self.header.len() as u64)))
    }

    fn older(&self, age: u32) -> PathBuf {
        let mut name = self.rotation.path.clone().into_os_string();
        name.push(if age == 0 { String::new() } else { format!(".{age}") });
        name.into()
    }

    fn rotate(&mut self) -> io::Result<()> {
        let gone = |result: io::Result<()>| {
            result.or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
            })
        };
        self.file = None;
        // A device or a pipe has no size to limit.
        if fs::metadata(&self.rotation.path).is_ok_and(|file| !file.is_file()) {
            return Ok(());
        }
        gone(fs::remove_file(self.older(self.rotation.files - 1)))?;
        (1..self.rotation.files)
            .rev()
            .try_for_each(|age| gone(fs::rename(self.older(age - 1), self.older(age))))
    }

    pub(crate) fn push(&mut self, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let written = self.file.as_ref().map_or(0, |(_, length)| *length);
        if written + (self.pending.len() + length) as u64 > self.rotation.bytes {
            self.write();
            if let Err(error) = self.rotate() {
                self.lost = (self.lost.0 + 1, Some(error));
                self.file = self.reopen().ok();
                return;
            }
        }
        parts.iter().for_each(|part| self.pending.extend_from_slice(part));
        self.count += 1;
    }

    fn append(&mut self) -> io::Result<()> {
        let opened = self.file.take().map_or_else(|| self.reopen(), Ok)?;
        let (file, length) = self.file.insert(opened);
        // If this fails too, a reader finds half a record.
        file.write_all(&self.pending).inspect_err(|_| _ = file.set_len(*length))?;
        *length += self.pending.len() as u64;
        Ok(())
    }

    fn write(&mut self) {
        if self.count > 0
            && let Err(error) = self.append()
        {
            self.lost = (self.lost.0 + self.count, Some(error));
        }
        self.pending.clear();
        self.count = 0;
    }

    /// Writes what has been pushed, if anything has. The error has the count of the records lost.
    pub(crate) fn flush(&mut self) -> Option<Result<(), (u64, io::Error)>> {
        let had_any = self.count > 0;
        self.write();
        match std::mem::take(&mut self.lost) {
            (count, Some(error)) => Some(Err((count, error))),
            (_, None) => had_any.then_some(Ok(())),
        }
    }
}
