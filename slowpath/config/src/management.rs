//! `[management]`, `[accounting]` and `[[threshold]]`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use sigrelay_tables::Topology;

use crate::document::{Field, Names, Table};

const DAY: u64 = 86_400_000;
/// The enterprise number that RFC 5612 reserves for documentation.
const ENTERPRISE: u32 = 32_473;

/// Where management listens, and where it keeps its files. These are fixed while the node runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Premises {
    /// Where `sigrelay ctl` reaches the node.
    pub socket: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    /// A certificate chain and its key.
    pub tls: Option<[PathBuf; 2]>,
    /// `None` for a node that measures nothing, and keeps nothing.
    pub data: Option<PathBuf>,
    pub backups: PathBuf,
    pub exports: PathBuf,
    /// The master agent's socket.
    pub agentx: Option<PathBuf>,
    pub enterprise: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guard {
    pub idle_logout: Duration,
    pub lockout_after: u32,
    pub lockout_for: Duration,
    pub open_metrics: bool,
    pub socket_login: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Warning,
    Minor,
    Major,
    Critical,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    Occupancy,
    Transit,
    Dropped,
    Queued,
    Received,
    Sent,
    RoundTrip,
}

impl Quantity {
    pub const NAMES: [(&str, Self); 7] = [
        ("occupancy", Self::Occupancy),
        ("transit", Self::Transit),
        ("dropped", Self::Dropped),
        ("queued", Self::Queued),
        ("received", Self::Received),
        ("sent", Self::Sent),
        ("round_trip", Self::RoundTrip),
    ];
}

#[derive(Clone, Debug, PartialEq)]
pub struct Threshold {
    pub name: String,
    pub quantity: Quantity,
    /// Empty for every worker or link.
    pub of: Vec<String>,
    pub above: f64,
    pub clear: f64,
    pub lasting: Duration,
    pub severity: Severity,
}

/// By the kind of thing, such as `link`, and its name.
pub type Descriptions = std::collections::BTreeMap<(&'static str, String), String>;

#[derive(Clone, Debug, PartialEq)]
pub struct Management {
    /// The node's.
    pub name: Option<String>,
    pub descriptions: Descriptions,
    pub premises: Premises,
    pub guard: Guard,
    /// How long history is kept, for each of: periods of up to 30 minutes; days and alarms; weeks
    /// and months.
    pub retention: [Duration; 3],
    /// The backup schedule: the offset into each period at which a backup is due, and the period.
    pub backup: Option<(Duration, Duration)>,
    pub backups_kept: usize,
    /// The period of accounting's files, and how long they are kept.
    pub accounting: [Duration; 2],
    pub thresholds: Vec<Threshold>,
}

fn threshold(table: &Table<'_>, names: &mut Names, topology: &Topology) -> Threshold {
    let severities = [
        ("warning", Severity::Warning),
        ("minor", Severity::Minor),
        ("major", Severity::Major),
        ("critical", Severity::Critical),
    ];
    let level = |field: Field<'_>| field.decimal(1e12).map(f64::from);
    let above = table.need("above", "80").and_then(level).unwrap_or(f64::MAX);
    let clear = table.get("clear").and_then(|field| match level(field)? {
        clear if clear > above => field.refuse("`clear` is higher than `above`", "lower it"),
        clear => Some(clear),
    });
    let quantity =
        table.need("measurement", "\"occupancy\"").and_then(|field| field.choice(&Quantity::NAMES));
    let subject = |field: Field<'_>| {
        let name = field.scalar()?;
        let (exists, fix) = match quantity? {
            Quantity::Occupancy => (
                name.parse().is_ok_and(|id: usize| id < topology.workers),
                "give a worker's number",
            ),
            Quantity::Received | Quantity::Sent | Quantity::RoundTrip => {
                (topology.each_link().any(|(_, link)| link.name == name), "give a link's name")
            }
            _ => (false, "remove `of`, since this measurement is of the whole node"),
        };
        if exists {
            Some(name)
        } else {
            field.refuse(format!("{name:?} has no such measurement"), fix)
        }
    };
    Threshold {
        name: names.define(table),
        quantity: quantity.unwrap_or(Quantity::Occupancy),
        of: table.list("of", subject),
        above,
        clear: clear.unwrap_or(0.9 * above),
        lasting: table.duration("for", 0..=DAY).unwrap_or(Duration::from_secs(5)),
        severity: table.choice("severity", &severities).unwrap_or(Severity::Minor),
    }
}

