//! Route management towards M2PA neighbours, and its crossing to and from M3UA.

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_wire::m3ua::{Builder, Kind, tag};
use sigrelay_wire::mtp3::Reach::{Allowed, Prohibited, Restricted};
use sigrelay_wire::mtp3::{Affected, CLUSTER, Label, PointCode, Si, Signal};

use crate::neighbour::{neighbour, route, transfer};
use crate::network::{Net, isup, label, link, linkset, ms, servers};

pub const NOTHING: [&str; 0] = [];

/// An ASP at 1 on host 11. Neighbours 5, 7 and 8 are on hosts 50, 70 and 80, and 6 lies behind 5,
/// or else behind 7. `network` is added to the network's settings.
pub fn mesh(network: &str, more: &str) -> Net {
    let neighbours =
        [(5, 50), (7, 70), (8, 80)].map(|(code, host)| neighbour(code, &[host], "")).concat();
    let mut net = Net::new(&format!(
        "{network}\n{}{neighbours}{}{}{more}",
        servers(&[(1, &[11], "")]),
        route(6, 5, 1),
        route(6, 7, 2)
    ));
    net.activate(&[11]);
    net.open(&[50, 70, 80]);
    net
}

fn report(kind: Kind, code: u32) -> Builder {
    Builder::new(kind).number(tag::AFFECTED, code)
}

#[test]
fn traffic_is_rerouted_at_once_and_comes_back_after_t6() {
    let mut net = mesh("", "");
    net.send(11, 6, 0..16);
    assert_eq!(net[50].serials().len(), 16);
    // Q.704 13.2.2 i and 13.3.2 i: only the neighbour that is used is kept from sending it back.
    assert_eq!(net.tell(50, transfer(Prohibited, 6)), ["TFA 6"]);
    assert_eq!(
        (net[70].heard(), net[80].heard(), net[11].heard()),
        (vec!["TFP 6".into()], vec![], vec![])
    );
    net.send(11, 6, 16..32);
    assert_eq!(net[70].serials().len(), 16);

    let since = net.sim.now();
    assert_eq!(net.tell(50, transfer(Allowed, 6)), ["TFP 6"]);
    assert_eq!(net[70].heard(), ["TFA 6"]);
    net.send(11, 6, 32..48);
    net.send(11, 5, 100..101);
    assert_eq!(net[50].serials(), [100]);
    net.run(ms(1000));
    assert!((ms(800)..ms(805)).contains(&(net[50].received[0].at - since)));
    net.send(11, 6, 48..50);
    assert_eq!(net[50].serials(), Vec::from_iter(32..50));
    assert_eq!((net[70].serials(), net.drops()), (vec![], vec![]));
}

#[test]
fn a_diversion_that_would_overflow_ends_early_and_loses_nothing() {
    let mut net = mesh("", "[sctp]\nsend_buffer = 65536\n");
    net.tell(50, transfer(Prohibited, 6));
    net.tell(50, transfer(Allowed, 6));
    (0..20).for_each(|step| net.send(11, 6, 100 * step..100 * step + 100));
    assert_eq!((net[50].serials(), net.drops()), (Vec::from_iter(0..2000), vec![]));
}

#[test]
fn tfp_becomes_duna_and_the_route_set_test_asks_until_tfa() {
    let mut net = mesh("", "");
    net.tell(70, transfer(Prohibited, 6));
    net.run(ms(5000));
    net.tell(50, transfer(Prohibited, 6));
    assert_eq!(
        (net[11].heard(), net[80].heard()),
        (vec!["Duna rc=1 pc=6".to_owned()], vec!["TFP 6".into()])
    );
    net.forget();
    net.run(ms(30_900));
    assert_eq!((net[70].heard(), net[50].heard()), (vec!["RST 6".to_owned()], vec![]));
    net.tell(70, transfer(Restricted, 6));
    assert_eq!(net[11].heard(), ["Drst rc=1 pc=6"]);
    assert_eq!(net[80].heard(), ["TFR 6"]);
    net.run(ms(31_000));
    assert_eq!(net[70].heard(), ["RSR 6"]);
    net.tell(50, transfer(Allowed, 6));
    net.tell(70, transfer(Allowed, 6));
    assert_eq!(
        (net[11].heard(), net[80].heard()),
        (vec!["Dava rc=1 pc=6".to_owned()], vec!["TFA 6".into()])
    );
    net.forget();
    net.run(ms(100_000));
    assert_eq!([net[50].heard(), net[70].heard()].concat(), NOTHING);
}

