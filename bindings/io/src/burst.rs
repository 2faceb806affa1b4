//! The packets of one receive call. A burst owns their memory, so that the port is free to send
//! while they are read.

use std::ops::Range;

use crate::Envelope;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// An SCTP packet; `checked` if the device has verified its checksum.
    Sctp { checked: bool },
    /// The start of a packet of ours, quoted by an ICMP error that gives the path's MTU.
    TooBig { mtu: u16 },
    /// The same, in an error that says what it could not reach.
    Unreachable(Unreachable),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreachable {
    Protocol,
    Port,
    /// Also its network, or a firewall's refusal.
    Host,
}

#[derive(Debug)]
pub struct Packet<'a> {
    pub envelope: &'a Envelope,
    pub content: Content,
    pub bytes: &'a mut [u8],
}

pub(crate) struct Entry {
    pub(crate) envelope: Envelope,
    pub(crate) content: Content,
    /// Which slot or frame holds it; these rise from one entry to the next.
    pub(crate) index: usize,
    pub(crate) in_frame: bool,
    pub(crate) range: Range<usize>,
}

pub struct Burst {
    pub(crate) entries: Vec<Entry>,
    /// Room for the largest IP packet in each slot. Pages that no packet reaches stay unmapped.
    pub(crate) slots: Box<[u8]>,
    #[cfg(feature = "dpdk")]
    pub(crate) frames: Vec<sigrelay_dpdk::Frame>,
}

impl Burst {
    pub const PACKETS: usize = 32;
    /// Not a power of two, so that the slots do not all fall on the same cache sets.
    pub(crate) const SLOT: usize = 65_536 + 1600;

    pub fn new() -> Self {
        Self {
            entries: Vec::with_capacity(Self::PACKETS),
            slots: vec![0; Self::PACKETS * Self::SLOT].into(),
            #[cfg(feature = "dpdk")]
            frames: Vec::with_capacity(Self::PACKETS),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() == Self::PACKETS
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        #[cfg(feature = "dpdk")]
        self.frames.clear();
    }

    pub(crate) fn slot(&mut self, index: usize) -> &mut [u8] {
        &mut self.slots[index * Self::SLOT..][..Self::SLOT]
    }

    /// Copies a packet into the next slot, of which there must be one.
    pub fn push(&mut self, envelope: Envelope, content: Content, bytes: &[u8]) {
        let index = self.entries.len();
        self.slot(index)[..bytes.len()].copy_from_slice(bytes);
        self.entries.push(Entry {
            envelope,
            content,
            index,
            in_frame: false,
            range: 0..bytes.len(),
        });
    }

    #[inline]
    pub fn packets(&mut self) -> impl Iterator<Item = Packet<'_>> {
        let mut slots = self.slots.chunks_exact_mut(Self::SLOT).enumerate();
        #[cfg(feature = "dpdk")]
        let frames = self.frames.iter_mut().map(|frame| &mut frame[..]).enumerate();
        #[cfg(not(feature = "dpdk"))]
        let frames = std::iter::empty();
        let mut frames = frames.peekable();
        self.entries.iter().filter_map(move |entry| {
            let wanted = |(index, _): &(usize, &mut [u8])| *index == entry.index;
            let (_, bytes) = if entry.in_frame { frames.find(wanted) } else { slots.find(wanted) }?;
            // A device has written it, so it is in no cache of this core.
            if let Some((_, next)) = frames.peek() {
                sigrelay_cpu::prefetch_all(next);
            }
            let bytes = &mut bytes[entry.range.clone()];
            Some(Packet { envelope: &entry.envelope, content: entry.content, bytes })
        })
    }
}

impl Default for Burst {
    fn default() -> Self {
        Self::new()
    }
}
