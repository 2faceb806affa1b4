//! One run of each workload: the node on one core, and the generator on another.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use sigrelay_firewall::Journal;
use sigrelay_node::Report;
use sigrelay_perf::{Latency, Summary};

use crate::console::{self, Console};
use crate::ported::{self, Compilation};
use crate::process::Process;
use crate::workloads::{self, NODE, PAIRS, PEERS};
use crate::{scale, workers};

const ETHERNET_AND_IP: u64 = 34;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub(crate) enum Trial {
    Osmo,
    /// OsmoSTP with one association in and one out
    OsmoPair,
    Relay,
    /// The same with accounting, history and an open console
    RelayManaged,
    /// The relay workload over M2PA
    M2pa,
    Firewall,
    /// The same with accounting, history and an open console
    FirewallManaged,
    /// The firewall workload with 100 rules
    FewRules,
    /// The same with 100,000
    ManyRules,
    /// The same with three in four of its MSUs violations
    Violations,
    /// The same with each called number one of 100 million ported ones
    Ported,
    /// The same with 4,096 links, 16,000 routes, 10 million prefixes and 100,000 rules. It runs only if it is named
    Scale,
    /// The relay workload fed from memory
    OneWorker,
    /// The same on two workers
    TwoWorkers,
    Unbundled,
    Raw,
    Testpmd,
}

