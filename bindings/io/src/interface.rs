//! What an interface is, and opening one port of it for each worker.

use std::io;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::{Monitor, Port, socket};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub kind: Kind,
    pub addresses: Vec<Address>,
    pub mtu: usize,
    pub dscp: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Udp { port: u16 },
    Raw,
    Dpdk(Dpdk),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dpdk {
    /// A PCI address, or a virtual device with its options.
    pub device: String,
    /// Arguments for DPDK's environment. Those of all interfaces are joined.
    pub eal: Vec<String>,
    pub checksum_offload: bool,
}

/// A local address. The VLAN and the IP gateway are for DPDK; with sockets, the kernel's are used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub network: IpNet,
    pub vlan: Option<u16>,
    pub gateway: Option<IpAddr>,
}

impl Address {
    pub fn next_hop(&self, remote: IpAddr) -> Option<IpAddr> {
        if self.network.contains(&remote) { Some(remote) } else { self.gateway }
    }
}

impl From<IpNet> for Address {
    fn from(network: IpNet) -> Self {
        Self { network, vlan: None, gateway: None }
    }
}

/// Two ends that will exchange packets, and the queue that should receive them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub local: SocketAddr,
    pub remote: IpAddr,
    pub remote_port: Option<u16>,
    pub queue: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("interface {interface}: {problem}\n  help: {fix}")]
pub struct Error {
    pub(crate) interface: String,
    pub(crate) problem: String,
    pub(crate) fix: String,
}

impl Interface {
    pub(crate) fn error(&self, problem: impl ToString, fix: impl ToString) -> Error {
        Error { interface: self.name.clone(), problem: problem.to_string(), fix: fix.to_string() }
    }

    pub(crate) fn socket_error(&self, address: IpAddr, cause: &io::Error) -> Error {
        let fix = match (cause.kind(), &self.kind) {
            (io::ErrorKind::PermissionDenied, Kind::Raw) => {
                "raw sockets need CAP_NET_RAW: run as root, or `setcap cap_net_raw+ep` the \
                 sigrelay binary, or use kind = \"udp\""
            }
            (io::ErrorKind::PermissionDenied, _) => "choose a UDP port above 1023",
            (io::ErrorKind::AddrNotAvailable, _) => {
                "the address must be one of this host's: add it with `ip address add`"
            }
            (io::ErrorKind::AddrInUse, Kind::Raw) => {
                "stop that program, or choose another port or address"
            }
            (io::ErrorKind::AddrInUse, _) => {
                "stop the program that has this UDP port, or choose another port or address"
            }
            _ => "check the address, and the limit on open files",
        };
        self.error(format!("cannot use {address}: {cause}"), fix)
    }
}

/// What becomes of an address or a card that the host lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Absence {
    Refused,
    /// Its ports send nothing until the [`Monitor`] has found it.
    Tolerated,
}

pub struct Opened {
    /// Those of each worker.
    pub ports: Vec<Vec<Box<dyn Port>>>,
    pub monitor: Monitor,
}

/// Opens the interfaces, and returns the ports of each of `queues` workers.
pub fn open(
    interfaces: &[Interface],
    flows: &[Flow],
    queues: usize,
) -> Result<Vec<Vec<Box<dyn Port>>>, Error> {
    Ok(open_all(interfaces, flows, queues, Absence::Refused)?.ports)
}

/// Like [`open`], but an address may be absent. So may a card, unless nothing else is there.
pub fn open_monitored(
    interfaces: &[Interface],
    flows: &[Flow],
    queues: usize,
) -> Result<Opened, Error> {
    open_all(interfaces, flows, queues, Absence::Tolerated)
}

fn open_all(
    interfaces: &[Interface],
    flows: &[Flow],
    queues: usize,
    absence: Absence,
) -> Result<Opened, Error> {
    let (mut ports, mut monitor) =
        (Vec::from_iter((0..queues).map(|_| Vec::new())), Monitor::default());
    let mut add = |opened: Vec<Box<dyn Port>>| {
        ports.iter_mut().zip(opened).for_each(|(ports, port)| ports.push(port));
    };
    #[cfg(feature = "dpdk")]
    crate::dpdk::start(interfaces)?;
    #[cfg(feature = "dpdk")]
    let mut missing = 0;
    for interface in interfaces {
        match &interface.kind {
            #[cfg(feature = "dpdk")]
            Kind::Dpdk(settings) => {
                let is_last_hope = missing + 1 == interfaces.len();
                let absence = if is_last_hope { Absence::Refused } else { absence };
                let (opened, card) =
                    crate::dpdk::open(interface, settings, flows, queues, absence)?;
                missing += usize::from(!card.is_running());
                add(opened);
                monitor.cards.push(card);
            }
            #[cfg(not(feature = "dpdk"))]
            Kind::Dpdk(_) => {
                return Err(interface.error(
                    "this sigrelay was built without DPDK",
                    "build it with `cargo build --release --features dpdk`",
                ));
            }
            Kind::Udp { .. } | Kind::Raw => {
                for address in &interface.addresses {
                    let (opened, watch) =
                        socket::open(interface, address.network.addr(), flows, queues, absence)?;
                    add(opened);
                    monitor.addresses.push(watch);
                }
            }
        }
    }
    Ok(Opened { ports, monitor })
}
