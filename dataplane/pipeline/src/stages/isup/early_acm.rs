//! The early ACM (ETS 300 482 clause 7). The slow path keeps the time, and the workers follow each
//! call's messages.

use std::time::Duration;

use sigrelay_counters::Fault;
use sigrelay_tables::isup::{Call, Calls, Circuit, Phase, Profiles};
use sigrelay_tables::{Choice, LinksetId};
use sigrelay_time::Time;
use sigrelay_wire::Buffer;
use sigrelay_wire::isup::{self, kind, parameter};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};

use crate::stages::prelude::*;
use crate::{Event, Router};

/// The event indicators of a CPG.
const ALERTING: u8 = 1;
const PROGRESS: u8 = 2;
const IN_BAND: u8 = 3;
const SKEW: Duration = Duration::from_millis(100);

/// Writes what the called exchange's ACM or CON becomes, once the caller has had an ACM.
fn write_late(
    message: &isup::Message<'_>,
    has_room: impl Fn(usize) -> bool,
    out: &mut Buffer,
) -> Option<()> {
    let indicators =
        message.option(parameter::OPTIONAL_BACKWARD_INDICATORS).and_then(<[u8]>::first);
    let event = [match message.fixed[0] >> 2 & 3 {
        1 => ALERTING,
        _ if indicators.is_some_and(|bits| bits & 1 != 0) => IN_BAND,
        _ => PROGRESS,
    }];
    let new = match message.kind {
        kind::ACM => isup::Message::new(message.circuit, kind::CPG, &event, None),
        _ => isup::Message::new(message.circuit, kind::ANM, &[], None),
    };
    let rest = message.options().filter(|&(name, _)| name != parameter::BACKWARD_INDICATORS);
    let whole = [(parameter::BACKWARD_INDICATORS, message.fixed)].into_iter().chain(rest.clone());
    new.write(whole, out).filter(|()| has_room(out.len())).or_else(|| new.write(rest, out))
}

/// The circuits that a group message is about, as offsets from its own.
fn group<'m>(message: &isup::Message<'m>) -> impl Iterator<Item = u16> + use<'m> {
    let (is_reset, (range, status)) =
        (message.kind == kind::GRS, message.variable().split_first().unwrap_or((&0, &[])));
    (0..=u16::from(*range)).filter(move |at| {
        is_reset || status.get(usize::from(at / 8)).is_some_and(|bits| bits >> (at % 8) & 1 != 0)
    })
}

pub(crate) struct EarlyAcm<'t> {
    profiles: &'t Profiles,
    calls: &'t Calls,
    router: Router<'t>,
    now: Time,
}

impl Stage<'_> for EarlyAcm<'_> {
    type Lookup = ();

    /// Calls may outlast their profiles.
    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.si == Si::ISUP && (!self.profiles.all.is_empty() || self.calls.count() > 0))
            .then_some(Depth::UserPart)
    }

    #[inline(never)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let out = &mut Buffer::new();
        if self.follow_call(message, edit, out, cx).is_some() {
            edit.set_data(out);
        }
        Step::Next
    }
}

impl<'t> EarlyAcm<'t> {
    pub(crate) fn new(tables @ &Tables { policies, memory, now, .. }: &Tables<'t>) -> Self {
        Self { profiles: &policies.isup, calls: &memory.calls, router: tables.router(), now }
    }

    fn early_acm(&self, linkset: LinksetId) -> Option<Duration> {
        self.profiles.of(linkset)?.early_acm
    }

    /// Gives the call on a circuit what `next` makes of it, and returns it as it was.
    fn advance(
        &self,
        circuit: &Circuit,
        next: impl Fn(&Call) -> Option<(Phase, Time)>,
    ) -> Option<Call> {
        loop {
            let held = self.calls.find(circuit, self.now)?;
            if self.calls.change(&held, next(&held.call)) {
                return Some(held.call);
            }
        }
    }

