//! The firewall as processes: its state on disk and in Redis, `ctl`, and `replay`.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use sigrelay_wire::m3ua::{Builder, Context, Data, Kind};
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Variant};

use crate::support::flows::*;
use crate::support::*;
use crate::{complaint, free_port, json, sigrelay};

fn label(step: &Step) -> Label {
    Label { opc: PointCode(step.opc()), dpc: PointCode(2), si: Si::SCCP, ..Label::default() }
}

/// The example, enforcing, with its two links on TCP.
struct Firewall {
    directory: tempfile::TempDir,
    ports: [u16; 2],
}

struct Running {
    process: Process,
    /// The core's link, and the carrier's.
    links: [TcpStream; 2],
}

fn next(stream: &mut TcpStream) -> Vec<u8> {
    let mut message = vec![0; 8];
    stream.read_exact(&mut message).unwrap();
    message.resize(u32::from_be_bytes(message[4..].try_into().unwrap()) as usize, 0);
    stream.read_exact(&mut message[8..]).unwrap();
    message
}

impl Firewall {
    fn new(subscribers: &str) -> Self {
        let (directory, ports) = (tempfile::tempdir().unwrap(), [free_port(), free_port()]);
        let mut text = fs::read_to_string(project("examples/firewall.toml")).unwrap();
        text.replace_range(
            text.find("[[interface]]").unwrap()..text.find("[[network]]").unwrap(),
            "",
        );
        for (far, port) in [3003, 3001].into_iter().zip(ports) {
            let tcp =
                format!("transport = 'tcp'\nlocal = '127.0.0.1:{port}'\nremote = '127.0.0.1'");
            text = text.replace(
                &format!("local = [\"127.0.0.1:2905\"]\nremote = [\"127.0.0.2:{far}\"]"),
                &tcp,
            );
        }
        let text = text
            .replace("/tmp/sigrelay-firewall", "ctl")
            .replace("mode = \"test\"", "")
            .replace("capacity", &format!("{subscribers}\ncapacity"));
        fs::write(
            directory.path().join("edge.toml"),
            text.replace("jsonl\"", "jsonl\"\nper_linkset = 1000"),
        )
        .unwrap();
        fs::copy(project("examples/partners.csv"), directory.path().join("partners.csv")).unwrap();
        Self { directory, ports }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn start(&self) -> Running {
        let process = Process::gateway(&mut sigrelay(""), &self.path("edge.toml"));
        let connect = |port| {
            let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
            stream.set_nodelay(true).unwrap();
            for (request, answer) in
                [(Kind::AspUp, Kind::AspUpAck), (Kind::AspActive, Kind::AspActiveAck)]
            {
                stream.write_all(&Builder::new(request).finish()).unwrap();
                while Kind::claimed(&next(&mut stream)) != Some(answer) {}
            }
            stream
        };
        Running { process, links: self.ports.map(connect) }
    }

    fn ctl(&self, line: &str) -> Command {
        let mut command = sigrelay(&format!("ctl {line} --socket"));
        command.arg(self.path("ctl"));
        command
    }

    fn partner_of(&self, imsi: &str) -> Option<String> {
        let answer = self.ctl(&format!("--json subscriber {imsi}")).output().unwrap();
        answer
            .status
            .success()
            .then(|| json(&text(&answer.stdout))["partner"].as_str().unwrap().into())
    }

    fn learns(&self, imsi: &str, partner: &str) {
        eventually(partner, || {
            self.partner_of(imsi).is_some_and(|known| known.starts_with(partner))
        });
    }

    fn has_alarm(&self, name: &str) -> bool {
        json(&output(&mut self.ctl("--json alarms")))
            .as_array()
            .unwrap()
            .iter()
            .any(|alarm| alarm["name"] == name)
    }
}

impl Running {
    /// A call follows the message, so that its absence shows at once.
    fn passes(&mut self, step: &Step) -> bool {
        let call = Label { dpc: PointCode(4 - step.opc()), si: Si::ISUP, ..label(step) };
        for (label, data) in [(label(step), &*step.udt()), (call, &[1, 0, 0x10, 0])] {
            self.links[usize::from(step.is_inbound)]
                .write_all(&Data { context: Context::default(), msu: Msu { label, data } }.to_vec())
                .unwrap();
        }
        let messages =
            std::iter::repeat_with(|| next(&mut self.links[usize::from(!step.is_inbound)]));
        let data = messages.filter(|message| Kind::claimed(message) == Some(Kind::Data));
        data.take_while(|message| Data::parse(message).unwrap().msu.label.si == Si::SCCP).count()
            == 1
    }

