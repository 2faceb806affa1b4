//! All that was measured: our build's table, another build's, and the ratios that are taken within a round.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::table::Table;
use crate::trials::{Build, Entry, Run, Trial};

/// For each workload, a ratio from each round in which neither run had loss.
#[derive(Default)]
struct Ratios(BTreeMap<Trial, Vec<f64>>);

impl Ratios {
    fn add(&mut self, trial: Trial, run: &Run, other: Option<&Run>, figure: fn(&Run) -> f64) {
        if let Some(other) = other.filter(|other| run.clean && other.clean) {
            self.0.entry(trial).or_default().push(figure(run) / figure(other));
        }
    }

    fn median(&self, trial: Trial) -> Option<f64> {
        let mut all = self.0.get(&trial)?.clone();
        all.sort_by(f64::total_cmp);
        Some((all[(all.len() - 1) / 2] + all[all.len() / 2]) / 2.0)
    }

    fn json(&self) -> Value {
        self.0.keys().map(|&trial| (trial.name(), self.median(trial))).collect()
    }
}

#[derive(Default)]
pub(crate) struct Results {
    pub(crate) ours: Table,
    theirs: Table,
    against: Option<PathBuf>,
    /// For each build, the worker's busy time for each MSU of a shape, over that of `firewall`.
    shapes: [Ratios; 2],
    /// Our rate over theirs.
    rates: Ratios,
}

impl Results {
    pub(crate) fn new(against: Option<PathBuf>) -> Self {
        Self { against, ..Self::default() }
    }

    /// Takes runs that were side by side. If `firewall` is there only for the shapes' sake, and has
    /// had its run in this round, it `is_repeat`.
    pub(crate) fn add(&mut self, entries: &[Entry], runs: &[Run], is_repeat: bool) {
        let find = |trial, build| {
            Some(
                &runs[entries
                    .iter()
                    .position(|entry| (entry.trial, entry.build) == (trial, build))?],
            )
        };
        for (&Entry { trial, build, .. }, run) in entries.iter().zip(runs) {
            if trial == Trial::Firewall && is_repeat {
                continue;
            }
            if trial.is_shape() {
                let plain = find(Trial::Firewall, build);
                self.shapes[build as usize].add(trial, run, plain, |run| run.node_busy / run.rate);
            }
            match build {
                Build::Ours => {
                    self.rates.add(trial, run, find(trial, Build::Theirs), |run| run.rate);
                    self.ours.add(trial, *run);
                }
                Build::Theirs => self.theirs.add(trial, *run),
            }
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.ours.is_complete() && self.theirs.is_complete()
    }

    pub(crate) fn json(&self) -> Value {
        let mut all = self.ours.json();
        all["shapes"] = self.shapes[0].json();
        if let Some(binary) = &self.against {
            all["against"] = json!({
                "binary": binary.display().to_string(),
                "workloads": self.theirs.json()["workloads"],
                "shapes": self.shapes[1].json(),
                "ours_vs_theirs": self.rates.json(),
            });
        }
        all
    }
}

fn cell(figure: Option<f64>, decimals: usize) -> String {
    figure.map_or("-".to_owned(), |figure| format!("{figure:.decimals$}"))
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.ours)?;
        let [ours, theirs] = &self.shapes;
        if !ours.0.is_empty() {
            let heading = if self.against.is_some() { "      ours    theirs" } else { "" };
            write!(
                f,
                "\n\nThe worker's time for each MSU, over that of a plain UDT:\n{:<22}{heading}",
                "shape"
            )?;
        }
        for &trial in ours.0.keys() {
            write!(f, "\n{:<22}{:>10}", trial.name(), cell(ours.median(trial), 2))?;
            if self.against.is_some() {
                write!(f, "{:>10}", cell(theirs.median(trial), 2))?;
            }
        }
        let Some(binary) = &self.against else { return Ok(()) };
        write!(
            f,
            "\n\nAgainst {}:\n{:<22}        ours      theirs  ours/theirs",
            binary.display(),
            "workload"
        )?;
        for trial in self.theirs.trials() {
            let [ours, theirs] = [&self.ours, &self.theirs].map(|table| cell(table.rate(trial), 0));
            let ratio = cell(self.rates.median(trial), 2);
            write!(f, "\n{:<22}{ours:>12}{theirs:>12}{ratio:>13}", trial.name())?;
        }
        Ok(())
    }
}

#[test]
fn ratios_are_of_runs_that_were_side_by_side_and_had_no_loss() {
    let entries = [
        (Trial::Firewall, Build::Ours),
        (Trial::Firewall, Build::Theirs),
        (Trial::Xudt, Build::Ours),
    ]
    .map(|(trial, build)| Entry { trial, build, pace: None });
    let run = |rate, node_busy, clean| Run { rate, node_busy, clean, ..Run::default() };
    let mut results = Results::new(Some("other".into()));
    results.add(&entries, &[run(4e6, 0.5, true), run(2e6, 1.0, true), run(4e6, 1.0, true)], false);
    results.add(
        &entries,
        &[run(1e6, 1.0, true), run(9e6, 1.0, false), run(1e3, 1.0, false)],
        false,
    );
    let json = results.json();
    assert_eq!(json["shapes"], json!({ "xudt": 2.0 }));
    assert_eq!(json["against"]["ours_vs_theirs"], json!({ "firewall": 2.0 }));
}
