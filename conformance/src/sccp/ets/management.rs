//! SCCP management (table C.4). At a user, N-STATE, N-PCSTATE and N-COORD are SUA's messages.

use sigrelay_wire::m3ua::Kind::{self, Dava, Drst, Duna, Dupu, Scon};
use sigrelay_wire::m3ua::tag;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Status::{
    self, Allowed, OutOfServiceGrant, OutOfServiceRequest, Prohibited,
};
use sigrelay_wire::sccp::{Management, ReturnCause, Ssn};
use sigrelay_wire::sua;

use crate::Test;
use crate::sccp::Who::{self, *};
use crate::sccp::bench::Bench;
use crate::sccp::datagrams::{RETURN, To};
use crate::sccp::message::News;
use crate::sccp::parameters::VARIANT;
use crate::sccp::test;
use crate::step::Step;

fn expect_scmg(bench: &mut Bench<'_>, at: Who, about: Who, status: Status) -> Step {
    bench.expect_news(at, News::Scmg(bench.about(about, status)))
}

fn expect_state(bench: &mut Bench<'_>, at: Who, kind: Kind, about: Who) -> Step {
    bench.expect_news(at, News::Ssnm(kind, bench.p.point_code(about), Some(bench.p.ssn(about))))
}

pub(super) fn expect_point_state(bench: &mut Bench<'_>, kind: Kind, point: PointCode) -> Step {
    [A1, A2].into_iter().try_for_each(|user| bench.expect_news(user, News::Ssnm(kind, point, None)))
}

pub(super) fn expect_nothing(bench: &mut Bench<'_>) -> Step {
    bench.expect_no_news(bench.p.timers.silence, true)
}

fn sccp_of(point_code: PointCode, status: Status) -> Management {
    Management { status, ssn: Ssn::MANAGEMENT, point_code }
}

/// A subsystem goes and comes back, and the concerned user or point is told of both.
fn broadcast(bench: &mut Bench<'_>, about: Who, to: Who) -> Step {
    for (available, kind, status) in [(false, Duna, Prohibited), (true, Dava, Allowed)] {
        bench.set_subsystem(about, available)?;
        if to.is_user() {
            expect_state(bench, to, kind, about)
        } else {
            expect_scmg(bench, to, about, status)
        }?;
    }
    Ok(())
}

/// The purpose is listed under the broadcast to other points, and speaks of subsystems. Both are told.
fn secondary_broadcast(bench: &mut Bench<'_>) -> Step {
    broadcast(bench, C, B)?;
    if !bench.p.has(A1) {
        bench.deviate("The parameters have no [[user]], so only the concerned point is watched.");
        return Ok(());
    }
    [(A1, Duna), (A2, Duna), (A1, Dava), (A2, Dava)]
        .into_iter()
        .try_for_each(|(user, kind)| expect_state(bench, user, kind, C))
}

/// The purpose names SSP, and its clause a signalling point and its SCCP. Each is tried.
fn point_prohibited(bench: &mut Bench<'_>) -> Step {
    broadcast(bench, C, A1)?;
    for kind in [Duna, Dava] {
        bench.report(C, kind, bench.p.beyond, &[])?;
        expect_point_state(bench, kind, bench.p.beyond)?;
    }
    bench.send_upu(C)?;
    expect_point_state(bench, Dupu, bench.p.point_code(C))?;
    bench.send_scmg(C, sccp_of(bench.p.point_code(C), Allowed));
    expect_point_state(bench, Dava, bench.p.point_code(C))
}

fn congested(bench: &mut Bench<'_>) -> Step {
    bench.report(C, Scon, bench.p.point_code(C), &[(tag::CONGESTION, 1)])?;
    expect_point_state(bench, Scon, bench.p.point_code(C))?;
    bench.report(C, Scon, bench.p.point_code(C), &[(tag::CONGESTION, 0)])
}

/// A test of this subsystem is answered.
fn show_test(bench: &mut Bench<'_>, test: Management) -> Step {
    bench.send_scmg(C, test);
    bench.expect_news(C, News::Scmg(Management { status: Allowed, ..test }))
}

