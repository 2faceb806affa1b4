//! SUA, as an SGP (RFC 3868): an application server is the user of a local subsystem.
//!
//! Its ASPs and their states are handled as in M3UA. This module converts primitives to messages,
//! and back.

mod inbound;
mod outbound;
mod sessions;

use std::collections::{BTreeMap, VecDeque};

use sigrelay_pipeline::Command;
use sigrelay_tables::{Host, LinksetId, Members, Service, Topology};
use sigrelay_wire::m3ua::{ErrorCode, Message};
use sigrelay_wire::sccp::ReleaseCause;
use sigrelay_wire::sua::{self, tag};

use crate::Signalling;
use crate::sccp::{ConnectionId, Indication, SubsystemId};
use sessions::Session;

pub(crate) struct Application {
    subsystem: SubsystemId,
    /// Whether an ASP has taken the subsystem out of service.
    withdrawn: bool,
    /// What waits while the server is pending.
    queue: VecDeque<Indication>,
    sessions: BTreeMap<ConnectionId, Session>,
    /// The sum of every session's `partial`.
    partial_octets: usize,
    /// Each ASP's TID label.
    labels: BTreeMap<usize, u32>,
    /// The ASP whose message is being dealt with.
    asking: Option<usize>,
    last_number: u32,
}

pub(crate) fn applications(topology: &Topology, random: u32) -> BTreeMap<LinksetId, Application> {
    let new = |(at, subsystem): (usize, &sigrelay_tables::Subsystem)| {
        let Host::Server(linkset) = subsystem.host else { return None };
        let application = Application {
            subsystem: SubsystemId(at),
            withdrawn: false,
            queue: VecDeque::new(),
            sessions: BTreeMap::new(),
            partial_octets: 0,
            labels: BTreeMap::new(),
            asking: None,
            last_number: random.rotate_left(11),
        };
        Some((linkset, application))
    };
    topology.sccp.subsystems.iter().enumerate().filter_map(new).collect()
}

impl Signalling {
    fn send_to_asp(&mut self, id: LinksetId, member: usize, flow: u32, message: sua::Message) {
        let linkset = &self.shared.topology[id];
        let message =
            sua::Message { routing_context: linkset.routing_context.unwrap_or(0), ..message };
        self.commands.push_back((
            Command::Deliver { link: linkset.links[member], flow: flow as u8 },
            message.to_vec(),
        ));
    }

    /// Follows a change in a server's state, or in its ASPs'.
    pub(crate) fn review_application(&mut self, id: LinksetId) {
        let (service, Members(active)) = (self.service(id), self.servers[id.index()].active);
        let Some(own) = self.applications.get_mut(&id) else { return };
        own.labels.retain(|&member, _| active >> member & 1 != 0);
        own.withdrawn &= service != Service::Down;
        let (user, in_service) = (own.subsystem, service != Service::Down && !own.withdrawn);
        let orphans = own.sessions.iter().filter(|(_, session)| active >> session.member & 1 == 0);
        let orphans = Vec::from_iter(orphans.map(|(&connection, _)| connection));
        let waiting = if service == Service::Pending {
            VecDeque::new()
        } else {
            std::mem::take(&mut own.queue)
        };
        for connection in orphans {
            self.abort_session(id, connection, ReleaseCause::END_USER_FAILURE);
        }
        self.set_own_state(user, in_service);
        waiting.into_iter().for_each(|indication| self.tell_application(user, id, indication));
    }

    /// Checks the TID label of an ASP Active, and keeps it (RFC 3868 4.7.2.1).
    pub(crate) fn take_label(
        &mut self,
        linksets: &[(LinksetId, usize)],
        message: &Message<'_>,
    ) -> Result<(), ErrorCode> {
        let label = message.number(tag::TID_LABEL);
        for (id, member) in linksets {
            let (Some(own), Some(label)) = (self.applications.get(id), label) else { continue };
            let [start, end, ..] = label.to_be_bytes();
            let clashes = |(other, its): (&usize, &u32)| {
                other != member && (*its == label || its >> 16 != label >> 16)
            };
            if start > 31
                || start.checked_sub(end).is_none_or(|more| more > 15)
                || own.labels.iter().any(clashes)
            {
                return Err(ErrorCode::InvalidLabel);
            }
        }
        for (id, member) in linksets {
            let Some(own) = self.applications.get_mut(id) else { continue };
            own.labels.remove(member);
            own.labels.extend(label.map(|label| (*member, label)));
        }
        Ok(())
    }
}
