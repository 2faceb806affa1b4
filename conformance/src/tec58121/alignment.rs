//! Test 1: initialization, alignment and activation.
//!
//! The link under test is B's first. B's second stays in service, so that the node has no reason
//! of its own for emergency alignment.

use std::ops::RangeInclusive;

use sigrelay_signalling::Action;
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Status::{self, *};
use sigrelay_wire::m2pa::{Body, DATA_STREAM, Fsn, Message, STATUS_STREAM};

use super::chart::{Chart, EVENTUALLY, PROMPTLY, Step, ms, require};
use super::end::{End, Heard};
use super::timers::{time_t2, time_t3};

pub(super) const LINK: usize = 0;
/// Q.703 12.3.
const NORMAL: RangeInclusive<u64> = 7500..=9500;
const EMERGENCY: RangeInclusive<u64> = 400..=600;

/// Gives the link a new association, and returns the node's first status on it.
fn reconnect(chart: &mut Chart<'_>) -> Step<Heard> {
    let now = chart.now();
    let (association, network, _) = chart.own.endpoints.get(LINK);
    association.restart(now, network);
    *chart.end(LINK) = End::new();
    chart.own.seen.clear();
    chart.expect(LINK, OutOfService, ms(10_000))
}

/// The node is not aligned, after these actions of its operator. Returns since when.
pub(super) fn start(chart: &mut Chart<'_>, actions: &[Action]) -> Step<Time> {
    if !actions.is_empty() {
        chart.needs_operator()?;
    }
    chart.begin(&[1])?;
    start_again(chart, actions)
}

fn start_again(chart: &mut Chart<'_>, actions: &[Action]) -> Step<Time> {
    actions.iter().try_for_each(|&action| chart.operate(action, LINK))?;
    reconnect(chart)?;
    Ok(chart.expect(LINK, Alignment, EVENTUALLY)?.at)
}

/// The node is proving, and has said `theirs`. Returns since when.
pub(super) fn prove(chart: &mut Chart<'_>, ours: Status, theirs: Status) -> Step<Time> {
    chart.send(LINK, Alignment);
    chart.expect(LINK, theirs, PROMPTLY)?;
    Ok(chart.keep_sending(LINK, ours))
}

/// The proving period ends with `last`. Returns when.
fn end_proving(
    chart: &mut Chart<'_>,
    since: Time,
    period: RangeInclusive<u64>,
    last: Status,
) -> Step<Time> {
    let (heard, repeats) = chart.expect_after_repeats(LINK, &[last], ms(12_000))?;
    (chart.end(LINK).repeating, chart.end(LINK).listening) = (None, true);
    chart.measure("T4", heard.at - since, period)?;
    require(repeats > 0, "Proving is not repeated through the period")?;
    require(last != Ready || heard.stream == STATUS_STREAM, "Ready ends alignment on stream 1")?;
    Ok(heard.at)
}

/// A whole normal proving period, which the node ends with `last`. Returns when.
pub(super) fn align(chart: &mut Chart<'_>, last: Status) -> Step<Time> {
    let since = prove(chart, ProvingNormal, ProvingNormal)?;
    end_proving(chart, since, NORMAL, last)
}

fn stays_in_service(chart: &mut Chart<'_>) -> Step {
    chart.expect_link_test(LINK)?;
    chart.expect_no_change(LINK, ms(2500))
}

fn enter_service(chart: &mut Chart<'_>) -> Step {
    chart.send(LINK, Ready);
    stays_in_service(chart)
}

fn stays_blocked(chart: &mut Chart<'_>) -> Step {
    chart.expect_no_change(LINK, ms(2500))?;
    require(chart.end(LINK).offered.is_empty(), "an MSU came during a processor outage")
}

/// The Ready that ends a processor outage.
fn expect_resynchronization(chart: &mut Chart<'_>) -> Step {
    chart.end(LINK).taken = None;
    let stream = chart.expect(LINK, Ready, PROMPTLY)?.stream;
    require(stream == DATA_STREAM, "Ready ends a processor outage on stream 0")
}

fn recover_node(chart: &mut Chart<'_>) -> Step {
    chart.operate(Action::Unblock, LINK)?;
    chart.expect(LINK, ProcessorRecovered, PROMPTLY)?;
    chart.end(LINK).send_status_on(DATA_STREAM, Ready);
    expect_resynchronization(chart)
}

fn recover_tester(chart: &mut Chart<'_>) -> Step {
    chart.send(LINK, ProcessorRecovered);
    expect_resynchronization(chart)?;
    chart.end(LINK).send_status_on(DATA_STREAM, Ready);
    Ok(())
}

