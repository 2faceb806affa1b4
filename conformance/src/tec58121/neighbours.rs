//! The node's two neighbours, B and C: what they do without being told, and what they have seen.

use std::time::Duration;

use sigrelay_node::sim::Actor;
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_sctp::Event;
use sigrelay_time::Time;
use sigrelay_wire::m2pa;
use sigrelay_wire::mtp3::{JAPAN_PATTERN, Label, LinkSignal, Msu, Signal, Variant};

use super::Parameters;
use super::end::End;
use super::traffic::{TESTING, Traffic};
use crate::step::Arrow;
use crate::world::Players;

/// C's link. B's are 0 to 3.
pub(crate) const C: usize = 4;
/// Each flow sends a message on every SLS this often.
const PACE: Duration = Duration::from_millis(20);
const REPEAT: Duration = Duration::from_millis(100);

/// A management message from the node.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub(crate) at: Time,
    pub(crate) link: usize,
    pub(crate) signal: Signal,
}

pub(crate) struct Neighbours<'p> {
    pub(crate) parameters: &'p Parameters,
    pub(crate) endpoints: Endpoints,
    pub(crate) ends: Vec<End>,
    pub(crate) seen: Vec<Seen>,
    pub(crate) traffic: Traffic,
    /// While screening is probed, all that comes but the node's own management.
    pub(crate) probed: Option<Vec<(Label, Vec<u8>)>>,
    /// B's link for each SLS; `None` while that SLS is stopped.
    pub(crate) lanes: [Option<usize>; 16],
    pub(crate) answers_changeback: bool,
    /// The first protocol violation by the node.
    pub(crate) violation: Option<String>,
    pub(crate) arrows: Vec<Arrow>,
    next_traffic: Time,
    next_repeat: Time,
}

impl<'p> Neighbours<'p> {
    pub(crate) fn new(parameters: &'p Parameters, endpoints: Endpoints) -> Self {
        Self {
            parameters,
            endpoints,
            ends: parameters.links.iter().map(|_| End::new()).collect(),
            seen: Vec::new(),
            traffic: Traffic::default(),
            probed: None,
            lanes: [None; _],
            answers_changeback: true,
            violation: None,
            arrows: Vec::new(),
            next_traffic: Time::ZERO,
            next_repeat: Time::ZERO,
        }
    }

    /// A management message to the node, from the neighbour that has this link.
    pub(crate) fn message(&self, link: usize, signal: &Signal) -> (Label, Vec<u8>) {
        let Parameters { variant, indicator, node, ref links, .. } = *self.parameters;
        signal.emit(variant, indicator, links[link].point_code, node)
    }

    pub(crate) fn send(&mut self, link: usize, (label, data): (Label, Vec<u8>)) {
        self.ends[link].send_data(m2pa::data(self.parameters.variant, &Msu { label, data: &data }));
    }

    pub(crate) fn signal(&mut self, link: usize, signal: &Signal) {
        self.send(link, self.message(link, signal));
    }

    pub(crate) fn send_test(&mut self, link: usize) {
        let slc = self.parameters.links[link].slc;
        self.signal(link, &Signal::Link(slc, LinkSignal::Test(JAPAN_PATTERN.into())));
    }

    fn take_msu(&mut self, now: Time, link: usize, data: &[u8]) -> Result<(), String> {
        let Parameters { variant, indicator, node, c, ref links, .. } = *self.parameters;
        let msu = m2pa::read_msu(variant, data).map_err(|why| why.to_string())?;
        if (msu.label.dpc == c) != (link == C) {
            return Err(format!("a message is for the other neighbour: {:?}", msu.label));
        }
        if let Some(probed) =
            self.probed.as_mut().filter(|_| !msu.label.si.is_mtp() || msu.label.opc != node)
        {
            probed.push((msu.label, msu.data.into()));
            return Ok(());
        }
        if !msu.label.si.is_mtp() {
            return self.traffic.arrive(now, link, &msu);
        }
        if (msu.label.opc, msu.label.dpc, msu.label.ni) != (node, links[link].point_code, indicator)
        {
            return Err(format!("a management message has the label {:?}", msu.label));
        }
        for signal in Signal::parse(variant, &msu).map_err(|why| why.to_string())? {
            match signal {
                Signal::Link(slc, LinkSignal::Test(_)) if slc != links[link].slc => {
                    return Err(format!("a link test has the code {slc}"));
                }
                Signal::Link(slc, LinkSignal::Test(ref pattern)) => {
                    self.signal(link, &Signal::Link(slc, LinkSignal::TestAck(pattern.clone())));
                }
                Signal::Link(slc, LinkSignal::ChangebackDeclaration(code))
                    if self.answers_changeback =>
                {
                    self.signal(link, &Signal::Link(slc, LinkSignal::ChangebackAck(code)));
                }
                _ => {}
            }
            self.seen.push(Seen { at: now, link, signal });
        }
        Ok(())
    }

    fn send_traffic(&mut self, now: Time) {
        for flow in self.traffic.flows.clone() {
            for sls in 0..16 {
                if let Some(link) =
                    if flow.0 == self.parameters.c { Some(C) } else { self.lanes[usize::from(sls)] }
                {
                    let message = self.traffic.next(now, flow, self.parameters.indicator, sls);
                    self.send(link, message);
                }
            }
        }
    }
}

