//! The command line of `sigrelay load`, and the run that it describes.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::value_parser;
use sigrelay_io::{Address, Dpdk, Flow, Interface, IpNet, Kind, UDP_PORT};
use sigrelay_node::Seeds;
use sigrelay_sctp::Tuning;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{PointCode, Variant};

use crate::transport::Tcp;
use crate::{
    Capture, Generator, M2pa, M3ua, Mix, Peer, Peers, Plan, Roaming, Routing, Sctp, Session, Shape,
    Shaped, Source, Summary, Traffic, Transport,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Carrier {
    /// SCTP over UDP
    Udp,
    /// SCTP over IP; needs CAP_NET_RAW
    Raw,
    /// SCTP on a DPDK device
    Dpdk,
    Tcp,
}

type Progress<'p> = &'p mut dyn FnMut(&Summary) -> bool;

fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number| (1e-3..=1e9).contains(number))
        .ok_or("expected a number from 0.001 to 1e9")
}

fn variant(text: &str) -> Result<Variant, &'static str> {
    let found = Variant::NAMES.iter().find(|(name, _)| *name == text);
    found.map(|&(_, variant)| variant).ok_or("expected itu, ansi, china or japan")
}

/// Checks all but the point code's size, which depends on another option.
fn peer(text: &str) -> Result<String, String> {
    Peer::parse(Variant::Ansi, text).map(|_| text.to_owned())
}

#[derive(Debug, clap::Parser)]
pub struct Options {
    /// The node's address and port
    #[arg(long, value_name = "ADDRESS:PORT")]
    node: SocketAddr,
    /// The generator's own address
    #[arg(long, value_name = "ADDRESS")]
    local: IpAddr,
    #[arg(long, value_enum, default_value = "udp")]
    transport: Carrier,
    /// Speak M2PA, to the node that has this point code
    #[arg(long, value_name = "PC")]
    m2pa: Option<String>,
    /// The form of point codes and of the routing label
    #[arg(long, default_value = "itu", value_parser = variant)]
    variant: Variant,
    /// A peer that sends: its point code, local port, and any routing context, network appearance or link code; `node=` attaches it to another node. Repeat for more
    #[arg(long, required = true, value_name = "pc=PC,port=PORT[,rc=N][,na=N][,slc=N]", value_parser = peer)]
    sender: Vec<String>,
    /// A peer that receives and checks. Repeat for more
    #[arg(long, required = true, value_name = "pc=PC,port=PORT[,rc=N][,na=N][,slc=N]", value_parser = peer)]
    receiver: Vec<String>,
    /// A peer that only holds its link up. Repeat for more
    #[arg(long, value_name = "pc=PC,port=PORT[,rc=N][,na=N][,slc=N]", value_parser = peer)]
    idle: Vec<String>,
    #[arg(long, value_enum, default_value = "both")]
    mix: Mix,
    /// Play the MSUs of this pcap or pcapng file in a loop, with fresh TCAP transaction identifiers
    #[arg(long, value_name = "FILE", conflicts_with_all = ["mix", "shape", "prefixes", "ported", "blocked", "translated_by"])]
    capture: Option<PathBuf>,
    /// Give the capture's MSUs our peers' point codes and --ni, in the place of their own
    #[arg(long, requires = "capture")]
    relabel: bool,
    /// With --mix map, send every message in this shape
    #[arg(long, value_enum, requires = "prefixes", conflicts_with_all = ["ported", "blocked"])]
    shape: Option<Shape>,
    /// Send MAP to this point code, the node's own, to be routed by global title
    #[arg(long, value_name = "PC", required_if_eq("mix", "roaming"))]
    translate_at: Option<String>,
    /// If that is a capability point code, the true one of a node that has it. Repeat for more
    #[arg(long, value_name = "PC", requires = "translate_at")]
    translated_by: Vec<String>,
    /// Call numbers under this prefix. Repeat for more
    #[arg(long, value_name = "DIGITS", group = "prefixes", requires = "translate_at")]
    called: Vec<Digits>,
    /// Call numbers under each prefix in this CSV file's `prefix` column
    #[arg(long, value_name = "FILE", group = "prefixes", requires = "translate_at")]
    called_file: Option<PathBuf>,
    /// Expect the node to put a routing number into each called title, before its last eight digits
    #[arg(long, requires = "translate_at")]
    ported: bool,
    /// Make this share of the MSUs anyTimeInterrogation, and expect the node to discard them
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(0..=90))]
    blocked: u8,
    /// The network indicator
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u8).range(0..=3))]
    ni: u8,
    /// MSUs a second [default: the highest that the window allows]
    #[arg(long, value_parser = positive)]
    rate: Option<f64>,
    /// Stop after this long [default: 10, unless --count is given]
    #[arg(long, value_parser = positive)]
    seconds: Option<f64>,
    /// Stop after this many MSUs
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The most MSUs on their way [default: 1024, or 1000000 with --rate]
    #[arg(long, value_parser = value_parser!(u64).range(1..=16_000_000))]
    window: Option<u64>,
    /// Seconds until an MSU counts as lost, or the node as absent
    #[arg(long, default_value_t = 5.0, value_parser = positive)]
    timeout: f64,
    /// Put one MSU in each SCTP packet
    #[arg(long)]
    no_bundling: bool,
    /// Our UDP port
    #[arg(long, default_value_t = UDP_PORT, value_name = "PORT")]
    udp_port: u16,
    #[arg(long, default_value_t = UDP_PORT, value_name = "PORT")]
    node_udp_port: u16,
    /// The DPDK device: a PCI address, or a virtual device with its options
    #[arg(long, required_if_eq("transport", "dpdk"))]
    device: Option<String>,
    /// An argument for DPDK's environment. Repeat for more
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    eal: Vec<String>,
    /// On DPDK, the router that leads to the node
    #[arg(long, value_name = "ADDRESS")]
    gateway: Option<IpAddr>,
    /// Run on this core, and never sleep
    #[arg(long)]
    core: Option<usize>,
    /// For the benchmark: send for this long after each line of input
    #[arg(long, hide = true, value_name = "SECONDS", value_parser = positive)]
    turn: Option<f64>,
}

