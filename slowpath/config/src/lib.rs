//! Reads the configuration file and the tables that it names, checks them whole, and compiles them.
//!
//! It opens no interface and starts nothing. Every mistake is reported, with its line and its fix.

mod accounts;
mod aliases;
mod csv_reader;
mod document;
mod duration;
mod interfaces;
mod isup;
mod links;
mod management;
mod mistake;
mod portability;
mod reading;
mod routing;
mod screening;
mod sheet;
mod spellings;
mod text;
mod translation;
mod tuning;

use std::net::SocketAddr;
use std::path::Path;

use sigrelay_io::{Flow, Interface};
use sigrelay_tables::{Link, Policies, Routes, Topology, Translations};

pub use csv_reader::{Cells, Doubts, RowChanges, read_prefixes};
use document::{Document, Table};
pub use duration::parse_duration;
pub use management::{Descriptions, Guard, Management, Premises, Quantity, Severity, Threshold};
pub use mistake::{Mistake, Mistakes};
pub use portability::{NumberReader, NumberStore};
pub use reading::{Reading, canonical};
pub use screening::{Keeping, POLICY, Rotation, SubscriberStore};
pub use sheet::{Sheet, SheetRow, parse_prefix};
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
    pub management: Management,
    pub interfaces: Vec<Interface>,
    pub topology: Topology,
    pub routes: Routes,
    pub translations: Translations,
    pub policies: Policies,
    pub keeping: Keeping,
    /// The table of ported numbers, which is not opened here.
    pub numbers: Option<NumberStore>,
    /// How many calls can have the early ACM timer.
    pub calls: usize,
    /// What is doubtful in its tables.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Mistakes> {
        Self::parse(&text::read(path)?, path)
    }

    /// `path` names the text in mistakes, and other files are found beside it.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Mistakes> {
        Self::read(text, path, &Reading::default())
    }

    pub fn read(text: &str, path: &Path, reading: &Reading<'_>) -> Result<Self, Mistakes> {
        reading.own.get_or_init(|| canonical(path));
        Document::read(text, path, reading, |root| {
            let own = root.table("node");
            let name = own.as_ref().and_then(|table| table.get("name")?.text());
            let (scheduling, workers) = own.map_or((Scheduling::default(), 1), node);
            let interfaces = interfaces::read(root);
            let (topology, names) = links::read(root, &interfaces, workers);
            let (mut screen, keeping) = screening::read(root, &topology, &names);
            let routes =
                aliases::read(root, &topology, &names, routing::read(root, &topology, &names));
            let mut translations = translation::read(root, &topology, &routes, &names);
            translations.conversions = aliases::conversions(root);
            let numbers;
            (translations.portability, numbers) =
                portability::read(root, &names, screen.settings.numbering).unzip();
            if let Some(portability) = translations
                .portability
                .as_ref()
                .filter(|_| screen.settings.numbering.country_code.is_empty())
            {
                screen.settings.numbering = portability.numbering;
            }
            let accounts = accounts::read(root, &topology, &names, &screen);
            let (isup, calls) = isup::read(root, names.profiles);
            let policies = Policies::new(screen, isup, accounts);
            Self {
                routes,
                translations,
                policies,
                keeping,
                numbers,
                calls,
                management: management::read(root, &topology, name),
                warnings: reading.warnings.take(),
                scheduling,
                interfaces,
                topology,
            }
        })
    }

    /// The settings that cannot change without a restart, each with its name for messages.
    pub fn fixed(&self) -> [(&'static str, String); 8] {
        let topology = &self.topology;
        let over_tcp = topology.each_link().filter(|(_, link)| link.tcp.is_some());
        let over_tcp =
            Vec::from_iter(over_tcp.map(|(id, link)| (id, Link { enabled: true, ..link.clone() })));
        let parts: [(_, &dyn std::fmt::Debug); _] = [
            ("[node]", &(&self.scheduling, topology.workers)),
            ("[[interface]]", &self.interfaces),
            ("[[network]]", &topology.networks),
            ("[sccp] and [[subsystem]]", &topology.sccp),
            ("a link over TCP", &over_tcp),
            (
                "an address, a file, a directory or the enterprise in [management] or [accounting]",
                &self.management.premises,
            ),
            (
                "the firewall's files, its Redis server, the sizes of its tables, or whether there is an [interconnect]",
                &self.keeping,
            ),
            ("the table of ported numbers, or the form of its numbers", &self.numbers),
        ];
        parts.map(|(name, part)| (name, format!("{part:?}")))
    }

    /// Every pair of addresses that an SCTP link may use.
    pub fn flows(&self) -> Vec<Flow> {
        let mut flows = Vec::new();
        for link in self
            .topology
            .links
            .iter()
            .filter(|link| link.tcp.is_none() && !link.retired && link.ordinal == 0)
        {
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
    table.description();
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
