//! The clock and the network that a test runs on, and the node's operator.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use sigrelay_io::memory::Sent;
use sigrelay_io::{Address, Flow, Interface, Kind, Port, UDP_PORT};
use sigrelay_node::sim::{Actor, Simulation};
use sigrelay_node::{Clock, Endpoints, Idler, Node, Seeds};
use sigrelay_sctp::{Config, Tuning};
use sigrelay_signalling::Order;
use sigrelay_time::Time;

use crate::site::{Site, Transport};
use crate::step::{Arrow, Step, Stop, ms};
use crate::tap::Tap;
use crate::{Record, Target, Verdict};

/// How long an operator's command may take.
const PATIENCE: Duration = Duration::from_secs(20);

/// The parties that the tester plays.
pub(crate) trait Players: Actor {
    fn endpoints(&mut self) -> &mut Endpoints;
}

enum Stage {
    Simulated(Box<(Simulation, Node)>),
    Real(Clock, Idler),
}

pub(crate) struct World<'p> {
    site: &'p Site,
    stage: Stage,
    packets: Receiver<Sent>,
    deviations: Vec<&'static str>,
    /// Differs from one test on a real node to the next.
    pub(crate) salt: u16,
}

fn open_ports(Site { node, tester, ports, .. }: &Site) -> anyhow::Result<Vec<Box<dyn Port>>> {
    let kind = match tester.transport {
        Transport::Udp => Kind::Udp { port: tester.udp_port.unwrap_or(UDP_PORT) },
        Transport::Raw => Kind::Raw,
    };
    let addresses = vec![Address { network: tester.address.into(), vlan: None, gateway: None }];
    let interface = Interface { name: "tester".into(), kind, addresses, mtu: 1500, dscp: 0 };
    let flows = ports.iter().map(|&(own, theirs)| Flow {
        local: SocketAddr::new(tester.address, own),
        remote: node.address,
        remote_port: Some(theirs),
        queue: 0,
    });
    Ok(sigrelay_io::open(&[interface], &Vec::from_iter(flows), 1)?.into_iter().flatten().collect())
}

impl<'p> World<'p> {
    pub(crate) fn open(site: &'p Site, target: Target<'_>) -> anyhow::Result<(Self, Endpoints)> {
        let Site { node, tester, .. } = site;
        let configs = site.ports.iter().map(|&(own, theirs)| Config {
            local: vec![tester.address],
            local_port: own,
            remote: vec![node.address],
            remote_port: Some(theirs),
            udp_port: (tester.transport == Transport::Udp)
                .then_some(node.udp_port.unwrap_or(UDP_PORT)),
            connect: tester.connect.unwrap_or(true),
            mtu: 1500,
            tuning: Tuning::default(),
        });
        let (ports, mut seeds, stage) = match target {
            Target::Simulated(text) => {
                let mut sim = Simulation::new(1);
                let node = sim.node(sigrelay_config::Config::parse(text, Path::new("node.toml"))?);
                (
                    vec![sim.network.port(&[tester.address])],
                    Seeds::new(sim.seeds.fresh()),
                    Stage::Simulated(Box::new((sim, node))),
                )
            }
            Target::Real => (
                open_ports(site)?,
                Seeds::from_system()?,
                Stage::Real(Clock::start(), Idler::new()?),
            ),
        };
        let ((copies, packets), [high, low, ..]) = (mpsc::channel(), seeds.fresh());
        let ports = ports.into_iter().map(|port| Tap::on(port, copies.clone())).collect();
        Ok((
            Self {
                site,
                stage,
                packets,
                deviations: Vec::new(),
                salt: u16::from_be_bytes([high & 127, low]),
            },
            Endpoints::new(configs, ports, &mut seeds),
        ))
    }

    pub(crate) fn now(&self) -> Time {
        match &self.stage {
            Stage::Simulated(both) => both.0.now(),
            Stage::Real(clock, _) => clock.now(),
        }
    }

    pub(crate) fn is_simulated(&self) -> bool {
        matches!(self.stage, Stage::Simulated(_))
    }

    /// Notes, in whole sentences, how the test departs from its text against this node.
    pub(crate) fn deviate(&mut self, how: &'static str) {
        if !self.deviations.contains(&how) {
            self.deviations.push(how);
        }
    }

    /// Runs until `done`, or for `limit`. Returns whether it was done.
    pub(crate) fn run_until<P: Players>(
        &mut self,
        players: &mut P,
        limit: Duration,
        mut done: impl FnMut(&mut P) -> bool,
    ) -> bool {
        let end = self.now() + limit;
        match &mut self.stage {
            Stage::Simulated(both) => {
                both.0.run_until(&mut (&mut both.1, players), limit, |(_, own)| done(own))
            }
            Stage::Real(clock, idler) => loop {
                let now = clock.now();
                let worked = players.poll(now);
                match done(players) {
                    false if now < end && worked => {}
                    // Soon enough to notice that a command has ended.
                    false if now < end => {
                        let until = players.deadline().min(end).min(now + ms(2));
                        idler.rest(now, until, players.endpoints().ports(), || false);
                    }
                    result => return result,
                }
            },
        }
    }

    pub(crate) fn needs_operator(&self) -> Step {
        let has_one = self.is_simulated() || !self.site.node.command.is_empty();
        let why = "it needs the node's operator, and the parameters have no `command`";
        has_one.then_some(()).ok_or_else(|| Stop(Verdict::Skipped, why.into()))
    }

    /// Has the node's operator act. The players go on meanwhile.
    pub(crate) fn operate(&mut self, players: &mut impl Players, order: &Order) -> Step {
        self.needs_operator()?;
        self.try_operate(players, order).map_err(|why| Stop(Verdict::Inconclusive, why))
    }

    fn try_operate(&mut self, players: &mut impl Players, order: &Order) -> Result<(), String> {
        if let Stage::Simulated(both) = &mut self.stage {
            both.1.slow_path.operate(both.0.now(), 0, order);
            let answer = both.1.slow_path.answers().last();
            self.run_until(players, Duration::ZERO, |_| true);
            return answer.map_or(Ok(()), |(_, answer)| answer.map(drop));
        }
        let (program, arguments) =
            self.site.node.command.split_first().ok_or("there is no command")?;
        let (word, link) = match order {
            Order::Link { name, action } => (toml::Value::try_from(action), Some(name)),
            _ => (toml::Value::try_from(order), None),
        };
        let (word, mut command) = (word.map_err(|error| error.to_string())?, Command::new(program));
        command
            .args(arguments)
            .args(word.as_str())
            .args(link)
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        let mut child =
            command.spawn().map_err(|cause| format!("cannot run {program}: {cause}"))?;
        if !self.run_until(players, PATIENCE, |_| !matches!(child.try_wait(), Ok(None))) {
            // It may have ended just now.
            let _ = child.kill();
        }
        match child.wait() {
            Ok(status) if status.success() => Ok(()),
            _ => Err(format!("this command failed: {command:?}")),
        }
    }

    pub(crate) fn abort_associations(&self, players: &mut impl Players) {
        for at in 0..self.site.ports.len() {
            let (association, network, _) = players.endpoints().get(at);
            association.abort(self.now(), network);
        }
    }

    pub(crate) fn close(
        mut self,
        players: &mut impl Players,
        measured: Vec<String>,
        arrows: Vec<Arrow>,
    ) -> Record {
        self.run_until(players, ms(50), |_| false);
        Record {
            measured,
            packets: self.packets.try_iter().collect(),
            arrows,
            took: self.now() - Time::ZERO,
            deviations: self.deviations,
        }
    }
}
