//! When a linkset opens to traffic and closes again, and MTP restart (Q.704 9).

use sigrelay_pipeline::Retrieval;
use sigrelay_tables::{LinkId, LinksetId, NetworkId, Service};
use sigrelay_wire::mtp3::{Reach, Signal};

use super::Level3;
use crate::Signalling;
use crate::timers::Timer;

/// `heard` is whether the neighbour's TRA has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Closed,
    /// A link is in service, and the neighbour has been told nothing.
    Found {
        heard: bool,
    },
    /// It has been told our routes, and is to tell its own.
    Greeted {
        heard: bool,
    },
    Open {
        heard: bool,
    },
}

impl Signalling {
    pub(crate) fn review_linkset(&mut self, id: LinksetId) {
        self.review_linkset_retrieving(id, None);
    }

    /// Brings all that follows from the state of a linkset's links up to date.
    pub(super) fn review_linkset_retrieving(
        &mut self,
        id: LinksetId,
        retrieve: Option<(LinkId, Retrieval)>,
    ) {
        let network = self.shared.topology[id].network;
        self.mark_linkset(id);
        self.review_timed_changeovers(id);
        self.rescue(id);
        while let Some(next) = self.next_phase(id) {
            self.mtp.neighbour(id).phase = next;
        }
        self.steer(id, retrieve);
        self.activate_links(id);
        self.review_restart(network);
    }

    fn takes_part(&self, id: LinksetId) -> bool {
        self.shared.topology[id].mtp.is_some_and(|adjacency| adjacency.restart)
    }

    fn next_phase(&mut self, id: LinksetId) -> Option<Phase> {
        let any = |holds: fn(&Level3) -> bool| !self.members(id, holds).is_empty();
        let (in_service, available) = (any(Level3::is_in_service), any(Level3::is_available));
        // Q.704 9.4: a short outage, or a link that is being uninhibited, is no cause for restart.
        let hopeful = any(|link| link.changeover.is_under_way() || link.inhibition.is_ending());
        let restarting = self.mtp.restarting.contains(&self.shared.topology[id].network);
        match self.mtp.neighbours.get(&id)?.phase {
            Phase::Closed if in_service => {
                self.meet(id);
                Some(Phase::Found { heard: false })
            }
            Phase::Found { .. } | Phase::Greeted { .. } if !any(Level3::is_aligned) => {
                Some(Phase::Closed)
            }
            Phase::Found { heard } if available && !restarting => {
                self.greet(id);
                // The route states that it reported before may still hold, if it has not restarted.
                if !self.timers.has(Timer::NeighbourRestart(id)) {
                    self.test_route_sets(id);
                }
                Some(Phase::Greeted { heard })
            }
            Phase::Greeted { heard }
                if available && (heard || !self.timers.has(Timer::NeighbourRestart(id))) =>
            {
                self.timers.stop(Timer::NeighbourRestart(id));
                Some(Phase::Open { heard })
            }
            Phase::Open { .. } if !available && !hopeful => Some(Phase::Closed),
            _ => None,
        }
    }

    /// Q.704 9.2.1 and 9.3.1: the first link of a linkset is in service.
    fn meet(&mut self, id: LinksetId) {
        let shared = self.shared.clone();
        let (topology, network) = (&shared.topology, shared.topology[id].network);
        self.timers.stop(Timer::RestartAnswered(id));
        self.timers.stop(Timer::NeighbourRestart(id));
        if self.reach((network, topology[id].adjacent.into())) != Reach::Prohibited {
            return;
        }
        self.forget_route_states(id);
        if !self.takes_part(id) {
            return;
        }
        self.start(Timer::NeighbourRestart(id), topology[network].timers.t21);
        let mut linksets = topology
            .each_linkset()
            .filter(|(_, linkset)| linkset.network == network && !linkset.is_sua);
        let is_greeted = |id| {
            self.mtp
                .neighbours
                .get(&id)
                .is_some_and(|one| matches!(one.phase, Phase::Greeted { .. }))
        };
        let isolated = linksets.all(|(id, _)| self.service(id) == Service::Down && !is_greeted(id));
        if isolated && self.mtp.restarting.insert(network) {
            tracing::info!("network {}: MTP restart begins", topology[network].name);
            self.start(Timer::RestartRouting(network), topology[network].timers.t18);
            self.start(Timer::Restart(network), topology[network].timers.t20);
        }
    }

