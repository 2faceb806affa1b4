//! What every procedure needs to know of the links and the linksets, and how it reaches a neighbour.

use std::collections::{BTreeMap, VecDeque};

use sigrelay_counters::Fault;
use sigrelay_m2pa::{Condition, Failure};
use sigrelay_pipeline::{Command, Retrieval};
use sigrelay_tables::{Level3Timers, LinkId, LinksetId, Members, NetworkId, Service, Topology};
use sigrelay_wire::mtp3::{LinkSignal, Reach, Signal};

use super::messages::to_neighbour;
use crate::context::Context;

/// An M2PA link's linkset, and its place there.
pub(super) fn seat(cx: &Context, link: LinkId) -> (LinksetId, usize) {
    cx.topology[link].linksets[0]
}

pub(super) fn slc(cx: &Context, link: LinkId) -> u8 {
    cx.topology[link].protocol.level2().map_or(0, |level2| level2.slc)
}

pub(super) fn timers_of(cx: &Context, link: LinkId) -> Level3Timers {
    cx.network_of(seat(cx, link).0).timers
}

/// Sends the far end of `link` a message about it, over `carrier`.
pub(super) fn send_about(cx: &mut Context, link: LinkId, carrier: LinkId, signal: LinkSignal) {
    let (label, data) = to_neighbour(cx, seat(cx, link).0, &Signal::Link(slc(cx, link), signal));
    cx.commands.push_back((Command::Transmit { link: carrier, label }, data));
}

/// Whether a linkset's worker has been told that it is up.
pub(super) fn is_steered(cx: &Context, linkset: LinksetId) -> bool {
    cx.destinations.availability().get(linkset).service == Service::Up
}

/// Level 3's view of one link.
#[derive(Clone, Copy)]
pub(super) struct Level3 {
    pub(super) condition: Condition,
    pub(super) tested: bool,
    pub(super) inhibited_here: bool,
    pub(super) inhibited_there: bool,
}

impl Level3 {
    const NEW: Self = Self {
        condition: Condition::OutOfService(Failure::Association),
        tested: false,
        inhibited_here: false,
        inhibited_there: false,
    };

    pub(super) fn is_out_of_service(&self) -> bool {
        matches!(self.condition, Condition::OutOfService(_))
    }

    pub(super) fn is_in_service(&self) -> bool {
        self.condition == Condition::InService
    }

    pub(super) fn is_aligned(&self) -> bool {
        matches!(self.condition, Condition::InService | Condition::Blocked)
    }

    /// Q.704 3.2.1.
    pub(super) fn is_available(&self) -> bool {
        self.is_in_service() && self.tested && !self.inhibited_here && !self.inhibited_there
    }
}

/// How far a linkset has opened. `heard` is whether the neighbour's TRA has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Closed,
    /// A link is in service, and the neighbour has been told nothing.
    Found {
        heard: bool,
    },
    /// It has been told our routes, and is to tell its own.
    Greeted {
        heard: bool,
    },
    Open {
        heard: bool,
    },
}

/// A linkset whose procedures are to be brought up to date, and what is then to be retrieved.
pub(super) type Review = (LinksetId, Option<(LinkId, Retrieval)>);

#[derive(Default)]
pub(super) struct Links {
    /// One for every link. Only M2PA's are used.
    all: Vec<Level3>,
    /// One for every M2PA linkset.
    phases: BTreeMap<LinksetId, Phase>,
    reviews: VecDeque<Review>,
}

impl std::ops::Index<LinkId> for Links {
    type Output = Level3;

    fn index(&self, link: LinkId) -> &Level3 {
        &self.all[link.index()]
    }
}

impl std::ops::IndexMut<LinkId> for Links {
    fn index_mut(&mut self, link: LinkId) -> &mut Level3 {
        &mut self.all[link.index()]
    }
}

impl Links {
    pub(super) fn adopt(&mut self, topology: &Topology) {
        self.all.resize(topology.links.len(), Level3::NEW);
        for (id, _) in topology.each_linkset().filter(|(_, linkset)| linkset.protocol.is_m2pa()) {
            self.phases.entry(id).or_default();
        }
    }

    pub(super) fn review(&mut self, linkset: LinksetId) {
        self.reviews.push_back((linkset, None));
    }

    pub(super) fn review_retrieving(
        &mut self,
        linkset: LinksetId,
        link: LinkId,
        retrieval: Retrieval,
    ) {
        self.reviews.push_back((linkset, Some((link, retrieval))));
    }

