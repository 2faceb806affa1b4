//! ISUP's messages, and the numbers of a call. They are as Wireshark decodes Q.763.

mod message;
pub mod parameter;

use arrayvec::ArrayVec;

pub use message::Message;
use parameter::{CALLED, CALLING};

use crate::{Digits, Malformed, Names, Number};

const OUTSIDE: Malformed = Malformed("ISUP pointer or length leads outside the message");

/// The message types that the gateway acts on.
pub mod kind {
    pub const IAM: u8 = 1;
    pub const SAM: u8 = 2;
    pub const COT: u8 = 5;
    pub const ACM: u8 = 6;
    pub const CON: u8 = 7;
    pub const ANM: u8 = 9;
    pub const REL: u8 = 12;
    pub const RLC: u8 = 16;
    pub const RSC: u8 = 18;
    pub const GRS: u8 = 23;
    pub const CGB: u8 = 24;
    pub const PAM: u8 = 40;
    pub const CPG: u8 = 44;
    pub const USR: u8 = 45;
    pub const UCIC: u8 = 46;
    pub const SGM: u8 = 56;
}

pub const TYPES: Names = &[
    (1, "iam"),
    (2, "sam"),
    (3, "inr"),
    (4, "inf"),
    (5, "cot"),
    (6, "acm"),
    (7, "con"),
    (8, "fot"),
    (9, "anm"),
    (12, "rel"),
    (13, "sus"),
    (14, "res"),
    (16, "rlc"),
    (17, "ccr"),
    (18, "rsc"),
    (19, "blo"),
    (20, "ubl"),
    (21, "bla"),
    (22, "uba"),
    (23, "grs"),
    (24, "cgb"),
    (25, "cgu"),
    (26, "cgba"),
    (27, "cgua"),
    (31, "far"),
    (32, "faa"),
    (33, "frj"),
    (36, "lpa"),
    (40, "pam"),
    (41, "gra"),
    (42, "cqm"),
    (43, "cqr"),
    (44, "cpg"),
    (45, "usr"),
    (46, "ucic"),
    (47, "cfn"),
    (48, "olm"),
    (49, "crg"),
    (50, "nrm"),
    (51, "fac"),
    (52, "upt"),
    (53, "upa"),
    (54, "idr"),
    (55, "irs"),
    (56, "sgm"),
    (64, "lop"),
    (65, "apm"),
    (66, "pri"),
    (67, "sdn"),
];

/// The message type, which follows the circuit code.
#[inline]
pub fn kind(message: &[u8]) -> Result<u8, Malformed> {
    message.get(2).copied().ok_or(OUTSIDE)
}

/// A called or calling party number, without its end-of-pulsing signal.
pub fn number(value: &[u8]) -> Result<Number, Malformed> {
    let [first, _plan, octets @ ..] = value else {
        return Err(Malformed("ISUP number is cut short"));
    };
    let digits = Digits::from_bcd(octets, first & 0x80 != 0).without_filler();
    let digits = digits.ok_or(Malformed("ISUP number goes on after its end"))?;
    Ok(match first & 127 {
        0 | 2 => Number::Unknown(digits),
        3 => Number::National(digits),
        4 => Number::International(digits),
        _ => Number::Other(digits),
    })
}

/// Whether a called number ends with the end-of-pulsing signal.
pub fn is_complete(value: &[u8]) -> bool {
    matches!(value, [first, _, .., last] if last >> (if first & 0x80 == 0 { 4 } else { 0 }) & 15 == 15)
}

/// A number with this nature of address, and this octet for its numbering plan.
pub fn write_number(nai: u8, plan: u8, digits: Digits) -> ArrayVec<u8, 13> {
    [nai | (digits.len() as u8) << 7, plan].into_iter().chain(digits.bcd()).collect()
}

/// The calling and the called number of an IAM. Other messages have neither.
pub fn parties(message: &[u8]) -> Result<[Option<Number>; 2], Malformed> {
    if kind(message)? != kind::IAM {
        return Ok([None; 2]);
    }
    // ANSI has a pointer in the place of the last fixed octet, so these two stand alike in each variant.
    let pointer =
        |at: usize| message.get(at).map(|&offset| at + usize::from(offset)).ok_or(OUTSIDE);
    let counted = |at: usize| message.get(at + 1..=at + usize::from(*message.get(at)?));
    let (to_called, mut at) = (pointer(8)?, pointer(9)?);
    let called = counted(to_called).filter(|_| to_called >= 10).ok_or(OUTSIDE)?;
    let mut calling = None;
    // Some exchanges leave the end marker out.
    while let Some(&name @ 1..) = message.get(at).filter(|_| at >= 10) {
        let value = counted(at + 1).ok_or(OUTSIDE)?;
        if name == CALLED || name == CALLING && calling.replace(number(value)?).is_some() {
            return Err(Malformed("ISUP number is repeated"));
        }
        at += 2 + value.len();
    }
    Ok([calling, Some(number(called)?)])
}
