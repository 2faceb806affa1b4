//! The facts of one TCAP component: its operation, whose its identities are, and where its subscriber is.

use std::hint::cold_path;

use sigrelay_tables::screen::{Facts, Field, Fields, Holder, Location, Operators, Owner, Travel};
use sigrelay_wire::map::{Role, ShortMessage};
use sigrelay_wire::{Digits, Number};

use super::Screening;
use crate::message::{Component, Kind};

pub(super) struct Reader<'r, 't> {
    pub(super) stage: &'r Screening<'t>,
    /// With `None`, it finds out even what no rule asks of the operation.
    pub(super) wants: Option<Fields>,
}

fn is_of(operators: &Operators, sender: Option<&Holder>, holder: &Holder) -> bool {
    sender.is_some_and(|sender| operators.agree(sender, holder))
}

impl Reader<'_, '_> {
    #[inline(always)]
    pub(super) fn read(&self, component: &Component, sender: Option<&Holder>, facts: &mut Facts) {
        match component.kind {
            Kind::Invoke(operation) => facts.set(Field::MapOperation, operation.0),
            Kind::Result(operation) => {
                facts.set_optional(Field::MapResult, operation.map(|operation| operation.0))
            }
            Kind::Other => {}
        }
        facts.unreadable |= component.unreadable;
        let wants =
            self.wants.map_or(Fields::ALL, |wants| wants & self.stage.screen.wants_of(facts));
        if !wants.meets(Fields::ARGUMENT) {
            return;
        }
        let settings = &self.stage.screen.settings;
        facts.set_optional(
            Field::ShortMessage,
            component.identities.short_message.map(|direction| direction as u8),
        );
        let related = wants.roles(Field::ImsiOwner) | u8::from(wants.meets(Fields::LOCATION));
        let (wanted, operators) =
            (related | wants.roles(Field::Imsi), settings.operators.as_deref());
        let is_blind = facts.unreadable.has(Field::Calling);
        if let Some(imsi) = component.identities.get(Role::Imsi).filter(|_| wanted & 1 != 0) {
            facts.set_identity(Role::Imsi, imsi.digits());
            match operators.filter(|_| related & 1 != 0) {
                None => {}
                Some(_) if is_blind => {
                    cold_path();
                    facts.unreadable |= Fields::LOCATION | Field::ImsiOwner
                }
                Some(operators) => {
                    let holder = operators.of_imsi(imsi.digits());
                    let owner = match holder.owner() {
                        Owner::Partner if is_of(operators, sender, &holder) => Owner::Sender,
                        owner => owner,
                    };
                    facts.set_owner(Role::Imsi, owner);
                    if owner == Owner::Own && wants.meets(Fields::LOCATION) {
                        self.read_location(operators, Some(imsi.digits()), sender, facts);
                    }
                }
            }
        }
        for (role, number) in component.identities.among(wanted & !1) {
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
        if component.identities.short_message == Some(ShortMessage::Originated)
            && wants.meets(Fields::LOCATION)
        {
            self.locate_author(component, sender, facts);
        }
    }

    /// A short message is in the name of its MSISDN, whichever IMSI comes with it, if any does.
    #[inline(never)]
    fn locate_author(
        &self,
        component: &Component,
        sender: Option<&Holder>,
        facts: &mut Facts,
    ) -> Option<()> {
        self.stage.memory.roaming.as_ref()?;
        let (imsi, settings) = (self.stage.author(component), &self.stage.screen.settings);
        if facts.unreadable.has(Field::Calling) {
            facts.unreadable |= Fields::LOCATION;
        } else if imsi.is_some() || component.identities.get(Role::Imsi).is_none() {
            self.read_location(settings.operators.as_deref()?, imsi, sender, facts);
        }
        Some(())
    }

    #[inline(always)]
    fn read_location(
        &self,
        operators: &Operators,
        imsi: Option<Digits>,
        sender: Option<&Holder>,
        facts: &mut Facts,
    ) {
        let Some(last) =
            self.stage.memory.roaming.as_ref().and_then(|roaming| roaming.subscribers.get(imsi?))
        else {
            facts.set(Field::Location, Location::Unknown);
            return facts.set(Field::Travel, Travel::Possible);
        };
        let (place, elapsed) = (
            operators.of_number_near(last.node, sender),
            last.age(self.stage.memory.seconds(self.stage.now)),
        );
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
}
