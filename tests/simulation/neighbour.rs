//! A scripted M2PA neighbour. It aligns, tests its link and answers tests, and leaves the rest to the test.

use sigrelay_m2pa::{Condition, Link, Timers};
use sigrelay_sctp::Association;
use sigrelay_tables::{LinkId, Topology};
use sigrelay_time::Time;
use sigrelay_wire::m2pa;
use sigrelay_wire::mtp3::{Affected, Label, LinkSignal, Msu, PointCode, Reach, Signal, Variant};

use crate::network::{Net, Received, link, ms};

/// An M2PA linkset whose name and point code are this number.
pub fn neighbour(number: u32, hosts: &[u8], settings: &str) -> String {
    let links: String = hosts.iter().map(|&host| link(host, "protocol = 'm2pa'")).collect();
    let names: Vec<String> = hosts.iter().map(u8::to_string).collect();
    format!(
        "{links}[[linkset]]\nname = '{number}'\nadjacent = {number}\nlinks = {names:?}\n{settings}\n"
    )
}

pub fn route(destination: impl std::fmt::Display, via: u32, priority: u8) -> String {
    format!("[[route]]\ndestination = {destination}\nvia = '{via}'\npriority = {priority}\n")
}

pub fn transfer(reach: Reach, code: u32) -> Signal {
    Signal::Transfer(reach, PointCode(code).into())
}

const OWN_PATTERN: &[u8] = b"new link";

pub struct Neighbour {
    pub link: Link,
    variant: Variant,
    /// Its own point code, and the node's.
    codes: [PointCode; 2],
    pub answers_tests: bool,
    /// The code in the test that it sends as its link comes into service, if it sends one.
    pub tests_with: Option<u8>,
    was_in_service: bool,
    pub signals: Vec<(Time, Label, Signal)>,
    outbox: Vec<Vec<u8>>,
}

impl Neighbour {
    pub fn facing(topology: &Topology, id: LinkId) -> Option<Self> {
        let linkset = &topology[topology[id].linksets[0].0];
        let mut link = Link::new(Timers::default());
        link.set_emergency(Time::ZERO, true);
        let (variant, codes) =
            (topology[linkset.network].variant, [linkset.adjacent, linkset.local]);
        topology[id].protocol.level2().map(|level2| Self {
            tests_with: Some(level2.slc),
            was_in_service: false,
            link,
            variant,
            codes,
            answers_tests: true,
            signals: vec![],
            outbox: vec![],
        })
    }

    pub fn send(&mut self, label: Label, data: &[u8]) {
        self.outbox.push(m2pa::data(self.variant, &Msu { label, data }));
    }

    pub fn signal_between(&mut self, opc: u32, dpc: u32, signal: &Signal) {
        let (label, data) = signal.emit(self.variant, 0, PointCode(opc), PointCode(dpc));
        self.send(label, &data);
    }

    pub fn signal(&mut self, signal: &Signal) {
        self.signal_between(self.codes[0].0, self.codes[1].0, signal);
    }

    pub fn take(&mut self, now: Time, message: &[u8]) -> Option<Received> {
        let Msu { label, data } =
            m2pa::read_msu(self.variant, self.link.receive(now, message).ok()??).unwrap();
        if !label.si.is_mtp() {
            return Some(Received {
                at: now,
                context: Default::default(),
                label,
                data: data.to_vec(),
            });
        }
        for signal in Signal::parse(self.variant, &Msu { label, data }).unwrap() {
            match signal {
                Signal::Link(slc, LinkSignal::Test(pattern)) if self.answers_tests => {
                    self.signal(&Signal::Link(slc, LinkSignal::TestAck(pattern)));
                }
                Signal::Link(slc, LinkSignal::ChangebackDeclaration(code))
                    if self.answers_tests =>
                {
                    self.signal(&Signal::Link(slc, LinkSignal::ChangebackAck(code)));
                }
                Signal::Link(_, LinkSignal::TestAck(pattern)) if pattern == OWN_PATTERN => {}
                _ => self.signals.push((now, label, signal)),
            }
        }
        None
    }

