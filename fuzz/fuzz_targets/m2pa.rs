//! A whole node, whose M2PA neighbours and operator do what the input says. It must not panic, must
//! send only what decodes, and must account for every MSU.
#![no_main]

use std::path::Path;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use sigrelay_config::Config;
use sigrelay_m2pa::{Link, Timers};
use sigrelay_node::sim::{Actor, Simulation};
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_sctp::Event;
use sigrelay_signalling::{Action, Order};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::{self, Body, Fsn, Message, Status};
use sigrelay_wire::mtp3::{Label, LinkSignal, Msu, PointCode, Si, Signal, Sls, Variant};
use sigrelay_wire::omap;

const CONFIG: &str = "
interface = { name = 's', kind = 'raw', addresses = '198.51.100.1' }
network = { name = 'n', indicator = 0, point_code = 2, variant = 'itu', timers.t18 = '100ms' }
sctp = { send_buffer = 16384, receive_window = 4096, heartbeat_interval = '1h' }
m2pa = { proving = 'emergency', proving_interval = '250ms' }
route = [
    { destination = '*', via = '1' }, { destination = '*', via = '3', priority = 2 },
    { destination = 7, via = '1' }, { destination = 7, via = '3' }, { destination = 1, via = '3' },
    { destination = 256, mask = 8, via = '4' },
]
link = [
    { name = '0', protocol = 'm2pa', local = '198.51.100.1:9', remote = '198.51.100.2:1' },
    { name = '1', protocol = 'm2pa', local = '198.51.100.1:9', remote = '198.51.100.2:2' },
    { name = '2', protocol = 'm2pa', local = '198.51.100.1:9', remote = '198.51.100.2:3' },
    { name = '3', protocol = 'm2pa', local = '198.51.100.1:9', remote = '198.51.100.2:4' },
]
linkset = [
    { name = '1', adjacent = 1, links = ['0', '1'] },
    { name = '3', adjacent = 3, links = '2', changeover = 'basic' },
    { name = '4', adjacent = 4, links = '3', link_test = false },
]";
const ADJACENT: [u32; 4] = [1, 1, 3, 4];

/// They align and answer link tests by themselves.
struct Neighbours {
    endpoints: Endpoints,
    variant: Variant,
    links: [Link; 4],
    outbox: Vec<(usize, Label, Vec<u8>)>,
}

impl Actor for Neighbours {
    fn poll(&mut self, now: Time) -> bool {
        let Self { endpoints, variant, links, outbox } = self;
        let worked = endpoints.receive(now, |at, incoming| match incoming {
            Incoming::Event(event @ (Event::Up | Event::Down(_))) => {
                links[at].set_connected(event == Event::Up)
            }
            Incoming::Message(message) => {
                Message::parse(message.payload).unwrap();
                let Ok(Some(data)) = links[at].receive(now, message.payload) else { return };
                let msu = m2pa::read_msu(*variant, data).unwrap();
                if msu.label.si.is_mtp()
                    && msu.label.opc == PointCode(2)
                    && let [Signal::Link(slc, LinkSignal::Test(pattern))] =
                        &Signal::parse(*variant, &msu).unwrap()[..]
                {
                    let answer = Signal::Link(*slc, LinkSignal::TestAck(pattern.clone()));
                    let (label, data) = answer.emit(*variant, 0, msu.label.dpc, msu.label.opc);
                    outbox.push((at, label, data));
                }
            }
            _ => {}
        });
        for (at, label, data) in outbox.drain(..) {
            let data = m2pa::data(*variant, &Msu { label, data: &data });
            let write = |out: &mut [u8]| links[at].number(out).copy_from_slice(&data);
            _ = endpoints.get(at).0.send_with(
                1,
                m2pa::PPID,
                m2pa::HEADER + data.len(),
                &mut [0; 2048],
                write,
            );
        }
        for (at, link) in links.iter_mut().enumerate() {
            link.start(now);
            link.expire(now);
            while let Some((stream, message)) =
                link.next_status().or_else(|| Some((1, link.acknowledgement()?)))
            {
                _ = endpoints.get(at).0.send(stream, m2pa::PPID, &message.to_vec());
            }
        }
        endpoints.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.links.iter().map(Link::deadline).fold(self.endpoints.deadline(), Time::min)
    }
}

