//! What this node sends back in a message's place: service messages (Q.714 4.2), refusals and answers.

use sigrelay_counters::{Outcome, Reason};
use sigrelay_tables::{Choice, LinksetId, Topology};
use sigrelay_wire::mtp3::{Label, PointCode, Si};
use sigrelay_wire::sccp::{self, Address, RefusalCause, ReturnCause, RouteOn, Service, Unitdata};

use crate::edit::{Edit, send_fitted};
use crate::message::{Direction, Message};
use crate::stage::{Section, Step};
use crate::window::Single;
use crate::{Context, Origin, Tables};

/// Q.714 2.7.5.1 b: our own OPC is about to hide the sender's.
pub(crate) fn lacks_point_code(calling: &Address<'_>) -> bool {
    calling.route_on == RouteOn::Ssn && calling.point_code.is_none()
}

pub(crate) fn service_message(
    message: Unitdata<'_>,
    ReturnCause(cause): ReturnCause,
) -> Unitdata<'_> {
    Unitdata {
        service: Service::Returned(cause),
        hops: Unitdata::MOST_HOPS,
        called: message.calling,
        calling: message.called,
        ..message
    }
}

/// The CREF for a message, if that is a connection request.
pub(crate) fn refusal(
    message: &sccp::Message<'_>,
    data: &[u8],
    RefusalCause(cause): RefusalCause,
) -> Option<[u8; 6]> {
    let (sccp::Message::ConnectionRequest { .. }, &[_, a, b, c, ..]) = (message, data) else {
        return None;
    };
    Some([sccp::Kind::Refused as u8, a, b, c, cause, 0])
}

/// Answers an MSU in the name of its destination, by the linkset that it came on.
pub(crate) fn send_back(
    (from, label): (LinksetId, &Label),
    data: &[u8],
    reason: Reason,
    cx: &mut impl Context,
) -> Step {
    cx.originated(1);
    cx.send(Choice::of(from, label.sls), &Label { opc: label.dpc, dpc: label.opc, ..*label }, data);
    Step::Done(Outcome::Returned(reason))
}

/// Returns or refuses a message in this node's name, by the linkset that it came on, whatever
/// addresses it names. Returns `None` if nothing goes back.
pub(crate) fn turn_back(
    topology: &Topology,
    origin: &Origin<'_>,
    message: sccp::Message<'_>,
    (returned, refused): (ReturnCause, RefusalCause),
    cx: &mut impl Context,
) -> Option<()> {
    let from = origin
        .from
        .filter(|&from| origin.label.si == Si::SCCP && !topology[from].protocol.is_sua())?;
    let label = Label { opc: topology[from].local, dpc: origin.label.opc, ..origin.label };
    let choice = Choice::of(from, label.sls);
    match message {
        sccp::Message::Unitdata(message) if message.wants_return() => {
            send_fitted(topology, origin, &(choice, label), service_message(message, returned), cx)
                .ok()?;
        }
        other => cx.send(choice, &label, &refusal(&other, origin.data, refused)?[..]),
    }
    cx.originated(1);
    Some(())
}

/// Does what the last stage's step leaves to do for an MSU from a link, and returns its outcome.
#[inline(never)]
pub(crate) fn complete<'t>(
    tables: &'t Tables<'t>,
    message: &Message<'_, 't>,
    step: Step,
    edit: &mut Edit,
    cx: &mut impl Context,
) -> Outcome {
    let (origin, screened) =
        (&message.origin(), edit.decision().screened_dpc.filter(|_| message.is_for_us));
    if let Step::Drop(reason) = step {
        return Outcome::Dropped(reason);
    }
    if let (Step::Redirect, Some(from)) = (step, origin.from) {
        let mut redirected = Single::arrived(tables, from, message.msu, None);
        return redirected.finish(Section::Output, edit, cx);
    }
    let reason = match settle(tables, message, (step, screened), edit, cx) {
        Ok(outcome) => return outcome,
        Err(reason) => reason,
    };
    let Some(unitdata) = message.sccp.unitdata() else { return Outcome::Dropped(reason) };
    if let (Reason::SubsystemProhibited, RouteOn::Ssn, Some(ssn)) =
        (reason, unitdata.called.route_on, unitdata.called.ssn)
    {
        cx.prohibited(ssn);
    }
    if matches!(reason, Reason::Screened | Reason::Unreadable) || !unitdata.wants_return() {
        return Outcome::Dropped(reason);
    }
    let service = (Direction::BackFromHere, service_message(*unitdata, reason.return_cause()));
    // If the return fails too, the first failure is the one to report.
    send_to_sender(tables, origin, service, screened, cx).map_or(
        Outcome::Dropped(reason),
        |outcome| {
            cx.originated(usize::from(outcome == Outcome::Forwarded));
            Outcome::Returned(reason)
        },
    )
}

/// Sends the answer, if the step asks for one. `screened` is a DPC under which the rules have let
/// the message through.
fn settle(
    tables: &Tables<'_>,
    message: &Message,
    (step, screened): (Step, Option<PointCode>),
    edit: &Edit,
    cx: &mut impl Context,
) -> Result<Outcome, Reason> {
    let title = &mut [0; 16];
    let query = match (step, message.sccp.unitdata()) {
        (Step::Done(outcome), _) => return Ok(outcome),
        (Step::Fail(reason) | Step::Drop(reason), _) => return Err(reason),
        (Step::Answer, Some(query)) => edit.apply(query, title),
        _ => return Err(Reason::NoRoute),
    };
    let mut calling = query.called;
    if calling.route_on == RouteOn::Ssn {
        calling.set_point_code(tables.topology[message.network].point_code);
    }
    let class = if let Service::Class(class) = query.service { class & 1 } else { 0 };
    let answer = Unitdata {
        service: Service::Class(class),
        hops: Unitdata::MOST_HOPS,
        called: query.calling,
        calling,
        options: &[],
        ..query
    };
    let outcome =
        send_to_sender(tables, &message.origin(), (Direction::Answer, answer), screened, cx)?;
    cx.originated(usize::from(outcome == Outcome::Forwarded));
    Ok(Outcome::Consumed)
}

/// Routes a message whose called party address is the calling one of what has arrived.
pub(crate) fn send_to_sender(
    tables: &Tables<'_>,
    origin: &Origin<'_>,
    (direction, mut message): (Direction, Unitdata<'_>),
    screened: Option<PointCode>,
    cx: &mut impl Context,
) -> Result<Outcome, Reason> {
    let dpc = match message.called.route_on {
        RouteOn::Ssn => message.called.point_code.unwrap_or(origin.label.opc),
        RouteOn::GlobalTitle => tables.topology[origin.network].point_code,
    };
    if lacks_point_code(&message.called) {
        message.called.set_point_code(dpc);
    }
    let msu = &origin.msu();
    let mut single = Single::own(tables, (origin, msu), dpc, sccp::Message::Unitdata(message));
    single.message.direction = direction;
    send_own(tables, single, screened, cx)
}

/// Puts a message that this node has made through the chain. It is not returned if it fails.
pub(crate) fn send_own(
    tables: &Tables<'_>,
    mut single: Single<'_, '_>,
    screened: Option<PointCode>,
    cx: &mut impl Context,
) -> Result<Outcome, Reason> {
    let edit = &mut Edit::default();
    edit.decision_mut().screened_dpc = screened;
    let step = single.run(Section::Translation..=Section::Output, edit, cx);
    settle(tables, &single.message, (step, screened), edit, cx)
}
