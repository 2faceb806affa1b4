//! All-call query in each of its ways, with tshark as the judge of what the node writes.

use sigrelay_counters::{Counter, Fault, Outcome, Reason};
use sigrelay_pipeline::{
    Arrival, BatchContext, Context, Event, Payload, Silent, process, run_batch,
};
use sigrelay_tables::portability::{Change, Numbers};
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};
use sigrelay_wire::sccp::{Message, Service};

use crate::network::{Net, label, servers};
use crate::support::flows::{address, begin, ber, end, invoke, number, octets, result, tbcd, udt};

/// Ours, and ported out; another's, and ported in; ported between two others; and not ported.
const OUT: &str = "99935550001";
const IN: &str = "99915550002";
const FOREIGN: &str = "999205551500";
const STAYS: &str = "99935550009";
const MSC: &str = "99930000002";

/// A switch at 1, our HLR at 3, and other networks at 4 and 5.
fn gateway(more: &str) -> Net {
    let to = |prefixes: &str, code: u32| {
        format!("[[translation]]\nprefix = {prefixes}\nto.point_code = {code}\n")
    };
    let text = servers(&[(1, &[11], ""), (3, &[31], ""), (4, &[41], ""), (5, &[51], "")])
        + &[
            to("['9993', '999d003']", 3),
            to("'99930000002'", 1),
            to("'999d001'", 4),
            to("'999'", 5),
        ]
        .concat()
        + "[[subsystem]]\nssn = 146\nservice = 'portability'\n\
           [portability]\nfile = 't'\ncountry_code = '999'\nnational_prefix = '0'\nown_routing_numbers = 'd003'\n";
    let mut net = Net::new(&(text + more));
    let entries = [(OUT, OUT, "d001"), (IN, IN, "d003"), ("999205551000", "999205551999", "072")];
    let changes = entries.map(|(first, last, to)| Change {
        numbers: [first, last].map(|text| text.parse().unwrap()),
        to: to.parse().ok(),
    });
    net.actors.0.shared.numbers.publish(Numbers::default().with(changes).unwrap().0);
    net.activate(&[11, 31, 41, 51]);
    net
}

fn title(tt: u8, nai: u8, digits: &str) -> Vec<u8> {
    let mut called = address(6, digits);
    (called[2], called[4]) = (tt, nai);
    called
}

fn query(called: &[u8], tcap: &str) -> Vec<u8> {
    udt(called, &address(8, MSC), &ber(tcap, None))
}

fn short_message(called: &[u8]) -> Vec<u8> {
    query(
        called,
        &begin(
            1,
            "1403",
            &invoke(45, &format!("30{{ 80[{}] 81(ff) 82[{}] }}", number(OUT), number(MSC))),
        ),
    )
}

/// Where a message goes, and the TT, NAI and digits of its called title; or the cause of its return.
fn way(net: &mut Net, host: u8, message: &[u8]) -> String {
    let [(host, _, data)] = &net.pass(host, label((host / 10).into(), 2, Si::SCCP, 0), message)[..]
    else {
        panic!()
    };
    let Ok(Message::Unitdata(got)) = Message::parse(Variant::Itu, data) else { panic!() };
    match (got.service, got.called.global_title().unwrap()) {
        (Service::Returned(cause), _) => format!("cause {cause}"),
        (_, title) => format!(
            "{} {} {} {}",
            host / 10,
            title.nature.tt,
            title.nature.nai,
            title.digits.unwrap()
        ),
    }
}

