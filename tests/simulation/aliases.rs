//! An ITU network and an ANSI one, which know each other's points by aliases.

use std::time::Duration;

use sigrelay_counters::{Counter, Reason};
use sigrelay_wire::m3ua::{Builder, Kind, tag};
use sigrelay_wire::mtp3::{Label, PointCode, Reach, Si, Signal};

use crate::neighbour::{neighbour, transfer};
use crate::network::{Net, label, ms, servers};
use crate::support::flows::{address, begin, ber, invoke, octets, udt};

/// 1 and 4 are ITU's, and of them 1 is 5-9-1 in the other network. 5-1-3 is ANSI's, and 903 in ITU's.
const ANSI: u32 = 0x05_0103;
const ALIAS: u32 = 0x05_0901;
const OWN: u32 = 0x05_0102;
const NETWORK: &str =
    "[[network]]\nname = 'ansi'\nvariant = 'ansi'\nindicator = 0\npoint_code = '5-1-2'\n";
const ALIASES: &str = "[[alias]]\nnetwork = 'intl'\npoint_code = 1\nas = { network = 'ansi', point_code = '5-9-1' }\n\
    [[alias]]\nnetwork = 'ansi'\npoint_code = '5-1-3'\nas = { network = 'intl', point_code = 903 }\n";
const TSHARK: &str = "-o mtp3.standard:ANSI";

fn gateway(more: &str) -> Net {
    let linksets = [
        (1, &[11][..], "network = 'intl'"),
        (4, &[41], "network = 'intl'"),
        (ANSI, &[31], "network = 'ansi'\nnarrowband = true\nrecovery_timeout = '0s'"),
    ];
    let (isup, more) = more.split_at(if more.starts_with("isup") { more.len() } else { 0 });
    let mut net = Net::new(&[NETWORK, isup, ALIASES, &servers(&linksets), more].concat());
    net.activate(&[11, 41, 31]);
    net
}

fn message(called: &str, calling: &str) -> Vec<u8> {
    udt(&octets(called), &octets(calling), &ber(&begin(1, "", &invoke(55, "04[01020304]")), None))
}

#[test]
fn the_label_and_the_addresses_are_converted_both_ways() {
    let mut net = gateway(
        "[[title_conversion]]\nitu = { tt = 5 }\nansi = { tt = 10 }\nitu_prefix = '999'\nodd_lengths = 7",
    );
    let cases = [
        (["43 8703 06", "43 0100 08"], ["c3 06 030105", "c3 08 010905"]),
        (["42 06", "42 08"], ["c1 06", "c1 08"]),
        (
            ["12 06 001104 99190000", "52 08 001204 9939"],
            ["85 06 0011 99190000", "c5 08 0012 9939"],
        ),
        (["12 06 051204 9919325476", "0a 08 07 9939"], ["89 06 0a 21436507", "89 08 07 9939"]),
    ];
    for (itu, ansi) in cases {
        let [itu, ansi] = [itu, ansi].map(|[called, calling]| message(called, calling));
        assert_eq!(
            net.pass(11, label(1, 903, Si::SCCP, 7), &itu),
            [(31, label(ALIAS, ANSI, Si::SCCP, 0x17), ansi)]
        );
    }
    if let Some(lines) = net.decoded(
        TSHARK,
        "sccp.called.member sccp.called.ssn sccp.called.tt sccp.called.digits sccp.calling.cluster",
    ) {
        assert_eq!(lines, ["3 6 9", "6", "6 0x00 9991000", "6 0x0a 12345670"]);
    }
    for (itu, ansi) in cases {
        let [itu, ansi] = [itu, ansi].map(|[called, calling]| message(calling, called));
        let sent = Label { priority: 1, ..label(ANSI, ALIAS, Si::SCCP, 0xa7) };
        assert_eq!(net.pass(31, sent, &ansi), [(11, label(903, 1, Si::SCCP, 7), itu)]);
    }
    if let Some(lines) = net.decoded("", "sccp.calling.pc sccp.calling.nai sccp.calling.digits") {
        assert_eq!(lines, ["903", "", "0x04 9991000", "0x04 9991234567"]);
    }
}

