//! What a worker and the slow path say to each other.

use std::net::IpAddr;

use sigrelay_sctp::Ending;
use sigrelay_tables::{LinkId, LinksetId, MAX_MEMBERS, Members};
use sigrelay_wire::m3ua::{Context, ErrorCode};
use sigrelay_wire::mtp3::{PointCode, Si};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Punt {
    pub link: LinkId,
    pub notice: Notice,
}

/// `Up` and `Down` are never lost, though a later one may stand for those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A new association. Commands do not touch it until [`Command::Confirm`] names it.
    Up {
        incarnation: u32,
    },
    /// The peer takes stream 0 only, where DATA may not go.
    NoDataStream,
    Down(Ending),
    NotEstablished(Ending),
    Path {
        remote: IpAddr,
        reachable: bool,
    },
    /// With an M3UA message other than DATA.
    Message {
        stream: u16,
    },
    /// With the start of a DATA message that was refused.
    Refused {
        code: ErrorCode,
        context: Context,
    },
    /// The association is being aborted, since nothing has come for twice T(beat).
    Silent,
    /// An MSU that came on `from` could not be routed.
    Unreachable {
        from: LinksetId,
        destination: PointCode,
    },
    /// An MSU that came on `from` took a congested route.
    Congested {
        from: LinksetId,
        destination: PointCode,
        level: u8,
    },
    /// An MSU that came on `from` is for a user part that this node lacks.
    NoUser {
        from: LinksetId,
        si: Si,
    },
}

/// What the links of a linkset may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serving {
    /// Those whose DATA is taken.
    pub accepting: Members,
    /// Those that DATA is sent on.
    pub carrying: Members,
    /// The routing context that each one's peer uses.
    pub contexts: [Option<u32>; MAX_MEMBERS],
    /// Whether each that carries gets every message.
    pub broadcast: bool,
    /// Whether traffic is queued while no link carries it.
    pub queueing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Confirm {
        link: LinkId,
        incarnation: u32,
    },
    Serve {
        linkset: LinksetId,
        serving: Serving,
    },
    /// With a message for stream 0.
    Send {
        link: LinkId,
    },
    /// T(beat) has expired, and a BEAT has been sent. Only the worker sees DATA, which answers it too.
    Beat {
        link: LinkId,
    },
    /// Shuts every association down in order, for good.
    ShutDown {
        worker: usize,
    },
    /// Aborts every association, for good.
    Abort {
        worker: usize,
    },
}
