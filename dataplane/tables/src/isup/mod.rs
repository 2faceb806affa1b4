//! The interface between a fixed and a mobile network (ETS 300 482): what may cross it, and the
//! calls that wait for their ACM.

mod calls;

use std::time::Duration;

use sigrelay_wire::isup::{kind, parameter};

pub use calls::{Call, Calls, Circuit, Held, Phase};

use crate::LinksetId;

/// What becomes of a call that uses a supplementary service.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Agreement {
    #[default]
    Allow,
    Remove,
    Release,
}

/// A supplementary service, as it shows in ISUP.
pub struct Service {
    pub name: &'static str,
    parameters: &'static [u8],
    /// That of the generic number which it has besides.
    qualifier: Option<u8>,
    /// The message types that serve nothing else.
    pub messages: &'static [u8],
    /// Its bits in the optional forward call indicators.
    pub request: u8,
}

impl Service {
    pub const CUG: usize = 0;
    pub const UUS: usize = 1;
    pub const ALL: [Self; 8] = [
        Self::new("cug", &[parameter::INTERLOCK_CODE], &[], 0x03),
        Self::new(
            "uus",
            &[parameter::USER_TO_USER_INFORMATION, parameter::USER_TO_USER_INDICATORS],
            &[kind::USR, 31, 32, 33],
            0,
        ),
        Self { qualifier: Some(6), ..Self::new("clip", &[parameter::CALLING], &[], 0) },
        Self { qualifier: Some(5), ..Self::new("colp", &[0x21], &[], 0x80) },
        Self::new("mlpp", &[0x3a], &[], 0),
        Self::new("ccbs", &[0x4b, 0x7a], &[], 0),
        Self::new("mcid", &[0x3b, 0x3c], &[54, 55], 0),
        Self::new("ect", &[0x43, 0x44, 0x45], &[64], 0),
    ];

    const fn new(
        name: &'static str,
        parameters: &'static [u8],
        messages: &'static [u8],
        request: u8,
    ) -> Self {
        Self { name, parameters, qualifier: None, messages, request }
    }

    /// Whether an optional parameter is one of its own.
    pub fn has(&self, name: u8, value: &[u8]) -> bool {
        self.parameters.contains(&name)
            || name == parameter::GENERIC_NUMBER
                && self.qualifier.is_some_and(|own| value.first() == Some(&own))
    }
}

/// A closed user group: a network identity as its two octets, and a binary code or any.
pub type Interlock = ([u8; 2], Option<u16>);

#[derive(Clone, Debug)]
pub struct Profile {
    pub name: String,
    /// A message type, or all, and an optional parameter that it loses.
    pub removed: Vec<(Option<u8>, u8)>,
    pub agreements: [Agreement; Service::ALL.len()],
    /// In order; empty for any.
    pub interlocks: Vec<Interlock>,
    pub early_acm: Option<Duration>,
    /// The backward call indicators of an early ACM.
    pub indicators: [u8; 2],
}

impl Profile {
    /// Clauses 8.1 and 8.2.
    pub const FORWARDING: [(Option<u8>, u8); 8] = [
        (Some(kind::IAM), parameter::REDIRECTING_NUMBER),
        (Some(kind::IAM), parameter::ORIGINAL_CALLED_NUMBER),
        (Some(kind::ACM), parameter::REDIRECTION_NUMBER),
        (Some(kind::ACM), parameter::REDIRECTION_RESTRICTION),
        (Some(kind::ACM), parameter::CALL_DIVERSION_INFORMATION),
        (Some(kind::CPG), parameter::REDIRECTION_NUMBER),
        (Some(kind::CPG), parameter::REDIRECTION_RESTRICTION),
        (Some(kind::CPG), parameter::CALL_DIVERSION_INFORMATION),
    ];

    /// An SGM may hold the rest of a message of any type.
    pub fn removes(&self, kind: u8, name: u8) -> bool {
        self.removed.iter().any(|&(from, its)| {
            its == name && (kind == kind::SGM || from.is_none_or(|from| from == kind))
        })
    }

    /// Whether a call may have this interlock code parameter.
    pub fn knows_group(&self, code: &[u8]) -> bool {
        let is_listed = |group: Interlock| self.interlocks.binary_search(&group).is_ok();
        self.interlocks.is_empty()
            || matches!(*code, [a, b, high, low]
                if is_listed(([a, b], None)) || is_listed(([a, b], Some(u16::from_be_bytes([high, low])))))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Profiles {
    pub all: Vec<Profile>,
    /// For each linkset, a place among those.
    pub of_linksets: Vec<Option<usize>>,
}

impl Profiles {
    #[inline]
    pub fn of(&self, linkset: LinksetId) -> Option<&Profile> {
        self.all.get((*self.of_linksets.get(linkset.index())?)?)
    }
}
