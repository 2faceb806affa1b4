//! Answers an ASP's requests, as an SGP or an IPSP (RFC 4666 4.3.4.1 to 4.3.4.4).

use std::collections::BTreeSet;
use std::time::Duration;

use sigrelay_tables::{Exchange, LinkId, Role, Topology};
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, Status, TrafficMode, tag};
use sigrelay_wire::sua;

use super::asp::ACK_TIMEOUT;
use super::errors::Refusal;
use super::outbox::Outbox;
use super::server::{Cause, Seat, Servers};
use super::{FLUSH, Timer, ssnm};
use crate::context::Context;

/// How long an ASP has to register, before it counts as a member of all its link's servers. Osmocom's
/// stack waits 2 s for a Notify, and registers only if none comes. An ASP that can only be the standby
/// of one that is active does not wait.
const REGISTRATION: Duration = Duration::from_secs(3);

/// The far end of a link, for as long as its association lasts.
#[derive(Default)]
struct Peer {
    /// Whether it is past ASP-DOWN.
    up: bool,
    /// In a double exchange, whether it has acknowledged our ASP Up. RFC 4666 5.6.2 lets that stand for its own.
    has_answered: bool,
    /// Whether it has sent ASP Down, and no ASP Up since.
    has_left: bool,
    identifier: Option<u32>,
    lacks_data_stream: bool,
    /// If it has, it may remember a DUNA.
    has_been_active: bool,
}

#[derive(Default)]
pub(super) struct Responder {
    peers: Vec<Peer>,
    deactivated: BTreeSet<LinkId>,
    /// The links whose ASPs have registered before, and will again when they restart.
    registering: BTreeSet<LinkId>,
}

impl Responder {
    pub(super) fn adopt(&mut self, topology: &Topology) {
        self.peers.resize_with(topology.links.len(), Peer::default);
    }

    pub(super) fn is_up(&self, link: LinkId) -> bool {
        self.peers[link.index()].up || self.peers[link.index()].has_answered
    }

    pub(super) fn has_left(&self, link: LinkId) -> bool {
        self.peers[link.index()].has_left
    }

    /// An exchange that we began has brought the link up, or taken it down.
    pub(super) fn set_up(&mut self, topology: &Topology, link: LinkId, up: bool) {
        let peer = &mut self.peers[link.index()];
        *(if topology[link].protocol.exchanges_twice() {
            &mut peer.has_answered
        } else {
            &mut peer.up
        }) = up;
    }

    pub(super) fn is_deactivated(&self, link: LinkId) -> bool {
        self.deactivated.contains(&link)
    }

    /// Returns whether that is a change.
    pub(super) fn set_deactivated(&mut self, link: LinkId, deactivated: bool) -> bool {
        if deactivated { self.deactivated.insert(link) } else { self.deactivated.remove(&link) }
    }

    /// Moves the traffic off a link. Its DATA is still taken, until the ASP has had time to learn of that.
    pub(super) fn stop_sending(
        &self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &mut Servers,
        link: LinkId,
    ) {
        cx.timers.stop(Timer::Registration(link));
        for &(linkset, member) in &cx.topology.clone()[link].linksets {
            let server = &mut servers[linkset];
            server.active.set(member, false);
            server.present.set(member, false);
            server.grace = Some(cx.now + FLUSH + ACK_TIMEOUT);
            servers.review(cx, out, linkset, Some(Cause::Deactivated));
        }
    }

    /// Tells the ASP that it is inactive and down, with acknowledgements that it has not asked for (RFC
    /// 4666 4.3.4.2 and 4.3.4.4). In a single exchange our own ASP Down says that.
    pub(super) fn dismiss(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &Servers,
        link: LinkId,
    ) {
        if !self.is_up(link)
            || matches!(
                cx.topology[link].protocol.role(),
                Some(Role::Asp | Role::Ipsp(Exchange::Single))
            )
        {
            return;
        }
        let active = Vec::from_iter(
            cx.topology[link]
                .linksets
                .iter()
                .filter(|&&(id, member)| servers[id].accepting.contains(member)),
        );
        let contexts = active.iter().filter_map(|&&(id, member)| servers[id].contexts[member]);
        if !active.is_empty() {
            let ack = Builder::new(Kind::AspInactiveAck).numbers(tag::ROUTING_CONTEXT, contexts);
            out.send(cx, link, ack);
        }
        out.send(cx, link, Builder::new(Kind::AspDownAck));
        let peer = &mut self.peers[link.index()];
        (peer.up, peer.has_answered, peer.identifier) = (false, false, None);
    }

