//! MSUs keep their order and their count as links come and go.

use sigrelay_counters::{Counter, Fault, Reason};
use sigrelay_io::Envelope;
use sigrelay_sctp::{Ending, Event};
use sigrelay_wire::m3ua::{self, Builder, Context, Data, Kind};
use sigrelay_wire::mtp3::{Label, Msu, Si};
use sigrelay_wire::sctp::{Header, kind, set_checksum};

use crate::network::*;

fn two_links() -> Net {
    let mut net = Net::new(&format!(
        "[node]\nworkers = 2\n{}",
        servers(&[(1, &[11], ""), (3, &[31, 32], "")])
    ));
    net.activate(&[11, 31, 32]);
    net
}

/// What both links delivered, having checked that each SLS kept its order across the two.
fn in_order(net: &mut Net) -> Vec<u32> {
    let mut all: Vec<Received> =
        [31, 32].into_iter().flat_map(|host| std::mem::take(&mut net[host].received)).collect();
    all.sort_by_key(|msu| (msu.label.sls.0, msu.at));
    assert!(
        all.is_sorted_by(|a, b| a.label.sls != b.label.sls || serial(&a.data) < serial(&b.data))
    );
    let mut serials: Vec<u32> = all.iter().map(|msu| serial(&msu.data)).collect();
    serials.sort_unstable();
    serials
}

#[test]
fn the_label_and_the_data_cross_unchanged_at_any_length() {
    let mut net = two_links();
    for length in [0, 1, 2, 3, 268, 1419, 1421, 4091, 65_000] {
        let (sent, data) =
            (Label { priority: 2, ..label(1234, 3, Si(13), 0xf2) }, vec![0xa5; length]);
        net[11].send_data(sent, &data);
        net.run(ms(50));
        let got = net[31].received.pop().unwrap();
        assert!(
            (got.label, got.context.routing_context) == (sent, Some(3)) && got.data == data,
            "{length}"
        );
    }
}

#[test]
fn oddities_of_other_stacks_are_accepted_and_bad_labels_are_not() {
    let mut net = two_links();
    let message = |label| {
        Data { context: Context::default(), msu: Msu { label, data: &[1, 0, 0x10, 0, 9] } }.to_vec()
    };
    let good = label(1, 3, Si::ISUP, 0);
    let unpadded = &message(good)[..29];
    for (stream, ppid, bytes) in
        [(0, 3, &message(good)[..]), (1, 0x0300_0000, &message(good)), (1, 0, unpadded)]
    {
        net[11].association().send(stream, ppid, bytes).unwrap();
    }
    net[11].association().send(1, 46, &message(good)).unwrap();
    for bad in [Label { ni: 2, ..good }, label(1 << 14, 3, Si::ISUP, 0), label(1, 3, Si(21), 0)] {
        net[11].association().send(1, m3ua::PPID, &message(bad)).unwrap();
    }
    net[11].association().send(1, m3ua::PPID, &message(good)[..20]).unwrap();
    net.run(ms(5));
    assert_eq!((net[31].received.len(), net.count(Counter::Fault(Fault::WrongProtocol))), (3, 1));
    assert_eq!(
        net.drops(),
        [(Reason::MalformedM3ua, 1), (Reason::InvalidLabel, 2), (Reason::WrongNetwork, 1)]
    );
}

#[test]
fn a_dead_link_gives_up_what_it_never_sent_and_the_rest_is_in_doubt() {
    let mut net = two_links();
    (0..2).for_each(|path| net.cut(31, path, true));
    net.send(11, 3, 0..2000);
    net.run(ms(15_000));
    net.send(11, 3, 2000..2100);
    let [(Reason::InDoubt, in_doubt)] = net.drops()[..] else { panic!("{:?}", net.drops()) };
    assert!((1..200).contains(&in_doubt), "{in_doubt}");
    assert_eq!(in_order(&mut net).len() as u64, 2100 - in_doubt);
}

