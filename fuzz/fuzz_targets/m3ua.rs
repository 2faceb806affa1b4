//! A whole node, whose peers in every role send what the input says. It must not panic, must send
//! only lawful M3UA, and must account for every MSU.
#![no_main]

use std::path::Path;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use sigrelay_config::Config;
use sigrelay_node::sim::{Actor, Simulation};
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Builder, Context, Data, Kind, Message, tag};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls};

const CONFIG: &str = "
interface = { name = 's', kind = 'raw', addresses = '198.51.100.1' }
network = { name = 'n', indicator = 0, point_code = 2 }
sctp = { send_buffer = 16384, receive_window = 4096, heartbeat_interval = '1h' }
route = [{ destination = 7, via = '3' }, { destination = 7, via = '4' }, { destination = 6, via = '1' }]
link = [
    { name = '0', local = '198.51.100.1:9', remote = '198.51.100.2:1', registration = true },
    { name = '1', local = '198.51.100.1:9', remote = '198.51.100.2:2', beat_interval = '5s' },
    { name = '2', local = '198.51.100.1:9', remote = '198.51.100.2:3', role = 'asp', registration = true },
    { name = '3', local = '198.51.100.1:9', remote = '198.51.100.2:4', role = 'ipsp' },
]
linkset = [
    { name = '1', adjacent = 1, links = ['0', '1'], routing_context = 1 },
    { name = '3', adjacent = 3, links = '2', network_appearance = 1 },
    { name = '4', adjacent = 4, links = '3' },
    { name = '5', adjacent = 5, links = ['0', '1'], routing_context = 5, min_active = 2, routing_key = { opc = 1 } },
]";

const KINDS: [Kind; 22] = {
    use Kind::*;
    [
        Error,
        Notify,
        Duna,
        Dava,
        Daud,
        Scon,
        Dupu,
        Drst,
        AspUp,
        AspDown,
        Beat,
        AspUpAck,
        AspDownAck,
        BeatAck,
        AspActive,
        AspInactive,
        AspActiveAck,
        AspInactiveAck,
        Register,
        RegisterAck,
        Deregister,
        DeregisterAck,
    ]
};

struct Peers(Endpoints);

impl Actor for Peers {
    fn poll(&mut self, now: Time) -> bool {
        let check = |_, incoming: Incoming<'_>| {
            if let Incoming::Message(message) = incoming {
                let kind = Message::parse(message.payload).unwrap().kind;
                assert_eq!(kind == Kind::Data, message.stream != 0);
            }
        };
        self.0.receive(now, check) | self.0.transmit(now)
    }

    fn deadline(&mut self) -> Time {
        self.0.deadline()
    }
}

/// Parameters with lawful tags and small values, which reach further than random octets do.
fn parameters(input: &mut Unstructured<'_>, mut message: Builder, nests: bool) -> Result<Builder> {
    for _ in 0..input.int_in_range(0..=4)? {
        let [which, value]: [u8; 2] = input.arbitrary()?;
        let tag = u16::from(which & 31) | u16::from(which & 32) << 4;
        if nests && (tag::ROUTING_KEY..=tag::DEREGISTRATION_RESULT).contains(&tag) {
            let inner = parameters(input, Builder::new(Kind::Error), false)?.finish();
            message = message.value(tag, &inner[8..]);
        } else {
            message = message.number(
                tag,
                u32::from(value & 7)
                    | u32::from(value >> 3 & 3) << 16
                    | u32::from(value >> 5) << 25,
            );
        }
    }
    Ok(message)
}

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let (mut sim, config) = (Simulation::new(1), Config::parse(CONFIG, Path::new("")).unwrap());
    let far = |link: &sigrelay_tables::Link| link.sctp.far_end().unwrap();
    let ports = vec![sim.network.port(&config.topology.links[0].sctp.remote)];
    let peers = Peers(Endpoints::new(config.topology.links.iter().map(far), ports, &mut sim.seeds));
    let mut actors = (sim.node(config), peers);
    sim.run_for(&mut actors, Duration::from_millis(10));
    for _ in 0..200 {
        let [step, detail] = <[u8; 2]>::try_from(input.bytes(2)?).unwrap();
        let (association, network, _) = actors.1.0.get(usize::from(step & 3));
        let label = Label {
            opc: PointCode(1),
            dpc: PointCode((detail & 7).into()),
            si: Si::ISUP,
            sls: Sls(detail >> 4),
            ..Label::default()
        };
        let context =
            Context { routing_context: (detail & 8 != 0).then_some(1), ..Context::default() };
        let message = match step >> 2 & 7 {
            0..=3 => {
                parameters(input, Builder::new(KINDS[usize::from(detail) % KINDS.len()]), true)?
                    .finish()
            }
            4 | 5 => Data { context, msu: Msu { label, data: &vec![0; 40 * usize::from(detail)] } }
                .to_vec(),
            6 => input.bytes(usize::from(detail))?.to_vec(),
            _ => {
                match detail {
                    0..64 => association.restart(sim.now(), network),
                    64..128 => association.pause(detail & 1 == 0),
                    255 => actors.0.slow_path.stop(sim.now()),
                    _ => {}
                }
                Vec::new()
            }
        };
        _ = association.send(0, 3, &message);
        sim.run_for(
            &mut actors,
            Duration::from_micros(
                [0, 300, 2000, 2000, 2000, 2000, 150_000, 2_100_000][usize::from(step >> 5)],
            ),
        );
        assert!(actors.0.shared.totals().balance());
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut stream, mut taken) = (bytes, 0);
    while let Ok(Some(message)) = sigrelay_wire::m3ua::next_in_stream(&mut stream, 100) {
        taken += message.len();
    }
    assert_eq!(taken + stream.len(), bytes.len());
    // The input's end is the run's.
    let _ = run(&mut Unstructured::new(bytes));
});
