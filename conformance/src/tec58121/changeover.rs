//! Test 5: changeover and changeback, from B's first link to its second and back.
//!
//! Before each failure, the link loses what is sent on it in both directions for a moment, so that
//! only a right retrieval at both ends leaves the traffic whole.

use std::collections::BTreeSet;

use sigrelay_signalling::Action;
use sigrelay_time::Time;
use sigrelay_wire::m2pa::{self, Fsn, Status};
use sigrelay_wire::mtp3::LinkSignal::{
    ChangebackAck, ChangebackDeclaration, ChangeoverAck, ChangeoverOrder,
};
use sigrelay_wire::mtp3::{Accepted, LinkSignal, Signal};

use super::chart::{Chart, PROMPTLY, Step, ms, require};
use super::neighbours::Seen;
use super::routing::{deactivate, is_shared, reactivate};

const FAILING: usize = 0;
const OTHER: usize = 1;
const BOTH: [usize; 2] = [FAILING, OTHER];

/// A link that is about to fail under traffic.
struct Failure {
    /// The SLS values that the node sent on it.
    selections: BTreeSet<u8>,
    /// The last MSU of ours that reached the node.
    delivered: Fsn,
}

fn prepare(chart: &mut Chart<'_>) -> Step<Failure> {
    let since = chart.now();
    chart.start_traffic()?;
    is_shared(chart, &BOTH, since)?;
    let selections = chart.own.traffic.selections(chart.p.b, FAILING, since);
    let end = chart.end(FAILING);
    (end.automatic, end.listening, end.muted) = (false, false, true);
    let delivered = end.sent;
    chart.wait(ms(60))?;
    chart.own.lanes = chart.own.lanes.map(|lane| lane.filter(|&link| link != FAILING));
    Ok(Failure { selections, delivered })
}

fn send(chart: &mut Chart<'_>, signal: LinkSignal) -> Time {
    chart.own.signal(OTHER, &chart.about(FAILING, signal));
    chart.now()
}

fn ours(chart: &mut Chart<'_>) -> Accepted {
    Accepted::Extended(chart.end(FAILING).accepted)
}

/// An order or an acknowledgement from the node. A normal one must hold the right number.
fn expect(
    chart: &mut Chart<'_>,
    failure: &Failure,
    order: bool,
    emergency: bool,
) -> Step<(Time, Accepted)> {
    let slc = chart.p.links[FAILING].slc;
    let wanted = |seen: &Seen| match seen.signal {
        Signal::Link(code, ChangeoverOrder(last)) if order && (code, seen.link) == (slc, OTHER) => {
            Some(last)
        }
        Signal::Link(code, ChangeoverAck(last)) if !order && (code, seen.link) == (slc, OTHER) => {
            Some(last)
        }
        _ => None,
    };
    let what = if order { "a changeover order" } else { "a changeover acknowledgement" };
    let (seen, last) = chart.expect_signal(what, ms(7000), wanted)?;
    let right = match last {
        Accepted::Extended(fsn) => !emergency && fsn == failure.delivered,
        Accepted::Basic(low) => !emergency && u32::from(low) == failure.delivered.get() % 128,
        Accepted::Unknown => emergency,
    };
    require(
        right,
        format!("{what} says {last:?}, and the node had MSU {}", failure.delivered.get()),
    )?;
    Ok((seen.at, last))
}

/// Clause 5.3.1.
fn expect_order(
    chart: &mut Chart<'_>,
    failure: &Failure,
    failed: Time,
    emergency: bool,
) -> Step<Time> {
    let (at, _) = expect(chart, failure, true, emergency)?;
    chart.measure("failure response", at - failed, 0..=500)?;
    Ok(at)
}

/// Clause 5.3.2.
fn order(
    chart: &mut Chart<'_>,
    failure: &Failure,
    last: Accepted,
    emergency: bool,
) -> Step<Accepted> {
    let sent = send(chart, ChangeoverOrder(last));
    let (at, answer) = expect(chart, failure, false, emergency)?;
    chart.measure("answer time", at - sent, 0..=300)?;
    Ok(answer)
}

/// When the first of the failed link's traffic came on the other.
fn diverted(chart: &mut Chart<'_>, failure: &Failure, since: Time) -> Step<Time> {
    let (b, mut first) = (chart.p.b, None);
    chart.until("the traffic changes over", ms(3000), |own| {
        let mut moved = own
            .traffic
            .reaching(b)
            .filter(|(arrival, _)| arrival.at >= since && arrival.link == OTHER);
        first = moved
            .find(|(_, sent)| failure.selections.contains(&sent.label.sls.0))
            .map(|(arrival, _)| arrival.at);
        first.is_some()
    })?;
    Ok(first.unwrap_or(since))
}

