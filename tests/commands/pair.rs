//! Gateways as processes, joined by M2PA: the example's mated pair, `ctl` and `conform`.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::*;
use crate::{complaint, free_port, json, sigrelay};

fn example(name: &str) -> String {
    fs::read_to_string(project(&format!("examples/{name}.toml"))).unwrap()
}

/// Gateways that share a UDP port, and a directory for their files and sockets.
pub struct Site {
    directory: tempfile::TempDir,
    port: u16,
}

impl Site {
    pub fn new() -> Self {
        Self { directory: tempfile::tempdir().unwrap(), port: free_port() }
    }

    fn localize(&self, text: &str) -> String {
        text.replace("kind = \"udp\"", &format!("kind = \"udp\"\nudp_port = {}", self.port))
            .replace("connect = true", &format!("connect = true\nremote_udp_port = {}", self.port))
            .replace("/tmp/sigrelay-", &format!("{}/", self.directory.path().display()))
    }

    pub fn start(&self, text: &str) -> Process {
        self.start_as(&mut sigrelay(""), text)
    }

    fn start_as(&self, program: &mut Command, text: &str) -> Process {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, self.localize(text)).unwrap();
        Process::gateway(program, file.path())
    }

    /// Writes the tester's parameters, for a node of this site.
    pub fn parameters(&self, text: &str) -> std::path::PathBuf {
        let text = self
            .localize(text)
            .replace("[\"sigrelay\"", &format!("[{SIGRELAY:?}"))
            .replace("\naddress =", &format!("\nudp_port = {}\naddress =", self.port));
        let file = self.directory.path().join("parameters.toml");
        fs::write(&file, text).unwrap();
        file
    }

    fn example(&self, name: &str) -> Process {
        self.start(&example(name))
    }

    fn ctl(&self, name: &str, line: &str) -> Command {
        let mut command = sigrelay(&format!("ctl {line} --socket"));
        command.arg(self.directory.path().join(name));
        command
    }

    fn rows(&self, name: &str, table: &str) -> Vec<Value> {
        serde_json::from_str(&output(&mut self.ctl(name, &format!("--json {table}")))).unwrap()
    }

    /// For each M2PA link.
    fn available(&self, name: &str) -> Vec<bool> {
        let links = self.rows(name, "links").into_iter().filter(|link| link["protocol"] == "m2pa");
        links.map(|link| link["state"] == "available").collect()
    }

    /// Waits until a node's links are available, and its M2PA linksets open.
    fn settle(&self, name: &str) {
        let is_open = |route: &Value| route["via"] == "server" || route["state"] != "down";
        eventually(name, || {
            !self.available(name).contains(&false) && self.rows(name, "routes").iter().all(is_open)
        });
    }

    /// From the server behind 127.0.0.11 to that behind 127.0.0.14.
    fn load(&self, more: &str) -> Process {
        Process::start(&mut sigrelay(&format!(
            "load --json --seconds 900 --node 127.0.0.11:2905 --local 127.0.0.2 --node-udp-port {0} --udp-port {0} \
             --sender pc=11,port=3011 --receiver pc=44,port=3044,node=127.0.0.14:2905 {more}",
            self.port
        )))
    }
}

const BY_TITLE: &str = "--translate-at 9 --translated-by 2 --translated-by 3 --called 9994";

fn pair(site: &Site, program: &str) -> [Process; 4] {
    let names = ["west", "a", "b", "east"];
    let nodes = names
        .map(|name| site.start_as(&mut Command::new(program), &example(&format!("pair/{name}"))));
    names.into_iter().for_each(|name| site.settle(name));
    nodes
}

fn await_traffic(node: &mut Process) {
    let before = node.report()["forwarded"].as_u64().unwrap();
    eventually("traffic flows", || node.report()["forwarded"].as_u64() > Some(before + 10_000));
}

