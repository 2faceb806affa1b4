//! One application server, between its ASPs and its subsystem.

use std::collections::VecDeque;

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_pipeline::Verdict;
use sigrelay_tables::{Flow, LinkId, LinksetId, Service};
use sigrelay_wire::m3ua;
use sigrelay_wire::mtp3::{PointCode, Variant};
use sigrelay_wire::sccp::{ReleaseCause, ReturnCause, Ssn};
use sigrelay_wire::sua::{Kind, Message, tag};
use sigrelay_wire::tcap;

use super::management;
use super::messages::{self, connectionless, datagram};
use super::sessions::Sessions;
use crate::context::Context;
use crate::m3ua::{M3ua, Server};
use crate::sccp::{Indication, Request, Sccp, SubsystemId};

/// How many indications wait for a pending server.
const MOST_QUEUED: usize = 10_000;
/// The highest congestion level of a linkset, beyond which its worker soon discards.
const FULL: u8 = 3;

fn wants_return(message: &Message) -> bool {
    message.kind == Kind::Cldt && message.class > 127
}

pub(super) struct Application {
    id: LinksetId,
    user: SubsystemId,
    /// Whether an ASP has taken the subsystem out of service.
    withdrawn: bool,
    /// What waits while the server is pending.
    queue: VecDeque<Indication>,
    pub(super) sessions: Sessions,
    /// The ASP whose message is being dealt with.
    asking: Option<usize>,
    /// Shares what needs no order among the ASPs.
    turn: u32,
}

impl Application {
    pub(super) fn new(id: LinksetId, user: SubsystemId, random: u32) -> Self {
        let sessions = Sessions::new(id, user, random);
        Self { id, user, withdrawn: false, queue: VecDeque::new(), sessions, asking: None, turn: 0 }
    }

    /// Follows a change in the server's state, or in its ASPs'.
    pub(super) fn review(&mut self, cx: &mut Context, m3ua: &mut M3ua, sccp: &mut Sccp) {
        let service = cx.destinations.service(self.id);
        self.withdrawn &= service != Service::Down;
        for connection in self.sessions.apart_from(m3ua.servers()[self.id].active()) {
            self.sessions.abort(cx, m3ua, sccp, connection, ReleaseCause::END_USER_FAILURE);
        }
        sccp.on_request(
            cx,
            self.user,
            Request::State { in_service: service != Service::Down && !self.withdrawn },
        );
        if service != Service::Pending {
            std::mem::take(&mut self.queue)
                .into_iter()
                .for_each(|indication| self.tell(cx, m3ua, sccp, indication));
        }
    }

    /// Takes a connectionless or connection-oriented message from an active ASP.
    pub(super) fn on_message(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        link: LinkId,
        message: Message,
    ) {
        let Some(member) = cx.topology[self.id].links.iter().position(|&one| one == link) else {
            return;
        };
        self.asking = Some(member);
        let (reason, cause) = match messages::screen(cx, sccp, (link, self.id), &message) {
            Verdict::Pass => return self.act_on(cx, m3ua, sccp, member, message),
            Verdict::Redirect(_) => return,
            Verdict::Return(cause) => (Reason::Screened, Some(cause)),
            Verdict::Drop(reason @ Reason::OverRate) => {
                let dpc = message.destination.as_ref().and_then(|to| to.point_code);
                m3ua.on_over_rate(
                    cx,
                    (link, self.id),
                    dpc.unwrap_or(cx.network_of(self.id).point_code),
                );
                if message.kind == Kind::Core {
                    cx.count_unsent(Counter::Returned(reason));
                    let refusal = Message {
                        kind: Kind::Coref,
                        cause: reason.refusal_cause().0,
                        destination_reference: message.source_reference,
                        ..Message::default()
                    };
                    return messages::send(cx, self.id, member, 0, refusal);
                }
                if message.kind == Kind::Codt {
                    cx.shared.gaps.mark(Flow::FromAsp(link, message.destination_reference));
                }
                (reason, Some(reason.return_cause()))
            }
            Verdict::Drop(reason) => (reason, None),
        };
        let Some(cause) = cause.filter(|_| wants_return(&message)) else {
            return cx.count_unsent(Counter::Dropped(reason));
        };
        cx.count_unsent(Counter::Returned(reason));
        self.tell(cx, m3ua, sccp, Indication::Notice(datagram(message), cause));
    }

    fn act_on(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        member: usize,
        message: Message,
    ) {
        match message.kind {
            // RFC 3868 4.7.1: the SGP segments, so an ASP need not.
            Kind::Cldt if message.partial => {
                cx.count(Fault::ReassemblyFailed);
                if wants_return(&message) {
                    self.tell(
                        cx,
                        m3ua,
                        sccp,
                        Indication::Notice(datagram(message), ReturnCause::CANNOT_REASSEMBLE),
                    );
                }
            }
            Kind::Cldt => sccp.on_request(cx, self.user, Request::Unitdata(datagram(message))),
            Kind::Cldr => {
                let (cause, source, destination) =
                    (ReturnCause(message.cause), message.destination, message.source);
                sccp.on_request(
                    cx,
                    self.user,
                    Request::Return(datagram(Message { source, destination, ..message }), cause),
                );
            }
            // An ASP that has been displaced or deactivated would hear no answer.
            Kind::Core if !m3ua.servers()[self.id].active().contains(member) => {
                cx.count_unsent(Counter::Dropped(Reason::NotActive))
            }
            Kind::Core => self.sessions.on_connect(cx, sccp, member, message),
            _ => self.sessions.on_message(cx, m3ua, sccp, member, message),
        }
    }

