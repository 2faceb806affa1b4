//! The connection sections that exist, and whose each is.

use std::collections::{BTreeMap, BTreeSet};

use sigrelay_wire::sccp::{Reference, RefusalCause};

use super::references::References;
use super::{Far, Owner, Section, State};
use crate::context::Context;
use crate::sccp::{ConnectionId, SubsystemId, Timer};

pub(in crate::sccp) struct Sections {
    pub(super) all: BTreeMap<Reference, Section>,
    pub(super) of_users: BTreeMap<(SubsystemId, ConnectionId), Reference>,
    pub(super) references: References,
    /// Those that were in use before a restart, during T(guard).
    pub(super) guarded: BTreeSet<Reference>,
    pub(super) last_incoming: u32,
    /// The sum of every section's `partial`.
    pub(super) partial_octets: usize,
}

impl Sections {
    pub(in crate::sccp) fn new(random: u32) -> Self {
        Self {
            all: BTreeMap::new(),
            of_users: BTreeMap::new(),
            references: References::new(random),
            guarded: BTreeSet::new(),
            last_incoming: random.rotate_left(22),
            partial_octets: 0,
        }
    }

    /// T(guard) has expired.
    pub(in crate::sccp) fn end_guard(&mut self) {
        self.guarded.clear();
    }

    pub(super) fn section(&mut self, own: Reference) -> Option<&mut Section> {
        self.all.get_mut(&own)
    }

    pub(super) fn section_of(
        &mut self,
        user: SubsystemId,
        connection: ConnectionId,
    ) -> Option<(Reference, State)> {
        let own = *self.of_users.get(&(user, connection))?;
        Some((own, self.section(own)?.state))
    }

    pub(super) fn disown(&mut self, own: Reference) -> Option<Owner> {
        let owner = self.section(own)?.owner.take();
        if let Some(Owner::User(user, connection)) = owner {
            self.of_users.remove(&(user, connection));
        }
        owner
    }

    pub(super) fn free(&mut self, cx: &mut Context, own: Reference) -> Option<Section> {
        self.disown(own);
        cx.timers.stop(Timer::Section(own));
        self.references.freeze(own, cx.now + cx.topology.sccp.timers.freeze);
        self.all.remove(&own).inspect(|section| self.partial_octets -= section.partial.len())
    }

    pub(super) fn open_section(
        &mut self,
        cx: &mut Context,
        mut far: Far,
        state: State,
        owner: Option<Owner>,
    ) -> Result<Reference, RefusalCause> {
        let limits = &cx.topology.sccp;
        let has_room = self.all.len() < limits.connections;
        let own = has_room.then(|| self.references.take(cx.now, |own| self.all.contains_key(&own)));
        let own = own.flatten().ok_or(RefusalCause::TRANSIENT_RESOURCES)?;
        far.sls = own.0 as u8;
        self.all.insert(
            own,
            Section {
                far,
                state,
                owner,
                last_sent: cx.now,
                last_heard: cx.now,
                partial: Vec::new(),
            },
        );
        if let Some(Owner::User(user, id)) = owner {
            self.of_users.insert((user, id), own);
        }
        cx.start(Timer::Section(own), limits.timers.conn_est);
        Ok(own)
    }
}
