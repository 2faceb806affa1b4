//! Putting DATA and SACKs into packets, and the retransmission timer (RFC 9260 6.1 to 6.3).

use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::sctp::{self as wire, Data, Sack, Tsn, cause};

use crate::sender::Run;
use crate::timer::Timer;
use crate::{Association, Network};

/// The last packet after a pause this long asks for its SACK at once. On a busy link the packets that
/// follow draw one anyway.
const QUIET: Duration = Duration::from_millis(50);

impl Association {
    /// Sends what the windows allow, and any SACK that is due. Returns whether more could be sent
    /// at once.
    #[inline]
    pub fn transmit(&mut self, now: Time, network: &mut impl Network) -> bool {
        let mut more = false;
        if self.state.sends_data() && self.queued() > 0 {
            more = self.transmit_data(now, network);
        }
        if self.receiver.sack_is_due() && !self.is_closed() && !self.state.is_opening() {
            self.send_sack(network);
        }
        if !self.is_established() {
            self.continue_shutdown(now, network);
        }
        more
    }

    #[inline]
    fn transmit_data(&mut self, now: Time, network: &mut impl Network) -> bool {
        let tuning = &self.config.tuning;
        self.timers.start_unless_running(Timer::Stall, now, tuning.stall_timeout);
        let at = self.paths.best();
        // With no room, a run is a single chunk.
        let room =
            if tuning.bundling { (self.paths[at].mtu.limit() - wire::HEADER) as u32 } else { 0 };
        let was_quiet = now - self.paths[at].last_used >= QUIET;
        self.paths[at].decay_if_idle(now);
        for _ in 0..tuning.max_burst {
            if self.sender.has_lost() {
                if self.retransmit(now, network, room, at) {
                    continue;
                }
                return false;
            }
            if !self.sender.has_unsent() || !self.paths[at].has_room() {
                return false;
            }
            let for_sack = if self.can_carry_sack(at) { Sack::SMALLEST as u32 } else { 0 };
            let next = self.sender.next_new(room.saturating_sub(for_sack), &mut self.paths, at);
            let path = &mut self.paths[at];
            let Some((last, run)) = next else {
                if self.sender.is_idle() {
                    self.timers.start_unless_running(Timer::WindowProbe, now, path.rto);
                }
                return false;
            };
            path.timed.get_or_insert((last, now));
            path.last_used = now;
            self.timers.stop(Timer::WindowProbe);
            self.timers.start_unless_running(Timer::T3Rtx(at), now, path.rto);
            self.send_run(network, at, &run, was_quiet && !self.sender.has_unsent());
        }
        true
    }

    #[cold]
    fn retransmit(&mut self, now: Time, network: &mut impl Network, room: u32, at: usize) -> bool {
        let Some((mut start, end, earliest)) = self.sender.next_lost(room, &mut self.paths, at)
        else {
            return false;
        };
        if earliest {
            self.timers.stop(Timer::T3Rtx(at));
        }
        self.timers.start_unless_running(Timer::T3Rtx(at), now, self.paths[at].rto);
        // More than one packet only if the path MTU has fallen since they were first sent.
        while start != end {
            let run = self.sender.run(start, end, room);
            self.sender.progress.retransmissions += 1;
            self.send_run(network, at, &run, false);
            start = start.wrapping_add(run.size);
        }
        true
    }

    #[inline]
    fn can_carry_sack(&self, at: usize) -> bool {
        self.receiver.owes_plain_sack() && self.sack_route.remote == self.paths[at].route.remote
    }

    #[inline]
    fn send_run(&mut self, network: &mut impl Network, at: usize, run: &Run, is_lone: bool) {
        let size = wire::HEADER + run.size as usize;
        let with_sack =
            self.can_carry_sack(at) && size + Sack::SMALLEST <= self.paths[at].mtu.limit();
        self.paths[at].mtu.on_sent(size + if with_sack { Sack::SMALLEST } else { 0 });
        if with_sack {
            self.timers.stop(Timer::Sack);
        }
        // RFC 9260 6.1: the I bit, for a packet that no other will follow soon.
        let urgent = is_lone
            || !self.paths[at].has_room()
            || self.sender.window(&self.paths) < run.size
            || !self.is_established();
        let header = self.header();
        network.send(&self.paths[at].route, |buffer| {
            header.emit(buffer, |out| {
                if with_sack {
                    self.receiver.write_sack(out);
                }
                // Linux looks for the flag on a packet's last chunk only.
                let last = out.position() + usize::from(run.last);
                self.sender.copy(run, out);
                if urgent {
                    out.written()[last + 1] |= Data::SACK_AT_ONCE;
                }
            })
        });
    }

    pub(crate) fn send_sack(&mut self, network: &mut impl Network) {
        self.timers.stop(Timer::Sack);
        let header = self.header();
        network.send(&self.sack_route, |buffer| {
            header.emit(&mut buffer[..self.packet_limit], |out| self.receiver.write_sack(out))
        });
    }

    #[inline]
    pub(crate) fn on_sack(&mut self, now: Time, network: &mut impl Network, sack: &Sack<'_>) {
        if self.state.sends_data() {
            self.acknowledged(now, network, sack.cumulative, Some(sack));
        }
    }

    pub(crate) fn acknowledged(
        &mut self,
        now: Time,
        network: &mut impl Network,
        cumulative: Tsn,
        sack: Option<&Sack<'_>>,
    ) {
        let tuning = &self.config.tuning;
        let Ok(effects) = self.sender.acknowledge(now, cumulative, sack, &mut self.paths, tuning)
        else {
            let what = "the peer acknowledged a TSN that was never sent";
            let why = (cause::PROTOCOL_VIOLATION, &b"acknowledged TSN was never sent"[..]);
            return self.abort_for_fault(now, network, what, why);
        };
        if effects.advanced {
            self.timers.stop(Timer::Stall);
        }
        for (at, effect) in effects.paths.iter().enumerate().take(self.paths.len()) {
            if effect.octets > 0 {
                self.errors = 0;
            }
            if effect.proven {
                self.path_answered(now, at);
            }
            // RFC 9260 6.3.2 R2 to R4.
            let path = &mut self.paths[at];
            if effect.earliest || path.flight == 0 {
                self.timers.stop(Timer::T3Rtx(at));
            }
            if path.flight > 0 {
                self.timers.start_unless_running(Timer::T3Rtx(at), now, path.rto);
            } else {
                path.mtu.on_all_acknowledged();
            }
        }
    }

    /// RFC 9260 6.3.3.
    pub(crate) fn data_timed_out(&mut self, now: Time, network: &mut impl Network, at: usize) {
        if self.paths[at].flight == 0 {
            return;
        }
        if self.sender.timed_out(at, &mut self.paths) {
            // RFC 9260 6.1 A: a closed window is no error, and says nothing of congestion.
            return self.paths[at].back_off(&self.config.tuning);
        }
        self.paths[at].collapse();
        self.change_mtu(at, |mtu| mtu.on_timeout(now));
        self.path_failed(now, network, at, true);
        if !self.is_closed() && self.paths.best() != at {
            // RFC 7829 3.2, rule 6.
            self.send_heartbeat(now, network, at);
        }
    }
}