    /// All that follows from the last message has been done.
    pub(super) fn end_message(&mut self) {
        self.asking = None;
    }

    /// Takes what an active ASP says of a subsystem. Returns whether it may say that.
    pub(super) fn on_management(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        message: &m3ua::Message<'_>,
        (point_code, ssn): (PointCode, Ssn),
    ) -> bool {
        use m3ua::Kind::{Dava, Drst, Duna, Scon};
        let is_own =
            cx.network_of(self.id).is_own(point_code) && cx.subsystem(self.user).ssn == ssn;
        match (message.kind, message.number(tag::SMI)) {
            (Duna | Dava, _) if is_own => {
                self.withdrawn = message.kind == Duna;
                self.review(cx, m3ua, sccp);
            }
            (Drst, Some(_)) if is_own => sccp.on_request(cx, self.user, Request::Coord),
            (Drst, None) if cx.subsystem(self.user).backup == Some((point_code, ssn)) => {
                sccp.on_request(cx, self.user, Request::CoordResponse { point_code, ssn });
            }
            (Scon, _) if is_own => {}
            _ => return false,
        }
        true
    }

    /// The ASPs that a datagram goes to (RFC 3868 4.7.3.1), or that a new connection does.
    fn recipients(&mut self, server: &Server, indication: &Indication) -> Vec<usize> {
        let active = Vec::from_iter(server.active().iter());
        // In a returned datagram, the server's own transaction identifier is the originating one.
        let (datagram, side) = match (indication, self.asking) {
            (Indication::Notice(..), Some(sender)) => return vec![sender],
            (Indication::Notice(datagram, _), None) => (Some(datagram), 0),
            (Indication::Unitdata(datagram), _) => (Some(datagram), 1),
            _ => (None, 0),
        };
        if server.broadcasts() && datagram.is_some() || active.is_empty() {
            return active;
        }
        if let Some(identifier) = datagram
            .filter(|_| !server.labels().is_empty())
            .and_then(|datagram| tcap::transaction(&datagram.data)[side])
        {
            return Vec::from_iter(server.labels().owner(identifier));
        }
        self.turn = self.turn.wrapping_add(1);
        vec![
            active[datagram.and_then(|datagram| datagram.sequence).unwrap_or(self.turn) as usize
                % active.len()],
        ]
    }

    /// Passes one of SCCP's indications on to the ASPs.
    pub(super) fn tell(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        indication: Indication,
    ) {
        use Indication::*;
        let (service, is_full) = (
            cx.destinations.service(self.id),
            cx.shared.availability.get(self.id).congestion >= FULL,
        );
        let is_new = matches!(indication, Unitdata(_) | Notice(..) | Connect { .. });
        if is_new && service == Service::Pending && self.queue.len() < MOST_QUEUED {
            return self.queue.push_back(indication);
        }
        if is_new && (service != Service::Up || is_full) {
            return sccp.take_back(cx, self.user, indication, service != Service::Down);
        }
        let message = match &indication {
            Unitdata(datagram) => connectionless(datagram),
            Notice(datagram, cause) => {
                let onward = connectionless(datagram);
                Message {
                    kind: Kind::Cldr,
                    cause: cause.0,
                    source: onward.destination,
                    destination: onward.source,
                    ..onward
                }
            }
            Connect { connection, called, calling, data } => Message {
                kind: Kind::Core,
                class: 2,
                source: calling.clone(),
                destination: Some(called.clone()),
                source_reference: connection.0,
                sequence_control: connection.0 & 255,
                data: data.clone(),
                ..Message::default()
            },
            Disconnect { connection: ended, .. } => {
                self.queue.retain(
                    |waiting| !matches!(waiting, Connect { connection, .. } if connection == ended),
                );
                return self.sessions.tell(cx, m3ua, indication);
            }
            ConnectConfirm { .. } | Data { .. } => return self.sessions.tell(cx, m3ua, indication),
            _ => return management::tell(cx, m3ua, self.user, self.id, &indication),
        };
        // RFC 3868 3.10.20.
        let is_ansi = cx.network_of(self.id).variant == Variant::Ansi;
        let message = Message { priority: message.priority.or(is_ansi.then_some(0)), ..message };
        let recipients = self.recipients(&m3ua.servers()[self.id], &indication);
        for &member in &recipients {
            if let Connect { connection, .. } = indication {
                self.sessions.open(cx, connection, member, None);
            }
            messages::send(cx, self.id, member, message.sequence_control, message.clone());
        }
        if recipients.is_empty() {
            sccp.take_back(cx, self.user, indication, false);
        }
    }
}
