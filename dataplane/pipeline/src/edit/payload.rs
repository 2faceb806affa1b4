//! The octets after a routing label, which write themselves where they are going.

use sigrelay_wire::mtp3::Msu;
use sigrelay_wire::sccp::{Rerouting, Unitdata};

pub trait Payload: Copy {
    /// One of the first two, where a message has its type; zero if it lacks that.
    fn octet(self, at: usize) -> u8;
    fn length(self) -> usize;
    fn write(self, out: &mut [u8]);
}

/// The octets of an MSU as it came, and for an SCCP message any change to its routing. It passes in
/// two registers.
#[derive(Clone, Copy)]
pub(crate) struct Original<'a>(pub(crate) &'a Msu<'a>, pub(crate) Option<Rerouting>);

impl Payload for Original<'_> {
    #[inline]
    fn octet(self, at: usize) -> u8 {
        self.0.data.octet(at)
    }

    #[inline]
    fn length(self) -> usize {
        self.0.data.len()
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        out.copy_from_slice(self.0.data);
        if let Some(rerouting) = self.1 {
            rerouting.apply(self.0.data, out);
        }
    }
}

impl Payload for &[u8] {
    #[inline]
    fn octet(self, at: usize) -> u8 {
        self.get(at).copied().unwrap_or(0)
    }

    #[inline]
    fn length(self) -> usize {
        self.len()
    }

    #[inline]
    fn write(self, out: &mut [u8]) {
        out.copy_from_slice(self);
    }
}

/// A message and its encoded length.
impl Payload for (&Unitdata<'_>, usize) {
    #[inline]
    fn octet(self, _: usize) -> u8 {
        self.0.code()
    }

    #[inline]
    fn length(self) -> usize {
        self.1
    }

    #[inline]
    fn write(self, out: &mut [u8]) {
        self.0.emit(out);
    }
}
