//! What a stage is, and how stages are joined into a chain that is dispatched statically.

use std::ops::RangeInclusive;

use sigrelay_counters::{Outcome, Reason};
use sigrelay_cpu::Fetches;

use crate::Context;
use crate::edit::Edit;
use crate::message::{Class, Depth, Message};

/// The rounds of prefetching: one of [`Stage::prefetch`], and the rest of [`Stage::prefetch_more`].
pub(crate) const ROUNDS: usize = 3;

pub(crate) trait Stage<'t> {
    /// What it keeps for one message from its prefetch to its run.
    type Lookup: Default;

    /// How far it needs the messages of this class opened, or `None` if it has no use for them.
    fn needs(&self, class: &Class) -> Option<Depth>;

    /// Asks for the table lines that its run will read. It comes before the earlier messages have
    /// run, so it must change no table and report nothing. Returns whether there is more to ask for
    /// once those lines have come.
    fn prefetch(&self, _: &mut Message<'_, 't>, _: &mut Self::Lookup, _: &mut Fetches) -> bool {
        false
    }

    /// The same, for as long as it returns true, and at most twice.
    fn prefetch_more(
        &self,
        _: &mut Message<'_, 't>,
        _: &mut Self::Lookup,
        _: &mut Fetches,
    ) -> bool {
        false
    }

    fn run(
        &self,
        message: &Message<'_, 't>,
        lookup: &Self::Lookup,
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Next,
    /// The edit has its route. The message goes straight to [`Section::Output`].
    Redirect,
    /// The edit has the data of an answer, which goes to the calling party.
    Answer,
    /// SCCP cannot deliver it, and returns it if it asks for that.
    Fail(Reason),
    Drop(Reason),
    Done(Outcome),
}

impl From<Result<Outcome, Reason>> for Step {
    fn from(result: Result<Outcome, Reason>) -> Self {
        result.map_or_else(Self::Drop, Self::Done)
    }
}

/// A run of stages. An MSU from a link goes through all; any other message joins and leaves
/// between two.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Section {
    Inspection,
    Enforcement,
    Routing,
    Translation,
    Delivery,
    Output,
}

pub(crate) type Sections = RangeInclusive<Section>;

impl Section {
    pub(crate) const ALL: Sections = Self::Inspection..=Self::Output;

    pub(crate) fn of<C>(self, stages: C) -> Within<C> {
        Within(self, stages)
    }
}

/// The stages that a class of messages needs, and how far they need it opened.
#[derive(Clone, Copy, Default)]
pub(crate) struct Plan {
    /// A bit for each stage of the chain.
    pub(crate) stages: u64,
    pub(crate) depth: Depth,
    /// The bits of [`Section::Inspection`].
    pub(crate) inspection: u64,
}

/// The messages that are prefetched together, in one round.
pub(crate) struct Round<'r, 'm, 't> {
    pub(crate) number: usize,
    pub(crate) messages: &'r mut [Message<'m, 't>],
    /// The stages that have something to ask for in this round, and in the next.
    pub(crate) stages: u64,
    pub(crate) next: u64,
    pub(crate) fetches: &'r mut Fetches,
}

/// One stage, or several in a row. `first` is the bit of its first stage in a [`Plan`].
pub(crate) trait Chain<'t> {
    const LENGTH: u32;
    /// What its stages keep for a window of `N` messages.
    type Lookups<const N: usize>: Default;

    fn plan(&self, first: u32, class: &Class, sections: &Sections, plan: &mut Plan);

    fn prefetch<const N: usize>(
        &self,
        first: u32,
        round: &mut Round<'_, '_, 't>,
        lookups: &mut Self::Lookups<N>,
    );

    /// `stages` is the message's plan from this chain's first stage on, and `at` its place in the window.
    fn run<const N: usize>(
        &self,
        stages: u64,
        message: &Message<'_, 't>,
        lookups: (&Self::Lookups<N>, usize),
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step;
}

pub(crate) struct Lookups<L, const N: usize> {
    each: [L; N],
    /// A bit for each message that has more to prefetch.
    unfinished: u32,
}

impl<L: Default, const N: usize> Default for Lookups<L, N> {
    fn default() -> Self {
        Self { each: std::array::from_fn(|_| L::default()), unfinished: 0 }
    }
}

