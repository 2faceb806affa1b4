//! The early ACM timer of calls that wait for their ACM. The workers track the calls' messages.

use std::time::Duration;

use sigrelay_pipeline::Command;

use crate::context::Context;

/// How often the calls are searched for timers that will soon expire. Most calls never get that
/// far.
const SEARCH: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Search,
    /// The early ACM timer of the call in this place.
    Call(u32),
}

pub(crate) fn search(cx: &mut Context) {
    let (calls, next) = (&cx.shared.memory.calls, cx.now + SEARCH);
    for held in calls.all(cx.now).filter(|held| held.call.deadline() <= next) {
        cx.timers.set(Timer::Call(held.place), held.call.deadline());
    }
    if calls.capacity() > 0 {
        cx.timers.set(Timer::Search, next);
    }
}

pub(crate) fn expire(cx: &mut Context, timer: Timer) {
    let Timer::Call(place) = timer else { return search(cx) };
    // The worker checks the call again, since it may end meanwhile.
    if let Some(linkset) = cx.shared.memory.calls.at(place, cx.now).map(|held| held.call.linkset) {
        cx.command(Command::Expire { linkset, place });
    }
}
