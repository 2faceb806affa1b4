//! Connection-oriented control for protocol class 2 (Q.714 3), at an end node and at a relay node
//! with coupling. Either has sections, and a section's owner is a user or another section.

mod references;
mod release;
mod setup;
mod transfer;

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_pipeline::{Origin, resolve};
use sigrelay_tables::{Flow, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{
    Address, Connection, ErrorCause, Kind, Reference, RefusalCause, ReleaseCause, Ssn,
};

use references::References;
pub(crate) use transfer::LONGEST_NSDU;

use super::{ConnectionId, Ending, SubsystemId};
use crate::Signalling;
use crate::timers::Timer;

const CLASS: u8 = 2;

/// Q.714 annex A. An incoming release is completed at once, so there is no c5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// c2.
    Incoming,
    /// c3, with the cause if its owner has already ended it.
    Outgoing(Option<ReleaseCause>),
    /// c4.
    Active,
    /// c6, with when T(int) expires, once it runs.
    Releasing(ReleaseCause, Option<Time>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owner {
    User(SubsystemId, ConnectionId),
    Coupled(Reference),
}

/// The far end of a section.
#[derive(Clone, Copy)]
struct Far {
    network: NetworkId,
    node: PointCode,
    /// A routing key may need it.
    ssn: Option<Ssn>,
    reference: Reference,
    sls: u8,
}

struct Section {
    far: Far,
    state: State,
    owner: Option<Owner>,
    last_sent: Time,
    last_heard: Time,
    /// The start of the user's data, while the M-bit is set.
    partial: Vec<u8>,
}

pub(super) struct Connections {
    sections: BTreeMap<Reference, Section>,
    of_users: BTreeMap<(SubsystemId, ConnectionId), Reference>,
    references: References,
    /// Those that were in use before a restart, during T(guard).
    guarded: BTreeSet<Reference>,
    last_incoming: u32,
    /// The sum of every section's `partial`.
    partial_octets: usize,
}

impl Connections {
    pub(super) fn new(random: u32) -> Self {
        Self {
            sections: BTreeMap::new(),
            of_users: BTreeMap::new(),
            references: References::new(random),
            guarded: BTreeSet::new(),
            last_incoming: random.rotate_left(22),
            partial_octets: 0,
        }
    }
}

impl Signalling {
    fn section(&mut self, own: Reference) -> Option<&mut Section> {
        self.sccp.connections.sections.get_mut(&own)
    }

    /// Sends a message that is routed by its label alone.
    fn send_towards(
        &mut self,
        far: Far,
        message: Connection<'_>,
        answers: Option<&Origin<'_>>,
    ) -> Result<(), Reason> {
        let origin =
            answers.copied().unwrap_or_else(|| self.own_origin(far.network, Some(far.sls.into())));
        let (called, bytes) = (
            Address { ssn: far.ssn, ..Address::default() },
            Connection { destination: far.reference, ..message }.to_vec(),
        );
        let sent = self.route_sccp(far.network, |tables, outbox| {
            let choice = match tables.topology[far.network].is_own(far.node) {
                true => None,
                false => resolve(tables, &origin, far.node, (called, None), outbox)?.choice,
            };
            outbox.pass(&origin, far.node, choice, bytes.ok_or(Reason::TooLong)?);
            Ok(())
        });
        sent.inspect_err(|&reason| self.count_unsent(Counter::Dropped(reason)))
    }

    fn send_on(&mut self, own: Reference, message: Connection<'_>) -> Result<(), Reason> {
        let now = self.now;
        let section = self.section(own).ok_or(Reason::Unavailable)?;
        section.last_sent = now;
        let far = section.far;
        self.send_towards(far, Connection { source: own, ..message }, None)
    }

    /// Answers from what a message itself says, and touches no section.
    fn answer_stray(
        &mut self,
        origin: &Origin<'_>,
        message: &Connection<'_>,
        kind: Kind,
        value: u8,
    ) {
        let far = Far {
            network: origin.network,
            node: origin.label.opc,
            ssn: None,
            reference: message.source,
            sls: 0,
        };
        let _ = self.send_towards(
            far,
            Connection { kind, source: message.destination, value, ..Connection::default() },
            Some(origin),
        );
    }

    /// Q.714 table B.2.
    pub(super) fn on_connection_message(&mut self, origin: &Origin<'_>, message: &Connection<'_>) {
        let named = message
            .calling
            .and_then(|calling| calling.point_code)
            .filter(|_| message.kind == Kind::Request);
        // A relay may send a local user's own request back here.
        let source = self.sccp.connections.sections.get(&message.source);
        let named = named.filter(|_| {
            !matches!(
                source,
                Some(Section { state: State::Outgoing(_), owner: Some(Owner::User(..)), .. })
            )
        });
        // The answers to it would come straight back to this node, and could loop for ever.
        if origin.from.is_some()
            && [origin.label.opc]
                .into_iter()
                .chain(named)
                .any(|code| self.shared.topology[origin.network].is_own(code))
        {
            return self.count(Fault::UnexpectedSccp);
        }
        if message.kind == Kind::Request {
            return self.on_connection_request(origin, message);
        }
        let (own, connections) = (message.destination, &self.sccp.connections);
        let section =
            connections.sections.get(&own).filter(|section| section.far.network == origin.network);
        let mismatch = match section {
            None => Some(ErrorCause::UNASSIGNED_REFERENCE),
            Some(Section { state: State::Outgoing(_), .. }) => None,
            Some(_) if matches!(message.kind, Kind::Confirm | Kind::Refused) => None,
            Some(section) if section.far.node != origin.label.opc => {
                Some(ErrorCause::POINT_CODE_MISMATCH)
            }
            Some(section) => (message.kind.has_source() && section.far.reference != message.source)
                .then_some(ErrorCause::INCONSISTENT_REFERENCE),
        };
        let (state, guarded) =
            (section.map(|section| section.state), connections.guarded.contains(&own));
        match (message.kind, mismatch, state) {
            (_, None, Some(state)) => return self.act_in_state(origin, state, message),
            // Both ends have released at once.
            (Kind::Released, _, None) => {
                return self.answer_stray(origin, message, Kind::ReleaseComplete, 0);
            }
            (Kind::Confirm, Some(cause), None) if !guarded => {
                self.answer_stray(origin, message, Kind::Error, cause.0)
            }
            (Kind::Released, Some(cause), _) => {
                self.answer_stray(origin, message, Kind::Error, cause.0)
            }
            (
                Kind::InactivityTest,
                Some(ErrorCause::INCONSISTENT_REFERENCE),
                Some(State::Active),
            ) => {
                self.answer_stray(
                    origin,
                    message,
                    Kind::Released,
                    ReleaseCause::INCONSISTENT_DATA.0,
                );
                self.abort(own, ReleaseCause::INCONSISTENT_DATA);
            }
            _ => {}
        }
        self.count(Fault::UnexpectedSccp);
    }

    /// Q.714 table B.3.
    fn act_in_state(&mut self, origin: &Origin<'_>, state: State, message: &Connection<'_>) {
        let (own, now) = (message.destination, self.now);
        if !matches!(message.kind, Kind::Confirm | Kind::Refused) {
            self.section(own).into_iter().for_each(|section| section.last_heard = now);
        }
        let has_gap = self.shared.gaps.has(Flow::FromNode(origin.label.opc, own.0));
        match (state, message.kind) {
            (State::Outgoing(ended), Kind::Confirm) => self.on_confirm(origin, message, ended),
            (State::Outgoing(_), Kind::Refused) => self.drop_section(
                own,
                Ending::Refused(RefusalCause(message.value)),
                Some((origin, message)),
            ),
            (State::Outgoing(_), _) => {
                self.count(Fault::UnexpectedSccp);
                self.drop_section(own, Ending::Refused(RefusalCause::UNQUALIFIED), None);
            }
            (State::Active, Kind::Data) if has_gap => {
                self.abort(own, ReleaseCause::NETWORK_CONGESTION);
            }
            (State::Active, Kind::Data) => self.on_data(message),
            (State::Active, Kind::InactivityTest) if message.value & 15 == CLASS => {}
            (State::Active, Kind::InactivityTest) => {
                self.abort(own, ReleaseCause::INCONSISTENT_DATA)
            }
            (State::Active, Kind::Released) => {
                let _ = self.send_on(
                    own,
                    Connection { kind: Kind::ReleaseComplete, ..Connection::default() },
                );
                let cause = if has_gap {
                    ReleaseCause::NETWORK_CONGESTION
                } else {
                    ReleaseCause(message.value)
                };
                self.drop_section(own, Ending::Released(cause), Some((origin, message)));
            }
            // Q.714 3.8.6.
            (State::Active, Kind::Error)
                if ErrorCause(message.value) == ErrorCause::SERVICE_CLASS_MISMATCH =>
            {
                self.abort(own, ReleaseCause::REMOTE_PROCEDURE_ERROR);
            }
            (State::Active, Kind::Error)
            | (State::Releasing(..), Kind::Released | Kind::ReleaseComplete | Kind::Error) => {
                self.drop_section(
                    own,
                    Ending::Released(ReleaseCause::REMOTE_PROCEDURE_ERROR),
                    None,
                );
            }
            _ => self.count(Fault::UnexpectedSccp),
        }
    }

    pub(crate) fn on_section_timeout(&mut self, own: Reference) {
        let Some(state) = self.section(own).map(|section| section.state) else { return };
        let late = Ending::Refused(RefusalCause::ESTABLISHMENT_TIMER);
        match state {
            State::Incoming => {
                self.tell_owner_of_end(own, late, None);
                self.end(own, late, None, &[]);
            }
            State::Outgoing(_) => self.drop_section(own, late, None),
            State::Active => self.control_inactivity(own),
            State::Releasing(cause, until) => self.repeat_release(own, cause, until),
        }
    }

    /// Q.714 3.8.2.
    pub(super) fn forget_connections(&mut self) {
        let guard = self.shared.topology.sccp.timers.guard;
        for own in Vec::from_iter(self.sccp.connections.sections.keys().copied()) {
            // Nothing is sent, not even on the section that this is coupled to.
            self.section(own)
                .map(|section| section.owner.take_if(|owner| matches!(owner, Owner::Coupled(_))));
            self.drop_section(own, Ending::Released(ReleaseCause::SCCP_FAILURE), None);
            self.sccp.connections.references.freeze(own, self.now + guard);
            self.sccp.connections.guarded.insert(own);
        }
        self.start(Timer::Guard, guard);
    }

    pub(crate) fn end_guard(&mut self) {
        self.sccp.connections.guarded.clear();
    }
}
