//! MAP (3GPP TS 29.002): its operations and contexts, and the subscribers and nodes that they name.

mod arguments;
mod identities;
mod operation;
mod routing;

pub use arguments::{argument, reference, result};
pub use identities::{Identities, Role, ShortMessage};
pub(crate) use identities::{Layout, Part};
pub use operation::{OPERATIONS, Operation};
pub use routing::{PortabilityStatus, RoutingAnswer, RoutingQuestion};

use crate::tcap::Context;

/// 17.3.3, by the arc before the version.
pub const CONTEXTS: crate::Names = &[
    (1, "networkLocUp"),
    (2, "locationCancel"),
    (3, "roamingNbEnquiry"),
    (4, "istAlerting"),
    (5, "locInfoRetrieval"),
    (6, "callControlTransfer"),
    (7, "reporting"),
    (8, "callCompletion"),
    (9, "immediateTermination"),
    (10, "reset"),
    (11, "handoverControl"),
    (13, "equipmentMngt"),
    (14, "infoRetrieval"),
    (15, "interVlrInfoRetrieval"),
    (16, "subscriberDataMngt"),
    (17, "tracing"),
    (18, "networkFunctionalSs"),
    (19, "networkUnstructuredSs"),
    (20, "shortMsgGateway"),
    (21, "shortMsgMO-Relay"),
    (22, "subscriberDataModificationNotification"),
    (23, "shortMsgAlert"),
    (24, "mwdMngt"),
    (25, "shortMsgMT-Relay"),
    (26, "imsiRetrieval"),
    (27, "msPurging"),
    (28, "subscriberInfoEnquiry"),
    (29, "anyTimeInfoEnquiry"),
    (31, "groupCallControl"),
    (32, "gprsLocationUpdate"),
    (33, "gprsLocationInfoRetrieval"),
    (34, "failureReport"),
    (35, "gprsNotify"),
    (36, "ss-InvocationNotification"),
    (37, "locationSvcGateway"),
    (38, "locationSvcEnquiry"),
    (39, "authenticationFailureReport"),
    (41, "shortMsgMT-Relay-VGCS"),
    (42, "mm-EventReporting"),
    (43, "anyTimeInfoHandling"),
    (44, "resourceManagement"),
    (45, "groupCallInfoRetrieval"),
    (46, "vcsgLocationUpdate"),
    (47, "vcsgLocationCancel"),
];

/// The context of a name such as `networkLocUp-v3`, or without the version, all of that family.
pub fn context_named(text: &str) -> Option<Context> {
    let versioned = text.rsplit_once("-v").and_then(|(name, version)| {
        Some((name, version.parse::<u8>().ok().filter(|&version| version < 128)?))
    });
    let code = crate::code_named(CONTEXTS, versioned.map_or(text, |(name, _)| name))?;
    let octets = [4, 0, 0, 1, 0, code].into_iter().chain(versioned.map(|(_, version)| version));
    Some(Context::new(&Vec::from_iter(octets)))
}
