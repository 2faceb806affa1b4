//! Links and linksets that join a running node and leave it, under load.

use std::path::Path;

use sigrelay_config::{Config, Reading};
use sigrelay_counters::{Counter, Reason};
use sigrelay_io::memory::Weather;
use sigrelay_node::{Reshaping, Seeds};
use sigrelay_signalling::{Action, Order, Reply};

use crate::gateways::{Gateways, address, gateway};
use crate::network::ms;

/// Returns the names of the links that leave.
fn change(net: &mut Gateways, code: u32, text: &str) -> Vec<String> {
    let (now, node) = (net.sim.now(), net.node(code));
    let old = node.shared.latest().topology;
    let config = Config::read(
        text,
        Path::new("test.toml"),
        &Reading { running: Some(&old), ..Reading::default() },
    );
    let Config { topology, routes, translations, policies, .. } =
        config.unwrap_or_else(|mistakes| panic!("{mistakes}"));
    let leaving = old.leaving(&topology).into_iter().map(|id| old[id].name.clone()).collect();
    let steps = Reshaping::plan(&node.shared, topology, &mut Seeds::from_number(now.0));
    steps.into_iter().for_each(|steps| node.slow_path.reshape(now, steps));
    node.slow_path.replace_tables(now, routes, translations, policies);
    assert!(net.sim.run_until(&mut net.actors, ms(2500), |(nodes, _)| {
        nodes.iter().all(|node| !node.slow_path.is_reshaping())
    }));
    leaving
}

fn states(net: &mut Gateways, code: u32) -> Vec<String> {
    let Ok(Reply::Links(links)) = net.ask(code, Order::Links) else { panic!() };
    let mut all = Vec::from_iter(
        links
            .iter()
            .filter(|link| link.protocol == "m2pa")
            .map(|link| format!("{} {}", link.name, link.state)),
    );
    all.sort();
    all
}

/// Node 1, with these of its sixteen links to node 2.
fn with_links(workers: u64, codes: &[u8]) -> String {
    let link = |slc: &u8| {
        let (local, remote) = (address(1, *slc), address(2, *slc));
        format!(
            "[[link]]\nname = '2-{slc}'\nprotocol = 'm2pa'\nslc = {slc}\nlocal = '{local}:3565'\nremote = '{remote}:3565'\nconnect = true\n"
        )
    };
    let names = Vec::from_iter(codes.iter().map(|slc| format!("2-{slc}")));
    let linkset = format!(
        "[[linkset]]\nname = '2'\nadjacent = 2\nlinks = {names:?}\n[node]\nworkers = {workers}\n"
    );
    gateway(1, &[], &[(22, 2, 1)]) + &String::from_iter(codes.iter().map(link)) + &linkset
}

#[test]
fn m2pa_links_come_and_go_with_no_loss() {
    for seed in 0..4 {
        let (mut random, workers, mut codes) =
            (fastrand::Rng::with_seed(seed), 1 + seed % 2, Vec::from_iter(0..16));
        let mut net = Gateways::new(
            seed,
            &[with_links(workers, &codes), gateway(2, &[(1, 16)], &[(11, 1, 1)])],
        );
        net.sim.network.set_weather(Weather { delay: ms(10), ..Weather::CLEAR });
        let (from, to) = if seed < 2 { (1, 2) } else { (2, 1) };
        net.load(from, to, ms(42_000), 32);
        for _ in 0..8 {
            // One stays, to carry the changeovers.
            let kept = codes[random.usize(..codes.len())];
            let mut next = Vec::from_iter((0..16).filter(|&slc| slc == kept || random.bool()));
            random.shuffle(&mut next);
            let mut gone = Vec::from_iter(
                codes.iter().filter(|slc| !next.contains(slc)).map(|slc| format!("2-{slc}")),
            );
            let mut leaving = change(&mut net, 1, &with_links(workers, &next));
            [&mut gone, &mut leaving].into_iter().for_each(|names| names.sort());
            assert_eq!(leaving, gone);
            net.run(ms(4500));
            let mut expected = Vec::from_iter(next.iter().map(|slc| format!("2-{slc} available")));
            expected.sort();
            assert_eq!(states(&mut net, 1), expected, "seed {seed}");
            codes = next;
        }
        let summary = net.finish();
        assert!(summary.is_clean() && summary.seconds > 36.0, "seed {seed}: {summary}");
    }
}

