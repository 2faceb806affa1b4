//! The real clock, and how a thread with nothing to do gives up its core.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, fence};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use sigrelay_io::Port;
use sigrelay_time::Time;

/// A thread spins this long after its last work, since more usually follows.
const SPIN: Duration = Duration::from_micros(50);
/// A port with nothing to sleep on is looked at after at most this long.
const NAP: Duration = Duration::from_micros(500);
pub(crate) const LONGEST_SLEEP: Duration = Duration::from_millis(500);
const MOST_DESCRIPTORS: usize = 64;

/// Monotonic, so that a step of the wall clock disturbs nothing.
#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub fn now(self) -> Time {
        Time::ZERO + self.0.elapsed()
    }
}

/// Wakes a thread. It costs a system call only if the thread is asleep.
pub(crate) struct Doorbell {
    asleep: AtomicBool,
    event: OwnedFd,
}

impl Doorbell {
    #[inline]
    pub(crate) fn ring(&self) {
        fence(SeqCst);
        if self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst) {
            // It can fail only by being full, and then the thread wakes anyway.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }
}

pub struct Idler {
    pub(crate) doorbell: Arc<Doorbell>,
    last_work: Time,
}

impl Idler {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self {
            doorbell: Arc::new(Doorbell { asleep: false.into(), event }),
            last_work: Time::ZERO,
        })
    }

    #[inline]
    pub fn worked(&mut self, now: Time) {
        self.last_work = now;
    }

    /// Pauses for under a microsecond, which leaves the core to a sibling hyperthread.
    #[inline]
    pub fn pause() {
        (0..32).for_each(|_| std::hint::spin_loop());
    }

    /// Spins, or sleeps until a packet, the doorbell or the deadline. `has_mail` is asked after
    /// the doorbell is armed, so that no ring is missed.
    pub fn rest(
        &self,
        now: Time,
        deadline: Time,
        ports: &[Box<dyn Port>],
        has_mail: impl FnOnce() -> bool,
    ) {
        let idle = now - self.last_work;
        if idle < SPIN && !ports.is_empty() {
            return Self::pause();
        }
        let Doorbell { asleep, event } = &*self.doorbell;
        let mut waits: [_; MOST_DESCRIPTORS] =
            std::array::from_fn(|_| PollFd::new(event, PollFlags::IN));
        let mut count = 1;
        for (wait, descriptor) in
            waits[1..].iter_mut().zip(ports.iter().filter_map(|port| port.descriptor()))
        {
            *wait = PollFd::from_borrowed_fd(descriptor, PollFlags::IN);
            count += 1;
        }
        let longest = if count > ports.len() { LONGEST_SLEEP } else { (idle / 4).min(NAP) };
        let timeout = Timespec::try_from((deadline - now).min(longest)).unwrap_or_default();
        asleep.store(true, SeqCst);
        fence(SeqCst);
        // An interrupted sleep only ends early, so the error is ignored.
        if !has_mail()
            && poll(&mut waits[..count], Some(&timeout)).is_ok()
            && !waits[0].revents().is_empty()
        {
            let _ = rustix::io::read(event, &mut [0; 8]);
        }
        asleep.store(false, SeqCst);
    }
}
