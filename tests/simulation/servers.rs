//! ASP and AS state, in each role (RFC 4666 4.3 and 4.4).

use std::time::Duration;

use sigrelay_counters::{Counter, Reason};
use sigrelay_sctp::{Ending, Event};
use sigrelay_wire::m3ua::{Builder, Context, Kind, tag};
use sigrelay_wire::mtp3::Si;

use crate::network::*;

const NOTHING: [&str; 0] = [];

pub fn message(kind: Kind) -> Builder {
    Builder::new(kind)
}

pub fn for_context(kind: Kind, context: u32) -> Builder {
    message(kind).number(tag::ROUTING_CONTEXT, context)
}

fn pair(settings: &str) -> Net {
    Net::new(&servers(&[(1, &[11], ""), (3, &[31, 32, 33], settings)]))
}

#[test]
fn an_asp_comes_up_goes_active_and_leaves() {
    let mut net = pair("");
    assert_eq!(net.ask(11, message(Kind::AspUp)), ["AspUpAck", "Notify inactive rc=1"]);
    assert_eq!(net.ask(11, message(Kind::AspUp)), ["AspUpAck"]);
    let active = for_context(Kind::AspActive, 1).number(tag::TRAFFIC_MODE, 1);
    assert_eq!(net.ask(11, active.clone()), ["AspActiveAck mode=1 rc=1", "Notify active rc=1"]);
    assert_eq!(net.ask(11, active), ["AspActiveAck mode=1 rc=1"]);
    assert_eq!(
        net.ask(11, for_context(Kind::AspInactive, 1)),
        ["AspInactiveAck rc=1", "Notify pending rc=1"]
    );
    net.run(ms(2000));
    assert_eq!(net[11].heard(), ["Notify inactive rc=1"]);
    assert_eq!(net.ask(11, message(Kind::AspDown)), ["AspDownAck"]);
    assert_eq!(net.ask(11, message(Kind::AspDown)), ["AspDownAck"]);

    net[11].send(message(Kind::Beat).value(tag::HEARTBEAT_DATA, b"odd"));
    net.run(ms(5));
    assert_eq!(
        net[11].management,
        [message(Kind::BeatAck).value(tag::HEARTBEAT_DATA, b"odd").finish()]
    );
}

#[test]
fn each_wrong_request_gets_its_error_and_changes_nothing() {
    let mut net = pair("traffic_mode = 'loadshare'");
    assert_eq!(net.ask(31, for_context(Kind::AspActive, 3)), ["Error code=0x6 rc=3"]);
    net.ask(31, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 7));
    assert_eq!(
        net.ask(32, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 7)),
        ["Error code=0xf"]
    );
    let cases = [
        (for_context(Kind::AspActive, 1), "Error code=0x19 rc=1"),
        (message(Kind::AspActive).numbers(tag::ROUTING_CONTEXT, [3, 99]), "Error code=0x19 rc=99"),
        (for_context(Kind::AspInactive, 99), "Error code=0x19 rc=99"),
        (for_context(Kind::AspActive, 3).number(tag::TRAFFIC_MODE, 1), "Error code=0x5 rc=3"),
        (message(Kind::AspActive).number(tag::TRAFFIC_MODE, 4), "Error code=0x5"),
        (for_context(Kind::AspActive, 3).value(tag::TRAFFIC_MODE, &[2]), "Error code=0x12"),
        (for_context(Kind::AspActive, 3).number(tag::ROUTING_CONTEXT, 3), "Error code=0x13"),
        (message(Kind::Daud), "Error code=0x16"),
        (
            message(Kind::Daud).number(tag::APPEARANCE, 5).number(tag::AFFECTED, 1),
            "Error code=0x15 na=5",
        ),
        (
            message(Kind::Scon).number(tag::AFFECTED, 3).number(tag::CONGESTION, 4),
            "Error code=0x11",
        ),
        (message(Kind::Duna).number(tag::AFFECTED, 1), "Error code=0x6"),
        (message(Kind::AspUpAck), "Error code=0x6"),
        (for_context(Kind::Deregister, 3), "Error code=0x3"),
    ];
    for (request, answer) in cases {
        assert_eq!(net.ask(31, request), [answer]);
    }
    let raw: [(u16, &[u8], &[&str]); 6] = [
        (0, &[2, 0, 3, 1, 0, 0, 0, 8], &["Error code=0x1"]),
        (0, &[1, 0, 7, 1, 0, 0, 0, 8], &["Error code=0x3"]),
        (0, &[1, 0, 3, 9, 0, 0, 0, 8], &["Error code=0x4"]),
        (0, &[1, 0, 3], &["Error code=0x7"]),
        (1, &[1, 0, 3, 2, 0, 0, 0, 8], &["Error code=0x9"]),
        // An error, even a malformed one, is never answered.
        (0, &[1, 0, 0, 0, 0, 0, 0, 8], &[]),
    ];
    for (stream, bytes, answer) in raw {
        net[31].association().send(stream, 3, bytes).unwrap();
        net.run(ms(5));
        assert_eq!(net[31].heard(), answer);
    }
    assert_eq!(
        net.ask(31, for_context(Kind::AspActive, 3)),
        ["AspActiveAck rc=3", "Notify active rc=3"]
    );
    assert_eq!(
        net.ask(31, message(Kind::AspUp)),
        ["AspUpAck", "Notify pending rc=3", "Error code=0x6"]
    );
}

