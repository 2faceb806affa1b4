//! The generator through a node of two workers.

use std::net::IpAddr;
use std::time::Duration;

use sigrelay_counters::{Counter, Reason};
use sigrelay_io::memory::Weather;
use sigrelay_node::Node;
use sigrelay_node::sim::Simulation;
use sigrelay_perf::{Generator, Mix, Peer, Plan, Routing, Sctp, Traffic};
use sigrelay_wire::mtp3::PointCode;

use crate::network::{config, linkset};
use crate::support::{has_program, judged_by_tshark};

pub const ROUGH: Weather =
    Weather { loss: 0.05, duplication: 0.02, reordering: 0.05, ..Weather::CLEAR };

/// Four senders on one worker, and four receivers on the other.
pub fn gateway_text(remote: IpAddr, local: IpAddr) -> String {
    let mut text = "[node]\nworkers = 2\n[[screen]]\nname = 'queries'\nmatch = { map_operation = 71 }\naction = 'discard'\n".to_owned();
    for number in 10..18 {
        text += &format!(
            "[[link]]\nname = '{number}'\nlocal = '{local}:2905'\nremote = '{remote}:30{number}'\n"
        );
        text += &linkset(number, &[number as u8], &format!("worker = {}", number / 14));
        text += &format!(
            "[[translation]]\nprefix = '999{number}'\nroute_on = 'ssn'\nto = {{ point_code = {number} }}\n"
        );
    }
    text
}

pub fn traffic() -> Traffic {
    let peer = |number: u32| Peer {
        point_code: PointCode(number),
        port: 3000 + number as u16,
        routing_context: Some(number),
        network_appearance: None,
        slc: None,
        node: None,
    };
    let prefixes = (14..18).map(|number| format!("999{number}").parse().unwrap()).collect();
    let routing = Routing::GlobalTitle { node: PointCode(2), prefixes };
    Traffic::new(
        (10..14).map(peer).collect(),
        (14..18).map(peer).collect(),
        0,
        Mix::Both,
        routing,
        0.02,
    )
}

pub fn plan(count: u64) -> Plan {
    Plan {
        rate: None,
        count,
        duration: Duration::from_secs(36_000),
        window: 2048,
        patience: Duration::from_secs(60),
    }
}

pub fn start(
    sim: &mut Simulation,
    count: u64,
    edit: impl FnOnce(String) -> String,
) -> (Node, Generator<Sctp>) {
    let (local, node) = (IpAddr::from([198, 51, 100, 2]), IpAddr::from([198, 51, 100, 1]));
    let (traffic, ports) = (traffic(), vec![sim.network.port(&[local])]);
    let sctp = Sctp::new(
        &traffic,
        (local, (node, 2905).into()),
        None,
        Default::default(),
        ports,
        &mut sim.seeds,
    );
    (
        sim.node(config(&edit(gateway_text(local, node)))),
        Generator::new(sctp, traffic, plan(count)).unwrap(),
    )
}

fn finish(sim: &mut Simulation, actors: &mut (Node, Generator<Sctp>)) -> sigrelay_perf::Summary {
    assert!(
        sim.run_until(actors, Duration::from_secs(36_000), |(_, generator)| generator.is_done())
    );
    actors.1.summary()
}

#[test]
fn a_million_msus_cross_two_workers_once_and_in_order_in_rough_weather() {
    let mut sim = Simulation::new(2);
    sim.network.set_weather(ROUGH);
    let mut actors = start(&mut sim, 1_030_000, |text| text);
    let summary = finish(&mut sim, &mut actors);
    assert!(summary.is_clean() && summary.received > 1_000_000, "{summary}");

    let (shared, totals) = (&actors.0.shared, actors.0.shared.totals());
    assert!(totals.balance() && totals.get(Counter::Retransmissions) > 1000);
    assert_eq!((totals.get(Counter::Forwarded), totals.queued()), (summary.received, 0));
    assert_eq!(
        (totals.dropped(), totals.get(Counter::Dropped(Reason::Screened))),
        (summary.blocked, summary.blocked)
    );
    // Once into the ring between the workers, and once into a send buffer.
    assert_eq!(shared.totals().get(Counter::Enqueued), 2 * summary.received);
}

#[test]
fn the_generator_notices_loss_and_leaks() {
    let run = |from: &'static str, to: &'static str| {
        let mut sim = Simulation::new(3);
        let mut actors = start(&mut sim, 5000, |text| text.replace(from, to));
        let summary = finish(&mut sim, &mut actors);
        assert!(!summary.is_clean());
        (summary, actors.0.shared.totals().dropped())
    };
    let (leaky, _) = run("map_operation = 71", "map_operation = 70");
    assert!(leaky.leaked == leaky.blocked && leaky.leaked > 0 && leaky.lost == 0, "{leaky}");
    let (lossy, dropped) = run("map_operation = 71", "map_operation = [71, 2]");
    assert!(lossy.lost > 0 && lossy.lost + lossy.blocked == dropped, "{lossy}");
}

#[test]
fn tshark_decodes_all_that_the_generator_and_the_node_send() {
    if !has_program("tshark") {
        return;
    }
    let mut sim = Simulation::new(4);
    sim.network.record();
    sim.network.set_weather(ROUGH);
    let mut actors = start(&mut sim, 1500, |text| text);
    assert!(finish(&mut sim, &mut actors).is_clean());
    let capture = tempfile::NamedTempFile::new().unwrap();
    sigrelay_conformance::write_capture(
        capture.path(),
        &sim.network.record(),
        std::time::Duration::ZERO,
    )
    .unwrap();
    let protocols = judged_by_tshark(capture.path(), "sctp");
    assert!(
        ["gsm_map", "gsm_sms", "isup"].iter().all(|name| protocols.contains(name)),
        "{protocols}"
    );
}
