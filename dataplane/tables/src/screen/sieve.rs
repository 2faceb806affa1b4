//! Rules out most of 64 candidates at once, with a load for each field and no branch.
//!
//! For each field there is a table, by the low octet of the message's value, of the candidates that
//! some such value would satisfy. What is left must still be tried.

use super::rule::Set;
use super::{Condition, Facts, Field, Kind};

/// The fields that rules commonly ask about.
const LANES: [Field; 27] = [
    Field::From,
    Field::Side,
    Field::Opc,
    Field::Dpc,
    Field::Si,
    Field::OpcOwner,
    Field::IsupType,
    Field::SccpType,
    Field::ScmgType,
    Field::CallingRouteOn,
    Field::MsisdnOwner,
    Field::CallingNai,
    Field::CallingOwner,
    Field::Application,
    Field::Package,
    Field::Context,
    Field::MapOperation,
    Field::CapOperation,
    Field::ShortMessage,
    Field::Location,
    Field::Travel,
    Field::ImsiOwner,
    Field::SmscOwner,
    Field::VlrOwner,
    Field::MscOwner,
    Field::SgsnOwner,
    Field::HlrOwner,
];
/// The octet of an application context that tells MAP's apart.
const FAMILY: usize = 5;

/// For each lane, the octets that can satisfy a candidate.
#[derive(Clone, Copy)]
pub(super) struct Demands([[u64; 4]; LANES.len()]);

/// The octets that can satisfy a condition, unless all can.
fn octets(condition: &Condition) -> Option<[u64; 4]> {
    let set = |all: &mut [u64; 4], octet: u8| all[usize::from(octet / 64)] |= 1 << (octet % 64);
    let mut listed = [0; 4];
    match (&condition.values.0, condition.negated, condition.field.kind()) {
        (Set::Numbers(keys), false, _) => keys.iter().for_each(|&key| set(&mut listed, key as u8)),
        // A value of 255 shares its octet with the field's absence.
        (Set::Numbers(keys), true, Kind::Code(..) | Kind::Choice(_)) => {
            let is_alone =
                |key: u32| key as u8 != 0 || !matches!(condition.field.kind(), Kind::Code(255, _));
            keys.iter().filter(|&&key| is_alone(key)).for_each(|&key| set(&mut listed, key as u8));
            listed = listed.map(|word| !word);
        }
        (Set::Prefixes(all, _), false, _)
            if all.iter().all(|prefix| prefix.len() > 2 * FAMILY + 1) =>
        {
            all.iter().for_each(|prefix| set(&mut listed, prefix.bits().to_le_bytes()[FAMILY]));
        }
        _ => return None,
    }
    Some(listed)
}

impl Demands {
    pub(super) const NEVER: Self = Self([[0; 4]; LANES.len()]);

    pub(super) fn of(conditions: &[Condition]) -> Self {
        Self(LANES.map(|lane| {
            let own =
                conditions.iter().filter(|condition| condition.field == lane).filter_map(octets);
            own.fold([u64::MAX; 4], |all, one| std::array::from_fn(|at| all[at] & one[at]))
        }))
    }

    /// For a candidate that stands for several rules.
    pub(super) fn or(mut self, other: Self) -> Self {
        self.0
            .as_flattened_mut()
            .iter_mut()
            .zip(other.0.as_flattened())
            .for_each(|(own, its)| *own |= its);
        self
    }
}

pub(super) struct Sieve(Box<[[u64; 256]; LANES.len()]>);

impl Sieve {
    pub(super) const WIDTH: usize = 64;

    pub(super) fn new<'d>(candidates: impl Iterator<Item = &'d Demands>) -> Self {
        let mut tables = Box::new([[0; 256]; LANES.len()]);
        for (bit, Demands(lanes)) in candidates.enumerate() {
            for (table, octets) in tables.iter_mut().zip(lanes) {
                (0..256).for_each(|octet| {
                    table[octet] |= (octets[octet / 64] >> (octet % 64) & 1) << bit
                });
            }
        }
        Self(tables)
    }

    /// Whether a condition is all but settled here.
    pub(super) fn suits(condition: &Condition) -> bool {
        LANES.contains(&condition.field) && octets(condition).is_some()
    }

    #[inline(always)]
    fn passing(&self, lane: usize, facts: &Facts) -> u64 {
        let octet = match LANES[lane] {
            Field::Context => facts.digits_or_empty(Field::Context).bits().to_le_bytes()[FAMILY],
            field => facts.key(field) as u8,
        };
        self.0[lane][usize::from(octet)]
    }

    /// A bit for each candidate that is left.
    #[inline(always)]
    pub(super) fn sift(&self, facts: &Facts) -> u64 {
        macro_rules! each {
            ($($lane:literal)*) => {{
                const { assert!([$($lane),*].len() == LANES.len()) };
                u64::MAX $(& self.passing($lane, facts))*
            }};
        }
        if !facts.unreadable.is_empty() {
            return self.sift_blindly(facts);
        }
        // As a loop, this is not unrolled, and costs four times as much.
        each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26)
    }

    #[cold]
    fn sift_blindly(&self, facts: &Facts) -> u64 {
        let readable = (0..LANES.len()).filter(|&lane| !facts.unreadable.has(LANES[lane]));
        readable.fold(u64::MAX, |left, lane| left & self.passing(lane, facts))
    }
}
