//! Learns where our subscribers are, from the location updates that their HLR accepts.

use sigrelay_tables::screen::{Numbering, Operators, Owner, Side};
use sigrelay_tables::{Policies, Roaming, Screen, Update, Updates};
use sigrelay_wire::map::{Operation, Role};
use sigrelay_wire::mtp3::Si;
use sigrelay_wire::{Digits, Number, tcap};

use super::prelude::*;
use crate::Verdict;
use crate::message::{Component, Kind, Transaction};

const UPDATES: [Operation; 2] = [Operation::UPDATE_LOCATION, Operation::UPDATE_GPRS_LOCATION];

fn is_update(transaction: &Transaction<'_>) -> bool {
    matches!(transaction.first.kind, Kind::Invoke(operation) if UPDATES.contains(&operation))
}

/// It takes the linksets of one side: updates come from outside, and their answers from inside.
pub(crate) struct LocationLearning<'t>(Option<Learner<'t>>);

struct Learner<'t> {
    roaming: &'t Roaming,
    operators: &'t Operators,
    numbering: &'t Numbering,
    screen: &'t Screen,
    side: Side,
    seconds: u32,
}

impl<'t> LocationLearning<'t> {
    pub(crate) fn new(
        &Tables { policies: Policies { screen, .. }, memory, now, .. }: &Tables<'t>,
        side: Side,
    ) -> Self {
        let (settings, seconds) = (&screen.settings, memory.seconds(now));
        Self(memory.roaming.as_ref().zip(settings.operators.as_deref()).map(
            |(roaming, operators)| Learner {
                roaming,
                operators,
                numbering: &settings.numbering,
                screen,
                side,
                seconds,
            },
        ))
    }
}

impl Stage<'_> for LocationLearning<'_> {
    /// The key of the update that a message from inside may end.
    type Lookup = u64;

    fn needs(&self, class: &Class) -> Option<Depth> {
        let Learner { screen, side, .. } = self.0.as_ref()?;
        (class.si == Si::SCCP && screen.gate(class.from?).side == *side).then_some(Depth::Arguments)
    }

    #[inline(always)]
    fn prefetch(&self, message: &mut Message, key: &mut u64, fetches: &mut Fetches) -> bool {
        let ended = self.0.as_ref().and_then(|learner| learner.prefetch(message, fetches));
        ended.map(|ended| *key = ended).is_some()
    }

    fn prefetch_more(&self, _: &mut Message, key: &mut u64, fetches: &mut Fetches) -> bool {
        if let Some(Learner { roaming, seconds, .. }) = self.0
            && let Some(update) = roaming.updates.get(*key, seconds)
        {
            roaming.subscribers.prefetch_to_learn(update.imsi, fetches);
        }
        false
    }

    #[inline(always)]
    fn run(&self, message: &Message, _: &u64, edit: &mut Edit, _: &mut impl Context) -> Step {
        if let Some(learner) = &self.0
            && (!edit.has_decision() || edit.decision().verdict == Verdict::Pass)
        {
            learner.learn(message);
        }
        Step::Next
    }
}

