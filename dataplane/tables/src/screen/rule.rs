//! A rule: its conditions, and what it does.

use std::sync::Arc;

use hashbrown::HashSet;
use sigrelay_wire::Digits;
use sigrelay_wire::mtp3::PointCode;
use sigrelay_wire::sccp::ReturnCause;

use super::facts::key;
use super::{Facts, Field, Fields};
use crate::Rate;
use crate::prefix::PrefixMap;

/// This many values are quicker to try than to look up.
const FEW: usize = 4;

/// Long lists are shared by the rules that name them.
#[derive(Clone)]
pub struct Values(pub(super) Set);

#[derive(Clone)]
pub(super) enum Set {
    /// Sorted keys.
    Numbers(Arc<[u32]>),
    Prefixes(Arc<[Digits]>, Option<Arc<PrefixMap>>),
    /// Keys of the condition's field and of this one.
    Pairs(Field, Arc<HashSet<[u32; 2]>>),
}

fn sorted<T: Ord>(values: impl IntoIterator<Item = T>) -> Arc<[T]> {
    let mut values = Vec::from_iter(values);
    values.sort_unstable();
    values.dedup();
    values.into()
}

impl Values {
    /// `None` stands for a message that lacks the field.
    pub fn numbers(numbers: impl IntoIterator<Item = Option<u32>>) -> Self {
        Self(Set::Numbers(sorted(numbers.into_iter().map(key))))
    }

    pub fn prefixes(prefixes: impl IntoIterator<Item = Digits>) -> Self {
        let all = sorted(prefixes);
        let map =
            (all.len() > FEW).then(|| PrefixMap::new(all.iter().map(|&prefix| (prefix, 0))).into());
        Self(Set::Prefixes(all, map))
    }

    /// The cells of a matrix. The second number of each is the `other` field's.
    pub fn pairs(other: Field, pairs: impl IntoIterator<Item = [u32; 2]>) -> Self {
        Self(Set::Pairs(
            other,
            Arc::new(pairs.into_iter().map(|pair| pair.map(Some).map(key)).collect()),
        ))
    }
}

/// It holds if the field has one of the values; or if it is negated, if the field has none of them.
#[derive(Clone)]
pub struct Condition {
    pub field: Field,
    pub negated: bool,
    pub values: Values,
}

impl Condition {
    pub fn fields(&self) -> Fields {
        match self.values.0 {
            Set::Pairs(other, _) => Fields::from(self.field) | other,
            _ => self.field.into(),
        }
    }

    /// What cannot be read is taken to match.
    #[inline(never)]
    pub(super) fn holds(&self, facts: &Facts) -> bool {
        let own = facts.key(self.field);
        let is_listed = match &self.values.0 {
            Set::Numbers(keys) => match **keys {
                [only] => only == own,
                _ => keys.binary_search(&own).is_ok(),
            },
            Set::Prefixes(all, map) => facts.digits(self.field).is_some_and(|digits| match map {
                None => all.iter().any(|&prefix| digits.starts_with(prefix)),
                Some(map) => map.longest(digits).is_some(),
            }),
            Set::Pairs(other, pairs) => pairs.contains(&[own, facts.key(*other)]),
        };
        is_listed != self.negated || facts.unreadable.has(self.field)
    }

    /// Whether it holds for a message with this number, or with none, if it is a list of numbers.
    pub fn takes(&self, number: Option<u32>) -> bool {
        self.required().is_some_and(|keys| keys.contains(&key(number)))
    }

    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        self.required().unwrap_or_default().iter().filter_map(|key| key.checked_sub(1))
    }

    /// The keys that it lists, if it asks for no more than one of them.
    pub(super) fn required(&self) -> Option<&[u32]> {
        match &self.values.0 {
            Set::Numbers(keys) if !self.negated => Some(keys),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Mode {
    #[default]
    On,
    Off,
    /// What would have been done is counted and reported.
    Test,
}

/// Whose messages share one rate limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Per {
    Rule,
    Linkset,
    Calling,
    /// The IMSI, or failing that the MSISDN.
    Subscriber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Allow,
    Discard,
    Return(ReturnCause),
    Redirect(PointCode),
    /// Discards what is over the rate, and leaves the rest to later rules.
    Limit(Per, Rate),
    /// These leave the message to later rules.
    Copy,
    Report,
    /// Has it accounted under the rule's name.
    Count,
}

impl Action {
    /// Whether no later rule is asked.
    #[inline]
    pub fn decides(self) -> bool {
        !matches!(self, Self::Limit(..) | Self::Copy | Self::Report | Self::Count)
    }

    /// Whether it never stops or redirects a message.
    pub fn only_watches(self) -> bool {
        matches!(self, Self::Copy | Self::Report | Self::Count)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Discard => "discard",
            Self::Return(_) => "return",
            Self::Redirect(_) => "redirect",
            Self::Limit(..) => "limit",
            Self::Copy => "copy",
            Self::Report => "report",
            Self::Count => "count",
        }
    }
}

/// What goes with an action.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Extras {
    pub copy_to: Option<PointCode>,
    pub captures: bool,
    /// `None` leaves it to the action.
    pub reports: Option<bool>,
}

#[derive(Clone)]
pub struct Rule {
    pub name: String,
    pub mode: Mode,
    /// They must all hold.
    pub conditions: Vec<Condition>,
    pub action: Action,
    pub extras: Extras,
}

impl Rule {
    /// All that it needs to know of a message.
    pub fn fields(&self) -> Fields {
        let counted = match self.action {
            Action::Limit(Per::Calling, _) => {
                Fields::of(&[Field::Calling, Field::CallingPointCode])
            }
            Action::Limit(Per::Subscriber, _) => Fields::of(&[Field::Imsi, Field::Msisdn]),
            _ => Fields::NONE,
        };
        self.conditions.iter().map(Condition::fields).fold(counted, Fields::and)
    }

    pub(super) fn required(&self, field: Field) -> Option<&[u32]> {
        self.conditions
            .iter()
            .filter(|condition| condition.field == field)
            .find_map(Condition::required)
    }
}
