//! Goes through the rules that match, in order, until one decides.

use arrayvec::ArrayVec;
use sigrelay_counters::Reason;
use sigrelay_tables::mix;
use sigrelay_tables::screen::{Action, Effect, Facts, Field, Fields, Mode, Per};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::ReturnCause;

use super::facts::{Place, Reader};
use crate::Context;
use crate::edit::Edit;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Pass,
    Redirect(PointCode),
    Return(ReturnCause),
    Drop(Reason),
}

impl Verdict {
    /// Of the verdicts on a message's components, the most severe is the message's.
    fn severity(self) -> u8 {
        match self {
            Self::Pass => 0,
            Self::Redirect(_) => 1,
            Self::Return(_) => 2,
            Self::Drop(_) => 3,
        }
    }
}

/// A rule has matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    pub rule: u32,
    pub action: Action,
    /// What the rule makes of the message, or would if it were not in test mode.
    pub verdict: Verdict,
    pub is_test: bool,
    /// `None` if it is no violation, and otherwise whether the rule asks for a report.
    pub reports: Option<bool>,
}

impl Match {
    /// Whether this rule has decided the message's outcome.
    pub fn decides(&self) -> bool {
        !self.is_test && (self.action.decides() || self.verdict != Verdict::Pass)
    }
}

/// What the rules want done with a message.
#[derive(Clone, Debug, Default)]
pub(crate) struct Decision {
    pub(crate) verdict: Verdict,
    pub(super) copies: ArrayVec<PointCode, 8>,
    /// How many more copies were asked for.
    pub(super) uncopied: u8,
    pub(crate) captures: bool,
    /// The DPC after translation, if the rules have been evaluated with that too.
    pub(crate) screened_dpc: Option<PointCode>,
}

impl Decision {
    pub(crate) const PASS: Self = Self {
        verdict: Verdict::Pass,
        copies: ArrayVec::new_const(),
        uncopied: 0,
        captures: false,
        screened_dpc: None,
    };
}

/// The evaluation of one message, in which each rule is counted and acts once.
pub(super) struct Evaluation<'e, 't> {
    reader: &'e Reader<'e, 't>,
    edit: &'e mut Edit,
    /// The first rule that is not evaluated.
    pub(super) ceiling: u32,
    /// The DPC after translation, if some rule may name it.
    pub(super) new_dpc: Option<PointCode>,
    /// Whether the message has been evaluated before. Only a rule that stops it is then reported.
    pub(super) is_second: bool,
    /// The rules that have acted, each with the component that it last acted on.
    acted: ArrayVec<(u32, u16), 16>,
}

/// The key of a message's bucket, unless it lacks what the limit counts by.
fn limit_key(identity: u64, per: Per, facts: &Facts) -> Option<u64> {
    let word = |digits: Digits| mix(digits.bits() as u64, (digits.bits() >> 64) as u64);
    let own = match per {
        Per::Rule => 0,
        Per::Linkset => facts.number(Field::From)?.into(),
        Per::Calling => match facts.digits(Field::Calling) {
            Some(digits) => word(digits),
            None => facts.number(Field::CallingPointCode).or(facts.number(Field::Opc))?.into(),
        },
        Per::Subscriber => facts
            .digits(Field::Imsi)
            .map(word)
            .or(facts.digits(Field::Msisdn).map(|digits| !word(digits)))?,
    };
    Some(mix(identity, own))
}

impl<'e, 't> Evaluation<'e, 't> {
    pub(super) fn new(reader: &'e Reader<'e, 't>, edit: &'e mut Edit) -> Self {
        Self {
            reader,
            edit,
            ceiling: u32::MAX,
            new_dpc: None,
            is_second: false,
            acted: ArrayVec::new(),
        }
    }

    /// Returns whether the message's other components still matter.
    #[inline(always)]
    pub(super) fn evaluate(
        &mut self,
        facts: &mut Facts,
        place: Place,
        cx: &mut impl Context,
    ) -> bool {
        let screen = self.reader.stage.screen;
        if self.reader.gate.passes_unreadable {
            facts.unreadable = Fields::NONE;
        }
        let first = screen.first(Mode::On, facts, 0..self.ceiling);
        let is_all = first.is_none() && self.new_dpc.is_none() && !screen.has_tests();
        is_all || self.go_on(first, facts, place, cx)
    }

