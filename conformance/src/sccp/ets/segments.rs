//! Segmentation and reassembly (table C.3).

use sigrelay_wire::sccp::{Form, ReturnCause, Segment, Service, Unitdata};

use crate::sccp::Who::{self, *};
use crate::sccp::bench::{Bench, same};
use crate::sccp::datagrams::{RETURN, To, same_address};
use crate::sccp::message::{Traffic, Unit};
use crate::sccp::test;
use crate::step::{Step, Stop, ms, require};
use crate::{Test, Verdict};

/// Q.714 4.1.1.2.3.
const REASSEMBLY_ERRORS: [ReturnCause; 3] =
    [ReturnCause::MESSAGE_TRANSPORT, ReturnCause::LOCAL_PROCESSING, ReturnCause::CANNOT_REASSEMBLE];

fn long_datagram(bench: &mut Bench<'_>, class: u8, length: usize) -> Unit {
    Unit { data: bench.data(length), ..bench.unit(A1, &bench.p.subsystem(C), class) }
}

/// Q.714 4.1.1.1.2. Returns the segmentation reference.
fn segment_for_user(bench: &mut Bench<'_>, class: u8, length: usize) -> Step<u32> {
    let (sent, mut got) = (long_datagram(bench, class, length), Vec::<Unit>::new());
    bench.send_unit(A1, &sent)?;
    while got.last().is_none_or(|last| last.segment().is_some_and(|segment| segment.remaining > 0))
        && got.len() < Segment::MOST
    {
        got.push(bench.expect_unit(C, "a segment", bench.p.timers.response)?.1);
    }
    let reference = got[0].segment().map_or(0, |segment| segment.reference);
    for (at, one) in got.iter().enumerate() {
        let wanted = Segment {
            first: at == 0,
            in_sequence: class & 1 == 1,
            remaining: (got.len() - 1 - at) as u8,
            reference,
        };
        same("the segmentation parameter", one.segment(), Some(wanted))?;
        same("the message type and the SLS", (one.form, one.sls), (Form::Extended, got[0].sls))?;
        let is_class_1 =
            one.service == Service::Class(class | 1) || at > 0 && one.service == Service::Class(1);
        require(is_class_1, format!("a segment has {:?}", one.service))?;
        require(one.data.len() <= got[0].data.len(), "a segment is longer than the first")?;
        same_address("the called address", &one.called, &sent.called)?;
        same_address("the calling address", &one.calling, &sent.calling)?;
    }
    same("the data", Vec::from_iter(got.into_iter().flat_map(|one| one.data)), sent.data)
        .map(|()| reference)
}

fn segmentation(bench: &mut Bench<'_>) -> Step {
    let [a, b] = [segment_for_user(bench, 0, 300)?, segment_for_user(bench, RETURN | 1, 2560)?];
    require(a != b, "two messages have one segmentation reference")
}

fn own_segments(bench: &mut Bench<'_>, class: u8, count: u8) -> Step<Vec<Unit>> {
    bench.needs(A1).map(|()| bench.segments(&bench.p.route(To::OwnSsn, true).called, class, count))
}

/// The user gets the message that these make.
fn expect_whole(bench: &mut Bench<'_>, segments: &[Unit]) -> Step {
    let (_, got) = bench.expect_unit(A1, "the whole message", bench.p.timers.response)?;
    let class = segments[0].segment().map(|segment| segment.in_sequence.into());
    same(
        "the protocol class",
        if let Service::Class(class) = got.service { Some(class & 1) } else { None },
        class,
    )?;
    same_address("the calling address", &got.calling, &segments[0].calling)?;
    same("the data", got.data, segments.iter().flat_map(|segment| segment.data.clone()).collect())
}

/// Two messages at once, so that their segments are interleaved.
fn reassembly(bench: &mut Bench<'_>) -> Step {
    let (long, short) = (own_segments(bench, 0, 16)?, own_segments(bench, 1, 2)?);
    let mixed = long[..8].iter().chain(&short).chain(&long[8..]);
    mixed
        .map(|segment| Unit { sls: 0, ..segment.clone() })
        .try_for_each(|segment| bench.send_unit(B, &segment))?;
    expect_whole(bench, &short)?;
    expect_whole(bench, &long)
}

/// The second segment, with the F-bit set.
const MARKED: usize = 4;