#[test]
fn a_route_set_test_is_answered_only_if_it_is_wrong() {
    let mut net = mesh("capability_point_codes = 9", "");
    let mut ask =
        |host, reach, code| net.tell(host, Signal::RouteSetTest(reach, PointCode(code).into()));
    assert_eq!(ask(80, Prohibited, 6), ["TFA 6"]);
    assert_eq!(ask(80, Prohibited, 9), ["TFA 9"]);
    assert_eq!(ask(80, Restricted, 99), ["TFP 99"]);
    assert_eq!([ask(80, Prohibited, 99), ask(50, Prohibited, 6)].concat(), NOTHING);
}

#[test]
fn the_long_loss_of_a_normal_route_restricts_unless_that_is_turned_off() {
    for (setting, restricted) in [("", &["TFR 6"][..]), ("transfer_restricted = false", &[])] {
        let mut net = mesh(setting, "");
        net.tell(50, transfer(Prohibited, 6));
        net.run(ms(59_900));
        assert_eq!(net[80].heard(), NOTHING);
        net.run(ms(200));
        assert_eq!(net[80].heard(), restricted);
        // With the option off, a neighbour that says TFR is taken to be a way there.
        net.tell(50, transfer(Restricted, 6));
        net.run(ms(1000));
        net.send(11, 6, 0..1);
        assert_eq!(net[if restricted.is_empty() { 50 } else { 70 }].serials(), [0]);
    }
}

#[test]
fn duna_and_a_lost_server_become_tfp() {
    let gateway = link(31, "role = 'asp'") + &linkset(3, &[31], "") + &route(30, 3, 1);
    let mut net = mesh("", &gateway);
    net.ask(31, Builder::new(Kind::AspUpAck));
    net.ask(31, Builder::new(Kind::AspActiveAck));
    assert_eq!(net[80].heard(), ["TFA 3", "TFA 30"]);
    for (kind, expected) in [(Kind::Duna, "TFP 30"), (Kind::Drst, "TFR 30"), (Kind::Dava, "TFA 30")]
    {
        net.ask(31, report(kind, 30));
        assert_eq!(net[80].heard(), [expected]);
    }
    net.ask(31, report(Kind::Dupu, 30).number(tag::USER_CAUSE, 2 << 16 | 5));
    assert_eq!(net[80].heard(), ["UPU 30 user=5 cause=2 to=8"]);
    net.ask(31, report(Kind::Scon, 30).number(tag::CONGESTION, 2));
    net.send(80, 30, 0..1);
    assert_eq!(net[80].heard(), ["TFC 30 status=0 to=8"]);
    net.ask(11, Builder::new(Kind::AspInactive));
    net.run(ms(2100));
    assert_eq!(net[80].heard(), ["TFP 1"]);
}

#[test]
fn nothing_goes_back_to_the_neighbour_that_sent_it() {
    let mut net = mesh("", "");
    net.send(50, 6, 0..4);
    assert_eq!((net[50].serials(), net[70].serials()), (vec![], vec![0, 1, 2, 3]));
    net.tell(70, transfer(Prohibited, 6));
    net.send(50, 6, 4..8);
    assert_eq!((net[50].serials(), net[50].heard()), (vec![], vec!["TFP 6".into()]));
    assert_eq!(net.drops(), [(Reason::Circular, 4)]);
}

