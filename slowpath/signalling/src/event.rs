//! What one part has to tell another, and whose each timer is.
//!
//! A part calls only those below it. Whatever goes up or sideways is an [`Event`], which
//! [`Signalling`](crate::Signalling) delivers once the present call has returned.

use sigrelay_tables::{LinkId, LinksetId, NetworkId};
use sigrelay_wire::mtp3::{PointCode, Si};

use crate::destinations::Place;
use crate::{calls, m3ua, mtp, omap, sccp, sua};

/// What a UPU or a DUPU says.
#[derive(Clone, Copy)]
pub(crate) struct Unavailable {
    pub(crate) network: NetworkId,
    pub(crate) point: PointCode,
    pub(crate) user: Si,
    pub(crate) cause: u8,
}

/// The causes of Q.704 15.17.5.
pub(crate) const UNEQUIPPED: u8 = 1;
pub(crate) const INACCESSIBLE: u8 = 2;

/// The DPC of a management message, and the link that it came on.
#[derive(Clone, Copy)]
pub(crate) struct Addressee {
    pub(crate) dpc: PointCode,
    pub(crate) came_on: LinkId,
}

pub(crate) enum Event {
    /// For SCCP: MTP-RESUME, or MTP-PAUSE.
    Accessible(Place, bool),
    /// For SCCP: MTP-STATUS, with the level of congestion.
    PointCongested(NetworkId, PointCode, u8),
    /// For SCCP: MTP-STATUS, with the cause of a remote SCCP's absence.
    SccpUnavailable(NetworkId, PointCode, u8),
    /// For MTP: a DUPU has come.
    Dupu(Unavailable),
    /// For M3UA: a UPU has come.
    Upu(Addressee, Unavailable),
    /// For M3UA: a TFC has come, with this level.
    Tfc(Addressee, NetworkId, PointCode, u8),
    /// For SUA: an application server or its ASPs may have changed state.
    Server(LinksetId),
}

macro_rules! timers {
    ($($part:ident($own:ty),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Timer {
            $($part($own),)*
        }

        $(impl From<$own> for Timer {
            fn from(own: $own) -> Self {
                Self::$part(own)
            }
        })*
    };
}

timers! {
    Mtp(mtp::Timer),
    M3ua(m3ua::Timer),
    Sccp(sccp::Timer),
    Sua(sua::Timer),
    Omap(omap::Timer),
    Calls(calls::Timer),
}
