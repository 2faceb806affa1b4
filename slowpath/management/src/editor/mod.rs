//! The one way in which the configuration changes: it is checked whole, compared, archived, written to
//! its file, and taken on; or nothing happens.

pub(crate) mod archive;
mod edit;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, TryLockError};
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Serialize;
use sigrelay_config::{Config, Management, Reading, read_text};
use sigrelay_firewall::Severity;
use sigrelay_tables::Topology;

use crate::access::{Caller, Credential};
use crate::files::{Draft, cannot_write, digest};
use crate::{Failure, Site, commands, lock};
use archive::Files;
pub(crate) use edit::Edit;

/// Until an undoing or an archiving that has failed is tried again.
const RETRY: Duration = Duration::from_secs(10);

pub(crate) enum Source {
    /// The file as it is.
    Disk,
    /// With tables, by their names.
    Text(String, BTreeMap<String, Vec<u8>>),
    Edit(String, Edit),
    Version(u32),
}

#[derive(Default)]
pub(crate) struct Terms {
    pub(crate) base: Option<u32>,
    pub(crate) comment: String,
    pub(crate) is_trial: bool,
    pub(crate) undo_after: Option<Duration>,
}

#[derive(Default, Serialize, JsonSchema)]
pub(crate) struct Outcome {
    /// The running one, afterwards.
    version: u32,
    applied: bool,
    /// In unified form.
    difference: String,
    links_added: Vec<String>,
    links_removed: Vec<String>,
    /// Those whose associations end, and begin again.
    links_restarted: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Running {
    /// Zero until it is in the archive.
    pub(crate) version: u32,
    pub(crate) text: String,
    pub(crate) files: Files,
    pub(crate) inputs: BTreeSet<PathBuf>,
    pub(crate) undo_at: Option<Instant>,
    management: Arc<Management>,
}

pub(crate) struct Editor {
    pub(crate) file: PathBuf,
    running: Mutex<Arc<Running>>,
    /// Held through a change. It is true once the node is stopping.
    turn: Mutex<bool>,
    retry_at: Mutex<Instant>,
}

impl Outcome {
    fn of(old: &Topology, new: &Topology) -> Self {
        let leaving =
            BTreeSet::from_iter(old.leaving(new).into_iter().map(|id| old[id].name.clone()));
        let joining = BTreeSet::from_iter(
            new.links.iter().skip(old.links.len()).map(|link| link.name.clone()),
        );
        Self {
            links_added: joining.difference(&leaving).cloned().collect(),
            links_removed: leaving.difference(&joining).cloned().collect(),
            links_restarted: joining.intersection(&leaving).cloned().collect(),
            ..Self::default()
        }
    }
}

impl Editor {
    pub(crate) fn new(
        file: &Path,
        text: String,
        inputs: BTreeSet<PathBuf>,
        management: Management,
    ) -> Self {
        let running = Running {
            version: 0,
            text,
            files: Files::new(),
            inputs,
            undo_at: None,
            management: management.into(),
        };
        Self {
            file: file.into(),
            running: Arc::new(running).into(),
            turn: false.into(),
            retry_at: Instant::now().into(),
        }
    }

    pub(crate) fn running(&self) -> Arc<Running> {
        lock(&self.running).clone()
    }

    pub(crate) fn management(&self) -> Arc<Management> {
        lock(&self.running).management.clone()
    }

    /// Waits for a change that is under way, and refuses any other.
    pub(crate) fn close(&self) {
        *lock(&self.turn) = true;
    }

    /// Gives `look` the running configuration, while nothing changes it.
    pub(crate) fn holding<R>(&self, look: impl FnOnce(&Running) -> R) -> R {
        let _turn = lock(&self.turn);
        look(&self.running())
    }

    fn directory(&self) -> &Path {
        self.file.parent().unwrap_or("".as_ref())
    }

    /// A table's name: its path from the configuration's directory, if it lies there.
    pub(crate) fn name_of(&self, path: &Path) -> String {
        path.strip_prefix(self.directory()).unwrap_or(path).to_string_lossy().into()
    }

    /// The digest of each file, and where its contents are now.
    fn survey(
        &self,
        text: &str,
        reading: &Reading<'_>,
    ) -> Result<(Files, BTreeMap<String, archive::Origin>), Failure> {
        let own = digest(text.as_bytes()).map_err(Failure::unavailable)?;
        let (mut files, mut origins) = (
            Files::from([(String::new(), own.clone())]),
            BTreeMap::from([(own, archive::Origin::Text(text.into()))]),
        );
        for path in reading.inputs.borrow().iter() {
            let actual = reading.stand_ins.get(path).unwrap_or(path);
            let digest = File::open(actual).and_then(digest).map_err(|cause| {
                Failure::unavailable(format!("cannot read {}: {cause}", path.display()))
            })?;
            origins.insert(digest.clone(), archive::Origin::File(actual.clone()));
            files.insert(self.name_of(path), digest);
        }
        Ok((files, origins))
    }

