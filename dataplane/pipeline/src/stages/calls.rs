//! The early ACM (ETS 300 482 clause 7). The slow path keeps the time, and the workers follow each
//! call's messages.

use std::time::Duration;

use sigrelay_sctp::Time;
use sigrelay_tables::LinksetId;
use sigrelay_tables::isup::{Call, Circuit, Phase};
use sigrelay_wire::Buffer;
use sigrelay_wire::isup::{Message, kind, parameter};
use sigrelay_wire::mtp3::{Label, Msu, Si, Variant};

use super::{Act, Sink, Stages};
use crate::{Fault, Outcome};

/// The event indicators of a CPG.
const ALERTING: u8 = 1;
const PROGRESS: u8 = 2;
const IN_BAND: u8 = 3;
const SKEW: Duration = Duration::from_millis(100);

/// Writes what the called exchange's ACM or CON becomes, once the caller has had an ACM.
fn write_late(message: &Message<'_>, longest: usize, out: &mut Buffer) -> Option<()> {
    let indicators =
        message.option(parameter::OPTIONAL_BACKWARD_INDICATORS).and_then(<[u8]>::first);
    let event = [match message.fixed[0] >> 2 & 3 {
        1 => ALERTING,
        _ if indicators.is_some_and(|bits| bits & 1 != 0) => IN_BAND,
        _ => PROGRESS,
    }];
    let new = match message.kind {
        kind::ACM => Message::new(message.circuit, kind::CPG, &event, None),
        _ => Message::new(message.circuit, kind::ANM, &[], None),
    };
    let rest = message.options().filter(|&(name, _)| name != parameter::BACKWARD_INDICATORS);
    let whole = [(parameter::BACKWARD_INDICATORS, message.fixed)].into_iter().chain(rest.clone());
    new.write(whole, out).filter(|()| out.len() <= longest).or_else(|| new.write(rest, out))
}

/// The circuits that a group message is about, as offsets from its own.
fn group<'m>(message: &Message<'m>) -> impl Iterator<Item = u16> + use<'m> {
    let (is_reset, (range, status)) =
        (message.kind == kind::GRS, message.variable().split_first().unwrap_or((&0, &[])));
    (0..=u16::from(*range)).filter(move |at| {
        is_reset || status.get(usize::from(at / 8)).is_some_and(|bits| bits >> (at % 8) & 1 != 0)
    })
}

impl Stages<'_> {
    fn early_acm(&self, linkset: LinksetId) -> Option<Duration> {
        self.screen.settings.isup.of(linkset)?.early_acm
    }

    /// Gives the call on a circuit what `next` makes of it, and returns it as it was.
    fn advance(
        &self,
        circuit: &Circuit,
        next: impl Fn(&Call) -> Option<(Phase, Time)>,
    ) -> Option<Call> {
        loop {
            let held = self.memory.calls.find(circuit, self.now)?;
            if self.memory.calls.change(&held, next(&held.call)) {
                return Some(held.call);
            }
        }
    }

    /// Returns whether the message is the called exchange's first, and comes after the early ACM.
    fn take_event(&self, circuit: &Circuit, message: &Message<'_>) -> bool {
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

    /// `ends` are the linkset and the label that a message comes with, and those that it goes with.
    /// Returns whether it has written another message in its place.
    pub(super) fn follow_call(
        &self,
        ends: [(LinksetId, &Label); 2],
        data: &[u8],
        longest: usize,
        out: &mut Buffer,
        sink: &mut impl Sink,
    ) -> Option<()> {
        let ([(from, _), (to, label)], calls) = (ends, &self.memory.calls);
        let timer = self.early_acm(to);
        (timer.is_some() || calls.count() > 0).then_some(())?;
        let variant = self.topology[self.topology[from].network].isup;
        let message =
            Message::parse(variant, data).ok().filter(|message| !message.is_passed_along)?;
        let [here, there] = ends.map(|(linkset, label)| Circuit {
            network: self.topology[linkset].network,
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
                sink.did(Act::Failed(Fault::Untimed));
            }
        }
        is_late.then(|| write_late(&message, longest, out))?
    }

    /// If the call in this place is to have its early ACM now, writes that and returns its label.
    pub(crate) fn expire_call(
        &self,
        linkset: LinksetId,
        place: u32,
        out: &mut Buffer,
    ) -> Option<Label> {
        let held = self.memory.calls.at(place, self.now)?;
        let Call { circuit: Circuit { network, ends: [dpc, opc], code }, sls, phase, .. } =
            held.call;
        // This worker may have read the clock just before the slow path did.
        (held.call.linkset == linkset && held.call.deadline() <= self.now + SKEW).then_some(())?;
        let network = &self.topology[network];
        let priority = u8::from(network.variant == Variant::Ansi);
        let label = Label { opc, dpc, si: Si::ISUP, ni: network.indicator, priority, sls };
        let profile = self
            .screen
            .settings
            .isup
            .of(linkset)
            .filter(|profile| profile.early_acm.is_some() && phase == Phase::Waiting);
        let written = profile.and_then(|profile| {
            Message::new(code, kind::ACM, &profile.indicators, None).write([], out)
        });
        // A caller that cannot be reached now is left to the real ACM.
        let goes = written.is_some() && self.transit(linkset, &Msu { label, data: out }).is_ok();
        (self.memory.calls.change(&held, goes.then_some((Phase::Completed, self.now))) && goes)
            .then_some(label)
    }

    /// Sends an early ACM as if it had come on this linkset.
    pub(crate) fn send_early(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        sink: &mut impl Sink,
    ) -> Outcome {
        self.transit(from, msu).map_or_else(Outcome::Dropped, |(choice, label)| {
            sink.send(choice, &label, msu.data);
            Outcome::Forwarded
        })
    }
}
