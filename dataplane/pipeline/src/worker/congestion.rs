//! Congestion levels and discard thresholds of a queue (Q.704 3.8.2).

use sigrelay_tables::{LinksetId, Topology};
use sigrelay_wire::mtp3::Label;

/// How full the queue is, in percent, at the onset of each level.
const ONSET: [usize; 3] = [25, 45, 65];
/// How far below its onset a level abates.
const HYSTERESIS: usize = 10;
/// Where MSUs of each priority are discarded. The rest of a send buffer is for management.
const DISCARD: [usize; 4] = [80, 85, 90, 95];

/// The priority by which an MSU for this linkset is discarded. MTP's own messages go last, even where
/// labels have no priority. There those two bits are spare, and decide nothing.
pub(super) fn priority(topology: &Topology, linkset: LinksetId, label: &Label) -> u8 {
    match topology[topology[linkset].network].has_priorities() {
        _ if label.si.is_mtp() => 3,
        true => label.priority,
        false => 0,
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Congestion {
    pub(super) level: u8,
    /// One hundredth of the queue's capacity.
    percent: usize,
}

impl Congestion {
    pub(super) fn new(capacity: usize) -> Self {
        Self { level: 0, percent: capacity / 100 }
    }

    /// What a queue that is not congested can take at once, with no discard.
    pub(super) fn burst(&self) -> usize {
        self.percent * (DISCARD[0] - ONSET[0])
    }

    pub(super) fn admits_any(&self, filled: usize) -> bool {
        filled < self.percent * DISCARD[0]
    }

    pub(super) fn admits(&self, filled: usize, priority: u8) -> bool {
        filled < self.percent * DISCARD[usize::from(priority & 3)]
    }

    /// Returns whether the level has changed.
    pub(super) fn review(&mut self, filled: usize) -> bool {
        let before = self.level;
        let reached = |&(level, onset): &(u8, usize)| {
            filled >= self.percent * if level <= before { onset - HYSTERESIS } else { onset }
        };
        self.level = (1..).zip(ONSET).take_while(reached).count() as u8;
        self.level != before
    }
}
