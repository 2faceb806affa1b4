//! A map keyed by a packet's two addresses. A pair of IPv4 addresses is hashed and compared as one
//! word.

use std::hash::Hash;
use std::net::IpAddr;

use hashbrown::HashMap;

use crate::Envelope;

/// `K` is the rest of the key.
pub struct ByEnds<K, V> {
    short: HashMap<(u64, K), V>,
    long: HashMap<(IpAddr, IpAddr, K), V>,
}

impl<K, V> Default for ByEnds<K, V> {
    fn default() -> Self {
        Self { short: HashMap::new(), long: HashMap::new() }
    }
}

#[inline]
fn word(local: &IpAddr, remote: &IpAddr) -> Option<u64> {
    let (IpAddr::V4(local), IpAddr::V4(remote)) = (local, remote) else { return None };
    let [local, remote] = [local, remote].map(|end| u64::from(u32::from_ne_bytes(end.octets())));
    Some(local << 32 | remote)
}

impl<K: Hash + Eq, V> ByEnds<K, V> {
    pub fn insert(&mut self, local: IpAddr, remote: IpAddr, key: K, value: V) {
        match word(&local, &remote) {
            Some(word) => self.short.insert((word, key), value),
            None => self.long.insert((local, remote, key), value),
        };
    }

    #[inline]
    pub fn get(&self, Envelope { local, remote, .. }: &Envelope, key: K) -> Option<&V> {
        match word(local, remote) {
            Some(word) => self.short.get(&(word, key)),
            None => self.long.get(&(*local, *remote, key)),
        }
    }
}
