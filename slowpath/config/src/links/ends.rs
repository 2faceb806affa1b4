//! A link's addresses and ports, checked against the interfaces and the other links.

use std::net::{IpAddr, SocketAddr};

use hashbrown::HashMap;
use sigrelay_io::{Interface, Kind, UDP_PORT};
use sigrelay_sctp::{Config, MAX_PATHS, Tuning};

use crate::document::{Field, Table};
use crate::interfaces::is_unicast;

/// One end's addresses, each with its field, and their port.
struct End<'a> {
    addresses: Vec<(IpAddr, Field<'a>)>,
    port: Option<u16>,
}

impl<'a> End<'a> {
    fn read(table: &Table<'a>, key: &'static str, most: usize) -> Self {
        let mut end = Self { addresses: Vec::new(), port: None };
        table.need(key, "[\"198.51.100.1:2905\"]");
        table.list(key, |field| {
            let fix = "write an address and a port, such as \"198.51.100.1:2905\" or \"[2001:db8::1]:2905\"";
            let (address, port) = match field.text()?.trim_matches(['[', ']']).parse() {
                Ok(address) => (address, None),
                Err(_) => {
                    let both: SocketAddr = field.parsed("an address and port", fix)?;
                    (both.ip(), Some(both.port()).filter(|&port| port != 0))
                }
            };
            if !is_unicast(address) || end.addresses.iter().any(|&(other, _)| other == address) {
                return field.refuse("this is not one more host address", fix);
            }
            if end.addresses.len() == most {
                return field.refuse(format!("`{key}` has too many addresses"), format!("keep {most}"));
            }
            if !end.addresses.is_empty() && port != end.port {
                field.mistake("an association has one port at each end", "give every address the same port");
            }
            end.addresses.push((address, field));
            end.port = end.port.or(port);
            Some(())
        });
        end
    }

    fn addresses(&self) -> Vec<IpAddr> {
        self.addresses.iter().map(|&(address, _)| address).collect()
    }

    fn needs_port(&self, why: &str) {
        if let (None, Some((_, field))) = (self.port, self.addresses.first()) {
            field.mistake(why, "add one after a colon; M3UA's is 2905 and M2PA's 3565");
        }
    }
}

pub(super) struct Ends<'a> {
    interfaces: &'a [Interface],
    /// The link that has each pair of ends.
    taken: HashMap<(bool, SocketAddr, IpAddr, Option<u16>), String>,
    /// Whether each local TCP port is a client's.
    tcp_clients: HashMap<SocketAddr, bool>,
}

impl<'a> Ends<'a> {
    pub(super) fn new(interfaces: &'a [Interface]) -> Self {
        Self { interfaces, taken: HashMap::new(), tcp_clients: HashMap::new() }
    }

    pub(super) fn read(
        &mut self,
        table: &Table<'_>,
        name: &str,
        over_tcp: bool,
        tuning: Tuning,
    ) -> Config {
        let most = if over_tcp { 1 } else { MAX_PATHS };
        let (local, remote) = (End::read(table, "local", most), End::read(table, "remote", most));
        let connect = table.flag("connect").unwrap_or(false);
        if !(over_tcp && connect) {
            local.needs_port("a local address needs a port");
        }
        if connect {
            remote.needs_port("a link that connects needs the peer's port");
        }
        let local_port = local.port.unwrap_or(0);
        if let Some(&(address, field)) =
            local.addresses.first().filter(|_| over_tcp && local_port != 0)
            && self.tcp_clients.insert((address, local_port).into(), connect) == Some(!connect)
        {
            field.mistake(
                "a TCP port cannot both listen and connect",
                "leave the port out of the client's `local`",
            );
        }
        for &(address, field) in &remote.addresses {
            let mut sources = local
                .addresses()
                .into_iter()
                .filter(|own| own.is_ipv4() == address.is_ipv4())
                .peekable();
            if sources.peek().is_none() && !local.addresses.is_empty() {
                field.mistake(
                    "the link has no local address of this IP version",
                    "add one to `local`",
                );
            }
            for own in sources {
                let key = (over_tcp, SocketAddr::new(own, local_port), address, remote.port);
                if let Some(other) = self.taken.insert(key, name.to_owned()) {
                    field.mistake(
                        format!("link {other:?} joins the same addresses and ports"),
                        "change a port",
                    );
                }
            }
        }
        let used = if !over_tcp { self.interfaces_of(&local, &remote) } else { Vec::new() };
        let over_udp =
            used.iter().filter(|interface| matches!(interface.kind, Kind::Udp { .. })).count();
        if over_udp != 0 && over_udp != used.len() {
            table.mistake(
                "this link is on a udp interface and on one of another kind",
                "use one kind",
            );
        }
        let udp_port = table.get("remote_udp_port").and_then(|field| match over_udp {
            0 => field.refuse("this link is not on a udp interface", "remove `remote_udp_port`"),
            _ => field.number(1..=u16::MAX),
        });
        Config {
            local: local.addresses(),
            local_port,
            remote: remote.addresses(),
            remote_port: remote.port,
            udp_port: (over_udp > 0).then_some(udp_port.unwrap_or(UDP_PORT)),
            connect,
            mtu: used.iter().map(|interface| interface.mtu).min().unwrap_or(1500),
            tuning,
        }
    }

    /// Finds the interface of each local address.
    fn interfaces_of(&self, local: &End<'_>, remote: &End<'_>) -> Vec<&'a Interface> {
        let owner = |&(address, field): &(IpAddr, Field<'_>)| {
            let has = |interface: &'a Interface| {
                Some((
                    interface,
                    interface.addresses.iter().find(|own| own.network.addr() == address)?,
                ))
            };
            self.interfaces.iter().find_map(has).or_else(|| {
                field.refuse(
                    format!("no interface has the address {address}"),
                    "add it to an interface's `addresses`",
                )
            })
        };
        let owners: Vec<_> = local.addresses.iter().filter_map(owner).collect();
        for &(address, field) in &remote.addresses {
            let mut sources = owners
                .iter()
                .filter(|(_, own)| own.network.addr().is_ipv4() == address.is_ipv4())
                .peekable();
            if sources.peek().is_some()
                && sources.all(|(interface, own)| {
                    matches!(interface.kind, Kind::Dpdk(_)) && own.next_hop(address).is_none()
                })
            {
                let fix = "give the interface's address a gateway: { address = \"...\", gateway = \"...\" }";
                field.mistake(format!("{address} is on no network of this link's interfaces"), fix);
            }
        }
        owners.into_iter().map(|(interface, _)| interface).collect()
    }
}
