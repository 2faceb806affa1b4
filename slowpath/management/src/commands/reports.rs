//! The commands that read history and accounting, and that make and fetch files.

use std::fs::File;
use std::path::Path;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::class::*;
use super::{Call, Command, Download, Nothing, command};
use crate::collector::{self, SPANS};
use crate::database::Database;
use crate::files::{listed, show_time, today};
use crate::{Failure, backup};

const MOST_ROWS: usize = 100_000;

#[derive(Deserialize, JsonSchema)]
struct Window {
    /// From this time in UTC, such as 2030-01-31 or 2030-01-31T12:00:00, or this long ago, such as 2h
    from: Option<String>,
    /// Up to this time [default: now]
    to: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Measurements {
    /// 5m, 15m, 30m, day, week or month [default: 15m]
    span: Option<String>,
    /// node, worker, link, linkset, destination, subsystem or sccp
    object: Option<String>,
    /// The name of one of those
    subject: Option<String>,
    /// Only these measurements
    #[serde(default)]
    names: Vec<String>,
    #[serde(flatten)]
    window: Window,
}

#[derive(Serialize, JsonSchema)]
struct Measurement {
    start: String,
    object: String,
    subject: String,
    name: String,
    value: f64,
}

#[derive(Deserialize, JsonSchema)]
struct Traffic {
    /// 5m, 15m, 30m, day, week or month [default: 15m]
    span: Option<String>,
    /// What to tell apart, among opc, dpc and si [default: all]
    by: Option<Vec<String>>,
    /// Only from these point codes
    #[serde(default)]
    opc: Vec<String>,
    /// Only to these
    #[serde(default)]
    dpc: Vec<String>,
    /// Only with these service indicators, as numbers
    #[serde(default)]
    si: Vec<String>,
    #[serde(flatten)]
    window: Window,
}

#[derive(Serialize, JsonSchema)]
struct TrafficRow {
    start: String,
    network: String,
    direction: String,
    opc: Option<String>,
    dpc: Option<String>,
    si: Option<u8>,
    msus: i64,
    octets: i64,
}

#[derive(Deserialize, JsonSchema)]
struct Accounting {
    /// day, week or month [default: day]
    span: Option<String>,
    /// Only this account
    account: Option<String>,
    /// What to tell apart, among link, opc, dpc, si, class and rule [default: class]
    by: Option<Vec<String>>,
    #[serde(flatten)]
    window: Window,
}

#[derive(Serialize, JsonSchema)]
struct AccountRow {
    start: String,
    account: String,
    layer: String,
    direction: String,
    link: Option<String>,
    opc: Option<String>,
    dpc: Option<String>,
    si: Option<u8>,
    class: Option<String>,
    rule: Option<String>,
    msus: i64,
    octets: i64,
    operations: i64,
}

#[derive(Serialize, JsonSchema)]
struct PastAlarm {
    name: String,
    subject: String,
    severity: String,
    raised: String,
    cleared: Option<String>,
    text: String,
}

#[derive(Deserialize, JsonSchema)]
struct Named {
    name: String,
}

#[derive(Serialize, JsonSchema)]
struct Stored {
    name: String,
    octets: u64,
}

fn time(text: &str) -> Result<i64, Failure> {
    let absolute = humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339_weak(&format!("{text}T00:00:00")));
    let absolute = absolute
        .ok()
        .and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok())
        .map(|since| since.as_secs() as i64);
    let ago = || {
        sigrelay_config::parse_duration(text)
            .ok()
            .map(|span| today() - span.as_secs().min(1 << 40) as i64)
    };
    absolute.or_else(ago).ok_or_else(|| {
        Failure::invalid(format!(
            "{text:?} is not a time\n  help: write 2030-01-31, 2030-01-31T12:00:00 or 2h"
        ))
    })
}

impl Window {
    /// With no `from`, the window starts `usual` seconds back.
    fn bounds(&self, usual: i64) -> Result<[i64; 2], Failure> {
        let to = self.to.as_deref().map_or(Ok(today() + 1), time)?;
        Ok([self.from.as_deref().map_or(Ok(to - usual), time)?, to])
    }

