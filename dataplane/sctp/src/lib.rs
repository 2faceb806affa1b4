//! SCTP (RFC 9260, with the quick failover of RFC 7829 and the MTU probes of RFC 8899) as a state machine.
//!
//! Packets, the time and a random seed come in; packets, messages, events and the next deadline go
//! out. Nothing here does I/O or reads a clock, and nothing allocates after [`Association::new`].
//!
//! After each call of [`Association::receive`] or [`Association::expire`], take the
//! [events](Association::next_event) and the [released messages](Association::next_released). At
//! the end of a burst, call [`Association::transmit`].

mod association;
mod config;
mod cookie;
mod ending;
mod handshake;
mod heartbeat;
mod held;
mod icmp;
mod inbound;
mod mtu;
mod path;
mod receiver;
mod send_buffer;
mod sender;
mod shutdown;
mod stray;
mod timer;
mod transmit;

use std::net::IpAddr;

pub use association::{Association, Event, SendError};
pub use config::{Config, MAX_PATHS, Tuning};
pub use ending::{Abort, Ending, Icmp};
pub use inbound::{Discard, Receipt};
pub use path::{PathState, PathStatus};
pub use sender::{Leftover, Progress};
pub use stray::answer_stray;

/// The longest message that is sent or reassembled.
pub const MAX_MESSAGE: usize = 65_536;

/// The addresses of a packet, seen from this end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub local: IpAddr,
    pub remote: IpAddr,
    /// The peer's port where SCTP runs over UDP (RFC 6951), and otherwise zero.
    pub udp_port: u16,
}

/// Where packets go.
pub trait Network {
    /// Sets the checksum of the packet that `write` builds and whose length it returns, and sends
    /// it. `write` must be called, with room for the configured MTU, even if nothing can be sent.
    fn send(&mut self, route: &Route, write: impl FnOnce(&mut [u8]) -> usize);
}

/// A whole message from the peer. One longer than [`MAX_MESSAGE`] arrives empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub stream: u16,
    pub ppid: u32,
    pub payload: &'a [u8],
}
