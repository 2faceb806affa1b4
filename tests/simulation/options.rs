//! What a translation or a linkset may be asked to do with SCCP, and a linkset's `max_rate`.

use sigrelay_counters::{Counter, Reason};
use sigrelay_tables::LinksetId;
use sigrelay_wire::mtp3::{Label, Si};
use sigrelay_wire::sccp::Service;

use crate::neighbour::neighbour;
use crate::network::*;
use crate::sccp::{FROM, TO, gateway, hex, relay, udt, unitdata};
use crate::segments::read;

const MASKED: &str = "12 06 00 12 04 998900";
const SEGMENT: &str = "10 04 81 010203 00";

#[test]
fn a_calling_address_of_any_kind_gets_its_new_global_title() {
    let translation = |set: &str| {
        format!(
            "[[translation]]\nprefix = '9998'\nset_calling = {{ {set} }}\nto = {{ point_code = 3 }}\n"
        )
    };
    let cases = [
        ("digits = '99920'", FROM, "12 07 00 11 04 992900"),
        ("digits = '9992'", "43 0100 08", "12 08 00 12 04 9929"),
        ("digits = '9992'", "13 0100 08 05 12 03 1111", "12 08 05 12 03 9929"),
        ("strip = 3, prepend = '0', nai = 3, append = '77'", FROM, "12 07 00 12 03 100077"),
        ("gti = 4, odd_lengths = 3", "0a 07 09 9909", "12 07 09 11 04 9909"),
        ("gti = 2", FROM, "0a 07 00 991900"),
        ("prepend = '1'", "43 0100 08", "43 0100 08"),
    ];
    for (set, before, after) in cases {
        let net = &mut gateway(&translation(set));
        assert_eq!(
            relay(net, 0, &udt(MASKED, before, "aa")),
            Some((3, udt(MASKED, after, "aa"))),
            "{set}"
        );
    }
    let net = &mut gateway(&translation("prepend = '9992'"));
    // A connection's answer still goes to the point code.
    let request = |calling: &str| hex(&format!("01 010203 02 02 0a 08 {MASKED} 04 {calling} 00"));
    assert_eq!(
        relay(net, 0, &request(&format!("08 {FROM}"))),
        Some((3, request("0c 13 0100 07 00 12 04 9929991900")))
    );
    // What cannot be rewritten does not go on as it is.
    relay(net, 0, &unitdata("09 00", [MASKED, "12 07 00 10 04 991900", "aa"], ""));
    assert_eq!(net.drops(), [(Reason::CallingAddress, 1)]);
}

#[test]
fn the_example_of_masquerading_hides_a_node_in_both_directions() {
    let example = include_str!("../../examples/recipes/masquerade.toml");
    let mut net = Net::new(
        &format!(
            "{}{}",
            servers(&[(1, &[11], ""), (3, &[31], "")]),
            &example[example.find("[[translation]]").unwrap()..]
        )
        .replace("\"core\"", "'1'")
        .replace("\"carrier\"", "'3'"),
    );
    net.activate(&[11, 31]);
    let [real, public, abroad] = [
        "12 06 00 12 04 991900000021",
        "12 06 00 12 04 992900000021",
        "12 07 00 12 04 995955555555",
    ];
    let mut pass = |host: u8, message: Vec<u8>| {
        net.pass(host, label((host / 10).into(), 2, Si::SCCP, 0), &message)
            .pop()
            .map(|(host, _, data)| (host, data))
    };
    assert_eq!(pass(11, udt(abroad, real, "aa")), Some((31, udt(abroad, public, "aa"))));
    assert_eq!(pass(31, udt(public, abroad, "bb")), Some((11, udt(real, abroad, "bb"))));
    // A returned message finds its way back too, and the real address cannot be reached from outside.
    let returned = |called, calling| unitdata("0a 01", [called, calling, "aa"], "");
    assert_eq!(pass(31, returned(public, abroad)), Some((11, returned(real, abroad))));
    assert_eq!(pass(11, returned(abroad, real)), Some((31, returned(abroad, public))));
    assert_eq!(pass(31, udt(real, abroad, "aa")), Some((31, returned(abroad, real))));
}

#[test]
fn a_filler_is_removed_only_after_the_listed_lengths() {
    let net = &mut gateway(
        "[[translation]]\ngti = 2\ntt = 10\nprefix = '9993'\nset = { gti = 4, tt = 0, odd_lengths = [5] }\nto = { point_code = 3 }\n",
    );
    for (before, after) in
        [("993901", "11 04 993901"), ("993921", "12 04 993921"), ("99390000", "12 04 99390000")]
    {
        let [before, after] = [format!("0a 06 0a {before}"), format!("12 06 00 {after}")];
        assert_eq!(relay(net, 0, &udt(&before, FROM, "aa")), Some((3, udt(&after, FROM, "aa"))));
    }
}

