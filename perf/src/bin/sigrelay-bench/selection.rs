//! Which workloads run, and which of them side by side.

use clap::ValueEnum;

use crate::trials::{Build, Entry, Trial};

/// A gateway with the firewall's tables takes half a gigabyte, so no more than this run beside shapes.
const MOST_TOGETHER: usize = 16;

#[derive(clap::Args)]
pub(crate) struct Selection {
    /// One short run of each basic workload, not five longer ones of all
    #[arg(long)]
    pub(crate) quick: bool,
    /// Run only these workloads
    #[arg(long, value_enum, value_delimiter = ',')]
    only: Vec<Trial>,
    /// Run only the shapes of message, and any workloads in --only
    #[arg(long)]
    shapes: bool,
}

impl Selection {
    fn includes(&self, trial: Trial) -> bool {
        if self.shapes || !self.only.is_empty() {
            self.only.contains(&trial) || self.shapes && trial.is_shape()
        } else {
            !trial.has_many_links() && (trial.is_basic() || !self.quick)
        }
    }

    /// The parts of a round. One that has shapes has `firewall` too, to compare them with.
    pub(crate) fn groups(&self, builds: &[Build]) -> Vec<Vec<Entry>> {
        let entries = |trials: &[Trial]| -> Vec<Entry> {
            let each = |&trial: &Trial| {
                builds.iter().map(move |&build| Entry { trial, build, pace: None })
            };
            let exists = |entry: &Entry| entry.build == Build::Ours || entry.trial.runs_gateway();
            trials.iter().flat_map(each).filter(exists).collect()
        };
        let with_baseline = |trials: &[Trial]| {
            let mut trials = [trials, &[Trial::Firewall]].concat();
            trials.sort();
            trials.dedup();
            entries(&trials)
        };
        let chosen = Vec::from_iter(
            Trial::value_variants().iter().copied().filter(|&trial| self.includes(trial)),
        );
        let (shapes, others): (Vec<_>, Vec<_>) = chosen.iter().partition(|trial| trial.is_shape());
        if shapes.is_empty() {
            vec![entries(&others)]
        } else if with_baseline(&chosen).len() <= MOST_TOGETHER {
            vec![with_baseline(&chosen)]
        } else {
            let shapes = shapes.chunks(MOST_TOGETHER / builds.len() - 1).map(with_baseline);
            [entries(&others)].into_iter().chain(shapes).filter(|group| !group.is_empty()).collect()
        }
    }
}