impl Options {
    fn point_code(&self, text: &str) -> anyhow::Result<PointCode> {
        self.variant.point_code(text).with_context(|| text.to_owned())
    }

    fn peers(&self) -> anyhow::Result<Peers> {
        let peers = |texts: &[String]| -> anyhow::Result<Vec<Peer>> {
            texts
                .iter()
                .map(|text| Peer::parse(self.variant, text).map_err(anyhow::Error::msg))
                .collect()
        };
        let (senders, receivers) = (peers(&self.sender)?, peers(&self.receiver)?);
        let idle = peers(&self.idle)?;
        let mut ports = Vec::from_iter(
            [&senders, &receivers, &idle].into_iter().flatten().map(|peer| peer.port),
        );
        ports.sort_unstable();
        ensure!(ports.is_sorted_by(|a, b| a < b), "each peer needs a port of its own");
        let code = |text: &String| self.point_code(text);
        Ok(Peers {
            senders,
            receivers,
            idle,
            translator: self.translate_at.as_ref().map(code).transpose()?,
            relays: self.translated_by.iter().map(code).collect::<Result<_, _>>()?,
            variant: self.variant,
            indicator: self.ni,
        })
    }

    fn prefixes(&self) -> anyhow::Result<Vec<Digits>> {
        let prefixes = match &self.called_file {
            Some(path) => sigrelay_config::read_prefixes(path)?,
            None => self.called.clone(),
        };
        ensure!(self.called_file.is_none() || !prefixes.is_empty(), "there is no prefix to call");
        let longest = Traffic::LONGEST_PREFIX;
        ensure!(
            prefixes.iter().all(|prefix| prefix.len() <= longest),
            "called numbers have {longest} digits, so no prefix may have more"
        );
        Ok(prefixes)
    }

    fn traffic(&self, peers: Peers) -> anyhow::Result<Traffic> {
        let (Peers { senders, receivers, idle, translator, relays, .. }, prefixes) =
            (peers, self.prefixes()?);
        ensure!(
            translator.is_none() || !prefixes.is_empty(),
            "there is no prefix to call\n  help: give --called or --called-file"
        );
        let routing =
            translator.map_or(Routing::PointCode, |node| Routing::GlobalTitle { node, prefixes });
        let blocked = f64::from(self.blocked) / 100.0;
        Ok(Traffic::new(senders, receivers, self.ni, self.mix, routing, blocked)
            .in_variant(self.variant)
            .with_idle(idle)
            .ported(self.ported)
            .translated_by(relays))
    }

