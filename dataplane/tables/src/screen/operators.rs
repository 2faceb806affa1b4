//! Whose a number or an IMSI is, and how far apart two networks are.

use sigrelay_wire::sccp::DecodedTitle;
use sigrelay_wire::{Digits, Number};

use super::Owner;
use super::trie::{NONE, Trie};

/// How the numbers of the node's own country are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Numbering {
    pub country_code: Digits,
    /// Empty where there is none.
    pub national_prefix: Digits,
    pub international_prefix: Digits,
}

impl Numbering {
    /// With no country code, every number is left as it came.
    #[inline(always)]
    pub fn international(&self, number: Number) -> Digits {
        match number {
            // No country code begins with zero.
            Number::International(digits) if digits.bits() & 15 != 0 => digits,
            Number::Other(digits) => digits,
            _ => self.complete(number),
        }
    }

    /// The same for a global title, if it has digits.
    #[inline]
    pub fn of_title(&self, title: &DecodedTitle) -> Option<Digits> {
        title.international().or_else(|| self.of_any_title(title))
    }

    #[inline(never)]
    fn of_any_title(&self, title: &DecodedTitle) -> Option<Digits> {
        Some(self.international(title.get()?.number()?))
    }

    #[cold]
    fn complete(&self, number: Number) -> Digits {
        let digits = number.digits();
        let after = |prefix: Digits| {
            (!prefix.is_empty() && digits.starts_with(prefix)).then(|| digits.after(prefix.len()))
        };
        match (number, after(self.international_prefix), after(self.national_prefix)) {
            _ if self.country_code.is_empty() || digits.is_empty() => digits,
            (Number::International(_), abroad, _) => {
                abroad.filter(|_| digits.bits() & 15 == 0).unwrap_or(digits)
            }
            (Number::National(_), _, rest) => self.country_code.then(rest.unwrap_or(digits)),
            (_, Some(abroad), _) => abroad,
            (_, None, Some(rest)) => self.country_code.then(rest),
            (_, None, None) => digits,
        }
    }
}

/// A circle that holds a network's coverage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Area {
    /// The centre, on a sphere of radius one.
    centre: [f32; 3],
    kilometres: f32,
}

impl Area {
    const EARTH: f32 = 6371.0;

    /// In degrees north and east.
    pub fn new(latitude: f32, longitude: f32, kilometres: f32) -> Self {
        let ((north, across), (east, ahead)) =
            (latitude.to_radians().sin_cos(), longitude.to_radians().sin_cos());
        Self { centre: [across * ahead, across * east, north], kilometres }
    }

    /// The least distance between the two.
    fn gap(&self, other: &Self) -> f32 {
        let cosine: f32 = self.centre.iter().zip(other.centre).map(|(own, its)| own * its).sum();
        cosine.clamp(-1.0, 1.0).acos() * Self::EARTH - self.kilometres - other.kilometres
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Operator {
    pub name: String,
    pub area: Option<Area>,
}

/// A number, and the place of its operator in the table.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    /// [Filled](Digits::filled).
    digits: u64,
    /// [`NONE`] if it has none.
    operator: u32,
    /// Any number that has these of the digits is of the same operator.
    telling: u64,
}

impl Holder {
    #[inline(always)]
    pub fn owner(&self) -> Owner {
        match self.operator {
            Operators::OWN => Owner::Own,
            NONE => Owner::Unknown,
            _ => Owner::Partner,
        }
    }
}

pub struct Operators {
    all: Vec<Operator>,
    numbers: Trie,
    imsis: Trie,
    /// Two numbers of no known operator are of one network if they have these digits, and alike.
    agreeing: u64,
    /// In kilometres an hour.
    speed: f32,
}

impl Operators {
    /// The place of the node's own operator.
    pub const OWN: u32 = 0;

    /// The prefixes of each kind must differ from each other, and have up to 15 decimal digits.
    pub fn new(
        all: Vec<Operator>,
        [numbers, imsis]: [&[(Digits, u32)]; 2],
        agreeing: usize,
        speed: f32,
    ) -> Self {
        let [numbers, imsis] = [numbers, imsis].map(Trie::new);
        Self {
            all,
            numbers,
            imsis,
            agreeing: (1 << (4 * agreeing.clamp(1, Trie::DEPTH))) - 1,
            speed,
        }
    }

    #[inline(always)]
    pub fn of_number(&self, digits: Digits) -> Holder {
        let (operator, telling) = self.numbers.longest(digits.filled());
        Holder { digits: digits.filled(), operator, telling }
    }

    /// The same, for a number that is likely to be of the same operator as this one.
    #[inline(always)]
    pub fn of_number_near(&self, digits: Digits, near: Option<&Holder>) -> Holder {
        match near {
            Some(near) if (near.digits ^ digits.filled()) & near.telling == 0 => {
                Holder { digits: digits.filled(), ..*near }
            }
            _ => self.of_number(digits),
        }
    }

    /// An IMSI's digits never agree with a number's.
    #[inline(always)]
    pub fn of_imsi(&self, digits: Digits) -> Holder {
        // No number has a filler for each digit but the last.
        Holder {
            digits: u64::MAX >> 4,
            operator: self.imsis.longest(digits.filled()).0,
            telling: u64::MAX,
        }
    }

    pub fn name(&self, holder: &Holder) -> Option<&str> {
        Some(&self.all.get(holder.operator as usize)?.name)
    }

    #[inline]
    pub fn agree(&self, one: &Holder, other: &Holder) -> bool {
        let last = self.agreeing ^ self.agreeing >> 4;
        one.operator == other.operator
            && (one.operator != NONE
                || (one.digits ^ other.digits) & self.agreeing == 0 && one.digits & last != last)
    }

    /// Where an area is not known, any journey is possible.
    #[inline(always)]
    pub fn can_travel(&self, from: &Holder, to: &Holder, seconds: u32) -> bool {
        let reach = self.speed * seconds as f32 / 3600.0;
        let area = |holder: &Holder| self.all.get(holder.operator as usize)?.area.as_ref();
        reach >= Area::EARTH * std::f32::consts::PI
            || area(from).zip(area(to)).is_none_or(|(from, to)| from.gap(to) <= reach)
    }
}