/// Our own retrieval, and the check that all traffic is on the other link.
fn complete(chart: &mut Chart<'_>, failure: &Failure, since: Time) -> Step {
    let (variant, delivered) = (chart.p.variant, failure.delivered.since(Fsn::INITIAL) as usize);
    for data in chart.end(FAILING).history.split_off(delivered) {
        if m2pa::read_msu(variant, &data).is_ok_and(|msu| !msu.label.si.is_mtp()) {
            chart.end(OTHER).send_data(data);
        }
    }
    chart.own.lanes = [Some(OTHER); _];
    let since = diverted(chart, failure, since)?;
    chart.wait(ms(300))?;
    is_shared(chart, &[OTHER], since)
}

/// Checks the traffic, and brings the link back for the next round.
fn conclude(chart: &mut Chart<'_>, failure: &Failure, since: Time, retrieved: bool) -> Step {
    complete(chart, failure, since)?;
    let excused = if retrieved { &[][..] } else { &[chart.p.b] };
    chart.check_traffic(excused)?;
    chart.own.seen.clear();
    reactivate(chart, FAILING)?;
    chart.share(&BOTH)?;
    chart.wait(ms(200))
}

pub(super) fn at_one_end(chart: &mut Chart<'_>) -> Step {
    chart.begin(&BOTH)?;
    let failure = prepare(chart)?;
    let failed = deactivate(chart, FAILING)?;
    expect_order(chart, &failure, failed, false)?;
    chart.wait(ms(200))?;
    let last = ours(chart);
    let answered = send(chart, ChangeoverAck(last));
    require(
        diverted(chart, &failure, failed)? >= answered,
        "the traffic moved before the order was answered",
    )?;
    conclude(chart, &failure, failed, true)?;

    for extended in [true, false] {
        let (failure, since) = (prepare(chart)?, chart.now());
        let last = if extended {
            ours(chart)
        } else {
            Accepted::Basic(chart.end(FAILING).accepted.get() as u8 % 128)
        };
        let answer = order(chart, &failure, last, false)?;
        require(
            !extended || matches!(answer, Accepted::Extended(_)),
            "XCO is not answered by XCA",
        )?;
        chart.expect(FAILING, Status::OutOfService, PROMPTLY)?;
        conclude(chart, &failure, since, true)?;
    }
    Ok(())
}

/// The link fails at the node. With `emergency`, the node cannot tell what it accepted.
fn fail(chart: &mut Chart<'_>, emergency: bool) -> Step<(Failure, Time)> {
    let failure = prepare(chart)?;
    let failed = if emergency {
        chart.operate(Action::Fail, FAILING)?;
        chart.expect(FAILING, Status::OutOfService, PROMPTLY)?.at
    } else {
        deactivate(chart, FAILING)?
    };
    let ordered = expect_order(chart, &failure, failed, emergency)?;
    Ok((failure, ordered))
}

/// The orders cross, once with our answer and once without.
fn cross(chart: &mut Chart<'_>, emergency: bool) -> Step {
    chart.begin(&BOTH)?;
    for answers in [true, false] {
        let (failure, ordered) = fail(chart, emergency)?;
        let last = if emergency { Accepted::Unknown } else { ours(chart) };
        order(chart, &failure, last, emergency)?;
        if answers {
            send(chart, ChangeoverAck(last));
        }
        let moved = diverted(chart, &failure, ordered)?;
        require(moved - ordered < ms(650), "the node waited for T2 although our order had come")?;
        conclude(chart, &failure, ordered, !emergency)?;
    }
    Ok(())
}

pub(super) fn at_both_ends(chart: &mut Chart<'_>) -> Step {
    cross(chart, false)
}

pub(super) fn emergency_at_both_ends(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    cross(chart, true)
}

pub(super) fn unanswered(chart: &mut Chart<'_>) -> Step {
    chart.begin(&BOTH)?;
    for emergency in [false, true] {
        let (failure, ordered) = fail(chart, emergency)?;
        let moved = diverted(chart, &failure, ordered)?;
        chart.measure("T2", moved - ordered, 700..=2000)?;
        conclude(chart, &failure, ordered, false)?;
    }
    Ok(())
}

