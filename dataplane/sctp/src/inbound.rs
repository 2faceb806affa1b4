//! A received packet: its tag is checked (RFC 9260 8.5), then each chunk goes to its procedure.

use std::hint::cold_path;

use sigrelay_time::Time;
use sigrelay_wire::Malformed;
use sigrelay_wire::sctp::{Chunk, Chunks, Data, Header, REFLECTED, Sack, cause, kind};

use crate::association::{State, write_cause};
use crate::receiver::Arrival;
use crate::stray::{answer_stray, reports_stale_cookie};
use crate::timer::Timer;
use crate::{Abort, Association, Ending, Message, Network, Route};

/// The most packets that the chunks of one packet are answered with.
const MOST_ANSWERS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Receipt {
    Done,
    /// The packet ended the old association. Take the events and leftovers, then give it again.
    Again,
}

/// Why a packet, or the rest of it, was discarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    Malformed,
    WrongTag,
    NoAssociation,
    BadCookie,
    /// A handshake that cannot be accepted.
    Refused,
    RateLimited,
    UnknownChunk,
    InvalidStream,
}

impl From<Malformed> for Discard {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// What is noted while the chunks of one packet are read.
struct Reading<'r> {
    now: Time,
    route: &'r Route,
    has_data: bool,
    answers_left: u32,
    invalid_stream: bool,
}

impl Reading<'_> {
    fn may_answer(&mut self) -> bool {
        self.answers_left.checked_sub(1).map(|left| self.answers_left = left).is_some()
    }
}

impl Association {
    /// Takes a packet whose checksum has been verified, and that came from a configured address or
    /// an [alias](Association::aliases). Messages that need not wait are passed to `deliver` in place, with no copy.
    #[inline(always)]
    pub fn receive<'p>(
        &mut self,
        now: Time,
        network: &mut impl Network,
        route: &Route,
        packet: &'p [u8],
        mut deliver: impl FnMut(Message<'p>),
    ) -> Result<Receipt, Discard> {
        let header = Header::parse(packet)?;
        let mut chunks = Chunks::of_packet(packet);
        let ordinary = self.is_established()
            && header.tag == self.local_tag
            && header.source_port == self.peer_port
            && matches!(packet.get(12), Some(&(kind::DATA | kind::SACK)));
        if !ordinary {
            // A copy is passed, here and below, so that the loop can keep its own iterator in
            // registers.
            let mut rest = chunks.clone();
            if let Some(receipt) = self.admit(now, network, route, header, packet, &mut rest)? {
                return Ok(receipt);
            }
            chunks = rest;
        }
        if self.config.udp_port.is_some()
            && let Some(at) = self.paths.to(route.remote)
        {
            // RFC 6951 5.4.
            self.paths[at].route.udp_port = route.udp_port;
        }
        let mut reading = Reading {
            now,
            route,
            has_data: false,
            answers_left: MOST_ANSWERS,
            invalid_stream: false,
        };
        let mut outcome = Ok(());
        while !chunks.is_empty() {
            let data = match chunks.split_data() {
                Some((data, rest))
                    if self.is_established() && self.receiver.take_if_next(&data) =>
                {
                    (chunks, reading.has_data) = (rest, true);
                    data
                }
                _ => {
                    cold_path();
                    let mut rest = chunks.clone();
                    let taken = self.take_chunk(network, &mut reading, &mut rest);
                    chunks = rest;
                    match taken {
                        Ok(Some(data)) => data,
                        Ok(None) => continue,
                        Err(discard) => {
                            outcome = Err(discard);
                            break;
                        }
                    }
                }
            };
            deliver(Message { stream: data.stream, ppid: data.ppid, payload: data.payload });
        }
        if reading.has_data && self.state.receives_data() {
            self.after_data(now, network, route);
        }
        outcome?;
        if reading.invalid_stream { Err(Discard::InvalidStream) } else { Ok(Receipt::Done) }
    }

