//! What is kept for each of the peer's addresses: round trip time (RFC 9260 6.3.1), congestion
//! window (7.2), and errors (8.2, and RFC 7829).

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use arrayvec::ArrayVec;
use rand_chacha::rand_core::Rng;
use sigrelay_time::Time;
use sigrelay_wire::sctp::{self as wire, Data, Tsn};

use crate::mtu::PathMtu;
use crate::{Config, MAX_PATHS, Route, Tuning};

/// L of RFC 9260 7.2.1. A peer that works in bursts acknowledges many packets with one SACK.
const SLOW_START_PACKETS: u32 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PathState {
    /// The peer has not listed this address.
    #[default]
    NotOffered,
    /// It has yet to answer a heartbeat (RFC 9260 5.4).
    Unconfirmed,
    Up,
    /// It works, but drops larger packets with no ICMP error.
    BlackHole,
    Failed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PathStatus {
    pub state: PathState,
    /// The place of its source among the local addresses.
    pub local: u8,
    pub mtu: u16,
}

pub(crate) struct Path {
    pub(crate) route: Route,
    /// A local address from which our packets may not reach this one.
    doubted_source: Option<IpAddr>,
    pub(crate) mtu: PathMtu,
    pub(crate) confirmed: bool,
    /// Consecutive timeouts. One makes the path potentially failed.
    pub(crate) errors: u32,
    pub(crate) rto: Duration,
    /// SRTT and RTTVAR.
    pub(crate) estimate: Option<(Duration, Duration)>,
    /// The shortest round trip measured so far, which is taken to include no queueing.
    pub(crate) least_round_trip: Option<Duration>,
    /// The chunk whose round trip is being measured, and when it left.
    pub(crate) timed: Option<(Tsn, Time)>,
    /// When new data last left.
    pub(crate) last_used: Time,
    pub(crate) nonce: u64,
    pub(crate) awaits_heartbeat: bool,
    /// Octets in flight.
    pub(crate) flight: u32,
    cwnd: u32,
    ssthresh: u32,
    partial_bytes_acked: u32,
    /// After a timeout, one packet may be in flight until something is acknowledged.
    one_packet: bool,
    /// PMDCS, by the configured MTU.
    chunk_limit: u32,
}

impl Path {
    pub(crate) fn measure(&mut self, rtt: Duration, tuning: &Tuning) {
        let (smooth, variation) = match self.estimate {
            None => (rtt, rtt / 2),
            Some((smooth, variation)) => {
                ((smooth * 7 + rtt) / 8, (variation * 3 + smooth.abs_diff(rtt)) / 4)
            }
        };
        self.estimate = Some((smooth, variation));
        self.least_round_trip = Some(self.least_round_trip.map_or(rtt, |least| least.min(rtt)));
        self.rto = tuning.rto(smooth, variation);
    }

    /// Answers to what comes to `local` are to take this path's own route, which heartbeats test.
    pub(crate) fn doubt_source(&mut self, local: IpAddr) {
        if local != self.route.local {
            self.doubted_source = Some(local);
        }
    }

    /// Whether it is inactive (RFC 9260 8.2).
    #[inline]
    pub(crate) fn has_failed(&self, tuning: &Tuning) -> bool {
        self.errors > tuning.path_max_retransmits
    }

    pub(crate) fn back_off(&mut self, tuning: &Tuning) {
        self.rto = (2 * self.rto).min(tuning.rto_max);
    }

    /// RFC 9260 6.1 B: the window may be overrun by one packet.
    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.flight < self.cwnd && !(self.one_packet && self.flight > 0)
    }

    /// RFC 9260 7.2.1: the window halves for each RTO in which it was not used.
    #[inline]
    pub(crate) fn decay_if_idle(&mut self, now: Time) {
        let floor = 4 * self.chunk_limit;
        if self.flight == 0 && self.cwnd > floor && now > self.last_used + self.rto {
            let halvings = (now - self.last_used).as_nanos() / self.rto.as_nanos();
            self.ssthresh = self.ssthresh.max(self.cwnd);
            self.cwnd = (self.cwnd >> halvings.min(31)).max(floor);
        }
    }

    /// RFC 9260 7.2.1 and 7.2.2, for a SACK that acknowledged `octets` out of `flight_before`.
    #[inline]
    pub(crate) fn grow(&mut self, octets: u32, flight_before: u32, recovering: bool) {
        self.one_packet = false;
        let was_full = flight_before >= self.cwnd;
        if recovering {
            return;
        }
        if self.cwnd <= self.ssthresh {
            if was_full {
                self.cwnd += octets.min(SLOW_START_PACKETS * self.chunk_limit);
            }
        } else {
            self.partial_bytes_acked += octets;
            if !was_full {
                self.partial_bytes_acked = self.partial_bytes_acked.min(self.cwnd);
            } else if self.partial_bytes_acked >= self.cwnd {
                self.partial_bytes_acked -= self.cwnd;
                self.cwnd += self.chunk_limit;
            }
        }
        if self.flight == 0 {
            self.partial_bytes_acked = 0;
        }
    }

    /// RFC 9260 7.2.3, for a loss that SACKs showed.
    pub(crate) fn halve(&mut self) {
        self.ssthresh = (self.cwnd / 2).max(4 * self.chunk_limit);
        self.cwnd = self.ssthresh;
        self.partial_bytes_acked = 0;
    }

    /// RFC 9260 7.2.3, for a timeout.
    pub(crate) fn collapse(&mut self) {
        self.halve();
        self.cwnd = self.chunk_limit;
        self.one_packet = true;
    }
}

