//! M2PA links and linksets: restart, the link test, inhibiting and processor outage.

use sigrelay_counters::{Counter, Reason};
use sigrelay_m2pa::Condition;
use sigrelay_signalling::Action;
use sigrelay_wire::mtp3::Reach::{Allowed, Prohibited};
use sigrelay_wire::mtp3::{Accepted, Inhibit, LinkSignal, Si, Signal};

use crate::neighbour::{neighbour, route, transfer};
use crate::network::{Net, label, ms, servers};
use crate::transfer::{NOTHING, mesh};

fn inhibit(slc: u8, kind: Inhibit) -> Signal {
    Signal::Link(slc, LinkSignal::Inhibit(kind))
}

/// An ASP at 1, and two links to 5.
fn two_links(settings: &str) -> Net {
    let mut net = Net::new(&(servers(&[(1, &[11], "")]) + &neighbour(5, &[50, 51], settings)));
    net.activate(&[11]);
    net.open(&[50]);
    net
}

/// How many of sixteen messages each link carries.
fn shares(net: &mut Net) -> [usize; 2] {
    net.send(11, 5, 0..16);
    [50, 51].map(|host| net[host].serials().len())
}

fn isolated() -> Net {
    let mut net = Net::new(
        &[
            neighbour(5, &[50], ""),
            neighbour(7, &[70], ""),
            neighbour(8, &[80], ""),
            route(6, 5, 1),
            route(60, 5, 1),
        ]
        .concat(),
    );
    net.vanish(80);
    net.run(ms(1000));
    net
}

#[test]
fn restart_ends_as_soon_as_each_available_neighbour_has_sent_tra() {
    let mut net = isolated();
    net.tell(50, transfer(Prohibited, 6));
    assert_eq!(net.tell(50, Signal::RestartAllowed), NOTHING);
    net.send(70, 5, 0..1);
    assert_eq!(net.tell(70, Signal::RestartAllowed), ["TFP 6", "TFP 8", "TRA"]);
    assert_eq!(net[50].heard(), ["TFP 6", "TFP 8", "TFP 60", "TRA"]);
    net.send(70, 60, 1..2);
    assert_eq!((net[50].serials(), net.drops()), (vec![1], vec![(Reason::Unavailable, 1)]));
    // Q.704 9.5.
    assert_eq!(net.tell(70, Signal::RestartAllowed), NOTHING);
    net.run(ms(68_000));
    assert_eq!(net.tell(70, Signal::RestartAllowed), ["TFP 6", "TFP 8", "TRA"]);
}

#[test]
fn restart_ends_at_t18_and_a_restarting_neighbour_is_waited_for_until_t21() {
    let mut net = isolated();
    net.run(ms(3900));
    assert_eq!(net[70].heard(), NOTHING);
    net.run(ms(200));
    assert_eq!(net[70].heard(), ["TFP 8", "TRA"]);
    net.restart(80);
    net.run(ms(2000));
    assert_eq!(net[80].heard(), ["TRA"]);
    net.run(ms(61_000));
    assert_eq!(net[70].heard(), NOTHING);
    net.run(ms(3000));
    assert_eq!(net[70].heard(), ["TFA 8"]);
}

#[test]
fn a_neighbour_without_restart_or_link_test_needs_neither() {
    let mut net = Net::new(
        &(servers(&[(1, &[11], "")]) + &neighbour(5, &[50], "restart = false\nlink_test = false")),
    );
    net.mtp(50).answers_tests = false;
    net.activate(&[11]);
    net.run(ms(300));
    net.send(11, 5, 0..1);
    assert_eq!(net[50].serials(), [0]);
    assert!(net[50].heard().iter().all(|signal| signal.starts_with("TF")));
}

#[test]
fn a_link_whose_periodic_test_fails_twice_is_taken_out_with_a_basic_order_if_so_set() {
    let mut net = two_links("changeover = 'basic'");
    net.mtp(51).answers_tests = false;
    net.run(ms(70_000));
    assert_eq!(
        (net[51].heard(), net.mtp(51).link.condition()),
        (vec!["SLTM 1".to_owned(); 2], Condition::InService)
    );
    net.run(ms(1000));
    let order = net.mtp(50).signals.pop().unwrap().2;
    assert_eq!(order, Signal::Link(1, LinkSignal::ChangeoverOrder(Accepted::Basic(1))));
    net.run(ms(1000));
    assert_eq!(shares(&mut net), [16, 0]);
    // Q.704 5.7.5.
    assert_eq!(net.tell(50, order), ["ChangeoverAck(Unknown) 1"]);
}