// The forced inlining in this file turns the chain into one function with a test for each stage.
impl<'t, S: Stage<'t>> Chain<'t> for S {
    const LENGTH: u32 = 1;
    type Lookups<const N: usize> = Lookups<S::Lookup, N>;

    #[inline(always)]
    fn plan(&self, first: u32, class: &Class, _: &Sections, plan: &mut Plan) {
        if let Some(depth) = self.needs(class) {
            (plan.stages, plan.depth) = (plan.stages | 1 << first, plan.depth.max(depth));
        }
    }

    #[inline(always)]
    fn prefetch<const N: usize>(
        &self,
        first: u32,
        round: &mut Round<'_, '_, 't>,
        lookups: &mut Self::Lookups<N>,
    ) {
        let Round { number, messages, fetches, .. } = round;
        let (mut waiting, mut unfinished) = (lookups.unfinished, 0);
        if *number == 0 {
            for (at, (message, lookup)) in messages.iter_mut().zip(&mut lookups.each).enumerate() {
                if message.stages >> first & 1 != 0 {
                    unfinished |= u32::from(self.prefetch(message, lookup, fetches)) << at;
                }
            }
        } else {
            while waiting != 0 {
                let at = waiting.trailing_zeros() as usize;
                let has_more =
                    self.prefetch_more(&mut messages[at], &mut lookups.each[at], fetches);
                unfinished |= u32::from(has_more) << at;
                waiting &= waiting - 1;
            }
        }
        lookups.unfinished = unfinished;
        round.next |= u64::from(unfinished != 0) << first;
    }

    #[inline(always)]
    fn run<const N: usize>(
        &self,
        _: u64,
        message: &Message<'_, 't>,
        (lookups, at): (&Self::Lookups<N>, usize),
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        self.run(message, &lookups.each[at.min(N - 1)], edit, cx)
    }
}

/// The first stages, and then the rest. The first are passed over with one test if none is needed.
pub(crate) struct Then<A, B>(pub(crate) A, pub(crate) B);

impl<'t, A: Chain<'t>, B: Chain<'t>> Then<A, B> {
    #[inline(always)]
    fn needs_first(stages: u64, first: u32) -> bool {
        stages & ((1 << A::LENGTH) - 1) << first != 0
    }
}

impl<'t, A: Chain<'t>, B: Chain<'t>> Chain<'t> for Then<A, B> {
    const LENGTH: u32 = A::LENGTH + B::LENGTH;
    type Lookups<const N: usize> = (A::Lookups<N>, B::Lookups<N>);

    #[inline(always)]
    fn plan(&self, first: u32, class: &Class, sections: &Sections, plan: &mut Plan) {
        const { assert!(Self::LENGTH <= u64::BITS, "a plan has a bit for each stage") };
        self.0.plan(first, class, sections, plan);
        self.1.plan(first + A::LENGTH, class, sections, plan);
    }

    #[inline(always)]
    fn prefetch<const N: usize>(
        &self,
        first: u32,
        round: &mut Round<'_, '_, 't>,
        lookups: &mut Self::Lookups<N>,
    ) {
        if Self::needs_first(round.stages, first) {
            self.0.prefetch(first, round, &mut lookups.0);
        }
        self.1.prefetch(first + A::LENGTH, round, &mut lookups.1);
    }

    #[inline(always)]
    fn run<const N: usize>(
        &self,
        stages: u64,
        message: &Message<'_, 't>,
        (lookups, at): (&Self::Lookups<N>, usize),
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        if Self::needs_first(stages, 0) {
            let step = self.0.run(stages, message, (&lookups.0, at), edit, cx);
            if step != Step::Next {
                return step;
            }
        }
        self.1.run(stages >> A::LENGTH, message, (&lookups.1, at), edit, cx)
    }
}

/// The stages of one section.
pub(crate) struct Within<C>(Section, C);

impl<'t, C: Chain<'t>> Chain<'t> for Within<C> {
    const LENGTH: u32 = C::LENGTH;
    type Lookups<const N: usize> = C::Lookups<N>;

    #[inline(always)]
    fn plan(&self, first: u32, class: &Class, sections: &Sections, plan: &mut Plan) {
        if self.0 == Section::Inspection {
            plan.inspection = ((1 << C::LENGTH) - 1) << first;
        }
        if sections.contains(&self.0) {
            self.1.plan(first, class, sections, plan);
        }
    }

    #[inline(always)]
    fn prefetch<const N: usize>(
        &self,
        first: u32,
        round: &mut Round<'_, '_, 't>,
        lookups: &mut Self::Lookups<N>,
    ) {
        self.1.prefetch(first, round, lookups);
    }

    #[inline(always)]
    fn run<const N: usize>(
        &self,
        stages: u64,
        message: &Message<'_, 't>,
        lookups: (&Self::Lookups<N>, usize),
        edit: &mut Edit,
        cx: &mut impl Context,
    ) -> Step {
        self.1.run(stages, message, lookups, edit, cx)
    }
}

/// What follows a chain's last stage.
pub(crate) struct End;

impl<'t> Stage<'t> for End {
    type Lookup = ();

    fn needs(&self, _: &Class) -> Option<Depth> {
        None
    }

    fn run(&self, _: &Message<'_, 't>, _: &(), _: &mut Edit, _: &mut impl Context) -> Step {
        Step::Next
    }
}

macro_rules! chain {
    () => { $crate::stage::End };
    ($first:expr $(, $rest:expr)* $(,)?) => {
        $crate::stage::Then($first, $crate::stage::chain![$($rest),*])
    };
}
pub(crate) use chain;
