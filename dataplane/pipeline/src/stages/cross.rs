//! From one network into another through aliases, and between ITU's forms and ANSI's.

use sigrelay_tables::portability::Title;
use sigrelay_tables::{Choice, Conversion, LinksetId, NetworkId};
use sigrelay_wire::Buffer;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si, Sls, Variant};
use sigrelay_wire::sccp::{
    self, Address, Connection, Management, Message, RouteOn, Service, Ssn, Unitdata,
};

use super::{Origin, Sink, Stages};
use crate::{Outcome, Reason};

/// The network that a message comes from, and the one that it goes to.
type Crossing = [NetworkId; 2];

/// ITU's four bits are the low ones of ANSI's eight. The others come from the OPC, so that many
/// senders share all of the links and each keeps its order.
pub(super) fn sls(
    variants: [Variant; 2],
    &Label { opc: PointCode(opc), sls: Sls(sls), .. }: &Label,
) -> Sls {
    Sls(match variants.map(|variant| variant == Variant::Ansi) {
        [false, true] => ((opc ^ opc >> 4 ^ opc >> 8 ^ opc >> 12) << 4) as u8 | sls & 15,
        _ if variants[0] != variants[1] => sls & 15,
        _ => sls,
    })
}

impl Stages<'_> {
    fn known_in(&self, [from, to]: Crossing, code: PointCode) -> Result<PointCode, Reason> {
        if self.topology[from].is_own(code) {
            return Ok(self.topology[to].point_code);
        }
        self.routes.known_in(to, from, code).ok_or(Reason::NoAlias)
    }

    /// The route and the label that an MSU for another node goes on with.
    pub(super) fn transit(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
    ) -> Result<(Choice, Label), Reason> {
        let origin = Origin::of(self.topology[from].network, from, msu);
        let Some((network, dpc)) = self.routes.real(origin.network, msu.label.dpc) else {
            return Ok((self.route_onward(from, msu)?, msu.label));
        };
        let variants = [origin.network, network].map(|id| self.topology[id].variant);
        // Only a point of the sender's own network can have sent it.
        let is_borrowed = self.routes.real(origin.network, msu.label.opc).is_some();
        let opc = self
            .routes
            .known_in(network, origin.network, msu.label.opc)
            .filter(|_| !is_borrowed)
            .ok_or(Reason::NoAlias)?;
        let sls = match (msu.label.si, msu.data) {
            (Si::ISUP, &[low, high, ..]) => {
                let [ours, theirs] = [origin.network, network].map(|id| self.topology[id].isup);
                let circuits = [ours, theirs]
                    .map(|isup| u16::from_le_bytes([low, high]) & isup.highest_circuit());
                ((ours == Variant::Ansi) == (theirs == Variant::Ansi)
                    && circuits[0] == circuits[1])
                    .then_some(())
                    .ok_or(Reason::Unconvertible)?;
                // Q.704 2.2.4.
                if variants[0] == variants[1] {
                    msu.label.sls
                } else {
                    sls(variants, &Label { sls: Sls(low), ..msu.label })
                }
            }
            // Its label holds a part of its circuit.
            (Si::TUP, _) if variants[0] != variants[1] => return Err(Reason::Unconvertible),
            _ => sls(variants, &msu.label),
        };
        let particular = || super::particular(variants[0], msu);
        let choice = self.route_by(network, &Label { opc, dpc, sls, ..msu.label }, particular)?;
        Ok((choice, Label { opc, sls, ..self.onward_label(&origin, dpc, choice) }))
    }

    /// Takes an MSU that has no route in its own network, for this reason.
    #[inline(never)]
    pub(super) fn cross(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        reason: Reason,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let origin = &Origin::of(self.topology[from].network, from, msu);
        let (network, _) = self.routes.real(origin.network, msu.label.dpc).ok_or(reason)?;
        let way = self.transit(from, msu);
        if msu.label.si != Si::SCCP {
            let (choice, label) = way?;
            self.check_length(choice, msu.data)?;
            return self.carry_call(from, msu, (choice, &label), sink);
        }
        // MTP reports these two itself.
        if let Err(reason @ (Reason::NoRoute | Reason::Unavailable)) = way {
            return Err(reason);
        }
        let variant = self.topology[origin.network].variant;
        match Message::parse(variant, msu.data).map_err(|_| Reason::MalformedSccp)? {
            Message::Unitdata(message) => way
                .and_then(|way| self.cross_unitdata(origin, network, way, message, sink))
                .or_else(|reason| self.fail(origin, message, reason, sink)),
            message => way
                .and_then(|way| {
                    self.cross_connection([origin.network, network], way, msu.data, sink)
                })
                .or_else(|reason| match (message, msu.data) {
                    (Message::ConnectionRequest { .. }, &[_, a, b, c, ..]) => {
                        let refusal =
                            [sccp::Kind::Refused as u8, a, b, c, reason.refusal_cause().0, 0];
                        self.send_back(from, msu, &refusal, reason, sink)
                    }
                    _ => Err(reason),
                }),
        }
    }

    /// Answers an MSU in the name of its destination, by the linkset that it came on.
    pub(super) fn send_back(
        &self,
        from: LinksetId,
        Msu { label, .. }: &Msu<'_>,
        data: &[u8],
        reason: Reason,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let label = Label { opc: label.dpc, dpc: label.opc, ..*label };
        sink.originated(1);
        sink.send(Choice::of(from, label.sls), &label, data);
        Ok(Outcome::Returned(reason))
    }

    /// A longer label leaves less room on a narrowband link.
    fn check_length(&self, choice: Choice, data: &[u8]) -> Result<(), Reason> {
        let linkset = &self.topology[choice.linkset];
        (!linkset.narrowband || data.len() <= linkset.longest_message(self.topology))
            .then_some(())
            .ok_or(Reason::TooLong)
    }

    fn cross_unitdata(
        &self,
        origin: &Origin<'_>,
        network: NetworkId,
        (choice, label): (Choice, Label),
        message: Unitdata<'_>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let (crossing, [mut one, mut other]) = ([origin.network, network], [[0; 16]; 2]);
        let converted;
        let mut message = Unitdata {
            called: self.address_in(crossing, &message.called, &mut one)?,
            calling: self.address_in(crossing, &message.calling, &mut other)?,
            ..message
        };
        if let (Service::Class(_), Some(Ssn::MANAGEMENT)) = (message.service, message.called.ssn) {
            let variants = crossing.map(|id| self.topology[id].variant);
            let old =
                Management::parse(variants[0], message.data).map_err(|_| Reason::MalformedSccp)?;
            converted = Management { point_code: self.known_in(crossing, old.point_code)?, ..old }
                .convert(message.data, variants);
            message.data = &converted;
        }
        self.send_fitted(origin, choice, &label, message, sink)?;
        Ok(Outcome::Forwarded)
    }

    fn cross_connection(
        &self,
        crossing: Crossing,
        (choice, label): (Choice, Label),
        data: &[u8],
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let (mut buffer, [mut one, mut other]) = (Buffer::new(), [[0; 16]; 2]);
        // Only CR, CC and CREF have addresses.
        let data = if let [1..=3, ..] = data {
            let message = Connection::parse(self.topology[crossing[0]].variant, data)
                .map_err(|_| Reason::MalformedSccp)?;
            let called = message
                .called
                .map(|address| self.address_in(crossing, &address, &mut one))
                .transpose()?;
            let calling = message
                .calling
                .map(|address| self.address_in(crossing, &address, &mut other))
                .transpose()?;
            Connection { called, calling, ..message }
                .readdress(data, &mut buffer)
                .ok_or(Reason::TooLong)?;
            &buffer
        } else {
            data
        };
        self.check_length(choice, data)?;
        sink.send(choice, &label, data);
        Ok(Outcome::Forwarded)
    }

    /// The title that an address has in the other network, unless that is the one that it came with.
    /// `given` is what a translation has made of it.
    pub(super) fn title_in(
        &self,
        crossing: Crossing,
        address: &Address<'_>,
        given: Option<Title>,
    ) -> Result<Option<Title>, Reason> {
        let [from_ansi, to_ansi] = crossing.map(|id| self.topology[id].variant == Variant::Ansi);
        let Some(own) = address.global_title().filter(|_| from_ansi != to_ansi) else {
            return Ok(given);
        };
        let (nature, digits) = match given {
            Some(title @ (nature, _)) if to_ansi || nature.gti <= 2 => title,
            // An ANSI network also carries addresses in ITU's form.
            None if to_ansi || address.is_ansi() => (
                own.nature,
                own.digits.filter(|_| !address.has_long_title()).ok_or(Reason::Unconvertible)?,
            ),
            _ => return Ok(given),
        };
        let new = Conversion::apply(&self.translations.conversions, to_ansi, nature, digits);
        new.map(Some).ok_or(Reason::Unconvertible)
    }

    /// A point code that has no alias is left out, unless the address is routed on it.
    pub fn address_in<'b>(
        &self,
        crossing: Crossing,
        address: &Address<'b>,
        buffer: &'b mut [u8; 16],
    ) -> Result<Address<'b>, Reason> {
        let mut new =
            Address { point_code: None, ..address.in_network(self.topology[crossing[1]].variant) };
        if let Some((nature, digits)) = self.title_in(crossing, address, None)? {
            new = new.with_title(nature, digits, buffer);
        }
        match address.point_code.map(|code| self.known_in(crossing, code)) {
            Some(Ok(code)) => new.set_point_code(code),
            Some(Err(reason)) if address.route_on == RouteOn::Ssn => return Err(reason),
            _ => {}
        }
        Ok(new)
    }

    /// The calling address of a message that this node relays into another network. Q.714 2.7.5.1 b:
    /// a point code means nothing there, unless it has an alias.
    pub(super) fn calling_in<'b>(
        &self,
        crossing: Crossing,
        opc: PointCode,
        address: &Address<'b>,
        buffer: &'b mut [u8; 16],
    ) -> Result<Address<'b>, Reason> {
        let code = address.point_code.unwrap_or(opc);
        let is_named = address.route_on == RouteOn::Ssn
            && self.routes.known_in(crossing[1], crossing[0], code).is_some()
            || address.gti == 0 && self.topology[crossing[0]].is_own(code);
        let address = match is_named {
            true => Address { point_code: Some(code), ..*address },
            false => Address { route_on: RouteOn::GlobalTitle, point_code: None, ..*address },
        };
        address.check().map_err(|_| Reason::CallingAddress)?;
        self.address_in(crossing, &address, buffer)
    }
}