/// At least one path, in the order of the configuration.
pub(crate) struct Paths(ArrayVec<Path, MAX_PATHS>);

impl Paths {
    /// Paths to the configured addresses whose bits are set in `chosen`.
    pub(crate) fn new(config: &Config, chosen: u8, random: &mut impl Rng) -> Self {
        let chunk_limit = (config.packet_limit(config.mtu) - wire::HEADER) as u32;
        let remotes = config.remote.iter().enumerate().filter(|(at, _)| chosen >> at & 1 != 0);
        let paths = remotes.map(|(at, &remote)| Path {
            route: Route {
                local: source_for(config, at),
                remote,
                udp_port: config.udp_port.unwrap_or(0),
            },
            doubted_source: None,
            mtu: PathMtu::new(config, remote),
            confirmed: false,
            errors: 0,
            rto: config.tuning.rto_initial,
            estimate: None,
            least_round_trip: None,
            timed: None,
            last_used: Time::ZERO,
            nonce: random.next_u64(),
            awaits_heartbeat: false,
            flight: 0,
            cwnd: (if remote.is_ipv4() { 4404 } else { 4344 })
                .clamp(2 * chunk_limit, 4 * chunk_limit),
            ssthresh: u32::MAX,
            partial_bytes_acked: 0,
            one_packet: false,
            chunk_limit,
        });
        Self(paths.collect())
    }

    /// Keeps the first timeouts above the round trip that the handshake took. That is no sample
    /// for the estimate, since either end may have retransmitted.
    pub(crate) fn allow_for(&mut self, round_trip: Duration, tuning: &Tuning) {
        let rto = tuning.rto(round_trip, Duration::ZERO).max(tuning.rto_initial);
        self.iter_mut().for_each(|path| path.rto = rto);
    }

    /// The path for data: the first confirmed one with the fewest errors (RFC 7829 3.2), and with
    /// no black hole if there is a choice.
    #[inline]
    pub(crate) fn best(&self) -> usize {
        let rank = |at: usize| (!self[at].confirmed, self[at].errors, self[at].mtu.is_suspect());
        if rank(0) == (false, 0, false) {
            return 0;
        }
        (0..self.len()).min_by_key(|&at| rank(at)).unwrap_or(0)
    }

    /// The longest message that fits one chunk on every path (AMDCS, RFC 9260 7.3), apart from any
    /// that has timed out while another works.
    pub(crate) fn largest_whole(&self) -> usize {
        let has_choice = self.iter().any(|path| path.errors == 0);
        let packets = self
            .iter()
            .filter(|path| path.errors == 0 || !has_choice)
            .map(|path| path.mtu.limit_for_one_chunk());
        packets.fold(usize::MAX, usize::min) - wire::HEADER - Data::HEADER
    }

    /// The other routes for an answer to what came by `route`, if the way back may be dead. A path
    /// can fail in one direction only, so a packet's arrival does not show that it works.
    pub(crate) fn detours(&self, route: &Route) -> impl Iterator<Item = Route> {
        let (source, best) = (self.to(route.remote), self.best());
        let serves = move |&at: &usize| match source {
            None => at == best,
            Some(own) if self[own].errors == 0 => {
                at == own && self[own].doubted_source == Some(route.local)
            }
            Some(_) => at == best || self[best].errors > 0,
        };
        let paths = (0..self.len()).filter(serves).map(|at| &self[at]);
        paths.filter(move |path| path.confirmed && path.route != *route).map(|path| path.route)
    }

