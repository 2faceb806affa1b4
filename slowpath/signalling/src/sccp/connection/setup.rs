//! Connection establishment and refusal (Q.714 3.1 and 3.2), and the relay of a CR (2.7.5.2).

use sigrelay_counters::{Fault, Reason};
use sigrelay_pipeline::{Origin, Resolution, resolve};
use sigrelay_tables::{Host, LinksetId, Target};
use sigrelay_wire::mtp3::{Label, PointCode};
use sigrelay_wire::sccp::{
    Address, Connection, Kind, Party, Reference, RefusalCause, ReleaseCause, RouteOn, Ssn,
};

use super::Sections;
use super::release::{abort, end, send_or_abort};
use super::send_towards;
use super::transfer::{LONGEST_NSDU, MOST_PARTIAL, control_inactivity, send_nsdu};
use super::{CLASS, Far, Owner, State};
use crate::context::Context;
use crate::sccp::Timer;
use crate::sccp::connectionless::{complete_called, complete_calling};
use crate::sccp::local::answer_for_prohibited;
use crate::sccp::routing::Routing;
use crate::sccp::{ConnectionId, Ending, Indication, SubsystemId};

fn resolve_request(
    cx: &mut Context,
    routing: &mut Routing,
    origin: &Origin<'_>,
    dpc: PointCode,
    request: &Connection<'_>,
) -> Result<Resolution, Reason> {
    let called = request.called.ok_or(Reason::MalformedSccp)?;
    routing.route_sccp(cx, origin.network, |tables, outbox| {
        resolve(tables, origin, dpc, (called, request.calling), outbox)
    })
}

/// A CR with the calling party's new global title. Its point code stays, since the answer goes there.
fn with_new_calling<'a>(
    resolution: &Resolution,
    request: Connection<'a>,
    title: &'a mut [u8; 16],
) -> Connection<'a> {
    let calling = request.calling.map(|old| {
        let mut new = resolution.calling(&old, title);
        old.point_code.into_iter().for_each(|code| new.set_point_code(code));
        new
    });
    Connection { calling, ..request }
}

/// Sends a CR where it has been resolved to.
fn send_request(
    cx: &mut Context,
    routing: &mut Routing,
    origin: &Origin<'_>,
    resolution: &Resolution,
    request: Connection<'_>,
) -> Result<(), RefusalCause> {
    routing.route_sccp(cx, origin.network, |tables, outbox| {
        let (Target { network, point_code, .. }, mut title) = (resolution.target, [0; 16]);
        let restriction =
            tables.subsystems.trouble(network, point_code).map_or(0, |trouble| trouble.restriction);
        // Q.714 2.6.2, table 2.
        if request.importance.map_or(2, |importance| (importance & 7).min(4)) < restriction {
            return Err(Reason::Restricted.refusal_cause());
        }
        let called = request.called.map(|called| resolution.called(&called, &mut title));
        let mut calling = request.calling;
        if let (Some(calling), Some(choice)) = (&mut calling, resolution.choice)
            && let Some(known) = tables.router().as_known(calling.point_code, choice)
        {
            calling.set_point_code(known);
        }
        let bytes = Connection { called, calling, ..request }
            .to_vec()
            .ok_or(Reason::TooLong.refusal_cause())?;
        outbox.pass(origin, point_code, resolution.choice, bytes);
        Ok(())
    })
}