    /// Makes what the node has started with a version, unless it is the last one.
    pub(crate) fn archive_start(&self, site: &Site) {
        let running = self.running();
        let reading = Reading { inputs: running.inputs.clone().into(), ..Reading::default() };
        let archive = || {
            let (files, origins) = self.survey(&running.text, &reading)?;
            let (version, undo_after) = match archive::last(&site.state)? {
                Some((version, undo_after)) if archive::files(&site.state, version)? == files => {
                    (version, undo_after)
                }
                _ => (
                    archive::add(&site.state, "(start)", &Terms::default(), &files, &origins)?,
                    None,
                ),
            };
            Ok::<_, Failure>(Running {
                version,
                files,
                undo_at: undo_after.map(|span| Instant::now() + span),
                ..Running::clone(&running)
            })
        };
        match archive() {
            Ok(archived) => *lock(&self.running) = archived.into(),
            Err(failure) => tracing::error!("the configuration is not archived: {failure}"),
        }
    }

    pub(crate) fn submit(
        &self,
        site: &Site,
        caller: &Caller,
        source: Source,
        terms: Terms,
    ) -> Result<Outcome, Failure> {
        let is_closed = match self.turn.try_lock() {
            Err(TryLockError::WouldBlock) if caller.credential != Credential::Host => {
                return Err(Failure::conflict("another change or a backup is under way"));
            }
            Ok(turn) => turn,
            Err(poisoned_or_busy) => {
                drop(poisoned_or_busy);
                lock(&self.turn)
            }
        };
        let running = self.running();
        let is_edited = || read_text(&self.file).is_ok_and(|text| text != running.text);
        Err(match terms.base {
            _ if *is_closed => Failure::unavailable("the gateway is stopping"),
            Some(base) if base != running.version => Failure::conflict(format!(
                "this was made from version {base}, and version {} runs now\n  help: start again from that",
                running.version
            )),
            _ if running.undo_at.is_some()
                && !terms.is_trial
                && !matches!(source, Source::Version(_)) =>
            {
                Failure::conflict(format!(
                    "version {} waits to be confirmed\n  help: confirm it, or roll it back",
                    running.version
                ))
            }
            _ if !matches!(source, Source::Disk) && is_edited() => Failure::conflict(
                "the file has been edited on the host, and not reloaded\n  help: reload it first, or put it back",
            ),
            _ => return self.change(site, caller, source, &terms),
        })
    }

    /// The text and the tables that a source comes to.
    fn gather(
        &self,
        site: &Site,
        running: &Running,
        source: Source,
    ) -> Result<(String, BTreeMap<String, Vec<u8>>), Failure> {
        // As it would be read from its file.
        let plain = |text: &str| {
            String::from_iter(
                text.trim_start_matches('\u{feff}').lines().flat_map(|line| [line, "\n"]),
            )
        };
        Ok(match source {
            Source::Disk => (read_text(&self.file).map_err(Failure::invalid)?, BTreeMap::new()),
            Source::Edit(key, edit) => (plain(&edit.apply(&running.text, &key)?), BTreeMap::new()),
            Source::Text(text, files) => {
                for name in files.keys() {
                    let path = self.directory().join(name);
                    let is_new = Path::new(name)
                        .components()
                        .all(|part| matches!(part, Component::Normal(_)))
                        && path.symlink_metadata().is_err();
                    if !is_new && !running.inputs.contains(&path) {
                        return Err(Failure::invalid(format!(
                            "{name:?} is neither one of the configuration's tables nor a new file beside it"
                        )));
                    }
                }
                (plain(&text), files)
            }
            Source::Version(version) => {
                let mut files = archive::files(&site.state, version)?;
                files.retain(|name, own| {
                    name.is_empty()
                        || File::open(self.directory().join(name)).and_then(digest).ok().as_ref()
                            != Some(own)
                });
                let contents = files.iter().map(|(name, digest)| {
                    Ok((name.clone(), archive::contents(&site.state, name, digest)?))
                });
                let mut contents = contents.collect::<Result<BTreeMap<_, _>, Failure>>()?;
                (String::from_utf8_lossy(&contents.remove("").unwrap_or_default()).into(), contents)
            }
        })
    }

    /// Only one who may change users may loosen what guards them.
    fn check_rights(
        site: &Site,
        caller: &Caller,
        old: &Management,
        new: &Management,
    ) -> Result<(), Failure> {
        (old.guard == new.guard || site.permits(caller, commands::named("user set")?)?)
            .then_some(())
            .ok_or_else(|| {
                Failure::forbidden(
                    "the settings of logins and lockouts are for one who may change users",
                )
            })
    }

