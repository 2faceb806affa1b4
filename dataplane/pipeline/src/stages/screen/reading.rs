//! From a message to the facts that rules ask about. Only those that some rule wants are found out.

use std::hint::cold_path;

use sigrelay_tables::screen::{
    Application, Facts, Field, Fields, Gate, Holder, Location, Operators, Owner, Travel,
};
use sigrelay_tables::{LinksetId, Network};
use sigrelay_wire::map::{Role, ShortMessage};
use sigrelay_wire::mtp3::{self, Label, Si};
use sigrelay_wire::sccp::{Address, Management, Message, RouteOn, Ssn};
use sigrelay_wire::{Digits, Number, isup, tcap};

use super::contents::{Contents, Kind, Piece, Transaction};
use super::foresight::Way;
use super::{Case, Stages, Title};

/// The numbering plan of IMSIs.
const LAND_MOBILE: u8 = 6;

/// Where a set of facts stands in its message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Only,
    /// The component with this number.
    Among(u16),
    /// A component that invokes nothing, beside one that does.
    Beside(u16),
}

/// Takes each set of facts, and says whether to go on.
type Each<'e> = &'e mut dyn FnMut(&mut Facts, Place) -> bool;

#[inline(always)]
pub(super) fn set_label(
    facts: &mut Facts,
    from: LinksetId,
    gate: &Gate,
    network: &Network,
    label: &Label,
) {
    facts.set(Field::From, from.0);
    facts.set(Field::Side, gate.side);
    facts.set(Field::Opc, label.opc.0);
    facts.set(Field::Dpc, label.dpc.0);
    facts.set(Field::Si, label.si.0);
    facts.set(Field::Ni, label.ni);
    facts.set(Field::Priority, label.priority);
    facts.set(Field::OpcOwner, if network.is_own(label.opc) { Owner::Own } else { Owner::Unknown });
}

#[inline(always)]
pub(super) fn set_transaction(facts: &mut Facts, transaction: &Transaction<'_>, is_cap: bool) {
    facts.set(Field::Application, if is_cap { Application::Cap } else { Application::Map });
    facts.set(Field::Package, transaction.message.package & 7);
    match transaction.dialogue.context {
        Some(tcap::Context(name)) => facts.set_digits(Field::Context, name),
        None if transaction.is_obscure => facts.unreadable |= Field::Context,
        None => {}
    }
}

/// Sets the seven fields of an address, from `first` on.
#[inline(always)]
fn set_address(facts: &mut Facts, first: Field, address: &Address<'_>) {
    facts.set(first, address.route_on as u8);
    facts.set_optional(first.plus(1), address.point_code.map(|code| code.0));
    facts.set_optional(first.plus(2), address.ssn.map(|ssn| ssn.0));
    facts.set(first.plus(3), address.gti);
    for (at, value) in address.title_fields().into_iter().enumerate() {
        facts.set_optional(first.plus(4 + at), value);
    }
}

#[inline(always)]
fn set_title(facts: &mut Facts, field: Field, title: Title) {
    match title {
        Title::Known(digits) => facts.set_digits(field, digits),
        Title::Unreadable => facts.unreadable |= field,
        Title::Absent => {}
    }
}

#[inline(always)]
fn is_of(operators: &Operators, sender: Option<&Holder>, holder: &Holder) -> bool {
    sender.is_some_and(|sender| operators.agree(sender, holder))
}

