//! One configuration, taking the MSUs of a capture.

use std::path::Path;

use serde::Serialize;
use sigrelay_counters::Outcome;
use sigrelay_explain::Offline;
use sigrelay_firewall::Decoded;
use sigrelay_pipeline::{Arrival, Segments, run_batch};
use sigrelay_tables::LinksetId;
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, Variant};

use super::Options;
use super::effects::Effects;
use super::recorder::{Log, Recorder};

/// With the segments that can be held, this many have a slot each.
const BATCH: usize = 1024;

/// What becomes of an MSU.
#[derive(Serialize)]
pub(super) struct Verdict {
    #[serde(skip)]
    pub(super) whole: Outcome,
    pub(super) outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) linkset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) to_dpc: Option<u32>,
    /// The rules that report it and let it go on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) reported: Vec<String>,
}

impl Verdict {
    /// Whether the message has the same outcome and route, by whatever rule.
    pub(super) fn agrees(&self, other: &Self) -> bool {
        (self.whole, &self.linkset, self.to_dpc) == (other.whole, &other.linkset, other.to_dpc)
    }

    pub(super) fn describe(&self) -> String {
        let reported = self.reported.iter().map(|rule| format!(", reported by {rule}"));
        super::describe(self.whole, self.linkset.as_deref(), self.rule.as_deref())
            + &String::from_iter(reported)
    }
}

/// An MSU that has had its outcome.
pub(super) struct Settled {
    pub(super) serial: u64,
    pub(super) label: Label,
    pub(super) verdict: Verdict,
    pub(super) decoded: Option<Decoded>,
    pub(super) effects: Option<Effects>,
}

pub(super) struct Trial {
    offline: Offline,
    from: LinksetId,
    by_opc: bool,
    segments: Segments,
    pub(super) log: Log,
}

impl Trial {
    pub(super) fn load(file: &Path, options: &Options, decodes: bool) -> anyhow::Result<Self> {
        let offline = Offline::load(file)?;
        let (from, linksets) = (
            offline.linkset("--from", options.from.as_deref())?,
            offline.tables(Time::ZERO).topology.linksets.len(),
        );
        let mut log = Log::default();
        (log.decodes, log.lists_effects) = (decodes, options.sent);
        Ok(Self { offline, from, by_opc: options.by_opc, segments: Segments::new(linksets), log })
    }

    /// The name of the linkset that the MSUs come on, and its variant.
    pub(super) fn entrance(&self) -> (&str, Variant) {
        let topology = self.offline.tables(Time::ZERO).topology;
        (&topology[self.from].name, topology[topology[self.from].network].variant)
    }

    /// Gives up the segments that have waited too long by then.
    pub(super) fn advance(&mut self, now: Time, then: Time) {
        if then >= self.segments.due() {
            let (tables, log) = (&self.offline.tables(now), &mut self.log);
            self.segments.expire(tables, then, &mut |batch| {
                run_batch(tables, batch, &mut Recorder::new(tables, log))
            });
        }
    }

    /// Takes the MSUs of one frame, each with its serial number, in a batch as a worker would.
    pub(super) fn take(&mut self, now: Time, msus: &[(u64, Label, Vec<u8>)]) {
        for msus in msus.chunks(BATCH) {
            self.advance(now, now);
            let tables = &self.offline.tables(now);
            let network = tables.topology[self.from].network;
            let batch = Vec::from_iter(msus.iter().map(|&(serial, label, ref data)| {
                let back = tables.routes.hops(network, label.opc).next().filter(|_| self.by_opc);
                let from = back.map_or(self.from, |hop| hop.linkset);
                Arrival::new(self.log.slot_for(serial), from, Msu { label, data })
            }));
            let cx = &mut Recorder::new(tables, &mut self.log);
            self.segments.join(tables, &batch, &mut |batch| run_batch(tables, batch, cx));
        }
    }
}
