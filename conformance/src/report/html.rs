//! The report for people, with the clauses of ETS 300 009-3 annex A.

use std::time::SystemTime;

use super::{Report, escaped};
use crate::site::Identification;
use crate::{Outcome, Verdict};

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:75em;margin:2em auto;padding:0 1em}\
    table{border-collapse:collapse}td,th{border:1px solid #ccc;padding:.25em .6em;text-align:left;vertical-align:top}\
    td{min-width:4em}th{background:#f4f4f4}.pass{color:#070}.fail{color:#c00;font-weight:bold}.inconclusive{color:#a60}";

fn fields(rows: &[(&str, &str)]) -> String {
    let rows = rows
        .iter()
        .map(|(name, value)| format!("<tr><th>{name}</th><td>{}</td></tr>\n", escaped(value)));
    format!("<table>\n{}</table>", String::from_iter(rows))
}

/// `DTC` for `DTC091a`, and `5` for `5.12`.
fn group(id: &str) -> &str {
    id.split_once('.')
        .map_or(id.trim_end_matches(|symbol: char| !symbol.is_ascii_uppercase()), |(group, _)| {
            group
        })
}

impl Report<'_> {
    fn campaign(&self) -> String {
        let suite = self.suite.name;
        let rows = (self.suite.tests)().into_iter().map(|test| {
            let found = self.outcomes.iter().find(|outcome| outcome.id == test.id);
            let selected = found.is_some() && !matches!(test.body, crate::Body::Excluded);
            let run = found.is_some_and(|outcome| outcome.verdict != Verdict::Skipped);
            let ([selected, ran], id) = ([selected, run].map(|yes| if yes { "Y" } else { "N" }), test.id);
            let verdict = found.filter(|_| run).map_or("", |outcome| outcome.verdict.name());
            let notes = found.iter().flat_map(|Outcome { reason, record, .. }| reason.iter().chain(&record.measured));
            let notes = Vec::from_iter(notes.map(|note| escaped(note))).join("; ");
            let deviation = escaped(found.and_then(|outcome| outcome.deviation.as_deref()).unwrap_or_default());
            let logs = if run { &format!(r#"<a href="{suite}/{id}.svg">chart</a> <a href="{suite}/{id}.pcap">pcap</a>"#) } else { "" };
            let title = escaped(&test.title);
            format!("<tr><td>{id}</td><td>{title}</td><td>{selected}</td><td>{ran}</td><td class=\"{verdict}\">{verdict}</td><td>{notes}</td><td>{deviation}</td><td>{logs}</td></tr>\n")
        });
        rows.collect()
    }

    fn groups(&self) -> String {
        let rows = self.outcomes.chunk_by(|a, b| group(a.id) == group(b.id)).map(|alike| {
            let counts = Verdict::ALL.map(|verdict| {
                format!("<td>{}</td>", alike.iter().filter(|one| one.verdict == verdict).count())
            });
            let name = Some(group(alike[0].id)).filter(|name| !name.is_empty());
            format!("<tr><td>{}</td>{}</tr>\n", name.unwrap_or("All"), counts.concat())
        });
        rows.collect()
    }

    fn reservations(&self) -> String {
        let deviating = self.outcomes.iter().filter(|outcome| outcome.deviation.is_some());
        let ids = Vec::from_iter(deviating.map(|outcome| outcome.id)).join(", ");
        if ids.is_empty() {
            return String::new();
        }
        format!(
            "<p>These tests depart from their text or leave a step out, as A.6 says, and their verdicts cover only what was done: {ids}.</p>"
        )
    }

    pub(super) fn html(&self) -> String {
        let (Identification { number, laboratory, name, version, pics, comments }, suite) =
            (&self.identification, self.suite);
        let [began, ended] = [self.began, SystemTime::now()]
            .map(|time| humantime::format_rfc3339_seconds(time).to_string());
        let has = |verdict| self.outcomes.iter().any(|outcome| outcome.verdict == verdict);
        let (status, dynamic) = match has(Verdict::Fail) {
            true => (
                "At least one test failed, so the implementation does not conform",
                "The tests revealed errors",
            ),
            false => (
                "No test failed, so the implementation has not been shown not to conform",
                "The tests revealed no errors",
            ),
        };
        let doubt = if has(Verdict::Inconclusive) {
            "Some tests were inconclusive, and say nothing of their purposes."
        } else {
            "None."
        };
        let report = fields(&[
            ("Report number", number),
            ("Date", &ended[..10]),
            ("Test laboratory", laboratory),
            ("Its manager", ""),
            ("Signature", ""),
        ]);
        let implementation = fields(&[
            ("Name", name),
            ("Version", version),
            ("Protocol specification", suite.protocol),
            ("PICS", pics),
        ]);
        let environment = fields(&[
            ("Tests", suite.source),
            ("Method", "Multi-party: the tester plays each neighbour and each local user"),
            ("Means of testing", concat!("sigrelay ", env!("CARGO_PKG_VERSION"))),
            ("The implementation's place", &self.place),
            ("Dates of testing", &format!("{began} to {ended}")),
            ("Logs", &format!("{}/", suite.name)),
        ]);
        let (comments, groups, campaign, title) =
            (escaped(comments), self.groups(), self.campaign(), suite.source);
        let reservations = self.reservations();
        format!(
            r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>Test report: {title}</title><style>{STYLE}</style></head><body>
<h1>Protocol conformance test report: {title}</h1>
<h2>A.1 Identification summary</h2>
<h3>A.1.1 Report</h3>{report}
<h3>A.1.2 Implementation under test</h3>{implementation}
<h3>A.1.3 Testing environment</h3>{environment}
<h3>A.1.4 Limits and reservations</h3><p>The tests are sigrelay's own reading of the published purposes, over SIGTRAN. They are not the abstract test suite, and this is no certificate.</p>{reservations}
<h3>A.1.5 Comments</h3><p>{comments}</p>
<h2>A.2 Conformance status</h2><p>{status}.</p>
<h2>A.3 Static conformance summary</h2><p>The tester does not review the PICS.</p>
<h2>A.4 Dynamic conformance summary</h2><p>{dynamic}.</p>
<table><tr><th>Group</th><th>Pass</th><th>Fail</th><th>Inconclusive</th><th>Skipped</th></tr>
{groups}</table>
<h2>A.5 Static conformance review</h2><p>Left to the laboratory.</p>
<h2>A.6 Test campaign</h2>
<table><tr><th>Test</th><th>Purpose</th><th>Selected</th><th>Run</th><th>Verdict</th><th>Observations</th><th>Deviation</th><th>Logs</th></tr>
{campaign}</table>
<h2>A.7 Observations</h2><p>{doubt}</p>
</body></html>
"#
        )
    }
}
