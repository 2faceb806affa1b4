//! The steps that an MTP test is written with: send this, expect that, within this time.

use std::ops::RangeInclusive;
use std::time::Duration;

use sigrelay_signalling::{Action, Order};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Status;
use sigrelay_wire::mtp3::{JAPAN_PATTERN, LinkSignal, PointCode, Signal};

use super::Parameters;
use super::end::{End, Heard};
use super::neighbours::{C, Neighbours, Seen};
pub(super) use crate::step::{Step, Stop, ms, require};
use crate::world::World;
use crate::{Record, Target, Verdict};

/// How long the node has for what needs no timer.
pub(crate) const PROMPTLY: Duration = ms(1000);
/// How long it has to bring a link back: T17, T4, the link test, and its own restart.
pub(crate) const EVENTUALLY: Duration = ms(80_000);
/// The tolerance on a measured time, for the round trip.
const SLACK: Duration = ms(15);

pub(crate) struct Chart<'p> {
    pub(crate) p: &'p Parameters,
    pub(crate) own: Neighbours<'p>,
    world: World<'p>,
    measured: Vec<String>,
    /// The operator's actions that put the node back as it was.
    undo: Vec<(Action, usize)>,
}

impl<'p> Chart<'p> {
    pub(crate) fn open(p: &'p Parameters, target: Target<'_>) -> anyhow::Result<Self> {
        let (world, endpoints) = World::open(&p.site, target)?;
        Ok(Self {
            p,
            own: Neighbours::new(p, endpoints),
            world,
            measured: Vec::new(),
            undo: Vec::new(),
        })
    }

    pub(crate) fn finish(mut self) -> Record {
        self.own.traffic.flows.clear();
        self.world.abort_associations(&mut self.own);
        for (action, link) in std::mem::take(&mut self.undo) {
            // If this fails, the next test is inconclusive and says why.
            let _ = self.operate(action, link);
        }
        let arrows = std::mem::take(&mut self.own.arrows);
        self.world.close(&mut self.own, self.measured, arrows)
    }

    pub(crate) fn now(&self) -> Time {
        self.world.now()
    }

    pub(crate) fn end(&mut self, link: usize) -> &mut End {
        &mut self.own.ends[link]
    }

    /// Returns whether it happened in time.
    fn wait_for(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&mut Neighbours<'p>) -> bool,
    ) -> Step<bool> {
        let happened =
            self.world.run_until(&mut self.own, limit, |own| own.violation.is_some() || done(own));
        self.own.violation.take().map_or(Ok(happened), |what| Err(Stop(Verdict::Fail, what)))
    }

    pub(crate) fn wait(&mut self, span: Duration) -> Step {
        self.wait_for(span, |_| false).map(drop)
    }

