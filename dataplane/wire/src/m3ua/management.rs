//! Every message but DATA: checked whole on the way in, built on the heap on the way out.

use super::{ErrorCode, HEADER, Kind, body, tag};
use crate::mtp3::Affected;
use crate::tlv;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u32)]
pub enum TrafficMode {
    Override = 1,
    #[default]
    Loadshare = 2,
    Broadcast = 3,
}

impl TrafficMode {
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Override, Self::Loadshare, Self::Broadcast].into_iter().find(|&m| m as u32 == number)
    }
}

/// Status type and information of a Notify (RFC 4666 3.8.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Status {
    AsInactive = 0x1_0002,
    AsActive = 0x1_0003,
    AsPending = 0x1_0004,
    InsufficientAsps = 0x2_0001,
    AlternateAspActive = 0x2_0002,
    AspFailure = 0x2_0003,
}

/// The parameters that a kind of message must have, and those that it may.
fn grammar(kind: Kind) -> (&'static [u16], &'static [u16]) {
    use tag::*;
    match kind {
        Kind::Error => (&[ERROR_CODE], &[ROUTING_CONTEXT, AFFECTED, APPEARANCE, DIAGNOSTIC, INFO]),
        Kind::Notify => (&[STATUS], &[ASP_IDENTIFIER, ROUTING_CONTEXT, INFO]),
        Kind::Data => (&[PROTOCOL_DATA], &[APPEARANCE, ROUTING_CONTEXT, CORRELATION]),
        Kind::Duna | Kind::Dava | Kind::Daud | Kind::Drst => {
            (&[AFFECTED], &[APPEARANCE, ROUTING_CONTEXT, INFO])
        }
        Kind::Scon => (&[AFFECTED], &[APPEARANCE, ROUTING_CONTEXT, CONCERNED, CONGESTION, INFO]),
        Kind::Dupu => (&[AFFECTED, USER_CAUSE], &[APPEARANCE, ROUTING_CONTEXT, INFO]),
        Kind::AspUp | Kind::AspUpAck => (&[], &[ASP_IDENTIFIER, INFO]),
        Kind::AspDown | Kind::AspDownAck => (&[], &[INFO]),
        Kind::Beat | Kind::BeatAck => (&[], &[HEARTBEAT_DATA]),
        Kind::AspActive | Kind::AspActiveAck => (&[], &[TRAFFIC_MODE, ROUTING_CONTEXT, INFO]),
        Kind::AspInactive | Kind::AspInactiveAck => (&[], &[ROUTING_CONTEXT, INFO]),
        Kind::Register => (&[ROUTING_KEY], &[]),
        Kind::RegisterAck => (&[REGISTRATION_RESULT], &[]),
        Kind::Deregister => (&[ROUTING_CONTEXT], &[]),
        Kind::DeregisterAck => (&[DEREGISTRATION_RESULT], &[]),
    }
}

/// Whether a value's length suits its tag; `None` for a tag that RFC 4666 does not define.
fn length_suits(tag: u16, length: usize) -> Option<bool> {
    use tag::*;
    Some(match tag {
        TRAFFIC_MODE
        | ERROR_CODE
        | STATUS
        | ASP_IDENTIFIER
        | CORRELATION
        | APPEARANCE
        | USER_CAUSE
        | CONGESTION
        | CONCERNED
        | LOCAL_KEY_IDENTIFIER
        | DPC
        | REGISTRATION_STATUS
        | DEREGISTRATION_STATUS => length == 4,
        ROUTING_CONTEXT | AFFECTED | OPC_LIST => length > 0 && length.is_multiple_of(4),
        // 255 octets, and the padding that some peers count.
        INFO => length <= 256,
        SERVICE_INDICATORS => length > 0,
        DIAGNOSTIC
        | HEARTBEAT_DATA
        | ROUTING_KEY
        | REGISTRATION_RESULT
        | DEREGISTRATION_RESULT
        | PROTOCOL_DATA => true,
        _ => return None,
    })
}

/// Whether RFC 4666 defines a tag.
pub fn is_defined(tag: u16) -> bool {
    length_suits(tag, 0).is_some()
}

