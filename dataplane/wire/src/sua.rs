//! SUA's connectionless and connection-oriented messages (RFC 3868 3.2 and 3.3). Its management
//! messages are [M3UA's](crate::m3ua), with the tags that are here.

use crate::m3ua::{self, Builder, ErrorCode};
use crate::mtp3::PointCode;
use crate::sccp::{Nature, Party, RouteOn, Ssn, Title};
use crate::tlv;

pub const PPID: u32 = 4;
pub const PORT: u16 = 14001;

/// RFC 3868 3.10.
pub mod tag {
    pub const HOPS: u16 = 0x0101;
    pub const SOURCE: u16 = 0x0102;
    pub const DESTINATION: u16 = 0x0103;
    pub const SOURCE_REFERENCE: u16 = 0x0104;
    pub const DESTINATION_REFERENCE: u16 = 0x0105;
    pub const CAUSE: u16 = 0x0106;
    pub const SEQUENCE_NUMBER: u16 = 0x0107;
    pub const CREDIT: u16 = 0x010a;
    pub const DATA: u16 = 0x010b;
    pub const USER_CAUSE: u16 = 0x010c;
    pub const TID_LABEL: u16 = 0x0110;
    pub const SMI: u16 = 0x0112;
    pub const IMPORTANCE: u16 = 0x0113;
    pub const PRIORITY: u16 = 0x0114;
    pub const CLASS: u16 = 0x0115;
    pub const SEQUENCE_CONTROL: u16 = 0x0116;
    pub const SEGMENTATION: u16 = 0x0117;
    pub const CONGESTION: u16 = 0x0118;
    pub const TITLE: u16 = 0x8001;
    pub const POINT_CODE: u16 = 0x8002;
    pub const SSN: u16 = 0x8003;
}

/// Message class in the high octet, and type in the low. Those of protocol class 3 are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Cldt = 0x701,
    Cldr,
    Core = 0x801,
    Coak,
    Coref,
    Relre,
    Relco,
    Codt = 0x808,
    Coerr = 0x80a,
    Coit,
}

impl Kind {
    /// The parameters that it must have besides the routing context, and then those that it may,
    /// each in the RFC's order.
    fn grammar(self) -> (&'static [u16], &'static [u16]) {
        use tag::*;
        match self {
            Self::Cldt => (
                &[CLASS, SOURCE, DESTINATION, SEQUENCE_CONTROL],
                &[HOPS, IMPORTANCE, PRIORITY, SEGMENTATION, DATA],
            ),
            Self::Cldr => {
                (&[CAUSE, SOURCE, DESTINATION], &[HOPS, IMPORTANCE, PRIORITY, SEGMENTATION, DATA])
            }
            Self::Core => (
                &[CLASS, SOURCE_REFERENCE, DESTINATION, SEQUENCE_CONTROL],
                &[SOURCE, HOPS, IMPORTANCE, PRIORITY, DATA],
            ),
            Self::Coak => (
                &[CLASS, DESTINATION_REFERENCE, SOURCE_REFERENCE, SEQUENCE_CONTROL],
                &[SOURCE, IMPORTANCE, PRIORITY, DESTINATION, DATA],
            ),
            Self::Coref => {
                (&[DESTINATION_REFERENCE, CAUSE], &[SOURCE, DESTINATION, IMPORTANCE, DATA])
            }
            Self::Relre => (&[DESTINATION_REFERENCE, SOURCE_REFERENCE, CAUSE], &[IMPORTANCE, DATA]),
            Self::Relco => (&[DESTINATION_REFERENCE, SOURCE_REFERENCE], &[]),
            Self::Codt => (&[SEQUENCE_NUMBER, DESTINATION_REFERENCE], &[PRIORITY, DATA]),
            Self::Coerr => (&[DESTINATION_REFERENCE, CAUSE], &[]),
            Self::Coit => {
                (&[CLASS, SOURCE_REFERENCE, DESTINATION_REFERENCE, SEQUENCE_NUMBER, CREDIT], &[])
            }
        }
    }

    /// RFC 3868 3.10.6.
    fn cause_type(self) -> u32 {
        match self {
            Self::Cldr => 1,
            Self::Coref => 2,
            Self::Relre => 3,
            _ => 5,
        }
    }
}

/// Whether a message's header says that it is connectionless or connection-oriented.
#[inline]
pub fn is_traffic(message: &[u8]) -> bool {
    matches!(message, [_, _, 7 | 8, ..])
}