#[test]
fn connections_management_and_calls_cross() {
    let mut net = gateway("isup = 'itu'\n");
    let cases = [
        (
            Si::SCCP,
            "01 010203 02 0206 04 43870306 0404 43010008 0f01aa 00",
            "01 010203 02 0207 05 c306030105 0405 c308010905 0f01aa 00",
        ),
        (
            Si::SCCP,
            "02 010203 040506 02 01 0304 43010008 00",
            "02 010203 040506 02 01 0305 c308010905 00",
        ),
        (Si::SCCP, "06 010203 00 01 02aabb", "06 010203 00 01 02aabb"),
        (
            Si::SCCP,
            "09 00 030507 024201 024201 05 02 08 0100 00",
            "09 00 030507 02c101 02c101 06 02 08 010905 00",
        ),
        (Si::ISUP, "0700 0c 0200 028090", "0700 0c 0200 028090"),
    ];
    for (si, itu, ansi) in cases {
        assert_eq!(
            net.pass(11, label(1, 903, si, 7), &octets(itu)),
            [(31, label(ALIAS, ANSI, si, 0x17), octets(ansi))]
        );
    }
    if let Some(lines) = net
        .decoded(&format!("{TSHARK} --disable-protocol tcap"), "sccp.message_type sccpmg.cluster")
    {
        assert_eq!(lines, ["0x01", "0x02", "0x06", "0x09 9", ""]);
    }
    for (si, itu, ansi) in cases {
        assert_eq!(
            net.pass(31, label(ANSI, ALIAS, si, 0x27), &octets(ansi)),
            [(11, label(903, 1, si, 7), octets(itu))]
        );
    }
}

#[test]
fn what_cannot_be_converted_is_returned_or_dropped_by_name() {
    let mut net = gateway("[[title_conversion]]\nitu = {}\nansi = { tt = 10 }\nodd_lengths = 3");
    let cases = [
        // Each would come back with another count of digits.
        (11, message("12 06 001104 991901", "42 08"), Reason::Unconvertible, 0),
        (11, message("12 06 001204 9909", "42 08"), Reason::Unconvertible, 0),
        (41, message("42 06", "42 08"), Reason::NoAlias, 1),
        (11, message("42 06", "43 0400 08"), Reason::NoAlias, 1),
        (11, message("12 06 001203 2143", "42 08"), Reason::Unconvertible, 0),
        (11, message("42 06", "46 08 04 2143"), Reason::Unconvertible, 0),
    ];
    for (host, data, reason, cause) in cases {
        let before = net.count(Counter::Returned(reason));
        let got = net.pass(host, label((host / 10).into(), 903, Si::SCCP, 0), &data);
        assert_eq!(
            (&got[0].2[..2], net.count(Counter::Returned(reason))),
            (&[0x0a, cause][..], before + 1),
            "{reason:?}"
        );
    }
    assert_eq!(
        net.pass(41, label(4, 903, Si::SCCP, 0), &octets("01 010203 02 0200 024206")),
        [(41, label(903, 4, Si::SCCP, 0), octets("03 010203 04 00"))]
    );
    assert_eq!(net.pass(41, label(4, 903, Si::ISUP, 0), &octets("0100 1000")), []);
    assert_eq!(net.pass(31, label(ANSI, ALIAS, Si::ISUP, 0), &octets("0100 10")), []);
    assert_eq!(net.pass(11, label(1, 903, Si(9), 0), &[0; 266]), []);
    // Neither the gateway nor a point of the other network can have sent these.
    [OWN, ALIAS]
        .into_iter()
        .for_each(|opc| assert_eq!(net.pass(31, label(opc, ALIAS, Si(9), 0), &[0]), []));
    assert_eq!(
        net.drops(),
        [(Reason::TooLong, 1), (Reason::NoAlias, 3), (Reason::Unconvertible, 1)]
    );
    // The longest of ITU's is too long for ANSI's label, and is segmented.
    let got = net.pass(
        11,
        label(1, 903, Si::SCCP, 0),
        &udt(&octets("43870306"), &octets("43010008"), &[0xff; 252]),
    );
    assert_eq!(
        Vec::from_iter(got.iter().map(|(_, label, data)| (label.opc.0, data[0]))),
        [(ALIAS, 0x11); 2]
    );
}

#[test]
fn a_translation_crosses_by_a_network_or_by_an_alias() {
    let mut net = gateway(
        "[[translation]]\nnetwork = 'intl'\nprefix = '9991'\nto = { point_code = 903, ssn = 7, route_on = 'ssn' }\n\
         [[translation]]\nnetwork = 'ansi'\ngti = 1\nprefix = '9993'\nto = { network = 'intl', point_code = 4 }",
    );
    let (called, sent) = ("12 06 001204 9919", |opc| label(opc, 2, Si::SCCP, 1));
    assert_eq!(
        net.pass(11, sent(1), &message(called, "42 08")),
        [(31, label(OWN, ANSI, Si::SCCP, 0x11), message("c5 07 0012 9919", "c3 08 010905"))]
    );
    assert_eq!(
        net.pass(41, sent(4), &message(called, "53 0400 08 001204 9939"))[0].2,
        message("c5 07 0012 9919", "85 08 0012 9939")
    );
    assert_eq!(net.pass(41, sent(4), &message(called, "42 08"))[0].2[0], 0x0a);
    let got = net.pass(
        31,
        label(ANSI, OWN, Si::SCCP, 0xf2),
        &message("85 08 0012 9939", "85 07 0012 9919"),
    );
    assert_eq!(
        got,
        [(
            41,
            label(2, 4, Si::SCCP, 2),
            udt(&address(8, "9993"), &address(7, "9991"), &message("", "")[8..])
        )]
    );
    // A connection is coupled here.
    let got = net.pass(
        11,
        sent(1),
        &octets(&format!("01 010203 02 0209 07 {called} 0407 1208001204 9939 00")),
    );
    assert_eq!(
        (got[0].0, &got[0].2[4..]),
        (31, &octets("02 0208 06 c5070012 9919 0406 85080012 9939 00")[..])
    );
}

