//! One message through the real stages, with each step that they take.

mod message;
mod offline;
mod steps;

use anyhow::anyhow;
use schemars::JsonSchema;
use serde::Deserialize;
use sigrelay_counters::{Outcome, Reason};
use sigrelay_pipeline::{Context as _, Event, Origin, Tables};
use sigrelay_tables::{Availability, LinksetId, Service, Standing, Topology};
use sigrelay_wire::mtp3::{Msu, Si};
use sigrelay_wire::sccp::{self, Connection, RouteOn};

pub use offline::Offline;
use steps::Steps;
pub use steps::{Explanation, describe};

#[derive(clap::Args, Deserialize, JsonSchema)]
pub struct Question {
    /// The linkset that the message arrives on [default: the first]
    #[arg(long, value_name = "LINKSET")]
    from: Option<String>,
    /// Take these linksets to be down
    #[arg(long, value_name = "LINKSET", value_delimiter = ',')]
    #[serde(default)]
    down: Vec<String>,
    #[command(flatten)]
    #[serde(flatten)]
    message: message::Flags,
}

/// The linkset that a flag names, or else the first.
fn linkset(topology: &Topology, flag: &str, name: Option<&str>) -> anyhow::Result<LinksetId> {
    let found =
        topology.each_linkset().find(|(_, linkset)| name.is_none_or(|name| name == linkset.name));
    found.map(|(id, _)| id).ok_or_else(|| {
        let names = Vec::from_iter(topology.each_linkset().map(|(_, linkset)| &*linkset.name));
        anyhow!("{flag} names no linkset\n  help: use one of: {}", names.join(", "))
    })
}

/// The slow path routes a connection request, through the same stages.
fn follow_request(
    tables: &Tables<'_>,
    origin: &Origin<'_>,
    request: &Connection<'_>,
    steps: &mut Steps<'_>,
) -> Option<Outcome> {
    let called = request.called.as_ref().filter(|_| request.kind == sccp::Kind::Request)?;
    let resolution = match request.hops {
        Some(..=1) if called.route_on == RouteOn::GlobalTitle => Err(Reason::HopCounter),
        _ => sigrelay_pipeline::resolve(
            tables,
            origin,
            origin.label.dpc,
            (*called, request.calling),
            steps,
        ),
    };
    Some(match resolution {
        Err(reason @ (Reason::Screened | Reason::Unreadable)) => Outcome::Dropped(reason),
        Err(reason) => {
            steps.add("connection", format!("refused with cause {}", reason.refusal_cause().0));
            Outcome::Returned(reason)
        }
        Ok(resolution) => {
            if let Some((nature, digits)) = resolution.calling_title {
                steps.note(Event::Calling(nature, digits));
            }
            let (text, outcome) = match resolution.choice {
                None => ("offered to the local subsystem", Outcome::Consumed),
                Some(_) if resolution.couples => {
                    ("relayed, with its two sections coupled here", Outcome::Forwarded)
                }
                Some(_) => {
                    ("relayed; its later messages pass between the two ends", Outcome::Forwarded)
                }
            };
            steps.add("connection", text.into());
            resolution.choice.into_iter().for_each(|choice| {
                steps.routed(
                    choice,
                    [tables.topology[choice.linkset].local, resolution.target.point_code],
                )
            });
            outcome
        }
    })
}

fn follow(tables: &Tables<'_>, from: LinksetId, msu: &Msu<'_>, steps: &mut Steps<'_>) -> Outcome {
    let (outcome, network) =
        (sigrelay_pipeline::process(tables, from, msu, steps), tables.topology[from].network);
    let request = Connection::parse(tables.topology[network].variant, msu.data).ok();
    let request = request.filter(|_| outcome == Outcome::Consumed && msu.label.si == Si::SCCP);
    request
        .and_then(|request| {
            follow_request(tables, &Origin::of(network, from, msu), &request, steps)
        })
        .unwrap_or(outcome)
}

impl Question {
    /// The message may teach the stages' memory, and take tokens from it.
    pub fn answer(&self, tables: &Tables<'_>) -> anyhow::Result<Explanation> {
        let topology = tables.topology;
        let (from, availability) = (
            linkset(topology, "--from", self.from.as_deref())?,
            &Availability::new(topology.linksets.len()),
        );
        topology
            .each_linkset()
            .for_each(|(id, _)| availability.set(id, tables.availability.get(id)));
        for name in &self.down {
            availability.set(
                linkset(topology, "--down", Some(name))?,
                Standing { service: Service::Down, congestion: 0 },
            );
        }
        let (tables, linkset) = (&Tables { availability, ..*tables }, &topology[from]);
        let (label, data) = &self.message.message(&topology[linkset.network], linkset)?;
        let (msu, mut steps) = (Msu { label: *label, data }, Steps::new(tables, from));
        steps.message("received", from, &msu);
        steps.fields(from, &msu);
        steps.alias(msu.label.dpc);
        let outcome = follow(tables, from, &msu, &mut steps);
        Ok(steps.finish(outcome))
    }
}
