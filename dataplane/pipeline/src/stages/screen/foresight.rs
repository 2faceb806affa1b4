//! Where a message would go, for the rules that ask about that.

use sigrelay_tables::screen::Fields;
use sigrelay_tables::{Choice, LinksetId, Target};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::{Label, Msu, PointCode};
use sigrelay_wire::sccp::{Message, RouteOn, Service, Ssn, Unitdata};

use super::contents::Contents;
use super::{Case, Stages};
use crate::stages::translate::Direction;
use crate::{Origin, Payload, Query, Resolution, Sink};

/// All is absent for a message that cannot be translated.
#[derive(Clone, Copy, Default)]
pub(super) struct Way {
    pub(super) linkset: Option<LinksetId>,
    pub(super) dpc: Option<PointCode>,
    /// For a message that this node's SCCP routes.
    pub(super) resolution: Option<Resolution>,
}

impl Way {
    pub(super) fn of(resolution: Option<Resolution>) -> Self {
        Self {
            linkset: resolution.and_then(|found| Some(found.choice?.linkset)),
            dpc: resolution.map(|found| found.target.point_code),
            resolution,
        }
    }
}

struct Unheard;

impl Sink for Unheard {
    fn send(&mut self, _choice: Choice, _label: &Label, _payload: impl Payload) {}
}

impl Case<'_> {
    /// The called subsystem, as the message leaves.
    #[inline(always)]
    pub(super) fn final_ssn(&self, way: Option<&Way>) -> Option<Ssn> {
        match way.and_then(|way| way.resolution.as_ref()) {
            Some(resolution) => resolution.target.ssn,
            None => self.addresses()?.0.ssn,
        }
    }
}

impl Stages<'_> {
    /// Whether a subsystem's data is read otherwise than as MAP.
    #[inline(always)]
    pub(super) fn is_special(&self, ssn: Ssn) -> bool {
        ssn == Ssn::MANAGEMENT || self.screen.settings.cap_subsystems.contains(ssn)
    }

    /// Whether the verdict may depend on the message's way.
    #[inline(always)]
    pub(super) fn needs_way(&self, case: &Case<'_>) -> bool {
        let is_alias =
            || self.routes.real(self.topology[case.from].network, case.msu.label.dpc).is_some();
        if case.gate.wants.meets(Fields::ONWARD)
            || !case.is_for_us && self.screen.names_any_dpc() && is_alias()
        {
            return true;
        }
        let Some((called, _)) = case
            .addresses()
            .filter(|(called, _)| case.is_for_us && called.route_on == RouteOn::GlobalTitle)
        else {
            return false;
        };
        // A translation may give it another DPC, or make it another subsystem's.
        let is_special = |ssn: Option<Ssn>| ssn.is_some_and(|ssn| self.is_special(ssn));
        let matters = |target: &Target| {
            self.screen.names_dpc(target.point_code)
                || is_special(target.ssn)
                || is_special(called.ssn)
        };
        let is_opened = !matches!(case.opened.contents, Contents::Closed);
        (is_opened || self.screen.names_any_dpc())
            && case.plain.is_none_or(|result| result.targets.iter().any(matters))
    }

    /// The number that a called title stands for, if number portability changes that title.
    #[inline(never)]
    pub(super) fn ported_number(&self, case: &Case<'_>) -> Option<Digits> {
        let (called, _) = case
            .addresses()
            .filter(|(called, _)| case.is_for_us && called.route_on == RouteOn::GlobalTitle)?;
        if let Some(Message::Unitdata(Unitdata { service: Service::Returned(_), .. })) =
            case.opened.message
        {
            return None;
        }
        let origin = Origin::of(self.topology[case.from].network, case.from, case.msu);
        Some(self.port_title(&origin, Query::of_request(called, None), &mut Unheard).ok()??.number)
    }

    /// The linkset that an MSU would leave by.
    pub(crate) fn way_out(&self, from: LinksetId, msu: &Msu<'_>) -> Option<LinksetId> {
        self.foresee(&self.case(from, msu, &self.reopened(Fields::NONE, from, msu))).linkset
    }

    #[inline(never)]
    pub(super) fn foresee(&self, case: &Case<'_>) -> Way {
        let (msu, network) = (case.msu, self.topology[case.from].network);
        let (Some((called, calling)), true) = (case.addresses(), case.is_for_us) else {
            let way = (!case.is_for_us).then(|| self.transit(case.from, msu).ok()).flatten();
            return Way {
                linkset: way.map(|(choice, _)| choice.linkset),
                dpc: Some(way.map_or(msu.label, |(_, label)| label).dpc),
                resolution: None,
            };
        };
        let mut query = Query::of_request(called, calling);
        if let Some(Message::Unitdata(unitdata)) = case.opened.message.as_ref() {
            query.data = if case.is_joined || unitdata.is_segment() { &[] } else { unitdata.data };
            if let Service::Returned(_) = unitdata.service {
                query.direction = Direction::Back;
            }
        }
        let resolution = self
            .find_way(
                &Origin::of(network, case.from, msu),
                msu.label.dpc,
                query,
                None,
                &mut Unheard,
            )
            .ok();
        Way::of(resolution)
    }
}
