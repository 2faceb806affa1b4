//! Management inhibiting (Q.704 10).

use std::collections::BTreeMap;
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{Inhibit, LinkSignal, Signal};

use super::links::{Level3, Links, seat, send_about, timers_of};
use super::{Invalid, Timer};
use crate::Reply;
use crate::context::Context;

const BETWEEN_RESCUES: Duration = Duration::from_secs(30);

/// A request that awaits its answer.
#[derive(Clone, Copy)]
struct Asked {
    kind: Inhibit,
    repeated: bool,
    /// The operator who waits for the result.
    ticket: Option<u64>,
}

/// Q.704 10.2 a and c.
fn may_inhibit(cx: &Context, links: &Links, link: LinkId) -> bool {
    let (linkset, member) = seat(cx, link);
    links.members(cx, linkset, Level3::is_available).0 != 1 << member
        || links.alternatives(cx, linkset).0
}

/// Over the link itself where it can be, so that it follows the link's traffic (10.2 d).
fn send(cx: &mut Context, links: &Links, link: LinkId, kind: Inhibit) -> bool {
    if links[link].is_in_service() {
        send_about(cx, link, link, LinkSignal::Inhibit(kind));
        return true;
    }
    links.send_about_somehow(cx, link, LinkSignal::Inhibit(kind)).is_some()
}

fn mark(cx: &mut Context, links: &mut Links, link: LinkId, local: bool, inhibited: bool) {
    let (timers, own) = (timers_of(cx, link), &mut links[link]);
    let (flag, timer, interval) = match local {
        true => (&mut own.inhibited_here, Timer::LocalInhibitTest(link), timers.t22),
        false => (&mut own.inhibited_there, Timer::RemoteInhibitTest(link), timers.t23),
    };
    if std::mem::replace(flag, inhibited) == inhibited {
        return;
    }
    cx.timers.stop(Timer::Rescue(link));
    let (what, who) = (
        if inhibited { "inhibited" } else { "uninhibited" },
        if local { "this" } else { "the far" },
    );
    tracing::info!("link {}: {what} by {who} end", cx.topology[link].name);
    if inhibited { cx.start(timer, interval) } else { cx.timers.stop(timer) }
}

/// Q.704 10.6.
pub(super) fn test(cx: &mut Context, links: &Links, link: LinkId, local: bool) {
    let timers = timers_of(cx, link);
    if local {
        send(cx, links, link, Inhibit::LocalTest);
        cx.start(Timer::LocalInhibitTest(link), timers.t22);
    } else {
        send(cx, links, link, Inhibit::RemoteTest);
        cx.start(Timer::RemoteInhibitTest(link), timers.t23);
    }
}

#[derive(Default)]
pub(super) struct Inhibiting {
    asked: BTreeMap<LinkId, Asked>,
}

impl Inhibiting {
    /// Whether a link is being uninhibited.
    pub(super) fn is_ending(&self, link: LinkId) -> bool {
        self.asked.get(&link).is_some_and(|asked| asked.kind != Inhibit::Request)
    }

    fn ask(&mut self, cx: &mut Context, links: &Links, link: LinkId, asked: Asked) {
        let timers = timers_of(cx, link);
        self.asked.insert(link, asked);
        if asked.kind == Inhibit::Request && !may_inhibit(cx, links, link) {
            return self.conclude(cx, link, Err("a destination would become inaccessible"));
        }
        if !send(cx, links, link, asked.kind) {
            return self.conclude(cx, link, Err("the neighbour cannot be reached"));
        }
        let wait = match asked.kind {
            Inhibit::Request => timers.t14,
            Inhibit::Uninhibit => timers.t12,
            _ => timers.t13,
        };
        cx.start(Timer::InhibitAnswer(link), wait);
    }

    /// Sends a request that no operator has asked for, unless another already awaits its answer.
    fn ask_unbidden(&mut self, cx: &mut Context, links: &Links, link: LinkId, kind: Inhibit) {
        if !self.asked.contains_key(&link) {
            self.ask(cx, links, link, Asked { kind, repeated: false, ticket: None });
        }
    }

    fn conclude(&mut self, cx: &mut Context, link: LinkId, result: Result<(), &str>) {
        cx.timers.stop(Timer::InhibitAnswer(link));
        let Some(Asked { kind, ticket, .. }) = self.asked.remove(&link) else { return };
        if result.is_err() && kind != Inhibit::Request {
            cx.start(Timer::Rescue(link), BETWEEN_RESCUES);
        }
        let verb = if kind == Inhibit::Request { "inhibited" } else { "uninhibited" };
        let result =
            result.map_err(|why| format!("link {} is not {verb}: {why}", cx.topology[link].name));
        match (ticket, result) {
            (Some(ticket), result) => cx.answer(ticket, result.map(|()| Reply::Done)),
            (None, Err(failure)) => tracing::warn!("{failure}"),
            (None, Ok(())) => {}
        }
    }

