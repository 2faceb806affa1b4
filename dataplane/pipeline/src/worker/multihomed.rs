//! Packets from addresses that the configuration does not give to their sender: a multihomed
//! peer's other address (RFC 9260 5.1.2 D), a peer that is entered as two links, or a stranger.

use sigrelay_counters::{Counter, Fault};
use sigrelay_io::Envelope;
use sigrelay_sctp::answer_stray;
use sigrelay_wire::sctp::{self, Header, Init, kind};

use super::Core;
use super::directory::Place;
use super::link::Urgency;
use crate::{Notice, Punt, Tables, route_of};

pub(super) fn first_chunk(packet: &[u8]) -> Option<u8> {
    packet.get(sctp::HEADER).copied()
}

impl Core {
    /// Finds the link of a packet whose tag is not that of the link with its addresses, `named`.
    /// Returns the link and whether the tag chose it, or `None` for a packet that is dealt with.
    #[cold]
    pub(super) fn identify(
        &mut self,
        envelope: &Envelope,
        named: Option<Place>,
        packet: &[u8],
    ) -> Option<(Place, bool)> {
        let Ok(Header { source_port, destination_port, tag }) = Header::parse(packet) else {
            self.count(Counter::Fault(Fault::MalformedSctp));
            return None;
        };
        let (ports, first) = ((destination_port, source_port), first_chunk(packet));
        let candidates = self.directory.with_ports(ports);
        let count = candidates[0].len() + candidates[1].len();
        // These two open an association, which only a configured address may do.
        if tag != 0 && first != Some(kind::COOKIE_ECHO) {
            if !self.tag_searches.allows_many(self.now, count) {
                self.count(Counter::Fault(Fault::Flood));
                return None;
            }
            let may_reflect = matches!(first, Some(kind::ABORT | kind::SHUTDOWN_COMPLETE));
            let others = candidates.into_iter().flatten().copied();
            let owner = named.map(|named| named.link).into_iter().chain(others).find(|&link| {
                let [ours, theirs] = self.directory.tags.of(link);
                tag == ours || may_reflect && tag == theirs
            });
            if let Some(link) = owner {
                let by_tag = named.is_none_or(|named| named.link != link);
                return Some((self.directory.by_link[link.index()], by_tag));
            }
        }
        if named.is_none() {
            self.refuse_stranger(envelope, ports, count > 0, packet);
        }
        named.map(|place| (place, false))
    }

    /// Only our own ports answer: another program may have the others on this address.
    fn refuse_stranger(
        &mut self,
        envelope: &Envelope,
        ports: (u16, u16),
        has_ports_of_link: bool,
        packet: &[u8],
    ) {
        self.count(Counter::Fault(Fault::UnknownPeer));
        let is_init = first_chunk(packet) == Some(kind::INIT);
        // It may be a peer whose handshake is just ending, and which would accept our ABORT.
        let link = self.directory.listener(envelope.local, ports.0);
        let Some(link) = link.filter(|_| is_init || !has_ports_of_link) else { return };
        if self.strangers.allows(self.now) {
            answer_stray(&mut self.ports, &route_of(envelope), packet);
        }
        if is_init && self.stranger_reports.allows(self.now) && self.punts.is_half_empty() {
            let find = |remote| self.directory.find(&Envelope { remote, ..*envelope }, ports);
            let listed = Init::addresses_in(packet).find_map(find).map(|place| place.link);
            let (local, remote) = (envelope.local, envelope.remote);
            let notice = Notice::Stranger { local, remote, port: ports.1, listed };
            // The ring is half empty, so it has room.
            let _ = self.punts.push(Punt { link, notice }, &[]);
        }
    }

    /// Whether a link may take a packet that its tag alone has chosen, or that comes while the link
    /// waits for INIT ACK.
    #[cold]
    pub(super) fn admits(
        &mut self,
        slot: u16,
        envelope: &Envelope,
        by_tag: bool,
        packet: &[u8],
    ) -> bool {
        let link = &self.links[usize::from(slot)];
        let (association, spare) = (&link.association, link.adaptation.link);
        let Ok(header) = Header::parse(packet) else { return true };
        // Whoever has the tag of an INIT has received it.
        if !association.is_waiting_for_init_ack() || header.tag != association.tags()[0] {
            let is_known = !by_tag || association.aliases().contains(&envelope.remote);
            self.counters.add(Counter::Fault(Fault::UnknownPeer), (!is_known).into());
            return is_known;
        }
        // Our COOKIE ECHO would restart the association that another link has with this peer.
        let ports = (header.destination_port, header.source_port);
        let holder = Init::addresses_in(packet)
            .chain([envelope.remote])
            .filter_map(|remote| self.directory.find(&Envelope { remote, ..*envelope }, ports))
            .map(|place| place.link)
            .find(|&other| other != spare && self.directory.tags.peer_port(other) == Some(ports.1));
        let Some(holder) = holder else { return true };
        self.count(Counter::Fault(Fault::Refused));
        self.punt(slot, Urgency::Advice, Notice::SamePeer { holder, spare });
        false
    }

    /// Tells the slow path if the peer of a new association has listed another link's address.
    pub(super) fn report_same_peer(&mut self, tables: &Tables<'_>, slot: u16) {
        let link = &self.links[usize::from(slot)];
        let (association, holder) = (&link.association, link.adaptation.link);
        let sctp = &tables.topology[holder].sctp;
        let ends = sctp.local.iter().flat_map(|&local| {
            association.aliases().iter().map(move |&remote| Envelope { local, remote, udp_port: 0 })
        });
        let ports = (sctp.local_port, association.peer_port());
        // A link that takes any port may have an association of its own, from another port.
        let is_same = |other: &Place| {
            self.directory.tags.peer_port(other.link).is_none_or(|port| port == ports.1)
        };
        if let Some(other) = ends.filter_map(|ends| self.directory.find(&ends, ports)).find(is_same)
        {
            self.punt(slot, Urgency::Maintenance, Notice::SamePeer { holder, spare: other.link });
        }
    }
}
