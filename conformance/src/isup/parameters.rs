//! What the ISUP suite knows of the node, and of the two operators' agreement.

use std::time::Duration;

use anyhow::{Context, ensure};
use serde::Deserialize;
use sigrelay_wire::m3ua;
use sigrelay_wire::mtp3::{PointCode, Variant};

use crate::site::{Code, Identification, Node, Site, Tester, point_codes};

/// How many circuits the tests use.
pub(super) const CIRCUITS: u16 = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Exchange {
    point_code: Code,
    port: u16,
    node_port: Option<u16>,
    pub(super) routing_context: Option<u32>,
    /// International.
    pub(super) number: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Treatment {
    Remove,
    Release,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    indicator: u8,
    first_circuit: Option<u16>,
    interlock_code: Option<String>,
    user_to_user: Option<Treatment>,
    node: Node,
    tester: Tester,
    fixed: Exchange,
    mobile: Exchange,
    #[serde(default)]
    report: Identification,
}

pub(crate) struct Parameters {
    pub(crate) site: Site,
    pub(super) indicator: u8,
    pub(super) first_circuit: u16,
    /// One that is agreed.
    pub(super) interlock_code: Option<[u8; 4]>,
    /// What becomes of user-to-user signalling, if it is not agreed.
    pub(super) user_to_user: Option<Treatment>,
    pub(super) exchanges: [Exchange; 2],
    pub(super) point_codes: [PointCode; 2],
}

fn interlock(text: &str) -> Option<[u8; 4]> {
    let (network, code) = text.trim().split_once(':').filter(|(network, _)| network.len() == 4)?;
    let (network, code) = (u16::from_str_radix(network, 16).ok()?, code.parse::<u16>().ok()?);
    Some((u32::from(network) << 16 | u32::from(code)).to_be_bytes())
}

impl Parameters {
    /// How long the node has to pass a message on, and how long the tester listens for nothing.
    pub(super) const RESPONSE: Duration = Duration::from_secs(3);
    pub(super) const SILENCE: Duration = Duration::from_millis(500);

    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let File {
            indicator,
            first_circuit,
            interlock_code,
            user_to_user,
            node,
            tester,
            fixed,
            mobile,
            report,
        } = toml::from_str(text)?;
        let [_, one, other] =
            point_codes(Variant::Itu, [&node.point_code, &fixed.point_code, &mobile.point_code])?;
        let (first_circuit, mut exchanges) = (first_circuit.unwrap_or(1), [fixed, mobile]);
        ensure!(first_circuit <= 4096 - CIRCUITS, "`first_circuit` is up to {}", 4096 - CIRCUITS);
        for Exchange { number, .. } in &mut exchanges {
            number.retain(|symbol| symbol != '+' && symbol != ' ');
            ensure!(
                (7..=15).contains(&number.len())
                    && number.bytes().all(|digit| digit.is_ascii_digit()),
                "a `number` has 7 to 15 digits"
            );
        }
        let interlock_code = interlock_code
            .map(|text| interlock(&text).context("write `interlock_code` as \"0999:17\""))
            .transpose()?;
        let ports = exchanges
            .iter()
            .map(|one| (one.port, one.node_port.or(node.port).unwrap_or(m3ua::PORT)))
            .collect();
        let site = Site { node, tester, ports, report }.checked(indicator)?;
        Ok(Self {
            site,
            indicator,
            first_circuit,
            interlock_code,
            user_to_user,
            exchanges,
            point_codes: [one, other],
        })
    }
}