/// Set SIGRELAY_FORMER to the binary of an earlier version, to upgrade from that.
#[test]
fn a_mate_that_is_stopped_loses_nothing_and_takes_its_share_when_it_is_back() {
    let (site, former) = (Site::new(), std::env::var("SIGRELAY_FORMER").unwrap_or(SIGRELAY.into()));
    let [_west, a, b, _east] = pair(&site, &former);
    let (mut load, mut halves) = (site.load(BY_TITLE), [a, b]);
    for (at, name) in ["a", "b"].into_iter().enumerate() {
        await_traffic(&mut halves[at]);
        assert_eq!(halves[at].stop()["queued"], 0);
        await_traffic(&mut halves[1 - at]);
        halves[at] = site.example(&format!("pair/{name}"));
        site.settle(name);
        await_traffic(&mut halves[at]);
    }
    load.signal("INT");
    let summary = json(&load.finish());
    println!("{summary}");
    assert_eq!(summary["received"], summary["sent"]);
}

#[test]
fn a_mate_that_is_killed_is_left_and_no_more_is_lost_than_was_in_flight() {
    let site = Site::new();
    let [mut west, mut a, mut b, _east] = pair(&site, SIGRELAY);
    let mut load = site.load(&format!("{BY_TITLE} --rate 20000"));
    await_traffic(&mut a);
    a.signal("KILL");
    eventually("the linkset is given up", || west.log().contains("linkset a: unavailable"));
    await_traffic(&mut b);
    load.signal("INT");
    let (summary, report) = (load.json(), west.report());
    println!("{summary}\n{report}");
    // Besides what the neighbour doubts, the mate had acknowledged some that it had not passed on.
    let lost = summary["lost"].as_u64().unwrap();
    assert!(lost <= report["dropped"]["in_doubt"].as_u64().unwrap() + 1000, "{summary}\n{report}");
    assert_eq!([&summary["duplicated"], &summary["corrupted"]], [0, 0]);
}

#[test]
fn ctl_shows_and_changes_links_and_verifies_routes() {
    let site = Site::new();
    let _nodes = pair(&site, SIGRELAY);
    output(&mut site.ctl("west", "inhibit a1"));
    let links = output(&mut site.ctl("a", "links"));
    assert!(
        links.lines().any(|row| row.split_whitespace().eq(["west1", "m2pa", "west", "inhibited"])),
        "{links}"
    );
    assert!(complaint(&mut site.ctl("a", "uninhibit west1")).contains("only the neighbour"));
    assert!(complaint(&mut site.ctl("west", "block server")).contains("not an M2PA link"));
    assert!(complaint(&mut site.ctl("nobody", "links")).contains("[management]"));
    let test = json(&output(&mut site.ctl("west", "--json mrvt 4")));
    assert_eq!(
        (test["result"].as_str(), test["routes"].as_array().unwrap().len()),
        (Some("success"), 4)
    );
    let unknown = site.ctl("west", "mrvt 99").output().unwrap();
    assert!(
        !unknown.status.success()
            && text(&unknown.stdout).ends_with("failure, unknown-destination\n")
    );
}

/// One of two nodes that are joined by sixteen links.
fn end(name: &str, code: u32, other: u32) -> String {
    let [own, far] = [code, other].map(|code| format!("127.0.0.1{code}"));
    let link = |slc| {
        let (port, connect) = (3565 + slc, code < other);
        format!(
            "[[link]]\nname = '{slc}'\nprotocol = 'm2pa'\nlocal = '{own}:{port}'\nremote = '{far}:{port}'\nconnect = {connect}\n"
        )
    };
    format!(
        "management.socket = '/tmp/sigrelay-{name}'\nm2pa.proving = 'emergency'\n\
         network = {{ name = 'n', indicator = 0, point_code = {code}, timers.t18 = '500ms' }}\n\
         route = {{ destination = {other}{other}, via = 'far' }}\n\
         [[interface]]\nname = 'lo'\nkind = \"udp\"\naddresses = '{own}'\n{}\
         [[link]]\nname = 'server'\nlocal = '{own}:2905'\nremote = '127.0.0.2'\n\
         [[linkset]]\nname = 'server'\nadjacent = {code}{code}\nlinks = 'server'\n\
         [[linkset]]\nname = 'far'\nadjacent = {other}\nlinks = {:?}\n",
        String::from_iter((0..16).map(link)),
        Vec::from_iter((0..16).map(|slc: u8| slc.to_string()))
    )
}