#[test]
fn a_neighbour_cannot_speak_for_another_and_an_asp_for_none() {
    let mut net = mesh("", "");
    net.mtp(80).signal_between(5, 2, &transfer(Prohibited, 6));
    net.mtp(50).signal(&transfer(Prohibited, 5));
    let (forged, data) =
        transfer(Prohibited, 6).emit(Default::default(), 0, PointCode(2), PointCode(5));
    net[11].send_data(forged, &data);
    net.run(ms(20));
    net.send(11, 6, 0..1);
    assert_eq!((net[50].serials(), net[50].heard()), (vec![0], vec![]));
    assert_eq!(
        (net.count(Counter::Fault(Fault::BadManagement)), net.drops()),
        (2, vec![(Reason::ForeignManagement, 1)])
    );
}

#[test]
fn the_narrowest_route_wins_and_a_part_of_a_masked_one_can_be_prohibited() {
    let masked = "[[route]]\ndestination = 1024\nmask = 4\nvia = '7'\n";
    let mut net = mesh(
        "",
        &[route("'*'", 5, 1), route("'*'", 7, 2), route("'0-128-*'", 8, 1), masked.into()].concat(),
    );
    let way = |net: &mut Net, dpc| {
        net.send(11, dpc, 0..1);
        [50, 70, 80].into_iter().find(|&host| !net[host].serials().is_empty())
    };
    assert_eq!(
        [1023, 1024, 1031, 1032, 1039, 1040].map(|dpc| way(&mut net, dpc).unwrap()),
        [50, 80, 80, 70, 70, 50]
    );
    net.tell(50, transfer(Prohibited, 2000));
    assert_eq!([2000, 2001].map(|dpc| way(&mut net, dpc)), [Some(70), Some(50)]);
    net.tell(70, transfer(Prohibited, 2000));
    assert_eq!(
        (net[11].heard(), way(&mut net, 2000)),
        (vec!["Duna rc=1 pc=2000".to_owned()], None)
    );
    net.forget();
    net.run(ms(31_000));
    assert_eq!(net[50].heard(), ["RST 2000"]);
    net.tell(50, transfer(Allowed, 2000));
    assert_eq!(
        (net[11].heard(), way(&mut net, 2000)),
        (vec!["Dava rc=1 pc=2000".to_owned()], Some(50))
    );
}

#[test]
fn ansi_clusters_are_prohibited_and_allowed_whole() {
    let mut net = mesh("variant = 'ansi'", &route("'1-2-*'", 5, 1));
    let cluster = Affected::new(PointCode(0x01_0200), CLUSTER);
    net.tell(50, Signal::Transfer(Prohibited, cluster));
    assert_eq!(net[80].heard(), ["TFP 66048/8"]);
    assert_eq!(net[11].heard(), [format!("Duna rc=1 pc={}", cluster.word())]);
    net.run(ms(31_000));
    assert_eq!(net[50].heard(), ["RST 66048/8"]);
    net.tell(50, Signal::Transfer(Allowed, cluster));
    net.tell(50, transfer(Prohibited, 0x01_0203));
    assert_eq!(net[80].heard(), ["TFA 66048/8", "TFP 66051"]);
    let full = Label { priority: 2, ..label(1, 0x01_02ff, Si::ISUP, 0xa7) };
    net[11].send_data(full, &isup(1));
    net.send(11, 0x01_0203, 2..3);
    assert_eq!(Vec::from_iter(net[50].received.iter().map(|msu| msu.label)), [full]);
}

