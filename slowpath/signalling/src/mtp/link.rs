//! Signalling link management (Q.704 12.2), and the test that makes a link available (Q.707 2.2).

use sigrelay_m2pa::{Condition, Failure};
use sigrelay_pipeline::{Command, Request};
use sigrelay_tables::{LinkId, LinksetId, Proving};
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::mtp3::{JAPAN_PATTERN, LinkSignal, Variant};

use super::Invalid;
use super::changeback::Changeback;
use super::changeover::Changeover;
use super::inhibit::Inhibition;
use crate::timers::Timer;
use crate::{Action, Reply, Signalling};

/// Level 3's view of one link.
pub(crate) struct Level3 {
    pub(crate) condition: Condition,
    /// The number of the last start.
    attempt: u32,
    pub(crate) deactivated: bool,
    /// Whether its sequence numbers are to be taken as lost when it stops.
    pub(super) faulty: bool,
    /// An operator's choice of proving period.
    emergency_set: Option<bool>,
    emergency: bool,
    pub(crate) tested: bool,
    /// The pattern of the link test that awaits its answer, and whether it is the second try.
    test: Option<(Vec<u8>, bool)>,
    /// What was last logged of it, so that a link that keeps failing to align is logged once.
    last_failure: Option<Failure>,
    pub(super) changeover: Changeover,
    pub(super) changeback: Option<Changeback>,
    pub(crate) inhibition: Inhibition,
}

impl Default for Level3 {
    fn default() -> Self {
        Self {
            condition: Condition::OutOfService(Failure::Association),
            attempt: 0,
            deactivated: false,
            faulty: false,
            emergency_set: None,
            emergency: false,
            tested: false,
            test: None,
            last_failure: None,
            changeover: Changeover::default(),
            changeback: None,
            inhibition: Inhibition::default(),
        }
    }
}

impl Level3 {
    pub(super) fn is_in_service(&self) -> bool {
        self.condition == Condition::InService
    }

    pub(super) fn is_aligned(&self) -> bool {
        matches!(self.condition, Condition::InService | Condition::Blocked)
    }

    pub(crate) fn is_changing_over(&self) -> bool {
        self.changeover.is_under_way()
    }

    /// No more messages may be sent about this link, since its SLC may now be another link's.
    pub(crate) fn retire(&mut self) {
        self.changeover = Changeover::Idle;
        (self.inhibition.local, self.inhibition.remote) = (false, false);
    }

    /// Q.704 3.2.1.
    pub(crate) fn is_available(&self) -> bool {
        self.is_in_service() && self.tested && !self.inhibition.local && !self.inhibition.remote
    }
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

impl Signalling {
    pub(super) fn request(&mut self, link: LinkId, request: Request) {
        self.command(Command::Level2 { link, request });
    }

    pub(crate) fn review_link(&mut self, link: LinkId) {
        self.review_linkset(self.place_of(link).0);
    }

    /// Starts each link that may start, with the proving period that it should have.
    pub(super) fn activate_links(&mut self, linkset: LinksetId) {
        let (shared, urgent) =
            (self.shared.clone(), self.members(linkset, Level3::is_in_service).is_empty());
        for &link in &shared.topology[linkset].links {
            let own = &mut self.mtp.links[link.index()];
            let proving = shared.topology[link].m2pa.unwrap_or_default().proving;
            let emergency = own
                .emergency_set
                .unwrap_or(proving == Proving::Emergency || proving == Proving::Auto && urgent);
            let changes = std::mem::replace(&mut own.emergency, emergency) != emergency;
            let starts = matches!(own.condition, Condition::OutOfService(_))
                && !(own.deactivated || own.changeover.is_under_way())
                && self.peers[link.index()].connected
                && !self.timers.has(Timer::Restoration(link));
            if starts {
                (own.condition, own.attempt) = (Condition::Aligning, own.attempt.wrapping_add(1));
            }
            let attempt = own.attempt;
            let requests = [
                changes.then_some(Request::Emergency(emergency)),
                starts.then_some(Request::Start { attempt }),
            ];
            requests.into_iter().flatten().for_each(|request| self.request(link, request));
        }
    }

