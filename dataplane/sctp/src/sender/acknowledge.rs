//! What a SACK does to the chunks in flight (RFC 9260 6.2.1 and 7.2.4).

use sigrelay_time::Time;
use sigrelay_wire::sctp::{Sack, Tsn};

use super::{Flight, FlightState, Probe, Sender};
use crate::path::Paths;
use crate::{MAX_PATHS, Tuning};

/// What a SACK meant for one path.
#[derive(Clone, Copy, Default)]
pub(crate) struct Effect {
    /// Octets that were not acknowledged before.
    pub(crate) octets: u32,
    /// Some of them were sent on this path only, so it works.
    pub(crate) proven: bool,
    /// The earliest chunk in flight on it was among them.
    pub(crate) earliest: bool,
    /// A chunk in flight on it has been passed over.
    passed_over: bool,
}

#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) paths: [Effect; MAX_PATHS],
    pub(crate) advanced: bool,
}

impl Effects {
    #[inline]
    fn credit(&mut self, flight: &Flight, octets: u32, paths: &mut Paths) {
        let effect = &mut self.paths[usize::from(flight.path)];
        effect.octets += octets;
        effect.proven |= !flight.moved;
        if flight.state == FlightState::InFlight {
            effect.earliest |= !effect.passed_over;
            paths[usize::from(flight.path)].flight -= octets;
        }
    }
}

/// The peer acknowledged a TSN that was never sent.
pub(crate) struct NeverSent;

impl Sender {
    /// `sack` is `None` for the acknowledgement in a SHUTDOWN, which says nothing of gaps.
    #[inline]
    pub(crate) fn acknowledge(
        &mut self,
        now: Time,
        cumulative: Tsn,
        sack: Option<&Sack<'_>>,
        paths: &mut Paths,
        tuning: &Tuning,
    ) -> Result<Effects, NeverSent> {
        let mut effects = Effects::default();
        let advance = cumulative.past(self.acknowledged);
        if advance < 0 {
            return Ok(effects);
        }
        if advance >= self.unsent.0.past(self.acknowledged) {
            return Err(NeverSent);
        }
        let before: [u32; MAX_PATHS] =
            std::array::from_fn(|at| paths.get(at).map_or(0, |path| path.flight));
        effects.advanced = advance > 0;
        self.release(cumulative, paths, &mut effects);
        self.recovery.take_if(|exit| cumulative.past(*exit) >= 0);
        let reported = sack
            .filter(|sack| sack.gaps().len() > 0 || self.received > 0)
            .map(|sack| self.note_gaps(sack, paths, &mut effects));
        for (at, path) in paths.iter_mut().enumerate() {
            if effects.paths[at].octets == 0 {
                continue;
            }
            let covers = |tsn: Tsn| {
                let in_gap =
                    |(first, last): (Tsn, Tsn)| tsn.past(first) >= 0 && last.past(tsn) >= 0;
                cumulative.past(tsn) >= 0 || sack.is_some_and(|sack| sack.gaps().any(in_gap))
            };
            if let Some((_, sent)) = path.timed.take_if(|(tsn, _)| covers(*tsn)) {
                path.measure(now - sent, tuning);
            }
            path.grow(effects.paths[at].octets, before[at], self.recovery.is_some());
        }
        if let Some(missing) = reported {
            self.count_misses(missing, paths);
        }
        if let Some(sack) = sack {
            self.peer_window = sack.window;
            // The window has closed on data in flight, which now serves as the probe.
            if sack.gaps().len() == 0
                && self.flights.front().is_some_and(|f| f.run.size > sack.window)
            {
                self.probe = Probe::Sent { answered: true };
            }
        }
        if let Probe::Sent { .. } = self.probe {
            self.follow_probe(paths);
        }
        Ok(effects)
    }

