//! Writes the workers' violations as JSON lines, and their captures as pcap.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use sigrelay_alarms::{Alarms, Severity, timestamp};
use sigrelay_config::{Keeping, Rotation};
use sigrelay_counters::{Counter, Fault};
use sigrelay_pipeline::{Record, Shared, Tables, Violation};
use sigrelay_ring as ring;
use sigrelay_tables::LinksetId;
use sigrelay_time::Time;
use sigrelay_wire::mtp3::Msu;

use crate::rotating::Rotating;
use crate::{Decoded, Error, verdict};

/// A linkset's alarm is cleared after this long with no violation.
const QUIET: Duration = Duration::from_secs(60);
const LINKTYPE_MTP3: u32 = 141;
/// Enough batches to empty a ring.
const BATCHES: usize = 256;
const REMEMBERED: usize = 200;

#[derive(Serialize)]
struct Line<'a> {
    version: u8,
    time: String,
    linkset: &'a str,
    link: Option<&'a str>,
    opc: u32,
    dpc: u32,
    rule: &'a str,
    verdict: &'static str,
    test: bool,
    summary: String,
    fields: &'a Decoded,
    message: String,
}

/// The last reports, as JSON.
#[derive(Clone, Default)]
pub struct Violations(Arc<Mutex<VecDeque<serde_json::Value>>>);

impl Violations {
    fn add(&self, line: &Line<'_>) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.truncate(REMEMBERED - 1);
        all.push_front(serde_json::json!(line));
    }

    /// The newest first.
    pub fn latest(&self) -> Vec<serde_json::Value> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().collect()
    }
}

struct Outputs {
    violations: Violations,
    reports: Option<Rotating>,
    capture: Option<Rotating>,
    alarms: Arc<Alarms>,
    /// When each linkset last had a violation, and last reported one that was not a test.
    latest: BTreeMap<LinksetId, (Time, Option<Time>)>,
}

pub struct Recorder {
    shared: Arc<Shared>,
    rings: Vec<ring::Receiver<Record>>,
    outputs: Outputs,
    /// Each linkset's count of unreported violations, and when next to check the counts.
    unreported: (Vec<u64>, Time),
}

/// Masks each number but for the digits of its network, since any user or SNMP manager can see an
/// alarm.
fn without_subscribers(summary: &str) -> String {
    let hide = |run: &mut usize, symbol: char| {
        *run = if symbol.is_ascii_digit() { *run + 1 } else { 0 };
        Some(if *run > 6 { 'x' } else { symbol })
    };
    summary.chars().scan(0, hide).collect()
}

/// The MSU's octets, from the service information octet on.
pub fn octets(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>) -> Vec<u8> {
    let variant = tables.topology[tables.topology[from].network].variant;
    [&variant.header(&msu.label).to_le_bytes()[..variant.header_length()], msu.data].concat()
}

impl Outputs {
    fn report(
        &mut self,
        tables: &Tables<'_>,
        Record { at, from, label, .. }: Record,
        violation: Violation,
        bytes: &[u8],
        time: SystemTime,
    ) {
        let (name, data) = bytes.split_at(violation.name_length);
        let (linkset, msu, rule) =
            (&tables.topology[from], Msu { label, data }, String::from_utf8_lossy(name));
        let fields = &Decoded::of(tables, from, &msu);
        let line = Line {
            version: 1,
            time: timestamp(time),
            linkset: &linkset.name,
            link: violation.link.map(|link| &*tables.topology[link].name),
            opc: label.opc.0,
            dpc: label.dpc.0,
            rule: &rule,
            verdict: verdict(&violation.matched),
            test: violation.matched.is_test,
            summary: fields.to_string(),
            fields,
            message: octets(tables, from, &msu).iter().fold(String::new(), |mut text, octet| {
                _ = write!(text, "{octet:02x}");
                text
            }),
        };
        let (latest, enforced) = self.latest.entry(from).or_default();
        (*latest, *enforced) = (at, (!line.test).then_some(at).or(*enforced));
        let severity = if enforced.is_some_and(|enforced| at - enforced < QUIET) {
            Severity::Major
        } else {
            Severity::Minor
        };
        let opc = tables.topology[linkset.network].variant.show(label.opc);
        let text = format!(
            "rule {rule}, OPC {opc}, link {}, at {}: {}",
            line.link.unwrap_or("-"),
            line.time,
            without_subscribers(&line.summary)
        );
        self.alarms.raise("violations", &linkset.name, severity, text);
        self.violations.add(&line);
        if let (Some(file), Ok(json)) = (&mut self.reports, serde_json::to_vec(&line)) {
            file.push(&[&json, b"\n"]);
        }
    }

