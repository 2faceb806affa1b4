//! SSNM: what SGPs tell us of destinations, and what we tell ASPs (RFC 4666 4.5).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId, NetworkId, Role};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Builder, ErrorCode, Kind, Message, tag};
use sigrelay_wire::mtp3::{Affected, Label, PointCode, Reach, Si};

use super::announcements::Statements;
use super::errors::Refusal;
use crate::Signalling;
use crate::destinations::Place;
use crate::mtp::UNEQUIPPED;

/// Point codes in one message, which keeps it within a packet.
pub(super) const AFFECTED: usize = 256;
/// An answer to traffic is not repeated within this time (RFC 4666 3.4.1).
const QUIET: Duration = Duration::from_secs(1);

/// When each link last had a DUNA or DUPU in answer to its traffic.
#[derive(Default)]
pub(crate) struct Answered {
    when: BTreeMap<(LinkId, NetworkId, u32), Time>,
    last_pruned: Time,
}

fn kind_of(reach: Reach) -> Kind {
    match reach {
        Reach::Allowed => Kind::Dava,
        Reach::Restricted => Kind::Drst,
        Reach::Prohibited => Kind::Duna,
    }
}

impl Signalling {
    fn reach_for_asps(&self, place: Place) -> Reach {
        if self.draining { Reach::Prohibited } else { self.reach(place) }
    }

    /// A destination's state as seen from one linkset. A route back through that linkset does not
    /// count.
    fn reach_from(&self, asker: LinksetId, place @ (network, codes): Place) -> Reach {
        let (topology, adjacent) = (&self.shared.topology, self.shared.topology[asker].adjacent);
        let mut usable = self
            .destinations
            .routes
            .hops(network, codes)
            .filter(|hop| self.handicap(hop).is_some());
        let is_near = codes == adjacent.into()
            || self.real(place) != place
            || codes.mask == 0 && topology[network].is_own(codes.point_code);
        if !is_near && usable.all(|hop| topology[hop.linkset].adjacent == adjacent) {
            return Reach::Prohibited;
        }
        self.reach_for_asps(place)
    }

    pub(crate) fn withdraw_destinations(&mut self) {
        let announced = &mut self.destinations.announced;
        for (id, network) in self.shared.topology.each_network() {
            announced.extend(network.own_codes().map(|own| ((id, own.into()), Reach::Allowed)));
        }
        let all = announced.keys().copied().collect();
        self.tell_asps(&all);
    }

    /// Tells an ASP that is active again what can be reached, since it may have missed a DAVA.
    pub(crate) fn remind(&mut self, link: LinkId, linkset: LinksetId) {
        let network = self.shared.topology[linkset].network;
        if self.shared.topology[link].role == Role::Sgp
            && self.affords(link, self.destinations.announced.len())
        {
            let announced = self.destinations.announced.iter();
            let open =
                announced.filter(|&(place, &reach)| place.0 == network && reach == Reach::Allowed);
            let statements = self.in_order(open.map(|(&place, _)| place));
            self.send_beyond(link, linkset, &statements);
        }
    }

    /// The states to announce for some destinations. The widest comes first, since a later message
    /// overrides an earlier one.
    fn in_order(&self, places: impl Iterator<Item = Place>) -> Statements {
        let said =
            places.flat_map(|place| self.statements(place, |part| self.reach_for_asps(part)));
        let mut all: Vec<_> = said.collect();
        all.sort_unstable_by_key(|&(reach, codes)| (std::cmp::Reverse(codes.mask), reach, codes));
        all.dedup();
        all.into()
    }

    /// A linkset is not told of the destinations that lie behind it.
    pub(super) fn send_beyond(
        &mut self,
        link: LinkId,
        linkset: LinksetId,
        statements: &[(Reach, Affected)],
    ) {
        for alike in statements.chunk_by(|a, b| a.0 == b.0) {
            let behind = &self.destinations.via[linkset.index()];
            let beyond = alike.iter().filter(|(_, codes)| behind.binary_search(codes).is_err());
            let words: Vec<u32> = beyond.map(|(_, codes)| codes.word()).collect();
            self.send_affected(link, linkset, kind_of(alike[0].0), &words);
        }
    }

