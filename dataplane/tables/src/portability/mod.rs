//! Number portability: which messages are looked up, and what their numbers become.

pub mod buckets;
mod numbers;
mod ranges;
mod relay;

use sigrelay_wire::{Digits, Number};

pub use numbers::{Change, Numbers, Refusal, RoutingNumbers};
pub use ranges::Overlap;
pub use relay::{Asked, Relay, Relayed, Title};

use crate::LinksetId;
use crate::screen::Numbering;

/// The order of a country code, a routing number and a national significant number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    CcRnNsn,
    RnNsn,
    RnCcNsn,
    Rn,
}

/// How a ported number is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub format: Format,
    /// The nature of address, as ISUP and SCCP code it.
    pub nai: u8,
}

/// The lengths that a national significant number can have, each as a bit. With none, any can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lengths(pub u32);

impl Lengths {
    /// Whether this one is listed.
    #[inline]
    pub fn has(self, length: usize) -> bool {
        self.0 >> length & 1 != 0
    }

    #[inline]
    pub fn allows(self, length: usize) -> bool {
        self.0 == 0 || self.has(length)
    }

    /// Whether no more digits can follow this many.
    pub fn ends_at(self, length: usize) -> bool {
        self.0 >> length == 1
    }
}

/// A number of the node's own country.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialled {
    /// In international form.
    pub digits: Digits,
    /// The same, as the table has it.
    pub value: u64,
}

/// The answers to send routing information.
#[derive(Clone, Debug)]
pub struct Sri {
    pub shape: Shape,
    pub imsi: Digits,
    /// For routing numbers that have an IMSI of their own, in order.
    pub imsis: Vec<(Digits, Digits)>,
    /// The prefixes of which this network is the range holder.
    pub own_numbers: Vec<Digits>,
}

/// The look-up of an IAM's called number.
#[derive(Clone, Debug)]
pub struct Iam {
    /// In order; empty for all.
    pub from: Vec<LinksetId>,
    pub shape: Shape,
    /// Whether bit M of the forward call indicators says that a number is translated.
    pub marks_indicator: bool,
    /// Whether the number portability forward information does.
    pub marks_parameter: bool,
    pub marks_unported: bool,
}

#[derive(Clone, Debug)]
pub struct Portability {
    pub numbering: Numbering,
    pub lengths: Lengths,
    /// The routing numbers of this network.
    pub own: Vec<Digits>,
    pub relay: Option<Relay>,
    pub sri: Option<Sri>,
    pub connect: Shape,
    pub iam: Option<Iam>,
}

#[inline]
fn takes(linksets: &[LinksetId], from: LinksetId) -> bool {
    linksets.is_empty() || linksets.binary_search(&from).is_ok()
}

impl Iam {
    #[inline]
    pub fn takes(&self, from: LinksetId) -> bool {
        takes(&self.from, from)
    }
}

impl Portability {
    /// A number that does not say how it begins is national if it lacks the country code, or if only
    /// that gives it a right length.
    #[inline]
    fn international(&self, number: Number) -> Option<Digits> {
        let Numbering { country_code: code, international_prefix: abroad, .. } = self.numbering;
        let digits = self.numbering.international(number);
        match number {
            Number::Other(_) => None,
            Number::Unknown(given)
                if given == digits && (abroad.is_empty() || !given.starts_with(abroad)) =>
            {
                let is_whole = given.starts_with(code)
                    && (self.lengths.has(given.len() - code.len())
                        || !self.lengths.has(given.len()));
                Some(if is_whole { given } else { code.then(given) })
            }
            _ => digits.starts_with(code).then_some(digits),
        }
    }

    /// `None` for a number that cannot be in the table.
    #[inline]
    pub fn dialled(&self, number: Number) -> Option<Dialled> {
        let digits = self.international(number)?;
        Some(Dialled { digits, value: digits.value()? })
    }

    /// `None` if there would be too many digits.
    #[inline]
    pub fn write(&self, format: Format, number: Digits, routing: Digits) -> Option<Digits> {
        let code = self.numbering.country_code;
        let (head, tail) = match format {
            Format::CcRnNsn => (code.then(routing), number.after(code.len())),
            Format::RnNsn => (routing, number.after(code.len())),
            Format::RnCcNsn => (routing, number),
            Format::Rn => (routing, Digits::default()),
        };
        (head.len() + tail.len() <= Digits::MAX).then(|| head.then(tail))
    }
}
