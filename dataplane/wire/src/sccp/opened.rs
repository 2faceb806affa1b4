//! An SCCP message that is read once, in place, with the digits of its global titles.

use std::num::NonZero;

use super::address::{EVEN, ODD};
use super::option::{IMPORTANCE, SEGMENTATION};
use super::{Address, Form, GlobalTitle, Message, Nature, RouteOn, Service, Ssn, Unitdata};
use crate::mtp3::Variant;
use crate::{Digits, Number};

/// The address indicator of an SSN and a global title of format 4, without the routing indicator.
const USUAL: u8 = 0x12;
const ROUTE_ON_SSN: u8 = 0x40;
/// The mask and the value of the indicator, the numbering plan and the nature of address, in the first
/// octets of such an address with an international E.164 number.
const FIXED: [u64; 2] = [
    u64::from_le_bytes([0, !ROUTE_ON_SSN, 0, 0, 0xfc, 0xff, 0, 0]),
    u64::from_le_bytes([0, USUAL, 0, 0, 0x10, 4, 0, 0]),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum TitleKind {
    #[default]
    Absent,
    /// Its format or its encoding scheme gives no digits.
    Opaque,
    Digits,
    /// Its digits are an international number as they stand.
    International,
}

/// The global title of an address, if it has one.
#[derive(Clone, Copy, Debug, Default)]
pub struct DecodedTitle {
    kind: TitleKind,
    nature: Nature,
    digits: Digits,
}

impl DecodedTitle {
    #[inline]
    pub fn of(address: &Address<'_>) -> Self {
        let Some(title @ GlobalTitle { nature, digits }) = address.global_title() else {
            return Self::default();
        };
        let kind = match title.number() {
            None => TitleKind::Opaque,
            // No country code begins with zero.
            Some(Number::International(digits)) if digits.bits() & 15 != 0 => {
                TitleKind::International
            }
            Some(_) => TitleKind::Digits,
        };
        Self { kind, nature, digits: digits.unwrap_or_default() }
    }

    #[inline]
    pub fn get(&self) -> Option<GlobalTitle> {
        Some(GlobalTitle { nature: self.nature()?, digits: self.digits() })
    }

    #[inline]
    pub fn nature(&self) -> Option<Nature> {
        (self.kind != TitleKind::Absent).then_some(self.nature)
    }

    #[inline]
    pub fn digits(&self) -> Option<Digits> {
        matches!(self.kind, TitleKind::Digits | TitleKind::International).then_some(self.digits)
    }

    /// Its digits, if they are an international number as they stand.
    #[inline]
    pub fn international(&self) -> Option<Digits> {
        (self.kind == TitleKind::International).then_some(self.digits)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd)]
enum Kind {
    /// It is malformed, or has not been read.
    #[default]
    Closed,
    Connection,
    BareRequest,
    /// A connection request with a calling party address.
    Request,
    Unitdata,
    /// A UDT or an XUDT that is laid out as [`Unitdata::emit`] writes it.
    Packed,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Opened<'a> {
    kind: Kind,
    /// A connection request has only the addresses.
    parts: Unitdata<'a>,
    titles: [DecodedTitle; 2],
}

/// The octets that differ, when only the routing of a message's called party address changes.
/// It is one word, so that it passes in a register: the message's third octet (an XUDT's hop counter),
/// the offset of the address indicator, the routing indicator, and the SSN.
#[derive(Clone, Copy, Debug)]
pub struct Rerouting(NonZero<u32>);

impl Rerouting {
    /// Changes a copy of the message.
    #[inline]
    pub fn apply(self, original: &[u8], copy: &mut [u8]) {
        let [third, at, route_on, ssn] = self.0.get().to_le_bytes();
        if let (Some(original), Some(copy)) =
            (original.first_chunk::<10>(), copy.first_chunk_mut::<10>())
        {
            let at = usize::from(at).min(8);
            (copy[2], copy[at], copy[at + 1]) =
                (third, original[at] & !ROUTE_ON_SSN | route_on, ssn);
        }
    }
}

/// Reads the address whose length is at `at`, in a message that has `length` octets for it.
#[inline(always)]
fn read_address<'a>(
    variant: Variant,
    (bytes, at, length): (&'a [u8], usize, usize),
    address: &mut Address<'a>,
    title: &mut DecodedTitle,
) -> Option<()> {
    // The usual form between networks: 7 to 16 digits of an international E.164 number.
    if let Some(whole) = bytes[at..].first_chunk::<14>()
        && let (head, digits) =
            (u64::from_le_bytes(*whole.first_chunk()?), u64::from_le_bytes(*whole.last_chunk()?))
        && let [_, indicator, ssn, tt, plan, ..] = head.to_le_bytes()
        && head & FIXED[0] == FIXED[1]
        && matches!((length, plan & 3, digits & 15), (9..=13, ODD | EVEN, 1..))
    {
        (address.route_on, address.ssn) =
            (if indicator == USUAL { RouteOn::GlobalTitle } else { RouteOn::Ssn }, Some(Ssn(ssn)));
        (address.point_code, address.spare, address.gti, address.national) = (None, 0, 4, false);
        (address.variant, address.title) = (variant, &whole[3..length + 1]);
        let digits = Digits::from_word(digits, 2 * (length - 5) - usize::from(plan & ODD));
        *title = DecodedTitle {
            kind: TitleKind::International,
            nature: Nature { tt, ..Nature::E164 },
            digits,
        };
        return Some(());
    }
    read_any_address(variant, bytes.get(at + 1..at + 1 + length)?, address, title)
}

#[inline(never)]
fn read_any_address<'a>(
    variant: Variant,
    bytes: &'a [u8],
    address: &mut Address<'a>,
    title: &mut DecodedTitle,
) -> Option<()> {
    *address = Address::parse(variant, bytes).ok()?;
    *title = DecodedTitle::of(address);
    Some(())
}

