//! The stages' context in a replay: it records what they do with each MSU.

use sigrelay_counters::{Fault, Outcome, Reason};
use sigrelay_firewall::Decoded;
use sigrelay_pipeline::{Arrival, BatchContext, Context, Event, Match, Part, Payload, Tables};
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_wire::mtp3::{Label, Msu};
use sigrelay_wire::sccp::Unitdata;

use super::effects::Effects;
use super::trial::{Settled, Verdict};

/// What is kept from one frame to the next.
#[derive(Default)]
pub(super) struct Log {
    pub(super) decodes: bool,
    pub(super) lists_effects: bool,
    /// The serial number of each MSU that has no outcome yet, by its slot.
    serials: Vec<u64>,
    free_slots: Vec<u16>,
    pub(super) settled: Vec<Settled>,
}

impl Log {
    pub(super) fn slot_for(&mut self, serial: u64) -> u16 {
        let slot = self.free_slots.pop().unwrap_or(self.serials.len() as u16);
        self.serials.resize(self.serials.len().max(usize::from(slot) + 1), 0);
        self.serials[usize::from(slot)] = serial;
        slot
    }
}

#[derive(Default)]
struct Notes {
    sent: Option<(LinksetId, Label)>,
    rule: Option<u32>,
    reported: Vec<u32>,
}

pub(super) struct Recorder<'r> {
    tables: &'r Tables<'r>,
    log: &'r mut Log,
    notes: Notes,
    decoded: Option<Decoded>,
    /// The joined message whose segments are passing, and whether one of them has passed.
    joined: Option<(Label, Vec<u8>, bool)>,
    effects: Option<Effects>,
}

impl<'r> Recorder<'r> {
    pub(super) fn new(tables: &'r Tables<'r>, log: &'r mut Log) -> Self {
        Self { tables, log, notes: Notes::default(), decoded: None, joined: None, effects: None }
    }
}

impl BatchContext<'_> for Recorder<'_> {
    /// Each segment has the fields and the rules of its whole message, and the first has its matches.
    fn begin(&mut self, &Arrival { from, part, ref msu, .. }: &Arrival<'_>) {
        let whole = self.effects.take();
        self.effects =
            self.log.lists_effects.then(|| Effects::new(self.tables, from, msu).after(whole));
        self.notes.sent = None;
        if !matches!(part, Part::Segment { .. }) {
            self.notes = Notes::default();
            self.decoded = self.log.decodes.then(|| Decoded::of(self.tables, from, msu));
            let is_kept = self.log.decodes && matches!(part, Part::Joined(_));
            self.joined = is_kept.then(|| (msu.label, msu.data.to_vec(), false));
        } else if let Some((label, data, has_passed)) = &mut self.joined
            && std::mem::replace(has_passed, true)
        {
            // An earlier segment may have changed a location or a dialogue, and so a field.
            self.decoded = Some(Decoded::of(self.tables, from, &Msu { label: *label, data }));
        }
    }

    fn finish(&mut self, arrival: &Arrival<'_>, outcome: Outcome) {
        self.log.free_slots.push(arrival.slot);
        self.log.settled.push(Settled {
            serial: self.log.serials[usize::from(arrival.slot)],
            label: arrival.msu.label,
            verdict: self.notes.verdict(self.tables, outcome),
            decoded: self.decoded.clone(),
            effects: self.effects.take(),
        });
    }
}

impl Context for Recorder<'_> {
    fn send(&mut self, choice: Choice, label: &Label, payload: impl Payload) {
        self.notes.sent = Some((choice.linkset, *label));
        self.effects.iter_mut().for_each(|all| all.send(self.tables, choice, label, payload));
    }

    fn copy(&mut self, choice: Choice, label: &Label, data: &[u8]) {
        self.originated(1);
        self.effects.iter_mut().for_each(|all| all.send(self.tables, choice, label, data));
    }

    fn uncopied(&mut self) {
        self.effects.iter_mut().for_each(|all| all.fault(Fault::Uncopied));
    }

    fn originated(&mut self, count: usize) {
        self.effects.iter_mut().for_each(|all| all.count("originated", count));
    }

    fn note(&mut self, event: Event) {
        self.effects.iter_mut().for_each(|all| all.note(event));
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

    fn matched(&mut self, _from: LinksetId, _msu: &Msu<'_>, found: &Match) {
        if found.decides() {
            self.notes.rule = Some(found.rule);
        } else if found.reports.is_some() {
            self.notes.reported.push(found.rule);
        }
        self.effects.iter_mut().for_each(|all| all.matched(self.tables, found));
    }
}

impl Notes {
    fn verdict(&self, tables: &Tables<'_>, outcome: Outcome) -> Verdict {
        let name = |&rule: &u32| tables.policies.screen.name(rule).to_owned();
        Verdict {
            whole: outcome,
            outcome: outcome.name(),
            reason: outcome.reason().map(|reason| reason.name()),
            rule: self.rule.as_ref().map(name),
            linkset: self.sent.map(|(id, _)| tables.topology[id].name.clone()),
            to_dpc: self.sent.map(|(_, label)| label.dpc.0),
            reported: self.reported.iter().map(name).collect(),
        }
    }
}
