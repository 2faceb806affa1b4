//! Which destinations can be reached: what gateways tell us, and what we tell ASPs (RFC 4666 4.5).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use sigrelay_sctp::Time;
use sigrelay_tables::{Hop, LinkId, LinksetId, NetworkId, Reach, Role, Routes};
use sigrelay_wire::m3ua::{Affected, Builder, ErrorCode, Kind, Message, tag};
use sigrelay_wire::mtp3::{PointCode, Si};

use crate::Signalling;
use crate::errors::Refusal;

/// Point codes in one message, which keeps it within a packet.
const AFFECTED: usize = 256;
/// An answer to traffic is not repeated within this time (RFC 4666 3.4.1).
const QUIET: Duration = Duration::from_secs(1);
/// Changes gather for this long for each link, since every one is told of them.
const GATHER_PER_LINK: Duration = Duration::from_micros(250);
const UNEQUIPPED_USER: u32 = 1;

type Place = (NetworkId, PointCode);

pub(crate) struct Destinations {
    pub(crate) routes: Arc<Routes>,
    /// For each linkset, the destinations that it leads to.
    via: Vec<Vec<PointCode>>,
    /// What the ASPs were last told; prohibited if absent.
    announced: BTreeMap<Place, Reach>,
    changed: BTreeSet<Place>,
    next_announcement: Time,
    /// When each link last had a DUNA or DUPU in answer to its traffic.
    answered: BTreeMap<(LinkId, NetworkId, u32), Time>,
    last_pruned: Time,
}

fn index(routes: &Routes, linksets: usize) -> Vec<Vec<PointCode>> {
    let mut via = vec![Vec::new(); linksets];
    for destination in routes.destinations() {
        destination.hops().for_each(|hop| via[hop.linkset.index()].push(destination.point_code));
    }
    via
}

fn kind_of(reach: Reach) -> Kind {
    match reach {
        Reach::Allowed => Kind::Dava,
        Reach::Restricted => Kind::Drst,
        Reach::Prohibited => Kind::Duna,
    }
}

impl Destinations {
    pub(crate) fn new(routes: Arc<Routes>, linksets: usize) -> Self {
        Self {
            via: index(&routes, linksets),
            routes,
            announced: BTreeMap::new(),
            changed: BTreeSet::new(),
            next_announcement: Time::ZERO,
            answered: BTreeMap::new(),
            last_pruned: Time::ZERO,
        }
    }
}

impl Signalling {
    /// Publishes new routes, which keep what neighbours have said of the old ones.
    pub fn replace_routes(&mut self, now: Time, routes: Routes) {
        self.now = now;
        for old in self.destinations.routes.destinations() {
            for hop in routes.hops(old.network, old.point_code) {
                let was = old.hops().find(|was| was.linkset == hop.linkset);
                hop.set_reach(was.map(Hop::reach).unwrap_or_default());
            }
        }
        let destinations = &mut self.destinations;
        destinations.changed.extend(destinations.announced.keys());
        destinations
            .changed
            .extend(routes.destinations().iter().map(|to| (to.network, to.point_code)));
        destinations.via = index(&routes, self.servers.len());
        self.shared.routes.publish(routes);
        destinations.routes = self.shared.routes.get();
        self.wake_at(now);
    }

    fn reach(&self, (network, point_code): Place) -> Reach {
        if self.draining {
            return Reach::Prohibited;
        }
        if point_code == self.shared.topology[network].point_code {
            return Reach::Allowed;
        }
        let hops = self.destinations.routes.hops(network, point_code);
        let open = hops.filter(|hop| self.servers[hop.linkset.index()].is_available());
        open.map(Hop::reach).min().unwrap_or(Reach::Prohibited)
    }

    fn note_change(&mut self, place: Place) {
        self.destinations.changed.insert(place);
        self.wake_at(self.destinations.next_announcement);
    }

    pub(crate) fn on_availability_change(&mut self, linkset: LinksetId, available: bool) {
        let network = self.shared.topology[linkset].network;
        for point_code in self.destinations.via[linkset.index()].clone() {
            let hops = self.destinations.routes.hops(network, point_code);
            // What the neighbour said may have changed by the time that it is back.
            hops.filter(|hop| hop.linkset == linkset && !available)
                .for_each(|hop| hop.set_reach(Reach::Allowed));
            self.note_change((network, point_code));
        }
    }

    pub(crate) fn withdraw_destinations(&mut self) {
        let destinations = &mut self.destinations;
        for (id, network) in self.shared.topology.each_network() {
            destinations.announced.insert((id, network.point_code), Reach::Allowed);
        }
        destinations.changed.extend(destinations.announced.keys());
        self.announce_now();
    }

