//! From packets to outcomes: find the link, run SCTP, and put a batch of MSUs through the stages.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use hashbrown::{HashMap, HashSet};
use sigrelay_cpu::Fetches;
use sigrelay_io::{Burst, Content, Envelope};
use sigrelay_sctp::{Receipt, answer_stray};
use sigrelay_tables::screen::Facts;
use sigrelay_tables::{LinksetId, Topology};
use sigrelay_wire::mtp3::{self, Msu};
use sigrelay_wire::sctp::{self, verify_checksum};

use super::link::Urgency;
use super::onward::Onward;
use super::reader::Reader;
use super::{Core, Misdirected};
use crate::stages::Prepared;
use crate::{Counter, Fault, Notice, Outcome, Reason, Stages, route_of};

/// MSUs gather until there are this many.
const BATCH: usize = 96;
/// How many MSUs are read together, so that their waits for memory overlap.
const STRIDE: usize = 24;
/// With room for one more packet, full of the shortest messages that hold an MSU.
pub(super) const BATCH_CAPACITY: usize = BATCH + 65_536 / 40;

#[derive(Clone, Copy)]
pub(super) struct Arrival<'p> {
    pub(super) slot: u16,
    pub(super) from: LinksetId,
    pub(super) msu: Msu<'p>,
}

/// Gives an empty batch another lifetime, and keeps its allocation.
fn recycle<'a, 'b>(mut batch: Vec<Arrival<'a>>) -> Vec<Arrival<'b>> {
    batch.clear();
    #[allow(clippy::unnecessary_filter_map, reason = "the two types differ in their lifetimes")]
    batch.into_iter().filter_map(|_| None).collect()
}

/// Where a link is: its worker, and its slot there.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) worker: u16,
    pub(super) slot: u16,
}

/// Local address, remote address, and both ports; a remote port of zero stands for any.
type Key = (u128, u128, u32);

#[inline(always)]
fn key(local: IpAddr, remote: IpAddr, local_port: u16, remote_port: u16) -> Key {
    let bits = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    };
    (bits(local), bits(remote), u32::from(local_port) << 16 | u32::from(remote_port))
}

pub(super) struct Directory {
    by_ends: HashMap<Key, Place>,
    pub(super) by_link: Vec<Place>,
    listening: HashSet<(IpAddr, u16)>,
    /// Each link's local and remote port.
    port_pairs: HashSet<(u16, u16)>,
}

impl Directory {
    pub(super) fn new(topology: &Topology) -> Self {
        let (mut by_ends, mut listening) = (HashMap::new(), HashSet::new());
        let mut slots = vec![0; topology.workers];
        let by_link = topology.links.iter().map(|link| {
            let place = Place { worker: link.worker as u16, slot: slots[link.worker] };
            slots[link.worker] += 1;
            let (sctp, remote_port) = (&link.sctp, link.sctp.remote_port.unwrap_or(0));
            for &local in sctp.local.iter().filter(|_| !link.retired) {
                listening.insert((local, sctp.local_port));
                for &remote in &sctp.remote {
                    by_ends.insert(key(local, remote, sctp.local_port, remote_port), place);
                }
            }
            place
        });
        let port_pairs = topology
            .each_link()
            .map(|(_, link)| (link.sctp.local_port, link.sctp.remote_port.unwrap_or(0)));
        Self { by_link: by_link.collect(), by_ends, listening, port_pairs: port_pairs.collect() }
    }

    #[inline(always)]
    fn find(&self, envelope: &Envelope, local_port: u16, remote_port: u16) -> Option<Place> {
        let get = |port| self.by_ends.get(&key(envelope.local, envelope.remote, local_port, port));
        get(remote_port).or_else(|| get(0)).copied()
    }
}

impl Core {
    #[inline]
    pub(super) fn take_burst(
        &mut self,
        stages: &Stages<'_>,
        burst: &mut Burst,
        spare: &mut Vec<Arrival<'static>>,
    ) {
        let mut batch = recycle(std::mem::take(spare));
        for packet in burst.packets() {
            self.count(Counter::PacketsIn);
            let (envelope, content) = (packet.envelope, packet.content);
            if content == (Content::Sctp { checked: false }) && !verify_checksum(packet.bytes) {
                self.count(Counter::Fault(Fault::BadChecksum));
                continue;
            }
            let bytes: &[u8] = packet.bytes;
            let Some(&[a, b, c, d]) = bytes.first_chunk() else {
                self.count(Counter::Fault(Fault::MalformedSctp));
                continue;
            };
            let (source, destination) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
            // An ICMP error quotes a packet of our own.
            let (local, remote) = match content {
                Content::Sctp { .. } => (destination, source),
                _ => (source, destination),
            };
            match self.directory.find(envelope, local, remote).filter(|_| remote != 0) {
                Some(Place { worker, slot }) => match &mut self.outboxes[usize::from(worker)] {
                    None => self.take_packet(stages, slot, envelope, content, bytes, &mut batch),
                    Some(outbox) => {
                        let header = Misdirected { slot, envelope: *envelope, content };
                        if !outbox.packets.push(header, bytes) {
                            self.count(Counter::Fault(Fault::RingFull));
                        }
                    }
                },
                None => self.take_stray(envelope, content, (local, remote), bytes),
            }
        }
        self.run_batch(stages, &mut batch);
        *spare = recycle(batch);
    }