/// Which of a message's four segments are sent, and one that has the return option as the first does.
const DISORDERS: [([&str; 2], &str, &[usize], usize); 4] = [
    (["DTC109", "DTC110"], "A segment comes twice", &[0, 1, 1, 2, 3], 0),
    (["DTC111", "DTC112"], "Segments come out of order", &[0, 2, 1, 3], 0),
    (["DTC115", "DTC116"], "The first segment to come is not marked as first", &[1, 2, 3], 1),
    (["DTC117", "DTC118"], "A later segment is marked as first", &[0, MARKED, 2, 3], MARKED),
];

fn disorder(bench: &mut Bench<'_>, order: &[usize], returned: usize, option: u8) -> Step {
    let mut segments = own_segments(bench, option, 4)?;
    segments.push(segments[1].clone());
    segments[MARKED].options[2] |= 0x80;
    segments[returned].service = Service::Class(option | 1);
    order.iter().try_for_each(|&at| bench.send_unit(B, &segments[at]))?;
    // Q.714 4.1.1.2.3: the data is of a "first" segment, and a message may have had two.
    bench.has_traffic(B, if option == RETURN { bench.p.timers.response } else { ms(0) })?;
    let is_first = matches!(
        bench.own.each[B as usize].traffic.front(),
        Some((_, Traffic::Unit(got), _)) if order[0] == 0 && got.data == segments[0].data
    );
    bench.expect_failure(B, &segments[if is_first { 0 } else { returned }], &REASSEMBLY_ERRORS)?;
    reassembly(bench)
}

fn late_segment(bench: &mut Bench<'_>, option: u8) -> Step {
    let (segments, timer, began) =
        (own_segments(bench, option, 2)?, bench.p.timers.reassembly, bench.now());
    bench.send_unit(B, &segments[0])?;
    if option == RETURN {
        let at =
            bench.expect_return_within(B, &segments[0], &REASSEMBLY_ERRORS, bench.limit(timer))?;
        bench.measure("T(reassembly)", at - began, timer)?;
    } else {
        bench.wait(bench.limit(timer))?;
    }
    let late = Unit { service: Service::Class(option | 1), ..segments[1].clone() };
    bench.send_unit(B, &late)?;
    bench.expect_failure(B, &late, &REASSEMBLY_ERRORS)?;
    reassembly(bench)
}

/// The destination fails when this many segments have been relayed.
fn lost_destination(bench: &mut Bench<'_>, relayed: usize, option: u8) -> Step {
    let route = bench.p.route(To::RemoteSsn, true);
    let mut segments = bench.segments(&route.called, option, 3);
    segments[relayed].service = Service::Class(option | 1);
    bench.relay_segments(&route, &segments[..relayed])?;
    bench.set_point(C, false)?;
    segments[relayed..].iter().try_for_each(|segment| bench.send_unit(B, segment))?;
    bench.expect_failure(B, &segments[relayed], &[ReturnCause::MTP_FAILURE])?;
    bench.set_point(C, true)?;
    relay(bench)
}

fn relay(bench: &mut Bench<'_>) -> Step {
    let route = bench.p.route(To::RemoteSsn, true);
    (2..6).try_for_each(|count| {
        let segments = bench.segments(&route.called, 0, count);
        bench.relay_segments(&route, &segments)
    })
}

fn too_long(bench: &mut Bench<'_>) -> Step {
    let sent = long_datagram(bench, RETURN, Unitdata::LONGEST_DATA + 1);
    bench.send_unit(A1, &sent)?;
    bench.expect_failure(
        A1,
        &sent,
        &[ReturnCause::SEGMENTATION_FAILURE, ReturnCause::LOCAL_PROCESSING],
    )?;
    segmentation(bench)
}

/// Waits until earlier tests hold none of them.
fn all_resources(bench: &mut Bench<'_>, count: u16, name: &str) -> Step<u16> {
    bench.needs(A1)?;
    (count > 0)
        .then_some(())
        .ok_or_else(|| Stop(Verdict::Skipped, format!("the parameters have no `limits.{name}`")))?;
    bench.wait(bench.limit(bench.p.timers.reassembly)).map(|()| count)
}

/// The message goes no further. The purposes ask for no return, and Q.714 asks for one. Either passes.
fn expect_discard(bench: &mut Bench<'_>, from: Who, sent: &Unit, causes: &[ReturnCause]) -> Step {
    if !bench.has_traffic(from, bench.p.timers.silence)? {
        return bench.expect_silence();
    }
    bench.deviate(
        "The purpose has the message discarded. The node does not pass it on, but also returns it to \
         its sender. That is accepted, since Q.714 4.2 asks for it when the return option is set.",
    );
    bench.expect_failure(from, sent, causes)
}

