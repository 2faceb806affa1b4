//! The relay of an SCCP message by its called number, after TS 23.066 annex B.
//!
//! A message is sent to another network at most once: one that another relay has already sent here
//! ends in this network, or is refused.

use sigrelay_wire::sccp::{GlobalTitle, Nature, Ssn};
use sigrelay_wire::{Digits, Number};

use super::{Dialled, Format, Portability, Shape, takes};
use crate::{LinksetId, Ssns};

const E164: u8 = 1;

pub type Title = (Nature, Digits);

#[derive(Clone, Debug)]
pub struct Relay {
    /// In order; empty for all.
    pub from: Vec<LinksetId>,
    /// At least one.
    pub tts: Vec<u8>,
    /// SSN 0 stands for none too.
    pub ssns: Ssns,
    pub shape: Shape,
    /// Whether the routing number only chooses the translation.
    pub keeps_title: bool,
    /// The translation type of what has been relayed, here or elsewhere.
    pub relayed_tt: Option<u8>,
    /// The linksets, in order, on which everything has been relayed.
    pub relayed_from: Vec<LinksetId>,
    pub answers_sri: bool,
}

/// A called title that is to be looked up.
#[derive(Clone, Copy, Debug)]
pub struct Asked {
    pub number: Dialled,
    nature: Nature,
    /// The routing number of ours under which another relay has sent it here.
    pub sent_to: Option<Digits>,
}

impl Asked {
    /// The title of its number in international form.
    #[inline]
    pub fn international(&self) -> Title {
        (with_nai(self.nature, 4), self.number.digits)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relayed {
    /// It is translated as it came.
    Unported,
    Ported {
        /// What is translated.
        by: Title,
        /// What the message goes on with.
        title: Title,
        is_own: bool,
    },
    /// Another network's table has the number here, and ours has it elsewhere.
    Loop,
    TooLong,
}

/// A title of a format that has no nature of address keeps it at zero.
#[inline]
fn with_nai(nature: Nature, nai: u8) -> Nature {
    Nature { nai: if matches!(nature.gti, 1 | 4) { nai } else { 0 }, ..nature }
}

impl Portability {
    /// The routing number of ours that a title has, and its number without that. It `is_shaped` if it
    /// has the nature of address that we would send.
    #[inline]
    fn unwrapped(
        &self,
        relay: &Relay,
        number: Number,
        is_shaped: bool,
    ) -> Option<(Option<Digits>, Digits)> {
        let (code, given) = (self.numbering.country_code, number.digits());
        let whole = self.international(number);
        let is_right = |digits: Digits| self.lengths.has(digits.len() - code.len());
        let after = |digits: Digits, head: Digits| {
            digits.starts_with(head).then(|| digits.after(head.len()))
        };
        for &own in self.own.iter().filter(|_| !relay.keeps_title) {
            let national = match relay.shape.format {
                Format::RnCcNsn => after(given, own).and_then(|rest| after(rest, code)),
                Format::RnNsn if is_shaped && given.starts_with(own) => after(given, own),
                Format::CcRnNsn if is_shaped => {
                    after(given, code).and_then(|rest| after(rest, own))
                }
                _ => whole.and_then(|whole| after(whole.after(code.len()), own)),
            };
            let Some(national) = national else { continue };
            // A routing number of decimal digits may also be how a number begins.
            let is_number = own.is_decimal()
                && (whole.is_some_and(is_right) || !self.lengths.allows(national.len()));
            if !is_number {
                return Some((Some(own), code.then(national)));
            }
        }
        Some((None, whole?))
    }

    /// `None` for a message that is not looked up.
    #[inline]
    pub fn ask(&self, from: LinksetId, ssn: Option<Ssn>, title: GlobalTitle) -> Option<Asked> {
        let (relay, mut nature) = (self.relay.as_ref()?, title.nature);
        let is_marked = relay.relayed_tt == Some(nature.tt);
        let has_come = is_marked || relay.relayed_from.binary_search(&from).is_ok();
        let is_wanted = (has_come || takes(&relay.from, from))
            && relay.ssns.contains(ssn.unwrap_or(Ssn::UNKNOWN))
            && (is_marked || relay.tts.contains(&nature.tt))
            && (nature.np == E164 || nature.np == 0 && nature.gti <= 2);
        let number = match title.number().filter(|_| is_wanted)? {
            Number::Other(digits) if nature.nai == 0 => Number::Unknown(digits),
            number => number,
        };
        let (named, digits) = self.unwrapped(relay, number, nature.nai == relay.shape.nai)?;
        if is_marked {
            nature.tt = relay.tts[0];
        }
        let sent_to = named.or(self.own.first().copied().filter(|_| has_come));
        Some(Asked { number: Dialled { digits, value: digits.value()? }, nature, sent_to })
    }

    /// What becomes of the title, given its routing number in the table.
    #[inline]
    pub fn relay(&self, asked: &Asked, found: Option<Digits>) -> Relayed {
        let Asked { number, nature, sent_to } = *asked;
        let (Some(relay), Some(routing)) = (&self.relay, found.or(sent_to)) else {
            return Relayed::Unported;
        };
        let is_own = self.own.contains(&routing);
        if sent_to.is_some() && !is_own {
            return Relayed::Loop;
        }
        let Some(digits) = self.write(relay.shape.format, number.digits, routing) else {
            return Relayed::TooLong;
        };
        let by = (with_nai(nature, relay.shape.nai), digits);
        let (nature, digits) = if is_own || relay.keeps_title { asked.international() } else { by };
        let tt = relay.relayed_tt.filter(|_| !is_own).unwrap_or(nature.tt);
        Relayed::Ported { by, title: (Nature { tt, ..nature }, digits), is_own }
    }
}
