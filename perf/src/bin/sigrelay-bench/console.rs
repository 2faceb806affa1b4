//! The managed workloads: an account for each peer, and the questions of a console that shows its overview.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use serde_json::json;
use sigrelay_management::{Client, Place};
use sigrelay_perf::Summary;

use crate::workloads::{PAIRS, receiver, sender};

pub(crate) const DATA: &str = "data";
const ADDRESS: &str = "127.0.0.1:8905";

pub(crate) fn settings() -> String {
    let peers = (0..PAIRS).flat_map(|pair| [sender(pair), receiver(pair)]);
    let accounts = peers.map(|peer| {
        format!("[[account]]\nname = \"{peer}\"\nlinksets = \"{peer}\"\npoint_codes = {peer}\n")
    });
    format!(
        "[management]\nlisten = \"{ADDRESS}\"\ndata = \"{DATA}\"\n{}",
        String::from_iter(accounts)
    )
}

pub(crate) struct Console {
    client: Client,
    open: mpsc::Sender<()>,
    polling: JoinHandle<anyhow::Result<()>>,
}

impl Console {
    pub(crate) fn open(directory: &Path) -> anyhow::Result<Self> {
        let (password, host) =
            ("a wall's password", Client::new(Place::Socket(directory.join(DATA).join("ctl"))));
        host.call("user add", &json!({ "name": "wall", "new_password": password }))?;
        let (mut wall, (open, closed)) =
            (Client::new(Place::url(&format!("http://{ADDRESS}"), None)?), mpsc::channel());
        wall.log_in("wall", password)?;
        let poll = move || {
            while closed.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                ["overview", "alarms"]
                    .iter()
                    .try_for_each(|name| wall.call(name, &json!({})).map(drop))?;
            }
            Ok(())
        };
        Ok(Self { client: host, open, polling: std::thread::spawn(poll) })
    }

    /// Returns whether the accounts agree with the generator, to the octet.
    pub(crate) fn close(self, summary: &Summary) -> anyhow::Result<bool> {
        drop(self.open);
        self.polling.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let rows = self.client.call("accounting", &json!({}))?;
        let total = |direction: &str, key: &str| {
            let own = rows
                .as_array()
                .into_iter()
                .flatten()
                .filter(|row| row["layer"] == "mtp" && row["direction"] == direction);
            own.filter_map(|row| row[key].as_u64()).sum::<u64>()
        };
        let found = ["received", "sent"]
            .map(|direction| [total(direction, "msus"), total(direction, "octets")]);
        Ok(found
            == [
                [summary.received, summary.sent_octets],
                [summary.received, summary.received_octets],
            ])
    }
}
