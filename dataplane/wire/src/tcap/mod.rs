//! A TCAP message's transaction, dialogue and components (Q.773 3.1).
//!
//! Nothing is passed over: an element out of place is an error, since a more forgiving reader at
//! the far end might find an operation in it.

mod answer;
mod dialogue;

pub use answer::{Elements, Question};
pub use dialogue::{Context, Dialogue};

use crate::Malformed;
use crate::ber::{CONSTRUCTED, Element, INTEGER, Reader, SEQUENCE};
use crate::map::Operation;

pub const UNIDIRECTIONAL: u8 = 0x61;
pub const BEGIN: u8 = 0x62;
pub const END: u8 = 0x64;
pub const CONTINUE: u8 = 0x65;
pub const ABORT: u8 = 0x67;
pub const ORIGINATING_ID: u8 = 0x48;
pub const DESTINATION_ID: u8 = 0x49;
pub const DIALOGUE: u8 = 0x6b;
pub const COMPONENTS: u8 = 0x6c;
pub const INVOKE: u8 = 0xa1;
pub const RESULT: u8 = 0xa2;
pub const ERROR: u8 = 0xa3;
const REJECT: u8 = 0xa4;
const PARTIAL_RESULT: u8 = 0xa7;
const ABORT_CAUSE: u8 = 0x4a;
const OUT_OF_PLACE: Malformed = Malformed("TCAP message has an element out of place");

/// Whether data starts as an ITU TCAP message could: with a constructed application tag.
#[inline]
pub fn resembles_itu(data: &[u8]) -> bool {
    matches!(data, [0x60..=0x7f, ..])
}

/// Whether data is one ANSI TCAP package, which carries no GSM MAP.
pub fn is_ansi(data: &[u8]) -> bool {
    let mut reader = Reader(data);
    matches!(reader.read(), Ok(package) if matches!(package.tag, 0xe1..=0xe6 | 0xf6))
        && reader.is_empty()
}

/// A message's originating and destination transaction identifiers, where it has them.
pub fn transaction(data: &[u8]) -> [Option<&[u8]>; 2] {
    let message = Reader(data)
        .read()
        .ok()
        .filter(|message| matches!(message.tag, BEGIN | CONTINUE | END | ABORT));
    let mut fields = Reader(message.map(|message| message.contents).unwrap_or_default());
    [ORIGINATING_ID, DESTINATION_ID]
        .map(|tag| fields.optional(tag).ok()?.filter(|id| (1..=4).contains(&id.len())))
}

/// One to four octets, below their count. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransactionId(pub u64);

#[derive(Clone, Copy, Debug, Default)]
pub struct Message<'a> {
    /// Its tag.
    pub package: u8,
    pub originating: TransactionId,
    pub destination: TransactionId,
    /// For [`Dialogue::read`].
    pub dialogue: Option<&'a [u8]>,
    pub components: Components<'a>,
}

impl<'a> Message<'a> {
    /// The Begin that nearly every dialogue starts with, in a few steps: a full identifier, the usual
    /// dialogue portion, and one short Invoke. Any that is read here reads the same through
    /// [`Message::parse`].
    #[inline(always)]
    pub fn usual_begin(data: &'a [u8]) -> Option<(Self, Dialogue<'a>, Call<'a>)> {
        let (length, fields) = match *data {
            [BEGIN, length @ ..=0x7f, ref fields @ ..] | [BEGIN, 0x81, length, ref fields @ ..] => {
                (length, fields)
            }
            _ => return None,
        };
        let (&[ORIGINATING_ID, 4, a, b, c, d, DIALOGUE, 30], rest) = fields.split_first_chunk()?
        else {
            return None;
        };
        let (portion, rest) = rest.split_first_chunk()?;
        let (&head, after) = rest.split_first_chunk()?;
        let (&[1, code @ ..=127, SEQUENCE, size @ ..118], contents) = after.split_first_chunk()?
        else {
            return None;
        };
        // The two lengths follow from the argument's, and any invoke identifier will do.
        let expected = u64::from_le_bytes([COMPONENTS, 10, INVOKE, 8, INTEGER, 1, 0xff, INTEGER])
            + u64::from(size) * 0x0100_0100;
        let is_usual = u64::from_le_bytes(head) | 0xff << 48 == expected;
        (is_usual && usize::from(length) == fields.len() && usize::from(size) == contents.len())
            .then_some(())?;
        let message = Self {
            package: BEGIN,
            originating: TransactionId(4 << 32 | u64::from(u32::from_be_bytes([a, b, c, d]))),
            destination: TransactionId(0),
            dialogue: Some(portion),
            components: Components(Reader(&rest[2..])),
        };
        let call = (Operation(code), Some(Element { tag: SEQUENCE, contents }));
        Some((message, Dialogue::usual(portion)?, call))
    }

