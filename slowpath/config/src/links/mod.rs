//! `[[network]]`, `[[link]]` and `[[linkset]]`: the node's topology.

mod associations;
mod ends;
mod linksets;
mod m2pa;
mod networks;
mod protocol;
mod subsystems;

use sigrelay_io::{Interface, LARGEST_MTU};
use sigrelay_sctp::Tuning;
use sigrelay_tables::isup::Profiles;
use sigrelay_tables::screen::Gate;
use sigrelay_tables::{Host, Level2, Link, MOST_IDENTIFIERS, NetworkId, Protocol, Tcp, Topology};
use sigrelay_wire::mtp3::Variant;

use crate::document::{Field, Names, Table};
use crate::tuning;

const MOST_NETWORKS: usize = 256;
const MOST_LINKS: usize = 16_384;

pub(crate) struct Directory {
    networks: Names,
    pub(crate) linksets: Names,
    /// Each linkset's screening settings. They are not part of the topology, since a reload may
    /// change them.
    pub(crate) gates: Vec<Gate>,
    pub(crate) profiles: Profiles,
}

impl Directory {
    /// A table's `network`, which may be left out if there is only one.
    pub(crate) fn network(&self, table: &Table<'_>, topology: &Topology) -> Option<NetworkId> {
        if table.get("network").is_none() && topology.networks.len() == 1 {
            return Some(NetworkId(0));
        }
        self.network_called(table.need("network", "\"intl\"")?, topology)
    }

    pub(crate) fn network_called(&self, name: Field<'_>, topology: &Topology) -> Option<NetworkId> {
        let place = self.networks.find(name)?;
        (place < topology.networks.len()).then_some(NetworkId(place as u16))
    }
}

/// The variant of a network. If the network's name is invalid, the first network's variant is used.
pub(crate) fn variant_of(network: Option<NetworkId>, topology: &Topology) -> Variant {
    let first = topology.networks.first().map(|network| network.variant);
    network.map(|network| topology[network].variant).or(first).unwrap_or_default()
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

pub(crate) fn read(
    root: &Table<'_>,
    interfaces: &[Interface],
    workers: usize,
) -> (Topology, Directory) {
    let mut profiles = Names::new("ISUP profile");
    let all = root
        .tables("isup_profile")
        .map(|table| crate::isup::profile(&table, &mut profiles))
        .collect();
    let mut directory = Directory {
        networks: Names::new("network"),
        linksets: Names::new("linkset"),
        gates: Vec::new(),
        profiles: Profiles { all, of_linksets: Vec::new() },
    };
    let networks = at_most(root, "network", MOST_NETWORKS);
    let networks =
        networks.iter().map(|table| networks::read(table, &mut directory.networks)).collect();

    let (defaults, tables) =
        (tuning::read(root, Tuning::default()), at_most(root, "link", MOST_LINKS));
    let (mut names, mut ends) = (Names::new("link"), ends::Ends::new(interfaces));
    let level2 = m2pa::tuning(root, Level2::default());
    let link = |table: &Table<'_>| {
        let name = names.define(table);
        let protocol = protocol::read(table, level2);
        let over_tcp =
            table.choice("transport", &[("sctp", false), ("tcp", true)]).unwrap_or(false);
        if over_tcp && !matches!(protocol, Protocol::M3ua(_)) {
            table.mistake("M2PA and SUA need SCTP", "remove `transport`");
        }
        let sctp = ends.read(table, &name, over_tcp, tuning::read(table, defaults));
        let tcp = sctp.local.first().zip(sctp.remote.first()).filter(|_| over_tcp).map(
            |(&local, &remote)| Tcp {
                local: (local, sctp.local_port).into(),
                remote: (remote, sctp.remote_port.unwrap_or(0)).into(),
            },
        );
        let link = Link {
            enabled: table.flag("enabled").unwrap_or(true),
            associations: 1,
            ordinal: 0,
            connect: sctp.connect,
            sctp,
            name,
            protocol,
            tcp,
            worker: 0,
            retired: false,
            linksets: Vec::new(),
        };
        Link { associations: associations::count(table, &link), ..link }
    };
    let links = tables.iter().map(link).collect();

    let mut topology = Topology { networks, links, workers, ..Topology::default() };
    let linkset_tables = at_most(root, "linkset", MOST_LINKS);
    linksets::read(&linkset_tables, (&names, &tables), &mut topology, &mut directory);
    directory.profiles.of_linksets =
        linkset_tables.iter().map(|table| profiles.find(table.get("isup_profile")?)).collect();
    subsystems::read(root, &linkset_tables, &mut topology, &directory);
    for (link, table) in topology.links.iter().zip(&tables) {
        table.list("linkset", |field| directory.linksets.find(field));
        if link.linksets.is_empty() && table.get("linkset").is_none() {
            table.mistake(
                format!("link {:?} is in no linkset", link.name),
                "give it linkset = \"NAME\", or add it to a linkset's `links`",
            );
        }
    }
    associations::expand(&tables, &names, &mut topology);
    let over_tcp = topology.links.iter_mut().filter(|link| link.tcp.is_some());
    over_tcp.zip(1..=u16::MAX).for_each(|(link, port)| turn_inwards(link, port));
    if let Some(running) =
        root.reading().running.filter(|old| old.networks.len() == topology.networks.len())
    {
        renumber(root, running, &mut topology, &mut directory);
    }
    (topology, directory)
}

/// Gives the links and the linksets the identifiers that they have in a running node.
fn renumber(
    root: &Table<'_>,
    running: &Topology,
    topology: &mut Topology,
    directory: &mut Directory,
) {
    if root.has_mistakes() {
        return;
    }
    let Some((mut next, ids)) = topology.after(running) else {
        return root.mistake(
            format!("a node can have had at most {MOST_IDENTIFIERS} links, and as many linksets, since its start"),
            "restart it with this file",
        );
    };
    for one in &mut next.sccp.subsystems {
        if let Host::Server(linkset) = &mut one.host {
            *linkset = ids[linkset.index()];
        }
    }
    let mut gates = vec![Gate::default(); next.linksets.len()];
    let mut profiles = vec![None; gates.len()];
    for (at, id) in ids.iter().enumerate() {
        (gates[id.index()], profiles[id.index()]) =
            (directory.gates[at], directory.profiles.of_linksets[at]);
    }
    directory.linksets.renumber(|at| ids[at].index());
    (*topology, directory.gates, directory.profiles.of_linksets) = (next, gates, profiles);
}

/// Points a TCP link's internal association at the bridge, using addresses that no interface can
/// have.
fn turn_inwards(link: &mut Link, port: u16) {
    let sctp = &mut link.sctp;
    let [worker, bridge] = [1, 2].map(|end| vec![[0, 0, end, link.worker as u8].into()]);
    (sctp.local, sctp.remote, sctp.connect) = (worker, bridge, false);
    (sctp.local_port, sctp.remote_port, sctp.mtu) = (port, Some(port), LARGEST_MTU);
}
