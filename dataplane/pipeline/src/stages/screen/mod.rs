//! Gateway screening: evaluates the rules for a message, and carries out their decision.

mod component;
mod enforce;
mod evaluation;
mod facts;
mod rescreen;

use sigrelay_tables::screen::{Facts, Field, Fields, Gate};
use sigrelay_tables::{LinksetId, Memory, NetworkId, Screen, Sought, Target, Topology};
use sigrelay_time::Time;
use sigrelay_wire::Digits;
use sigrelay_wire::map::{Role, ShortMessage};
use sigrelay_wire::mtp3::{Msu, Si};
use sigrelay_wire::sccp::Ssn;

pub(crate) use enforce::Enforce;
pub(crate) use evaluation::Decision;
use evaluation::Evaluation;
pub use evaluation::{Match, Verdict};
use facts::Reader;
pub(crate) use rescreen::Rescreening;

use super::prelude::*;
use crate::message::{Component, Direction, Kind};
use crate::preview::{Preview, Previewer};

pub(crate) struct Screening<'t> {
    screen: &'t Screen,
    topology: &'t Topology,
    memory: &'t Memory,
    now: Time,
    previewer: Previewer<'t>,
}

impl<'t> Stage<'t> for Screening<'t> {
    /// The subscriber whose location a rule may ask about.
    type Lookup = Option<Sought<'t>>;

    fn needs(&self, class: &Class) -> Option<Depth> {
        let from = class.from?;
        let wants = Some(self.screen.gate(from).wants).filter(|wants| !wants.is_empty())?;
        let applies = match class.fault {
            Some(reason) => reason == Reason::WrongNetwork && wants.has(Field::Ni),
            // No rule can be meant to keep its own linkset out of service.
            None if class.si.is_mtp() && class.si != Si::MANAGEMENT => {
                !class.is_for_us() || !self.topology[from].protocol.is_m2pa()
            }
            None => true,
        };
        applies.then(|| if class.si == Si::SCCP { self.depth(wants) } else { Depth::Label })
    }

    #[inline(always)]
    fn prefetch(
        &self,
        message: &mut Message<'_, 't>,
        sought: &mut Self::Lookup,
        fetches: &mut Fetches,
    ) -> bool {
        let (Some(roaming), Some(transaction)) = (&self.memory.roaming, message.transaction())
        else {
            return false;
        };
        let identities = &transaction.first.identities;
        if !matches!(transaction.first.kind, Kind::Invoke(operation) if self.screen.asks_location(operation))
        {
            return false;
        }
        *sought = identities
            .get(Role::Imsi)
            .map(|imsi| roaming.subscribers.prefetch(imsi.digits(), fetches));
        let is_originated = identities.short_message == Some(ShortMessage::Originated);
        if let (true, Some(msisdn)) = (is_originated, identities.get(Role::Msisdn)) {
            roaming.prefetch_msisdn(self.screen.settings.numbering.international(msisdn), fetches);
        }
        sought.is_some() | is_originated
    }

    #[inline(always)]
    fn prefetch_more(
        &self,
        message: &mut Message<'_, 't>,
        sought: &mut Self::Lookup,
        fetches: &mut Fetches,
    ) -> bool {
        match (&self.memory.roaming, *sought, message.transaction()) {
            (Some(roaming), Some(sought), _) => {
                roaming.subscribers.prefetch_further(sought, fetches)
            }
            (Some(roaming), None, Some(transaction))
                if let Some(imsi) = self.author(&transaction.first) =>
            {
                roaming.subscribers.prefetch(imsi, fetches);
            }
            _ => {}
        }
        false
    }

    #[inline(always)]
    fn run(
        &self,
        message: &Message<'_, 't>,
        _: &Self::Lookup,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        let Some(from) = message.from else { return Step::Next };
        let (gate, label, previewed) = (self.screen.gate(from), message.label(), &mut None);
        let preview = self
            .needs_preview(gate, message)
            .then(|| &*previewed.insert(self.previewer.route(from, message)));
        let screened_dpc = preview.and_then(|preview| preview.dpc);
        let reader = &self.reader(from, gate, message, preview);
        if screened_dpc.is_some() {
            edit.decision_mut().screened_dpc = screened_dpc;
        }
        let mut evaluation = Evaluation::new(reader, edit);
        evaluation.new_dpc =
            screened_dpc.filter(|&dpc| dpc != label.dpc && self.screen.names_dpc(dpc));
        // The default action is not for the management of the linkset itself.
        if message.is_for_us && label.si.is_mtp() {
            evaluation.ceiling = self.screen.count();
        }
        reader.read(
            #[inline(always)]
            |facts, place| evaluation.evaluate(facts, place, cx),
        );
        Step::Next
    }
}