    pub(crate) fn until(
        &mut self,
        what: &str,
        limit: Duration,
        done: impl FnMut(&mut Neighbours<'p>) -> bool,
    ) -> Step {
        require(self.wait_for(limit, done)?, format!("expected within {limit:?}: {what}"))
    }

    pub(crate) fn preamble(&mut self, steps: impl FnOnce(&mut Self) -> Step) -> Step {
        steps(self).map_err(Stop::in_preamble)
    }

    pub(crate) fn measure(
        &mut self,
        name: &str,
        span: Duration,
        milliseconds: RangeInclusive<u64>,
    ) -> Step {
        let (least, most) = (ms(*milliseconds.start()), ms(*milliseconds.end()));
        self.measured.push(format!("{name} {:.3} s", span.as_secs_f64()));
        let within = (least.saturating_sub(SLACK)..=most + SLACK).contains(&span);
        require(within, format!("{name} is {span:.3?}, and must be from {least:?} to {most:?}"))
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.world.is_simulated()
    }

    pub(crate) fn deviate(&mut self, how: &'static str) {
        self.world.deviate(how);
    }

    pub(crate) fn has_operator(&self) -> bool {
        self.needs_operator().is_ok()
    }

    pub(crate) fn needs_operator(&self) -> Step {
        self.world.needs_operator()
    }

    pub(crate) fn operate(&mut self, action: Action, link: usize) -> Step {
        self.needs_operator()?;
        let undo = match action {
            Action::Deactivate | Action::Fail => Some(Action::Activate),
            Action::Block => Some(Action::Unblock),
            Action::Busy => Some(Action::Unbusy),
            Action::Emergency => Some(Action::NoEmergency),
            _ => None,
        };
        self.undo.retain(|&done| done != (action, link));
        self.undo.extend(undo.map(|undo| (undo, link)));
        self.world
            .operate(&mut self.own, &Order::Link { name: self.p.links[link].name.clone(), action })
    }

    /// Sends a status once, and ends any that was being repeated.
    pub(crate) fn send(&mut self, link: usize, status: Status) -> Time {
        self.end(link).repeating = None;
        self.end(link).send_status(status);
        self.now()
    }

    pub(crate) fn keep_sending(&mut self, link: usize, status: Status) -> Time {
        let since = self.send(link, status);
        self.end(link).repeating = Some(status);
        since
    }

    /// The next status that is not a repeat of the last, and how many repeats came before it.
    fn next_status(&mut self, link: usize, limit: Duration) -> Step<(Option<Heard>, usize)> {
        let (mut found, mut repeats) = (None, 0);
        self.wait_for(limit, |own| {
            let end = &mut own.ends[link];
            while found.is_none()
                && let Some(heard) = end.heard.pop_front()
            {
                found = (end.taken.replace(heard.status) != Some(heard.status)).then_some(heard);
                repeats += usize::from(found.is_none());
            }
            found.is_some()
        })?;
        Ok((found, repeats))
    }

    pub(crate) fn expect_after_repeats(
        &mut self,
        link: usize,
        wanted: &[Status],
        limit: Duration,
    ) -> Step<(Heard, usize)> {
        let (heard, repeats) = self.next_status(link, limit)?;
        let heard = heard
            .ok_or_else(|| Stop(Verdict::Fail, format!("expected within {limit:?}: {wanted:?}")))?;
        require(
            wanted.contains(&heard.status),
            format!("expected {wanted:?}, and {:?} came", heard.status),
        )?;
        // RFC 4165 4.1.2. Ready takes either stream, by its purpose.
        let in_sequence =
            matches!(heard.status, Status::ProcessorOutage | Status::ProcessorRecovered);
        let right = heard.status == Status::Ready || heard.stream == u16::from(in_sequence);
        require(right, format!("{:?} came on stream {}", heard.status, heard.stream))?;
        Ok((heard, repeats))
    }

    pub(crate) fn expect(&mut self, link: usize, wanted: Status, limit: Duration) -> Step<Heard> {
        Ok(self.expect_after_repeats(link, &[wanted], limit)?.0)
    }

    /// The node's status stays as it is.
    pub(crate) fn expect_no_change(&mut self, link: usize, span: Duration) -> Step {
        let (heard, _) = self.next_status(link, span)?;
        heard.map_or(Ok(()), |heard| {
            require(false, format!("expected nothing, and {:?} came", heard.status))
        })
    }

    /// Takes the first management message that `wanted` picks, and leaves the others.
    pub(crate) fn expect_signal<T>(
        &mut self,
        what: &str,
        limit: Duration,
        wanted: impl Fn(&Seen) -> Option<T>,
    ) -> Step<(Seen, T)> {
        let mut found = None;
        self.wait_for(limit, |own| {
            let place =
                own.seen.iter().enumerate().find_map(|(at, seen)| Some((at, wanted(seen)?)));
            found = place.map(|(at, picked)| (own.seen.remove(at), picked));
            found.is_some()
        })?;
        found.ok_or_else(|| Stop(Verdict::Fail, format!("expected within {limit:?}: {what}")))
    }

    pub(crate) fn expect_on(
        &mut self,
        link: usize,
        signal: &Signal,
        limit: Duration,
    ) -> Step<Time> {
        let wanted = |seen: &Seen| (seen.link == link && seen.signal == *signal).then_some(seen.at);
        Ok(self
            .expect_signal(
                &format!("{signal:?} on link {}", self.p.links[link].name),
                limit,
                wanted,
            )?
            .1)
    }

    /// A message about a link.
    pub(crate) fn about(&self, link: usize, signal: LinkSignal) -> Signal {
        Signal::Link(self.p.links[link].slc, signal)
    }

    fn test_answer(&self, link: usize) -> Signal {
        self.about(link, LinkSignal::TestAck(JAPAN_PATTERN.into()))
    }

    /// Returns the answer that is due.
    pub(crate) fn send_test(&mut self, link: usize) -> Signal {
        self.own.send_test(link);
        self.test_answer(link)
    }

    fn expect_test_from_node(&mut self, link: usize) -> Step {
        let is_test = |seen: &Seen| {
            (seen.link == link && matches!(seen.signal, Signal::Link(_, LinkSignal::Test(_))))
                .then_some(())
        };
        self.expect_signal("a link test", PROMPTLY, is_test).map(drop)
    }

    /// Q.707 2.2, on a link that a test has aligned step by step. Our test follows the node's,
    /// since any MSU would end the alignment of a node that had missed our Ready.
    pub(crate) fn expect_link_test(&mut self, link: usize) -> Step {
        self.expect_test_from_node(link)?;
        let answer = self.send_test(link);
        self.expect_on(link, &answer, PROMPTLY).map(drop)
    }

    /// Aligns and tests these links, all at once.
    pub(crate) fn activate(&mut self, links: &[usize]) -> Step {
        self.own.seen.retain(|seen| !links.contains(&seen.link));
        for &link in links {
            self.end(link).listening = false;
            self.end(link).align_automatically();
        }
        self.until("the links align", EVENTUALLY, |own| {
            links.iter().all(|&link| own.ends[link].listening)
        })?;
        for &link in links {
            self.expect_test_from_node(link)?;
            self.expect_on(link, &self.test_answer(link), PROMPTLY)?;
            let end = self.end(link);
            end.heard.clear();
            end.taken = Some(Status::Ready);
        }
        Ok(())
    }

    /// Exchanges TRA on the linksets of these links (Q.704 9), and waits out T3 and T8.
    pub(crate) fn restart(&mut self, links: &[usize]) -> Step {
        let links = if Signal::RestartAllowed.exists_in(self.p.variant) { links } else { &[] };
        links.iter().for_each(|&link| self.own.signal(link, &Signal::RestartAllowed));
        for &link in links {
            let wanted = |seen: &Seen| {
                (seen.signal == Signal::RestartAllowed && (seen.link == C) == (link == C))
                    .then_some(())
            };
            self.expect_signal("TRA", EVENTUALLY, wanted)?;
        }
        self.wait(ms(1300))
    }

    /// The preamble of every test: C's link and these of B's carry traffic.
    pub(crate) fn begin(&mut self, links: &[usize]) -> Step {
        self.preamble(|chart| {
            chart.until("every association is up", ms(10_000), |own| {
                own.ends.iter().all(|end| end.connected)
            })?;
            chart.activate(&[links, &[C]].concat())?;
            chart.restart(&[&links[..links.len().min(1)], &[C]].concat())?;
            chart.own.seen.clear();
            chart.share(links)
        })
    }

    /// Has B send on these links, once what it sent before has had time to arrive.
    pub(crate) fn share(&mut self, links: &[usize]) -> Step {
        self.own.lanes = [None; _];
        self.wait(ms(100))?;
        self.own.lanes = std::array::from_fn(|sls| links.get(sls % links.len().max(1)).copied());
        Ok(())
    }

    /// Starts traffic between B and C, in both directions, and lets it run for a moment.
    pub(crate) fn start_traffic(&mut self) -> Step {
        self.own.traffic.flows.extend([(self.p.c, self.p.b), (self.p.b, self.p.c)]);
        self.wait(ms(500))
    }

    pub(crate) fn stop_traffic(&mut self) -> Step {
        self.own.traffic.flows.clear();
        self.wait(ms(300))
    }

    /// How many messages for a point code were lost. None may be repeated or out of order.
    pub(crate) fn losses(&self, dpc: PointCode) -> Step<usize> {
        let (sent, lost) = self.own.traffic.account(dpc).map_err(|why| Stop(Verdict::Fail, why))?;
        require(
            lost < sent,
            format!("none of {sent} messages reached {}", self.p.variant.show(dpc)),
        )?;
        Ok(lost)
    }

    /// Stops the traffic and checks it. Messages may have been lost only towards `excused`.
    pub(crate) fn check_traffic(&mut self, excused: &[PointCode]) -> Step {
        self.stop_traffic()?;
        for dpc in [self.p.b, self.p.c] {
            let lost = self.losses(dpc)?;
            require(
                lost == 0 || excused.contains(&dpc),
                format!("{lost} messages for {} were lost", self.p.variant.show(dpc)),
            )?;
        }
        self.own.traffic.settled = self.own.traffic.sent.len();
        Ok(())
    }
}
