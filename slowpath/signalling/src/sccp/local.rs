//! SCCP management of this node's own subsystems (Q.714 5.3 and 5.4), and its messages.

use sigrelay_counters::Fault;
use sigrelay_pipeline::Origin;
use sigrelay_tables::NetworkId;
use sigrelay_wire::mtp3::{Label, PointCode};
use sigrelay_wire::sccp::{Management, ReleaseCause, Ssn, Status};

use super::Timer;
use super::connection::Sections;
use super::connection::release_all_of;
use super::management::{broadcast, send_management};
use super::remote::Remote;
use super::routing::Routing;
use super::{Indication, SubsystemId};
use crate::context::Context;

/// The congestion level in our SSC. A peer then holds back messages of less than the default
/// importance.
const CONGESTION_LEVEL: u8 = 4;
/// Q.714 5.2.7.1: P.
const EVERY: u8 = 8;

/// Q.714 5.3.2.2 and 5.3.3.
pub(super) fn set_own_state(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    id: SubsystemId,
    in_service: bool,
) {
    if routing.subsystems.is_in_service(cx, id) == in_service {
        return;
    }
    let (network, ssn) = (cx.subsystem(id).network, cx.subsystem(id).ssn);
    let settings = &cx.topology[network];
    tracing::info!(
        "network {}: subsystem {} is {}",
        settings.name,
        ssn.0,
        if in_service { "in service" } else { "out of service" }
    );
    let point_code = settings.point_code;
    let news = Indication::State { point_code, ssn, in_service };
    // It is not told of itself.
    if in_service {
        routing.subsystems.tell_users(cx, network, &news);
    }
    routing.subsystems.change_trouble(cx, network, point_code, |trouble| {
        _ = trouble.prohibited.set(ssn, !in_service)
    });
    if !in_service {
        routing.subsystems.tell_users(cx, network, &news);
        release_all_of(cx, routing, sections, id, ReleaseCause::SUBSYSTEM_FAILURE);
    }
    cx.timers.stop(Timer::IgnoreTests(id));
    cx.timers.stop(Timer::Coordination(id));
    broadcast(cx, routing, id, if in_service { Status::Allowed } else { Status::Prohibited }, None);
}

/// A capability point code is shared with a mate, whose traffic must not be stopped.
fn addressed_as(cx: &Context, network: NetworkId, label: &Label) -> PointCode {
    let is_shared = cx.topology[network].capability_codes.contains(&label.dpc);
    if is_shared { cx.destinations.known_as(network, label.opc) } else { label.dpc }
}

/// The response method (Q.714 5.3.2.1).
pub(super) fn answer_for_prohibited(
    cx: &mut Context,
    routing: &mut Routing,
    network: NetworkId,
    label: &Label,
    ssn: Ssn,
) {
    if routing
        .subsystems
        .own(network, ssn)
        .is_some_and(|id| !routing.subsystems.is_in_service(cx, id))
        && !cx.topology[network].is_own(label.opc)
    {
        send_management(
            cx,
            routing,
            network,
            label.opc,
            Management {
                status: Status::Prohibited,
                ssn,
                point_code: addressed_as(cx, network, label),
            },
        );
    }
}

/// Counts the messages that find the slow path too busy (Q.714 5.2.7.1).
#[derive(Default)]
pub(super) struct Overload(u8);

impl Overload {
    pub(super) fn on_message(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        label: &Label,
    ) {
        self.0 = (self.0 + 1) % EVERY;
        if self.0 == 1 {
            let (status, point_code) =
                (Status::Congested(CONGESTION_LEVEL), addressed_as(cx, network, label));
            send_management(
                cx,
                routing,
                network,
                label.opc,
                Management { status, ssn: Ssn::MANAGEMENT, point_code },
            );
        }
    }
}

