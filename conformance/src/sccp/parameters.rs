//! The SCCP suites' parameters, which stand for the PIXIT of ETS 300 009-3 annex B.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::ensure;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use sigrelay_wire::mtp3::{PointCode, Variant};
use sigrelay_wire::sccp::{Nature, Party, Ssn, Title};
use sigrelay_wire::{m2pa, m3ua, sua};

use super::Who;
use crate::site::{Code, Identification, Node, Site, Tester, point_codes};

/// ETSI's suites are for ITU's formats.
pub(super) const VARIANT: Variant = Variant::Itu;

fn title<'de, D: Deserializer<'de>>(input: D) -> Result<Title, D::Error> {
    let text = String::deserialize(input)?;
    let digits = text.trim().trim_start_matches('+');
    let title = Title::new(Nature::E164, digits).filter(|_| (1..=21).contains(&digits.len()));
    title.ok_or_else(|| D::Error::custom("a global title has 1 to 21 hexadecimal digits"))
}

fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let span = sigrelay_config::parse_duration(String::deserialize(input)?.trim())
        .map_err(D::Error::custom)?;
    let is_sensible = (10..=3_600_000).contains(&span.as_millis());
    is_sensible.then_some(span).ok_or_else(|| D::Error::custom("a time is from 10ms to 1h"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Titles {
    #[serde(deserialize_with = "title")]
    pub(super) b: Title,
    #[serde(deserialize_with = "title")]
    pub(super) local: Title,
    #[serde(deserialize_with = "title")]
    pub(super) remote: Title,
    #[serde(deserialize_with = "title")]
    pub(super) remote_ssn: Title,
    #[serde(deserialize_with = "title")]
    pub(super) rewritten: Title,
    #[serde(deserialize_with = "title")]
    pub(super) rewritten_to: Title,
    #[serde(deserialize_with = "title")]
    pub(super) replicated: Title,
    #[serde(deserialize_with = "title")]
    pub(super) coupled: Title,
    #[serde(deserialize_with = "title")]
    pub(super) unknown: Title,
    pub(super) unknown_tt: u8,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Limits {
    /// Zero if the tester is not to exhaust them.
    pub(super) reassemblies: u16,
    pub(super) segmentations: u16,
    /// The longest data on a connection.
    pub(super) nsdu: u16,
    /// The most DT1s of one NSDU: the PIXIT's NB_MAX_SEG.
    pub(super) segments: Option<u16>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { reassemblies: 0, segmentations: 0, nsdu: 2048, segments: None }
    }
}

macro_rules! timers {
    ($($(#[$about:meta])* $name:ident = $seconds:literal,)*) => {
        #[derive(Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub(super) struct Timers {
            $($(#[$about])* #[serde(deserialize_with = "duration")] pub(super) $name: Duration,)*
        }

        impl Default for Timers {
            fn default() -> Self {
                Self { $($name: Duration::from_secs($seconds),)* }
            }
        }
    };
}

timers! {
    ias = 420,
    iar = 960,
    rel = 15,
    repeat_rel = 15,
    int = 60,
    guard = 1440,
    reassembly = 15,
    stat_info = 10,
    longest_stat_info = 10,
    /// How long the node has for what needs no timer.
    response = 3,
    /// How long the tester listens to be sure that nothing comes, and lets a change take effect.
    silence = 1,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Peer {
    point_code: Option<Code>,
    ssn: u8,
    port: u16,
    node_port: Option<u16>,
    pub(super) routing_context: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SecondLink {
    port: u16,
    node_port: Option<u16>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MtpLink {
    point_code: Code,
    port: u16,
    node_port: Option<u16>,
    #[serde(default)]
    slc: u8,
}

/// D, the neighbour over M2PA.
#[derive(Clone, Copy)]
pub(super) struct Adjacent {
    pub(super) point_code: PointCode,
    pub(super) slc: u8,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    indicator: u8,
    beyond: Code,
    unknown_ssn: u8,
    node: Node,
    tester: Tester,
    b: Peer,
    c: Peer,
    #[serde(default)]
    user: Vec<Peer>,
    c2: Option<SecondLink>,
    d: Option<MtpLink>,
    titles: Titles,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    timers: Timers,
    #[serde(default)]
    report: Identification,
}

pub(crate) struct Parameters {
    pub(crate) site: Site,
    pub(super) indicator: u8,
    pub(super) node: PointCode,
    pub(super) beyond: PointCode,
    pub(super) unknown_ssn: Ssn,
    /// B and C, then both users or neither, and after the users perhaps C's second link.
    pub(super) peers: Vec<Peer>,
    /// Its association follows those of the peers.
    pub(super) d: Option<Adjacent>,
    neighbours: [PointCode; 2],
    pub(super) titles: Titles,
    pub(super) limits: Limits,
    pub(super) timers: Timers,
}

impl Parameters {
    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let File {
            indicator,
            beyond,
            unknown_ssn,
            node,
            tester,
            b,
            c,
            user,
            c2,
            d,
            titles,
            limits,
            timers,
            report,
        } = toml::from_str(text)?;
        let (Some(b_code), Some(c_code)) = (&b.point_code, &c.point_code) else {
            anyhow::bail!("[b] and [c] each need a `point_code`")
        };
        let [own, b_code, c_code, beyond] =
            point_codes(VARIANT, [&node.point_code, b_code, c_code, &beyond])?;
        ensure!(matches!(user.len(), 0 | 2), "give [[user]] twice, or not at all");
        ensure!(
            user.iter().all(|user| user.point_code.is_none() && user.routing_context.is_some()),
            "a [[user]] has a `routing_context`, and no `point_code`"
        );
        let own_ssns = BTreeSet::from_iter(user.iter().map(|user| user.ssn).chain([unknown_ssn]));
        ensure!(
            own_ssns.len() > user.len() && unknown_ssn != c.ssn,
            "`unknown_ssn` and the users' SSNs must differ, and `unknown_ssn` and C's"
        );
        ensure!(
            own_ssns.iter().chain([&b.ssn, &c.ssn]).all(|&ssn| ssn > 1),
            "an SSN is from 2 to 255"
        );
        ensure!((256..=60_000).contains(&limits.nsdu), "`nsdu` is from 256 to 60000");
        ensure!(
            limits.segments.is_none_or(|count| (2..=limits.nsdu).contains(&count)),
            "`segments` is from 2 to `nsdu`"
        );
        // The tests that use these links watch the users.
        let (c2, d) = if user.is_empty() { (None, None) } else { (c2, d) };
        let c2 = c2.map(|SecondLink { port, node_port }| Peer {
            point_code: None,
            port,
            node_port: node_port.or(c.node_port).or(node.port),
            ..c
        });
        let adjacent = d.as_ref().map(|d| {
            let [point_code] = point_codes(VARIANT, [&d.point_code])?;
            ensure!(
                ![own, b_code, c_code, beyond].contains(&point_code),
                "[d] needs a point code of its own"
            );
            ensure!(d.slc < 16, "`slc` is from 0 to 15");
            Ok(Adjacent { point_code, slc: d.slc })
        });
        let neighbours =
            [&b, &c].map(|peer| (peer.port, peer.node_port.or(node.port).unwrap_or(m3ua::PORT)));
        let ports = neighbours
            .into_iter()
            .chain(user.iter().map(|user| (user.port, user.node_port.unwrap_or(sua::PORT))))
            .chain(c2.iter().map(|link| (link.port, link.node_port.unwrap_or(m3ua::PORT))))
            .chain(d.iter().map(|link| (link.port, link.node_port.unwrap_or(m2pa::PORT))))
            .collect();
        let (site, peers) = (
            Site { node, tester, ports, report }.checked(indicator)?,
            [b, c].into_iter().chain(user).chain(c2).collect(),
        );
        Ok(Self {
            site,
            indicator,
            node: own,
            beyond,
            unknown_ssn: Ssn(unknown_ssn),
            peers,
            d: adjacent.transpose()?,
            neighbours: [b_code, c_code],
            titles,
            limits,
            timers,
        })
    }

    pub(super) fn point_code(&self, who: Who) -> PointCode {
        let who = if who == Who::C2 { Who::C } else { who };
        self.neighbours.get(who as usize).copied().unwrap_or(self.node)
    }

    pub(super) fn has(&self, who: Who) -> bool {
        (who as usize) < self.peers.len()
    }

    /// A party's SSN. A user who is not configured has the unknown SSN.
    pub(super) fn ssn(&self, who: Who) -> Ssn {
        self.peers.get(who as usize).map_or(self.unknown_ssn, |peer| Ssn(peer.ssn))
    }

    /// A party's address by its point code and SSN.
    pub(super) fn subsystem(&self, who: Who) -> Party {
        Party::subsystem(self.point_code(who), self.ssn(who))
    }
}
