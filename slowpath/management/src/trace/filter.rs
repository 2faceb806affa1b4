//! What a trace is asked to take.

use schemars::JsonSchema;
use serde::Deserialize;
use sigrelay_counters::Reason;
use sigrelay_pipeline::Trace;
use sigrelay_wire::Digits;

use crate::{Failure, Site};

#[derive(Deserialize, JsonSchema)]
pub(crate) struct Filter {
    /// Only on these links, or on the links of these linksets
    link: Option<Vec<String>>,
    /// Only from or to this point code
    point_code: Option<String>,
    /// Only from or to a global title with this prefix
    title: Option<String>,
    /// Only with an IMSI that has this prefix
    imsi: Option<String>,
    /// Only with an MSISDN that has this prefix, in MAP or CAP
    msisdn: Option<String>,
    /// Only with an ISUP called or calling party number that has this prefix
    isup_number: Option<String>,
    /// Only if it is dropped or returned for this reason, as `drops` lists them
    reason: Option<String>,
    /// Add SCTP's own chunks, and the management of M3UA, SUA and M2PA
    #[serde(default)]
    management: bool,
    /// Write a line of JSON for each message, decoded, in the place of pcapng
    #[serde(default)]
    pub(super) decoded: bool,
    /// End after this many messages, up to 1000000 [default: 10000]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub(super) count: Option<u32>,
    /// End after this long, up to 86400 [default: 60]
    #[schemars(range(min = 1, max = 86_400))]
    pub(super) seconds: Option<u32>,
}

impl Filter {
    pub(super) fn trace(&self, site: &Site) -> Result<Trace, Failure> {
        let topology = &site.operator.shared.latest().topology;
        let named = |name: &String| {
            let fits = |link: &sigrelay_tables::Link| {
                link.name == *name
                    || link.configured_name() == name
                    || link.linksets.iter().any(|&(id, _)| topology[id].name == *name)
            };
            let found = Vec::from_iter(
                topology.each_link().filter(|(_, link)| fits(link)).map(|(id, _)| id),
            );
            if found.is_empty() {
                Err(Failure::unknown(format!("no link or linkset is called {name:?}")))
            } else {
                Ok(found)
            }
        };
        let links = self
            .link
            .as_ref()
            .map(|names| names.iter().map(named).collect::<Result<Vec<_>, _>>())
            .transpose()?;
        let codes = |text: &String| {
            let found =
                Vec::from_iter(topology.each_network().filter_map(|(id, network)| {
                    Some((id, network.variant.point_code(text).ok()?))
                }));
            if found.is_empty() {
                Err(Failure::invalid(format!("{text:?} is not a point code")))
            } else {
                Ok(found)
            }
        };
        let digits = |text: &String| {
            text.trim_start_matches('+')
                .parse::<Digits>()
                .map_err(|_| Failure::invalid(format!("{text:?} is not up to 21 digits")))
        };
        let reason = |name: &String| {
            let found = Reason::ALL.iter().copied().find(|reason| reason.name() == name);
            found.ok_or_else(|| {
                Failure::invalid(format!(
                    "no reason is called {name:?}\n  help: `drops` lists those that have occurred"
                ))
            })
        };
        Ok(Trace {
            links: links.map(|all| {
                std::collections::BTreeSet::from_iter(all.concat()).into_iter().collect()
            }),
            point_codes: self.point_code.as_ref().map(codes).transpose()?,
            title: self.title.as_ref().map(digits).transpose()?,
            imsi: self.imsi.as_ref().map(digits).transpose()?,
            msisdn: self.msisdn.as_ref().map(digits).transpose()?,
            isup_number: self.isup_number.as_ref().map(digits).transpose()?,
            reason: self.reason.as_ref().map(reason).transpose()?,
            management: self.management,
            ..Trace::default()
        })
    }
}
