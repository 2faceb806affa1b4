//! M2PA messages (RFC 4165 2).

use std::ops::Add;

use crate::mtp3::{Label, Msu, Variant};
use crate::{Malformed, be32};

pub const PPID: u32 = 5;
pub const CLASS: u8 = 11;
pub const PORT: u16 = 3565;
/// The common header and the sequence numbers.
pub const HEADER: usize = 16;
pub const STATUS_STREAM: u16 = 0;
pub const DATA_STREAM: u16 = 1;
/// The service information octet, and the longest signalling information field (Q.2210 9.1).
pub const LONGEST_MSU: usize = 1 + 4091;

/// A sequence number of 24 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fsn(u32);

impl Fsn {
    /// Stands for the last message before any has been sent, so that the first is zero.
    pub const INITIAL: Self = Self(0xff_ffff);

    #[inline]
    pub const fn new(number: u32) -> Self {
        Self(number & Self::INITIAL.0)
    }

    #[inline]
    pub fn get(self) -> u32 {
        self.0
    }

    /// How many steps lead from `earlier` to this.
    #[inline]
    pub fn since(self, earlier: Self) -> u32 {
        Self::new(self.0.wrapping_sub(earlier.0)).0
    }
}

impl Add<u32> for Fsn {
    type Output = Self;

    #[inline]
    fn add(self, steps: u32) -> Self {
        Self::new(self.0.wrapping_add(steps))
    }
}

/// RFC 4165 2.3.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Alignment = 1,
    ProvingNormal,
    ProvingEmergency,
    Ready,
    ProcessorOutage,
    ProcessorRecovered,
    Busy,
    BusyEnded,
    OutOfService,
}

impl Status {
    pub const ALL: [Self; 9] = [
        Self::Alignment,
        Self::ProvingNormal,
        Self::ProvingEmergency,
        Self::Ready,
        Self::ProcessorOutage,
        Self::ProcessorRecovered,
        Self::Busy,
        Self::BusyEnded,
        Self::OutOfService,
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// The priority octet and an MSU, or nothing in a bare acknowledgement.
    Data(&'a [u8]),
    Status(Status),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub bsn: Fsn,
    pub fsn: Fsn,
    pub body: Body<'a>,
}

impl<'a> Message<'a> {
    #[inline]
    pub fn parse(message: &'a [u8]) -> Result<Self, Malformed> {
        let (header, rest) =
            message.split_first_chunk::<HEADER>().ok_or(Malformed("M2PA header is cut short"))?;
        // Some peers count SCTP's padding in the chunk.
        let length = (be32(header, 4) as usize).wrapping_sub(HEADER);
        if length > rest.len() || rest.len() - length > 3 {
            return Err(Malformed("M2PA message is not of its stated length"));
        }
        let body = match (header, &rest[..length]) {
            ([1, _, CLASS, 1, ..], data) => Body::Data(data),
            ([1, _, CLASS, 2, ..], [0, 0, 0, state @ 1..=9, ..]) => {
                Body::Status(Status::ALL[usize::from(state - 1)])
            }
            _ => return Err(Malformed("M2PA version, class, type or state is unknown")),
        };
        Ok(Self { bsn: Fsn::new(be32(header, 8)), fsn: Fsn::new(be32(header, 12)), body })
    }

    #[inline]
    pub fn length(&self) -> usize {
        HEADER + if let Body::Data(data) = self.body { data.len() } else { 4 }
    }

    /// Writes the message into a buffer of [`Message::length`] octets.
    #[inline]
    pub fn emit(&self, out: &mut [u8]) {
        match self.body {
            Body::Data(data) => data_header(self.bsn, self.fsn, out).copy_from_slice(data),
            Body::Status(status) => {
                data_header(self.bsn, self.fsn, out).copy_from_slice(&[0, 0, 0, status as u8]);
                out[3] = 2;
            }
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.length()];
        self.emit(&mut bytes);
        bytes
    }
}

/// Starts a User Data message that fills `message`, and returns the place of its data.
#[inline]
pub fn data_header(bsn: Fsn, fsn: Fsn, message: &mut [u8]) -> &mut [u8] {
    let first = 0x0100_0b01 << 32 | message.len() as u64;
    let (header, data) = message.split_at_mut(HEADER);
    header[..8].copy_from_slice(&first.to_be_bytes());
    header[8..].copy_from_slice(&(u64::from(bsn.0) << 32 | u64::from(fsn.0)).to_be_bytes());
    data
}

/// Whether a message would be an Alignment, were it of our version (RFC 4165 4.1.9).
pub fn is_foreign_alignment(message: &[u8]) -> bool {
    matches!(message, [0 | 2.., _, 11, 2, ..]) && message.get(HEADER..) == Some(&[0, 0, 0, 1])
}

/// Reads the data of a User Data message.
#[inline]
pub fn read_msu(variant: Variant, data: &[u8]) -> Result<Msu<'_>, Malformed> {
    let mut msu = variant.parse(data.get(1..).unwrap_or_default())?;
    if variant == Variant::Japan {
        msu.label.priority = data[0] >> 6;
    }
    Ok(msu)
}

/// The length of a User Data message's data, with `length` octets after the label.
#[inline]
pub fn data_length(variant: Variant, length: usize) -> usize {
    1 + variant.header_length() + length
}

/// Writes all of a User Data message's data up to the label's end, and returns the rest.
#[inline]
pub fn write_label<'d>(variant: Variant, label: &Label, data: &'d mut [u8]) -> &'d mut [u8] {
    let (header, length) = (variant.header(label).to_le_bytes(), variant.header_length());
    data[0] = if variant == Variant::Japan { label.priority << 6 } else { 0 };
    // A store of fixed size, where there is room. The rest then overwrites its end.
    match data[1..].first_chunk_mut() {
        Some(place) => *place = header,
        None => data[1..=length].copy_from_slice(&header[..length]),
    }
    &mut data[1 + length..]
}

/// The data of a User Data message.
pub fn data(variant: Variant, msu: &Msu<'_>) -> Vec<u8> {
    let mut data = vec![0; data_length(variant, msu.data.len())];
    write_label(variant, &msu.label, &mut data).copy_from_slice(msu.data);
    data
}
