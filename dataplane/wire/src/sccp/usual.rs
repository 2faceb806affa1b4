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
    #[inline(always)]
    fn read(&mut self, bytes: &[u8]) -> Option<()> {
        /// A bit for each octet that has BCD of any plan but that of IMSIs.
        const PLANS: [u64; 4] = {
            let each = (1 << ODD | 1 << EVEN) * 0x0001_0001_0001_0001;
            [each, each & !(0xffff << 32), each, each]
        };
        let (&head, [4, octets @ ..]) = bytes.split_first_chunk()? else { return None };
        let [indicator, _, _, plan] = head;
        (self.head, self.digits) = (head, Digits::from_short_bcd(octets, plan & ODD != 0)?);
        (indicator & !0x40 == 0x12
            && PLANS[usize::from(plan / 64)] >> (plan % 64) & 1 != 0
            && octets[0] & 15 != 0)
            .then_some(())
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
        let (&[0x09, class, 3, to_calling, to_data, called_length], rest) =
            bytes.split_first_chunk()?
        else {
            return None;
        };
        let (called, [calling_length, rest @ ..]) = rest.split_at_checked(called_length.into())?
        else {
            return None;
        };
        let (calling, [data_length, data @ ..]) =
            rest.split_at_checked((*calling_length).into())?
        else {
            return None;
        };
        self.called.read(called)?;
        self.calling.read(calling)?;
        let is_usual = class & 14 == 0
            && usize::from(to_calling) == 3 + called.len()
            && usize::from(to_data) == 3 + called.len() + calling.len()
            && usize::from(*data_length) == data.len()
            && !data.is_empty()
            && calling[0] == 0x12;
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
