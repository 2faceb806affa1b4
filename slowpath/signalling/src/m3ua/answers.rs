//! What we tell a peer of destinations, in answer to its traffic or its audit.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId, NetworkId, Role};
use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Affected, Label, PointCode, Reach};

use super::congestion::Senders;
use super::outbox::{Outbox, Recipient};
use super::server::Servers;
use super::ssnm::{self, reach_from};
use crate::context::Context;
use crate::destinations::Audience;
use crate::event::{UNEQUIPPED, Unavailable};

/// An answer to traffic is not repeated within this time (RFC 4666 3.4.1).
const QUIET: Duration = Duration::from_secs(1);

/// The most point codes, other than configured destinations, that peers are owed a DAVA for.
const MOST_DENIED: usize = 4096;

#[derive(Default)]
pub(super) struct Answers {
    /// When each link last had a DUNA or DUPU in answer to its traffic.
    when: BTreeMap<(LinkId, NetworkId, u32), Time>,
    last_pruned: Time,
    /// What a peer has been told is unavailable, where no announcement would correct that.
    denied: BTreeSet<(LinkId, LinksetId, Affected)>,
}

impl Answers {
    /// Whether to answer a link's traffic about `subject` now.
    fn is_due(&mut self, cx: &Context, to: Recipient, subject: u32) -> bool {
        let (now, key) = (cx.now, (to.link, cx.topology[to.linkset].network, subject));
        if now - self.last_pruned >= QUIET {
            self.when.retain(|_, &mut when| now - when < QUIET);
            self.last_pruned = now;
        }
        let is_due = self.when.get(&key).is_none_or(|&when| now - when >= QUIET);
        self.when.extend(is_due.then_some((key, now)));
        is_due
    }

    fn state(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        to: Recipient,
        statements: &[(Reach, Affected)],
    ) {
        let (linkset, is_sgp) =
            (&cx.topology[to.linkset], cx.topology[to.link].protocol.role() == Some(Role::Sgp));
        for &(_, codes) in statements
            .iter()
            .filter(|said| said.0 == Reach::Prohibited && (!is_sgp || linkset.accepts_ssnm))
        {
            if self.denied.len() < MOST_DENIED
                || cx.destinations.is_destination((linkset.network, codes))
            {
                self.denied.insert((to.link, to.linkset, codes));
            }
        }
        out.state(cx, to, statements);
    }

    pub(super) fn forget(&mut self, link: LinkId) {
        self.denied.retain(|denied| denied.0 != link);
    }

    /// Announces the changes to the ASPs, and corrects the answers that they have made wrong.
    pub(super) fn tell_changes(&mut self, cx: &mut Context, out: &mut Outbox, servers: &Servers) {
        let changed = cx.destinations.news.take(Audience::Asps);
        if !changed.is_empty() {
            ssnm::tell(cx, out, servers, &changed);
            self.correct(cx, out, servers);
        }
    }

    /// A peer that is not active is told once it is.
    pub(super) fn correct(&mut self, cx: &mut Context, out: &mut Outbox, servers: &Servers) {
        self.denied.retain(|&(link, linkset, codes)| {
            if !servers.takes_data(&cx.topology, link, linkset) {
                return true;
            }
            let (to, reach) = (
                servers.recipient(cx, link, linkset),
                reach_from(cx, linkset, (cx.topology[linkset].network, codes)),
            );
            if reach != Reach::Prohibited {
                out.state(cx, to, &[(reach, codes)]);
            }
            reach == Reach::Prohibited
        });
    }

    /// RFC 4666 3.4.1: DUNA in answer to a message that cannot be routed.
    pub(super) fn on_unreachable(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        servers: &Servers,
        to: Recipient,
        dpc: PointCode,
    ) {
        let place = (cx.topology[to.linkset].network, dpc.into());
        if reach_from(cx, to.linkset, place) == Reach::Prohibited && self.is_due(cx, to, dpc.0) {
            cx.destinations.note_interest(place);
            self.tell_changes(cx, out, servers);
            self.state(cx, out, to, &[(Reach::Prohibited, place.1)]);
        }
    }

    /// RFC 4666 3.4.5: DUPU in answer to a message for a user part that we lack.
    pub(super) fn on_no_user(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        to: Recipient,
        label: &Label,
    ) {
        let is_sgp = cx.topology[to.link].protocol.role() == Some(Role::Sgp);
        if is_sgp && self.is_due(cx, to, u32::from(label.si.0) << 24 | label.dpc.0) {
            let network = cx.topology[to.linkset].network;
            ssnm::send_dupu(
                cx,
                out,
                to,
                Unavailable { network, point: label.dpc, user: label.si, cause: UNEQUIPPED },
            );
        }
    }

    /// RFC 4666 4.5.3. A range is answered with the point codes in it that we have routes to.
    pub(super) fn on_audit(
        &mut self,
        cx: &mut Context,
        out: &mut Outbox,
        senders: &mut Senders,
        to: Recipient,
        affected: &[Affected],
    ) {
        let (network, routes) = (cx.topology[to.linkset].network, cx.destinations.routes().clone());
        let mut named = BTreeSet::from_iter(affected.iter().copied().filter(|one| one.mask == 0));
        for range in Affected::merged(affected) {
            let mut inside = cx.destinations.inside((network, range)).peekable();
            if inside.peek().is_none() || routes.covering(network, range).is_some() {
                named.insert(range);
            }
            named.extend(inside);
        }
        for one in named.iter().filter(|one| one.mask == 0) {
            let level = cx.destinations.congestion_from(cx.now, to.linkset, one.point_code);
            if level > 0 && cx.affords(to.link, 16) {
                senders.tell(cx, out, to, one.point_code, level);
            }
        }
        let mut answers = Vec::from_iter(
            named.into_iter().map(|codes| (reach_from(cx, to.linkset, (network, codes)), codes)),
        );
        // A masked route goes before what lies inside it.
        let width = |codes: Affected| routes.covering(network, codes).map_or(0, |_| codes.mask);
        answers.sort_by_key(|&(reach, codes)| (std::cmp::Reverse(width(codes)), reach));
        self.state(cx, out, to, &answers);
    }
}
