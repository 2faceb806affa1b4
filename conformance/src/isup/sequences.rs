//! The tests. Those of clauses 5 and 6 are numbered here, since the standard only refers to Q.784
//! and Q.785 for them.

use std::time::Duration;

use super::Side::{self, Fixed, Mobile};
use super::message::{Isup, number};
use super::parameters::{CIRCUITS, Treatment};
use super::{Parameters, Trunk};
use crate::deviation::{Deviations, with_deviations};
use crate::step::{Step, Stop, require};
use crate::{Body, Test, Verdict};

/// Annex A: TearlyACMmin and TearlyACMmax.
const EARLY_ACM: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(20)];
/// An international number, and a parameter that no standard defines.
const INTERNATIONAL: [u8; 2] = [4, 0x10];
const UNKNOWN: u8 = 0xf4;
/// Charge, subscriber free, ordinary subscriber; ISUP all the way, to an ISDN access.
const FREE: [u8; 2] = [0x16, 0x14];

/// A speech call, from an ordinary subscriber whose number is given.
fn iam_with(
    trunk: &Trunk<'_>,
    from: Side,
    connection: u8,
    digits: impl Fn(&str) -> String,
) -> Isup {
    let [calling, called] =
        [from, from.other()].map(|side| &*trunk.p.exchanges[side as usize].number);
    Isup::open(
        "iam",
        &[connection, 0x21, 0x01, 0x0a, 0],
        Some(&number(INTERNATIONAL, &digits(called))),
    )
    .with(0x0a, &number([4, 0x13], calling))
}

fn iam(trunk: &Trunk<'_>, from: Side) -> Isup {
    iam_with(trunk, from, 0, |called| format!("{called}f"))
}

fn acm() -> Isup {
    Isup::open("acm", &FREE, None)
}

fn bare(name: &str) -> Isup {
    Isup::open(name, &[], None)
}

fn rel(cause: u8) -> Isup {
    Isup::open("rel", &[], Some(&[0x82, 0x80 | cause]))
}

fn clear(trunk: &mut Trunk<'_>, from: Side, cause: u8) -> Step {
    trunk.crosses(from, &rel(cause))?;
    trunk.crosses(from.other(), &bare("rlc"))
}

/// A call, from the answer on.
fn converse(trunk: &mut Trunk<'_>, caller: Side) -> Step {
    trunk.crosses(caller.other(), &bare("anm"))?;
    clear(trunk, caller, 16)
}

fn complete(trunk: &mut Trunk<'_>, caller: Side) -> Step {
    trunk.crosses(caller.other(), &acm())?;
    converse(trunk, caller)
}

fn each_way(trunk: &mut Trunk<'_>, steps: impl Fn(&mut Trunk<'_>, Side) -> Step) -> Step {
    Side::BOTH.into_iter().try_for_each(|from| steps(trunk, from))
}

/// Messages of types with no parameters, each answered by the next.
fn exchange(trunk: &mut Trunk<'_>, from: Side, names: [&str; 2]) -> Step {
    [from, from.other()]
        .into_iter()
        .zip(names)
        .try_for_each(|(side, name)| trunk.crosses(side, &Isup::closed(name, &[], None)))
}

fn reset(trunk: &mut Trunk<'_>, from: Side) -> Step {
    trunk.crosses(from, &Isup::closed("rsc", &[], None))?;
    trunk.crosses(from.other(), &bare("rlc"))
}

/// Resets a group of two circuits.
fn reset_group(trunk: &mut Trunk<'_>, from: Side) -> Step {
    trunk.crosses(from, &Isup::closed("grs", &[], Some(&[1])))?;
    trunk.crosses(from.other(), &Isup::closed("gra", &[], Some(&[1, 0])))
}

fn block_group(trunk: &mut Trunk<'_>, from: Side, is_failure: bool) -> Step {
    let steps = [(from, "cgb"), (from.other(), "cgba"), (from, "cgu"), (from.other(), "cgua")];
    steps.into_iter().try_for_each(|(side, name)| {
        trunk.crosses(side, &Isup::closed(name, &[is_failure.into()], Some(&[1, 3])))
    })
}

fn basic_call(trunk: &mut Trunk<'_>, from: Side) -> Step {
    trunk.crosses(from, &iam(trunk, from).with(UNKNOWN, &[1, 2, 3]))?;
    trunk.crosses(from.other(), &Isup::open("acm", &[0x02, 0x14], None))?;
    trunk.crosses(from.other(), &Isup::open("cpg", &[1], None))?;
    converse(trunk, from)
}

