//! The messages of protocol class 2 (Q.713 4.2 to 4.7, 4.16 and 4.17).

use super::{Address, OUTSIDE, check_apart, counted, find_option, option, options};
use crate::Malformed;
use crate::mtp3::Variant;
use crate::parts::{self, Buffer};

/// A local reference: 24 bits, sent low octet first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Reference(pub u32);

impl Reference {
    fn read(&[a, b, c]: &[u8; 3]) -> Self {
        Self(u32::from_le_bytes([a, b, c, 0]))
    }

    fn octets(self) -> [u8; 3] {
        let [a, b, c, _] = self.0.to_le_bytes();
        [a, b, c]
    }
}

/// Each is its message type code. Those of class 3 alone count as unknown (Q.714 table B.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Request = 1,
    Confirm,
    Refused,
    Released,
    ReleaseComplete,
    Data,
    Error = 0x0f,
    InactivityTest,
}

impl Kind {
    const ALL: [Self; 8] = [
        Self::Request,
        Self::Confirm,
        Self::Refused,
        Self::Released,
        Self::ReleaseComplete,
        Self::Data,
        Self::Error,
        Self::InactivityTest,
    ];

    pub fn has_source(self) -> bool {
        !matches!(self, Self::Refused | Self::Data | Self::Error)
    }

    fn has_options(self) -> bool {
        matches!(self, Self::Request | Self::Confirm | Self::Refused | Self::Released | Self::Error)
    }

    pub fn name(self) -> &'static str {
        let names = ["CR", "CC", "CREF", "RLSD", "RLC", "DT1", "ERR", "IT"];
        Self::ALL.iter().position(|&kind| kind == self).map_or("", |at| names[at])
    }
}

/// Fields that its kind lacks are ignored, and read as their default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Connection<'a> {
    pub kind: Kind,
    pub destination: Reference,
    pub source: Reference,
    /// The protocol class, the cause, or the more-data bit.
    pub value: u8,
    pub credit: Option<u8>,
    /// In CC and CREF, the responding address.
    pub called: Option<Address<'a>>,
    pub calling: Option<Address<'a>>,
    pub data: &'a [u8],
    pub hops: Option<u8>,
    pub importance: Option<u8>,
    /// The optional part as it came, for its order and its unknown parameters (Q.714 1.1.4).
    pub original: &'a [u8],
}

const KNOWN: [u8; 6] = [
    option::CREDIT,
    option::CALLED,
    option::CALLING,
    option::DATA,
    option::HOPS,
    option::IMPORTANCE,
];

impl<'a> Connection<'a> {
    /// The most data in a message other than DT1.
    pub const LONGEST_OPTIONAL_DATA: usize = 128;
    pub const LONGEST_DATA: usize = 255;

    /// The receiver's reference, if these octets are a DT1.
    pub fn data_reference(bytes: &[u8]) -> Option<Reference> {
        bytes.strip_prefix(&[Kind::Data as u8])?.first_chunk().map(Reference::read)
    }

    pub fn parse(variant: Variant, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (&code, mut rest) = bytes.split_first().ok_or(OUTSIDE)?;
        let kind = Kind::ALL.into_iter().find(|&kind| kind as u8 == code);
        let kind = kind.ok_or(Malformed("SCCP message type is unknown"))?;
        let mut message = Self { kind, ..Self::default() };
        let mut reference = |present: bool| match rest.split_first_chunk() {
            _ if !present => Ok(Reference::default()),
            Some((octets, after)) => {
                rest = after;
                Ok(Reference::read(octets))
            }
            None => Err(OUTSIDE),
        };
        (message.destination, message.source) =
            (reference(kind != Kind::Request)?, reference(kind.has_source())?);
        if kind != Kind::ReleaseComplete {
            message.value = *rest.split_off_first().ok_or(OUTSIDE)?;
        }
        match (kind, rest) {
            (Kind::Request, &[pointer @ 2..=255, ..]) => {
                let called = Address::parse(variant, counted(rest, pointer.into())?)?;
                (message.called, rest) = (Some(called), &rest[1..]);
            }
            (Kind::Data, &[pointer @ 1..=255, ..]) => message.data = counted(rest, pointer.into())?,
            (Kind::Request | Kind::Data, _) | (Kind::InactivityTest, [] | [_] | [_, _]) => {
                return Err(OUTSIDE);
            }
            _ => {}
        }
        match *rest {
            _ if !kind.has_options() => {}
            [pointer @ 1..=255, ..] => {
                message.read_options(variant, rest.get(usize::from(pointer)..).ok_or(OUTSIDE)?)?
            }
            // The Blue Book's ERR has no pointer.
            [] if kind != Kind::Error => return Err(OUTSIDE),
            _ => {}
        }
        if matches!(kind, Kind::Request | Kind::Confirm) && !matches!(message.value & 15, 2 | 3) {
            return Err(Malformed("SCCP protocol class is not connection-oriented"));
        }
        if let (Kind::Request, &[_, _, _, _, _, to_called, to_options @ 1..=255, ..]) =
            (kind, bytes)
        {
            let (called, optional) = (5 + usize::from(to_called), 6 + usize::from(to_options));
            check_apart([
                (called, called + 1 + counted(bytes, called)?.len()),
                (optional, optional + message.original.len() + 1),
            ])?;
        }
        if kind == Kind::Data && message.data.is_empty() {
            return Err(Malformed("SCCP data is empty"));
        }
        message.called.as_ref().map_or(Ok(()), Address::check)?;
        Ok(message)
    }