    /// Frees the chunks up to `cumulative`.
    #[inline]
    fn release(&mut self, cumulative: Tsn, paths: &mut Paths, effects: &mut Effects) {
        self.acknowledged = cumulative;
        while let Some(flight) = self.flights.front_mut().filter(|f| cumulative.past(f.first) >= 0)
        {
            let mut done = flight.run;
            let whole = cumulative.past(flight.last()) >= 0;
            if !whole {
                (done.size, done.messages) = (0, 0);
                done.chunks = cumulative.past(flight.first) as u16 + 1;
                for _ in 0..done.chunks {
                    let stored = self.buffer.stored(done.start.wrapping_add(done.size));
                    done.size += stored.size;
                    done.messages += u16::from(stored.counts());
                }
            }
            if flight.state != FlightState::Received {
                effects.credit(flight, done.size, paths);
            }
            let end = done.start.wrapping_add(done.size);
            self.progress.acknowledged += u64::from(done.messages);
            self.buffer.release(end);
            if whole {
                self.lost -= usize::from(flight.state == FlightState::Lost);
                self.received -= usize::from(flight.state == FlightState::Received);
                self.flights.pop_front();
            } else {
                (flight.first, flight.run.start) = (cumulative + 1, end);
                flight.run.size -= done.size;
                flight.run.chunks -= done.chunks;
                flight.run.messages -= done.messages;
            }
        }
        if self.flights.is_empty() {
            // Goes back to the start of the allocation, which is still in the cache.
            self.flights.clear();
        }
    }

    /// Applies the gap blocks. Returns how many flights, from the front, count as missed.
    #[cold]
    fn note_gaps(&mut self, sack: &Sack<'_>, paths: &mut Paths, effects: &mut Effects) -> usize {
        let mut gaps = sack.gaps().peekable();
        let (mut newest, mut highest, mut unvisited) = (0, 0, self.received);
        for (index, flight) in self.flights.iter_mut().enumerate() {
            while gaps.next_if(|&(_, last)| last.past(flight.last()) < 0).is_some() {}
            if gaps.peek().is_none() && unvisited == 0 {
                break;
            }
            unvisited -= usize::from(flight.state == FlightState::Received);
            // The chunk after the cumulative TSN is missing, whatever a block says.
            let covered =
                index > 0 && gaps.peek().is_some_and(|&(first, _)| flight.first.past(first) >= 0);
            let at = usize::from(flight.path);
            match (covered, flight.state) {
                (true, FlightState::Received) => highest = index,
                (true, state) => {
                    effects.credit(flight, flight.run.size, paths);
                    self.lost -= usize::from(state == FlightState::Lost);
                    self.received += 1;
                    (flight.state, newest, highest) = (FlightState::Received, index, index);
                }
                // RFC 9260 6.2.1 D iii: the peer has reneged.
                (false, FlightState::Received) => {
                    (flight.state, flight.misses) = (FlightState::InFlight, 1);
                    self.received -= 1;
                    paths[at].flight += flight.run.size;
                    effects.paths[at].passed_over = true;
                }
                (false, FlightState::InFlight) => effects.paths[at].passed_over = true,
                (false, FlightState::Lost) => {}
            }
        }
        if self.recovery.is_some() && effects.advanced { highest } else { newest }
    }

    #[cold]
    fn count_misses(&mut self, missing: usize, paths: &mut Paths) {
        let mut struck = [false; MAX_PATHS];
        for flight in self.flights.range_mut(..missing) {
            if flight.state != FlightState::InFlight || flight.fast_retransmitted {
                continue;
            }
            flight.misses += 1;
            if flight.misses >= 3 {
                (flight.state, flight.fast_retransmitted) = (FlightState::Lost, true);
                paths[usize::from(flight.path)].flight -= flight.run.size;
                struck[usize::from(flight.path)] = true;
                self.lost += 1;
            }
        }
        if struck.contains(&true) && self.recovery.is_none() {
            for (path, _) in paths.iter_mut().zip(struck).filter(|&(_, struck)| struck) {
                path.halve();
            }
            (self.recovery, self.fast_retransmit) = (Some(self.unsent.0 - 1), true);
        }
    }

    #[cold]
    fn follow_probe(&mut self, paths: &mut Paths) {
        self.probe = match self.flights.front() {
            Some(probe) if probe.run.size > self.peer_window => Probe::Sent { answered: true },
            _ => {
                // The window has opened. A probe that is still outstanding was dropped. What
                // left before the window closed may still be on its way.
                self.lose(paths, |flight| flight.is_probe);
                Probe::None
            }
        };
    }
}
