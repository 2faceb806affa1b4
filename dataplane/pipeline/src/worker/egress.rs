//! From a linkset to a link's send buffer: across workers, through a queue, or to every link.

use sigrelay_sctp::SendError;
use sigrelay_tables::{LinksetId, MAX_MEMBERS, Service};
use sigrelay_wire::m3ua::{self, Context};
use sigrelay_wire::mtp3::{Label, Msu};

use super::linkset::Member;
use super::{Core, Routed};
use crate::{Counter, Payload, Reason, Stages};

impl Core {
    #[inline(always)]
    pub(super) fn dispatch(
        &mut self,
        stages: &Stages<'_>,
        linkset: LinksetId,
        share: u8,
        label: &Label,
        payload: impl Payload,
    ) {
        let header = Routed { linkset, share, label: *label };
        match &self.linksets[linkset.index()] {
            Some(own) => match own.members.get(own.lanes.member(share)) {
                Some(&member) => {
                    // Its association has ended in this very burst, and the lanes have yet to move.
                    if !self.enqueue(member, label, payload) {
                        self.hold(stages, header, payload);
                    }
                }
                None => self.dispatch_without_lane(stages, header, payload),
            },
            None => self.hand_over(stages, header, payload),
        }
    }

    /// Returns false, with the MSU not accounted for, if the association takes no more.
    #[inline(always)]
    fn enqueue(
        &mut self,
        Member { slot, context }: Member,
        label: &Label,
        payload: impl Payload,
    ) -> bool {
        let link = &mut self.links[usize::from(slot)];
        let result = if link.congestion.admits(link.association.queued(), label.priority) {
            let (stream, data) = (link.streams[usize::from(label.sls.0 & 15)], payload.length());
            let write = |out: &mut [u8]| payload.write(context.emit(label, data, out));
            let length = context.message_length(data);
            link.association.send_with(stream, m3ua::PPID, length, &mut self.scratch, write)
        } else {
            Err(SendError::Full)
        };
        match result {
            Ok(()) => self.touch(slot),
            Err(SendError::Full) => self.count(Counter::Dropped(Reason::Congestion)),
            Err(SendError::Invalid) => self.count(Counter::Dropped(Reason::TooLong)),
            Err(SendError::NotEstablished) => return false,
        }
        true
    }

    #[inline(never)]
    fn hand_over(&mut self, stages: &Stages<'_>, header: Routed, payload: impl Payload) {
        let outbox = self.outboxes[stages.topology[header.linkset].worker].as_mut();
        let write = |out: &mut [u8]| payload.write(out);
        let pushed = outbox.is_some_and(|to| to.msus.push_with(header, payload.length(), write));
        self.count(if pushed { Counter::Enqueued } else { Counter::Dropped(Reason::RingFull) });
    }

    /// Takes MSUs from another worker's ring or from a queue.
    #[inline(never)]
    pub(super) fn take_routed<'p>(
        &mut self,
        stages: &Stages<'_>,
        msus: impl Iterator<Item = (Routed, &'p [u8])>,
    ) {
        for (Routed { linkset, share, label }, data) in msus {
            self.count(Counter::Dequeued);
            match &self.linksets[linkset.index()] {
                // It lost its last link while this was on its way.
                Some(own) if own.service != Service::Up => {
                    self.reroute(stages, linkset, &Msu { label, data });
                }
                _ => self.dispatch(stages, linkset, share, &label, data),
            }
        }
    }

    /// Routes anew an MSU that was meant for `linkset`.
    #[cold]
    pub(super) fn reroute(&mut self, stages: &Stages<'_>, linkset: LinksetId, msu: &Msu<'_>) {
        match stages.route(stages.topology[linkset].network, msu) {
            Ok(choice) => self.dispatch(stages, choice.linkset, choice.share, &msu.label, msu.data),
            Err(reason) => self.count(Counter::Dropped(reason)),
        }
    }

    #[cold]
    fn hold(&mut self, stages: &Stages<'_>, header: Routed, payload: impl Payload) {
        let Some(own) = &mut self.linksets[header.linkset.index()] else { return };
        let pushed = own.queue.push(header, payload);
        if own.queue.congestion.review(own.queue.filled()) {
            self.publish(stages, header.linkset);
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
            if !self.enqueue(Member { slot, context }, &header.label, payload) {
                self.count(Counter::Dropped(Reason::Unavailable));
            }
        }
    }
}
