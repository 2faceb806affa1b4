//! Learns where our subscribers are, from the location updates that their HLR accepts.

use sigrelay_tables::screen::{Operators, Owner, Side};
use sigrelay_tables::{Roaming, Update, Updates};
use sigrelay_wire::map::{Operation, Role};
use sigrelay_wire::sccp::Address;
use sigrelay_wire::{Digits, tcap};

use super::contents::{Contents, Kind, Piece, Transaction};
use super::{Case, Stages};

const UPDATES: [Operation; 2] = [Operation::UPDATE_LOCATION, Operation::UPDATE_GPRS_LOCATION];

struct Lesson<'l> {
    roaming: &'l Roaming,
    operators: &'l Operators,
    transaction: &'l Transaction<'l>,
    seconds: u32,
}

impl Stages<'_> {
    #[inline(always)]
    fn title(&self, address: &Address<'_>) -> Option<Digits> {
        Some(self.screen.settings.numbering.international(address.global_title()?.number()?))
    }

    /// Starts to fetch what the judgement of a message, and its lesson, will need.
    #[inline(always)]
    pub(super) fn prefetch_memory(&self, transaction: &Transaction<'_>, calling: &Address<'_>) {
        let (Some(roaming), Some(imsi)) =
            (&self.memory.roaming, transaction.first.identities.get(Role::Imsi))
        else {
            return;
        };
        let Kind::Invoke(operation) = transaction.first.kind else { return };
        if self.screen.asks_whereabouts(operation) {
            roaming.subscribers.prefetch(imsi.digits());
        }
        if UPDATES.contains(&operation)
            && let Some(title) = self.title(calling)
        {
            roaming.updates.prefetch(Updates::key(title, transaction.message.originating));
        }
    }

    /// Takes a message that the rules have let through.
    #[inline(always)]
    pub(super) fn learn(&self, case: &Case<'_>) -> Option<()> {
        let (Contents::Tcap(transaction), Some(roaming)) = (case.contents, &self.memory.roaming)
        else {
            return None;
        };
        let updates = matches!(transaction.first.kind, Kind::Invoke(operation) if UPDATES.contains(&operation));
        (updates || transaction.has_more || case.gate.side == Side::Inside).then_some(())?;
        let (called, Some(calling)) = case.addresses()? else { return None };
        let (operators, calling) = (self.screen.settings.operators.as_ref()?, self.title(calling)?);
        let lesson =
            Lesson { roaming, operators, transaction, seconds: self.memory.seconds(self.now) };
        if !transaction.has_more && updates {
            return self.note_update(&lesson, &transaction.first, calling);
        }
        self.learn_in_full(case, &lesson, called, calling)
    }

    #[inline(never)]
    fn learn_in_full(
        &self,
        case: &Case<'_>,
        lesson: &Lesson<'_>,
        called: &Address<'_>,
        calling: Digits,
    ) -> Option<()> {
        let Lesson { roaming, operators, transaction, seconds } = *lesson;
        // Only our own HLR's word counts.
        let is_ours =
            case.gate.side == Side::Inside && operators.of_number(calling).owner() == Owner::Own;
        let called = self.title(called).filter(|_| is_ours);
        let (mut succeeds, mut has_bare_result) = (false, false);
        let mut note = |piece: &Piece| match piece.kind {
            Kind::Invoke(operation) if UPDATES.contains(&operation) => {
                _ = self.note_update(lesson, piece, calling)
            }
            Kind::Invoke(Operation::CANCEL_LOCATION) => {
                called
                    .zip(piece.identities.get(Role::Imsi))
                    .into_iter()
                    .for_each(|(node, imsi)| roaming.cancel(imsi.digits(), node));
            }
            Kind::Result(Some(operation)) => succeeds |= UPDATES.contains(&operation),
            Kind::Result(None) => has_bare_result = true,
            Kind::Invoke(_) | Kind::Other => {}
        };
        if transaction.has_more {
            transaction.pieces(false).for_each(|piece| note(&piece))
        } else {
            note(&transaction.first)
        }
        let ends = matches!(transaction.message.package, tcap::END | tcap::ABORT);
        let key =
            Updates::key(called.filter(|_| ends || succeeds)?, transaction.message.destination);
        match roaming.updates.end(key, seconds) {
            Some(update) if succeeds || has_bare_result && update.is_first_version => {
                roaming.register(update, operators, seconds)
            }
            // With no mate to read these, the oldest make room.
            None if succeeds => _ = roaming.updates.strays.force_push(key),
            _ => {}
        }
        Some(())
    }

    #[inline(always)]
    fn note_update(&self, lesson: &Lesson<'_>, piece: &Piece, calling: Digits) -> Option<()> {
        let is_packet = piece.kind == Kind::Invoke(Operation::UPDATE_GPRS_LOCATION);
        let node = piece.identities.get(if is_packet { Role::Sgsn } else { Role::Vlr })?;
        let (imsi, node) = (
            piece.identities.get(Role::Imsi)?.digits(),
            self.screen.settings.numbering.international(node),
        );
        (lesson.operators.of_imsi(imsi).owner() == Owner::Own && !node.is_empty()).then_some(())?;
        let tcap::Message { package, originating, dialogue, .. } = lesson.transaction.message;
        let update = Update {
            imsi,
            node,
            is_packet,
            is_first_version: package == tcap::BEGIN && dialogue.is_none(),
        };
        lesson.roaming.updates.begin(Updates::key(calling, originating), &update, lesson.seconds);
        Some(())
    }
}
