//! The conformance suite and every management message in each variant, with tshark as the judge.

use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use sigrelay_conformance::{Parameters, TEC_58121, Target, Verdict, write_capture};
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::mtp3::Reach::{Allowed, Prohibited, Restricted};
use sigrelay_wire::mtp3::{
    Accepted, Affected, CLUSTER, Inhibit, JAPAN_PATTERN, LinkSignal, Msu, PointCode, Si, Signal,
    Variant,
};

use crate::support::{has_program, output};

const NODE: &str = TEC_58121.node;
const PARAMETERS: &str = TEC_58121.parameters;
const STANDARDS: [&str; 4] = ["ITU", "ANSI", "Chinese ITU", "Japan"];

fn tshark(capture: &Path, variant: Variant, filter: &str, fields: &[&str]) -> String {
    let standard = format!("mtp3.standard:{}", STANDARDS[variant as usize]);
    let mut command = Command::new("tshark");
    command.args(["-o", &standard, "-o", "sctp.checksum:CRC-32C", "-Y", filter, "-T", "fields"]);
    output(command.args(fields.iter().flat_map(|&field| ["-e", field])).arg("-r").arg(capture))
}

#[test]
fn the_suite_passes_in_each_variant_and_tshark_finds_no_fault_in_what_the_node_sends() {
    for (name, variant) in Variant::NAMES {
        let [node, parameters] =
            [NODE, PARAMETERS].map(|text| text.replace("\"itu\"", &format!("{name:?}")));
        let (parameters, mut packets) = (Parameters::parse(&parameters).unwrap(), Vec::new());
        for test in (TEC_58121.tests)().iter().filter(|test| !test.is_of_operations()) {
            let outcome = test.run(&parameters, Target::Simulated(&node)).unwrap();
            assert_eq!(
                (name, test.id, outcome.verdict, outcome.reason),
                (name, test.id, Verdict::Pass, None)
            );
            packets.extend(
                outcome
                    .record
                    .packets
                    .into_iter()
                    .filter(|sent| sent.envelope.local == IpAddr::from([127, 0, 0, 1])),
            );
        }
        if !has_program("tshark") {
            continue;
        }
        let capture = tempfile::NamedTempFile::new().unwrap();
        write_capture(capture.path(), &packets, std::time::Duration::ZERO).unwrap();
        let faults = "_ws.malformed || sctp.checksum.status == 0 || m2pa.undecoded_data || m2pa.unknown_data \
                      || m2pa.length.invalid || mtp3mg.unknown_message";
        assert_eq!(
            tshark(capture.path(), variant, faults, &["frame.number", "_ws.col.Info"]),
            "",
            "{name}"
        );
        for seen in ["m2pa.status == 8", "mtp3mg.fsn", "mtp3mg.cbc", "mtp3mg.h0 == 4"] {
            assert_ne!(
                tshark(capture.path(), variant, seen, &["frame.number"]),
                "",
                "{name}: {seen}"
            );
        }
    }
}

#[test]
fn the_suite_fails_a_node_that_is_wrong() {
    let linkset = |more| NODE.replace("adjacent = 5", &format!("adjacent = 5\n{more}"));
    let cases = [
        linkset("link_test = false"),
        format!("{NODE}[[route]]\ndestination = 99\nvia = 'c'\n"),
        format!("{NODE}[[screen]]\nname = 'all'\naction = 'discard'\nmatch = {{ dpc = 6 }}\n"),
    ];
    let parameters = Parameters::parse(PARAMETERS).unwrap();
    for node in cases {
        let mut tests = (TEC_58121.tests)().into_iter().filter(|test| test.id.starts_with("5."));
        assert!(
            tests.any(|test| test.run(&parameters, Target::Simulated(&node)).unwrap().verdict
                == Verdict::Fail),
            "{node}"
        );
    }
}

#[test]
fn test_6_fails_a_node_that_lacks_any_one_rule_or_its_offline_system() {
    // What these stop is also stopped by a list of what is allowed, or by the check of the label.
    let has_twin = |at: usize| {
        ["\nname = \"barred-origin", "\nname = \"barred-destination", "\nname = \"network"]
            .iter()
            .any(|name| NODE[at..].starts_with(name))
    };
    let starts = NODE
        .match_indices("[[screen]]")
        .map(|(at, head)| at + head.len())
        .filter(|&at| !has_twin(at));
    let lacking = starts.map(|at| format!("{}\nmode = 'off'{}", &NODE[..at], &NODE[at..]));
    let parameters = Parameters::parse(PARAMETERS).unwrap();
    for node in
        lacking.chain([NODE.replace("copy_discarded_to = 8", ""), NODE.replace("from = \"c\"", "")])
    {
        let mut tests = (TEC_58121.tests)().into_iter().filter(|test| test.id.starts_with("6."));
        assert!(
            tests.any(|test| test.run(&parameters, Target::Simulated(&node)).unwrap().verdict
                != Verdict::Pass),
            "{node}"
        );
    }
}

