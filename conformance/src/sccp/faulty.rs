//! The tester against nodes that behave in ways that no configuration of ours does. Each is our own
//! node, with some of its messages changed on their way.

use sigrelay_wire::m3ua::{self, Data};
use sigrelay_wire::sccp::{Kind, Service};
use sigrelay_wire::sua;

use super::Who::{self, *};
use super::message::{Traffic, Unit};
use super::peers::Peer;
use super::{Bench, Parameters};
use crate::step::Stop;
use crate::{Body, ETS_300_009_3, Target, Verdict};

type Arrivals = Vec<(Who, Vec<u8>)>;

/// May change what each party is about to send, and what has just come from the node.
pub(super) type Fault = Box<dyn FnMut(&mut [Peer], &mut Arrivals)>;

/// The verdict, and whether the node's behaviour has caused a deviation.
fn run(id: &str, fault: impl FnMut(&mut [Peer], &mut Arrivals) + 'static) -> (Verdict, bool) {
    let p = Parameters::parse(ETS_300_009_3.parameters).unwrap();
    let test = super::conformance().into_iter().find(|test| test.id == id).unwrap();
    let Body::Sccp(steps, links) = test.body else { panic!("{id} is excluded") };
    let mut bench = Bench::open(&p, Target::Simulated(ETS_300_009_3.node), links).unwrap();
    bench.own.fault = Box::new(fault);
    let verdict = bench.run(&steps).err().map_or(Verdict::Pass, |Stop(verdict, why)| {
        println!("{id}: {why}");
        verdict
    });
    (verdict, !bench.finish().deviations.is_empty())
}

fn read(bytes: &[u8]) -> Option<Traffic> {
    match Data::parse(bytes) {
        Ok(data) => Traffic::read_sccp(&data.msu).ok(),
        Err(_) => Traffic::read_sua(bytes).ok().filter(|_| sua::is_traffic(bytes)),
    }
}

fn is(kind: Kind, bytes: &[u8]) -> bool {
    matches!(read(bytes), Some(Traffic::Co(co)) if co.kind == kind)
}

fn is_return(bytes: &[u8]) -> bool {
    matches!(read(bytes), Some(Traffic::Unit(Unit { service: Service::Returned(_), .. })))
}

fn is_sending(peers: &[Peer], who: Who, kind: Kind) -> bool {
    peers[who as usize].outbox.iter().any(|(_, bytes)| is(kind, bytes))
}

/// A node that sends only this many of the messages that `chosen` picks.
fn sending_only(
    mut count: usize,
    chosen: fn(&[u8]) -> bool,
) -> impl FnMut(&mut [Peer], &mut Arrivals) {
    move |_, arrivals| {
        arrivals.retain(|(_, bytes)| {
            !chosen(bytes) || count.checked_sub(1).inspect(|&left| count = left).is_some()
        })
    }
}

/// A node that stays in c5 until its user has answered, and then sends this many RLCs.
fn waiting_in_c5(answers: usize) -> impl FnMut(&mut [Peer], &mut Arrivals) {
    let mut held = Vec::new();
    move |peers, arrivals| {
        held.extend(arrivals.extract_if(.., |(_, bytes)| is(Kind::ReleaseComplete, bytes)));
        if is_sending(peers, A1, Kind::ReleaseComplete) {
            arrivals.extend(held.drain(..).take(answers));
        }
    }
}

#[test]
fn dtc192_reaches_c5_in_a_node_that_waits_there() {
    assert_eq!(run("DTC192", waiting_in_c5(1)), (Verdict::Pass, false));
    assert_eq!(run("DTC192", waiting_in_c5(3)), (Verdict::Pass, false));
    assert_eq!(run("DTC192", waiting_in_c5(0)), (Verdict::Fail, false));
}

#[test]
fn dtc192_fails_a_node_that_answers_only_the_first_rlsd_at_once() {
    let fault = sending_only(1, |bytes| is(Kind::ReleaseComplete, bytes));
    assert_eq!(run("DTC192", fault), (Verdict::Fail, true));
}

