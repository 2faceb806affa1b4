//! The location updates that wait for the HLR's answer, by their dialogue.
//!
//! Nothing is removed for its age: the oldest of a line makes room.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use sigrelay_wire::Digits;
use sigrelay_wire::tcap::TransactionId;

use super::{mix, place};

const WAYS: usize = 4;
const LINES: usize = 1 << 15;
/// In seconds. TS 29.002 17.1.2 gives a location update up to 30.
const LIFETIME: u32 = 60;
const MOST_STRAYS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Update {
    pub imsi: Digits,
    pub node: Digits,
    pub is_packet: bool,
    /// Whether it is of version 1, whose result does not name the operation.
    pub is_first_version: bool,
}

/// The key, the IMSI, the node, and the time above two flags. The first is mixed with the next two,
/// so an entry that two threads write at once is found by neither.
type Entry = [AtomicU64; 4];

#[derive(Default)]
#[repr(align(128))]
struct Line([Entry; WAYS]);

pub struct Updates {
    lines: Box<[Line]>,
    secret: u64,
    /// The dialogues that succeeded here and began at another gateway.
    pub strays: ArrayQueue<u64>,
}

#[inline(always)]
fn sealed(key: u64, imsi: u64, node: u64) -> u64 {
    key ^ imsi ^ node.rotate_left(29)
}

#[inline(always)]
fn words(entry: &Entry) -> [u64; 4] {
    entry.each_ref().map(|word| word.load(Relaxed))
}

impl Updates {
    pub(super) fn new(secret: u64) -> Self {
        Self {
            lines: sigrelay_cpu::large_table_with(LINES, Line::default),
            secret,
            strays: ArrayQueue::new(MOST_STRAYS),
        }
    }

    /// Names a dialogue by the title and the identifier of the node that began it, alike at every gateway.
    #[inline(always)]
    pub fn key(title: Digits, id: TransactionId) -> u64 {
        mix(mix(0, title.compact()), id.0)
    }

    #[inline(always)]
    fn line(&self, key: u64) -> &[Entry; WAYS] {
        &self.lines[place(mix(self.secret, key), LINES)].0
    }

    #[inline(always)]
    pub fn prefetch(&self, key: u64) {
        self.line(key).iter().step_by(2).for_each(sigrelay_cpu::prefetch);
    }

    #[inline(always)]
    fn find(&self, key: u64, seconds: u32) -> Option<(&Entry, [u64; 4])> {
        self.line(key).iter().map(|entry| (entry, words(entry))).find(
            |&(_, [seal, imsi, node, state])| {
                seal == sealed(key, imsi, node)
                    && seconds.saturating_sub((state >> 2) as u32) <= LIFETIME
            },
        )
    }

    /// A dialogue that is used for two updates teaches nothing, since the success of one could be
    /// taken for that of the other.
    #[inline(always)]
    pub fn begin(&self, key: u64, update: &Update, seconds: u32) {
        let own = [update.imsi, update.node].map(Digits::compact);
        let (entry, [imsi, node]) = match self.find(key, seconds) {
            Some((entry, [_, imsi, node, _])) => {
                (entry, if [imsi, node] == own { own } else { [0; 2] })
            }
            None => {
                let line = self.line(key);
                (line.iter().min_by_key(|entry| entry[3].load(Relaxed)).unwrap_or(&line[0]), own)
            }
        };
        let state = u64::from(seconds) << 2
            | u64::from(update.is_packet) << 1
            | u64::from(update.is_first_version);
        entry
            .iter()
            .zip([sealed(key, imsi, node), imsi, node, state])
            .for_each(|(word, value)| word.store(value, Relaxed));
    }

    /// Forgets a dialogue that has ended, and returns its update.
    #[inline(always)]
    pub fn end(&self, key: u64, seconds: u32) -> Option<Update> {
        let (entry, [_, imsi, node, state]) =
            self.find(key, seconds).filter(|(_, words)| words[1] != 0)?;
        entry.iter().for_each(|word| word.store(0, Relaxed));
        let [imsi, node] = [imsi, node].map(Digits::from_compact);
        Some(Update { imsi, node, is_packet: state & 2 != 0, is_first_version: state & 1 != 0 })
    }
}
