//! What the users are told when a link fails, and when MTP restarts (Q.714 5.2).

use sigrelay_wire::m3ua::Kind::{Dava, Duna};
use sigrelay_wire::mtp3::{PointCode, Signal};

use super::management::{expect_nothing, expect_point_state};
use crate::sccp::Who::{self, *};
use crate::sccp::bench::Bench;
use crate::sccp::datagrams::To;
use crate::sccp::message::News;
use crate::sccp::mtp::MtpNeighbour;
use crate::sccp::{test, test_on_all_links};
use crate::step::{Step, Stop, ms, require};
use crate::{Test, Verdict};

fn break_link(bench: &mut Bench<'_>, who: Who) -> Step {
    bench.own.break_link(who);
    bench.settle()
}

/// A point loses its last link.
fn lose(bench: &mut Bench<'_>, who: Who) -> Step {
    break_link(bench, who)?;
    expect_point_state(bench, Duna, bench.p.point_code(who))
}

fn regain(bench: &mut Bench<'_>, who: Who) -> Step {
    bench.forget_news();
    bench.bring_up(&[who])?;
    expect_point_state(bench, Dava, bench.p.point_code(who))
}

fn is_told(bench: &Bench<'_>, news: News) -> bool {
    [A1, A2].iter().any(|&user| bench.own.each[user as usize].news.iter().any(|one| one.1 == news))
}

/// C is lost and regained, and the node keeps its link to B.
fn link_fails(bench: &mut Bench<'_>) -> Step {
    bench.needs(A1)?;
    lose(bench, C)?;
    require(
        !is_told(bench, News::Ssnm(Duna, bench.p.point_code(B), None)),
        "the users are told that B is inaccessible, and its link is in service",
    )?;
    bench.show_route(B, &bench.p.route(To::OwnSsn, true))?;
    regain(bench, C)
}

fn one_link_after_another(bench: &mut Bench<'_>) -> Step {
    bench.needs(A1)?;
    if bench.p.has(C2) {
        break_link(bench, C2)?;
        expect_nothing(bench)?;
        bench.show_route(A1, &bench.p.route(To::PointAndSsn, true))?;
    } else {
        bench.deviate(
            "The parameters have no [c2], so the failure of a link that is not C's last is not tried.",
        );
    }
    link_fails(bench)
}

/// Waits as long as a node may take to align a link, or to restart.
fn expect_at_d(bench: &mut Bench<'_>, what: &str, holds: fn(&MtpNeighbour<'_>) -> bool) -> Step {
    let came = bench.wait_for(ms(80_000), |own| own.d.as_ref().is_some_and(holds))?;
    require(came, format!("expected at D: {what}"))
}

/// Q.704 9.2: D's link is the first of a node that has none, and D's TRA ends the restart.
fn restart_with(bench: &mut Bench<'_>, d: PointCode) -> Step {
    bench.forget_news();
    bench.own.d.iter_mut().for_each(|d| d.end.align_automatically());
    expect_at_d(bench, "the answer to a link test", |d| d.is_tested())
        .map_err(Stop::in_preamble)?;
    bench.settle()?;
    if bench.own.d.as_ref().is_some_and(MtpNeighbour::has_heard_tra) {
        let why = "the node sent TRA without waiting for D's, so no MTP restart was seen";
        return Err(Stop(Verdict::Inconclusive, why.into()));
    }
    require(
        !is_told(bench, News::Ssnm(Dava, d, None)),
        "the users are told that D is accessible before the MTP restart has ended",
    )?;
    bench.own.d.iter_mut().for_each(|d| d.signal(&Signal::RestartAllowed));
    expect_at_d(bench, "TRA", |d| d.has_heard_tra())?;
    expect_point_state(bench, Dava, d)
}

/// Q.714 5.2.5.
fn mtp_restart(bench: &mut Bench<'_>) -> Step {
    bench.needs(A1)?;
    if bench.p.has(C2) {
        break_link(bench, C2)?;
    }
    [B, C].into_iter().try_for_each(|who| lose(bench, who)).map_err(Stop::in_preamble)?;
    match bench.p.d {
        Some(d) => restart_with(bench, d.point_code)?,
        None => bench.deviate(
            "The parameters have no [d], and M3UA has no MTP restart. The node only loses every link, \
             and regains B's and C's.",
        ),
    }
    [B, C].into_iter().try_for_each(|who| regain(bench, who))
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    vec![
        test_on_all_links(
            "STC024",
            "The users are told of a point that is lost with its links, while another link stays",
            one_link_after_another,
        ),
        test("DTC145", "The users are told of a point that is lost with its link", link_fails),
        test_on_all_links(
            "STC027",
            "The users are told of an accessible point at the end of an MTP restart",
            mtp_restart,
        ),
    ]
}
