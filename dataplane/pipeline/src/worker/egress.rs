//! From a linkset to a link's send buffer: across workers, through a queue, or to every link.

use std::hint::cold_path;

use sigrelay_sctp::SendError;
use sigrelay_tables::{Choice, LinksetId, MAX_MEMBERS, Service};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Context, Data};
use sigrelay_wire::mtp3::{Label, Msu, Si, Sls};

use super::diversion::Wait;
use super::ingress::Arrival;
use super::link::Urgency;
use super::linkset::Member;
use super::{Core, Routed};
use crate::{Counter, Notice, Outcome, Payload, Purpose, Reason, Stages, Way};

impl Routed {
    #[inline(always)]
    pub(super) fn new(choice: Choice, wait: Wait, label: &Label) -> Self {
        let wait = if choice.held { wait } else { Wait::Not };
        Self {
            linkset: choice.linkset,
            share: choice.share,
            wait,
            basis: choice.basis,
            label: *label,
        }
    }
}

impl Core {
    #[inline(always)]
    pub(super) fn dispatch(
        &mut self,
        stages: &Stages<'_>,
        choice: Choice,
        label: &Label,
        payload: impl Payload,
    ) {
        match self.write_at_once(choice, label, payload) {
            Some(slot) => {
                self.observe_departure(stages, (choice.linkset, slot), Way::Sent, label, payload)
            }
            None => {
                cold_path();
                self.dispatch_otherwise(stages, Routed::new(choice, Wait::AsNew, label), payload)
            }
        }
    }

    /// Queues an MSU on its link and returns the slot, if nothing stands in its way. Otherwise it does nothing.
    #[inline(always)]
    fn write_at_once(
        &mut self,
        choice: Choice,
        label: &Label,
        payload: impl Payload,
    ) -> Option<u16> {
        let own = self.linksets.get(choice.linkset.index())?.as_ref().filter(|_| !choice.held)?;
        let &Member { slot, ref context } = own.members.get(own.lanes.member(choice.share))?;
        let link = self.links.get_mut(usize::from(slot))?;
        if let Some(level2) = &mut link.level2 {
            level2.admit(&link.congestion, label, payload).ok()?;
        } else {
            let context = context
                .usual()
                .filter(|_| link.congestion.admits_any(link.association.queued()))?;
            let (stream, data) = (link.stream(label.sls.0), payload.length());
            let out =
                link.association.send_in_place(stream, m3ua::PPID, Data::usual_length(data))?;
            payload.write(Data::emit_usual(context, label, data, out));
        }
        link.touch(slot, &mut self.dirty);
        Some(slot)
    }

    /// Sends on an MSU in transit, if nothing stands in its way. Otherwise it does nothing.
    #[inline(always)]
    pub(super) fn pass(
        &mut self,
        stages: &Stages<'_>,
        arrival: &Arrival<'_>,
        choice: Choice,
    ) -> Option<()> {
        (choice.congestion == 0).then_some(())?;
        let Msu { label, data } = &arrival.msu;
        match self.write_at_once(choice, label, *data) {
            Some(slot) => self.observe_passage(stages, arrival, (choice.linkset, slot)),
            None => {
                cold_path();
                self.dispatch_otherwise(stages, Routed::new(choice, Wait::AsNew, label), *data);
                self.observe_arrival(stages, arrival, Outcome::Forwarded, Purpose::default);
            }
        }
        Some(())
    }

    #[inline(always)]
    pub(super) fn deliver(&mut self, stages: &Stages<'_>, header: Routed, payload: impl Payload) {
        match header.wait {
            Wait::Not => self.dispatch(
                stages,
                Choice { basis: header.basis, ..Choice::of(header.linkset, Sls(header.share)) },
                &header.label,
                payload,
            ),
            _ => self.dispatch_otherwise(stages, header, payload),
        }
    }

    #[inline(never)]
    fn dispatch_otherwise(&mut self, stages: &Stages<'_>, header: Routed, payload: impl Payload) {
        let Routed { linkset, share, wait, label, .. } = header;
        let Some(own) = &self.linksets[linkset.index()] else {
            return self.hand_over(stages, header, payload);
        };
        match own.members.get(own.lanes.member(share)) {
            _ if wait != Wait::Not => {
                if !self.divert(stages, header, payload) {
                    self.deliver(stages, Routed { wait: Wait::Not, ..header }, payload);
                }
            }
            Some(&member) => {
                // Its association has ended in this very burst, and the lanes have yet to move.
                if !self.enqueue(stages, linkset, member, &label, payload) {
                    self.hold(stages, header, payload);
                }
            }
            None => self.dispatch_without_lane(stages, header, payload),
        }
    }

