//! Which link of a linkset carries which SLS.

use sigrelay_pipeline::CLOSED;
use sigrelay_tables::Members;

/// The link of each lane, which is a share of the linkset's traffic chosen by SLS. Each entry is a
/// member of the linkset, or [`CLOSED`].
pub(super) struct Lanes {
    /// Where each lane's last MSUs went.
    at: [u8; 256],
    /// Where each lane should go.
    target: [u8; 256],
    /// What the worker was last given.
    table: [u8; 256],
    sharing: Members,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            at: [CLOSED; _],
            target: [CLOSED; _],
            table: [CLOSED; _],
            sharing: Members::default(),
        }
    }
}

impl Lanes {
    pub(super) fn table(&self) -> &[u8; 256] {
        &self.table
    }

    pub(super) fn has(&self, member: usize) -> bool {
        self.at.contains(&(member as u8))
    }

    /// Nothing that was sent on this member can be overtaken any more.
    pub(super) fn vacate(&mut self, member: usize) {
        self.at.iter_mut().filter(|at| usize::from(**at) == member).for_each(|at| *at = CLOSED);
    }

    /// Shares the lanes evenly. A lane moves only to leave a lost link, or to join a new one.
    pub(super) fn share(&mut self, available: Members, members: usize) {
        let new = Members(available.0 & !std::mem::replace(&mut self.sharing, available).0);
        let usable = |member: u8| member != CLOSED && available.contains(member.into());
        // Sixteen at a time, so that the first sixteen, which are all of ITU's, come out even.
        for (block, targets) in self.target.as_chunks_mut::<16>().0.iter_mut().enumerate() {
            let home = |lane: usize| ((16 * block + lane) % members) as u8;
            let load = |targets: &[u8; 16], member: usize| {
                targets.iter().filter(|&&one| usize::from(one) == member).count()
            };
            for (lane, target) in targets.iter_mut().enumerate() {
                // A link that is back before its changeover has ended keeps what it had.
                let kept = Some(self.at[16 * block + lane])
                    .filter(|&at| usable(at) && new.contains(at.into()));
                let choices = [Some(home(lane)), kept, Some(*target)];
                *target = choices.into_iter().flatten().find(|&one| usable(one)).unwrap_or(CLOSED);
            }
            while let Some(lane) = targets.iter().position(|&target| target == CLOSED)
                && let Some(lightest) = available.iter().min_by_key(|&member| load(targets, member))
            {
                targets[lane] = lightest as u8;
            }
            while let Some(lightest) = new.iter().min_by_key(|&member| load(targets, member))
                && let away = (0..16).filter(|&lane| targets[lane] != home(lane))
                && let Some(lane) = away.max_by_key(|&lane| load(targets, targets[lane].into()))
                && load(targets, targets[lane].into()) > load(targets, lightest) + 1
            {
                targets[lane] = lightest as u8;
            }
        }
    }

    /// Brings the table up to date. Returns whether it has changed, and the members on which a
    /// lane has just been closed.
    pub(super) fn settle(&mut self) -> (bool, Members) {
        let (before, mut closing) = (self.table, Members::default());
        for ((at, &target), entry) in self.at.iter_mut().zip(&self.target).zip(&mut self.table) {
            if *at == CLOSED {
                *at = target;
            }
            if *at != target && *entry == *at {
                closing.set(usize::from(*at), true);
            }
            *entry = if *at == target { target } else { CLOSED };
        }
        (before != self.table, closing)
    }

    /// Where the first lane that is leaving this member is going.
    pub(super) fn leaving(&self, member: usize) -> Option<u8> {
        let mut lanes = self.at.iter().zip(&self.target);
        lanes
            .find(|&(&at, &target)| usize::from(at) == member && target != at)
            .map(|(_, &target)| target)
    }
}
