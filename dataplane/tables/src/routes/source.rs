//! Routes by origin: the part of a destination's traffic that comes from some points or linksets.

use sigrelay_wire::mtp3::{Affected, PointCode};

use crate::{LinksetId, NetworkId, Topology};

/// The lists are sorted, and an empty one takes any value. No range lies inside another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Source {
    opc: Vec<Affected>,
    from: Vec<LinksetId>,
}

impl Source {
    pub fn new(opc: &[Affected], mut from: Vec<LinksetId>) -> Self {
        from.sort_unstable();
        from.dedup();
        Self { opc: Affected::merged(opc), from }
    }

    /// In words, for a route in this network.
    pub fn describe(&self, topology: &Topology, network: NetworkId) -> String {
        let codes = Vec::from_iter(
            self.opc.iter().map(|&codes| topology[network].variant.show(codes).to_string()),
        );
        let names = Vec::from_iter(self.from.iter().map(|&id| topology[id].name.clone()));
        let parts =
            [("OPC", codes), ("from", names)].into_iter().filter(|(_, list)| !list.is_empty());
        Vec::from_iter(parts.map(|(what, list)| format!("{what} {}", list.join(", ")))).join("; ")
    }

    pub(super) fn linksets(&self) -> &[LinksetId] {
        &self.from
    }

    /// Whether it takes every message.
    pub fn is_any(&self) -> bool {
        self.opc.is_empty() && self.from.is_empty()
    }

    fn has_codes(&self, codes: Affected) -> bool {
        let before =
            &self.opc[..self.opc.partition_point(|one| one.point_code <= codes.point_code)];
        self.opc.is_empty() || before.last().is_some_and(|one| one.covers(codes))
    }

    /// `from` is `None` for a message that begins at this node.
    pub(super) fn takes(&self, opc: PointCode, from: Option<LinksetId>) -> bool {
        self.has_codes(opc.into())
            && (self.from.is_empty()
                || from.is_some_and(|from| self.from.binary_search(&from).is_ok()))
    }

    /// Whether it takes every message that the other does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        (self.opc.is_empty()
            || !other.opc.is_empty() && other.opc.iter().all(|&codes| self.has_codes(codes)))
            && (self.from.is_empty()
                || !other.from.is_empty() && other.from.iter().all(|one| self.from.contains(one)))
    }

    /// How many point codes it takes, and then how many linksets. The narrowest is tried first.
    pub(super) fn width(&self) -> [usize; 2] {
        [self.opc.iter().map(|codes| 1 << codes.mask).sum(), self.from.len()]
            .map(|count| if count == 0 { usize::MAX } else { count })
    }
}
