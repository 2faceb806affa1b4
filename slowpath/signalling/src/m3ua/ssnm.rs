//! What we tell ASPs of destinations, unasked (RFC 4666 4.5.1).

use std::collections::BTreeSet;

use sigrelay_tables::{LinksetId, Role};
use sigrelay_wire::m3ua::{Kind, tag};
use sigrelay_wire::mtp3::Reach;

use super::outbox::{Outbox, Recipient, Statements};
use super::server::Servers;
use crate::context::Context;
use crate::destinations::Place;
use crate::event::{Event, Unavailable};

fn reach(cx: &Context, place: Place) -> Reach {
    if cx.is_stopping { Reach::Prohibited } else { cx.destinations.reach(place) }
}

/// A destination's state as seen from one linkset. A route back through that linkset does not count.
pub(super) fn reach_from(cx: &Context, asker: LinksetId, place @ (network, codes): Place) -> Reach {
    let (topology, destinations, adjacent) =
        (&cx.topology, &cx.destinations, cx.topology[asker].adjacent);
    let sets = destinations
        .routes()
        .covering(network, codes)
        .into_iter()
        .flat_map(|to| to.sets_for(asker));
    let mut usable = sets.flatten().filter(|hop| destinations.handicap(hop).is_some());
    let is_near = codes == adjacent.into()
        || destinations.real(place) != place
        || codes.mask == 0 && topology[network].is_own(codes.point_code);
    if !is_near && usable.all(|hop| topology[hop.linkset].adjacent == adjacent) {
        return Reach::Prohibited;
    }
    reach(cx, place)
}

/// The states to announce for some destinations. The widest comes first, since a later message
/// overrides an earlier one.
fn in_order(cx: &Context, places: impl Iterator<Item = Place>) -> Statements {
    let mut all = Vec::from_iter(
        places.flat_map(|place| cx.destinations.statements(place, |part| reach(cx, part))),
    );
    all.sort_unstable_by_key(|&(reach, codes)| (std::cmp::Reverse(codes.mask), reach, codes));
    all.dedup();
    all.into()
}

/// Tells an ASP that is active again what can be reached, since it may have missed a DAVA.
pub(super) fn remind(cx: &mut Context, out: &mut Outbox, to: Recipient) {
    let (network, work) = (cx.topology[to.linkset].network, cx.destinations.news.announced().len());
    if cx.topology[to.link].protocol.role() == Some(Role::Sgp) && cx.affords(to.link, work) {
        let announced = cx.destinations.news.announced().iter();
        let open =
            announced.filter(|&(place, &reach)| place.0 == network && reach == Reach::Allowed);
        let statements = in_order(cx, open.map(|(&place, _)| place));
        out.announce(cx, to, &statements);
    }
}

/// Announces those of these destinations whose state is not the one that was last announced.
pub(super) fn tell(
    cx: &mut Context,
    out: &mut Outbox,
    servers: &Servers,
    places: &BTreeSet<Place>,
) {
    let mut news = Vec::from_iter(places.iter().copied());
    news.retain(|&place| {
        let reach = reach(cx, place);
        let before = cx.destinations.news.announce(place, reach);
        if (before == Reach::Prohibited) != (reach == Reach::Prohibited) {
            cx.raise(Event::Accessible(place, reach != Reach::Prohibited));
        }
        before != reach
    });
    for places in news.chunk_by(|a, b| a.0 == b.0) {
        let statements = in_order(cx, places.iter().copied());
        for to in servers.concerned(&cx.topology, places[0].0) {
            out.owe(cx, to, statements.clone());
        }
    }
    out.continue_announcing(cx);
}

/// As the node stops, every destination becomes unavailable, and so does the node.
pub(super) fn withdraw(cx: &mut Context, out: &mut Outbox, servers: &Servers) {
    for (id, network) in cx.topology.each_network() {
        network
            .own_codes()
            .for_each(|own| _ = cx.destinations.news.announce((id, own.into()), Reach::Allowed));
    }
    let all = cx.destinations.news.announced().keys().copied().collect();
    tell(cx, out, servers, &all);
}

pub(super) fn send_dupu(cx: &mut Context, out: &mut Outbox, to: Recipient, about: Unavailable) {
    let user_cause = u32::from(about.cause) << 16 | u32::from(about.user.0);
    let dupu = to.begin(cx, Kind::Dupu).number(tag::AFFECTED, about.point.0);
    out.send(cx, to.link, dupu.number(tag::USER_CAUSE, user_cause));
}
