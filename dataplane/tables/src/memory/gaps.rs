//! The connections that have lost data inside this node.
//!
//! Class 2 has no sequence numbers, so neither end could tell. A worker marks such a connection, and
//! the slow path releases it. A mark is one bit at a hashed place, so marking cannot fail; a
//! connection that shares the place is released too.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use sigrelay_wire::mtp3::PointCode;

use crate::LinkId;

const BITS: u32 = 23;

/// One direction of one connection: who is at the far end, and the receiver's reference.
#[derive(Clone, Copy)]
pub enum Flow {
    FromNode(PointCode, u32),
    ToNode(PointCode, u32),
    FromAsp(LinkId, u32),
    ToAsp(LinkId, u32),
}

impl Flow {
    fn place(self) -> (usize, u64) {
        let (kind, far, reference) = match self {
            Self::FromNode(node, reference) => (0, node.0, reference),
            Self::ToNode(node, reference) => (1, node.0, reference),
            Self::FromAsp(link, reference) => (2, link.0.into(), reference),
            Self::ToAsp(link, reference) => (3, link.0.into(), reference),
        };
        let key = u64::from(kind << 24 | far) << 32 | u64::from(reference);
        let bit = key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS);
        (bit as usize / 64, 1 << (bit % 64))
    }
}

pub struct Gaps {
    words: Box<[AtomicU64]>,
    changed: AtomicBool,
}

impl Default for Gaps {
    fn default() -> Self {
        Self {
            words: (0..1 << (BITS - 6)).map(|_| AtomicU64::new(0)).collect(),
            changed: false.into(),
        }
    }
}

impl Gaps {
    pub fn mark(&self, flow: Flow) {
        let (word, bit) = flow.place();
        self.words[word].fetch_or(bit, SeqCst);
        self.changed.store(true, SeqCst);
    }

    pub fn has(&self, flow: Flow) -> bool {
        let (word, bit) = flow.place();
        self.words[word].load(SeqCst) & bit != 0
    }

    /// Whether a sweep has anything to do.
    pub fn has_changed(&self) -> bool {
        self.changed.load(SeqCst)
    }

    /// Lets `find` ask which flows are marked, and then forgets the other marks. Those that it has
    /// found stay until the next sweep, to hold back what is still on its way to a worker.
    pub fn sweep<R>(&self, find: impl FnOnce(&mut dyn FnMut(Flow) -> bool) -> R) -> R {
        self.changed.store(false, SeqCst);
        let marked = Vec::from_iter(self.words.iter().map(|word| word.load(SeqCst)));
        let mut stale = marked.clone();
        let found = find(&mut |flow| {
            let (word, bit) = flow.place();
            stale[word] &= !bit;
            marked[word] & bit != 0
        });
        self.changed.fetch_or(stale != marked, SeqCst);
        self.words
            .iter()
            .zip(stale)
            .filter(|&(_, bits)| bits != 0)
            .for_each(|(word, bits)| _ = word.fetch_and(!bits, SeqCst));
        found
    }
}
