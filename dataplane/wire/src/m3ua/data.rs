//! The DATA message (RFC 4666 3.3.1), read and written without allocation.

use super::{ErrorCode, HEADER, body, tag};
use crate::mtp3::{Label, Msu, PointCode, Si, Sls};
use crate::tlv::{self, padded};
use crate::{be16, be32};

const LABEL: usize = 12;

/// The tag and the length of a parameter that holds one number.
const fn numeric(tag: u16) -> u32 {
    (tag as u32) << 16 | 8
}

#[inline]
fn parameter(tag: u16, value: u32) -> [u8; 8] {
    (u64::from(numeric(tag)) << 32 | u64::from(value)).to_be_bytes()
}

/// The start of the Protocol Data parameter, for `data` octets after the label.
#[inline(always)]
fn protocol_data(label: &Label, data: usize) -> [u8; 4 + LABEL] {
    let mut fixed = [0; 4 + LABEL];
    tlv::Writer::new(&mut fixed)
        .u16(tag::PROTOCOL_DATA)
        .u16((4 + LABEL + data) as u16)
        .u32(label.opc.0)
        .u32(label.dpc.0)
        .u32(u32::from_le_bytes([label.si.0, label.ni, label.priority, label.sls.0]).swap_bytes());
    fixed
}

/// The optional parameters around an MSU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Context {
    pub appearance: Option<u32>,
    pub routing_context: Option<u32>,
    pub correlation: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data<'a> {
    pub context: Context,
    pub msu: Msu<'a>,
}

impl<'a> Data<'a> {
    /// Reads a message whose header claims [`super::Kind::Data`].
    #[inline]
    pub fn parse(message: &'a [u8]) -> Result<Self, ErrorCode> {
        Self::parse_usual(message).map_or_else(|| Self::parse_any(message), Ok)
    }

    /// Nearly every message has its parameters in the RFC's order, and ends with the protocol data.
    #[inline(always)]
    pub fn parse_usual(message: &'a [u8]) -> Option<Self> {
        let (head, mut rest) = message.split_first_chunk::<HEADER>()?;
        let mut number = |tag| {
            let (parameter, after) = rest.split_first_chunk::<8>()?;
            (be32(parameter, 0) == numeric(tag)).then(|| {
                rest = after;
                be32(parameter, 4)
            })
        };
        let appearance = number(tag::APPEARANCE);
        let context = Context {
            appearance,
            routing_context: number(tag::ROUTING_CONTEXT),
            correlation: None,
        };
        let (parameter, rest) = rest.split_first_chunk::<4>()?;
        let length = usize::from(be16(parameter, 2)).checked_sub(4)?;
        let is_usual = be32(head, 0) == 0x0100_0101
            && be32(head, 4) as usize == message.len()
            && be16(parameter, 0) == tag::PROTOCOL_DATA
            && padded(length) == rest.len();
        is_usual.then_some(())?;
        Self::with_protocol_data(context, &rest[..length]).ok()
    }

    #[inline(never)]
    fn parse_any(message: &'a [u8]) -> Result<Self, ErrorCode> {
        let mut context = Context::default();
        let mut protocol_data = None;
        for parameter in tlv::Reader(body(message)?) {
            let tlv::Tlv { tag, value, .. } =
                parameter.map_err(|_| ErrorCode::ParameterFieldError)?;
            let number = || match value.try_into() {
                Ok(number) => Ok(u32::from_be_bytes(number)),
                Err(_) => Err(ErrorCode::ParameterFieldError),
            };
            let repeated = match tag {
                tag::PROTOCOL_DATA => protocol_data.replace(value).is_some(),
                tag::ROUTING_CONTEXT => context.routing_context.replace(number()?).is_some(),
                tag::APPEARANCE => context.appearance.replace(number()?).is_some(),
                tag::CORRELATION => context.correlation.replace(number()?).is_some(),
                // Only the MSU goes on, so a vendor's own parameter can do no harm.
                _ => false,
            };
            if repeated {
                return Err(ErrorCode::UnexpectedParameter);
            }
        }
        Self::with_protocol_data(context, protocol_data.ok_or(ErrorCode::MissingParameter)?)
    }

