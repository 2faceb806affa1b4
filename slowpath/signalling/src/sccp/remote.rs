//! SCCP management of other points and their subsystems (Q.714 5.2 and 5.3).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{Host, NetworkId, Subsystems, Topology, Trouble};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, PointCode, Reach};
use sigrelay_wire::sccp::{Management, Ssn, Status};

use super::{Indication, PointStatus};
use crate::Signalling;
use crate::changes::Subject;
use crate::destinations::Place;
use crate::mtp::UNEQUIPPED;
use crate::timers::Timer;

/// Each prohibited subsystem has a test of its own.
const MOST_PROHIBITED: usize = 65_536;
/// The workers' copy is republished less often as it grows: each point in it adds this to the
/// interval.
const PER_POINT: Duration = Duration::from_micros(2);
/// A point's congestion has abated when it has not been met for this long.
const ABATEMENT: Duration = Duration::from_secs(3);

type Point = (NetworkId, PointCode);

pub(crate) struct States {
    pub(super) troubles: Subsystems,
    prohibited: usize,
    unpublished: bool,
    next_publication: Time,
    /// Where SST of SSN 1 has been sent, and no UPU has come since.
    unanswered: BTreeSet<Point>,
    /// The concerned points that have yet to hear that this SCCP has started.
    uninformed: BTreeSet<Point>,
    congested: BTreeMap<Point, u8>,
    pub(super) overloads: u8,
}

fn concerned_with_start(topology: &Topology) -> BTreeSet<Point> {
    let own = topology.sccp.subsystems.iter().filter(|one| !matches!(one.host, Host::Remote(_)));
    own.flat_map(|one| one.concerned.iter().map(|&point| (one.network, point))).collect()
}

impl States {
    /// A user's subsystem begins out of service.
    pub(super) fn new(topology: &Topology) -> Self {
        let (mut troubles, mut prohibited) = (Subsystems::default(), 0);
        for one in topology
            .sccp
            .subsystems
            .iter()
            .filter(|one| matches!(one.host, Host::Server(_) | Host::Program))
        {
            troubles
                .0
                .entry((one.network, topology[one.network].point_code))
                .or_default()
                .prohibited
                .set(one.ssn, true);
            prohibited += 1;
        }
        Self {
            troubles,
            prohibited,
            unpublished: true,
            next_publication: Time::ZERO,
            unanswered: BTreeSet::new(),
            uninformed: concerned_with_start(topology),
            congested: BTreeMap::new(),
            overloads: 0,
        }
    }

    pub(crate) fn prohibited(&self) -> impl Iterator<Item = (NetworkId, PointCode, Ssn)> {
        self.troubles.0.iter().flat_map(|(&(network, point), trouble)| {
            trouble.prohibited.iter().map(move |ssn| (network, point, ssn))
        })
    }
}

impl Signalling {
    pub(crate) fn trouble(&self, network: NetworkId, point: PointCode) -> Trouble {
        self.sccp.states.troubles.trouble(network, point).copied().unwrap_or_default()
    }

    pub(crate) fn is_prohibited(&self, network: NetworkId, point: PointCode, ssn: Ssn) -> bool {
        let (network, point) =
            self.destinations.routes.real(network, point).unwrap_or((network, point));
        let prohibited = self.trouble(network, point).prohibited;
        prohibited.contains(ssn) || prohibited.contains(Ssn::MANAGEMENT)
    }

    pub(super) fn change_trouble(
        &mut self,
        network: NetworkId,
        point: PointCode,
        change: impl FnOnce(&mut Trouble),
    ) {
        let (before, states) = (self.trouble(network, point), &mut self.sccp.states);
        let mut after = before;
        change(&mut after);
        states.prohibited =
            states.prohibited + after.prohibited.iter().count() - before.prohibited.iter().count();
        for ssn in before
            .prohibited
            .iter()
            .chain(after.prohibited.iter())
            .filter(|&ssn| before.prohibited.contains(ssn) != after.prohibited.contains(ssn))
        {
            self.changes.mark(Subject::Subsystem(network, point, ssn));
        }
        states.unpublished |= after != before;
        if after == Trouble::default() {
            states.troubles.0.remove(&(network, point));
        } else {
            states.troubles.0.insert((network, point), after);
        }
    }

    pub(super) fn publish_states(&mut self) {
        let states = &mut self.sccp.states;
        if states.unpublished && self.now < states.next_publication {
            self.timers.set(Timer::Publication, states.next_publication);
        } else if std::mem::take(&mut states.unpublished) {
            states.next_publication =
                self.now + PER_POINT * states.troubles.0.len().saturating_sub(16) as u32;
            self.shared.subsystems.publish(states.troubles.clone());
        }
    }

