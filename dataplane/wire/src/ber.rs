//! Basic encoding rules (X.690 8.1), in every form that a sender may choose.

use crate::Malformed;

const SHORT: Malformed = Malformed("BER element runs past its container");
const LONG: Malformed = Malformed("BER string is longer than its type allows");
const DEEP: Malformed = Malformed("BER elements nest too deep");
pub const CONSTRUCTED: u8 = 0x20;
pub const INTEGER: u8 = 0x02;
pub const OCTET_STRING: u8 = 0x04;
pub const OBJECT_IDENTIFIER: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
/// How deep elements of indefinite length, and the pieces of a string, may nest.
const DEEPEST: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element<'a> {
    /// The first identifier octet. Tags above 30 all end in five ones.
    pub tag: u8,
    pub contents: &'a [u8],
}

impl Element<'_> {
    /// Gives `read` the value of an octet string, which may come in pieces (8.7.3). One of more
    /// than `MOST` octets is an error.
    #[inline]
    pub fn string<const MOST: usize, T>(
        self,
        read: impl FnOnce(&[u8]) -> Result<T, Malformed>,
    ) -> Result<T, Malformed> {
        let mut buffer;
        let value = if self.tag & CONSTRUCTED == 0 {
            self.contents
        } else {
            buffer = [0; MOST];
            let length = join(self.contents, &mut buffer, 1)?;
            &buffer[..length]
        };
        if value.len() > MOST { Err(LONG) } else { read(value) }
    }
}

/// Returns the length of the string.
#[cold]
fn join(pieces: &[u8], out: &mut [u8], depth: usize) -> Result<usize, Malformed> {
    let (mut pieces, mut length) = (Reader(pieces), 0);
    while !pieces.is_empty() {
        let Element { tag, contents } = pieces.read()?;
        let rest = &mut out[length..];
        length += match tag {
            OCTET_STRING => {
                rest.get_mut(..contents.len()).ok_or(LONG)?.copy_from_slice(contents);
                contents.len()
            }
            0x24 if depth < DEEPEST => join(contents, rest, depth + 1)?,
            0x24 => return Err(DEEP),
            _ => return Err(Malformed("BER string has a piece of another type")),
        };
    }
    Ok(length)
}

/// The contents of an object identifier, if they are in the one form that 8.19.2 allows.
#[inline]
pub fn object_identifier(contents: &[u8]) -> Result<&[u8], Malformed> {
    let (mut continues, mut padded) = (false, contents.is_empty());
    for &octet in contents {
        (padded, continues) = (padded | (!continues & (octet == 0x80)), octet >= 0x80);
    }
    if padded || continues {
        Err(Malformed("BER object identifier is padded or cut short"))
    } else {
        Ok(contents)
    }
}

/// The elements inside a constructed one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline(always)]
    pub fn read(&mut self) -> Result<Element<'a>, Malformed> {
        match *self.0 {
            [tag, length @ 0..0x80, ref rest @ ..] if tag & 31 != 31 => {
                let (contents, rest) = rest.split_at_checked(usize::from(length)).ok_or(SHORT)?;
                self.0 = rest;
                Ok(Element { tag, contents })
            }
            _ => {
                let (element, rest) = read_any_form(self.0)?;
                self.0 = rest;
                Ok(element)
            }
        }
    }

    /// The next element's class and number: its first octet without the form, and above that, the
    /// second octet of a long tag.
    #[inline(always)]
    pub fn identifier(&self) -> Option<u16> {
        match *self.0 {
            [first, second, ..] if first & 31 == 31 => {
                Some(u16::from_le_bytes([first & !CONSTRUCTED, second]))
            }
            [first, ..] => Some((first & !CONSTRUCTED).into()),
            [] => None,
        }
    }

    /// The next element's contents, if it has this tag.
    #[inline(always)]
    pub fn optional(&mut self, tag: u8) -> Result<Option<&'a [u8]>, Malformed> {
        if self.0.first() == Some(&tag) { Ok(Some(self.read()?.contents)) } else { Ok(None) }
    }
}

/// Reads identifier and length octets. A length of `None` is indefinite.
#[inline(always)]
fn header(bytes: &[u8]) -> Result<(u8, Option<usize>, &[u8]), Malformed> {
    let (&tag, mut rest) = bytes.split_first().ok_or(SHORT)?;
    if tag & 31 == 31 {
        std::hint::cold_path();
        let last = rest.iter().position(|octet| octet & 0x80 == 0).ok_or(SHORT)?;
        // X.690 8.1.2: a tag has one encoding only.
        if rest[0] < 31 || rest[0] == 0x80 {
            return Err(Malformed("BER tag is longer than it needs to be"));
        }
        rest = &rest[last + 1..];
    }
    let (&first, rest) = rest.split_first().ok_or(SHORT)?;
    match first {
        0..0x80 => Ok((tag, Some(usize::from(first)), rest)),
        0x80 if tag & CONSTRUCTED != 0 => Ok((tag, None, rest)),
        0x81 if let [length, rest @ ..] = rest => Ok((tag, Some(usize::from(*length)), rest)),
        0x80 | 0xff => Err(Malformed("BER length form is not allowed")),
        _ => {
            let (octets, rest) = rest.split_at_checked(usize::from(first & 127)).ok_or(SHORT)?;
            let length = octets
                .iter()
                .try_fold(0usize, |all, &octet| Some(all.checked_mul(256)? | usize::from(octet)));
            Ok((tag, Some(length.ok_or(SHORT)?), rest))
        }
    }
}

#[inline(never)]
fn read_any_form(bytes: &[u8]) -> Result<(Element<'_>, &[u8]), Malformed> {
    let (tag, length, inside) = header(bytes)?;
    if let Some(length) = length {
        let (contents, rest) = inside.split_at_checked(length).ok_or(SHORT)?;
        return Ok((Element { tag, contents }, rest));
    }
    let (mut rest, mut depth) = (inside, 1);
    while depth > 0 {
        if let [0, 0, after @ ..] = rest {
            (rest, depth) = (after, depth - 1);
            continue;
        }
        match header(rest)? {
            (0, ..) => return Err(Malformed("BER end-of-contents has a length")),
            (_, Some(length), after) => rest = after.get(length..).ok_or(SHORT)?,
            (_, None, after) if depth < DEEPEST => (rest, depth) = (after, depth + 1),
            _ => return Err(DEEP),
        }
    }
    Ok((Element { tag, contents: &inside[..inside.len() - rest.len() - 2] }, rest))
}

/// Encodes one element with a definite length.
pub fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    let head = match (contents.len() as u16).to_be_bytes() {
        [0, short @ 0..0x80] => vec![tag, short],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, contents].concat()
}
