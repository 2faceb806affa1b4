//! The stages, in their order. A message passes over a whole `chain!` with one test, if it needs none of it.

use sigrelay_tables::screen::Side;

use crate::Tables;
use crate::stage::Section::*;
use crate::stage::{Chain, chain};
use crate::stages::*;

pub(crate) fn chain<'t>(t: &'t Tables<'t>) -> impl Chain<'t> {
    let inspection = chain![
        Accounting::new(t),
        CheckLabel,
        Metering::new(t),
        Screening::new(t),
        CheckNetwork,
        LocationLearning::new(t, Side::Outside),
        LocationLearning::new(t, Side::Inside),
    ];
    let sccp = chain![
        Routing.of(chain![DialogueLearning::new(t), SccpChecks::new(t), SriAnswers::new(t)]),
        Translation.of(chain![Portability::new(t), Translate::new(t), Rescreening::new(t)]),
        Delivery.of(chain![CallingConversion::new(t), Queries::new(t), Deliver::new(t)]),
    ];
    let isup = chain![
        IsupProfiles::new(t),
        EarlyAcm::new(t),
        CallPortability::new(t),
        IsupProfiles::new(t).for_rewritten(),
    ];
    chain![
        chain![Inspection.of(inspection), Enforcement.of(Enforce::new(t))],
        Routing.of(chain![Route::new(t), Management::new(t), Aliases::new(t)]),
        sccp,
        Output.of(chain![isup, SccpOptions::new(t)]),
        Output.of(Write::new(t)),
    ]
}
