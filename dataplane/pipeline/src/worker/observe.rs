//! Counts each MSU in the worker's flow counters, and copies those that a trace or a record asks for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sigrelay_counters::{
    Counter, Fault, FlowCounters, FlowDirection, FlowQueue, Gauge, Outcome, Purpose, Stream,
};
use sigrelay_io::Envelope;
use sigrelay_ring as ring;
use sigrelay_tables::screen::Action;
use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};

use sigrelay_wire::sctp::Header;

use super::Core;
use crate::shared::Reader;
use crate::{
    Arrival, Match, Part, Payload, Shared, Tables, Tapped, TappedMsu, TappedPacket, Trace,
};

/// What the stages have reported of the current MSU.
#[derive(Clone, Copy, Default)]
pub(super) struct Notes {
    pub(super) purpose: Purpose,
    /// The tag of the first rule that counted it, and the rule that decided.
    counted_by: u32,
    decided_by: Option<u32>,
}

/// An MSU that has been sent, on this slot and linkset, and not yet counted.
#[derive(Clone, Copy)]
struct Departure {
    place: (u16, LinksetId),
    label: Label,
    length: usize,
}

pub(super) struct Observer {
    /// Whether anything is measured. Nothing is traced or recorded otherwise.
    counters: Option<Box<FlowCounters>>,
    /// Whether single messages are wanted in this turn.
    taps: bool,
    pub(super) notes: Notes,
    /// The last MSU sent. It waits here, to be counted in one step with its arrival.
    departure: Option<Departure>,
    queue: Arc<FlowQueue>,
    traces: Reader<Vec<Trace>>,
    tapped: ring::Sender<Tapped>,
}

impl Observer {
    pub(super) fn new(shared: &Shared, worker: usize, measures: bool) -> Self {
        Self {
            counters: measures.then(FlowCounters::new),
            taps: false,
            notes: Notes::default(),
            departure: None,
            queue: shared.flow_queues[worker].clone(),
            traces: shared.traces.reader(),
            tapped: shared.tap(),
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.counters.is_some()
    }

    pub(super) fn has_mail(&self) -> bool {
        !self.queue.empty.is_empty()
    }

    pub(super) fn note(&mut self, tables: &Tables<'_>, found: &Match) {
        if matches!(found.action, Action::Count) && !found.is_test && self.notes.counted_by == 0 {
            self.notes.counted_by = tables.policies.screen.tag(found.rule);
        }
        if self.taps && found.decides() {
            self.notes.decided_by = Some(found.rule);
        }
    }

    pub(super) fn flush(&mut self) {
        if self.taps {
            self.tapped.flush();
        }
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.counters.take().map(|last| self.queue.full.push(last));
    }
}

fn kind(tables: &Tables<'_>, linkset: LinksetId, si: Si, payload: impl Payload) -> u8 {
    match si {
        Si::SCCP => payload.octet(0),
        Si(4..) => 0,
        _ => payload.octet(
            (tables.topology[tables.topology[linkset].network].variant == Variant::Japan).into(),
        ),
    }
}

/// Keeps only what accounting needs.
fn coarse(tables: &Tables<'_>, stream: Stream) -> Stream {
    let network = tables.topology[stream.linkset].network;
    let is_accounted = tables.policies.accounts.of_origin(network, stream.opc).is_some();
    Stream {
        opc: if is_accounted { stream.opc } else { Stream::OTHER },
        dpc: if tables.topology[network].is_own(stream.dpc) { stream.dpc } else { Stream::OTHER },
        kind: 0,
        ..stream
    }
}

impl Core {
    pub(super) fn begin_observing(&mut self, tables: &Tables<'_>) {
        let observer = &mut self.observer;
        observer.taps = !observer.traces.load().is_empty() || tables.policies.accounts.has_records;
        self.ports.log.is_on =
            observer.taps && observer.traces.load().iter().any(|trace| trace.management);
        if observer.has_mail() {
            self.trade_counters();
        }
    }

