//! The two exchanges, and the steps that an ISUP test is written with.

use std::collections::VecDeque;
use std::time::Duration;

use sigrelay_node::sim::Actor;
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_sctp::Event;
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, Context, Data, Kind, tag};
use sigrelay_wire::mtp3::{Label, Msu, Si, Sls};

use super::message::{Isup, describe};
use super::{Parameters, Side};
use crate::step::{Arrow, Step, Stop, ms, require};
use crate::world::{Players, World};
use crate::{Record, Target, Verdict};

#[derive(Default)]
struct Exchange {
    connected: bool,
    /// The last management message that was an answer.
    acknowledged: Option<Kind>,
    received: VecDeque<(Time, Label, Vec<u8>)>,
}

struct Exchanges {
    endpoints: Endpoints,
    each: [Exchange; 2],
    arrows: Vec<Arrow>,
}

impl Players for Exchanges {
    fn endpoints(&mut self) -> &mut Endpoints {
        &mut self.endpoints
    }
}

impl Actor for Exchanges {
    fn poll(&mut self, now: Time) -> bool {
        let (Self { endpoints, each, arrows }, mut beats) = (self, Vec::new());
        let worked = endpoints.receive(now, |at, incoming| match incoming {
            Incoming::Event(event @ (Event::Up | Event::Down(_))) => {
                each[at].connected = event == Event::Up
            }
            Incoming::Message(message) => {
                match (Data::parse(message.payload), m3ua::Message::parse(message.payload)) {
                    (Ok(Data { msu, .. }), _) => {
                        arrows.push(Arrow {
                            at: now,
                            party: format!("{:?}", Side::BOTH[at]),
                            to_node: false,
                            lines: describe(msu.data),
                        });
                        each[at].received.push_back((now, msu.label, msu.data.into()));
                    }
                    (_, Ok(m3ua::Message { kind: Kind::Beat, body, .. })) => {
                        beats.push((at, Builder::new(Kind::BeatAck).raw(body).finish()))
                    }
                    (
                        _,
                        Ok(m3ua::Message {
                            kind: kind @ (Kind::AspUpAck | Kind::AspActiveAck),
                            ..
                        }),
                    ) => each[at].acknowledged = Some(kind),
                    _ => {}
                }
            }
            _ => {}
        });
        for (at, answer) in beats {
            // With no association, the test fails by itself.
            let _ = endpoints.get(at).0.send(0, m3ua::PPID, &answer);
        }
        endpoints.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.endpoints.deadline()
    }
}

pub(crate) struct Trunk<'p> {
    pub(super) p: &'p Parameters,
    /// The circuit in use, counted from the first.
    pub(super) circuit: u16,
    pub(super) measured: Vec<String>,
    own: Exchanges,
    world: World<'p>,
}

impl<'p> Trunk<'p> {
    pub(crate) fn open(p: &'p Parameters, target: Target<'_>) -> anyhow::Result<Self> {
        let (world, endpoints) = World::open(&p.site, target)?;
        let own = Exchanges { endpoints, each: Default::default(), arrows: Vec::new() };
        Ok(Self { p, circuit: 0, measured: Vec::new(), own, world })
    }

