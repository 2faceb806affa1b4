//! The dialogue portion (Q.773 3.2), and the names of application contexts.

use std::fmt;

use super::OUT_OF_PLACE;
use crate::ber::{self, CONSTRUCTED, Element, INTEGER, OBJECT_IDENTIFIER, Reader};
use crate::{Digits, Malformed};

const EXTERNAL: u8 = 0x28;
const REQUEST: u8 = 0x60;
const RESPONSE: u8 = 0x61;
const ABORT: u8 = 0x64;
const USER_INFORMATION: u8 = 0xbe;

/// An application context name, or the start of one. Its octets are kept as digits, so that a
/// family of contexts is a prefix. Only the first ten count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context(pub Digits);

impl Context {
    const MOST: usize = Digits::MAX / 2;

    #[inline]
    pub fn new(octets: &[u8]) -> Self {
        Self(Digits::from_bcd(&octets[..octets.len().min(Self::MOST)], false))
    }

    /// Reads arcs such as `0.4.0.0.1.0.1.3`.
    pub fn parse(text: &str) -> Option<Self> {
        let arcs: Vec<u32> = text.split('.').map(|arc| arc.parse().ok()).collect::<Option<_>>()?;
        let [first @ 0..=2, second, ref rest @ ..] = arcs[..] else { return None };
        let joined = second.checked_add(40 * first).filter(|_| first == 2 || second < 40)?;
        let septets = |arc: u32| {
            let places = (0..=arc.checked_ilog2().unwrap_or(0) / 7).rev();
            places.map(move |place| (arc >> (7 * place)) as u8 & 127 | u8::from(place > 0) << 7)
        };
        let octets = Vec::from_iter([joined].iter().chain(rest).copied().flat_map(septets));
        (octets.len() <= Self::MOST).then(|| Self::new(&octets))
    }
}

impl fmt::Display for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut arc, mut is_first) = (0u128, true);
        for octet in self.0.bcd() {
            arc = arc << 7 | u128::from(octet & 127);
            match (octet < 0x80, is_first) {
                (false, _) => continue,
                (true, true) => {
                    write!(f, "{}.{}", (arc / 40).min(2), arc - 40 * (arc / 40).min(2))?
                }
                (true, false) => write!(f, ".{arc}")?,
            }
            (arc, is_first) = (0, false);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialogue<'a> {
    /// An abort has none.
    pub context: Option<Context>,
    /// A request's user information.
    pub information: &'a [u8],
}

/// The abstract syntax and the value of an EXTERNAL, in any of its three encodings (X.690 8.18).
#[inline]
fn external<'a>(from: &mut Reader<'a>) -> Result<(Option<&'a [u8]>, Element<'a>), Malformed> {
    const DESCRIPTOR: u8 = 0x07;
    let mut fields = Reader(from.optional(EXTERNAL)?.ok_or(OUT_OF_PLACE)?);
    let syntax = fields.optional(OBJECT_IDENTIFIER)?;
    let mut encoding = fields.read()?;
    for optional in [INTEGER, DESCRIPTOR] {
        if encoding.tag & !CONSTRUCTED == optional {
            encoding = fields.read()?;
        }
    }
    // Q.773 4.1.1 forbids the two strings to come in pieces.
    let mut inside = match (encoding.tag, encoding.contents) {
        (0xa0 | 0x81, value) | (0x82, [0, value @ ..]) => Reader(value),
        _ => return Err(OUT_OF_PLACE),
    };
    let value = inside.read()?;
    (fields.is_empty() && inside.is_empty()).then_some((syntax, value)).ok_or(OUT_OF_PLACE)
}

/// The octets before the context name, in a portion of this length that has the shortest encoding.
#[rustfmt::skip]
const fn start(apdu: u8, length: u8) -> [u8; 23] {
    [
        EXTERNAL, length - 2, OBJECT_IDENTIFIER, 7, 0x00, 0x11, 0x86, 0x05, 1, 1, 1, 0xa0, length - 13,
        apdu, length - 15, 0x80, 2, 0x07, 0x80, 0xa1, 9, OBJECT_IDENTIFIER, 7,
    ]
}

impl<'a> Dialogue<'a> {
    /// What nearly every dialogue opens with: the shortest lengths, a name of seven octets, and no more.
    #[inline]
    pub(super) fn usual(portion: &[u8; 30]) -> Option<Self> {
        Self::named(portion, &const { start(REQUEST, 30) })
    }

