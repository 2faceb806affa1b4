//! The SCCP suites. The tester plays two neighbours over M3UA, and two local users over SUA.

mod bench;
mod connections;
mod datagrams;
mod en301008;
mod ets;
#[cfg(test)]
mod faulty;
mod message;
mod mtp;
mod parameters;
mod peers;

pub(crate) use bench::Bench;
pub(crate) use en301008::tests as interoperability;
pub(crate) use ets::tests as conformance;
pub(crate) use parameters::Parameters;

use crate::step::Step;
use crate::{Body, Test};

pub(crate) type Steps = dyn Fn(&mut Bench<'_>) -> Step;

/// The associations that a test opens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Links {
    /// Those of B, C and the users.
    Usual,
    /// Also C's second link and D's M2PA link, where the parameters have them.
    All,
}

/// The parties that the tester plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Who {
    B,
    C,
    A1,
    A2,
    /// C, on its second link.
    C2,
}

impl Who {
    const ALL: [Self; 5] = [Self::B, Self::C, Self::A1, Self::A2, Self::C2];

    fn is_user(self) -> bool {
        matches!(self, Self::A1 | Self::A2)
    }
}

/// A test for each of these ids, which are purposes that ask the same.
fn test(
    ids: &'static str,
    title: impl Into<String>,
    steps: impl Fn(&mut Bench<'_>) -> Step + Clone + 'static,
) -> Vec<Test> {
    let title = title.into();
    ids.split_whitespace()
        .map(|id| Test::new(id, &title, Body::Sccp(Box::new(steps.clone()), Links::Usual)))
        .collect()
}

fn test_on_all_links(
    id: &'static str,
    title: &str,
    steps: fn(&mut Bench<'_>) -> Step,
) -> Vec<Test> {
    vec![Test::new(id, title, Body::Sccp(Box::new(steps), Links::All))]
}
