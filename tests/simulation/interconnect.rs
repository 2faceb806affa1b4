//! The ready policy: ordinary flows and attacks, however they are encoded, addressed or segmented.

use fastrand::Rng;
use sigrelay_counters::Reason;
use sigrelay_wire::mtp3::Si;

use crate::firewall::Edge;
use crate::network::*;
use crate::support::flows::*;

pub fn policy() -> String {
    let example = include_str!("../../examples/firewall.toml");
    let partners = crate::support::project("examples/partners.csv");
    example[example.find("[firewall]").unwrap()..]
        .replace("\"carrier\"", "'1'")
        .replace("mode = \"test\"", "")
        .replace(
            "\"violations.jsonl\"",
            "'~/reports'\nper_rule = 100000\nper_linkset = 100000\nper_node = 100000",
        )
        .replace("partners.csv", partners.to_str().unwrap())
}

/// The rule that has reported the last message, if one has.
fn reporter(edge: &mut Edge) -> Option<String> {
    let reports = edge.reports();
    assert!(reports.len() < 2, "{reports:?}");
    reports.first().map(|report| report["rule"].as_str().unwrap().into())
}

fn check(edge: &mut Edge, step: &Step) {
    assert_eq!(
        (edge.passes(step), reporter(edge).as_deref()),
        (step.rule.is_none(), step.rule),
        "{step:?}"
    );
}

fn registered() -> Edge {
    let mut edge = Edge::new("", &policy());
    registration(100, ROAMER, NORTH).iter().for_each(|step| check(&mut edge, step));
    edge
}

#[test]
fn ordinary_flows_pass_and_each_attack_is_stopped_and_reported() {
    let edge = &mut Edge::new("", &policy());
    ordinary().iter().for_each(|step| check(edge, step));
    // Without its dialogue, tshark may take a short message to go the other way.
    assert_decoded(&edge.net.sim, "tcap && !gsm_sms");
    attacks().iter().for_each(|step| check(edge, step));
}

#[test]
fn in_test_mode_all_passes_and_the_same_is_reported() {
    let by_linkset = ("screening = 'test'", policy());
    for (linkset, rules) in [by_linkset, ("", policy() + "mode = 'test'")] {
        let edge = &mut Edge::new(linkset, &rules);
        for step in ordinary().iter().chain(&attacks()) {
            assert_eq!(
                (edge.passes(step), reporter(edge).as_deref()),
                (true, step.rule),
                "{step:?}"
            );
        }
    }
    let edge = &mut Edge::new(
        "",
        &(policy() + "mode = 'test'\non = ['category-1']\noff = ['category-1-context']"),
    );
    assert_eq!([1, 4].map(|at| edge.passes(&attacks()[at])), [false, true]);
}

#[test]
fn only_an_update_that_our_hlr_accepts_moves_a_subscriber() {
    let [begins, .., succeeds] = registration(1, ROAMER, BORDER);
    let answer = |components| outbound(HLR, BORDER, end(1, "", components));
    let first_version = inbound(BORDER, HLR, begin(1, "", &update(ROAMER, BORDER)));
    let other = inbound(BORDER, HLR, begin(1, "0103", &update(AT_HOME, BORDER)));
    let disguised = Step {
        ssn: 146,
        ..inbound(
            BORDER,
            HLR,
            begin(1, "04000001003201", &update(ROAMER, BORDER).replace("02(02)", "02(17)")),
        )
    };
    let cases = [
        (vec![begins.clone(), succeeds.clone()], true),
        (vec![first_version.clone(), answer(BARE_RESULT)], true),
        (vec![begins.clone()], false),
        (vec![begins.clone(), answer(REFUSAL), succeeds.clone()], false),
        (vec![begins.clone(), answer(BARE_RESULT)], false),
        (
            vec![begins.clone(), Step { is_inbound: true, calling: NORTH, ..succeeds.clone() }],
            false,
        ),
        (vec![begins.clone(), Step { calling: NORTH, ..succeeds.clone() }], false),
        (vec![begins, other, succeeds.clone()], false),
        (
            vec![
                first_version,
                inbound(BORDER, VLR, begin(1, "", &delivery(46, AT_HOME, BORDER))),
                answer(BARE_RESULT),
            ],
            false,
        ),
        (vec![disguised, succeeds], false),
    ];
    for (steps, moves) in cases {
        let edge = &mut registered();
        steps.iter().for_each(|step| check(edge, step));
        assert_eq!(
            [BORDER, NORTH].map(|vlr| edge.passes(&forwarding(ROAMER, vlr))),
            [moves, !moves],
            "{steps:?}"
        );
    }
}

