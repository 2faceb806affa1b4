//! Application servers over SUA, with their messages written out from RFC 3868.

use std::time::Duration;

use sigrelay_counters::{Counter, Reason};
use sigrelay_wire::m3ua::{self, Builder, tag};
use sigrelay_wire::mtp3::Si;
use sigrelay_wire::sccp::{self, Service};
use sigrelay_wire::sua::{self, Kind, Message};

use crate::network::*;
use crate::sccp::{FROM, gateway, hex, relay, udt, unitdata};
use crate::segments::read;
use crate::users::{OWN, connection_messages, send};

/// A server of two ASPs, for SSN 254.
fn server(link_settings: &str, more: &str) -> Net {
    let links =
        [51, 52].map(|host| link(host, &format!("protocol = 'sua'\n{link_settings}"))).concat();
    gateway(&format!(
        "{links}[[linkset]]\nname = 'app'\nlinks = ['51', '52']\nrouting_context = 9\n[[subsystem]]\nssn = 254\nlinkset = 'app'\n{more}"
    ))
}

fn from_asp(net: &mut Net, host: u8, kind: &str, parameters: &str) {
    let body = hex(parameters);
    let message = [hex(&format!("01 00 {kind} {:08x}", 8 + body.len())), body].concat();
    net[host].association().send(1, sua::PPID, &message).unwrap();
    net.run(ms(5));
}

fn at_asp(net: &mut Net, host: u8) -> Vec<Message> {
    net[host]
        .management
        .drain(..)
        .filter(|bytes| sua::is_traffic(bytes))
        .map(|bytes| Message::parse(&bytes).unwrap())
        .collect()
}

fn kinds_at_asp(net: &mut Net, host: u8) -> Vec<(Kind, u8)> {
    at_asp(net, host).iter().map(|message| (message.kind, message.cause)).collect()
}

const CONTEXT: &str = "0006 0008 00000009";

/// Class 1 with the return option, from SSN 254 to a title of six digits with SSN 6.
fn cldt(digits: &str) -> String {
    format!(
        "{CONTEXT} 0115 0008 00000081 0102 0010 0002 0001 8003 0008 000000fe \
         0103 0020 0001 0005 8001 000f 00000004 06 00 01 04 {digits} 00 8003 0008 00000006 0116 0008 00000003 010b 0005 aa 000000"
    )
}

#[test]
fn a_datagram_goes_out_as_a_udt_and_one_that_fails_comes_back_to_its_own_asp() {
    let net = &mut server("", "");
    net.activate(&[51, 52]);
    // Osmocom puts a routing context of zero before the real one.
    for before in ["", "0006 0008 00000000"] {
        from_asp(net, 51, "0701", &format!("{before} {}", cldt("993900")));
        let got = net[31].received.pop().unwrap();
        assert_eq!(
            (got.label, got.data),
            (
                label(2, 3, Si::SCCP, 3),
                unitdata("09 81", ["52 06 00 12 04 993900", "43 0200 fe", "aa"], "")
            )
        );
    }
    for host in [51, 51, 52, 52] {
        from_asp(net, host, "0701", &cldt("555555"));
        assert_eq!(kinds_at_asp(net, host), [(Kind::Cldr, 1)]);
    }
    for (kind, parameters, code) in [
        ("0701", CONTEXT, "0x16"),
        ("0806", CONTEXT, "0x4"),
        ("0901", "", "0x3"),
        ("0101", CONTEXT, "0x3"),
    ] {
        from_asp(net, 51, kind, parameters);
        assert!(net[51].heard()[0].starts_with(&format!("Error code={code}")), "{kind}");
    }
}

#[test]
fn a_servers_messages_are_screened_and_translated_as_its_linksets() {
    let rules = "[[screen]]\nname = 'hlr'\nfrom = 'app'\nmatch = { dpc = 3 }\naction = 'discard'\n\
                 [[translation]]\nfrom = 'app'\nprefix = '5'\nto = { point_code = 4 }\n";
    let net = &mut server("", rules);
    net.activate(&[51]);
    from_asp(net, 51, "0701", &cldt("993900"));
    from_asp(net, 51, "0701", &cldt("555555"));
    assert_eq!(
        (net[31].received.len(), net[41].received.len(), net.drops()),
        (0, 1, vec![(Reason::Screened, 1)])
    );
}

#[test]
fn a_datagram_for_a_point_code_that_is_too_long_is_screened_and_comes_back() {
    let net = &mut server("", "[[screen]]\nname = 'all'\nmatch.si = 'sccp'\naction = 'count'\n");
    net.activate(&[51]);
    let datagram = format!(
        "{CONTEXT} 0115 0008 00000081 0102 0010 0002 0001 8003 0008 000000fe \
         0103 0018 0002 0003 8002 0008 00004000 8003 0008 00000006 0116 0008 00000003 010b 0005 aa 000000"
    );
    from_asp(net, 51, "0701", &datagram);
    assert_eq!(kinds_at_asp(net, 51), [(Kind::Cldr, 5)]);
    assert_eq!(net.actors.0.shared.hits()["all"], 1);
}

