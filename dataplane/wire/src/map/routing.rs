//! Send routing information (TS 29.002 17.7.3), as far as number portability answers it.

use super::{Identities, Role, argument};
use crate::ber::{OCTET_STRING, Reader, SEQUENCE};
use crate::tcap::{Elements, Question};
use crate::{Digits, Number};

/// Why a number has the routing number that it has (17.7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortabilityStatus {
    NotKnownToBePorted,
    OwnNumberPortedOut,
    ForeignNumberPortedToForeignNetwork,
}

#[derive(Clone, Copy, Debug)]
pub struct RoutingAnswer {
    pub imsi: Digits,
    pub roaming_number: Number,
    /// International.
    pub msisdn: Digits,
    pub status: Option<PortabilityStatus>,
}

#[derive(Clone, Copy, Debug)]
pub struct RoutingQuestion<'q> {
    question: &'q Question<'q>,
    version: u8,
}

/// The most digits in an ISDN-AddressString.
const LONGEST: usize = 16;

fn put_digits(out: &mut Elements, tag: u8, first: Option<u8>, digits: Digits) {
    let filled = digits.with(15).filter(|_| digits.len() % 2 == 1).unwrap_or(digits);
    let octets: arrayvec::ArrayVec<u8, 12> = first.into_iter().chain(filled.bcd()).collect();
    out.put(tag, &octets);
}

impl<'q> RoutingQuestion<'q> {
    pub const OPERATION: u8 = 22;

    /// `None` for any other operation or context.
    pub fn of(question: &'q Question<'q>) -> Option<Self> {
        let version = match question.context {
            None => 1,
            Some(&[4, 0, 0, 1, 0, 5, version @ 1..=3]) => version,
            Some(_) => return None,
        };
        (question.call.0.0 == Self::OPERATION).then_some(Self { question, version })
    }

    pub fn msisdn(&self) -> Option<Number> {
        let mut found = Identities::default();
        argument(self.question.call, &mut found).ok().and(found.get(Role::Msisdn))
    }

    /// Whether it asks for forwarding data or for optimal routing, which only the HLR can give.
    pub fn needs_hlr(&self) -> bool {
        let mut fields = Reader(self.question.call.1.map_or(&[], |argument| argument.contents));
        std::iter::from_fn(|| fields.read().ok())
            .any(|field| matches!((field.tag, field.contents), (0x83, [1]) | (0x84, _)))
    }

    /// `None` if the roaming number is too long.
    pub fn answer(&self, answer: &RoutingAnswer) -> Option<Elements> {
        let (first, digits) = match answer.roaming_number {
            Number::International(digits) => (0x91, digits),
            Number::National(digits) => (0xa1, digits),
            Number::Unknown(digits) | Number::Other(digits) => (0x81, digits),
        };
        let is_newer = self.version == 3;
        let fields = |result: &mut Elements| {
            put_digits(result, if is_newer { 0x89 } else { OCTET_STRING }, None, answer.imsi);
            put_digits(result, OCTET_STRING, Some(first), digits);
            if is_newer {
                put_digits(result, 0x8c, Some(0x91), answer.msisdn);
                answer.status.into_iter().for_each(|status| result.put(0x8d, &[status as u8]));
            }
        };
        let tag = if is_newer { 0xa3 } else { SEQUENCE };
        (digits.len().max(answer.msisdn.len()) <= LONGEST)
            .then(|| self.question.result(|out| out.nest(tag, fields)))
    }
}
