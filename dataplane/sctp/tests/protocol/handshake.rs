//! RFC 9260 5, 8.4, 8.5 and 9.

use sigrelay_sctp::{Config, Ending, Event, Tuning};
use sigrelay_time::Time;
use sigrelay_wire::sctp::{Init, REFLECTED, cause, kind, parameter};

use crate::script::*;
use crate::{End, config, ms};

fn cause_of(heard: &Heard) -> (u8, u16) {
    (heard.kind, u16::from_be_bytes([heard.value[0], heard.value[1]]))
}

#[test]
fn an_init_leaves_no_state_and_a_cookie_may_bring_data() {
    let mut script = Script::new(false);
    let echo = script.ask(TAG, &[]);
    assert!(script.end.association.is_closed() && script.wait(ms(10_000)).is_empty());
    let heard = script.send(&[echo.clone(), data(3, 0, 1, 0, b"first")].concat());
    assert_eq!(kinds(&heard), [kind::COOKIE_ACK, kind::SACK]);
    assert_eq!(script.end.messages, [(1, b"first".to_vec())]);
    script.wait(ms(100_000));
    assert_eq!(kinds(&script.send(&echo)), [kind::COOKIE_ACK], "a repeat is answered, however old");
    assert_eq!(script.end.events, [Event::Up]);
}

#[test]
fn a_forged_cookie_gets_silence_and_a_stale_one_an_error() {
    let mut script = Script::new(false);
    let echo = script.ask(TAG, &[]);
    for at in 4..echo.len() {
        let mut forged = echo.clone();
        forged[at] ^= 1;
        assert_eq!(script.send(&forged), []);
    }
    assert_eq!(script.send_tagged(7, &echo), []);
    script.wait(ms(60_002));
    assert_eq!(script.send(&echo)[0].value, item(cause::STALE_COOKIE, &words(&[2000])));
    assert!(script.end.association.is_closed());
}

#[test]
fn an_unlawful_init_is_refused() {
    let mut script = Script::new(false);
    let mut answer = |fields: &[u32], rest: &[u8]| {
        script.send_tagged(0, &chunk(kind::INIT, 0, &[&words(fields), rest].concat()))
    };
    assert_eq!(answer(&[0, 9000, 0x1_0001, 1], &[]), []);
    for fields in [[TAG, 9000, 1, 1], [TAG, 9000, 0x1_0000, 1], [TAG, 1499, 0x1_0001, 1]] {
        let abort = answer(&fields, &[]).remove(0);
        assert_eq!(
            (cause_of(&abort), abort.tag, abort.flags),
            ((kind::ABORT, cause::INVALID_PARAMETER), TAG, 0)
        );
    }
    let named = answer(&[TAG, 9000, 0x1_0001, 1], &item(parameter::HOST_NAME, b"peer\0"));
    assert_eq!(cause_of(&named[0]), (kind::ABORT, cause::UNRESOLVABLE_ADDRESS));
    assert_eq!(script.send_tagged(1, &init(kind::INIT, TAG, &[])), []);
    assert_eq!(
        script.send_tagged(0, &[init(kind::INIT, TAG, &[]), data(3, 0, 0, 0, b"x")].concat()),
        []
    );
}

#[test]
fn unknown_parameters_and_chunks_follow_their_action_bits() {
    let beat = chunk(kind::HEARTBEAT, 0, &item(1, b"info"));
    for (bits, reported, goes_on) in
        [(0u8, false, false), (1, true, false), (2, false, true), (3, true, true)]
    {
        let mut script = Script::established();
        let (unknown, later) =
            (item(u16::from(bits) << 14 | 0x123, b"what"), item(0xc456, b"next"));
        let answer =
            script.send_tagged(0, &init(kind::INIT, 5, &[&unknown[..], &later].concat())).remove(0);
        let reports = Init::parse(&answer.value)
            .unwrap()
            .parameters
            .flatten()
            .filter(|p| p.tag == parameter::UNRECOGNIZED);
        let expected = [reported.then_some(&unknown[..]), goes_on.then_some(&later[..])];
        assert!(reports.map(|p| p.value).eq(expected.into_iter().flatten()), "{bits}");

        let heard = script.send(&[chunk(bits << 6 | 0x3e, 0, b"what"), beat.clone()].concat());
        let expected = [reported.then_some(kind::ERROR), goes_on.then_some(kind::HEARTBEAT_ACK)];
        assert!(kinds(&heard).into_iter().eq(expected.into_iter().flatten()), "{bits}");
    }
}

