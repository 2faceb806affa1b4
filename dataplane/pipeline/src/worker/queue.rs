//! MSUs that wait in their linkset, while it is pending or a lane is moving.

use super::Routed;
use crate::Payload;

/// It holds what a send buffer can take at the lowest priority.
#[derive(Default)]
pub(super) struct Queue {
    pub(super) records: Vec<(Routed, u32)>,
    bytes: Vec<u8>,
    /// How many records at the front are newer than the rest, which a dead link gave back.
    pub(super) newer: usize,
}

impl Queue {
    /// What SCTP and M3UA add to an MSU, at most.
    const OVERHEAD: usize = 68;

    pub(super) fn new(send_buffer: usize) -> Self {
        let size = send_buffer / 4 * 3;
        Self {
            records: Vec::with_capacity(size / Self::OVERHEAD),
            bytes: Vec::with_capacity(size),
            newer: 0,
        }
    }

    pub(super) fn push(&mut self, header: Routed, payload: impl Payload) -> bool {
        let (start, end) = (self.bytes.len(), self.bytes.len() + payload.length());
        let fits = end + (self.records.len() + 1) * Self::OVERHEAD <= self.bytes.capacity();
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
        self.newer = 0;
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Routed, &[u8])> {
        let mut rest = &self.bytes[..];
        self.records
            .iter()
            .map_while(move |&(header, length)| Some((header, rest.split_off(..length as usize)?)))
    }
}
