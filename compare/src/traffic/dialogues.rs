//! What SCCP carries: whole dialogues of MAP and CAP, SCCP's management, and the rest.

use super::address::{Address, E164, E212, E214};
use super::ber::Ber;
use super::operations::{self, Flow, Operation, Subject};
use super::tcap::{ABORT, BEGIN, CONTINUE, END, UNIDIRECTIONAL};
use super::{Msu, Traffic, sccp};
use crate::network::{INSIDE, OUTSIDE};
use crate::numbering::{self, Operator, SUBSCRIBERS, bcd};

const SCCP: u8 = 3;
const HLR: u8 = 6;
const VLR: u8 = 7;
const MSC: u8 = 8;
const CAP: u8 = 146;

/// One end of a dialogue.
struct End {
    /// The point codes of the messages that it sends.
    codes: [u32; 2],
    address: Vec<u8>,
    transaction: Vec<u8>,
}

impl End {
    fn new(traffic: &Traffic<'_>, operator: Operator, digits: String, np: u8, ssn: u8) -> Self {
        let (dice, site) = (traffic.dice, traffic.site);
        let side = if operator == Operator::OWN { &INSIDE[..] } else { &OUTSIDE };
        let opc =
            if dice.unusual() { traffic.neighbour() } else { site.home.code(dice.pick(side)) };
        let dpc = if dice.percent(82) { site.own_code(dice) } else { site.other_code(dice) };
        let address = Address::title(dice, site, digits, np, ssn).varied(dice, site, opc);
        // Few identifiers, so that some dialogues share one.
        let transaction = [0, 0, 1, dice.below(40) as u8][dice.usually(0, &[1, 2, 3])..].to_vec();
        Self { codes: [opc, dpc], address: address.octets(site.home.variant), transaction }
    }

    fn any(traffic: &Traffic<'_>, ssn: u8) -> Self {
        let operator = Operator::any(traffic.dice);
        Self::new(traffic, operator, operator.node(traffic.dice.below(4)), E164, ssn)
    }

    fn send(&self, traffic: &Traffic<'_>, called: &[u8], data: &[u8]) -> Vec<Msu> {
        let label = traffic.label(SCCP, self.codes);
        let all = sccp::unitdata(traffic.dice, [called, &self.address], data);
        all.into_iter().map(|data| Msu { data, ..label.clone() }).collect()
    }
}

struct Dialogue<'d> {
    traffic: &'d Traffic<'d>,
    subject: &'d Subject,
    /// The end that opens it, and the one that answers.
    ends: [End; 2],
    /// Where the Begin is sent, which need not be the address that answers.
    first_called: Vec<u8>,
    /// `None` in version 1.
    context: Option<Vec<u8>>,
    is_answered: bool,
    msus: Vec<Msu>,
}

impl<'d> Dialogue<'d> {
    fn new(
        traffic: &'d Traffic<'d>,
        subject: &'d Subject,
        at: Operator,
        first: &Operation,
    ) -> Self {
        let (dice, site, home) = (traffic.dice, traffic.site, subject.home);
        let visited = |ssn| End::new(traffic, at, subject.visited.clone(), E164, ssn);
        let at_home = |ssn| End::new(traffic, home, home.node(1), E164, ssn);
        let centre =
            || End::new(traffic, Operator::of_node(&subject.smsc), subject.smsc.clone(), E164, MSC);
        let (ends, called) = match first.flow {
            Flow::VisitedToHome => {
                let called = match dice.below(10) {
                    ..4 => Some((home.mobile_title(subject.subscriber), E214)),
                    4 => Some((home.imsi(subject.subscriber), E212)),
                    _ => None,
                };
                ([visited(VLR), at_home(HLR)], called)
            }
            Flow::HomeToVisited => ([at_home(HLR), visited(VLR)], None),
            Flow::ToNumber => ([centre(), at_home(HLR)], Some((subject.msisdn.clone(), E164))),
            Flow::CentreToVisited => ([centre(), visited(MSC)], None),
            Flow::SwitchToControl => ([visited(CAP), at_home(CAP)], None),
        };
        let (is_cap, dpc) = (first.flow == Flow::SwitchToControl, ends[0].codes[1]);
        let is_query = is_cap || first.code == 22;
        let address = match called {
            _ if dice.percent(if is_query { 30 } else { 2 }) => {
                Some(Address::subsystem(dice, site, dpc, if is_cap { CAP } else { HLR }))
            }
            called => called.map(|(digits, np)| Address::title(dice, site, digits, np, HLR)),
        };
        let first_called = address.map_or_else(
            || ends[1].address.clone(),
            |address| address.varied(dice, site, dpc).octets(site.home.variant),
        );
        let arc = dice.usually(first.context, &[first.context, 1, 5, 19, 29, 50]);
        let context = match dice.below(20) {
            0 | 1 => None,
            2..=5 if is_cap => Some(vec![4, 0, 0, 1, 21, 3, 4]),
            6 if is_cap => Some(vec![4, 0, 1, 1, 1, 0, 0]),
            _ if is_cap => Some(vec![4, 0, 0, 1, 0, arc, 1]),
            2..=5 => Some(vec![4, 0, 0, 1, 0, arc, 2]),
            _ => Some(vec![4, 0, 0, 1, 0, arc, dice.usually(3, &[1, 4])]),
        };
        Self { traffic, subject, ends, first_called, context, is_answered: false, msus: Vec::new() }
    }