#[test]
fn a_required_asp_identifier_is_checked() {
    let mut net = Net::new(&(link(11, "asp_identifier = 5") + &linkset(1, &[11], "")));
    assert_eq!(net.ask(11, message(Kind::AspUp)), ["Error code=0xe"]);
    assert_eq!(
        net.ask(11, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 6)),
        ["Error code=0xf"]
    );
    assert_eq!(net.ask(11, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 5))[0], "AspUpAck");
}

#[test]
fn loadshare_spreads_by_sls_and_override_takes_over() {
    let mut net = pair("");
    net.activate(&[11, 31, 32]);
    net.send(11, 3, 0..32);
    let shares = [31, 32, 33].map(|host| net[host].serials());
    assert_eq!(shares.each_ref().map(Vec::len), [16, 16, 0]);
    assert!(shares.iter().all(|share| share.iter().all(|serial| share.contains(&(serial % 16)))));

    let mut net = pair("traffic_mode = 'override'");
    net.activate(&[11, 31]);
    net.ask(32, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 9));
    assert_eq!(net.ask(32, for_context(Kind::AspActive, 3))[0], "AspActiveAck rc=3");
    assert_eq!(net[31].heard(), ["Notify alternate asp=9 rc=3"]);
    net.send(11, 3, 0..16);
    assert_eq!([31, 32].map(|host| net[host].serials().len()), [0, 16]);
    net.send(31, 1, 0..1);
    net.run(ms(2000));
    net.send(31, 1, 1..2);
    assert_eq!((net[11].serials(), net.drops()), (vec![0], vec![(Reason::NotActive, 1)]));
}

#[test]
fn broadcast_copies_and_tags_the_first_message_after_an_asp_joins() {
    let mut net = pair("traffic_mode = 'broadcast'");
    net.activate(&[11, 31, 32]);
    net.send(11, 3, 0..32);
    let [first, second] = [31, 32].map(|host| {
        net[host].received.iter().map(|msu| msu.context.correlation).collect::<Vec<_>>()
    });
    assert!(
        first == second && first[..16].iter().all(Option::is_some) && first[16..] == [None; 16]
    );
    assert_eq!(net.count(Counter::Originated), 32);
}

#[test]
fn n_plus_k_waits_for_n_and_then_keeps_going() {
    let mut net = pair("min_active = 2");
    net.activate(&[11, 31]);
    net.send(11, 3, 0..1);
    assert_eq!(net.drops(), [(Reason::Unavailable, 1)]);
    net.ask(33, message(Kind::AspUp));
    net.ask(32, message(Kind::AspUp).number(tag::ASP_IDENTIFIER, 2));
    assert_eq!(net.ask(32, for_context(Kind::AspActive, 3))[1], "Notify active rc=3");
    net.forget();
    let now = net.sim.now();
    net[32].abort(now);
    net.run(ms(5));
    assert_eq!(net[33].heard(), ["Notify failure asp=2 rc=3", "Notify insufficient rc=3"]);
    net.send(11, 3, 0..16);
    assert_eq!(net[31].serials().len(), 16);
}

