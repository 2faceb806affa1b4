//! A topology that takes over from a running one.
//!
//! What stays keeps its identifier, and a link its place in its linkset. What goes is marked retired,
//! and its identifier is never used again, so a message or a timer that still names it does no harm.

use std::collections::BTreeSet;
use std::mem::discriminant;

use hashbrown::HashMap;

use crate::{Link, LinkId, Linkset, LinksetId, Protocol, Topology};

/// The most links, and the most linksets, that a node can have had since its start.
pub const MOST_IDENTIFIERS: usize = 32_768;

impl Linkset {
    /// Whether routes through the one may lead through the other.
    fn is_same(&self, other: &Self) -> bool {
        let identity =
            |one: &Self| (one.network, one.adjacent, one.worker, discriminant(&one.protocol));
        identity(self) == identity(other)
    }

    /// Whether what its peers have agreed to holds for the other too.
    fn has_terms_of(&self, other: &Self) -> bool {
        let terms = |one: &Self| {
            (one.local, one.routing_context, one.peer_routing_context, one.appearance, one.mode)
        };
        terms(self) == terms(other)
    }
}

impl Link {
    fn retire(&mut self) {
        (self.retired, self.sctp.connect) = (true, false);
        (self.sctp.tuning.send_buffer, self.sctp.tuning.receive_window) = (1 << 16, 1 << 16);
        // No message can name it.
        if let Protocol::M2pa(level2) = &mut self.protocol {
            level2.slc = u8::MAX;
        }
    }
}

impl Topology {
    /// This topology in the numbering of `old`, and the identifier that each of its linksets has there.
    /// `None` if the identifiers have run out.
    pub fn after(&self, old: &Self) -> Option<(Self, Vec<LinksetId>)> {
        let mut next =
            Self { links: old.links.clone(), linksets: old.linksets.clone(), ..self.clone() };
        next.linksets.iter_mut().for_each(|linkset| linkset.retired = true);
        let known = HashMap::<_, _>::from_iter(old.each_linkset().map(|(id, one)| (&one.name, id)));
        let place = |new: &Linkset| match known.get(&new.name).filter(|&&id| old[id].is_same(new)) {
            Some(&id) => {
                next.linksets[id.index()] = Linkset { links: old[id].links.clone(), ..new.clone() };
                id
            }
            None => {
                next.linksets.push(Linkset { links: Vec::new(), ..new.clone() });
                LinksetId(next.linksets.len() as u16 - 1)
            }
        };
        let ids = Vec::from_iter(self.linksets.iter().map(place));

        let known = HashMap::<_, _>::from_iter(old.each_link().map(|(id, one)| (&one.name, id)));
        let (mut staying, mut joining) = (vec![false; old.links.len()], Vec::new());
        for link in &self.links {
            let own = Vec::from_iter(link.linksets.iter().map(|(linkset, _)| ids[linkset.index()]));
            let stays = |was: &Link| {
                *was == Link {
                    linksets: was.linksets.clone(),
                    enabled: was.enabled,
                    ..link.clone()
                } && BTreeSet::from_iter(was.linksets.iter().map(|(id, _)| id))
                    == BTreeSet::from_iter(&own)
                    && own.iter().all(|&id| old[id].has_terms_of(&next[id]))
            };
            match known.get(&link.name).filter(|&&id| stays(&old[id])) {
                Some(id) => {
                    (staying[id.index()], next.links[id.index()].enabled) = (true, link.enabled)
                }
                None => joining.push((link, own)),
            }
        }
        next.links
            .iter_mut()
            .zip(staying)
            .filter(|(_, stays)| !stays)
            .for_each(|(link, _)| link.retire());
        if (next.links.len() + joining.len()).max(next.linksets.len()) > MOST_IDENTIFIERS {
            return None;
        }
        for (link, linksets) in joining {
            let id = LinkId(next.links.len() as u16);
            next.links.push(link.clone());
            next.links[id.index()].linksets =
                linksets.into_iter().map(|linkset| (linkset, next.seat(id, linkset))).collect();
        }
        Some((next, ids))
    }

    /// Gives a link the first free place in a linkset.
    fn seat(&mut self, link: LinkId, linkset: LinksetId) -> usize {
        let free = self[linkset].links.iter().position(|&other| self[other].retired);
        let members = &mut self.linksets[linkset.index()].links;
        match free {
            Some(place) => members[place] = link,
            None => members.push(link),
        }
        free.unwrap_or(members.len() - 1)
    }

    /// This topology, in which the new linksets of `next` can be named but are not yet in use.
    #[must_use]
    pub fn with_room_for(&self, next: &Self) -> Self {
        let coming = next.linksets[self.linksets.len()..].iter();
        let coming = coming.map(|new| Linkset { links: Vec::new(), retired: true, ..new.clone() });
        Self { linksets: self.linksets.iter().cloned().chain(coming).collect(), ..self.clone() }
    }

    /// Its links that `next` has retired.
    pub fn leaving(&self, next: &Self) -> Vec<LinkId> {
        self.each_link().map(|(id, _)| id).filter(|&id| next[id].retired).collect()
    }
}
