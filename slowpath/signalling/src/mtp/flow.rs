//! Flow control (Q.704 11.2 and 13.6 to 13.9): congested routes and unavailable users, and their
//! crossing to M3UA.

use std::time::Duration;

use sigrelay_counters::Reason;
use sigrelay_tables::{FlowControl, Hop, LinkId, LinksetId, NetworkId, Particular};
use sigrelay_wire::mtp3::{Label, PointCode, Reach, Si, Signal};

use super::Invalid;
use crate::Signalling;
use crate::destinations::Place;
use crate::timers::Timer;

/// Q.704 11.2.3.1: a TFC answers the first message, and then each eighth.
const EVERY: u8 = 8;
/// After this long, a sender's next message counts as its first.
const COUNTING: Duration = Duration::from_secs(3);
/// Q.704 15.17.5.
pub(crate) const UNEQUIPPED: u8 = 1;
const INACCESSIBLE: u8 = 2;

impl Signalling {
    fn send_to(&mut self, id: NetworkId, dpc: PointCode, signal: &Signal, priority: Option<u8>) {
        let (mut label, data) =
            self.message_between(id, [self.shared.topology[id].point_code, dpc], signal);
        label.priority = priority.unwrap_or(label.priority);
        self.originate(id, label, Particular::default(), data);
    }

    /// An MSU from an M2PA neighbour has met congestion.
    pub(crate) fn control_transfer(&mut self, from: LinksetId, label: &Label, level: u8) {
        let network = self.shared.topology[from].network;
        let place = (network, label.dpc.into());
        // Q.704 13.4.2: congestion on an alternative route does not wait for T11.
        if self.timers.has(Timer::Degraded(place)) {
            self.declare_degraded(place);
        }
        let flow_control = self.shared.topology[network].flow_control;
        let due = if flow_control == FlowControl::Priorities {
            label.priority < level
        } else {
            if self.mtp.controlled.is_empty() {
                self.start(Timer::ControlCount, COUNTING);
            }
            let count = self.mtp.controlled.entry((network, label.opc, label.dpc)).or_default();
            std::mem::replace(count, (*count + 1) % EVERY) == 0
        };
        // One TFC must not cause another.
        if due && (flow_control == FlowControl::Priorities || !label.si.is_mtp()) {
            let status = if flow_control == FlowControl::International { 0 } else { level };
            self.send_to(network, label.opc, &Signal::Controlled(label.dpc, status), None);
        }
    }

    /// The worker has sampled this MSU from among many, so it counts as its sender's first.
    pub(crate) fn control_for_saturation(&mut self, from: LinksetId, label: &Label) {
        self.mtp.controlled.remove(&(self.shared.topology[from].network, label.opc, label.dpc));
        self.control_transfer(from, label, 1);
    }

    /// An MSU from an M2PA neighbour could not be routed.
    pub(crate) fn on_untransferable(&mut self, from: LinksetId, label: &Label, reason: Reason) {
        let place = (self.shared.topology[from].network, label.dpc.into());
        let real = self.real(place);
        let keyed = self
            .destinations
            .routes
            .hops(real.0, real.1)
            .any(|hop| self.shared.topology[hop.linkset].key != Default::default());
        if reason == Reason::Circular && !keyed || self.offered(from, place) == Reach::Prohibited {
            self.answer_prohibited(from, place);
        } else if keyed && !label.si.is_mtp() {
            // The point code is reachable, but the application server for this user part may not
            // be.
            let (routes, topology) = (&self.destinations.routes, &self.shared.topology);
            let takes = |hop: &&Hop| {
                let linkset = &topology[hop.linkset];
                linkset.adjacent != topology[from].adjacent
                    && (linkset.key.si.is_empty() || linkset.key.si.contains(&label.si))
            };
            let servers: Vec<&Hop> = routes.hops(real.0, real.1).filter(takes).collect();
            if servers.iter().all(|hop| self.handicap(hop).is_none()) {
                let cause = if servers.is_empty() { UNEQUIPPED } else { INACCESSIBLE };
                self.send_user_unavailable(from, label, cause);
            }
        }
    }

    /// Q.704 11.2.7.1.
    pub(crate) fn send_user_unavailable(&mut self, from: LinksetId, label: &Label, cause: u8) {
        let (network, signal) = (
            self.shared.topology[from].network,
            Signal::UserUnavailable(label.dpc, label.si, cause),
        );
        if signal.exists_in(self.shared.topology[network].variant) {
            self.send_to(network, label.opc, &signal, None);
        }
    }

    /// A DUPU does not say who sent to that user, so each neighbour is told.
    pub(crate) fn spread_user_unavailable(
        &mut self,
        network: NetworkId,
        about: PointCode,
        user: Si,
        cause: u8,
    ) {
        let signal = Signal::UserUnavailable(about, user, cause);
        if !signal.exists_in(self.shared.topology[network].variant) {
            return;
        }
        for id in self.neighbours_in(network) {
            if self.mtp.neighbour(id).is_open() && self.shared.topology[id].adjacent != about {
                self.send_to_neighbour(id, &signal);
            }
        }
    }

