//! Connectionless routing (Q.714 2.3), and message return (4.2).

use sigrelay_tables::{Choice, Lookup, NetworkId, Target, Translation};
use sigrelay_wire::mtp3::{Label, Msu, PointCode};
use sigrelay_wire::sccp::{Address, Form, ReturnCause, RouteOn, Service, Ssn, Unitdata};

use super::translate::{Direction, Origin, Query, by_sls, choose};
use super::{Begun, Sink, Stages};
use crate::{Outcome, Reason};

/// Q.714 2.6.2, table 2.
fn importance(message: &Unitdata<'_>) -> u8 {
    match message.service {
        Service::Class(_) => message.importance().unwrap_or(4).min(6),
        Service::Returned(_) => 3,
    }
}

impl<'t> Stages<'t> {
    /// Takes a connectionless message whose DPC is ours.
    #[inline(always)]
    pub(super) fn relay(
        &self,
        origin: &Origin<'_>,
        message: &mut Unitdata<'_>,
        begun: Option<Begun<'_, 't>>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        self.note_dialogue(origin, message);
        match begun.and_then(
            #[inline(always)]
            |begun| self.relay_plainly(origin, message, begun.plain?, sink),
        ) {
            Some(()) => Ok(Outcome::Forwarded),
            None => self.relay_in_full(origin, *message, begun.map(|begun| begun.lookup), sink),
        }
    }

    /// The usual case, and nothing that [`Stages::relay_in_full`] would not do too: the message goes
    /// to another node with little but its routing changed. Otherwise it is left as it was.
    #[inline(always)]
    fn relay_plainly(
        &self,
        Origin { network, label, arrival, .. }: &Origin<'_>,
        message: &mut Unitdata<'_>,
        result: &Translation,
        sink: &mut impl Sink,
    ) -> Option<()> {
        let (Address { route_on, ssn: given, point_code, .. }, (_, original)) =
            (message.called, (*arrival)?);
        let is_usual = route_on == RouteOn::GlobalTitle
            && point_code.is_none()
            && !lacks_point_code(&message.calling)
            && message.has_layout_of(original);
        let msu = is_usual.then_some(Msu { label: *label, data: original })?;
        let (target, choice) = self.plain_way(*network, &msu, given, result)?;
        let linkset = &self.topology[choice.linkset];
        (message.called.route_on, message.called.ssn) = (target.route_on, target.ssn.or(given));
        sink.send(
            choice,
            &Label { opc: linkset.local, dpc: target.point_code, ..*label },
            (&*message, original),
        );
        Some(())
    }

