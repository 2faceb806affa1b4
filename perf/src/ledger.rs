//! Accounts for every MSU sent: it arrives once, whole and in order, or it is reported.

use std::collections::{BTreeMap, VecDeque};
use std::hint::cold_path;
use std::time::Duration;

use hdrhistogram::Histogram;
use sigrelay_time::Time;
use sigrelay_wire::mtp3::Msu;

use crate::source::{Arrival, REMEMBERED, Source};
use crate::{Latency, Plan, Playback, Summary};

/// After this long an MSU may leave the window, so that a loss does not stop the traffic.
const LATE: Duration = Duration::from_secs(1);

/// Where the node may drop any MSU, one leaves the window after this long, or once a later one has come.
const PRESUMED_DROPPED: Duration = Duration::from_millis(20);

/// With more MSUs than this on their way, what is known of one has left the cache when it arrives.
const CACHED: u64 = 16_384;

pub(crate) struct Ledger {
    /// When each MSU on its way was due, by the low bits of its serial number; `NEVER` once settled.
    due: Vec<Time>,
    /// The serial numbers of the oldest unsettled MSU, and of the next to be sent.
    oldest: u64,
    pub(crate) next: u64,
    /// How many of those between are on their way.
    in_window: u64,
    /// One past the last serial number of each batch among them, and when it was sent. That may be long
    /// after it was due.
    batches: VecDeque<(u64, Time)>,
    /// Older ones that are still awaited: when each was due, and when it was sent.
    late: BTreeMap<u64, [Time; 2]>,
    /// One past the last serial number seen in each of the source's flows.
    seen: Vec<u64>,
    /// Whether the source cannot tell what the node will do, so that nothing counts as a fault.
    is_lenient: bool,
    /// What an MSU has before its data.
    header: usize,
    latencies: Histogram<u64>,
    /// A latency and how many MSUs in a row have had it, which saves most histogram updates.
    streak: (u64, u64),
    pub(crate) last_arrival: Time,
    pub(crate) counts: Summary,
}

impl Ledger {
    pub(crate) fn new(source: &(impl Source + ?Sized), window: u64) -> anyhow::Result<Self> {
        let is_lenient = source.flows().is_none();
        let least = if is_lenient { REMEMBERED } else { 0 };
        Ok(Self {
            due: vec![Time::NEVER; (4 * window as usize).max(least).next_power_of_two()],
            oldest: 0,
            next: 0,
            in_window: 0,
            batches: VecDeque::new(),
            late: BTreeMap::new(),
            seen: vec![0; source.flows().unwrap_or(0)],
            is_lenient,
            header: source.peers().variant.header_length(),
            latencies: Histogram::new_with_bounds(1, 1 << 42, 3)?,
            streak: (0, 0),
            last_arrival: Time::ZERO,
            counts: Summary { capture: is_lenient.then(Playback::default), ..Summary::default() },
        })
    }

    #[inline]
    fn slot(&mut self, serial: u64) -> &mut Time {
        let mask = self.due.len() - 1;
        &mut self.due[serial as usize & mask]
    }

    /// How many more may be sent. One more is safe, to end a segmented message.
    pub(crate) fn room(&self, window: u64) -> u64 {
        let places = (self.due.len() as u64 - 1).saturating_sub(self.next - self.oldest);
        places.min(window.saturating_sub(self.in_window))
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.in_window == 0 && self.late.is_empty()
    }

    /// Whether some MSUs have left the window that may yet come.
    pub(crate) fn may_have_stragglers(&self) -> bool {
        self.is_lenient && self.counts.received < self.next
    }

    /// Every MSU before this one has arrived, or is lost.
    pub(crate) fn first_awaited(&self) -> u64 {
        self.late.first_key_value().map_or(self.oldest, |(&serial, _)| serial)
    }

    fn presume_dropped(&mut self, now: Time) {
        while let Some((end, _)) = self
            .batches
            .pop_front_if(|&mut (end, sent)| end <= self.oldest || now >= sent + PRESUMED_DROPPED)
        {
            self.oldest = self.oldest.max(end);
        }
        self.in_window = self.next - self.oldest;
    }

