//! The chunks that have fields of their own (RFC 9260 3.3).

use std::net::IpAddr;
use std::ops::{Add, Sub};

use super::{Chunk, kind};
use crate::{Malformed, be16, be32, tlv};

/// Parameter types of INIT, INIT ACK and HEARTBEAT.
pub mod parameter {
    pub const HEARTBEAT_INFO: u16 = 1;
    pub const IPV4_ADDRESS: u16 = 5;
    pub const IPV6_ADDRESS: u16 = 6;
    pub const STATE_COOKIE: u16 = 7;
    pub const UNRECOGNIZED: u16 = 8;
    pub const COOKIE_PRESERVATIVE: u16 = 9;
    pub const HOST_NAME: u16 = 11;
    pub const ADDRESS_TYPES: u16 = 12;
}

/// Error causes of ERROR and ABORT.
pub mod cause {
    pub const INVALID_STREAM: u16 = 1;
    pub const MISSING_PARAMETER: u16 = 2;
    pub const STALE_COOKIE: u16 = 3;
    pub const OUT_OF_RESOURCE: u16 = 4;
    pub const UNRESOLVABLE_ADDRESS: u16 = 5;
    pub const UNRECOGNIZED_CHUNK: u16 = 6;
    pub const INVALID_PARAMETER: u16 = 7;
    pub const UNRECOGNIZED_PARAMETERS: u16 = 8;
    pub const NO_USER_DATA: u16 = 9;
    pub const COOKIE_WHILE_SHUTTING_DOWN: u16 = 10;
    pub const RESTART_WITH_NEW_ADDRESSES: u16 = 11;
    pub const USER_ABORT: u16 = 12;
    pub const PROTOCOL_VIOLATION: u16 = 13;
}

/// Transmission sequence number, in serial arithmetic (RFC 9260 1.6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tsn(pub u32);

impl Tsn {
    /// How far this is past `other`; negative if it is before.
    #[inline]
    pub fn past(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0) as i32
    }
}

impl Add<u32> for Tsn {
    type Output = Self;

    #[inline]
    fn add(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }
}

impl Sub<u32> for Tsn {
    type Output = Self;

    #[inline]
    fn sub(self, count: u32) -> Self {
        Self(self.0.wrapping_sub(count))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data<'a> {
    pub flags: u8,
    pub tsn: Tsn,
    pub stream: u16,
    pub sequence: u16,
    pub ppid: u32,
    pub payload: &'a [u8],
}

impl<'a> Data<'a> {
    pub const HEADER: usize = 16;
    pub const LAST: u8 = 1;
    pub const FIRST: u8 = 2;
    pub const WHOLE: u8 = Self::FIRST | Self::LAST;
    pub const UNORDERED: u8 = 4;
    pub const SACK_AT_ONCE: u8 = 8;

    #[inline]
    pub fn parse(chunk: &Chunk<'a>) -> Result<Self, Malformed> {
        let (fixed, payload) =
            chunk.value.split_first_chunk::<12>().ok_or(Malformed("DATA chunk is cut short"))?;
        Ok(Self::of(chunk.flags, fixed, payload))
    }

    #[inline]
    pub(super) fn of(flags: u8, fixed: &[u8; 12], payload: &'a [u8]) -> Self {
        let (stream, sequence) = (be16(fixed, 4), be16(fixed, 6));
        Self { flags, tsn: Tsn(be32(fixed, 0)), stream, sequence, ppid: be32(fixed, 8), payload }
    }

    /// This chunk's header, for a payload of `length` octets.
    #[inline]
    pub fn header(&self, length: usize) -> [u8; Data::HEADER] {
        let mut header = [0; Data::HEADER];
        tlv::Writer::new(&mut header)
            .bytes(&[kind::DATA, self.flags])
            .u16((Data::HEADER + length) as u16)
            .u32(self.tsn.0)
            .u16(self.stream)
            .u16(self.sequence)
            .u32(self.ppid);
        header
    }
}

/// The fixed fields of INIT and INIT ACK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InitFixed {
    pub tag: u32,
    pub window: u32,
    pub outbound_streams: u16,
    pub inbound_streams: u16,
    pub tsn: Tsn,
}

impl InitFixed {
    pub const LENGTH: usize = 16;

    pub fn parse(bytes: &[u8; Self::LENGTH]) -> Self {
        Self {
            tag: be32(bytes, 0),
            window: be32(bytes, 4),
            outbound_streams: be16(bytes, 8),
            inbound_streams: be16(bytes, 10),
            tsn: Tsn(be32(bytes, 12)),
        }
    }

    pub fn emit(&self, out: &mut tlv::Writer<'_>) {
        out.u32(self.tag).u32(self.window);
        out.u16(self.outbound_streams).u16(self.inbound_streams).u32(self.tsn.0);
    }
}

/// INIT or INIT ACK.
#[derive(Clone, Debug)]
pub struct Init<'a> {
    pub fixed: InitFixed,
    pub parameters: tlv::Reader<'a>,
}

impl<'a> Init<'a> {
    pub fn parse(value: &'a [u8]) -> Result<Self, Malformed> {
        let (fixed, rest) = value.split_first_chunk().ok_or(Malformed("INIT is cut short"))?;
        Ok(Self { fixed: InitFixed::parse(fixed), parameters: tlv::Reader(rest) })
    }

    /// The address in a parameter; `None` if it is not an address, or has the wrong length.
    pub fn address(found: &tlv::Tlv<'_>) -> Option<IpAddr> {
        match found.tag {
            parameter::IPV4_ADDRESS => <[u8; 4]>::try_from(found.value).ok().map(IpAddr::from),
            parameter::IPV6_ADDRESS => <[u8; 16]>::try_from(found.value).ok().map(IpAddr::from),
            _ => None,
        }
    }

    /// The addresses that a packet lists, if it begins with INIT or INIT ACK.
    pub fn addresses_in(packet: &'a [u8]) -> impl Iterator<Item = IpAddr> {
        let first = super::Chunks::of_packet(packet).next().and_then(Result::ok);
        let first = first.filter(|chunk| matches!(chunk.kind, kind::INIT | kind::INIT_ACK));
        let init = first.and_then(|chunk| Self::parse(chunk.value).ok());
        let parameters = init.into_iter().flat_map(|init| init.parameters.flatten());
        parameters.filter_map(|found| Self::address(&found))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Sack<'a> {
    pub cumulative: Tsn,
    pub window: u32,
    gaps: &'a [[u8; 4]],
}

impl<'a> Sack<'a> {
    /// The chunk's length with no gap blocks and no duplicates.
    pub const SMALLEST: usize = 16;

    #[inline]
    pub fn parse(value: &'a [u8]) -> Result<Self, Malformed> {
        let (fixed, rest) =
            value.split_first_chunk::<12>().ok_or(Malformed("SACK is cut short"))?;
        let (gaps, duplicates) = (usize::from(be16(fixed, 8)), usize::from(be16(fixed, 10)));
        let (words, _) = rest.as_chunks();
        if words.len() < gaps + duplicates {
            return Err(Malformed("SACK counts more blocks than it holds"));
        }
        Ok(Self { cumulative: Tsn(be32(fixed, 0)), window: be32(fixed, 4), gaps: &words[..gaps] })
    }

    /// The first and last TSN of each gap block.
    #[inline]
    pub fn gaps(&self) -> impl ExactSizeIterator<Item = (Tsn, Tsn)> + use<'a> {
        let base = self.cumulative;
        let at = move |block: &[u8; 4], at| base + u32::from(be16(block, at));
        self.gaps.iter().map(move |block| (at(block, 0), at(block, 2)))
    }
}
