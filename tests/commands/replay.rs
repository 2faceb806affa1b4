//! `replay`, on public captures and on ones written here.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use sigrelay_compare::{Comparison, MESSAGES_PER_SEED};
use sigrelay_wire::m3ua::{Context, Data};
use sigrelay_wire::mtp3::Variant;

use crate::support::*;
use crate::{complaint, sigrelay};

fn replay(capture: &Path, options: &str) -> Command {
    let mut command = sigrelay("replay");
    command.arg(project("examples/relay.toml")).arg(capture).args(options.split_whitespace());
    command
}

fn lines(capture: &Path, options: &str) -> Vec<Value> {
    output(&mut replay(capture, &format!("--json {options}"))).lines().map(crate::json).collect()
}

#[test]
fn it_finds_the_msus_that_tshark_finds_in_each_capture() {
    let (Some(sources), true) = (reference("captures/SOURCES.tsv"), has_program("tshark")) else {
        return;
    };
    let mut compared = 0;
    for row in fs::read_to_string(&sources)
        .unwrap()
        .lines()
        .map(|line| line.split('\t').collect::<Vec<_>>())
    {
        let variant = match row[7] {
            "variant" => continue,
            "n/a" => "itu".into(),
            name => name.to_lowercase(),
        };
        let config = tempfile::NamedTempFile::new().unwrap();
        let example = fs::read_to_string(project("examples/relay.toml")).unwrap();
        fs::write(&config, example.replace("variant = \"itu\"", &format!("variant = {variant:?}")))
            .unwrap();
        let capture = sources.with_file_name(row[0]);
        let fields = [
            "frame.number",
            "mtp3.opc",
            "mtp3.dpc",
            "mtp3.service_indicator",
            "m3ua.protocol_data_si",
        ];
        let mut tshark = Command::new("tshark");
        tshark
            .arg("-r")
            .arg(&capture)
            .args(["-T", "fields"])
            .args(fields.map(|field| ["-e", field]).as_flattened());
        let mut expected = Vec::new();
        for line in output(tshark.args(row[9].split(' ').filter(|&option| option != "-"))).lines() {
            let number = |text: &str| {
                text.strip_prefix("0x")
                    .map_or_else(|| text.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok())
            };
            let columns: Vec<Vec<u64>> =
                line.split('\t').map(|cell| cell.split(',').filter_map(number).collect()).collect();
            let indicators = columns[3].iter().chain(&columns[4]).enumerate();
            expected.extend(
                indicators.map(|(at, &si)| [columns[0][0], columns[1][at], columns[2][at], si]),
            );
        }
        let found = output(sigrelay("replay --json").arg(config.path()).arg(&capture));
        let found = found
            .lines()
            .map(crate::json)
            .map(|line| ["frame", "opc", "dpc", "si"].map(|name| line[name].as_u64().unwrap()));
        assert_eq!(found.collect::<Vec<_>>(), expected, "{}", row[0]);
        println!("{}: {} MSUs", row[0], expected.len());
        compared += expected.len();
    }
    assert!(compared > 5000);
}

/// ISUP from point code 1 to point code 3.
const MSU: [u8; 9] = [0x05, 3, 0x40, 0, 0x70, 1, 0, 0x10, 0];

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn pcap(link_type: u32, frames: &[Vec<u8>]) -> tempfile::NamedTempFile {
    let record = |frame: &Vec<u8>| {
        [words(&[0, 0, frame.len() as u32, frame.len() as u32]), frame.clone()].concat()
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &file,
        [
            words(&[0xa1b2_c3d4, 0x2_0004, 0, 0, 65_535, link_type]),
            frames.iter().flat_map(record).collect(),
        ]
        .concat(),
    )
    .unwrap();
    file
}

/// An IPv4 packet with one DATA chunk, and no checksums.
fn packet(flags: u32, tsn: u32, ppid: u32, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u32;
    [
        &words(&[
            0x4500 << 16 | (48 + length),
            0,
            132 << 16,
            1,
            2,
            7 << 16 | 8,
            9,
            0,
            flags << 16 | (16 + length),
            tsn,
            0,
            ppid,
        ]),
        payload,
    ]
    .concat()
}

