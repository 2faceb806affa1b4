//! The objects of `docs/SIGRELAY-MIB.txt`, and the search among them (RFC 2741 7.2.3).

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Bound;

use sigrelay_alarms::{Alarm, Turn};
use sigrelay_counters::Counter;

use super::agentx::{Oid, Range, Value};
use crate::Site;
use crate::collector::live::Picture;

/// The most bindings in an answer to GetBulk.
const MOST_BINDINGS: usize = 1000;
/// Each table, and its last column.
const TABLES: [(u32, u32); 4] = [(2, 2), (3, 4), (4, 8), (5, 6)];
const TRAP_OID: [u32; 11] = [1, 3, 6, 1, 6, 3, 1, 1, 4, 1, 0];

pub(super) fn root(enterprise: u32) -> Oid {
    vec![1, 3, 6, 1, 4, 1, enterprise, 2905]
}

/// An alarm's index is the same while it is active, and whenever it is raised again.
fn alarm_index(alarm: &Alarm) -> u32 {
    let mut hasher = DefaultHasher::new();
    (&alarm.name, &alarm.subject).hash(&mut hasher);
    (hasher.finish() >> 33).max(1) as u32
}

fn alarm_row(alarm: &Alarm) -> Vec<Value> {
    let text = |text: &String| Value::Text(text.clone());
    vec![
        text(&alarm.name),
        text(&alarm.subject),
        Value::Integer(alarm.severity as u32 + 1),
        text(&alarm.since),
        text(&alarm.text),
    ]
}

/// A row's cells, from the second column on, since the first is its index.
fn cells(
    root: &[u32],
    table: u32,
    index: u32,
    row: Vec<Value>,
) -> impl Iterator<Item = (Oid, Value)> {
    (2..)
        .zip(row)
        .map(move |(column, value)| ([root, &[1, table, 1, column, index]].concat(), value))
}

pub(super) fn notification(root: &[u32], turn: &Turn) -> Vec<(Oid, Value)> {
    let kind = (TRAP_OID.into(), Value::Oid([root, &[0, 1 + u32::from(turn.is_cleared)]].concat()));
    [kind]
        .into_iter()
        .chain(cells(root, 5, alarm_index(&turn.alarm), alarm_row(&turn.alarm)))
        .collect()
}

/// Every object at one moment.
#[derive(Default)]
pub(super) struct View {
    instances: BTreeMap<Oid, Value>,
    /// The scalars and the columns, whether or not a table has rows.
    objects: Vec<Oid>,
}

impl View {
    pub(super) fn of(site: &Site, root: &[u32]) -> Self {
        use Value::{Counter as Count, Gauge, Text};
        let (shared, alarms) = (site.operator.shared.latest(), site.operator.alarms.active());
        let (totals, topology, picture) =
            (shared.totals(), &shared.topology, Picture::of(site, &shared.topology));
        let scalars = [
            Text(env!("CARGO_PKG_VERSION").into()),
            Value::Ticks((site.operator.clock.now().0 / 10_000_000) as u32),
            Gauge(site.editor.running().version),
            Count(totals.get(Counter::Received)),
            Count(totals.get(Counter::Forwarded)),
            Count(totals.returned()),
            Count(totals.dropped()),
            Gauge(alarms.len() as u32),
        ];
        let columns = TABLES.into_iter().flat_map(|(table, last)| {
            (2..=last).map(move |column| [root, &[1, table, 1, column]].concat())
        });
        let objects = (1..=scalars.len() as u32)
            .map(|at| [root, &[1, 1, at]].concat())
            .chain(columns)
            .collect();
        let mut all = BTreeMap::from_iter(
            (1..).zip(scalars).map(|(at, value)| ([root, &[1, 1, at, 0]].concat(), value)),
        );
        for (index, share) in (1..).zip(&picture.second.occupancy) {
            all.extend(cells(root, 2, index, vec![Gauge(share.round() as u32)]));
        }
        for &(id, state) in &picture.linksets {
            let (own, variant) = (&topology[id], topology[topology[id].network].variant);
            all.extend(cells(
                root,
                3,
                u32::from(id.0) + 1,
                vec![
                    Text(own.name.clone()),
                    Text(variant.show(own.adjacent).to_string()),
                    Text(state.into()),
                ],
            ));
        }
        for &(id, state, tally) in &picture.links {
            let counts = tally.highest.into_iter().flatten().map(|count| Count(count as u64));
            let row = [&*topology[id].name, topology[id].protocol.name(), state]
                .map(|text| Text(text.into()));
            all.extend(cells(
                root,
                4,
                u32::from(id.0) + 1,
                row.into_iter().chain(counts).collect(),
            ));
        }
        all.extend(
            alarms.iter().flat_map(|alarm| cells(root, 5, alarm_index(alarm), alarm_row(alarm))),
        );
        Self { instances: all, objects }
    }

    pub(super) fn get(&self, (name, ..): Range) -> (Oid, Value) {
        let is_known = self.objects.iter().any(|object| name.starts_with(object));
        let value = self.instances.get(&name).cloned().unwrap_or(if is_known {
            Value::NoSuchInstance
        } else {
            Value::NoSuchObject
        });
        (name, value)
    }

    pub(super) fn next(&self, (start, include, end): &Range) -> (Oid, Value) {
        let first = self
            .instances
            .range::<Oid, _>((
                if *include { Bound::Included(start) } else { Bound::Excluded(start) },
                Bound::Unbounded,
            ))
            .next();
        first
            .filter(|(name, _)| end.is_empty() || *name < end)
            .map_or((start.clone(), Value::EndOfView), |(name, value)| {
                (name.clone(), value.clone())
            })
    }

    pub(super) fn bulk(
        &self,
        mut ranges: Vec<Range>,
        single: usize,
        repetitions: u16,
    ) -> Vec<(Oid, Value)> {
        let mut repeated = ranges.split_off(single.min(ranges.len()));
        let mut all = Vec::from_iter(ranges.iter().map(|range| self.next(range)));
        for _ in 0..repetitions {
            let before = all.len();
            for range in &mut repeated {
                let (name, value) = self.next(range);
                (range.0, range.1) = (name.clone(), false);
                all.push((name, value));
            }
            if all.len() >= MOST_BINDINGS
                || all[before..].iter().all(|(_, value)| *value == Value::EndOfView)
            {
                break;
            }
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_keeps_to_its_range() {
        let view = View {
            instances: [1, 2, 3].map(|at| (vec![9, at, 0], Value::Gauge(at))).into(),
            objects: [1, 2, 3, 5].map(|at| vec![9, at]).into(),
        };
        let (found, end) =
            (|at| (vec![9, at, 0], Value::Gauge(at)), |at| (vec![9, at, 0], Value::EndOfView));
        let get = |name: &[u32]| view.get((name.into(), false, vec![])).1;
        assert_eq!(
            [get(&[9, 2, 0]), get(&[9, 2, 1]), get(&[9, 4, 0]), get(&[9, 5, 1])],
            [Value::Gauge(2), Value::NoSuchInstance, Value::NoSuchObject, Value::NoSuchInstance]
        );
        let ranges = vec![
            (vec![9], false, vec![]),
            (vec![9, 1, 0], true, vec![9, 3, 0]),
            (vec![9, 2, 0], false, vec![]),
        ];
        assert_eq!(
            view.bulk(ranges, 1, 9),
            [found(1), found(1), found(3), found(2), end(3), end(2), end(3)]
        );
    }
}
