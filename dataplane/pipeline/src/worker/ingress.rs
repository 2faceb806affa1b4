//! From packets to a batch of MSUs: find the link, and run SCTP.

use sigrelay_counters::{Counter, Fault};
use sigrelay_cpu::accelerated;
use sigrelay_io::{Burst, Content, Unreachable};
use sigrelay_sctp::{Icmp, Receipt};
use sigrelay_wire::sctp::verify_checksum;

use super::reader::Reader;
use super::{Addressed, Core};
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
            if self.ports.log.is_on && matches!(content, Content::Sctp { .. }) {
                self.ports.log.add(&route_of(envelope), false, bytes);
            }
            let Some(&[a, b, c, d, ref tag @ ..]) = bytes.first_chunk::<8>() else {
                self.count(Counter::Fault(Fault::MalformedSctp));
                continue;
            };
            let (source, destination) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
            let found = if matches!(content, Content::Sctp { .. }) {
                let (named, tag) = (
                    self.directory.find(envelope, (destination, source)),
                    u32::from_be_bytes(*tag),
                );
                match named
                    .filter(|place| self.directory.tags.of(place.link)[0] == tag || place.is_shared)
                {
                    Some(place) => Some((place, false)),
                    None => self.identify(envelope, named, bytes),
                }
            } else {
                // An ICMP error quotes a packet of our own.
                let named = self.directory.find(envelope, (source, destination));
                self.counters.add(Counter::Fault(Fault::UnknownPeer), named.is_none().into());
                named.map(|place| (place, false))
            };
            let Some((place, by_tag)) = found else { continue };
            let header = Addressed {
                slot: place.slot,
                envelope: *envelope,
                content,
                by_tag,
                is_shared: place.is_shared,
            };
            match &mut self.outboxes[usize::from(place.worker)] {
                None => accelerated(
                    #[inline(always)]
                    || self.take_packet(tables, &header, bytes, &mut batch),
                ),
                Some(outbox) => {
                    if !outbox.packets.push(header, bytes) {
                        self.count(Counter::Fault(Fault::RingFull));
                    }
                }
            }
        }
        self.run_batch(tables, &mut batch);
        *spare = recycle(batch);
    }

    /// Returns how many there were.
    pub(super) fn take_misdirected<'p>(
        &mut self,
        tables: &Tables<'_>,
        packets: impl Iterator<Item = (Addressed, &'p [u8])>,
        spare: &mut Vec<Arrival<'static>>,
    ) -> usize {
        let (mut batch, mut count) = (recycle(std::mem::take(spare)), 0);
        for (header, bytes) in packets {
            count += 1;
            // The other worker may have taken on a new link before this one.
            if usize::from(header.slot) < self.links.len() {
                self.take_packet(tables, &header, bytes, &mut batch);
            } else {
                self.count(Counter::Fault(Fault::UnknownPeer));
            }
        }
        self.run_batch(tables, &mut batch);
        *spare = recycle(batch);
        count
    }

    #[inline(always)]
    fn take_packet<'p>(
        &mut self,
        tables: &Tables<'_>,
        &Addressed { slot, ref envelope, content, by_tag, is_shared }: &Addressed,
        bytes: &'p [u8],
        batch: &mut Vec<Arrival<'p>>,
    ) {
        let Some(slot) = (if is_shared {
            self.choose_association(slot, envelope, content, bytes)
        } else {
            Some(slot)
        }) else {
            return;
        };
        let is_opening = self.links[usize::from(slot)].association.is_waiting_for_init_ack();
        if (by_tag || is_opening)
            && matches!(content, Content::Sctp { .. })
            && !self.admits(slot, envelope, by_tag, bytes)
        {
            return;
        }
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
                Content::Unreachable(what) => {
                    let what = match what {
                        Unreachable::Protocol => Icmp::Protocol,
                        Unreachable::Port => Icmp::Port,
                        Unreachable::Host => Icmp::Host,
                    };
                    link.association.on_unreachable(now, envelope.remote, bytes, what);
                    Ok(Receipt::Done)
                }
            };
            let has_news = link.association.has_news();
            if is_opening {
                self.publish_tags(slot);
            }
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
