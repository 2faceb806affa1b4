//! Finds the MSU in an M2UA message (RFC 3331 3.3.1.1).

use crate::{Malformed, tlv};

pub const PPID: u32 = 2;
pub const PORT: u16 = 2904;

const PROTOCOL_DATA: u16 = 0x0300;
/// Japanese protocol data, which starts with a priority octet.
const PROTOCOL_DATA_TTC: u16 = 0x0301;

/// The MTP3 message in a Data message; `None` for any other message.
pub fn user_data(message: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let (header, body) =
        message.split_first_chunk::<8>().ok_or(Malformed("M2UA header is cut short"))?;
    if !matches!(header, [1, _, 6, 1, ..]) {
        return Ok(None);
    }
    for parameter in tlv::Reader(body) {
        let parameter = parameter?;
        match parameter.tag {
            PROTOCOL_DATA => return Ok(Some(parameter.value)),
            PROTOCOL_DATA_TTC => return Ok(parameter.value.get(1..)),
            _ => {}
        }
    }
    Err(Malformed("M2UA protocol data is missing"))
}
