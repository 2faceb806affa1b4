//! MAP operation codes (3GPP TS 29.002 17.5 and 17.6), with those of earlier MAP versions.

/// A local operation code, of MAP or of CAP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Operation(pub u8);

impl Operation {
    pub const UPDATE_LOCATION: Self = Self(2);
    pub const CANCEL_LOCATION: Self = Self(3);
    pub const INSERT_SUBSCRIBER_DATA: Self = Self(7);
    pub const UPDATE_GPRS_LOCATION: Self = Self(23);
    pub const BEGIN_SUBSCRIBER_ACTIVITY: Self = Self(54);

    /// Whether its subscriber may be named by the dialogue and not by its argument (table 7.3/2).
    pub fn takes_reference(self) -> bool {
        matches!(self.0, 10..=14 | 17 | 19 | 44 | 46 | 59..=61 | 76 | 77)
    }

    /// Finds a MAP operation by its ASN.1 name, whatever its case and hyphens.
    pub fn named(name: &str) -> Option<Self> {
        crate::code_named(OPERATIONS, name).map(Self)
    }

    pub fn names() -> impl Iterator<Item = &'static str> + Clone {
        OPERATIONS.iter().map(|&(_, name)| name)
    }
}

pub const OPERATIONS: crate::Names = &[
    (2, "updateLocation"),
    (3, "cancelLocation"),
    (4, "provideRoamingNumber"),
    (5, "noteSubscriberDataModified"),
    (6, "resumeCallHandling"),
    (7, "insertSubscriberData"),
    (8, "deleteSubscriberData"),
    (9, "sendParameters"),
    (10, "registerSS"),
    (11, "eraseSS"),
    (12, "activateSS"),
    (13, "deactivateSS"),
    (14, "interrogateSS"),
    (15, "authenticationFailureReport"),
    (17, "registerPassword"),
    (18, "getPassword"),
    (19, "processUnstructuredSS-Data"),
    (20, "releaseResources"),
    (21, "mt-ForwardSM-VGCS"),
    (22, "sendRoutingInfo"),
    (23, "updateGprsLocation"),
    (24, "sendRoutingInfoForGprs"),
    (25, "failureReport"),
    (26, "noteMsPresentForGprs"),
    (28, "performHandover"),
    (29, "sendEndSignal"),
    (30, "performSubsequentHandover"),
    (31, "provideSIWFSNumber"),
    (32, "siwfs-SignallingModify"),
    (33, "processAccessSignalling"),
    (34, "forwardAccessSignalling"),
    (35, "noteInternalHandover"),
    (36, "cancelVcsgLocation"),
    (37, "reset"),
    (38, "forwardCheckSS-Indication"),
    (39, "prepareGroupCall"),
    (40, "sendGroupCallEndSignal"),
    (41, "processGroupCallSignalling"),
    (42, "forwardGroupCallSignalling"),
    (43, "checkIMEI"),
    (44, "mt-ForwardSM"),
    (45, "sendRoutingInfoForSM"),
    (46, "mo-ForwardSM"),
    (46, "forwardSM"),
    (47, "reportSM-DeliveryStatus"),
    (48, "noteSubscriberPresent"),
    (49, "alertServiceCentreWithoutResult"),
    (50, "activateTraceMode"),
    (51, "deactivateTraceMode"),
    (52, "traceSubscriberActivity"),
    (53, "updateVcsgLocation"),
    (54, "beginSubscriberActivity"),
    (55, "sendIdentification"),
    (56, "sendAuthenticationInfo"),
    (57, "restoreData"),
    (58, "sendIMSI"),
    (59, "processUnstructuredSS-Request"),
    (60, "unstructuredSS-Request"),
    (61, "unstructuredSS-Notify"),
    (62, "anyTimeSubscriptionInterrogation"),
    (63, "informServiceCentre"),
    (64, "alertServiceCentre"),
    (65, "anyTimeModification"),
    (66, "readyForSM"),
    (67, "purgeMS"),
    (68, "prepareHandover"),
    (69, "prepareSubsequentHandover"),
    (70, "provideSubscriberInfo"),
    (71, "anyTimeInterrogation"),
    (72, "ss-InvocationNotification"),
    (73, "setReportingState"),
    (74, "statusReport"),
    (75, "remoteUserFree"),
    (76, "registerCC-Entry"),
    (77, "eraseCC-Entry"),
    (83, "provideSubscriberLocation"),
    (84, "sendGroupCallInfo"),
    (85, "sendRoutingInfoForLCS"),
    (86, "subscriberLocationReport"),
    (87, "ist-Alert"),
    (88, "ist-Command"),
    (89, "noteMM-Event"),
];
