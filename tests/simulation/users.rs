//! A program as the user of a subsystem, and connections under abuse.

use std::time::Duration;

use sigrelay::{
    ConnectionId, Datagram, Ending, Indication, Party, PointCode, PointStatus, ReleaseCause,
    Request, Ssn, Subsystem,
};
use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_wire::mtp3::{Si, Variant};
use sigrelay_wire::sccp::{Connection, Kind, Service};

use crate::network::*;
use crate::sccp::{FROM, gateway, hex, relay, udt, unitdata};
use crate::segments::read;

pub const OWN: &str = "42 fe";

fn attach(net: &mut Net) -> Result<Subsystem, String> {
    net.actors.0.slow_path.attach(net.sim.now(), "intl", Ssn(254))
}

fn with_user(more: &str) -> (Net, Subsystem) {
    let mut net = gateway(&format!("[[subsystem]]\nssn = 254\n{more}"));
    let user = attach(&mut net).unwrap();
    ask(&mut net, &user, Request::State { in_service: true });
    (net, user)
}

fn heard(user: &Subsystem) -> Vec<Indication> {
    std::iter::from_fn(|| user.receive(Duration::ZERO).unwrap()).collect()
}

fn ask(net: &mut Net, user: &Subsystem, request: Request) -> Vec<Indication> {
    user.request(request).unwrap();
    net.run(ms(5));
    heard(user)
}

pub fn send(net: &mut Net, message: &str) {
    net[11].send_data(label(1, 2, Si::SCCP, 0), &hex(message));
    net.run(ms(5));
}

/// The kind, the cause or class, and the source reference of each that has come to this host.
pub fn connection_messages(net: &mut Net, host: u8) -> Vec<(Kind, u8, String)> {
    let summary = |bytes: &[u8]| {
        let Connection { kind, value, source, .. } =
            Connection::parse(Variant::Itu, bytes).unwrap();
        (kind, value, format!("{:06x}", source.0.swap_bytes() >> 8))
    };
    net[host].received.drain(..).map(|one| summary(&one.data)).collect()
}

/// Returns the user's name for it, and the node's reference.
fn accept(net: &mut Net, user: &Subsystem, reference: &str) -> (ConnectionId, String) {
    send(net, &format!("01 {reference} 02 02 00 02 {OWN}"));
    let [Indication::Connect { connection, .. }] = heard(user)[..] else { panic!() };
    ask(net, user, Request::ConnectResponse { connection, responding: None, data: Vec::new() });
    (connection, connection_messages(net, 11).remove(0).2)
}

const CONGESTED: Ending = Ending::Released(ReleaseCause::NETWORK_CONGESTION);

#[test]
fn a_reply_is_translated_and_a_user_that_goes_leaves_nothing_behind() {
    let (ref mut net, user) = with_user("");
    assert!(attach(net).is_err_and(|why| why.contains("has a user")));
    assert_eq!(relay(net, 0, &udt(OWN, "13 0300 07 00 12 04 991900", "aa")), None);
    let [Indication::Unitdata(datagram)] = &heard(&user)[..] else { panic!() };
    ask(net, &user, Request::Unitdata(datagram.reply(vec![0xbb])));
    assert_eq!(
        net[11].received.pop().unwrap().data,
        unitdata("09 00", [FROM, "43 0200 fe", "bb"], "")
    );

    let (_, reference) = accept(net, &user, "000001");
    relay(net, 0, &udt(OWN, FROM, "cc"));
    drop(user);
    net.run(ms(5));
    let last = Vec::from_iter(net[11].received.drain(..).map(|one| one.data));
    assert!(last.contains(&hex(&format!("04 000001 {reference} 08 00"))), "{last:02x?}");
    assert!(last.iter().any(|bytes| bytes[0] == 0x0a
        && read(bytes).service == Service::Returned(3)
        && read(bytes).data == [0xcc]));

    // One that was never in service can still have asked for a connection.
    let user = attach(net).unwrap();
    let called = Party::subsystem(PointCode(3), Ssn(6));
    ask(
        net,
        &user,
        Request::Connect {
            connection: ConnectionId::outgoing(1),
            called,
            calling: None,
            data: Vec::new(),
        },
    );
    let reference = connection_messages(net, 31).remove(0).2;
    net[31].send_data(label(3, 2, Si::SCCP, 0), &hex(&format!("02 {reference} 000002 02 00")));
    net.run(ms(5));
    drop(user);
    net.run(ms(5));
    assert_eq!(connection_messages(net, 31), [(Kind::Released, 8, reference)]);
}

