//! The release of connections, inactivity control, and restart (table C.5).

use std::collections::BTreeSet;
use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::sccp::Kind::*;
use sigrelay_wire::sccp::{Connection, ReleaseCause};

use crate::Test;
use crate::sccp::bench::{Bench, same};
use crate::sccp::connections::{CLASS, Leg, Part};
use crate::sccp::message::{Co, Traffic};
use crate::sccp::test;
use crate::step::{Step, require};

/// From the link that the test watches, or towards it.
fn released(bench: &mut Bench<'_>, part: Part, from_link: bool, length: usize) -> Step {
    let (call, data) = (bench.connect(part)?, bench.data(length));
    let (watched, other) = call.legs();
    let (from, to) = if from_link { (watched, other) } else { (other, watched) };
    bench.talk(call)?;
    bench.begin_release(from, to, data)?;
    bench.send_co(to, to.usual(ReleaseComplete))?;
    bench.expect_idle(watched)
}

/// One RLC comes for this many RLSDs, or up to one for each: table B.3 discards an RLSD in state c5.
fn expect_completions(bench: &mut Bench<'_>, leg: Leg, releases: usize) -> Step {
    bench.expect(leg, ReleaseComplete)?;
    for _ in 1..releases {
        if bench.has_traffic(leg.who, bench.p.timers.silence)? {
            bench.expect(leg, ReleaseComplete)?;
        }
    }
    Ok(())
}

/// State c5 lasts from an RLSD to its RLC. The user leaves its own release unanswered, so that a
/// node which waits for it stays in c5. For one which does not, a second RLSD follows the first at once.
fn released_in_c5(bench: &mut Bench<'_>) -> Step {
    let (leg, user) = bench.connect(Part::Destination)?.legs();
    (0..2).try_for_each(|_| bench.send_co(leg, leg.usual(Released)))?;
    bench.expect(user, Released)?;
    let is_held = !bench.has_traffic(leg.who, bench.p.timers.silence)?;
    if !is_held {
        bench.deviate(
            "The node returns RLC without waiting for its user (Q.714 3.3.5), so it cannot be held in \
             state c5. A second RLSD follows the first at once, but may find the section in c1. A \
             third, in c1, must get RLC.",
        );
        expect_completions(bench, leg, 2)?;
    }
    bench.send_co(leg, leg.usual(Released))?;
    bench.settle()?;
    bench.send_co(user, user.usual(ReleaseComplete))?;
    expect_completions(bench, leg, if is_held { 3 } else { 1 })?;
    bench.expect_idle(leg)
}

/// Q.714 3.3.3.2.
fn unanswered(bench: &mut Bench<'_>) -> Step {
    let ((leg, user), timers) = (bench.connect(Part::Destination)?.legs(), &bench.p.timers);
    let began = bench.begin_release(user, leg, Vec::new())?;
    let (first, _) = bench.expect_within(leg, Released, bench.limit(timers.rel))?;
    bench.measure("T(rel)", first - began, timers.rel)?;
    bench.wait(bench.limit(timers.int) + timers.repeat_rel)?;
    let mut last = first;
    while !bench.own.each[leg.who as usize].traffic.is_empty() {
        let (at, _) = bench.expect_within(leg, Released, Duration::ZERO)?;
        bench.measure("T(repeat rel)", at - std::mem::replace(&mut last, at), timers.repeat_rel)?;
    }
    let lasts = last - first <= bench.limit(timers.int)
        && last - first + bench.limit(timers.repeat_rel) >= timers.int;
    require(
        lasts && last > first,
        format!("RLSD is repeated for {:.3?}, and T(int) is {:?}", last - first, timers.int),
    )?;
    bench.expect_idle(leg)
}

fn frozen(bench: &mut Bench<'_>, part: Part) -> Step {
    let mut used = BTreeSet::new();
    for _ in 0..20 {
        let call = bench.connect(part)?;
        for leg in [call.caller, call.called].into_iter().filter(|leg| !leg.who.is_user()) {
            require(
                used.insert(leg.node),
                format!("the reference {:06x} is used again at once", leg.node),
            )?;
        }
        bench.release(call.caller, call.called)?;
    }
    Ok(())
}

/// Tests that are answered keep the connection for longer than T(iar).
fn inactivity_tests(bench: &mut Bench<'_>) -> Step {
    let (call, timers) = (bench.connect(Part::Destination)?, &bench.p.timers);
    let (leg, began, mut last) = (call.caller, bench.now(), bench.now());
    while last - began <= timers.iar {
        let (at, test) = bench.expect_within(leg, InactivityTest, bench.limit(timers.ias))?;
        same("the protocol class", test.value, CLASS)?;
        bench.measure("T(ias)", at - std::mem::replace(&mut last, at), timers.ias)?;
        bench.send_co(leg, leg.usual(InactivityTest))?;
    }
    bench.complete(call)
}

