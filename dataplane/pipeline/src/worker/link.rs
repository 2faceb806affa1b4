//! A link on its worker: the association's events and timers, and its share of the slow path.

use std::sync::Arc;

use sigrelay_counters::{Counter, Reason};
use sigrelay_ring as ring;
use sigrelay_sctp::{Association, Event, Leftover, Progress};
use sigrelay_tables::{Gaps, LinkId, LinksetId, Protocol, Role};
use sigrelay_time::{RateLimit, Time};
use sigrelay_wire::m3ua::{self, Context, ErrorCode};
use sigrelay_wire::mtp3::{Msu, Reach};
use sigrelay_wire::{m2pa, sua};

use super::Core;
use super::congestion::Congestion;
use super::level2::Level2;
use crate::{Notice, Payload, Punt, Shared, Tables};

/// Each has its own rate limit, so that a flood of one kind leaves room for the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// What keeps the link in service.
    Maintenance,
    Management,
    /// Something that the peer would do well to be told.
    Advice,
    /// For a subsystem of this node, or a connection.
    Traffic,
    /// SCCP management, which any far node can send, and which must not crowd out the peer's own.
    Subsystems,
}

pub(super) struct Membership {
    pub(super) linkset: LinksetId,
    pub(super) member: usize,
    pub(super) accepts: bool,
    /// Whether it carried the linkset's traffic until its association ended.
    pub(super) was_carrying: bool,
    pub(super) routing_context: Option<u32>,
    /// In a double exchange, the one that the peer's DATA should carry.
    peer_context: Option<u32>,
    appearance: Option<u32>,
}

/// The worker's part of a link's M3UA, and any link's line to the slow path.
pub(super) struct Adaptation {
    pub(super) link: LinkId,
    /// The payload protocol identifier of its messages.
    pub(super) ppid: u32,
    /// None for M2PA.
    pub(super) memberships: Vec<Membership>,
    /// An ASP that was given no routing context is told its own by the SGP.
    takes_any_context: bool,
    /// How many T(beat) have begun since the last message.
    pub(super) silence: u8,
    /// See [`Gauge`](sigrelay_counters::Gauge).
    pub(super) unlabelled: [[i64; 2]; 2],
    limits: [RateLimit; 5],
    pub(super) gaps: Arc<Gaps>,
    /// Its association's coming up or going down, its M2PA's condition and its paths, while the
    /// punt ring has no room for them.
    unreported: [Option<Notice>; 3],
    /// For those, which a peer can cause as fast as it can send.
    changes: RateLimit,
    incarnation: u32,
    /// Whether the association that is up has been announced.
    announced: bool,
    /// Whether the slow path knows of it too.
    pub(super) confirmed: bool,
}

impl Adaptation {
    /// The membership that a routing context of our own DATA stands for.
    fn membership(&self, context: &Context) -> Result<&Membership, ErrorCode> {
        match (&self.memberships[..], context.routing_context) {
            ([only], None) => Ok(only),
            ([only], _)
                if self.takes_any_context
                    && only.routing_context.or(only.peer_context).is_none() =>
            {
                Ok(only)
            }
            (_, None) => Err(ErrorCode::MissingParameter),
            (all, given) => all
                .iter()
                .find(|one| one.routing_context == given)
                .ok_or(ErrorCode::InvalidRoutingContext),
        }
    }

    /// The linkset that a DATA message has come on. In a double exchange, vendors differ on which of
    /// the two routing contexts it carries.
    pub(super) fn linkset_for(&self, context: &Context) -> Result<LinksetId, (Reason, ErrorCode)> {
        let activated = self
            .memberships
            .iter()
            .find(|one| one.peer_context.is_some() && one.peer_context == context.routing_context);
        let membership = activated
            .map_or_else(|| self.membership(context), Ok)
            .map_err(|code| (Reason::WrongContext, code))?;
        if context.appearance.is_some() && context.appearance != membership.appearance {
            Err((Reason::WrongContext, ErrorCode::InvalidAppearance))
        } else if membership.accepts {
            Ok(membership.linkset)
        } else {
            Err((Reason::NotActive, ErrorCode::UnexpectedMessage))
        }
    }

