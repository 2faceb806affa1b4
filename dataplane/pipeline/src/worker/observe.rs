//! Counts each MSU on the worker's sheet, and copies those that a trace or a record asks for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sigrelay_tables::screen::Action;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};

use super::Core;
use super::ingress::Arrival;
use crate::meter::{Desk, Gauge, Purpose, Sheet, Stream, Way};
use crate::shared::Reader;
use crate::{Counter, Fault, Finding, Outcome, Payload, Shared, Stages, Tapped, Trace, ring};

pub(super) struct Observer {
    /// Whether anything is measured. Nothing is traced or recorded otherwise.
    sheet: Option<Box<Sheet>>,
    /// Whether single messages are wanted in this turn.
    taps: bool,
    /// What the rules have made of the MSU in hand: the tag of the first that counted it, and the one that decided.
    pub(super) counted_by: u32,
    decided_by: Option<u32>,
    desk: Arc<Desk>,
    traces: Reader<Vec<Trace>>,
    tapped: ring::Sender<Tapped>,
}

impl Observer {
    pub(super) fn new(shared: &Shared, worker: usize, measures: bool) -> Self {
        Self {
            sheet: measures.then(Sheet::new),
            taps: false,
            counted_by: 0,
            decided_by: None,
            desk: shared.desks[worker].clone(),
            traces: shared.traces.reader(),
            tapped: shared.tap(),
        }
    }

    #[inline(always)]
    pub(super) fn is_on(&self) -> bool {
        self.sheet.is_some()
    }

    pub(super) fn has_mail(&self) -> bool {
        !self.desk.empty.is_empty()
    }

    #[inline(always)]
    pub(super) fn note(&mut self, stages: &Stages<'_>, finding: &Finding) {
        if matches!(finding.action, Action::Count) && !finding.is_test && self.counted_by == 0 {
            self.counted_by = stages.screen.deed(finding.rule).tag();
        }
        if self.taps && finding.decides() {
            self.decided_by = Some(finding.rule);
        }
    }

    #[inline]
    pub(super) fn flush(&mut self) {
        if self.taps {
            self.tapped.flush();
        }
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.sheet.take().map(|last| self.desk.full.push(last));
    }
}

#[inline(always)]
fn kind(stages: &Stages<'_>, linkset: LinksetId, si: Si, payload: impl Payload) -> u8 {
    match si {
        Si::SCCP => payload.octet(0),
        Si(4..) => 0,
        _ => payload.octet(
            (stages.topology[stages.topology[linkset].network].variant == Variant::Japan).into(),
        ),
    }
}

/// Keeps only what accounting needs.
fn coarse(stages: &Stages<'_>, stream: Stream) -> Stream {
    let network = stages.topology[stream.linkset].network;
    let is_accounted = stages.screen.settings.accounts.of_origin(network, stream.opc).is_some();
    Stream {
        opc: if is_accounted { stream.opc } else { Stream::OTHER },
        dpc: if stages.topology[network].is_own(stream.dpc) { stream.dpc } else { Stream::OTHER },
        kind: 0,
        ..stream
    }
}

impl Core {
    #[inline]
    pub(super) fn begin_observing(&mut self, stages: &Stages<'_>) {
        let observer = &mut self.observer;
        observer.taps =
            !observer.traces.load().is_empty() || stages.screen.settings.accounts.has_records;
        if observer.has_mail() {
            self.trade_sheets();
        }
    }

    #[cold]
    fn trade_sheets(&mut self) {
        let Some(mut full) =
            self.observer.desk.empty.pop().and_then(|empty| self.observer.sheet.replace(empty))
        else {
            return;
        };
        full.gauges.clear();
        full.gauges.extend(self.links.iter_mut().map(|link| Gauge {
            link: link.adaptation.link,
            round_trip: link.association.round_trip(),
            retransmissions: link.association.progress().retransmissions,
            unlabelled: std::mem::take(&mut link.adaptation.unlabelled),
        }));
        // The reader gives no empty sheet until it has taken the last full one.
        let _ = self.observer.desk.full.push(full);
    }

    #[inline(always)]
    fn tally(&mut self, stages: &Stages<'_>, stream: Stream, counts: [i64; 2]) {
        if let Some(sheet) = &mut self.observer.sheet
            && !sheet.add(stream, counts, |fine| coarse(stages, fine))
        {
            self.count(Counter::Fault(Fault::Unmeasured));
        }
    }

