//! SCCP beyond the workers' relay: local subsystems, connections and management (Q.714 3 to 5).

mod connection;
mod connectionless;
mod local;
mod management;
mod primitives;
mod reassembly;
mod remote;
mod routing;
mod subsystems;

use sigrelay_counters::Fault;
use sigrelay_pipeline::{Origin, Shared, Verdict};
use sigrelay_tables::{Flow, LinkId, LinksetId, NetworkId};
use sigrelay_wire::mtp3::{Label, Msu, PointCode};
use sigrelay_wire::sccp::{
    self, Connection, Reference, ReleaseCause, ReturnCause, Service, Ssn, Unitdata,
};

pub(crate) use connection::LONGEST_NSDU;
use connection::Sections;
use connectionless::{give_back, return_datagram};
use local::Overload;
pub use primitives::{ConnectionId, Datagram, Ending, Indication, PointStatus, Request};
use reassembly::Reassemblies;
use remote::Remote;
use routing::Routing;
use subsystems::Subsystems;

use crate::context::Context;
use crate::destinations::Place;

/// An index into [`sigrelay_tables::Sccp::subsystems`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SubsystemId(pub(crate) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// T(stat.info).
    StatusTest(NetworkId, PointCode, Ssn),
    /// T(coord.chg).
    Coordination(SubsystemId),
    /// T(ignore SST).
    IgnoreTests(SubsystemId),
    /// T(con).
    SccpCongestion(NetworkId, PointCode),
    PointCongestion(NetworkId, PointCode),
    /// Until the workers may be given the subsystems' states again.
    Publication,
    Reassembly(u64),
    /// Whichever a connection section's state calls for.
    Section(Reference),
    /// T(guard).
    Guard,
    /// Until the connections are searched for those that have lost data.
    Gaps,
}

pub(crate) struct Sccp {
    routing: Routing,
    remote: Remote,
    sections: Sections,
    reassemblies: Reassemblies,
    overload: Overload,
}

impl Sccp {
    /// `random` is where the references start.
    pub(crate) fn new(shared: &Shared, random: u32) -> Self {
        Self {
            routing: Routing::new(shared, random),
            remote: Remote::new(&shared.topology),
            sections: Sections::new(random),
            reassemblies: Reassemblies::default(),
            overload: Overload::default(),
        }
    }

    pub(crate) fn subsystems(&self) -> &Subsystems {
        &self.routing.subsystems
    }

    /// The next indication for a user. With none left, the workers are given the subsystems' states.
    pub(crate) fn next_indication(
        &mut self,
        cx: &mut Context,
    ) -> Option<(SubsystemId, Indication)> {
        loop {
            if let next @ Some(_) = self.routing.subsystems.next_indication() {
                return next;
            }
            let Some((network, label, data)) = self.routing.next_looped() else {
                self.routing.subsystems.publish_states(cx);
                return None;
            };
            self.on_message(cx, network, None, &Msu { label, data: &data });
        }
    }

    /// Takes a message for this node's SCCP, whose syntax a worker has checked.
    pub(crate) fn on_message(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        from: Option<LinksetId>,
        msu: &Msu<'_>,
    ) {
        let origin =
            from.map_or(Origin::own(network, msu.label), |from| Origin::of(network, from, msu));
        let variant = cx.topology[network].variant;
        match (sccp::Message::parse(variant, msu.data), Connection::parse(variant, msu.data)) {
            (Ok(sccp::Message::Unitdata(message)), _) => self.on_unitdata(cx, &origin, &message),
            (_, Ok(message)) => connection::on_connection_message(
                cx,
                &mut self.routing,
                &mut self.sections,
                &origin,
                &message,
            ),
            _ => cx.count(Fault::UnexpectedSccp),
        }
    }