fn no_segmentation_left(bench: &mut Bench<'_>) -> Step {
    for _ in 0..all_resources(bench, bench.p.limits.segmentations, "segmentations")? {
        segment_for_user(bench, 0, 300)?;
    }
    let sent = long_datagram(bench, RETURN, 300);
    bench.send_unit(A1, &sent)?;
    expect_discard(
        bench,
        A1,
        &sent,
        &[
            ReturnCause::SEGMENTATION_FAILURE,
            ReturnCause::LOCAL_PROCESSING,
            ReturnCause::NETWORK_CONGESTION,
        ],
    )?;
    bench.show_route(A1, &bench.p.route(To::PointAndSsn, true))?;
    bench.wait(bench.limit(bench.p.timers.reassembly))?;
    segmentation(bench)
}

fn no_reassembly_left(bench: &mut Bench<'_>) -> Step {
    let count = all_resources(bench, bench.p.limits.reassemblies, "reassemblies")?;
    let (salt, mut all) = (
        bench.own.salt,
        (0..=count).map(|_| own_segments(bench, RETURN, 2)).collect::<Step<Vec<_>>>()?,
    );
    for (segments, number) in all.iter_mut().zip(0..) {
        for segment in segments.iter_mut() {
            segment.sls = 0;
            segment.options = segment
                .segment()
                .map(|old| Segment { reference: salt + number, ..old }.parameter().into())
                .unwrap_or_default();
        }
        bench.send_unit(B, &segments[0])?;
    }
    let refused = all.pop().unwrap_or_default();
    bench.send_unit(B, &refused[1])?;
    expect_discard(
        bench,
        B,
        &refused[0],
        &[
            ReturnCause::NETWORK_CONGESTION,
            ReturnCause::LOCAL_PROCESSING,
            ReturnCause::CANNOT_REASSEMBLE,
        ],
    )?;
    for segments in &all {
        bench.send_unit(B, &segments[1])?;
        expect_whole(bench, segments)?;
    }
    reassembly(bench)
}

fn returned_segments(bench: &mut Bench<'_>) -> Step {
    let segments = own_segments(bench, 0, 2)?;
    let [first, later] = [0, 1].map(|at| Unit {
        service: Service::Returned(ReturnCause::MTP_FAILURE.0),
        ..segments[at].clone()
    });
    bench.send_unit(B, &later)?;
    bench.expect_silence()?;
    bench.pass(B, &bench.p.route(To::OwnSsn, true), &first).map(drop)
}

fn wrong_parameter_length(bench: &mut Bench<'_>) -> Step {
    for length in [3, 5] {
        let mut only = own_segments(bench, RETURN, 1)?.remove(0);
        only.options.resize(2 + length, 0);
        only.options[1] = length as u8;
        bench.send_unit(B, &only)?;
    }
    bench.expect_silence()?;
    reassembly(bench)
}

fn with_and_without(
    ids: [&'static str; 2],
    title: &str,
    steps: impl Fn(&mut Bench<'_>, u8) -> Step + Copy + 'static,
) -> [Vec<Test>; 2] {
    [(ids[0], "discarded", 0), (ids[1], "returned", RETURN)].map(|(id, expected, option)| {
        test(id, format!("{title}, and the message is {expected}"), move |bench| {
            steps(bench, option)
        })
    })
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    let disorders = DISORDERS.map(|(ids, title, order, returned)| {
        with_and_without(ids, title, move |bench, option| disorder(bench, order, returned, option))
    });
    let failures = [
        with_and_without(["DTC113", "DTC114"], "T(reassembly) expires", late_segment),
        with_and_without(
            ["DTC119", "DTC120"],
            "The destination fails before the first segment",
            |bench, option| lost_destination(bench, 0, option),
        ),
        with_and_without(
            ["DTC121", "DTC122"],
            "The destination fails after the first segment",
            |bench, option| lost_destination(bench, 1, option),
        ),
    ];
    let others = [
        test("DTC103", "A user's long datagram is segmented", segmentation),
        test("STC037 DTC104", "Segments are put together for a user", reassembly),
        test("DTC105", "Relayed segments keep one SLS", relay),
        test("DTC123", "A datagram that is too long to segment is returned", too_long),
        test(
            "DTC124",
            "A datagram is not sent when nothing is left to segment it with",
            no_segmentation_left,
        ),
        test("DTC125", "An XUDTS of a later segment is discarded", returned_segments),
        test(
            "DTC126",
            "A segment is discarded when the table is full, and the others are unharmed",
            no_reassembly_left,
        ),
        test(
            "DTC127",
            "An XUDT whose segmentation parameter has the wrong length is discarded",
            wrong_parameter_length,
        ),
    ];
    disorders.into_iter().chain(failures).flatten().chain(others).collect()
}