/// A message whose mandatory parameters are present, and whose listed ones have lawful lengths. Any
/// other parameter is passed over, so a caller asks only for those that its kind lists.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub kind: Kind,
    /// The parameters, as they came.
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(message: &'a [u8]) -> Result<Self, ErrorCode> {
        Self::parse_for(false, message)
    }

    /// SUA's own tags are passed over as unknown, and its registration is not supported.
    pub fn parse_for(is_sua: bool, message: &'a [u8]) -> Result<Self, ErrorCode> {
        let body = body(message)?;
        let kind = Kind::from_header(message[2], message[3])?;
        let (mandatory, optional): (&[u16], &[u16]) = match kind {
            Kind::Data
            | Kind::Register
            | Kind::RegisterAck
            | Kind::Deregister
            | Kind::DeregisterAck
                if is_sua =>
            {
                return Err(ErrorCode::UnsupportedClass);
            }
            Kind::Dupu if is_sua => grammar(Kind::Duna),
            _ => grammar(kind),
        };
        let mut seen = 0u32;
        for parameter in tlv::Reader(body) {
            let tlv::Tlv { tag, value, .. } =
                parameter.map_err(|_| ErrorCode::ParameterFieldError)?;
            // Vendors add parameters of their own, and put the RFC's where it does not list them.
            let Some(place) = mandatory.iter().chain(optional).position(|&listed| listed == tag)
            else {
                continue;
            };
            let bit = 1 << place;
            if length_suits(tag, value.len()) == Some(false) {
                return Err(ErrorCode::ParameterFieldError);
            }
            let may_repeat = (tag::ROUTING_KEY..=tag::DEREGISTRATION_RESULT).contains(&tag);
            if seen & bit != 0 && !may_repeat {
                return Err(ErrorCode::UnexpectedParameter);
            }
            seen |= bit;
        }
        if (seen.trailing_ones() as usize) < mandatory.len() {
            return Err(ErrorCode::MissingParameter);
        }
        Ok(Self { kind, body })
    }

    /// The parameters inside one of this message's own, if their lengths are lawful.
    pub fn nested(&self, value: &'a [u8]) -> Result<Self, ErrorCode> {
        let lawful = |p: tlv::Tlv<'_>| length_suits(p.tag, p.value.len()) != Some(false);
        if tlv::Reader(value).all(|parameter| parameter.is_ok_and(lawful)) {
            Ok(Self { kind: self.kind, body: value })
        } else {
            Err(ErrorCode::ParameterFieldError)
        }
    }

    /// The value of each parameter with this tag.
    pub fn values(&self, tag: u16) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        tlv::Reader(self.body).flatten().filter(move |p| p.tag == tag).map(|p| p.value)
    }

    /// The 32-bit numbers in the parameter with this tag.
    pub fn numbers(&self, tag: u16) -> impl Iterator<Item = u32> + use<'a> {
        let (words, _) = self.values(tag).next().unwrap_or_default().as_chunks();
        words.iter().map(|word| u32::from_be_bytes(*word))
    }

    pub fn number(&self, tag: u16) -> Option<u32> {
        self.numbers(tag).next()
    }

    pub fn affected(&self) -> impl Iterator<Item = Affected> + use<'a> {
        self.numbers(tag::AFFECTED).map(Affected::from_word)
    }
}

#[derive(Clone, Debug)]
#[must_use]
pub struct Builder(Vec<u8>);

impl Builder {
    pub fn new(kind: Kind) -> Self {
        Self::with_code(kind as u16)
    }

    pub(crate) fn with_code(code: u16) -> Self {
        let [class, number] = code.to_be_bytes();
        Self(vec![1, 0, class, number, 0, 0, 0, 0])
    }

    /// Adds parameters that are already encoded.
    pub fn raw(mut self, parameters: &[u8]) -> Self {
        self.0.extend_from_slice(parameters);
        self.0.resize(tlv::padded(self.0.len()), 0);
        self
    }

    pub fn value(self, tag: u16, value: &[u8]) -> Self {
        self.raw(&(u32::from(tag) << 16 | (value.len() + 4) as u32).to_be_bytes()).raw(value)
    }

    /// Adds a list of numbers as one parameter, or nothing if the list is empty.
    pub fn numbers(self, tag: u16, numbers: impl IntoIterator<Item = u32>) -> Self {
        let value: Vec<u8> = numbers.into_iter().flat_map(u32::to_be_bytes).collect();
        if value.is_empty() { self } else { self.value(tag, &value) }
    }

    pub fn number(self, tag: u16, number: u32) -> Self {
        self.numbers(tag, [number])
    }

    /// Adds a parameter made of the parameters that `fill` adds.
    pub fn nested(self, tag: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        self.value(tag, &fill(Self(Vec::new())).0)
    }

    pub fn finish(mut self) -> Vec<u8> {
        let length = self.0.len() as u32;
        self.0[4..HEADER].copy_from_slice(&length.to_be_bytes());
        self.0
    }
}