impl Learner<'_> {
    /// Returns the key of the update that the message may end.
    #[inline(always)]
    fn prefetch(&self, message: &Message, fetches: &mut Fetches) -> Option<u64> {
        let (transaction, Roaming { updates, subscribers }) =
            (message.transaction()?, self.roaming);
        let Transaction { message: tcap, first: Component { kind, identities, .. }, .. } =
            transaction;
        if is_update(transaction) || transaction.has_more && tcap.package == tcap::BEGIN {
            let calling = self.numbering.of_title(message.sccp.calling_title())?;
            updates.prefetch(Updates::key(calling, tcap.originating), fetches);
        }
        (self.side == Side::Inside).then_some(())?;
        let mut reads_update = matches!(tcap.package, tcap::END | tcap::ABORT);
        match *kind {
            Kind::Invoke(Operation::CANCEL_LOCATION) => {
                subscribers.prefetch_to_learn(identities.get(Role::Imsi)?.digits(), fetches);
            }
            Kind::Invoke(Operation::INSERT_SUBSCRIBER_DATA) => {
                let msisdn = self.numbering.international(identities.get(Role::Msisdn)?);
                self.roaming.prefetch_msisdn(msisdn, fetches);
                reads_update = true;
            }
            _ => {}
        }
        reads_update.then_some(())?;
        let key =
            Updates::key(self.numbering.of_title(message.sccp.called_title())?, tcap.destination);
        updates.prefetch(key, fetches);
        matches!(kind, Kind::Result(Some(operation)) if UPDATES.contains(operation)).then_some(key)
    }

    /// Takes a message that the rules have let through.
    #[inline(always)]
    fn learn(&self, message: &Message) -> Option<()> {
        let transaction @ &Transaction { message: tcap, has_more, .. } = message.transaction()?;
        let (updates, is_from_inside) = (&self.roaming.updates, (self.side == Side::Inside));
        (is_update(transaction) || is_from_inside || has_more || updates.has_met_first_version())
            .then_some(())?;
        let calling = self.numbering.of_title(message.sccp.calling_title())?;
        // CAP has the same codes. A dialogue that it opens is the only one to name its context.
        if tcap.package == tcap::BEGIN {
            if is_update(transaction) && !has_more && !transaction.may_be_cap() {
                return self.note_update(transaction, calling);
            }
            if has_more || updates.has_first_versions(self.seconds) {
                updates.spoil(Updates::key(calling, tcap.originating), self.seconds);
            }
        }
        // Only our own HLR's word counts.
        (is_from_inside && self.operators.of_number(calling).owner() == Owner::Own).then_some(())?;
        self.learn_from_hlr(transaction, self.numbering.of_title(message.sccp.called_title())?)
    }

    fn note_update(&self, transaction: &Transaction<'_>, calling: Digits) -> Option<()> {
        let Transaction { message, first: Component { kind, identities, .. }, .. } = transaction;
        let is_packet = *kind == Kind::Invoke(Operation::UPDATE_GPRS_LOCATION);
        let node = identities.get(if is_packet { Role::Sgsn } else { Role::Vlr })?;
        let (imsi, node) =
            (identities.get(Role::Imsi)?.digits(), self.numbering.international(node));
        let key = Updates::key(calling, message.originating);
        if self.operators.of_imsi(imsi).owner() == Owner::Own && !node.is_empty() {
            let update =
                Update { imsi, node, is_packet, is_first_version: message.dialogue.is_none() };
            self.roaming.updates.begin(key, &update, self.seconds);
        } else {
            self.roaming.updates.spoil(key, self.seconds);
        }
        Some(())
    }

    #[inline(never)]
    fn learn_from_hlr(&self, transaction: &Transaction<'_>, called: Digits) -> Option<()> {
        let Self { roaming, operators, seconds, .. } = *self;
        let (key, mut succeeds, mut has_bare_result) =
            (Updates::key(called, transaction.message.destination), false, false);
        let mut note = |Component { kind, identities, .. }: &Component| {
            let imsi = identities.get(Role::Imsi).map(Number::digits);
            match *kind {
                Kind::Invoke(Operation::CANCEL_LOCATION) => roaming.cancel(imsi?, called),
                Kind::Invoke(Operation::INSERT_SUBSCRIBER_DATA) => {
                    let msisdn = self.numbering.international(identities.get(Role::Msisdn)?);
                    let is_abroad = operators.of_number(called).owner() != Owner::Own;
                    let imsi = imsi.or_else(|| Some(roaming.updates.get(key, seconds)?.imsi));
                    roaming.name(imsi.filter(|_| is_abroad)?, msisdn, seconds);
                }
                Kind::Result(Some(operation)) => succeeds |= UPDATES.contains(&operation),
                Kind::Result(None) => has_bare_result = true,
                Kind::Invoke(_) | Kind::Other => {}
            }
            Some(())
        };
        if transaction.has_more {
            transaction.components(false).for_each(|one| _ = note(&one));
        } else {
            note(&transaction.first);
        }
        (succeeds || matches!(transaction.message.package, tcap::END | tcap::ABORT))
            .then_some(())?;
        // The answer that refuses an update names its context: networkLocUp or gprsLocationUpdate.
        let context = transaction.dialogue.context;
        let is_of_update = context.is_some_and(|context| {
            matches!(context.0.bits().to_le_bytes(), [4, 0, 0, 1, 0, 1 | 32, ..])
        });
        match roaming.updates.end(key, seconds) {
            Some(update) if succeeds || has_bare_result && update.is_first_version => {
                roaming.register(update, operators, seconds)
            }
            // With no mate to read these, the oldest make room.
            None if succeeds || is_of_update => {
                _ = roaming.updates.strays.force_push(key | u64::from(succeeds))
            }
            _ => {}
        }
        Some(())
    }
}
