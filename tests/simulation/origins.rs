//! Routes by origin, and aliases for ranges of point codes.

use sigrelay_counters::Reason;
use sigrelay_signalling::Action;
use sigrelay_wire::m3ua::{Kind, tag};
use sigrelay_wire::mtp3::{Label, PointCode, Reach, Si, Signal};

use crate::neighbour::{neighbour, route};
use crate::network::*;
use crate::sccp::{FROM, TO, hex, udt};
use crate::servers::message;

fn taker(net: &mut Net, host: u8, opc: u32, dpc: u32) -> Option<u8> {
    net.pass(host, label(opc, dpc, Si::ISUP, 0), &isup(0)).pop().map(|msu| msu.0)
}

fn with_routes(routes: &[(&str, u32, u8, &str)], more: &str) -> Net {
    let hosts = [[11], [21], [31], [41], [51], [61]];
    let linksets = Vec::from_iter(
        [1, 7, 3, 4, 5, 6]
            .into_iter()
            .zip(&hosts)
            .map(|(code, host)| (code, &host[..], "recovery_timeout = '0s'")),
    );
    let routes = String::from_iter(
        routes.iter().map(|&(to, via, priority, origin)| route(to, via, priority) + origin + "\n"),
    );
    let mut net = Net::new(&[&servers(&linksets), &routes, more].concat());
    net.activate(hosts.as_flattened());
    net
}

#[test]
fn the_narrowest_origin_wins_and_the_wider_ones_stand_in_for_it() {
    let net = &mut with_routes(
        &[
            ("99", 6, 0, ""),
            ("99", 4, 1, "match = { opc = ['0-1-*', 1] }"),
            ("99", 3, 9, "match = { opc = 9 }"),
            ("99", 5, 1, "from = '7'"),
        ],
        "",
    );
    let takers = |net: &mut Net| {
        [(11, 9), (11, 10), (11, 1), (11, 20), (21, 20), (21, 9)]
            .map(|(host, opc)| taker(net, host, opc, 99).unwrap())
    };
    assert_eq!(takers(net), [31, 41, 41, 61, 51, 31]);
    net.ask(31, message(Kind::AspInactive));
    assert_eq!(takers(net), [41, 41, 41, 61, 51, 41]);
    for host in [41, 51] {
        net.ask(host, message(Kind::AspInactive));
    }
    assert_eq!(takers(net), [61; 6]);
}

#[test]
fn other_origins_take_the_wider_destination_or_have_no_route() {
    let translation = "[[translation]]\nprefix = '9993'\nto = { point_code = 99 }\n";
    let net = &mut with_routes(
        &[("99", 3, 1, "from = '1'"), ("200", 3, 1, "match = { opc = 1 }"), ("'0-12-*'", 4, 1, "")],
        translation,
    );
    assert_eq!(
        [(11, 1, 99), (21, 7, 99), (11, 1, 200), (11, 8, 200)]
            .map(|(host, opc, dpc)| taker(net, host, opc, dpc)),
        [Some(31), Some(41), Some(31), None]
    );
    assert_eq!(net.drops(), [(Reason::NoRoute, 1)]);
    let translated =
        [11, 21].map(|host| net.pass(host, label(1, 2, Si::SCCP, 0), &udt(TO, FROM, "aa"))[0].0);
    assert_eq!(translated, [31, 41]);
}

#[test]
fn what_a_changeover_retrieves_keeps_to_the_route_of_its_origin() {
    for general in [String::new(), route(99, 4, 1)] {
        let linksets = servers(&[(1, &[11], ""), (4, &[41], "")]) + &neighbour(5, &[50, 51], "");
        let mut net = Net::new(&format!("{linksets}{general}{}from = '1'\n", route(99, 5, 1)));
        net.activate(&[11, 41]);
        net.open(&[50]);
        let now = net.sim.now();
        net.mtp(50).link.set_busy(now, true);
        net.run(ms(20));
        net.send(11, 99, 0..32);
        net.order(50, Action::Deactivate);
        net.run(ms(2000));
        assert_eq!((net[51].serials().len(), net[41].serials(), net.drops()), (32, vec![], vec![]));
    }
}

