//! Nodes and their peers on one thread, on a clock that jumps to the next deadline.

use std::net::IpAddr;
use std::time::Duration;

use sigrelay_config::Config;
use sigrelay_io::memory::Network;
use sigrelay_pipeline::Worker;
use sigrelay_time::Time;

use crate::{Node, Seeds};

/// Anything that takes turns.
pub trait Actor {
    /// Returns whether there was anything to do.
    fn poll(&mut self, now: Time) -> bool;

    fn deadline(&mut self) -> Time;
}

impl Actor for Node {
    fn poll(&mut self, now: Time) -> bool {
        self.workers
            .iter_mut()
            .fold(self.slow_path.poll(now), |worked, worker| worker.poll(now) | worked)
    }

    fn deadline(&mut self) -> Time {
        self.workers.iter().map(Worker::deadline).fold(self.slow_path.deadline(), Time::min)
    }
}

impl<A: Actor> Actor for &mut A {
    fn poll(&mut self, now: Time) -> bool {
        A::poll(self, now)
    }

    fn deadline(&mut self) -> Time {
        A::deadline(self)
    }
}

impl<A: Actor> Actor for Vec<A> {
    fn poll(&mut self, now: Time) -> bool {
        self.iter_mut().fold(false, |worked, actor| actor.poll(now) | worked)
    }

    fn deadline(&mut self) -> Time {
        self.iter_mut().map(A::deadline).fold(Time::NEVER, Time::min)
    }
}

impl<A: Actor, B: Actor> Actor for (A, B) {
    fn poll(&mut self, now: Time) -> bool {
        self.0.poll(now) | self.1.poll(now)
    }

    fn deadline(&mut self) -> Time {
        self.0.deadline().min(self.1.deadline())
    }
}

pub struct Simulation {
    pub network: Network,
    pub seeds: Seeds,
    now: Time,
}

impl Simulation {
    pub fn new(seed: u64) -> Self {
        Self { network: Network::new(seed), seeds: Seeds::from_number(seed), now: Time::ZERO }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// A node whose interfaces, of whatever kind, are on the simulated network.
    pub fn node(&mut self, config: Config) -> Node {
        let addresses = config.interfaces.iter().flat_map(|interface| &interface.addresses);
        let addresses: Vec<IpAddr> = addresses.map(|address| address.network.addr()).collect();
        let ports =
            (0..config.topology.workers).map(|_| vec![self.network.port(&addresses)]).collect();
        Node::new(config, ports, self.seeds.fresh(), 0)
    }

    /// Runs until `done`, or for `limit`. Returns whether it was done.
    pub fn run_until<A: Actor>(
        &mut self,
        actor: &mut A,
        limit: Duration,
        mut done: impl FnMut(&mut A) -> bool,
    ) -> bool {
        let end = self.now + limit;
        loop {
            while actor.poll(self.now) {}
            if done(actor) {
                return true;
            }
            if self.now == end {
                return false;
            }
            let arrival = self.network.next_arrival().map_or(Time::NEVER, |at| Time::ZERO + at);
            self.now =
                actor.deadline().min(arrival).max(self.now + Duration::from_micros(1)).min(end);
            self.network.set_time(self.now - Time::ZERO);
        }
    }

    pub fn run_for(&mut self, actor: &mut impl Actor, span: Duration) {
        self.run_until(actor, span, |_| false);
    }
}