    /// A report about a destination is accepted only from a linkset that has a route to it.
    fn check_source(&self, from: LinksetId, about: PointCode) -> Result<Place, Invalid> {
        let place = (self.shared.topology[from].network, about.into());
        self.destinations
            .hop(place, from)
            .map(|_| place)
            .ok_or("its linkset does not lead to the point that it is about")
    }

    /// Maps a message's network, its DPC and its affected point code to those that its addressee
    /// knows. A message for an alias is forwarded as `signal`, if an MTP route leads there.
    fn across(
        &mut self,
        network: NetworkId,
        dpc: PointCode,
        about: PointCode,
        signal: impl FnOnce(PointCode) -> Signal,
    ) -> Result<(NetworkId, PointCode, PointCode), Invalid> {
        let (routes, topology) = (&self.destinations.routes, &self.shared.topology);
        let Some((other, dpc)) = routes.real(network, dpc) else {
            return Ok((network, dpc, about));
        };
        let about = routes
            .known_in(other, network, about)
            .ok_or("it is about a point that has no alias")?;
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
            && routes.hops(other, dpc).any(|hop| topology[hop.linkset].mtp.is_some())
        {
            self.send_to(other, dpc, &signal, None);
        }
        Ok((other, dpc, about))
    }

    /// The active ASPs that a message with this DPC concerns: all of them, if it is for this node.
    fn addressed(
        &mut self,
        link: LinkId,
        network: NetworkId,
        dpc: PointCode,
    ) -> Vec<(LinkId, LinksetId)> {
        let mut asps = self.concerned(network);
        if !self.shared.topology[network].is_own(dpc) {
            asps.retain(|&(_, server)| {
                self.destinations.hop((network, dpc.into()), server).is_some()
            });
        }
        if self.affords(link, 4 * asps.len() + self.servers.len() / 16) { asps } else { Vec::new() }
    }

    pub(super) fn on_user_unavailable(
        &mut self,
        link: LinkId,
        from: LinksetId,
        label: &Label,
        about: PointCode,
        (user, cause): (Si, u8),
    ) -> Result<(), Invalid> {
        let (network, _) = self.check_source(from, about)?;
        if user.is_mtp() {
            return Err("it names no user part");
        }
        // Q.704 15.17.5 leaves the other causes spare.
        let cause = if cause <= INACCESSIBLE { cause } else { 0 };
        if user == Si::SCCP && self.shared.topology[network].is_own(label.dpc) {
            self.on_sccp_unavailable(network, about, cause);
        }
        let (network, dpc, about) = self.across(network, label.dpc, about, |alias| {
            Signal::UserUnavailable(alias, user, cause)
        })?;
        for (asp, server) in self.addressed(link, network, dpc) {
            self.send_dupu(asp, server, about, user, cause);
        }
        Ok(())
    }

    pub(super) fn on_transfer_controlled(
        &mut self,
        link: LinkId,
        from: LinksetId,
        label: &Label,
        about: PointCode,
        status: u8,
    ) -> Result<(), Invalid> {
        let place @ (network, codes) = self.check_source(from, about)?;
        // Q.704 13.7.6.
        if self.reach(place) == Reach::Prohibited {
            return Ok(());
        }
        self.single_out(place, from);
        let (shared, routes, level) =
            (self.shared.clone(), self.destinations.routes.clone(), status.max(1));
        // A whole masked route is not congested because one point in it is.
        let known = routes.covering(network, codes).filter(|to| to.codes == codes);
        match known {
            Some(to) if shared.topology[network].flow_control == FlowControl::Priorities => {
                // Q.704 13.7.3 and 13.9.3.
                let answers_test = self.mtp.probing.remove(&place);
                to.hops().for_each(|hop| {
                    hop.set_congestion(if answers_test {
                        level
                    } else {
                        level.max(hop.congestion())
                    })
                });
                self.start(Timer::CongestionTest(place), shared.topology[network].timers.t15);
            }
            Some(_) => self.on_remote_congestion(from, codes, level),
            None => {}
        }
        if shared.topology[network].is_own(label.dpc) {
            self.on_point_congested(network, about, level);
        }
        let (network, dpc, about) =
            self.across(network, label.dpc, about, |alias| Signal::Controlled(alias, status))?;
        for (asp, server) in self.addressed(link, network, dpc) {
            self.on_congested(asp, server, about, level);
        }
        Ok(())
    }

    /// Q.704 13.9.4.
    pub(crate) fn test_congestion(&mut self, place @ (network, codes): Place) {
        let (routes, unanswered) =
            (self.destinations.routes.clone(), self.mtp.probing.remove(&place));
        let status = routes.hops(network, codes).map(|hop| hop.congestion()).max().unwrap_or(0);
        let status = if self.reach(place) == Reach::Prohibited {
            0
        } else {
            status.saturating_sub(unanswered.into())
        };
        routes.hops(network, codes).for_each(|hop| hop.set_congestion(status));
        if status > 0 {
            self.send_to(network, codes.point_code, &Signal::CongestionTest, Some(status - 1));
            self.mtp.probing.insert(place);
            self.start(Timer::CongestionTest(place), self.shared.topology[network].timers.t16);
        }
    }
}
