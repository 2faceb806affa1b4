//! From a message to the facts that rules ask about. Only those that some rule wants are found out.

use sigrelay_cpu::accelerated;
use sigrelay_tables::LinksetId;
use sigrelay_tables::screen::{Application, Facts, Field, Fields, Gate, Holder, Owner};
use sigrelay_wire::mtp3::{self, Si};
use sigrelay_wire::sccp::{self, Address, DecodedTitle, Management, Nature, Ssn};
use sigrelay_wire::{Digits, isup, tcap};

use super::{Screening, component};
use crate::message::{Contents, Depth, Direction, Kind, Message, Transaction};
use crate::preview::Preview;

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

#[derive(Clone, Copy)]
pub(super) struct Reader<'r, 't> {
    pub(super) stage: &'r Screening<'t>,
    pub(super) from: LinksetId,
    pub(super) gate: &'r Gate,
    pub(super) message: &'r Message<'r, 't>,
    /// `None` if no verdict depends on the route.
    pub(super) preview: Option<&'r Preview>,
    /// Whether to find out even what no rule asks of the message's operation.
    pub(super) reads_all: bool,
}

/// Sets the seven fields of an address, from `first` on.
#[inline(always)]
fn set_address(facts: &mut Facts, first: Field, address: &Address<'_>, title: &DecodedTitle) {
    facts.set(first, address.route_on as u8);
    facts.set_optional(first.plus(1), address.point_code.map(|code| code.0));
    facts.set_optional(first.plus(2), address.ssn.map(|ssn| ssn.0));
    facts.set(first.plus(3), address.gti);
    match (title.nature(), title.digits()) {
        // This format has all three.
        (Some(Nature { gti: 4, tt, np, nai }), Some(_)) => {
            set_title_fields(facts, first, [tt, np, nai].map(Some))
        }
        _ => set_title_fields(facts, first, address.title_fields()),
    }
}

fn set_title_fields(facts: &mut Facts, first: Field, [tt, np, nai]: [Option<u8>; 3]) {
    facts.set_optional(first.plus(4), tt);
    facts.set_optional(first.plus(5), np);
    facts.set_optional(first.plus(6), nai);
}

