//! Called and calling party addresses (Q.713 3.4).

use crate::mtp3::PointCode;
use crate::tlv::Writer;
use crate::{Digits, Malformed};

/// Subsystem number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ssn(pub u8);

impl Ssn {
    pub const UNKNOWN: Self = Self(0);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RouteOn {
    #[default]
    GlobalTitle,
    Ssn,
}

/// What chooses a translation table (Q.714 2.4.5). Fields that the title's format lacks are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Nature {
    pub gti: u8,
    pub tt: u8,
    pub np: u8,
    pub nai: u8,
}

impl Nature {
    /// An international E.164 number with no special translation type.
    pub const E164: Self = Self { gti: 4, tt: 0, np: 1, nai: 4 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GlobalTitle {
    pub nature: Nature,
    /// `None` if the format or the encoding scheme is not one that gives BCD digits.
    pub digits: Option<Digits>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address<'a> {
    pub route_on: RouteOn,
    pub point_code: Option<PointCode>,
    pub ssn: Option<Ssn>,
    /// The global title indicator.
    pub gti: u8,
    /// Bit 8 of the address indicator.
    pub national: bool,
    /// The global title's octets.
    pub title: &'a [u8],
}

impl<'a> Address<'a> {
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        const SHORT: Malformed = Malformed("SCCP address is shorter than its indicator says");
        // The usual form between networks: a subsystem and a full global title.
        if let [indicator @ (0x12 | 0x52), ssn, ref title @ ..] = *bytes
            && title.len() >= 3
        {
            let route_on = if indicator == 0x52 { RouteOn::Ssn } else { RouteOn::GlobalTitle };
            return Ok(Self { route_on, ssn: Some(Ssn(ssn)), gti: 4, title, ..Self::default() });
        }
        let (&indicator, mut rest) = bytes.split_first().ok_or(SHORT)?;
        let (mut point_code, mut ssn) = (None, None);
        if indicator & 1 != 0 {
            let (code, after) = rest.split_first_chunk().ok_or(SHORT)?;
            point_code = Some(PointCode(u32::from(u16::from_le_bytes(*code) & 0x3fff)));
            rest = after;
        }
        if indicator & 2 != 0 {
            let (&number, after) = rest.split_first().ok_or(SHORT)?;
            ssn = Some(Ssn(number));
            rest = after;
        }
        let gti = indicator >> 2 & 15;
        if rest.len() < [0, 1, 1, 2, 3].get(usize::from(gti)).copied().unwrap_or(0) {
            return Err(SHORT);
        }
        let route_on = if indicator & 0x40 != 0 { RouteOn::Ssn } else { RouteOn::GlobalTitle };
        Ok(Self { route_on, point_code, ssn, gti, national: indicator & 0x80 != 0, title: rest })
    }

    #[inline(always)]
    pub fn global_title(&self) -> Option<GlobalTitle> {
        let gti = self.gti;
        let by_scheme = |octets, scheme: u8| match scheme & 15 {
            scheme @ (1 | 2) => Some(Digits::from_bcd(octets, scheme == 1)),
            _ => None,
        };
        let (tt, np, nai, digits) = match (gti, self.title) {
            (4, [tt, plan, nai, rest @ ..]) => (*tt, plan >> 4, nai & 127, by_scheme(rest, *plan)),
            (0, _) => return None,
            (1, [nai, rest @ ..]) => (0, 0, nai & 127, Some(Digits::from_bcd(rest, *nai > 127))),
            (2, [tt, rest @ ..]) => (*tt, 0, 0, Some(Digits::from_bcd(rest, false))),
            (3, [tt, plan, rest @ ..]) => (*tt, plan >> 4, 0, by_scheme(rest, *plan)),
            _ => (0, 0, 0, None),
        };
        Some(GlobalTitle { nature: Nature { gti, tt, np, nai }, digits })
    }

    #[inline]
    pub(super) fn length(&self) -> usize {
        1 + 2 * usize::from(self.point_code.is_some())
            + usize::from(self.ssn.is_some())
            + self.title.len()
    }

    /// Writes the length octet and the address.
    #[inline(always)]
    pub(super) fn emit(&self, out: &mut Writer<'_>) {
        self.emit_head(out);
        out.bytes(self.title);
    }

    /// Writes all that comes before the global title.
    #[inline(always)]
    pub(super) fn emit_head(&self, out: &mut Writer<'_>) {
        let indicator = u8::from(self.point_code.is_some())
            | u8::from(self.ssn.is_some()) << 1
            | self.gti << 2
            | u8::from(self.route_on == RouteOn::Ssn) << 6
            | u8::from(self.national) << 7;
        let length = self.length() as u8;
        match (self.point_code.map(|code| (code.0 as u16).to_le_bytes()), self.ssn) {
            (None, Some(Ssn(ssn))) => out.bytes(&[length, indicator, ssn]),
            (None, None) => out.bytes(&[length, indicator]),
            (Some([low, high]), Some(Ssn(ssn))) => out.bytes(&[length, indicator, low, high, ssn]),
            (Some([low, high]), None) => out.bytes(&[length, indicator, low, high]),
        };
    }
}
