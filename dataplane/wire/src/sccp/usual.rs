//! The UDT that nearly all roaming traffic is, recognised in a few steps. Any message that is read
//! here reads the same through [`Message::parse`](super::Message::parse).

use super::address::{EVEN, ODD};
use super::{Nature, RouteOn, Ssn};
use crate::Digits;

/// The mask and the value of what must be in an address's indicator and in its nature, after its length.
const FIXED: [u64; 2] = [
    u64::from_le_bytes([0, !0x40, 0, 0, 0, 0xff, 0, 0]),
    u64::from_le_bytes([0, 0x12, 0, 0, 0, 4, 0, 0]),
];

/// For the octet of the numbering plan, how many digits a title has in its last octet. It is zero
/// unless they are BCD, and for the plan of IMSIs.
const LAST_DIGITS: [u8; 256] = {
    const LAND_MOBILE: usize = 6;
    let (mut all, mut plan) = ([0; 256], 0);
    while plan < 16 {
        if plan != LAND_MOBILE {
            (all[plan << 4 | ODD as usize], all[plan << 4 | EVEN as usize]) = (1, 2);
        }
        plan += 1;
    }
    all
};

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
        let (head, octets) =
            bytes.first_chunk::<14>().and_then(|all| all.first_chunk().zip(all.last_chunk()))?;
        let (head, digits) = (u64::from_le_bytes(*head), u64::from_le_bytes(*octets));
        let (length, plan, [mask, expected]) = (head as u8, (head >> 32) as u8, FIXED);
        let count = usize::from(length).wrapping_sub(9);
        (count <= 4 && head & mask == expected && digits & 15 != 0).then_some(())?;
        let last = usize::from(LAST_DIGITS[usize::from(plan)]);
        (last != 0).then_some(())?;
        self.head = ((head >> 8) as u32).to_le_bytes();
        self.digits = Digits::from_word(digits, 2 * count + 6 + last % 4);
        Some(length.into())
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
