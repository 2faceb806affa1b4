//! `[[interface]]`.

use std::net::IpAddr;

use sigrelay_io::{Address, Dpdk, Interface, IpNet, Kind, LARGEST_MTU, UDP_PORT};

use crate::document::{Field, Names, Table};

const LEAST_IPV6_MTU: usize = 1280;

pub(crate) fn is_unicast(address: IpAddr) -> bool {
    let this_network = matches!(address, IpAddr::V4(four) if four.octets()[0] == 0);
    !this_network
        && !address.is_unspecified()
        && !address.is_multicast()
        && address != IpAddr::from([255; 4])
}

fn network(field: Field<'_>) -> Option<IpNet> {
    let fix = "write one of this host's own addresses, such as \"198.51.100.1/24\"";
    let network = match field.text()?.parse::<IpAddr>() {
        Ok(address) => address.into(),
        Err(_) => field.parsed::<IpNet>("an address", fix)?,
    };
    Some(network)
        .filter(|_| is_unicast(network.addr()))
        .or_else(|| field.refuse("this is not one host's address", fix))
}

fn address(field: Field<'_>, dpdk: bool) -> Option<Address> {
    if field.is_text() {
        return network(field).map(Address::from);
    }
    let table = field.table()?;
    let vlan = table.number("vlan", 1..=4094);
    let gateway = table.get("gateway");
    let network = table.need("address", "\"198.51.100.1/24\"").and_then(network)?;
    if !dpdk && (vlan.is_some() || gateway.is_some()) {
        field.mistake(
            "only a dpdk interface has its own VLANs and gateways",
            "set them in the kernel, with `ip`",
        );
    }
    let gateway = gateway.and_then(|field| {
        let gateway: IpAddr = field.parsed("an address", "write the router's address")?;
        let link_local = matches!(gateway, IpAddr::V6(six) if six.is_unicast_link_local());
        let near = network.contains(&gateway) || link_local && network.addr().is_ipv6();
        near.then_some(gateway).or_else(|| {
            field.refuse(
                "the gateway is on another network",
                format!("choose one in {}", network.trunc()),
            )
        })
    });
    Some(Address { network, vlan, gateway })
}

fn dpdk(table: &Table<'_>) -> Kind {
    let device = table.need("device", "\"0000:3b:00.0\"").and_then(Field::text);
    Kind::Dpdk(Dpdk {
        device: device.unwrap_or_default().to_owned(),
        eal: table.list("eal", |argument| argument.text().map(str::to_owned)),
        checksum_offload: table.flag("checksum_offload").unwrap_or(true),
    })
}

fn udp(table: &Table<'_>) -> Kind {
    Kind::Udp { port: table.number("udp_port", 1..=u16::MAX).unwrap_or(UDP_PORT) }
}

pub(crate) fn read(root: &Table<'_>) -> Vec<Interface> {
    type ReadKind = fn(&Table<'_>) -> Kind;
    let kinds: [(_, ReadKind); 3] = [("udp", udp), ("raw", |_| Kind::Raw), ("dpdk", dpdk)];
    let (mut names, mut taken) = (Names::new("interface"), Vec::new());
    let interface = |table: Table<'_>| {
        let name = names.define(&table);
        let kind = table.need("kind", "\"udp\"").and_then(|kind| kind.choice(&kinds));
        // If the kind is invalid, the settings that depend on it cannot be checked.
        let lenient = kind.is_none();
        if lenient {
            ["udp_port", "device", "eal", "checksum_offload"]
                .into_iter()
                .for_each(|key| _ = table.get(key));
        }
        let kind = kind.map_or(Kind::Raw, |read| read(&table));
        table.need("addresses", "[\"198.51.100.1/24\"]");
        let addresses = table.list("addresses", |field| {
            let address = address(field, lenient || matches!(kind, Kind::Dpdk(_)))?;
            if taken.contains(&address.network.addr()) {
                return field.refuse("this address is listed twice", "keep it on one interface");
            }
            taken.push(address.network.addr());
            Some(address)
        });
        let has_ipv6 = addresses.iter().any(|address| address.network.addr().is_ipv6());
        let mtu = table.number("mtu", if has_ipv6 { LEAST_IPV6_MTU } else { 576 }..=LARGEST_MTU);
        let dscp = table.number("dscp", 0..=63).unwrap_or(0);
        Interface { name, kind, addresses, mtu: mtu.unwrap_or(1500), dscp }
    };
    root.tables("interface").map(interface).collect()
}
