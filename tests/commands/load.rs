//! `load`: the roaming mix, the shapes and captures, through a gateway and a tap that can do harm.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::Value;
use sigrelay_wire::m3ua::{Data, Kind, next_in_stream};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};
use sigrelay_wire::sccp::{Form, Message, Unitdata};
use sigrelay_wire::tcap;

use crate::support::*;
use crate::{complaint, free_port, json, sigrelay};

/// The peers of `examples/roaming.toml`: side, point code and what else each needs.
const PEERS: [(&str, u8, &str); 4] = [
    ("sender", 1, ""),
    ("sender", 5, ",rc=5"),
    ("receiver", 3, ""),
    ("receiver", 4, ",rc=4,na=10"),
];
const ROAMING: &str = "--mix roaming --translate-at 2";

/// An MSU that has passed the tap.
#[derive(Clone)]
struct Seen {
    is_from_gateway: bool,
    label: Label,
    data: Vec<u8>,
}

impl Seen {
    fn unitdata(&self) -> Option<Unitdata<'_>> {
        match Message::parse(Variant::Itu, &self.data) {
            Ok(Message::Unitdata(message)) if self.label.si == Si::SCCP => Some(message),
            _ => None,
        }
    }
}

/// Given each DATA message from the gateway, it returns what is to go on in its place.
type Harm = Box<dyn FnMut(&Data<'_>) -> Vec<u8> + Send>;

fn harmless() -> Harm {
    Box::new(|data| data.to_vec())
}

/// Carries one direction of a connection.
fn carry(mut from: TcpStream, mut to: TcpStream, log: &Mutex<Vec<Seen>>, mut harm: Option<Harm>) {
    let (mut pending, mut buffer) = (Vec::new(), [0; 65_536]);
    to.set_nodelay(true).unwrap();
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        pending.extend(&buffer[..length]);
        let (mut rest, mut out) = (&pending[..], Vec::new());
        while let Some(message) = next_in_stream(&mut rest, 8192).unwrap() {
            if Kind::claimed(message) != Some(Kind::Data) {
                out.extend(message);
                continue;
            }
            let data @ Data { msu: Msu { label, data: octets }, .. } =
                Data::parse(message).unwrap();
            log.lock().unwrap().push(Seen {
                is_from_gateway: harm.is_some(),
                label,
                data: octets.into(),
            });
            out.extend(harm.as_mut().map_or_else(|| message.to_vec(), |harm| harm(&data)));
        }
        pending = rest.to_vec();
        if to.write_all(&out).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}

/// The example gateway, with its links on TCP.
struct Site {
    directory: tempfile::TempDir,
    ports: [u16; 4],
    gateway: Process,
}

impl Site {
    fn new(edit: impl Fn(String) -> String) -> Self {
        let (directory, ports) = (tempfile::tempdir().unwrap(), PEERS.map(|_| free_port()));
        for name in ["roaming-partners.csv", "roaming-gtt.csv"] {
            fs::copy(project("examples").join(name), directory.path().join(name)).unwrap();
        }
        let mut text = fs::read_to_string(project("examples/roaming.toml")).unwrap();
        for ((_, code, _), port) in PEERS.into_iter().zip(ports) {
            text = text.replace(
                &format!("local = [\"127.0.0.1:2905\"]\nremote = [\"127.0.0.2:300{code}\"]"),
                &format!("transport = 'tcp'\nlocal = '127.0.0.1:{port}'\nremote = '127.0.0.1'"),
            );
        }
        let text =
            text.replace("kind = \"udp\"", &format!("kind = \"udp\"\nudp_port = {}", free_port()));
        let file = directory.path().join("roaming.toml");
        fs::write(&file, edit(text)).unwrap();
        Self { gateway: Process::gateway(&mut sigrelay(""), &file), directory, ports }
    }

    /// Runs the generator through the tap. `harm` is for what comes to the first receiver.
    fn load(&self, arguments: &str, harm: Harm) -> (Value, Vec<Seen>) {
        let (log, mut harm) = (Arc::new(Mutex::new(Vec::new())), Some(harm));
        let mut line =
            format!("load --json --transport tcp --node 127.0.0.1:1 --local 127.0.0.1 {arguments}");
        for ((side, code, more), port) in PEERS.into_iter().zip(self.ports) {
            let tap = TcpListener::bind("127.0.0.1:0").unwrap();
            line += &format!(
                " --{side} pc={code},port={}{more},node={}",
                free_port(),
                tap.local_addr().unwrap()
            );
            let (log, harm) =
                (log.clone(), harm.take_if(|_| side == "receiver").unwrap_or_else(harmless));
            std::thread::spawn(move || {
                let ends =
                    [tap.accept().unwrap().0, TcpStream::connect(("127.0.0.1", port)).unwrap()];
                let end = |at: usize| ends[at].try_clone().unwrap();
                std::thread::scope(|scope| {
                    scope.spawn(|| carry(end(0), end(1), &log, None));
                    carry(end(1), end(0), &log, Some(harm));
                });
            });
        }
        let result = sigrelay(&line).output().unwrap();
        assert!(!result.stdout.is_empty(), "{}", text(&result.stderr));
        let summary = json(&text(&result.stdout));
        assert_eq!(result.status.success(), faults(&summary).is_empty(), "{summary}");
        (summary, log.lock().unwrap().clone())
    }

    /// Writes a pcap of MTP3.
    fn capture<'s>(&self, msus: impl Iterator<Item = &'s Seen>) -> PathBuf {
        let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 141].map(u32::to_le_bytes).concat();
        for Seen { label, data, .. } in msus {
            let length = 5 + data.len() as u32;
            file.extend([1, 0, length, length].map(u32::to_le_bytes).concat());
            file.extend([&Variant::Itu.header(label).to_le_bytes()[..5], data].concat());
        }
        let path = self.directory.path().join("seen.pcap");
        fs::write(&path, file).unwrap();
        path
    }
}

