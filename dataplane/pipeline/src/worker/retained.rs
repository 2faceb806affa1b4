//! An M2PA link's transmission and retransmission buffers, end to end.
//!
//! SCTP's send buffer cannot serve as these: an MSU must be held back while the peer is busy, and
//! kept after SCTP has delivered it, until the peer's M2PA acknowledges it.

use std::collections::VecDeque;

/// Each MSU follows its length.
const PREFIX: usize = size_of::<u16>();
const MOST_BATCHES: usize = 64;

#[derive(Default)]
pub(super) struct Retained {
    bytes: Box<[u8]>,
    /// Where the oldest MSU starts, where the first unsent one does, and where the last ends.
    head: usize,
    next: usize,
    tail: usize,
    /// The count and size of the MSUs that were sent together, so that freeing them reads none.
    batches: VecDeque<(u32, u32)>,
}

impl Retained {
    pub(super) fn new(capacity: usize) -> Self {
        let batches = VecDeque::with_capacity(MOST_BATCHES);
        Self { bytes: vec![0; 2 * capacity].into(), batches, ..Self::default() }
    }

    pub(super) fn filled(&self) -> usize {
        self.tail - self.head
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.next != self.tail
    }

    /// The place for an MSU of this length, unless the buffer is full.
    pub(super) fn push(&mut self, length: u16) -> Option<&mut [u8]> {
        let size = PREFIX + usize::from(length);
        if 2 * (self.filled() + size) > self.bytes.len() {
            return None;
        }
        if self.tail + size > self.bytes.len() {
            self.move_to_front();
        }
        let (prefix, place) = self.bytes[self.tail..][..size].split_first_chunk_mut()?;
        (*prefix, self.tail) = (length.to_ne_bytes(), self.tail + size);
        Some(place)
    }

    fn move_to_front(&mut self) {
        self.bytes.copy_within(self.head..self.tail, 0);
        (self.head, self.next, self.tail) = (0, self.next - self.head, self.filled());
    }

    fn at(&self, position: usize) -> Option<&[u8]> {
        let (length, rest) = self.bytes[position..self.tail].split_first_chunk()?;
        rest.get(..usize::from(u16::from_ne_bytes(*length)))
    }

    /// Offers `send` the unsent MSUs, until it turns one down.
    pub(super) fn send(&mut self, mut send: impl FnMut(&[u8]) -> bool) {
        let (mut count, mut next) = (0, self.next);
        while let Some(msu) = self.at(next).filter(|msu| send(msu)) {
            (count, next) = (count + 1, next + PREFIX + msu.len());
        }
        let size = (next - std::mem::replace(&mut self.next, next)) as u32;
        let full = self.batches.len() == MOST_BATCHES;
        match self.batches.back_mut() {
            _ if count == 0 => {}
            Some(last) if full => *last = (last.0 + count, last.1 + size),
            _ => self.batches.push_back((count, size)),
        }
    }

    /// Frees the oldest MSUs, which must have been sent.
    pub(super) fn release(&mut self, mut count: u32) {
        while let Some((whole, size)) = self.batches.pop_front_if(|batch| batch.0 <= count) {
            (count, self.head) = (count - whole, self.head + size as usize);
        }
        let start = self.head;
        for _ in 0..count {
            self.head += self.at(self.head).map_or(0, |msu| PREFIX + msu.len());
        }
        if let Some(first) = self.batches.front_mut() {
            *first = (first.0 - count, first.1 - (self.head - start) as u32);
        }
        // One long copy costs less than the cache misses of a buffer that wanders.
        if self.head > self.filled() {
            self.move_to_front();
        }
    }

    /// Counts all as unsent.
    pub(super) fn rewind(&mut self) {
        self.next = self.head;
        self.batches.clear();
    }

    /// Takes out the unsent MSUs, and before them the sent ones if `all`. With each comes whether
    /// it was sent.
    pub(super) fn drain(&mut self, all: bool, mut take: impl FnMut(&[u8], bool)) {
        let start = if all { self.head } else { self.next };
        let mut position = start;
        while let Some(msu) = self.at(position) {
            take(msu, position < self.next);
            position += PREFIX + msu.len();
        }
        (self.next, self.tail) = (start, start);
        if all {
            self.batches.clear();
        }
    }
}
