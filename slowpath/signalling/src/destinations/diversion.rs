//! Makes traffic that moves to another linkset wait there (Q.704 6.4 and 8.2). Between M3UA
//! linksets, traffic moves at once.

use std::time::Duration;

use sigrelay_pipeline::{CROSSING, LONGEST_WAIT};
use sigrelay_tables::{Destination, Hop, LinksetId, Topology};
use sigrelay_time::Time;

use super::{Place, View, in_use};
use crate::timers::Timers;

/// A route whose handicap is changing.
pub(super) struct Shift {
    pub(super) place: Place,
    pub(super) linkset: LinksetId,
    /// Before and after.
    pub(super) handicaps: [Option<u8>; 2],
    pub(super) wait: Duration,
}

/// The destinations whose traffic is held, each until some time after the workers have let it go.
#[derive(Default)]
pub(super) struct Diversions(Timers<Place>);

impl Diversions {
    pub(super) fn begin(&mut self, (view, topology): (&View, &Topology), now: Time, shift: &Shift) {
        let (&Shift { place, linkset, handicaps, wait }, routes) = (shift, view.routes());
        // MSUs that an earlier diversion still holds must arrive here before this diversion
        // releases any.
        let earlier = routes.hops(place.0, place.1).map(Hop::held_until).max();
        let (earlier, mut latest) = (earlier.filter(|&until| until > now), None);
        for hops in routes.covering(place.0, place.1).into_iter().flat_map(Destination::sets) {
            let [before, after] = handicaps.map(|own| {
                in_use(hops, |hop| if hop.linkset == linkset { own } else { view.handicap(hop) })
            });
            let is_new = |hop: &Hop| before.iter().all(|old| old.linkset != hop.linkset);
            let gains = after.iter().any(|hop| is_new(hop));
            let of_mtp =
                before.iter().chain(&after).any(|hop| topology[hop.linkset].protocol.is_m2pa());
            let wait = if of_mtp && !before.is_empty() { wait } else { Duration::ZERO };
            let until = earlier.map_or(Time::ZERO, |until| until + 2 * CROSSING);
            let until = until.min(now + LONGEST_WAIT).max(now + wait);
            if until > now && (gains || after.len() < before.len()) {
                after
                    .iter()
                    .filter(|hop| !gains || is_new(hop))
                    .for_each(|hop| hop.hold_until(until));
                latest = latest.max(Some(until));
            }
        }
        latest.into_iter().for_each(|until| self.0.set(place, until + CROSSING));
    }

    pub(super) fn deadline(&self) -> Time {
        self.0.earliest()
    }

    pub(super) fn expire(&mut self, view: &View, now: Time) {
        while let Some((network, codes)) = self.0.take_due(now) {
            let hops = view.routes().within(network, codes).flat_map(Destination::hops);
            hops.filter(|hop| hop.held_until() <= now).for_each(|hop| hop.hold_until(Time::ZERO));
        }
    }
}