fn faults(summary: &Value) -> Vec<(&'static str, u64)> {
    let all = ["lost", "duplicated", "reordered", "corrupted", "leaked"];
    all.map(|name| (name, summary[name].as_u64().unwrap()))
        .into_iter()
        .filter(|fault| fault.1 > 0)
        .collect()
}

fn sent(log: &[Seen]) -> impl Iterator<Item = &Seen> + Clone {
    log.iter().filter(|seen| !seen.is_from_gateway)
}

/// Asserts that tshark has no complaint, and returns these fields of each frame.
fn dissected(capture: &Path, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.arg("-r").arg(capture).args([
        "-T",
        "fields",
        "-e",
        "frame.number",
        "-e",
        "_ws.expert.message",
    ]);
    command.args(fields.iter().flat_map(|field| ["-e", field]));
    let row = |line: &str| {
        let cells = Vec::from_iter(line.split('\t').map(String::from));
        assert_eq!(cells[1], "", "{line}");
        cells[2..].to_vec()
    };
    output(&mut command).lines().map(row).collect()
}

#[track_caller]
fn assert_share(what: &str, part: usize, whole: usize, percent: f64) {
    let found = 100.0 * part as f64 / whole as f64;
    assert!((found - percent).abs() < 0.4 + percent / 15.0, "{what}: {found:.1}%, not {percent}%");
}

#[test]
fn the_policy_stops_just_the_violations_and_each_answer_waits_for_its_question() {
    let mut site = Site::new(|text| text);
    let (summary, log) = site.load(&format!("{ROAMING} --count 30000 --window 256"), harmless());
    assert_eq!((faults(&summary), &summary["sent"]), (vec![], &30_000.into()));
    let report = site.gateway.stop();
    assert_eq!(report["dropped"], serde_json::json!({ "screened": summary["blocked"] }));
    // The rules named `elsewhere` match only where the gateway has learned a location.
    let rules = Vec::from_iter(report["hits"].as_object().unwrap().keys());
    assert_eq!(rules, ["cap-elsewhere", "category-1", "category-2", "category-3-elsewhere"]);

    let (mut delivered, mut begun, mut answers) = (HashSet::new(), HashSet::new(), 0);
    for seen in &log {
        let Some(message) = seen.unitdata() else { continue };
        if let Some(segment) = message.segment() {
            // The generator's local reference is the low part of its transaction identifier.
            delivered.extend(seen.is_from_gateway.then_some((seen.label.dpc, segment.reference)));
            continue;
        }
        let number = |id: &[u8]| u32::from_be_bytes(id.try_into().unwrap());
        match (seen.is_from_gateway, tcap::transaction(message.data).map(|id| id.map(number))) {
            (true, [Some(own), _]) => _ = delivered.insert((seen.label.dpc, own & 0xff_ffff)),
            (false, [Some(own), None]) => assert!(begun.insert(own), "{own:x} is used twice"),
            (false, [_, Some(theirs)]) if message.data[0] == tcap::END => {
                assert!(
                    delivered.contains(&(seen.label.opc, theirs & 0xff_ffff)),
                    "{theirs:x} has not come"
                );
                answers += 1;
            }
            _ => {}
        }
    }
    assert!(answers > 5000);
}

