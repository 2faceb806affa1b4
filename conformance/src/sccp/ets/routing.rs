//! Routing (table C.2), and the plain transfer of connectionless data.

use sigrelay_wire::sccp::{ReturnCause, Service, Unitdata};

use crate::Test;
use crate::sccp::Who::{self, *};
use crate::sccp::bench::{Bench, same};
use crate::sccp::datagrams::RETURN;
use crate::sccp::datagrams::To::{self, *};
use crate::sccp::message::Unit;
use crate::sccp::test;
use crate::step::{Step, require};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Udt,
    Udts,
    User,
}

/// What is unavailable.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Down {
    Nothing,
    Point,
    Subsystem,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expected {
    Delivered,
    Returned,
    Discarded,
}

use {Down::*, Expected::*, Source::*};

/// The test ids for a global title alone, and those for a global title with an SSN.
type Row = ([&'static str; 2], Source, To, Down, Expected);

const ROWS: &[Row] = &[
    (["STC008 DTC001", ""], Udt, OwnSsn, Nothing, Delivered),
    (["DTC002", ""], Udt, OwnSsn, Subsystem, Returned),
    (["DTC003", ""], Udt, OwnSsnAndTitle, Nothing, Delivered),
    (["DTC004", ""], Udt, OwnSsnAndTitle, Subsystem, Returned),
    (["DTC005", ""], Udt, SsnZero, Nothing, Returned),
    (["DTC006", ""], Udt, OwnSsn, Subsystem, Discarded),
    (["DTC007", ""], Udt, OwnSsnAndTitle, Subsystem, Discarded),
    (["DTC008", ""], Udts, OwnSsn, Nothing, Delivered),
    (["DTC009", ""], Udts, OwnSsn, Subsystem, Discarded),
    (["DTC010", ""], Udts, OwnSsnAndTitle, Nothing, Delivered),
    (["DTC011", ""], Udts, OwnSsnAndTitle, Subsystem, Discarded),
    (["STC010 DTC012", "DTC013"], Udt, RemoteSsn, Nothing, Delivered),
    (["STC038 DTC014", "DTC015"], Udt, RemoteSsn, Point, Returned),
    (["DTC016", "DTC017"], Udt, RemoteSsn, Subsystem, Returned),
    (["STC009 DTC018", "DTC019"], Udt, Local, Nothing, Delivered),
    (["DTC020", "DTC021"], Udt, Local, Subsystem, Returned),
    (["STC011 STC017 DTC022", "DTC023"], Udt, Rewritten, Nothing, Delivered),
    (["DTC024", "DTC025"], Udt, Rewritten, Point, Returned),
    (["", "DTC026"], Udt, Remote, Nothing, Delivered),
    (["", "DTC027"], Udt, Remote, Point, Returned),
    (["DTC028", ""], Udt, Unknown, Nothing, Returned),
    (["DTC029", "DTC030"], Udt, RemoteSsn, Point, Discarded),
    (["DTC031", "DTC032"], Udt, RemoteSsn, Subsystem, Discarded),
    (["DTC033", "DTC034"], Udt, Local, Subsystem, Discarded),
    (["DTC035", "DTC036"], Udt, Rewritten, Point, Discarded),
    (["", "DTC037"], Udt, Remote, Point, Discarded),
    (["DTC038", ""], Udt, Unknown, Nothing, Discarded),
    (["DTC039", "DTC040"], Udts, RemoteSsn, Nothing, Delivered),
    (["DTC041", "DTC042"], Udts, RemoteSsn, Point, Discarded),
    (["DTC043", "DTC044"], Udts, RemoteSsn, Subsystem, Discarded),
    (["DTC045", "DTC046"], Udts, Local, Nothing, Delivered),
    (["DTC047", "DTC048"], Udts, Local, Subsystem, Discarded),
    (["DTC049", "DTC050"], Udts, Rewritten, Nothing, Delivered),
    (["DTC051", "DTC052"], Udts, Rewritten, Point, Discarded),
    (["", "DTC053"], Udts, Remote, Nothing, Delivered),
    (["", "DTC054"], Udts, Remote, Point, Discarded),
    (["DTC055", ""], Udts, Unknown, Nothing, Discarded),
    (["STC012 DTC056", ""], User, OwnSsn, Nothing, Delivered),
    (["DTC057", ""], User, OwnSsn, Subsystem, Returned),
    (["STC001 STC005 STC035 DTC058 DTC107", ""], User, PointAndSsn, Nothing, Delivered),
    (["DTC059", ""], User, PointAndSsn, Point, Returned),
    (["DTC060", ""], User, PointAndSsn, Subsystem, Returned),
    (["STC007 DTC061", ""], User, PointAndTitle, Nothing, Delivered),
    (["DTC062", ""], User, PointAndTitle, Point, Returned),
    (["DTC063", ""], User, OwnSsnAndTitle, Nothing, Delivered),
    (["DTC064", ""], User, OwnSsnAndTitle, Subsystem, Returned),
    (["DTC065", ""], User, PointSsnAndTitle, Nothing, Delivered),
    (["DTC066", ""], User, PointSsnAndTitle, Subsystem, Returned),
    (["DTC067", ""], User, PointSsnAndTitle, Point, Returned),
    (["DTC068", ""], User, OwnSsn, Subsystem, Discarded),
    (["DTC069", ""], User, PointAndSsn, Point, Discarded),
    (["DTC070", ""], User, PointAndSsn, Subsystem, Discarded),
    (["DTC071", ""], User, PointAndTitle, Point, Discarded),
    (["DTC072", ""], User, OwnSsnAndTitle, Subsystem, Discarded),
    (["DTC073", ""], User, PointSsnAndTitle, Subsystem, Discarded),
    (["DTC074", ""], User, PointSsnAndTitle, Point, Discarded),
    (["STC013 DTC075", "DTC076"], User, Local, Nothing, Delivered),
    (["DTC077", "DTC078"], User, Local, Subsystem, Returned),
    (["STC006 DTC079", "DTC080"], User, RemoteSsn, Nothing, Delivered),
    (["DTC081", "DTC082"], User, RemoteSsn, Point, Returned),
    (["DTC083", "DTC084"], User, RemoteSsn, Subsystem, Returned),
    (["DTC085", "DTC087"], User, Rewritten, Nothing, Delivered),
    (["DTC086", "DTC088"], User, Rewritten, Point, Returned),
    (["", "DTC089"], User, Remote, Nothing, Delivered),
    (["", "DTC090"], User, Remote, Point, Returned),
    (["DTC091", ""], User, Unknown, Nothing, Returned),
    (["DTC091a", ""], User, UnknownNature, Nothing, Returned),
    (["DTC092", "DTC093"], User, Local, Subsystem, Discarded),
    (["DTC094", "DTC095"], User, RemoteSsn, Point, Discarded),
    (["DTC096", "DTC097"], User, RemoteSsn, Subsystem, Discarded),
    (["DTC098", "DTC099"], User, Rewritten, Point, Discarded),
    (["", "DTC100"], User, Remote, Point, Discarded),
    (["DTC101", ""], User, Unknown, Nothing, Discarded),
];

fn set(bench: &mut Bench<'_>, down: Down, who: Who, available: bool) -> Step {
    match down {
        Nothing => Ok(()),
        Point => bench.set_point(who, available),
        Subsystem => bench.set_subsystem(who, available),
    }
}

fn check_routing(bench: &mut Bench<'_>, (_, source, to, down, expected): Row, ssn: bool) -> Step {
    let (route, from) = (bench.p.route(to, ssn), if source == User { A2 } else { B });
    let mut unit = bench.unit(from, &route.called, if expected == Returned { RETURN } else { 0 });
    if source == Udts {
        unit.service = Service::Returned(ReturnCause::SUBSYSTEM_FAILURE.0);
    }
    if expected == Delivered {
        return bench.pass(from, &route, &unit).map(drop);
    }
    set(bench, down, route.receiver, false)?;
    let causes: &[_] = match (down, to) {
        (Point, _) => &[ReturnCause::MTP_FAILURE],
        (Subsystem, _) => &[ReturnCause::SUBSYSTEM_FAILURE],
        (_, UnknownNature) => &[ReturnCause::NO_TRANSLATION_FOR_NATURE],
        (_, SsnZero) => &[ReturnCause::UNEQUIPPED_USER, ReturnCause::UNQUALIFIED],
        _ => &[ReturnCause::NO_TRANSLATION_FOR_ADDRESS],
    };
    bench.send_unit(from, &unit)?;
    bench.expect_failure(from, &unit, causes)?;
    set(bench, down, route.receiver, true)?;
    let route = if down == Nothing { bench.p.route(RemoteSsn, ssn) } else { route };
    bench.pass(from, &route, &Unit { called: route.called.clone(), ..unit }).map(drop)
}

fn title((_, source, to, down, expected): Row, ssn: bool) -> String {
    format!(
        "{} for {}{}{} is {}",
        ["A UDT", "A UDTS", "A user's datagram"][source as usize],
        to.words(),
        if ssn { ", with an SSN given," } else { "" },
        ["", " while the point is unavailable", " while the subsystem is unavailable"]
            [down as usize],
        ["delivered", "returned", "discarded"][expected as usize],
    )
}

/// Traffic goes to the primary, to the backup while that is down, and then to the primary again.
fn backup(bench: &mut Bench<'_>, down: Down) -> Step {
    let primary = bench.p.route(Replicated, true);
    for (route, available) in
        [(&primary, None), (&bench.p.backup(), Some(false)), (&primary, Some(true))]
    {
        available.map_or(Ok(()), |available| set(bench, down, C, available))?;
        for sls in 0..16 {
            let unit = Unit { sls, ..bench.unit(B, &route.called, 0) };
            bench.pass(B, route, &unit)?;
        }
    }
    Ok(())
}

fn class_1(bench: &mut Bench<'_>) -> Step {
    let route = bench.p.route(PointAndSsn, true);
    let units = [(); 20].map(|()| Unit { sls: 9, ..bench.unit(A1, &route.called, 1) });
    units.iter().try_for_each(|unit| bench.send_unit(A1, unit))?;
    let got =
        units.iter().map(|unit| bench.expect_delivery(&route, unit)).collect::<Step<Vec<_>>>()?;
    require(got.iter().all(|one| one.sls == got[0].sls), "the messages have different SLS values")
}

fn hop_counter(bench: &mut Bench<'_>) -> Step {
    let route = bench.p.route(Remote, true);
    for hops in [Unitdata::MOST_HOPS, 7, 2] {
        let unit = Unit { hops, ..bench.extended(B, &route.called, RETURN) };
        same("the hop counter", bench.pass(B, &route, &unit)?.hops, hops - 1)?;
    }
    Ok(())
}

fn last_hop(bench: &mut Bench<'_>) -> Step {
    let unit = Unit { hops: 1, ..bench.extended(B, &bench.p.route(Remote, true).called, RETURN) };
    bench.fail(B, &unit, ReturnCause::HOP_COUNTER_VIOLATION)?;
    hop_counter(bench)
}

fn extended(bench: &mut Bench<'_>, from: Who, to: To) -> Step {
    let route = bench.p.route(to, true);
    let unit = bench.extended(from, &route.called, 0);
    bench.pass(from, &route, &unit).map(drop)
}

fn extended_return(bench: &mut Bench<'_>) -> Step {
    let unit = bench.extended(B, &bench.p.route(Unknown, true).called, RETURN);
    bench.fail(B, &unit, ReturnCause::NO_TRANSLATION_FOR_ADDRESS)?;
    extended(bench, B, Remote)
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    let rows = ROWS.iter().flat_map(|&row| {
        [false, true].map(|ssn| {
            test(row.0[usize::from(ssn)], title(row, ssn), move |bench| {
                check_routing(bench, row, ssn)
            })
        })
    });
    let others = [
        test(
            "STC015 STC029 DTC149",
            "The backup subsystem has the traffic only while the primary is unavailable",
            |bench| backup(bench, Subsystem),
        ),
        test(
            "STC016 STC028 DTC140",
            "The backup node has the traffic only while the primary is unavailable",
            |bench| backup(bench, Point),
        ),
        test(
            "STC002 STC036 DTC108",
            "Class 1 with one sequence control keeps one SLS, and its order",
            class_1,
        ),
        test("DTC102", "A translation takes one from the hop counter", hop_counter),
        test("STC014", "A message whose hop counter runs out is returned", last_hop),
        test("STC039a", "A user's datagram is sent as one XUDT", |bench| {
            extended(bench, A1, PointAndSsn)
        }),
        test("STC039b", "An XUDT that is not segmented is delivered", |bench| {
            extended(bench, B, OwnSsn)
        }),
        test("DTC106", "An XUDT that cannot be delivered comes back as an XUDTS", extended_return),
    ];
    rows.chain(others).collect()
}
