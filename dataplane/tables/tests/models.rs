//! Each table against the obvious, slow way of doing its job.

use fastrand::Rng;
use sigrelay_tables::*;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Affected, Label, PointCode, Reach, Si, Sls};
use sigrelay_wire::sccp::{Nature, Ssn};

/// Few symbols, so that prefixes often lie inside each other.
fn digits(random: &mut Rng, start: &str, longest: usize) -> Digits {
    let more =
        (0..random.usize(..=longest - start.len())).map(|_| ['0', '1', 'f'][random.usize(..3)]);
    start.chars().chain(more).collect::<String>().parse().unwrap()
}

#[test]
fn translation_finds_the_longest_prefix() {
    for seed in 0..120 {
        let random = &mut Rng::with_seed(seed);
        let start = ["", "0", "999", "9990000000000000"][seed as usize % 4];
        let (mut model, mut builder) =
            (std::collections::HashMap::new(), TranslationsBuilder::default());
        for code in 0..[1, 10, 200, 3000][random.usize(..4)] {
            let (prefix, target) = (
                digits(random, start, [21, 9, 13][seed as usize / 4 % 3].max(start.len())),
                Target { point_code: PointCode(code), weight: 1, ..Target::default() },
            );
            model.insert(prefix, target);
            builder.set(
                TableId {
                    network: NetworkId(0),
                    nature: Nature::E164,
                    selection: Default::default(),
                },
                prefix,
                Translation { targets: [target][..].into(), ..Translation::default() },
            );
        }
        let (table, known) =
            (builder.build(), model.keys().copied().collect::<std::collections::BTreeSet<_>>());
        assert_eq!(table.count(), model.len());
        let others: Vec<Digits> =
            (0..500).map(|round| digits(random, &start[..round % (start.len() + 1)], 21)).collect();
        for number in known.into_iter().chain(others) {
            let expected = (0..=21).rev().find_map(|length| model.get(&number.prefix(length)));
            let lookup = table.look_up(NetworkId(0), Nature::E164, number).unwrap();
            assert_eq!(
                lookup.finish(Sender::default).map(|found| &found.result.targets[0]),
                expected,
                "seed {seed}, {number}"
            );
            let mut narrowed = lookup;
            narrowed.prefetch(&mut Default::default());
            narrowed.narrow(&mut Default::default());
            assert_eq!(
                narrowed.for_any_sender().map(|result| &result.targets[0]),
                expected,
                "{number}"
            );
            assert_eq!(
                narrowed.finish(Sender::default).map(|found| &found.result.targets[0]),
                expected,
                "seed {seed}, {number}"
            );
        }
        assert!(
            table
                .look_up(NetworkId(0), Nature { tt: 1, ..Nature::E164 }, Digits::default())
                .is_none()
        );
        assert!(table.look_up(NetworkId(1), Nature::E164, Digits::default()).is_none());
    }
}

fn route(via: u16, priority: u8, key: Key) -> Route {
    Route {
        network: NetworkId(0),
        destination: PointCode(9).into(),
        direct: false,
        key,
        source: Default::default(),
        via: LinksetId(via),
        priority,
    }
}

