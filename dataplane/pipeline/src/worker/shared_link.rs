//! A link with several associations, for programs on one host that only their ports tell apart.

use sigrelay_counters::{Counter, Fault};
use sigrelay_io::{Content, Envelope};
use sigrelay_sctp::answer_stray;
use sigrelay_wire::sctp::kind;

use super::Core;
use super::link::Urgency;
use super::multihomed::first_chunk;
use crate::{Notice, route_of};

impl Core {
    /// The slot of the association with a packet's port, or else of a free one. `first` is the slot
    /// of the link's first. Returns `None` for a packet that is dealt with.
    #[inline(never)]
    pub(super) fn choose_association(
        &mut self,
        first: u16,
        envelope: &Envelope,
        content: Content,
        packet: &[u8],
    ) -> Option<u16> {
        let (&[a, b, c, d], is_ours) =
            (packet.first_chunk()?, !matches!(content, Content::Sctp { .. }));
        // An ICMP error quotes a packet of our own.
        let port = u16::from_be_bytes(if is_ours { [c, d] } else { [a, b] });
        let slots =
            self.directory.slots_of(self.links[usize::from(first)].adaptation.link).iter().copied();
        let association = |slot: u16| &self.links[usize::from(slot)].association;
        let own = slots
            .clone()
            .find(|&slot| !association(slot).is_closed() && association(slot).peer_port() == port);
        let chosen = own.or_else(|| slots.clone().find(|&slot| association(slot).is_closed()));
        let opening = first_chunk(packet)
            .filter(|&chunk| !is_ours && matches!(chunk, kind::INIT | kind::COOKIE_ECHO));
        match (chosen, opening) {
            (_, None) => chosen.or(Some(first)),
            // Another program may take the slot between an INIT and its COOKIE ECHO.
            (Some(slot), Some(_)) => {
                if let Ok([holder, link]) =
                    self.links.get_disjoint_mut([first, slot].map(usize::from))
                {
                    link.association.share_cookies(self.now, &mut holder.association);
                }
                chosen
            }
            (None, Some(_)) => {
                self.count(Counter::Fault(Fault::Refused));
                if self.strangers.allows(self.now) {
                    answer_stray(&mut self.ports, &route_of(envelope), packet);
                    self.punt(first, Urgency::Advice, Notice::NoFreeAssociation { port });
                }
                None
            }
        }
    }
}