#[test]
fn networks_of_different_variants_keep_apart() {
    let second =
        "[[network]]\nname = 'jp'\nvariant = 'japan'\nindicator = 0\npoint_code = '127-0-2'\n";
    let within = |network: &str, number, host, adjacent: u32| {
        neighbour(number, &[host], &format!("network = '{network}'"))
            .replace(&format!("adjacent = {number}"), &format!("adjacent = {adjacent}"))
    };
    let mut net = Net::new(
        &[
            second.into(),
            within("intl", 1, 10, 5),
            within("intl", 2, 20, 7),
            within("jp", 3, 30, 5),
            within("jp", 4, 40, 7),
        ]
        .concat(),
    );
    net.open(&[10, 20]);
    net.send(10, 7, 0..1);
    net.mtp(30).send(Label { priority: 2, ..label(65_535, 7, Si::ISUP, 3) }, &isup(1));
    net.run(ms(20));
    assert_eq!((net[40].received[0].label.opc.0, net[40].received[0].label.priority), (65_535, 2));
    assert_eq!((net[20].serials(), net[40].serials()), (vec![0], vec![1]));
    let now = net.sim.now();
    net[10].abort(now);
    net.run(ms(100));
    assert_eq!((net[20].heard(), net[40].heard()), (vec!["TFP 5".to_owned()], vec![]));
}

#[test]
fn a_linkset_may_know_the_node_by_a_secondary_point_code() {
    let more = neighbour(4, &[40], "local_point_code = 22")
        + "[[translation]]\nprefix = '999'\nroute_on = 'ssn'\nto = [{ point_code = 4, ssn = 6 }]\n";
    let mut net = mesh("secondary_point_codes = 22\ncapability_point_codes = 9", &more);
    net.open(&[40]);
    net.tell(50, transfer(Prohibited, 6));
    net.tell(70, transfer(Prohibited, 6));
    assert_eq!(net.mtp(40).signals[0].1.opc, PointCode(22));
    let unitdata = [9, 0, 3, 10, 12, 7, 0x12, 6, 0, 0x12, 4, 0x99, 0x19, 2, 0x42, 7, 1, 0];
    for dpc in [2, 9, 22] {
        net[80].send_data(label(8, dpc, Si::SCCP, 0), &unitdata);
    }
    net.run(ms(20));
    assert_eq!(Vec::from_iter(net[40].received.iter().map(|msu| msu.label.opc.0)), [22; 3]);
}

#[test]
fn a_keyed_server_has_a_backup_route_and_the_mate_is_told_when_that_is_in_use() {
    let mut net =
        mesh("", &(servers(&[(3, &[31], "routing_key = { si = 'isup' }")]) + &route(3, 7, 2)));
    net.activate(&[31]);
    net.run(ms(1000));
    net.send(70, 3, 0..1);
    assert_eq!((net[31].serials(), net[70].heard()), (vec![0], vec![]));
    // While the server is pending, the mate is not invited back by its own TFP.
    net.ask(31, Builder::new(Kind::AspInactive));
    net.send(80, 3, 1..2);
    assert_eq!((net[70].heard(), net[70].serials()), (vec!["TFP 3".to_owned()], vec![1]));
    assert_eq!(net.tell(70, transfer(Prohibited, 3)), NOTHING);
    net.tell(70, transfer(Allowed, 3));
    net.run(ms(1000));
    net.ask(31, Builder::new(Kind::AspActive));
    net.send(80, 3, 2..3);
    assert_eq!((net[70].heard(), net[31].serials()), (vec!["TFA 3".to_owned()], vec![]));
    net.run(ms(800));
    assert_eq!((net[31].serials(), net[80].heard(), net.drops()), (vec![2], vec![], vec![]));
}

#[test]
fn a_route_that_keeps_changing_holds_its_traffic_for_a_second_and_a_half_at_most() {
    let mut net = mesh("", &(route(60, 5, 1) + &route(60, 7, 1)));
    for serial in 0..500 {
        net.mtp(50).signal(&transfer([Restricted, Allowed][serial as usize % 2], 60));
        net.send(11, 60, serial..serial + 1);
        let arrived = net[50].received.len() + net[70].received.len();
        assert!(serial as usize <= arrived + 75, "{serial} {arrived}");
    }
    net.run(ms(1400));
    assert_eq!(net[50].received.len() + net[70].received.len(), 500);
}

