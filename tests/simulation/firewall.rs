//! Screening rules of each kind, their actions, and their reports.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::Value;
use sigrelay_alarms::{Alarms, Severity};
use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_firewall::Recorder;
use sigrelay_wire::mtp3::{Label, Si};

use crate::network::*;
use crate::sccp::{hex, unitdata};
use crate::support::flows::{self, *};

/// The carrier at point code 1, the core at 3, and a monitor at 4.
pub struct Edge {
    pub net: Net,
    pub directory: tempfile::TempDir,
    pub alarms: Arc<Alarms>,
    recorder: Recorder,
    pub text: String,
}

const TITLES: &str = "
[[translation]]
prefix = '9993'
to = [{ point_code = 3 }]
[[translation]]
prefix = '99939'
route_on = 'ssn'
set = { tt = 7, prepend = '1' }
to = [{ point_code = 4, ssn = 8 }]
[[translation]]
prefix = '*'
to = [{ point_code = 1 }]
[[route]]
destination = '0-1-*'
via = '3'
";

impl Edge {
    /// `carrier` is added to that linkset, and `~` in the text stands for a directory of the test's own.
    pub fn with_files(carrier: &str, rules: &str, files: &[(&str, &str)]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(directory.path().join(name), text).unwrap());
        let reports = if rules.contains("[firewall.reports]") {
            ""
        } else {
            "\n[firewall.reports]\nfile = '~/reports'"
        };
        let text = servers(&[(1, &[11], carrier), (3, &[31], ""), (4, &[41], "")])
            + TITLES
            + rules
            + reports;
        let (text, alarms) =
            (text.replace('~', directory.path().to_str().unwrap()), Arc::<Alarms>::default());
        let mut net = Net::new(&text);
        net.activate(&[11, 31, 41]);
        let recorder =
            Recorder::open(net.actors.0.shared.clone(), &config(&text).keeping, alarms.clone())
                .unwrap();
        Self { net, directory, alarms, recorder, text }
    }

    pub fn new(carrier: &str, rules: &str) -> Self {
        Self::with_files(carrier, rules, &[])
    }

    pub fn reload(&mut self, old: &str, new: &str) {
        self.text = self.text.replace(old, new);
        let (config, now) = (config(&self.text), self.net.sim.now());
        self.net.actors.0.slow_path.replace_tables(
            now,
            config.routes,
            config.translations,
            config.policies,
        );
    }

    /// The hosts that something reaches, each with its DPC and data.
    pub fn arrivals(&mut self) -> Vec<(u8, u32, Vec<u8>)> {
        self.net.run(ms(2));
        let each = |host| {
            Vec::from_iter(
                self.net[host].received.drain(..).map(|msu| (host, msu.label.dpc.0, msu.data)),
            )
        };
        [11, 31, 41].map(each).concat()
    }

    pub fn send(&mut self, label: Label, data: &[u8]) -> Vec<(u8, u32, Vec<u8>)> {
        self.net[11].send_data(label, data);
        self.arrivals()
    }

    pub fn passes(&mut self, step: &Step) -> bool {
        self.net[if step.is_inbound { 11 } else { 31 }]
            .send_data(label(step.opc(), 2, Si::SCCP, 0), &step.udt());
        !self.arrivals().is_empty()
    }

    pub fn hits(&self) -> Vec<(String, u64)> {
        self.net.actors.0.shared.hits().into_iter().collect()
    }

    /// Those since the last call.
    pub fn reports(&mut self) -> Vec<Value> {
        let (now, path) = (self.net.sim.now(), self.directory.path().join("reports"));
        let before = fs::metadata(&path).unwrap().len() as usize;
        self.recorder.poll(now, SystemTime::UNIX_EPOCH + Duration::from_nanos(now.0));
        fs::read_to_string(path)
            .unwrap()
            .get(before..)
            .unwrap_or_default()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

fn rule(name: &str, conditions: &str, action: &str) -> String {
    format!("[[screen]]\nname = '{name}'\nmatch = {{ {conditions} }}\naction = {action}\n")
}

fn named<const N: usize>(hits: [(&str, u64); N]) -> Vec<(String, u64)> {
    hits.map(|(name, count)| (name.into(), count)).into()
}

type Probe = (Label, Vec<u8>);

fn sccp(called: &'static str, tcap: String) -> Probe {
    (label(1, 2, Si::SCCP, 0), inbound(NORTH, called, tcap).udt())
}

fn call(dpc: u32) -> Probe {
    // To the national number 35550002, from 999 1555 0007.
    (
        label(1, dpc, Si::ISUP, 0),
        hex("0100 01 00 2001 0a 00 02 09 07 8310 535500200f 0a08 8413 991955050007 00"),
    )
}

#[test]
fn each_field_tells_its_messages_from_others() {
    let registering = || sccp(HLR, begin(1, "0103", &update(ROAMER, "99910000009")));
    let delivering = || sccp("99939000001", onward(1, &delivery(44, VISITOR, STRANGER)));
    let submitting = || sccp(SMSC, begin(1, "1502", &submission(ROAMER_NUMBER, None)));
    let answering = || {
        sccp(
            VLR,
            end(1, "", &(result(2, &format!("30{{ 04[{}] }}", number(BORDER))) + &invoke(38, ""))),
        )
    };
    let attaching = || {
        sccp(
            HLR,
            begin(1, "", &invoke(23, &format!("30{{ 04[{}] 04[a1 21 43] 04[00] }}", tbcd(ROAMER)))),
        )
    };
    let prohibited = |code: u8| (label(1, 3, Si::MANAGEMENT, 0), vec![0x14, code, 0]);
    let by_ssn = |called: &str, data: &str| {
        (label(1, 3, Si::SCCP, 0), unitdata("11 00 0f", [called, "43 0900 08", data], ""))
    };
    let (subsystem, other) =
        (|| by_ssn("42 01", "02 06 0500 00"), || by_ssn("4b 0a00 fe 05 21", "0001"));
    let cap = || {
        (
            label(1, 2, Si::SCCP, 0),
            Step { ssn: 146, ..inbound(NORTH, VLR, onward(1, &invoke(22, "04[8090]"))) }.udt(),
        )
    };
    let urgent = || (Label { priority: 2, ..call(3).0 }, call(3).1);
    let cases = [
        ("to = '4'", delivering(), registering()),
        ("to = '3', dpc = '0-1-*'", call(9), call(3)),
        ("new_dpc = 3, dpc = 2", registering(), delivering()),
        ("not = { dpc = [2, 3] }", delivering(), registering()),
        ("priority = 2, ni = 'international'", urgent(), call(3)),
        ("opc_owner = 'own'", (label(2, 3, Si::ISUP, 0), call(3).1), call(3)),
        ("management_type = 'tfp', affected_point_code = 7", prohibited(7), prohibited(8)),
        (
            "scmg_type = 'ssp', affected_point_code = 5, affected_ssn = 6",
            subsystem(),
            prohibited(5),
        ),
        ("isup_type = 'iam', isup_called_prefix = '99935550002'", call(3), (call(3).0, isup(1))),
        (
            "isup_calling_prefix = '99915550007'",
            call(3),
            (call(3).0, hex("0100 01 00 2001 0a 00 02 00 03 0310 21")),
        ),
        ("sccp_type = 'xudt'", other(), registering()),
        (
            "calling_route_on = 'ssn', calling_point_code = 9, calling_ssn = 8, calling_gti = 0",
            other(),
            registering(),
        ),
        (
            "calling_tt = 0, calling_np = 1, calling_nai = 4, calling_prefix = '9991'",
            registering(),
            other(),
        ),
        (
            "called_route_on = 'ssn', called_point_code = 10, called_ssn = 254, called_gti = 2, called_tt = 5, called_np = 'none'",
            other(),
            subsystem(),
        ),
        (
            "called_prefix = '99939', called_nai = 4, new_called_prefix = '199939', new_called_tt = 7",
            delivering(),
            registering(),
        ),
        (
            "new_called_route_on = 'ssn', new_called_ssn = 8, called_ssn = 6",
            delivering(),
            registering(),
        ),
        ("new_calling_route_on = 'ssn', new_calling_point_code = 9", other(), registering()),
        ("application = 'other'", other(), registering()),
        ("package = 'continue'", delivering(), registering()),
        ("application_context = 'networkLocUp-v3'", registering(), submitting()),
        ("application_context = '0.4.0.0.1.0.21'", submitting(), registering()),
        ("cap_operation = 'releaseCall'", cap(), sccp(VLR, onward(1, &invoke(22, "30{ }")))),
        (
            "imsi_prefix = '00101', vlr_prefix = '99910000009', msc_prefix = '9991'",
            registering(),
            attaching(),
        ),
        ("sgsn_prefix = '9991234'", attaching(), registering()),
        ("msisdn_prefix = '99935', short_message = 'originated'", submitting(), delivering()),
        ("smsc_prefix = '@centres'", delivering(), submitting()),
        ("map_result = 'updateLocation', hlr_prefix = '9992'", answering(), registering()),
        ("si = 'sccp', not = { imsi_prefix = '00101' }", delivering(), registering()),
        ("matrix = { file = '~/matrix.csv', of = ['from', 'dpc'] }", call(10), call(4)),
        (
            "not = { matrix = { file = '~/matrix.csv', of = ['to', 'new_dpc'] } }",
            registering(),
            delivering(),
        ),
    ];
    let files = [
        ("centres.csv", "value,range_end\n9995,\n99970,99972\n"),
        ("matrix.csv", "from,dpc,to,new_dpc\n1,0-1-*,4,4\n3,4,1,3\n"),
    ];
    for (conditions, matching, other) in cases {
        let rules = rule("it", conditions, "'discard'")
            + "[[list]]\nname = 'centres'\nfile = '~/centres.csv'\n[firewall]\ncountry_code = '999'";
        let edge = &mut Edge::with_files("", &rules, &files);
        assert_eq!(
            [other, matching].map(|(label, data)| edge.send(label, &data).len()),
            [1, 0],
            "{conditions}"
        );
        assert_eq!(
            (edge.net.drops(), edge.hits()),
            (vec![(Reason::Screened, 1)], named([("it", 1)])),
            "{conditions}"
        );
    }
}

#[test]
fn a_matrix_of_512_by_512_bars_exactly_its_cells() {
    let is_barred = |opc: u32, dpc: u32| (opc * 7 + dpc * 3) % 5 < 2;
    let cells = (1000..1512).flat_map(|opc| (2048..2560).map(move |dpc| (opc, dpc)));
    let text = String::from_iter(
        cells
            .clone()
            .filter(|&(opc, dpc)| is_barred(opc, dpc))
            .map(|(opc, dpc)| format!("{opc},{dpc}\n")),
    );
    let rules = rule("matrix", "matrix = { file = '~/m.csv', of = ['opc', 'dpc'] }", "'discard'")
        + "[[route]]\ndestination = '1-*-*'\nvia = '3'";
    let edge = &mut Edge::with_files("", &rules, &[("m.csv", &format!("opc,dpc\n{text}"))]);
    for (opc, dpc) in cells.step_by(131) {
        assert_eq!(
            edge.send(label(opc, dpc, Si::ISUP, 0), &isup(0)).is_empty(),
            is_barred(opc, dpc),
            "{opc} to {dpc}"
        );
    }
}

#[test]
fn messages_are_returned_redirected_and_copied() {
    let rules = rule("watch", "si = 'sccp'", "'copy'\ncopy_to = 4")
        + &rule("back", "map_operation = 'updateLocation'", "'return'\ncause = 4")
        + &rule("away", "short_message = 'terminated'", "'redirect'\nredirect_to = '0-1-1'")
        + &rule("astray", "isup_type = 'rlc'", "'redirect'\nredirect_to = 99\ncopy_to = 98")
        + &rule("requests", "sccp_type = 'cr'", "'return'");
    let edge = &mut Edge::new("", &rules);
    let (label, message) = sccp(HLR, begin(1, "0103", &update(ROAMER, NORTH)));
    let mut returned = flows::udt(
        &address(7, NORTH),
        &address(6, HLR),
        &ber(&begin(1, "0103", &update(ROAMER, NORTH)), None),
    );
    returned[..2].copy_from_slice(&[0x0a, 4]);
    assert_eq!(edge.send(label, &message), [(11, 1, returned), (41, 4, message.clone())]);
    let unreturnable = [&[9, 0], &message[2..]].concat();
    assert_eq!(edge.send(label, &unreturnable), [(41, 4, unreturnable)]);
    let (_, short) = sccp(VLR, onward(1, &delivery(44, AT_HOME, NORTH)));
    assert_eq!(edge.send(label, &short), [(31, 9, short.clone()), (41, 4, short)]);
    // The component that fares worst decides, in either order.
    for both in [
        delivery(44, AT_HOME, NORTH) + &update(ROAMER, NORTH),
        update(ROAMER, NORTH) + &delivery(44, AT_HOME, NORTH),
    ] {
        assert_eq!(
            Vec::from_iter(
                edge.send(label, &sccp(VLR, onward(1, &both)).1).iter().map(|got| got.0)
            ),
            [11, 41]
        );
    }
    assert_eq!(
        edge.send(label, &hex("01 0a0b0c 02 02 00 02 4206"))[0],
        (11, 1, hex("03 0a0b0c 0f 00"))
    );
    assert_eq!(edge.send(call(3).0, &isup(0)), []);
    assert_eq!(edge.net.drops(), [(Reason::Screened, 1), (Reason::Undiverted, 1)]);
    assert_eq!(
        [Counter::Returned(Reason::Screened), Counter::Fault(Fault::Uncopied)]
            .map(|counter| edge.net.count(counter)),
        [4, 1]
    );
    assert_eq!(
        edge.hits(),
        named([("astray", 1), ("away", 3), ("back", 4), ("requests", 1), ("watch", 6)])
    );
    assert_decoded(&edge.net.sim, "sccp.message_type == 0x0a || sccp.message_type == 3");
}

#[test]
fn a_limit_is_kept_for_each_key_and_leaves_the_rest_to_later_rules() {
    let send = |edge: &mut Edge, calling, imsi| {
        (0..5)
            .filter(|_| edge.passes(&inbound(calling, VLR, onward(1, &delivery(44, imsi, NORTH)))))
            .count()
    };
    for (per, expected) in
        [("linkset", [3, 0, 0]), ("calling", [3, 0, 3]), ("subscriber", [3, 3, 0])]
    {
        let limit =
            format!("'limit'\nlimit = {{ count = 6, period = '1m', burst = 3, per = '{per}' }}");
        let edge = &mut Edge::new(
            "",
            &(rule("limit", "map_operation = 44", &limit)
                + &rule("far", "calling_prefix = '9995'", "'discard'")),
        );
        assert_eq!(
            [(NORTH, AT_HOME), (NORTH, ROAMER), (BORDER, AT_HOME)]
                .map(|(calling, imsi)| send(edge, calling, imsi)),
            expected,
            "{per}"
        );
        assert_eq!(
            edge.net.drops(),
            [(Reason::RateLimited, 15 - expected.iter().sum::<usize>() as u64)]
        );
        // A reload forgives no debt.
        edge.reload("9995", "99950");
        edge.net.run(ms(10_000));
        assert_eq!(send(edge, NORTH, AT_HOME), 1);
        edge.net.run(ms(60_000));
        assert_eq!(send(edge, FAR, VISITOR), 0);
    }
    let edge = &mut Edge::new(
        "",
        &rule(
            "limit",
            "map_operation = 44",
            "'limit'\nlimit = { count = 1, period = '1h', burst = 2 }",
        ),
    );
    assert!(
        !edge.passes(&inbound(NORTH, VLR, onward(1, &delivery(44, ROAMER, NORTH).repeat(3)))),
        "each operation takes a token"
    );
}

#[test]
fn test_mode_reports_and_forwards() {
    let rules = rule("friends", "opc = 7", "'allow'\nmode = 'test'")
        + &rule("trial", "si = 'isup'", "'discard'\nmode = 'test'\ncopy_to = 4")
        + &rule("unused", "", "'discard'\nmode = 'off'")
        + &rule("real", "dpc = 4", "'discard'")
        + &rule("hidden", "", "'discard'\nmode = 'test'")
        + &rule("core", "dpc = 3", "'allow'");
    let edge = &mut Edge::new("screening = 'on'\ndefault_action = 'discard'", &rules);
    let probe = |edge: &mut Edge, opc, dpc| {
        let passed = edge.send(label(opc, dpc, Si::ISUP, 0), &isup(0)).len();
        let reports = edge.reports().into_iter().map(|report| {
            format!(
                " {}{}",
                report["rule"].as_str().unwrap(),
                if report["test"] == true { "?" } else { "" }
            )
        });
        passed.to_string() + &String::from_iter(reports)
    };
    let probes = [(1, 3), (7, 3), (7, 4), (1, 4), (7, 9)];
    assert_eq!(
        probes.map(|(opc, dpc)| probe(edge, opc, dpc)),
        ["1 trial?", "1", "0 real", "0 real trial?", "0 (default)"]
    );
    assert_eq!(edge.alarms.active()[0].severity, Severity::Major);
    edge.reload("screening = 'on'", "screening = 'test'");
    assert_eq!(
        probes.map(|(opc, dpc)| probe(edge, opc, dpc)),
        ["1 trial?", "1", "1 real?", "1 real? trial?", "1 (default)?"]
    );
    edge.reload("screening = 'test'", "screening = 'off'");
    assert_eq!(probes.map(|(opc, dpc)| probe(edge, opc, dpc)), ["1"; 5]);
    assert_eq!(
        edge.hits(),
        named([("(default)", 2), ("core", 4), ("friends", 6), ("real", 4), ("trial", 4)])
    );
    edge.net.run(ms(60_000));
    edge.reports();
    assert_eq!(edge.alarms.active(), []);
}

#[test]
fn a_report_says_who_sent_what_and_when() {
    let edge = &mut Edge::new("", &rule("updates", "map_operation = 2", "'discard'"));
    let step = inbound(NORTH, HLR, begin(1, "0103", &update(ROAMER, NORTH)));
    assert!(!edge.passes(&step));
    let mut report = edge.reports().remove(0);
    assert_eq!(
        hex(report["message"].take().as_str().unwrap()),
        [hex("03 02400000"), step.udt()].concat()
    );
    assert!(report["time"].take().as_str().unwrap().starts_with("1970-01-01T00:00:00.62"));
    let fields = report["fields"].take();
    assert_eq!(
        [&fields[0]["application_context"], &fields[0]["msc"], &fields[0]["to"]],
        ["0.4.0.0.1.0.1.3", NORTH, "3"]
    );
    let summary = format!(
        "si sccp, sccp_type udt, calling {NORTH}, called {HLR}, package begin, map_operation updateLocation, imsi {ROAMER}, vlr {NORTH}"
    );
    let expected = serde_json::json!({
        "version": 1, "time": null, "linkset": "1", "link": "11", "opc": 1, "dpc": 2, "rule": "updates", "verdict": "discard",
        "test": false, "summary": summary, "fields": null, "message": null,
    });
    assert_eq!(report, expected);
    let alarm = edge.alarms.active().remove(0);
    assert!(
        alarm.subject == "1" && alarm.text.starts_with("rule updates, OPC 0-0-1, link 11, at 1970"),
        "{alarm:?}"
    );
}

#[test]
fn reports_are_limited_and_suppressed_and_those_are_counted() {
    let rules = rule("quiet", "opc = 8", "'discard'\nreport = false")
        + &rule("rare", "opc = 9", "'discard'")
        + &rule("all", "", "'discard'")
        + "[firewall.reports]\nfile = '~/reports'\nper_rule = 20\nsuppress = [{ opc = 5 }, { from = '1', opc = 6, per_second = 3 }, { to = '4' }]";
    let edge = &mut Edge::new("", &rules);
    let flood = |edge: &mut Edge, opc, dpc| {
        (0..100)
            .for_each(|serial| edge.net[11].send_data(label(opc, dpc, Si::ISUP, 0), &isup(serial)));
        edge.net.run(ms(5));
        edge.reports().len()
    };
    assert_eq!(flood(edge, 5, 3), 0);
    assert_eq!(edge.alarms.active()[0].text, "their reports are suppressed");
    assert_eq!(
        [(8, 3), (1, 4), (6, 3), (1, 3), (1, 3), (9, 3)].map(|(opc, dpc)| flood(edge, opc, dpc)),
        [0, 0, 3, 17, 0, 20]
    );
    assert_eq!(edge.net.actors.0.shared.violations(sigrelay_tables::LinksetId(0)), [700, 660]);
}

#[test]
fn a_flood_fills_no_more_than_the_files_allowed_and_spares_other_traffic() {
    let rules = rule("flood", "dpc = 4", "'discard'")
        + "[firewall.reports]\nfile = '~/reports'\nmegabytes = 1\nfiles = 2\nper_rule = 100000\nper_linkset = 100000\nper_node = 100000\n\
           [firewall.capture]\nfile = '~/capture'\nmegabytes = 1\nfiles = 3\ndiscarded = true";
    let (edge, long) = (&mut Edge::new("", &rules), [isup(0), vec![0; 200]].concat());
    for round in 0..100 {
        (0..200).for_each(|_| edge.net[11].send_data(label(1, 4, Si::ISUP, 0), &long));
        edge.net.send(11, 3, round..round + 1);
        edge.recorder.poll(edge.net.sim.now(), SystemTime::now());
    }
    assert_eq!(edge.net[31].serials(), Vec::from_iter(0..100));
    let mut files =
        Vec::from_iter(fs::read_dir(edge.directory.path()).unwrap().map(|entry| entry.unwrap()));
    files.sort_by_key(|file| file.file_name());
    assert_eq!(
        Vec::from_iter(files.iter().map(|file| file.file_name())),
        ["capture", "capture.1", "capture.2", "reports", "reports.1"]
    );
    assert!(files.iter().all(|file| file.metadata().unwrap().len() <= 1_000_000));
    assert!(
        fs::read_to_string(files[4].path())
            .unwrap()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok())
    );
    if crate::support::has_program("tshark") {
        let listed = crate::support::output(
            std::process::Command::new("tshark")
                .args(["-T", "fields", "-e", "mtp3.dpc", "-e", "isup.message_type", "-r"])
                .arg(files[1].path()),
        );
        assert_eq!(listed, "4\t16\n".repeat((1_000_000 - 24) / (16 + 5 + long.len())));
    }
}

