//! MTP level 3 towards M2PA neighbours: signalling network management (Q.704) and the link test
//! (Q.707).
//!
//! Each procedure is a type of its own. One that changes what the others depend on asks [`Links`]
//! for a review of the linkset, which [`Mtp::settle`] then carries out.

mod activation;
mod changeback;
mod changeover;
mod flow;
mod inhibit;
mod lanes;
mod link_test;
mod links;
mod messages;
mod restart;
mod timer;
mod transfer;
mod user_parts;

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_counters::{Fault, Reason};
use sigrelay_m2pa::Condition;
use sigrelay_pipeline::Request;
use sigrelay_tables::{LinkId, LinksetId, NetworkId, Topology};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::mtp3::{Label, LinkSignal, Msu, PointCode, Reach, Signal};

use activation::{Activation, request};
use changeback::Steering;
use changeover::Changeovers;
use flow::Flow;
use inhibit::Inhibiting;
use link_test::LinkTests;
use links::{Links, Review, is_steered, seat, send_about};
pub(crate) use messages::originate;
use restart::Restart;
pub(crate) use timer::Timer;
use transfer::Transfer;

use crate::context::Context;
use crate::destinations::{Audience, Place};
use crate::event::{UNEQUIPPED, Unavailable};
use crate::{Action, Reply};

/// Why a message is discarded.
type Invalid = &'static str;

#[derive(Default)]
pub(crate) struct Mtp {
    /// By network, adjacent point code and local one.
    by_ends: BTreeMap<(NetworkId, PointCode, PointCode), LinksetId>,
    links: Links,
    activation: Activation,
    tests: LinkTests,
    steering: Steering,
    changeovers: Changeovers,
    inhibiting: Inhibiting,
    restart: Restart,
    transfer: Transfer,
    flow: Flow,
}

impl Mtp {
    pub(crate) fn new(topology: &Topology) -> Self {
        let mut new = Self::default();
        new.adopt(topology);
        new
    }

    pub(crate) fn adopt(&mut self, topology: &Topology) {
        self.links.adopt(topology);
        self.activation.adopt(topology);
        let neighbours = topology.each_linkset().filter(|(_, linkset)| linkset.protocol.is_m2pa());
        self.by_ends =
            neighbours.map(|(id, one)| ((one.network, one.adjacent, one.local), id)).collect();
    }

    pub(crate) fn is_deactivated(&self, link: LinkId) -> bool {
        self.activation.is_deactivated(link)
    }

