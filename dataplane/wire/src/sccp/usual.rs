//! The UDT that nearly all roaming traffic is, recognised in a few steps. Any message that is read
//! here reads the same through [`Message::parse`](super::Message::parse).

use super::address::{EVEN, ODD};
use super::{Nature, RouteOn, Ssn};
use crate::Digits;

/// An SSN and an international title of format 4, with 7 to 16 digits.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsualAddress {
    /// The indicator, the SSN, the TT, and the octet with the numbering plan.
    head: [u8; 4],
    pub digits: Digits,
}

impl UsualAddress {
    /// `bytes` begins with its length, and goes on past its end.
    #[inline(always)]
    fn read(&mut self, bytes: &[u8]) -> Option<usize> {
        /// The numbering plan of IMSIs.
        const LAND_MOBILE: u8 = 6;
        let &[length @ 9..=13, indicator, ssn, tt, plan, 4, ref octets @ ..] =
            bytes.first_chunk::<14>()?
        else {
            return None;
        };
        let count = 2 * usize::from(length - 5) - usize::from(plan & ODD);
        self.head = [indicator, ssn, tt, plan];
        self.digits = Digits::from_word(u64::from_le_bytes(*octets), count);
        let is_bcd = matches!(plan & 15, ODD | EVEN) && plan >> 4 != LAND_MOBILE;
        (indicator & !0x40 == 0x12 && is_bcd && octets[0] & 15 != 0).then_some(length.into())
    }

    #[inline(always)]
    pub fn ssn(&self) -> Ssn {
        Ssn(self.head[1])
    }

    #[inline(always)]
    pub fn route_on(&self) -> RouteOn {
        if self.head[0] & 0x40 == 0 { RouteOn::GlobalTitle } else { RouteOn::Ssn }
    }

    #[inline(always)]
    pub fn nature(&self) -> Nature {
        Nature { gti: 4, tt: self.head[2], np: self.head[3] >> 4, nai: 4 }
    }
}

/// A UDT with its parameters in their order and no gaps, whose answer is to be routed on its title.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsualUnitdata {
    pub called: UsualAddress,
    pub calling: UsualAddress,
}

impl UsualUnitdata {
    /// Becomes this message, in place, and returns its data. Otherwise it is left in any state.
    #[inline(always)]
    pub fn read<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (&[0x09, class, 3, to_calling, to_data], rest) = bytes.split_first_chunk()? else {
            return None;
        };
        let called = self.called.read(rest)?;
        (class & 14 == 0 && usize::from(to_calling) == 3 + called).then_some(())?;
        let calling = self.calling.read(&rest[1 + called..])?;
        let (&length, data) = rest.get(2 + called + calling..)?.split_first()?;
        let is_usual = usize::from(to_data) == 3 + called + calling
            && usize::from(length) == data.len()
            && !data.is_empty()
            && self.calling.route_on() == RouteOn::GlobalTitle;
        is_usual.then_some(data)
    }

    /// Changes the called address in a copy of such a message.
    #[inline(always)]
    pub fn reroute(copy: &mut [u8], route_on: RouteOn, Ssn(ssn): Ssn) {
        copy[6..8].copy_from_slice(&[if route_on == RouteOn::Ssn { 0x52 } else { 0x12 }, ssn]);
    }

    /// The length of such a message, if its called title had these digits.
    #[inline(always)]
    pub fn retitled_length(original: &[u8], digits: Digits) -> usize {
        original.len() - usize::from(original[5]) + 5 + digits.len().div_ceil(2)
    }

    /// Writes such a message with another called title of its format.
    #[inline(always)]
    pub fn retitle(
        original: &[u8],
        Nature { tt, np, nai, .. }: Nature,
        digits: Digits,
        out: &mut [u8],
    ) {
        let (old, new) = (original[5], 5 + digits.len().div_ceil(2) as u8);
        let (plan, to_data) = (np << 4 | (EVEN - digits.len() as u8 % 2), original[4] - old + new);
        out[..11].copy_from_slice(&[
            0x09,
            original[1],
            3,
            3 + new,
            to_data,
            new,
            original[6],
            original[7],
            tt,
            plan,
            nai,
        ]);
        // The calling address is long enough to cover what is written past the digits.
        out[11..23].copy_from_slice(&digits.padded().to_le_bytes()[..12]);
        out[6 + usize::from(new)..].copy_from_slice(&original[6 + usize::from(old)..]);
    }
}