#[test]
fn the_mix_has_its_shares_and_tshark_finds_no_fault_in_it() {
    let site = Site::new(|text| text);
    let (_, log) = site.load(&format!("{ROAMING} --count 45000 --window 64"), harmless());
    assert_share("ISUP", sent(&log).filter(|seen| seen.label.si == Si::ISUP).count(), 45_000, 10.0);
    let firsts = sent(&log)
        .filter_map(Seen::unitdata)
        .filter(|message| message.segment().is_none_or(|part| part.first));
    let messages = Vec::from_iter(firsts);
    let check = |what, percent, holds: fn(&Unitdata<'_>) -> bool| {
        assert_share(
            what,
            messages.iter().filter(|message| holds(message)).count(),
            messages.len(),
            percent,
        )
    };
    check("UDT", 70.0, |message| message.form == Form::Plain);
    check("segmented", 5.0, |message| message.is_segment());
    check("point codes", 20.0, |message| message.calling.point_code.is_some());
    check("national", 10.0, |message| {
        message.calling.title[2] == 3 || message.called.title[2] == 3
    });
    check("indefinite", 10.0, |message| message.data[1] == 0x80);

    if !has_program("tshark") {
        return;
    }
    let fields = [
        "tcap.begin_element",
        "tcap.application_context_name",
        "tcap.components",
        "sccp.called.np",
        "frame.protocols",
    ];
    let mut rows = dissected(&site.capture(sent(&log)), &fields);
    for protocol in ["gsm_map", "gsm_sms", "camel", "isup"] {
        assert!(rows.iter().any(|row| row[4].contains(protocol)), "{protocol}");
    }
    rows.retain(|row| row[4].contains("tcap"));
    assert_eq!(rows.len(), messages.len());
    assert_share(
        "several components",
        rows.iter().filter(|row| row[2] != "1").count(),
        rows.len(),
        15.0,
    );
    let (mut contexts, mut second_version) = (BTreeMap::<u8, usize>::new(), 0);
    for row in rows.iter().filter(|row| !row[0].is_empty()) {
        let (context, version) =
            row[1].strip_prefix("0.4.0.0.1.0.").unwrap().split_once('.').unwrap();
        assert_eq!(row[3] == "0x07", ["1", "14"].contains(&context), "E.214 in {row:?}");
        // These two are the second transactions of their dialogues.
        if !["2", "25"].contains(&context) {
            *contexts.entry(context.parse().unwrap()).or_default() += 1;
            second_version += usize::from(version == "2");
        }
    }
    let dialogues = contexts.values().sum();
    for (context, percent) in [(14, 25.0), (1, 20.0), (20, 30.0), (21, 10.0), (50, 10.0), (19, 5.0)]
    {
        assert_share(&format!("context {context}"), contexts[&context], dialogues, percent);
    }
    assert_share("version 2", second_version, dialogues - contexts[&50], 20.0);
}

