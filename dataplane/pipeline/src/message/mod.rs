//! An MSU, with its SCCP, TCAP, MAP, CAP or ISUP opened once, as far as its stages need.

mod class;
mod tcap;

use sigrelay_tables::{LinksetId, Lookup, Network, NetworkId, Topology};
use sigrelay_wire::isup;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::sccp::{self, Address, Opened, RouteOn, Service, Unitdata};

pub(crate) use class::{Addressee, Class, Classifier};
pub(crate) use tcap::{Component, Contents, Kind, Transaction};

use crate::stages::Porting;

/// An MSU from a link.
#[derive(Clone, Copy)]
pub struct Arrival<'m> {
    /// The caller's own. A worker keeps the link's slot here.
    pub slot: u16,
    pub from: LinksetId,
    pub part: Part,
    pub msu: Msu<'m>,
}

impl<'m> Arrival<'m> {
    pub fn new(slot: u16, from: LinksetId, msu: Msu<'m>) -> Self {
        Self { slot, from, part: Part::Alone, msu }
    }
}

/// What [reassembly](crate::Segments) has made of an arrival.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Part {
    /// An MSU that is screened by itself.
    #[default]
    Alone,
    /// A whole message, from segments of this form. It is only inspected, and has no outcome.
    Joined(sccp::Form),
    /// One of the segments that follow it. They share its verdict.
    Segment { is_last: bool },
    /// A segment whose linkset has been removed, and its rules with it. It is dropped.
    Orphan,
}

/// Where a message has come from.
#[derive(Clone, Copy, Default)]
pub struct Origin<'m> {
    pub network: NetworkId,
    pub label: Label,
    /// `None` if it began at this node.
    pub from: Option<LinksetId>,
    /// The octets after the label. A message of this node's own, or of an SUA server, has none.
    pub data: &'m [u8],
}

impl<'m> Origin<'m> {
    pub fn of(network: NetworkId, from: LinksetId, msu: &Msu<'m>) -> Self {
        Self { network, label: msu.label, from: Some(from), data: msu.data }
    }

    /// For a message that begins at this node.
    pub fn own(network: NetworkId, label: Label) -> Self {
        Self { network, label, from: None, data: &[] }
    }

    pub(crate) fn msu(&self) -> Msu<'m> {
        Msu { label: self.label, data: self.data }
    }
}

/// How far a message is opened.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    #[default]
    Label,
    /// SCCP's addresses, or ISUP's parameters.
    UserPart,
    /// The transaction, and the operation of its first component.
    Tcap,
    /// The IMSI and the numbers in that component too.
    Arguments,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Direction {
    #[default]
    Onward,
    /// A service message, whose data is the addressee's own.
    Back,
    /// The same, made here for the message that has arrived.
    BackFromHere,
    /// This node's answer to the query that has arrived.
    Answer,
}

impl Direction {
    /// Whether the sender of what has arrived has chosen where this goes.
    pub(crate) fn is_from_here(self) -> bool {
        matches!(self, Self::BackFromHere | Self::Answer)
    }
}

pub(crate) struct Message<'m, 't> {
    pub(crate) msu: &'m Msu<'m>,
    pub(crate) network: NetworkId,
    pub(crate) from: Option<LinksetId>,
    /// A bit for each stage that it needs.
    pub(crate) stages: u64,
    /// Whether it is for this node.
    pub(crate) is_for_us: bool,
    /// The DPC of a message that this node has made. Its `msu` is then the one that it answers.
    pub(crate) own_dpc: Option<PointCode>,
    pub(crate) direction: Direction,
    /// Whether it is a segment, or has been put together from segments.
    pub(crate) is_segmented: bool,
    /// Each layer stays closed if it is malformed, or if no stage needs it.
    pub(crate) sccp: Opened<'m>,
    pub(crate) contents: Contents<'m>,
    pub(crate) isup: Option<isup::Message<'m>>,
    /// What number portability makes of the called global title, and the translation of the result.
    /// They are here, and not in their stages, since a route preview shares them.
    pub(crate) porting: Porting,
    pub(crate) translation: Option<Lookup<'t>>,
}

impl<'m> Message<'m, '_> {
    #[inline(always)]
    pub(crate) fn new(msu: &'m Msu<'m>, network: NetworkId, from: Option<LinksetId>) -> Self {
        Self {
            msu,
            network,
            from,
            stages: 0,
            is_for_us: false,
            own_dpc: None,
            direction: Direction::Onward,
            is_segmented: false,
            sccp: Opened::default(),
            contents: Contents::Closed,
            isup: None,
            porting: Porting::None,
            translation: None,
        }
    }

    pub(crate) fn origin(&self) -> Origin<'m> {
        Origin {
            network: self.network,
            label: self.msu.label,
            from: self.from,
            data: self.msu.data,
        }
    }

    /// Opens its MSU, in the place of whatever it held.
    #[inline(always)]
    pub(crate) fn open(&mut self, network: &Network, depth: Depth) {
        (self.isup, self.contents) = (None, Contents::Closed);
        match self.msu.label.si {
            _ if depth == Depth::Label => self.sccp.close(),
            Si::SCCP => {
                self.sccp.read(network.variant, self.msu.data);
                self.open_sccp(depth);
            }
            _ => self.open_isup(network),
        }
    }

    #[inline(never)]
    fn open_isup(&mut self, network: &Network) {
        self.sccp.close();
        self.isup = isup::Message::parse(network.isup, self.msu.data)
            .ok()
            .filter(|_| self.msu.label.si == Si::ISUP);
    }

    /// Opens a new one as this message, whatever its octets are.
    pub(crate) fn open_as(&mut self, sccp: sccp::Message<'m>, depth: Depth) {
        self.sccp.set(sccp);
        self.open_sccp(depth);
    }

    #[inline(always)]
    fn open_sccp(&mut self, depth: Depth) {
        (self.porting, self.translation) = (Porting::None, None);
        (self.direction, self.is_segmented) = (Direction::Onward, false);
        let Some(unitdata) = self.sccp.unitdata() else { return };
        self.is_segmented = unitdata.is_segment();
        if let Service::Returned(_) = unitdata.service {
            self.direction = Direction::Back;
        } else if depth >= Depth::Tcap {
            self.contents.open(unitdata, self.is_segmented, depth == Depth::Arguments);
        }
    }

    pub(crate) fn label(&self) -> &Label {
        &self.msu.label
    }

    /// Its connectionless message, which is read now if no stage has had it opened.
    pub(crate) fn unitdata(&self, topology: &Topology) -> Option<Unitdata<'m>> {
        match self
            .sccp
            .message()
            .or_else(|| sccp::Message::parse(topology[self.network].variant, self.msu.data).ok())
        {
            Some(sccp::Message::Unitdata(unitdata)) if self.msu.label.si == Si::SCCP => {
                Some(unitdata)
            }
            _ => None,
        }
    }

    /// The called party address, if this node is to translate its global title.
    pub(crate) fn address_to_translate(&self) -> Option<&Address<'m>> {
        self.sccp
            .called()
            .filter(|called| self.is_for_us && called.route_on == RouteOn::GlobalTitle)
    }

    /// The SCCP user's data that routing may look at. A segment has none, since all of its
    /// message's segments must take one route.
    pub(crate) fn user_data(&self) -> &'m [u8] {
        self.sccp.unitdata().filter(|_| !self.is_segmented).map_or(&[], |unitdata| unitdata.data)
    }

    pub(crate) fn transaction(&self) -> Option<&Transaction<'m>> {
        if let Contents::Tcap(transaction) = &self.contents { Some(transaction) } else { None }
    }
}
