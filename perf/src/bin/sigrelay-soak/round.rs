//! One seed's traffic, with one fault after another.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::ensure;
use sigrelay_counters::{Counter, Reason};
use sigrelay_io::memory::Weather;
use sigrelay_node::Node;
use sigrelay_node::sim::Simulation;
use sigrelay_perf::{Generator, Plan, Sctp, Summary};
use sigrelay_signalling::{Action, Order, Reply};
use sigrelay_time::Time;

use crate::quad::{self, CODES, Edition, LINKS};

/// How many times each kind of fault has been made.
pub(crate) type Faults = BTreeMap<&'static str, u64>;

struct Round {
    sim: Simulation,
    actors: (Vec<Node>, Vec<Generator<Sctp>>),
    random: fastrand::Rng,
}

impl Round {
    fn node(&mut self, code: u8) -> &mut Node {
        &mut self.actors.0[usize::from(code - 1)]
    }

    fn wait(&mut self, milliseconds: std::ops::Range<u64>) {
        let span = Duration::from_millis(self.random.u64(milliseconds));
        self.sim.run_for(&mut self.actors, span);
    }

    fn order(&mut self, code: u8, order: &Order) {
        let now = self.sim.now();
        self.node(code).slow_path.operate(now, 0, order);
    }

    fn is_whole(&mut self, code: u8) -> bool {
        self.node(code).slow_path.answers().for_each(drop);
        self.order(code, &Order::Links);
        let is_in_use = |state: &str| matches!(state, "available" | "active");
        self.node(code).slow_path.answers().any(|(_, answer)| {
            matches!(answer, Ok(Reply::Links(all)) if all.iter().all(|link| is_in_use(&link.state)))
        })
    }

    /// Waits until every link is back.
    fn recover(&mut self) -> anyhow::Result<()> {
        let began = self.sim.now();
        while !(self.is_over() || CODES.into_iter().all(|code| self.is_whole(code))) {
            ensure!(self.sim.now() - began < Duration::from_secs(120), "a link has not come back");
            self.wait(100..200);
        }
        Ok(())
    }

    /// Each node's drops of traffic so far. Its own management may become obsolete, and what comes
    /// on a link that it has stopped is retrieved by the sender.
    fn drops(&self) -> Vec<(u8, &'static str, u64)> {
        let reasons = Reason::ALL
            .iter()
            .filter(|&&reason| !matches!(reason, Reason::Obsolete | Reason::NotActive));
        let each = CODES.into_iter().zip(&self.actors.0).flat_map(|(code, node)| {
            let totals = node.shared.totals();
            reasons
                .clone()
                .map(move |&reason| (code, reason.name(), totals.get(Counter::Dropped(reason))))
        });
        each.filter(|&(.., count)| count > 0).collect()
    }

    fn is_over(&self) -> bool {
        self.actors.1.iter().any(Generator::is_done)
    }

    fn cut(&mut self, addresses: &[std::net::IpAddr], milliseconds: std::ops::Range<u64>) {
        addresses.iter().for_each(|&address| self.sim.network.set_cut(address, true));
        self.wait(milliseconds);
        addresses.iter().for_each(|&address| self.sim.network.set_cut(address, false));
        // A link may yet fail, until SCTP has sent again what the cut has lost.
        self.wait(1500..2500);
    }

    fn interrupt(&mut self, code: u8, links: &[String], actions: [Action; 2], for_long: bool) {
        for action in actions {
            for name in links.iter().cloned() {
                self.order(code, &Order::Link { name, action });
            }
            self.wait(if for_long { 3500..4500 } else { 100..1500 });
        }
    }

    fn reload(&mut self, code: u8, without: Option<(u8, u8)>) -> anyhow::Result<()> {
        let (edition, node) = (
            Edition { without, number: self.random.u32(..) },
            &mut self.actors.0[usize::from(code - 1)],
        );
        quad::reload(&mut self.sim, node, code, edition)?;
        while self.node(code).slow_path.is_reshaping() {
            self.wait(10..20);
        }
        self.wait(50..500);
        Ok(())
    }

    /// Makes a fault, mends it, and returns its kind.
    fn disturb(&mut self) -> anyhow::Result<&'static str> {
        let (code, slc) = (self.random.u8(1..=4), self.random.u8(..LINKS));
        let other = (code + self.random.u8(..3)) % 4 + 1;
        let (paths, link) =
            ([0, 1].map(|path| quad::address(code, slc, path)), [quad::link_name(other, slc)]);
        let out_and_in = [Action::Deactivate, Action::Activate];
        Ok(match self.random.u8(..12) {
            0 | 1 => {
                let path = paths[self.random.usize(..2)];
                self.cut(&[path], 100..3000);
                "paths cut"
            }
            2 => {
                self.cut(&paths, 300..3000);
                "links cut"
            }
            3 | 4 => {
                self.interrupt(code, &link, out_and_in, false);
                "links deactivated"
            }
            5 => {
                self.interrupt(code, &link, [Action::Inhibit, Action::Uninhibit], false);
                "links inhibited"
            }
            6 if other != quad::mate(code) => {
                let links = Vec::from_iter((0..LINKS).map(|slc| quad::link_name(other, slc)));
                self.interrupt(code, &links, out_and_in, true);
                "linksets deactivated"
            }
            7 => {
                self.reload(code, Some((other, slc)))?;
                self.reload(code, None)?;
                "links removed and added"
            }
            _ => {
                self.reload(code, None)?;
                "reloads"
            }
        })
    }
}

pub(crate) fn run(seed: u64, count: u64) -> anyhow::Result<(Summary, Faults)> {
    let mut sim = Simulation::new(seed);
    let nodes = CODES.iter().map(|&code| quad::start(&mut sim, code)).collect::<Result<_, _>>()?;
    let random = fastrand::Rng::with_seed(seed);
    let (mut round, mut faults) =
        (Round { sim, actors: (nodes, Vec::new()), random }, Faults::new());
    round.wait(5000..6000);
    let [duration, patience] = [1_000_000, 30].map(Duration::from_secs);
    let plan = Plan { rate: None, count, duration, window: 2048, patience };
    round.actors.1.push(quad::traffic(&mut round.sim, plan)?);
    while !round.is_over() {
        round.recover()?;
        let loss = 0.002 * round.random.f64();
        let delay = Duration::from_micros(round.random.u64(1000..3000));
        round.sim.network.set_weather(Weather { delay, loss, duplication: loss, reordering: loss });
        let harm = |round: &mut Round| (round.drops(), round.actors.1[0].summary().reordered);
        let (before, began) = (harm(&mut round), round.sim.now() - Time::ZERO);
        let kind = round.disturb()?;
        if let after @ (drops, reordered) = &harm(&mut round)
            && *after != before
        {
            eprintln!("seed {seed}, {kind} at {began:?}: {reordered} reordered, drops {drops:?}");
        }
        *faults.entry(kind).or_default() += 1;
    }
    let balances = round.actors.0.iter().all(|node| node.shared.totals().balance());
    ensure!(balances, "a node's counters do not balance");
    Ok((round.actors.1[0].summary(), faults))
}

#[test]
fn a_short_round_has_faults_and_no_loss() {
    let (summary, faults) = run(0, 1_000_000).unwrap();
    assert!(summary.is_clean() && summary.received == 1_000_000, "{summary}");
    assert!(faults.len() >= 2, "{faults:?}");
}
