//! What has been counted, and is not yet on disk. It stays bounded while the disk fails.

use hashbrown::HashMap;
use sigrelay_alarms::Turn;

use super::flows::OTHER;
use super::{accounting, history, records};

/// The most changes to alarms that wait for the disk, and the most that wait for SNMP.
pub(super) const MOST_TURNS: usize = 100_000;
/// Beyond this many rows of traffic or of accounts, new ones lose their point codes.
const MOST_ROWS: usize = 500_000;

/// An object, a subject, and the measurement's name.
type Figure = (&'static str, String, String);

#[derive(Default)]
pub(super) struct Pending {
    pub(super) figures: HashMap<Figure, f64>,
    pub(super) traffic: HashMap<history::Flow, [i64; 2]>,
    pub(super) accounts: HashMap<accounting::Entry, [i64; 3]>,
    pub(super) records: Vec<records::Record>,
    pub(super) turns: Vec<Turn>,
}

fn add_each<const N: usize>(sums: &mut [i64; N], more: [i64; N]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

impl Pending {
    pub(super) fn add(&mut self, object: &'static str, subject: &str, name: &str, amount: f64) {
        if amount != 0.0 {
            *self.figures.entry((object, subject.into(), name.into())).or_default() += amount;
        }
    }

    pub(super) fn add_traffic(&mut self, mut flow: history::Flow, counts: [i64; 2]) {
        if self.traffic.len() >= MOST_ROWS && !self.traffic.contains_key(&flow) {
            flow.codes = [OTHER.into(), OTHER.into()];
        }
        add_each(self.traffic.entry(flow).or_default(), counts);
    }

    pub(super) fn add_account(&mut self, mut entry: accounting::Entry, counts: [i64; 3]) {
        if self.accounts.len() >= MOST_ROWS && !self.accounts.contains_key(&entry) {
            entry.codes = [OTHER.into(), OTHER.into()];
        }
        add_each(self.accounts.entry(entry).or_default(), counts);
    }

    /// Takes out the accounts, the records and the alarms.
    pub(super) fn take_urgent(&mut self) -> Self {
        let figures = self.take_figures();
        std::mem::replace(self, figures)
    }

    /// Takes out all else.
    pub(super) fn take_figures(&mut self) -> Self {
        let (figures, traffic) =
            (std::mem::take(&mut self.figures), std::mem::take(&mut self.traffic));
        Self { figures, traffic, ..Self::default() }
    }

    /// Puts back what could not be written. Returns how many records there is no room for.
    pub(super) fn put_back(&mut self, older: Self) -> usize {
        let newer = std::mem::replace(self, older);
        for (figure, amount) in newer.figures {
            *self.figures.entry(figure).or_default() += amount;
        }
        newer.traffic.into_iter().for_each(|(flow, counts)| self.add_traffic(flow, counts));
        newer.accounts.into_iter().for_each(|(entry, counts)| self.add_account(entry, counts));
        self.turns.extend(newer.turns);
        self.turns.truncate(MOST_TURNS);
        self.records.extend(newer.records);
        self.records.drain(self.records.len().min(records::MOST)..).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_writes_keep_every_count_in_bounded_room() {
        let mut pending = Pending::default();
        let flow = |number: usize| history::Flow {
            network: String::new(),
            direction: "sent",
            codes: [number.to_string(), String::new()],
            si: 3,
        };
        for round in 0..3 {
            let taken = pending.take_figures();
            let numbers = round * MOST_ROWS / 2..(round + 1) * MOST_ROWS / 2;
            numbers.for_each(|number| pending.add_traffic(flow(number), [1, 2]));
            pending.put_back(taken);
        }
        assert_eq!(pending.traffic.len(), MOST_ROWS + 1);
        let msus: i64 = pending.traffic.values().map(|[msus, _]| msus).sum();
        assert_eq!(msus as usize, 3 * MOST_ROWS / 2);
    }
}
