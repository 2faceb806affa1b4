//! A counting allocator watches the workers and the slow path.

use std::net::{IpAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use sigrelay_config::Config;
use sigrelay_counters::{FlowCounters, Outcome};
use sigrelay_io::{Interface, Kind};
use sigrelay_node::sim::Actor;
use sigrelay_node::{Node, Seeds};
use sigrelay_perf::{Generator, Sctp, Session};
use sigrelay_pipeline::{
    Arrival, BatchContext, Context, Match, Payload, Segments, Trace, Verdict, run_batch,
};
use sigrelay_tables::screen::Action;
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};

use crate::firewall::Edge;
use crate::interconnect::{encodings, policy};
use crate::network::{NODE, Net, label, ms, servers};
use crate::support::{flows, nuisance};
use crate::volume::{gateway_text, plan, traffic};

/// The memory network allocates for its own queues, so this runs on real UDP sockets. Turns that
/// the generator sits out cause timeouts and retransmissions as well.
fn workers_never_allocate(m2pa: bool) {
    let loopback = IpAddr::from([127, 0, 0, 1]);
    let free = [(); 2]
        .map(|()| UdpSocket::bind((loopback, 0)).unwrap())
        .map(|socket| socket.local_addr().unwrap().port());
    let node = NODE.replace("kind = \"raw\"", &format!("kind = 'udp'\nudp_port = {}", free[0]));
    let text = node.replace("\"198.51.100.1/24\", \"203.0.113.1/24\"", "'127.0.0.1'")
        + &gateway_text(loopback, loopback);
    let text = match m2pa {
        true => {
            text.replace("[[link]]", "[[link]]\nprotocol = 'm2pa'").replace("routing_context", "#")
                + "[m2pa]\nt7 = '2s'"
        }
        false => text,
    };
    let watched = "\n[management]\ndata = 'unused'\n[[account]]\nname = 'a'\npoint_codes = 1\nrecords = true\n";
    let config = Config::parse(&(text + watched), Path::new("test.toml")).unwrap();
    let own = Interface { kind: Kind::Udp { port: free[1] }, ..config.interfaces[0].clone() };
    let ports = sigrelay_io::open(&config.interfaces, &config.flows(), 2).unwrap();
    let mut node = Node::new(config, ports, [1; 32], 0);
    node.shared.traces.publish(vec![Trace { imsi: "00101".parse().ok(), ..Trace::default() }]);
    node.shared
        .flow_queues
        .iter()
        .for_each(|queue| assert!(queue.empty.push(FlowCounters::new()).is_ok()));

    let (traffic, ports) = (traffic(), sigrelay_io::open(&[own], &[], 1).unwrap().remove(0));
    let ends = (loopback, (loopback, 2905).into());
    let sctp = Sctp::new(
        &traffic,
        ends,
        Some(free[0]),
        Default::default(),
        ports,
        &mut Seeds::from_number(1),
    );
    if m2pa {
        watch(&mut node, Generator::over_m2pa(sctp, traffic, plan(200_000), PointCode(2)).unwrap());
    } else {
        watch(&mut node, Generator::new(sctp, traffic, plan(200_000)).unwrap());
    }
}

fn watch<S: Session>(node: &mut Node, mut generator: Generator<Sctp, S>) {
    assert_eq!(
        allocation_counter::measure(|| drop(std::hint::black_box(vec![0; 1]))).count_total,
        1
    );
    let (mut now, mut allocations) = (Time::ZERO, 0);
    for turn in 0..1_000_000 {
        now = now + Duration::from_millis(1);
        if turn % 500 < 200 {
            generator.poll(now);
        }
        node.slow_path.poll(now);
        let counted = allocation_counter::measure(|| {
            node.workers.iter_mut().for_each(|worker| _ = worker.poll(now))
        });
        allocations += counted.count_total + counted.count_current.unsigned_abs();
        if generator.is_done() {
            break;
        }
    }
    let summary = generator.summary();
    assert!(summary.is_clean() && summary.sent == 200_000, "{summary}");
    assert!(node.shared.totals().get(sigrelay_counters::Counter::Retransmissions) > 0);
    assert_eq!(allocations, 0);
}

