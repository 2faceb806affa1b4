//! Flow control (Q.704 11.2 and 13.6 to 13.9): congested routes, and their crossing to M3UA.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{FlowControl, Hop, LinkId, LinksetId, NetworkId, Particular};
use sigrelay_wire::mtp3::{Label, PointCode, Reach, Signal};

use super::messages::{between, originate};
use super::{Invalid, Timer};
use crate::context::Context;
use crate::destinations::Place;
use crate::event::{Addressee, Event};

/// Q.704 11.2.3.1: a TFC answers the first message, and then each eighth.
const EVERY: u8 = 8;
/// After this long, a sender's next message counts as its first.
const COUNTING: Duration = Duration::from_secs(3);

pub(super) fn send_to(
    cx: &mut Context,
    id: NetworkId,
    dpc: PointCode,
    signal: &Signal,
    priority: Option<u8>,
) {
    let (mut label, data) = between(cx, id, [cx.topology[id].point_code, dpc], signal);
    label.priority = priority.unwrap_or(label.priority);
    originate(cx, id, label, Particular::default(), data);
}

/// A report about a destination is accepted only from a linkset that has a route to it.
pub(super) fn check_source(
    cx: &Context,
    from: LinksetId,
    about: PointCode,
) -> Result<Place, Invalid> {
    let place = (cx.topology[from].network, about.into());
    cx.destinations
        .hop(place, from)
        .map(|_| place)
        .ok_or("its linkset does not lead to the point that it is about")
}

/// Maps a message's network, its DPC and its affected point code to those that its addressee
/// knows. A message for an alias is forwarded as `signal`, if an MTP route leads there.
pub(super) fn across(
    cx: &mut Context,
    network: NetworkId,
    dpc: PointCode,
    about: PointCode,
    signal: impl FnOnce(PointCode) -> Signal,
) -> Result<(NetworkId, PointCode, PointCode), Invalid> {
    let (routes, topology) = (cx.destinations.routes(), &cx.topology);
    let Some((other, dpc)) = routes.real(network, dpc) else { return Ok((network, dpc, about)) };
    let about =
        routes.known_in(other, network, about).ok_or("it is about a point that has no alias")?;
    let signal = match signal(about) {
        Signal::Controlled(about, _)
            if topology[other].flow_control == FlowControl::International =>
        {
            Signal::Controlled(about, 0)
        }
        Signal::Controlled(about, level) => Signal::Controlled(about, level.max(1)),
        signal => signal,
    };
    if signal.exists_in(topology[other].variant)
        && routes.hops(other, dpc).any(|hop| topology[hop.linkset].protocol.is_m2pa())
    {
        send_to(cx, other, dpc, &signal, None);
    }
    Ok((other, dpc, about))
}

#[derive(Default)]
pub(super) struct Flow {
    /// How many MSUs from each origin have met congestion towards each destination.
    controlled: BTreeMap<(NetworkId, PointCode, PointCode), u8>,
    /// The destinations for which a congestion test awaits its answer.
    probing: BTreeSet<Place>,
}

impl Flow {
    /// An MSU from a neighbour has met congestion.
    pub(super) fn control(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        label: &Label,
        level: u8,
    ) {
        let flow_control = cx.topology[network].flow_control;
        let due = if flow_control == FlowControl::Priorities {
            label.priority < level
        } else {
            if self.controlled.is_empty() {
                cx.start(Timer::ControlCount, COUNTING);
            }
            let count = self.controlled.entry((network, label.opc, label.dpc)).or_default();
            // One TFC must not cause another.
            std::mem::replace(count, (*count + 1) % EVERY) == 0 && !label.si.is_mtp()
        };
        if due {
            let status = if flow_control == FlowControl::International { 0 } else { level };
            send_to(cx, network, label.opc, &Signal::Controlled(label.dpc, status), None);
        }
    }

    /// The next MSU with this label counts as its sender's first.
    pub(super) fn forget_sender(&mut self, network: NetworkId, label: &Label) {
        self.controlled.remove(&(network, label.opc, label.dpc));
    }

    pub(super) fn forget_senders(&mut self) {
        self.controlled.clear();
    }

    pub(super) fn on_tfc(
        &mut self,
        cx: &mut Context,
        (came_on, from): (LinkId, LinksetId),
        label: &Label,
        about: PointCode,
        status: u8,
    ) -> Result<(), Invalid> {
        let (place @ (network, codes), level) = (check_source(cx, from, about)?, status.max(1));
        // Q.704 13.7.6.
        if cx.destinations.reach(place) == Reach::Prohibited {
            return Ok(());
        }
        cx.destinations.single_out(cx.now, place, from);
        match cx.topology[network].flow_control {
            // A whole masked route is not congested because one point in it is.
            _ if !cx.destinations.is_destination(place) => {}
            // Q.704 13.7.3 and 13.9.3.
            FlowControl::Priorities => {
                let answers_test = self.probing.remove(&place);
                for hop in cx.destinations.routes().hops(network, codes) {
                    hop.set_congestion(if answers_test {
                        level
                    } else {
                        level.max(hop.congestion())
                    });
                }
                cx.start(Timer::CongestionTest(place), cx.topology[network].timers.t15);
            }
            _ => cx.destinations.on_remote_congestion(cx.now, from, place, level),
        }
        if cx.topology[network].is_own(label.dpc) {
            cx.raise(Event::PointCongested(network, about, level));
        }
        let (network, dpc, about) =
            across(cx, network, label.dpc, about, |alias| Signal::Controlled(alias, status))?;
        cx.raise(Event::Tfc(Addressee { dpc, came_on }, network, about, level));
        Ok(())
    }

    /// Q.704 13.9.4.
    pub(super) fn test_congestion(&mut self, cx: &mut Context, place @ (network, codes): Place) {
        let (routes, unanswered) = (cx.destinations.routes(), self.probing.remove(&place));
        let status = match cx.destinations.reach(place) {
            Reach::Prohibited => 0,
            _ => routes
                .hops(network, codes)
                .map(Hop::congestion)
                .max()
                .unwrap_or(0)
                .saturating_sub(unanswered.into()),
        };
        routes.hops(network, codes).for_each(|hop| hop.set_congestion(status));
        if status > 0 {
            send_to(cx, network, codes.point_code, &Signal::CongestionTest, Some(status - 1));
            self.probing.insert(place);
            cx.start(Timer::CongestionTest(place), cx.topology[network].timers.t16);
        }
    }
}
