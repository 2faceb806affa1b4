//! Confirming and watching paths (RFC 9260 5.4, 8.1 to 8.3 and 10; RFC 7829).

use std::net::IpAddr;
use std::time::Duration;

use rand_chacha::rand_core::Rng;
use sigrelay_time::Time;
use sigrelay_wire::sctp::{self as wire, Chunk, Header, cause, chunk_tag, kind, parameter};
use sigrelay_wire::tlv::Reader;

use crate::timer::Timer;
use crate::{Association, Discard, Ending, Event, Network, Route};

/// RFC 1191 6.3 and RFC 8201 4 both suggest ten minutes.
const MTU_AGE: Duration = Duration::from_secs(600);

impl Association {
    pub(crate) fn start_heartbeats(&mut self, now: Time) {
        for at in 0..self.paths.len() {
            if self.paths[at].confirmed {
                self.schedule_heartbeat(now, at);
            } else {
                self.timers.set(Timer::Heartbeat(at), now);
            }
        }
    }

    /// RFC 9260 8.3: the interval plus one RTO, give or take half.
    fn schedule_heartbeat(&mut self, from: Time, at: usize) {
        let jittered = self.paths[at].rto * (128 + (self.random.next_u32() & 255)) / 256;
        let due = from + self.config.tuning.heartbeat_interval + jittered;
        self.timers.set(Timer::Heartbeat(at), due);
    }

    pub(crate) fn heartbeat_due(&mut self, now: Time, network: &mut impl Network, at: usize) {
        if !self.state.sends_data() {
            return;
        }
        let tuning = self.config.tuning;
        let unanswered = std::mem::take(&mut self.paths[at].awaits_heartbeat);
        // Data in flight tests the path already (RFC 7829 3.2, rule 6).
        if self.paths[at].flight > 0 {
            return self.schedule_heartbeat(now, at);
        }
        if unanswered {
            let carries_data = at == self.paths.best() && self.paths[at].confirmed;
            self.path_failed(now, network, at, carries_data);
            if self.is_closed() {
                return;
            }
            if self.paths[at].errors > tuning.path_max_retransmits && at != self.paths.best() {
                return self.schedule_heartbeat(now, at);
            }
        }
        let path = &self.paths[at];
        let busy = path.last_used != Time::ZERO && now - path.last_used < tuning.heartbeat_interval;
        if busy && path.errors == 0 {
            self.schedule_heartbeat(path.last_used, at);
        } else {
            self.send_heartbeat(now, network, at);
        }
    }

    pub(crate) fn send_heartbeat(&mut self, now: Time, network: &mut impl Network, at: usize) {
        let path = &self.paths[at];
        self.emit(network, &path.route, |out| {
            out.item(chunk_tag(kind::HEARTBEAT, 0), |out| {
                let info = [path.nonce.to_be_bytes(), now.0.to_be_bytes()];
                out.value(parameter::HEARTBEAT_INFO, info.as_flattened());
            });
        });
        self.timers.set(Timer::Heartbeat(at), now + path.rto);
        self.paths[at].awaits_heartbeat = true;
    }

    pub(crate) fn on_heartbeat(
        &self,
        network: &mut impl Network,
        route: &Route,
        chunk: &Chunk<'_>,
    ) -> Result<(), Discard> {
        let info = Reader(chunk.value).next().ok_or(Discard::Malformed)??;
        // A probe for the path MTU may be larger than what we send at present.
        let limit = self.config.packet_limit(self.config.mtu);
        if info.tag != parameter::HEARTBEAT_INFO || wire::HEADER + chunk.whole.len() > limit {
            return Err(Discard::Malformed);
        }
        if self.peer_tag != 0 {
            network.send(route, |buffer| {
                self.header().emit(buffer, |out| {
                    out.value(chunk_tag(kind::HEARTBEAT_ACK, 0), chunk.value);
                })
            });
        }
        Ok(())
    }

    pub(crate) fn on_heartbeat_ack(&mut self, now: Time, chunk: &Chunk<'_>) -> Result<(), Discard> {
        let info = Reader(chunk.value).next().ok_or(Discard::Malformed)??;
        let (&[nonce, sent], []) = info.value.as_chunks() else { return Err(Discard::Malformed) };
        let (nonce, sent) = (u64::from_be_bytes(nonce), Time(u64::from_be_bytes(sent)));
        let at = self.paths.iter().position(|path| path.nonce == nonce && sent <= now);
        let at = at.ok_or(Discard::Malformed)?;
        if self.state.sends_data() {
            let path = &mut self.paths[at];
            (path.confirmed, path.awaits_heartbeat) = (true, false);
            path.measure(now - sent, &self.config.tuning);
            self.errors = 0;
            self.path_answered(at);
            self.schedule_heartbeat(now, at);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn path_answered(&mut self, at: usize) {
        if std::mem::take(&mut self.paths[at].errors) > self.config.tuning.path_max_retransmits {
            self.report(Event::Path { remote: self.paths[at].route.remote, reachable: true });
        }
    }

    /// Counts a timeout against a path, and against the association if `counts`.
    pub(crate) fn path_failed(
        &mut self,
        now: Time,
        network: &mut impl Network,
        at: usize,
        counts: bool,
    ) {
        let tuning = self.config.tuning;
        let path = &mut self.paths[at];
        path.back_off(&tuning);
        // The count goes on past the limit, so that dead paths are tried in turn (RFC 7829 4.1).
        path.errors = path.errors.saturating_add(1);
        if path.errors == tuning.path_max_retransmits + 1 {
            let remote = path.route.remote;
            self.report(Event::Path { remote, reachable: false });
        }
        self.paths.try_another_source(at, &self.config);
        self.errors += u32::from(counts);
        if self.errors > tuning.max_retransmits {
            // In case the peer can still hear us.
            self.abort_because(now, network, Ending::Unreachable, cause::USER_ABORT, &[]);
        }
    }

    /// Whether `quoted`, from an ICMP error, is the start of a packet of ours (RFC 9260 10, ICMP6).
    fn sent(&self, quoted: &[u8]) -> bool {
        let Some(&[_, _, port_high, port_low, a, b, c, d]) = quoted.first_chunk() else {
            return false;
        };
        let Header { destination_port, tag, .. } = self.header();
        !self.is_closed()
            && u16::from_be_bytes([port_high, port_low]) == destination_port
            && u32::from_be_bytes([a, b, c, d]) == tag
            && (tag != 0
                || quoted.get(wire::HEADER) == Some(&kind::INIT)
                    && quoted.get(16..20) == Some(&self.local_tag.to_be_bytes()))
    }

    /// An ICMP error says that packets above `mtu` octets do not reach the peer (ICMP7). Returns
    /// whether it is about a packet of ours.
    pub fn on_packet_too_big(
        &mut self,
        now: Time,
        remote: IpAddr,
        quoted: &[u8],
        mtu: usize,
    ) -> bool {
        let least = if remote.is_ipv4() { 576 } else { 1280 };
        let limit = self.config.packet_limit(mtu.max(least));
        let genuine = self.sent(quoted);
        if genuine && self.state.sends_data() && limit < self.packet_limit {
            self.packet_limit = limit;
            self.sender.lose_larger_than(limit - wire::HEADER, &mut self.paths);
            self.timers.set(Timer::RaiseMtu, now + MTU_AGE);
        }
        genuine
    }

    /// An ICMP error says that nothing at the peer's address speaks SCTP (ICMP8).
    pub fn on_protocol_unreachable(&mut self, now: Time, quoted: &[u8]) {
        if self.sent(quoted) {
            self.close(now, Ending::AbortedByPeer);
        }
    }
}