pub(super) fn power_up(chart: &mut Chart<'_>) -> Step {
    chart.begin(&[1])?;
    let numbers = reconnect(chart)?.numbers;
    require(
        numbers == [Fsn::INITIAL; 2],
        format!("the BSN and the FSN are {numbers:?}, and not all ones"),
    )
}

pub(super) fn ended_by_ready(chart: &mut Chart<'_>) -> Step {
    start(chart, &[])?;
    align(chart, Ready)?;
    chart.wait(ms(500))?;
    require(chart.end(LINK).offered.is_empty(), "an MSU came before our Ready")?;
    enter_service(chart)
}

pub(super) fn ended_by_msu(chart: &mut Chart<'_>) -> Step {
    start(chart, &[])?;
    align(chart, Ready)?;
    let answer = chart.send_test(LINK);
    chart.expect_on(LINK, &answer, PROMPTLY)?;
    stays_in_service(chart)
}

pub(super) fn realigned_while_proving(chart: &mut Chart<'_>) -> Step {
    start(chart, &[])?;
    prove(chart, ProvingNormal, ProvingNormal)?;
    chart.expect_no_change(LINK, ms(3000))?;
    chart.send(LINK, Alignment);
    let since = chart.keep_sending(LINK, ProvingNormal);
    end_proving(chart, since, NORMAL, Ready)?;
    enter_service(chart)
}

pub(super) fn outage_met_by_ready(chart: &mut Chart<'_>) -> Step {
    start(chart, &[Action::Block])?;
    align(chart, ProcessorOutage)?;
    chart.send(LINK, Ready);
    stays_blocked(chart)?;

    start_again(chart, &[Action::Unblock])?;
    align(chart, Ready)?;
    chart.send(LINK, ProcessorOutage);
    stays_blocked(chart)?;
    recover_tester(chart)?;
    stays_in_service(chart)
}

pub(super) fn outage_met_by_msu(chart: &mut Chart<'_>) -> Step {
    start(chart, &[Action::Block])?;
    align(chart, ProcessorOutage)?;
    chart.send_test(LINK);
    stays_blocked(chart)?;
    require(
        chart.end(LINK).acknowledged == Fsn::INITIAL,
        "an MSU was acknowledged during the outage",
    )
}

pub(super) fn outage_cleared_before(chart: &mut Chart<'_>) -> Step {
    start(chart, &[Action::Deactivate, Action::Block, Action::Unblock, Action::Activate])?;
    align(chart, Ready)?;
    enter_service(chart)
}

pub(super) fn outage_at_both_ends(chart: &mut Chart<'_>) -> Step {
    start(chart, &[Action::Block])?;
    align(chart, ProcessorOutage)?;
    chart.send(LINK, ProcessorOutage);
    stays_blocked(chart)?;
    recover_node(chart)?;
    stays_blocked(chart)?;
    recover_tester(chart)?;
    stays_in_service(chart)
}