    fn ber(&self) -> Ber<'d> {
        Ber::random(self.traffic.dice)
    }

    fn invoke(&self, operation: &Operation) -> Vec<u8> {
        let (ber, dice) = (self.ber(), self.traffic.dice);
        let argument = match dice.usually(0, &[0, 0, 0, 1, 2]) {
            0 => ber.field(operation.argument, self.subject),
            1 => ber.field(dice.pick(operations::RARE).argument, self.subject),
            _ => Vec::new(),
        };
        ber.invoke(operation.code, argument)
    }

    fn result(&self, operation: &Operation) -> Vec<u8> {
        let ber = self.ber();
        match ber.dice.below(20) {
            0 | 1 => ber.failure(),
            2..=9 if self.context.is_none() => ber.result(operation.code, Vec::new()),
            _ => ber.result(operation.code, ber.field(operation.result, self.subject)),
        }
    }

    /// Some messages get further components, of any operation.
    fn send(&mut self, from: usize, package: u16, portion: Vec<u8>, mut components: Vec<Vec<u8>>) {
        let (dice, sender, receiver) = (self.traffic.dice, &self.ends[from], &self.ends[1 - from]);
        while dice.unusual() || components.len() > 1 && dice.percent(25) {
            let other = dice.pick(dice.pick(&[operations::COMMON, operations::RARE]));
            let component = match components.first().filter(|_| dice.percent(40)) {
                Some(same) => same.clone(),
                None if dice.percent(60) => self.invoke(&other),
                None => self.result(&other),
            };
            components.insert(dice.within(0..=components.len()), component);
        }
        let identifiers = [&sender.transaction[..], &receiver.transaction];
        let data = self.ber().message(package, identifiers, portion, &components);
        let called = if self.msus.is_empty() { &self.first_called } else { &receiver.address };
        self.msus.extend(sender.send(self.traffic, called, &data));
    }

    fn open(&mut self, first: &Operation) {
        let (dice, subject) = (self.traffic.dice, self.subject);
        let reference = (first.takes_reference() != dice.unusual()).then(|| match dice.below(12) {
            0 => [vec![0x91], bcd(&subject.msisdn, 15)].concat(),
            1 => [vec![0x96], bcd(&Operator::any(dice).imsi(0), 15)].concat(),
            _ => [vec![0x96], bcd(&subject.home.imsi(subject.subscriber), 15)].concat(),
        });
        let mut components = vec![self.invoke(first)];
        if self.context.is_none() && reference.is_some() {
            components.insert(0, self.invoke(&operations::BEGIN_ACTIVITY));
        }
        let portion = self.context.as_ref().map(|context| self.ber().request(context, reference));
        if dice.percent(4) {
            // The operation follows once the dialogue is accepted.
            self.send(0, BEGIN, portion.unwrap_or_default(), Vec::new());
            self.answer(CONTINUE, Vec::new());
            return self.send(0, CONTINUE, Vec::new(), components);
        }
        let package = dice.usually(BEGIN, &[BEGIN, BEGIN, UNIDIRECTIONAL, CONTINUE]);
        self.send(0, package, portion.unwrap_or_default(), components);
    }

    fn answer(&mut self, package: u16, components: Vec<Vec<u8>>) {
        let is_first = !std::mem::replace(&mut self.is_answered, true);
        let context = self.context.as_ref().filter(|_| is_first);
        let portion = context.map(|context| self.ber().response(context));
        self.send(1, package, portion.unwrap_or_default(), components);
    }

    fn close(mut self, first: &Operation) -> Vec<Msu> {
        match self.traffic.dice.below(20) {
            0 => self.answer(ABORT, Vec::new()),
            1 => {}
            2 => self.answer(CONTINUE, vec![self.result(first)]),
            _ => self.answer(END, vec![self.result(first)]),
        }
        self.msus
    }
}

fn subject(traffic: &Traffic<'_>, home: Operator, subscriber: usize, at: Operator) -> Subject {
    let dice = traffic.dice;
    Subject {
        home,
        subscriber,
        msisdn: home.msisdn(subscriber),
        visited: at.node(dice.pick(&[2, 2, 2, 3])),
        smsc: Operator::any(dice).node(0),
    }
}

