//! The editor's background task: it undoes a change that is not confirmed, and retries archiving.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sigrelay_alarms::Severity;

use super::archive::{self, Files};
use super::{Editor, Outcome, Running, Source, Terms};
use crate::access::Caller;
use crate::files::{Draft, digest_of};
use crate::{Failure, Site, commands, lock};

/// How long to wait before retrying an undo or an archiving that failed.
const RETRY: Duration = Duration::from_secs(10);

/// Drafts of the files that an undo will need, by path and digest.
pub(super) type Spares = BTreeMap<(PathBuf, String), Draft>;

impl Editor {
    /// Archives the running configuration, if it is not a version yet. The configuration that the
    /// node started with may equal the last version.
    pub(super) fn catch_up(&self, site: &Site) -> Result<Arc<Running>, Failure> {
        let (running, state) = (self.running(), &site.state);
        if running.version != 0 {
            return Ok(running);
        }
        let add = |author: &str, comment: &str| {
            let terms = Terms { comment: comment.into(), ..Terms::default() };
            let origins = self.origins(&running.text, &running.files, &[]);
            archive::add(state, author, &terms, &running.files, &origins)
        };
        let (version, undo_after) = match (&running.made_by, archive::last(state)?) {
            (Some((author, comment)), _) => (add(author, comment)?, None),
            (None, Some(last)) if archive::files(state, last.0)? == running.files => last,
            (None, Some((dropped, Some(_)))) => {
                let comment = format!(
                    "version {dropped} was never confirmed, and is not undone, since the files differed from it at the start"
                );
                tracing::warn!("{comment}");
                (add("(start)", &comment)?, None)
            }
            (None, _) => (add("(start)", "")?, None),
        };
        if undo_after.is_some() {
            // If these drafts cannot be made now, the undo writes its files when it is due.
            *lock(&self.spares) = archive::files(state, version.saturating_sub(1))
                .and_then(|old| self.prepare_undo(site, &old, &running.files))
                .unwrap_or_default();
        }
        let undo_at = undo_after.map(|span| Instant::now() + span);
        *lock(&self.running) = Running { version, undo_at, ..Running::clone(&running) }.into();
        Ok(self.running())
    }

    /// A failure is logged, and it is tried again later.
    pub(crate) fn archive_running(&self, site: &Site) {
        if let Err(failure) = self.catch_up(site) {
            tracing::error!("the configuration is not archived: {failure}");
        }
    }

    /// Drafts the files that restore `old` after `new`, while the disk has room. Fails if the
    /// change could not be undone.
    pub(super) fn prepare_undo(
        &self,
        site: &Site,
        old: &Files,
        new: &Files,
    ) -> Result<Spares, Failure> {
        let mut spares = Spares::new();
        for (name, digest) in old {
            let path = self.path_of(name);
            if new.get(name).cloned().or_else(|| digest_of(&path)).as_ref() == Some(digest) {
                continue;
            } else if !archive::has(&site.state, digest)? {
                return Err(Failure::conflict(format!(
                    "this could not be undone, since {name:?} as it runs is not in the archive\n  help: leave `confirm_within` out, or give the new table another name"
                )));
            }
            let draft = Draft::of(&path, &archive::contents(&site.state, name, digest)?)?;
            spares.insert((path, digest.clone()), draft);
        }
        Ok(spares)
    }

    pub(crate) fn confirm(&self, site: &Site) -> Result<(), Failure> {
        self.holding(|running| {
            running.undo_at.ok_or_else(|| Failure::conflict("no change waits to be confirmed"))?;
            archive::confirm(&site.state, running.version)?;
            lock(&self.spares).clear();
            *lock(&self.running) = Running { undo_at: None, ..running.clone() }.into();
            Ok(())
        })
    }

    /// The previous version is always a confirmed one, since two unconfirmed changes never follow
    /// each other.
    fn undo(&self, site: &Site, running: &Running) -> Result<Outcome, Failure> {
        let terms = Terms {
            comment: format!("version {} was not confirmed in time", running.version),
            ..Terms::default()
        };
        let (caller, earlier) = (Caller::host("timer"), running.version.saturating_sub(1));
        let result = self.change(site, &caller, Source::Undo(earlier), &terms);
        site.note(
            &caller,
            commands::named("config rollback")?,
            format!("version={earlier}"),
            result.as_ref().err(),
        );
        result
    }
}

/// Undoes a change that was not confirmed in time, and stores what a full disk had prevented.
pub(crate) fn keep_watch(site: &Site) -> bool {
    let (editor, alarms, now) = (&site.editor, &site.operator.alarms, Instant::now());
    let (Ok(is_closed), mut retry_at) = (editor.turn.try_lock(), lock(&editor.retry_at)) else {
        return false;
    };
    let running = editor.running();
    if running.undo_at.is_none() {
        alarms.clear("unconfirmed", "configuration");
    }
    match running.undo_at {
        _ if *is_closed || now < *retry_at => {}
        None if running.version == 0 => {
            editor.archive_running(site);
            *retry_at = now + RETRY;
        }
        None => {}
        Some(at) if now < at => alarms.raise(
            "unconfirmed",
            "configuration",
            Severity::Warning,
            format!("version {} undoes itself unless it is confirmed", running.version),
        ),
        Some(_) => {
            if let Err(failure) = editor.undo(site, &running) {
                let what = format!("version {} cannot be undone", running.version);
                tracing::error!("{what}: {failure}");
                // Only the first line: the rest may quote files, which not everyone who sees alarms
                // may read.
                let text = format!("{what}: {}", failure.headline());
                alarms.raise("unconfirmed", "configuration", Severity::Major, text);
                *retry_at = now + RETRY;
            }
        }
    }
    false
}
