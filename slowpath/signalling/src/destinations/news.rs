//! The destinations that have changed, until each audience has been told.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::mtp3::Reach;

use super::Place;

/// Changes are batched for this long times the number of links, since every link is told of them.
const GATHER_PER_LINK: Duration = Duration::from_micros(250);

#[derive(Clone, Copy)]
pub(crate) enum Audience {
    /// The local SCCP is told with them.
    Asps,
    Neighbours,
    /// Whoever watches the node's states.
    Watcher,
}

#[derive(Default)]
pub(crate) struct News {
    changed: [BTreeSet<Place>; 3],
    /// The exceptions that are no longer destinations of their own.
    merged: BTreeSet<Place>,
    /// What the ASPs were last told; prohibited if absent.
    announced: BTreeMap<Place, Reach>,
    next_batch: Time,
}

impl News {
    pub(super) fn note(&mut self, place: Place) {
        self.changed.iter_mut().for_each(|changed| _ = changed.insert(place));
    }

    /// A part takes its audience's changes before it answers a query. Otherwise a change could
    /// appear in the answer, be undone before it is announced, and never be corrected.
    pub(crate) fn take(&mut self, audience: Audience) -> BTreeSet<Place> {
        std::mem::take(&mut self.changed[audience as usize])
    }

    pub(super) fn note_merged(&mut self, places: BTreeSet<Place>) {
        self.merged.extend(places);
    }

    pub(crate) fn take_merged(&mut self) -> BTreeSet<Place> {
        std::mem::take(&mut self.merged)
    }

    /// When the next batch is due.
    pub(crate) fn deadline(&self) -> Time {
        let waits = |audience: Audience| !self.changed[audience as usize].is_empty();
        if waits(Audience::Asps) || waits(Audience::Neighbours) {
            self.next_batch
        } else {
            Time::NEVER
        }
    }

    pub(crate) fn begin_batch(&mut self, now: Time, links: usize) {
        self.next_batch = now + GATHER_PER_LINK * links as u32;
    }

    pub(crate) fn announced(&self) -> &BTreeMap<Place, Reach> {
        &self.announced
    }

    pub(crate) fn last_announced(&self, place: Place) -> Reach {
        self.announced.get(&place).copied().unwrap_or(Reach::Prohibited)
    }

    /// Returns what was announced before.
    pub(crate) fn announce(&mut self, place: Place, reach: Reach) -> Reach {
        self.announced.insert(place, reach).unwrap_or(Reach::Prohibited)
    }

    pub(crate) fn forget(&mut self, place: Place) {
        self.announced.remove(&place);
    }
}
