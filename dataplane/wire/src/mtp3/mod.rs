//! Point codes and the routing label (Q.704 2.2 and 14.2), and MTP's own messages.

mod management;
mod variant;

use std::ops::RangeInclusive;

pub use management::{
    Accepted, CLUSTER, HEADINGS, Inhibit, JAPAN_PATTERN, LinkSignal, Signal, affected,
    changes_over, concerns_link, heading,
};
pub use variant::Variant;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PointCode(pub u32);

/// A point code whose last `mask` bits may be anything (RFC 4666 3.4.1). They are zero in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Affected {
    pub point_code: PointCode,
    pub mask: u8,
}

impl From<PointCode> for Affected {
    #[inline]
    fn from(point_code: PointCode) -> Self {
        Self { point_code, mask: 0 }
    }
}

impl Affected {
    pub fn new(code: PointCode, mask: u8) -> Self {
        let mask = mask.min(24);
        Self { point_code: PointCode(code.0 >> mask << mask), mask }
    }

    /// The ranges in order, without those that lie inside another.
    pub fn merged(ranges: &[Self]) -> Vec<Self> {
        let mut ranges = ranges.to_vec();
        ranges.sort_unstable_by_key(|range| (range.point_code, std::cmp::Reverse(range.mask)));
        ranges.dedup_by(|later, earlier| earlier.covers(*later));
        ranges
    }

    /// Reads M3UA's form.
    pub fn from_word(word: u32) -> Self {
        Self::new(PointCode(word & 0xff_ffff), (word >> 24) as u8)
    }

    pub fn word(self) -> u32 {
        u32::from(self.mask) << 24 | self.point_code.0
    }

    pub fn range(self) -> RangeInclusive<PointCode> {
        self.point_code..=PointCode(self.point_code.0 | ((1 << self.mask) - 1))
    }

    pub fn covers(self, other: Self) -> bool {
        self.mask >= other.mask && Self::new(other.point_code, self.mask) == self
    }
}

/// What a transfer point says of its route to a destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    #[default]
    Allowed,
    Restricted,
    Prohibited,
}

/// Service indicator: the user part that a message is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Si(pub u8);

impl Si {
    pub const MANAGEMENT: Self = Self(0);
    pub const TEST: Self = Self(1);
    /// ANSI's link test.
    pub const SPECIAL_TEST: Self = Self(2);
    pub const SCCP: Self = Self(3);
    pub const TUP: Self = Self(4);
    pub const ISUP: Self = Self(5);
    pub const NAMES: [(&str, Self); 6] = [
        ("snm", Self::MANAGEMENT),
        ("test", Self::TEST),
        ("sccp", Self::SCCP),
        ("tup", Self::TUP),
        ("isup", Self::ISUP),
        ("bicc", Self(13)),
    ];

    /// Whether it is for MTP itself, and for no user part.
    #[inline]
    pub fn is_mtp(self) -> bool {
        self < Self::SCCP
    }
}

/// Signalling link selection: messages that share it stay in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sls(pub u8);

/// The routing label, with the fields of the service information octet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Label {
    pub opc: PointCode,
    pub dpc: PointCode,
    pub si: Si,
    pub ni: u8,
    pub priority: u8,
    pub sls: Sls,
}

/// A message signal unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Msu<'a> {
    pub label: Label,
    /// What follows the routing label.
    pub data: &'a [u8],
}
