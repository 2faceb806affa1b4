//! The MSUs that were lately sent and have not come back, by a hash of their user data.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use crate::source::REMEMBERED;

#[derive(Clone, Copy, Default)]
struct Sent {
    hash: u64,
    is_awaited: bool,
    /// The serial number of the next MSU with this hash, if it is not the last.
    next: u64,
}

pub(super) struct Awaited {
    /// By the low bits of the serial number.
    sent: Vec<Sent>,
    /// The serial numbers of the first and the last awaited MSU with each hash.
    queues: HashMap<u64, [u64; 2]>,
}

impl Awaited {
    pub(super) fn new() -> Self {
        Self { sent: vec![Sent::default(); REMEMBERED], queues: HashMap::new() }
    }

    /// Serial numbers must be given in order. The oldest MSU is forgotten to make room.
    pub(super) fn add(&mut self, serial: u64, hash: u64) {
        let place = serial as usize % REMEMBERED;
        if self.sent[place].is_awaited {
            self.take(self.sent[place].hash);
        }
        self.sent[place] = Sent { hash, is_awaited: true, next: 0 };
        let [_, last] = self.queues.entry(hash).or_insert([serial; 2]);
        self.sent[std::mem::replace(last, serial) as usize % REMEMBERED].next = serial;
    }

    /// The serial number of the oldest awaited MSU with this hash.
    pub(super) fn take(&mut self, hash: u64) -> Option<u64> {
        let Entry::Occupied(mut queue) = self.queues.entry(hash) else { return None };
        let [first, last] = *queue.get();
        let sent = &mut self.sent[first as usize % REMEMBERED];
        sent.is_awaited = false;
        if first == last {
            queue.remove();
        } else {
            queue.get_mut()[0] = sent.next;
        }
        Some(first)
    }
}
