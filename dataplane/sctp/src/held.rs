//! Chunks that wait for a fragment or for an earlier message on their stream (RFC 9260 6.6, 6.9).

use sigrelay_wire::sctp::{Data, Tsn};

use crate::Message;

/// Each chunk is charged at least this much of the window, which bounds their number. No M3UA DATA
/// message is shorter.
const LEAST_CHARGE: usize = 32;
/// One pass releases everything if the sender numbered its messages in order. This limit bounds the
/// work if it did not.
const MOST_PASSES: u8 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stream {
    /// The sequence number to deliver next.
    pub(crate) next: u16,
    /// How many of its chunks are held.
    pub(crate) held: u32,
}

impl Stream {
    pub(crate) fn admits(&self, flags: u8, sequence: u16) -> bool {
        flags & Data::UNORDERED != 0 || sequence == self.next
    }

    pub(crate) fn advance(&mut self, flags: u8) {
        self.next = self.next.wrapping_add(u16::from(flags & Data::UNORDERED == 0));
    }
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    tsn: Tsn,
    ppid: u32,
    offset: u32,
    length: u16,
    stream: u16,
    sequence: u16,
    flags: u8,
    released: bool,
}

impl Entry {
    fn range(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + usize::from(self.length)
    }
}

pub(crate) struct Held {
    /// In TSN order.
    entries: Vec<Entry>,
    /// Payloads in order of arrival. The buffer is compacted when it fills.
    payloads: Vec<u8>,
    charge: usize,
    /// The next entry to look at, and whether this pass has released any.
    cursor: usize,
    fruitful: bool,
    passes_left: u8,
}

impl Held {
    pub(crate) fn new(most_charge: usize) -> Self {
        Self {
            entries: Vec::with_capacity(most_charge / LEAST_CHARGE),
            payloads: Vec::with_capacity(2 * most_charge),
            charge: 0,
            cursor: 0,
            fruitful: false,
            passes_left: 0,
        }
    }

    pub(crate) fn clear(&mut self) {
        self.entries.clear();
        self.payloads.clear();
        (self.charge, self.cursor, self.fruitful, self.passes_left) = (0, 0, false, 0);
    }

    /// How much of the receive window is in use.
    #[inline]
    pub(crate) fn charge(&self) -> usize {
        self.charge
    }

    #[inline]
    pub(crate) fn may_release(&self) -> bool {
        self.passes_left > 0
    }

    pub(crate) fn look_again(&mut self) {
        self.passes_left = MOST_PASSES;
        self.end_pass();
    }

    fn end_pass(&mut self) -> bool {
        self.cursor = 0;
        if self.fruitful {
            self.entries.retain(|entry| !entry.released);
            if self.entries.is_empty() {
                self.payloads.clear();
            }
        }
        std::mem::take(&mut self.fruitful)
    }

    /// Keeps a chunk, unless that would take the charge past `limit`.
    pub(crate) fn hold(&mut self, data: &Data<'_>, stream: &mut Stream, limit: usize) -> bool {
        let charge = data.payload.len().max(LEAST_CHARGE);
        if self.charge + charge > limit {
            return false;
        }
        self.end_pass();
        if self.payloads.len() + data.payload.len() > self.payloads.capacity() {
            self.pack(data.tsn);
        }
        let entry = Entry {
            tsn: data.tsn,
            ppid: data.ppid,
            offset: self.payloads.len() as u32,
            length: data.payload.len() as u16,
            stream: data.stream,
            sequence: data.sequence,
            flags: data.flags,
            released: false,
        };
        self.payloads.extend_from_slice(data.payload);
        let at = self.entries.partition_point(|other| data.tsn.past(other.tsn) > 0);
        self.entries.insert(at, entry);
        self.charge += charge;
        stream.held += 1;
        if data.flags & Data::WHOLE != Data::WHOLE {
            self.look_again();
        }
        true
    }

    fn pack(&mut self, near: Tsn) {
        self.entries.sort_unstable_by_key(|entry| entry.offset);
        let mut end = 0;
        for entry in &mut self.entries {
            self.payloads.copy_within(entry.range(), end);
            entry.offset = end as u32;
            end += usize::from(entry.length);
        }
        self.payloads.truncate(end);
        self.entries.sort_unstable_by_key(|entry| entry.tsn.past(near));
    }

    /// The last fragment of the message that starts at entry `first`, if all are here.
    fn last_fragment(&self, first: usize) -> Option<usize> {
        let start = self.entries[first];
        for (count, entry) in self.entries[first..].iter().enumerate() {
            let belongs = entry.tsn == start.tsn + count as u32
                && entry.stream == start.stream
                && (entry.flags & Data::FIRST != 0) == (count == 0)
                && !entry.released;
            if !belongs {
                break;
            }
            if entry.flags & Data::LAST != 0 {
                return Some(first + count);
            }
        }
        None
    }

    pub(crate) fn release<'s>(
        &mut self,
        streams: &mut [Stream],
        scratch: &'s mut [u8],
    ) -> Option<Message<'s>> {
        while self.passes_left > 0 {
            let at = self.cursor;
            let Some(&first) = self.entries.get(at) else {
                self.passes_left = if self.end_pass() { self.passes_left - 1 } else { 0 };
                continue;
            };
            self.cursor += 1;
            let stream = &mut streams[usize::from(first.stream)];
            if !stream.admits(first.flags, first.sequence) {
                continue;
            }
            let Some(last) = self.last_fragment(at) else { continue };
            let mut length = 0;
            for entry in &mut self.entries[at..=last] {
                let payload = &self.payloads[entry.range()];
                if let Some(place) = scratch.get_mut(length..length + payload.len()) {
                    place.copy_from_slice(payload);
                }
                length += payload.len();
                entry.released = true;
                self.charge -= payload.len().max(LEAST_CHARGE);
                stream.held -= 1;
            }
            stream.advance(first.flags);
            (self.cursor, self.fruitful) = (last + 1, true);
            let payload = scratch.get(..length).unwrap_or_default();
            return Some(Message { stream: first.stream, ppid: first.ppid, payload });
        }
        None
    }
}