    /// Tells a neighbour what it must not send us, and then that it may send the rest. It is told
    /// even if it could be reached all along, since it may not have been able to reach us.
    fn greet(&mut self, id: LinksetId) {
        self.mtp.neighbour(id).greeted = self.now;
        self.tell_everything(id);
        if self.takes_part(id) {
            self.send_to_neighbour(id, &Signal::RestartAllowed);
        }
    }

    /// A link has failed, and our TFPs and TRA may have been lost with it.
    pub(super) fn doubt_greeting(&mut self, id: LinksetId) {
        let phase = &mut self.mtp.neighbour(id).phase;
        if let Phase::Greeted { heard } = *phase {
            *phase = Phase::Found { heard };
        }
    }

    fn note_answered(&mut self, id: LinksetId) {
        let topology = &self.shared.topology;
        self.start(Timer::RestartAnswered(id), topology[topology[id].network].timers.t19);
    }

    /// Q.704 9.2.2 and 9.2.4: ends this node's restart, if it is time.
    pub(crate) fn review_restart(&mut self, network: NetworkId) {
        if !self.mtp.restarting.contains(&network) {
            return;
        }
        let found = |id: LinksetId| match self.mtp.neighbours.get(&id)?.phase {
            Phase::Found { heard } => {
                Some((id, heard, !self.members(id, Level3::is_available).is_empty()))
            }
            _ => None,
        };
        let mut found: Vec<_> = self.neighbours_in(network).into_iter().filter_map(found).collect();
        let complete = found
            .iter()
            .all(|&(id, heard, available)| available && (heard || !self.takes_part(id)));
        found.retain(|&(.., available)| available);
        let overdue = !self.timers.has(Timer::RestartRouting(network)) && !found.is_empty();
        if !complete && !overdue && self.timers.has(Timer::Restart(network)) {
            return;
        }
        tracing::info!("network {}: MTP restart ends", self.shared.topology[network].name);
        self.mtp.restarting.remove(&network);
        self.timers.stop(Timer::RestartRouting(network));
        self.timers.stop(Timer::Restart(network));
        for &(id, heard, _) in &found {
            self.timers.stop(Timer::NeighbourRestart(id));
            self.mtp.neighbour(id).phase = Phase::Open { heard };
        }
        for &(id, ..) in &found {
            self.greet(id);
            self.note_answered(id);
        }
        found.into_iter().for_each(|(id, ..)| self.review_linkset(id));
    }

    pub(super) fn on_restart_allowed(&mut self, id: LinksetId) {
        let (Phase::Found { heard } | Phase::Greeted { heard } | Phase::Open { heard }) =
            &mut self.mtp.neighbour(id).phase
        else {
            return;
        };
        let (again, topology) = (std::mem::replace(heard, true), &self.shared.topology);
        let late =
            self.now - self.mtp.neighbour(id).greeted > topology[topology[id].network].timers.t21;
        let unexpected = (again || late) && self.mtp.neighbour(id).is_open();
        // Q.704 9.6.6: it has discarded any attempt to uninhibit.
        topology[id].links.iter().for_each(|&link| self.timers.stop(Timer::Rescue(link)));
        // Q.704 9.5.
        if unexpected && !self.timers.has(Timer::RestartAnswered(id)) {
            self.greet(id);
            self.note_answered(id);
        }
        self.review_linkset(id);
    }
}
