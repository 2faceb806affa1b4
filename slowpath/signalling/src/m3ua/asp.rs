//! The ASP's side of a link (RFC 4666 4.3.4): it asks to be up, registered and active, until it is.
//! It leaves in the opposite order (4.9).

use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, Status, TrafficMode, tag};
use sigrelay_wire::mtp3::PointCode;

use super::registration::Registration;

/// T(ack).
pub(crate) const ACK_TIMEOUT: Duration = Duration::from_secs(2);

/// An ASP that is leaving repeats nothing, and goes on to its next step after this long.
const PARTING: Duration = Duration::from_secs(1);

/// An application server that the ASP is to serve.
#[derive(Clone, Copy, Debug, Default)]
pub struct Membership {
    pub routing_context: Option<u32>,
    pub mode: Option<TrafficMode>,
    /// The point code and network appearance to register, if any.
    pub register: Option<(PointCode, Option<u32>)>,
}

/// The ASP's state in one application server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Down,
    Registering,
    /// ASP Active has been sent. DATA may overtake its answer.
    Activating,
    Active,
    /// Another ASP has taken over.
    Standby,
    /// It sends no more, and is leaving.
    Withdrawing,
    Withdrawn,
}

impl Standing {
    pub(crate) fn takes_data(self) -> bool {
        !matches!(self, Self::Down | Self::Registering)
    }
}

#[derive(Debug)]
struct Served {
    settings: Membership,
    standing: Standing,
    /// The configured routing context, or the one that registration gave.
    context: Option<u32>,
}

/// The steps of leaving, each named after what it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Leaving {
    /// Its user's word that the last DATA has arrived.
    Flush,
    InactiveAck,
    DeregisterAck,
    DownAck,
    /// DATA that the peer had queued.
    Stragglers,
}

#[derive(Debug)]
pub struct Asp {
    leaving: Option<Leaving>,
    identifier: Option<u32>,
    servers: Vec<Served>,
    up: bool,
    /// Whether ASP Up has been sent on this association.
    asked: bool,
    /// The status with which the peer has just refused a routing key.
    refused: Option<u32>,
    /// When an unanswered request is repeated.
    deadline: Time,
}

impl Asp {
    pub fn new(identifier: Option<u32>, servers: impl IntoIterator<Item = Membership>) -> Self {
        let served = |settings: Membership| Served {
            settings,
            standing: Standing::Down,
            context: settings.routing_context,
        };
        Self {
            leaving: None,
            identifier,
            servers: servers.into_iter().map(served).collect(),
            up: false,
            asked: false,
            refused: None,
            deadline: Time::NEVER,
        }
    }

    /// The association is up; ASP Up is to be sent at this time.
    pub fn start(&mut self, at: Time) {
        self.stop();
        self.deadline = at;
    }

    /// The association is down.
    pub fn stop(&mut self) {
        (self.up, self.asked, self.leaving, self.deadline) = (false, false, None, Time::NEVER);
        for server in &mut self.servers {
            (server.standing, server.context) = (Standing::Down, server.settings.routing_context);
        }
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub(crate) fn is_up(&self) -> bool {
        self.up
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.is_some()
    }

    pub(crate) fn has_left(&self) -> bool {
        !self.up && !self.asked
    }

    pub(crate) fn take_refusal(&mut self) -> Option<u32> {
        self.refused.take()
    }

    /// The request that is about to be repeated.
    pub(crate) fn unanswered(&self) -> Option<&'static str> {
        let has = |standing| self.servers.iter().any(|server| server.standing == standing);
        let waits = [
            (self.asked && !self.up, "ASP Up"),
            (has(Standing::Registering), "REG REQ"),
            (has(Standing::Activating), "ASP Active"),
        ];
        waits.into_iter().find(|wait| wait.0 && !self.is_leaving()).map(|wait| wait.1)
    }

    /// Its state and routing context in each application server.
    pub fn standings(&self) -> impl Iterator<Item = (Standing, Option<u32>)> {
        self.servers.iter().map(|server| (server.standing, server.context))
    }

    /// As an IPSP: adopts the state that the peer's own requests have brought about.
    pub(crate) fn follow(&mut self, up: bool, states: impl Iterator<Item = (bool, Option<u32>)>) {
        if self.is_leaving() {
            return;
        }
        if self.up && !up {
            return self.stop();
        }
        if up && !self.up && !self.asked {
            (self.up, self.deadline) = (true, Time::NEVER);
        }
        for (server, (active, context)) in self.servers.iter_mut().zip(states).filter(|_| self.up) {
            match (server.standing, active) {
                (Standing::Active, false) => server.standing = Standing::Withdrawn,
                (Standing::Active, true) | (_, false) => {}
                (_, true) => (server.standing, server.context) = (Standing::Active, context),
            }
        }
    }

