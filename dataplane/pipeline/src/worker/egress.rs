//! From a linkset to a link's send buffer: across workers, through a queue, or to every link.

use std::hint::cold_path;

use sigrelay_counters::{Counter, FlowDirection, Reason};
use sigrelay_sctp::SendError;
use sigrelay_tables::{Choice, LinksetId, MAX_MEMBERS, Service};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Context};
use sigrelay_wire::mtp3::{Label, Msu, Si, Sls};

use super::congestion::priority;
use super::diversion::Wait;
use super::link::Urgency;
use super::linkset::Member;
use super::{Core, Routed};
use crate::{Notice, Payload, Tables};

impl Routed {
    pub(super) fn new(choice: Choice, wait: Wait, label: &Label) -> Self {
        let wait = if choice.is_held() { wait } else { Wait::Not };
        Self {
            linkset: choice.linkset,
            share: choice.share,
            wait,
            basis: choice.basis(),
            label: *label,
        }
    }
}

impl Core {
    #[inline(always)]
    pub(super) fn dispatch(
        &mut self,
        tables: &Tables<'_>,
        choice: Choice,
        label: &Label,
        payload: impl Payload,
    ) {
        if self.write_in_place(tables, choice, label, payload).is_none() {
            cold_path();
            self.dispatch_otherwise(tables, Routed::new(choice, Wait::AsNew, label), payload)
        }
    }

    /// Writes an MSU straight into its link's buffer, if nothing stands in its way.
    #[inline(always)]
    fn write_in_place(
        &mut self,
        tables: &Tables<'_>,
        choice: Choice,
        label: &Label,
        payload: impl Payload,
    ) -> Option<()> {
        let own =
            self.linksets.get(choice.linkset.index())?.as_ref().filter(|_| !choice.is_held())?;
        let &Member { slot, ref preamble, .. } = own.members.get(own.lanes.member(choice.share))?;
        let link = self.links.get_mut(usize::from(slot))?;
        if let Some(level2) = &mut link.level2 {
            level2.admit((&link.congestion, 0), &{ *label }, payload).ok()?;
        } else {
            link.congestion.admits_any(link.association.queued()).then_some(())?;
            let (stream, data) = (link.stream(label.sls.0), payload.length());
            let out = link.association.send_in_place(
                stream,
                m3ua::PPID,
                preamble.message_length(data),
            )?;
            payload.write(preamble.emit(label, data, out));
        }
        link.touch(slot, &mut self.dirty);
        self.observe_departure(tables, (choice.linkset, slot), FlowDirection::Sent, label, payload);
        Some(())
    }

    pub(super) fn deliver(&mut self, tables: &Tables<'_>, header: Routed, payload: impl Payload) {
        match header.wait {
            Wait::Not => self.dispatch(
                tables,
                Choice::of(header.linkset, Sls(header.share)).on_basis(header.basis),
                &header.label,
                payload,
            ),
            _ => self.dispatch_otherwise(tables, header, payload),
        }
    }

    #[inline(never)]
    fn dispatch_otherwise(&mut self, tables: &Tables<'_>, header: Routed, payload: impl Payload) {
        let Some(own) = &self.linksets[header.linkset.index()] else {
            return self.hand_over(tables, header, payload);
        };
        if header.wait != Wait::Not {
            if !self.divert(tables, header, payload) {
                self.deliver(tables, Routed { wait: Wait::Not, ..header }, payload);
            }
        } else if let Some(&member) = own.members.get(own.lanes.member(header.share)) {
            // Its association may have ended in this very burst, before the lanes have moved.
            if !self.enqueue(tables, header.linkset, member, &header.label, payload) {
                self.hold(tables, header, payload);
            }
        } else {
            self.dispatch_without_lane(tables, header, payload);
        }
    }

    fn write(
        &mut self,
        Member { slot, context, .. }: Member,
        (label, priority): (&Label, u8),
        payload: impl Payload,
    ) -> Result<(), SendError> {
        let link = &mut self.links[usize::from(slot)];
        if let Some(level2) = &mut link.level2 {
            level2.admit((&link.congestion, priority), label, payload)
        } else if link.congestion.admits(link.association.queued(), priority) {
            let (stream, data) = (link.stream(label.sls.0), payload.length());
            let length = context.message_length(data);
            link.association.send_with(stream, m3ua::PPID, length, &mut self.scratch, |out| {
                payload.write(context.emit(label, data, out))
            })
        } else {
            Err(SendError::Full)
        }
    }

