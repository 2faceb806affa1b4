//! The table of ported numbers: those in the file, those that have changed since, and the ranges.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use sigrelay_cpu::{Fetches, Mapping};
use sigrelay_wire::Digits;

use super::buckets::{Buckets, Growing, Key, VALUES, Word};
use super::ranges::{Overlap, Ranges};

/// The value of a number that is in the file, and no longer in the table.
const REMOVED: u32 = 1;
/// The value of the first routing number.
const FIRST: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    /// The first and the last, in international form. A single number is both.
    pub numbers: [u64; 2],
    /// `None` removes the entry. No digits say that the numbers are not ported.
    pub to: Option<Digits>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Overlap(Overlap),
    /// There would be more than [`RoutingNumbers::MOST`].
    RoutingNumbers,
}

/// Many numbers share few routing numbers, so each is kept once.
#[derive(Clone, Default)]
pub struct RoutingNumbers {
    all: Vec<Digits>,
    values: HashMap<Digits, u32>,
}

impl RoutingNumbers {
    pub const MOST: usize = (VALUES - FIRST) as usize;

    /// It is added if it is new.
    pub fn value_of(&mut self, digits: Digits) -> Result<u32, Refusal> {
        let value = match self.values.get(&digits) {
            Some(&value) => return Ok(value),
            None if self.all.len() == Self::MOST => return Err(Refusal::RoutingNumbers),
            None => FIRST + self.all.len() as u32,
        };
        self.all.push(digits);
        self.values.insert(digits, value);
        Ok(value)
    }

    /// In the order of their values.
    pub fn all(&self) -> &[Digits] {
        &self.all
    }

    #[inline]
    fn get(&self, value: u32) -> Option<Digits> {
        self.all.get(value.wrapping_sub(FIRST) as usize).copied()
    }
}

/// A copy shares all that it does not change.
#[derive(Clone, Default)]
pub struct Numbers {
    /// The file, and where its buckets are.
    filed: Option<(Arc<Mapping>, Range<usize>)>,
    changed: Arc<Growing>,
    ranges: Arc<Ranges>,
    routing: Arc<RoutingNumbers>,
    singles: u64,
}

impl Numbers {
    /// With no ranges. `buckets` is a part of the file, which holds this many single numbers.
    pub fn filed(
        file: Arc<Mapping>,
        buckets: Range<usize>,
        singles: u64,
        routing: RoutingNumbers,
    ) -> Self {
        Self { filed: Some((file, buckets)), routing: routing.into(), singles, ..Self::default() }
    }

    #[inline]
    fn in_file(&self) -> Buckets<'_> {
        Buckets(self.filed.as_ref().map_or(&[], |(file, part)| file[part.clone()].as_chunks().0))
    }

    #[inline]
    fn changes(&self) -> Option<Buckets<'_>> {
        Some(self.changed.buckets()).filter(|buckets| !buckets.0.is_empty())
    }

    #[inline]
    pub fn prefetch(&self, number: u64, fetches: &mut Fetches) {
        self.in_file().prefetch(Key::of(number), fetches);
        self.changes().into_iter().for_each(|changed| changed.prefetch(Key::of(number), fetches));
    }

    #[inline]
    fn single(&self, key: Key) -> Option<u32> {
        let value = match self.changes().and_then(
            #[inline(always)]
            |changed| changed.get(key),
        ) {
            None => self.in_file().get(key),
            changed => changed,
        };
        value.filter(|&value| value != REMOVED)
    }

    /// The routing number, if the number is ported.
    #[inline]
    pub fn get(&self, number: u64) -> Option<Digits> {
        let value = match self.single(Key::of(number)) {
            None => self.ranges.get(number)?,
            Some(value) => value,
        };
        self.routing.get(value).filter(|digits| !digits.is_empty())
    }

    /// A copy with these changes, and how many of them remove what is not there.
    pub fn with(&self, changes: impl IntoIterator<Item = Change>) -> Result<(Self, u64), Refusal> {
        let (mut new, mut absent) = (self.clone(), 0);
        for Change { numbers: numbers @ [first, last], to } in changes {
            let value = to.map(|digits| match new.routing.values.get(&digits) {
                Some(&value) => Ok(value),
                None => Arc::make_mut(&mut new.routing).value_of(digits),
            });
            let (value, key) = (value.transpose()?, Key::of(first));
            let old = if first == last {
                let old = new.single(key);
                if old != value {
                    Arc::make_mut(&mut new.changed).set(key, value.unwrap_or(REMOVED));
                }
                new.singles =
                    (new.singles + u64::from(value.is_some())).saturating_sub(old.is_some().into());
                old
            } else {
                Arc::make_mut(&mut new.ranges).set(numbers, value)
            };
            absent += u64::from(old.or(value).is_none());
        }
        if !Arc::ptr_eq(&new.ranges, &self.ranges) {
            Arc::make_mut(&mut new.ranges).settle().map_err(Refusal::Overlap)?;
        }
        Ok((new, absent))
    }

    pub fn singles(&self) -> u64 {
        self.singles
    }

    pub fn routing_numbers(&self) -> &RoutingNumbers {
        &self.routing
    }

    /// The single numbers of one shard, with every change made.
    pub fn words(&self, shard: usize) -> impl Iterator<Item = Word> {
        let changed = self.changed.buckets();
        let kept =
            self.in_file().words(shard).filter(move |word| changed.get(word.key(shard)).is_none());
        kept.chain(changed.words(shard).filter(|word| word.value() != REMOVED))
    }

    /// What would make these single numbers anew.
    pub fn entries(&self, shard: usize) -> impl Iterator<Item = Change> {
        self.words(shard).map(move |word| Change {
            numbers: [word.key(shard).number(); 2],
            to: self.routing.get(word.value()),
        })
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Change> {
        self.ranges.all().map(|(numbers, value)| Change { numbers, to: self.routing.get(value) })
    }
}

impl From<RoutingNumbers> for Numbers {
    fn from(routing: RoutingNumbers) -> Self {
        Self { routing: routing.into(), ..Self::default() }
    }
}