#[test]
fn a_rule_holds_under_either_name_of_a_point() {
    let (real, routed) = (
        format!("dpc = {ANSI}"),
        "[[translation]]\nnetwork = 'intl'\nprefix = '9'\nto.point_code = 903",
    );
    for condition in ["dpc = 903", &real, "new_called_gti = 1", "new_calling_point_code = 0x050901"]
    {
        let mut net = gateway(&format!(
            "{routed}\n[[screen]]\nname = 's'\naction = 'discard'\nmatch.{condition}"
        ));
        [2, 903].into_iter().for_each(|dpc| {
            _ = net.pass(
                11,
                label(1, dpc, Si::SCCP, 0),
                &message("12 06 001204 9919", "43 0100 08"),
            )
        });
        assert_eq!(net.drops(), [(Reason::Screened, 2)], "{condition}");
    }
}

#[test]
fn an_alias_has_the_state_of_its_point_and_of_its_subsystems() {
    let mut net = gateway(
        "[[subsystem]]\nnetwork = 'intl'\npoint_code = 903\nssn = 6\nconcerned = 4\n\
                           [[subsystem]]\nnetwork = 'ansi'\npoint_code = '5-1-3'\nssn = 7\nconcerned = '5-9-1'\n\
                           [[translation]]\nnetwork = 'intl'\nprefix = '9'\nto = { point_code = 903, route_on = 'ssn' }",
    );
    let audit = || Builder::new(Kind::Daud).number(tag::AFFECTED, 903);
    assert_eq!(net.ask(11, audit()), ["Dava rc=1 pc=903"]);
    for (ssn, host) in [(6, 41), (7, 11)] {
        let got = net.pass(
            31,
            label(ANSI, OWN, Si::SCCP, 0),
            &octets(&format!("09 00 030507 02c101 02c101 06 02 0{ssn} 030105 00")),
        );
        assert_eq!(
            got,
            [(
                host,
                label(2, (host / 10).into(), Si::SCCP, 0),
                octets(&format!("09 00 030507 024201 024201 05 02 0{ssn} 8703 00"))
            )]
        );
    }
    assert_eq!(
        net.pass(11, label(1, 2, Si::SCCP, 0), &message("12 06 001204 9919", "42 08"))[0].2[..2],
        [0x0a, 3]
    );
    net.ask(31, Builder::new(Kind::AspInactive));
    assert_eq!(
        [net[11].heard(), net[41].heard(), net.ask(11, audit())],
        [["Duna rc=1 pc=903"], ["Duna rc=4 pc=903"], ["Duna rc=1 pc=903"]]
    );
    assert_eq!(
        (net.pass(11, label(1, 903, Si(9), 0), &[0; 4]), net[11].heard()),
        (vec![], vec!["Duna rc=1 pc=903".into()])
    );
    net.ask(31, Builder::new(Kind::AspActive));
    assert_eq!(net[11].heard(), ["Dava rc=1 pc=903"]);
}

#[test]
fn mtp_neighbours_hear_of_an_alias_as_of_any_destination() {
    let route = "[[route]]\nnetwork = 'ansi'\ndestination = '5-1-*'\nvia = '5'\n";
    let mut net = Net::new(
        &[
            NETWORK,
            ALIASES,
            route,
            &neighbour(1, &[11], "network = 'intl'"),
            &neighbour(5, &[51], "network = 'ansi'"),
        ]
        .concat(),
    );
    net.open(&[11, 51]);
    for (reach, expected) in [
        (Reach::Restricted, "TFR 903"),
        (Reach::Prohibited, "TFP 903"),
        (Reach::Allowed, "TFA 903"),
    ] {
        net.tell(51, transfer(reach, ANSI));
        net.run(Duration::from_secs(2));
        assert_eq!(net[11].heard(), [expected]);
    }
    assert_eq!(
        net.tell(11, Signal::RouteSetTest(Reach::Prohibited, PointCode(903).into())),
        ["TFA 903"]
    );
    net[51].heard();
    net.mtp(51).signal_between(ANSI, ALIAS, &Signal::UserUnavailable(PointCode(ANSI), Si::ISUP, 2));
    net.mtp(51).signal_between(5, ALIAS, &Signal::Controlled(PointCode(ANSI), 2));
    net.run(ms(20));
    assert_eq!(net[11].heard(), ["UPU 903 user=5 cause=2 to=1", "TFC 903 status=0 to=1"]);
    net.vanish(11);
    net.run(Duration::from_secs(120));
    assert!(net[51].heard().contains(&format!("TFP {ALIAS}")));
}
