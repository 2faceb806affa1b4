//! What an operator can ask of a running node, and what it answers.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_m2pa::Condition;
use sigrelay_tables::{Destination, Hop, Host, LinkId, NetworkId, Service};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{PointCode, Reach};
use sigrelay_wire::sccp::Ssn;

use crate::destinations::in_use;
use crate::{PathRow, Signalling, Verification};

/// What can be done to an M2PA link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Activate,
    Deactivate,
    /// Deactivates it as a fault in its terminal would: with its sequence numbers lost.
    Fail,
    Inhibit,
    Uninhibit,
    /// Begins a local processor outage.
    Block,
    Unblock,
    /// Declares receive congestion.
    Busy,
    Unbusy,
    /// Has it ask for the emergency proving period.
    Emergency,
    NoEmergency,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    Links,
    Paths,
    Routes,
    Subsystems,
    /// Restarts SCCP, as after a failure.
    RestartSccp,
    Link {
        name: String,
        action: Action,
    },
    /// The routing verification test.
    Mrvt {
        network: Option<String>,
        destination: String,
        threshold: u8,
        direct: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LinkRow {
    pub name: String,
    pub protocol: String,
    pub linksets: Vec<String>,
    pub state: String,
    /// Why its association last ended or could not be opened. It stays when the link is back.
    #[serde(default)]
    pub last_error: Option<String>,
    /// How long ago that was, in seconds.
    #[serde(default)]
    pub last_error_age: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RouteRow {
    pub network: String,
    pub destination: String,
    pub via: String,
    pub priority: u8,
    pub state: String,
    pub in_use: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SubsystemRow {
    pub network: String,
    pub point_code: String,
    pub ssn: u8,
    pub state: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    Done,
    Links(Vec<LinkRow>),
    Paths(Vec<PathRow>),
    Routes(Vec<RouteRow>),
    Subsystems(Vec<SubsystemRow>),
    Mrvt(Verification),
}

/// The error is a sentence for the operator.
pub type Answer = Result<Reply, String>;

impl Signalling {
    /// The order is [answered](Signalling::answers) under `ticket`, at once or when it is settled.
    pub fn operate(&mut self, now: Time, ticket: u64, order: &Order) {
        self.now = now;
        let shared = self.shared.clone();
        let topology = &shared.topology;
        let answer = match order {
            Order::Links => {
                Ok(Reply::Links(topology.each_link().map(|(id, _)| self.link_row(id)).collect()))
            }
            Order::Paths => Ok(Reply::Paths(self.transports.path_rows(topology))),
            Order::Routes => Ok(Reply::Routes(
                self.destinations
                    .routes
                    .destinations()
                    .iter()
                    .flat_map(|to| self.route_rows(to))
                    .collect(),
            )),
            Order::Subsystems => Ok(Reply::Subsystems(self.subsystem_rows())),
            Order::RestartSccp => {
                self.restart_sccp();
                self.settle_sccp();
                Ok(Reply::Done)
            }
            Order::Link { name, action } => {
                match topology.each_link().find(|(_, link)| link.name == *name) {
                    Some((id, _)) if self.peers[id.index()].is_closing => {
                        Err(format!("link {name} is being taken out"))
                    }
                    Some((id, link)) if link.m2pa.is_some() => {
                        tracing::info!("link {name}: an operator orders {action:?}");
                        return self.act_on_link(ticket, id, *action);
                    }
                    Some(_) => Err(format!("link {name} is not an M2PA link")),
                    None => Err(format!("no link is called {name:?}")),
                }
            }
            Order::Mrvt { network, destination, threshold, direct } => {
                match self.begin_verification(
                    ticket,
                    network.as_deref(),
                    destination,
                    *threshold,
                    *direct,
                ) {
                    Ok(()) => return,
                    Err(why) => Err(why),
                }
            }
        };
        self.answer(ticket, answer);
    }

    pub fn answers(&mut self) -> impl Iterator<Item = (u64, Answer)> {
        self.answers.drain(..)
    }

    pub(crate) fn answer(&mut self, ticket: u64, answer: Answer) {
        self.answers.push((ticket, answer));
    }

    pub(crate) fn link_state(&self, id: LinkId) -> &'static str {
        let (topology, peer, own) =
            (&self.shared.topology, &self.peers[id.index()], &self.mtp.links[id.index()]);
        let link = &topology[id];
        let active = link
            .linksets
            .iter()
            .any(|&(linkset, member)| self.servers[linkset.index()].active.contains(member));
        match own.condition {
            _ if own.deactivated => "deactivated",
            _ if !peer.connected => "down",
            _ if link.m2pa.is_none() => {
                [["connected", "inactive"][usize::from(peer.up)], "active"][usize::from(active)]
            }
            Condition::OutOfService(_) => "out-of-service",
            Condition::Aligning => "aligning",
            Condition::Blocked => "blocked",
            Condition::InService if !own.tested => "testing",
            Condition::InService if !own.is_available() => "inhibited",
            Condition::InService => "available",
        }
    }

    fn link_row(&self, id: LinkId) -> LinkRow {
        let (topology, link) = (&self.shared.topology, &self.shared.topology[id]);
        let (at, last_error) = self.transports.last_error(id).unzip();
        LinkRow {
            last_error,
            last_error_age: at.map(|at| (self.now - at).as_secs()),
            name: link.name.clone(),
            protocol: link.protocol().into(),
            linksets: link
                .linksets
                .iter()
                .map(|&(linkset, _)| topology[linkset].name.clone())
                .collect(),
            state: self.link_state(id).into(),
        }
    }

    /// Those that are configured, and any other that is prohibited.
    fn subsystem_rows(&self) -> Vec<SubsystemRow> {
        let topology = &self.shared.topology;
        let listed = topology.sccp.subsystems.iter().map(|one| match one.host {
            Host::Remote(code) => (one.network, code, one.ssn),
            _ => (one.network, topology[one.network].point_code, one.ssn),
        });
        let row = |(id, code, ssn): (NetworkId, PointCode, Ssn)| SubsystemRow {
            network: topology[id].name.clone(),
            point_code: topology[id].variant.show(code).to_string(),
            ssn: ssn.0,
            state: match self.reach((id, code.into())) {
                Reach::Prohibited => "inaccessible",
                _ if self.is_prohibited(id, code, ssn) => "prohibited",
                _ => "allowed",
            }
            .into(),
        };
        BTreeSet::from_iter(listed.chain(self.sccp.states.prohibited()))
            .into_iter()
            .map(row)
            .collect()
    }

    fn route_rows(&self, to: &Destination) -> Vec<RouteRow> {
        let (topology, network) = (&self.shared.topology, &self.shared.topology[to.network]);
        // An alias has the routes of its point.
        let real = to
            .real
            .and_then(|(network, code)| self.destinations.routes.destination(network, code))
            .unwrap_or(to);
        let used: Vec<&Hop> =
            real.sets().flat_map(|hops| in_use(hops, |hop| self.handicap(hop))).collect();
        let row = |hop: &Hop| RouteRow {
            network: network.name.clone(),
            destination: network.variant.show(to.codes).to_string(),
            via: topology[hop.linkset].name.clone(),
            priority: hop.priority,
            state: match (self.service(hop.linkset), hop.reach()) {
                (Service::Down, _) => "down",
                (_, Reach::Prohibited) => "prohibited",
                (Service::Pending, _) => "pending",
                (_, Reach::Restricted) => "restricted",
                (_, Reach::Allowed) => "allowed",
            }
            .into(),
            in_use: used.iter().any(|one| one.linkset == hop.linkset),
        };
        let mut seen = BTreeSet::new();
        real.hops().filter(|hop| seen.insert(hop.linkset)).map(row).collect()
    }
}
