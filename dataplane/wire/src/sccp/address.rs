//! Called and calling party addresses (Q.713 3.4), and their national forms as Wireshark decodes
//! them.

use std::fmt;

use crate::mtp3::{PointCode, Variant};
use crate::tlv::Writer;
use crate::{Digits, Malformed, Number};

/// Subsystem number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ssn(pub u8);

impl Ssn {
    pub const UNKNOWN: Self = Self(0);
    pub const MANAGEMENT: Self = Self(1);
    pub const OMAP: Self = Self(4);
}

/// The encoding schemes of BCD.
pub(super) const ODD: u8 = 1;
pub(super) const EVEN: u8 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RouteOn {
    #[default]
    GlobalTitle,
    Ssn,
}

/// What chooses a translation table (Q.714 2.4.5). Fields that the title's format lacks are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Nature {
    pub gti: u8,
    pub tt: u8,
    pub np: u8,
    pub nai: u8,
}

impl Nature {
    /// Whether a format has a TT, an NP and an NAI (Q.713 3.4.2.3).
    pub fn fields_of(variant: Variant, gti: u8) -> [bool; 3] {
        // ANSI's first format has the fields of ITU's third.
        let like = if (variant, gti) == (Variant::Ansi, 1) { 3 } else { gti };
        [like >= 2, like >= 3, like == 1 || like == 4]
    }

    /// The format that a variant's global titles have, unless another is given.
    pub fn usual_format(variant: Variant) -> u8 {
        if variant == Variant::Ansi { 2 } else { Self::E164.gti }
    }

    /// An international E.164 number with no special translation type.
    pub const E164: Self = Self { gti: 4, tt: 0, np: 1, nai: 4 };
}

impl fmt::Display for Nature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GTI {}, TT {}, NP {}, NAI {}", self.gti, self.tt, self.np, self.nai)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GlobalTitle {
    pub nature: Nature,
    /// `None` if the format or the encoding scheme is not one that gives BCD digits.
    pub digits: Option<Digits>,
}

