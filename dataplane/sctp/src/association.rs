//! An association's state, and what its user asks of it.

use std::hint::cold_path;
use std::net::IpAddr;

use arrayvec::ArrayVec;
use rand_chacha::ChaCha12Rng;
use rand_chacha::rand_core::SeedableRng;
use sigrelay_time::{Backoff, RateLimit, Time};
use sigrelay_wire::sctp::{Header, cause, chunk_tag, kind};
use sigrelay_wire::tlv::Writer;

use crate::cookie::Keys;
use crate::handshake::{Aliases, Attempt};
use crate::mtu::PathMtu;
use crate::path::Paths;
use crate::receiver::Receiver;
use crate::sender::Sender;
use crate::timer::{Timer, Timers};
use crate::{
    Config, Ending, Leftover, MAX_MESSAGE, MAX_PATHS, Message, Network, PathStatus, Progress, Route,
};

/// RFC 9260 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Closed,
    CookieWait(Attempt),
    CookieEchoed(Attempt),
    Established,
    ShutdownPending,
    ShutdownSent,
    ShutdownReceived,
    ShutdownAckSent,
}

impl State {
    #[inline]
    pub(crate) fn sends_data(self) -> bool {
        matches!(self, Self::Established | Self::ShutdownPending | Self::ShutdownReceived)
    }

    #[inline]
    pub(crate) fn receives_data(self) -> bool {
        matches!(self, Self::Established | Self::ShutdownPending | Self::ShutdownSent)
    }

    pub(crate) fn is_opening(self) -> bool {
        matches!(self, Self::CookieWait(_) | Self::CookieEchoed(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Up,
    /// The peer has begun to shut down, so nothing more can be queued.
    Closing,
    /// Take the [leftovers](Association::next_leftover) before any other call.
    Down(Ending),
    /// An attempt to connect has failed. Another follows.
    NotEstablished(Ending),
    Path {
        remote: IpAddr,
        reachable: bool,
    },
    /// A path has been confirmed (RFC 9260 5.4), or has moved to another local address.
    PathChanged {
        remote: IpAddr,
    },
    /// A search or an ICMP error has changed a path's MTU.
    Mtu {
        remote: IpAddr,
        mtu: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    NotEstablished,
    Full,
    /// The stream does not exist, or the message is empty or too long.
    Invalid,
}

/// The association between two configured ends. This value is reused when the association is set up
/// again, so that connecting allocates nothing.
pub struct Association {
    pub(crate) state: State,
    pub(crate) local_tag: u32,
    /// Zero until the peer has given one.
    pub(crate) peer_tag: u32,
    pub(crate) peer_port: u16,
    /// Both tie-tags of RFC 9260 5.2.2, as one number.
    pub(crate) tie: u64,
    /// Consecutive timeouts (RFC 9260 8.1).
    pub(crate) errors: u32,
    /// By the configured MTU.
    pub(crate) packet_limit: usize,
    /// The longest message that needs no fragments.
    pub(crate) largest_whole: usize,
    /// Where the last DATA is answered.
    pub(crate) sack_route: Route,
    pub(crate) sender: Sender,
    pub(crate) receiver: Receiver,
    pub(crate) paths: Paths,
    pub(crate) aliases: Aliases,
    /// What would explain a timeout, and when it was seen.
    pub(crate) hint: Option<(Ending, Time)>,
    pub(crate) timers: Timers,
    pub(crate) config: Config,
    /// The chunks to send as COOKIE ECHO.
    pub(crate) cookie_echo: Vec<u8>,
    pub(crate) keys: Keys,
    pub(crate) random: ChaCha12Rng,
    /// Bounds the work and the answers that packets with no valid tag can cause.
    pub(crate) strangers: RateLimit,
    /// Bounds the work that bad cookies can cause. Good ones are not charged.
    pub(crate) forgeries: RateLimit,
    pub(crate) backoff: Backoff,
    /// The address that the next INIT goes to.
    pub(crate) next_to_try: usize,
    /// Whether the user has closed it for good.
    pub(crate) stopped: bool,
    events: ArrayVec<Event, 16>,
}

impl Association {
    /// `seed` is the source of every tag and key, so it must be secret.
    pub fn new(config: Config, seed: [u8; 32]) -> Self {
        let mut random = ChaCha12Rng::from_seed(seed);
        let packet_limit = config.packet_limit(config.mtu);
        let paths = Paths::new(&config, u8::MAX, &mut random);
        let mut timers = Timers::new();
        if config.connect {
            timers.set(Timer::Reconnect, Time::ZERO);
        }
        Self {
            state: State::Closed,
            local_tag: 0,
            peer_tag: 0,
            peer_port: config.remote_port.unwrap_or(0),
            tie: 0,
            errors: 0,
            packet_limit,
            largest_whole: paths.largest_whole(),
            aliases: Aliases::new(),
            hint: None,
            sack_route: paths[0].route,
            sender: Sender::new(&config.tuning, packet_limit),
            receiver: Receiver::new(&config.tuning),
            paths,
            timers,
            cookie_echo: Vec::with_capacity(packet_limit),
            keys: Keys::new(&mut random),
            random,
            strangers: RateLimit::new(100, 50),
            forgeries: RateLimit::new(1000, 200),
            backoff: Backoff::new(config.tuning.reconnect_max),
            next_to_try: 0,
            stopped: false,
            events: ArrayVec::new(),
            config,
        }
    }

    #[inline]
    pub fn is_established(&self) -> bool {
        matches!(self.state, State::Established)
    }

    pub fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    /// The smoothed round trip time of the path in use.
    pub fn round_trip(&self) -> Option<std::time::Duration> {
        self.paths[self.paths.best()]
            .estimate
            .filter(|_| self.is_established())
            .map(|(smooth, _)| smooth)
    }

    /// The path to each configured address of the peer, in the order of the configuration.
    pub fn path_statuses(&self) -> [PathStatus; MAX_PATHS] {
        self.paths.statuses(&self.config)
    }

    /// Our verification tag and the peer's. Each is zero while there is none.
    #[inline]
    pub fn tags(&self) -> [u32; 2] {
        if self.is_closed() { [0; 2] } else { [self.local_tag, self.peer_tag] }
    }

    pub fn peer_port(&self) -> u16 {
        self.peer_port
    }

    /// The addresses that the peer has listed and the configuration lacks. It may send from them,
    /// but they are no paths.
    pub fn aliases(&self) -> &[IpAddr] {
        &self.aliases
    }

    pub fn is_waiting_for_init_ack(&self) -> bool {
        matches!(self.state, State::CookieWait(_))
    }

    pub fn outbound_streams(&self) -> u16 {
        self.sender.streams()
    }

    /// Octets in the send buffer.
    #[inline]
    pub fn queued(&self) -> usize {
        self.sender.queued()
    }

    /// The most that can be queued.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.config.tuning.send_buffer
    }

    /// Of those queued, the octets that have never been sent.
    #[inline]
    pub fn unsent(&self) -> usize {
        self.sender.unsent()
    }

    #[inline]
    pub fn progress(&self) -> Progress {
        self.sender.progress
    }

    /// When [`Association::expire`] is next due.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.timers.earliest()
    }

    /// Whether there is an event or a released message to take.
    #[inline]
    pub fn has_news(&self) -> bool {
        !self.events.is_empty() || self.receiver.may_release()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_at(0)
    }

    /// The next message that had to wait for a fragment or for an earlier message. `scratch` needs
    /// [`MAX_MESSAGE`] octets.
    pub fn next_released<'s>(&mut self, scratch: &'s mut [u8]) -> Option<Message<'s>> {
        self.receiver.next_released(scratch)
    }

