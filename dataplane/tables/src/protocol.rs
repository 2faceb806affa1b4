//! What a link speaks, with the settings that only that protocol has.

use std::time::Duration;

use crate::{Adjacency, Level2};

/// This node's part in a link's M3UA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Sgp,
    Asp,
    Ipsp(Exchange),
}

/// How two IPSPs become active (RFC 4666 4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exchange {
    /// One end's request counts for both directions.
    Single,
    /// Each end asks for the traffic that it is to receive.
    Double,
}

/// The settings of an M3UA or SUA link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adaptation {
    pub role: Role,
    /// The ASP's identifier: sent by an ASP, and required of it by an SGP.
    pub asp_identifier: Option<u32>,
    /// Whether routing keys are registered over this link.
    pub registration: bool,
    /// T(beat).
    pub beat_interval: Option<Duration>,
    pub audit_interval: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    M3ua(Adaptation),
    Sua(Adaptation),
    M2pa(Level2),
}

impl Protocol {
    pub fn name(&self) -> &'static str {
        match self {
            Self::M3ua(_) => "m3ua",
            Self::Sua(_) => "sua",
            Self::M2pa(_) => "m2pa",
        }
    }

    pub fn adaptation(&self) -> Option<&Adaptation> {
        match self {
            Self::M3ua(settings) | Self::Sua(settings) => Some(settings),
            Self::M2pa(_) => None,
        }
    }

    pub fn level2(&self) -> Option<&Level2> {
        if let Self::M2pa(settings) = self { Some(settings) } else { None }
    }

    /// `None` for M2PA.
    pub fn role(&self) -> Option<Role> {
        self.adaptation().map(|settings| settings.role)
    }

    pub fn exchanges_twice(&self) -> bool {
        self.role() == Some(Role::Ipsp(Exchange::Double))
    }

    pub fn registers(&self) -> bool {
        self.adaptation().is_some_and(|settings| settings.registration)
    }

    pub fn is_sua(&self) -> bool {
        matches!(self, Self::Sua(_))
    }
}

/// The protocol that all the links of a linkset speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinksetProtocol {
    M3ua,
    Sua,
    M2pa(Adjacency),
}

impl LinksetProtocol {
    pub fn adjacency(&self) -> Option<&Adjacency> {
        if let Self::M2pa(adjacency) = self { Some(adjacency) } else { None }
    }

    #[inline]
    pub fn is_m2pa(&self) -> bool {
        matches!(self, Self::M2pa(_))
    }

    #[inline]
    pub fn is_sua(&self) -> bool {
        matches!(self, Self::Sua)
    }
}