    /// RFC 4666 4.5.1.
    pub(crate) fn tell_asps(&mut self, changed: &BTreeSet<Place>) {
        let mut news = Vec::from_iter(changed.iter().copied());
        news.retain(|&place| {
            let reach = self.reach_for_asps(place);
            let before =
                self.destinations.announced.insert(place, reach).unwrap_or(Reach::Prohibited);
            if (before == Reach::Prohibited) != (reach == Reach::Prohibited) {
                self.on_point_state(place, reach != Reach::Prohibited);
            }
            before != reach
        });
        for places in news.chunk_by(|a, b| a.0 == b.0) {
            let statements = self.in_order(places.iter().copied());
            for (link, linkset) in self.concerned(places[0].0) {
                self.owe(link, linkset, statements.clone());
            }
        }
        self.continue_announcing();
    }

    /// Each active M3UA ASP in a network for which we are the SGP, with its application server.
    pub(crate) fn concerned(&self, network: NetworkId) -> Vec<(LinkId, LinksetId)> {
        let topology = &self.shared.topology;
        let linksets = topology
            .each_linkset()
            .filter(|(_, linkset)| linkset.network == network && !linkset.is_sua);
        let active = linksets.flat_map(|(id, linkset)| {
            self.servers[id.index()].active.iter().map(move |member| (linkset.links[member], id))
        });
        active.filter(|&(link, _)| topology[link].role == Role::Sgp).collect()
    }

    /// The start of a network management message for a link of a linkset.
    pub(crate) fn management(&self, link: LinkId, linkset: LinksetId, kind: Kind) -> Builder {
        let settings = &self.shared.topology[linkset];
        let member = settings.links.iter().position(|&other| other == link);
        let context = member.and_then(|member| self.servers[linkset.index()].contexts[member]);
        Builder::new(kind)
            .numbers(tag::APPEARANCE, settings.appearance)
            .numbers(tag::ROUTING_CONTEXT, context)
    }

    fn send_affected(&mut self, link: LinkId, linkset: LinksetId, kind: Kind, words: &[u32]) {
        for words in words.chunks(AFFECTED) {
            self.send(
                link,
                self.management(link, linkset, kind).numbers(tag::AFFECTED, words.iter().copied()),
            );
        }
    }

    /// Whether to answer a link's traffic about `subject` now.
    fn may_answer(&mut self, link: LinkId, from: LinksetId, subject: u32) -> bool {
        let (now, answered) = (self.now, &mut self.answered);
        if now - answered.last_pruned >= QUIET {
            answered.when.retain(|_, &mut when| now - when < QUIET);
            answered.last_pruned = now;
        }
        let key = (link, self.shared.topology[from].network, subject);
        let quiet = answered.when.get(&key).is_some_and(|&when| now - when < QUIET);
        let answers = !quiet && self.shared.topology[link].role == Role::Sgp;
        if answers {
            answered.when.insert(key, now);
        }
        answers
    }

    /// RFC 4666 3.4.1: DUNA in answer to a message that cannot be routed.
    pub(crate) fn on_unreachable(&mut self, link: LinkId, from: LinksetId, destination: PointCode) {
        let place = (self.shared.topology[from].network, destination.into());
        if self.reach_from(from, place) == Reach::Prohibited
            && self.may_answer(link, from, destination.0)
        {
            self.announce_now();
            self.send_affected(link, from, Kind::Duna, &[destination.0]);
        }
    }

