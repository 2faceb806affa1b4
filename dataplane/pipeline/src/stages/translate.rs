//! SCCP relay: global title translation (Q.714 2.3 and 2.4), and message return (4.2).

use sigrelay_tables::{Choice, NetworkId, Particular, Target};
use sigrelay_wire::mtp3::Label;
use sigrelay_wire::sccp::{Address, Form, ReturnCause, RouteOn, Service, Ssn, Unitdata};

use super::{Sink, Stages};
use crate::{Outcome, Reason};

/// Q.714 2.8.
fn return_cause(reason: Reason) -> ReturnCause {
    match reason {
        Reason::NoTranslationTable => ReturnCause::NoTranslationForNature,
        Reason::NoTranslation => ReturnCause::NoTranslationForAddress,
        Reason::NoSubsystem => ReturnCause::UnequippedUser,
        Reason::HopCounter => ReturnCause::HopCounterViolation,
        Reason::TooLong => ReturnCause::SegmentationNotSupported,
        _ => ReturnCause::MtpFailure,
    }
}

impl Stages<'_> {
    /// Takes a connectionless message whose DPC is ours.
    #[inline(always)]
    pub(super) fn relay(
        &self,
        network: NetworkId,
        label: &Label,
        message: &mut Unitdata<'_>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        // Q.714 2.7.5.1 b: our own OPC is about to hide the sender's.
        if message.calling.route_on == RouteOn::Ssn {
            message.calling.point_code.get_or_insert(label.opc);
        }
        let own = Label { opc: label.dpc, ..*label };
        let sent = if message.called.route_on == RouteOn::Ssn {
            Err(Reason::NoSubsystem)
        } else if message.form != Form::Plain && message.hops <= 1 {
            // Q.714 2.3.1, item 3.
            Err(Reason::HopCounter)
        } else {
            let onward = Unitdata { hops: message.hops.saturating_sub(1), ..*message };
            self.translate(network, own, onward, sink)
        };
        match sent {
            Ok(()) => Ok(Outcome::Forwarded),
            Err(reason) if message.wants_return() => {
                // If the way back fails too, the first failure is the one to report.
                self.give_back(network, own, message, reason, sink).map_err(|_| reason)?;
                Ok(Outcome::Returned(reason))
            }
            Err(reason) => Err(reason),
        }
    }

    #[inline(always)]
    fn translate(
        &self,
        network: NetworkId,
        mut label: Label,
        mut message: Unitdata<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), Reason> {
        let title = message.called.global_title().ok_or(Reason::NoTranslationTable)?;
        let table = self.translations.translator(network, title.nature);
        let table = table.ok_or(Reason::NoTranslationTable)?;
        let result = title.digits.and_then(|digits| table.translate(digits));
        let result = result.ok_or(Reason::NoTranslation)?;
        let (route_on, given) = (result.route_on, message.called.ssn);
        let attempt = |target: &Target| {
            // Q.714 2.4.5, steps 3 and 4.
            let ssn = target.ssn.or(given);
            if route_on == RouteOn::Ssn && ssn.is_none_or(|ssn| ssn == Ssn::UNKNOWN) {
                return Err(Reason::NoTranslation);
            }
            let label = Label { dpc: target.point_code, ..label };
            self.route_by(network, &label, || Particular { ssn, cic: None })
        };
        let (target, choice) = match &result.targets[..] {
            [only] => (only, attempt(only)?),
            several => choose(several, label.sls.0, attempt)?,
        };
        label.dpc = target.point_code;
        message.called = Address {
            route_on,
            ssn: target.ssn.or(given),
            point_code: message.called.point_code.map(|_| target.point_code),
            ..message.called
        };
        sink.send(choice, &label, (&message, message.length().ok_or(Reason::TooLong)?));
        Ok(())
    }

    #[cold]
    fn give_back(
        &self,
        network: NetworkId,
        own: Label,
        message: &Unitdata<'_>,
        reason: Reason,
        sink: &mut impl Sink,
    ) -> Result<(), Reason> {
        let service = Unitdata {
            service: Service::Returned(return_cause(reason) as u8),
            hops: Unitdata::MOST_HOPS,
            called: message.calling,
            calling: message.called,
            ..*message
        };
        match service.called {
            Address { route_on: RouteOn::Ssn, point_code: Some(dpc), ssn, .. } => {
                let label = Label { dpc, ..own };
                let choice = self.route_by(network, &label, || Particular { ssn, cic: None })?;
                sink.send(choice, &label, (&service, service.length().ok_or(Reason::TooLong)?));
                Ok(())
            }
            _ => self.translate(network, own, service, sink),
        }
    }
}

/// The best target that can be reached. Equal priorities share by the SLS's high bits, which
/// leaves the low ones to share among routes and links.
fn choose(
    targets: &[Target],
    sls: u8,
    attempt: impl Fn(&Target) -> Result<Choice, Reason>,
) -> Result<(&Target, Choice), Reason> {
    let mut best: Result<(&Target, Choice), Reason> = Err(Reason::NoTranslation);
    for equals in targets.chunk_by(|a, b| a.priority == b.priority) {
        let (before, from) = equals.split_at(usize::from(sls & 15) * equals.len() / 16);
        for target in from.iter().chain(before) {
            best = match (attempt(target), best) {
                (Ok(choice), _) if choice.handicap == 0 => return Ok((target, choice)),
                (Ok(choice), Ok((_, other))) if other.handicap <= choice.handicap => best,
                (Ok(choice), _) => Ok((target, choice)),
                (Err(reason), Err(Reason::NoTranslation)) => Err(reason),
                (Err(_), _) => best,
            };
        }
    }
    best
}
