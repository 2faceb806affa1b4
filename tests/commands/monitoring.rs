//! Prometheus, SNMP, traces and the log, each judged by its own reader.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;

use serde_json::json;

use crate::managed::*;
use crate::support::*;
use crate::{complaint, free_port, json};

/// A name that would break out of each format.
const AWKWARD: &str = "[[link]]\nname = 'a \"b\" \\ é'\nlocal = '127.0.0.1:2905'\nremote = '127.0.0.2:4000'\n\
                       [[linkset]]\nname = 'a \"b\" \\ é'\nadjacent = 9\nlinks = 'a \"b\" \\ é'\n";

#[test]
fn promtool_accepts_the_metrics() {
    let managed = Managed::new(AWKWARD);
    let _gateway = managed.example.start();
    let summary =
        json(&output(&mut managed.example.load(&format!("--count 1000 --blocked 10 {TITLES}"))));
    let wanted = [
        format!("\nsigrelay_msus_dropped_total{{reason=\"screened\"}} {}\n", summary["blocked"]),
        "\nsigrelay_link_msus_total{link=\"partner\",direction=\"received\"} 1000\n".into(),
        "\nsigrelay_linkset_up{linkset=\"a \\\"b\\\" \\\\ é\"} 0\n".into(),
    ];
    eventually("the counts", || {
        wanted.iter().all(|line| managed.request("GET /metrics", None, "").1.contains(line))
    });
    if has_program("promtool") {
        let check = r#""$0" ctl -s relay.data/ctl metrics | promtool check metrics 2>&1"#;
        assert_eq!(
            output(Command::new("sh").args(["-c", check, SIGRELAY]).current_dir(managed.path(""))),
            ""
        );
    }
}

#[test]
fn snmpwalk_reads_the_mib_and_an_alarm_becomes_a_trap() {
    if !["snmpd", "snmptrapd", "snmpwalk"].into_iter().all(has_program) {
        return;
    }
    let threshold = "[[threshold]]\nname = 'busy'\nmeasurement = 'received'\nabove = 100\nfor = '0s'\nseverity = 'critical'\n";
    let (managed, agent, manager) = (
        Managed::new(&format!("agentx = 'agentx'\n{AWKWARD}{threshold}")),
        free_port(),
        free_port(),
    );
    let settings = format!(
        "agentaddress udp:127.0.0.1:{agent}\nrwcommunity test 127.0.0.1\nmaster agentx\nagentXSocket {}\ntrap2sink 127.0.0.1:{manager} test\n",
        managed.path("agentx").display()
    );
    // Debian leaves out the modules that ours imports from. This is all that net-snmp needs of them.
    let files = [
        ("snmpd.conf", &*settings),
        ("traps.conf", "authCommunity log test\n"),
        (
            "SMI.txt",
            "SNMPv2-SMI DEFINITIONS ::= BEGIN\nenterprises OBJECT IDENTIFIER ::= { iso 3 6 1 4 1 }\nEND\n",
        ),
        ("TC.txt", "SNMPv2-TC DEFINITIONS ::= BEGIN\nEND\n"),
        ("CONF.txt", "SNMPv2-CONF DEFINITIONS ::= BEGIN\nEND\n"),
        ("OURS.txt", include_str!("../../docs/SIGRELAY-MIB.txt")),
    ];
    files.iter().for_each(|(name, text)| fs::write(managed.path(name), text).unwrap());
    let tool = |line: &str| {
        let (mut words, here) = (line.split_whitespace(), managed.path(""));
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .current_dir(&here)
            .env("MIBDIRS", &here)
            .env("MIBS", "SIGRELAY-MIB")
            .env("SNMP_PERSISTENT_DIR", here.join("kept"));
        command
    };
    let (_gateway, traps) = (
        managed.example.start(),
        Process::start(&mut tool(&format!(
            "snmptrapd -f -Le -C -c traps.conf -Os udp:127.0.0.1:{manager}"
        ))),
    );
    let daemon = || {
        eventually("the alarm", || managed.has_alarm("snmp"));
        let daemon = Process::start(&mut tool("snmpd -f -Le -C -c snmpd.conf -I -smux"));
        eventually("the session", || !managed.has_alarm("snmp"));
        daemon
    };
    drop(daemon());
    let _daemon = daemon();
    output(&mut managed.example.load("--count 6000 --rate 3000"));
    for (kind, part) in [("Raised", "critical(4)"), ("Cleared", "busy partner")] {
        eventually(kind, || {
            traps
                .log()
                .lines()
                .any(|line| line.contains(&format!("srAlarm{kind}")) && line.contains(part))
        });
    }
    let ask = |program: &str, what: &str| {
        tool(&format!("{program} -v2c -c test -OsQ 127.0.0.1:{agent} {what}"))
    };
    let wanted = [
        "srReceived.0 = 6000\n",
        "srLinkMsusReceived.1 = 6000\n",
        "srLinkName.5 = a \"b\" \\ é\n",
        "srLinksetAdjacent.2 = 0-0-3\n",
        "srWorkerOccupancy.1 = ",
        "srAlarmSeverity.",
    ];
    for program in ["snmpwalk", "snmpbulkwalk"] {
        let mut walk = String::new();
        eventually("an alarm", || {
            walk = output(&mut ask(program, "sigrelay"));
            walk.contains("srAlarmName")
        });
        assert!(
            wanted.iter().all(|line| walk.contains(line)) && !walk.contains("Wrong Type"),
            "{walk}"
        );
    }
    assert!(output(&mut ask("snmpget", "srLinkName.99")).contains("No Such Instance"));
    assert!(
        text(&ask("snmpset", "srVersion.0 s x").output().unwrap().stderr).contains("notWritable")
    );
}