    /// Returns whether it was within the link's limit, and found room.
    pub(super) fn punt(
        &mut self,
        punts: &mut ring::Sender<Punt>,
        now: Time,
        urgency: Urgency,
        notice: Notice,
        payload: impl Payload,
    ) -> bool {
        // The first message may share a packet with the cookie, and so come before its event.
        if !self.announced && matches!(notice, Notice::Message { .. }) {
            self.announce();
        }
        // Long messages cost more, so that one link cannot fill the ring.
        let (limit, length) = (&mut self.limits[urgency as usize], payload.length());
        limit.allows_many(now, 1 + length / 128)
            && self.report(punts, now)
            && match urgency {
                Urgency::Maintenance => true,
                Urgency::Management | Urgency::Advice | Urgency::Subsystems => {
                    punts.is_half_empty()
                }
                Urgency::Traffic => punts.is_nearly_empty(),
            }
            && punts.push_with(Punt { link: self.link, notice }, length, |out| payload.write(out))
    }

    pub(super) fn count_unlabelled(&mut self, is_sent: bool, message: &[u8]) {
        let [messages, octets] = &mut self.unlabelled[usize::from(is_sent)];
        (*messages, *octets) = (*messages + 1, *octets + message.len() as i64);
    }

    fn announce(&mut self) {
        self.incarnation = self.incarnation.wrapping_add(1);
        self.unreported[0] = Some(Notice::Up { incarnation: self.incarnation });
        (self.announced, self.silence) = (true, 0);
    }

    /// Returns whether the slow path has now been told all.
    fn report(&mut self, punts: &mut ring::Sender<Punt>, now: Time) -> bool {
        self.unreported.iter_mut().all(|unreported| {
            unreported.take_if(|&mut notice| {
                self.changes.allows(now) && punts.push(Punt { link: self.link, notice }, &[])
            });
            unreported.is_none()
        })
    }

    pub(super) fn confirm(&mut self, incarnation: u32) {
        self.confirmed |= self.announced && incarnation == self.incarnation;
    }
}

pub(super) struct Link {
    pub(super) association: Association,
    pub(super) adaptation: Adaptation,
    pub(super) level2: Option<Box<Level2>>,
    pub(super) dirty: bool,
    /// The stream for each SLS.
    streams: [u16; 16],
    pub(super) congestion: Congestion,
    /// MSUs queued up to this count have been overtaken on another link.
    pub(super) overtaken: u64,
    /// The slow path is to be told when MSUs up to this count have been acknowledged.
    pub(super) flushing: Option<u64>,
    /// How much of the association's progress is in the counters.
    counted: Progress,
}

impl Link {
    pub(super) fn new(shared: &Shared, id: LinkId, seed: [u8; 32]) -> Self {
        let (topology, link) = (&shared.topology, &shared.topology[id]);
        let memberships =
            link.linksets.iter().filter(|_| link.protocol.level2().is_none() && !link.retired).map(
                |&(linkset, member)| Membership {
                    linkset,
                    member,
                    accepts: false,
                    was_carrying: false,
                    routing_context: topology[linkset].routing_context,
                    peer_context: topology[linkset].peer_routing_context,
                    appearance: topology[linkset].appearance,
                },
            );
        Self {
            association: Association::new(link.sctp.clone(), seed),
            adaptation: Adaptation {
                link: id,
                ppid: match link.protocol {
                    Protocol::M3ua(_) => m3ua::PPID,
                    Protocol::Sua(_) => sua::PPID,
                    Protocol::M2pa(_) => m2pa::PPID,
                },
                memberships: memberships.collect(),
                limits: [
                    RateLimit::new(1000, 2000),
                    // An M2PA neighbour names each destination in a message of its own.
                    if link.protocol.level2().is_some() {
                        RateLimit::new(10_000, 16_000)
                    } else {
                        RateLimit::new(2000, 4000)
                    },
                    RateLimit::new(100, 100),
                    RateLimit::new(1_000_000, 20_000),
                    RateLimit::new(2000, 4000),
                ],
                gaps: shared.gaps.clone(),
                takes_any_context: link.protocol.role() == Some(Role::Asp)
                    || link.protocol.exchanges_twice(),
                silence: 0,
                unlabelled: [[0; 2]; 2],
                unreported: [None; 3],
                changes: RateLimit::new(1000, 1000),
                incarnation: 0,
                announced: false,
                confirmed: false,
            },
            level2: Level2::new(topology, id),
            dirty: false,
            streams: [0; 16],
            congestion: Congestion::new(link.sctp.tuning.send_buffer),
            overtaken: 0,
            flushing: None,
            counted: Progress::default(),
        }
    }