#[test]
fn traffic_moves_to_a_new_linkset_before_its_old_one_goes() {
    let first = |neighbours: &[(u32, u8)], via| {
        gateway(1, neighbours, &[(44, via, 1)]) + "[node]\nworkers = 2\n"
    };
    let transit = |code| gateway(code, &[(1, 1), (4, 1)], &[(44, 4, 1), (11, 1, 1)]);
    let last = gateway(4, &[(2, 1), (3, 1)], &[(11, 2, 1), (11, 3, 1)]);
    let mut net = Gateways::new(1, &[first(&[(2, 1)], 2), transit(2), transit(3), last]);
    net.sim.network.set_weather(Weather { delay: ms(5), ..Weather::CLEAR });
    net.load(1, 4, ms(12_000), 32);
    assert!(change(&mut net, 1, &first(&[(3, 1), (2, 1)], 2)).is_empty());
    net.run(ms(6000));
    assert_eq!(change(&mut net, 1, &first(&[(3, 1)], 3)), ["2-0"]);
    let summary = net.finish();
    assert!(summary.received == summary.sent && summary.seconds > 11.0, "{summary}");
    assert_eq!(states(&mut net, 1), ["3-0 available"]);
}

#[test]
fn a_server_loses_nothing_when_one_of_its_links_is_taken_out_and_put_back() {
    let spare = format!(
        "[[link]]\nname = 'spare'\nlocal = '{}:2905'\nremote = '198.51.100.3'\n",
        address(1, 0)
    );
    let one = gateway(1, &[(2, 1)], &[(22, 2, 1)]);
    let two = one
        .replace("links = 'server'", "links = ['spare', 'server']\nrecovery_timeout = '1s'")
        + &spare;
    let mut net = Gateways::new(1, &[two.clone(), gateway(2, &[(1, 1)], &[(11, 1, 1)])]);
    net.sim.network.set_weather(Weather { delay: ms(5), ..Weather::CLEAR });
    net.load(2, 1, ms(3000), 32);
    for _ in 0..5 {
        assert_eq!(change(&mut net, 1, &one), ["spare"]);
        assert!(change(&mut net, 1, &two).is_empty());
    }
    assert!(net.finish().is_clean());
}

#[test]
fn a_linkset_keeps_its_rules_until_it_has_gone() {
    let own = |action| format!("[[screen]]\nname = 'own'\nfrom = '2'\naction = '{action}'\n");
    let everyone = "[[screen]]\nname = 'all'\naction = 'allow'\n";
    for (action, rest) in [("discard", everyone), ("count", "")] {
        let with_it = gateway(1, &[(2, 1)], &[(22, 2, 1)])
            + &own(action).replace("action", "match.opc = 22\naction")
            + rest;
        let mut net = Gateways::new(1, &[with_it, gateway(2, &[(1, 1)], &[(11, 1, 1)])]);
        net.sim.network.set_weather(Weather { delay: ms(5), ..Weather::CLEAR });
        net.rate = Some(1000.0);
        net.load(2, 1, ms(3000), 4096);
        let counts = |net: &mut Gateways| {
            let shared = &net.node(1).shared;
            [shared.hits()["own"], shared.totals().get(Counter::Dropped(Reason::Screened))]
        };
        let before = counts(&mut net);
        assert_eq!(change(&mut net, 1, &(gateway(1, &[], &[]) + rest)), ["2-0"]);
        let [hits, dropped] = counts(&mut net);
        assert!(hits > before[0], "{action}");
        assert_eq!(dropped, if action == "count" { 0 } else { hits });
    }
}

#[test]
fn a_change_does_not_shift_the_codes_of_the_links_that_stay() {
    let three = gateway(1, &[(2, 3)], &[]);
    let running = Config::parse(&three, Path::new("test.toml")).ok().unwrap().topology;
    let reading = Reading { running: Some(&running), ..Reading::default() };
    let shuffled = three.replace(r#"["2-0", "2-1", "2-2"]"#, r#"["2-0", "2-2", "2-1"]"#);
    let mistakes = Config::read(&shuffled, Path::new("test.toml"), &reading).err().unwrap();
    assert!(mistakes.to_string().contains("add slc = 2 to keep the code"), "{mistakes}");
}

#[test]
fn a_links_failures_and_changeovers_are_told_with_its_states() {
    let mut net = Gateways::new(1, &[gateway(1, &[(2, 2)], &[]), gateway(2, &[(1, 2)], &[])]);
    let (watcher, changes) = crossbeam_channel::unbounded();
    net.node(1).slow_path.watch(watcher);
    for action in [Action::Deactivate, Action::Activate] {
        assert!(net.ask(2, Order::Link { name: "1-0".into(), action }).is_ok());
        net.run(ms(300 + 5000 * u64::from(action == Action::Activate)));
    }
    let events = changes.try_iter().flat_map(|change| {
        change
            .events
            .into_iter()
            .map(move |(event, times)| format!("{} {event} {times}", change.name))
    });
    let mut events = Vec::from_iter(events);
    events.sort();
    assert_eq!(
        events,
        ["2-0 changeovers 1", "2-0 failures 1", "2-0 failures_remote 1", "2-1 changebacks 1"]
    );
}
