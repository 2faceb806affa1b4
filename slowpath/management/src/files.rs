//! Files that appear whole or not at all.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};
use tempfile::{NamedTempFile, TempPath};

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

pub(crate) fn digest_text(text: &str) -> String {
    hex(&Sha256::digest(text))
}

/// `None` for what cannot be read, or could be read only once.
pub(crate) fn digest_of(path: &Path) -> Option<String> {
    path.is_file().then(|| File::open(path).and_then(digest).ok())?
}

/// Gives a file to the owner and the group of another, as far as this process may.
pub(crate) fn give(file: &File, other: &fs::Metadata) {
    // Only root can give a file away. Any other user stays its owner, and so can still use it.
    let _ = fchown(file, Some(other.uid()), Some(other.gid()))
        .or_else(|_| fchown(file, None, Some(other.gid())));
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

pub(crate) fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |cause| Failure::unavailable(format!("cannot write {}: {cause}", path.display()))
}

/// A temporary file beside its target. It is removed unless it is [installed](Draft::install).
pub(crate) struct Draft {
    file: NamedTempFile,
    target: PathBuf,
}

impl Draft {
    /// It gets the owner and the permissions of what it replaces, and follows a symbolic link.
    pub(crate) fn new(
        target: &Path,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<Self> {
        let target = fs::canonicalize(target).unwrap_or_else(|_| target.into());
        let mut file =
            tempfile::Builder::new().prefix(".draft-").tempfile_in(directory_of(&target))?;
        if let Ok(old) = target.metadata() {
            give(file.as_file(), &old);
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

/// Drafts that have been installed. Dropping this restores the old files, unless the new ones are
/// [kept](Replacement::keep).
pub(crate) struct Replacement(Vec<(PathBuf, Option<TempPath>)>);

impl Replacement {
    fn add(&mut self, Draft { file, target }: Draft) -> io::Result<()> {
        // A hard link needs no disk space, but is not possible for every file.
        let duplicate = |name: &Path| match fs::hard_link(&target, name) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                fs::copy(&target, name).map(drop).inspect_err(|_| _ = fs::remove_file(name))
            }
            linked => linked,
        };
        let directory = directory_of(&target);
        let old = target
            .exists()
            .then(|| tempfile::Builder::new().prefix(".draft-").make_in(directory, duplicate))
            .transpose()?;
        file.persist(&target)?;
        self.0.push((target.clone(), old.map(NamedTempFile::into_temp_path)));
        File::open(directory)?.sync_all()
    }

    /// Installs all the drafts, or none.
    pub(crate) fn of(drafts: impl IntoIterator<Item = Draft>) -> Result<Self, Failure> {
        let mut all = Self(Vec::new());
        for draft in drafts {
            let target = draft.target.clone();
            all.add(draft).map_err(cannot_write(&target))?;
        }
        Ok(all)
    }

    /// What was at each of the `precious` paths stays beside it, as `NAME.edited`.
    pub(crate) fn keep(mut self, precious: &[PathBuf]) {
        let precious = Vec::from_iter(precious.iter().flat_map(fs::canonicalize));
        for (target, old) in self.0.drain(..) {
            let Some(mut old) =
                old.filter(|_| fs::canonicalize(&target).is_ok_and(|own| precious.contains(&own)))
            else {
                continue;
            };
            old.disable_cleanup(true);
            let aside = target.with_added_extension("edited");
            let place = if fs::rename(&old, &aside).is_ok() { &*aside } else { &*old };
            tracing::warn!("{} as it was on the host is now {}", target.display(), place.display());
        }
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        for (target, old) in self.0.drain(..).rev() {
            let result =
                old.map_or_else(|| fs::remove_file(&target), |old| fs::rename(&old, &target));
            if let Err(cause) = result {
                tracing::error!("cannot put {} back as it was: {cause}", target.display());
            }
        }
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

/// A time, in the form used in a file's name.
pub(crate) fn name_time(seconds: i64) -> String {
    show_time(seconds).replace(['-', ':'], "")
}