#[test]
fn traffic_waits_for_a_pending_server_and_then_comes_back() {
    let net = &mut server("", "");
    net.activate(&[51]);
    net.ask(51, Builder::new(m3ua::Kind::AspInactive));
    assert_eq!(relay(net, 0, &udt(OWN, FROM, "aa")), None);
    net.ask(52, Builder::new(m3ua::Kind::AspUp));
    net[52].send(Builder::new(m3ua::Kind::AspActive));
    net.run(ms(5));
    assert_eq!(
        m3ua::Message::parse(&net[52].management[0]).unwrap().number(tag::ROUTING_CONTEXT),
        Some(9)
    );
    assert_eq!(at_asp(net, 52)[0].data, [0xaa]);
    net.ask(52, Builder::new(m3ua::Kind::AspInactive));
    relay(net, 0, &udt(OWN, FROM, "bb"));
    net.run(ms(2100));
    assert_eq!(read(&net[11].received.pop().unwrap().data).service, Service::Returned(3));
}

#[test]
fn a_label_in_the_transaction_identifier_chooses_the_asp() {
    let net = &mut server("", "");
    let activate = |net: &mut Net, host, label| {
        net.ask(host, Builder::new(m3ua::Kind::AspUp));
        net.ask(host, Builder::new(m3ua::Kind::AspActive).number(sua::tag::TID_LABEL, label))
            .remove(0)
    };
    assert!(activate(net, 51, 0x00ff_0001).starts_with("Error code=0x1c"));
    assert!(
        [(51, 0x0f08_0001), (52, 0x0f08_0002)]
            .iter()
            .all(|&(host, label)| activate(net, host, label).starts_with("AspActiveAck"))
    );
    for (host, label) in [(51, "01"), (51, "01"), (52, "02"), (52, "02")] {
        relay(net, 0, &udt(OWN, FROM, &format!("64 06 4904 ffff{label}ff")));
        relay(net, 0, &unitdata("0a 01", [OWN, FROM, &format!("62 06 4804 ffff{label}ff")], ""));
        assert_eq!(kinds_at_asp(net, host), [(Kind::Cldt, 0), (Kind::Cldr, 1)]);
    }
}

/// The ASP's reference is 77. Returns the gateway's towards the ASP, and towards the node.
fn connect(net: &mut Net) -> (String, String) {
    send(net, &format!("01 000001 02 02 00 02 {OWN}"));
    let ours = format!("{:08x}", at_asp(net, 51)[0].source_reference);
    from_asp(
        net,
        51,
        "0802",
        &format!("{CONTEXT} 0115 0008 00000002 0105 0008 {ours} 0104 0008 00000077"),
    );
    (ours, connection_messages(net, 11).remove(0).2)
}

#[test]
fn a_connection_ends_on_both_sides_when_its_asp_leaves_or_falls_silent() {
    let net = &mut server("", "[sccp.timers]\nias = '10s'\niar = '25s'\n");
    net.activate(&[51]);
    let (ours, reference) = connect(net);
    from_asp(
        net,
        51,
        "0804",
        &format!("{CONTEXT} 0105 0008 {ours} 0104 0008 00000078 0106 0008 00000300"),
    );
    assert_eq!(
        (kinds_at_asp(net, 51), connection_messages(net, 11)),
        (vec![(Kind::Relco, 0)], vec![]),
        "another connection's release"
    );
    for _ in 0..3 {
        net.run(Duration::from_secs(9));
        send(net, &format!("10 {reference} 000001 02 000000"));
    }
    assert_eq!(kinds_at_asp(net, 51), [(Kind::Coit, 0), (Kind::Coit, 0), (Kind::Relre, 13)]);
    assert_eq!(
        connection_messages(net, 11).pop(),
        Some((sccp::Kind::Released, 13, reference.clone()))
    );
    send(net, &format!("05 {reference} 000001"));

    let (_, reference) = connect(net);
    net[51].send(Builder::new(m3ua::Kind::AspInactive));
    net.run(ms(5));
    assert_eq!(
        (kinds_at_asp(net, 51), connection_messages(net, 11)),
        (vec![(Kind::Relre, 2)], vec![(sccp::Kind::Released, 2, reference)])
    );
}

