//! IPv4 (RFC 791) and IPv6 (RFC 8200) headers.

use std::net::IpAddr;
use std::ops::Range;

use super::{IPV4, IPV6, be16};
use crate::Envelope;

pub(super) const HOP_BY_HOP: u8 = 0;
pub(super) const ICMP: u8 = 1;
pub(super) const ICMPV6: u8 = 58;
const FRAGMENT_HEADER: u8 = 44;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub(super) identifier: u32,
    pub(super) offset: usize,
    pub(super) more: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub fragment: Option<Fragment>,
    /// Where the header says that the payload is. It ends past the bytes if they were cut short.
    pub payload: Range<usize>,
    pub(super) hop_limit: u8,
}

impl Datagram {
    /// Reads the headers of either version.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let datagram = match bytes.first()? >> 4 {
            4 => Self::version_4(bytes.first_chunk()?),
            6 => Self::version_6(bytes)?,
            _ => return None,
        };
        (20..=datagram.payload.end.min(bytes.len()))
            .contains(&datagram.payload.start)
            .then_some(datagram)
    }

    #[inline]
    fn version_4(header: &[u8; 20]) -> Self {
        let (words, _) = header.as_chunks::<4>();
        let flags = be16(header, 6);
        Self {
            source: words[3].into(),
            destination: words[4].into(),
            protocol: header[9],
            fragment: (flags & 0x3fff != 0).then(|| Fragment {
                identifier: be16(header, 4).into(),
                offset: usize::from(flags & 0x1fff) * 8,
                more: flags & 0x2000 != 0,
            }),
            payload: usize::from(header[0] & 15) * 4..usize::from(be16(header, 2)),
            hop_limit: header[8],
        }
    }

    fn version_6(bytes: &[u8]) -> Option<Self> {
        let address = |at: usize| Some(IpAddr::from(*bytes.get(at..)?.first_chunk::<16>()?));
        let (source, destination) = (address(8)?, address(24)?);
        let (mut protocol, mut start, mut fragment) = (bytes[6], 40, None);
        // Hop-by-hop options, a routing header with nothing left to do, destination options.
        while matches!(protocol, HOP_BY_HOP | 43 | 60 | FRAGMENT_HEADER) && fragment.is_none() {
            let header = bytes.get(start..)?.first_chunk::<8>()?;
            let [next, length, _, segments_left, a, b, c, d] = *header;
            if protocol == FRAGMENT_HEADER {
                let (offset, more) = (usize::from(be16(header, 2) & !7), header[3] & 1 != 0);
                let identifier = u32::from_be_bytes([a, b, c, d]);
                fragment = (offset > 0 || more).then_some(Fragment { identifier, offset, more });
                start += 8;
            } else if protocol == 43 && segments_left != 0 {
                return None;
            } else {
                start += 8 + 8 * usize::from(length);
            }
            protocol = next;
        }
        let payload = start..40 + usize::from(be16(bytes, 4));
        Some(Self { source, destination, protocol, fragment, payload, hop_limit: bytes[7] })
    }

    /// Whether all of it is there, with a good header checksum.
    #[inline]
    pub(super) fn is_sound(&self, bytes: &[u8]) -> bool {
        self.payload.end <= bytes.len()
            && (self.source.is_ipv6() || checksum(&bytes[..self.payload.start], 0) == 0)
    }
}

#[inline]
pub(super) fn header_length(address: IpAddr) -> usize {
    if address.is_ipv4() { 20 } else { 40 }
}

#[inline]
pub(super) fn ethertype(address: IpAddr) -> u16 {
    if address.is_ipv4() { IPV4 } else { IPV6 }
}

/// The Internet checksum (RFC 1071) of `bytes`, on top of a sum so far.
#[inline]
pub(super) fn checksum(bytes: &[u8], mut sum: u64) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    sum += words.iter().map(|word| u64::from(u32::from_be_bytes(*word))).sum::<u64>();
    sum += rest.iter().zip([8, 0, 8]).map(|(&octet, shift)| u64::from(octet) << shift).sum::<u64>();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

/// Writes the headers of a datagram that fills `bytes`.
#[inline]
pub(super) fn write(
    bytes: &mut [u8],
    to: &Envelope,
    protocol: u8,
    dscp: u8,
    fragment: Option<Fragment>,
) {
    let length = bytes.len() as u32;
    match (to.local, to.remote) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let mut words = [
                0x45 << 24 | u32::from(dscp) << 18 | length,
                fragment.map_or(0x4000, |Fragment { identifier, offset, more }| {
                    identifier << 16 | u32::from(more) << 13 | (offset / 8) as u32
                }),
                64 << 24 | u32::from(protocol) << 16,
                source.to_bits(),
                destination.to_bits(),
            ];
            words[2] |= u32::from(checksum(&[], words.iter().copied().map(u64::from).sum()));
            bytes[..20].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let next = if fragment.is_some() { FRAGMENT_HEADER } else { protocol };
            // Neighbour discovery needs a hop limit of 255 (RFC 4861 7.1), and a listener report of 1.
            let hops = match protocol {
                ICMPV6 => 255,
                HOP_BY_HOP => 1,
                _ => 64,
            };
            let words = [
                6 << 28 | u32::from(dscp) << 22,
                (length - 40) << 16 | u32::from(next) << 8 | hops,
            ];
            bytes[..8].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
            bytes[8..40].copy_from_slice([source.octets(), destination.octets()].as_flattened());
            if let Some(Fragment { identifier, offset, more }) = fragment {
                let words =
                    [u32::from(protocol) << 24 | offset as u32 | u32::from(more), identifier];
                bytes[40..48].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
            }
        }
        // No flow joins two families, so there is no framing for this.
        _ => {}
    }
}