/// Does this to the hundredth UDT.
fn once(harm: impl Fn(&Data<'_>) -> Vec<u8> + Send + 'static) -> Harm {
    let mut count = 0;
    Box::new(move |data| {
        let is_udt = data.msu.label.si == Si::SCCP && data.msu.data[0] == 0x09;
        count += u32::from(is_udt);
        if is_udt && count == 100 { harm(data) } else { data.to_vec() }
    })
}

fn changing(change: fn(&mut Label, &mut Vec<u8>)) -> Harm {
    once(move |data| {
        let (mut label, mut octets) = (data.msu.label, data.msu.data.to_vec());
        change(&mut label, &mut octets);
        Data { msu: Msu { label, data: &octets }, ..*data }.to_vec()
    })
}

/// Lets the next ISUP message of its flow overtake the first.
fn overtaking() -> Harm {
    let (mut held, mut is_done) = (None::<(Label, Vec<u8>)>, false);
    Box::new(move |data| match held.take_if(|(label, _)| *label == data.msu.label) {
        Some((_, earlier)) => [data.to_vec(), earlier].concat(),
        None if data.msu.label.si == Si::ISUP && !std::mem::replace(&mut is_done, true) => {
            held = Some((data.msu.label, data.to_vec()));
            Vec::new()
        }
        None => data.to_vec(),
    })
}

#[test]
fn each_kind_of_harm_to_one_msu_is_caught() {
    let spoiled = vec![("lost", 1), ("corrupted", 1)];
    let cases = [
        (once(|_| Vec::new()), vec![("lost", 1)]),
        (once(|data| data.to_vec().repeat(2)), vec![("duplicated", 1)]),
        (overtaking(), vec![("reordered", 1)]),
        (changing(|_, octets| *octets.last_mut().unwrap() ^= 1), spoiled.clone()),
        // A called digit, the routing indicator, the SLS, and all but the start.
        (changing(|_, octets| octets[15] ^= 1), spoiled.clone()),
        (changing(|_, octets| octets[6] ^= 0x40), spoiled.clone()),
        (changing(|label, _| label.sls.0 ^= 1), spoiled.clone()),
        (changing(|_, octets| octets.truncate(6)), spoiled),
    ];
    for (harm, expected) in cases {
        let (summary, _) = Site::new(|text| text)
            .load(&format!("{ROAMING} --count 20000 --window 256 --timeout 3"), harm);
        assert_eq!(faults(&summary), expected);
    }
}

#[test]
fn violations_that_the_gateway_lets_through_have_leaked() {
    let site = Site::new(|text| text.replace("[interconnect]", "[interconnect]\nmode = 'test'"));
    let (summary, _) = site.load(&format!("{ROAMING} --count 10000 --window 256"), harmless());
    assert_eq!(faults(&summary), [("leaked", summary["blocked"].as_u64().unwrap())]);
}

#[test]
fn a_gateway_that_does_not_keep_dialogues_is_caught() {
    let site = Site::new(|text| {
        text.replace("keep_dialogues = true", "").replace("\"0-0-3\" }", "\"0-0-3\", weight = 2 }")
    });
    let (summary, _) =
        site.load(&format!("{ROAMING} --count 20000 --window 256 --timeout 2"), harmless());
    assert!(summary["corrupted"].as_u64() > Some(0), "{summary}");
}

#[test]
fn each_shape_is_what_it_says_and_comes_through() {
    type Holds = fn(&Unitdata<'_>) -> bool;
    let shapes: [(&str, usize, Holds); 9] = [
        ("calling-point-code", 100, |message| message.calling.point_code.is_some()),
        ("national-calling", 100, |message| message.calling.title[2] == 3),
        ("xudt", 100, |message| message.form == Form::Extended),
        ("some-xudt", 10, |message| message.form == Form::Extended),
        ("ludt", 100, |message| message.form == Form::Long),
        ("two-segments", 100, |message| message.is_segment()),
        ("two-components", 100, |message| {
            tcap::Message::parse(message.data).unwrap().components.count() == 2
        }),
        ("indefinite-lengths", 100, |message| message.data[1] == 0x80),
        ("rewritten", 100, |message| message.called.title.len() == 11),
    ];
    // The calling numbers' IMSIs are not those of the example's partners.
    let site = Site::new(|text| text.replace("[interconnect]", "[interconnect]\nmode = 'test'"));
    let mut all = Vec::new();
    for (shape, percent, holds) in shapes {
        let called = if shape == "rewritten" { 9994 } else { 9993 };
        let line =
            format!("--mix map --shape {shape} --translate-at 2 --called {called} --count 8000");
        let (summary, log) = site.load(&line, harmless());
        assert_eq!((faults(&summary), &summary["received"]), (vec![], &8000.into()), "{shape}");
        let arrived = log.iter().filter(|seen| seen.is_from_gateway).filter_map(Seen::unitdata);
        assert_share(shape, arrived.filter(holds).count(), 8000, percent as f64);
        all.extend(sent(&log).take(100).cloned());
    }
    if has_program("tshark") {
        let rows = dissected(&site.capture(all.iter()), &["frame.protocols"]);
        assert!(rows.iter().filter(|row| row[0].contains("gsm_map")).count() >= 850);
    }
}

#[test]
fn a_capture_is_played_with_fresh_identifiers_and_what_is_dropped_is_absent() {
    let (recording, mut site) = (Site::new(|text| text), Site::new(|text| text));
    let (_, log) = recording.load(&format!("{ROAMING} --count 2000 --window 16"), harmless());
    let file = recording.capture(sent(&log));
    let line = format!("--capture {} --count 6000", file.display());
    let (summary, played) =
        site.load(&line, changing(|_, octets| *octets.last_mut().unwrap() ^= 1));
    let dropped: u64 = site.gateway.stop()["dropped"]
        .as_object()
        .unwrap()
        .values()
        .filter_map(Value::as_u64)
        .sum();
    assert!((1..1000).contains(&dropped), "{dropped}");
    let expected =
        serde_json::json!({ "msus": 2000, "passed_over": {}, "absent": dropped + 1, "other": 1 });
    assert_eq!((&summary["capture"], &summary["received"]), (&expected, &(5999 - dropped).into()));

    // Each link keeps its order, so its MSUs can be paired with the captured ones.
    let (mut renewed, mut used) = (BTreeMap::new(), HashSet::new());
    for (_, code, _) in PEERS {
        let [old, new] = [&log, &played].map(|log| {
            Vec::from_iter(sent(log).filter(|seen| seen.label.opc.0 == u32::from(code)))
        });
        assert_eq!(new.len(), 3 * old.len());
        for (at, new) in new.into_iter().enumerate() {
            let (pass, old) = (at / old.len(), old[at % old.len()]);
            assert_eq!((old.label, old.data.len()), (new.label, new.data.len()));
            let Some((old, new)) =
                old.unitdata().zip(new.unitdata()).filter(|both| !both.0.is_segment())
            else {
                continue;
            };
            let [old, new] =
                [old, new].map(|message| tcap::transaction(message.data).into_iter().flatten());
            for (old, new) in old.zip(new) {
                match renewed.insert((pass, old), new) {
                    Some(earlier) => assert_eq!(earlier, new),
                    None => assert!(used.insert(new)),
                }
            }
        }
    }
    assert!(used.len() > 1500);
}

#[test]
fn a_bad_capture_or_a_bad_choice_is_explained() {
    let directory = tempfile::tempdir().unwrap();
    let load = |more: &str| {
        let peers = "--node 127.0.0.1:2905 --local 127.0.0.2 --sender pc=1,port=3001 --receiver pc=3,port=3003";
        complaint(sigrelay(&format!("load {peers} {more}")).current_dir(directory.path()))
    };
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 141].map(u32::to_le_bytes).concat();
    let frame =
        [&[1, 0, 6, 6].map(u32::to_le_bytes).concat()[..], &[0, 2, 0x40, 0, 0, 0x17]].concat();
    let files = [
        (b"prefix,point_code\n".to_vec(), "neither pcap nor pcapng"),
        (Vec::new(), "damaged or cut short"),
        ([&header[..], &frame[..19]].concat(), "damaged or cut short"),
        (header.clone(), "no MSU to send in its 0 frames"),
        ([header, frame].concat(), "1 passed over: MTP management"),
    ];
    for (contents, said) in files {
        fs::write(directory.path().join("bad"), contents).unwrap();
        assert!(load("--capture bad").contains(said), "{said}");
    }
    assert!(load("--capture absent").contains("cannot open absent"));
    assert!(load("--mix map --translate-at 2").contains("give --called"));
    assert!(load(&format!("{ROAMING} --called 9993")).contains("needs a prefix under one of 9991"));
    assert!(load(&format!("{ROAMING} --variant ansi")).contains("for ITU networks"));
}
