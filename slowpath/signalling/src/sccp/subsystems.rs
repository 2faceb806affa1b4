//! Which subsystems there are, the state of each, and the indications that wait for this node's own.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use sigrelay_tables::{self as tables, Host, NetworkId, Subsystem, Topology, Trouble};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Ssn;

use super::{Indication, SubsystemId, Timer};
use crate::changes::Subject;
use crate::context::Context;

/// Each prohibited subsystem has a test of its own.
const MOST_PROHIBITED: usize = 65_536;
/// The workers' copy is republished less often as it grows: each point in it adds this to the interval.
const PER_POINT: Duration = Duration::from_micros(2);

pub(crate) struct Subsystems {
    /// By network and number; a remote one has its point code too.
    directory: BTreeMap<(NetworkId, Option<PointCode>, Ssn), SubsystemId>,
    troubles: tables::Subsystems,
    prohibited: usize,
    unpublished: bool,
    next_publication: Time,
    /// They wait here, so that no procedure is entered twice.
    indications: VecDeque<(SubsystemId, Indication)>,
}

impl Subsystems {
    /// A user's subsystem begins out of service.
    pub(super) fn new(topology: &Topology) -> Self {
        let entry = |(at, one): (usize, &Subsystem)| {
            let node = if let Host::Remote(code) = one.host { Some(code) } else { None };
            ((one.network, node, one.ssn), SubsystemId(at))
        };
        let (all, mut troubles) = (&topology.sccp.subsystems, tables::Subsystems::default());
        let users = all.iter().filter(|one| matches!(one.host, Host::Server(_) | Host::Program));
        for one in users.clone() {
            troubles
                .0
                .entry((one.network, topology[one.network].point_code))
                .or_default()
                .prohibited
                .set(one.ssn, true);
        }
        Self {
            directory: all.iter().enumerate().map(entry).collect(),
            troubles,
            prohibited: users.count(),
            unpublished: true,
            next_publication: Time::ZERO,
            indications: VecDeque::new(),
        }
    }

    /// This node's subsystem with this number.
    pub(crate) fn own(&self, network: NetworkId, ssn: Ssn) -> Option<SubsystemId> {
        self.directory.get(&(network, None, ssn)).copied()
    }

    pub(super) fn all_own(&self, network: NetworkId) -> impl Iterator<Item = SubsystemId> {
        self.directory
            .range((network, None, Ssn(0))..=(network, None, Ssn(u8::MAX)))
            .map(|(_, &id)| id)
    }

    pub(super) fn remote(
        &self,
        network: NetworkId,
        point: PointCode,
        ssn: Ssn,
    ) -> Option<SubsystemId> {
        self.directory.get(&(network, Some(point), ssn)).copied()
    }

    /// Those that are configured at some other points.
    pub(super) fn listed(
        &self,
        network: NetworkId,
        points: &RangeInclusive<PointCode>,
    ) -> impl Iterator<Item = (PointCode, Ssn)> {
        let listed = self.directory.range(
            (network, Some(*points.start()), Ssn(0))..=(network, Some(*points.end()), Ssn(u8::MAX)),
        );
        listed.filter_map(|(&(_, point, ssn), _)| point.zip(Some(ssn)))
    }

    pub(super) fn troubles(&self) -> &tables::Subsystems {
        &self.troubles
    }

    pub(crate) fn prohibited(&self) -> impl Iterator<Item = (NetworkId, PointCode, Ssn)> {
        self.troubles.0.iter().flat_map(|(&(network, point), trouble)| {
            trouble.prohibited.iter().map(move |ssn| (network, point, ssn))
        })
    }

    /// Whether one more may be prohibited.
    pub(super) fn has_room(&self) -> bool {
        self.prohibited < MOST_PROHIBITED
    }

    pub(super) fn indicate(&mut self, to: SubsystemId, indication: Indication) {
        self.indications.push_back((to, indication));
    }

    pub(super) fn next_indication(&mut self) -> Option<(SubsystemId, Indication)> {
        self.indications.pop_front()
    }

    /// Q.714 5.3.6: every user of the network that is in service is concerned.
    pub(super) fn tell_users(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        indication: &Indication,
    ) {
        let is_user = |&id: &SubsystemId| {
            matches!(cx.subsystem(id).host, Host::Server(_) | Host::Program)
                && self.is_in_service(cx, id)
        };
        for user in Vec::from_iter(self.all_own(network).filter(is_user)) {
            self.indicate(user, indication.clone());
        }
    }

    pub(crate) fn is_in_service(&self, cx: &Context, id: SubsystemId) -> bool {
        let subsystem = cx.subsystem(id);
        !self.is_prohibited(
            cx,
            subsystem.network,
            cx.topology[subsystem.network].point_code,
            subsystem.ssn,
        )
    }

    pub(crate) fn trouble(&self, network: NetworkId, point: PointCode) -> Trouble {
        self.troubles.trouble(network, point).copied().unwrap_or_default()
    }

    pub(crate) fn is_prohibited(
        &self,
        cx: &Context,
        network: NetworkId,
        point: PointCode,
        ssn: Ssn,
    ) -> bool {
        let (network, point) =
            cx.destinations.routes().real(network, point).unwrap_or((network, point));
        let prohibited = self.trouble(network, point).prohibited;
        prohibited.contains(ssn) || prohibited.contains(Ssn::MANAGEMENT)
    }

    pub(super) fn change_trouble(
        &mut self,
        cx: &mut Context,
        network: NetworkId,
        point: PointCode,
        change: impl FnOnce(&mut Trouble),
    ) {
        let before = self.trouble(network, point);
        let mut after = before;
        change(&mut after);
        self.prohibited =
            self.prohibited + after.prohibited.iter().count() - before.prohibited.iter().count();
        for ssn in before
            .prohibited
            .iter()
            .chain(after.prohibited.iter())
            .filter(|&ssn| before.prohibited.contains(ssn) != after.prohibited.contains(ssn))
        {
            cx.changes.mark(Subject::Subsystem(network, point, ssn));
        }
        self.unpublished |= after != before;
        if after == Trouble::default() {
            self.troubles.0.remove(&(network, point));
        } else {
            self.troubles.0.insert((network, point), after);
        }
    }

    pub(super) fn publish_states(&mut self, cx: &mut Context) {
        if self.unpublished && cx.now < self.next_publication {
            cx.timers.set(Timer::Publication, self.next_publication);
        } else if std::mem::take(&mut self.unpublished) {
            self.next_publication =
                cx.now + PER_POINT * self.troubles.0.len().saturating_sub(16) as u32;
            cx.shared.subsystems.publish(self.troubles.clone());
        }
    }
}