    /// The state of a link that has an association.
    pub(crate) fn link_state(&self, link: LinkId) -> &'static str {
        let own = &self.links[link];
        match own.condition {
            Condition::OutOfService(_) => "out-of-service",
            Condition::Aligning => "aligning",
            Condition::Blocked => "blocked",
            Condition::InService if !own.tested => "testing",
            Condition::InService if !own.is_available() => "inhibited",
            Condition::InService => "available",
        }
    }

    /// Carries out the reviews that the procedures have asked for.
    pub(crate) fn settle(&mut self, cx: &mut Context) {
        while let Some(review) = self.links.next_review() {
            self.review(cx, review);
        }
    }

    /// Brings all that follows from the state of a linkset's links up to date.
    fn review(&mut self, cx: &mut Context, review @ (id, _): Review) {
        let topology = cx.topology.clone();
        cx.changes.mark_linkset(&topology, id);
        self.changeovers.review_timed(cx, &self.links, &self.steering, id);
        self.inhibiting.rescue(cx, &self.links, id);
        // Q.704 9.4: a short outage, or a link that is being uninhibited, is no cause for restart.
        let has_hope = topology[id]
            .links
            .iter()
            .any(|&link| self.changeovers.is_under_way(link) || self.inhibiting.is_ending(link));
        self.restart.advance(cx, &mut self.links, &mut self.transfer, id, has_hope);

        let is_open = self.links.is_open(id);
        let turns = is_steered(cx, id) != is_open;
        if turns {
            tracing::info!(
                "linkset {}: {}",
                topology[id].name,
                if is_open { "available" } else { "unavailable" }
            );
            cx.destinations.commit_service(
                cx.now,
                id,
                self.changeovers.last_by_number(id).filter(|_| !is_open),
            );
        }
        if turns && !is_open {
            // Q.704 13.2.2 i: a neighbour is told before it is sent the traffic.
            self.transfer.forget_told(id);
            self.announce_changes(cx);
        }
        self.steering.steer(cx, &self.links, review, turns);
        self.activation
            .start_links(cx, &mut self.links, id, |link| self.changeovers.is_under_way(link));
        self.restart.review(cx, &mut self.links, &mut self.transfer, topology[id].network);
    }

    pub(crate) fn announce_changes(&mut self, cx: &mut Context) {
        let (changed, routes) =
            (cx.destinations.news.take(Audience::Neighbours), cx.destinations.routes().clone());
        for (network, codes) in self.transfer.broadcast(cx, &self.links, &changed) {
            for hop in routes.hops(network, codes).filter(|hop| hop.reach() != Reach::Prohibited) {
                self.inhibiting.rescue(cx, &self.links, hop.linkset);
            }
        }
    }

    /// These destinations are parts of their masked routes again.
    pub(crate) fn on_merged(&mut self, cx: &mut Context, places: &BTreeSet<Place>) {
        places.iter().for_each(|&place| self.transfer.forget_destination(cx, &self.links, place));
    }

    /// Tells the neighbours to stop sending. Returns when they will have been told.
    pub(crate) fn drain(&mut self, cx: &mut Context) -> Time {
        self.transfer.withdraw(cx, &self.links)
    }

    pub(crate) fn set_connected(&mut self, cx: &Context, link: LinkId, connected: bool) {
        self.activation.set_connected(link, connected);
        if connected {
            self.links.review(seat(cx, link).0);
        }
    }

    pub(crate) fn on_level2(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        attempt: u32,
        condition: Condition,
        accepted: Fsn,
    ) {
        let (linkset, before) = (seat(cx, link).0, self.links[link]);
        if !self.activation.is_current(link, attempt) || condition == before.condition {
            return;
        }
        self.links[link].condition = condition;
        if self.links[link].is_aligned() && !before.is_aligned() {
            self.changeovers.forget(link);
            self.activation.on_aligned(link);
        }
        match condition {
            Condition::OutOfService(failure) if !before.is_out_of_service() => {
                self.activation.on_failure(cx, link, failure, before.is_aligned());
                self.links[link].tested = false;
                self.tests.stop(cx, link);
                restart::doubt_greeting(cx, &mut self.links, linkset);
                self.changeovers.begin(cx, &mut self.links, &mut self.steering, link, accepted);
            }
            Condition::OutOfService(_) | Condition::Aligning => {}
            Condition::Blocked => {
                cx.complain(link, format_args!("processor outage"));
                self.tests.stop(cx, link);
            }
            Condition::InService => {
                cx.timers.stop(Timer::Rescue(link));
                // Q.704 9.2.1: restart begins with the link in service, and before its test.
                self.review(cx, (linkset, None));
                self.tests.begin(cx, &mut self.links, link);
            }
        }
        self.settle(cx);
        if !self.links[link].is_in_service() {
            self.changeovers.replace_carrier(cx, &mut self.links, &mut self.steering, link);
        }
        self.links.review(linkset);
    }

    /// Does what an operator asks of a link. `ticket` is answered when that is settled.
    pub(crate) fn on_order(&mut self, cx: &mut Context, ticket: u64, link: LinkId, action: Action) {
        match action {
            Action::Inhibit | Action::Uninhibit => {
                return self.inhibiting.on_order(
                    cx,
                    &self.links,
                    ticket,
                    link,
                    action == Action::Inhibit,
                );
            }
            Action::Activate => self.activation.activate(cx, link),
            Action::Deactivate | Action::Fail => {
                self.changeovers.set_faulty(link, action == Action::Fail);
                self.activation.deactivate(cx, link);
            }
            Action::Block | Action::Unblock => {
                request(cx, link, Request::Outage(action == Action::Block))
            }
            Action::Busy | Action::Unbusy => {
                request(cx, link, Request::Busy(action == Action::Busy))
            }
            Action::Emergency | Action::NoEmergency => {
                self.activation.order_emergency(link, action == Action::Emergency)
            }
        }
        self.links.review(seat(cx, link).0);
        cx.answer(ticket, Ok(Reply::Done));
    }

    pub(crate) fn set_activated(&mut self, cx: &mut Context, link: LinkId, activated: bool) {
        if activated {
            self.activation.activate(cx, link)
        } else {
            self.activation.deactivate(cx, link)
        }
        self.links.review(seat(cx, link).0);
    }

    /// Whether a link is out of service, and its changeover has ended.
    pub(crate) fn has_left(&self, link: LinkId) -> bool {
        self.links[link].is_out_of_service() && !self.changeovers.is_under_way(link)
    }

    /// No more messages may be sent about this link, since its SLC may now be another link's.
    pub(crate) fn retire(&mut self, cx: &mut Context, link: LinkId) {
        if self.changeovers.is_under_way(link) {
            self.changeovers.abandon(cx, &mut self.links, &mut self.steering, link);
            self.settle(cx);
        }
        self.changeovers.forget(link);
        self.tests.stop(cx, link);
        (self.links[link].inhibited_here, self.links[link].inhibited_there) = (false, false);
        for timer in
            [Timer::Changeover, Timer::Rescue, Timer::LocalInhibitTest, Timer::RemoteInhibitTest]
        {
            cx.timers.stop(timer(link));
        }
    }

    /// An MSU from a neighbour has met congestion.
    pub(crate) fn on_congested(
        &mut self,
        cx: &mut Context,
        from: LinksetId,
        label: &Label,
        level: u8,
    ) {
        let place @ (network, _) = (cx.topology[from].network, label.dpc.into());
        // Q.704 13.4.2: congestion on an alternative route does not wait for T11.
        if cx.timers.has(Timer::Degraded(place)) {
            self.transfer.declare_degraded(cx, place);
        }
        self.flow.control(cx, network, label, level);
    }

    /// The worker has sampled this MSU from among many, so it counts as its sender's first.
    pub(crate) fn on_saturated(&mut self, cx: &mut Context, from: LinksetId, label: &Label) {
        self.flow.forget_sender(cx.topology[from].network, label);
        self.on_congested(cx, from, label, 1);
    }

    /// Where there are priorities, the level is the lowest that holds this MSU back.
    pub(crate) fn on_over_rate(&mut self, cx: &mut Context, from: LinksetId, label: &Label) {
        let level =
            if cx.network_of(from).has_priorities() { label.priority.min(2) + 1 } else { 1 };
        self.flow.control(cx, cx.topology[from].network, label, level);
    }

    /// An MSU from a neighbour could not be routed.
    pub(crate) fn on_unreachable(
        &mut self,
        cx: &mut Context,
        from: LinksetId,
        label: &Label,
        reason: Reason,
    ) {
        let (place, is_keyed) =
            ((cx.topology[from].network, label.dpc.into()), user_parts::is_keyed(cx, from, label));
        if reason == Reason::Circular && !is_keyed
            || self.transfer.offered(cx, from, place) == Reach::Prohibited
        {
            cx.destinations.note_interest(place);
            self.announce_changes(cx);
            self.transfer.answer_prohibited(cx, &self.links, from, place);
        } else if is_keyed && !label.si.is_mtp() {
            user_parts::answer_for_server(cx, from, label);
        }
    }

    pub(crate) fn on_no_user(&self, cx: &mut Context, from: LinksetId, label: &Label) {
        user_parts::send_upu(cx, from, label, UNEQUIPPED);
    }

    pub(crate) fn on_dupu(&self, cx: &mut Context, about: Unavailable) {
        user_parts::spread(cx, &self.links, about);
    }

    /// Takes a management or test message that came on an M2PA link.
    pub(crate) fn on_message(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        from: LinksetId,
        msu: &Msu<'_>,
    ) {
        let variant = cx.network_of(from).variant;
        let signals = Signal::parse(variant, msu).map_err(|malformed| malformed.0);
        let act = |signal| self.on_signal(cx, (link, from), &msu.label, signal);
        if let Err(why) = signals.and_then(|signals| signals.into_iter().try_for_each(act)) {
            cx.count(Fault::BadManagement);
            let origin = variant.show(msu.label.opc);
            if let Ok([Signal::Link(code, LinkSignal::Test(_))]) =
                Signal::parse(variant, msu).as_deref()
            {
                return link_test::blame(cx, link, &msu.label, *code);
            }
            cx.complain(link, format_args!("discarded a management message from {origin}: {why}"));
        }
    }

    fn on_signal(
        &mut self,
        cx: &mut Context,
        (link, from): (LinkId, LinksetId),
        label: &Label,
        signal: Signal,
    ) -> Result<(), Invalid> {
        let network = cx.topology[from].network;
        // A neighbour's message may arrive by any route to it, but not on a linkset that has none.
        let sender = self.by_ends.get(&(network, label.opc, label.dpc)).copied();
        let sender =
            sender.filter(|_| cx.destinations.hop((network, label.opc.into()), from).is_some());
        match (signal, sender) {
            (Signal::CongestionTest, _) => {}
            (Signal::Controlled(about, status), _) => {
                self.flow.on_tfc(cx, (link, from), label, about, status)?
            }
            (Signal::UserUnavailable(about, user, cause), _) => {
                user_parts::on_upu(cx, (link, from), label, about, (user, cause))?
            }
            (_, None) => return Err("it is not between the ends of a linkset"),
            (Signal::Link(code, signal), Some(sender)) => {
                let about = self.tests.meant(cx, (sender, link), (code, label.sls), &signal);
                self.on_link_signal(cx, about.ok_or("no link has its code")?, link, signal)?;
            }
            (Signal::Transfer(reach, about), Some(sender)) => {
                transfer::on_transfer(cx, link, sender, reach, about)?
            }
            // Q.704 9.6.3.
            (Signal::RouteSetTest(..), _) if self.restart.is_restarting(network) => {}
            (Signal::RouteSetTest(believed, about), Some(sender)) => {
                self.announce_changes(cx);
                self.transfer.on_route_set_test(cx, &self.links, (link, sender), believed, about);
            }
            (Signal::RestartAllowed, Some(sender)) => {
                self.restart.on_restart_allowed(cx, &mut self.links, &mut self.transfer, sender)
            }
            (Signal::RestartWaiting, _) => {}
        }
        Ok(())
    }

    fn on_link_signal(
        &mut self,
        cx: &mut Context,
        about: LinkId,
        came_on: LinkId,
        signal: LinkSignal,
    ) -> Result<(), Invalid> {
        let Self { links, steering, changeovers, .. } = self;
        match signal {
            LinkSignal::Test(_) | LinkSignal::TestAck(_) if about != came_on => {
                return Err("the link test has another link's code");
            }
            LinkSignal::Test(pattern) => self.tests.on_test(cx, links, about, pattern),
            LinkSignal::TestAck(pattern) => self.tests.on_answer(cx, links, about, &pattern)?,
            LinkSignal::ChangeoverOrder(last) => {
                changeovers.on_order(cx, links, steering, (about, came_on), last)
            }
            LinkSignal::ChangeoverAck(last) => {
                changeovers.on_answer(cx, links, steering, about, last)
            }
            // Q.704 6.3.2. The answer goes on the link that brought the declaration, which is known to work.
            LinkSignal::ChangebackDeclaration(code) => {
                send_about(cx, about, came_on, LinkSignal::ChangebackAck(code))
            }
            LinkSignal::ChangebackAck(code) => steering.on_answer(cx, links, about, code),
            LinkSignal::Inhibit(kind) => self.inhibiting.on_message(cx, links, about, kind)?,
        }
        Ok(())
    }

    pub(crate) fn expire(&mut self, cx: &mut Context, timer: Timer) {
        let Self { links, steering, transfer, .. } = self;
        match timer {
            Timer::Restoration(link) | Timer::Rescue(link) => links.review(seat(cx, link).0),
            Timer::LinkTest(link) => self.tests.send(cx, links, link),
            Timer::NeighbourTest(link) => self.tests.review(cx, links, link),
            Timer::Changeover(link) => self.changeovers.on_timeout(cx, links, steering, link),
            Timer::Changeback(link) => steering.on_timeout(cx, links, link),
            Timer::InhibitAnswer(link) => self.inhibiting.on_timeout(cx, links, link),
            Timer::LocalInhibitTest(link) => inhibit::test(cx, links, link, true),
            Timer::RemoteInhibitTest(link) => inhibit::test(cx, links, link, false),
            Timer::RestartRouting(network) | Timer::Restart(network) => {
                self.restart.review(cx, links, transfer, network)
            }
            Timer::NeighbourRestart(linkset) => links.review(linkset),
            Timer::RouteSetTest(linkset, place) => {
                transfer::test_route_set(cx, links, linkset, place)
            }
            Timer::Degraded(place) => transfer.declare_degraded(cx, place),
            Timer::CongestionTest(place) => self.flow.test_congestion(cx, place),
            Timer::ControlCount => self.flow.forget_senders(),
            Timer::Withdrawal => _ = transfer.withdraw(cx, links),
            Timer::RestartAnswered(_) | Timer::Prohibited(_) => {}
        }
    }
}