#[test]
fn an_unanswered_changeback_is_declared_twice_and_then_made() {
    let mut net = two_links("");
    assert_eq!(net.tell(51, inhibit(1, Inhibit::Request)), ["Ack 1"]);
    net.run(ms(1000));
    net.mtp(50).answers_tests = false;
    assert_eq!(net.tell(51, inhibit(1, Inhibit::Uninhibit)), ["UninhibitAck 1"]);
    assert_eq!(shares(&mut net), [8, 0]);
    net.run(ms(1500));
    assert!(net[51].received.is_empty());
    net.run(ms(100));
    let declarations = net[50].heard();
    assert!(declarations.len() == 2 && declarations[0] == declarations[1], "{declarations:?}");
    assert_eq!(net[51].serials().len(), 8);
}

#[test]
fn inhibiting_diverts_after_t1_is_tested_and_never_isolates() {
    let mut net = two_links("");
    net.order(51, Action::Inhibit);
    assert_eq!((net[51].heard(), net.answers()), (vec!["Request 1".to_owned()], vec![]));
    net.tell(51, inhibit(1, Inhibit::Ack));
    assert_eq!((net.answers(), shares(&mut net)), (vec![Ok(())], [8, 0]));
    net.run(ms(800));
    assert_eq!(net[50].serials().len(), 8);

    assert_eq!(net.tell(50, inhibit(0, Inhibit::Request)), ["Denied 0"]);
    net.order(50, Action::Inhibit);
    assert!(net.answers()[0].as_ref().unwrap_err().contains("would become inaccessible"));
    net.run(ms(240_000));
    assert_eq!(net[51].heard(), ["LocalTest 1"]);
    // Q.704 10.6: the neighbour believes what is not so.
    assert_eq!(net.tell(50, inhibit(0, Inhibit::LocalTest)), ["Force 0"]);
    assert_eq!(net.tell(50, inhibit(0, Inhibit::Uninhibit)), ["UninhibitAck 0"]);

    // Q.704 10.3.2: the other link fails.
    let now = net.sim.now();
    net[50].abort(now);
    net.run(ms(20));
    let (accepted, heard) = (net.mtp(50).link.last_accepted(), net[51].heard());
    assert!(heard.contains(&"Uninhibit 1".to_owned()), "{heard:?}");
    net.send(11, 5, 0..16);
    net.mtp(51).signal(&Signal::Link(0, LinkSignal::ChangeoverAck(Accepted::Extended(accepted))));
    net.tell(51, inhibit(1, Inhibit::UninhibitAck));
    assert_eq!((net[51].serials().len(), net[11].heard(), net.drops()), (16, vec![], vec![]));
}

#[test]
fn an_inhibit_request_is_made_twice_at_most() {
    let mut net = two_links("");
    net.order(51, Action::Inhibit);
    net.run(ms(5000));
    assert_eq!(net[51].heard(), ["Request 1"; 2]);
    assert_eq!(
        net.answers(),
        [Err("link 51 is not inhibited: the neighbour does not answer".into())]
    );
    assert_eq!(shares(&mut net), [8, 8]);
}

#[test]
fn a_short_processor_outage_loses_nothing_and_a_long_one_counts_what_is_in_doubt() {
    for (outage, lost) in [(300, 0), (2000, 8)] {
        let mut net = two_links("");
        net.send(11, 5, 0..16);
        // These are on their way as the outage begins.
        net.queue(11, 5, 16..32);
        net.run(std::time::Duration::from_micros(700));
        let now = net.sim.now();
        net.mtp(51).link.set_outage(now, true);
        net.run(ms(20));
        net.send(11, 5, 32..48);
        net.run(ms(outage));
        let now = net.sim.now();
        net.mtp(51).link.set_outage(now, false);
        net.run(ms(100));
        net.send(11, 5, 48..64);
        assert_eq!(net[50].received.len() + net[51].received.len(), 64 - lost);
        assert_eq!(
            net.drops(),
            Vec::from_iter((lost > 0).then_some((Reason::InDoubt, lost as u64)))
        );
        net[50].received.clear();
        net[51].received.clear();
        assert_eq!(shares(&mut net), [8, 8]);
    }
}

#[test]
fn what_a_neighbour_said_is_kept_and_tested_unless_it_became_inaccessible() {
    let mut net = mesh("", &(route(5, 7, 2) + &route(60, 5, 1)));
    net.tell(50, transfer(Prohibited, 60));
    net.order(50, Action::Inhibit);
    net.tell(50, inhibit(0, Inhibit::Ack));
    net.run(ms(5000));
    assert_eq!((net[50].heard(), net[11].heard()), (vec![], vec!["Duna rc=1 pc=60".to_owned()]));
    net.order(50, Action::Uninhibit);
    let heard = net.tell(50, inhibit(0, Inhibit::UninhibitAck));
    assert!(heard.contains(&"RST 60".into()) && net[11].heard().is_empty(), "{heard:?}");
    net.tell(50, transfer(Allowed, 60));
    assert_eq!(net[11].heard(), ["Dava rc=1 pc=60"]);
}

