//! Route state and congestion (RFC 4666 4.5).

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_wire::m3ua::{Builder, Kind, tag};
use sigrelay_wire::mtp3::{Label, Si};

use crate::network::*;

fn about(kind: Kind, affected: u32) -> Builder {
    Builder::new(kind).number(tag::AFFECTED, affected)
}

fn route(destination: u32, via: u32, priority: u8) -> String {
    format!("[[route]]\ndestination = {destination}\nvia = '{via}'\npriority = {priority}\n")
}

#[test]
fn a_destination_is_unavailable_until_its_link_has_come_up() {
    let mut net = Net::new(&(servers(&[(1, &[11], ""), (3, &[31], "")]) + &route(8, 3, 1)));
    // This peer uses no routing context, and is sent none.
    net.ask(11, Builder::new(Kind::AspUp));
    assert_eq!(net.ask(11, Builder::new(Kind::AspActive)), ["AspActiveAck", "Notify active"]);
    net.ask(31, Builder::new(Kind::AspUp));
    net.send(11, 8, 0..20);
    net.send(11, 99, 0..1);
    assert_eq!(net[11].heard(), ["Duna pc=8", "Duna pc=99"]);
    assert_eq!(net.drops(), [(Reason::NoRoute, 1), (Reason::Unavailable, 20)]);
    net.ask(31, Builder::new(Kind::AspActive));
    assert_eq!(net[11].heard(), ["Dava pc=3 pc=8"]);
    net.send(31, 1, 0..1);
    assert_eq!(net[11].received[0].context.routing_context, None);

    let audit = Builder::new(Kind::Daud).numbers(tag::AFFECTED, [2, 99, 3 << 24 | 8, 3 << 24 | 64]);
    assert_eq!(net.ask(11, audit), ["Dava pc=2 pc=8", &format!("Duna pc={} pc=99", 3 << 24 | 64)]);
    net[11].send_data(label(1, 2, Si::ISUP, 0), &isup(0));
    net.run(ms(5));
    assert_eq!(net[11].heard(), ["Dupu pc=2 user=0x10005"]);

    net.ask(11, Builder::new(Kind::AspInactive));
    assert_eq!(
        net.ask(11, Builder::new(Kind::AspActive))[2],
        "Dava pc=3 pc=8",
        "it may have missed one"
    );
}

/// Point code 8 lies behind two gateways, to which the node is an ASP.
fn behind_gateways() -> Net {
    let upstream = |host: u8| {
        link(host, "role = 'asp'\nconnect = true") + &linkset((host / 10).into(), &[host], "")
    };
    let mut net = Net::new(
        &(servers(&[(1, &[11], "")])
            + &upstream(31)
            + &upstream(41)
            + &route(8, 3, 1)
            + &route(8, 4, 2)),
    );
    for host in [31, 41] {
        net.ask(host, Builder::new(Kind::AspUpAck));
        assert_eq!(
            net.ask(host, Builder::new(Kind::AspActiveAck)),
            [format!("Daud rc={} pc=8", host / 10)]
        );
    }
    net.activate(&[11]);
    net
}

#[test]
fn what_gateways_say_moves_traffic_and_reaches_the_asps() {
    let mut net = behind_gateways();
    let steps: [(_, _, _, _, &[&str]); 6] = [
        (31, Kind::Drst, 8, [0, 1], &[]),
        (41, Kind::Duna, 8, [1, 0], &["Drst rc=1 pc=8"]),
        (31, Kind::Duna, 3 << 24 | 15, [0, 0], &["Duna rc=1 pc=8", "Duna rc=1 pc=8"]),
        (41, Kind::Dava, 8, [0, 1], &["Dava rc=1 pc=8"]),
        (31, Kind::Dava, 8, [1, 0], &[]),
        // A gateway has no say over a destination that is not behind it.
        (31, Kind::Duna, 4, [1, 0], &[]),
    ];
    for (host, kind, affected, shares, told) in steps {
        net.ask(host, about(kind, affected));
        net.send(11, 8, 0..1);
        assert_eq!([31, 41].map(|host| net[host].serials().len()), shares, "{kind:?} from {host}");
        assert_eq!(net[11].heard(), told);
    }
    net.ask(31, about(Kind::Duna, 8));
    net.run(ms(10_000));
    assert_eq!((net[31].heard(), net[41].heard().len()), (vec!["Daud rc=3 pc=8".to_owned(); 2], 0));

    net.ask(41, about(Kind::Dupu, 8).number(tag::USER_CAUSE, 0x2_0005));
    assert_eq!(net[11].heard(), ["Dupu rc=1 pc=8 user=0x20005"]);
    assert_eq!(
        net.ask(41, about(Kind::Dupu, 1 << 24 | 8).number(tag::USER_CAUSE, 5)),
        ["Error code=0x11"]
    );
}

