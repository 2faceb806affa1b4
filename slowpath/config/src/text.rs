//! Turns a file into text, whichever way an editor or a spreadsheet has saved it.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::Mistake;

/// A file with no line ends is not text, and may be larger than memory.
const LONGEST_LINE: usize = 64 << 20;

pub(crate) fn unreadable(path: &Path, cause: &io::Error) -> Mistake {
    Mistake::of_file(path, format!("cannot be read: {cause}"), "check its name and permissions")
}

/// The lines of a file of any size.
pub(crate) struct Lines<'r> {
    source: BufReader<Box<dyn Read + 'r>>,
    /// The last line read, without its line ending.
    line: Vec<u8>,
    /// How many lines have been read.
    pub(crate) count: usize,
}

impl<'r> Lines<'r> {
    pub(crate) fn new(mut file: impl Read + 'r) -> io::Result<Self> {
        let mut start = Vec::new();
        file.by_ref().take(2).read_to_end(&mut start)?;
        let unmarked = match start[..] {
            [0, 1..=255] => Some(UTF_16BE),
            [1..=255, 0] => Some(UTF_16LE),
            _ => None,
        };
        let mut builder = DecodeReaderBytesBuilder::new();
        builder.encoding(unmarked).utf8_passthru(true).strip_bom(true);
        let source = Box::new(builder.build(io::Cursor::new(start).chain(file)));
        Ok(Self { source: BufReader::with_capacity(1 << 16, source), line: Vec::new(), count: 0 })
    }

    fn skip(&mut self, octet: u8) -> io::Result<bool> {
        let is_next = self.source.fill_buf()?.first() == Some(&octet);
        self.source.consume(is_next.into());
        Ok(is_next)
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<Cow<'_, str>>> {
        self.line.clear();
        loop {
            let ready = self.source.fill_buf()?;
            if ready.is_empty() && self.line.is_empty() {
                return Ok(None);
            }
            let length = memchr::memchr2(b'\n', b'\r', ready).unwrap_or(ready.len());
            let has_ended = length < ready.len() || ready.is_empty();
            self.line.extend_from_slice(&ready[..length]);
            self.source.consume(length);
            if has_ended {
                break;
            } else if self.line.len() > LONGEST_LINE {
                return Err(io::Error::other(format!("line {} has no end", self.count + 1)));
            }
        }
        // A second conversion for Windows doubles the carriage return.
        if self.skip(b'\r')? && self.source.fill_buf()?.starts_with(b"\r\n") {
            self.skip(b'\r')?;
        }
        self.skip(b'\n')?;
        self.count += 1;
        // The end-of-file mark of old Windows programs.
        let line = self.line.strip_suffix(b"\x1a").unwrap_or(&self.line);
        // Every value that matters is ASCII, so a wrong guess at a code page changes no meaning.
        Ok(Some(
            str::from_utf8(line)
                .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Cow::Borrowed),
        ))
    }
}

pub fn read(path: &Path) -> Result<String, Mistake> {
    let whole = || {
        let (mut lines, mut text) = (Lines::new(File::open(path)?)?, String::new());
        while let Some(line) = lines.next()? {
            text.extend([&*line, "\n"]);
        }
        Ok(text)
    };
    whole().map_err(|cause| unreadable(path, &cause))
}
