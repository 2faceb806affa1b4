//! The test that makes a link available (Q.707 2.2).

use std::collections::BTreeMap;

use sigrelay_pipeline::Request;
use sigrelay_tables::LinkId;
use sigrelay_wire::mtp3::{JAPAN_PATTERN, LinkSignal, Variant};

use super::activation::request;
use super::links::{Links, seat, send_about, timers_of};
use super::{Invalid, Timer};
use crate::context::Context;

/// A test that awaits its answer.
struct Test {
    pattern: Vec<u8>,
    is_second_try: bool,
}

#[derive(Default)]
pub(super) struct LinkTests {
    out: BTreeMap<LinkId, Test>,
}

impl LinkTests {
    /// Sends a test: the first, a periodic one, or the second try of either.
    pub(super) fn send(&mut self, cx: &mut Context, links: &mut Links, link: LinkId) {
        let linkset = seat(cx, link).0;
        if cx.topology[linkset].protocol.adjacency().is_some_and(|adjacency| !adjacency.link_test) {
            return pass(cx, links, link);
        }
        if self.out.get(&link).is_some_and(|test| test.is_second_try) {
            tracing::warn!(
                "link {}: the link test is not answered; check `adjacent` and `slc`",
                cx.topology[link].name
            );
            return request(cx, link, Request::Stop);
        }
        let pattern = match cx.network_of(linkset).variant {
            Variant::Japan => JAPAN_PATTERN.to_vec(),
            _ => [&link.0.to_be_bytes()[..], &cx.now.0.to_be_bytes()].concat(),
        };
        self.out.insert(
            link,
            Test { pattern: pattern.clone(), is_second_try: self.out.contains_key(&link) },
        );
        send_about(cx, link, link, LinkSignal::Test(pattern));
        cx.start(Timer::LinkTest(link), timers_of(cx, link).test_t1);
    }

    pub(super) fn stop(&mut self, cx: &mut Context, link: LinkId) {
        self.out.remove(&link);
        cx.timers.stop(Timer::LinkTest(link));
    }

    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        link: LinkId,
        pattern: &[u8],
    ) -> Result<(), Invalid> {
        self.out
            .get(&link)
            .filter(|test| test.pattern == pattern)
            .ok_or("no link test with its pattern is out")?;
        self.out.remove(&link);
        cx.start(Timer::LinkTest(link), timers_of(cx, link).test_t2);
        pass(cx, links, link);
        Ok(())
    }
}

fn pass(cx: &Context, links: &mut Links, link: LinkId) {
    if !std::mem::replace(&mut links[link].tested, true) {
        tracing::info!("link {}: in service", cx.topology[link].name);
        links.review(seat(cx, link).0);
    }
}
