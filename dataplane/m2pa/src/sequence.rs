//! Sequence numbers in both directions, and when each outstanding MSU was sent.

use std::collections::VecDeque;
use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::mtp3::Accepted;

/// MSUs sent within this time share one start for T7.
const GRAIN: Duration = Duration::from_millis(10);
/// Enough for the longest T7.
const MARKS: usize = 256;

/// What has become of the user's oldest MSUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub acknowledged: u32,
    /// Whether the others that were sent count as unsent again.
    pub rewound: bool,
}

pub(crate) struct Sequence {
    /// The last MSU sent, and the last that the peer has acknowledged.
    pub(crate) sent: Fsn,
    pub(crate) acknowledged: Fsn,
    /// How many of those outstanding, from the oldest, the user has given up.
    flushed: u32,
    /// The last MSU accepted, and the last that we have acknowledged.
    pub(crate) accepted: Fsn,
    pub(crate) told: Fsn,
    /// Whether the peer has repeated an MSU, and so has to be told again.
    pub(crate) repeated: bool,
    /// Whether none has been accepted since alignment.
    fresh: bool,
    /// The last MSU of each group that was sent together, and when the group began.
    marks: VecDeque<(Fsn, Time)>,
    pub(crate) progress: Progress,
}

impl Sequence {
    pub(crate) fn new() -> Self {
        Self::with(VecDeque::with_capacity(MARKS))
    }

    fn with(marks: VecDeque<(Fsn, Time)>) -> Self {
        let none = Fsn::INITIAL;
        Self {
            sent: none,
            acknowledged: none,
            flushed: 0,
            accepted: none,
            told: none,
            repeated: false,
            fresh: true,
            marks,
            progress: Progress::default(),
        }
    }

    pub(crate) fn reset(&mut self) {
        self.marks.clear();
        *self = Self::with(std::mem::take(&mut self.marks));
    }

    #[inline]
    pub(crate) fn outstanding(&self) -> u32 {
        self.sent.since(self.acknowledged)
    }

    /// Whether this MSU is the next. RFC 4165 names no first number, and peers use 0 or 1.
    #[inline]
    pub(crate) fn accept(&mut self, fsn: Fsn) -> bool {
        let next = fsn == self.accepted + 1 || self.fresh && fsn.get() == 1;
        if next {
            (self.accepted, self.fresh) = (fsn, false);
        } else {
            self.repeated = true;
        }
        next
    }

    /// Returns whether `bsn` acknowledges anything. One that is stale or impossible does not.
    #[inline]
    pub(crate) fn acknowledge(&mut self, bsn: Fsn) -> bool {
        let count = bsn.since(self.acknowledged);
        let news = count != 0 && count <= self.outstanding();
        if news {
            self.advance(count);
        }
        news
    }

    fn advance(&mut self, count: u32) {
        while self.marks.front().is_some_and(|(last, _)| last.since(self.acknowledged) <= count) {
            self.marks.pop_front();
        }
        self.acknowledged = self.acknowledged + count;
        self.progress.acknowledged += count.saturating_sub(self.flushed);
        self.flushed = self.flushed.saturating_sub(count);
    }

    /// Notes the time of the MSUs sent since the last call.
    #[inline]
    pub(crate) fn mark(&mut self, now: Time) {
        let full = self.marks.len() == MARKS;
        match self.marks.back_mut() {
            Some((last, since)) if *last == self.sent || now - *since < GRAIN || full => {
                *last = self.sent
            }
            _ if self.sent.since(self.acknowledged) > self.flushed => {
                self.marks.push_back((self.sent, now))
            }
            _ => {}
        }
    }

    /// When the oldest outstanding MSU was sent.
    #[inline]
    pub(crate) fn oldest(&self) -> Option<Time> {
        self.marks.front().map(|&(_, since)| since)
    }

    pub(crate) fn forget_times(&mut self) {
        self.marks.clear();
    }

    pub(crate) fn flush(&mut self) {
        self.flushed = self.outstanding();
    }

    /// The peer has kept nothing after `bsn`.
    pub(crate) fn resume_after(&mut self, bsn: Option<Fsn>) {
        let Some(bsn) = bsn else { return };
        self.acknowledge(bsn);
        // With any other number the peer has lost count, and nothing can be said of the rest.
        if bsn == self.acknowledged {
            (self.sent, self.flushed, self.progress.rewound) = (bsn, 0, true);
            self.marks.clear();
        }
    }

    /// Buffer updating (Q.704 5.4.3). Returns whether the peer's FSN shows exactly which MSUs it
    /// accepted.
    pub(crate) fn update(&mut self, last: Accepted) -> bool {
        let count = match last {
            Accepted::Extended(fsn) => fsn.since(self.acknowledged),
            Accepted::Basic(low) => u32::from(low).wrapping_sub(self.acknowledged.get()) & 127,
            Accepted::Unknown => return false,
        };
        let ambiguous = matches!(last, Accepted::Basic(_)) && count + 128 <= self.outstanding();
        let reasonable = count <= self.outstanding() && !ambiguous;
        if reasonable {
            self.advance(count);
        }
        reasonable
    }
}
