//! Keeps a TCAP dialogue on the node that has answered it.

use sigrelay_tables::{Dialogues, Translations, mix, mix_octets};
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{Address, Service};
use sigrelay_wire::{Digits, tcap};

use crate::message::Direction;
use crate::stages::prelude::*;

/// Names one end of a dialogue by its global title, or failing that its point code, and an identifier.
fn key(
    (party, digits): (&Address<'_>, Option<Digits>),
    labelled: PointCode,
    identifier: &[u8],
) -> u64 {
    let name = digits.map_or(party.point_code.unwrap_or(labelled).0.into(), Digits::bits);
    mix_octets(mix(name as u64, (name >> 64) as u64), identifier)
}

/// What is known of the dialogue of a message that is to be translated.
pub(super) struct Dialogue {
    /// The key of the sender's end, and that of the end which the target has.
    pub(super) theirs: Option<u64>,
    pub(super) ours: Option<u64>,
    /// That of the target's end, if the target sent the Begin.
    begun: Option<u64>,
}

impl Dialogue {
    /// `masked` is the caller's new global title, which is the one that the target answers to.
    pub(super) fn of(message: &Message, masked: Option<Digits>) -> Option<Self> {
        let (label, sccp) = (message.label(), &message.sccp);
        let (called, calling) = (
            (sccp.called()?, sccp.called_title().digits()),
            (sccp.calling()?, masked.or(sccp.calling_title().digits())),
        );
        let mut ids = tcap::transaction(message.user_data());
        if let Direction::Back | Direction::BackFromHere = message.direction {
            ids.reverse();
        }
        let [theirs, ours] = ids.map(|id| Some(key(calling, label.opc, id?)));
        Some(Self { theirs, ours, begun: ids[1].map(|id| !key(called, label.dpc, id)) })
    }

    /// The keys under which its node may be known, the best first.
    pub(super) fn keys(&self) -> impl Iterator<Item = u64> {
        self.ours.into_iter().chain(self.begun)
    }
}

/// Learns from a node's message that it has a dialogue.
pub(crate) struct DialogueLearning<'t>(&'t Translations);

impl<'t> DialogueLearning<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(tables.translations)
    }
}

#[inline(never)]
fn keys(message: &Message) -> Option<[Option<u64>; 2]> {
    let (label, unitdata) = (message.label(), message.sccp.unitdata()?);
    let (Service::Class(_), [Some(own), theirs]) =
        (unitdata.service, tcap::transaction(unitdata.data))
    else {
        return None;
    };
    // A Begin is often answered from another global title than it was sent to.
    let by_caller =
        || !key((&unitdata.calling, message.sccp.calling_title().digits()), label.opc, own);
    let by_called = key((&unitdata.called, message.sccp.called_title().digits()), label.dpc, own);
    Some([Some(by_called), theirs.is_none().then(by_caller)])
}

impl<'t> Stage<'t> for DialogueLearning<'t> {
    /// The keys to note the sender under.
    type Lookup = Option<(&'t Dialogues, [Option<u64>; 2])>;

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.is_for_our_sccp() && self.0.dialogues().is_some()).then_some(Depth::UserPart)
    }

    #[inline(always)]
    fn prefetch(
        &self,
        message: &mut Message<'_, 't>,
        lookup: &mut Self::Lookup,
        fetches: &mut Fetches,
    ) -> bool {
        let dialogues = self.0.dialogues_of(message.network, message.msu.label.opc);
        *lookup = dialogues.and_then(|dialogues| Some((dialogues, keys(message)?)));
        if let Some((dialogues, keys)) = lookup {
            keys.iter().flatten().for_each(|&key| dialogues.prefetch(key, fetches));
        }
        false
    }

    fn run(
        &self,
        message: &Message<'_, 't>,
        lookup: &Self::Lookup,
        _: &mut Edit,
        _: &mut impl Context,
    ) -> Step {
        if let Some((dialogues, keys)) = lookup {
            keys.iter().flatten().for_each(|&key| dialogues.set(key, message.msu.label.opc));
        }
        Step::Next
    }
}