    fn carries(&mut self, steps: &[Step]) {
        steps
            .iter()
            .for_each(|step| assert_eq!(self.passes(step), step.rule.is_none(), "{step:?}"));
    }
}

#[test]
fn a_gateway_reports_what_it_stops_and_keeps_its_subscribers_through_a_kill() {
    let firewall = Firewall::new("");
    let mut gateway = firewall.start();
    gateway.carries(&[ordinary(), attacks()].concat());
    eventually("the alarm", || firewall.has_alarm("violations"));
    assert!(output(&mut firewall.ctl("rules")).lines().any(|line| line.split_whitespace().eq([
        "category-1",
        "on",
        "discard",
        "3"
    ])));
    assert!(
        output(&mut firewall.ctl(&format!("subscriber {ROAMER}")))
            .contains(&format!("{NORTH}  Northern Mobile"))
    );
    assert!(complaint(&mut firewall.ctl("subscriber 12")).contains("is not an IMSI"));
    let store = firewall.path("edge.subscribers");
    assert!(
        complaint(
            sigrelay("run").arg(Firewall::new(&format!("file = {store:?}")).path("edge.toml"))
        )
        .contains("in use by another gateway")
    );
    let reports = || fs::read_to_string(firewall.path("violations.jsonl")).unwrap();
    eventually("the files", || {
        fs::metadata(&store).unwrap().len() >= 24 + 2 * 25
            && reports().lines().count() == attacks().len()
    });
    assert_eq!(
        Vec::from_iter(reports().lines().map(|line| json(line)["rule"].clone())),
        Vec::from_iter(attacks().iter().map(|step| step.rule.unwrap()))
    );
    gateway.process.signal("KILL");
    drop(gateway);

    // A damaged record, and half of one, cost nothing else.
    fs::write(&store, [fs::read(&store).unwrap(), vec![7; 25 + 11]].concat()).unwrap();
    let mut gateway = firewall.start();
    assert_eq!([NORTH, BORDER].map(|vlr| gateway.passes(&forwarding(ROAMER, vlr))), [true, false]);
    gateway.carries(&registration(1, AT_HOME, FAR));
    let report = gateway.process.stop();
    assert_eq!(
        [
            &report["subscribers"],
            &report["hits"]["category-3-elsewhere"],
            &report["violations"]["carrier"]
        ],
        [4, 1, 1]
    );
    assert!(gateway.process.log().contains("1 of 3 records are damaged"));
    let gateway = firewall.start();
    assert_eq!(firewall.partner_of(AT_HOME).unwrap(), "Antipodes Telecom");
    drop(gateway);

    for (contents, why) in [
        (&b"sigrelay subscribers\x02\0\0\0"[..], "is of version 2"),
        (b"imsi,vlr", "is not a file of subscribers"),
    ] {
        fs::write(&store, contents).unwrap();
        assert!(complaint(sigrelay("run").arg(firewall.path("edge.toml"))).contains(why));
        assert_eq!(fs::read(&store).unwrap(), contents);
    }
}

#[test]
fn an_edited_policy_takes_over_at_a_reload_and_a_new_store_does_not() {
    let (firewall, query) =
        (Firewall::new(""), attacks().into_iter().find(|step| step.rule == Some("category-1")));
    let (mut gateway, query) = (firewall.start(), query.unwrap());
    let (file, policy) = (firewall.path("edge.toml"), output(&mut sigrelay("policy")));
    let name = "name = \"category-1\"\n";
    fs::write(firewall.path("own.toml"), policy.replace(name, &format!("{name}mode = 'off'\n")))
        .unwrap();
    let edited = fs::read_to_string(&file).unwrap() + "policy = 'own.toml'\n";
    for (text, logged) in
        [(edited.replace("100_000", "200_000"), "is set up at start"), (edited, "INFO reloaded")]
    {
        fs::write(&file, text).unwrap();
        gateway.process.signal("HUP");
        eventually(logged, || gateway.process.log().contains(logged));
        let rules = || json(&output(&mut firewall.ctl("--json rules")));
        let is_off = || {
            rules()
                .as_array()
                .unwrap()
                .iter()
                .any(|rule| rule["name"] == "category-1" && rule["mode"] == "off")
        };
        eventually("the mode", || is_off() == logged.contains("reloaded"));
        gateway.passes(&query);
        assert_eq!(gateway.process.report()["hits"]["category-1"], 1);
    }
}

#[test]
fn a_file_of_version_1_is_read() {
    let firewall = Firewall::new("");
    let record = ber("01(00010100000000f1 99190000000200b0 00ca9a3b 00)", None).split_off(2);
    let mut packet = [&record[..], &[0; 4]].concat();
    packet[21..].copy_from_slice(&crc_fast::crc32_iscsi(&record).to_le_bytes());
    fs::write(
        firewall.path("edge.subscribers"),
        [&b"sigrelay subscribers\x01\0\0\0"[..], &packet].concat(),
    )
    .unwrap();
    let _gateway = firewall.start();
    let expected = serde_json::json!({"imsi": ROAMER, "node": NORTH, "partner": "Northern Mobile", "since": "2001-09-09T01:46:40.000000Z", "state": "registered"});
    assert_eq!(json(&output(&mut firewall.ctl(&format!("--json subscriber {ROAMER}")))), expected);
}

#[test]
fn a_pair_shares_locations_through_redis_and_outlives_it() {
    if !has_program("redis-server") {
        return;
    }
    let (port, directory) = (free_port(), tempfile::tempdir().unwrap());
    let redis = || {
        Process::start(Command::new("redis-server").current_dir(directory.path()).args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--requirepass",
            "secret",
            "--port",
            &port.to_string(),
        ]))
    };
    let [a, b, c] =
        [(); 3].map(|()| Firewall::new(&format!("redis = 'redis://:secret@127.0.0.1:{port}'")));
    let (server, mut one, mut other) = (redis(), a.start(), b.start());
    one.carries(&registration(1, ROAMER, NORTH));
    b.learns(ROAMER, "Northern");
    assert_eq!([NORTH, BORDER].map(|vlr| other.passes(&forwarding(ROAMER, vlr))), [true, false]);
    assert!(!other.passes(&registration(2, ROAMER, FAR)[0]), "the journey is impossible");

    // The update goes through one, and its answer through the other.
    let [begins, .., succeeds] = registration(3, ROAMER, BORDER);
    assert!(one.passes(&begins) && other.passes(&succeeds));
    [&a, &b].iter().for_each(|firewall| firewall.learns(ROAMER, "Border"));

    drop(server);
    eventually("both alarms", || a.has_alarm("redis") && b.has_alarm("redis"));
    other.carries(&registration(4, AT_HOME, NORTH));
    assert_eq!(
        [&mut one, &mut other].map(|gateway| [(ROAMER, BORDER), (AT_HOME, NORTH)]
            .map(|(imsi, vlr)| gateway.passes(&forwarding(imsi, vlr)))),
        [[true, false], [true, true]]
    );

    // It comes back empty.
    let _server = redis();
    a.learns(AT_HOME, "Northern");
    eventually("no alarm", || !a.has_alarm("redis") && !b.has_alarm("redis"));
    assert!(!one.process.log().contains("secret"));
    drop((one, other));
    let _newcomer = c.start();
    [(ROAMER, "Border"), (AT_HOME, "Northern")]
        .iter()
        .for_each(|(imsi, partner)| c.learns(imsi, partner));
}