#[test]
fn a_range_of_aliases_keeps_the_low_bits_and_changes_the_network_indicator() {
    let networks = "[[network]]\nname = 'nat'\nindicator = 'national'\npoint_code = 66\n\
        [[alias]]\nnetwork = 'intl'\npoint_code = '0-1-*'\nas = { network = 'nat', point_code = '0-8-*' }\n\
        [[alias]]\nnetwork = 'nat'\npoint_code = '1-*-*'\nas = { network = 'intl', point_code = '1-*-*' }\n";
    let linksets = servers(&[
        (9, &[11], "network = 'intl'\nrecovery_timeout = '0s'"),
        (4, &[41], "network = 'intl'"),
        (2050, &[31], "network = 'nat'"),
        (69, &[51], "network = 'nat'"),
    ]);
    let mut net =
        Net::new(&format!("{networks}{linksets}{}network = 'intl'\n", route("'0-1-*'", 4, 1)));
    net.activate(&[11, 41, 31, 51]);
    let national = |opc, dpc| Label { ni: 2, ..label(opc, dpc, Si::ISUP, 1) };
    let mut pass =
        |host, label| net.pass(host, label, &isup(0)).pop().map(|(host, label, _)| (host, label));
    assert_eq!(pass(31, national(2050, 65)), Some((11, label(2050, 9, Si::ISUP, 1))));
    assert_eq!(pass(31, national(3000, 71)), Some((41, label(3000, 15, Si::ISUP, 1))));
    assert_eq!(pass(41, label(12, 2050, Si::ISUP, 1)), Some((31, national(68, 2050))));
    // 69 has a route of its own and 66 is this node, so 13 and 10 have no alias.
    assert_eq!(pass(31, national(2050, 69)), Some((51, national(2050, 69))));
    assert_eq!(
        [
            pass(41, label(13, 2050, Si::ISUP, 1)),
            pass(41, label(10, 2050, Si::ISUP, 1)),
            pass(31, national(2050, 66))
        ],
        [None; 3]
    );
    assert_eq!(net.drops(), [(Reason::NoLocalUser, 1), (Reason::NoAlias, 2)]);

    net.forget();
    net.ask(11, message(Kind::AspInactive));
    assert_eq!(net[31].heard(), ["Duna rc=2050 pc=65"]);
    assert_eq!(
        net.ask(31, message(Kind::Daud).numbers(tag::AFFECTED, [65, 70])),
        ["Dava rc=2050 pc=70", "Duna rc=2050 pc=65"]
    );
}

#[test]
fn a_neighbour_is_told_only_of_the_routes_that_its_own_traffic_may_take() {
    let linksets =
        servers(&[(1, &[11], ""), (4, &[41], "recovery_timeout = '0s'"), (6, &[61], "")])
            + &neighbour(5, &[50], "");
    let routes = [
        route(98, 5, 1),
        route(98, 4, 1),
        "from = '1'\n".into(),
        route(99, 6, 1),
        route(99, 4, 1),
        "match = { opc = 1 }\n".into(),
        route(97, 4, 1),
        "from = '1'\n".into(),
    ];
    let mut net = Net::new(&(linksets + &routes.concat()));
    net.activate(&[11, 41, 61]);
    net.open(&[50]);
    let test = Signal::RouteSetTest(Reach::Prohibited, PointCode(98).into());
    assert_eq!(
        net.tell(50, test),
        crate::transfer::NOTHING,
        "it is prohibited, as the test assumes"
    );
    assert_eq!(
        [11, 61].map(|host| net.ask(host, message(Kind::Daud).number(tag::AFFECTED, 97))),
        [["Dava rc=1 pc=97"], ["Duna rc=6 pc=97"]]
    );
    // One origin's detour restricts nobody.
    net.ask(41, message(Kind::AspInactive));
    net.run(ms(70_000));
    assert!(!net[50].heard().concat().contains("TFR"));
}

#[test]
fn a_coupled_connection_keeps_to_the_route_of_its_request() {
    let translation = "[[translation]]\nprefix = '9998'\ncoupling = true\nto = { point_code = 99 }\n\
        [[screen]]\nname = 'bare'\nmatch = { dpc = 99, calling_ssn = 'none' }\naction = 'discard'\n";
    let net = &mut with_routes(&[("99", 3, 1, "from = '1'"), ("99", 4, 1, "")], translation);
    let request = hex("01 000001 02 02 0a 08 12 06 00 12 04 998900 04 04 43 0100 06 00");
    let (host, _, sent) = net.pass(11, label(1, 2, Si::SCCP, 0), &request).remove(0);
    let confirm = [&[2], &sent[1..4], &hex("000002 02 00")[..]].concat();
    let (_, _, confirmed) = net.pass(31, label(99, 2, Si::SCCP, 0), &confirm).remove(0);
    let data = [&[6], &confirmed[4..7], &hex("00 01 01 aa")[..]].concat();
    assert_eq!([host, net.pass(11, label(1, 2, Si::SCCP, 0), &data)[0].0], [31, 31]);
}

#[test]
fn a_range_leaves_out_our_own_code_and_passes_on_the_state_of_one_point() {
    let networks = "[[network]]\nname = 'nat'\nindicator = 'national'\npoint_code = 200\n\
        [[alias]]\nnetwork = 'intl'\npoint_code = '0-0-*'\nas = { network = 'nat', point_code = '0-8-*' }\n\
        [[alias]]\nnetwork = 'nat'\npoint_code = 50\nas = { network = 'intl', point_code = 50 }\n";
    let linksets = servers(&[
        (40, &[41], "network = 'intl'\naccept_ssnm = true"),
        (50, &[51], "network = 'nat'"),
    ]);
    let mut net =
        Net::new(&format!("{networks}{linksets}{}network = 'intl'\n", route("'0-0-*'", 40, 1)));
    net.activate(&[41, 51]);
    let mut passes =
        |dpc| net.pass(51, Label { ni: 2, ..label(50, dpc, Si::ISUP, 1) }, &isup(0)).len();
    assert_eq!([passes(65), passes(66)], [1, 0]);
    net.forget();
    net.ask(41, message(Kind::Duna).number(tag::AFFECTED, 3));
    assert_eq!(net[51].heard(), ["Duna rc=50 pc=67"]);
    assert_eq!(
        net.ask(51, message(Kind::Daud).number(tag::AFFECTED, 3 << 24 | 64)).pop().unwrap(),
        "Duna rc=50 pc=66 pc=67"
    );
}
