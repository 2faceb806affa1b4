//! The counters in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, text::encode_registry};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use sigrelay_alarms::Severity;
use sigrelay_counters::{Counter, Reason};
use sigrelay_node::drops_by_fault;
use sigrelay_signalling::{Order, Reply};

use self::Number::{Count, Seconds};
use crate::Site;
use crate::collector::live::Picture;
use crate::commands::state::list;

/// The value of a sample. Counts are written as integers.
#[derive(Debug)]
enum Number {
    Count(u64),
    Seconds(f64),
}

/// The samples of one metric, each with its labels, as read for one scrape.
#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    samples: Vec<(Vec<(&'static str, String)>, Number)>,
}

impl Collector for Family {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        // Prometheus's format 0.0.4 has `_total` in a counter's HELP and TYPE lines, and OpenMetrics
        // does not. So the name is given whole, and each sample is written by `encode_gauge`, which
        // adds no suffix.
        let write = |encoder: &mut MetricEncoder, value: &Number| match value {
            Count(count) => encoder.encode_gauge(count),
            Seconds(seconds) => encoder.encode_gauge(seconds),
        };
        let kind =
            if self.name.ends_with("_total") { MetricType::Counter } else { MetricType::Gauge };
        let mut encoder = encoder.encode_descriptor(self.name, self.help, None, kind)?;
        self.samples.iter().try_for_each(|(labels, value)| {
            if labels.is_empty() {
                write(&mut encoder, value)
            } else {
                write(&mut encoder.encode_family(labels)?, value)
            }
        })
    }
}

struct Metrics(Registry);

impl Metrics {
    /// Adds a metric, which is a counter if its name ends in `_total`. Each sample has a value for
    /// each of `labels`.
    fn family<'s, const N: usize>(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: [&'static str; N],
        samples: impl IntoIterator<Item = ([&'s str; N], Number)>,
    ) {
        let labelled =
            |values: [&str; N]| labels.into_iter().zip(values.map(String::from)).collect();
        let samples =
            samples.into_iter().map(|(values, value)| (labelled(values), value)).collect();
        self.0.register_collector(Box::new(Family { name, help, samples }));
    }

    fn one(&mut self, name: &'static str, help: &'static str, value: Number) {
        self.family(name, help, [], [([], value)]);
    }

    fn map(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        counts: &BTreeMap<String, u64>,
    ) {
        self.family(
            name,
            help,
            [label],
            counts.iter().map(|(key, count)| ([&**key], Count(*count))),
        );
    }
}

fn add_interfaces(metrics: &mut Metrics, site: &Site) {
    let all = site.operator.interfaces.health();
    let named = Vec::from_iter(all.iter().flat_map(|health| {
        health
            .addresses
            .iter()
            .enumerate()
            .map(move |(at, address)| (health, at, address.to_string()))
    }));
    let states = named.iter().map(|(health, _, address)| {
        ([&*health.interface, address], Count(health.state.carries().into()))
    });
    metrics.family(
        "interface_up",
        "Whether a local address can carry traffic.",
        ["interface", "address"],
        states,
    );
    let drops = named.iter().filter(|(_, at, _)| *at == 0).flat_map(|(health, _, address)| {
        drops_by_fault(&health.drops)
            .map(|(fault, count)| ([&*health.interface, address, fault.name()], Count(count)))
    });
    metrics.family(
        "interface_drops_total",
        "Packets that a socket or a card has dropped. A card has its first address.",
        ["interface", "address", "kind"],
        drops,
    );
}

fn add_paths(metrics: &mut Metrics, site: &Site) {
    // A slow path that hangs must not hold up the other metrics.
    let reply = site.operator.is_alive().then(|| list(site, Order::Paths));
    let Some(Ok(Reply::Paths(rows))) = reply else { return };
    let named = Vec::from_iter(rows.iter().map(|row| (row, row.remote.to_string())));
    let states = named.iter().map(|(row, remote)| {
        ([&*row.link, remote], Count(matches!(&*row.state, "up" | "black-hole").into()))
    });
    metrics.family("path_up", "Whether a path can carry traffic.", ["link", "remote"], states);
    let sizes = named
        .iter()
        .filter_map(|(row, remote)| Some(([&*row.link, remote], Count(row.mtu?.into()))));
    metrics.family("path_mtu_bytes", "The largest IP packet on a path.", ["link", "remote"], sizes);
}

