//! Data transfer and inactivity control (Q.714 3.4 and 3.5).

use std::time::Duration;

use sigrelay_counters::Fault;
use sigrelay_tables::Flow;
use sigrelay_wire::sccp::{Connection, Kind, Reference, ReleaseCause};

use super::Sections;
use super::release::{abort, send_or_abort};
use super::{CLASS, Owner, Section, State};
use crate::context::Context;
use crate::sccp::Timer;
use crate::sccp::routing::Routing;
use crate::sccp::{ConnectionId, Indication, SubsystemId};

pub(crate) const LONGEST_NSDU: usize = 32 << 10;
/// The most octets of incomplete NSDUs, on all connections together.
pub(super) const MOST_PARTIAL: usize = 64 << 20;
const SWEEP: Duration = Duration::from_millis(200);

pub(in crate::sccp) fn send_data(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    user: SubsystemId,
    connection: ConnectionId,
    data: &[u8],
) {
    match sections.section_of(user, connection) {
        Some((own, State::Active)) if (1..=LONGEST_NSDU).contains(&data.len()) => {
            send_nsdu(cx, routing, sections, own, data)
        }
        found => {
            cx.count(Fault::UnexpectedSccp);
            // A connection must not go on with a gap in its data.
            found
                .into_iter()
                .for_each(|(own, _)| abort(cx, routing, sections, own, ReleaseCause::UNQUALIFIED));
        }
    }
}

/// Q.714 3.5.3.
pub(super) fn send_nsdu(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
    data: &[u8],
) {
    let mut parts = data.chunks(Connection::LONGEST_DATA);
    while let Some(data) = parts.next()
        && send_or_abort(
            cx,
            routing,
            sections,
            own,
            Connection {
                kind: Kind::Data,
                value: (parts.len() > 0).into(),
                data,
                ..Connection::default()
            },
        )
    {}
}

pub(super) fn on_data(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    message: &Connection<'_>,
) {
    let own = message.destination;
    let Some(section) = sections.all.get_mut(&own) else { return };
    let (user, connection) = match section.owner {
        Some(Owner::User(user, connection)) => (user, connection),
        Some(Owner::Coupled(other)) => {
            send_or_abort(cx, routing, sections, other, *message);
            return;
        }
        None => return,
    };
    let more = message.value & 1 == 1;
    if section.partial.len() + message.data.len() > LONGEST_NSDU
        || more && sections.partial_octets > MOST_PARTIAL
    {
        cx.count(Fault::ReassemblyFailed);
        return abort(cx, routing, sections, own, ReleaseCause::NETWORK_CONGESTION);
    }
    section.partial.extend_from_slice(message.data);
    sections.partial_octets += message.data.len();
    if !more {
        let data = std::mem::take(&mut section.partial);
        sections.partial_octets -= data.len();
        routing.subsystems.indicate(user, Indication::Data { connection, data });
    }
}

pub(in crate::sccp) fn watch_gaps(cx: &mut Context) {
    if cx.shared.gaps.has_changed() && !cx.timers.has(Timer::Gaps) {
        cx.start(Timer::Gaps, SWEEP);
    }
}

/// Releases the connections of which a worker has discarded data. `of_users` finds those whose gap
/// is between this node and their user.
pub(in crate::sccp) fn release_those_with_gaps(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    of_users: impl FnOnce(&mut dyn FnMut(Flow) -> bool) -> Vec<(SubsystemId, ConnectionId)>,
) {
    let (broken, sessions) = cx.shared.gaps.sweep(|has_gap| {
        // A section that awaits its CC keeps its mark, since the CC may not have been read yet.
        let broken = sections.all.iter().filter(|&(own, Section { far, state, .. })| {
            !matches!(state, State::Releasing(..))
                && (has_gap(Flow::FromNode(far.node, own.0))
                    | has_gap(Flow::ToNode(far.node, far.reference.0)))
                && *state == State::Active
        });
        (Vec::from_iter(broken.map(|(&own, _)| own)), of_users(has_gap))
    });
    let sessions = Vec::from_iter(
        sessions
            .into_iter()
            .filter_map(|(user, connection)| Some(sections.section_of(user, connection)?.0)),
    );
    for own in broken.into_iter().chain(sessions) {
        abort(cx, routing, sections, own, ReleaseCause::NETWORK_CONGESTION);
    }
    watch_gaps(cx);
}

/// Acts on T(ias) or T(iar), if either has expired, and sets the section's timer for the next.
pub(super) fn control_inactivity(
    cx: &mut Context,
    routing: &mut Routing,
    sections: &mut Sections,
    own: Reference,
) {
    let (now, timers) = (cx.now, cx.topology.sccp.timers);
    let Some(section) = sections.section(own).filter(|section| section.state == State::Active)
    else {
        return;
    };
    let (mut quiet, silent) = (section.last_sent + timers.ias, section.last_heard + timers.iar);
    if now >= silent {
        return abort(cx, routing, sections, own, ReleaseCause::INACTIVITY);
    }
    if now >= quiet {
        if !send_or_abort(
            cx,
            routing,
            sections,
            own,
            Connection { kind: Kind::InactivityTest, value: CLASS, ..Connection::default() },
        ) {
            return;
        }
        quiet = now + timers.ias;
    }
    cx.timers.set(Timer::Section(own), quiet.min(silent));
}
