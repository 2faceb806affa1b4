//! From one link's messages to MSUs, or to punts.

use std::hint::cold_path;

use sigrelay_counters::{Counter, Counters, Fault, Reason};
use sigrelay_ring as ring;
use sigrelay_sctp::Message;
use sigrelay_tables::{Flow, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Context, ErrorCode, Kind};
use sigrelay_wire::sua;

use super::level2::Level2;
use super::link::{Adaptation, Urgency};
use crate::{Arrival, Notice, Punt};

/// How much of a refused message an error's diagnostic holds.
const QUOTED: usize = 40;

/// RFC 4666 7.1 allows zero, and some peers forget the byte order.
fn is_of(protocol: u32, message: &Message<'_>) -> bool {
    [protocol, 0, protocol.swap_bytes()].contains(&message.ppid)
}

/// Reads one link's messages as SCTP delivers them.
pub(super) struct Reader<'a> {
    pub(super) slot: u16,
    pub(super) adaptation: &'a mut Adaptation,
    pub(super) level2: Option<&'a mut Level2>,
    pub(super) punts: &'a mut ring::Sender<Punt>,
    pub(super) counters: &'a Counters,
    pub(super) now: Time,
    /// The context of the last DATA message that was accepted, and its linkset.
    pub(super) known: Option<(Context, LinksetId)>,
}

impl Reader<'_> {
    #[inline(always)]
    pub(super) fn read<'p>(&mut self, message: Message<'p>, keep: impl FnOnce(Arrival<'p>)) {
        // If this were joined with the general case, the label would pass through memory, in pieces
        // that stall its copy.
        if message.ppid == m3ua::PPID
            && let Some(m3ua::Data { context, msu }) = m3ua::Data::parse_usual(message.payload)
            && let Some(from) = self.linkset_for(context)
        {
            self.adaptation.silence = 0;
            return keep(Arrival::new(self.slot, from, msu));
        }
        if let Some(level2) = &mut self.level2 {
            if let Some(msu) = level2.read(self.now, message, self.counters) {
                keep(Arrival::new(self.slot, level2.linkset, msu));
            }
            return;
        }
        cold_path();
        self.adaptation.silence = 0;
        self.read_adapted(message.stream, message.ppid, message.payload, keep);
    }

    #[inline(always)]
    fn linkset_for(&mut self, context: Context) -> Option<LinksetId> {
        if self.known.is_none_or(|(known, _)| known != context) {
            let from = self
                .adaptation
                .linkset_for(&context)
                .ok()
                .filter(|_| self.adaptation.ppid == m3ua::PPID)?;
            self.known = Some((context, from));
        }
        self.known.map(|(_, from)| from)
    }

    #[inline(never)]
    fn read_adapted<'p>(
        &mut self,
        stream: u16,
        ppid: u32,
        payload: &'p [u8],
        keep: impl FnOnce(Arrival<'p>),
    ) {
        let message = Message { stream, ppid, payload };
        if self.adaptation.ppid == sua::PPID
            || !is_of(m3ua::PPID, &message)
            || Kind::claimed(message.payload) != Some(Kind::Data)
        {
            return self.read_other(message);
        }
        let data = m3ua::Data::parse(message.payload).map_err(|code| (Reason::MalformedM3ua, code));
        match data.and_then(|data| Ok((self.adaptation.linkset_for(&data.context)?, data.msu))) {
            Ok((from, msu)) => {
                keep(Arrival::new(self.slot, from, msu));
            }
            Err((reason, code)) => self.refuse(message.payload, reason, code),
        }
    }

    fn read_application(&mut self, message: &[u8]) {
        let context = sua::routing_context(message).map_err(|code| (Reason::MalformedM3ua, code));
        let from = context.and_then(|routing_context| {
            self.adaptation.linkset_for(&Context { routing_context, ..Context::default() })
        });
        let from = match from {
            Ok(from) => from,
            Err((reason, code)) => return self.refuse(message, reason, code),
        };
        let taken = self.adaptation.punt(
            self.punts,
            self.now,
            Urgency::Traffic,
            Notice::Application { from },
            message,
        );
        if !taken && let Some((reference, _)) = sua::destination_reference(message) {
            self.adaptation.gaps.mark(Flow::FromAsp(self.adaptation.link, reference));
        }
        self.adaptation.count_unlabelled(false, message);
        self.counters.add(Counter::Received, 1);
        self.counters
            .add(if taken { Counter::Consumed } else { Counter::Dropped(Reason::SlowPathBusy) }, 1);
    }

    #[cold]
    fn read_other(&mut self, message: Message<'_>) {
        let urgency = match Kind::claimed(message.payload) {
            _ if !is_of(self.adaptation.ppid, &message) => {
                return self.counters.add(Counter::Fault(Fault::WrongProtocol), 1);
            }
            _ if self.adaptation.ppid == sua::PPID && sua::is_traffic(message.payload) => {
                return self.read_application(message.payload);
            }
            Some(kind) if kind.is_maintenance() => Urgency::Maintenance,
            _ => Urgency::Management,
        };
        let notice = Notice::Message { stream: message.stream };
        if !self.adaptation.punt(self.punts, self.now, urgency, notice, message.payload) {
            self.counters.add(Counter::Fault(Fault::PuntLimited), 1);
        }
    }

    #[cold]
    fn refuse(&mut self, message: &[u8], reason: Reason, code: ErrorCode) {
        self.adaptation.count_unlabelled(false, message);
        self.counters.add(Counter::Received, 1);
        self.counters.add(Counter::Dropped(reason), 1);
        let context = m3ua::Data::parse(message).map(|data| data.context).unwrap_or_default();
        let quoted = &message[..message.len().min(QUOTED)];
        self.adaptation.punt(
            self.punts,
            self.now,
            Urgency::Advice,
            Notice::Refused { code, context },
            quoted,
        );
    }
}
