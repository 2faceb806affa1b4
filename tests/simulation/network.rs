//! A gateway at point code 2, with a scripted peer at the far end of each link.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};
use std::path::Path;
use std::time::Duration;

use sigrelay_config::{Config, Reading};
use sigrelay_counters::{Counter, Reason};
use sigrelay_node::sim::{Actor, Simulation};
use sigrelay_node::{Endpoints, Incoming, Node, Reshaping};
use sigrelay_sctp::{Association, Event};
use sigrelay_signalling::{Order, Reply};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, Context, Data, Kind, Message, tag};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls};

use crate::neighbour::Neighbour;

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const NODE: &str = r#"
[[interface]]
name = "sim"
kind = "raw"
addresses = ["198.51.100.1/24", "203.0.113.1/24"]
[[network]]
name = "intl"
indicator = "international"
point_code = 2
"#;

/// The address of a host on one of the two paths. The node is host 1.
pub fn host_address(host: u8, path: usize) -> IpAddr {
    [[198, 51, 100, host], [203, 0, 113, host]][path].into()
}

/// A link over two paths to the host with this number.
pub fn link(host: u8, settings: &str) -> String {
    format!(
        "[[link]]\nname = '{host}'\nlocal = ['198.51.100.1:2905', '203.0.113.1:2905']\n\
         remote = ['198.51.100.{host}:30{host}', '203.0.113.{host}:30{host}']\n{settings}\n"
    )
}

/// A linkset whose name and routing context are this number; so is its point code, unless set.
pub fn linkset(number: u32, hosts: &[u8], settings: &str) -> String {
    let links: Vec<String> = hosts.iter().map(u8::to_string).collect();
    let adjacent =
        if settings.contains("adjacent") { String::new() } else { format!("adjacent = {number}") };
    format!(
        "[[linkset]]\nname = '{number}'\n{adjacent}\nrouting_context = {number}\nlinks = {links:?}\n{settings}\n"
    )
}

/// Linksets of plain links, with these settings for each linkset.
pub fn servers(all: &[(u32, &[u8], &str)]) -> String {
    let each = |&(number, hosts, settings): &(u32, &[u8], &str)| {
        hosts.iter().map(|&host| link(host, "")).collect::<String>()
            + &linkset(number, hosts, settings)
    };
    all.iter().map(each).collect()
}

pub fn config(text: &str) -> Config {
    Config::parse(&format!("{NODE}{text}"), Path::new("test.toml"))
        .unwrap_or_else(|mistakes| panic!("{mistakes}"))
}

pub fn label(opc: u32, dpc: u32, si: Si, sls: u8) -> Label {
    Label { opc: PointCode(opc), dpc: PointCode(dpc), si, sls: Sls(sls), ..Label::default() }
}

/// An ISUP release complete, then a serial number.
pub fn isup(serial: u32) -> Vec<u8> {
    [&[1, 0, 0x10, 0][..], &serial.to_be_bytes()].concat()
}

pub fn serial(data: &[u8]) -> u32 {
    u32::from_be_bytes(data[4..8].try_into().unwrap())
}

pub struct Received {
    pub at: Time,
    pub context: Context,
    pub label: Label,
    pub data: Vec<u8>,
}

pub struct Peer {
    host: u8,
    ppid: u32,
    endpoints: Endpoints,
    pub management: VecDeque<Vec<u8>>,
    pub received: Vec<Received>,
    pub events: Vec<Event>,
    /// `None` for M3UA.
    pub mtp: Option<Neighbour>,
}

impl Peer {
    pub fn association(&mut self) -> &mut Association {
        self.endpoints.get(0).0
    }

    pub fn send(&mut self, message: Builder) {
        self.endpoints.get(0).0.send(0, self.ppid, &message.finish()).unwrap();
    }

    pub fn try_send_data(&mut self, context: Context, label: Label, data: &[u8]) -> bool {
        let message = Data { context, msu: Msu { label, data } }.to_vec();
        self.association().send(1 + u16::from(label.sls.0 & 15), m3ua::PPID, &message).is_ok()
    }

    pub fn send_data(&mut self, label: Label, data: &[u8]) {
        match &mut self.mtp {
            Some(neighbour) => neighbour.send(label, data),
            None => assert!(self.try_send_data(Context::default(), label, data)),
        }
    }

