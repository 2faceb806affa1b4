//! Single messages on their way out of the workers, for traces and for signalling data records.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use sigrelay_counters::FlowDirection;
use sigrelay_tables::screen::Field;
use sigrelay_tables::{LinkId, LinksetId, NetworkId};
use sigrelay_time::Time;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Label, Msu, PointCode};

use crate::Tables;
use crate::stages::has_facts;

/// The messages that someone wants to see. Each condition that is given must hold.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub id: u64,
    /// In order.
    pub links: Option<Vec<LinkId>>,
    /// The OPC or the DPC, in each network that can have it.
    pub point_codes: Option<Vec<(NetworkId, PointCode)>>,
    /// The start of the called or the calling global title.
    pub title: Option<Digits>,
    pub imsi: Option<Digits>,
    /// Those that it takes, and that found no room.
    pub missed: Arc<AtomicU64>,
}

impl Trace {
    pub(crate) fn takes(
        &self,
        tables: &Tables<'_>,
        link: LinkId,
        linkset: LinksetId,
        msu: &Msu<'_>,
    ) -> bool {
        let network = tables.topology[linkset].network;
        let has = |fields: &[Field], prefix: Option<Digits>| {
            prefix.is_none_or(|prefix| {
                has_facts(tables, linkset, msu, |facts| {
                    fields
                        .iter()
                        .filter_map(|&field| facts.digits(field))
                        .any(|own| own.starts_with(prefix))
                })
            })
        };
        self.links.as_ref().is_none_or(|links| links.binary_search(&link).is_ok())
            && self.point_codes.as_ref().is_none_or(|codes| {
                [msu.label.opc, msu.label.dpc].iter().any(|&code| codes.contains(&(network, code)))
            })
            && has(&[Field::Called, Field::Calling], self.title)
            && has(&[Field::Imsi], self.imsi)
    }
}

/// With the name of the rule that decided, if one did, and then the MSU's data.
#[derive(Clone, Copy, Debug)]
pub struct Tapped {
    pub at: Time,
    /// `None` for a signalling data record.
    pub trace: Option<u64>,
    pub link: LinkId,
    pub linkset: LinksetId,
    pub direction: FlowDirection,
    pub label: Label,
    pub name_length: usize,
}
