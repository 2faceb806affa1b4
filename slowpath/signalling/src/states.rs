//! The state of each link, route and subsystem, in the words that an operator sees.

use std::collections::BTreeSet;

use sigrelay_tables::{Destination, Host, LinkId, NetworkId, Protocol, Service};
use sigrelay_wire::mtp3::{PointCode, Reach};
use sigrelay_wire::sccp::Ssn;

use crate::changes::Subject;
use crate::context::Context;
use crate::destinations::in_use;
use crate::m3ua::M3ua;
use crate::mtp::Mtp;
use crate::sccp::Sccp;
use crate::transport::Transports;
use crate::{LinkRow, RouteRow, SubsystemRow, diagnosis};

pub(crate) struct States<'s> {
    pub(crate) cx: &'s Context,
    pub(crate) transports: &'s Transports,
    pub(crate) m3ua: &'s M3ua,
    pub(crate) mtp: &'s Mtp,
    pub(crate) sccp: &'s Sccp,
}

impl States<'_> {
    /// `None` once it is gone.
    pub(crate) fn of(&self, subject: Subject) -> Option<&'static str> {
        let (topology, destinations) = (&self.cx.topology, &self.cx.destinations);
        match subject {
            Subject::Link(id) => {
                (!topology[id].retired && self.is_shown(id)).then(|| self.link(id))
            }
            Subject::Path(id, at) => self.transports.path_state(id, at),
            Subject::Linkset(id) => {
                (!topology[id].retired).then(|| match destinations.service(id) {
                    Service::Up => "up",
                    Service::Pending => "pending",
                    Service::Down => "down",
                })
            }
            // An alias for a range that no one route has is no destination that could be lost.
            Subject::Destination(place) if !destinations.is_routed(place) => None,
            Subject::Destination(place) => {
                destinations.is_destination(place).then(|| match destinations.reach(place) {
                    Reach::Allowed => "accessible",
                    Reach::Restricted => "restricted",
                    Reach::Prohibited => "inaccessible",
                })
            }
            Subject::Subsystem(network, point, ssn) => self
                .sccp
                .subsystems()
                .trouble(network, point)
                .prohibited
                .contains(ssn)
                .then_some("prohibited"),
        }
    }

    /// Of a link's several associations, those are shown that exist, or else the first.
    fn is_shown(&self, id: LinkId) -> bool {
        let (topology, is_connected) =
            (&self.cx.topology, |link| self.transports.is_connected(link));
        is_connected(id)
            || topology[id].ordinal == 0 && !topology.associations_of(id).any(is_connected)
    }

    pub(crate) fn link(&self, id: LinkId) -> &'static str {
        match self.cx.topology[id].protocol {
            _ if self.mtp.is_deactivated(id) || self.m3ua.is_deactivated(id) => "deactivated",
            _ if !self.transports.is_connected(id) => "down",
            Protocol::M2pa(_) => self.mtp.link_state(id),
            Protocol::M3ua(_) | Protocol::Sua(_) => self.m3ua.link_state(&self.cx.topology, id),
        }
    }

    pub(crate) fn link_row(&self, id: LinkId) -> LinkRow {
        let (topology, (at, last_error)) =
            (&self.cx.topology, diagnosis::last_error(self, id).unzip());
        let link = &topology[id];
        LinkRow {
            state: self.link(id).into(),
            last_error,
            last_error_age: at.map(|at| (self.cx.now - at).as_secs()),
            name: link.name.clone(),
            protocol: link.protocol.name().into(),
            linksets: link
                .linksets
                .iter()
                .map(|&(linkset, _)| topology[linkset].name.clone())
                .collect(),
        }
    }

    pub(crate) fn link_rows(&self) -> Vec<LinkRow> {
        let shown = self.cx.topology.each_link().filter(|&(id, _)| self.is_shown(id));
        shown.map(|(id, _)| self.link_row(id)).collect()
    }

    /// Those that are configured, and any other that is prohibited.
    pub(crate) fn subsystem_rows(&self) -> Vec<SubsystemRow> {
        let topology = &self.cx.topology;
        let listed = topology.sccp.subsystems.iter().map(|one| match one.host {
            Host::Remote(code) => (one.network, code, one.ssn),
            _ => (one.network, topology[one.network].point_code, one.ssn),
        });
        let row = |(id, code, ssn): (NetworkId, PointCode, Ssn)| SubsystemRow {
            network: topology[id].name.clone(),
            point_code: topology[id].variant.show(code).to_string(),
            ssn: ssn.0,
            state: match self.cx.destinations.reach((id, code.into())) {
                Reach::Prohibited => "inaccessible",
                _ if self.sccp.subsystems().is_prohibited(self.cx, id, code, ssn) => "prohibited",
                _ => "allowed",
            }
            .into(),
        };
        BTreeSet::from_iter(listed.chain(self.sccp.subsystems().prohibited()))
            .into_iter()
            .map(row)
            .collect()
    }

    pub(crate) fn route_rows(&self, to: &Destination) -> Vec<RouteRow> {
        let (topology, destinations, network) =
            (&self.cx.topology, &self.cx.destinations, &self.cx.topology[to.network]);
        // An alias has the routes of its point.
        let real = destinations.real((to.network, to.codes));
        let mut rows = Vec::<RouteRow>::new();
        for (source, hops) in destinations
            .routes()
            .covering(real.0, real.1)
            .into_iter()
            .flat_map(Destination::sets_by_source)
        {
            let (used, origin) = (
                in_use(hops, |hop| destinations.handicap(hop)),
                source.map(|source| source.describe(topology, real.0)),
            );
            for hop in hops {
                let (via, in_use) = (
                    &topology[hop.linkset].name,
                    used.iter().any(|one| one.linkset == hop.linkset),
                );
                // A route is listed once, however many routing keys it serves.
                if let Some(row) =
                    rows.iter_mut().find(|row| (&row.via, &row.origin) == (via, &origin))
                {
                    row.in_use |= in_use;
                    continue;
                }
                rows.push(RouteRow {
                    network: network.name.clone(),
                    destination: network.variant.show(to.codes).to_string(),
                    via: via.clone(),
                    priority: hop.priority,
                    state: match (destinations.service(hop.linkset), hop.reach()) {
                        (Service::Down, _) => "down",
                        (_, Reach::Prohibited) => "prohibited",
                        (Service::Pending, _) => "pending",
                        (_, Reach::Restricted) => "restricted",
                        (_, Reach::Allowed) => "allowed",
                    }
                    .into(),
                    in_use,
                    origin: origin.clone(),
                });
            }
        }
        rows
    }
}
