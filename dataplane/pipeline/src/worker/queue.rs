//! MSUs that wait in their linkset, while it is pending or a lane is moving.

use super::Routed;
use super::congestion::Congestion;
use crate::Payload;

/// Its size is that of a send buffer.
#[derive(Default)]
pub(super) struct Queue {
    pub(super) records: Vec<(Routed, u32)>,
    bytes: Vec<u8>,
    /// How many records at the front are newer than the rest, which a dead link gave back.
    pub(super) newer: usize,
    pub(super) congestion: Congestion,
}

impl Queue {
    /// What SCTP and M3UA add to an MSU, at most.
    const OVERHEAD: usize = 68;

    pub(super) fn new(size: usize) -> Self {
        let (records, bytes) =
            (Vec::with_capacity(size / Self::OVERHEAD), Vec::with_capacity(size));
        Self { records, bytes, newer: 0, congestion: Congestion::new(size) }
    }

    /// How much of a send buffer its contents would take.
    pub(super) fn filled(&self) -> usize {
        self.bytes.len() + self.records.len() * Self::OVERHEAD
    }

    pub(super) fn has_no_room(&self) -> bool {
        self.bytes.capacity() == 0
    }

    pub(super) fn push(&mut self, header: Routed, payload: impl Payload) -> bool {
        let (start, end) = (self.bytes.len(), self.bytes.len() + payload.length());
        let fits = self.congestion.admits(self.filled() + payload.length(), &header.label);
        if fits {
            self.bytes.resize(end, 0);
            payload.write(&mut self.bytes[start..]);
            self.records.push((header, payload.length() as u32));
        }
        fits
    }

    pub(super) fn clear(&mut self) {
        self.records.clear();
        self.bytes.clear();
        (self.newer, self.congestion.level) = (0, 0);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Routed, &[u8])> {
        let mut rest = &self.bytes[..];
        self.records
            .iter()
            .map_while(move |&(header, length)| Some((header, rest.split_off(..length as usize)?)))
    }
}
