//! Goes through the rules that match, in order, until one decides.

use arrayvec::ArrayVec;
use sigrelay_tables::mix;
use sigrelay_tables::screen::{Action, Deed, Facts, Field, Fields, Mode, Per};
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::ReturnCause;

use super::reading::Place;
use super::{Case, Stages};
use crate::{Reason, Sink};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    #[default]
    Pass,
    Redirect(PointCode),
    Return(ReturnCause),
    Drop(Reason),
}

impl Fate {
    /// Of a message's components, the one that fares worst decides.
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
pub struct Finding {
    pub rule: u32,
    pub action: Action,
    /// What the rule makes of the message, or would if it were not a test.
    pub fate: Fate,
    pub is_test: bool,
    /// `None` if it is no violation, and otherwise whether the rule asks for a report.
    pub reports: Option<bool>,
}

impl Finding {
    /// Whether the message's outcome is this rule's doing.
    pub fn decides(&self) -> bool {
        !self.is_test && (self.action.decides() || self.fate != Fate::Pass)
    }
}

/// What is to be done with a message.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ruling {
    pub(crate) fate: Fate,
    pub(super) copies: ArrayVec<PointCode, 8>,
    /// How many more were asked for.
    pub(super) uncopied: u8,
    pub(super) captures: bool,
    /// The DPC after translation, if that has been judged too.
    pub(crate) judged: Option<PointCode>,
}

impl Ruling {
    #[inline(always)]
    pub(crate) fn only_passes(&self) -> bool {
        self.fate == Fate::Pass && self.copies.is_empty() && !self.captures
    }
}

pub(super) struct Hearing<'r> {
    pub(super) ruling: &'r mut Ruling,
    /// The first rule that is not asked.
    pub(super) ceiling: u32,
    /// The DPC after translation, if some rule may name it.
    pub(super) new_dpc: Option<PointCode>,
    /// Whether the message has had its hearing, and only a refusal is news.
    pub(super) is_second: bool,
    /// The rules that have acted, each with the component that it last acted on.
    pub(super) acted: ArrayVec<(u32, u16), 16>,
}

/// The key of a message's bucket, unless it lacks what the limit counts by.
fn limit_key(deed: &Deed, per: Per, facts: &Facts) -> Option<u64> {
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
    Some(mix(deed.identity, own))
}

