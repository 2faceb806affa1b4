//! What the firewall remembers, when it is full, and from several threads.

use std::collections::HashMap;
use std::time::Duration;

use sigrelay_tables::{Memory, Rate, Sighting, Subscribers, Update};
use sigrelay_time::Time;

fn sighting(number: u32, seconds: u32) -> Sighting {
    let [imsi, node] = [format!("00101{number:010}"), format!("9991{seconds:07}")]
        .map(|text| text.parse().unwrap());
    Sighting { imsi, seconds, node, has_left: seconds % 2 == 1, is_packet: number % 2 == 1 }
}

fn table(capacity: usize) -> Subscribers {
    Memory::new(1, Some(capacity), 7, 0).roaming.unwrap().subscribers
}

#[test]
fn the_table_holds_its_capacity_and_the_later_sighting_wins() {
    let (table, mut model, mut random) =
        (table(200_000), HashMap::new(), fastrand::Rng::with_seed(1));
    for round in 0..600_000 {
        let new = sighting(round % 200_000, random.u32(..1000));
        table.merge(&Sighting::from_bytes(&new.to_bytes()).unwrap());
        model.entry(new.imsi).and_modify(|old: &mut Sighting| *old = new.max(*old)).or_insert(new);
    }
    assert_eq!(table.counts(), [200_000, 0]);
    assert!(model.iter().all(|(&imsi, &last)| table.get(imsi) == Some(last)));
    assert_eq!(table.get(sighting(200_000, 0).imsi), None);
}

#[test]
fn a_table_that_is_overfilled_forgets_its_oldest() {
    let table = table(1000);
    (0..20_000).for_each(|number| table.learn(sighting(number, number)));
    assert_eq!(table.counts(), [table.places() as u64, 20_000 - table.places() as u64]);
    assert!(
        (19_200..20_000)
            .all(|number| table.get(sighting(number, 0).imsi) == Some(sighting(number, number)))
    );
}

#[test]
fn no_change_is_lost_between_threads() {
    let (table, mut heard, mut cursor) = (&table(80_000), std::collections::HashSet::new(), 0);
    std::thread::scope(|scope| {
        let writers = [0, 20_000].map(|start| {
            scope.spawn(move || {
                (start..start + 60_000).for_each(|number| table.learn(sighting(number, 1)))
            })
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            heard.extend(
                table
                    .unsaved
                    .take(&mut cursor, 100)
                    .into_iter()
                    .map(|place| table.at(place).unwrap().imsi),
            );
        }
    });
    heard.extend(
        table
            .unsaved
            .take(&mut cursor, usize::MAX)
            .into_iter()
            .map(|place| table.at(place).unwrap().imsi),
    );
    assert_eq!((heard.len(), table.counts()), (80_000, [80_000, 0]));
    assert_eq!(table.unshared.take(&mut cursor, usize::MAX).len(), 80_000);
}

#[test]
fn a_flood_of_new_keys_frees_no_heavy_sender() {
    let (limits, rate) =
        (Memory::new(1024, None, 7, 0).limits, Rate::new(5, Duration::from_secs(1), 10).unwrap());
    let allowed = |milliseconds: u64| {
        (0..100).filter(|_| limits.allows(0, rate, Time(milliseconds * 1_000_000))).count()
    };
    assert_eq!(allowed(0), 10);
    assert!((1..100_000).all(|key| limits.allows(key, rate, Time::ZERO)));
    assert_eq!([199, 200, 1200, 60_000].map(allowed), [0, 1, 5, 10]);
}

#[test]
fn a_dialogue_that_is_used_twice_or_too_late_teaches_nothing() {
    let updates = Memory::new(1, Some(1), 7, 0).roaming.unwrap().updates;
    let [one, other] =
        [1, 2].map(|number| sighting(number, 0)).map(|Sighting { imsi, node, .. }| Update {
            imsi,
            node,
            is_packet: true,
            is_first_version: false,
        });
    for (key, update) in [(1, one), (1, one), (2, one), (2, other), (3, other)] {
        updates.begin(key, &update, 100);
    }
    assert_eq!([1, 1, 2].map(|key| updates.end(key, 160)), [Some(one), None, None]);
    updates.begin(2, &one, 160);
    assert_eq!([2, 3].map(|key| updates.end(key, 161)), [None; 2]);
}
