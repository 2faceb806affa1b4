//! The TID labels of an SUA server's ASPs (RFC 3868 4.7.2.1), which say whose a TCAP dialogue is.

use std::collections::BTreeMap;

use sigrelay_tables::Members;

/// By each ASP's place in the linkset.
#[derive(Default)]
pub(crate) struct Labels(BTreeMap<usize, u32>);

impl Labels {
    /// Whether a label is sound, and goes with those of the other ASPs.
    pub(super) fn fits(&self, member: usize, label: u32) -> bool {
        let [start, end, ..] = label.to_be_bytes();
        let clashes = |(&other, &its): (&usize, &u32)| {
            other != member && (its == label || its >> 16 != label >> 16)
        };
        start <= 31
            && start.checked_sub(end).is_some_and(|more| more <= 15)
            && !self.0.iter().any(clashes)
    }

    pub(super) fn set(&mut self, member: usize, label: Option<u32>) {
        self.0.remove(&member);
        self.0.extend(label.map(|label| (member, label)));
    }

    pub(super) fn keep(&mut self, active: Members) {
        self.0.retain(|&member, _| active.contains(member));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The ASP whose label a transaction identifier has.
    pub(crate) fn owner(&self, identifier: &[u8]) -> Option<usize> {
        let identifier = identifier.iter().fold(0, |all, &octet| all << 8 | u64::from(octet));
        let has_it = |&(_, &label): &(&usize, &u32)| {
            let [start, end, ..] = label.to_be_bytes();
            (identifier & ((2 << start) - 1)) >> end == u64::from(label as u16)
        };
        self.0.iter().find(has_it).map(|(&member, _)| member)
    }
}
