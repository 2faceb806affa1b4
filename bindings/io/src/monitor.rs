//! The state of each interface, for a thread other than the workers. Looking also repairs: an address
//! or a card that has come back is put to use.

use std::net::IpAddr;

use crate::socket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Up,
    /// It carries traffic, but has lost a member of its bond.
    Degraded,
    /// It has no carrier, or its ports cannot be used.
    Down,
    /// The host lacks the address or the card.
    Absent,
}

impl State {
    pub fn name(self) -> &'static str {
        ["up", "degraded", "down", "absent"][self as usize]
    }

    pub fn carries(self) -> bool {
        matches!(self, Self::Up | Self::Degraded)
    }
}

/// Packets that the kernel or the card has dropped since the start. A card's have DPDK's names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops {
    pub socket_overflow: u64,
    pub imissed: u64,
    pub rx_nombuf: u64,
    pub ierrors: u64,
    pub oerrors: u64,
}

/// Of one address of a `udp` or `raw` interface, or of one DPDK device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    pub interface: String,
    pub addresses: Vec<IpAddr>,
    pub state: State,
    /// Why it is not up.
    pub cause: Option<String>,
    pub drops: Drops,
}

#[derive(Default)]
pub struct Monitor {
    pub(crate) addresses: Vec<socket::Watch>,
    #[cfg(feature = "dpdk")]
    pub(crate) cards: Vec<crate::dpdk::Card>,
}

impl Monitor {
    /// What works, but should be set up differently.
    pub fn advice(&self) -> impl Iterator<Item = String> {
        self.addresses.iter().filter_map(socket::Watch::advice)
    }

    /// Call it a few times a second. It may block while a card starts.
    pub fn review(&mut self) -> Vec<Health> {
        let devices = if self.addresses.is_empty() { Vec::new() } else { socket::host_devices() };
        let all = self.addresses.iter_mut().filter_map(|watch| watch.review(&devices));
        #[cfg(feature = "dpdk")]
        let all = all.chain(self.cards.iter_mut().map(crate::dpdk::Card::review));
        all.collect()
    }
}