fn towards_3(hosts: &[u8], settings: &str) -> Net {
    let translation = "[[translation]]\nprefix = '9993'\nto = { point_code = 3 }\n";
    let mut net = Net::new(
        &(servers(&[
            (1, &[11], ""),
            (3, hosts, settings),
            (4, &[41, 42], settings),
            (5, &[51, 52], ""),
        ]) + translation),
    );
    net.activate(&[hosts, &[11, 41, 42, 51, 52]].concat());
    net
}

#[test]
fn an_xudt_that_is_no_segment_leaves_as_a_udt_whether_translated_or_not() {
    let net = &mut towards_3(&[31], "xudt = false\nnarrowband = true");
    let parts = [TO, FROM, "aabb"];
    for dpc in [2, 3] {
        let mut pass =
            |message: &[u8]| net.pass(11, label(1, dpc, Si::SCCP, 0), message).remove(0).2;
        for (before, options, after) in [
            ("11 81 0f", "", "09 81"),
            ("11 00 0f", "12 01 05 00", "09 00"),
            ("12 01 0f", "", "0a 01"),
        ] {
            assert_eq!(pass(&unitdata(before, parts, options)), unitdata(after, parts, ""));
        }
        assert_eq!(pass(&unitdata("11 81 0f", parts, SEGMENT))[0], 0x11);
    }
    for (dpc, other) in [
        (3, hex("06 010203 00 01 02aabb")),
        (3, hex("11 81")),
        (5, unitdata("11 81 0f", parts, "")),
    ] {
        assert_eq!(net.pass(11, label(1, dpc, Si::SCCP, 0), &other).remove(0).2, other);
    }
}

#[test]
fn class_0_is_spread_over_the_links_and_all_else_keeps_to_its_sls() {
    let net = &mut towards_3(&[31, 32, 33], "spread_class_0 = true");
    let mut shares = |dpcs: &[u32], si, message: Vec<u8>| {
        dpcs.iter()
            .cycle()
            .take(60 * dpcs.len())
            .for_each(|&dpc| net[11].send_data(label(1, dpc, si, 5), &message));
        let got = net.after(ms(20));
        assert!(got.iter().all(|msu| msu.1.sls.0 == 5));
        let mut counts = Vec::from_iter(got.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len));
        counts.sort_unstable();
        counts
    };
    let parts = [TO, FROM, "aa"];
    assert_eq!(shares(&[2], Si::SCCP, unitdata("09 80", parts, "")), [20; 3]);
    assert_eq!(
        shares(&[3, 4, 5], Si::SCCP, unitdata("11 00 0f", parts, "")),
        [20, 20, 20, 30, 30, 60]
    );
    for (si, message) in [
        (Si::SCCP, unitdata("09 81", parts, "")),
        (Si::SCCP, unitdata("11 00 0f", parts, SEGMENT)),
        (Si::ISUP, unitdata("09 00", parts, "")),
    ] {
        assert_eq!(shares(&[3], si, message), [60]);
    }
}

#[test]
fn what_is_over_a_linksets_rate_is_congestion_to_its_sender_and_no_violation() {
    let rule = "[[screen]]\nname = 'limit'\nfrom = '1'\naction = 'limit'\nlimit = { count = 20 }\n[[screen]]\nname = 'deep'\nfrom = '1'\nmatch = { map_operation = 'sendIMSI' }\naction = 'count'\n";
    let mut net = Net::new(
        &[
            &servers(&[(1, &[11], "max_rate = 20\nunreadable = 'allow'"), (3, &[31], "")]),
            &neighbour(5, &[50], "max_rate = 20"),
            rule,
        ]
        .concat(),
    );
    net.activate(&[11, 31]);
    net.open(&[50]);
    net.send(11, 3, 0..30);
    assert_eq!(
        (net[31].serials(), net[11].heard()),
        (Vec::from_iter(0..20), vec!["Scon rc=1 pc=3 level=1".into()])
    );
    let sccp = [
        udt(TO, FROM, "aa"),
        unitdata("11 81 0f", [TO, FROM, "aa"], SEGMENT),
        unitdata("11 01 0f", [TO, FROM, "bb"], "10 04 00 010203 00"),
        unitdata("09 00", [TO, FROM, "aa"], ""),
    ];
    sccp.iter().for_each(|message| net[11].send_data(label(1, 3, Si::SCCP, 0), message));
    let back = net.after(ms(5));
    assert_eq!(
        Vec::from_iter(back.iter().map(|(host, _, data)| (*host, read(data).service))),
        [(11, Service::Returned(6)); 2]
    );
    assert_eq!(
        (net.drops(), net.count(Counter::Returned(Reason::OverRate))),
        (vec![(Reason::OverRate, 13)], 1)
    );
    assert_eq!(net.actors.0.shared.violations(LinksetId(0)), [0; 2]);
    net.run(ms(1200));
    assert_eq!(net[11].heard(), ["Scon rc=1 pc=3 level=0"]);

    net.send(50, 3, 0..22);
    assert_eq!(
        (net[31].serials().len(), net[50].heard()),
        (20, vec!["TFC 3 status=0 to=5".into()])
    );
    // Its own management is never held back.
    let test = sigrelay_wire::mtp3::LinkSignal::Test(vec![1]);
    assert_eq!(net.tell(50, sigrelay_wire::mtp3::Signal::Link(0, test)), ["TestAck([1]) 0"]);
}

