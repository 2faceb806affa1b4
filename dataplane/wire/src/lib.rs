//! Message formats, from SCTP up to MAP.
//!
//! A view borrows the bytes that it reads and checks their bounds once. Nothing here keeps state,
//! and nothing that a worker calls allocates.

pub mod ber;
pub mod cap;
mod digits;
pub mod isup;
pub mod m2pa;
pub mod m2ua;
pub mod m3ua;
pub mod map;
pub mod mtp3;
pub mod omap;
mod parts;
pub mod sccp;
pub mod sctp;
pub mod sua;
pub mod tcap;
pub mod tlv;

pub use digits::{BadDigits, Digits, Number};
pub use parts::Buffer;

/// The values of a field, with the names that users know them by.
pub type Names = &'static [(u8, &'static str)];

/// Finds a value by its name, whatever its case and hyphens.
pub fn code_named(names: Names, name: &str) -> Option<u8> {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        name.bytes().filter(|c| !b"-_".contains(c)).map(|c| c.to_ascii_lowercase())
    }
    names.iter().find(|(_, known)| letters(known).eq(letters(name))).map(|&(code, _)| code)
}

/// Why some bytes are not a message: the field, and what is wrong with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for Malformed {}

/// The big-endian 16-bit number at `at`, in bytes whose length has been checked.
#[inline]
fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

/// The big-endian 32-bit number at `at`, in bytes whose length has been checked.
#[inline]
fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}