fn m3ua() -> Vec<u8> {
    Data { context: Context::default(), msu: Variant::Itu.parse(&MSU).unwrap() }.to_vec()
}

#[test]
fn each_link_type_and_adaptation_layer_is_read() {
    let ip = packet(3, 1, 3, &m3ua());
    let m2pa = [&words(&[0x0100_0b01, 26, 0, 0]), &[0][..], &MSU].concat();
    let cases = [
        (1, [&[0; 12][..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0], &ip, &[0xff; 4]].concat()),
        (113, [&[0; 14][..], &[8, 0], &ip].concat()),
        (276, [&[8, 0][..], &[0; 18], &ip].concat()),
        (101, packet(3, 1, 5, &m2pa)),
        (101, packet(3, 1, 2, &[&words(&[0x0100_0601, 21, 0x0300_000d]), &MSU[..]].concat())),
        (
            229,
            [&words(&[6 << 28, (ip.len() as u32 - 20) << 16 | 132 << 8]), &[0; 32][..], &ip[20..]]
                .concat(),
        ),
        (140, [&[0, 0, 9][..], &MSU, &[0xab, 0xcd]].concat()),
        (139, [&[0, 1, 0, 0, 0, 0, 0, 0, 9, 0][..], &MSU].concat()),
        (141, MSU.to_vec()),
    ];
    let expected = json!({ "frame": 1, "opc": 1, "dpc": 3, "si": 5, "ni": 0, "sls": 7, "outcome": "forwarded", "linkset": "hlr", "to_dpc": 3 });
    for (link_type, frame) in cases {
        assert_eq!(
            lines(pcap(link_type, &[frame]).path(), ""),
            std::slice::from_ref(&expected),
            "{link_type}"
        );
    }
}

#[test]
fn fragments_are_joined_and_a_retransmission_counts_once() {
    let whole = m3ua();
    let frames = [
        packet(1, 0, 3, &whole[12..]),
        packet(2, u32::MAX, 3, &whole[..12]),
        packet(3, 1, 3, &whole),
        packet(3, 1, 3, &whole),
    ];
    let summary = "2 MSUs in 4 frames, as if from partner\n         2  forwarded to hlr\n         1  passed over: SCTP retransmission\n";
    assert_eq!(output(&mut replay(pcap(101, &frames).path(), "")), summary);
}

#[test]
fn the_verdict_depends_on_the_linkset_that_it_comes_from() {
    let tcap = [0x62, 13, 0x48, 1, 1, 0x6c, 8, 0xa1, 6, 2, 1, 1, 2, 1, 71];
    let udt = [
        &[0x03, 2, 0x40, 0, 0, 9, 0, 3, 10, 12, 7, 0x12, 6, 0, 0x12, 4, 0x99, 0x39, 2, 0x42, 7, 15]
            [..],
        &tcap,
    ]
    .concat();
    let capture = pcap(141, &[udt]);
    let verdict = |options| {
        ["outcome", "reason", "rule", "to_dpc"]
            .map(|name| lines(capture.path(), options)[0][name].clone())
    };
    assert_eq!(json!(verdict("")), json!(["dropped", "screened", "no-location-queries", null]));
    assert_eq!(json!(verdict("--from standby")), json!(["forwarded", null, null, 3]));
    assert!(
        complaint(&mut replay(capture.path(), "--from nowhere")).contains("partner, hlr, standby")
    );
}

#[test]
fn sent_lists_the_octets_of_a_return_and_the_rules_that_match() {
    // A UDT that asks for return, to a global title that has no translation.
    let (called, calling) = ([7, 0x12, 6, 0, 0x12, 4, 0x11, 0x11], [2, 0x42, 7]);
    let head = [0x03, 2, 0x40, 0, 0x50, 9, 0x80, 3, 10, 12];
    let begin = |code| [15, 0x62, 13, 0x48, 1, 1, 0x6c, 8, 0xa1, 6, 2, 1, 1, 2, 1, code];
    let capture =
        pcap(141, &[2, 71].map(|code| [&head[..], &called, &calling, &begin(code)].concat()));
    let [returned, screened] = &lines(capture.path(), "--sent")[..] else { panic!() };
    let data = "0a0103070e044301000707120600120411110f620d4801016c08a106020101020102";
    let sent = json!([{
        "linkset": "partner", "share": returned["sent"][0]["share"], "route": "best",
        "opc": 2, "dpc": 1, "si": 3, "ni": 0, "priority": 0, "sls": 5, "data": data,
    }]);
    assert_eq!((&returned["sent"], &returned["counted"]), (&sent, &json!({ "originated": 1 })));
    let matched = json!([{
        "rule": "no-location-queries", "action": "discard", "verdict": "discard",
        "test": false, "violation": true, "report": true,
    }]);
    assert_eq!((&screened["sent"], &screened["matched"]), (&json!([]), &matched));
    assert_eq!((&screened["place"], &screened["from"]), (&json!(1), &json!("partner")));
}

