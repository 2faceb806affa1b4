//! SCCP management of other points and their subsystems (Q.714 5.2 and 5.3).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{Host, NetworkId, Topology, Trouble};
use sigrelay_wire::mtp3::{Affected, PointCode, Reach};
use sigrelay_wire::sccp::{Management, Ssn, Status};

use super::Timer;
use super::management::{broadcast, send_management};
use super::routing::Routing;
use super::{Indication, PointStatus};
use crate::context::Context;
use crate::destinations::Place;
use crate::event::UNEQUIPPED;

/// The most points whose congestion or restriction is kept.
const MOST_POINTS: usize = 65_536;
/// A point's congestion has abated when it has not been met for this long.
const ABATEMENT: Duration = Duration::from_secs(3);

type Point = (NetworkId, PointCode);

pub(super) struct Remote {
    /// Where SST of SSN 1 has been sent, and no UPU has come since.
    unanswered: BTreeSet<Point>,
    /// The concerned points that have yet to hear that this SCCP has started.
    uninformed: BTreeSet<Point>,
    congested: BTreeMap<Point, u8>,
}

fn concerned_with_start(topology: &Topology) -> BTreeSet<Point> {
    let own = topology.sccp.subsystems.iter().filter(|one| !matches!(one.host, Host::Remote(_)));
    own.flat_map(|one| one.concerned.iter().map(|&point| (one.network, point))).collect()
}

impl Remote {
    pub(super) fn new(topology: &Topology) -> Self {
        Self {
            unanswered: BTreeSet::new(),
            uninformed: concerned_with_start(topology),
            congested: BTreeMap::new(),
        }
    }

    /// Marks its SCCP and subsystems allowed, and ends their tests.
    fn clear(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point: PointCode,
    ) {
        for ssn in routing.subsystems.trouble(network, point).prohibited.iter() {
            cx.timers.stop(Timer::StatusTest(network, point, ssn));
        }
        self.unanswered.remove(&(network, point));
        routing
            .subsystems
            .change_trouble(cx, network, point, |trouble| *trouble = Trouble::default());
    }

    fn clear_all(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        chosen: impl Fn(&Point) -> bool,
    ) {
        let topology = &cx.topology;
        let all = routing
            .subsystems
            .troubles()
            .0
            .keys()
            .filter(|point| chosen(point) && !topology[point.0].is_own(point.1));
        for (network, point) in Vec::from_iter(all.copied()) {
            self.clear(cx, routing, network, point);
        }
    }

    /// Tells the users of some points, and then of the subsystems that are listed there.
    fn tell_of_point(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        (network, codes): Place,
        status: PointStatus,
        in_service: bool,
    ) {
        routing.subsystems.tell_users(
            cx,
            network,
            &Indication::PcState { point_code: codes.point_code, mask: codes.mask, status },
        );
        // Those under a masked route may have narrower ones of their own.
        let is_meant = |&(point, _): &(PointCode, Ssn)| {
            cx.destinations
                .routes()
                .destination(network, point)
                .is_none_or(|to| to.codes == codes || codes.mask == 0)
        };
        for (point_code, ssn) in
            Vec::from_iter(routing.subsystems.listed(network, &codes.range()).filter(is_meant))
        {
            routing.subsystems.tell_users(
                cx,
                network,
                &Indication::State { point_code, ssn, in_service },
            );
        }
    }

    /// MTP-PAUSE and MTP-RESUME (Q.714 5.2.2 and 5.2.3).
    pub(super) fn on_point_state(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        place @ (network, codes): Place,
        accessible: bool,
    ) {
        if codes.mask > 0 {
            let routes = cx.destinations.routes().clone();
            self.clear_all(cx, routing, |&(its, point)| {
                its == network && routes.destination(its, point).is_some_and(|to| to.codes == codes)
            });
        } else if !cx.topology[network].is_own(codes.point_code) {
            self.clear(cx, routing, network, codes.point_code);
        }
        self.tell_of_point(
            cx,
            routing,
            place,
            if accessible { PointStatus::Accessible } else { PointStatus::Inaccessible },
            accessible,
        );
        self.announce_start(cx, routing, network, codes);
    }

    /// Q.714 5.3.7.3.
    fn announce_start(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        codes: Affected,
    ) {
        let near = self
            .uninformed
            .range((network, *codes.range().start())..=(network, *codes.range().end()));
        let reachable = near.filter(|&&(_, point)| {
            cx.destinations.reach((network, point.into())) != Reach::Prohibited
        });
        for (_, point) in Vec::from_iter(reachable.copied()) {
            self.uninformed.remove(&(network, point));
            let point_code = cx.destinations.known_as(network, point);
            send_management(
                cx,
                routing,
                network,
                point,
                Management { status: Status::Allowed, ssn: Ssn::MANAGEMENT, point_code },
            );
        }
    }

    pub(super) fn forget_remote_states(&mut self, cx: &mut Context, routing: &mut Routing) {
        let shared = cx.shared.clone();
        self.clear_all(cx, routing, |_| true);
        self.uninformed = concerned_with_start(&shared.topology);
        for (network, _) in shared.topology.each_network() {
            self.announce_start(cx, routing, network, Affected::new(PointCode(0), 24));
        }
    }

