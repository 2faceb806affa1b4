//! The national forms of the point code and the routing label.
//!
//! ITU's follows Q.704 2.2. The others are as Wireshark decodes them.

use std::fmt;

use super::{Affected, Label, Msu, PointCode, Si, Sls};
use crate::Malformed;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Variant {
    #[default]
    Itu,
    Ansi,
    China,
    Japan,
}

impl Variant {
    pub const NAMES: [(&str, Self); 4] =
        [("itu", Self::Itu), ("ansi", Self::Ansi), ("china", Self::China), ("japan", Self::Japan)];

    /// The widths of a point code's three written parts.
    fn parts(self) -> [u32; 3] {
        match self {
            Self::Itu => [3, 8, 3],
            Self::Ansi | Self::China => [8, 8, 8],
            Self::Japan => [7, 4, 5],
        }
    }

    /// The width of a point code.
    #[inline]
    pub fn bits(self) -> u8 {
        const BITS: &[u8; 4] = &[14, 24, 24, 16];
        BITS[self as usize]
    }

    /// The octets that a point code takes outside the routing label.
    #[inline]
    pub fn code_octets(self) -> usize {
        usize::from(self.bits().div_ceil(8))
    }

    #[inline]
    pub fn holds(self, code: PointCode) -> bool {
        code.0 >> self.bits() == 0
    }

    /// The highest circuit identification code of ISUP.
    #[inline]
    pub fn highest_circuit(self) -> u16 {
        [0x0fff, 0x3fff, 0x0fff, 0x1fff][self as usize]
    }

    /// The bits of an SLS that choose among routes and links.
    #[inline]
    pub fn selecting(self, sls: Sls) -> Sls {
        Sls(if self == Self::Ansi { sls.0 } else { sls.0 & 15 })
    }

    /// The length of the service information octet and the routing label.
    #[inline]
    pub fn header_length(self) -> usize {
        [5, 8, 8, 6][self as usize]
    }

    /// Reads a service information octet, a routing label, and the user's data.
    #[inline]
    pub fn parse(self, bytes: &[u8]) -> Result<Msu<'_>, Malformed> {
        let code = |low, middle, high| u32::from_le_bytes([low, middle, high, 0]);
        let (sio, dpc, opc, sls, data) = match (self, bytes) {
            (Self::Itu, &[sio, a, b, c, d, ref data @ ..]) => {
                let word = u32::from_le_bytes([a, b, c, d]);
                (sio, word & 0x3fff, word >> 14 & 0x3fff, d >> 4, data)
            }
            (Self::Ansi | Self::China, &[sio, a, b, c, d, e, f, sls, ref data @ ..]) => {
                (sio, code(a, b, c), code(d, e, f), sls, data)
            }
            (Self::Japan, &[sio, a, b, c, d, sls, ref data @ ..]) => {
                (sio, code(a, b, 0), code(c, d, 0), sls, data)
            }
            _ => return Err(Malformed("MTP3 routing label is cut short")),
        };
        let (opc, dpc, si, sls) = (PointCode(opc), PointCode(dpc), Si(sio & 15), Sls(sls));
        Ok(Msu { label: Label { opc, dpc, si, ni: sio >> 6, priority: sio >> 4 & 3, sls }, data })
    }

    /// The service information octet and the routing label, from the lowest octet up. The point
    /// codes must fit.
    #[inline]
    pub fn header(self, label: &Label) -> u64 {
        // Japan's priority travels at level 2.
        let priority = if self == Self::Japan { 0 } else { label.priority & 3 };
        let (sio, bits) = (label.ni << 6 | priority << 4 | label.si.0, self.bits());
        let sls = if self == Self::Itu { label.sls.0 & 15 } else { label.sls.0 };
        let codes = (u64::from(sls) << bits | u64::from(label.opc.0)) << bits;
        (codes | u64::from(label.dpc.0)) << 8 | u64::from(sio)
    }

    /// A point code as it stands in a message, low octet first. Spare bits are left out.
    #[inline(always)]
    pub fn read_code(self, bytes: &[u8]) -> Option<(PointCode, &[u8])> {
        let (code, rest) = match (self.code_octets(), bytes) {
            (2, [low, high, rest @ ..]) => ([*low, *high, 0, 0], rest),
            (3, [low, middle, high, rest @ ..]) => ([*low, *middle, *high, 0], rest),
            _ => return None,
        };
        let code = u32::from_le_bytes(code);
        Some((PointCode(code & ((1 << self.bits()) - 1)), rest))
    }

    pub fn write_code(self, code: PointCode) -> Vec<u8> {
        code.0.to_le_bytes()[..self.code_octets()].to_vec()
    }

    fn form(self) -> Malformed {
        Malformed(match self {
            Self::Itu => "a point code is zone-area-point (up to 7-255-7) or a number up to 16383",
            Self::Ansi | Self::China => {
                "a point code has three parts (up to 255-255-255) or is a number up to 16777215"
            }
            Self::Japan => {
                "a point code has three parts (up to 127-15-31) or is a number up to 65535"
            }
        })
    }

    /// Reads `1-2-3`, `1.2.3`, `2067` or `0x813`.
    pub fn point_code(self, text: &str) -> Result<PointCode, Malformed> {
        self.range(text)
            .ok()
            .filter(|one| one.mask == 0)
            .map(|one| one.point_code)
            .ok_or(self.form())
    }

    /// Reads a point code, or one whose last parts are stars: `1-2-*`, `1-*-*` or `*`.
    pub fn range(self, text: &str) -> Result<Affected, Malformed> {
        let read = || match text.split(['-', '.']).collect::<Vec<_>>()[..] {
            ["*"] => Some((0, self.bits())),
            [whole] => match whole.strip_prefix("0x").or(whole.strip_prefix("0X")) {
                Some(hex) => Some((u32::from_str_radix(hex, 16).ok()?, 0)),
                None => Some((whole.parse().ok()?, 0)),
            },
            [a, b, c] => [a, b, c].into_iter().zip(self.parts()).try_fold(
                (0, 0),
                |(code, mask), (part, width)| match part.parse::<u32>() {
                    Ok(number) if number >> width == 0 && mask == 0 => {
                        Some((code << width | number, 0))
                    }
                    _ => (part == "*").then_some((code << width, mask + width as u8)),
                },
            ),
            _ => None,
        };
        let range = read().map(|(code, mask)| Affected { point_code: PointCode(code), mask });
        range.filter(|range| self.holds(range.point_code)).ok_or(self.form())
    }

    /// Writes a point code or a range as [`Variant::range`] reads it. A mask that ends inside a
    /// part follows a slash.
    pub fn show(self, what: impl Into<Affected>) -> impl fmt::Display {
        let Affected { point_code: PointCode(code), mask } = what.into();
        fmt::from_fn(move |f| {
            let ([_, middle, last], mask) = (self.parts(), u32::from(mask));
            let parts = [
                code >> (middle + last),
                code >> last & ((1 << middle) - 1),
                code & ((1 << last) - 1),
            ];
            match parts {
                [a, b, c] if mask == 0 => write!(f, "{a}-{b}-{c}"),
                [a, b, _] if mask == last => write!(f, "{a}-{b}-*"),
                [a, ..] if mask == middle + last => write!(f, "{a}-*-*"),
                _ if mask >= self.bits().into() => f.write_str("*"),
                [a, b, c] => write!(f, "{a}-{b}-{c}/{mask}"),
            }
        })
    }
}