/// The last parameter with this tag: Osmocom sends two routing contexts, and means the second.
fn number(message: &[u8], tag: u16) -> Result<Option<u32>, ErrorCode> {
    m3ua::Message { kind: m3ua::Kind::Data, body: m3ua::body(message)? }
        .values(tag)
        .last()
        .map(word)
        .transpose()
}

/// The routing context of such a message, with nothing else checked.
pub fn routing_context(message: &[u8]) -> Result<Option<u32>, ErrorCode> {
    number(message, m3ua::tag::ROUTING_CONTEXT)
}

/// The receiver's reference, if the message belongs to a connection, and whether it is CODT.
pub fn destination_reference(message: &[u8]) -> Option<(u32, bool)> {
    let reference = number(message, tag::DESTINATION_REFERENCE).ok()??;
    Some((reference, crate::be16(message, 2) == Kind::Codt as u16))
}

/// Fields that its kind lacks are ignored, and read as their default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub routing_context: u32,
    /// The protocol class, with the return option in its highest bit.
    pub class: u8,
    pub cause: u8,
    pub source: Option<Party>,
    pub destination: Option<Party>,
    pub source_reference: u32,
    pub destination_reference: u32,
    pub sequence_control: u32,
    /// Whether more of the same data follows, or came before.
    pub partial: bool,
    pub hops: Option<u8>,
    pub importance: Option<u8>,
    pub priority: Option<u8>,
    pub data: Vec<u8>,
}

fn word(value: &[u8]) -> Result<u32, ErrorCode> {
    value.try_into().map(u32::from_be_bytes).map_err(|_| ErrorCode::ParameterFieldError)
}

/// RFC 3868 3.10.2.3.
fn read_title(value: &[u8]) -> Option<Title> {
    let (&[.., gti, count, tt, np, nai], octets) = value.split_first_chunk::<8>()?;
    let digits = octets.iter().flat_map(|octet| [octet & 15, octet >> 4]).take(count.into());
    let digits: String = digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect();
    let nature = match gti {
        // ANSI's first format has the fields of ITU's third.
        1 if nai == 0 => Nature { gti, tt, np, nai },
        1 => Nature { gti, tt: 0, np: 0, nai },
        2 => Nature { gti, tt, np: 0, nai: 0 },
        3 => Nature { gti, tt, np, nai: 0 },
        _ => Nature { gti, tt, np, nai },
    };
    Title::new(nature, &digits)
        .filter(|_| digits.len() == usize::from(count) && nature.np < 16 && nature.nai < 128)
}

/// RFC 3868 3.10.2. An address that routes on a host name or an IP address has no SS7 form.
fn read_party(value: &[u8]) -> Result<Party, ErrorCode> {
    let (&[_, routing, _, included], rest) =
        value.split_first_chunk().ok_or(ErrorCode::ParameterFieldError)?;
    let mut party = Party::default();
    for parameter in tlv::Reader(rest) {
        let tlv::Tlv { tag, value, .. } = parameter.map_err(|_| ErrorCode::ParameterFieldError)?;
        match tag {
            tag::TITLE => {
                party.title = Some(read_title(value).ok_or(ErrorCode::InvalidParameterValue)?)
            }
            tag::POINT_CODE => party.point_code = Some(PointCode(word(value)? & 0xff_ffff)),
            tag::SSN => party.ssn = Some(Ssn(word(value)? as u8)),
            _ => {}
        }
    }
    party.implied = party.point_code.is_some() && included & 2 == 0;
    match routing {
        1 if party.title.is_some() => party.ssn = party.ssn.filter(|_| included & 1 != 0),
        2 if party.ssn.is_some() => {
            (party.route_on, party.title) =
                (RouteOn::Ssn, party.title.filter(|_| included & 4 != 0));
        }
        _ => return Err(ErrorCode::InvalidParameterValue),
    }
    Ok(party)
}

fn write_party(out: Builder, party: &Party) -> Builder {
    let included =
        [party.ssn.is_some(), party.point_code.is_some() && !party.implied, party.title.is_some()];
    let included = included.iter().rev().fold(0, |all, &bit| all << 1 | u8::from(bit));
    let mut out = out.raw(&[0, if party.route_on == RouteOn::Ssn { 2 } else { 1 }, 0, included]);
    if let Some(title) = &party.title {
        let (Nature { gti, tt, np, nai }, count) = (title.nature(), title.digits().len());
        out = out.value(
            tag::TITLE,
            &[&[0, 0, 0, gti, count.min(255) as u8, tt, np, nai], title.octets()].concat(),
        );
    }
    out.numbers(tag::POINT_CODE, party.point_code.map(|code| code.0))
        .numbers(tag::SSN, party.ssn.map(|ssn| ssn.0.into()))
}

