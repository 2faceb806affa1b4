//! What an operator is told of a link that does not come into service, or whose traffic is refused.

use sigrelay_signalling::{LinkDetail, Order, Reply};
use sigrelay_wire::m3ua::{Kind, tag};
use sigrelay_wire::mtp3::{Label, LinkSignal, PointCode, Si, Signal};

use crate::carriers::ASP;
use crate::neighbour::neighbour;
use crate::network::*;
use crate::servers::{for_context, key, message};

fn detail(net: &mut Net, host: u8) -> LinkDetail {
    let Reply::Link(detail) = net.list(Order::Describe(host.to_string())) else { panic!() };
    *detail
}

#[track_caller]
fn assert_cause(net: &mut Net, host: u8, expected: &str) {
    let found = detail(net, host);
    assert!(found.cause.as_ref().is_some_and(|cause| cause.contains(expected)), "{found:#?}");
    assert_eq!(found.row.last_error, found.cause);
}

#[test]
fn an_asps_wrong_terms_are_named_until_it_is_active() {
    let settings = "registration = true\nasp_identifier = 4";
    let net =
        &mut Net::new(&(link(31, settings) + &linkset(3, &[31], "traffic_mode = 'override'")));
    assert!(detail(net, 31).cause.unwrap().starts_with("the peer has not sent ASP Up"));
    let up = |identifier| message(Kind::AspUp).number(tag::ASP_IDENTIFIER, identifier);
    net.ask(31, up(5));
    assert_cause(net, 31, "its ASP identifier is 5, and we have 4");
    net.ask(31, up(4));
    let cases = [
        (
            for_context(Kind::AspActive, 9),
            "(invalid routing context): its routing context is 9, and we have 3",
        ),
        (
            for_context(Kind::AspActive, 3).number(tag::TRAFFIC_MODE, 2),
            "its traffic mode is loadshare, and we have override",
        ),
        (
            key(1, 7, |key| key),
            "for point code 0-0-7 and routing context none, and we have point code 0-0-3",
        ),
    ];
    for (request, cause) in cases {
        net.ask(31, request);
        assert_cause(net, 31, cause);
    }
    net.ask(31, for_context(Kind::AspActive, 3));
    net.run(ms(5000));
    net.ask(31, message(Kind::AspInactive));
    // A standby has no fault, and the last error stays.
    let found = detail(net, 31);
    assert_eq!(
        (found.cause, found.row.last_error_age, found.uptime_seconds),
        (None, Some(5), Some(5))
    );
    assert_eq!(found.memberships[0].asp_state.as_deref(), Some("inactive"));
    assert_eq!(
        Vec::from_iter(found.events.iter().rev().take(2).map(|event| (&*event.text, event.age))),
        [("it is inactive", 0), ("it is active", 5)]
    );
}

#[test]
fn a_standby_whose_first_asp_up_was_refused_has_no_fault() {
    let net = &mut Net::new(&(link(31, "asp_identifier = 4") + &linkset(3, &[31], "")));
    net.ask(31, message(Kind::AspUp));
    net.ask(31, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 4));
    assert_eq!(detail(net, 31).cause, None);
    net.ask(31, message(Kind::Error).number(tag::ERROR_CODE, 6));
    assert_eq!(detail(net, 31).cause, None);
}

#[test]
fn as_an_asp_we_name_what_the_gateway_ignores_or_refuses() {
    let net = &mut Net::new(&(link(31, ASP) + &linkset(3, &[31], "")));
    net.run(ms(2100));
    assert_cause(net, 31, "the peer has not accepted our ASP Up");
    net.ask(31, message(Kind::AspUp));
    assert_cause(net, 31, "both ends are ASPs");
    net.ask(31, message(Kind::AspUpAck));
    net.ask(31, message(Kind::Error).number(tag::ERROR_CODE, 0x19));
    // The symptom that follows does not hide it.
    net.run(ms(5000));
    assert_cause(net, 31, "error 0x19 (invalid routing context): our routing context is 3");
    assert_eq!(detail(net, 31).events.pop().unwrap().count, 2);
}

#[test]
fn a_neighbours_wrong_link_test_is_named_through_the_failures_that_follow() {
    let test = |code| Signal::Link(code, LinkSignal::Test(vec![1]));
    let cases = [
        (
            (5, 2, 0),
            3,
            "is from 0-0-5 to 0-0-2 with link code 3, and we expect one from 0-0-5 to 0-0-2 with link code 0",
        ),
        ((6, 2, 0), 0, "is from 0-0-6 to 0-0-2 with link code 0, and we expect one from 0-0-5"),
        ((5, 7, 0), 0, "is for point code 0-0-7, and ours is 0-0-2"),
        ((5, 2, 2), 0, "have network indicator 2, and network intl has 0"),
    ];
    for ((opc, dpc, ni), code, cause) in cases {
        let net = &mut Net::new(&neighbour(5, &[50], ""));
        net.restart(50);
        net.mtp(50).answers_tests = false;
        net.run(ms(4000));
        let (label, data) = test(code).emit(Default::default(), ni, PointCode(opc), PointCode(dpc));
        net.mtp(50).send(label, &data);
        net.run(ms(20_000));
        assert_cause(net, 50, cause);
    }
    let net = &mut Net::new(&neighbour(5, &[50], ""));
    net.restart(50);
    net.mtp(50).answers_tests = false;
    net.run(ms(20_000));
    assert_cause(
        net,
        50,
        "the link test is not answered; check `adjacent` and `slc`: ours is from 0-0-2 to 0-0-5 with link code 0",
    );
}

#[test]
fn an_active_links_wrong_labels_are_its_last_error_and_its_events_are_bounded() {
    let net = &mut Net::new(&servers(&[(1, &[11], ""), (3, &[31], "")]));
    net.activate(&[11, 31]);
    net.pass(11, Label { ni: 2, ..label(1, 3, Si::ISUP, 0) }, &isup(0));
    assert!(detail(net, 11).row.last_error.unwrap().contains("network indicator 2"));
    (100..200).for_each(|dpc| net.send(11, dpc, 0..1));
    let found = detail(net, 11);
    assert!(
        found
            .row
            .last_error
            .unwrap()
            .starts_with("no route leads to 0-24-7, for the peer's MSU from 0-0-1")
    );
    assert_eq!((found.cause, found.events.len()), (None, 32));
}