/// Most subjects are our own roamers, and the others visitors here.
fn subscriber(traffic: &Traffic<'_>) -> (Operator, usize, Operator) {
    let (dice, subscriber) = (traffic.dice, traffic.dice.below(SUBSCRIBERS));
    match dice.below(10) {
        ..6 => (Operator::OWN, subscriber, traffic.locations[subscriber].get()),
        6 => (Operator::any(dice), subscriber, Operator::any(dice)),
        _ => (Operator::foreign(dice), subscriber, Operator::OWN),
    }
}

/// A location update, with the subscriber's data and the cancellation of the former location.
pub(super) fn update(traffic: &Traffic<'_>) -> Vec<Msu> {
    let (dice, (home, subscriber, former)) = (traffic.dice, subscriber(traffic));
    let mut at = former;
    if home == Operator::OWN && dice.percent(40) {
        at = if dice.percent(15) { Operator::OWN } else { Operator::foreign(dice) };
        traffic.locations[subscriber].set(at);
    }
    let (operation, new) = (
        &operations::UPDATES[usize::from(dice.percent(30))],
        subject(traffic, home, subscriber, at),
    );
    let mut dialogue = Dialogue::new(traffic, &new, at, operation);
    dialogue.open(operation);
    for _ in 0..dice.below(3) {
        let insert =
            if dice.percent(70) { operations::INSERT_IN_UPDATE } else { operations::INSERT };
        dialogue.answer(CONTINUE, vec![dialogue.invoke(&insert)]);
        dialogue.send(0, CONTINUE, Vec::new(), vec![dialogue.result(&insert)]);
    }
    let mut msus = dialogue.close(operation);
    if dice.percent(if at == former { 10 } else { 70 }) {
        let old = subject(traffic, home, subscriber, former);
        let mut dialogue = Dialogue::new(traffic, &old, former, &operations::CANCEL);
        dialogue.open(&operations::CANCEL);
        let place = dice.within(0..=msus.len());
        msus.splice(place..place, dialogue.close(&operations::CANCEL));
    }
    msus
}

/// One operation and its answer.
pub(super) fn operation(traffic: &Traffic<'_>) -> Vec<Msu> {
    let (dice, (home, subscriber, at)) = (traffic.dice, subscriber(traffic));
    let operation = dice.pick(if dice.percent(70) { operations::COMMON } else { operations::RARE });
    let mut subject = subject(traffic, home, subscriber, at);
    if matches!(operation.flow, Flow::ToNumber | Flow::SwitchToControl) {
        subject.msisdn = numbering::dialled(dice);
    }
    let mut dialogue = Dialogue::new(traffic, &subject, at, &operation);
    dialogue.open(&operation);
    if dice.percent(if operation.flow == Flow::SwitchToControl { 50 } else { 8 }) {
        let later = dice.pick(operations::RARE);
        dialogue.answer(CONTINUE, vec![dialogue.invoke(&later)]);
        dialogue.send(0, CONTINUE, Vec::new(), vec![dialogue.invoke(&operation)]);
    }
    dialogue.close(&operation)
}

/// SCCP's management (SCMG), a connection's message, ANSI's TCAP, or data that is no TCAP.
pub(super) fn other(traffic: &Traffic<'_>) -> Vec<Msu> {
    let (dice, site, variant) = (traffic.dice, traffic.site, traffic.site.home.variant);
    let kind = dice.below(10);
    let ssn = if kind < 3 { 1 } else { dice.pick(&[HLR, MSC, 4, 142, 254]) };
    let (mut sender, mut called) = (End::any(traffic, ssn), End::any(traffic, ssn).address);
    if dice.percent(40) {
        sender.codes[1] = site.other_code(dice);
    }
    if dice.percent(if kind < 3 { 70 } else { 30 }) {
        [sender.address, called] =
            sender.codes.map(|code| Address::subsystem(dice, site, code, ssn).octets(variant));
    }
    let data = match kind {
        ..3 => {
            let about = if dice.percent(60) { sender.codes[0] } else { site.other_code(dice) };
            let about = if dice.percent(10) { site.own_code(dice) } else { about };
            let head = vec![dice.within(1..=7) as u8, dice.pick(&[1, HLR, MSC])];
            [head, variant.octets(about), dice.octets(1..=2)].concat()
        }
        3 => vec![0xe2, 10, 0xc7, 4, 0, 0, 0, 1, 0xe8, 2, 0xe9, 0],
        4 => dice.octets(0..=255),
        _ => {
            let data = sccp::connection(dice, [&called, &sender.address]);
            return vec![Msu { data, ..traffic.label(SCCP, sender.codes) }];
        }
    };
    sender.send(traffic, &called, &data)
}

/// More unfinished messages than a worker can hold the segments of.
pub(super) fn crowd(traffic: &Traffic<'_>) -> Vec<Msu> {
    let ends = [(); 3].map(|()| End::any(traffic, HLR));
    let first = |reference| {
        let sender = traffic.dice.one_of(&ends);
        let data =
            sccp::first_segment(traffic.dice, [&ends[0].address, &sender.address], reference);
        Msu { data, ..traffic.label(SCCP, sender.codes) }
    };
    (0..900).map(first).collect()
}
