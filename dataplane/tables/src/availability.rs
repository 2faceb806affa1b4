//! Whether each linkset can take traffic. Its owner writes this, and every worker reads it.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::LinksetId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Service {
    #[default]
    Down,
    /// No link carries traffic, which is queued in the hope that one soon will.
    Pending,
    Up,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub service: Service,
    /// From 0, which is none, to 3.
    pub congestion: u8,
}

pub struct Availability(Box<[AtomicU8]>);

impl Availability {
    /// With every linkset down.
    pub fn new(linksets: usize) -> Self {
        Self((0..linksets).map(|_| AtomicU8::new(0)).collect())
    }

    #[inline]
    pub fn get(&self, linkset: LinksetId) -> Standing {
        let bits = self.0[linkset.index()].load(Acquire);
        let service = match bits & 3 {
            2 => Service::Up,
            1 => Service::Pending,
            _ => Service::Down,
        };
        Standing { service, congestion: bits >> 2 }
    }

    /// Whether it is up, with no congestion.
    #[inline]
    pub(crate) fn is_clear(&self, linkset: LinksetId) -> bool {
        self.0[linkset.index()].load(Acquire) == Service::Up as u8
    }

    pub fn set(&self, linkset: LinksetId, standing: Standing) {
        self.0[linkset.index()].store(standing.service as u8 | standing.congestion << 2, Release);
    }
}
