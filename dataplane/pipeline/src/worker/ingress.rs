//! From packets to a batch of MSUs: find the link, and run SCTP.

use std::net::IpAddr;

use hashbrown::HashSet;
use sigrelay_counters::{Counter, Fault};
use sigrelay_cpu::accelerated;
use sigrelay_io::{Burst, ByEnds, Content, Envelope};
use sigrelay_sctp::{Receipt, answer_stray};
use sigrelay_tables::Topology;
use sigrelay_wire::sctp::{self, verify_checksum};

use super::reader::Reader;
use super::{Core, Misdirected};
use crate::{Arrival, Tables, route_of};

/// MSUs gather until there are this many.
const BATCH: usize = 512;
/// With room for one more packet, full of the shortest messages that hold an MSU.
pub(super) const BATCH_CAPACITY: usize = BATCH + 65_536 / 40;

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

/// Both ports; a remote port of zero stands for any.
fn ports(local: u16, remote: u16) -> u32 {
    u32::from(local) << 16 | u32::from(remote)
}

pub(super) struct Directory {
    by_ends: ByEnds<u32, Place>,
    pub(super) by_link: Vec<Place>,
    listening: HashSet<(IpAddr, u16)>,
    /// Each link's local and remote port.
    port_pairs: HashSet<(u16, u16)>,
}

impl Directory {
    pub(super) fn new(topology: &Topology) -> Self {
        let (mut by_ends, mut listening) = (ByEnds::default(), HashSet::new());
        let mut slots = vec![0; topology.workers];
        let by_link = topology.links.iter().map(|link| {
            let place = Place { worker: link.worker as u16, slot: slots[link.worker] };
            slots[link.worker] += 1;
            let (sctp, remote_port) = (&link.sctp, link.sctp.remote_port.unwrap_or(0));
            for &local in sctp.local.iter().filter(|_| !link.retired) {
                listening.insert((local, sctp.local_port));
                for &remote in &sctp.remote {
                    by_ends.insert(local, remote, ports(sctp.local_port, remote_port), place);
                }
            }
            place
        });
        let port_pairs = topology
            .each_link()
            .map(|(_, link)| (link.sctp.local_port, link.sctp.remote_port.unwrap_or(0)));
        Self { by_link: by_link.collect(), by_ends, listening, port_pairs: port_pairs.collect() }
    }

    fn find(&self, envelope: &Envelope, local_port: u16, remote_port: u16) -> Option<Place> {
        let exact = self.by_ends.get(envelope, ports(local_port, remote_port));
        exact.or_else(|| self.by_ends.get(envelope, ports(local_port, 0))).copied()
    }
}

impl Core {
    pub(super) fn take_burst(
        &mut self,
        tables: &Tables<'_>,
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
                    None => accelerated(
                        #[inline(always)]
                        || self.take_packet(tables, slot, envelope, content, bytes, &mut batch),
                    ),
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
        self.run_batch(tables, &mut batch);
        *spare = recycle(batch);
    }

    /// Returns how many there were.
    pub(super) fn take_misdirected<'p>(
        &mut self,
        tables: &Tables<'_>,
        packets: impl Iterator<Item = (Misdirected, &'p [u8])>,
        spare: &mut Vec<Arrival<'static>>,
    ) -> usize {
        let (mut batch, mut count) = (recycle(std::mem::take(spare)), 0);
        for (Misdirected { slot, envelope, content }, bytes) in packets {
            count += 1;
            // The other worker may have taken on a new link before this one.
            if usize::from(slot) < self.links.len() {
                self.take_packet(tables, slot, &envelope, content, bytes, &mut batch);
            } else {
                self.count(Counter::Fault(Fault::UnknownPeer));
            }
        }
        self.run_batch(tables, &mut batch);
        *spare = recycle(batch);
        count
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

    #[inline(always)]
    fn take_packet<'p>(
        &mut self,
        tables: &Tables<'_>,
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
                        known: None,
                        adaptation: &mut link.adaptation,
                        level2: link.level2.as_deref_mut(),
                        punts: &mut self.punts,
                        counters: &self.counters,
                        now,
                    };
                    link.association.receive(
                        now,
                        &mut self.ports,
                        &route_of(envelope),
                        bytes,
                        #[inline(always)]
                        |message| {
                            reader.read(
                                message,
                                #[inline(always)]
                                |msu| batch.push(msu),
                            )
                        },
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
                self.run_batch(tables, batch);
            }
            if has_news {
                self.take_news(tables, slot);
            }
            match receipt {
                Ok(Receipt::Again) => {}
                Ok(Receipt::Done) => return,
                Err(discard) => return self.count(Counter::Fault(discard.into())),
            }
        }
    }

    /// Puts through the messages that SCTP had to hold.
    pub(super) fn take_released(&mut self, tables: &Tables<'_>, slot: u16) {
        let mut spare = std::mem::take(&mut self.spare_message);
        loop {
            let link = &mut self.links[usize::from(slot)];
            let Some(message) = link.association.next_released(&mut spare) else { break };
            let mut reader = Reader {
                slot,
                known: None,
                adaptation: &mut link.adaptation,
                level2: link.level2.as_deref_mut(),
                punts: &mut self.punts,
                counters: &self.counters,
                now: self.now,
            };
            let mut arrival = None;
            reader.read(message, |msu| arrival = Some(msu));
            self.run(tables, arrival.as_slice());
        }
        self.spare_message = spare;
    }

    fn run_batch(&mut self, tables: &Tables<'_>, batch: &mut Vec<Arrival<'_>>) {
        self.run(tables, batch);
        batch.clear();
    }
}
