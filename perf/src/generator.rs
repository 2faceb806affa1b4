//! The generator's loop: bring the peers up, send at the set pace, wait for the rest, and leave.

use std::hint::cold_path;
use std::io::Write;
use std::time::Duration;

use anyhow::{bail, ensure};
use sigrelay_cpu::accelerated;
use sigrelay_node::sim::Actor;
use sigrelay_node::{Clock, Idler};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, PointCode, Reach};

use crate::ledger::Ledger;
use crate::session::{M2pa, M3ua, News, Session};
use crate::source::Source;
use crate::transport::Heard;
use crate::{Summary, Traffic, Transport};

/// Lets the node finish bringing its routes up after the last peer is ready, or has been told of one.
const SETTLE: Duration = Duration::from_millis(100);
/// A node with many links gathers its changes for longer.
const SETTLE_EACH: Duration = Duration::from_micros(300);
/// Longer than a SACK is delayed, so that a node which is stopped after a turn has nothing in flight.
const QUIET: Duration = Duration::from_millis(50);
/// The wait at the end for MSUs that the node may have dropped.
const STRAGGLERS: Duration = Duration::from_secs(1);
const GOODBYE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(10);
const PROGRESS: Duration = Duration::from_millis(500);
/// The most MSUs in one turn of the loop.
const BATCH: u64 = 1024;

/// What a generator that takes turns prints before each.
pub const WAITING: &str = "waiting";

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// MSUs a second; `None` is as fast as the window allows.
    pub rate: Option<f64>,
    pub count: u64,
    pub duration: Duration,
    /// The most MSUs on their way.
    pub window: u64,
    /// How long an MSU may take before it is lost, and the peers to come up.
    pub patience: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Connecting,
    Sending,
    Waiting,
    Leaving { until: Time },
    Done,
}

pub struct Generator<T, S = M3ua, L: ?Sized = Traffic> {
    transport: T,
    source: Box<L>,
    plan: Plan,
    ledger: Ledger,
    /// One for each of the source's peers.
    sessions: Vec<S>,
    /// Destinations that the node has said it cannot reach.
    unreachable: Vec<PointCode>,
    phase: Phase,
    cut_short: bool,
    start: Time,
    last_sent: Time,
    now: Time,
    next_tick: Time,
    /// The length of each turn, if it takes turns with other generators, and when this one ends.
    turn: Option<(Duration, Time)>,
}

/// Keeps the list of the destinations that a sending peer has been told it cannot reach.
#[cold]
fn note_route(
    source: &(impl Source + ?Sized),
    connection: usize,
    (reach, codes): (Reach, Affected),
    unreachable: &mut Vec<PointCode>,
) {
    if connection >= source.sending() {
        return;
    }
    let (peers, meant) = (source.peers(), |code: &PointCode| codes.range().contains(code));
    let far = if connection < peers.senders.len() { &peers.receivers } else { &peers.senders };
    let wanted = far.iter().map(|peer| peer.point_code).chain(peers.translator).filter(meant);
    for code in wanted {
        unreachable.retain(|&known| known != code);
        unreachable.extend((reach == Reach::Prohibited).then_some(code));
    }
}

impl<T: Transport> Generator<T> {
    /// `transport` has a connection for each of the traffic's peers, in their order.
    pub fn new(transport: T, traffic: Traffic, plan: Plan) -> anyhow::Result<Self> {
        Self::with(transport, M3ua::all(traffic.peers()), Box::new(traffic), plan)
    }
}

impl<T: Transport> Generator<T, M2pa> {
    /// The same over M2PA, to the node that has this point code.
    pub fn over_m2pa(
        transport: T,
        traffic: Traffic,
        plan: Plan,
        node: PointCode,
    ) -> anyhow::Result<Self> {
        Self::with(transport, M2pa::all(traffic.peers(), node), Box::new(traffic), plan)
    }
}

