//! The IP host that a DPDK interface has to be: VLANs, ARP, neighbour discovery, ping, ICMP errors
//! and fragments. It works on frames in memory, and knows nothing of the device.

mod control;
mod fragment;
mod ip;
mod neighbours;

use std::net::IpAddr;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::{ArcSwap, Cache};
pub(crate) use control::{IcmpHeader, icmp_content};
pub use fragment::Reassembly;
pub use ip::Datagram;
use neighbours::Neighbours;

use crate::{Address, Content, Envelope, Flow, Interface, LARGEST_MTU, SCTP, Steering};

pub type Mac = [u8; 6];

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const VLAN: u16 = 0x8100;
const ARP: u16 = 0x0806;
const BROADCAST: Mac = [0xff; 6];

fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

/// What a received frame turned out to be.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict<'a> {
    /// For SCTP, at this place in the frame.
    Deliver(Envelope, Content, Range<usize>),
    /// The frame was the missing fragment of this SCTP packet.
    Reassembled(Envelope, &'a [u8]),
    /// Answered, learned from, or kept as a fragment.
    Consumed,
    /// Damaged, or not for us.
    Ignored,
}

/// How an SCTP packet is to be framed.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// The length of the Ethernet header.
    pub link_header: usize,
    /// The length of the Ethernet and IP headers.
    pub headers: usize,
    /// The largest IP packet that the path takes.
    pub mtu: usize,
    next_hop: Mac,
    vlan: Option<u16>,
}

/// One queue's view of the host. All the queues of a device share what is known of neighbours.
#[derive(Clone)]
pub struct Host {
    mac: Mac,
    addresses: Vec<Address>,
    mtu: usize,
    dscp: u8,
    neighbours: Arc<Neighbours>,
    latest: Cache<Arc<ArcSwap<Neighbours>>, Arc<Neighbours>>,
    published: Arc<ArcSwap<Neighbours>>,
    reassembly: Reassembly,
    /// Where frames of the host's own are built.
    scratch: Vec<u8>,
    now: Duration,
    /// When to ask for neighbours next, and from which one on.
    next_round: (Duration, usize),
    next_report: Duration,
    /// The second for which `answers` counts pings.
    answers: (u64, u32),
}

impl Host {
    pub fn new(interface: &Interface, mac: Mac, flows: &[Flow]) -> Self {
        let published =
            Arc::new(ArcSwap::from_pointee(Neighbours::new(&interface.addresses, flows)));
        Self {
            mac,
            addresses: interface.addresses.clone(),
            mtu: interface.mtu,
            dscp: interface.dscp,
            neighbours: published.load_full(),
            latest: Cache::new(published.clone()),
            published,
            reassembly: Reassembly::default(),
            scratch: vec![0; LARGEST_MTU + 64],
            now: Duration::ZERO,
            next_round: (Duration::ZERO, 0),
            next_report: Duration::ZERO,
            answers: (0, 0),
        }
    }

    /// It serves every queue, and frees what they have let go of.
    pub fn steering(&self) -> Steering {
        let (published, addresses, retired) =
            (self.published.clone(), self.addresses.clone(), Mutex::new(Vec::new()));
        Box::new(move |flows| {
            let old = published.swap(published.load().succeeded(&addresses, flows).into());
            if let Ok(mut retired) = retired.lock() {
                retired.retain(|older| Arc::strong_count(older) > 1);
                retired.push(old);
            }
            Ok(())
        })
    }

    /// Updates the time, and applies any new flows from its steering.
    #[inline]
    pub fn refresh(&mut self, now: Duration) {
        self.now = now;
        let latest = self.latest.load();
        if !Arc::ptr_eq(latest, &self.neighbours) {
            (self.neighbours, self.next_round) = (latest.clone(), (Duration::ZERO, 0));
        }
    }

