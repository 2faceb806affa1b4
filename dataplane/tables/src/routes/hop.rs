//! One route to a destination, what is known of it, and the choice among several.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use sigrelay_time::Time;
use sigrelay_wire::mtp3::{Reach, Sls};

use super::Route;
use crate::{Availability, LinksetId, Service};

/// A shuffle of the low four bits of an SLS: each new bit is the parity of some old ones.
const fn shuffle(parities: [u8; 4]) -> [u8; 16] {
    let (mut table, mut at) = ([0; 16], 0);
    while at < 64 {
        let (sls, bit) = (at / 4, at % 4);
        table[sls] |= ((sls as u8 & parities[bit]).count_ones() as u8 & 1) << bit;
        at += 1;
    }
    table
}

/// A node that halves its traffic by one bit of the SLS leaves the next with half of the values.
/// The bits chosen here stay evenly spread whichever single bit that was, and the last hop's stay
/// so after the first two bits of the hop before it.
const TRANSIT: [u8; 16] = shuffle([0b1011, 0b0101, 0b1001, 0b0110]);
const LAST_HOP: [u8; 16] = shuffle([0b1001, 0b0110, 0b0101, 0b0001]);

#[inline]
fn shuffled(table: &[u8; 16], Sls(sls): Sls) -> u8 {
    sls & 0xf0 | table[usize::from(sls & 15)]
}

/// Only the slow path changes it.
#[derive(Debug)]
pub struct Hop {
    pub linkset: LinksetId,
    pub priority: u8,
    /// Zero, unless it only stands in for the routes of a narrower origin.
    pub(super) tier: u8,
    pub(super) direct: bool,
    reach: AtomicU8,
    /// The level that the neighbour has reported.
    congestion: AtomicU8,
    /// Zero unless traffic is being diverted to this route.
    held_until: AtomicU64,
}

impl Hop {
    pub(super) fn new(route: &Route) -> Self {
        let Route { via: linkset, priority, direct, .. } = *route;
        Self {
            linkset,
            priority,
            tier: 0,
            direct,
            reach: 0.into(),
            congestion: 0.into(),
            held_until: 0.into(),
        }
    }

    pub(super) fn copy(&self) -> Self {
        let copy = Self { reach: 0.into(), congestion: 0.into(), held_until: 0.into(), ..*self };
        copy.take_state_of(self);
        copy
    }

    pub(super) fn in_tier(self, tier: u8) -> Self {
        Self { tier, ..self }
    }

    /// The lowest that is available wins.
    #[inline]
    pub fn rank(&self) -> (u8, u8) {
        (self.tier, self.priority)
    }

    pub fn take_state_of(&self, other: &Self) {
        self.set_reach(other.reach());
        self.set_congestion(other.congestion());
        self.hold_until(other.held_until());
    }

    #[inline]
    pub fn reach(&self) -> Reach {
        match self.reach.load(Acquire) {
            0 => Reach::Allowed,
            1 => Reach::Restricted,
            _ => Reach::Prohibited,
        }
    }

    pub fn set_reach(&self, reach: Reach) {
        self.reach.store(reach as u8, Release);
    }

    #[inline]
    pub fn congestion(&self) -> u8 {
        self.congestion.load(Relaxed)
    }

    pub fn set_congestion(&self, level: u8) {
        self.congestion.store(level, Relaxed);
    }

    #[inline]
    pub fn held_until(&self) -> Time {
        Time(self.held_until.load(Relaxed))
    }

    /// Has this route's traffic wait. Call it before the change that sends traffic here.
    pub fn hold_until(&self, time: Time) {
        self.held_until.store(time.0, Relaxed);
    }

    #[inline(always)]
    fn offer(&self, share: u8, availability: &Availability) -> Option<Choice> {
        let is_clear = availability.is_clear(self.linkset)
            && self.reach.load(Acquire) | self.congestion() == 0
            && self.held_until() == Time::ZERO;
        if is_clear {
            let flags = u8::from(self.direct) * DIRECT;
            return Some(Choice { flags, ..Choice::of(self.linkset, Sls(share)) });
        }
        self.offer_in_trouble(share, availability)
    }

