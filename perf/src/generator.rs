//! The generator's loop: bring the ASPs up, send at the set pace, wait for the rest, and leave.

use std::time::Duration;

use anyhow::bail;
use sigrelay_node::sim::Actor;
use sigrelay_node::{Clock, Idler};
use sigrelay_sctp::Time;
use sigrelay_signalling::{Asp, Membership, Standing};
use sigrelay_wire::m3ua::{Builder, Context, Data, Kind, Message, tag};
use sigrelay_wire::mtp3::PointCode;

use crate::ledger::Ledger;
use crate::transport::Heard;
use crate::{Summary, Traffic, Transport};

/// Lets the node finish bringing its routes up after the last ASP is active.
const SETTLE: Duration = Duration::from_millis(100);
const GOODBYE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(10);
const PROGRESS: Duration = Duration::from_millis(500);
/// The most MSUs in one turn of the loop.
const BATCH: u64 = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// MSUs a second; `None` is as fast as the window allows.
    pub rate: Option<f64>,
    pub count: u64,
    pub duration: Duration,
    /// The most MSUs on their way.
    pub window: u64,
    /// How long an MSU may take before it is lost, and the ASPs to come up.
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

pub struct Generator<T> {
    transport: T,
    traffic: Traffic,
    plan: Plan,
    ledger: Ledger,
    /// The senders, then the receivers.
    asps: Vec<Asp>,
    /// Destinations that the node has said it cannot reach.
    unreachable: Vec<PointCode>,
    /// The last M3UA error from the node.
    error: Option<u32>,
    phase: Phase,
    cut_short: bool,
    start: Time,
    last_sent: Time,
    now: Time,
}

