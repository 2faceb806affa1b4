//! M2PA neighbours that are slow to listen, or that put a link's code in another place.

use sigrelay_counters::{Counter, Fault};
use sigrelay_signalling::Action;
use sigrelay_wire::mtp3::{Label, LinkSignal, Si, Signal};

use crate::neighbour::neighbour;
use crate::network::{Net, label, ms, servers};
use crate::transfer::NOTHING;

/// An ASP at 1, and two links to 5.
fn two_links(network: &str) -> Net {
    let mut net =
        Net::new(&[network, &servers(&[(1, &[11], "")]), &neighbour(5, &[50, 51], "")].concat());
    net.activate(&[11]);
    net.open(&[50]);
    net
}

/// Brings a link back with a neighbour that sends no test, and returns once ours is answered.
fn bounce(net: &mut Net, host: u8) {
    net.restart(host);
    net.mtp(host).tests_with = None;
    for _ in 0..1000 {
        net.run(ms(10));
        if net.states().contains(&format!("{host} testing")) {
            return net.run(ms(10));
        }
    }
    panic!("{:?}", net.states());
}

#[test]
fn a_link_carries_nothing_until_the_neighbour_has_tested_it_or_has_had_time_to() {
    for tests in [true, false] {
        let mut net = two_links("");
        bounce(&mut net, 51);
        net.run(ms(300));
        net.send(11, 5, 0..16);
        assert_eq!([50, 51].map(|host| net[host].serials().len()), [16, 0]);
        if tests {
            net.tell(51, Signal::Link(1, LinkSignal::Test(vec![7])));
        } else {
            net.run(ms(500));
        }
        net.send(11, 5, 0..16);
        assert_eq!([50, 51].map(|host| net[host].serials().len()), [8, 8]);
    }
}

#[test]
fn tra_follows_the_answer_to_the_neighbours_test() {
    let mut net = two_links("");
    net.order(51, Action::Deactivate);
    bounce(&mut net, 50);
    net.run(ms(300));
    assert_eq!(net[50].heard(), NOTHING);
    assert_eq!(net.tell(50, Signal::Link(0, LinkSignal::Test(vec![7]))), ["TestAck([7]) 0", "TRA"]);
}

#[test]
fn an_ansi_link_code_is_taken_from_the_sls_only_where_its_field_cannot_be_meant() {
    let mut net = two_links("variant = 'ansi'\n");
    let mut say = |host, si, sls, data: &[u8]| {
        net.mtp(host).send(Label { priority: 3, ..label(5, 2, si, sls) }, data);
        net.run(ms(20));
        [50, 51].map(|host| net[host].heard()).concat()
    };
    // A neighbour that fills the field in may use any SLS.
    assert_eq!(say(51, Si::MANAGEMENT, 1, &[0x51, 0x90, 0]), ["ChangebackAck(9) 0"]);
    // Inhibit and uninhibit, with no field at all.
    assert_eq!(say(50, Si::MANAGEMENT, 1, &[0x16]), ["Ack 1"]);
    assert_eq!(say(50, Si::MANAGEMENT, 1, &[0x26]), ["UninhibitAck 1"]);
    // Its test shows its habit.
    assert_eq!(say(51, Si::SPECIAL_TEST, 1, &[0x11, 0x10, 7]), ["TestAck([7]) 1"]);
    assert_eq!(say(50, Si::MANAGEMENT, 1, &[0x51, 0x90, 0]), ["ChangebackAck(9) 1"]);
    assert_eq!(say(51, Si::MANAGEMENT, 0, &[0x51, 0x90, 0]), ["ChangebackAck(9) 0"]);
    assert_eq!(say(50, Si::MANAGEMENT, 7, &[0x16, 0]), NOTHING, "a link that we lack");
    // Crossed links are still found.
    assert_eq!(say(51, Si::SPECIAL_TEST, 0, &[0x11, 0x10, 7]), NOTHING);
    assert_eq!(say(50, Si::SPECIAL_TEST, 1, &[0x11, 0x10, 7]), ["TestAck([7]) 0"]);
    assert_eq!(net.count(Counter::Fault(Fault::BadManagement)), 2);
}

#[test]
fn a_link_whose_test_is_unanswered_comes_into_service_when_tests_are_turned_off() {
    let mut net = Net::new(&neighbour(5, &[50], ""));
    net.restart(50);
    net.mtp(50).answers_tests = false;
    net.run(ms(4000));
    assert_eq!(net.states(), ["50 testing"]);
    net.reload(&neighbour(5, &[50], "link_test = false"));
    net.run(ms(6000));
    assert_eq!(net.states(), ["50 available"]);
}
