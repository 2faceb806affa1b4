//! Tells the ASPs of changes to destinations, at a limited rate.
//!
//! Announcing thousands of destinations to thousands of ASPs at once would block the slow path for
//! seconds and overrun the interfaces. So each link's announcements are queued until its turn
//! comes, or until another message is sent to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_time::RateLimit;
use sigrelay_wire::mtp3::{Affected, Reach};

use super::ssnm::AFFECTED;
use crate::Signalling;
use crate::timers::Timer;

/// The rate, in messages to all links together.
const EACH_SECOND: u64 = 100_000;
const AT_ONCE: usize = 1024;
const PAUSE: Duration = Duration::from_millis(1);
/// A link with more queued announcements than this gets them out of turn.
const MOST_OWED: usize = 64;

/// Announcements, in the order in which they are to be sent.
pub(super) type Statements = Arc<[(Reach, Affected)]>;

pub(crate) struct Announcements {
    owed: BTreeMap<LinkId, Vec<(LinksetId, Statements)>>,
    /// The turns go on from here, so that new changes do not starve the later links.
    next: LinkId,
    pace: RateLimit,
}

impl Announcements {
    pub(crate) fn new() -> Self {
        let pace = RateLimit::new(EACH_SECOND, AT_ONCE as u64);
        Self { owed: BTreeMap::new(), next: LinkId(0), pace }
    }

    pub(super) fn forget(&mut self, link: LinkId) {
        self.owed.remove(&link);
    }
}

impl Signalling {
    pub(super) fn owe(&mut self, link: LinkId, linkset: LinksetId, statements: Statements) {
        let owed = self.announcements.owed.entry(link).or_default();
        owed.push((linkset, statements));
        if owed.len() > MOST_OWED || self.draining {
            self.catch_up(link);
        }
    }

    /// Sends a link all its queued announcements.
    pub(crate) fn catch_up(&mut self, link: LinkId) {
        for (linkset, statements) in self.announcements.owed.remove(&link).unwrap_or_default() {
            // A change may have taken it out of that linkset.
            if self.shared.topology[link].linksets.iter().any(|&(own, _)| own == linkset) {
                self.send_beyond(link, linkset, &statements);
            }
        }
    }

    pub(crate) fn continue_announcing(&mut self) {
        loop {
            let Announcements { owed, next, pace } = &mut self.announcements;
            let Some((&link, debts)) = owed.range(*next..).chain(&*owed).next() else { return };
            let messages = debts.iter().map(|(_, statements)| statements.len().div_ceil(AFFECTED));
            *next = link;
            if !pace.allows_many(self.now, messages.sum::<usize>().min(AT_ONCE)) {
                return self.start(Timer::Announcements, PAUSE);
            }
            self.catch_up(link);
        }
    }
}