impl<'a> Opened<'a> {
    /// Leaves it with no message.
    #[inline]
    pub fn close(&mut self) {
        self.kind = Kind::Closed;
        self.titles.iter_mut().for_each(|title| title.kind = TitleKind::Absent);
    }

    /// Becomes what [`Message::parse`] makes of these octets.
    #[inline]
    pub fn read(&mut self, variant: Variant, bytes: &'a [u8]) {
        if self.read_packed(variant, bytes).is_none() {
            self.read_any(variant, bytes);
        }
    }

    #[inline(always)]
    fn read_packed(&mut self, variant: Variant, bytes: &'a [u8]) -> Option<()> {
        let (form, class, hops, [to_called, to_calling, to_data, to_options], start) =
            match *bytes.first_chunk()? {
                [0x09, class, a, b, c, _, _] => (Form::Plain, class, 0, [a, b, c, 0], 5),
                [0x11, class, hops, a, b, c, d] => (Form::Extended, class, hops, [a, b, c, d], 7),
                _ => return None,
            };
        // With no gap between the parameters, the difference of two pointers is an address's length.
        let [called, calling] =
            [to_calling.checked_sub(to_called)?, to_data.checked_sub(to_calling)?].map(usize::from);
        let (second, third) = (start + 1 + called, start + 2 + called + calling);
        let (&length, mut data) = bytes.get(third..)?.split_first()?;
        let mut options = &[][..];
        if to_options != 0 {
            (usize::from(to_options) + 6 == third + 1 + usize::from(length)).then_some(())?;
            (data, options) = data.split_at_checked(length.into())?;
            // Segmentation, importance, or both.
            let ([SEGMENTATION, 4, _, _, _, _, IMPORTANCE, 1, _, 0]
            | [SEGMENTATION, 4, _, _, _, _, 0]
            | [IMPORTANCE, 1, _, 0]) = options
            else {
                return None;
            };
            options = &options[..options.len() - 1];
        }
        let is_packed = usize::from(to_called) == start / 2 + 1
            && usize::from(bytes[start]) == called
            && usize::from(bytes[second]) == calling
            && usize::from(length) == data.len();
        (is_packed && class & 14 == 0 && length != 0).then_some(())?;
        let (parts, [called_title, calling_title]) = (&mut self.parts, &mut self.titles);
        read_address(variant, (bytes, start, called), &mut parts.called, called_title)?;
        read_address(variant, (bytes, second, calling), &mut parts.calling, calling_title)?;
        (parts.form, parts.service, parts.hops) = (form, Service::Class(class), hops);
        (parts.data, parts.options, self.kind) = (data, options, Kind::Packed);
        Some(())
    }

