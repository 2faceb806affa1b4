//! Seeded loss, path cuts, black holes, delay, restarts and stalled readers.
//! `SIGRELAY_SEEDS` sets how many seeds.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use sigrelay_counters::{Counter, Reason};
use sigrelay_io::memory::{Obstacle, Weather};
use sigrelay_sctp::Event;
use sigrelay_wire::m3ua::{Builder, Context, Kind};
use sigrelay_wire::mtp3::Si;

use crate::network::*;

/// The peers that suffer: three links of one linkset, and the only link of another.
const VICTIMS: [u8; 4] = [31, 32, 33, 41];
const STEPS: u32 = 1200;

fn seeds() -> u64 {
    std::env::var("SIGRELAY_SEEDS").map_or(30, |count| count.parse().unwrap())
}

struct Trial {
    net: Net,
    /// Each MSU that a victim received, with the victim's incarnation.
    delivered: Vec<(u32, Received)>,
    incarnations: HashMap<u8, u32>,
}

impl Trial {
    /// Collects what the victims have, and has each ask to be active when it comes up.
    fn tend(&mut self) {
        for host in VICTIMS {
            let (peer, incarnation) =
                (&mut self.net[host], self.incarnations.entry(host).or_default());
            self.delivered.extend(
                peer.received.drain(..).map(|msu| (*incarnation * 256 + u32::from(host), msu)),
            );
            if peer.events.drain(..).any(|event| event == Event::Up)
                && peer.association().is_established()
            {
                *incarnation += 1;
                peer.send(Builder::new(Kind::AspUp));
                peer.send(Builder::new(Kind::AspActive));
            }
            peer.management.clear();
        }
    }

    fn misfortune(&mut self, random: &mut Rng, stalls: bool) {
        let (host, now) = (VICTIMS[random.usize(..VICTIMS.len())], self.net.sim.now());
        match random.u8(..if stalls { 12 } else { 8 }) {
            0 | 1 => {
                let path = random.usize(..2);
                self.net.cut(host, path, true);
                self.net.cut(host, 1 - path, false);
            }
            2 => (0..2).for_each(|path| self.net.cut(host, path, false)),
            how @ 3..=5 => {
                // What it has acknowledged, it has read.
                self.net[host].association().pause(false);
                sigrelay_node::sim::Actor::poll(&mut self.net[host], now);
                if how == 3 {
                    self.net[host].abort(now);
                }
                self.tend();
                self.net.restart_with(host, |config| config.tuning.receive_window = 8192);
            }
            6 | 7 if self.net[host].association().is_established() => {
                let leaves = stalls && random.bool();
                self.net[host].send(Builder::new(if leaves {
                    Kind::AspInactive
                } else {
                    Kind::AspActive
                }));
            }
            8 => (0..2).for_each(|path| self.net.cut(host, path, true)),
            9..=11 => self.net[host].association().pause(random.u8(..3) > 0),
            _ => {}
        }
    }
}

/// Returns the drops, so that the caller can see that the trials were hard ones.
fn trial(seed: u64) -> Vec<(Reason, u64)> {
    let (random, stalls) = (&mut Rng::with_seed(seed), seed % 2 == 1);
    let linksets =
        servers(&[(1, &[11], ""), (3, &[31, 32, 33], ""), (4, &[41], ""), (5, &[51], "")]);
    let text = format!(
        "[node]\nworkers = {}\n[sctp]\nsend_buffer = 131072\nstall_timeout = '8s'\n{linksets}",
        1 + seed / 2 % 3
    );
    let mut trial = Trial {
        net: Net::seeded(&text, seed),
        delivered: Vec::new(),
        incarnations: HashMap::new(),
    };
    trial.net.activate(&[11, 51]);
    let trouble = random.f64() * 0.05;
    trial.net.sim.network.set_weather(Weather {
        loss: trouble,
        duplication: trouble,
        reordering: trouble,
        ..Weather::CLEAR
    });

    let (mut sent, mut to_bystander) = (0, Vec::new());
    for _ in 0..STEPS {
        for _ in 0..random.u8(..16) {
            let (dpc, sls) = ([3, 3, 3, 4, 5][random.usize(..5)], random.u8(..16));
            let mut data = isup(sent);
            data.resize(
                if random.u8(..100) == 0 { 3000 } else { random.usize(8..150) },
                sent as u8,
            );
            assert!(trial.net[11].try_send_data(
                Context::default(),
                label(1, dpc, Si::ISUP, sls),
                &data
            ));
            to_bystander.extend((dpc == 5).then_some(sent));
            sent += 1;
        }
        if random.u8(..30) == 0 {
            trial.misfortune(random, stalls);
        }
        trial.net.run(ms(20));
        trial.tend();
        // Rule 6: four send buffers and two queues bound what waits for the victims.
        assert!(trial.net.actors.0.shared.totals().queued() < 7 * 131_072 / 48);
    }
    trial.net.sim.network.set_weather(Weather::CLEAR);
    for _ in 0..300 {
        for host in VICTIMS {
            (0..2).for_each(|path| trial.net.cut(host, path, false));
            trial.net[host].association().pause(false);
        }
        trial.net.run(ms(100));
        trial.tend();
    }

    // Rule 5: every MSU has one outcome, and the counters tell the truth.
    let Trial { mut net, mut delivered, .. } = trial;
    let (totals, bystander) = (net.actors.0.shared.totals(), std::mem::take(&mut net[51].received));
    assert_eq!((totals.get(Counter::Received), totals.queued()), (sent.into(), 0));
    let (forwarded, in_doubt) =
        (totals.get(Counter::Forwarded), totals.get(Counter::Dropped(Reason::InDoubt)));
    assert!(
        (forwarded..=forwarded + in_doubt).contains(&((delivered.len() + bystander.len()) as u64))
    );

    // Rule 6: the bystander, who shares the sender, loses nothing.
    let mut serials: Vec<u32> = bystander.iter().map(|msu| serial(&msu.data)).collect();
    serials.sort_unstable();
    assert_eq!(serials, to_bystander);

    // Rule 7. Order across a linkset's links cannot be seen at a reader that has stopped reading.
    delivered.extend(bystander.into_iter().map(|msu| (0, msu)));
    delivered.sort_by_key(|(_, msu)| msu.at);
    let (mut seen, mut latest) = (HashSet::new(), HashMap::new());
    for (receiver, Received { label, data, .. }) in &delivered {
        let number = serial(data);
        assert!(seen.insert(number), "{number} came twice");
        assert!(data[8..].iter().all(|&octet| octet == number as u8));
        let flow = (label.dpc, label.sls, stalls.then_some(receiver));
        assert!(latest.insert(flow, number) < Some(number), "{number} came late to {receiver:#x}");
    }
    net.drops()
}