    /// Once the association is down, the next message that the peer never acknowledged.
    pub fn next_leftover<'s>(&mut self, scratch: &'s mut [u8]) -> Option<Leftover<'s>> {
        if self.is_closed() { self.sender.next_leftover(scratch) } else { None }
    }

    /// While paused, messages wait here and the receive window closes.
    pub fn pause(&mut self, paused: bool) {
        self.receiver.pause(paused);
    }

    /// Advertises no more than lets the peer send this many octets in each millisecond, however far
    /// away it is. The whole window is still accepted.
    #[inline]
    pub fn limit_window(&mut self, each_millisecond: Option<usize>) {
        let Some(octets) = each_millisecond else { return self.receiver.limit(usize::MAX) };
        let distance = self.paths[self.paths.best()].least_round_trip.unwrap_or_default();
        self.receiver.limit(octets * (1 + distance.as_millis() as usize));
    }

    /// Queues a message of `length` octets, and returns its space in the send buffer, all of which
    /// the caller must write. If it returns `None`, nothing was queued: use
    /// [`Association::send_with`].
    #[inline(always)]
    pub fn send_in_place(&mut self, stream: u16, ppid: u32, length: usize) -> Option<&mut [u8]> {
        (self.is_established() && (1..=self.largest_whole).contains(&length)).then_some(())?;
        self.sender.queue_in_place(stream, ppid, length as u16)
    }

    /// Queues a message of `length` octets, which `write` puts straight into the send buffer.
    /// One that needs fragments is put together in `scratch`.
    #[inline]
    pub fn send_with(
        &mut self,
        stream: u16,
        ppid: u32,
        length: usize,
        scratch: &mut [u8],
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        let Some(place) = self.send_in_place(stream, ppid, length) else {
            cold_path();
            return self.send_otherwise(stream, ppid, length, scratch, write);
        };
        write(place);
        Ok(())
    }

    #[inline(never)]
    fn send_otherwise(
        &mut self,
        stream: u16,
        ppid: u32,
        length: usize,
        scratch: &mut [u8],
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        if length > self.largest_whole || length == 0 {
            let message = scratch.get_mut(..length).ok_or(SendError::Invalid)?;
            write(message);
            self.send(stream, ppid, message)
        } else if self.is_established() {
            self.sender.queue_whole(stream, ppid, length, write)
        } else {
            Err(SendError::NotEstablished)
        }
    }

    /// Queues a message.
    pub fn send(&mut self, stream: u16, ppid: u32, message: &[u8]) -> Result<(), SendError> {
        if !self.is_established() {
            return Err(SendError::NotEstablished);
        }
        if message.is_empty() || message.len() > MAX_MESSAGE {
            return Err(SendError::Invalid);
        }
        self.sender.queue_fragments(stream, ppid, message, self.largest_whole)
    }

    /// Ends the association at once and for good (RFC 9260 9.1).
    pub fn abort(&mut self, now: Time, network: &mut impl Network) {
        self.stopped = true;
        self.restart(now, network);
    }

    /// Ends the association at once, and lets another take its place.
    pub fn restart(&mut self, now: Time, network: &mut impl Network) {
        self.abort_because(now, network, Ending::AbortedLocally, cause::USER_ABORT, &[]);
    }

    /// Aborts, and gives `what` as the reason.
    pub(crate) fn abort_for_fault(
        &mut self,
        now: Time,
        network: &mut impl Network,
        what: &'static str,
        (cause, detail): (u16, &[u8]),
    ) {
        self.abort_because(now, network, Ending::AbortedBecause(what), cause, detail);
    }

    /// Gives up on a silent peer, and says so in case it can still hear us.
    pub(crate) fn abort_for_silence(&mut self, now: Time, network: &mut impl Network) {
        let why = b"no answer to our retransmissions";
        self.abort_because(now, network, self.silence(now), cause::USER_ABORT, why);
    }

    pub(crate) fn abort_because(
        &mut self,
        now: Time,
        network: &mut impl Network,
        ending: Ending,
        cause: u16,
        detail: &[u8],
    ) {
        if !self.is_closed() && self.peer_tag != 0 {
            self.emit(network, &self.best_route(), |out| {
                write_cause(out, kind::ABORT, cause, detail);
            });
        }
        self.close(now, ending);
    }

    pub(crate) fn close(&mut self, now: Time, ending: Ending) {
        match std::mem::replace(&mut self.state, State::Closed) {
            State::Closed => {}
            state if state.is_opening() => self.report(Event::NotEstablished(ending)),
            _ => self.report(Event::Down(ending)),
        }
        self.timers = Timers::new();
        self.hint = None;
        // What has been acknowledged must still be delivered.
        self.receiver.pause(false);
        if self.config.connect && !self.stopped {
            self.timers.set(Timer::Reconnect, self.backoff.ended(now));
        }
    }

    pub(crate) fn report(&mut self, event: Event) {
        // Only a user that takes no events can fill the queue. It keeps the latest.
        if self.events.is_full() {
            self.events.remove(0);
        }
        self.events.push(event);
    }

    /// Lets `change` act on a path's MTU, and applies the result.
    pub(crate) fn change_mtu<R>(&mut self, at: usize, change: impl FnOnce(&mut PathMtu) -> R) -> R {
        let (remote, mtu) = (self.paths[at].route.remote, &mut self.paths[at].mtu);
        let (before, result, after) = (mtu.settled(), change(mtu), mtu.settled());
        self.timers.set(Timer::MtuProbe(at), mtu.due());
        self.largest_whole = self.paths.largest_whole();
        if after != before {
            self.report(Event::Mtu { remote, mtu: after.0 + self.config.overhead() });
        }
        result
    }

    pub(crate) fn best_route(&self) -> Route {
        self.paths[self.paths.best()].route
    }

    #[inline]
    pub(crate) fn header(&self) -> Header {
        Header {
            source_port: self.config.local_port,
            destination_port: self.peer_port,
            tag: self.peer_tag,
        }
    }

    /// Sends the peer a packet with the chunks that `fill` writes.
    pub(crate) fn emit(
        &self,
        network: &mut impl Network,
        route: &Route,
        fill: impl FnOnce(&mut Writer<'_>),
    ) {
        network.send(route, |buffer| self.header().emit(&mut buffer[..self.packet_limit], fill));
    }

    pub(crate) fn emit_bare(&self, network: &mut impl Network, route: &Route, kind: u8) {
        self.emit(network, route, |out| {
            out.value(chunk_tag(kind, 0), &[]);
        });
    }
}

/// Writes an ABORT or ERROR with one cause, and as much of its detail as fits.
pub(crate) fn write_cause(out: &mut Writer<'_>, kind: u8, cause: u16, detail: &[u8]) {
    out.item(chunk_tag(kind, 0), |out| {
        out.value(cause, &detail[..detail.len().min(out.room() - 4)]);
    });
}