fn overlap(trunk: &mut Trunk<'_>, from: Side) -> Step {
    trunk.crosses(from, &iam_with(trunk, from, 0, |called| called[..5].into()))?;
    let rest = number([0, 0], &trunk.p.exchanges[from.other() as usize].number[5..]);
    trunk.crosses(from, &Isup::open("sam", &[], Some(&[&rest[..1], &rest[2..]].concat())))?;
    trunk.crosses(from.other(), &Isup::open("con", &FREE, None))?;
    ["sus", "res"]
        .into_iter()
        .try_for_each(|name| trunk.crosses(from.other(), &Isup::open(name, &[1], None)))?;
    clear(trunk, from.other(), 16)
}

fn release(trunk: &mut Trunk<'_>, from: Side) -> Step {
    for (by, cause) in [1, 17, 18, 19, 20, 21, 34]
        .map(|cause| (from.other(), cause))
        .into_iter()
        .chain([(from, 16)])
    {
        trunk.crosses(from, &iam(trunk, from))?;
        clear(trunk, by, cause)?;
    }
    Ok(())
}

fn continuity(trunk: &mut Trunk<'_>, from: Side) -> Step {
    let (checked, report) =
        (iam_with(trunk, from, 0x04, |called| format!("{called}f")), |outcome| {
            Isup::closed("cot", &[outcome], None)
        });
    trunk.crosses(from, &checked)?;
    trunk.crosses(from, &report(1))?;
    complete(trunk, from)?;
    [checked, report(0), Isup::closed("ccr", &[], None)]
        .iter()
        .try_for_each(|message| trunk.crosses(from, message))?;
    clear(trunk, from, 31)
}

/// The node releases the call, and the other side hears nothing of it.
fn refused(trunk: &mut Trunk<'_>, from: Side, call: &Isup, causes: &[u8]) -> Step {
    trunk.send(from, call)?;
    let (_, release) = trunk.expect_like(from, &rel(0), Parameters::RESPONSE)?;
    let cause = release.variable().get(1).map(|octet| octet & 127);
    require(
        cause.is_some_and(|cause| causes.contains(&cause)),
        format!("the cause is {cause:?}, and must be among {causes:?}"),
    )?;
    trunk.expect_silence(Parameters::SILENCE)
}

fn needed<T>(value: Option<T>, key: &str) -> Step<T> {
    value.ok_or_else(|| Stop(Verdict::Skipped, format!("the parameters have no `{key}`")))
}

fn closed_group(trunk: &mut Trunk<'_>, from: Side) -> Step {
    let (agreed, plain) = (needed(trunk.p.interlock_code, "interlock_code")?, iam(trunk, from));
    let call = |indicator, code: [u8; 4]| plain.clone().with(0x08, &[indicator]).with(0x1a, &code);
    let other = [agreed[0], agreed[1] ^ 1, agreed[2], agreed[3]];
    trunk.crosses(from, &call(3, agreed))?;
    complete(trunk, from)?;
    trunk.becomes(from, &call(2, other), plain.clone().with(0x08, &[0]))?;
    complete(trunk, from)?;
    refused(trunk, from, &call(3, other), &[29, 87])
}

fn not_agreed(trunk: &mut Trunk<'_>, from: Side) -> Step {
    let (plain, information) = (iam(trunk, from), b"\x04text");
    let implicit = plain.clone().with(0x20, information);
    if needed(trunk.p.user_to_user, "user_to_user")? == Treatment::Release {
        return refused(trunk, from, &implicit, &[29, 69]);
    }
    trunk.becomes(from, &implicit, plain.clone())?;
    trunk.becomes(from.other(), &acm().with(0x20, information), acm())?;
    converse(trunk, from)?;
    // Service 1, without which the caller does not want the call.
    refused(trunk, from, &plain.with(0x2a, &[0x06]), &[29, 69])
}

/// Calls the mobile exchange, which stays silent until the early ACM has come.
fn wait_for_early_acm(trunk: &mut Trunk<'_>) -> Step {
    let began = trunk.now();
    trunk.crosses(Fixed, &iam(trunk, Fixed))?;
    let (time, early) = trunk.expect_like(Fixed, &acm(), EARLY_ACM[1])?;
    trunk.measured.push(format!("early ACM {:.3} s", (time - began).as_secs_f64()));
    require(
        (EARLY_ACM[0]..=EARLY_ACM[1]).contains(&(time - began)),
        format!("the ACM came after {:.3?}", time - began),
    )?;
    require(early.fixed[0] & 0x0c == 0, "the early ACM gives the called party's status")
}

fn early_acm(trunk: &mut Trunk<'_>) -> Step {
    let late = trunk.now() + EARLY_ACM[1] + Parameters::SILENCE;
    wait_for_early_acm(trunk)?;
    trunk.expect_silence(late - trunk.now())?;
    trunk.send(Mobile, &acm())?;
    let (_, progress) =
        trunk.expect_like(Fixed, &Isup::open("cpg", &[1], None), Parameters::RESPONSE)?;
    require(progress.fixed[0] & 127 == 1, "the CPG does not say alerting")?;
    converse(trunk, Fixed)
}

