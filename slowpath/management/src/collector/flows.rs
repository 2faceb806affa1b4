//! Adds a worker's flow counters to the measurements of links, traffic and SCCP, and to the
//! accounts.

use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use sigrelay_counters::{FlowCounters, FlowDirection, Gauge, Outcome, Reason, Stream, Usage};
use sigrelay_pipeline::Tables;
use sigrelay_tables::screen::Action;
use sigrelay_tables::{LinkId, Network, Topology};
use sigrelay_wire::mtp3::{self, Label, PointCode, Si};
use sigrelay_wire::{Names, sccp};

use super::Pending;
use super::accounting::Entry;
use super::history::Flow;
use crate::files::today;

/// How many pairs of point codes are told apart in five minutes.
const MOST_PAIRS: usize = 20_000;
pub(super) const OTHER: &str = "other";
const SIDES: [&str; 2] = ["received", "sent"];

/// A link's totals since it was created. Each pair is what it has received, and what it has sent.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(super) msus: [i64; 2],
    octets: [i64; 2],
    /// The highest values that the MSUs and the octets have had. Retrieved MSUs are subtracted
    /// again, and an exported counter must never fall.
    pub(crate) highest: [[i64; 2]; 2],
    pub(crate) retransmissions: u64,
    pub(crate) round_trip: Option<Duration>,
    /// Recent MSUs a second.
    pub(crate) rates: [f64; 2],
    /// The counts of MSUs when the rates were last computed.
    pub(super) rated: [i64; 2],
}

impl Tally {
    fn add(&mut self, side: usize, [msus, octets]: [i64; 2]) {
        self.msus[side] += msus;
        self.octets[side] += octets;
    }
}

#[derive(Default)]
pub(super) struct Flows {
    /// By identifier.
    pub(super) links: Vec<Tally>,
    pub(super) drops: super::drops::Drops,
    /// The names of the rules that count, or have counted.
    rules: HashMap<u32, String>,
    /// Each linkset's account. It is kept after the linkset is removed, since its last traffic is
    /// read later.
    accounts: Vec<Option<String>>,
    /// The current five-minute period.
    slot: i64,
    /// The pairs of point codes seen in this period: for all traffic, and separately for accounted
    /// traffic, which the rest must not crowd out.
    pairs: [HashSet<[PointCode; 2]>; 2],
}

pub(super) fn class_name(si: Si, class: Usage) -> &'static str {
    match (si, class) {
        (Si(0), _) => "management",
        (Si(1 | 2), _) => "test",
        (Si::ISUP, _) => "isup",
        (Si::SCCP, Usage::Other) => "sccp",
        (Si::SCCP, Usage::Map) => "map",
        (Si::SCCP, Usage::Roaming) => "roaming",
        (Si::SCCP, Usage::Sms) => "sms",
        (Si::SCCP, Usage::Intelligent) => "inap",
        _ => OTHER,
    }
}

fn named(names: Names, code: u8) -> &'static str {
    names.iter().find(|&&(own, _)| own == code).map_or(OTHER, |&(_, name)| name)
}

/// Adds a flow to the measurements of its link and of SCCP.
fn measure(
    network: &Network,
    [link, linkset]: [&str; 2],
    stream: &Stream,
    [msus, octets]: [f64; 2],
    pending: &mut Pending,
) {
    let direction = match stream.direction {
        FlowDirection::Overflowed => {
            return pending.add("linkset", linkset, "discarded_congestion", msus);
        }
        FlowDirection::Discarded => {
            return [("link", link), ("linkset", linkset)].iter().for_each(|(object, name)| {
                pending.add(object, name, "discarded_congestion", msus)
            });
        }
        FlowDirection::Sent => "sent",
        FlowDirection::Received(_) => "received",
    };
    let failure = if let FlowDirection::Received(outcome) = stream.direction {
        outcome.reason().map(|reason| format!("{}_{}", outcome.name(), reason.name()))
    } else {
        None
    };
    for (object, name) in [("link", link), ("linkset", linkset)] {
        pending.add(object, name, &format!("msus_{direction}"), msus);
        pending.add(object, name, &format!("octets_{direction}"), octets);
        failure.iter().for_each(|failure| pending.add(object, name, failure, msus));
    }
    let (opc_is_own, dpc_is_own) = (network.is_own(stream.opc), network.is_own(stream.dpc));
    match stream.si {
        _ if !if stream.direction == FlowDirection::Sent { opc_is_own } else { dpc_is_own } => {}
        Si(0) => pending.add(
            "linkset",
            linkset,
            &format!("{}_{direction}", named(mtp3::HEADINGS, stream.kind)),
            msus,
        ),
        Si::SCCP => {
            pending.add(
                "sccp",
                &network.name,
                &format!("{}_{direction}", named(sccp::TYPES, stream.kind)),
                msus,
            );
            let verdict = match stream.direction {
                FlowDirection::Received(Outcome::Forwarded) => Some("relayed"),
                FlowDirection::Received(Outcome::Consumed) => Some("local"),
                _ => failure.as_deref(),
            };
            verdict.iter().for_each(|verdict| pending.add("sccp", &network.name, verdict, msus));
        }
        _ => {}
    }
}

impl Flows {
    /// The point codes as they are written, unless there are too many pairs.
    fn pair(&mut self, network: &Network, stream: &Stream, is_accounted: bool) -> [String; 2] {
        let (pairs, pair) = (&mut self.pairs[usize::from(is_accounted)], [stream.opc, stream.dpc]);
        if pairs.len() < MOST_PAIRS {
            pairs.insert(pair);
        }
        let is_shown =
            |code| pairs.contains(&pair) && code != Stream::OTHER && network.variant.holds(code);
        pair.map(
            |code| {
                if is_shown(code) { network.variant.show(code).to_string() } else { OTHER.into() }
            },
        )
    }

