//! UDT, XUDT, LUDT and their service messages (Q.713 4.10, 4.11, 4.18 to 4.21).

use super::option::{IMPORTANCE, SEGMENTATION};
use super::{Address, OUTSIDE, check_apart, counted, find_option, options};
use crate::Malformed;
use crate::mtp3::Variant;
use crate::tlv::Writer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// UDT and UDTS.
    Plain,
    /// XUDT and XUDTS.
    Extended,
    /// LUDT and LUDTS.
    Long,
}

impl Form {
    /// Where the pointers start, the size of one, and where they end.
    #[inline(always)]
    fn pointers(self) -> (usize, usize, usize) {
        match self {
            Self::Plain => (2, 1, 5),
            Self::Extended => (3, 1, 7),
            Self::Long => (3, 2, 11),
        }
    }
}

/// The segmentation parameter (Q.713 3.17).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub first: bool,
    /// Whether the user chose class 1.
    pub in_sequence: bool,
    pub remaining: u8,
    pub reference: u32,
}

impl Segment {
    pub const MOST: usize = 16;

    /// With its name and length.
    pub fn parameter(self) -> [u8; 6] {
        let [a, b, c, _] = self.reference.to_le_bytes();
        [
            SEGMENTATION,
            4,
            u8::from(self.first) << 7 | u8::from(self.in_sequence) << 6 | self.remaining,
            a,
            b,
            c,
        ]
    }
}

/// The octet after the message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// User data, with its protocol class and message handling (Q.713 3.6).
    Class(u8),
    /// A returned message, with its cause.
    Returned(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unitdata<'a> {
    pub form: Form,
    pub service: Service,
    /// Not sent in the plain form.
    pub hops: u8,
    pub called: Address<'a>,
    pub calling: Address<'a>,
    pub data: &'a [u8],
    /// The optional parameters, without their end marker. Not sent in the plain form.
    pub options: &'a [u8],
}

impl Default for Unitdata<'_> {
    #[inline]
    fn default() -> Self {
        let (form, service, address) = (Form::Plain, Service::Class(0), Address::default());
        Self { form, service, hops: 0, called: address, calling: address, data: &[], options: &[] }
    }
}

impl<'a> Unitdata<'a> {
    /// Q.713 3.18.
    pub const MOST_HOPS: u8 = 15;
    /// Q.713 3.20.
    pub const LONGEST_DATA: usize = 3952;

    #[inline]
    pub(super) fn parse(
        variant: Variant,
        bytes: &'a [u8],
        form: Form,
        returned: bool,
    ) -> Result<Self, Malformed> {
        let (first, width, end) = form.pointers();
        let fixed = bytes.get(..end).ok_or(OUTSIDE)?;
        // Q.713 2.3: a pointer counts from its most significant octet, which is sent last.
        let target = |index: usize| {
            let at = first + index * width;
            match width {
                1 => at + usize::from(fixed[at]),
                _ => at + 1 + usize::from(u16::from_le_bytes([fixed[at], fixed[at + 1]])),
            }
        };
        let (to_called, to_calling, to_data) = (target(0), target(1), target(2));
        if to_called.min(to_calling).min(to_data) < end {
            return Err(Malformed("SCCP pointer leads into the fixed part"));
        }
        let data = if form == Form::Long {
            let rest = bytes.get(to_data..).and_then(<[u8]>::split_first_chunk);
            let (length, rest) = rest.ok_or(OUTSIDE)?;
            let length = usize::from(u16::from_le_bytes(*length));
            if length > Self::LONGEST_DATA {
                return Err(Malformed("SCCP long data is too long"));
            }
            rest.get(..length).ok_or(OUTSIDE)?
        } else {
            counted(bytes, to_data)?
        };
        if data.is_empty() {
            return Err(Malformed("SCCP data is empty"));
        }
        let mut options = &[][..];
        if form != Form::Plain && target(3) >= end {
            let (segment, all) = find_option(bytes.get(target(3)..).ok_or(OUTSIDE)?, SEGMENTATION)?;
            if segment.is_some_and(|value| value.len() != 4) {
                return Err(Malformed("SCCP segmentation parameter is not 4 octets"));
            }
            options = all;
        }
        let (called, calling) = (counted(bytes, to_called)?, counted(bytes, to_calling)?);
        let ends = [
            to_called + 1 + called.len(),
            to_calling + 1 + calling.len(),
            to_data + width + data.len(),
        ];
        if ends[0] > to_calling || ends[1] > to_data || !options.is_empty() && ends[2] > target(3) {
            let optional = if options.is_empty() {
                (0, 0)
            } else {
                (target(3), target(3) + options.len() + 1)
            };
            check_apart([
                (to_called, ends[0]),
                (to_calling, ends[1]),
                (to_data, ends[2]),
                optional,
            ])?;
        }
        if !returned && fixed[1] & 15 > 1 {
            return Err(Malformed("SCCP protocol class is not connectionless"));
        }
        Ok(Self {
            form,
            service: if returned { Service::Returned(fixed[1]) } else { Service::Class(fixed[1]) },
            hops: if form == Form::Plain { 0 } else { fixed[2] },
            called: Address::parse(variant, called)?,
            calling: Address::parse(variant, calling)?,
            data,
            options,
        })
    }