    /// Marks its SCCP and subsystems allowed, and ends their tests.
    fn clear(&mut self, network: NetworkId, point: PointCode) {
        for ssn in self.trouble(network, point).prohibited.iter() {
            self.timers.stop(Timer::StatusTest(network, point, ssn));
        }
        self.sccp.states.unanswered.remove(&(network, point));
        self.change_trouble(network, point, |trouble| *trouble = Trouble::default());
    }

    fn clear_all(&mut self, chosen: impl Fn(&Point) -> bool) {
        let topology = &self.shared.topology;
        let all = self
            .sccp
            .states
            .troubles
            .0
            .keys()
            .filter(|point| chosen(point) && !topology[point.0].is_own(point.1));
        for (network, point) in Vec::from_iter(all.copied()) {
            self.clear(network, point);
        }
    }

    /// Tells the users of some points, and then of the subsystems that are listed there.
    fn tell_of_point(&mut self, (network, codes): Place, status: PointStatus, in_service: bool) {
        self.tell_users(
            network,
            &Indication::PcState { point_code: codes.point_code, mask: codes.mask, status },
        );
        let (first, last) = (Some(*codes.range().start()), Some(*codes.range().end()));
        let listed =
            self.sccp.directory.range((network, first, Ssn(0))..=(network, last, Ssn(u8::MAX)));
        // Those under a masked route may have narrower ones of their own.
        let is_meant = |&(point, _): &(PointCode, Ssn)| {
            self.destinations
                .routes
                .destination(network, point)
                .is_none_or(|to| to.codes == codes || codes.mask == 0)
        };
        for (point_code, ssn) in Vec::from_iter(
            listed.filter_map(|(&(_, point, ssn), _)| point.zip(Some(ssn))).filter(is_meant),
        ) {
            self.tell_users(network, &Indication::State { point_code, ssn, in_service });
        }
    }

    /// MTP-PAUSE and MTP-RESUME (Q.714 5.2.2 and 5.2.3).
    pub(crate) fn on_point_state(&mut self, place @ (network, codes): Place, accessible: bool) {
        if codes.mask > 0 {
            let routes = self.destinations.routes.clone();
            self.clear_all(|&(its, point)| {
                its == network && routes.destination(its, point).is_some_and(|to| to.codes == codes)
            });
        } else if !self.shared.topology[network].is_own(codes.point_code) {
            self.clear(network, codes.point_code);
        }
        self.tell_of_point(
            place,
            if accessible { PointStatus::Accessible } else { PointStatus::Inaccessible },
            accessible,
        );
        self.announce_start(network, codes);
    }

    /// Q.714 5.3.7.3.
    fn announce_start(&mut self, network: NetworkId, codes: Affected) {
        let near = self
            .sccp
            .states
            .uninformed
            .range((network, *codes.range().start())..=(network, *codes.range().end()));
        let reachable =
            near.filter(|&&(_, point)| self.reach((network, point.into())) != Reach::Prohibited);
        for (_, point) in Vec::from_iter(reachable.copied()) {
            self.sccp.states.uninformed.remove(&(network, point));
            let point_code = self.known_as(network, point);
            self.send_management(
                network,
                point,
                Management { status: Status::Allowed, ssn: Ssn::MANAGEMENT, point_code },
            );
        }
    }

    pub(super) fn forget_remote_states(&mut self) {
        let shared = self.shared.clone();
        self.clear_all(|_| true);
        self.sccp.states.uninformed = concerned_with_start(&shared.topology);
        for (network, _) in shared.topology.each_network() {
            self.announce_start(network, Affected::new(PointCode(0), 24));
        }
    }

    /// MTP-STATUS of an unavailable SCCP (Q.714 5.2.2 and 5.3.4.2 b).
    pub(crate) fn on_sccp_unavailable(&mut self, network: NetworkId, point: PointCode, cause: u8) {
        let timer = Timer::StatusTest(network, point, Ssn::MANAGEMENT);
        if self.shared.topology[network].is_own(point) {
            return;
        }
        if !self.is_prohibited(network, point, Ssn::MANAGEMENT)
            && self.sccp.states.prohibited < MOST_PROHIBITED
        {
            self.clear(network, point);
            self.change_trouble(network, point, |trouble| {
                _ = trouble.prohibited.set(Ssn::MANAGEMENT, true)
            });
            for (network, point) in self.names(network, point) {
                self.tell_of_point(
                    (network, point.into()),
                    PointStatus::SccpUnavailable(cause),
                    false,
                );
            }
        }
        self.sccp.states.unanswered.remove(&(network, point));
        if cause == UNEQUIPPED {
            self.timers.stop(timer);
        } else if !self.timers.has(timer) && self.is_prohibited(network, point, Ssn::MANAGEMENT) {
            self.start(timer, self.shared.topology.sccp.timers.stat_info);
        }
    }

