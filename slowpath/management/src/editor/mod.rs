//! Every change to the configuration goes through here. It is checked whole, compared, archived,
//! written to its file, and applied; or nothing happens.

pub(crate) mod archive;
mod edit;
mod source;
mod summary;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, TryLockError};
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Serialize;
use sigrelay_config::{Config, Management, Reading, read_text};
use sigrelay_tables::Topology;

use crate::access::{Caller, Credential};
use crate::files::{Draft, Replacement, digest, digest_of, digest_text};
use crate::{Failure, Site, lock};
use archive::{Files, Origin};
pub(crate) use edit::Edit;
pub(crate) use source::Source;
pub(crate) use watch::keep_watch;

#[derive(Default)]
pub(crate) struct Terms {
    pub(crate) base: Option<u32>,
    pub(crate) comment: String,
    pub(crate) is_trial: bool,
    pub(crate) undo_after: Option<Duration>,
}

#[derive(Default, Serialize, JsonSchema)]
pub(crate) struct Outcome {
    /// The version that runs afterwards. It is zero until the disk has room to archive it.
    version: u32,
    applied: bool,
    /// A unified diff.
    difference: String,
    links_added: Vec<String>,
    links_removed: Vec<String>,
    /// The links whose associations are ended and set up again.
    links_restarted: Vec<String>,
    /// What is doubtful in the tables, such as a column that is ignored.
    warnings: Vec<String>,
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
    /// The author and the comment. `None` for the configuration that the node started with.
    made_by: Option<(String, String)>,
}

pub(crate) struct Editor {
    pub(crate) file: PathBuf,
    running: Mutex<Arc<Running>>,
    /// Held through a change. It is true once the node is stopping.
    turn: Mutex<bool>,
    retry_at: Mutex<Instant>,
    spares: Mutex<watch::Spares>,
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

/// A table's name: its path from the configuration's directory, if it lies there.
fn name_in(file: &Path, table: &Path) -> String {
    let beside = file.parent().and_then(|directory| table.strip_prefix(directory).ok());
    beside.unwrap_or(table).to_string_lossy().into()
}

impl Running {
    /// What has been read from `file`, or is to be written there.
    fn of(file: &Path, text: String, reading: Reading<'_>, management: Management) -> Self {
        let (mut files, mut inputs) =
            (Files::from([(String::new(), digest_text(&text))]), BTreeSet::new());
        for (path, digest) in reading.inputs.into_inner() {
            files.extend(digest.map(|digest| (name_in(file, &path), digest)));
            inputs.insert(path);
        }
        let management = management.into();
        Self { version: 0, text, files, inputs, undo_at: None, management, made_by: None }
    }
}

/// Changing the login settings, or when files are deleted, also needs the right to manage those
/// users or files.
fn check_rights(
    site: &Site,
    caller: &Caller,
    old: &Management,
    new: &Management,
) -> Result<(), Failure> {
    let guarded = [
        (
            old.guard != new.guard,
            "user set",
            "the settings of logins and lockouts are for one who may change users",
        ),
        (
            old.accounting[1] != new.accounting[1],
            "export",
            "`keep` in [accounting] is for one who may fetch accounting's files",
        ),
        // The history has the accounts' totals.
        (
            old.retention != new.retention,
            "accounting",
            "[management.keep] is for one who may read the accounts",
        ),
        // Frequent backups push the older ones out.
        (
            (old.backup, old.backups_kept) != (new.backup, new.backups_kept),
            "backup make",
            "[management.backup] is for one who may make backups",
        ),
    ];
    guarded
        .into_iter()
        .filter(|&(differs, ..)| differs)
        .try_for_each(|(_, command, refusal)| site.require(caller, command, refusal))
}

impl Editor {
    /// Reads the configuration that a node starts with.
    pub(crate) fn open(file: &Path) -> Result<(Self, Config), sigrelay_config::Mistakes> {
        let (text, reading) =
            (read_text(file)?, Reading { digest: Some(digest_of), ..Reading::default() });
        let config = Config::read(&text, file, &reading)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let editor = Self {
            file: file.into(),
            running: Arc::new(Running::of(file, text, reading, config.management.clone())).into(),
            turn: false.into(),
            retry_at: Instant::now().into(),
            spares: Mutex::default(),
        };
        Ok((editor, config))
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
        lock(&self.spares).clear();
    }

