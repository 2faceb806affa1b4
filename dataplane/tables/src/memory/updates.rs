//! The location updates that wait for the HLR's answer, by their dialogue.
//!
//! Nothing is removed for its age: the oldest of a line makes room.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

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
    /// Until when an update of version 1 may be waiting.
    first_versions: AtomicU32,
    /// The keys of the dialogues that ended here and began at another gateway, each with its lowest
    /// bit set if it succeeded.
    pub strays: ArrayQueue<u64>,
}

#[inline]
fn sealed(key: u64, imsi: u64, node: u64) -> u64 {
    key ^ imsi ^ node.rotate_left(29)
}

#[inline]
fn is_alive(state: u64, seconds: u32) -> bool {
    seconds.saturating_sub((state >> 2) as u32) <= LIFETIME
}

#[inline]
fn words(entry: &Entry) -> [u64; 4] {
    [entry[0].load(Relaxed), entry[1].load(Relaxed), entry[2].load(Relaxed), entry[3].load(Relaxed)]
}

#[inline]
fn store(entry: &Entry, words: [u64; 4]) {
    for at in 0..words.len() {
        entry[at].store(words[at], Relaxed);
    }
}

impl Updates {
    pub(super) fn new(secret: u64) -> Self {
        Self {
            lines: sigrelay_cpu::large_table_with(LINES, Line::default),
            secret,
            first_versions: 0.into(),
            strays: ArrayQueue::new(MOST_STRAYS),
        }
    }

    /// Names a dialogue by the title and the identifier of the node that began it, alike at every gateway.
    #[inline(always)]
    pub fn key(title: Digits, id: TransactionId) -> u64 {
        mix(mix(0, title.compact()), id.0) & !1
    }

    #[inline]
    fn line(&self, key: u64) -> &[Entry; WAYS] {
        &self.lines[place(mix(self.secret, key), LINES)].0
    }

    #[inline(always)]
    pub fn prefetch(&self, key: u64, fetches: &mut sigrelay_cpu::Fetches) {
        let line = self.line(key);
        [&line[0], &line[2]].into_iter().for_each(|line| fetches.push(line));
    }

    #[inline(always)]
    fn find(&self, key: u64, seconds: u32) -> Option<(&Entry, [u64; 4])> {
        for entry in self.line(key) {
            let words @ [seal, imsi, node, state] = words(entry);
            if seal == sealed(key, imsi, node) && is_alive(state, seconds) {
                return Some((entry, words));
            }
        }
        None
    }

    /// A dialogue that is used for two updates teaches nothing, since the success of one could be
    /// taken for that of the other.
    #[inline(always)]
    pub fn begin(&self, key: u64, update: &Update, seconds: u32) {
        let own = [update.imsi.compact(), update.node.compact()];
        let (entry, [imsi, node]) = match self.find(key, seconds) {
            Some((entry, [_, imsi, node, _])) => {
                (entry, if [imsi, node] == own { own } else { [0; 2] })
            }
            None => {
                let line = self.line(key);
                (line.iter().min_by_key(|entry| entry[3].load(Relaxed)).unwrap_or(&line[0]), own)
            }
        };
        if update.is_first_version {
            self.first_versions.fetch_max(seconds.saturating_add(LIFETIME), Relaxed);
        }
        let flags = u64::from(update.is_packet) << 1 | u64::from(update.is_first_version);
        store(entry, [sealed(key, imsi, node), imsi, node, u64::from(seconds) << 2 | flags]);
    }

    #[inline]
    pub fn has_met_first_version(&self) -> bool {
        self.first_versions.load(Relaxed) != 0
    }

    /// Whether some update waits for a result that any operation could have.
    #[inline]
    pub fn has_first_versions(&self, seconds: u32) -> bool {
        (1..=self.first_versions.load(Relaxed)).contains(&seconds.max(1))
    }

    /// A dialogue's key has been used for something else, so its end teaches nothing.
    pub fn spoil(&self, key: u64, seconds: u32) {
        if let Some((entry, [.., state])) = self.find(key, seconds) {
            store(entry, [key, 0, 0, state]);
        }
    }

    #[inline(always)]
    fn waiting(&self, key: u64, seconds: u32) -> Option<(&Entry, Update)> {
        let (entry, [_, imsi, node, state]) =
            self.find(key, seconds).filter(|(_, words)| words[1] != 0)?;
        let [imsi, node] = [imsi, node].map(Digits::from_compact);
        Some((
            entry,
            Update { imsi, node, is_packet: state & 2 != 0, is_first_version: state & 1 != 0 },
        ))
    }

    pub fn get(&self, key: u64, seconds: u32) -> Option<Update> {
        self.waiting(key, seconds).map(|(_, update)| update)
    }

    /// Forgets a dialogue that has ended, and returns its update.
    #[inline]
    pub fn end(&self, key: u64, seconds: u32) -> Option<Update> {
        let (entry, update) = self.waiting(key, seconds)?;
        store(entry, [0; 4]);
        Some(update)
    }
}
