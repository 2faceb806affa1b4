//! The example gateway with its API on, for the tests of operations.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use sigrelay_management::{Client, Failure, Place};

use crate::support::*;
use crate::{Example, free_port, sigrelay};

pub const PASSWORD: &str = "a long enough password";
/// Arguments for `load`: MAP by global title beside ISUP.
pub const TITLES: &str = "--translate-at 2 --called 9993";
pub const ACCOUNTS: &str = "[[account]]\nname = 'partner'\nlinksets = 'partner'\npoint_codes = 1\n\
                            [[account]]\nname = 'home'\nlinksets = ['hlr', 'standby']\n";

pub struct Managed {
    pub example: Example,
    pub port: u16,
    /// On the local socket.
    pub host: Client,
}

impl Managed {
    /// `more` follows the keys of `[management]`.
    pub fn new(more: &str) -> Self {
        let port = free_port();
        let example = Example::new(&format!("\n[management]\nlisten = '127.0.0.1:{port}'\n{more}"));
        let host = Client::new(Place::Socket(example.directory.path().join("relay.data/ctl")));
        Self { example, port, host }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.example.directory.path().join(name)
    }

    pub fn ask(&self, name: &str, arguments: Value) -> Value {
        self.host.call(name, &arguments).unwrap_or_else(|error| panic!("{name}: {error:#}"))
    }

    pub fn rows(&self, name: &str, arguments: Value) -> Vec<Value> {
        self.ask(name, arguments).as_array().unwrap().clone()
    }

    pub fn has_alarm(&self, name: &str) -> bool {
        self.rows("alarms", json!({})).iter().any(|alarm| alarm["name"] == name)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// A new user of the group that has its name, logged in over the API.
    pub fn user(&self, group: &str) -> Client {
        self.ask("user add", json!({ "name": group, "new_password": PASSWORD, "groups": [group] }));
        let mut client = Client::new(Place::url(&self.url(), None).unwrap());
        client.log_in(group, PASSWORD).unwrap();
        client
    }

    pub fn ctl(&self, line: &str) -> Command {
        let mut command = sigrelay(&format!("ctl --socket relay.data/ctl {line}"));
        command.current_dir(self.example.directory.path());
        command
    }

    /// Starts an ASP at this address that asks for routing context 99, which no linkset has.
    pub fn wrong_peer(&self, local: &str) -> Process {
        let (address, port) = (local.split_once(':').unwrap().0, self.example.port);
        let peer = format!(
            "[[interface]]\nname = 'lo'\nkind = 'udp'\nudp_port = {}\naddresses = '{address}'\n[[network]]\nname = 'n'\nindicator = 0\npoint_code = 1\n\
             [[link]]\nname = 'up'\nrole = 'asp'\nconnect = true\nlocal = '{local}'\nremote = '127.0.0.1:2905'\nremote_udp_port = {port}\nlinkset = 'up'\n\
             [[linkset]]\nname = 'up'\nadjacent = 2\nrouting_context = 99\n",
            free_port()
        );
        std::fs::write(self.path("peer.toml"), peer).unwrap();
        Process::start(sigrelay("run").arg(self.path("peer.toml")))
    }

    /// Sends these very octets, and returns the status and all of the response.
    pub fn send(&self, request: &[u8]) -> (u16, String) {
        let (mut stream, mut response) =
            (TcpStream::connect(("127.0.0.1", self.port)).unwrap(), Vec::new());
        // The gateway may answer, and close, before it has read all.
        let _ = (stream.write_all(request), stream.read_to_end(&mut response));
        let response = text(&response);
        (response.get(9..12).map_or(0, |status| status.parse().unwrap()), response)
    }

    pub fn request(&self, route: &str, token: Option<&str>, body: &str) -> (u16, String) {
        let bearer =
            token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
        self.send(format!("{route} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{bearer}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
    }

    /// The MSUs and the octets in the MTP accounts, in one direction.
    pub fn accounted(&self, direction: &str) -> [u64; 2] {
        let mut rows = self.rows("accounting", json!({}));
        rows.retain(|row| row["layer"] == "mtp" && row["direction"] == direction);
        ["msus", "octets"].map(|key| rows.iter().map(|row| row[key].as_u64().unwrap()).sum())
    }
}

pub fn refusal(client: &Client, name: &str, arguments: Value) -> (u16, String) {
    let Failure { status, text } =
        client.call(name, &arguments).expect_err(name).downcast().unwrap();
    (status, text)
}

#[track_caller]
pub fn assert_refused(client: &Client, name: &str, arguments: Value, (status, words): (u16, &str)) {
    let found = refusal(client, name, arguments);
    assert!(found.0 == status && found.1.contains(words), "{name}: {found:?}");
}

pub fn is_root() -> bool {
    provided(output(Command::new("id").arg("-u")) == "0\n", "root")
}
