//! M3UA and SUA links that leave service: by an operator, by the file, or as the node stops.

use sigrelay_counters::Reason;
use sigrelay_sctp::{Ending, Event};
use sigrelay_signalling::Action;
use sigrelay_wire::m3ua::{Kind, tag};

use crate::carriers::{ASP, DOUBLE, registered};
use crate::neighbour::neighbour;
use crate::network::*;
use crate::servers::{for_context, message};
use crate::transfer::NOTHING;

#[test]
fn an_asp_is_dismissed_only_when_it_has_all_that_it_was_sent() {
    let mut net = Net::new(&servers(&[(1, &[11], ""), (3, &[31, 32], "")]));
    net.activate(&[11, 31, 32]);
    (0..2).for_each(|path| net.cut(31, path, true));
    net.send(11, 3, 0..160);
    net.order(31, Action::Deactivate);
    net.send(11, 3, 160..320);
    (0..2).for_each(|path| net.cut(31, path, false));
    net.sim.run_until(&mut net.actors, ms(900), |(_, peers)| {
        peers.iter().any(|peer| !peer.management.is_empty())
    });
    assert_eq!(net[31].received.len(), 80);
    net.run(ms(20));
    assert_eq!(net[31].heard(), ["AspInactiveAck rc=3", "AspDownAck"]);
    // What it sent before it knew is still taken.
    net.send(31, 1, 0..3);
    assert_eq!((net[32].serials().len(), net[11].serials().len(), net.drops()), (240, 3, vec![]));
    assert_eq!(net.states()[1], "31 deactivated");

    net.restart(31);
    net.run(ms(4000));
    assert_eq!(net.ask(31, message(Kind::AspUp)), ["Error code=0xd"]);
    assert_eq!(net.ask(31, for_context(Kind::AspActive, 3)), ["Error code=0xd rc=3"]);
    net.order(31, Action::Activate);
    net.activate(&[31]);
    net.send(11, 3, 0..16);
    assert_eq!(net[31].serials().len(), 8);
    net.order(31, Action::Inhibit);
    assert_eq!(net.answers().pop(), Some(Err("link 31 is not an M2PA link".into())));
}

#[test]
fn a_standby_takes_over_and_with_none_the_senders_are_told_at_once() {
    let mut net =
        Net::new(&servers(&[(1, &[11], ""), (3, &[31, 32], "traffic_mode = 'override'")]));
    net.activate(&[11, 31]);
    net.ask(32, message(Kind::AspUp));
    net.order(31, Action::Deactivate);
    net.send(11, 3, 0..4);
    assert_eq!((net[32].heard(), net[11].heard()), (vec!["Notify pending rc=3".into()], vec![]));
    net.ask(32, for_context(Kind::AspActive, 3));
    assert_eq!((net[32].serials(), net.drops()), (vec![0, 1, 2, 3], vec![]));
    net.order(32, Action::Deactivate);
    assert_eq!(net[11].heard(), ["Duna rc=1 pc=3"]);
    net.run(ms(3100));
    net.send(32, 1, 0..1);
    assert_eq!(net.drops(), [(Reason::NotActive, 1)]);
}

#[test]
fn our_asp_leaves_in_order_for_each_reason() {
    let ours = servers(&[(1, &[11], "")]);
    let text = |more: &str| {
        format!(
            "{ours}{}{}",
            link(31, &format!("{ASP}\nregistration = true\n{more}")),
            linkset(3, &[31], "")
        )
    };
    for reason in ["operator", "disabled", "removed", "stop"] {
        let mut net = Net::new(&text(""));
        net.activate(&[11]);
        for answer in [message(Kind::AspUpAck), registered(77), for_context(Kind::AspActiveAck, 77)]
        {
            net.ask(31, answer);
        }
        match reason {
            "operator" => net.order(31, Action::Deactivate),
            "disabled" => net.reload(&text("enabled = false")),
            "removed" => net.reload(&ours),
            _ => net.actors.0.slow_path.stop(net.sim.now()),
        }
        net.run(ms(400));
        assert_eq!(net[31].heard(), ["AspInactive rc=77"], "{reason}");
        assert_eq!(net.ask(31, for_context(Kind::AspInactiveAck, 77)), ["Deregister rc=77"]);
        let deregistered = message(Kind::DeregisterAck)
            .nested(tag::DEREGISTRATION_RESULT, |result| {
                result.number(tag::ROUTING_CONTEXT, 77).number(tag::DEREGISTRATION_STATUS, 0)
            });
        net.send(31, 1, 0..1);
        assert_eq!(net.ask(31, deregistered), ["AspDown"]);
        assert_eq!(net.ask(31, message(Kind::AspDownAck)), NOTHING);
        net.run(ms(10_000));
        let stays = matches!(reason, "operator" | "disabled");
        assert_eq!((net[31].heard(), net[11].serials(), net.drops()), (vec![], vec![0], vec![]));
        assert_eq!(net[31].events.contains(&Event::Down(Ending::Shutdown)), !stays, "{reason}");
        if stays {
            if reason == "operator" {
                net.order(31, Action::Activate)
            } else {
                net.reload(&text(""))
            }
            assert_eq!(net[31].heard(), ["AspUp"]);
        }
    }
}