fn sccp_tested(bench: &mut Bench<'_>) -> Step {
    (0..3).try_for_each(|_| {
        show_test(bench, sccp_of(bench.p.node, Status::Test)).and_then(|()| bench.settle())
    })
}

fn unanswered_test(bench: &mut Bench<'_>, exists: bool) -> Step {
    let test = bench.about(A1, Status::Test);
    bench.set_subsystem(A1, !exists)?;
    bench.forget_news();
    bench.send_scmg(
        C,
        Management { ssn: if exists { test.ssn } else { bench.p.unknown_ssn }, ..test },
    );
    expect_nothing(bench)?;
    bench.set_subsystem(A1, true)?;
    show_test(bench, test)
}

fn response_method(bench: &mut Bench<'_>) -> Step {
    let route = bench.p.route(To::OwnSsn, true);
    bench.set_subsystem(A1, false)?;
    bench.forget_news();
    let unit = bench.unit(C, &route.called, 0);
    bench.send_unit(C, &unit)?;
    expect_scmg(bench, C, A1, Prohibited)?;
    bench.set_subsystem(A1, true)?;
    bench.show_route(C, &route)
}

/// Q.714 5.3.4.2.
fn status_test(bench: &mut Bench<'_>) -> Step {
    let (timer, test, told) = (bench.p.timers.stat_info, bench.about(C, Status::Test), bench.now());
    bench.send_scmg(C, bench.about(C, Prohibited));
    let tested = bench.expect_status_test(test, told, true)?;
    bench.expect_status_test(test, tested, false)?;
    bench.set_subsystem(C, true)?;
    bench.forget_news();
    bench.expect_no_news(bench.limit(timer), false)
}

/// Q.714 5.3.5.2.
fn leave_asked(bench: &mut Bench<'_>) -> Step {
    bench.report(
        A1,
        Drst,
        bench.p.node,
        &[(sua::tag::SSN, bench.p.ssn(A1).0.into()), (sua::tag::SMI, 0)],
    )?;
    expect_scmg(bench, B, A1, OutOfServiceRequest)?;
    expect_nothing(bench)?;
    bench.send_scmg(B, bench.about(A1, OutOfServiceGrant));
    expect_state(bench, A1, Drst, A1)?;
    expect_scmg(bench, B, A1, Prohibited)?;
    bench.send_scmg(C, bench.about(A1, Status::Test));
    expect_nothing(bench)?;
    broadcast(bench, A1, A2)
}

/// Q.714 5.3.5.3.
fn leave_granted(bench: &mut Bench<'_>) -> Step {
    bench.send_scmg(B, bench.about(B, OutOfServiceRequest));
    expect_state(bench, A1, Drst, B)?;
    expect_nothing(bench)?;
    bench.report(A1, Drst, bench.p.point_code(B), &[(sua::tag::SSN, bench.p.ssn(B).0.into())])?;
    expect_scmg(bench, B, B, OutOfServiceGrant)
}

fn unasked_grant(bench: &mut Bench<'_>) -> Step {
    bench.needs(A1)?;
    bench.send_scmg(B, bench.about(A1, OutOfServiceGrant));
    expect_nothing(bench)?;
    show_test(bench, bench.about(A1, Status::Test))
}

/// Q.714 5.3.7.2. The users are told, which shows that it was taken.
fn second_hand(bench: &mut Bench<'_>) -> Step {
    let (ssn, point_code) = (bench.p.ssn(C), bench.p.beyond);
    bench.send_scmg(C, Management { status: Prohibited, ssn, point_code });
    [A1, A2]
        .into_iter()
        .try_for_each(|user| bench.expect_news(user, News::Ssnm(Duna, point_code, Some(ssn))))?;
    expect_nothing(bench)?;
    broadcast(bench, C, B)
}

/// The SCCP restarts, with its neighbours there or while they are away.
fn restart(bench: &mut Bench<'_>, away: &[Who]) -> Step {
    bench.needs_operator()?;
    away.iter().try_for_each(|&who| bench.set_point(who, false))?;
    bench.restart_sccp()?;
    away.iter().try_for_each(|&who| bench.set_point(who, true))?;
    bench.expect_news(B, News::Scmg(sccp_of(bench.p.node, Allowed)))?;
    bench.show_route(B, &bench.p.route(To::RemoteSsn, true))
}