#[test]
fn a_pending_server_queues_until_an_asp_returns_or_the_timer_expires() {
    let mut net = pair("");
    net.activate(&[11, 31]);
    net.ask(31, message(Kind::AspInactive));
    net.send(11, 3, 0..100);
    net.run(ms(1500));
    net.activate(&[32]);
    assert_eq!((net[32].serials(), net.drops()), ((0..100).collect(), vec![]));

    net.ask(32, message(Kind::AspDown));
    net.send(11, 3, 0..7);
    net.run(ms(2000));
    assert_eq!(
        (net.drops(), net[11].heard()),
        (vec![(Reason::RecoveryExpired, 7)], vec!["Duna rc=1 pc=3".into()])
    );
}

#[test]
fn a_link_serves_several_servers_each_with_its_key_and_appearance() {
    let text =
        servers(&[(1, &[11], ""), (4, &[41], "adjacent = 3\nrouting_key = { cic = [2, 31] }")])
            + &link(31, "")
            + &linkset(3, &[31], "network_appearance = 8\nrouting_key = { si = ['isup'] }")
            + &linkset(5, &[31], "");
    let mut net = Net::new(&text);
    net.activate(&[11, 31, 41]);
    for (dpc, si, cic) in [(3, Si::ISUP, 1), (3, Si::ISUP, 2), (5, Si::ISUP, 2), (3, Si(13), 2)] {
        net[11].send_data(label(1, dpc, si, 0), &[cic, 0, 0x10, 0]);
    }
    net.run(ms(5));
    let contexts = |peer: &Peer| {
        peer.received
            .iter()
            .map(|msu| (msu.context.routing_context, msu.context.appearance))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (contexts(&net[31]), contexts(&net[41])),
        (vec![(Some(3), Some(8)), (Some(5), None)], vec![(Some(4), None)])
    );
    assert_eq!((net.drops(), net[11].heard().len()), (vec![(Reason::NoRoute, 1)], 0));

    net.ask(31, for_context(Kind::AspInactive, 5));
    let cases: [(_, _, &[&str]); 5] = [
        (Some(3), Some(8), &[]),
        (Some(3), Some(9), &["Error code=0x15 na=9 rc=3"]),
        (Some(4), None, &["Error code=0x19 rc=4"]),
        (Some(5), None, &["Error code=0x6 rc=5"]),
        (None, None, &["Error code=0x16"]),
    ];
    for (routing_context, appearance, answer) in cases {
        assert!(net[31].try_send_data(
            Context { routing_context, appearance, correlation: None },
            label(3, 1, Si::ISUP, 0),
            &isup(0)
        ));
        net.run(ms(5));
        assert_eq!(net[31].heard(), answer);
    }
    assert_eq!(net[11].received.len(), 1);
}

pub fn key(identifier: u32, dpc: u32, more: impl FnOnce(Builder) -> Builder) -> Builder {
    message(Kind::Register).nested(tag::ROUTING_KEY, |key| {
        more(key.number(tag::LOCAL_KEY_IDENTIFIER, identifier).number(tag::DPC, dpc))
    })
}

