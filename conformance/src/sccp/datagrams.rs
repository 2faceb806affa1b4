//! The steps of connectionless tests: where each called address must lead, and what must arrive.

use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::sccp::{
    Form, Nature, Party, ReturnCause, RouteOn, Segment, Service, Ssn, Title, Unitdata,
};

use super::Who::{self, *};
use super::bench::{Bench, same};
use super::message::{Traffic, Unit};
use super::parameters::Parameters;
use crate::step::{Step, require};

/// The return option, in the protocol class.
pub(super) const RETURN: u8 = 0x80;

/// A kind of called address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum To {
    OwnSsn,
    OwnSsnAndTitle,
    SsnZero,
    /// These three are for users, who can name another node.
    PointAndSsn,
    PointAndTitle,
    PointSsnAndTitle,
    /// These are routed on global title, and named after the result of its translation.
    Local,
    Remote,
    RemoteSsn,
    Rewritten,
    Replicated,
    Coupled,
    Unknown,
    UnknownNature,
}

impl To {
    pub(super) fn words(self) -> &'static str {
        match self {
            Self::OwnSsn => "a local SSN",
            Self::OwnSsnAndTitle => "a local SSN with a global title",
            Self::SsnZero => "SSN 0",
            Self::PointAndSsn => "a point code and SSN",
            Self::PointAndTitle => "a point code and global title",
            Self::PointSsnAndTitle => "a point code, SSN and global title",
            Self::Local => "a global title that gives a local SSN",
            Self::Remote => "a global title that gives a point code",
            Self::RemoteSsn | Self::Coupled => "a global title that gives a point code and SSN",
            Self::Rewritten => "a global title that gives a point code and a new global title",
            Self::Replicated => "a global title that has a backup",
            Self::Unknown => "an unknown global title",
            Self::UnknownNature => "a global title of an unknown nature",
        }
    }
}

/// A called address, who gets a message with it, and the address that it arrives with.
#[derive(Clone)]
pub(super) struct Route {
    pub(super) called: Party,
    pub(super) receiver: Who,
    pub(super) arrives: Party,
}

impl Parameters {
    /// With `ssn`, an address with a global title also has a subsystem number.
    pub(super) fn route(&self, to: To, ssn: bool) -> Route {
        let (titles, given) = (&self.titles, ssn.then_some(self.unknown_ssn));
        let global = |title: &Title| Party::global(title.clone(), given);
        let with_title =
            |who, title: &Title| Party { title: Some(title.clone()), ..self.subsystem(who) };
        let plain = |receiver, called: Party| (called.clone(), receiver, called);
        let translated = |title, who| (global(title), who, with_title(who, title));
        let (called, receiver, arrives) = match to {
            To::OwnSsn => plain(A1, Party { implied: true, ..self.subsystem(A1) }),
            To::OwnSsnAndTitle => {
                plain(A1, Party { implied: true, ..with_title(A1, &titles.unknown) })
            }
            To::SsnZero => {
                plain(A1, Party { implied: true, ssn: Some(Ssn::UNKNOWN), ..self.subsystem(A1) })
            }
            To::PointAndSsn => plain(C, self.subsystem(C)),
            To::PointAndTitle => plain(
                C,
                Party {
                    point_code: Some(self.point_code(C)),
                    implied: true,
                    ..global(&titles.unknown)
                },
            ),
            To::PointSsnAndTitle => plain(C, with_title(C, &titles.unknown)),
            To::Local => translated(&titles.local, A1),
            To::Remote => plain(C, global(&titles.remote)),
            To::RemoteSsn => translated(&titles.remote_ssn, C),
            To::Rewritten => (global(&titles.rewritten), C, global(&titles.rewritten_to)),
            To::Replicated => translated(&titles.replicated, C),
            To::Coupled => translated(&titles.coupled, C),
            To::Unknown => plain(C, global(&titles.unknown)),
            To::UnknownNature => {
                let title = Title::new(
                    Nature { tt: titles.unknown_tt, ..Nature::E164 },
                    &titles.remote.digits(),
                );
                plain(C, Party { title, ssn: given, ..Party::default() })
            }
        };
        Route { called, receiver, arrives }
    }

    /// The route of the replicated global title to its backup.
    pub(super) fn backup(&self) -> Route {
        let primary = self.route(To::Replicated, true);
        Route {
            receiver: B,
            arrives: Party { title: primary.arrives.title, ..self.subsystem(B) },
            ..primary
        }
    }
}

/// Compares what two addresses mean. One that routes on SSN need not keep its global title.
pub(super) fn same_address(what: &str, got: &Party, wanted: &Party) -> Step {
    let meaning = |party: &Party| {
        let point_code = party.point_code.filter(|_| party.route_on == RouteOn::Ssn);
        let title = party
            .title
            .clone()
            .filter(|_| got.title.is_some() || party.route_on == RouteOn::GlobalTitle);
        Party {
            point_code,
            title,
            implied: false,
            ssn: party.ssn.filter(|&ssn| ssn != Ssn::UNKNOWN),
            ..*party
        }
        .to_string()
    };
    same(what, meaning(got), meaning(wanted))
}

