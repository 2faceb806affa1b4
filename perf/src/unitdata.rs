//! Writes UDT, XUDT and LUDT (Q.713 4.10, 4.18, 4.20), as they are sent and as a translation must
//! leave them. It shares no code with the gateway, whose output it is compared with.

/// 14 digits, the first in the lowest four bits. They begin with the country code, 999.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Number(pub(crate) u64);

impl Number {
    pub(crate) fn from_octets([a, b, c, d, e, f, g]: [u8; 7]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, g, 0]))
    }

    pub(crate) fn octets(self) -> [u8; 7] {
        let [octets @ .., _] = self.0.to_le_bytes();
        octets
    }

    /// The digit after the country code.
    pub(crate) fn range(self) -> u8 {
        (self.0 >> 12 & 15) as u8
    }
}

/// How a global title is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Numbering {
    International,
    /// E.164 without the country code.
    National,
    /// E.214.
    Mobile,
}

/// A called or calling party address (Q.713 3.4), with a global title of format 4.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Party {
    pub(crate) number: Number,
    pub(crate) numbering: Numbering,
    pub(crate) ssn: u8,
    pub(crate) point_code: Option<u16>,
    pub(crate) routes_on_ssn: bool,
    /// Whether a translation has put 00 before the national number.
    pub(crate) is_rewritten: bool,
}

impl Party {
    pub(crate) fn new(number: Number, ssn: u8) -> Self {
        let numbering = Numbering::International;
        Self { number, numbering, ssn, point_code: None, routes_on_ssn: false, is_rewritten: false }
    }

    /// Writes it after its length, and returns the octets used. Those after them are overwritten.
    fn write(&self, out: &mut [u8]) -> usize {
        let out = &mut out[..17];
        let added = usize::from(self.is_rewritten);
        let national = self.number.0 >> 12 << (8 * added);
        let international = national << 12 | self.number.0 & 0xfff;
        // The numbering plan with the encoding scheme, and the nature of address.
        let (plan, nature, digits, octets) = match self.numbering {
            Numbering::International => (0x12, 4, international, 7),
            Numbering::National => (0x11, 3, national, 6),
            Numbering::Mobile => (0x72, 4, international, 7),
        };
        let has_code = self.point_code.is_some();
        let at = 2 + 2 * usize::from(has_code);
        let used = at + 4 + octets + added;
        out[0] = used as u8 - 1;
        out[1] = 0x12 | u8::from(has_code) | u8::from(self.routes_on_ssn) << 6;
        out[2..4].copy_from_slice(&self.point_code.unwrap_or(0).to_le_bytes());
        out[at..at + 4].copy_from_slice(&[self.ssn, 0, plan, nature]);
        out[at + 4..at + 12].copy_from_slice(&digits.to_le_bytes());
        used
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Form {
    #[default]
    Udt,
    Xudt,
    Ludt,
    /// XUDTs with half of the data each.
    FirstSegment,
    SecondSegment,
}

/// All of a class 1 message but its data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    pub(crate) form: Form,
    pub(crate) called: Party,
    pub(crate) calling: Party,
    /// A segment's local reference, in the low 24 bits.
    pub(crate) reference: u32,
    /// Whether a translation has counted a hop.
    pub(crate) is_translated: bool,
}

/// Room for the longest data, and for fields that are written past its end.
pub(crate) const DATA_ROOM: usize = 272;

/// What follows an MSU's label, in parts, so that the data is written in its place.
pub(crate) struct Draft {
    head: [u8; 48],
    head_length: usize,
    pub(crate) data: [u8; DATA_ROOM],
    part: std::ops::Range<usize>,
    /// The segmentation parameter, and the end of the optional part.
    tail: Option<[u8; 7]>,
}

impl Default for Draft {
    fn default() -> Self {
        Self { head: [0; _], head_length: 0, data: [0; _], part: 0..0, tail: None }
    }
}

impl Draft {
    /// Makes it this much of its data, with no SCCP around it.
    pub(crate) fn leave_bare(&mut self, length: usize) {
        (self.head_length, self.part, self.tail) = (0, 0..length, None);
    }

