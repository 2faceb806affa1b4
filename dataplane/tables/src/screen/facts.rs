//! The fields of one message, or of one of its components.

use sigrelay_wire::Digits;
use sigrelay_wire::map::Role;

use super::{Field, Fields, Owner};

const DIGITS: usize = Field::ALL.len() - Field::NUMBERS;

/// A field that is not set is absent.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// Each as its [`key`].
    keys: [u32; Field::NUMBERS],
    digits: [Digits; DIGITS],
    /// A bit for each of those digits.
    present: u32,
    /// Those that the message ought to have, and that could not be decoded.
    pub unreadable: Fields,
}

/// How a number, or its absence, is kept and indexed.
#[inline]
pub(super) fn key(number: Option<u32>) -> u32 {
    number.map_or(0, |number| number.wrapping_add(1))
}

impl Default for Facts {
    #[inline]
    fn default() -> Self {
        Self { keys: [0; _], digits: [Digits::default(); _], present: 0, unreadable: Fields::NONE }
    }
}

impl Facts {
    #[inline]
    pub fn set(&mut self, field: Field, number: impl Into<u32>) {
        self.set_optional(field, Some(number));
    }

    #[inline]
    pub fn set_optional(&mut self, field: Field, number: Option<impl Into<u32>>) {
        self.keys[field as usize] = key(number.map(Into::into));
    }

    #[inline]
    pub fn set_digits(&mut self, field: Field, digits: Digits) {
        self.digits[field as usize - Field::NUMBERS] = digits;
        self.present |= 1 << (field as usize - Field::NUMBERS);
    }

    #[inline]
    pub fn set_identity(&mut self, role: Role, digits: Digits) {
        let at = Field::Imsi as usize - Field::NUMBERS + role as usize;
        (self.digits[at], self.present) = (digits, self.present | 1 << at);
    }

    #[inline]
    pub fn set_owner(&mut self, role: Role, owner: Owner) {
        self.keys[Field::ImsiOwner as usize + role as usize] = key(Some(owner.into()));
    }

    #[inline]
    pub(super) fn key(&self, field: Field) -> u32 {
        self.keys.get(field as usize).copied().unwrap_or(0)
    }

    #[inline]
    pub fn number(&self, field: Field) -> Option<u32> {
        self.key(field).checked_sub(1)
    }

    /// Any digits, if the field is absent.
    #[inline]
    pub(super) fn digits_or_any(&self, field: Field) -> Digits {
        self.digits[field as usize - Field::NUMBERS]
    }

    #[inline]
    pub fn digits(&self, field: Field) -> Option<Digits> {
        let at = (field as usize).checked_sub(Field::NUMBERS)?;
        (self.present >> at & 1 != 0).then(|| self.digits[at])
    }
}