    #[inline(never)]
    fn read_any(&mut self, variant: Variant, bytes: &'a [u8]) {
        match Message::parse(variant, bytes) {
            Ok(message) => self.set(message),
            Err(_) => self.close(),
        }
    }

    #[inline]
    pub fn set(&mut self, message: Message<'a>) {
        self.close();
        self.kind = match message {
            Message::Unitdata(unitdata) => {
                self.parts = unitdata;
                Kind::Unitdata
            }
            Message::ConnectionRequest { called, calling } => {
                (self.parts.called, self.parts.calling) = (called, calling.unwrap_or_default());
                if calling.is_some() { Kind::Request } else { Kind::BareRequest }
            }
            Message::Connection => return self.kind = Kind::Connection,
        };
        self.titles = [DecodedTitle::of(&self.parts.called), DecodedTitle::of(&self.parts.calling)];
    }

    /// For an LUDT that stands for segments of this form.
    #[inline]
    pub fn set_form(&mut self, form: Form) {
        self.parts.form = form;
    }

    pub fn message(&self) -> Option<Message<'a>> {
        Some(match (self.kind, self.unitdata(), self.called()) {
            (Kind::Closed, ..) => return None,
            (_, Some(&unitdata), _) => Message::Unitdata(unitdata),
            (_, None, Some(&called)) => {
                Message::ConnectionRequest { called, calling: self.calling().copied() }
            }
            _ => Message::Connection,
        })
    }

    /// Whether it has been read, and is well formed.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.kind != Kind::Closed
    }

    #[inline]
    pub fn unitdata(&self) -> Option<&Unitdata<'a>> {
        (self.kind >= Kind::Unitdata).then_some(&self.parts)
    }

    #[inline]
    pub fn called(&self) -> Option<&Address<'a>> {
        (self.kind >= Kind::BareRequest).then_some(&self.parts.called)
    }

    #[inline]
    pub fn calling(&self) -> Option<&Address<'a>> {
        (self.kind >= Kind::Request).then_some(&self.parts.calling)
    }

    #[inline]
    pub fn called_title(&self) -> &DecodedTitle {
        &self.titles[0]
    }

    #[inline]
    pub fn calling_title(&self) -> &DecodedTitle {
        &self.titles[1]
    }

    /// The change to its octets that gives it this hop counter, routing indicator and called SSN,
    /// if it need not be encoded anew for that.
    #[inline]
    pub fn rerouting(&self, hops: u8, route_on: RouteOn, ssn: Option<Ssn>) -> Option<Rerouting> {
        // An address with just an SSN before its global title keeps its length.
        let (Address { point_code: None, ssn: Some(_), .. }, Some(Ssn(ssn))) =
            (self.parts.called, ssn)
        else {
            return None;
        };
        let (third, at) = if self.parts.form == Form::Plain { (3, 6) } else { (hops, 8) };
        (self.kind == Kind::Packed).then_some(())?;
        NonZero::new(u32::from_le_bytes([third, at, u8::from(route_on == RouteOn::Ssn) << 6, ssn]))
            .map(Rerouting)
    }
}
