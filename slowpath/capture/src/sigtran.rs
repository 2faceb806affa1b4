//! From captured SCTP packets to MSUs. Checksums are not looked at: old stacks used Adler-32, and a
//! capture on the sender often comes before the card has filled one in.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sigrelay_wire::mtp3::{Msu, Variant};
use sigrelay_wire::sctp::{Chunks, Data, Header, kind};
use sigrelay_wire::{Malformed, m2pa, m2ua, m3ua};

/// How many TSNs, and how many fragments, are remembered in each direction.
const MEMORY: usize = 1 << 16;

/// One direction of an association, over all its paths.
#[derive(Default)]
struct Direction {
    /// The first TSN seen, less half the range, so that the keys below do not wrap.
    base: Option<u32>,
    seen: BTreeSet<u32>,
    fragments: BTreeMap<u32, (u8, Vec<u8>)>,
}

impl Direction {
    /// The whole message, once the fragment at `place` completes it.
    fn reassemble(&mut self, place: u32, data: &Data<'_>) -> Option<Vec<u8>> {
        self.fragments.insert(place, (data.flags, data.payload.to_vec()));
        if self.fragments.len() > MEMORY {
            self.fragments.pop_first();
        }
        let seek = |step: fn(u32, u32) -> Option<u32>, flag: u8| {
            let run = (0..).map_while(|count| self.fragments.get_key_value(&step(place, count)?));
            run.take(1024).find(|(_, (flags, _))| flags & flag != 0).map(|(&at, _)| at)
        };
        let last = seek(u32::checked_add, Data::LAST)?;
        let first = seek(u32::checked_sub, Data::FIRST)?;
        Some(
            (first..=last)
                .filter_map(|at| self.fragments.remove(&at))
                .flat_map(|(_, bytes)| bytes)
                .collect(),
        )
    }
}

#[derive(Default)]
pub(crate) struct Associations(HashMap<(u16, u16, u32), Direction>);

impl Associations {
    pub(crate) fn read(
        &mut self,
        variant: Variant,
        packet: &[u8],
        found: &mut impl FnMut(Result<Msu<'_>, Malformed>),
    ) {
        if let Err(why) = self.read_chunks(variant, packet, found) {
            found(Err(why));
        }
    }

    fn read_chunks(
        &mut self,
        variant: Variant,
        packet: &[u8],
        found: &mut impl FnMut(Result<Msu<'_>, Malformed>),
    ) -> Result<(), Malformed> {
        let header = Header::parse(packet)?;
        for chunk in Chunks::of_packet(packet) {
            let chunk = chunk?;
            if chunk.kind != kind::DATA {
                continue;
            }
            let data = Data::parse(&chunk)?;
            let Some(read) = adaptation(data.ppid, &header) else { continue };
            let direction = self
                .0
                .entry((header.source_port, header.destination_port, header.tag))
                .or_default();
            let place = data
                .tsn
                .0
                .wrapping_sub(*direction.base.get_or_insert(data.tsn.0.wrapping_sub(1 << 31)));
            // With a tag of zero the packet is a tool's wrapping, and its TSN means nothing.
            if !direction.seen.insert(place) && header.tag != 0 {
                found(Err(Malformed("SCTP retransmission")));
                continue;
            }
            if direction.seen.len() > MEMORY {
                direction.seen.pop_first();
            }
            if data.flags & Data::WHOLE == Data::WHOLE {
                read(variant, data.payload).transpose().into_iter().for_each(&mut *found);
            } else if let Some(whole) = direction.reassemble(place, &data) {
                read(variant, &whole).transpose().into_iter().for_each(&mut *found);
            }
        }
        Ok(())
    }
}

type Reader = fn(Variant, &[u8]) -> Result<Option<Msu<'_>>, Malformed>;

fn read_m3ua(_: Variant, message: &[u8]) -> Result<Option<Msu<'_>>, Malformed> {
    if m3ua::Kind::claimed(message) != Some(m3ua::Kind::Data) {
        return Ok(None);
    }
    m3ua::Data::parse(message)
        .map(|data| Some(data.msu))
        .map_err(|_| Malformed("M3UA DATA is malformed"))
}

fn read_m2pa(variant: Variant, message: &[u8]) -> Result<Option<Msu<'_>>, Malformed> {
    match m2pa::Message::parse(message)?.body {
        m2pa::Body::Data(data) if !data.is_empty() => m2pa::read_msu(variant, data).map(Some),
        _ => Ok(None),
    }
}

/// The payload protocol identifier decides, in either byte order; failing that, a port.
fn adaptation(ppid: u32, header: &Header) -> Option<Reader> {
    let layers: [(u32, u16, Reader); 3] = [
        (m3ua::PPID, m3ua::PORT, read_m3ua),
        (m2pa::PPID, m2pa::PORT, read_m2pa),
        (m2ua::PPID, m2ua::PORT, |variant, message| {
            m2ua::user_data(message)?.map(|msu| variant.parse(msu)).transpose()
        }),
    ];
    let by_ppid = layers.iter().find(|(known, ..)| [ppid, ppid.swap_bytes()].contains(known));
    let by_port = || {
        layers
            .iter()
            .find(|(_, port, _)| [header.source_port, header.destination_port].contains(port))
    };
    by_ppid.or_else(by_port).map(|&(.., read)| read)
}