    /// RFC 4666 3.4.5: DUPU in answer to a message for a user part that we lack.
    pub(crate) fn on_no_user(&mut self, link: LinkId, from: LinksetId, label: &Label) {
        if self.may_answer(link, from, u32::from(label.si.0) << 24 | label.dpc.0) {
            self.send_dupu(link, from, label.dpc, label.si, UNEQUIPPED);
        }
    }

    pub(crate) fn send_dupu(
        &mut self,
        link: LinkId,
        to: LinksetId,
        about: PointCode,
        user: Si,
        cause: u8,
    ) {
        let dupu = self.management(link, to, Kind::Dupu).number(tag::AFFECTED, about.0);
        self.send(link, dupu.number(tag::USER_CAUSE, u32::from(cause) << 16 | u32::from(user.0)));
    }

    /// A DUPU is accepted only from a linkset that has a route to the destination.
    fn on_dupu(&mut self, from: LinksetId, about: Affected, user_cause: u32) {
        let (network, user, cause) =
            (self.shared.topology[from].network, Si(user_cause as u8), (user_cause >> 16) as u8);
        if self.destinations.hop((network, about), from).is_none() {
            return;
        }
        if user == Si::SCCP {
            self.on_sccp_unavailable(network, about.point_code, cause);
        }
        for (network, about) in self.names(network, about.point_code) {
            for (link, server) in self.concerned(network) {
                self.send_dupu(link, server, about, user, cause);
            }
            // Only these fit a UPU.
            if !user.is_mtp() && user.0.max(cause) < 16 {
                self.spread_user_unavailable(network, about, user, cause);
            }
        }
    }

    /// RFC 4666 4.5.3: sends DAUD for every destination behind a link, or only for those that are
    /// not allowed.
    pub(crate) fn audit(&mut self, link: LinkId, all: bool) {
        let shared = self.shared.clone();
        for &(id, member) in &shared.topology[link].linksets {
            let linkset = &shared.topology[id];
            let doubtful = |codes: &&Affected| {
                let hop = self.destinations.hop((linkset.network, **codes), id);
                hop.is_some_and(|hop| hop.reach() != Reach::Allowed)
                    || all && **codes != linkset.adjacent.into()
            };
            if self.servers[id.index()].active.contains(member) {
                let words: Vec<u32> = self.destinations.via[id.index()]
                    .iter()
                    .filter(doubtful)
                    .map(|codes| codes.word())
                    .collect();
                self.send_affected(link, id, Kind::Daud, &words);
            }
        }
        let next = self.now + shared.topology[link].audit_interval;
        self.peers[link.index()].next_audit = next;
        self.wake_at(next);
    }

    pub(crate) fn on_network_management(
        &mut self,
        link: LinkId,
        message: &Message<'_>,
    ) -> Result<(), Refusal> {
        let shared = self.shared.clone();
        let topology = &shared.topology;
        let expected = match (topology[link].role, message.kind) {
            (_, Kind::Scon) | (Role::Ipsp, _) => true,
            (role, kind) => (role == Role::Sgp) == (kind == Kind::Daud),
        };
        if !expected || !self.peers[link.index()].up {
            return Err(ErrorCode::UnexpectedMessage.into());
        }
        let mut linksets = self.named_linksets(link, message)?;
        if let Some(appearance) = message.number(tag::APPEARANCE) {
            linksets.retain(|&(linkset, _)| topology[linkset].appearance == Some(appearance));
        }
        let level = message.number(tag::CONGESTION).map(|word| word as u8);
        let affected: Vec<Affected> = message.affected().collect();
        if linksets.is_empty() {
            return Err(ErrorCode::InvalidAppearance.into());
        }
        if level > Some(3)
            || message.kind == Kind::Dupu && !matches!(affected[..], [Affected { mask: 0, .. }])
        {
            return Err(ErrorCode::InvalidParameterValue.into());
        }
        for (linkset, _) in linksets {
            let network = topology[linkset].network;
            let named = merged(&affected)
                .into_iter()
                .map(|range| self.destinations.routes.within(network, range).count());
            let work = if message.kind == Kind::Dupu {
                4 * self.peers.len()
            } else {
                affected.len() + named.sum::<usize>()
            };
            if !self.affords(link, work) {
                break;
            }
            match (message.kind, message.number(tag::USER_CAUSE)) {
                (Kind::Daud, _) => self.on_audit(link, linkset, &affected),
                (Kind::Dupu, Some(user_cause)) => self.on_dupu(linkset, affected[0], user_cause),
                (kind, _) => self.on_route_report(link, linkset, kind, level, &affected),
            }
        }
        Ok(())
    }

