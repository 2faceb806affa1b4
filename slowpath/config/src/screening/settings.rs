//! `[firewall]`, and the firewall's keys in a `[[linkset]]`.

use std::path::{Path, PathBuf};

use sigrelay_tables::screen::{Field as Fact, Gate, Mode, Numbering, Settings, Suppression};
use sigrelay_tables::{LinksetId, Rate, Ssns, Topology};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Ssn;

use super::actions::destination;
use super::values::Scope;
use crate::document::{Field, Table};
use crate::translation::prefix;

pub(super) const MODES: [(&str, Mode); 3] =
    [("on", Mode::On), ("off", Mode::Off), ("test", Mode::Test)];
const MOST_SUPPRESSIONS: usize = 1024;
const MOST_REPORTS: u32 = 100_000;

/// A file that is set aside when it is full, as `FILE.1`, `FILE.2` and so on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rotation {
    pub path: PathBuf,
    pub bytes: u64,
    /// With the current one.
    pub files: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubscriberStore {
    pub capacity: usize,
    pub file: PathBuf,
    /// The server's URL, and the start of the keys there.
    pub redis: Option<(String, String)>,
}

/// The firewall's files and table sizes. They are fixed while the node runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keeping {
    /// How many rate limits can be in use at once.
    pub limit_keys: usize,
    pub reports: Option<Rotation>,
    pub capture: Option<Rotation>,
    /// `None` unless the node is at an interconnect.
    pub subscribers: Option<SubscriberStore>,
}

pub(crate) fn gate(linkset: &Table<'_>) -> Gate {
    let allows = |key| linkset.choice(key, &[("discard", false), ("allow", true)]);
    Gate {
        mode: linkset.choice("screening", &MODES).unwrap_or_default(),
        passes_unreadable: allows("unreadable").unwrap_or(false),
        discards: !allows("default_action").unwrap_or(true),
        ..Gate::default()
    }
}

fn rotation(table: Option<&Table<'_>>, path: Option<PathBuf>) -> Option<Rotation> {
    let megabytes = table.and_then(|table| table.number("megabytes", 1..=1_000_000u64));
    let files = table.and_then(|table| table.number("files", 1..=1000));
    Some(Rotation {
        path: path?,
        bytes: megabytes.unwrap_or(64) * 1_000_000,
        files: files.unwrap_or(4),
    })
}

fn suppression(table: Table<'_>, scope: Scope<'_>) -> Suppression {
    let numbers = |fact: Fact| {
        let ranges =
            table.list(fact.name(), |item| item.noted(scope.numbers(fact, item.scalar()?.trim())));
        let mut all = Vec::from_iter(ranges.into_iter().flat_map(|[first, last]| first..=last));
        all.sort_unstable();
        all.into_iter()
    };
    Suppression {
        from: numbers(Fact::From).map(|id| LinksetId(id as u16)).collect(),
        to: numbers(Fact::To).map(|id| LinksetId(id as u16)).collect(),
        opc: numbers(Fact::Opc).map(PointCode).collect(),
        dpc: numbers(Fact::Dpc).map(PointCode).collect(),
        rate: Rate::per_second(table.number("per_second", 0..=MOST_REPORTS).unwrap_or(0)),
    }
}

fn limit_reports(table: &Table<'_>, scope: Scope<'_>, settings: &mut Settings) {
    for (key, rate) in
        ["per_rule", "per_linkset", "per_node"].into_iter().zip(&mut settings.report_rates)
    {
        *rate = table.number(key, 0..=MOST_REPORTS).map_or(*rate, Rate::per_second);
    }
    settings.suppressions =
        table.tables("suppress").map(|table| suppression(table, scope)).collect();
    if settings.suppressions.len() > MOST_SUPPRESSIONS {
        table.mistake(
            format!("there are more than {MOST_SUPPRESSIONS} of `suppress`"),
            "list several point codes in one",
        );
    }
}

