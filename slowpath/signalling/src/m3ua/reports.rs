//! What peers tell us of destinations, and our audit of them (RFC 4666 4.5.2 and 4.5.3).

use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId, Role};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{ErrorCode, Kind, Message, tag};
use sigrelay_wire::mtp3::{Affected, Reach, Si};

use super::errors::Refusal;
use super::outbox::{Outbox, kind_of};
use super::server::Servers;
use super::{Timer, ssnm};
use crate::context::Context;
use crate::event::{Event, Unavailable};

/// A wider route is not audited on activation, since some gateways answer for each of its point
/// codes. Their answers to traffic tell what matters.
const WIDEST_AUDIT: u8 = 8;
/// How many quiet exceptions one audit names.
const QUIET_AUDITED: usize = 32;

/// Checks a network management message. Returns the linksets that it is for, as far as the link can
/// afford the work.
pub(super) fn check(
    cx: &mut Context,
    servers: &Servers,
    link: LinkId,
    message: &Message<'_>,
) -> Result<Vec<LinksetId>, Refusal> {
    let topology = cx.topology.clone();
    let is_report = !matches!(message.kind, Kind::Daud | Kind::Scon);
    let is_expected = |&linkset: &LinksetId| {
        !is_report
            || topology[link].protocol.role() != Some(Role::Sgp)
            || topology[linkset].accepts_ssnm
    };
    if !topology[link].linksets.iter().any(|seat| is_expected(&seat.0)) {
        return Err(ErrorCode::UnexpectedMessage.into());
    }
    let mut linksets =
        Vec::from_iter(servers.named(&topology, link, message)?.into_iter().map(|seat| seat.0));
    linksets.retain(is_expected);
    if linksets.is_empty() {
        return Err(ErrorCode::UnexpectedMessage.into());
    }
    if let Some(appearance) = message.number(tag::APPEARANCE) {
        linksets.retain(|&linkset| topology[linkset].appearance == Some(appearance));
    }
    let affected = Vec::from_iter(message.affected());
    if linksets.is_empty() {
        return Err(ErrorCode::InvalidAppearance.into());
    }
    if level(message) > Some(3)
        || message.kind == Kind::Dupu && !matches!(affected[..], [Affected { mask: 0, .. }])
    {
        return Err(ErrorCode::InvalidParameterValue.into());
    }
    let ranges = Affected::merged(&affected);
    linksets.retain(|&linkset| {
        let named = ranges.iter().map(|&range| {
            cx.destinations.routes().within(topology[linkset].network, range).count()
        });
        let work = if message.kind == Kind::Dupu {
            4 * topology.links.len()
        } else {
            affected.len() + named.sum::<usize>()
        };
        cx.affords(link, work)
    });
    Ok(linksets)
}

fn level(message: &Message<'_>) -> Option<u8> {
    message.number(tag::CONGESTION).filter(|_| message.kind == Kind::Scon).map(|word| word as u8)
}

/// A DUPU is accepted only from a linkset that has a route to the destination.
pub(super) fn on_dupu(
    cx: &mut Context,
    out: &mut Outbox,
    servers: &Servers,
    from: LinksetId,
    message: &Message<'_>,
) {
    let (network, user_cause) =
        (cx.topology[from].network, message.number(tag::USER_CAUSE).unwrap_or(0));
    let (user, cause) = (Si(user_cause as u8), (user_cause >> 16) as u8);
    let Some(about) =
        message.affected().find(|&about| cx.destinations.hop((network, about), from).is_some())
    else {
        return;
    };
    if user == Si::SCCP {
        cx.raise(Event::SccpUnavailable(network, about.point_code, cause));
    }
    for (network, point) in cx.destinations.names(network, about.point_code) {
        let about = Unavailable { network, point, user, cause };
        for to in servers.concerned(&cx.topology, network) {
            ssnm::send_dupu(cx, out, to, about);
        }
        cx.raise(Event::Dupu(about));
    }
}

pub(super) fn on_scon(cx: &mut Context, from: LinksetId, message: &Message<'_>) {
    let (network, level) = (cx.topology[from].network, level(message).unwrap_or(1));
    for codes in Affected::merged(&Vec::from_iter(message.affected())) {
        if level > 0 {
            cx.destinations.single_out(cx.now, (network, codes), from);
        }
        for meant in cx.destinations.behind(from, codes) {
            cx.destinations.on_remote_congestion(cx.now, from, (network, meant), level);
            if meant.mask == 0 {
                cx.raise(Event::PointCongested(network, meant.point_code, level));
            }
        }
    }
}

/// DUNA, DAVA or DRST, about the routes through one linkset.
pub(super) fn on_route_states(cx: &mut Context, from: LinksetId, message: &Message<'_>) {
    let states = [Reach::Allowed, Reach::Restricted, Reach::Prohibited];
    let Some(reach) = states.into_iter().find(|&reach| kind_of(reach) == message.kind) else {
        return;
    };
    for codes in Affected::merged(&Vec::from_iter(message.affected())) {
        cx.destinations.on_route_state(cx.now, from, codes, reach);
    }
}

/// The destinations behind a linkset that an audit names.
///
/// On activation that is each of them. Later it is those that are not allowed, where the quiet
/// exceptions take turns.
fn audited(cx: &Context, id: LinksetId, is_activation: bool, interval: Duration) -> Vec<Affected> {
    let (linkset, destinations) = (&cx.topology[id], &cx.destinations);
    let is_doubtful = |&codes: &Affected| {
        destinations
            .hop((linkset.network, codes), id)
            .is_some_and(|hop| hop.reach() != Reach::Allowed)
            || is_activation
                && codes != linkset.adjacent.into()
                && codes.mask <= WIDEST_AUDIT
                && !destinations.is_quiet((linkset.network, codes))
    };
    let doubtful = destinations.via(id).iter().copied().filter(is_doubtful);
    let (quiet, mut named): (Vec<_>, Vec<_>) =
        doubtful.partition(|&codes| destinations.is_quiet((linkset.network, codes)));
    // A peer with quiet exceptions has shown that it answers for each point code.
    if destinations.via(id).iter().any(|&codes| destinations.is_quiet((linkset.network, codes))) {
        named.retain(|codes| codes.mask <= WIDEST_AUDIT);
    }
    let (mut turns, round) =
        (quiet.chunks(QUIET_AUDITED), (cx.now - Time::ZERO).as_nanos() / interval.as_nanos());
    named.extend(turns.nth(round as usize % turns.len().max(1)).unwrap_or_default());
    named
}

/// RFC 4666 4.5.3.
pub(super) fn audit(
    cx: &mut Context,
    out: &mut Outbox,
    servers: &Servers,
    link: LinkId,
    is_activation: bool,
) {
    let topology = cx.topology.clone();
    let Some(settings) = topology[link].protocol.adaptation() else { return };
    for &(id, _) in topology[link].linksets.iter().filter(|seat| servers.is_active(seat)) {
        let (to, codes) = (
            servers.recipient(cx, link, id),
            audited(cx, id, is_activation, settings.audit_interval),
        );
        out.send_affected(cx, to, Kind::Daud, &codes);
    }
    cx.start(Timer::Audit(link), settings.audit_interval);
}