impl GlobalTitle {
    #[inline(always)]
    pub fn number(&self) -> Option<Number> {
        let Nature { gti, np, nai, .. } = self.nature;
        // Any plan but that of IMSIs, since a receiver may not look at it.
        let is_e164 = matches!(gti, 1 | 4) && np != 6 && (gti, nai) != (1, 0);
        self.digits.map(|digits| match nai {
            4 if is_e164 => Number::International(digits),
            3 if is_e164 => Number::National(digits),
            0 if is_e164 => Number::Unknown(digits),
            _ => Number::Other(digits),
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address<'a> {
    pub route_on: RouteOn,
    pub point_code: Option<PointCode>,
    /// The two bits above an ITU point code, in their places. A relay keeps them (Q.714 1.1.4.4).
    pub spare: u8,
    pub ssn: Option<Ssn>,
    /// The global title indicator.
    pub gti: u8,
    /// Bit 8 of the address indicator.
    pub national: bool,
    /// That of the network which it is in.
    pub variant: Variant,
    /// The global title's octets.
    pub title: &'a [u8],
}

impl<'a> Address<'a> {
    #[inline(always)]
    pub fn parse(variant: Variant, bytes: &'a [u8]) -> Result<Self, Malformed> {
        const SHORT: Malformed = Malformed("SCCP address is shorter than its indicator says");
        let (&indicator, rest) = bytes.split_first().ok_or(SHORT)?;
        let route_on = if indicator & 0x40 != 0 { RouteOn::Ssn } else { RouteOn::GlobalTitle };
        let plain = Self { route_on, variant, ..Self::default() };
        // The usual form between networks: a subsystem and a full global title.
        if let [0x12 | 0x52, ssn, ref title @ ..] = *bytes
            && title.len() >= 3
        {
            return Ok(Self { ssn: Some(Ssn(ssn)), gti: 4, title, ..plain });
        }
        let (gti, national) = (indicator >> 2 & 15, indicator & 0x80 != 0);
        let mut address = Self { gti, national, title: rest, ..plain };
        // ANSI has the two fields, and their bits, the other way round.
        let is_ansi = address.is_ansi();
        if is_ansi && indicator & 1 != 0 {
            address.ssn = Some(Ssn(*address.title.split_off_first().ok_or(SHORT)?));
        }
        if indicator & 1 << u8::from(is_ansi) != 0 {
            let (code, rest) = address.coding().read_code(address.title).ok_or(SHORT)?;
            address.spare = address.title[1] & address.spare_mask();
            (address.point_code, address.title) = (Some(code), rest);
        }
        if !is_ansi && indicator & 2 != 0 {
            address.ssn = Some(Ssn(*address.title.split_off_first().ok_or(SHORT)?));
        }
        let fixed: &[usize] = if address.is_ansi() { &[0, 2, 1] } else { &[0, 1, 1, 2, 3] };
        let whole = address.title.len() >= fixed.get(usize::from(gti)).copied().unwrap_or(0);
        whole.then_some(address).ok_or(SHORT)
    }

    /// The address of a subsystem at a point code, in the network's own form.
    pub fn of(variant: Variant, point_code: PointCode, ssn: Ssn) -> Self {
        let (point_code, ssn, national) = (Some(point_code), Some(ssn), variant == Variant::Ansi);
        Self { route_on: RouteOn::Ssn, point_code, ssn, national, variant, ..Self::default() }
    }

    /// Whether it is in ANSI's own form.
    #[inline]
    pub fn is_ansi(&self) -> bool {
        self.national && self.variant == Variant::Ansi
    }

    /// An ANSI network also carries addresses in ITU's form.
    #[inline]
    fn coding(&self) -> Variant {
        if self.variant == Variant::Ansi && !self.national { Variant::Itu } else { self.variant }
    }

    #[inline]
    fn spare_mask(&self) -> u8 {
        if self.coding() == Variant::Itu { 0xc0 } else { 0 }
    }

    /// The same in another network of this variant, where a national bit would mean something else.
    #[must_use]
    pub fn in_network(self, variant: Variant) -> Self {
        let is_own_form = self.is_ansi() || self.variant != Variant::Ansi && self.gti == 0;
        Self { national: is_own_form && variant == Variant::Ansi, variant, ..self }
    }

    /// Gives it a point code of its network. One that the address's form cannot hold is left out.
    #[inline]
    pub fn set_point_code(&mut self, code: PointCode) {
        // These titles are the same in both forms.
        self.national |= self.variant == Variant::Ansi && matches!(self.gti, 0 | 2);
        self.point_code = Some(code).filter(|&code| self.coding().holds(code));
    }

    /// The title's nature, encoding scheme and address information, if its format is a known one.
    #[inline(always)]
    pub(super) fn title_parts(&self) -> Option<(Nature, u8, &'a [u8])> {
        let (tt, np, nai, scheme, octets) = match (self.gti, self.title) {
            (4, [tt, plan, nai, rest @ ..]) if !self.is_ansi() => {
                (*tt, plan >> 4, nai & 127, plan & 15, rest)
            }
            (1, [tt, plan, rest @ ..]) if self.is_ansi() => (*tt, plan >> 4, 0, plan & 15, rest),
            (3.., _) if self.is_ansi() => return None,
            (1, [nai, rest @ ..]) => (0, 0, nai & 127, EVEN - (nai >> 7), rest),
            (2, [tt, rest @ ..]) => (*tt, 0, 0, EVEN, rest),
            (3, [tt, plan, rest @ ..]) => (*tt, plan >> 4, 0, plan & 15, rest),
            _ => return None,
        };
        Some((Nature { gti: self.gti, tt, np, nai }, scheme, octets))
    }

    #[inline(always)]
    pub fn global_title(&self) -> Option<GlobalTitle> {
        let Some((nature, scheme, octets)) = self.title_parts() else {
            let nature = Nature { gti: self.gti, tt: 0, np: 0, nai: 0 };
            return (self.gti != 0).then_some(GlobalTitle { nature, digits: None });
        };
        let digits = if let ODD | EVEN = scheme {
            Some(Digits::from_bcd(octets, scheme == ODD))
        } else {
            None
        };
        Some(GlobalTitle { nature, digits })
    }

    /// Its title's TT, NP and NAI, where the format has them.
    #[inline]
    pub fn title_fields(&self) -> [Option<u8>; 3] {
        match (self.gti, self.is_ansi(), self.title) {
            (4, false, [tt, plan, nai, ..]) => [Some(*tt), Some(plan >> 4), Some(nai & 127)],
            (1, false, [nai, ..]) => [None, None, Some(nai & 127)],
            (2, _, [tt, ..]) => [Some(*tt), None, None],
            (1, true, [tt, plan, ..]) | (3, false, [tt, plan, ..]) => {
                [Some(*tt), Some(plan >> 4), None]
            }
            _ => [None; 3],
        }
    }

    /// Whether its title has more digits than [`Digits`] holds.
    pub fn has_long_title(&self) -> bool {
        self.title_parts().is_some_and(|(_, scheme, octets)| {
            2 * octets.len() > Digits::MAX + usize::from(scheme == ODD)
        })
    }

    /// The syntax of a called address (Q.714 3.8.3.3: a3, a4 and b5 to b7).
    pub fn check(&self) -> Result<(), Malformed> {
        Err(Malformed(match (self.route_on, self.title_parts()) {
            (_, None) if self.gti != 0 => "SCCP global title indicator is invalid",
            (_, None) if !self.title.is_empty() => "SCCP address is longer than its indicator says",
            (_, Some((_, 4.., _))) => "SCCP encoding scheme is invalid",
            (RouteOn::GlobalTitle, None) => "SCCP address routes on a global title, and has none",
            (RouteOn::Ssn, _) if self.ssn.is_none() => "SCCP address routes on SSN, and has none",
            _ => return Ok(()),
        }))
    }

    /// What comes before the digits of a title in this address, and its length.
    pub(super) fn title_head(
        &self,
        Nature { gti, tt, np, nai }: Nature,
        scheme: u8,
    ) -> ([u8; 3], usize) {
        let whole = [tt, np << 4 | scheme, nai];
        match gti {
            1 if self.is_ansi() => (whole, 2),
            1 => ([nai | u8::from(scheme == ODD) << 7, 0, 0], 1),
            _ => (whole, usize::from(gti.clamp(2, 4) - 1)),
        }
    }

    /// The same address with another title, which is written in `buffer`.
    #[must_use]
    #[inline]
    pub fn with_title<'b>(
        &self,
        nature: Nature,
        digits: Digits,
        buffer: &'b mut [u8; 16],
    ) -> Address<'b> {
        let national = if self.variant == Variant::Ansi { nature.gti <= 2 } else { self.national };
        let mut new = Address { gti: nature.gti, national, title: &[], ..*self };
        let (head, start) = new.title_head(nature, EVEN - digits.len() as u8 % 2);
        buffer[..3].copy_from_slice(&head);
        buffer[start..][..13].copy_from_slice(&digits.padded().to_le_bytes()[..13]);
        new.point_code = new.point_code.filter(|&code| new.coding().holds(code));
        Address { title: &buffer[..start + digits.len().div_ceil(2)], ..new }
    }

    /// Without its length octet.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; 1 + self.length()];
        self.emit(&mut Writer::new(&mut bytes));
        bytes.split_off(1)
    }

