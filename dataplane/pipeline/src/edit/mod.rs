//! What the stages have decided for a message, and ask to change in it. The message itself stays as
//! it came, and the changes are applied once, as it is written into a link's send buffer.

mod fit;
mod payload;

use arrayvec::ArrayVec;
use sigrelay_tables::{Choice, Topology};
use sigrelay_wire::mtp3::{Label, PointCode, Si, Sls, Variant};
use sigrelay_wire::sccp::{Address, Rerouting, Unitdata};
use sigrelay_wire::{Buffer, isup};

pub(crate) use fit::send_fitted;
pub(crate) use payload::Original;
pub use payload::Payload;

use crate::message::Message;
use crate::stages::Decision;
use crate::{Origin, Resolution};

/// An address that owns its global title.
#[derive(Default)]
struct NewAddress(Address<'static>, ArrayVec<u8, 255>);

impl NewAddress {
    fn set(&mut self, address: &Address<'_>) {
        self.0 = Address { title: &[], ..*address };
        self.1.clear();
        // An address has one octet for its length.
        self.1.extend(address.title.iter().copied().take(self.1.capacity()));
    }

    fn get(&self) -> Address<'_> {
        Address { title: &self.1, ..self.0 }
    }
}

/// A bit for each part of an [`Edit`]. Clearing the bits empties it for the next message.
mod part {
    pub(super) const DECISION: u16 = 1;
    pub(super) const ROUTE: u16 = 2;
    pub(super) const RESOLUTION: u16 = 4;
    pub(super) const CALLED: u16 = 8;
    pub(super) const CALLING: u16 = 16;
    pub(super) const DATA: u16 = 32;
    /// The data has been set since the ISUP profiles last saw it.
    pub(super) const UNCHECKED: u16 = 64;
    pub(super) const HOP: u16 = 128;
    /// It must be fitted to its linkset, even if nothing else changes.
    pub(super) const FIT: u16 = 256;
}

#[derive(Default)]
pub(crate) struct Edit {
    parts: u16,
    decision: Decision,
    /// The label is kept as two words. Otherwise it is stored by its fields and loaded whole, which stalls.
    route: (Choice, u64, u32),
    resolution: Resolution,
    called: NewAddress,
    calling: NewAddress,
    data: Buffer,
}

impl Edit {
    pub(crate) fn clear(&mut self) {
        self.parts = 0;
    }

    /// For a segment, which shares the decision on its message.
    pub(crate) fn clear_all_but_decision(&mut self) {
        self.parts &= part::DECISION;
    }

    fn has(&self, parts: u16) -> bool {
        self.parts & parts != 0
    }

    /// What the screening rules have decided.
    pub(crate) fn decision(&self) -> &Decision {
        if self.has(part::DECISION) { &self.decision } else { const { &Decision::PASS } }
    }

    /// Whether the rules have asked for anything.
    pub(crate) fn has_decision(&self) -> bool {
        self.has(part::DECISION)
    }

    pub(crate) fn decision_mut(&mut self) -> &mut Decision {
        if !self.has(part::DECISION) {
            (self.decision, self.parts) = (Decision::PASS, self.parts | part::DECISION);
        }
        &mut self.decision
    }

    /// The route, and the label to go with.
    #[inline(always)]
    pub(crate) fn route(&self) -> Option<(Choice, Label)> {
        let (choice, codes, rest) = self.route;
        let ([si, ni, priority, sls], [opc, dpc]) =
            (rest.to_le_bytes(), [codes as u32, (codes >> 32) as u32].map(PointCode));
        self.has(part::ROUTE)
            .then_some((choice, Label { opc, dpc, si: Si(si), ni, priority, sls: Sls(sls) }))
    }

    #[inline(always)]
    pub(crate) fn set_route(
        &mut self,
        (choice, Label { opc, dpc, si, ni, priority, sls }): (Choice, Label),
    ) {
        let (codes, rest) =
            (u64::from(opc.0) | u64::from(dpc.0) << 32, [si.0, ni, priority, sls.0]);
        (self.route, self.parts) =
            ((choice, codes, u32::from_le_bytes(rest)), self.parts | part::ROUTE);
    }

    /// Where this node's SCCP sends it, which gives the new called party address.
    pub(crate) fn resolution(&self) -> Option<&Resolution> {
        self.has(part::RESOLUTION).then_some(&self.resolution)
    }