    pub fn run(&mut self, now: Time, association: &mut Association) {
        self.link.expire(now);
        if matches!(
            self.link.condition(),
            Condition::OutOfService(sigrelay_m2pa::Failure::Association)
        ) {
            self.link.start(now);
        }
        let is_in_service = self.link.condition() == Condition::InService;
        if let (false, true, Some(slc)) = (
            std::mem::replace(&mut self.was_in_service, is_in_service),
            is_in_service,
            self.tests_with,
        ) {
            self.signal(&Signal::Link(slc, LinkSignal::Test(OWN_PATTERN.into())));
        }
        while let Some((stream, status)) = self.link.next_status() {
            let _ = association.send(stream, m2pa::PPID, &status.to_vec());
        }
        for data in self.outbox.drain(..if self.link.may_send() { self.outbox.len() } else { 0 }) {
            let mut message = vec![0; m2pa::HEADER + data.len()];
            self.link.number(&mut message).copy_from_slice(&data);
            association.send(1, m2pa::PPID, &message).unwrap();
        }
        self.link.end_turn(now, false);
        if let Some(acknowledgement) = self.link.acknowledgement() {
            let _ = association.send(1, m2pa::PPID, &acknowledgement.to_vec());
        }
    }

    /// What it has been sent since the last call, in the standard's abbreviations.
    pub fn heard(&mut self) -> Vec<String> {
        let codes = |about: Affected| match about.mask {
            0 => about.point_code.0.to_string(),
            mask => format!("{}/{mask}", about.point_code.0),
        };
        let describe = |(_, label, signal): (Time, Label, Signal)| match signal {
            Signal::Transfer(reach, about) => {
                format!("{} {}", ["TFA", "TFR", "TFP"][reach as usize], codes(about))
            }
            Signal::RouteSetTest(reach, about) => {
                format!("{} {}", ["", "RSR", "RST"][reach as usize], codes(about))
            }
            Signal::RestartAllowed => "TRA".into(),
            Signal::Controlled(about, status) => {
                format!("TFC {} status={status} to={}", about.0, label.dpc.0)
            }
            Signal::CongestionTest => format!("RCT priority={} to={}", label.priority, label.dpc.0),
            Signal::UserUnavailable(about, user, cause) => {
                format!("UPU {} user={} cause={cause} to={}", about.0, user.0, label.dpc.0)
            }
            Signal::Link(slc, LinkSignal::Inhibit(kind)) => format!("{kind:?} {slc}"),
            Signal::Link(slc, LinkSignal::Test(_)) => format!("SLTM {slc}"),
            Signal::Link(slc, other) => format!("{other:?} {slc}"),
            other => format!("{other:?}"),
        };
        self.signals.drain(..).map(describe).collect()
    }
}

impl Net {
    pub fn mtp(&mut self, host: u8) -> &mut Neighbour {
        self[host].mtp.as_mut().unwrap()
    }

    /// Lets the links align, has these neighbours send TRA, and forgets what anyone has heard.
    pub fn open(&mut self, hosts: &[u8]) {
        self.run(ms(300));
        hosts.iter().for_each(|&host| self.mtp(host).signal(&Signal::RestartAllowed));
        self.run(ms(1300));
        self.forget();
    }

    /// Sends a management message, and returns all that the sender hears in the next moment.
    pub fn tell(&mut self, host: u8, signal: Signal) -> Vec<String> {
        self.mtp(host).signal(&signal);
        self.run(ms(20));
        self[host].heard()
    }

    pub fn order(&mut self, host: u8, action: sigrelay_signalling::Action) {
        let order = sigrelay_signalling::Order::Link { name: host.to_string(), action };
        self.actors.0.slow_path.operate(self.sim.now(), 0, &order);
        self.run(ms(20));
    }

    /// The operator's answers since the last call.
    pub fn answers(&mut self) -> Vec<Result<(), String>> {
        self.actors.0.slow_path.answers().map(|(_, answer)| answer.map(drop)).collect()
    }
}