/// With C's subsystem in this state, a message changes nothing. A good one then does.
fn ignored(
    bench: &mut Bench<'_>,
    available: bool,
    status: Status,
    spoil: fn(&mut Vec<u8>),
) -> Step {
    let (route, mut octets) =
        (bench.p.route(To::RemoteSsn, true), bench.about(C, status).to_vec(VARIANT));
    if !available {
        bench.set_subsystem(C, false)?;
    }
    bench.forget_news();
    spoil(&mut octets);
    bench.send_scmg_octets(C, octets);
    expect_nothing(bench)?;
    let unit = bench.unit(B, &route.called, RETURN);
    if available {
        bench.pass(B, &route, &unit).map(drop)
    } else {
        bench.fail(B, &unit, ReturnCause::SUBSYSTEM_FAILURE)
    }?;
    bench.set_subsystem(C, !available)?;
    expect_scmg(bench, B, C, if available { Prohibited } else { Allowed })
}

fn short_test(bench: &mut Bench<'_>) -> Step {
    let test = sccp_of(bench.p.node, Status::Test);
    bench.send_scmg_octets(C, test.to_vec(VARIANT)[..4].into());
    expect_nothing(bench)?;
    show_test(bench, test)
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    vec![
        test(
            "DTC139",
            "The users are told of a point, or its SCCP, that is prohibited",
            point_prohibited,
        ),
        test("STC026", "The users are told of a congested point", congested),
        test("STC025 DTC144 DTC148", "A user is told of a remote subsystem's changes", |bench| {
            broadcast(bench, C, A1)
        }),
        test("DTC143 DTC147", "A user is told of another local subsystem's changes", |bench| {
            broadcast(bench, A1, A2)
        }),
        test("STC031", "A concerned point is told of a local subsystem's changes", |bench| {
            broadcast(bench, A1, B)
        }),
        test(
            "STC032",
            "A concerned point and the users are told of a remote subsystem's changes",
            secondary_broadcast,
        ),
        test(
            "DTC155",
            "An SSP from another point than the affected one is not passed on",
            second_hand,
        ),
        test("DTC141", "Each SST for SSN 1 gets an SSA", sccp_tested),
        test("DTC151", "An SST for an available subsystem gets an SSA", |bench| {
            bench.needs(A1).and_then(|()| show_test(bench, bench.about(A1, Status::Test)))
        }),
        test("DTC150", "An SST for an unavailable subsystem gets no answer", |bench| {
            unanswered_test(bench, true)
        }),
        test("DTC152", "An SST for a subsystem that does not exist gets no answer", |bench| {
            unanswered_test(bench, false)
        }),
        test("DTC142", "A UDT for an unavailable subsystem gets an SSP", response_method),
        test("DTC146", "A prohibited subsystem is tested until it is allowed", status_test),
        test("STC030 DTC153", "A user asks its backup for leave to go out of service", leave_asked),
        test("DTC154", "An SOR gets an SOG when the user agrees", leave_granted),
        test("DTC159", "An SOG that was not asked for is discarded", unasked_grant),
        test("STC033 DTC156", "A concerned point is told that SCCP has restarted", |bench| {
            restart(bench, &[])
        }),
        test(
            "STC034",
            "A concerned point is told once MTP and SCCP have both been down; no power is cut",
            |bench| restart(bench, &[B, C]),
        ),
        test("DTC157", "An SSP for a prohibited subsystem changes nothing", |bench| {
            ignored(bench, false, Prohibited, |_| {})
        }),
        test("DTC158", "An SSA for an allowed subsystem changes nothing", |bench| {
            ignored(bench, true, Allowed, |_| {})
        }),
        test("DTC160", "A management message of an unknown format is discarded", |bench| {
            ignored(bench, true, Prohibited, |octets| octets[0] = 0x42)
        }),
        test("DTC161", "An SSA of four octets is discarded", |bench| {
            ignored(bench, false, Allowed, |octets| octets.truncate(4))
        }),
        test("DTC162", "An SSP of four octets is discarded", |bench| {
            ignored(bench, true, Prohibited, |octets| octets.truncate(4))
        }),
        test("DTC163", "An SST of four octets is discarded", short_test),
    ]
}
