//! Translation, return and screening, with the messages written out in hexadecimal.

use sigrelay_counters::{Counter, Reason};
use sigrelay_wire::m3ua::{Builder, Kind};
use sigrelay_wire::mtp3::Si;

use crate::network::*;

const TABLES: &str = r#"
[[translation]]
prefix = "9991"
to = [{ point_code = 1 }]
[[translation]]
prefix = "9993"
route_on = "ssn"
to = [{ point_code = 3, ssn = 6, priority = 1 }, { point_code = 4, ssn = 8, priority = 2 }]
[[translation]]
prefix = "99934"
to = [{ point_code = 4 }]
[[translation]]
prefix = "9995"
route_on = "ssn"
to = [{ point_code = 3 }, { point_code = 4 }]
[[translation]]
prefix = "9996"
to = [{ point_code = 6 }]
[[translation]]
gti = 2
tt = 9
prefix = "*"
to = [{ point_code = 3 }]
"#;

/// Global titles 999100 and 999300, with SSN 7 and SSN 0.
pub const FROM: &str = "12 07 00 12 04 991900";
pub const TO: &str = "12 00 00 12 04 993900";
const UPDATE_LOCATION: &str = "62 0d 480101 6c08 a106 020101 020102";
const INTERROGATION: &str = "62 0d 480101 6c08 a106 020101 020147";

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| c.to_digit(16)).map(|d| d as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// A UDT or UDTS after two fixed octets; an XUDT or XUDTS after three.
pub fn unitdata(fixed: &str, parts: [&str; 3], options: &str) -> Vec<u8> {
    let (mut message, parts) = (hex(fixed), parts.map(hex));
    let (pointers, mut distance) = (message.len() + 1, message.len() + 1);
    for part in &parts {
        message.push(distance as u8);
        distance += part.len();
    }
    if pointers == 4 {
        message.push(if options.is_empty() { 0 } else { distance as u8 });
    }
    parts.iter().for_each(|part| message.extend([&[part.len() as u8], &part[..]].concat()));
    [message, hex(options)].concat()
}

pub fn udt(called: &str, calling: &str, data: &str) -> Vec<u8> {
    unitdata("09 80", [called, calling, data], "")
}

pub fn gateway(more: &str) -> Net {
    let linksets = servers(&[(1, &[11], ""), (3, &[31], ""), (4, &[41], "unreadable = 'allow'")]);
    let mut net = Net::new(&format!("{linksets}{TABLES}{more}"));
    net.activate(&[11, 31, 41]);
    net
}

/// Who receives what, when this is sent to the gateway's own point code.
pub fn relay(net: &mut Net, sls: u8, message: &[u8]) -> Option<(u32, Vec<u8>)> {
    net[11].send_data(label(1, 2, Si::SCCP, sls), message);
    net.run(ms(5));
    let got = [11, 31, 41].into_iter().find_map(|host| net[host].received.pop())?;
    // A connection's section has an SLS of its own.
    let sls = if got.data[0] < 9 { got.label.sls.0 } else { sls };
    assert_eq!(got.label, label(2, got.label.dpc.0, Si::SCCP, sls));
    Some((got.label.dpc.0, got.data))
}

#[test]
fn translation_rewrites_the_addresses_as_q714_asks() {
    let net = &mut gateway("");
    let cases = [
        // Route on SSN, with the SSN replaced, inserted, or kept.
        (TO, FROM, 3, "52 06 00 12 04 993900", FROM),
        ("10 00 12 04 993900", FROM, 3, "52 06 00 12 04 993900", FROM),
        ("12 09 00 12 04 995900", FROM, 3, "52 09 00 12 04 995900", FROM),
        // The longer prefix, with an odd count of digits; a point code follows the translation.
        ("13 0200 06 00 11 04 993904", FROM, 4, "13 0400 06 00 11 04 993904", FROM),
        ("0a 06 09 1122", FROM, 3, "0a 06 09 1122", FROM),
        // The sender's point code goes into a calling address that lacks one.
        (TO, "42 07", 3, "52 06 00 12 04 993900", "43 0100 07"),
        (TO, "43 0900 07", 3, "52 06 00 12 04 993900", "43 0900 07"),
    ];
    for (called, calling, dpc, new_called, new_calling) in cases {
        assert_eq!(
            relay(net, 0, &udt(called, calling, "aa")),
            Some((dpc, udt(new_called, new_calling, "aa"))),
            "{called}"
        );
    }
    let segment = "10 04 c1 010203 12 01 04 00";
    let onward = unitdata("11 81 04", ["52 06 00 12 04 993900", FROM, "aa"], segment);
    assert_eq!(relay(net, 0, &unitdata("11 81 05", [TO, FROM, "aa"], segment)), Some((3, onward)));

    let shared = udt("12 09 00 12 04 995900", FROM, "aa");
    assert_eq!((0..16).filter(|&sls| relay(net, sls, &shared).unwrap().0 == 3).count(), 8);
    net.ask(31, Builder::new(Kind::AspDown));
    assert_eq!(
        relay(net, 0, &udt(TO, FROM, "aa")),
        Some((4, udt("52 08 00 12 04 993900", FROM, "aa")))
    );
}

#[test]
fn what_cannot_be_relayed_is_returned_with_its_cause_if_asked() {
    let net = &mut gateway("");
    let cases = [
        ("12 06 01 12 04 993900", 0, Reason::NoTranslationTable),
        ("12 06 00 62 04 993900", 0, Reason::NoTranslationTable),
        ("12 06 00 12 04 997900", 1, Reason::NoTranslation),
        ("12 06 00 11 04 9909", 1, Reason::NoTranslation),
        ("12 00 00 12 04 995900", 1, Reason::NoTranslation),
        ("42 06", 4, Reason::NoSubsystem),
        ("12 06 00 12 04 996900", 5, Reason::NoRoute),
    ];
    for (called, cause, reason) in cases {
        let before = [Counter::Returned(reason), Counter::Dropped(reason)]
            .map(|counter| net.count(counter) + 1);
        let udts = unitdata(&format!("0a {cause:02x}"), [FROM, called, "aa"], "");
        assert_eq!(relay(net, 3, &udt(called, FROM, "aa")), Some((1, udts)), "{called}");
        assert_eq!(relay(net, 3, &unitdata("09 00", [called, FROM, "aa"], "")), None);
        assert_eq!(
            [Counter::Returned(reason), Counter::Dropped(reason)].map(|counter| net.count(counter)),
            before
        );
    }
    let xudts = unitdata("12 0c 0f", ["43 0100 07", TO, "aa"], "");
    assert_eq!(relay(net, 0, &unitdata("11 80 01", [TO, "42 07", "aa"], "")), Some((1, xudts)));
    // A service message is relayed, and never returned; nor is a malformed one.
    assert_eq!(relay(net, 0, &unitdata("0a 81", [FROM, TO, "aa"], "")).unwrap().0, 1);
    assert_eq!(relay(net, 0, &unitdata("0a 81", ["42 06", FROM, "aa"], "")), None);
    assert_eq!(relay(net, 0, &udt(TO, FROM, "aa")[..12]), None);
    assert_eq!(relay(net, 0, &udt("02 06", FROM, "aa")), None);
    // The data, and the optional part of a CR, lie inside the called address.
    assert_eq!(relay(net, 0, &hex(&format!("09 80 03 0d 0a 0a {TO} 01 aa 08 {FROM}"))), None);
    assert_eq!(relay(net, 0, &hex(&format!("01 000001 02 02 09 08 {TO}"))), None);
    assert_eq!(net.count(Counter::Dropped(Reason::MalformedSccp)), 4);
}

pub fn rule(name: &str, conditions: &str, action: &str) -> String {
    format!(
        "[[screen]]\nname = '{name}'\nfrom = ['1', '4']\nmatch = {{ {conditions} }}\naction = '{action}'\n"
    )
}

/// Why a message is dropped, if it is.
fn verdict(net: &mut Net, host: u8, dpc: u32, si: Si, message: &[u8]) -> Option<Reason> {
    let before = net.drops();
    net[host].send_data(label(1, dpc, si, 0), message);
    net.run(ms(5));
    let arrived: usize = [11, 31, 41].map(|host| net[host].received.drain(..).count()).iter().sum();
    let reason =
        net.drops().into_iter().find(|drop| !before.contains(drop)).map(|(reason, _)| reason);
    assert_eq!(arrived, usize::from(reason.is_none()));
    reason
}

#[test]
fn the_firewall_judges_every_operation_and_fails_closed() {
    let rules = rule("roaming", "map_operation = ['updateLocation']", "allow")
        + &rule("queries", "map_operation = ['anyTimeInterrogation']", "discard");
    let net = &mut gateway(&rules);
    let cases = [
        (udt(TO, FROM, UPDATE_LOCATION), None),
        (udt(TO, FROM, INTERROGATION), Some(Reason::Screened)),
        (
            udt(TO, FROM, "62 15 480101 6c10 a106 020101 020102 a106 020102 020147"),
            Some(Reason::Screened),
        ),
        (
            udt(TO, FROM, "62 80 480101 6c80 a180 020101 02020047 0000 0000 0000"),
            Some(Reason::Screened),
        ),
        // An SSN that is not MAP's hides nothing.
        (udt("12 fe 00 12 04 993900", FROM, INTERROGATION), Some(Reason::Screened)),
        (udt("12 fe 00 12 04 993900", FROM, "00 04 30 04 01 20"), None),
        // The answer to our own query.
        (udt(TO, FROM, "64 0f 490101 6c0a a208 020101 3003 020147"), None),
        (udt(TO, FROM, "62 10 480101 6c0b a106 020101 020102 a10902"), Some(Reason::Unreadable)),
        (udt(TO, FROM, "not TCAP: ff"), Some(Reason::Unreadable)),
        (
            unitdata("11 80 05", [TO, FROM, UPDATE_LOCATION], "10 04 40 010203 00"),
            Some(Reason::Unreadable),
        ),
        (unitdata("11 80 05", [TO, FROM, UPDATE_LOCATION], "10 04 c0 010203 00"), None),
    ];
    for (message, expected) in cases {
        for dpc in [2, 3] {
            assert_eq!(verdict(net, 11, dpc, Si::SCCP, &message), expected, "{message:02x?}");
        }
        let leniently = expected.filter(|&reason| reason != Reason::Unreadable);
        assert_eq!(verdict(net, 41, 3, Si::SCCP, &message), leniently, "{message:02x?}");
        assert_eq!(verdict(net, 31, 4, Si::SCCP, &message), None, "no rule is for this linkset");
    }
    assert_eq!(verdict(net, 11, 3, Si::SCCP, &[0x09, 0x80]), Some(Reason::Unreadable));
    assert_eq!(verdict(net, 11, 3, Si::ISUP, &hex(INTERROGATION)), None);
}

#[test]
fn the_first_rule_decides_and_translation_is_no_way_round_a_dpc() {
    let rules = rule("friend", "calling_prefix = ['99917']", "allow")
        + &rule("no-calls", "opc = [1], si = ['isup']", "discard")
        + &rule("barred", "called_prefix = ['99935']", "discard")
        + &rule("shielded", "dpc = [4]", "discard")
        + &rule("rest", "", "allow");
    let net = &mut gateway(&rules);
    let (friend, barred, at_four) =
        ("12 07 00 12 04 991907", "12 06 00 12 04 993905", "12 06 00 12 04 993904");
    assert_eq!(verdict(net, 11, 3, Si::ISUP, &isup(0)), Some(Reason::Screened));
    let cases = [
        (udt(TO, FROM, "aa"), None),
        (udt(barred, FROM, "aa"), Some(Reason::Screened)),
        (udt(barred, friend, "aa"), None),
        (udt(TO, "12 07 00 10 04 991907", "aa"), Some(Reason::Unreadable)),
        (udt(at_four, FROM, "aa"), Some(Reason::Screened)),
        (udt(at_four, friend, "aa"), None),
        // Nor is a return, to an address that the sender chooses.
        (udt("42 06", "43 0400 06", "aa"), Some(Reason::NoSubsystem)),
    ];
    for (message, expected) in cases {
        assert_eq!(verdict(net, 11, 2, Si::SCCP, &message), expected, "{message:02x?}");
    }
    let request = hex("01 000001 02 02 00 08 12 06 00 12 04 993905");
    assert_eq!(verdict(net, 11, 3, Si::SCCP, &request), Some(Reason::Screened));
}

#[test]
fn an_allowed_operation_escorts_no_other_past_a_translated_dpc() {
    let rules = rule("roaming", "map_operation = 2", "allow")
        + &rule("hlr", "dpc = 3, map_operation = 71", "discard");
    let net = &mut gateway(&rules);
    assert_eq!(verdict(net, 11, 2, Si::SCCP, &udt(TO, FROM, UPDATE_LOCATION)), None);
    for [first, second] in [["02", "47"], ["47", "02"]] {
        let both = format!("62 15 480101 6c10 a106 020101 0201{first} a106 020102 0201{second}");
        assert_eq!(verdict(net, 11, 2, Si::SCCP, &udt(TO, FROM, &both)), Some(Reason::Screened));
    }
}
