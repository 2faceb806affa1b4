//! When a linkset opens to traffic and closes again, and MTP restart (Q.704 9).

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_tables::{LinksetId, NetworkId, Service};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Reach, Signal};

use super::Timer;
use super::links::{Level3, Links, Phase};
use super::transfer::{self, Transfer};
use crate::context::Context;

fn takes_part(cx: &Context, id: LinksetId) -> bool {
    cx.topology[id].protocol.adjacency().is_some_and(|adjacency| adjacency.restart)
}

/// A link has failed, and our TFPs and TRA may have been lost with it.
pub(super) fn doubt_greeting(cx: &mut Context, links: &mut Links, id: LinksetId) {
    if let Phase::Greeted { heard } = links.phase(id) {
        links.set_phase(cx, id, Phase::Found { heard });
    }
}

#[derive(Default)]
pub(super) struct Restart {
    /// The networks in which this node's MTP is restarting.
    restarting: BTreeSet<NetworkId>,
    greeted: BTreeMap<LinksetId, Time>,
}

impl Restart {
    pub(super) fn is_restarting(&self, network: NetworkId) -> bool {
        self.restarting.contains(&network)
    }

    /// Takes a linkset to the phase that its links call for. It stays open while it `has_hope`.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        transfer: &mut Transfer,
        id: LinksetId,
        has_hope: bool,
    ) {
        let is_available = links.any(cx, id, Level3::is_available);
        loop {
            let next = match links.phase(id) {
                Phase::Closed if links.any(cx, id, Level3::is_in_service) => {
                    self.meet(cx, links, id);
                    Phase::Found { heard: false }
                }
                Phase::Found { .. } | Phase::Greeted { .. }
                    if !links.any(cx, id, Level3::is_aligned) =>
                {
                    Phase::Closed
                }
                Phase::Found { heard }
                    if is_available && !self.is_restarting(cx.topology[id].network) =>
                {
                    self.greet(cx, links, transfer, id);
                    // The route states that it reported before may still hold, if it has not restarted.
                    if !cx.timers.has(Timer::NeighbourRestart(id)) {
                        transfer::test_route_sets(cx, links, id);
                    }
                    Phase::Greeted { heard }
                }
                Phase::Greeted { heard }
                    if is_available && (heard || !cx.timers.has(Timer::NeighbourRestart(id))) =>
                {
                    cx.timers.stop(Timer::NeighbourRestart(id));
                    Phase::Open { heard }
                }
                Phase::Open { .. } if !is_available && !has_hope => Phase::Closed,
                _ => return,
            };
            links.set_phase(cx, id, next);
        }
    }

    /// Q.704 9.2.1 and 9.3.1: the first link of a linkset is in service.
    fn meet(&mut self, cx: &mut Context, links: &Links, id: LinksetId) {
        let (topology, network) = (cx.topology.clone(), cx.topology[id].network);
        cx.timers.stop(Timer::RestartAnswered(id));
        cx.timers.stop(Timer::NeighbourRestart(id));
        if cx.destinations.reach((network, topology[id].adjacent.into())) != Reach::Prohibited {
            return;
        }
        cx.destinations.forget_route_states(id);
        if !takes_part(cx, id) {
            return;
        }
        cx.start(Timer::NeighbourRestart(id), topology[network].timers.t21);
        let mut linksets = topology
            .each_linkset()
            .filter(|(_, one)| one.network == network && !one.protocol.is_sua());
        let is_isolated = linksets.all(|(id, _)| {
            cx.destinations.service(id) == Service::Down
                && !matches!(links.phase(id), Phase::Greeted { .. })
        });
        if is_isolated && self.restarting.insert(network) {
            tracing::info!("network {}: MTP restart begins", topology[network].name);
            cx.start(Timer::RestartRouting(network), topology[network].timers.t18);
            cx.start(Timer::Restart(network), topology[network].timers.t20);
        }
    }

    /// Tells a neighbour what it must not send us, and then that it may send the rest. It is told
    /// even if it could be reached all along, since it may not have been able to reach us.
    fn greet(&mut self, cx: &mut Context, links: &Links, transfer: &mut Transfer, id: LinksetId) {
        self.greeted.insert(id, cx.now);
        transfer.tell_everything(cx, links, id);
        if takes_part(cx, id) {
            links.send_to_neighbour(cx, id, &Signal::RestartAllowed);
        }
    }

    fn answer(&mut self, cx: &mut Context, links: &Links, transfer: &mut Transfer, id: LinksetId) {
        self.greet(cx, links, transfer, id);
        cx.start(Timer::RestartAnswered(id), cx.network_of(id).timers.t19);
    }

    /// Q.704 9.2.2 and 9.2.4: ends this node's restart, if it is time.
    pub(super) fn review(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        transfer: &mut Transfer,
        network: NetworkId,
    ) {
        if !self.is_restarting(network) {
            return;
        }
        let found = |id: LinksetId| match links.phase(id) {
            Phase::Found { heard } => Some((id, heard, links.any(cx, id, Level3::is_available))),
            _ => None,
        };
        let mut found =
            Vec::from_iter(links.neighbours_in(cx, network).into_iter().filter_map(found));
        let complete =
            found.iter().all(|&(id, heard, available)| available && (heard || !takes_part(cx, id)));
        found.retain(|&(.., available)| available);
        let overdue = !cx.timers.has(Timer::RestartRouting(network)) && !found.is_empty();
        if !complete && !overdue && cx.timers.has(Timer::Restart(network)) {
            return;
        }
        tracing::info!("network {}: MTP restart ends", cx.topology[network].name);
        self.restarting.remove(&network);
        cx.timers.stop(Timer::RestartRouting(network));
        cx.timers.stop(Timer::Restart(network));
        for &(id, heard, _) in &found {
            cx.timers.stop(Timer::NeighbourRestart(id));
            links.set_phase(cx, id, Phase::Open { heard });
        }
        for (id, ..) in found {
            self.answer(cx, links, transfer, id);
            links.review(id);
        }
    }

    pub(super) fn on_restart_allowed(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        transfer: &mut Transfer,
        id: LinksetId,
    ) {
        let mut phase = links.phase(id);
        let (Phase::Found { heard } | Phase::Greeted { heard } | Phase::Open { heard }) =
            &mut phase
        else {
            return;
        };
        let is_again = std::mem::replace(heard, true);
        links.set_phase(cx, id, phase);
        let is_late =
            self.greeted.get(&id).is_none_or(|&at| cx.now - at > cx.network_of(id).timers.t21);
        // Q.704 9.6.6: it has discarded any attempt to uninhibit.
        cx.topology[id].links.iter().for_each(|&link| cx.timers.stop(Timer::Rescue(link)));
        // Q.704 9.5.
        if (is_again || is_late) && links.is_open(id) && !cx.timers.has(Timer::RestartAnswered(id))
        {
            self.answer(cx, links, transfer, id);
        }
        links.review(id);
    }
}