/// An MRVT with small point codes, in a UDT.
fn verification(variant: Variant, [a, b, c]: [u8; 3]) -> Vec<u8> {
    let code = |number: u8| PointCode((number & 7).into());
    let test = omap::Test {
        destination: code(a),
        initiator: code(a >> 3),
        trace: a > 127,
        threshold: b & 7,
        traversed: vec![code(c); usize::from(c >> 3)],
        new_reports: b & 8 != 0,
        direct: b & 16 != 0,
    };
    let message = omap::Message::Test { transaction: vec![b], test }.emit(variant);
    [&[9, 0, 3, 5, 7, 2, 0x42, 4, 2, 0x42, 4, message.len() as u8], &message[..]].concat()
}

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let (name, variant) = *input.choose(&Variant::NAMES)?;
    let config = Config::parse(&CONFIG.replace("itu", name), Path::new("")).unwrap();
    let mut sim = Simulation::new(1);
    let ports = vec![sim.network.port(&config.topology.links[0].sctp.remote)];
    let far = config.topology.links.iter().map(|link| link.sctp.far_end().unwrap());
    let endpoints = Endpoints::new(far, ports, &mut sim.seeds);
    let links = [(); 4].map(|()| Link::new(Timers::default()));
    let mut actors =
        (sim.node(config), Neighbours { endpoints, variant, links, outbox: Vec::new() });
    sim.run_for(&mut actors, Duration::from_secs(1));
    for _ in 0..100 {
        let [step, a, b, c] = <[u8; 4]>::try_from(input.bytes(4)?).unwrap();
        let (at, now, (node, peers)) = (usize::from(step & 3), sim.now(), &mut actors);
        let label = |dpc: u8, si| Label {
            opc: PointCode(ADJACENT[at]),
            dpc: PointCode(dpc.into()),
            si,
            sls: Sls(c >> 6),
            ..Label::default()
        };
        match step >> 2 & 7 {
            0..=2 => {
                let data = [0, a, b, c & 1, 0, c & 3, 0][usize::from(variant != Variant::Japan)..]
                    .to_vec();
                peers.outbox.push((at, label(2, Si::MANAGEMENT), data));
            }
            3 => peers
                .outbox
                .extend(vec![(at, label(a & 15, Si(b & 7)), vec![0; 250]); usize::from(c & 31)]),
            4 if a < 128 => {
                peers.outbox.push((at, label(2, Si(a & 3)), input.bytes(usize::from(b))?.to_vec()))
            }
            4 => peers.outbox.push((at, label(2, Si::SCCP), verification(variant, [b, c, a]))),
            5 => {
                let body = Status::ALL
                    .get(usize::from(a & 15))
                    .map_or(Body::Data(&[]), |&status| Body::Status(status));
                let message =
                    Message { bsn: Fsn::INITIAL + b.into(), fsn: Fsn::new(c.into()), body };
                _ = peers.endpoints.get(at).0.send(
                    u16::from(a >> 7),
                    m2pa::PPID,
                    &message.to_vec(),
                );
            }
            6 => {
                use Action::*;
                let actions =
                    [Activate, Deactivate, Fail, Inhibit, Uninhibit, Block, Unblock, Busy, Unbusy];
                let order = match actions.get(usize::from(a % 10)) {
                    Some(&action) => Order::Link { name: at.to_string(), action },
                    None => Order::Mrvt {
                        network: None,
                        destination: (b & 7).to_string(),
                        threshold: c & 7,
                        direct: c > 127,
                    },
                };
                node.slow_path.operate(now, 0, &order);
            }
            _ => {
                let (association, network, _) = peers.endpoints.get(at);
                match a {
                    0..64 => association.restart(now, network),
                    64..128 => association.pause(a & 1 == 0),
                    128..192 => peers.links[at].set_outage(now, a & 1 == 0),
                    192..255 => peers.links[at].set_busy(now, a & 1 == 0),
                    255 => node.slow_path.stop(now),
                }
            }
        }
        let pause = [0, 300, 2000, 2000, 2000, 300_000, 900_000, 3_100_000][usize::from(step >> 5)];
        sim.run_for(&mut actors, Duration::from_micros(pause));
        assert!(actors.0.shared.totals().balance());
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The input's end is the run's.
    let _ = run(&mut Unstructured::new(bytes));
});
