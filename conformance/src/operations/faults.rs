//! Test 7: alarms, routing verification, and the archive of configurations.

use serde_json::{Value, json};

use super::Centre;
use super::centre::{equal, has};
use crate::step::{Step, require};

fn is_time(value: &Value) -> bool {
    value.as_str().is_some_and(|text| humantime::parse_rfc3339(text).is_ok())
}

fn alarms(centre: &Centre) -> Step {
    let (nms, neighbour) = (&centre.terminal, centre.socket("b"));
    let expected =
        [("link", "b", "minor"), ("linkset", "b", "major"), ("destination", "test 0-0-5", "major")];
    let expected = expected.map(|(name, subject, severity)| json!({ "name": name, "subject": subject, "severity": severity }));
    neighbour.ask("fail", json!({ "link": "stp" }))?;
    for alarm in &expected {
        require(
            is_time(&nms.until("alarms", alarm.clone(), true)?["since"]),
            format!("{alarm} has no date and time"),
        )?;
    }
    let overview = nms.ask("overview", json!({}))?;
    equal(
        "the states of B and C",
        [0, 1].map(|at| overview["linksets"][at]["state"].clone()),
        [json!("down"), json!("up")],
    )?;
    require(
        overview["seconds"][0]["occupancy"][0].is_number(),
        "the processor's state is not shown",
    )?;
    nms.ask("acknowledge", json!({ "name": "linkset", "subject": "b" }))?;
    nms.until("alarms", json!({ "name": "linkset", "acknowledged": "tester" }), true)?;
    require(
        nms.text("alarms", json!({ "format": "csv" }))?.contains("\nlinkset,b,major,20"),
        "the alarms cannot be printed",
    )?;

    neighbour.ask("activate", json!({ "link": "stp" }))?;
    for alarm in &expected {
        nms.until("alarms", alarm.clone(), false)?;
        let logged = nms.until("alarm-history", alarm.clone(), true)?;
        require(
            is_time(&logged["raised"]) && logged["raised"].as_str() < logged["cleared"].as_str(),
            format!("the log has {logged}"),
        )?;
    }
    let threshold = "{ name = 'load', measurement = 'received', of = 'msc', above = 500, for = '0s', severity = 'major' }";
    nms.ask(
        "config add",
        json!({ "key": "threshold", "value": threshold, "comment": "a threshold" }),
    )?;
    let alarm = json!({ "name": "threshold", "subject": "load msc", "severity": "major" });
    centre.load("--rate 100 --seconds 2")?;
    nms.until("alarm-history", alarm.clone(), false)?;
    centre.load("--rate 3000 --seconds 2")?;
    nms.until("alarm-history", alarm.clone(), true)?;
    nms.until("alarms", alarm, false).map(drop)
}

fn verification(centre: &Centre) -> Step {
    let verify = |destination: &str, direct: bool, expected: (&str, &[&str], usize)| {
        let test =
            centre.terminal.ask("mrvt", json!({ "destination": destination, "direct": direct }))?;
        let found =
            json!([test["result"], test["failures"], test["routes"].as_array().map(Vec::len)]);
        equal(&format!("the test of {destination}"), found, json!(expected))
    };
    centre.begin()?;
    for (gateway, code, via) in [("stp", "0-0-7", "b"), ("c", "0-0-2", "b")] {
        centre.socket(gateway).until(
            "routes",
            json!({ "destination": code, "via": via, "state": "allowed" }),
            true,
        )?;
    }
    let routes = centre.terminal.rows("routes", json!({}))?;
    equal(
        "the count of routes to C",
        routes.iter().filter(|route| has(route, &json!({ "destination": "0-0-7" }))).count(),
        2,
    )?;
    verify("7", true, ("success", &[], 2))?;
    verify("9", false, ("failure", &["loop"], 1))?;
    verify("99", false, ("failure", &["unknown-destination"], 1))?;
    verify("8", false, ("failure", &["unknown-destination"], 1))?;
    // C loses its route back through B.
    centre.socket("c").ask("config remove", json!({ "key": "route.1" }))?;
    verify("7", true, ("partial-success", &["indirect-route"], 2))
}

fn archive(centre: &Centre) -> Step {
    let nms = &centre.terminal;
    let before = nms.ask("config show", json!({}))?;
    let outcome = nms.ask(
        "config add",
        json!({ "key": "route", "value": "{ destination = 20, via = 'c' }", "comment": "a route" }),
    )?;
    nms.until("routes", json!({ "destination": "0-2-4", "via": "c" }), true)?;
    let entry = nms.until(
        "config versions",
        json!({ "version": outcome["version"], "author": "tester", "comment": "a route" }),
        true,
    )?;
    require(is_time(&entry["time"]), "a version has no date and time")?;
    let difference = nms.ask("config diff", json!({ "from": before["version"] }))?;
    require(
        difference["difference"]
            .as_str()
            .is_some_and(|text| text.contains("\n+destination = 20\n")),
        format!("the difference is {difference}"),
    )?;
    equal(
        "the exported file",
        json!(nms.text("config export", json!({ "version": before["version"] }))?),
        before["text"].clone(),
    )?;
    nms.refused(400, "config set", json!({ "key": "route.1.via", "value": "nowhere" }))?;
    nms.ask("config rollback", json!({ "version": before["version"] }))?;
    nms.until("routes", json!({ "destination": "0-2-4" }), false)?;
    equal("the count of versions", nms.rows("config versions", json!({}))?.len(), 4)
}

pub(super) fn test(centre: &Centre) -> Step {
    verification(centre)?;
    alarms(centre)?;
    archive(centre)
}
