//! `[[network]]`, `[[link]]` and `[[linkset]]`: the node's topology.

mod ends;
mod linksets;

use std::time::Duration;

use sigrelay_io::{Interface, LARGEST_MTU};
use sigrelay_sctp::Tuning;
use sigrelay_tables::{Link, Network, NetworkId, Role, Tcp, Topology};
use sigrelay_wire::mtp3::PointCode;

use crate::document::{Field, Names, Table};
use crate::tuning;

const MOST_NETWORKS: usize = 256;
const MOST_LINKS: usize = 16_384;

pub(crate) struct Directory {
    networks: Names,
    pub(crate) linksets: Names,
}

impl Directory {
    /// A table's `network`, which may be left out if there is only one.
    pub(crate) fn network(&self, table: &Table<'_>, topology: &Topology) -> Option<NetworkId> {
        if table.get("network").is_none() && topology.networks.len() == 1 {
            return Some(NetworkId(0));
        }
        let place = self.networks.find(table.need("network", "\"intl\"")?)?;
        (place < topology.networks.len()).then_some(NetworkId(place as u16))
    }
}

/// The tables under `key`, if they are not too many.
fn at_most<'a>(root: &Table<'a>, key: &'static str, most: usize) -> Vec<Table<'a>> {
    let tables: Vec<_> = root.tables(key).collect();
    match tables.get(most) {
        Some(extra) => extra.mistake(
            format!("a node has at most {most} of [[{key}]]"),
            "share them among more nodes",
        ),
        None if tables.is_empty() => {
            root.mistake(
                format!("there is no [[{key}]]"),
                "add one; examples/relay.toml shows how",
            );
        }
        None => {}
    }
    tables
}

/// Checks a setting of which this version has only one value.
fn only(table: &Table<'_>, key: &'static str, choices: &[&'static str]) {
    let choices: Vec<_> = choices.iter().map(|&name| (name, name)).collect();
    let Some(field) = table.get(key) else { return };
    if let Some(other) = field.choice(&choices).filter(|&name| name != choices[0].0) {
        field.mistake(
            format!("this version of sigrelay does not support {other:?}"),
            format!("use {:?}", choices[0].0),
        );
    }
}

fn network(table: &Table<'_>, names: &mut Names) -> Network {
    let indicators =
        [("international", 0), ("international-spare", 1), ("national", 2), ("national-spare", 3)];
    only(table, "variant", &["itu", "ansi", "china", "japan"]);
    let indicator = table.need("indicator", "\"international\"");
    Network {
        name: names.define(table),
        indicator: indicator
            .and_then(|field| field.choice_or_number(&indicators, 0..=3, |n| n))
            .unwrap_or(0),
        point_code: table
            .need("point_code", "\"0-0-2\"")
            .and_then(Field::point_code)
            .unwrap_or(PointCode(u32::MAX)),
    }
}

pub(crate) fn read(
    root: &Table<'_>,
    interfaces: &[Interface],
    workers: usize,
) -> (Topology, Directory) {
    let mut directory =
        Directory { networks: Names::new("network"), linksets: Names::new("linkset") };
    let networks = at_most(root, "network", MOST_NETWORKS);
    let networks = networks.iter().map(|table| network(table, &mut directory.networks)).collect();

    let (defaults, tables) =
        (tuning::read(root, Tuning::default()), at_most(root, "link", MOST_LINKS));
    let (mut names, mut ends) = (Names::new("link"), ends::Ends::new(interfaces));
    let link = |table: &Table<'_>| {
        let name = names.define(table);
        only(table, "protocol", &["m3ua", "m2pa", "sua"]);
        let roles = [("gateway", Role::Gateway), ("asp", Role::Asp), ("ipsp", Role::Ipsp)];
        let role = table.choice("role", &roles).unwrap_or(Role::Gateway);
        let registration = table.flag("registration").unwrap_or(false);
        if registration && role == Role::Ipsp {
            table.mistake("an IPSP link does not register routing keys", "remove `registration`");
        }
        let over_tcp =
            table.choice("transport", &[("sctp", false), ("tcp", true)]).unwrap_or(false);
        let sctp = ends.read(table, &name, over_tcp, tuning::read(table, defaults));
        let tcp = sctp.local.first().zip(sctp.remote.first()).filter(|_| over_tcp).map(
            |(&local, &remote)| Tcp {
                local: (local, sctp.local_port).into(),
                remote: (remote, sctp.remote_port.unwrap_or(0)).into(),
            },
        );
        Link {
            connect: sctp.connect,
            sctp,
            name,
            role,
            tcp,
            worker: 0,
            linksets: Vec::new(),
            asp_identifier: table.number("asp_identifier", 0..=u32::MAX),
            registration,
            beat_interval: table.duration("beat_interval", 100..=3_600_000),
            audit_interval: table
                .duration("audit_interval", 100..=3_600_000)
                .unwrap_or(Duration::from_secs(5)),
        }
    };
    let links = tables.iter().map(link).collect();

    let mut topology = Topology { networks, links, linksets: Vec::new(), workers };
    linksets::read(&at_most(root, "linkset", MOST_LINKS), &names, &mut topology, &mut directory);
    for (link, table) in
        topology.links.iter().zip(&tables).filter(|(link, _)| link.linksets.is_empty())
    {
        table.mistake(
            format!("link {:?} is in no linkset", link.name),
            "add it to a linkset's `links`",
        );
    }
    topology.links.iter_mut().zip(1..=u16::MAX).for_each(|(link, port)| turn_inwards(link, port));
    (topology, directory)
}

/// Aims a TCP link's association at the bridge, with addresses that no interface can have.
fn turn_inwards(link: &mut Link, port: u16) {
    if link.tcp.is_some() {
        let sctp = &mut link.sctp;
        let [worker, bridge] = [1, 2].map(|end| vec![[0, 0, end, link.worker as u8].into()]);
        (sctp.local, sctp.remote, sctp.connect) = (worker, bridge, false);
        (sctp.local_port, sctp.remote_port, sctp.mtu) = (port, Some(port), LARGEST_MTU);
    }
}
