//! Congestion and unavailable user parts, between M2PA and M3UA.

use sigrelay_counters::Reason;
use sigrelay_signalling::Action;
use sigrelay_wire::mtp3::{Label, PointCode, Si, Signal};

use crate::neighbour::neighbour;
use crate::network::{Net, isup, label, ms, servers};
use crate::transfer::{NOTHING, mesh};

/// Fills 5's link past the second congestion level, while that neighbour is busy.
fn congested(network: &str) -> Net {
    let mut net = mesh(network, "[sctp]\nsend_buffer = 65536\n");
    let now = net.sim.now();
    net.mtp(50).link.set_busy(now, true);
    net.run(ms(20));
    (0..130).for_each(|_| net[11].send_data(label(1, 5, Si::ISUP, 0), &[0; 250]));
    net.run(ms(50));
    net.forget();
    net
}

#[test]
fn tfc_answers_the_first_message_and_each_eighth() {
    for (setting, status) in [("", 0), ("congestion = 'levels'", 2)] {
        let mut net = congested(setting);
        net.send(80, 6, 0..17);
        assert_eq!(net[80].heard(), vec![format!("TFC 6 status={status} to=8"); 3]);
        net.send(11, 6, 17..18);
        assert_eq!(net[11].heard(), ["Scon rc=1 pc=6 level=2"]);
        let now = net.sim.now();
        net.mtp(50).link.set_busy(now, false);
        net.run(ms(200));
        net.send(80, 6, 18..34);
        assert_eq!(
            (net[80].heard(), net[50].received.len(), net.drops()),
            (vec![], 130 + 34, vec![])
        );
    }
}

#[test]
fn with_priorities_tfc_answers_what_is_below_the_level_and_the_lowest_is_discarded_first() {
    let mut net = congested("variant = 'ansi'");
    for priority in 0..4 {
        net.mtp(80).send(Label { priority, ..label(8, 6, Si::ISUP, 0) }, &isup(0));
    }
    net.run(ms(20));
    assert_eq!(net[80].heard(), ["TFC 6 status=2 to=8"; 2]);
    (0..100).for_each(|_| net[11].send_data(label(1, 5, Si::ISUP, 0), &[0; 250]));
    net.run(ms(50));
    let lost = net.drops()[0].1;
    for priority in 0..2 {
        net.mtp(80).send(Label { priority, ..label(8, 6, Si::ISUP, 0) }, &isup(0));
    }
    net.run(ms(20));
    assert_eq!(net.drops(), [(Reason::Congestion, lost + 1)]);
}

#[test]
fn tfc_becomes_scon_and_the_congestion_test_lowers_it_step_by_step() {
    let mut net = mesh("congestion = 'priorities'", "");
    net.mtp(50).signal_between(5, 1, &Signal::Controlled(PointCode(6), 2));
    net.run(ms(2400));
    assert_eq!(
        (net[11].heard(), net[50].heard()),
        (vec!["Scon rc=1 pc=6 level=2".to_owned()], vec![])
    );
    net.run(ms(200));
    assert_eq!(net[50].heard(), ["RCT priority=1 to=6"]);
    net.run(ms(1800));
    assert_eq!(
        (net[50].heard(), net[11].heard()),
        (vec!["RCT priority=0 to=6".to_owned()], vec!["Scon rc=1 pc=6 level=1".into()])
    );
    net.run(ms(5000));
    assert_eq!(
        (net[50].heard(), net[11].heard()),
        (vec![], vec!["Scon rc=1 pc=6 level=0".to_owned()])
    );
    assert!(net[11].received.is_empty());
}

#[test]
fn upu_is_sent_for_what_is_missing_here_and_becomes_dupu() {
    let mut net = mesh(
        "",
        &servers(&[
            (3, &[31], "routing_key = { si = 'sccp' }"),
            (33, &[33], "adjacent = 3\nrouting_key = { si = 'tup' }"),
        ]),
    );
    net.activate(&[31]);
    for (dpc, si, expected) in [
        (2, 5, "UPU 2 user=5 cause=1 to=8"),
        (3, 5, "UPU 3 user=5 cause=1 to=8"),
        (3, 4, "UPU 3 user=4 cause=2 to=8"),
    ] {
        net.mtp(80).send(label(8, dpc, Si(si), 0), &isup(0));
        net.run(ms(20));
        assert_eq!(net[80].heard(), [expected]);
    }
    let upu = Signal::UserUnavailable(PointCode(6), Si::ISUP, 2);
    net.mtp(50).signal_between(6, 1, &upu);
    net.mtp(50).signal_between(6, 8, &upu);
    net.mtp(80).signal_between(6, 1, &upu);
    net.run(ms(20));
    assert_eq!(net[11].heard(), ["Dupu rc=1 pc=6 user=0x20005"]);
    assert_eq!(net[80].heard(), ["UPU 6 user=5 cause=2 to=8"]);
    assert_eq!(net[31].heard(), NOTHING);
}

#[test]
fn with_priorities_management_has_the_highest() {
    let mut net = congested("congestion = 'priorities'");
    net.send(80, 6, 0..1);
    assert_eq!(Vec::from_iter(net.mtp(80).signals.iter().map(|(_, label, _)| label.priority)), [3]);
}

#[test]
fn japan_is_sent_no_upu_and_cannot_inhibit() {
    let mut net = Net::new(&format!("variant = 'japan'\n{}", neighbour(5, &[50, 51], "")));
    net.open(&[]);
    net.send(50, 2, 0..1);
    net.order(51, Action::Inhibit);
    assert!(net.answers()[0].as_ref().unwrap_err().contains("no inhibiting"));
    assert_eq!(
        ([net[50].heard(), net[51].heard()].concat(), net.drops()),
        (vec![], vec![(Reason::NoLocalUser, 1)])
    );
}
