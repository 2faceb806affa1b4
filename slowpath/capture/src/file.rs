//! The frames of a pcap or pcapng file.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, bail};
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

pub struct Frame<'a> {
    /// A number from the registry of link-layer header types.
    pub link_type: u32,
    /// Since 1970.
    pub time: Duration,
    pub bytes: &'a [u8],
}

/// Gives `take` each frame, until it returns false.
pub fn read(mut file: impl Read, mut take: impl FnMut(Frame<'_>) -> bool) -> anyhow::Result<()> {
    const DAMAGED: &str = "the capture is damaged or cut short";
    let mut magic = [0; 4];
    file.read_exact(&mut magic).context(DAMAGED)?;
    let file = magic.as_slice().chain(file);
    match magic {
        [0x0a, 0x0d, 0x0d, 0x0a] => {
            let mut reader = PcapNgReader::new(file).context(DAMAGED)?;
            let mut link_types: Vec<u32> = Vec::new();
            while let Some(block) = reader.next_block() {
                let (interface, time, bytes) = match block.context(DAMAGED)?.0 {
                    Block::EnhancedPacket(packet) => {
                        (packet.interface_id, packet.timestamp, packet.data)
                    }
                    Block::Packet(packet) => {
                        (packet.interface_id.into(), packet.timestamp, packet.data)
                    }
                    Block::SimplePacket(packet) => (0, Duration::ZERO, packet.data),
                    Block::SectionHeader(_) => {
                        link_types.clear();
                        continue;
                    }
                    Block::InterfaceDescription(interface) => {
                        link_types.push(interface.linktype.into());
                        continue;
                    }
                    _ => continue,
                };
                let link_type = *link_types.get(interface as usize).context(DAMAGED)?;
                if !take(Frame { link_type, time, bytes: &bytes }) {
                    break;
                }
            }
        }
        [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] => {
            let mut reader = PcapReader::new(file).context(DAMAGED)?;
            // The high bits may tell of a frame check sequence.
            let link_type = u32::from(reader.header().datalink) & 0xffff;
            let unit = if reader.header().ts_resolution == PcapTsResolution::MicroSecond {
                1000
            } else {
                1
            };
            // Raw, because captures in the field often have wrong times and lengths.
            while let Some(packet) = reader.next_raw_packet() {
                let packet = packet.context(DAMAGED)?;
                let time = Duration::from_secs(packet.ts_sec.into())
                    + Duration::from_nanos(unit * u64::from(packet.ts_frac));
                if !take(Frame { link_type, time, bytes: &packet.data }) {
                    break;
                }
            }
        }
        [0x1f, 0x8b, ..] => bail!("the capture is compressed\n  help: gunzip it first"),
        _ => bail!("this is neither pcap nor pcapng\n  help: convert it with `editcap -F pcapng`"),
    }
    Ok(())
}
