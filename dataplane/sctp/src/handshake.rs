//! Opening an association, with collisions and restarts (RFC 9260 5).

use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use rand_chacha::rand_core::Rng;
use sigrelay_time::Time;
use sigrelay_wire::sctp::{
    self as wire, Chunk, Header, Init, InitFixed, Tsn, cause, chunk_tag, kind, parameter,
};
use sigrelay_wire::tlv::{Writer, padded};

use crate::association::{State, write_cause};
use crate::cookie::Cookie;
use crate::path::{Paths, address_bit};
use crate::stray::reply;
use crate::timer::{Timer, Timers};
use crate::{Association, Config, Discard, Ending, Event, MAX_PATHS, Network, Receipt, Route};

/// A peer's further addresses are not kept.
pub(crate) const MOST_ALIASES: usize = 8;
/// See [`Association::aliases`].
pub(crate) type Aliases = ArrayVec<IpAddr, MOST_ALIASES>;

/// Our side of a handshake that we began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attempt {
    ours: InitFixed,
    retransmissions: u32,
    timeout: Duration,
    sent: Time,
}

/// What an INIT or INIT ACK offers.
struct Offer<'a> {
    fixed: InitFixed,
    /// A bit for each configured address that the peer has.
    addresses: u8,
    aliases: Aliases,
    cookie: Option<&'a [u8]>,
    to_report: ArrayVec<&'a [u8], 8>,
    /// The cause to abort with, and its detail.
    fault: Option<(u16, &'a [u8])>,
}

impl<'a> Offer<'a> {
    fn read(config: &Config, source: IpAddr, value: &'a [u8]) -> Result<Self, Discard> {
        let Init { fixed, parameters } = Init::parse(value)?;
        // RFC 9260 3.3.2.
        let lawful = fixed.tag != 0
            && fixed.window >= 1500
            && fixed.outbound_streams != 0
            && fixed.inbound_streams != 0;
        let mut offer = Self {
            fixed,
            addresses: 0,
            aliases: Aliases::new(),
            cookie: None,
            to_report: ArrayVec::new(),
            fault: (!lawful).then_some((cause::INVALID_PARAMETER, &[])),
        };
        offer.add_address(config, source);
        let mut stopped = false;
        for found in parameters {
            let found = found?;
            match found.tag {
                // RFC 9260 3.2.1: a COOKIE ECHO is sent whatever came before the cookie.
                parameter::STATE_COOKIE => offer.cookie = Some(found.value),
                _ if stopped => {}
                parameter::IPV4_ADDRESS | parameter::IPV6_ADDRESS => {
                    offer.add_address(config, Init::address(&found).ok_or(Discard::Malformed)?);
                }
                parameter::HOST_NAME => {
                    offer.fault = Some((cause::UNRESOLVABLE_ADDRESS, found.whole));
                }
                parameter::UNRECOGNIZED
                | parameter::COOKIE_PRESERVATIVE
                | parameter::ADDRESS_TYPES => {}
                unknown => {
                    if unknown & 0x4000 != 0 && !offer.to_report.is_full() {
                        offer.to_report.push(found.whole);
                    }
                    stopped = unknown & 0x8000 == 0;
                }
            }
        }
        Ok(offer)
    }

    fn add_address(&mut self, config: &Config, address: IpAddr) {
        let bit = address_bit(config, address);
        self.addresses |= bit;
        if bit == 0 && !self.aliases.contains(&address) && !self.aliases.is_full() {
            self.aliases.push(address);
        }
    }

    /// Writes each parameter that asks to be reported, while they fit.
    fn report(&self, out: &mut Writer<'_>, tag: u16) {
        for unknown in &self.to_report {
            if out.room() >= 8 + padded(unknown.len()) {
                out.value(tag, unknown);
            }
        }
    }
}

pub(crate) fn write_address(out: &mut Writer<'_>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.value(parameter::IPV4_ADDRESS, &address.octets()),
        IpAddr::V6(address) => out.value(parameter::IPV6_ADDRESS, &address.octets()),
    };
}

/// A single address is left to the IP header, so that it survives a NAT (RFC 6951 5.7).
fn write_addresses(out: &mut Writer<'_>, addresses: &[IpAddr]) {
    if addresses.len() > 1 {
        addresses.iter().for_each(|&address| write_address(out, address));
    }
}

impl Association {
    /// Takes the cookie keys of another association with the same configuration. Either can then
    /// finish a handshake whose INIT the other has answered.
    pub fn share_cookies(&mut self, now: Time, holder: &mut Self) {
        holder.keys.renew(now, &mut holder.random);
        self.keys = holder.keys.clone();
    }

