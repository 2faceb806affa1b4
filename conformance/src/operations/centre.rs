//! The gateway under test, its neighbours B and C, and the tester's terminal.

use std::fs;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::Parser;
use serde_json::{Value, json};
use sigrelay_management::{Client, Failure, Place, Service};
use sigrelay_perf::Summary;

use crate::Verdict;
use crate::step::{Step, Stop, require};

pub(super) const PASSWORD: &str = "the tester's own";
const PATIENCE: Duration = Duration::from_secs(30);
const CODES: [u32; 3] = [2, 5, 7];
const NAMES: [&str; 3] = ["stp", "b", "c"];
/// For each gateway, a destination and a neighbour. 9 leads round in a circle, and 8 to B, which does not know it.
const ROUTES: [&[(u32, &str)]; 3] =
    [&[(7, "b"), (8, "b"), (9, "b")], &[(9, "c")], &[(2, "b"), (9, "stp")]];
const TRAFFIC: &str = r#"
[[link]]
name = "msc"
local = "127.0.0.1:2905"
remote = "127.0.0.1:3001"

[[link]]
name = "hlr"
local = "127.0.0.1:2905"
remote = "127.0.0.1:3003"

[[linkset]]
name = "msc"
adjacent = 1
links = "msc"
routing_context = 1

[[linkset]]
name = "hlr"
adjacent = 3
links = "hlr"
routing_context = 3

[[translation]]
prefix = "9993"
route_on = "ssn"
to = { point_code = 3, ssn = 6 }

[[screen]]
name = "no-location-queries"
from = "msc"
match.map_operation = "anyTimeInterrogation"
action = "discard"

[[account]]
name = "neighbour"
linksets = ["b", "c"]
"#;

fn configuration(at: usize, ports: [u16; 4]) -> String {
    let (port, code) = (ports[at], CODES[at]);
    let mut text = format!(
        "[management]\nlisten = \"127.0.0.1:0\"\n\n[[interface]]\nname = \"loopback\"\nkind = \"udp\"\nudp_port = {port}\naddresses = \"127.0.0.1\"\n\n\
         [[network]]\nname = \"test\"\nindicator = 0\npoint_code = {code}\ntimers.t18 = \"500ms\"\n"
    );
    for other in (0..3).filter(|&other| other != at) {
        let (name, adjacent, connects, theirs) =
            (NAMES[other], CODES[other], at < other, ports[other]);
        text += &format!(
            "\n[[link]]\nname = \"{name}\"\nprotocol = \"m2pa\"\nlocal = \"127.0.0.1:356{code}\"\nremote = \"127.0.0.1:356{adjacent}\"\n\
             connect = {connects}\nremote_udp_port = {theirs}\n\n[[linkset]]\nname = \"{name}\"\nadjacent = {adjacent}\nlinks = \"{name}\"\n"
        );
    }
    text.extend(
        ROUTES[at]
            .iter()
            .map(|(to, via)| format!("\n[[route]]\ndestination = {to}\nvia = \"{via}\"\n")),
    );
    text + if at == 0 { TRAFFIC } else { "" }
}

fn failed(name: &str, error: &anyhow::Error) -> Stop {
    Stop(Verdict::Fail, format!("`{name}` has failed: {error:#}"))
}

/// One user's connection to a gateway.
#[derive(Clone)]
pub(super) struct Terminal(pub(super) Client);

impl Terminal {
    pub(super) fn ask(&self, name: &str, arguments: Value) -> Step<Value> {
        self.0.call(name, &arguments).map_err(|error| failed(name, &error))
    }

    pub(super) fn rows(&self, name: &str, arguments: Value) -> Step<Vec<Value>> {
        Ok(self.ask(name, arguments)?.as_array().cloned().unwrap_or_default())
    }

    pub(super) fn fetch(&self, name: &str, arguments: Value) -> Step<Vec<u8>> {
        let mut octets = Vec::new();
        self.0.download(name, &arguments, &mut octets).map_err(|error| failed(name, &error))?;
        Ok(octets)
    }

    pub(super) fn text(&self, name: &str, arguments: Value) -> Step<String> {
        Ok(String::from_utf8_lossy(&self.fetch(name, arguments)?).into())
    }

    /// The command must be refused with this status, and a reason.
    pub(super) fn refused(&self, status: u16, name: &str, arguments: Value) -> Step {
        let failure = self
            .0
            .download(name, &arguments, &mut Vec::new())
            .err()
            .and_then(|error| error.downcast::<Failure>().ok());
        require(
            failure.as_ref().is_some_and(|own| own.status == status && !own.text.is_empty()),
            format!("`{name}` is not refused with {status}, but gives {failure:?}"),
        )
    }

    pub(super) fn logged_in(&self, user: &str, password: &str) -> Step<Self> {
        let mut client = self.0.clone();
        client.log_in(user, password).map_err(|error| failed("login", &error))?;
        Ok(Self(client))
    }

