//! Learns where our subscribers are, from the location updates that their HLR accepts.

use sigrelay_cpu::Fetches;
use sigrelay_tables::screen::{Operators, Owner, Side};
use sigrelay_tables::{Roaming, Sought, Update, Updates};
use sigrelay_wire::map::{Operation, Role};
use sigrelay_wire::{Digits, Number, tcap};

use super::Stages;
use super::contents::{Kind, Piece, Transaction};

const UPDATES: [Operation; 2] = [Operation::UPDATE_LOCATION, Operation::UPDATE_GPRS_LOCATION];

struct Lesson<'l> {
    roaming: &'l Roaming,
    operators: &'l Operators,
    transaction: &'l Transaction<'l>,
    seconds: u32,
}

impl<'t> Stages<'t> {
    /// Asks for what the judgement of a message, and its lesson, will look up.
    #[inline(always)]
    pub(super) fn fetch_memory(
        &self,
        transaction: &Transaction<'_>,
        calling: Digits,
        fetches: &mut Fetches,
    ) -> Option<Sought<'t>> {
        let (Some(roaming), Kind::Invoke(operation)) =
            (&self.memory.roaming, transaction.first.kind)
        else {
            return None;
        };
        self.screen.asks_whereabouts(operation).then_some(())?;
        let imsi = transaction.first.identities.get(Role::Imsi)?;
        if UPDATES.contains(&operation) {
            roaming
                .updates
                .prefetch(Updates::key(calling, transaction.message.originating), fetches);
        }
        Some(roaming.subscribers.prefetch(imsi.digits(), fetches))
    }

    /// Takes a message that the rules have let through.
    #[inline(always)]
    pub(super) fn learn(
        &self,
        side: Side,
        transaction: &Transaction<'_>,
        called: Option<Digits>,
        calling: Digits,
    ) -> Option<()> {
        let (roaming, operators) =
            (self.memory.roaming.as_ref()?, self.screen.settings.operators.as_deref()?);
        let is_update = matches!(transaction.first.kind, Kind::Invoke(operation) if UPDATES.contains(&operation));
        let may_teach = is_update
            || side == Side::Inside
            || transaction.has_more
            || roaming.updates.has_met_first_version();
        may_teach.then_some(())?;
        let (seconds, Transaction { message, has_more, .. }) =
            (self.memory.seconds(self.now), transaction);
        let lesson = Lesson { roaming, operators, transaction, seconds };
        // CAP has the same codes. A dialogue that it opens is the only one to name its context.
        if message.package == tcap::BEGIN {
            if is_update && !has_more && !transaction.may_be_cap() {
                return self.note_update(&lesson, calling);
            }
            if *has_more || roaming.updates.has_first_versions(seconds) {
                roaming.updates.spoil(Updates::key(calling, message.originating), seconds);
            }
        }
        // Only our own HLR's word counts.
        let is_ours = side == Side::Inside && operators.of_number(calling).owner() == Owner::Own;
        self.learn_from_hlr(&lesson, called.filter(|_| is_ours)?)
    }

    #[inline(always)]
    fn note_update(
        &self,
        Lesson { roaming, operators, transaction, seconds }: &Lesson<'_>,
        calling: Digits,
    ) -> Option<()> {
        let Transaction { message, first: Piece { kind, identities, .. }, .. } = transaction;
        let is_packet = *kind == Kind::Invoke(Operation::UPDATE_GPRS_LOCATION);
        let node = identities.get(if is_packet { Role::Sgsn } else { Role::Vlr })?;
        let (imsi, node) = (
            identities.get(Role::Imsi)?.digits(),
            self.screen.settings.numbering.international(node),
        );
        let key = Updates::key(calling, message.originating);
        if operators.of_imsi(imsi).owner() == Owner::Own && !node.is_empty() {
            let update =
                Update { imsi, node, is_packet, is_first_version: message.dialogue.is_none() };
            roaming.updates.begin(key, &update, *seconds);
        } else {
            roaming.updates.spoil(key, *seconds);
        }
        Some(())
    }

    #[inline(never)]
    fn learn_from_hlr(&self, lesson: &Lesson<'_>, called: Digits) -> Option<()> {
        let Lesson { roaming, operators, transaction, seconds } = *lesson;
        let (key, mut succeeds, mut has_bare_result) =
            (Updates::key(called, transaction.message.destination), false, false);
        let mut note = |Piece { kind, identities, .. }: &Piece| {
            let imsi = identities.get(Role::Imsi).map(Number::digits);
            match *kind {
                Kind::Invoke(Operation::CANCEL_LOCATION) => roaming.cancel(imsi?, called),
                Kind::Invoke(Operation::INSERT_SUBSCRIBER_DATA) => {
                    let msisdn =
                        self.screen.settings.numbering.international(identities.get(Role::Msisdn)?);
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
            transaction.pieces(false).for_each(|piece| _ = note(&piece));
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