    #[inline(always)]
    fn write(
        &mut self,
        Member { slot, context }: Member,
        label: &Label,
        payload: impl Payload,
    ) -> Result<(), SendError> {
        let link = &mut self.links[usize::from(slot)];
        if let Some(level2) = &mut link.level2 {
            level2.admit(&link.congestion, label, payload)
        } else if link.congestion.admits(link.association.queued(), label) {
            let (stream, data) = (link.stream(label.sls.0), payload.length());
            let length = context.message_length(data);
            link.association.send_with(
                stream,
                m3ua::PPID,
                length,
                &mut self.scratch,
                #[inline(always)]
                |out| payload.write(context.emit(label, data, out)),
            )
        } else {
            Err(SendError::Full)
        }
    }

    /// Returns false, with the MSU not accounted for, if the association takes no more.
    #[inline(always)]
    fn enqueue(
        &mut self,
        stages: &Stages<'_>,
        linkset: LinksetId,
        member: Member,
        label: &Label,
        payload: impl Payload,
    ) -> bool {
        let slot = member.slot;
        match self.write(member, label, payload) {
            Ok(()) => {
                self.touch(slot);
                self.observe_departure(stages, (linkset, slot), Way::Sent, label, payload);
            }
            Err(SendError::Full) => self.discard(stages, (linkset, slot), *label, payload),
            Err(SendError::Invalid) => self.count(Counter::Dropped(Reason::TooLong)),
            Err(SendError::NotEstablished) => return false,
        }
        true
    }

    /// The slow path returns a few of the SCCP messages that this node has relayed or sent.
    #[inline(never)]
    fn discard(
        &mut self,
        stages: &Stages<'_>,
        (linkset, slot): (LinksetId, u16),
        label: Label,
        payload: impl Payload,
    ) {
        self.count(Counter::Dropped(Reason::Congestion));
        self.observe_departure(stages, (linkset, slot), Way::Discarded, &label, payload);
        let linkset = &stages.topology[linkset];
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

    #[inline(always)]
    fn hand_over(&mut self, stages: &Stages<'_>, header: Routed, payload: impl Payload) {
        let outbox = self.outboxes[stages.topology[header.linkset].worker].as_mut();
        let write = |out: &mut [u8]| payload.write(out);
        let pushed = outbox.is_some_and(|to| to.msus.push_with(header, payload.length(), write));
        self.count(if pushed { Counter::Enqueued } else { Counter::Dropped(Reason::RingFull) });
    }

    /// Takes MSUs from another worker's ring.
    #[inline(never)]
    pub(super) fn take_routed<'p>(
        &mut self,
        stages: &Stages<'_>,
        msus: impl Iterator<Item = (Routed, &'p [u8])>,
    ) {
        for (header, data) in msus {
            self.count(Counter::Dequeued);
            self.minding_gaps(
                stages,
                header.linkset,
                &Msu { label: header.label, data },
                #[inline(always)]
                |core| core.take_one(stages, header, data),
            );
        }
    }

    #[inline(always)]
    pub(super) fn take_one(&mut self, stages: &Stages<'_>, header: Routed, data: &[u8]) {
        match &self.linksets[header.linkset.index()] {
            // It lost its last link while this was on its way.
            Some(own) if own.service != Service::Up => {
                self.reroute(stages, header.linkset, &Msu { label: header.label, data });
            }
            _ => self.deliver(stages, header, data),
        }
    }

    #[cold]
    fn hold(&mut self, stages: &Stages<'_>, header: Routed, payload: impl Payload) {
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return };
        let pushed = own.queue.push(header, Time::ZERO, payload);
        let first = own.members.first().map(|member| member.slot);
        if own.queue.congestion.review(own.queue.filled()) {
            self.publish(stages, header.linkset);
        }
        if let (false, Some(slot)) = (pushed, first) {
            let place = (header.linkset, slot);
            self.observe_departure(stages, place, Way::Overflowed, &header.label, payload);
        }
        self.count(if pushed { Counter::Enqueued } else { Counter::Dropped(Reason::Congestion) });
    }

    #[cold]
    fn dispatch_without_lane(
        &mut self,
        stages: &Stages<'_>,
        header: Routed,
        payload: impl Payload,
    ) {
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return };
        if !own.serving.broadcast || own.carrying.is_empty() {
            return self.hold(stages, header, payload);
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
        for Member { slot, context } in copies.into_iter().flatten() {
            let context = Context { correlation, ..context };
            if !self.enqueue(
                stages,
                header.linkset,
                Member { slot, context },
                &header.label,
                payload,
            ) {
                self.count(Counter::Dropped(Reason::Unavailable));
            }
        }
    }
}
