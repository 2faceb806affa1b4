//! Route preview: where a message would go, for the screening rules that ask about that.

use sigrelay_cpu::accelerated;
use sigrelay_tables::LinksetId;
use sigrelay_wire::mtp3::{Label, Msu, PointCode};
use sigrelay_wire::sccp::{self, Address, RouteOn};

use crate::edit::Edit;
use crate::message::Message;
use crate::reply::lacks_point_code;
use crate::stage::{Section, Stage, Step};
use crate::stages::{Portability, Translate};
use crate::window::Single;
use crate::{Origin, Resolution, Silent, Tables, chain};

/// All is absent for a message that cannot be translated.
#[derive(Clone, Copy, Default)]
pub(crate) struct Preview {
    pub(crate) linkset: Option<LinksetId>,
    pub(crate) dpc: Option<PointCode>,
    /// For a message that this node's SCCP routes.
    pub(crate) resolution: Option<Resolution>,
}

impl Preview {
    pub(crate) fn of(resolution: Option<Resolution>) -> Self {
        Self {
            linkset: resolution.and_then(|found| Some(found.choice?.linkset)),
            dpc: resolution.map(|found| found.target.point_code),
            resolution,
        }
    }
}

/// Runs the stages that choose a route, with nothing sent or counted.
#[derive(Clone, Copy)]
pub(crate) struct Previewer<'t>(pub(crate) &'t Tables<'t>);

impl<'t> Previewer<'t> {
    /// Opens an MSU outside a window, in full and ready for a preview.
    pub(crate) fn open<'m>(
        self,
        from: LinksetId,
        msu: &'m Msu<'m>,
        sccp: Option<sccp::Message<'m>>,
    ) -> Message<'m, 't> {
        let mut single = Single::arrived(self.0, from, msu, sccp);
        single.look_up(&chain::chain(self.0), &(Section::Translation..=Section::Translation));
        single.message
    }

    #[inline(never)]
    pub(crate) fn route(self, from: LinksetId, message: &Message<'_, 't>) -> Preview {
        if message.is_for_us && message.sccp.called().is_some() {
            let (edit, cx) = (&mut Edit::default(), &mut Silent);
            let is_resolved = Portability::new(self.0).run(message, &None, edit, cx) == Step::Next
                && accelerated(
                    #[inline(always)]
                    || Translate::new(self.0).run(message, &(), edit, cx) == Step::Next,
                );
            return Preview::of(edit.resolution().copied().filter(|_| is_resolved));
        }
        let msu = message.msu;
        let route = (!message.is_for_us).then(|| self.0.router().transit(from, msu).ok()).flatten();
        Preview {
            linkset: route.map(|(choice, _)| choice.linkset),
            dpc: Some(route.map_or(msu.label, |(_, label)| label).dpc),
            resolution: None,
        }
    }

    pub(crate) fn is_alias(self, message: &Message) -> bool {
        self.0.routes.real(message.network, message.msu.label.dpc).is_some()
    }

    /// The addresses that a message would go on with. They are written in `titles`.
    pub(crate) fn addresses<'a>(
        self,
        message: &Message<'a, 't>,
        preview: &Preview,
        [one, other, third]: &'a mut [[u8; 16]; 3],
    ) -> Option<(Address<'a>, Option<Address<'a>>)> {
        let (called, calling) = (preview.dpc.and(message.sccp.called())?, message.sccp.calling());
        let calling = calling
            .map(|calling| preview.resolution.map_or(*calling, |to| to.calling(calling, third)));
        let (calling, converter) = (calling.as_ref(), self.0.converter());
        let Origin { network, label: Label { opc, .. }, .. } = message.origin();
        let onward = preview.linkset.map(|linkset| self.0.topology[linkset].network);
        let crossing = onward.filter(|&onward| onward != network).map(|onward| [network, onward]);
        let new_called = match (&preview.resolution, crossing) {
            (Some(resolution), _) => resolution.called(called, one),
            (None, Some(crossing)) => {
                converter.address_in(crossing, called, one).unwrap_or(*called)
            }
            (None, None) => *called,
        };
        let new_calling =
            calling.and_then(|calling| match (preview.resolution.is_some(), crossing) {
                (true, Some(crossing)) => converter.calling_in(crossing, opc, calling, other).ok(),
                (false, Some(crossing)) => converter.address_in(crossing, calling, other).ok(),
                (true, None)
                    if called.route_on == RouteOn::GlobalTitle && lacks_point_code(calling) =>
                {
                    Some(Address { point_code: Some(opc), ..*calling })
                }
                _ => None,
            });
        Some((new_called, new_calling.or(calling.copied())))
    }

    /// The linkset that an MSU would leave by.
    pub(crate) fn linkset(self, from: LinksetId, msu: &Msu<'_>) -> Option<LinksetId> {
        self.route(from, &self.open(from, msu, None)).linkset
    }
}
