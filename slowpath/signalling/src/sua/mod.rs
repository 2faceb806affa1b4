//! SUA, as an SGP (RFC 3868): an application server is the user of a local subsystem.
//!
//! Its ASPs and their states are [`M3ua`]'s. This part converts primitives to messages, and back.

mod application;
mod management;
mod messages;
mod sessions;

use std::collections::BTreeMap;

use sigrelay_tables::{Flow, Host, LinkId, LinksetId, Subsystem, Topology};
use sigrelay_wire::m3ua::{self, ErrorCode, Kind};
use sigrelay_wire::mtp3::Affected;
use sigrelay_wire::sccp::Ssn;
use sigrelay_wire::sua::{Message, tag};

use application::Application;

use crate::context::Context;
use crate::m3ua::{M3ua, Refusal};
use crate::sccp::{ConnectionId, Indication, Sccp, SubsystemId};

/// T(ias) or T(iar) of a server's connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timer(LinksetId, ConnectionId);

/// Whether this part takes a management message that has come on an SUA link. An audit of a whole
/// point is as in M3UA.
pub(crate) fn is_for_subsystems(message: &m3ua::Message<'_>) -> bool {
    matches!(message.kind, Kind::Duna | Kind::Dava | Kind::Drst | Kind::Scon | Kind::Dupu)
        || message.kind == Kind::Daud && message.number(tag::SSN).is_some()
}

pub(crate) struct Sua {
    applications: BTreeMap<LinksetId, Application>,
}

impl Sua {
    pub(crate) fn new(topology: &Topology, random: u32) -> Self {
        let new = |(at, subsystem): (usize, &Subsystem)| {
            let Host::Server(linkset) = subsystem.host else { return None };
            Some((linkset, Application::new(linkset, SubsystemId(at), random)))
        };
        Self { applications: topology.sccp.subsystems.iter().enumerate().filter_map(new).collect() }
    }

    /// Takes a connectionless or connection-oriented message. [`Sua::end_message`] must follow.
    pub(crate) fn on_message(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        (link, id): (LinkId, LinksetId),
        bytes: &[u8],
    ) {
        match (Message::parse(bytes), self.applications.get_mut(&id)) {
            (Ok(message), Some(application)) => {
                application.on_message(cx, m3ua, sccp, link, message)
            }
            (Ok(_), None) => {}
            (Err(code), _) => m3ua.refuse(cx, link, code.into(), bytes),
        }
    }

    /// Until this, a datagram that is returned goes to the ASP whose message it was.
    pub(crate) fn end_message(&mut self, id: LinksetId) {
        self.applications.get_mut(&id).into_iter().for_each(Application::end_message);
    }

    /// The network management that an ASP may send (RFC 3868 3.4 and 4.5.3).
    pub(crate) fn on_management(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        link: LinkId,
        message: &m3ua::Message<'_>,
    ) -> Result<(), Refusal> {
        let ssn = message
            .number(tag::SSN)
            .filter(|_| m3ua.is_up(link))
            .ok_or(ErrorCode::UnexpectedMessage)?;
        let [Affected { point_code, mask: 0 }] = Vec::from_iter(message.affected())[..] else {
            return Err(ErrorCode::InvalidParameterValue.into());
        };
        let (ssn, mut is_taken) = (Ssn(ssn as u8), false);
        for (id, member) in m3ua.servers().named(&cx.topology, link, message)? {
            let Some(application) = self.applications.get_mut(&id) else { continue };
            if message.kind == Kind::Daud {
                management::answer_audit(cx, m3ua, sccp, (link, id), point_code, ssn);
                is_taken = true;
            } else if m3ua.servers()[id].active().contains(member) {
                is_taken |= application.on_management(cx, m3ua, sccp, message, (point_code, ssn));
            }
        }
        if is_taken { Ok(()) } else { Err(ErrorCode::UnexpectedMessage.into()) }
    }

    pub(crate) fn on_indication(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        id: LinksetId,
        indication: Indication,
    ) {
        if let Some(application) = self.applications.get_mut(&id) {
            application.tell(cx, m3ua, sccp, indication);
        }
    }

    pub(crate) fn on_server(
        &mut self,
        cx: &mut Context,
        m3ua: &mut M3ua,
        sccp: &mut Sccp,
        id: LinksetId,
    ) {
        if let Some(application) = self.applications.get_mut(&id) {
            application.review(cx, m3ua, sccp);
        }
    }

    /// The connections that have lost data between this node and an ASP.
    pub(crate) fn with_gaps(
        &self,
        topology: &Topology,
        has_gap: &mut dyn FnMut(Flow) -> bool,
    ) -> Vec<(SubsystemId, ConnectionId)> {
        self.applications
            .iter()
            .flat_map(|(&id, own)| own.sessions.with_gaps(&topology[id].links, has_gap))
            .collect()
    }

    pub(crate) fn expire(
        &mut self,
        cx: &mut Context,
        m3ua: &M3ua,
        sccp: &mut Sccp,
        Timer(id, connection): Timer,
    ) {
        if let Some(application) = self.applications.get_mut(&id) {
            application.sessions.control(cx, m3ua, sccp, connection);
        }
    }
}
