//! Links, linksets and whole gateways that fail and come back under load.

use sigrelay_counters::{Counter, Reason};
use sigrelay_io::memory::Weather;
use sigrelay_signalling::{Action, Order, Reply};

use crate::gateways::{Gateways, address, gateway};
use crate::network::ms;

fn act(net: &mut Gateways, (code, other): (u32, u32), slc: u8, action: Action) {
    net.give(code, Order::Link { name: format!("{other}-{slc}"), action });
}

/// The links between 1 and 2 that both take to be available.
fn available(net: &mut Gateways) -> Vec<u8> {
    let [Ok(Reply::Links(one)), Ok(Reply::Links(other))] =
        [1, 2].map(|code| net.ask(code, Order::Links))
    else {
        panic!()
    };
    let both = one.iter().zip(&other).skip(1).zip(0..);
    both.filter(|((a, b), _)| a.state == "available" && b.state == "available")
        .map(|(_, slc)| slc)
        .collect()
}

/// Fails a link every 40 ms, in every way that need lose nothing, while any other is left.
fn flap(seed: u64, failures: usize, links: u8, weather: Weather) {
    let workers = format!("[node]\nworkers = {}\n", 1 + seed % 2);
    let texts =
        [gateway(1, &[(2, links)], &[(22, 2, 1)]), gateway(2, &[(1, links)], &[(11, 1, 1)])];
    let mut net = Gateways::new(seed, &texts.map(|text| workers.clone() + &text));
    net.sim.network.set_weather(weather);
    let (from, to) = if seed % 4 < 2 { (1, 2) } else { (2, 1) };
    net.load(from, to, ms(3_000_000), 192);
    let (mut random, mut repairs, mut count) = (fastrand::Rng::with_seed(seed), Vec::new(), 0);
    while count < failures || !repairs.is_empty() {
        let now = net.sim.now();
        for (_, ends, slc, action) in
            repairs.extract_if(.., |repair: &mut (_, _, _, Option<Action>)| repair.0 <= now)
        {
            match action {
                Some(action) => act(&mut net, ends, slc, action),
                None => net.sim.network.set_cut(address(2, slc), false),
            }
        }
        let mut sound = available(&mut net);
        sound.retain(|&slc| repairs.iter().all(|repair| repair.2 != slc));
        let cutting = repairs.iter().any(|repair| repair.3.is_none());
        if count < failures && sound.len() > 1 && !cutting {
            let (slc, ends) =
                (sound[random.usize(..sound.len())], [(1, 2), (2, 1)][random.usize(..2)]);
            let (action, after, repair) = match random.u8(..40) {
                // The servers are on the first address.
                0 if slc > 0 => (None, random.u64(300..2500), None),
                1..4 => (Some(Action::Inhibit), random.u64(200..1500), Some(Action::Uninhibit)),
                4..7 => (Some(Action::Block), random.u64(..300), Some(Action::Unblock)),
                _ => (Some(Action::Deactivate), random.u64(..400), Some(Action::Activate)),
            };
            match action {
                Some(action) => act(&mut net, ends, slc, action),
                None => net.sim.network.set_cut(address(2, slc), true),
            }
            // A link that was cut may yet fail, until SCTP has retransmitted.
            if action.is_none() {
                repairs.push((now + ms(after + 1500), ends, slc, None));
            }
            // Both ends at once.
            if action == Some(Action::Deactivate) && random.u8(..4) == 0 {
                act(&mut net, (ends.1, ends.0), slc, Action::Deactivate);
                repairs.push((now + ms(after), (ends.1, ends.0), slc, repair));
            }
            repairs.push((now + ms(after), ends, slc, repair));
            count += usize::from(repair == Some(Action::Activate));
        }
        net.run(ms(random.u64(..80)));
    }
    net.run(ms(3000));
    net.actors.1[0].stop_sending();
    let summary = net.finish();
    assert!(
        summary.is_clean() && summary.received > 50 * failures as u64,
        "seed {seed}\n{summary}"
    );
    assert_eq!(
        (net.dropped(Reason::InDoubt), available(&mut net).len()),
        (0, links.into()),
        "seed {seed}"
    );
}

#[test]
fn a_thousand_failures_under_load_lose_repeat_and_reorder_nothing() {
    flap(1, 1000, 16, Weather { delay: ms(2), ..Weather::CLEAR });
}

/// Set SIGRELAY_SEEDS for a longer run.
#[test]
fn nor_do_failures_on_few_links_in_bad_weather() {
    let seeds = std::env::var("SIGRELAY_SEEDS").map_or(8, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let weather = Weather { delay: ms(3), loss: 0.002, duplication: 0.01, reordering: 0.02 };
        flap(seed, 25, [2, 3, 5][seed as usize % 3], weather);
    }
}