fn silent_end(bench: &mut Bench<'_>) -> Step {
    let ((leg, user), timers, began) =
        (bench.connect(Part::Destination)?.legs(), &bench.p.timers, bench.now());
    let pick = |traffic| {
        if let Traffic::Co(co @ Co { kind: InactivityTest | Released, .. }) = traffic {
            Some(co)
        } else {
            None
        }
    };
    let (at, release) = loop {
        let (at, got) =
            bench.next(leg.who, "RLSD", (began + bench.limit(timers.iar)) - bench.now(), pick)?;
        if got.kind == Released {
            break (at, got);
        }
    };
    bench.measure("T(iar)", at - began, timers.iar)?;
    same("the references", (release.destination, release.source), (leg.own, leg.node))?;
    same("the release cause", release.value, ReleaseCause::INACTIVITY.0)?;
    bench.send_co(leg, leg.usual(ReleaseComplete))?;
    bench.expect_release(user)?;
    bench.expect_idle(leg)
}

/// Returns the leg of a connection that the restart has lost, and when that was.
fn restart(bench: &mut Bench<'_>) -> Step<(Leg, Time)> {
    bench.needs_operator()?;
    let (leg, user) = bench.connect(Part::Destination)?.legs();
    let at = bench.restart_sccp()?;
    bench.settle()?;
    // Q.714 does not say that the user is told.
    if !bench.own.each[user.who as usize].traffic.is_empty() {
        bench.expect_release(user)?;
    }
    Ok((leg, at))
}

/// A node that has forgotten its references takes no new connection before T(guard) expires.
fn resume(bench: &mut Bench<'_>, (old, at): (Leg, Time)) -> Step {
    let call = bench.connect(Part::Destination).or_else(|_| {
        bench.observe("no connection is taken during T(guard)".into());
        bench.wait((at + bench.limit(bench.p.timers.guard)) - bench.now())?;
        bench.connect(Part::Destination)
    })?;
    require(
        call.caller.node != old.node || bench.now() - at > bench.p.timers.guard,
        "a reference from before the restart is used again",
    )?;
    bench.complete(call)
}

/// Q.714 3.8.2.
fn guarded(bench: &mut Bench<'_>) -> Step {
    let (leg, at) = restart(bench)?;
    [Data, InactivityTest, Confirm, Refused, ReleaseComplete, Error]
        .into_iter()
        .try_for_each(|kind| bench.send_co(leg, leg.usual(kind)))?;
    bench.expect_silence()?;
    resume(bench, (leg, at))
}

fn released_after_restart(bench: &mut Bench<'_>) -> Step {
    let (leg, at) = restart(bench)?;
    bench.send_co(leg, leg.usual(Released))?;
    bench.expect(leg, ReleaseComplete)?;
    resume(bench, (leg, at))
}

fn after_guard(bench: &mut Bench<'_>) -> Step {
    let (leg, at) = restart(bench)?;
    bench.wait((at + bench.limit(bench.p.timers.guard)) - bench.now())?;
    bench.expect_idle(leg)?;
    bench.show_call(Part::Destination)
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    use Part::*;
    vec![
        test("STC050 DTC175 DTC184", "RLSD gets RLC, and the user is told", |bench| {
            released(bench, Destination, true, 0)
        }),
        test("DTC185a", "The user's release is sent as RLSD", |bench| {
            released(bench, Destination, false, 0)
        }),
        test("STC051 DTC185", "A release crosses a relay", |bench| {
            released(bench, Relay, false, 0)
        }),
        test("STC052", "A release crosses a relay with its data", |bench| {
            released(bench, Relay, false, Connection::LONGEST_OPTIONAL_DATA)
        }),
        test(
            "DTC192",
            "RLSD in state c5, before the first has been answered, gets RLC",
            released_in_c5,
        ),
        test("DTC193", "RLSD is repeated until T(int) expires", unanswered),
        test("DTC174", "References are not used again at once, as a relay", |bench| {
            frozen(bench, Relay)
        }),
        test("DTC174a", "References are not used again at once, as the destination", |bench| {
            frozen(bench, Destination)
        }),
        test("DTC187", "IT is sent at each T(ias)", inactivity_tests),
        test("STC053 DTC189", "A silent connection is released at T(iar)", silent_end),
        test("DTC176", "Messages for a reference from before a restart are discarded", guarded),
        test(
            "DTC177",
            "RLSD for a reference from before a restart gets RLC",
            released_after_restart,
        ),
        test("STC064 DTC178", "The usual procedures are back after T(guard)", after_guard),
    ]
}
