//! Puts messages through the chain.
//!
//! Each stage prefetches in a loop over a window of messages, so that their waits for memory overlap,
//! and the window before it runs meanwhile. A message runs through all of its stages before the next
//! begins, since it may change what they decide for that one: a rate limit, a location, a dialogue.

use std::ops::Range;

use arrayvec::ArrayVec;
use sigrelay_counters::{Outcome, Reason};
use sigrelay_cpu::{Fetches, accelerated};
use sigrelay_tables::LinksetId;
use sigrelay_wire::mtp3::{Label, Msu, PointCode, Si};
use sigrelay_wire::sccp;

use crate::chain::chain;
use crate::edit::Edit;
use crate::message::{Class, Classifier, Depth, Message};
use crate::stage::{Chain, Plan, ROUNDS, Round, Section, Sections, Step};
use crate::{Arrival, BatchContext, Context, Origin, Part, Tables, Verdict, reply};

/// The most messages whose tables are prefetched together.
const WINDOW: usize = 24;

#[inline]
fn plan<'t>(chain: &impl Chain<'t>, class: &Class, sections: &Sections) -> Plan {
    let mut plan = Plan::default();
    chain.plan(0, class, sections, &mut plan);
    plan
}

/// The plan of one MSU, which serves those after it for as long as they are of its class.
struct Planned<'t> {
    classifier: Classifier<'t>,
    key: u64,
    is_for_us: bool,
    plan: Plan,
}

impl<'t> Planned<'t> {
    #[inline(never)]
    fn new(tables: &Tables<'t>, chain: &impl Chain<'t>, from: LinksetId, label: &Label) -> Self {
        let classifier = Classifier::new(tables, from);
        let (key, class) = (classifier.key(label), classifier.class(label));
        Self {
            classifier,
            key,
            is_for_us: class.is_for_us(),
            plan: plan(chain, &class, &Section::ALL),
        }
    }
}

struct Window<'m, 't, C: Chain<'t>> {
    arrivals: &'m [Arrival<'m>],
    /// One for each arrival. Any beyond those are kept for reuse.
    messages: ArrayVec<Message<'m, 't>, WINDOW>,
    /// The stages that have something to prefetch for any of them.
    stages: u64,
    lookups: C::Lookups<WINDOW>,
}

impl<'m, 't, C: Chain<'t>> Window<'m, 't, C> {
    fn new() -> Self {
        Self { arrivals: &[], messages: ArrayVec::new(), stages: 0, lookups: Default::default() }
    }

    #[inline(always)]
    fn open(
        &mut self,
        (tables, chain): (&Tables<'t>, &C),
        arrivals: &'m [Arrival<'m>],
        last: &mut Planned<'t>,
    ) {
        let more = arrivals.iter().skip(self.messages.len());
        self.messages.extend(more.map(|one| Message::new(&one.msu, last.classifier.id, None)));
        let mut stages = 0;
        for (Arrival { from, part, msu, .. }, message) in arrivals.iter().zip(&mut self.messages) {
            if *from != last.classifier.from || last.classifier.key(&msu.label) != last.key {
                *last = Planned::new(tables, chain, *from, &msu.label);
            }
            (message.msu, message.network, message.from) = (msu, last.classifier.id, Some(*from));
            (message.stages, message.is_for_us) = (last.plan.stages, last.is_for_us);
            stages |= last.plan.stages;
            message.open(last.classifier.network, last.plan.depth);
            if let Part::Joined(form) = *part {
                message.sccp.set_form(form);
                message.is_segmented = true;
            }
        }
        (self.arrivals, self.stages) = (arrivals, stages);
    }

    #[inline(always)]
    fn prefetch(&mut self, chain: &C, number: usize, fetches: &mut Fetches) {
        let (messages, stages) = (&mut self.messages[..self.arrivals.len()], self.stages);
        let round = &mut Round { number, messages, stages, next: 0, fetches };
        chain.prefetch(0, round, &mut self.lookups);
        self.stages = round.next;
        fetches.issue();
    }

    #[inline(always)]
    fn run(
        &self,
        (tables, chain): (&'t Tables<'t>, &C),
        (part, inspection): (Range<usize>, u64),
        edit: &mut Edit,
        cx: &mut impl BatchContext<'m>,
    ) {
        for (at, (arrival, message)) in
            part.clone().zip(self.arrivals[part.clone()].iter().zip(&self.messages[part]))
        {
            cx.begin(arrival);
            let stages = if arrival.part == Part::Alone {
                edit.clear();
                message.stages
            } else {
                message.stages & begin_part(arrival.part, inspection, edit)
            };
            match chain.run(stages, message, (&self.lookups, at), edit, cx) {
                Step::Done(Outcome::Forwarded) => cx.finish(arrival, Outcome::Forwarded),
                step => finish_otherwise(tables, (arrival, message), step, edit, cx),
            }
        }
    }
}

/// Returns the bits of the stages that it may go through.
#[inline(never)]
fn begin_part(part: Part, inspection: u64, edit: &mut Edit) -> u64 {
    if let Part::Segment { .. } = part {
        edit.clear_all_but_decision();
        return !inspection;
    }
    edit.clear();
    if part == Part::Orphan { 0 } else { inspection }
}