    #[inline]
    pub fn wants_return(&self) -> bool {
        matches!(self.service, Service::Class(class) if class >> 4 == 8)
    }

    #[inline]
    fn option(&self, wanted: u8) -> Option<&'a [u8]> {
        options(self.options).find(|&(name, _)| name == wanted).map(|(_, value)| value)
    }

    #[inline]
    pub fn segment(&self) -> Option<Segment> {
        let &[flags, a, b, c] = self.option(SEGMENTATION)? else { return None };
        let reference = u32::from_le_bytes([a, b, c, 0]);
        Some(Segment {
            first: flags & 0x80 != 0,
            in_sequence: flags & 0x40 != 0,
            remaining: flags & 15,
            reference,
        })
    }

    /// Whether the data is only a part of the user's message.
    #[inline]
    pub fn is_segment(&self) -> bool {
        !self.options.is_empty()
            && self.segment().is_some_and(|segment| !segment.first || segment.remaining > 0)
    }

    pub fn importance(&self) -> Option<u8> {
        self.option(IMPORTANCE)?.first().map(|octet| octet & 7)
    }

    /// Its message type code.
    #[inline]
    pub fn code(&self) -> u8 {
        (0x13_1109_u32 >> (8 * self.form as u8)) as u8
            + u8::from(matches!(self.service, Service::Returned(_)))
    }

    pub fn name(&self) -> &'static str {
        let names = [["UDT", "UDTS"], ["XUDT", "XUDTS"], ["LUDT", "LUDTS"]];
        names[self.form as usize][usize::from(matches!(self.service, Service::Returned(_)))]
    }

    /// Where the called address, calling address, data and options start, and the length in all.
    #[inline(always)]
    fn offsets(&self) -> ([usize; 4], usize) {
        let (first, width, called) = self.form.pointers();
        let calling = called + 1 + self.called.length();
        let next = calling + 1 + self.calling.length();
        let data = width + self.data.len();
        let options = if self.has_options() { self.options.len() + 1 } else { 0 };
        // Q.713 1.5: the options may go first, which they must if no pointer reaches past the data.
        let (to_data, to_options) = if width == 1 && next + data - (first + 3) > 255 {
            (next + options, next)
        } else {
            (next, next + data)
        };
        ([called, calling, to_data, to_options], next + data + options)
    }

    #[inline]
    fn has_options(&self) -> bool {
        self.form != Form::Plain && !self.options.is_empty()
    }

    /// The encoded length, or `None` if a pointer or a length would overflow.
    #[inline(always)]
    pub fn length(&self) -> Option<usize> {
        let (first, width, _) = self.form.pointers();
        let ([_, _, data, options], length) = self.offsets();
        let most = if width == 1 { 255 } else { 65535 };
        let fits = self.called.length().max(self.calling.length()) <= 255
            && self.data.len().max(data - (first + 2)).max(options - (first + 3)) <= most;
        fits.then_some(length)
    }

    /// Writes the message into a buffer of [`Unitdata::length`] octets.
    #[inline(always)]
    pub fn emit(&self, buffer: &mut [u8]) {
        let (returned, octet) = match self.service {
            Service::Class(class) => (0, class),
            Service::Returned(cause) => (1, cause),
        };
        let (first, width, _) = self.form.pointers();
        let (offsets, _) = self.offsets();
        let pointer = |index: usize| match index {
            3 if !self.has_options() => 0,
            _ => (offsets[index] + 1 - (first + (index + 1) * width)) as u16,
        };
        let short = |index| pointer(index) as u8;
        let mut out = Writer::new(buffer);
        match self.form {
            Form::Plain => out.bytes(&[0x09 + returned, octet, short(0), short(1), short(2)]),
            Form::Extended => {
                out.bytes(&[0x11 + returned, octet, self.hops]).bytes(&[0, 1, 2, 3].map(short))
            }
            Form::Long => out
                .bytes(&[0x13 + returned, octet, self.hops])
                .bytes([0, 1, 2, 3].map(|index| pointer(index).to_le_bytes()).as_flattened()),
        };
        self.called.emit(&mut out);
        self.calling.emit(&mut out);
        let length = (self.data.len() as u16).to_le_bytes();
        Writer::new(&mut buffer[offsets[2]..]).bytes(&length[..width]).bytes(self.data);
        if self.has_options() {
            Writer::new(&mut buffer[offsets[3]..]).bytes(self.options).bytes(&[0]);
        }
    }

    pub fn to_vec(&self) -> Option<Vec<u8>> {
        let mut bytes = vec![0; self.length()?];
        self.emit(&mut bytes);
        Some(bytes)
    }
}
