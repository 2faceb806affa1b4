//! One configuration, taking the MSUs of a capture.

use std::path::Path;

use serde::Serialize;
use sigrelay_explain::Offline;
use sigrelay_firewall::Decoded;
use sigrelay_pipeline::{
    Act, Fault, Finding, Outcome, Payload, Reason, Released, Segments, Sink, Stages,
};
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Msu, Variant};
use sigrelay_wire::sccp::Unitdata;

use super::Options;
use super::effects::Effects;

/// What becomes of an MSU.
#[derive(Serialize)]
pub(super) struct Verdict {
    #[serde(skip)]
    pub(super) whole: Outcome,
    outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    linkset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to_dpc: Option<u32>,
    /// The rules that report it and let it go on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    reported: Vec<String>,
}

impl Verdict {
    /// Whether the message fares alike, by whatever rule.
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

#[derive(Clone, Default)]
struct Notes {
    sent: Option<(LinksetId, Label)>,
    rule: Option<u32>,
    reported: Vec<u32>,
}

/// Takes what the stages do with one MSU.
struct Recorder<'r> {
    stages: &'r Stages<'r>,
    notes: &'r mut Notes,
    effects: Option<Effects>,
}

impl Sink for Recorder<'_> {
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        self.notes.sent = Some((choice.linkset, *label));
        self.effects.iter_mut().for_each(|all| all.send(self.stages, choice, label, payload));
    }

    fn copy(&mut self, choice: Choice, label: &Label, data: &[u8]) {
        self.originated(1);
        self.effects.iter_mut().for_each(|all| all.send(self.stages, choice, label, data));
    }

    fn uncopied(&mut self) {
        self.effects.iter_mut().for_each(|all| all.fault(Fault::Uncopied));
    }

    fn originated(&mut self, count: usize) {
        self.effects.iter_mut().for_each(|all| all.count("originated", count));
    }

    fn did(&mut self, act: Act) {
        self.effects.iter_mut().for_each(|all| all.did(act));
    }

    fn consume(&mut self, msu: &Msu<'_>) -> Result<Outcome, Reason> {
        let to = if msu.label.si.is_mtp() { "mtp" } else { "connections" };
        self.effects.iter_mut().for_each(|all| all.deliver(to, &msu.label, msu.data));
        Ok(Outcome::Consumed)
    }

    fn deliver(
        &mut self,
        label: &Label,
        message: &Unitdata<'_>,
        manages: bool,
    ) -> Result<Outcome, Reason> {
        if let Some((all, length)) = self.effects.as_mut().zip(message.length()) {
            all.deliver(if manages { "scmg" } else { "subsystem" }, label, (message, length));
        }
        Ok(Outcome::Consumed)
    }

    fn capture(&mut self, _from: LinksetId, msu: &Msu<'_>) {
        self.effects.iter_mut().for_each(|all| all.capture(msu));
    }

    fn screened(&mut self, _from: LinksetId, _msu: &Msu<'_>, finding: &Finding) {
        if finding.decides() {
            self.notes.rule = Some(finding.rule);
        } else if finding.reports.is_some() {
            self.notes.reported.push(finding.rule);
        }
        self.effects.iter_mut().for_each(|all| all.screened(self.stages, finding));
    }
}

impl Notes {
    fn verdict(&self, stages: &Stages<'_>, outcome: Outcome) -> Verdict {
        let name = |&rule: &u32| stages.screen.name(rule).to_owned();
        Verdict {
            whole: outcome,
            outcome: outcome.name(),
            reason: outcome.reason().map(|reason| reason.name()),
            rule: self.rule.as_ref().map(name),
            linkset: self.sent.map(|(id, _)| stages.topology[id].name.clone()),
            to_dpc: self.sent.map(|(_, label)| label.dpc.0),
            reported: self.reported.iter().map(name).collect(),
        }
    }
}

pub(super) struct Trial {
    offline: Offline,
    from: LinksetId,
    by_opc: bool,
    decodes: bool,
    lists_effects: bool,
    segments: Segments,
    pub(super) settled: Vec<Settled>,
}

/// Gives the segments of one message the findings that were made as the first was released.
fn carrier<'c>(
    stages: &'c Stages<'_>,
    decodes: bool,
    lists_effects: bool,
    settled: &'c mut Vec<Settled>,
) -> impl FnMut(Released<'_>) + 'c {
    let mut notes = Notes::default();
    move |released| {
        let (serial, label, whole) = (released.tag, released.msu.label, released.whole());
        let decoded =
            decodes.then(|| Decoded::of(stages, released.from, &whole.unwrap_or(released.msu)));
        notes = if released.follows() {
            Notes { sent: None, ..notes.clone() }
        } else {
            Notes::default()
        };
        let effects = lists_effects.then(|| Effects::new(stages, released.from, &released.msu));
        let mut recorder = Recorder { stages, notes: &mut notes, effects };
        let outcome = released.process(stages, &mut recorder);
        let (effects, verdict) = (recorder.effects, notes.verdict(stages, outcome));
        settled.push(Settled { serial, label, verdict, decoded, effects });
    }
}

impl Trial {
    pub(super) fn load(file: &Path, options: &Options, decodes: bool) -> anyhow::Result<Self> {
        let offline = Offline::load(file)?;
        let (from, linksets) = (
            offline.linkset("--from", options.from.as_deref())?,
            offline.stages(Time::ZERO).topology.linksets.len(),
        );
        Ok(Self {
            offline,
            from,
            by_opc: options.by_opc,
            decodes,
            lists_effects: options.sent,
            segments: Segments::new(linksets),
            settled: Vec::new(),
        })
    }

    /// The name of the linkset that the MSUs come on, and its variant.
    pub(super) fn entrance(&self) -> (&str, Variant) {
        let topology = self.offline.stages(Time::ZERO).topology;
        (&topology[self.from].name, topology[topology[self.from].network].variant)
    }

    /// Gives up the segments that have waited too long by then.
    pub(super) fn advance(&mut self, now: Time, then: Time) {
        if then >= self.segments.due() {
            let stages = &self.offline.stages(now);
            self.segments.expire(
                stages,
                then,
                &mut carrier(stages, self.decodes, self.lists_effects, &mut self.settled),
            );
        }
    }

    pub(super) fn take(&mut self, now: Time, serial: u64, msu: &Msu<'_>) {
        self.advance(now, now);
        let stages = &self.offline.stages(now);
        let way_back = self
            .by_opc
            .then(|| stages.routes.hops(stages.topology[self.from].network, msu.label.opc).next());
        let from = way_back.flatten().map_or(self.from, |hop| hop.linkset);
        if stages.must_join(from, msu) {
            return self.segments.take(
                stages,
                serial,
                from,
                msu,
                &mut carrier(stages, self.decodes, self.lists_effects, &mut self.settled),
            );
        }
        let (mut notes, decoded) =
            (Notes::default(), self.decodes.then(|| Decoded::of(stages, from, msu)));
        let effects = self.lists_effects.then(|| Effects::new(stages, from, msu));
        let mut recorder = Recorder { stages, notes: &mut notes, effects };
        let outcome = stages.process(from, msu, &mut recorder);
        self.settled.push(Settled {
            serial,
            label: msu.label,
            effects: recorder.effects,
            verdict: notes.verdict(stages, outcome),
            decoded,
        });
    }
}
