//! The timers of Q.704 16.8 and Q.707 5.5.

use sigrelay_tables::{LinkId, LinksetId, NetworkId};

use crate::destinations::Place;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// T17.
    Restoration(LinkId),
    /// Q.707's T1 while a test is out, and its T2 between tests.
    LinkTest(LinkId),
    /// The wait for the neighbour's first test.
    NeighbourTest(LinkId),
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
    /// From restricted to prohibited, as the node stops.
    Withdrawal,
}
