//! What a relay does when a message outgrows its way on, crosses networks, or belongs to a dialogue.

use sigrelay_counters::{Counter, Reason};
use sigrelay_wire::mtp3::{Label, Si, Variant};
use sigrelay_wire::sccp::{Form, Message, Service, Unitdata};

use crate::network::*;
use crate::sccp::{FROM, TO, gateway, hex, relay, rule, udt, unitdata};

pub fn read(bytes: &[u8]) -> Unitdata<'_> {
    let Ok(Message::Unitdata(message)) = Message::parse(Variant::Itu, bytes) else {
        panic!("{bytes:02x?}")
    };
    message
}

fn all_sent(net: &mut Net, message: &[u8]) -> Vec<Vec<u8>> {
    net[11].send_data(label(1, 2, Si::SCCP, 5), message);
    net.run(ms(5));
    let got = Vec::from_iter(
        [11, 31, 41].into_iter().flat_map(|host| std::mem::take(&mut net[host].received)),
    );
    assert!(got.iter().all(|one| one.label == got[0].label));
    got.into_iter().map(|one| one.data).collect()
}

const GROWING: &str =
    "[[translation]]\nprefix = '9998'\nset = { prepend = '00000000' }\nto = { point_code = 3 }\n";
const GROWS: &str = "12 06 00 12 04 998900";

#[test]
fn a_udt_that_outgrows_272_octets_is_segmented_and_a_udts_is_cut_short() {
    let net = &mut gateway(GROWING);
    assert_eq!(
        all_sent(net, &udt(GROWS, FROM, &"ab".repeat(240)))
            .iter()
            .map(Vec::len)
            .collect::<Vec<_>>(),
        [268]
    );
    let data = "ab".repeat(240) + "cd";
    let sent = all_sent(net, &udt(GROWS, FROM, &data));
    let parts = Vec::from_iter(sent.iter().map(|bytes| read(bytes)));
    let seen = Vec::from_iter(parts.iter().map(|part| {
        (part.form, part.service, part.segment().map(|it| (it.first, it.in_sequence, it.remaining)))
    }));
    assert_eq!(
        seen,
        [
            (Form::Extended, Service::Class(0x81), Some((true, false, 1))),
            (Form::Extended, Service::Class(1), Some((false, false, 0)))
        ]
    );
    assert_eq!([parts[0].data, parts[1].data].concat(), hex(&data));
    let sent = all_sent(net, &unitdata("0a 01", [GROWS, FROM, &data], ""));
    assert_eq!((sent.len(), sent[0].len(), read(&sent[0]).data), (1, 268, &hex(&data)[..240]));
    // A segment cannot be segmented again.
    let segment = unitdata("11 81 05", [GROWS, FROM, &"ab".repeat(235)], "10 04 c1 010203 00");
    assert_eq!(read(&all_sent(net, &segment)[0]).service, Service::Returned(13));
}

#[test]
fn an_ludt_goes_on_whole_or_in_segments_as_the_linkset_allows() {
    let narrow = servers(&[(8, &[81], "narrowband = true")])
        + "[[translation]]\nprefix = '9998'\nto = { point_code = 8 }\n";
    let net = &mut gateway(&narrow);
    net.activate(&[81]);
    let long = |called, length: usize| {
        let (short, data) = (udt(called, FROM, "aa"), vec![7; length]);
        Unitdata {
            form: Form::Long,
            hops: 9,
            data: &data,
            options: &hex("10 04 c0 010203"),
            ..read(&short)
        }
        .to_vec()
        .unwrap()
    };
    let sent = all_sent(net, &long(TO, 3952));
    assert_eq!(
        (read(&sent[0]).form, read(&sent[0]).hops, read(&sent[0]).data.len()),
        (Form::Long, 8, 3952)
    );
    assert!(all_sent(net, &long(TO, 3953)).is_empty());
    assert!(all_sent(net, &long(GROWS, 3000)).is_empty());
    assert_decoded(&net.sim, "sccp.message_type == 0x13 && sccp.hops == 8");
    let parts =
        Vec::from_iter(net[81].received.iter().map(|one| (one.data.len() <= 268, read(&one.data))));
    assert!(
        parts.iter().all(|(fits, part)| *fits && part.segment().unwrap().reference == 0x03_0201)
    );
    assert_eq!((parts.len(), parts.iter().map(|(_, part)| part.data.len()).sum()), (13, 3000));
}

#[test]
fn a_title_is_translated_again_at_this_node_but_not_for_ever() {
    let tables = "[[translation]]\nnp = 6\nprefix = '00101'\nset = { np = 7, strip = 5, prepend = '9993', longest = 8 }\nto = { point_code = 2 }\n\
                  [[translation]]\nnp = 7\nprefix = '9993'\nto = { point_code = 3 }\n\
                  [[translation]]\nprefix = '9998'\nto = { point_code = 2 }\n";
    let net = &mut gateway(tables);
    assert_eq!(
        relay(net, 0, &udt("12 06 00 61 04 0001 1132 5406", FROM, "aa")),
        Some((3, udt("12 06 00 72 04 9939 2143", FROM, "aa")))
    );
    assert_eq!(
        relay(net, 0, &udt(GROWS, FROM, "aa")),
        Some((1, unitdata("0a 0c", [FROM, GROWS, "aa"], "")))
    );
    assert_eq!(net.count(Counter::Returned(Reason::TranslationLoop)), 1);
}