impl<T: Transport, S: Session, L: Source + ?Sized> Generator<T, S, L> {
    pub(crate) fn with(
        transport: T,
        sessions: Vec<S>,
        source: Box<L>,
        plan: Plan,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            sessions,
            ledger: Ledger::new(&*source, plan.window)?,
            unreachable: Vec::new(),
            phase: Phase::Connecting,
            cut_short: false,
            start: Time::NEVER,
            last_sent: Time::ZERO,
            now: Time::ZERO,
            next_tick: Time::ZERO,
            turn: None,
            transport,
            source,
            plan,
        })
    }

    /// Has [`Generator::run`] send for only this long at a time. Before each turn it prints a line,
    /// and waits for one. The waits are not part of the run.
    #[must_use]
    pub(crate) fn taking_turns(self, length: Option<Duration>) -> Self {
        Self { turn: length.map(|length| (length, Time::ZERO)), ..self }
    }

    fn is_between_turns(&self) -> bool {
        self.phase == Phase::Sending && self.turn.is_some_and(|(_, end)| self.now >= end)
    }

    fn await_turn(&mut self, clock: Clock) -> anyhow::Result<()> {
        writeln!(std::io::stdout(), "{WAITING}")?;
        ensure!(std::io::stdin().read_line(&mut String::new())? > 0, "no turn was given");
        let now = clock.now();
        self.ledger.note_drain(self.last_sent);
        let end = self.turn.map_or(now, |(_, end)| end).max(self.ledger.last_arrival);
        self.start = self.start + (now - end.max(self.start));
        (self.ledger.last_arrival, self.last_sent) = (now, now);
        self.turn = self.turn.map(|(length, _)| (length, now + length));
        Ok(())
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    /// Ends the run, once what is on its way has arrived.
    pub fn stop_sending(&mut self) {
        (self.plan.duration, self.start) = (Duration::ZERO, self.start.min(self.now));
    }

    pub fn summary(&mut self) -> Summary {
        let (packets, packet_octets) = self.transport.packets();
        let mut summary = Summary {
            packets,
            packet_octets,
            cut_short: self.cut_short,
            ..self.ledger.summary(self.start)
        };
        self.source.complete(&mut summary);
        summary
    }

    /// Runs on the real clock. `progress` is called twice a second, and ends the run by returning
    /// false.
    pub fn run(
        &mut self,
        busy_poll: bool,
        mut progress: impl FnMut(&Summary) -> bool,
    ) -> anyhow::Result<Summary> {
        let (clock, mut idler) = (Clock::start(), Idler::new()?);
        let (mut now, mut next_progress) = (clock.now(), Time::ZERO + PROGRESS);
        while !self.is_done() {
            let worked = self.poll(now);
            let began = std::mem::replace(&mut now, clock.now());
            if worked {
                idler.worked(now);
                if matches!(self.phase, Phase::Sending | Phase::Waiting) {
                    self.ledger.counts.busy_seconds += (now - began).as_secs_f64();
                }
            } else if let Some(ports) =
                self.transport.ports().filter(|_| !busy_poll || self.phase == Phase::Connecting)
            {
                idler
                    .rest(now, self.own_deadline().min(self.transport.deadline()), ports, || false);
                now = clock.now();
            } else {
                Idler::pause();
                now = clock.now();
            }
            if self.is_between_turns()
                && self.ledger.is_settled()
                && now > self.ledger.last_arrival + QUIET
            {
                self.await_turn(clock)?;
                now = clock.now();
            }
            if now >= next_progress {
                next_progress = now + PROGRESS;
                if !progress(&self.summary()) {
                    self.stop_sending();
                }
                self.check_connected()?;
            }
        }
        Ok(self.summary())
    }

    fn is_overdue(&self) -> bool {
        self.now - Time::ZERO > self.plan.patience
    }

    fn check_connected(&self) -> anyhow::Result<()> {
        let overdue = self.phase == Phase::Connecting && self.is_overdue();
        match self.sessions.iter().find(|session| overdue && !session.is_ready()) {
            Some(late) => bail!(late.obstacle()),
            None => Ok(()),
        }
    }

    #[inline(always)]
    fn receive(&mut self, now: Time) -> bool {
        let Self { transport, source, ledger, sessions, unreachable, .. } = self;
        let (mut restarted, mut has_routes) = (Vec::new(), false);
        let worked = transport.receive(
            now,
            #[inline(always)]
            |at, heard| match heard {
                Heard::Message(bytes) => sessions[at].take(
                    now,
                    bytes,
                    #[inline(always)]
                    |news| match news {
                        News::Msu(msu) => ledger.arrived(now, &mut **source, at, &msu),
                        News::Corrupt => ledger.counts.corrupted += 1,
                        News::Route(reach, codes) => {
                            has_routes = true;
                            note_route(&**source, at, (reach, codes), unreachable);
                        }
                        News::Congested => ledger.counts.congestion_notices += 1,
                        News::Restarted => restarted
                            .extend(source.peers().all().nth(at).map(|peer| peer.point_code)),
                    },
                ),
                Heard::Up => sessions[at].set_connected(now, true),
                Heard::Down => sessions[at].set_connected(now, false),
            },
        );
        for point_code in restarted {
            sessions.iter_mut().for_each(|session| session.allow(point_code));
        }
        if has_routes && self.phase == Phase::Connecting && !self.is_overdue() {
            self.start = Time::NEVER;
        }
        worked
    }

    fn due(&self, serial: u64) -> Option<Time> {
        self.plan
            .rate
            .map(|rate| Time(self.start.0.saturating_add((serial as f64 * 1e9 / rate) as u64)))
    }

    /// How many MSUs are due by now, and have not been sent.
    fn unsent(&self) -> u64 {
        let Plan { rate, duration, count, .. } = self.plan;
        let due = (rate.unwrap_or(0.0) * duration.min(self.now - self.start).as_secs_f64()) as u64;
        due.min(count).saturating_sub(self.ledger.next)
    }

    fn can_send(&self) -> bool {
        self.unreachable.is_empty()
            && self.sessions[..self.source.sending()].iter().all(S::is_ready)
    }

    /// Returns whether it sent any.
    #[inline(always)]
    fn send(&mut self, now: Time) -> bool {
        let (first, Plan { window, count, .. }) = (self.ledger.next, self.plan);
        let batch = BATCH.min(window.div_ceil(2)).min(count.saturating_sub(first));
        let room = self.ledger.room(window);
        // At the highest rate, waiting for a whole batch keeps the packets full.
        let batch = if self.plan.rate.is_none() && room < batch { 0 } else { batch.min(room) };
        if batch == 0 && !self.source.is_mid_message() || !self.can_send() {
            return false;
        }
        for serial in first.. {
            let due = self.due(serial).unwrap_or(now);
            if (serial >= first + batch || due > now) && !self.source.is_mid_message() {
                break;
            }
            let Some(msu) = self.source.prepare(serial, serial + 1 == count) else { break };
            let source = &*self.source;
            if !self.sessions[msu.sender].send(&msu, source, &mut self.transport) {
                cold_path();
                break;
            }
            self.source.advance();
            self.ledger.sent(due.min(now), msu.blocked, msu.length);
            self.last_sent = now;
        }
        let has_sent = self.ledger.next > first;
        if has_sent {
            self.ledger.end_batch(now);
            self.ledger.counts.fell_behind |=
                now - self.due(first).unwrap_or(now) > self.plan.patience;
        }
        has_sent
    }

    /// Whether an MSU has been due for so long that the node must be gone.
    fn is_stuck(&self) -> bool {
        let due = self.due(self.ledger.next).unwrap_or(self.start).max(self.last_sent);
        self.now > due + self.plan.patience
    }

    fn last_wait(&self) -> Duration {
        if self.ledger.may_have_stragglers() { STRAGGLERS.min(self.plan.patience) } else { SETTLE }
    }

    fn own_deadline(&self) -> Time {
        let next = self.due(self.ledger.next).filter(|&due| due > self.now);
        next.unwrap_or(Time::NEVER).min(self.now + TICK)
    }
}