    pub(super) fn on_association_up(&mut self, link: LinkId) {
        self.peers[link.index()] = Peer::default();
    }

    pub(super) fn on_registration(&mut self, link: LinkId) {
        self.registering.insert(link);
    }

    pub(super) fn on_no_data_stream(&mut self, link: LinkId) {
        self.peers[link.index()].lacks_data_stream = true;
    }

    pub(super) fn on_asp_up(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &mut Servers,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let (topology, identifier) = (cx.topology.clone(), message.number(tag::ASP_IDENTIFIER));
        let (protocol, seats) = (&topology[link].protocol, &topology[link].linksets);
        let as_sgp = protocol.adaptation().filter(|settings| settings.role == Role::Sgp);
        let required = as_sgp.and_then(|settings| settings.asp_identifier);
        let mut fellows = seats.iter().flat_map(|&(linkset, _)| &topology[linkset].links);
        let has_it =
            |other: &LinkId| *other != link && self.peers[other.index()].identifier == identifier;
        match (required, identifier) {
            (Some(_), None) => return Err(ErrorCode::AspIdentifierRequired.into()),
            (Some(_), _) if required != identifier => {
                return Err(ErrorCode::InvalidAspIdentifier.into());
            }
            (None, Some(_)) if as_sgp.is_some() && fellows.any(has_it) => {
                return Err(ErrorCode::InvalidAspIdentifier.into());
            }
            _ => {}
        }

        out.send(cx, link, Builder::new(Kind::AspUpAck));
        let (was_active, peer) =
            (seats.iter().any(|seat| servers.is_active(seat)), &mut self.peers[link.index()]);
        let was_up = std::mem::replace(&mut peer.up, true);
        (peer.identifier, peer.has_left) = (identifier, false);
        if was_up && !was_active {
            return Ok(());
        }
        let is_known = !protocol.registers()
            || matches!(seats[..], [(only, _)] if servers[only].is_available())
                && !self.registering.contains(&link);
        if !is_known {
            cx.start(Timer::Registration(link), REGISTRATION);
        }
        for &(linkset, member) in seats {
            servers[linkset].deactivate(member);
            servers[linkset].present.set(member, is_known);
            servers[linkset].registered.set(member, !protocol.registers());
            servers.review(cx, out, linkset, (!was_up).then_some(Cause::Joined(member)));
        }
        if was_active { Err(ErrorCode::UnexpectedMessage.into()) } else { Ok(()) }
    }

    /// Puts the link's ASP in ASP-DOWN, and notifies the other ASPs of its servers with `news`.
    pub(super) fn take_down(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &mut Servers,
        link: LinkId,
        news: Option<Status>,
    ) {
        let peer = &mut self.peers[link.index()];
        let identifier = peer.identifier.take();
        (peer.up, peer.has_answered, peer.has_left) = (false, false, true);
        cx.timers.stop(Timer::Registration(link));
        for &(linkset, member) in &cx.topology.clone()[link].linksets {
            let server = &mut servers[linkset];
            let was_present = server.present.contains(member);
            server.deactivate(member);
            server.present.set(member, false);
            server.registered.set(member, false);
            server.contexts[member] = None;
            if let Some(status) = news.filter(|_| was_present) {
                servers.notify(cx, out, (linkset, servers[linkset].present), status, identifier);
            }
            servers.review(
                cx,
                out,
                linkset,
                identifier.filter(|_| news.is_some()).map(Cause::Failed),
            );
        }
    }

