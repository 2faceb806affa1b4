//! Paths that fail one way, are long or swallow large packets, and peers that abort.

use std::time::Duration;

use sigrelay_sctp::{Config, Ending, Event, Icmp, PathState, Route, Tuning};
use sigrelay_wire::sctp::{Data, Init, REFLECTED, cause, kind, parameter};

use crate::script::*;
use crate::{address, config, ms};

/// Runs for a while, and answers each heartbeat and probe that `passes`. Returns the other chunks.
fn answer_heartbeats(
    script: &mut Script,
    span: Duration,
    passes: impl Fn(&Heard) -> bool,
) -> Vec<Heard> {
    let (end, mut others) = (script.now + span, Vec::new());
    while script.now < end {
        let mut heard = script.wait(ms(10));
        while let Some(one) = heard.pop() {
            match one.kind {
                kind::HEARTBEAT if passes(&one) => {
                    heard.extend(script.send(&chunk(kind::HEARTBEAT_ACK, 0, &one.value)));
                }
                kind::HEARTBEAT | kind::PAD => {}
                _ => others.push(one),
            }
        }
    }
    others
}

fn dual_homed() -> Script {
    let mut script = Script::with(config(1, 2, false, Tuning::default()));
    script.associate(TAG, &item(parameter::IPV4_ADDRESS, &[203, 0, 113, 2]));
    answer_heartbeats(&mut script, ms(1000), |_| true);
    script
}

fn paths_of(heard: &[Heard], kind: u8) -> Vec<usize> {
    heard.iter().filter(|chunk| chunk.kind == kind).map(|chunk| chunk.path).collect()
}

#[test]
fn answers_leave_a_path_that_has_failed_in_our_direction() {
    let (mut script, beat) = (dual_homed(), chunk(kind::HEARTBEAT, 0, &item(1, b"info")));
    let urgent = |nth| data(3 | Data::SACK_AT_ONCE, nth, 1, nth, b"x");
    assert_eq!(paths_of(&script.send(&urgent(0)), kind::SACK), [0]);
    assert_eq!(paths_of(&script.send(&beat), kind::HEARTBEAT_ACK), [0]);
    answer_heartbeats(&mut script, ms(2000), |heard| heard.path == 1);
    assert_eq!(paths_of(&script.send(&urgent(1)), kind::SACK), [1]);
    assert_eq!(paths_of(&script.send(&beat), kind::HEARTBEAT_ACK), [0, 1]);
    answer_heartbeats(&mut script, ms(3000), |_| true);
    assert_eq!(paths_of(&script.send(&urgent(2)), kind::SACK), [0]);
}

#[test]
fn a_duplicate_is_acknowledged_on_every_path_and_its_own_is_tested() {
    let mut script = dual_homed();
    script.send(&data(3, 0, 1, 0, b"x"));
    let heard = script.send(&data(3, 0, 1, 0, b"x"));
    assert_eq!(
        (paths_of(&heard, kind::SACK), paths_of(&heard, kind::HEARTBEAT)),
        (vec![0, 1], vec![0])
    );
}

#[test]
fn a_peer_that_always_delays_its_sack_draws_no_retransmission_on_a_long_path() {
    for round_trip in [0, 60, 150, 300].map(ms) {
        let mut script = Script::with(config(1, 1, false, Tuning::default()));
        let echo = script.ask(TAG, &[]);
        script.wait(round_trip);
        script.send(&echo);
        for count in 1..=5 {
            script.end.association.send(1, 3, b"lone").unwrap();
            let heard = script.wait(round_trip + ms(220));
            assert_eq!(script.numbers(&heard), [count - 1], "{round_trip:?}");
            script.sack(count, 100_000, &[]);
            // Heartbeats are answered at once, and so bring the estimate down to the round trip.
            for _ in 0..20 {
                let beat = loop {
                    if let Some(beat) = script.wait(ms(1)).pop() {
                        break beat;
                    }
                };
                script.wait(round_trip);
                script.send(&chunk(kind::HEARTBEAT_ACK, 0, &beat.value));
            }
        }
    }
}

#[test]
fn a_lone_message_asks_for_its_sack_at_once_and_a_stream_does_not() {
    let mut script = Script::established();
    let asks = [100, 10, 10, 100].map(|pause| {
        script.wait(ms(pause));
        script.end.association.send(1, 3, b"x").unwrap();
        script.wait(ms(0))[0].flags & Data::SACK_AT_ONCE != 0
    });
    assert_eq!(asks, [true, false, false, true]);
}

