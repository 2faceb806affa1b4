//! The steps of connection-oriented tests. A call has two legs, each from a party to the node.

use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::sccp::{Connection, ErrorCause, Kind, Party, ReleaseCause};

use super::Who::{self, *};
use super::bench::{Bench, same};
use super::datagrams::{Route, To, same_address};
use super::message::{Co, Traffic};
use crate::step::{Step, require};

pub(super) const CLASS: u8 = 2;

#[derive(Clone, Copy)]
pub(super) struct Leg {
    pub(super) who: Who,
    pub(super) own: u32,
    /// The node's reference, once it has given it.
    pub(super) node: u32,
}

impl Leg {
    pub(super) fn message(self, kind: Kind, value: u8) -> Co {
        Co { kind, destination: self.node, source: self.own, value, ..Co::default() }
    }

    /// A valid message of this kind.
    pub(super) fn usual(self, kind: Kind) -> Co {
        match kind {
            Kind::Request | Kind::Confirm | Kind::InactivityTest => self.message(kind, CLASS),
            Kind::Data => Co { data: vec![0, 1, 2], ..self.message(kind, 0) },
            _ => self.message(kind, 0),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) caller: Leg,
    pub(super) called: Leg,
}

/// The node's part in a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    /// From B to C, with coupling.
    Relay,
    /// From A1 to C.
    Origin,
    /// From B to A1.
    Destination,
}

impl Part {
    pub(super) fn words(self) -> &'static str {
        ["as a relay", "as the origin", "as the destination"][self as usize]
    }
}

impl Call {
    /// The leg that a test watches, which is on a link, and then the other.
    pub(super) fn legs(self) -> (Leg, Leg) {
        if self.called.who.is_user() {
            (self.caller, self.called)
        } else {
            (self.called, self.caller)
        }
    }
}