    #[cold]
    fn trade_counters(&mut self) {
        let Some(mut full) =
            self.observer.queue.empty.pop().and_then(|empty| self.observer.counters.replace(empty))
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
        // The reader gives no empty counters until it has taken the last full ones.
        let _ = self.observer.queue.full.push(full);
    }

    fn tally(&mut self, tables: &Tables<'_>, stream: Stream, counts: [i64; 2]) {
        if let Some(counters) = &mut self.observer.counters
            && !counters.add(stream, counts, |fine| coarse(tables, fine))
        {
            self.count(Counter::Fault(Fault::Unmeasured));
        }
    }

    #[inline(always)]
    pub(super) fn observe_arrival(
        &mut self,
        tables: &Tables<'_>,
        &Arrival { slot, from, part, ref msu }: &Arrival<'_>,
        outcome: Outcome,
    ) {
        let Observer { counters: Some(counters), notes, departure, .. } = &mut self.observer else {
            return;
        };
        if let Some(Departure { place, label, length }) = *departure
            && (outcome, notes.counted_by, label, length)
                == (Outcome::Forwarded, 0, msu.label, msu.data.len())
            && counters.add_passage([(slot, from), place], &label, length)
        {
            return *departure = None;
        }
        let (direction, Notes { purpose, counted_by, .. }) =
            (FlowDirection::Received(outcome), *notes);
        let stream = Stream::new(
            slot,
            from,
            direction,
            &msu.label,
            kind(tables, from, msu.label.si, msu.data),
        );
        self.tally(
            tables,
            Stream { purpose, rule: counted_by, ..stream },
            [1, msu.data.len() as i64],
        );
        if self.observer.taps {
            self.tap(tables, (slot, from), direction, msu);
        }
        // A message's operation is counted with its first segment.
        self.observer.notes = match part {
            Part::Segment { is_last: false } => {
                Notes { purpose: (purpose.0, false), counted_by, decided_by: None }
            }
            _ => Notes::default(),
        };
    }

    #[inline(always)]
    pub(super) fn observe_departure(
        &mut self,
        tables: &Tables<'_>,
        (linkset, slot): (LinksetId, u16),
        direction: FlowDirection,
        label: &Label,
        payload: impl Payload,
    ) {
        if !self.observer.is_on() {
            return;
        }
        if direction == FlowDirection::Sent && label.si > Si::SCCP && !self.observer.taps {
            self.count_departure(tables);
            let departure =
                Departure { place: (slot, linkset), label: *label, length: payload.length() };
            return self.observer.departure = Some(departure);
        }
        let stream =
            Stream::new(slot, linkset, direction, label, kind(tables, linkset, label.si, payload));
        self.tally(tables, stream, [1, payload.length() as i64]);
        if self.observer.taps {
            self.tap_departure(tables, (slot, linkset), direction, *label, payload);
        }
    }

    /// Counts the departure that waits for its arrival, if one does.
    pub(super) fn count_departure(&mut self, tables: &Tables<'_>) {
        if let Some(departure) = self.observer.departure.take() {
            self.count_alone(tables, departure);
        }
    }

    #[inline(never)]
    fn count_alone(
        &mut self,
        tables: &Tables<'_>,
        Departure { place: (slot, linkset), label, length }: Departure,
    ) {
        self.tally(
            tables,
            Stream::new(slot, linkset, FlowDirection::Sent, &label, 0),
            [1, length as i64],
        );
    }

    /// An MSU that was counted as sent has been taken back from its link.
    #[cold]
    pub(super) fn observe_retrieval(
        &mut self,
        tables: &Tables<'_>,
        (linkset, slot): (LinksetId, u16),
        msu: &Msu<'_>,
    ) {
        let stream = Stream::new(
            slot,
            linkset,
            FlowDirection::Sent,
            &msu.label,
            kind(tables, linkset, msu.label.si, msu.data),
        );
        self.tally(tables, stream, [-1, -(msu.data.len() as i64)]);
    }

