//! The SCCP and ISUP suites against our own node, with tshark as the judge of what it sends.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use sigrelay_conformance::{
    EN_301_008, ETS_300_009_3, ETS_300_482, Outcome, Parameters, Suite, TEC_58121, Target, Verdict,
    write_capture,
};

use crate::support::{has_program, judged_by_tshark, output, reference};

fn run(suite: &Suite, node: &str) -> Vec<Outcome> {
    let parameters = Parameters::parse(suite.parameters).unwrap();
    (suite.tests)()
        .iter()
        .map(|test| test.run(&parameters, Target::Simulated(node)).unwrap())
        .collect()
}

fn run_one(suite: &Suite, id: &str, node: &str, parameters: &str) -> Outcome {
    let test = (suite.tests)().into_iter().find(|test| test.id == id).unwrap();
    test.run(&Parameters::parse(parameters).unwrap(), Target::Simulated(node)).unwrap()
}

fn deviating(outcomes: &[Outcome]) -> String {
    let all = outcomes.iter().filter(|outcome| outcome.deviation.is_some());
    Vec::from_iter(all.map(|outcome| outcome.id)).join(" ")
}

fn ids(outcomes: &[Outcome], verdict: Verdict) -> Vec<&'static str> {
    outcomes.iter().filter(|outcome| outcome.verdict == verdict).map(|outcome| outcome.id).collect()
}

#[test]
fn every_purpose_passes_and_tshark_decodes_all_that_the_node_sends() {
    let [seven, purposes] = [EN_301_008, ETS_300_009_3].map(|suite| run(&suite, suite.node));
    for outcome in
        seven.iter().chain(&purposes).filter(|outcome| outcome.verdict != Verdict::Skipped)
    {
        assert_eq!((outcome.id, &outcome.reason), (outcome.id, &None));
    }
    assert_eq!(ids(&seven, Verdict::Pass), ["1", "2", "3", "4", "5", "6", "7"]);
    assert_eq!(BTreeSet::from_iter(ids(&purposes, Verdict::Pass)).len(), 325);
    assert_eq!(
        deviating(&purposes),
        "STC024 STC034 DTC123 DTC124 DTC126 DTC139 DTC174a DTC192 DTC193 DTC211 DTC211a DTC215 DTC226 DTC226a"
    );
    if let Some(list) = reference("specs/sccp-test-purposes.tsv") {
        let list = std::fs::read_to_string(list).unwrap();
        let wanted = list
            .lines()
            .skip(1)
            .map(|line| (line.split('\t').next().unwrap(), line.contains("excluded")));
        assert_eq!(
            Vec::from_iter(
                purposes.iter().map(|outcome| (outcome.id, outcome.verdict == Verdict::Skipped))
            ),
            Vec::from_iter(wanted)
        );
    }
    if !has_program("tshark") {
        return;
    }
    let all = seven.into_iter().chain(purposes).flat_map(|outcome| outcome.record.packets);
    let (sent, capture) = (
        Vec::from_iter(all.filter(|sent| sent.envelope.local == IpAddr::from([127, 0, 0, 1]))),
        tempfile::NamedTempFile::new().unwrap(),
    );
    write_capture(capture.path(), &sent, Duration::ZERO).unwrap();
    judged_by_tshark(capture.path(), "sctp");
    let seen = |fields: &[&str]| {
        let mut tshark = Command::new("tshark");
        tshark
            .args([
                "-o",
                "sctp.tsn_analysis:FALSE",
                "-T",
                "fields",
                "-E",
                "occurrence=f",
                "-Y",
                fields[0],
                "-r",
            ])
            .arg(capture.path());
        let text = output(tshark.args(fields.iter().flat_map(|&field| ["-e", field])));
        Vec::from_iter(BTreeSet::from_iter(
            text.lines().map(|line| line.replace('\t', ".").replace("0x", "")),
        ))
        .join(" ")
    };
    assert_eq!(seen(&["sccp.message_type"]), "01 02 03 04 05 06 09 0a 0f 10 11 12");
    assert_eq!(seen(&["sccpmg.message_type"]), "01 02 03 04 05");
    let sua = seen(&["sua.message_class", "sua.message_type"]);
    assert!(
        sua.contains("2.1 2.2 2.4 2.5 2.6")
            && sua.ends_with("7.1 7.2 8.1 8.11 8.2 8.3 8.4 8.5 8.8"),
        "{sua}"
    );
}