    pub fn abort(&mut self, now: Time) {
        let (association, network, _) = self.endpoints.get(0);
        association.abort(now, network);
    }

    pub fn shut_down(&mut self, now: Time) {
        let (association, network, _) = self.endpoints.get(0);
        association.shut_down(now, network);
    }

    /// The management messages since the last call, each as its kind and its numbers.
    pub fn heard(&mut self) -> Vec<String> {
        if let Some(neighbour) = &mut self.mtp {
            return neighbour.heard();
        }
        let describe = |bytes: Vec<u8>| {
            let message = Message::parse(&bytes).unwrap();
            let fields = [
                (tag::ERROR_CODE, "code"),
                (tag::STATUS, "status"),
                (tag::TRAFFIC_MODE, "mode"),
                (tag::ASP_IDENTIFIER, "asp"),
                (tag::APPEARANCE, "na"),
                (tag::LOCAL_KEY_IDENTIFIER, "key"),
                (tag::REGISTRATION_STATUS, "result"),
                (tag::DEREGISTRATION_STATUS, "result"),
                (tag::ROUTING_CONTEXT, "rc"),
                (tag::DPC, "dpc"),
                (tag::AFFECTED, "pc"),
                (tag::CONGESTION, "level"),
                (tag::USER_CAUSE, "user"),
            ];
            let inner =
                (tag::ROUTING_KEY..=tag::DEREGISTRATION_RESULT).flat_map(|tag| message.values(tag));
            let mut text = format!("{:?}", message.kind);
            for part in inner.map(|value| message.nested(value).unwrap()).chain([message]) {
                for (tag, name) in fields {
                    text.extend(part.numbers(tag).map(|number| {
                        match (tag, number) {
                            (tag::STATUS, 0x1_0002..=0x1_0004) => {
                                [" inactive", " active", " pending"][number as usize - 0x1_0002]
                                    .into()
                            }
                            (tag::STATUS, 0x2_0001..=0x2_0003) => {
                                [" insufficient", " alternate", " failure"]
                                    [number as usize - 0x2_0001]
                                    .into()
                            }
                            (tag::ERROR_CODE | tag::USER_CAUSE, _) => {
                                format!(" {name}={number:#x}")
                            }
                            _ => format!(" {name}={number}"),
                        }
                    }));
                }
            }
            text
        };
        self.management.drain(..).map(describe).collect()
    }

    pub fn serials(&mut self) -> Vec<u32> {
        self.received.drain(..).map(|msu| serial(&msu.data)).collect()
    }
}

impl Actor for Peer {
    fn poll(&mut self, now: Time) -> bool {
        let worked = self.endpoints.receive(now, |_, incoming| match incoming {
            Incoming::Message(message) if let Some(neighbour) = &mut self.mtp => {
                self.received.extend(neighbour.take(now, message.payload));
            }
            Incoming::Event(event @ (Event::Up | Event::Down(_)))
                if let Some(neighbour) = &mut self.mtp =>
            {
                neighbour.link.set_connected(event == Event::Up);
            }
            Incoming::Message(message) if Kind::claimed(message.payload) == Some(Kind::Data) => {
                assert_ne!(message.stream, 0, "DATA on stream 0");
                let Data { context, msu } = Data::parse(message.payload).unwrap();
                self.received.push(Received {
                    at: now,
                    context,
                    label: msu.label,
                    data: msu.data.to_vec(),
                });
            }
            Incoming::Message(message) => self.management.push_back(message.payload.to_vec()),
            Incoming::Event(event) => self.events.push(event),
            Incoming::Leftover { .. } => {}
        });
        self.mtp.iter_mut().for_each(|neighbour| neighbour.run(now, self.endpoints.get(0).0));
        self.endpoints.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.mtp
            .iter()
            .map(|neighbour| neighbour.link.deadline())
            .fold(self.endpoints.deadline(), Time::min)
    }
}

pub struct Net {
    pub sim: Simulation,
    pub actors: (Node, Vec<Peer>),
    seed: u64,
}

impl Net {
    pub fn new(text: &str) -> Self {
        Self::seeded(text, 1)
    }