impl Trial {
    pub(crate) fn name(self) -> &'static str {
        [
            "osmo",
            "osmo-pair",
            "relay",
            "relay-managed",
            "m2pa",
            "firewall",
            "firewall-managed",
            "few-rules",
            "many-rules",
            "violations",
            "ported",
            "scale",
            "one-worker",
            "two-workers",
            "unbundled",
            "raw",
            "testpmd",
        ][self as usize]
    }

    /// Whether a quick run has time for it.
    pub(crate) fn is_basic(self) -> bool {
        !(Self::FewRules..=Self::TwoWorkers).contains(&self) && !self.is_managed()
    }

    fn is_managed(self) -> bool {
        matches!(self, Self::RelayManaged | Self::FirewallManaged)
    }

    fn rules(self) -> Option<usize> {
        match self {
            Self::Firewall | Self::FirewallManaged | Self::Violations | Self::Ported => {
                Some(workloads::RULES)
            }
            Self::Scale => Some(scale::RULES),
            Self::FewRules => Some(100),
            Self::ManyRules => Some(100_000),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Run {
    /// MSUs a second, with those that are rightly screened out; for testpmd, frames.
    pub(crate) rate: f64,
    /// Data frames a second into the node.
    pub(crate) frames: f64,
    /// Each a second: the MSUs that are screened out, and the growth of their reports.
    pub(crate) violations: f64,
    pub(crate) reported_octets: f64,
    /// Until the gateway is ready, with all of its tables.
    pub(crate) start_seconds: f64,
    /// Its resident memory at the end of the run.
    pub(crate) megabytes: f64,
    pub(crate) latency_us: Latency,
    pub(crate) clean: bool,
    pub(crate) mean_octets: f64,
    /// The share of the run in which each side had work; zero where it is not known.
    pub(crate) node_busy: f64,
    pub(crate) generator_busy: f64,
}

impl Run {
    fn new(summary: &Summary, node_busy_seconds: f64) -> Self {
        Self {
            rate: summary.rate,
            frames: summary.packets as f64 / summary.seconds,
            latency_us: summary.latency_us,
            clean: summary.is_clean(),
            mean_octets: summary.mean_octets,
            node_busy: node_busy_seconds / summary.seconds,
            generator_busy: summary.busy_seconds / summary.seconds,
            ..Self::default()
        }
    }
}

pub(crate) struct Bench {
    sigrelay: PathBuf,
    osmo_root: PathBuf,
    directory: tempfile::TempDir,
    generator_core: usize,
    node_core: usize,
    seconds: u32,
    /// The mean data frame of the last relay run.
    frame_length: u64,
    /// MSUs a second, if not the most.
    pub(crate) pace: Option<f64>,
    pub(crate) compilation: Option<Compilation>,
}

impl Bench {
    pub(crate) fn new(osmo_root: PathBuf, seconds: u32) -> anyhow::Result<Self> {
        let allowed = rustix::thread::sched_getaffinity(None)?;
        let mut cores =
            (0..rustix::thread::CpuSet::MAX_CPU).rev().filter(|&core| allowed.is_set(core));
        let (node_core, generator_core) =
            cores.next().zip(cores.next()).context("the benchmark needs two cores")?;
        let directory = tempfile::tempdir()?;
        fs::write(
            directory.path().join("prefixes.csv"),
            workloads::prefixes(workloads::PREFIXES)?,
        )?;
        fs::write(directory.path().join("partners.csv"), workloads::partners())?;
        Journal::create(&directory.path().join("subscribers"), workloads::sightings())?;
        let sigrelay = std::env::current_exe()?.with_file_name("sigrelay");
        Ok(Self {
            sigrelay,
            osmo_root,
            directory,
            generator_core,
            node_core,
            seconds,
            frame_length: 0,
            pace: None,
            compilation: None,
        })
    }

    /// DPDK's memif driver now and then crashes its process when the far end leaves.
    pub(crate) fn run_patiently(&mut self, trial: Trial) -> anyhow::Result<Run> {
        self.run(trial).or_else(|error| {
            eprintln!("{}: {error:#}; trying once more", trial.name());
            self.run(trial)
        })
    }

    fn run(&mut self, trial: Trial) -> anyhow::Result<Run> {
        // A forwarder that was killed leaves its socket behind, and a gateway its data.
        let _ = fs::remove_file(self.directory.path().join("memif"));
        let _ = fs::remove_dir_all(self.directory.path().join(console::DATA));
        match trial {
            Trial::Osmo => self.osmo(PAIRS),
            Trial::OsmoPair => self.osmo(1),
            Trial::Testpmd => self.testpmd(),
            Trial::OneWorker => workers::run(&[self.node_core], self.seconds),
            Trial::TwoWorkers => workers::run(&[self.node_core, self.generator_core], self.seconds),
            _ => self.gateway(trial),
        }
    }

    fn memif(&self, role: &str) -> String {
        format!(
            "net_memif0,role={role},socket={}/memif,socket-abstract=no",
            self.directory.path().display()
        )
    }

    fn load(&self, arguments: &str) -> anyhow::Result<Summary> {
        let (seconds, core) = (self.seconds, self.generator_core);
        let pace = self.pace.map(|rate| format!("--rate {rate:.0}")).unwrap_or_default();
        let line = format!(
            "load --json --node {NODE}:2905 --local {PEERS} --seconds {seconds} --core {core} {pace} {arguments}"
        );
        let mut command = Command::new(&self.sigrelay);
        Process::start(command.current_dir(self.directory.path()).args(line.split_whitespace()))?
            .json()
    }

    /// Returns the name of the file of prefixes.
    fn scale_up(&self, config: &mut String) -> anyhow::Result<&'static str> {
        let ((name, count), directory) = (scale::PREFIXES, self.directory.path());
        if !directory.join(name).exists() {
            fs::write(directory.join(name), workloads::prefixes(count)?)?;
        }
        *config += &scale::settings();
        Ok(name)
    }

    fn gateway(&mut self, trial: Trial) -> anyhow::Result<Run> {
        // Rings of 256 frames, not 1,024, leave more of the cache to the firewall's tables.
        let ring = if trial.rules().is_some() { ",rsize=8" } else { "" };
        let (interface, transport) = match trial {
            Trial::Raw => ("kind = \"raw\"".to_owned(), "raw".to_owned()),
            _ => (
                format!("kind = \"dpdk\"\ndevice = \"{}\"", self.memif("server")),
                format!("dpdk --device {}{ring}", self.memif("client")),
            ),
        };
        let mut config = workloads::relay(
            &interface,
            self.node_core,
            trial != Trial::Unbundled,
            trial == Trial::M2pa,
        );
        let traffic = match trial {
            Trial::Ported => {
                config +=
                    &(workloads::firewall(workloads::RULES, ported::PREFIXES) + ported::SETTINGS);
                &format!(
                    "--mix map --translate-at 2 --called-file {} --window 2048 --ported",
                    ported::CALLED
                )
            }
            _ if let Some(rules) = trial.rules() => {
                let prefixes = if trial == Trial::Scale {
                    self.scale_up(&mut config)?
                } else {
                    "prefixes.csv"
                };
                config += &workloads::firewall(rules, prefixes);
                let blocked = if trial == Trial::Violations { 75 } else { 0 };
                &format!(
                    "--mix map --translate-at 2 --called-file {prefixes} --window 2048 --blocked {blocked}"
                )
            }
            Trial::M2pa => "--mix isup --window 4096 --m2pa 2",
            Trial::Unbundled => "--mix isup --no-bundling --window 1024",
            _ => "--mix isup --window 4096",
        };
        let path = self.directory.path().join("gateway.toml");
        if trial.is_managed() {
            config += &console::settings();
        }
        fs::write(&path, config)?;
        if trial == Trial::Ported && self.compilation.is_none() {
            self.compilation = Some(ported::prepare(&self.sigrelay, &path)?);
        }
        let began = Instant::now();
        let mut gateway = Process::start(Command::new(&self.sigrelay).arg("run").arg(path))?;
        gateway.line("ready")?;
        let start_seconds = began.elapsed().as_secs_f64();
        let quiet = (trial == Trial::Scale)
            .then(|| scale::start_peers(&self.sigrelay, self.generator_core))
            .transpose()?;
        if quiet.is_some() {
            // Their first MSU is sent once they are all active.
            gateway.await_traffic()?;
        }
        let console =
            trial.is_managed().then(|| Console::open(self.directory.path())).transpose()?;
        let busy_before = gateway.report()?.busy_seconds;
        let summary =
            self.load(&format!("--transport {transport} {traffic} {}", workloads::peers(PAIRS)))?;
        let busy = gateway.report()?.busy_seconds - busy_before;
        let is_accounted = console.map_or(Ok(true), |console| console.close(&summary))?;
        let megabytes = gateway.resident_megabytes()?;
        let quiet = quiet
            .map(|mut peers| peers.terminate().and_then(|()| peers.json::<Summary>()))
            .transpose()?;
        gateway.terminate()?;
        let mut report: Report = gateway.json()?;
        if trial == Trial::Relay {
            self.frame_length = ETHERNET_AND_IP + summary.packet_octets / summary.packets.max(1);
        }
        let mut run = Run { start_seconds, megabytes, ..Run::new(&summary, busy) };
        run.clean &= is_accounted;
        run.clean &= trial != Trial::Ported || report.ported == summary.sent;
        // As the generator's links leave one by one, the node tells the others.
        report.dropped.remove("obsolete");
        let screened = report.dropped.remove("screened").unwrap_or(0);
        run.clean &=
            screened == summary.blocked && screened == report.violations.values().sum::<u64>();
        run.violations = screened as f64 / summary.seconds;
        run.rate += run.violations;
        if trial == Trial::Violations {
            run.reported_octets = fs::metadata(self.directory.path().join("violations.jsonl"))?
                .len() as f64
                / summary.seconds;
            fs::remove_file(self.directory.path().join("violations.jsonl"))?;
        }
        run.clean &= quiet.as_ref().is_none_or(Summary::is_clean);
        let sent = summary.sent + quiet.map_or(0, |quiet| quiet.sent);
        run.clean &= report.received - report.consumed == sent && report.dropped.is_empty();
        Ok(run)
    }

    fn osmo(&self, pairs: u32) -> anyhow::Result<Run> {
        let config = tempfile::NamedTempFile::new_in(self.osmo_root.join("tmp"))?;
        fs::write(&config, workloads::osmo(pairs))?;
        let mut command = Command::new("taskset");
        command.args(["-c", &self.node_core.to_string(), "chroot"]).arg(&self.osmo_root);
        let mut osmo = Process::start(
            command.args(["osmo-stp", "-c"]).arg(config.path().strip_prefix(&self.osmo_root)?),
        )?;
        // Port 2905, listening.
        let listens = |line: &str| line.contains(":0B59 00000000:0000 0A");
        osmo.wait_until(|| {
            fs::read_to_string("/proc/net/tcp").is_ok_and(|table| table.lines().any(listens))
        })?;
        let before = osmo.cpu_seconds()?;
        let summary = self.load(&format!(
            "--transport tcp --mix isup --window 512 {}",
            workloads::peers(pairs)
        ))?;
        Ok(Run::new(&summary, osmo.cpu_seconds()? - before))
    }

    fn testpmd(&self) -> anyhow::Result<Run> {
        ensure!(
            self.frame_length > 0,
            "testpmd takes its frame length from the relay workload; run that too"
        );
        let (node, generator) = (self.node_core, self.generator_core);
        let line = format!(
            "--no-huge -m 512 --no-pci --no-shconf --no-telemetry --lcores=0@{generator},1@{node} --vdev={} -- \
             --forward-mode=io --auto-start --disable-link-check --total-num-mbufs=8192 --stats-period=1000",
            self.memif("server")
        );
        let mut testpmd = Process::start(
            Command::new("stdbuf").args(["-oL", "dpdk-testpmd"]).args(line.split_whitespace()),
        )?;
        testpmd.line("io packet forwarding")?;
        let line = format!(
            "--seconds {} --frames {} {} {generator}",
            self.seconds,
            self.memif("client"),
            self.frame_length
        );
        Process::start(Command::new(std::env::current_exe()?).args(line.split_whitespace()))?.json()
    }
}
