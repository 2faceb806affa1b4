//! Keeps the kernel's own SCTP from aborting our associations.
//!
//! The kernel gives each packet to the raw sockets and then to its SCTP, which answers an unknown
//! association with ABORT. A listener on our address and port gets those packets instead, and its
//! filter drops them before the kernel's SCTP reads them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use socket2::{Domain, Socket, Type};

use super::steering::DROP_ALL;
use crate::SCTP;

fn is_loaded() -> bool {
    Path::new("/proc/net/sctp").exists()
}

fn kernel_socket(domain: Domain) -> io::Result<Socket> {
    Socket::new(domain, Type::STREAM, Some(i32::from(SCTP).into()))
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = kernel_socket(Domain::for_address(address))?;
    socket.attach_filter(&DROP_ALL)?;
    // A floating address must be covered from the moment that it appears. This serves IPv6 too.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(1)?;
    Ok(socket)
}

/// The listeners of one local address.
pub(super) struct Listeners {
    local: IpAddr,
    by_port: BTreeMap<u16, Socket>,
}

impl Listeners {
    /// This loads the module, where any user could. If it were loaded later, it would send its ABORTs
    /// before we had noticed it.
    pub(super) fn new(local: IpAddr) -> Self {
        drop(kernel_socket(Domain::IPV4));
        Self { local, by_port: BTreeMap::new() }
    }

    /// Holds these ports and no others. The error names one that it could not get.
    pub(super) fn hold(&mut self, ports: &BTreeSet<u16>) -> Result<(), (u16, io::Error)> {
        self.by_port.retain(|port, _| ports.contains(port));
        if self.by_port.len() == ports.len() || !is_loaded() {
            return Ok(());
        }
        let mut outcome = Ok(());
        for &port in ports {
            if !self.by_port.contains_key(&port) {
                match listen((self.local, port).into()) {
                    Ok(socket) => _ = self.by_port.insert(port, socket),
                    Err(cause) => outcome = Err((port, cause)),
                }
            }
        }
        outcome
    }
}
