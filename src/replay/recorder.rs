//! The stages' context in a replay: it records what they do with each MSU.

use sigrelay_counters::{Fault, Outcome, Reason};
use sigrelay_firewall::Decoded;
use sigrelay_pipeline::{
    Arrival, BatchContext, Context, Event, Match, Payload, Released, Segments, Tables,
};
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_time::Time;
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
    /// It is lent out while segments are released.
    segments: Option<&'r mut Segments>,
    notes: Notes,
    decoded: Option<Decoded>,
    effects: Option<Effects>,
}

impl<'r> Recorder<'r> {
    pub(super) fn new(
        tables: &'r Tables<'r>,
        log: &'r mut Log,
        segments: &'r mut Segments,
    ) -> Self {
        Self {
            tables,
            log,
            segments: Some(segments),
            notes: Notes::default(),
            decoded: None,
            effects: None,
        }
    }

    /// Gives up the segments that have waited too long by then.
    pub(super) fn expire(&mut self, then: Time) {
        let (tables, Some(segments)) = (self.tables, self.segments.take()) else { return };
        if then >= segments.due() {
            segments.expire(tables, then, &mut |released| self.carry(released));
        }
        self.segments = Some(segments);
    }

    /// Gives the segments of one message the matches that were made as the first was released.
    fn carry(&mut self, released: Released<'_>) {
        let (arrival, tables) = (released.arrival, self.tables);
        let earlier = Notes { sent: None, ..std::mem::take(&mut self.notes) };
        self.start(&arrival, &released.whole().unwrap_or(arrival.msu));
        if released.follows() {
            self.notes = earlier;
        }
        let outcome = released.process(tables, self);
        self.finish(&arrival, outcome);
    }

    fn start(&mut self, Arrival { from, msu, .. }: &Arrival<'_>, whole: &Msu<'_>) {
        self.notes = Notes::default();
        self.decoded = self.log.decodes.then(|| Decoded::of(self.tables, *from, whole));
        self.effects = self.log.lists_effects.then(|| Effects::new(self.tables, *from, msu));
    }
}

impl BatchContext<'_> for Recorder<'_> {
    fn begin(&mut self, arrival: &Arrival<'_>) {
        self.start(arrival, &arrival.msu);
    }

    fn finish(&mut self, arrival: &Arrival<'_>, outcome: Outcome) {
        self.log.free_slots.push(arrival.slot);
        self.log.settled.push(Settled {
            serial: self.log.serials[usize::from(arrival.slot)],
            label: arrival.msu.label,
            verdict: self.notes.verdict(self.tables, outcome),
            decoded: self.decoded.take(),
            effects: self.effects.take(),
        });
    }

    fn hold(&mut self, arrival: &Arrival<'_>) {
        let (tables, Some(segments)) = (self.tables, self.segments.take()) else { return };
        segments.take(tables, arrival, &mut |released| self.carry(released));
        self.segments = Some(segments);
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
