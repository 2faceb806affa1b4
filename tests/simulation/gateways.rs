//! Several gateways joined by M2PA, each at the address of its point code.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use sigrelay_config::Config;
use sigrelay_counters::{Counter, Reason};
use sigrelay_node::Node;
use sigrelay_node::sim::Simulation;
use sigrelay_perf::{Generator, Mix, Peer, Plan, Routing, Sctp, Summary, Traffic};
use sigrelay_signalling::{Answer, Order};
use sigrelay_wire::mtp3::PointCode;

use crate::network::ms;

/// Link `slc` of node `code` has an address of its own, so that it can be cut.
pub fn address(code: u32, slc: u8) -> IpAddr {
    [198, 51, 100, 20 * code as u8 + slc].into()
}

/// A node, with a number of links to each neighbour, and routes as destination, via and priority.
/// The server behind it has eleven times its point code.
pub fn gateway(code: u32, neighbours: &[(u32, u8)], routes: &[(u32, u32, u8)]) -> String {
    let addresses: Vec<String> = (0..16).map(|slc| address(code, slc).to_string()).collect();
    let mut text = format!(
        "[m2pa]\nproving = 'emergency'\n[[interface]]\nname = 'sim'\nkind = 'raw'\naddresses = {addresses:?}\n\
         [[network]]\nname = 'intl'\nindicator = 0\npoint_code = {code}\ntimers = {{ t18 = '500ms' }}\n\
         [[link]]\nname = 'server'\nlocal = '{}:2905'\nremote = '198.51.100.2'\n\
         [[linkset]]\nname = 'server'\nadjacent = {}\nlinks = 'server'\nworker = 0\n",
        addresses[0],
        11 * code
    );
    for &(other, count) in neighbours {
        for slc in 0..count {
            let (local, remote) = (address(code, slc), address(other, slc));
            text += &format!(
                "[[link]]\nname = '{other}-{slc}'\nprotocol = 'm2pa'\nlocal = '{local}:3565'\nremote = '{remote}:3565'\nconnect = {}\n",
                code < other
            );
        }
        let links: Vec<String> = (0..count).map(|slc| format!("{other}-{slc}")).collect();
        text += &format!("[[linkset]]\nname = '{other}'\nadjacent = {other}\nlinks = {links:?}\n");
    }
    text + &routes
        .iter()
        .map(|&(to, via, priority)| crate::neighbour::route(to, via, priority))
        .collect::<String>()
}

pub struct Gateways {
    pub sim: Simulation,
    pub actors: (Vec<Node>, Vec<Generator<Sctp>>),
    /// The pace of the loads that follow.
    pub rate: Option<f64>,
}

impl Gateways {
    /// With every link in service.
    pub fn new(seed: u64, texts: &[String]) -> Self {
        let mut net =
            Self { sim: Simulation::new(seed), actors: (Vec::new(), Vec::new()), rate: None };
        texts.iter().for_each(|text| net.add(text));
        net.run(ms(4000));
        net
    }

    pub fn add(&mut self, text: &str) {
        let config = Config::parse(text, Path::new("test.toml"))
            .unwrap_or_else(|mistakes| panic!("{mistakes}"));
        self.actors.0.push(self.sim.node(config));
    }

    pub fn node(&mut self, code: u32) -> &mut Node {
        self.actors
            .0
            .iter_mut()
            .find(|node| node.shared.topology.networks[0].point_code.0 == code)
            .unwrap()
    }

    pub fn remove(&mut self, code: u32) -> Node {
        let at = self
            .actors
            .0
            .iter()
            .position(|node| node.shared.topology.networks[0].point_code.0 == code);
        self.actors.0.remove(at.unwrap())
    }

    pub fn run(&mut self, span: Duration) {
        self.sim.run_for(&mut self.actors, span);
    }

    /// Traffic from the server behind one node to that behind another, as fast as `window` allows.
    pub fn load(&mut self, from: u32, to: u32, duration: Duration, window: u64) {
        let peer = |code: u32| Peer {
            point_code: PointCode(11 * code),
            port: 3000 + code as u16,
            routing_context: None,
            network_appearance: None,
            slc: None,
            node: Some((address(code, 0), 2905).into()),
        };
        let (traffic, local) = (
            Traffic::new(vec![peer(from)], vec![peer(to)], 0, Mix::Both, Routing::PointCode, 0.0),
            [198, 51, 100, 2].into(),
        );
        let ports = vec![self.sim.network.port(&[local])];
        let sctp = Sctp::new(
            &traffic,
            (local, (local, 0).into()),
            None,
            Default::default(),
            ports,
            &mut self.sim.seeds,
        );
        let plan =
            Plan { rate: self.rate, count: u64::MAX, duration, window, patience: ms(10_000) };
        self.actors.1.push(Generator::new(sctp, traffic, plan).unwrap());
        self.run(ms(500));
    }

    pub fn finish(&mut self) -> Summary {
        assert!(
            self.sim.run_until(&mut self.actors, ms(3_600_000), |(_, generators)| generators[0]
                .is_done())
        );
        assert!(self.actors.0.iter().all(|node| node.shared.totals().balance()));
        self.actors.1.remove(0).summary()
    }

    pub fn give(&mut self, code: u32, order: Order) {
        let now = self.sim.now();
        self.node(code).slow_path.operate(now, 0, &order);
    }

    pub fn ask(&mut self, code: u32, order: Order) -> Answer {
        self.node(code).slow_path.answers().for_each(drop);
        self.give(code, order);
        for _ in 0..1000 {
            if let Some((_, answer)) = self.node(code).slow_path.answers().next() {
                return answer;
            }
            self.run(ms(100));
        }
        panic!("no answer");
    }

    pub fn dropped(&self, reason: Reason) -> u64 {
        self.actors.0.iter().map(|node| node.shared.totals().get(Counter::Dropped(reason))).sum()
    }
}