    /// Calls `look` with the running configuration, and blocks changes meanwhile.
    pub(crate) fn holding<R>(&self, look: impl FnOnce(&Running) -> R) -> R {
        let _turn = lock(&self.turn);
        look(&self.running())
    }

    fn directory(&self) -> &Path {
        self.file.parent().unwrap_or("".as_ref())
    }

    /// The path of the file that has this name in a version.
    pub(crate) fn path_of(&self, name: &str) -> PathBuf {
        if name.is_empty() { self.file.clone() } else { self.directory().join(name) }
    }

    /// Where the contents with each digest are now.
    fn origins(
        &self,
        text: &str,
        files: &Files,
        drafts: &[(PathBuf, Draft)],
    ) -> BTreeMap<String, Origin> {
        let origin = |name: &str| {
            let path = self.path_of(name);
            match drafts.iter().find(|(own, _)| *own == path) {
                _ if name.is_empty() => Origin::Text(text.into()),
                Some((_, draft)) => Origin::File(draft.path().into()),
                None => Origin::File(path),
            }
        };
        files.iter().map(|(name, digest)| (digest.clone(), origin(name))).collect()
    }

    /// The files whose contents on the host differ from what is running, each with its digest on
    /// the host.
    fn edited(&self, running: &Running) -> Files {
        let edited = |(name, digest): (&String, &String)| {
            let found = match &**name {
                "" => digest_text(&read_text(&self.file).ok()?),
                _ => digest_of(&self.path_of(name))?,
            };
            (found != *digest).then(|| (name.clone(), found))
        };
        running.files.iter().filter_map(edited).collect()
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
        if *is_closed {
            return Err(Failure::unavailable("the gateway is stopping"));
        }
        let running = match self.catch_up(site) {
            Err(_) if terms.is_trial || source.is_urgent(&terms) => self.running(),
            archived => archived?,
        };
        // While a change awaits confirmation, only a rollback may follow, and it cannot itself
        // await confirmation.
        let may_follow =
            terms.undo_after.is_none() && (terms.is_trial || matches!(source, Source::Version(_)));
        Err(match terms.base {
            Some(base) if base != running.version => Failure::conflict(format!(
                "this was made from version {base}, and version {} runs now\n  help: start again from that",
                running.version
            )),
            _ if running.undo_at.is_some() && !may_follow => Failure::conflict(format!(
                "version {} waits to be confirmed\n  help: confirm it, or roll it back without `confirm_within`",
                running.version
            )),
            _ => return self.change(site, caller, source, &terms),
        })
    }

    /// Checks and compiles a text, with the tables that are drafted for it.
    fn compile(
        &self,
        site: &Site,
        text: String,
        drafts: &[(PathBuf, Draft)],
        confined_to: Option<&BTreeSet<PathBuf>>,
    ) -> Result<(Running, Config), Failure> {
        let shared = site.operator.shared.latest();
        let reading = Reading {
            running: Some(&shared.topology),
            stand_ins: drafts
                .iter()
                .map(|(path, draft)| (path.clone(), draft.path().into()))
                .collect(),
            confined_to,
            digest: Some(digest_of),
            ..Reading::default()
        };
        let config = Config::read(&text, &self.file, &reading).map_err(|mut mistakes| {
            for mistake in &mut mistakes.0 {
                let own = reading.stand_ins.iter().find(|(_, draft)| **draft == mistake.file);
                own.into_iter().for_each(|(path, _)| mistake.file = path.clone());
            }
            Failure::invalid(mistakes)
        })?;
        let next = Running::of(&self.file, text, reading, config.management.clone());
        if let Some((path, _)) = drafts.iter().find(|(path, _)| !next.inputs.contains(path)) {
            return Err(Failure::invalid(format!(
                "the configuration does not name {:?}",
                name_in(&self.file, path)
            )));
        }
        site.operator.check(&config).map_err(Failure::conflict)?;
        Ok((next, config))
    }

