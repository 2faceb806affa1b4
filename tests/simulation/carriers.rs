//! What other vendors' M3UA does: extra parameters, standbys, double exchanges, audits and reports.

use sigrelay_counters::{Counter, Fault};
use sigrelay_wire::m3ua::{Builder, Context, Kind, tag};
use sigrelay_wire::mtp3::Si;

use crate::neighbour::route;
use crate::network::*;
use crate::servers::{for_context, key, message};
use crate::transfer::NOTHING;

pub const ASP: &str = "role = 'asp'\nconnect = true";
pub const DOUBLE: &str = "role = 'ipsp'\nexchange = 'double'";

pub fn registered(context: u32) -> Builder {
    message(Kind::RegisterAck).nested(tag::REGISTRATION_RESULT, |result| {
        result
            .number(tag::LOCAL_KEY_IDENTIFIER, 1)
            .number(tag::REGISTRATION_STATUS, 0)
            .number(tag::ROUTING_CONTEXT, context)
    })
}

fn about(kind: Kind, codes: impl IntoIterator<Item = u32>) -> Builder {
    message(kind).numbers(tag::AFFECTED, codes)
}

/// ASPs at 1 and 4, and a carrier at 3 whose ASP we are. Returns what it heard as we became active.
fn with_carrier(more: &str) -> (Net, Vec<String>) {
    let ours = servers(&[(1, &[11], ""), (4, &[41], "recovery_timeout = '0s'")]);
    let mut net = Net::new(&[&ours, &link(31, ASP), &linkset(3, &[31], ""), more].concat());
    net.activate(&[11, 41]);
    net.ask(31, message(Kind::AspUpAck));
    let heard = net.ask(31, for_context(Kind::AspActiveAck, 3));
    net.forget();
    (net, heard)
}

#[test]
fn a_parameter_that_a_message_does_not_list_is_skipped_whatever_it_holds() {
    let links = link(11, "registration = true") + &link(31, &format!("{ASP}\nregistration = true"));
    let mut net =
        Net::new(&[links, linkset(1, &[11], ""), linkset(3, &[31], ""), route(9, 3, 1)].concat());
    let odd = |message: Builder| {
        let message = message.number(tag::CONGESTION, 9).value(tag::USER_CAUSE, &[1]);
        message.value(tag::INFO, b"hello").value(tag::ERROR_CODE, &[]).value(tag::ERROR_CODE, &[])
    };
    net.forget();
    let exchanges = [
        (11, message(Kind::AspUp).number(tag::ROUTING_CONTEXT, 99), "AspUpAck"),
        (11, key(1, 1, |key| key.value(tag::INFO, b"key")), "RegisterAck key=1 result=0 rc=1"),
        (11, for_context(Kind::AspActive, 1).number(tag::APPEARANCE, 7), "AspActiveAck rc=1"),
        (31, message(Kind::AspUpAck), "Register key=1 rc=3 dpc=2"),
        (31, registered(3), "AspActive rc=3"),
        (31, for_context(Kind::AspActiveAck, 3), "Daud rc=3 pc=9"),
    ];
    for (host, request, answer) in exchanges {
        assert_eq!(net.ask(host, odd(request))[0], answer);
    }
    net.forget();
    assert_eq!(net.ask(31, odd(about(Kind::Duna, [9]))), NOTHING);
    assert_eq!(net[11].heard(), ["Duna rc=1 pc=9"]);
    assert_eq!(net.ask(11, odd(for_context(Kind::Deregister, 1))), ["DeregisterAck result=5 rc=1"]);
    assert_eq!(net.count(Counter::Fault(Fault::BadManagement)), 0);
}

