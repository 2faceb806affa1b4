//! The tag-length-value layout that SCTP and the adaptation layers share: 16 bits of tag, 16 of
//! length counting those four octets, then the value padded to a multiple of four.

use crate::{Malformed, be16};

/// `length` rounded up to a multiple of four.
#[inline]
pub const fn padded(length: usize) -> usize {
    (length + 3) & !3
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tlv<'a> {
    pub tag: u16,
    pub value: &'a [u8],
    /// Tag, length and value, without padding.
    pub whole: &'a [u8],
}

/// Reads one item after another, and ends after the first error. The last item's padding may be
/// present or not.
#[derive(Clone, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Iterator for Reader<'a> {
    type Item = Result<Tlv<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.0);
        let Some(header) = bytes.first_chunk::<4>() else {
            return (!bytes.is_empty()).then_some(Err(Malformed("parameter header is cut short")));
        };
        let length = usize::from(be16(header, 2));
        if length < 4 || length > bytes.len() {
            return Some(Err(Malformed("parameter length does not fit")));
        }
        self.0 = bytes.get(padded(length)..).unwrap_or_default();
        Some(Ok(Tlv { tag: be16(header, 0), value: &bytes[4..length], whole: &bytes[..length] }))
    }
}

/// Appends to a buffer. The caller checks [`Writer::room`] before anything of unbounded size.
#[derive(Debug)]
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    end: usize,
}

impl<'a> Writer<'a> {
    #[inline]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, end: 0 }
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.end
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.buffer.len() - self.end
    }

    #[inline]
    pub fn written(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.end]
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.buffer[self.end..self.end + bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
        self
    }

    #[inline]
    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    #[inline]
    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    #[inline]
    pub fn pad(&mut self) {
        while !self.end.is_multiple_of(4) {
            self.bytes(&[0]);
        }
    }

    /// Writes an item whose value `fill` supplies. Padding goes in front of the next item, so that
    /// an enclosing item's length leaves out that of its last one (RFC 9260 3.2).
    #[inline]
    pub fn item(&mut self, tag: u16, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.pad();
        let start = self.end;
        self.u16(tag).u16(0);
        fill(self);
        let length = (self.end - start) as u16;
        self.buffer[start + 2..start + 4].copy_from_slice(&length.to_be_bytes());
        self
    }

    #[inline]
    pub fn value(&mut self, tag: u16, value: &[u8]) -> &mut Self {
        self.item(tag, |out| {
            out.bytes(value);
        })
    }
}
