//! RFC 9260 6 to 8, against a scripted peer.

use sigrelay_sctp::{Ending, Event, Icmp, Tuning};
use sigrelay_wire::sctp::{Data, cause, kind};

use crate::script::*;
use crate::{address, config, ms};

fn payloads(script: &Script) -> Vec<&[u8]> {
    script.end.messages.iter().map(|(_, payload)| &payload[..]).collect()
}

#[test]
fn every_second_packet_is_acknowledged_and_a_lone_one_soon() {
    let mut script = Script::established();
    let sacks = [0, 1, 2, 3].map(|nth| script.send(&data(3, nth, 1, nth, b"x")).len());
    assert_eq!(sacks, [1, 0, 1, 0]);
    assert_eq!(script.wait(ms(20))[0].value, words(&[TSN.wrapping_add(3), 4096, 0]));
    assert_eq!(script.send(&data(3 | Data::SACK_AT_ONCE, 4, 1, 4, b"x")).len(), 1);
}

#[test]
fn a_gap_is_reported_and_holds_up_only_its_own_stream() {
    let mut script = Script::established();
    script.send(&[data(3, 1, 1, 1, b"b"), data(3, 2, 2, 0, b"other")].concat());
    let sack = script
        .send(&[data(7, 4, 1, 9, b"unordered"), data(3, 2, 2, 0, b"other")].concat())
        .remove(0);
    assert_eq!(sack.value, words(&[TSN - 1, 4096 - 32, 2 << 16 | 1, 2 << 16 | 3, 5 << 16 | 5, 0]));
    assert_eq!(payloads(&script), [&b"other"[..], b"unordered"]);
    script.send(&data(3, 0, 1, 0, b"a"));
    assert_eq!(payloads(&script)[2..], [b"a", b"b"]);
}

#[test]
fn fragments_are_joined_in_any_order_and_padding_may_be_counted() {
    let mut script = Script::established();
    for (flags, nth, part) in [(1, 2, b"ef"), (2, 0, b"ab"), (0, 1, b"cd")] {
        assert!(script.end.messages.is_empty());
        script.send(&data(flags, nth, 1, 0, part));
    }
    // The last chunk's padding is missing from the packet.
    script.send(&data(3, 3, 1, 1, b"g")[..17]);
    assert_eq!(payloads(&script), [&b"abcdef"[..], b"g"]);
}

#[test]
fn bad_data_is_answered() {
    let mut script = Script::established();
    let heard = script.send(&data(3, 0, 4, 0, b"no such stream"));
    assert_eq!(heard[0].value, item(cause::INVALID_STREAM, &[0, 4, 0, 0]));
    assert_eq!(heard[1].value[..4], TSN.to_be_bytes());
    assert_eq!(
        script.send(&data(3, 1, 1, 0, b""))[0].value,
        item(cause::NO_USER_DATA, &words(&[TSN + 1]))
    );
    assert_eq!(
        (&script.end.events[..], payloads(&script).len()),
        (&[Event::Down(Ending::AbortedBecause("the peer sent empty DATA"))][..], 0)
    );

    let mut script = Script::established();
    assert_eq!(kinds(&script.sack(1, 9000, &[])), [kind::ABORT], "nothing has been sent");
}

#[test]
fn a_paused_reader_closes_its_window_and_opens_it_again() {
    let mut script = Script::established();
    script.end.association.pause(true);
    let last = (0..5)
        .filter_map(|nth| script.send(&data(3, nth, 1, nth, &[0; 1024])).pop())
        .last()
        .unwrap();
    assert_eq!(last.value, words(&[TSN.wrapping_add(3), 0, 0]));
    script.end.association.pause(false);
    assert_eq!(script.wait(ms(0))[0].value, words(&[TSN.wrapping_add(3), 4096, 0]));
    assert_eq!(script.end.messages.len(), 4);
}

#[test]
fn a_limited_window_is_advertised_at_once_and_all_the_data_is_still_taken() {
    let mut script = Script::with(config(1, 1, false, Tuning::default()));
    script.associate(TAG, &[]);
    let mut offered = |nth, limit| {
        script.end.association.limit_window(limit);
        let heard = script.send(&data(3, nth, 1, nth, &[0; 1024]));
        heard.first().map(|sack| sack.value[4..8].to_vec())
    };
    assert_eq!(offered(0, Some(50_000)), Some(words(&[50_000])));
    assert_eq!([1, 2].map(|nth| offered(nth, Some(1))), [0; 2].map(|_| Some(words(&[10 << 10]))));
    assert_eq!([offered(3, None), offered(4, None)], [None, Some(words(&[256 << 10]))]);
    assert_eq!(script.end.messages.len(), 5);
}