    /// The same, without allocation. `None` if it is too long for a length octet.
    pub(super) fn octets(&self) -> Option<arrayvec::ArrayVec<u8, 255>> {
        let mut bytes = [0; 256];
        let used = bytes.get_mut(..=self.length())?;
        self.emit(&mut Writer::new(used));
        used[1..].try_into().ok()
    }

    #[inline]
    pub(super) fn length(&self) -> usize {
        1 + self.point_code.map_or(0, |_| self.coding().code_octets())
            + usize::from(self.ssn.is_some())
            + self.title.len()
    }

    /// Writes the length octet and the address.
    #[inline]
    pub(super) fn emit(&self, out: &mut Writer<'_>) {
        self.emit_head(out);
        out.bytes(self.title);
    }

    /// Writes all that comes before the global title.
    #[inline(always)]
    pub(super) fn emit_head(&self, out: &mut Writer<'_>) {
        let ansi = u8::from(self.is_ansi());
        let indicator = u8::from(self.point_code.is_some()) << ansi
            | u8::from(self.ssn.is_some()) << (1 - ansi)
            | self.gti << 2
            | u8::from(self.route_on == RouteOn::Ssn) << 6
            | u8::from(self.national) << 7;
        out.bytes(&[self.length() as u8, indicator]);
        if let (1, Some(Ssn(ssn))) = (ansi, self.ssn) {
            out.bytes(&[ssn]);
        }
        if let Some(PointCode(code)) = self.point_code {
            let [low, middle, high, _] = code.to_le_bytes();
            out.bytes(&[low, middle | self.spare & self.spare_mask()]);
            if self.coding().code_octets() == 3 {
                out.bytes(&[high]);
            }
        }
        if let (0, Some(Ssn(ssn))) = (ansi, self.ssn) {
            out.bytes(&[ssn]);
        }
    }
}
