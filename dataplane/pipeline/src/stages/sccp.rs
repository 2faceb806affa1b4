//! SCCP's routing control (Q.714 2.3), before the translation and after it.

use sigrelay_tables::{Subsystems, Target, Topology};
use sigrelay_wire::mtp3::Si;
use sigrelay_wire::sccp::{Connection, Form, RouteOn, Service, Ssn, Unitdata};

use super::prelude::*;
use crate::Router;
use crate::message::Direction;
use crate::reply::lacks_point_code;

/// Takes a user's MSU whose DPC is ours, and lets only sound connectionless messages go on.
pub(crate) struct SccpChecks<'t>(&'t Topology);

impl<'t> SccpChecks<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(tables.topology)
    }

    #[cold]
    fn take_other(&self, message: &Message, cx: &mut impl Context) -> Step {
        let (msu, variant) = (message.msu, self.0[message.network].variant);
        if msu.label.si != Si::SCCP {
            Step::Drop(Reason::NoLocalUser)
        } else if message.sccp.is_open() && Connection::parse(variant, msu.data).is_ok() {
            cx.consume(msu).into()
        } else {
            Step::Drop(Reason::MalformedSccp)
        }
    }
}

impl Stage<'_> for SccpChecks<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.is_for_us() && !class.si.is_mtp()).then_some(Depth::UserPart)
    }

    #[inline(always)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let Some(unitdata) = message.sccp.unitdata() else { return self.take_other(message, cx) };
        // A global title whose digits have been read is sound.
        let has_digits = message.sccp.called_title().digits().is_some();
        let translates = unitdata.called.route_on == RouteOn::GlobalTitle;
        if !(translates && has_digits) && unitdata.called.check().is_err() {
            return Step::Drop(Reason::MalformedSccp);
        }
        if !translates {
            return Step::Next;
        }
        // Q.714 2.3.1, item 3.
        if (unitdata.form != Form::Plain) & (unitdata.hops <= 1) {
            return Step::Fail(Reason::HopCounter);
        }
        edit.decrement_hops();
        if lacks_point_code(&unitdata.calling) {
            edit.set_calling_point_code(&unitdata.calling, message.msu.label.opc);
        }
        Step::Next
    }
}

/// Q.714 2.6.2, table 2.
fn importance(message: &Unitdata<'_>) -> u8 {
    match message.service {
        Service::Class(_) => message.importance().unwrap_or(4).min(6),
        Service::Returned(_) => 3,
    }
}

/// Gives a resolved message to its local subsystem, or to MTP.
pub(crate) struct Deliver<'t> {
    router: Router<'t>,
    subsystems: &'t Subsystems,
}

impl<'t> Deliver<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self { router: tables.router(), subsystems: tables.subsystems }
    }
}

#[inline(never)]
fn deliver_here(
    message: &Message,
    original: &Unitdata<'_>,
    edit: &Edit,
    cx: &mut impl Context,
) -> Step {
    let title = &mut [0; 16];
    let edited = edit.apply(original, title);
    let manages = edited.called.ssn == Some(Ssn::MANAGEMENT);
    cx.deliver(message.label(), &edited, manages).map_or_else(Step::Fail, Step::Done)
}

impl Stage<'_> for Deliver<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        class.is_for_our_sccp().then_some(Depth::UserPart)
    }

    #[inline(always)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let (Some(unitdata), Some(resolution)) = (message.sccp.unitdata(), edit.resolution())
        else {
            return Step::Next;
        };
        let Some(choice) = resolution.choice else {
            return deliver_here(message, unitdata, edit, cx);
        };
        let Target { network, point_code: dpc, ssn, .. } = resolution.target;
        if let Some(trouble) = self.subsystems.trouble(network, dpc)
            && importance(unitdata) < trouble.restriction
            && ssn != Some(Ssn::MANAGEMENT)
        {
            return Step::Fail(Reason::Restricted);
        }
        if (unitdata.calling.point_code.is_some() || edit.has_calling())
            && let Direction::Onward | Direction::Answer = message.direction
            && let Some(known) = self.router.as_known(edit.calling(unitdata).point_code, choice)
        {
            edit.set_calling_point_code(&unitdata.calling, known);
        }
        edit.set_route((choice, self.router.onward_label(&message.origin(), dpc, choice)));
        Step::Next
    }
}
