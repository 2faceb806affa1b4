//! MTP's own messages: those for the slow path, and those in transit.

use sigrelay_tables::LinksetId;
use sigrelay_wire::mtp3::{self, Label, Msu};

use super::prelude::*;
use crate::Router;

pub(crate) struct Management<'t>(Router<'t>);

impl<'t> Management<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self(tables.router())
    }

    fn route(
        &self,
        from: LinksetId,
        message: &Message,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Result<Step, Reason> {
        let (router @ Router { topology, routes, .. }, msu) = (self.0, message.msu);
        let (network, from_mtp) = (message.network, topology[from].protocol.is_m2pa());
        if message.is_for_us {
            return if from_mtp { Ok(cx.consume(msu).into()) } else { Err(Reason::NoLocalUser) };
        }
        // This node is the MTP of an alias.
        if let Some((other, dpc)) = routes.real(network, msu.label.dpc) {
            let (label, opc) =
                (Label { dpc, ..msu.label }, routes.known_in(other, network, msu.label.opc));
            let real =
                Msu { label: Label { opc: opc.unwrap_or(label.opc), ..label }, data: msu.data };
            cx.addressed(router.route(other, Some(from), &real)?, &label);
            return if from_mtp {
                Ok(cx.consume(msu).into())
            } else {
                Err(Reason::ForeignManagement)
            };
        }
        let choice = router.route_onward(from, network, msu)?;
        match (from_mtp, topology[choice.linkset].protocol.is_m2pa()) {
            // RFC 4666 4.5.1: the signalling gateway is the MTP of the points behind M3UA.
            (true, false) => {
                cx.addressed(choice, &msu.label);
                Ok(cx.consume(msu).into())
            }
            (false, true) => Err(Reason::ForeignManagement),
            _ => {
                // A changeover cannot wait out a diversion: its T2 may be shorter.
                let is_urgent = mtp3::changes_over(topology[network].variant, msu);
                edit.set_route((if is_urgent { choice.unheld() } else { choice }, msu.label));
                Ok(Step::Next)
            }
        }
    }
}

impl Stage<'_> for Management<'_> {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        class.si.is_mtp().then_some(Depth::Label)
    }

    #[cold]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        let Some(from) = message.from else { return Step::Next };
        self.route(from, message, edit, cx).unwrap_or_else(Step::Drop)
    }
}
