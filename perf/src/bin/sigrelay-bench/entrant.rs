//! A node and its generator, which run only in their turns.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use sigrelay_node::Report;
use sigrelay_perf::{Summary, WAITING};

use crate::bench::Bench;
use crate::console::Console;
use crate::nodes::{self, CONFIG, Started};
use crate::process::Process;
use crate::trials::{Entry, Run, Trial};

const TURNS_A_SECOND: u32 = 4;
pub(crate) const TURN: Duration = Duration::from_millis(1000 / TURNS_A_SECOND as u64);
/// A worker that was stopped while busy counts the whole stop as work. It must do so before the turn.
const WAKING: Duration = Duration::from_millis(5);

pub(crate) struct Entrant {
    trial: Trial,
    directory: PathBuf,
    node: Process,
    generator: Process,
    console: Option<Console>,
    start_seconds: f64,
    links_seconds: f64,
    busy_seconds: f64,
    turns: u32,
}

impl Entrant {
    pub(crate) fn start(bench: &Bench, entry @ Entry { trial, .. }: Entry) -> anyhow::Result<Self> {
        let Started { node, generator, seconds: start_seconds } = nodes::start(bench, entry)?;
        let directory = bench.files.directory(entry);
        let console = trial.is_managed().then(|| Console::open(entry, &directory)).transpose()?;
        let mut own = Self {
            trial,
            directory,
            node,
            generator,
            console,
            start_seconds,
            links_seconds: 0.0,
            busy_seconds: 0.0,
            turns: 0,
        };
        let began = Instant::now();
        own.generator.line(WAITING)?;
        own.links_seconds = began.elapsed().as_secs_f64();
        own.node.signal(Signal::STOP)?;
        Ok(own)
    }

    fn busy_so_far(&mut self) -> anyhow::Result<f64> {
        match self.trial {
            Trial::Osmo | Trial::OsmoPair | Trial::Tcp => self.node.cpu_seconds(),
            // It spins, and keeps no count.
            Trial::Floor => Ok(0.0),
            _ => Ok(self.node.report()?.busy_seconds),
        }
    }

    /// Returns the generator's figures after the last turn.
    pub(crate) fn take_turn(&mut self) -> anyhow::Result<Option<Summary>> {
        self.turns += 1;
        let outcome = self.node.signal(Signal::CONT).and_then(|()| self.run_turn());
        // Whatever has failed, it must leave the core to the others.
        let stopped = self.node.signal(Signal::STOP);
        outcome.and_then(|summary| stopped.map(|()| summary))
    }

    fn run_turn(&mut self) -> anyhow::Result<Option<Summary>> {
        std::thread::sleep(WAKING);
        let (began, before) = (Instant::now(), self.busy_so_far()?);
        self.generator.nudge()?;
        if self.turns.is_multiple_of(TURNS_A_SECOND) {
            self.console.iter().try_for_each(Console::refresh)?;
        }
        let line = self.generator.line("")?;
        // A node that has died fails its next turn, or its end.
        let busy = self.busy_so_far().map_or(0.0, |after| after - before);
        self.busy_seconds += busy.min(began.elapsed().as_secs_f64());
        Ok((line != WAITING).then(|| serde_json::from_str(&line)).transpose()?)
    }

    fn time_reload(&mut self) -> anyhow::Result<f64> {
        let mut config = fs::OpenOptions::new().append(true).open(self.directory.join(CONFIG))?;
        config.write_all(b"[[screen]]\nname = \"new\"\nmatch.opc = 1\naction = \"discard\"\n")?;
        let began = Instant::now();
        self.node.signal(Signal::HUP)?;
        self.node.await_log(&format!("reloaded {}", self.directory.display()))?;
        Ok(began.elapsed().as_secs_f64())
    }

    /// Says what is known of a run with loss.
    pub(crate) fn explain_loss(mut self, why: &str) {
        eprintln!("{}: {why}", self.trial.name());
        if self.trial.runs_gateway()
            && let Ok(report) = self.node.signal(Signal::CONT).and_then(|()| self.node.report())
        {
            eprintln!("the gateway has dropped {:?}", report.dropped);
        }
    }

    pub(crate) fn finish(mut self, summary: &Summary, reloads: bool) -> anyhow::Result<Run> {
        let mut run = Run {
            start_seconds: self.start_seconds,
            links_seconds: self.links_seconds,
            ..Run::new(summary, self.busy_seconds)
        };
        if !self.trial.runs_gateway() {
            return Ok(run);
        }
        self.node.signal(Signal::CONT)?;
        run.clean &=
            self.console.as_ref().map_or(Ok(true), |console| console.agrees_with(summary))?;
        run.megabytes = self.node.resident_megabytes()?;
        if reloads {
            run.reload_seconds = self.time_reload()?;
        }
        self.node.signal(Signal::TERM)?;
        let mut report: Report = self.node.json()?;
        run.clean &= self.trial != Trial::Ported || report.ported == summary.sent;
        // As the generator's links leave one by one, the node tells the others.
        report.dropped.remove("obsolete");
        let screened = report.dropped.remove("screened").unwrap_or(0);
        run.clean &= screened == summary.blocked;
        // A violation in two segments counts once.
        run.clean &=
            self.trial == Trial::Roaming || screened == report.violations.values().sum::<u64>();
        run.violations = screened as f64 / summary.seconds;
        run.rate += run.violations;
        if self.trial == Trial::Violations {
            let reports = self.directory.join("violations.jsonl");
            run.reported_octets = fs::metadata(&reports)?.len() as f64 / summary.seconds;
            fs::remove_file(reports)?;
        }
        run.clean &= report.received - report.consumed == summary.sent && report.dropped.is_empty();
        if !run.clean {
            eprintln!(
                "{summary}\nbut the gateway screened {screened}, dropped {:?} and received {}",
                report.dropped,
                report.received - report.consumed
            );
        }
        Ok(run)
    }
}
