//! The establishment and refusal of connections, and data transfer (table C.5).

use sigrelay_wire::sccp::{Connection, Kind, RefusalCause};

use crate::Test;
use crate::sccp::Who::*;
use crate::sccp::bench::{Bench, same};
use crate::sccp::connections::{Call, Part};
use crate::sccp::datagrams::{To, same_address};
use crate::sccp::message::Co;
use crate::sccp::test;
use crate::step::{Step, require};

fn accept(bench: &mut Bench<'_>, to: To, ssn: bool) -> Step<Call> {
    let route = bench.p.route(to, ssn);
    let (caller, request) = bench.request(B, &route.called);
    let (call, _) = bench.offer_with(caller, request, &route)?;
    bench.answer(call, Vec::new())
}

fn accepted(bench: &mut Bench<'_>, to: To, ssn: bool) -> Step {
    let call = accept(bench, to, ssn)?;
    bench.complete(call)
}

fn two_at_once(bench: &mut Bench<'_>) -> Step {
    let calls = [accept(bench, To::OwnSsn, true)?, accept(bench, To::Local, false)?];
    require(calls[0].caller.node != calls[1].caller.node, "two connections have one reference")?;
    bench.talk(calls[1])?;
    calls.into_iter().try_for_each(|call| bench.complete(call))
}

fn prohibited(bench: &mut Bench<'_>, to: To) -> Step {
    bench.set_subsystem(A1, false)?;
    let (leg, request) = bench.request(B, &bench.p.route(to, true).called);
    bench.send_co(leg, request)?;
    same(
        "the refusal cause",
        bench.expect(leg, Kind::Refused)?.value,
        RefusalCause::SUBSYSTEM_FAILURE.0,
    )?;
    bench.set_subsystem(A1, true)?;
    accepted(bench, to, true)
}

/// Class 3 is asked for, and class 2 is given.
fn negotiated(bench: &mut Bench<'_>, part: Part) -> Step {
    let (who, route) = bench.route_of(part);
    let (caller, request) = bench.request(who, &route.called);
    let (call, _) = bench.offer_with(caller, Co { value: 3, ..request }, &route)?;
    let call = bench.answer(call, Vec::new())?;
    bench.complete(call)
}

fn with_data(bench: &mut Bench<'_>) -> Step {
    for part in [Part::Destination, Part::Origin, Part::Relay] {
        let ((who, route), [asking, answering]) =
            (bench.route_of(part), [(); 2].map(|()| bench.data(Connection::LONGEST_OPTIONAL_DATA)));
        let (caller, request) = bench.request(who, &route.called);
        let (call, _) = bench.offer_with(caller, Co { data: asking, ..request }, &route)?;
        let call = bench.answer(call, answering)?;
        bench.complete(call)?;
    }
    Ok(())
}

/// Q.714 2.7.5.2: the next node is to answer the origin itself.
fn uncoupled(bench: &mut Bench<'_>) -> Step {
    let route = bench.p.route(To::RemoteSsn, true);
    let (caller, request) = bench.request(B, &route.called);
    for request in [Co { calling: None, ..request.clone() }, request] {
        let (_, got) = bench.offer_with(caller, request, &route)?;
        same("the source reference", got.source, caller.own)?;
        let named =
            got.calling.filter(|calling| !calling.implied).and_then(|calling| calling.point_code);
        same("the calling address's point code", named, Some(bench.p.point_code(B)))?;
    }
    Ok(())
}

fn coupled(bench: &mut Bench<'_>) -> Step {
    let call = bench.connect(Part::Relay)?;
    require(call.called.node != call.caller.node, "the two sections have one reference")?;
    bench.complete(call)
}

fn refused(bench: &mut Bench<'_>, part: Part, responds: bool) -> Step {
    let (Call { caller, called }, data) = (bench.offer(part)?, bench.data(20));
    let (responding, cause) =
        (responds.then(|| bench.p.subsystem(called.who)), RefusalCause::END_USER_FAILURE.0);
    bench.send_co(
        called,
        Co {
            called: responding.clone(),
            data: data.clone(),
            ..called.message(Kind::Refused, cause)
        },
    )?;
    let got = bench.expect(caller, Kind::Refused)?;
    same("the refusal cause and data", (got.value, got.data), (cause, data))?;
    responding.map_or(Ok(()), |wanted| {
        same_address("the responding address", &got.called.unwrap_or_default(), &wanted)
    })?;
    if !called.who.is_user() {
        bench.expect_idle(called)?;
    }
    bench.show_call(part)
}