#[test]
fn a_message_is_relayed_by_its_number_in_any_form() {
    let mut net = gateway("[portability.relay]");
    for (number, expected) in [
        (OUT, "4 0 4 999d00135550001"),
        (IN, "3 0 4 99915550002"),
        (FOREIGN, "5 0 4 999072205551500"),
    ] {
        let national = &number[3..];
        for (nai, digits) in [
            (4, number),
            (3, national),
            (3, &format!("0{national}")),
            (0, number),
            (0, national),
            (0, &format!("0{national}")),
            (0, &format!("00{number}")),
        ] {
            let plain = short_message(&title(0, nai, digits));
            let extended =
                [&[0x11, 0x80, 9, 4, plain[3] + 1, plain[4] + 1, 0], &plain[5..]].concat();
            assert_eq!(
                [plain, extended].map(|message| way(&mut net, 11, &message)),
                [expected; 2],
                "{nai} {digits}"
            );
        }
    }
    assert_eq!([Counter::Ported, Counter::NotPorted].map(|counter| net.count(counter)), [42, 0]);
    for (nai, digits) in [(4, STAYS), (3, &STAYS[3..])] {
        assert_eq!(way(&mut net, 11, &short_message(&title(0, nai, digits))), "3 0 4 99935550009");
    }
    // A node's own number is not a subscriber's.
    assert_eq!(way(&mut net, 11, &short_message(&address(8, OUT))), "3 0 4 99935550001");
    if let Some(lines) = net.decoded("", "sccp.called.digits gsm_old.localValue") {
        assert_eq!([&lines[14], &lines[29]], ["99915550002 45", "999072205551500 45"]);
    }
}

#[test]
fn what_another_network_has_relayed_is_never_relayed_again() {
    let national = "[[translation]]\nnai = 3\nprefix = 'd001'\nto.point_code = 4\n[[translation]]\nnai = 3\nprefix = 'd003'\nto.point_code = 3\n";
    let unknown = national.replace("nai = 3", "nai = 0");
    let cases = [
        ("", 11, (0, 4, "999d00335550001"), "cause 12"),
        ("", 11, (0, 3, "d00335550001"), "cause 12"),
        ("", 11, (0, 4, "999d00315550002"), "3 0 4 99915550002"),
        // Its range holder would send it here again.
        ("", 11, (0, 4, "999d00315550003"), "3 0 4 99915550003"),
        ("", 11, (0, 4, "999d00135550001"), "4 0 4 999d00135550001"),
        (&format!("format = 'rn-nsn'\n{national}"), 11, (0, 4, OUT), "4 0 3 d00135550001"),
        (&format!("format = 'rn-cc-nsn'\n{unknown}"), 11, (0, 4, OUT), "4 0 0 d00199935550001"),
        (&format!("format = 'rn-cc-nsn'\n{unknown}"), 41, (0, 0, "d00399935550001"), "cause 12"),
        ("keep_title = true\nrelayed_tt = 40", 11, (0, 4, OUT), "4 40 4 99935550001"),
        ("keep_title = true\nrelayed_tt = 40", 41, (40, 4, OUT), "cause 12"),
        ("keep_title = true\nrelayed_tt = 40", 41, (40, 4, IN), "3 0 4 99915550002"),
        ("relayed_from = '4'", 41, (0, 4, OUT), "cause 12"),
        ("relayed_from = '4'", 51, (0, 4, OUT), "4 0 4 999d00135550001"),
        ("from = '1'\nrelayed_from = '4'", 41, (0, 4, IN), "3 0 4 99915550002"),
        ("format = 'rn-nsn'\nnai = 8", 41, (0, 8, "d00335550001"), "cause 12"),
        // The translation that it finds is not for our routing number.
        (
            "format = 'rn-nsn'\n[[translation]]\nnai = 3\nprefix = 'd'\nto.point_code = 4",
            41,
            (0, 3, "d00315550002"),
            "cause 1",
        ),
        ("from = '5'", 11, (0, 4, OUT), "3 0 4 99935550001"),
    ];
    for (settings, host, (tt, nai, digits), expected) in cases {
        let mut net = gateway(&format!("[portability.relay]\n{settings}"));
        assert_eq!(
            way(&mut net, host, &short_message(&title(tt, nai, digits))),
            expected,
            "{settings} {digits}"
        );
        assert_eq!(
            net.count(Counter::Returned(Reason::PortabilityLoop)),
            u64::from(expected == "cause 12")
        );
    }
}