    fn on_unitdata(&mut self, cx: &mut Context, origin: &Origin<'_>, message: &Unitdata<'_>) {
        let (routing, ssn) = (&mut self.routing, message.called.ssn.unwrap_or(Ssn::UNKNOWN));
        let user = routing
            .subsystems
            .own(origin.network, ssn)
            .filter(|&user| routing.subsystems.is_in_service(cx, user));
        match (user, message.service) {
            (_, Service::Returned(_)) if ssn == Ssn::MANAGEMENT => {}
            (_, Service::Class(_)) if ssn == Ssn::MANAGEMENT => {
                local::on_sccp_management(cx, routing, &mut self.remote, origin, message.data)
            }
            // The subsystem has gone since the worker checked.
            (None, _) => {
                cx.count(Fault::Undelivered);
                if message.wants_return() {
                    give_back(cx, routing, origin, *message, ReturnCause::SUBSYSTEM_FAILURE);
                }
            }
            (Some(_), Service::Returned(_))
                if message.segment().is_some_and(|segment| !segment.first) =>
            {
                cx.count(Fault::ReassemblyFailed)
            }
            (Some(user), Service::Class(_)) if message.is_segment() => {
                self.reassemblies.reassemble(cx, routing, user, origin, message)
            }
            (Some(user), _) => routing
                .subsystems
                .indicate(user, connectionless::indication(&origin.label, message)),
        }
    }

    /// Returns whether it is on its way.
    pub(crate) fn send_datagram(
        &mut self,
        cx: &mut Context,
        from: SubsystemId,
        datagram: Datagram,
    ) -> bool {
        connectionless::send_datagram(cx, &mut self.routing, from, datagram)
    }

    pub(crate) fn on_request(&mut self, cx: &mut Context, from: SubsystemId, request: Request) {
        let Self { routing, sections, .. } = self;
        match request {
            Request::Unitdata(datagram) => _ = self.send_datagram(cx, from, datagram),
            Request::Return(datagram, cause) => return_datagram(cx, routing, from, datagram, cause),
            Request::State { in_service } => {
                local::set_own_state(cx, routing, sections, from, in_service)
            }
            Request::Coord => local::ask_backup(cx, routing, from),
            Request::CoordResponse { point_code, ssn } => {
                local::grant(cx, routing, from, point_code, ssn)
            }
            Request::Connect { connection, called, calling, data } => {
                connection::connect(
                    cx,
                    routing,
                    sections,
                    (from, connection),
                    (called, calling),
                    &data,
                );
            }
            Request::ConnectResponse { connection, responding, data } => {
                connection::accept(cx, routing, sections, from, connection, responding, &data);
            }
            Request::Data { connection, data } => {
                connection::send_data(cx, routing, sections, from, connection, &data)
            }
            Request::Disconnect { connection, cause, data } => {
                connection::disconnect(cx, routing, sections, from, connection, cause, &data)
            }
        }
    }

    /// Takes back an indication that its user has no room for, or is no longer there for.
    pub(crate) fn take_back(
        &mut self,
        cx: &mut Context,
        from: SubsystemId,
        indication: Indication,
        congested: bool,
    ) {
        let Self { routing, sections, .. } = self;
        cx.count(Fault::Undelivered);
        let (returned, released) = match congested {
            true => (ReturnCause::SUBSYSTEM_CONGESTION, ReleaseCause::SUBSYSTEM_CONGESTION),
            false => (ReturnCause::SUBSYSTEM_FAILURE, ReleaseCause::SUBSYSTEM_FAILURE),
        };
        match indication {
            Indication::Unitdata(datagram) if datagram.return_on_error => {
                return_datagram(cx, routing, from, datagram, returned)
            }
            Indication::Connect { connection, .. } => connection::disconnect(
                cx,
                routing,
                sections,
                from,
                connection,
                Ending::Released(released),
                &[],
            ),
            Indication::ConnectConfirm { connection, .. } | Indication::Data { connection, .. } => {
                connection::abort_for(cx, routing, sections, from, connection, released);
            }
            _ => {}
        }
    }