impl<'t> Screening<'t> {
    pub(crate) fn new(
        tables @ &Tables { policies, topology, memory, now, .. }: &'t Tables<'t>,
    ) -> Self {
        Self { screen: &policies.screen, topology, memory, now, previewer: Previewer(tables) }
    }

    /// How far the rules see into an SCCP message. At an interconnect, it is as far as location learning.
    fn depth(&self, wants: Fields) -> Depth {
        if self.screen.settings.operators.is_some() || wants.meets(Fields::ARGUMENT) {
            Depth::Arguments
        } else if wants.meets(Fields::TCAP | Fields::SCMG) {
            Depth::Tcap
        } else if wants.meets(Fields::SCCP) {
            Depth::UserPart
        } else {
            Depth::Label
        }
    }

    fn reader<'r>(
        &'r self,
        from: LinksetId,
        gate: &'r Gate,
        message: &'r Message<'r, 't>,
        preview: Option<&'r Preview>,
    ) -> Reader<'r, 't> {
        Reader { stage: self, from, gate, message, preview, reads_all: false }
    }

    /// Whether the verdict may depend on the message's route.
    #[inline(always)]
    fn needs_preview(&self, gate: &Gate, message: &Message<'_, 't>) -> bool {
        let screen = self.screen;
        if gate.wants.meets(Fields::ONWARD) {
            return true;
        }
        let Some(called) = message.address_to_translate() else {
            return !message.is_for_us
                && screen.names_any_dpc()
                && self.previewer.is_alias(message);
        };
        // A translation may give it another DPC, or make it SCMG's or CAP's, whose data is not MAP.
        let is_special = |ssn: Option<Ssn>| ssn.is_some_and(|ssn| screen.is_not_map(ssn));
        let reads_data = || {
            message.sccp.unitdata().is_some()
                && message.direction == Direction::Onward
                && self.depth(gate.wants) >= Depth::Tcap
        };
        let is_plain = match &message.translation {
            Some(lookup) if let Some(result) = lookup.for_any_sender() => {
                !(is_special(called.ssn)
                    || result.keeps_dialogues
                    || self.any_matters(&result.targets, message.network))
            }
            _ => false,
        };
        !is_plain && (screen.names_any_dpc() || reads_data())
    }

    #[inline(always)]
    fn any_matters(&self, targets: &[Target], network: NetworkId) -> bool {
        for target in targets {
            if target.is_own
                || target.network != network
                || self.screen.names_dpc(target.point_code)
                || target.ssn.is_some_and(|ssn| self.screen.is_not_map(ssn))
            {
                return true;
            }
        }
        false
    }

    /// The IMSI of the roamer whose MSISDN a component names.
    #[inline(never)]
    fn author(&self, component: &Component) -> Option<Digits> {
        let msisdn =
            self.screen.settings.numbering.international(component.identities.get(Role::Msisdn)?);
        self.memory.roaming.as_ref()?.imsi_of(msisdn)
    }
}

/// Whether `holds` for the fields of an MSU, with one of its components.
pub(crate) fn has_facts(
    tables: &Tables<'_>,
    from: LinksetId,
    msu: &Msu<'_>,
    mut holds: impl FnMut(&Facts) -> bool,
) -> bool {
    let (stage, gate) = (
        Screening::new(tables),
        &Gate { wants: Fields::ALL, ..*tables.policies.screen.gate(from) },
    );
    let (message, mut found) = (&stage.previewer.open(from, msu, None), false);
    let preview = &stage.previewer.route(from, message);
    Reader { reads_all: true, ..stage.reader(from, gate, message, Some(preview)) }.read(
        |facts, _| {
            found |= holds(facts);
            !found
        },
    );
    found
}

/// Every field of an MSU, for each of its components.
pub fn facts(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>) -> Vec<Facts> {
    let mut all = Vec::new();
    has_facts(tables, from, msu, |facts| {
        all.push(*facts);
        false
    });
    all
}