    /// Q.714 5.2.3.
    fn on_sccp_available(&mut self, network: NetworkId, point: PointCode) {
        if self.is_prohibited(network, point, Ssn::MANAGEMENT) {
            self.clear(network, point);
            for (network, point) in self.names(network, point) {
                self.tell_of_point((network, point.into()), PointStatus::SccpAvailable, true);
            }
        }
    }

    /// SSA and SSP (Q.714 5.3.2.2 and 5.3.3). `None` if too many are prohibited.
    pub(super) fn on_remote_state(
        &mut self,
        network: NetworkId,
        message: Management,
        informer: PointCode,
    ) -> Option<()> {
        let (Management { status, ssn, point_code }, in_service) =
            (message, message.status == Status::Allowed);
        if in_service {
            self.on_sccp_available(network, point_code);
        }
        if self.is_prohibited(network, point_code, ssn) != in_service {
            return Some(());
        }
        (in_service || self.sccp.states.prohibited < MOST_PROHIBITED).then_some(())?;
        self.change_trouble(network, point_code, |trouble| {
            _ = trouble.prohibited.set(ssn, !in_service)
        });
        let timer = Timer::StatusTest(network, point_code, ssn);
        if in_service {
            self.timers.stop(timer)
        } else {
            self.start(timer, self.shared.topology.sccp.timers.stat_info)
        }
        for (other, name) in self.names(network, point_code) {
            self.tell_users(other, &Indication::State { point_code: name, ssn, in_service });
            let listed = self.sccp.directory.get(&(other, Some(name), ssn));
            if let Some(&id) = listed.filter(|_| informer == point_code) {
                self.broadcast(id, status, Some(name));
            }
        }
        Some(())
    }

    /// Q.714 5.3.4.2.
    pub(crate) fn test_subsystem(&mut self, network: NetworkId, point_code: PointCode, ssn: Ssn) {
        if ssn == Ssn::MANAGEMENT && !self.sccp.states.unanswered.insert((network, point_code)) {
            return self.on_sccp_available(network, point_code);
        }
        self.send_management(
            network,
            point_code,
            Management { status: Status::Test, ssn, point_code },
        );
        self.start(
            Timer::StatusTest(network, point_code, ssn),
            self.shared.topology.sccp.timers.stat_info,
        );
    }

    fn tell_by_each_name(&mut self, network: NetworkId, point: PointCode, status: PointStatus) {
        for (network, point_code) in self.names(network, point) {
            self.tell_users(network, &Indication::PcState { point_code, mask: 0, status });
        }
    }

    fn restrict(&mut self, network: NetworkId, point_code: PointCode, level: u8) {
        if level > 0 {
            self.start(
                Timer::SccpCongestion(network, point_code),
                self.shared.topology.sccp.timers.con,
            );
        }
        if level != self.trouble(network, point_code).restriction {
            self.change_trouble(network, point_code, |trouble| trouble.restriction = level);
            self.tell_by_each_name(network, point_code, PointStatus::Restricted(level));
        }
    }

    /// SSC (Q.714 5.2.7.2).
    pub(super) fn on_sccp_congested(&mut self, network: NetworkId, point: PointCode, level: u8) {
        let has_room = self.sccp.states.troubles.0.len() < MOST_PROHIBITED;
        if has_room
            && !self.is_prohibited(network, point, Ssn::MANAGEMENT)
            && level >= self.trouble(network, point).restriction
        {
            self.restrict(network, point, level);
        }
    }

    pub(crate) fn ease_restriction(&mut self, network: NetworkId, point: PointCode) {
        self.restrict(network, point, self.trouble(network, point).restriction.saturating_sub(1));
    }

    /// MTP-STATUS of congestion (Q.714 5.2.4). Level 0 says nothing: a timer finds the abatement.
    pub(crate) fn on_point_congested(
        &mut self,
        network: NetworkId,
        point_code: PointCode,
        level: u8,
    ) {
        if level > 0 && self.sccp.states.congested.len() < MOST_PROHIBITED {
            self.start(Timer::PointCongestion(network, point_code), ABATEMENT);
            if self.sccp.states.congested.insert((network, point_code), level) != Some(level) {
                self.tell_by_each_name(network, point_code, PointStatus::Congested(level));
            }
        }
    }

    pub(crate) fn end_point_congestion(&mut self, network: NetworkId, point_code: PointCode) {
        self.sccp.states.congested.remove(&(network, point_code));
        self.tell_by_each_name(network, point_code, PointStatus::Congested(0));
    }
}