#[test]
fn a_user_that_does_not_read_is_congested_and_sees_no_gap() {
    let (ref mut net, user) = with_user("");
    let (connection, reference) = accept(net, &user, "000001");
    for _ in 0..8191 {
        net[11].send_data(label(1, 2, Si::SCCP, 0), &udt(OWN, FROM, "aa"));
    }
    net.run(ms(500));
    for message in ["06 R 00 01 01 01", "06 R 00 01 01 02", "04 R 000001 00 00"] {
        net[11].send_data(label(1, 2, Si::SCCP, 0), &hex(&message.replace('R', &reference)));
    }
    net[11].send_data(label(1, 2, Si::SCCP, 0), &udt(OWN, FROM, "bb"));
    net.run(ms(5));
    assert_eq!(
        net[11].received.pop().unwrap().data,
        unitdata("0a 02", [FROM, "43 0200 fe", "bb"], "")
    );
    let cause = Ending::Released(ReleaseCause::SUBSYSTEM_CONGESTION);
    assert_eq!(
        heard(&user)[8191..],
        [
            Indication::Data { connection, data: vec![1] },
            Indication::Disconnect { connection, cause, responding: None, data: vec![] }
        ]
    );
}

#[test]
fn a_full_table_refuses_a_connection_and_harms_no_other() {
    let (ref mut net, user) = with_user("[sccp]\nconnections = 2\n");
    let [(first, reference), (second, _)] =
        ["000001", "000002"].map(|reference| accept(net, &user, reference));
    assert_eq!(
        relay(net, 0, &hex(&format!("01 000003 02 02 00 02 {OWN}"))),
        Some((1, hex("03 000003 07 00")))
    );
    send(net, &format!("06 {reference} 00 01 01 aa"));
    assert_eq!(heard(&user), [Indication::Data { connection: first, data: vec![0xaa] }]);
    ask(
        net,
        &user,
        Request::Disconnect { connection: second, cause: Ending::NORMAL, data: Vec::new() },
    );
    let released = connection_messages(net, 11).remove(0).2;
    send(net, &format!("05 {released} 000002"));
    accept(net, &user, "000003");
    assert_eq!(net.count(Counter::Fault(Fault::ConnectionRefused)), 1);
}

#[test]
fn a_connection_whose_data_is_discarded_on_the_way_out_is_released() {
    let (ref mut net, user) = with_user("");
    let [(connection, _), (other, _)] =
        ["000001", "000002"].map(|reference| accept(net, &user, reference));
    for serial in 0..100 {
        user.request(Request::Data { connection, data: vec![serial; 32_000] }).unwrap();
    }
    net.run(ms(1000));
    assert!(net.count(Counter::Dropped(Reason::Congestion)) > 0);
    assert!(heard(&user).contains(&Indication::Disconnect {
        connection,
        cause: CONGESTED,
        responding: None,
        data: vec![]
    }));
    let data = Vec::from_iter(
        net[11]
            .received
            .drain(..)
            .filter(|one| one.data[0] == 6)
            .flat_map(|one| one.data[7..].to_vec()),
    );
    assert!(
        data.len() > 1 << 20
            && data
                .chunks(32_000)
                .zip(0..)
                .all(|(nsdu, serial)| nsdu.iter().all(|&octet| octet == serial))
    );
    ask(net, &user, Request::Data { connection: other, data: vec![1] });
    assert_eq!(net[11].received.pop().unwrap().data, hex("06 000002 00 01 01 01"));
}

#[test]
fn a_connection_whose_data_finds_the_slow_path_busy_is_released() {
    let (ref mut net, user) = with_user("");
    let (connection, reference) = accept(net, &user, "000001");
    let data = |serial: u16| {
        hex(&format!("06 {reference} 00 01 c8 {}", format!("{serial:04x}").repeat(100)))
    };
    let run_worker = |net: &mut Net| {
        let (node, peers) = &mut net.actors;
        net.sim.run_for(&mut (Stalled(node), peers), ms(20));
    };
    for serial in 0..6000 {
        net[11].send_data(label(1, 2, Si::SCCP, 0), &data(serial));
    }
    (0..10).for_each(|_| run_worker(net));
    assert!(net.count(Counter::Dropped(Reason::SlowPathBusy)) > 0);
    net.run(ms(5));
    net[11].send_data(label(1, 2, Si::SCCP, 0), &data(6000));
    net.run(ms(500));
    assert_eq!(
        heard(&user),
        [Indication::Disconnect { connection, cause: CONGESTED, responding: None, data: vec![] }]
    );
    // Q.714 5.2.7: the sender is told, with SSC.
    assert_decoded(&net.sim, "sccpmg.message_type == 6 && sccpmg.congestion == 4");
    assert!(
        net[11]
            .received
            .iter()
            .any(|one| one.data[0] == 9 && read(&one.data).data == hex("06 01 0200 00 04"))
    );
}

/// A node whose slow path gets no turn.
struct Stalled<'n>(&'n mut sigrelay_node::Node);

impl sigrelay_node::sim::Actor for Stalled<'_> {
    fn poll(&mut self, now: sigrelay_time::Time) -> bool {
        self.0.workers[0].poll(now)
    }

    fn deadline(&mut self) -> sigrelay_time::Time {
        self.0.workers[0].deadline()
    }
}

