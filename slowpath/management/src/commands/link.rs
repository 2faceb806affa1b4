//! The command that shows one link in full.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sigrelay_signalling::{LinkDetail, Order, Reply};

use super::class::STATE;
use super::state::{list, misunderstood};
use super::{Call, Command, command};
use crate::Failure;
use crate::collector::live::Picture;

#[derive(Deserialize, JsonSchema)]
struct Chosen {
    link: String,
}

/// Since the link was added.
#[derive(Serialize, JsonSchema)]
struct LinkCounters {
    received: i64,
    sent: i64,
    received_octets: i64,
    sent_octets: i64,
    /// MSUs a second.
    received_rate: f64,
    sent_rate: f64,
    retransmissions: u64,
    round_trip_ms: Option<f64>,
}

#[derive(Serialize, JsonSchema)]
struct FullLink {
    #[serde(flatten)]
    detail: LinkDetail,
    description: Option<String>,
    /// A node with no directory of data has none.
    counters: Option<LinkCounters>,
}

fn show(Call { site, .. }: &Call<'_>, Chosen { link }: Chosen) -> Result<FullLink, Failure> {
    let topology = &*site.operator.shared.latest().topology;
    let (id, own) = topology.each_link().find(|(_, one)| one.name == link).ok_or_else(|| {
        Failure::unknown(format!("no link is called {link:?}\n  help: `links` lists them"))
    })?;
    let Reply::Link(detail) = list(site, Order::Describe(link))? else { return misunderstood() };
    let counters =
        Picture::of(site, topology).links.into_iter().find(|one| one.0 == id).map(|(.., tally)| {
            let ([[received, sent], [received_octets, sent_octets]], [received_rate, sent_rate]) =
                (tally.highest, tally.rates);
            LinkCounters {
                received,
                sent,
                received_octets,
                sent_octets,
                received_rate,
                sent_rate,
                retransmissions: tally.retransmissions,
                round_trip_ms: tally.round_trip.map(|time| time.as_micros() as f64 / 1e3),
            }
        });
    let description =
        site.editor.management().descriptions.get(&("link", own.configured_name().into())).cloned();
    Ok(FullLink { detail: *detail, description, counters })
}

pub(super) fn commands() -> Vec<Command> {
    vec![command(
        "link <link>",
        "GET links/{link}",
        STATE,
        "Show a link in full: why it is down, its addresses, counters and last events",
        show,
    )]
}
