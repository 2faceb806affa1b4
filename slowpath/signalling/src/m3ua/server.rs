//! The state of an application server (RFC 4666 4.3.2), which follows from that of its ASPs.

use sigrelay_pipeline::{Command, Serving};
use sigrelay_tables::{
    LinkId, LinksetId, MAX_MEMBERS, Members, NetworkId, Role, Service, Topology,
};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, Status, TrafficMode, tag};

use super::Timer;
use super::errors::Refusal;
use super::labels::Labels;
use super::outbox::{Outbox, Recipient};
use crate::context::Context;
use crate::event::Event;

/// A linkset, and a link's place in it.
pub(crate) type Seat = (LinksetId, usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Down,
    Inactive,
    Active,
    Pending {
        until: Time,
    },
}

impl State {
    fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Inactive => "inactive",
            Self::Active => "active",
            Self::Pending { .. } => "pending",
        }
    }

    fn status(self) -> Option<Status> {
        match self {
            Self::Down => None,
            Self::Inactive => Some(Status::AsInactive),
            Self::Active => Some(Status::AsActive),
            Self::Pending { .. } => Some(Status::AsPending),
        }
    }
}

/// What has happened to one of a server's ASPs.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    /// This member has come up, and is told the state even if that has not changed.
    Joined(usize),
    /// The ASP with this identifier has failed.
    Failed(u32),
    /// An operator has taken its link out of service.
    Deactivated,
}

#[derive(Default)]
pub(crate) struct Server {
    state: State,
    /// The ASPs that are up and count as its own, and so are sent Notify.
    pub(super) present: Members,
    /// Those that have registered for it or been active in it, or have no need to register.
    pub(super) registered: Members,
    pub(super) active: Members,
    pub(super) accepting: Members,
    /// In a double exchange, the links on which we have asked for traffic ourselves.
    pub(super) receiving: Members,
    /// Until when DATA is accepted from ASPs that have been displaced or deactivated.
    pub(super) grace: Option<Time>,
    pub(super) contexts: [Option<u32>; MAX_MEMBERS],
    /// The mode in force while it is active or pending.
    pub(super) mode: Option<TrafficMode>,
    pub(super) labels: Labels,
    /// What its worker was last told.
    serving: Serving,
}

impl Server {
    pub(super) fn deactivate(&mut self, member: usize) {
        self.active.set(member, false);
        self.accepting.set(member, false);
    }

    pub(crate) fn active(&self) -> Members {
        self.active
    }

    pub(crate) fn broadcasts(&self) -> bool {
        self.mode == Some(TrafficMode::Broadcast)
    }

    pub(crate) fn labels(&self) -> &Labels {
        &self.labels
    }

    fn service(&self) -> Service {
        match self.state {
            State::Active => Service::Up,
            State::Pending { .. } => Service::Pending,
            State::Down | State::Inactive => Service::Down,
        }
    }

    pub(super) fn is_available(&self) -> bool {
        self.service() != Service::Down
    }
}

/// One for every linkset. M2PA's are not used.
#[derive(Default)]
pub(crate) struct Servers(Vec<Server>);

impl std::ops::Index<LinksetId> for Servers {
    type Output = Server;

    fn index(&self, id: LinksetId) -> &Server {
        &self.0[id.index()]
    }
}

impl std::ops::IndexMut<LinksetId> for Servers {
    fn index_mut(&mut self, id: LinksetId) -> &mut Server {
        &mut self.0[id.index()]
    }
}

fn responds(topology: &Topology, link: LinkId) -> bool {
    topology[link].protocol.role() != Some(Role::Asp)
}

impl Servers {
    pub(super) fn adopt(&mut self, topology: &Topology) {
        self.0.resize_with(topology.linksets.len(), Server::default);
    }

    /// Makes a link's ASP one of a server's own, or no longer that.
    pub(super) fn set_present(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        (id, member): Seat,
        present: bool,
    ) {
        if self[id].present.contains(member) != present {
            self[id].present.set(member, present);
            self.review(cx, out, id, present.then_some(Cause::Joined(member)));
        }
    }

    pub(crate) fn is_active(&self, &(linkset, member): &Seat) -> bool {
        self[linkset].active.contains(member)
    }

    /// Whether an ASP may ask for this traffic mode.
    pub(super) fn takes_mode(
        &self,
        topology: &Topology,
        id: LinksetId,
        asked: Option<u32>,
    ) -> bool {
        let settled = topology[id].mode.or(self[id].mode);
        asked
            .map(TrafficMode::from_number)
            .is_none_or(|asked| asked.is_some() && settled.or(asked) == asked)
    }

