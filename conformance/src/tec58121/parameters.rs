//! The file of test parameters: where the node is, and who its neighbours are to be.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use serde::Deserialize;
use sigrelay_wire::m2pa;
use sigrelay_wire::mtp3::{PointCode, Variant};

use super::screening::Values;
use crate::site::{Code, Identification, Node, Site, Tester, point_codes};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    variant: Option<String>,
    #[serde(default)]
    indicator: u8,
    beyond: Code,
    unknown: Code,
    node: Node,
    tester: Tester,
    b: Neighbour,
    c: Neighbour,
    screening: Option<Values<Code>>,
    #[serde(default)]
    report: Identification,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Neighbour {
    point_code: Code,
    links: Vec<LinkEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    name: String,
    port: u16,
    node_port: Option<u16>,
    slc: Option<u8>,
}

pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) slc: u8,
    /// The neighbour's.
    pub(crate) point_code: PointCode,
}

pub(crate) struct Parameters {
    pub(crate) variant: Variant,
    pub(crate) indicator: u8,
    pub(crate) node: PointCode,
    pub(crate) b: PointCode,
    pub(crate) c: PointCode,
    pub(crate) beyond: PointCode,
    pub(crate) unknown: PointCode,
    pub(crate) site: Site,
    pub(crate) screening: Option<Values<PointCode>>,
    /// B's four, then C's one.
    pub(crate) links: Vec<Link>,
}

impl Parameters {
    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let File { variant, indicator, beyond, unknown, node, tester, b, c, screening, report } =
            toml::from_str(text)?;
        let named = |name: &str| {
            Variant::NAMES
                .iter()
                .find(|known| known.0.eq_ignore_ascii_case(name))
                .map(|known| known.1)
        };
        let variant = named(variant.as_deref().unwrap_or("itu"))
            .context("`variant` is itu, ansi, china or japan")?;
        let codes = point_codes(
            variant,
            [&node.point_code, &b.point_code, &c.point_code, &beyond, &unknown],
        )?;
        ensure!((b.links.len(), c.links.len()) == (4, 1), "[b] needs four links, and [c] one");
        let ports = b
            .links
            .iter()
            .chain(&c.links)
            .map(|link| (link.port, link.node_port.or(node.port).unwrap_or(m2pa::PORT)));
        let site = Site { ports: ports.collect(), node, tester, report }.checked(indicator)?;
        let [node, b_code, c_code, beyond, unknown] = codes;
        let links =
            Vec::from_iter([(b.links, b_code), (c.links, c_code)].into_iter().flat_map(
                |(links, point_code)| {
                    links.into_iter().zip(0..).map(move |(LinkEntry { name, slc, .. }, place)| {
                        Link { name, slc: slc.unwrap_or(place), point_code }
                    })
                },
            ));
        let slcs = BTreeSet::from_iter(
            links.iter().map(|link| (link.point_code, link.slc)).filter(|&(_, slc)| slc < 16),
        );
        ensure!(
            slcs.len() == links.len(),
            "each link of a neighbour needs its own `slc`, from 0 to 15"
        );
        let screening = screening.map(|values| values.checked(variant)).transpose()?;
        Ok(Self {
            variant,
            indicator,
            node,
            b: b_code,
            c: c_code,
            beyond,
            unknown,
            site,
            screening,
            links,
        })
    }
}