    #[inline(always)]
    pub fn parse(data: &'a [u8]) -> Result<Self, Malformed> {
        let mut outer = Reader(data);
        let Element { tag: package, contents } = outer.read()?;
        let mut fields = Reader(contents);
        let [originating, destination] = match package {
            BEGIN => [identifier(&mut fields, ORIGINATING_ID)?, TransactionId(0)],
            CONTINUE => {
                [identifier(&mut fields, ORIGINATING_ID)?, identifier(&mut fields, DESTINATION_ID)?]
            }
            END | ABORT => [TransactionId(0), identifier(&mut fields, DESTINATION_ID)?],
            UNIDIRECTIONAL => [TransactionId(0); 2],
            _ => return Err(Malformed("TCAP message type is unknown")),
        };
        let dialogue = fields.optional(DIALOGUE)?;
        let components = if package == ABORT {
            fields.optional(ABORT_CAUSE)?.and(None)
        } else {
            fields.optional(COMPONENTS)?
        };
        let components = Components(Reader(components.unwrap_or_default()));
        let is_whole = fields.is_empty() && outer.is_empty();
        is_whole
            .then_some(Self { package, originating, destination, dialogue, components })
            .ok_or(OUT_OF_PLACE)
    }
}

#[inline(always)]
fn identifier(fields: &mut Reader<'_>, tag: u8) -> Result<TransactionId, Malformed> {
    const WRONG: Malformed = Malformed("TCAP transaction identifier is missing");
    if let Some((&[found, 4, a, b, c, d], rest)) = fields.0.split_first_chunk()
        && found == tag
    {
        fields.0 = rest;
        return Ok(TransactionId(4 << 32 | u64::from(u32::from_be_bytes([a, b, c, d]))));
    }
    let element =
        Some(fields.read()?).filter(|element| element.tag & !CONSTRUCTED == tag).ok_or(WRONG)?;
    element.string::<4, _>(|octets| match *octets {
        [] => Err(WRONG),
        _ => Ok(TransactionId(
            octets.iter().fold(octets.len() as u64, |all, &octet| all << 8 | u64::from(octet)),
        )),
    })
}

/// An operation, and its argument or result.
pub type Call<'a> = (Operation, Option<Element<'a>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Component<'a> {
    Invoke(Call<'a>),
    /// For [`result`].
    Result(&'a [u8]),
    /// An error or a reject.
    Failure,
}

/// It ends after an error.
#[derive(Clone, Copy, Debug, Default)]
pub struct Components<'a>(Reader<'a>);

impl Components<'_> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> Iterator for Components<'a> {
    type Item = Result<Component<'a>, Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        (!self.is_empty()).then_some(())?;
        let component = match self.0.read() {
            Ok(Element { tag: INVOKE, contents }) => {
                invoke(Reader(contents)).map(Component::Invoke)
            }
            Ok(Element { tag: RESULT | PARTIAL_RESULT, contents }) => {
                Ok(Component::Result(contents))
            }
            Ok(Element { tag: ERROR | REJECT, .. }) => Ok(Component::Failure),
            _ => Err(Malformed("TCAP component is unknown or cut short")),
        };
        if component.is_err() {
            self.0 = Reader(&[]);
        }
        Some(component)
    }
}

#[inline]
fn skip_invoke_id(fields: &mut Reader<'_>) -> Result<(), Malformed> {
    fields.optional(INTEGER)?.map(drop).ok_or(Malformed("TCAP invoke identifier is missing"))
}

