//! Files that appear whole or not at all.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use crate::Failure;

pub(crate) fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect()
}

/// Takes the SHA-256 of what is read through it.
pub(crate) struct Digesting<R>(pub(crate) R, pub(crate) Sha256);

impl<R: Read> Read for Digesting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&length| self.1.update(&buffer[..length]))
    }
}

pub(crate) fn digest(source: impl Read) -> io::Result<String> {
    let mut source = Digesting(source, Sha256::new());
    io::copy(&mut source, &mut io::sink())?;
    Ok(hex(&source.1.finalize()))
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

pub(crate) fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |cause| Failure::unavailable(format!("cannot write {}: {cause}", path.display()))
}

/// A file on disk beside its place. It is removed unless it is [installed](Draft::install).
pub(crate) struct Draft {
    file: NamedTempFile,
    target: PathBuf,
}

impl Draft {
    /// It gets the permissions of what it replaces, and follows a symbolic link.
    pub(crate) fn new(
        target: &Path,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<Self> {
        let target = fs::canonicalize(target).unwrap_or_else(|_| target.into());
        let mut file =
            tempfile::Builder::new().prefix(".draft-").tempfile_in(directory_of(&target))?;
        if let Ok(old) = target.metadata() {
            file.as_file().set_permissions(old.permissions())?;
        }
        fill(file.as_file_mut())?;
        file.as_file().sync_all()?;
        Ok(Self { file, target })
    }

    pub(crate) fn of(target: &Path, contents: &[u8]) -> Result<Self, Failure> {
        Self::new(target, |file| file.write_all(contents)).map_err(cannot_write(target))
    }

    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    pub(crate) fn install(self) -> io::Result<()> {
        self.file.persist(&self.target)?;
        File::open(directory_of(&self.target))?.sync_all()
    }
}

/// The files of a directory whose names start and end so, each with its length, in order of their names.
pub(crate) fn listed(directory: &Path, start: &str, ends: &[&str]) -> Vec<(String, fs::Metadata)> {
    let about =
        |entry: fs::DirEntry| Some((entry.file_name().into_string().ok()?, entry.metadata().ok()?));
    let mut all =
        Vec::from_iter(fs::read_dir(directory).into_iter().flatten().flatten().filter_map(about));
    all.retain(|(name, about)| {
        about.is_file() && name.starts_with(start) && ends.iter().any(|end| name.ends_with(end))
    });
    all.sort_by(|a, b| a.0.cmp(&b.0));
    all
}

/// Seconds since 1970.
pub(crate) fn today() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64
}

/// As in RFC 3339.
pub(crate) fn show_time(seconds: i64) -> String {
    let since = Duration::from_secs(seconds.clamp(0, 253_402_300_799) as u64);
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + since).to_string()
}

/// The same for a file's name.
pub(crate) fn name_time(seconds: i64) -> String {
    show_time(seconds).replace(['-', ':'], "")
}