    /// Brings a server's state up to date, and tells its ASPs and its worker.
    pub(super) fn review(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        id: LinksetId,
        cause: Option<Cause>,
    ) {
        let topology = cx.topology.clone();
        cx.changes.mark_linkset(&topology, id);
        let (linkset, server) = (&topology[id], &mut self[id]);
        let (before, was_available, active) =
            (server.state, server.is_available(), server.active.len());
        if server.grace.take_if(|until| *until <= cx.now).is_some() {
            server.accepting = server.active;
        }
        server.labels.keep(server.active);
        let mode = linkset.mode.or(server.mode);
        let needed = if mode == Some(TrafficMode::Override) { 1 } else { linkset.min_active };
        server.state = match before {
            _ if active >= needed || active > 0 && was_available => State::Active,
            // With no ASP to take over, what T(r) queued would only be lost.
            State::Active | State::Pending { .. }
                if matches!(cause, Some(Cause::Deactivated)) && server.present.is_empty() =>
            {
                State::Down
            }
            State::Active if !linkset.recovery.is_zero() => {
                State::Pending { until: cx.now + linkset.recovery }
            }
            State::Pending { until } if cx.now < until => before,
            _ if server.present.is_empty() => State::Down,
            _ => State::Inactive,
        };
        let (state, present, available) = (server.state, server.present, server.is_available());
        server.mode.take_if(|_| !available && active == 0);
        let recovery = if let State::Pending { until } = state { Some(until) } else { None };
        match recovery.into_iter().chain(server.grace).min() {
            Some(at) => cx.timers.set(Timer::Server(id), at),
            None => cx.timers.stop(Timer::Server(id)),
        }

        let serving = Serving {
            accepting: Members(server.accepting.0 | server.receiving.0),
            carrying: if state == State::Active { server.active } else { Members::default() },
            contexts: server.contexts,
            // An ASP's links all lead to one signalling gateway, which wants each message once.
            broadcast: mode == Some(TrafficMode::Broadcast)
                && linkset
                    .links
                    .iter()
                    .all(|&link| responds(&topology, link) || topology[link].retired),
            queueing: available && !linkset.recovery.is_zero(),
        };
        let served = std::mem::replace(&mut server.serving, serving);
        let idle = Members(present.0 & !server.active.0);
        if let Some(status) = state.status() {
            let (newcomer, failed) = match cause {
                Some(Cause::Joined(member)) => (Members(1 << member & present.0), None),
                Some(Cause::Failed(identifier)) => (Members::default(), Some(identifier)),
                Some(Cause::Deactivated) | None => (Members::default(), None),
            };
            self.notify(
                cx,
                out,
                (id, if state == before { newcomer } else { present }),
                status,
                failed,
            );
        }
        if (1..needed.min(served.carrying.len())).contains(&active) {
            self.notify(cx, out, (id, idle), Status::InsufficientAsps, None);
        }
        // After the acknowledgement and the notification, so that queued DATA follows them.
        if serving != served {
            cx.command(Command::Serve { linkset: id, serving });
        }

        if state != before {
            tracing::info!("linkset {}: {}", linkset.name, state.name());
        }
        cx.destinations.set_service(id, self[id].service());
        cx.destinations.commit_service(cx.now, id, None);
        if was_available && !available {
            cx.destinations.forget_route_states(id);
        }
        cx.raise(Event::Server(id));
    }

    /// RFC 4666 4.3.4.5.
    pub(super) fn notify(
        &self,
        cx: &mut Context,
        out: &mut Outbox,
        (id, members): (LinksetId, Members),
        status: Status,
        about: Option<u32>,
    ) {
        let (topology, server) = (cx.topology.clone(), &self[id]);
        for member in
            members.iter().filter(|&member| responds(&topology, topology[id].links[member]))
        {
            let bare = server.accepting.contains(member) && server.contexts[member].is_none();
            let notify = Builder::new(Kind::Notify)
                .number(tag::STATUS, status as u32)
                .numbers(tag::ASP_IDENTIFIER, about)
                .numbers(tag::ROUTING_CONTEXT, topology[id].routing_context.filter(|_| !bare));
            out.send(cx, topology[id].links[member], notify);
        }
    }

    pub(crate) fn recipient(&self, cx: &Context, link: LinkId, linkset: LinksetId) -> Recipient {
        let member = cx.topology[linkset].links.iter().position(|&other| other == link);
        Recipient {
            link,
            linkset,
            context: member.and_then(|member| self[linkset].contexts[member]),
        }
    }

    /// Whether the link's peer may send DATA for this server.
    pub(super) fn takes_data(&self, topology: &Topology, link: LinkId, linkset: LinksetId) -> bool {
        let member = topology[linkset].links.iter().position(|&other| other == link);
        member.is_some_and(|member| self[linkset].serving.accepting.contains(member))
    }

    /// Each active M3UA ASP in a network for which we are the SGP.
    pub(super) fn concerned(&self, topology: &Topology, network: NetworkId) -> Vec<Recipient> {
        let linksets = topology
            .each_linkset()
            .filter(|(_, one)| one.network == network && !one.protocol.is_sua());
        let active = linksets.flat_map(|(linkset, settings)| {
            let server = &self[linkset];
            server.active.iter().map(move |member| Recipient {
                link: settings.links[member],
                linkset,
                context: server.contexts[member],
            })
        });
        active.filter(|to| topology[to.link].protocol.role() == Some(Role::Sgp)).collect()
    }

    /// The link's seats that a message's routing contexts name. With none, it means them all.
    pub(crate) fn named(
        &self,
        topology: &Topology,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<Vec<Seat>, Refusal> {
        let mut own = topology[link].linksets.clone();
        let context_of = |&(linkset, member): &Seat| {
            self[linkset].contexts[member].or(topology[linkset].routing_context)
        };
        // In a double exchange, network management may name either direction.
        let has = |seat: &Seat, context: u32| {
            context_of(seat) == Some(context)
                || !message.kind.is_maintenance()
                    && topology[seat.0].peer_routing_context == Some(context)
        };
        let mut contexts: Vec<u32> = message.numbers(tag::ROUTING_CONTEXT).collect();
        let told =
            !responds(topology, link) && matches!(&own[..], [only] if context_of(only).is_none());
        contexts.retain(|_| !told);
        if !contexts.is_empty() {
            own.retain(|seat| contexts.iter().any(|&context| has(seat, context)));
            contexts.retain(|&context| !own.iter().any(|seat| has(seat, context)));
        }
        if contexts.is_empty() {
            Ok(own)
        } else {
            Err(Refusal { code: ErrorCode::InvalidRoutingContext, contexts, appearance: None })
        }
    }
}