#[test]
fn a_damaged_capture_is_read_as_far_as_it_goes_and_then_refused() {
    let capture = pcap(141, &[MSU.to_vec(), MSU.to_vec()]);
    let bytes = fs::read(&capture).unwrap();
    fs::write(&capture, &bytes[..bytes.len() - 3]).unwrap();
    assert!(
        complaint(&mut replay(capture.path(), ""))
            .contains("after 1 frames: the capture is damaged or cut short")
    );
    assert!(complaint(&mut replay(&project("Cargo.toml"), "")).contains("neither pcap nor pcapng"));
}

/// Compares the binary with itself.
fn comparison(directory: &Path, seeds: usize) -> Comparison {
    Comparison {
        release: SIGRELAY.into(),
        candidate: SIGRELAY.into(),
        seed: 1,
        messages: seeds * MESSAGES_PER_SEED,
        most_differences: 1,
        directory: directory.into(),
    }
}

#[test]
fn the_comparison_loads_its_configurations_and_reaches_the_main_outcomes() {
    let directory = tempfile::tempdir().unwrap();
    let report = comparison(directory.path(), 30).run().unwrap();
    assert_eq!((report.configurations, &report.differences[..]), (30, &[][..]));
    let expected = [
        ("outcome", "forwarded, consumed, dropped screened, returned screened, dropped unreadable"),
        ("outcome", "dropped rate_limited, returned no_translation, returned hop_counter"),
        ("outcome", "returned no_alias, returned service_not_agreed, dropped malformed_sccp"),
        ("policy", "category-1, category-2, category-3-travel, category-3-elsewhere, sms-centre"),
        ("action", "allow, discard, return, redirect, limit, copy, report, count"),
        ("sent", "UDT, UDTS, XUDT, XUDTS, LUDT, LUDTS, CR, ISUP, MTP"),
        ("delivered", "mtp, connections, scmg, subsystem, capture file"),
        ("counter", "originated, looked_up, ported"),
    ];
    for (section, names) in expected {
        for name in names.split(", ") {
            assert!(report.census.count(section, name) > 0, "no {name} in\n{}", report.census);
        }
    }
    assert!(report.census.count("outcome", "forwarded") > report.messages as u64 / 3);
    assert!(comparison(directory.path(), 0).run().is_err());
}

#[test]
fn the_comparison_finds_one_wrong_octet_and_a_crash() {
    let directory = tempfile::tempdir().unwrap();
    let differences = |name: &str, filter: &str| {
        let candidate = directory.path().join(name);
        fs::write(&candidate, format!("#!/bin/sh\n'{SIGRELAY}' \"$@\" {filter}\n")).unwrap();
        fs::set_permissions(&candidate, fs::Permissions::from_mode(0o755)).unwrap();
        // A child that another test is starting may still have the script open for writing.
        eventually("the script runs", || Command::new(&candidate).output().is_ok());
        Comparison { candidate, ..comparison(directory.path(), 1) }.run().unwrap().differences
    };
    let found = differences("class", r#"| sed '0,/"data":"0980/s//"data":"0900/'"#).concat();
    for part in ["seed 1: 1 of 5000 lines differ", ", MSU ", ":\"0980", ":\"0900"] {
        assert!(found.contains(part), "{found}");
    }
    assert!(directory.path().join("seed-1/traffic.pcap").exists());
    assert!(differences("crash", "; exit 101").concat().contains("exit status: 101"));
}
