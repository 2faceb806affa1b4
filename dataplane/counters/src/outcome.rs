//! What becomes of an MSU, and why. Counters, reports and the manual all derive from these lists.

use sigrelay_sctp::Discard;
use sigrelay_wire::sccp::{RefusalCause, ReturnCause};

/// Declares an enumeration whose members each have a name for reports and a line for the manual.
macro_rules! named {
    ($(#[$about:meta])* $list:ident { $(#[doc = $meaning:literal] $member:ident = $name:literal,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $list { $(#[doc = $meaning] $member,)* }

        impl $list {
            pub const ALL: &[Self] = &[$(Self::$member,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$member => $name,)* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$member => $meaning.trim_start(),)* }
            }
        }
    };
}

named! {
    /// Why an MSU was dropped or returned.
    Reason {
        /// The M3UA DATA message, or the SUA message, cannot be decoded.
        MalformedM3ua = "malformed_m3ua",
        /// The sender is not active for that linkset, or the M2PA link is out of service or blocked.
        NotActive = "not_active",
        /// Its M2PA sequence number is not the next.
        OutOfSequence = "out_of_sequence",
        /// The routing context or network appearance is missing, or is not this link's.
        WrongContext = "wrong_context",
        /// The label is cut short, or a point code or the service indicator is too large.
        InvalidLabel = "invalid_label",
        /// The network indicator is not the linkset's.
        WrongNetwork = "wrong_network",
        /// A screening rule or the linkset's default action discards or returns it.
        Screened = "screened",
        /// A screening rule needs a field that cannot be decoded.
        Unreadable = "unreadable",
        /// It is over a screening rule's rate limit.
        RateLimited = "rate_limited",
        /// It is over its linkset's `max_rate`.
        OverRate = "over_rate",
        /// A screening rule redirects it to a destination that cannot be reached.
        Undiverted = "undiverted",
        /// No route or routing key leads to the destination.
        NoRoute = "no_route",
        /// Every route to the destination is down.
        Unavailable = "unavailable",
        /// The only route leads back to the neighbour that sent it.
        Circular = "circular",
        /// It is an MTP management or test message from M3UA, and would leave on M2PA.
        ForeignManagement = "foreign_management",
        /// It is for this node's slow path, and comes faster than the link's limit.
        SlowPathBusy = "slow_path_busy",
        /// It is for this node, which has no such user part.
        NoLocalUser = "no_local_user",
        /// It is for this node's SCCP, and has a syntax error.
        MalformedSccp = "malformed_sccp",
        /// No translation table has its TT, NP and NAI.
        NoTranslationTable = "no_translation_table",
        /// No prefix matches, or routing on SSN has no SSN.
        NoTranslation = "no_translation",
        /// The SCCP hop counter ran out.
        HopCounter = "hop_counter",
        /// It is routed on SSN to this node, which has no such subsystem.
        NoSubsystem = "no_subsystem",
        /// Its subsystem, here or at another node, is out of service.
        SubsystemProhibited = "subsystem_prohibited",
        /// The SCCP of the next node is unavailable.
        SccpUnavailable = "sccp_unavailable",
        /// The SCCP of the next node is congested, and the message is not important enough.
        Restricted = "restricted",
        /// Its global title keeps translating to this node.
        TranslationLoop = "translation_loop",
        /// Its calling address has no global title for another network, or none that can be rewritten.
        CallingAddress = "calling_address",
        /// It is too long for its route, and cannot be segmented again; or its new global title is too long.
        TooLong = "too_long",
        /// It needs more than 16 segments, or a segmentation reference that it cannot have.
        SegmentationFailed = "segmentation_failed",
        /// Another network has relayed it here by its number, which our table has in a third.
        PortabilityLoop = "portability_loop",
        /// It is for the subsystem of ported numbers, and is not a Begin with one operation.
        Unanswerable = "unanswerable",
        /// An ISUP profile applies to it, and it cannot be decoded.
        MalformedIsup = "malformed_isup",
        /// It uses a supplementary service that an ISUP profile does not agree to.
        ServiceNotAgreed = "service_not_agreed",
        /// It is a call within a closed user group that an ISUP profile does not list.
        UnknownGroup = "unknown_group",
        /// It is for another network, where a point code in it has no alias.
        NoAlias = "no_alias",
        /// It is for a network of another variant, which has no form for its global title, its circuit or its ISUP.
        Unconvertible = "unconvertible",
        /// The outgoing queue is too full for its priority.
        Congestion = "congestion",
        /// The ring to another worker is full.
        RingFull = "ring_full",
        /// It waited for an application server until T(r) expired.
        RecoveryExpired = "recovery_expired",
        /// It was sent, its link failed, and nothing says whether the peer has it.
        InDoubt = "in_doubt",
        /// Its association ended, and sending it again would repeat it or put it out of order.
        Overtaken = "overtaken",
        /// It is a management message of our own, and its link failed before it was delivered.
        Obsolete = "obsolete",
    }
}

