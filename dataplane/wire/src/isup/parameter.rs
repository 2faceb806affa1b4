//! The names of parameters.

pub const CALLED: u8 = 0x04;
pub const OPTIONAL_FORWARD_INDICATORS: u8 = 0x08;
pub const CALLING: u8 = 0x0a;
pub const REDIRECTING_NUMBER: u8 = 0x0b;
pub const REDIRECTION_NUMBER: u8 = 0x0c;
pub const BACKWARD_INDICATORS: u8 = 0x11;
pub const CAUSE: u8 = 0x12;
pub const INTERLOCK_CODE: u8 = 0x1a;
pub const USER_TO_USER_INFORMATION: u8 = 0x20;
pub const ORIGINAL_CALLED_NUMBER: u8 = 0x28;
pub const OPTIONAL_BACKWARD_INDICATORS: u8 = 0x29;
pub const USER_TO_USER_INDICATORS: u8 = 0x2a;
pub const CALL_DIVERSION_INFORMATION: u8 = 0x36;
pub const REDIRECTION_RESTRICTION: u8 = 0x40;
pub const CALLED_DIRECTORY_NUMBER: u8 = 0x7d;
pub const PORTABILITY_INFORMATION: u8 = 0x8d;
/// In ANSI, the generic address.
pub const GENERIC_NUMBER: u8 = 0xc0;

/// Those that can be optional.
pub const NAMES: crate::Names = &[
    (0x01, "call-reference"),
    (0x03, "access-transport"),
    (OPTIONAL_FORWARD_INDICATORS, "optional-forward-call-indicators"),
    (CALLING, "calling-party-number"),
    (REDIRECTING_NUMBER, "redirecting-number"),
    (REDIRECTION_NUMBER, "redirection-number"),
    (0x0d, "connection-request"),
    (BACKWARD_INDICATORS, "backward-call-indicators"),
    (CAUSE, "cause-indicators"),
    (0x13, "redirection-information"),
    (INTERLOCK_CODE, "interlock-code"),
    (0x1d, "user-service-information"),
    (0x1e, "signalling-point-code"),
    (USER_TO_USER_INFORMATION, "user-to-user-information"),
    (0x21, "connected-number"),
    (0x23, "transit-network-selection"),
    (0x27, "automatic-congestion-level"),
    (ORIGINAL_CALLED_NUMBER, "original-called-number"),
    (OPTIONAL_BACKWARD_INDICATORS, "optional-backward-call-indicators"),
    (USER_TO_USER_INDICATORS, "user-to-user-indicators"),
    (0x2b, "origination-isc-point-code"),
    (0x2c, "generic-notification"),
    (0x2d, "call-history-information"),
    (0x2e, "access-delivery-information"),
    (0x2f, "network-specific-facility"),
    (0x31, "propagation-delay-counter"),
    (0x32, "remote-operations"),
    (0x33, "service-activation"),
    (0x34, "user-teleservice-information"),
    (CALL_DIVERSION_INFORMATION, "call-diversion-information"),
    (0x37, "echo-control-information"),
    (0x38, "message-compatibility-information"),
    (0x39, "parameter-compatibility-information"),
    (0x3a, "mlpp-precedence"),
    (0x3d, "hop-counter"),
    (0x3f, "location-number"),
    (REDIRECTION_RESTRICTION, "redirection-number-restriction"),
    (0x45, "call-transfer-number"),
    (0x65, "correlation-id"),
    (0x66, "scf-id"),
    (0x6f, "called-in-number"),
    (0x71, "charged-party-identification"),
    (0x73, "display-information"),
    (0x78, "application-transport"),
    (CALLED_DIRECTORY_NUMBER, "called-directory-number"),
    (0x81, "calling-geodetic-location"),
    (0x84, "network-routing-number"),
    (PORTABILITY_INFORMATION, "number-portability-forward-information"),
    (GENERIC_NUMBER, "generic-number"),
    (0xc1, "generic-digits"),
];
