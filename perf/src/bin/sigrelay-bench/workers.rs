//! The relay workload on one worker and on two, fed from memory.
//!
//! With two cores there is none for a generator, so each worker's thread also plays that worker's
//! peers, in turns. Only the worker's own turns are timed.

use std::net::IpAddr;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context as _;
use sigrelay_config::Config;
use sigrelay_io::memory::{Network, Weather};
use sigrelay_node::{Clock, Endpoints, Incoming, Node, Seeds, SlowPath};
use sigrelay_perf::{Mix, Peer, Routing, Traffic};
use sigrelay_pipeline::Worker;
use sigrelay_sctp::Event;
use sigrelay_time::Time;
use sigrelay_wire::m3ua::{self, Builder, Context, Data, Kind, tag};
use sigrelay_wire::mtp3::{Label, PointCode};

use crate::links::Links;
use crate::trials::Run;
use crate::workloads::{NODE, PAIRS, PEERS, receiver, sender};

/// In which the links come up, and at the end the last MSUs arrive.
const PAUSE: Duration = Duration::from_millis(500);
/// For each worker.
const WINDOW: u64 = 4096;
const BATCH: usize = 512;
/// The traffic repeats after this many MSUs.
const SAMPLES: u64 = 4096;

/// Of all the threads.
#[derive(Default)]
struct Counts {
    sent: AtomicU64,
    received: AtomicU64,
    disordered: AtomicU64,
}

struct Peers {
    numbers: Vec<u32>,
    endpoints: Endpoints,
    /// Each MSU with its sender's place.
    samples: Vec<(usize, Label, Vec<u8>)>,
    /// The last serial number that has come, by receiver, sender and SLS.
    latest: Vec<u32>,
    serial: u32,
}

fn peer(number: u32) -> Peer {
    let routing_context = Some(number);
    Peer {
        point_code: PointCode(number),
        port: number as u16,
        routing_context,
        network_appearance: None,
        slc: None,
        node: None,
    }
}

impl Peers {
    fn new(network: &Network, own: &[u32], seeds: &mut Seeds) -> anyhow::Result<Self> {
        let (local, node): (IpAddr, IpAddr) = (PEERS.parse()?, NODE.parse()?);
        let configs = own.iter().map(|&number| sigrelay_sctp::Config {
            local: vec![local],
            local_port: number as u16,
            remote: vec![node],
            remote_port: Some(2905),
            udp_port: None,
            connect: true,
            mtu: 1500,
            tuning: Default::default(),
        });
        let [senders, receivers] =
            [sender, receiver].map(|side| (0..PAIRS).map(side).map(peer).collect());
        let traffic = Traffic::new(senders, receivers, 0, Mix::Isup, Routing::PointCode, 0.0);
        let samples =
            (0..SAMPLES).map(|serial| traffic.sample(serial)).filter_map(|(label, data)| {
                Some((own.iter().position(|&number| number == label.opc.0)?, label, data))
            });
        Ok(Self {
            numbers: own.into(),
            endpoints: Endpoints::new(configs, vec![network.port(&[local])], seeds),
            samples: samples.collect(),
            latest: vec![0; own.len() * PAIRS as usize * 16],
            serial: 0,
        })
    }

    fn receive(&mut self, now: Time, counts: &Counts) -> bool {
        let (mut received, mut disordered, mut come_up) = (0, 0, Vec::new());
        let worked = self.endpoints.receive(now, |at, incoming| match incoming {
            Incoming::Event(Event::Up) => come_up.push(at),
            Incoming::Message(message)
                if let Some(Data { msu, .. }) = Data::parse_usual(message.payload) =>
            {
                let flow = (at * PAIRS as usize + (msu.label.opc.0 - sender(0)) as usize) * 16;
                let serial = msu.data.last_chunk().copied().map_or(0, u32::from_be_bytes);
                let last = std::mem::replace(
                    &mut self.latest[flow + usize::from(msu.label.sls.0)],
                    serial,
                );
                (received, disordered) = (received + 1, disordered + u64::from(serial <= last));
            }
            _ => {}
        });
        for at in come_up {
            let active =
                Builder::new(Kind::AspActive).number(tag::ROUTING_CONTEXT, self.numbers[at]);
            for message in [Builder::new(Kind::AspUp), active] {
                // A peer that fails to come up shows as loss.
                let _ = self.endpoints.get(at).0.send(0, m3ua::PPID, &message.finish());
            }
        }
        if received > 0 {
            counts.received.fetch_add(received, Relaxed);
            counts.disordered.fetch_add(disordered, Relaxed);
        }
        worked
    }

