//! Rules out most of 64 candidates at once, with a load for each field and no branch.
//!
//! For each field there is a table, by one octet of the message's value, of the candidates that
//! some such value would satisfy. What is left must still be tried.

use super::rule::Set;
use super::{Condition, Facts, Field, Kind};

/// The fields that rules commonly ask about, each with an octet of its key or of its digits. The
/// sixth octet of an application context tells MAP's apart.
const LANES: [(Field, usize); 31] = [
    (Field::From, 0),
    (Field::Side, 0),
    (Field::Opc, 0),
    (Field::Opc, 1),
    (Field::Dpc, 0),
    (Field::Dpc, 1),
    (Field::Si, 0),
    (Field::OpcOwner, 0),
    (Field::IsupType, 0),
    (Field::SccpType, 0),
    (Field::ScmgType, 0),
    (Field::Calling, 0),
    (Field::Calling, 1),
    (Field::CallingRouteOn, 0),
    (Field::CallingNai, 0),
    (Field::CallingOwner, 0),
    (Field::Application, 0),
    (Field::Package, 0),
    (Field::Context, 5),
    (Field::MapOperation, 0),
    (Field::CapOperation, 0),
    (Field::ShortMessage, 0),
    (Field::Location, 0),
    (Field::Travel, 0),
    (Field::ImsiOwner, 0),
    (Field::MsisdnOwner, 0),
    (Field::SmscOwner, 0),
    (Field::VlrOwner, 0),
    (Field::MscOwner, 0),
    (Field::SgsnOwner, 0),
    (Field::HlrOwner, 0),
];

/// For each lane, the octets that can satisfy a candidate.
#[derive(Clone, Copy)]
pub(super) struct Demands([[u64; 4]; LANES.len()]);

/// The octets that can satisfy a condition, unless all can.
fn octets(condition: &Condition, place: usize) -> Option<[u64; 4]> {
    let set = |all: &mut [u64; 4], octet: u8| all[usize::from(octet / 64)] |= 1 << (octet % 64);
    let mut listed = [0; 4];
    match (&condition.values.0, condition.negated, condition.field.kind()) {
        (Set::Numbers(keys), false, _) => {
            keys.iter().for_each(|&key| set(&mut listed, key.to_le_bytes()[place]))
        }
        // A value of 255 shares its octet with the field's absence.
        (Set::Numbers(keys), true, Kind::Code(..) | Kind::Choice(_)) => {
            let is_alone =
                |key: u32| key as u8 != 0 || !matches!(condition.field.kind(), Kind::Code(255, _));
            keys.iter().filter(|&&key| is_alone(key)).for_each(|&key| set(&mut listed, key as u8));
            listed = listed.map(|word| !word);
        }
        (Set::Prefixes(all, _), false, _)
            if all.iter().all(|prefix| prefix.len() > 2 * place + 1) =>
        {
            all.iter().for_each(|prefix| set(&mut listed, prefix.bits().to_le_bytes()[place]));
        }
        _ => return None,
    }
    Some(listed)
}

impl Demands {
    pub(super) const NEVER: Self = Self([[0; 4]; LANES.len()]);

    pub(super) fn of(conditions: &[Condition]) -> Self {
        Self(LANES.map(|(field, place)| {
            let own = conditions
                .iter()
                .filter(|condition| condition.field == field)
                .filter_map(|condition| octets(condition, place));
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

/// Most octets are small, so without a line between the tables their starts would share two cache sets.
pub(super) struct Sieve(Box<[[u64; 256 + 8]; LANES.len()]>);

impl Sieve {
    pub(super) const WIDTH: usize = 64;

    pub(super) fn new<'d>(candidates: impl Iterator<Item = &'d Demands>) -> Self {
        let mut tables = Box::new([[0; _]; _]);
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
        let is_whole = condition.field.is_number() || condition.field == Field::Context;
        is_whole
            && LANES.iter().any(|&(field, place)| {
                field == condition.field && octets(condition, place).is_some()
            })
    }

    #[inline(always)]
    fn passing(&self, lane: usize, facts: &Facts) -> u64 {
        let octet = match LANES[lane] {
            (field, place) if field.is_number() => facts.key(field).to_le_bytes()[place],
            (field, place) => facts.digits_or_any(field).bits().to_le_bytes()[place],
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
        // As a loop, this is not unrolled, and costs four times as much.
        each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30)
    }

    /// The same, where some field cannot be read.
    pub(super) fn sift_blindly(&self, facts: &Facts) -> u64 {
        let readable = (0..LANES.len()).filter(|&lane| !facts.unreadable.has(LANES[lane].0));
        readable.fold(u64::MAX, |left, lane| left & self.passing(lane, facts))
    }
}