    /// Marks it as resolved. The caller must set every field.
    pub(crate) fn resolve(&mut self) -> &mut Resolution {
        self.parts |= part::RESOLUTION;
        &mut self.resolution
    }

    /// For a message that only passes through.
    pub(crate) fn set_called(&mut self, address: &Address<'_>) {
        self.parts |= part::CALLED;
        self.called.set(address);
    }

    pub(crate) fn set_calling(&mut self, address: &Address<'_>) {
        self.parts |= part::CALLING;
        self.calling.set(address);
    }

    #[inline(never)]
    pub(crate) fn set_calling_point_code(&mut self, original: &Address<'_>, code: PointCode) {
        if !self.has_calling() {
            self.set_calling(original);
        }
        self.calling.0.set_point_code(code);
    }

    pub(crate) fn encode_anew(&mut self) {
        self.parts |= part::FIT;
    }

    pub(crate) fn decrement_hops(&mut self) {
        self.parts |= part::HOP;
    }

    pub(crate) fn new_data(&self) -> Option<&[u8]> {
        self.has(part::DATA).then_some(&self.data)
    }

    /// Replaces the SCCP user's data, if the message's addresses change too. Otherwise it replaces
    /// all the octets after the label.
    pub(crate) fn set_data(&mut self, data: &[u8]) {
        self.parts |= part::DATA | part::UNCHECKED;
        self.data.clear();
        self.data.extend(data.iter().copied().take(self.data.capacity()));
    }

    /// Whether the data has been set since the last call.
    pub(crate) fn take_rewritten(&mut self) -> bool {
        let was = self.has(part::UNCHECKED);
        self.parts &= !part::UNCHECKED;
        was
    }

    /// An ISUP message as it is by now.
    pub(crate) fn isup<'e>(
        &'e self,
        message: &Message<'e, '_>,
        variant: Variant,
    ) -> Option<isup::Message<'e>> {
        self.new_data().map_or(message.isup, |data| isup::Message::parse(variant, data).ok())
    }

    /// Whether a routed MSU may grow to this length. One that came longer than a narrowband link
    /// allows has come over broadband ones.
    pub(crate) fn has_room(&self, topology: &Topology, origin: &Origin<'_>, length: usize) -> bool {
        let longest =
            self.route().map(|(choice, _)| topology[choice.linkset].longest_message(topology));
        longest.is_none_or(|longest| length <= longest || origin.data.len() > longest)
    }

    /// Whether the octets after the label change.
    pub(crate) fn changes_octets(&self) -> bool {
        self.has(part::RESOLUTION | part::CALLED | part::DATA | part::FIT)
    }

    pub(crate) fn readdresses(&self) -> bool {
        self.has(part::RESOLUTION | part::CALLED | part::FIT)
    }

    pub(crate) fn calling<'e>(&'e self, original: &Unitdata<'e>) -> Address<'e> {
        if self.has(part::CALLING) { self.calling.get() } else { original.calling }
    }

    pub(crate) fn has_calling(&self) -> bool {
        self.has(part::CALLING)
    }

    /// The change to a relayed message's octets, if it need not be encoded anew.
    #[inline(always)]
    pub(crate) fn rerouting(&self, message: &Message) -> Option<Rerouting> {
        let Resolution { target, title: None, crosses: false, .. } = self.resolution()? else {
            return None;
        };
        (!self.has(part::CALLING | part::DATA | part::FIT)).then_some(())?;
        message.sccp.rerouting(self.hops(message.sccp.unitdata()?), target.route_on, target.ssn)
    }

    fn hops(&self, original: &Unitdata<'_>) -> u8 {
        original.hops.saturating_sub(self.has(part::HOP).into())
    }

    /// The message as it goes on. `title` is room for a new global title.
    pub(crate) fn apply<'e>(
        &'e self,
        original: &Unitdata<'e>,
        title: &'e mut [u8; 16],
    ) -> Unitdata<'e> {
        let called = match self.resolution() {
            Some(resolution) => resolution.called(&original.called, title),
            None if self.has(part::CALLED) => self.called.get(),
            None => original.called,
        };
        Unitdata {
            hops: self.hops(original),
            called,
            calling: self.calling(original),
            data: self.new_data().unwrap_or(original.data),
            ..*original
        }
    }
}
