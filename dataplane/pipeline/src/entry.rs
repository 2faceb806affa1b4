//! The entrances to the chain for single messages: those of the slow path, and of `explain`.

use sigrelay_counters::{Outcome, Reason};
use sigrelay_tables::LinksetId;
use sigrelay_wire::mtp3::{Msu, PointCode};
use sigrelay_wire::sccp::{self, Address, Unitdata};

use crate::edit::Edit;
use crate::message::Direction;
use crate::stage::{Section, Step};
use crate::window::Single;
use crate::{Context, Origin, Resolution, Tables, Verdict, reply};

/// Puts one MSU through the chain. A segment is screened by itself.
pub fn process(
    tables: &Tables<'_>,
    from: LinksetId,
    msu: &Msu<'_>,
    cx: &mut impl Context,
) -> Outcome {
    Single::arrived(tables, from, msu, None).finish(Section::Inspection, &mut Edit::default(), cx)
}

/// Screens what an application server on SUA asks to have sent, as the MSU that it stands for.
/// A return is left to the caller.
pub fn screen_application(
    tables: &Tables<'_>,
    from: LinksetId,
    msu: &Msu<'_>,
    message: sccp::Message<'_>,
    cx: &mut impl Context,
) -> Verdict {
    let (mut single, edit) =
        (Single::arrived(tables, from, msu, Some(message)), &mut Edit::default());
    if let Step::Drop(reason) = single.run(Section::Inspection..=Section::Inspection, edit, cx) {
        return Verdict::Drop(reason);
    }
    if let (Verdict::Redirect(_), sccp::Message::ConnectionRequest { .. }) =
        (edit.decision().verdict, message)
    {
        edit.decision_mut().verdict = Verdict::Drop(Reason::Screened);
    }
    match (
        single.run(Section::Enforcement..=Section::Enforcement, edit, cx),
        edit.decision().verdict,
    ) {
        (Step::Redirect, _) => _ = single.finish(Section::Output, edit, cx),
        (Step::Drop(reason), Verdict::Redirect(_)) => return Verdict::Drop(reason),
        _ => {}
    }
    edit.decision().verdict
}

/// Where a connection request goes that is for `dpc`, which may be this node (Q.714 2.3.2, table 1).
pub fn resolve(
    tables: &Tables<'_>,
    origin: &Origin<'_>,
    dpc: PointCode,
    (called, calling): (Address<'_>, Option<Address<'_>>),
    cx: &mut impl Context,
) -> Result<Resolution, Reason> {
    resolve_with(
        tables,
        (origin, dpc),
        sccp::Message::ConnectionRequest { called, calling },
        &mut Edit::default(),
        cx,
    )
}

/// The same for a connection's later message, which is not screened: its request was.
pub fn resolve_established(
    tables: &Tables<'_>,
    origin: &Origin<'_>,
    dpc: PointCode,
    called: Address<'_>,
    cx: &mut impl Context,
) -> Result<Resolution, Reason> {
    let edit = &mut Edit::default();
    edit.decision_mut().screened_dpc = Some(dpc);
    resolve_with(
        tables,
        (origin, dpc),
        sccp::Message::ConnectionRequest { called, calling: None },
        edit,
        cx,
    )
}

fn resolve_with(
    tables: &Tables<'_>,
    (origin, dpc): (&Origin<'_>, PointCode),
    request: sccp::Message<'_>,
    edit: &mut Edit,
    cx: &mut impl Context,
) -> Result<Resolution, Reason> {
    match Single::own(tables, (origin, &origin.msu()), dpc, request).run(
        Section::Translation..=Section::Translation,
        edit,
        cx,
    ) {
        Step::Fail(reason) => Err(reason),
        _ => edit.resolution().copied().ok_or(Reason::NoTranslation),
    }
}

/// Routes a message to `dpc`, where it is translated if that is this node and it asks for that.
pub fn send_unitdata(
    tables: &Tables<'_>,
    origin: &Origin<'_>,
    dpc: PointCode,
    message: Unitdata<'_>,
    cx: &mut impl Context,
) -> Result<Outcome, Reason> {
    let msu = &origin.msu();
    let single = Single::own(tables, (origin, msu), dpc, sccp::Message::Unitdata(message));
    reply::send_own(tables, single, None, cx)
}

/// Sends the service message for one that the slow path cannot deliver.
pub fn give_back(
    tables: &Tables<'_>,
    origin: &Origin<'_>,
    message: Unitdata<'_>,
    cause: sccp::ReturnCause,
    cx: &mut impl Context,
) -> Result<Outcome, Reason> {
    let service = reply::service_message(message, cause);
    reply::send_to_sender(tables, origin, (Direction::BackFromHere, service), None, cx)
}
