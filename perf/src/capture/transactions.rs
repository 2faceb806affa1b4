//! Finds a captured message's TCAP transaction identifiers, and gives them new values in each pass.

use std::collections::HashMap;

const ITU_PACKAGES: [u8; 4] = [0x62, 0x64, 0x65, 0x67];
const ANSI_PACKAGES: [u8; 5] = [0xe2, 0xe3, 0xe4, 0xe5, 0xe6];
const ANSI_ABORT: u8 = 0xf6;

/// Where one is, and how many octets it has: from one to four.
type Place = (usize, usize);

/// The contents of the element at this offset, which may be cut short if it is constructed: their
/// offset, and the length that they claim.
fn contents(data: &[u8], at: usize) -> Option<Place> {
    match *data.get(at + 1)? {
        length @ 0..0x80 => Some((at + 2, length.into())),
        form => {
            let octets = data.get(at + 2..)?.get(..usize::from(form & 0x7f))?;
            let length = octets
                .iter()
                .fold(0usize, |all, &octet| all.saturating_mul(256) | usize::from(octet));
            Some((at + 2 + octets.len(), length))
        }
    }
}

/// Those of an ITU or ANSI message. Its start is enough, as in a first segment.
fn places(data: &[u8]) -> Vec<Place> {
    let (Some(package), Some((mut at, _))) = (data.first(), contents(data, 0)) else {
        return Vec::new();
    };
    let mut field = |tag: u8| {
        let (start, length) = contents(data, at).filter(|_| data[at] == tag)?;
        at = start.checked_add(length).filter(|&end| end <= data.len())?;
        Some((start, length))
    };
    if ITU_PACKAGES.contains(package) {
        let both = [field(0x48), field(0x49)].into_iter().flatten();
        both.filter(|(_, length)| (1..=4).contains(length)).collect()
    } else if ANSI_PACKAGES.contains(package) || *package == ANSI_ABORT {
        match field(0xc7) {
            Some((start, 4)) => vec![(start, 4)],
            Some((start, 8)) => vec![(start, 4), (start + 4, 4)],
            _ => Vec::new(),
        }
    } else {
        Vec::new()
    }
}

/// One identifier in one message.
#[derive(Clone, Copy)]
pub(super) struct Identifier {
    /// From the start of the TCAP message.
    at: usize,
    length: usize,
    /// Its place among the capture's different identifiers of this length.
    rank: u64,
}

/// The capture's different identifiers, by length. Equal ones stay equal, and so the two ends of a
/// dialogue agree.
#[derive(Default)]
pub(super) struct Transactions([HashMap<Vec<u8>, u64>; 4]);

impl Transactions {
    pub(super) fn note(&mut self, data: &[u8]) -> [Option<Identifier>; 2] {
        let mut all = places(data).into_iter().map(|(at, length)| {
            let known = &mut self.0[length - 1];
            let next = known.len() as u64;
            Identifier {
                at,
                length,
                rank: *known.entry(data[at..at + length].to_vec()).or_insert(next),
            }
        });
        [all.next(), all.next()]
    }

    /// No value is used again until all of its length have been.
    pub(super) fn renew(
        &self,
        Identifier { at, length, rank }: Identifier,
        pass: u64,
        data: &mut [u8],
    ) {
        let value = pass.wrapping_mul(self.0[length - 1].len() as u64).wrapping_add(rank + 1);
        data[at..at + length].copy_from_slice(&value.to_be_bytes()[8 - length..]);
    }
}