impl Bench<'_> {
    /// B's calling party address is its global title. Any other party uses its point code.
    pub(super) fn unit(&mut self, from: Who, called: &Party, class: u8) -> Unit {
        let calling = if from == B {
            Party::global(self.p.titles.b.clone(), Some(self.p.ssn(B)))
        } else {
            self.p.subsystem(from)
        };
        let (called, data) = (called.clone(), self.data(24));
        Unit {
            form: Form::Plain,
            service: Service::Class(class),
            hops: 0,
            called,
            calling,
            sls: data[1] & 15,
            data,
            options: Vec::new(),
        }
    }

    pub(super) fn extended(&mut self, from: Who, called: &Party, class: u8) -> Unit {
        Unit { form: Form::Extended, hops: Unitdata::MOST_HOPS, ..self.unit(from, called, class) }
    }

    /// The segments of one message from B. Only the first has the return option of `class`.
    pub(super) fn segments(&mut self, called: &Party, class: u8, count: u8) -> Vec<Unit> {
        let (whole, reference) = (self.extended(B, called, 1), self.reference());
        let segment = |(remaining, at): (u8, u8)| Unit {
            service: Service::Class(if at == 0 { class & RETURN | 1 } else { 1 }),
            options: Segment { first: at == 0, in_sequence: class & 1 == 1, remaining, reference }
                .parameter()
                .into(),
            data: self.data(if remaining == 0 { 120 } else { 200 }),
            ..whole.clone()
        };
        (0..count).rev().zip(0..).map(segment).collect()
    }

    pub(super) fn send_unit(&mut self, who: Who, unit: &Unit) -> Step {
        self.send(who, &Traffic::Unit(unit.clone()))
    }

    pub(super) fn expect_unit(
        &mut self,
        who: Who,
        what: &str,
        limit: Duration,
    ) -> Step<(Time, Unit)> {
        self.next(who, what, limit, |traffic| {
            if let Traffic::Unit(unit) = traffic { Some(unit) } else { None }
        })
    }

    /// The message arrives with nothing changed but its called address and its hop counter.
    pub(super) fn expect_delivery(&mut self, route: &Route, sent: &Unit) -> Step<Unit> {
        let (_, got) = self.expect_unit(route.receiver, "the message", self.p.timers.response)?;
        same("the protocol class or the cause", got.service, sent.service)?;
        same("the data", &got.data, &sent.data)?;
        same_address("the called address", &got.called, &route.arrives)?;
        same_address("the calling address", &got.calling, &sent.calling)?;
        if !route.receiver.is_user() {
            same("the message type", got.form, sent.form)?;
            same("the optional part", &got.options, &sent.options)?;
        }
        Ok(got)
    }

    pub(super) fn pass(&mut self, from: Who, route: &Route, unit: &Unit) -> Step<Unit> {
        self.send_unit(from, unit)?;
        self.expect_delivery(route, unit)
    }

    /// A plain message gets through.
    pub(super) fn show_route(&mut self, from: Who, route: &Route) -> Step {
        let unit = self.unit(from, &route.called, 0);
        self.pass(from, route, &unit).map(drop)
    }

    /// Q.714 4.2.
    pub(super) fn expect_return_within(
        &mut self,
        who: Who,
        sent: &Unit,
        causes: &[ReturnCause],
        limit: Duration,
    ) -> Step<Time> {
        let (at, got) = self.expect_unit(who, "the message's return", limit)?;
        let has_cause = causes.iter().any(|cause| got.service == Service::Returned(cause.0));
        require(
            has_cause,
            format!("the service message has {:?}, and must have one of {causes:?}", got.service),
        )?;
        same(
            "the returned data",
            &got.data[..],
            &sent.data[..if sent.data.len() > 200 {
                got.data.len().clamp(1, sent.data.len())
            } else {
                sent.data.len()
            }],
        )?;
        same_address("its called address", &got.called, &sent.calling)?;
        same_address("its calling address", &got.calling, &sent.called)?;
        if !who.is_user() {
            same("its message type", got.form, sent.form)?;
            same("its segmentation parameter", got.segment(), sent.segment())?;
        }
        Ok(at)
    }

    /// It comes back if it has the return option, and otherwise nothing comes.
    pub(super) fn expect_failure(&mut self, who: Who, sent: &Unit, causes: &[ReturnCause]) -> Step {
        if matches!(sent.service, Service::Class(RETURN..)) {
            self.expect_return_within(who, sent, causes, self.p.timers.response)?;
        }
        self.expect_silence()
    }

    pub(super) fn fail(&mut self, from: Who, unit: &Unit, cause: ReturnCause) -> Step {
        self.send_unit(from, unit)?;
        self.expect_failure(from, unit, &[cause])
    }

    /// The segments arrive as they were sent, and on one SLS.
    pub(super) fn relay_segments(&mut self, route: &Route, segments: &[Unit]) -> Step {
        segments.iter().try_for_each(|segment| self.send_unit(B, segment))?;
        let got = segments
            .iter()
            .map(|segment| self.expect_delivery(route, segment))
            .collect::<Step<Vec<_>>>()?;
        require(
            got.iter().all(|one| one.sls == got[0].sls),
            "the segments have different SLS values",
        )
    }
}
