//! Changeover (Q.704 5): the traffic of a link that is no longer available moves to other links or
//! routes.

use sigrelay_pipeline::{Request, Retrieval};
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::mtp3::{Accepted, LinkSignal};

use crate::Signalling;
use crate::timers::Timer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Changeover {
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

impl Changeover {
    pub(super) fn is_under_way(self) -> bool {
        !matches!(self, Self::Idle | Self::Flushed | Self::Needless { .. } | Self::Answered { .. })
    }
}

impl Signalling {
    fn changeover(&mut self, link: LinkId) -> &mut Changeover {
        &mut self.mtp.links[link.index()].changeover
    }

    fn has_lanes(&self, link: LinkId) -> bool {
        let (linkset, member) = self.place_of(link);
        self.mtp.neighbours.get(&linkset).is_some_and(|neighbour| neighbour.lanes.has(member))
    }

    /// The link has gone out of service.
    pub(super) fn begin_changeover(&mut self, link: LinkId, accepted: Fsn) {
        let accepted = Some(accepted).filter(|_| !self.mtp.links[link.index()].faulty);
        match self.mtp.links[link.index()].changeover {
            Changeover::Stopping { theirs, came_on } => {
                self.answer_order(link, came_on, accepted, theirs)
            }
            Changeover::Flushed => {
                self.complete_changeover(link, Changeover::Idle, Retrieval::Flush)
            }
            _ if self.has_lanes(link) => self.order_changeover(link, accepted),
            _ => {
                self.complete_changeover(link, Changeover::Needless { accepted }, Retrieval::Flush)
            }
        }
    }

    /// RFC 4165 4.2.3 has the extended form, and some peers only the basic one.
    fn in_form(accepted: Option<Fsn>, extended: bool) -> Accepted {
        let form = |fsn: Fsn| {
            if extended { Accepted::Extended(fsn) } else { Accepted::Basic(fsn.get() as u8 & 127) }
        };
        accepted.map_or(Accepted::Unknown, form)
    }

    fn is_extended(&self, linkset: LinksetId) -> bool {
        self.shared.topology[linkset].mtp.is_some_and(|adjacency| adjacency.extended_changeover)
    }

    fn order_changeover(&mut self, link: LinkId, accepted: Option<Fsn>) {
        let (linkset, timers) = (self.place_of(link).0, self.timers_of(link));
        let order = LinkSignal::ChangeoverOrder(Self::in_form(accepted, self.is_extended(linkset)));
        // The links of a dead neighbour fail one by one, and T2 is not to start anew for each.
        let repeats = matches!(self.changeover(link), Changeover::Ordered { .. });
        let (state, wait) = match self.send_about_somehow(link, order) {
            Some(carrier) => (Changeover::Ordered { accepted, carrier }, timers.t2),
            None if self.alternatives(linkset).1 => {
                (Changeover::Unreachable { accepted }, timers.t1)
            }
            // Q.704 5.3.3.
            None => return self.complete_changeover(link, Changeover::Idle, Retrieval::Flush),
        };
        *self.changeover(link) = state;
        if !repeats {
            self.start(Timer::Changeover(link), wait);
        }
    }

    /// Sends again what may have been lost with a link.
    pub(super) fn replace_carrier(&mut self, lost: LinkId) {
        for link in (0..self.mtp.links.len() as u16).map(LinkId) {
            match self.mtp.links[link.index()].changeover {
                Changeover::Answered { ours, carrier } if carrier == Some(lost) => {
                    let carrier = self.send_about_somehow(link, LinkSignal::ChangeoverAck(ours));
                    *self.changeover(link) = Changeover::Answered { ours, carrier };
                }
                Changeover::Ordered { accepted, carrier } if carrier == lost => {
                    self.order_changeover(link, accepted)
                }
                _ => {}
            }
        }
    }

    /// Over the link that brought the order, which is known to work.
    fn send_answer(&mut self, link: LinkId, came_on: LinkId, ours: Accepted) -> Option<LinkId> {
        if came_on == link || !self.mtp.links[came_on.index()].is_in_service() {
            return self.send_about_somehow(link, LinkSignal::ChangeoverAck(ours));
        }
        self.send_about(link, came_on, LinkSignal::ChangeoverAck(ours));
        Some(came_on)
    }

    pub(super) fn on_changeover_order(&mut self, link: LinkId, came_on: LinkId, theirs: Accepted) {
        let own = &mut self.mtp.links[link.index()];
        if own.is_aligned() {
            own.faulty |= own.changeover == Changeover::Flushed;
            // Q.704 3.2.2: the order is itself a sign of failure.
            own.changeover = Changeover::Stopping { theirs, came_on };
            return self.request(link, Request::Stop);
        }
        match own.changeover {
            Changeover::Ordered { accepted, .. }
            | Changeover::Unreachable { accepted }
            | Changeover::Needless { accepted } => {
                self.answer_order(link, came_on, accepted, theirs);
            }
            // Q.704 5.7.5.
            _ => _ = self.send_answer(link, came_on, Accepted::Unknown),
        }
    }

    fn answer_order(
        &mut self,
        link: LinkId,
        came_on: LinkId,
        accepted: Option<Fsn>,
        theirs: Accepted,
    ) {
        let extended = match theirs {
            Accepted::Unknown => self.is_extended(self.place_of(link).0),
            form => matches!(form, Accepted::Extended(_)),
        };
        let ours = Self::in_form(accepted, extended);
        let carrier = self.send_answer(link, came_on, ours);
        self.complete_changeover(
            link,
            Changeover::Answered { ours, carrier },
            Retrieval::After(theirs),
        );
    }

    /// Q.704 5.7.4: an answer is ignored unless an order awaits it.
    pub(super) fn on_changeover_answer(&mut self, link: LinkId, theirs: Accepted) {
        if let Changeover::Ordered { .. } = self.changeover(link) {
            self.complete_changeover(link, Changeover::Idle, Retrieval::After(theirs));
        }
    }

    /// Starts T1 for each link that has lanes and is blocked or inhibited, and stops it for each
    /// that is available again.
    pub(super) fn review_timed_changeovers(&mut self, linkset: LinksetId) {
        for link in self.shared.topology[linkset].links.clone() {
            let own = &self.mtp.links[link.index()];
            match (own.changeover, own.is_available(), own.is_aligned()) {
                (Changeover::Timed | Changeover::Flushed, true, _) => {
                    *self.changeover(link) = Changeover::Idle;
                    self.timers.stop(Timer::Changeover(link));
                }
                (Changeover::Idle, false, true) if self.has_lanes(link) => {
                    *self.changeover(link) = Changeover::Timed;
                    self.start(Timer::Changeover(link), self.timers_of(link).t1);
                }
                _ => {}
            }
        }
    }

    /// Q.704 5.6.2 and 5.7.2.
    pub(crate) fn on_changeover_timeout(&mut self, link: LinkId) {
        let own = &self.mtp.links[link.index()];
        let (state, retrieval) = match own.changeover {
            Changeover::Stopping { .. } => return,
            Changeover::Timed if own.is_in_service() => (Changeover::Idle, Retrieval::Unsent),
            Changeover::Timed => (Changeover::Flushed, Retrieval::Flush),
            Changeover::Ordered { .. } => {
                let name = &self.shared.topology[link].name;
                tracing::warn!("link {name}: the changeover order is not answered");
                (Changeover::Idle, Retrieval::Flush)
            }
            _ => (Changeover::Idle, Retrieval::Flush),
        };
        self.complete_changeover(link, state, retrieval);
    }

    pub(crate) fn abandon_changeover(&mut self, link: LinkId) {
        self.complete_changeover(link, Changeover::Idle, Retrieval::Flush);
    }

    fn complete_changeover(&mut self, link: LinkId, state: Changeover, retrieval: Retrieval) {
        let (linkset, member) = self.place_of(link);
        if self.has_lanes(link) {
            self.changes.count(link, "changeovers");
        }
        *self.changeover(link) = state;
        self.timers.stop(Timer::Changeover(link));
        self.mtp.neighbour(linkset).lanes.vacate(member);
        self.review_linkset_retrieving(linkset, Some((link, retrieval)));
    }
}
