//! Gives each new chunk its TSN and its stream sequence number (RFC 9260 6.5, 6.9).

use sigrelay_wire::sctp::{Data, Tsn};

use super::Progress;
use crate::send_buffer::Stored;

/// How many of the latest chunks have their sizes cached.
const RECENT: usize = 128;

pub(super) struct Numbering {
    next_tsn: Tsn,
    /// The next sequence number of each stream.
    sequences: Vec<u16>,
    /// By TSN, each chunk's size, plus one if it [counts](Stored::counts). Filling a packet from
    /// these avoids a walk through the buffer, in which each load depends on the previous one.
    recent: [u16; RECENT],
}

impl Numbering {
    pub(super) fn new(most_streams: u16) -> Self {
        Self {
            next_tsn: Tsn(0),
            sequences: Vec::with_capacity(most_streams.into()),
            recent: [0; _],
        }
    }

    pub(super) fn reset(&mut self, first: Tsn, streams: u16) {
        self.next_tsn = first;
        self.sequences.clear();
        self.sequences.resize(streams.into(), 0);
    }

    pub(super) fn streams(&self) -> u16 {
        self.sequences.len() as u16
    }

    #[inline]
    pub(super) fn has_stream(&self, stream: u16) -> bool {
        usize::from(stream) < self.sequences.len()
    }

    /// The header of the next chunk, which takes `size` octets. The stream must exist.
    #[inline(always)]
    pub(super) fn next(
        &mut self,
        (stream, ppid): (u16, u32),
        flags: u8,
        size: usize,
        progress: &mut Progress,
    ) -> Data<'static> {
        let (tsn, next) = (self.next_tsn, &mut self.sequences[usize::from(stream)]);
        let sequence = std::mem::replace(next, next.wrapping_add((flags & Data::LAST != 0).into()));
        let counts = Stored { size: size as u32, flags, stream }.counts();
        self.next_tsn = tsn + 1;
        self.recent[tsn.0 as usize % RECENT] = size as u16 | u16::from(counts);
        progress.queued += u64::from(counts);
        Data { flags, tsn, stream, sequence, ppid, payload: &[] }
    }

    /// Whether the chunks from this one on can be recalled.
    #[inline]
    pub(super) fn remembers(&self, tsn: Tsn) -> bool {
        self.next_tsn.past(tsn) <= RECENT as i32
    }

    /// A chunk's size, and whether it counts.
    #[inline]
    pub(super) fn recall(&self, tsn: Tsn) -> (u32, bool) {
        let entry = self.recent[tsn.0 as usize % RECENT];
        (u32::from(entry & !1), entry & 1 != 0)
    }
}