    fn read_options(&mut self, variant: Variant, part: &'a [u8]) -> Result<(), Malformed> {
        let find = |name| find_option(part, name).map(|(value, _)| value);
        let address = |name| find(name)?.map(|bytes| Address::parse(variant, bytes)).transpose();
        let octet = |name| match find(name)? {
            None => Ok(None),
            Some(&[only]) => Ok(Some(only)),
            Some(_) => Err(Malformed("SCCP optional parameter is not of its length")),
        };
        if self.kind != Kind::Request {
            self.called = address(option::CALLED)?;
        }
        (self.calling, self.data) =
            (address(option::CALLING)?, find(option::DATA)?.unwrap_or_default());
        (self.credit, self.hops) = (octet(option::CREDIT)?, octet(option::HOPS)?);
        (self.importance, self.original) =
            (octet(option::IMPORTANCE)?, find_option(part, option::DATA)?.1);
        Ok(())
    }

    /// Writes the CR, CC or CREF that was read from `original` with the addresses that it has now.
    /// `None` if a length or a pointer would overflow.
    pub fn readdress(&self, original: &[u8], out: &mut Buffer) -> Option<()> {
        let [called, calling] = [self.called, self.calling].map(|address| address?.octets());
        let (called, calling) = (called.as_deref(), calling.as_deref());
        let optional = options(self.original).map(|(name, value)| match name {
            option::CALLED => (name, called.unwrap_or(value)),
            option::CALLING => (name, calling.unwrap_or(value)),
            _ => (name, value),
        });
        let fixed = original.get(..if self.kind == Kind::Confirm { 8 } else { 5 })?;
        let variable = called.filter(|_| self.kind == Kind::Request);
        (called.is_some() == self.called.is_some() && calling.is_some() == self.calling.is_some())
            .then_some(())?;
        parts::write(out, &[fixed], variable.as_slice(), Some(optional), false)
    }

    /// `None` if a length or a pointer would overflow.
    pub fn to_vec(&self) -> Option<Vec<u8>> {
        let counted = |value: &[u8]| Some([&[u8::try_from(value.len()).ok()?], value].concat());
        let (kind, mut out) = (self.kind, vec![self.kind as u8]);
        let references =
            [(kind != Kind::Request, self.destination), (kind.has_source(), self.source)];
        out.extend(references.iter().filter(|field| field.0).flat_map(|field| field.1.octets()));
        out.extend((kind != Kind::ReleaseComplete).then_some(self.value));
        let optional_called = self.called.filter(|_| kind != Kind::Request);
        let values = [
            self.credit.map(|credit| vec![credit]),
            optional_called.map(|address| address.to_vec()),
            self.calling.map(|address| address.to_vec()),
            (!self.data.is_empty()).then(|| self.data.to_vec()),
            self.hops.map(|hops| vec![hops]),
            self.importance.map(|importance| vec![importance]),
        ];
        let known = KNOWN
            .into_iter()
            .zip(&values)
            .filter_map(|(name, value)| Some((name, value.as_deref()?)));
        let mut all = Vec::from_iter(
            known.chain(options(self.original).filter(|(name, _)| !KNOWN.contains(name))),
        );
        let mut places = [usize::MAX; 256];
        options(self.original)
            .enumerate()
            .for_each(|(at, (name, _))| places[usize::from(name)] = at);
        all.sort_by_key(|&(name, _)| places[usize::from(name)]);
        let mut optional = Vec::new();
        for (name, value) in all {
            optional.push(name);
            optional.extend(counted(value)?);
        }
        let has_optional = u8::from(!optional.is_empty());
        optional.extend((has_optional > 0).then_some(0));
        let rest = match kind {
            Kind::Request => {
                let called = counted(&self.called?.to_vec())?;
                [vec![2, has_optional * u8::try_from(called.len() + 1).ok()?], called, optional]
                    .concat()
            }
            Kind::Data => [vec![1], counted(self.data)?].concat(),
            Kind::InactivityTest => vec![0; 3],
            Kind::ReleaseComplete => Vec::new(),
            _ => [vec![has_optional], optional].concat(),
        };
        Some([out, rest].concat())
    }
}