    pub(super) fn next_review(&mut self) -> Option<Review> {
        self.reviews.pop_front()
    }

    pub(super) fn phase(&self, linkset: LinksetId) -> Phase {
        self.phases.get(&linkset).copied().unwrap_or_default()
    }

    pub(super) fn set_phase(&mut self, cx: &mut Context, linkset: LinksetId, phase: Phase) {
        self.phases.insert(linkset, phase);
        cx.destinations
            .set_service(linkset, if self.is_open(linkset) { Service::Up } else { Service::Down });
    }

    pub(super) fn is_open(&self, linkset: LinksetId) -> bool {
        matches!(self.phase(linkset), Phase::Open { .. })
    }

    pub(super) fn neighbours_in(&self, cx: &Context, network: NetworkId) -> Vec<LinksetId> {
        self.phases
            .keys()
            .copied()
            .filter(|&linkset| cx.topology[linkset].network == network)
            .collect()
    }

    pub(super) fn members(
        &self,
        cx: &Context,
        linkset: LinksetId,
        holds: impl Fn(&Level3) -> bool,
    ) -> Members {
        let links = cx.topology[linkset].links.iter().enumerate();
        Members(links.map(|(at, &link)| u16::from(holds(&self[link])) << at).sum())
    }

    pub(super) fn any(
        &self,
        cx: &Context,
        linkset: LinksetId,
        holds: impl Fn(&Level3) -> bool,
    ) -> bool {
        !self.members(cx, linkset, holds).is_empty()
    }

    /// Whether each destination that a linkset serves could be reached without it, and whether any could.
    pub(super) fn alternatives(&self, cx: &Context, linkset: LinksetId) -> (bool, bool) {
        let (destinations, mut all, mut any) = (&cx.destinations, true, false);
        // One that merely waits for the end of its last changeover does not count.
        let is_sound = |other: LinksetId| {
            !cx.topology[other].protocol.is_m2pa() || self.any(cx, other, Level3::is_available)
        };
        for &codes in destinations.via(linkset) {
            let hops = || destinations.routes().hops(cx.topology[linkset].network, codes);
            if hops().any(|hop| hop.linkset == linkset && hop.reach() != Reach::Prohibited) {
                let mut others = hops().filter(|hop| hop.linkset != linkset);
                let other =
                    others.any(|hop| destinations.handicap(hop).is_some() && is_sound(hop.linkset));
                (all, any) = (all && other, any || other);
            }
        }
        (all, any)
    }

    /// A link that leads to a neighbour: one of its own linkset, or else the first of another route. One
    /// that is still being tested comes last, since the neighbour may discard what it carries.
    fn carrier(&self, cx: &Context, linkset: LinksetId) -> Option<LinkId> {
        let topology = &cx.topology;
        let first = |linkset: LinksetId, holds: fn(&Level3) -> bool| {
            topology[linkset].links.iter().copied().find(|&link| holds(&self[link]))
        };
        let hops =
            cx.destinations.routes().hops(topology[linkset].network, topology[linkset].adjacent);
        let mut others = hops.filter(|hop| cx.destinations.handicap(hop).is_some());
        first(linkset, Level3::is_available)
            .or_else(|| first(linkset, |link| link.is_in_service() && link.tested))
            .or_else(|| others.find_map(|hop| first(hop.linkset, Level3::is_available)))
            .or_else(|| first(linkset, Level3::is_in_service))
    }

    /// Like [`send_about`], over any link that leads to that neighbour. Returns which link.
    pub(super) fn send_about_somehow(
        &self,
        cx: &mut Context,
        link: LinkId,
        signal: LinkSignal,
    ) -> Option<LinkId> {
        let carrier = self.carrier(cx, seat(cx, link).0)?;
        send_about(cx, link, carrier, signal);
        Some(carrier)
    }

    /// These messages all use one lane, so that they keep their order through a changeover.
    pub(super) fn send_to_neighbour(&self, cx: &mut Context, linkset: LinksetId, signal: &Signal) {
        let (label, data) = to_neighbour(cx, linkset, signal);
        let command = match (is_steered(cx, linkset), self.carrier(cx, linkset)) {
            (true, _) => Command::Originate { linkset, share: 0, label },
            (false, Some(link)) => Command::Transmit { link, label },
            (false, None) => return cx.count(Fault::ManagementUnsent),
        };
        cx.commands.push_back((command, data));
    }
}
