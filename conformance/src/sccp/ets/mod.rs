//! The test purposes of ETS 300 009-3 annex C, under its own identifiers.

mod deviations;
mod links;
mod management;
mod release;
mod routing;
mod segments;
mod setup;
mod syntax;
mod unexpected;

use crate::deviation::with_deviations;
use crate::{Body, Test};

const EXCLUDED: [(&str, &str); 2] = [
    ("STC004 STC049 STC054 STC057 STC059 STC060 STC063", "Protocol class 3"),
    ("STC041 STC044 STC046", "Set-up that is embedded in ISUP"),
];

pub(crate) fn tests() -> Vec<Test> {
    let excluded = EXCLUDED.iter().flat_map(|&(ids, title)| {
        ids.split(' ').map(move |id| Test::new(id, title, Body::Excluded))
    });
    let groups = [
        routing::tests,
        segments::tests,
        syntax::tests,
        management::tests,
        links::tests,
        setup::tests,
        release::tests,
        unexpected::tests,
    ];
    let mut all = Vec::from_iter(groups.iter().flat_map(|group| group()).flatten().chain(excluded));
    all.sort_by_key(|test| (test.id.starts_with('D'), test.id));
    with_deviations(all, deviations::ALL)
}