/// 1 and 4 are joined through the mated pair of 2 and 3.
fn pair(workers: usize) -> [String; 4] {
    let edge = |code, far| {
        gateway(code, &[(2, 2), (3, 2)], &[(far, 2, 1), (far, 3, 1), (2, 3, 2), (3, 2, 2)])
    };
    let half = |code, mate| {
        let routes =
            [(11, 1, 1), (44, 4, 1), (1, mate, 2), (11, mate, 2), (4, mate, 2), (44, mate, 2)];
        gateway(code, &[(1, 2), (4, 2), (mate, 2)], &routes)
    };
    [edge(1, 44), half(2, 3), half(3, 2), edge(4, 11)]
        .map(|text| format!("[node]\nworkers = {workers}\n{text}"))
}

fn forwarded(net: &mut Gateways, code: u32) -> u64 {
    net.node(code).shared.totals().get(Counter::Forwarded)
}

#[test]
fn a_whole_linkset_changes_over_through_the_mate_and_back_without_loss() {
    for (workers, ends) in [(1, (2, 4)), (3, (2, 4)), (1, (1, 2)), (3, (2, 1))] {
        let mut net = Gateways::new(1, &pair(workers));
        net.load(1, 4, ms(9000), 64);
        for action in [Action::Deactivate, Action::Activate] {
            (0..2).for_each(|slc| act(&mut net, ends, slc, action));
            net.run(ms(3500));
        }
        let before = [2, 3].map(|code| forwarded(&mut net, code));
        let summary = net.finish();
        assert!(summary.is_clean(), "{workers} {ends:?}\n{summary}");
        let shares = [forwarded(&mut net, 2) - before[0], forwarded(&mut net, 3) - before[1]];
        assert!(shares[0] > 1000 && shares[0].abs_diff(shares[1]) < 100, "{shares:?}");
    }
}

#[test]
fn a_mate_that_stops_loses_nothing_and_takes_its_share_again_when_it_is_back() {
    let texts = pair(1);
    let mut net = Gateways::new(1, &texts);
    net.load(1, 4, ms(16_000), 64);
    let now = net.sim.now();
    net.node(2).slow_path.stop(now);
    net.run(ms(3000));
    assert!(net.remove(2).workers[0].has_finished());
    net.add(&texts[1]);
    let summary = net.finish();
    assert!(summary.is_clean() && forwarded(&mut net, 2) > 10_000, "{summary}");
}

#[test]
fn a_mate_that_dies_is_left_within_two_seconds_and_what_was_in_flight_is_counted() {
    let mut net = Gateways::new(1, &pair(1));
    net.load(1, 4, ms(5000), 64);
    drop(net.remove(2));
    let summary = net.finish();
    // A second window is sent while the first is late.
    assert!((1..=128).contains(&summary.lost) && summary.latency_us.max < 2e6, "{summary}");
    assert!(summary.seconds > 4.9, "{summary}");
    assert_eq!(summary.received + summary.lost, summary.sent);
    assert!(net.dropped(Reason::InDoubt) > 0);
}

#[test]
fn the_sls_values_stay_even_across_two_transfer_points() {
    // The first halves the traffic between 2 and 3, and each of those has eight links to 4.
    let onward = |code| gateway(code, &[(1, 2), (4, 8)], &[(44, 4, 1), (11, 1, 1)]);
    let edge =
        |code, links, far| gateway(code, &[(2, links), (3, links)], &[(far, 2, 1), (far, 3, 1)]);
    let mut net = Gateways::new(1, &[edge(1, 2, 44), onward(2), onward(3), edge(4, 8, 11)]);
    net.sim.network.record();
    net.load(1, 4, ms(500), 64);
    assert!(net.finish().is_clean());
    let packets = net.sim.network.record();
    let octets = |from, to, slc| -> usize {
        let on_link = packets.iter().filter(|sent| {
            (sent.envelope.local, sent.envelope.remote) == (address(from, slc), address(to, slc))
        });
        on_link.map(|sent| sent.bytes.len()).sum()
    };
    for (hops, links) in [([(1, 2), (1, 3)], 2), ([(2, 4), (3, 4)], 8)] {
        let loads: Vec<usize> = hops
            .iter()
            .flat_map(|&(from, to)| (0..links).map(move |slc| octets(from, to, slc)))
            .collect();
        assert!(loads.iter().max().unwrap() * 9 < loads.iter().min().unwrap() * 10, "{loads:?}");
    }
}
