//! Routes an MSU in transit, and hands every routed MSU over with its edits applied.

use sigrelay_tables::Topology;

use super::prelude::*;
use crate::Router;
use crate::edit::{Original, send_fitted};
use crate::message::Addressee;

pub(crate) struct Route<'t>(Router<'t>);

impl<'t> Route<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(tables.router())
    }
}

impl Stage<'_> for Route<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.addressee == Addressee::Other && !class.si.is_mtp()).then_some(Depth::Label)
    }

    #[inline(always)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, _: &mut impl Context) -> Step {
        let Some(from) = message.from else { return Step::Next };
        match self.0.route_onward(from, message.network, message.msu) {
            Ok(choice) => edit.set_route((choice, *message.label())),
            Err(reason) => return Step::Drop(reason),
        }
        Step::Next
    }
}

pub(crate) struct Write<'t>(&'t Topology);

impl<'t> Write<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(tables.topology)
    }

    #[inline(never)]
    fn encode(&self, message: &Message, edit: &Edit, cx: &mut impl Context) -> Step {
        let (Some(route), title) = (edit.route(), &mut [0; 16]) else {
            return Step::Drop(Reason::NoRoute);
        };
        let Some(original) = edit.readdresses().then(|| message.unitdata(self.0)).flatten() else {
            cx.send(route.0, &route.1, edit.new_data().unwrap_or(message.msu.data));
            return Step::Done(Outcome::Forwarded);
        };
        let sent = send_fitted(self.0, &message.origin(), &route, edit.apply(&original, title), cx);
        sent.map_or_else(Step::Fail, |()| Step::Done(Outcome::Forwarded))
    }
}

impl Stage<'_> for Write<'_> {
    type Lookup = ();

    fn needs(&self, _: &Class) -> Option<Depth> {
        Some(Depth::Label)
    }

    #[inline(always)]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let Some((choice, label)) = edit.route() else { return Step::Drop(Reason::NoRoute) };
        let mut rerouting = None;
        if edit.changes_octets() {
            // It keeps its length, so only a narrowband link could have it change its type.
            rerouting = edit.rerouting(message).filter(|_| !self.0[choice.linkset].narrowband);
            if rerouting.is_none() {
                return self.encode(message, edit, cx);
            }
        }
        cx.send(choice, &label, Original(message.msu, rerouting));
        Step::Done(Outcome::Forwarded)
    }
}