    /// `first` is the first rule that is on and matches. A rule in test mode is evaluated only if no
    /// earlier rule has decided the message, or would have in test mode.
    #[inline(never)]
    fn go_on(
        &mut self,
        first: Option<u32>,
        facts: &mut Facts,
        place: Place,
        cx: &mut impl Context,
    ) -> bool {
        let (screen, mut ceiling, mut goes_on) = (self.reader.stage.screen, self.ceiling, true);
        let modes = [Some(Mode::On), (screen.has_tests() && !self.is_second).then_some(Mode::Test)];
        let dpcs = [Some(self.reader.message.msu.label.dpc), self.new_dpc];
        for mode in modes.into_iter().flatten() {
            for (round, dpc) in dpcs.into_iter().flatten().enumerate() {
                facts.set(Field::Dpc, dpc.0);
                let mut found = if (mode, round) == (Mode::On, 0) {
                    first
                } else {
                    screen.next(mode, facts, 0..ceiling)
                };
                let mut verdict = Verdict::Pass;
                while let Some(rule) = found {
                    found = match self.act(facts, place, rule, cx) {
                        None => screen.next(mode, facts, rule + 1..ceiling),
                        Some(last) => {
                            (ceiling, verdict) = (rule, last);
                            None
                        }
                    };
                }
                goes_on &= mode == Mode::Test || !matches!(verdict, Verdict::Drop(_));
                if verdict != Verdict::Pass {
                    break;
                }
            }
        }
        goes_on
    }

    /// Returns the verdict, if the rule decides.
    fn act(
        &mut self,
        facts: &Facts,
        place: Place,
        rule: u32,
        cx: &mut impl Context,
    ) -> Option<Verdict> {
        let Reader { stage, gate, from, message, .. } = *self.reader;
        let effect @ &Effect { action, extras, .. } = stage.screen.effect(rule);
        let is_guess = effect.fields.meets(facts.unreadable);
        let (component, applies) = match place {
            Place::Only => (0, true),
            Place::Among(component) => (component, true),
            // A rule that asks nothing of a component applies to the Invoke, and not to the result beside it.
            Place::Beside(component) => (component, effect.fields.meets(Fields::COMPONENT)),
        };
        let known = self.acted.iter().position(|&(known, _)| known == rule);
        let verdict = match action {
            _ if action.only_watches() && is_guess => return None,
            _ if !applies => return (action.decides() || is_guess).then_some(Verdict::Pass),
            _ if is_guess => Verdict::Drop(Reason::Unreadable),
            Action::Allow | Action::Copy | Action::Report | Action::Count => Verdict::Pass,
            Action::Discard => Verdict::Drop(Reason::Screened),
            Action::Return(cause) => Verdict::Return(cause),
            Action::Redirect(destination) => Verdict::Redirect(destination),
            Action::Limit(per, rate) => {
                // Each operation of a message takes a token, once.
                let has_paid = self.is_second || self.acted.contains(&(rule, component));
                let key =
                    limit_key(stage.screen.identity(rule), per, facts).filter(|_| !has_paid)?;
                if stage.memory.limits.allows(key, rate, stage.now) {
                    self.remember(known, rule, component);
                    return None;
                }
                Verdict::Drop(Reason::RateLimited)
            }
        };
        let is_test = effect.mode == Mode::Test || gate.mode == Mode::Test;
        let is_new = if self.is_second {
            verdict != Verdict::Pass
        } else {
            known.is_none() || matches!(verdict, Verdict::Drop(_))
        };
        if is_new {
            self.remember(known, rule, component);
            let is_violation = match (verdict, action) {
                (Verdict::Return(_) | Verdict::Drop(_), _) | (_, Action::Report) => true,
                (_, action) => {
                    is_test && !matches!(action, Action::Allow | Action::Count)
                        || extras.reports == Some(true)
                }
            };
            let reports = is_violation.then_some(extras.reports != Some(false));
            cx.matched(from, message.msu, &Match { rule, action, verdict, is_test, reports });
            if extras.captures {
                self.edit.decision_mut().captures = true;
            }
            if let Some(to) =
                extras.copy_to.filter(|to| !is_test && !self.edit.decision().copies.contains(to))
            {
                let decision = self.edit.decision_mut();
                decision.uncopied =
                    decision.uncopied.saturating_add(decision.copies.try_push(to).is_err().into());
            }
        }
        if !is_test && verdict.severity() > self.edit.decision().verdict.severity() {
            self.edit.decision_mut().verdict = verdict;
        }
        (action.decides() || verdict != Verdict::Pass).then_some(verdict)
    }

    fn remember(&mut self, known: Option<usize>, rule: u32, component: u16) {
        match known {
            Some(at) => self.acted[at].1 = component,
            // With no room, a rule may be counted again for the message's next component.
            None => _ = self.acted.try_push((rule, component)),
        }
    }
}