#[test]
fn a_node_that_only_discards_passes_dtc124_and_dtc126_as_written() {
    for id in ["DTC124", "DTC126"] {
        assert_eq!(run(id, sending_only(0, is_return)), (Verdict::Pass, false), "{id}");
    }
}

#[test]
fn dtc114_fails_a_node_that_does_not_return_the_late_segment() {
    assert_eq!(run("DTC114", sending_only(1, is_return)).0, Verdict::Fail);
}

#[test]
fn dtc118_lets_a_node_return_either_first_segment() {
    // Without the marked segment, the node finds a gap and returns the true first one.
    let is_marked = |bytes: &[u8]| {
        let Some(Traffic::Unit(unit)) = read(bytes) else { return false };
        unit.segment().is_some_and(|segment| segment.first && segment.remaining == 2)
    };
    let fault = move |peers: &mut [Peer], _: &mut Arrivals| {
        peers[B as usize].outbox.retain(|(_, bytes)| !is_marked(bytes))
    };
    assert_eq!(run("DTC118", fault).0, Verdict::Pass);
    assert_eq!(run("DTC118", sending_only(0, is_return)).0, Verdict::Fail);
}

#[test]
fn dtc211_has_no_deviation_for_a_node_that_discards_the_err() {
    let fault = |peers: &mut [Peer], _: &mut Arrivals| {
        peers[C as usize].outbox.retain(|(_, bytes)| !is(Kind::Error, bytes))
    };
    assert_eq!(run("DTC211", fault), (Verdict::Pass, false));
}

#[test]
fn stc061_fails_a_node_that_takes_one_segment_fewer_than_the_pixit_says() {
    for (most, verdict) in [(255, Verdict::Fail), (256, Verdict::Pass)] {
        let mut count = 0;
        let fault = move |peers: &mut [Peer], _: &mut Arrivals| {
            let outbox = &mut peers[B as usize].outbox;
            count = count.max(outbox.iter().filter(|(_, bytes)| is(Kind::Data, bytes)).count());
            outbox.retain(|(_, bytes)| count <= most || !is(Kind::Data, bytes));
        };
        assert_eq!(run("STC061", fault), (verdict, false), "{most}");
    }
}

/// A node that never sends its users this kind of message about this point.
fn silent_on(kind: m3ua::Kind, point: u32) -> impl FnMut(&mut [Peer], &mut Arrivals) {
    move |_, arrivals| {
        arrivals.retain(|(who, bytes)| {
            let is_it = m3ua::Message::parse_for(true, bytes).is_ok_and(|message| {
                message.kind == kind && message.affected().any(|codes| codes.point_code.0 == point)
            });
            !(who.is_user() && is_it)
        })
    }
}

#[test]
fn a_node_that_does_not_tell_its_users_fails() {
    for (id, kind, point) in [
        ("STC024", m3ua::Kind::Duna, 7),
        ("STC027", m3ua::Kind::Dava, 8),
        ("STC032", m3ua::Kind::Duna, 7),
    ] {
        assert_eq!(run(id, silent_on(kind, point)).0, Verdict::Fail, "{id}");
    }
}

#[test]
fn a_node_that_notices_asp_inactive_but_not_a_broken_link_fails() {
    for id in ["STC024", "DTC145"] {
        let (mut is_inactive, mut silent) = (false, silent_on(m3ua::Kind::Duna, 7));
        let fault = move |peers: &mut [Peer], arrivals: &mut Arrivals| {
            is_inactive |= peers[C as usize]
                .outbox
                .iter()
                .any(|(_, bytes)| m3ua::Kind::claimed(bytes) == Some(m3ua::Kind::AspInactive));
            if !is_inactive {
                silent(peers, arrivals);
            }
        };
        assert_eq!(run(id, fault).0, Verdict::Fail, "{id}");
    }
}
