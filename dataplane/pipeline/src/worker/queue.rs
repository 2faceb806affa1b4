//! MSUs that wait in their linkset: while it is pending, a lane is moving, or a diversion lasts.

use sigrelay_tables::Topology;
use sigrelay_time::Time;

use super::Routed;
use super::congestion::{Congestion, priority};
use crate::Payload;

#[derive(Clone, Copy)]
pub(super) struct Record {
    pub(super) header: Routed,
    length: u32,
    /// When its wait for a diversion ends.
    pub(super) due: Time,
}

/// How much of a send buffer an MSU with this much data takes at most, with what SCTP and M3UA add.
pub(super) const fn footprint(data: usize) -> usize {
    data + 68
}

/// Its size is that of a send buffer. The default takes nothing.
#[derive(Default)]
pub(super) struct Queue {
    pub(super) records: Vec<Record>,
    bytes: Vec<u8>,
    /// How many records at the front are newer than the rest, which a dead link gave back.
    pub(super) newer: usize,
    pub(super) congestion: Congestion,
}

impl Queue {
    pub(super) fn new(size: usize) -> Self {
        let (records, bytes) = (Vec::with_capacity(size / footprint(0)), Vec::with_capacity(size));
        Self { records, bytes, newer: 0, congestion: Congestion::new(size) }
    }

    /// How much of a send buffer its contents would take.
    pub(super) fn filled(&self) -> usize {
        self.bytes.len() + self.records.len() * footprint(0)
    }

    pub(super) fn push(
        &mut self,
        topology: &Topology,
        header: Routed,
        due: Time,
        payload: impl Payload,
    ) -> bool {
        let (start, end) = (self.bytes.len(), self.bytes.len() + payload.length());
        let fits = self.congestion.admits(
            self.filled() + payload.length(),
            priority(topology, header.linkset, &header.label),
        );
        if fits {
            self.bytes.resize(end, 0);
            payload.write(&mut self.bytes[start..]);
            self.records.push(Record { header, length: payload.length() as u32, due });
        }
        fits
    }

    pub(super) fn clear(&mut self) {
        self.records.clear();
        self.bytes.clear();
        (self.newer, self.congestion.level) = (0, 0);
    }

    /// The first time later than `after` at which a record is due.
    pub(super) fn next_due(&self, after: Time) -> Option<Time> {
        self.records.iter().map(|record| record.due).filter(|&due| due > after).min()
    }

    pub(super) fn remove_due(&mut self, now: Time) {
        let (mut read, mut kept) = (0, 0);
        self.records.retain(|record| {
            let (length, stays) = (record.length as usize, record.due > now);
            if stays {
                self.bytes.copy_within(read..read + length, kept);
                kept += length;
            }
            read += length;
            stays
        });
        self.bytes.truncate(kept);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Record, &[u8])> {
        let mut rest = &self.bytes[..];
        self.records
            .iter()
            .map_while(move |record| Some((record, rest.split_off(..record.length as usize)?)))
    }
}
