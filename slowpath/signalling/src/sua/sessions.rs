//! The connections between this SGP and its ASPs. Our reference is the [`ConnectionId`].

use sigrelay_counters::Fault;
use sigrelay_tables::{Flow, LinkId, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::sccp::{ErrorCause, Party, RefusalCause, ReleaseCause};
use sigrelay_wire::sua::{Kind, Message};

use super::Application;
use crate::Signalling;
use crate::sccp::{ConnectionId, Ending, Indication, LONGEST_NSDU, Request, SubsystemId};
use crate::timers::Timer;

/// The most octets of incomplete NSDUs, on all of a server's connections together.
const MOST_PARTIAL: usize = 16 << 20;

pub(super) struct Session {
    pub(super) member: usize,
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

impl Signalling {
    pub(super) fn open_session(
        &mut self,
        id: LinksetId,
        connection: ConnectionId,
        member: usize,
        theirs: Option<(u32, Option<Party>)>,
    ) {
        let ((theirs, calling), now) = (theirs.unzip(), self.now);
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
        self.applications.get_mut(&id).map(|own| own.sessions.insert(connection, session));
        self.start(Timer::Session(id, connection), self.shared.topology.sccp.timers.ias);
    }

    fn end_session(&mut self, id: LinksetId, connection: ConnectionId) {
        self.timers.stop(Timer::Session(id, connection));
        if let Some(Application { sessions, partial_octets, .. }) = self.applications.get_mut(&id) {
            *partial_octets -=
                sessions.remove(&connection).map_or(0, |session| session.partial.len());
        }
    }

    /// Ends it towards the ASP, and towards the far end.
    pub(super) fn abort_session(
        &mut self,
        id: LinksetId,
        connection: ConnectionId,
        cause: ReleaseCause,
    ) {
        let Some(own) = self.applications.get(&id) else { return };
        let (user, cause) = (own.subsystem, Ending::Released(cause));
        let is_confirmed = own.sessions.get(&connection).is_some_and(|session| session.confirmed);
        let told = if is_confirmed { cause } else { Ending::Refused(cause.refusal()) };
        self.tell_session(
            id,
            Indication::Disconnect { connection, cause: told, responding: None, data: Vec::new() },
        );
        self.on_request(user, Request::Disconnect { connection, cause, data: Vec::new() });
    }

    pub(crate) fn sessions_with_gaps(
        &self,
        has_gap: &mut dyn FnMut(Flow) -> bool,
    ) -> Vec<(SubsystemId, ConnectionId)> {
        let all = self.applications.iter().flat_map(|(&id, own)| {
            own.sessions.iter().map(move |session| (id, own.subsystem, session))
        });
        let broken = all.filter(|&(id, _, (&connection, session))| {
            session
                .flows(self.shared.topology[id].links[session.member], connection)
                .filter(|&flow| has_gap(flow))
                .count()
                > 0
        });
        broken.map(|(_, user, (&connection, _))| (user, connection)).collect()
    }

    /// T(ias) and T(iar), as on a section (RFC 3868 3.3.11).
    pub(crate) fn control_session(&mut self, id: LinksetId, connection: ConnectionId) {
        let (now, timers) = (self.now, self.shared.topology.sccp.timers);
        let Some(session) =
            self.applications.get_mut(&id).and_then(|own| own.sessions.get_mut(&connection))
        else {
            return;
        };
        if !session.confirmed {
            // Its section's T(conn est) watches it.
            return self.start(Timer::Session(id, connection), timers.ias);
        }
        if now >= session.last_heard + timers.iar {
            return self.abort_session(id, connection, ReleaseCause::INACTIVITY);
        }
        let is_due = now >= session.last_sent + timers.ias;
        let next = (if is_due { now } else { session.last_sent } + timers.ias)
            .min(session.last_heard + timers.iar);
        self.timers.set(Timer::Session(id, connection), next);
        if is_due {
            self.send_on_session(
                id,
                connection,
                Message { kind: Kind::Coit, class: 2, ..Message::default() },
            );
        }
    }

    /// An ASP that has given no reference is told when it does.
    fn send_on_session(&mut self, id: LinksetId, connection: ConnectionId, message: Message) {
        let Some(session) =
            self.applications.get_mut(&id).and_then(|own| own.sessions.get_mut(&connection))
        else {
            return;
        };
        let (Some(destination_reference), member) = (session.theirs, session.member) else {
            return;
        };
        session.last_sent = self.now;
        if message.kind == Kind::Coak {
            (session.confirmed, session.last_heard) = (true, self.now);
        }
        let (destination, source_reference) =
            (session.calling.take().map(|party| *party), connection.0);
        if self.peers[self.shared.topology[id].links[member].index()].up {
            let message = Message {
                destination,
                source_reference,
                destination_reference,
                sequence_control: connection.0 & 255,
                ..message
            };
            self.send_to_asp(id, member, connection.0, message);
        }
    }

    pub(super) fn tell_session(&mut self, id: LinksetId, indication: Indication) {
        match indication {
            Indication::ConnectConfirm { connection, responding: source, data } => {
                self.send_on_session(
                    id,
                    connection,
                    Message { kind: Kind::Coak, class: 2, source, data, ..Message::default() },
                );
            }
            Indication::Data { connection, data } => self.send_on_session(
                id,
                connection,
                Message { kind: Kind::Codt, data, ..Message::default() },
            ),
            Indication::Disconnect { connection, cause, responding: source, data } => {
                let (kind, cause) = match cause {
                    Ending::Refused(cause) => (Kind::Coref, cause.0),
                    Ending::Released(cause) => (Kind::Relre, cause.0),
                };
                self.send_on_session(
                    id,
                    connection,
                    Message { kind, cause, source, data, ..Message::default() },
                );
                self.end_session(id, connection);
                let is_its = |waiting: &Indication| matches!(waiting, Indication::Connect { connection: its, .. } if *its == connection);
                self.applications
                    .get_mut(&id)
                    .into_iter()
                    .for_each(|own| own.queue.retain(|waiting| !is_its(waiting)));
            }
            _ => {}
        }
    }

    pub(super) fn on_application_connect(
        &mut self,
        id: LinksetId,
        member: usize,
        message: Message,
    ) {
        let Some(own) = self.applications.get_mut(&id) else { return };
        let mut ids = std::iter::repeat_with(|| {
            own.last_number = own.last_number.wrapping_add(1);
            ConnectionId::outgoing(own.last_number)
        });
        let (Some(connection), user) =
            (ids.find(|one| !own.sessions.contains_key(one)), own.subsystem)
        else {
            return;
        };
        self.open_session(
            id,
            connection,
            member,
            Some((message.source_reference, message.source.clone())),
        );
        let called = message.destination.unwrap_or_default();
        self.on_request(
            user,
            Request::Connect { connection, called, calling: message.source, data: message.data },
        );
    }

    pub(super) fn on_session_message(&mut self, id: LinksetId, member: usize, message: Message) {
        let (Some(own), connection) =
            (self.applications.get_mut(&id), ConnectionId(message.destination_reference))
        else {
            return;
        };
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
        let (user, mut session) = (own.subsystem, own.sessions.get_mut(&connection).filter(is_its));
        session.iter_mut().for_each(|session| session.last_heard = self.now);
        let reply = match (message.kind, &session) {
            (Kind::Relre, _) => Some(answer(Kind::Relco, 0)),
            (Kind::Coak, None) => Some(answer(Kind::Relre, ReleaseCause::UNQUALIFIED.0)),
            (Kind::Coit, None) => Some(answer(Kind::Coerr, ErrorCause::UNASSIGNED_REFERENCE.0)),
            _ => None,
        };
        let ending = |cause, data| Some(Request::Disconnect { connection, cause, data });
        let request = match (message.kind, session) {
            (Kind::Codt | Kind::Relre, Some(_))
                if self
                    .shared
                    .gaps
                    .has(Flow::FromAsp(self.shared.topology[id].links[member], connection.0)) =>
            {
                self.abort_session(id, connection, ReleaseCause::NETWORK_CONGESTION);
                None
            }
            (Kind::Relco | Kind::Coit, Some(_)) | (Kind::Relco | Kind::Relre, None) => None,
            (Kind::Coak, Some(session)) if session.theirs.is_none() => {
                (session.theirs, session.confirmed, session.last_sent) =
                    (Some(message.source_reference), true, self.now);
                Some(Request::ConnectResponse {
                    connection,
                    responding: message.source,
                    data: message.data,
                })
            }
            (Kind::Codt, Some(session)) => {
                session.partial.extend_from_slice(&message.data);
                own.partial_octets += message.data.len();
                let is_excessive =
                    session.partial.len() > LONGEST_NSDU || own.partial_octets > MOST_PARTIAL;
                (!message.partial || is_excessive).then(|| {
                    own.partial_octets -= session.partial.len();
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
                self.count(Fault::UnexpectedSccp);
                None
            }
        };
        if let Some(Request::Disconnect { .. }) = request {
            self.end_session(id, connection);
        }
        reply.into_iter().for_each(|reply| self.send_to_asp(id, member, connection.0, reply));
        request.into_iter().for_each(|request| self.on_request(user, request));
    }
}