    fn capture(
        &mut self,
        tables: &Tables<'_>,
        Record { from, label, .. }: Record,
        data: &[u8],
        time: SystemTime,
    ) {
        let (packet, since) = (
            octets(tables, from, &Msu { label, data }),
            time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
        );
        let head = [
            since.as_secs() as u32,
            since.subsec_micros(),
            packet.len() as u32,
            packet.len() as u32,
        ];
        self.capture
            .iter_mut()
            .for_each(|file| file.push(&[head.map(u32::to_le_bytes).as_flattened(), &packet]));
    }
}

impl Recorder {
    pub fn open(
        shared: Arc<Shared>,
        keeping: &Keeping,
        alarms: Arc<Alarms>,
    ) -> Result<Self, Error> {
        let open = |rotation: &Option<Rotation>, header: &[u32], table| {
            let header = Vec::from_iter(header.iter().flat_map(|word| word.to_le_bytes()));
            let open = |rotation| {
                Rotating::open(rotation, header)
                    .map_err(|cause| Error::File(rotation.path.clone(), cause, table))
            };
            rotation.as_ref().map(open).transpose()
        };
        let reports = open(&keeping.reports, &[], "reports")?;
        let capture = open(
            &keeping.capture,
            &[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 1 << 17, LINKTYPE_MTP3],
            "capture",
        )?;
        Ok(Self {
            rings: shared.take_records(),
            unreported: (Vec::new(), Time::ZERO),
            shared,
            outputs: Outputs {
                violations: Violations::default(),
                reports,
                capture,
                alarms,
                latest: BTreeMap::new(),
            },
        })
    }

    pub(crate) fn violations(&self) -> Violations {
        self.outputs.violations.clone()
    }

    /// A violation keeps its linkset's alarm active even if it is not reported.
    fn watch_unreported(&mut self, now: Time) {
        let ((counts, due), outputs) = (&mut self.unreported, &mut self.outputs);
        if now < *due {
            return;
        }
        *due = now + Duration::from_secs(1);
        let topology = self.shared.latest().topology;
        counts.resize(topology.linksets.len(), 0);
        for (id, linkset) in topology.each_linkset() {
            let [_, count] = self.shared.violations(id);
            if std::mem::replace(&mut counts[id.index()], count) < count {
                let latest = outputs.latest.entry(id).or_insert_with(|| {
                    outputs.alarms.raise(
                        "violations",
                        &linkset.name,
                        Severity::Minor,
                        "their reports are suppressed".into(),
                    );
                    (now, None)
                });
                latest.0 = now;
            }
        }
    }

    /// `wall` is the time of day at `now`. Returns whether more is waiting.
    pub fn poll(&mut self, now: Time, wall: SystemTime) -> bool {
        self.watch_unreported(now);
        let Self { shared, rings, outputs, .. } = self;
        for ring in rings.iter_mut().filter(|ring| !ring.is_empty()) {
            for _ in 0..BATCHES {
                // The tables are loaded after the batch, so that they have every link that a record
                // names.
                let batch = ring.batch();
                shared.with_tables(now, |tables| {
                    for (record, bytes) in batch {
                        let time = wall + (record.at - now) - (now - record.at);
                        match record.violation {
                            Some(violation) => {
                                outputs.report(tables, record, violation, bytes, time)
                            }
                            None => outputs.capture(tables, record, bytes, time),
                        }
                    }
                });
                if ring.is_empty() {
                    break;
                }
            }
        }
        for file in [&mut outputs.reports, &mut outputs.capture].into_iter().flatten() {
            let Some(result) = file.flush() else { continue };
            let subject = &file.rotation.path.display().to_string();
            match result {
                Ok(()) => outputs.alarms.clear("file", subject),
                Err((lost, error)) => {
                    shared
                        .counters(shared.topology.workers + 2)
                        .add(Counter::Fault(Fault::Unrecorded), lost);
                    outputs.alarms.raise(
                        "file",
                        subject,
                        Severity::Major,
                        format!("records are being lost: {error}"),
                    );
                }
            }
        }
        for (id, _) in outputs.latest.extract_if(.., |_, (latest, _)| now - *latest >= QUIET) {
            outputs.alarms.clear("violations", &shared.latest().topology[id].name);
        }
        rings.iter().any(|ring| !ring.is_empty())
    }
}

#[test]
fn an_alarm_names_networks_and_not_subscribers() {
    assert_eq!(
        without_subscribers("SSN 146 from 99910012345, IMSI 001010000000001"),
        "SSN 146 from 999100xxxxx, IMSI 001010xxxxxxxxx"
    );
}
