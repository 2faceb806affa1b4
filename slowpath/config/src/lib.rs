//! Reads the configuration file and the tables that it names, checks them whole, and compiles them.
//!
//! It opens no interface and starts nothing. Every mistake is reported, with its line and its mend.

mod aliases;
mod document;
mod interfaces;
mod isup;
mod links;
mod mistake;
mod portability;
mod routing;
mod screening;
mod sheet;
mod text;
mod translation;
mod tuning;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use sigrelay_io::{Flow, Interface};
use sigrelay_tables::{Routes, Screen, Topology, Translations};

use document::{Document, Table};
pub use mistake::{Mistake, Mistakes};
pub use portability::{NumberReader, NumberStore};
pub use screening::{Keeping, POLICY, Rotation, SubscriberStore};
pub use sheet::read_prefixes;
pub use text::read as read_text;

const MOST_WORKERS: usize = 64;

/// How the workers run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scheduling {
    /// A core for each worker, or none.
    pub cores: Vec<usize>,
    pub busy_poll: bool,
}

pub struct Config {
    pub scheduling: Scheduling,
    /// Where `sigrelay ctl` reaches the node.
    pub socket: Option<PathBuf>,
    pub interfaces: Vec<Interface>,
    pub topology: Topology,
    pub routes: Routes,
    pub translations: Translations,
    pub screen: Screen,
    pub keeping: Keeping,
    /// The table of ported numbers, which is not opened here.
    pub numbers: Option<NumberStore>,
    /// How many calls can have the early ACM timer.
    pub calls: usize,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Mistakes> {
        Self::parse(&text::read(path)?, path)
    }

    /// `path` names the text in mistakes, and other files are found beside it.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Mistakes> {
        Document::read(text, path, |root| {
            let (scheduling, workers) = root.table("node").map_or((Scheduling::default(), 1), node);
            let interfaces = interfaces::read(root);
            let (topology, names) = links::read(root, &interfaces, workers);
            let (mut screen, keeping) = screening::read(root, &topology, &names);
            let routes =
                aliases::read(root, &topology, &names, routing::read(root, &topology, &names));
            let mut translations = translation::read(root, &topology, &routes, &names);
            translations.conversions = aliases::conversions(root);
            let (numbers, calls);
            (translations.portability, numbers) =
                portability::read(root, &names, screen.settings.numbering).unzip();
            if let Some(portability) = translations
                .portability
                .as_ref()
                .filter(|_| screen.settings.numbering.country_code.is_empty())
            {
                screen.settings.numbering = portability.numbering;
            }
            (screen.settings.isup, calls) = isup::read(root, names.profiles);
            Self {
                routes,
                translations,
                screen,
                keeping,
                numbers,
                calls,
                socket: root.table("management").and_then(|table| table.get("socket")?.path()),
                scheduling,
                interfaces,
                topology,
            }
        })
    }

    /// Every pair of addresses that an SCTP link may use.
    pub fn flows(&self) -> Vec<Flow> {
        let mut flows = Vec::new();
        for link in self.topology.links.iter().filter(|link| link.tcp.is_none()) {
            let (sctp, queue) = (&link.sctp, link.worker);
            for &local in &sctp.local {
                let (local, remote_port) =
                    (SocketAddr::new(local, sctp.local_port), sctp.remote_port);
                flows.extend(sctp.remote.iter().map(|&remote| Flow {
                    local,
                    remote,
                    remote_port,
                    queue,
                }));
            }
        }
        flows
    }
}

fn node(table: Table<'_>) -> (Scheduling, usize) {
    let cores = table.list("cores", |core| core.number(0..=4095));
    let workers =
        table.number("workers", 1..=MOST_WORKERS).unwrap_or(cores.len().clamp(1, MOST_WORKERS));
    let repeats = cores.iter().enumerate().any(|(at, core)| cores[..at].contains(core));
    if let Some(field) = table.get("cores").filter(|_| repeats || cores.len() != workers) {
        field.mistake(
            "each worker needs a core of its own",
            format!("list {workers} different cores"),
        );
    }
    (Scheduling { cores, busy_poll: table.flag("busy_poll").unwrap_or(false) }, workers)
}