/// A pcap of MTP3, with an MSU each second.
fn capture(path: &Path, msus: impl IntoIterator<Item = (Label, Vec<u8>)>) {
    let mut file = [0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65_535, 141].map(u32::to_le_bytes).concat();
    for ((label, data), second) in msus.into_iter().zip(1..) {
        let packet = [&Variant::Itu.header(&label).to_le_bytes()[..5], &data].concat();
        file.extend(
            [second, 0, packet.len() as u32, packet.len() as u32]
                .map(u32::to_le_bytes)
                .concat()
                .iter()
                .chain(&packet),
        );
    }
    fs::write(path, file).unwrap();
}

#[test]
fn replay_lists_what_another_configuration_would_change() {
    let (firewall, steps) = (Firewall::new(""), [ordinary(), attacks()].concat());
    capture(&firewall.path("all.pcap"), steps.iter().map(|step| (label(step), step.udt())));
    let replay = |options: &str| {
        let mut command = sigrelay(&format!("replay --by-opc {options}"));
        output(
            command
                .arg(project("examples/firewall.toml"))
                .arg(firewall.path("all.pcap"))
                .arg("--against")
                .arg(firewall.path("edge.toml")),
        )
    };
    let changed = replay("--json");
    let found = changed.lines().map(json).map(|line| {
        format!(
            "{} {} {} {}",
            line["frame"], line["outcome"], line["against"]["outcome"], line["against"]["rule"]
        )
    });
    let expected = (1..).zip(&steps).filter_map(|(frame, step)| {
        Some(format!("{frame} \"forwarded\" \"dropped\" {:?}", step.rule?))
    });
    assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));
    let listed = replay("");
    let line = "forwarded to core, reported by category-1 -> dropped: screened (rule category-1)";
    for part in [
        &format!("frame {}: {line}\n    opc 1, dpc 2,", ordinary().len() + 2),
        &format!("{}  fare otherwise", attacks().len()),
        &format!("3  {line}"),
    ] {
        assert!(listed.contains(part), "{part}\n{listed}");
    }
}

