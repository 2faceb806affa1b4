//! What a global title translates to.

use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{RouteOn, Ssn};
use smallvec::SmallVec;

use super::{Rewrite, TitleChanges};
use crate::NetworkId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Target {
    pub network: NetworkId,
    pub point_code: PointCode,
    /// Whether that is this node's own.
    pub is_own: bool,
    /// Replaces the called subsystem number.
    pub ssn: Option<Ssn>,
    pub route_on: RouteOn,
    /// The lowest that is available wins.
    pub priority: u8,
    /// Its share among those of its priority.
    pub weight: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Translation {
    /// By priority.
    pub targets: SmallVec<[Target; 2]>,
    pub rewrite: Option<Box<Rewrite>>,
    /// The changes to the calling party's global title.
    pub calling: Option<Box<TitleChanges>>,
    /// A shorter number is not in its range.
    pub least_digits: u8,
    /// Whether this node couples the connections that it relays.
    pub couples: bool,
    /// Whether a TCAP dialogue keeps to one target.
    pub keeps_dialogues: bool,
}

/// The fewest prefixes that cover a range of numbers of one length. Its digits are decimal unless
/// either end has a letter.
pub fn covering(first: Digits, last: Digits) -> Vec<Digits> {
    let radix: u128 = if first.iter().chain(last.iter()).any(|digit| digit > 9) { 16 } else { 10 };
    let value =
        |digits: Digits| digits.iter().fold(0, |all, digit| all * radix + u128::from(digit));
    let (mut next, end, mut prefixes) = (value(first), value(last) + 1, Vec::new());
    while next < end {
        let fits = |&free: &usize| {
            next.is_multiple_of(radix.pow(free as u32)) && next + radix.pow(free as u32) <= end
        };
        let free = (0..=first.len()).rfind(fits).unwrap_or(0);
        let mut digits =
            (free..first.len()).rev().map(|place| (next / radix.pow(place as u32) % radix) as u8);
        prefixes.extend(digits.try_fold(Digits::default(), Digits::with));
        next += radix.pow(free as u32);
    }
    prefixes
}
