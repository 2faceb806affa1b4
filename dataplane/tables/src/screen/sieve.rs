//! A summary of the numbers that some rules ask for. A message that does not pass it matches none
//! of them, and for fields with few values, one that passes needs no further test.

use super::rule::Set;
use super::{Condition, Facts, Field};

/// A field's bits. Each key has one of them.
#[derive(Clone, Copy)]
struct Lane {
    field: Field,
    start: u32,
    width: u32,
    /// Keys below this have their bit to themselves.
    exact: u32,
}

const fn lane(field: Field, start: u32, width: u32, exact: u32) -> Lane {
    Lane { field, start, width, exact }
}

const ALL: u32 = u32::MAX;
const LANES: [Lane; 16] = [
    lane(Field::From, 0, 32, 0),
    lane(Field::Opc, 32, 32, 0),
    lane(Field::Dpc, 64, 16, 0),
    lane(Field::Si, 80, 17, ALL),
    lane(Field::Side, 97, 3, ALL),
    lane(Field::Package, 100, 9, ALL),
    lane(Field::Application, 109, 5, ALL),
    lane(Field::Location, 114, 4, ALL),
    lane(Field::Travel, 118, 3, ALL),
    lane(Field::ShortMessage, 121, 3, ALL),
    lane(Field::CallingOwner, 128, 5, ALL),
    lane(Field::ImsiOwner, 133, 5, ALL),
    lane(Field::SmscOwner, 138, 5, ALL),
    lane(Field::VlrOwner, 143, 5, ALL),
    lane(Field::MscOwner, 148, 5, ALL),
    lane(Field::MapOperation, 153, 103, 102),
];

impl Lane {
    fn of(field: Field) -> Option<Self> {
        LANES.into_iter().find(|lane| lane.field == field)
    }

    #[inline(always)]
    fn place(self, key: u32) -> u32 {
        self.start
            + match self.exact {
                0 => key % self.width,
                ALL => key,
                _ => key.min(self.width - 1),
            }
    }

    fn all(self) -> Sieve {
        Sieve::with(self.start..self.start + self.width)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Sieve([u64; 4]);

impl Sieve {
    pub(super) const OPEN: Self = Self([u64::MAX; 4]);

    fn with(places: impl Iterator<Item = u32>) -> Self {
        let mut words = [0; 4];
        places.for_each(|place| words[place as usize / 64 % 4] |= 1 << (place % 64));
        Self(words)
    }

    /// One message's values.
    #[inline(always)]
    pub(super) fn of(facts: &Facts) -> Self {
        let [mut low, mut middle, mut high] = [0u64; 3];
        for lane in &LANES[..LANES.len() - 1] {
            let bit = 1u64.wrapping_shl(lane.place(facts.key(lane.field)));
            *[&mut low, &mut middle, &mut high][lane.start as usize / 64] |= bit;
        }
        let last = LANES[LANES.len() - 1];
        let operation = 1u128 << (last.place(facts.key(last.field)) % 128);
        let sieve = Self([low, middle, high | operation as u64, (operation >> 64) as u64]);
        if facts.unreadable.is_empty() { sieve } else { sieve.blinded(facts) }
    }

    /// A field that cannot be read has no bit, and so passes every sieve.
    #[cold]
    fn blinded(self, facts: &Facts) -> Self {
        let lanes = LANES.iter().filter(|lane| facts.unreadable.has(lane.field));
        lanes.fold(self, |sieve, lane| sieve.without(lane.all()))
    }

    /// What a condition lets through, and whether that is all that it asks.
    pub(super) fn of_condition(condition: &Condition) -> (Self, bool) {
        let (Some(lane), Set::Numbers(keys)) = (Lane::of(condition.field), &condition.values.0)
        else {
            return (Self::OPEN, false);
        };
        let listed = Self::with(keys.iter().map(|&key| lane.place(key)));
        let is_exact = keys.iter().all(|&key| key < lane.exact);
        let barred = match condition.negated {
            false => lane.all().without(listed),
            true if is_exact => listed,
            true => Self::default(),
        };
        (Self::OPEN.without(barred), is_exact)
    }

    /// Whether a field has so few values that a sieve does all that an index could.
    pub(super) fn suffices(field: Field) -> bool {
        Lane::of(field).is_some_and(|lane| lane.exact == ALL)
    }

    fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & !other.0[at]))
    }

    pub(super) fn intersection(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & other.0[at]))
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }

    #[inline(always)]
    pub(super) fn passes(&self, message: &Self) -> bool {
        (0..4).fold(0, |missing, at| missing | message.0[at] & !self.0[at]) == 0
    }
}
