//! An M2PA link on its worker: its buffer, its turn to send, and retrieval for changeover.

use std::time::Duration;

use sigrelay_counters::{Counter, Counters, Fault, FlowDirection, Reason};
use sigrelay_m2pa::{Condition, Discard, Failure};
use sigrelay_sctp::{Association, Message, SendError};
use sigrelay_tables::{LinkId, LinksetId, Members, Service, Topology};
use sigrelay_time::Time;
use sigrelay_wire::m2pa::{self, DATA_STREAM, LONGEST_MSU};
use sigrelay_wire::mtp3::{self, Label, Msu, Variant};

use super::Core;
use super::congestion::Congestion;
use super::retained::Retained;
use crate::{Notice, Payload, Request, Retrieval, Tables};

/// SCTP is given no more than this ahead of what it has sent. Link status messages and
/// acknowledgements wait behind it, and T7 runs for it.
const AHEAD: usize = 32 << 10;
/// What a status message takes of a send buffer, at most.
const STATUS_ROOM: usize = 64;
/// A worker that cannot read its links for this long tells their peers that it is busy.
const RECEIVE_CONGESTION: Duration = Duration::from_millis(50);

pub(super) struct Level2 {
    pub(super) control: sigrelay_m2pa::Link,
    pub(super) buffer: Retained,
    variant: Variant,
    pub(super) linkset: LinksetId,
    /// MSUs that have been put in the buffer and are not yet in the counters.
    uncounted: u64,
    /// Whether an operator has declared it busy.
    busy: bool,
    /// Whether it declares itself busy when its worker cannot read it.
    sends_busy: bool,
    /// Whether SCTP may have a bare acknowledgement that it has yet to send.
    acknowledging: bool,
    attempt: u32,
    reported: (u32, Condition),
}

impl Level2 {
    pub(super) fn new(topology: &Topology, id: LinkId) -> Option<Box<Self>> {
        let link = &topology[id];
        let (settings, &(linkset, _)) = link.protocol.level2().zip(link.linksets.first())?;
        Some(Box::new(Self {
            control: sigrelay_m2pa::Link::new(settings.timers),
            buffer: Retained::new(link.sctp.tuning.send_buffer),
            variant: topology[topology[linkset].network].variant,
            linkset,
            uncounted: 0,
            busy: false,
            sends_busy: settings.sends_busy,
            acknowledging: false,
            attempt: 0,
            reported: (0, Condition::OutOfService(Failure::Association)),
        }))
    }

