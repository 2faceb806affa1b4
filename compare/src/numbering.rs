//! The fictional operators, nodes and subscribers. They are few, so that messages meet each other's
//! state and the configuration's prefixes.

use crate::dice::Dice;

/// The digit that follows the country code 999 in an operator's numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Operator(u8);

pub(crate) const SUBSCRIBERS: usize = 16;

pub(crate) const PARTNERS: &str = "\
partner,number_prefix,imsi_prefix,latitude,longitude,radius_km
North,9991,99901,55,10,400
Border,9992,99902,50,12,300
Antipodes,9995,99905,-40,170,800
Unplaced,9996,99906,,,
";

impl Operator {
    pub(crate) const OWN: Self = Self(3);

    /// Mostly a partner; 7 and 8 are strangers.
    pub(crate) fn foreign(dice: &Dice) -> Self {
        Self(dice.pick(&[1, 1, 1, 1, 2, 2, 2, 5, 5, 6, 7, 8]))
    }

    pub(crate) fn any(dice: &Dice) -> Self {
        if dice.percent(40) { Self::OWN } else { Self::foreign(dice) }
    }

    pub(crate) fn of_node(number: &str) -> Self {
        Self(number.as_bytes()[3] - b'0')
    }

    pub(crate) fn node(self, node: usize) -> String {
        format!("999{}00000{node:02}", self.0)
    }

    pub(crate) fn msisdn(self, subscriber: usize) -> String {
        format!("999{}55500{subscriber:02}", self.0)
    }

    pub(crate) fn imsi(self, subscriber: usize) -> String {
        match self {
            Self::OWN => format!("00101{subscriber:010}"),
            Self(digit) => format!("9990{digit}{subscriber:010}"),
        }
    }

    /// E.214.
    pub(crate) fn mobile_title(self, subscriber: usize) -> String {
        format!("999{}0{subscriber:010}", self.0)
    }
}

/// A subscriber's number in international form, which may have a routing number or a wrong length.
pub(crate) fn dialled(dice: &Dice) -> String {
    let number = Operator::any(dice).msisdn(dice.below(SUBSCRIBERS));
    let routing = dice.pick(&["d003", "d003", "d001", "77"]);
    match dice.below(40) {
        0..=2 => format!("999{routing}{}", &number[3..]),
        3 => format!("{routing}{}", &number[3..]),
        4 => format!("{routing}{number}"),
        5 => number[..dice.below(number.len())].to_owned(),
        6 => number + &"0123456789012"[..dice.within(1..=13)],
        _ => number,
    }
}

/// How a number is written.
#[derive(Clone, Copy)]
pub(crate) enum Form {
    International,
    National,
    Unknown,
    Subscriber,
}

/// An international number in another form, as far as it has one.
pub(crate) fn rewritten(dice: &Dice, number: &str) -> (Form, String) {
    let national = number.strip_prefix("999").unwrap_or(number);
    match dice.below(8) {
        0..=3 => (Form::National, national.to_owned()),
        4 => (Form::Unknown, format!("0{national}")),
        5 => (Form::Unknown, format!("00{number}")),
        6 => (Form::Unknown, number.to_owned()),
        _ => (Form::Subscriber, national.to_owned()),
    }
}

/// Two digits to an octet, the first in the low half.
pub(crate) fn bcd(digits: &str, filler: u8) -> Vec<u8> {
    let value = |digit: &u8| char::from(*digit).to_digit(16).unwrap_or(0) as u8;
    let octet = |pair: &[u8]| value(&pair[0]) | pair.get(1).map_or(filler, value) << 4;
    digits.as_bytes().chunks(2).map(octet).collect()
}