    pub(super) fn take_misdirected<'p>(
        &mut self,
        stages: &Stages<'_>,
        packets: impl Iterator<Item = (Misdirected, &'p [u8])>,
        spare: &mut Vec<Arrival<'static>>,
    ) {
        let mut batch = recycle(std::mem::take(spare));
        for (Misdirected { slot, envelope, content }, bytes) in packets {
            // The other worker may have taken on a new link before this one.
            if usize::from(slot) < self.links.len() {
                self.take_packet(stages, slot, &envelope, content, bytes, &mut batch);
            } else {
                self.count(Counter::Fault(Fault::UnknownPeer));
            }
        }
        self.run_batch(stages, &mut batch);
        *spare = recycle(batch);
    }

    /// Only our own ports answer: another program may have the others on this address.
    #[cold]
    fn take_stray(
        &mut self,
        envelope: &Envelope,
        content: Content,
        ports: (u16, u16),
        bytes: &[u8],
    ) {
        self.count(Counter::Fault(Fault::UnknownPeer));
        // A peer may send from an address that it has listed and we have not. An ABORT would carry
        // a tag that it accepts.
        let may_be_peer =
            [ports, (ports.0, 0)].iter().any(|pair| self.directory.port_pairs.contains(pair));
        if matches!(content, Content::Sctp { .. })
            && (!may_be_peer || bytes.get(sctp::HEADER) == Some(&sctp::kind::INIT))
            && self.directory.listening.contains(&(envelope.local, ports.0))
            && self.strangers.allows(self.now)
        {
            answer_stray(&mut self.ports, &route_of(envelope), bytes);
        }
    }