    /// A device has started. Asking for each neighbour tells it our MAC address, which may be new.
    pub fn restart(&mut self, mac: Mac) {
        (self.mac, self.next_report) = (mac, Duration::ZERO);
        self.neighbours.all.iter().for_each(|neighbour| neighbour.due.store(0, Relaxed));
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.network.addr() == address)
    }

    #[inline]
    fn owns(&self, address: IpAddr, vlan: Option<u16>) -> bool {
        self.addresses.iter().any(|own| own.network.addr() == address && own.vlan == vlan)
    }

    /// A shortcut for a frame for us with no VLAN, and IPv4 with no options or fragmentation.
    /// Returns the local and the remote address, and where the SCTP packet is. [`Host::receive`]
    /// would deliver the same.
    #[inline]
    pub fn read_usual(&self, frame: &[u8]) -> Option<([[u8; 4]; 2], Range<usize>)> {
        let (link, rest) = frame.split_first_chunk::<14>()?;
        let header = rest.first_chunk::<20>()?;
        let (&[.., remote, local], end) =
            (header.as_chunks::<4>().0.first_chunk::<5>()?, 14 + usize::from(be16(header, 2)));
        let is_usual = link[..6] == self.mac
            && be16(link, 12) == IPV4
            && (header[0], be16(header, 6) & 0x3fff, header[9]) == (0x45, 0, SCTP)
            && (34..=frame.len()).contains(&end)
            && ip::checksum(header, 0) == 0
            && self.owns(local.into(), None);
        is_usual.then_some(([local, remote], 34..end))
    }

    /// Reads a frame. Any answer goes to `send`.
    #[inline]
    pub fn receive(
        &mut self,
        now: Duration,
        frame: &[u8],
        send: &mut impl FnMut(&[u8]),
    ) -> Verdict<'_> {
        self.now = now;
        let ([destination, source, _, ..], _) = frame.as_chunks::<6>() else {
            return Verdict::Ignored;
        };
        if *destination != self.mac && destination[0] & 1 == 0 {
            return Verdict::Ignored;
        }
        let (vlan, kind, start) = match be16(frame, 12) {
            // VLAN 0 carries only a priority.
            VLAN => (Some(be16(frame, 14) & 0xfff).filter(|&id| id != 0), be16(frame, 16), 18),
            kind => (None, kind, 14),
        };
        let origin = Origin { mac: *source, vlan };
        let datagram = match kind {
            IPV4 | IPV6 => Datagram::parse(&frame[start..]),
            ARP => return self.on_arp(origin, &frame[start..], send),
            _ => None,
        };
        let Some(datagram) = datagram.filter(|found| found.is_sound(&frame[start..])) else {
            return Verdict::Ignored;
        };
        let range = start + datagram.payload.start..start + datagram.payload.end;
        let envelope =
            Envelope { local: datagram.destination, remote: datagram.source, udp_port: 0 };
        if datagram.protocol != SCTP {
            return self.on_icmp(origin, &datagram, frame, range, send);
        }
        if !self.owns(datagram.destination, vlan) {
            return Verdict::Ignored;
        }
        if datagram.fragment.is_some() {
            return match self.reassembly.add(now, &datagram, &frame[range]) {
                Some(whole) => Verdict::Reassembled(envelope, whole),
                None => Verdict::Consumed,
            };
        }
        Verdict::Deliver(envelope, Content::Sctp { checked: false }, range)
    }

    pub fn lower_mtu(&self, to: &Envelope, mtu: u16) {
        self.neighbours.lower_mtu(to, mtu, self.now);
    }

    /// `None` if the peer is not configured, or its next hop has not answered yet.
    #[inline]
    pub fn framing(&self, to: &Envelope) -> Option<Framing> {
        let (next_hop, vlan, mtu) = self.neighbours.towards(to, self.now)?;
        let link_header = if vlan.is_some() { 18 } else { 14 };
        let headers = link_header + ip::header_length(to.remote);
        Some(Framing { link_header, headers, mtu: mtu.min(self.mtu), next_hop, vlan })
    }

    /// Writes the headers in front of the SCTP packet that fills the rest of `frame`.
    #[inline]
    pub fn frame(&self, to: &Envelope, framing: &Framing, frame: &mut [u8]) {
        let origin = Origin { mac: framing.next_hop, vlan: framing.vlan };
        let start = origin.write(frame, self.mac, ip::ethertype(to.remote));
        ip::write(&mut frame[start..], to, SCTP, self.dscp, None);
    }

    /// Sends, in fragments, an SCTP packet that was built before the path MTU fell.
    #[cold]
    pub fn fragment(
        &mut self,
        to: &Envelope,
        framing: &Framing,
        packet: &[u8],
        send: &mut impl FnMut(&[u8]),
    ) {
        let headers = framing.headers + if to.remote.is_ipv4() { 0 } else { 8 };
        let size = (framing.mtu + framing.link_header - headers) & !7;
        let identifier = self.neighbours.next_identifier();
        for (index, part) in packet.chunks(size).enumerate() {
            let offset = index * size;
            let more = offset + part.len() < packet.len();
            let frame = &mut self.scratch[..headers + part.len()];
            frame[headers..].copy_from_slice(part);
            let origin = Origin { mac: framing.next_hop, vlan: framing.vlan };
            let start = origin.write(frame, self.mac, ip::ethertype(to.remote));
            let fragment = ip::Fragment { identifier, offset, more };
            ip::write(&mut frame[start..], to, SCTP, self.dscp, Some(fragment));
            send(frame);
        }
    }
}

/// The other end of a frame.
#[derive(Clone, Copy, Debug)]
struct Origin {
    mac: Mac,
    vlan: Option<u16>,
}

impl Origin {
    /// Writes the Ethernet header of a frame to it, and returns the header's length.
    #[inline]
    fn write(self, frame: &mut [u8], own: Mac, kind: u16) -> usize {
        frame[..6].copy_from_slice(&self.mac);
        frame[6..12].copy_from_slice(&own);
        let mut at = 12;
        if let Some(vlan) = self.vlan {
            frame[12..16].copy_from_slice(&(u32::from(VLAN) << 16 | u32::from(vlan)).to_be_bytes());
            at = 16;
        }
        frame[at..at + 2].copy_from_slice(&kind.to_be_bytes());
        at + 2
    }
}
