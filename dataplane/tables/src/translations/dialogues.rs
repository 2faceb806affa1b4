//! Which node has which TCAP dialogue. Every worker reads and writes it, with no lock.
//!
//! A dialogue's later messages name it by the identifier that the answering node chose, so that is
//! what is kept. Nothing expires: the oldest of a bucket makes room.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sigrelay_wire::mtp3::PointCode;

const WAYS: usize = 8;
const BUCKETS: usize = 1 << 18;
const CODE: u64 = 0xff_ffff;

/// Each entry is the high bits of a key, and then a point code. The newest is first.
#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

pub struct Dialogues(Box<[Bucket]>);

impl Dialogues {
    pub(super) fn new() -> Self {
        Self(sigrelay_cpu::large_table_with(BUCKETS, Bucket::default))
    }

    pub fn prefetch(&self, key: u64, fetches: &mut sigrelay_cpu::Fetches) {
        fetches.push(&self.0[key as usize % BUCKETS]);
    }

    /// `key` must be well mixed.
    pub fn get(&self, key: u64) -> Option<PointCode> {
        let mut entries = self.0[key as usize % BUCKETS].0.iter().map(|entry| entry.load(Relaxed));
        entries.find(|entry| (entry ^ key) <= CODE).map(|entry| PointCode((entry & CODE) as u32))
    }

    /// Two workers that write one bucket at once may lose an entry, which then counts as unknown.
    pub fn set(&self, key: u64, node: PointCode) {
        if self.get(key) != Some(node) {
            let mut carried = key & !CODE | u64::from(node.0) & CODE;
            for entry in &self.0[key as usize % BUCKETS].0 {
                carried = entry.swap(carried, Relaxed);
            }
        }
    }
}