impl Message {
    pub fn parse(message: &[u8]) -> Result<Self, ErrorCode> {
        use Kind::*;
        let (body, code) = (m3ua::body(message)?, crate::be16(message, 2));
        let all = [Cldt, Cldr, Core, Coak, Coref, Relre, Relco, Codt, Coerr, Coit];
        let kind =
            all.into_iter().find(|&kind| kind as u16 == code).ok_or(ErrorCode::UnsupportedType)?;
        let (mandatory, optional) = kind.grammar();
        let (mut read, mut missing) = (Self { kind, ..Self::default() }, mandatory.to_vec());
        // Other stacks leave these out of class 2, where they mean nothing.
        missing.retain(|&tag| {
            !matches!(
                (kind, tag),
                (Coak, tag::SEQUENCE_CONTROL) | (_, tag::SEQUENCE_NUMBER | tag::CREDIT)
            )
        });
        for parameter in tlv::Reader(body) {
            let tlv::Tlv { tag, value, .. } =
                parameter.map_err(|_| ErrorCode::ParameterFieldError)?;
            missing.retain(|&wanted| wanted != tag);
            match tag {
                m3ua::tag::ROUTING_CONTEXT => read.routing_context = word(value)?,
                _ if !mandatory.contains(&tag) && !optional.contains(&tag) => {}
                tag::CLASS => read.class = word(value)? as u8 & 0x83,
                tag::CAUSE => read.cause = word(value)? as u8,
                tag::SOURCE => read.source = Some(read_party(value)?),
                // It only echoes the request's source, which need not be one that could be called.
                tag::DESTINATION if matches!(kind, Coak | Coref) => {}
                tag::DESTINATION => read.destination = Some(read_party(value)?),
                tag::SOURCE_REFERENCE => read.source_reference = word(value)?,
                tag::DESTINATION_REFERENCE => read.destination_reference = word(value)?,
                tag::SEQUENCE_CONTROL => read.sequence_control = word(value)?,
                tag::SEQUENCE_NUMBER => read.partial = word(value)? & 0x100 != 0,
                tag::SEGMENTATION => read.partial = word(value)? >> 24 != 0x80,
                tag::HOPS => read.hops = Some(word(value)? as u8),
                tag::IMPORTANCE => read.importance = Some(word(value)? as u8 & 7),
                tag::PRIORITY => {
                    read.priority = Some(word(value)? as u8).filter(|&priority| priority < 4)
                }
                tag::DATA => read.data = value.to_vec(),
                _ => {}
            }
        }
        match (kind, read.class & 3) {
            _ if !missing.is_empty() || matches!(kind, Cldt | Codt) && read.data.is_empty() => {
                Err(ErrorCode::MissingParameter)
            }
            (Cldt, 2..) | (Core | Coak, ..2) => Err(ErrorCode::InvalidParameterValue),
            _ => Ok(read),
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let (mandatory, optional) = self.kind.grammar();
        let start = Builder::with_code(self.kind as u16)
            .number(m3ua::tag::ROUTING_CONTEXT, self.routing_context);
        let add = |out: Builder, &tag: &u16| {
            let number = match tag {
                tag::SOURCE | tag::DESTINATION => {
                    let party = if tag == tag::SOURCE { &self.source } else { &self.destination };
                    return party.iter().fold(out, |out, party| {
                        out.nested(tag, |inner| write_party(inner, party))
                    });
                }
                tag::DATA if !self.data.is_empty() => return out.value(tag, &self.data),
                tag::CLASS => Some(self.class.into()),
                tag::CAUSE => Some(self.kind.cause_type() << 8 | u32::from(self.cause)),
                tag::SOURCE_REFERENCE => Some(self.source_reference),
                tag::DESTINATION_REFERENCE => Some(self.destination_reference),
                tag::SEQUENCE_CONTROL => Some(self.sequence_control),
                tag::SEQUENCE_NUMBER => Some(u32::from(self.partial) << 8),
                tag::SEGMENTATION => self.partial.then_some(0x81 << 24),
                tag::CREDIT => Some(0),
                tag::HOPS => self.hops.map(u32::from),
                tag::IMPORTANCE => self.importance.map(u32::from),
                tag::PRIORITY => self.priority.map(u32::from),
                _ => None,
            };
            out.numbers(tag, number)
        };
        mandatory.iter().chain(optional).fold(start, add).finish()
    }
}