#[test]
fn a_full_disk_raises_an_alarm_and_is_counted() {
    let edge = &mut Edge::new(
        "",
        &(rule("all", "", "'report'") + "[firewall.reports]\nfile = '/dev/full'"),
    );
    assert_eq!(edge.send(call(3).0, &call(3).1).len(), 1);
    edge.recorder.poll(edge.net.sim.now(), SystemTime::now());
    assert_eq!(
        (&*edge.alarms.active()[0].name, edge.net.count(Counter::Fault(Fault::Unrecorded))),
        ("file", 1)
    );
}

#[test]
fn the_example_shows_each_of_the_three_sms_cases() {
    let example = include_str!("../../examples/sms.toml");
    let edge = &mut Edge::new(
        "",
        &example[example.find("[[list]]").unwrap()..].replace("\"carrier\"", "'1'"),
    );
    let cases = [
        (NORTH, delivery(44, AT_HOME, NORTH), None),
        (STRANGER, delivery(44, AT_HOME, NORTH), Some("barred-centre")),
        (NORTH, delivery(46, AT_HOME, STRANGER), Some("barred-centre-inside")),
        (NORTH, submission(ROAMER_NUMBER, None), None),
        (NORTH, submission("99915550007", None), Some("foreign-sender-at-our-centre")),
        (NORTH, delivery(44, AT_HOME, SMSC), Some("our-centre-from-outside")),
        (BORDER, update(ROAMER, BORDER), None),
        (BORDER, submission(ROAMER_NUMBER, None), Some("roaming-without-sms")),
    ];
    for (calling, operation, rule) in cases {
        let arrivals = edge
            .send(label(1, 2, Si::SCCP, 0), &inbound(calling, VLR, begin(1, "", &operation)).udt());
        assert_eq!(arrivals.iter().any(|got| got.0 == 31), rule.is_none(), "{rule:?}");
        assert_eq!(
            Vec::from_iter(edge.reports().iter().map(|report| report["rule"].as_str().unwrap())),
            rule.as_slice()
        );
    }
}
