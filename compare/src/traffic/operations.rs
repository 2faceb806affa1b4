//! The operations of MAP (TS 29.002) and CAP (TS 29.078), with the identities in their parameters.

use Field::{Fixed, Hlr, Imsi, Msisdn, Nested, Party, Smsc, Text, Visited};

use super::ber::Ber;
use super::isup;
use crate::numbering::{self, Form, Operator, SUBSCRIBERS, bcd};

/// Whom a dialogue is about.
pub(super) struct Subject {
    pub(super) home: Operator,
    pub(super) subscriber: usize,
    pub(super) msisdn: String,
    /// The numbers of the nodes that serve the subscriber, and of the short message centre.
    pub(super) visited: String,
    pub(super) smsc: String,
}

#[derive(Clone, Copy)]
pub(super) enum Field {
    Imsi(u16),
    Msisdn(u16),
    /// The MSISDN in the form of ISUP.
    Party(u16),
    /// The VLR, the MSC or the SGSN.
    Visited(u16),
    Hlr(u16),
    Smsc(u16),
    /// Octets that mean nothing to a relay, which may be many.
    Text(u16),
    Fixed(&'static [u8]),
    Nested(u16, &'static [Field]),
}

/// Who invokes an operation, and of whom.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    VisitedToHome,
    HomeToVisited,
    /// From any network, to the subscriber's MSISDN.
    ToNumber,
    CentreToVisited,
    /// CAP.
    SwitchToControl,
}

#[derive(Clone, Copy)]
pub(super) struct Operation {
    pub(super) code: u8,
    /// The application context's arc before its version.
    pub(super) context: u8,
    pub(super) flow: Flow,
    pub(super) argument: Field,
    pub(super) result: Field,
}

const NOTHING: Field = Fixed(&[]);

const fn sequence(fields: &'static [Field]) -> Field {
    Nested(0x30, fields)
}

impl Flow {
    const fn of(self, code: u8, context: u8, fields: &'static [Field]) -> Operation {
        Operation { code, context, flow: self, argument: sequence(fields), result: NOTHING }
    }
}

impl Operation {
    const fn giving(self, result: Field) -> Self {
        Self { result, ..self }
    }

    const fn taking(self, argument: Field) -> Self {
        Self { argument, ..self }
    }