#[test]
fn a_request_that_is_not_answered_is_not_tested_and_is_refused_in_time() {
    let net = &mut server("", "[sccp.timers]\nias = '10s'\n");
    net.activate(&[51]);
    from_asp(
        net,
        51,
        "0801",
        &format!(
            "{CONTEXT} 0115 0008 00000002 0104 0008 00000077 0103 0018 0002 0003 8002 0008 00000003 8003 0008 00000006 0116 0008 00000000"
        ),
    );
    net.run(Duration::from_secs(91));
    assert_eq!(
        (kinds_at_asp(net, 51), connection_messages(net, 31).len()),
        (vec![(Kind::Coref, 12)], 1)
    );
}

#[test]
fn a_connection_whose_data_has_no_room_towards_its_asp_is_released() {
    let net = &mut server("sctp = { send_buffer = 16384 }", "");
    net.activate(&[51]);
    let (_, reference) = connect(net);
    for more in (0..100).map(|at| u8::from(at < 98)) {
        net[11].send_data(
            label(1, 2, Si::SCCP, 0),
            &hex(&format!("06 {reference} {more:02x} 01 ff {}", "ab".repeat(255))),
        );
    }
    net.run(ms(500));
    assert_eq!(net.count(Counter::Dropped(Reason::Congestion)), 2);
    assert_eq!(
        (kinds_at_asp(net, 51), connection_messages(net, 11)),
        (vec![(Kind::Relre, 11)], vec![(sccp::Kind::Released, 11, reference)])
    );
}

#[test]
fn an_asp_takes_its_subsystem_out_of_service_and_audits_others() {
    let net = &mut server("", "");
    net.activate(&[51]);
    let about =
        |kind, code, ssn| Builder::new(kind).number(tag::AFFECTED, code).number(sua::tag::SSN, ssn);
    net.ask(51, about(m3ua::Kind::Duna, 2, 254));
    assert_eq!(net.ask(51, about(m3ua::Kind::Daud, 2, 254)), ["Duna rc=9 pc=2"]);
    assert_eq!(net.ask(51, about(m3ua::Kind::Daud, 3, 6)), ["Dava rc=9 pc=3"]);
    assert!(net.ask(51, about(m3ua::Kind::Duna, 3, 6))[0].starts_with("Error code=0x6"));
    net.ask(51, about(m3ua::Kind::Dava, 2, 254));
    assert_eq!(
        (relay(net, 0, &udt(OWN, FROM, "aa")), kinds_at_asp(net, 51)),
        (None, vec![(Kind::Cldt, 0)])
    );
}

#[test]
fn parameters_of_other_messages_are_skipped_and_a_server_is_held_to_its_rate() {
    let links = link(51, "protocol = 'sua'");
    let net = &mut gateway(&format!(
        "{links}[[linkset]]\nname = 'app'\nlinks = '51'\nrouting_context = 9\nmax_rate = 1\n[[subsystem]]\nssn = 254\nlinkset = 'app'\n"
    ));
    net.activate(&[51]);
    // A sequence number with the more-data bit, and a reference that is cut short.
    from_asp(
        net,
        51,
        "0701",
        &format!("{} 0107 0008 00000100 0104 0005 00 000000", cldt("993900")),
    );
    assert_eq!((net[31].received.len(), net[51].heard()), (1, vec![]));
    from_asp(net, 51, "0701", &cldt("993900"));
    assert!(
        net[51]
            .management
            .iter()
            .any(|message| m3ua::Kind::claimed(message) == Some(m3ua::Kind::Scon))
    );
    assert_eq!((kinds_at_asp(net, 51), net[31].received.len()), (vec![(Kind::Cldr, 6)], 1));
}

#[test]
fn a_request_over_the_rate_is_refused_and_one_from_a_deactivated_asp_opens_nothing() {
    let request = format!(
        "{CONTEXT} 0115 0008 00000002 0104 0008 00000077 0103 0018 0002 0003 8002 0008 00000001 8003 0008 00000006 0116 0008 00000003"
    );
    let links = link(51, "protocol = 'sua'");
    let net = &mut gateway(&format!(
        "{links}[[linkset]]\nname = 'app'\nlinks = '51'\nrouting_context = 9\nmax_rate = 1\n[[subsystem]]\nssn = 254\nlinkset = 'app'\n"
    ));
    net.activate(&[51]);
    (0..2).for_each(|_| from_asp(net, 51, "0801", &request));
    assert_eq!(
        (kinds_at_asp(net, 51), connection_messages(net, 11).len()),
        (vec![(Kind::Coref, Reason::OverRate.refusal_cause().0)], 1)
    );
    net.order(51, sigrelay_signalling::Action::Deactivate);
    net.run(ms(1500));
    from_asp(net, 51, "0801", &request);
    assert_eq!(net.drops(), [(Reason::NotActive, 1)]);
}