/// Q.714 5.3.5.2.
pub(super) fn ask_backup(cx: &mut Context, routing: &mut Routing, id: SubsystemId) {
    let (network, ssn) = (cx.subsystem(id).network, cx.subsystem(id).ssn);
    let Some((backup, _)) = cx.subsystem(id).backup else {
        return cx.count(Fault::ManagementUnsent);
    };
    let point_code = cx.destinations.known_as(network, backup);
    send_management(
        cx,
        routing,
        network,
        backup,
        Management { status: Status::OutOfServiceRequest, ssn, point_code },
    );
    cx.start(Timer::Coordination(id), cx.topology.sccp.timers.coord_chg);
}

/// Q.714 5.3.5.3.
pub(super) fn grant(
    cx: &mut Context,
    routing: &mut Routing,
    id: SubsystemId,
    point_code: PointCode,
    ssn: Ssn,
) {
    if cx.subsystem(id).backup != Some((point_code, ssn)) {
        return cx.count(Fault::ManagementUnsent);
    }
    send_management(
        cx,
        routing,
        cx.subsystem(id).network,
        point_code,
        Management { status: Status::OutOfServiceGrant, ssn, point_code },
    );
}

pub(super) fn on_sccp_management(
    cx: &mut Context,
    routing: &mut Routing,
    remote: &mut Remote,
    origin: &Origin<'_>,
    data: &[u8],
) {
    let message = Management::parse(cx.topology[origin.network].variant, data).ok();
    if message.and_then(|message| act_on_management(cx, routing, remote, origin, message)).is_none()
    {
        cx.count(Fault::BadManagement);
    }
}

/// `None` if the message is not valid here.
fn act_on_management(
    cx: &mut Context,
    routing: &mut Routing,
    remote: &mut Remote,
    origin: &Origin<'_>,
    message: Management,
) -> Option<()> {
    let (Management { status, ssn, point_code }, network, sender) =
        (message, origin.network, origin.label.opc);
    let is_own = cx.topology[network].is_own(point_code);
    let own = routing.subsystems.own(network, ssn).filter(|_| is_own);
    // A report about a point is accepted only from a linkset that has a route to it.
    let may_speak =
        |about: PointCode| cx.destinations.hop((network, about.into()), origin.from?).map(drop);
    match status {
        Status::Test => {
            let answers = |&id: &SubsystemId| {
                routing.subsystems.is_in_service(cx, id) && !cx.timers.has(Timer::IgnoreTests(id))
            };
            if own.filter(answers).is_some() {
                send_management(
                    cx,
                    routing,
                    network,
                    sender,
                    Management { status: Status::Allowed, ..message },
                );
            }
        }
        Status::OutOfServiceGrant => {
            may_speak(sender)?;
            let is_backup =
                |id| cx.subsystem(id).backup.is_some_and(|(backup, _)| backup == sender);
            let id = own.filter(|&id| cx.timers.has(Timer::Coordination(id)) && is_backup(id))?;
            cx.timers.stop(Timer::Coordination(id));
            cx.start(Timer::IgnoreTests(id), cx.topology.sccp.timers.ignore_sst);
            routing.subsystems.indicate(id, Indication::CoordConfirm);
            broadcast(cx, routing, id, Status::Prohibited, None);
        }
        _ if is_own || may_speak(point_code).is_none() => return None,
        Status::OutOfServiceRequest => {
            let backup = routing.subsystems.all_own(network).find(|&id| {
                cx.subsystem(id).backup == Some((point_code, ssn))
                    && routing.subsystems.is_in_service(cx, id)
            })?;
            routing.subsystems.indicate(backup, Indication::Coord { point_code, ssn });
        }
        Status::Congested(level) => {
            remote.on_sccp_congested(cx, routing, network, point_code, level)
        }
        Status::Prohibited if ssn <= Ssn::MANAGEMENT => return None,
        Status::Allowed | Status::Prohibited => {
            remote.on_remote_state(cx, routing, network, message, sender)?
        }
    }
    Some(())
}
