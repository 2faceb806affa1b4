//! The next hops of the configured peers. Only the configuration changes the set, so no packet can make
//! it grow, and the queues share it without a lock.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use hashbrown::HashMap;

use super::Mac;
use crate::{Address, ByEnds, Envelope, Flow};

/// How long a reported path MTU is believed; SCTP tries a larger packet after as long.
const MTU_AGE: Duration = Duration::from_secs(600);

pub(super) struct Neighbour {
    pub(super) address: IpAddr,
    /// Our address on its network.
    pub(super) own: Address,
    /// Zero until it has answered.
    mac: AtomicU64,
    /// When to ask for it next, in milliseconds.
    pub(super) due: AtomicU64,
}

impl Neighbour {
    #[inline]
    pub(super) fn mac(&self) -> Option<Mac> {
        let [mac @ .., _, _] = self.mac.load(Relaxed).to_le_bytes();
        (mac != [0; 6]).then_some(mac)
    }
}

struct Peer {
    neighbour: usize,
    /// The second until which the MTU holds, above 16 bits of MTU.
    mtu: AtomicU64,
}

pub(super) struct Neighbours {
    pub(super) all: Vec<Neighbour>,
    by_address: HashMap<(IpAddr, Option<u16>), usize>,
    peers: ByEnds<(), Peer>,
    identifier: AtomicU32,
}

impl Neighbours {
    pub(super) fn new(addresses: &[Address], flows: &[Flow]) -> Self {
        let (mut all, mut by_address, mut peers) = (Vec::new(), HashMap::new(), ByEnds::default());
        for flow in flows.iter().filter(|flow| flow.local.is_ipv4() == flow.remote.is_ipv4()) {
            let own = addresses.iter().find(|own| own.network.addr() == flow.local.ip());
            let Some((&own, Some(address))) = own.map(|own| (own, own.next_hop(flow.remote)))
            else {
                continue;
            };
            let neighbour = *by_address.entry((address, own.vlan)).or_insert_with(|| {
                all.push(Neighbour { address, own, mac: 0.into(), due: 0.into() });
                all.len() - 1
            });
            peers.insert(flow.local.ip(), flow.remote, (), Peer { neighbour, mtu: 0.into() });
        }
        Self { all, by_address, peers, identifier: fastrand::u32(..).into() }
    }

    /// The neighbours for a new set of flows, keeping what is already known about them.
    pub(super) fn succeeded(&self, addresses: &[Address], flows: &[Flow]) -> Self {
        let next = Self::new(addresses, flows);
        for (old, mac) in self.all.iter().filter_map(|old| Some((old, old.mac()?))) {
            next.learn(old.address, old.own.vlan, mac, true);
        }
        let ends = flows.iter().map(|flow| Envelope {
            local: flow.local.ip(),
            remote: flow.remote,
            udp_port: 0,
        });
        for (new, old) in ends.filter_map(|to| next.peers.get(&to, ()).zip(self.peers.get(&to, ())))
        {
            new.mtu.store(old.mtu.load(Relaxed), Relaxed);
        }
        next
    }

    /// The next hop's MAC address, its VLAN, and the path MTU.
    #[inline]
    pub(super) fn towards(
        &self,
        to: &Envelope,
        now: Duration,
    ) -> Option<(Mac, Option<u16>, usize)> {
        let peer = self.peers.get(to, ())?;
        let (neighbour, mtu) = (&self.all[peer.neighbour], peer.mtu.load(Relaxed));
        let mtu = if now.as_secs() < mtu >> 16 { usize::from(mtu as u16) } else { usize::MAX };
        Some((neighbour.mac()?, neighbour.own.vlan, mtu))
    }

    /// An address that is known is replaced only if this one `overrides` it.
    pub(super) fn learn(&self, address: IpAddr, vlan: Option<u16>, mac: Mac, overrides: bool) {
        let [a, b, c, d, e, f] = mac;
        if let Some(&at) =
            self.by_address.get(&(address, vlan)).filter(|_| a & 1 == 0 && mac != [0; 6])
            && (overrides || self.all[at].mac().is_none())
        {
            self.all[at].mac.store(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]), Relaxed);
        }
    }

    pub(super) fn lower_mtu(&self, to: &Envelope, mtu: u16, now: Duration) {
        let mtu = mtu.max(if to.remote.is_ipv4() { 576 } else { 1280 });
        if let Some(peer) = self.peers.get(to, ())
            && self.towards(to, now).is_some_and(|(.., known)| usize::from(mtu) < known)
        {
            peer.mtu.store((now + MTU_AGE).as_secs() << 16 | u64::from(mtu), Relaxed);
        }
    }

    pub(super) fn next_identifier(&self) -> u32 {
        self.identifier.fetch_add(1, Relaxed)
    }
}
