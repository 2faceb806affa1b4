//! Sorts MSUs by their linkset and label into classes, each of which needs the same stages.

use sigrelay_counters::Reason;
use sigrelay_tables::{LinksetId, Network, NetworkId, Routes};
use sigrelay_wire::mtp3::{Label, PointCode, Si};

use crate::Tables;

/// Whose an MSU's DPC is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Addressee {
    #[default]
    ThisNode,
    /// A point of another network.
    Alias,
    Other,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Class {
    /// `None` for a message that begins at this node.
    pub(crate) from: Option<LinksetId>,
    pub(crate) si: Si,
    pub(crate) addressee: Addressee,
    /// What is wrong with the label, if anything.
    pub(crate) fault: Option<Reason>,
}

impl Class {
    pub(crate) fn is_for_us(&self) -> bool {
        self.addressee == Addressee::ThisNode
    }

    /// Whether this node's SCCP routes it.
    pub(crate) fn is_for_our_sccp(&self) -> bool {
        self.si == Si::SCCP && self.is_for_us()
    }
}

/// For the MSUs of one linkset.
#[derive(Clone, Copy)]
pub(crate) struct Classifier<'t> {
    pub(crate) from: LinksetId,
    pub(crate) id: NetworkId,
    pub(crate) network: &'t Network,
    routes: &'t Routes,
    /// The bits above the network's point codes, which must be zero.
    spare: u32,
    /// Whether a DPC may be an alias, or another code of this node.
    has_more_codes: bool,
}

impl<'t> Classifier<'t> {
    #[inline]
    pub(crate) fn new(&Tables { topology, routes, .. }: &Tables<'t>, from: LinksetId) -> Self {
        let id = topology[from].network;
        let network = &topology[id];
        let has_more_codes = routes.has_aliases()
            || network.capability_codes.len() + network.secondary_codes.len() > 0;
        Self {
            from,
            id,
            network,
            routes,
            spare: u32::MAX << network.variant.bits(),
            has_more_codes,
        }
    }

    #[inline(always)]
    fn addressee(&self, dpc: PointCode) -> Addressee {
        match dpc == self.network.point_code {
            true => Addressee::ThisNode,
            false if self.has_more_codes => self.further_addressee(dpc),
            false => Addressee::Other,
        }
    }

    #[inline(never)]
    fn further_addressee(self, dpc: PointCode) -> Addressee {
        match self.routes.real(self.id, dpc) {
            _ if self.network.is_own(dpc) => Addressee::ThisNode,
            Some(_) => Addressee::Alias,
            None => Addressee::Other,
        }
    }

    /// Labels that have the same key have the same class.
    #[inline(always)]
    pub(crate) fn key(&self, label: &Label) -> u64 {
        let spare = u64::from((label.opc.0 | label.dpc.0) & self.spare);
        spare << 32
            | u64::from(u32::from_le_bytes([
                label.si.0,
                label.ni,
                self.addressee(label.dpc) as u8,
                0,
            ]))
    }

    pub(crate) fn class(&self, label: &Label) -> Class {
        let fault = if (label.opc.0 | label.dpc.0) & self.spare != 0 || label.si.0 > 15 {
            Some(Reason::InvalidLabel)
        } else {
            (label.ni != self.network.indicator).then_some(Reason::WrongNetwork)
        };
        Class { from: Some(self.from), si: label.si, addressee: self.addressee(label.dpc), fault }
    }
}
