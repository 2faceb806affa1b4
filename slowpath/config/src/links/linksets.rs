//! `[[linkset]]`, and which worker owns each.

use std::time::Duration;

use hashbrown::HashMap;
use sigrelay_tables::{
    Key, LinkId, Linkset, LinksetId, LinksetProtocol, MAX_MEMBERS, Rate, Role, Topology,
};
use sigrelay_wire::m3ua::TrafficMode;
use sigrelay_wire::mtp3::{PointCode, Si, Variant};
use sigrelay_wire::sccp::Ssn;

use super::{Directory, m2pa, variant_of};
use crate::document::{Field, Names, Table};

/// The links that name a linkset, by its name.
type Joining<'a> = HashMap<&'a str, Vec<(Field<'a>, LinkId)>>;

fn routing_key(table: Table<'_>, variant: Variant) -> Key {
    let cic = table.get("cic").and_then(|field| {
        match table.list("cic", |end| end.number(0..=variant.highest_circuit()))[..] {
            [only] => Some(only..=only),
            [first, last] if first <= last => Some(first..=last),
            _ => field
                .refuse("`cic` is not a range", "write the first and the last, such as [1, 31]"),
        }
    });
    let key = Key {
        opc: table.list("opc", |field| field.point_code(variant)),
        si: table.list("si", |si| si.choice_or_number(&Si::NAMES, 0..=15, Si)),
        ssn: table.list("ssn", |ssn| ssn.number(1..=255).map(Ssn)),
        cic,
    };
    let lacks = |wanted: &[Si]| !key.si.is_empty() && !key.si.iter().any(|si| wanted.contains(si));
    let (has_ssn, has_cic) = (!key.ssn.is_empty(), key.cic.is_some());
    if has_ssn && (has_cic || lacks(&[Si::SCCP])) || has_cic && lacks(&[Si::ISUP, Si::TUP]) {
        table.mistake(
            "no message fits this key",
            "use `ssn` with SCCP only, and `cic` with ISUP or TUP only",
        );
    }
    key.sorted()
}

fn linkset(
    table: &Table<'_>,
    (links, joining): (&Names, &mut Joining<'_>),
    topology: &Topology,
    directory: &mut Directory,
) -> Linkset {
    let modes = [
        ("loadshare", TrafficMode::Loadshare),
        ("override", TrafficMode::Override),
        ("broadcast", TrafficMode::Broadcast),
    ];
    let name = directory.linksets.define(table);
    directory.gates.push(crate::screening::gate(table));
    let network = directory.network(table, topology);
    let variant = variant_of(network, topology);
    let local = table.get("local_point_code").and_then(|field| {
        let (local, network) = (field.point_code(variant)?, &topology[network?]);
        if local != network.point_code && !network.secondary_codes.contains(&local) {
            field.mistake(
                "the node does not send from this point code",
                "add it to the network's `secondary_point_codes`",
            );
        }
        Some(local)
    });
    let mut members = Vec::new();
    let seats = |links: &[LinkId]| {
        links.iter().map(|&link| usize::from(topology[link].associations)).sum::<usize>()
    };
    let (listed, joined) = (
        table.list("links", |field| Some((field, LinkId(links.find(field)? as u16), true))),
        joining.remove(&*name).unwrap_or_default(),
    );
    if table.get("links").is_none() && joined.is_empty() {
        table.mistake(
            "this linkset has no `links`",
            format!("list them, or give a link linkset = {name:?}; `ctl config edit` adds or removes both at once"),
        );
    }
    for (field, link, is_listed) in
        listed.into_iter().chain(joined.into_iter().map(|(field, link)| (field, link, false)))
    {
        match link {
        link if members.contains(&link) && is_listed => field.mistake("this link is listed twice", "remove one"),
        link if members.contains(&link) => {}
        link if seats(&members) + seats(&[link]) > MAX_MEMBERS => field.mistake(
            format!(
                "a linkset has at most {MAX_MEMBERS} links, with each of their associations counted"
            ),
            "share them between two linksets",
        ),
        link => members.push(link),
    }
    }
    let is_sua = members.first().is_some_and(|&link| topology[link].protocol.is_sua());
    if members.iter().any(|&link| topology[link].protocol.is_sua() != is_sua) {
        table.mistake("this linkset has SUA links and others", "make a linkset for each protocol");
    }
    if is_sua {
        m2pa::refuse(
            table,
            &[
                "adjacent",
                "local_point_code",
                "routing_key",
                "network_appearance",
                "narrowband",
                "accept_ssnm",
                "xudt",
                "spread_class_0",
            ],
            "M3UA and M2PA",
        );
        table.need("routing_context", "1");
    }
    let adjacent =
        (!is_sua).then(|| table.need("adjacent", "\"0-0-1\"")).flatten().and_then(|field| {
            let adjacent = field.point_code(variant)?;
            if network.is_some_and(|network| topology[network].is_own(adjacent)) {
                field.mistake("this is the node's own point code", "write the neighbour's");
            }
            Some(adjacent)
        });
    let own = local.or(network.map(|network| topology[network].point_code)).unwrap_or_default();
    let mode = table.choice("traffic_mode", &modes);
    let most_active = if mode == Some(TrafficMode::Override) { 1 } else { seats(&members).max(1) };
    // RFC 4666 has T(r) at the SGP only.
    let as_asp = members.iter().all(|&link| topology[link].protocol.role() == Some(Role::Asp));
    let is_m2pa = members.first().is_some_and(|&link| topology[link].protocol.level2().is_some());
    let protocol = match m2pa::adjacency(table, is_m2pa, variant) {
        Some(adjacency) => LinksetProtocol::M2pa(adjacency),
        None if is_sua => LinksetProtocol::Sua,
        None => LinksetProtocol::M3ua,
    };
    let peer_routing_context =
        table.get("peer_routing_context").filter(|_| !is_m2pa).and_then(|field| {
            match members.iter().all(|&link| topology[link].protocol.exchanges_twice()) {
                true => field.number(0..=u32::MAX),
                false => field.refuse(
                    "`peer_routing_context` is for a double exchange",
                    "remove it, or give each link role = \"ipsp\" and exchange = \"double\"",
                ),
            }
        });
    let recovery = table.duration("recovery_timeout", 0..=60_000);
    Linkset {
        name,
        network: network.unwrap_or_default(),
        adjacent: adjacent.unwrap_or(if is_sua { own } else { PointCode(0) }),
        local: own,
        retired: false,
        takes_xudt: table.flag("xudt").unwrap_or(true),
        spreads_class_0: table.flag("spread_class_0").unwrap_or(false),
        max_rate: table.number("max_rate", 1..=100_000_000).and_then(Rate::per_second),
        narrowband: table.flag("narrowband").unwrap_or(false),
        protocol,
        links: members,
        worker: 0,
        routing_context: table.number("routing_context", 0..=u32::MAX),
        peer_routing_context,
        accepts_ssnm: table.flag("accept_ssnm").unwrap_or(false),
        appearance: table.number("network_appearance", 0..=u32::MAX),
        mode,
        key: table.table("routing_key").map(|key| routing_key(key, variant)).unwrap_or_default(),
        min_active: table.number("min_active", 1..=most_active).unwrap_or(1),
        recovery: recovery.unwrap_or(Duration::from_secs(if as_asp { 0 } else { 2 })),
    }
}

/// Checks a linkset against those before it.
fn check(table: &Table<'_>, new: &Linkset, alike: &[usize], topology: &Topology) {
    for other in alike
        .iter()
        .map(|&at| &topology.linksets[at])
        .filter(|other| other.key.conflicts_with(&new.key))
    {
        let problem =
            format!("a message could fit both this routing key and that of {:?}", other.name);
        table.mistake(problem, "make the two keys the same, or give them no value in common");
    }
    for link in new
        .links
        .iter()
        .map(|&link| &topology[link])
        .filter(|link| link.protocol.level2().is_none())
    {
        if link.protocol.registers()
            && link.protocol.role() != Some(Role::Asp)
            && new.routing_context.is_none()
        {
            table.mistake(
                format!("link {:?} registers, so it must be given a routing context", link.name),
                "add `routing_context`",
            );
        }
        for other in link.linksets.iter().map(|&(other, _)| &topology[other]) {
            let activated = |one: &Linkset| one.peer_routing_context.or(one.routing_context);
            if new.routing_context.zip(other.routing_context).is_none_or(|(own, its)| own == its)
                || activated(new) == activated(other)
            {
                let problem = format!(
                    "link {:?} is in linkset {:?} too, and nothing tells the two apart",
                    link.name, other.name
                );
                table.mistake(problem, "give each its own `routing_context`");
            }
        }
    }
}

pub(super) fn read(
    tables: &[Table<'_>],
    (links, link_tables): (&Names, &[Table<'_>]),
    topology: &mut Topology,
    directory: &mut Directory,
) {
    let mut by_adjacent = HashMap::<_, Vec<usize>>::new();
    let mut joining = Joining::new();
    for (at, table) in link_tables.iter().enumerate() {
        for (name, field) in table.list("linkset", |field| Some((field.text()?, field))) {
            joining.entry(name).or_default().push((field, LinkId(at as u16)));
        }
    }
    for (at, table) in tables.iter().enumerate() {
        let new = linkset(table, (links, &mut joining), topology, directory);
        let alike = by_adjacent.entry((new.network, new.adjacent)).or_default();
        check(table, &new, alike, topology);
        m2pa::join(table, &new, link_tables, topology);
        alike.push(at);
        for (member, link) in new.links.iter().enumerate() {
            topology.links[link.index()].linksets.push((LinksetId(at as u16), member));
        }
        topology.linksets.push(new);
    }
    topology.has_sccp_options =
        topology.linksets.iter().any(|one| !one.takes_xudt || one.spreads_class_0);
    assign_workers(tables, topology);
}

/// Assigns linksets to workers. Linksets that share a link form a group, which has one worker: the
/// one that it names, or else the one that it already runs on, or else the one with the fewest
/// links.
fn assign_workers(tables: &[Table<'_>], topology: &mut Topology) {
    let (mut load, mut placed) = (vec![0; topology.workers], vec![false; tables.len()]);
    let wishes: Vec<_> =
        tables.iter().map(|table| table.number("worker", 0..=topology.workers - 1)).collect();
    let mut order: Vec<usize> = (0..tables.len()).collect();
    let running = tables
        .first()
        .and_then(|table| table.reading().running)
        .into_iter()
        .flat_map(Topology::each_linkset);
    let running =
        HashMap::<_, _>::from_iter(running.map(|(_, linkset)| (&linkset.name, linkset.worker)));
    let homes = Vec::from_iter(
        topology
            .linksets
            .iter()
            .map(|new| running.get(&new.name).copied().filter(|&worker| worker < load.len())),
    );
    order.sort_by_key(|&at| (wishes[at].is_none(), homes[at].is_none()));
    for first in order {
        let idlest = (0..load.len()).min_by_key(|&worker| load[worker]);
        let (worker, mut group) =
            (wishes[first].or(homes[first]).or(idlest).unwrap_or(0), vec![first]);
        while let Some(at) = group.pop() {
            if std::mem::replace(&mut placed[at], true) {
                continue;
            }
            if wishes[at].is_some_and(|wish| wish != worker) {
                let problem = format!("this linkset shares a link with one on worker {worker}");
                tables[at].mistake(problem, "put them on the same worker");
            }
            let linkset = &mut topology.linksets[at];
            linkset.worker = worker;
            load[worker] += linkset.links.len();
            for link in &linkset.links {
                let link = &mut topology.links[link.index()];
                link.worker = worker;
                group.extend(link.linksets.iter().map(|(other, _)| other.index()));
            }
        }
    }
}
