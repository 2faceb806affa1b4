//! Routing keys: the parts into which the traffic to one point code is divided.

use std::ops::RangeInclusive;

use sigrelay_wire::mtp3::{Label, PointCode, Si};
use sigrelay_wire::sccp::Ssn;

use crate::LinksetId;

/// A routing key (RFC 4666 1.4.2) without its destination. Lists are sorted; an empty one takes
/// any value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key {
    pub opc: Vec<PointCode>,
    pub si: Vec<Si>,
    pub ssn: Vec<Ssn>,
    pub cic: Option<RangeInclusive<u16>>,
}

/// What a route may ask of a message beyond its label.
#[derive(Clone, Copy, Debug, Default)]
pub struct Particular {
    /// The linkset that it came on.
    pub from: Option<LinksetId>,
    pub ssn: Option<Ssn>,
    pub cic: Option<u16>,
}

impl Key {
    #[must_use]
    pub fn sorted(mut self) -> Self {
        fn sort<T: Ord>(list: &mut Vec<T>) {
            list.sort_unstable();
            list.dedup();
        }
        sort(&mut self.opc);
        sort(&mut self.si);
        sort(&mut self.ssn);
        self
    }

    /// Which fields it tests. The key that tests the finer one is tried first.
    pub(super) fn fields(&self) -> [bool; 4] {
        [self.cic.is_some(), !self.ssn.is_empty(), !self.opc.is_empty(), !self.si.is_empty()]
    }

    /// Whether some message fits both keys, and nothing says which has it.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        fn meet<T: Ord>(one: &[T], other: &[T]) -> bool {
            one.is_empty() || one.iter().any(|value| other.binary_search(value).is_ok())
        }
        let circuits = self.cic.as_ref().zip(other.cic.as_ref());
        self != other
            && self.fields() == other.fields()
            && meet(&self.opc, &other.opc)
            && meet(&self.si, &other.si)
            && meet(&self.ssn, &other.ssn)
            && circuits.is_none_or(|(a, b)| a.start() <= b.end() && b.start() <= a.end())
    }

    pub(super) fn takes(&self, label: &Label, particular: Particular) -> bool {
        fn has<T: Ord>(list: &[T], value: Option<T>) -> bool {
            list.is_empty() || value.is_some_and(|value| list.binary_search(&value).is_ok())
        }
        self.cic.as_ref().is_none_or(|range| particular.cic.is_some_and(|cic| range.contains(&cic)))
            && has(&self.ssn, particular.ssn)
            && has(&self.opc, Some(label.opc))
            && has(&self.si, Some(label.si))
    }
}
