//! Global titles between ITU's formats and ANSI's.

use sigrelay_wire::Digits;
use sigrelay_wire::sccp::Nature;

use super::OddLengths;

/// Two natures of title that stand for each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conversion {
    pub itu: Nature,
    pub ansi: Nature,
    /// The digits that only ITU's title begins with.
    pub prefix: Digits,
    pub odd_lengths: OddLengths,
}

impl Conversion {
    fn to_ansi(&self, nature: Nature, digits: Digits) -> Option<(Nature, Digits)> {
        (nature == self.itu && digits.starts_with(self.prefix))
            .then(|| (self.ansi, digits.after(self.prefix.len())))
    }

    fn to_itu(&self, nature: Nature, digits: Digits) -> Option<(Nature, Digits)> {
        let digits = self.odd_lengths.without_filler(digits);
        (nature == self.ansi && self.prefix.len() + digits.len() <= Digits::MAX)
            .then(|| (self.itu, self.prefix.then(digits)))
    }

    /// By the first that fits. Failing that, a title keeps its fields where the other side has a
    /// format for them, and an ANSI number is taken to be international.
    pub fn apply(
        all: &[Self],
        to_ansi: bool,
        nature: Nature,
        digits: Digits,
    ) -> Option<(Nature, Digits)> {
        let Some((one, new)) = all.iter().find_map(|one| {
            Some((
                one,
                if to_ansi { one.to_ansi(nature, digits) } else { one.to_itu(nature, digits) }?,
            ))
        }) else {
            let new = match (to_ansi, nature.gti, nature.nai) {
                (_, 2, _) => nature,
                (true, 3, _) | (true, 4, 4) => Nature { gti: 1, nai: 0, ..nature },
                (false, 1, _) => Nature { gti: 4, nai: 4, ..nature },
                _ => return None,
            };
            return Some((new, digits));
        };
        // A number that would come back as another is not sent.
        let written =
            new.1.with(0).filter(|_| new.0.gti == 2 && new.1.len() % 2 == 1).unwrap_or(new.1);
        (!to_ansi || one.to_itu(new.0, written) == Some((nature, digits))).then_some(new)
    }
}
