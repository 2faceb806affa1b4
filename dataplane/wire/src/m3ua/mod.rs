//! M3UA messages (RFC 4666 3).

mod data;
mod management;

pub use data::{Context, Data, Preamble};
pub use management::{Builder, Message, Status, TrafficMode, is_defined};

use crate::{Malformed, be32};

pub const PPID: u32 = 3;
pub const PORT: u16 = 2905;
pub const HEADER: usize = 8;

/// Parameter tags (RFC 4666 3.2).
pub mod tag {
    pub const INFO: u16 = 0x0004;
    pub const ROUTING_CONTEXT: u16 = 0x0006;
    pub const DIAGNOSTIC: u16 = 0x0007;
    pub const HEARTBEAT_DATA: u16 = 0x0009;
    pub const TRAFFIC_MODE: u16 = 0x000b;
    pub const ERROR_CODE: u16 = 0x000c;
    pub const STATUS: u16 = 0x000d;
    pub const ASP_IDENTIFIER: u16 = 0x0011;
    pub const AFFECTED: u16 = 0x0012;
    pub const CORRELATION: u16 = 0x0013;
    pub const APPEARANCE: u16 = 0x0200;
    pub const USER_CAUSE: u16 = 0x0204;
    pub const CONGESTION: u16 = 0x0205;
    pub const CONCERNED: u16 = 0x0206;
    pub const ROUTING_KEY: u16 = 0x0207;
    pub const REGISTRATION_RESULT: u16 = 0x0208;
    pub const DEREGISTRATION_RESULT: u16 = 0x0209;
    pub const LOCAL_KEY_IDENTIFIER: u16 = 0x020a;
    pub const DPC: u16 = 0x020b;
    pub const SERVICE_INDICATORS: u16 = 0x020c;
    pub const OPC_LIST: u16 = 0x020e;
    pub const PROTOCOL_DATA: u16 = 0x0210;
    pub const REGISTRATION_STATUS: u16 = 0x0212;
    pub const DEREGISTRATION_STATUS: u16 = 0x0213;
}

macro_rules! kinds {
    ($($name:ident = $class:literal $number:literal,)*) => {
        /// Message class in the high octet, type in the low (RFC 4666 3.1.2).
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u16)]
        pub enum Kind { $($name = $class << 8 | $number,)* }

        impl Kind {
            fn from_header(class: u8, number: u8) -> Result<Self, ErrorCode> {
                match (class, number) {
                    $(($class, $number) => Ok(Self::$name),)*
                    (0..=4 | 9, _) => Err(ErrorCode::UnsupportedType),
                    _ => Err(ErrorCode::UnsupportedClass),
                }
            }
        }
    };
}

kinds! {
    Error = 0 0,
    Notify = 0 1,
    Data = 1 1,
    Duna = 2 1,
    Dava = 2 2,
    Daud = 2 3,
    Scon = 2 4,
    Dupu = 2 5,
    Drst = 2 6,
    AspUp = 3 1,
    AspDown = 3 2,
    Beat = 3 3,
    AspUpAck = 3 4,
    AspDownAck = 3 5,
    BeatAck = 3 6,
    AspActive = 4 1,
    AspInactive = 4 2,
    AspActiveAck = 4 3,
    AspInactiveAck = 4 4,
    Register = 9 1,
    RegisterAck = 9 2,
    Deregister = 9 3,
    DeregisterAck = 9 4,
}

impl Kind {
    /// What a message's header says that it is, with nothing else checked.
    #[inline]
    pub fn claimed(message: &[u8]) -> Option<Self> {
        match message {
            [_, _, 1, 1, ..] => Some(Self::Data),
            [_, _, class, number, ..] => Self::from_header(*class, *number).ok(),
            _ => None,
        }
    }

    /// Whether this is ASP state or traffic maintenance, which keeps a link in service.
    pub fn is_maintenance(self) -> bool {
        matches!(self as u16 >> 8, 3 | 4) || self == Self::Notify
    }
}

/// The code of an Error message (RFC 4666 3.8.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ErrorCode {
    InvalidVersion = 0x01,
    UnsupportedClass = 0x03,
    UnsupportedType = 0x04,
    UnsupportedTrafficMode = 0x05,
    UnexpectedMessage = 0x06,
    ProtocolError = 0x07,
    InvalidStream = 0x09,
    Refused = 0x0d,
    AspIdentifierRequired = 0x0e,
    InvalidAspIdentifier = 0x0f,
    InvalidParameterValue = 0x11,
    ParameterFieldError = 0x12,
    UnexpectedParameter = 0x13,
    InvalidAppearance = 0x15,
    MissingParameter = 0x16,
    InvalidRoutingContext = 0x19,
    NoConfiguredAs = 0x1a,
    /// SUA's only.
    InvalidLabel = 0x1c,
}

/// Takes the next message off the front of a byte stream, if all of it is there. After an error no
/// further message can be found.
pub fn next_in_stream<'a>(
    stream: &mut &'a [u8],
    longest: usize,
) -> Result<Option<&'a [u8]>, Malformed> {
    match stream.first_chunk::<HEADER>().map(|header| be32(header, 4) as usize) {
        None => Ok(None),
        Some(length) if (HEADER..=longest).contains(&length) => Ok(stream.split_off(..length)),
        Some(_) => Err(Malformed("M3UA message length is impossible")),
    }
}

/// Checks the common header, and returns the parameters.
#[inline]
pub(crate) fn body(message: &[u8]) -> Result<&[u8], ErrorCode> {
    let header = message.first_chunk::<HEADER>().ok_or(ErrorCode::ProtocolError)?;
    if header[0] != 1 {
        return Err(ErrorCode::InvalidVersion);
    }
    // RFC 4666 3.1.4: the last padding may be left out of the length, or out of the message.
    let length = be32(header, 4) as usize;
    if length < HEADER || length.div_ceil(4) != message.len().div_ceil(4) {
        return Err(ErrorCode::ProtocolError);
    }
    Ok(&message[HEADER..length.min(message.len())])
}
