//! Several programs on one host, on one link.

use sigrelay_node::sim::Actor;
use sigrelay_node::{Endpoints, Incoming};
use sigrelay_sctp::Event;
use sigrelay_signalling::{Action, Order};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, Kind};

use crate::network::*;
use crate::servers::{for_context, message};

/// Each program's kinds of message, and how often its association has come up.
struct Host(Endpoints, Vec<(Vec<Kind>, usize)>);

impl Host {
    fn new(net: &mut Net, ports: &[u16]) -> Self {
        let near = &net.actors.0.shared.topology.links[1].sctp;
        let far = |&port| {
            sigrelay_sctp::Config { remote_port: Some(port), ..near.clone() }.far_end().unwrap()
        };
        let (configs, port) =
            (Vec::from_iter(ports.iter().map(far)), net.sim.network.port(&near.remote));
        Self(
            Endpoints::new(configs, vec![port], &mut net.sim.seeds),
            vec![(Vec::new(), 0); ports.len()],
        )
    }

    fn run(&mut self, net: &mut Net, milliseconds: u64) {
        net.sim.run_for(&mut (&mut net.actors, self), ms(milliseconds));
    }

    fn send(&mut self, net: &mut Net, at: usize, message: Builder) {
        self.0.get(at).0.send(0, m3ua::PPID, &message.finish()).unwrap();
        self.run(net, 20);
    }

    fn take(&mut self, kind: Kind) -> Vec<usize> {
        self.1
            .iter_mut()
            .map(|(kinds, _)| kinds.extract_if(.., |one| *one == kind).count())
            .collect()
    }
}

impl Actor for Host {
    fn poll(&mut self, now: Time) -> bool {
        let worked = self.0.receive(now, |at, incoming| match incoming {
            Incoming::Message(message) => self.1[at].0.extend(Kind::claimed(message.payload)),
            Incoming::Event(Event::Up) => self.1[at].1 += 1,
            _ => {}
        });
        self.0.transmit(now) | worked
    }

    fn deadline(&mut self) -> Time {
        self.0.deadline()
    }
}

#[test]
fn programs_that_connect_at_once_each_get_an_association_until_none_is_free() {
    for workers in 1..=3 {
        let linkset = |code| {
            format!(
                "[[linkset]]\nname = '{code}'\nadjacent = {code}\nrouting_context = {code}\nlinks = 'host'\n"
            )
        };
        let mut net = Net::new(&format!(
            "[node]\nworkers = {workers}\n{}[[link]]\nname = 'host'\nlocal = '198.51.100.1:2905'\nremote = '198.51.100.9'\nassociations = 3\n{}{}",
            servers(&[(1, &[11], "")]),
            linkset(3),
            linkset(4)
        ));
        let net = &mut net;
        net.activate(&[11]);
        assert_eq!(net.states(), ["11 active", "host down"]);
        let mut host = Host::new(net, &[40_000, 40_001, 40_002, 40_003]);
        host.run(net, 50);
        let up = Vec::from_iter((0..4).filter(|&at| host.1[at].1 == 1));
        let spare = (0..4).find(|at| !up.contains(at)).unwrap();
        assert_eq!(up.len(), 3);
        for (&at, context) in up.iter().zip([3, 4, 4]) {
            host.send(net, at, message(Kind::AspUp));
            host.send(net, at, for_context(Kind::AspActive, context));
        }
        net.queue(11, 3, 0..16);
        net.queue(11, 4, 0..16);
        host.run(net, 5000);
        let shares = host.take(Kind::Data);
        assert_eq!((shares[up[0]], shares[up[1]] + shares[up[2]], shares[spare]), (16, 16, 0));
        assert!(shares[up[1]] > 0 && shares[up[2]] > 0 && host.1[spare].1 == 0);
        assert_eq!(net.states(), ["11 active", "host active", "host#2 active", "host#3 active"]);

        // The one that was refused gets the next that is free, and displaces no other.
        let (association, network, _) = host.0.get(up[0]);
        association.abort(net.sim.now(), network);
        host.run(net, 20);
        assert_eq!(net.states().len(), 3);
        host.run(net, 60_000);
        assert_eq!(Vec::from_iter(host.1.iter().map(|program| program.1)), [1; 4]);
        let order = Order::Link { name: "host".into(), action: Action::Deactivate };
        net.actors.0.slow_path.operate(net.sim.now(), 0, &order);
        host.run(net, 20);
        assert_eq!(host.take(Kind::AspDownAck).iter().sum::<usize>(), 2);
        assert_eq!(
            net.states()[1..],
            ["host deactivated", "host#2 deactivated", "host#3 deactivated"]
        );
    }
}
