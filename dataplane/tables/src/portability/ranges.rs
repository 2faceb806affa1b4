//! Ranges of numbers. One may lie inside another, and then it wins.

use std::cmp::Reverse;
use std::collections::BTreeMap;

/// Two ranges that share numbers, of which neither holds the other. Each is its first and last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlap(pub [[u64; 2]; 2]);

#[derive(Clone, Default)]
pub(super) struct Ranges {
    given: BTreeMap<(u64, Reverse<u64>), u32>,
    /// Where the value changes, and to what. Zero stands for none.
    starts: Vec<u64>,
    values: Vec<u32>,
}

impl Ranges {
    /// Look-ups see it after [`Ranges::settle`]. Returns the value that it had.
    pub(super) fn set(&mut self, [first, last]: [u64; 2], value: Option<u32>) -> Option<u32> {
        match value {
            Some(value) => self.given.insert((first, Reverse(last)), value),
            None => self.given.remove(&(first, Reverse(last))),
        }
    }

    pub(super) fn all(&self) -> impl ExactSizeIterator<Item = ([u64; 2], u32)> {
        self.given.iter().map(|(&(first, Reverse(last)), &value)| ([first, last], value))
    }

    pub(super) fn settle(&mut self) -> Result<(), Overlap> {
        let (mut steps, mut open) = (Vec::new(), Vec::<([u64; 2], u32)>::new());
        for (range @ [first, last], value) in self.all().chain([([u64::MAX; 2], 0)]) {
            while let Some(([_, end], _)) = open.pop_if(|([_, end], _)| *end < first) {
                steps.push((end + 1, open.last().map_or(0, |&(_, outer)| outer)));
            }
            if let Some(&(other, _)) = open.last().filter(|([_, end], _)| *end < last) {
                return Err(Overlap([other, range]));
            }
            steps.push((first, value));
            open.push((range, value));
        }
        steps.pop();
        let latest = steps.chunk_by(|a, b| a.0 == b.0).filter_map(<[_]>::last);
        (self.starts, self.values) = latest.copied().unzip();
        Ok(())
    }

    #[inline]
    pub(super) fn get(&self, number: u64) -> Option<u32> {
        let at = self.starts.partition_point(|&start| start <= number).checked_sub(1)?;
        Some(self.values[at]).filter(|&value| value != 0)
    }
}
