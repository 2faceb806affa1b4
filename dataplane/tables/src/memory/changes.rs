//! The places in a table that have changed since a reader last looked. It cannot overflow.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

pub struct Changes {
    places: Box<[AtomicU64]>,
    /// A bit for each of those words.
    summary: Box<[AtomicU64]>,
}

/// Clears a word, and gives the places that its bits stood for.
fn take(words: &[AtomicU64], at: usize) -> impl Iterator<Item = usize> + use<> {
    let mut bits = if words[at].load(Relaxed) == 0 { 0 } else { words[at].swap(0, AcqRel) };
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(64 * at + lowest)
    })
}

impl Changes {
    pub(super) fn new(places: usize) -> Self {
        let words =
            |bits: usize| sigrelay_cpu::large_table_with(bits.div_ceil(64), AtomicU64::default);
        Self { places: words(places), summary: words(places.div_ceil(64)) }
    }

    pub(super) fn prefetch(&self, place: usize, fetches: &mut sigrelay_cpu::Fetches) {
        fetches.push(&self.places[place / 64]);
    }

    pub fn mark(&self, place: usize) {
        if self.places[place / 64].fetch_or(1 << (place % 64), AcqRel) == 0 {
            self.summary[place / 4096].fetch_or(1 << (place / 64 % 64), AcqRel);
        }
    }

    /// Takes about `most` of the places, going on from `cursor` so that none waits for ever.
    pub fn take(&self, cursor: &mut usize, most: usize) -> Vec<usize> {
        let mut places = Vec::new();
        for _ in 0..self.summary.len() {
            *cursor = (*cursor + 1) % self.summary.len();
            places.extend(take(&self.summary, *cursor).flat_map(|word| take(&self.places, word)));
            if places.len() >= most {
                break;
            }
        }
        places
    }
}
