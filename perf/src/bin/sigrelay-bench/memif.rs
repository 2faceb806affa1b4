//! DPDK's memif, between the node and the generator.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use sigrelay_dpdk::{Queue, Settings};

use crate::trials::Trial;

/// With no huge pages, and in one piece of memory, which a client can share.
pub(crate) const EAL: [&str; 6] =
    ["--no-huge", "-m", "512", "--no-pci", "--no-shconf", "--single-file-segments"];

/// Long enough for a client to find its server.
pub(crate) const CONNECTING: Duration = Duration::from_millis(500);

/// Starts DPDK with this device, for the calling thread on this core.
pub(crate) fn open(device: &str, core: usize) -> anyhow::Result<Queue> {
    let arguments = format!("{} --no-telemetry --lcores=0@{core} --vdev={device}", EAL.join(" "));
    sigrelay_dpdk::start(&arguments.split(' ').map(String::from).collect::<Vec<_>>())?;
    let name = device.split(',').next().unwrap_or_default();
    let settings = Settings { queues: 1, mtu: 1500, checksum_offload: false, members: 0 };
    let queue = sigrelay_dpdk::open(name, settings)?.1.pop().context("no queue")?;
    sigrelay_node::pin(core)?;
    queue.adopt_thread();
    Ok(queue)
}

pub(crate) struct Memif {
    /// The node's device, and the generator's.
    pub(crate) near: String,
    pub(crate) far: String,
    /// The server's, where that is the generator. It must be there before the node starts.
    pub(crate) awaited: Option<PathBuf>,
}

impl Memif {
    /// The server copies each frame, and the client need not. So the busier side is the client. Short
    /// frames are quicker to copy than to lend, and a short ring leaves more of the cache to tables.
    pub(crate) fn new(trial: Trial, directory: &Path) -> Self {
        let socket = directory.join("memif");
        // One that was killed has left its own behind.
        let _ = std::fs::remove_file(&socket);
        let roles = match trial {
            // testpmd loses frames to a client that does not copy.
            Trial::Unbundled | Trial::Testpmd => ["server", "client,rsize=10"],
            _ if trial.rules().is_some() => ["client,zero-copy=yes,rsize=9", "server"],
            _ => ["server", "client,zero-copy=yes,rsize=9"],
        };
        let [near, far] = roles.map(|role| {
            format!("net_memif0,socket={},socket-abstract=no,role={role}", socket.display())
        });
        Self { near, far, awaited: (roles[1] == "server").then_some(socket) }
    }
}
