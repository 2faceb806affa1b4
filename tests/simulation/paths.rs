//! Multihomed peers that the configuration describes badly, and what an operator is told of paths.

use std::net::IpAddr;

use sigrelay_counters::{Counter, Fault};
use sigrelay_io::Envelope;
use sigrelay_io::memory::Obstacle;
use sigrelay_node::sim::{Actor, Simulation};
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_sctp::Event;
use sigrelay_signalling::{Order, Reply};
use sigrelay_time::Time;
use sigrelay_wire::sctp::{kind, set_checksum};

use crate::network::*;

impl Net {
    pub fn list(&mut self, order: Order) -> Reply {
        self.actors.0.slow_path.operate(self.sim.now(), 0, &order);
        self.actors.0.slow_path.answers().last().unwrap().1.unwrap()
    }

    fn shut_down_peer(&mut self, host: u8) {
        let now = self.sim.now();
        self[host].shut_down(now);
        self.run(ms(50));
        self.vanish(host);
    }

    fn last_error(&mut self, host: u8) -> String {
        let Reply::Links(rows) = self.list(Order::Links) else { panic!() };
        rows.into_iter()
            .find(|row| row.name == host.to_string())
            .unwrap()
            .last_error
            .unwrap_or_default()
    }

    fn path_states(&mut self, host: u8) -> Vec<String> {
        let Reply::Paths(rows) = self.list(Order::Paths) else { panic!() };
        rows.into_iter().filter(|row| row.link == host.to_string()).map(|row| row.state).collect()
    }
}

/// A link from our first address to this one.
fn single(host: u8, remote: IpAddr, settings: &str) -> String {
    format!(
        "[[link]]\nname = '{host}'\nlocal = ['198.51.100.1:2905']\nremote = ['{remote}:3000']\n{settings}\n"
    )
}

/// Makes the peer one with both addresses, which sends from the second.
fn multihome(net: &mut Net, host: u8) {
    let both = [host_address(host, 0), host_address(host, 1)];
    net.restart_with(host, |far| far.local = both.into());
    net.sim.network.set_source(both[0], both[1]);
}

fn has_ended(net: &Net, host: u8) -> bool {
    net[host].events.iter().any(|event| matches!(event, Event::Down(_)))
}

#[test]
fn a_peer_that_we_call_may_answer_from_another_address_that_it_lists() {
    let links = single(31, host_address(31, 0), "connect = true") + &linkset(3, &[31], "");
    let mut net = Net::new(&format!("[node]\nworkers = 3\n{}{links}", servers(&[(1, &[11], "")])));
    multihome(&mut net, 31);
    net.run(ms(20_000));
    net.activate(&[11, 31]);
    net.send(11, 3, 0..10);
    net.send(31, 1, 10..20);
    net.run(ms(30_000));
    assert_eq!([net[31].serials().len(), net[11].serials().len()], [10, 10]);
    assert!(!has_ended(&net, 31));
}

#[test]
fn an_address_that_the_peer_has_not_listed_is_refused_even_with_the_right_tag() {
    let mut net = Net::new(&servers(&[(1, &[11], ""), (3, &[31], "")]));
    net.activate(&[11, 31]);
    net.sim.network.set_source(host_address(11, 0), host_address(99, 0));
    net.send(11, 3, 0..1);
    assert_eq!(
        (net[31].serials(), net.count(Counter::Fault(Fault::UnknownPeer)) > 0),
        (vec![], true)
    );
}

#[test]
fn one_peer_entered_as_two_links_keeps_its_association_and_is_named() {
    for (settings, workers) in [("", 1), ("", 3), ("connect = true", 1), ("connect = true", 3)] {
        let links = [(31, 0), (41, 1)].map(|(host, path)| {
            single(host, host_address(31, path), settings)
                + &linkset((host / 10).into(), &[host], "")
        });
        let mut net = Net::new(&format!(
            "[node]\nworkers = {workers}\n{}{}",
            servers(&[(1, &[11], "")]),
            links.concat()
        ));
        net.shut_down_peer(41);
        net.shut_down_peer(31);
        // Link 41 calls in vain until link 31 is up.
        net.sim.network.set_obstacle(host_address(1, 0), host_address(31, 1), Obstacle::CUT);
        net.restart_with(31, |far| far.local = vec![host_address(31, 0), host_address(31, 1)]);
        net.run(ms(5000));
        net.sim.network.set_obstacle(host_address(1, 0), host_address(31, 1), Obstacle::NONE);
        net.activate(&[11, 31]);
        net.sim.network.set_source(host_address(31, 0), host_address(31, 1));
        net.send(31, 1, 0..10);
        net.run(ms(30_000));
        assert_eq!((net[11].serials().len(), has_ended(&net, 31)), (10, false), "{settings}");
        for host in [31, 41] {
            let error = net.last_error(host);
            assert!(error.starts_with("links 31 and 41 are one multihomed peer"), "{error}");
        }
    }
}