#[test]
fn a_black_hole_is_passed_under_then_measured_and_left_when_it_goes() {
    let mut script = Script::with(config(1, 1, false, Tuning::default()));
    script.associate(TAG, &[]);
    (0..12).for_each(|_| script.end.association.send(1, 3, &[0; 100]).unwrap());
    assert!(script.wait(ms(0)).iter().all(|heard| heard.packet == 1404));
    let again = script.wait(ms(400));
    assert_eq!(script.numbers(&again), Vec::from_iter(0..12));
    assert!(
        again.iter().filter(|heard| heard.kind == kind::DATA).all(|heard| heard.packet <= 1180)
    );
    script.sack(12, 100_000, &[]);

    answer_heartbeats(&mut script, ms(15_000), |heard| heard.packet + 20 <= 1400);
    let path = script.end.association.path_statuses()[0];
    assert!(path.state == PathState::BlackHole && (1384..=1400).contains(&path.mtu), "{path:?}");
    answer_heartbeats(&mut script, ms(20_000), |_| true);
    let mtus = [path.mtu.into(), 1500].map(|mtu| Event::Mtu { remote: address(2, 0), mtu });
    assert_eq!(script.end.events[1..], mtus);
}

#[test]
fn an_ordinary_timeout_costs_one_probe() {
    let mut script = Script::established();
    (0..12).for_each(|_| script.end.association.send(1, 3, &[0; 100]).unwrap());
    let probe =
        script.wait(ms(400)).into_iter().find(|heard| heard.kind == kind::HEARTBEAT).unwrap();
    assert_eq!(probe.packet, 1480);
    script.sack(12, 100_000, &[]);
    answer_heartbeats(&mut script, ms(1100), |_| true);
    (0..12).for_each(|_| script.end.association.send(1, 3, &[0; 100]).unwrap());
    assert_eq!(script.wait(ms(0))[0].packet, 1404);
    script.sack(24, 100_000, &[]);
    assert_eq!((script.wait(ms(60_000)), &script.end.events[..]), (vec![], &[][..]));
}

#[test]
fn no_chunk_is_too_large_for_the_packets_that_a_black_hole_leaves() {
    let mut script = Script::established();
    script.end.association.send(1, 3, &[0; 1400]).unwrap();
    assert!(script.wait(ms(0)).iter().map(|heard| heard.value.len() - 12).eq([1152, 248]));
}

#[test]
fn each_path_has_its_own_mtu() {
    let mut script = dual_homed();
    script.end.association.on_packet_too_big(
        script.now,
        address(2, 1),
        &words(&[1 << 16 | 2, TAG]),
        1300,
    );
    assert_eq!(script.end.association.path_statuses().map(|path| path.mtu), [1500, 1300, 0, 0]);
}

#[test]
fn a_peer_that_accepts_and_aborts_is_called_ever_more_slowly() {
    let (mut script, mut calls) = (Script::new(true), Vec::new());
    for lasts in [0, 0, 0, 0, 0, 0, 0, 6000, 0] {
        let ended = script.now;
        let call = loop {
            if let Some(call) = script.wait(ms(10)).pop() {
                break call;
            }
        };
        calls.push((script.now - ended).as_millis());
        script.offered = Init::parse(&call.value).unwrap().fixed;
        script.send(&init(kind::INIT_ACK, TAG, &item(parameter::STATE_COOKIE, b"crumb")));
        script.send(&chunk(kind::COOKIE_ACK, 0, &[]));
        script.wait(ms(lasts));
        script.send(&chunk(kind::ABORT, 0, &[]));
    }
    assert_eq!(calls, [10, 100, 200, 400, 800, 1600, 3000, 3000, 100]);
}

#[test]
fn a_window_that_dips_and_reopens_has_nothing_resent() {
    let mut script = Script::established();
    script.queue(3);
    assert_eq!(script.sack(1, 100, &[]), []);
    assert_eq!(script.sack(1, 100_000, &[]), []);
}

#[test]
fn a_packet_with_an_abort_opens_nothing_and_gets_no_answer() {
    for flags in [0, REFLECTED] {
        let (mut script, abort) = (Script::new(false), chunk(kind::ABORT, flags, &[]));
        let (echo, beat) = (script.ask(TAG, &[]), chunk(kind::HEARTBEAT, 0, &item(1, b"info")));
        let others = [data(3, 0, 1, 0, b"x"), beat, chunk(kind::SHUTDOWN_ACK, 0, &[]), echo];
        for other in &others {
            assert_eq!(script.send(&[&other[..], &abort].concat()), []);
            assert_eq!(script.send(&[&abort[..], other].concat()), []);
        }
        assert_eq!(
            script.send_tagged(0, &[init(kind::INIT, TAG, &[]), abort.clone()].concat()),
            []
        );
        assert_eq!(script.end.events, []);

        script.associate(TAG, &[]);
        let restart = script.ask(TAG + 1, &[]);
        assert_eq!(
            (script.send(&[restart, abort].concat()), &script.end.events[..]),
            (vec![], &[Event::Up][..])
        );
    }
}