#[test]
fn every_msu_has_one_outcome_and_none_is_repeated_or_reordered() {
    let seeds = seeds();
    let mut drops = std::collections::BTreeMap::<Reason, u64>::new();
    (0..seeds)
        .flat_map(trial)
        .for_each(|(reason, count)| *drops.entry(reason).or_default() += count);
    println!("{seeds} seeds: {drops:?}");
    let expected =
        [Reason::Unavailable, Reason::Congestion, Reason::RecoveryExpired, Reason::InDoubt];
    assert!(expected.iter().all(|reason| drops.contains_key(reason)), "{drops:?}");
}

/// Leaves at least one path working in each direction between the node and a peer.
fn obstruct(net: &Net, random: &mut Rng, host: u8, are_networks_apart: bool) {
    for [from, to] in [[1, host], [host, 1]] {
        let working = random.usize(..2);
        for (source, destination) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let is_kept = (source, destination) == (working, working);
            let obstacle = match random.u8(..4) {
                _ if are_networks_apart && source != destination => Obstacle::CUT,
                0 | 1 if !is_kept => Obstacle::CUT,
                kind => Obstacle {
                    largest: if kind == 2 { random.usize(1180..1480) } else { usize::MAX },
                    delay: ms([0, 0, 30, 75, 150][random.usize(..5)]),
                },
            };
            net.sim.network.set_obstacle(
                host_address(from, source),
                host_address(to, destination),
                obstacle,
            );
        }
    }
}

/// Returns the retransmissions, so that the caller can see that the trial was a hard one.
fn trial_of_paths(seed: u64) -> u64 {
    let random = &mut Rng::with_seed(seed);
    let text = format!(
        "[node]\nworkers = {}\n{}",
        1 + seed % 2,
        servers(&[(1, &[11], ""), (3, &[31], "")])
    );
    let mut net = Net::seeded(&text, seed);
    net.activate(&[11, 31]);
    let mut sent = 0;
    for _ in 0..12 {
        obstruct(&net, random, 31, seed % 4 < 2);
        // Some spells are idle, so that heartbeats alone must find the way.
        let most = [1, 2, 30][random.usize(..3)];
        for _ in 0..random.u32(50..200) {
            for _ in 0..random.u8(..most) {
                let mut data = isup(sent);
                data.resize(if random.u8(..50) == 0 { random.usize(1000..3000) } else { 100 }, 0);
                net[11].send_data(label(1, 3, Si::ISUP, 0), &data);
                net[31].send_data(label(3, 1, Si::ISUP, 0), &data);
                sent += 1;
            }
            net.run(ms(100));
        }
    }
    net.run(ms(60_000));
    for host in [11, 31] {
        let ending = net[host].events.iter().find(|event| matches!(event, Event::Down(_)));
        assert_eq!(ending, None);
        assert!(net[host].serials().into_iter().eq(0..sent));
    }
    net.count(Counter::Retransmissions)
}

#[test]
fn a_link_survives_one_way_cuts_black_holes_and_delay_while_a_path_works_each_way() {
    assert!((0..seeds()).map(trial_of_paths).all(|retransmissions| retransmissions > 0));
}