#[test]
fn packets_out_of_the_blue_get_the_answers_of_clause_8_4() {
    let mut script = Script::new(false);
    let cases = [
        (data(3, 0, 0, 0, b"x"), Some(kind::ABORT)),
        (chunk(kind::SHUTDOWN_ACK, 0, &[]), Some(kind::SHUTDOWN_COMPLETE)),
        ([data(3, 0, 0, 0, b"x"), chunk(kind::ABORT, 0, &[])].concat(), None),
        (chunk(kind::SHUTDOWN_COMPLETE, 0, &[]), None),
        (chunk(kind::COOKIE_ACK, 0, &[]), None),
        (chunk(kind::ERROR, 0, &item(cause::STALE_COOKIE, &[0; 4])), None),
    ];
    for (chunks, answer) in cases {
        let expected = answer.map(|kind| Heard {
            tag: 77,
            path: 0,
            packet: 16,
            kind,
            flags: REFLECTED,
            value: vec![],
        });
        assert_eq!(script.send_tagged(77, &chunks), Vec::from_iter(expected));
    }
}

#[test]
fn an_init_flood_is_answered_at_a_bounded_rate() {
    let mut script = Script::established();
    let answers: usize =
        (1..=10_000).map(|tag| script.send_tagged(0, &init(kind::INIT, tag, &[])).len()).sum();
    assert!((1..=50).contains(&answers), "{answers}");
    script.send(&data(3, 0, 1, 0, b"still here"));
    assert_eq!(script.end.messages.len(), 1);
}

#[test]
fn only_the_right_tag_aborts() {
    for (own_tag, flags, ends) in
        [(true, 0, true), (true, REFLECTED, false), (false, 0, false), (false, REFLECTED, true)]
    {
        let mut script = Script::established();
        let tag = if own_tag { script.offered.tag } else { TAG };
        assert_eq!(script.send_tagged(tag, &chunk(kind::ABORT, flags, &[])), []);
        assert_eq!(matches!(script.end.events[..], [Event::Down(Ending::AbortedByPeer(_))]), ends);
        assert_eq!(script.end.association.is_closed(), ends);
    }
}

#[test]
fn a_restart_replaces_the_association_and_gives_back_what_was_never_sent() {
    for new_port in [2, 9] {
        let mut script =
            Script::with(Config { remote_port: None, ..config(1, 1, false, Tuning::default()) });
        let first_echo = script.ask(TAG, &[]);
        let first_tag = script.offered.tag;
        script.send(&first_echo);
        assert_eq!(script.queue(6).len(), 4);
        script.port = new_port;
        script.associate(TAG + 1, &[]);
        assert_eq!(script.end.events, [Event::Up, Event::Down(Ending::Restarted), Event::Up]);
        assert_eq!(
            script.end.leftovers,
            [None, None, None, None, Some(vec![4; 1152]), Some(vec![5; 1152])]
        );
        script.port = 2;
        assert_eq!(script.send_tagged(first_tag, &first_echo), [], "the old cookie cannot undo it");
    }
}

#[test]
fn a_restart_may_not_add_an_address_and_a_listed_one_must_be_confirmed() {
    let second = item(parameter::IPV4_ADDRESS, &[203, 0, 113, 2]);
    let mut script = Script::with(config(1, 2, false, Tuning::default()));
    script.associate(TAG, &[]);
    let abort = script.send_tagged(0, &init(kind::INIT, 5, &second)).remove(0);
    assert_eq!((abort.tag, abort.value), (5, item(cause::RESTART_WITH_NEW_ADDRESSES, &second)));

    let mut script = Script::with(config(1, 2, false, Tuning::default()));
    let probe = script.associate(TAG, &second).remove(1);
    assert_eq!((probe.kind, probe.path), (kind::HEARTBEAT, 1));
    script.queue(1);
    let on_second =
        |heard: Vec<Heard>| heard.iter().any(|chunk| chunk.kind == kind::DATA && chunk.path == 1);
    assert!(!on_second(script.wait(ms(1000))));
    script.send(&chunk(kind::HEARTBEAT_ACK, 0, &probe.value));
    assert!(on_second(script.wait(ms(1100))));
}

#[test]
fn a_client_tries_each_address_for_ever() {
    let mut script = Script::with(config(1, 2, true, Tuning::default()));
    let heard = script.wait(ms(60_000));
    assert!(heard.iter().all(|chunk| chunk.kind == kind::INIT && chunk.tag == 0));
    assert!(heard.iter().take(4).map(|chunk| chunk.path).eq([0, 1, 0, 1]));
    script.wait(ms(3_600_000));
    assert!((8..=20).contains(&script.wait(ms(15_000)).len()));
    assert!(
        script.end.events.iter().all(|&event| event == Event::NotEstablished(Ending::Unreachable))
    );
}