impl Bench<'_> {
    pub(super) fn route_of(&self, part: Part) -> (Who, Route) {
        match part {
            Part::Relay => (B, self.p.route(To::Coupled, true)),
            Part::Origin => (A1, self.p.route(To::PointAndSsn, true)),
            Part::Destination => (B, self.p.route(To::OwnSsn, true)),
        }
    }

    pub(super) fn send_co(&mut self, leg: Leg, message: Co) -> Step {
        self.send(leg.who, &Traffic::Co(message))
    }

    /// Checks each reference that both the message and the leg have.
    pub(super) fn expect_within(
        &mut self,
        leg: Leg,
        kind: Kind,
        limit: Duration,
    ) -> Step<(Time, Co)> {
        let pick = |traffic| {
            if let Traffic::Co(co) = traffic { Some(co).filter(|co| co.kind == kind) } else { None }
        };
        let (at, got) = self.next(leg.who, kind.name(), limit, pick)?;
        if kind != Kind::Request {
            same("the destination reference", got.destination, leg.own)?;
        }
        if kind.has_source() && !matches!(kind, Kind::Request | Kind::Confirm) {
            same("the source reference", got.source, leg.node)?;
        }
        Ok((at, got))
    }

    pub(super) fn expect(&mut self, leg: Leg, kind: Kind) -> Step<Co> {
        Ok(self.expect_within(leg, kind, self.p.timers.response)?.1)
    }

    /// A new leg, and its CR.
    pub(super) fn request(&mut self, who: Who, called: &Party) -> (Leg, Co) {
        let leg = Leg { who, own: self.reference(), node: 0 };
        let calling = Party { implied: true, ..self.p.subsystem(who) };
        (
            leg,
            Co { called: Some(called.clone()), calling: Some(calling), ..leg.usual(Kind::Request) },
        )
    }

    /// The CR arrives. The caller's leg is then in state c2, and the called one in c3.
    pub(super) fn offer_with(
        &mut self,
        caller: Leg,
        request: Co,
        route: &Route,
    ) -> Step<(Call, Co)> {
        self.needs(route.receiver)?;
        self.send_co(caller, request.clone())?;
        let called = Leg { who: route.receiver, own: self.reference(), node: 0 };
        let got = self.expect(called, Kind::Request)?;
        same_address(
            "the called address",
            &got.called.clone().unwrap_or_default(),
            &route.arrives,
        )?;
        same("the data", &got.data, &request.data)?;
        require(
            (CLASS..=request.value).contains(&got.value),
            format!("the protocol class is {}", got.value),
        )?;
        let called = Leg { node: got.source, ..called };
        self.releases.push((called.who, called.usual(Kind::Released)));
        Ok((Call { caller, called }, got))
    }

    pub(super) fn offer(&mut self, part: Part) -> Step<Call> {
        let (who, route) = self.route_of(part);
        let (caller, request) = self.request(who, &route.called);
        Ok(self.offer_with(caller, request, &route)?.0)
    }

    /// The CC arrives, with this data.
    pub(super) fn answer(&mut self, call: Call, data: Vec<u8>) -> Step<Call> {
        self.send_co(call.called, Co { data: data.clone(), ..call.called.usual(Kind::Confirm) })?;
        let got = self.expect(call.caller, Kind::Confirm)?;
        same("the protocol class", got.value, CLASS)?;
        same("the data", got.data, data)?;
        let caller = Leg { node: got.source, ..call.caller };
        self.releases.push((caller.who, caller.usual(Kind::Released)));
        Ok(Call { caller, ..call })
    }

    pub(super) fn connect(&mut self, part: Part) -> Step<Call> {
        let call = self.offer(part)?;
        self.answer(call, Vec::new())
    }

    /// One NSDU crosses. On a link it is in segments, and a user has it whole.
    pub(super) fn transfer(&mut self, from: Leg, to: Leg, length: usize) -> Step {
        let each = if from.who.is_user() { length } else { Connection::LONGEST_DATA };
        self.transfer_in_segments(from, to, length, each)
    }

    /// One NSDU crosses, sent in segments of `each` octets.
    pub(super) fn transfer_in_segments(
        &mut self,
        from: Leg,
        to: Leg,
        length: usize,
        each: usize,
    ) -> Step {
        let (data, mut whole) = (self.data(length), Vec::new());
        let mut parts = data.chunks(each);
        while let Some(part) = parts.next() {
            self.send_co(
                from,
                Co { data: part.into(), ..from.message(Kind::Data, (parts.len() > 0).into()) },
            )?;
        }
        loop {
            let got = self.expect(to, Kind::Data)?;
            whole.extend(got.data);
            if got.value & 1 == 0 || to.who.is_user() || whole.len() > length {
                return same("the data", whole, data);
            }
        }
    }

    /// Data crosses in both directions: the call is in state c4.
    pub(super) fn talk(&mut self, Call { caller, called }: Call) -> Step {
        self.transfer(caller, called, 40)?;
        self.transfer(called, caller, 41)
    }

    /// The RLSD comes, and is answered.
    pub(super) fn expect_release(&mut self, leg: Leg) -> Step<Co> {
        let got = self.expect(leg, Kind::Released)?;
        self.send_co(leg, leg.usual(Kind::ReleaseComplete)).map(|()| got)
    }

    /// One leg releases, and the other has its RLSD. That one is then in state c6.
    pub(super) fn begin_release(&mut self, from: Leg, to: Leg, data: Vec<u8>) -> Step<Time> {
        let cause = ReleaseCause::END_USER_FAILURE.0;
        self.send_co(from, Co { data: data.clone(), ..from.message(Kind::Released, cause) })?;
        let (at, got) = self.expect_within(to, Kind::Released, self.p.timers.response)?;
        same("the release cause and data", (got.value, got.data), (cause, data))?;
        self.expect(from, Kind::ReleaseComplete).map(|_| at)
    }

    pub(super) fn release(&mut self, from: Leg, to: Leg) -> Step {
        self.begin_release(from, to, Vec::new())?;
        self.send_co(to, to.usual(Kind::ReleaseComplete))
    }

    /// The node has no such section, as it shows by its answer to a CC (Q.714 table B.2).
    pub(super) fn expect_idle(&mut self, leg: Leg) -> Step {
        self.send_co(leg, leg.usual(Kind::Confirm))?;
        same(
            "the error cause",
            self.expect(leg, Kind::Error)?.value,
            ErrorCause::UNASSIGNED_REFERENCE.0,
        )
    }

    /// Uses a call, and releases it.
    pub(super) fn complete(&mut self, call: Call) -> Step {
        self.talk(call)?;
        self.release(call.caller, call.called)
    }

    /// A whole call succeeds.
    pub(super) fn show_call(&mut self, part: Part) -> Step {
        let call = self.connect(part)?;
        self.complete(call)
    }
}
