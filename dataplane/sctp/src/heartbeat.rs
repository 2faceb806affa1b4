//! Confirming and watching paths (RFC 9260 5.4, 8.1 to 8.3; RFC 7829; RFC 8899 6.2).

use rand_chacha::rand_core::Rng;
use sigrelay_time::Time;
use sigrelay_wire::sctp::{self as wire, Chunk, chunk_tag, kind, parameter};
use sigrelay_wire::tlv::{Reader, Writer};

use crate::timer::Timer;
use crate::{Association, Discard, Event, Network, Route};

/// A HEARTBEAT whose answer tells us the path, the time, and the size of an MTU probe or zero.
fn write_heartbeat(out: &mut Writer<'_>, nonce: u64, now: Time, probe: usize) {
    out.item(chunk_tag(kind::HEARTBEAT, 0), |out| {
        let info = [nonce, now.0, probe as u64].map(u64::to_be_bytes);
        out.value(parameter::HEARTBEAT_INFO, info.as_flattened());
    });
}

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
            if self.paths[at].has_failed(&tuning) && at != self.paths.best() {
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
        self.emit(network, &path.route, |out| write_heartbeat(out, path.nonce, now, 0));
        self.timers.set(Timer::Heartbeat(at), now + path.rto);
        self.paths[at].awaits_heartbeat = true;
    }

    /// RFC 8899 6.2.1.2. A probe that is lost is no error of the path.
    pub(crate) fn mtu_probe_due(&mut self, now: Time, network: &mut impl Network, at: usize) {
        let answers = self.paths[at].errors == 0;
        if self.state.sends_data()
            && let Some(size) = self.change_mtu(at, |mtu| mtu.next_probe(now, answers))
        {
            self.emit(network, &self.paths[at].route, |out| {
                write_heartbeat(out, self.paths[at].nonce, now, size);
                out.item(chunk_tag(kind::PAD, 0), |out| {
                    while out.position() < size {
                        out.u32(0);
                    }
                });
            });
        }
    }

    pub(crate) fn on_heartbeat(
        &self,
        network: &mut impl Network,
        route: &Route,
        chunk: &Chunk<'_>,
    ) -> Result<(), Discard> {
        let info = Reader(chunk.value).next().ok_or(Discard::Malformed)??;
        let length = wire::HEADER + chunk.whole.len();
        if info.tag != parameter::HEARTBEAT_INFO || length > self.packet_limit {
            return Err(Discard::Malformed);
        }
        // The peer would give up a path that works towards us, if all our answers were lost.
        for route in [*route].into_iter().chain(self.paths.detours(route)) {
            if self.peer_tag != 0 {
                self.emit(network, &route, |out| {
                    out.value(chunk_tag(kind::HEARTBEAT_ACK, 0), chunk.value);
                });
            }
        }
        Ok(())
    }

    pub(crate) fn on_heartbeat_ack(&mut self, now: Time, chunk: &Chunk<'_>) -> Result<(), Discard> {
        let info = Reader(chunk.value).next().ok_or(Discard::Malformed)??;
        let (&[nonce, sent, probe], []) = info.value.as_chunks() else {
            return Err(Discard::Malformed);
        };
        let (nonce, sent) = (u64::from_be_bytes(nonce), Time(u64::from_be_bytes(sent)));
        let at = self.paths.iter().position(|path| path.nonce == nonce && sent <= now);
        let at = at.ok_or(Discard::Malformed)?;
        if self.state.sends_data() {
            let path = &mut self.paths[at];
            let was_confirmed = std::mem::replace(&mut path.confirmed, true);
            let (remote, had_failed) = (path.route.remote, path.has_failed(&self.config.tuning));
            path.awaits_heartbeat = false;
            path.measure(now - sent, &self.config.tuning);
            self.errors = 0;
            self.change_mtu(at, |mtu| {
                mtu.on_probe_acknowledged(now, u64::from_be_bytes(probe) as usize)
            });
            self.path_answered(now, at);
            self.schedule_heartbeat(now, at);
            if !was_confirmed && !had_failed {
                self.report(Event::PathChanged { remote });
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn path_answered(&mut self, now: Time, at: usize) {
        let had_failed = self.paths[at].has_failed(&self.config.tuning);
        if std::mem::take(&mut self.paths[at].errors) > 0 {
            self.change_mtu(at, |mtu| mtu.on_recovery(now));
        }
        if had_failed {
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
        let Route { local, remote, .. } = self.paths[at].route;
        self.paths.try_another_source(at, &self.config);
        if self.paths[at].route.local != local {
            self.report(Event::PathChanged { remote });
        }
        self.largest_whole = self.paths.largest_whole();
        self.errors += u32::from(counts);
        if self.errors > tuning.max_retransmits {
            self.abort_for_silence(now, network);
        }
    }
}
