//! Management inhibiting (Q.704 10).

use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{Inhibit, LinkSignal, Reach, Signal};

use super::{Invalid, Level3};
use crate::destinations::Place;
use crate::timers::Timer;
use crate::{Reply, Signalling};

const BETWEEN_RESCUES: Duration = Duration::from_secs(30);

/// A request that awaits its answer.
#[derive(Clone, Copy)]
struct Asked {
    kind: Inhibit,
    repeated: bool,
    /// The operator who waits for the result.
    ticket: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Inhibition {
    pub(crate) local: bool,
    pub(crate) remote: bool,
    asked: Option<Asked>,
}

impl Inhibition {
    pub(super) fn is_ending(&self) -> bool {
        self.asked.is_some_and(|asked| asked.kind != Inhibit::Request)
    }
}

impl Signalling {
    fn inhibition(&mut self, link: LinkId) -> &mut Inhibition {
        &mut self.mtp.links[link.index()].inhibition
    }

    /// Q.704 10.2 a and c.
    fn may_inhibit(&self, link: LinkId) -> bool {
        let (linkset, member) = self.place_of(link);
        self.members(linkset, Level3::is_available).0 != 1 << member || self.alternatives(linkset).0
    }

    /// Over the link itself where it can be, so that it follows the link's traffic (10.2 d).
    fn send_inhibit(&mut self, link: LinkId, kind: Inhibit) -> bool {
        if self.mtp.links[link.index()].is_in_service() {
            self.send_about(link, link, LinkSignal::Inhibit(kind));
            return true;
        }
        self.send_about_somehow(link, LinkSignal::Inhibit(kind)).is_some()
    }

    fn ask(&mut self, link: LinkId, asked: Asked) {
        let timers = self.timers_of(link);
        self.inhibition(link).asked = Some(asked);
        if asked.kind == Inhibit::Request && !self.may_inhibit(link) {
            return self.conclude(link, Err("a destination would become inaccessible"));
        }
        if !self.send_inhibit(link, asked.kind) {
            return self.conclude(link, Err("the neighbour cannot be reached"));
        }
        let wait = match asked.kind {
            Inhibit::Request => timers.t14,
            Inhibit::Uninhibit => timers.t12,
            _ => timers.t13,
        };
        self.start(Timer::InhibitAnswer(link), wait);
    }

    /// Sends a request that no operator has asked for, unless another already awaits its answer.
    fn ask_unbidden(&mut self, link: LinkId, kind: Inhibit) {
        if self.inhibition(link).asked.is_none() {
            self.ask(link, Asked { kind, repeated: false, ticket: None });
        }
    }

    fn conclude(&mut self, link: LinkId, result: Result<(), &str>) {
        self.timers.stop(Timer::InhibitAnswer(link));
        let Some(Asked { kind, ticket, .. }) = self.inhibition(link).asked.take() else { return };
        if result.is_err() && kind != Inhibit::Request {
            self.start(Timer::Rescue(link), BETWEEN_RESCUES);
        }
        let verb = if kind == Inhibit::Request { "inhibited" } else { "uninhibited" };
        let result = result.map_err(|why| {
            format!("link {} is not {verb}: {why}", self.shared.topology[link].name)
        });
        match (ticket, result) {
            (Some(ticket), result) => self.answer(ticket, result.map(|()| Reply::Done)),
            (None, Err(failure)) => tracing::warn!("{failure}"),
            (None, Ok(())) => {}
        }
    }

    pub(super) fn inhibit_for_operator(&mut self, ticket: u64, link: LinkId, inhibit: bool) {
        let topology = &self.shared.topology;
        let variant = topology[topology[self.place_of(link).0].network].variant;
        let own = self.inhibition(link);
        let refusal = match (own.asked, inhibit, own.local) {
            _ if !Signal::Link(0, LinkSignal::Inhibit(Inhibit::Request)).exists_in(variant) => {
                "Japan's MTP has no inhibiting; deactivate it"
            }
            (Some(_), ..) => "an earlier request is not yet answered",
            (None, false, false) if own.remote => {
                "only the neighbour, which inhibited it, can uninhibit it"
            }
            (None, true, true) | (None, false, false) => {
                return self.answer(ticket, Ok(Reply::Done));
            }
            _ => {
                let kind = if inhibit { Inhibit::Request } else { Inhibit::Uninhibit };
                return self.ask(link, Asked { kind, repeated: false, ticket: Some(ticket) });
            }
        };
        self.answer(ticket, Err(format!("link {}: {refusal}", self.shared.topology[link].name)));
    }

