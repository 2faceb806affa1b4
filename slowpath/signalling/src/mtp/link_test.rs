//! The test that makes a link available (Q.707 2.2), and the link code that a message means.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_pipeline::Request;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{JAPAN_PATTERN, Label, LinkSignal, PointCode, Sls, Variant};

use super::activation::request;
use super::links::{Links, seat, send_about, slc, timers_of};
use super::{Invalid, Timer};
use crate::context::Context;

/// How long a new link waits for the neighbour's own test. Some neighbours discard all else until
/// that is answered, and others never send one.
const NEIGHBOUR_TEST: Duration = Duration::from_millis(750);

enum Test {
    Out { pattern: Vec<u8>, is_second_try: bool },
    Answered,
}

/// What a link test on this link says: ours, or the one that is expected of the neighbour.
fn terms(cx: &Context, link: LinkId, is_theirs: bool) -> String {
    let (linkset, code) = (&cx.topology[seat(cx, link).0], slc(cx, link));
    let [from, to] = if is_theirs {
        [linkset.adjacent, linkset.local]
    } else {
        [linkset.local, linkset.adjacent]
    };
    describe(cx, link, [from, to], code)
}

fn describe(cx: &Context, link: LinkId, ends: [PointCode; 2], code: u8) -> String {
    let [from, to] = ends.map(|code| cx.network_of(seat(cx, link).0).variant.show(code));
    format!("from {from} to {to} with link code {code}")
}

/// The neighbour's test does not fit the link that it came on.
pub(super) fn blame(cx: &mut Context, link: LinkId, label: &Label, code: u8) {
    let (offered, expected) =
        (describe(cx, link, [label.opc, label.dpc], code), terms(cx, link, true));
    cx.blame(
        link,
        format_args!("the neighbour's link test is {offered}, and we expect one {expected}"),
    );
}

fn is_tested(cx: &Context, link: LinkId) -> bool {
    cx.topology[seat(cx, link).0].protocol.adjacency().is_some_and(|adjacency| adjacency.link_test)
}

#[derive(Default)]
pub(super) struct LinkTests {
    ours: BTreeMap<LinkId, Test>,
    /// The ANSI neighbours whose tests have the link's code in the SLS, and zero in its own field.
    coding_in_sls: BTreeSet<LinksetId>,
}

impl LinkTests {
    /// The link has come into service.
    pub(super) fn begin(&mut self, cx: &mut Context, links: &mut Links, link: LinkId) {
        if is_tested(cx, link) && !links[link].tested {
            cx.start(Timer::NeighbourTest(link), NEIGHBOUR_TEST);
        }
        self.send(cx, links, link);
    }

    /// Sends a test: the first, a periodic one, or the second try of either.
    pub(super) fn send(&mut self, cx: &mut Context, links: &mut Links, link: LinkId) {
        if !is_tested(cx, link) {
            self.ours.insert(link, Test::Answered);
            return self.review(cx, links, link);
        }
        let is_second_try = match self.ours.get(&link) {
            Some(Test::Out { is_second_try: true, .. }) => {
                let ours = terms(cx, link, false);
                let why = format!(
                    "the link test is not answered; check `adjacent` and `slc`: ours is {ours}"
                );
                tracing::warn!("link {}: {why}", cx.topology[link].name);
                cx.journal.on_state(cx.now, link, "out-of-service");
                cx.suspect(link, why);
                return request(cx, link, Request::Stop);
            }
            last => matches!(last, Some(Test::Out { .. })),
        };
        let pattern = match cx.network_of(seat(cx, link).0).variant {
            Variant::Japan => JAPAN_PATTERN.to_vec(),
            _ => [&link.0.to_be_bytes()[..], &cx.now.0.to_be_bytes()].concat(),
        };
        self.ours.insert(link, Test::Out { pattern: pattern.clone(), is_second_try });
        send_about(cx, link, link, LinkSignal::Test(pattern));
        cx.start(Timer::LinkTest(link), timers_of(cx, link).test_t1);
    }

    pub(super) fn stop(&mut self, cx: &mut Context, link: LinkId) {
        self.ours.remove(&link);
        cx.timers.stop(Timer::LinkTest(link));
        cx.timers.stop(Timer::NeighbourTest(link));
    }

    pub(super) fn on_test(
        &self,
        cx: &mut Context,
        links: &mut Links,
        link: LinkId,
        pattern: Vec<u8>,
    ) {
        send_about(cx, link, link, LinkSignal::TestAck(pattern));
        cx.timers.stop(Timer::NeighbourTest(link));
        self.review(cx, links, link);
    }

    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        link: LinkId,
        answer: &[u8],
    ) -> Result<(), Invalid> {
        let test = self
            .ours
            .get_mut(&link)
            .filter(|test| matches!(test, Test::Out { pattern, .. } if pattern == answer));
        *test.ok_or("no link test with its pattern is out")? = Test::Answered;
        cx.start(Timer::LinkTest(link), timers_of(cx, link).test_t2);
        self.review(cx, links, link);
        Ok(())
    }

    /// Makes a link available, if both ends' tests are over.
    pub(super) fn review(&self, cx: &Context, links: &mut Links, link: LinkId) {
        let has_passed = matches!(self.ours.get(&link), Some(Test::Answered))
            && !cx.timers.has(Timer::NeighbourTest(link));
        if has_passed && !std::mem::replace(&mut links[link].tested, true) {
            tracing::info!("link {}: in service", cx.topology[link].name);
            links.review(seat(cx, link).0);
        }
    }

    /// The link of `sender` that a message with this code and SLS is about.
    ///
    /// Some ANSI stacks put the code in the SLS alone, as ITU does. Others choose the SLS freely, so
    /// it counts only where zero cannot be meant: in a test on the link with that code, from a
    /// neighbour that has sent such a test, or if no link has the code zero.
    pub(super) fn meant(
        &mut self,
        cx: &Context,
        (sender, came_on): (LinksetId, LinkId),
        (code, Sls(sls)): (u8, Sls),
        signal: &LinkSignal,
    ) -> Option<LinkId> {
        let with =
            |code: u8| cx.topology[sender].links.iter().copied().find(|&one| slc(cx, one) == code);
        let (by_code, by_sls) = (with(code), with(sls & 15));
        if matches!(signal, LinkSignal::Test(_) | LinkSignal::TestAck(_)) {
            if by_code == Some(came_on) && (code != 0 || by_sls != by_code) {
                self.coding_in_sls.remove(&sender);
            } else if by_code != Some(came_on) && code == 0 && by_sls == Some(came_on) {
                self.coding_in_sls.insert(sender);
            }
        }
        if code == 0 && (self.coding_in_sls.contains(&sender) || by_code.is_none()) {
            by_sls
        } else {
            by_code
        }
    }
}