/// Opens an outgoing section, and sends its CR. Data that does not fit follows the CC, in DT1.
fn request_section(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    (resolution, from): (&Resolution, Option<LinksetId>),
    owner: Owner,
    request: Connection<'_>,
) -> Result<Reference, RefusalCause> {
    let Target { network, point_code: node, ssn, .. } = resolution.target;
    let far = Far { network, node, ssn, reference: Reference::default(), sls: 0, from };
    let (data, later) = match request.data.len() {
        ..=Connection::LONGEST_OPTIONAL_DATA => (request.data, &[][..]),
        length if length > LONGEST_NSDU => return Err(RefusalCause::INCOMPATIBLE_USER_DATA),
        _ if sections.partial_octets > MOST_PARTIAL => {
            return Err(RefusalCause::TRANSIENT_RESOURCES);
        }
        _ => (&[][..], request.data),
    };
    let own = sections.open_section(cx, far, State::Outgoing(None), Some(owner))?;
    sections.section(own).into_iter().for_each(|section| section.partial = later.to_vec());
    sections.partial_octets += later.len();
    let origin = routing.own_origin(cx, network, Some(own.0));
    let request = Connection { source: own, value: CLASS, credit: None, data, ..request };
    send_request(cx, routing, &origin, resolution, request)
        .map(|()| own)
        .inspect_err(|_| _ = sections.free(cx, own))
}

pub(super) fn on_connection_request(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    origin: &Origin<'_>,
    request: &Connection<'_>,
) {
    let (network, calling) = (origin.network, request.calling.as_ref());
    let node = calling.and_then(|calling| calling.point_code).unwrap_or(origin.label.opc);
    let far = Far {
        network,
        node,
        ssn: calling.and_then(|calling| calling.ssn),
        reference: request.source,
        sls: 0,
        from: None,
    };
    let translates = request.called.is_some_and(|called| called.route_on == RouteOn::GlobalTitle);
    let resolution = match request.hops {
        Some(..=1) if translates => Err(Reason::HopCounter),
        _ => resolve_request(cx, routing, origin, origin.label.dpc, request),
    };
    if let (Err(Reason::SubsystemProhibited), Some(Address { ssn: Some(ssn), .. }), false) =
        (&resolution, request.called, translates)
    {
        answer_for_prohibited(cx, routing, network, &origin.label, ssn);
    }
    let request = Connection {
        hops: request.hops.map(|hops| hops.saturating_sub(translates.into())),
        ..*request
    };
    let mut title = [0; 16];
    let request =
        resolution.as_ref().map_or(request, |to| with_new_calling(to, request, &mut title));
    let result = match resolution {
        Err(Reason::Screened | Reason::Unreadable) => {
            return cx.count(Fault::ConnectionRefused);
        }
        Err(reason) => Err(reason.refusal_cause()),
        Ok(resolution) if resolution.choice.is_none() => {
            offer(cx, routing, sections, origin, far, &resolution, &request)
        }
        Ok(resolution) if resolution.couples => {
            couple(cx, routing, sections, far, (&resolution, origin.from), request)
        }
        Ok(resolution) => {
            let mut calling = request.calling.unwrap_or(Address::of(
                cx.topology[network].variant,
                node,
                Ssn::UNKNOWN,
            ));
            calling.set_point_code(node);
            send_request(
                cx,
                routing,
                origin,
                &resolution,
                Connection { calling: Some(calling), ..request },
            )
        }
    };
    if let Err(RefusalCause(value)) = result {
        cx.count(Fault::ConnectionRefused);
        let _ = send_towards(
            cx,
            routing,
            far,
            Connection { kind: Kind::Refused, value, ..Connection::default() },
            Some(origin),
        );
    }
}

/// Q.714 3.1.6.1.
fn offer(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    origin: &Origin<'_>,
    far: Far,
    resolution: &Resolution,
    request: &Connection<'_>,
) -> Result<(), RefusalCause> {
    let user = resolution.target.ssn.and_then(|ssn| routing.subsystems.own(far.network, ssn));
    let takes_connections =
        |&user: &SubsystemId| matches!(cx.subsystem(user).host, Host::Server(_) | Host::Program);
    let user = user.filter(takes_connections).ok_or(RefusalCause::UNEQUIPPED_USER)?;
    let mut ids = std::iter::repeat_with(|| {
        sections.last_incoming = sections.last_incoming.wrapping_add(1);
        ConnectionId(sections.last_incoming | ConnectionId::INCOMING)
    });
    let connection = ids
        .find(|&id| !sections.of_users.contains_key(&(user, id)))
        .ok_or(RefusalCause::UNQUALIFIED)?;
    let far = Far { from: cx.subsystem(user).host.server(), ..far };
    sections.open_section(cx, far, State::Incoming, Some(Owner::User(user, connection)))?;
    let called = Party::of(
        &resolution.called(&request.called.unwrap_or_default(), &mut [0; 16]),
        origin.label.dpc,
    );
    let calling = request.calling.map(|calling| Party::of(&calling, far.node));
    routing.subsystems.indicate(
        user,
        Indication::Connect { connection, called, calling, data: request.data.to_vec() },
    );
    Ok(())
}