#[test]
fn the_spare_bits_decide_no_discard_where_there_are_no_priorities() {
    for (network, passes) in
        [("", false), ("congestion = 'levels'\n", false), ("congestion = 'priorities'\n", true)]
    {
        // A link's buffer on M3UA and on M2PA, and a pending server's queue.
        for dpc in [3, 5, 4] {
            let linksets = servers(&[(1, &[11], ""), (3, &[31], ""), (4, &[41], "")])
                + &neighbour(5, &[50], "");
            let mut net = Net::new(&format!("{network}[sctp]\nsend_buffer = 65536\n{linksets}"));
            net.activate(&[11, 31, 41]);
            net.open(&[50]);
            let now = net.sim.now();
            net.mtp(50).link.set_busy(now, true);
            net[41].abort(now);
            (0..2).for_each(|path| net.cut(31, path, true));
            net.run(ms(20));
            (0..300).for_each(|_| net[11].send_data(label(1, dpc, Si::ISUP, 0), &[0; 250]));
            net.run(ms(50));
            let lost = net.drops()[0].1;
            net.pass(11, Label { priority: 3, ..label(1, dpc, Si::ISUP, 0) }, &[0; 250]);
            assert_eq!(
                net.drops(),
                [(Reason::Congestion, lost + u64::from(!passes))],
                "{network} {dpc}"
            );
        }
    }
}

#[test]
fn a_connection_whose_data_is_over_the_rate_is_released() {
    let translation =
        "[[translation]]\nprefix = '9998'\ncoupling = true\nto = { point_code = 3 }\n";
    let mut net = Net::new(&(servers(&[(1, &[11], "max_rate = 2"), (3, &[31], "")]) + translation));
    net.activate(&[11, 31]);
    let request = hex(&format!("01 000001 02 02 0a 08 {MASKED} 04 04 43 0100 06 00"));
    let sent = net.pass(11, label(1, 2, Si::SCCP, 0), &request).remove(0).2;
    let confirm = [&[2], &sent[1..4], &hex("000002 02 00")[..]].concat();
    let confirmed = net.pass(31, label(3, 2, Si::SCCP, 0), &confirm).remove(0).2;
    let data = [&[6], &confirmed[4..7], &hex("00 01 01 aa")[..]].concat();
    (0..2).for_each(|_| _ = net.pass(11, label(1, 2, Si::SCCP, 0), &data));
    net.run(ms(1500));
    net[11].send_data(label(1, 2, Si::SCCP, 0), &data);
    net.run(ms(5));
    assert_eq!(Vec::from_iter(net[31].received.iter().map(|msu| msu.data[0])), [4]);
}

#[test]
fn a_dialogue_keeps_to_its_node_under_a_new_calling_title() {
    let net = &mut gateway(
        "[[translation]]\nprefix = '9998'\nkeep_dialogues = true\nset_calling = { digits = '999177' }\nto = [{ point_code = 3 }, { point_code = 4 }]\n",
    );
    for node in [3, 4] {
        let answer =
            udt("12 07 00 12 04 991977", MASKED, &format!("65 06 48 01 0{node} 49 01 0{node}"));
        net.pass(node as u8 * 10 + 1, label(node, 2, Si::SCCP, 0), &answer);
        let end = udt(MASKED, FROM, &format!("64 03 49 01 0{node}"));
        assert!((0..16).all(|sls| relay(net, sls, &end).unwrap().0 == node));
    }
}
