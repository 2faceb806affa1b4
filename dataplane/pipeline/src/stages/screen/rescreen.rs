//! Screens a relayed message again, if it goes where its first evaluation did not expect.

use sigrelay_tables::screen::Mode;
use sigrelay_tables::{LinksetId, Routes};
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::{self, Service, Unitdata};

use super::{Evaluation, Screening, Verdict};
use crate::Resolution;
use crate::message::Direction;
use crate::preview::Preview;
use crate::stages::prelude::*;

pub(crate) struct Rescreening<'t> {
    screening: Screening<'t>,
    routes: &'t Routes,
}

/// A message that the rules would treat as they would this one, if it had come from a link.
fn stand_in<'m>(message: &Message<'m, '_>) -> Option<sccp::Message<'m>> {
    let (&called, calling, data) =
        (message.sccp.called()?, message.sccp.calling(), message.user_data());
    let service = if message.direction == Direction::Onward {
        Service::Class(0)
    } else {
        Service::Returned(0)
    };
    Some(match calling.filter(|_| !data.is_empty()) {
        Some(&calling) => sccp::Message::Unitdata(Unitdata {
            service,
            called,
            calling,
            data,
            ..Unitdata::default()
        }),
        None => sccp::Message::ConnectionRequest { called, calling: calling.copied() },
    })
}

impl<'t> Rescreening<'t> {
    pub(crate) fn new(tables: &'t Tables<'t>) -> Self {
        Self { screening: Screening::new(tables), routes: tables.routes }
    }

    #[inline(never)]
    fn rescreen(
        &self,
        (from, message): (LinksetId, &Message<'_, 't>),
        to: &Resolution,
        screened: Option<PointCode>,
        cx: &mut impl Context,
    ) -> Step {
        // A sender chooses where its return or its answer goes, so one that leaves by another
        // linkset than leads to the sender is screened as the sender's own.
        let is_astray = message.direction.is_from_here() && {
            let mut back =
                self.routes.hops(message.network, message.msu.label.opc).map(|hop| hop.linkset);
            to.choice.is_none_or(|choice| {
                choice.linkset != from && !back.any(|one| one == choice.linkset)
            })
        };
        let screen = self.screening.screen;
        let is_new = |dpc| is_astray || screen.names_dpc(dpc) && screened != Some(dpc);
        let (dpc, mut step) = (to.target.point_code, Step::Next);
        if is_new(dpc) {
            step = self.evaluate((from, message), is_astray, (dpc, to), cx);
        }
        // The sender's network may know the point by another code.
        if to.crosses
            && step == Step::Next
            && let Some(alias) = self.routes.known_in(message.network, to.target.network, dpc)
            && is_new(alias)
        {
            step = self.evaluate((from, message), is_astray, (alias, to), cx);
        }
        step
    }

    /// It is too late to redirect or return the message, so a rule that would do so drops it.
    #[cold]
    fn evaluate(
        &self,
        (from, message): (LinksetId, &Message<'_, 't>),
        is_astray: bool,
        (dpc, to): (PointCode, &Resolution),
        cx: &mut impl Context,
    ) -> Step {
        let (stage, edit) = (&self.screening, &mut Edit::default());
        let stand_in = stand_in(message).filter(|_| is_astray || message.msu.data.is_empty());
        let (message, preview) =
            (&stage.previewer.open(from, message.msu, stand_in), &Preview::of(Some(*to)));
        let reader = &stage.reader(from, stage.screen.gate(from), message, Some(preview));
        let mut evaluation = Evaluation::new(reader, edit);
        (evaluation.new_dpc, evaluation.is_second) = (Some(dpc), true);
        reader.read(|facts, place| evaluation.evaluate(facts, place, cx));
        match edit.decision().verdict {
            Verdict::Pass => Step::Next,
            Verdict::Drop(reason) => Step::Fail(reason),
            Verdict::Redirect(_) | Verdict::Return(_) => Step::Fail(Reason::Screened),
        }
    }
}

impl<'t> Stage<'t> for Rescreening<'t> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        let gate = self.screening.screen.gate(class.from?);
        (class.is_for_our_sccp() && gate.mode == Mode::On && !gate.wants.is_empty())
            .then_some(Depth::UserPart)
    }

    #[inline(always)]
    fn run(
        &self,
        message: &Message<'_, 't>,
        _: &(),
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        let (Some(from), Some(to)) = (message.from, edit.resolution()) else { return Step::Next };
        if message.direction.is_from_here()
            || to.crosses
            || self.screening.screen.names_dpc(to.target.point_code)
        {
            return self.rescreen((from, message), to, edit.decision().screened_dpc, cx);
        }
        Step::Next
    }
}