/// An M2PA message in words, unless it is test traffic or a bare acknowledgement.
pub(crate) fn describe(variant: Variant, bytes: &[u8]) -> Option<String> {
    Some(match m2pa::Message::parse(bytes).map(|message| message.body) {
        Ok(m2pa::Body::Status(status)) => format!("{status:?}"),
        Ok(m2pa::Body::Data(data)) => {
            let msu @ Msu { label: Label { opc, dpc, si, .. }, .. } =
                m2pa::read_msu(variant, data).ok()?;
            match si {
                TESTING => return None,
                _ if si.is_mtp() => Signal::parse(variant, &msu)
                    .map_or_else(|why| why.to_string(), |signals| format!("{signals:?}")),
                _ => format!(
                    "SI {} from {} to {}: {:02x?}",
                    si.0,
                    opc.0,
                    dpc.0,
                    &msu.data[..msu.data.len().min(3)]
                ),
            }
        }
        Err(why) => why.to_string(),
    })
}

/// Draws any message but the test traffic, unless it repeats the last in its direction.
fn draw(
    arrows: &mut Vec<Arrow>,
    parameters: &Parameters,
    (at, link, to_node): (Time, usize, bool),
    bytes: &[u8],
) {
    let Some(text) = describe(parameters.variant, bytes) else { return };
    let arrow =
        Arrow { at, party: parameters.links[link].name.clone(), to_node, lines: vec![text] };
    if arrows
        .iter()
        .rfind(|last| last.party == arrow.party && last.to_node == to_node)
        .is_none_or(|last| last.lines != arrow.lines)
    {
        arrows.push(arrow);
    }
}

impl Players for Neighbours<'_> {
    fn endpoints(&mut self) -> &mut Endpoints {
        &mut self.endpoints
    }
}

impl Actor for Neighbours<'_> {
    fn poll(&mut self, now: Time) -> bool {
        let (ends, mut taken) = (&mut self.ends, Vec::new());
        let worked = self.endpoints.receive(now, |link, incoming| match incoming {
            Incoming::Message(message) if message.ppid != m2pa::PPID => {
                taken.push((link, Err(format!("the payload protocol is {}", message.ppid))));
            }
            Incoming::Message(message) => {
                draw(&mut self.arrows, self.parameters, (now, link, false), message.payload);
                let data = ends[link].take(now, message.stream, message.payload).transpose();
                taken.extend(data.map(|data| (link, data.map(<[u8]>::to_vec))));
            }
            Incoming::Event(Event::Up) => ends[link].connect(),
            Incoming::Event(Event::Down(_)) => {
                (ends[link].connected, ends[link].listening) = (false, false)
            }
            _ => {}
        });
        // Q.707 2.2: each end tests a link that has come into service.
        for link in 0..self.ends.len() {
            if std::mem::take(&mut self.ends[link].owes_test) {
                self.send_test(link);
            }
        }
        for (link, data) in taken {
            if let Err(what) = data.and_then(|data| self.take_msu(now, link, &data)) {
                self.violation
                    .get_or_insert(format!("link {}: {what}", self.parameters.links[link].name));
            }
        }
        if now >= self.next_traffic {
            self.next_traffic = now + PACE;
            self.send_traffic(now);
        }
        let repeats = now >= self.next_repeat;
        if repeats {
            self.next_repeat = now + REPEAT;
        }
        for (link, end) in self.ends.iter_mut().enumerate() {
            end.repeating
                .filter(|_| repeats)
                .into_iter()
                .for_each(|status| end.send_status(status));
            end.acknowledge();
            for (stream, message) in end.outbox.drain(..) {
                draw(&mut self.arrows, self.parameters, (now, link, true), &message);
                // With no association it is lost, as on a broken line.
                let _ = self.endpoints.get(link).0.send(stream, m2pa::PPID, &message);
            }
        }
        self.endpoints.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        let traffic = if self.traffic.flows.is_empty() { Time::NEVER } else { self.next_traffic };
        self.endpoints.deadline().min(traffic).min(self.next_repeat)
    }
}

#[cfg(test)]
mod tests {
    use crate::{Parameters, TEC_58121, Target};

    #[test]
    fn a_neighbour_tests_each_link_as_it_comes_into_service() {
        let parameters = Parameters::parse(TEC_58121.parameters).unwrap();
        let test = (TEC_58121.tests)().into_iter().find(|test| test.id == "5.3").unwrap();
        let arrows =
            test.run(&parameters, Target::Simulated(TEC_58121.node)).unwrap().record.arrows;
        for link in ["b0", "b1", "b2", "b3", "c0"] {
            let sent = arrows.iter().filter(|arrow| arrow.to_node && arrow.party == link);
            let mut sent = sent.skip_while(|arrow| arrow.lines != ["Ready"]);
            let (ready, next) = (sent.next().unwrap(), sent.next().unwrap());
            assert!(next.lines[0].contains("Test(") && next.at == ready.at, "{next:?}");
        }
    }
}