    pub(crate) fn on_user_gone(&mut self, cx: &mut Context, user: SubsystemId) {
        connection::release_all_of(
            cx,
            &mut self.routing,
            &mut self.sections,
            user,
            ReleaseCause::SUBSYSTEM_FAILURE,
        );
        self.on_request(cx, user, Request::State { in_service: false });
    }

    /// Screens a message of an SUA server, as if it were the equivalent MSU. `data` has its octets.
    pub(crate) fn screen(
        &mut self,
        cx: &mut Context,
        (link, id): (LinkId, LinksetId),
        dpc: Option<PointCode>,
        message: sccp::Message<'_>,
        data: &[u8],
    ) -> Verdict {
        let network = cx.topology[id].network;
        let own = self.routing.own_origin(cx, network, Some(0)).label;
        let msu = Msu { label: Label { dpc: dpc.unwrap_or(own.dpc), ..own }, data };
        self.routing.route_sccp(cx, network, |tables, outbox| {
            outbox.link = Some(link);
            tables.as_for(id, |tables| {
                sigrelay_pipeline::screen_application(tables, id, &msu, message, outbox)
            })
        })
    }

    /// A message has come for a subsystem of ours that is out of service.
    pub(crate) fn on_prohibited(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        label: &Label,
        ssn: Ssn,
    ) {
        local::answer_for_prohibited(cx, &mut self.routing, network, label, ssn);
    }

    pub(crate) fn on_overload(&mut self, cx: &mut Context, network: NetworkId, label: &Label) {
        self.overload.on_message(cx, &mut self.routing, network, label);
    }

    pub(crate) fn on_discarded(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        label: Label,
        data: &[u8],
    ) {
        connectionless::on_discarded(cx, &mut self.routing, network, label, data);
    }

    pub(crate) fn on_point_state(&mut self, cx: &mut Context, place: Place, accessible: bool) {
        self.remote.on_point_state(cx, &mut self.routing, place, accessible);
    }

    pub(crate) fn on_point_congested(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        point: PointCode,
        level: u8,
    ) {
        self.remote.on_point_congested(cx, &mut self.routing, network, point, level);
    }

    pub(crate) fn on_sccp_unavailable(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        point: PointCode,
        cause: u8,
    ) {
        self.remote.on_sccp_unavailable(cx, &mut self.routing, network, point, cause);
    }

    /// The connections are forgotten, and every remote subsystem is taken to be allowed.
    pub(crate) fn restart(&mut self, cx: &mut Context) {
        tracing::info!("SCCP restarts");
        connection::forget_connections(cx, &mut self.routing, &mut self.sections);
        self.remote.forget_remote_states(cx, &mut self.routing);
    }

    /// Starts [`Timer::Gaps`] if a worker has discarded data of a connection.
    pub(crate) fn watch_gaps(&self, cx: &mut Context) {
        connection::watch_gaps(cx);
    }

    /// `user_gaps` finds the connections that have lost data between this node and their user.
    pub(crate) fn expire(
        &mut self,
        cx: &mut Context,
        timer: Timer,
        user_gaps: impl FnOnce(&mut dyn FnMut(Flow) -> bool) -> Vec<(SubsystemId, ConnectionId)>,
    ) {
        let Self { routing, remote, sections, .. } = self;
        match timer {
            Timer::StatusTest(network, point, ssn) => {
                remote.test_subsystem(cx, routing, network, point, ssn)
            }
            Timer::SccpCongestion(network, point) => {
                remote.ease_restriction(cx, routing, network, point)
            }
            Timer::PointCongestion(network, point) => {
                remote.end_point_congestion(cx, routing, network, point)
            }
            Timer::Reassembly(number) => {
                self.reassemblies.on_reassembly_timeout(cx, routing, number)
            }
            Timer::Section(own) => connection::on_section_timeout(cx, routing, sections, own),
            Timer::Guard => sections.end_guard(),
            Timer::Gaps => connection::release_those_with_gaps(cx, routing, sections, user_gaps),
            Timer::Coordination(_) | Timer::IgnoreTests(_) | Timer::Publication => {}
        }
    }
}
