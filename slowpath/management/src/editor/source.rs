//! What a change is made from, and which files it may write.

use std::collections::BTreeMap;
use std::path::{Component, Path};

use sigrelay_config::{canonical, read_text};

use super::{Edit, Editor, Running, Terms, archive, edit};
use crate::files::{digest, digest_of};
use crate::{Failure, Site};

/// Their contents, by their names.
pub(crate) type Tables = BTreeMap<String, Vec<u8>>;

pub(crate) enum Source {
    /// The file as it is.
    Disk,
    Text(String, Tables),
    /// Each with its key. They make one change.
    Edits(Vec<(String, Edit)>),
    Version(u32),
    /// The version before a change that was not confirmed in time.
    Undo(u32),
}

impl Source {
    /// A whole text, with these edits made to it.
    pub(crate) fn edited(self, edits: &[(String, Edit)]) -> Result<Self, Failure> {
        Ok(match self {
            Self::Text(text, tables) => Self::Text(edit::apply(&text, edits)?, tables),
            other => other,
        })
    }

    /// Whether the change is applied even if it cannot be archived yet.
    pub(super) fn is_urgent(&self, terms: &Terms) -> bool {
        matches!(self, Self::Disk | Self::Undo(_)) && terms.undo_after.is_none()
    }

    /// Whether the change may overwrite a file that was edited on the host, and now has this
    /// digest.
    pub(super) fn may_replace(&self, name: &str, found: &str) -> bool {
        match self {
            // The edit is set aside.
            Self::Undo(_) => true,
            Self::Text(_, tables) => {
                tables.get(name).is_some_and(|sent| digest(&sent[..]).is_ok_and(|own| own == found))
            }
            _ => false,
        }
    }
}

/// As it would be read from its file.
fn plain(text: &str) -> String {
    text.trim_start_matches('\u{feff}').lines().flat_map(|line| [line, "\n"]).collect()
}

impl Editor {
    /// A table that is sent replaces one that runs, or is a new file in the configuration's directory.
    fn check_sent(&self, site: &Site, running: &Running, name: &str) -> Result<(), Failure> {
        let (path, premises) = (self.directory().join(name), &site.premises);
        let place = canonical(&path);
        let is_table = |end: &std::ffi::OsStr| {
            ["csv", "tsv", "txt", "toml"].iter().any(|known| end.eq_ignore_ascii_case(known))
        };
        let is_new = Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
            && path.extension().is_some_and(is_table)
            && path.symlink_metadata().is_err()
            && place.starts_with(canonical(self.directory()));
        let mut stores =
            premises.data.iter().flat_map(|data| [data, &premises.exports, &premises.backups]);
        if place == canonical(&self.file) || !is_new && !running.inputs.contains(&path) {
            Err(Failure::invalid(format!(
                "{name:?} is neither one of the configuration's tables nor a new .csv, .tsv, .txt or .toml file beside it"
            )))
        } else if stores.any(|store| place.starts_with(canonical(store))) {
            Err(Failure::invalid(format!(
                "{name:?} is among the gateway's data, exports or backups\n  help: keep tables apart from those"
            )))
        } else {
            Ok(())
        }
    }

    /// Returns the text of the new configuration, and the tables that are to be written.
    pub(super) fn gather(
        &self,
        site: &Site,
        running: &Running,
        source: Source,
    ) -> Result<(String, Tables), Failure> {
        Ok(match source {
            Source::Disk => (read_text(&self.file).map_err(Failure::invalid)?, Tables::new()),
            Source::Edits(edits) => (plain(&edit::apply(&running.text, &edits)?), Tables::new()),
            Source::Text(text, tables) => {
                tables.keys().try_for_each(|name| self.check_sent(site, running, name))?;
                (plain(&text), tables)
            }
            Source::Version(version) | Source::Undo(version) => {
                let mut files = archive::files(&site.state, version)?;
                files.retain(|name, own| {
                    name.is_empty() || digest_of(&self.directory().join(name)).as_ref() != Some(own)
                });
                let contents = files.iter().map(|(name, digest)| {
                    Ok((name.clone(), archive::contents(&site.state, name, digest)?))
                });
                let mut contents = contents.collect::<Result<Tables, Failure>>()?;
                (String::from_utf8_lossy(&contents.remove("").unwrap_or_default()).into(), contents)
            }
        })
    }
}