named! {
    /// Why something other than an MSU was dropped.
    Fault {
        /// A frame is damaged below SCTP, or is not for this interface.
        Ignored = "ignored_frame",
        /// A packet could not be sent: no buffer, no route, or no answer from the next hop.
        Unsent = "unsent_packet",
        /// A socket's receive buffer was full.
        SocketOverflow = "socket_overflow",
        /// A card's receive ring was full.
        CardMissed = "imissed",
        /// A card found no free buffer for a frame.
        CardNoBuffer = "rx_nombuf",
        /// A card received a damaged frame.
        CardReceiveError = "ierrors",
        /// A card failed to send a frame.
        CardSendError = "oerrors",
        /// The SCTP checksum is wrong.
        BadChecksum = "bad_checksum",
        /// An SCTP packet or chunk cannot be decoded.
        MalformedSctp = "malformed_sctp",
        /// No link has these addresses and ports.
        UnknownPeer = "unknown_peer",
        /// The link has no association that the packet could belong to.
        NoAssociation = "no_association",
        /// The verification tag is wrong.
        WrongTag = "wrong_tag",
        /// A state cookie is forged, stale or out of place.
        BadCookie = "bad_cookie",
        /// An INIT or its answer cannot be accepted.
        Refused = "refused_handshake",
        /// INITs or stray packets come faster than they are answered.
        Flood = "flood",
        /// An unknown chunk asks for the rest of its packet to be dropped.
        UnknownChunk = "unknown_chunk",
        /// DATA names a stream that does not exist.
        InvalidStream = "invalid_stream",
        /// A message's payload protocol is not the link's.
        WrongProtocol = "wrong_protocol",
        /// An M2PA message cannot be decoded.
        MalformedM2pa = "malformed_m2pa",
        /// The ring to the link's own worker is full.
        RingFull = "packet_ring_full",
        /// Management messages come faster than the link's limit.
        PuntLimited = "management_limited",
        /// A management message cannot be decoded, is out of place, or is refused with an error.
        BadManagement = "bad_management",
        /// A connection-oriented message names no connection, or is out of place in its state.
        UnexpectedSccp = "unexpected_sccp",
        /// A connection was refused at this node, by its SCCP.
        ConnectionRefused = "connection_refused",
        /// A segment is out of order, late, or finds no room, and its message is given up.
        ReassemblyFailed = "reassembly_failed",
        /// What was meant for a local subsystem found it gone, or too far behind.
        Undelivered = "undelivered",
        /// A copy that a screening rule asks for has no route or is beyond the eighth, or the capture file is too far behind.
        Uncopied = "uncopied",
        /// A report or a captured MSU could not be written to its file.
        Unrecorded = "unrecorded",
        /// An MSU is in no measurement or account, since its worker has had too many flows at once.
        Unmeasured = "unmeasured",
        /// An MSU has no signalling data record, since those come faster than they are stored.
        UnrecordedMessage = "unrecorded_message",
        /// An IAM would be too long with its routing number, and has gone on without.
        Unported = "unported_call",
        /// A call has gone on without the early ACM timer, for want of room.
        Untimed = "untimed_call",
        /// A TCP link ended with a message still between its connection and its worker.
        TcpStranded = "tcp_stranded",
        /// A management message of ours found no route, or its link down or full.
        ManagementUnsent = "management_unsent",
    }
}

