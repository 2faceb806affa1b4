//! A backup: one tar file with the configuration, its tables, and all that the gateway has stored.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::sync::Mutex;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use sigrelay_alarms::Severity;

use crate::collector::accounting;
use crate::database::{HISTORY, STATE};
use crate::files::{Digesting, Draft, hex, listed, name_time, today};
use crate::{Failure, Site, lock};

pub(crate) const FILES: (&str, &[&str]) = ("sigrelay-", &[".tar"]);
pub(crate) const VERSION: u32 = 1;
/// The first entry has the version alone, and the last has the manifest.
pub(crate) const FIRST: &str = "sigrelay-backup";
pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const CONFIGURATION: &str = "configuration.toml";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// The SHA-256 of each entry.
    pub(crate) digests: BTreeMap<String, String>,
    /// For each entry that is a table of the configuration, the name that the configuration gives
    /// it.
    pub(crate) tables: BTreeMap<String, String>,
}

/// Locked while a backup is made. It holds the last period in which one was due.
#[derive(Default)]
pub(crate) struct Schedule(Mutex<Option<(std::time::Duration, i64)>>);

struct Packer<W: Write> {
    tar: tar::Builder<W>,
    manifest: Manifest,
}

impl<W: Write> Packer<W> {
    fn add(&mut self, name: &str, length: u64, contents: impl Read) -> io::Result<()> {
        let (mut header, mut contents) =
            (tar::Header::new_gnu(), Digesting(contents.take(length), Sha256::new()));
        header.set_size(length);
        header.set_mode(0o600);
        header.set_mtime(today() as u64);
        self.tar.append_data(&mut header, name, &mut contents)?;
        self.manifest.digests.insert(name.into(), hex(&contents.1.finalize()));
        if contents.0.limit() == 0 {
            Ok(())
        } else {
            Err(io::Error::other(format!("{name} has shrunk while it was read")))
        }
    }

    fn add_octets(&mut self, name: &str, octets: &[u8]) -> io::Result<()> {
        self.add(name, octets.len() as u64, octets)
    }

    /// Adds a file, up to its present length.
    fn add_file(&mut self, name: &str, file: File) -> io::Result<()> {
        self.add(name, file.metadata()?.len(), file)
    }
}

fn pack(site: &Site, out: &mut File) -> anyhow::Result<()> {
    let mut packer =
        Packer { tar: tar::Builder::new(io::BufWriter::new(out)), manifest: Manifest::default() };
    let (collector, scratch) = (
        site.collector()?,
        tempfile::Builder::new().prefix(".draft-").tempdir_in(&site.premises.backups)?,
    );
    packer.add_octets(FIRST, format!("{VERSION}\n").as_bytes())?;
    let (text, tables) = site.editor.holding(|running| {
        let tables = running.files.keys().filter(|name| !name.is_empty()).map(|name| {
            let path = site.editor.path_of(name);
            anyhow::Ok((
                name.clone(),
                File::open(&path).with_context(|| path.display().to_string())?,
            ))
        });
        site.state.copy_to(&scratch.path().join(STATE.file))?;
        anyhow::Ok((running.text.clone(), tables.collect::<Result<Vec<_>, _>>()?))
    })?;
    packer.add_octets(CONFIGURATION, text.as_bytes())?;
    for (at, (name, file)) in tables.into_iter().enumerate() {
        packer.add_file(&format!("table-{at}"), file)?;
        packer.manifest.tables.insert(format!("table-{at}"), name);
    }
    collector.bring_up_to_date(site);
    collector.history.copy_to(&scratch.path().join(HISTORY.file))?;
    for name in [STATE.file, HISTORY.file] {
        packer.add_file(name, File::open(scratch.path().join(name))?)?;
    }
    if let Some(both) = site.operator.with_numbers(|path| {
        Ok::<_, io::Error>((File::open(path)?, fs::read(path.with_added_extension("changes"))?))
    }) {
        let (table, changes) = both?;
        packer.add_file("numbers", table)?;
        packer.add_octets("numbers.changes", &changes)?;
    }
    if let Some(path) = site.operator.subscribers() {
        packer.add_file("subscribers", File::open(path)?)?;
    }
    for (name, _) in listed(&site.premises.exports, accounting::FILES.0, accounting::FILES.1) {
        // The billing system may just have removed the file.
        File::open(site.premises.exports.join(&name))
            .into_iter()
            .try_for_each(|file| packer.add_file(&name, file))?;
    }
    let manifest = serde_json::to_vec(&packer.manifest)?;
    packer.add_octets(MANIFEST, &manifest)?;
    Ok(packer.tar.into_inner()?.flush()?)
}

fn make_now(site: &Site) -> Result<(String, u64), Failure> {
    let (directory, subject) =
        (&site.premises.backups, &site.premises.backups.display().to_string());
    let make = || {
        fs::create_dir_all(directory)?;
        let names =
            (0..).map(|count| format!("{}{}-{count}{}", FILES.0, name_time(today()), FILES.1[0]));
        let name =
            names.into_iter().find(|name| !directory.join(name).exists()).unwrap_or_default();
        Draft::new(&directory.join(&name), |file| {
            pack(site, file).map_err(|error| io::Error::other(format!("{error:#}")))
        })?
        .install()?;
        let mut older = listed(directory, FILES.0, FILES.1);
        older.retain(|(own, _)| *own != name);
        older
            .iter()
            .rev()
            .skip(site.editor.management().backups_kept - 1)
            .try_for_each(|(old, _)| fs::remove_file(directory.join(old)))?;
        directory.join(&name).metadata().map(|about| (name, about.len()))
    };
    make()
        .map_err(|cause| {
            Failure::unavailable(format!("no backup has been made in {subject}: {cause}"))
        })
        .inspect(|_| site.operator.alarms.clear("backup", subject))
        .inspect_err(|failure| {
            site.operator.alarms.raise("backup", subject, Severity::Major, failure.to_string())
        })
}

/// Makes a backup, and returns its name and its length.
pub(crate) fn make(site: &Site) -> Result<(String, u64), Failure> {
    site.collector()?;
    let _turn = lock(&site.backups.0);
    make_now(site)
}

/// Makes a backup each time that the clock passes a scheduled time.
pub(crate) fn keep_schedule(site: &Site) -> bool {
    let mut last = lock(&site.backups.0);
    let now = site.editor.management().backup.map(|(at, every)| {
        (at + every, (today() - at.as_secs() as i64).div_euclid(every.as_secs() as i64))
    });
    if std::mem::replace(&mut *last, now)
        .zip(now)
        .is_some_and(|(then, now)| then.0 == now.0 && then.1 < now.1)
        && let Ok((name, _)) = make_now(site)
    {
        tracing::info!("made the backup {name}");
    }
    false
}