/// A master agent's end of a session.
struct Master(UnixStream);

impl Master {
    /// The next message's packet id and payload. It must be of this type.
    fn receive(&mut self, kind: u8) -> (u32, Vec<u8>) {
        let mut header = [0; 20];
        self.0.read_exact(&mut header).unwrap();
        let word = |at: usize| u32::from_be_bytes(header[at..at + 4].try_into().unwrap());
        let mut payload = vec![0; word(16) as usize];
        self.0.read_exact(&mut payload).unwrap();
        assert_eq!(header[1], kind);
        (word(12), payload)
    }

    fn send(&mut self, kind: u8, packet: u32, payload: &[u32]) {
        let header = [u32::from_be_bytes([1, kind, 16, 0]), 7, 0, packet, 4 * payload.len() as u32];
        let octets = header.iter().chain(payload).flat_map(|word| word.to_be_bytes());
        self.0.write_all(&Vec::from_iter(octets)).unwrap();
    }

    fn respond(&mut self, packet: u32, error: u32) {
        self.send(18, packet, &[0, error << 16]);
    }

    fn accept(listener: &UnixListener) -> Self {
        let mut master = Self(listener.accept().unwrap().0);
        master.0.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        for kind in [1, 3] {
            let (packet, _) = master.receive(kind);
            master.respond(packet, 0);
        }
        master
    }
}

#[test]
fn a_trap_is_kept_until_the_master_agent_has_answered_it() {
    let managed = Managed::new("agentx = 'agentx'\nlockout_after = 1\n");
    let listener = UnixListener::bind(managed.path("agentx")).unwrap();
    let (_gateway, mut master) = (managed.example.start(), Master::accept(&listener));
    refusal(&managed.user("viewer"), "users", json!({}));
    let (packet, trap) = master.receive(12);
    master.respond(packet + 1, 0);
    // notOpen, and then processingError.
    master.respond(packet, 257);
    let mut master = Master::accept(&listener);
    let (packet, again) = master.receive(12);
    assert_eq!(again, trap);
    master.respond(packet, 268);
    let (packet, next) = master.receive(12);
    assert!(next != trap && managed.ask("alarms", json!({})).to_string().contains("error 268"));
    master.respond(packet, 0);
    eventually("the alarm's end", || !managed.has_alarm("snmp"));
}

