//! DATA chunks in wire format, end to end in a ring, from when they are queued until the peer
//! acknowledges them.

use sigrelay_wire::sctp::Data;
use sigrelay_wire::tlv::{Writer, padded};

/// The ring starts this small and doubles on need, so that a link that keeps up stays in the cache
/// and an idle one touches no more memory.
const SMALLEST: usize = 8 << 10;

/// What a chunk's header says of it.
pub(crate) struct Stored {
    /// With header and padding.
    pub(crate) size: u32,
    pub(crate) flags: u8,
    pub(crate) stream: u16,
}

impl Stored {
    /// Whether it ends a message that [`crate::Progress`] counts.
    #[inline]
    pub(crate) fn counts(&self) -> bool {
        self.flags & Data::LAST != 0 && self.stream != 0
    }
}

/// Writes a chunk's header and its padding, and returns the place of its payload.
#[inline(always)]
pub(crate) fn lay_out<'c>(chunk: &'c mut [u8], data: &Data<'_>, length: usize) -> &'c mut [u8] {
    if let Some(padding) = chunk.last_chunk_mut() {
        *padding = [0; 4];
    }
    let (header, payload) = chunk.split_at_mut(Data::HEADER);
    header.copy_from_slice(&data.header(length));
    &mut payload[..length]
}

/// Positions count octets and wrap around. A chunk that crosses the ring's end is also stored
/// contiguously past that end, so that every chunk can be written and read as one slice.
pub(crate) struct SendBuffer {
    bytes: Box<[u8]>,
    capacity: usize,
    /// The present size of the ring: a power of two.
    size: usize,
    /// The position that is at the start of `bytes`.
    base: u32,
    head: u32,
    tail: u32,
}

impl SendBuffer {
    pub(crate) fn new(capacity: usize, largest_chunk: usize) -> Self {
        let bytes = vec![0; capacity.next_power_of_two().max(SMALLEST) + largest_chunk].into();
        // Close to the wrap, so that every test of some length crosses it.
        let start = u32::MAX - 0xffff;
        Self { bytes, capacity, size: SMALLEST, base: start, head: start, tail: start }
    }

    #[inline]
    pub(crate) fn head(&self) -> u32 {
        self.head
    }

    #[inline]
    pub(crate) fn tail(&self) -> u32 {
        self.tail
    }

    #[inline]
    pub(crate) fn used(&self) -> usize {
        self.tail.wrapping_sub(self.head) as usize
    }

    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.capacity - self.used()
    }

    #[inline]
    fn offset(&self, position: u32) -> usize {
        position.wrapping_sub(self.base) as usize & (self.size - 1)
    }

    /// Appends `size` octets for the caller to fill, if they fit contiguously without growing the
    /// ring.
    #[inline(always)]
    pub(crate) fn claim(&mut self, size: usize) -> Option<&mut [u8]> {
        let start = self.offset(self.tail);
        if self.used() + size > self.size.min(self.capacity) || start + size > self.size {
            return None;
        }
        // Stores are done in order, so one that missed the cache would hold up all that follow it.
        sigrelay_cpu::prefetch_after::<3>(&self.bytes, start + size);
        let place = self.bytes.get_mut(start..start + size)?;
        self.tail = self.tail.wrapping_add(size as u32);
        Some(place)
    }

    /// Appends a chunk, for which there must be room.
    #[inline]
    pub(crate) fn push(&mut self, data: &Data<'_>, length: usize, write: impl FnOnce(&mut [u8])) {
        let size = Data::HEADER + padded(length);
        while self.used() + size > self.size {
            self.grow();
        }
        let start = self.offset(self.tail);
        write(lay_out(&mut self.bytes[start..start + size], data, length));
        if start + size > self.size {
            self.bytes.copy_within(self.size..start + size, 0);
        }
        self.tail = self.tail.wrapping_add(size as u32);
    }

    #[cold]
    fn grow(&mut self) {
        let start = self.offset(self.head);
        let wrapped = (start + self.used()).saturating_sub(self.size);
        self.bytes.copy_within(..wrapped, self.size);
        self.base = self.head.wrapping_sub(start as u32);
        self.size *= 2;
    }

    /// Frees everything before `position`.
    #[inline]
    pub(crate) fn release(&mut self, position: u32) {
        self.head = position;
        if self.head == self.tail {
            (self.base, self.size) = (self.head, SMALLEST);
        }
    }

    #[inline]
    pub(crate) fn stored(&self, position: u32) -> Stored {
        let header = &self.bytes[self.offset(position)..][..Data::HEADER];
        Stored {
            size: padded(usize::from(u16::from_be_bytes([header[2], header[3]]))) as u32,
            flags: header[1],
            stream: u16::from_be_bytes([header[8], header[9]]),
        }
    }

    /// Prefetches `size` octets that lie two packets beyond `position`. A long backlog has left the
    /// cache, and a walk through its chunks would otherwise wait for each in turn.
    #[inline]
    pub(crate) fn prefetch_beyond(&self, position: u32, size: u32) {
        let start = self.offset(position.wrapping_add(3000));
        sigrelay_cpu::prefetch_all(&self.bytes[start..self.size.min(start + size as usize)]);
    }

    pub(crate) fn payload(&self, position: u32) -> &[u8] {
        let chunk = &self.bytes[self.offset(position)..];
        &chunk[Data::HEADER..usize::from(u16::from_be_bytes([chunk[2], chunk[3]]))]
    }

    #[inline]
    pub(crate) fn copy(&self, position: u32, size: u32, out: &mut Writer<'_>) {
        let start = self.offset(position);
        let end = start + size as usize;
        out.bytes(&self.bytes[start..end.min(self.size)]);
        if end > self.size {
            out.bytes(&self.bytes[..end - self.size]);
        }
    }
}
