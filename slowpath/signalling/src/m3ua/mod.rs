//! M3UA management (RFC 4666 4): ASP and AS state, registration, and the states of destinations
//! that ASPs and SGPs report. SUA's ASPs are managed here too.

mod answers;
mod asp;
mod congestion;
mod errors;
mod labels;
mod outbox;
mod registration;
mod reports;
mod requester;
mod responder;
mod server;
mod ssnm;
mod terms;

use std::collections::BTreeSet;
use std::time::Duration;

use sigrelay_counters::Fault;
use sigrelay_pipeline::Command;
use sigrelay_tables::{Exchange, LinkId, LinksetId, NetworkId, Role, Topology};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, ErrorCode, Kind, Message, Status, tag};
use sigrelay_wire::mtp3::{Label, PointCode, Reach};

use answers::Answers;
use asp::ACK_TIMEOUT;
pub use asp::{Asp, Membership, Standing};
use congestion::Senders;
pub(crate) use errors::Refusal;
use outbox::{Outbox, Recipient};
use requester::Requester;
use responder::Responder;
pub(crate) use server::{Server, Servers};

use crate::context::Context;
use crate::destinations::Place;
use crate::event::{Addressee, Unavailable};

/// How long a link that is leaving service waits for its last DATA to be acknowledged.
const FLUSH: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// Until more ASPs may be told of changes.
    Announcements,
    /// T(ack).
    Ack(LinkId),
    Audit(LinkId),
    /// Until an ASP that may register is taken not to.
    Registration(LinkId),
    Flush(LinkId),
    /// T(beat).
    Beat(LinkId),
    /// T(r), or the end of a displaced ASP's grace.
    Server(LinksetId),
    /// Until congested destinations are looked at for abatement.
    Congestion,
}

pub(crate) struct M3ua {
    out: Outbox,
    servers: Servers,
    responder: Responder,
    requester: Requester,
    answers: Answers,
    senders: Senders,
}

impl M3ua {
    pub(crate) fn new(topology: &Topology) -> Self {
        let mut new = Self {
            out: Outbox::new(),
            servers: Servers::default(),
            responder: Responder::default(),
            requester: Requester::default(),
            answers: Answers::default(),
            senders: Senders::default(),
        };
        new.make_room(topology);
        new
    }

    fn make_room(&mut self, topology: &Topology) {
        self.servers.adopt(topology);
        self.responder.adopt(topology);
        self.requester.adopt(topology);
    }

    /// The context has the topology that follows `old`.
    pub(crate) fn adopt(&mut self, cx: &mut Context, old: &Topology) {
        let topology = cx.topology.clone();
        self.make_room(&topology);
        for &(linkset, member) in
            topology.links[old.links.len()..].iter().flat_map(|link| &link.linksets)
        {
            self.servers[linkset].contexts[member] = None;
        }
        for (id, linkset) in
            topology.each_linkset().filter(|(_, linkset)| !linkset.protocol.is_m2pa())
        {
            let Some(was) = old.linksets.get(id.index()).filter(|&was| was != linkset) else {
                continue;
            };
            self.servers.review(cx, &mut self.out, id, None);
            if was.accepts_ssnm && !linkset.accepts_ssnm {
                for codes in cx.destinations.via(id).to_vec() {
                    cx.destinations.on_route_state(cx.now, id, codes, Reach::Allowed);
                }
            }
        }
    }

    pub(crate) fn servers(&self) -> &Servers {
        &self.servers
    }

    /// Whether a link is past ASP-DOWN.
    pub(crate) fn is_up(&self, link: LinkId) -> bool {
        self.responder.is_up(link)
    }