#[test]
fn the_firewall_sees_where_a_ported_message_goes() {
    for condition in
        ["to = '4'", "dpc = 4", "new_called_prefix = '999d001'", "called_prefix = '99935550001'"]
    {
        let mut net = gateway(&format!(
            "[portability.relay]\n[[screen]]\nname = 's'\naction = 'discard'\nmatch.{condition}"
        ));
        let passed = [OUT, STAYS].map(|to| {
            net.pass(11, label(1, 2, Si::SCCP, 0), &short_message(&address(6, to))).len()
        });
        assert_eq!((passed, net.drops()), ([0, 1], vec![(Reason::Screened, 1)]), "{condition}");
    }
}

#[test]
fn no_form_of_a_number_and_no_answer_gets_round_a_rule() {
    let rule = |condition| {
        format!(
            "[[screen]]\nname = {condition:?}\nfrom = '4'\naction = 'discard'\nmatch.{condition}\n"
        )
    };
    let mut net = gateway(&format!(
        "[portability.relay]\n{}",
        rule("called_prefix = ['99935550009', '99915550002']")
    ));
    for (nai, digits) in
        [(4, STAYS), (4, "999d00335550009"), (3, "15550002"), (0, "15550002"), (0, "35550009")]
    {
        assert_eq!(
            net.pass(41, label(4, 2, Si::SCCP, 0), &short_message(&title(0, nai, digits))),
            [],
            "{digits}"
        );
    }
    let mut net = gateway(&rule("to = '1'"));
    let reached = [4, 1].map(|code| {
        let query = udt(SUBSYSTEM, &[0x43, code, 0, 146], &ber(&initial("", ""), None));
        Vec::from_iter(net.pass(41, label(4, 2, Si::SCCP, 0), &query).iter().map(|got| got.0))
    });
    assert_eq!((reached, net.drops()), ([vec![41], vec![]], vec![(Reason::Screened, 1)]));
}

#[test]
fn the_lengths_of_numbers_tell_a_decimal_routing_number_and_a_country_code_from_their_start() {
    let text = servers(&[(1, &[11], ""), (3, &[31], "")])
        + "[[translation]]\nprefix = ['999', '9992055']\nto.point_code = 3\n[[translation]]\ngti = 2\nprefix = '999'\nto.point_code = 3\n\
           [portability]\nfile = 't'\ncountry_code = '999'\nown_routing_numbers = '2055'\nlengths = 8\nrelay = {}";
    let mut net = Net::new(&text);
    let changes = [99_920_551_234, 99_999_912_345]
        .map(|number| Change { numbers: [number; 2], to: "2001".parse().ok() });
    net.actors.0.shared.numbers.publish(Numbers::default().with(changes).unwrap().0);
    net.activate(&[11, 31]);
    let cases = [
        (title(0, 4, "99920551234"), "3 0 4 999200120551234"),
        (title(0, 4, "999205520551235"), "3 0 4 99920551235"),
        (title(0, 0, "99912345"), "3 0 4 999200199912345"),
        (title(0, 0, "99999912345"), "3 0 4 999200199912345"),
        // Of format 2, with a filler.
        (octets("0a 06 00 992950153204"), "3 0 0 9992001205512340"),
    ];
    for (called, expected) in cases {
        assert_eq!(way(&mut net, 11, &short_message(&called)), expected);
    }
}

fn answer(net: &mut Net, called: &[u8], tcap: &str) -> Vec<u8> {
    let [(11, back, data)] = &net.pass(11, label(1, 2, Si::SCCP, 3), &query(called, tcap))[..]
    else {
        panic!("{tcap}")
    };
    let Ok(Message::Unitdata(got)) = Message::parse(Variant::Itu, data) else { panic!() };
    assert_eq!(
        (*back, got.called.to_vec(), got.service),
        (label(2, 1, Si::SCCP, 3), address(8, MSC), Service::Class(0))
    );
    got.data.into()
}

fn routing(context: &str, msisdn: &str, more: &str) -> String {
    begin(7, context, &invoke(22, &format!("30{{ 80[{msisdn}] {more} 86[{}] }}", number(MSC))))
}

const SRI: &str = "[portability.relay]\nanswer_sri = true\n[portability.sri]\nimsi = '99999'\nown_numbers = '9993'\n\
                   networks = [{ routing_number = '072', imsi = '99902' }]\n";