#[test]
fn a_trace_has_what_it_asks_for_with_the_outcome_as_a_comment() {
    if !has_program("tshark") {
        return;
    }
    let managed = Managed::new("");
    let mut gateway = managed.example.start();
    let mut load = Process::start(
        &mut managed.example.load(&format!("--seconds 120 --rate 5000 --blocked 10 {TITLES}")),
    );
    let traced = |filter: &str, fields: &str| {
        // Through a pipe, as Wireshark reads it live.
        let line = format!(
            r#""$0" ctl -s relay.data/ctl trace --count 300 {filter} | tshark -r - -T fields -E separator=' ' -e {fields}"#
        );
        let lines =
            output(Command::new("sh").args(["-c", &line, SIGRELAY]).current_dir(managed.path("")));
        assert_eq!(lines.lines().count(), 300);
        Vec::from_iter(std::collections::BTreeSet::from_iter(lines.lines().map(str::to_owned)))
    };
    let outcomes = ["partner dropped: screened (rule no-location-queries)", "partner forwarded"];
    assert_eq!(traced("--link partner", "frame.interface_name -e frame.comment"), outcomes);
    assert_eq!(
        traced("--link hlr", "frame.interface_name -e frame.comment"),
        ["hlr-1 sent", "hlr-2 sent"]
    );
    assert_eq!(traced("--point-code 0-0-2", "mtp3.opc -e mtp3.dpc"), ["1 2", "2 3"]);
    assert!(
        traced("--title 99931", "sccp.called.digits")
            .iter()
            .all(|digits| digits.starts_with("99931"))
    );
    assert!(traced("--imsi 00101", "e212.imsi").iter().all(|imsi| imsi.starts_with("00101")));

    // A trace ends with its reader, and so leaves its place to another.
    for _ in 0..2 {
        let readers = [0, 1, 2, 3].map(|at| {
            let (name, mut reader) = (format!("{at}.pcapng"), None::<Process>);
            let _ = fs::remove_file(managed.path(&name));
            eventually("its start", || {
                if reader.as_mut().is_none_or(Process::has_ended) {
                    reader = Some(Process::start(
                        &mut managed.ctl(&format!("trace --imsi 99999999 -w {name}")),
                    ));
                }
                managed.path(&name).exists()
            });
            reader
        });
        assert!(complaint(&mut managed.ctl("trace")).contains("4 traces are running"));
        drop(readers);
    }
    assert_eq!(
        managed.rows("violations", json!({}))[0]["fields"][0]["map_operation"],
        "anyTimeInterrogation"
    );
    load.signal("INT");
    load.finish();
    gateway.stop();
}

#[test]
fn the_log_suits_the_journal() {
    let managed = Managed::new("");
    let script = r#"JOURNAL_STREAM=$(stat -Lc %d:%i /proc/self/fd/2) exec "$@""#;
    let mut gateway = Process::gateway(
        Command::new("sh").args(["-c", script, "-", SIGRELAY]),
        &managed.example.file(),
    );
    refusal(&managed.host, "activate", json!({ "link": "a\n<0>forged\u{1b}[2J" }));
    managed.example.write("nonsense");
    gateway.signal("HUP");
    eventually("the refusal", || gateway.log().contains("<3>not reloaded"));
    gateway.stop();
    let log = gateway.log();
    assert!(
        log.contains("<6>command of (host) at local: activate") && !log.contains('\u{1b}'),
        "{log}"
    );
    assert!(
        log.lines()
            .all(|line| ["<3>", "<4>", "<6>"].iter().any(|priority| line.starts_with(priority))),
        "{log}"
    );
}

#[test]
fn the_alert_rules_and_the_dashboard_ask_for_metrics_that_exist() {
    if !has_program("promtool") {
        return;
    }
    let managed = Managed::new("");
    let _gateway = managed.example.start();
    let _load = Process::start(&mut managed.example.load("--seconds 120 --rate 100"));
    let [rules, dashboard] = ["alerts.yml", "grafana.json"]
        .map(|name| fs::read_to_string(project("packaging").join(name)).unwrap());
    let panels = json(&dashboard)["panels"].as_array().unwrap().clone();
    let queries = panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let records = queries.map(|query| json!({ "record": "panel", "expr": query["expr"].as_str().unwrap().replace("$__rate_interval", "1m") }));
    fs::write(
        managed.path("panels.yml"),
        json!({ "groups": [{ "name": "panels", "rules": Vec::from_iter(records) }] }).to_string(),
    )
    .unwrap();
    output(
        Command::new("promtool")
            .args(["check", "rules", "--lint=none"])
            .args([project("packaging/alerts.yml"), managed.path("panels.yml")]),
    );

    let both = rules + &dashboard;
    let names = both
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("sigrelay_"));
    for name in names {
        eventually(name, || {
            managed
                .request("GET /metrics", None, "")
                .1
                .lines()
                .any(|line| line.split(['{', ' ']).next() == Some(name))
        });
    }
    let firewalls = sigrelay_counters::Reason::ALL.iter().filter(|reason| reason.is_firewalls());
    assert_eq!(
        both.matches(&Vec::from_iter(firewalls.map(|reason| reason.name())).join("|")).count(),
        3
    );
}