    fn fresh_init(&mut self) -> InitFixed {
        InitFixed {
            tag: self.random.next_u32().max(1),
            window: self.config.tuning.receive_window as u32,
            outbound_streams: self.config.tuning.streams,
            inbound_streams: self.receiver.most_streams(),
            tsn: Tsn(self.random.next_u32()),
        }
    }

    pub(crate) fn connect(&mut self, now: Time, network: &mut impl Network) {
        let ours = self.fresh_init();
        let timeout = self.config.tuning.rto_initial;
        self.state = State::CookieWait(Attempt { ours, retransmissions: 0, timeout, sent: now });
        (self.local_tag, self.peer_tag) = (ours.tag, 0);
        self.peer_port = self.config.remote_port.unwrap_or(0);
        self.tie = self.random.next_u64().max(1);
        self.paths = Paths::new(&self.config, u8::MAX, &mut self.random);
        self.aliases.clear();
        self.send_handshake(now, network);
    }

    /// Sends INIT or COOKIE ECHO, and moves on to the next address in case it goes unanswered.
    fn send_handshake(&mut self, now: Time, network: &mut impl Network) {
        let (State::CookieWait(attempt) | State::CookieEchoed(attempt)) = self.state else {
            return;
        };
        let at = self.next_to_try % self.paths.len();
        self.next_to_try = at + 1;
        self.emit(network, &self.paths[at].route, |out| {
            if matches!(self.state, State::CookieEchoed(_)) {
                out.bytes(&self.cookie_echo[..self.cookie_echo.len().min(out.room())]);
                return;
            }
            out.item(chunk_tag(kind::INIT, 0), |out| {
                attempt.ours.emit(out);
                write_addresses(out, &self.config.local);
                out.item(parameter::ADDRESS_TYPES, |out| {
                    if self.config.local.iter().any(IpAddr::is_ipv4) {
                        out.u16(parameter::IPV4_ADDRESS);
                    }
                    if self.config.local.iter().any(IpAddr::is_ipv6) {
                        out.u16(parameter::IPV6_ADDRESS);
                    }
                });
            });
        });
        self.timers.set(Timer::T1, now + attempt.timeout);
    }

    /// The path that the last INIT or COOKIE ECHO took.
    fn last_tried(&self) -> usize {
        self.next_to_try.saturating_sub(1) % self.paths.len()
    }

    pub(crate) fn handshake_timed_out(&mut self, now: Time, network: &mut impl Network) {
        let (State::CookieWait(attempt) | State::CookieEchoed(attempt)) = &mut self.state else {
            return;
        };
        if attempt.retransmissions == self.config.tuning.max_init_retransmits {
            return self.close(now, self.silence(now));
        }
        (attempt.retransmissions, attempt.sent) = (attempt.retransmissions + 1, now);
        attempt.timeout = (2 * attempt.timeout).min(self.config.tuning.rto_max);
        let failed = self.last_tried();
        self.paths.try_another_source(failed, &self.config);
        self.send_handshake(now, network);
    }

