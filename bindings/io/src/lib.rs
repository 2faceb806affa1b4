//! SCTP packets in and out, in bursts, over UDP, raw sockets, DPDK or memory.
//!
//! Everything below SCTP ends here. Nothing above the SCTP ports is read, and no port allocates
//! or blocks once it is open.

mod burst;
mod by_ends;
#[cfg(feature = "dpdk")]
mod dpdk;
#[cfg(any(feature = "dpdk", test))]
mod eal;
pub mod ethernet;
mod interface;
pub mod memory;
mod monitor;
mod socket;

use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::time::Duration;

pub use burst::{Burst, Content, Packet, Unreachable};
pub use by_ends::ByEnds;
pub use interface::{Address, Dpdk, Error, Flow, Interface, Kind, Opened, open, open_monitored};
pub use ipnet::IpNet;
pub use monitor::{Drops, Health, Monitor, State};

/// The port that IANA gave to SCTP over UDP (RFC 6951).
pub const UDP_PORT: u16 = 9899;
pub const LARGEST_MTU: usize = 9000;
const SCTP: u8 = 132;

/// A packet's addresses, seen from this end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Envelope {
    pub local: IpAddr,
    pub remote: IpAddr,
    /// The peer's UDP port, or zero where there is no UDP.
    pub udp_port: u16,
}

/// Packets that a port has dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// No buffer, no route, or no answer from the next hop.
    pub unsent: u64,
    /// Damaged below SCTP, or not for us.
    pub ignored: u64,
}

pub type Steering = Box<dyn Fn(&[Flow]) -> std::io::Result<()> + Send + Sync>;

/// One worker's access to an interface.
pub trait Port: Send {
    /// Whether packets from this local address leave here.
    fn serves(&self, local: IpAddr) -> bool;

    /// Replaces the contents of `burst` with what has arrived. `now` counts from any fixed moment.
    fn receive(&mut self, now: Duration, burst: &mut Burst);

    /// Room for one SCTP packet, to be followed by [`Port::commit`]. With it comes whether the
    /// checksum is the caller's to compute.
    fn prepare(&mut self, to: &Envelope) -> (&mut [u8], bool);

    fn commit(&mut self, to: &Envelope, length: usize);

    /// Sends what has been committed. Returns whether some still waits for room.
    fn flush(&mut self) -> bool;

    /// The losses since the last call.
    fn take_losses(&mut self) -> Losses;

    /// SCTP believes a [`Content::TooBig`], so larger packets to this peer need fragments.
    fn lower_mtu(&mut self, _to: &Envelope, _mtu: u16) {}

    /// A handle by which another thread can update the port's flows. `None` if the port ignores
    /// flows.
    fn steering(&self) -> Option<Steering> {
        None
    }

    /// What to sleep on until a packet comes; `None` if the port can only be polled.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
