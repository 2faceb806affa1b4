//! Connection-oriented control for protocol class 2 (Q.714 3), at an end node and at a relay node
//! with coupling. Either has sections, and a section's owner is a user or another section.

mod references;
mod release;
mod sections;
mod setup;
mod transfer;

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_pipeline::{Origin, resolve, resolve_established};
use sigrelay_tables::{Flow, LinksetId, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{
    Address, Connection, ErrorCause, Kind, Reference, RefusalCause, ReleaseCause, Ssn,
};

pub(super) use release::{abort_for, disconnect, release_all_of};
pub(super) use sections::Sections;
pub(super) use setup::{accept, connect};
pub(crate) use transfer::LONGEST_NSDU;
pub(super) use transfer::{release_those_with_gaps, send_data, watch_gaps};

use super::{ConnectionId, Ending, SubsystemId};
use crate::context::Context;
use crate::sccp::Timer;
use crate::sccp::routing::Routing;
use release::{abort, drop_section, end, repeat_release, tell_owner_of_end};
use setup::{on_confirm, on_connection_request};
use transfer::{control_inactivity, on_data};

const CLASS: u8 = 2;

/// Q.714 annex A. An incoming release is completed at once, so there is no c5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// c2.
    Incoming,
    /// c3, with the cause if its owner has already ended it.
    Outgoing(Option<ReleaseCause>),
    /// c4.
    Active,
    /// c6, with when T(int) expires, once it runs.
    Releasing(ReleaseCause, Option<Time>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owner {
    User(SubsystemId, ConnectionId),
    Coupled(Reference),
}

/// The far end of a section.
#[derive(Clone, Copy)]
struct Far {
    network: NetworkId,
    node: PointCode,
    /// A routing key may need it.
    ssn: Option<Ssn>,
    reference: Reference,
    sls: u8,
    /// The linkset whose routes by origin its messages take.
    from: Option<LinksetId>,
}

struct Section {
    far: Far,
    state: State,
    owner: Option<Owner>,
    last_sent: Time,
    last_heard: Time,
    /// The start of the user's data, while the M-bit is set. Before the CC, what did not fit the CR.
    partial: Vec<u8>,
}

/// Sends a message that is routed by its label alone.
fn send_towards(
    cx: &mut Context,
    routing: &mut Routing,
    far: Far,
    message: Connection<'_>,
    answers: Option<&Origin<'_>>,
) -> Result<(), Reason> {
    let origin = answers.copied().unwrap_or_else(|| Origin {
        from: far.from,
        ..routing.own_origin(cx, far.network, Some(far.sls.into()))
    });
    let (called, bytes) = (
        Address { ssn: far.ssn, ..Address::default() },
        Connection { destination: far.reference, ..message }.to_vec(),
    );
    let sent = routing.route_sccp(cx, far.network, |tables, outbox| {
        let choice = match tables.topology[far.network].is_own(far.node) {
            true => None,
            false if answers.is_none() => {
                resolve_established(tables, &origin, far.node, called, outbox)?.choice
            }
            false => resolve(tables, &origin, far.node, (called, None), outbox)?.choice,
        };
        outbox.pass(&origin, far.node, choice, bytes.ok_or(Reason::TooLong)?);
        Ok(())
    });
    sent.inspect_err(|&reason| cx.count_unsent(Counter::Dropped(reason)))
}

fn send_on(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    message: Connection<'_>,
) -> Result<(), Reason> {
    let now = cx.now;
    let section = sections.section(own).ok_or(Reason::Unavailable)?;
    section.last_sent = now;
    let far = section.far;
    send_towards(cx, routing, far, Connection { source: own, ..message }, None)
}

/// Answers from what a message itself says, and touches no section.
fn answer_stray(
    cx: &mut Context,
    routing: &mut Routing,
    origin: &Origin<'_>,
    message: &Connection<'_>,
    kind: Kind,
    value: u8,
) {
    let far = Far {
        network: origin.network,
        node: origin.label.opc,
        ssn: None,
        reference: message.source,
        sls: 0,
        from: None,
    };
    let _ = send_towards(
        cx,
        routing,
        far,
        Connection { kind, source: message.destination, value, ..Connection::default() },
        Some(origin),
    );
}

/// Q.714 table B.2.
pub(super) fn on_connection_message(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    origin: &Origin<'_>,
    message: &Connection<'_>,
) {
    let named = message
        .calling
        .and_then(|calling| calling.point_code)
        .filter(|_| message.kind == Kind::Request);
    // A relay may send a local user's own request back here.
    let source = sections.all.get(&message.source);
    let named = named.filter(|_| {
        !matches!(
            source,
            Some(Section { state: State::Outgoing(_), owner: Some(Owner::User(..)), .. })
        )
    });
    // The answers to it would come straight back to this node, and could loop for ever.
    if origin.from.is_some()
        && [origin.label.opc]
            .into_iter()
            .chain(named)
            .any(|code| cx.topology[origin.network].is_own(code))
    {
        return cx.count(Fault::UnexpectedSccp);
    }
    if message.kind == Kind::Request {
        return on_connection_request(cx, routing, sections, origin, message);
    }
    let own = message.destination;
    let section = sections.all.get(&own).filter(|section| section.far.network == origin.network);
    let mismatch = match section {
        None => Some(ErrorCause::UNASSIGNED_REFERENCE),
        Some(Section { state: State::Outgoing(_), .. }) => None,
        Some(_) if matches!(message.kind, Kind::Confirm | Kind::Refused) => None,
        Some(section) if section.far.node != origin.label.opc => {
            Some(ErrorCause::POINT_CODE_MISMATCH)
        }
        Some(section) => (message.kind.has_source() && section.far.reference != message.source)
            .then_some(ErrorCause::INCONSISTENT_REFERENCE),
    };
    let (state, guarded) = (section.map(|section| section.state), sections.guarded.contains(&own));
    match (message.kind, mismatch, state) {
        (_, None, Some(state)) => {
            return act_in_state(cx, routing, sections, origin, state, message);
        }
        // Both ends have released at once.
        (Kind::Released, _, None) => {
            return answer_stray(cx, routing, origin, message, Kind::ReleaseComplete, 0);
        }
        (Kind::Confirm, Some(cause), None) if !guarded => {
            answer_stray(cx, routing, origin, message, Kind::Error, cause.0)
        }
        (Kind::Released, Some(cause), _) => {
            answer_stray(cx, routing, origin, message, Kind::Error, cause.0)
        }
        (Kind::InactivityTest, Some(ErrorCause::INCONSISTENT_REFERENCE), Some(State::Active)) => {
            answer_stray(
                cx,
                routing,
                origin,
                message,
                Kind::Released,
                ReleaseCause::INCONSISTENT_DATA.0,
            );
            abort(cx, routing, sections, own, ReleaseCause::INCONSISTENT_DATA);
        }
        _ => {}
    }
    cx.count(Fault::UnexpectedSccp);
}

/// Q.714 table B.3.
fn act_in_state(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    origin: &Origin<'_>,
    state: State,
    message: &Connection<'_>,
) {
    let (own, now) = (message.destination, cx.now);
    if !matches!(message.kind, Kind::Confirm | Kind::Refused) {
        sections.section(own).into_iter().for_each(|section| section.last_heard = now);
    }
    let has_gap = cx.shared.gaps.has(Flow::FromNode(origin.label.opc, own.0));
    match (state, message.kind) {
        (State::Outgoing(ended), Kind::Confirm) => {
            on_confirm(cx, routing, sections, origin, message, ended)
        }
        (State::Outgoing(_), Kind::Refused) => drop_section(
            cx,
            routing,
            sections,
            own,
            Ending::Refused(RefusalCause(message.value)),
            Some((origin, message)),
        ),
        (State::Outgoing(_), _) => {
            cx.count(Fault::UnexpectedSccp);
            drop_section(
                cx,
                routing,
                sections,
                own,
                Ending::Refused(RefusalCause::UNQUALIFIED),
                None,
            );
        }
        (State::Active, Kind::Data) if has_gap => {
            abort(cx, routing, sections, own, ReleaseCause::NETWORK_CONGESTION);
        }
        (State::Active, Kind::Data) => on_data(cx, routing, sections, message),
        (State::Active, Kind::InactivityTest) if message.value & 15 == CLASS => {}
        (State::Active, Kind::InactivityTest) => {
            abort(cx, routing, sections, own, ReleaseCause::INCONSISTENT_DATA)
        }
        (State::Active, Kind::Released) => {
            let _ = send_on(
                cx,
                routing,
                sections,
                own,
                Connection { kind: Kind::ReleaseComplete, ..Connection::default() },
            );
            let cause = if has_gap {
                ReleaseCause::NETWORK_CONGESTION
            } else {
                ReleaseCause(message.value)
            };
            drop_section(
                cx,
                routing,
                sections,
                own,
                Ending::Released(cause),
                Some((origin, message)),
            );
        }
        // Q.714 3.8.6.
        (State::Active, Kind::Error)
            if ErrorCause(message.value) == ErrorCause::SERVICE_CLASS_MISMATCH =>
        {
            abort(cx, routing, sections, own, ReleaseCause::REMOTE_PROCEDURE_ERROR);
        }
        (State::Active, Kind::Error)
        | (State::Releasing(..), Kind::Released | Kind::ReleaseComplete | Kind::Error) => {
            drop_section(
                cx,
                routing,
                sections,
                own,
                Ending::Released(ReleaseCause::REMOTE_PROCEDURE_ERROR),
                None,
            );
        }
        _ => cx.count(Fault::UnexpectedSccp),
    }
}

pub(super) fn on_section_timeout(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
) {
    let Some(state) = sections.section(own).map(|section| section.state) else { return };
    let late = Ending::Refused(RefusalCause::ESTABLISHMENT_TIMER);
    match state {
        State::Incoming => {
            tell_owner_of_end(cx, routing, sections, own, late, None);
            end(cx, routing, sections, own, late, None, &[]);
        }
        State::Outgoing(_) => drop_section(cx, routing, sections, own, late, None),
        State::Active => control_inactivity(cx, routing, sections, own),
        State::Releasing(cause, until) => repeat_release(cx, routing, sections, own, cause, until),
    }
}

/// Q.714 3.8.2.
pub(super) fn forget_connections(cx: &mut Context, routing: &mut Routing, sections: &mut Sections) {
    let guard = cx.topology.sccp.timers.guard;
    for own in Vec::from_iter(sections.all.keys().copied()) {
        // Nothing is sent, not even on the section that this is coupled to.
        sections
            .section(own)
            .map(|section| section.owner.take_if(|owner| matches!(owner, Owner::Coupled(_))));
        drop_section(
            cx,
            routing,
            sections,
            own,
            Ending::Released(ReleaseCause::SCCP_FAILURE),
            None,
        );
        sections.references.freeze(own, cx.now + guard);
        sections.guarded.insert(own);
    }
    cx.start(Timer::Guard, guard);
}