    pub(super) fn on_order(
        &mut self,
        cx: &mut Context,
        links: &Links,
        ticket: u64,
        link: LinkId,
        inhibit: bool,
    ) {
        let variant = cx.network_of(seat(cx, link).0).variant;
        let refusal = match (self.asked.get(&link), inhibit, links[link].inhibited_here) {
            _ if !Signal::Link(0, LinkSignal::Inhibit(Inhibit::Request)).exists_in(variant) => {
                "Japan's MTP has no inhibiting; deactivate it"
            }
            (Some(_), ..) => "an earlier request is not yet answered",
            (None, false, false) if links[link].inhibited_there => {
                "only the neighbour, which inhibited it, can uninhibit it"
            }
            (None, true, true) | (None, false, false) => return cx.answer(ticket, Ok(Reply::Done)),
            _ => {
                let kind = if inhibit { Inhibit::Request } else { Inhibit::Uninhibit };
                return self.ask(
                    cx,
                    links,
                    link,
                    Asked { kind, repeated: false, ticket: Some(ticket) },
                );
            }
        };
        cx.answer(ticket, Err(format!("link {}: {refusal}", cx.topology[link].name)));
    }

    /// Each request is made twice at most (10.2 g, 10.3.1 e and 10.3.2 e).
    pub(super) fn on_timeout(&mut self, cx: &mut Context, links: &mut Links, link: LinkId) {
        match self.asked.get(&link) {
            Some(&asked @ Asked { repeated: false, .. }) => {
                self.ask(cx, links, link, Asked { repeated: true, ..asked })
            }
            _ => self.conclude(cx, link, Err("the neighbour does not answer")),
        }
        links.review(seat(cx, link).0);
    }

    /// Q.704 10.2 to 10.4, and 10.6.
    pub(super) fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        link: LinkId,
        kind: Inhibit,
    ) -> Result<(), Invalid> {
        let (own, asked) = (links[link], self.asked.get(&link).map(|asked| asked.kind));
        match (kind, asked) {
            (Inhibit::Request, _) => {
                let granted = may_inhibit(cx, links, link);
                send(cx, links, link, if granted { Inhibit::Ack } else { Inhibit::Denied });
                mark(cx, links, link, false, granted);
            }
            (Inhibit::Uninhibit, _) => {
                send(cx, links, link, Inhibit::UninhibitAck);
                mark(cx, links, link, false, false);
                if asked == Some(Inhibit::Force) {
                    self.conclude(cx, link, Ok(()));
                }
            }
            (Inhibit::Ack, Some(Inhibit::Request))
            | (Inhibit::UninhibitAck, Some(Inhibit::Uninhibit)) => {
                mark(cx, links, link, true, kind == Inhibit::Ack);
                self.conclude(cx, link, Ok(()));
            }
            (Inhibit::Denied, Some(Inhibit::Request)) => {
                self.conclude(cx, link, Err("the neighbour denies it"))
            }
            (Inhibit::Ack | Inhibit::UninhibitAck | Inhibit::Denied, _) => {
                return Err("it answers no request");
            }
            (Inhibit::Force, _) => {
                if asked == Some(Inhibit::Force) {
                    self.conclude(cx, link, Ok(()));
                }
                self.ask_unbidden(cx, links, link, Inhibit::Uninhibit);
            }
            (Inhibit::LocalTest, _) if !own.inhibited_there => {
                self.ask_unbidden(cx, links, link, Inhibit::Force)
            }
            (Inhibit::RemoteTest, _) if !own.inhibited_here => {
                self.ask_unbidden(cx, links, link, Inhibit::Uninhibit)
            }
            (Inhibit::LocalTest | Inhibit::RemoteTest, _) => {}
        }
        links.review(seat(cx, link).0);
        Ok(())
    }

    /// Q.704 10.3.2: uninhibits a link, if a destination cannot be reached without one.
    pub(super) fn rescue(&mut self, cx: &mut Context, links: &Links, linkset: LinksetId) {
        let members = &cx.topology[linkset].links;
        if members.iter().any(|&link| links[link].is_available() || self.is_ending(link)) {
            return;
        }
        let is_candidate = |&link: &LinkId| {
            links[link].is_in_service() && links[link].tested && !cx.timers.has(Timer::Rescue(link))
        };
        if let Some(link) = members
            .iter()
            .copied()
            .find(is_candidate)
            .filter(|_| !links.alternatives(cx, linkset).0)
        {
            let kind = if links[link].inhibited_here { Inhibit::Uninhibit } else { Inhibit::Force };
            self.ask_unbidden(cx, links, link, kind);
        }
    }
}
