//! The console of `sigrelay demo --console`, in a browser.

use std::process::Command;

use crate::sigrelay;
use crate::support::*;

/// With `SIGRELAY_PICTURES` naming a directory, it leaves a picture of each page there.
#[test]
fn every_page_works_in_chromium() {
    if !has_program("chromium") {
        return;
    }
    let mut demo = Process::start(&mut sigrelay("demo --console --seconds 300"));
    let link = std::iter::repeat_with(|| demo.line())
        .take(10)
        .find_map(|line| Some(line.strip_prefix("The console: ")?.to_owned()));
    output(Command::new("python3").arg(project("tests/commands/console.py")).arg(link.unwrap()));
    demo.signal("INT");
    assert!(demo.finish().contains(" 0 lost, 0 duplicated"));
}
