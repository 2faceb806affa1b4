//! The networks, linksets and links of a node.

use std::net::SocketAddr;
use std::ops::Index;
use std::time::Duration;

use sigrelay_wire::m3ua::TrafficMode;
use sigrelay_wire::mtp3::{PointCode, Variant};

use crate::{FlowControl, Level3Timers, LinksetProtocol, Protocol, Rate, Sccp, Ssns};

/// The most links in a linkset.
pub const MAX_MEMBERS: usize = 16;

/// Some links of one linkset: a bit for each place in [`Linkset::links`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Members(pub u16);

impl Members {
    #[inline]
    pub fn contains(self, member: usize) -> bool {
        self.0 >> member & 1 != 0
    }

    pub fn set(&mut self, member: usize, present: bool) {
        self.0 = self.0 & !(1 << member) | u16::from(present) << member;
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..MAX_MEMBERS).filter(move |&member| self.contains(member))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    pub name: String,
    pub variant: Variant,
    /// The ISUP that its exchanges speak.
    pub isup: Variant,
    pub indicator: u8,
    pub point_code: PointCode,
    /// Those that it shares with other nodes. It takes their SCCP traffic, and sends from none.
    pub capability_codes: Vec<PointCode>,
    /// Its further own point codes.
    pub secondary_codes: Vec<PointCode>,
    pub transfer_restricted: bool,
    pub flow_control: FlowControl,
    /// Whether it takes part in OMAP's routing verification test.
    pub verifies_routes: bool,
    pub timers: Level3Timers,
    /// This node's own subsystems.
    pub equipped: Ssns,
    /// Those of them that answer queries about ported numbers.
    pub answering: Ssns,
}

impl Network {
    /// Whether a message with this DPC is for this node.
    #[inline]
    pub fn is_own(&self, code: PointCode) -> bool {
        let among = |codes: &[PointCode]| !codes.is_empty() && codes.contains(&code);
        code == self.point_code || among(&self.capability_codes) || among(&self.secondary_codes)
    }

    /// If not, the two bits of the SIO that would hold a priority are spare.
    #[inline]
    pub fn has_priorities(&self) -> bool {
        self.flow_control == FlowControl::Priorities
    }

    pub fn own_codes(&self) -> impl Iterator<Item = PointCode> + Clone {
        [self.point_code]
            .into_iter()
            .chain(self.capability_codes.iter().chain(&self.secondary_codes).copied())
    }
}

/// The ends of a link that runs over TCP. A bridge holds the connection, and the link's association
/// runs inside the process, from the worker to that bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tcp {
    pub local: SocketAddr,
    /// A port of zero stands for any.
    pub remote: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub protocol: Protocol,
    /// Whether this end is the client.
    pub connect: bool,
    pub tcp: Option<Tcp>,
    pub sctp: sigrelay_sctp::Config,
    pub worker: usize,
    /// Each linkset that it is in, with its place there.
    pub linksets: Vec<(LinksetId, usize)>,
    /// If not, it is deactivated until an operator activates it.
    pub enabled: bool,
    /// How many associations its peer's host may have at once. Each is a link of its own.
    pub associations: u8,
    /// Which of those it is, from zero.
    pub ordinal: u8,
    /// Whether it has been taken out of the running node.
    pub retired: bool,
}

impl Link {
    /// The name in the configuration, which all of its associations share.
    pub fn configured_name(&self) -> &str {
        self.name.rsplit_once('#').filter(|_| self.ordinal > 0).map_or(&self.name, |(name, _)| name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Linkset {
    pub name: String,
    pub network: NetworkId,
    /// For SUA, this node's own.
    pub adjacent: PointCode,
    /// The point code by which the neighbour knows this node.
    pub local: PointCode,
    pub protocol: LinksetProtocol,
    pub links: Vec<LinkId>,
    pub worker: usize,
    pub routing_context: Option<u32>,
    /// In a double exchange, the routing context that we activate and the peer's DATA carries.
    pub peer_routing_context: Option<u32>,
    pub appearance: Option<u32>,
    /// Whether its ASPs' DUNA, DAVA, DRST and DUPU are acted on.
    pub accepts_ssnm: bool,
    /// `None` leaves it to the first ASP that becomes active.
    pub mode: Option<TrafficMode>,
    /// The part of the adjacent point's traffic that it serves.
    pub key: crate::Key,
    /// The n of n+k.
    pub min_active: usize,
    /// T(r).
    pub recovery: Duration,
    /// Whether no relayed SCCP message may be an LUDT, or longer than Q.703 allows.
    pub narrowband: bool,
    /// If not, an XUDT that is no segment leaves as a UDT.
    pub takes_xudt: bool,
    /// Whether class 0 is shared among its links in turn, and not by SLS.
    pub spreads_class_0: bool,
    /// The most MSUs that are taken from it.
    pub max_rate: Option<Rate>,
    /// Whether it is not in use. One that is may still have retired links in some of its places.
    pub retired: bool,
}

impl Linkset {
    /// The longest SCCP message that a narrowband link of its network carries.
    #[inline]
    pub fn longest_message(&self, topology: &Topology) -> usize {
        sigrelay_wire::sccp::longest_narrowband(topology[self.network].variant)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    pub networks: Vec<Network>,
    pub linksets: Vec<Linkset>,
    pub links: Vec<Link>,
    pub sccp: Sccp,
    pub workers: usize,
    /// Whether some linkset takes no XUDT, or spreads class 0.
    pub has_sccp_options: bool,
}

impl Topology {
    /// Every association of the configured link that this one belongs to.
    pub fn associations_of(&self, link: LinkId) -> impl Iterator<Item = LinkId> {
        let fellows =
            self[link].linksets.iter().take(1).flat_map(|&(linkset, _)| &self[linkset].links);
        fellows.copied().filter(move |&other| {
            !self[other].retired && self[other].configured_name() == self[link].configured_name()
        })
    }
}

macro_rules! identifiers {
    ($($name:ident indexes $field:ident of $item:ident, all by $all:ident if $is_in_use:expr;)*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub u16);

        impl $name {
            #[inline]
            pub fn index(self) -> usize {
                usize::from(self.0)
            }
        }

        impl Index<$name> for Topology {
            type Output = $item;

            #[inline]
            fn index(&self, id: $name) -> &$item {
                &self.$field[id.index()]
            }
        }

        impl Topology {
            pub fn $all(&self) -> impl Iterator<Item = ($name, &$item)> + Clone {
                let in_use = self.$field.iter().enumerate().filter(|(_, item)| $is_in_use(*item));
                in_use.map(|(at, item)| ($name(at as u16), item))
            }
        }
    )*};
}

identifiers! {
    NetworkId indexes networks of Network, all by each_network if |_| true;
    LinksetId indexes linksets of Linkset, all by each_linkset if |linkset: &Linkset| !linkset.retired;
    LinkId indexes links of Link, all by each_link if |link: &Link| !link.retired;
}
