//! User part availability control (Q.704 11.2.7), and its crossing to M3UA.

use sigrelay_tables::{Hop, Key, LinkId, LinksetId};
use sigrelay_wire::mtp3::{Label, PointCode, Si, Signal};

use super::Invalid;
use super::flow::{across, check_source, send_to};
use super::links::Links;
use crate::context::Context;
use crate::event::{Addressee, Event, INACCESSIBLE, UNEQUIPPED, Unavailable};

/// Q.704 11.2.7.1.
pub(super) fn send_upu(cx: &mut Context, from: LinksetId, label: &Label, cause: u8) {
    let signal = Signal::UserUnavailable(label.dpc, label.si, cause);
    if signal.exists_in(cx.network_of(from).variant) {
        send_to(cx, cx.topology[from].network, label.opc, &signal, None);
    }
}

fn hops_to<'c>(
    cx: &'c Context,
    from: LinksetId,
    label: &Label,
) -> impl Iterator<Item = &'c Hop> + use<'c> {
    let (network, codes) = cx.destinations.real((cx.topology[from].network, label.dpc.into()));
    cx.destinations.routes().hops(network, codes)
}

/// Whether routing keys divide the traffic to an MSU's destination.
pub(super) fn is_keyed(cx: &Context, from: LinksetId, label: &Label) -> bool {
    hops_to(cx, from, label).any(|hop| cx.topology[hop.linkset].key != Key::default())
}

/// An MSU's point code is reachable, but the application server for its user part may not be.
pub(super) fn answer_for_server(cx: &mut Context, from: LinksetId, label: &Label) {
    let takes = |hop: &&Hop| {
        let linkset = &cx.topology[hop.linkset];
        linkset.adjacent != cx.topology[from].adjacent
            && (linkset.key.si.is_empty() || linkset.key.si.contains(&label.si))
    };
    let servers = Vec::from_iter(hops_to(cx, from, label).filter(takes));
    if servers.iter().all(|hop| cx.destinations.handicap(hop).is_none()) {
        let cause = if servers.is_empty() { UNEQUIPPED } else { INACCESSIBLE };
        send_upu(cx, from, label, cause);
    }
}

/// A DUPU does not say who sent to that user, so each neighbour is told.
pub(super) fn spread(
    cx: &mut Context,
    links: &Links,
    Unavailable { network, point, user, cause }: Unavailable,
) {
    let (signal, fits) =
        (Signal::UserUnavailable(point, user, cause), !user.is_mtp() && user.0.max(cause) < 16);
    if fits && signal.exists_in(cx.topology[network].variant) {
        for id in links.neighbours_in(cx, network) {
            if links.is_open(id) && cx.topology[id].adjacent != point {
                links.send_to_neighbour(cx, id, &signal);
            }
        }
    }
}

pub(super) fn on_upu(
    cx: &mut Context,
    (came_on, from): (LinkId, LinksetId),
    label: &Label,
    about: PointCode,
    (user, cause): (Si, u8),
) -> Result<(), Invalid> {
    let (network, _) = check_source(cx, from, about)?;
    if user.is_mtp() {
        return Err("it names no user part");
    }
    // Q.704 15.17.5 leaves the other causes spare.
    let cause = if cause <= INACCESSIBLE { cause } else { 0 };
    if user == Si::SCCP && cx.topology[network].is_own(label.dpc) {
        cx.raise(Event::SccpUnavailable(network, about, cause));
    }
    let (network, dpc, point) =
        across(cx, network, label.dpc, about, |alias| Signal::UserUnavailable(alias, user, cause))?;
    cx.raise(Event::Upu(Addressee { dpc, came_on }, Unavailable { network, point, user, cause }));
    Ok(())
}
