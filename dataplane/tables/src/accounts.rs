//! Whose traffic is accounted.

use hashbrown::HashMap;
use sigrelay_wire::mtp3::PointCode;

use crate::{LinksetId, NetworkId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub name: String,
    /// Whether each of its messages gets a signalling data record.
    pub records: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Accounts {
    pub all: Vec<Account>,
    /// Places among those: the MTP accounts, and the SCCP accounts.
    pub by_linkset: HashMap<LinksetId, usize>,
    pub by_origin: HashMap<(NetworkId, PointCode), usize>,
    pub has_records: bool,
}

impl Accounts {
    pub fn of_linkset(&self, linkset: LinksetId) -> Option<&Account> {
        self.by_linkset.get(&linkset).map(|&at| &self.all[at])
    }

    pub fn of_origin(&self, network: NetworkId, opc: PointCode) -> Option<&Account> {
        self.by_origin.get(&(network, opc)).map(|&at| &self.all[at])
    }
}