pub(super) fn emergency_at_one_end(chart: &mut Chart<'_>) -> Step {
    chart.begin(&BOTH)?;
    let (failure, ordered) = fail(chart, false)?;
    send(chart, ChangeoverAck(Accepted::Unknown));
    require(
        diverted(chart, &failure, ordered)? - ordered < ms(650),
        "the node waited for T2 although ECA had come",
    )?;
    conclude(chart, &failure, ordered, false)?;

    let (failure, ordered) = fail(chart, true)?;
    let last = ours(chart);
    order(chart, &failure, last, true)?;
    conclude(chart, &failure, ordered, true)
}

/// Over M2PA the numbers start again with the link, so the changeover must finish first.
pub(super) fn reactivated(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    chart.begin(&BOTH)?;
    let (failure, ordered) = fail(chart, false)?;
    chart.operate(Action::Activate, FAILING)?;
    let last = ours(chart);
    send(chart, ChangeoverAck(last));
    complete(chart, &failure, ordered)?;
    chart.activate(&[FAILING])?;
    chart.share(&BOTH)?;
    let since = chart.now() + ms(200);
    chart.wait(ms(600))?;
    is_shared(chart, &BOTH, since)?;
    chart.check_traffic(&[])
}

/// SCTP leaves no error rate to monitor, so the loss of the association is tested instead.
pub(super) fn for_each_reason(chart: &mut Chart<'_>) -> Step {
    use Status::{Alignment, Busy, OutOfService, ProvingEmergency, ProvingNormal};
    chart.begin(&BOTH)?;
    // Busy runs out T6, and silence T7.
    for reason in [
        Some(OutOfService),
        Some(Alignment),
        Some(ProvingNormal),
        Some(ProvingEmergency),
        Some(Busy),
        None,
    ] {
        let failure = prepare(chart)?;
        reason.into_iter().for_each(|status| _ = chart.send(FAILING, status));
        let failed = chart.expect(FAILING, OutOfService, ms(7000))?.at;
        chart.send(FAILING, OutOfService);
        answer(chart, &failure, failed)?;
    }
    let (failure, failed) = (prepare(chart)?, chart.now());
    let (association, network, _) = chart.own.endpoints.get(FAILING);
    association.restart(failed, network);
    answer(chart, &failure, failed)?;

    // Q.704 5.6.2 ii: no order, and the traffic moves after T1.
    let failure = prepare(chart)?;
    let blocked = chart.send(FAILING, Status::ProcessorOutage);
    let moved = diverted(chart, &failure, blocked)?;
    chart.measure("T1", moved - blocked, 500..=1200)?;
    let ordered = chart
        .own
        .seen
        .iter()
        .any(|seen| matches!(seen.signal, Signal::Link(_, ChangeoverOrder(_))));
    require(!ordered, "a processor outage caused a changeover order")?;
    complete(chart, &failure, blocked)?;
    chart.check_traffic(&[chart.p.b])
}

fn answer(chart: &mut Chart<'_>, failure: &Failure, failed: Time) -> Step {
    expect_order(chart, failure, failed, false)?;
    let last = ours(chart);
    send(chart, ChangeoverAck(last));
    conclude(chart, failure, failed, true)
}

pub(super) fn changeback(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[OTHER])?;
    chart.start_traffic()?;
    chart.own.answers_changeback = false;
    chart.activate(&[FAILING])?;
    let slc = chart.p.links[FAILING].slc;
    let (_, code) = chart.expect_signal("a changeback declaration", PROMPTLY, |seen| match seen
        .signal
    {
        Signal::Link(about, ChangebackDeclaration(code)) if (about, seen.link) == (slc, OTHER) => {
            Some(code)
        }
        _ => None,
    })?;
    chart.wait(ms(300))?;
    require(
        chart.own.traffic.selections(chart.p.b, FAILING, Time::ZERO).is_empty(),
        "traffic moved back before the declaration was answered",
    )?;
    let since = send(chart, ChangebackAck(code)) + ms(100);

    send(chart, ChangebackDeclaration(1));
    let answer = chart.about(FAILING, ChangebackAck(1));
    chart.expect_signal("a changeback acknowledgement", PROMPTLY, |seen| {
        (seen.signal == answer).then_some(())
    })?;
    chart.share(&BOTH)?;
    chart.wait(ms(500))?;
    is_shared(chart, &BOTH, since)?;
    chart.check_traffic(&[])
}