#[test]
fn routing_takes_the_best_route_and_keeps_an_sls_on_it() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let list: Vec<Route> =
            (0..random.u16(1..7)).map(|via| route(via, random.u8(..3), Key::default())).collect();
        let (routes, availability) = (Routes::new(&list), Availability::new(list.len()));
        let hops = routes
            .destination(NetworkId(0), PointCode(9))
            .unwrap()
            .hops_for(|_| Default::default())
            .unwrap();
        let mut ranks = vec![None; list.len()];
        for hop in hops {
            let service =
                [Service::Down, Service::Pending, Service::Up, Service::Up][random.usize(..4)];
            let reach = [Reach::Prohibited, Reach::Restricted, Reach::Allowed, Reach::Allowed]
                [random.usize(..4)];
            availability.set(hop.linkset, Standing { service, congestion: 0 });
            hop.set_reach(reach);
            let (pending, at) = (service == Service::Pending, hop.linkset.index());
            ranks[at] = (service != Service::Down && reach != Reach::Prohibited).then_some((
                pending,
                !pending && reach == Reach::Restricted,
                list[at].priority,
            ));
        }
        let choose = || {
            (0..16)
                .map(|sls| Choice::among(hops, Sls(sls), &availability).map(|c| c.linkset))
                .collect::<Vec<_>>()
        };
        let (before, best) = (choose(), ranks.iter().flatten().min().copied());
        assert!(
            before.iter().all(|via| via.and_then(|via| ranks[via.index()]) == best),
            "seed {seed}"
        );
        let equals = (0..list.len()).filter(|&at| best.is_some() && ranks[at] == best);
        assert!(
            equals.map(|at| Some(LinksetId(at as u16))).all(|via| before.contains(&via)),
            "seed {seed}"
        );
        availability.set(LinksetId(0), Standing::default());
        let stays = |(was, is): (&Option<LinksetId>, Option<LinksetId>)| {
            *was == Some(LinksetId(0)) || *was == is
        };
        assert!(before.iter().zip(choose()).all(stays), "seed {seed}");
    }
}

#[test]
fn the_finest_routing_key_wins() {
    let keys = [
        Key::default(),
        Key { si: vec![Si::ISUP], ..Key::default() },
        Key { opc: vec![PointCode(1)], ..Key::default() },
        Key { ssn: vec![Ssn(6)], ..Key::default() },
        Key { cic: Some(1..=31), ..Key::default() },
    ];
    let routes = Routes::new(
        &keys.iter().zip(0..).map(|(key, via)| route(via, 0, key.clone())).collect::<Vec<_>>(),
    );
    let via = |opc, si, ssn: Option<u8>, cic| {
        let label = Label { opc: PointCode(opc), si, ..Label::default() };
        let destination = routes.destination(NetworkId(0), PointCode(9)).unwrap();
        destination
            .hops_for(|_| (label, Particular { from: None, ssn: ssn.map(Ssn), cic }))
            .unwrap()[0]
            .linkset
            .0
    };
    assert_eq!(
        [
            via(2, Si::SCCP, Some(7), None),
            via(2, Si::ISUP, None, Some(32)),
            via(1, Si::ISUP, None, Some(0))
        ],
        [0, 1, 2]
    );
    assert_eq!([via(1, Si::SCCP, Some(6), None), via(1, Si::ISUP, None, Some(31))], [3, 4]);
    assert!(keys[4].conflicts_with(&Key { cic: Some(31..=62), ..Key::default() }));
    assert!(!keys[4].conflicts_with(&Key { cic: Some(32..=62), ..Key::default() }));
}

#[test]
fn the_narrowest_destination_wins() {
    for seed in 0..200 {
        let random = &mut Rng::with_seed(seed);
        // Few bits are set, so that ranges often lie inside each other.
        let code = |random: &mut Rng| PointCode(random.u32(..) & 0x81_0183);
        let mut range =
            || Affected::new(code(random), [0, 0, 1, 7, 8, 9, 16, 24][random.usize(..8)]);
        let (ranges, parts) = (Vec::from_iter((0..seed % 12).map(|_| range())), [range(), range()]);
        let routes =
            ranges.iter().map(|&destination| Route { destination, ..route(0, 1, Key::default()) });
        let routes = Routes::new(&Vec::from_iter(routes))
            .with_exceptions(parts.into_iter().map(|part| (NetworkId(0), part)), |_| true);
        let cut_out = parts.iter().filter(|&&part| ranges.iter().any(|range| range.covers(part)));
        let all = Vec::from_iter(ranges.iter().chain(cut_out));
        for code in (0..100).map(|_| code(random)) {
            let expected = all
                .iter()
                .filter(|range| range.range().contains(&code))
                .min_by_key(|range| range.mask);
            assert_eq!(
                routes.destination(NetworkId(0), code).map(|to| &to.codes),
                expected.copied(),
                "seed {seed}"
            );
        }
    }
}
