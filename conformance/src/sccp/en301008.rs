//! The seven interoperability tests of EN 301 008. The node is its node B, and our B its node A.
//!
//! Each runs with UDT and then with XUDT, and in both protocol classes.

use sigrelay_wire::sccp::{Management, ReturnCause, Ssn, Status};

use super::Who::{B, C};
use super::bench::Bench;
use super::datagrams::{RETURN, Route, To};
use super::message::Unit;
use super::test;
use crate::Test;
use crate::step::Step;

/// A UDT and an XUDT of class 0, and the same of class 1.
fn each_form(bench: &mut Bench<'_>, route: &Route, option: u8) -> Vec<Unit> {
    [option, option | 1]
        .map(|class| [bench.unit(B, &route.called, class), bench.extended(B, &route.called, class)])
        .concat()
}

fn show(bench: &mut Bench<'_>, route: &Route, option: u8) -> Step {
    each_form(bench, route, option).iter().try_for_each(|unit| bench.pass(B, route, unit).map(drop))
}

fn translation(bench: &mut Bench<'_>) -> Step {
    for to in [To::Remote, To::RemoteSsn] {
        let route = bench.p.route(to, true);
        show(bench, &route, 0)?;
        show(bench, &route, RETURN)?;
    }
    Ok(())
}

/// The chart is the draft's.
fn sccp_unavailable(bench: &mut Bench<'_>) -> Step {
    let (route, timer) = (bench.p.route(To::RemoteSsn, true), bench.p.timers.stat_info);
    let about =
        |status| Management { status, ssn: Ssn::MANAGEMENT, point_code: bench.p.point_code(C) };
    let (test, allowed) = (about(Status::Test), about(Status::Allowed));
    for (form, class) in [Bench::unit, Bench::extended].into_iter().zip([RETURN, RETURN | 1]) {
        let [first, second, third, fourth, last] =
            [(); 5].map(|()| form(bench, B, &route.called, class));
        bench.pass(B, &route, &first)?;
        bench.pass(B, &route, &second)?;
        bench.send_upu(C)?;
        let told = bench.now();
        bench.settle()?;
        bench.fail(B, &third, ReturnCause::SCCP_FAILURE)?;
        let tested = bench.expect_status_test(test, told, true)?;
        bench.send_upu(C)?;
        bench.fail(B, &fourth, ReturnCause::SCCP_FAILURE)?;
        bench.expect_status_test(test, tested, false)?;
        bench.send_scmg(C, allowed);
        bench.settle()?;
        bench.pass(B, &route, &last)?;
        bench.forget_news();
        bench.expect_no_news(timer + timer / 10, false)?;
    }
    Ok(())
}

/// With the point code, the subsystem and the SCCP unavailable in turn.
fn unavailable(bench: &mut Bench<'_>, option: u8) -> Step {
    let route = bench.p.route(To::RemoteSsn, true);
    show(bench, &route, option)?;
    for cause in
        [ReturnCause::MTP_FAILURE, ReturnCause::SUBSYSTEM_FAILURE, ReturnCause::SCCP_FAILURE]
    {
        match cause {
            ReturnCause::MTP_FAILURE => bench.set_point(C, false)?,
            ReturnCause::SUBSYSTEM_FAILURE => bench.set_subsystem(C, false)?,
            _ => bench.send_upu(C).and_then(|()| bench.settle())?,
        }
        let units = each_form(bench, &route, option);
        for unit in &units {
            bench.send_unit(B, unit)?;
            if option == RETURN {
                bench.expect_return_within(B, unit, &[cause], bench.p.timers.response)?;
            }
        }
        bench.expect_silence()?;
        if cause == ReturnCause::SCCP_FAILURE {
            bench.send_scmg(
                C,
                Management { ssn: Ssn::MANAGEMENT, ..bench.about(C, Status::Allowed) },
            );
        }
        if cause == ReturnCause::MTP_FAILURE {
            bench.set_point(C, true)
        } else {
            bench.set_subsystem(C, true)
        }?;
        show(bench, &route, option)?;
    }
    Ok(())
}

fn untranslated(bench: &mut Bench<'_>, to: To, cause: ReturnCause) -> Step {
    each_form(bench, &bench.p.route(to, true), RETURN)
        .iter()
        .try_for_each(|unit| bench.fail(B, unit, cause))?;
    show(bench, &bench.p.route(To::Remote, true), RETURN)
}

fn segments(bench: &mut Bench<'_>) -> Step {
    let route = bench.p.route(To::RemoteSsn, true);
    for (class, count) in [(0, 2), (1, 3), (RETURN, 16), (RETURN | 1, 4)] {
        let segments = bench.segments(&route.called, class, count);
        bench.relay_segments(&route, &segments)?;
    }
    Ok(())
}

pub(crate) fn tests() -> Vec<Test> {
    let all = [
        test("1", "A global title is translated, and the message goes on", translation),
        test("2", "The next SCCP is unavailable for a time", sccp_unavailable),
        test("3", "The destination is unavailable, with no return option", |bench| {
            unavailable(bench, 0)
        }),
        test("4", "The destination is unavailable, with the return option", |bench| {
            unavailable(bench, RETURN)
        }),
        test("5", "No table has the global title's nature", |bench| {
            untranslated(bench, To::UnknownNature, ReturnCause::NO_TRANSLATION_FOR_NATURE)
        }),
        test("6", "The table lacks the global title's digits", |bench| {
            untranslated(bench, To::Unknown, ReturnCause::NO_TRANSLATION_FOR_ADDRESS)
        }),
        test("7", "Segments are relayed unchanged", segments),
    ];
    all.into_iter().flatten().collect()
}
