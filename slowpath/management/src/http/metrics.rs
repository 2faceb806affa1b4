//! The counters in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;

use sigrelay_alarms::Severity;
use sigrelay_pipeline::{Counter, Reason};

use crate::Site;
use crate::collector::live::Picture;

#[derive(Default)]
struct Text(String);

impl Text {
    /// One whose name ends in `_total` is a counter. `labels` are the names of each sample's.
    fn family<'s, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'s str; N], impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP sigrelay_{name} {help}\n# TYPE sigrelay_{name} {kind}\n");
        for (values, value) in samples {
            let pair = |(label, value): (&&str, &str)| {
                format!(
                    "{label}=\"{}\"",
                    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
                )
            };
            let pairs = Vec::from_iter(labels.iter().zip(values).map(pair)).join(",");
            self.0 += &if N == 0 {
                format!("sigrelay_{name} {value}\n")
            } else {
                format!("sigrelay_{name}{{{pairs}}} {value}\n")
            };
        }
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [], [([], value)]);
    }

    fn map(&mut self, name: &str, help: &str, label: &str, counts: &BTreeMap<String, u64>) {
        self.family(name, help, [label], counts.iter().map(|(key, count)| ([&**key], count)));
    }
}

pub(crate) fn text(site: &Site) -> String {
    let (report, shared, mut text) =
        (site.operator.report(), site.operator.shared.latest(), Text::default());
    let (topology, Picture { links, second, .. }) =
        (&shared.topology, Picture::of(site, &shared.topology));
    text.family(
        "build_info",
        "The gateway's version.",
        ["version"],
        [([env!("CARGO_PKG_VERSION")], 1)],
    );
    text.one("uptime_seconds", "Time since the start.", report.seconds);
    text.one(
        "configuration_version",
        "The running version of the configuration.",
        site.editor.running().version,
    );
    text.one("msus_received_total", "MSUs from peers.", report.received);
    text.one("msus_originated_total", "MSUs that the node made.", report.originated);
    text.one("msus_forwarded_total", "MSUs that the next node has acknowledged.", report.forwarded);
    text.one("msus_consumed_total", "MSUs that were for the node itself.", report.consumed);
    text.one("msus_queued", "MSUs that wait to be sent or acknowledged.", report.queued);
    for (name, help, counts) in [
        ("msus_returned_total", "MSUs that were returned.", &report.returned),
        ("msus_dropped_total", "MSUs that were dropped.", &report.dropped),
    ] {
        text.family(
            name,
            help,
            ["reason"],
            Reason::ALL
                .iter()
                .map(|reason| ([reason.name()], counts.get(reason.name()).unwrap_or(&0))),
        );
    }
    text.map("faults_total", "Other things that were dropped.", "kind", &report.faults);
    text.family(
        "packets_total",
        "SCTP packets.",
        ["direction"],
        [(["received"], report.packets_in), (["sent"], report.packets_out)],
    );
    text.map("rule_hits_total", "Matches of each screening rule.", "rule", &report.hits);
    text.map("violations_total", "Violations on each linkset.", "linkset", &report.violations);
    text.one("subscribers", "Subscribers whose location is known.", report.subscribers);
    text.one(
        "numbers_looked_up_total",
        "Look-ups in the table of ported numbers.",
        report.looked_up,
    );
    text.one("numbers_ported_total", "Those that found a routing number.", report.ported);
    let standing =
        |severity| report.alarms.iter().filter(|alarm| alarm.severity == severity).count();
    text.family(
        "alarms",
        "Alarms that stand.",
        ["severity"],
        Severity::ALL.map(|severity| ([severity.name()], standing(severity))),
    );
    let workers = Vec::from_iter((0..topology.workers).map(|at| {
        (at.to_string(), shared.counters(at).get(Counter::BusyNanoseconds) as f64 / 1e9)
    }));
    text.family(
        "worker_busy_seconds_total",
        "Time in which a worker had work.",
        ["worker"],
        workers.iter().map(|(at, busy)| ([&**at], busy)),
    );
    for (name, time) in
        ["transit_median_seconds", "transit_p99_seconds"].into_iter().zip(second.transit_us)
    {
        text.one(
            name,
            "The length of the turns in which MSUs were received, in the last second.",
            time.unwrap_or(0.0) / 1e6,
        );
    }
    let states = report
        .linksets
        .iter()
        .map(|(name, state)| ([&**name], u8::from(matches!(&**state, "up" | "congested"))));
    text.family("linkset_up", "Whether a linkset carries traffic.", ["linkset"], states);
    let levels = topology
        .each_linkset()
        .map(|(id, linkset)| ([&*linkset.name], shared.availability.get(id).congestion));
    text.family("linkset_congestion_level", "From 0 to 3.", ["linkset"], levels);
    let links = links.iter().map(|(id, state, tally)| (&*topology[*id].name, *state, tally));
    text.family(
        "link_up",
        "Whether a link carries traffic.",
        ["link"],
        links
            .clone()
            .map(|(name, state, _)| ([name], u8::from(matches!(state, "active" | "available")))),
    );
    let sides = links
        .clone()
        .flat_map(|(name, _, tally)| [([name, "received"], tally, 0), ([name, "sent"], tally, 1)]);
    text.family(
        "link_msus_total",
        "MSUs on a link.",
        ["link", "direction"],
        sides.clone().map(|(labels, tally, side)| (labels, tally.highest[0][side])),
    );
    text.family(
        "link_bytes_total",
        "Their octets, from the SIO on.",
        ["link", "direction"],
        sides.map(|(labels, tally, side)| (labels, tally.highest[1][side])),
    );
    text.family(
        "link_retransmissions_total",
        "SCTP's, on a link.",
        ["link"],
        links.clone().map(|(name, _, tally)| ([name], tally.retransmissions)),
    );
    let round_trips =
        links.filter_map(|(name, _, tally)| Some(([name], tally.round_trip?.as_secs_f64())));
    text.family(
        "link_round_trip_seconds",
        "SCTP's smoothed round trip time.",
        ["link"],
        round_trips,
    );
    text.0
}
