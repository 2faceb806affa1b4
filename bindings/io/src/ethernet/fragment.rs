//! IP reassembly, in bounded memory.

use std::net::IpAddr;
use std::time::Duration;

use super::Datagram;

const DATAGRAMS: usize = 16;
const LARGEST: usize = 65_535;
const MOST_FRAGMENTS: usize = 128;
/// The reassembly timeout. SCTP will have retransmitted the packet by then.
const PATIENCE: Duration = Duration::from_secs(2);

struct Partial {
    key: Option<(IpAddr, IpAddr, u32)>,
    started: Duration,
    bytes: Box<[u8]>,
    extents: Vec<(usize, usize)>,
    total: Option<usize>,
}

/// When all its slots are in use, the oldest datagram is dropped.
pub struct Reassembly(Vec<Partial>);

impl Default for Reassembly {
    fn default() -> Self {
        let empty = |_| Partial {
            key: None,
            started: Duration::ZERO,
            bytes: vec![0; LARGEST].into(),
            extents: Vec::with_capacity(MOST_FRAGMENTS),
            total: None,
        };
        Self((0..DATAGRAMS).map(empty).collect())
    }
}

/// A copy starts empty.
impl Clone for Reassembly {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Reassembly {
    /// Adds a fragment's payload, and returns the whole one if this completes it.
    pub fn add(&mut self, now: Duration, datagram: &Datagram, part: &[u8]) -> Option<&[u8]> {
        let fragment = datagram.fragment?;
        let key = Some((datagram.source, datagram.destination, fragment.identifier));
        let (start, end) = (fragment.offset, fragment.offset + part.len());
        let ours = |partial: &Partial| partial.key == key && now < partial.started + PATIENCE;
        let rank =
            |partial: &&mut Partial| (!ours(partial), partial.key.is_some(), partial.started);
        let partial = self.0.iter_mut().min_by_key(rank)?;
        if !ours(partial) {
            (partial.key, partial.started, partial.total) = (key, now, None);
            partial.extents.clear();
        }
        if partial.extents.contains(&(start, end)) {
            return None;
        }
        // RFC 5722: overlapping fragments spoil the whole datagram.
        let overlaps = partial.extents.iter().any(|&(from, to)| start < to && from < end);
        if overlaps || part.is_empty() || end > LARGEST || partial.extents.len() == MOST_FRAGMENTS {
            partial.key = None;
            return None;
        }
        partial.bytes[start..end].copy_from_slice(part);
        partial.extents.push((start, end));
        if !fragment.more {
            partial.total = Some(end);
        }
        let total = partial.total?;
        let filled: usize = partial.extents.iter().map(|(from, to)| to - from).sum();
        if filled != total || partial.extents.iter().any(|&(_, to)| to > total) {
            return None;
        }
        partial.key = None;
        Some(&partial.bytes[..total])
    }
}