/// Each with the abbreviation that tshark gives it, and the numbers that it should find.
fn signals(variant: Variant) -> Vec<(Signal, &'static str, Vec<u32>)> {
    use LinkSignal::*;
    let about = PointCode(0xab_cdef & ((1 << variant.bits()) - 1));
    // The others have the link's code in the label.
    let link = |signal, name, field: Option<u32>| {
        let slc = (variant == Variant::Ansi).then_some(9);
        (Signal::Link(9, signal), name, slc.into_iter().chain(field).collect())
    };
    let (far, test) = (Accepted::Extended(Fsn::new(0x12_3456)), || JAPAN_PATTERN.to_vec());
    let mut all = vec![
        link(ChangeoverOrder(Accepted::Basic(101)), "COO", Some(101)),
        link(ChangeoverAck(Accepted::Basic(101)), "COA", Some(101)),
        link(ChangeoverOrder(far), "XCO", Some(0x12_3456)),
        link(ChangeoverAck(far), "XCA", Some(0x12_3456)),
        link(ChangeoverOrder(Accepted::Unknown), "ECO", None),
        link(ChangeoverAck(Accepted::Unknown), "ECA", None),
        link(ChangebackDeclaration(3), "CBD", Some(3)),
        link(ChangebackAck(2), "CBA", Some(2)),
        link(Test(test()), if variant == Variant::Japan { "SRT" } else { "SLTM" }, None),
        link(TestAck(test()), if variant == Variant::Japan { "SRA" } else { "SLTA" }, None),
        (Signal::Transfer(Prohibited, about.into()), "TFP", vec![about.0]),
        (Signal::Transfer(Allowed, about.into()), "TFA", vec![about.0]),
        (Signal::RouteSetTest(Prohibited, about.into()), "RST", vec![about.0]),
        (Signal::Controlled(about, 2), "TFC", vec![about.0, 2]),
        (Signal::CongestionTest, "RCT", vec![]),
        (Signal::RestartAllowed, "TRA", vec![]),
        (Signal::UserUnavailable(about, Si::ISUP, 2), "UPU", vec![about.0, 5, 2]),
    ];
    let kinds = {
        use self::Inhibit::*;
        [Request, Uninhibit, Ack, UninhibitAck, Denied, Force, LocalTest, RemoteTest]
    };
    let names = ["LIN", "LUN", "LIA", "LUA", "LID", "LFU", "LLT", "LRT"];
    all.extend(kinds.into_iter().zip(names).map(|(kind, name)| link(Inhibit(kind), name, None)));
    if variant != Variant::Japan {
        all.push((Signal::Transfer(Restricted, about.into()), "TFR", vec![about.0]));
        all.push((Signal::RouteSetTest(Restricted, about.into()), "RSR", vec![about.0]));
    }
    if variant == Variant::Ansi {
        let cluster = Affected::new(about, CLUSTER);
        let transfers = [(Prohibited, "TCP"), (Restricted, "TCR"), (Allowed, "TCA")];
        all.extend(
            transfers
                .map(|(reach, name)| (Signal::Transfer(reach, cluster), name, vec![0xab_cd00])),
        );
        let tests = [(Prohibited, "RCP"), (Restricted, "RCR")];
        all.extend(
            tests
                .map(|(reach, name)| (Signal::RouteSetTest(reach, cluster), name, vec![0xab_cd00])),
        );
    }
    all.retain(|(signal, ..)| signal.exists_in(variant));
    all
}

#[test]
fn tshark_reads_each_management_message_as_it_was_meant() {
    let has_tshark = has_program("tshark");
    for (name, variant) in Variant::NAMES {
        let (opc, dpc) = (PointCode((1 << variant.bits()) - 2), PointCode(0x1234));
        let mut file = [0xa1b2_c3d4, 0x2_0004, 0, 0, 65_535, 141].map(u32::to_be_bytes).concat();
        for (signal, ..) in signals(variant) {
            let (label, data) = signal.emit(variant, 2, opc, dpc);
            assert_eq!(Signal::parse(variant, &Msu { label, data: &data }), Ok(vec![signal]));
            let msu =
                [&variant.header(&label).to_le_bytes()[..variant.header_length()], &data].concat();
            file.extend([0, 0, msu.len() as u32, msu.len() as u32].map(u32::to_be_bytes).concat());
            file.extend(msu);
        }
        if !has_tshark {
            continue;
        }
        let capture = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&capture, file).unwrap();
        let fields = "_ws.col.Info mtp3.opc mtp3.dpc mtp3mg.slc mtp3mg.fsn mtp3mg.cbc mtp3mg.apc mtp3mg.ansi_apc \
                      mtp3mg.chinese_apc mtp3mg.japan_apc mtp3mg.status mtp3mg.japan_status mtp3mg.user mtp3mg.cause";
        let shown = tshark(
            capture.path(),
            variant,
            "!_ws.malformed",
            &Vec::from_iter(fields.split_whitespace()),
        );
        let number = |cell: &str| match cell.split(',').next()? {
            hex if hex.starts_with("0x") => u32::from_str_radix(&hex[2..], 16).ok(),
            text => Variant::Ansi.point_code(text).ok().map(|code| code.0),
        };
        let found = shown.lines().map(|line| {
            (
                line.split_whitespace().next().unwrap(),
                line.split('\t').skip(1).filter_map(number).collect::<Vec<_>>(),
            )
        });
        let expected = signals(variant)
            .into_iter()
            .map(|(_, name, numbers)| (name, [vec![opc.0, dpc.0], numbers].concat()));
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected), "{name}");
    }
}