    pub fn expire(&mut self, now: Time, out: &mut Vec<Builder>) {
        if now < self.deadline {
            return;
        }
        self.deadline = Time::NEVER;
        if self.is_leaving() {
            self.leave(now, out);
        } else if self.up {
            (0..self.servers.len()).for_each(|at| self.ask(now, at, out));
        } else {
            out.push(Builder::new(Kind::AspUp).numbers(tag::ASP_IDENTIFIER, self.identifier));
            (self.asked, self.deadline) = (true, now + ACK_TIMEOUT);
        }
    }

    /// Stops sending, and asks for nothing more. [`Asp::leave`] is to follow.
    pub(crate) fn pause(&mut self) {
        if !self.is_leaving() {
            (self.leaving, self.deadline) = (Some(Leaving::Flush), Time::NEVER);
            let serving = self.servers.iter_mut().filter(|server| server.standing.takes_data());
            serving.for_each(|server| server.standing = Standing::Withdrawing);
        }
    }

    /// The last DATA has arrived, so a paused ASP may begin to leave.
    pub(crate) fn on_flushed(&mut self, now: Time, out: &mut Vec<Builder>) {
        if self.leaving == Some(Leaving::Flush) {
            self.leave(now, out);
        }
    }

    /// Goes on to the next step of leaving that has something to wait for.
    fn leave(&mut self, now: Time, out: &mut Vec<Builder>) {
        let before = out.len();
        while out.len() == before {
            self.leaving = Some(match self.leaving {
                Some(Leaving::Flush) => {
                    let withdrawing = self
                        .servers
                        .iter()
                        .filter(|server| server.standing == Standing::Withdrawing);
                    out.extend(withdrawing.map(|server| {
                        Builder::new(Kind::AspInactive)
                            .numbers(tag::ROUTING_CONTEXT, server.context)
                    }));
                    Leaving::InactiveAck
                }
                Some(Leaving::InactiveAck) => {
                    let registered = self.servers.iter().filter(|server| {
                        server.settings.register.is_some() && server.standing.takes_data()
                    });
                    let contexts = Vec::from_iter(registered.filter_map(|server| server.context));
                    out.extend((!contexts.is_empty()).then(|| {
                        Builder::new(Kind::Deregister).numbers(tag::ROUTING_CONTEXT, contexts)
                    }));
                    Leaving::DeregisterAck
                }
                Some(Leaving::DeregisterAck) => {
                    out.extend((!self.has_left()).then(|| Builder::new(Kind::AspDown)));
                    Leaving::DownAck
                }
                Some(Leaving::DownAck) => {
                    (self.up, self.asked) = (false, false);
                    (self.leaving, self.deadline) = (Some(Leaving::Stragglers), now + ACK_TIMEOUT);
                    return;
                }
                Some(Leaving::Stragglers) | None => return self.stop(),
            });
        }
        self.deadline = now + PARTING;
    }

    /// Answers to earlier requests may still come, and change nothing.
    fn take_while_leaving(&mut self, now: Time, message: &Message<'_>, out: &mut Vec<Builder>) {
        let is_done = match (self.leaving, message.kind) {
            (Some(Leaving::InactiveAck), Kind::AspInactiveAck) => {
                for at in self.named(message).unwrap_or_default() {
                    let standing = &mut self.servers[at].standing;
                    if *standing == Standing::Withdrawing {
                        *standing = Standing::Withdrawn;
                    }
                }
                self.servers.iter().all(|server| server.standing != Standing::Withdrawing)
            }
            (Some(Leaving::DeregisterAck), Kind::DeregisterAck)
            | (Some(Leaving::DownAck), Kind::AspDownAck) => true,
            _ => false,
        };
        if is_done {
            self.leave(now, out);
        }
    }

    fn enter(&mut self, now: Time, at: usize, standing: Standing, out: &mut Vec<Builder>) {
        self.servers[at].standing = standing;
        self.ask(now, at, out);
    }

    /// Sends the request whose acknowledgement the present state waits for, if there is one.
    fn ask(&mut self, now: Time, at: usize, out: &mut Vec<Builder>) {
        let Served { settings, standing, context } = self.servers[at];
        let mode = settings.mode.map(|mode| mode as u32);
        out.push(match (standing, settings.register) {
            (Standing::Registering, Some((point_code, appearance))) => Builder::new(Kind::Register)
                .nested(tag::ROUTING_KEY, |key| {
                    key.number(tag::LOCAL_KEY_IDENTIFIER, at as u32 + 1)
                        .numbers(tag::ROUTING_CONTEXT, settings.routing_context)
                        .numbers(tag::TRAFFIC_MODE, mode)
                        .number(tag::DPC, point_code.0)
                        .numbers(tag::APPEARANCE, appearance)
                }),
            (Standing::Activating, _) => Builder::new(Kind::AspActive)
                .numbers(tag::TRAFFIC_MODE, mode)
                .numbers(tag::ROUTING_CONTEXT, context),
            _ => return,
        });
        self.deadline = self.deadline.min(now + ACK_TIMEOUT);
    }