#[inline(always)]
fn invoke(mut fields: Reader<'_>) -> Result<Call<'_>, Malformed> {
    // The usual form, in one step.
    if let [
        INTEGER,
        1,
        _,
        INTEGER,
        1,
        code @ 0..0x80,
        tag @ SEQUENCE,
        length @ 0..0x80,
        ref contents @ ..,
    ] = *fields.0
        && contents.len() == length.into()
    {
        return Ok((Operation(code), Some(Element { tag, contents })));
    }
    skip_invoke_id(&mut fields)?;
    // A linked identifier; X.880, which CAP follows, can also say that there is none.
    if let [0x80 | 0x81, ..] = fields.0 {
        fields.read()?;
    }
    call(fields)
}

#[inline(always)]
fn call(mut fields: Reader<'_>) -> Result<Call<'_>, Malformed> {
    let code = fields.optional(INTEGER)?.ok_or(Malformed("TCAP operation is not a local code"))?;
    let parameter = if fields.is_empty() { None } else { Some(fields.read()?) };
    // A code that overflows an octet, or a negative one, could be cut down to a MAP operation.
    match *code {
        _ if !fields.is_empty() => Err(OUT_OF_PLACE),
        [only @ 0..0x80] => Ok((Operation(only), parameter)),
        [ref high @ .., low] if !high.is_empty() && high.iter().all(|&octet| octet == 0) => {
            Ok((Operation(low), parameter))
        }
        _ => Err(Malformed("TCAP operation code is out of range")),
    }
}

/// Reads a [`Component::Result`]. One that returns nothing does not name its operation.
#[inline(always)]
pub fn result(contents: &[u8]) -> Result<Option<Call<'_>>, Malformed> {
    let mut fields = Reader(contents);
    skip_invoke_id(&mut fields)?;
    let found = fields.optional(SEQUENCE)?.map(|inside| call(Reader(inside))).transpose()?;
    fields.is_empty().then_some(found).ok_or(OUT_OF_PLACE)
}

/// Calls `found` for each Invoke. On an error, some may have been reported already.
pub fn invocations(data: &[u8], mut found: impl FnMut(Operation)) -> Result<(), Malformed> {
    Message::parse(data)?.components.try_for_each(|component| {
        if let Component::Invoke((operation, _)) = component? {
            found(operation);
        }
        Ok(())
    })
}

#[test]
fn the_usual_begin_with_any_octet_changed_reads_alike_both_ways() {
    use crate::ber::encode;
    let name = encode(0xa1, &[&encode(0x06, &[&[4, 0, 0, 1, 0, 1, 3]])]);
    let request = encode(0xa0, &[&encode(0x60, &[&[0x80, 2, 7, 0x80], &name])]);
    let external = encode(0x28, &[&encode(0x06, &[&[0, 0x11, 0x86, 5, 1, 1, 1]]), &request]);
    for size in [0, 9, 77, 78, 117, 118] {
        let invoke = encode(INVOKE, &[&[2, 1, 1, 2, 1, 2], &encode(SEQUENCE, &[&vec![5; size]])]);
        let portions = [encode(DIALOGUE, &[&external]), encode(COMPONENTS, &[&invoke])].concat();
        let sound = encode(BEGIN, &[&[ORIGINATING_ID, 4, 1, 2, 3, 4], &portions]);
        assert_eq!(Message::usual_begin(&sound).is_some(), size < 118);
        for (at, octet) in (0..sound.len()).flat_map(|at| (0..=255).map(move |octet| (at, octet))) {
            let mut data = sound.clone();
            data[at] = octet;
            let Some((short, dialogue, call)) = Message::usual_begin(&data) else { continue };
            let long = Message::parse(&data).unwrap();
            assert_eq!(format!("{short:?}"), format!("{long:?}"));
            assert_eq!(Vec::from_iter(long.components), [Ok(Component::Invoke(call))]);
            assert_eq!(
                dialogue.context,
                Dialogue::name(long.dialogue.unwrap()).ok().map(Context::new)
            );
        }
    }
}
