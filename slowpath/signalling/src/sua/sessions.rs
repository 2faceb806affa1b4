//! The connections between this SGP and its ASPs. Our reference is the [`ConnectionId`].

use std::collections::BTreeMap;

use sigrelay_counters::Fault;
use sigrelay_tables::{Flow, LinkId, LinksetId, Members};
use sigrelay_time::Time;
use sigrelay_wire::sccp::{ErrorCause, Party, RefusalCause, ReleaseCause};
use sigrelay_wire::sua::{Kind, Message};

use super::{Timer, messages};
use crate::context::Context;
use crate::m3ua::M3ua;
use crate::sccp::{ConnectionId, Ending, Indication, LONGEST_NSDU, Request, Sccp, SubsystemId};

/// The most octets of incomplete NSDUs, on all of a server's connections together.
const MOST_PARTIAL: usize = 16 << 20;

struct Session {
    member: usize,
    /// The ASP's reference, once it has given one.
    theirs: Option<u32>,
    /// The ASP's own address, until the answer takes it back there.
    calling: Option<Box<Party>>,
    confirmed: bool,
    last_sent: Time,
    last_heard: Time,
    partial: Vec<u8>,
}

impl Session {
    fn flows(&self, link: LinkId, connection: ConnectionId) -> impl Iterator<Item = Flow> {
        [Flow::FromAsp(link, connection.0)]
            .into_iter()
            .chain(self.theirs.map(|theirs| Flow::ToAsp(link, theirs)))
    }
}

/// Those of one application server.
pub(super) struct Sessions {
    id: LinksetId,
    user: SubsystemId,
    all: BTreeMap<ConnectionId, Session>,
    /// The sum of every session's `partial`.
    partial_octets: usize,
    last_number: u32,
}

impl Sessions {
    pub(super) fn new(id: LinksetId, user: SubsystemId, random: u32) -> Self {
        Self {
            id,
            user,
            all: BTreeMap::new(),
            partial_octets: 0,
            last_number: random.rotate_left(11),
        }
    }

    /// Those whose ASP is not among these.
    pub(super) fn apart_from(&self, members: Members) -> Vec<ConnectionId> {
        self.all
            .iter()
            .filter(|(_, session)| !members.contains(session.member))
            .map(|(&connection, _)| connection)
            .collect()
    }

    pub(super) fn with_gaps(
        &self,
        links: &[LinkId],
        has_gap: &mut dyn FnMut(Flow) -> bool,
    ) -> Vec<(SubsystemId, ConnectionId)> {
        let broken = self.all.iter().filter(|&(&connection, session)| {
            session.flows(links[session.member], connection).filter(|&flow| has_gap(flow)).count()
                > 0
        });
        broken.map(|(&connection, _)| (self.user, connection)).collect()
    }

    pub(super) fn open(
        &mut self,
        cx: &mut Context,
        connection: ConnectionId,
        member: usize,
        theirs: Option<(u32, Option<Party>)>,
    ) {
        let ((theirs, calling), now) = (theirs.unzip(), cx.now);
        let calling = calling.flatten().map(Box::new);
        let session = Session {
            member,
            theirs,
            calling,
            confirmed: false,
            last_sent: now,
            last_heard: now,
            partial: Vec::new(),
        };
        self.all.insert(connection, session);
        cx.start(Timer(self.id, connection), cx.topology.sccp.timers.ias);
    }

    fn end(&mut self, cx: &mut Context, connection: ConnectionId) {
        cx.timers.stop(Timer(self.id, connection));
        self.partial_octets -=
            self.all.remove(&connection).map_or(0, |session| session.partial.len());
    }

    /// Ends it towards the ASP, and towards the far end.
    pub(super) fn abort(
        &mut self,
        cx: &mut Context,
        m3ua: &M3ua,
        sccp: &mut Sccp,
        connection: ConnectionId,
        cause: ReleaseCause,
    ) {
        let (cause, is_confirmed) = (
            Ending::Released(cause),
            self.all.get(&connection).is_some_and(|session| session.confirmed),
        );
        let told = if is_confirmed { cause } else { Ending::Refused(cause.refusal()) };
        self.tell(
            cx,
            m3ua,
            Indication::Disconnect { connection, cause: told, responding: None, data: Vec::new() },
        );
        sccp.on_request(cx, self.user, Request::Disconnect { connection, cause, data: Vec::new() });
    }

    /// T(ias) and T(iar), as on a section (RFC 3868 3.3.11).
    pub(super) fn control(
        &mut self,
        cx: &mut Context,
        m3ua: &M3ua,
        sccp: &mut Sccp,
        connection: ConnectionId,
    ) {
        let (now, timers) = (cx.now, cx.topology.sccp.timers);
        let Some(session) = self.all.get(&connection) else { return };
        if !session.confirmed {
            // Its section's T(conn est) watches it.
            return cx.start(Timer(self.id, connection), timers.ias);
        }
        if now >= session.last_heard + timers.iar {
            return self.abort(cx, m3ua, sccp, connection, ReleaseCause::INACTIVITY);
        }
        let is_due = now >= session.last_sent + timers.ias;
        let next = (if is_due { now } else { session.last_sent } + timers.ias)
            .min(session.last_heard + timers.iar);
        cx.timers.set(Timer(self.id, connection), next);
        if is_due {
            self.send(
                cx,
                m3ua,
                connection,
                Message { kind: Kind::Coit, class: 2, ..Message::default() },
            );
        }
    }