impl Hearing<'_> {
    /// Returns whether the message's other components still matter.
    #[inline(always)]
    pub(super) fn hear(
        &mut self,
        stages: &Stages<'_>,
        case: &Case<'_>,
        facts: &mut Facts,
        place: Place,
        sink: &mut impl Sink,
    ) -> bool {
        let screen = stages.screen;
        if case.gate.passes_unreadable {
            facts.unreadable = Fields::NONE;
        }
        let first = screen.first(Mode::On, facts, 0..self.ceiling);
        let is_usual = self.new_dpc.is_none() && !screen.has_trials();
        match first {
            None if is_usual => true,
            Some(rule)
                if is_usual
                    && place == Place::Only
                    && !self.is_second
                    && facts.unreadable.is_empty()
                    && screen.plain_action(rule) == Some(Action::Allow) =>
            {
                let is_test = case.gate.mode == Mode::Test;
                sink.screened(
                    case.from,
                    case.msu,
                    &Finding {
                        rule,
                        action: Action::Allow,
                        fate: Fate::Pass,
                        is_test,
                        reports: None,
                    },
                );
                true
            }
            _ => self.deliberate(stages, case, facts, place, first, sink),
        }
    }

    /// The rules that are on have their say; then those in test, as far as they would have been asked.
    #[inline(never)]
    fn deliberate(
        &mut self,
        stages: &Stages<'_>,
        case: &Case<'_>,
        facts: &mut Facts,
        place: Place,
        first: Option<u32>,
        sink: &mut impl Sink,
    ) -> bool {
        let (screen, mut ceiling, mut goes_on) = (stages.screen, self.ceiling, true);
        let modes =
            [Some(Mode::On), (screen.has_trials() && !self.is_second).then_some(Mode::Test)];
        for mode in modes.into_iter().flatten() {
            for (round, dpc) in
                [Some(case.msu.label.dpc), self.new_dpc].into_iter().flatten().enumerate()
            {
                facts.set(Field::Dpc, dpc.0);
                let mut found = if (mode, round) == (Mode::On, 0) {
                    first
                } else {
                    screen.first(mode, facts, 0..ceiling)
                };
                let mut fate = Fate::Pass;
                while let Some(rule) = found {
                    found = match self.act(stages, case, facts, place, rule, sink) {
                        None => screen.first(mode, facts, rule + 1..ceiling),
                        Some(last) => {
                            (ceiling, fate) = (rule, last);
                            None
                        }
                    };
                }
                goes_on &= mode == Mode::Test || !matches!(fate, Fate::Drop(_));
                if fate != Fate::Pass {
                    break;
                }
            }
        }
        goes_on
    }

    /// Returns the fate, if the rule decides.
    fn act(
        &mut self,
        stages: &Stages<'_>,
        case: &Case<'_>,
        facts: &Facts,
        place: Place,
        rule: u32,
        sink: &mut impl Sink,
    ) -> Option<Fate> {
        let deed @ &Deed { action, extras, .. } = stages.screen.deed(rule);
        let is_guess = deed.fields.meets(facts.unreadable);
        let (piece, is_asked) = match place {
            Place::Only => (0, true),
            Place::Among(piece) => (piece, true),
            // The rules that ask nothing of a result are the invocation's to answer.
            Place::Beside(piece) => (piece, deed.fields.meets(Fields::COMPONENT)),
        };
        let known = self.acted.iter().position(|&(known, _)| known == rule);
        let fate = match action {
            _ if action.only_watches() && is_guess => return None,
            _ if !is_asked => return (action.decides() || is_guess).then_some(Fate::Pass),
            _ if is_guess => Fate::Drop(Reason::Unreadable),
            Action::Allow | Action::Copy | Action::Report | Action::Count => Fate::Pass,
            Action::Discard => Fate::Drop(Reason::Screened),
            Action::Return(cause) => Fate::Return(cause),
            Action::Redirect(destination) => Fate::Redirect(destination),
            Action::Limit(per, rate) => {
                // Each operation of a message takes a token, once.
                let has_paid = self.is_second || self.acted.contains(&(rule, piece));
                let key = limit_key(deed, per, facts).filter(|_| !has_paid)?;
                if stages.memory.limits.allows(key, rate, stages.now) {
                    self.remember(known, rule, piece);
                    return None;
                }
                Fate::Drop(Reason::RateLimited)
            }
        };
        let is_test = deed.mode == Mode::Test || case.gate.mode == Mode::Test;
        let is_news = if self.is_second {
            fate != Fate::Pass
        } else {
            known.is_none() || matches!(fate, Fate::Drop(_))
        };
        if is_news {
            self.remember(known, rule, piece);
            let is_violation = match (fate, action) {
                (Fate::Return(_) | Fate::Drop(_), _) | (_, Action::Report) => true,
                (_, action) => {
                    is_test && !matches!(action, Action::Allow | Action::Count)
                        || extras.reports == Some(true)
                }
            };
            let reports = is_violation.then_some(extras.reports != Some(false));
            sink.screened(case.from, case.msu, &Finding { rule, action, fate, is_test, reports });
            let ruling = &mut *self.ruling;
            ruling.captures |= extras.captures;
            if let Some(to) = extras.copy_to.filter(|to| !is_test && !ruling.copies.contains(to)) {
                ruling.uncopied =
                    ruling.uncopied.saturating_add(ruling.copies.try_push(to).is_err().into());
            }
        }
        if !is_test && fate.severity() > self.ruling.fate.severity() {
            self.ruling.fate = fate;
        }
        (action.decides() || fate != Fate::Pass).then_some(fate)
    }

    fn remember(&mut self, known: Option<usize>, rule: u32, piece: u16) {
        match known {
            Some(at) => self.acted[at].1 = piece,
            // With no room, a rule may be counted again for the message's next component.
            None => _ = self.acted.try_push((rule, piece)),
        }
    }
}