    /// The route for an answer: the one that the packet came by, unless its address is not
    /// confirmed (RFC 9260 5.4), or another is known to be better (6.4).
    pub(crate) fn answer_route(&self, route: &Route) -> Route {
        let best = &self[self.best()];
        match self.to(route.remote).filter(|&at| self[at].confirmed) {
            None => best.route,
            Some(_) if best.errors > 0 => *route,
            Some(_) => self.detours(route).next().unwrap_or(*route),
        }
    }

    pub(crate) fn statuses(&self, config: &Config) -> [PathStatus; MAX_PATHS] {
        let status = |path: &Path| {
            let (limit, is_black_hole) = path.mtu.settled();
            let local = config.local.iter().position(|&local| local == path.route.local);
            PathStatus {
                state: match path.confirmed {
                    _ if path.has_failed(&config.tuning) => PathState::Failed,
                    false => PathState::Unconfirmed,
                    true if is_black_hole => PathState::BlackHole,
                    true => PathState::Up,
                },
                local: local.unwrap_or(0) as u8,
                mtu: (limit + config.overhead()) as u16,
            }
        };
        std::array::from_fn(|at| {
            let found = config.remote.get(at).and_then(|&remote| self.to(remote));
            found.map(|found| status(&self[found])).unwrap_or_default()
        })
    }

    #[inline]
    pub(crate) fn to(&self, remote: IpAddr) -> Option<usize> {
        self.iter().position(|path| path.route.remote == remote)
    }

    /// Which configured addresses these paths lead to.
    pub(crate) fn chosen(&self, config: &Config) -> u8 {
        self.iter().fold(0, |all, path| all | address_bit(config, path.route.remote))
    }

    /// Moves a failed path to the next local address (RFC 9260 6.4.1), if some local address is
    /// unused or every path has failed. Otherwise the path returns to its default source.
    pub(crate) fn try_another_source(&mut self, at: usize, config: &Config) {
        let route = self[at].route;
        let alike = |address: &IpAddr| address.is_ipv4() == route.remote.is_ipv4();
        let sources = config.local.iter().copied().filter(alike);
        let paths = self.iter().filter(|path| alike(&path.route.remote)).count();
        let hopeless = self.iter().all(|path| path.has_failed(&config.tuning));
        let later = sources.clone().skip_while(|&source| source != route.local).skip(1);
        let next = if hopeless || sources.clone().count() > paths {
            later.chain(sources).next()
        } else {
            config
                .remote
                .iter()
                .position(|&remote| remote == route.remote)
                .map(|place| source_for(config, place))
        };
        if let Some(next) = next.filter(|&next| next != route.local) {
            self[at].route.local = next;
            self[at].doubt_source(route.local);
            // RFC 9260 7.2.5.2: nothing is known of the new route's congestion.
            self[at].collapse();
            self[at].ssthresh = u32::MAX;
        }
    }
}

impl Deref for Paths {
    type Target = [Path];

    #[inline]
    fn deref(&self) -> &[Path] {
        &self.0
    }
}

impl DerefMut for Paths {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Path] {
        &mut self.0
    }
}

/// The bit that stands for a configured remote address; zero for any other.
pub(crate) fn address_bit(config: &Config, address: IpAddr) -> u8 {
    config.remote.iter().position(|&known| known == address).map_or(0, |at| 1 << at)
}

/// The local address on the same /24 or /64 as a remote one. Where that does not decide, the
/// first goes with the first and the second with the second.
fn source_for(config: &Config, remote_at: usize) -> IpAddr {
    let remote = config.remote[remote_at];
    let nearness = |local: IpAddr| match (local, remote) {
        (IpAddr::V4(a), IpAddr::V4(b)) => Some((a.to_bits() ^ b.to_bits()).leading_zeros()),
        (IpAddr::V6(a), IpAddr::V6(b)) => Some((a.to_bits() ^ b.to_bits()).leading_zeros()),
        _ => None,
    };
    let network = if remote.is_ipv4() { 24 } else { 64 };
    let rank = |&(at, local): &(usize, IpAddr)| {
        (nearness(local).map(|bits| bits >= network), at == remote_at)
    };
    let locals = config.local.iter().copied().enumerate().rev();
    locals.max_by_key(rank).map_or(remote, |(_, local)| local)
}
