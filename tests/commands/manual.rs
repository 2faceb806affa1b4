//! The manual says what the product does.

use std::fs;

use sigrelay_pipeline::{Fault, Reason};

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
    let files = fs::read_dir(project("examples")).unwrap().map(|entry| entry.unwrap().path());
    let checked = files
        .filter(|path| path.extension().is_some_and(|end| end == "toml"))
        .map(|path| output(sigrelay("check").arg(path)));
    assert!(checked.count() >= 2);
}
