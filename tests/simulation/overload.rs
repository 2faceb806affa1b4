//! More traffic than a worker can read.

use sigrelay_node::sim::Actor;
use sigrelay_pipeline::{Counter, Reason};
use sigrelay_wire::m3ua::Context;
use sigrelay_wire::mtp3::Si;

use crate::neighbour::neighbour;
use crate::network::{Net, label, ms, servers};

/// Gives the worker a turn every 5 ms for a second, while each sender offers it `each` packets for
/// each turn. Returns how many MSUs their SCTP took, and how many arrived.
fn second(net: &mut Net, each: usize) -> [usize; 2] {
    let mut taken = 0;
    for _ in 0..200 {
        for _ in 0..each {
            let msu = label(1, 3, Si::ISUP, 0);
            taken += usize::from(net[11].try_send_data(Context::default(), msu, &[0; 1000]));
        }
        net.queue(80, 3, 0..1);
        net.sim.run_for(&mut net.actors.1, ms(5));
        net.actors.0.poll(net.sim.now());
    }
    [taken + 200, std::mem::take(&mut net[31].received).len()]
}

#[test]
fn twice_the_top_rate_is_held_back_and_signalled_and_each_discard_is_counted() {
    let mut net =
        Net::new(&(servers(&[(1, &[11], ""), (3, &[31], "")]) + &neighbour(8, &[80], "")));
    net.activate(&[11, 31]);
    net.open(&[80]);
    net.run(ms(6000));
    net.forget();
    let mut all = vec![second(&mut net, 30), second(&mut net, 60)];
    let top = all[1][1];
    assert!(top > 12_000 && net[11].heard().is_empty() && net[80].heard().is_empty(), "{all:?}");

    all.extend([second(&mut net, 130), second(&mut net, 130)]);
    // It does not collapse. The rate itself is for the benchmark, since here a short turn takes as long as any.
    assert!(all[2..].iter().all(|&[_, arrived]| 5 * arrived >= 4 * top), "{all:?}");
    let [scon, tfc] = [11, 80].map(|host| net[host].heard());
    assert_eq!([&scon[0], &tfc[0]], ["Scon rc=1 pc=3 level=1", "TFC 3 status=0 to=8"]);

    all.push(second(&mut net, 10));
    assert_eq!(net[11].heard().last().unwrap(), "Scon rc=1 pc=3 level=0");
    net.run(ms(20));
    let [taken, arrived] = [0, 1].map(|at| all.iter().map(|pair| pair[at]).sum::<usize>());
    let discarded = net.count(Counter::Dropped(Reason::Congestion)) as usize;
    assert_eq!(taken, arrived + net[31].received.len() + discarded, "{all:?} {:?}", net.drops());
    assert!(net.actors.1.iter().all(|peer| peer.events.len() <= 1), "a link has gone down");
}