#[test]
fn the_suites_fail_a_node_that_is_wrong() {
    let cases = [
        ("prefix = \"99970\"", "prefix = \"99960\"", "DTC026"),
        ("strip = 5", "strip = 4", "DTC022"),
        ("priority = 2", "priority = 1", "DTC140"),
        ("coupling = true", "", "STC043"),
        ("concerned = [5]", "", "STC031"),
        ("reassemblies = 64", "reassemblies = 65", "DTC126"),
        ("[sccp]", "[sccp]\ntimers = { iar = '20m' }", "DTC189"),
        // C is lost with a link that is not its last.
        ("adjacent = 7", "adjacent = 7\ntraffic_mode = 'override'", "STC024"),
        // D is accessible with no restart.
        ("adjacent = 8", "adjacent = 8\nrestart = false", "STC027"),
    ];
    let parameters = Parameters::parse(ETS_300_009_3.parameters).unwrap();
    for (right, wrong, id) in cases {
        let (node, test) = (
            ETS_300_009_3.node.replace(right, wrong),
            (ETS_300_009_3.tests)().into_iter().find(|test| test.id == id),
        );
        assert_eq!(
            test.unwrap().run(&parameters, Target::Simulated(&node)).unwrap().verdict,
            Verdict::Fail,
            "{id}"
        );
    }
}

#[test]
fn the_isup_suite_passes_and_fails_a_node_that_is_wrong() {
    let outcomes = run(&ETS_300_482, ETS_300_482.node);
    assert_eq!(
        ids(&outcomes, Verdict::Pass).join(" "),
        "5.1 5.2 5.3 5.4 5.5 5.6 5.7 6.1 7 7.1 7.2 8.1 8.2"
    );
    assert_eq!(deviating(&outcomes), "5.1 5.2 5.3 5.4 5.5 5.6 7");
    for (right, wrong, failed) in [
        ("isup_profile = \"mobile\"", "", "5.7 6.1 7 7.2 8.1 8.2"),
        ("\"6s\"", "'off'", "7 7.2"),
        ("\"6s\"", "'5s'", ""),
        ("\"6s\"", "'20s'", ""),
        ("\"6s\"", "'6s'\nearly_acm_indicators = 0x1614", "7 7.2"),
        ("\"6s\"", "'6s'\nremove.iam = ['redirection-information']", "8.1"),
        ("\"6s\"", "'6s'\nremove.any = [0xf4]", "5.1 8.1"),
        ("0999:17", "0998:*", "5.7"),
        ("\"remove\"", "'release'", "6.1"),
    ] {
        let outcomes = run(&ETS_300_482, &ETS_300_482.node.replace(right, wrong));
        assert_eq!(ids(&outcomes, Verdict::Fail).join(" "), failed, "{wrong}");
    }
    if has_program("tshark") {
        let capture = tempfile::NamedTempFile::new().unwrap();
        let packets =
            Vec::from_iter(outcomes.into_iter().flat_map(|outcome| outcome.record.packets));
        write_capture(capture.path(), &packets, Duration::ZERO).unwrap();
        assert!(judged_by_tshark(capture.path(), "sctp").contains("isup"));
    }
}