impl Stages<'_> {
    /// Gives `each` the facts of the message; or if it has several components, or is about several
    /// destinations, of each of those.
    #[inline(always)]
    pub(super) fn read(
        &self,
        case: &Case<'_>,
        way: Option<&Way>,
        mut each: impl FnMut(&mut Facts, Place) -> bool,
    ) {
        let (label, wants, facts) = (&case.msu.label, case.gate.wants, &mut Facts::default());
        set_label(facts, case.from, case.gate, case.network, label);
        if let Some(way) = way.filter(|_| wants.meets(Fields::ONWARD)) {
            self.read_way(case, way, facts);
        }
        match label.si {
            Si::SCCP if wants.meets(Fields::SCCP) => {
                let sender = self.read_sccp(case, way, facts);
                if let Contents::Tcap(transaction) = &case.opened.contents {
                    let is_cap = self.is_for_cap(case, way) && transaction.may_be_cap();
                    set_transaction(facts, transaction, is_cap);
                    if is_cap || transaction.has_more {
                        return self.read_pieces(
                            case,
                            transaction,
                            is_cap,
                            sender,
                            facts,
                            &mut each,
                        );
                    }
                    self.read_piece(case.wants(), &transaction.first, sender.as_ref(), facts);
                }
            }
            Si::ISUP if wants.meets(Fields::ISUP) => self.read_isup(case, facts),
            Si::MANAGEMENT if wants.meets(Fields::MANAGEMENT) => {
                return read_management(case, facts, &mut each);
            }
            _ => {}
        }
        each(facts, Place::Only);
    }

    #[inline(always)]
    fn is_for_cap(&self, case: &Case<'_>, way: Option<&Way>) -> bool {
        case.final_ssn(way).is_some_and(|ssn| self.screen.settings.cap_subsystems.contains(ssn))
    }

    /// Returns whose the calling address is.
    #[inline(always)]
    fn read_sccp(&self, case: &Case<'_>, way: Option<&Way>, facts: &mut Facts) -> Option<Holder> {
        let wants = case.gate.wants;
        let (code, called, calling) = match case.opened.message.as_ref() {
            Some(Message::Unitdata(unitdata)) => {
                (unitdata.code(), &unitdata.called, Some(&unitdata.calling))
            }
            Some(Message::ConnectionRequest { called, calling }) => (1, called, calling.as_ref()),
            Some(Message::Connection) => {
                facts.set_optional(Field::SccpType, case.msu.data.first().copied());
                return None;
            }
            None => {
                facts.unreadable = Fields::SCCP;
                return None;
            }
        };
        facts.set(Field::SccpType, code);
        if wants.meets(Fields::CALLED) {
            set_address(facts, Field::CalledRouteOn, called);
        }
        let ported = self.relays_ported().then(|| self.ported_number(case)).flatten();
        set_title(facts, Field::Called, ported.map_or(case.opened.called, Title::Known));
        match case.opened.contents {
            Contents::Plain(application) => facts.set(Field::Application, application),
            Contents::Unreadable => facts.unreadable |= Fields::TCAP,
            Contents::Closed | Contents::Tcap(_) => {}
        }
        if wants.meets(Fields::SCMG) && case.final_ssn(way) == Some(Ssn::MANAGEMENT) {
            read_subsystem_management(case, facts);
        }
        if wants.meets(Fields::CALLING)
            && let Some(calling) = calling
        {
            set_address(facts, Field::CallingRouteOn, calling);
        }
        set_title(facts, Field::Calling, case.opened.calling);
        let operators = self.screen.settings.operators.as_deref()?;
        if let Title::Unreadable = case.opened.calling {
            facts.unreadable |= Field::CallingOwner;
        }
        let (digits, [_, plan, _]) = (case.opened.calling.digits()?, calling?.title_fields());
        let sender = if plan == Some(LAND_MOBILE) {
            operators.of_imsi(digits)
        } else {
            operators.of_number(digits)
        };
        facts.set(Field::CallingOwner, sender.owner());
        Some(sender)
    }

    #[cold]
    fn read_way(&self, case: &Case<'_>, way: &Way, facts: &mut Facts) {
        facts.set_optional(Field::To, way.linkset.map(|linkset| linkset.0));
        facts.set_optional(Field::NewDpc, way.dpc.map(|dpc| dpc.0));
        let Some((called, calling)) = case.addresses().filter(|_| way.dpc.is_some()) else {
            return;
        };
        let ([mut one, mut other], opc) = ([[0; 16]; 2], case.msu.label.opc);
        let onward = way.linkset.unwrap_or(case.from);
        let crossing = Some([case.from, onward].map(|id| self.topology[id].network))
            .filter(|[from, to]| from != to);
        let new = match (way.resolution, crossing) {
            (Some(resolution), _) => resolution.called(self, called, &mut one),
            (None, Some(crossing)) => {
                self.address_in(crossing, called, &mut one).unwrap_or(*called)
            }
            (None, None) => *called,
        };
        set_address(facts, Field::NewCalledRouteOn, &new);
        set_title(facts, Field::NewCalled, self.title(&new));
        let Some(&calling) = calling else { return };
        let calling = match (way.resolution, crossing) {
            (Some(_), Some(crossing)) => {
                self.calling_in(crossing, opc, &calling, &mut other).unwrap_or(calling)
            }
            (None, Some(crossing)) => {
                self.address_in(crossing, &calling, &mut other).unwrap_or(calling)
            }
            (Some(_), None)
                if called.route_on == RouteOn::GlobalTitle && calling.route_on == RouteOn::Ssn =>
            {
                Address { point_code: calling.point_code.or(Some(opc)), ..calling }
            }
            _ => calling,
        };
        facts.set(Field::NewCallingRouteOn, calling.route_on as u8);
        facts.set_optional(Field::NewCallingPointCode, calling.point_code.map(|code| code.0));
    }

    #[inline(never)]
    fn read_pieces(
        &self,
        case: &Case<'_>,
        transaction: &Transaction<'_>,
        is_cap: bool,
        sender: Option<Holder>,
        shared: &Facts,
        each: Each<'_>,
    ) {
        let mut components = transaction.message.components;
        let invokes =
            components.any(|component| matches!(component, Ok(tcap::Component::Invoke(_))));
        for (piece, at) in transaction.pieces(is_cap).zip(0..) {
            let mut facts = *shared;
            self.read_piece(case.wants(), &piece, sender.as_ref(), &mut facts);
            if is_cap {
                facts.set_optional(Field::CapOperation, facts.number(Field::MapOperation));
                facts.set_optional(Field::MapResult, None::<u32>);
            }
            let may_invoke =
                matches!(piece.kind, Kind::Invoke(_)) || piece.unreadable.has(Field::MapOperation);
            if !each(
                &mut facts,
                if invokes && !may_invoke { Place::Beside(at) } else { Place::Among(at) },
            ) {
                return;
            }
        }
    }

    /// With no `wants`, it finds out even what no rule asks of the operation.
    #[inline(always)]
    pub(super) fn read_piece(
        &self,
        wants: Option<Fields>,
        piece: &Piece,
        sender: Option<&Holder>,
        facts: &mut Facts,
    ) {
        match piece.kind {
            Kind::Invoke(operation) => facts.set(Field::MapOperation, operation.0),
            Kind::Result(operation) => {
                facts.set_optional(Field::MapResult, operation.map(|operation| operation.0))
            }
            Kind::Other => {}
        }
        facts.unreadable |= piece.unreadable;
        let wants = wants.map_or(Fields::ALL, |wants| wants & self.screen.wants_of(facts));
        if !wants.meets(Fields::ARGUMENT) {
            return;
        }
        let settings = &self.screen.settings;
        facts
            .set_optional(Field::ShortMessage, piece.identities.short_message.map(|way| way as u8));
        let related = wants.roles(Field::ImsiOwner) | u8::from(wants.meets(Fields::WHEREABOUTS));
        let (wanted, operators) =
            (related | wants.roles(Field::Imsi), settings.operators.as_deref());
        let is_blind = facts.unreadable.has(Field::Calling);
        if let Some(imsi) = piece.identities.get(Role::Imsi).filter(|_| wanted & 1 != 0) {
            facts.set_identity(Role::Imsi, imsi.digits());
            match operators.filter(|_| related & 1 != 0) {
                None => {}
                Some(_) if is_blind => {
                    cold_path();
                    facts.unreadable |= Fields::WHEREABOUTS | Field::ImsiOwner
                }
                Some(operators) => {
                    let holder = operators.of_imsi(imsi.digits());
                    let owner = match holder.owner() {
                        Owner::Partner if is_of(operators, sender, &holder) => Owner::Sender,
                        owner => owner,
                    };
                    facts.set_owner(Role::Imsi, owner);
                    if owner == Owner::Own && wants.meets(Fields::WHEREABOUTS) {
                        self.read_whereabouts(operators, Some(imsi.digits()), sender, facts);
                    }
                }
            }
        }
        for (role, number) in piece.identities.among(wanted & !1) {
            let digits = settings.numbering.international(number);
            facts.set_identity(role, digits);
            let Some(operators) = operators.filter(|_| related >> role as u8 & 1 != 0) else {
                continue;
            };
            if is_blind {
                cold_path();
                facts.unreadable |= Field::of_role(role)[1];
                continue;
            }
            let holder = operators.of_number_near(digits, sender);
            let owner = match holder.owner() {
                Owner::Own => Owner::Own,
                // A number that does not say how it begins could be anyone's.
                _ if matches!(number, Number::Other(_)) => Owner::Unknown,
                _ if is_of(operators, sender, &holder) => Owner::Sender,
                owner => owner,
            };
            facts.set_owner(role, owner);
        }
        if piece.identities.short_message == Some(ShortMessage::Originated)
            && wants.meets(Fields::WHEREABOUTS)
        {
            self.locate_author(piece, sender, facts);
        }
    }

    /// A short message is in the name of its MSISDN, whichever IMSI comes with it, if any does.
    #[inline(never)]
    fn locate_author(
        &self,
        piece: &Piece,
        sender: Option<&Holder>,
        facts: &mut Facts,
    ) -> Option<()> {
        let (roaming, settings) = (self.memory.roaming.as_ref()?, &self.screen.settings);
        let msisdn = piece
            .identities
            .get(Role::Msisdn)
            .map(|number| settings.numbering.international(number));
        let imsi = msisdn.and_then(|msisdn| roaming.imsi_of(msisdn));
        if facts.unreadable.has(Field::Calling) {
            facts.unreadable |= Fields::WHEREABOUTS;
        } else if imsi.is_some() || piece.identities.get(Role::Imsi).is_none() {
            self.read_whereabouts(settings.operators.as_deref()?, imsi, sender, facts);
        }
        Some(())
    }

    #[inline(always)]
    fn read_whereabouts(
        &self,
        operators: &Operators,
        imsi: Option<Digits>,
        sender: Option<&Holder>,
        facts: &mut Facts,
    ) {
        let Some(last) = self.memory.roaming.as_ref().and_then(
            #[inline(always)]
            |roaming| roaming.subscribers.get(imsi?),
        ) else {
            facts.set(Field::Location, Location::Unknown);
            return facts.set(Field::Travel, Travel::Possible);
        };
        let (place, elapsed) =
            (operators.of_number_near(last.node, sender), last.age(self.memory.seconds(self.now)));
        let is_here = sender.is_some_and(|sender| operators.agree(&place, sender));
        let can_come =
            is_here || sender.is_none_or(|sender| operators.can_travel(&place, sender, elapsed));
        let location = match (is_here, last.has_left) {
            (true, false) => Location::Here,
            // A VLR that was never seen to register may still serve.
            (true, true) if last.is_packet => Location::Unknown,
            _ => Location::Elsewhere,
        };
        facts.set(Field::Location, location);
        facts.set(Field::Travel, if can_come { Travel::Possible } else { Travel::Impossible });
    }

    fn read_isup(&self, case: &Case<'_>, facts: &mut Facts) {
        const NUMBERS: [Field; 2] = [Field::IsupCalling, Field::IsupCalled];
        let Ok(kind) = isup::kind(case.msu.data) else { return facts.unreadable = Fields::ISUP };
        facts.set(Field::IsupType, kind);
        if !case.gate.wants.meets(const { Fields::of(&NUMBERS) }) {
            return;
        }
        let Ok(parties) = isup::parties(case.msu.data) else {
            return facts.unreadable = const { Fields::of(&NUMBERS) };
        };
        for (field, number) in NUMBERS.into_iter().zip(parties) {
            number.into_iter().for_each(|number| {
                facts.set_digits(field, self.screen.settings.numbering.international(number))
            });
        }
    }
}

