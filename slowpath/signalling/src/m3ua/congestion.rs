//! SCON (RFC 4666 3.4.4): telling the senders to a congested destination, and hearing of one.

use std::collections::BTreeMap;
use std::time::Duration;

use sigrelay_tables::{LinkId, LinksetId, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{Kind, tag};
use sigrelay_wire::mtp3::{Affected, PointCode};
use sigrelay_wire::sua;

use crate::Signalling;

/// A sender that goes on sending is told again after this long.
const REPEAT: Duration = Duration::from_millis(500);
/// How often congested destinations are looked at for abatement.
const REVIEW: Duration = Duration::from_millis(100);
/// How long a worker's report of overload is valid. It repeats the report about every 100 ms.
const SATURATED: Duration = Duration::from_millis(400);
/// How long a neighbour's report of congestion is valid, since not all report when it ends.
const VALIDITY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Congestion {
    /// The level that each sender was last told for a destination, and when.
    told: BTreeMap<(LinkId, LinksetId, PointCode), (u8, Time)>,
    /// When each neighbour's report about a destination expires.
    heard: BTreeMap<(LinksetId, Affected), Time>,
    /// Until when each worker counts as unable to keep up.
    saturated: BTreeMap<usize, Time>,
}

impl Signalling {
    pub(crate) fn congestion_towards(&self, network: NetworkId, destination: PointCode) -> u8 {
        let (network, codes) = self.real((network, destination.into()));
        let destination = self.destinations.routes.covering(network, codes);
        destination.map_or(0, |destination| destination.congestion(&self.shared.availability))
    }

    /// Sends SCON, and again when the level changes.
    pub(crate) fn send_congestion(
        &mut self,
        link: LinkId,
        from: LinksetId,
        destination: PointCode,
        level: u8,
    ) {
        let scon = self.management(link, from, Kind::Scon).number(tag::AFFECTED, destination.0);
        let tag =
            if self.shared.topology[link].is_sua { sua::tag::CONGESTION } else { tag::CONGESTION };
        self.send(link, scon.number(tag, level.into()));
        if level == 0 {
            self.congestion.told.remove(&(link, from, destination));
        } else {
            self.congestion.told.insert((link, from, destination), (level, self.now));
            self.wake_at(self.now + REVIEW);
        }
    }

    pub(crate) fn on_congested(
        &mut self,
        link: LinkId,
        from: LinksetId,
        destination: PointCode,
        level: u8,
    ) {
        let told = self.congestion.told.get(&(link, from, destination));
        if told.is_none() {
            let shown =
                self.shared.topology[self.shared.topology[from].network].variant.show(destination);
            self.complain(link, format_args!("its traffic to {shown} meets congestion"));
        } else if told.is_some_and(|&(known, when)| known >= level && self.now - when < REPEAT) {
            return;
        }
        self.send_congestion(link, from, destination, level);
    }

    pub(crate) fn on_saturated(&mut self, link: LinkId, from: LinksetId, destination: PointCode) {
        self.congestion.saturated.insert(self.shared.topology[link].worker, self.now + SATURATED);
        self.on_congested(link, from, destination, self.congestion_from(from, destination));
    }

    /// The level that a linkset's traffic meets, in this node or beyond.
    pub(crate) fn congestion_from(&self, from: LinksetId, destination: PointCode) -> u8 {
        let linkset = &self.shared.topology[from];
        let is_saturated =
            self.congestion.saturated.get(&linkset.worker).is_some_and(|&until| until > self.now);
        self.congestion_towards(linkset.network, destination).max(is_saturated.into())
    }

    pub(crate) fn on_remote_congestion(
        &mut self,
        linkset: LinksetId,
        destination: Affected,
        level: u8,
    ) {
        let place = (self.shared.topology[linkset].network, destination);
        self.destinations.hops(place, linkset).for_each(|hop| hop.set_congestion(level));
        if level == 0 {
            self.congestion.heard.remove(&(linkset, destination));
        } else {
            self.congestion.heard.insert((linkset, destination), self.now + VALIDITY);
            self.wake_at(self.now + VALIDITY);
        }
    }

    pub(crate) fn run_congestion_timers(&mut self) {
        for ((linkset, destination), until) in self.congestion.heard.clone() {
            if until <= self.now {
                self.on_remote_congestion(linkset, destination, 0);
            } else {
                self.wake_at(until);
            }
        }
        for ((link, from, destination), (told, _)) in self.congestion.told.clone() {
            let level = self.congestion_from(from, destination);
            if !self.peers[link.index()].up {
                self.congestion.told.remove(&(link, from, destination));
            } else if level == told {
                self.wake_at(self.now + REVIEW);
            } else {
                self.send_congestion(link, from, destination, level);
            }
        }
    }
}
