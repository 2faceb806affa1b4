//! The changes that a translation makes to a global title.

use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::Variant;
use sigrelay_wire::sccp::Nature;

/// A global title of format 2 cannot say that its last digit is a filler. It is, after so many digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct OddLengths(u32);

impl FromIterator<u8> for OddLengths {
    fn from_iter<I: IntoIterator<Item = u8>>(lengths: I) -> Self {
        Self(lengths.into_iter().fold(0, |all, length| all | 2 << length))
    }
}

impl OddLengths {
    #[inline]
    pub(super) fn without_filler(self, digits: Digits) -> Digits {
        match self.0 >> digits.len() & 1 != 0 && digits.iter().last() == Some(0) {
            true => digits.prefix(digits.len() - 1),
            false => digits,
        }
    }
}

/// Changes to the global title. The digits lose their filler, and are stripped, added to, and then cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rewrite {
    pub nature: Option<Nature>,
    pub odd_lengths: OddLengths,
    /// How many leading digits go.
    pub strip: u8,
    pub prepend: Digits,
    pub append: Digits,
    pub longest: Option<u8>,
}

impl Rewrite {
    /// `None` if the digits would be too many.
    #[inline]
    pub fn apply(&self, nature: Nature, digits: Digits) -> Option<(Nature, Digits)> {
        let digits = if nature.gti == 2 { self.odd_lengths.without_filler(digits) } else { digits };
        let kept = digits.after(self.strip.into());
        let whole = self.prepend.len() + kept.len() + self.append.len();
        let count = self.longest.map_or(whole, |longest| whole.min(longest.into()));
        let digits = self.prepend.then(kept).then(self.append).prefix(count);
        (count <= Digits::MAX).then_some((self.nature.unwrap_or(nature), digits))
    }
}

/// The same, for a global title whose nature is not known in advance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TitleChanges {
    pub gti: Option<u8>,
    /// TT, NP and NAI. Those that the format lacks are left out.
    pub fields: [Option<u8>; 3],
    /// Its nature is not set.
    pub digits: Rewrite,
}

impl TitleChanges {
    /// What a nature becomes.
    pub fn nature(&self, variant: Variant, old: Nature) -> Nature {
        let gti = self.gti.unwrap_or(old.gti);
        // A field that the old format lacks takes the usual value.
        let kept = |had: u8, usual: u8| if had == 0 && gti != old.gti { usual } else { had };
        let usual = [old.tt, kept(old.np, Nature::E164.np), kept(old.nai, Nature::E164.nai)];
        let has = Nature::fields_of(variant, gti);
        let [tt, np, nai] =
            std::array::from_fn(
                |at| if has[at] { self.fields[at].unwrap_or(usual[at]) } else { 0 },
            );
        Nature { gti, tt, np, nai }
    }

    /// Whether none of the old digits is kept.
    pub fn replaces_digits(&self) -> bool {
        usize::from(self.digits.strip) == Digits::MAX
    }
}