#[inline(never)]
fn finish_otherwise<'m, 't>(
    tables: &'t Tables<'t>,
    (arrival, message): (&Arrival<'_>, &Message<'_, 't>),
    step: Step,
    edit: &mut Edit,
    cx: &mut impl BatchContext<'m>,
) {
    let outcome = match arrival.part {
        Part::Joined(_) => return,
        Part::Orphan => Outcome::Dropped(Reason::Unavailable),
        _ => reply::complete(tables, message, step, edit, cx),
    };
    // The far end could join the segments after a gap to another message's start.
    if let Some(reason) = outcome.reason() {
        edit.decision_mut().verdict = Verdict::Drop(reason);
    }
    cx.finish(arrival, outcome);
}

/// Puts MSUs from links through the chain, in their order.
#[inline(never)]
pub fn run_batch<'m, 't>(
    tables: &'t Tables<'t>,
    batch: &'m [Arrival<'m>],
    cx: &mut impl BatchContext<'m>,
) {
    let ([first, ..], chain) = (batch, &chain(tables)) else { return };
    let (mut next, mut ready) = (&mut Window::new(), &mut Window::new());
    let (edit, fetches) = (&mut Edit::default(), &mut Fetches::default());
    let last = &mut Planned::new(tables, chain, first.from, &first.msu.label);
    for arrivals in batch.chunks(WINDOW).chain([&[][..]]) {
        accelerated(
            #[inline(always)]
            || next.open((tables, chain), arrivals, last),
        );
        // While a round's lines come from memory, half of the previous window runs.
        let ends = [0, ready.arrivals.len() / 2, ready.arrivals.len()];
        for round in 0..ROUNDS {
            accelerated(
                #[inline(always)]
                || next.prefetch(chain, round, fetches),
            );
            if let [start, end, ..] = ends[round..] {
                accelerated(
                    #[inline(always)]
                    || ready.run((tables, chain), (start..end, last.plan.inspection), edit, cx),
                );
            }
        }
        (next, ready) = (ready, next);
    }
}

/// A window of one message, for those that join the chain by themselves.
pub(crate) struct Single<'m, 't> {
    tables: &'t Tables<'t>,
    class: Class,
    pub(crate) message: Message<'m, 't>,
}

impl<'m, 't> Single<'m, 't> {
    /// An MSU from a linkset, which stands for `sccp` if that is given.
    pub(crate) fn arrived(
        tables: &'t Tables<'t>,
        from: LinksetId,
        msu: &'m Msu<'m>,
        sccp: Option<sccp::Message<'m>>,
    ) -> Self {
        let classifier = Classifier::new(tables, from);
        let (mut class, mut message) =
            (classifier.class(&msu.label), Message::new(msu, classifier.id, Some(from)));
        // A message from SUA has no label on the wire. If its point code is wrong, SCCP returns it.
        class.fault = class.fault.filter(|_| sccp.is_none());
        message.is_for_us = class.is_for_us();
        match sccp {
            Some(sccp) => message.open_as(sccp, Depth::Arguments),
            None => message.open(classifier.network, Depth::Arguments),
        }
        Self { tables, class, message }
    }

    /// A message that this node's SCCP is to route to `dpc`, which may be this node.
    pub(crate) fn own(
        tables: &'t Tables<'t>,
        (origin, msu): (&Origin<'m>, &'m Msu<'m>),
        dpc: PointCode,
        sccp: sccp::Message<'m>,
    ) -> Self {
        let is_for_us = tables.topology[origin.network].is_own(dpc);
        let mut message = Message {
            is_for_us,
            own_dpc: Some(dpc),
            ..Message::new(msu, origin.network, origin.from)
        };
        message.open_as(sccp, Depth::UserPart);
        Self {
            tables,
            class: Class { from: origin.from, si: Si::SCCP, ..Class::default() },
            message,
        }
    }

    /// Does all the prefetching of some stages, which also leaves their look-ups in the message.
    pub(crate) fn look_up<C: Chain<'t>>(
        &mut self,
        chain: &C,
        sections: &Sections,
    ) -> C::Lookups<1> {
        let (mut lookups, fetches) = (Default::default(), &mut Fetches::default());
        let mut stages = plan(chain, &self.class, sections).stages;
        self.message.stages = stages;
        for number in 0..ROUNDS {
            let messages = std::slice::from_mut(&mut self.message);
            let round = &mut Round { number, messages, stages, next: 0, fetches };
            chain.prefetch(0, round, &mut lookups);
            stages = round.next;
        }
        lookups
    }

    #[inline(never)]
    pub(crate) fn run(
        &mut self,
        sections: Sections,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        let chain = &chain(self.tables);
        // The rules may ask for a route preview, so the later stages look up too.
        let lookups = self.look_up(chain, &(*sections.start()..=Section::Output));
        if *sections.end() != Section::Output {
            self.message.stages = plan(chain, &self.class, &sections).stages;
        }
        chain.run(self.message.stages, &self.message, (&lookups, 0), edit, cx)
    }

    /// Runs an MSU from a linkset from this section to its outcome.
    pub(crate) fn finish(
        &mut self,
        start: Section,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Outcome {
        let step = self.run(start..=Section::Output, edit, cx);
        reply::complete(self.tables, &self.message, step, edit, cx)
    }
}