    /// Every association is up, and no M3UA message has been sent to the node.
    pub fn seeded(text: &str, seed: u64) -> Self {
        let mut sim = Simulation::new(seed);
        sim.network.record();
        let node = sim.node(config(text));
        // A link that has no number for its name is left to the test.
        let hosts = Vec::from_iter(
            node.shared.topology.links.iter().filter_map(|link| link.name.parse::<u8>().ok()),
        );
        let mut net = Self { sim, actors: (node, Vec::new()), seed };
        hosts.into_iter().for_each(|host| net.restart(host));
        net.run(ms(500));
        net
    }

    pub fn restart(&mut self, host: u8) {
        self.restart_with(host, |_| {});
    }

    /// Replaces a peer without a word to the node.
    pub fn restart_with(&mut self, host: u8, change: impl FnOnce(&mut sigrelay_sctp::Config)) {
        self.vanish(host);
        let topology = &self.actors.0.shared.topology;
        let (id, link) =
            topology.each_link().find(|(_, link)| link.name == host.to_string()).unwrap();
        let (near, mtp) = (&link.sctp, Neighbour::facing(topology, id));
        let ppid = if link.protocol.is_sua() { sigrelay_wire::sua::PPID } else { m3ua::PPID };
        let mut far =
            sigrelay_sctp::Config { tuning: Default::default(), ..near.far_end().unwrap() };
        change(&mut far);
        let ports = vec![self.sim.network.port(&far.local)];
        let endpoints = Endpoints::new([far], ports, &mut self.sim.seeds);
        self.actors.1.push(Peer {
            host,
            ppid,
            endpoints,
            management: VecDeque::new(),
            received: vec![],
            events: vec![],
            mtp,
        });
    }

    pub fn vanish(&mut self, host: u8) {
        self.actors.1.retain(|peer| peer.host != host);
    }

    /// Checks at every step that each MSU is accounted for.
    pub fn run(&mut self, span: Duration) {
        self.sim.run_until(&mut self.actors, span, |(node, _)| {
            let totals = node.shared.totals();
            assert!(totals.balance(), "{totals:?}");
            false
        });
    }

    /// Sends a message, and returns all that the sender hears in the next moment.
    pub fn ask(&mut self, host: u8, message: Builder) -> Vec<String> {
        self[host].send(message);
        self.run(ms(20));
        self[host].heard()
    }

    /// Brings these ASPs up and into all their servers, and forgets what anyone has heard.
    pub fn activate(&mut self, hosts: &[u8]) {
        for &host in hosts {
            self.ask(host, Builder::new(Kind::AspUp));
            let topology = &self.actors.0.shared.topology;
            let link = topology.links.iter().find(|link| link.name == host.to_string()).unwrap();
            let contexts = link.linksets.iter().filter_map(|&(id, _)| topology[id].routing_context);
            let answer = self
                .ask(host, Builder::new(Kind::AspActive).numbers(tag::ROUTING_CONTEXT, contexts));
            assert!(answer[0].starts_with("AspActiveAck"), "{answer:?}");
        }
        self.forget();
    }

    pub fn forget(&mut self) {
        for peer in &mut self.actors.1 {
            peer.management.clear();
            peer.mtp.iter_mut().for_each(|neighbour| neighbour.signals.clear());
        }
    }

    /// Queues ISUP with these serial numbers, over all SLS values. An M2PA neighbour sends from a
    /// tenth of its host's number.
    pub fn queue(&mut self, host: u8, dpc: u32, serials: std::ops::Range<u32>) {
        let opc = if self[host].mtp.is_some() { u32::from(host / 10) } else { 1 };
        serials.for_each(|serial| {
            self[host].send_data(label(opc, dpc, Si::ISUP, serial as u8 % 16), &isup(serial))
        });
    }

    pub fn send(&mut self, host: u8, dpc: u32, serials: std::ops::Range<u32>) {
        self.queue(host, dpc, serials);
        self.run(ms(20));
    }

    /// Sends an MSU, and returns what any peer receives in the next moment, with that peer's host.
    pub fn pass(&mut self, host: u8, label: Label, data: &[u8]) -> Vec<(u8, Label, Vec<u8>)> {
        self[host].send_data(label, data);
        self.after(ms(20))
    }

    pub fn after(&mut self, span: Duration) -> Vec<(u8, Label, Vec<u8>)> {
        self.run(span);
        let each = self.actors.1.iter_mut().flat_map(|Peer { host, received, .. }| {
            received.drain(..).map(|msu| (*host, msu.label, msu.data))
        });
        each.collect()
    }

