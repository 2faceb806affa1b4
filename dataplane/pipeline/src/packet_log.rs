//! Holds a turn's SCTP packets for the traces that ask for management, until the turn ends.

use sigrelay_sctp::Route;
use sigrelay_wire::sctp::{Chunk, Chunks, Data, kind};
use sigrelay_wire::{m2pa, sua};

const MOST_PACKETS: usize = 1024;
const MOST_OCTETS: usize = 256 << 10;

/// Whether a chunk is other than traffic and its acknowledgement.
fn is_management(chunk: &Chunk<'_>) -> bool {
    match (chunk.kind, Data::parse(chunk)) {
        (kind::SACK, _) => false,
        (kind::DATA, Ok(data)) => {
            // M3UA's DATA, and M2PA's User Data.
            let is_traffic = matches!(data.payload, [_, _, 1 | m2pa::CLASS, 1, ..])
                || sua::is_traffic(data.payload);
            data.flags & Data::FIRST != 0 && !is_traffic
        }
        _ => true,
    }
}

pub(crate) struct PacketLog {
    pub(crate) is_on: bool,
    /// Each packet's addresses, whether it was sent, and its length.
    packets: Vec<(Route, bool, usize)>,
    octets: Vec<u8>,
    missed: u64,
}

impl PacketLog {
    pub(crate) fn new() -> Self {
        Self {
            is_on: false,
            packets: Vec::with_capacity(MOST_PACKETS),
            octets: Vec::with_capacity(MOST_OCTETS),
            missed: 0,
        }
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn add(&mut self, route: &Route, is_sent: bool, packet: &[u8]) {
        if Chunks::of_packet(packet).all(|chunk| chunk.is_ok_and(|chunk| !is_management(&chunk))) {
            return;
        }
        if self.packets.len() == MOST_PACKETS || self.octets.len() + packet.len() > MOST_OCTETS {
            return self.missed += 1;
        }
        self.packets.push((*route, is_sent, packet.len()));
        self.octets.extend_from_slice(packet);
    }

    /// Returns how many packets found no room.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(Route, bool, &[u8])) -> u64 {
        let mut rest = &self.octets[..];
        for (route, is_sent, length) in self.packets.drain(..) {
            take(route, is_sent, rest.split_off(..length).unwrap_or_default());
        }
        self.octets.clear();
        std::mem::take(&mut self.missed)
    }
}
