//! Signalling link management (Q.704 12.2): starts each link that may start.

use sigrelay_m2pa::{Condition, Failure};
use sigrelay_pipeline::{Command, Request};
use sigrelay_tables::{LinkId, LinksetId, Proving, Topology};

use super::Timer;
use super::links::{Level3, Links, timers_of};
use crate::context::Context;

pub(super) fn request(cx: &mut Context, link: LinkId, request: Request) {
    cx.command(Command::Level2 { link, request });
}

/// What table 1 of Q.752 counts a failure as.
fn measurements(failure: Failure, was_aligned: bool) -> &'static [&'static str] {
    match failure {
        Failure::Stopped => &[],
        _ if !was_aligned => &["alignment_failures"],
        Failure::Association => &["failures", "failures_association"],
        Failure::PeerStopped | Failure::PeerRealigns => &["failures", "failures_remote"],
        Failure::BusyTooLong => &["failures", "failures_congestion"],
        Failure::NotAcknowledged => &["failures", "failures_acknowledgement"],
        _ => &["failures"],
    }
}

#[derive(Default)]
struct Terminal {
    connected: bool,
    /// The number of the last start.
    attempt: u32,
    deactivated: bool,
    /// Whether an operator has asked for the emergency proving period.
    emergency_ordered: bool,
    emergency: bool,
    /// What was last logged of it, so that a link that keeps failing to align is logged once.
    last_failure: Option<Failure>,
}

#[derive(Default)]
pub(super) struct Activation(Vec<Terminal>);

impl Activation {
    pub(super) fn adopt(&mut self, topology: &Topology) {
        self.0.resize_with(topology.links.len(), Terminal::default);
    }

    pub(super) fn set_connected(&mut self, link: LinkId, connected: bool) {
        self.0[link.index()].connected = connected;
    }

    pub(super) fn order_emergency(&mut self, link: LinkId, emergency: bool) {
        self.0[link.index()].emergency_ordered = emergency;
    }

    pub(super) fn is_deactivated(&self, link: LinkId) -> bool {
        self.0[link.index()].deactivated
    }

    pub(super) fn activate(&mut self, cx: &mut Context, link: LinkId) {
        self.0[link.index()].deactivated = false;
        cx.timers.stop(Timer::Restoration(link));
    }

    pub(super) fn deactivate(&mut self, cx: &mut Context, link: LinkId) {
        self.0[link.index()].deactivated = true;
        request(cx, link, Request::Stop);
    }

    /// Starts each link that may start, with the proving period that it should have.
    pub(super) fn start_links(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        linkset: LinksetId,
        is_changing_over: impl Fn(LinkId) -> bool,
    ) {
        let (topology, is_urgent) =
            (cx.topology.clone(), !links.any(cx, linkset, Level3::is_in_service));
        for &link in &topology[linkset].links {
            let (own, proving) = (
                &mut self.0[link.index()],
                topology[link].protocol.level2().map(|level2| level2.proving),
            );
            let emergency = own.emergency_ordered
                || proving == Some(Proving::Emergency)
                || proving == Some(Proving::Auto) && is_urgent;
            if std::mem::replace(&mut own.emergency, emergency) != emergency {
                request(cx, link, Request::Emergency(emergency));
            }
            let waits = own.deactivated
                || is_changing_over(link)
                || cx.timers.has(Timer::Restoration(link));
            if links[link].is_out_of_service() && own.connected && !waits {
                (links[link].condition, own.attempt) =
                    (Condition::Aligning, own.attempt.wrapping_add(1));
                request(cx, link, Request::Start { attempt: own.attempt });
            }
        }
    }

    /// Whether a report of level 2 is about the last start.
    pub(super) fn is_current(&self, link: LinkId, attempt: u32) -> bool {
        self.0[link.index()].attempt == attempt
    }

    pub(super) fn on_aligned(&mut self, link: LinkId) {
        self.0[link.index()].last_failure = None;
    }

    pub(super) fn on_failure(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        failure: Failure,
        was_aligned: bool,
    ) {
        let own = &mut self.0[link.index()];
        measurements(failure, was_aligned).iter().for_each(|name| cx.changes.count(link, name));
        if own.last_failure.replace(failure) != Some(failure) {
            tracing::warn!("link {}: out of service: {failure}", cx.topology[link].name);
        }
        // The transport, or whoever has stopped it, has the cause of those two.
        if !matches!(failure, Failure::Stopped | Failure::Association) {
            cx.journal.on_state(cx.now, link, "out-of-service");
            cx.suspect(link, failure.to_string());
        }
        // Q.704 asks for this only after a failure to align. It also lets the messages of a
        // changeover arrive before the link's numbers start again.
        if !own.deactivated {
            cx.start(Timer::Restoration(link), timers_of(cx, link).t17);
        }
    }
}