    /// The state of a link that has an association.
    pub(crate) fn link_state(&self, topology: &Topology, link: LinkId) -> &'static str {
        match (
            topology[link].linksets.iter().any(|seat| self.servers.is_active(seat)),
            self.is_up(link),
        ) {
            (true, _) => "active",
            (false, true) => "inactive",
            (false, false) => "connected",
        }
    }

    pub(crate) fn send(&mut self, cx: &mut Context, link: LinkId, message: Builder) {
        self.out.send(cx, link, message);
    }

    fn drive(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        act: impl FnOnce(&mut Asp, Time, &mut Vec<Builder>),
    ) {
        if let Some(up) = self.requester.drive(cx, &mut self.out, &mut self.servers, link, act) {
            self.responder.set_up(&cx.topology, link, up);
        }
    }

    pub(crate) fn is_deactivated(&self, link: LinkId) -> bool {
        self.responder.is_deactivated(link)
    }

    /// Takes a link out of service with no loss, or lets it come back.
    pub(crate) fn set_activated(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        activated: bool,
        is_connected: bool,
    ) {
        if !self.responder.set_deactivated(link, !activated) || !is_connected {
            return;
        }
        if activated {
            self.on_flushed(cx, link);
            self.start(cx, link, false);
        } else {
            self.leave(cx, link);
        }
    }

    /// Stops sending on a link. Its peer is told once it has received all, since it may then stop reading.
    fn leave(&mut self, cx: &mut Context, link: LinkId) {
        self.drive(cx, link, |asp, _, _| asp.pause());
        if cx.topology[link].protocol.role() != Some(Role::Asp) {
            self.responder.stop_sending(cx, &mut self.out, &mut self.servers, link);
        }
        cx.command(Command::Flush { link });
        cx.start(Timer::Flush(link), FLUSH);
    }

    pub(crate) fn on_flushed(&mut self, cx: &mut Context, link: LinkId) {
        if cx.timers.has(Timer::Flush(link)) {
            self.end_flush(cx, link);
        }
    }

    fn end_flush(&mut self, cx: &mut Context, link: LinkId) {
        cx.timers.stop(Timer::Flush(link));
        self.responder.dismiss(cx, &mut self.out, &self.servers, link);
        self.drive(cx, link, Asp::on_flushed);
    }

    /// Whether our own ASP on a link is down, if it has one.
    pub(crate) fn has_left(&self, link: LinkId) -> bool {
        self.requester.has_left(link)
    }

    pub(crate) fn on_association_up(&mut self, cx: &mut Context, link: LinkId) {
        self.responder.on_association_up(link);
        // RFC 4666 4.3: either IPSP may begin a single exchange. The server leaves it to the client for a while.
        let waits = cx.topology[link].protocol.role() == Some(Role::Ipsp(Exchange::Single))
            && !cx.topology[link].connect;
        self.start(cx, link, waits);
    }

    fn is_blocked(&self, cx: &Context, link: LinkId) -> bool {
        cx.is_stopping || self.is_deactivated(link)
    }

    fn start(&mut self, cx: &mut Context, link: LinkId, waits: bool) {
        if self.is_blocked(cx, link) {
            return;
        }
        self.drive(cx, link, |asp, now, out| {
            asp.start(if waits { now + ACK_TIMEOUT } else { now });
            asp.expire(now, out);
        });
    }

    pub(crate) fn on_association_down(&mut self, cx: &mut Context, link: LinkId) {
        [Timer::Beat, Timer::Audit, Timer::Flush]
            .into_iter()
            .for_each(|timer| cx.timers.stop(timer(link)));
        self.out.forget(link);
        self.answers.forget(link);
        self.drive(cx, link, |asp, _, _| asp.stop());
        self.responder.take_down(
            cx,
            &mut self.out,
            &mut self.servers,
            link,
            Some(Status::AspFailure),
        );
    }

    pub(crate) fn on_no_data_stream(&mut self, link: LinkId) {
        self.responder.on_no_data_stream(link);
    }

    /// Each procedure checks the whole message before it changes anything.
    pub(crate) fn on_message(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        stream: u16,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        use Kind::*;
        let (protocol, is_up) = (cx.topology[link].protocol, self.is_up(link));
        let (responds, is_blocked) =
            (protocol.role() != Some(Role::Asp), self.is_blocked(cx, link));
        // A peer that has one ASP state for both directions has forgotten ours.
        let returns = protocol.exchanges_twice() && self.responder.has_left(link);
        let Self { out, servers, responder, .. } = self;
        let mut result = Ok(());
        match message.kind {
            Error => {
                let is_standby = self.link_state(&cx.topology, link) == "inactive"
                    && self.requester.unanswered(link).is_none();
                errors::log(cx, link, message, is_standby)
            }
            Register | RegisterAck | Deregister | DeregisterAck if !protocol.registers() => {
                return Err(ErrorCode::UnsupportedClass.into());
            }
            // RFC 4666 1.4.7.
            AspUp | AspDown | Register | Deregister if stream != 0 => {
                return Err(ErrorCode::InvalidStream.into());
            }
            Beat => out.send(cx, link, Builder::new(BeatAck).raw(message.body)),
            BeatAck => {}
            Duna | Dava | Drst | Daud | Scon | Dupu if is_up => {
                self.on_network_management(cx, link, message)?
            }
            AspUp | AspActive | Register if responds && is_blocked => {
                return Err(ErrorCode::Refused.into());
            }
            AspUp if responds => {
                result = responder.on_asp_up(cx, out, servers, link, message);
                if returns {
                    self.start(cx, link, false);
                }
            }
            AspDown if responds => {
                out.send(cx, link, Builder::new(AspDownAck));
                responder.take_down(cx, out, servers, link, None);
            }
            AspActive if responds => responder.on_asp_active(cx, out, servers, link, message)?,
            AspInactive if responds => {
                responder.on_asp_inactive(cx, out, servers, link, message)?
            }
            Register if responds && is_up => {
                responder.on_registration(link);
                registration::register(cx, out, servers, link, message)?
            }
            Deregister if responds && is_up => {
                registration::deregister(cx, out, servers, link, message)
            }
            kind => {
                // RFC 4666 5.6.2: one ASP Down is for both directions.
                if kind == AspDownAck && protocol.exchanges_twice() && !is_blocked {
                    responder.take_down(cx, out, servers, link, None);
                }
                result = Err(ErrorCode::UnexpectedMessage.into());
                self.drive(cx, link, |asp, now, out| {
                    // A late answer must not start an ASP that has left.
                    result = match is_blocked && !asp.is_leaving() {
                        true => Ok(()),
                        false => asp.take(now, message, out).map_err(Refusal::from),
                    }
                });
            }
        }
        self.requester.follow(&cx.topology, &self.servers, link, self.responder.is_up(link));
        if matches!(message.kind, AspActive | AspActiveAck) {
            self.answers.correct(cx, &mut self.out, &self.servers);
        }
        if self.is_up(link) && !cx.timers.has(Timer::Beat(link)) {
            start_beat(cx, link);
        }
        result
    }

    fn on_network_management(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let Self { out, servers, answers, senders, .. } = self;
        for from in reports::check(cx, servers, link, message)? {
            match message.kind {
                Kind::Daud => {
                    let (to, affected) =
                        (servers.recipient(cx, link, from), Vec::from_iter(message.affected()));
                    for &point in affected.iter().filter(|codes| codes.mask == 0) {
                        cx.destinations.note_interest((cx.topology[from].network, point));
                    }
                    answers.tell_changes(cx, out, servers);
                    answers.on_audit(cx, out, senders, to, &affected);
                }
                Kind::Dupu => reports::on_dupu(cx, out, servers, from, message),
                Kind::Scon => reports::on_scon(cx, from, message),
                _ => {
                    reports::on_route_states(cx, from, message);
                    if !cx.timers.has(Timer::Audit(link)) {
                        reports::audit(cx, out, servers, link, false);
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn refuse(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        refusal: Refusal,
        offending: &[u8],
    ) {
        cx.count(Fault::BadManagement);
        errors::answer(cx, link, refusal, offending)
            .into_iter()
            .for_each(|error| self.send(cx, link, error));
    }

    /// A worker has refused a DATA message, and has counted it.
    pub(crate) fn refuse_data(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        (code, context): (ErrorCode, m3ua::Context),
        start: &[u8],
    ) {
        let refusal = Refusal {
            code,
            contexts: Vec::from_iter(context.routing_context),
            appearance: context.appearance,
        };
        errors::answer(cx, link, refusal, start)
            .into_iter()
            .for_each(|error| self.send(cx, link, error));
    }

    pub(crate) fn on_unreachable(
        &mut self,
        cx: &mut Context,
        (link, from): (LinkId, LinksetId),
        dpc: PointCode,
    ) {
        let sender = self.servers.recipient(cx, link, from);
        self.answers.on_unreachable(cx, &mut self.out, &self.servers, sender, dpc);
    }

    pub(crate) fn on_no_user(
        &mut self,
        cx: &mut Context,
        (link, from): (LinkId, LinksetId),
        label: &Label,
    ) {
        let sender = self.servers.recipient(cx, link, from);
        self.answers.on_no_user(cx, &mut self.out, sender, label);
    }

    pub(crate) fn on_congested(
        &mut self,
        cx: &mut Context,
        (link, from): (LinkId, LinksetId),
        dpc: PointCode,
        level: u8,
    ) {
        let sender = self.servers.recipient(cx, link, from);
        self.senders.on_congested(cx, &mut self.out, sender, dpc, level);
    }

    pub(crate) fn on_over_rate(
        &mut self,
        cx: &mut Context,
        (link, from): (LinkId, LinksetId),
        dpc: PointCode,
    ) {
        cx.destinations.on_over_rate(cx.now, from);
        self.on_congested(
            cx,
            (link, from),
            dpc,
            cx.destinations.congestion_from(cx.now, from, dpc),
        );
    }

    /// The active ASPs that an MTP management message concerns: all of them, if it is for this node.
    fn addressed(
        &self,
        cx: &mut Context,
        network: NetworkId,
        Addressee { dpc, came_on }: Addressee,
    ) -> Vec<Recipient> {
        let mut asps = self.servers.concerned(&cx.topology, network);
        if !cx.topology[network].is_own(dpc) {
            asps.retain(|to| cx.destinations.hop((network, dpc.into()), to.linkset).is_some());
        }
        if cx.affords(came_on, 4 * asps.len() + cx.topology.linksets.len() / 16) {
            asps
        } else {
            Vec::new()
        }
    }

    pub(crate) fn on_upu(&mut self, cx: &mut Context, addressee: Addressee, about: Unavailable) {
        for to in self.addressed(cx, about.network, addressee) {
            ssnm::send_dupu(cx, &mut self.out, to, about);
        }
    }

    pub(crate) fn on_tfc(
        &mut self,
        cx: &mut Context,
        addressee: Addressee,
        (network, about): (NetworkId, PointCode),
        level: u8,
    ) {
        for to in self.addressed(cx, network, addressee) {
            self.senders.on_congested(cx, &mut self.out, to, about, level);
        }
    }

    pub(crate) fn announce_changes(&mut self, cx: &mut Context) {
        self.answers.tell_changes(cx, &mut self.out, &self.servers);
    }

    /// These destinations are parts of their masked routes again.
    pub(crate) fn on_merged(&mut self, cx: &mut Context, places: &BTreeSet<Place>) {
        let announced = places
            .iter()
            .copied()
            .filter(|place| cx.destinations.news.announced().contains_key(place))
            .collect();
        ssnm::tell(cx, &mut self.out, &self.servers, &announced);
        places.iter().for_each(|&place| cx.destinations.news.forget(place));
    }

    /// Tells the peers to stop sending.
    pub(crate) fn drain(&mut self, cx: &mut Context) {
        ssnm::withdraw(cx, &mut self.out, &self.servers);
        for (link, _) in cx.topology.clone().each_link() {
            if !self.has_left(link) && !self.is_deactivated(link) {
                self.leave(cx, link);
            }
        }
    }

    pub(crate) fn expire(&mut self, cx: &mut Context, timer: Timer) {
        let Self { out, servers, responder, senders, .. } = self;
        match timer {
            Timer::Announcements => out.continue_announcing(cx),
            Timer::Ack(link) => {
                if let Some(request) = self.requester.unanswered(link) {
                    cx.suspect(link, format!("the peer has not accepted our {request}"));
                }
                self.drive(cx, link, Asp::expire)
            }
            Timer::Audit(link) => reports::audit(cx, out, servers, link, false),
            Timer::Flush(link) => self.end_flush(cx, link),
            Timer::Registration(link) => {
                cx.topology.clone()[link]
                    .linksets
                    .iter()
                    .for_each(|&seat| servers.set_present(cx, out, seat, true));
            }
            // RFC 4666 4.3.4.6. Before ASP Up, a peer need not be ready to answer.
            Timer::Beat(link) if !responder.is_up(link) => {}
            Timer::Beat(link) => {
                let beat =
                    Builder::new(Kind::Beat).value(tag::HEARTBEAT_DATA, &cx.now.0.to_be_bytes());
                out.send(cx, link, beat);
                cx.command(Command::Beat { link });
                start_beat(cx, link);
            }
            Timer::Server(id) => servers.review(cx, out, id, None),
            Timer::Congestion => senders.review(cx, out, servers, |link| responder.is_up(link)),
        }
    }
}

fn start_beat(cx: &mut Context, link: LinkId) {
    if let Some(interval) =
        cx.topology[link].protocol.adaptation().and_then(|settings| settings.beat_interval)
    {
        cx.start(Timer::Beat(link), interval);
    }
}