/// Routed on SSN 146.
const SUBSYSTEM: &[u8] = &[0x42, 146];

#[test]
fn sri_is_answered_with_the_routing_number_in_each_version() {
    let mut net = gateway(SRI);
    let newer = |imsi, roaming: &str, msisdn, status: &str| {
        ber(
            &end(
                7,
                "0503",
                &result(
                    22,
                    &format!(
                        "a3{{ 89[{}] 04[{roaming}] 8c[{}] {status} }}",
                        tbcd(imsi),
                        number(msisdn)
                    ),
                ),
            ),
            None,
        )
    };
    let (basic, out) = (
        |msisdn: &str| routing("0503", &number(msisdn), "83(00)"),
        format!("a1{}", tbcd("d00135550001")),
    );
    assert_eq!(
        answer(&mut net, &address(6, FOREIGN), &basic(FOREIGN)),
        newer("99902", &format!("a1{}", tbcd("072205551500")), FOREIGN, "8d(02)")
    );
    assert_eq!(
        answer(&mut net, &title(0, 3, &OUT[3..]), &basic(OUT)),
        newer("99999", &out, OUT, "8d(01)")
    );
    for context in ["0502", ""] {
        let older =
            end(7, context, &result(22, &format!("30{{ 04[{}] 04[{out}] }}", tbcd("99999"))));
        assert_eq!(
            answer(
                &mut net,
                &address(6, OUT),
                &begin(7, context, &invoke(22, &format!("30{{ 80[{}] }}", number(OUT))))
            ),
            ber(&older, None)
        );
    }
    if let Some(lines) = net.decoded("", "gsm_old.localValue gsm_map.ch.roamingNumber gsm_map.ch.numberPortabilityStatus gsm_old.roamingNumber") {
        assert_eq!(lines, ["22 a1702250555100 2", "22 a10d1053550010 1", "22 a10d1053550010", "22 a10d1053550010"]);
    }
    // The subsystem goes by the argument, and answers for any number.
    assert_eq!(
        answer(&mut net, SUBSYSTEM, &routing("0503", &format!("a1{}", tbcd(&OUT[3..])), "83(00)")),
        newer("99999", &out, OUT, "8d(01)")
    );
    assert_eq!(
        answer(&mut net, SUBSYSTEM, &basic("99910000007")),
        newer("99999", &number("99910000007"), "99910000007", "8d(00)")
    );
    assert_eq!(net.count(Counter::Consumed), 6);
    for (to, more, expected) in [
        (IN, "83(00)", "3"),
        (STAYS, "83(00)", "3"),
        (OUT, "83(01)", "4"),
        (OUT, "83(00) 84()", "4"),
    ] {
        assert!(
            way(&mut net, 11, &query(&address(6, to), &routing("0503", &number(to), more)))
                .starts_with(expected),
            "{to} {more}"
        );
    }
}

fn initial(context: &str, called: &str) -> String {
    begin(9, context, &invoke(0, &format!("30{{ 80(01) {called} }}")))
}

