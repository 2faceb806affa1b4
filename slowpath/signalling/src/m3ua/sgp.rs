//! Answering an ASP's requests, as an SGP or an IPSP (RFC 4666 4.3.4.1 to 4.3.4.4).

use sigrelay_tables::{LinkId, LinksetId, Role};
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, Status, TrafficMode, tag};

use super::asp::ACK_TIMEOUT;
use super::errors::Refusal;
use super::server::Cause;
use crate::Signalling;

impl Signalling {
    pub(crate) fn on_asp_up(&mut self, link: LinkId, message: &Message<'_>) -> Result<(), Refusal> {
        let shared = self.shared.clone();
        let (topology, settings) = (&shared.topology, &shared.topology[link]);
        let identifier = message.number(tag::ASP_IDENTIFIER);
        let required = settings.asp_identifier.filter(|_| settings.role == Role::Sgp);
        let mut fellows =
            settings.linksets.iter().flat_map(|&(linkset, _)| &topology[linkset].links);
        let has_it =
            |other: &LinkId| *other != link && self.peers[other.index()].identifier == identifier;
        match (required, identifier) {
            _ if self.draining => return Err(ErrorCode::Refused.into()),
            (Some(_), None) => return Err(ErrorCode::AspIdentifierRequired.into()),
            (Some(_), _) if required != identifier => {
                return Err(ErrorCode::InvalidAspIdentifier.into());
            }
            (None, Some(_)) if settings.role == Role::Sgp && fellows.any(has_it) => {
                return Err(ErrorCode::InvalidAspIdentifier.into());
            }
            _ => {}
        }
        self.send(link, Builder::new(Kind::AspUpAck));
        let active = |&(linkset, member): &(LinksetId, usize)| {
            self.servers[linkset.index()].active.contains(member)
        };
        let was_active = settings.linksets.iter().any(active);
        let peer = &mut self.peers[link.index()];
        let was_up = std::mem::replace(&mut peer.up, true);
        peer.identifier = identifier;
        if was_up && !was_active {
            return Ok(());
        }
        for &(linkset, member) in &settings.linksets {
            let server = &mut self.servers[linkset.index()];
            server.deactivate(member);
            server.present.set(member, !settings.registration);
            self.review_server(linkset, (!was_up).then_some(Cause::Joined(member)));
        }
        if was_active { Err(ErrorCode::UnexpectedMessage.into()) } else { Ok(()) }
    }

    pub(crate) fn on_asp_down(&mut self, link: LinkId) {
        self.send(link, Builder::new(Kind::AspDownAck));
        self.take_down(link, None);
    }

    /// Puts the link's ASP in ASP-DOWN, and notifies the other ASPs of its servers with `news`.
    pub(crate) fn take_down(&mut self, link: LinkId, news: Option<Status>) {
        let shared = self.shared.clone();
        let peer = &mut self.peers[link.index()];
        let identifier = peer.identifier.take();
        peer.up = false;
        for &(linkset, member) in &shared.topology[link].linksets {
            let server = &mut self.servers[linkset.index()];
            let was_present = server.present.contains(member);
            server.deactivate(member);
            server.present.set(member, false);
            server.contexts[member] = None;
            if let Some(status) = news.filter(|_| was_present) {
                let others = server.present;
                self.notify(linkset, others, status, identifier);
            }
            self.review_server(linkset, identifier.filter(|_| news.is_some()).map(Cause::Failed));
        }
    }

    /// The linksets that an ASP Active or ASP Inactive is for.
    fn requested(
        &self,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<Vec<(LinksetId, usize)>, Refusal> {
        if !self.peers[link.index()].up {
            return Err(ErrorCode::UnexpectedMessage.into());
        }
        let mut named = self.named_linksets(link, message)?;
        // If an ASP could register for several servers and names none, it means those that it has
        // registered for.
        if named.len() > 1 && message.number(tag::ROUTING_CONTEXT).is_none() {
            named.retain(|&(linkset, member)| {
                self.servers[linkset.index()].present.contains(member)
            });
        }
        if named.is_empty() { Err(ErrorCode::NoConfiguredAs.into()) } else { Ok(named) }
    }

    pub(crate) fn on_asp_active(
        &mut self,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let shared = self.shared.clone();
        let (topology, requested) = (&shared.topology, self.requested(link, message)?);
        let mode = message.number(tag::TRAFFIC_MODE);
        let conflicts = |&(linkset, _): &(LinksetId, usize)| {
            let settled = topology[linkset].mode.or(self.servers[linkset.index()].mode);
            mode.map(TrafficMode::from_number)
                .is_some_and(|asked| asked.is_none() || settled.or(asked) != asked)
        };
        if requested.iter().any(conflicts) {
            return Err(ErrorCode::UnsupportedTrafficMode.into());
        }
        if self.draining || !self.peers[link.index()].has_data_stream {
            return Err(ErrorCode::Refused.into());
        }
        self.take_label(&requested, message)?;
        let mut contexts = Vec::from_iter(message.numbers(tag::ROUTING_CONTEXT));
        // RFC 3868 3.6.2.
        if contexts.is_empty() && topology[link].is_sua {
            contexts.extend(
                requested.iter().filter_map(|&(linkset, _)| topology[linkset].routing_context),
            );
        }
        // A peer that names no routing context is sent none, unless it needs one to tell servers
        // apart.
        let uses_context = !contexts.is_empty() || topology[link].linksets.len() > 1;
        let ack = Builder::new(Kind::AspActiveAck).numbers(tag::TRAFFIC_MODE, mode);
        self.send(link, ack.numbers(tag::ROUTING_CONTEXT, contexts));
        let was_ever_active =
            std::mem::replace(&mut self.peers[link.index()].has_been_active, true);
        for (linkset, member) in requested {
            let returns = was_ever_active && !self.servers[linkset.index()].active.contains(member);
            let (settings, server) = (&topology[linkset], &mut self.servers[linkset.index()]);
            let asked = mode.and_then(TrafficMode::from_number);
            server.mode = Some(settings.mode.or(server.mode).or(asked).unwrap_or_default());
            server.contexts[member] = settings.routing_context.filter(|_| uses_context);
            let mut ousted = server.active;
            ousted.set(member, false);
            // Registration is permitted, not required.
            server.present.set(member, true);
            server.active.set(member, true);
            server.accepting.set(member, true);
            if server.mode == Some(TrafficMode::Override) {
                // DATA that a displaced ASP sent before it knew is still accepted, for a while.
                server.grace = self.now + ACK_TIMEOUT;
                ousted.iter().for_each(|other| server.active.set(other, false));
                let identifier = self.peers[link.index()].identifier;
                self.notify(linkset, ousted, Status::AlternateAspActive, identifier);
            }
            self.review_server(linkset, None);
            if returns {
                self.remind(link, linkset);
            }
        }
        Ok(())
    }

    pub(crate) fn on_asp_inactive(
        &mut self,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let requested = self.requested(link, message)?;
        let contexts = message.numbers(tag::ROUTING_CONTEXT);
        self.send(link, Builder::new(Kind::AspInactiveAck).numbers(tag::ROUTING_CONTEXT, contexts));
        for (linkset, member) in requested {
            self.servers[linkset.index()].deactivate(member);
            self.review_server(linkset, None);
        }
        Ok(())
    }
}