    pub(super) fn stream(&self, sls: u8) -> u16 {
        self.streams[usize::from(sls & 15)]
    }

    /// See [`Core::touch`].
    pub(super) fn touch(&mut self, slot: u16, dirty: &mut Vec<u16>) {
        if !std::mem::replace(&mut self.dirty, true) {
            dirty.push(slot);
        }
    }
}

impl Core {
    /// Notes that a link may have something to send at the end of this turn.
    pub(super) fn touch(&mut self, slot: u16) {
        self.links[usize::from(slot)].touch(slot, &mut self.dirty);
    }

    #[cold]
    pub(super) fn punt(&mut self, slot: u16, urgency: Urgency, notice: Notice) {
        let adaptation = &mut self.links[usize::from(slot)].adaptation;
        adaptation.punt(&mut self.punts, self.now, urgency, notice, &[][..]);
    }

    pub(super) fn report_changes(&mut self) {
        let Self { unreported, links, punts, now, .. } = self;
        unreported.retain(|&slot| !links[usize::from(slot)].adaptation.report(punts, *now));
    }

    /// Tells the slow path if an M2PA link's condition has changed.
    pub(super) fn report_condition(&mut self, slot: u16) {
        let link = &mut self.links[usize::from(slot)];
        if let Some(notice) = link.level2.as_mut().and_then(|level2| level2.news()) {
            link.adaptation.unreported[1] = Some(notice);
            self.report_change(slot);
        }
    }

    fn report_change(&mut self, slot: u16) {
        let reported = self.links[usize::from(slot)].adaptation.report(&mut self.punts, self.now);
        if !reported && !self.unreported.contains(&slot) {
            self.unreported.push(slot);
        }
    }

    /// Lets every worker find the link by its tags.
    pub(super) fn publish_tags(&self, slot: u16) {
        let link = &self.links[usize::from(slot)];
        self.directory.tags.set(
            link.adaptation.link,
            link.association.tags(),
            link.association.peer_port(),
        );
    }

    fn report_paths(&mut self, slot: u16) {
        let link = &mut self.links[usize::from(slot)];
        link.adaptation.unreported[2] = Some(Notice::Paths(link.association.path_statuses()));
        self.report_change(slot);
    }

    /// Acts on what an association has to tell.
    #[cold]
    pub(super) fn take_news(&mut self, tables: &Tables<'_>, slot: u16) {
        self.publish_tags(slot);
        self.take_released(tables, slot);
        while let Some(event) = self.links[usize::from(slot)].association.next_event() {
            let link = &mut self.links[usize::from(slot)];
            if let (Some(level2), Event::Up | Event::Closing | Event::Down(_)) =
                (&mut link.level2, event)
            {
                level2
                    .control
                    .set_connected(event == Event::Up && link.association.outbound_streams() > 1);
            }
            match event {
                Event::Up => {
                    // RFC 4666 1.4.7: DATA keeps off stream 0. With no other, the link carries none.
                    let for_data = link.association.outbound_streams().max(2) - 1;
                    link.streams = std::array::from_fn(|sls| 1 + sls as u16 % for_data);
                    if !link.adaptation.announced {
                        link.adaptation.announce();
                    }
                    if link.association.outbound_streams() < 2 {
                        self.punt(slot, Urgency::Maintenance, Notice::NoDataStream);
                    }
                    self.report_paths(slot);
                    self.report_same_peer(tables, slot);
                }
                Event::Closing => self.replan_all(tables, slot, |_| {}),
                Event::Down(ending) => {
                    (link.adaptation.announced, link.adaptation.confirmed) = (false, false);
                    link.adaptation.unreported[0] = Some(Notice::Down(ending));
                    self.report_change(slot);
                    self.replan_all(tables, slot, |core| core.retrieve(tables, slot));
                }
                Event::NotEstablished(ending) => {
                    self.punt(slot, Urgency::Advice, Notice::NotEstablished(ending));
                }
                Event::Path { .. } | Event::PathChanged { .. } | Event::Mtu { .. } => {
                    self.report_paths(slot)
                }
            }
        }
    }

