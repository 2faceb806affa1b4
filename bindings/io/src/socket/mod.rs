//! The `udp` and `raw` back ends: one socket for each local address and worker.

mod address;
mod kernel_sctp;
mod steering;
mod system;
mod watch;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockAddr, Socket};

use crate::burst::Entry;
use crate::ethernet::icmp_content;
use crate::interface::Absence;
use crate::{Burst, Content, Envelope, Error, Flow, Interface, Kind, Losses, Port, Steering};
use address::{Address, is_absence};
pub(crate) use watch::{Watch, host_devices};

struct SocketPort {
    address: Arc<Address>,
    queue: usize,
    local: IpAddr,
    /// A raw IPv4 socket, and only that, gives us the IP header too.
    has_ip_header: bool,
    /// Packets to send, one for each `stride` octets.
    outgoing: Box<[u8]>,
    stride: usize,
    destinations: Vec<(SockAddr, usize)>,
    /// Whether the socket's queue of ICMP errors may hold something.
    has_errors: bool,
    losses: Losses,
}

pub(crate) fn open(
    interface: &Interface,
    local: IpAddr,
    flows: &[Flow],
    queues: usize,
    absence: Absence,
) -> Result<(Vec<Box<dyn Port>>, Watch), Error> {
    let refuse = |cause: io::Error| interface.socket_error(local, &cause);
    let address = Arc::new(Address::new(interface, local, flows, queues).map_err(refuse)?);
    match address.bind() {
        Err(cause) if is_absence(&cause) && absence == Absence::Tolerated => {}
        bound => bound.map_err(refuse)?,
    }
    address.steer(flows).map_err(refuse)?;
    let port = |queue: usize| -> Box<dyn Port> {
        Box::new(SocketPort {
            address: address.clone(),
            queue,
            local,
            has_ip_header: interface.kind == Kind::Raw && local.is_ipv4(),
            outgoing: vec![0; system::SEND_BATCH * interface.mtu].into(),
            stride: interface.mtu,
            destinations: Vec::with_capacity(system::SEND_BATCH),
            has_errors: false,
            losses: Losses::default(),
        })
    };
    Ok(((0..queues).map(port).collect(), Watch::new(&address)))
}

impl SocketPort {
    fn socket(&self) -> &Socket {
        &self.address.sockets[self.queue]
    }

    fn envelope(&self, remote: SocketAddr) -> Envelope {
        Envelope { local: self.local, remote: remote.ip(), udp_port: remote.port() }
    }

    #[cold]
    fn receive_errors(&mut self, burst: &mut Burst) {
        let mut quoted = [0; 64];
        for _ in 0..Burst::PACKETS {
            let Ok(error) = system::receive_error(self.socket(), &mut quoted) else {
                self.has_errors = false;
                return;
            };
            let Some(error) = error else { continue };
            if let Some(content) = icmp_content(self.local.is_ipv4(), error.icmp) {
                burst.push(self.envelope(error.remote), content, &quoted[..error.length]);
            }
        }
    }
}

impl Port for SocketPort {
    fn serves(&self, local: IpAddr) -> bool {
        self.local == local
    }

    fn receive(&mut self, _now: Duration, burst: &mut Burst) {
        burst.clear();
        // Errors get every other turn at most, so that a flood of them starves nothing.
        if self.has_errors {
            self.receive_errors(burst);
            if std::mem::take(&mut self.has_errors) || !burst.is_empty() {
                return;
            }
        }
        let result = system::receive(self.socket(), &mut burst.slots, |index, from, bytes| {
            let start = match bytes.first() {
                Some(first) if self.has_ip_header => usize::from(first & 15) * 4,
                _ => 0,
            };
            burst.entries.push(Entry {
                envelope: self.envelope(from),
                content: Content::Sctp { checked: false },
                index,
                in_frame: false,
                range: start.min(bytes.len())..bytes.len(),
            });
        });
        self.has_errors = result.is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
    }

    fn prepare(&mut self, _to: &Envelope) -> (&mut [u8], bool) {
        (&mut self.outgoing[self.destinations.len() * self.stride..][..self.stride], true)
    }

    fn commit(&mut self, to: &Envelope, length: usize) {
        if !self.address.is_usable() {
            return self.losses.unsent += 1;
        }
        self.destinations.push((SocketAddr::new(to.remote, to.udp_port).into(), length));
        if self.destinations.len() == system::SEND_BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) -> bool {
        let (mut next, mut retried) = (0, false);
        while next < self.destinations.len() {
            let slots = self.outgoing[next * self.stride..].chunks(self.stride);
            let packets = self.destinations[next..].iter().zip(slots);
            let packets = packets.map(|((to, length), slot)| (to, &slot[..*length]));
            let sent = system::send(self.socket(), packets).unwrap_or(0);
            next += sent;
            self.has_errors |= next < self.destinations.len();
            // The first failure may only be reporting an ICMP error about some earlier packet.
            if sent == 0 && retried {
                self.losses.unsent += 1;
                next += 1;
            }
            retried = sent == 0 && !retried;
        }
        self.destinations.clear();
        false
    }

    fn take_losses(&mut self) -> Losses {
        std::mem::take(&mut self.losses)
    }

    fn steering(&self) -> Option<Steering> {
        let address = Arc::downgrade(&self.address);
        (self.queue == 0).then_some(())?;
        Some(Box::new(move |flows| {
            address.upgrade().map_or(Ok(()), |address| address.steer(flows))
        }))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket().as_fd())
    }
}