impl<T: Transport, S: Session, L: Source + ?Sized> Actor for Generator<T, S, L> {
    fn poll(&mut self, now: Time) -> bool {
        self.now = now;
        let mut worked = accelerated(
            #[inline(always)]
            || self.receive(now),
        );
        self.ledger.review(now, &self.plan);
        // The node holds a first segment until it has the second, so no pause may part them.
        let may_pause = !self.source.is_mid_message();
        match self.phase {
            Phase::Connecting if now >= self.start => self.phase = Phase::Sending,
            Phase::Connecting
                if self.start == Time::NEVER && self.sessions.iter().all(S::is_ready) =>
            {
                self.start = now + SETTLE.max(SETTLE_EACH * self.sessions.len() as u32)
            }
            Phase::Sending
                if may_pause
                    && (self.ledger.next >= self.plan.count
                        || now >= self.start + self.plan.duration) =>
            {
                self.ledger.counts.held_back = self.unsent();
                self.cut_short = !self.can_send() && !self.plan.duration.is_zero();
                self.phase = Phase::Waiting;
            }
            Phase::Sending if may_pause && self.is_between_turns() => {}
            Phase::Sending if self.is_stuck() => {
                self.ledger.counts.held_back = self.unsent();
                (self.phase, self.cut_short) = (Phase::Waiting, true)
            }
            Phase::Sending => {
                worked |= accelerated(
                    #[inline(always)]
                    || self.send(now),
                );
            }
            Phase::Waiting
                if self.ledger.is_settled()
                    && now > self.ledger.last_arrival + self.last_wait() =>
            {
                self.ledger.note_drain(self.last_sent);
                self.transport.close(now);
                self.phase = Phase::Leaving { until: now + GOODBYE };
            }
            Phase::Leaving { until } if now >= until || self.transport.is_closed() => {
                self.phase = Phase::Done
            }
            _ => {}
        }
        let ticks = now >= self.next_tick;
        if ticks {
            self.next_tick = now + TICK;
            self.source.write_off(self.ledger.first_awaited());
        }
        if S::IS_EAGER || ticks {
            for (at, session) in self.sessions.iter_mut().enumerate() {
                session.run(now, at, &mut self.transport);
            }
        }
        self.transport.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.own_deadline().min(self.transport.deadline())
    }
}
