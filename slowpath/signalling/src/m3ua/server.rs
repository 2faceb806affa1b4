//! The state of an application server (RFC 4666 4.3.2), which follows from that of its ASPs.

use sigrelay_pipeline::{Command, Serving};
use sigrelay_tables::{LinksetId, MAX_MEMBERS, Members, Service};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Builder, Kind, Status, TrafficMode, tag};

use crate::Signalling;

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
pub(crate) enum Cause {
    /// This member has come up, and is told the state even if that has not changed.
    Joined(usize),
    /// The ASP with this identifier has failed.
    Failed(u32),
}

#[derive(Default)]
pub(crate) struct Server {
    state: State,
    /// The ASPs that are up and, where they may register, have registered or been active.
    pub(crate) present: Members,
    pub(crate) active: Members,
    pub(crate) accepting: Members,
    /// Until when DATA is accepted from ASPs that another has displaced.
    pub(crate) grace: Time,
    pub(crate) contexts: [Option<u32>; MAX_MEMBERS],
    /// The mode in force while it is active or pending.
    pub(crate) mode: Option<TrafficMode>,
    /// What its worker was last told.
    serving: Serving,
}

impl Server {
    pub(crate) fn deactivate(&mut self, member: usize) {
        self.active.set(member, false);
        self.accepting.set(member, false);
    }

    pub(crate) fn service(&self) -> Service {
        match self.state {
            State::Active => Service::Up,
            State::Pending { .. } => Service::Pending,
            State::Down | State::Inactive => Service::Down,
        }
    }

    fn is_available(&self) -> bool {
        self.service() != Service::Down
    }
}

impl Signalling {
    /// Brings a server's state up to date, and tells its ASPs and its worker.
    pub(crate) fn review_server(&mut self, id: LinksetId, cause: Option<Cause>) {
        self.mark_linkset(id);
        let shared = self.shared.clone();
        let (linkset, server) = (&shared.topology[id], &mut self.servers[id.index()]);
        let (before, was_available, active) =
            (server.state, server.is_available(), server.active.len());
        let service_before = server.service();
        if server.grace != Time::ZERO && server.grace <= self.now {
            (server.accepting, server.grace) = (server.active, Time::ZERO);
        }
        let (mode, grace) = (linkset.mode.or(server.mode), server.grace);
        let needed = if mode == Some(TrafficMode::Override) { 1 } else { linkset.min_active };
        server.state = match before {
            _ if active >= needed || active > 0 && was_available => State::Active,
            State::Active if !linkset.recovery.is_zero() => {
                State::Pending { until: self.now + linkset.recovery }
            }
            State::Pending { until } if self.now < until => before,
            _ if server.present.is_empty() => State::Down,
            _ => State::Inactive,
        };
        let (state, present, available) = (server.state, server.present, server.is_available());
        server.mode.take_if(|_| !available && active == 0);
        let serving = Serving {
            accepting: server.accepting,
            carrying: if state == State::Active { server.active } else { Members::default() },
            contexts: server.contexts,
            // An ASP's links all lead to one signalling gateway, which wants each message once.
            broadcast: mode == Some(TrafficMode::Broadcast)
                && linkset.links.iter().all(|&link| {
                    self.peers[link.index()].responds || shared.topology[link].retired
                }),
            queueing: available && !linkset.recovery.is_zero(),
        };
        let served = std::mem::replace(&mut server.serving, serving);
        let idle = Members(present.0 & !server.active.0);

        if let Some(status) = state.status() {
            let (newcomer, failed) = match cause {
                Some(Cause::Joined(member)) => (Members(1 << member & present.0), None),
                Some(Cause::Failed(identifier)) => (Members::default(), Some(identifier)),
                None => (Members::default(), None),
            };
            self.notify(id, if state == before { newcomer } else { present }, status, failed);
        }
        if (1..needed.min(served.carrying.len())).contains(&active) {
            self.notify(id, idle, Status::InsufficientAsps, None);
        }
        // After the acknowledgement and the notification, so that queued DATA follows them.
        if serving != served {
            self.command(Command::Serve { linkset: id, serving });
        }
        if let State::Pending { until } = state {
            self.wake_at(until);
        }
        if grace != Time::ZERO {
            self.wake_at(grace);
        }
        if state != before {
            let word = match state {
                State::Down => "down",
                State::Inactive => "inactive",
                State::Active => "active",
                State::Pending { .. } => "pending",
            };
            tracing::info!("linkset {}: {word}", linkset.name);
        }
        if self.service(id) != service_before {
            self.on_service_change(id, service_before, None);
        }
        if was_available && !available {
            self.forget_route_states(id);
        }
        self.review_application(id);
    }

    pub(crate) fn run_recovery_timer(&mut self, id: LinksetId) {
        let server = &self.servers[id.index()];
        if matches!(server.state, State::Pending { .. }) || server.grace != Time::ZERO {
            self.review_server(id, None);
        }
    }

    /// RFC 4666 4.3.4.5.
    pub(crate) fn notify(
        &mut self,
        id: LinksetId,
        members: Members,
        status: Status,
        about: Option<u32>,
    ) {
        let shared = self.shared.clone();
        let linkset = &shared.topology[id];
        for member in members.iter() {
            let (link, server) = (linkset.links[member], &self.servers[id.index()]);
            let bare = server.accepting.contains(member) && server.contexts[member].is_none();
            if self.peers[link.index()].responds {
                let notify = Builder::new(Kind::Notify)
                    .number(tag::STATUS, status as u32)
                    .numbers(tag::ASP_IDENTIFIER, about)
                    .numbers(tag::ROUTING_CONTEXT, linkset.routing_context.filter(|_| !bare));
                self.send(link, notify);
            }
        }
    }
}
