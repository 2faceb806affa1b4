//! Putting the segments of a datagram together (Q.714 4.1.1.2).

use std::collections::BTreeMap;

use sigrelay_counters::Fault;
use sigrelay_pipeline::Origin;
use sigrelay_tables::NetworkId;
use sigrelay_wire::mtp3::{Label, PointCode};
use sigrelay_wire::sccp::{self, ReturnCause, Unitdata};

use super::Timer;
use super::connectionless::datagram;
use super::connectionless::give_back;
use super::routing::Routing;
use super::{Datagram, Indication, SubsystemId};
use crate::context::Context;

/// The user, the OPC, the calling address and the segmentation reference.
type Key = (SubsystemId, PointCode, Vec<u8>, u32);

struct Reassembly {
    key: Key,
    network: NetworkId,
    label: Label,
    /// The first segment, to be returned.
    first: Vec<u8>,
    /// `None` once it has failed, so that its other segments bring no further returns.
    so_far: Option<Datagram>,
    remaining: u8,
    most: usize,
}

#[derive(Default)]
pub(super) struct Reassemblies {
    numbers: BTreeMap<Key, u64>,
    all: BTreeMap<u64, Reassembly>,
    last_number: u64,
}

impl Reassemblies {
    pub(super) fn reassemble(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        user: SubsystemId,
        origin: &Origin<'_>,
        message: &Unitdata<'_>,
    ) {
        let Some(segment) = message.segment() else { return };
        let key = (user, origin.label.opc, message.calling.to_vec(), segment.reference);
        let table = &mut *self;
        let known =
            table.numbers.get(&key).and_then(|&number| Some((number, table.all.get_mut(&number)?)));
        let Some((number, own)) = known else {
            return self.begin_reassembly(cx, routing, key, origin, message);
        };
        match &mut own.so_far {
            None if segment.first => {
                self.end_reassembly(cx, number);
                self.begin_reassembly(cx, routing, key, origin, message);
            }
            None => cx.count(Fault::ReassemblyFailed),
            Some(_) if segment.first => {
                own.so_far = None;
                self.fail_segment(cx, routing, origin, message, ReturnCause::MESSAGE_TRANSPORT);
            }
            Some(whole) => {
                whole.return_on_error |= message.wants_return();
                whole.data.extend_from_slice(message.data);
                if segment.remaining + 1 != own.remaining || whole.data.len() > own.most {
                    return self.fail_reassembly(
                        cx,
                        routing,
                        number,
                        ReturnCause::MESSAGE_TRANSPORT,
                    );
                }
                own.remaining = segment.remaining;
                if whole.data.len() > Unitdata::LONGEST_DATA {
                    self.fail_reassembly(cx, routing, number, ReturnCause::CANNOT_REASSEMBLE);
                } else if let Some(whole) = own.so_far.take_if(|_| segment.remaining == 0) {
                    self.end_reassembly(cx, number);
                    routing.subsystems.indicate(user, Indication::Unitdata(whole));
                }
            }
        }
    }

    /// If the segment is not a first one, the reassembly begins as already failed.
    fn begin_reassembly(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        key: Key,
        origin: &Origin<'_>,
        message: &Unitdata<'_>,
    ) {
        let (Some(segment), limits) = (message.segment(), &cx.topology.sccp) else {
            return;
        };
        let (table, wait) = (&mut *self, limits.timers.reassembly);
        if limits.reassemblies == 0 {
            return self.fail_segment(cx, routing, origin, message, ReturnCause::CANNOT_REASSEMBLE);
        }
        if table.all.len() >= limits.reassemblies {
            // Q.714 4.1.1.2.3.4. The later segments of that message need no answer of their own.
            let cause = ReturnCause::NETWORK_CONGESTION;
            return if segment.first {
                self.fail_segment(cx, routing, origin, message, cause)
            } else {
                cx.count(Fault::ReassemblyFailed)
            };
        }
        table.last_number += 1;
        // Unknown options could be of any length.
        let first = Unitdata { options: &segment.parameter(), ..*message }
            .to_vec()
            .filter(|_| segment.first);
        let number = table.last_number;
        table.numbers.insert(key.clone(), number);
        let reassembly = Reassembly {
            key,
            network: origin.network,
            label: origin.label,
            so_far: segment.first.then(|| datagram(&origin.label, message)),
            first: first.unwrap_or_default(),
            remaining: segment.remaining,
            most: message.data.len() * (usize::from(segment.remaining) + 1),
        };
        table.all.insert(number, reassembly);
        cx.start(Timer::Reassembly(number), wait);
        if !segment.first {
            self.fail_segment(cx, routing, origin, message, ReturnCause::MESSAGE_TRANSPORT);
        }
    }

    fn fail_segment(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        origin: &Origin<'_>,
        message: &Unitdata<'_>,
        cause: ReturnCause,
    ) {
        cx.count(Fault::ReassemblyFailed);
        if message.wants_return() {
            give_back(cx, routing, origin, *message, cause);
        }
    }

    fn fail_reassembly(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        number: u64,
        cause: ReturnCause,
    ) {
        let Some(own) = self.all.get_mut(&number) else { return };
        let Some(whole) = own.so_far.take() else { return };
        let (origin, first) = (Origin::own(own.network, own.label), std::mem::take(&mut own.first));
        cx.count(Fault::ReassemblyFailed);
        if let Ok(sccp::Message::Unitdata(first)) =
            sccp::Message::parse(cx.topology[origin.network].variant, &first)
            && whole.return_on_error
        {
            give_back(cx, routing, &origin, first, cause);
        }
    }

    pub(super) fn on_reassembly_timeout(
        &mut self,
        cx: &mut Context,
        routing: &mut Routing,
        number: u64,
    ) {
        self.fail_reassembly(cx, routing, number, ReturnCause::MESSAGE_TRANSPORT);
        self.end_reassembly(cx, number);
    }

    fn end_reassembly(&mut self, cx: &mut Context, number: u64) {
        cx.timers.stop(Timer::Reassembly(number));
        let table = &mut *self;
        table.all.remove(&number).map(|ended| table.numbers.remove(&ended.key));
    }
}
