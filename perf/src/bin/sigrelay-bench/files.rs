//! The files that the workloads read, each workload's in a directory of its own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use sigrelay_firewall::Journal;

use crate::ported::{self, Compilation};
use crate::trials::Trial;
use crate::{scale, workloads};

pub(crate) const PREFIXES: &str = "prefixes.csv";
const SUBSCRIBERS: &str = "subscribers";

pub(crate) struct Files {
    root: tempfile::TempDir,
    pub(crate) compilation: Option<Compilation>,
}

impl Files {
    pub(crate) fn new() -> std::io::Result<Self> {
        Ok(Self { root: tempfile::tempdir()?, compilation: None })
    }

    pub(crate) fn directory(&self, trial: Trial) -> PathBuf {
        self.root.path().join(trial.name())
    }

    /// Writes them, the first time.
    pub(crate) fn prepare(&mut self, trial: Trial, sigrelay: &Path) -> anyhow::Result<()> {
        let directory = self.directory(trial);
        if directory.exists() {
            return Ok(());
        }
        fs::create_dir(&directory)?;
        match trial {
            _ if trial.rules().is_none() => return Ok(()),
            Trial::Ported => self.compilation = Some(ported::prepare(sigrelay, &directory)?),
            Trial::Scale => {
                fs::write(directory.join(PREFIXES), workloads::prefixes(scale::PREFIXES)?)?
            }
            _ => fs::write(directory.join(PREFIXES), workloads::prefixes(workloads::PREFIXES)?)?,
        }
        fs::write(directory.join("partners.csv"), workloads::partners())?;
        Journal::create(&directory.join(SUBSCRIBERS), workloads::sightings())?;
        // Or the kernel would write them during a run.
        for name in [PREFIXES, SUBSCRIBERS] {
            File::open(directory.join(name))?.sync_all()?;
        }
        Ok(())
    }
}