/// NSDUs of these lengths cross in both directions.
fn transferred(bench: &mut Bench<'_>, part: Part, lengths: &[usize]) -> Step {
    let call @ Call { caller, called } = bench.connect(part)?;
    for &length in lengths {
        bench.transfer(caller, called, length)?;
        bench.transfer(called, caller, length)?;
    }
    bench.complete(call)
}

/// The segments are as long as the longest NSDU allows.
fn most_segments(bench: &mut Bench<'_>) -> Step {
    let nsdu = usize::from(bench.p.limits.nsdu);
    let most = bench.p.limits.segments.map(usize::from).unwrap_or_else(|| {
        bench.deviate(
            "The parameters have no `limits.segments`, so the number of segments is not the PIXIT's. It \
             is the least that `limits.nsdu` needs.",
        );
        nsdu.div_ceil(Connection::LONGEST_DATA)
    });
    let call = bench.connect(Part::Destination)?;
    let each = (nsdu / most).min(Connection::LONGEST_DATA);
    for count in [2, most] {
        bench.transfer_in_segments(call.caller, call.called, count * each, each)?;
    }
    bench.observe(format!("{most} segments of {each} octets"));
    bench.complete(call)
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    use Part::*;
    let addresses = [
        ("STC003 STC040 DTC166 DTC168 DTC179", To::OwnSsn, true),
        ("DTC170", To::OwnSsnAndTitle, true),
        ("DTC171", To::Local, true),
        ("DTC173", To::Local, false),
    ];
    let addresses = addresses.map(|(ids, to, ssn)| {
        test(
            ids,
            format!(
                "A CR for {}{} is confirmed",
                to.words(),
                if ssn && to == To::Local { ", with an SSN given," } else { "" }
            ),
            move |bench| accepted(bench, to, ssn),
        )
    });
    let refusals = [
        ("STC045a DTC164", Relay, false),
        ("STC045 DTC164a", Origin, false),
        ("STC048", Relay, true),
        ("STC048a", Origin, true),
        ("DTC180", Destination, false),
    ];
    let refusals = refusals.map(|(ids, part, responds)| {
        test(
            ids,
            format!(
                "A refusal{} reaches the caller, {}",
                if responds { " with a responding address" } else { "" },
                part.words()
            ),
            move |bench| refused(bench, part, responds),
        )
    });
    let transfers = [
        ("STC056 DTC181 DTC183", Relay),
        ("STC055 DTC181a DTC183a", Origin),
        ("DTC182", Destination),
    ];
    let transfers = transfers.map(|(ids, part)| {
        test(ids, format!("A confirmed connection carries data, {}", part.words()), move |bench| {
            transferred(bench, part, &[1, 255])
        })
    });
    let others = [
        test("DTC167", "Two connections to different addresses work at once", two_at_once),
        test("DTC169", "A CR for an SSN that is unavailable is refused", |bench| {
            prohibited(bench, To::OwnSsn)
        }),
        test("DTC172", "A CR for a global title whose SSN is unavailable is refused", |bench| {
            prohibited(bench, To::Local)
        }),
        test("DTC165", "Class 3 is lowered to class 2, as a relay", |bench| {
            negotiated(bench, Relay)
        }),
        test("DTC165a", "Class 3 is lowered to class 2, as the destination", |bench| {
            negotiated(bench, Destination)
        }),
        test("STC047", "Data in CR and CC is carried unchanged", with_data),
        test("STC042", "A CR is relayed without coupling, and keeps its reference", uncoupled),
        test("STC043", "A CR is relayed with coupling", coupled),
        test("STC058 DTC188", "Data in several DT1s is put together", |bench| {
            transferred(bench, Destination, &[256, 510, 700])
        }),
        test("STC061", "Data in the most segments is put together", most_segments),
        test("STC062", "The longest data is carried", |bench| {
            transferred(bench, Origin, &[bench.p.limits.nsdu.into()])
        }),
    ];
    addresses.into_iter().chain(refusals).chain(transfers).chain(others).collect()
}