    /// Returns false, with the MSU not accounted for, if the association takes no more.
    fn enqueue(
        &mut self,
        tables: &Tables<'_>,
        linkset: LinksetId,
        member: Member,
        label: &Label,
        payload: impl Payload,
    ) -> bool {
        let slot = member.slot;
        match self.write(member, (label, priority(tables.topology, linkset, label)), payload) {
            Ok(()) => {
                self.touch(slot);
                self.observe_departure(
                    tables,
                    (linkset, slot),
                    FlowDirection::Sent,
                    label,
                    payload,
                );
            }
            Err(SendError::Full) => self.discard(tables, (linkset, slot), *label, payload),
            Err(SendError::Invalid) => self.count(Counter::Dropped(Reason::TooLong)),
            Err(SendError::NotEstablished) => return false,
        }
        true
    }

    /// The slow path returns a few of the SCCP messages that this node has relayed or sent.
    #[inline(never)]
    fn discard(
        &mut self,
        tables: &Tables<'_>,
        (linkset, slot): (LinksetId, u16),
        label: Label,
        payload: impl Payload,
    ) {
        self.count(Counter::Dropped(Reason::Congestion));
        self.observe_departure(tables, (linkset, slot), FlowDirection::Discarded, &label, payload);
        let linkset = &tables.topology[linkset];
        if label.si == Si::SCCP && label.opc == linkset.local {
            let (adaptation, network) =
                (&mut self.links[usize::from(slot)].adaptation, linkset.network);
            adaptation.punt(
                &mut self.punts,
                self.now,
                Urgency::Advice,
                Notice::Discarded { network, label },
                payload,
            );
        }
    }

    fn hand_over(&mut self, tables: &Tables<'_>, header: Routed, payload: impl Payload) {
        let outbox = self.outboxes[tables.topology[header.linkset].worker].as_mut();
        let write = |out: &mut [u8]| payload.write(out);
        let pushed = outbox.is_some_and(|to| to.msus.push_with(header, payload.length(), write));
        self.count(if pushed { Counter::Enqueued } else { Counter::Dropped(Reason::RingFull) });
    }

    /// Takes MSUs from another worker's ring.
    #[inline(never)]
    pub(super) fn take_routed<'p>(
        &mut self,
        tables: &Tables<'_>,
        msus: impl Iterator<Item = (Routed, &'p [u8])>,
    ) {
        for (header, data) in msus {
            self.count(Counter::Dequeued);
            self.minding_gaps(
                tables,
                header.linkset,
                &Msu { label: header.label, data },
                #[inline(always)]
                |core| core.take_one(tables, header, data),
            );
        }
    }

    pub(super) fn take_one(&mut self, tables: &Tables<'_>, header: Routed, data: &[u8]) {
        match &self.linksets[header.linkset.index()] {
            // It lost its last link while this was on its way.
            Some(own) if own.service != Service::Up => {
                self.reroute(tables, header.linkset, &Msu { label: header.label, data });
            }
            _ => self.deliver(tables, header, data),
        }
    }

    #[cold]
    fn hold(&mut self, tables: &Tables<'_>, header: Routed, payload: impl Payload) {
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return };
        let pushed = own.queue.push(tables.topology, header, Time::ZERO, payload);
        let first = own.members.first().map(|member| member.slot);
        if own.queue.congestion.review(own.queue.filled()) {
            self.publish(tables, header.linkset);
        }
        if let (false, Some(slot)) = (pushed, first) {
            let place = (header.linkset, slot);
            self.observe_departure(
                tables,
                place,
                FlowDirection::Overflowed,
                &header.label,
                payload,
            );
        }
        self.count(if pushed { Counter::Enqueued } else { Counter::Dropped(Reason::Congestion) });
    }

    #[cold]
    fn dispatch_without_lane(
        &mut self,
        tables: &Tables<'_>,
        header: Routed,
        payload: impl Payload,
    ) {
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return };
        if !own.serving.broadcast || own.carrying.is_empty() {
            return self.hold(tables, header, payload);
        }
        // RFC 4666 4.3.4.3: the first message of each flow after an ASP joins is tagged.
        let ((last, untagged), flow) = (&mut own.correlation, 1 << (header.label.sls.0 & 15));
        let correlation = (*untagged & flow != 0).then(|| {
            (*last, *untagged) = (last.wrapping_add(1), *untagged & !flow);
            *last
        });
        let copies: [_; MAX_MEMBERS] =
            std::array::from_fn(|at| own.carrying.contains(at).then(|| own.members[at]));
        self.counters.add(Counter::Originated, own.carrying.len() as u64 - 1);
        for member in copies.into_iter().flatten() {
            let context = Context { correlation, ..member.context };
            if !self.enqueue(
                tables,
                header.linkset,
                Member { context, ..member },
                &header.label,
                payload,
            ) {
                self.count(Counter::Dropped(Reason::Unavailable));
            }
        }
    }
}
