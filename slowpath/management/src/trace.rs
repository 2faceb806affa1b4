//! Traces: from the workers' rings to pcapng, as long as someone reads it.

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
use schemars::JsonSchema;
use serde::Deserialize;
use sigrelay_counters::FlowDirection;
use sigrelay_explain::describe;
use sigrelay_pipeline::{Tapped, Trace};
use sigrelay_ring as ring;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::Msu;

use crate::collector::records;
use crate::commands::{Call, Download};
use crate::{Failure, Site, lock};

const MOST_TRACES: usize = 4;
/// How many MSUs wait for one reader.
const BACKLOG: usize = 16_384;

#[derive(Deserialize, JsonSchema)]
pub(crate) struct Filter {
    /// Only on these links, or on the links of these linksets
    link: Option<Vec<String>>,
    /// Only from or to this point code
    point_code: Option<String>,
    /// Only from or to a global title with this prefix
    title: Option<String>,
    /// Only with an IMSI that has this prefix
    imsi: Option<String>,
    /// End after this many MSUs, up to 1000000 [default: 10000]
    #[schemars(range(min = 1, max = 1_000_000))]
    count: Option<u32>,
    /// End after this long, up to 86400 [default: 60]
    #[schemars(range(min = 1, max = 86_400))]
    seconds: Option<u32>,
}

struct Packet {
    time: SystemTime,
    link: String,
    is_sent: bool,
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
    /// Each link is an interface.
    interfaces: HashMap<String, u32>,
    /// `None` once it has ended.
    left: Option<u32>,
    until: Instant,
}

impl Capture {
    fn interface(&mut self, link: &str) -> io::Result<u32> {
        if !self.interfaces.contains_key(link) {
            let options = vec![InterfaceDescriptionOption::IfName(
                link.chars().take(200).collect::<String>().into(),
            )];
            self.writer
                .write_pcapng_block(InterfaceDescriptionBlock {
                    linktype: DataLink::MTP3,
                    snaplen: 0,
                    options,
                })
                .map_err(io::Error::other)?;
            self.interfaces.insert(link.into(), self.interfaces.len() as u32);
        }
        Ok(self.interfaces[link])
    }

    fn write(&mut self, Packet { time, link, is_sent, comment, octets }: Packet) -> io::Result<()> {
        let comment = CommonOption::Comment(comment.chars().take(1000).collect::<String>().into());
        let block = EnhancedPacketBlock {
            interface_id: self.interface(&link)?,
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

    /// Writes what comes within a moment, or the end.
    fn fill(&mut self, mut left: u32) -> io::Result<()> {
        if left == 0 || Instant::now() >= self.until {
            self.left = None;
            let missed = self.trace.missed.load(Relaxed);
            let (timestamp, options) = (
                SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                vec![InterfaceStatisticsOption::IsbIfDrop(missed)],
            );
            return self
                .writer
                .write_pcapng_block(InterfaceStatisticsBlock {
                    interface_id: 0,
                    timestamp,
                    options,
                })
                .map(drop)
                .map_err(io::Error::other);
        }
        let packets = self.packets.clone();
        for packet in packets
            .recv_timeout(Duration::from_millis(100))
            .into_iter()
            .chain(packets.try_iter())
            .take(left.min(256) as usize)
        {
            self.write(packet)?;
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

impl Filter {
    fn trace(&self, site: &Site) -> Result<Trace, Failure> {
        let topology = &site.operator.shared.latest().topology;
        let named = |name: &String| {
            let fits = |link: &sigrelay_tables::Link| {
                link.name == *name
                    || link.configured_name() == name
                    || link.linksets.iter().any(|&(id, _)| topology[id].name == *name)
            };
            let found = Vec::from_iter(
                topology.each_link().filter(|(_, link)| fits(link)).map(|(id, _)| id),
            );
            if found.is_empty() {
                Err(Failure::unknown(format!("no link or linkset is called {name:?}")))
            } else {
                Ok(found)
            }
        };
        let links = self
            .link
            .as_ref()
            .map(|names| names.iter().map(named).collect::<Result<Vec<_>, _>>())
            .transpose()?;
        let codes = |text: &String| {
            let found =
                Vec::from_iter(topology.each_network().filter_map(|(id, network)| {
                    Some((id, network.variant.point_code(text).ok()?))
                }));
            if found.is_empty() {
                Err(Failure::invalid(format!("{text:?} is not a point code")))
            } else {
                Ok(found)
            }
        };
        let digits = |text: &String| {
            text.trim_start_matches('+')
                .parse::<Digits>()
                .map_err(|_| Failure::invalid(format!("{text:?} is not up to 21 digits")))
        };
        Ok(Trace {
            links: links.map(|all| {
                std::collections::BTreeSet::from_iter(all.concat()).into_iter().collect()
            }),
            point_codes: self.point_code.as_ref().map(codes).transpose()?,
            title: self.title.as_ref().map(digits).transpose()?,
            imsi: self.imsi.as_ref().map(digits).transpose()?,
            ..Trace::default()
        })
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
    };
    // Wireshark waits for a first interface. This one has the statistics.
    capture.interface("sigrelay").map_err(Failure::unavailable)?;
    Ok(Download("application/x-pcapng", Box::new(capture)))
}

/// Takes what the workers have copied. Returns whether more is waiting.
pub(crate) fn pump(site: &Site, rings: &mut [ring::Receiver<Tapped>]) -> bool {
    // This is more than a ring holds, so that the last turn empties it.
    (0..512).all(|_| pump_batch(site, rings))
}

fn pump_batch(site: &Site, rings: &mut [ring::Receiver<Tapped>]) -> bool {
    let (now, wall) = (site.operator.clock.now(), SystemTime::now());
    for ring in rings.iter_mut().filter(|ring| !ring.is_empty()) {
        let mut batch = Vec::from_iter(ring.batch());
        // A worker sends an MSU on before it knows its outcome.
        batch.sort_by_key(|(tapped, _)| {
            (tapped.at, !matches!(tapped.direction, FlowDirection::Received(_)))
        });
        site.operator.shared.with_tables(now, |tables| {
            for (tapped, bytes) in batch {
                let ((rule, data), time) = (
                    bytes.split_at(tapped.name_length),
                    wall + (tapped.at - now) - (now - tapped.at),
                );
                let Some(id) = tapped.trace else {
                    tables.as_for(tapped.linkset, |tables| {
                        records::add(site, tables, &tapped, data, time)
                    });
                    continue;
                };
                let (_, running) = &*lock(&site.tracer.0);
                let Some((trace, reader)) = running.iter().find(|(trace, _)| trace.id == id) else {
                    continue;
                };
                let comment = match tapped.direction {
                    FlowDirection::Received(outcome) => describe(
                        outcome,
                        None,
                        str::from_utf8(rule).ok().filter(|rule| !rule.is_empty()),
                    ),
                    FlowDirection::Sent => "sent".into(),
                    FlowDirection::Discarded | FlowDirection::Overflowed => {
                        "dropped: congestion".into()
                    }
                };
                let (link, is_sent) = (
                    tables.topology[tapped.link].name.clone(),
                    !matches!(tapped.direction, FlowDirection::Received(_)),
                );
                let octets = sigrelay_firewall::octets(
                    tables,
                    tapped.linkset,
                    &Msu { label: tapped.label, data },
                );
                trace.missed.fetch_add(
                    reader
                        .try_send(Packet { time, link, is_sent, comment, octets })
                        .is_err()
                        .into(),
                    Relaxed,
                );
            }
        });
    }
    rings.iter().any(|ring| !ring.is_empty())
}
