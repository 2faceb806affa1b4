//! The managed workloads: an account for each peer, and the questions of a console that shows its overview.

use std::path::Path;

use serde_json::json;
use sigrelay_management::{Client, Place};
use sigrelay_perf::Summary;

use crate::trials::Entry;
use crate::workloads::{PAIRS, receiver, sender};

pub(crate) const DATA: &str = "data";

fn address(entry: Entry) -> String {
    format!("127.0.0.1:{}", 8900 + 2 * entry.trial as u16 + entry.build as u16)
}

pub(crate) fn settings(entry: Entry) -> String {
    let peers = (0..PAIRS).flat_map(|pair| [sender(pair), receiver(pair)]);
    let accounts = peers.map(|peer| {
        format!("[[account]]\nname = \"{peer}\"\nlinksets = \"{peer}\"\npoint_codes = {peer}\n")
    });
    format!(
        "[management]\nlisten = \"{}\"\ndata = \"{DATA}\"\n{}",
        address(entry),
        String::from_iter(accounts)
    )
}

pub(crate) struct Console {
    host: Client,
    wall: Client,
}

impl Console {
    pub(crate) fn open(entry: Entry, directory: &Path) -> anyhow::Result<Self> {
        let (password, host) =
            ("a wall's password", Client::new(Place::Socket(directory.join(DATA).join("ctl"))));
        host.call("user add", &json!({ "name": "wall", "new_password": password }))?;
        let mut wall = Client::new(Place::url(&format!("http://{}", address(entry)), None)?);
        wall.log_in("wall", password)?;
        Ok(Self { host, wall })
    }

    /// Asks what the page asks each second.
    pub(crate) fn refresh(&self) -> anyhow::Result<()> {
        ["overview", "alarms"]
            .iter()
            .try_for_each(|name| self.wall.call(name, &json!({})).map(drop))
    }

    /// Whether the accounts agree with the generator, to the octet.
    pub(crate) fn agrees_with(&self, summary: &Summary) -> anyhow::Result<bool> {
        let rows = self.host.call("accounting", &json!({}))?;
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
