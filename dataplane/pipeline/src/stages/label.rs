//! Drops the MSUs whose routing label is wrong.

use super::prelude::*;
use crate::Verdict;

pub(crate) struct CheckLabel;

impl Stage<'_> for CheckLabel {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.fault == Some(Reason::InvalidLabel)).then_some(Depth::Label)
    }

    fn run(&self, _: &Message, _: &(), _: &mut Edit, _: &mut impl Context) -> Step {
        Step::Drop(Reason::InvalidLabel)
    }
}

/// An MSU with the wrong network indicator goes nowhere, but screening rules may have counted it,
/// and may have it captured.
pub(crate) struct CheckNetwork;

impl Stage<'_> for CheckNetwork {
    type Lookup = ();

    fn needs(&self, class: &Class) -> Option<Depth> {
        (class.fault == Some(Reason::WrongNetwork)).then_some(Depth::Label)
    }

    #[cold]
    fn run(&self, message: &Message, _: &(), edit: &mut Edit, cx: &mut impl Context) -> Step {
        if let (true, Some(from)) = (edit.decision().captures, message.from) {
            cx.capture(from, message.msu);
        }
        Step::Drop(match edit.decision().verdict {
            Verdict::Drop(reason) => reason,
            _ => Reason::WrongNetwork,
        })
    }
}