    /// Gives the turn's management packets to the traces that ask for them.
    #[cold]
    #[inline(never)]
    pub(super) fn tap_packets(&mut self, tables: &Tables<'_>) {
        let Self { ports, directory, observer: Observer { traces, tapped, .. }, now, .. } = self;
        let traces = traces.load().iter().filter(|trace| trace.management);
        let missed = ports.log.drain(|route, is_sent, packet| {
            let Ok(Header { source_port, destination_port, .. }) = Header::parse(packet) else {
                return;
            };
            let ends = if is_sent {
                (source_port, destination_port)
            } else {
                (destination_port, source_port)
            };
            let envelope =
                Envelope { local: route.local, remote: route.remote, udp_port: route.udp_port };
            let link = directory.find(&envelope, ends).map(|place| place.link);
            for trace in traces
                .clone()
                .filter(|trace| trace.takes_packet(tables, link, route.remote, ends.0))
            {
                let header = TappedPacket {
                    at: *now,
                    trace: trace.id,
                    link,
                    ends: [route.local, route.remote],
                    is_sent,
                };
                if !(tapped.is_half_empty() && tapped.push(Tapped::Packet(header), packet)) {
                    trace.missed.fetch_add(1, Relaxed);
                }
            }
        });
        traces.for_each(|trace| _ = trace.missed.fetch_add(missed, Relaxed));
    }

    #[cold]
    #[inline(never)]
    fn tap_departure(
        &mut self,
        tables: &Tables<'_>,
        place: (u16, LinksetId),
        direction: FlowDirection,
        label: Label,
        payload: impl Payload,
    ) {
        let mut scratch = std::mem::take(&mut self.scratch);
        if let Some(data) =
            scratch.get_mut(..payload.length()).filter(|_| !self.observer.traces.load().is_empty())
        {
            payload.write(data);
            self.tap(tables, place, direction, &Msu { label, data });
        }
        self.scratch = scratch;
    }

    #[cold]
    #[inline(never)]
    fn tap(
        &mut self,
        tables: &Tables<'_>,
        (slot, linkset): (u16, LinksetId),
        direction: FlowDirection,
        msu: &Msu<'_>,
    ) {
        let link: LinkId = self.links[usize::from(slot)].adaptation.link;
        let Observer { traces, tapped, notes, .. } = &mut self.observer;
        let rule = notes.decided_by.filter(|_| matches!(direction, FlowDirection::Received(_)));
        let name = rule.map_or("", |rule| tables.policies.screen.name(rule)).as_bytes();
        let header = TappedMsu {
            at: self.now,
            trace: None,
            link,
            linkset,
            direction,
            label: msu.label,
            name_length: name.len(),
        };
        let push = |ring: &mut ring::Sender<Tapped>, trace| {
            ring.push_with(
                Tapped::Msu(TappedMsu { trace, ..header }),
                name.len() + msu.data.len(),
                |out| {
                    out[..name.len()].copy_from_slice(name);
                    out[name.len()..].copy_from_slice(msu.data);
                },
            )
        };
        for trace in traces
            .load()
            .iter()
            .filter(|trace| trace.takes(tables, (link, linkset), direction, msu))
        {
            // Half of the ring is kept for the records.
            if !(tapped.is_half_empty() && push(tapped, Some(trace.id))) {
                trace.missed.fetch_add(1, Relaxed);
            }
        }
        let is_recorded =
            matches!(direction, FlowDirection::Received(Outcome::Forwarded | Outcome::Consumed))
                && crate::accounts(tables, linkset, &msu.label)
                    .into_iter()
                    .flatten()
                    .any(|account| account.records);
        if is_recorded && !push(tapped, None) {
            self.count(Counter::Fault(Fault::UnrecordedMessage));
        }
    }
}