    /// What tshark finds in each MSU that the node has sent since the last call: the values of these
    /// fields that it has. None may be malformed.
    pub fn decoded(&self, options: &str, fields: &str) -> Option<Vec<String>> {
        crate::support::has_program("tshark").then_some(())?;
        let capture = tempfile::NamedTempFile::new().unwrap();
        sigrelay_conformance::write_capture(
            capture.path(),
            &self.sim.network.record(),
            Duration::ZERO,
        )
        .unwrap();
        let mut tshark = std::process::Command::new("tshark");
        tshark.args(options.split_whitespace()).args([
            "-Y",
            "sctp.srcport == 2905 && m3ua.protocol_data_si",
            "-T",
            "fields",
        ]);
        tshark.args(
            fields.split_whitespace().chain(["_ws.malformed"]).flat_map(|field| ["-e", field]),
        );
        let text = crate::support::output(tshark.arg("-r").arg(capture.path()));
        assert!(!text.contains("alformed"), "{text}");
        Some(text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect())
    }

    /// Begins a change of the node's configuration.
    pub fn reload(&mut self, text: &str) {
        let (now, node) = (self.sim.now(), &mut self.actors.0);
        let old = node.shared.latest().topology;
        let config = Config::read(
            &format!("{NODE}{text}"),
            Path::new("test.toml"),
            &Reading { running: Some(&old), ..Reading::default() },
        );
        let Config { topology, routes, translations, policies, .. } =
            config.unwrap_or_else(|mistakes| panic!("{mistakes}"));
        let steps = Reshaping::plan(&node.shared, topology, &mut self.sim.seeds);
        steps.into_iter().for_each(|steps| node.slow_path.reshape(now, steps));
        node.slow_path.replace_tables(now, routes, translations, policies);
        self.run(ms(200));
    }

    /// The name and the state of each link that `ctl links` shows.
    pub fn states(&mut self) -> Vec<String> {
        self.actors.0.slow_path.operate(self.sim.now(), 0, &Order::Links);
        let Some((_, Ok(Reply::Links(rows)))) = self.actors.0.slow_path.answers().last() else {
            panic!()
        };
        rows.iter().map(|row| format!("{} {}", row.name, row.state)).collect()
    }

    pub fn cut(&self, host: u8, path: usize, cut: bool) {
        self.sim.network.set_cut(host_address(host, path), cut);
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.actors.0.shared.totals().get(counter)
    }

    pub fn drops(&self) -> Vec<(Reason, u64)> {
        let all = Reason::ALL.iter().map(|&reason| (reason, self.count(Counter::Dropped(reason))));
        all.filter(|&(_, count)| count > 0).collect()
    }
}

impl Index<u8> for Net {
    type Output = Peer;

    fn index(&self, host: u8) -> &Peer {
        self.actors.1.iter().find(|peer| peer.host == host).unwrap()
    }
}

impl IndexMut<u8> for Net {
    fn index_mut(&mut self, host: u8) -> &mut Peer {
        self.actors.1.iter_mut().find(|peer| peer.host == host).unwrap()
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let name = std::thread::current().name().unwrap_or_default().replace("::", "-");
            let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name + ".pcap");
            sigrelay_conformance::write_capture(&path, &self.sim.network.record(), Duration::ZERO)
                .unwrap();
            eprintln!("seed {}; the packets are in {}", self.seed, path.display());
        }
    }
}

/// Asserts that tshark finds packets that this filter selects, and no fault in them up to SCCP, or
/// in the TCAP of those that it selects by that.
pub fn assert_decoded(sim: &Simulation, filter: &str) {
    if !crate::support::has_program("tshark") {
        return;
    }
    let capture = tempfile::NamedTempFile::new().unwrap();
    sigrelay_conformance::write_capture(capture.path(), &sim.network.record(), Duration::ZERO)
        .unwrap();
    let tcap = if filter.contains("tcap") { "--enable-protocol" } else { "--disable-protocol" };
    let found = |filter: &str| {
        let mut tshark = std::process::Command::new("tshark");
        crate::support::output(
            tshark.args([tcap, "tcap", "-o", "tcap.ssn:4", "-Y", filter, "-r"]).arg(capture.path()),
        )
    };
    assert_ne!(found(filter), "", "{filter}");
    assert_eq!(found(&format!("({filter}) && _ws.malformed")), "");
}