    #[cold]
    fn offer_in_trouble(&self, share: u8, availability: &Availability) -> Option<Choice> {
        let standing = availability.get(self.linkset);
        let handicap = Choice::handicap(standing.service, self.reach())?;
        let congestion = standing.congestion.max(self.congestion());
        let flags =
            u8::from(self.direct) * DIRECT + u8::from(self.held_until() != Time::ZERO) * HELD;
        Some(Choice { linkset: self.linkset, share, congestion, handicap, flags })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(8))]
pub struct Choice {
    pub linkset: LinksetId,
    /// What is left of the SLS to choose a link with.
    pub share: u8,
    pub congestion: u8,
    /// Zero for a route with nothing against it; more for a restricted one, then a pending one.
    pub handicap: u8,
    /// As separate fields, these would have an `Option` split the whole into octets, which stalls its copies.
    flags: u8,
}

const DIRECT: u8 = 1;
const HELD: u8 = 2;
const DETOUR: u8 = 4;
const ANSWER: u8 = 8;

/// Why a linkset was chosen, and so what moves an MSU that waits there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// It is the best route. The MSU follows when another is.
    Best,
    /// The best leads back to the sender. The MSU moves only if this route is lost.
    Detour,
    /// It answers what came on this linkset, and no route matters.
    Answer,
}

impl Choice {
    /// This linkset, whatever the routes say.
    #[inline]
    pub fn of(linkset: LinksetId, Sls(share): Sls) -> Self {
        Self { linkset, share, congestion: 0, handicap: 0, flags: ANSWER }
    }

    /// Whether the linkset's adjacent point is the destination.
    #[inline]
    pub fn is_direct(self) -> bool {
        self.flags & DIRECT != 0
    }

    /// Whether the MSU may have to [wait](Hop::held_until).
    #[inline]
    pub fn is_held(self) -> bool {
        self.flags & HELD != 0
    }

    #[must_use]
    pub fn unheld(self) -> Self {
        Self { flags: self.flags & !HELD, ..self }
    }

    #[inline]
    pub fn basis(self) -> Basis {
        match self.flags & (DETOUR | ANSWER) {
            0 => Basis::Best,
            DETOUR => Basis::Detour,
            _ => Basis::Answer,
        }
    }

    #[inline]
    #[must_use]
    pub fn on_basis(self, basis: Basis) -> Self {
        Self {
            flags: self.flags & !(DETOUR | ANSWER) | [0, DETOUR, ANSWER][basis as usize],
            ..self
        }
    }

    /// `None` for a route that cannot be used.
    #[inline]
    pub fn handicap(service: Service, reach: Reach) -> Option<u8> {
        match (service, reach) {
            (Service::Down, _) | (_, Reach::Prohibited) => None,
            (Service::Up, Reach::Allowed) => Some(0),
            (Service::Up, Reach::Restricted) => Some(1),
            (Service::Pending, _) => Some(2),
        }
    }

    /// Picks a route. An SLS keeps to its route for as long as that one is available.
    #[inline(always)]
    pub fn among(hops: &[Hop], sls: Sls, availability: &Availability) -> Option<Self> {
        match hops {
            [only] => only.offer(shuffled(&LAST_HOP, sls), availability),
            _ => Self::among_several(hops, sls, availability),
        }
    }

    #[inline(never)]
    fn among_several(hops: &[Hop], sls: Sls, availability: &Availability) -> Option<Self> {
        Self::among_those(hops, sls, availability, |_| true)
    }

    #[inline]
    pub fn among_those(
        hops: &[Hop],
        sls: Sls,
        availability: &Availability,
        may_use: impl Fn(LinksetId) -> bool,
    ) -> Option<Self> {
        let transit = matches!(hops, [first, _, ..] if !first.direct);
        let key = usize::from(shuffled(if transit { &TRANSIT } else { &LAST_HOP }, sls));
        let mut best: Option<Self> = None;
        for equals in hops.chunk_by(|a, b| a.rank() == b.rank()) {
            let (before, from) = equals.split_at(key % equals.len());
            let (share, usable) = ((key / equals.len()) as u8, from.iter().chain(before));
            let usable = usable.filter(|hop| may_use(hop.linkset));
            for offer in usable.filter_map(|hop| hop.offer(share, availability)) {
                if offer.handicap == 0 {
                    return Some(offer);
                }
                best = best.filter(|best| best.handicap <= offer.handicap).or(Some(offer));
            }
        }
        best
    }
}
