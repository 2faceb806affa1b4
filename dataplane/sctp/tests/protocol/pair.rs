//! Two of our ends, over a network that loses, repeats and reorders.

use std::time::Duration;

use sigrelay_sctp::{Event, Route, Tuning};
use sigrelay_time::Time;

use crate::{End, address, config, ms};

struct Pair {
    ends: [End; 2],
    now: Time,
    random: fastrand::Rng,
    /// Arrival time, receiving end, and the receiver's view of the route.
    travelling: Vec<(Time, usize, Route, Vec<u8>)>,
    trouble: f64,
    cut: [bool; 2],
    /// Data packets sent on each path.
    used: [u32; 2],
}

impl Pair {
    fn new(seed: u64, paths: usize, both_connect: bool, trouble: f64, tuning: Tuning) -> Self {
        let ends = [
            End::new(config(1, paths, true, tuning), seed),
            End::new(config(2, paths, both_connect, tuning), seed),
        ];
        let random = fastrand::Rng::with_seed(seed);
        let mut pair = Self {
            ends,
            now: Time(1),
            random,
            travelling: vec![],
            trouble,
            cut: [false; 2],
            used: [0; 2],
        };
        pair.run(ms(8000));
        assert!(pair.ends.iter().all(|end| end.association.is_established()), "seed {seed}");
        pair.ends.iter_mut().for_each(|end| end.events.clear());
        pair
    }

    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            for (at, one) in self.ends.iter_mut().enumerate() {
                one.turn(self.now);
                for (route, packet) in one.sent.0.drain(..) {
                    let path = usize::from(route.remote != address(2 - at as u8, 0));
                    self.used[path] += u32::from(packet[12] == 0);
                    let crossed = route.local != address(1 + at as u8, path);
                    let mut happens = || self.random.f64() < self.trouble;
                    let copies = if self.cut[path] || crossed || happens() {
                        0
                    } else {
                        1 + usize::from(happens())
                    };
                    for _ in 0..copies {
                        let delay = ms(if self.random.f64() < self.trouble {
                            self.random.u64(1..9)
                        } else {
                            1
                        });
                        let route = Route { local: route.remote, remote: route.local, udp_port: 0 };
                        self.travelling.push((self.now + delay, 1 - at, route, packet.clone()));
                    }
                }
            }
            let deadlines = self.ends.iter().map(|end| end.association.deadline());
            self.now = deadlines
                .chain(self.travelling.iter().map(|packet| packet.0))
                .fold(end, Time::min)
                .max(self.now);
            let now = self.now;
            for (_, to, route, packet) in self.travelling.extract_if(.., |packet| packet.0 <= now) {
                self.ends[to].receive(now, &route, &packet);
            }
        }
    }
}

fn by_stream(mut messages: Vec<(u16, Vec<u8>)>) -> Vec<(u16, Vec<u8>)> {
    messages.sort_by_key(|&(stream, _)| stream);
    messages
}

#[test]
fn messages_of_every_size_arrive_once_and_in_order_through_trouble_and_pauses() {
    for seed in 0..60 {
        let tuning = Tuning {
            receive_window: 70_000,
            send_buffer: 200_000,
            bundling: seed % 7 != 0,
            ..Tuning::default()
        };
        let mut pair = Pair::new(seed, 1 + seed as usize % 2, seed % 3 == 0, 0.08, tuning);
        let mut sent = [Vec::new(), Vec::new()];
        for _ in 0..600 {
            let from = pair.random.usize(..2);
            let longest = [4, 200, 200, 200, 3000, 3000, 65_536][pair.random.usize(..7)];
            let mut message = vec![0; pair.random.usize(1..=longest)];
            pair.random.fill(&mut message);
            let stream = pair.random.u16(..4);
            if pair.ends[from].association.send(stream, 3, &message).is_ok() {
                sent[from].push((stream, message));
            }
            pair.ends[from].association.pause(pair.random.u8(..20) == 0);
            let pause = pair.random.u64(..40).saturating_sub(20);
            pair.run(ms(pause));
        }
        pair.ends.iter_mut().for_each(|end| end.association.pause(false));
        let closer = &mut pair.ends[1];
        closer.association.shut_down(pair.now, &mut closer.sent);
        pair.run(ms(120_000));
        for (sent, end) in sent.into_iter().rev().zip(pair.ends) {
            assert!(
                sent.len() > 20 && by_stream(end.messages) == by_stream(sent),
                "seed {seed}: {:?}",
                end.events
            );
            assert!(end.leftovers.is_empty(), "seed {seed}");
        }
    }
}

#[test]
fn stream_sequence_numbers_wrap() {
    let mut pair = Pair::new(1, 1, false, 0.02, Tuning::default());
    (0..70_000u32).for_each(|nth| pair.ends[0].association.send(1, 3, &nth.to_be_bytes()).unwrap());
    pair.run(ms(60_000));
    assert!(
        pair.ends[1].messages.iter().map(|(_, bytes)| &bytes[..]).eq((0..70_000u32)
            .map(u32::to_be_bytes)
            .collect::<Vec<_>>()
            .iter()
            .map(|b| &b[..]))
    );
}

#[test]
fn a_dead_primary_is_left_within_a_second_and_returned_to() {
    let mut pair = Pair::new(1, 2, false, 0.0, Tuning::default());
    let mut load = |cut, milliseconds| {
        (pair.cut[0], pair.used) = (cut, [0; 2]);
        for _ in 0..milliseconds {
            pair.ends[0].association.send(1, 3, &[0; 100]).unwrap();
            pair.run(ms(1));
        }
        (pair.used.map(|packets| packets > 0), pair.ends[0].association.queued() < 1000)
    };
    assert_eq!(load(false, 500), ([true, false], true));
    assert_eq!(load(true, 400), ([true, true], true));
    assert_eq!(load(true, 5000), ([false, true], true));
    load(false, 3000);
    assert_eq!(load(false, 500), ([true, false], true));
    pair.run(ms(100));
    assert_eq!(pair.ends[1].messages.len(), 9400);
    assert_eq!(
        pair.ends[0].events,
        [false, true].map(|reachable| Event::Path { remote: address(2, 0), reachable })
    );
}

#[test]
fn both_paths_come_back_after_both_have_failed() {
    for outage in (4000..12_000).step_by(250) {
        let mut pair =
            Pair::new(outage, 2, false, 0.0, Tuning { max_retransmits: 30, ..Tuning::default() });
        pair.cut = [true; 2];
        pair.run(ms(outage));
        pair.cut = [false; 2];
        pair.run(ms(15_000));
        for end in &pair.ends {
            let count = |wanted| {
                end.events.iter().filter(|event| matches!(event, Event::Path { reachable, .. } if *reachable == wanted)).count()
            };
            let moves =
                end.events.iter().filter(|event| matches!(event, Event::PathChanged { .. }));
            assert!(
                count(true) == count(false)
                    && count(true) + count(false) + moves.count() == end.events.len(),
                "{outage}: {:?}",
                end.events
            );
        }
    }
}
