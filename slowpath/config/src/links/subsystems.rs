//! `[sccp]` and `[[subsystem]]`.

use sigrelay_tables::{Host, LinksetId, NetworkId, Sccp, Subsystem, Topology};
use sigrelay_wire::sccp::Ssn;

use super::{Directory, variant_of};
use crate::document::Table;

fn limits(table: Table<'_>) -> Sccp {
    let mut sccp = Sccp::default();
    let limits = [
        ("connections", &mut sccp.connections),
        ("reassemblies", &mut sccp.reassemblies),
        ("segmentations", &mut sccp.segmentations),
    ];
    for (key, limit) in limits {
        *limit = table.number(key, 0..=4_000_000).unwrap_or(*limit);
    }
    if let Some(timers) = table.table("timers") {
        for (name, timer) in sccp.timers.each() {
            *timer = timers.duration(name, 100..=3_600_000).unwrap_or(*timer);
        }
        if sccp.timers.iar <= sccp.timers.ias {
            timers.mistake("`iar` is not longer than `ias`", "make it twice as long");
        }
    }
    sccp
}

fn subsystem(table: &Table<'_>, topology: &Topology, directory: &Directory) -> Option<Subsystem> {
    let network = directory.network(table, topology);
    let variant = variant_of(network, topology);
    let ssn = table.need("ssn", "6").and_then(|field| field.number(1..=255)).map(Ssn);
    let remote = |table: &Table<'_>| {
        let field = table.get("point_code")?;
        match field.point_code(variant)? {
            code if topology[network?].is_own(code) => field
                .refuse("this is the node's own point code", "name another node, or leave it out"),
            code => Some(code),
        }
    };
    let server = table.get("linkset").and_then(|field| match directory.linksets.find(field)? {
        at if topology.linksets[at].protocol.is_sua()
            && Some(topology.linksets[at].network) == network =>
        {
            Some(LinksetId(at as u16))
        }
        _ => field
            .refuse("this is not an SUA linkset of the subsystem's network", "name one that is"),
    });
    let concerned = table.list("concerned", |field| field.point_code(variant));
    let backup = table.table("backup").and_then(|backup| {
        let (_, own_ssn) =
            (backup.need("point_code", "\"0-0-3\""), backup.number("ssn", 2..=255).map(Ssn));
        remote(&backup).zip(own_ssn.or(ssn))
    });
    let service = table.choice("service", &[("portability", Host::Portability)]);
    let host = match (remote(table), server, ssn?) {
        (None, None, Ssn(2..)) if let Some(service) = service => service,
        _ if service.is_some() => {
            table.mistake(
                "a `service` is this node's own, and not SSN 1",
                "remove `point_code` and `linkset`, or choose another SSN",
            );
            return None;
        }
        (None, None, Ssn::MANAGEMENT) => Host::Management,
        (None, None, _) => Host::Program,
        (Some(code), None, Ssn(2..)) => Host::Remote(code),
        (None, Some(linkset), Ssn(2..)) => Host::Server(linkset),
        _ => {
            table.mistake(
                "a subsystem has one of `point_code` and `linkset`, and SSN 1 has neither",
                "remove one",
            );
            return None;
        }
    };
    Some(Subsystem { network: network?, ssn: ssn?, host, concerned, backup })
}

/// `linksets` has the TOML table of each linkset in the topology.
pub(super) fn read(
    root: &Table<'_>,
    linksets: &[Table<'_>],
    topology: &mut Topology,
    directory: &Directory,
) {
    let mut sccp = root.table("sccp").map(limits).unwrap_or_default();
    let (mut places, mut servers) = (hashbrown::HashSet::new(), hashbrown::HashSet::new());
    let place = |one: &Subsystem| {
        (one.network, one.ssn, if let Host::Remote(code) = one.host { Some(code) } else { None })
    };
    for table in root.tables("subsystem") {
        let Some(new) = subsystem(&table, topology, directory) else { continue };
        if !places.insert(place(&new))
            || matches!(new.host, Host::Server(linkset) if !servers.insert(linkset))
        {
            table.mistake("this subsystem, or its linkset, is listed twice", "remove one");
        }
        if new.host == Host::Portability {
            topology.networks[new.network.index()].answering.set(new.ssn, true);
            if root.get("portability").is_none() {
                table.mistake(
                    "there is no table of ported numbers to answer from",
                    "add [portability]",
                );
            }
        }
        sccp.subsystems.push(new);
    }
    for ((id, linkset), table) in topology.each_linkset().zip(linksets) {
        if linkset.protocol.is_sua() && !servers.contains(&id) {
            table.mistake(
                "no subsystem has this SUA linkset",
                format!("add a [[subsystem]] with `ssn` and linkset = {:?}", linkset.name),
            );
        }
    }
    for (network, id) in topology.networks.iter().zip((0..).map(NetworkId)) {
        let built_in = [
            Some((Ssn::MANAGEMENT, Host::Management)),
            network.verifies_routes.then_some((Ssn::OMAP, Host::Omap)),
        ];
        let built_in = built_in.into_iter().flatten().map(|(ssn, host)| Subsystem {
            network: id,
            ssn,
            host,
            concerned: Vec::new(),
            backup: None,
        });
        sccp.subsystems.extend(built_in.filter(|one| places.insert(place(one))));
    }
    for (network, ssn, _) in places.into_iter().filter(|place| place.2.is_none()) {
        topology.networks[network.index()].equipped.set(ssn, true);
    }
    topology.sccp = sccp;
}