    /// An answer must not run ahead of the announcements: a change that is undone before it is
    /// announced would leave the answer standing.
    fn announce_now(&mut self) {
        if !self.destinations.changed.is_empty() {
            self.destinations.next_announcement = self.now;
            self.announce_changes();
        }
    }

    /// Tells an ASP that is active again what can be reached, since it may have missed a DAVA.
    pub(crate) fn remind(&mut self, link: LinkId, linkset: LinksetId) {
        let network = self.shared.topology[linkset].network;
        if self.shared.topology[link].role == Role::Gateway
            && self.affords(link, self.destinations.announced.len())
        {
            let open = self
                .destinations
                .announced
                .iter()
                .filter(|&(place, &reach)| place.0 == network && reach == Reach::Allowed);
            self.send_beyond(
                link,
                linkset,
                Kind::Dava,
                &open.map(|(place, _)| place.1).collect::<Vec<_>>(),
            );
        }
    }

    /// A linkset is not told of what lies behind it.
    fn send_beyond(&mut self, link: LinkId, linkset: LinksetId, kind: Kind, codes: &[PointCode]) {
        let behind = &self.destinations.via[linkset.index()];
        let beyond = codes.iter().filter(|code| behind.binary_search(code).is_err());
        self.send_affected(link, linkset, kind, &beyond.map(|code| code.0).collect::<Vec<_>>());
    }

    /// RFC 4666 4.5.1.
    pub(crate) fn announce_changes(&mut self) {
        if self.destinations.changed.is_empty() {
            return;
        }
        if self.now < self.destinations.next_announcement {
            return self.wake_at(self.destinations.next_announcement);
        }
        self.destinations.next_announcement = self.now + GATHER_PER_LINK * self.peers.len() as u32;
        let mut news = BTreeMap::<_, Vec<PointCode>>::new();
        for place in std::mem::take(&mut self.destinations.changed) {
            let reach = self.reach(place);
            if self.destinations.announced.insert(place, reach).unwrap_or(Reach::Prohibited)
                != reach
            {
                news.entry((place.0, reach)).or_default().push(place.1);
            }
        }
        for ((network, reach), codes) in news {
            for (link, linkset) in self.concerned(network) {
                self.send_beyond(link, linkset, kind_of(reach), &codes);
            }
        }
    }

    /// Each active ASP that we are a gateway to in a network, with its server.
    fn concerned(&self, network: NetworkId) -> Vec<(LinkId, LinksetId)> {
        let topology = &self.shared.topology;
        let linksets = topology.each_linkset().filter(|(_, linkset)| linkset.network == network);
        let active = linksets.flat_map(|(id, linkset)| {
            self.servers[id.index()].active.iter().map(move |member| (linkset.links[member], id))
        });
        active.filter(|&(link, _)| topology[link].role == Role::Gateway).collect()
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
        let (now, destinations) = (self.now, &mut self.destinations);
        if now - destinations.last_pruned >= QUIET {
            destinations.answered.retain(|_, &mut when| now - when < QUIET);
            destinations.last_pruned = now;
        }
        let key = (link, self.shared.topology[from].network, subject);
        let quiet = destinations.answered.get(&key).is_some_and(|&when| now - when < QUIET);
        let answers = !quiet && self.shared.topology[link].role == Role::Gateway;
        if answers {
            destinations.answered.insert(key, now);
        }
        answers
    }

    /// RFC 4666 3.4.1: DUNA in answer to a message that cannot be routed.
    pub(crate) fn on_unreachable(&mut self, link: LinkId, from: LinksetId, destination: PointCode) {
        let place = (self.shared.topology[from].network, destination);
        if self.reach(place) == Reach::Prohibited && self.may_answer(link, from, destination.0) {
            self.announce_now();
            self.send_affected(link, from, Kind::Duna, &[destination.0]);
        }
    }

    /// RFC 4666 3.4.5: DUPU in answer to a message for a user part that we lack.
    pub(crate) fn on_no_user(&mut self, link: LinkId, from: LinksetId, si: Si) {
        let own = self.shared.topology[self.shared.topology[from].network].point_code;
        if self.may_answer(link, from, u32::from(si.0) << 24 | own.0) {
            self.send_dupu(link, from, own.0, UNEQUIPPED_USER << 16 | u32::from(si.0));
        }
    }

    fn send_dupu(&mut self, link: LinkId, linkset: LinksetId, affected: u32, user_cause: u32) {
        let dupu = self.management(link, linkset, Kind::Dupu);
        self.send(link, dupu.number(tag::AFFECTED, affected).number(tag::USER_CAUSE, user_cause));
    }