/// Our fields, and those of tshark that hold the same.
const FIELDS: [(&str, &str); 12] = [
    ("calling", "sccp.calling.digits"),
    ("called", "sccp.called.digits"),
    ("calling_ssn", "sccp.calling.ssn"),
    ("called_ssn", "sccp.called.ssn"),
    ("called_tt", "sccp.called.tt"),
    ("calling_np", "sccp.calling.np"),
    ("calling_nai", "sccp.calling.nai"),
    ("application_context", "tcap.application_context_name"),
    ("imsi", "e212.imsi"),
    ("isup_called", "isup.called"),
    ("isup_calling", "isup.calling"),
    ("affected_point_code", "mtp3mg.apc sccpmg.pc"),
];
/// Ours, and the name of the element in which tshark has the number.
const NUMBERS: [(&str, &str); 6] = [
    ("msisdn", "msisdn storedMSISDN callingPartyNumber"),
    ("smsc", "serviceCentreAddress serviceCentreAddressDA serviceCentreAddressOA"),
    ("vlr", "vlr_Number vlr_number"),
    ("msc", "msc_Number mscAddress networkNode_Number"),
    ("sgsn", "sgsn_Number"),
    ("hlr", "hlr_Number"),
];

/// Each field's values in a frame of tshark's JSON. A number is also filed under its element.
fn gather(tree: &Value, within: &str, out: &mut Vec<(String, String)>) {
    match tree {
        Value::Array(all) => all.iter().for_each(|one| gather(one, within, out)),
        Value::Object(all) => all.iter().for_each(|(key, value)| match value {
            Value::String(text) if ["e164.msisdn", "isup.calling"].contains(&&**key) => {
                out.extend([key, within].map(|key| (key.into(), text.clone())))
            }
            _ if key.contains("_tree") => {
                gather(value, key.rsplit('.').next().unwrap().trim_end_matches("_tree"), out)
            }
            Value::Object(_) => gather(value, within, out),
            _ => gather(value, key, out),
        }),
        Value::String(text) => out.push((within.into(), text.clone())),
        _ => {}
    }
}