#[test]
fn an_initial_dp_gets_connect_or_continue() {
    let mut net = gateway(
        "[[translation]]\nprefix = '99930000146'\nto = { point_code = 2, ssn = 146, route_on = 'ssn' }",
    );
    let (cap, inap) = ("04000001003201", "04000101010000");
    let connect = invoke(20, &format!("30{{ a0{{ 04[0310 {}] }} }}", tbcd("072205551500")));
    let cases = [
        (cap, format!("82[0410 {}]", tbcd(FOREIGN)), &*connect),
        (cap, format!("82[0310 {}]", tbcd(&FOREIGN[3..])), &connect),
        (cap, format!("9f38[81 {}]", tbcd("0205551500")), &connect),
        (inap, format!("82[0210 {}]", tbcd("00999205551500")), &connect),
        (cap, format!("9f38[{}]", number(STAYS)), &invoke(31, "")),
        (cap, format!("9f38[81 {}]", tbcd("112")), &invoke(31, "")),
        ("", String::new(), &invoke(31, "")),
        (cap, "82[04]".into(), "a4{ 02(01) 81(02) }"),
    ];
    for (context, called, expected) in cases {
        assert_eq!(
            answer(&mut net, &address(146, "99930000146"), &initial(context, &called)),
            ber(&end(9, context, expected), None),
            "{called}"
        );
    }
    if let Some(lines) = net.decoded("", "camel.local inap.code.local isup.called") {
        assert_eq!(lines[2..5], ["20 072205551500", "20 072205551500", "31"]);
    }
    assert_eq!(
        answer(&mut net, SUBSYSTEM, &begin(9, cap, &invoke(24, "30{}"))),
        ber(&end(9, cap, "a4{ 02(01) 81(01) }"), None)
    );
    let refusal = end(9, "1d03", "")
        .replacen("64", "67", 1)
        .replace("a2{ 02(00)", "a2{ 02(01)")
        .replace("a1{ 02(00)", "a1{ 02(02)");
    assert_eq!(
        answer(&mut net, SUBSYSTEM, &begin(9, "1d03", &invoke(71, "30{}"))),
        ber(&refusal, None)
    );
    assert_eq!(way(&mut net, 11, &query(SUBSYSTEM, &end(9, "", ""))), "cause 7");
    // Any lawful encoding, and a short transaction identifier.
    let (random, tcap) = (
        &mut fastrand::Rng::with_seed(1),
        initial(cap, &format!("82[0410 {}]", tbcd(FOREIGN))).replace("00000009", "0009"),
    );
    for _ in 0..50 {
        let got = net.pass(
            11,
            label(1, 2, Si::SCCP, 0),
            &udt(SUBSYSTEM, &[0x42, 146], &ber(&tcap, Some(random))),
        );
        let wanted = ber(&end(9, cap, &connect).replace("00000009", "0009"), None);
        assert_eq!(
            got[0].2,
            [&[9, 0], &udt(&[0x43, 1, 0, 146], &[0x43, 2, 0, 146], &wanted)[2..]].concat()
        );
    }
}

/// `called` has its two octets, and then its digits as text.
fn iam(indicators: &str, called: &str, options: &str) -> Vec<u8> {
    let (head, digits) = called.split_once(' ').unwrap();
    let mut called = octets(&format!("{head}{}", tbcd(digits)));
    *called.last_mut().unwrap() &= if digits.len() % 2 == 0 { 0xff } else { 0x0f };
    let (length, options) = (called.len() as u8, octets(options));
    [
        octets(&format!("2100 01 00 {indicators} 0a 00")),
        vec![2, if options.is_empty() { 0 } else { 2 + length }, length],
        called,
        options,
    ]
    .concat()
}

#[test]
fn an_iam_gets_the_routing_number_and_the_mark_once() {
    const CALLING: &str = "0a04 0313 2143 f401 07";
    let (options, long) = (format!("{CALLING} 00"), format!("f4f7 {} 00", "00".repeat(247)));
    let ported = iam("2011", "0390 072205551500", &options);
    let same = |message: Vec<u8>| ("", message.clone(), message);
    let cases = [
        ("", iam("2001", "0490 999205551500", &options), ported.clone()),
        ("", iam("2001", "8390 205551500", &options), ported.clone()),
        ("", iam("2001", "0290 0205551500", &options), ported.clone()),
        ("", iam("2001", "0310 205551500f", ""), iam("2011", "8310 072205551500f", "")),
        (
            "mark = 'parameter'\nnai = 8",
            iam("2001", "8310 205551500", "8d0181 00"),
            iam("2001", "0810 072205551500", "8d0183 00"),
        ),
        (
            "format = 'rn'\nnai = 6",
            iam("2001", "8310 205551500", ""),
            iam("2011", "8610 072", "7d07 8310 0255150500 00"),
        ),
        (
            "mark = 'both'\nmark_unported = true",
            iam("2001", "8310 35550009f", ""),
            iam("2011", "8310 35550009f", "8d0182 00"),
        ),
        ("mark_unported = true", iam("2001", "0310 3555", ""), iam("2001", "0310 3555", "")),
        same(ported),
        same(iam("2011", "8310 205551500", "")),
        same(iam("2001", "8310 205551500", "8d0182 00")),
        same(iam("2001", "0310 35550009", &options)),
        same(iam("2001", "8110 205551500", "")),
        same(iam("2001", "8310 205551500", &long)),
        ("from = '5'", iam("2001", "8310 205551500", ""), iam("2001", "8310 205551500", "")),
    ];
    for (at, (settings, sent, wanted)) in cases.into_iter().enumerate() {
        let (mut net, label) =
            (gateway(&format!("[portability.isup]\n{settings}")), label(1, 4, Si::ISUP, 1));
        assert_eq!(net.pass(11, label, &sent), [(41, label, wanted)], "{at}");
        assert_eq!(net.count(Counter::Fault(Fault::Unported)), u64::from(sent.len() > 260));
        if let Some(lines) = (at < 7)
            .then(|| net.decoded("", "isup.called isup.forw_call_ported_num_trans_indicator"))
            .flatten()
        {
            assert_eq!(
                lines,
                [["072205551500 1", "072205551500F 1", "072205551500 0", "072 1", "35550009F 1"]
                    [at.saturating_sub(2)]]
            );
        }
    }
}