    pub(crate) fn on_level2(
        &mut self,
        link: LinkId,
        attempt: u32,
        condition: Condition,
        accepted: Fsn,
    ) {
        let (shared, own) = (self.shared.clone(), &mut self.mtp.links[link.index()]);
        if attempt != own.attempt || condition == own.condition {
            return;
        }
        let (name, was_aligned) = (&shared.topology[link].name, own.is_aligned());
        let was_out =
            matches!(std::mem::replace(&mut own.condition, condition), Condition::OutOfService(_));
        if own.is_aligned() && !was_aligned {
            (own.changeover, own.last_failure, own.faulty) = (Changeover::default(), None, false);
        }
        match condition {
            Condition::OutOfService(_) if was_out => {}
            Condition::OutOfService(failure) => {
                for name in measurements(failure, was_aligned) {
                    self.changes.count(link, name);
                }
                if own.last_failure.replace(failure) != Some(failure) {
                    tracing::warn!("link {name}: out of service: {failure}");
                }
                (own.tested, own.test) = (false, None);
                self.timers.stop(Timer::LinkTest(link));
                // Q.704 asks for this only after a failure to align. It also lets the messages of
                // a changeover arrive before the link's numbers start again.
                if !own.deactivated {
                    self.start(Timer::Restoration(link), self.timers_of(link).t17);
                }
                self.doubt_greeting(self.place_of(link).0);
                self.begin_changeover(link, accepted);
            }
            Condition::Aligning => {}
            Condition::Blocked => {
                tracing::warn!("link {name}: processor outage");
                own.test = None;
                self.timers.stop(Timer::LinkTest(link));
            }
            Condition::InService => {
                self.timers.stop(Timer::Rescue(link));
                // Q.704 9.2.1: restart begins with the link in service, and before its test.
                self.review_link(link);
                self.test_link(link);
            }
        }
        if !self.mtp.links[link.index()].is_in_service() {
            self.replace_carrier(link);
        }
        self.review_link(link);
    }

    /// Sends a test: the first, a periodic one, or the second try of either.
    pub(crate) fn test_link(&mut self, link: LinkId) {
        let (shared, timers) = (self.shared.clone(), self.timers_of(link));
        let linkset = &shared.topology[self.place_of(link).0];
        if linkset.mtp.is_some_and(|adjacency| !adjacency.link_test) {
            return self.pass_test(link);
        }
        let own = &mut self.mtp.links[link.index()];
        if let Some((_, true)) = own.test {
            tracing::warn!(
                "link {}: the link test is not answered; check `adjacent` and `slc`",
                shared.topology[link].name
            );
            return self.request(link, Request::Stop);
        }
        let pattern = match shared.topology[linkset.network].variant {
            Variant::Japan => JAPAN_PATTERN.to_vec(),
            _ => [&link.0.to_be_bytes()[..], &self.now.0.to_be_bytes()].concat(),
        };
        own.test = Some((pattern.clone(), own.test.is_some()));
        self.send_about(link, link, LinkSignal::Test(pattern));
        self.start(Timer::LinkTest(link), timers.test_t1);
    }

    pub(super) fn on_test_answer(&mut self, link: LinkId, pattern: &[u8]) -> Result<(), Invalid> {
        let test = &mut self.mtp.links[link.index()].test;
        test.take_if(|(sent, _)| sent == pattern).ok_or("no link test with its pattern is out")?;
        self.start(Timer::LinkTest(link), self.timers_of(link).test_t2);
        self.pass_test(link);
        Ok(())
    }

    fn pass_test(&mut self, link: LinkId) {
        if !std::mem::replace(&mut self.mtp.links[link.index()].tested, true) {
            tracing::info!("link {}: in service", self.shared.topology[link].name);
            self.review_link(link);
        }
    }

    pub(crate) fn deactivate(&mut self, link: LinkId) {
        if !std::mem::replace(&mut self.mtp.links[link.index()].deactivated, true) {
            self.request(link, Request::Stop);
            self.review_link(link);
        }
    }

    /// Does what an operator asks of a link. `ticket` is answered when that is settled.
    pub(crate) fn act_on_link(&mut self, ticket: u64, link: LinkId, action: Action) {
        let own = &mut self.mtp.links[link.index()];
        match action {
            Action::Inhibit | Action::Uninhibit => {
                return self.inhibit_for_operator(ticket, link, action == Action::Inhibit);
            }
            Action::Activate => {
                own.deactivated = false;
                self.timers.stop(Timer::Restoration(link));
            }
            Action::Deactivate | Action::Fail => {
                (own.deactivated, own.faulty) = (true, action == Action::Fail);
                self.request(link, Request::Stop);
            }
            Action::Block | Action::Unblock => {
                self.request(link, Request::Outage(action == Action::Block))
            }
            Action::Busy | Action::Unbusy => {
                self.request(link, Request::Busy(action == Action::Busy))
            }
            Action::Emergency | Action::NoEmergency => {
                own.emergency_set = (action == Action::Emergency).then_some(true)
            }
        }
        self.review_link(link);
        self.answer(ticket, Ok(Reply::Done));
    }
}