    /// Whether later MSUs, or copies of this one, may have taken another link.
    fn is_overtaken(
        &self,
        tables: &Tables<'_>,
        linkset: LinksetId,
        was_carrying: bool,
        msu: &Msu<'_>,
    ) -> bool {
        let (settings, own) = (&tables.topology[linkset], &self.linksets[linkset.index()]);
        let mut hops = tables.routes.hops(settings.network, msu.label.dpc);
        let had_left = !was_carrying
            || hops.any(|hop| hop.linkset == linkset && hop.reach() != Reach::Allowed);
        own.as_ref().is_some_and(|own| own.serving.broadcast && own.members.len() > 1)
            || had_left
                && tables
                    .router()
                    .route_again(linkset, msu)
                    .is_ok_and(|choice| choice.linkset != linkset)
    }

    /// Routes anew what a dead association never sent.
    fn retrieve(&mut self, tables: &Tables<'_>, slot: u16) {
        let mut spare = std::mem::take(&mut self.spare_message);
        loop {
            let link = &mut self.links[usize::from(slot)];
            let Some(Leftover { stream, unsent }) = link.association.next_leftover(&mut spare)
            else {
                break;
            };
            // M2PA keeps its own copies.
            if link.level2.is_some() {
                continue;
            }
            let found = unsent.and_then(|message| {
                let data = m3ua::Data::parse(message).ok()?;
                let membership = link.adaptation.membership(&data.context).ok()?;
                Some((membership.linkset, membership.was_carrying, data.msu))
            });
            let overtaken = link.association.progress().settled() <= link.overtaken;
            found.iter().for_each(|(linkset, _, msu)| {
                self.observe_retrieval(tables, (*linkset, slot), msu)
            });
            match found {
                _ if stream == 0 => {}
                None => self.count(Counter::Dropped(Reason::InDoubt)),
                Some((linkset, was_carrying, msu))
                    if overtaken || self.is_overtaken(tables, linkset, was_carrying, &msu) =>
                {
                    self.count(Counter::Dropped(Reason::Overtaken));
                }
                Some((linkset, _, msu)) => self.reroute(tables, linkset, &msu),
            }
        }
        self.spare_message = spare;
    }

    pub(super) fn run_timers(&mut self, tables: &Tables<'_>) -> bool {
        if self.now < self.deadlines.earliest() {
            return false;
        }
        let due = self.deadlines.due(self.now);
        for &at in &due {
            self.links[at].association.expire(self.now, &mut self.ports);
            if let Some(level2) = &mut self.links[at].level2 {
                if self.congested {
                    level2.control.excuse_peer();
                }
                level2.control.expire(self.now);
            }
            self.touch(at as u16);
            self.take_news(tables, at as u16);
        }
        !due.is_empty()
    }

    /// Lets each link that was touched send. Returns whether there was one.
    pub(super) fn transmit(&mut self, tables: &Tables<'_>) -> bool {
        let count = self.dirty.len();
        self.has_unsent = false;
        for at in 0..count {
            let slot = self.dirty[at];
            let link = &mut self.links[usize::from(slot)];
            let (counters, association) = (&self.counters, &mut link.association);
            let feed = |level2: &mut Box<Level2>| {
                level2.feed(self.now, association, &mut self.scratch, counters)
            };
            let hungry_below = link.level2.as_mut().map_or(0, feed);
            association.limit_window(self.throttle.allowance());
            let has_more = association.transmit(self.now, &mut self.ports);
            self.has_unsent |= has_more;
            link.dirty = has_more || association.unsent() < hungry_below;
            if link.dirty {
                self.dirty.push(slot);
            }
            let progress = association.progress();
            let before = std::mem::replace(&mut link.counted, progress);
            counters
                .add(Counter::Retransmissions, progress.retransmissions - before.retransmissions);
            let (deadline, filled) = match &link.level2 {
                Some(level2) => {
                    (association.deadline().min(level2.control.deadline()), level2.buffer.filled())
                }
                None => {
                    counters.add(Counter::Enqueued, progress.queued - before.queued);
                    counters.add(Counter::Dequeued, progress.settled() - before.settled());
                    counters.add(Counter::Forwarded, progress.acknowledged - before.acknowledged);
                    (association.deadline(), association.queued())
                }
            };
            self.deadlines.set(slot.into(), deadline);
            self.throttle.has_full_link |= link.congestion.level > 0;
            let is_flushed = link.flushing.take_if(|count| progress.settled() >= *count).is_some();
            if link.congestion.review(filled) {
                self.publish_all(tables, slot);
            }
            if is_flushed {
                self.punt(slot, Urgency::Maintenance, Notice::Flushed);
            }
            self.report_condition(slot);
        }
        self.dirty.drain(..count);
        count > 0
    }
}
