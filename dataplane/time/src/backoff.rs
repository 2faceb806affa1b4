//! The pause between attempts to connect.

use std::time::Duration;

use crate::Time;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// A connection that ends sooner counts as one more failed attempt.
const STABLE: Duration = Duration::from_secs(5);

/// The pause doubles with each attempt, until a connection has lasted.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pause: Duration,
    longest: Duration,
    connected_at: Time,
}

impl Backoff {
    pub fn new(longest: Duration) -> Self {
        Self { pause: FIRST_PAUSE, longest, connected_at: Time::NEVER }
    }

    pub fn connected(&mut self, now: Time) {
        self.connected_at = now;
    }

    /// An attempt or a connection has ended. Returns when to try again.
    pub fn ended(&mut self, now: Time) -> Time {
        if now - std::mem::replace(&mut self.connected_at, Time::NEVER) >= STABLE {
            self.pause = FIRST_PAUSE;
        }
        let next = (2 * self.pause).min(self.longest);
        now + std::mem::replace(&mut self.pause, next)
    }
}