#[test]
fn a_refused_stranger_is_shown_on_the_link_that_it_most_resembles() {
    let mut net = Net::new(&servers(&[(1, &[11], ""), (3, &[31], ""), (4, &[41], "")]));
    [31, 41].into_iter().for_each(|host| net.shut_down_peer(host));
    net.restart_with(31, |far| far.local_port = 3999);
    net.run(ms(50));
    assert_eq!(
        net.last_error(31),
        "shut down in order; refused a connection from 198.51.100.31:3999 to 198.51.100.1:2905: \
         the port is not the one in `remote`"
    );
    assert_eq!([net.last_error(11), net.last_error(41)], ["", "shut down in order"]);

    // Listing a link's address does not let a stranger in.
    net.restart_with(41, |far| far.local = vec![host_address(99, 0), host_address(41, 0)]);
    net.sim.network.set_source(host_address(41, 0), host_address(99, 0));
    net.run(ms(50));
    let error = net.last_error(41);
    assert!(
        error.contains("198.51.100.99:3041") && error.ends_with("add its source to `remote`"),
        "{error}"
    );
    assert!(!net[41].association().is_established());
}

#[test]
fn the_peers_own_cause_is_the_last_error_and_stays_when_the_link_is_back() {
    let mut net = Net::new(&servers(&[(1, &[11], "")]));
    let tag = net[11].association().tags()[1];
    let mut abort = [
        &[0x0b, 0xc3, 0x0b, 0x59][..],
        &tag.to_be_bytes(),
        &[0; 4],
        &[kind::ABORT, 0, 0, 12, 0, 12, 0, 8],
        b"busy",
    ]
    .concat();
    set_checksum(&mut abort);
    net.sim.network.send(
        &Envelope { local: host_address(11, 0), remote: host_address(1, 0), udp_port: 0 },
        &abort,
    );
    net.run(ms(5000));
    assert_eq!(net.path_states(11), ["up", "up"]);
    assert_eq!(net.last_error(11), "the peer aborted: user-initiated abort (cause 12): \"busy\"");
}

#[test]
fn each_path_has_a_state() {
    let mut net = Net::new(&servers(&[(1, &[11], "")]));
    net.cut(11, 1, true);
    net.run(ms(6000));
    assert_eq!(net.path_states(11), ["up", "failed"]);
    net.shut_down_peer(11);
    assert_eq!(net.path_states(11), ["down", "down"]);
    net.restart_with(11, |far| far.local.truncate(1));
    net.run(ms(500));
    assert_eq!(net.path_states(11), ["up", "not-offered"]);
}

#[test]
fn traffic_stays_off_a_path_with_a_black_hole_until_that_has_gone() {
    let mut net = Net::new(&servers(&[(1, &[11], ""), (3, &[31], "")]));
    net.activate(&[11, 31]);
    // Returns how many packets of DATA took each path.
    let load = |net: &mut Net, largest, seconds| {
        net.sim.network.set_obstacle(
            host_address(1, 0),
            host_address(31, 0),
            Obstacle { largest, ..Obstacle::NONE },
        );
        net.sim.network.record();
        for _ in 0..10 * seconds {
            net.queue(11, 3, 0..100);
            net.run(ms(100));
        }
        let sent = net.sim.network.record();
        [0, 1].map(|path| {
            sent.iter()
                .filter(|one| {
                    one.envelope.remote == host_address(31, path) && one.bytes[12] == kind::DATA
                })
                .count()
        })
    };
    load(&mut net, 1380, 2);
    let resent = net.count(Counter::Retransmissions);
    assert_eq!(load(&mut net, 1380, 60)[0], 0);
    assert_eq!(
        (net.count(Counter::Retransmissions), net.path_states(31)),
        (resent, vec!["black-hole".into(), "up".into()])
    );
    load(&mut net, usize::MAX, 60);
    assert_eq!(load(&mut net, usize::MAX, 2)[1], 0);
    assert_eq!(net[31].serials().len(), 124_000);
    assert_decoded_probe(&mut net);
}

/// A timeout is followed by a probe, which tshark must accept.
fn assert_decoded_probe(net: &mut Net) {
    net.cut(31, 0, true);
    net.send(11, 3, 0..100);
    net.run(ms(1000));
    assert_decoded(&net.sim, "sctp.chunk_type == 132");
}

#[test]
fn a_link_that_calls_leaves_alone_the_peer_of_one_that_takes_any_port() {
    let any = single(31, host_address(31, 0), "").replace(":3000", "") + &linkset(3, &[31], "");
    let calling = single(41, host_address(31, 1), "connect = true") + &linkset(4, &[41], "");
    let mut sim = Simulation::new(1);
    let node = sim.node(config(&(any + &calling)));
    let mut far = node.shared.topology.links[1].sctp.far_end().unwrap();
    (far.local, far.connect) = (vec![host_address(31, 0), host_address(31, 1)], true);
    sim.network.set_obstacle(host_address(1, 0), host_address(31, 1), Obstacle::CUT);
    let ports = vec![sim.network.port(&far.local)];
    let mut both = (node, Bare(Endpoints::new([far], ports, &mut sim.seeds), Vec::new()));
    sim.run_for(&mut both, ms(2000));
    sim.network.set_obstacle(host_address(1, 0), host_address(31, 1), Obstacle::NONE);
    sim.run_for(&mut both, ms(30_000));
    assert_eq!(both.1.1, [Event::Up]);
}

/// A peer that only keeps its association's events.
struct Bare(Endpoints, Vec<Event>);

impl Actor for Bare {
    fn poll(&mut self, now: Time) -> bool {
        let keep = |_, incoming: Incoming<'_>| {
            if let Incoming::Event(event) = incoming {
                self.1.push(event);
            }
        };
        self.0.receive(now, keep) | self.0.transmit(now)
    }

    fn deadline(&mut self) -> Time {
        self.0.deadline()
    }
}
