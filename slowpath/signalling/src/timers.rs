//! Timers that are known by name.

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_time::Time;

pub(crate) struct Timers<T> {
    by_name: BTreeMap<T, Time>,
    by_time: BTreeSet<(Time, T)>,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self { by_name: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<T: Copy + Ord> Timers<T> {
    pub(crate) fn set(&mut self, timer: impl Into<T>, at: Time) {
        let timer: T = timer.into();
        self.stop(timer);
        self.by_name.insert(timer, at);
        self.by_time.insert((at, timer));
    }

    pub(crate) fn stop(&mut self, timer: impl Into<T>) {
        let timer = timer.into();
        if let Some(at) = self.by_name.remove(&timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub(crate) fn has(&self, timer: impl Into<T>) -> bool {
        self.by_name.contains_key(&timer.into())
    }

    pub(crate) fn earliest(&self) -> Time {
        self.by_time.first().map_or(Time::NEVER, |&(at, _)| at)
    }

    /// Stops the first timer that has expired, and returns it.
    pub(crate) fn take_due(&mut self, now: Time) -> Option<T> {
        let &(_, timer) = self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.stop(timer);
        Some(timer)
    }
}