    fn rule(&mut self, tables: &Tables<'_>, tag: u32) -> String {
        if tag != 0 && !self.rules.contains_key(&tag) {
            let counting = tables
                .policies
                .screen
                .effects()
                .filter(|(_, effect)| effect.action == Action::Count);
            self.rules.extend(counting.map(|(rule, _)| {
                (tables.policies.screen.tag(rule), tables.policies.screen.name(rule).to_owned())
            }));
        }
        self.rules.get(&tag).cloned().unwrap_or_default()
    }

    fn account(
        &mut self,
        tables: &Tables<'_>,
        link: LinkId,
        stream: &Stream,
        flow: &Flow,
        [msus, octets]: [i64; 2],
        pending: &mut Pending,
    ) {
        let label = Label { opc: stream.opc, dpc: stream.dpc, si: stream.si, ..Label::default() };
        let mtp = self.accounts[stream.linkset.index()].clone();
        let sccp = match stream.direction {
            FlowDirection::Received(Outcome::Forwarded | Outcome::Consumed) => {
                sigrelay_pipeline::accounts(tables, stream.linkset, &label)[1]
                    .map(|account| account.name.clone())
            }
            FlowDirection::Sent => None,
            _ => return,
        };
        let network = &tables.topology[tables.topology[stream.linkset].network];
        for (account, layer) in [(mtp, "mtp"), (sccp, "sccp")]
            .into_iter()
            .filter_map(|(account, layer)| Some((account?, layer)))
        {
            let entry = Entry {
                account,
                layer,
                direction: flow.direction,
                link: tables.topology[link].name.clone(),
                codes: self.pair(network, stream, true),
                si: flow.si,
                class: class_name(stream.si, stream.purpose.0),
                rule: self.rule(tables, stream.rule),
            };
            pending.add_account(entry, [msus, octets, if stream.purpose.1 { msus } else { 0 }]);
        }
    }

    fn follow_accounts(&mut self, tables: &Tables<'_>) {
        self.accounts.resize(tables.topology.linksets.len(), None);
        for (id, _) in tables.topology.each_linkset() {
            tables.as_for(id, |tables| {
                let name = tables.policies.accounts.of_linkset(id).map(|own| &own.name);
                if self.accounts[id.index()].as_ref() != name {
                    self.accounts[id.index()] = name.cloned();
                }
            });
        }
    }

    fn take_gauge(&mut self, topology: &Topology, gauge: Gauge, pending: &mut Pending) {
        let (own, link) = (&mut self.links[gauge.link.index()], &topology[gauge.link]);
        let retransmissions = gauge.retransmissions.saturating_sub(own.retransmissions);
        pending.add("link", &link.name, "retransmissions", retransmissions as f64);
        (own.retransmissions, own.round_trip) = (gauge.retransmissions, gauge.round_trip);
        for (side, [msus, octets]) in gauge.unlabelled.into_iter().enumerate() {
            if msus != 0 {
                own.add(side, [msus, octets]);
                let first = link.linksets.first().map(|&(id, _)| ("linkset", &topology[id].name));
                for (object, name) in [("link", &link.name)].into_iter().chain(first) {
                    pending.add(object, name, &format!("msus_{}", SIDES[side]), msus as f64);
                    pending.add(object, name, &format!("octets_{}", SIDES[side]), octets as f64);
                }
            }
        }
    }

    pub(super) fn take(
        &mut self,
        tables: &Tables<'_>,
        worker: usize,
        counters: &mut FlowCounters,
        pending: &mut Pending,
    ) {
        let topology = tables.topology;
        self.links.resize(topology.links.len(), Tally::default());
        self.follow_accounts(tables);
        if std::mem::replace(&mut self.slot, today() / 300) != self.slot {
            self.pairs.iter_mut().for_each(HashSet::clear);
        }
        for gauge in counters.gauges.drain(..).filter(|gauge| !topology[gauge.link].retired) {
            self.take_gauge(topology, gauge, pending);
        }
        let slots = Vec::from_iter(
            (0..)
                .map(LinkId)
                .zip(&topology.links)
                .filter(|(_, link)| link.worker == worker)
                .map(|(id, _)| id),
        );
        for (stream, [msus, data]) in counters.drain() {
            let (link, linkset) = (slots[usize::from(stream.slot)], &topology[stream.linkset]);
            let network = &topology[linkset.network];
            self.drops.add(link, stream, msus);
            let counts = [msus, data + msus * network.variant.header_length() as i64];
            measure(
                network,
                [&topology[link].name, &linkset.name],
                &stream,
                counts.map(|count| count as f64),
                pending,
            );
            if matches!(stream.direction, FlowDirection::Discarded | FlowDirection::Overflowed) {
                continue;
            }
            let side = usize::from(stream.direction == FlowDirection::Sent);
            self.links[link.index()].add(side, counts);
            let mut flow = Flow {
                network: network.name.clone(),
                direction: SIDES[side],
                codes: self.pair(network, &stream, false),
                si: stream.si.0,
            };
            self.account(tables, link, &stream, &flow, counts, pending);
            let is_foreign = matches!(
                stream.direction,
                FlowDirection::Received(Outcome::Dropped(
                    Reason::InvalidLabel | Reason::WrongNetwork
                ))
            );
            if is_foreign {
                flow.codes = [OTHER.into(), OTHER.into()];
            }
            pending.add_traffic(flow, counts);
        }
        for link in slots {
            let Tally { msus, octets, highest, .. } = &mut self.links[link.index()];
            highest
                .iter_mut()
                .flatten()
                .zip(msus.iter().chain(&*octets))
                .for_each(|(most, &now)| *most = now.max(*most));
        }
    }
}