    /// Takes the next chunk, whatever it is. Returns DATA that can be delivered as it is.
    #[inline(never)]
    fn take_chunk<'p>(
        &mut self,
        network: &mut impl Network,
        reading: &mut Reading<'_>,
        chunks: &mut Chunks<'p>,
    ) -> Result<Option<Data<'p>>, Discard> {
        let chunk = chunks.next().ok_or(Discard::Malformed)??;
        if chunk.kind != kind::DATA {
            return self.on_control(network, reading, &chunk).map(|()| None);
        }
        let data = Data::parse(&chunk)?;
        if !self.state.receives_data() {
            return Ok(None);
        }
        reading.has_data = true;
        Ok((self.receiver.take_if_next(&data) || self.on_data(network, reading, &data))
            .then_some(data))
    }

    /// Handles what has tag rules of its own (RFC 9260 8.5.1). `None` lets the remaining chunks in.
    #[cold]
    fn admit(
        &mut self,
        now: Time,
        network: &mut impl Network,
        route: &Route,
        header: Header,
        packet: &[u8],
        chunks: &mut Chunks<'_>,
    ) -> Result<Option<Receipt>, Discard> {
        let mut rest = chunks.clone();
        let first = rest.next().ok_or(Discard::Malformed)??;
        let alone = rest.clone().next().is_none();
        if !alone && matches!(first.kind, kind::INIT | kind::INIT_ACK | kind::SHUTDOWN_COMPLETE) {
            return Err(Discard::Malformed);
        }
        if (first.kind == kind::INIT) != (header.tag == 0) {
            return Err(Discard::WrongTag);
        }
        let has = |kind| rest.clone().flatten().any(|chunk| chunk.kind == kind);
        if first.kind == kind::COOKIE_ECHO && has(kind::ABORT) {
            // RFC 9260 8.4, rule 2: such a packet opens nothing. Only its ABORT may count.
            *chunks = rest;
        } else if first.kind == kind::COOKIE_ECHO {
            *chunks = rest;
            let untouched = self.forgeries;
            if !self.forgeries.allows(now) {
                return Err(Discard::RateLimited);
            }
            let receipt = self.on_cookie_echo(now, network, route, header, &first)?;
            self.forgeries = untouched;
            return Ok((receipt == Receipt::Again).then_some(receipt));
        }
        let stray = self.is_closed()
            || header.source_port != self.peer_port
            || self.state.is_opening()
                && chunks.clone().flatten().any(|chunk| chunk.kind == kind::SHUTDOWN_ACK);
        if first.kind == kind::INIT || stray {
            if !self.strangers.allows(now) {
                return Err(Discard::RateLimited);
            }
            if first.kind == kind::INIT {
                self.on_init(now, network, route, header, &first)?;
                return Ok(Some(Receipt::Done));
            }
            answer_stray(network, route, packet);
            return Err(Discard::NoAssociation);
        }
        let reflected = chunks.clone().flatten().find(|chunk| {
            matches!(chunk.kind, kind::ABORT | kind::SHUTDOWN_COMPLETE)
                && chunk.flags & REFLECTED != 0
        });
        match reflected {
            Some(chunk) if header.tag == self.peer_tag => {
                self.on_ending(now, &chunk);
                Ok(Some(Receipt::Done))
            }
            None if header.tag == self.local_tag => {
                if first.kind != kind::INIT_ACK {
                    return Ok(None);
                }
                self.on_init_ack(now, network, route, &first)?;
                Ok(Some(Receipt::Done))
            }
            _ => Err(Discard::WrongTag),
        }
    }

    fn on_ending(&mut self, now: Time, chunk: &Chunk<'_>) {
        if chunk.kind == kind::ABORT {
            let abort = Abort::read(chunk);
            let is_refusal = self.is_waiting_for_init_ack() && abort.cause().is_none();
            self.close(
                now,
                if is_refusal { Ending::Refused } else { Ending::AbortedByPeer(abort) },
            );
        } else if self.state == State::ShutdownAckSent {
            self.close(now, Ending::Shutdown);
        }
    }

    fn on_control(
        &mut self,
        network: &mut impl Network,
        reading: &mut Reading<'_>,
        chunk: &Chunk<'_>,
    ) -> Result<(), Discard> {
        let Reading { now, route, .. } = *reading;
        match chunk.kind {
            _ if self.is_closed() => {}
            kind::SACK => self.on_sack(now, network, &Sack::parse(chunk.value)?),
            kind::HEARTBEAT if reading.may_answer() => self.on_heartbeat(network, route, chunk)?,
            kind::HEARTBEAT_ACK => self.on_heartbeat_ack(now, chunk)?,
            kind::ABORT | kind::SHUTDOWN_COMPLETE if chunk.flags & REFLECTED != 0 => {
                return Err(Discard::WrongTag);
            }
            kind::ABORT | kind::SHUTDOWN_COMPLETE => self.on_ending(now, chunk),
            kind::SHUTDOWN if reading.may_answer() => self.on_shutdown(now, network, chunk)?,
            kind::SHUTDOWN_ACK => self.on_shutdown_ack(now, network, route),
            kind::COOKIE_ACK => self.on_cookie_ack(now),
            kind::ERROR if reports_stale_cookie(chunk.value) => self.on_stale_cookie(now),
            kind::ERROR | kind::HEARTBEAT | kind::SHUTDOWN => {}
            // These come first in a packet or not at all.
            kind::INIT | kind::INIT_ACK | kind::COOKIE_ECHO => return Err(Discard::Malformed),
            // RFC 9260 3.2: the two high bits say whether to go on, and whether to report.
            unknown => {
                if unknown & 0x40 != 0 {
                    self.complain(network, reading, cause::UNRECOGNIZED_CHUNK, chunk.whole);
                }
                if unknown & 0x80 == 0 {
                    return Err(Discard::UnknownChunk);
                }
            }
        }
        Ok(())
    }

    /// Handles any DATA chunk other than the next whole message. Returns whether it can be
    /// delivered as it is.
    #[cold]
    fn on_data(
        &mut self,
        network: &mut impl Network,
        reading: &mut Reading<'_>,
        data: &Data<'_>,
    ) -> bool {
        let now = reading.now;
        if data.payload.is_empty() {
            let tsn = data.tsn.0.to_be_bytes();
            self.abort_for_fault(
                now,
                network,
                "the peer sent empty DATA",
                (cause::NO_USER_DATA, &tsn),
            );
            return false;
        }
        match self.receiver.take(data) {
            Arrival::Deliver => return true,
            Arrival::Nothing => {}
            Arrival::InvalidStream => {
                reading.invalid_stream = true;
                let detail = (u32::from(data.stream) << 16).to_be_bytes();
                self.complain(network, reading, cause::INVALID_STREAM, &detail);
            }
            Arrival::Deadlock => {
                let what = "our receive buffer is full of messages that cannot be completed";
                self.abort_for_fault(now, network, what, (cause::OUT_OF_RESOURCE, &[]));
            }
        }
        false
    }

    #[inline]
    fn after_data(&mut self, now: Time, network: &mut impl Network, route: &Route) {
        if self.sack_route != *route || self.paths.len() > 1 {
            self.sack_route = self.paths.answer_route(route);
        }
        // RFC 9260 6.7: each packet is answered while there is a gap, since the peer counts them.
        if self.receiver.count_packet() {
            self.acknowledge_at_once(now, network, route);
        } else {
            self.timers.start_unless_running(Timer::Sack, now, self.config.tuning.sack_delay);
        }
        if self.state == State::ShutdownSent {
            // RFC 9260 9.2.
            self.errors = 0;
            self.send_shutdown(now, network);
        }
    }

    /// RFC 9260 6.4: a duplicate may mean that our SACKs are lost on their way. So this one goes on
    /// every path, and the path in doubt is tested.
    #[cold]
    fn acknowledge_at_once(&mut self, now: Time, network: &mut impl Network, route: &Route) {
        let has_duplicates = self.receiver.has_duplicates();
        self.send_sack(network);
        if !has_duplicates {
            return;
        }
        let usual = self.sack_route;
        for at in 0..self.paths.len() {
            if self.paths[at].confirmed && self.paths[at].route != usual {
                self.sack_route = self.paths[at].route;
                self.send_sack(network);
            }
        }
        if let Some(at) = self.paths.to(usual.remote) {
            self.paths[at].doubt_source(usual.local);
            if self.paths.len() > 1 && !self.paths[at].awaits_heartbeat {
                self.timers.set(Timer::Heartbeat(at), now);
            }
        }
        self.sack_route = self.paths.answer_route(route);
    }

    fn complain(
        &self,
        network: &mut impl Network,
        reading: &mut Reading<'_>,
        cause: u16,
        detail: &[u8],
    ) {
        if self.peer_tag != 0 && reading.may_answer() {
            self.emit(network, &self.paths.answer_route(reading.route), |out| {
                write_cause(out, kind::ERROR, cause, detail);
            });
        }
    }
}
