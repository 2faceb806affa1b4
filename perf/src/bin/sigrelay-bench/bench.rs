//! One round of the workloads: the node on one core, and the generator on another.
//!
//! A shared machine's speed changes from second to second. So the nodes are all started, and then
//! take short turns while the others are stopped, which gives each the same share of its moods.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use sigrelay_perf::Summary;

use crate::entrant::Entrant;
use crate::files::Files;
use crate::memif::{EAL, Memif};
use crate::process::Process;
use crate::trials::{Build, Entry, Run, Trial};
use crate::workers;

pub(crate) struct Bench {
    /// For each build.
    binaries: [PathBuf; 2],
    pub(crate) osmo_root: PathBuf,
    pub(crate) files: Files,
    pub(crate) generator_core: usize,
    pub(crate) node_core: usize,
    pub(crate) seconds: u32,
    /// The mean data frame of the last relay run.
    frame_octets: u64,
    /// The highest rate of the firewall workload so far.
    top_rate: f64,
}

impl Bench {
    pub(crate) fn new(
        osmo_root: PathBuf,
        against: Option<&Path>,
        seconds: u32,
    ) -> anyhow::Result<Self> {
        let allowed = rustix::thread::sched_getaffinity(None)?;
        let mut cores =
            (0..rustix::thread::CpuSet::MAX_CPU).rev().filter(|&core| allowed.is_set(core));
        let (node_core, generator_core) =
            cores.next().zip(cores.next()).context("the benchmark needs two cores")?;
        let (sigrelay, files) =
            (std::env::current_exe()?.with_file_name("sigrelay"), Files::new()?);
        let theirs = match against {
            Some(path) => {
                path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?
            }
            None => sigrelay.clone(),
        };
        Ok(Self {
            binaries: [sigrelay, theirs],
            osmo_root,
            files,
            generator_core,
            node_core,
            seconds,
            frame_octets: 0,
            top_rate: 0.0,
        })
    }

    pub(crate) fn binary(&self, build: Build) -> &Path {
        &self.binaries[build as usize]
    }

    /// A run of each, in their order.
    pub(crate) fn round(&mut self, entries: &[Entry]) -> anyhow::Result<Vec<Run>> {
        entries.iter().try_for_each(|&entry| {
            self.files.prepare(entry, &self.binaries[entry.build as usize])
        })?;
        let entries = entries.iter().map(|&entry| self.paced(entry));
        let entries = entries.collect::<anyhow::Result<Vec<_>>>()?;
        let together =
            Vec::from_iter(entries.iter().copied().filter(|entry| entry.trial.takes_turns()));
        let mut outcomes = self.in_turns(&together)?.into_iter();
        let mut finish = |&entry @ Entry { trial, build, pace }: &Entry| {
            let outcome = trial.takes_turns().then(|| outcomes.next()).flatten();
            // DPDK's memif driver now and then crashes its process when the far end leaves.
            let run = outcome.unwrap_or_else(|| self.alone(entry)).or_else(|error| {
                eprintln!("{}: {error:#}; trying once more", entry.name());
                self.alone(entry)
            })?;
            match (trial, build) {
                (Trial::Relay, Build::Ours) => self.frame_octets = run.frame_octets,
                (Trial::Firewall, Build::Ours) => self.top_rate = self.top_rate.max(run.rate),
                _ => {}
            }
            Ok(Run { offered: pace.unwrap_or(0.0), ..run })
        };
        entries.iter().map(&mut finish).collect()
    }

    /// Gives an overload its rate, for which the firewall's may have to be found first.
    fn paced(&mut self, entry: Entry) -> anyhow::Result<Entry> {
        if entry.trial != Trial::Overload {
            return Ok(entry);
        }
        if self.top_rate == 0.0 {
            self.round(&[Entry { trial: Trial::Firewall, build: Build::Ours, pace: None }])?;
        }
        Ok(Entry { pace: Some(2.0 * self.top_rate), ..entry })
    }

    /// Shapes start two at a time, since nobody asks how long they take.
    fn start(&self, entries: &[Entry]) -> anyhow::Result<Vec<Entrant>> {
        let runs = entries.chunk_by(|one, next| one.trial.is_shape() && next.trial.is_shape());
        let mut entrants = Vec::new();
        for together in runs.flat_map(|run| run.chunks(2)) {
            std::thread::scope(|scope| {
                let start = |&entry: &Entry| {
                    scope.spawn(move || Entrant::start(self, entry).with_context(|| entry.name()))
                };
                for thread in Vec::from_iter(together.iter().map(start)) {
                    entrants.push(thread.join().ok().context("a thread has panicked")??);
                }
                anyhow::Ok(())
            })?;
        }
        Ok(entrants)
    }

    /// An error in the list is from after a run with no loss.
    fn in_turns(&self, entries: &[Entry]) -> anyhow::Result<Vec<anyhow::Result<Run>>> {
        let mut entrants = self.start(entries)?;
        let mut ends = Vec::from_iter(entrants.iter().map(|_| None));
        while ends.iter().any(Option::is_none) {
            for (entrant, end) in
                entrants.iter_mut().zip(&mut ends).filter(|(_, end)| end.is_none())
            {
                *end = entrant.take_turn().transpose();
            }
        }
        let reloads = entries.iter().any(|entry| entry.trial == Trial::Scale);
        let finish = |(entrant, end): (Entrant, anyhow::Result<Summary>)| match end {
            Ok(summary) if summary.is_clean() => entrant.finish(&summary, reloads),
            lossy => {
                entrant.explain_loss(
                    &lossy.map_or_else(|error| format!("{error:#}"), |summary| summary.to_string()),
                );
                Ok(Run::default())
            }
        };
        Ok(entrants.into_iter().zip(ends.into_iter().flatten()).map(finish).collect())
    }

    fn alone(&self, entry: Entry) -> anyhow::Result<Run> {
        match entry.trial {
            Trial::Testpmd => self.testpmd(entry),
            Trial::OneWorker => workers::run(&[self.node_core], self.seconds),
            Trial::TwoWorkers => workers::run(&[self.node_core, self.generator_core], self.seconds),
            _ => self.in_turns(&[entry])?.remove(0),
        }
    }

    fn testpmd(&self, entry: Entry) -> anyhow::Result<Run> {
        ensure!(
            self.frame_octets > 0,
            "testpmd takes its frame length from the relay workload; run that too"
        );
        let (node, generator) = (self.node_core, self.generator_core);
        let Memif { near, far, .. } = Memif::new(Trial::Testpmd, &self.files.directory(entry));
        let line = format!(
            "--no-telemetry --lcores=0@{generator},1@{node} --vdev={near} -- \
             --forward-mode=io --auto-start --disable-link-check --total-num-mbufs=8192 --stats-period=1000"
        );
        let mut testpmd = Process::start(
            Command::new("stdbuf")
                .args(["-oL", "dpdk-testpmd"])
                .args(EAL)
                .args(line.split_whitespace()),
        )?;
        testpmd.line("io packet forwarding")?;
        let line =
            format!("--seconds {} --frames {far} {} {generator}", self.seconds, self.frame_octets);
        Process::start(Command::new(std::env::current_exe()?).args(line.split_whitespace()))?.json()
    }
}
