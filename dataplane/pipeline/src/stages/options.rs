//! What the outgoing linkset asks of connectionless SCCP messages: no XUDT, or class 0 in turn.

use sigrelay_tables::Topology;
use sigrelay_wire::mtp3::Si;
use sigrelay_wire::sccp::{Form, Service};

use super::prelude::*;
use crate::Event;

pub(crate) struct SccpOptions<'t>(&'t Topology);

impl<'t> SccpOptions<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(tables.topology)
    }

    #[inline(never)]
    fn apply(&self, message: &Message, edit: &mut Edit, cx: &mut impl Context) {
        let Some(((mut choice, label), unitdata)) = edit.route().zip(message.unitdata(self.0))
        else {
            return;
        };
        let linkset = &self.0[choice.linkset];
        // The segments of a message stay as they are, and in order.
        if unitdata.is_segment() {
            return;
        }
        if !linkset.takes_xudt && unitdata.form == Form::Extended {
            edit.encode_anew();
            cx.note(Event::NoXudt);
        }
        if linkset.spreads_class_0
            && matches!(unitdata.service, Service::Class(class) if class & 15 == 0)
        {
            choice.share = cx.next_lane(choice.linkset).unwrap_or(choice.share);
            edit.set_route((choice, label));
        }
    }
}

impl Stage<'_> for SccpOptions<'_> {
    type Lookup = ();

    /// A message in transit is opened only if its linkset has an option, so no other is slowed.
    fn needs(&self, class: &Class) -> Option<Depth> {
        (self.0.has_sccp_options && class.si == Si::SCCP).then_some(Depth::Label)
    }

    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let linkset = edit.route().map(|(choice, _)| &self.0[choice.linkset]);
        if linkset.is_some_and(|linkset| !linkset.takes_xudt || linkset.spreads_class_0) {
            self.apply(message, edit, cx);
        }
        Step::Next
    }
}
