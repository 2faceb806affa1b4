//! Test 4: the timers of level 2.

use sigrelay_signalling::Action;
use sigrelay_time::Time;
use sigrelay_wire::m2pa::Status::{self, *};

use super::alignment::{LINK, align, start};
use super::chart::{Chart, PROMPTLY, Step, ms, require};

/// The link goes out of service when a timer that was started at `since` expires.
fn expires(chart: &mut Chart<'_>, name: &str, since: Time, least: u64, most: u64) -> Step {
    let at = chart.expect(LINK, OutOfService, ms(most) + PROMPTLY)?.at;
    chart.measure(name, at - since, least..=most)
}

fn time_t1(chart: &mut Chart<'_>, actions: &[Action], last: Status) -> Step {
    start(chart, actions)?;
    let since = align(chart, last)?;
    expires(chart, "T1", since, 40_000, 50_000)
}

pub(super) fn time_t2(chart: &mut Chart<'_>, since: Time) -> Step {
    expires(chart, "T2", since, 5000, 150_000)
}

/// The guide's range is narrower than Q.703's.
pub(super) fn time_t3(chart: &mut Chart<'_>) -> Step {
    let since = chart.send(LINK, Alignment);
    chart.expect(LINK, ProvingNormal, PROMPTLY)?;
    expires(chart, "T3", since, 1000, 1500)
}

pub(super) fn t1(chart: &mut Chart<'_>) -> Step {
    time_t1(chart, &[Action::Block], ProcessorOutage)
}

pub(super) fn t2(chart: &mut Chart<'_>) -> Step {
    let since = start(chart, &[])?;
    time_t2(chart, since)
}

pub(super) fn t3(chart: &mut Chart<'_>) -> Step {
    start(chart, &[])?;
    time_t3(chart)
}

pub(super) fn t4(chart: &mut Chart<'_>) -> Step {
    time_t1(chart, &[], Ready)
}

/// RFC 4165 lets a node say Busy only once. One that repeats it must do so at T5.
pub(super) fn t5(chart: &mut Chart<'_>) -> Step {
    chart.needs_operator()?;
    chart.begin(&[LINK, 1])?;
    chart.operate(Action::Busy, LINK)?;
    let first = chart.expect(LINK, Busy, PROMPTLY)?.at;
    let before = chart.end(LINK).acknowledged;
    chart.send_test(LINK);
    chart.wait(ms(2000))?;
    require(
        chart.end(LINK).acknowledged == before,
        "an MSU was acknowledged while the node was busy",
    )?;
    let repeats: Vec<Time> = chart.end(LINK).heard.iter().map(|heard| heard.at).collect();
    if let Some(&last) = repeats.last() {
        chart.measure("T5", (last - first) / repeats.len() as u32, 80..=120)?;
    } else {
        chart.deviate("The node says Busy only once, as RFC 4165 allows, so T5 is not measured.");
    }
    chart.operate(Action::Unbusy, LINK)?;
    chart.expect(LINK, BusyEnded, PROMPTLY)?;
    chart.expect_no_change(LINK, ms(1000))?;
    let end = chart.end(LINK);
    require(end.acknowledged == end.sent, "the MSU is not acknowledged after Busy Ended")
}

/// Has the node send an MSU, which is not acknowledged. Returns when it came.
fn leave_unacknowledged(chart: &mut Chart<'_>) -> Step<Time> {
    chart.begin(&[LINK, 1])?;
    chart.end(LINK).listening = false;
    chart.end(LINK).offered.clear();
    chart.send_test(LINK);
    chart.until("the answer to a link test", PROMPTLY, |own| !own.ends[LINK].offered.is_empty())?;
    Ok(chart.end(LINK).offered[0])
}

pub(super) fn t6(chart: &mut Chart<'_>) -> Step {
    leave_unacknowledged(chart)?;
    let since = chart.keep_sending(LINK, Busy);
    chart.wait(ms(100))?;
    chart.send_test(LINK);
    expires(chart, "T6", since, 3000, 6000)?;
    require(chart.end(LINK).offered.len() == 1, "an MSU came while we were busy")
}

pub(super) fn t7(chart: &mut Chart<'_>) -> Step {
    let since = leave_unacknowledged(chart)?;
    expires(chart, "T7", since, 500, 2000)
}