#[test]
fn an_ipsp_leaves_though_its_peer_does_not_answer() {
    for (settings, unasked) in
        [("role = 'ipsp'", &[][..]), (DOUBLE, &["AspInactiveAck rc=3", "AspDownAck"])]
    {
        let mut net =
            Net::new(&(servers(&[(1, &[11], "")]) + &link(31, settings) + &linkset(3, &[31], "")));
        net.activate(&[11, 31]);
        if settings == DOUBLE {
            net.ask(31, message(Kind::AspUpAck));
            net.ask(31, for_context(Kind::AspActiveAck, 3));
        }
        net.order(31, Action::Deactivate);
        assert_eq!(net[11].heard(), ["Duna rc=1 pc=3"]);
        net.run(ms(10_000));
        assert_eq!(net[31].heard(), [unasked, &["AspInactive rc=3", "AspDown"]].concat());
        assert_eq!(net.ask(31, message(Kind::AspUp)), ["Error code=0xd"]);
    }
}

#[test]
fn a_link_of_any_protocol_can_begin_disabled_and_be_enabled_without_a_new_association() {
    let text = |setting: &str| {
        let sua = link(41, &format!("protocol = 'sua'\n{setting}"))
            + "[[linkset]]\nname = 's'\nlinks = '41'\nrouting_context = 4\n[[subsystem]]\nssn = 9\nlinkset = 's'\n";
        let m2pa =
            neighbour(5, &[50], "").replace("[[linkset]]", &format!("{setting}\n[[linkset]]"));
        [link(11, setting), linkset(1, &[11], ""), sua, m2pa].concat()
    };
    let mut net = Net::new(&text("enabled = false"));
    net.run(ms(2000));
    assert_eq!(net.states(), ["11 deactivated", "41 deactivated", "50 deactivated"]);
    assert_eq!([11, 41].map(|host| net.ask(host, message(Kind::AspUp))), [["Error code=0xd"]; 2]);
    net.reload(&text(""));
    net.activate(&[11, 41]);
    net.run(ms(2000));
    assert_eq!(net.states(), ["11 active", "41 active", "50 available"]);
    net.order(41, Action::Deactivate);
    assert_eq!(net[41].heard()[..2], ["AspInactiveAck rc=4", "AspDownAck"]);
    assert!(
        net.actors
            .1
            .iter()
            .flat_map(|peer| &peer.events)
            .all(|event| !matches!(event, Event::Down(_)))
    );
}

#[test]
fn a_late_answer_does_not_bring_a_deactivated_link_back() {
    let mut net = Net::new(&(link(31, ASP) + &linkset(3, &[31], "")));
    net.ask(31, message(Kind::AspUpAck));
    net.ask(31, for_context(Kind::AspActiveAck, 3));
    net.order(31, Action::Deactivate);
    net.run(ms(10_000));
    net.forget();
    for late in [Kind::AspDownAck, Kind::AspUpAck] {
        net[31].send(message(late));
        net.run(ms(5000));
        assert_eq!(net[31].heard(), NOTHING);
    }
}

#[test]
fn an_ipsp_whose_peer_alone_has_asked_stops_sending() {
    let mut net = Net::new(
        &(servers(&[(1, &[11], "")])
            + &link(31, "role = 'ipsp'\nconnect = true")
            + &linkset(3, &[31], "")),
    );
    net.activate(&[11, 31]);
    net.order(31, Action::Deactivate);
    net.send(11, 3, 0..1);
    assert_eq!((net[31].serials(), net.drops()), (vec![], vec![(Reason::Unavailable, 1)]));
}

#[test]
fn a_pending_server_goes_down_when_its_standby_is_deactivated_too() {
    let mut net =
        Net::new(&servers(&[(1, &[11], ""), (3, &[31, 32], "traffic_mode = 'override'")]));
    net.activate(&[11, 31]);
    net.ask(32, message(Kind::AspUp));
    [31, 32].into_iter().for_each(|host| net.order(host, Action::Deactivate));
    assert_eq!(net[11].heard(), ["Duna rc=1 pc=3"]);
}
