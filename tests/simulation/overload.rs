//! More traffic than a worker can read.

use sigrelay_counters::{Counter, Reason};
use sigrelay_node::sim::Actor;
use sigrelay_wire::m3ua::Context;
use sigrelay_wire::mtp3::Si;

use crate::neighbour::neighbour;
use crate::network::{Net, label, ms, servers};

const SENDERS: [u8; 4] = [11, 12, 13, 14];

/// Four ASPs and an M2PA neighbour, which all send to one server.
fn funnel(workers: usize, worker: usize, receivers: &[u8]) -> Net {
    let worker = &format!("worker = {worker}");
    let links =
        servers(&[(1, &SENDERS, worker), (3, receivers, worker)]) + &neighbour(8, &[80], worker);
    let mut net = Net::new(&format!("[node]\nworkers = {workers}\n{links}"));
    net.activate(&[&SENDERS, receivers].concat());
    net.open(&[80]);
    net.run(ms(6000));
    net.forget();
    net
}

/// Gives the worker a turn every 5 ms for a second, while these ASPs offer it `each` packets for each
/// turn. Returns how many MSUs their SCTP took, how many arrived, and how many were discarded.
fn second(net: &mut Net, senders: &[u8], each: usize) -> [usize; 3] {
    let discarded = |net: &Net| net.count(Counter::Dropped(Reason::Congestion)) as usize;
    let (mut taken, before) = (0, discarded(net));
    for _ in 0..200 {
        for (at, &host) in senders.iter().cycle().take(each).enumerate() {
            let msu = label(1, 3, Si::ISUP, (at / 4 % 16) as u8);
            taken += usize::from(net[host].try_send_data(Context::default(), msu, &[0; 1000]));
        }
        net.queue(80, 3, 0..1);
        net.sim.run_for(&mut net.actors.1, ms(5));
        net.actors.0.poll(net.sim.now());
    }
    [taken + 200, std::mem::take(&mut net[31].received).len(), discarded(net) - before]
}

#[test]
fn twice_the_top_rate_is_held_back_and_signalled_and_each_discard_is_counted() {
    let net = &mut funnel(1, 0, &[31]);
    let mut all = vec![second(net, &SENDERS, 28), second(net, &SENDERS, 48)];
    assert!(net[11].heard().is_empty() && net[80].heard().is_empty(), "{all:?}");
    all.extend([0; 2].map(|_| second(net, &SENDERS, 60)));
    let top = all[3][1];
    assert!(top > 11_000, "{all:?}");

    all.extend([0; 3].map(|_| second(net, &SENDERS, 128)));
    assert!(all[4..].iter().all(|&[_, arrived, _]| 10 * arrived >= 9 * top), "{all:?}");
    assert_eq!([all[5][2], all[6][2]], [0, 0], "only what was on its way may be discarded");
    let [scon, tfc] = [11, 80].map(|host| net[host].heard());
    assert_eq!([&scon[0], &tfc[0]], ["Scon rc=1 pc=3 level=1", "TFC 3 status=0 to=8"]);

    all.extend([0; 2].map(|_| second(net, &SENDERS, 4)));
    assert_eq!(net[11].heard().last().unwrap(), "Scon rc=1 pc=3 level=0");
    net.run(ms(20));
    let [taken, arrived, discarded] =
        [0, 1, 2].map(|at| all.iter().map(|counts| counts[at]).sum::<usize>());
    assert_eq!(taken, arrived + net[31].received.len() + discarded, "{all:?} {:?}", net.drops());
    assert!(net.actors.1.iter().all(|peer| peer.events.len() <= 1), "a link has gone down");
}

#[test]
fn with_no_link_full_it_is_signalled_whichever_worker_receives_the_packets() {
    for worker in 0..2 {
        let net = &mut funnel(2, worker, &[31, 32, 33, 34, 35, 36, 37, 38]);
        [24, 40].into_iter().for_each(|each| _ = second(net, &[11], each));
        assert!(net[80].heard().is_empty());
        second(net, &[11], 160);
        assert_eq!(
            net[80].heard().first().map(String::as_str),
            Some("TFC 3 status=0 to=8"),
            "worker {worker}"
        );
    }
}
