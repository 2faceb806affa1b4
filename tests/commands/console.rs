//! The console in a browser: that of `sigrelay demo --console`, and that of a large node.

use std::process::Command;

use crate::managed::{Managed, PASSWORD};
use crate::sigrelay;
use crate::support::*;

/// With `SIGRELAY_PICTURES` naming a directory, it leaves a picture of each page there.
#[test]
fn every_page_works_in_chromium() {
    if !has_program("chromium") || !has_program("tshark") {
        return;
    }
    let mut demo = Process::start(&mut sigrelay("demo --console --seconds 300"));
    let link = std::iter::repeat_with(|| demo.line())
        .take(10)
        .find_map(|line| Some(line.strip_prefix("The console: ")?.to_owned()));
    output(
        Command::new("python3")
            .arg(project("tests/commands/console.py"))
            .args(["demo", &link.unwrap()]),
    );
    demo.signal("INT");
    assert!(demo.finish().contains(" 0 lost, 0 duplicated"));
}

#[test]
fn a_large_node_is_searched_and_provisioned() {
    if !has_program("chromium") {
        return;
    }
    let carrier = |at: u32| {
        format!(
            "[[link]]\nname = 'carrier-{at}'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.2:{}'\nlinkset = 'carrier-{at}'\n\
             [[linkset]]\nname = 'carrier-{at}'\nadjacent = {}\n",
            4000 + at,
            100 + at
        )
    };
    let managed = Managed::new(&format!(
        "[[translation]]\nfile = 'titles.csv'\n{}",
        String::from_iter((1..=200).map(carrier))
    ));
    let rows = String::from_iter((0..100_000).map(|at| format!("8{at:06},0-0-3\n")));
    std::fs::write(managed.path("titles.csv"), format!("prefix,point_code\n{rows}")).unwrap();
    let mut gateway = managed.example.start();
    let _load = Process::start(
        &mut managed.example.load("--seconds 300 --rate 500 --receiver pc=4,port=3004,rc=4"),
    );
    eventually("traffic flows", || gateway.report()["forwarded"].as_u64() > Some(100));
    output(&mut managed.ctl("deactivate hlr-2"));
    managed.user("administrator");
    output(Command::new("python3").arg(project("tests/commands/console.py")).args([
        "large",
        &managed.url(),
        PASSWORD,
    ]));
}
