//! Which link of a linkset each SLS takes, and how one moves without its messages changing order.
//!
//! A lane that leaves a live link waits until that link's peer has acknowledged what it was sent,
//! as in a changeback (Q.704 6.3). On M2PA the slow path runs that procedure itself, and steers.

use std::time::Duration;

use sigrelay_tables::{MAX_MEMBERS, Members};
use sigrelay_time::Time;

use crate::CLOSED;

/// How long a lane waits for a link that has left service; Q.704's T3 is 0.5 to 1.2 s.
const PATIENCE: Duration = Duration::from_secs(1);

/// Where one link's send buffer stands, in MSUs since the start.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub(super) queued: u64,
    pub(super) settled: u64,
}

pub(super) struct Lanes {
    /// The member that each lane's messages go to now; none while they must wait.
    open: [u8; 256],
    /// The member that had each lane last.
    last: [u8; 256],
    /// For each member that a lane has left: what it must settle first, and since when.
    barriers: [(u64, Time); MAX_MEMBERS],
    /// The members that some lane is waiting for.
    awaited: Members,
}

/// Each lane's own link while that carries traffic, and otherwise the one with the fewest lanes.
fn targets(carrying: Members, members: usize) -> [u8; 256] {
    let (mut targets, mut loads) = ([CLOSED; 256], [0; MAX_MEMBERS]);
    // Sixteen at a time, so that the first sixteen, which are all of ITU's, come out even.
    for (block, targets) in targets.chunks_mut(16).enumerate() {
        let home =
            |at: usize| Some((16 * block + at) % members).filter(|&home| carrying.contains(home));
        (0..16).filter_map(home).for_each(|member| loads[member] += 1);
        for (at, target) in targets.iter_mut().enumerate() {
            let stand_in = || {
                carrying
                    .iter()
                    .min_by_key(|&member| loads[member])
                    .inspect(|&member| loads[member] += 1)
            };
            *target = home(at).or_else(stand_in).map_or(CLOSED, |member| member as u8);
        }
    }
    targets
}

impl Lanes {
    pub(super) fn new() -> Self {
        Self {
            open: [CLOSED; _],
            last: [CLOSED; _],
            barriers: [(0, Time::ZERO); _],
            awaited: Members::default(),
        }
    }

    /// The member for a lane; an index past the last member if there is none.
    pub(super) fn member(&self, lane: u8) -> usize {
        usize::from(self.open[usize::from(lane)])
    }

    /// Takes a table that was made elsewhere. Returns the members in it.
    pub(super) fn steer(&mut self, table: &[u8; 256]) -> Members {
        self.open = *table;
        let open = table.iter().filter(|&&member| usize::from(member) < MAX_MEMBERS);
        Members(open.fold(0, |all, member| all | 1 << member))
    }

    pub(super) fn is_switching(&self) -> bool {
        !self.awaited.is_empty()
    }

    fn gives_up_on(&self, member: usize, carrying: Members, now: Time) -> bool {
        // A link that still carries traffic is waited for: the lane would be no better off on it.
        !carrying.contains(member) && now - self.barriers[member].1 >= PATIENCE
    }

    /// Whether planning again would open a lane.
    pub(super) fn can_move(&self, carrying: Members, backlogs: &[Backlog], now: Time) -> bool {
        self.awaited.iter().any(|member| {
            backlogs[member].settled >= self.barriers[member].0
                || self.gives_up_on(member, carrying, now)
        })
    }

    /// Shares the lanes among the carrying members. Returns those that were overtaken.
    pub(super) fn plan(&mut self, carrying: Members, backlogs: &[Backlog], now: Time) -> Members {
        let mut overtaken = Members::default();
        self.awaited = Members::default();
        let targets = targets(carrying, backlogs.len());
        for (&open, &target) in self.open.iter().zip(&targets) {
            if open != target && open != CLOSED {
                self.barriers[usize::from(open)] = (backlogs[usize::from(open)].queued, now);
            }
        }
        for (lane, &target) in targets.iter().enumerate() {
            let last = usize::from(self.last[lane]);
            let behind = target != CLOSED
                && target != self.last[lane]
                && backlogs
                    .get(last)
                    .is_some_and(|backlog| backlog.settled < self.barriers[last].0);
            if behind && !self.gives_up_on(last, carrying, now) {
                self.awaited.set(last, true);
                self.open[lane] = CLOSED;
                continue;
            }
            if behind {
                overtaken.set(last, true);
            }
            self.open[lane] = target;
            if target != CLOSED {
                self.last[lane] = target;
            }
        }
        overtaken
    }
}
