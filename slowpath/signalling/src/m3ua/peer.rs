//! The far end of one link: its association, its messages, and its timers.

use sigrelay_pipeline::Command;
use sigrelay_sctp::Ending;
use sigrelay_tables::{Link, LinkId, LinksetId, Role, Topology};
use sigrelay_time::{RateLimit, Time};
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, Status, tag};

use super::asp::{ACK_TIMEOUT, Asp, Membership, Standing};
use super::errors::Refusal;
use crate::Signalling;

pub(crate) struct Peer {
    /// Whether we answer ASP Up and ASP Active, as an SGP or an IPSP does.
    pub(crate) responds: bool,
    /// Our own requests, as an ASP or an IPSP.
    pub(crate) asp: Option<Asp>,
    pub(crate) connected: bool,
    /// Whether it is being taken out of the node.
    pub(crate) is_closing: bool,
    /// Whether the peer's ASP is past ASP-DOWN.
    pub(crate) up: bool,
    pub(crate) identifier: Option<u32>,
    pub(crate) has_data_stream: bool,
    /// Whether it has been active on this association, and so may remember a DUNA.
    pub(crate) has_been_active: bool,
    pub(crate) budget: RateLimit,
    next_beat: Time,
    pub(crate) next_audit: Time,
}

impl Peer {
    pub(crate) fn new(topology: &Topology, link: &Link) -> Self {
        let membership = |&(linkset, _): &(LinksetId, usize)| {
            let linkset = &topology[linkset];
            Membership {
                routing_context: linkset.routing_context,
                mode: linkset.mode,
                register: (link.registration && link.role == Role::Asp)
                    .then_some((linkset.local, linkset.appearance)),
            }
        };
        let asp = || Asp::new(link.asp_identifier, link.linksets.iter().map(membership));
        Self {
            responds: link.role != Role::Asp,
            asp: (link.role != Role::Sgp).then(asp),
            connected: false,
            is_closing: false,
            up: false,
            identifier: None,
            has_data_stream: true,
            has_been_active: false,
            budget: RateLimit::new(20_000, 60_000),
            next_beat: Time::NEVER,
            next_audit: Time::NEVER,
        }
    }
}

impl Signalling {
    pub(crate) fn on_association_up(&mut self, link: LinkId, incarnation: u32) {
        self.on_association_down(link, Ending::Restarted);
        self.command(Command::Confirm { link, incarnation });
        let (settings, peer) = (&self.shared.topology[link], &mut self.peers[link.index()]);
        tracing::info!("link {}: association up", settings.name);
        self.transports.on_up(link);
        (peer.connected, peer.has_data_stream) = (true, true);
        peer.has_been_active = false;
        peer.next_beat = settings.beat_interval.map_or(Time::NEVER, |interval| self.now + interval);
        // RFC 4666 4.3: either IPSP may begin. The server leaves it to the client for a while.
        let waits = settings.role == Role::Ipsp && !settings.connect;
        let (start, beat) = (if waits { self.now + ACK_TIMEOUT } else { self.now }, peer.next_beat);
        self.wake_at(beat);
        self.drive_asp(link, |asp, now, out| {
            asp.start(start);
            asp.expire(now, out);
        });
        if self.shared.topology[link].m2pa.is_some() {
            self.review_link(link);
        }
    }

    pub(crate) fn on_association_down(&mut self, link: LinkId, ending: Ending) {
        let peer = &mut self.peers[link.index()];
        if !std::mem::take(&mut peer.connected) {
            return;
        }
        let settings = &self.shared.topology[link];
        let (name, cause) =
            (&settings.name, self.transports.on_down(self.now, link, settings, ending));
        match ending {
            Ending::Shutdown => tracing::info!("link {name}: association down: {cause}"),
            Ending::Stalled => tracing::error!("link {name}: ALARM: association aborted: {cause}"),
            _ => tracing::warn!("link {name}: association down: {cause}"),
        }
        (peer.next_beat, peer.next_audit) = (Time::NEVER, Time::NEVER);
        self.mark_paths(link);
        self.announcements.forget(link);
        self.drive_asp(link, |asp, _, _| asp.stop());
        self.take_down(link, Some(Status::AspFailure));
    }

    pub(crate) fn on_message(&mut self, link: LinkId, stream: u16, bytes: &[u8]) {
        let message =
            Message::parse_for(self.shared.topology[link].is_sua, bytes).map_err(Refusal::from);
        if let Err(refusal) = message.and_then(|message| self.act_on(link, stream, &message)) {
            self.refuse(link, refusal, bytes);
        }
        let peer = &mut self.peers[link.index()];
        if let Some(asp) = peer.asp.as_mut().filter(|_| peer.responds) {
            // RFC 4666 4.3: between IPSPs, an exchange that either end begins counts for both.
            let states = self.shared.topology[link].linksets.iter().map(|&(linkset, member)| {
                let server = &self.servers[linkset.index()];
                (server.active.contains(member), server.contexts[member])
            });
            asp.follow(peer.up, states);
        }
    }

