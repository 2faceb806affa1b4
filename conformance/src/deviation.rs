//! The departures from a specification's text that a test makes against any node.
//!
//! One that depends on the node or on its parameters is noted by the test as it runs.

use crate::Test;

/// The ids of some tests, and what each of them does differently, in whole sentences.
pub(crate) type Deviations = &'static [(&'static str, &'static str)];

pub(crate) fn with_deviations(mut tests: Vec<Test>, deviations: Deviations) -> Vec<Test> {
    for test in &mut tests {
        let found = deviations.iter().find(|(ids, _)| ids.split(' ').any(|id| id == test.id));
        test.deviation = found.map(|&(_, text)| text);
    }
    tests
}