#[test]
fn a_request_in_the_nodes_own_name_is_not_coupled_to_itself() {
    let net = &mut gateway(
        "[[translation]]\nprefix = '9998'\ncoupling = true\nto = { point_code = 3 }\n",
    );
    let request = |calling| {
        hex(&format!("01 000001 02 02 0a 08 12 06 00 12 04 998900 04 04 43 {calling} 06 00"))
    };
    assert_eq!(relay(net, 0, &request("0200")), None);
    assert_eq!(relay(net, 0, &request("0100")).unwrap().0, 3);
}

#[test]
fn a_congested_sccp_is_spared_what_is_less_important_until_it_recovers() {
    let (ref mut net, user) = with_user("");
    net[31].send_data(
        label(3, 2, Si::SCCP, 0),
        &unitdata("09 00", ["42 01", "42 01", "06 01 0300 00 05"], ""),
    );
    net.run(ms(5));
    assert_eq!(
        heard(&user),
        [Indication::PcState {
            point_code: PointCode(3),
            mask: 0,
            status: PointStatus::Restricted(5)
        }]
    );
    let datagram = |importance| Datagram {
        called: Party::subsystem(PointCode(3), Ssn(6)),
        importance,
        return_on_error: true,
        data: vec![1],
        ..Datagram::default()
    };
    assert_eq!(
        ask(net, &user, Request::Unitdata(datagram(None))),
        [Indication::Notice(datagram(None), sigrelay::ReturnCause::NETWORK_CONGESTION)]
    );
    ask(net, &user, Request::Unitdata(datagram(Some(5))));
    net.run(ms(2000));
    ask(net, &user, Request::Unitdata(datagram(None)));
    assert_eq!(net[31].received.len(), 2);
}

#[test]
fn a_flood_of_sccp_management_does_not_crowd_out_the_links_own() {
    let net = &mut gateway("");
    for _ in 0..20_000 {
        net[11].send_data(
            label(1, 2, Si::SCCP, 0),
            &unitdata("09 00", ["42 01", "42 01", "03 07 0200 00"], ""),
        );
    }
    net.run(ms(20));
    assert!(net.count(Counter::Dropped(Reason::SlowPathBusy)) > 0);
    let audit = sigrelay_wire::m3ua::Builder::new(sigrelay_wire::m3ua::Kind::Daud)
        .number(sigrelay_wire::m3ua::tag::AFFECTED, 3);
    assert_eq!(net.ask(11, audit), ["Dava rc=1 pc=3"]);
}

#[test]
fn a_request_that_a_relay_sends_back_here_connects_two_local_ends() {
    let (ref mut net, user) = with_user("");
    let called = Party::global(sigrelay::Title::new(sigrelay::Nature::E164, "9991").unwrap(), None);
    ask(
        net,
        &user,
        Request::Connect {
            connection: ConnectionId::outgoing(1),
            called,
            calling: None,
            data: Vec::new(),
        },
    );
    let reference = connection_messages(net, 11).remove(0).2;
    send(net, &format!("01 {reference} 02 02 04 02 {OWN} 04 04 43 0200 fe 00"));
    let [Indication::Connect { connection, .. }] = heard(&user)[..] else { panic!() };
    let confirmed = Indication::ConnectConfirm {
        connection: ConnectionId::outgoing(1),
        responding: None,
        data: vec![7],
    };
    assert_eq!(
        ask(net, &user, Request::ConnectResponse { connection, responding: None, data: vec![7] }),
        [confirmed]
    );
}

#[test]
fn data_that_does_not_fit_a_cr_follows_the_confirm() {
    let (ref mut net, user) = with_user("");
    for (length, in_request, following) in
        [(128, 128, vec![]), (129, 0, vec![129]), (300, 0, vec![255, 45])]
    {
        let (connection, called) =
            (ConnectionId::outgoing(length), Party::subsystem(PointCode(1), Ssn(8)));
        let data = Vec::from_iter((0..length).map(|at| at as u8));
        assert_eq!(
            ask(
                net,
                &user,
                Request::Connect { connection, called, calling: None, data: data.clone() }
            ),
            []
        );
        let request = net[11].received.pop().unwrap().data;
        let request = Connection::parse(Variant::Itu, &request).unwrap();
        assert_eq!((request.data.len(), net[11].received.len()), (in_request, 0));
        send(net, &format!("02 {:06x} 010203 02 00", request.source.0.swap_bytes() >> 8));
        assert!(matches!(heard(&user)[..], [Indication::ConnectConfirm { .. }]));
        let parts = net[11]
            .received
            .drain(..)
            .map(|one| Connection::parse(Variant::Itu, &one.data).unwrap().data.to_vec());
        let parts = Vec::from_iter(parts);
        assert_eq!(
            (Vec::from_iter(parts.iter().map(Vec::len)), &parts.concat()[..]),
            (following, &data[in_request..])
        );
    }
}
