//! The last ten minutes, second by second, and the node's own counters.

use std::collections::VecDeque;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_alarms::Severity;
use sigrelay_counters::{Counter, Fault, Reason, Totals, Transits};
use sigrelay_node::Operator;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::Time;

use super::Pending;
use super::flows::{Flows, Tally};
use crate::commands::Call;
use crate::{Failure, Site, lock};

const KEPT: usize = 600;

/// One second. The counts are MSUs a second.
#[derive(Clone, Default, Serialize, JsonSchema)]
pub(crate) struct Second {
    /// Counts from the start.
    serial: u64,
    /// Milliseconds since 1970.
    time: u64,
    pub(crate) received: f64,
    pub(crate) forwarded: f64,
    /// With those that were returned.
    pub(crate) dropped: f64,
    /// The firewall's share of `dropped`.
    screened: f64,
    pub(crate) queued: u64,
    /// From the start of a worker's turn to the end of its transmission: the median, and the 99th percentile.
    pub(crate) transit_us: [Option<f64>; 2],
    /// For each worker, in percent.
    pub(crate) occupancy: Vec<f64>,
}

/// The counters at some time.
struct Reading {
    at: Time,
    totals: Totals,
    busy: Vec<u64>,
}

impl Reading {
    fn of(operator: &Operator) -> Self {
        let busy = (0..operator.shared.topology.workers)
            .map(|worker| operator.shared.counters(worker).get(Counter::BusyNanoseconds));
        Self { at: operator.clock.now(), totals: operator.shared.totals(), busy: busy.collect() }
    }

    fn busy_seconds<'r>(&'r self, earlier: &'r Self) -> impl Iterator<Item = f64> {
        self.busy.iter().zip(&earlier.busy).map(|(now, then)| (now - then) as f64 / 1e9)
    }
}

pub(super) struct Live {
    pub(super) seconds: VecDeque<Second>,
    /// At the last second, and when figures were last taken.
    ticked: (Reading, Transits),
    settled: Reading,
    /// When accounting last missed something.
    missed_at: Option<Time>,
}

impl Live {
    pub(super) fn new(operator: &Operator) -> Self {
        let start = || Reading {
            at: Time::ZERO,
            totals: Totals::default(),
            busy: vec![0; operator.shared.topology.workers],
        };
        Self {
            seconds: VecDeque::new(),
            ticked: (start(), Transits::default()),
            settled: start(),
            missed_at: None,
        }
    }

    pub(super) fn add_second(&mut self, site: &Site, flows: &mut Flows) {
        let operator = &site.operator;
        let (then, earlier) = std::mem::replace(
            &mut self.ticked,
            (Reading::of(operator), operator.shared.transits()),
        );
        let (now, transits) = &self.ticked;
        let span = (now.at - then.at).as_secs_f64().max(1e-3);
        let rate = |count: &dyn Fn(&Totals) -> u64| {
            ((count(&now.totals) - count(&then.totals)) as f64 / span).round()
        };
        let second = Second {
            serial: self.seconds.back().map_or(1, |last| last.serial + 1),
            time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
            received: rate(&|totals| totals.get(Counter::Received)),
            forwarded: rate(&|totals| totals.get(Counter::Forwarded)),
            dropped: rate(&|totals| totals.dropped() + totals.returned()),
            screened: rate(&|totals| {
                let own = Reason::ALL.iter().filter(|reason| reason.is_firewalls());
                own.map(|&reason| {
                    totals.get(Counter::Dropped(reason)) + totals.get(Counter::Returned(reason))
                })
                .sum()
            }),
            queued: now.totals.queued(),
            transit_us: [0.5, 0.99].map(|share| {
                transits.quantile(&earlier, share).map(|time| time.as_nanos() as f64 / 1e3)
            }),
            occupancy: now
                .busy_seconds(&then)
                .map(|busy| (1000.0 * busy / span).round().min(1000.0) / 10.0)
                .collect(),
        };
        self.seconds.drain(..(self.seconds.len() + 1).saturating_sub(KEPT));
        self.seconds.push_back(second);
        for link in &mut flows.links {
            link.rates = [0, 1]
                .map(|side| ((link.msus[side] - link.rated[side]).max(0) as f64 / span).round());
            link.rated = link.msus;
        }
        let missed = |totals: &Totals| {
            [Fault::Unmeasured, Fault::UnrecordedMessage]
                .map(|fault| totals.get(Counter::Fault(fault)))
        };
        if missed(&now.totals) != missed(&then.totals) {
            self.missed_at = Some(now.at);
            operator.alarms.raise(
                "accounting",
                "messages",
                Severity::Major,
                "some are not counted, or have no record".into(),
            );
        } else if self.missed_at.take_if(|at| (now.at - *at).as_secs() >= 60).is_some() {
            operator.alarms.clear("accounting", "messages");
        }
    }