    /// Returns the span, the start of the first period that overlaps the window, and the start of
    /// the first period after it.
    fn periods(
        &self,
        span: Option<&str>,
        among: &[(&'static str, i64)],
        usual: &str,
    ) -> Result<(&'static str, i64, i64), Failure> {
        let names = || Vec::from_iter(among.iter().map(|(name, _)| *name)).join(", ");
        let found = among.iter().find(|(name, _)| *name == span.unwrap_or(usual));
        let &(span, length) =
            found.ok_or_else(|| Failure::invalid(format!("`span` is one of {}", names())))?;
        let [from, to] = self.bounds(3 * length)?;
        Ok((span, collector::start_of(span, from), to))
    }
}

/// The history, with all that has been counted so far.
fn history<'c>(call: &'c Call<'_>) -> Result<&'c Database, Failure> {
    let collector = call.site.collector()?;
    collector.bring_up_to_date(call.site);
    Ok(&collector.history)
}

fn whole<T>(rows: Vec<T>) -> Result<Vec<T>, Failure> {
    if rows.len() > MOST_ROWS {
        Err(Failure::too_large(format!(
            "this has more than {MOST_ROWS} rows\n  help: ask for less"
        )))
    } else {
        Ok(rows)
    }
}

/// The SQL columns: each of `known` that is wanted, and NULL for the others. No text from the
/// caller reaches the query.
fn told_apart(known: &[&str], wanted: &[String]) -> Result<String, Failure> {
    if wanted.iter().any(|word| !known.contains(&&**word)) {
        return Err(Failure::invalid(format!("`by` takes {}", known.join(", "))));
    }
    Ok(Vec::from_iter(
        known
            .iter()
            .map(|&column| if wanted.iter().any(|word| word == column) { column } else { "NULL" }),
    )
    .join(", "))
}

fn measurements(call: &Call<'_>, asked: Measurements) -> Result<Vec<Measurement>, Failure> {
    let (span, from, to) = asked.window.periods(asked.span.as_deref(), &SPANS, "15m")?;
    let query = "
        WITH own AS (SELECT start, object, subject, name, value FROM measurements
            WHERE span = ?1 AND start >= ?2 AND start < ?3 AND object = coalesce(?4, object) AND subject = coalesce(?5, subject)),
        shares AS (SELECT start, object, subject, total(value) FILTER (WHERE name = 'seconds') AS whole,
                total(value) FILTER (WHERE name IN ('seconds_busy', 'seconds_unavailable')) AS part
            FROM own WHERE object IN ('worker', 'link', 'linkset') GROUP BY 1, 2, 3 HAVING whole > 0)
        SELECT start, object, subject, name, round(value, 3) FROM (SELECT * FROM own UNION ALL
            SELECT start, object, subject, iif(object = 'worker', 'occupancy', 'availability'),
                max(0, iif(object = 'worker', part, whole - part)) * 100 / whole FROM shares)
        WHERE ?6 = '[]' OR name IN (SELECT value FROM json_each(?6)) ORDER BY 1, 2, 3, 4 LIMIT ?7";
    let parameters = (
        span,
        from,
        to,
        asked.object,
        asked.subject,
        json!(asked.names).to_string(),
        MOST_ROWS as i64 + 1,
    );
    whole(history(call)?.rows(query, parameters, |row| {
        let (start, object, subject, name, value) = row.try_into()?;
        Ok(Measurement { start: show_time(start), object, subject, name, value })
    })?)
}

fn traffic(call: &Call<'_>, asked: Traffic) -> Result<Vec<TrafficRow>, Failure> {
    let ((span, from, to), all) =
        (asked.window.periods(asked.span.as_deref(), &SPANS, "15m")?, ["opc", "dpc", "si"]);
    let by = told_apart(&all, &asked.by.unwrap_or_else(|| all.map(Into::into).into()))?;
    // Each point code, as it is written in each network where it is valid.
    let codes = |given: &[String]| {
        let written = |text: &String| {
            let networks = call.site.operator.shared.topology.networks.iter();
            let forms = Vec::from_iter(networks.filter_map(|one| {
                Some(format!(
                    "{} {}",
                    one.name,
                    one.variant.show(one.variant.point_code(text).ok()?)
                ))
            }));
            if forms.is_empty() {
                Err(Failure::invalid(format!("{text:?} is not a point code")))
            } else {
                Ok(forms)
            }
        };
        given
            .iter()
            .map(written)
            .collect::<Result<Vec<_>, _>>()
            .map(|all| json!(all.concat()).to_string())
    };
    let si = asked
        .si
        .iter()
        .map(|text| text.parse::<u8>())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|_| Failure::invalid("`si` takes numbers"))?;
    let query = format!(
        "SELECT start, network, direction, {by}, sum(msus), sum(octets) FROM traffic WHERE span = ?1 AND start >= ?2 AND start < ?3
            AND (?4 = '[]' OR network || ' ' || opc IN (SELECT value FROM json_each(?4)))
            AND (?5 = '[]' OR network || ' ' || dpc IN (SELECT value FROM json_each(?5)))
            AND (?6 = '[]' OR si IN (SELECT value FROM json_each(?6)))
        GROUP BY 1, 2, 3, 4, 5, 6 ORDER BY 1, 2, 3, 4, 5, 6 LIMIT ?7"
    );
    let parameters = (
        span,
        from,
        to,
        codes(&asked.opc)?,
        codes(&asked.dpc)?,
        json!(si).to_string(),
        MOST_ROWS as i64 + 1,
    );
    whole(history(call)?.rows(&query, parameters, |row| {
        let (start, network, direction, opc, dpc, si, msus, octets) = row.try_into()?;
        Ok(TrafficRow { start: show_time(start), network, direction, opc, dpc, si, msus, octets })
    })?)
}

fn accounting(call: &Call<'_>, asked: Accounting) -> Result<Vec<AccountRow>, Failure> {
    let (span, from, to) = asked.window.periods(asked.span.as_deref(), &SPANS[3..], "day")?;
    let by = told_apart(
        &["link", "opc", "dpc", "si", "class", "rule"],
        &asked.by.unwrap_or_else(|| vec!["class".into()]),
    )?;
    let query = format!(
        "SELECT CASE ?1 WHEN 'day' THEN start WHEN 'week' THEN unixepoch(start, 'unixepoch', '-6 days', 'weekday 1')
                ELSE unixepoch(start, 'unixepoch', 'start of month') END,
            account, layer, direction, {by}, sum(msus), sum(octets), sum(operations)
        FROM accounts WHERE span = 'day' AND start >= ?2 AND start < ?3 AND account = coalesce(?4, account)
        GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10 ORDER BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10 LIMIT ?5"
    );
    whole(history(call)?.rows(
        &query,
        (span, from, to, asked.account, MOST_ROWS as i64 + 1),
        |row| {
            let (
                start,
                account,
                layer,
                direction,
                link,
                opc,
                dpc,
                si,
                class,
                rule,
                msus,
                octets,
                operations,
            ) = row.try_into()?;
            Ok(AccountRow {
                start: show_time(start),
                account,
                layer,
                direction,
                link,
                opc,
                dpc,
                si,
                class,
                rule,
                msus,
                octets,
                operations,
            })
        },
    )?)
}

fn past_alarms(call: &Call<'_>, window: Window) -> Result<Vec<PastAlarm>, Failure> {
    // With no fraction and no zone, a time sorts before all within its second.
    let [from, to] = window.bounds(7 * 86_400)?.map(|time| show_time(time).replace('Z', ""));
    let query = "SELECT name, subject, severity, raised, cleared, text FROM alarms
        WHERE raised < ?2 AND (cleared IS NULL OR cleared >= ?1) ORDER BY id DESC LIMIT ?3";
    whole(history(call)?.rows(query, (from, to, MOST_ROWS as i64 + 1), |row| {
        let (name, subject, severity, raised, cleared, text) = row.try_into()?;
        Ok(PastAlarm { name, subject, severity, raised, cleared, text })
    })?)
}

/// The prefix of a kind of file's name, and its possible suffixes.
type Kind = (&'static str, &'static [&'static str]);

fn list(call: &Call<'_>, directory: &Path, (start, ends): Kind) -> Result<Vec<Stored>, Failure> {
    call.site.collector()?;
    Ok(listed(directory, start, ends)
        .into_iter()
        .map(|(name, about)| Stored { name, octets: about.len() })
        .collect())
}

/// Only a name from the directory's listing can be fetched.
fn fetch(call: &Call<'_>, directory: &Path, kind: Kind, name: &str) -> Result<Download, Failure> {
    let file = list(call, directory, kind)?
        .iter()
        .find(|one| one.name == name)
        .and_then(|one| File::open(directory.join(&one.name)).ok());
    Ok(Download(
        "application/octet-stream",
        Box::new(file.ok_or_else(|| Failure::unknown(format!("there is no file {name:?}")))?),
    ))
}

fn fetch_backup(call: &Call<'_>, Named { name }: Named) -> Result<Download, Failure> {
    call.site.require(
        call.caller,
        "user set",
        "a backup holds the hashes of passwords, and is for one who may change users",
    )?;
    fetch(call, &call.site.premises.backups, backup::FILES, &name)
}

pub(super) fn commands() -> Vec<Command> {
    let (exports, backups) = (collector::accounting::FILES, backup::FILES);
    vec![
        command(
            "alarm-history",
            "GET alarms/history",
            STATE,
            "List the alarms of a time, by default a week, the newest first",
            past_alarms,
        )
        .shown_as("alarm=name subject severity raised cleared cause=text"),
        command(
            "measurements",
            "GET measurements",
            STATE,
            "List measurements, by default those of the last four periods",
            measurements,
        )
        .shown_as("start object subject name value"),
        command(
            "traffic",
            "GET traffic",
            STATE,
            "List the traffic by OPC, DPC and service indicator",
            traffic,
        )
        .shown_as("start network direction opc dpc si msus octets"),
        command(
            "accounting",
            "GET accounting",
            ACCOUNTING,
            "List the totals of the accounts",
            accounting,
        )
        .shown_as(
            "start account layer direction link opc dpc si class rule msus octets operations",
        ),
        command(
            "exports",
            "GET exports",
            ACCOUNTING,
            "List accounting's files",
            move |call, _: Nothing| list(call, &call.site.premises.exports, exports),
        )
        .shown_as("name octets"),
        command(
            "export <name>",
            "GET exports/{name}",
            ACCOUNTING,
            "Fetch one of those",
            move |call, Named { name }| fetch(call, &call.site.premises.exports, exports, &name),
        ),
        command("backups", "GET backups", BACKUP, "List the backups", move |call, _: Nothing| {
            list(call, &call.site.premises.backups, backups)
        })
        .shown_as("name octets"),
        command("backup make", "POST backups", BACKUP, "Make a backup now", |call, _: Nothing| {
            backup::make(call.site).map(|(name, octets)| Stored { name, octets })
        })
        .shown_as("name octets"),
        command(
            "backup fetch <name>",
            "GET backups/{name}",
            BACKUP,
            "Fetch a backup, which also takes the right to change users",
            fetch_backup,
        ),
    ]
}