    fn change(
        &self,
        site: &Site,
        caller: &Caller,
        source: Source,
        terms: &Terms,
    ) -> Result<Outcome, Failure> {
        let running = self.running();
        let (is_written, is_urgent) = (!matches!(source, Source::Disk), source.is_urgent(terms));
        let is_undo = matches!(source, Source::Undo(_));
        let is_remote = (caller.credential, caller.address) != (Credential::Host, None);
        let is_confined = is_remote && matches!(source, Source::Text(..) | Source::Edits(..));
        let edited = if is_written { self.edited(&running) } else { Files::new() };
        if let Some((name, _)) =
            edited.iter().find(|(name, found)| !source.may_replace(name, found))
        {
            return Err(Failure::conflict(format!(
                "{} has been edited on the host, and not reloaded\n  help: reload it first, or put it back",
                name_in(&self.file, &self.path_of(name))
            )));
        }
        let (text, tables) = self.gather(site, &running, source)?;
        let draft = |name: &str, contents: &[u8]| {
            let path = self.path_of(name);
            let spare = is_undo
                .then(|| lock(&self.spares).remove(&(path.clone(), digest(contents).ok()?)))
                .flatten();
            spare.map_or_else(|| Draft::of(&path, contents), Ok).map(|draft| (path, draft))
        };
        let drafts = tables.into_iter().map(|(name, contents)| draft(&name, &contents));
        let mut drafts = drafts.collect::<Result<Vec<_>, _>>()?;
        let (mut next, config) =
            self.compile(site, text, &drafts, is_confined.then_some(&running.inputs))?;
        check_rights(site, caller, &running.management, &config.management)?;
        let spares = terms.undo_after.map(|_| self.prepare_undo(site, &running.files, &next.files));
        let spares = spares.transpose()?.unwrap_or_default();

        let mut shown = next.files.clone();
        // A remote user may read a file that was named on the host only once that configuration is
        // running.
        let is_hidden = is_remote && terms.is_trial && !is_written;
        shown.retain(|name, _| !is_hidden || running.files.contains_key(name));
        let mut origins = self.origins(&next.text, &shown, &drafts);
        origins.insert(digest_text(&running.text), Origin::Text(running.text.clone()));
        let mut outcome = Outcome {
            version: running.version,
            warnings: config.warnings.clone(),
            difference: archive::difference(&site.state, &running.files, &next.files, &origins),
            ..Outcome::of(&site.operator.shared.latest().topology, &config.topology)
        };
        if terms.is_trial || next.files == running.files {
            return Ok(outcome);
        }
        if is_written && (next.text != running.text || edited.contains_key("")) {
            drafts.push(draft("", next.text.as_bytes())?);
        }
        // The files whose contents on the host are not archived in any version.
        let is_precious = |path: &PathBuf| {
            let name = if *path == self.file { String::new() } else { name_in(&self.file, path) };
            !running.files.contains_key(&name)
                || edited.get(&name).is_some_and(|found| next.files.get(&name) != Some(found))
        };
        let precious =
            Vec::from_iter(drafts.iter().map(|(path, _)| path.clone()).filter(is_precious));

        let comment = match &*terms.comment {
            "" => summary::of(&running, &next),
            given => given.into(),
        };
        let terms = &Terms { comment, ..*terms };
        let successor = site.operator.prepare(config).map_err(Failure::unavailable)?;
        next.version = match archive::add(&site.state, &caller.user, terms, &next.files, &origins) {
            Err(_) if is_urgent => 0,
            version => version?,
        };
        let take_on = || {
            let replacement = Replacement::of(drafts.into_iter().map(|(_, draft)| draft))?;
            // Traffic counted so far must be booked to the old accounts.
            site.collector.iter().for_each(|collector| collector.collect(site));
            site.operator.change(successor).map_err(Failure::unavailable)?;
            replacement.keep(&precious);
            Ok::<_, Failure>(())
        };
        take_on().inspect_err(|_| archive::withdraw(&site.state, next.version))?;
        outcome.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        (outcome.version, outcome.applied) = (next.version, true);
        next.undo_at = terms.undo_after.map(|span| Instant::now() + span);
        next.made_by = Some((caller.user.clone(), terms.comment.clone()));
        *lock(&self.spares) = spares;
        *lock(&self.running) = next.into();
        Ok(outcome)
    }
}