#[test]
fn a_gateways_congestion_is_passed_to_senders_until_it_ages() {
    let mut net = behind_gateways();
    net.ask(41, about(Kind::Scon, 8));
    net.send(11, 8, 0..1);
    assert_eq!(net[11].heard().len(), 0, "that route is not in use");
    net.ask(31, about(Kind::Scon, 8).number(tag::CONGESTION, 2));
    net.send(11, 8, 0..50);
    assert_eq!(
        net.ask(11, about(Kind::Daud, 8)),
        ["Scon rc=1 pc=8 level=2", "Scon rc=1 pc=8 level=2", "Dava rc=1 pc=8"]
    );
    net.run(ms(3200));
    assert_eq!(
        (net[11].heard(), net[31].serials().len()),
        (vec!["Scon rc=1 pc=8 level=0".into()], 51)
    );
}

#[test]
fn a_full_queue_raises_congestion_discards_by_priority_and_abates() {
    for pending in [false, true] {
        let text =
            servers(&[(1, &[11], ""), (3, &[31], "recovery_timeout = '60s'"), (4, &[41], "")]);
        let mut net =
            Net::new(&format!("congestion = 'priorities'\n[sctp]\nsend_buffer = 100000\n{text}"));
        net.activate(&[11, 31, 41]);
        if pending {
            net.ask(31, Builder::new(Kind::AspInactive));
        } else {
            net[31].association().pause(true);
        }
        for round in 0..90 {
            net.send(11, 3, round * 100..round * 100 + 100);
            net.send(11, 4, 0..10);
        }
        let mut levels = net[11].heard();
        levels.dedup();
        assert_eq!(levels, [1, 2, 3].map(|level| format!("Scon rc=1 pc=3 level={level}")));
        let [(Reason::Congestion, discarded)] = net.drops()[..] else {
            panic!("{:?}", net.drops())
        };
        net[11].send_data(Label { priority: 1, ..label(1, 3, Si::ISUP, 0) }, &isup(9999));
        net.run(ms(20));

        net[31].association().pause(false);
        net[31].send(Builder::new(Kind::AspActive));
        net.run(ms(2000));
        assert_eq!(net[11].heard().last().unwrap(), "Scon rc=1 pc=3 level=0");
        let mut serials = net[31].serials();
        serials.sort_unstable();
        assert_eq!(serials, (0..9000 - discarded as u32).chain([9999]).collect::<Vec<_>>());
        assert_eq!(net[41].serials().len(), 900, "a stalled peer stalls no other");
    }
}

#[test]
fn audits_of_everything_are_limited_by_their_work() {
    let routes: String = (100..4100).map(|destination| route(destination, 3, 1)).collect();
    let mut net = Net::new(&(servers(&[(1, &[11], ""), (3, &[31], "")]) + &routes));
    net.activate(&[11]);
    (0..100).for_each(|_| net[11].send(about(Kind::Daud, 14 << 24)));
    net.run(ms(100));
    assert_eq!(net.count(Counter::Fault(Fault::PuntLimited)), 100 - 60_000 / 4003);
}

#[test]
fn many_asps_are_told_of_many_routes_in_turn_and_before_any_other_message() {
    let hosts = Vec::from_iter(100..140);
    let asps = hosts.iter().map(|&host| link(host, "") + &linkset(host.into(), &[host], ""));
    let routes = (1000..16_000).map(|code| route(code, 3, 1));
    let mut net = Net::new(&(servers(&[(3, &[31], "")]) + &String::from_iter(asps.chain(routes))));
    net.activate(&hosts);
    net.ask(31, Builder::new(Kind::AspUp));
    net[31].send(Builder::new(Kind::AspActive));
    while hosts.iter().all(|&host| net[host].management.is_empty()) {
        net.run(ms(1));
    }
    let untold =
        Vec::from_iter(hosts.iter().copied().filter(|&host| net[host].management.is_empty()));
    assert!(untold.len() > 20, "{untold:?}");
    let asking = Vec::from_iter(untold.into_iter().step_by(4));
    asking.iter().for_each(|&host| net[host].send(Builder::new(Kind::Beat)));
    net.run(ms(500));
    for host in hosts {
        let heard = net[host].heard();
        assert_eq!(heard.concat().matches("pc=").count(), 15_001);
        assert_eq!(heard.last().unwrap() == "BeatAck", asking.contains(&host));
    }
}