#[test]
fn routing_goes_on_trying_to_uninhibit_the_only_link() {
    let mut net = two_links("");
    net.tell(51, inhibit(1, Inhibit::Request));
    net.order(50, Action::Deactivate);
    let forced = |net: &mut Net| net[51].heard().iter().filter(|said| *said == "Force 1").count();
    net.run(ms(30_000));
    assert_eq!(forced(&mut net), 2);
    net.run(ms(5000));
    assert_eq!(forced(&mut net), 2);
    assert!(net.tell(51, Signal::RestartAllowed).contains(&"Force 1".into()));
}

#[test]
fn a_greeting_outlasts_a_short_outage_and_is_repeated_if_its_link_fails() {
    let mut net = Net::new(&(servers(&[(1, &[11], "")]) + &neighbour(5, &[50, 51], "")));
    // The node is not isolated, so it is the neighbour that restarts.
    [50, 51].into_iter().for_each(|host| net.vanish(host));
    net.activate(&[11]);
    net.run(ms(60_000));
    [50, 51].into_iter().for_each(|host| net.restart(host));
    net.run(ms(3000));
    assert_eq!([net[50].heard(), net[51].heard()].concat(), ["TRA"]);
    for outage in [true, false] {
        let now = net.sim.now();
        [50, 51].into_iter().for_each(|host| net.mtp(host).link.set_outage(now, outage));
        net.run(ms(100));
    }
    assert_eq!([net[50].heard(), net[51].heard()].concat(), NOTHING);
    net.mtp(50).link.stop();
    net.run(ms(20));
    assert_eq!(net[51].heard(), ["TRA"]);
}

#[test]
fn an_order_is_answered_on_the_link_that_brought_it_and_without_a_number_after_a_long_outage() {
    for (outage, answer) in
        [(100, "ChangeoverAck(Extended(Fsn(1))) 1"), (900, "ChangeoverAck(Unknown) 1")]
    {
        let mut net = Net::new(&neighbour(5, &[50, 51, 52], ""));
        net.open(&[50]);
        net.order(51, Action::Block);
        net.run(ms(outage));
        let accepted = Accepted::Extended(net.mtp(51).link.last_accepted());
        assert_eq!(net.tell(52, Signal::Link(1, LinkSignal::ChangeoverOrder(accepted))), [answer]);
    }
}

#[test]
fn a_link_that_is_set_never_to_say_busy_says_it_only_for_an_operator() {
    let linksets = neighbour(5, &[54], "worker = 0") + &neighbour(7, &[70], "worker = 1");
    let mut net = Net::new(&format!("[node]\nworkers = 2\n[m2pa]\nsend_busy = false\n{linksets}"));
    net.open(&[54, 70]);
    for (action, may_send) in [(Action::Busy, false), (Action::Unbusy, true)] {
        net.order(54, action);
        assert_eq!(net.mtp(54).link.may_send(), may_send);
    }
    let _stalled = net.actors.0.workers.remove(1);
    net.vanish(70);
    let mut unread_rounds = 0;
    while unread_rounds < 10 {
        let received = net.count(Counter::Received);
        (0..50).for_each(|_| net[54].send_data(label(5, 7, Si::ISUP, 0), &[0; 250]));
        net.run(ms(20));
        assert!(net.mtp(54).link.may_send());
        unread_rounds += u32::from(net.count(Counter::Received) == received);
    }
}

#[test]
fn a_worker_that_waits_for_another_says_that_it_is_busy_and_keeps_its_links() {
    // The packets of these two hosts land on the first worker.
    let linksets = neighbour(5, &[54, 51], "worker = 0") + &neighbour(7, &[70], "worker = 1");
    let mut net = Net::new(&format!("[node]\nworkers = 2\n{linksets}"));
    net.open(&[54, 70]);
    let stalled = net.actors.0.workers.remove(1);
    net.vanish(70);
    while net.mtp(54).link.may_send() {
        (0..50).for_each(|_| net[54].send_data(label(5, 7, Si::ISUP, 0), &[0; 250]));
        net.run(ms(20));
    }
    // The acknowledgement of this request goes unread.
    net.order(51, Action::Inhibit);
    net.run(ms(2000));
    assert_eq!(net[51].heard(), ["Request 1"]);
    net.actors.0.workers.push(stalled);
    net.run(ms(500));
    for host in [54, 51] {
        let link = &net.mtp(host).link;
        assert_eq!((host, link.condition(), link.may_send()), (host, Condition::InService, true));
    }
}
