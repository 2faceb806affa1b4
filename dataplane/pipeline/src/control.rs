//! What a worker and the slow path say to each other.

use std::net::IpAddr;

use sigrelay_counters::Reason;
use sigrelay_m2pa::Condition;
use sigrelay_sctp::{Ending, MAX_PATHS, PathStatus};
use sigrelay_tables::{LinkId, LinksetId, MAX_MEMBERS, Members, NetworkId, Topology};
use sigrelay_wire::m2pa::Fsn;
use sigrelay_wire::m3ua::{Context, ErrorCode};
use sigrelay_wire::mtp3::{Accepted, Label};
use sigrelay_wire::sccp::Ssn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Punt {
    pub link: LinkId,
    pub notice: Notice,
}

/// `Up`, `Down`, `Paths` and `Level2` are never lost, though a later one may stand for those before it.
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
    /// The path to each configured address of the peer.
    Paths([PathStatus; MAX_PATHS]),
    /// The peer of `holder` has listed the address of `spare` too.
    SamePeer {
        holder: LinkId,
        spare: LinkId,
    },
    /// An INIT that no link takes has come to this link's port.
    Stranger {
        local: IpAddr,
        remote: IpAddr,
        port: u16,
        /// A link whose remote address the INIT lists.
        listed: Option<LinkId>,
    },
    /// A program at this port has been refused, since all of the link's associations are in use.
    NoFreeAssociation {
        port: u16,
    },
    /// The peer has acknowledged every MSU that came before [`Command::Flush`].
    Flushed,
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
    /// The condition of an M2PA link, since the start that had this number.
    Level2 {
        attempt: u32,
        condition: Condition,
        accepted: Fsn,
    },
    /// With the data of an MSU that is for MTP or for a local user.
    Consumed {
        from: LinksetId,
        label: Label,
    },
    /// With a connectionless or connection-oriented SUA message.
    Application {
        from: LinksetId,
    },
    /// An SCCP message that came on `from` was for this subsystem of ours, which is out of service.
    Prohibited {
        from: LinksetId,
        label: Label,
        ssn: Ssn,
    },
    /// An MSU has come on `from` while its worker could not keep up.
    Saturated {
        from: LinksetId,
        label: Label,
    },
    /// An MSU that came on `from` was over that linkset's rate.
    OverRate {
        from: LinksetId,
        label: Label,
    },
    /// An SCCP message that came on `from` found the slow path too busy.
    Overloaded {
        from: LinksetId,
        label: Label,
    },
    /// With an SCCP message from this node, which was discarded for congestion.
    Discarded {
        network: NetworkId,
        label: Label,
    },
    /// An MSU that came on `from` could not be routed.
    Unreachable {
        from: LinksetId,
        label: Label,
        reason: Reason,
    },
    /// An MSU that came on `from` took a congested route.
    Congested {
        from: LinksetId,
        label: Label,
        level: u8,
    },
    /// An MSU that came on `from` has another network's indicator.
    WrongNetwork {
        from: LinksetId,
        label: Label,
    },
    /// An MSU that came on `from` is for a user part that this node lacks.
    NoUser {
        from: LinksetId,
        label: Label,
    },
}

/// What level 3 asks of an M2PA link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Its buffer must have been retrieved.
    Start {
        attempt: u32,
    },
    Stop,
    Emergency(bool),
    Outage(bool),
    Busy(bool),
}

/// Which MSUs of an M2PA link move to another link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retrieval {
    /// Those that the peer did not accept. Where that is not known, as for `Flush`.
    After(Accepted),
    /// The unsent ones. Those that are not acknowledged are in doubt.
    Flush,
    /// The unsent ones. The others are left to be acknowledged.
    Unsent,
}

/// In a table of lanes, one whose traffic has to wait.
pub const CLOSED: u8 = u8::MAX;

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
    /// With an SUA message that counts as an MSU. Those with one `flow` keep their order.
    Deliver {
        link: LinkId,
        flow: u8,
    },
    /// T(beat) has expired, and a BEAT has been sent. Only the worker sees DATA, which answers it too.
    Beat {
        link: LinkId,
    },
    /// Asks for [`Notice::Flushed`].
    Flush {
        link: LinkId,
    },
    Level2 {
        link: LinkId,
        request: Request,
    },
    /// With the data of an MSU for this very M2PA link.
    Transmit {
        link: LinkId,
        label: Label,
    },
    /// With the data of an MSU that goes as any other would.
    Originate {
        linkset: LinksetId,
        share: u8,
        label: Label,
    },
    /// With the member of an M2PA linkset that has each of the 256 lanes, or nothing if the
    /// linkset is down.
    Steer {
        linkset: LinksetId,
        retrieve: Option<(LinkId, Retrieval)>,
    },
    /// The time has come for the call in this place, whose IAM went to this linkset.
    Expire {
        linkset: LinksetId,
        place: u32,
    },
    /// Ends one association for good.
    Close {
        link: LinkId,
        aborts: bool,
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

impl Command {
    /// The worker that it is for.
    pub fn worker(&self, topology: &Topology) -> usize {
        match *self {
            Self::Confirm { link, .. }
            | Self::Send { link }
            | Self::Deliver { link, .. }
            | Self::Beat { link }
            | Self::Flush { link }
            | Self::Close { link, .. }
            | Self::Level2 { link, .. }
            | Self::Transmit { link, .. } => topology[link].worker,
            Self::Serve { linkset, .. }
            | Self::Originate { linkset, .. }
            | Self::Expire { linkset, .. }
            | Self::Steer { linkset, .. } => topology[linkset].worker,
            Self::ShutDown { worker } | Self::Abort { worker } => worker,
        }
    }
}