    /// Waits until some row of a list has these fields, or until none has. Returns it.
    pub(super) fn until(&self, name: &str, fields: Value, is_wanted: bool) -> Step<Value> {
        eventually(
            &format!("`{name}` having {}{fields}", if is_wanted { "" } else { "no " }),
            || {
                let found = self.rows(name, json!({}))?.into_iter().find(|row| has(row, &fields));
                Ok((found.is_some() == is_wanted).then(|| found.unwrap_or_default()))
            },
        )
    }
}

pub(super) fn has(row: &Value, fields: &Value) -> bool {
    fields.as_object().into_iter().flatten().all(|(key, value)| row[key] == *value)
}

/// The sum of the field `key` over the rows that match `fields`.
pub(super) fn sum(rows: &[Value], fields: Value, key: &str) -> u64 {
    rows.iter()
        .filter(|row| has(row, &fields))
        .filter_map(|row| row[key].as_f64())
        .sum::<f64>()
        .round() as u64
}

pub(super) fn equal<T: PartialEq + std::fmt::Debug>(what: &str, found: T, expected: T) -> Step {
    require(found == expected, format!("{what} is {found:?}, and should be {expected:?}"))
}

pub(super) fn eventually<T>(what: &str, mut look: impl FnMut() -> Step<Option<T>>) -> Step<T> {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(found) = look()? {
            return Ok(found);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Err(Stop(Verdict::Fail, format!("this never came about: {what}")))
}

pub(crate) struct Centre {
    gateways: Vec<Service>,
    directory: tempfile::TempDir,
    /// The gateways', and the generator's.
    ports: [u16; 4],
    /// An administrator's, over the API.
    pub(super) terminal: Terminal,
}

impl Centre {
    pub(crate) fn open() -> anyhow::Result<Self> {
        let (directory, mut sockets) = (tempfile::tempdir()?, Vec::new());
        let mut ports = [0; 4];
        for port in &mut ports {
            sockets.push(UdpSocket::bind("127.0.0.1:0")?);
            *port = sockets[sockets.len() - 1].local_addr()?.port();
        }
        let start = |(at, socket): (usize, UdpSocket)| {
            let file = directory.path().join(NAMES[at]).with_extension("toml");
            fs::write(&file, configuration(at, ports))?;
            drop(socket);
            Service::start(&file)
        };
        let gateways =
            sockets.into_iter().enumerate().take(3).map(start).collect::<Result<Vec<_>, _>>()?;
        let terminal = Terminal(Client::new(Place::url(
            &format!("http://{}", gateways[0].address().context("there is no API")?),
            None,
        )?));
        let mut centre = Self { gateways, directory, ports, terminal };
        centre.socket("stp").0.call(
            "user add",
            &json!({ "name": "tester", "new_password": PASSWORD, "groups": ["administrator"] }),
        )?;
        centre.terminal.0.log_in("tester", PASSWORD)?;
        Ok(centre)
    }

    pub(super) fn data(&self, gateway: &str) -> PathBuf {
        self.directory.path().join(gateway).with_extension("data")
    }

    pub(super) fn socket(&self, gateway: &str) -> Terminal {
        Terminal(Client::new(Place::Socket(self.data(gateway).join("ctl"))))
    }

    /// Waits until the three gateways use all their linksets.
    pub(super) fn begin(&self) -> Step {
        for (own, other) in NAMES.iter().flat_map(|own| {
            NAMES.iter().filter(move |&other| other != own).map(move |other| (own, other))
        }) {
            self.socket(own)
                .until("routes", json!({ "via": other, "priority": 0, "in_use": true }), true)
                .map_err(Stop::in_preamble)?;
        }
        Ok(())
    }

    /// Sends ISUP and MAP from the switch to the HLR.
    pub(super) fn load(&self, more: &str) -> Step<Summary> {
        let line = format!(
            "load --node 127.0.0.1:2905 --local 127.0.0.1 --node-udp-port {} --udp-port {} --sender pc=1,port=3001,rc=1 \
             --receiver pc=3,port=3003,rc=3 --translate-at 2 --called 9993 {more}",
            self.ports[0], self.ports[3]
        );
        let run = || sigrelay_perf::Options::try_parse_from(line.split_whitespace())?.run(|_| true);
        let summary = run().map_err(|error| {
            Stop(Verdict::Inconclusive, format!("the generator has failed: {error:#}"))
        })?;
        require(summary.is_clean(), format!("traffic has suffered:\n{summary}")).map(|()| summary)
    }
}

impl Drop for Centre {
    fn drop(&mut self) {
        std::thread::scope(|scope| {
            self.gateways.drain(..).for_each(|gateway| _ = scope.spawn(|| gateway.stop()))
        });
    }
}