    /// Writes off what has been on its way too long.
    pub(crate) fn review(&mut self, now: Time, &Plan { window, patience, .. }: &Plan) {
        if self.is_lenient {
            return self.presume_dropped(now);
        }
        let crowded = self.room(window) <= window / 2 && self.late.len() < self.due.len();
        let limit = if crowded { patience.min(LATE) } else { patience };
        'batches: while let Some(&(end, sent)) = self.batches.front() {
            while self.oldest < end {
                let slot = self.slot(self.oldest);
                if *slot != Time::NEVER {
                    if now < sent + limit {
                        break 'batches;
                    }
                    let due = std::mem::replace(slot, Time::NEVER);
                    self.late.insert(self.oldest, [due, sent]);
                    self.in_window -= 1;
                }
                self.oldest += 1;
            }
            self.batches.pop_front();
        }
        while let Some(oldest) =
            self.late.first_entry().filter(|one| now >= one.get()[1] + patience)
        {
            oldest.remove();
            self.counts.lost += 1;
        }
    }

    #[inline]
    pub(crate) fn sent(&mut self, due: Time, blocked: bool, length: usize) {
        self.counts.sent_octets += if blocked { 0 } else { (self.header + length) as u64 };
        *self.slot(self.next) = if blocked { Time::NEVER } else { due };
        self.next += 1;
        self.in_window += u64::from(!blocked);
        self.counts.blocked += u64::from(blocked);
    }

    #[inline(always)]
    pub(crate) fn arrived(
        &mut self,
        now: Time,
        source: &mut (impl Source + ?Sized),
        connection: usize,
        msu: &Msu<'_>,
    ) {
        let (serial, flow) = match source.identify(self.next, connection, msu) {
            Arrival::Sent { serial, flow } => (serial, flow),
            unexpected => return self.count_unexpected(now, unexpected),
        };
        if self.is_lenient {
            cold_path();
            self.oldest = self.oldest.max(serial + 1);
            self.count_received(msu);
            let due = *self.slot(serial);
            return self.time(now, due);
        }
        if self.in_window > CACHED {
            // What this sender sent a little later.
            let later = serial + 64 * source.peers().senders.len() as u64;
            sigrelay_cpu::prefetch(self.slot(later));
            source.prefetch(later);
        }
        let due = if serial < self.oldest {
            cold_path();
            self.late.remove(&serial).map_or(Time::NEVER, |[due, _]| due)
        } else {
            std::mem::replace(self.slot(serial), Time::NEVER)
        };
        if due == Time::NEVER {
            return self.count_unexpected(now, Arrival::Duplicate);
        }
        self.in_window -= u64::from(serial >= self.oldest);
        if serial < self.seen[flow] {
            cold_path();
            self.counts.reordered += 1;
        } else {
            self.seen[flow] = serial + 1;
            self.count_received(msu);
        }
        self.time(now, due);
    }

    #[cold]
    fn count_unexpected(&mut self, now: Time, arrival: Arrival) {
        match (arrival, &mut self.counts.capture) {
            (_, Some(playback)) => (playback.other, self.last_arrival) = (playback.other + 1, now),
            (Arrival::Leak, _) => self.counts.leaked += 1,
            (Arrival::Duplicate, _) => self.counts.duplicated += 1,
            _ => self.counts.corrupted += 1,
        }
    }

    #[inline]
    fn count_received(&mut self, msu: &Msu<'_>) {
        self.counts.received += 1;
        self.counts.received_octets += (self.header + msu.data.len()) as u64;
    }

    #[inline]
    fn time(&mut self, now: Time, due: Time) {
        self.last_arrival = now;
        let latency = now.0.saturating_sub(due.0);
        if latency != self.streak.0 {
            self.end_streak(latency);
        }
        self.streak.1 += 1;
    }

    /// Follows some calls of [`Ledger::sent`].
    pub(crate) fn end_batch(&mut self, now: Time) {
        self.batches.push_back((self.next, now));
        if self.is_lenient {
            // The run lasts while it sends, even if nothing comes back.
            self.last_arrival = now;
        }
    }

    /// Of a run in turns, the longest is kept.
    pub(crate) fn note_drain(&mut self, last_sent: Time) {
        let seconds = (self.last_arrival - last_sent).as_secs_f64();
        self.counts.drain_seconds = self.counts.drain_seconds.max(seconds);
    }

    fn end_streak(&mut self, next: u64) {
        let (latency, count) = std::mem::replace(&mut self.streak, (next, 0));
        if count > 0 {
            self.latencies.saturating_record_n(latency, count);
        }
    }

    pub(crate) fn summary(&mut self, start: Time) -> Summary {
        self.end_streak(0);
        let at = |quantile| self.latencies.value_at_quantile(quantile) as f64 / 1000.0;
        let seconds = (self.last_arrival - start).as_secs_f64();
        Summary {
            sent: self.next,
            mean_octets: self.counts.sent_octets as f64
                / (self.next - self.counts.blocked).max(1) as f64,
            seconds,
            rate: if seconds > 0.0 { self.counts.received as f64 / seconds } else { 0.0 },
            latency_us: Latency { p50: at(0.5), p99: at(0.99), p999: at(0.999), max: at(1.0) },
            ..self.counts.clone()
        }
    }
}