#[test]
fn a_lane_waits_for_its_old_link_before_it_moves() {
    let mut net = two_links();
    net.ask(32, Builder::new(Kind::AspInactive));
    // The first link is slow to deliver, as its primary path has just failed.
    net.cut(31, 0, true);
    net.send(11, 3, 0..500);
    net.ask(32, Builder::new(Kind::AspActive));
    net.send(11, 3, 500..1000);
    assert!(net[32].received.is_empty());
    net.run(ms(1000));
    assert_eq!((net[32].received.len(), in_order(&mut net)), (250, (0..1000).collect()));
}

#[test]
fn an_orderly_shutdown_under_load_loses_nothing() {
    for workers in [1, 2] {
        let mut net = Net::new(&format!(
            "[node]\nworkers = {workers}\n{}",
            servers(&[(1, &[11], ""), (3, &[31, 32], "")])
        ));
        net.activate(&[11, 31, 32]);
        // These reach the node in the same burst as the SHUTDOWN.
        (0..50).for_each(|serial| {
            net[11].send_data(label(1, 3, Si::ISUP, serial as u8 % 16), &isup(serial))
        });
        let now = net.sim.now();
        net[31].shut_down(now);
        net.send(11, 3, 50..500);
        net.run(ms(100));
        assert_eq!((in_order(&mut net), net.drops()), ((0..500).collect(), vec![]));
    }
}

#[test]
fn a_backlog_that_another_route_has_overtaken_is_not_sent_late() {
    let backup = "[[route]]\ndestination = 3\nvia = '4'\n";
    let mut net = Net::new(&(servers(&[(1, &[11], ""), (3, &[31], ""), (4, &[41], "")]) + backup));
    net.activate(&[11, 31, 41]);
    net[31].association().pause(true);
    net.send(11, 3, 0..10_000);
    net.run(ms(500));
    net.ask(31, Builder::new(Kind::AspInactive));
    net.send(11, 3, 10_000..10_016);
    let now = net.sim.now();
    net[31].abort(now);
    net.run(ms(100));
    assert_eq!(net[41].serials(), Vec::from_iter(10_000..10_016));
    assert!(net.count(Counter::Dropped(Reason::Overtaken)) > 1000);
}

#[test]
fn only_configured_peers_associate_and_a_peers_other_address_is_not_aborted() {
    let mut net = two_links();
    let mut answers = |source_port, destination_port, tag, kind: u8| {
        let envelope = Envelope {
            local: [198, 51, 100, 99].into(),
            remote: [198, 51, 100, 1].into(),
            udp_port: 0,
        };
        let mut packet = [0; 32];
        let init = [0, 0, 0, 7, 0, 1, 0, 0, 0, 2, 0, 2, 0, 0, 0, 0];
        Header { source_port, destination_port, tag }
            .emit(&mut packet, |out| _ = out.value(u16::from(kind) << 8, &init));
        set_checksum(&mut packet);
        net.sim.network.send(&envelope, &packet);
        net.run(ms(5));
        let back = net
            .sim
            .network
            .record()
            .into_iter()
            .filter(|sent| sent.envelope.remote == envelope.local);
        back.map(|sent| sent.bytes[12]).collect::<Vec<_>>()
    };
    assert_eq!(answers(3011, 2905, 0, kind::INIT), [kind::ABORT]);
    assert_eq!(answers(4000, 2905, 5, kind::HEARTBEAT), [kind::ABORT]);
    assert!(answers(3011, 2905, 5, kind::HEARTBEAT).is_empty());
    assert!(answers(3011, 2906, 0, kind::INIT).is_empty(), "that port may be another program's");
    assert_eq!(net.count(Counter::Fault(Fault::UnknownPeer)), 4);
}

#[test]
fn stopping_warns_the_peers_drains_and_shuts_down() {
    let mut net = two_links();
    let now = net.sim.now();
    net.actors.0.slow_path.stop(now);
    // These were on their way when the warning came.
    net.send(11, 3, 0..3000);
    assert_eq!(net[11].heard(), ["Duna rc=1 pc=2 pc=3"]);
    net.run(ms(1000));
    assert_eq!(in_order(&mut net).len(), 3000);
    assert_eq!(net[11].events[1..3], [Event::Closing, Event::Down(Ending::Shutdown)]);
    assert!(net.actors.0.workers.iter().all(|worker| worker.has_finished()));
}
