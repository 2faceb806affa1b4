//! A network in memory, on the caller's clock, with seeded loss, duplication and reordering, and
//! with obstacles between one address and another.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::{Burst, Content, Envelope, LARGEST_MTU, Losses, Port};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weather {
    pub delay: Duration,
    /// The chances of each, for each packet.
    pub loss: f64,
    pub duplication: f64,
    /// The chance of being held for up to four times the delay, while others pass.
    pub reordering: f64,
}

impl Weather {
    pub const CLEAR: Self =
        Self { delay: Duration::from_micros(500), loss: 0.0, duplication: 0.0, reordering: 0.0 };
}

/// What packets from one address to another meet, in that direction only.
#[derive(Clone, Copy, Debug)]
pub struct Obstacle {
    /// Longer SCTP packets vanish.
    pub largest: usize,
    pub delay: Duration,
}

impl Obstacle {
    pub const NONE: Self = Self { largest: usize::MAX, delay: Duration::ZERO };
    pub const CUT: Self = Self { largest: 0, ..Self::NONE };
}

/// A packet as it was sent, with the sender's envelope.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Duration,
    pub envelope: Envelope,
    pub bytes: Vec<u8>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Travelling {
    arrives: Duration,
    serial: u64,
    from: IpAddr,
    to: IpAddr,
    bytes: Vec<u8>,
}

struct Queue {
    addresses: Vec<IpAddr>,
    packets: BinaryHeap<Reverse<Travelling>>,
}

struct State {
    random: fastrand::Rng,
    weather: Weather,
    now: Duration,
    serial: u64,
    queues: Vec<Queue>,
    cut: Vec<IpAddr>,
    obstacles: BTreeMap<(IpAddr, IpAddr), Obstacle>,
    sources: BTreeMap<IpAddr, IpAddr>,
    /// Buffers to use again, so that a port in steady state does not allocate.
    spare: Vec<Vec<u8>>,
    recording: Option<Vec<Sent>>,
}

#[derive(Clone)]
pub struct Network(Arc<Mutex<State>>);

impl Network {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            random: fastrand::Rng::with_seed(seed),
            weather: Weather::CLEAR,
            now: Duration::ZERO,
            serial: 0,
            queues: Vec::new(),
            cut: Vec::new(),
            obstacles: BTreeMap::new(),
            sources: BTreeMap::new(),
            spare: Vec::new(),
            recording: None,
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a port. Those that share an address share its packets by a hash of the flow, as the
    /// queues of a network card do.
    pub fn port(&self, addresses: &[IpAddr]) -> Box<dyn Port> {
        let mut state = self.state();
        state.queues.push(Queue { addresses: addresses.to_vec(), packets: BinaryHeap::new() });
        Box::new(MemoryPort {
            network: self.clone(),
            queue: state.queues.len() - 1,
            addresses: addresses.to_vec(),
            buffer: vec![0; LARGEST_MTU],
        })
    }

    pub fn set_weather(&self, weather: Weather) {
        self.state().weather = weather;
    }

    /// Drops, or stops dropping, everything from or to an address.
    pub fn set_cut(&self, address: IpAddr, cut: bool) {
        let mut state = self.state();
        state.cut.retain(|&other| other != address);
        state.cut.extend(cut.then_some(address));
    }

    pub fn set_obstacle(&self, from: IpAddr, to: IpAddr, obstacle: Obstacle) {
        self.state().obstacles.insert((from, to), obstacle);
    }

    /// Makes what is sent from one address come from another, as a host's routes may.
    pub fn set_source(&self, chosen: IpAddr, actual: IpAddr) {
        self.state().sources.insert(chosen, actual);
    }

    pub fn set_time(&self, now: Duration) {
        self.state().now = now;
    }

    pub fn next_arrival(&self) -> Option<Duration> {
        let state = self.state();
        state.queues.iter().filter_map(|queue| Some(queue.packets.peek()?.0.arrives)).min()
    }

    /// Returns what has been sent since the last call. The first call starts the recording.
    pub fn record(&self) -> Vec<Sent> {
        self.state().recording.replace(Vec::new()).unwrap_or_default()
    }

    pub fn send(&self, envelope: &Envelope, packet: &[u8]) {
        let state = &mut *self.state();
        let Envelope { local: from, remote: to, .. } = *envelope;
        if let Some(recording) = &mut state.recording {
            recording.push(Sent { at: state.now, envelope: *envelope, bytes: packet.to_vec() });
        }
        let from = state.sources.get(&from).copied().unwrap_or(from);
        let obstacle = state.obstacles.get(&(from, to)).copied().unwrap_or(Obstacle::NONE);
        let Weather { delay, loss, duplication, reordering } = state.weather;
        let listens = |queue: &Queue| queue.addresses.contains(&to);
        let listeners = state.queues.iter().filter(|queue| listens(queue)).count();
        let cut =
            state.cut.contains(&from) || state.cut.contains(&to) || packet.len() > obstacle.largest;
        if listeners == 0 || cut || state.random.f64() < loss {
            return;
        }
        let ports = packet.iter().take(4).fold(0, |all, &octet| all << 8 | u64::from(octet));
        let hash = (ports.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
        let mut listening = state.queues.iter_mut().filter(|queue| listens(queue));
        let Some(queue) = listening.nth(hash % listeners) else { return };
        for _ in 0..1 + usize::from(state.random.f64() < duplication) {
            let late = if state.random.f64() < reordering { 4.0 * state.random.f64() } else { 0.0 };
            let mut bytes = state.spare.pop().unwrap_or_else(|| Vec::with_capacity(1500));
            bytes.clear();
            bytes.extend_from_slice(packet);
            state.serial += 1;
            let (arrives, serial) =
                (state.now + obstacle.delay + delay.mul_f64(1.0 + late), state.serial);
            queue.packets.push(Reverse(Travelling { arrives, serial, from, to, bytes }));
        }
    }
}

struct MemoryPort {
    network: Network,
    queue: usize,
    addresses: Vec<IpAddr>,
    buffer: Vec<u8>,
}

impl Port for MemoryPort {
    fn serves(&self, local: IpAddr) -> bool {
        self.addresses.contains(&local)
    }

    fn receive(&mut self, now: Duration, burst: &mut Burst) {
        burst.clear();
        let state = &mut *self.network.state();
        let packets = &mut state.queues[self.queue].packets;
        while burst.entries.len() < Burst::PACKETS
            && packets.peek().is_some_and(|next| next.0.arrives <= now)
            && let Some(Reverse(packet)) = packets.pop()
        {
            let envelope = Envelope { local: packet.to, remote: packet.from, udp_port: 0 };
            burst.push(envelope, Content::Sctp { checked: false }, &packet.bytes);
            state.spare.push(packet.bytes);
        }
    }

    fn prepare(&mut self, _to: &Envelope) -> (&mut [u8], bool) {
        (&mut self.buffer, true)
    }

    fn commit(&mut self, to: &Envelope, length: usize) {
        self.network.send(to, &self.buffer[..length]);
    }

    fn flush(&mut self) -> bool {
        false
    }

    fn take_losses(&mut self) -> Losses {
        Losses::default()
    }
}

impl Drop for MemoryPort {
    fn drop(&mut self) {
        let queue = &mut self.network.state().queues[self.queue];
        queue.addresses.clear();
        queue.packets.clear();
    }
}