/// Q.714 3.1.5.1.
fn couple(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    far: Far,
    (resolution, from): (&Resolution, Option<LinksetId>),
    request: Connection<'_>,
) -> Result<(), RefusalCause> {
    let network = resolution.target.network;
    let own = resolution.choice.map_or(far.node, |choice| cx.topology[choice.linkset].local);
    let (mut title, mut request) = ([0; 16], request);
    if let Some(calling) = request.calling.filter(|_| resolution.crosses) {
        // Its point code is about to be our own.
        let bare = Address { point_code: None, ..calling };
        let new = routing.route_sccp(cx, far.network, |tables, _| {
            tables.converter().address_in([far.network, network], &bare, &mut title)
        });
        request.calling =
            Some(Address { point_code: calling.point_code, ..new.map_err(Reason::refusal_cause)? });
    }
    // The next node is to answer this one, whether or not it couples.
    if let Some(calling) = request.calling.as_mut().filter(|calling| calling.point_code.is_some()) {
        calling.set_point_code(own);
    }
    let far = Far { from: resolution.choice.map(|choice| choice.linkset), ..far };
    let incoming = sections.open_section(cx, far, State::Incoming, None)?;
    // The outgoing section's timer serves both.
    cx.timers.stop(Timer::Section(incoming));
    let outgoing = request_section(
        cx,
        routing,
        sections,
        (resolution, from),
        Owner::Coupled(incoming),
        request,
    )
    .inspect_err(|_| _ = sections.free(cx, incoming))?;
    sections
        .section(incoming)
        .into_iter()
        .for_each(|section| section.owner = Some(Owner::Coupled(outgoing)));
    Ok(())
}

/// Q.714 3.1.4.1.
pub(in crate::sccp) fn connect(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    (user, connection): (SubsystemId, ConnectionId),
    parties: (Party, Option<Party>),
    data: &[u8],
) {
    if sections.of_users.contains_key(&(user, connection)) {
        return cx.count(Fault::UnexpectedSccp);
    }
    if let Err(cause) = try_connect(cx, routing, sections, (user, connection), parties, data) {
        cx.count(Fault::ConnectionRefused);
        routing.subsystems.indicate(
            user,
            Indication::Disconnect {
                connection,
                cause: Ending::Refused(cause),
                responding: None,
                data: Vec::new(),
            },
        );
    }
}

fn try_connect(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    (user, connection): (SubsystemId, ConnectionId),
    (mut called, calling): (Party, Option<Party>),
    data: &[u8],
) -> Result<(), RefusalCause> {
    let (network, mut calling) = (cx.subsystem(user).network, calling.unwrap_or_default());
    let dpc = complete_called(cx, network, &mut called).map_err(Reason::refusal_cause)?;
    complete_calling(cx, user, &mut calling, &called);
    let (variant, [mut one, mut other]) = (cx.topology[network].variant, Default::default());
    let (called, calling) =
        (Some(called.view(variant, &mut one)), Some(calling.view(variant, &mut other)));
    let (request, origin) = (
        Connection { called, calling, data, ..Connection::default() },
        routing.user_origin(cx, user, None),
    );
    let origin = Origin { label: Label { dpc, ..origin.label }, ..origin };
    let resolution =
        resolve_request(cx, routing, &origin, dpc, &request).map_err(Reason::refusal_cause)?;
    request_section(
        cx,
        routing,
        sections,
        (&resolution, origin.from),
        Owner::User(user, connection),
        with_new_calling(&resolution, request, &mut [0; 16]),
    )
    .map(drop)
}

