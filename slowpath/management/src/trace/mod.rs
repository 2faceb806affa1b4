//! Traces: from the workers' rings to pcapng, as long as someone reads it.

mod decoded;
mod filter;
mod ip;

use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, Sender};
use hashbrown::HashMap;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use serde_json::{Value, json};
use sigrelay_counters::FlowDirection;
use sigrelay_explain::describe;
use sigrelay_pipeline::{Tables, Tapped, TappedMsu, TappedPacket, Trace};
use sigrelay_ring as ring;
use sigrelay_tables::LinksetId;
use sigrelay_wire::mtp3::{Label, Msu};

pub(crate) use filter::Filter;

use crate::collector::records;
use crate::commands::{Call, Download};
use crate::{Failure, Site, lock};

const MOST_TRACES: usize = 4;
/// How many MSUs wait for one reader.
const BACKLOG: usize = 16_384;

#[derive(Clone, Copy)]
enum Contents {
    /// In an MTP3 header.
    Msu(LinksetId, Label),
    /// In an IP header.
    Sctp,
}

struct Packet {
    time: SystemTime,
    link: String,
    is_sent: bool,
    contents: Contents,
    /// How many of the octets follow that header.
    inner_length: usize,
    comment: String,
    octets: Vec<u8>,
}

type Running = Vec<(Trace, Sender<Packet>)>;

/// The last identifier, and the traces that are running.
#[derive(Default)]
pub(crate) struct Tracer(Mutex<(u64, Running)>);

fn publish(site: &Site, running: &[(Trace, Sender<Packet>)]) {
    site.operator
        .shared
        .traces
        .publish(Vec::from_iter(running.iter().map(|(trace, _)| trace.clone())));
}

/// The trace ends when this is dropped.
struct Capture {
    site: Arc<Site>,
    trace: Trace,
    packets: Receiver<Packet>,
    writer: PcapNgWriter<Vec<u8>>,
    /// Each link is an interface for its MSUs, and another for its IP packets.
    interfaces: HashMap<(String, bool), u32>,
    /// `None` once it has ended.
    left: Option<u32>,
    until: Instant,
    is_decoded: bool,
}

impl Capture {
    fn interface(&mut self, link: &str, is_ip: bool) -> io::Result<u32> {
        let key = (link.to_owned(), is_ip);
        if !self.interfaces.contains_key(&key) {
            let options = vec![InterfaceDescriptionOption::IfName(
                link.chars().take(200).collect::<String>().into(),
            )];
            self.writer
                .write_pcapng_block(InterfaceDescriptionBlock {
                    linktype: if is_ip { DataLink::RAW } else { DataLink::MTP3 },
                    snaplen: 0,
                    options,
                })
                .map_err(io::Error::other)?;
            self.interfaces.insert(key.clone(), self.interfaces.len() as u32);
        }
        Ok(self.interfaces[&key])
    }

    fn write(
        &mut self,
        Packet { time, link, is_sent, contents, comment, octets, .. }: Packet,
    ) -> io::Result<()> {
        let comment = CommonOption::Comment(comment.chars().take(1000).collect::<String>().into());
        let block = EnhancedPacketBlock {
            interface_id: self.interface(&link, matches!(contents, Contents::Sctp))?,
            timestamp: time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
            original_len: octets.len() as u32,
            data: octets.into(),
            options: vec![
                EnhancedPacketOption::Flags(1 + u32::from(is_sent)),
                EnhancedPacketOption::Common(comment),
            ],
        };
        self.writer.write_pcapng_block(block).map(drop).map_err(io::Error::other)
    }

    /// In a decoded trace, makes a line of what has been written since `start`.
    fn end_line(&mut self, start: usize, line: Value) {
        if self.is_decoded {
            decoded::wrap(self.writer.get_mut(), start, line);
        }
    }

    /// Writes what comes within a moment, or the end.
    fn fill(&mut self, mut left: u32) -> io::Result<()> {
        if left == 0 || Instant::now() >= self.until {
            self.left = None;
            let missed = self.trace.missed.load(Relaxed);
            let (timestamp, options) = (
                SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                vec![InterfaceStatisticsOption::IsbIfDrop(missed)],
            );
            self.writer
                .write_pcapng_block(InterfaceStatisticsBlock {
                    interface_id: 0,
                    timestamp,
                    options,
                })
                .map_err(io::Error::other)?;
            self.end_line(0, json!({ "missed": missed }));
            return Ok(());
        }
        let packets = self.packets.clone();
        for packet in packets
            .recv_timeout(Duration::from_millis(100))
            .into_iter()
            .chain(packets.try_iter())
            .take(left.min(256) as usize)
        {
            let (start, line) = (
                self.writer.get_ref().len(),
                self.is_decoded.then(|| decoded::describe(&self.site, &packet)),
            );
            self.write(packet)?;
            self.end_line(start, line.unwrap_or_default());
            left -= 1;
        }
        self.left = Some(left);
        Ok(())
    }
}

impl Read for Capture {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(left) = self.left.filter(|_| self.writer.get_ref().is_empty()) {
            self.fill(left)?;
        }
        let ready = self.writer.get_mut();
        let length = ready.as_slice().read(buffer)?;
        ready.drain(..length);
        if length == 0 && self.left.is_some() {
            Err(io::ErrorKind::Interrupted.into())
        } else {
            Ok(length)
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let (_, running) = &mut *lock(&self.site.tracer.0);
        running.retain(|(trace, _)| trace.id != self.trace.id);
        publish(&self.site, running);
    }
}

