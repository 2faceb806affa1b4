//! The workloads, and what one run of each shows.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use sigrelay_perf::{Latency, Summary};

use crate::{scale, workloads};

pub(crate) const ETHERNET_AND_IP: u64 = 34;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Trial {
    Osmo,
    /// OsmoSTP with one association in and one out
    OsmoPair,
    /// The relay workload over TCP, with all of the gateway on one core
    Tcp,
    Relay,
    /// A loop that only checks, copies and sums the frames of the relay workload
    Floor,
    /// The same with accounting, history and an open console
    RelayManaged,
    /// The relay workload over M2PA
    M2pa,
    /// Whole dialogues, through the tables and rules of the firewall workload
    Roaming,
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
    /// The firewall workload, offered twice its highest rate
    Overload,
    /// The firewall workload with 4,096 links, 16,000 routes, 10 million prefixes and 100,000 rules. It runs only if it is named
    Scale,
    /// Those links and routes with next to no traffic. It runs only if it is named
    Idle,
    /// The relay workload fed from memory
    OneWorker,
    /// The same on two workers
    TwoWorkers,
    Unbundled,
    Raw,
    Testpmd,
    /// A shape: the firewall workload with a point code in each calling address
    CallingPointCode,
    /// A shape: a national number in each calling address
    NationalCalling,
    /// A shape: every message an XUDT
    Xudt,
    /// A shape: one message in ten an XUDT
    SomeXudt,
    /// A shape: every message an LUDT
    Ludt,
    /// A shape: every message in two segments
    TwoSegments,
    /// A shape: two components in each message
    TwoComponents,
    /// A shape: TCAP with indefinite lengths
    IndefiniteLengths,
    /// A shape: every translation rewrites digits
    Rewriting,
    /// A shape: every translation shares by weight
    Weighted,
    /// A shape: the same, and they keep dialogues
    KeepDialogues,
    /// A shape: one translation keeps dialogues, and no message takes it
    KeepDialoguesUnused,
    /// A shape: links with no routing context
    NoRoutingContext,
    /// A shape: links with a network appearance
    NetworkAppearance,
}

/// Whose binary the gateway is. The generator is always ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Build {
    Ours,
    Theirs,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) trial: Trial,
    pub(crate) build: Build,
    /// MSUs a second, if not the most.
    pub(crate) pace: Option<f64>,
}

impl Entry {
    pub(crate) fn name(self) -> String {
        self.trial.name() + if self.build == Build::Theirs { " (theirs)" } else { "" }
    }
}

impl Trial {
    pub(crate) fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub(crate) fn is_shape(self) -> bool {
        self >= Self::CallingPointCode
    }

    /// Whether the node is a `sigrelay` process, which another build can stand in for.
    pub(crate) fn runs_gateway(self) -> bool {
        use Trial::*;
        !matches!(self, Osmo | OsmoPair | Floor | OneWorker | TwoWorkers | Testpmd)
    }

    /// Whether a quick run has time for it.
    pub(crate) fn is_basic(self) -> bool {
        !(Self::FewRules..=Self::TwoWorkers).contains(&self)
            && !self.is_managed()
            && !self.is_shape()
    }

    pub(crate) fn has_many_links(self) -> bool {
        matches!(self, Self::Scale | Self::Idle)
    }

    /// The others cannot wait for their turn, and the wait would add to an idle node's heartbeats.
    pub(crate) fn takes_turns(self) -> bool {
        !matches!(self, Self::Idle | Self::OneWorker | Self::TwoWorkers | Self::Testpmd)
    }

    pub(crate) fn is_managed(self) -> bool {
        matches!(self, Self::RelayManaged | Self::FirewallManaged)
    }

    pub(crate) fn rules(self) -> Option<usize> {
        match self {
            Self::Roaming
            | Self::Firewall
            | Self::FirewallManaged
            | Self::Violations
            | Self::Ported
            | Self::Overload => Some(workloads::RULES),
            Self::Scale => Some(scale::RULES),
            Self::FewRules => Some(100),
            Self::ManyRules => Some(100_000),
            _ => self.is_shape().then_some(workloads::RULES),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Run {
    /// MSUs a second, with those that are rightly screened out; for testpmd, frames.
    pub(crate) rate: f64,
    /// Data frames a second into the node.
    pub(crate) frames: f64,
    pub(crate) frame_octets: u64,
    /// Each a second: the MSUs that are screened out, and the growth of their reports.
    pub(crate) violations: f64,
    pub(crate) reported_octets: f64,
    /// Until the gateway is ready, with all of its tables.
    pub(crate) start_seconds: f64,
    /// From then until every link is up, and has been told of every route.
    pub(crate) links_seconds: f64,
    /// Until it has reloaded them with one more rule, where that is tried.
    pub(crate) reload_seconds: f64,
    pub(crate) congestion_notices: u64,
    /// MSUs a second, where that is set.
    pub(crate) offered: f64,
    /// From the last MSU sent to the last received.
    pub(crate) drain_seconds: f64,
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
    pub(crate) fn new(summary: &Summary, node_busy_seconds: f64) -> Self {
        Self {
            rate: summary.rate,
            frames: summary.packets as f64 / summary.seconds,
            frame_octets: ETHERNET_AND_IP + summary.packet_octets / summary.packets.max(1),
            congestion_notices: summary.congestion_notices,
            drain_seconds: summary.drain_seconds,
            latency_us: summary.latency_us,
            clean: summary.is_clean(),
            mean_octets: summary.mean_octets,
            node_busy: node_busy_seconds / summary.seconds,
            generator_busy: summary.busy_seconds / summary.seconds,
            ..Self::default()
        }
    }
}