    /// Where a plain translation leads, unless more must be done than to change the message's routing.
    #[inline(always)]
    pub(super) fn plain_way<'r>(
        &self,
        network: NetworkId,
        Msu { label, data }: &Msu<'_>,
        given: Option<Ssn>,
        result: &'r Translation,
    ) -> Option<(&'r Target, Choice)> {
        let (target, choice) = match &result.targets[..] {
            [only] => (only, self.reach_remote(label, given, only).ok()?),
            several => {
                let attempt = |target: &Target| self.reach_remote(label, given, target).map(Some);
                let (target, choice) = choose(several, by_sls(label), attempt).ok()?;
                (target, choice?)
            }
        };
        let linkset = &self.topology[choice.linkset];
        let needs_more = given.is_none() && target.ssn.is_some()
            || linkset.narrowband && data.len() > linkset.longest_message(self.topology)
            || self.screen.names_dpc(target.point_code)
            || self.subsystems.trouble(network, target.point_code).is_some();
        (!needs_more).then_some((target, choice))
    }

    #[inline(never)]
    fn relay_in_full(
        &self,
        origin: &Origin<'_>,
        received: Unitdata<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        received.called.check().map_err(|_| Reason::MalformedSccp)?;
        let mut message = received;
        let translates = message.called.route_on == RouteOn::GlobalTitle;
        let sent = if translates && message.form != Form::Plain && message.hops <= 1 {
            // Q.714 2.3.1, item 3.
            Err(Reason::HopCounter)
        } else {
            if translates && lacks_point_code(&message.calling) {
                message.calling.set_point_code(origin.label.opc);
            }
            message.hops = message.hops.saturating_sub(translates.into());
            self.answer_for_hlr(origin, &message, sink).unwrap_or_else(|| {
                self.send_unitdata(origin, origin.label.dpc, message, begun, sink)
            })
        };
        if let (Err(Reason::SubsystemProhibited), Some(ssn), false) =
            (sent, message.called.ssn, translates)
        {
            sink.prohibited(ssn);
        }
        sent.or_else(|reason| self.fail(origin, received, reason, sink))
    }

    /// Returns a message that cannot go on, if it asks for that.
    pub(super) fn fail(
        &self,
        origin: &Origin<'_>,
        message: Unitdata<'_>,
        reason: Reason,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        if matches!(reason, Reason::Screened | Reason::Unreadable) || !message.wants_return() {
            return Err(reason);
        }
        // If the way back fails too, the first failure is the one to report.
        let outcome =
            self.give_back(origin, message, reason.return_cause(), sink).map_err(|_| reason)?;
        sink.originated(usize::from(outcome == Outcome::Forwarded));
        Ok(Outcome::Returned(reason))
    }

    /// Routes a message to `dpc`, where it is translated if that is this node and it asks for that.
    pub fn send_unitdata(
        &self,
        origin: &Origin<'_>,
        dpc: PointCode,
        message: Unitdata<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let direction = if let Service::Class(_) = message.service {
            Direction::Onward
        } else {
            Direction::Back
        };
        self.send_in(direction, origin, dpc, message, begun, sink)
    }

    pub(super) fn send_in(
        &self,
        direction: Direction,
        origin: &Origin<'_>,
        dpc: PointCode,
        message: Unitdata<'_>,
        begun: Option<&Lookup<'t>>,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let data = if message.is_segment() { &[] } else { message.data };
        let query =
            Query { called: &message.called, calling: Some(&message.calling), data, direction };
        let resolution = self.resolve(origin, dpc, query, begun, sink)?;
        let Target { network, point_code: dpc, ssn, .. } = resolution.target;
        let [mut one, mut other] = [[0; 16]; 2];
        let calling = match resolution.crosses {
            true => self.calling_in(
                [origin.network, network],
                origin.label.opc,
                &message.calling,
                &mut one,
            )?,
            false => message.calling,
        };
        let mut message = Unitdata {
            called: resolution.called(self, &message.called, &mut other),
            calling,
            ..message
        };
        let Some(choice) = resolution.choice else {
            return match ssn {
                Some(ssn) if self.topology[network].answering.contains(ssn) => {
                    self.answer_query(origin, &message, sink)
                }
                _ => sink.deliver(&origin.label, &message, ssn == Some(Ssn::MANAGEMENT)),
            };
        };
        let restriction =
            self.subsystems.trouble(network, dpc).map_or(0, |trouble| trouble.restriction);
        if importance(&message) < restriction && ssn != Some(Ssn::MANAGEMENT) {
            return Err(Reason::Restricted);
        }
        if matches!(direction, Direction::Onward | Direction::Answer) {
            self.name_as_known(&mut message.calling, choice);
        }
        self.send_fitted(origin, choice, &self.onward_label(origin, dpc, choice), message, sink)?;
        Ok(Outcome::Forwarded)
    }

    /// Has an address of this node name the point code by which the next one knows it.
    pub fn name_as_known(&self, calling: &mut Address<'_>, choice: Choice) {
        let linkset = &self.topology[choice.linkset];
        if calling.point_code == Some(self.topology[linkset.network].point_code) {
            calling.set_point_code(linkset.local);
        }
    }

    pub fn onward_label(&self, origin: &Origin<'_>, dpc: PointCode, choice: Choice) -> Label {
        let linkset = &self.topology[choice.linkset];
        let network = &self.topology[linkset.network];
        // Q.704 14.2.2: those bits are spare in the international network.
        let has_priority = linkset.network == origin.network || network.indicator != 0;
        let variants = [self.topology[origin.network].variant, network.variant];
        Label {
            opc: linkset.local,
            dpc,
            ni: network.indicator,
            priority: if has_priority { origin.label.priority } else { 0 },
            sls: super::cross::sls(variants, &origin.label),
            ..origin.label
        }
    }

    /// Sends the service message for one that cannot be delivered.
    pub fn give_back(
        &self,
        origin: &Origin<'_>,
        message: Unitdata<'_>,
        cause: ReturnCause,
        sink: &mut impl Sink,
    ) -> Result<Outcome, Reason> {
        let mut service = service_message(message, cause);
        let dpc = self.way_back(origin, &mut service.called);
        self.send_in(Direction::BackFromHere, origin, dpc, service, None, sink)
    }

    /// The DPC for an answer to this calling address, which is completed.
    pub(super) fn way_back(&self, origin: &Origin<'_>, sender: &mut Address<'_>) -> PointCode {
        let dpc = match sender.route_on {
            RouteOn::Ssn => sender.point_code.unwrap_or(origin.label.opc),
            RouteOn::GlobalTitle => self.topology[origin.network].point_code,
        };
        if lacks_point_code(sender) {
            sender.set_point_code(dpc);
        }
        dpc
    }
}

/// Q.714 2.7.5.1 b: our own OPC is about to hide the sender's.
#[inline(always)]
fn lacks_point_code(calling: &Address<'_>) -> bool {
    calling.route_on == RouteOn::Ssn && calling.point_code.is_none()
}

/// Q.714 4.2.
pub(super) fn service_message(
    message: Unitdata<'_>,
    ReturnCause(cause): ReturnCause,
) -> Unitdata<'_> {
    let (called, calling) = (message.calling, message.called);
    Unitdata {
        service: Service::Returned(cause),
        hops: Unitdata::MOST_HOPS,
        called,
        calling,
        ..message
    }
}
