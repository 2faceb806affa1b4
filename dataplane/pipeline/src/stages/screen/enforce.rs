//! Carries out the rules' decision: copies, captures, returns and redirections.

use sigrelay_tables::{Choice, LinksetId, Screen};
use sigrelay_wire::mtp3::{Label, Msu, PointCode};
use sigrelay_wire::sccp::{self, RefusalCause};

use super::Verdict;
use crate::stages::prelude::*;
use crate::{Origin, Router, reply};

pub(crate) struct Enforce<'t> {
    screen: &'t Screen,
    router: Router<'t>,
}

impl Stage<'_> for Enforce<'_> {
    type Lookup = ();

    /// At an interconnect, a segment is dropped if the one before it was, even where there are no rules.
    fn needs(&self, class: &Class) -> Option<Depth> {
        let has_rules = !self.screen.gate(class.from?).wants.is_empty();
        (has_rules || self.screen.settings.operators.is_some()).then_some(Depth::Label)
    }

    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        match message.from {
            Some(from) if edit.has_decision() => self.enforce(from, &message.origin(), edit, cx),
            _ => Step::Next,
        }
    }
}

impl<'t> Enforce<'t> {
    pub(crate) fn new(tables: &Tables<'t>) -> Self {
        Self { screen: &tables.policies.screen, router: tables.router() }
    }

    #[inline(never)]
    fn enforce(
        &self,
        from: LinksetId,
        origin: &Origin<'_>,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        let (msu, decision) = (&origin.msu(), edit.decision());
        if decision.captures {
            cx.capture(from, msu);
        }
        for &destination in &decision.copies {
            match self.divert(from, msu, destination) {
                Ok((choice, label)) => cx.copy(choice, &label, msu.data),
                Err(_) => cx.uncopied(),
            }
        }
        (0..decision.uncopied).for_each(|_| cx.uncopied());
        match decision.verdict {
            Verdict::Pass => Step::Next,
            Verdict::Drop(reason) => Step::Drop(reason),
            Verdict::Return(cause) => {
                let (topology, causes) = (self.router.topology, (cause, RefusalCause::UNQUALIFIED));
                let message =
                    sccp::Message::parse(topology[origin.network].variant, origin.data).ok();
                let sent = message
                    .and_then(|message| reply::turn_back(topology, origin, message, causes, cx));
                sent.map_or(Step::Drop(Reason::Screened), |()| {
                    Step::Done(Outcome::Returned(Reason::Screened))
                })
            }
            Verdict::Redirect(destination) => {
                self.divert(from, msu, destination).map_or_else(Step::Drop, |route| {
                    edit.set_route(route);
                    Step::Redirect
                })
            }
        }
    }

    /// The route of an MSU to another destination than its own.
    fn divert(
        &self,
        from: LinksetId,
        msu: &Msu<'_>,
        dpc: PointCode,
    ) -> Result<(Choice, Label), Reason> {
        // Another node's MTP would obey it.
        if msu.label.si.is_mtp() {
            return Err(Reason::Screened);
        }
        let label = Label { dpc, ..msu.label };
        let mut choice = self
            .router
            .route_onward(from, self.router.topology[from].network, &Msu { label, data: msu.data })
            .map_err(|_| Reason::Undiverted)?;
        // Its sender is not told of trouble at a destination that it has never named.
        choice.congestion = 0;
        Ok((choice, label))
    }
}
