//! Single messages on their way out of the workers, for traces and for signalling data records.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use sigrelay_counters::{FlowDirection, Reason};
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
    pub msisdn: Option<Digits>,
    /// The start of ISUP's called or calling party number.
    pub isup_number: Option<Digits>,
    /// Why it was dropped or returned.
    pub reason: Option<Reason>,
    /// Whether it also takes its links' SCTP packets that hold more than traffic.
    pub management: bool,
    /// Those that it takes, and that found no room.
    pub missed: Arc<AtomicU64>,
}

impl Trace {
    pub(crate) fn takes(
        &self,
        tables: &Tables<'_>,
        (link, linkset): (LinkId, LinksetId),
        direction: FlowDirection,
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
            && self.reason.is_none_or(|reason| direction.reason() == Some(reason))
            && self.point_codes.as_ref().is_none_or(|codes| {
                [msu.label.opc, msu.label.dpc].iter().any(|&code| codes.contains(&(network, code)))
            })
            && has(&[Field::Called, Field::Calling], self.title)
            && has(&[Field::Imsi], self.imsi)
            && has(&[Field::Msisdn], self.msisdn)
            && has(&[Field::IsupCalled, Field::IsupCalling], self.isup_number)
    }

    /// A packet of no link is taken if it has a chosen link's remote address or local port, since it
    /// may be that link's peer.
    pub(crate) fn takes_packet(
        &self,
        tables: &Tables<'_>,
        link: Option<LinkId>,
        remote: IpAddr,
        local_port: u16,
    ) -> bool {
        let resembles = |&id: &LinkId| {
            tables.topology.links.get(id.index()).is_some_and(|own| {
                own.sctp.local_port == local_port || own.sctp.remote.contains(&remote)
            })
        };
        self.links.as_ref().is_none_or(|links| {
            link.map_or_else(
                || links.iter().any(resembles),
                |link| links.binary_search(&link).is_ok(),
            )
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Tapped {
    Msu(TappedMsu),
    Packet(TappedPacket),
}

/// With the SCTP packet.
#[derive(Clone, Copy, Debug)]
pub struct TappedPacket {
    pub at: Time,
    pub trace: u64,
    pub link: Option<LinkId>,
    /// The local and the remote address.
    pub ends: [IpAddr; 2],
    pub is_sent: bool,
}

/// With the name of the rule that decided, if one did, and then the MSU's data.
#[derive(Clone, Copy, Debug)]
pub struct TappedMsu {
    pub at: Time,
    /// `None` for a signalling data record.
    pub trace: Option<u64>,
    pub link: LinkId,
    pub linkset: LinksetId,
    pub direction: FlowDirection,
    pub label: Label,
    pub name_length: usize,
}