pub(in crate::sccp) fn accept(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    user: SubsystemId,
    connection: ConnectionId,
    responding: Option<Party>,
    data: &[u8],
) {
    match sections.section_of(user, connection) {
        Some((own, State::Incoming)) => {
            send_confirm(cx, routing, sections, own, responding.as_ref(), data)
        }
        _ => cx.count(Fault::UnexpectedSccp),
    }
}

/// Sends CC. Data that does not fit follows it.
fn send_confirm(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    responding: Option<&Party>,
    data: &[u8],
) {
    let (now, fits, mut title) =
        (cx.now, data.len() <= Connection::LONGEST_OPTIONAL_DATA, Vec::new());
    let Some(section) = sections.section(own) else { return };
    (section.state, section.last_heard) = (State::Active, now);
    let network = section.far.network;
    let called = responding
        .map(|party| party.view(cx.topology[network].variant, &mut title))
        .filter(|address| address.check().is_ok());
    let confirm = Connection {
        kind: Kind::Confirm,
        value: CLASS,
        called,
        data: if fits { data } else { &[] },
        ..Connection::default()
    };
    send_or_abort(cx, routing, sections, own, confirm);
    control_inactivity(cx, routing, sections, own);
    if !fits {
        send_nsdu(cx, routing, sections, own, data);
    }
}

/// Q.714 3.1.4.2 and 3.1.5.2.
pub(super) fn on_confirm(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    origin: &Origin<'_>,
    confirm: &Connection<'_>,
    ended: Option<ReleaseCause>,
) {
    let (own, now) = (confirm.destination, cx.now);
    let Some(section) = sections.section(own) else { return };
    (section.state, section.last_heard) = (State::Active, now);
    (section.far.node, section.far.reference) = (origin.label.opc, confirm.source);
    let (owner, waiting) = (section.owner, std::mem::take(&mut section.partial));
    sections.partial_octets -= waiting.len();
    // A class can be lowered, and not raised.
    if confirm.value & 15 != CLASS && ended.is_none() {
        return abort(cx, routing, sections, own, ReleaseCause::INCONSISTENT_DATA);
    }
    send_nsdu(cx, routing, sections, own, &waiting);
    if let Some(cause) = ended {
        return end(cx, routing, sections, own, Ending::Released(cause), None, &[]);
    }
    // If the data could not be sent, the owner has been told of the release.
    if sections.section(own).is_none_or(|section| section.state != State::Active) {
        return;
    }
    control_inactivity(cx, routing, sections, own);
    let responding = responding(cx, routing, sections, origin, confirm, owner);
    match owner {
        Some(Owner::Coupled(other)) => {
            send_confirm(cx, routing, sections, other, responding.as_ref(), confirm.data)
        }
        Some(Owner::User(user, connection)) => {
            routing.subsystems.indicate(
                user,
                Indication::ConnectConfirm { connection, responding, data: confirm.data.to_vec() },
            );
        }
        None => {}
    }
}

/// The responding address of a CC or CREF, as its section's owner is to have it.
pub(super) fn responding(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    origin: &Origin<'_>,
    message: &Connection<'_>,
    owner: Option<Owner>,
) -> Option<Party> {
    let mut party = Party::of(message.called.as_ref()?, origin.label.opc);
    if let Some(Owner::Coupled(other)) = owner
        && let network = sections.section(other)?.far.network
        && network != origin.network
    {
        let (bare, mut title) = (Address { point_code: None, ..message.called? }, [0; 16]);
        let new = routing.route_sccp(cx, network, |tables, _| {
            tables.converter().address_in([origin.network, network], &bare, &mut title)
        });
        party = Party::global(Party::of(&new.ok()?, origin.label.opc).title?, party.ssn);
    }
    Some(party)
}