    /// Adds the figures of the node and of its workers.
    pub(super) fn settle(&mut self, site: &Site, pending: &mut Pending) {
        let then = std::mem::replace(&mut self.settled, Reading::of(&site.operator));
        let now = &self.settled;
        for (worker, busy) in now.busy_seconds(&then).enumerate() {
            pending.add("worker", &worker.to_string(), "seconds", (now.at - then.at).as_secs_f64());
            pending.add("worker", &worker.to_string(), "seconds_busy", busy);
        }
        let plain = [
            ("received", Counter::Received),
            ("originated", Counter::Originated),
            ("forwarded", Counter::Forwarded),
            ("consumed", Counter::Consumed),
        ];
        let failures = Reason::ALL.iter().flat_map(|&reason| {
            [
                (format!("returned_{}", reason.name()), Counter::Returned(reason)),
                (format!("dropped_{}", reason.name()), Counter::Dropped(reason)),
            ]
        });
        let faults = Fault::ALL
            .iter()
            .map(|&fault| (format!("fault_{}", fault.name()), Counter::Fault(fault)));
        for (name, counter) in plain
            .map(|(name, counter)| (name.to_owned(), counter))
            .into_iter()
            .chain(failures)
            .chain(faults)
        {
            pending.add(
                "node",
                "",
                &name,
                (now.totals.get(counter) - then.totals.get(counter)) as f64,
            );
        }
    }
}

/// The present state of the links and linksets, found without asking the slow path.
pub(crate) struct Picture {
    pub(crate) links: Vec<(LinkId, &'static str, Tally)>,
    pub(crate) linksets: Vec<(LinksetId, &'static str)>,
    pub(crate) second: Second,
}

impl Picture {
    /// Empty for a node that measures nothing.
    pub(crate) fn of(site: &Site, topology: &sigrelay_tables::Topology) -> Self {
        let Some(meter) = site.collector.as_ref().map(|collector| lock(&collector.meter)) else {
            return Self { links: Vec::new(), linksets: Vec::new(), second: Second::default() };
        };
        let tally = |id: LinkId| meter.flows.links.get(id.index()).copied().unwrap_or_default();
        let linkset_state = |id, name| match meter.states.of("linkset", name) {
            "up" if site.operator.shared.availability.get(id).congestion > 0 => "congested",
            state => state,
        };
        Self {
            links: topology
                .each_link()
                .filter(|(_, link)| link.associations == 1 || meter.states.has("link", &link.name))
                .map(|(id, link)| (id, meter.states.of("link", &link.name), tally(id)))
                .collect(),
            linksets: topology
                .each_linkset()
                .map(|(id, linkset)| (id, linkset_state(id, &linkset.name)))
                .collect(),
            second: meter.live.seconds.back().cloned().unwrap_or_default(),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct Since {
    /// Only the seconds after the one with this serial number
    #[serde(default)]
    after: u64,
}

#[derive(Serialize, JsonSchema)]
struct LinkView {
    name: String,
    protocol: &'static str,
    state: &'static str,
    /// MSUs a second.
    received: f64,
    sent: f64,
    round_trip_ms: Option<f64>,
}

#[derive(Serialize, JsonSchema)]
struct LinksetView {
    name: String,
    network: String,
    local: String,
    adjacent: String,
    description: Option<String>,
    state: &'static str,
    links: Vec<LinkView>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Overview {
    /// The node's name, or else that of the configuration's file.
    name: String,
    version: u32,
    uptime_seconds: u64,
    linksets: Vec<LinksetView>,
    seconds: Vec<Second>,
}

pub(crate) fn overview(
    Call { site, .. }: &Call<'_>,
    Since { after }: Since,
) -> Result<Overview, Failure> {
    let seconds = lock(&site.collector()?.meter)
        .live
        .seconds
        .iter()
        .filter(|second| second.serial > after)
        .cloned()
        .collect();
    let topology = &*site.operator.shared.latest().topology;
    let management = site.editor.management();
    let Picture { links, linksets, .. } = Picture::of(site, topology);
    let link = |id: &LinkId| {
        let (own, &(_, state, tally)) =
            (&topology[*id], &links[links.binary_search_by_key(id, |link| link.0).ok()?]);
        let ([received, sent], round_trip_ms) =
            (tally.rates, tally.round_trip.map(|time| time.as_micros() as f64 / 1e3));
        Some(LinkView {
            name: own.name.clone(),
            protocol: own.protocol.name(),
            state,
            received,
            sent,
            round_trip_ms,
        })
    };
    let linkset = |(id, state): (LinksetId, _)| {
        let (own, network) = (&topology[id], &topology[topology[id].network]);
        let [local, adjacent] =
            [own.local, own.adjacent].map(|code| network.variant.show(code).to_string());
        LinksetView {
            name: own.name.clone(),
            network: network.name.clone(),
            local,
            adjacent,
            description: management.descriptions.get(&("linkset", own.name.clone())).cloned(),
            state,
            links: own.links.iter().filter_map(link).collect(),
        }
    };
    Ok(Overview {
        name: management.name.clone().unwrap_or_else(|| {
            site.editor.file.file_stem().unwrap_or_default().to_string_lossy().into()
        }),
        version: site.editor.running().version,
        uptime_seconds: (site.operator.clock.now() - Time::ZERO).as_secs(),
        linksets: linksets.into_iter().map(linkset).collect(),
        seconds,
    })
}