impl<T: Transport> Generator<T> {
    /// `transport` has a connection for each sender, then one for each receiver.
    pub fn new(transport: T, traffic: Traffic, plan: Plan) -> anyhow::Result<Self> {
        let peers = traffic.senders.iter().chain(&traffic.receivers);
        let asps = peers.map(|peer| {
            Asp::new(
                None,
                [Membership { routing_context: peer.routing_context, ..Membership::default() }],
            )
        });
        Ok(Self {
            asps: asps.collect(),
            ledger: Ledger::new(&traffic, plan.window)?,
            unreachable: Vec::new(),
            error: None,
            phase: Phase::Connecting,
            cut_short: false,
            start: Time::NEVER,
            last_sent: Time::ZERO,
            now: Time::ZERO,
            transport,
            traffic,
            plan,
        })
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    pub fn summary(&mut self) -> Summary {
        let (packets, packet_octets) = self.transport.packets();
        Summary {
            packets,
            packet_octets,
            cut_short: self.cut_short,
            ..self.ledger.summary(self.start)
        }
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
            } else if let Some(ports) = self.transport.ports().filter(|_| !busy_poll) {
                idler
                    .rest(now, self.own_deadline().min(self.transport.deadline()), ports, || false);
                now = clock.now();
            } else {
                Idler::pause();
                now = clock.now();
            }
            if now >= next_progress {
                next_progress = now + PROGRESS;
                if !progress(&self.summary()) {
                    self.plan.duration = Duration::ZERO;
                    self.start = self.start.min(now);
                }
                self.check_connected(now)?;
            }
        }
        Ok(self.summary())
    }

    fn check_connected(&self, now: Time) -> anyhow::Result<()> {
        let peers = self.traffic.senders.iter().chain(&self.traffic.receivers);
        let late = peers.zip(&self.asps).find(|(_, asp)| !is_active(asp));
        if let Some((peer, _)) = late
            .filter(|_| self.phase == Phase::Connecting && now - Time::ZERO > self.plan.patience)
        {
            match self.error {
                Some(code) => bail!(
                    "the ASP on port {} is not active: the node answers with M3UA error {code:#04x}\n  help: check its routing context",
                    peer.port
                ),
                None => bail!(
                    "the ASP on port {} is not active\n  help: check that the node runs, and has a link for this address and port",
                    peer.port
                ),
            }
        }
        Ok(())
    }

    fn receive(&mut self, now: Time) -> bool {
        let Self { transport, traffic, ledger, asps, unreachable, error, .. } = self;
        let mut answers = Vec::new();
        let worked = transport.receive(now, |at, heard| match heard {
            Heard::Message(bytes) if Kind::claimed(bytes) == Some(Kind::Data) => {
                match Data::parse(bytes).ok().zip(at.checked_sub(traffic.senders.len())) {
                    Some((data, receiver)) => ledger.arrived(now, traffic, receiver, &data.msu),
                    None => ledger.counts.corrupted += 1,
                }
            }
            Heard::Message(bytes) => {
                let Ok(message) = Message::parse(bytes) else { return };
                let mut out = Vec::new();
                match message.kind {
                    Kind::Beat => out.push(Builder::new(Kind::BeatAck).raw(message.body)),
                    Kind::Error => *error = message.number(tag::ERROR_CODE),
                    Kind::Duna | Kind::Dava if at < traffic.senders.len() => {
                        let meant = |code: &PointCode| {
                            message.affected().any(|one| one.range().contains(code))
                        };
                        unreachable.retain(|code| !meant(code));
                        let ours = traffic
                            .receivers
                            .iter()
                            .map(|peer| peer.point_code)
                            .chain(traffic.translator);
                        unreachable
                            .extend(ours.filter(|code| message.kind == Kind::Duna && meant(code)));
                    }
                    // What an ASP has no use for needs no answer from a generator.
                    _ => drop(asps[at].take(now, &message, &mut out)),
                }
                answers.extend(out.into_iter().map(|message| (at, message)));
            }
            Heard::Up => asps[at].start(now),
            Heard::Down => asps[at].stop(),
        });
        for (at, asp) in asps.iter_mut().enumerate().filter(|(_, asp)| asp.deadline() <= now) {
            let mut out = Vec::new();
            asp.expire(now, &mut out);
            answers.extend(out.into_iter().map(|message| (at, message)));
        }
        for (at, message) in answers {
            let message = message.finish();
            transport.send(at, None, message.len(), |out| out.copy_from_slice(&message));
        }
        worked
    }

    fn due(&self, serial: u64) -> Option<Time> {
        self.plan
            .rate
            .map(|rate| Time(self.start.0.saturating_add((serial as f64 * 1e9 / rate) as u64)))
    }

    fn can_send(&self) -> bool {
        self.unreachable.is_empty() && self.asps[..self.traffic.senders.len()].iter().all(is_active)
    }

    /// Returns whether it sent any.
    fn send(&mut self, now: Time, trackable: u64) -> bool {
        let (first, Plan { window, count, .. }) = (self.ledger.next, self.plan);
        let batch = BATCH.min(window.div_ceil(2)).min(count - first);
        let room = trackable.min(window - self.ledger.outstanding);
        // At the highest rate, waiting for a whole batch keeps the packets full.
        if self.plan.rate.is_none() && room < batch || !self.can_send() {
            return false;
        }
        for serial in first..first + batch.min(room) {
            let due = self.due(serial).unwrap_or(now);
            let outline = self.traffic.outline(serial);
            let routing_context = self.traffic.senders[outline.sender].routing_context;
            let (context, length) =
                (Context { routing_context, ..Context::default() }, outline.length());
            let write = |out: &mut [u8]| {
                self.traffic.write(&outline, context.emit(&outline.label, length, out))
            };
            if due > now
                || !self.transport.send(
                    outline.sender,
                    Some(outline.label.sls),
                    context.message_length(length),
                    write,
                )
            {
                break;
            }
            self.ledger.sent(due, outline.blocked);
            self.last_sent = now;
        }
        self.ledger.next > first
    }

    /// Whether an MSU has been due for so long that the node must be gone.
    fn is_stuck(&self) -> bool {
        let due = self.due(self.ledger.next).unwrap_or(self.start).max(self.last_sent);
        self.now > due + self.plan.patience
    }

    fn own_deadline(&self) -> Time {
        let next = self.due(self.ledger.next).filter(|&due| due > self.now);
        next.unwrap_or(Time::NEVER).min(self.now + TICK)
    }
}

fn is_active(asp: &Asp) -> bool {
    asp.standings().all(|(standing, _)| standing == Standing::Active)
}

impl<T: Transport> Actor for Generator<T> {
    fn poll(&mut self, now: Time) -> bool {
        self.now = now;
        let mut worked = self.receive(now);
        let trackable = self.ledger.review(now, self.plan.patience);
        match self.phase {
            Phase::Connecting if now >= self.start => self.phase = Phase::Sending,
            Phase::Connecting if self.start == Time::NEVER && self.asps.iter().all(is_active) => {
                self.start = now + SETTLE
            }
            Phase::Sending
                if self.ledger.next == self.plan.count
                    || now >= self.start + self.plan.duration =>
            {
                self.cut_short = !self.can_send() && !self.plan.duration.is_zero();
                self.phase = Phase::Waiting;
            }
            Phase::Sending if self.is_stuck() => {
                (self.phase, self.cut_short) = (Phase::Waiting, true)
            }
            Phase::Sending => {
                worked |= self.send(now, trackable);
            }
            Phase::Waiting
                if self.ledger.outstanding == 0 && now > self.ledger.last_arrival + SETTLE =>
            {
                self.transport.close(now);
                self.phase = Phase::Leaving { until: now + GOODBYE };
            }
            Phase::Leaving { until } if now >= until || self.transport.is_closed() => {
                self.phase = Phase::Done
            }
            _ => {}
        }
        self.transport.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.own_deadline().min(self.transport.deadline())
    }
}