#[test]
fn a_cancellation_ends_a_stay_and_a_journey_takes_its_time() {
    let edge = &mut registered();
    let cancel = |vlr| {
        outbound(HLR, vlr, begin(2, "0203", &invoke(3, &format!("a3{{ 04[{}] }}", tbcd(ROAMER)))))
    };
    for (vlr, stays) in [("99910000003", true), (NORTH, false)] {
        check(edge, &cancel(vlr));
        assert_eq!(edge.passes(&forwarding(ROAMER, NORTH)), stays);
    }
    // The two centres are 17,773 km apart, and the areas 1,200 km less.
    let [begins, ..] = registration(3, ROAMER, FAR);
    for (minutes, arrives) in [(16 * 60 + 20, false), (30, true)] {
        edge.net.run(ms(minutes * 60_000));
        assert_eq!(edge.passes(&begins), arrives);
    }
}

/// The parameters in any order and with gaps between them (Q.713 1.5), in a UDT, an XUDT or an LUDT.
fn message(
    random: &mut Rng,
    kind: u8,
    class: u8,
    [called, calling, data]: [&[u8]; 3],
    options: &[u8],
) -> Option<Vec<u8>> {
    let (width, count) = (if kind == 0x13 { 2 } else { 1 }, if kind == 9 { 3 } else { 4 });
    let mut out = [kind, class, 9][..count - 1].to_vec();
    let (first, mut order) =
        (out.len(), Vec::from_iter(0..if options.is_empty() { 3 } else { count }));
    out.resize(first + count * width, 0);
    random.shuffle(&mut order);
    for at in order {
        out.extend(std::iter::repeat_n(0xee, random.usize(..3)));
        let pointer = (out.len() + 1 - first - (at + 1) * width).to_le_bytes();
        (pointer[width] == 0 && data.len() >> (8 * width) == 0).then_some(())?;
        out[first + at * width..][..width].copy_from_slice(&pointer[..width]);
        out.extend(match at {
            0 | 1 => [&[[called, calling][at].len() as u8], [called, calling][at]].concat(),
            2 => [&data.len().to_le_bytes()[..width], data].concat(),
            _ => [options, &[0]].concat(),
        });
    }
    Some(out)
}

/// The same title: with a point code, in national form, or with no numbering plan.
fn readdressed(random: &mut Rng, ssn: u8, digits: &str) -> Vec<u8> {
    let (digits, nature) = [
        (digits.to_owned(), 4),
        (digits[3..].to_owned(), 3),
        (format!("0{}", &digits[3..]), 3),
        (format!("00{digits}"), 4),
    ][random.usize(..4)]
    .clone();
    let usual = address(ssn, &digits);
    let (indicator, title) = if random.bool() {
        (0x12, vec![0, usual[3], nature])
    } else {
        (0x06, vec![(digits.len() as u8 % 2) << 7 | nature])
    };
    let head = if random.bool() { vec![indicator, ssn] } else { vec![indicator | 0x81, 5, 0, ssn] };
    [&head, &title, &usual[5..]].concat()
}

/// The same TCAP: with the dialogue's defaults left out, its EXTERNAL in another form, unknown
/// extensions, and numbers in national form.
fn reworded(random: &mut Rng, tcap: &str) -> String {
    let mut text = tcap.to_owned();
    for (old, new) in [
        ("80(0780)", ""),
        ("+", "bf63{ 04[00] } 9f64(01)"),
        ("06(00118605010101) a0", "06(00118605010101) 02(01) 07(78) a0"),
        ("48[77]", "48[77000001]"),
        ("a1{ 02(01) 02", "a1{ 02(7f) 80(05) 02"),
    ] {
        text = if random.bool() { text.replace(old, new) } else { text };
    }
    for digits in [NORTH, BORDER, FAR, STRANGER, HLR, VLR, SMSC, ROAMER_NUMBER, HOME_NUMBER] {
        let forms = [
            number(digits),
            format!("a1{}", tbcd(&digits[3..])),
            format!("81{}", tbcd(&format!("00{digits}"))),
            format!("a8{}ff", tbcd(&digits[3..])),
        ];
        text = text
            .replace(&format!("[{}]", number(digits)), &format!("[{}]", forms[random.usize(..4)]));
    }
    text
}

