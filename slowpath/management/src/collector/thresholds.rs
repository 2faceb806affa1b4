//! The alarms of `[[threshold]]`.

use std::collections::BTreeMap;
use std::time::Instant;

use sigrelay_alarms::Severity;
use sigrelay_config::Quantity;

use super::flows::{Flows, Tally};
use super::live::Live;
use crate::Site;

/// For each subject whose value is above its threshold: since when, and whether the alarm is
/// active.
#[derive(Default)]
pub(super) struct Watch(BTreeMap<String, (Instant, bool)>);

impl Watch {
    pub(super) fn review(&mut self, site: &Site, live: &Live, flows: &Flows) {
        let (Some(second), topology, alarms) =
            (live.seconds.back(), site.operator.shared.latest().topology, &site.operator.alarms)
        else {
            return;
        };
        let of_links = |value: fn(&Tally) -> f64| {
            Vec::from_iter(topology.each_link().filter_map(|(id, link)| {
                Some((link.name.clone(), value(flows.links.get(id.index())?)))
            }))
        };
        let mut before = std::mem::take(&mut self.0);
        for threshold in &site.editor.management().thresholds {
            let (values, unit) = match threshold.quantity {
                Quantity::Occupancy => (
                    second
                        .occupancy
                        .iter()
                        .enumerate()
                        .map(|(worker, &share)| (worker.to_string(), share))
                        .collect(),
                    "% busy",
                ),
                Quantity::Transit => {
                    (vec![(String::new(), second.transit_us[1].unwrap_or(0.0))], " µs")
                }
                Quantity::Dropped => {
                    (vec![(String::new(), second.dropped)], " MSUs dropped a second")
                }
                Quantity::Queued => (vec![(String::new(), second.queued as f64)], " MSUs queued"),
                Quantity::Received => (of_links(|link| link.rates[0]), " MSUs received a second"),
                Quantity::Sent => (of_links(|link| link.rates[1]), " MSUs sent a second"),
                Quantity::RoundTrip => (
                    of_links(|link| {
                        link.round_trip.map_or(0.0, |time| time.as_micros() as f64 / 1e3)
                    }),
                    " ms there and back",
                ),
            };
            for (own, value) in values.into_iter().filter(|(own, _)| {
                threshold.of.is_empty() || own.is_empty() || threshold.of.contains(own)
            }) {
                let subject = if own.is_empty() {
                    threshold.name.clone()
                } else {
                    format!("{} {own}", threshold.name)
                };
                let (since, stands) =
                    before.get(&subject).copied().unwrap_or((Instant::now(), false));
                if value > if stands { threshold.clear } else { threshold.above } {
                    let stands = stands || since.elapsed() >= threshold.lasting;
                    if stands {
                        alarms.raise(
                            "threshold",
                            &subject,
                            Severity::ALL[threshold.severity as usize],
                            format!("{value}{unit}; the limit is {}", threshold.above as f32),
                        );
                    }
                    before.remove(&subject);
                    self.0.insert(subject, (since, stands));
                }
            }
        }
        before.keys().for_each(|subject| alarms.clear("threshold", subject));
    }
}
