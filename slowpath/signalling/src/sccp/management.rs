//! Sends SCCP's management messages.

use sigrelay_counters::Fault;
use sigrelay_tables::{FlowControl, Host, NetworkId, Particular};
use sigrelay_wire::mtp3::{Label, PointCode, Reach};
use sigrelay_wire::sccp::{Address, Form, Management, Service, Ssn, Status, Unitdata};

use super::SubsystemId;
use super::routing::Routing;
use crate::context::Context;

pub(super) fn send_management(
    cx: &mut Context,
    routing: &mut Routing,
    id: NetworkId,
    dpc: PointCode,
    message: Management,
) {
    if let Some((other, dpc)) = cx.destinations.routes().real(id, dpc) {
        let is_own = cx.topology[id].is_own(message.point_code);
        let known = cx.destinations.routes().known_in(other, id, message.point_code);
        return match known.or(is_own.then(|| cx.destinations.known_as(other, dpc))) {
            Some(point_code) => {
                send_management(cx, routing, other, dpc, Management { point_code, ..message })
            }
            None => cx.count(Fault::ManagementUnsent),
        };
    }
    let mut label = Label { dpc, ..routing.own_origin(cx, id, Some(0)).label };
    let network = &cx.topology[id];
    label.priority = if network.flow_control == FlowControl::Priorities { 3 } else { 0 };
    let address =
        Address { point_code: None, ..Address::of(network.variant, dpc, Ssn::MANAGEMENT) };
    let data = &message.to_vec(network.variant);
    let unitdata = Unitdata {
        form: Form::Plain,
        service: Service::Class(0),
        hops: 0,
        called: address,
        calling: address,
        data,
        options: &[],
    };
    // A server whose routing key is one subsystem is also the manager of that.
    let ssn = if dpc == message.point_code { message.ssn } else { Ssn::MANAGEMENT };
    crate::mtp::originate(
        cx,
        id,
        label,
        Particular { ssn: Some(ssn), ..Particular::default() },
        unitdata.to_vec().unwrap_or_default(),
    );
}

/// Q.714 5.3.7.
pub(super) fn broadcast(
    cx: &mut Context,
    routing: &mut Routing,
    id: SubsystemId,
    status: Status,
    informer: Option<PointCode>,
) {
    let shared = cx.shared.clone();
    let subsystem = &shared.topology.sccp.subsystems[id.0];
    for &point in subsystem.concerned.iter().filter(|&&point| Some(point) != informer) {
        if cx.destinations.reach((subsystem.network, point.into())) != Reach::Prohibited {
            let point_code = if let Host::Remote(code) = subsystem.host {
                code
            } else {
                cx.destinations.known_as(subsystem.network, point)
            };
            send_management(
                cx,
                routing,
                subsystem.network,
                point,
                Management { status, ssn: subsystem.ssn, point_code },
            );
        }
    }
}
