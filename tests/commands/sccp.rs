//! `explain`, the SCCP suites against a real process, their report, and an embedded gateway.

use std::fs;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use sigrelay::{
    ConnectionId, Datagram, Gateway, Indication, Party, PointCode, Request, Ssn, Subsystem,
};
use sigrelay_conformance::EN_301_008;
use sigrelay_wire::mtp3::Variant;
use sigrelay_wire::sccp::Connection;

use crate::pair::Site;
use crate::support::*;
use crate::{complaint, free_port, json, sigrelay};

fn explain(flags: &str) -> Command {
    let mut command = sigrelay("explain");
    command.arg(project("examples/relay.toml")).args(flags.split_whitespace());
    command
}

#[test]
fn explain_shows_each_step_and_the_outcome() {
    let text =
        output(&mut explain("--from partner --called 99931234 --calling 9991000 --down hlr"));
    let steps = [
        "matches prefix 9993",
        "0-0-3 in intl, SSN 6, route on SSN: unavailable",
        "to 0-0-4 via standby",
        "called: route on SSN, SSN 6, GT 99931234",
        "forwarded to standby",
    ];
    assert!(steps.map(|step| text.find(step).expect(step)).is_sorted(), "{text}");
    let cases = [
        (
            "--called 9993 --operation any-time-interrogation",
            "dropped screened no-location-queries - -",
        ),
        ("--called 9993 --operation 71 --from standby", "forwarded - - hlr 3"),
        ("--called 9993 --tt 1 --calling 9991", "returned no_translation_table - partner 1"),
        ("--dpc 0-0-4", "forwarded - - standby 4"),
        ("--dpc 9", "dropped no_route - - -"),
        ("--hex 05:03:40:00:00:01:00:10:00", "forwarded - - hlr 3"),
        (
            "--hex 010001010000001c0210001400000001000000040500000001001000",
            "forwarded - - standby 4",
        ),
        ("--data 010000010202000812060012049939ff --down hlr", "forwarded - - standby 4"),
        ("--data 0980", "dropped unreadable no-location-queries - -"),
    ];
    for (flags, expected) in cases {
        let result = json(&output(explain(flags).arg("--json")));
        let fields = ["outcome", "reason", "rule", "linkset", "to_dpc"]
            .map(|name| result[name].to_string().replace("null", "-").replace('"', ""));
        assert_eq!(fields.join(" "), expected, "{flags}");
    }
    for (flags, expected) in [
        ("", "no message"),
        ("--hex 0g", "not a hexadecimal"),
        ("--hex 03", "--hex"),
        ("--calling 1", "no called"),
        ("--dpc 1 --down x", "partner, hlr"),
    ] {
        assert!(complaint(&mut explain(flags)).contains(expected), "{flags}");
    }
}

#[test]
fn a_csv_file_gives_ranges_weights_and_new_titles() {
    let example = crate::Example::new("[[translation]]\nfile = 'titles.csv'\n");
    let rows = "prefix,range_end,point_code,load_weight,strip_digits,prepend_digits,set_np\n00950,00964,3,255,2,07,7\n00950,00964,4,1,2,07,7\n";
    fs::write(example.file().with_file_name("titles.csv"), rows).unwrap();
    let explain =
        |flags: &str| output(sigrelay("explain").arg(example.file()).args(flags.split(' ')));
    assert!(explain("--called 009641").contains("becomes 079641 (GTI 4, TT 0, NP 7, NAI 4)"));
    assert!(explain("--called 00950").ends_with("forwarded to hlr\n"));
    assert!(explain("--called 00950 --down hlr").ends_with("forwarded to standby\n"));
    assert!(
        ["00949", "00965", "0095"]
            .iter()
            .all(|number| explain(&format!("--called {number}")).contains("has no translation"))
    );
}

