//! ISUP calls, and the supervision of circuits (Q.763).

use super::sccp::{counted, optional_part, with_pointers};
use super::{Msu, Traffic};
use crate::dice::Dice;
use crate::network::Variant;
use crate::numbering::{self, Form, bcd};

const ISUP: u8 = 5;
const IAM: u8 = 1;

/// A called or calling party number.
pub(super) fn number(dice: &Dice, number: &str) -> Vec<u8> {
    let (form, digits) = match dice.percent(40) {
        true => numbering::rewritten(dice, number),
        false => (Form::International, number.to_owned()),
    };
    let first = (digits.len() as u8 % 2) << 7 | [4, 3, 2, 1][form as usize];
    [vec![first, dice.pick(&[0x10, 0x13, 0x90])], bcd(&digits, 0)].concat()
}

/// Mostly those that a profile or number portability looks at.
fn option(dice: &Dice) -> (u8, Vec<u8>) {
    let party = || number(dice, &numbering::dialled(dice));
    match dice.below(16) {
        0..=2 => (0x0a, party()),
        3 => (dice.pick(&[0x0b, 0x28, 0x0c, 0x21, 0x3f]), party()),
        4 | 5 => (0x08, vec![dice.pick(&[0, 2, 3, 3, 0x80, 0x82])]),
        6 | 7 => (0x1a, vec![0x09, dice.pick(&[0x99, 0x99, 0x98]), 0, dice.pick(&[17, 18, 19])]),
        8 => (0x2a, vec![dice.pick(&[0x04, 0x06, 0x18, 0x07])]),
        9 => (0xc0, [vec![dice.pick(&[1, 5, 6])], party()].concat()),
        10 => (0x8d, vec![0x80 | dice.below(4) as u8; dice.usually(1, &[0, 2])]),
        11 => (dice.pick(&[0x29, 0x36, 0x40, 0x11]), dice.octets(1..=2)),
        12 => (dice.pick(&[0x3a, 0x4b, 0x3b, 0x45]), dice.octets(1..=6)),
        13 => (0x20, dice.octets(1..=128)),
        _ => (250, dice.octets(0..=8)),
    }
}

fn message(dice: &Dice, variant: Variant, circuit: u16, kind: u8) -> Vec<u8> {
    let mut options = Vec::from_iter((0..dice.pick(&[0, 0, 1, 2, 3, 5])).map(|_| option(dice)));
    if dice.percent(8) {
        // About as long as a narrowband link allows.
        options = vec![(0x03, dice.octets(228..=250))];
    }
    let (optional, range) = (optional_part(&options), counted(&[7, dice.octet()]));
    let (fixed, parts) = match kind {
        IAM => {
            let called = numbering::dialled(dice) + dice.pick(&["", "", "f"]);
            let mut fixed = vec![dice.pick(&[0, 0, 4, 8]), 0x20, dice.usually(1, &[0x11]), 0x0a];
            let mut parts = vec![counted(&number(dice, &called)), optional];
            match variant {
                Variant::Ansi => parts.insert(0, counted(&[0x80, 0x90, 0xa2])),
                _ => fixed.push(0),
            }
            (fixed, parts)
        }
        2 => (vec![], vec![counted(&[0, 0x21]), optional]),
        12 | 45 => (vec![], vec![counted(&[0x80, 0x90]), optional]),
        5 => (vec![dice.below(2) as u8], vec![]),
        6 | 7 => (vec![dice.pick(&[0x12, 0x16]), 0x14], vec![optional]),
        31 | 44 => (vec![1], vec![optional]),
        18 | 46 => (vec![], vec![]),
        23 => (vec![], vec![range]),
        24 => (vec![dice.below(2) as u8], vec![range]),
        _ => (vec![], vec![optional]),
    };
    let [low, high] = circuit.to_le_bytes();
    let passed_along = if dice.unusual() && dice.percent(30) { &[40][..] } else { &[] };
    with_pointers(dice, &[&[low, high], passed_along, &[kind], &fixed].concat(), 1, &parts)
}

/// Each message's type, whether it goes forward, and the percentage of calls that have it.
const CALL: [(u8, bool, usize); 11] = [
    (IAM, true, 100),
    (IAM, false, 10),
    (2, true, 15),
    (5, true, 15),
    (6, false, 70),
    (7, false, 10),
    (44, false, 20),
    (9, false, 50),
    (56, true, 8),
    (12, true, 50),
    (16, false, 40),
];

pub(super) fn call(traffic: &Traffic<'_>) -> Vec<Msu> {
    let (dice, site) = (traffic.dice, traffic.site);
    let (near, far) = (traffic.neighbour(), site.other_code(dice));
    let circuit = dice.below(12) as u16 | dice.usually(0, &[0x0f00, 0x1000, 0x2000, 0xc000]);
    let mut steps = Vec::from_iter(CALL.into_iter().filter(|&(.., share)| dice.percent(share)));
    if dice.percent(25) {
        let kind = dice.pick(&[18, 23, 24, 31, 45, 46, 54, 64, 200]);
        steps.insert(dice.within(0..=steps.len()), (kind, dice.percent(50), 0));
    }
    let step = |(kind, is_forward, _)| Msu {
        sls: circuit as u8 & 15,
        data: message(dice, site.home.isup, circuit, kind),
        ..traffic.label(ISUP, if is_forward { [near, far] } else { [far, near] })
    };
    steps.into_iter().map(step).collect()
}
