//! The calls that have the early ACM timer. Every worker reads and writes them, with no lock.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use sigrelay_time::Time;
use sigrelay_wire::mtp3::{PointCode, Sls};

use crate::{LinksetId, NetworkId, mix};

/// A call is in one of this many slots, of which a quarter are taken at most, on average.
const WAYS: usize = 24;
const FREE: u64 = 0;
/// The state of a slot whose circuit is being written.
const CLAIMED: u64 = 4;
/// A state keeps its time in milliseconds, modulo this.
const CYCLE: u64 = 1 << 29;
const LINKSETS: u16 = 1 << 15;
const _: () = assert!(crate::MOST_IDENTIFIERS <= LINKSETS as usize);
const MILLISECOND: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Circuit {
    pub network: NetworkId,
    /// The sender of a message, or the caller; and then the other end.
    pub ends: [PointCode; 2],
    pub code: u16,
}

impl Circuit {
    /// The same from either end.
    fn word(&self) -> u64 {
        let [one, other] = self.ends.map(|end| u64::from(end.0));
        (one.min(other) << 24 | one.max(other)) << 16 | u64::from(self.code)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No ACM may go before the continuity check has succeeded.
    Checking = 1,
    Waiting,
    /// The early ACM has gone.
    Completed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub circuit: Circuit,
    /// Where its IAM went.
    pub linkset: LinksetId,
    pub sls: Sls,
    pub phase: Phase,
    /// When the timer expires.
    pub due: Time,
}

impl Call {
    /// Longer than any exchange waits for an answer.
    const FORGOTTEN: Duration = Duration::from_secs(300);

    /// When something is to be done about it.
    pub fn deadline(&self) -> Time {
        if self.phase == Phase::Waiting { self.due } else { self.due + Self::FORGOTTEN }
    }

    fn state(&self) -> u64 {
        let Self {
            circuit: Circuit { network, ends: [caller, called], .. },
            linkset,
            sls,
            phase,
            due,
        } = *self;
        (due.0.div_ceil(MILLISECOND) % CYCLE) << 35
            | u64::from(linkset.0) << 20
            | u64::from(network.0) << 12
            | u64::from(sls.0) << 4
            | u64::from(caller > called) << 3
            | phase as u64
    }

    fn of(state: u64, word: u64, now: Time) -> Option<Self> {
        let phase = *[Phase::Checking, Phase::Waiting, Phase::Completed]
            .get((state as usize % 8).wrapping_sub(1))?;
        let [low, high] = [word >> 40, word >> 16 & 0xff_ffff].map(|code| PointCode(code as u32));
        let earliest = (now.0 / MILLISECOND).saturating_sub(CYCLE / 2);
        Some(Self {
            circuit: Circuit {
                network: NetworkId((state >> 12) as u8 as u16),
                ends: if state & 8 == 0 { [low, high] } else { [high, low] },
                code: word as u16,
            },
            linkset: LinksetId((state >> 20) as u16 % LINKSETS),
            sls: Sls((state >> 4) as u8),
            phase,
            due: Time((earliest + (state >> 35).wrapping_sub(earliest) % CYCLE) * MILLISECOND),
        })
    }
}

/// A call as it was when it was read.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    pub call: Call,
    pub place: u32,
    state: u64,
}

#[derive(Default)]
pub struct Calls {
    /// Each a state, and a circuit.
    slots: Box<[[AtomicU64; 2]]>,
    capacity: usize,
    count: AtomicUsize,
}

impl Calls {
    pub fn new(capacity: usize) -> Self {
        let length = if capacity == 0 { 0 } else { 4 * capacity + WAYS };
        Self {
            slots: sigrelay_cpu::large_table_with(length, Default::default),
            capacity,
            count: 0.into(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    fn places(&self, circuit: &Circuit) -> impl Iterator<Item = usize> + use<> {
        let hash = mix(mix(circuit.word(), 0), circuit.network.0.into());
        (((u128::from(hash) * (4 * self.capacity) as u128) >> 64) as usize..self.slots.len())
            .take(WAYS)
    }

    pub fn at(&self, place: u32, now: Time) -> Option<Held> {
        let [own, circuit] = self.slots.get(place as usize)?;
        loop {
            let state = own.load(Acquire);
            let call = Call::of(state, circuit.load(Acquire), now)?;
            if own.load(Relaxed) == state {
                return Some(Held { call, place, state });
            }
        }
    }

    /// The call on a circuit, whichever end has begun it.
    pub fn find(&self, circuit: &Circuit, now: Time) -> Option<Held> {
        let word = circuit.word();
        let alike = self.places(circuit).filter(|&at| self.slots[at][1].load(Relaxed) == word);
        alike.filter_map(|at| self.at(at as u32, now)).find(|Held { call, .. }| {
            (call.circuit.network, call.circuit.word()) == (circuit.network, word)
        })
    }

    /// For a circuit that has no call. Returns whether there was room.
    pub fn begin(&self, call: &Call) -> bool {
        let claim = |[state, _]: &&[AtomicU64; 2]| {
            state.load(Relaxed) == FREE
                && state.compare_exchange(FREE, CLAIMED, SeqCst, Relaxed).is_ok()
        };
        let has_room = self.count.fetch_add(1, Relaxed) < self.capacity;
        let mut slots = self.places(&call.circuit).map(|at| &self.slots[at]).filter(|_| has_room);
        let Some([state, circuit]) = slots.find(claim) else {
            self.count.fetch_sub(1, Relaxed);
            return false;
        };
        circuit.store(call.circuit.word(), SeqCst);
        state.store(call.state(), SeqCst);
        true
    }

    /// Gives a call another phase and time, or ends it. Returns false, with nothing done, if another
    /// worker has changed it meanwhile.
    pub fn change(&self, held: &Held, next: Option<(Phase, Time)>) -> bool {
        let new = next.map_or(FREE, |(phase, due)| Call { phase, due, ..held.call }.state());
        let [state, _] = &self.slots[held.place as usize];
        let is_done = state.compare_exchange(held.state, new, SeqCst, Relaxed).is_ok();
        if is_done && next.is_none() {
            self.count.fetch_sub(1, Relaxed);
        }
        is_done
    }

    pub fn all(&self, now: Time) -> impl Iterator<Item = Held> {
        let places = if self.count() == 0 { 0 } else { self.slots.len() as u32 };
        (0..places).filter_map(move |place| self.at(place, now))
    }
}

#[test]
fn a_call_keeps_the_highest_identifiers() {
    let (now, ends) = (Time(9 << 50), [PointCode(0xff_ffff), PointCode(1)]);
    let call = Call {
        circuit: Circuit { network: NetworkId(255), ends, code: u16::MAX },
        linkset: LinksetId(crate::MOST_IDENTIFIERS as u16 - 1),
        sls: Sls(255),
        phase: Phase::Waiting,
        due: Time((now.0 / MILLISECOND + 5000) * MILLISECOND),
    };
    assert_eq!(Call::of(call.state(), call.circuit.word(), now), Some(call));
}
