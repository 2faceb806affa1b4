//! Changeover (Q.704 5): the traffic of a link that is no longer available moves to other links or
//! routes.

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_pipeline::{Request, Retrieval};
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::mtp3::{Accepted, LinkSignal};

use super::Timer;
use super::activation::request;
use super::changeback::Steering;
use super::links::{Links, seat, send_about, timers_of};
use crate::context::Context;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Changeover {
    /// No changeover has been needed, or the link's sequence numbers have been given up.
    #[default]
    Idle,
    /// The link failed with no traffic of ours on it. The peer may have had some.
    Needless { accepted: Option<Fsn> },
    /// An order has come, and the link is being stopped.
    Stopping { theirs: Accepted, came_on: LinkId },
    /// An order has been sent.
    Ordered { accepted: Option<Fsn>, carrier: LinkId },
    /// The link has failed and no order can be sent (5.6.2 i).
    Unreachable { accepted: Option<Fsn> },
    /// The link is blocked or inhibited (5.6.2 ii and iii).
    Timed,
    /// It was blocked for T1, so what the peer has kept is stale (5.6.2).
    Flushed,
    /// The changeover is complete. Our answer is kept, in case the link that carried it fails.
    Answered { ours: Accepted, carrier: Option<LinkId> },
}

/// RFC 4165 4.2.3 has the extended form, and some peers only the basic one.
fn in_form(accepted: Option<Fsn>, extended: bool) -> Accepted {
    let form = |fsn: Fsn| {
        if extended { Accepted::Extended(fsn) } else { Accepted::Basic(fsn.get() as u8 & 127) }
    };
    accepted.map_or(Accepted::Unknown, form)
}

fn is_extended(cx: &Context, link: LinkId) -> bool {
    cx.topology[seat(cx, link).0]
        .protocol
        .adjacency()
        .is_some_and(|adjacency| adjacency.extended_changeover)
}

/// Over the link that brought the order, which is known to work.
fn send_answer(
    cx: &mut Context,
    links: &Links,
    link: LinkId,
    came_on: LinkId,
    ours: Accepted,
) -> Option<LinkId> {
    if came_on == link || !links[came_on].is_in_service() {
        return links.send_about_somehow(cx, link, LinkSignal::ChangeoverAck(ours));
    }
    send_about(cx, link, came_on, LinkSignal::ChangeoverAck(ours));
    Some(came_on)
}

/// The state that a changeover ends in, and what is then retrieved.
type End = (Changeover, Retrieval);

const GIVEN_UP: End = (Changeover::Idle, Retrieval::Flush);

/// Answers an order in its own form.
fn answer(
    cx: &mut Context,
    links: &Links,
    (link, came_on): (LinkId, LinkId),
    accepted: Option<Fsn>,
    theirs: Accepted,
) -> End {
    let extended = match theirs {
        Accepted::Unknown => is_extended(cx, link),
        form => matches!(form, Accepted::Extended(_)),
    };
    let ours = in_form(accepted, extended);
    (
        Changeover::Answered { ours, carrier: send_answer(cx, links, link, came_on, ours) },
        Retrieval::After(theirs),
    )
}

#[derive(Default)]
pub(super) struct Changeovers {
    /// Idle if absent.
    states: BTreeMap<LinkId, Changeover>,
    /// The links whose sequence numbers are to be taken as lost when they stop.
    faulty: BTreeSet<LinkId>,
    /// When a link of each linkset last changed over by sequence number. Any other changeover waits
    /// for T1 or T2.
    last: BTreeMap<LinksetId, Time>,
}

impl Changeovers {
    fn state(&self, link: LinkId) -> Changeover {
        self.states.get(&link).copied().unwrap_or_default()
    }

    pub(super) fn is_under_way(&self, link: LinkId) -> bool {
        use Changeover::{Answered, Flushed, Idle, Needless};
        !matches!(self.state(link), Idle | Flushed | Needless { .. } | Answered { .. })
    }

    pub(super) fn last_by_number(&self, linkset: LinksetId) -> Option<Time> {
        self.last.get(&linkset).copied()
    }

    pub(super) fn set_faulty(&mut self, link: LinkId, faulty: bool) {
        _ = if faulty { self.faulty.insert(link) } else { self.faulty.remove(&link) };
    }

    /// The link's numbers have started again, or it has been removed.
    pub(super) fn forget(&mut self, link: LinkId) {
        self.states.remove(&link);
        self.faulty.remove(&link);
    }

    /// The link has gone out of service.
    pub(super) fn begin(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        link: LinkId,
        accepted: Fsn,
    ) {
        let accepted = Some(accepted).filter(|_| !self.faulty.contains(&link));
        let end = match self.state(link) {
            Changeover::Stopping { theirs, came_on } => {
                answer(cx, links, (link, came_on), accepted, theirs)
            }
            Changeover::Flushed => GIVEN_UP,
            _ if steering.has_lanes(cx, link) => {
                return self.order(cx, links, steering, link, accepted);
            }
            _ => (Changeover::Needless { accepted }, Retrieval::Flush),
        };
        self.complete(cx, links, steering, link, end);
    }

