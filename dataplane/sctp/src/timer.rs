//! The timers, in one fixed table, and what each does when it expires.

use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::sctp::cause;

use crate::{Association, Ending, MAX_PATHS, Network};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer {
    Reconnect,
    /// T1-init and T1-cookie.
    T1,
    T2Shutdown,
    T5ShutdownGuard,
    Sack,
    WindowProbe,
    Stall,
    T3Rtx(usize),
    Heartbeat(usize),
    MtuProbe(usize),
}

const SINGLE: [Timer; 7] = [
    Timer::Reconnect,
    Timer::T1,
    Timer::T2Shutdown,
    Timer::T5ShutdownGuard,
    Timer::Sack,
    Timer::WindowProbe,
    Timer::Stall,
];

impl Timer {
    #[inline]
    fn index(self) -> usize {
        match self {
            Self::Reconnect => 0,
            Self::T1 => 1,
            Self::T2Shutdown => 2,
            Self::T5ShutdownGuard => 3,
            Self::Sack => 4,
            Self::WindowProbe => 5,
            Self::Stall => 6,
            Self::T3Rtx(path) => SINGLE.len() + path,
            Self::Heartbeat(path) => SINGLE.len() + MAX_PATHS + path,
            Self::MtuProbe(path) => SINGLE.len() + 2 * MAX_PATHS + path,
        }
    }
}

pub(crate) struct Timers([Time; SINGLE.len() + 3 * MAX_PATHS]);

impl Timers {
    pub(crate) fn new() -> Self {
        Self([Time::NEVER; _])
    }

    #[inline]
    pub(crate) fn set(&mut self, timer: Timer, at: Time) {
        self.0[timer.index()] = at;
    }

    #[inline]
    pub(crate) fn start_unless_running(&mut self, timer: Timer, now: Time, span: Duration) {
        if self.0[timer.index()] == Time::NEVER {
            self.set(timer, now + span);
        }
    }

    #[inline]
    pub(crate) fn stop(&mut self, timer: Timer) {
        self.set(timer, Time::NEVER);
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Time {
        self.0.iter().copied().fold(Time::NEVER, Time::min)
    }
}

impl Association {
    /// Acts on every timer that is due.
    pub fn expire(&mut self, now: Time, network: &mut impl Network) {
        let for_paths = (0..MAX_PATHS)
            .flat_map(|at| [Timer::T3Rtx(at), Timer::Heartbeat(at), Timer::MtuProbe(at)]);
        for timer in SINGLE.into_iter().chain(for_paths) {
            if self.timers.0[timer.index()] > now {
                continue;
            }
            self.timers.stop(timer);
            match timer {
                Timer::Reconnect => self.connect(now, network),
                Timer::T1 => self.handshake_timed_out(now, network),
                Timer::T2Shutdown => self.shutdown_timed_out(now, network),
                Timer::T5ShutdownGuard => self.abort_for_silence(now, network),
                Timer::Sack => self.receiver.acknowledge_now(),
                Timer::WindowProbe => self.sender.allow_probe(),
                Timer::Stall => {
                    let why = b"no data acknowledged";
                    self.abort_because(now, network, Ending::Stalled, cause::USER_ABORT, why);
                }
                Timer::T3Rtx(path) => self.data_timed_out(now, network, path),
                Timer::Heartbeat(path) => self.heartbeat_due(now, network, path),
                Timer::MtuProbe(path) => self.mtu_probe_due(now, network, path),
            }
        }
    }
}