#[test]
fn a_registered_server_stays_when_one_of_two_asps_leaves() {
    let links = link(31, "registration = true") + &link(32, "registration = true");
    let mut net = Net::new(
        &(servers(&[(1, &[11], "")])
            + &links
            + &linkset(3, &[31, 32], "traffic_mode = 'loadshare'")),
    );
    net.activate(&[11]);
    assert_eq!(net.ask(31, message(Kind::AspUp)), ["AspUpAck"]);
    let refusals = [
        (key(1, 1 << 14, |key| key), 2),
        (key(1, 3, |key| key.number(tag::APPEARANCE, 1)), 3),
        (key(1, 1, |key| key), 5),
        (key(1, 3, |key| key.value(tag::SERVICE_INDICATORS, &[5])), 6),
        (key(1, 9, |key| key), 7),
        (key(1, 3, |key| key.number(tag::OPC_LIST, 14 << 24)), 7),
        (key(1, 3, |key| key.number(0x020f, 0)), 9),
        (key(1, 3, |key| key.number(tag::TRAFFIC_MODE, 1)), 10),
        (key(1, 3, |key| key.number(tag::ROUTING_CONTEXT, 9)), 11),
    ];
    for (request, status) in refusals {
        assert_eq!(net.ask(31, request), [format!("RegisterAck key=1 result={status} rc=0")]);
    }
    assert_eq!(
        net.ask(31, key(2, 3, |key| key)),
        ["RegisterAck key=2 result=0 rc=3", "Notify inactive rc=3"]
    );
    assert_eq!(net.ask(31, key(3, 3, |key| key)), ["RegisterAck key=3 result=12 rc=3"]);
    // The second is configured at both ends, and has no need to register.
    net.activate(&[31, 32]);

    assert_eq!(net.ask(31, for_context(Kind::Deregister, 3)), ["DeregisterAck result=5 rc=3"]);
    net.ask(31, for_context(Kind::AspInactive, 3));
    let leave = message(Kind::Deregister).numbers(tag::ROUTING_CONTEXT, [3, 3, 9]);
    assert_eq!(net.ask(31, leave), ["DeregisterAck result=0 rc=3 result=4 rc=3 result=2 rc=9"]);
    net.send(11, 3, 0..16);
    assert_eq!((net[32].serials().len(), net[32].heard().len(), net[11].heard().len()), (16, 0, 0));
}

#[test]
fn an_asp_that_names_no_server_is_active_in_those_that_it_registered_for() {
    let mut net = Net::new(
        &(link(31, "registration = true") + &linkset(3, &[31], "") + &linkset(5, &[31], "")),
    );
    net.ask(31, message(Kind::AspUp));
    assert_eq!(net.ask(31, message(Kind::AspActive)), ["Error code=0x1a"]);
    net.ask(31, key(1, 5, |key| key));
    assert_eq!(net.ask(31, message(Kind::AspActive)), ["AspActiveAck", "Notify active rc=5"]);
}

#[test]
fn as_an_asp_it_asks_until_answered_registers_and_stands_by() {
    let asp = link(31, "role = 'asp'\nconnect = true\nregistration = true\nasp_identifier = 4");
    let mut net = Net::new(
        &(servers(&[(1, &[11], "")]) + &asp + &linkset(3, &[31], "traffic_mode = 'override'")),
    );
    net.run(ms(2000));
    assert_eq!(net[31].heard(), ["AspUp asp=4", "AspUp asp=4"]);
    net.activate(&[11]);
    assert_eq!(net.ask(31, message(Kind::AspUpAck)), ["Register mode=1 key=1 rc=3 dpc=2"]);
    let registered = message(Kind::RegisterAck).nested(tag::REGISTRATION_RESULT, |result| {
        result
            .number(tag::LOCAL_KEY_IDENTIFIER, 1)
            .number(tag::REGISTRATION_STATUS, 0)
            .number(tag::ROUTING_CONTEXT, 77)
    });
    assert_eq!(net.ask(31, registered), ["AspActive mode=1 rc=77"]);
    // DATA may overtake the acknowledgement.
    net.send(31, 1, 0..1);
    assert_eq!(net.ask(31, for_context(Kind::AspActiveAck, 77)), NOTHING);
    net.send(11, 3, 0..1);
    assert_eq!(
        (net[11].serials(), net[31].received[0].context.routing_context),
        (vec![0], Some(77))
    );
    assert_eq!(net.ask(31, message(Kind::AspUp)), ["Error code=0x6"]);

    net.forget();
    assert_eq!(net.ask(31, message(Kind::Notify).number(tag::STATUS, 0x2_0002)), NOTHING);
    assert_eq!(net[11].heard(), ["Duna rc=1 pc=3"]);
    assert_eq!(
        net.ask(31, message(Kind::Notify).number(tag::STATUS, 0x1_0004)),
        ["AspActive mode=1 rc=77"]
    );
    net.ask(31, message(Kind::AspDownAck));
    net.run(ms(2000));
    assert_eq!(net[31].heard(), ["AspUp asp=4"]);
}