    /// `purpose` is asked only of an SCCP message, and only where there are accounts.
    #[inline(always)]
    pub(super) fn observe_arrival(
        &mut self,
        stages: &Stages<'_>,
        &Arrival { slot, from, ref msu }: &Arrival<'_>,
        outcome: Outcome,
        purpose: impl FnOnce() -> Purpose,
    ) {
        if !self.observer.is_on() {
            return;
        }
        let (way, si) = (Way::Received(outcome), msu.label.si);
        let mut stream = Stream::new(slot, from, way, &msu.label, kind(stages, from, si, msu.data));
        stream.rule = std::mem::take(&mut self.observer.counted_by);
        if si == Si::SCCP && !stages.screen.settings.accounts.all.is_empty() {
            stream.purpose = purpose();
        }
        self.tally(stages, stream, [1, msu.data.len() as i64]);
        if self.observer.taps {
            self.tap(stages, (slot, from), way, msu);
        }
    }

    #[inline(always)]
    pub(super) fn observe_departure(
        &mut self,
        stages: &Stages<'_>,
        (linkset, slot): (LinksetId, u16),
        way: Way,
        label: &Label,
        payload: impl Payload,
    ) {
        if !self.observer.is_on() {
            return;
        }
        let stream =
            Stream::new(slot, linkset, way, label, kind(stages, linkset, label.si, payload));
        self.tally(stages, stream, [1, payload.length() as i64]);
        if self.observer.taps {
            self.tap_departure(stages, (slot, linkset), way, *label, payload);
        }
    }

    /// Both of those, for an MSU of a user other than SCCP that has gone on as it came.
    #[inline(always)]
    pub(super) fn observe_passage(
        &mut self,
        stages: &Stages<'_>,
        arrival: &Arrival<'_>,
        to: (LinksetId, u16),
    ) {
        let (Observer { sheet: Some(sheet), taps, .. }, Msu { label, data }) =
            (&mut self.observer, &arrival.msu)
        else {
            return;
        };
        if *taps
            || !sheet.add_passage([(arrival.slot, arrival.from), (to.1, to.0)], label, data.len())
        {
            self.observe_each_end(stages, arrival, to);
        }
    }

    #[cold]
    #[inline(never)]
    fn observe_each_end(
        &mut self,
        stages: &Stages<'_>,
        arrival: &Arrival<'_>,
        to: (LinksetId, u16),
    ) {
        self.observe_departure(stages, to, Way::Sent, &arrival.msu.label, arrival.msu.data);
        self.observe_arrival(stages, arrival, Outcome::Forwarded, Purpose::default);
    }

    /// An MSU that was counted as sent has been taken back from its link.
    #[cold]
    pub(super) fn observe_retrieval(
        &mut self,
        stages: &Stages<'_>,
        (linkset, slot): (LinksetId, u16),
        msu: &Msu<'_>,
    ) {
        let stream = Stream::new(
            slot,
            linkset,
            Way::Sent,
            &msu.label,
            kind(stages, linkset, msu.label.si, msu.data),
        );
        self.tally(stages, stream, [-1, -(msu.data.len() as i64)]);
    }

    #[cold]
    #[inline(never)]
    fn tap_departure(
        &mut self,
        stages: &Stages<'_>,
        place: (u16, LinksetId),
        way: Way,
        label: Label,
        payload: impl Payload,
    ) {
        let mut scratch = std::mem::take(&mut self.scratch);
        if let Some(data) =
            scratch.get_mut(..payload.length()).filter(|_| !self.observer.traces.load().is_empty())
        {
            payload.write(data);
            self.tap(stages, place, way, &Msu { label, data });
        }
        self.scratch = scratch;
    }

    #[cold]
    #[inline(never)]
    fn tap(
        &mut self,
        stages: &Stages<'_>,
        (slot, linkset): (u16, LinksetId),
        way: Way,
        msu: &Msu<'_>,
    ) {
        let link: LinkId = self.links[usize::from(slot)].adaptation.link;
        let Observer { traces, tapped, decided_by, .. } = &mut self.observer;
        let rule = decided_by.take_if(|_| matches!(way, Way::Received(_)));
        let name = rule.map_or("", |rule| stages.screen.name(rule)).as_bytes();
        let header = Tapped {
            at: self.now,
            trace: None,
            link,
            linkset,
            way,
            label: msu.label,
            name_length: name.len(),
        };
        let push = |ring: &mut ring::Sender<Tapped>, trace| {
            ring.push_with(Tapped { trace, ..header }, name.len() + msu.data.len(), |out| {
                out[..name.len()].copy_from_slice(name);
                out[name.len()..].copy_from_slice(msu.data);
            })
        };
        for trace in traces.load().iter().filter(|trace| trace.takes(stages, link, linkset, msu)) {
            // Half of the ring is kept for the records.
            if !(tapped.is_half_empty() && push(tapped, Some(trace.id))) {
                trace.missed.fetch_add(1, Relaxed);
            }
        }
        let is_recorded = matches!(way, Way::Received(Outcome::Forwarded | Outcome::Consumed))
            && stages
                .accounts(linkset, &msu.label)
                .into_iter()
                .flatten()
                .any(|account| account.records);
        if is_recorded && !push(tapped, None) {
            self.count(Counter::Fault(Fault::UnrecordedMessage));
        }
    }
}