    /// RFC 4666 4.5.3: asks after every destination behind a link, or those that are not allowed.
    pub(crate) fn audit(&mut self, link: LinkId, all: bool) {
        let shared = self.shared.clone();
        for &(id, member) in &shared.topology[link].linksets {
            let linkset = &shared.topology[id];
            let doubtful = |code: &&PointCode| {
                let hops = self.destinations.routes.hops(linkset.network, **code);
                let barred =
                    hops.filter(|hop| hop.linkset == id).any(|hop| hop.reach() != Reach::Allowed);
                barred || all && **code != linkset.adjacent
            };
            if self.servers[id.index()].active.contains(member) {
                let words: Vec<u32> = self.destinations.via[id.index()]
                    .iter()
                    .filter(doubtful)
                    .map(|code| code.0)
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
            (role, kind) => (role == Role::Gateway) == (kind == Kind::Daud),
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
                .map(|range| self.destinations.routes.within(network, range).len());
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
                (Kind::Dupu, Some(user_cause)) => {
                    // Only the way to a destination can speak for it.
                    if self.destinations.via[linkset.index()].contains(&affected[0].point_code) {
                        for (other, server) in self.concerned(network) {
                            self.send_dupu(other, server, affected[0].word(), user_cause);
                        }
                    }
                }
                (kind, _) => self.on_route_state(link, linkset, kind, level, &affected),
            }
        }
        Ok(())
    }

    /// DUNA, DAVA, DRST or SCON, about the routes through one linkset.
    fn on_route_state(
        &mut self,
        link: LinkId,
        linkset: LinksetId,
        kind: Kind,
        level: Option<u8>,
        affected: &[Affected],
    ) {
        let (network, via) =
            (self.shared.topology[linkset].network, &self.destinations.via[linkset.index()]);
        let mut meant = BTreeSet::new();
        for range in merged(affected) {
            let first = via.partition_point(|code| code < range.start());
            meant.extend(via[first..].iter().copied().take_while(|code| code <= range.end()));
        }
        let reach = [Reach::Allowed, Reach::Restricted, Reach::Prohibited]
            .into_iter()
            .find(|&r| kind_of(r) == kind);
        for point_code in meant {
            let Some(reach) = reach else {
                self.on_remote_congestion(linkset, point_code, level.unwrap_or(1));
                continue;
            };
            let hops = self.destinations.routes.hops(network, point_code);
            hops.filter(|hop| hop.linkset == linkset).for_each(|hop| hop.set_reach(reach));
            self.note_change((network, point_code));
        }
        if self.peers[link.index()].next_audit == Time::NEVER && reach.is_some() {
            self.audit(link, false);
        }
    }

    /// RFC 4666 4.5.3. A range is answered with the point codes in it that we have routes to.
    fn on_audit(&mut self, link: LinkId, linkset: LinksetId, affected: &[Affected]) {
        let (network, routes) =
            (self.shared.topology[linkset].network, self.destinations.routes.clone());
        let mut answers = BTreeMap::<Reach, Vec<u32>>::new();
        let (mut codes, own) = (BTreeSet::new(), self.shared.topology[network].point_code);
        self.announce_now();
        for one in affected {
            if one.mask == 0 {
                codes.insert(one.point_code);
            } else if one.range().contains(&own) {
                codes.insert(own);
            } else if routes.within(network, one.range()).is_empty() {
                answers.entry(Reach::Prohibited).or_default().push(one.word());
            }
        }
        for range in merged(affected) {
            codes.extend(routes.within(network, range).iter().map(|known| known.point_code));
        }
        for point_code in codes {
            answers.entry(self.reach((network, point_code))).or_default().push(point_code.0);
            let level = self.congestion_towards(network, point_code);
            if level > 0 && self.affords(link, 16) {
                self.send_congestion(link, linkset, point_code, level);
            }
        }
        for (reach, words) in answers {
            self.send_affected(link, linkset, kind_of(reach), &words);
        }
    }
}

/// The ranges, without those that lie inside another, so that a long list costs no more than all.
fn merged(affected: &[Affected]) -> Vec<std::ops::RangeInclusive<PointCode>> {
    let mut ranges: Vec<_> = affected.iter().map(|one| one.range()).collect();
    ranges.sort_unstable_by_key(|range| (*range.start(), std::cmp::Reverse(*range.end())));
    ranges.dedup_by(|later, earlier| later.end() <= earlier.end());
    ranges
}