impl Reader<'_, '_> {
    /// Gives `each` the facts of the message; or if it has several components, or is about several
    /// destinations, of each of those.
    #[inline(always)]
    pub(super) fn read(&self, mut each: impl FnMut(&mut Facts, Place) -> bool) {
        let (label, wants, facts) = (self.message.label(), self.gate.wants, &mut Facts::default());
        let is_own = self.stage.topology[self.message.network].is_own(label.opc);
        facts.set(Field::From, self.from.0);
        facts.set(Field::Side, self.gate.side);
        facts.set(Field::Opc, label.opc.0);
        facts.set(Field::Dpc, label.dpc.0);
        facts.set(Field::Si, label.si.0);
        facts.set(Field::Ni, label.ni);
        facts.set(Field::Priority, label.priority);
        facts.set(Field::OpcOwner, if is_own { Owner::Own } else { Owner::Unknown });
        if let Some(preview) = self.preview.filter(|_| wants.meets(Fields::ONWARD)) {
            self.read_route(preview, facts);
        }
        match label.si {
            Si::SCCP if wants.meets(Fields::SCCP) => {
                let ssn = self.special_ssn();
                let sender = self.read_sccp(ssn, facts);
                if let Some(transaction) = self.read_data(facts) {
                    let is_cap = ssn
                        .is_some_and(|ssn| self.stage.screen.settings.cap_subsystems.contains(ssn))
                        && transaction.may_be_cap();
                    facts.set(
                        Field::Application,
                        if is_cap { Application::Cap } else { Application::Map },
                    );
                    if is_cap || transaction.has_more {
                        let each: Each<'_> = &mut |facts, place| {
                            accelerated(
                                #[inline(always)]
                                || each(facts, place),
                            )
                        };
                        return self.read_components(transaction, is_cap, sender, facts, each);
                    }
                    self.components().read(&transaction.first, sender.as_ref(), facts);
                }
            }
            Si::ISUP if wants.meets(Fields::ISUP) => self.read_isup(facts),
            Si::MANAGEMENT if wants.meets(Fields::MANAGEMENT) => {
                return self.read_management(facts, &mut each);
            }
            _ => {}
        }
        each(facts, Place::Only);
    }

    fn components(&self) -> component::Reader<'_, '_> {
        component::Reader { stage: self.stage, wants: (!self.reads_all).then_some(self.gate.wants) }
    }

    /// The called subsystem as the message leaves, if that is SCMG or CAP.
    #[inline(always)]
    fn special_ssn(&self) -> Option<Ssn> {
        let ssn = match self.preview.and_then(|preview| preview.resolution.as_ref()) {
            Some(resolution) => resolution.target.ssn,
            None => self.message.sccp.called()?.ssn,
        };
        ssn.filter(|&ssn| self.stage.screen.is_not_map(ssn))
    }

    /// Sets a global title's digits in international form, and returns them.
    #[inline(always)]
    fn set_title(&self, facts: &mut Facts, field: Field, title: &DecodedTitle) -> Option<Digits> {
        let digits = self.stage.screen.settings.numbering.of_title(title);
        match digits {
            Some(digits) => facts.set_digits(field, digits),
            None if title.nature().is_some() => facts.unreadable |= field,
            None => {}
        }
        digits
    }

    /// Returns whose the calling party address is.
    #[inline(always)]
    fn read_sccp(&self, ssn: Option<Ssn>, facts: &mut Facts) -> Option<Holder> {
        let (message, wants) = (self.message, self.gate.wants);
        let code = match (message.sccp.unitdata(), message.sccp.called()) {
            (Some(unitdata), _) => Some(unitdata.code()),
            (_, Some(_)) => Some(sccp::Kind::Request as u8),
            _ if message.sccp.is_open() => message.msu.data.first().copied(),
            _ => {
                facts.unreadable = Fields::SCCP;
                None
            }
        };
        facts.set_optional(Field::SccpType, code);
        let called = message.sccp.called()?;
        if wants.meets(Fields::CALLED) {
            set_address(facts, Field::CalledRouteOn, called, message.sccp.called_title());
        }
        match message.porting.number() {
            Some(number) => facts.set_digits(Field::Called, number),
            None => _ = self.set_title(facts, Field::Called, message.sccp.called_title()),
        }
        if ssn == Some(Ssn::MANAGEMENT) && wants.meets(Fields::SCMG) {
            self.read_subsystem_management(facts);
        }
        if wants.meets(Fields::CALLING) {
            set_address(
                facts,
                Field::CallingRouteOn,
                message.sccp.calling()?,
                message.sccp.calling_title(),
            );
        }
        let title = message.sccp.calling_title();
        let (nature, digits) = (title.nature()?, self.set_title(facts, Field::Calling, title));
        let operators = self.stage.screen.settings.operators.as_deref()?;
        let sender = match digits {
            Some(digits) if nature.np == LAND_MOBILE => operators.of_imsi(digits),
            Some(digits) => operators.of_number(digits),
            None => {
                facts.unreadable |= Field::CallingOwner;
                return None;
            }
        };
        facts.set(Field::CallingOwner, sender.owner());
        Some(sender)
    }

    /// Returns the transaction, if the SCCP user's data is one and the rules see it.
    #[inline(always)]
    fn read_data(&self, facts: &mut Facts) -> Option<&Transaction<'_>> {
        // Another stage may have had it opened further.
        (self.stage.depth(self.gate.wants) >= Depth::Tcap).then_some(())?;
        match &self.message.contents {
            Contents::Closed => {}
            &Contents::Plain(application) => facts.set(Field::Application, application),
            Contents::Unreadable => facts.unreadable |= Fields::TCAP,
            Contents::Tcap(transaction) => {
                facts.set(Field::Package, transaction.message.package & 7);
                match transaction.dialogue.context {
                    Some(tcap::Context(name)) => facts.set_digits(Field::Context, name),
                    None if transaction.has_bad_dialogue => facts.unreadable |= Field::Context,
                    None => {}
                }
                return Some(transaction);
            }
        }
        None
    }

    #[inline(never)]
    fn read_route(&self, preview: &Preview, facts: &mut Facts) {
        facts.set_optional(Field::To, preview.linkset.map(|linkset| linkset.0));
        facts.set_optional(Field::NewDpc, preview.dpc.map(|dpc| dpc.0));
        let titles = &mut [[0; 16]; 3];
        let Some((called, calling)) = self.stage.previewer.addresses(self.message, preview, titles)
        else {
            return;
        };
        let title = &DecodedTitle::of(&called);
        set_address(facts, Field::NewCalledRouteOn, &called, title);
        self.set_title(facts, Field::NewCalled, title);
        let Some(calling) = calling else { return };
        facts.set(Field::NewCallingRouteOn, calling.route_on as u8);
        facts.set_optional(Field::NewCallingPointCode, calling.point_code.map(|code| code.0));
    }

    #[inline(never)]
    fn read_components(
        &self,
        transaction: &Transaction<'_>,
        is_cap: bool,
        sender: Option<Holder>,
        shared: &Facts,
        each: Each<'_>,
    ) {
        let invokes = || {
            let mut all = transaction.message.components;
            all.any(|component| matches!(component, Ok(tcap::Component::Invoke(_))))
        };
        for (component, at) in transaction.components(is_cap).zip(0..) {
            let mut facts = *shared;
            self.components().read(&component, sender.as_ref(), &mut facts);
            if is_cap {
                facts.set_optional(Field::CapOperation, facts.number(Field::MapOperation));
                facts.set_optional(Field::MapResult, None::<u32>);
            }
            let may_invoke = matches!(component.kind, Kind::Invoke(_))
                || component.unreadable.has(Field::MapOperation);
            if !each(
                &mut facts,
                if !may_invoke && invokes() { Place::Beside(at) } else { Place::Among(at) },
            ) {
                return;
            }
        }
    }

    #[inline(never)]
    fn read_isup(&self, facts: &mut Facts) {
        const NUMBERS: [Field; 2] = [Field::IsupCalling, Field::IsupCalled];
        let (data, numbering) = (self.message.msu.data, &self.stage.screen.settings.numbering);
        let Ok(kind) = isup::kind(data) else { return facts.unreadable = Fields::ISUP };
        facts.set(Field::IsupType, kind);
        if !self.gate.wants.meets(const { Fields::of(&NUMBERS) }) {
            return;
        }
        let Ok(parties) = isup::parties(data) else {
            return facts.unreadable = const { Fields::of(&NUMBERS) };
        };
        for (field, number) in NUMBERS.into_iter().zip(parties) {
            number
                .into_iter()
                .for_each(|number| facts.set_digits(field, numbering.international(number)));
        }
    }

    fn variant(&self) -> mtp3::Variant {
        self.stage.topology[self.message.network].variant
    }

    #[cold]
    fn read_subsystem_management(&self, facts: &mut Facts) {
        let Some(unitdata) =
            self.message.sccp.unitdata().filter(|_| self.message.direction == Direction::Onward)
        else {
            return;
        };
        match Management::parse(self.variant(), unitdata.data)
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
    fn read_management(&self, facts: &mut Facts, each: Each<'_>) {
        let (variant, mut is_about_any) = (self.variant(), false);
        let heading = mtp3::heading(variant, self.message.msu.data);
        facts.set_optional(Field::ManagementType, heading.ok().map(|(code, _)| code));
        match heading.map(|(code, body)| mtp3::affected(variant, code, body)) {
            Err(_) => facts.unreadable = Fields::MANAGEMENT,
            Ok(Err(_)) => facts.unreadable = Field::AffectedPointCode.into(),
            Ok(Ok(all)) => {
                let all = all.filter(|_| self.gate.wants.has(Field::AffectedPointCode));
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
}
