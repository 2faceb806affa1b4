//! A bounded ring from one thread to another, of records that are a header and some bytes.
//!
//! Both ends work in batches, so the two cores exchange a few cache lines for each burst and not
//! for each record.

use rtrb::{Consumer, Producer, RingBuffer};

/// The most that one batch holds. Any packet or message fits.
const BATCH_BYTES: usize = 96 << 10;
const BATCH_RECORDS: usize = 256;

pub struct Sender<T> {
    headers: Producer<(T, u32)>,
    bytes: Producer<u8>,
    staged: Vec<(T, u32)>,
    staged_bytes: Box<[u8]>,
    staged_length: usize,
    /// Whether anything has been published since the last flush.
    published: bool,
}

pub struct Receiver<T> {
    headers: Consumer<(T, u32)>,
    bytes: Consumer<u8>,
    batch: Vec<(T, u32)>,
    batch_bytes: Box<[u8]>,
}

pub fn ring<T: Copy>(records: usize, bytes: usize) -> (Sender<T>, Receiver<T>) {
    let (header_producer, header_consumer) = RingBuffer::new(records);
    let (byte_producer, byte_consumer) = RingBuffer::new(bytes);
    let sender = Sender {
        headers: header_producer,
        bytes: byte_producer,
        staged: Vec::with_capacity(BATCH_RECORDS),
        staged_bytes: vec![0; BATCH_BYTES].into(),
        staged_length: 0,
        published: false,
    };
    let receiver = Receiver {
        headers: header_consumer,
        bytes: byte_consumer,
        batch: Vec::with_capacity(BATCH_RECORDS),
        batch_bytes: vec![0; BATCH_BYTES].into(),
    };
    (sender, receiver)
}

impl<T: Copy> Sender<T> {
    /// Whether the ring can take this much more. It asks the other core only if it must.
    #[inline]
    fn has_room(&self, records: usize, bytes: usize) -> bool {
        let (records, bytes) = (self.staged.len() + records, self.staged_length + bytes);
        (self.headers.cached_slots() >= records || self.headers.slots() >= records)
            && (self.bytes.cached_slots() >= bytes || self.bytes.slots() >= bytes)
    }

    #[inline]
    pub fn is_half_empty(&self) -> bool {
        self.has_room(self.headers.buffer().capacity() / 2, self.bytes.buffer().capacity() / 2)
    }

    pub fn is_nearly_empty(&self) -> bool {
        self.has_room(
            self.headers.buffer().capacity() * 3 / 4,
            self.bytes.buffer().capacity() * 3 / 4,
        )
    }

    /// Adds a record of `length` bytes that `write` fills, unless the ring is full.
    #[inline]
    #[must_use]
    pub fn push_with(&mut self, header: T, length: usize, write: impl FnOnce(&mut [u8])) -> bool {
        if length > BATCH_BYTES || !self.has_room(1, length) {
            return false;
        }
        if self.staged.len() == BATCH_RECORDS || self.staged_length + length > BATCH_BYTES {
            self.publish();
        }
        write(&mut self.staged_bytes[self.staged_length..][..length]);
        self.staged_length += length;
        self.staged.push((header, length as u32));
        true
    }

    #[must_use]
    pub fn push(&mut self, header: T, bytes: &[u8]) -> bool {
        self.push_with(header, bytes.len(), |out| out.copy_from_slice(bytes))
    }

    /// The bytes go first, so that a reader who sees a header finds them.
    fn publish(&mut self) {
        let (_, bytes_left) =
            self.bytes.push_partial_slice(&self.staged_bytes[..self.staged_length]);
        let (_, headers_left) = self.headers.push_partial_slice(&self.staged);
        debug_assert!(bytes_left.is_empty() && headers_left.is_empty(), "room was checked");
        self.staged.clear();
        (self.staged_length, self.published) = (0, true);
    }

    /// Hands over what has been pushed. Returns whether the reader has anything new.
    #[inline]
    pub fn flush(&mut self) -> bool {
        if !self.staged.is_empty() {
            self.publish();
        }
        std::mem::take(&mut self.published)
    }
}

impl<T: Copy> Receiver<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    /// Takes the next batch of records.
    #[inline]
    pub fn batch(&mut self) -> impl Iterator<Item = (T, &[u8])> {
        self.batch_of(BATCH_RECORDS)
    }

    #[inline]
    pub fn batch_of(&mut self, most: usize) -> impl Iterator<Item = (T, &[u8])> {
        self.batch.clear();
        let mut length = 0;
        if let Ok(chunk) =
            self.headers.read_chunk(self.headers.slots().min(most).min(BATCH_RECORDS))
        {
            let (first, second) = chunk.as_slices();
            for &record in first.iter().chain(second) {
                if length + record.1 as usize > BATCH_BYTES {
                    break;
                }
                length += record.1 as usize;
                self.batch.push(record);
            }
            chunk.commit(self.batch.len());
        }
        let (bytes, _) = self.bytes.pop_partial_slice(&mut self.batch_bytes[..length]);
        let mut rest: &[u8] = bytes;
        self.batch
            .iter()
            .map_while(move |&(header, length)| Some((header, rest.split_off(..length as usize)?)))
    }
}