/// `status` takes the link out of service during an outage at the node, and `then` during ours.
fn fails_when_not_ready(
    chart: &mut Chart<'_>,
    status: Status,
    then: fn(&mut Chart<'_>) -> Step,
) -> Step {
    start(chart, &[Action::Block])?;
    align(chart, ProcessorOutage)?;
    chart.send(LINK, status);
    chart.expect(LINK, OutOfService, PROMPTLY)?;

    start_again(chart, &[Action::Unblock])?;
    align(chart, Ready)?;
    chart.send(LINK, ProcessorOutage);
    chart.expect_no_change(LINK, ms(500))?;
    then(chart)?;
    chart.expect(LINK, OutOfService, PROMPTLY).map(drop)
}

pub(super) fn stopped_when_not_ready(chart: &mut Chart<'_>) -> Step {
    fails_when_not_ready(chart, OutOfService, |chart| chart.operate(Action::Deactivate, LINK))
}

pub(super) fn realigned_when_not_ready(chart: &mut Chart<'_>) -> Step {
    fails_when_not_ready(chart, Alignment, |chart| {
        chart.send(LINK, Alignment);
        Ok(())
    })
}

pub(super) fn outage_cleared_during(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    start(chart, &[])?;
    let since = prove(chart, ProvingNormal, ProvingNormal)?;
    chart.operate(Action::Block, LINK)?;
    chart.expect_no_change(LINK, ms(2000))?;
    chart.operate(Action::Unblock, LINK)?;
    end_proving(chart, since, NORMAL, Ready)?;
    enter_service(chart)
}

pub(super) fn outage_cleared_when_ready(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    start(chart, &[])?;
    align(chart, Ready)?;
    chart.operate(Action::Block, LINK)?;
    chart.expect(LINK, ProcessorOutage, PROMPTLY)?;
    recover_node(chart)?;
    stays_in_service(chart)
}

pub(super) fn alignment_omitted(chart: &mut Chart<'_>) -> Step {
    start(chart, &[])?;
    chart.keep_sending(LINK, ProvingNormal);
    let since = chart.expect(LINK, ProvingNormal, PROMPTLY)?.at;
    end_proving(chart, since, NORMAL, Ready)?;
    enter_service(chart)
}

pub(super) fn emergency_ceased(chart: &mut Chart<'_>) -> Step {
    start(chart, &[Action::Deactivate, Action::Emergency, Action::NoEmergency, Action::Activate])?;
    align(chart, Ready)?;
    enter_service(chart)
}

fn aligns_urgently(chart: &mut Chart<'_>, actions: &[Action], theirs: Status) -> Step {
    start(chart, actions)?;
    let since = prove(chart, ProvingEmergency, theirs)?;
    end_proving(chart, since, EMERGENCY, Ready)?;
    enter_service(chart)
}

pub(super) fn emergency_at_both_ends(chart: &mut Chart<'_>) -> Step {
    aligns_urgently(chart, &[Action::Emergency], ProvingEmergency)
}

pub(super) fn emergency_at_other_end(chart: &mut Chart<'_>) -> Step {
    aligns_urgently(chart, &[], ProvingNormal)
}

/// The node stops at once, stays stopped, and starts again when it is told.
fn deactivate(chart: &mut Chart<'_>) -> Step<Time> {
    chart.operate(Action::Deactivate, LINK)?;
    chart.expect(LINK, OutOfService, ms(500))?;
    chart.expect_no_change(LINK, ms(3000))?;
    chart.send(LINK, OutOfService);
    chart.wait(ms(50))?;
    chart.operate(Action::Activate, LINK)?;
    Ok(chart.expect(LINK, Alignment, EVENTUALLY)?.at)
}

pub(super) fn stopped_when_not_aligned(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    start(chart, &[])?;
    // Just short of the guide's five seconds, which are the shortest T2.
    chart.expect_no_change(LINK, ms(4800))?;
    let since = deactivate(chart)?;
    time_t2(chart, since)
}

pub(super) fn stopped_when_aligned(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    start(chart, &[])?;
    chart.send(LINK, Alignment);
    chart.expect(LINK, ProvingNormal, PROMPTLY)?;
    deactivate(chart)?;
    time_t3(chart)
}

pub(super) fn realigned_when_ready(chart: &mut Chart<'_>) -> Step {
    start(chart, &[])?;
    align(chart, Ready)?;
    chart.send(LINK, Alignment);
    chart.expect(LINK, OutOfService, PROMPTLY).map(drop)
}

/// Sends these statuses, one that does not exist, a bare acknowledgement and perhaps an MSU.
fn is_ignored(chart: &mut Chart<'_>, statuses: &[Status], with_msu: bool) -> Step {
    let end = chart.end(LINK);
    statuses.iter().for_each(|&status| end.send_status(status));
    let message = |body| Message { bsn: end.accepted, fsn: end.sent, body }.to_vec();
    let (mut unknown, empty) = (message(Body::Status(Ready)), message(Body::Data(&[])));
    unknown.splice(unknown.len() - 1.., [0xff]);
    end.outbox.extend([(STATUS_STREAM, unknown), (DATA_STREAM, empty)]);
    if with_msu {
        chart.send_test(LINK);
    }
    chart.expect_no_change(LINK, ms(500))?;
    if with_msu {
        require(chart.end(LINK).offered.is_empty(), "a link that is not in service sent an MSU")?;
        chart.end(LINK).renumber();
    }
    Ok(())
}

pub(super) fn unexpected_messages(chart: &mut Chart<'_>) -> Step {
    start(chart, &[Action::Activate])?;
    chart.operate(Action::Deactivate, LINK)?;
    chart.expect(LINK, OutOfService, PROMPTLY)?;
    is_ignored(chart, &Status::ALL, true)?;
    chart.operate(Action::Activate, LINK)?;
    chart.expect(LINK, Alignment, EVENTUALLY)?;
    is_ignored(
        chart,
        &[OutOfService, Ready, ProcessorOutage, ProcessorRecovered, Busy, BusyEnded],
        true,
    )?;
    let since = prove(chart, ProvingNormal, ProvingNormal)?;
    is_ignored(chart, &[ProcessorRecovered, Busy, BusyEnded], true)?;
    end_proving(chart, since, NORMAL, Ready)?;
    enter_service(chart)?;
    is_ignored(chart, &[Ready, ProcessorRecovered, BusyEnded], false)?;
    let answer = chart.send_test(LINK);
    chart.expect_on(LINK, &answer, PROMPTLY).map(drop)
}
