//! Why a link is not in service, and all that is known of one link.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_counters::Reason;
use sigrelay_tables::{Link, LinkId, LinksetId, Role};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Label, Si};

use crate::changes::Subject;
use crate::context::Context;
use crate::journal::is_in_service;
use crate::states::States;
use crate::{LinkRow, PathRow};

/// One link in full.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LinkDetail {
    #[serde(flatten)]
    pub row: LinkRow,
    /// Why it is not in service now.
    pub cause: Option<String>,
    /// Ours, in M3UA and SUA: `sgp`, `asp` or `ipsp`.
    pub role: Option<String>,
    /// M2PA's signalling link code.
    pub slc: Option<u8>,
    /// `sctp` or `tcp`.
    pub transport: String,
    /// Whether this end is the client.
    pub connect: bool,
    pub local: Vec<String>,
    pub remote: Vec<String>,
    /// How long its association has been up.
    pub uptime_seconds: Option<u64>,
    pub paths: Vec<PathRow>,
    pub memberships: Vec<LinkMembership>,
    /// The oldest first.
    pub events: Vec<LinkEvent>,
}

/// A link in one of its linksets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LinkMembership {
    pub linkset: String,
    /// The linkset's: `up`, `pending` or `down`.
    pub state: String,
    /// In M3UA and SUA: `down`, `inactive` or `active`.
    pub asp_state: Option<String>,
    pub routing_context: Option<u32>,
    pub network: String,
    pub network_indicator: u8,
    pub local_point_code: String,
    pub adjacent: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LinkEvent {
    /// How long ago it last happened, in seconds.
    pub age: u64,
    pub text: String,
    /// How often it has happened in a row.
    pub count: u64,
}

pub(crate) fn on_wrong_network(cx: &mut Context, (link, from): (LinkId, LinksetId), label: &Label) {
    let (name, expected) = (cx.network_of(from).name.clone(), cx.network_of(from).indicator);
    cx.blame(
        link,
        format_args!(
            "the peer's MSUs have network indicator {}, and network {name} has {expected}",
            label.ni
        ),
    );
}

pub(crate) fn on_unreachable(
    cx: &mut Context,
    (link, from): (LinkId, LinksetId),
    label: &Label,
    reason: Reason,
) {
    let (linkset, variant) = (&cx.topology[from], cx.network_of(from).variant);
    let [opc, dpc, own] = [label.opc, label.dpc, linkset.local].map(|code| variant.show(code));
    if matches!(label.si, Si::TEST | Si::SPECIAL_TEST) {
        cx.blame(
            link,
            format_args!("the neighbour's link test is for point code {dpc}, and ours is {own}"),
        );
    } else if reason == Reason::NoRoute {
        cx.blame(link, format_args!("no route leads to {dpc}, for the peer's MSU from {opc}; our own point code is {own}"));
    } else {
        cx.note(link, format_args!("dropped an MSU from {opc} to {dpc}: {}", reason.name()));
    }
}

/// The local and the remote addresses, with their ports where those are known.
fn ends(link: &Link) -> [Vec<String>; 2] {
    let shown = |addresses: &[IpAddr], port: u16| {
        let one = |&address: &IpAddr| {
            if port == 0 { address.to_string() } else { SocketAddr::new(address, port).to_string() }
        };
        addresses.iter().map(one).collect()
    };
    match (link.tcp, &link.sctp) {
        (Some(tcp), _) => [tcp.local, tcp.remote].map(|end| shown(&[end.ip()], end.port())),
        (None, sctp) => [
            shown(&sctp.local, sctp.local_port),
            shown(&sctp.remote, sctp.remote_port.unwrap_or(0)),
        ],
    }
}

/// The latest error of any layer, with when it was seen. The end of an association does not hide the
/// fault that has kept its link out of service.
pub(crate) fn last_error(states: &States<'_>, id: LinkId) -> Option<(Time, String)> {
    let (journal, transport) = (&states.cx.journal, states.transports.last_error(id));
    match (journal.standing_fault(id), transport) {
        (Some((then, fault)), Some((at, error))) if at >= *then => {
            Some((at, format!("{error}; before that, {fault}")))
        }
        (_, transport) => {
            journal.last_fault(id).cloned().into_iter().chain(transport).max_by_key(|&(at, _)| at)
        }
    }
}

/// What keeps a link in this state out of service. A standby has no cause.
pub(crate) fn cause(states: &States<'_>, id: LinkId, state: &str) -> Option<String> {
    let (link, fault) = (&states.cx.topology[id], states.cx.journal.standing_fault(id));
    let waiting = || {
        let [local, remote] = ends(link).map(|ends| ends.join(" and "));
        match link.connect {
            true => format!("we are connecting from {local} to {remote}"),
            false => format!(
                "we listen on {local} for {remote}, and nothing has come; check where the peer connects to, and that it is the client"
            ),
        }
    };
    match state {
        _ if is_in_service(state) => None,
        "deactivated" | "inhibited" | "blocked" => None,
        "down" => Some(last_error(states, id).map_or_else(waiting, |(_, text)| {
            let [local, remote] = ends(link).map(|ends| ends.join(" and "));
            format!("{text} (configured: local {local}, remote {remote})")
        })),
        "connected" if fault.is_none() && link.protocol.role() == Some(Role::Sgp) => {
            Some("the peer has not sent ASP Up; if it waits for ours, set role = \"asp\"".into())
        }
        _ => fault.map(|(_, text)| text.clone()),
    }
}

pub(crate) fn detail(states: &States<'_>, id: LinkId) -> LinkDetail {
    let (cx, link, row) = (states.cx, &states.cx.topology[id], states.link_row(id));
    let membership = |seat @ &(id_of_set, _): &(LinksetId, usize)| {
        let (linkset, network) = (&cx.topology[id_of_set], cx.network_of(id_of_set));
        let asp_state = match states.m3ua.servers().is_active(seat) {
            true => "active",
            false if states.m3ua.is_up(id) => "inactive",
            false => "down",
        };
        LinkMembership {
            linkset: linkset.name.clone(),
            state: states.of(Subject::Linkset(id_of_set)).unwrap_or("down").into(),
            asp_state: link.protocol.role().map(|_| asp_state.into()),
            routing_context: linkset.routing_context,
            network: network.name.clone(),
            network_indicator: network.indicator,
            local_point_code: network.variant.show(linkset.local).to_string(),
            adjacent: network.variant.show(linkset.adjacent).to_string(),
        }
    };
    let role = |role| match role {
        Role::Sgp => "sgp",
        Role::Asp => "asp",
        Role::Ipsp(_) => "ipsp",
    };
    let ([local, remote], age) = (ends(link), |at: Time| (cx.now - at).as_secs());
    LinkDetail {
        cause: cause(states, id, &row.state),
        row,
        role: link.protocol.role().map(|one| role(one).into()),
        slc: link.protocol.level2().map(|level2| level2.slc),
        transport: if link.tcp.is_some() { "tcp" } else { "sctp" }.into(),
        connect: link.connect,
        local,
        remote,
        uptime_seconds: states.transports.up_since(id).map(age),
        paths: states.transports.paths_of(id, link),
        memberships: link.linksets.iter().map(membership).collect(),
        events: cx
            .journal
            .entries(id)
            .map(|one| LinkEvent { age: age(one.at), text: one.text.clone(), count: one.count })
            .collect(),
    }
}
