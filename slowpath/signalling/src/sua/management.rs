//! SUA's network management (RFC 3868 3.4 and 4.5), as SCCP's primitives.

use sigrelay_tables::{LinkId, LinksetId};
use sigrelay_wire::m3ua::{self, Builder, Kind};
use sigrelay_wire::mtp3::{Affected, PointCode, Reach, Si};
use sigrelay_wire::sccp::Ssn;
use sigrelay_wire::sua::tag;

use crate::context::Context;
use crate::m3ua::M3ua;
use crate::sccp::{Indication, PointStatus, Sccp, SubsystemId};

fn about(
    cx: &Context,
    m3ua: &M3ua,
    (link, id): (LinkId, LinksetId),
    kind: Kind,
    codes: Affected,
    ssn: Option<Ssn>,
) -> Builder {
    let start = m3ua.servers().recipient(cx, link, id).begin(cx, kind);
    start.number(m3ua::tag::AFFECTED, codes.word()).numbers(tag::SSN, ssn.map(|ssn| ssn.0.into()))
}

/// Answers a DAUD that names a subsystem.
pub(super) fn answer_audit(
    cx: &mut Context,
    m3ua: &mut M3ua,
    sccp: &Sccp,
    (link, id): (LinkId, LinksetId),
    point: PointCode,
    ssn: Ssn,
) {
    let (network, subsystems) = (cx.topology[id].network, sccp.subsystems());
    cx.destinations.note_interest((network, point.into()));
    let is_allowed = if cx.topology[network].is_own(point) {
        subsystems.own(network, ssn).is_some_and(|one| subsystems.is_in_service(cx, one))
    } else {
        cx.destinations.reach((network, point.into())) != Reach::Prohibited
            && !subsystems.is_prohibited(cx, network, point, ssn)
    };
    let answer = about(
        cx,
        m3ua,
        (link, id),
        if is_allowed { Kind::Dava } else { Kind::Duna },
        point.into(),
        Some(ssn),
    );
    m3ua.send(cx, link, answer);
}

/// Tells a server's active ASPs of a state.
pub(super) fn tell(
    cx: &mut Context,
    m3ua: &mut M3ua,
    user: SubsystemId,
    id: LinksetId,
    indication: &Indication,
) {
    use Kind::{Dava, Drst, Duna, Dupu, Scon};
    let own = (cx.network_of(id).point_code, cx.subsystem(user).ssn);
    let at = |(point_code, ssn): (PointCode, Ssn)| (Affected::from(point_code), Some(ssn));
    let (kind, (codes, ssn), extra) = match *indication {
        Indication::State { point_code, ssn, in_service } => {
            (if in_service { Dava } else { Duna }, at((point_code, ssn)), None)
        }
        Indication::Coord { point_code, ssn } => (Drst, at((point_code, ssn)), Some((tag::SMI, 0))),
        Indication::CoordConfirm => (Drst, at(own), None),
        Indication::PcState { point_code, mask, status } => {
            let whole = (Affected { point_code, mask }, None);
            match status {
                PointStatus::Accessible | PointStatus::SccpAvailable => (Dava, whole, None),
                PointStatus::Inaccessible => (Duna, whole, None),
                PointStatus::SccpUnavailable(cause) => (
                    Dupu,
                    whole,
                    Some((tag::USER_CAUSE, u32::from(cause) << 16 | u32::from(Si::SCCP.0))),
                ),
                PointStatus::Congested(level) => {
                    (Scon, whole, Some((tag::CONGESTION, level.into())))
                }
                PointStatus::Restricted(level) => (
                    Scon,
                    at((point_code, Ssn::MANAGEMENT)),
                    Some((tag::CONGESTION, level.min(7).into())),
                ),
            }
        }
        _ => return,
    };
    for member in m3ua.servers()[id].active().iter() {
        let link = cx.topology[id].links[member];
        let message = extra
            .into_iter()
            .fold(about(cx, m3ua, (link, id), kind, codes, ssn), |message, (tag, number)| {
                message.number(tag, number)
            });
        m3ua.send(cx, link, message);
    }
}