fn time_of_day(field: Field<'_>) -> Option<Duration> {
    let parts = field
        .text()?
        .trim()
        .split_once(':')
        .and_then(|(hour, minute)| hour.parse().ok().zip(minute.parse().ok()));
    match parts {
        Some((hour @ ..24u64, minute @ ..60u64)) => {
            Some(Duration::from_secs(3600 * hour + 60 * minute))
        }
        _ => field.refuse("this is not a time of day", "write one in UTC, such as \"03:30\""),
    }
}

fn premises(root: &Table<'_>, table: &Table<'_>) -> Premises {
    let path = |key| table.get(key).and_then(Field::path);
    let listen = table.get("listen").and_then(|field| {
        let address: SocketAddr =
            field.parsed("an address and port", "write one, such as \"127.0.0.1:8905\"")?;
        if !address.ip().is_loopback() && table.get("certificate").is_none() {
            field.mistake(
                "beyond loopback, the API needs TLS",
                "add `certificate` and `key`, or listen on 127.0.0.1",
            );
        }
        Some(address)
    });
    if table.get("certificate").or(table.get("key")).is_some() {
        [("certificate", "\"chain.pem\""), ("key", "\"key.pem\""), ("listen", "\"[::]:8905\"")]
            .into_iter()
            .for_each(|(key, example)| _ = table.need(key, example));
    }
    let data = path("data").or(table.get("listen").map(|_| root.path().with_extension("data")));
    Premises {
        socket: path("socket").or(data.as_ref().map(|data| data.join("ctl"))),
        listen,
        tls: path("certificate").zip(path("key")).map(Into::into),
        agentx: path("agentx"),
        enterprise: table.number("enterprise", 1..=u32::MAX).unwrap_or(ENTERPRISE),
        data,
        ..Premises::default()
    }
}

pub(crate) fn read(root: &Table<'_>, topology: &Topology, name: Option<&str>) -> Management {
    let (table, accounting) = (root.table("management"), root.table("accounting"));
    let (table, accounting) = (table.as_ref(), accounting.as_ref());
    let [keep, backup] = ["keep", "backup"].map(|key| table?.table(key));
    let time = |table: Option<&Table<'_>>, key, least, most, usual| {
        table
            .and_then(|table| table.duration(key, least..=most))
            .unwrap_or(Duration::from_millis(usual))
    };
    let mut premises = table.map(|table| premises(root, table)).unwrap_or_default();
    let directory = |table: Option<&Table<'_>>, usual| {
        table
            .and_then(|table| table.get("directory")?.path())
            .unwrap_or(premises.data.clone().unwrap_or_default().join(usual))
    };
    (premises.backups, premises.exports) =
        (directory(backup.as_ref(), "backups"), directory(accounting, "accounting"));
    let needy = ["account", "accounting", "threshold"].map(|key| root.get(key));
    let needy = needy
        .into_iter()
        .chain(["keep", "backup", "agentx", "socket_login"].map(|key| table?.get(key)));
    for field in needy.flatten().filter(|_| premises.data.is_none()) {
        field.items()[..].iter().take(1).for_each(|first| {
            first.mistake(
                "this needs a directory for the gateway's data",
                "add `data` or `listen` to [management]",
            )
        });
    }
    let (flag, mut names) = (|key| table?.flag(key), Names::new("threshold"));
    Management {
        name: name.map(String::from),
        descriptions: root.reading().descriptions.take(),
        guard: Guard {
            idle_logout: time(table, "idle_logout", 1000, 30 * DAY, 900_000),
            lockout_after: table
                .and_then(|table| table.number("lockout_after", 1..=1000))
                .unwrap_or(5),
            lockout_for: time(table, "lockout_for", 1000, 30 * DAY, 900_000),
            open_metrics: flag("open_metrics")
                .unwrap_or(premises.listen.is_none_or(|address| address.ip().is_loopback())),
            socket_login: flag("socket_login").unwrap_or(false),
        },
        retention: [("minutes", 14), ("days", 400), ("months", 3650)]
            .map(|(key, days)| time(keep.as_ref(), key, 3_600_000, 36_500 * DAY, days * DAY)),
        backup: backup.as_ref().and_then(|table| {
            let (at, every) =
                (table.get("at").and_then(time_of_day), table.duration("every", 1000..=366 * DAY));
            at.or(every)
                .map(|_| (at.unwrap_or_default(), every.unwrap_or(Duration::from_millis(DAY))))
        }),
        backups_kept: backup
            .as_ref()
            .and_then(|table| table.number("files", 1..=10_000))
            .unwrap_or(7),
        accounting: [
            time(accounting, "interval", 1000, DAY, 900_000),
            time(accounting, "keep", 60_000, 36_500 * DAY, 90 * DAY),
        ],
        thresholds: root
            .tables("threshold")
            .map(|table| threshold(&table, &mut names, topology))
            .collect(),
        premises,
    }
}