pub(crate) fn begin(Call { site, .. }: &Call<'_>, filter: Filter) -> Result<Download, Failure> {
    site.collector()?;
    let (count @ 1..=1_000_000, seconds @ 1..=86_400) =
        (filter.count.unwrap_or(10_000), filter.seconds.unwrap_or(60))
    else {
        return Err(Failure::invalid(
            "`count` is from 1 to 1000000, and `seconds` from 1 to 86400",
        ));
    };
    let (mut trace, (sender, packets)) = (filter.trace(site)?, crossbeam_channel::bounded(BACKLOG));
    let writer = PcapNgWriter::new(Vec::new()).map_err(Failure::unavailable)?;
    {
        let (last, running) = &mut *lock(&site.tracer.0);
        if running.len() == MOST_TRACES {
            return Err(Failure::busy(format!(
                "{MOST_TRACES} traces are running, which is the most"
            )));
        }
        (*last, trace.id) = (*last + 1, *last + 1);
        running.push((trace.clone(), sender));
        publish(site, running);
    }
    let until = Instant::now() + Duration::from_secs(seconds.into());
    let mut capture = Capture {
        site: Arc::clone(site),
        trace,
        packets,
        writer,
        interfaces: HashMap::new(),
        left: Some(count),
        until,
        is_decoded: filter.decoded,
    };
    // Wireshark waits for a first interface. This one has the statistics.
    capture.interface("sigrelay", false).map_err(Failure::unavailable)?;
    capture.end_line(0, json!({}));
    Ok(Download(
        if filter.decoded { "application/x-ndjson" } else { "application/x-pcapng" },
        Box::new(capture),
    ))
}

/// Takes what the workers have copied. Returns whether more is waiting.
pub(crate) fn pump(site: &Site, rings: &mut [ring::Receiver<Tapped>]) -> bool {
    // This is more than a ring holds, so that the last turn empties it.
    (0..512).all(|_| pump_batch(site, rings))
}

fn of_msu(tables: &Tables<'_>, tapped: &TappedMsu, bytes: &[u8], time: SystemTime) -> Packet {
    let (rule, data) = bytes.split_at(tapped.name_length);
    let comment = match tapped.direction {
        FlowDirection::Received(outcome) => {
            describe(outcome, None, str::from_utf8(rule).ok().filter(|rule| !rule.is_empty()))
        }
        FlowDirection::Sent => "sent".into(),
        FlowDirection::Discarded | FlowDirection::Overflowed => "dropped: congestion".into(),
    };
    Packet {
        time,
        link: tables.topology[tapped.link].name.clone(),
        is_sent: !matches!(tapped.direction, FlowDirection::Received(_)),
        contents: Contents::Msu(tapped.linkset, tapped.label),
        inner_length: data.len(),
        comment,
        octets: sigrelay_firewall::octets(
            tables,
            tapped.linkset,
            &Msu { label: tapped.label, data },
        ),
    }
}

fn of_packet(
    tables: &Tables<'_>,
    &TappedPacket { link, ends: [local, remote], is_sent, .. }: &TappedPacket,
    bytes: &[u8],
    time: SystemTime,
) -> Packet {
    Packet {
        time,
        link: link.map_or("(no link)", |link| &tables.topology[link].name).into(),
        is_sent,
        contents: Contents::Sctp,
        inner_length: bytes.len(),
        comment: if is_sent { "sent" } else { "received" }.into(),
        octets: ip::packet(if is_sent { [local, remote] } else { [remote, local] }, bytes),
    }
}

/// When it was copied, and whether it was on its way out.
fn moment(tapped: &Tapped) -> (sigrelay_time::Time, bool) {
    match tapped {
        Tapped::Msu(msu) => (msu.at, !matches!(msu.direction, FlowDirection::Received(_))),
        Tapped::Packet(packet) => (packet.at, packet.is_sent),
    }
}

fn pump_batch(site: &Site, rings: &mut [ring::Receiver<Tapped>]) -> bool {
    let (now, wall) = (site.operator.clock.now(), SystemTime::now());
    for ring in rings.iter_mut().filter(|ring| !ring.is_empty()) {
        let mut batch = Vec::from_iter(ring.batch());
        // A worker sends an MSU on before it knows its outcome.
        batch.sort_by_key(|(tapped, _)| moment(tapped));
        site.operator.shared.with_tables(now, |tables| {
            for (tapped, bytes) in batch {
                let at = moment(&tapped).0;
                let time = wall + (at - now) - (now - at);
                let (id, packet) = match &tapped {
                    Tapped::Packet(packet) => {
                        (packet.trace, of_packet(tables, packet, bytes, time))
                    }
                    Tapped::Msu(msu @ TappedMsu { trace: Some(id), .. }) => {
                        (*id, of_msu(tables, msu, bytes, time))
                    }
                    Tapped::Msu(msu) => {
                        tables.as_for(msu.linkset, |tables| {
                            records::add(site, tables, msu, &bytes[msu.name_length..], time)
                        });
                        continue;
                    }
                };
                if let Some((trace, reader)) =
                    lock(&site.tracer.0).1.iter().find(|(trace, _)| trace.id == id)
                {
                    trace.missed.fetch_add(reader.try_send(packet).is_err().into(), Relaxed);
                }
            }
        });
    }
    rings.iter().any(|ring| !ring.is_empty())
}
