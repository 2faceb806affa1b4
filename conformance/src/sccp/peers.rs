//! The tester's associations: what each party answers without being told, and what it has heard.

use std::collections::{BTreeSet, VecDeque};

use sigrelay_node::sim::Actor;
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_sctp::Event;
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, Data, Kind, tag};
use sigrelay_wire::mtp3::Si;
use sigrelay_wire::sccp::{self, Management, Service, Ssn};
use sigrelay_wire::{m2pa, sua};

use super::Who;
use super::message::{Co, News, Traffic, describe};
use super::mtp::MtpNeighbour;
use super::parameters::{Parameters, VARIANT};
use crate::step::{Arrow, Stop};
use crate::world::Players;
use crate::{Verdict, tec58121};

#[derive(Default)]
pub(super) struct Peer {
    pub(super) connected: bool,
    /// Whether its link is to stay out of service, though the node as an IPSP asks to have it back.
    pub(super) is_broken: bool,
    /// The last acknowledgement of a change in the ASP's state.
    pub(super) acknowledged: Option<Kind>,
    /// Each with its description.
    pub(super) traffic: VecDeque<(Time, Traffic, String)>,
    pub(super) news: Vec<(Time, News)>,
    /// Each message with its stream.
    pub(super) outbox: VecDeque<(u16, Vec<u8>)>,
}

pub(super) struct Peers<'p> {
    p: &'p Parameters,
    endpoints: Endpoints,
    pub(super) each: Vec<Peer>,
    pub(super) d: Option<MtpNeighbour<'p>>,
    #[cfg(test)]
    pub(super) fault: super::faulty::Fault,
    pub(super) arrows: Vec<Arrow>,
    /// The first protocol violation by the node.
    pub(super) violation: Option<Stop>,
    /// The high bits of each reference that this test gives out.
    pub(super) salt: u32,
    /// Those that a wrong answer could be addressed to.
    mentioned: BTreeSet<u32>,
    now: Time,
}

impl<'p> Peers<'p> {
    pub(super) fn new(p: &'p Parameters, endpoints: Endpoints, salt: u16) -> Self {
        let each = p.peers.iter().map(|_| Peer::default()).collect();
        Self {
            p,
            endpoints,
            each,
            d: p.d.map(|adjacent| MtpNeighbour::new(p, adjacent)),
            #[cfg(test)]
            fault: Box::new(|_, _| {}),
            arrows: Vec::new(),
            violation: None,
            salt: u32::from(salt) << 8,
            mentioned: [0].into(),
            now: Time::ZERO,
        }
    }

    fn draw(&mut self, who: Who, to_node: bool, bytes: &[u8]) {
        self.arrows.push(Arrow {
            at: self.now,
            party: format!("{who:?}"),
            to_node,
            lines: describe(bytes),
        });
    }

    /// Aborts a party's association. Another takes its place, with the ASP down.
    pub(super) fn break_link(&mut self, who: Who) {
        let (association, network, _) = self.endpoints.get(who as usize);
        association.restart(self.now, network);
        (self.each[who as usize].connected, self.each[who as usize].is_broken) = (false, true);
        let (party, lines) = (format!("{who:?}"), vec!["SCTP ABORT".into()]);
        self.arrows.push(Arrow { at: self.now, party, to_node: true, lines });
    }

    /// Takes these messages at D, each with its stream, and sends what D has to send.
    fn serve_d(&mut self, taken: Vec<(u16, Vec<u8>)>) {
        let Some(d) = &mut self.d else { return };
        let mut draw = |to_node, bytes: &[u8]| {
            let lines = tec58121::describe(VARIANT, bytes).map(|text| vec![text]);
            let arrow = |lines| Arrow { at: self.now, party: "D".into(), to_node, lines };
            self.arrows.extend(lines.map(arrow));
        };
        for (stream, bytes) in taken {
            draw(false, &bytes);
            if let Err(what) = d.take(self.now, stream, &bytes) {
                self.violation.get_or_insert(Stop(Verdict::Fail, format!("at D, {what}")));
            }
        }
        d.end.acknowledge();
        for (stream, message) in d.end.outbox.drain(..) {
            draw(true, &message);
            // With no association it is lost, as on a broken line.
            let _ = self.endpoints.get(self.each.len()).0.send(stream, m2pa::PPID, &message);
        }
    }

    pub(super) fn send(&mut self, who: Who, stream: u16, message: Vec<u8>) {
        if let Some(&[_, a, b, c]) =
            Data::parse(&message).ok().and_then(|data| data.msu.data.first_chunk())
        {
            self.mentioned.insert(u32::from_le_bytes([a, b, c, 0]));
        }
        self.draw(who, true, &message);
        self.each[who as usize].outbox.push_back((stream, message));
    }

    pub(super) fn send_traffic(&mut self, who: Who, traffic: &Traffic) {
        let (sls, message) = traffic.encoded(self.p, who);
        self.send(who, 1 + u16::from(sls & 15), message);
    }

    fn take_msu(&mut self, who: Who, bytes: &[u8]) -> Result<Traffic, String> {
        let msu =
            Data::parse(bytes).map_err(|code| format!("a DATA message is wrong: {code:?}"))?.msu;
        let (label, p) = (msu.label, self.p);
        if (label.opc, label.dpc, label.si, label.ni)
            != (p.node, p.point_code(who), Si::SCCP, p.indicator)
        {
            let is_test_beyond = who == Who::C && label.dpc == p.beyond;
            is_test_beyond
                .then_some(())
                .ok_or_else(|| format!("a message has the label {label:?}"))?;
        }
        if msu.data.len() > sccp::longest_narrowband(VARIANT) {
            return Err(format!("a message has {} octets", msu.data.len()));
        }
        Traffic::read_sccp(&msu)
    }