    /// Each request is made twice at most (10.2 g, 10.3.1 e and 10.3.2 e).
    pub(crate) fn on_inhibit_timeout(&mut self, link: LinkId) {
        match self.inhibition(link).asked {
            Some(asked @ Asked { repeated: false, .. }) => {
                self.ask(link, Asked { repeated: true, ..asked })
            }
            _ => self.conclude(link, Err("the neighbour does not answer")),
        }
        self.review_link(link);
    }

    fn mark(&mut self, link: LinkId, local: bool, inhibited: bool) {
        let (timers, own) = (self.timers_of(link), self.inhibition(link));
        let (flag, timer, interval) = match local {
            true => (&mut own.local, Timer::LocalInhibitTest(link), timers.t22),
            false => (&mut own.remote, Timer::RemoteInhibitTest(link), timers.t23),
        };
        if std::mem::replace(flag, inhibited) == inhibited {
            return;
        }
        self.timers.stop(Timer::Rescue(link));
        let (what, who) = (
            if inhibited { "inhibited" } else { "uninhibited" },
            if local { "this" } else { "the far" },
        );
        tracing::info!("link {}: {what} by {who} end", self.shared.topology[link].name);
        if inhibited { self.start(timer, interval) } else { self.timers.stop(timer) }
    }

    /// Q.704 10.2 to 10.4, and 10.6.
    pub(super) fn on_inhibit(&mut self, link: LinkId, kind: Inhibit) -> Result<(), Invalid> {
        let own = self.inhibition(link);
        let (local, remote, asked) = (own.local, own.remote, own.asked.map(|asked| asked.kind));
        match (kind, asked) {
            (Inhibit::Request, _) => {
                let granted = self.may_inhibit(link);
                self.send_inhibit(link, if granted { Inhibit::Ack } else { Inhibit::Denied });
                self.mark(link, false, granted);
            }
            (Inhibit::Uninhibit, _) => {
                self.send_inhibit(link, Inhibit::UninhibitAck);
                self.mark(link, false, false);
                if asked == Some(Inhibit::Force) {
                    self.conclude(link, Ok(()));
                }
            }
            (Inhibit::Ack, Some(Inhibit::Request))
            | (Inhibit::UninhibitAck, Some(Inhibit::Uninhibit)) => {
                self.mark(link, true, kind == Inhibit::Ack);
                self.conclude(link, Ok(()));
            }
            (Inhibit::Denied, Some(Inhibit::Request)) => {
                self.conclude(link, Err("the neighbour denies it"))
            }
            (Inhibit::Ack | Inhibit::UninhibitAck | Inhibit::Denied, _) => {
                return Err("it answers no request");
            }
            (Inhibit::Force, Some(Inhibit::Force)) => {
                self.conclude(link, Ok(()));
                self.ask_unbidden(link, Inhibit::Uninhibit);
            }
            (Inhibit::Force, _) => self.ask_unbidden(link, Inhibit::Uninhibit),
            (Inhibit::LocalTest, _) if !remote => self.ask_unbidden(link, Inhibit::Force),
            (Inhibit::RemoteTest, _) if !local => self.ask_unbidden(link, Inhibit::Uninhibit),
            (Inhibit::LocalTest | Inhibit::RemoteTest, _) => {}
        }
        self.review_link(link);
        Ok(())
    }

    /// Q.704 10.6.
    pub(crate) fn test_inhibition(&mut self, link: LinkId, local: bool) {
        let timers = self.timers_of(link);
        if local {
            self.send_inhibit(link, Inhibit::LocalTest);
            self.start(Timer::LocalInhibitTest(link), timers.t22);
        } else {
            self.send_inhibit(link, Inhibit::RemoteTest);
            self.start(Timer::RemoteInhibitTest(link), timers.t23);
        }
    }

    /// Q.704 10.3.2: uninhibits a link, if a destination cannot be reached without one.
    pub(super) fn rescue(&mut self, linkset: LinksetId) {
        let settled =
            self.members(linkset, |link| link.is_available() || link.inhibition.is_ending());
        let sound = self.members(linkset, |link| link.is_in_service() && link.tested);
        let mut links = sound.iter().map(|member| self.shared.topology[linkset].links[member]);
        let candidate =
            links.find(|&link| settled.is_empty() && !self.timers.has(Timer::Rescue(link)));
        drop(links);
        if let Some(link) = candidate.filter(|_| !self.alternatives(linkset).0) {
            let kind =
                if self.inhibition(link).local { Inhibit::Uninhibit } else { Inhibit::Force };
            self.ask_unbidden(link, kind);
        }
    }

    pub(super) fn rescue_destination(&mut self, (network, codes): Place) {
        let routes = self.destinations.routes.clone();
        for hop in routes.hops(network, codes).filter(|hop| hop.reach() != Reach::Prohibited) {
            self.rescue(hop.linkset);
        }
    }
}
