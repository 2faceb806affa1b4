//! Puts back what a backup holds, while its gateway is stopped.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use sigrelay_config::{Config, Reading, canonical};

use crate::backup::{CONFIGURATION, FIRST, MANIFEST, Manifest, VERSION};
use crate::claim;
use crate::collector::accounting;
use crate::database::{self, HISTORY, STATE};
use crate::files::{Draft, digest, directory_of, give, listed, name_time, today};

/// Each directory that is created gets the owner of its parent.
fn make_directory(path: &Path, mode: u32) -> io::Result<()> {
    let path = canonical(path);
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    make_directory(parent, 0o777)?;
    DirBuilder::new().mode(mode).create(&path)?;
    give(&File::open(&path)?, &parent.metadata()?);
    Ok(())
}

/// A new file belongs to its directory's owner, so that a gateway can use what root has restored.
fn draft(entry: &Path, target: &Path) -> io::Result<Draft> {
    make_directory(directory_of(target), 0o777)?;
    Draft::new(target, |out| {
        if !target.exists() {
            give(out, &directory_of(target).metadata()?);
        }
        io::copy(&mut File::open(entry)?, out).map(drop)
    })
}

/// Returns the manifest, once each entry is in `scratch` and has been checked against it.
fn unpack(backup: &Path, scratch: &Path) -> anyhow::Result<Manifest> {
    let mut archive = tar::Archive::new(io::BufReader::new(File::open(backup)?));
    let (mut digests, mut manifest) = (BTreeMap::new(), None);
    for (at, entry) in archive.entries()?.enumerate() {
        let mut entry =
            entry.context(if at == 0 { "it is not a backup" } else { "it is damaged" })?;
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        ensure!(at > 0 || name == FIRST, "it is not a backup");
        ensure!(
            !name.starts_with('.')
                && name
                    .chars()
                    .all(|symbol| symbol.is_ascii_alphanumeric() || ".-".contains(symbol)),
            "it has an entry {name:?}"
        );
        let mut file = File::create_new(scratch.join(&name))
            .with_context(|| format!("it has {name} twice"))?;
        io::copy(&mut entry, &mut file)?;
        file.rewind()?;
        match &*name {
            FIRST => {
                let version = io::read_to_string(file.take(20))
                    .ok()
                    .and_then(|text| text.trim().parse::<u32>().ok())
                    .context("it is damaged")?;
                ensure!(
                    version == VERSION,
                    "it is of version {version}, and this gateway reads version {VERSION}\n  help: use a later gateway"
                );
            }
            MANIFEST => {
                manifest = serde_json::from_reader::<_, Manifest>(io::BufReader::new(file)).ok()
            }
            _ => _ = digests.insert(name, digest(file)?),
        }
    }
    let mut manifest = manifest.context("it is cut short, or damaged")?;
    manifest.digests.remove(FIRST);
    ensure!(
        manifest.digests == digests
            && manifest.tables.keys().all(|entry| digests.contains_key(entry)),
        "it is damaged"
    );
    Ok(manifest)
}

/// Puts back all that a backup holds, with the configuration as `file`. What is replaced is kept beside
/// it. Nothing is written outside `file`'s directory, unless `anywhere` is set. Returns the files that have
/// been written.
pub fn restore(backup: &Path, file: &Path, anywhere: bool) -> anyhow::Result<Vec<PathBuf>> {
    make_directory(directory_of(file), 0o777)?;
    let scratch = tempfile::Builder::new().prefix(".restore-").tempdir_in(directory_of(file))?;
    let (scratch, beside) = (scratch.path(), file.parent().unwrap_or("".as_ref()));
    let manifest =
        unpack(backup, scratch).with_context(|| format!("cannot restore {}", backup.display()))?;
    let stand_ins = manifest
        .tables
        .iter()
        .map(|(entry, name)| (beside.join(name), scratch.join(entry)))
        .collect();
    let reading = Reading { stand_ins, ..Reading::default() };
    let config = Config::read(&fs::read_to_string(scratch.join(CONFIGURATION))?, file, &reading)?;
    let premises = config.management.premises;
    let Some(data) = &premises.data else {
        bail!("its configuration has no `data` in [management]")
    };

    // Only what the configuration itself names is written.
    let mut places = Vec::from_iter(
        reading
            .stand_ins
            .iter()
            .filter(|(path, _)| reading.inputs.borrow().contains_key(*path))
            .map(|(path, entry)| (entry.clone(), path.clone())),
    );
    for name in [STATE.file, HISTORY.file] {
        database::check(&scratch.join(name), &backup.join(name))?;
        places.push((scratch.join(name), data.join(name)));
    }
    for table in config.numbers.iter().map(|store| &store.file) {
        places.extend([
            (scratch.join("numbers"), table.clone()),
            (scratch.join("numbers.changes"), table.with_added_extension("changes")),
        ]);
    }
    places
        .extend(config.keeping.subscribers.map(|store| (scratch.join("subscribers"), store.file)));
    // These go into a subdirectory, since the billing system may already have processed them.
    let exports = listed(scratch, accounting::FILES.0, accounting::FILES.1).into_iter();
    places.extend(
        exports
            .map(|(name, _)| (scratch.join(&name), premises.exports.join("restored").join(name))),
    );
    let home = canonical(directory_of(file));
    let outside = places.iter().map(|(_, target)| canonical(target)).chain([canonical(data)]);
    let outside = Vec::from_iter(
        outside.filter(|place| !place.starts_with(&home)).map(|place| format!("\n  {place:?}")),
    );
    ensure!(
        anywhere || outside.is_empty(),
        "its configuration names places outside {}:{}\n  help: if these are to be written, give --anywhere",
        home.display(),
        outside.concat()
    );
    places.push((scratch.join(CONFIGURATION), file.into()));

    make_directory(data, 0o700).with_context(|| format!("cannot make {}", data.display()))?;
    let _claim = claim(data)?;
    let drafts = places.iter().map(|(entry, target)| {
        draft(entry, target).with_context(|| format!("cannot write {}", target.display()))
    });
    let drafts = drafts.collect::<Result<Vec<_>, _>>()?;
    for (draft, (_, target)) in drafts.into_iter().zip(&places) {
        let (target, aside) = (
            fs::canonicalize(target).unwrap_or(target.clone()),
            format!(".before-{}", name_time(today())),
        );
        // SQLite finds its journal by the database's name.
        for end in ["", "-wal", "-shm"] {
            let named = |middle: &str| PathBuf::from(format!("{}{middle}{end}", target.display()));
            named("").exists().then(|| fs::rename(named(""), named(&aside))).transpose()?;
        }
        draft.install()?;
    }
    Ok(places.into_iter().map(|(_, target)| target).collect())
}