#[cold]
fn read_subsystem_management(case: &Case<'_>, facts: &mut Facts) {
    let Some(Message::Unitdata(unitdata)) =
        case.opened.message.as_ref().filter(|_| !matches!(case.opened.contents, Contents::Closed))
    else {
        return;
    };
    match Management::parse(case.network.variant, unitdata.data)
        .ok()
        .filter(|_| !unitdata.is_segment())
    {
        Some(Management { ssn, point_code, .. }) => {
            facts.set(Field::ScmgType, unitdata.data[0]);
            facts.set(Field::AffectedSsn, ssn.0);
            facts.set(Field::AffectedPointCode, point_code.0);
        }
        None => facts.unreadable |= Fields::SCMG,
    }
}

/// A cluster stands for each of its members.
#[cold]
fn read_management(case: &Case<'_>, facts: &mut Facts, each: Each<'_>) {
    let (variant, mut is_about_any) = (case.network.variant, false);
    let heading = mtp3::heading(variant, case.msu.data);
    facts.set_optional(Field::ManagementType, heading.ok().map(|(code, _)| code));
    match heading.map(|(code, body)| mtp3::affected(variant, code, body)) {
        Err(_) => facts.unreadable = Fields::MANAGEMENT,
        Ok(Err(_)) => facts.unreadable = Field::AffectedPointCode.into(),
        Ok(Ok(all)) => {
            let all = all.filter(|_| case.gate.wants.has(Field::AffectedPointCode));
            for code in all.flat_map(|about| about.range().start().0..=about.range().end().0) {
                facts.set(Field::AffectedPointCode, code);
                is_about_any = true;
                if !each(facts, Place::Among(0)) {
                    return;
                }
            }
        }
    }
    if !is_about_any {
        each(facts, Place::Only);
    }
}