pub fn encodings(random: &mut Rng, step: &Step) -> Option<Vec<Vec<u8>>> {
    let data = ber(&reworded(random, &step.tcap), Some(random));
    let (called, calling) = (address(step.ssn, step.called), readdressed(random, 7, step.calling));
    let (kind, reference) = ([9, 0x11, 0x13][random.usize(..3)], random.u8(..));
    let parts = Vec::from_iter(data.chunks(data.len().div_ceil(if kind == 9 || random.bool() {
        1
    } else {
        random.usize(1..=16)
    })));
    let (others, is_marked) = (
        [&[][..], &[0x12, 1, 5], &[0x77, 2, 0, 0]][random.usize(..3)],
        parts.len() > 1 || random.bool(),
    );
    let each = parts.iter().enumerate().map(|(at, part)| {
        let segmentation =
            [0x10, 4, u8::from(at == 0) << 7 | (parts.len() - 1 - at) as u8, reference, 0, 0];
        message(
            random,
            kind,
            1,
            [&called, &calling, part],
            &[others, if is_marked { &segmentation } else { &[] }].concat(),
        )
    });
    each.collect()
}

#[test]
fn no_lawful_encoding_changes_a_verdict() {
    let (mut segmented, mut sent) = (0, 0);
    for seed in 0..40 {
        let (edge, random) = (&mut Edge::new("", &policy()), &mut Rng::with_seed(seed));
        for step in ordinary().iter().chain(&attacks()) {
            let messages =
                std::iter::repeat_with(|| encodings(random, step)).flatten().next().unwrap();
            // By point code it must arrive as it was sent; by title it is translated.
            let (host, dpc) =
                if step.is_inbound { (11, [2, 3][random.usize(..2)]) } else { (31, 1) };
            messages.iter().for_each(|message| {
                edge.net[host].send_data(label(step.opc(), dpc, Si::SCCP, 5), message)
            });
            let (arrived, rule) =
                (Vec::from_iter(edge.arrivals().into_iter().map(|got| got.2)), reporter(edge));
            assert_eq!(
                (arrived.is_empty(), rule.as_deref()),
                (step.rule.is_some(), step.rule),
                "seed {seed}, {step:?}, {messages:02x?}"
            );
            assert!(arrived.is_empty() || dpc == 2 || arrived == messages);
            (segmented, sent) = (segmented + usize::from(messages.len() > 1), sent + 1);
        }
    }
    assert!(segmented > sent / 5, "{segmented} of {sent}");
}

#[test]
fn what_could_be_read_in_two_ways_is_not_let_through() {
    let (edge, victim, visitor) = (&mut registered(), tbcd(AT_HOME), tbcd(VISITOR));
    let arguments = [
        format!("30{{ 80[{visitor}] 80[{victim}] }}"),
        format!("30{{ 80[{visitor}] a0{{ 04[{victim}] }} }}"),
        format!("30{{ 80[{visitor}] 04[{victim}] }}"),
        format!("30{{ 00() 80[{visitor}] }}"),
        format!("30{{ 9f00[{victim}] 80[{visitor}] }}"),
        format!("30{{ 80[9909f1{}] }}", &victim[6..]),
        format!("30{{ 80[{visitor}01] }}"),
        format!("31{{ 80[{visitor}] }}"),
        format!("30{{ 80[{visitor}] }} 30{{ 80[{victim}] }}"),
    ];
    let lawful = begin(1, "1c03", &invoke(70, &format!("30{{ 80[{visitor}] }}")));
    let others = [
        lawful.replace("02(46)", "06(46)"),
        lawful.replace("02(46)", "02(0146)"),
        lawful.replace("06(04", "06(8004"),
        lawful.replace("48[", "48[00"),
        lawful.clone() + "05()",
    ];
    let all = Vec::from_iter(
        arguments.iter().map(|argument| begin(1, "1c03", &invoke(70, argument))).chain(others),
    );
    for tcap in &all {
        assert!(!edge.passes(&inbound(NORTH, VLR, tcap.clone())), "{tcap}");
    }
    assert_eq!(edge.net.drops(), [(Reason::Unreadable, all.len() as u64)]);
    assert!(edge.passes(&inbound(NORTH, VLR, lawful)));
}

