//! Connection release (Q.714 3.3).

use sigrelay_counters::Reason;
use sigrelay_pipeline::Origin;
use sigrelay_time::Time;
use sigrelay_wire::sccp::{Connection, Kind, Party, Reference, ReleaseCause};

use super::Sections;
use super::send_on;
use super::setup::responding;
use super::transfer::send_nsdu;
use super::{Owner, Section, State};
use crate::context::Context;
use crate::sccp::Timer;
use crate::sccp::routing::Routing;
use crate::sccp::{ConnectionId, Ending, Indication, SubsystemId};

/// The message that has ended a section.
type Last<'m> = Option<(&'m Origin<'m>, &'m Connection<'m>)>;

pub(super) fn tell_owner_of_end(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    cause: Ending,
    last: Last<'_>,
) {
    let owner = sections.disown(own);
    let responding = last
        .and_then(|(origin, message)| responding(cx, routing, sections, origin, message, owner));
    let data = last.map_or(&[][..], |(_, message)| message.data);
    match owner {
        Some(Owner::Coupled(other)) => {
            end(cx, routing, sections, other, cause, responding.as_ref(), data)
        }
        Some(Owner::User(user, connection)) => {
            routing.subsystems.indicate(
                user,
                Indication::Disconnect { connection, cause, responding, data: data.to_vec() },
            );
        }
        None => {}
    }
}

/// The section is over, and only its owner has to be told.
pub(super) fn drop_section(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    cause: Ending,
    last: Last<'_>,
) {
    tell_owner_of_end(cx, routing, sections, own, cause, last);
    sections.free(cx, own);
}

/// Its owner ends it, by whatever its state calls for.
pub(super) fn end(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    cause: Ending,
    responding: Option<&Party>,
    data: &[u8],
) {
    sections.disown(own);
    let Some(section) = sections.section(own) else { return };
    let (network, state, fits) =
        (section.far.network, section.state, data.len() <= Connection::LONGEST_OPTIONAL_DATA);
    let message = Connection { data: if fits { data } else { &[] }, ..Connection::default() };
    match state {
        State::Incoming => {
            let mut title = Vec::new();
            let called =
                responding.map(|party| party.view(cx.topology[network].variant, &mut title));
            let _ = send_on(
                cx,
                routing,
                sections,
                own,
                Connection { kind: Kind::Refused, value: cause.refusal().0, called, ..message },
            );
            sections.free(cx, own);
        }
        // Q.714 3.1.4.2: nothing can be sent before the answer.
        State::Outgoing(_) => section.state = State::Outgoing(Some(cause.release())),
        State::Active => {
            if !fits {
                send_nsdu(cx, routing, sections, own, data);
            }
            sections
                .section(own)
                .into_iter()
                .for_each(|section| section.state = State::Releasing(cause.release(), None));
            let _ = send_on(
                cx,
                routing,
                sections,
                own,
                Connection { kind: Kind::Released, value: cause.release().0, ..message },
            );
            cx.start(Timer::Section(own), cx.topology.sccp.timers.rel);
        }
        State::Releasing(..) => {}
    }
}

/// This SCCP releases the connection, in both directions.
pub(super) fn abort(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    cause: ReleaseCause,
) {
    tell_owner_of_end(cx, routing, sections, own, Ending::Released(cause), None);
    end(cx, routing, sections, own, Ending::Released(cause), None, &[]);
}

/// Q.714 2.3.2, item 2. Returns whether it was sent.
pub(super) fn send_or_abort(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    message: Connection<'_>,
) -> bool {
    let cause = match send_on(cx, routing, sections, own, message) {
        Ok(()) => return true,
        Err(Reason::SccpUnavailable) => ReleaseCause::SCCP_FAILURE,
        Err(Reason::NoRoute | Reason::Unavailable) => ReleaseCause::MTP_FAILURE,
        Err(_) => ReleaseCause::UNQUALIFIED,
    };
    abort(cx, routing, sections, own, cause);
    false
}

/// Q.714 3.3.3.2.
pub(super) fn repeat_release(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    cause: ReleaseCause,
    until: Option<Time>,
) {
    let timers = cx.topology.sccp.timers;
    let until = until.unwrap_or(cx.now + timers.int);
    if cx.now >= until {
        if let Some(Section { far, .. }) = sections.free(cx, own).filter(|_| cx.may_complain()) {
            tracing::warn!(
                "{} does not answer the release of a connection",
                cx.topology[far.network].variant.show(far.node)
            );
        }
        return;
    }
    sections
        .section(own)
        .into_iter()
        .for_each(|section| section.state = State::Releasing(cause, Some(until)));
    let _ = send_on(
        cx,
        routing,
        sections,
        own,
        Connection { kind: Kind::Released, value: cause.0, ..Connection::default() },
    );
    cx.timers.set(Timer::Section(own), until.min(cx.now + timers.repeat_rel));
}

/// One that has just been released by the other side is no fault.
pub(in crate::sccp) fn disconnect(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    user: SubsystemId,
    connection: ConnectionId,
    cause: Ending,
    data: &[u8],
) {
    if let Some((own, _)) = sections.section_of(user, connection) {
        end(cx, routing, sections, own, cause, None, data);
    }
}

pub(in crate::sccp) fn abort_for(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    user: SubsystemId,
    connection: ConnectionId,
    cause: ReleaseCause,
) {
    if let Some((own, _)) = sections.section_of(user, connection) {
        abort(cx, routing, sections, own, cause);
    }
}

pub(in crate::sccp) fn release_all_of(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    user: SubsystemId,
    cause: ReleaseCause,
) {
    let all = sections.of_users.range((user, ConnectionId(0))..=(user, ConnectionId(u32::MAX)));
    for own in Vec::from_iter(all.map(|(_, &own)| own)) {
        abort(cx, routing, sections, own, cause);
    }
}