#[test]
fn a_client_reports_parameters_and_starts_again_on_a_stale_cookie() {
    let mut script = Script::new(true);
    script.offered = Init::parse(&script.wait(ms(0))[0].value).unwrap().fixed;
    let parameters = [item(0xc000, &[]), item(parameter::STATE_COOKIE, b"crumb")].concat();
    let heard = script.send(&init(kind::INIT_ACK, TAG, &parameters));
    assert_eq!((heard[0].kind, &heard[0].value[..]), (kind::COOKIE_ECHO, &b"crumb"[..]));
    assert_eq!(heard[1].value, item(cause::UNRECOGNIZED_PARAMETERS, &item(0xc000, &[])));
    assert_eq!(script.wait(ms(400)), heard, "T1-cookie");
    script.send(&chunk(kind::ERROR, 0, &item(cause::STALE_COOKIE, &[0; 4])));
    script.offered = Init::parse(&script.wait(ms(100))[0].value).unwrap().fixed;
    let abort = script.send(&init(kind::INIT_ACK, TAG, &[])).remove(0);
    assert_eq!((cause_of(&abort), abort.tag), ((kind::ABORT, cause::MISSING_PARAMETER), TAG));
}

#[test]
fn colliding_inits_keep_our_tag() {
    let mut script = Script::new(true);
    let ours = Init::parse(&script.wait(ms(0))[0].value).unwrap().fixed;
    script.associate(TAG, &[]);
    assert_eq!((script.offered, &script.end.events[..]), (ours, &[Event::Up][..]));
}

#[test]
fn shutdown_waits_for_the_data_in_both_directions() {
    let mut script = Script::established();
    script.queue(1);
    script.end.association.shut_down(script.now, &mut script.end.sent);
    assert_eq!(script.wait(ms(10)), []);
    assert_eq!(kinds(&script.sack(1, 9000, &[])), [kind::SHUTDOWN]);
    let heard = script.send(&data(3, 0, 1, 0, b"late"));
    assert_eq!((heard[0].kind, &heard[0].value), (kind::SHUTDOWN, &words(&[TSN])));
    assert_eq!(kinds(&script.wait(ms(300))), [kind::SHUTDOWN], "T2-shutdown");
    assert_eq!(kinds(&script.send(&chunk(kind::SHUTDOWN_ACK, 0, &[]))), [kind::SHUTDOWN_COMPLETE]);
    assert_eq!(
        (&script.end.events[..], script.end.messages.len()),
        (&[Event::Down(Ending::Shutdown)][..], 1)
    );

    let mut script = Script::established();
    script.queue(1);
    let shutdown = |count: u32, script: &Script| {
        chunk(kind::SHUTDOWN, 0, &words(&[(script.offered.tsn + count - 1).0]))
    };
    assert_eq!(script.send(&shutdown(0, &script)), []);
    assert_eq!(kinds(&script.send(&shutdown(1, &script))), [kind::SHUTDOWN_ACK]);
    assert_eq!(kinds(&script.send_tagged(0, &init(kind::INIT, 5, &[]))), [kind::SHUTDOWN_ACK]);
    script.send(&chunk(kind::SHUTDOWN_COMPLETE, 0, &[]));
    assert_eq!(script.end.events, [Event::Closing, Event::Down(Ending::Shutdown)]);
}

#[test]
fn each_path_has_a_source_of_its_own() {
    let cases = [
        (["198.18.1.1", "198.18.2.1"], ["198.18.3.1", "198.18.4.1"], [0, 1]),
        (["198.18.1.1", "198.18.1.2"], ["198.18.1.3", "198.18.1.4"], [0, 1]),
        (["198.18.1.1", "198.18.2.1"], ["198.18.2.2", "198.18.1.2"], [1, 0]),
        (["198.18.1.1", "2001:db8::1"], ["2001:db8:1::2", "203.0.113.9"], [1, 0]),
    ];
    for (local, remote, expected) in cases {
        let [local, remote] =
            [local, remote].map(|end| end.map(|address| address.parse().unwrap()));
        let config = Config {
            local: local.into(),
            remote: remote.into(),
            ..config(1, 2, true, Tuning::default())
        };
        let mut end = End::new(config, 1);
        [0, 400].into_iter().for_each(|at| end.turn(Time::ZERO + ms(at)));
        assert!(
            end.sent.0.iter().map(|(route, _)| route.local).eq(expected.map(|at| local[at])),
            "{local:?}"
        );
    }
}
