//! Where each operation has its identities (TS 29.002 17.7).
//!
//! The forms of versions 1 and 2, which the standard no longer gives, are as Wireshark decodes them.

use super::Part::{Is, Other, Within};
use super::{Identities, Layout, Part, Role, ShortMessage};
use crate::Malformed;
use crate::ber::{CONSTRUCTED, Element, Reader, SEQUENCE};
use crate::tcap::{Call, Dialogue};

const MISTYPED: Malformed = Malformed("MAP argument is not of its operation's type");
/// The tag that sets a sequence of version 3 apart from that of version 2.
const NEWER: u8 = 0xa3;

const IMSI: Part = Is(Role::Imsi);
const MSISDN: Part = Is(Role::Msisdn);
const SMSC: Part = Is(Role::Smsc);
const VLR: Part = Is(Role::Vlr);
const MSC: Part = Is(Role::Msc);
const SGSN: Part = Is(Role::Sgsn);
const HLR: Part = Is(Role::Hlr);
const SUBSCRIBER: Part = Within(&Layout::new(&[], &[(0x80, IMSI), (0x81, MSISDN)]));
const IMSI_WITH_LMSI: Layout = Layout::with_imsi(&[IMSI, Other], &[]);

#[inline(always)]
fn of_argument(operation: u8, tag: u8) -> Option<&'static Layout> {
    Some(match operation {
        2 => const { &Layout::with_imsi(&[IMSI, VLR], &[(0x81, MSC)]) },
        3 if tag == SEQUENCE => &IMSI_WITH_LMSI,
        3 | 36 => const { &Layout::with_imsi(&[IMSI], &[(0x10, Within(&IMSI_WITH_LMSI))]) },
        4 => const { &Layout::with_imsi(&[], &[(0x80, IMSI), (0x81, MSC), (0x82, MSISDN)]) },
        5 => const { &Layout::with_imsi(&[IMSI, MSISDN], &[]) },
        6 => const { &Layout::new(&[], &[(0x83, IMSI), (0x89, MSISDN)]) },
        7 => const { &Layout::new(&[], &[(0x80, IMSI), (0x81, MSISDN)]) },
        8 | 24..=26 | 56 | 70 | 74 | 75 | 87 | 88 => {
            const { &Layout::with_imsi(&[], &[(0x80, IMSI)]) }
        }
        9 | 50 | 51 | 73 => const { &Layout::new(&[], &[(0x80, IMSI)]) },
        15 => const { &Layout::with_imsi(&[IMSI, Other], &[(0x80, VLR), (0x81, SGSN)]) },
        22 => const { &Layout::new(&[], &[(0x80, MSISDN)]) },
        23 => const { &Layout::with_imsi(&[IMSI, SGSN, Other], &[]) },
        37 => const { &Layout::new(&[HLR], &[(0x81, HLR)]) },
        40 | 42 | 48 => const { &Layout::new(&[IMSI], &[]) },
        45 => const { &Layout::new(&[], &[(0x80, MSISDN), (0x82, SMSC), (0x8c, IMSI)]) },
        47 => const { &Layout::new(&[MSISDN, SMSC], &[(0x89, IMSI)]) },
        49 | 64 => const { &Layout::new(&[MSISDN, SMSC, IMSI], &[]) },
        53 => const { &Layout::with_imsi(&[IMSI], &[(0x82, MSISDN), (0x80, VLR), (0x81, SGSN)]) },
        54 | 57 => &IMSI_WITH_LMSI,
        55 => const { &Layout::new(&[Other, MSC], &[(0x83, VLR)]) },
        58 | 63 => const { &Layout::new(&[MSISDN], &[]) },
        59..=61 => const { &Layout::new(&[Other, Other, Other], &[(0x80, MSISDN)]) },
        62 | 65 | 71 => const { &Layout::new(&[], &[(0x80, SUBSCRIBER)]) },
        66 => const { &Layout::with_imsi(&[Other], &[(0x80, IMSI)]) },
        67 if tag == SEQUENCE => const { &Layout::with_imsi(&[IMSI, VLR], &[]) },
        67 => const { &Layout::with_imsi(&[IMSI], &[(0x80, VLR), (0x81, SGSN)]) },
        68 if tag == NEWER => const { &Layout::new(&[], &[(0x84, IMSI)]) },
        72 => const { &Layout::with_imsi(&[], &[(0x80, IMSI), (0x81, MSISDN)]) },
        83 => const { &Layout::new(&[Other], &[(0x82, IMSI), (0x83, MSISDN)]) },
        84 => const { &Layout::new(&[Other, Other], &[(0x81, IMSI)]) },
        85 => const { &Layout::new(&[], &[(0x81, SUBSCRIBER)]) },
        86 => const { &Layout::new(&[], &[(0x80, MSISDN), (0x81, IMSI)]) },
        89 => const { &Layout::with_imsi(&[], &[(0x81, IMSI), (0x82, MSISDN)]) },
        _ => return None,
    })
}

