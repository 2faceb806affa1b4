//! How a step of any test ends, and how it is shown in a sequence chart.

use std::time::Duration;

use sigrelay_time::Time;

use crate::Verdict;

/// Why a test has ended early.
pub(crate) struct Stop(pub(crate) Verdict, pub(crate) String);

pub(crate) type Step<T = ()> = Result<T, Stop>;

impl Stop {
    /// What goes wrong in a preamble says nothing of the test's purpose.
    pub(crate) fn in_preamble(self) -> Self {
        match self {
            Self(Verdict::Fail, why) => {
                Self(Verdict::Inconclusive, format!("in the preamble, {why}"))
            }
            other => other,
        }
    }
}

pub(crate) const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) fn require(holds: bool, failure: impl Into<String>) -> Step {
    if holds { Ok(()) } else { Err(Stop(Verdict::Fail, failure.into())) }
}

/// A message between the node and one of the parties that the tester plays.
#[derive(Clone, Debug)]
pub(crate) struct Arrow {
    pub(crate) at: Time,
    pub(crate) party: String,
    pub(crate) to_node: bool,
    /// The first is its label.
    pub(crate) lines: Vec<String>,
}
