//! The fields that the rules see in a message, and their verdict, named as in the configuration.

use std::fmt;

use serde::Serialize;
use serde_json::{Map, Value};
use sigrelay_counters::Reason;
use sigrelay_pipeline::{Match, Tables, Verdict};
use sigrelay_tables::screen::{Application, Facts, Field, Kind};
use sigrelay_tables::{LinksetId, Topology};
use sigrelay_wire::mtp3::Msu;
use sigrelay_wire::tcap::Context;

/// The fields for a summary, which are enough to tell one message from another.
const TELLING: [Field; 18] = [
    Field::ManagementType,
    Field::ScmgType,
    Field::AffectedPointCode,
    Field::IsupType,
    Field::IsupCalling,
    Field::IsupCalled,
    Field::SccpType,
    Field::Calling,
    Field::Called,
    Field::Package,
    Field::MapOperation,
    Field::CapOperation,
    Field::MapResult,
    Field::Imsi,
    Field::Msisdn,
    Field::Smsc,
    Field::Vlr,
    Field::Sgsn,
];
/// The most TCAP components that are decoded. A message can hold hundreds.
const MOST_COMPONENTS: usize = 16;

/// The fields of each component.
#[derive(Clone, Serialize)]
pub struct Decoded(pub Vec<Map<String, Value>>);

fn key(field: Field) -> &'static str {
    field.name().trim_end_matches("_prefix")
}

fn value(topology: &Topology, facts: &Facts, field: Field) -> Option<Value> {
    Some(match field.kind() {
        Kind::Digits => facts.digits(field)?.to_string().into(),
        Kind::Context => Context(facts.digits(field)?).to_string().into(),
        Kind::Linkset => topology.linksets[facts.number(field)? as usize].name.clone().into(),
        Kind::PointCode => facts.number(field)?.into(),
        Kind::Code(_, names) | Kind::Choice(names) => {
            let number = facts.number(field)?;
            names
                .iter()
                .find(|&&(code, _)| u32::from(code) == number)
                .map_or(number.into(), |&(_, name)| name.into())
        }
    })
}

fn fields(topology: &Topology, facts: &Facts) -> Map<String, Value> {
    // A rule's `map_operation` matches CAP's codes too, but MAP's names would mislead.
    let is_cap = facts.number(Field::Application) == Some(Application::Cap.into());
    let shown = Field::ALL.iter().filter(|&&field| !(is_cap && field == Field::MapOperation));
    let known =
        shown.filter_map(|&field| Some((key(field).into(), value(topology, facts, field)?)));
    let unreadable = (!facts.unreadable.is_empty())
        .then(|| ("unreadable".into(), facts.unreadable.iter().map(key).collect()));
    known.chain(unreadable).collect()
}

impl Decoded {
    pub fn of(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>) -> Self {
        Self(
            sigrelay_pipeline::facts(tables, from, msu)
                .iter()
                .take(MOST_COMPONENTS)
                .map(|facts| fields(tables.topology, facts))
                .collect(),
        )
    }

    /// A line for each component, with those of these fields that it has.
    pub fn lines(&self, which: impl Iterator<Item = Field> + Clone) -> Vec<String> {
        let line = |fields: &Map<String, Value>| {
            let pair = |field| {
                let value = fields.get(key(field))?;
                Some(format!(
                    "{} {}",
                    key(field),
                    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
                ))
            };
            let unreadable =
                fields.contains_key("unreadable").then(|| "not wholly readable".to_owned());
            Vec::from_iter(which.clone().filter_map(pair).chain(unreadable)).join(", ")
        };
        self.0.iter().map(line).filter(|line| !line.is_empty()).collect()
    }
}

impl fmt::Display for Decoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines([Field::Si].into_iter().chain(TELLING)).join("; "))
    }
}

/// A rule's verdict on a message, as one word.
pub fn verdict(found: &Match) -> &'static str {
    match (found.verdict, found.action) {
        (Verdict::Drop(Reason::Unreadable), _) => "unreadable",
        (_, action) => action.name(),
    }
}