#[test]
fn the_mtp_tests_that_depart_from_the_guide_say_so() {
    let parameters = Parameters::parse(TEC_58121.parameters).unwrap();
    let tests = (TEC_58121.tests)().into_iter().filter(|test| !test.is_of_operations());
    let outcomes = Vec::from_iter(
        tests.map(|test| test.run(&parameters, Target::Simulated(TEC_58121.node)).unwrap()),
    );
    assert_eq!(ids(&outcomes, Verdict::Pass).len(), outcomes.len());
    assert_eq!(deviating(&outcomes), "1.1 1.17 1.20 5.15 5.16 5.17 5.18 6.1");
}

#[test]
fn a_deviation_is_in_the_json_the_text_and_the_report() {
    let conform = |flags: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sigrelay"));
        command.args("conform --suite tec-58121".split(' ').chain(flags.split(' ')));
        command
    };
    let report = tempfile::tempdir().unwrap();
    let lines = output(conform("--json --only 5.9,5.15,5.18,7,8,9 --report").arg(report.path()));
    let lines =
        Vec::from_iter(lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let [html, junit] = ["tec-58121.html", "tec-58121.xml"]
        .map(|name| std::fs::read_to_string(report.path().join(name)).unwrap());
    assert_eq!((lines.len(), lines[0].get("deviation")), (6, None));
    let words = ["no changeover", "simulated clock", "power supply", "INAP", "current period"];
    for (line, words) in lines[1..].iter().zip(words) {
        let deviation = line["deviation"].as_str().unwrap();
        assert!(deviation.contains(words), "{line}");
        let row = format!("<tr><td>{}</td>", line["id"].as_str().unwrap());
        let row = html.lines().rfind(|text| text.starts_with(&row)).unwrap();
        assert!(row.contains(deviation) && junit.contains(deviation), "{row}");
    }
    assert!(html.contains("only what was done: 5.15, 5.18, 7, 8, 9."));
    let text = output(&mut conform("--only 5.9,5.15"));
    let shown = text.lines().filter_map(|line| line.trim().strip_prefix("deviation: "));
    assert_eq!(Vec::from_iter(shown), [lines[1]["deviation"].as_str().unwrap()]);
}

#[test]
fn stc027_is_inconclusive_if_the_restart_ends_before_it_can_be_watched() {
    let Suite { node, parameters, .. } = ETS_300_009_3;
    let node = node.replace("variant = \"itu\"", "variant = 'itu'\ntimers.t18 = '100ms'");
    assert_eq!(run_one(&ETS_300_009_3, "STC027", &node, parameters).verdict, Verdict::Inconclusive);
}

#[test]
fn parameters_that_lack_an_optional_key_load_and_the_result_says_what_was_left_out() {
    let Suite { node, parameters, .. } = ETS_300_009_3;
    for (keys, id, words) in [
        ("[c2]\nport = 3061", "STC024", "no [c2]"),
        ("[d]\npoint_code = 8\nport = 3070", "STC027", "no [d]"),
        ("segments = 256", "STC061", "no `limits.segments`"),
    ] {
        for (text, deviates) in [(parameters, false), (&parameters.replace(keys, ""), true)] {
            let Outcome { verdict, deviation, .. } = run_one(&ETS_300_009_3, id, node, text);
            let says_so = deviation.is_some_and(|text| text.contains(words));
            assert_eq!((id, verdict, says_so), (id, Verdict::Pass, deviates));
        }
    }
}

#[test]
fn wrong_values_of_the_optional_keys_are_refused() {
    for (right, wrong, words) in [
        ("segments = 256", "segments = 1", "`segments`"),
        ("segments = 256", "segments = 32769", "`segments`"),
        ("point_code = 8", "point_code = 7", "[d]"),
        ("port = 3070", "port = 3070\nslc = 16", "`slc`"),
        ("port = 3061", "port = 3060", "pair of ports"),
    ] {
        let error = Parameters::parse(&ETS_300_009_3.parameters.replace(right, wrong)).err();
        assert!(error.is_some_and(|error| error.to_string().contains(words)), "{wrong}");
    }
}