/// Settings that the table lacks are taken from `usual`, if that has a country code.
pub(crate) fn numbering(table: &Table<'_>, usual: Numbering) -> Numbering {
    let digits = |key, most: usize| {
        let field = table.get(key)?;
        let digits = if field.text()?.is_empty() { Digits::default() } else { prefix(field)? };
        if digits.len() <= most && digits.is_decimal() {
            Some(digits)
        } else {
            field.refuse(format!("`{key}` is not up to {most} digits"), "write it as it is dialled")
        }
    };
    Numbering {
        country_code: digits("country_code", 3).unwrap_or(usual.country_code),
        national_prefix: digits("national_prefix", 4).unwrap_or(usual.national_prefix),
        international_prefix: digits("international_prefix", 4).unwrap_or(
            if usual.country_code.is_empty() {
                Digits::from_bcd(&[0], false)
            } else {
                usual.international_prefix
            },
        ),
    }
}

fn redis(table: &Table<'_>) -> Option<(String, String)> {
    let keys = table.get("redis_prefix").and_then(Field::text).unwrap_or("sigrelay");
    let field = table.get("redis")?;
    let url = field.text()?;
    if ["redis://", "redis+unix://", "unix://"].iter().any(|scheme| url.starts_with(scheme)) {
        return Some((url.into(), keys.into()));
    }
    field.refuse(
        "this is not the address of a Redis server",
        "write redis://HOST:PORT, or unix:///PATH",
    )
}

/// `path` is the path of the configuration file.
fn store(table: Option<&Table<'_>>, path: &Path) -> SubscriberStore {
    SubscriberStore {
        capacity: table
            .and_then(|table| table.number("capacity", 1..=1_000_000_000))
            .unwrap_or(10_000_000),
        file: table
            .and_then(|table| table.get("file")?.path())
            .unwrap_or(path.with_extension("subscribers")),
        redis: table.and_then(redis),
    }
}

pub(super) fn read(root: &Table<'_>, scope: Scope<'_>, topology: &Topology) -> (Settings, Keeping) {
    let (mut settings, mut keeping, firewall) =
        (Settings::default(), Keeping::default(), root.table("firewall"));
    let subscribers = firewall.as_ref().and_then(|table| table.table("subscribers"));
    keeping.subscribers = Some(store(subscribers.as_ref(), root.path()))
        .filter(|_| root.get("interconnect").is_some());
    if let Some(table) = subscribers.filter(|_| keeping.subscribers.is_none()) {
        table.mistake(
            "only an interconnect has subscribers to keep",
            "add [interconnect], or remove this",
        );
    }
    keeping.limit_keys = firewall
        .as_ref()
        .and_then(|table| table.number("limit_keys", 1024..=1_000_000_000))
        .unwrap_or(1 << 18);
    let Some(table) = firewall else { return (settings, keeping) };
    settings.numbering = numbering(&table, Numbering::default());
    if table.get("cap_subsystems").is_some() {
        settings.cap_subsystems = Ssns::default();
        table.list("cap_subsystems", |ssn| {
            Some(settings.cap_subsystems.set(Ssn(ssn.number(2..=255)?), true))
        });
    }
    settings.segment_timeout =
        table.duration("segment_timeout", 100..=20_000).unwrap_or(settings.segment_timeout);
    settings.extras.copy_to =
        table.get("copy_discarded_to").and_then(|field| destination(field, scope, topology));
    let usual =
        keeping.subscribers.is_some().then(|| root.path().with_extension("violations.jsonl"));
    let given = table.table("reports");
    given.iter().for_each(|table| limit_reports(table, scope, &mut settings));
    keeping.reports = rotation(
        given.as_ref(),
        given.as_ref().and_then(|table| table.get("file")?.path()).or(usual),
    );
    if let Some(capture) = table.table("capture") {
        keeping.capture = rotation(
            Some(&capture),
            capture.need("file", "\"screened.pcap\"").and_then(Field::path),
        );
        settings.extras.captures = capture.flag("discarded").unwrap_or(false);
    }
    let rotated =
        [&keeping.reports, &keeping.capture].into_iter().flatten().map(|rotation| &*rotation.path);
    let files = Vec::from_iter(
        rotated.chain(keeping.subscribers.as_ref().map(|store| &*store.file)).chain([root.path()]),
    );
    if (1..files.len()).any(|at| files[..at].contains(&files[at])) {
        table.mistake("two things would be kept in one file", "give each `file` its own name");
    }
    (settings, keeping)
}
