//! The point codes by which other networks know some points.

use sigrelay_wire::mtp3::{Affected, PointCode};

use crate::NetworkId;

type Place = (NetworkId, Affected);

/// One point or a range, and as many point codes of another network. A point keeps its low bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alias {
    pub real: Place,
    pub known_as: Place,
}

impl Alias {
    /// The alias of as much of these points as it has.
    pub(super) fn of(&self, codes: Affected) -> Place {
        let (network, known) = self.known_as;
        match self.real.1.covers(codes) {
            true => (network, shifted(codes, self.real.1, known.point_code)),
            false => self.known_as,
        }
    }
}

/// Where a part of a range lies, when the range begins at `start`.
#[inline]
pub(super) fn shifted(part: Affected, range: Affected, start: PointCode) -> Affected {
    Affected { point_code: PointCode(start.0 + (part.point_code.0 - range.point_code.0)), ..part }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Aliases {
    /// In order.
    all: Vec<Alias>,
    /// Those that the ranges have.
    masks: Vec<u8>,
}

impl Aliases {
    pub(super) fn new(mut all: Vec<Alias>) -> Self {
        all.sort_unstable();
        let masks =
            std::collections::BTreeSet::from_iter(all.iter().map(|alias| alias.real.1.mask));
        Self { all, masks: masks.into_iter().collect() }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    fn between(&self, first: Place, last: Place) -> &[Alias] {
        let rest = &self.all[self.all.partition_point(|alias| alias.real < first)..];
        &rest[..rest.partition_point(|alias| alias.real <= last)]
    }

    /// Those that have any of these points.
    pub(super) fn meeting(&self, (network, codes): Place) -> impl Iterator<Item = &Alias> {
        let inside = self
            .between((network, codes.point_code.into()), (network, (*codes.range().end()).into()));
        let around =
            self.masks.iter().filter(move |&&mask| mask > codes.mask).flat_map(move |&mask| {
                let range = (network, Affected::new(codes.point_code, mask));
                self.between(range, range)
            });
        inside.iter().filter(move |alias| alias.real.1.mask <= codes.mask).chain(around)
    }
}