fn of_result(operation: u8, tag: u8) -> Option<&'static Layout> {
    const SERVING_NODE: Part = Within(&Layout::new(&[Other], &[(0x81, MSC)]));
    Some(match operation {
        2 | 23 | 57 => const { &Layout::new(&[HLR], &[]) },
        4 => const { &Layout::new(&[Other, MSC], &[]) },
        22 if tag == NEWER => {
            const { &Layout::new(&[Other], &[(0x89, IMSI), (0x82, MSC), (0x8c, MSISDN)]) }
        }
        22 => const { &Layout::new(&[IMSI, Other], &[]) },
        45 => const { &Layout::new(&[IMSI], &[(0x80, SERVING_NODE)]) },
        47 => const { &Layout::new(&[MSISDN], &[]) },
        55 | 58 => const { &Layout::new(&[IMSI], &[]) },
        _ => return None,
    })
}

impl Identities {
    /// An earlier version may have the first string of the sequence by itself.
    #[inline(always)]
    fn read_parameter(&mut self, layout: &Layout, parameter: Element<'_>) -> Result<(), Malformed> {
        match parameter.tag {
            SEQUENCE | NEWER => self.walk(layout, Reader(parameter.contents)),
            0x04 | 0x24 => match layout.first_string() {
                Some(&Is(role)) => self.read(role, parameter),
                Some(_) => Ok(()),
                None => Err(MISTYPED),
            },
            _ => Err(MISTYPED),
        }
    }

    /// The two addresses are choices, whose tags the extensions use again.
    #[inline(always)]
    fn read_short_message(
        &mut self,
        may_be_originated: bool,
        parameter: Element<'_>,
    ) -> Result<(), Malformed> {
        const AFTER: [Layout; 2] =
            [Layout::new(&[Other, IMSI], &[]), Layout::new(&[Other, Other], &[])];
        let mut fields = Some(Reader(parameter.contents))
            .filter(|_| parameter.tag == SEQUENCE)
            .ok_or(MISTYPED)?;
        let (to, from) = (fields.read()?, fields.read()?);
        let direction = match (to.tag & !CONSTRUCTED, from.tag & !CONSTRUCTED) {
            (0x84, 0x82 | 0x85) | (0x85, 0x82) if may_be_originated => ShortMessage::Originated,
            (0x80 | 0x81 | 0x85, 0x84 | 0x85) => ShortMessage::Terminated,
            _ => return Err(MISTYPED),
        };
        for address in [to, from] {
            let role = match address.tag & !CONSTRUCTED {
                0x80 => Role::Imsi,
                0x82 => Role::Msisdn,
                0x84 => Role::Smsc,
                _ => continue,
            };
            self.read(role, address)?;
        }
        self.short_message = Some(direction);
        self.walk(&AFTER[direction as usize], fields)
    }
}

/// Adds those of an Invoke to `found`.
#[inline(always)]
pub fn argument((operation, parameter): Call<'_>, found: &mut Identities) -> Result<(), Malformed> {
    let Some(parameter) = parameter else { return Ok(()) };
    let layout = match (operation.0, parameter.tag) {
        (code @ (44 | 46), _) => return found.read_short_message(code == 46, parameter),
        (56, 0x04 | 0x24) => Some(&IMSI_WITH_LMSI),
        (code, tag) => of_argument(code, tag),
    };
    let Some(layout) = layout else { return Ok(()) };
    found.read_parameter(layout, parameter)
}

/// Adds those of a result to `found`.
pub fn result((operation, parameter): Call<'_>, found: &mut Identities) -> Result<(), Malformed> {
    let known =
        parameter.and_then(|parameter| Some((of_result(operation.0, parameter.tag)?, parameter)));
    known.map_or(Ok(()), |(layout, parameter)| found.read_parameter(layout, parameter))
}

/// The subscriber that a dialogue is opened for: the destination reference of MAP-OPEN (7.3.1, 17.4).
#[cold]
pub fn reference(dialogue: &Dialogue<'_>) -> Result<Identities, Malformed> {
    const OPEN: u8 = 0xa0;
    let mut found = Identities::default();
    for value in dialogue.values() {
        // Its abstract syntax is not looked at, since a receiver may not look either.
        let (_, Element { tag: OPEN, contents }) = value? else { continue };
        let mut fields = Reader(contents);
        while !fields.is_empty() {
            let element = fields.read()?;
            if element.tag & !CONSTRUCTED == 0x80 {
                element.string::<20, _>(|octets| match octets {
                    _ if !found.is_empty() => {
                        Err(Malformed("MAP dialogue has two destination references"))
                    }
                    [first, ..] if first & 15 == 1 => found.read_value(Role::Msisdn, octets),
                    _ => found.read_value(Role::Imsi, octets.get(1..).unwrap_or_default()),
                })?;
            }
        }
    }
    Ok(found)
}
