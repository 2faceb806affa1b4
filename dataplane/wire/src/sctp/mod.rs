//! SCTP packets and chunks (RFC 9260 3).

mod chunks;

pub use chunks::{Data, Init, InitFixed, Sack, Tsn, cause, parameter};

use sigrelay_cpu::sctp_checksum;

use crate::{Malformed, be16, be32, tlv};

pub const HEADER: usize = 12;

/// Chunk types.
pub mod kind {
    pub const DATA: u8 = 0;
    pub const INIT: u8 = 1;
    pub const INIT_ACK: u8 = 2;
    pub const SACK: u8 = 3;
    pub const HEARTBEAT: u8 = 4;
    pub const HEARTBEAT_ACK: u8 = 5;
    pub const ABORT: u8 = 6;
    pub const SHUTDOWN: u8 = 7;
    pub const SHUTDOWN_ACK: u8 = 8;
    pub const ERROR: u8 = 9;
    pub const COOKIE_ECHO: u8 = 10;
    pub const COOKIE_ACK: u8 = 11;
    pub const SHUTDOWN_COMPLETE: u8 = 14;
    /// RFC 4820.
    pub const PAD: u8 = 0x84;
}

/// The T flag of ABORT and SHUTDOWN COMPLETE: the verification tag is the receiver's own, sent back.
pub const REFLECTED: u8 = 1;

/// The first half of a chunk's header, as the tag of a [`tlv`] item.
#[inline]
pub const fn chunk_tag(kind: u8, flags: u8) -> u16 {
    u16::from_be_bytes([kind, flags])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source_port: u16,
    pub destination_port: u16,
    pub tag: u32,
}

impl Header {
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let bytes = packet.first_chunk::<HEADER>().ok_or(Malformed("SCTP header is cut short"))?;
        Ok(Self {
            source_port: be16(bytes, 0),
            destination_port: be16(bytes, 2),
            tag: be32(bytes, 4),
        })
    }

    /// Builds a packet with the chunks that `fill` writes and no checksum, and returns its length.
    #[inline]
    pub fn emit(self, buffer: &mut [u8], fill: impl FnOnce(&mut tlv::Writer<'_>)) -> usize {
        let mut out = tlv::Writer::new(buffer);
        out.u16(self.source_port).u16(self.destination_port).u32(self.tag).u32(0);
        fill(&mut out);
        out.pad();
        out.position()
    }
}

/// Fills in the CRC32c of a packet from [`Header::emit`].
#[inline]
pub fn set_checksum(packet: &mut [u8]) {
    let checksum = sctp_checksum(packet).unwrap_or_else(|| crc_fast::crc32_iscsi(packet));
    packet[8..HEADER].copy_from_slice(&checksum.to_le_bytes());
}

/// Checks the CRC32c (RFC 9260 6.8). It may leave the checksum field zero.
#[inline]
pub fn verify_checksum(packet: &mut [u8]) -> bool {
    if let Some(checksum) = sctp_checksum(packet) {
        return packet[8..HEADER] == checksum.to_le_bytes();
    }
    let Some(field) = packet.get_mut(8..).and_then(|rest| rest.first_chunk_mut::<4>()) else {
        return false;
    };
    let claimed = u32::from_le_bytes(std::mem::take(field));
    crc_fast::crc32_iscsi(packet) == claimed
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk<'a> {
    pub kind: u8,
    pub flags: u8,
    pub value: &'a [u8],
    /// Header and value, without padding.
    pub whole: &'a [u8],
}

/// The chunks in what follows a common header.
#[derive(Clone, Debug)]
pub struct Chunks<'a>(tlv::Reader<'a>);

impl<'a> Chunks<'a> {
    #[inline]
    pub fn new(body: &'a [u8]) -> Self {
        Self(tlv::Reader(body))
    }

    #[inline]
    pub fn of_packet(packet: &'a [u8]) -> Self {
        Self::new(packet.get(HEADER..).unwrap_or_default())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.0.is_empty()
    }

    /// The next chunk and those after it, if it is DATA with all of its padding.
    #[inline(always)]
    pub fn split_data(&self) -> Option<(Data<'a>, Self)> {
        let (head @ &[kind::DATA, flags, ..], rest) =
            self.0.0.split_first_chunk::<{ Data::HEADER }>()?
        else {
            return None;
        };
        let length = usize::from(crate::be16(head, 2)).checked_sub(Data::HEADER)?;
        let (payload, rest) = rest.split_at_checked(tlv::padded(length))?;
        Some((Data::of(flags, head.last_chunk()?, payload.get(..length)?), Self::new(rest)))
    }
}

impl<'a> Iterator for Chunks<'a> {
    type Item = Result<Chunk<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(match self.0.next()? {
            Ok(tlv::Tlv { tag, value, whole }) => {
                Ok(Chunk { kind: (tag >> 8) as u8, flags: tag as u8, value, whole })
            }
            Err(_) => Err(Malformed("SCTP chunk length does not fit")),
        })
    }
}

#[test]
fn the_checksum_of_a_packet_of_any_length_is_the_general_routines() {
    for length in HEADER..1500 {
        let mut packet = Vec::from_iter((0..length).map(|at| (at * 31 + length) as u8));
        packet[8..HEADER].fill(0);
        let expected = crc_fast::crc32_iscsi(&packet).to_le_bytes();
        set_checksum(&mut packet);
        assert_eq!(packet[8..HEADER], expected);
        assert!(verify_checksum(&mut packet.clone()));
        packet[length - 1] ^= 1;
        assert!(!verify_checksum(&mut packet));
    }
}