#[test]
fn an_ending_gives_its_cause_in_words() {
    let abort = |flags, causes: &[u8]| {
        let mut script = Script::established();
        let tag = if flags == REFLECTED { TAG } else { script.offered.tag };
        script.send_tagged(tag, &chunk(kind::ABORT, flags, causes));
        let [Event::Down(ending)] = script.end.events[..] else {
            panic!("{:?}", script.end.events)
        };
        ending.to_string()
    };
    assert_eq!(abort(REFLECTED, &[]), "the peer aborted: it has no such association");
    assert_eq!(
        abort(0, &item(cause::OUT_OF_RESOURCE, b"junk")),
        "the peer aborted: out of resource (cause 4)"
    );
    assert_eq!(
        abort(0, &item(cause::USER_ABORT, b"locked by operator\x1b[2J")),
        "the peer aborted: user-initiated abort (cause 12): \"locked by operator\""
    );
    assert!(abort(0, &item(cause::PROTOCOL_VIOLATION, &[b'x'; 999])).len() < 120);
}

#[test]
fn port_unreachable_ends_an_association_over_udp_and_otherwise_explains_its_timeout() {
    for udp_port in [Some(9899), None] {
        let mut script =
            Script::with(Config { udp_port, ..config(1, 1, false, Tuning::default()) });
        script.associate(TAG, &[]);
        let began = script.now;
        while !script.end.association.is_closed() {
            script.end.association.on_unreachable(
                script.now,
                address(2, 0),
                &words(&[1 << 16 | 2, TAG]),
                Icmp::Port,
            );
            script.wait(ms(500));
        }
        assert_eq!(script.end.events.last(), Some(&Event::Down(Ending::Icmp(Icmp::Port))));
        assert_eq!(script.now - began == ms(500), udp_port.is_some());
    }
}

#[test]
fn a_closed_udp_port_on_one_path_leaves_the_association_on_the_other() {
    let mut script =
        Script::with(Config { udp_port: Some(9899), ..config(1, 2, false, Tuning::default()) });
    script.associate(TAG, &item(parameter::IPV4_ADDRESS, &[203, 0, 113, 2]));
    script.end.association.on_unreachable(
        script.now,
        address(2, 1),
        &words(&[1 << 16 | 2, TAG]),
        Icmp::Port,
    );
    assert!(script.end.association.is_established());
}

#[test]
fn probes_that_are_lost_by_chance_are_no_black_hole() {
    let mut script = Script::established();
    (0..12).for_each(|_| script.end.association.send(1, 3, &[0; 100]).unwrap());
    script.wait(ms(400));
    script.sack(12, 100_000, &[]);
    script.wait(ms(2500));
    answer_heartbeats(&mut script, ms(2000), |_| true);
    assert_eq!(
        (script.end.association.path_statuses()[0].mtu, &script.end.events[..]),
        (1500, &[][..])
    );
}

#[test]
fn a_dead_path_does_not_shorten_the_chunks_on_the_other() {
    let mut script = dual_homed();
    script.queue(1);
    script.wait(ms(260));
    script.sack(1, 100_000, &[]);
    script.end.association.on_packet_too_big(
        script.now,
        address(2, 0),
        &words(&[1 << 16 | 2, TAG]),
        600,
    );
    assert_eq!(paths_of(&script.queue(1), kind::DATA), [1]);
}

#[test]
fn a_restart_may_not_add_an_address_that_the_configuration_lacks() {
    let (mut script, added) =
        (Script::established(), item(parameter::IPV4_ADDRESS, &[192, 0, 2, 9]));
    let abort = script.send_tagged(0, &init(kind::INIT, 5, &added)).remove(0);
    assert_eq!(abort.value, item(cause::RESTART_WITH_NEW_ADDRESSES, &added));
}

#[test]
fn an_init_ack_that_lists_none_of_the_peers_addresses_is_named() {
    let mut script = Script::new(true);
    let tag = Init::parse(&script.wait(ms(0))[0].value).unwrap().fixed.tag;
    let packet = [
        words(&[2 << 16 | 1, tag, 0]),
        init(kind::INIT_ACK, TAG, &item(parameter::STATE_COOKIE, b"crumb")),
    ]
    .concat();
    let route = Route { local: address(1, 0), remote: address(9, 0), udp_port: 0 };
    while script.end.events.is_empty() {
        script.end.receive(script.now, &route, &packet);
        script.wait(ms(100));
    }
    assert_eq!(script.end.events, [Event::NotEstablished(Ending::WrongAddress(route.remote))]);
}
