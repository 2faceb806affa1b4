//! Which link a packet belongs to: by its addresses and ports, or else by its verification tag.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use hashbrown::HashMap;
use sigrelay_io::{ByEnds, Envelope};
use sigrelay_tables::{LinkId, MOST_IDENTIFIERS};

use crate::Shared;

/// Each association's two verification tags, and its peer's port. The link's worker writes them, and every worker reads them.
pub(crate) struct Tags(Box<[AtomicU64]>, Box<[AtomicU16]>);

impl Tags {
    pub(crate) fn new() -> Self {
        let all = 0..MOST_IDENTIFIERS;
        Self(all.clone().map(|_| 0.into()).collect(), all.map(|_| 0.into()).collect())
    }

    /// Ours and the peer's, or zero.
    #[inline]
    pub(super) fn of(&self, link: LinkId) -> [u32; 2] {
        let both = self.0[link.index()].load(Relaxed);
        [both as u32, (both >> 32) as u32]
    }

    /// `None` unless the peer has answered.
    pub(super) fn peer_port(&self, link: LinkId) -> Option<u16> {
        (self.of(link)[1] != 0).then(|| self.1[link.index()].load(Relaxed))
    }

    #[inline]
    pub(super) fn set(&self, link: LinkId, tags: [u32; 2], peer_port: u16) {
        // A store would take the cache line from the other workers.
        if self.of(link) != tags {
            self.1[link.index()].store(peer_port, Relaxed);
            self.0[link.index()].store(u64::from(tags[0]) | u64::from(tags[1]) << 32, Relaxed);
        }
    }
}

/// A link, its worker, and its slot there.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) link: LinkId,
    pub(super) worker: u16,
    pub(super) slot: u16,
    /// Whether it stands for several associations, among which its worker chooses.
    pub(super) is_shared: bool,
}

/// Both ports; a remote port of zero stands for any.
fn ports(local: u16, remote: u16) -> u32 {
    u32::from(local) << 16 | u32::from(remote)
}

pub(super) struct Directory {
    by_ends: ByEnds<u32, Place>,
    pub(super) by_link: Vec<Place>,
    by_ports: HashMap<u32, Vec<LinkId>>,
    /// One of the links at each local address and port.
    listening: HashMap<(IpAddr, u16), LinkId>,
    /// For a link with several associations, the slot of each.
    shared: HashMap<LinkId, Vec<u16>>,
    pub(super) tags: Arc<Tags>,
}

impl Directory {
    pub(super) fn new(shared: &Shared) -> Self {
        let (topology, mut slots) = (&shared.topology, vec![0; shared.topology.workers]);
        let mut new = Self {
            by_ends: ByEnds::default(),
            by_link: Vec::new(),
            by_ports: HashMap::new(),
            listening: HashMap::new(),
            shared: HashMap::new(),
            tags: shared.tags.clone(),
        };
        for (id, link) in (0..).map(LinkId).zip(&topology.links) {
            let place = Place {
                link: id,
                worker: link.worker as u16,
                slot: slots[link.worker],
                is_shared: false,
            };
            slots[link.worker] += 1;
            new.by_link.push(place);
            if link.retired {
                continue;
            }
            let sctp = &link.sctp;
            let both = ports(sctp.local_port, sctp.remote_port.unwrap_or(0));
            new.by_ports.entry(both).or_default().push(id);
            let place = Place { is_shared: link.associations > 1, ..place };
            for &local in sctp.local.iter().filter(|_| link.ordinal == 0) {
                new.listening.insert((local, sctp.local_port), id);
                sctp.remote
                    .iter()
                    .for_each(|&remote| new.by_ends.insert(local, remote, both, place));
            }
        }
        for (id, _) in
            topology.each_link().filter(|(_, link)| link.associations > 1 && link.ordinal == 0)
        {
            new.shared.insert(
                id,
                topology.associations_of(id).map(|one| new.by_link[one.index()].slot).collect(),
            );
        }
        new
    }

    pub(super) fn slots_of(&self, link: LinkId) -> &[u16] {
        self.shared.get(&link).map_or(&[], |slots| slots)
    }

    #[inline]
    pub(super) fn find(&self, envelope: &Envelope, (local, remote): (u16, u16)) -> Option<Place> {
        (remote != 0).then_some(())?;
        let exact = self.by_ends.get(envelope, ports(local, remote));
        exact.or_else(|| self.by_ends.get(envelope, ports(local, 0))).copied()
    }

    /// The links that take these ports, from whatever address.
    pub(super) fn with_ports(&self, (local, remote): (u16, u16)) -> [&[LinkId]; 2] {
        [remote, 0]
            .map(|remote| self.by_ports.get(&ports(local, remote)).map_or(&[][..], |all| all))
    }

    pub(super) fn listener(&self, address: IpAddr, port: u16) -> Option<LinkId> {
        self.listening.get(&(address, port)).copied()
    }
}