    /// RFC 9260 5.1 B, 5.2.1 and 5.2.2. No state changes.
    pub(crate) fn on_init(
        &mut self,
        now: Time,
        network: &mut impl Network,
        route: &Route,
        header: Header,
        chunk: &Chunk<'_>,
    ) -> Result<(), Discard> {
        let offer = Offer::read(&self.config, route.remote, chunk.value)?;
        let source = address_bit(&self.config, route.remote);
        if offer.fixed.tag == 0 || source == 0 {
            return Err(Discard::Malformed);
        }
        let same_peer = header.source_port == self.peer_port;
        let unchosen = offer.addresses & !self.paths.chosen(&self.config);
        let configured = self
            .config
            .remote
            .iter()
            .filter(|&&one| unchosen & address_bit(&self.config, one) != 0);
        let new =
            configured.chain(offer.aliases.iter().filter(|alias| !self.aliases.contains(alias)));
        let mut added = [0; 20 * (MAX_PATHS + MOST_ALIASES)];
        let refusal = match self.state {
            _ if offer.fault.is_some() => offer.fault,
            // RFC 9260 9.2.
            State::ShutdownAckSent if same_peer => {
                self.emit_bare(network, &self.paths.answer_route(route), kind::SHUTDOWN_ACK);
                return Ok(());
            }
            _ if self.stopped => Some((cause::USER_ABORT, &[][..])),
            State::Closed | State::CookieWait(_) => None,
            _ if same_peer && new.clone().next().is_some() => {
                let mut out = Writer::new(&mut added);
                new.for_each(|&address| write_address(&mut out, address));
                let length = out.position();
                Some((cause::RESTART_WITH_NEW_ADDRESSES, &added[..length]))
            }
            _ => None,
        };
        if let Some((cause, detail)) = refusal {
            reply(network, route, header, offer.fixed.tag, self.packet_limit, |out| {
                write_cause(out, kind::ABORT, cause, detail);
            });
            return Err(Discard::Refused);
        }
        let (ours, tie) = match self.state {
            State::Closed => (self.fresh_init(), 0),
            State::CookieWait(attempt) => (attempt.ours, 0),
            State::CookieEchoed(attempt) => (attempt.ours, self.tie),
            _ => (self.fresh_init(), self.tie),
        };
        let cookie = Cookie {
            created: now,
            tie,
            ours,
            theirs: offer.fixed,
            peer_port: header.source_port,
            addresses: offer.addresses,
            source,
            aliases: offer.aliases.clone(),
        };
        let sealed = self.keys.seal(&cookie, &mut self.random);
        reply(network, route, header, offer.fixed.tag, self.packet_limit, |out| {
            out.item(chunk_tag(kind::INIT_ACK, 0), |out| {
                ours.emit(out);
                write_addresses(out, &self.config.local);
                out.value(parameter::STATE_COOKIE, &sealed);
                offer.report(out, parameter::UNRECOGNIZED);
            });
        });
        Ok(())
    }

    /// RFC 9260 5.1 C.
    pub(crate) fn on_init_ack(
        &mut self,
        now: Time,
        network: &mut impl Network,
        route: &Route,
        chunk: &Chunk<'_>,
    ) -> Result<(), Discard> {
        let State::CookieWait(attempt) = self.state else { return Ok(()) };
        let offer = Offer::read(&self.config, route.remote, chunk.value)?;
        if offer.addresses == 0 {
            self.hint = Some((Ending::WrongAddress(route.remote), now));
            return Err(Discard::Refused);
        }
        self.peer_tag = offer.fixed.tag;
        let room = self.packet_limit - wire::HEADER;
        let cookie = match (offer.fault, offer.cookie) {
            (Some(fault), _) => Err(("the peer's INIT ACK has a bad parameter", fault)),
            (_, None) => Err((
                "the peer's INIT ACK has no cookie",
                (cause::MISSING_PARAMETER, &[0, 0, 0, 1, 0, 7][..]),
            )),
            (_, Some(cookie)) if cookie.len() + 4 > room => {
                Err(("the peer's cookie does not fit our `mtu`", (cause::OUT_OF_RESOURCE, &[][..])))
            }
            (_, Some(cookie)) => Ok(cookie),
        };
        let cookie = match cookie {
            Ok(cookie) => cookie,
            Err((what, cause)) => {
                self.abort_for_fault(now, network, what, cause);
                return Err(Discard::Refused);
            }
        };
        self.cookie_echo.resize(room, 0);
        let mut out = Writer::new(&mut self.cookie_echo);
        out.value(chunk_tag(kind::COOKIE_ECHO, 0), cookie);
        if offer.to_report.first().is_some_and(|first| out.room() >= 16 + padded(first.len())) {
            out.item(chunk_tag(kind::ERROR, 0), |out| {
                offer.report(out, cause::UNRECOGNIZED_PARAMETERS);
            });
        }
        let length = out.position();
        self.cookie_echo.truncate(length);
        let called = self.paths[self.last_tried()].route.remote;
        // RFC 9260 5.4: addresses that our user gave are confirmed.
        self.adopt(route, &attempt.ours, &offer.fixed, offer.addresses, u8::MAX);
        self.aliases = offer.aliases;
        self.paths.allow_for(now - attempt.sent, &self.config.tuning);
        self.next_to_try = self.paths.to(route.remote).or(self.paths.to(called)).unwrap_or(0);
        let timeout = self.paths[0].rto;
        self.state = State::CookieEchoed(Attempt { retransmissions: 0, timeout, ..attempt });
        self.send_handshake(now, network);
        Ok(())
    }

