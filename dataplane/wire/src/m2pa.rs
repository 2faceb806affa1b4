//! Finds the MSU in an M2PA message (RFC 4165 2).

use crate::Malformed;

pub const PPID: u32 = 5;
pub const PORT: u16 = 3565;

/// The MTP3 message in a User Data message; `None` for link status and bare acknowledgements.
pub fn user_data(message: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let (header, body) =
        message.split_first_chunk::<16>().ok_or(Malformed("M2PA header is cut short"))?;
    match header {
        // The first octet of the data is a priority field, not part of the MSU.
        [1, _, 11, 1, ..] => Ok(body.get(1..)),
        [1, _, 11, ..] => Ok(None),
        _ => Err(Malformed("M2PA version or class is unknown")),
    }
}
