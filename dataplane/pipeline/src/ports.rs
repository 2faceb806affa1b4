//! A thread's ports, as the network that its associations send into.

use std::time::Duration;

use sigrelay_io::{Burst, Envelope, LARGEST_MTU, Losses, Port};
use sigrelay_sctp::{Network, Route};
use sigrelay_time::Time;
use sigrelay_wire::sctp::set_checksum;

use crate::packet_log::PacketLog;

#[inline]
pub fn route_of(&Envelope { local, remote, udp_port }: &Envelope) -> Route {
    Route { local, remote, udp_port }
}

pub struct Ports {
    ports: Vec<Box<dyn Port>>,
    /// Packets since the last flush.
    sent: u64,
    /// Whether a port holds packets that its device had no room for.
    backlog: bool,
    pub(crate) log: PacketLog,
}

impl Ports {
    pub fn new(ports: Vec<Box<dyn Port>>) -> Self {
        Self { ports, sent: 0, backlog: false, log: PacketLog::new() }
    }

    pub fn all(&self) -> &[Box<dyn Port>] {
        &self.ports
    }

    #[inline]
    pub fn receive(&mut self, port: usize, now: Time, burst: &mut Burst) {
        self.ports[port].receive(Duration::from_nanos(now.0), burst);
    }

    /// Returns how many packets have been given to the ports since the last call.
    #[inline]
    pub fn flush(&mut self) -> u64 {
        self.backlog = self.ports.iter_mut().fold(false, |backlog, port| port.flush() | backlog);
        std::mem::take(&mut self.sent)
    }

    pub(crate) fn lower_mtu(&mut self, to: &Envelope, mtu: u16) {
        self.ports.iter_mut().for_each(|port| port.lower_mtu(to, mtu));
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog
    }

    pub fn take_losses(&mut self) -> impl Iterator<Item = Losses> {
        self.ports.iter_mut().map(|port| port.take_losses())
    }
}

impl Network for Ports {
    fn send(&mut self, route: &Route, write: impl FnOnce(&mut [u8]) -> usize) {
        let port = match &mut self.ports[..] {
            [only] => Some(only),
            several => several.iter_mut().find(|port| port.serves(route.local)),
        };
        let to = Envelope { local: route.local, remote: route.remote, udp_port: route.udp_port };
        let Some(port) = port else { return discard(write) };
        let (buffer, needs_checksum) = port.prepare(&to);
        let length = write(buffer);
        if needs_checksum {
            set_checksum(&mut buffer[..length]);
        }
        if self.log.is_on {
            self.log.add(route, true, &buffer[..length]);
        }
        port.commit(&to, length);
        self.sent += 1;
    }
}

/// A checked configuration has a port for each address, so this is for completeness.
#[cold]
#[inline(never)]
fn discard(write: impl FnOnce(&mut [u8]) -> usize) {
    write(&mut [0; LARGEST_MTU]);
}