#[test]
fn the_answer_must_go_to_the_title_that_is_trusted() {
    let (edge, title) = (&mut registered(), address(7, NORTH));
    let data = ber(&forwarding(ROAMER, NORTH).tcap, None);
    let cases = [
        ([&[0x53, 9, 0], &title[1..]].concat(), "calling-route"),
        (vec![0x02, 7], "calling-title"),
        ([&title[..4], &[1], &title[5..]].concat(), "calling-nature"),
        ([&[0x12, 7, 0, 0x61], &title[4..]].concat(), "category-3-stranger"),
        ([&[0x12, 7, 0, 0x12, 3], &address(7, &HLR[3..])[5..]].concat(), "own-calling-address"),
    ];
    for (calling, rule) in cases {
        assert_eq!(
            edge.send(label(1, 2, Si::SCCP, 0), &udt(&address(6, HLR), &calling, &data)),
            []
        );
        assert_eq!(reporter(edge).as_deref(), Some(rule));
    }
}

fn segments(step: &Step, reference: u16, count: usize) -> Vec<Vec<u8>> {
    let (data, [high, low], random) =
        (ber(&step.tcap, None), reference.to_be_bytes(), &mut Rng::with_seed(1));
    let each = data.chunks(data.len().div_ceil(count)).enumerate().map(|(at, part)| {
        let options = [0x10, 4, u8::from(at == 0) << 7 | (count - 1 - at) as u8, high, low, 0];
        message(
            random,
            0x11,
            1,
            [&address(6, step.called), &address(7, step.calling), part],
            &options,
        )
        .unwrap()
    });
    each.collect()
}

#[test]
fn a_broken_set_of_segments_fails_closed_unless_in_test() {
    let [a, b, c] = &segments(&forwarding(ROAMER, NORTH), 1, 3)[..] else { unreachable!() };
    let astray = &segments(&Step { called: VLR, ..forwarding(ROAMER, NORTH) }, 1, 3)[1];
    let tired = &[&b[..2], &[1], &b[3..]].concat();
    let cases: [(&[&Vec<u8>], usize); 7] = [
        (&[a, b, c], 3),
        (&[a, b], 0),
        (&[a, c, b], 0),
        (&[b, c], 0),
        (&[a, a, b, c], 3),
        (&[a, astray, c], 0),
        (&[a, tired, c], 0),
    ];
    for (messages, passing) in cases {
        let edge = &mut registered();
        for expected in [passing, messages.len()] {
            messages
                .iter()
                .for_each(|message| edge.net[11].send_data(label(1, 3, Si::SCCP, 0), message));
            edge.net.run(ms(5100));
            assert_eq!(
                (edge.arrivals().len(), edge.reports().len()),
                (expected, messages.len() - passing)
            );
            edge.reload("[interconnect]", "[interconnect]\nmode = 'test'");
            edge.text = edge.text.replace("mode = 'test'", "");
        }
        assert_eq!(edge.net.actors.0.shared.totals().queued(), 0);
    }
}

#[test]
fn a_flood_of_first_segments_is_bounded_and_crowds_out_only_its_own_linkset() {
    let edge = &mut Edge::new("", &policy().replace("['1']", "['1', '4']"));
    let (step, queued) =
        (inbound(NORTH, VLR, begin(1, "", &delivery(46, AT_HOME, NORTH))), |edge: &Edge| {
            edge.net.actors.0.shared.totals().queued()
        });
    let patient = segments(&step, 0, 2);
    edge.net[41].send_data(label(4, 3, Si::SCCP, 0), &patient[0]);
    for reference in 0..2000 {
        edge.net[11].send_data(label(1, 3, Si::SCCP, 0), &segments(&step, reference, 2)[0]);
        edge.net.run(ms(1));
    }
    assert_eq!((queued(edge), edge.net.drops()), (512, vec![(Reason::Unreadable, 1489)]));
    edge.net[41].send_data(label(4, 3, Si::SCCP, 0), &patient[1]);
    assert_eq!(Vec::from_iter(edge.arrivals().into_iter().map(|got| got.2)), patient);
}