#[test]
fn the_oldest_exception_makes_room_and_is_announced_as_gone() {
    let mut net = mesh("", &route("'*'", 5, 1));
    net.tell(50, transfer(Prohibited, 999));
    for batch in 0..4 {
        net.run(ms(200));
        (0..1024)
            .for_each(|at| net.mtp(50).signal(&transfer(Prohibited, 1000 + 1024 * batch + at)));
    }
    net.run(ms(200));
    net.send(11, 5095, 0..1);
    net.send(11, 999, 1..2);
    assert_eq!((net[50].serials(), net.count(Counter::Fault(Fault::PuntLimited))), (vec![1], 0));
    let of_oldest = |heard: Vec<String>| {
        Vec::from_iter(
            heard.into_iter().filter(|said| said.ends_with("=999") || said.ends_with(" 999")),
        )
    };
    assert_eq!(of_oldest(net[80].heard()), ["TFP 999", "TFA 999"]);
    assert_eq!(of_oldest(net[11].heard()), ["Duna rc=1 pc=999", "Dava rc=1 pc=999"]);
}

#[test]
fn a_spent_exception_does_not_stay_restricted() {
    let mut net = mesh("", &(route("'*'", 5, 1) + &route("'*'", 7, 2)));
    net.tell(50, transfer(Prohibited, 999));
    net.run(ms(61_000));
    assert_eq!(net[80].heard(), ["TFR 999"]);
    net.vanish(50);
    net.run(ms(120_000));
    net.restart(50);
    net.run(ms(3000));
    net.mtp(50).signal(&Signal::RestartAllowed);
    net.tell(50, transfer(Prohibited, 1000));
    net.run(ms(1000));
    assert_eq!(net[80].heard().iter().rfind(|said| said.ends_with(" 999")).unwrap(), "TFA 999");
}

#[test]
fn a_burst_of_cluster_messages_is_taken_whole_and_never_bars_its_sender() {
    let clusters: String = (1..=2)
        .flat_map(|net| (0..=255).map(move |at| route(format!("'{net}-{at}-*'"), 5, 1)))
        .collect();
    let mut net = mesh("variant = 'ansi'", &clusters);
    for cluster in (256..768).chain([0]) {
        net.mtp(50)
            .signal(&Signal::Transfer(Prohibited, Affected::new(PointCode(cluster << 8), CLUSTER)));
    }
    net.run(ms(100));
    net.send(11, 5, 0..1);
    assert_eq!((net[80].heard().len(), net[50].serials()), (512, vec![0]));
}

#[test]
fn an_m3ua_peer_is_told_that_a_way_back_through_itself_is_no_way() {
    let mut net = mesh("", &route(60, 1, 1));
    net.send(11, 60, 0..1);
    assert_eq!(
        (net[11].heard(), net.drops()),
        (vec!["Duna rc=1 pc=60".to_owned()], vec![(Reason::Circular, 1)])
    );
    assert_eq!(net.ask(11, report(Kind::Daud, 60)), ["Duna rc=1 pc=60"]);
    assert_eq!(net.ask(11, report(Kind::Daud, 1)), ["Dava rc=1 pc=1"]);
}

#[test]
fn congestion_of_one_point_under_a_masked_route_crosses_and_abates() {
    let gateway = link(31, "role = 'asp'") + &linkset(3, &[31], "") + &route("'0-128-*'", 3, 1);
    let mut net = mesh("", &(gateway + &route("'*'", 5, 1)));
    net.ask(31, Builder::new(Kind::AspUpAck));
    net.ask(31, Builder::new(Kind::AspActiveAck));
    net.run(ms(1000));
    net.forget();
    net.ask(31, report(Kind::Scon, 1025).number(tag::CONGESTION, 2));
    net.send(80, 1025, 0..1);
    net.send(80, 1026, 1..2);
    assert_eq!(net[80].heard(), ["TFC 1025 status=0 to=8"]);
    net.run(ms(100));
    net.mtp(50).signal_between(5, 1, &Signal::Controlled(PointCode(999), 0));
    net.run(ms(2900));
    assert_eq!(net[11].heard(), ["Scon rc=1 pc=999 level=1"]);
    net.run(ms(300));
    assert_eq!(net[11].heard(), ["Scon rc=1 pc=999 level=0"]);
}
