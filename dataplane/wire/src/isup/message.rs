//! A message's parts, whatever its parameters mean.

use super::{OUTSIDE, kind};
use crate::Malformed;
use crate::mtp3::Variant;
use crate::parts::{self, Buffer, counted};

/// The length of a type's fixed part, its count of variable parameters, and whether it can have
/// optional ones.
fn layout(variant: Variant, code: u8) -> Option<(usize, usize, bool)> {
    Some(match (code, variant) {
        (kind::IAM, Variant::Ansi) => (4, 2, true),
        (kind::RLC, Variant::Ansi) => return None,
        (kind::IAM, _) => (5, 1, true),
        (kind::SAM | kind::REL | kind::USR | 47, _) => (0, 1, true),
        (3 | 4 | kind::ACM | kind::CON, _) => (2, 0, true),
        (8 | kind::ANM | kind::RLC | 50..=56 | 64..=67, _) => (0, 0, true),
        (13 | 14 | 31 | 32 | kind::CPG, _) => (1, 0, true),
        (33, _) => (1, 1, true),
        (kind::COT, _) => (1, 0, false),
        (kind::GRS | 41 | 42, _) => (0, 1, false),
        (kind::CGB..=27, _) => (1, 1, false),
        (43, _) => (0, 2, false),
        _ => return None,
    })
}

/// Where its type is unknown, or has no parameters, all that follows the type is the fixed part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// With its spare bits.
    pub circuit: u16,
    /// Whether it is inside a pass-along message.
    pub is_passed_along: bool,
    pub kind: u8,
    pub fixed: &'a [u8],
    variable: [&'a [u8]; 2],
    count: usize,
    /// Without the end marker. `None` if the type has no optional part.
    options: Option<&'a [u8]>,
    /// Whether its optional part is an end marker alone, as some exchanges send it.
    is_bare: bool,
}

impl<'a> Message<'a> {
    pub fn parse(variant: Variant, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (low, high, is_passed_along, code, body) = match *bytes {
            [_, _, kind::PAM, kind::PAM, ..] => {
                return Err(Malformed("ISUP pass-along message holds another"));
            }
            [low, high, kind::PAM, code, ref body @ ..] => (low, high, true, code, body),
            [low, high, code, ref body @ ..] => (low, high, false, code, body),
            _ => return Err(OUTSIDE),
        };
        let (fixed, count, has_options) = layout(variant, code).unwrap_or((body.len(), 0, false));
        let end = fixed + count + usize::from(has_options);
        let pointers = body.get(fixed..end).ok_or(OUTSIDE)?;
        let target =
            |at: usize| Some(fixed + at + usize::from(pointers[at])).filter(|&to| to >= end);
        let mut variable = [&[][..]; 2];
        for (at, value) in variable[..count].iter_mut().enumerate() {
            *value = target(at).and_then(|to| counted(body, to)).ok_or(OUTSIDE)?;
        }
        let options = match has_options.then(|| target(count)) {
            Some(Some(start)) => Some(optional_part(body.get(start..).ok_or(OUTSIDE)?)?),
            Some(None) => Some(&[][..]),
            None => None,
        };
        let is_bare = options == Some(&[]) && pointers[count] != 0;
        let (circuit, fixed) = (u16::from_le_bytes([low, high]), &body[..fixed]);
        Ok(Self { circuit, is_passed_along, kind: code, fixed, variable, count, options, is_bare })
    }

    /// For a type that can have optional parameters, and has at most one variable one.
    pub fn new(circuit: u16, kind: u8, fixed: &'a [u8], variable: Option<&'a [u8]>) -> Self {
        Self {
            circuit,
            is_passed_along: false,
            kind,
            fixed,
            variable: [variable.unwrap_or_default(), &[]],
            count: variable.iter().len(),
            options: Some(&[]),
            is_bare: false,
        }
    }

    /// The last variable parameter: an IAM's called number, a cause, or a range.
    pub fn variable(&self) -> &'a [u8] {
        self.variable[self.count.saturating_sub(1)]
    }

    #[must_use]
    pub fn with_variable(mut self, value: &'a [u8]) -> Self {
        self.variable[self.count.saturating_sub(1)] = value;
        self
    }

    pub fn options(&self) -> impl Iterator<Item = (u8, &'a [u8])> + Clone + use<'a> {
        parts::options(self.options.unwrap_or_default())
    }

    pub fn option(&self, wanted: u8) -> Option<&'a [u8]> {
        self.options().find(|&(name, _)| name == wanted).map(|(_, value)| value)
    }

    /// Writes it with these optional parameters. `None` if a length or a pointer would overflow.
    pub fn write<'v>(
        &self,
        options: impl IntoIterator<Item = (u8, &'v [u8])>,
        out: &mut Buffer,
    ) -> Option<()> {
        let types = &[kind::PAM, self.kind][usize::from(!self.is_passed_along)..];
        let fixed = [&self.circuit.to_le_bytes(), types, self.fixed];
        parts::write(
            out,
            &fixed,
            &self.variable[..self.count],
            self.options.map(|_| options.into_iter()),
            self.is_bare,
        )
    }
}

/// Some exchanges leave the end marker out.
fn optional_part(rest: &[u8]) -> Result<&[u8], Malformed> {
    let mut at = 0;
    while let Some(1..) = rest.get(at) {
        at += 2 + counted(rest, at + 1).ok_or(OUTSIDE)?.len();
    }
    Ok(&rest[..at])
}
