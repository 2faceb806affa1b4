//! The manual says what the product does.

use std::fs;

use sigrelay_counters::{Fault, Reason};

use crate::sigrelay;
use crate::support::*;

#[test]
fn it_lists_every_reason_and_fault() {
    let row = |name, meaning| format!("| `{name}` | {meaning} |\n");
    let reasons: String =
        Reason::ALL.iter().map(|reason| row(reason.name(), reason.meaning())).collect();
    let faults: String =
        Fault::ALL.iter().map(|fault| row(fault.name(), fault.meaning())).collect();
    let page = fs::read_to_string(project("docs/counters.md")).unwrap();
    for table in [reasons, faults] {
        assert!(
            page.contains(&format!("|---|\n{table}")),
            "docs/counters.md needs this table:\n{table}"
        );
    }
}

#[test]
fn every_example_loads() {
    let entries = ["examples", "examples/pair", "examples/conform", "examples/recipes"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(project(folder)).unwrap());
    let checked = entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| {
            path.extension().is_some_and(|end| end == "toml")
                // The second needs its table, and has a test of its own.
                && !["parameters.toml", "portability.toml"].iter().any(|end| path.to_string_lossy().ends_with(end))
        })
        .map(|path| output(sigrelay("check").arg(path)));
    assert!(checked.count() >= 7);
}
