//! Measurements and alarms on disk. A figure is added to each of the six periods that it falls in.

use std::time::{Duration, SystemTime};

use rusqlite::Transaction;
use sigrelay_alarms::{Turn, timestamp};

use super::Pending;
use crate::files::show_time;

const DAY: i64 = 86_400;
/// Each span, with the length of its longest period.
pub(crate) const SPANS: [(&str, i64); 6] = [
    ("5m", 300),
    ("15m", 900),
    ("30m", 1800),
    ("day", DAY),
    ("week", 7 * DAY),
    ("month", 31 * DAY),
];

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Flow {
    pub(super) network: String,
    pub(super) direction: &'static str,
    /// The OPC and the DPC.
    pub(super) codes: [String; 2],
    pub(super) si: u8,
}

/// The start of the period that a time is in. Days are UTC's, and a week starts on Monday.
pub(crate) fn start_of(span: &str, time: i64) -> i64 {
    let length = SPANS.iter().find(|(name, _)| *name == span).map_or(DAY, |&(_, length)| length);
    match span {
        "month" => start_of("day", time) - (show_time(time)[8..10].parse().unwrap_or(1) - 1) * DAY,
        // 1970 began on a Thursday.
        "week" => time - (time + 3 * DAY).rem_euclid(length),
        _ => time - time.rem_euclid(length),
    }
}

pub(super) fn write_figures(
    history: &Transaction<'_>,
    since: i64,
    pending: &Pending,
) -> rusqlite::Result<()> {
    let mut figure = history.prepare_cached("INSERT INTO measurements VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET value = value + excluded.value")?;
    let mut traffic = history.prepare_cached(
        "INSERT INTO traffic VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET msus = msus + excluded.msus, octets = octets + excluded.octets",
    )?;
    for (span, start) in SPANS.map(|(span, _)| (span, start_of(span, since))) {
        for ((object, subject, name), value) in &pending.figures {
            figure.execute((span, start, object, subject, name, value))?;
        }
        for (Flow { network, direction, codes: [opc, dpc], si }, [msus, octets]) in &pending.traffic
        {
            traffic.execute((span, start, network, direction, opc, dpc, si, msus, octets))?;
        }
    }
    Ok(())
}

/// Stores changes to alarms. The first write also closes the alarms that were active when the node
/// last stopped.
pub(super) fn write_alarms(
    history: &Transaction<'_>,
    turns: &[Turn],
    is_first: bool,
) -> rusqlite::Result<()> {
    if is_first {
        history.execute("UPDATE alarms SET cleared = ?, text = text || ' (until a restart)' WHERE cleared IS NULL", [timestamp(SystemTime::now())])?;
    }
    let mut close = history.prepare_cached(
        "UPDATE alarms SET cleared = ? WHERE name = ? AND subject = ? AND cleared IS NULL",
    )?;
    let mut open =
        history.prepare_cached("INSERT INTO alarms VALUES (NULL, ?, ?, ?, ?, NULL, ?)")?;
    for Turn { at, alarm, is_cleared } in turns {
        // An alarm whose severity changes continues in a new row.
        let raised = if close.execute((timestamp(*at), &alarm.name, &alarm.subject))? > 0 {
            &timestamp(*at)
        } else {
            &alarm.since
        };
        if !is_cleared {
            open.execute((
                &alarm.name,
                &alarm.subject,
                alarm.severity.name(),
                raised,
                &alarm.text,
            ))?;
        }
    }
    Ok(())
}

pub(super) fn prune(
    history: &Transaction<'_>,
    time: i64,
    [minutes, days, months]: [Duration; 3],
) -> rusqlite::Result<()> {
    let oldest = |kept: Duration| time - kept.as_secs() as i64;
    for ((span, length), kept) in
        SPANS.into_iter().zip([minutes, minutes, minutes, days, months, months])
    {
        for table in ["measurements", "traffic", "accounts"] {
            history.execute(
                &format!("DELETE FROM {table} WHERE span = ? AND start < ?"),
                (span, oldest(kept) - length),
            )?;
        }
    }
    history.execute("DELETE FROM alarms WHERE cleared < ?", [show_time(oldest(days))]).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::database::{Database, HISTORY};

    fn at(text: &str) -> i64 {
        humantime::parse_rfc3339(text)
            .unwrap()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs() as i64
    }

    #[test]
    fn figures_roll_up_across_a_leap_day_and_are_kept_for_their_time() {
        let (history, mut pending) = (Database::open(None, &HISTORY).unwrap(), Pending::default());
        pending.add("link", "a", "msus_sent", 1.0);
        for time in [
            "2028-02-27T23:59:59Z",
            "2028-02-29T23:44:00Z",
            "2028-02-29T23:55:00Z",
            "2028-02-29T23:59:00Z",
            "2028-03-01T00:00:00Z",
        ] {
            history.write(|history| write_figures(history, at(time), &pending)).unwrap();
        }
        let rows = |span: &str| {
            let row = |row: &rusqlite::Row<'_>| {
                Ok(format!("{} {}", &show_time(row.get(0)?)[5..16], row.get::<_, f64>(1)?))
            };
            history
                .rows(
                    "SELECT start, value FROM measurements WHERE span = ? ORDER BY 1",
                    [span],
                    row,
                )
                .unwrap()
                .join(", ")
        };
        assert_eq!(rows("5m"), "02-27T23:55 1, 02-29T23:40 1, 02-29T23:55 2, 03-01T00:00 1");
        assert_eq!(rows("15m"), "02-27T23:45 1, 02-29T23:30 1, 02-29T23:45 2, 03-01T00:00 1");
        assert_eq!(rows("30m"), "02-27T23:30 1, 02-29T23:30 3, 03-01T00:00 1");
        assert_eq!(rows("day"), "02-27T00:00 1, 02-29T00:00 3, 03-01T00:00 1");
        assert_eq!(rows("week"), "02-21T00:00 1, 02-28T00:00 4");
        assert_eq!(rows("month"), "02-01T00:00 4, 03-01T00:00 1");
        let kept = [1, 24, 24 * 400].map(|hours| Duration::from_secs(3600 * hours));
        history.write(|history| prune(history, at("2028-03-01T00:58:00Z"), kept)).unwrap();
        assert_eq!(
            [rows("5m"), rows("day"), rows("week")],
            [
                "02-29T23:55 2, 03-01T00:00 1",
                "02-29T00:00 3, 03-01T00:00 1",
                "02-21T00:00 1, 02-28T00:00 4"
            ]
        );
    }
}
