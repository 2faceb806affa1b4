//! The primitives between SCCP and its users (Q.711 6).

use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{Party, RefusalCause, ReleaseCause, ReturnCause, Ssn};

/// The parameters of N-UNITDATA.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Datagram {
    /// Without a point code, its global title is translated at this node.
    pub called: Party,
    /// In a request, what is left out is this node's point code and the user's own SSN.
    pub calling: Party,
    /// Chooses class 1, in which datagrams with one value keep their order.
    pub sequence: Option<u32>,
    pub return_on_error: bool,
    /// With this or an importance, it travels as an XUDT.
    pub hop_counter: Option<u8>,
    pub importance: Option<u8>,
    /// MTP's, from 0 to 3.
    pub priority: u8,
    /// From 1 to 3,952 octets.
    pub data: Vec<u8>,
}

impl Datagram {
    /// A datagram with this data that goes back to the sender of this one.
    #[must_use]
    pub fn reply(&self, data: Vec<u8>) -> Self {
        let (called, calling) = (self.calling.clone(), self.called.clone());
        Self {
            called,
            calling,
            sequence: self.sequence,
            priority: self.priority,
            data,
            ..Self::default()
        }
    }
}

/// A signalling connection of one user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConnectionId(pub(crate) u32);

impl ConnectionId {
    pub(crate) const INCOMING: u32 = 1 << 31;

    /// For a connection that the user asks for. The low 31 bits count, and are the user's to choose.
    pub fn outgoing(number: u32) -> Self {
        Self(number & !Self::INCOMING)
    }
}

/// Why a connection has ended. A user's cause is changed to the kind that the state calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Refused(RefusalCause),
    Released(ReleaseCause),
}

impl Ending {
    /// The user's own wish.
    pub const NORMAL: Self = Self::Released(ReleaseCause::END_USER_ORIGINATED);

    /// The first four causes are the same in both lists.
    pub(crate) fn refusal(self) -> RefusalCause {
        match self {
            Self::Refused(cause) => cause,
            Self::Released(ReleaseCause(code @ ..4)) => RefusalCause(code),
            Self::Released(ReleaseCause::SUBSYSTEM_FAILURE) => RefusalCause::SUBSYSTEM_FAILURE,
            Self::Released(ReleaseCause::SUBSYSTEM_CONGESTION) => {
                RefusalCause::SUBSYSTEM_CONGESTION
            }
            Self::Released(_) => RefusalCause::UNQUALIFIED,
        }
    }

    pub(crate) fn release(self) -> ReleaseCause {
        match self {
            Self::Released(cause) => cause,
            Self::Refused(RefusalCause(code @ ..4)) => ReleaseCause(code),
            Self::Refused(_) => ReleaseCause::UNQUALIFIED,
        }
    }
}

/// What N-PCSTATE says of a signalling point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PointStatus {
    /// The point, its SCCP and its subsystems.
    Accessible,
    Inaccessible,
    SccpAvailable,
    /// With the cause that MTP gave: 0 unknown, 1 unequipped, 2 inaccessible.
    SccpUnavailable(u8),
    /// MTP's level from 1 to 3, or 0 when it has abated.
    Congested(u8),
    /// Its SCCP is congested, and messages of less than this importance are not sent to it.
    Restricted(u8),
}

/// From a user to SCCP: requests and responses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// N-UNITDATA.
    Unitdata(Datagram),
    /// Sends back a datagram that the user was given and cannot take.
    Return(Datagram, ReturnCause),
    /// N-STATE. A subsystem begins out of service.
    State { in_service: bool },
    /// N-COORD request: asks the backup for leave to go out of service.
    Coord,
    /// N-COORD response: grants that to the subsystem which asked.
    CoordResponse { point_code: PointCode, ssn: Ssn },
    /// N-CONNECT request. Data of more than 128 octets is sent as N-DATA, once the connection is confirmed.
    Connect { connection: ConnectionId, called: Party, calling: Option<Party>, data: Vec<u8> },
    /// N-CONNECT response.
    ConnectResponse { connection: ConnectionId, responding: Option<Party>, data: Vec<u8> },
    /// N-DATA, with 1 to 32,768 octets.
    Data { connection: ConnectionId, data: Vec<u8> },
    /// N-DISCONNECT, which also refuses.
    Disconnect { connection: ConnectionId, cause: Ending, data: Vec<u8> },
}

/// From SCCP to a user: indications and confirmations.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Indication {
    /// N-UNITDATA.
    Unitdata(Datagram),
    /// N-NOTICE: a datagram of the user's has come back, perhaps with only the start of its data.
    Notice(Datagram, ReturnCause),
    /// N-STATE.
    State { point_code: PointCode, ssn: Ssn, in_service: bool },
    /// N-PCSTATE, of every point code that differs from this one in the low `mask` bits alone.
    PcState { point_code: PointCode, mask: u8, status: PointStatus },
    /// N-COORD indication: this subsystem, whose backup the user is, asks to go out of service.
    Coord { point_code: PointCode, ssn: Ssn },
    /// N-COORD confirmation: the user may go out of service.
    CoordConfirm,
    /// N-CONNECT indication.
    Connect { connection: ConnectionId, called: Party, calling: Option<Party>, data: Vec<u8> },
    /// N-CONNECT confirmation.
    ConnectConfirm { connection: ConnectionId, responding: Option<Party>, data: Vec<u8> },
    /// N-DATA.
    Data { connection: ConnectionId, data: Vec<u8> },
    /// N-DISCONNECT.
    Disconnect { connection: ConnectionId, cause: Ending, responding: Option<Party>, data: Vec<u8> },
}