    #[inline]
    fn take_packet<'p>(
        &mut self,
        stages: &Stages<'_>,
        slot: u16,
        envelope: &Envelope,
        content: Content,
        bytes: &'p [u8],
        batch: &mut Vec<Arrival<'p>>,
    ) {
        self.touch(slot);
        loop {
            let (now, link) = (self.now, &mut self.links[usize::from(slot)]);
            let receipt = match content {
                Content::Sctp { .. } => {
                    let mut reader = Reader {
                        slot,
                        adaptation: &mut link.adaptation,
                        level2: link.level2.as_deref_mut(),
                        punts: &mut self.punts,
                        counters: &self.counters,
                        now,
                    };
                    let deliver = |message| reader.read(message, |msu| batch.push(msu));
                    link.association.receive(
                        now,
                        &mut self.ports,
                        &route_of(envelope),
                        bytes,
                        deliver,
                    )
                }
                Content::TooBig { mtu } => {
                    if link.association.on_packet_too_big(now, envelope.remote, bytes, mtu.into()) {
                        self.ports.lower_mtu(envelope, mtu);
                    }
                    Ok(Receipt::Done)
                }
                Content::Unreachable => {
                    link.association.on_protocol_unreachable(now, bytes);
                    Ok(Receipt::Done)
                }
            };
            let has_news = link.association.has_news();
            if has_news || batch.len() >= BATCH {
                self.run_batch(stages, batch);
            }
            if has_news {
                self.take_news(stages, slot);
            }
            match receipt {
                Ok(Receipt::Again) => {}
                Ok(Receipt::Done) => return,
                Err(discard) => return self.count(Counter::Fault(discard.into())),
            }
        }
    }

    /// Puts through the messages that SCTP had to hold.
    pub(super) fn take_released(&mut self, stages: &Stages<'_>, slot: u16) {
        let mut spare = std::mem::take(&mut self.spare_message);
        loop {
            let link = &mut self.links[usize::from(slot)];
            let Some(message) = link.association.next_released(&mut spare) else { break };
            let mut reader = Reader {
                slot,
                adaptation: &mut link.adaptation,
                level2: link.level2.as_deref_mut(),
                punts: &mut self.punts,
                counters: &self.counters,
                now: self.now,
            };
            let mut arrival = None;
            reader.read(message, |msu| arrival = Some(msu));
            self.run(stages, arrival.as_slice());
        }
        self.spare_message = spare;
    }

    #[inline]
    fn run_batch(&mut self, stages: &Stages<'_>, batch: &mut Vec<Arrival<'_>>) {
        self.run(stages, batch);
        batch.clear();
    }

    #[inline(always)]
    fn run(&mut self, stages: &Stages<'_>, batch: &[Arrival<'_>]) {
        if !stages.screen.has_leavers() {
            return self.run_alike(stages, batch);
        }
        for arrivals in batch.chunk_by(|one, next| one.from == next.from) {
            stages.as_for(arrivals[0].from, |stages| self.run_alike(stages, arrivals));
        }
    }

    #[inline(never)]
    fn run_alike(&mut self, stages: &Stages<'_>, batch: &[Arrival<'_>]) {
        sigrelay_cpu::accelerated(
            #[inline(always)]
            || self.run_stages(stages, batch),
        );
    }

    #[inline(always)]
    fn run_stages(&mut self, stages: &Stages<'_>, batch: &[Arrival<'_>]) {
        self.counters.add(Counter::Received, batch.len() as u64);
        let (mut window, mut facts) =
            (ArrayVec::<Prepared<'_, '_>, STRIDE>::new(), Facts::default());
        let mut fetches = Fetches::default();
        window.extend(batch.iter().take(STRIDE).map(|_| Prepared::default()));
        for arrivals in batch.chunks(STRIDE) {
            let window = &mut window[..arrivals.len()];
            for (arrival, prepared) in arrivals.iter().zip(&mut *window) {
                stages.prepare(arrival.from, &arrival.msu, prepared, &mut fetches);
            }
            fetches.issue();
            if stages.relays_ported() {
                for (arrival, prepared) in arrivals.iter().zip(&mut *window) {
                    stages.prepare_ported(arrival.from, prepared, &mut fetches);
                }
                fetches.issue();
            }
            for lookup in window.iter_mut().filter_map(|prepared| prepared.lookup.as_mut()) {
                lookup.narrow(&mut fetches);
            }
            fetches.issue();
            for (arrival, prepared) in arrivals.iter().zip(&*window) {
                let onward = &mut Onward { core: self, stages, arrival };
                match stages.take_short_way(
                    arrival.from,
                    &arrival.msu,
                    prepared,
                    &mut facts,
                    onward,
                ) {
                    Some(outcome) => self.conclude(stages, arrival, prepared, outcome),
                    None => sigrelay_cpu::accelerated(
                        #[inline(always)]
                        || self.run_long_way(stages, arrival, prepared),
                    ),
                }
            }
        }
    }

    #[inline(always)]
    fn run_long_way<'t>(
        &mut self,
        stages: &Stages<'t>,
        arrival: &Arrival<'_>,
        prepared: &Prepared<'_, 't>,
    ) {
        if stages.must_join(arrival.from, &arrival.msu) {
            return self.take_segment(stages, arrival);
        }
        let outcome = stages.take_long_way(
            arrival.from,
            &arrival.msu,
            prepared,
            &mut Onward { core: self, stages, arrival },
        );
        self.conclude(stages, arrival, prepared, outcome);
    }

    #[inline(always)]
    fn conclude<'t>(
        &mut self,
        stages: &Stages<'t>,
        arrival: &Arrival<'_>,
        prepared: &Prepared<'_, 't>,
        outcome: Outcome,
    ) {
        self.settle(stages, arrival, outcome);
        self.observe_arrival(
            stages,
            arrival,
            outcome,
            #[inline(always)]
            || stages.purpose_prepared(arrival.from, &arrival.msu, prepared),
        );
    }

    #[inline(always)]
    pub(super) fn settle(&mut self, stages: &Stages<'_>, arrival: &Arrival<'_>, outcome: Outcome) {
        match outcome {
            Outcome::Forwarded => {}
            Outcome::Consumed => self.count(Counter::Consumed),
            Outcome::Returned(reason) => self.count(Counter::Returned(reason)),
            Outcome::Dropped(reason) => self.drop_arrival(stages, arrival, reason),
        }
    }

    #[cold]
    fn drop_arrival(&mut self, stages: &Stages<'_>, arrival: &Arrival<'_>, reason: Reason) {
        self.count(Counter::Dropped(reason));
        let (from, label) = (arrival.from, arrival.msu.label);
        let for_us = stages.topology[stages.topology[from].network].is_own(label.dpc);
        let notice = match reason {
            Reason::NoRoute | Reason::Unavailable | Reason::Circular if !for_us => {
                Notice::Unreachable { from, label, reason }
            }
            // Q.704 11.2.7 is for user parts, and this node has an SCCP.
            Reason::NoLocalUser if label.si > mtp3::Si::SCCP => Notice::NoUser { from, label },
            _ => return,
        };
        self.punt(arrival.slot, Urgency::Advice, notice);
    }
}