    /// Makes it the message that carries this much of its data, which is at most 200 octets.
    pub(crate) fn wrap(&mut self, length: usize, envelope: &Envelope) {
        let Envelope { form, called, calling, reference, is_translated } = envelope;
        let [a, b, c, _] = reference.to_le_bytes();
        // Q.713 3.17: whether it is the first, class 1, and how many remain.
        let parameter = |flags| Some([0x10, 4, flags, a, b, c, 0]);
        (self.part, self.tail) = match form {
            Form::FirstSegment => (0..length.div_ceil(2), parameter(0xc1)),
            Form::SecondSegment => (length.div_ceil(2)..length, parameter(0x40)),
            _ => (0..length, None),
        };
        let to_called = match form {
            Form::Udt => 5,
            Form::Ludt => 11,
            _ => 7,
        };
        let to_calling = to_called + called.write(&mut self.head[to_called..]);
        let to_data = to_calling + calling.write(&mut self.head[to_calling..]);
        self.head[to_data..][..2].copy_from_slice(&[self.part.len() as u8, 0]);
        self.head_length = to_data + 1 + usize::from(*form == Form::Ludt);
        let (hops, second, third) =
            (15 - u8::from(*is_translated), to_calling as u8, to_data as u8);
        // Q.713 2.3: a pointer counts from itself, and one of two octets from its second.
        match form {
            Form::Udt => self.head[..5].copy_from_slice(&[0x09, 1, 3, second - 3, third - 4]),
            Form::Ludt => self.head[..11].copy_from_slice(&[
                0x13,
                1,
                hops,
                7,
                0,
                second - 6,
                0,
                third - 8,
                0,
                0,
                0,
            ]),
            _ => {
                let options = self.tail.map_or(0, |_| self.head_length + self.part.len() - 6);
                let fixed = [0x11, 1, hops, 4, second - 4, third - 5, options as u8];
                self.head[..7].copy_from_slice(&fixed);
            }
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.head_length + self.part.len() + self.tail.map_or(0, |tail| tail.len())
    }

    /// `out` has exactly its length.
    pub(crate) fn write(&self, out: &mut [u8]) {
        let (head, rest) = out.split_at_mut(self.head_length);
        let (data, rest) = rest.split_at_mut(self.part.len());
        head.copy_from_slice(&self.head[..self.head_length]);
        data.copy_from_slice(&self.data[self.part.clone()]);
        if let Some(tail) = &self.tail {
            rest.copy_from_slice(tail);
        }
    }

    pub(crate) fn equals(&self, octets: &[u8]) -> bool {
        octets.len() == self.len()
            && octets[..self.head_length] == self.head[..self.head_length]
            && octets[self.head_length..][..self.part.len()] == self.data[self.part.clone()]
            && self.tail.is_none_or(|tail| octets.ends_with(&tail))
    }
}

/// The form that a message claims, and the number that tells which it is: a segment's local
/// reference, or else its first TCAP transaction identifier.
pub(crate) fn mark(message: &[u8]) -> Option<(Form, u32)> {
    let (form, data) = match *message {
        [0x09, _, _, _, pointer, ..] => (Form::Udt, 5 + usize::from(pointer)),
        [0x11, _, _, _, _, pointer, 0, ..] => (Form::Xudt, 6 + usize::from(pointer)),
        [0x13, _, _, _, _, _, _, pointer, ..] => (Form::Ludt, 10 + usize::from(pointer)),
        [0x11, .., flags, a, b, c, _] => {
            let form = if flags & 0x80 != 0 { Form::FirstSegment } else { Form::SecondSegment };
            return Some((form, u32::from_le_bytes([a, b, c, 0])));
        }
        _ => return None,
    };
    let identifier = data + 4 + usize::from(*message.get(data + 1)? == 0x81);
    Some((form, u32::from_be_bytes(*message.get(identifier..)?.first_chunk()?)))
}
