//! What the stages remember from one message to the next. Every worker reads and writes it, with
//! no lock, and it outlasts a reload.

mod changes;
mod gaps;
mod limits;
mod subscribers;
mod updates;

use sigrelay_time::Time;
use sigrelay_wire::Digits;

pub use changes::Changes;
pub use gaps::{Flow, Gaps};
pub use limits::{Limits, Meters, Rate};
pub use subscribers::{Sighting, Sought, Subscribers};
pub use updates::{Update, Updates};

use crate::isup::Calls;
use crate::screen::Operators;

/// Stirs a word into a hash.
#[inline]
pub fn mix(seed: u64, word: u64) -> u64 {
    let product = u128::from(seed ^ word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

/// Stirs octets into a hash.
#[inline]
pub fn mix_octets(seed: u64, bytes: &[u8]) -> u64 {
    // Each word is a one, and then up to seven octets.
    let (mut all, mut rest) = (seed, bytes);
    while let Some(&eight) = rest.first_chunk() {
        (all, rest) = (mix(all, 1 << 56 | u64::from_be_bytes(eight) >> 8), &rest[7..]);
    }
    if !rest.is_empty() {
        all = mix(all, rest.iter().fold(1, |word, &octet| word << 8 | u64::from(octet)));
    }
    mix(all, 0)
}

/// The place in a table of this length for a well mixed key.
#[inline]
fn place(hash: u64, length: usize) -> usize {
    ((u128::from(hash) * length as u128) >> 64) as usize
}

/// Where our subscribers are, and the location updates that are under way.
pub struct Roaming {
    pub subscribers: Subscribers,
    pub updates: Updates,
}

impl Roaming {
    /// Learns from an update that has succeeded.
    pub fn register(
        &self,
        Update { imsi, node, is_packet, .. }: Update,
        operators: &Operators,
        seconds: u32,
    ) {
        // Within one network the VLR is kept, since its cancellation is what says that the subscriber has left.
        let stays = |old: Sighting| {
            is_packet
                && !old.is_packet
                && !old.has_left
                && operators.agree(&operators.of_number(old.node), &operators.of_number(node))
        };
        if !self.subscribers.get(imsi).is_some_and(stays) {
            self.subscribers.learn(Sighting { imsi, seconds, node, has_left: false, is_packet });
        }
    }

    /// A roamer's MSISDN is kept as a subscriber of its own, behind a digit that no IMSI has. Its
    /// node is the IMSI.
    fn alias(msisdn: Digits) -> Option<Digits> {
        Some(Digits::default().with(0xe)?.then(msisdn))
            .filter(|alias| (2..=15).contains(&alias.len()))
    }

    pub fn prefetch_msisdn(&self, msisdn: Digits, fetches: &mut sigrelay_cpu::Fetches) {
        if let Some(alias) = Self::alias(msisdn) {
            self.subscribers.prefetch_to_learn(alias, fetches);
        }
    }

    pub fn imsi_of(&self, msisdn: Digits) -> Option<Digits> {
        Some(self.subscribers.get(Self::alias(msisdn)?)?.node)
    }

    pub fn name(&self, imsi: Digits, msisdn: Digits, seconds: u32) {
        if let Some(alias) = Self::alias(msisdn).filter(|_| self.imsi_of(msisdn) != Some(imsi)) {
            self.subscribers.learn(Sighting {
                imsi: alias,
                seconds,
                node: imsi,
                has_left: false,
                is_packet: false,
            });
        }
    }

    /// Learns that the HLR has told this node to forget the subscriber.
    pub fn cancel(&self, imsi: Digits, node: Digits) {
        let known = self.subscribers.get(imsi).filter(|old| old.node == node && !old.has_left);
        known
            .into_iter()
            .for_each(|old| self.subscribers.learn(Sighting { has_left: true, ..old }));
    }
}

pub struct Memory {
    pub limits: Limits,
    pub meters: Meters,
    pub roaming: Option<Roaming>,
    pub calls: Calls,
    /// When the node's clock began, in seconds since 1970.
    epoch: u32,
}

impl Memory {
    /// `secret` keeps a sender from choosing keys that share a place.
    pub fn new(limit_keys: usize, subscribers: Option<usize>, secret: u64, epoch: u32) -> Self {
        let roaming = |capacity| Roaming {
            subscribers: Subscribers::new(capacity, secret),
            updates: Updates::new(secret),
        };
        Self {
            limits: Limits::new(limit_keys, secret),
            meters: Meters::new(),
            roaming: subscribers.map(roaming),
            calls: Calls::default(),
            epoch,
        }
    }

    /// About what one of these sizes takes.
    pub fn octets(limit_keys: usize, subscribers: Option<usize>, calls: usize) -> usize {
        16 * limit_keys + 35 * subscribers.unwrap_or(0) + 64 * calls
    }

    /// With room for this many calls.
    #[must_use]
    pub fn timing(self, calls: usize) -> Self {
        Self { calls: Calls::new(calls), ..self }
    }

    /// Since 1970.
    #[inline]
    pub fn seconds(&self, now: Time) -> u32 {
        self.epoch.saturating_add((now.0 / 1_000_000_000) as u32)
    }
}
