//! AgentX's messages (RFC 2741 5 and 6). What is written is in network byte order.

pub(super) const HEADER: usize = 20;
pub(super) const OPEN: u8 = 1;
pub(super) const CLOSE: u8 = 2;
pub(super) const REGISTER: u8 = 3;
pub(super) const GET: u8 = 5;
pub(super) const GET_NEXT: u8 = 6;
pub(super) const GET_BULK: u8 = 7;
pub(super) const TEST_SET: u8 = 8;
pub(super) const CLEANUP_SET: u8 = 11;
pub(super) const NOTIFY: u8 = 12;
pub(super) const RESPONSE: u8 = 18;
const NON_DEFAULT_CONTEXT: u8 = 8;
const NETWORK_BYTE_ORDER: u8 = 16;

pub(super) type Oid = Vec<u32>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Value {
    Integer(u32),
    Text(String),
    Oid(Oid),
    Gauge(u32),
    Ticks(u32),
    Counter(u64),
    NoSuchObject,
    NoSuchInstance,
    EndOfView,
}

#[derive(Default)]
pub(super) struct Writer(Vec<u8>);

impl Writer {
    pub(super) fn word(mut self, octets: [u8; 4]) -> Self {
        self.0.extend(octets);
        self
    }

    pub(super) fn oid(self, oid: &[u32]) -> Self {
        oid.iter()
            .fold(self.word([oid.len() as u8, 0, 0, 0]), |out, part| out.word(part.to_be_bytes()))
    }

    pub(super) fn text(self, text: &str) -> Self {
        let octets = &text.as_bytes()[..text.floor_char_boundary(255)];
        let mut out = self.word((octets.len() as u32).to_be_bytes());
        out.0.extend(octets);
        out.0.resize(out.0.len().next_multiple_of(4), 0);
        out
    }

    pub(super) fn binding(self, (name, value): &(Oid, Value)) -> Self {
        let head = |kind: u8| self.word([0, kind, 0, 0]).oid(name);
        match value {
            Value::Integer(number) => head(2).word(number.to_be_bytes()),
            Value::Text(text) => head(4).text(text),
            Value::Oid(oid) => head(6).oid(oid),
            Value::Gauge(number) => head(66).word(number.to_be_bytes()),
            Value::Ticks(number) => head(67).word(number.to_be_bytes()),
            Value::Counter(number) => head(70)
                .word(((number >> 32) as u32).to_be_bytes())
                .word((*number as u32).to_be_bytes()),
            Value::NoSuchObject => head(128),
            Value::NoSuchInstance => head(129),
            Value::EndOfView => head(130),
        }
    }

    /// The whole message. `ids` are the session's, the transaction's and the packet's.
    pub(super) fn finish(self, kind: u8, [session, transaction, packet]: [u32; 3]) -> Vec<u8> {
        let words = [session, transaction, packet, self.0.len() as u32].map(u32::to_be_bytes);
        [&[1, kind, NETWORK_BYTE_ORDER, 0], words.as_flattened(), &self.0].concat()
    }
}

/// A search range: its start, whether that is included, and its end, which is empty if there is none.
pub(super) type Range = (Oid, bool, Oid);

#[derive(Clone, Copy)]
pub(super) struct Reader<'b> {
    rest: &'b [u8],
    is_big_endian: bool,
}

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (&taken, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(taken)
    }

    pub(super) fn short(&mut self) -> Option<u16> {
        self.take().map(if self.is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes })
    }

    pub(super) fn word(&mut self) -> Option<u32> {
        self.take().map(if self.is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes })
    }

    fn oid(&mut self) -> Option<(Oid, bool)> {
        let [count @ ..=128, prefix, include, _] = self.take()? else { return None };
        let start = if prefix == 0 { vec![] } else { vec![1, 3, 6, 1, prefix.into()] };
        let oid: Oid = start
            .into_iter()
            .map(Some)
            .chain((0..count).map(|_| self.word()))
            .collect::<Option<_>>()?;
        (oid.len() <= 128).then_some((oid, include != 0))
    }

    pub(super) fn ranges(mut self) -> Option<Vec<Range>> {
        let range = || {
            (!self.rest.is_empty()).then(|| {
                self.oid().zip(self.oid()).map(|((start, include), (end, _))| (start, include, end))
            })
        };
        std::iter::from_fn(range).collect()
    }
}

pub(super) struct Message<'b> {
    pub(super) kind: u8,
    pub(super) ids: [u32; 3],
    pub(super) has_context: bool,
    pub(super) payload: Reader<'b>,
}

/// The length of the message that has this header, unless it is of another version.
pub(super) fn length(header: &[u8; HEADER]) -> Option<usize> {
    let length = Reader { rest: &header[16..], is_big_endian: header[2] & NETWORK_BYTE_ORDER != 0 }
        .word()?;
    (header[0] == 1).then_some(HEADER + length as usize)
}

impl<'b> Message<'b> {
    pub(super) fn parse(whole: &'b [u8]) -> Option<Self> {
        let (&[_, kind, flags, _], rest) = whole.split_first_chunk()?;
        let mut payload = Reader { rest, is_big_endian: flags & NETWORK_BYTE_ORDER != 0 };
        let (ids, _) = ([payload.word()?, payload.word()?, payload.word()?], payload.word()?);
        Some(Self { kind, ids, has_context: flags & NON_DEFAULT_CONTEXT != 0, payload })
    }
}
