//! The files that the workloads read. Each workload has a directory, with links to the large files
//! that they share.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use sigrelay_firewall::Journal;

use crate::ported::{self, Compilation};
use crate::setup::Setup;
use crate::trials::{Build, Entry, Trial};
use crate::{roaming, scale, workloads};

#[derive(Clone, Copy)]
pub(crate) enum Shared {
    Prefixes,
    WeightedPrefixes,
    ScalePrefixes,
    RoamingPrefixes,
    RoamingDefaults,
    Partners,
    Subscribers,
}

impl Shared {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Prefixes => "prefixes.csv",
            Self::WeightedPrefixes => "weighted.csv",
            Self::ScalePrefixes => "scale.csv",
            Self::RoamingPrefixes => "roaming.csv",
            Self::RoamingDefaults => "defaults.csv",
            Self::Partners => "partners.csv",
            Self::Subscribers => "subscribers",
        }
    }

    fn write(self, path: &Path) -> anyhow::Result<()> {
        let text = match self {
            Self::Prefixes => workloads::prefixes(workloads::PREFIXES, false)?,
            Self::WeightedPrefixes => workloads::prefixes(workloads::PREFIXES, true)?,
            Self::ScalePrefixes => workloads::prefixes(scale::PREFIXES, false)?,
            Self::RoamingPrefixes => roaming::prefixes()?,
            Self::RoamingDefaults => roaming::defaults()?,
            Self::Partners => workloads::partners(),
            Self::Subscribers => return Ok(Journal::create(path, workloads::sightings())?),
        };
        Ok(fs::write(path, text)?)
    }
}

/// Or the kernel would write it during a run.
fn sync(path: &Path) -> std::io::Result<()> {
    File::open(path)?.sync_all()
}

pub(crate) struct Files {
    root: tempfile::TempDir,
    pub(crate) compilation: Option<Compilation>,
}

impl Files {
    pub(crate) fn new() -> std::io::Result<Self> {
        Ok(Self { root: tempfile::tempdir()?, compilation: None })
    }

    pub(crate) fn directory(&self, entry: Entry) -> PathBuf {
        self.root.path().join(format!("{}.{}", entry.trial.name(), entry.build as u8))
    }

    /// Writes it, the first time.
    fn shared(&self, file: Shared) -> anyhow::Result<PathBuf> {
        let path = self.root.path().join(format!("shared.{}", file.name()));
        if !path.exists() {
            file.write(&path)?;
            sync(&path)?;
        }
        Ok(path)
    }

    /// Makes a workload's directory ready for a run by this gateway.
    pub(crate) fn prepare(&mut self, entry: Entry, gateway: &Path) -> anyhow::Result<()> {
        let directory = self.directory(entry);
        let is_new = !directory.exists();
        if is_new {
            fs::create_dir(&directory)?;
            for file in Setup::of(entry.trial).files {
                let link = directory.join(file.name());
                if !link.exists() {
                    fs::hard_link(self.shared(file)?, link)?;
                }
            }
            if entry.trial == Trial::Ported {
                let compilation = ported::prepare(gateway, &directory)?;
                if entry.build == Build::Ours {
                    self.compilation = Some(compilation);
                }
            }
        }
        // A gateway locks this one, and under `roaming` it writes to it.
        if is_new && entry.trial.rules().is_some() || entry.trial == Trial::Roaming {
            let copy = directory.join(Shared::Subscribers.name());
            fs::copy(self.shared(Shared::Subscribers)?, &copy)?;
            sync(&copy)?;
        }
        Ok(())
    }
}
