//! The named timers of MTP, M3UA, SCCP, OMAP and ISUP.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{Reference, Ssn};

use crate::destinations::Place;
use crate::{ConnectionId, Signalling, SubsystemId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// T17.
    Restoration(LinkId),
    /// Q.707's T1 while a test is out, and its T2 between tests.
    LinkTest(LinkId),
    /// T1 or T2.
    Changeover(LinkId),
    /// T4, then T5.
    Changeback(LinkId),
    /// T12, T13 or T14.
    InhibitAnswer(LinkId),
    /// Until routing tries again to uninhibit it.
    Rescue(LinkId),
    /// T22.
    LocalInhibitTest(LinkId),
    /// T23.
    RemoteInhibitTest(LinkId),
    /// T18.
    RestartRouting(NetworkId),
    /// T20.
    Restart(NetworkId),
    /// T19.
    RestartAnswered(LinksetId),
    /// T21.
    NeighbourRestart(LinksetId),
    /// T8.
    Prohibited(Place),
    /// T10.
    RouteSetTest(LinksetId, Place),
    /// T11.
    Degraded(Place),
    /// T15, then T16.
    CongestionTest(Place),
    /// Forgets which senders have had a TFC.
    ControlCount,
    /// Some time after T3 or T6, which the workers keep.
    Diverted(Place),
    Exceptions,
    /// Until more ASPs may be told of changes.
    Announcements,
    /// From restricted to prohibited, as the node stops.
    Withdrawal,
    /// T(stat.info).
    StatusTest(NetworkId, PointCode, Ssn),
    /// T(coord.chg).
    Coordination(SubsystemId),
    /// T(ignore SST).
    IgnoreTests(SubsystemId),
    /// T(con).
    SccpCongestion(NetworkId, PointCode),
    PointCongestion(NetworkId, PointCode),
    /// Until the workers may be given the subsystems' states again.
    Publication,
    Reassembly(u64),
    /// Whichever a connection section's state calls for.
    Section(Reference),
    /// T(guard).
    Guard,
    /// T(ias) or T(iar), towards an SUA server.
    Session(LinksetId, ConnectionId),
    /// Until the connections are searched for those that have lost data.
    Gaps,
    /// The wait for MRVA.
    Verification(u32),
    /// Until the calls are searched again.
    Calls,
    /// The early ACM timer of the call in this place.
    Call(u32),
}

#[derive(Default)]
pub(crate) struct Timers {
    by_name: BTreeMap<Timer, Time>,
    by_time: BTreeSet<(Time, Timer)>,
}

impl Timers {
    pub(crate) fn set(&mut self, timer: Timer, at: Time) {
        self.stop(timer);
        self.by_name.insert(timer, at);
        self.by_time.insert((at, timer));
    }

    pub(crate) fn stop(&mut self, timer: Timer) {
        if let Some(at) = self.by_name.remove(&timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    /// Stops the timers of a link that has been removed.
    pub(crate) fn stop_for(&mut self, link: LinkId) {
        for timer in [
            Timer::LinkTest,
            Timer::Changeover,
            Timer::Rescue,
            Timer::LocalInhibitTest,
            Timer::RemoteInhibitTest,
        ] {
            self.stop(timer(link));
        }
    }

    pub(crate) fn has(&self, timer: Timer) -> bool {
        self.by_name.contains_key(&timer)
    }

    pub(crate) fn earliest(&self) -> Time {
        self.by_time.first().map_or(Time::NEVER, |&(at, _)| at)
    }
}

impl Signalling {
    pub(crate) fn start(&mut self, timer: Timer, span: Duration) {
        self.timers.set(timer, self.now + span);
    }

    pub(crate) fn run_named_timers(&mut self) {
        while let Some(&(_, timer)) = self.timers.by_time.first().filter(|(at, _)| *at <= self.now)
        {
            self.timers.stop(timer);
            match timer {
                Timer::Restoration(link) | Timer::Rescue(link) => self.review_link(link),
                Timer::LinkTest(link) => self.test_link(link),
                Timer::Changeover(link) => self.on_changeover_timeout(link),
                Timer::Changeback(link) => self.on_changeback_timeout(link),
                Timer::InhibitAnswer(link) => self.on_inhibit_timeout(link),
                Timer::LocalInhibitTest(link) => self.test_inhibition(link, true),
                Timer::RemoteInhibitTest(link) => self.test_inhibition(link, false),
                Timer::RestartRouting(network) | Timer::Restart(network) => {
                    self.review_restart(network)
                }
                Timer::NeighbourRestart(linkset) => self.review_linkset(linkset),
                Timer::RouteSetTest(linkset, place) => self.test_route_set(linkset, place),
                Timer::Degraded(place) => self.declare_degraded(place),
                Timer::CongestionTest(place) => self.test_congestion(place),
                Timer::ControlCount => self.mtp.controlled.clear(),
                Timer::Diverted(place) => self.end_diversion(place),
                Timer::Announcements => self.continue_announcing(),
                Timer::Exceptions => self.make_exceptions(),
                Timer::Withdrawal => _ = self.withdraw_from_neighbours(),
                Timer::Verification(test) => self.on_verification_timeout(test),
                Timer::StatusTest(network, point, ssn) => self.test_subsystem(network, point, ssn),
                Timer::SccpCongestion(network, point) => self.ease_restriction(network, point),
                Timer::PointCongestion(network, point) => self.end_point_congestion(network, point),
                Timer::Reassembly(number) => self.on_reassembly_timeout(number),
                Timer::Section(own) => self.on_section_timeout(own),
                Timer::Guard => self.end_guard(),
                Timer::Session(linkset, connection) => self.control_session(linkset, connection),
                Timer::Calls => self.search_calls(),
                Timer::Call(place) => self.on_call_timeout(place),
                Timer::Gaps => self.release_those_with_gaps(),
                Timer::RestartAnswered(_)
                | Timer::Prohibited(_)
                | Timer::Coordination(_)
                | Timer::IgnoreTests(_)
                | Timer::Publication => {}
            }
        }
    }
}