/// Returns how many values have been compared.
fn compare_with_tshark(capture: &Path, variant: &str, options: &str) -> usize {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &config,
        fs::read_to_string(project("examples/relay.toml"))
            .unwrap()
            .replace("\"itu\"", &format!("{variant:?}"))
            .replace("point_code = \"0-0-2\"", "point_code = 77"),
    )
    .unwrap();
    let ours = Vec::from_iter(
        output(sigrelay("replay --json --fields").arg(config.path()).arg(capture))
            .lines()
            .map(json),
    );
    let mut tshark = Command::new("tshark");
    tshark
        .args([
            "-T",
            "json",
            "--no-duplicate-keys",
            "--disable-protocol",
            "gsm_sms",
            "--disable-protocol",
            "ranap",
            "--disable-protocol",
            "bssap",
            "-r",
        ])
        .arg(capture);
    let (theirs, mut compared) =
        (json(&output(tshark.args(options.split(' ').filter(|&option| option != "-")))), 0);
    for lines in ours.chunk_by(|a, b| a["frame"] == b["frame"]) {
        let (frame, mut found) = (lines[0]["frame"].as_u64().unwrap(), Vec::new());
        gather(&theirs[frame as usize - 1], "", &mut found);
        let pieces =
            Vec::from_iter(lines.iter().flat_map(|line| line["fields"].as_array().unwrap()));
        let code = |names, name: &str| {
            sigrelay_wire::code_named(names, name).map_or(name.into(), |code| code.to_string())
        };
        let operations = [
            ("map_operation map_result", "gsm_old.localValue"),
            ("cap_operation", "camel.local"),
            ("isup_type", "isup.message_type"),
            ("sccp_type", "sccp.message_type"),
        ];
        let has = |name: &str| found.iter().any(|(key, _)| key.starts_with(name));
        // tshark has ISUP's fields inside CAP too, and an error's code among the operations.
        let is_compared = |&(own, _): &(&str, &str)| match own {
            "isup_called" | "isup_calling" => !has("camel."),
            "map_operation map_result" => has("gsm_") && !has("gsm_old.errorCode"),
            _ => true,
        };
        for (own, its) in FIELDS.into_iter().chain(NUMBERS).chain(operations).filter(is_compared) {
            let values =
                pieces.iter().flat_map(|piece| own.split(' ').filter_map(|key| piece.get(key)));
            let values = values
                .map(|value| value.as_str().map_or(value.to_string(), str::to_owned))
                .map(|text| match own {
                    "map_operation map_result" => code(sigrelay_wire::map::OPERATIONS, &text),
                    "cap_operation" => code(sigrelay_wire::cap::OPERATIONS, &text),
                    "isup_type" => code(sigrelay_wire::isup::TYPES, &text),
                    "sccp_type" => code(sigrelay_wire::sccp::TYPES, &text),
                    _ => text,
                });
            let expected = found
                .iter()
                .filter(|(key, _)| its.split(' ').any(|name| name == key))
                .map(|(_, text)| match text.strip_prefix("0x") {
                    Some(hex) => u32::from_str_radix(hex, 16).unwrap().to_string(),
                    None => text.trim_end_matches('F').to_lowercase(),
                });
            let (values, expected) = (BTreeSet::from_iter(values), BTreeSet::from_iter(expected));
            assert_eq!(values, expected, "{own} in frame {frame} of {capture:?}");
            compared += values.len();
        }
    }
    compared
}

#[test]
fn the_fields_agree_with_tshark() {
    if !has_program("tshark") {
        return;
    }
    let own = tempfile::NamedTempFile::new().unwrap();
    let peer = |code| sigrelay_perf::Peer {
        point_code: PointCode(code),
        port: 1,
        routing_context: None,
        network_appearance: None,
        slc: None,
        node: None,
    };
    let traffic = sigrelay_perf::Traffic::new(
        vec![peer(1)],
        vec![peer(3)],
        0,
        sigrelay_perf::Mix::Both,
        sigrelay_perf::Routing::PointCode,
        0.1,
    );
    capture(own.path(), (0..500).map(|serial| traffic.sample(serial)));
    assert!(compare_with_tshark(own.path(), "itu", "-") > 3000);
    // Without its dialogue, tshark reads this one as version 2, which has no IMSI.
    let steps = ordinary()
        .into_iter()
        .filter(|step| step.tcap != onward(19, &submission(ROAMER_NUMBER, Some(ROAMER))));
    capture(own.path(), steps.map(|step| (label(&step), step.udt())));
    assert!(compare_with_tshark(own.path(), "itu", "-") > 600);
    let Some(sources) = reference("captures/SOURCES.tsv") else { return };
    let rows = fs::read_to_string(&sources).unwrap();
    let rows = rows
        .lines()
        .skip(1)
        .map(|line| Vec::from_iter(line.split('\t')))
        .filter(|row| row[7] != "n/a");
    assert!(
        rows.map(|row| compare_with_tshark(
            &sources.with_file_name(row[0]),
            &row[7].to_lowercase(),
            row[9]
        ))
        .sum::<usize>()
            > 5000
    );
}
