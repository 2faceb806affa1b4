//! ISUP profiles and the early ACM, beyond what the suite asks.

use std::time::Duration;

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_tables::{Policies, Screen};
use sigrelay_wire::mtp3::Si;

use crate::network::{Net, label, ms, servers};
use crate::support::flows::octets;

const FIXED: u8 = 11;
const MOBILE: u8 = 31;
const ACM: &str = "06 1614 00";
const EARLY: &str = "06 0214 00";

fn s(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The mobile exchange has the profile, and a worker of its own. A third exchange, at 4, has none.
fn border(profile: &str) -> Net {
    let linksets = servers(&[
        (1, &[FIXED], "worker = 0"),
        (3, &[MOBILE], "isup_profile = 'p'\nworker = 1"),
        (4, &[41], ""),
    ]);
    let mut net = Net::new(&format!(
        "[node]\nworkers = 2\n{linksets}[[isup_profile]]\nname = 'p'\n{profile}"
    ));
    net.activate(&[FIXED, MOBILE, 41]);
    net
}

fn iam(connection: u8, options: &str) -> String {
    let pointer = if options.is_empty() { "00" } else { "06" };
    format!("01 {connection:02x} 2001 0a 00 02{pointer} 04 0310 2143 {options}")
}

fn on(circuit: u16, message: &str) -> Vec<u8> {
    [circuit.to_le_bytes().into(), octets(message)].concat()
}

impl Net {
    /// What the exchanges receive, each after its host.
    fn call(&mut self, host: u8, circuit: u16, message: &str) -> Vec<(u8, Vec<u8>)> {
        let opc = u32::from(host / 10);
        self[host]
            .send_data(label(opc, 4 - opc, Si::ISUP, circuit as u8 % 16), &on(circuit, message));
        self.wait(ms(20))
    }

    fn wait(&mut self, span: Duration) -> Vec<(u8, Vec<u8>)> {
        self.after(span).into_iter().map(|(host, _, data)| (host, data)).collect()
    }

    fn calls(&self) -> usize {
        self.actors.0.shared.memory.calls.count()
    }
}

#[test]
fn a_late_acm_goes_on_as_a_cpg_and_a_late_con_as_an_anm() {
    let mut net = border("");
    let cases = [
        (ACM, "2c 01 01 11021614 00"),
        ("06 0214 00", "2c 02 01 11020214 00"),
        ("06 0214 01 290101 0c03031021 f40107 00", "2c 03 01 11020214 290101 f40107 00"),
        ("07 1614 01 2103031021 00", "09 01 11021614 2103031021 00"),
        ("09 00", "09 00"),
    ];
    for (late, wanted) in cases {
        net.call(FIXED, 5, &iam(0, ""));
        assert_eq!([net.wait(ms(9900)), net.wait(ms(200))], [vec![], vec![(FIXED, on(5, EARLY))]]);
        assert_eq!((net.call(MOBILE, 5, late), net.calls()), (vec![(FIXED, on(5, wanted))], 0));
    }
    if let Some(lines) =
        net.decoded("", "isup.message_type isup.event_ind isup.called_partys_status_indicator")
    {
        assert_eq!(lines[..3], ["1", "6 0x0000", "44 1 0x0001"]);
        assert_eq!([&lines[8], &lines[11]], ["44 3 0x0000", "9 0x0001"]);
    }
    // Only a call towards the profile's exchanges has the timer, and one that is never answered is forgotten.
    net.call(MOBILE, 6, &iam(0, ""));
    net.call(FIXED, 7, &iam(0, ""));
    assert_eq!(
        (net.wait(s(400)), net.calls(), net.count(Counter::EarlyAcms)),
        (vec![(FIXED, on(7, EARLY))], 0, 6)
    );
}

#[test]
fn a_call_that_has_had_its_early_acm_gets_no_second_when_the_last_profile_goes() {
    let mut net = border("");
    net.call(FIXED, 5, &iam(0, ""));
    assert_eq!(net.wait(s(11)), [(FIXED, on(5, EARLY))]);
    let shared = &net.actors.0.shared;
    let gates = vec![Default::default(); shared.topology.linksets.len()];
    let screen = Screen::new(Vec::new(), gates, Default::default(), 3);
    shared.replace_policies(Policies::new(screen, Default::default(), Default::default()));
    assert_eq!(net.call(MOBILE, 5, ACM), [(FIXED, on(5, "2c 01 01 11021614 00"))]);
}

#[test]
fn the_timer_waits_for_continuity_and_for_the_last_digits() {
    let mut net = border("");
    for (circuit, connection) in [(1, 0x04), (2, 0x08), (3, 0x04), (4, 0)] {
        net.call(FIXED, circuit, &iam(connection, ""));
    }
    net.wait(s(8));
    net.call(FIXED, 2, "05 01");
    net.call(FIXED, 3, "05 00");
    net.call(FIXED, 4, "02 0200 02 0021");
    assert_eq!(net.wait(s(9)), [(FIXED, on(2, EARLY))]);
    assert_eq!(net.wait(s(9)), [(FIXED, on(4, EARLY))]);
    net[FIXED].send_data(label(1, 3, Si::ISUP, 1), &on(1, "05 01"));
    assert_eq!(net.wait(s(30)), [(FIXED, on(1, EARLY)), (MOBILE, on(1, "05 01"))]);
}

#[test]
fn a_group_message_ends_the_timers_of_its_circuits_alone() {
    for (message, left) in [
        ("17 01 0102", &[1, 5][..]),
        ("18 01 01 020305", &[1, 3, 5]),
        ("18 00 01 020305", &[1, 2, 3, 4, 5]),
    ] {
        let mut net = border("");
        (1..=5).for_each(|circuit| _ = net.call(FIXED, circuit, &iam(0, "")));
        assert_eq!(net.call(MOBILE, 2, message), [(FIXED, on(2, message))]);
        assert_eq!(
            Vec::from_iter(net.wait(s(30)).iter().map(|(_, data)| data[0])),
            left,
            "{message}"
        );
    }
}

#[test]
fn each_call_gets_one_acm_however_close_the_race() {
    let (mut net, random) = (border("early_acm = '5s'"), &mut fastrand::Rng::with_seed(1));
    let mut kinds = vec![Vec::new(); 2000];
    (0..2000).for_each(|circuit| {
        net[FIXED].send_data(label(1, 3, Si::ISUP, circuit as u8 % 16), &on(circuit, &iam(0, "")))
    });
    let mut got = net.wait(ms(4980));
    for circuit in 0..2000 {
        for message in [ACM, "09 00"] {
            net[MOBILE].send_data(label(3, 1, Si::ISUP, circuit as u8 % 16), &on(circuit, message));
        }
        got.extend(net.wait(Duration::from_micros(random.u64(..60))));
    }
    for (_, data) in got.into_iter().chain(net.wait(s(30))).filter(|(host, _)| *host == FIXED) {
        kinds[usize::from(u16::from_le_bytes([data[0], data[1]]))].push(data[2]);
    }
    let counts =
        [&[6, 9][..], &[6, 44, 9]].map(|order| kinds.iter().filter(|one| *one == order).count());
    assert!(counts[0] + counts[1] == 2000 && counts.iter().all(|&count| count > 100), "{counts:?}");
}

#[test]
fn a_dual_seizure_leaves_the_timer_of_the_call_that_wins() {
    // The mobile exchange has the higher point code, and so the even circuits.
    let mut net = border("");
    for (circuit, hosts) in [(1, [FIXED, MOBILE]), (2, [FIXED, MOBILE]), (4, [MOBILE, FIXED])] {
        hosts.into_iter().for_each(|host| _ = net.call(host, circuit, &iam(0, "")));
    }
    net.call(FIXED, 4, ACM);
    assert_eq!(net.wait(s(30)), [(FIXED, on(1, EARLY))]);
}

#[test]
fn a_redirected_call_meets_the_profile_and_a_release_goes_back_the_way_it_came() {
    let mut net = border(
        "services.uus = 'release'\n[[screen]]\nname = 'r'\nmatch.dpc = 9\naction = 'redirect'\nredirect_to = 3",
    );
    let got = net.pass(FIXED, label(1, 9, Si::ISUP, 1), &on(1, &iam(0, "0b03031021 00")));
    assert_eq!(got, [(MOBILE, label(1, 3, Si::ISUP, 1), on(1, &iam(0, "")))]);
    assert_eq!(net.pass(FIXED, label(4, 3, Si::ISUP, 2), &on(2, &iam(0, "200104 00")))[0].0, FIXED);
}

#[test]
fn with_no_room_calls_pass_without_the_timer() {
    let mut net = border("[isup]\ncalls = 3");
    (1..=5).for_each(|circuit| assert_eq!(net.call(FIXED, circuit, &iam(0, "")).len(), 1));
    assert_eq!((net.wait(s(30)).len(), net.count(Counter::Fault(Fault::Untimed))), (3, 2));
    assert_eq!([3, 4].map(|circuit| net.call(MOBILE, circuit, ACM)[0].1[2]), [44, 6]);
    net.call(FIXED, 9, &iam(0, ""));
    assert_eq!(net.wait(s(30)), [(FIXED, on(9, EARLY))]);
}

#[test]
fn services_and_parameters_are_removed_or_the_call_is_released() {
    let group = |indicator: &str, code: &str| iam(0, &format!("0801{indicator} 1a04{code} 00"));
    let (rejected, stranger) = ("0c 0200 02 839d", "0c 0200 02 83d7");
    let cases = [
        (
            "remove = { iam = 'location-number', any = 0xf4 }",
            iam(0, "3f020310 f40107 f50107 00"),
            MOBILE,
            &*iam(0, "f50107 00"),
        ),
        (
            "remove.rel = 'redirection-number'",
            "0c 0204 028096 0c03031021 00".into(),
            MOBILE,
            "0c 0200 028096",
        ),
        ("", "28 2c 01 01 0c03031021 00".into(), MOBILE, "28 2c 01 00"),
        // One with no end marker, and one whose optional part comes first.
        ("", iam(0, "0b03031021 13020331"), MOBILE, &iam(0, "13020331 00")),
        ("", "01 00 2001 0a 00 0801 2803031021 00 04 03102143".into(), MOBILE, &iam(0, "")),
        ("", "7f 0102030405".into(), MOBILE, "7f 0102030405"),
        ("services.colp = 'remove'", iam(0, "080184 00"), MOBILE, &iam(0, "080104 00")),
        ("services.mlpp = 'release'", iam(0, "3a06 000999000001 00"), FIXED, rejected),
        (
            "services.clip = 'remove'",
            iam(0, "0a020313 c00106 c00101 00"),
            MOBILE,
            &iam(0, "c00101 00"),
        ),
        ("remove.iam = 'generic-number'", "38 01 c00106 00".into(), MOBILE, "38 00"),
        ("services.mlpp = 'release'", iam(0, ""), MOBILE, &iam(0, "")),
        ("services.uus = 'remove'", iam(0, "2a0104 00"), MOBILE, &iam(0, "")),
        ("services.uus = 'remove'", iam(0, "2a0160 00"), FIXED, rejected),
        ("services.cug = 'remove'", group("02", "09990011"), MOBILE, &iam(0, "080100 00")),
        ("services.cug = 'remove'", group("03", "09990011"), FIXED, rejected),
        ("interlock_codes = '0999:*'", group("03", "09990012"), MOBILE, &group("03", "09990012")),
        ("interlock_codes = '0999:17'", group("03", "09990012"), FIXED, stranger),
        ("interlock_codes = '0999:17'", iam(0, "080103 00"), FIXED, stranger),
        (
            "interlock_codes = '0999:17'",
            iam(0, "080103 1a0409990011 1a0409990012 00"),
            FIXED,
            stranger,
        ),
    ];
    for (profile, sent, host, wanted) in cases {
        let mut net = border(profile);
        assert_eq!(net.call(FIXED, 1, &sent), [(host, on(1, wanted))], "{profile}: {sent}");
        assert_eq!(net.calls(), usize::from(wanted.starts_with("01")));
        if sent != wanted && !profile.contains("clip") {
            net.decoded("", "isup.message_type")
                .into_iter()
                .for_each(|lines| assert_eq!(lines.len(), 1));
        }
    }
}

#[test]
fn what_a_profile_cannot_read_is_dropped_and_with_none_every_octet_passes() {
    let mut net = border("services.uus = 'remove'");
    let odd = [
        iam(0, "0b09031021 00"),
        "01 00 2001 0a 00 0000".into(),
        "06 16".into(),
        "28 28 09 00".into(),
        "2d 0200 0104".into(),
    ];
    for message in odd.iter().chain([&iam(0, "0b03031021 00 ffff")]) {
        let (label, data) = (label(1, 4, Si::ISUP, 1), on(1, message));
        assert_eq!(net.pass(FIXED, label, &data), [(41, label, data)]);
    }
    odd.iter().for_each(|message| assert_eq!(net.call(FIXED, 1, message), []));
    assert_eq!(net.drops(), [(Reason::MalformedIsup, 4), (Reason::ServiceNotAgreed, 1)]);
}
