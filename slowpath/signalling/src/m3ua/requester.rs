//! Our own ASPs, one on each link where we are an ASP or an IPSP, and what their states mean for
//! the linksets.

use sigrelay_tables::{Exchange, Link, LinkId, Role, Topology};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::Builder;

use super::asp::{Asp, Membership, Standing};
use super::outbox::Outbox;
use super::server::{Cause, Seat, Servers};
use super::{Timer, reports, terms};
use crate::context::Context;

fn asp_of(topology: &Topology, link: &Link) -> Option<Asp> {
    let settings = link.protocol.adaptation().filter(|settings| settings.role != Role::Sgp)?;
    let membership = |&(linkset, _): &Seat| {
        let linkset = &topology[linkset];
        Membership {
            routing_context: linkset.peer_routing_context.or(linkset.routing_context),
            mode: linkset.mode,
            register: settings.registration.then_some((linkset.local, linkset.appearance)),
        }
    };
    Some(Asp::new(settings.asp_identifier, link.linksets.iter().map(membership)))
}

#[derive(Default)]
pub(super) struct Requester {
    asps: Vec<Option<Asp>>,
}

impl Requester {
    pub(super) fn adopt(&mut self, topology: &Topology) {
        let joining = &topology.links[self.asps.len()..];
        self.asps.extend(joining.iter().map(|link| asp_of(topology, link)));
    }

    /// Lets our ASP on this link act, sends what it says, and follows its changes of state. Returns
    /// whether it is up, if that has changed.
    pub(super) fn drive(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &mut Servers,
        link: LinkId,
        act: impl FnOnce(&mut Asp, Time, &mut Vec<Builder>),
    ) -> Option<bool> {
        let (asp, topology) = (self.asps[link.index()].as_mut()?, cx.topology.clone());
        let (before, was_up, mut messages) =
            (Vec::from_iter(asp.standings()), asp.is_up(), Vec::new());
        act(asp, cx.now, &mut messages);
        cx.timers.set(Timer::Ack(link), asp.deadline());
        if let Some(status) = asp.take_refusal() {
            let own = topology[link]
                .linksets
                .iter()
                .map(|&(id, _)| cx.network_of(id).variant.show(topology[id].local));
            let own = terms::listed(own);
            cx.blame(
                link,
                format_args!("the peer refuses to register our point code {own}: status {status}"),
            );
        }
        messages.into_iter().for_each(|message| out.send(cx, link, message));

        let changes = topology[link].linksets.iter().zip(before.into_iter().zip(asp.standings()));
        for (&(linkset, member), (_, (standing, context))) in changes.filter(|(_, (a, b))| a != b) {
            let server = &mut servers[linkset];
            if topology[link].protocol.exchanges_twice() {
                // What we send depends on the peer's own requests.
                server.receiving.set(member, standing.takes_data());
                servers.review(cx, out, linkset, None);
                continue;
            }
            server.present.set(member, asp.is_up() && !asp.is_leaving());
            server.active.set(member, standing == Standing::Active);
            server.accepting.set(member, standing.takes_data());
            server.contexts[member] = context;
            servers.review(cx, out, linkset, asp.is_leaving().then_some(Cause::Deactivated));
            if standing == Standing::Active && topology[link].protocol.role() == Some(Role::Asp) {
                reports::audit(cx, out, servers, link, true);
            }
        }
        (asp.is_up() != was_up).then_some(asp.is_up())
    }

    pub(super) fn unanswered(&self, link: LinkId) -> Option<&'static str> {
        self.asps[link.index()].as_ref()?.unanswered()
    }

    /// Whether our ASP has no request out and is down, or there is none.
    pub(super) fn has_left(&self, link: LinkId) -> bool {
        self.asps[link.index()].as_ref().is_none_or(Asp::has_left)
    }

    /// RFC 4666 4.3: in a single exchange, one that either end begins counts for both.
    pub(super) fn follow(
        &mut self,
        topology: &Topology,
        servers: &Servers,
        link: LinkId,
        is_up: bool,
    ) {
        if let (Some(asp), Some(Role::Ipsp(Exchange::Single))) =
            (&mut self.asps[link.index()], topology[link].protocol.role())
        {
            let state = |seat @ &(linkset, member): &Seat| {
                (servers.is_active(seat), servers[linkset].contexts[member])
            };
            asp.follow(is_up, topology[link].linksets.iter().map(state));
        }
    }
}