    /// Takes an acknowledgement, a notification or a registration response.
    pub fn take(
        &mut self,
        now: Time,
        message: &Message<'_>,
        out: &mut Vec<Builder>,
    ) -> Result<(), ErrorCode> {
        match message.kind {
            _ if self.is_leaving() => self.take_while_leaving(now, message, out),
            Kind::AspUpAck => return self.on_up(now, out),
            // RFC 4666 4.3.4.2: the peer has taken us down. The pause keeps that from looping.
            Kind::AspDownAck => self.start(now + ACK_TIMEOUT),
            Kind::RegisterAck => self.on_registered(now, message, out)?,
            Kind::Notify => self.on_notify(now, message, out),
            Kind::AspActiveAck | Kind::AspInactiveAck if self.up => {
                for at in self.named(message)? {
                    let standing = &mut self.servers[at].standing;
                    *standing = match (message.kind, *standing) {
                        (Kind::AspActiveAck, Standing::Activating) => Standing::Active,

                        // RFC 4666 4.3.4.4: not asked for, so we ask to be active again.
                        (Kind::AspInactiveAck, Standing::Active) => {
                            self.deadline = self.deadline.min(now + ACK_TIMEOUT);
                            Standing::Activating
                        }
                        (_, unchanged) => unchanged,
                    };
                }
            }
            _ => return Err(ErrorCode::UnexpectedMessage),
        }
        Ok(())
    }

    /// RFC 4666 4.3.4.1.
    fn on_up(&mut self, now: Time, out: &mut Vec<Builder>) -> Result<(), ErrorCode> {
        let was_active = self.servers.iter().any(|server| server.standing == Standing::Active);
        if self.up && !was_active {
            return Ok(());
        }
        (self.up, self.deadline) = (true, Time::NEVER);
        for at in 0..self.servers.len() {
            let registers = self.servers[at].settings.register.is_some();
            self.enter(
                now,
                at,
                if registers { Standing::Registering } else { Standing::Activating },
                out,
            );
        }
        if was_active { Err(ErrorCode::UnexpectedMessage) } else { Ok(()) }
    }

    fn on_registered(
        &mut self,
        now: Time,
        message: &Message<'_>,
        out: &mut Vec<Builder>,
    ) -> Result<(), ErrorCode> {
        let fields = |value| {
            let result = message.nested(value)?;
            let field = |tag| result.number(tag).ok_or(ErrorCode::MissingParameter);
            Ok((
                field(tag::LOCAL_KEY_IDENTIFIER)?,
                field(tag::REGISTRATION_STATUS)?,
                field(tag::ROUTING_CONTEXT)?,
            ))
        };
        let results: Result<Vec<_>, ErrorCode> =
            message.values(tag::REGISTRATION_RESULT).map(fields).collect();
        for (identifier, status, context) in results? {
            let at = (identifier as usize).wrapping_sub(1);
            let waiting = self.servers.get_mut(at).filter(|s| s.standing == Standing::Registering);
            let Some(server) = waiting else { continue };
            if [Registration::Done, Registration::Already].map(|s| s as u32).contains(&status) {
                server.context = Some(context);
                self.enter(now, at, Standing::Activating, out);
            } else {
                self.refused = Some(status);
            }
        }
        Ok(())
    }

    /// RFC 4666 4.3.4.3 and 4.3.4.5.
    fn on_notify(&mut self, now: Time, message: &Message<'_>, out: &mut Vec<Builder>) {
        let is = |status: Status| message.number(tag::STATUS) == Some(status as u32);
        let needed =
            is(Status::AsPending) || is(Status::AsInactive) || is(Status::InsufficientAsps);
        // An SGP may send Notify about application servers that we do not serve.
        for at in self.named(message).unwrap_or_default() {
            match self.servers[at].standing {
                Standing::Active if is(Status::AlternateAspActive) => {
                    self.servers[at].standing = Standing::Standby;
                }
                Standing::Standby if needed => self.enter(now, at, Standing::Activating, out),
                _ => {}
            }
        }
    }

    /// The servers that a message is about.
    fn named(&self, message: &Message<'_>) -> Result<Vec<usize>, ErrorCode> {
        let contexts: Vec<u32> = message.numbers(tag::ROUTING_CONTEXT).collect();
        let meant = |&at: &usize| {
            contexts.is_empty()
                || self.servers[at].context.is_none_or(|own| contexts.contains(&own))
        };
        let named: Vec<usize> = (0..self.servers.len()).filter(meant).collect();
        if named.is_empty() { Err(ErrorCode::InvalidRoutingContext) } else { Ok(named) }
    }
}