    /// The MSU in a message, if there is one to deliver. What is refused is counted.
    pub(super) fn read<'p>(
        &mut self,
        now: Time,
        message: Message<'p>,
        counters: &Counters,
    ) -> Option<Msu<'p>> {
        if ![m2pa::PPID, 0, m2pa::PPID.swap_bytes()].contains(&message.ppid) {
            counters.add(Counter::Fault(Fault::WrongProtocol), 1);
            return None;
        }
        let reason = match self.control.receive(now, message.payload) {
            Ok(data) => match m2pa::read_msu(self.variant, data?) {
                Ok(msu) => return Some(msu),
                Err(_) => Reason::InvalidLabel,
            },
            Err(Discard::NotInService) => Reason::NotActive,
            Err(Discard::OutOfSequence) => Reason::OutOfSequence,
            Err(Discard::Malformed) => {
                counters.add(Counter::Fault(Fault::MalformedM2pa), 1);
                return None;
            }
        };
        counters.add(Counter::Received, 1);
        counters.add(Counter::Dropped(reason), 1);
        None
    }

    /// A link that has failed goes on taking MSUs, until the slow path has them retrieved.
    fn queue(&mut self, label: &Label, payload: impl Payload) -> Result<(), SendError> {
        let length = m2pa::data_length(self.variant, payload.length());
        if length > 1 + LONGEST_MSU {
            return Err(SendError::Invalid);
        }
        let place = self.buffer.push(length as u16).ok_or(SendError::Full)?;
        payload.write(m2pa::write_label(self.variant, label, place));
        self.uncounted += 1;
        Ok(())
    }

    /// The same, unless its buffer is too full for this MSU's priority.
    pub(super) fn admit(
        &mut self,
        (congestion, priority): (&Congestion, u8),
        label: &Label,
        payload: impl Payload,
    ) -> Result<(), SendError> {
        congestion.admits(self.buffer.filled(), priority).then_some(()).ok_or(SendError::Full)?;
        self.queue(label, payload)
    }

    fn settle(&mut self, counters: &Counters) {
        let progress = self.control.take_progress();
        counters.add(Counter::Enqueued, std::mem::take(&mut self.uncounted));
        counters.add(Counter::Dequeued, progress.acknowledged.into());
        counters.add(Counter::Forwarded, progress.acknowledged.into());
        self.buffer.release(progress.acknowledged);
        if progress.rewound {
            self.buffer.rewind();
        }
    }

    /// Gives the association what is due. Returns how little it must have unsent to be given more.
    pub(super) fn feed(
        &mut self,
        now: Time,
        association: &mut Association,
        scratch: &mut [u8],
        counters: &Counters,
    ) -> usize {
        self.settle(counters);
        let Self { control, buffer, acknowledging, .. } = self;
        *acknowledging &= association.unsent() > 0;
        let has_room = |to: &Association| to.queued() + STATUS_ROOM <= to.capacity();
        // This fails only when the association has ended, and the link with it.
        let send =
            |to: &mut Association, scratch: &mut [u8], stream, message: m2pa::Message<'_>| {
                let _ = to.send_with(stream, m2pa::PPID, message.length(), scratch, |out| {
                    message.emit(out)
                });
            };
        while has_room(association)
            && let Some((stream, status)) = control.next_status()
        {
            send(association, scratch, stream, status);
        }
        // Half of the send buffer is kept for status messages and acknowledgements.
        let (mut more, most) = (false, association.capacity() / 2);
        buffer.send(|msu| {
            if !control.may_send() || association.queued() >= most {
                return false;
            }
            more = association.unsent() >= AHEAD;
            let write = |out: &mut [u8]| control.number(out).copy_from_slice(msu);
            !more
                && association
                    .send_with(DATA_STREAM, m2pa::PPID, m2pa::HEADER + msu.len(), scratch, write)
                    .is_ok()
        });
        control.end_turn(now, buffer.has_unsent());
        if !*acknowledging
            && has_room(association)
            && let Some(bare) = control.acknowledgement()
        {
            send(association, scratch, DATA_STREAM, bare);
            *acknowledging = true;
        }
        if more { AHEAD } else { usize::from(*acknowledging && control.owes_acknowledgement()) }
    }

    /// Its condition, if the slow path has yet to hear of it.
    pub(super) fn news(&mut self) -> Option<Notice> {
        let (attempt, condition) = (self.attempt, self.control.condition());
        (std::mem::replace(&mut self.reported, (attempt, condition)) != (attempt, condition))
            .then(|| Notice::Level2 { attempt, condition, accepted: self.control.last_accepted() })
    }
}

impl Core {
    #[cold]
    pub(super) fn request(&mut self, slot: u16, request: Request) {
        let (now, congested) = (self.now, self.congested);
        let Some(level2) = &mut self.links[usize::from(slot)].level2 else { return };
        match request {
            Request::Start { .. } if self.stopping => {}
            Request::Start { attempt } => {
                level2.attempt = attempt;
                level2.control.start(now);
            }
            Request::Stop => level2.control.stop(),
            Request::Emergency(emergency) => level2.control.set_emergency(now, emergency),
            Request::Outage(outage) => level2.control.set_outage(now, outage),
            Request::Busy(busy) => {
                level2.busy = busy;
                level2.control.set_busy(now, busy || congested && level2.sends_busy);
            }
        }
        self.touch(slot);
    }

    /// RFC 4165 4.1.5: a peer that is told waits T6 for its acknowledgements, and not T7.
    #[cold]
    pub(super) fn review_receive_congestion(&mut self, held_up: bool) {
        self.held_up_since = if held_up { self.held_up_since.min(self.now) } else { Time::NEVER };
        let congested = self.now - self.held_up_since >= RECEIVE_CONGESTION;
        if std::mem::replace(&mut self.congested, congested) != congested {
            for slot in 0..self.links.len() {
                if let Some(level2) = &mut self.links[slot].level2 {
                    level2.control.excuse_peer();
                    let busy = level2.busy;
                    self.request(slot as u16, Request::Busy(busy));
                }
            }
        }
    }