pub(crate) fn text(site: &Site) -> String {
    let (report, shared, mut metrics) = (
        site.operator.report(),
        site.operator.shared.latest(),
        Metrics(Registry::with_prefix("sigrelay")),
    );
    let (topology, Picture { links, second, .. }) =
        (&shared.topology, Picture::of(site, &shared.topology));
    metrics.family(
        "build_info",
        "The gateway's version.",
        ["version"],
        [([env!("CARGO_PKG_VERSION")], Count(1))],
    );
    metrics.one("uptime_seconds", "Time since the start.", Seconds(report.seconds));
    metrics.one(
        "configuration_version",
        "The running version of the configuration.",
        Count(site.editor.running().version.into()),
    );
    metrics.one("msus_received_total", "MSUs from peers.", Count(report.received));
    metrics.one("msus_originated_total", "MSUs that the node made.", Count(report.originated));
    metrics.one(
        "msus_forwarded_total",
        "MSUs that the next node has acknowledged.",
        Count(report.forwarded),
    );
    metrics.one(
        "msus_consumed_total",
        "MSUs that were for the node itself.",
        Count(report.consumed),
    );
    metrics.one("msus_queued", "MSUs that wait to be sent or acknowledged.", Count(report.queued));
    for (name, help, counts) in [
        ("msus_returned_total", "MSUs that were returned.", &report.returned),
        ("msus_dropped_total", "MSUs that were dropped.", &report.dropped),
    ] {
        metrics.family(
            name,
            help,
            ["reason"],
            Reason::ALL
                .iter()
                .map(|reason| ([reason.name()], Count(*counts.get(reason.name()).unwrap_or(&0)))),
        );
    }
    metrics.map("faults_total", "Other things that were dropped.", "kind", &report.faults);
    metrics.family(
        "packets_total",
        "SCTP packets.",
        ["direction"],
        [(["received"], Count(report.packets_in)), (["sent"], Count(report.packets_out))],
    );
    metrics.map("rule_hits_total", "Matches of each screening rule.", "rule", &report.hits);
    metrics.map("violations_total", "Violations on each linkset.", "linkset", &report.violations);
    metrics.one("subscribers", "Subscribers whose location is known.", Count(report.subscribers));
    metrics.one(
        "numbers_looked_up_total",
        "Look-ups in the table of ported numbers.",
        Count(report.looked_up),
    );
    metrics.one("numbers_ported_total", "Those that found a routing number.", Count(report.ported));
    let active = |severity| report.alarms.iter().filter(|alarm| alarm.severity == severity).count();
    metrics.family(
        "alarms",
        "Active alarms.",
        ["severity"],
        Severity::ALL.map(|severity| ([severity.name()], Count(active(severity) as u64))),
    );
    let workers = Vec::from_iter((0..topology.workers).map(|at| {
        (at.to_string(), shared.counters(at).get(Counter::BusyNanoseconds) as f64 / 1e9)
    }));
    metrics.family(
        "worker_busy_seconds_total",
        "Time in which a worker had work.",
        ["worker"],
        workers.iter().map(|(at, busy)| ([&**at], Seconds(*busy))),
    );
    for (name, time) in
        ["transit_median_seconds", "transit_p99_seconds"].into_iter().zip(second.transit_us)
    {
        metrics.one(
            name,
            "The length of the turns in which MSUs were received, in the last second.",
            Seconds(time.unwrap_or(0.0) / 1e6),
        );
    }
    let states = report
        .linksets
        .iter()
        .map(|(name, state)| ([&**name], Count(matches!(&**state, "up" | "congested").into())));
    metrics.family("linkset_up", "Whether a linkset carries traffic.", ["linkset"], states);
    let levels = topology.each_linkset().map(|(id, linkset)| {
        ([&*linkset.name], Count(shared.availability.get(id).congestion.into()))
    });
    metrics.family("linkset_congestion_level", "From 0 to 3.", ["linkset"], levels);
    let links = links.iter().map(|(id, state, tally)| (&*topology[*id].name, *state, tally));
    metrics.family(
        "link_up",
        "Whether a link carries traffic.",
        ["link"],
        links.clone().map(|(name, state, _)| {
            ([name], Count(matches!(state, "active" | "available").into()))
        }),
    );
    let sides = links
        .clone()
        .flat_map(|(name, _, tally)| [([name, "received"], tally, 0), ([name, "sent"], tally, 1)]);
    metrics.family(
        "link_msus_total",
        "MSUs on a link.",
        ["link", "direction"],
        sides.clone().map(|(labels, tally, side)| (labels, Count(tally.highest[0][side] as u64))),
    );
    metrics.family(
        "link_bytes_total",
        "Their octets, from the SIO on.",
        ["link", "direction"],
        sides.map(|(labels, tally, side)| (labels, Count(tally.highest[1][side] as u64))),
    );
    metrics.family(
        "link_retransmissions_total",
        "SCTP's, on a link.",
        ["link"],
        links.clone().map(|(name, _, tally)| ([name], Count(tally.retransmissions))),
    );
    let round_trips = links
        .filter_map(|(name, _, tally)| Some(([name], Seconds(tally.round_trip?.as_secs_f64()))));
    metrics.family(
        "link_round_trip_seconds",
        "SCTP's smoothed round trip time.",
        ["link"],
        round_trips,
    );
    add_paths(&mut metrics, site);
    add_interfaces(&mut metrics, site);
    let mut text = String::new();
    encode_registry(&mut text, &metrics.0).expect("writing to a string cannot fail");
    text
}