impl Reason {
    /// Q.714 2.8.
    fn causes(self) -> (ReturnCause, RefusalCause) {
        use {RefusalCause as Refusal, ReturnCause as Return};
        match self {
            Self::NoTranslationTable | Self::Unconvertible => {
                (Return::NO_TRANSLATION_FOR_NATURE, Refusal::NO_TRANSLATION_FOR_NATURE)
            }
            Self::NoTranslation | Self::NoAlias => {
                (Return::NO_TRANSLATION_FOR_ADDRESS, Refusal::ADDRESS_UNKNOWN)
            }
            Self::NoSubsystem => (Return::UNEQUIPPED_USER, Refusal::UNEQUIPPED_USER),
            Self::SubsystemProhibited => (Return::SUBSYSTEM_FAILURE, Refusal::SUBSYSTEM_FAILURE),
            Self::SccpUnavailable => (Return::SCCP_FAILURE, Refusal::SCCP_FAILURE),
            Self::NoRoute | Self::Unavailable => (Return::MTP_FAILURE, Refusal::INACCESSIBLE),
            Self::Congestion | Self::Restricted | Self::OverRate => {
                (Return::NETWORK_CONGESTION, Refusal::TRANSIENT_RESOURCES)
            }
            Self::SlowPathBusy => (Return::LOCAL_PROCESSING, Refusal::TRANSIENT_RESOURCES),
            Self::HopCounter | Self::TranslationLoop | Self::PortabilityLoop => {
                (Return::HOP_COUNTER_VIOLATION, Refusal::HOP_COUNTER_VIOLATION)
            }
            Self::TooLong => (Return::SEGMENTATION_NOT_SUPPORTED, Refusal::UNQUALIFIED),
            Self::SegmentationFailed => (Return::SEGMENTATION_FAILURE, Refusal::UNQUALIFIED),
            _ => (Return::UNQUALIFIED, Refusal::UNQUALIFIED),
        }
    }

    pub fn return_cause(self) -> ReturnCause {
        self.causes().0
    }

    /// Whether the firewall has decided it, so that it is no loss.
    pub fn is_firewalls(self) -> bool {
        matches!(self, Self::Screened | Self::Unreadable | Self::RateLimited)
    }

    pub fn refusal_cause(self) -> RefusalCause {
        self.causes().1
    }
}

impl From<Discard> for Fault {
    fn from(discard: Discard) -> Self {
        match discard {
            Discard::Malformed => Self::MalformedSctp,
            Discard::WrongTag => Self::WrongTag,
            Discard::NoAssociation => Self::NoAssociation,
            Discard::BadCookie => Self::BadCookie,
            Discard::Refused => Self::Refused,
            Discard::RateLimited => Self::Flood,
            Discard::UnknownChunk => Self::UnknownChunk,
            Discard::InvalidStream => Self::InvalidStream,
        }
    }
}

/// What the stages decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Forwarded,
    /// It is for the slow path, or is a query that has been answered.
    Consumed,
    /// A service message, a refusal or a release has gone back in its place.
    Returned(Reason),
    Dropped(Reason),
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Forwarded => "forwarded",
            Self::Consumed => "consumed",
            Self::Returned(_) => "returned",
            Self::Dropped(_) => "dropped",
        }
    }

    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Forwarded | Self::Consumed => None,
            Self::Returned(reason) | Self::Dropped(reason) => Some(reason),
        }
    }
}