    /// Sends one of the slow path's messages on a link of its choice.
    #[cold]
    pub(super) fn transmit_own(
        &mut self,
        tables: &Tables<'_>,
        slot: u16,
        label: &Label,
        data: &[u8],
    ) {
        self.count(Counter::Originated);
        let level2 = self.links[usize::from(slot)].level2.as_mut();
        let aligned = |level2: &&mut Box<Level2>| {
            matches!(level2.control.condition(), Condition::InService | Condition::Blocked)
        };
        match level2
            .filter(aligned)
            .map(|level2| level2.queue(label, data).map(|()| level2.linkset))
        {
            Some(Ok(linkset)) => {
                self.touch(slot);
                self.observe_departure(tables, (linkset, slot), FlowDirection::Sent, label, data);
            }
            Some(Err(_)) => self.count(Counter::Dropped(Reason::Congestion)),
            None => self.count(Counter::Dropped(Reason::Obsolete)),
        }
    }

    /// Takes on the slow path's word as to which link has which lane. What is retrieved goes ahead
    /// of what the linkset has queued (Q.704 5.5).
    #[cold]
    pub(super) fn steer(
        &mut self,
        tables: &Tables<'_>,
        id: LinksetId,
        lanes: Option<&[u8; 256]>,
        retrieve: Option<(u16, Retrieval)>,
    ) {
        let Some(own) = &mut self.linksets[id.index()] else { return };
        let lanes = lanes.filter(|_| !self.stopping);
        own.service = if lanes.is_some() { Service::Up } else { Service::Down };
        own.carrying = lanes.map_or(Members::default(), |lanes| own.lanes.steer(lanes));
        own.queue.newer = own.queue.records.len();
        self.publish(tables, id);
        if let Some((slot, retrieval)) = retrieve {
            self.retrieve_from(tables, slot, retrieval);
        }
        self.release(tables, id);
    }

    pub(super) fn retrieve_from(&mut self, tables: &Tables<'_>, slot: u16, retrieval: Retrieval) {
        let Some(level2) = &mut self.links[usize::from(slot)].level2 else { return };
        if let Retrieval::After(last) = retrieval {
            level2.control.update(last);
        }
        level2.settle(&self.counters);
        if retrieval != Retrieval::Unsent {
            level2.control.flush();
        }
        let (mut buffer, variant, linkset) =
            (std::mem::take(&mut level2.buffer), level2.variant, level2.linkset);
        let settings = &tables.topology[linkset];
        buffer.drain(retrieval != Retrieval::Unsent, |data, sent| {
            self.count(Counter::Dequeued);
            let msu = m2pa::read_msu(variant, data);
            msu.iter()
                .filter(|_| !sent)
                .for_each(|msu| self.observe_retrieval(tables, (linkset, slot), msu));
            match msu {
                // The slow path repeats what is still wanted.
                Ok(msu)
                    if msu.label.si.is_mtp()
                        && msu.label.opc == settings.local
                        && mtp3::concerns_link(variant, &msu) =>
                {
                    self.count(Counter::Dropped(Reason::Obsolete));
                }
                Ok(msu) if !sent => self.reroute(tables, linkset, &msu),
                _ => self.count(Counter::Dropped(Reason::InDoubt)),
            }
        });
        if let Some(level2) = &mut self.links[usize::from(slot)].level2 {
            level2.buffer = buffer;
        }
        self.touch(slot);
    }

    /// Takes every M2PA link out of service, and accounts for what each holds.
    #[cold]
    pub(super) fn stop_level2(&mut self, tables: &Tables<'_>) {
        for slot in 0..self.links.len() {
            let link = &mut self.links[slot];
            if let Some(level2) = &mut link.level2 {
                level2.feed(self.now, &mut link.association, &mut self.scratch, &self.counters);
                level2.control.stop();
                level2.feed(self.now, &mut link.association, &mut self.scratch, &self.counters);
                let linkset = level2.linkset;
                self.steer(tables, linkset, None, None);
            }
        }
        (0..self.links.len())
            .for_each(|slot| self.retrieve_from(tables, slot as u16, Retrieval::Flush));
    }
}