#[test]
fn a_standby_that_may_register_and_does_not_is_told_to_take_over() {
    for is_early in [true, false] {
        let links = link(31, "registration = true") + &link(32, "registration = true");
        let mut net = Net::new(
            &(servers(&[(1, &[11], "")])
                + &links
                + &linkset(3, &[31, 32], "traffic_mode = 'override'")),
        );
        if is_early {
            assert_eq!(net.ask(32, message(Kind::AspUp)), ["AspUpAck"]);
        }
        net.activate(&[11]);
        net.ask(31, message(Kind::AspUp));
        net.ask(31, for_context(Kind::AspActive, 3));
        let heard =
            if is_early { net[32].heard() } else { net.ask(32, message(Kind::AspUp)).split_off(1) };
        assert_eq!(heard, ["Notify active rc=3"]);
        let now = net.sim.now();
        net[31].abort(now);
        net.run(ms(20));
        net.send(11, 3, 0..4);
        assert_eq!(net[32].heard(), ["Notify failure rc=3", "Notify pending rc=3"]);
        net.ask(32, for_context(Kind::AspActive, 3));
        assert_eq!((net[32].serials(), net.drops()), (vec![0, 1, 2, 3], vec![]));
    }
}

#[test]
fn an_asp_is_told_of_all_its_servers_once_it_has_had_time_to_register() {
    let mut net = Net::new(
        &[link(31, "registration = true"), linkset(3, &[31], ""), linkset(5, &[31], "")].concat(),
    );
    net.ask(31, message(Kind::AspUp));
    net.run(ms(2900));
    assert_eq!(net[31].heard(), NOTHING);
    net.run(ms(200));
    assert_eq!(net[31].heard(), ["Notify inactive rc=3", "Notify inactive rc=5"]);
    // One that registers hears of its own server alone.
    net.ask(31, message(Kind::AspDown));
    net.ask(31, message(Kind::AspUp));
    assert_eq!(net.ask(31, key(1, 5, |key| key))[1..], ["Notify inactive rc=5"]);
    net.run(ms(5000));
    assert_eq!(net[31].heard(), NOTHING);
}

#[test]
fn in_a_double_exchange_each_direction_has_its_own_requests_and_context() {
    let mut net = Net::new(
        &(servers(&[(1, &[11], "")])
            + &link(31, DOUBLE)
            + &linkset(3, &[31], "peer_routing_context = 32\nrecovery_timeout = '0s'")),
    );
    assert_eq!(net[31].heard(), ["AspUp"]);
    net.activate(&[11]);
    assert_eq!(net.ask(31, message(Kind::AspUpAck)), ["AspActive rc=32"]);
    assert_eq!(net.ask(31, for_context(Kind::AspActiveAck, 32)), NOTHING);
    let crossing = |net: &mut Net| {
        for routing_context in [Some(32), Some(3), None] {
            let context = Context { routing_context, ..Context::default() };
            assert!(net[31].try_send_data(context, label(3, 1, Si::ISUP, 0), &isup(0)));
        }
        net.send(11, 3, 0..1);
        (net[11].serials().len(), net[31].received.pop().map(|msu| msu.context.routing_context))
    };
    assert_eq!(crossing(&mut net), (3, None));
    // Its own ASP Up is optional, and leaves our direction alone.
    assert_eq!(
        net.ask(31, for_context(Kind::AspActive, 3)),
        ["AspActiveAck rc=3", "Notify active rc=3"]
    );
    assert_eq!(crossing(&mut net), (3, Some(Some(3))));
    net.ask(31, for_context(Kind::AspInactive, 3));
    assert_eq!(crossing(&mut net), (3, None));
    assert_eq!(net.ask(31, message(Kind::AspUp)), ["AspUpAck", "Notify inactive rc=3"]);
    assert_eq!(net.ask(31, for_context(Kind::AspActive, 9)), ["Error code=0x19 rc=9"]);
    assert_eq!(
        net.ask(31, for_context(Kind::Daud, 32).number(tag::AFFECTED, 1)),
        ["Dava rc=3 pc=1"]
    );
    // It may have only one ASP state, and so have forgotten that we were active.
    assert_eq!(net.ask(31, message(Kind::AspDown)), ["AspDownAck"]);
    assert_eq!(net.ask(31, message(Kind::AspUp)), ["AspUpAck", "Notify inactive rc=3", "AspUp"]);
    net.ask(31, for_context(Kind::AspActive, 3));
    net.ask(31, message(Kind::AspDownAck));
    assert_eq!(crossing(&mut net), (0, None));
}

