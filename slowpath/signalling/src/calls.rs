//! The early ACM timer of calls that wait for their ACM. The workers track the calls' messages.

use std::time::Duration;

use sigrelay_pipeline::Command;

use crate::Signalling;
use crate::timers::Timer;

/// How often the calls are searched for timers that will soon expire. Most calls never get that
/// far.
const SEARCH: Duration = Duration::from_millis(500);

impl Signalling {
    pub(crate) fn search_calls(&mut self) {
        let (shared, next) = (self.shared.clone(), self.now + SEARCH);
        for held in shared.memory.calls.all(self.now).filter(|held| held.call.deadline() <= next) {
            self.timers.set(Timer::Call(held.place), held.call.deadline());
        }
        if shared.memory.calls.capacity() > 0 {
            self.timers.set(Timer::Calls, next);
        }
    }

    /// The worker checks the call again, since it may end meanwhile.
    pub(crate) fn on_call_timeout(&mut self, place: u32) {
        if let Some(held) = self.shared.memory.calls.at(place, self.now) {
            self.command(Command::Expire { linkset: held.call.linkset, place });
        }
    }
}
