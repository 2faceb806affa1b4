//! What an operator can ask of a running node, and what it answers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LinkDetail, PathRow, Verification};

/// What can be done to a link. Only the first two apply to M3UA and SUA.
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
    /// One link in full, by its name.
    Describe(String),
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
    /// Its last fault, in any layer. It stays when the link is back.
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
    /// The OPCs and the linksets that it is for, if it is a route by origin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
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
    Link(Box<LinkDetail>),
    Paths(Vec<PathRow>),
    Routes(Vec<RouteRow>),
    Subsystems(Vec<SubsystemRow>),
    Mrvt(Verification),
}

/// The error is a sentence for the operator.
pub type Answer = Result<Reply, String>;
