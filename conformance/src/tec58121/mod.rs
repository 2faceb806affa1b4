//! Tests 1 and 4 to 6 of TEC 58121, the test guide for a signalling transfer point, over M2PA.
//!
//! The guide takes its steps from Q.781 and Q.782, and calls the side under test now the STP and
//! now the SCP. Here the node always plays the side whose behaviour the step checks.

mod alignment;
mod changeover;
mod chart;
mod deviations;
mod end;
mod invalid;
mod neighbours;
mod parameters;
mod routing;
mod screening;
mod timers;
mod traffic;

pub(crate) use chart::Chart;
pub(crate) use end::End;
pub(crate) use neighbours::describe;
pub(crate) use parameters::Parameters;

use crate::deviation::with_deviations;
use crate::{Body, Test};

macro_rules! tests {
    ($($id:literal $title:literal $run:path,)*) => {
        pub(crate) fn tests() -> Vec<Test> {
            let own = [$(Test::new($id, $title, Body::Mtp($run)),)*];
            let all = own.into_iter().chain(crate::operations::tests());
            with_deviations(all.collect(), deviations::ALL)
        }
    };
}

tests! {
    "1.1" "Out of Service comes first, with the initial sequence numbers" alignment::power_up,
    "1.2" "Normal alignment, ended by Ready" alignment::ended_by_ready,
    "1.3" "Normal alignment, ended by an MSU" alignment::ended_by_msu,
    "1.4" "Alignment received during proving" alignment::realigned_while_proving,
    "1.5" "Processor outage at the end of alignment, met by Ready" alignment::outage_met_by_ready,
    "1.6" "Processor outage at the end of alignment, met by an MSU" alignment::outage_met_by_msu,
    "1.7" "Processor outage set and cleared before alignment" alignment::outage_cleared_before,
    "1.8" "Processor outage at both ends" alignment::outage_at_both_ends,
    "1.9" "Out of Service received when aligned and not ready" alignment::stopped_when_not_ready,
    "1.10" "Alignment received when aligned and not ready" alignment::realigned_when_not_ready,
    "1.11" "Processor outage set and cleared during alignment" alignment::outage_cleared_during,
    "1.12" "Processor outage set and cleared when aligned and ready" alignment::outage_cleared_when_ready,
    "1.13" "Alignment left out by the peer" alignment::alignment_omitted,
    "1.14" "Emergency set and ceased before alignment" alignment::emergency_ceased,
    "1.15" "Emergency at both ends" alignment::emergency_at_both_ends,
    "1.16" "Emergency at the other end" alignment::emergency_at_other_end,
    "1.17" "Deactivation when not aligned" alignment::stopped_when_not_aligned,
    "1.18" "Deactivation when aligned" alignment::stopped_when_aligned,
    "1.19" "Alignment received in the place of Ready" alignment::realigned_when_ready,
    "1.20" "Unexpected messages" alignment::unexpected_messages,
    "4.1" "T1, when aligned and not ready" timers::t1,
    "4.2" "T2" timers::t2,
    "4.3" "T3" timers::t3,
    "4.4" "T4, and T1 when aligned and ready" timers::t4,
    "4.5" "T5" timers::t5,
    "4.6" "T6" timers::t6,
    "4.7" "T7" timers::t7,
    "5.1" "Activation of the first link" routing::first_link,
    "5.2" "Deactivation of a linkset" routing::linkset_deactivated,
    "5.3" "Activation of four links" routing::four_links,
    "5.4" "A message with an invalid DPC" routing::invalid_dpc,
    "5.5" "Load sharing with all links available" routing::sharing_on_all,
    "5.6" "Load sharing with one link unavailable" routing::sharing_without_one,
    "5.7" "A destination lost with its linkset" routing::linkset_failure,
    "5.8" "A destination lost with its route" routing::route_failure,
    "5.9" "The transfer function" routing::transfer,
    "5.10" "Changeover begun at one end" changeover::at_one_end,
    "5.11" "Changeover begun at both ends" changeover::at_both_ends,
    "5.12" "Changeover when T2 expires" changeover::unanswered,
    "5.13" "Emergency changeover at one end" changeover::emergency_at_one_end,
    "5.14" "Emergency changeover at both ends" changeover::emergency_at_both_ends,
    "5.15" "Reactivation during changeover" changeover::reactivated,
    "5.16" "Changeover for each reason" changeover::for_each_reason,
    "5.17" "A message for an inaccessible destination, and T8" routing::inaccessible,
    "5.18" "The time to cross the node" routing::transit_time,
    "5.19" "The link test, and changeback" changeover::changeback,
    "5.20" "Invalid inhibition messages" invalid::inhibition,
    "5.21" "Invalid link test messages" invalid::link_tests,
    "5.22" "Invalid user part unavailable messages" invalid::user_unavailable,
    "6.1" "MTP screening" screening::mtp,
    "6.2" "SCCP screening before translation" screening::before_translation,
    "6.3" "SCCP screening after translation" screening::after_translation,
    "6.4" "MAP screening" screening::map,
    "6.5" "ISUP screening" screening::isup,
}
