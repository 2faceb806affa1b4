//! The IMSI and the numbers in an argument, and the walk that finds them.
//!
//! An argument that could be read in two ways is an error: one with an identity twice, or with a
//! string that its type has no place for.

use std::hint::cold_path;

use crate::ber::{CONSTRUCTED, Element, OCTET_STRING, Reader};
use crate::{Digits, Malformed, Number};

const AMBIGUOUS: Malformed = Malformed("an identity is repeated, missing or out of place");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Imsi,
    Msisdn,
    Smsc,
    Vlr,
    Msc,
    Sgsn,
    Hlr,
}

impl Role {
    pub const ALL: [Self; 7] =
        [Self::Imsi, Self::Msisdn, Self::Smsc, Self::Vlr, Self::Msc, Self::Sgsn, Self::Hlr];
}

/// The direction of a short message. Before version 3, one operation serves both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShortMessage {
    Originated,
    Terminated,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Identities {
    digits: [Digits; Role::ALL.len()],
    /// Each one's first octet, with the nature of address and the numbering plan.
    natures: [u8; Role::ALL.len()],
    /// A bit for each role.
    present: u8,
    pub short_message: Option<ShortMessage>,
}

/// The first octet of an address of the land mobile plan, E.212.
const LAND_MOBILE: u8 = 0x96;

impl Identities {
    #[inline]
    pub fn get(&self, role: Role) -> Option<Number> {
        (self.present >> role as u8 & 1 != 0).then(|| self.number(role as usize))
    }

    #[inline(always)]
    fn number(&self, at: usize) -> Number {
        let (digits, first) = (self.digits[at], self.natures[at]);
        match first >> 4 & 7 {
            _ if first == 0x91 => Number::International(digits),
            _ if first & 15 == LAND_MOBILE & 15 => Number::Other(digits),
            0 => Number::Unknown(digits),
            1 => Number::International(digits),
            2 => Number::National(digits),
            _ => Number::Other(digits),
        }
    }

    /// Those of some roles, each of which is a bit.
    #[inline(always)]
    pub fn among(&self, roles: u8) -> impl Iterator<Item = (Role, Number)> {
        let mut rest = self.present & roles;
        std::iter::from_fn(
            #[inline(always)]
            move || {
                let role = *Role::ALL.get(rest.trailing_zeros() as usize)?;
                rest &= rest - 1;
                Some((role, self.number(role as usize)))
            },
        )
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.present == 0
    }

    /// The subscriber that the dialogue names must not be another than these do. If it `adopts`,
    /// it takes the dialogue's where it has none.
    #[cold]
    pub fn join(&mut self, dialogue: &Self, adopts: bool) -> Result<(), Malformed> {
        for role in
            [Role::Imsi, Role::Msisdn].into_iter().filter(|&role| dialogue.get(role).is_some())
        {
            let at = role as usize;
            match self.get(role) {
                None if !adopts => {}
                None => self.set(role, dialogue.natures[at], dialogue.digits[at])?,
                own if role == Role::Imsi && own != dialogue.get(role) => return Err(AMBIGUOUS),
                Some(_) => {}
            }
        }
        Ok(())
    }

    #[inline]
    fn set(&mut self, role: Role, nature: u8, digits: Digits) -> Result<(), Malformed> {
        let known = self.present;
        self.present |= 1 << role as u8;
        (self.natures[role as usize], self.digits[role as usize]) = (nature, digits);
        if known == self.present { Err(AMBIGUOUS) } else { Ok(()) }
    }

    /// 17.7.8: an IMSI is bare digits, and an address has an octet before them.
    pub(crate) fn read_value(&mut self, role: Role, octets: &[u8]) -> Result<(), Malformed> {
        const WRONG: Malformed = Malformed("an IMSI or an address has a wrong length or digit");
        let (nature, digits) = match octets {
            _ if role == Role::Imsi => (LAND_MOBILE, octets),
            [first, rest @ ..] => (*first, rest),
            [] => return Err(WRONG),
        };
        let digits = Digits::from_tbcd(digits).ok_or(WRONG)?;
        if role == Role::Imsi
            && !((5..=15).contains(&digits.len()) && octets.len() <= 8 && digits.is_decimal())
        {
            return Err(WRONG);
        }
        self.set(role, nature, digits)
    }

    #[inline]
    pub(crate) fn read(&mut self, role: Role, element: Element<'_>) -> Result<(), Malformed> {
        self.read_ending(role, element, element.contents)
    }

    /// `whole` ends as the element does. If it has eight octets, the digits take one load.
    #[inline(always)]
    fn read_ending(
        &mut self,
        role: Role,
        element: Element<'_>,
        whole: &[u8],
    ) -> Result<(), Malformed> {
        let (is_imsi, used) =
            (role == Role::Imsi, element.contents.len().wrapping_sub((role != Role::Imsi).into()));
        if let (Some(&first), 1..=8) = (element.contents.first(), used)
            && let Some(digits) = Digits::from_decimal_end(whole, used)
            && element.tag & CONSTRUCTED == 0
            && (!is_imsi || (5..=15).contains(&digits.len()))
        {
            return self.set(role, if is_imsi { LAND_MOBILE } else { first }, digits);
        }
        self.read_any_form(role, element)
    }

