//! Messages that are out of place in a connection's state (Q.714 tables B.2 and B.3).

use sigrelay_wire::sccp::Kind::{self, *};
use sigrelay_wire::sccp::{ErrorCause, ReleaseCause};

use crate::sccp::Who::B;
use crate::sccp::bench::{Bench, same};
use crate::sccp::connections::{Leg, Part};
use crate::sccp::message::Co;
use crate::sccp::test;
use crate::step::{Step, Stop};
use crate::{Test, Verdict};

/// Q.714 annex A.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Idle,
    Incoming,
    Outgoing,
    Active,
    Releasing,
}

use State::*;

impl State {
    fn words(self) -> &'static str {
        [
            "c1, idle",
            "c2, awaiting its user",
            "c3, awaiting CC",
            "c4, data transfer",
            "c6, awaiting RLC",
        ][self as usize]
    }

    /// The node's part when it is an end node.
    fn end(self) -> Part {
        if self == Outgoing { Part::Origin } else { Part::Destination }
    }
}

/// The same leg, with a reference that the node is not using.
fn unassigned(leg: Leg) -> Leg {
    Leg { node: (leg.node + 0x40_0000) % 0xff_0000, ..leg }
}

/// Brings a section to a state, and shows after `disturb` that it is still there.
fn in_state(
    bench: &mut Bench<'_>,
    part: Part,
    state: State,
    disturb: impl Fn(&mut Bench<'_>, Leg) -> Step,
) -> Step {
    let disturb = |bench: &mut Bench<'_>, legs: &[Leg]| {
        legs.iter().try_for_each(|&leg| disturb(bench, leg)).and_then(|()| bench.expect_silence())
    };
    if state == Idle {
        let call = bench.connect(part)?;
        bench.complete(call)?;
        disturb(bench, &[call.legs().0])?;
        return bench.show_call(part);
    }
    let call = bench.offer(part)?;
    // The node has not told the caller its reference, so those next to its other one are tried.
    let guesses = [1, 0xff_ffff]
        .map(|step| Leg { node: (call.called.node + step) & 0xff_ffff, ..call.caller });
    match state {
        Incoming => disturb(bench, &guesses)?,
        Outgoing => disturb(bench, &[call.called])?,
        _ => {}
    }
    let call = bench.answer(call, Vec::new())?;
    let (watched, other) = call.legs();
    match state {
        Incoming if guesses.iter().all(|guess| guess.node != call.caller.node) => {
            return Err(Stop(
                Verdict::Inconclusive,
                "the tester did not guess the section's reference".into(),
            ));
        }
        Active => disturb(bench, &[watched])?,
        Releasing => {
            bench.begin_release(other, watched, Vec::new())?;
            disturb(bench, &[watched])?;
            bench.expect_within(watched, Released, bench.limit(bench.p.timers.rel))?;
            bench.send_co(watched, watched.usual(ReleaseComplete))?;
            return bench.show_call(part);
        }
        _ => {}
    }
    bench.complete(call)
}