    fn change(
        &self,
        site: &Site,
        caller: &Caller,
        source: Source,
        terms: &Terms,
    ) -> Result<Outcome, Failure> {
        let (running, shared) = (self.running(), site.operator.shared.latest());
        let is_written = !matches!(source, Source::Disk);
        let is_confined = matches!(source, Source::Text(..) | Source::Edit(..))
            && (caller.credential, caller.address) != (Credential::Host, None);
        let (text, tables) = self.gather(site, &running, source)?;
        let draft = |(name, contents): (&String, &Vec<u8>)| {
            let path = self.directory().join(name);
            Draft::of(&path, contents).map(|draft| (path, draft))
        };
        let mut drafts = tables.iter().map(draft).collect::<Result<Vec<_>, _>>()?;
        let reading = Reading {
            running: Some(&shared.topology),
            stand_ins: drafts
                .iter()
                .map(|(path, draft)| (path.clone(), draft.path().into()))
                .collect(),
            confined_to: is_confined.then_some(&running.inputs),
            ..Reading::default()
        };
        let config = Config::read(&text, &self.file, &reading).map_err(|mut mistakes| {
            for mistake in &mut mistakes.0 {
                let own = reading.stand_ins.iter().find(|(_, draft)| **draft == mistake.file);
                own.into_iter().for_each(|(path, _)| mistake.file = path.clone());
            }
            Failure::invalid(mistakes)
        })?;
        if let Some((path, _)) =
            drafts.iter().find(|(path, _)| !reading.inputs.borrow().contains(path))
        {
            return Err(Failure::invalid(format!(
                "the configuration does not name {:?}",
                self.name_of(path)
            )));
        }
        site.operator.check(&config).map_err(Failure::conflict)?;
        Self::check_rights(site, caller, &running.management, &config.management)?;

        let (files, origins) = self.survey(&text, &reading)?;
        let difference = archive::difference(&site.state, &running.files, &files, &origins);
        let mut outcome = Outcome {
            version: running.version,
            difference,
            ..Outcome::of(&shared.topology, &config.topology)
        };
        if terms.is_trial || files == running.files {
            return Ok(outcome);
        }
        if is_written && text != running.text {
            drafts.push((self.file.clone(), Draft::of(&self.file, text.as_bytes())?));
        }
        let management = config.management.clone().into();
        let successor = site.operator.prepare(config).map_err(Failure::unavailable)?;
        (outcome.version, outcome.applied) =
            (archive::add(&site.state, &caller.user, terms, &files, &origins)?, true);
        for (path, draft) in drafts {
            // A rename within a directory needs no room.
            draft
                .install()
                .map_err(cannot_write(&path))
                .inspect_err(|_| archive::withdraw(&site.state, outcome.version))?;
        }
        // What has been counted belongs to the accounts as they were.
        site.collector.iter().for_each(|collector| collector.collect(site));
        site.operator.change(successor).map_err(Failure::unavailable)?;
        let undo_at = terms.undo_after.map(|span| Instant::now() + span);
        *lock(&self.running) = Running {
            version: outcome.version,
            text,
            files,
            inputs: reading.inputs.into_inner(),
            undo_at,
            management,
        }
        .into();
        Ok(outcome)
    }

    pub(crate) fn confirm(&self, site: &Site) -> Result<(), Failure> {
        self.holding(|running| {
            running.undo_at.ok_or_else(|| Failure::conflict("no change waits to be confirmed"))?;
            archive::confirm(&site.state, running.version)?;
            *lock(&self.running) = Running { undo_at: None, ..running.clone() }.into();
            Ok(())
        })
    }

    /// An edit on the host in the meantime is set aside, and does not stop it.
    fn undo(&self, site: &Site, running: &Running) -> Result<Outcome, Failure> {
        if let Some(edited) = read_text(&self.file).ok().filter(|text| *text != running.text) {
            let aside = self.file.with_added_extension("edited");
            Draft::of(&aside, edited.as_bytes())?.install().map_err(cannot_write(&aside))?;
        }
        let terms = Terms {
            comment: format!("version {} was not confirmed in time", running.version),
            ..Terms::default()
        };
        let (caller, earlier) = (Caller::host("timer"), running.version.saturating_sub(1));
        let result = self.change(site, &caller, Source::Version(earlier), &terms);
        site.note(
            &caller,
            commands::named("config rollback")?,
            format!("version={earlier}"),
            result.as_ref().err(),
        );
        result
    }
}

/// Undoes a change that has not been confirmed, and makes up for what a full disk has kept from being stored.
pub(crate) fn keep_watch(site: &Site) -> bool {
    let (editor, alarms, now) = (&site.editor, &site.operator.alarms, Instant::now());
    let (Ok(is_closed), mut retry_at) = (editor.turn.try_lock(), lock(&editor.retry_at)) else {
        return false;
    };
    let running = editor.running();
    match running.undo_at {
        _ if *is_closed || now < *retry_at => {}
        None if running.version == 0 => {
            editor.archive_start(site);
            *retry_at = now + RETRY;
        }
        None => alarms.clear("unconfirmed", "configuration"),
        Some(at) if now < at => alarms.raise(
            "unconfirmed",
            "configuration",
            Severity::Warning,
            format!("version {} undoes itself unless it is confirmed", running.version),
        ),
        Some(_) => {
            if let Err(failure) = editor.undo(site, &running) {
                alarms.raise(
                    "unconfirmed",
                    "configuration",
                    Severity::Major,
                    format!("version {} cannot be undone: {failure}", running.version),
                );
                *retry_at = now + RETRY;
            }
        }
    }
    false
}
