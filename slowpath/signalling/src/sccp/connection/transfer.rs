//! Data transfer and inactivity control (Q.714 3.4 and 3.5).

use std::time::Duration;

use sigrelay_counters::Fault;
use sigrelay_tables::Flow;
use sigrelay_wire::sccp::{Connection, Kind, Reference, ReleaseCause};

use super::{CLASS, Owner, Section, State};
use crate::Signalling;
use crate::sccp::{ConnectionId, Indication, SubsystemId};
use crate::timers::Timer;

pub(crate) const LONGEST_NSDU: usize = 32 << 10;
/// The most octets of incomplete NSDUs, on all connections together.
const MOST_PARTIAL: usize = 64 << 20;
const SWEEP: Duration = Duration::from_millis(200);

impl Signalling {
    pub(in crate::sccp) fn send_data(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
        data: &[u8],
    ) {
        match self.section_of(user, connection) {
            Some((own, State::Active)) if (1..=LONGEST_NSDU).contains(&data.len()) => {
                self.send_nsdu(own, data)
            }
            found => {
                self.count(Fault::UnexpectedSccp);
                // A connection must not go on with a gap in its data.
                found.into_iter().for_each(|(own, _)| self.abort(own, ReleaseCause::UNQUALIFIED));
            }
        }
    }

    /// Q.714 3.5.3.
    pub(super) fn send_nsdu(&mut self, own: Reference, data: &[u8]) {
        let mut parts = data.chunks(Connection::LONGEST_DATA);
        while let Some(data) = parts.next()
            && self.send_or_abort(
                own,
                Connection {
                    kind: Kind::Data,
                    value: (parts.len() > 0).into(),
                    data,
                    ..Connection::default()
                },
            )
        {}
    }

    pub(super) fn on_data(&mut self, message: &Connection<'_>) {
        let (own, connections) = (message.destination, &mut self.sccp.connections);
        let Some(section) = connections.sections.get_mut(&own) else { return };
        let (user, connection) = match section.owner {
            Some(Owner::User(user, connection)) => (user, connection),
            Some(Owner::Coupled(other)) => {
                self.send_or_abort(other, *message);
                return;
            }
            None => return,
        };
        let more = message.value & 1 == 1;
        if section.partial.len() + message.data.len() > LONGEST_NSDU
            || more && connections.partial_octets > MOST_PARTIAL
        {
            self.count(Fault::ReassemblyFailed);
            return self.abort(own, ReleaseCause::NETWORK_CONGESTION);
        }
        section.partial.extend_from_slice(message.data);
        connections.partial_octets += message.data.len();
        if !more {
            let data = std::mem::take(&mut section.partial);
            connections.partial_octets -= data.len();
            self.indicate(user, Indication::Data { connection, data });
        }
    }

    pub(crate) fn watch_gaps(&mut self) {
        if self.shared.gaps.has_changed() && !self.timers.has(Timer::Gaps) {
            self.start(Timer::Gaps, SWEEP);
        }
    }

    /// Releases the connections of which a worker has discarded data.
    pub(crate) fn release_those_with_gaps(&mut self) {
        let (sections, sessions) = self.shared.gaps.sweep(|has_gap| {
            // A section that awaits its CC keeps its mark, since the CC may not have been read yet.
            let broken = self.sccp.connections.sections.iter().filter(
                |&(own, Section { far, state, .. })| {
                    !matches!(state, State::Releasing(..))
                        && (has_gap(Flow::FromNode(far.node, own.0))
                            | has_gap(Flow::ToNode(far.node, far.reference.0)))
                        && *state == State::Active
                },
            );
            (Vec::from_iter(broken.map(|(&own, _)| own)), self.sessions_with_gaps(has_gap))
        });
        sections.into_iter().for_each(|own| self.abort(own, ReleaseCause::NETWORK_CONGESTION));
        sessions.into_iter().for_each(|(user, connection)| {
            self.abort_for(user, connection, ReleaseCause::NETWORK_CONGESTION)
        });
        self.watch_gaps();
    }

    /// Acts on T(ias) or T(iar), if either has expired, and sets the section's timer for the next.
    pub(super) fn control_inactivity(&mut self, own: Reference) {
        let (now, timers) = (self.now, self.shared.topology.sccp.timers);
        let Some(section) = self.section(own).filter(|section| section.state == State::Active)
        else {
            return;
        };
        let (mut quiet, silent) = (section.last_sent + timers.ias, section.last_heard + timers.iar);
        if now >= silent {
            return self.abort(own, ReleaseCause::INACTIVITY);
        }
        if now >= quiet {
            if !self.send_or_abort(
                own,
                Connection { kind: Kind::InactivityTest, value: CLASS, ..Connection::default() },
            ) {
                return;
            }
            quiet = now + timers.ias;
        }
        self.timers.set(Timer::Section(own), quiet.min(silent));
    }
}