    /// Returns whether the message is the called exchange's first, and comes after the early ACM.
    fn take_event(&self, circuit: &Circuit, message: &isup::Message<'_>) -> bool {
        let end = |code| _ = self.advance(&Circuit { code, ..*circuit }, |_| None);
        let is_forward = |call: &Call| call.circuit.ends == circuit.ends;
        match (message.kind, message.fixed) {
            (kind::REL | kind::RLC | kind::RSC | kind::UCIC, _) => end(circuit.code),
            // In a dual seizure, the call of the exchange that controls the circuit goes on.
            (kind::IAM, _) => {
                let [sender, other] = circuit.ends;
                let loses = (other > sender) == circuit.code.is_multiple_of(2);
                self.advance(circuit, |call| {
                    (loses && !is_forward(call) && call.phase != Phase::Completed)
                        .then_some((call.phase, call.due))
                });
            }
            // Of group blocking, only that for a hardware failure clears calls.
            (kind::CGB, [reason]) if reason & 3 != 1 => {}
            (kind::GRS | kind::CGB, _) => group(message).for_each(|at| end(circuit.code + at)),
            (kind::ACM | kind::CON | kind::ANM, _) => {
                let old = self.advance(circuit, |_| None);
                return message.kind != kind::ANM
                    && old
                        .is_some_and(|call| !is_forward(&call) && call.phase == Phase::Completed);
            }
            (kind::COT, [outcome]) => {
                self.advance(circuit, |call| match call.phase {
                    Phase::Checking if is_forward(call) => {
                        (outcome & 1 == 1).then_some((Phase::Waiting, call.due))
                    }
                    phase => Some((phase, call.due)),
                });
            }
            // The address was not complete.
            (kind::SAM, _) => {
                self.advance(circuit, |call| {
                    let again = self.early_acm(call.linkset).filter(|_| is_forward(call));
                    Some((call.phase, again.map_or(call.due, |span| self.now + span)))
                });
            }
            _ => {}
        }
        false
    }

    /// Returns `Some` if it has written another message in the place of this one.
    fn follow_call(
        &self,
        original: &Message,
        edit: &Edit,
        out: &mut Buffer,
        cx: &mut impl Context,
    ) -> Option<()> {
        let (origin, (Choice { linkset: to, .. }, label), calls) =
            (&original.origin(), edit.route()?, self.calls);
        let (timer, ends) = (self.early_acm(to), [(origin.from?, origin.label), (to, label)]);
        (timer.is_some() || calls.count() > 0).then_some(())?;
        let variant = self.router.topology[origin.network].isup;
        let message = edit.isup(original, variant).filter(|message| !message.is_passed_along)?;
        let [here, there] = ends.map(|(linkset, label)| Circuit {
            network: self.router.topology[linkset].network,
            ends: [label.opc, label.dpc],
            code: message.circuit & variant.highest_circuit(),
        });
        let is_late =
            self.take_event(&here, &message) | (here != there && self.take_event(&there, &message));
        if let (kind::IAM, Some(timer)) = (message.kind, timer)
            && calls.find(&there, self.now).is_none()
        {
            let phase = if matches!(message.fixed[0] >> 2 & 3, 1 | 2) {
                Phase::Checking
            } else {
                Phase::Waiting
            };
            if !calls.begin(&Call {
                circuit: there,
                linkset: to,
                sls: label.sls,
                phase,
                due: self.now + timer,
            }) {
                cx.note(Event::Failed(Fault::Untimed));
            }
        }
        let has_room = |length| edit.has_room(self.router.topology, origin, length);
        is_late.then(|| write_late(&message, has_room, out))?
    }

    /// If the call in this place is to have its early ACM now, writes that. Returns the label
    /// that it would have come with on `linkset`, and its route.
    pub(crate) fn expire(
        &self,
        linkset: LinksetId,
        place: u32,
        out: &mut Buffer,
    ) -> Option<(Label, (Choice, Label))> {
        let held = self.calls.at(place, self.now)?;
        let Call { circuit: Circuit { network, ends: [dpc, opc], code }, sls, phase, .. } =
            held.call;
        // This worker may have read the clock just before the slow path did.
        (held.call.linkset == linkset && held.call.deadline() <= self.now + SKEW).then_some(())?;
        let network = &self.router.topology[network];
        let priority = u8::from(network.variant == Variant::Ansi);
        let label = Label { opc, dpc, si: Si::ISUP, ni: network.indicator, priority, sls };
        let profile = self
            .profiles
            .of(linkset)
            .filter(|profile| profile.early_acm.is_some() && phase == Phase::Waiting);
        let written = profile.and_then(|profile| {
            isup::Message::new(code, kind::ACM, &profile.indicators, None).write([], out)
        });
        // A caller that cannot be reached now is left to the real ACM.
        let route =
            written.and_then(|()| self.router.transit(linkset, &Msu { label, data: out }).ok());
        self.calls.change(&held, route.map(|_| (Phase::Completed, self.now))).then_some(())?;
        Some((label, route?))
    }
}
