//! Closing an association in order (RFC 9260 9.2).

use sigrelay_time::Time;
use sigrelay_wire::sctp::{Chunk, Tsn, chunk_tag, kind};

use crate::association::State;
use crate::timer::Timer;
use crate::{Association, Discard, Ending, Event, Network, Route};

impl Association {
    /// Delivers what is queued, then ends the association for good.
    pub fn shut_down(&mut self, now: Time, network: &mut impl Network) {
        self.stopped = true;
        match self.state {
            State::Established => self.state = State::ShutdownPending,
            State::Closed | State::CookieWait(_) | State::CookieEchoed(_) => {
                self.abort(now, network);
            }
            _ => {}
        }
    }

    /// Takes the next step, once the peer has acknowledged everything.
    pub(crate) fn continue_shutdown(&mut self, now: Time, network: &mut impl Network) {
        self.state = match self.state {
            State::ShutdownPending if self.queued() == 0 => State::ShutdownSent,
            State::ShutdownReceived if self.queued() == 0 => State::ShutdownAckSent,
            _ => return,
        };
        let tuning = &self.config.tuning;
        // Five times RTO.Max would cut short the retransmissions that a small RTO.Max allows.
        let guard = (5 * tuning.rto_max).max(tuning.stall_timeout);
        self.timers.set(Timer::T5ShutdownGuard, now + guard);
        self.send_shutdown(now, network);
    }

    /// Sends SHUTDOWN or SHUTDOWN ACK, as the state asks.
    pub(crate) fn send_shutdown(&mut self, now: Time, network: &mut impl Network) {
        let path = &self.paths[self.paths.best()];
        self.emit(network, &path.route, |out| {
            if self.state == State::ShutdownSent {
                let cumulative = self.receiver.cumulative().0.to_be_bytes();
                out.value(chunk_tag(kind::SHUTDOWN, 0), &cumulative);
            } else {
                out.value(chunk_tag(kind::SHUTDOWN_ACK, 0), &[]);
            }
        });
        self.timers.set(Timer::T2Shutdown, now + path.rto);
    }

    pub(crate) fn shutdown_timed_out(&mut self, now: Time, network: &mut impl Network) {
        self.path_failed(now, network, self.paths.best(), true);
        if !self.is_closed() {
            self.send_shutdown(now, network);
        }
    }

    pub(crate) fn on_shutdown(
        &mut self,
        now: Time,
        network: &mut impl Network,
        chunk: &Chunk<'_>,
    ) -> Result<(), Discard> {
        let cumulative = chunk.value.first_chunk().ok_or(Discard::Malformed)?;
        match self.state {
            State::Established | State::ShutdownPending | State::ShutdownReceived => {
                if self.is_established() {
                    self.report(Event::Closing);
                }
                self.state = State::ShutdownReceived;
                self.acknowledged(now, network, Tsn(u32::from_be_bytes(*cumulative)), None);
            }
            State::ShutdownSent | State::ShutdownAckSent => {
                self.state = State::ShutdownAckSent;
                self.send_shutdown(now, network);
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn on_shutdown_ack(&mut self, now: Time, network: &mut impl Network, route: &Route) {
        if matches!(self.state, State::ShutdownSent | State::ShutdownAckSent) {
            self.emit_bare(network, &self.paths.answer_route(route), kind::SHUTDOWN_COMPLETE);
            self.close(now, Ending::Shutdown);
        }
    }
}