    /// RFC 9260 5.1.5 and 5.2.4.
    pub(crate) fn on_cookie_echo(
        &mut self,
        now: Time,
        network: &mut impl Network,
        route: &Route,
        header: Header,
        chunk: &Chunk<'_>,
    ) -> Result<Receipt, Discard> {
        let cookie = self.keys.open(chunk.value);
        let cookie = cookie
            .filter(|cookie| cookie.ours.tag == header.tag)
            .filter(|cookie| cookie.peer_port == header.source_port)
            .ok_or(Discard::BadCookie)?;
        let exists = !self.is_closed();
        let ours_matches = exists && cookie.ours.tag == self.local_tag;
        let theirs_matches = exists && cookie.theirs.tag == self.peer_tag;
        let mut complain = |cause, detail: &[u8]| {
            reply(network, route, header, cookie.theirs.tag, self.packet_limit, |out| {
                write_cause(out, kind::ERROR, cause, detail);
            });
        };
        let stale = now - (cookie.created + self.config.tuning.cookie_life);
        if !(stale.is_zero() || ours_matches && theirs_matches) {
            let microseconds = u32::try_from(stale.as_micros()).unwrap_or(u32::MAX);
            complain(cause::STALE_COOKIE, &microseconds.to_be_bytes());
            return Err(Discard::BadCookie);
        }
        match (ours_matches, theirs_matches) {
            (false, _) if !exists && self.stopped => return Err(Discard::Refused),
            // Action A. A peer on a new port is a new association, whatever its tag.
            (false, _)
                if exists
                    && cookie.tie == self.tie
                    && (!theirs_matches || cookie.peer_port != self.peer_port) =>
            {
                if self.state == State::ShutdownAckSent && cookie.peer_port == self.peer_port {
                    complain(cause::COOKIE_WHILE_SHUTTING_DOWN, &[]);
                    self.emit_bare(network, &self.paths.answer_route(route), kind::SHUTDOWN_ACK);
                    return Err(Discard::Refused);
                }
                self.close(now, Ending::Restarted);
                return Ok(Receipt::Again);
            }
            // Action C, and what the table leaves out.
            (false, _) if exists => return Err(Discard::BadCookie),
            // Action D.
            (true, true) if !self.state.is_opening() => {}
            (true, true) => self.establish(now),
            // Action B, after our own handshake ended. The peer's numbering starts anew as well.
            (true, false) if !self.state.is_opening() => {
                self.close(now, Ending::Restarted);
                return Ok(Receipt::Again);
            }
            // No association, or action B.
            _ => {
                if !exists {
                    self.tie = self.random.next_u64().max(1);
                }
                self.peer_port = cookie.peer_port;
                let confirmed = if self.config.connect { u8::MAX } else { cookie.source };
                self.adopt(route, &cookie.ours, &cookie.theirs, cookie.addresses, confirmed);
                self.aliases = cookie.aliases;
                self.paths.allow_for(now - cookie.created, &self.config.tuning);
                self.establish(now);
            }
        }
        self.emit_bare(network, &self.paths.answer_route(route), kind::COOKIE_ACK);
        Ok(Receipt::Done)
    }

    pub(crate) fn on_cookie_ack(&mut self, now: Time) {
        if matches!(self.state, State::CookieEchoed(_)) {
            self.establish(now);
        }
    }

    /// RFC 9260 5.2.6: start again, after the usual pause.
    pub(crate) fn on_stale_cookie(&mut self, now: Time) {
        if matches!(self.state, State::CookieEchoed(_)) {
            self.close(now, Ending::StaleCookie);
        }
    }

    /// Adopts the tags, sequence numbers and addresses that the two ends have offered.
    fn adopt(
        &mut self,
        route: &Route,
        ours: &InitFixed,
        theirs: &InitFixed,
        addresses: u8,
        confirmed: u8,
    ) {
        (self.local_tag, self.peer_tag) = (ours.tag, theirs.tag);
        self.paths = Paths::new(&self.config, addresses, &mut self.random);
        self.largest_whole = self.paths.largest_whole();
        for path in self.paths.iter_mut() {
            path.confirmed = confirmed & address_bit(&self.config, path.route.remote) != 0;
            path.route.udp_port = route.udp_port;
            // This source address is known to reach the peer, and is the only usable one if the
            // peer sees just one.
            if path.route.remote == route.remote && self.config.remote.len() == 1 {
                path.route.local = route.local;
            }
        }
        self.sack_route = self.best_route();
        let outbound = ours.outbound_streams.min(theirs.inbound_streams);
        self.sender.reset(ours.tsn, theirs.window, outbound);
        self.receiver.reset(theirs.tsn, ours.inbound_streams.min(theirs.outbound_streams));
    }

    fn establish(&mut self, now: Time) {
        self.state = State::Established;
        self.errors = 0;
        self.backoff.connected(now);
        self.next_to_try = 0;
        self.timers = Timers::new();
        self.start_heartbeats(now);
        self.report(Event::Up);
    }
}