    /// DUNA, DAVA, DRST or SCON, about the routes through one linkset.
    fn on_route_report(
        &mut self,
        link: LinkId,
        linkset: LinksetId,
        kind: Kind,
        level: Option<u8>,
        affected: &[Affected],
    ) {
        let reach = [Reach::Allowed, Reach::Restricted, Reach::Prohibited]
            .into_iter()
            .find(|&r| kind_of(r) == kind);
        for codes in merged(affected) {
            match reach {
                Some(reach) => _ = self.on_route_state(linkset, codes, reach),
                None => {
                    if level != Some(0) {
                        self.single_out((self.shared.topology[linkset].network, codes), linkset);
                    }
                    for meant in self.destinations.behind(linkset, codes) {
                        self.on_remote_congestion(linkset, meant, level.unwrap_or(1));
                        if meant.mask == 0 {
                            self.on_point_congested(
                                self.shared.topology[linkset].network,
                                meant.point_code,
                                level.unwrap_or(1),
                            );
                        }
                    }
                }
            }
        }
        if self.peers[link.index()].next_audit == Time::NEVER && reach.is_some() {
            self.audit(link, false);
        }
    }

    /// RFC 4666 4.5.3. A range is answered with the point codes in it that we have routes to.
    fn on_audit(&mut self, link: LinkId, linkset: LinksetId, affected: &[Affected]) {
        let (network, routes) =
            (self.shared.topology[linkset].network, self.destinations.routes.clone());
        let own: Vec<Affected> =
            self.shared.topology[network].own_codes().map(Affected::from).collect();
        let mut named: BTreeSet<Affected> =
            affected.iter().copied().filter(|one| one.mask == 0).collect();
        self.announce_now();
        for range in merged(affected) {
            let inside = routes.within(network, range).map(|known| known.codes);
            let mut inside =
                inside.chain(own.iter().copied().filter(|&own| range.covers(own))).peekable();
            if inside.peek().is_none() || routes.covering(network, range).is_some() {
                named.insert(range);
            }
            named.extend(inside);
        }
        for one in named.iter().filter(|one| one.mask == 0) {
            let level = self.congestion_from(linkset, one.point_code);
            if level > 0 && self.affords(link, 16) {
                self.send_congestion(link, linkset, one.point_code, level);
            }
        }
        let mut answers: Vec<_> = named
            .into_iter()
            .map(|codes| (self.reach_from(linkset, (network, codes)), codes))
            .collect();
        // A masked route goes before what lies inside it.
        let width = |codes: Affected| routes.covering(network, codes).map_or(0, |_| codes.mask);
        answers.sort_by_key(|&(reach, codes)| (std::cmp::Reverse(width(codes)), reach));
        for alike in answers.chunk_by(|a, b| a.0 == b.0) {
            let words: Vec<u32> = alike.iter().map(|(_, codes)| codes.word()).collect();
            self.send_affected(link, linkset, kind_of(alike[0].0), &words);
        }
    }
}

/// The ranges, without those that lie inside another, so that a long list costs no more than all.
fn merged(affected: &[Affected]) -> Vec<Affected> {
    let mut ranges = affected.to_vec();
    ranges.sort_unstable_by_key(|range| (range.point_code, std::cmp::Reverse(range.mask)));
    ranges.dedup_by(|later, earlier| earlier.covers(*later));
    ranges
}
