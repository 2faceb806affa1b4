//! Puts an SCTP packet in an IP header, so that a trace shows its addresses.

use std::net::IpAddr;

use sigrelay_wire::sctp::set_checksum;

const SCTP: u8 = 132;
const HOPS: u8 = 64;

pub(super) fn packet([source, destination]: [IpAddr; 2], sctp: &[u8]) -> Vec<u8> {
    let length =
        |header: usize| u16::try_from(header + sctp.len()).unwrap_or(u16::MAX).to_be_bytes();
    let mut packet = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let mut header = [
                &[0x45, 0],
                &length(20)[..],
                &[0, 0, 0, 0, HOPS, SCTP, 0, 0],
                &source.octets(),
                &destination.octets(),
            ]
            .concat();
            let sum: u32 =
                header.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
            let folded = (sum & 0xffff) + (sum >> 16);
            header[10..12].copy_from_slice(&(!((folded + (folded >> 16)) as u16)).to_be_bytes());
            header
        }
        _ => {
            let wide = |address| match address {
                IpAddr::V4(narrow) => narrow.to_ipv6_mapped().octets(),
                IpAddr::V6(wide) => wide.octets(),
            };
            [&[0x60, 0, 0, 0], &length(0)[..], &[SCTP, HOPS], &wide(source), &wide(destination)]
                .concat()
        }
    };
    let header = packet.len();
    packet.extend(sctp);
    // A card may have been left to fill it in.
    set_checksum(&mut packet[header..]);
    packet
}