    /// MTP-STATUS of an unavailable SCCP (Q.714 5.2.2 and 5.3.4.2 b).
    pub(super) fn on_sccp_unavailable(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point: PointCode,
        cause: u8,
    ) {
        let timer = Timer::StatusTest(network, point, Ssn::MANAGEMENT);
        if cx.topology[network].is_own(point) {
            return;
        }
        if !routing.subsystems.is_prohibited(cx, network, point, Ssn::MANAGEMENT)
            && routing.subsystems.has_room()
        {
            self.clear(cx, routing, network, point);
            routing.subsystems.change_trouble(cx, network, point, |trouble| {
                _ = trouble.prohibited.set(Ssn::MANAGEMENT, true)
            });
            for (network, point) in cx.destinations.names(network, point) {
                self.tell_of_point(
                    cx,
                    routing,
                    (network, point.into()),
                    PointStatus::SccpUnavailable(cause),
                    false,
                );
            }
        }
        self.unanswered.remove(&(network, point));
        if cause == UNEQUIPPED {
            cx.timers.stop(timer);
        } else if !cx.timers.has(timer)
            && routing.subsystems.is_prohibited(cx, network, point, Ssn::MANAGEMENT)
        {
            cx.start(timer, cx.topology.sccp.timers.stat_info);
        }
    }

    /// Q.714 5.2.3.
    fn on_sccp_available(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point: PointCode,
    ) {
        if routing.subsystems.is_prohibited(cx, network, point, Ssn::MANAGEMENT) {
            self.clear(cx, routing, network, point);
            for (network, point) in cx.destinations.names(network, point) {
                self.tell_of_point(
                    cx,
                    routing,
                    (network, point.into()),
                    PointStatus::SccpAvailable,
                    true,
                );
            }
        }
    }

    /// SSA and SSP (Q.714 5.3.2.2 and 5.3.3). `None` if too many are prohibited.
    pub(super) fn on_remote_state(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        message: Management,
        informer: PointCode,
    ) -> Option<()> {
        let (Management { status, ssn, point_code }, in_service) =
            (message, message.status == Status::Allowed);
        if in_service {
            self.on_sccp_available(cx, routing, network, point_code);
        }
        if routing.subsystems.is_prohibited(cx, network, point_code, ssn) != in_service {
            return Some(());
        }
        (in_service || routing.subsystems.has_room()).then_some(())?;
        routing.subsystems.change_trouble(cx, network, point_code, |trouble| {
            _ = trouble.prohibited.set(ssn, !in_service)
        });
        let timer = Timer::StatusTest(network, point_code, ssn);
        if in_service {
            cx.timers.stop(timer)
        } else {
            cx.start(timer, cx.topology.sccp.timers.stat_info)
        }
        for (other, name) in cx.destinations.names(network, point_code) {
            routing.subsystems.tell_users(
                cx,
                other,
                &Indication::State { point_code: name, ssn, in_service },
            );
            let listed = routing.subsystems.remote(other, name, ssn);
            if let Some(id) = listed.filter(|_| informer == point_code) {
                broadcast(cx, routing, id, status, Some(name));
            }
        }
        Some(())
    }

    /// Q.714 5.3.4.2.
    pub(super) fn test_subsystem(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point_code: PointCode,
        ssn: Ssn,
    ) {
        if ssn == Ssn::MANAGEMENT && !self.unanswered.insert((network, point_code)) {
            return self.on_sccp_available(cx, routing, network, point_code);
        }
        send_management(
            cx,
            routing,
            network,
            point_code,
            Management { status: Status::Test, ssn, point_code },
        );
        cx.start(Timer::StatusTest(network, point_code, ssn), cx.topology.sccp.timers.stat_info);
    }

    fn tell_by_each_name(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point: PointCode,
        status: PointStatus,
    ) {
        for (network, point_code) in cx.destinations.names(network, point) {
            routing.subsystems.tell_users(
                cx,
                network,
                &Indication::PcState { point_code, mask: 0, status },
            );
        }
    }

    fn restrict(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point_code: PointCode,
        level: u8,
    ) {
        if level > 0 {
            cx.start(Timer::SccpCongestion(network, point_code), cx.topology.sccp.timers.con);
        }
        if level != routing.subsystems.trouble(network, point_code).restriction {
            routing
                .subsystems
                .change_trouble(cx, network, point_code, |trouble| trouble.restriction = level);
            self.tell_by_each_name(
                cx,
                routing,
                network,
                point_code,
                PointStatus::Restricted(level),
            );
        }
    }

    /// SSC (Q.714 5.2.7.2).
    pub(super) fn on_sccp_congested(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point: PointCode,
        level: u8,
    ) {
        let has_room = routing.subsystems.troubles().0.len() < MOST_POINTS;
        if has_room
            && !routing.subsystems.is_prohibited(cx, network, point, Ssn::MANAGEMENT)
            && level >= routing.subsystems.trouble(network, point).restriction
        {
            self.restrict(cx, routing, network, point, level);
        }
    }

    pub(super) fn ease_restriction(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point: PointCode,
    ) {
        self.restrict(
            cx,
            routing,
            network,
            point,
            routing.subsystems.trouble(network, point).restriction.saturating_sub(1),
        );
    }

    /// MTP-STATUS of congestion (Q.714 5.2.4). Level 0 says nothing: a timer finds the abatement.
    pub(super) fn on_point_congested(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point_code: PointCode,
        level: u8,
    ) {
        if level > 0 && self.congested.len() < MOST_POINTS {
            cx.start(Timer::PointCongestion(network, point_code), ABATEMENT);
            if self.congested.insert((network, point_code), level) != Some(level) {
                self.tell_by_each_name(
                    cx,
                    routing,
                    network,
                    point_code,
                    PointStatus::Congested(level),
                );
            }
        }
    }

    pub(super) fn end_point_congestion(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        network: NetworkId,
        point_code: PointCode,
    ) {
        self.congested.remove(&(network, point_code));
        self.tell_by_each_name(cx, routing, network, point_code, PointStatus::Congested(0));
    }
}