#[test]
fn a_carrier_is_told_of_our_points_when_it_audits_or_sends_and_again_when_they_return() {
    let (mut net, _) = with_carrier("");
    net.ask(41, message(Kind::AspInactive));
    assert_eq!(net[31].heard(), NOTHING);
    assert_eq!(
        net.ask(31, about(Kind::Daud, [1, 2, 4, 77])),
        ["Dava rc=3 pc=1 pc=2", "Duna rc=3 pc=4 pc=77"]
    );
    net.ask(41, message(Kind::AspActive));
    assert_eq!(net[31].heard(), ["Dava rc=3 pc=4"]);

    net.ask(41, message(Kind::AspInactive));
    net.send(31, 4, 0..5);
    assert_eq!(net[31].heard(), ["Duna rc=3 pc=4"]);
    net.ask(41, message(Kind::AspActive));
    assert_eq!(net[31].heard(), ["Dava rc=3 pc=4"]);

    // While we are down, the correction waits.
    net.ask(41, message(Kind::AspInactive));
    net.ask(31, about(Kind::Daud, [4]));
    net.ask(31, message(Kind::AspDownAck));
    net.ask(41, message(Kind::AspActive));
    net.run(ms(2100));
    assert_eq!(net[31].heard(), ["AspUp"]);
    net.ask(31, message(Kind::AspUpAck));
    assert_eq!(net.ask(31, for_context(Kind::AspActiveAck, 3)), ["Dava rc=3 pc=4"]);
}

#[test]
fn an_asp_that_registers_is_not_told_early_when_it_restarts() {
    let mut net = Net::new(&(link(31, "registration = true") + &linkset(3, &[31], "")));
    for request in [
        message(Kind::AspUp),
        key(1, 3, |key| key),
        for_context(Kind::AspActive, 3),
        message(Kind::AspDown),
    ] {
        net.ask(31, request);
    }
    assert_eq!(net.ask(31, message(Kind::AspUp)), ["AspUpAck"]);
}

#[test]
fn the_reports_of_an_stp_are_forgotten_when_they_are_no_longer_accepted() {
    let text = |setting| servers(&[(1, &[11], ""), (3, &[31], setting)]) + &route(9, 3, 1);
    let mut net = Net::new(&text("accept_ssnm = true"));
    net.activate(&[11, 31]);
    net.ask(31, about(Kind::Duna, [9]));
    net.reload(&text(""));
    assert_eq!(net[11].heard(), ["Duna rc=1 pc=9", "Dava rc=1 pc=9"]);
}

#[test]
fn an_stp_that_is_our_asp_moves_traffic_to_the_backup_route() {
    let linksets = servers(&[(1, &[11], ""), (3, &[31], "accept_ssnm = true"), (4, &[41], "")]);
    let mut net = Net::new(&[linksets, route(9, 3, 1), route(9, 4, 2)].concat());
    net.activate(&[11, 31, 41]);
    let taker = |net: &mut Net| net.pass(11, label(1, 9, Si::ISUP, 0), &isup(0))[0].0;
    for (kind, host) in [(Kind::Duna, 41), (Kind::Dava, 31), (Kind::Drst, 41)] {
        assert!(net.ask(31, about(kind, [9])).iter().all(|said| said.starts_with("Daud")));
        assert_eq!(taker(&mut net), host);
    }
    // It has no route to 1, and 4 may say nothing.
    net.ask(31, about(Kind::Duna, [1]));
    assert_eq!(net.pass(41, label(4, 1, Si::ISUP, 0), &isup(0))[0].0, 11);
    assert_eq!(net.ask(41, about(Kind::Duna, [9])), ["Error code=0x6"]);
    net.run(ms(5000));
    assert_eq!(net[31].heard(), ["Daud rc=3 pc=9"]);
}

