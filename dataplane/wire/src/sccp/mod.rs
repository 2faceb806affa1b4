//! SCCP messages (Q.713).

mod address;
mod cause;
mod connection;
mod management;
mod opened;
mod party;
mod text;
mod unitdata;

pub use address::{Address, GlobalTitle, Nature, RouteOn, Ssn};
pub use cause::{ErrorCause, RefusalCause, ReleaseCause, ReturnCause};
pub use connection::{Connection, Kind, Reference};
pub use management::{Management, Status};
pub use opened::{DecodedTitle, Opened, Rerouting};
pub use party::{Party, Title};
pub use text::describe;
pub use unitdata::{Form, Segment, Service, Unitdata};

use crate::Malformed;
use crate::mtp3::Variant;
use crate::parts::options;

/// The names of optional parameters (Q.713 3).
pub mod option {
    pub const CALLED: u8 = 0x03;
    pub const CALLING: u8 = 0x04;
    pub const CREDIT: u8 = 0x09;
    pub const DATA: u8 = 0x0f;
    pub const SEGMENTATION: u8 = 0x10;
    pub const HOPS: u8 = 0x11;
    pub const IMPORTANCE: u8 = 0x12;
}

/// Q.713 table 1.
pub const TYPES: crate::Names = &[
    (0x01, "cr"),
    (0x02, "cc"),
    (0x03, "cref"),
    (0x04, "rlsd"),
    (0x05, "rlc"),
    (0x06, "dt1"),
    (0x07, "dt2"),
    (0x08, "ak"),
    (0x09, "udt"),
    (0x0a, "udts"),
    (0x0b, "ed"),
    (0x0c, "ea"),
    (0x0d, "rsr"),
    (0x0e, "rsc"),
    (0x0f, "err"),
    (0x10, "it"),
    (0x11, "xudt"),
    (0x12, "xudts"),
    (0x13, "ludt"),
    (0x14, "ludts"),
];

const OUTSIDE: Malformed = Malformed("SCCP pointer or length leads outside the message");

/// The longest message that a signalling information field of 272 octets holds (Q.703 2.3.8).
#[inline]
pub fn longest_narrowband(variant: Variant) -> usize {
    273 - variant.header_length()
}

/// As much of a message as is screened. [`Connection`] reads the whole of the last two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Unitdata(Unitdata<'a>),
    ConnectionRequest {
        called: Address<'a>,
        calling: Option<Address<'a>>,
    },
    /// Any later message of a connection. These are routed without an address.
    Connection,
}

impl<'a> Message<'a> {
    #[inline]
    pub fn parse(variant: Variant, bytes: &'a [u8]) -> Result<Self, Malformed> {
        match bytes.first() {
            Some(&kind @ (0x09 | 0x0a)) => {
                Unitdata::parse(variant, bytes, Form::Plain, kind == 0x0a).map(Self::Unitdata)
            }
            Some(&kind @ 0x11..=0x14) => {
                let form = if kind < 0x13 { Form::Extended } else { Form::Long };
                Unitdata::parse(variant, bytes, form, kind % 2 == 0).map(Self::Unitdata)
            }
            Some(0x01) => Self::connection_request(variant, bytes),
            Some(0x02..=0x10) => Ok(Self::Connection),
            _ => Err(Malformed("SCCP message type is unknown")),
        }
    }

    /// The called address, and the calling one.
    #[inline]
    pub fn addresses(&self) -> Option<(&Address<'a>, Option<&Address<'a>>)> {
        match self {
            Self::Unitdata(unitdata) => Some((&unitdata.called, Some(&unitdata.calling))),
            Self::ConnectionRequest { called, calling } => Some((called, calling.as_ref())),
            Self::Connection => None,
        }
    }

    /// Q.713 4.2: type, source reference, class, and pointers to the called address and options.
    fn connection_request(variant: Variant, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let &[.., to_called, to_options] = bytes.first_chunk::<7>().ok_or(OUTSIDE)?;
        if to_called < 2 {
            return Err(OUTSIDE);
        }
        let called = Address::parse(variant, counted(bytes, 5 + usize::from(to_called))?)?;
        let calling = match to_options {
            0 => None,
            pointer => {
                let rest = bytes.get(6 + usize::from(pointer)..).ok_or(OUTSIDE)?;
                find_option(rest, option::CALLING)?
                    .0
                    .map(|bytes| Address::parse(variant, bytes))
                    .transpose()?
            }
        };
        Ok(Self::ConnectionRequest { called, calling })
    }
}

/// The called address of a connectionless message or a connection request, with nothing else
/// checked.
#[inline]
pub fn called_address(variant: Variant, bytes: &[u8]) -> Option<Address<'_>> {
    let at = match *bytes {
        [0x09 | 0x0a, _, pointer, ..] => 2 + usize::from(pointer),
        [0x11 | 0x12, _, _, pointer, ..] => 3 + usize::from(pointer),
        [0x13 | 0x14, _, _, low, high, ..] => 4 + usize::from(u16::from_le_bytes([low, high])),
        [0x01, _, _, _, _, pointer, ..] => 5 + usize::from(pointer),
        _ => return None,
    };
    Address::parse(variant, counted(bytes, at).ok()?).ok()
}

/// Whether a message may be a segment, with nothing checked. It is true for every one that is.
#[inline]
pub fn may_be_segment(bytes: &[u8]) -> bool {
    let at = match *bytes {
        [0x11 | 0x12, _, _, _, _, _, pointer @ 1..=255, ..] => 6 + usize::from(pointer),
        [0x13 | 0x14, _, _, _, _, _, _, _, _, low, high, ..] if low | high != 0 => {
            10 + usize::from(u16::from_le_bytes([low, high]))
        }
        _ => return false,
    };
    !matches!(bytes.get(at..), Some([option::IMPORTANCE, 1, _, 0, ..]))
}

/// The value whose length octet is at `at`.
#[inline]
fn counted(bytes: &[u8], at: usize) -> Result<&[u8], Malformed> {
    crate::parts::counted(bytes, at).ok_or(OUTSIDE)
}

/// Q.714 3.8.3.3, b4. Each parameter is given by its start and its end.
#[cold]
fn check_apart<const N: usize>(mut parameters: [(usize, usize); N]) -> Result<(), Malformed> {
    parameters.sort_unstable();
    parameters
        .is_sorted_by(|a, b| a.1 <= b.0)
        .then_some(())
        .ok_or(Malformed("SCCP parameters overlap"))
}

/// Walks an optional part. Returns the value called `name`, and the part without its end marker.
fn find_option(part: &[u8], name: u8) -> Result<(Option<&[u8]>, &[u8]), Malformed> {
    let (mut at, mut found) = (0, None);
    loop {
        match *part.get(at).ok_or(Malformed("SCCP optional part has no end marker"))? {
            0 => return Ok((found, &part[..at])),
            this => {
                let value = counted(part, at + 1)?;
                // With two, we and the far end might each read a different one.
                if this == name && found.replace(value).is_some() {
                    return Err(Malformed("SCCP optional parameter is repeated"));
                }
                at += 2 + value.len();
            }
        }
    }
}