    /// A test begins with both exchanges active, and ends with no message unaccounted for.
    pub(crate) fn run(&mut self, steps: fn(&mut Trunk<'_>) -> Step) -> Step {
        self.begin().map_err(Stop::in_preamble)?;
        steps(self)?;
        self.expect_silence(Parameters::SILENCE)
    }

    fn begin(&mut self) -> Step {
        let are_up = self
            .world
            .run_until(&mut self.own, ms(10_000), |own| own.each.iter().all(|one| one.connected));
        require(are_up, "not every association came up")?;
        for side in Side::BOTH {
            let active = Builder::new(Kind::AspActive)
                .numbers(tag::ROUTING_CONTEXT, self.p.exchanges[side as usize].routing_context);
            for (request, answer) in
                [(Builder::new(Kind::AspUp), Kind::AspUpAck), (active, Kind::AspActiveAck)]
            {
                self.transmit(side, 0, &request.finish())?;
                let has_come =
                    |own: &mut Exchanges| own.each[side as usize].acknowledged == Some(answer);
                require(
                    self.world.run_until(&mut self.own, Parameters::RESPONSE, has_come),
                    format!("expected at {side:?}: {answer:?}"),
                )?;
            }
        }
        // What an earlier test has left may still come.
        self.world.run_until(&mut self.own, Parameters::SILENCE, |_| false);
        self.own.each.iter_mut().for_each(|one| one.received.clear());
        self.own.arrows.clear();
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Record {
        let arrows = std::mem::take(&mut self.own.arrows);
        self.world.abort_associations(&mut self.own);
        self.world.close(&mut self.own, self.measured, arrows)
    }

    pub(super) fn now(&self) -> Time {
        self.world.now()
    }

    fn code(&self) -> u16 {
        self.p.first_circuit + self.circuit
    }

    fn label(&self, from: Side) -> Label {
        let [opc, dpc] = [from, from.other()].map(|side| self.p.point_codes[side as usize]);
        Label {
            opc,
            dpc,
            si: Si::ISUP,
            ni: self.p.indicator,
            priority: 0,
            sls: Sls(self.code() as u8 & 15),
        }
    }

    fn transmit(&mut self, side: Side, stream: u16, message: &[u8]) -> Step {
        let is_sent =
            self.own.endpoints.get(side as usize).0.send(stream, m3ua::PPID, message).is_ok();
        require(is_sent, format!("the association of {side:?} has ended"))
    }

    pub(super) fn send(&mut self, from: Side, message: &Isup) -> Step {
        let (data, routing_context) =
            (&message.octets(self.code()), self.p.exchanges[from as usize].routing_context);
        self.own.arrows.push(Arrow {
            at: self.now(),
            party: format!("{from:?}"),
            to_node: true,
            lines: describe(data),
        });
        let (context, msu) = (
            Context { routing_context, ..Context::default() },
            Msu { label: self.label(from), data },
        );
        self.transmit(from, 1, &Data { context, msu }.to_vec())
    }

    /// The next message at a side, which must have the other side's label; and when it came.
    fn next(&mut self, at: Side, like: &Isup, limit: Duration) -> Step<(Time, Vec<u8>)> {
        self.world
            .run_until(&mut self.own, limit, |own| !own.each[at as usize].received.is_empty());
        let wanted = describe(&like.octets(self.code())).swap_remove(0);
        let next = self.own.each[at as usize].received.pop_front();
        let (time, label, data) = next.ok_or_else(|| {
            Stop(Verdict::Fail, format!("expected at {at:?} within {limit:.1?}: {wanted}"))
        })?;
        require(
            label == self.label(at.other()),
            format!("a message at {at:?} has the label {label:?}"),
        )
        .map(|()| (time, data))
    }

    fn mismatch(&self, at: Side, wanted: &Isup, got: &[u8]) -> Stop {
        let [wanted, got] =
            [&wanted.octets(self.code()), got].map(|octets| describe(octets).join(": "));
        Stop(Verdict::Fail, format!("expected at {at:?}: {wanted}; this came: {got}"))
    }

    /// Expects a message of the same type as this one. Returns it, and when it came.
    pub(super) fn expect_like(
        &mut self,
        at: Side,
        like: &Isup,
        limit: Duration,
    ) -> Step<(Time, Isup)> {
        let (time, data) = self.next(at, like, limit)?;
        Ok((
            time,
            like.read_alike(self.code(), &data).ok_or_else(|| self.mismatch(at, like, &data))?,
        ))
    }

    /// One side sends a message, and the other gets this, with its optional parameters in any order.
    pub(super) fn becomes(&mut self, from: Side, sent: &Isup, wanted: Isup) -> Step {
        self.send(from, sent)?;
        let (_, got) = self.expect_like(from.other(), &wanted, Parameters::RESPONSE)?;
        let failure = self.mismatch(from.other(), &wanted, &got.octets(self.code()));
        (got == wanted.sorted()).then_some(()).ok_or(failure)
    }

    /// One side sends a message, and the other gets the same octets.
    pub(super) fn crosses(&mut self, from: Side, message: &Isup) -> Step {
        self.send(from, message)?;
        let (_, data) = self.next(from.other(), message, Parameters::RESPONSE)?;
        (data == message.octets(self.code()))
            .then_some(())
            .ok_or_else(|| self.mismatch(from.other(), message, &data))
    }

    pub(super) fn expect_silence(&mut self, span: Duration) -> Step {
        self.world.run_until(&mut self.own, span, |own| {
            own.each.iter().any(|one| !one.received.is_empty())
        });
        let mut strays = self
            .own
            .each
            .iter()
            .zip(Side::BOTH)
            .filter_map(|(one, side)| Some((side, &one.received.front()?.2)));
        strays.next().map_or(Ok(()), |(side, data)| {
            require(
                false,
                format!(
                    "expected nothing, and this came at {side:?}: {}",
                    describe(data).join(": ")
                ),
            )
        })
    }
}