    #[cold]
    #[inline(never)]
    fn read_any_form(&mut self, role: Role, element: Element<'_>) -> Result<(), Malformed> {
        element.string::<20, _>(|octets| self.read_value(role, octets))
    }

    /// Reads the elements of a sequence, or the one of a choice.
    #[inline(always)]
    pub(crate) fn walk(
        &mut self,
        layout: &Layout,
        Reader(mut rest): Reader<'_>,
    ) -> Result<(), Malformed> {
        let mut untagged = layout.untagged;
        // Short elements that are a plain identity, or of no interest.
        while let [tag, length @ ..0x80, ref after @ ..] = *rest
            && let Some((contents, after)) = after.split_at_checked(length.into())
        {
            let step = match (tag, untagged) {
                (OCTET_STRING, [part @ (Part::Is(_) | Part::Other), more @ ..]) => {
                    untagged = more;
                    part.step()
                }
                _ => layout.steps[usize::from(tag)],
            };
            match step {
                Step::Pass => {}
                Step::Read(role) => {
                    self.read_ending(role, Element { tag, contents }, &rest[..2 + contents.len()])?
                }
                Step::Ponder => break,
            }
            rest = after;
        }
        if !rest.is_empty() {
            cold_path();
            self.walk_in_any_form(layout, untagged, Reader(rest))?;
        }
        if layout.needs_imsi && self.get(Role::Imsi).is_none() { Err(AMBIGUOUS) } else { Ok(()) }
    }

    #[inline(never)]
    fn walk_in_any_form(
        &mut self,
        layout: &Layout,
        untagged: &[Part],
        mut fields: Reader<'_>,
    ) -> Result<(), Malformed> {
        let mut untagged = untagged.iter();
        while let Some(identifier) = fields.identifier() {
            let element = fields.read()?;
            let part = match identifier {
                // An end of contents, where some readers would stop.
                0 => return Err(AMBIGUOUS),
                _ if identifier == OCTET_STRING.into() => Some(untagged.next().ok_or(AMBIGUOUS)?),
                _ => layout
                    .tagged
                    .iter()
                    .find(|(known, _)| *known == identifier)
                    .map(|(_, part)| part),
            };
            match part {
                None | Some(Part::Other) => {}
                Some(&Part::Is(role)) => self.read(role, element)?,
                Some(part) => self.read_rare(part, element)?,
            }
        }
        Ok(())
    }

    fn read_rare(&mut self, part: &Part, element: Element<'_>) -> Result<(), Malformed> {
        match *part {
            Part::Within(layout) if element.tag & CONSTRUCTED != 0 => {
                self.walk(layout, Reader(element.contents))
            }
            Part::NumberOrText => element.string::<20, _>(|octets| match octets {
                [first, ..] if first >> 4 & 7 == 5 => Ok(()),
                _ => self.read_value(Role::Msisdn, octets),
            }),
            Part::CallingParty => element.string::<20, _>(|octets| {
                let number = crate::isup::number(octets)?;
                let nature = match number {
                    Number::Unknown(_) => 0x81,
                    Number::International(_) => 0x91,
                    Number::National(_) => 0xa1,
                    Number::Other(_) => 0xc1,
                };
                self.set(Role::Msisdn, nature, number.digits())
            }),
            _ => Err(AMBIGUOUS),
        }
    }
}

pub(crate) enum Part {
    Is(Role),
    /// An MSISDN in the form of ISUP.
    CallingParty,
    /// An MSISDN, or the name of a short message's sender.
    NumberOrText,
    Within(&'static Layout),
    Other,
}

/// What a walk does with a short element.
#[derive(Clone, Copy)]
enum Step {
    Read(Role),
    Pass,
    /// It and the rest need the whole of the rules.
    Ponder,
}

impl Part {
    #[inline]
    const fn step(&self) -> Step {
        match *self {
            Self::Is(role) => Step::Read(role),
            Self::Other => Step::Pass,
            _ => Step::Ponder,
        }
    }
}

/// Where a type has its identities. Elements that it does not list are passed over, as
/// extensions must be (17.1.4).
pub(crate) struct Layout {
    /// Every octet string that has no tag of its own, in order.
    untagged: &'static [Part],
    /// By [`Reader::identifier`].
    tagged: &'static [(u16, Part)],
    /// By an element's first octet.
    steps: [Step; 256],
    needs_imsi: bool,
}

impl Layout {
    pub(crate) const fn new(untagged: &'static [Part], tagged: &'static [(u16, Part)]) -> Self {
        let (mut steps, mut tag) = ([Step::Ponder; 256], 0);
        while tag < 256 {
            let (identifier, mut at) = (tag & !(CONSTRUCTED as u16), 0);
            if identifier != 0 && identifier != OCTET_STRING as u16 && tag % 32 != 31 {
                while at < tagged.len() && tagged[at].0 != identifier {
                    at += 1;
                }
                steps[tag as usize] =
                    if at < tagged.len() { tagged[at].1.step() } else { Step::Pass };
            }
            tag += 1;
        }
        Self { untagged, tagged, steps, needs_imsi: false }
    }

    pub(crate) fn first_string(&self) -> Option<&Part> {
        self.untagged.first()
    }

    pub(crate) const fn with_imsi(
        untagged: &'static [Part],
        tagged: &'static [(u16, Part)],
    ) -> Self {
        Self { needs_imsi: true, ..Self::new(untagged, tagged) }
    }
}
