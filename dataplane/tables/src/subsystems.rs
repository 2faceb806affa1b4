//! SCCP's settings, and which subsystems can take traffic (Q.714 5).

use std::time::Duration;

use hashbrown::HashMap;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::Ssn;

use crate::{LinksetId, NetworkId};

/// A set of subsystem numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ssns([u64; 4]);

impl Ssns {
    #[inline]
    pub fn contains(&self, Ssn(ssn): Ssn) -> bool {
        self.0[usize::from(ssn / 64)] >> (ssn % 64) & 1 != 0
    }

    /// Returns whether that is a change.
    pub fn set(&mut self, ssn: Ssn, present: bool) -> bool {
        let changes = self.contains(ssn) != present;
        self.0[usize::from(ssn.0 / 64)] ^= u64::from(changes) << (ssn.0 % 64);
        changes
    }

    pub fn iter(self) -> impl Iterator<Item = Ssn> {
        (0..=u8::MAX).map(Ssn).filter(move |&ssn| self.contains(ssn))
    }
}

/// What is wrong at one signalling point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trouble {
    /// SSN 1 stands for its whole SCCP.
    pub prohibited: Ssns,
    /// Messages of less importance are not sent (Q.714 2.6.3).
    pub restriction: u8,
}

/// The points that have any trouble. This node is among them, under its network's point code.
#[derive(Clone, Debug, Default)]
pub struct Subsystems(pub HashMap<(NetworkId, PointCode), Trouble>);

impl Subsystems {
    #[inline]
    pub fn trouble(&self, network: NetworkId, point_code: PointCode) -> Option<&Trouble> {
        if self.0.is_empty() { None } else { self.0.get(&(network, point_code)) }
    }
}

/// Who serves a subsystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// Another node.
    Remote(PointCode),
    Management,
    Omap,
    /// An application server, over SUA.
    Server(LinksetId),
    /// A program that embeds the gateway.
    Program,
    /// The workers, which answer its queries from the table of ported numbers.
    Portability,
}

impl Host {
    pub fn server(self) -> Option<LinksetId> {
        if let Self::Server(linkset) = self { Some(linkset) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subsystem {
    pub network: NetworkId,
    pub ssn: Ssn,
    pub host: Host,
    /// The points that are told of its changes.
    pub concerned: Vec<PointCode>,
    /// The replica that is asked before it goes out of service.
    pub backup: Option<(PointCode, Ssn)>,
}

/// Q.714 C.4 and D.4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SccpTimers {
    pub conn_est: Duration,
    pub ias: Duration,
    pub iar: Duration,
    pub rel: Duration,
    pub repeat_rel: Duration,
    pub int: Duration,
    pub guard: Duration,
    pub freeze: Duration,
    pub reassembly: Duration,
    pub stat_info: Duration,
    pub coord_chg: Duration,
    pub ignore_sst: Duration,
    pub con: Duration,
}

impl Default for SccpTimers {
    fn default() -> Self {
        let s = Duration::from_secs;
        Self {
            conn_est: s(90),
            ias: s(420),
            iar: s(960),
            rel: s(15),
            repeat_rel: s(15),
            int: s(60),
            guard: s(1440),
            freeze: s(120),
            reassembly: s(15),
            stat_info: s(10),
            coord_chg: s(60),
            ignore_sst: s(30),
            con: s(2),
        }
    }
}

impl SccpTimers {
    /// Each timer, with its name.
    pub fn each(&mut self) -> [(&'static str, &mut Duration); 13] {
        macro_rules! named {
            ($($name:ident)*) => { [$((stringify!($name), &mut self.$name),)*] };
        }
        named!(conn_est ias iar rel repeat_rel int guard freeze reassembly stat_info coord_chg ignore_sst con)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sccp {
    pub subsystems: Vec<Subsystem>,
    pub timers: SccpTimers,
    /// The most connection sections.
    pub connections: usize,
    /// The most messages that are being put together.
    pub reassemblies: usize,
    /// The most that local users have had segmented within T(reassembly).
    pub segmentations: usize,
}

impl Default for Sccp {
    fn default() -> Self {
        Self {
            subsystems: Vec::new(),
            timers: SccpTimers::default(),
            connections: 200_000,
            reassemblies: 10_000,
            segmentations: 1_000_000,
        }
    }
}