#[derive(Debug, Default, PartialEq)]
struct Heard(Vec<(Label, Vec<u8>)>, Vec<Event>, Vec<Outcome>);

impl Context for Heard {
    fn send(&mut self, _choice: Choice, label: &Label, payload: impl Payload) {
        let mut data = vec![0; payload.length()];
        payload.write(&mut data);
        self.0.push((*label, data));
    }

    fn note(&mut self, event: Event) {
        self.1.push(event);
    }
}

impl BatchContext<'_> for Heard {
    fn begin(&mut self, _: &Arrival<'_>) {}

    fn finish(&mut self, _: &Arrival<'_>, outcome: Outcome) {
        self.2.push(outcome);
    }
}

#[test]
fn a_batch_gives_what_its_messages_give_alone_and_they_allocate_nothing() {
    let (random, mut looked_up) = (&mut fastrand::Rng::with_seed(1), 0);
    for settings in
        ["[portability.relay]", SRI, "[portability.relay]\nkeep_title = true\nrelayed_tt = 1"]
    {
        let net = gateway(&format!("{settings}\n[portability.isup]"));
        let mut all = Vec::new();
        for _ in 0..4000 {
            let to = random
                .choice([OUT, IN, FOREIGN, STAYS, "999d00335550001", "999d00315550002"])
                .unwrap();
            let padding = format!("83(00) 9e({})", "00".repeat(random.usize(130..160)));
            let (si, dpc, mut data) = match random.u8(..5) {
                0 => (Si::ISUP, 4, iam("2001", "8310 205551500", "f40107 00")),
                1 => {
                    (Si::SCCP, 2, query(SUBSYSTEM, &initial("", &format!("9f38[{}]", number(to)))))
                }
                2 => (Si::SCCP, 2, query(&address(6, to), &routing("0503", &number(to), &padding))),
                _ => (Si::SCCP, 2, short_message(&address(6, to))),
            };
            for _ in 0..random.u8(..3) {
                let at = random.usize(..data.len().min(40));
                data[at] ^= 1 << random.u8(..8);
            }
            all.push((label(1, dpc, si, 0), data));
        }
        let from = LinksetId(0);
        let arrivals = Vec::from_iter(
            all.iter().map(|(label, data)| Arrival::new(0, from, Msu { label: *label, data })),
        );
        for batch in arrivals.chunks(100) {
            let [mut together, mut alone] = <[Heard; 2]>::default();
            net.actors.0.shared.with_tables(Time::ZERO, |tables| {
                run_batch(tables, batch, &mut together);
                for Arrival { msu, .. } in batch {
                    let outcome = process(tables, from, msu, &mut alone);
                    alone.2.push(outcome);
                    let counted =
                        allocation_counter::measure(|| _ = process(tables, from, msu, &mut Silent));
                    assert_eq!(counted.count_total, 0);
                }
            });
            assert_eq!(together, alone);
            looked_up += alone.1.len();
        }
    }
    assert!(looked_up > 6000, "{looked_up}");
}