#[test]
fn an_asp_with_no_routing_context_takes_the_gateways() {
    let asp = link(31, "role = 'asp'\nconnect = true")
        + "[[linkset]]\nname = 'up'\nadjacent = 3\nlinks = ['31']\n";
    let mut net = Net::new(&(servers(&[(1, &[11], "")]) + &asp));
    net.activate(&[11]);
    assert_eq!(net.ask(31, message(Kind::AspUpAck)), ["AspActive"]);
    net.ask(31, for_context(Kind::AspActiveAck, 6));
    assert!(net[31].try_send_data(
        Context { routing_context: Some(6), ..Context::default() },
        label(3, 1, Si::ISUP, 0),
        &isup(5)
    ));
    assert_eq!(net.ask(31, for_context(Kind::Dava, 6).number(tag::AFFECTED, 3)), NOTHING);
    assert_eq!(net[11].serials(), [5]);
}

#[test]
fn either_ipsp_may_begin_and_either_may_end() {
    for connect in [true, false] {
        let ipsp = link(31, &format!("role = 'ipsp'\nconnect = {connect}"));
        let mut net = Net::new(
            &(servers(&[(1, &[11], "")]) + &ipsp + &linkset(3, &[31], "recovery_timeout = '0s'")),
        );
        assert_eq!(net[31].heard(), Vec::from_iter(connect.then_some("AspUp")));
        net.activate(&[11]);
        if connect {
            assert_eq!(net.ask(31, message(Kind::AspUpAck))[0], "AspActive rc=3");
            net.ask(31, for_context(Kind::AspActiveAck, 3));
        } else {
            net.activate(&[31]);
        }
        net.run(ms(5000));
        net.send(11, 3, 0..1);
        net.send(31, 1, 1..2);
        assert_eq!(
            (net[31].serials(), net[11].serials(), net[31].heard().len()),
            (vec![0], vec![1], 0)
        );
        net.ask(31, message(if connect { Kind::AspInactive } else { Kind::AspDownAck }));
        net.send(11, 3, 0..1);
        assert_eq!(net.drops(), [(Reason::Unavailable, 1)]);
    }
}

#[test]
fn silence_ends_an_association_with_beat_on_and_data_does_not() {
    let mut net = Net::new(&(link(11, "beat_interval = '1s'") + &linkset(1, &[11], "")));
    net.activate(&[11]);
    for _ in 0..5 {
        net.send(11, 1, 0..1);
        net.run(ms(980));
    }
    assert_eq!(
        (net[11].heard(), &net[11].events[..]),
        (vec!["Beat".to_owned(); 5], &[Event::Up][..])
    );
    net.run(ms(2000));
    assert!(matches!(net[11].events[1], Event::Down(Ending::AbortedByPeer(_))));
}

#[test]
fn a_peer_with_one_stream_cannot_become_active() {
    let mut net = Net::new(&(link(11, "") + &linkset(1, &[11], "")));
    net.vanish(11);
    let mut script = net.sim.network.port(&["198.51.100.11".parse().unwrap()]);
    let envelope = sigrelay_io::Envelope {
        local: "198.51.100.11".parse().unwrap(),
        remote: "198.51.100.1".parse().unwrap(),
        udp_port: 0,
    };
    let mut exchange = |tag: u32, kind: u8, flags: u8, value: &[u8]| {
        let mut packet = [0; 300];
        let header = sigrelay_wire::sctp::Header { source_port: 3011, destination_port: 2905, tag };
        let length =
            header.emit(&mut packet, |out| _ = out.value(u16::from_be_bytes([kind, flags]), value));
        sigrelay_wire::sctp::set_checksum(&mut packet[..length]);
        net.sim.network.send(&envelope, &packet[..length]);
        net.run(ms(5));
        let mut burst = sigrelay_io::Burst::new();
        script.receive(Duration::MAX, &mut burst);
        burst.packets().last().unwrap().bytes.to_vec()
    };
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    let answer = exchange(0, 1, 0, &words(&[7, 9000, 0x1_0001, 0]));
    let tag = u32::from_be_bytes(answer[16..20].try_into().unwrap());
    // After the fixed part and two addresses.
    exchange(tag, 10, 0, &answer[52..]);
    exchange(tag, 0, 3, &[words(&[0, 0, 3]), message(Kind::AspUp).finish()].concat());
    let answer =
        exchange(tag, 0, 3, &[words(&[1, 1, 3]), message(Kind::AspActive).finish()].concat());
    assert!(answer.windows(8).any(|parameter| parameter == [0, 0x0c, 0, 8, 0, 0, 0, 0x0d]));
}