    fn take_management(&mut self, who: Who, bytes: &[u8]) -> Result<(), String> {
        let message = m3ua::Message::parse_for(who.is_user(), bytes)
            .map_err(|code| format!("a management message is wrong: {code:?}"))?;
        let (peer, ssn) =
            (&mut self.each[who as usize], message.number(sua::tag::SSN).map(|ssn| Ssn(ssn as u8)));
        let answer = match message.kind {
            Kind::Error => {
                return Err(format!(
                    "the node reports error {:#04x}",
                    message.number(tag::ERROR_CODE).unwrap_or(0)
                ));
            }
            Kind::AspUp | Kind::AspActive if peer.is_broken => return Ok(()),
            Kind::AspUp => Kind::AspUpAck,
            Kind::AspActive => Kind::AspActiveAck,
            Kind::Beat => Kind::BeatAck,
            Kind::AspUpAck | Kind::AspActiveAck | Kind::AspInactiveAck => {
                peer.acknowledged = Some(message.kind);
                return Ok(());
            }
            kind => {
                peer.news.extend(
                    message
                        .affected()
                        .map(|codes| (self.now, News::Ssnm(kind, codes.point_code, ssn))),
                );
                return Ok(());
            }
        };
        self.send(who, 0, Builder::new(answer).raw(message.body).finish());
        Ok(())
    }

    fn take(&mut self, who: Who, bytes: &[u8]) -> Result<(), String> {
        self.draw(who, false, bytes);
        let traffic = match Kind::claimed(bytes) {
            Some(Kind::Data) => self.take_msu(who, bytes)?,
            _ if who.is_user() && sua::is_traffic(bytes) => Traffic::read_sua(bytes)?,
            _ => return self.take_management(who, bytes),
        };
        match traffic {
            Traffic::Unit(unit) if unit.called.ssn == Some(Ssn::MANAGEMENT) => {
                let message =
                    Management::parse(VARIANT, &unit.data).map_err(|why| why.to_string())?;
                // Q.713 5.1.
                if (unit.service, unit.calling.ssn) != (Service::Class(0), Some(Ssn::MANAGEMENT)) {
                    return Err(
                        "an SCCP management message is not of class 0 from SSN 1, with no return"
                            .into(),
                    );
                }
                self.each[who as usize].news.push((self.now, News::Scmg(message)));
            }
            // What is left of an earlier test's connections.
            Traffic::Co(Co { kind, destination, source, .. })
                if kind != sccp::Kind::Request
                    && destination & !255 != self.salt
                    && !self.mentioned.contains(&destination) =>
            {
                if kind == sccp::Kind::Released {
                    self.send_traffic(
                        who,
                        &Traffic::Co(Co {
                            kind: sccp::Kind::ReleaseComplete,
                            destination: source,
                            source: destination,
                            ..Co::default()
                        }),
                    );
                }
            }
            // A user only keeps its own side alive.
            Traffic::Co(Co {
                kind: sccp::Kind::InactivityTest,
                destination,
                source,
                value,
                ..
            }) if who.is_user() => {
                self.send_traffic(
                    who,
                    &Traffic::Co(Co {
                        kind: sccp::Kind::InactivityTest,
                        destination: source,
                        source: destination,
                        value,
                        ..Co::default()
                    }),
                );
            }
            traffic => self.each[who as usize].traffic.push_back((
                self.now,
                traffic,
                describe(bytes).swap_remove(0),
            )),
        }
        Ok(())
    }
}

impl Players for Peers<'_> {
    fn endpoints(&mut self) -> &mut Endpoints {
        &mut self.endpoints
    }
}

impl Actor for Peers<'_> {
    fn poll(&mut self, now: Time) -> bool {
        let (each, mut taken, mut at_d) = (&mut self.each, Vec::new(), Vec::new());
        self.now = now;
        let worked = self.endpoints.receive(now, |at, incoming| match incoming {
            Incoming::Message(message) if at == each.len() => {
                at_d.push((message.stream, message.payload.to_vec()))
            }
            Incoming::Event(Event::Up) if at == each.len() => {
                self.d.iter_mut().for_each(|d| d.end.connect())
            }
            Incoming::Message(message) => taken.push((Who::ALL[at], message.payload.to_vec())),
            Incoming::Event(event @ (Event::Up | Event::Down(_))) if at < each.len() => {
                each[at].connected = event == Event::Up
            }
            _ => {}
        });
        self.serve_d(at_d);
        #[cfg(test)]
        (self.fault)(&mut self.each, &mut taken);
        for (who, bytes) in taken {
            if let Err(what) = self.take(who, &bytes) {
                // A node that refuses our M3UA is not set up for the test.
                let verdict = if Kind::claimed(&bytes) == Some(Kind::Error) && !who.is_user() {
                    Verdict::Inconclusive
                } else {
                    Verdict::Fail
                };
                self.violation.get_or_insert(Stop(verdict, format!("at {who:?}, {what}")));
            }
        }
        for (peer, who) in self.each.iter_mut().zip(Who::ALL) {
            let (association, ppid) = (
                self.endpoints.get(who as usize).0,
                if who.is_user() { sua::PPID } else { m3ua::PPID },
            );
            let streams = association.outbound_streams().max(2) - 1;
            let within = |stream: u16| stream.checked_sub(1).map_or(0, |data| 1 + data % streams);
            while peer
                .outbox
                .pop_front_if(|(stream, message)| {
                    association.send(within(*stream), ppid, message).is_ok()
                })
                .is_some()
            {}
        }
        self.endpoints.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.endpoints.deadline()
    }
}
