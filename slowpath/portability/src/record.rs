//! A change as both files hold it: its first and last number, and its routing number.

use sigrelay_tables::portability::Change;
use sigrelay_wire::Digits;

pub(crate) const LENGTH: usize = 32;
/// Stored instead of a routing number, to mark a removal.
const REMOVAL: u128 = u128::MAX;

pub(crate) fn write(Change { numbers: [first, last], to }: Change) -> [u8; LENGTH] {
    let mut record = [0; LENGTH];
    record[..16].copy_from_slice(&(u128::from(last) << 64 | u128::from(first)).to_le_bytes());
    record[16..].copy_from_slice(&to.map_or(REMOVAL, Digits::bits).to_le_bytes());
    record
}

fn read(record: &[u8; LENGTH]) -> Option<Change> {
    let (both, to) =
        (u128::from_le_bytes(*record.first_chunk()?), u128::from_le_bytes(*record.last_chunk()?));
    let (first, last) = (both as u64, (both >> 64) as u64);
    let to = if to == REMOVAL { None } else { Some(Digits::from_bits(to)?) };
    (first <= last && last < 10u64.pow(15)).then_some(Change { numbers: [first, last], to })
}

/// `None` if any record is invalid.
pub(crate) fn read_all(records: &[u8]) -> Option<Vec<Change>> {
    records.as_chunks().0.iter().map(read).collect()
}