    fn order(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        link: LinkId,
        accepted: Option<Fsn>,
    ) {
        let (order, timers) = (
            LinkSignal::ChangeoverOrder(in_form(accepted, is_extended(cx, link))),
            timers_of(cx, link),
        );
        let (state, wait) = match links.send_about_somehow(cx, link, order) {
            Some(carrier) => (Changeover::Ordered { accepted, carrier }, timers.t2),
            None if links.alternatives(cx, seat(cx, link).0).1 => {
                (Changeover::Unreachable { accepted }, timers.t1)
            }
            // Q.704 5.3.3.
            None => return self.abandon(cx, links, steering, link),
        };
        // The links of a dead neighbour fail one by one, and T2 is not to start anew for each.
        if !matches!(self.states.insert(link, state), Some(Changeover::Ordered { .. })) {
            cx.start(Timer::Changeover(link), wait);
        }
    }

    /// Sends again what may have been lost with a link.
    pub(super) fn replace_carrier(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        lost: LinkId,
    ) {
        for (link, state) in self.states.clone() {
            match state {
                Changeover::Answered { ours, carrier } if carrier == Some(lost) => {
                    let carrier =
                        links.send_about_somehow(cx, link, LinkSignal::ChangeoverAck(ours));
                    self.states.insert(link, Changeover::Answered { ours, carrier });
                }
                Changeover::Ordered { accepted, carrier } if carrier == lost => {
                    self.order(cx, links, steering, link, accepted)
                }
                _ => {}
            }
        }
    }

    pub(super) fn on_order(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        (link, came_on): (LinkId, LinkId),
        theirs: Accepted,
    ) {
        match self.state(link) {
            // Q.704 3.2.2: the order is itself a sign of failure.
            before if links[link].is_aligned() => {
                self.faulty.extend((before == Changeover::Flushed).then_some(link));
                self.states.insert(link, Changeover::Stopping { theirs, came_on });
                request(cx, link, Request::Stop);
            }
            Changeover::Ordered { accepted, .. }
            | Changeover::Unreachable { accepted }
            | Changeover::Needless { accepted } => {
                let end = answer(cx, links, (link, came_on), accepted, theirs);
                self.complete(cx, links, steering, link, end);
            }
            // Q.704 5.7.5.
            _ => _ = send_answer(cx, links, link, came_on, Accepted::Unknown),
        }
    }

    /// Q.704 5.7.4: an answer is ignored unless an order awaits it.
    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        link: LinkId,
        theirs: Accepted,
    ) {
        if let Changeover::Ordered { .. } = self.state(link) {
            self.complete(cx, links, steering, link, (Changeover::Idle, Retrieval::After(theirs)));
        }
    }

    /// Starts T1 for each link that has lanes and is blocked or inhibited, and stops it for each
    /// that is available again.
    pub(super) fn review_timed(
        &mut self,
        cx: &mut Context,
        links: &Links,
        steering: &Steering,
        linkset: LinksetId,
    ) {
        for &link in &cx.topology.clone()[linkset].links {
            match (self.state(link), links[link].is_available(), links[link].is_aligned()) {
                (Changeover::Timed | Changeover::Flushed, true, _) => {
                    self.states.remove(&link);
                    cx.timers.stop(Timer::Changeover(link));
                }
                (Changeover::Idle, false, true) if steering.has_lanes(cx, link) => {
                    self.states.insert(link, Changeover::Timed);
                    cx.start(Timer::Changeover(link), timers_of(cx, link).t1);
                }
                _ => {}
            }
        }
    }

    /// Q.704 5.6.2 and 5.7.2.
    pub(super) fn on_timeout(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        link: LinkId,
    ) {
        let end = match self.state(link) {
            Changeover::Stopping { .. } => return,
            Changeover::Timed if links[link].is_in_service() => {
                (Changeover::Idle, Retrieval::Unsent)
            }
            Changeover::Timed => (Changeover::Flushed, Retrieval::Flush),
            Changeover::Ordered { .. } => {
                tracing::warn!(
                    "link {}: the changeover order is not answered",
                    cx.topology[link].name
                );
                GIVEN_UP
            }
            _ => GIVEN_UP,
        };
        self.complete(cx, links, steering, link, end);
    }

    pub(super) fn abandon(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        link: LinkId,
    ) {
        self.complete(cx, links, steering, link, GIVEN_UP);
    }

    fn complete(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        steering: &mut Steering,
        link: LinkId,
        (state, retrieval): End,
    ) {
        let linkset = seat(cx, link).0;
        if steering.has_lanes(cx, link) {
            cx.changes.count(link, "changeovers");
        }
        if let Retrieval::After(_) = retrieval {
            self.last.insert(linkset, cx.now);
        }
        self.states.insert(link, state);
        cx.timers.stop(Timer::Changeover(link));
        steering.vacate(cx, link);
        links.review_retrieving(linkset, link, retrieval);
    }
}
