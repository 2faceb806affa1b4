//! Point codes and the ITU routing label (Q.704 2.2 and 14.2).

use std::fmt;
use std::str::FromStr;

use crate::Malformed;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PointCode(pub u32);

impl PointCode {
    pub const ITU_BITS: u32 = 14;

    #[inline]
    pub fn is_itu(self) -> bool {
        self.0 >> Self::ITU_BITS == 0
    }
}

impl fmt::Display for PointCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.0 >> 11, self.0 >> 3 & 255, self.0 & 7)
    }
}

impl FromStr for PointCode {
    type Err = Malformed;

    /// Reads `1-2-3`, `1.2.3`, `2067` or `0x813`.
    fn from_str(text: &str) -> Result<Self, Malformed> {
        const FORM: Malformed =
            Malformed("a point code is zone-area-point (up to 7-255-7) or a number up to 16383");
        let number = |text: &str, most: u32| text.parse().ok().filter(|&n| n <= most).ok_or(FORM);
        let mut parts = text.split(['-', '.']);
        let code = match [parts.next(), parts.next(), parts.next(), parts.next()] {
            [Some(zone), Some(area), Some(point), None] => {
                number(zone, 7)? << 11 | number(area, 255)? << 3 | number(point, 7)?
            }
            _ => match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
                Some(hex) => u32::from_str_radix(hex, 16).map_err(|_| FORM)?,
                None => number(text, u32::MAX)?,
            },
        };
        Some(Self(code)).filter(|code| code.is_itu()).ok_or(FORM)
    }
}

/// Service indicator: the user part that a message is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Si(pub u8);

impl Si {
    pub const SCCP: Self = Self(3);
    pub const TUP: Self = Self(4);
    pub const ISUP: Self = Self(5);
    pub const NAMES: [(&str, Self); 6] = [
        ("snm", Self(0)),
        ("test", Self(1)),
        ("sccp", Self::SCCP),
        ("tup", Self::TUP),
        ("isup", Self::ISUP),
        ("bicc", Self(13)),
    ];
}

/// Signalling link selection: messages that share it stay in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sls(pub u8);

/// The routing label, with the fields of the service information octet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Label {
    pub opc: PointCode,
    pub dpc: PointCode,
    pub si: Si,
    pub ni: u8,
    pub priority: u8,
    pub sls: Sls,
}

/// A message signal unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Msu<'a> {
    pub label: Label,
    /// What follows the routing label.
    pub data: &'a [u8],
}

impl<'a> Msu<'a> {
    /// Reads a service information octet, an ITU label, and the user's data.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (&[sio, a, b, c, d], data) =
            bytes.split_first_chunk().ok_or(Malformed("MTP3 routing label is cut short"))?;
        let word = u32::from_le_bytes([a, b, c, d]);
        let label = Label {
            dpc: PointCode(word & 0x3fff),
            opc: PointCode(word >> 14 & 0x3fff),
            sls: Sls((word >> 28) as u8),
            si: Si(sio & 15),
            priority: sio >> 4 & 3,
            ni: sio >> 6,
        };
        Ok(Self { label, data })
    }
}