    /// The usual answer to that: the same name, then a result and a diagnostic of one octet each.
    fn usual_response(portion: &[u8; 42]) -> Option<Self> {
        let [.., 0xa2, 3, _, _, _, 0xa3, 5, _, _, _, _, _] = portion else { return None };
        Self::named(portion.first_chunk()?, &const { start(RESPONSE, 42) })
    }

    #[inline(always)]
    fn named(portion: &[u8; 30], start: &[u8; 23]) -> Option<Self> {
        let name = u64::from_le_bytes(*portion.last_chunk()?) >> 8;
        (portion[..23] == *start && name & 0x0080_8080_8080_8080 == 0).then_some(Self {
            context: Some(Context(Digits::from_word(name, 14))),
            information: &[],
        })
    }

    /// Fills in an empty one. An abort may hold data of its user's own, which `is_abort` lets pass unread.
    #[inline(always)]
    pub fn read(&mut self, portion: &'a [u8], is_abort: bool) -> Result<(), Malformed> {
        let response = || portion.try_into().ok().and_then(Self::usual_response);
        if let Some(usual) = portion.try_into().ok().and_then(Self::usual).or_else(response) {
            *self = usual;
            return Ok(());
        }
        match Self::parse_apdu(portion) {
            Err(_) if is_abort => Ok(()),
            Err(why) => Err(why),
            Ok((name, information)) => {
                *self = Self { context: name.map(Context::new), information };
                Ok(())
            }
        }
    }

    /// The contents of the application context name, however long.
    pub(super) fn name(portion: &'a [u8]) -> Result<&'a [u8], Malformed> {
        Self::parse_apdu(portion)?.0.ok_or(OUT_OF_PLACE)
    }

    /// Returns the name, and the user information.
    #[inline(never)]
    fn parse_apdu(portion: &'a [u8]) -> Result<(Option<&'a [u8]>, &'a [u8]), Malformed> {
        let mut outer = Reader(portion);
        let (syntax, apdu) = external(&mut outer)?;
        let mut fields = Reader(apdu.contents);
        match (syntax, apdu.tag) {
            _ if !outer.is_empty() => return Err(OUT_OF_PLACE),
            (Some([0x00, 0x11, 0x86, 0x05, 1, 1 | 2, 1]), REQUEST | RESPONSE) => {}
            (Some([0x00, 0x11, 0x86, 0x05, 1, 1, 1]), ABORT) => return Ok((None, &[])),
            _ => return Err(Malformed("TCAP dialogue portion is of an unknown kind")),
        }
        // The protocol version, which may be left to its default.
        if let [0x80 | 0xa0, ..] = fields.0 {
            fields.read()?;
        }
        let mut name = Reader(fields.optional(0xa1)?.ok_or(OUT_OF_PLACE)?);
        let octets =
            ber::object_identifier(name.optional(OBJECT_IDENTIFIER)?.ok_or(OUT_OF_PLACE)?)?;
        if apdu.tag == RESPONSE {
            // The result and its diagnostic.
            fields.optional(0xa2)?;
            fields.optional(0xa3)?;
        }
        let information =
            fields.optional(USER_INFORMATION)?.filter(|_| apdu.tag == REQUEST).unwrap_or_default();
        (fields.is_empty() && name.is_empty())
            .then_some((Some(octets), information))
            .ok_or(OUT_OF_PLACE)
    }

    /// The values in the user information, each with its abstract syntax. Stop at an error.
    pub(crate) fn values(
        &self,
    ) -> impl Iterator<Item = Result<(Option<&'a [u8]>, Element<'a>), Malformed>> {
        let mut all = Reader(self.information);
        std::iter::from_fn(move || (!all.is_empty()).then(|| external(&mut all)))
    }
}

#[test]
fn the_usual_response_with_any_octet_changed_reads_as_the_general_code_reads_it() {
    let rest = [4, 0, 0, 1, 0, 1, 3, 0xa2, 3, 2, 1, 0, 0xa3, 5, 0xa1, 3, 2, 1, 0];
    let sound: [u8; 42] = [&start(RESPONSE, 42)[..], &rest].concat().try_into().unwrap();
    assert!(Dialogue::usual_response(&sound).is_some());
    for (at, octet) in (0..sound.len()).flat_map(|at| (0..=255).map(move |octet| (at, octet))) {
        let mut portion = sound;
        portion[at] = octet;
        if let Some(usual) = Dialogue::usual_response(&portion) {
            let (name, information) = Dialogue::parse_apdu(&portion).unwrap();
            assert_eq!(usual, Dialogue { context: name.map(Context::new), information });
        }
    }
}