    /// An ASP that has given no reference is told when it does.
    fn send(&mut self, cx: &mut Context, m3ua: &M3ua, connection: ConnectionId, message: Message) {
        let Some(session) = self.all.get_mut(&connection) else { return };
        let (Some(destination_reference), member) = (session.theirs, session.member) else {
            return;
        };
        session.last_sent = cx.now;
        if message.kind == Kind::Coak {
            (session.confirmed, session.last_heard) = (true, cx.now);
        }
        let (destination, source_reference) =
            (session.calling.take().map(|party| *party), connection.0);
        if m3ua.is_up(cx.topology[self.id].links[member]) {
            let message = Message {
                destination,
                source_reference,
                destination_reference,
                sequence_control: connection.0 & 255,
                ..message
            };
            messages::send(cx, self.id, member, connection.0, message);
        }
    }

    pub(super) fn tell(&mut self, cx: &mut Context, m3ua: &M3ua, indication: Indication) {
        match indication {
            Indication::ConnectConfirm { connection, responding: source, data } => {
                self.send(
                    cx,
                    m3ua,
                    connection,
                    Message { kind: Kind::Coak, class: 2, source, data, ..Message::default() },
                );
            }
            Indication::Data { connection, data } => self.send(
                cx,
                m3ua,
                connection,
                Message { kind: Kind::Codt, data, ..Message::default() },
            ),
            Indication::Disconnect { connection, cause, responding: source, data } => {
                let (kind, cause) = match cause {
                    Ending::Refused(cause) => (Kind::Coref, cause.0),
                    Ending::Released(cause) => (Kind::Relre, cause.0),
                };
                self.send(
                    cx,
                    m3ua,
                    connection,
                    Message { kind, cause, source, data, ..Message::default() },
                );
                self.end(cx, connection);
            }
            _ => {}
        }
    }

    pub(super) fn on_connect(
        &mut self,
        cx: &mut Context,
        sccp: &mut Sccp,
        member: usize,
        message: Message,
    ) {
        let mut ids = std::iter::repeat_with(|| {
            self.last_number = self.last_number.wrapping_add(1);
            ConnectionId::outgoing(self.last_number)
        });
        let Some(connection) = ids.find(|one| !self.all.contains_key(one)) else { return };
        self.open(cx, connection, member, Some((message.source_reference, message.source.clone())));
        let called = message.destination.unwrap_or_default();
        sccp.on_request(
            cx,
            self.user,
            Request::Connect { connection, called, calling: message.source, data: message.data },
        );
    }

    pub(super) fn on_message(
        &mut self,
        cx: &mut Context,
        m3ua: &M3ua,
        sccp: &mut Sccp,
        member: usize,
        message: Message,
    ) {
        let connection = ConnectionId(message.destination_reference);
        let (source_reference, destination_reference) =
            (message.destination_reference, message.source_reference);
        let answer = |kind, cause| Message {
            kind,
            cause,
            source_reference,
            destination_reference,
            ..Message::default()
        };
        let names_source = matches!(message.kind, Kind::Relre | Kind::Coit);
        let is_its = |session: &&mut Session| {
            session.member == member
                && (!names_source
                    || session.theirs.is_none_or(|theirs| theirs == message.source_reference))
        };
        let mut session = self.all.get_mut(&connection).filter(is_its);
        session.iter_mut().for_each(|session| session.last_heard = cx.now);
        let reply = match (message.kind, &session) {
            (Kind::Relre, _) => Some(answer(Kind::Relco, 0)),
            (Kind::Coak, None) => Some(answer(Kind::Relre, ReleaseCause::UNQUALIFIED.0)),
            (Kind::Coit, None) => Some(answer(Kind::Coerr, ErrorCause::UNASSIGNED_REFERENCE.0)),
            _ => None,
        };
        let ending = |cause, data| Some(Request::Disconnect { connection, cause, data });
        let request = match (message.kind, session) {
            (Kind::Codt | Kind::Relre, Some(_))
                if cx
                    .shared
                    .gaps
                    .has(Flow::FromAsp(cx.topology[self.id].links[member], connection.0)) =>
            {
                self.abort(cx, m3ua, sccp, connection, ReleaseCause::NETWORK_CONGESTION);
                None
            }
            (Kind::Relco | Kind::Coit, Some(_)) | (Kind::Relco | Kind::Relre, None) => None,
            (Kind::Coak, Some(session)) if session.theirs.is_none() => {
                (session.theirs, session.confirmed, session.last_sent) =
                    (Some(message.source_reference), true, cx.now);
                Some(Request::ConnectResponse {
                    connection,
                    responding: message.source,
                    data: message.data,
                })
            }
            (Kind::Codt, Some(session)) => {
                session.partial.extend_from_slice(&message.data);
                self.partial_octets += message.data.len();
                let is_excessive =
                    session.partial.len() > LONGEST_NSDU || self.partial_octets > MOST_PARTIAL;
                (!message.partial || is_excessive).then(|| {
                    self.partial_octets -= session.partial.len();
                    // No data, or too much, has SCCP release the connection.
                    let data =
                        Some(std::mem::take(&mut session.partial)).filter(|_| !message.partial);
                    Request::Data { connection, data: data.unwrap_or_default() }
                })
            }
            (Kind::Coref, Some(_)) => {
                ending(Ending::Refused(RefusalCause(message.cause)), message.data)
            }
            (Kind::Relre, Some(_)) => {
                ending(Ending::Released(ReleaseCause(message.cause)), message.data)
            }
            (Kind::Coerr, Some(_)) => {
                ending(Ending::Released(ReleaseCause::END_USER_FAILURE), Vec::new())
            }
            _ => {
                cx.count(Fault::UnexpectedSccp);
                None
            }
        };
        if let Some(Request::Disconnect { .. }) = request {
            self.end(cx, connection);
        }
        reply
            .into_iter()
            .for_each(|reply| messages::send(cx, self.id, member, connection.0, reply));
        request.into_iter().for_each(|request| sccp.on_request(cx, self.user, request));
    }
}