#[test]
fn the_interoperability_suite_passes_against_a_process_and_is_reported() {
    let site = Site::new();
    let _node =
        site.start(&EN_301_008.node.replace("[sccp]", "[sccp]\ntimers = { stat_info = '2s' }"));
    let file = site.parameters(
        &EN_301_008
            .parameters
            .replace("stat_info = \"10s\"", "stat_info = '2s'\nsilence = '300ms'"),
    );
    let report = file.with_file_name("report");
    let lines = output(
        sigrelay("conform --json --only 1,2,3,4,5,6,7,DTC156,DTC176,STC062 --target")
            .arg(&file)
            .arg("--report")
            .arg(&report),
    );
    let lines: Vec<Value> = lines.lines().map(json).collect();
    assert!(lines.len() == 10 && lines.iter().all(|line| line["verdict"] == "pass"), "{lines:?}");
    let read = |name: &str| fs::read_to_string(report.join(name)).unwrap();
    assert!(read("en-301-008.xml").contains(r#"tests="7" failures="0" errors="0" skipped="0""#));
    assert_eq!(read("ets-300-009-3.html").matches("<td>N</td><td>N</td>").count(), 332);
    assert!(
        read("en-301-008/2.svg").contains("UDTS, cause 11")
            && read("en-301-008/2.svg").contains("SST for SSN 1")
    );
    if has_program("tshark") {
        assert!(
            judged_by_tshark(&report.join("en-301-008/2.pcap"), "sctp").contains("sccp sccpmg")
        );
    }
    assert!(
        complaint(sigrelay("conform --suite tec-58121 --target").arg(&file))
            .contains("another suite")
    );
}

#[test]
fn the_connections_of_a_public_capture_decode_and_encode_to_the_same_octets() {
    let (Some(capture), true) = (reference("captures/3gpp_mc.cap"), has_program("tshark")) else {
        return;
    };
    let options = "--disable-protocol sccp -Y m3ua.protocol_data_si==3 -T fields -e data.data -r";
    let messages = output(Command::new("tshark").args(options.split(' ')).arg(capture));
    let mut counts = std::collections::BTreeMap::<_, u32>::new();
    for text in messages.split([',', '\n']).filter(|text| !text.is_empty()) {
        let octets = flows::octets(text);
        let message = Connection::parse(Variant::Itu, &octets).unwrap();
        assert_eq!(message.to_vec().as_ref(), Some(&octets), "{text}");
        *counts.entry(message.kind.name()).or_default() += 1;
    }
    assert_eq!(
        Vec::from_iter(counts),
        [("CC", 30), ("CR", 31), ("DT1", 270), ("RLC", 30), ("RLSD", 30)]
    );
}

fn next<T>(user: &Subsystem, pick: impl Fn(Indication) -> Option<T>) -> T {
    std::iter::repeat_with(|| user.receive(Duration::from_secs(30)).unwrap().unwrap())
        .find_map(pick)
        .unwrap()
}

#[test]
fn a_program_talks_to_the_example_user_through_two_gateways() {
    let (directory, [theirs, ours]) = (tempfile::tempdir().unwrap(), [free_port(), free_port()]);
    let [echo_file, own_file] = ["echo.toml", "own.toml"].map(|name| directory.path().join(name));
    fs::write(
        &echo_file,
        fs::read_to_string(project("examples/echo.toml"))
            .unwrap()
            .replace("kind =", &format!("udp_port = {theirs}\nkind =")),
    )
    .unwrap();
    let own = format!(
        "[[interface]]\nname = 'lo'\nkind = 'udp'\nudp_port = {ours}\naddresses = '127.0.0.2'\n[[network]]\nname = 'n'\nindicator = 'national'\npoint_code = 1\n\
         [[link]]\nname = 'e'\nrole = 'asp'\nconnect = true\nremote_udp_port = {theirs}\nlocal = '127.0.0.2:3001'\nremote = '127.0.0.1:2905'\n\
         [[linkset]]\nname = 'e'\nadjacent = 2\nlinks = 'e'\nrouting_context = 1\n[[subsystem]]\nssn = 200\n"
    );
    fs::write(&own_file, own).unwrap();
    let Some(example) = example("echo") else { return };
    let mut echo = Process::start(Command::new(example).arg(&echo_file).args(["national", "254"]));
    assert_eq!(echo.line(), "ready");
    let gateway = Gateway::start(&own_file).unwrap();
    assert!(gateway.attach("n", Ssn(4)).is_err_and(|error| error.to_string().contains("help:")));
    let user = gateway.attach("n", Ssn(200)).unwrap();
    user.request(Request::State { in_service: true }).unwrap();
    let (called, data) =
        (Party::subsystem(PointCode(2), Ssn(254)), Vec::from_iter((0..3000).map(|at| at as u8)));
    eventually("the datagram comes back", || {
        user.request(Request::Unitdata(Datagram {
            called: called.clone(),
            return_on_error: true,
            data: data.clone(),
            ..Datagram::default()
        }))
        .unwrap();
        next(&user, |indication| match indication {
            Indication::Unitdata(echoed) => Some(echoed.data == data),
            Indication::Notice(..) => Some(false),
            _ => None,
        })
    });
    let connection = ConnectionId::outgoing(1);
    user.request(Request::Connect { connection, called, calling: None, data: vec![1] }).unwrap();
    assert_eq!(
        next(&user, |indication| if let Indication::ConnectConfirm { data, .. } = indication {
            Some(data)
        } else {
            None
        }),
        [1]
    );
    user.request(Request::Data { connection, data: data.clone() }).unwrap();
    assert_eq!(
        next(&user, |indication| if let Indication::Data { data, .. } = indication {
            Some(data)
        } else {
            None
        }),
        data
    );
    gateway.stop();
    assert_eq!(user.request(Request::Coord), Err(sigrelay::Stopped));
}

#[test]
fn explain_shows_what_origins_aliases_and_linksets_ask_for() {
    let Some(file) = reference("lab/carriers.toml") else { return };
    let cases = [
        ("--from stp --dpc 104", "via e, with priority 1, by origin (OPC 0-1-7)"),
        ("--from a --called 99941 --calling 99912", "its global title becomes 999200000001"),
        (
            "--from e --data 0100000102020a08120600120499490004044304000600",
            "its global title becomes 999200000001",
        ),
        ("--from national --dpc 0-1-0", "0-1-0 is 0-1-0 in intl, whose network indicator is 0"),
        ("--from e --data 0900030c0e090a060a9939111111010242fe01aa", "it becomes 99931111111 "),
        ("--from c --dpc 4 --data 11000f040608000242fe0242fe01aa", "takes no XUDT"),
        ("--from e --dpc 3 --data 09000305070242fe0242fe01aa", "shares class 0 among its links"),
        ("--from metered --dpc 1", "counts towards the linkset's max_rate"),
    ];
    for (flags, expected) in cases {
        let text = output(sigrelay("explain").arg(&file).args(flags.split(' ')));
        assert!(text.contains(expected), "{text}");
    }
}
