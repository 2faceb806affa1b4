//! One path's MTU: lowered by ICMP or by a timeout, and raised by probes (RFC 8899 4.3, 5 and 6.2).
//!
//! A path begins at the configured MTU. Sizes here are those of SCTP packets.

use std::net::IpAddr;
use std::time::Duration;

use sigrelay_time::Time;

use crate::Config;

/// PROBE_TIMER, at its shortest.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_PROBES: u8 = 3;
/// A search ends when it could gain no more than this.
const PRECISION: usize = 16;
/// PMTU_RAISE_TIMER doubles from the first to the second, since many black holes are brief.
const RAISE: [Duration; 2] = [Duration::from_secs(15), Duration::from_secs(600)];
/// The IP layer keeps an ICMP error for ten minutes (RFC 1191 6.3), and would meanwhile cut a
/// larger probe into fragments.
const ICMP_AGE: Duration = Duration::from_secs(601);

#[derive(Clone, Copy)]
struct Search {
    probe: usize,
    /// The least size that is known not to pass.
    too_large: usize,
    /// Whether a probe of this size is on its way, and how many have been lost.
    is_sent: bool,
    lost: u8,
}

pub(crate) struct PathMtu {
    /// PLPMTU.
    limit: usize,
    /// The configured size, or less until `ceiling_ends`, by an ICMP error.
    ceiling: usize,
    ceiling_ends: Time,
    /// MIN_PLPMTU, BASE_PLPMTU and MAX_PLPMTU.
    least: usize,
    base: usize,
    configured: usize,
    search: Option<Search>,
    /// Whether this search has tried the ceiling a second time.
    has_retried: bool,
    raise: Duration,
    due: Time,
    /// The largest packet of DATA that may be unacknowledged.
    largest_sent: usize,
    /// The limit and the ceiling when the last search ended.
    settled: (usize, usize),
}

impl PathMtu {
    pub(crate) fn new(config: &Config, remote: IpAddr) -> Self {
        let [least, base] = if remote.is_ipv4() { [576, 1200] } else { [1280; 2] };
        let [least, base, configured] =
            [least, base, config.mtu].map(|mtu| config.packet_limit(mtu.min(config.mtu)));
        Self {
            limit: configured,
            ceiling: configured,
            ceiling_ends: Time::NEVER,
            least,
            base,
            configured,
            search: None,
            has_retried: false,
            raise: RAISE[0],
            due: Time::NEVER,
            largest_sent: 0,
            settled: (configured, configured),
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// The packet that one chunk may fill. A chunk cannot be cut again once it has its TSN, so it
    /// must fit the size that a black hole makes us fall back to.
    pub(crate) fn limit_for_one_chunk(&self) -> usize {
        self.limit.min(self.base)
    }

    /// Whether larger packets may be vanishing, with no ICMP error.
    #[inline]
    pub(crate) fn is_suspect(&self) -> bool {
        self.limit < self.ceiling
    }

    /// The limit that the last search found, and whether a black hole caused it.
    pub(crate) fn settled(&self) -> (usize, bool) {
        (self.settled.0, self.settled.0 < self.settled.1)
    }

    /// When [`PathMtu::next_probe`] is due.
    pub(crate) fn due(&self) -> Time {
        self.due
    }

    #[inline]
    pub(crate) fn on_sent(&mut self, size: usize) {
        self.largest_sent = self.largest_sent.max(size);
    }

    #[inline]
    pub(crate) fn on_all_acknowledged(&mut self) {
        self.largest_sent = 0;
    }

    /// Any timeout may be a black hole. If it was not, the first probe restores the limit.
    pub(crate) fn on_timeout(&mut self, now: Time) {
        let lost = std::mem::take(&mut self.largest_sent).min(self.limit);
        if lost > self.least {
            self.limit = if self.limit > self.base { self.base } else { self.least };
            self.begin_search(now);
        }
    }

    /// A path that answers again is probed at once.
    pub(crate) fn on_recovery(&mut self, now: Time) {
        if let Some(search) = &mut self.search {
            (search.is_sent, self.due) = (false, now);
        }
    }

    pub(crate) fn on_too_big(&mut self, now: Time, limit: usize) {
        let limit = limit.max(self.least);
        if limit < self.ceiling {
            (self.ceiling, self.ceiling_ends) = (limit, now + ICMP_AGE);
            self.limit = self.limit.min(limit);
            self.begin_search(now);
        }
    }

    pub(crate) fn on_probe_acknowledged(&mut self, now: Time, size: usize) {
        if let Some(search) = self.search.filter(|search| search.probe == size) {
            self.limit = size;
            self.narrow(now, search.too_large);
        }
    }

    /// The size of the probe to send now. A lost probe says nothing of the MTU unless the path
    /// `answers` smaller packets.
    pub(crate) fn next_probe(&mut self, now: Time, answers: bool) -> Option<usize> {
        match &mut self.search {
            None => {
                if now >= self.ceiling_ends {
                    (self.ceiling, self.ceiling_ends) = (self.configured, Time::NEVER);
                }
                self.begin_search(now);
            }
            Some(search) => {
                search.lost = if answers { search.lost + u8::from(search.is_sent) } else { 0 };
                if let Search { probe, lost: MAX_PROBES, .. } = *search {
                    self.narrow(now, probe);
                }
            }
        }
        let search = self.search.as_mut()?;
        (search.is_sent, self.due) = (true, now + PROBE_TIMEOUT);
        Some(search.probe)
    }

    fn begin_search(&mut self, now: Time) {
        self.has_retried = false;
        if self.is_suspect() {
            self.probe(now, self.ceiling, self.ceiling + 4);
        } else {
            self.settle(now);
        }
    }

    fn narrow(&mut self, now: Time, too_large: usize) {
        if too_large - self.limit > PRECISION {
            self.probe(now, self.limit.midpoint(too_large) & !3, too_large);
        } else if too_large == self.ceiling && !std::mem::replace(&mut self.has_retried, true) {
            // Every smaller probe has passed, so the first ones may have been lost by chance.
            self.probe(now, self.ceiling, self.ceiling + 4);
        } else {
            self.settle(now);
        }
    }

    fn probe(&mut self, now: Time, probe: usize, too_large: usize) {
        (self.search, self.due) = (Some(Search { probe, too_large, is_sent: false, lost: 0 }), now);
    }

    fn settle(&mut self, now: Time) {
        (self.search, self.settled) = (None, (self.limit, self.ceiling));
        (self.due, self.raise) = if self.is_suspect() {
            (now + self.raise, (2 * self.raise).min(RAISE[1]))
        } else {
            (self.ceiling_ends, RAISE[0])
        };
    }
}
