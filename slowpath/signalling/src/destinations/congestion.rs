//! Congestion that neighbours have reported of destinations, and that the workers have reported
//! of themselves.

use std::collections::BTreeMap;
use std::time::Duration;

use sigrelay_pipeline::Shared;
use sigrelay_tables::LinksetId;
use sigrelay_time::Time;
use sigrelay_wire::mtp3::PointCode;

use super::{Place, View};
use crate::timers::Timers;

/// How long a worker's report of overload is valid. It repeats the report about every 100 ms.
const SATURATED: Duration = Duration::from_millis(400);
/// How long a neighbour's report of congestion is valid, since not all report when it ends.
const VALIDITY: Duration = Duration::from_secs(3);

/// How long a linkset counts as congested after it was last over its rate.
const OVER_RATE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Congestion {
    /// When each neighbour's report about a destination expires.
    heard: Timers<(LinksetId, Place)>,
    /// Until when each worker counts as unable to keep up.
    saturated: BTreeMap<usize, Time>,
    over_rate: BTreeMap<LinksetId, Time>,
}

impl Congestion {
    pub(super) fn on_report(
        &mut self,
        view: &View,
        now: Time,
        route @ (linkset, place): (LinksetId, Place),
        level: u8,
    ) {
        view.hops(place, linkset).for_each(|hop| hop.set_congestion(level));
        if level == 0 { self.heard.stop(route) } else { self.heard.set(route, now + VALIDITY) }
    }

    pub(super) fn on_saturated(&mut self, now: Time, worker: usize) {
        self.saturated.insert(worker, now + SATURATED);
    }

    pub(super) fn on_over_rate(&mut self, now: Time, from: LinksetId) {
        self.over_rate.insert(from, now + OVER_RATE);
    }

    /// The level that a linkset's traffic meets, in this node or beyond.
    pub(super) fn level(
        &self,
        (view, shared): (&View, &Shared),
        now: Time,
        from: LinksetId,
        dpc: PointCode,
    ) -> u8 {
        let linkset = &shared.topology[from];
        let is_saturated = self
            .saturated
            .get(&linkset.worker)
            .max(self.over_rate.get(&from))
            .is_some_and(|&until| until > now);
        let (network, codes) = view.real((linkset.network, dpc.into()));
        let beyond =
            view.routes().covering(network, codes).map(|to| to.congestion(&shared.availability));
        beyond.unwrap_or(0).max(is_saturated.into())
    }

    pub(super) fn deadline(&self) -> Time {
        self.heard.earliest()
    }

    pub(super) fn expire(&mut self, view: &View, now: Time) {
        while let Some(route) = self.heard.take_due(now) {
            self.on_report(view, now, route, 0);
        }
    }
}