fn codes_in(heard: &[String]) -> usize {
    heard.iter().map(|said| said.matches("pc=").count()).sum()
}

#[test]
fn a_default_route_is_not_audited_and_a_storm_of_reports_is_not_passed_on() {
    let routes = [route("'*'", 3, 1), route(9, 3, 1), route("'0-2-*'", 3, 1)].concat()
        + "[[translation]]\nprefix = '9'\nto = { point_code = 15970 }\n";
    let (mut net, heard) = with_carrier(&routes);
    assert_eq!(heard, [format!("Daud rc=3 pc=9 pc={}", 3 << 24 | 16)]);
    for first in (1000..16_000).step_by(250) {
        net[31].send(about(Kind::Duna, first..first + 250));
        net.run(ms(20));
    }
    net.run(ms(5000));
    let (announced, audited) = (codes_in(&net[11].heard()), codes_in(&net[31].heard()));
    assert!(announced < 600 && (1..=200).contains(&audited), "{announced} {audited}");
    net.ask(11, message(Kind::AspInactive));
    assert!(codes_in(&net.ask(11, for_context(Kind::AspActive, 1))) < 100);
    assert!(codes_in(&net.ask(11, about(Kind::Daud, [14 << 24]))) < 100);

    // What traffic needs is announced, and audited until it is back.
    net.send(11, 15_990, 0..1);
    assert_eq!(
        (net[11].heard().pop().unwrap(), net[31].received.len()),
        ("Duna rc=1 pc=15990".into(), 0)
    );
    for _ in 0..3 {
        net.run(ms(5000));
        assert!(net[31].heard().concat().contains("pc=15990"));
    }
    net.ask(31, about(Kind::Dava, [15_990]));
    assert_eq!(net[11].heard(), ["Dava rc=1 pc=15990"]);
    // So is what an ASP has audited, and what a translation leads to.
    assert_eq!(net.ask(11, about(Kind::Daud, [15_980])).pop().unwrap(), "Duna rc=1 pc=15980");
    for code in [15_980, 15_970] {
        net.ask(31, about(Kind::Dava, [code]));
        assert_eq!(net[11].heard(), [format!("Dava rc=1 pc={code}")]);
    }
    // The others take turns, so a lost DAVA is not for ever.
    net.run(ms(5000 * 130));
    assert!(net[31].heard().concat().contains("pc=15991"));
}

#[test]
fn nor_is_a_storm_of_answers_about_a_default_route_that_is_prohibited() {
    let (mut net, _) = with_carrier(&route("'*'", 3, 1));
    let whole = 14 << 24;
    assert_eq!(net.ask(31, about(Kind::Duna, [whole])), NOTHING);
    net.run(ms(5000));
    assert!(net[31].heard().concat().contains(&format!("pc={whole}")));
    net.forget();
    for first in (1000..4000).step_by(250) {
        net[31].send(about(Kind::Dava, first..first + 250));
        net.run(ms(20));
    }
    net.run(ms(10_000));
    assert!((1..=300).contains(&codes_in(&net[11].heard())));
    assert!(!net[31].heard().concat().contains(&format!("pc={whole}")));
}

#[test]
fn beat_waits_for_asp_up_and_ends_with_asp_down() {
    let mut net = Net::new(&(link(11, "beat_interval = '500ms'") + &linkset(1, &[11], "")));
    for _ in 0..2 {
        net.run(ms(5000));
        assert_eq!((net[11].heard(), net.states()), (vec![], vec!["11 connected".into()]));
        net.ask(11, message(Kind::AspUp));
        net.run(ms(600));
        assert_eq!(net.ask(11, message(Kind::AspDown)), ["Beat", "AspDownAck"]);
    }
}
