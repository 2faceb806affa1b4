//! The generator's peers, and what they know of the node.

use std::net::SocketAddr;

use sigrelay_wire::mtp3::{Label, PointCode, Si, Sls, Variant};

/// One ASP, or one M2PA link, of the generator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub point_code: PointCode,
    pub port: u16,
    pub routing_context: Option<u32>,
    pub network_appearance: Option<u32>,
    pub slc: Option<u8>,
    /// The node that it is attached to, if not the usual one.
    pub node: Option<SocketAddr>,
}

impl Peer {
    pub(crate) fn parse(variant: Variant, text: &str) -> Result<Self, String> {
        let (mut point_code, mut port, mut routing_context, mut slc) = (None, None, None, None);
        let (mut network_appearance, mut node) = (None, None);
        for part in text.split(',') {
            let wrong = |why: &dyn std::fmt::Display| format!("{part}: {why}");
            match part.split_once('=') {
                Some(("pc", value)) => {
                    point_code = Some(variant.point_code(value).map_err(|why| wrong(&why))?)
                }
                Some(("port", value)) => port = Some(value.parse().map_err(|why| wrong(&why))?),
                Some(("rc", value)) => {
                    routing_context = Some(value.parse().map_err(|why| wrong(&why))?)
                }
                Some(("na", value)) => {
                    network_appearance = Some(value.parse().map_err(|why| wrong(&why))?)
                }
                Some(("slc", value)) => {
                    slc = Some(
                        value
                            .parse()
                            .ok()
                            .filter(|&slc| slc < 16)
                            .ok_or_else(|| wrong(&"expected 0 to 15"))?,
                    )
                }
                Some(("node", value)) => node = Some(value.parse().map_err(|why| wrong(&why))?),
                _ => return Err(wrong(&"expected pc=, port=, rc=, na=, slc= or node=")),
            }
        }
        let (point_code, port) = point_code
            .zip(port.filter(|&port| port != 0))
            .ok_or("pc= and port= are both needed")?;
        Ok(Self { point_code, port, routing_context, network_appearance, slc, node })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Peers {
    pub senders: Vec<Peer>,
    pub receivers: Vec<Peer>,
    /// Those that only hold their links up.
    pub idle: Vec<Peer>,
    /// The node's point code, where SCCP is addressed to it.
    pub translator: Option<PointCode>,
    /// The OPCs that translated MSUs may have, besides that.
    pub relays: Vec<PointCode>,
    pub variant: Variant,
    pub indicator: u8,
}

impl Peers {
    /// In the order of their connections.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Peer> {
        self.senders.iter().chain(&self.receivers).chain(&self.idle)
    }

    /// How many connections carry traffic. They come first.
    pub(crate) fn busy(&self) -> usize {
        self.senders.len() + self.receivers.len()
    }

    /// Which receiver a connection is.
    #[inline]
    pub(crate) fn receiver(&self, connection: usize) -> Option<usize> {
        Some(connection.wrapping_sub(self.senders.len())).filter(|&at| at < self.receivers.len())
    }

    #[inline]
    pub(crate) fn label(&self, opc: PointCode, dpc: PointCode, si: Si, sls: Sls) -> Label {
        Label { opc, dpc, si, ni: self.indicator, priority: 0, sls }
    }

    /// Whether `got` is what a translation to `dpc` makes of the label `sent`.
    #[inline]
    pub(crate) fn is_translated(&self, sent: &Label, got: &Label, dpc: PointCode) -> bool {
        *got == Label { opc: got.opc, dpc, ..*sent }
            && (got.opc == sent.dpc || self.relays.contains(&got.opc))
    }
}
