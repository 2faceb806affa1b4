//! Why a message is returned, or a connection refused or released (Q.713 3.11 to 3.15).

macro_rules! causes {
    ($($(#[$about:meta])* $list:ident { $($name:ident = $code:literal,)* })*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $list(pub u8);

        impl $list {
            $(pub const $name: Self = Self($code);)*
        }
    )*};
}

causes! {
    /// Q.713 3.12.
    ReturnCause {
        NO_TRANSLATION_FOR_NATURE = 0,
        NO_TRANSLATION_FOR_ADDRESS = 1,
        SUBSYSTEM_CONGESTION = 2,
        SUBSYSTEM_FAILURE = 3,
        UNEQUIPPED_USER = 4,
        MTP_FAILURE = 5,
        NETWORK_CONGESTION = 6,
        UNQUALIFIED = 7,
        MESSAGE_TRANSPORT = 8,
        LOCAL_PROCESSING = 9,
        CANNOT_REASSEMBLE = 10,
        SCCP_FAILURE = 11,
        HOP_COUNTER_VIOLATION = 12,
        SEGMENTATION_NOT_SUPPORTED = 13,
        SEGMENTATION_FAILURE = 14,
    }
    /// Q.713 3.15.
    RefusalCause {
        END_USER_ORIGINATED = 0,
        END_USER_FAILURE = 2,
        ADDRESS_UNKNOWN = 4,
        INACCESSIBLE = 5,
        TRANSIENT_RESOURCES = 7,
        SUBSYSTEM_FAILURE = 10,
        SUBSYSTEM_CONGESTION = 11,
        ESTABLISHMENT_TIMER = 12,
        INCOMPATIBLE_USER_DATA = 13,
        UNQUALIFIED = 15,
        HOP_COUNTER_VIOLATION = 16,
        SCCP_FAILURE = 17,
        NO_TRANSLATION_FOR_NATURE = 18,
        UNEQUIPPED_USER = 19,
    }
    /// Q.713 3.11.
    ReleaseCause {
        END_USER_ORIGINATED = 0,
        END_USER_FAILURE = 2,
        REMOTE_PROCEDURE_ERROR = 4,
        INCONSISTENT_DATA = 5,
        SUBSYSTEM_FAILURE = 8,
        SUBSYSTEM_CONGESTION = 9,
        MTP_FAILURE = 10,
        NETWORK_CONGESTION = 11,
        INACTIVITY = 13,
        UNQUALIFIED = 15,
        SCCP_FAILURE = 16,
    }
    /// Q.713 3.14.
    ErrorCause {
        UNASSIGNED_REFERENCE = 0,
        INCONSISTENT_REFERENCE = 1,
        POINT_CODE_MISMATCH = 2,
        SERVICE_CLASS_MISMATCH = 3,
    }
}