    /// Whether the dialogue names the subscriber, in the place of the argument.
    pub(super) fn takes_reference(&self) -> bool {
        self.flow != Flow::SwitchToControl && matches!(self.context, 18 | 19)
    }
}

const UP: Flow = Flow::VisitedToHome;
const DOWN: Flow = Flow::HomeToVisited;
const CAP: Flow = Flow::SwitchToControl;

pub(super) const UPDATES: [Operation; 2] = [
    UP.of(2, 1, &[Imsi(4), Visited(0x81), Visited(4)]).giving(sequence(&[Hlr(4)])),
    UP.of(23, 32, &[Imsi(4), Visited(4), Fixed(&[4, 5, 4, 192, 0, 2, 1])])
        .giving(sequence(&[Hlr(4)])),
];
pub(super) const CANCEL: Operation = DOWN.of(3, 2, &[]).taking(Nested(0xa3, &[Imsi(4)]));
pub(super) const INSERT: Operation = DOWN.of(7, 16, &[Imsi(0x80), Msisdn(0x81), Text(0x9f40)]);
pub(super) const INSERT_IN_UPDATE: Operation = DOWN.of(7, 16, &[Msisdn(0x81), Text(0x9f40)]);
pub(super) const BEGIN_ACTIVITY: Operation = UP.of(54, 18, &[Imsi(4), Visited(4)]);

const ROUTING: Operation = Flow::ToNumber
    .of(22, 5, &[Msisdn(0x80), Fixed(&[0x83, 1, 0]), Smsc(0x86)])
    .giving(Nested(0xa3, &[Imsi(0x89), Visited(4)]));
const INITIAL_DP: Operation = CAP.of(
    0,
    50,
    &[
        Fixed(&[0x80, 1, 1]),
        Party(0x82),
        Party(0x83),
        Imsi(0x9f32),
        Nested(0xbf34, &[Visited(0x81)]),
        Visited(0x9f37),
    ],
);

/// Those of ordinary roaming, and the queries that number portability answers.
pub(super) const COMMON: &[Operation] = &[
    UP.of(56, 14, &[Imsi(0x80), Fixed(&[2, 1, 3])]).giving(Nested(0xa3, &[Text(0x81)])),
    Flow::ToNumber
        .of(45, 20, &[Msisdn(0x80), Fixed(&[0x81, 1, 1]), Smsc(0x82)])
        .giving(sequence(&[Imsi(4), Nested(0xa0, &[Visited(0x81)])])),
    Flow::CentreToVisited.of(44, 25, &[Imsi(0x80), Smsc(0x84), Text(4)]),
    UP.of(46, 21, &[Hlr(0x84), Msisdn(0x82), Text(4), Imsi(4)]),
    UP.of(46, 21, &[Hlr(0x84), Msisdn(0x82), Text(4)]),
    UP.of(59, 19, &[Fixed(&[4, 1, 15]), Text(4), Msisdn(0x80)]),
    UP.of(67, 27, &[]).taking(Nested(0xa3, &[Imsi(4), Visited(0x80)])),
    DOWN.of(4, 3, &[Imsi(0x80), Visited(0x81), Msisdn(0x82)]).giving(sequence(&[Visited(4)])),
    ROUTING,
    ROUTING,
    INITIAL_DP,
    INITIAL_DP,
];

pub(super) const RARE: &[Operation] = &[
    CANCEL,
    CANCEL.taking(Imsi(4)),
    INSERT,
    INSERT_IN_UPDATE,
    UPDATES[0],
    UPDATES[1],
    ROUTING.taking(sequence(&[Msisdn(0x80), Fixed(&[0x83, 1, 1])])),
    ROUTING.taking(sequence(&[Fixed(&[0x83, 1, 0])])),
    UP.of(56, 14, &[]).taking(Imsi(4)),
    UP.of(10, 18, &[Fixed(&[4, 1, 0x21])]),
    UP.of(14, 18, &[Fixed(&[4, 1, 0x21])]),
    UP.of(15, 39, &[Imsi(4), Fixed(&[0x0a, 1, 0]), Visited(0x80), Visited(0x81)]),
    UP.of(57, 1, &[Imsi(4)]).giving(sequence(&[Hlr(4)])),
    UP.of(66, 24, &[Imsi(0x80), Fixed(&[0x0a, 1, 0])]),
    UP.of(89, 42, &[Fixed(&[2, 1, 1]), Imsi(0x81), Msisdn(0x82)]),
    DOWN.of(8, 16, &[Imsi(0x80)]),
    DOWN.of(37, 10, &[Hlr(4)]),
    DOWN.of(60, 19, &[Fixed(&[4, 1, 15]), Text(4)]),
    DOWN.of(70, 28, &[Imsi(0x80), Fixed(&[0xa2, 2, 0x80, 0])]),
    DOWN.of(83, 38, &[Hlr(4), Imsi(0x82), Msisdn(0x83)]),
    Flow::ToNumber.of(47, 20, &[Msisdn(4), Smsc(4), Fixed(&[0x0a, 1, 0])]),
    Flow::ToNumber.of(58, 26, &[]).taking(Msisdn(4)).giving(Imsi(4)),
    Flow::ToNumber.of(64, 23, &[Msisdn(4), Smsc(4)]),
    Flow::ToNumber.of(71, 29, &[Nested(0xa0, &[Msisdn(0x81)]), Smsc(0x83)]),
    Flow::ToNumber.of(120, 5, &[Text(4)]),
    Flow::CentreToVisited.of(46, 25, &[Imsi(0x80), Smsc(0x84), Text(4)]),
    Flow::CentreToVisited.of(44, 25, &[Fixed(&[0x85, 0, 0x85, 0]), Text(4)]),
    CAP.of(0, 50, &[Fixed(&[0x80, 1, 1]), Imsi(0x9f32), Msisdn(0x9f38)]),
    CAP.of(0, 50, &[Fixed(&[0x80, 1, 1])]),
    CAP.of(60, 50, &[Msisdn(0x82), Imsi(0x84), Nested(0xa5, &[Visited(0x81)]), Smsc(0x87)]),
    CAP.of(78, 50, &[Msisdn(0x82), Imsi(0x83)]),
    CAP.of(24, 50, &[Fixed(&[0x80, 1, 7])]),
    CAP.of(32, 52, &[Nested(0xa0, &[Party(4)])]),
    CAP.of(2, 50, &[Imsi(4), Visited(0x81), Visited(4)]),
];

impl Ber<'_> {
    /// An AddressString, which may be another's or in another form.
    fn address(self, tag: u16, number: &str) -> Vec<u8> {
        let dice = self.dice;
        let (form, digits) = match dice.usually(0, &[1, 2]) {
            0 => (Form::International, number.to_owned()),
            1 => (Form::International, Operator::any(dice).node(1)),
            _ => numbering::rewritten(dice, number),
        };
        let first = [0x91, 0xa1, 0x81, 0xc1][form as usize];
        self.string(tag, &[vec![first], bcd(&digits, 15)].concat())
    }

    pub(super) fn field(self, field: Field, subject: &Subject) -> Vec<u8> {
        let dice = self.dice;
        match field {
            Imsi(tag) if dice.unusual() => {
                let other = Operator::any(dice).imsi(dice.below(SUBSCRIBERS));
                self.string(tag, &bcd(&other[..dice.pick(&[15, 15, 15, 14, 6, 3])], 15))
            }
            Imsi(tag) => self.string(tag, &bcd(&subject.home.imsi(subject.subscriber), 15)),
            Msisdn(tag) => self.address(tag, &subject.msisdn),
            Party(tag) => self.string(tag, &isup::number(dice, &subject.msisdn)),
            Visited(tag) => self.address(tag, &subject.visited),
            Hlr(tag) => self.address(tag, &subject.home.node(1)),
            Smsc(tag) => self.address(tag, &subject.smsc),
            Text(tag) => {
                let lengths = match dice.below(100) {
                    0 => 1500..=4000,
                    1..=5 => 200..=700,
                    6..=25 => 110..=190,
                    _ => 1..=40,
                };
                self.string(tag, &dice.octets(lengths))
            }
            Fixed(octets) => octets.to_vec(),
            Nested(tag, fields) => {
                let mut parts = Vec::from_iter(fields.iter().map(|&one| self.field(one, subject)));
                let at = dice.below(parts.len());
                match dice.usually(0, &[1, 1, 2, 3, 4]) {
                    0 => {}
                    1 => parts.push(self.element(0xbf3f, &[0x80, 1, 0])),
                    2 => _ = parts.remove(at),
                    3 => parts.push(parts[at].clone()),
                    _ => dice.shuffle(&mut parts),
                }
                self.nest(tag, &parts)
            }
        }
    }
}
