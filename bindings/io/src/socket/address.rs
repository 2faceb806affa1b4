//! The sockets of one local address. They are bound once the host has the address.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use socket2::{Domain, Protocol, Socket, Type};

use super::kernel_sctp::Listeners;
use super::steering::{self, DROP_ALL};
use super::system;
use crate::{Flow, Interface, Kind, SCTP};

pub(super) const SOCKET_BUFFER: usize = 8 << 20;

/// What only `raw` needs.
struct Raw {
    /// It takes no packet, and so is never full. While every raw socket of an address is full, newer
    /// kernels answer with "protocol unreachable", which aborts the peer's association.
    sink: Socket,
    listeners: Listeners,
}

/// No worker takes its lock.
struct Setup {
    is_bound: bool,
    flows: Vec<Flow>,
    raw: Option<Raw>,
}

pub(super) struct Address {
    pub(super) interface: Interface,
    pub(super) local: IpAddr,
    /// One for each worker.
    pub(super) sockets: Vec<Socket>,
    /// Whether the sockets are bound, and the host still has the address.
    is_usable: AtomicBool,
    setup: Mutex<Setup>,
}

/// Whether an error says that the host lacks the address.
pub(crate) fn is_absence(error: &io::Error) -> bool {
    error.kind() == ErrorKind::AddrNotAvailable
}

fn raw_socket(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::RAW, Some(i32::from(SCTP).into()))?;
    socket.attach_filter(&DROP_ALL)?;
    Ok(socket)
}

impl Address {
    pub(super) fn new(
        interface: &Interface,
        local: IpAddr,
        flows: &[Flow],
        queues: usize,
    ) -> io::Result<Self> {
        let (is_raw, domain) =
            (interface.kind == Kind::Raw, Domain::for_address((local, 0).into()));
        let socket = |_| {
            let socket = if is_raw {
                raw_socket(domain)?
            } else {
                let socket = Socket::new(domain, Type::DGRAM, Some(Protocol::UDP))?;
                socket.set_reuse_port(queues > 1)?;
                socket
            };
            socket.set_nonblocking(true)?;
            system::tune(&socket, local.is_ipv4(), interface.dscp, SOCKET_BUFFER)?;
            Ok(socket)
        };
        let sockets = (0..queues).map(socket).collect::<io::Result<_>>()?;
        let sink = is_raw.then(|| raw_socket(domain)).transpose()?;
        let raw = sink.map(|sink| Raw { sink, listeners: Listeners::new(local) });
        let setup = Mutex::new(Setup { is_bound: false, flows: flows.to_vec(), raw });
        Ok(Self { interface: interface.clone(), local, sockets, is_usable: false.into(), setup })
    }

    fn setup(&self) -> MutexGuard<'_, Setup> {
        self.setup.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(super) fn is_usable(&self) -> bool {
        self.is_usable.load(Relaxed)
    }

    /// Binds the sockets, or checks that the host still has their address.
    pub(super) fn bind(&self) -> io::Result<()> {
        let mut setup = self.setup();
        let result = if setup.is_bound {
            // Any other error, such as too many open files, says nothing of the address.
            UdpSocket::bind((self.local, 0)).err().filter(is_absence).map_or(Ok(()), Err)
        } else {
            self.bind_sockets(&mut setup)
        };
        self.is_usable.store(result.is_ok(), Relaxed);
        result
    }

    fn bind_sockets(&self, setup: &mut Setup) -> io::Result<()> {
        let port = if let Kind::Udp { port } = self.interface.kind { port } else { 0 };
        let address = SocketAddr::new(self.local, port);
        // Sharing a UDP port among workers would hide that another process has it.
        UdpSocket::bind(address)?;
        for socket in self.sockets.iter().chain(setup.raw.as_ref().map(|raw| &raw.sink)) {
            socket.bind(&address.into())?;
        }
        setup.is_bound = true;
        self.attach_filters(setup)
    }

    fn attach_filters(&self, setup: &Setup) -> io::Result<()> {
        let mut sockets =
            self.sockets.iter().enumerate().filter(|_| setup.is_bound && setup.raw.is_some());
        sockets.try_for_each(|(queue, socket)| {
            socket.attach_filter(&steering::filter(self.local, &setup.flows, queue))
        })
    }

    /// Applies new flows. It refuses a port that the kernel's SCTP will not let us hold.
    pub(super) fn steer(&self, flows: &[Flow]) -> io::Result<()> {
        let old = std::mem::replace(&mut self.setup().flows, flows.to_vec());
        if let Some(taken) = self.silence_kernel().err().filter(|error| {
            matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied)
        }) {
            self.setup().flows = old;
            return Err(taken);
        }
        self.attach_filters(&self.setup())
    }

    /// Keeps the kernel's SCTP, if it is loaded, off the links' ports.
    pub(super) fn silence_kernel(&self) -> io::Result<()> {
        let Setup { flows, raw: Some(raw), .. } = &mut *self.setup() else { return Ok(()) };
        let own = flows.iter().filter(|flow| flow.local.ip() == self.local);
        let ports = BTreeSet::from_iter(own.map(|flow| flow.local.port()));
        raw.listeners.hold(&ports).map_err(|(port, cause)| {
            let text = match cause.kind() {
                ErrorKind::AddrInUse => format!("another program has SCTP port {port} in the kernel"),
                ErrorKind::PermissionDenied => format!("holding SCTP port {port} in the kernel needs CAP_NET_BIND_SERVICE"),
                _ => format!("the kernel's SCTP cannot be kept off port {port}, and will abort its associations: {cause}"),
            };
            io::Error::new(cause.kind(), text)
        })
    }
}