    #[inline(always)]
    fn with_protocol_data(context: Context, value: &'a [u8]) -> Result<Self, ErrorCode> {
        let (label, data) =
            value.split_first_chunk::<LABEL>().ok_or(ErrorCode::ParameterFieldError)?;
        let label = Label {
            opc: PointCode(be32(label, 0)),
            dpc: PointCode(be32(label, 4)),
            si: Si(label[8]),
            ni: label[9],
            priority: label[10],
            sls: Sls(label[11]),
        };
        Ok(Self { context, msu: Msu { label, data } })
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let Msu { label, data } = self.msu;
        let mut message = vec![0; self.context.message_length(data.len())];
        self.context.emit(&label, data.len(), &mut message).copy_from_slice(data);
        message
    }
}

impl Context {
    /// The parameters that come before the protocol data.
    #[inline]
    pub fn preamble(&self) -> Preamble {
        let appearance = self.appearance.map(|value| parameter(tag::APPEARANCE, value));
        let context = self.routing_context.map(|value| parameter(tag::ROUTING_CONTEXT, value));
        let parameters = [appearance.or(context).unwrap_or_default(), context.unwrap_or_default()];
        Preamble {
            parameters,
            length: 8 * (u8::from(appearance.is_some()) + u8::from(context.is_some())),
        }
    }

    /// The length of a DATA message with `data` octets after the label.
    #[inline]
    pub fn message_length(&self, data: usize) -> usize {
        let numbers =
            [self.appearance, self.routing_context, self.correlation].iter().flatten().count();
        Preamble::default().message_length(data) + 8 * numbers
    }

    /// Writes a DATA message into `message`, which has exactly [`Context::message_length`]
    /// octets, and returns the place of the `data` octets for the caller to fill.
    #[inline(always)]
    pub fn emit<'m>(&self, label: &Label, data: usize, message: &'m mut [u8]) -> &'m mut [u8] {
        let length = message.len();
        let (message, last) =
            message.split_at_mut(length - 8 * usize::from(self.correlation.is_some()));
        if let Some(correlation) = self.correlation {
            last.copy_from_slice(&parameter(tag::CORRELATION, correlation));
        }
        self.preamble().write(label, data, length, message)
    }
}

/// A network appearance and a routing context, each if there is one, ready to be copied.
#[derive(Clone, Copy, Debug, Default)]
pub struct Preamble {
    parameters: [[u8; 8]; 2],
    length: u8,
}

impl Preamble {
    /// These two are [`Context`]'s, for a message with no correlation identifier.
    #[inline]
    pub fn message_length(&self, data: usize) -> usize {
        HEADER + usize::from(self.length) + 4 + LABEL + padded(data)
    }

    #[inline(always)]
    pub fn emit<'m>(&self, label: &Label, data: usize, message: &'m mut [u8]) -> &'m mut [u8] {
        self.write(label, data, message.len(), message)
    }

    #[inline(always)]
    fn write<'m>(
        &self,
        label: &Label,
        data: usize,
        length: usize,
        message: &'m mut [u8],
    ) -> &'m mut [u8] {
        let end = message.len();
        message[end - 4..].fill(0);
        // The protocol data is written over what is not in use.
        tlv::Writer::new(&mut message[..HEADER + 16])
            .u32(0x0100_0101)
            .u32(length as u32)
            .bytes(&self.parameters[0])
            .bytes(&self.parameters[1]);
        let (fixed, rest) = message[HEADER + usize::from(self.length)..].split_at_mut(4 + LABEL);
        fixed.copy_from_slice(&protocol_data(label, data));
        &mut rest[..data]
    }
}
