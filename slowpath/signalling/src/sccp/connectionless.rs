//! Connectionless control (Q.714 4): datagrams to and from local users.

use sigrelay_counters::{Counter, Reason};
use sigrelay_pipeline::Origin;
use sigrelay_tables::NetworkId;
use sigrelay_wire::mtp3::{Label, PointCode};
use sigrelay_wire::sccp::{
    self, Address, Form, Party, ReturnCause, RouteOn, Service, Ssn, Unitdata, option,
};

use super::routing::Routing;
use super::{Datagram, Indication, SubsystemId};
use crate::context::Context;

pub(super) fn datagram(label: &Label, message: &Unitdata<'_>) -> Datagram {
    let class = if let Service::Class(class) = message.service { class } else { 0 };
    let in_sequence = message.segment().map_or(class & 1 == 1, |segment| segment.in_sequence);
    // An answer would go to such a point code untranslated, and it may be another network's.
    let party = |address: &Address<'_>, labelled| {
        Party::of(
            &Address {
                point_code: address.point_code.filter(|_| address.route_on == RouteOn::Ssn),
                ..*address
            },
            labelled,
        )
    };
    Datagram {
        called: party(&message.called, label.dpc),
        calling: party(&message.calling, label.opc),
        sequence: in_sequence.then_some(label.sls.0.into()),
        return_on_error: message.wants_return(),
        hop_counter: (message.form != Form::Plain).then_some(message.hops),
        importance: message.importance(),
        priority: label.priority,
        data: message.data.to_vec(),
    }
}

/// What the user is given of a message that needs no reassembly.
pub(super) fn indication(label: &Label, message: &Unitdata<'_>) -> Indication {
    match message.service {
        Service::Returned(cause) => {
            Indication::Notice(reversed(datagram(label, message)), ReturnCause(cause))
        }
        Service::Class(_) => Indication::Unitdata(datagram(label, message)),
    }
}

fn reversed(datagram: Datagram) -> Datagram {
    Datagram { called: datagram.calling, calling: datagram.called, ..datagram }
}

/// Settles what a user's called address routes on, and returns its DPC (Q.714 2.3.2, table 1).
pub(super) fn complete_called(
    cx: &Context,
    network: NetworkId,
    called: &mut Party,
) -> Result<PointCode, Reason> {
    let (network, has_ssn) =
        (&cx.topology[network], called.ssn.is_some_and(|ssn| ssn != Ssn::UNKNOWN));
    called.route_on = match (called.point_code, &called.title, has_ssn) {
        (Some(code), ..) if !network.variant.holds(code) => return Err(Reason::NoRoute),
        (Some(_), None, true) => RouteOn::Ssn,
        (Some(_), Some(_), true) => called.route_on,
        (_, Some(_), _) => RouteOn::GlobalTitle,
        (_, None, _) => return Err(Reason::NoTranslation),
    };
    Ok(called.point_code.unwrap_or(network.point_code))
}

/// Q.714 2.7.5.1 a.
pub(super) fn complete_calling(
    cx: &Context,
    from: SubsystemId,
    calling: &mut Party,
    called: &Party,
) {
    let subsystem = cx.subsystem(from);
    calling.ssn.get_or_insert(subsystem.ssn);
    if calling.title.is_none() || calling.route_on == RouteOn::Ssn {
        calling.route_on = RouteOn::Ssn;
        calling.point_code.get_or_insert(cx.topology[subsystem.network].point_code);
        calling.implied &= called.route_on == RouteOn::Ssn;
    }
}

fn send_as(
    cx: &mut Context,
    routing: &mut Routing,
    from: SubsystemId,
    datagram: &Datagram,
    service: Service,
) -> Result<(), Reason> {
    let (network, mut called, mut calling) =
        (cx.subsystem(from).network, datagram.called.clone(), datagram.calling.clone());
    let dpc = complete_called(cx, network, &mut called)?;
    complete_calling(cx, from, &mut calling, &called);
    match datagram.data.len() {
        0 => return Err(Reason::MalformedSccp),
        length if length > Unitdata::LONGEST_DATA => return Err(Reason::SegmentationFailed),
        _ => {}
    }
    let (variant, [mut one, mut other]) = (cx.topology[network].variant, Default::default());
    let importance = datagram.importance.map(|importance| [option::IMPORTANCE, 1, importance & 7]);
    let message = Unitdata {
        form: if datagram.hop_counter.or(datagram.importance).is_some() {
            Form::Extended
        } else {
            Form::Plain
        },
        service,
        hops: datagram.hop_counter.unwrap_or(Unitdata::MOST_HOPS).clamp(1, Unitdata::MOST_HOPS),
        called: called.view(variant, &mut one),
        calling: calling.view(variant, &mut other),
        data: &datagram.data,
        options: importance.as_ref().map_or(&[], |parameter| parameter),
    };
    let mut origin = routing.user_origin(cx, from, datagram.sequence);
    (origin.label.dpc, origin.label.priority) = (dpc, datagram.priority & 3);
    routing
        .route_sccp(cx, network, |tables, outbox| {
            sigrelay_pipeline::send_unitdata(tables, &origin, dpc, message, outbox)
        })
        .map(drop)
}

/// Returns whether it is on its way.
pub(super) fn send_datagram(
    cx: &mut Context,
    routing: &mut Routing,
    from: SubsystemId,
    datagram: Datagram,
) -> bool {
    let class = u8::from(datagram.return_on_error) << 7 | u8::from(datagram.sequence.is_some());
    let Err(reason) = send_as(cx, routing, from, &datagram, Service::Class(class)) else {
        return true;
    };
    if datagram.return_on_error && !matches!(reason, Reason::Screened | Reason::Unreadable) {
        cx.count_unsent(Counter::Returned(reason));
        routing.subsystems.indicate(from, Indication::Notice(datagram, reason.return_cause()));
    } else {
        cx.count_unsent(Counter::Dropped(reason));
    }
    false
}

pub(super) fn return_datagram(
    cx: &mut Context,
    routing: &mut Routing,
    from: SubsystemId,
    datagram: Datagram,
    cause: ReturnCause,
) {
    let service = Datagram {
        hop_counter: datagram.hop_counter.map(|_| Unitdata::MOST_HOPS),
        ..reversed(datagram)
    };
    if let Err(reason) = send_as(cx, routing, from, &service, Service::Returned(cause.0)) {
        cx.count_unsent(Counter::Dropped(reason));
    }
}

pub(super) fn give_back(
    cx: &mut Context,
    routing: &mut Routing,
    origin: &Origin<'_>,
    message: Unitdata<'_>,
    cause: ReturnCause,
) {
    let sent = routing.route_sccp(cx, origin.network, |tables, outbox| {
        sigrelay_pipeline::give_back(tables, origin, message, cause, outbox)
    });
    sent.err().into_iter().for_each(|reason| cx.count_unsent(Counter::Dropped(reason)));
}

/// A worker has discarded a message that this node sent or relayed.
pub(super) fn on_discarded(
    cx: &mut Context,
    routing: &mut Routing,
    network: NetworkId,
    label: Label,
    data: &[u8],
) {
    if let Ok(sccp::Message::Unitdata(message)) =
        sccp::Message::parse(cx.topology[network].variant, data)
        && message.wants_return()
    {
        give_back(
            cx,
            routing,
            &Origin::own(network, label),
            message,
            Reason::Congestion.return_cause(),
        );
    }
}