    fn send(&mut self, counts: &Counts) {
        for _ in 0..BATCH {
            let (at, label, data) = &self.samples[self.serial as usize % self.samples.len()];
            let context = Context { routing_context: Some(label.opc.0), ..Context::default() };
            let (association, _, scratch) = self.endpoints.get(*at);
            self.serial += 1;
            let write = |out: &mut [u8]| {
                let out = context.emit(label, data.len(), out);
                out.copy_from_slice(data);
                out[data.len() - 4..].copy_from_slice(&self.serial.to_be_bytes());
            };
            let (stream, length) = (1 + u16::from(label.sls.0), context.message_length(data.len()));
            // So does an MSU that is refused.
            let _ = association.send_with(stream, m3ua::PPID, length, scratch, write);
        }
        counts.sent.fetch_add(BATCH as u64, Relaxed);
    }
}

struct Turns<'t> {
    worker: Worker,
    slow_path: Option<SlowPath>,
    peers: Peers,
    counts: &'t Counts,
}

impl Turns<'_> {
    /// Returns the time in which the worker had work.
    fn take(mut self, clock: Clock, length: Duration, window: u64) -> Duration {
        let (start, mut busy, mut next_slow) = (Time::ZERO + PAUSE, Duration::ZERO, Time::ZERO);
        while let now = clock.now()
            && now < start + length + PAUSE
        {
            while self.peers.receive(now, self.counts) {}
            let [sent, received] =
                [&self.counts.sent, &self.counts.received].map(|one| one.load(Relaxed));
            if (start..start + length).contains(&now) && sent < received + window {
                self.peers.send(self.counts);
            }
            self.peers.endpoints.transmit(now);
            let began = clock.now();
            if self.worker.poll(began) && began >= start {
                busy += clock.now() - began;
            }
            if let Some(slow_path) = self.slow_path.as_mut().filter(|_| now >= next_slow) {
                slow_path.poll(now);
                next_slow = now + Duration::from_millis(1);
            }
        }
        busy
    }
}

/// A worker on each of these cores. With two, half of each one's MSUs are for the other's links.
pub(crate) fn run(cores: &[usize], seconds: u32) -> anyhow::Result<Run> {
    let owner = |number: u32| number as usize % cores.len();
    let mut text = Links::on("kind = \"raw\"")
        .relay(0)
        .replace("cores = [0]", &format!("workers = {}", cores.len()));
    let numbers = Vec::from_iter((0..PAIRS).flat_map(|pair| [sender(pair), receiver(pair)]));
    for &number in &numbers {
        let line = format!("adjacent = {number}\n");
        text = text.replace(&line, &format!("{line}worker = {}\n", owner(number)));
    }
    let (config, mut seeds) =
        (Config::parse(&text, Path::new("workers.toml"))?, Seeds::from_number(1));
    let (networks, node) = (Vec::from_iter(cores.iter().map(|_| Network::new(1))), [NODE.parse()?]);
    let ports = networks.iter().map(|network| vec![network.port(&node)]).collect();
    let Node { workers, slow_path, .. } = Node::new(config, ports, seeds.fresh(), 0);
    let (counts, mut slow_path, mut all) = (&Counts::default(), Some(slow_path), Vec::new());
    for (id, (worker, network)) in workers.into_iter().zip(&networks).enumerate() {
        network.set_weather(Weather { delay: Duration::ZERO, ..Weather::CLEAR });
        let own = Vec::from_iter(numbers.iter().copied().filter(|&number| owner(number) == id));
        let peers = Peers::new(network, &own, &mut seeds)?;
        all.push(Turns { worker, slow_path: slow_path.take(), peers, counts });
    }
    let (clock, length) = (Clock::start(), Duration::from_secs(seconds.into()));
    let window = WINDOW * cores.len() as u64;
    let busy = std::thread::scope(|scope| {
        let threads = all.into_iter().zip(cores).map(|(turns, &core)| {
            scope
                .spawn(move || sigrelay_node::pin(core).map(|()| turns.take(clock, length, window)))
        });
        let ends = Vec::from_iter(threads).into_iter().map(|thread| thread.join().ok()?.ok());
        ends.collect::<Option<Vec<_>>>()?.into_iter().max()
    });
    let [sent, received, disordered] =
        [&counts.sent, &counts.received, &counts.disordered].map(|one| one.load(Relaxed));
    let rate = received as f64 / busy.context("a worker's thread has failed")?.as_secs_f64();
    Ok(Run { rate, clean: sent > 0 && sent == received && disordered == 0, ..Run::default() })
}