    /// The seats that an ASP Active or ASP Inactive is for.
    fn requested(
        &self,
        topology: &Topology,
        servers: &Servers,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<Vec<Seat>, Refusal> {
        if !self.is_up(link) {
            return Err(ErrorCode::UnexpectedMessage.into());
        }
        let mut named = servers.named(topology, link, message)?;
        // If an ASP could register for several servers and names none, it means those that it has
        // registered for.
        if named.len() > 1 && message.number(tag::ROUTING_CONTEXT).is_none() {
            named.retain(|&(linkset, member)| {
                !topology[link].protocol.registers() || servers[linkset].registered.contains(member)
            });
        }
        if named.is_empty() { Err(ErrorCode::NoConfiguredAs.into()) } else { Ok(named) }
    }

    pub(super) fn on_asp_active(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &mut Servers,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let topology = cx.topology.clone();
        let (requested, peer) =
            (self.requested(&topology, servers, link, message)?, &mut self.peers[link.index()]);
        let (mode, is_sua) = (message.number(tag::TRAFFIC_MODE), topology[link].protocol.is_sua());
        let label = message.number(sua::tag::TID_LABEL).filter(|_| is_sua);
        if !requested.iter().all(|&(linkset, _)| servers.takes_mode(&topology, linkset, mode)) {
            return Err(ErrorCode::UnsupportedTrafficMode.into());
        }
        if peer.lacks_data_stream {
            return Err(ErrorCode::Refused.into());
        }
        if label.is_some_and(|label| {
            requested.iter().any(|&(id, member)| !servers[id].labels.fits(member, label))
        }) {
            return Err(ErrorCode::InvalidLabel.into());
        }

        let mut contexts = Vec::from_iter(message.numbers(tag::ROUTING_CONTEXT));
        // RFC 3868 3.6.2.
        if contexts.is_empty() && is_sua {
            contexts.extend(
                requested.iter().filter_map(|&(linkset, _)| topology[linkset].routing_context),
            );
        }
        // A peer that names no routing context is sent none, unless it needs one to tell servers apart.
        let uses_context = !contexts.is_empty() || topology[link].linksets.len() > 1;
        let ack = Builder::new(Kind::AspActiveAck).numbers(tag::TRAFFIC_MODE, mode);
        out.send(cx, link, ack.numbers(tag::ROUTING_CONTEXT, contexts));
        let was_ever_active = std::mem::replace(&mut peer.has_been_active, true);
        for (linkset, member) in requested {
            let (settings, server) = (&topology[linkset], &mut servers[linkset]);
            let returns = was_ever_active && !server.active.contains(member);
            let asked = mode.and_then(TrafficMode::from_number);
            server.mode = Some(settings.mode.or(server.mode).or(asked).unwrap_or_default());
            server.contexts[member] = settings.routing_context.filter(|_| uses_context);
            server.labels.set(member, label);
            let mut ousted = server.active;
            ousted.set(member, false);
            // Registration is permitted, not required.
            server.present.set(member, true);
            server.registered.set(member, true);
            server.active.set(member, true);
            server.accepting.set(member, true);
            if server.mode == Some(TrafficMode::Override) {
                // DATA that a displaced ASP sent before it knew is still accepted, for a while.
                server.grace = server.grace.max(Some(cx.now + ACK_TIMEOUT));
                ousted.iter().for_each(|other| server.active.set(other, false));
                servers.notify(
                    cx,
                    out,
                    (linkset, ousted),
                    Status::AlternateAspActive,
                    peer.identifier,
                );
            }
            servers.review(cx, out, linkset, None);
            for (member, &other) in settings.links.iter().enumerate() {
                if topology[other].linksets.len() == 1 && cx.timers.has(Timer::Registration(other))
                {
                    servers.set_present(cx, out, (linkset, member), true);
                }
            }
            if returns {
                let to = servers.recipient(cx, link, linkset);
                ssnm::remind(cx, out, to);
            }
        }
        Ok(())
    }

    pub(super) fn on_asp_inactive(
        &self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &mut Servers,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let requested = self.requested(&cx.topology, servers, link, message)?;
        let contexts = message.numbers(tag::ROUTING_CONTEXT);
        out.send(
            cx,
            link,
            Builder::new(Kind::AspInactiveAck).numbers(tag::ROUTING_CONTEXT, contexts),
        );
        for (linkset, member) in requested {
            servers[linkset].deactivate(member);
            servers.review(cx, out, linkset, None);
        }
        Ok(())
    }
}