fn timer_ends(trunk: &mut Trunk<'_>) -> Step {
    let endings: [fn(&mut Trunk<'_>) -> Step; 6] = [
        |trunk| trunk.crosses(Mobile, &acm()),
        |trunk| trunk.crosses(Mobile, &Isup::open("con", &FREE, None)),
        |trunk| trunk.crosses(Mobile, &bare("anm")),
        |trunk| clear(trunk, Fixed, 16),
        |trunk| clear(trunk, Mobile, 20),
        |trunk| reset(trunk, Mobile),
    ];
    for circuit in 0..CIRCUITS {
        trunk.circuit = circuit;
        trunk.crosses(Fixed, &iam(trunk, Fixed))?;
        endings.get(usize::from(circuit)).map_or(Ok(()), |ending| ending(trunk))?;
    }
    trunk.circuit = CIRCUITS - 2;
    reset_group(trunk, Fixed)?;
    trunk.expect_silence(EARLY_ACM[1] + Parameters::SILENCE)?;
    (0..3).try_for_each(|circuit| {
        trunk.circuit = circuit;
        clear(trunk, Fixed, 16)
    })
}

fn connect_after_early_acm(trunk: &mut Trunk<'_>) -> Step {
    wait_for_early_acm(trunk)?;
    trunk.send(Mobile, &Isup::open("con", &FREE, None))?;
    trunk.expect_like(Fixed, &bare("anm"), Parameters::RESPONSE)?;
    clear(trunk, Fixed, 16)
}

fn forwarded_call(trunk: &mut Trunk<'_>, from: Side) -> Step {
    let diverter = number(INTERNATIONAL, &trunk.p.exchanges[from as usize].number);
    // Diverted once, unconditionally.
    let call = iam(trunk, from)
        .with(0x0b, &diverter)
        .with(0x13, &[0x03, 0x31])
        .with(UNKNOWN, &[7])
        .with(0x28, &diverter);
    trunk.becomes(from, &call, call.clone().without(&[0x0b, 0x28]))?;
    complete(trunk, from)
}

fn call_to_be_forwarded(trunk: &mut Trunk<'_>, from: Side) -> Step {
    let target = number(INTERNATIONAL, &trunk.p.exchanges[from as usize].number);
    let diverted = |message: Isup| message.with(0x0c, &target).with(0x40, &[0]).with(0x36, &[0x1a]);
    trunk.crosses(from, &iam(trunk, from))?;
    for message in
        [Isup::open("acm", &[0x02, 0x14], None).with(0x29, &[0x02]), Isup::open("cpg", &[1], None)]
    {
        trunk.becomes(from.other(), &diverted(message.clone()), message)?;
    }
    converse(trunk, from)
}

const DEVIATIONS: Deviations = &[
    (
        "5.1 5.2 5.3 5.4 5.5 5.6",
        "The standard refers to Q.784 for these calls. The sequence is the tester's own, and is not \
         checked against Q.784.",
    ),
    (
        "7",
        "Of the early ACM's parameters, only the called party's status is checked. The others are \
         in ETS 300 303, which the tester is not checked against.",
    ),
];

pub(crate) fn tests() -> Vec<Test> {
    let test = |id, title: &str, steps| Test::new(id, title, Body::Isup(steps));
    let all = vec![
        test("5.1", "Basic call", |trunk| each_way(trunk, basic_call)),
        test("5.2", "Overlap, connect, suspend and resume", |trunk| each_way(trunk, overlap)),
        test("5.3", "Release, with cause 20 among others", |trunk| each_way(trunk, release)),
        test("5.4", "Reset of a circuit and of a group", |trunk| {
            each_way(trunk, |trunk, from| {
                reset(trunk, from).and_then(|()| reset_group(trunk, from))
            })
        }),
        test("5.5", "Blocking of a circuit and of a group", |trunk| {
            each_way(trunk, |trunk, from| {
                [["blo", "bla"], ["ubl", "uba"]]
                    .into_iter()
                    .try_for_each(|names| exchange(trunk, from, names))?;
                [false, true]
                    .into_iter()
                    .try_for_each(|is_failure| block_group(trunk, from, is_failure))
            })
        }),
        test("5.6", "Continuity check", |trunk| each_way(trunk, continuity)),
        test("5.7", "Closed user group: only agreed interlock codes", |trunk| {
            each_way(trunk, closed_group)
        }),
        test("6.1", "A supplementary service that is not agreed", |trunk| {
            each_way(trunk, not_agreed)
        }),
        test("7", "Expiry of the early ACM timer", early_acm),
        test("7.1", "Answer, release and reset end the timer", timer_ends),
        test("7.2", "Connect after the early ACM", connect_after_early_acm),
        test("8.1", "Forwarded call", |trunk| each_way(trunk, forwarded_call)),
        test("8.2", "Call to be forwarded", |trunk| each_way(trunk, call_to_be_forwarded)),
    ];
    with_deviations(all, DEVIATIONS)
}