/// Tests, for a relay and for an end node, that these octets change nothing.
pub(super) fn discards(
    ids: [&'static str; 2],
    state: State,
    words: &str,
    octets: impl Fn(&Bench<'_>, Leg) -> Vec<u8> + Copy + 'static,
) -> [Vec<Test>; 2] {
    [(ids[0], Part::Relay), (ids[1], state.end())].map(|(id, part)| {
        test(
            id,
            format!("{words} is discarded in state {}, {}", state.words(), part.words()),
            move |bench| {
                in_state(bench, part, state, |bench, leg| {
                    bench.send_octets(leg.who, &octets(bench, leg));
                    Ok(())
                })
            },
        )
    })
}

const DISCARDED: &[([&str; 2], State, Kind)] = &[
    (["", "DTC194"], Idle, Data),
    (["", "DTC195"], Idle, ReleaseComplete),
    (["", "DTC196"], Idle, Error),
    (["", "DTC198"], Idle, Refused),
    (["DTC199", ""], Incoming, Data),
    (["DTC200", ""], Incoming, ReleaseComplete),
    (["DTC201", ""], Incoming, Error),
    (["DTC202", ""], Incoming, Refused),
    (["", "DTC207"], Active, Confirm),
    (["", "DTC208"], Active, ReleaseComplete),
    (["", "DTC209"], Active, Refused),
    (["DTC210", "DTC210a"], Releasing, Refused),
    (["DTC212", "DTC212a"], Releasing, Data),
    (["DTC213", "DTC213a"], Releasing, Confirm),
];

const MISADDRESSED: &[([&str; 2], State, Kind)] = &[
    (["", "DTC233"], Active, Data),
    (["", "DTC237"], Active, InactivityTest),
    (["DTC238", "DTC238a"], Releasing, ReleaseComplete),
];

const ENDING_A_REQUEST: [([&str; 2], Kind); 4] = [
    (["DTC203", "DTC203a"], Data),
    (["DTC204", "DTC204a"], ReleaseComplete),
    (["DTC205", "DTC205a"], Error),
    (["DTC206", "DTC206a"], Released),
];

fn ends_request(bench: &mut Bench<'_>, part: Part, kind: Kind) -> Step {
    let call = bench.offer(part)?;
    bench.send_co(call.called, call.called.usual(kind))?;
    bench.expect(call.caller, Refused)?;
    bench.expect_silence()?;
    bench.expect_idle(call.called)?;
    bench.show_call(part)
}

/// The purpose has it discarded, and table B.3 also ends the section. Either passes.
fn error_while_releasing(bench: &mut Bench<'_>, part: Part) -> Step {
    let (watched, other) = bench.connect(part)?.legs();
    bench.begin_release(other, watched, Vec::new())?;
    bench.send_co(watched, watched.usual(Error))?;
    bench.expect_silence()?;
    if bench.has_traffic(watched.who, bench.limit(bench.p.timers.rel))? {
        bench.expect(watched, Released)?;
    } else {
        bench.deviate(
            "The purpose has the ERR discarded. The node sends no answer but ends the section, and does \
             not repeat its RLSD. That is accepted, since Q.714 table B.3 asks for it.",
        );
    }
    bench.send_co(watched, watched.usual(ReleaseComplete))?;
    bench.expect_idle(watched)?;
    bench.show_call(part)
}

fn stray_confirm(bench: &mut Bench<'_>) -> Step {
    let own = bench.reference();
    bench.expect_idle(unassigned(Leg { who: B, own, node: 0 }))?;
    in_state(bench, Part::Destination, Idle, |bench, leg| bench.expect_idle(leg))
}

fn release_from_another(bench: &mut Bench<'_>, leg: Leg) -> Step {
    let other = Leg { own: bench.reference(), ..leg };
    bench.send_co(other, other.usual(Released))?;
    same("the error cause", bench.expect(other, Error)?.value, ErrorCause::INCONSISTENT_REFERENCE.0)
}

/// Q.714 3.4. One with another source reference has that reference released too (table B.2).
fn wrong_test(bench: &mut Bench<'_>, class: u8, same_source: bool) -> Step {
    let (leg, user) = bench.connect(Part::Destination)?.legs();
    let sender = if same_source { leg } else { Leg { own: bench.reference(), ..leg } };
    bench.send_co(sender, Co { value: class, ..sender.usual(InactivityTest) })?;
    for leg in [sender, leg].into_iter().skip(same_source.into()).chain([user]) {
        same(
            "the release cause",
            bench.expect_release(leg)?.value,
            ReleaseCause::INCONSISTENT_DATA.0,
        )?;
    }
    bench.expect_idle(leg)?;
    bench.show_call(Part::Destination)
}

/// Q.714 3.8.6.
fn error(bench: &mut Bench<'_>, cause: ErrorCause) -> Step {
    let (leg, user) = bench.connect(Part::Destination)?.legs();
    bench.send_co(leg, leg.message(Error, cause.0))?;
    bench.expect_release(user)?;
    if cause == ErrorCause::SERVICE_CLASS_MISMATCH {
        bench.expect_release(leg)?;
    }
    bench.expect_silence()?;
    bench.expect_idle(leg)?;
    bench.show_call(Part::Destination)
}

pub(super) fn tests() -> Vec<Vec<Test>> {
    let discarded = DISCARDED.iter().map(|&(ids, state, kind)| {
        discards(ids, state, kind.name(), move |_, leg| leg.usual(kind).octets())
    });
    let misaddressed = MISADDRESSED.iter().map(|&(ids, state, kind)| {
        discards(
            ids,
            state,
            &format!("{} for an unassigned reference", kind.name()),
            move |_, leg| unassigned(leg).usual(kind).octets(),
        )
    });
    let parts = |ids: [&'static str; 2]| [(ids[0], Part::Relay), (ids[1], Part::Origin)];
    let ending = ENDING_A_REQUEST.map(|(ids, kind)| {
        parts(ids).map(|(id, part)| {
            test(
                id,
                format!(
                    "{} in the place of CC ends the section locally, {}",
                    kind.name(),
                    part.words()
                ),
                move |bench| ends_request(bench, part, kind),
            )
        })
    });
    let confirms = parts(["DTC223", "DTC223a"]).map(|(id, part)| {
        let title = format!(
            "CC for an unassigned reference gets ERR while another is awaited, {}",
            part.words()
        );
        test(id, title, move |bench| {
            in_state(bench, part, Outgoing, |bench, leg| bench.expect_idle(unassigned(leg)))
        })
    });
    let errors = [("DTC211", Part::Relay), ("DTC211a", Part::Destination)].map(|(id, part)| {
        test(
            id,
            format!("ERR is discarded in state {}, {}", Releasing.words(), part.words()),
            move |bench| error_while_releasing(bench, part),
        )
    });
    let others = [
        test("STC065 DTC197", "CC for an unassigned reference gets ERR", stray_confirm),
        test("DTC232", "RLSD from another reference gets ERR, and the connection stays", |bench| {
            in_state(bench, Part::Destination, Active, release_from_another)
        }),
        test("DTC235", "IT from another reference releases the connection", |bench| {
            wrong_test(bench, 2, false)
        }),
        test("DTC186 DTC236", "IT of another class releases the connection", |bench| {
            wrong_test(bench, 3, true)
        }),
        test("DTC190", "ERR ends the connection locally", |bench| {
            error(bench, ErrorCause::UNASSIGNED_REFERENCE)
        }),
        test("DTC191", "ERR for a service class mismatch has the connection released", |bench| {
            error(bench, ErrorCause::SERVICE_CLASS_MISMATCH)
        }),
    ];
    discarded
        .chain(misaddressed)
        .chain(ending)
        .chain([confirms, errors])
        .flatten()
        .chain(others)
        .collect()
}