    fn sctp(&self, source: &(impl Source + ?Sized), kind: Kind) -> anyhow::Result<Sctp> {
        let udp_port = matches!(kind, Kind::Udp { .. }).then_some(self.node_udp_port);
        // With no router, the node is on our own network.
        let network =
            if self.gateway.is_some() { self.local.into() } else { IpNet::new(self.local, 0)? };
        let addresses = vec![Address { network, vlan: None, gateway: self.gateway }];
        let interface = Interface { name: "load".into(), kind, addresses, mtu: 1500, dscp: 0 };
        let flow = |peer: &Peer| Flow {
            local: SocketAddr::new(self.local, peer.port),
            remote: peer.node.unwrap_or(self.node).ip(),
            remote_port: Some(peer.node.unwrap_or(self.node).port()),
            queue: 0,
        };
        let flows: Vec<Flow> = source.peers().all().map(flow).collect();
        let ports = sigrelay_io::open(&[interface], &flows, 1)?.into_iter().flatten().collect();
        let tuning = Tuning { bundling: !self.no_bundling, ..Tuning::default() };
        Ok(Sctp::new(
            source,
            (self.local, self.node),
            udp_port,
            tuning,
            ports,
            &mut Seeds::from_system()?,
        ))
    }

    fn plan(&self) -> Plan {
        Plan {
            rate: self.rate,
            count: self.count.unwrap_or(u64::MAX),
            duration: Duration::from_secs_f64(self.seconds.unwrap_or(if self.count.is_some() {
                1e9
            } else {
                10.0
            })),
            window: self.window.unwrap_or(if self.rate.is_some() { 1_000_000 } else { 1024 }),
            patience: Duration::from_secs_f64(self.timeout),
        }
    }

    /// `progress` is called twice a second, and ends the run by returning false.
    pub fn run(&self, mut progress: impl FnMut(&Summary) -> bool) -> anyhow::Result<Summary> {
        self.play(&mut progress)
    }

    /// This is not generic, so that the generator is compiled once, and not for each caller.
    fn play(&self, progress: Progress<'_>) -> anyhow::Result<Summary> {
        let peers = self.peers()?;
        let source: Box<dyn Source> = match (&self.capture, self.mix, self.shape) {
            (Some(file), ..) => {
                ensure!(
                    self.relabel || peers.translator.is_none(),
                    "with --capture, --translate-at needs --relabel"
                );
                Box::new(Capture::open(file, peers, self.relabel)?)
            }
            (None, Mix::Map, Some(shape)) => Box::new(Shaped::new(self.traffic(peers)?, shape)),
            (None, _, Some(_)) => bail!("--shape needs --mix map"),
            (None, Mix::Roaming, None) => {
                ensure!(
                    self.blocked == 0 && !self.ported,
                    "--mix roaming takes neither --blocked nor --ported"
                );
                Box::new(Roaming::new(peers, &self.prefixes()?, self.plan().window)?)
            }
            // The fastest traffic is spared the dynamic dispatch.
            (None, _, None) => return self.connect(Box::new(self.traffic(peers)?), progress),
        };
        self.connect(source, progress)
    }

    fn generate<L: Source + ?Sized>(
        &self,
        transport: impl Transport,
        sessions: Vec<impl Session>,
        source: Box<L>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Summary> {
        Generator::with(transport, sessions, source, self.plan())?
            .taking_turns(self.turn.map(Duration::from_secs_f64))
            .run(self.core.is_some(), progress)
    }

    fn connect<L: Source + ?Sized>(
        &self,
        source: Box<L>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Summary> {
        let (peers, m2pa) =
            (source.peers(), self.m2pa.as_ref().map(|text| self.point_code(text)).transpose()?);
        let is_ipv4 = |peer: &Peer| peer.node.unwrap_or(self.node).is_ipv4();
        ensure!(
            peers.all().all(|peer| is_ipv4(peer) == self.local.is_ipv4()),
            "--local and --node must be of one IP version"
        );
        ensure!(m2pa.is_none() || self.transport != Carrier::Tcp, "M2PA needs the streams of SCTP");
        self.core.map(sigrelay_node::pin).transpose()?;
        let kind = match self.transport {
            Carrier::Udp => Kind::Udp { port: self.udp_port },
            Carrier::Raw => Kind::Raw,
            Carrier::Dpdk => Kind::Dpdk(Dpdk {
                device: self.device.clone().unwrap_or_default(),
                eal: self.eal.clone(),
                checksum_offload: true,
            }),
            Carrier::Tcp => {
                let tcp = Tcp::connect(peers, self.local, self.node, self.plan().patience)?;
                return self.generate(tcp, M3ua::all(peers), source, progress);
            }
        };
        let sctp = self.sctp(&*source, kind)?;
        match m2pa {
            Some(node) => self.generate(sctp, M2pa::all(peers, node), source, progress),
            None => self.generate(sctp, M3ua::all(peers), source, progress),
        }
    }
}