#[test]
fn slow_start_then_fast_retransmit_on_the_third_miss() {
    let mut script = Script::established();
    let heard = script.queue(30);
    assert_eq!(script.numbers(&heard), [0, 1, 2, 3]);
    let heard = script.sack(4, 100_000, &[]);
    assert_eq!(script.numbers(&heard), [4, 5, 6, 7, 8, 9, 10]);
    let repeats = [2, 2, 3, 4, 5].map(|last| {
        let heard = script.sack(4, 100_000, &[(2, last)]);
        script.numbers(&heard).contains(&4)
    });
    assert_eq!(
        repeats,
        [false, false, false, true, false],
        "a SACK that says nothing new is no miss"
    );
}

#[test]
fn a_timeout_sends_one_packet_and_backs_off_until_the_peer_is_given_up() {
    let mut script = Script::established();
    script.queue(3);
    for (span, expected) in [(399, &[][..]), (1, &[0]), (799, &[]), (1, &[0]), (1000, &[0])] {
        let heard = script.wait(ms(span));
        assert_eq!(script.numbers(&heard), expected);
    }
    let heard = script.wait(ms(20_000));
    assert_eq!((script.numbers(&heard).len(), heard.last().unwrap().kind), (7, kind::ABORT));
    let failed = Event::Path { remote: address(2, 0), reachable: false };
    assert_eq!(script.end.events, [failed, Event::Down(Ending::Unreachable)]);
}

#[test]
fn what_the_peer_reneges_on_is_sent_again() {
    let mut script = Script::established();
    script.queue(3);
    script.sack(0, 100_000, &[(2, 3)]);
    script.sack(1, 100_000, &[]);
    let heard = script.wait(ms(400));
    assert_eq!(script.numbers(&heard), [1]);
}

#[test]
fn a_closed_window_is_probed_without_error_until_the_stall_timeout() {
    let mut script = Script::established();
    script.sack(0, 0, &[]);
    assert_eq!(script.queue(2), []);
    let mut probes = Vec::new();
    for _ in 0..250 {
        let heard = script.wait(ms(100));
        probes.extend(script.numbers(&heard));
        script.sack(0, 0, &[]);
    }
    assert_eq!(probes, [0; 26]);
    let heard = script.sack(0, 100_000, &[]);
    assert_eq!((script.numbers(&heard), &script.end.events[..]), (vec![0, 1], &[][..]));
}

#[test]
fn an_association_that_answers_heartbeats_but_takes_no_data_is_restarted() {
    let mut script = Script::with(config(
        1,
        1,
        false,
        Tuning { stall_timeout: ms(20_000), ..Tuning::default() },
    ));
    script.associate(TAG, &[]);
    script.sack(0, 0, &[]);
    script.queue(1);
    for _ in 0..201 {
        assert!(script.end.association.is_established());
        for heard in script.wait(ms(100) - ms(1) / 3) {
            match heard.kind {
                kind::HEARTBEAT => script.send(&chunk(kind::HEARTBEAT_ACK, 0, &heard.value)),
                _ => script.sack(0, 0, &[]),
            };
        }
    }
    assert_eq!(script.end.events, [Event::Up, Event::Down(Ending::Stalled)]);
}

#[test]
fn icmp_errors_count_only_with_the_right_tag() {
    let mut script = Script::established();
    (0..10).for_each(|_| script.end.association.send(1, 3, &[0; 100]).unwrap());
    assert_eq!(script.wait(ms(0)).len(), 10);
    let quote = |tag| words(&[1 << 16 | 2, tag]);
    script.end.association.on_packet_too_big(script.now, address(2, 0), &quote(1), 600);
    script.end.association.on_unreachable(script.now, address(2, 0), &quote(1), Icmp::Protocol);
    assert_eq!(script.wait(ms(0)), []);
    script.end.association.on_packet_too_big(script.now, address(2, 0), &quote(TAG), 600);
    script.end.turn(script.now);
    assert!(script.end.sent.0.iter().map(|(_, packet)| packet.len()).eq([476, 476, 244]));
    script.end.association.on_unreachable(script.now, address(2, 0), &quote(TAG), Icmp::Protocol);
    assert!(script.end.association.is_closed());
}

#[test]
fn a_window_that_closes_on_data_in_flight_is_no_failure_of_the_path() {
    let mut script = Script::established();
    script.queue(3);
    for _ in 0..200 {
        script.sack(1, 0, &[]);
        script.wait(ms(100));
    }
    let heard = script.sack(1, 100_000, &[]);
    assert_eq!((script.numbers(&heard), &script.end.events[..]), (vec![1, 2], &[][..]));
}

#[test]
fn the_packet_that_fills_a_window_asks_for_a_sack_in_its_last_chunk() {
    let mut script = Script::established();
    script.sack(0, 2000, &[]);
    (0..12).for_each(|_| script.end.association.send(1, 3, &[0; 100]).unwrap());
    let asking = script
        .wait(ms(0))
        .iter()
        .map(|chunk| chunk.flags & Data::SACK_AT_ONCE != 0)
        .collect::<Vec<_>>();
    assert_eq!(asking, [vec![false; 11], vec![true]].concat());
}