    /// Each procedure checks the whole message before it changes anything.
    fn act_on(&mut self, link: LinkId, stream: u16, message: &Message<'_>) -> Result<(), Refusal> {
        use Kind::*;
        let responds = self.peers[link.index()].responds;
        let registration = self.shared.topology[link].registration;
        let is_sua = self.shared.topology[link].is_sua;
        match message.kind {
            Duna | Dava | Drst | Daud | Scon | Dupu if is_sua => {
                self.on_application_management(link, message)?
            }
            Error => self.on_error(link, message),
            Register | RegisterAck | Deregister | DeregisterAck if !registration => {
                return Err(ErrorCode::UnsupportedClass.into());
            }
            // RFC 4666 1.4.7.
            AspUp | AspDown | Register | Deregister if stream != 0 => {
                return Err(ErrorCode::InvalidStream.into());
            }
            Beat => self.send(link, Builder::new(BeatAck).raw(message.body)),
            BeatAck => {}
            Duna | Dava | Drst | Daud | Scon | Dupu => self.on_network_management(link, message)?,
            AspUp if responds => self.on_asp_up(link, message)?,
            AspDown if responds => self.on_asp_down(link),
            AspActive if responds => self.on_asp_active(link, message)?,
            AspInactive if responds => self.on_asp_inactive(link, message)?,
            Register if responds => self.on_register(link, message)?,
            Deregister if responds => self.on_deregister(link, message)?,
            _ => {
                let mut result = Err(ErrorCode::UnexpectedMessage);
                self.drive_asp(link, |asp, now, out| result = asp.take(now, message, out));
                result?;
            }
        }
        Ok(())
    }

    /// Lets our ASP on this link act, sends what it says, and follows its changes of state.
    pub(crate) fn drive_asp(
        &mut self,
        link: LinkId,
        act: impl FnOnce(&mut Asp, Time, &mut Vec<Builder>),
    ) {
        let Some(asp) = &mut self.peers[link.index()].asp else { return };
        let (before, mut out) = (asp.standings().collect::<Vec<_>>(), Vec::new());
        let was_up = asp.is_up();
        act(asp, self.now, &mut out);
        let (after, deadline, up) =
            (asp.standings().collect::<Vec<_>>(), asp.deadline(), asp.is_up());
        self.wake_at(deadline);
        out.into_iter().for_each(|message| self.send(link, message));
        let shared = self.shared.clone();
        let peer = &mut self.peers[link.index()];
        peer.up = up || peer.up && !was_up;
        let changes = shared.topology[link].linksets.iter().zip(before.into_iter().zip(after));
        for (&(linkset, member), (_, (standing, context))) in changes.filter(|(_, (a, b))| a != b) {
            let server = &mut self.servers[linkset.index()];
            server.present.set(member, up);
            server.active.set(member, standing == Standing::Active);
            server.accepting.set(member, standing.takes_data());
            server.contexts[member] = context;
            self.review_server(linkset, None);
            if standing == Standing::Active && shared.topology[link].role == Role::Asp {
                self.audit(link, true);
            }
        }
    }

    pub(crate) fn run_peer_timers(&mut self, link: LinkId) {
        let now = self.now;
        if self.peers[link.index()].asp.as_ref().is_some_and(|asp| asp.deadline() <= now) {
            self.drive_asp(link, Asp::expire);
        }
        if self.peers[link.index()].next_audit <= now {
            self.audit(link, false);
        }
        // RFC 4666 4.3.4.6.
        let peer = &mut self.peers[link.index()];
        if let Some(interval) =
            self.shared.topology[link].beat_interval.filter(|_| peer.next_beat <= now)
        {
            peer.next_beat = now + interval;
            self.send(
                link,
                Builder::new(Kind::Beat).value(tag::HEARTBEAT_DATA, &now.0.to_be_bytes()),
            );
            self.command(Command::Beat { link });
        }
        let peer = &self.peers[link.index()];
        let asp = peer.asp.as_ref().map_or(Time::NEVER, Asp::deadline);
        self.wake_at(asp.min(peer.next_audit).min(peer.next_beat));
    }

    /// The linksets, and the link's place in each, that a message's routing contexts name. With
    /// none, it means all of the link's.
    pub(crate) fn named_linksets(
        &self,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<Vec<(LinksetId, usize)>, Refusal> {
        let topology = &self.shared.topology;
        let mut own = topology[link].linksets.clone();
        let context_of = |&(linkset, member): &(LinksetId, usize)| {
            self.servers[linkset.index()].contexts[member].or(topology[linkset].routing_context)
        };
        let mut contexts: Vec<u32> = message.numbers(tag::ROUTING_CONTEXT).collect();
        let told = topology[link].role == Role::Asp
            && matches!(&own[..], [only] if context_of(only).is_none());
        contexts.retain(|_| !told);
        if !contexts.is_empty() {
            own.retain(|place| {
                context_of(place).is_some_and(|context| contexts.contains(&context))
            });
            contexts.retain(|&context| !own.iter().any(|place| context_of(place) == Some(context)));
        }
        if contexts.is_empty() {
            Ok(own)
        } else {
            Err(Refusal { code: ErrorCode::InvalidRoutingContext, contexts, appearance: None })
        }
    }
}
