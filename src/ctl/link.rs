//! One link in full, for a person.

use std::time::Duration;

use serde_json::Value;
use sigrelay_management::commands::table::{self, cell};

fn span(seconds: &Value) -> Option<String> {
    Some(humantime::format_duration(Duration::from_secs(seconds.as_u64()?)).to_string())
}

fn section(columns: &[(&str, &'static str)], rows: &Value) -> String {
    let columns =
        Vec::from_iter(columns.iter().map(|&(heading, field)| (heading.to_owned(), field)));
    match rows.as_array() {
        Some(all) if !all.is_empty() => format!("\n{}", table::aligned(&columns, rows)),
        _ => String::new(),
    }
}

pub(super) fn show(link: &Value) -> String {
    let (of, counters) = (|field: &str| cell(&link[field]), &link["counters"]);
    let traffic = |way: &str| {
        let rate = counters[format!("{way}_rate")].as_f64()?;
        Some(format!(
            "{} MSUs, {} octets; {rate:.0} MSUs a second",
            counters[way],
            counters[format!("{way}_octets")]
        ))
    };
    let side = if link["connect"] == true { "client" } else { "server" };
    let part = if link["slc"].is_null() {
        format!("as {}", of("role").to_uppercase())
    } else {
        format!("with SLC {}", link["slc"])
    };
    let is_the_cause = of("cause").contains(&of("last_error"));
    let facts = [
        ("link", Some(of("name"))),
        ("description", Some(of("description"))),
        ("state", Some(of("state"))),
        ("cause", Some(of("cause"))),
        (
            "last error",
            span(&link["last_error_age"])
                .filter(|_| !is_the_cause)
                .map(|age| format!("{} ({age} ago)", of("last_error"))),
        ),
        (
            "protocol",
            Some(format!(
                "{} {part}, {} {side}",
                of("protocol").to_uppercase(),
                of("transport").to_uppercase()
            )),
        ),
        ("local", Some(of("local"))),
        ("remote", Some(of("remote"))),
        ("up for", span(&link["uptime_seconds"])),
        ("received", traffic("received")),
        ("sent", traffic("sent")),
        (
            "round trip",
            counters["round_trip_ms"]
                .as_f64()
                .map(|time| format!("{time} ms; {} retransmissions", counters["retransmissions"])),
        ),
    ];
    let facts = facts.into_iter().filter_map(|(name, text)| {
        Some(format!("{name:13}{}\n", text.filter(|text| !text.is_empty())?))
    });
    let mut events = link["events"].clone();
    for event in events.as_array_mut().into_iter().flatten() {
        event["age"] = span(&event["age"]).into();
    }
    let memberships = [
        ("LINKSET", "linkset"),
        ("STATE", "state"),
        ("ASP", "asp_state"),
        ("ROUTING CONTEXT", "routing_context"),
        ("NETWORK", "network"),
        ("NI", "network_indicator"),
        ("OUR POINT CODE", "local_point_code"),
        ("ADJACENT", "adjacent"),
    ];
    let sections = [
        section(&memberships, &link["memberships"]),
        section(
            &[("PATH TO", "remote"), ("FROM", "local"), ("STATE", "state"), ("MTU", "mtu")],
            &link["paths"],
        ),
        section(&[("AGO", "age"), ("TIMES", "count"), ("EVENT", "text")], &events),
    ];
    facts.chain(sections).collect()
}
