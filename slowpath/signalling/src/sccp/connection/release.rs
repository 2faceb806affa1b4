//! Connection release (Q.714 3.3).

use sigrelay_counters::Reason;
use sigrelay_pipeline::Origin;
use sigrelay_time::Time;
use sigrelay_wire::sccp::{Connection, Kind, Party, Reference, ReleaseCause};

use super::{Owner, Section, State};
use crate::Signalling;
use crate::sccp::{ConnectionId, Ending, Indication, SubsystemId};
use crate::timers::Timer;

/// The message that has ended a section.
type Last<'m> = Option<(&'m Origin<'m>, &'m Connection<'m>)>;

impl Signalling {
    pub(super) fn section_of(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
    ) -> Option<(Reference, State)> {
        let own = *self.sccp.connections.of_users.get(&(user, connection))?;
        Some((own, self.section(own)?.state))
    }

    fn disown(&mut self, own: Reference) -> Option<Owner> {
        let owner = self.section(own)?.owner.take();
        if let Some(Owner::User(user, connection)) = owner {
            self.sccp.connections.of_users.remove(&(user, connection));
        }
        owner
    }

    pub(super) fn free(&mut self, own: Reference) -> Option<Section> {
        self.disown(own);
        self.timers.stop(Timer::Section(own));
        let connections = &mut self.sccp.connections;
        connections.references.freeze(own, self.now + self.shared.topology.sccp.timers.freeze);
        connections
            .sections
            .remove(&own)
            .inspect(|section| connections.partial_octets -= section.partial.len())
    }

    pub(super) fn tell_owner_of_end(&mut self, own: Reference, cause: Ending, last: Last<'_>) {
        let owner = self.disown(own);
        let responding = last.and_then(|(origin, message)| self.responding(origin, message, owner));
        let data = last.map_or(&[][..], |(_, message)| message.data);
        match owner {
            Some(Owner::Coupled(other)) => self.end(other, cause, responding.as_ref(), data),
            Some(Owner::User(user, connection)) => {
                self.indicate(
                    user,
                    Indication::Disconnect { connection, cause, responding, data: data.to_vec() },
                );
            }
            None => {}
        }
    }

    /// The section is over, and only its owner has to be told.
    pub(super) fn drop_section(&mut self, own: Reference, cause: Ending, last: Last<'_>) {
        self.tell_owner_of_end(own, cause, last);
        self.free(own);
    }

    /// Its owner ends it, by whatever its state calls for.
    pub(super) fn end(
        &mut self,
        own: Reference,
        cause: Ending,
        responding: Option<&Party>,
        data: &[u8],
    ) {
        self.disown(own);
        let Some(section) = self.section(own) else { return };
        let (network, state, fits) =
            (section.far.network, section.state, data.len() <= Connection::LONGEST_OPTIONAL_DATA);
        let message = Connection { data: if fits { data } else { &[] }, ..Connection::default() };
        match state {
            State::Incoming => {
                let mut title = Vec::new();
                let called = responding.map(|party| party.view(self.variant(network), &mut title));
                let _ = self.send_on(
                    own,
                    Connection { kind: Kind::Refused, value: cause.refusal().0, called, ..message },
                );
                self.free(own);
            }
            // Q.714 3.1.4.2: nothing can be sent before the answer.
            State::Outgoing(_) => section.state = State::Outgoing(Some(cause.release())),
            State::Active => {
                if !fits {
                    self.send_nsdu(own, data);
                }
                self.section(own)
                    .into_iter()
                    .for_each(|section| section.state = State::Releasing(cause.release(), None));
                let _ = self.send_on(
                    own,
                    Connection { kind: Kind::Released, value: cause.release().0, ..message },
                );
                self.start(Timer::Section(own), self.shared.topology.sccp.timers.rel);
            }
            State::Releasing(..) => {}
        }
    }

    /// This SCCP releases the connection, in both directions.
    pub(super) fn abort(&mut self, own: Reference, cause: ReleaseCause) {
        self.tell_owner_of_end(own, Ending::Released(cause), None);
        self.end(own, Ending::Released(cause), None, &[]);
    }

    /// Q.714 2.3.2, item 2. Returns whether it was sent.
    pub(super) fn send_or_abort(&mut self, own: Reference, message: Connection<'_>) -> bool {
        let cause = match self.send_on(own, message) {
            Ok(()) => return true,
            Err(Reason::SccpUnavailable) => ReleaseCause::SCCP_FAILURE,
            Err(Reason::NoRoute | Reason::Unavailable) => ReleaseCause::MTP_FAILURE,
            Err(_) => ReleaseCause::UNQUALIFIED,
        };
        self.abort(own, cause);
        false
    }

    /// Q.714 3.3.3.2.
    pub(super) fn repeat_release(
        &mut self,
        own: Reference,
        cause: ReleaseCause,
        until: Option<Time>,
    ) {
        let timers = self.shared.topology.sccp.timers;
        let until = until.unwrap_or(self.now + timers.int);
        if self.now >= until {
            if let Some(Section { far, .. }) =
                self.free(own).filter(|_| self.complaints.allows(self.now))
            {
                tracing::warn!(
                    "{} does not answer the release of a connection",
                    self.variant(far.network).show(far.node)
                );
            }
            return;
        }
        self.section(own)
            .into_iter()
            .for_each(|section| section.state = State::Releasing(cause, Some(until)));
        let _ = self.send_on(
            own,
            Connection { kind: Kind::Released, value: cause.0, ..Connection::default() },
        );
        self.timers.set(Timer::Section(own), until.min(self.now + timers.repeat_rel));
    }

    /// One that has just been released by the other side is no fault.
    pub(in crate::sccp) fn disconnect(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
        cause: Ending,
        data: &[u8],
    ) {
        if let Some((own, _)) = self.section_of(user, connection) {
            self.end(own, cause, None, data);
        }
    }

    pub(in crate::sccp) fn abort_for(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
        cause: ReleaseCause,
    ) {
        if let Some((own, _)) = self.section_of(user, connection) {
            self.abort(own, cause);
        }
    }

    pub(in crate::sccp) fn release_all_of(&mut self, user: SubsystemId, cause: ReleaseCause) {
        let all = self
            .sccp
            .connections
            .of_users
            .range((user, ConnectionId(0))..=(user, ConnectionId(u32::MAX)));
        for own in Vec::from_iter(all.map(|(_, &own)| own)) {
            self.abort(own, cause);
        }
    }
}