#[test]
fn a_worker_never_allocates_for_m3ua() {
    workers_never_allocate(false);
}

#[test]
fn a_worker_never_allocates_for_m2pa() {
    workers_never_allocate(true);
}

/// Counts the MSUs that are forwarded.
struct Forwarded<'a>(&'a mut usize);

impl Context for Forwarded<'_> {
    fn send(&mut self, _choice: Choice, _label: &Label, _payload: impl Payload) {}
}

impl BatchContext<'_> for Forwarded<'_> {
    fn begin(&mut self, _: &Arrival<'_>) {}

    fn finish(&mut self, _: &Arrival<'_>, outcome: Outcome) {
        *self.0 += usize::from(outcome == Outcome::Forwarded);
    }
}

#[test]
fn the_firewall_never_allocates() {
    let rules = "[[screen]]\nname = 'limit'\naction = 'limit'\nlimit = { count = 1000, per = 'calling' }\ncopy_to = 4\nmatch = { to = '3' }\n";
    let edge = Edge::new("", &(rules.to_owned() + &policy()));
    let (random, mut segments) = (&mut fastrand::Rng::with_seed(1), Segments::new(3));
    let steps = [flows::ordinary(), flows::attacks()].concat();
    let all = Vec::from_iter(
        steps.iter().cycle().take(2000).filter_map(|step| Some((step, encodings(random, step)?))),
    );
    let (shared, mut forwarded) = (&edge.net.actors.0.shared, 0);
    let mut reporter = shared.reporter(0);
    let counted = shared.with_tables(Time::ZERO, |tables| {
        allocation_counter::measure(|| {
            for (step, data) in all
                .iter()
                .flat_map(|(step, messages)| messages.iter().map(move |data| (step, data)))
            {
                let (from, msu) = (
                    LinksetId((!step.is_inbound).into()),
                    &Msu { label: label(step.opc(), 2, Si::SCCP, 0), data },
                );
                let cx = &mut Forwarded(&mut forwarded);
                segments.join(tables, &[Arrival::new(0, from, *msu)], &mut |all| {
                    run_batch(tables, all, cx)
                });
                let found = Match {
                    rule: 0,
                    action: Action::Discard,
                    verdict: Verdict::Pass,
                    is_test: true,
                    reports: Some(true),
                };
                reporter.matched(tables, || None, from, msu, &found);
                reporter.capture(Time::ZERO, from, msu);
            }
        })
    });
    assert!(counted.count_total == 0 && forwarded > 1000, "{counted:?}, {forwarded}");
}

#[test]
fn the_slow_path_does_not_grow_under_a_flood_of_management() {
    let mut net = Net::new(&servers(&[(1, &[11], ""), (3, &[31], "")]));
    net.activate(&[11, 31]);
    let (mut random, mut held, mut answers) = (fastrand::Rng::with_seed(1), [0; 2], 0);
    for turn in 0..20_000 {
        for _ in 0..20 {
            // When the send buffer is full, the flood is already as fast as it can be.
            let _ = net[11].association().send(0, 3, &nuisance(&mut random, 1));
        }
        let now = net.sim.now();
        let Net { sim, actors: (node, peers), .. } = &mut net;
        sim.run_for(&mut Workers(node, peers), ms(1));
        held[turn / 10_000] +=
            allocation_counter::measure(|| while node.slow_path.poll(now) {}).bytes_current;
        answers += net[11].management.drain(..).count();
    }
    assert!(answers > 20_000 && held[1] < 16_384, "{answers} answers, and grew by {held:?}");
}

/// All but the slow path.
struct Workers<'a>(&'a mut Node, &'a mut Vec<crate::network::Peer>);

impl Actor for Workers<'_> {
    fn poll(&mut self, now: Time) -> bool {
        self.0.workers.iter_mut().fold(self.1.poll(now), |worked, worker| worker.poll(now) | worked)
    }

    fn deadline(&mut self) -> Time {
        Time::NEVER
    }
}