/// Set SIGRELAY_FAILURES for a longer run.
#[test]
fn links_that_fail_under_load_lose_repeat_and_reorder_nothing() {
    let (site, names) = (Site::new(), ["west", "east"]);
    let mut nodes = [site.start(&end("west", 1, 4)), site.start(&end("east", 4, 1))];
    names.into_iter().for_each(|name| site.settle(name));
    let mut load = site.load("");
    await_traffic(&mut nodes[0]);
    let (mut random, failures) = (fastrand::Rng::with_seed(1), std::env::var("SIGRELAY_FAILURES"));
    for _ in 0..failures.map_or(50, |count| count.parse().unwrap()) {
        let mut sound = Vec::new();
        eventually("two links are available", || {
            let [west, east] = names.map(|name| site.available(name));
            sound = (0..16).filter(|&slc| west[slc] && east[slc]).collect();
            sound.len() > 1
        });
        let (name, slc) = (names[random.usize(..2)], sound[random.usize(..sound.len())]);
        output(&mut site.ctl(name, &format!("deactivate {slc}")));
        output(&mut site.ctl(name, &format!("activate {slc}")));
    }
    names.into_iter().for_each(|name| site.settle(name));
    load.signal("INT");
    // It succeeds only if nothing was lost, repeated, reordered or damaged.
    let summary = json(&load.finish());
    println!("{summary}");
    assert_eq!(summary["received"], summary["sent"]);
}

#[test]
fn load_speaks_m2pa() {
    let site = Site::new();
    let mut node = site.example("conform/node");
    let summary = json(&output(&mut sigrelay(&format!(
        "load --json --count 20000 --m2pa 2 --node 127.0.0.1:3565 --local 127.0.0.2 --node-udp-port {0} --udp-port {0} \
         --sender pc=7,port=3060 --receiver pc=5,port=3050 --receiver pc=5,port=3051",
        site.port
    ))));
    assert_eq!(summary["received"], 20_000);
    assert!(node.stop()["forwarded"].as_u64() >= Some(20_000));
}

#[test]
fn conform_faces_the_simulated_node_or_a_real_one() {
    let verdicts = |command: &mut Command| -> Vec<String> {
        let lines: Vec<Value> = output(command).lines().map(json).collect();
        lines
            .iter()
            .map(|line| {
                format!("{} {}", line["id"].as_str().unwrap(), line["verdict"].as_str().unwrap())
            })
            .collect()
    };
    let all = [(1, 20), (4, 7), (5, 22), (6, 5)]
        .into_iter()
        .flat_map(|(test, steps)| (1..=steps).map(move |step| format!("{test}.{step} pass")))
        .chain((7..=10).map(|test| format!("{test} pass")));
    assert_eq!(verdicts(&mut sigrelay("conform --suite tec-58121 --json")), Vec::from_iter(all));

    let site = Site::new();
    let _node = site.example("conform/node");
    let parameters = sigrelay_conformance::TEC_58121.parameters;
    let file = site.parameters(parameters);
    assert_eq!(
        verdicts(sigrelay("conform --json --only 1.15,5.9 --target").arg(&file)),
        ["1.15 pass", "5.9 pass"]
    );
    site.parameters(&parameters.replace("\ncommand =", "\n# "));
    assert_eq!(
        verdicts(sigrelay("conform --json --only 1.8 --target").arg(&file)),
        ["1.8 skipped"]
    );
}