#[test]
fn a_message_takes_on_the_form_of_the_network_that_it_enters() {
    let other = "[[network]]\nname = 'cn'\nvariant = 'china'\nindicator = 'national'\npoint_code = 0x10002\n".to_owned()
        + &servers(&[(1, &[11], "network = 'intl'"), (0x10003, &[31], "network = 'cn'")])
        + "[[translation]]\nnetwork = 'intl'\nprefix = '9993'\nto = { network = 'cn', point_code = 0x10003 }\n\
           [[translation]]\nnetwork = 'cn'\nprefix = '9991'\nto_network = 'intl'\nto = { point_code = 1 }\n";
    let net = &mut Net::new(&other);
    net.activate(&[11, 31]);
    let inward = Label { ni: 2, ..label(0x10002, 0x10003, Si::SCCP, 0) };
    // The longest for ITU's label is too long for China's.
    for (message, count) in [
        (udt(TO, "53 0100 07 00 12 04 991900", "aa"), 1),
        (udt(TO, FROM, &"ab".repeat(244)), 2),
        (udt(TO, "42 07", "aa"), 0),
    ] {
        net[11].send_data(label(1, 2, Si::SCCP, 0), &message);
        net.run(ms(5));
        let got = std::mem::take(&mut net[31].received);
        assert_eq!(got.len(), count);
        assert!(got.iter().all(|one| one.label == inward
            && one.data.len() <= 265
            && read(&one.data).calling.to_vec() == hex(FROM)));
    }
    assert_eq!(net.count(Counter::Returned(Reason::CallingAddress)), 1);
    net[31].send_data(
        Label { opc: inward.dpc, dpc: inward.opc, priority: 2, ..inward },
        &udt("92 07 00 12 04 991900", "92 00 00 12 04 993900", "aa"),
    );
    net.run(ms(5));
    let got = net[11].received.pop().unwrap();
    assert_eq!((got.label, got.data), (label(2, 1, Si::SCCP, 0), udt(FROM, TO, "aa")));
}

#[test]
fn a_dialogue_keeps_to_the_node_that_has_it() {
    let net = &mut gateway(
        "[[translation]]\nprefix = '9998'\nkeep_dialogues = true\nto = [{ point_code = 3 }, { point_code = 4 }]\n",
    );
    let (pool, elsewhere, mut used) = (GROWS, "12 06 00 12 04 991955", [0; 2]);
    let send_from = |net: &mut Net, node: u32, message: &[u8]| {
        net[node as u8 * 10 + 1].send_data(label(node, 2, Si::SCCP, 0), message);
        net.run(ms(5));
        net[11].received.pop().unwrap();
    };
    let id = |tag, number: usize, length: usize| {
        format!("{tag} {length:02x} {}{number:02x}", "5a".repeat(length - 1))
    };
    let tcap =
        |tag, ids: &[String]| format!("{tag} {:02x} {}", hex(&ids.concat()).len(), ids.concat());
    for (number, length) in (0..64).zip((1..=4).cycle()) {
        let (theirs, ours) =
            (|tag| id(tag, number, length), |tag| id(tag, number + 100, 5 - length));
        let node = relay(net, 0, &udt(pool, FROM, &tcap("62", &[theirs("48")]))).unwrap().0;
        used[node as usize - 3] += 1;
        send_from(net, node, &udt(FROM, pool, &tcap("65", &[ours("48"), theirs("49")])));
        assert_eq!(
            relay(net, number as u8 % 16, &udt(pool, FROM, &tcap("64", &[ours("49")]))).unwrap().0,
            node
        );

        // One that a node begins is answered from another title, or comes back.
        let (node, ours) = (3 + number as u32 / 4 % 2, |tag| id(tag, number + 180, length));
        send_from(net, node, &udt(FROM, pool, &tcap("62", &[ours("48")])));
        assert_eq!(
            relay(net, 0, &udt(pool, elsewhere, &tcap("64", &[ours("49")]))).unwrap().0,
            node
        );
        assert_eq!(
            relay(net, 0, &unitdata("0a 01", [pool, FROM, &tcap("62", &[ours("48")])], ""))
                .unwrap()
                .0,
            node
        );
    }
    assert!(used.iter().all(|&count| count > 16), "{used:?}");
}

#[test]
fn a_return_goes_to_its_sender_and_is_no_way_past_the_rules() {
    let tables = "[[translation]]\nfrom = '1'\nprefix = '9991'\nto = { point_code = 4 }\n";
    let net = &mut gateway(
        &(rule("hlr", "called_prefix = '9993'", "discard")
            + &rule("partner", "called_prefix = '9991'", "discard")
            + tables),
    );
    let unknown = "12 06 00 12 04 555555";
    assert_eq!(
        relay(net, 0, &udt(unknown, FROM, "aa")),
        Some((1, unitdata("0a 01", [FROM, unknown, "aa"], "")))
    );
    assert_eq!(relay(net, 0, &udt(unknown, TO, "aa")), None);
    // Nor does a title carry management to a node, as if it were ours.
    assert_eq!(
        relay(net, 0, &unitdata("09 00", ["12 01 00 12 04 995900", FROM, "02 06 0400 00"], "")),
        None
    );
}
